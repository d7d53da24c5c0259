//! Each change that can be made to one fact. All are atomic.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::system::clock::Time;

/// A fact is stored as JSON. Each field states its stored name, which never changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fact {
    #[serde(rename = "text")]
    pub text: String,
    /// How full a throttle is; for a greylist entry, 1 once it has passed.
    #[serde(rename = "level")]
    pub level: f64,
    /// When the level was worked out, or the first attempt came.
    #[serde(rename = "since")]
    pub since: Time,
    #[serde(rename = "expires")]
    pub expires: Time,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quota {
    pub amount: u32,
    pub period: Duration,
    /// Whether refused attempts count too.
    pub penalize: bool,
    /// Whether the quota comes back all at once after each period, and not evenly.
    pub in_steps: bool,
}

impl Quota {
    pub fn even(amount: u32, period: Duration) -> Self {
        Self { amount, period, penalize: false, in_steps: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Greylisting {
    pub block: Duration,
    pub resubmit: Duration,
    pub inactivity: Duration,
}

/// What a throttle does besides looking at the quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    Use,
    GiveBack,
    Look,
}

impl Count {
    pub(super) fn delta(self) -> i8 {
        match self {
            Self::Use => 1,
            Self::GiveBack => -1,
            Self::Look => 0,
        }
    }
}

/// Whether one more use fits a quota, as things stood before the [`Count`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    Within,
    Over,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Greylisted {
    Passes,
    Deferred,
}

/// An operation on one fact. Its answer is an optional text, because that is what the script in Redis can return.
#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    /// Answers with the fact's text, or `None` if there is no fact.
    Get,
    Set {
        text: String,
        lifetime: Duration,
    },
    /// Answers with the fact that was there.
    Remove,
    /// Adds to the fact's text as a number, and answers with the sum.
    Add {
        delta: i64,
        lifetime: Duration,
    },
    /// Answers `Some` if one more use would be over the quota.
    Throttle {
        quota: Quota,
        count: Count,
    },
    /// Answers `Some` if the attempt should be deferred.
    Greylist(Greylisting),
}

impl Operation {
    pub(super) fn only_reads(&self) -> bool {
        matches!(self, Self::Get | Self::Throttle { count: Count::Look, .. })
    }

    /// Changes `fact`, which has not expired, and gives the answer.
    pub(super) fn apply(&self, fact: &mut Option<Fact>, now: Time) -> Option<String> {
        let text_fact =
            |text: String, lifetime| Some(Fact { text, level: 0.0, since: now, expires: now + lifetime });
        match self {
            Self::Get => fact.as_ref().map(|fact| fact.text.clone()),
            Self::Set { text, lifetime } => {
                *fact = text_fact(text.clone(), *lifetime);
                Some(text.clone())
            }
            Self::Remove => fact.take().map(|fact| fact.text),
            Self::Add { delta, lifetime } => {
                let before = fact.as_ref().and_then(|fact| fact.text.parse::<i64>().ok()).unwrap_or(0);
                let sum = before.saturating_add(*delta).to_string();
                *fact = text_fact(sum.clone(), *lifetime);
                Some(sum)
            }
            Self::Throttle { quota, count } => throttle(fact, quota, *count, now).then(String::new),
            Self::Greylist(times) => greylist(fact, times, now).then(String::new),
        }
    }
}

/// Lets the level sink for the time that has passed, applies `count`, and says whether the quota was used up before that.
fn throttle(fact: &mut Option<Fact>, quota: &Quota, count: Count, now: Time) -> bool {
    let (amount, period) = (f64::from(quota.amount), quota.period.as_millis().max(1) as f64);
    let (level, since) = fact.as_ref().map_or((0.0, now), |fact| (fact.level, fact.since));
    let periods = now.since(since).as_millis() as f64 / period;
    let periods = if quota.in_steps { periods.floor() } else { periods };
    let since = if quota.in_steps { Time(since.0 + (periods * period) as i64) } else { now.max(since) };
    let level = (level - periods * amount).max(0.0);
    let is_over = level + 1.0 > amount + 1e-9;
    let is_counted = match count {
        Count::Use => !is_over || quota.penalize,
        Count::GiveBack => true,
        Count::Look => false,
    };
    if is_counted {
        let level = (level + f64::from(count.delta())).max(0.0);
        let until_empty = (level / amount.max(1.0)).ceil() * period;
        *fact = Some(Fact {
            text: String::new(),
            level,
            since,
            expires: Time(since.0.saturating_add(until_empty as i64)),
        });
    }
    is_over
}

/// Records one attempt, and says whether it is to be deferred.
fn greylist(fact: &mut Option<Fact>, times: &Greylisting, now: Time) -> bool {
    let first = || Fact { since: now, expires: now + times.block + times.resubmit, ..Fact::default() };
    let fact = fact.get_or_insert_with(first);
    let passes = fact.level > 0.0 || now.since(fact.since) >= times.block;
    if passes {
        (fact.level, fact.expires) = (1.0, now + times.inactivity);
    }
    !passes
}
