//! `vacation` (RFC 5230), with `:seconds` (RFC 6131).

use std::time::Duration;

use super::fileinto::{FCC, FOLDER, Folder};
use super::prelude::*;
use crate::config::Dialect;
use crate::sieve::action::Vacation;
use crate::system::clock::DAY;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("vacation"), capability("vacation-seconds").implying("vacation")],
    words: &[command("vacation", vacation).needing("vacation")],
};

const TAGS: &[TagGroup] = &[
    tags(Takes::Nothing, &["mime"]),
    tags(Takes::String, &["subject", "from", "handle"]),
    tags(Takes::Number, &["days"]),
    tags(Takes::Number, &["seconds"]).needing("vacation-seconds"),
    tags(Takes::List, &["addresses"]),
];
const OF_ORACLE: &[TagGroup] = &[tags(Takes::Nothing, &["noaddresses"])];

fn vacation(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[TAGS, if call.script.is_oracles() { OF_ORACLE } else { &[] }, FCC, FOLDER])?;
    call.tags.choice(&[("days", ()), ("seconds", ())])?;
    let days = DAY * call.tags.number("days").unwrap_or(7).clamp(1, 365) as u32;
    let period = call.tags.number("seconds").map_or(days, Duration::from_secs).min(365 * DAY);
    let (is_mime, needs_address) = (call.tags.has("mime"), !call.tags.has("noaddresses"));
    let reason = call.string("a text", any)?;
    let (subject, from) = (call.tag_string("subject", any)?, call.tag_string("from", action::author)?);
    let addresses = call.tag_list("addresses", any)?.unwrap_or_default();
    for cause in addresses.iter().filter_map(|text| action::address(text.constant()?).err()) {
        call.warn_of_tag("addresses", format!("{cause}, so it is left out"), "write a whole address");
    }
    // Without `:handle`, the subject, author and text serve as the handle, with their variables unexpanded (§4.2).
    let written = [subject.as_ref(), from.as_ref(), Some(&reason)].map(|part| part.map(Str::written));
    let written = written.map(Option::unwrap_or_default).join("\0");
    let (handle, fcc) = (call.tag_string("handle", any)?, Folder::read_fcc(call)?);
    if call.script.reading.dialect == Some(Dialect::Pmdf) && call.script.privilege == Privilege::System {
        call.warn("PMDF ignores `vacation` outside a user's filter, so no reply is sent", "remove it");
        return Ok(Operation::command(|_| Ok(())));
    }
    Ok(Operation::action(ActionKind::Vacation, move |machine| {
        if machine.effects.edits.settings.bars_vacation {
            return Ok(());
        }
        machine.work.spend(500 * addresses.len())?;
        let addresses = machine.scope.expand_all(&addresses)?;
        machine.collect(Action::Vacation(Vacation {
            period,
            subject: machine.optional_text(subject.as_ref())?,
            from: machine.optional(from.as_ref(), action::author)?,
            addresses: addresses.iter().filter_map(|text| action::address(text).ok()).collect(),
            needs_address,
            is_mime,
            reason: machine.text(&reason)?,
            handle: machine.optional_text(handle.as_ref())?.unwrap_or_else(|| written.clone()),
            fcc: fcc.as_ref().map(|folder| folder.to_fcc(machine)).transpose()?,
        }))
    }))
}
