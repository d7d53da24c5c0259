//! Majordomo's lengths of time (`2w3d`) and schedules (`sat,sun(10-14)`).

use std::time::Duration;

use super::syntax::{Parsed, fault};
use crate::config::ListDialect;
use crate::config::values::quantity;
use crate::system::clock::DAY;

const CENTURY: Duration = DAY.saturating_mul(36_500);
const ALL_HOURS: u32 = (1 << 24) - 1;
/// In Majordomo's dialect each of these names covers only one hour of its day, which is given here.
const NAMED_HOURS: [(&str, u32); 5] =
    [("daily", 0), ("weekly", 1), ("monthly", 3), ("quarterly", 4), ("yearly", 5)];
const WEEKDAYS: [&str; 7] = ["sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"];

/// Parses a length of time such as `2w3d`. Unlike in the configuration file, `m` is months. A bare number is seconds.
pub fn span(text: &str) -> Option<Duration> {
    const UNITS: [(&str, u64); 7] = [
        ("seconds", 1),
        ("hours", 3600),
        ("days", 86_400),
        ("weeks", 7 * 86_400),
        ("months", 30 * 86_400),
        ("minutes", 60),
        ("years", 365 * 86_400),
    ];
    if text.contains(char::is_whitespace) {
        return None;
    }
    let seconds_of =
        |unit: &str| UNITS.iter().find(|(name, _)| name.starts_with(unit)).map(|(_, seconds)| *seconds);
    quantity(text, seconds_of).map(Duration::from_secs).filter(|&length| length <= CENTURY)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Days {
    All,
    /// The day of the week, where 1 is Sunday.
    OfWeek(i16),
    OfMonth(i16),
    OfYear(i16),
    Date {
        month: i16,
        day: i16,
    },
    FirstOfQuarter,
}

impl Days {
    fn parse(text: &str) -> Option<Self> {
        let number = |digits: &str, most| digits.parse().ok().filter(|number| (1..=most).contains(number));
        let before = |suffix, most| number(text.strip_suffix(suffix)?, most);
        let mut weekdays = (1..).zip(WEEKDAYS).filter(|(_, name)| name.starts_with(text));
        let date = || {
            let (month, day) = text.strip_suffix('d')?.split_once('m')?;
            Some(Self::Date { month: number(month, 12)?, day: number(day, 31)? })
        };
        match (text, weekdays.next(), weekdays.next()) {
            ("always" | "anytime" | "daily" | "hourly", ..) => Some(Self::All),
            ("weekly", ..) => Some(Self::OfWeek(1)),
            ("monthly", ..) => Some(Self::OfMonth(1)),
            ("quarterly", ..) => Some(Self::FirstOfQuarter),
            ("yearly", ..) => Some(Self::OfYear(1)),
            (_, Some((day, _)), None) => Some(Self::OfWeek(day)),
            _ => (["st", "nd", "rd", "th", "m"].into_iter().find_map(|suffix| before(suffix, 31)))
                .map(Self::OfMonth)
                .or_else(|| before("w", 7).map(Self::OfWeek))
                .or_else(|| before("y", 366).map(Self::OfYear))
                .or_else(date),
        }
    }

    fn include(self, now: &jiff::ZonedDateTime) -> bool {
        let today = (i16::from(now.month()), i16::from(now.day()));
        match self {
            Self::All => true,
            Self::OfWeek(day) => i16::from(now.weekday().to_sunday_one_offset()) == day,
            Self::OfMonth(day) => today.1 == day,
            Self::OfYear(day) => now.day_of_year() == day,
            Self::Date { month, day } => today == (month, day),
            Self::FirstOfQuarter => today.0 % 3 == 1 && today.1 == 1,
        }
    }
}

/// One bit for each hour. A range includes its last hour, and may wrap round midnight.
fn hours(text: &str) -> Option<u32> {
    let hour = |text: &str| text.trim().parse::<u32>().ok().filter(|&hour| hour < 24);
    text.split(',').try_fold(0, |bits, range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (hour(first)?, hour(last)?);
        Some((0..=(last + 24 - first) % 24).fold(bits, |bits, step| bits | 1 << ((first + step) % 24)))
    })
}

