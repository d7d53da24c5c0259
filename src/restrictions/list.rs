//! A restriction list, such as `permit_mynetworks, check_sender_access hash:access, reject`.

use super::table::Kind;
use crate::config::list_items;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Client,
    Helo,
    Sender,
    Recipient,
}

/// `TYPE:FILE`, for a type whose text we can read.
#[derive(Clone, Copy)]
pub struct TableName<'a> {
    pub type_name: &'a str,
    pub(super) kind: Kind,
    pub path: &'a str,
}

impl<'a> TableName<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (type_name, path) = text.strip_prefix("proxy:").unwrap_or(text).split_once(':')?;
        let kind = Kind::named(type_name)?;
        // A table in braces is written inline, and has no file.
        if path.starts_with('{') { None } else { Some(Self { type_name, kind, path }) }
    }
}

/// One restriction, with its argument.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Permit,
    Reject,
    Defer,
    PermitMyNetworks,
    PermitLogin,
    /// A look-up in the named table. Without a subject of its own, it looks up the subject of its list.
    Look(Option<Subject>, String),
    Class(String),
    /// A restriction that only Postfix can apply, and that never permits. We skip it and go on with the list.
    OnlyRefuses,
    /// A restriction that only Postfix can apply, and that might permit. We stop evaluating the list there.
    MayPermit,
}

/// Each restriction of a list, with its argument.
pub fn words(list: &str) -> Vec<String> {
    let mut items = list_items(list).into_iter();
    let mut words = Vec::new();
    while let Some(item) = items.next() {
        let mut word = item.to_owned();
        let mut last = item;
        while takes_argument(last)
            && let Some(argument) = items.next()
        {
            (word, last) = (format!("{word} {argument}"), argument);
        }
        words.push(word);
    }
    words
}

fn takes_argument(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    !name.contains(':')
        && (["check_", "reject_rbl", "reject_rhsbl_", "permit_dnswl_", "permit_rhswl_"]
            .iter()
            .any(|start| name.starts_with(start))
            || matches!(&*name, "sleep" | "warn_if_reject"))
}

impl Step {
    /// `is_class` says whether a name is that of a restriction class.
    pub fn parse(text: &str, is_class: impl Fn(&str) -> bool) -> Self {
        let (name, argument) = text.split_once(' ').map_or((text, ""), |(name, rest)| (name, rest.trim()));
        let look = |subject, table: &str| {
            TableName::parse(table).map_or(Self::MayPermit, |_| Self::Look(subject, table.into()))
        };
        match &*name.to_ascii_lowercase() {
            "permit" => Self::Permit,
            "reject" => Self::Reject,
            "defer" => Self::Defer,
            "permit_mynetworks" => Self::PermitMyNetworks,
            "permit_sasl_authenticated" => Self::PermitLogin,
            "check_client_access" => look(Some(Subject::Client), argument),
            "check_helo_access" => look(Some(Subject::Helo), argument),
            "check_sender_access" => look(Some(Subject::Sender), argument),
            "check_recipient_access" => look(Some(Subject::Recipient), argument),
            // Debian's postgrey, which never says OK.
            "check_policy_service" if argument.ends_with(":10023") || argument.contains("postgrey") => {
                Self::OnlyRefuses
            }
            "warn_if_reject" if argument.starts_with("reject") => Self::OnlyRefuses,
            "sleep" | "defer_unauth_destination" | "defer_if_permit" => Self::OnlyRefuses,
            _ if is_class(name) => Self::Class(name.into()),
            lower if lower.starts_with("reject_") => Self::OnlyRefuses,
            _ => look(None, name),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn each_restriction_keeps_its_argument(
            list in prop::collection::vec("permit|reject_rbl_client a\\.test|warn_if_reject reject_rbl_client b|hash:a|check_x_access inline:\\{a=b, c=d\\}", 0..5),
            gap in "[, ]{1,2}",
        ) {
            prop_assert_eq!(words(&list.join(&gap)), list);
        }
    }
}
