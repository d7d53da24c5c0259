//! IMAP flags (RFC 5232), with `mark` and `unmark` from the older draft.

use std::collections::BTreeSet;

use super::prelude::*;
use crate::config::Folders;
use crate::sieve::action::flag_list;
use crate::sieve::strings::Variable;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("imap4flags"), capability("imapflags").implying("imap4flags")],
    words: &[
        command("addflag", |call| change_flags(call, Change::Add)).needing("imap4flags"),
        command("removeflag", |call| change_flags(call, Change::Remove)).needing("imap4flags"),
        command("setflag", |call| change_flags(call, Change::Set)).needing("imap4flags"),
        command("mark", |call| change_flags(call, Change::Add)).needing("imapflags"),
        command("unmark", |call| change_flags(call, Change::Remove)).needing("imapflags"),
        test("hasflag", has_flag).needing("imap4flags"),
    ],
};

pub const FLAGS: &[TagGroup] = &[tags(Takes::List, &["flags"]).needing("imap4flags")];

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Set,
    Add,
    Remove,
}

fn change_flags(call: &mut Call<'_>, change: Change) -> Compiled {
    let variable = if call.remaining() > 1 { call.variable()? } else { Variable::flags() };
    let flags = match call.name {
        "mark" | "unmark" => [Str::Constant((*b"\\Flagged").into())].into(),
        _ => call.list("flags", any)?,
    };
    if variable == Variable::flags() && change != Change::Remove {
        warn_of_lost_flags(call, call.at, &flags);
    }
    Ok(Operation::command(move |machine| {
        let given = machine.scope.expand_all(&flags)?.join(&b' ');
        let before = if change == Change::Set { &[] } else { machine.scope.get(&variable) };
        let (added, removed) = if change == Change::Remove { (&[][..], &*given) } else { (&*given, &[][..]) };
        machine.work.spend(60 * (before.len() + given.len()))?;
        let mut seen: BTreeSet<_> = flag_list(removed).map(<[u8]>::to_ascii_lowercase).collect();
        let all = flag_list(before).chain(flag_list(added));
        let kept: Vec<_> = all.filter(|flag| seen.insert(flag.to_ascii_lowercase())).collect();
        Ok(machine.scope.set(&variable, kept.join(&b' '))?)
    }))
}

fn has_flag(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE])?;
    let variables = if call.remaining() > 1 { call.variables()? } else { vec![Variable::flags()] };
    let matching = Matching::read(call)?;
    Ok(Operation::test(move |machine| {
        let mut keys = matching.expand(machine)?;
        // Each key is a list of flags (§4).
        if matching.kind != MatchType::Regex {
            let mut flags = Gathered::default();
            flags.add(keys.keys.iter().flat_map(|key| flag_list(key)).map(|flag| flag.to_vec().into()))?;
            machine.work.spend(50 * flags.count)?;
            keys.keys = flags.values;
        }
        compare(machine, &keys, |machine, gathered| {
            variables.iter().map(|variable| machine.scope.get(variable)).try_for_each(|flags| {
                machine.work.spend(50 + 2 * flags.len())?;
                gathered.add(flag_list(flags).map(Into::into))
            })
        })
    }))
}

/// The argument of the tag `:flags`.
pub fn given(call: &mut Call<'_>) -> Result<Option<List>, Fault> {
    let flags = call.tag_list("flags", any)?;
    if let Some((at, flags)) = call.tags.at("flags").zip(flags.as_ref()) {
        warn_of_lost_flags(call, at, flags);
    }
    Ok(flags)
}

fn warn_of_lost_flags(call: &mut Call<'_>, at: usize, flags: &[Str]) {
    let mut words = flags.iter().filter_map(Str::constant).flat_map(flag_list);
    if call.script.reading.folders == Folders::Subaddress {
        call.script.warn(
            at,
            "a subaddress cannot set IMAP flags, so the mail arrives without them",
            "set folders = \"header\" under [sieve], or set them in the delivery agent",
        );
    } else if let Some(word) = words.find(|word| !action::is_flag(word)) {
        call.script.warn(
            at,
            format!("`{}` is not an IMAP flag, so it is left out", String::from_utf8_lossy(word)),
            "use one such as \"\\\\Seen\", or a keyword of up to 50 ASCII letters and digits",
        );
    }
}