#[derive(Debug, PartialEq)]
pub struct Schedule(Vec<(Days, u32)>);

impl Schedule {
    pub fn parse(text: &str, dialect: ListDialect) -> Parsed<'_, Self> {
        let (mut entries, mut in_brackets) = (Vec::new(), false);
        let is_separator = |c| {
            in_brackets = (in_brackets || c == '(') && c != ')';
            c == ',' && !in_brackets
        };
        for written in text.split(is_separator).map(str::trim) {
            let entry = written.to_ascii_lowercase();
            let parsed = match entry.strip_suffix(')').and_then(|entry| entry.split_once('(')) {
                _ if matches!(&*entry, "never" | "none") => Some((Days::All, 0)),
                _ if dialect == ListDialect::Majordomo
                    && let Some((_, hour)) = NAMED_HOURS.iter().find(|(name, _)| *name == entry) =>
                {
                    Days::parse(&entry).map(|days| (days, 1 << hour))
                }
                Some((days, within)) => Days::parse(days.trim()).zip(hours(within)),
                None => (hours(&entry).map(|hours| (Days::All, hours)))
                    .or_else(|| Some((Days::parse(&entry)?, ALL_HOURS))),
            };
            let Some(parsed) = parsed else {
                let cure =
                    "write hours (8-17), days (mon, 15th, 12m25d) or both (fri(6,18)), separated by commas";
                return fault(written, format!("`{written}` is not a time"), cure);
            };
            entries.push(parsed);
        }
        Ok(Self(entries))
    }

    pub fn includes(&self, now: &jiff::ZonedDateTime) -> bool {
        self.0.iter().any(|(days, hours)| hours & 1 << now.hour() != 0 && days.include(now))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    /// The first of April 2026, a Wednesday.
    fn at(hour: u32) -> jiff::ZonedDateTime {
        let time: jiff::Timestamp = format!("2026-04-01T{hour:02}:30:00Z").parse().unwrap();
        time.to_zoned_datetime(jiff::tz::TimeZone::UTC)
    }

    #[test]
    fn every_form_of_schedule_is_read() {
        let includes = |text| Schedule::parse(text, ListDialect::Sievegate).unwrap().includes(&at(23));
        for text in
            ["23", "22-6", "6, 21-23", "W", "4w", "1st", "1m", "sat,wed(1,23)", "91y", "4m1d", "quarterly"]
        {
            assert!(includes(text), "{text}");
        }
        for text in ["0-22", "thur", "wed(8-17)", "2nd", "92y", "1m4d", "weekly", "yearly", "never"] {
            assert!(!includes(text), "{text}");
        }
        for text in ["24", "mon-fri", "s", "8w", "8:30", ""] {
            assert!(Schedule::parse(text, ListDialect::Sievegate).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_range_holds_the_hours_between_its_ends(first in 0_u32..24, last in 0_u32..24, hour in 0_u32..24) {
            let inside = if first <= last { (first..=last).contains(&hour) } else { hour >= first || hour <= last };
            let text = format!("{first}-{last}");
            prop_assert_eq!(Schedule::parse(&text, ListDialect::Sievegate).unwrap().includes(&at(hour)), inside);
        }

        #[test]
        fn spans_add_up(months in 0_u32..99, days in 0_u32..99) {
            prop_assert_eq!(span(&format!("{months}m{days}Days")), Some(DAY * (30 * months + days)));
        }

        #[test]
        fn a_fault_quotes_what_it_could_not_read(text in "[0-9a-zé(),-]{0,16}") {
            prop_assert!(span(&text).is_none_or(|length| length <= CENTURY));
            prop_assert!(Schedule::parse(&text, ListDialect::Sievegate).err().is_none_or(|fault| fault.cause.contains(fault.at)));
        }
    }
}
