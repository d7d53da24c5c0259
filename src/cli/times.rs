//! The flags that limit a search to a stretch of time.

use std::ops::Range;

use clap::Args;

use crate::config::values::Period;
use crate::system::clock::{Time, span_of};

#[derive(Args)]
pub struct Times {
    /// Only from this time on: an age such as 2h, a day such as 2026-12-24, or a time such as 2026-12-24T14:00
    #[arg(long, visible_alias = "since", value_name = "WHEN", value_parser = age_or_date)]
    newer_than: Option<Range<Time>>,
    /// Only before this age, day or time
    #[arg(long, value_name = "WHEN", value_parser = age_or_date)]
    older_than: Option<Range<Time>>,
    /// As --older-than, but a day is included
    #[arg(long, value_name = "WHEN", value_parser = age_or_date, conflicts_with = "older_than")]
    until: Option<Range<Time>>,
}

fn age_or_date(text: &str) -> Result<Range<Time>, &'static str> {
    if let Ok(Period(age)) = text.parse() {
        let moment = Time::now() - age;
        return Ok(moment..moment);
    }
    span_of(text)
        .ok_or("write an age such as 2h, a day such as 2026-12-24, or a time such as 2026-12-24T14:00")
}

impl Times {
    pub fn after(&self) -> Option<Time> {
        self.newer_than.as_ref().map(|span| span.start)
    }

    pub fn before(&self) -> Option<Time> {
        self.older_than.as_ref().map(|span| span.start).or(self.until.as_ref().map(|span| span.end))
    }
}
