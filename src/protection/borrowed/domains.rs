//! Whether a person would take one domain for another.

use super::look::{as_shown, look};
use crate::text::names::unicode_domain;

/// A shorter name has too many honest neighbours that differ from it by one letter.
const SHORTEST_WITH_SLIPS: usize = 6;

/// A domain, with what each of its labels looks like. Hyphens are left out, since a reader skips them.
pub struct DomainLook {
    /// In lower case and Unicode.
    pub name: String,
    labels: Vec<String>,
}

impl DomainLook {
    pub fn of(domain: &str) -> Self {
        let name = unicode_domain(domain.trim_end_matches('.'));
        let labels = as_shown(&name).split('.').map(|label| look(label).replace('-', "")).collect();
        Self { name, labels }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.labels == other.labels
    }

    /// Whether this passes for `ours`, or for a name below it. That is also true of `ours` itself.
    pub fn passes_for(&self, ours: &Self) -> bool {
        let [our_name, our_suffix @ ..] = &ours.labels[..] else { return false };
        if our_suffix.is_empty() {
            return false;
        }
        // `.it` and `.lt` are two countries, and honest senders in both have many names in common.
        let is_abroad = self.country().zip(ours.country()).is_some_and(|(theirs, ours)| theirs != ours);
        if !is_abroad
            && let Some([.., name]) = self.labels.strip_suffix(our_suffix)
            && (name == our_name || is_slip(our_name, name))
        {
            return true;
        }
        self.encloses(ours)
    }

    fn country(&self) -> Option<&str> {
        let last = self.name.rsplit('.').next()?;
        (last.len() == 2 && last.bytes().all(|byte| byte.is_ascii_alphabetic())).then_some(last)
    }

    /// Whether this has all of `ours` inside it, as `example.org.evil.test` and `example-org.test` have `example.org`.
    /// One more label, as in `example.org.uk`, is not enough.
    fn encloses(&self, ours: &Self) -> bool {
        let [front @ .., name, _] = &self.labels[..] else { return false };
        let has_hyphen = || self.name.rsplit('.').nth(1).is_some_and(|name| name.contains('-'));
        // Mailing lists put `.invalid` after an author's domain, and nobody can answer such an address.
        !self.name.ends_with(".invalid")
            && (front.windows(ours.labels.len()).any(|labels| labels == ours.labels)
                || (has_hyphen() && *name == ours.labels.concat()))
    }
}

/// Whether `other` is `ours` with one letter more or less, or with two neighbours swapped. The first and the last
/// letter must stay, since a reader does notice those.
fn is_slip(ours: &str, other: &str) -> bool {
    let ends = |text: &str| (text.chars().next(), text.chars().next_back());
    if ends(ours) != ends(other) || ours.chars().count() < SHORTEST_WITH_SLIPS {
        return false;
    }
    let [ours, other] = [ours, other].map(|text| text.chars().collect::<Vec<_>>());
    let same = ours.iter().zip(&other).take_while(|(a, b)| a == b).count();
    match (&ours[same..], &other[same..]) {
        ([a, b, rest @ ..], [c, d, others @ ..]) if (a, b) == (d, c) && rest == others => true,
        (ours, other) => ours.get(1..) == Some(other) || other.get(1..) == Some(ours),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::text::names::is_at_or_below;

    /// Takes each name of the public suffix list for ours in turn, and every other for an honest sender's.
    #[test]
    #[ignore = "needs the public suffix list: run tests/run"]
    fn few_real_domains_pass_for_each_other() {
        let list = std::fs::read_to_string("/usr/share/publicsuffix/public_suffix_list.dat").unwrap();
        let rules = list.lines().filter(|line| !line.starts_with("//"));
        let names =
            rules.map(|rule| rule.trim_start_matches(['*', '!', '.'])).filter(|name| name.contains('.'));
        let looks: Vec<_> = names.map(DomainLook::of).collect();
        // Only a name that encloses another can pass for one with a different last label.
        let mut by_label = BTreeMap::<_, Vec<_>>::new();
        looks.iter().for_each(|ours| by_label.entry(ours.labels.last()).or_default().push(ours));
        let mut alarms = Vec::new();
        for theirs in &looks {
            let labels: std::collections::BTreeSet<_> = theirs.labels.iter().collect();
            let may_be_enclosed = |last: &String| labels.iter().any(|label| label.ends_with(last));
            let candidates = by_label.iter().filter(|(last, _)| last.is_some_and(may_be_enclosed));
            let confused = candidates.flat_map(|(_, ours)| ours).filter(|ours| theirs.passes_for(ours));
            let mut foreign = confused.filter(|ours| !is_at_or_below(&theirs.name, &ours.name));
            alarms.extend(foreign.next().map(|ours| format!("{} for {}", theirs.name, ours.name)));
        }
        let count = alarms.len();
        // Italy and Norway list each place in several spellings.
        alarms.retain(|alarm| !alarm.ends_with(".it") && !alarm.ends_with(".no"));
        println!(
            "of {} names, {count} pass for another, and {} outside .it and .no: {alarms:?}",
            looks.len(),
            alarms.len()
        );
        assert!(looks.len() > 5000 && alarms.len() < looks.len() / 50);
    }
}
