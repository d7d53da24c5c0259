//! Finds records, newest first.

use super::filter::{bits_of_key, bits_of_word, may_hold};
use super::packing::unpack;
use super::record::{Band, Record};
use super::store::Tracking;
use crate::database::{Result, Sql, params};
use crate::smtp::site::{Domains, MailboxKey};
use crate::system::clock::Time;
use crate::text::names::{fold_case, fold_words, is_whole_address, search_terms};
use crate::trace::is_rule_called;

/// A search for records. Each part that is set narrows the search. Letter case never counts.
#[derive(Clone, Default)]
pub struct Search {
    /// Only this user's records, whatever else is asked.
    pub owner: Option<MailboxKey>,
    /// Only the records of mailboxes in these domains.
    pub domains: Option<Domains>,
    /// The mailbox or the address that was written to, or a part of either.
    pub to: String,
    /// A part of the envelope's sender, or of From.
    pub from: String,
    /// An SMTP login. Without a domain on either side, only the names are compared.
    pub login: String,
    /// Words and quoted phrases that must each occur somewhere in the record.
    pub words: String,
    /// The rule, in any of the forms that [`is_rule_called`] takes.
    pub rule: String,
    pub band: Option<Band>,
    /// Only the verdicts that were given in observe mode.
    pub only_observed: bool,
    pub after: Option<Time>,
    pub before: Option<Time>,
    pub limit: usize,
}

/// A search that is ready to run: its texts are case-folded, and `bits` holds the filter bits that a block must have.
struct Wanted {
    search: Search,
    owner: Option<String>,
    terms: Vec<String>,
    bits: Vec<usize>,
    /// The longest text that every match has.
    needle: String,
}

fn name_of(login: &str) -> &str {
    login.split_once('@').map_or(login, |(name, _)| name)
}

impl Wanted {
    fn new(mut search: Search) -> Self {
        search.to = fold_case(search.to.trim());
        for text in [&mut search.from, &mut search.login, &mut search.words] {
            *text = fold_words(text.trim());
        }
        let owner = search.owner.as_ref().map(|owner| fold_case(owner.as_str()));
        let whole_to = Some(&*search.to).filter(|to| is_whole_address(to));
        let keys: Vec<_> =
            [owner.as_deref(), whole_to, search.band.map(Band::name)].into_iter().flatten().collect();
        let parts = [&*search.to, &search.from, name_of(&search.login)];
        let terms = search_terms(&search.words);
        let words: Vec<_> = terms.iter().map(String::as_str).chain(parts).collect();
        let bits = keys
            .iter()
            .flat_map(|key| bits_of_key(key))
            .chain(words.iter().flat_map(|word| bits_of_word(word)))
            .collect();
        let needle =
            words.iter().chain(&keys).max_by_key(|text| text.len()).map_or("", |text| text).to_owned();
        Self { search, owner, terms, bits, needle }
    }

    fn matches(&self, line: &str) -> bool {
        let Search { to, from, band, domains, .. } = &self.search;
        let mut fields = line.split('\t');
        let [own_band, mailbox, recipient, senders] = [(); 4].map(|()| fields.next().unwrap_or_default());
        let is_to = |address: &str| if is_whole_address(to) { address == to } else { address.contains(to) };
        self.owner.as_ref().is_none_or(|owner| owner == mailbox)
            && domains.as_ref().is_none_or(|domains| domains.contain(mailbox))
            && band.is_none_or(|band| band.name() == own_band)
            && (is_to(mailbox) || is_to(recipient))
            && senders.contains(from)
            && self.terms.iter().all(|term| line[own_band.len()..].contains(term))
    }

    /// The numbers of the lines that match.
    fn lines_in(&self, words: &[u8]) -> Vec<usize> {
        let finder = memchr::memmem::Finder::new(&self.needle);
        let (mut found, mut start, mut number) = (Vec::new(), 0, 0);
        while let Some(hit) = words.get(start..).and_then(|rest| finder.find(rest)).map(|at| start + at) {
            let line_start = memchr::memrchr(b'\n', &words[start..hit]).map_or(start, |at| start + at + 1);
            let Some(end) = memchr::memchr(b'\n', &words[hit..]).map(|at| hit + at) else { break };
            number += memchr::memchr_iter(b'\n', &words[start..line_start]).count();
            if self.matches(&String::from_utf8_lossy(&words[line_start..end])) {
                found.push(number);
            }
            (start, number) = (end + 1, number + 1);
        }
        found
    }

