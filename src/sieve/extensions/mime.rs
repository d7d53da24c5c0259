//! MIME parts (RFC 5703): the loop over them, tests of their fields, and commands that rewrite the message.

use super::prelude::*;
use super::variables::{Assignment, MODIFIERS};
use crate::message::compose::{Entity, from_field, opening_fields};
use crate::message::mime::Part;
use crate::message::{ContentType, Field};
use crate::sieve::action::is_protected;
use crate::sieve::machine::OpenLoop;
use crate::sieve::operation::Loop;
use crate::text::file::lenient_text;

pub const EXTENSION: Extension = Extension {
    capabilities: &[
        capability("enclose"),
        capability("extracttext"),
        capability("foreverypart"),
        capability("mime"),
        capability("replace"),
    ],
    words: &[
        word("foreverypart", Form::Loop(for_every_part)).needing("foreverypart"),
        command("break", leave_loop).needing("foreverypart"),
        command("enclose", enclose).needing("enclose"),
        command("extracttext", extract_text).needing("extracttext"),
        command("replace", replace).needing("replace"),
    ],
};

pub const MIME_VALUE: &[TagGroup] = &[
    tags(Takes::Nothing, &["type", "subtype", "contenttype"]).needing("mime"),
    tags(Takes::List, &["param"]).needing("mime"),
];
/// A part number beyond those of any message. A loop that is to visit it next ends.
const PAST_THE_END: usize = usize::MAX / 2;

fn loop_name(call: &mut Call<'_>) -> Result<Option<Vec<u8>>, Fault> {
    call.read_tags(&[&[tags(Takes::String, &["name"])]])?;
    Ok(call.tags.strings("name").map(|(_, names)| names[0].clone()))
}

fn for_every_part(call: &mut Call<'_>) -> Result<Loop, Fault> {
    let start = Operation::command(|machine| {
        machine.base().parts()?;
        let parent = machine.loops.last().map(|outer| outer.current);
        let next = parent.map_or(0, |parent| parent + 1);
        machine.loops.push(OpenLoop { parent, current: 0, next, is_left: false });
        Ok(())
    });
    let next = Operation::test(|machine| {
        let parts = machine.effects.edits.version.base(machine.inputs.message).parts()?;
        let Some(open) = machine.loops.last_mut() else { return Ok(false) };
        let end = open.parent.and_then(|parent| parts.get(parent)).map_or(parts.len(), |parent| parent.after);
        (open.current, open.next) = (open.next, open.next + 1);
        Ok(open.current < end)
    });
    let end = Operation::test(|machine| {
        machine.loops.pop();
        Ok(machine.loops.last().is_some_and(|outer| outer.is_left))
    });
    Ok(Loop { name: loop_name(call)?, start: start.reading(Reads::Part), next, end })
}

fn leave_loop(call: &mut Call<'_>) -> Compiled {
    let name = loop_name(call)?;
    let depth = call.script.loops.iter().rposition(|open| name.is_none() || *open == name);
    let depth = depth.ok_or_else(|| {
        call.fault("no such loop stands around this `break`", "put it inside `foreverypart`")
    })?;
    let command = Operation::command(move |machine| {
        machine.loops.iter_mut().skip(machine.outer_loops + depth).for_each(|open| open.is_left = true);
        Ok(())
    });
    Ok(command.leaving(Exit::Loop))
}

fn extract_text(call: &mut Call<'_>) -> Compiled {
    if call.script.loops.is_empty() {
        return Err(call.fault("`extracttext` stands outside any loop", "put it inside `foreverypart`"));
    }
    call.read_tags(&[MODIFIERS, &[tags(Takes::Number, &["first"])]])?;
    let count = call.tags.number("first").map_or(usize::MAX, |count| count as usize);
    let assignment = Assignment::read(call)?;
    let command = Operation::command(move |machine| {
        assignment.perform(machine.part_text(machine.current_part(), count)?.into(), machine)
    });
    Ok(command.reading(Reads::Part))
}

fn entity(machine: &Machine<'_>, text: &Str, is_mime: bool) -> Step<Entity> {
    let text = machine.text(text)?;
    machine.work.spend(50 * text.len())?;
    Ok(if is_mime { Entity::parse(text.as_bytes()) } else { Entity::text(&text) })
}

/// Replaces the current part (§5).
fn replace(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[tags(Takes::Nothing, &["mime"]), tags(Takes::String, &["subject", "from"])]])?;
    let (text, is_mime) = (call.string("a text", any)?, call.tags.has("mime"));
    let (subject, from) = (call.tag_string("subject", any)?, call.tag_string("from", action::author)?);
    let command = Operation::command(move |machine| {
        machine.spend_on_rewriting()?;
        let entity = entity(machine, &text, is_mime)?;
        let index = replaceable_part(machine.base().parts()?, machine.current_part());
        let mut fields: Vec<_> = machine.fields().cloned().collect();
        if index == 0 {
            let subject =
                machine.optional_text(subject.as_ref())?.map(|subject| Field::text("Subject", &subject));
            let from = machine.optional(from.as_ref(), action::author)?.map(|from| from_field(&from));
            for new in subject.into_iter().chain(from) {
                for field in fields.iter_mut().filter(|field| field.is(new.name())) {
                    *field = Field::verbatim(&[b"Original-", new.name()].concat(), field.raw_value());
                }
                fields.push(new);
            }
        }
        machine.rewrite_parts(fields, [(index, entity)].into())?;
        move_loops_past(machine, index)
    });
    Ok(command.reading(Reads::Body))
}

