//! How often each rule gave each verdict, by the hour, for the console's chart.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::database::{Database, Result, Sql, params};
use crate::policy::Verdict;
use crate::system::clock::{DAY, Time};
use crate::trace::{Level, Rule, Source};

pub const HOUR_MILLIS: i64 = 3_600_000;
/// Once this many counters are unsaved, further verdicts are counted under the rule's table or level, and not under the
/// rule itself.
const MAX_RULES: usize = 500;

/// Starts the stored name of a verdict that was given in observe mode, and so was not carried out.
const OBSERVED: &str = "would ";

#[derive(PartialEq, Eq, Hash)]
struct Key {
    verdict: &'static str,
    is_observed: bool,
    rule: Rule,
}

static IS_WANTED: AtomicBool = AtomicBool::new(false);
static UNSAVED: LazyLock<Mutex<HashMap<Key, i64>>> = LazyLock::new(Mutex::default);

pub fn count(verdict: Verdict, rule: &Rule, is_observed: bool) {
    if IS_WANTED.load(Ordering::Relaxed) {
        let mut counts = UNSAVED.lock();
        // A rule from the console is counted under its level, because the name of its file would mean nothing to a reader.
        let is_of_console = matches!(rule.source, Source::Script(Level::DomainRules | Level::UserRules));
        let rule =
            if counts.len() < MAX_RULES && !is_of_console { rule.clone() } else { Rule::of(rule.source) };
        *counts.entry(Key { verdict: verdict.name(), is_observed, rule }).or_default() += 1;
    }
}

pub struct Statistics {
    /// The start of an hour, a verdict and its count.
    pub hours: Vec<(Time, Counted, i64)>,
    /// A rule, a verdict and its count, the most frequent first. A rule that the site has named goes by its name, so
    /// that its count goes on when its line moves.
    pub rules: Vec<(String, Counted, i64)>,
}

/// A verdict as the tally has it.
pub struct Counted {
    pub verdict: String,
    /// It was given in observe mode, and so was not carried out.
    pub is_observed: bool,
}

impl Counted {
    fn of_stored(text: &str) -> Self {
        let observed = text.strip_prefix(OBSERVED);
        Self { verdict: observed.unwrap_or(text).into(), is_observed: observed.is_some() }
    }
}

impl Display for Counted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_observed { OBSERVED } else { "" }, self.verdict)
    }
}

/// The counts that have been saved.
#[derive(Clone, Copy)]
pub struct Tally<'a>(pub &'a Database);

impl Tally<'_> {
    pub(super) async fn save(self) -> Result<()> {
        let row = |(Key { verdict, is_observed, rule }, count)| {
            let rule = rule.name_given_by_the_site().map_or_else(|| rule.to_string(), ToString::to_string);
            (Counted { verdict: verdict.into(), is_observed }.to_string(), rule, count)
        };
        let mut rows: Vec<_> = UNSAVED.lock().drain().map(row).collect();
        let now = Time::now();
        if rows.is_empty() {
            return Ok(());
        }
        // Nodes that write in the same order cannot deadlock.
        rows.sort();
        let add = "INSERT INTO tally VALUES ($1, $2, $3, $4) ON CONFLICT (hour, verdict, rule) DO UPDATE SET count = tally.count + $4";
        let write = move |sql: &mut dyn Sql| {
            for (verdict, rule, count) in rows {
                sql.execute(add, params![now.0 - now.0 % HOUR_MILLIS, &verdict, &rule, count])?;
            }
            sql.execute("DELETE FROM tally WHERE hour < $1", params![now - 8 * DAY]).map(drop)
        };
        self.0.write(write).await
    }

    pub async fn since(self, since: Time) -> Result<Statistics> {
        self.save().await?;
        let read = move |sql: &mut dyn Sql| {
            let by_hour = "SELECT hour, verdict, CAST(SUM(count) AS BIGINT) FROM tally WHERE hour >= $1 GROUP BY hour, verdict";
            let by_rule = "SELECT rule, verdict, CAST(SUM(count) AS BIGINT) FROM tally WHERE hour >= $1 AND rule <> 'default'
                           GROUP BY rule, verdict ORDER BY 3 DESC, rule LIMIT 15";
            let hours = sql
                .query(by_hour, params![since])?
                .into_iter()
                .map(|mut row| Ok((row.time()?, Counted::of_stored(&row.text()?), row.int()?)));
            let rules = sql
                .query(by_rule, params![since])?
                .into_iter()
                .map(|mut row| Ok((row.text()?, Counted::of_stored(&row.text()?), row.int()?)));
            Ok(Statistics { hours: hours.collect::<Result<_>>()?, rules: rules.collect::<Result<_>>()? })
        };
        self.0.read(read).await
    }
}

/// Turns counting on or off. It is off while there is no console that could show the counts.
pub(super) fn set_wanted(is_wanted: bool) {
    IS_WANTED.store(is_wanted, Ordering::Relaxed);
}
