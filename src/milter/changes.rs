//! Turns a decision's changes into milter replies, in an order that has the same effect in Postfix and Sendmail.

use std::collections::HashMap;

use indymilter::Actions;
use indymilter::message::reply::Reply;

use super::wire::c_string;
use crate::message::{Field, Message};
use crate::policy::Changes;

pub const ALL_WANTED: Actions = Actions::ADD_HEADER
    .union(Actions::REQUEST_MACROS)
    .union(Actions::CHANGE_HEADER)
    .union(Actions::ADD_RCPT)
    .union(Actions::ADD_RCPT_EXT)
    .union(Actions::DELETE_RCPT)
    .union(Actions::CHANGE_SENDER);

/// An index past the end of any real header. We insert there because Sendmail may put a field that is merely added
/// before other fields of the same name.
const AT_THE_END: i32 = 1_000_000;

pub fn needed_action(reply: &Reply) -> Actions {
    match reply {
        Reply::InsertHeader { .. } => Actions::ADD_HEADER,
        Reply::ChangeHeader { .. } => Actions::CHANGE_HEADER,
        Reply::AddRcpt { .. } => Actions::ADD_RCPT,
        Reply::AddRcptExt { .. } => Actions::ADD_RCPT_EXT,
        Reply::DeleteRcpt { .. } => Actions::DELETE_RCPT,
        Reply::ChangeSender { .. } => Actions::CHANGE_SENDER,
        _ => Actions::empty(),
    }
}

/// The milter replies that make `changes`. `keeps_space` says whether we must write the space after a field's colon,
/// which the MTA otherwise adds.
pub fn replies(changes: &Changes, message: &Message, keeps_space: bool) -> Vec<Reply> {
    let version = &changes.version;
    let (mut replies, mut counts) = (Vec::new(), HashMap::<Vec<u8>, i32>::new());
    // The MTA finds a field by its name, and by its number among the fields of that name.
    let end = version.deleted.last().map_or(0, |last| last + 1);
    for (index, field) in message.fields.iter().enumerate().take(end) {
        let count = counts.entry(field.name().to_ascii_lowercase()).or_default();
        *count += 1;
        if version.deleted.contains(&index) {
            replies.push(Reply::ChangeHeader {
                name: c_string(field.name()),
                index: *count,
                value: c_string(""),
            });
        }
    }
    // Postfix renumbers fields after a deletion and Sendmail does not, so the last field is deleted first.
    replies.reverse();
    let insert = |index, field: &Field| {
        let value = if keeps_space { field.raw_value() } else { field.raw_value().trim_ascii_start() };
        // The MTA adds the CR of a fold itself.
        let value: Vec<_> = value.iter().copied().filter(|&byte| byte != b'\r').collect();
        Reply::InsertHeader { index, name: c_string(field.name()), value: c_string(value) }
    };
    // Index 1 is just below the MTA's own Received field.
    replies.extend(version.prepended.iter().rev().map(|field| insert(1, field)));
    replies.extend(version.appended.iter().map(|field| insert(AT_THE_END, field)));
    if let Some(sender) = &changes.sender {
        replies.push(Reply::ChangeSender { mail: c_string(sender.path()), args: None });
    }
    replies.extend(changes.remove.iter().map(|path| Reply::DeleteRcpt { rcpt: c_string(&**path) }));
    for added in &changes.add {
        let rcpt = c_string(added.address.path());
        replies.push(if added.parameters.is_empty() {
            Reply::AddRcpt { rcpt }
        } else {
            Reply::AddRcptExt { rcpt, args: Some(c_string(added.parameters.to_string())) }
        });
    }
    replies
}
