//! The variables that follow from a list's earlier posts: duplicates, counts and limits.

use std::time::Duration;

use super::content::{RECENT_POSTS, Window};
use super::post::{Fingerprints, digest};
use super::request::Request;
use crate::config::ListDialect;
use crate::state::{Operation, Pending, Space, State};
use crate::system::clock::{DAY, Time};

/// How long an author's posts are remembered. At most `POSTS_PER_AUTHOR` of them are kept.
const LIFETIME: Duration = DAY.saturating_mul(60);
const POSTS_PER_AUTHOR: usize = 1000;
/// `$days_since_last_post` for someone who has not posted.
const NEVER: u64 = 99_999;

/// Sets the variables that depend on earlier posts. Returns the marks to record if the list takes this post.
pub async fn recall(
    request: &mut Request<'_>,
    fingerprints: Fingerprints,
    state: &State,
    now: Time,
) -> Vec<Pending> {
    let (list, variables) = (request.list, &mut request.variables);
    let (space, name, mut marks) = (Space::durable("list-posts", 500_000), list.key(), Vec::new());
    let mut mark = |key, text, lifetime| {
        marks.push(Pending { space: space.clone(), key, operation: Operation::Set { text, lifetime } })
    };
    let dup_lifetime = list.settings.dup_lifetime.0;
    if !dup_lifetime.is_zero() {
        for (variable, digest) in fingerprints {
            let key = format!("{variable} {name} {digest}");
            variables.set_flag(variable, state.get(&space, &key, now).await.is_some());
            mark(key, String::new(), dup_lifetime);
        }
    }

    // Both lists are newest first, and start with this post.
    let author = digest(request.victim.key.as_str());
    let (own_key, recent_key) = (format!("times {name} {author}"), format!("authors {name}"));
    let own = format!("{} {}", now.0, state.get(&space, &own_key, now).await.unwrap_or_default());
    let recent = format!("{author} {}", state.get(&space, &recent_key, now).await.unwrap_or_default());
    let times = own.split_whitespace().filter_map(|time| time.parse().ok().map(Time));
    let times: Vec<_> = times.filter(|&time| now.since(time) < LIFETIME).take(POSTS_PER_AUTHOR).collect();
    let authors: Vec<_> = recent.split_whitespace().take(RECENT_POSTS).collect();
    mark(own_key, times.iter().map(|time| time.0.to_string()).collect::<Vec<_>>().join(" "), LIFETIME);
    mark(recent_key, authors.join(" "), LIFETIME);

    let today = now.local();
    let midnight = today.start_of_day().map_or(now, |start| Time(start.timestamp().as_millisecond()));
    let since = |start: Time| times.iter().filter(|&&time| time >= start).count();
    let count = |window| match window {
        Window::Posts(posts) => authors.iter().take(posts).filter(|&&other| other == author).count(),
        Window::Span(length) => since(now - length),
        Window::CalendarDays(days) => since(midnight - DAY * (days - 1)),
        Window::CalendarWeeks(weeks) => {
            since(midnight - DAY * (today.weekday().to_sunday_zero_offset() as u32 + 7 * (weeks - 1)))
        }
        Window::CalendarMonths(months) => since(
            midnight - DAY * (days_into_months(today.year(), today.month(), months) + today.day() as u32 - 1),
        ),
        Window::CalendarYears(years) => {
            since(midnight - DAY * (today.day_of_year() as u32 - 1 + 365 * (years - 1)))
        }
    };
    for (variable, window) in [
        ("posts", Window::Span(LIFETIME)),
        ("posts_last_24hours", Window::Span(DAY)),
        ("posts_last_7days", Window::Span(7 * DAY)),
        ("posts_last_30days", Window::Span(30 * DAY)),
        ("posts_today", Window::CalendarDays(1)),
        ("posts_this_day", Window::CalendarDays(1)),
        ("posts_this_week", Window::CalendarWeeks(1)),
        ("posts_this_month", Window::CalendarMonths(1)),
    ] {
        variables.set(variable, count(window));
    }
    variables.set("consecutive_posts", authors.iter().take_while(|&&other| other == author).count());
    variables.set(
        "days_since_last_post",
        times.get(1).map_or(NEVER, |&last| now.since(last).as_secs() / DAY.as_secs()),
    );
    if let Some(line) =
        list.post_limits.iter().find(|line| line.authors.matches(request.victim.address.plain()))
    {
        let [soft, hard, lower] = &line.limits;
        variables.set_flag("limit_soft", soft.iter().any(|&(most, window)| count(window) > most));
        variables.set_flag("limit_hard", hard.iter().any(|&(most, window)| count(window) > most));
        // Majordomo does not count the current post towards a lower limit.
        let own = usize::from(list.settings.dialect == ListDialect::Majordomo);
        variables.set_flag("limit_lower", lower.iter().any(|&(least, window)| count(window) < least + own));
    }

    for (summary, parts) in [
        ("dup", &["dup_checksum", "dup_partial_checksum", "dup_msg_id"][..]),
        ("limit", &["limit_soft", "limit_hard", "limit_lower"]),
        ("mime", &["mime_consult", "mime_deny"]),
        ("any", &["dup", "taboo", "admin", "mime", "invalid_from"]),
    ] {
        variables.set_flag(summary, variables.any(parts));
    }
    marks
}

/// Counts the days in the `months - 1` whole months before the given month.
fn days_into_months(year: i16, month: i8, months: u32) -> u32 {
    let days_in = |index: i32| match index.rem_euclid(12) {
        1 => 28 + u32::from(index / 12 % 4 == 0),
        3 | 5 | 8 | 10 => 30,
        _ => 31,
    };
    (1..months as i32).map(|back| days_in(12 * i32::from(year) + i32::from(month) - 1 - back)).sum()
}