/// The part that is replaced for the one at `index`. That is the part itself, unless it lies inside an encoded attached
/// message, which can only be replaced whole.
pub fn replaceable_part(parts: &[Part], index: usize) -> usize {
    parts.iter().take(index + 1).rposition(|part| !part.is_unpacked).unwrap_or(0)
}

/// Keeps the open loops from descending into the new content of the part `index`.
fn move_loops_past(machine: &mut Machine<'_>, index: usize) -> Step<()> {
    let after = machine.base().parts()?.get(index).map_or(PAST_THE_END, |part| part.after);
    let innermost = machine.loops.len().saturating_sub(1);
    for (depth, open) in machine.loops.iter_mut().enumerate() {
        if open.parent.is_some_and(|parent| parent >= index) {
            open.next = PAST_THE_END;
        } else if depth == innermost || open.current > index {
            (open.current, open.next) = (open.current.min(index), after);
        }
    }
    Ok(())
}

/// Attaches the message to a new one (§6).
fn enclose(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[tags(Takes::String, &["subject"]), tags(Takes::List, &["headers"])]])?;
    let (text, subject) = (call.string("a text", any)?, call.tag_string("subject", any)?);
    let names = call.tag_list("headers", any)?.unwrap_or_default();
    let command = Operation::command(move |machine| {
        machine.spend_on_rewriting()?;
        let fields = outer_fields(machine, machine.optional_text(subject.as_ref())?, &names)?;
        let original = Entity::message(machine.version().to_mail(machine.inputs.message, None));
        let entity = Entity::multipart("multipart/mixed", vec![entity(machine, &text, false)?], original);
        if machine.before_enclosing.is_none() {
            machine.before_enclosing = Some(machine.version().clone());
        }
        // Every part gets a new number, so the open loops end after their current round.
        machine.loops.iter_mut().for_each(|open| open.next = PAST_THE_END);
        machine.rewrite_parts(fields, [(0, entity)].into())
    });
    Ok(command.reading(Reads::Body))
}

/// The header of an enclosing message. `names` are the fields that the script wants copied from the enclosed one.
fn outer_fields(machine: &Machine<'_>, subject: Option<String>, names: &[Str]) -> Step<Vec<Field>> {
    let (inputs, names) = (machine.inputs, machine.scope.expand_all(names)?);
    machine.spend_on_fields(5 * names.len())?;
    let is_named = |field: &Field| {
        names.iter().any(|name| field.is(name)) && !(field.is("Subject") && subject.is_some())
    };
    let is_copied = |field: &&Field| is_named(field) || field.is("To") || is_protected(field.name());
    let copied: Vec<_> = machine.fields().filter(is_copied).cloned().collect();
    let author = inputs.owner.map_or_else(|| inputs.site.postmaster(), |owner| owner.without_subaddress());
    let subject = subject.as_deref().unwrap_or(machine.field_text("Subject"));
    let mut fields = opening_fields(
        &author.text(),
        "undisclosed-recipients:;",
        subject,
        &inputs.site.hostname,
        inputs.now,
    );
    fields.retain(|ours| !copied.iter().any(|field| field.is(ours.name())));
    Ok([copied, fields].concat())
}

/// What `header :mime` takes from a field (§4.1).
pub enum MimeValue {
    Type,
    Subtype,
    ContentType,
    Parameters(List),
}

impl MimeValue {
    pub fn read(call: &Call<'_>) -> Result<Option<Self>, Fault> {
        let tags = ["type", "subtype", "contenttype", "param"].map(|tag| (tag, tag));
        let Some(tag) = call.tags.choice(&tags)? else { return Ok(None) };
        call.tags.only_with(tag, "mime")?;
        Ok(match tag {
            "type" => Some(Self::Type),
            "subtype" => Some(Self::Subtype),
            "contenttype" => Some(Self::ContentType),
            _ => call.tag_list("param", any)?.map(Self::Parameters),
        })
    }

    pub fn gather(&self, field: &Field, machine: &Machine<'_>, gathered: &mut Gathered<'_>) -> Step<()> {
        machine.work.spend(300 + 20 * field.bytes().len())?;
        let parsed = ContentType::parse(field);
        // The parser gives these in lower case, and a test sees them as they were written.
        let written = field.unfolded();
        let as_written = |text: String| {
            let found = written.to_ascii_lowercase().find(&text);
            owned(found.map_or(&*text, |at| &written[at..at + text.len()]))
        };
        let has_type = field.is("Content-Type") || field.is("Content-Disposition");
        match self {
            Self::Parameters(names) => {
                let names = machine.scope.expand_all(names)?;
                machine.work.spend(names.iter().map(|name| 20 + name.len() + field.bytes().len()).sum())?;
                gathered.add(names.iter().flat_map(|name| parsed.parameters(&lenient_text(name))).map(owned))
            }
            _ if !has_type => gathered.add([owned("")]),
            Self::Type => gathered.add([as_written(parsed.kind)]),
            Self::Subtype => gathered.add([as_written(parsed.subtype)]),
            Self::ContentType => gathered.add([as_written(parsed.to_string())]),
        }
    }
}
