//! Every command that a rule can name: what follows it in a message, and what happens by default.

use self::Fallback::{Access, Allow, Confirm, Confirm2, Deny, Mismatch, Policy, Post};
use self::Form::{Address, Free, List, ListAddress, ListSettingAddress, Unmailed};

#[derive(Debug, PartialEq, Eq)]
pub struct Verb {
    pub name: &'static str,
    pub form: Form,
    pub fallback: Fallback,
}

/// What follows the command's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// The command is never written in a message.
    Unmailed,
    /// Any words follow. The GLOBAL rules apply.
    Free,
    /// The victim's address may follow. The GLOBAL rules apply.
    Address,
    /// A list's name follows, and then any words.
    List,
    ListAddress,
    ListSettingAddress,
}

impl Form {
    pub fn names_a_victim(self) -> bool {
        !matches!(self, Free | List)
    }
}

/// Majordomo's "default action".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    Allow,
    Deny,
    Confirm,
    Confirm2,
    /// The list's setting `NAME_access` decides, such as `who_access`.
    Access,
    /// The list's setting `NAME_policy` decides, such as `subscribe_policy`.
    Policy,
    Mismatch,
    Post,
}

const fn verb(name: &'static str, form: Form, fallback: Fallback) -> Verb {
    Verb { name, form, fallback }
}

pub static ACCESS: Verb = verb("access", Unmailed, Allow);
pub static POST: Verb = verb("post", Unmailed, Post);
/// `accept`, `confirm` or `reject` with one of the list manager's own tokens. No rule can name this command.
pub static ANSWER: Verb = verb("accept", Free, Allow);
/// PMDF's PURGE/LIST, which only MAILSERV_ACCESS governs.
pub static PURGE: Verb = verb("purge", List, Allow);

static VERBS: [Verb; 31] = [
    verb("advertise", Unmailed, Allow),
    verb("alias", Free, Confirm),
    verb("announce", List, Deny),
    verb("archive", List, Access),
    verb("changeaddr", Address, Confirm2),
    verb("createlist", Free, Deny),
    verb("digest", List, Deny),
    verb("faq", List, Access),
    verb("get", List, Access),
    verb("help", Free, Allow),
    verb("index", List, Access),
    verb("info", List, Access),
    verb("intro", List, Access),
    verb("lists", Free, Allow),
    verb("owner", Unmailed, Allow),
    verb("password", Free, Confirm),
    verb("put", List, Deny),
    verb("register", Address, Confirm),
    verb("rekey", Free, Deny),
    verb("report", List, Deny),
    verb("request_response", Unmailed, Allow),
    verb("set", ListSettingAddress, Policy),
    verb("show", Address, Mismatch),
    verb("showtokens", List, Deny),
    verb("subscribe", ListAddress, Policy),
    verb("tokeninfo", Free, Allow),
    verb("unalias", Free, Confirm),
    verb("unregister", Address, Confirm),
    verb("unsubscribe", ListAddress, Policy),
    verb("which", Free, Access),
    verb("who", List, Access),
];

impl Verb {
    fn all() -> impl Iterator<Item = &'static Self> + Clone {
        VERBS.iter().chain([&ACCESS, &POST])
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|verb| verb.name.eq_ignore_ascii_case(name))
    }

    pub fn names() -> impl Iterator<Item = &'static str> + Clone {
        Self::all().map(|verb| verb.name)
    }

    pub fn names_a_list(&self) -> bool {
        matches!(self.form, List | ListAddress | ListSettingAddress)
    }
}
