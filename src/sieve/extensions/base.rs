//! The tests and simplest commands of RFC 5228, and the extensions that only add tags to them or change how strings are
//! read.

use super::flags::{self, FLAGS};
use super::mime::{MIME_VALUE, MimeValue};
use super::prelude::*;
use crate::message::Field;
use crate::sieve::addresses::{ADDRESS_PART, AddressPart};
use crate::sieve::fields::{INDEX, MIME};
use crate::sieve::shortcuts::{self, Shortcut};

pub const EXTENSION: Extension = Extension {
    capabilities: &[
        capability("comparator-i;ascii-casemap"),
        capability("comparator-i;ascii-numeric"),
        capability("comparator-i;octet"),
        capability("comparator-i;unicode-casemap"),
        capability("copy"),
        capability("encoded-character"),
        capability("index"),
        capability("regex"),
        capability("relational"),
        capability("subaddress"),
    ],
    words: &[
        command("discard", discard),
        command("keep", keep),
        command("stop", stop),
        test("address", address),
        test("exists", exists),
        test("header", header),
        test("size", size),
        word("false", Form::Constant(|_| Ok(false))),
        word("true", Form::Constant(|_| Ok(true))),
    ],
};

fn discard(_: &mut Call<'_>) -> Compiled {
    Ok(Operation::action(ActionKind::Discard, |machine| machine.collect(Action::Discard)))
}

fn keep(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[FLAGS])?;
    let flags = flags::given(call)?;
    Ok(Operation::action(ActionKind::Delivery, move |machine| {
        machine.collect(Action::Keep(machine.stored(flags.as_deref())?))
    }))
}

fn stop(_: &mut Call<'_>) -> Compiled {
    Ok(Operation::command(|_| Err(Break::Finish)).leaving(Exit::Script))
}

fn exists(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MIME])?;
    let fields = Fields::read(call)?;
    let reads = fields.reads();
    Ok(Operation::test(move |machine| fields.exist(machine)).reading(reads))
}

fn size(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[tags(Takes::Nothing, &["over", "under"])]])?;
    let is_over = call.tags.choice(&[("over", true), ("under", false)])?;
    let is_over = is_over.ok_or_else(|| call.fault("`size` lacks `:over` or `:under`", "add one"))?;
    let limit = call.number("a number")?;
    let test = Operation::test(move |machine| {
        machine.spend_on_fields(5)?;
        let size = machine.version().size(machine.inputs.message);
        Ok(if is_over { size > limit } else { size < limit })
    });
    Ok(test.reading(Reads::Size))
}

fn header(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE, INDEX, MIME, MIME_VALUE])?;
    let (fields, mime_value) = (Fields::read(call)?, MimeValue::read(call)?);
    let matching = Matching::read_with_key_set(call)?;
    let shortcut = if mime_value.is_none() { Shortcut::for_fields(&fields, None, &matching) } else { None };
    let reads = fields.reads();
    let test = Operation::test(move |machine| {
        compare(machine, &matching.expand(machine)?, |machine, gathered| {
            fields.to_test(machine)?.into_iter().try_for_each(|(_, field)| match &mime_value {
                Some(wanted) => wanted.gather(field, machine, gathered),
                None => gathered.add([field.decoded().as_bytes().into()]),
            })
        })
    });
    Ok(test.reading(reads).with_shortcut(shortcut))
}

fn address(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE, ADDRESS_PART, INDEX, MIME])?;
    let (part, fields) = (AddressPart::read(&call.tags)?, Fields::read(call)?);
    let matching = Matching::read_with_key_set(call)?;
    let (shortcut, reads) = (Shortcut::for_fields(&fields, Some(part), &matching), fields.reads());
    let test = Operation::test(move |machine| {
        let keys = matching.expand(machine)?;
        compare(machine, &keys, |machine, gathered| {
            for (_, field) in fields.to_test(machine)? {
                gather_addresses(field, part, &keys, machine, gathered)?;
            }
            Ok(())
        })
    });
    Ok(test.reading(reads).with_shortcut(shortcut))
}

/// Gathers the addresses in `field`. From a long field that has an index, it takes only the first that matches.
fn gather_addresses<'a>(
    field: &Field,
    part: AddressPart,
    keys: &Keys<'_>,
    machine: &'a Machine<'_>,
    gathered: &mut Gathered<'a>,
) -> Step<()> {
    let read = || -> Step<_> {
        machine.work.spend(200 + 25 * field.bytes().len())?;
        Ok(part.in_field(field, machine.inputs.site))
    };
    let index = || shortcuts::address_index(field, part, machine);
    match keys.matching.kind {
        // `:count` counts whole addresses, whichever part the test names (RFC 5231 §4.2).
        MatchType::Count(_) => {
            gathered.count += if let Some(index) = index() { index.count } else { read()?.0 };
            Ok(())
        }
        MatchType::Value(_) => gathered.add(read()?.1),
        _ => match index() {
            Some(index) => gathered.add(shortcuts::first_match(index, keys, machine)?.map(Into::into)),
            None => gathered.add(part.with_other_spellings(read()?.1)),
        },
    }
}
