//! The zone of a DNS list. A paid list has the customer's key in it, which is never shown.

use std::fmt::{self, Display};

use super::Secret;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListZone {
    whole: Secret,
    /// The customer's keys that occur in the zone, in lower case.
    keys: Vec<Secret>,
}

/// Guesses whether a label is a customer's key. Paid lists put the key first: before four more labels, in a zone with
/// `dq` or `abusix`, or as a long label. Anywhere else but in the last two labels, one of 16 or more characters counts.
fn looks_like_a_key(index: usize, labels: &[&str]) -> bool {
    let label = labels[index];
    let has_digit = label.contains(|c: char| c.is_ascii_digit());
    let is_first_of_many = index == 0
        && labels.len() >= 4
        && (labels.len() >= 5
            || labels.iter().any(|label| ["dq", "abusix"].contains(label))
            || label.len() >= if has_digit { 8 } else { 12 });
    is_first_of_many || (index + 2 < labels.len() && label.len() >= 16)
}

impl ListZone {
    pub fn new(zone: &str) -> Self {
        let whole = zone.trim_end_matches('.').to_lowercase();
        let labels: Vec<_> = whole.split('.').collect();
        let keys = (0..labels.len()).filter(|&index| looks_like_a_key(index, &labels));
        Self { keys: keys.map(|index| Secret(labels[index].into())).collect(), whole: Secret(whole) }
    }

    /// Replaces `placeholder`, such as `${NAME}`, with the key.
    pub(super) fn fill(&mut self, placeholder: &str, key: &Secret) {
        let (placeholder, key) = (placeholder.to_lowercase(), key.0.to_lowercase());
        if self.whole.0.contains(&placeholder) {
            self.whole.0 = self.whole.0.replace(&placeholder, &key);
            self.keys.push(Secret(key));
        }
    }

    pub(super) fn is_key(&self, label: &str) -> bool {
        self.keys.iter().any(|key| key.0.eq_ignore_ascii_case(label))
    }

    pub fn with_key(&self) -> &str {
        &self.whole.0
    }

    /// Removes the zone's keys from `text`, since a list's answer may quote the name that it was asked.
    pub fn without_key(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for Secret(key) in self.keys.iter().filter(|key| !key.0.is_empty()) {
            while let Some(start) = text.to_ascii_lowercase().find(key) {
                let end = start + key.len();
                text.replace_range(start..end + usize::from(text[end..].starts_with('.')), "");
            }
        }
        text
    }
}

impl Display for ListZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_shown = |label: &&str| {
            !self.keys.iter().any(|key| *label == key.0 || (key.0.len() > 5 && label.contains(&key.0)))
        };
        f.write_str(&self.whole.0.split('.').filter(is_shown).collect::<Vec<_>>().join("."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_left_out_and_public_names_are_whole() {
        for (zone, shown) in [
            ("KEY.zen.dq.example.net.", "zen.dq.example.net"),
            ("k3y4cust0mer.bl.example.net", "bl.example.net"),
            ("bl.abcdefghijklmnopqrstuvwx.example.net", "bl.example.net"),
            ("zen.spamhaus.org", "zen.spamhaus.org"),
            ("dnsbl-1.uceprotect.net", "dnsbl-1.uceprotect.net"),
            ("spam.dnsbl.sorbs.net", "spam.dnsbl.sorbs.net"),
        ] {
            assert_eq!(ListZone::new(zone).to_string(), shown);
        }
    }
}
