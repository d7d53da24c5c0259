//! What happens to a request when no rule decides: each command's default action.

use super::action::{Notice, Party, Terminal};
use super::condition::Group;
use super::request::Request;
use super::variables::Variables;
use super::verbs::Fallback;
use super::{List, Lists};
use crate::config::{Audience, JoinPolicy, ListSection};

const ALLOW: Terminal = Terminal::Allow(1);

/// A reason not to pass a post on: a variable, the summary variable that must also be true, and the text for people.
type Objection = (&'static str, &'static str, &'static str);

const REFUSED: [Objection; 3] = [
    ("mime_deny", "mime", "The message has a kind of attachment that the list does not take."),
    ("limit_hard", "limit", "The author has reached the list's limit on posts."),
    ("post_block", "post_block", "The author may not post."),
];

const MODERATED: [Objection; 14] = [
    ("invalid_from", "invalid_from", "The From field is not one valid address."),
    ("admin", "admin", "The message looks like a command."),
    ("taboo", "taboo", "The message matches a taboo pattern."),
    ("dup_msg_id", "dup", "The list has seen this Message-ID before."),
    ("dup_checksum", "dup", "The list has seen this text before."),
    ("dup_partial_checksum", "dup", "The list has seen the first lines of this text before."),
    ("mime_consult", "mime", "The message has a part that needs approval."),
    ("mime_lacking", "mime_require", "The message lacks a part that the list requires."),
    ("limit_soft", "limit", "The author has posted often."),
    ("limit_lower", "limit", "The author has seldom posted."),
    ("body_length_exceeded", "body_length_exceeded", "The message is too long."),
    ("max_header_length_exceeded", "max_header_length_exceeded", "A header field is too long."),
    ("total_header_length_exceeded", "total_header_length_exceeded", "The header is too long."),
    ("mime_header_length_exceeded", "mime_header_length_exceeded", "A part's header field is too long."),
];

pub fn join_policy(settings: &ListSection, verb: &str) -> Option<JoinPolicy> {
    match verb {
        "subscribe" => settings.subscribe_policy,
        "unsubscribe" => settings.unsubscribe_policy,
        "set" => settings.set_policy,
        _ => None,
    }
}

pub fn audience(settings: &ListSection, verb: &str) -> Option<Audience> {
    match verb {
        "archive" => settings.archive_access,
        "faq" => settings.faq_access,
        "get" => settings.get_access,
        "index" => settings.index_access,
        "info" => settings.info_access,
        "intro" => settings.intro_access,
        "which" => settings.which_access,
        "who" => settings.who_access,
        _ => None,
    }
}

/// Whether the operator wrote the setting behind this request's default action.
pub fn is_configured(request: &Request<'_>) -> bool {
    let (settings, verb) = (&request.list.settings, request.verb.name);
    join_policy(settings, verb).is_some() || audience(settings, verb).is_some()
}

impl Lists {
    pub(super) fn default_action(
        &self,
        request: &Request<'_>,
        variables: &Variables,
        reasons: &mut Vec<String>,
    ) -> Terminal {
        let (list, verb) = (request.list, request.verb.name);
        let is_in = |group: &Group| self.is_member(request, group);
        let is_for_another = variables.any(&["mismatch", "posing"]);
        let confirm = || Notice::confirm(Party::Victim);
        let mut because = |reason: &str, action| {
            reasons.push(reason.into());
            action
        };
        match request.verb.fallback {
            _ if variables.is_true("matches_list") => because("A list cannot join itself.", Terminal::Deny),
            _ if variables.is_true("sublist") => because("Only a rule can open a sublist.", Terminal::Deny),
            Fallback::Allow => ALLOW,
            Fallback::Deny => because("It is for the list's owners.", Terminal::Deny),
            Fallback::Confirm => Terminal::Ask(vec![confirm()]),
            Fallback::Confirm2 => Terminal::Ask(vec![confirm(), Notice::confirm(Party::Requester)]),
            Fallback::Mismatch if is_for_another => because("It concerns someone else.", Terminal::Deny),
            Fallback::Mismatch => ALLOW,
            Fallback::Access => {
                let unset = match verb {
                    "who" => Audience::Closed,
                    "archive" | "get" if !list.is_global() => Audience::List,
                    _ => Audience::Open,
                };
                match audience(&list.settings, verb).unwrap_or(unset) {
                    Audience::Open => ALLOW,
                    Audience::List if is_in(&Group::parse(Group::MAIN)) => ALLOW,
                    Audience::List => because("It is for the list's members.", Terminal::Deny),
                    _ => because("It is for the list's owners.", Terminal::Deny),
                }
            }
            Fallback::Policy => {
                let (confirms, consults) = match join_policy(&list.settings, verb).unwrap_or_default() {
                    JoinPolicy::Auto => (false, false),
                    JoinPolicy::AutoConfirm | JoinPolicy::AutoPassword => (true, false),
                    JoinPolicy::Open => (false, is_for_another),
                    JoinPolicy::OpenConfirm | JoinPolicy::OpenPassword => (true, is_for_another),
                    JoinPolicy::Closed => (false, true),
                    JoinPolicy::ClosedConfirm => (true, true),
                };
                let notices: Vec<_> =
                    confirms.then(confirm).into_iter().chain(consults.then(Notice::consult)).collect();
                if notices.is_empty() { ALLOW } else { Terminal::Ask(notices) }
            }
            Fallback::Post => {
                let raised = |objections: &[Objection]| -> Vec<String> {
                    let is_raised =
                        |(own, summary, _): &&Objection| variables.is_true(own) && variables.is_true(summary);
                    objections.iter().filter(is_raised).map(|(.., reason)| (*reason).into()).collect()
                };
                let (refusals, mut doubts) = (raised(&REFUSED), raised(&MODERATED));
                if !refusals.is_empty() {
                    reasons.extend(refusals);
                    return Terminal::Deny;
                }
                let groups = &list.settings.restrict_post;
                let is_outsider =
                    !groups.is_empty() && !groups.iter().any(|name| is_in(&self.restriction(list, name)));
                if is_outsider {
                    doubts.push("The author is not among those who may post.".into());
                }
                if list.settings.moderate {
                    doubts.push("The list is moderated.".into());
                }
                let action = if doubts.is_empty() { ALLOW } else { Terminal::Ask(vec![Notice::consult()]) };
                reasons.extend(doubts);
                action
            }
        }
    }

    /// An entry of `restrict_post` as a group. A bare name is a sublist if there is one, or else a list.
    pub(super) fn restriction(&self, list: &List, name: &str) -> Group {
        let name = name.trim_start_matches('@').to_lowercase();
        let is_list =
            !list.sublists.contains_key(&name) && self.named(&name, list.address.domain()).is_some();
        Group::parse(&if is_list { name + ":" } else { name })
    }
}
