//! The `attachment` test and the `strip` command, which know a file by its content, in archives too.

use std::collections::BTreeSet;

use super::mime::replaceable_part;
use super::prelude::*;
use crate::message::attachments::{self, Goal};
use crate::message::compose::Entity;
use crate::message::stock::{Fact, Kind, Property};
use crate::text::escape::{Escaped, clip};

const NAME: &str = "vnd.sievegate.attachment";

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability(NAME)],
    words: &[
        test("attachment", attachment).needing(NAME),
        command("strip", strip).needing(NAME).only_for(Privilege::Domain),
    ],
};

fn arguments(call: &mut Call<'_>) -> Result<(Property, Matching), Fault> {
    call.read_tags(&[MATCH_TYPE])?;
    let (at, name) = call.raw_string("a property")?;
    let Some(property) = Property::named(&String::from_utf8_lossy(name).to_ascii_lowercase()) else {
        return Err(Fault::new(at, "a file has no such property", "use name, size, type or kind"));
    };
    let matching = Matching::read(call)?;
    let is_kind = |key: &[u8]| Kind::ALL.iter().any(|kind| key.eq_ignore_ascii_case(kind.name().as_bytes()));
    let has_unknown_key = matching.keys.iter().filter_map(Str::constant).any(|key| !is_kind(key));
    if property == Property::Kind && matches!(matching.kind, MatchType::Is) && has_unknown_key {
        return Err(call.fault(
            "there is no such kind of file",
            "use executable, macro, encrypted, archive or unlisted",
        ));
    }
    let has_word =
        matching.keys.iter().filter_map(Str::constant).any(|key| !key.iter().all(u8::is_ascii_digit));
    if property == Property::Size && matches!(matching.kind, MatchType::Is | MatchType::Value(_)) && has_word
    {
        return Err(
            call.fault("a size is a number of bytes", "write it in digits alone, such as \"10000000\"")
        );
    }
    Ok((property, matching))
}

fn facts<'a>(machine: &'a Machine<'_>, property: Property) -> Step<impl Iterator<Item = &'a Fact>> {
    let stock = machine.stock(Goal::Facts)?;
    machine.work.spend(10 * stock.facts.len())?;
    Ok(stock.facts.iter().filter(move |fact| fact.property == property))
}

fn attachment(call: &mut Call<'_>) -> Compiled {
    let (property, matching) = arguments(call)?;
    let test = Operation::test(move |machine| {
        let is_found = compare(machine, &matching.expand(machine)?, |machine, gathered| {
            gathered.add(facts(machine, property)?.map(|fact| fact.value.as_bytes().into()))
        })?;
        // If the message's own parts are past a limit, no file has been seen, and "no" would be a guess.
        if !is_found {
            machine.base().parts()?;
        }
        Ok(is_found)
    });
    Ok(test.reading(Reads::Body))
}

fn strip(call: &mut Call<'_>) -> Compiled {
    let (property, matching) = arguments(call)?;
    if matches!(matching.kind, MatchType::Count(_)) {
        return Err(
            call.fault("`strip` cannot count", "test the count with `attachment`, in an `if` around this")
        );
    } else if !call.script.loops.is_empty() {
        return Err(call.fault("`strip` works on the whole message", "move it out of `foreverypart`"));
    }
    let command = Operation::command(move |machine| {
        if !machine.loops.is_empty() {
            return Err(Break::Error("`strip` is run within an includer's `foreverypart`".into()));
        }
        let (keys, parts, mut chosen) = (matching.expand(machine)?, machine.base().parts()?, BTreeSet::new());
        for fact in facts(machine, property)? {
            if keys.find(fact.value.as_bytes(), machine)?.is_some() {
                chosen.insert(replaceable_part(parts, fact.part));
            }
        }
        if !chosen.is_empty() {
            replace_with_notes(machine, &chosen)?;
        }
        Ok(())
    });
    Ok(command.reading(Reads::Body))
}

fn replace_with_notes(machine: &mut Machine<'_>, chosen: &BTreeSet<usize>) -> Step<()> {
    machine.spend_on_rewriting()?;
    machine.effects.edits.is_stripped = true;
    let (old, fields) = (machine.base(), machine.fields().cloned().collect());
    let parts = old.parts()?;
    let note = |index: usize| {
        let fields = old.fields_of(index, &parts[index]);
        let name = match attachments::of_part(fields).first() {
            Some(name) => format!("The attachment \"{}\"", Escaped(clip(name, 200))),
            None if parts[index].content_type.is_text() && !attachments::is_attachment(fields) => {
                "The text of this message had a file encoded in it, and".into()
            }
            None => "An attachment".into(),
        };
        Entity::text(&format!(
            "{name} was removed by this site's rules.\nIf you need it, ask your postmaster.\n"
        ))
    };
    let notes = chosen.iter().map(|&index| (index, note(index))).collect();
    machine.rewrite_parts(fields, notes)
}