    fn records_in(&self, sql: &mut dyn Sql, id: &str) -> Result<Vec<Record>> {
        let mut column = |name: &str| {
            let row = sql.query_one(&format!("SELECT {name} FROM track_texts WHERE id = $1"), params![id])?;
            row.map_or(Ok(Vec::new()), |mut row| unpack(row.bytes()?))
        };
        let numbers = self.lines_in(&column("words")?);
        let text = if numbers.is_empty() { Vec::new() } else { column("records")? };
        let ends: Vec<_> = memchr::memchr_iter(b'\n', &text).collect();
        // Each slice but the first starts with the previous line's line end, which the JSON parser skips.
        let line = |number: usize| {
            let start = if number == 0 { 0 } else { *ends.get(number - 1)? };
            text.get(start..*ends.get(number)?)
        };
        let Search { owner, domains, login, rule, after, before, only_observed, .. } = &self.search;
        let is_login = |own: String| own == *login || name_of(&own) == login || own == name_of(login);
        let is_wanted = |record: &Record| {
            after.is_none_or(|after| record.time >= after)
                && before.is_none_or(|before| record.time < before)
                && owner.as_ref().is_none_or(|owner| owner.as_str() == record.mailbox)
                && domains.as_ref().is_none_or(|domains| domains.contain(&record.mailbox))
                && (login.is_empty() || is_login(fold_words(&record.login)))
                && (record.observed || !only_observed)
                && (rule.is_empty() || is_rule_called(&record.rule, record.name_of_rule(), rule))
        };
        Ok(numbers
            .iter()
            .rev()
            .filter_map(|&number| serde_json::from_slice(line(number)?).ok())
            .filter(is_wanted)
            .collect())
    }

    fn run(&self, sql: &mut dyn Sql) -> Result<Vec<Record>> {
        const PAGE: &str = "SELECT id, newest, filter FROM track_blocks WHERE (newest, id) < ($1, $2) AND newest >= $3 AND oldest < $4
                            ORDER BY newest DESC, id DESC LIMIT 64";
        let Search { after, before, limit, .. } = self.search;
        let (mut found, mut newest, mut id) = (Vec::<Record>::new(), Time::NEVER, String::new());
        loop {
            let page = sql
                .query(PAGE, params![newest, &id, after.unwrap_or(Time(0)), before.unwrap_or(Time::NEVER)])?;
            if page.is_empty() {
                return Ok(found);
            }
            for mut row in page {
                (id, newest) = (row.text()?, row.time()?);
                if found.len() >= limit && found.last().is_none_or(|last| last.time > newest) {
                    return Ok(found);
                }
                if may_hold(&row.bytes()?, &self.bits) {
                    found.extend(self.records_in(sql, &id)?);
                    found.sort_by_key(|record| std::cmp::Reverse(record.time));
                    // Keep all records with the same time as the last one, because the next page starts before that
                    // time.
                    let last = found.get(limit.saturating_sub(1)).map_or(Time(0), |record| record.time);
                    found.retain(|record| record.time >= last);
                }
            }
        }
    }
}

impl Tracking {
    pub async fn search(&self, search: Search) -> Result<Vec<Record>> {
        let wanted = Wanted::new(search);
        self.0.read(move |sql| wanted.run(sql)).await
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;
    use crate::tracking::{About, filter};

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn the_filter_and_the_scan_find_what_a_plain_search_finds(subjects in prop::collection::vec("[aAßЖж\t\n]{0,7}", 0..6), word in "[aßж]{1,4}") {
            let mut words = String::new();
            for subject in &subjects {
                Record { about: About { subject: subject.clone(), ..About::default() }, ..Record::default() }.write_words(&mut words);
            }
            let wanted = Wanted::new(Search { words: word.to_uppercase(), ..Search::default() });
            let plain: Vec<_> = (0..subjects.len()).filter(|&number| fold_words(&subjects[number]).contains(&fold_words(&word))).collect();
            prop_assert!(plain.is_empty() || may_hold(&filter::of(&words), &wanted.bits));
            prop_assert_eq!(wanted.lines_in(words.as_bytes()), plain);
        }
    }
}
