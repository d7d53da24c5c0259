//! What the operations of a run read and change: the message, the variables, and the effects so far.

use std::collections::BTreeMap;
use std::io::Write;

use super::action::{self, Action, Stored};
use super::delivery_fields::DeliveryFields;
use super::effects::{Edits, Effects};
use super::facts::Depth;
use super::groups::Groups;
use super::inputs::{Inputs, Personal, Watched};
use super::share::Kept;
use super::step::{Break, Step, Stop};
use super::strings::{MAX_VALUE, Scope, Str, Variable};
use crate::message::attachments::{self, Goal};
use crate::message::compose::Entity;
use crate::message::stock::Stock;
use crate::message::{Field, Message, Position, Version, header};
use crate::system::work::Work;
use crate::text::diagnostic::Location;
use crate::text::file::lenient_text;

const MAX_ACTIONS: usize = 256;
pub const MAX_NOTIFICATIONS: usize = 8;
/// Limits on the number and total size of the fields that scripts add to one copy.
const MAX_ADDED_FIELDS: usize = 200;
const MAX_ADDED_BYTES: usize = 128 << 10;

/// An open `foreverypart`.
#[derive(Clone)]
pub struct OpenLoop {
    /// The part whose descendants it visits; `None` for the whole message.
    pub parent: Option<usize>,
    pub current: usize,
    pub next: usize,
    pub is_left: bool,
}

pub struct Machine<'a> {
    pub inputs: Inputs<'a>,
    pub personal: Watched<'a>,
    pub effects: Effects,
    pub scope: Scope,
    pub groups: Groups,
    pub work: Work,
    /// The line of the action that is being performed.
    pub action_at: Location,
    /// A redirect sends the message as it was before any `enclose` (RFC 5703 §6).
    pub before_enclosing: Option<Version>,
    pub loops: Vec<OpenLoop>,
    /// How many of `loops` belong to the outer scripts that have included the current one.
    pub outer_loops: usize,
    /// The bytes of the original header and of all fields added since.
    pub head_size: usize,
    pub kept: Kept,
    /// The version that the share was last charged for.
    kept_last: Version,
    delivery_fields: DeliveryFields,
}

impl<'a> Machine<'a> {
    pub fn new(
        inputs: Inputs<'a>,
        personal: Personal<'a>,
        edits: &Edits,
        kept: Kept,
        work: Work,
        at: Location,
    ) -> Self {
        Self {
            inputs,
            personal: Watched::new(personal),
            effects: Effects { edits: edits.clone(), ..Effects::default() },
            scope: Scope::default(),
            groups: Groups::default(),
            work,
            action_at: at,
            before_enclosing: None,
            loops: Vec::new(),
            outer_loops: 0,
            head_size: inputs.message.fields.iter().map(|field| field.bytes().len()).sum(),
            kept,
            kept_last: edits.version.clone(),
            delivery_fields: DeliveryFields::default(),
        }
    }

    /// Ends the run. The message as the script leaves it goes to the implicit keep and to later levels, so an edited
    /// version counts against the share's limits.
    pub fn finish(&mut self) -> Result<(), String> {
        self.effects.flags = action::distinct_flags(action::flag_list(self.scope.get(&Variable::flags())));
        if *self.version() == self.kept_last {
            return Ok(());
        }
        self.keep_version(&self.version().clone());
        self.kept.check(&self.inputs.definitions.settings)
    }
}

/// Strings.
impl Machine<'_> {
    pub fn text(&self, string: &Str) -> Step<String> {
        Ok(lenient_text(&self.scope.expand(string)?).into_owned())
    }

    /// Expands an optional string, and parses the result with `rule`.
    pub fn optional<T>(
        &self,
        string: Option<&Str>,
        rule: impl Fn(&[u8]) -> Result<T, String>,
    ) -> Step<Option<T>> {
        Ok(string.map(|string| rule(&self.scope.expand(string)?)).transpose()?)
    }

    pub fn optional_text(&self, string: Option<&Str>) -> Step<Option<String>> {
        string.map(|string| self.text(string)).transpose()
    }
}

