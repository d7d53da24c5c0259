//! `addheader` and `deleteheader` (RFC 5293), and Messaging Server's `replaceheader`.

use std::collections::BTreeSet;

use super::prelude::*;
use crate::config::Folders;
use crate::message::header::DELIVER_FIELD;
use crate::message::{Field, Position};
use crate::sieve::action::is_protected;
use crate::sieve::matching::{BASIC_MATCH, COMPARATOR, REGEX};
use crate::sieve::strings::Captures;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("editheader")],
    words: &[
        command("addheader", add_header).needing("editheader"),
        command("deleteheader", delete_header).needing("editheader"),
        command("replaceheader", replace_header).of_oracle(),
    ],
};

const LAST: TagGroup = tags(Takes::Nothing, &["last"]);
const INDEX: &[TagGroup] = &[tags(Takes::Number, &["index"]), LAST];

fn add_header(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[LAST]])?;
    let position = if call.tags.has("last") { Position::Last } else { Position::First };
    let name = call.string("a field's name", action::field_name)?;
    let is_ours = name.constant().is_some_and(|name| name.eq_ignore_ascii_case(DELIVER_FIELD.as_bytes()));
    if is_ours && call.script.reading.folders == Folders::Header {
        call.warn(format!("no script can write {DELIVER_FIELD}, so this does nothing"), "use `fileinto`");
    }
    let value = call.string("a value", any)?;
    Ok(Operation::command(move |machine| {
        let name = action::field_name(&machine.scope.expand(&name)?)?;
        machine.add(Field::text(&name, &machine.text(&value)?), position)
    }))
}

fn delete_header(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE_BUT_LIST, INDEX])?;
    if let Some(at) = call.tags.at("count") {
        return Err(Fault::new(at, "`deleteheader` cannot count", "use `:index`"));
    }
    let fields = Fields::read_one(call)?;
    if fields.names[0].constant().is_some_and(is_protected) {
        call.warn(
            "Received and Auto-Submitted stop mail loops, and are never deleted",
            "remove this command",
        );
    }
    let matching = Matching::read_optional(call)?;
    Ok(Operation::command(move |machine| {
        action::field_name(&machine.scope.expand(&fields.names[0])?)?;
        let mut indexes = BTreeSet::new();
        for Chosen { index, captures, .. } in choose(machine, &fields, matching.as_ref())? {
            machine.scope.set_matches(captures);
            indexes.insert(index);
        }
        machine.effects.edits.version.delete(machine.inputs.message, &indexes);
        Ok(())
    }))
}

/// As draft-degener-sieve-editheader-00 defines it.
fn replace_header(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[
        &[COMPARATOR, BASIC_MATCH, REGEX],
        INDEX,
        &[tags(Takes::String, &["newname", "newvalue"])],
    ])?;
    let (fields, matching) = (Fields::read_one(call)?, Matching::read_optional(call)?);
    let (name, value) = (call.tag_string("newname", action::field_name)?, call.tag_string("newvalue", any)?);
    Ok(Operation::command(move |machine| {
        let (mut indexes, mut replacements) = (BTreeSet::new(), Vec::new());
        for Chosen { index, field, captures } in choose(machine, &fields, matching.as_ref())? {
            machine.scope.set_matches(captures);
            let name = machine.optional(name.as_ref(), action::field_name)?;
            let name = name.unwrap_or_else(|| String::from_utf8_lossy(field.name()).into());
            replacements.push(match machine.optional_text(value.as_ref())? {
                Some(value) => Field::text(&name, &value),
                None => Field::verbatim(name.as_bytes(), field.raw_value()),
            });
            indexes.insert(index);
        }
        machine.effects.edits.version.delete(machine.inputs.message, &indexes);
        replacements.into_iter().try_for_each(|field| machine.add(field, Position::Last))
    }))
}

/// A field that a command is to delete or replace.
struct Chosen {
    index: usize,
    field: Field,
    captures: Captures,
}

/// The fields that a command names and whose text matches its keys, if it has any. Protected fields are left out.
fn choose(machine: &Machine<'_>, fields: &Fields, matching: Option<&Matching>) -> Step<Vec<Chosen>> {
    let keys = matching.map(|matching| matching.expand(machine)).transpose()?;
    machine.spend_on_fields(60)?;
    let mut chosen = Vec::new();
    for (index, field) in fields.to_edit(machine)? {
        if is_protected(field.name()) {
            continue;
        }
        let found = match &keys {
            Some(keys) => keys.find(field.decoded().as_bytes(), machine)?,
            None => Some(None),
        };
        chosen.extend(found.map(|captures| Chosen { index, field: field.clone(), captures }));
    }
    Ok(chosen)
}
