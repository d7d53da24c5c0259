//! The `duplicate` test (RFC 7352). An id is recorded only after the message is accepted, so a retry does not count as
//! a duplicate.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::prelude::*;
use crate::sieve::operation::LookUp;
use crate::smtp::site::MailboxKey;
use crate::state::{self, KeyPart, Pending, Space, compound_key};
use crate::system::clock::DAY;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("duplicate")],
    words: &[test("duplicate", duplicate).needing("duplicate")],
};

/// The most ids that are remembered for all the site's scripts together.
const DUPLICATES: usize = 500_000;
/// The same for one user's own scripts.
const DUPLICATES_OF_A_USER: usize = 20_000;
/// The most ids that one run records.
const MAX_MARKS: usize = 100;

struct Duplicate {
    handle: Option<Str>,
    /// The id is that of `:uniqueid`, or else the text of the field `header`.
    unique_id: Option<Str>,
    header: Option<Str>,
    lifetime: Duration,
    renews: bool,
    is_system: bool,
}

fn duplicate(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[&[
        tags(Takes::String, &["handle", "header", "uniqueid"]),
        tags(Takes::Number, &["seconds"]),
        tags(Takes::Nothing, &["last"]),
    ]])?;
    call.tags.choice(&[("header", ()), ("uniqueid", ())])?;
    let test = Duplicate {
        handle: call.tag_string("handle", any)?,
        unique_id: call.tag_string("uniqueid", any)?,
        header: call.tag_string("header", any)?,
        lifetime: call.tags.number("seconds").map_or(7 * DAY, Duration::from_secs).min(90 * DAY),
        renews: call.tags.has("last"),
        is_system: call.script.privilege == Privilege::System,
    };
    Ok(Operation::look_up(test).reading(Reads::Header))
}

impl Duplicate {
    fn id(&self, machine: &Machine<'_>) -> Step<String> {
        if let Some(id) = &self.unique_id {
            return machine.text(id);
        }
        let name = machine.optional_text(self.header.as_ref())?;
        Ok(machine.field_text(name.as_deref().unwrap_or("Message-ID")).into())
    }
}

impl LookUp for Duplicate {
    fn perform<'a>(&'a self, machine: &'a mut Machine<'_>) -> BoxFuture<'a, Step<bool>> {
        Box::pin(async move {
            machine.work.spend(20_000)?;
            machine.spend_on_fields(5)?;
            let id = self.id(machine)?;
            if id.is_empty() || self.lifetime.is_zero() {
                return Ok(false);
            }
            machine.work.spend(10 * id.len())?;
            let personal = machine.personal.read();
            let key = compound_key(&[
                KeyPart::Text(personal.mailbox.key().as_str()),
                KeyPart::Flag(self.is_system),
                KeyPart::Text(&machine.optional_text(self.handle.as_ref())?.unwrap_or_default()),
                KeyPart::Text(&id),
            ]);
            // Releases up to 0.2.0 kept users' ids among the site's, so those are looked at too.
            let [mut space, own_space] = duplicate_marks(&personal.mailbox.key());
            let now = machine.inputs.now;
            let mut is_duplicate = personal.marks.has(&space, &key, now).await;
            if machine.inputs.owner.is_some() {
                space = own_space;
                is_duplicate |= personal.marks.has(&space, &key, now).await;
            }
            if !is_duplicate || self.renews {
                let operation = state::Operation::Set { text: String::new(), lifetime: self.lifetime };
                machine.effects.marks.push(Pending { space, key, operation });
            }
            if machine.effects.marks.len() > MAX_MARKS {
                return Err(format!("the script records over {MAX_MARKS} ids for `duplicate`").into());
            }
            Ok(is_duplicate)
        })
    }
}

/// Where the ids that were seen in a mailbox's mail are kept: by the site's scripts, and by the user's own.
pub fn duplicate_marks(mailbox: &MailboxKey) -> [Space; 2] {
    [
        Space::durable("duplicate", DUPLICATES),
        Space::durable(&format!("duplicate.{mailbox}"), DUPLICATES_OF_A_USER),
    ]
}
