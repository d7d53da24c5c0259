//! The actions that a script asks for, and the rules for their arguments.

use std::time::Duration;

use crate::message::header::is_field_name;
use crate::message::{CaptureFormat, Version, addresses};
use crate::smtp::address::Address;
use crate::text::file::lenient_text;

const SYSTEM_FLAGS: [&str; 5] = ["\\Answered", "\\Deleted", "\\Draft", "\\Flagged", "\\Seen"];
const MAX_FLAGS: usize = 32;
/// Dovecot's default limit.
const LONGEST_FLAG: usize = 50;

/// Each delivery has the message as it stood at that point of the script (RFC 5293 §7).
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Keep(Stored),
    FileInto(FileInto),
    Redirect(Redirect),
    Discard,
    Jettison,
    Reject(String),
    Refuse(String),
    Hold,
    Approve(Approve),
    Capture(Address, CaptureFormat),
    Vacation(Vacation),
    Notify(Notify),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Approve {
    pub approvers: Vec<Address>,
    pub within: Duration,
}

/// An action without its arguments, which is all that the compiler knows of it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ActionKind {
    /// `keep`, `fileinto` or `redirect`.
    Delivery,
    Discard,
    Jettison,
    Reject,
    Refuse,
    Hold,
    Capture,
    Vacation,
    Notify,
}

impl ActionKind {
    /// Whether one run cannot take both actions (RFC 5429 §2.4, RFC 5230 §4.7).
    pub fn excludes(self, other: Self) -> bool {
        use ActionKind::{Delivery, Reject, Vacation};
        matches!(
            (self, other),
            (Reject | Vacation, Reject | Vacation) | (Reject, Delivery) | (Delivery, Reject)
        )
    }
}

impl Action {
    pub(super) fn kind(&self) -> ActionKind {
        match self {
            Self::Keep(_) | Self::FileInto(_) | Self::Redirect(_) => ActionKind::Delivery,
            Self::Discard => ActionKind::Discard,
            Self::Jettison => ActionKind::Jettison,
            Self::Reject(_) => ActionKind::Reject,
            Self::Refuse(_) => ActionKind::Refuse,
            Self::Hold | Self::Approve(_) => ActionKind::Hold,
            Self::Capture(..) => ActionKind::Capture,
            Self::Vacation(_) => ActionKind::Vacation,
            Self::Notify(_) => ActionKind::Notify,
        }
    }

    /// Merges `new` into this action and returns true, if it repeats this one. The flags that are given last count
    /// (RFC 5232 §3).
    pub(super) fn absorb(&mut self, new: &Self) -> bool {
        match (self, new) {
            (Self::Keep(old), Self::Keep(new)) => old.flags.clone_from(&new.flags),
            (Self::FileInto(old), Self::FileInto(new)) if old.folder == new.folder => {
                old.copy &= new.copy;
                old.creates |= new.creates;
                old.stored.flags.clone_from(&new.stored.flags);
            }
            (Self::Redirect(old), Self::Redirect(new))
                if old.target.local() == new.target.local() && old.target.key() == new.target.key() =>
            {
                old.copy &= new.copy;
            }
            (old, new) => return old == new,
        }
        true
    }

    /// Whether this action decides what becomes of the message.
    pub fn is_verdict(&self) -> bool {
        match self {
            Self::Redirect(redirect) => !redirect.copy,
            Self::Hold | Self::Approve(_) | Self::Capture(..) | Self::Vacation(_) | Self::Notify(_) => false,
            _ => true,
        }
    }

    pub fn cancels_implicit_keep(&self) -> bool {
        self.is_verdict() && !matches!(self, Self::FileInto(FileInto { copy: true, .. }))
    }

    pub fn delivers(&self) -> bool {
        self.kind() == ActionKind::Delivery
    }

    /// The version of the message that this action delivers, if it delivers one.
    pub(super) fn version(&self) -> Option<&Version> {
        match self {
            Self::Keep(stored) | Self::FileInto(FileInto { stored, .. }) => Some(&stored.version),
            Self::Redirect(redirect) => Some(&redirect.version),
            _ => None,
        }
    }

    /// How many notices this action makes us write, counting the copies for `:fcc`.
    pub(super) fn notices(&self) -> usize {
        match self {
            Self::Vacation(vacation) => 1 + usize::from(vacation.fcc.is_some()),
            Self::Notify(notify) => notify.to.len() * (1 + usize::from(notify.fcc.is_some())),
            _ => 0,
        }
    }

