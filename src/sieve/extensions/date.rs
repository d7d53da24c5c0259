//! The tests `date` and `currentdate` (RFC 5260).

use jiff::tz::{Offset, TimeZone};
use jiff::{Timestamp, civil};

use super::prelude::*;
use crate::sieve::compare::Comparator;
use crate::sieve::fields::INDEX;
use crate::text::file::lenient_text;

pub const EXTENSION: Extension = Extension {
    capabilities: &[capability("date")],
    words: &[test("currentdate", current_date).needing("date"), test("date", date).needing("date")],
};

const ZONE: &[TagGroup] = &[tags(Takes::String, &["zone"])];
const PARTS: [&str; 13] = [
    "year", "month", "day", "date", "julian", "hour", "minute", "second", "time", "iso8601", "std11", "zone",
    "weekday",
];

fn date(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE, ZONE, INDEX, &[tags(Takes::Nothing, &["originalzone"])]])?;
    let keeps_zone = call.tags.choice(&[("zone", false), ("originalzone", true)])? == Some(true);
    let (zone, fields) = (call.tag_string("zone", parse_zone)?, Fields::read(call)?);
    let part = call.string("a part of the date", check_part)?;
    let test = comparison(call, move |machine, gathered| {
        let Some(&(_, field)) = fields.to_test(machine)?.first() else { return Ok(()) };
        machine.work.spend(10 * field.bytes().len())?;
        let Some((time, own_zone)) = in_field(&field.unfolded()) else { return Ok(()) };
        let zone = if keeps_zone { Some(own_zone) } else { machine.optional(zone.as_ref(), parse_zone)? };
        gathered.add([owned(value(machine, &part, time, zone)?)])
    })?;
    Ok(test.reading(Reads::Header))
}

fn current_date(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[MATCH_TYPE, ZONE])?;
    let (zone, part) = (call.tag_string("zone", parse_zone)?, call.string("a part of the date", check_part)?);
    let matching = Matching::read_with_key_set(call)?;
    check_keys(call, &part, &matching);
    Ok(Operation::test(move |machine| {
        compare(machine, &matching.expand(machine)?, |machine, gathered| {
            let zone = machine.optional(zone.as_ref(), parse_zone)?;
            gathered.add([owned(value(machine, &part, machine.inputs.now.timestamp(), zone)?)])
        })
    }))
}

/// Warns of keys that are not written as the `part` of a date is. Both are compared as text, so such a key gives a wrong
/// result and no error.
fn check_keys(call: &mut Call<'_>, part: &Str, matching: &Matching) {
    let Some(Ok(part)) = part.constant().map(check_part) else { return };
    let sample = match part {
        "date" | "iso8601" => "2026-01-01",
        "year" => "2026",
        "time" => "09:05:00",
        "month" | "day" | "hour" | "minute" | "second" => "09",
        _ => return,
    };
    if !matches!(matching.kind, MatchType::Is | MatchType::Value(_))
        || matching.comparator == Comparator::Numeric
    {
        return;
    }
    let shape = |text: &str| text.replace(|c: char| c.is_ascii_digit(), "0");
    for key in matching.keys.iter().filter_map(Str::constant).map(lenient_text) {
        let key = if part == "iso8601" { key.split(['T', 't']).next().unwrap_or_default() } else { &key };
        // A bound may lack its last numbers, as in 2026-01.
        let rest = sample
            .get(key.len()..)
            .filter(|rest| matching.kind != MatchType::Is && rest.starts_with(['-', ':']));
        let whole = format!("{key}{}", rest.unwrap_or_default());
        let is_shaped = shape(&whole) == shape(sample);
        match (part, whole.parse::<civil::Date>(), whole.parse::<i16>()) {
            ("date" | "iso8601", Ok(date), _) if is_shaped => call.refer_to(Reference::Date(date)),
            ("year", _, Ok(year)) if is_shaped => call.refer_to(Reference::Date(civil::date(year, 12, 31))),
            ("time" | "month" | "day" | "hour" | "minute" | "second", ..) if is_shaped => {}
            _ => {
                call.warn(format!("`{key}` is not a valid {part}"), format!("write it in the form {sample}"))
            }
        }
    }
}

fn value(machine: &Machine<'_>, name: &Str, time: Timestamp, zone: Option<Offset>) -> Step<String> {
    machine.work.spend(1000)?;
    Ok(part(check_part(&machine.scope.expand(name)?)?, time, zone))
}

fn check_part(name: &[u8]) -> Result<&'static str, String> {
    let found = PARTS.into_iter().find(|part| part.as_bytes().eq_ignore_ascii_case(name));
    found.ok_or_else(|| format!("`{}` is none of {}", lenient_text(name), PARTS.join(", ")))
}

fn parse_zone(text: &[u8]) -> Result<Offset, String> {
    let offset = || {
        let (sign, digits) = str::from_utf8(text).ok()?.split_at_checked(1)?;
        let sign = match sign {
            "+" => 1,
            "-" => -1,
            _ => return None,
        };
        if digits.len() != 4 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let number: i32 = digits.parse().ok()?;
        Offset::from_seconds(sign * (number / 100 * 3600 + number % 100 * 60)).ok()
    };
    offset().ok_or_else(|| format!("`{}` is not a time zone such as +0100", lenient_text(text)))
}

/// The date in a field, which in Received follows the last semicolon.
fn in_field(value: &str) -> Option<(Timestamp, Offset)> {
    let date = mail_parser::DateTime::parse_rfc822(value.rsplit(';').next()?)
        .filter(mail_parser::DateTime::is_valid)?;
    let seconds = i32::from(date.tz_hour) * 3600 + i32::from(date.tz_minute) * 60;
    let offset = Offset::from_seconds(if date.tz_before_gmt { -seconds } else { seconds }).ok()?;
    let [month, day, hour, minute, second] =
        [date.month, date.day, date.hour, date.minute, date.second].map(|part| part as i8);
    let civil = civil::DateTime::new(date.year as i16, month, day, hour, minute, second, 0).ok()?;
    Some((offset.to_timestamp(civil).ok()?, offset))
}

/// Formats the part `name` of a date. If `zone` is `None`, the host's time zone is used.
fn part(name: &str, time: Timestamp, zone: Option<Offset>) -> String {
    let time = time.to_zoned_datetime(zone.map_or_else(TimeZone::system, TimeZone::fixed));
    let format = match name {
        // Day 40587 of the Modified Julian calendar is 1 January 1970.
        "julian" => {
            let local_seconds = time.timestamp().as_second() + i64::from(time.offset().seconds());
            return (local_seconds.div_euclid(86_400) + 40_587).to_string();
        }
        "year" => "%Y",
        "month" => "%m",
        "day" => "%d",
        "date" => "%Y-%m-%d",
        "hour" => "%H",
        "minute" => "%M",
        "second" => "%S",
        "time" => "%H:%M:%S",
        "iso8601" if time.offset().is_zero() => "%Y-%m-%dT%H:%M:%SZ",
        "iso8601" => "%Y-%m-%dT%H:%M:%S%:z",
        "std11" => "%a, %d %b %Y %H:%M:%S %z",
        "zone" => "%z",
        _ => "%w",
    };
    time.strftime(format).to_string()
}
