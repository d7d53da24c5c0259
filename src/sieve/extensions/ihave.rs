//! `ihave` and `error` (RFC 5463).

use super::prelude::*;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("ihave")],
    words: &[command("error", error).needing("ihave"), word("ihave", Form::Constant(ihave)).needing("ihave")],
};

fn error(call: &mut Call<'_>) -> Compiled {
    let message = call.string("a message", any)?;
    Ok(Operation::command(move |machine| Err(machine.text(&message)?.into())).leaving(Exit::Script))
}

fn ihave(call: &mut Call<'_>) -> Result<bool, Fault> {
    let (_, names) = call.raw_list("the names of extensions")?;
    // These two change how strings are read, so only `require` can turn them on.
    let usable = |name: &Vec<u8>| {
        call.script.capability(name).filter(|found| !matches!(found.name, "variables" | "encoded-character"))
    };
    let Some(capabilities) = names.iter().map(usable).collect::<Option<Vec<_>>>() else { return Ok(false) };
    for capability in capabilities {
        call.script.enable(capability);
    }
    Ok(true)
}
