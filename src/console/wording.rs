//! Senders and reasons, as a person would say them.

use maud::{Markup, html};

use super::roles::User;
use super::visit::link;
use crate::config::Check;
use crate::message::addresses;
use crate::spool::{StoredCopy, Token};
use crate::text::escape::Escaped;
use crate::trace::{Level, Source};

pub fn subject(subject: &str) -> String {
    if subject.trim().is_empty() {
        "(no subject)".into()
    } else {
        Escaped(Token::left_out_of(subject)).to_string()
    }
}

/// A link to a copy's page, which leads back to the list at the address `back`.
pub fn link_to_copy(id: &str, its_subject: &str, back: &str) -> Markup {
    html! { a href=(link(&format!("/mail/{id}"), &[("back", back)])) { (subject(its_subject)) } }
}

/// Whether the user may know this name of somebody who has acted. Only the site's administrators learn of people outside
/// their own domains.
pub fn may_know(user: &User, name: &str) -> bool {
    name == user.name().as_str() || user.manages(name)
}

pub fn actor(user: &User, name: &str) -> String {
    if may_know(user, name) { Escaped(name).to_string() } else { "an administrator or a moderator".into() }
}

/// The address in a From field, or else the envelope's.
pub fn author_address(from: &str, sender: &str) -> String {
    addresses::find_all(from).last().map_or_else(|| sender.into(), |address| address.plain())
}

/// Shows an author's name with the address. The address is always shown, since anyone can choose a name.
pub fn author(from: &str, sender: &str) -> Markup {
    let name = from.rsplit_once('<').map_or("", |(name, _)| name.trim().trim_matches('"'));
    let address = author_address(from, sender);
    let address = if address.is_empty() { "(no sender)" } else { &address };
    html! { @if name.is_empty() { (Escaped(address)) } @else { strong { (Escaped(name)) } " " small { (Escaped(address)) } } }
}

pub fn author_of(copy: &StoredCopy) -> Markup {
    author(&copy.author, &copy.envelope.sender.plain())
}

/// Puts a rule such as `system at system.sieve:4` into words, without any file's path. `is_for_owner` says
/// whether the reader is the one whose mail it is.
pub fn reason(rule: &str, comment: &str, is_for_owner: bool) -> String {
    let as_check =
        || format!("The site's {} check", rule.split(' ').next().unwrap_or(rule).replace('_', " "));
    // A newer node of the cluster may have stored the name of a check that this one does not know.
    let Some(source) = Source::of_stored(rule) else {
        return if rule.is_empty() { String::new() } else { as_check() };
    };
    let who = match source {
        Source::Default => return String::new(),
        Source::Script(Level::User | Level::UserRules) if !is_for_owner => "The user's own filter",
        Source::Script(Level::Household) if !is_for_owner => "The household's filter",
        Source::Script(Level::User) => "Your own filter",
        Source::Script(Level::UserRules) => "Your own rule",
        Source::Script(Level::Household) => "Your household's filter",
        Source::Script(Level::Domain) => "Your domain's filter",
        Source::Script(Level::DomainRules) => "Your domain's rule",
        Source::Script(_) => "The site's filter",
        Source::List | Source::ListReply => "The mailing list's rules",
        Source::Limits => "The site's limits",
        Source::Alias | Source::Deadline | Source::Protocol | Source::Spool | Source::RelayDown => {
            "A passing problem at this site"
        }
        Source::Access(_) | Source::MailservAccess | Source::OtherTable | Source::Restrictions => {
            "The site's access rules"
        }
        Source::Check(Check::Greylist) => "Greylisting, which asks a new sender to try again",
        Source::Check(_) => return as_check(),
    };
    if comment.is_empty() { who.into() } else { format!("{who}: {}", Escaped(comment)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_names_no_file() {
        for (rule, comment, words) in [
            ("", "", ""),
            ("default", "", ""),
            ("user at ann.sieve:2", "Offers", "Your own filter: Offers"),
            ("source-channel at in.sieve:4", "", "The site's filter"),
            ("SEND_ACCESS at mappings:9", "", "The site's access rules"),
            ("spf_fail", "", "The site's spf fail check"),
            ("tls_only", "", "The site's tls only check"),
        ] {
            assert_eq!(reason(rule, comment, true), words);
        }
    }
}
