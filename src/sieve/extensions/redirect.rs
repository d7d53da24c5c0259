//! `redirect` (RFC 5228 §4.2), with the tags for DSNs (RFC 6009 §6) and those of Messaging Server.

use super::fileinto::COPY;
use super::prelude::*;
use crate::sieve::action::Redirect;
use crate::sieve::groups;
use crate::text::file::lenient_text;

pub const EXTENSION: Extension =
    Extension { capabilities: &[capability("redirect-dsn")], words: &[command("redirect", redirect)] };

const TAGS: &[TagGroup] = &[
    tags(Takes::Nothing, &["resent", "noresent", "resetmailfrom", "keepmailfrom"]),
    // Messaging Server takes `:notify` without a `require`, and as a list.
    tags(Takes::List, &["notify"]),
    tags(Takes::String, &["ret"]).needing("redirect-dsn"),
    tags(Takes::Nothing, &["list"]).needing("extlists"),
];

fn redirect(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[COPY, TAGS])?;
    let (is_list, copy) = (call.tags.has("list"), call.tags.has("copy"));
    let target =
        if is_list { call.string("an address", any)? } else { call.string("an address", action::address)? };
    if is_list && let Some(name) = target.constant() {
        call.refer_to(Reference::List(name.into()));
    }
    let (notify, ret) = (call.tag_list("notify", notify_flags)?, call.tag_string("ret", return_content)?);
    let resent = call.tags.choice(&[("resent", true), ("noresent", false)])?;
    let reset_sender = call.tags.choice(&[("resetmailfrom", true), ("keepmailfrom", false)])?;
    Ok(Operation::action(ActionKind::Delivery, move |machine| {
        let target = machine.scope.expand(&target)?;
        let targets = if !is_list {
            vec![action::address(&target)?]
        } else if let Some(group) = groups::named(&target) {
            // The mail goes to the group's own address, so that the site's rules on who may write to it apply.
            vec![group?]
        } else {
            machine.inputs.definitions.list(&target)?.items().map(str::parse).collect::<Result<_, _>>()?
        };
        let flags = notify.as_ref().map(|flags| machine.scope.expand_all(flags)).transpose()?;
        let notify = flags.map(|flags| notify_flags(&flags.join(&b','))).transpose()?;
        // As in Messaging Server, `:notify` makes the script's owner the envelope sender, so that the DSNs go to the
        // owner. `:keepmailfrom` prevents that, unless the flags include SUCCESS.
        let reset_sender = match &notify {
            Some(flags) if flags.contains("SUCCESS") => Some(true),
            Some(_) => reset_sender.or(Some(true)),
            None => reset_sender,
        };
        let ret = machine.optional(ret.as_ref(), return_content)?;
        let version = machine.before_enclosing.as_ref().unwrap_or(machine.version()).clone();
        machine.work.spend(500 * targets.len())?;
        targets.into_iter().try_for_each(|target| {
            machine.spend_on_edits()?;
            let (version, notify, ret) = (version.clone(), notify.clone(), ret.clone());
            machine.collect(Action::Redirect(Redirect {
                target,
                copy,
                version,
                notify,
                ret,
                resent,
                reset_sender,
            }))
        })
    }))
}

fn notify_flags(text: &[u8]) -> Result<String, String> {
    let flags = lenient_text(text).to_ascii_uppercase().replace(' ', "");
    if flags == "NEVER" || flags.split(',').all(|flag| matches!(flag, "SUCCESS" | "FAILURE" | "DELAY")) {
        return Ok(flags);
    }
    Err(format!("`{flags}` is not NEVER, nor any of SUCCESS, FAILURE and DELAY"))
}

fn return_content(text: &[u8]) -> Result<String, String> {
    let value = lenient_text(text).to_ascii_uppercase();
    if matches!(&*value, "FULL" | "HDRS") { Ok(value) } else { Err(format!("`{value}` is not FULL or HDRS")) }
}
