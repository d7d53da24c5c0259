//! Which header fields a test or command names, in the message or in its parts.

use smallvec::SmallVec;

use super::action;
use super::call::{Call, any};
use super::delivery_fields;
use super::facts::{Reads, Reference};
use super::machine::Machine;
use super::step::{MAX_VALUES, Step, too_many_values};
use super::strings::{List, Str};
use super::syntax::Fault;
use super::tags::{TagGroup, Tags, Takes, tags};
use crate::message::mime::Part;
use crate::message::{Field, Version};

pub const INDEX: &[TagGroup] =
    &[tags(Takes::Number, &["index"]).needing("index"), tags(Takes::Nothing, &["last"]).needing("index")];
pub const MIME: &[TagGroup] = &[tags(Takes::Nothing, &["mime", "anychild"]).needing("mime")];

/// The fields that were found, each with its index in its part's header.
type Named<'a> = SmallVec<[(usize, &'a Field); 2]>;

pub struct Fields {
    pub names: List,
    index: Option<Index>,
    scope: PartScope,
}

#[derive(Clone, Copy)]
struct Index {
    /// Counted from 1.
    number: usize,
    from_end: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PartScope {
    Message,
    /// `:mime`
    Part,
    /// `:mime :anychild`
    PartAndChildren,
}

impl Fields {
    /// Reads the names of a test's fields, which come after its tags.
    pub fn read(call: &mut Call<'_>) -> Result<Self, Fault> {
        call.tags.only_with("anychild", "mime")?;
        let scope = match (call.tags.has("mime"), call.tags.has("anychild")) {
            (false, _) => PartScope::Message,
            (true, false) => PartScope::Part,
            (true, true) => PartScope::PartAndChildren,
        };
        let (at, names) = call.raw_list("the names of header fields")?;
        let names = call.checked_list(at, names, any)?;
        for name in names.iter().filter_map(Str::constant) {
            if let Err(cause) = action::field_name(name) {
                let cause = format!("{cause}, so it matches nothing");
                call.script.warn(at, cause, "write the name without a colon or spaces");
            }
            let name = name.to_ascii_lowercase();
            if ["x-spam", "x-virus", "x-amavis"].iter().any(|start| name.starts_with(start.as_bytes())) {
                call.refer_to(Reference::Scanner);
            }
        }
        Ok(Self { names, index: read_index(&call.tags)?, scope })
    }

    /// Reads the one name of a command that edits the message's header.
    pub fn read_one(call: &mut Call<'_>) -> Result<Self, Fault> {
        let name = call.string("a field's name", action::field_name)?;
        Ok(Self { names: [name].into(), index: read_index(&call.tags)?, scope: PartScope::Message })
    }

    /// What a test of these fields needs. Inside `foreverypart` it may need the body too, but the loop has then
    /// already waited for the body.
    pub fn reads(&self) -> Reads {
        if self.scope == PartScope::PartAndChildren { Reads::Part } else { Reads::Header }
    }

    /// The names, if they hold no variables and are those of the message's own header.
    pub fn constant_names(&self) -> Option<Vec<&[u8]>> {
        if self.scope != PartScope::Message {
            return None;
        }
        self.names.iter().map(Str::constant).collect()
    }

    /// Whether one header has all the fields.
    pub fn exist(&self, machine: &Machine<'_>) -> Step<bool> {
        let names = machine.scope.expand_all(&self.names)?;
        Ok(self.heads(machine)?.any(|(part, head)| {
            let is_added = |name: &[u8]| part == 0 && machine.added_at_delivery(name).is_some();
            names.iter().all(|name| head.clone().any(|field| field.is(name)) || is_added(name))
        }))
    }

    pub fn to_test<'a>(&self, machine: &'a Machine<'_>) -> Step<Named<'a>> {
        self.find(machine, |name| machine.added_at_delivery(name))
    }

    pub fn to_edit<'a>(&self, machine: &'a Machine<'_>) -> Step<Named<'a>> {
        self.find(machine, |_| None)
    }

    /// `on_top` may supply one more field for a name, which counts as standing at the top of the message's header.
    fn find<'a>(
        &self,
        machine: &'a Machine<'_>,
        on_top: impl Fn(&[u8]) -> Option<&'a Field>,
    ) -> Step<Named<'a>> {
        let (names, mut found) = (machine.scope.expand_all(&self.names)?, SmallVec::new());
        for (part, head) in self.heads(machine)? {
            let start = found.len();
            for name in &names {
                let added = if part == 0 { on_top(name) } else { None };
                found.extend(added.map(|field| (0, field)));
                for (index, field) in head.clone().enumerate().filter(|(_, field)| field.is(name)) {
                    if !added.is_some_and(|added| delivery_fields::gives_way(field, added)) {
                        found.push((index, field));
                    }
                }
                if found.len() > MAX_VALUES {
                    return Err(too_many_values());
                }
            }
            if let Some(Index { number, from_end }) = self.index {
                let mut named = found.drain(start..);
                let chosen = if from_end { named.nth_back(number - 1) } else { named.nth(number - 1) };
                drop(named);
                found.extend(chosen);
            }
        }
        Ok(found)
    }

    /// Returns the number and the fields of each part in scope, and charges the work of searching them.
    fn heads<'a>(
        &self,
        machine: &'a Machine<'_>,
    ) -> Step<impl Iterator<Item = (usize, impl Iterator<Item = &'a Field> + Clone + use<'a>)> + use<'a>>
    {
        let (version, message, current) = (machine.version(), machine.base(), machine.current_part());
        let (parts, indexes) = match self.scope {
            PartScope::Message => (&[][..], 0..1),
            PartScope::Part if current == 0 => (&[][..], 0..1),
            scope => {
                let parts = message.parts()?;
                let end = |part: &Part| if scope == PartScope::Part { current + 1 } else { part.after };
                (parts, current..parts.get(current).map_or(0, end))
            }
        };
        let in_parts: usize =
            parts.iter().take(indexes.end).skip(indexes.start).map(|part| 4 + part.fields.len()).sum();
        let in_header = if indexes.start == 0 { version.field_count(machine.inputs.message) } else { 0 };
        machine.work.spend(3 * (in_header + in_parts).saturating_mul(self.names.len()))?;
        Ok(indexes.map(move |index| match index {
            0 => (0, version.edit(&message.fields)),
            _ => (index, Version::ORIGINAL.edit(&parts[index].fields)),
        }))
    }
}

fn read_index(tags: &Tags<'_>) -> Result<Option<Index>, Fault> {
    tags.only_with("last", "index")?;
    match tags.at("index").zip(tags.number("index")) {
        Some((at, 0)) => Err(Fault::new(at, "the index is 0", "fields are counted from 1")),
        given => Ok(given.map(|(_, number)| Index { number: number as usize, from_end: tags.has("last") })),
    }
}