/// Reading the message.
impl Machine<'_> {
    /// Puts the run off unless this much of the message has arrived.
    pub fn require(&self, depth: Depth) -> Step<()> {
        if self.inputs.depth < depth { Err(Break::Stop(Stop::Needs(depth))) } else { Ok(()) }
    }

    pub fn version(&self) -> &Version {
        &self.effects.edits.version
    }

    /// The message to which the header edits apply: the original, or one that a script has rewritten.
    pub fn base(&self) -> &Message {
        self.version().base(self.inputs.message)
    }

    pub fn current_part(&self) -> usize {
        self.loops.last().map_or(0, |innermost| innermost.current)
    }

    /// The header's fields, with the edits so far.
    pub fn fields(&self) -> impl Iterator<Item = &Field> + Clone {
        self.version().fields(self.inputs.message)
    }

    /// The text of the first field called `name`. It is empty if there is none.
    pub fn field_text(&self, name: &str) -> &str {
        header::find(self.fields(), name).map_or("", Field::decoded)
    }

    pub fn added_at_delivery(&self, name: &[u8]) -> Option<&Field> {
        self.delivery_fields.get(name, self.inputs.mail, &self.personal)
    }

    /// Returns up to `count` characters of a part's text. It is empty if the part is not text. Text that is too long
    /// for a variable is cut, and the current operation is marked as having read a cut value.
    pub fn part_text(&self, index: usize, count: usize) -> Step<String> {
        let Some(part) = self.base().parts()?.get(index).filter(|part| part.content_type.is_text()) else {
            return Ok(String::new());
        };
        self.spend_on_decoding(part.content.end - part.content.start)?;
        let words = self.base().words(part)?;
        let front = words.front(MAX_VALUE)?;
        self.work.spend(200 + 3 * front.len())?;
        let front = String::from_utf8_lossy(&front);
        if words.len() > MAX_VALUE as u64 && front.chars().count() <= count {
            self.scope.has_read_cut_value.set(true);
        }
        Ok(front.chars().take(count).collect())
    }
}

/// Counting work.
impl Machine<'_> {
    pub fn spend_on_fields(&self, each: usize) -> Step<()> {
        Ok(self.work.spend(each.saturating_mul(self.version().field_count(self.inputs.message)))?)
    }

    /// Counts the work of copying the list of header edits.
    pub fn spend_on_edits(&self) -> Step<()> {
        let version = self.version();
        let added: usize = version.added_fields().map(|field| 60 + field.bytes().len()).sum();
        Ok(self.work.spend(added + 10 * version.deleted.len())?)
    }

    /// Counts the work of decoding `size` bytes, but only in a message that a script has rewritten. The original is
    /// decoded once for all runs, whereas a script can make a new message at every step.
    pub fn spend_on_decoding(&self, size: u64) -> Step<()> {
        Ok(self.work.spend(if self.version().is_rewritten() { 10 * size as usize } else { 0 })?)
    }

    /// What the message's files hold. As with decoding, only the search of a rewritten message counts as work.
    pub fn stock(&self, goal: Goal) -> Step<&Stock> {
        let stock = attachments::stock(self.base(), goal)?;
        self.spend_on_decoding(self.base().body.len() + stock.unpacked)?;
        Ok(stock)
    }

    /// Counts the work of writing the whole message anew and parsing its MIME structure again.
    pub fn spend_on_rewriting(&self) -> Step<()> {
        self.spend_on_fields(200)?;
        let message = self.base();
        self.work.spend(20_000 + self.head_size + 3 * message.body.len() as usize)?;
        let in_parts = message.parts().unwrap_or_default().iter().map(|part| 500 + 200 * part.fields.len());
        Ok(self.work.spend(in_parts.sum())?)
    }
}

