//! Rules for senders: how people write a sender, and the Sieve that such a rule stands for.

use std::fmt::{self, Display};

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::smtp::address::{Address, is_domain, quote};
use crate::text::names::other_spelling;

/// A name without `@` is taken for a domain if it ends in a country's two letters, or in one of these. Any other name
/// is as likely to be a person's, such as `john.doe`.
const USUAL_ENDINGS: [&str; 9] = ["com", "org", "net", "edu", "gov", "info", "biz", "example", "test"];
/// The start of a key for a domain with all its subdomains.
const WITH_SUBDOMAINS: &str = "@*.";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Treatment {
    Allow,
    Block,
    Folder(String),
}

impl Display for Treatment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Allow => f.write_str("Always allow"),
            Self::Block => f.write_str("Block"),
            Self::Folder(name) => write!(f, "File into {name}, and always allow"),
        }
    }
}

/// Turns what somebody typed into the key of a rule: an address, `@domain`, or `@*.domain` to cover its subdomains too.
pub fn sender_key(typed: &str) -> Result<String> {
    const FORMS: &str = "write the sender as name@example.com, as @example.com for a whole domain, or as *.example.com to cover its subdomains too";
    let typed = typed.trim().to_lowercase();
    ensure!(typed.len() <= 320, FORMS);
    let is_whole_domain = |text: &str| is_domain(text) && text.contains('.');
    let after_at = typed.strip_prefix("*@").or_else(|| typed.strip_prefix('@'));
    let domain = after_at.unwrap_or(&typed);
    if let Some(parent) = domain.strip_prefix("*.").or_else(|| domain.strip_prefix('.')) {
        ensure!(is_domain(parent), FORMS);
        return Ok(format!("{WITH_SUBDOMAINS}{parent}"));
    }
    if is_whole_domain(domain) {
        let ending = domain.rsplit('.').next().unwrap_or_default();
        ensure!(
            after_at.is_some() || ending.len() == 2 || USUAL_ENDINGS.contains(&ending),
            "if {domain} is a person, write the whole address; if it is a domain, write @{domain}"
        );
        return Ok(format!("@{domain}"));
    }
    match typed.parse::<Address>() {
        Ok(address) if address.text().contains('*') => {
            bail!("a rule has no wildcards within a name; {FORMS}")
        }
        Ok(address) if !address.domain().is_empty() => Ok(address.text().into()),
        _ => bail!(FORMS),
    }
}

/// Says whom a rule's key covers.
pub fn describe_sender(key: &str) -> String {
    match (key.strip_prefix(WITH_SUBDOMAINS), key.strip_prefix('@')) {
        (Some(domain), _) => format!("everyone at {domain} and its subdomains"),
        (None, Some(domain)) => format!("everyone at {domain}, but not at its subdomains"),
        (None, None) => key.into(),
    }
}

/// Sorts the more specific rule first: an address, then a domain, then a domain with its subdomains.
pub(super) fn rank(key: &str) -> impl Ord + use<> {
    (key.starts_with('@'), key.starts_with(WITH_SUBDOMAINS), std::cmp::Reverse(key.matches('.').count()))
}

pub(super) fn sieve_for(key: &str, treatment: &Treatment) -> String {
    let (name, action) = match treatment {
        Treatment::Allow => ("Allow", "keep".into()),
        Treatment::Block => ("Block", "discard".into()),
        Treatment::Folder(name) => ("File", format!("fileinto {}", quote(name))),
    };
    let (local, domain) = key.rsplit_once('@').unwrap_or_default();
    let parent = domain.strip_prefix("*.");
    let domain = parent.unwrap_or(domain);
    let mut keys = Vec::new();
    for domain in [domain.to_owned()].into_iter().chain(other_spelling(domain)) {
        if parent.is_some() {
            keys.push(quote(&format!("*.{domain}")));
        }
        keys.push(quote(&if local.is_empty() { domain } else { format!("{local}@{domain}") }));
    }
    let part = if local.is_empty() { ":domain" } else { ":all" };
    let match_type = if parent.is_some() { ":matches" } else { ":is" };
    let mut test = format!("address {part} {match_type} \"From\" [{}]", keys.join(", "));
    // Require exactly one From address, or any sender could match the rule by adding an allowed address beside their own.
    if *treatment != Treatment::Block {
        test = format!("allof ({test}, address :count \"eq\" \"From\" \"1\")");
    }
    format!("# {name} {key}\nif {test} {{ {action}; stop; }}\n")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn a_sender_is_understood_or_refused() {
        for (typed, key) in [
            (" Kim@Example.com", Some("kim@example.com")),
            ("Kim Lee <kim@example.com>", Some("kim@example.com")),
            ("*@example.net", Some("@example.net")),
            ("example.de", Some("@example.de")),
            ("@john.doe", Some("@john.doe")),
            ("*.example.net", Some("@*.example.net")),
            ("*@*.example.net", Some("@*.example.net")),
            (".example.net", Some("@*.example.net")),
            ("john.doe", None),
            ("john", None),
            ("john*@example.net", None),
            ("kim@*", None),
            ("a@example.net, b@example.net", None),
        ] {
            assert_eq!(sender_key(typed).ok().as_deref(), key, "{typed}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_key_stands_for_itself(typed in "(a|Ü|\\*|@|\\.|\\.de| |\"){1,7}") {
            if let Ok(key) = sender_key(&typed) {
                prop_assert_eq!(sender_key(&key).ok(), Some(key));
            }
        }
    }
}