    /// Roughly how many bytes this action's texts take. Only texts that a script can make long are counted.
    pub(super) fn text_size(&self) -> usize {
        let total =
            |texts: &[&Option<String>]| texts.iter().copied().flatten().map(String::len).sum::<usize>();
        match self {
            Self::FileInto(file) => file.folder.len(),
            Self::Redirect(redirect) => total(&[&redirect.notify]) + redirect.target.spelling().len(),
            Self::Reject(reason) | Self::Refuse(reason) => reason.len(),
            Self::Vacation(Vacation { subject, from, reason, handle, addresses, .. }) => {
                total(&[subject, from]) + reason.len() + handle.len() + 100 * addresses.len()
            }
            Self::Notify(Notify { to, subject, body, from, id, .. }) => {
                to.len() * total(&[subject, body, from, id])
            }
            Self::Keep(_)
            | Self::Discard
            | Self::Jettison
            | Self::Hold
            | Self::Approve(_)
            | Self::Capture(..) => 0,
        }
    }

    /// Whether this action is final, so that no script of a more specific level runs after it.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Jettison | Self::Refuse(_))
    }
}

/// What goes into a folder.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stored {
    pub version: Version,
    pub flags: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FileInto {
    pub folder: String,
    pub copy: bool,
    /// Whether a folder that is missing is to be created.
    pub creates: bool,
    pub stored: Stored,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Redirect {
    pub target: Address,
    pub copy: bool,
    pub version: Version,
    /// The values of NOTIFY and RET (RFC 6009 §6).
    pub notify: Option<String>,
    pub ret: Option<String>,
    /// Whether to add Resent- fields, and whether the script's owner becomes the envelope sender. `None` leaves the
    /// choice to the site's settings.
    pub resent: Option<bool>,
    pub reset_sender: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Vacation {
    pub period: Duration,
    pub subject: Option<String>,
    pub from: Option<String>,
    pub addresses: Vec<Address>,
    /// Whether one of the user's addresses must stand among the recipients in the header.
    pub needs_address: bool,
    pub is_mime: bool,
    pub reason: String,
    /// Replies with different handles are tracked apart (RFC 5230 §4.2).
    pub handle: String,
    pub fcc: Option<Fcc>,
}

/// Where the user's own copy of a reply or a notification goes (RFC 8580).
#[derive(Clone, Debug, PartialEq)]
pub struct Fcc {
    pub folder: String,
    pub creates: bool,
    pub flags: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Notify {
    pub to: Vec<Address>,
    pub subject: Option<String>,
    pub body: Option<String>,
    pub from: Option<String>,
    pub importance: Option<&'static str>,
    pub id: Option<String>,
    pub fcc: Option<Fcc>,
}

/// Parses an address that is an argument of an action (RFC 5228 §2.4.2.3).
pub(super) fn address(text: &[u8]) -> Result<Address, String> {
    addresses::parse_one(&lenient_text(text))
}

/// A From value: an address, perhaps with a name.
pub(super) fn author(text: &[u8]) -> Result<String, String> {
    address(text).map(|_| lenient_text(text).into_owned())
}

pub(super) fn folder(text: &[u8]) -> Result<String, String> {
    match str::from_utf8(text) {
        Ok(name) if !name.is_empty() && !name.contains(char::is_control) => Ok(name.into()),
        _ => Err(format!("`{}` is not a folder's name", lenient_text(text))),
    }
}

pub(super) fn flag_list(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b' ').filter(|flag| !flag.is_empty())
}

/// Whether IMAP can store `flag`, which must be a system flag or a keyword (RFC 3501 §9).
pub(super) fn is_flag(flag: &[u8]) -> bool {
    if flag.starts_with(b"\\") {
        return SYSTEM_FLAGS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(flag));
    }
    let is_allowed = |byte: &u8| byte.is_ascii_graphic() && !b"(){%*\"\\]".contains(byte);
    // In a header field, `=?` would start an encoded word.
    flag.len() <= LONGEST_FLAG && flag.iter().all(is_allowed) && !flag.windows(2).any(|pair| pair == b"=?")
}

/// Returns the IMAP flags among `words` without repeats, up to `MAX_FLAGS`. A word that is not a valid flag is left out
/// (RFC 5232 §2).
pub fn distinct_flags<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Vec<String> {
    let mut flags: Vec<String> = Vec::new();
    for word in words.into_iter().filter(|word| is_flag(word)) {
        if flags.len() < MAX_FLAGS && !flags.iter().any(|flag| flag.as_bytes().eq_ignore_ascii_case(word)) {
            flags.push(lenient_text(word).into_owned());
        }
    }
    flags
}

pub(super) fn field_name(text: &[u8]) -> Result<String, String> {
    let name = lenient_text(text).into_owned();
    if is_field_name(text) { Ok(name) } else { Err(format!("`{name}` is not a header field's name")) }
}

/// Whether a field may not be deleted (RFC 5293 §6).
pub(super) fn is_protected(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"Received") || name.eq_ignore_ascii_case(b"Auto-Submitted")
}

/// Whether a folder's name can be a subaddress. `@`, `%` and `!` would route the mail elsewhere,
/// and what is not ASCII would need SMTPUTF8 all the way.
pub fn fits_address(folder: &str) -> bool {
    !folder.is_empty() && folder.chars().all(|c| c.is_ascii_alphanumeric() || " -_./&+=#'~".contains(c))
}
