//! The administrator's first page: what needs a person, verdicts over time, and the rules that fire most. Each number
//! leads to the mail that it counts.

use maud::{Markup, html};

use super::document::Page;
use super::history::ONLY_OBSERVED;
use super::page::{badge, moment, table};
use super::roles::{Admin, User};
use super::search::{Search, day_and_time};
use crate::config::Mode;
use crate::protection::suspensions;
use crate::service::statistics::{Counted, HOUR_MILLIS, Statistics};
use crate::spool::CopyState;
use crate::system::clock::Time;
use crate::tracking::Band;

/// From the bottom of a bar to its top. Each is also a state that Tracking can search for.
const BANDS: [&str; 6] = ["delivered", "discarded", "held", "deferred", "rejected", ONLY_OBSERVED];

fn band_of(counted: &Counted) -> &'static str {
    if counted.is_observed { ONLY_OBSERVED } else { Band::of(&counted.verdict).name() }
}

fn since(start: Time) -> Search {
    let (since, since_time) = day_and_time(start);
    Search { since, since_time, ..Search::default() }
}

/// The list of the mail of one band that a search finds. Without tracking, only mail that is still kept has one.
fn list_of(user: &User, band: &str, search: Search) -> Option<String> {
    let search = Search { state: band.into(), ..search };
    match (&user.policy.config.tracking, band) {
        (Some(_), _) => Some(search.link("/admin/history", &[])),
        (None, "discarded" | "held" | "rejected") => Some(search.link("/admin/mail", &[])),
        (None, _) => None,
    }
}

fn chart(user: &User, statistics: &Statistics, start: Time, hours: usize) -> Markup {
    let mut bars = vec![[0; BANDS.len()]; hours];
    for (hour, verdict, count) in &statistics.hours {
        let band = BANDS.iter().position(|band| *band == band_of(verdict));
        if let Some((bar, band)) = bars.get_mut(((hour.0 - start.0) / HOUR_MILLIS) as usize).zip(band) {
            bar[band] += count;
        }
    }
    let peak = bars.iter().map(|bar| bar.iter().sum::<i64>()).max().unwrap_or(0);
    let within = |hour: usize| {
        let from = Time(start.0 + hour as i64 * HOUR_MILLIS);
        let (until, until_time) = day_and_time(Time(from.0 + HOUR_MILLIS));
        Search { until, until_time, ..since(from) }
    };
    html! {
        ul.totals { @for (band, name) in BANDS.into_iter().enumerate() {
            @let total: i64 = bars.iter().map(|bar| bar[band]).sum();
            @if total > 0 || name != ONLY_OBSERVED {
                li class=(name) { a href=[list_of(user, name, since(start))] { strong { (total) } (name) } }
            }
        } }
        figure {
            svg viewBox={ "0 0 " (hours) " " (peak.max(1)) } preserveAspectRatio="none" role="img" aria-label="Verdicts by the hour" {
                @for (hour, bar) in bars.iter().enumerate() { @for (band, &count) in bar.iter().enumerate() { @if count > 0 {
                    a href=[list_of(user, BANDS[band], within(hour))] tabindex="-1" {
                        rect class=(BANDS[band]) x=(hour) y=(peak - bar[..=band].iter().sum::<i64>()) width="0.85" height=(count) {
                            title { (count) " " (BANDS[band]) }
                        }
                    }
                } } }
            }
            figcaption { (moment(start)) span { "at most " (peak) " an hour" } span { "now" } }
        }
    }
}

async fn alerts(user: &User) -> Markup {
    let suspended = user.service.state.list(&suspensions(), Time::now()).await.len();
    let failed_reload = user.service.failed_reload.lock().clone();
    html! {
        @if let Some(failed) = failed_reload {
            div.bad role="alert" {
                "The reload at " (moment(failed.time)) " failed, so the policy from before it is still in force."
                pre { (failed.errors.join("\n")) }
            }
        }
        @if user.policy.config.milter.mode != Mode::Enforce {
            p.bad { "The filter is in observe mode. It changes no mail, and only counts what it would have done." }
        }
        @if user.stores().outbox.relay_is_down() {
            p.bad { "The relay is down. Mail that needs it is deferred, or " a href="/admin/outbox" { "waits in the outbox" } "." }
        }
        @for failure in user.service.health.failures().lines() { p.bad { "In the background, " (failure) } }
        @if suspended > 0 { p.bad { a href="/admin/clients" { "Suspended logins: " (suspended) } } }
    }
}

fn rule_row(user: &User, start: Time, rule: &str, counted: &Counted, count: i64) -> [Markup; 3] {
    let search = Search { rule: rule.into(), ..since(start) };
    // Mail that is kept is listed where it can be released.
    let state = match &*counted.verdict {
        _ if counted.is_observed => None,
        "discard" => Some(CopyState::Discarded.name()),
        "jettison" => Some(CopyState::Jettisoned.name()),
        // The mail may be held, or may wait for approval.
        "hold" => Some(""),
        _ => None,
    };
    let list = match state {
        Some(state) => Some(Search { state: state.into(), ..search }.link("/admin/mail", &[])),
        None => list_of(user, band_of(counted), search),
    };
    [html! { a href=[&list] { (rule) } }, badge(&counted.to_string()), html! { a href=[&list] { (count) } }]
}

pub async fn show(Admin(user): Admin) -> Page {
    let is_week = user.parameter("week") == "true";
    let (hours, now) = (if is_week { 7 * 24 } else { 24 }, Time::now());
    let start = Time(now.0 - now.0 % HOUR_MILLIS - (hours as i64 - 1) * HOUR_MILLIS);
    let statistics = user.stores().tally().since(start).await?;
    let stored =
        user.stores().spool.counts().await?.into_iter().filter(|(state, _)| *state != CopyState::Parked);
    let list_in = |state: CopyState| match state {
        CopyState::Outgoing => "/admin/outbox".into(),
        state => format!("/admin/mail?state={}", state.name()),
    };
    let rules =
        statistics.rules.iter().map(|(rule, verdict, count)| rule_row(&user, start, rule, verdict, *count));
    let content = html! {
        (alerts(&user).await)
        p.hint {
            @if is_week { "Recipients in the last seven days. " a href="/admin" { "Show a day" } }
            @else { "Recipients in the last 24 hours. " a href="/admin?week=true" { "Show a week" } }
        }
        (chart(&user, &statistics, start, hours))
        h2 { "In the spool now" }
        ul.stored { @for (state, count) in stored { li { a href=(list_in(state)) { (count) " " (state.name()) } } } }
        h2 { "Rules that fire most" }
        (table(["Rule", "Verdict", "Times"], rules, "No rule has fired yet."))
    };
    user.page("Overview", content)
}
