//! `include`, `return` and `global` (RFC 6609). The interpreter itself runs the included script.

use super::prelude::*;
use crate::sieve::facts::Inclusion;
use crate::sieve::operation::Perform;
use crate::trace::Kind;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("include")],
    words: &[
        command("include", include).needing("include"),
        command("return", leave).needing("include"),
        word("global", Form::Declaration(global)).needing("include"),
    ],
};

fn include(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[tags(Takes::Nothing, &["personal", "global", "once", "optional"])]])?;
    let (at, name) = call.raw_string("a script's name")?;
    let name = String::from_utf8_lossy(name);
    if name.is_empty() || name.contains(['/', '\r', '\n']) || name.contains("${") {
        let cure = "use a plain name, with no `/` and no variable";
        return Err(Fault::new(at, format!("`{name}` is not a script's name"), cure));
    }
    let inclusion = Inclusion {
        name: name.into(),
        is_global: call.tags.choice(&[("personal", false), ("global", true)])?.unwrap_or(false),
        once: call.tags.has("once"),
        is_optional: call.tags.has("optional"),
    };
    call.refer_to(Reference::Script(inclusion.clone()));
    Ok(Operation::new(Perform::Include(inclusion), Some(Kind::Action)).leaving(Exit::Script))
}

fn leave(_: &mut Call<'_>) -> Compiled {
    Ok(Operation::command(|_| Err(Break::Return)).leaving(Exit::Script))
}

fn global(call: &mut Call<'_>) -> Result<(), Fault> {
    let variables = call.variables()?;
    call.script.globals.extend(variables.into_iter().map(|variable| variable.name));
    Ok(())
}
