//! External lists (RFC 6134). The tag `:list` belongs to `matching` and to `redirect`.

use super::prelude::*;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("extlists")],
    words: &[test("valid_ext_list", valid_ext_list).needing("extlists")],
};

fn valid_ext_list(call: &mut Call<'_>) -> Compiled {
    let names = call.list("the names of lists", any)?;
    for name in names.iter().filter_map(Str::constant) {
        call.refer_to(Reference::TestedList(name.into()));
    }
    Ok(Operation::test(move |machine| {
        let names = machine.scope.expand_all(&names)?;
        Ok(names.iter().all(|name| machine.inputs.definitions.check_list(name).is_ok()))
    }))
}
