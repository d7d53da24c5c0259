//! Recognises mail that no person wrote. We never answer such mail, so that no mail loop can start.

use crate::message::{Field, Message};
use crate::smtp::address::Address;
use crate::smtp::sender_tags::without_batv;

/// Whether the message has an Auto-Submitted field with any value but `no` (RFC 3834 §5).
pub fn is_auto_submitted(message: &Message) -> bool {
    let keyword = |field: &Field| {
        field.decoded().split([';', ' ', '(']).next().unwrap_or_default().to_ascii_lowercase()
    };
    message.fields.iter().any(|field| field.is("Auto-Submitted") && keyword(field) != "no")
}

/// Whether the address is null, or has a name that programs use, such as `noreply` (RFC 5230 §4.6, RFC 3834 §2).
pub fn is_robot(address: &Address) -> bool {
    const NAMES: [&str; 7] =
        ["mailer-daemon", "listserv", "majordomo", "noreply", "no-reply", "donotreply", "do-not-reply"];
    let local = address.local().to_ascii_lowercase();
    let local = without_batv(&local);
    address.is_null()
        || NAMES.contains(&local)
        || local.starts_with("owner-")
        || ["-request", "-bounces", "-owner"].iter().any(|suffix| local.ends_with(suffix))
}

/// Whether the message is bulk mail, comes from a mailing list (RFC 2369), or asks for no automatic reply.
pub fn is_bulk(message: &Message) -> bool {
    let has_word = |field: &Field, words: &[&str]| {
        field
            .decoded()
            .split([',', ' '])
            .any(|word| words.iter().any(|wanted| word.eq_ignore_ascii_case(wanted)))
    };
    message.fields.iter().any(|field| {
        field.name().get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"List-"))
            || (field.is("Precedence") && has_word(field, &["bulk", "list", "junk"]))
            || (field.is("X-Auto-Response-Suppress") && has_word(field, &["All", "OOF"]))
    })
}

/// Whether the sender is null or MAILER-DAEMON, which some MTAs use in place of the null sender for their bounces.
pub fn may_be_bounce(sender: &Address) -> bool {
    sender.is_null() || sender.local().eq_ignore_ascii_case("mailer-daemon")
}

/// Whether the message is a bounce, a report or an automatic reply, by the standard signs or the customary ones.
pub fn is_automatic_response(sender: &Address, message: &Message) -> bool {
    let is_report = |field: &Field| field.decoded().to_ascii_lowercase().starts_with("multipart/report");
    let is_sign = |field: &Field| {
        field.is("X-Autoreply")
            || field.is("X-Autorespond")
            || (field.is("Precedence")
                && ["auto_reply", "bulk", "junk"].contains(&&*field.decoded().to_ascii_lowercase()))
    };
    may_be_bounce(sender)
        || is_auto_submitted(message)
        || message.field("Content-Type").is_some_and(is_report)
        || message.fields.iter().any(is_sign)
}