/// Changing the message.
impl Machine<'_> {
    /// Makes a new version with the header `fields`, in which each entity takes the place of the part that has
    /// its index. Part 0 is the whole message.
    pub fn rewrite_parts(&mut self, mut fields: Vec<Field>, entities: BTreeMap<usize, Entity>) -> Step<()> {
        self.scope.require_whole_values()?;
        let old = self.base();
        let (mut body, mut done) = (old.body.sibling(), 0);
        if let Some(entity) = entities.get(&0) {
            fields = entity.under(fields);
            entity.content.write_to(&mut body)?;
        } else {
            for (&index, entity) in &entities {
                let part = &old.parts()?[index];
                // A part that starts before `done` lies within one that has just been replaced.
                if part.start >= done {
                    old.body.copy_to(done..part.start, &mut body)?;
                    body.write_all(&header::head_bytes(&entity.fields))?;
                    entity.content.write_to(&mut body)?;
                    done = part.content.end;
                }
            }
            old.body.copy_to(done..old.body.len(), &mut body)?;
        }
        self.set_message(Message::new(fields, body));
        Ok(())
    }

    /// Puts a rewritten message in the place of the current one. The banners that it is to get stay.
    pub fn set_message(&mut self, message: Message) {
        let old = std::mem::replace(&mut self.effects.edits.version, Version::rewritten(message));
        self.effects.edits.version.banners = old.banners;
    }

    pub fn add(&mut self, field: Field, position: Position) -> Step<()> {
        self.count_field(&field)?;
        self.effects.edits.version.add(field, position);
        self.check_added_fields()
    }

    pub fn count_field(&mut self, field: &Field) -> Step<()> {
        self.scope.require_whole_values()?;
        self.head_size += field.bytes().len();
        Ok(self.work.spend(1000 + 10 * field.bytes().len())?)
    }

    pub fn check_added_fields(&self) -> Step<()> {
        let added = self.version().added_fields();
        if added.clone().count() > MAX_ADDED_FIELDS
            || added.map(|field| field.bytes().len()).sum::<usize>() > MAX_ADDED_BYTES
        {
            return Err(format!(
                "scripts add over {MAX_ADDED_FIELDS} header fields, or over {MAX_ADDED_BYTES} bytes of them"
            )
            .into());
        }
        Ok(())
    }
}

/// Collecting actions.
impl Machine<'_> {
    /// The message as it stands, for a folder. `given` is the argument of `:flags`, which takes the place of the script's
    /// own flags (RFC 5232 §5).
    pub fn stored(&self, given: Option<&[Str]>) -> Step<Stored> {
        let flags = match given {
            Some(given) => self.scope.expand_all(given)?.join(&b' '),
            None => self.scope.get(&Variable::flags()).to_vec(),
        };
        self.work.spend(50 * flags.len())?;
        self.spend_on_edits()?;
        Ok(Stored {
            version: self.version().clone(),
            flags: action::distinct_flags(action::flag_list(&flags)),
        })
    }

    /// Adds an action to the effects. It fails if an earlier action excludes this one.
    pub fn collect(&mut self, new: Action) -> Step<()> {
        self.work.spend(200 + (30 + new.text_size() / 8) * self.effects.actions.len())?;
        if new.delivers() {
            self.scope.require_whole_values()?;
        }
        for (old, old_at) in &mut self.effects.actions {
            if old.kind().excludes(new.kind()) {
                return Err(
                    format!("this action cannot be combined with the one at line {}", old_at.line).into()
                );
            }
            if old.absorb(&new) {
                return Ok(());
            }
        }
        let is_final = new.is_final();
        self.count_in_share(&new)?;
        let actions = &mut self.effects.actions;
        actions.push((new, self.action_at.clone()));
        let count = |wanted: fn(&Action) -> bool| actions.iter().filter(|(action, _)| wanted(action)).count();
        let max_redirects = self.inputs.definitions.settings.max_redirects;
        for (what, count, limit) in [
            ("actions", actions.len(), MAX_ACTIONS),
            ("redirects", count(|action| matches!(action, Action::Redirect(_))), max_redirects),
            ("notifications", count(|action| matches!(action, Action::Notify(_))), MAX_NOTIFICATIONS),
        ] {
            if count > limit {
                return Err(format!("the script makes over {limit} {what}").into());
            }
        }
        if is_final { Err(Break::Finish) } else { Ok(()) }
    }

    /// Charges an action to the owner's share. The script's first delivery does not count as a copy, because the
    /// recipient would have had that one anyway.
    fn count_in_share(&mut self, action: &Action) -> Step<()> {
        let is_further_copy = action.delivers() && self.effects.actions.iter().any(|(old, _)| old.delivers());
        self.kept.add_copies(usize::from(is_further_copy) + action.notices());
        self.kept.add_texts(action);
        if let Some(version) = action.version() {
            self.kept.add_edits(version);
            self.keep_version(version);
        }
        Ok(self.kept.check(&self.inputs.definitions.settings)?)
    }

    /// Charges the share for a version that outlives the run. A version equal to the last one charged is free.
    fn keep_version(&mut self, version: &Version) {
        if *version != self.kept_last {
            self.kept.add_version(version, &self.kept_last, self.inputs.message);
            self.kept_last.clone_from(version);
        }
    }
}
