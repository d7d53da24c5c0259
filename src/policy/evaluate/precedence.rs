//! Decides whose verdict counts for one target: a table's, a list's or that of one level of scripts.
//!
//! [`decide`] works on plain values and changes nothing. The evaluation of the message, the screening of users' mail
//! and the reject at RCPT all ask it, so they cannot disagree.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::access::{Force, Forced};
use crate::config::Check;
use crate::policy::outcome::Verdict;
use crate::sieve::Action;
use crate::text::diagnostic::Location;
use crate::trace::{Level, Refusal, Rule, Source};

/// What is known of one target's copy before its scripts run.
#[derive(Clone, Copy, Default)]
pub struct Case<'a> {
    pub tables: Tables<'a>,
    pub is_redirected: bool,
    /// The copy has been redirected to a mailbox that it has already passed through.
    pub is_in_a_circle: bool,
    pub is_stopped_by_list: bool,
    /// The message fails DMARC, or a check has a finding for which [`is_mild`] is false.
    pub fails_a_check: bool,
    /// A look-up could not tell whether the client is one of ours.
    pub is_client_doubtful: bool,
    /// The setting `sieve.forward_discarded`.
    pub forwards_discarded: bool,
    /// Whether `sieve.on_system_error` is `tempfail`.
    pub system_scripts_must_work: bool,
}

/// What the tables, and the checks that act like them, ask for.
#[derive(Clone, Copy, Default)]
pub struct Tables<'a> {
    pub refusal: Option<&'a Refusal>,
    pub hold: Option<&'a Rule>,
    pub has_capture: bool,
    /// A discard, jettison or drop for this target alone.
    pub for_target: Option<&'a Forced>,
    /// One for all recipients, from this target's own entry. It moves to the message when the recipient is accepted.
    pub for_all: Option<&'a Forced>,
    /// One for all recipients, from FROM_ACCESS, a check or an accepted recipient's entry.
    pub for_message: Option<&'a Forced>,
}

/// What the script of one level asks for.
pub struct Claim {
    pub level: Level,
    pub stance: Stance,
    /// The script has run `override`.
    pub overrides: bool,
    /// The rule of the script's first `hold`.
    pub hold: Option<Rule>,
    /// The rule at which the script failed, if it did so by reaching a limit.
    pub at_limit: Option<Rule>,
    /// The script captures the message, or may still hold, capture or jettison it once it has seen it.
    pub wants_message: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stance {
    Silent,
    Gives(Given),
    /// The script has yet to see the message, and may then give a verdict.
    MayGiveVerdict,
    /// The script does not compile, or failed while it ran.
    Failed,
    /// A look-up that the script needs has failed.
    CouldNotTell,
}

/// One script's verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Given {
    pub verdict: Verdict,
    /// The script ran `jettison` or `refuse`.
    pub is_final: bool,
}

/// What a personal script may not do with mail that the site has judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bar {
    /// The site has discarded or rejected the mail, so it gets no vacation reply.
    Answering,
    /// It may not be forwarded or cause a notification either.
    AllSending,
}

/// The answer of [`decide`].
#[derive(Debug, Default)]
pub struct Ruling {
    pub winner: Winner,
    /// The winner is a script's verdict that no later level can override.
    pub is_final: bool,
    /// The last level has failed, and the mail must not be delivered without it.
    pub lacks_a_script: bool,
    /// The rule that holds the copy, whatever the winner's verdict is.
    pub hold: Option<Rule>,
    /// The levels whose verdicts are ignored, by index, each with the reason for the trace.
    pub overruled: BTreeMap<usize, &'static str>,
    /// The levels that may not answer or forward the message, by index.
    pub bars: BTreeMap<usize, Bar>,
    /// An operator's rule stops the mail of a doubtful client. Had the look-up worked, the client might have been
    /// one of ours and the rule might have let the mail through, so the message is to be deferred.
    pub is_in_doubt: bool,
    /// Something holds, captures, jettisons or drops the message, or still might. A reject at RCPT would prevent that.
    pub wants_message: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Winner {
    Refusal(Refusal),
    TableDrop(Rule),
    TableJettison(Rule),
    /// A list's gate refuses or discards the message.
    List,
    /// The redirects have come full circle, so the copy is kept.
    Circle,
    /// `index` is that of the level among the claims.
    Script {
        index: usize,
        level: Level,
        verdict: Verdict,
    },
    TableDiscard(Rule),
    /// Nothing gives a verdict, so the copy is kept.
    #[default]
    Nobody,
    /// The winner depends on parts of the message that have not arrived yet.
    TooEarly,
}

impl Winner {
    pub fn skips_scripts(&self) -> bool {
        matches!(
            self,
            Self::Refusal(_) | Self::TableDrop(_) | Self::TableJettison(_) | Self::List | Self::Circle
        )
    }

    /// Whether a table, a list or one of the site's scripts keeps the copy from being delivered.
    pub fn is_sites_stop(&self) -> bool {
        match self {
            Self::Script { level, verdict, .. } => {
                !level.is_users() && matches!(verdict, Verdict::Reject | Verdict::Discard | Verdict::Jettison)
            }
            other => !matches!(other, Self::Circle | Self::Nobody | Self::TooEarly),
        }
    }
}

impl Ruling {
    /// Whether no further level is to run.
    pub fn is_settled(&self) -> bool {
        self.winner.skips_scripts() || self.is_final || self.lacks_a_script
    }
}

/// Rules on a copy. `claims` are those of the levels that have run so far, from general to specific. The first final
/// verdict among them wins, or else the last verdict.
pub fn decide(case: &Case<'_>, claims: &[Claim]) -> Ruling {
    let mut ruling = Ruling {
        winner: winner_without_scripts(case),
        wants_message: case.tables.hold.is_some()
            || case.tables.has_capture
            || case.forced().is_some_and(|forced| forced.force > Force::Discard),
        ..Ruling::default()
    };
    if !matches!(ruling.winner, Winner::Refusal(_) | Winner::List) {
        ruling.hold = case.tables.hold.cloned();
    }

    let mut is_stopped_by_site = matches!(ruling.winner, Winner::TableDiscard(_));
    let mut is_overridden = false;
    for (index, claim) in claims.iter().enumerate() {
        if ruling.is_settled() {
            break;
        }
        let level = claim.level;
        let bar = if is_overridden { Some(Bar::AllSending) } else { case.bar(level, is_stopped_by_site) };
        if let Some(bar) = bar {
            ruling.bars.insert(index, bar);
        }
        is_overridden |= claim.overrides;
        ruling.hold = ruling.hold.or_else(|| claim.holding_rule().cloned());
        ruling.wants_message |= claim.holding_rule().is_some() || claim.wants_message;
        match claim.stance {
            Stance::Gives(given) => {
                if let Some(why) = reason_to_bar(level, given, bar)
                    .or_else(|| reason_to_ignore(case, level, given, &ruling.winner))
                {
                    ruling.overruled.insert(index, why);
                } else {
                    ruling.winner = Winner::Script { index, level, verdict: given.verdict };
                    ruling.is_final = given.is_final || claim.overrides;
                    if !level.is_users() {
                        is_stopped_by_site = matches!(given.verdict, Verdict::Discard | Verdict::Reject);
                    }
                }
            }
            Stance::MayGiveVerdict => ruling.winner = Winner::TooEarly,
            Stance::CouldNotTell => ruling.lacks_a_script = true,
            Stance::Failed if level.is_system() => {
                ruling.lacks_a_script = case.system_scripts_must_work;
                // We cannot know whether the script would have held or captured the message.
                ruling.wants_message = true;
            }
            Stance::Failed | Stance::Silent => {}
        }
    }
    ruling.is_in_doubt =
        case.is_client_doubtful && !ruling.lacks_a_script && is_operators_stop(&ruling.winner);
    ruling
}

impl Claim {
    /// A domain's script also holds the copy where it reaches a limit, since otherwise a sender could switch the
    /// domain's rules off with a costly message. A 451 would delay other domains' copies too.
    fn holding_rule(&self) -> Option<&Rule> {
        if self.level == Level::Domain && self.at_limit.is_some() {
            self.at_limit.as_ref()
        } else {
            self.hold.as_ref()
        }
    }
}

impl Case<'_> {
    fn bar(&self, level: Level, is_stopped_by_site: bool) -> Option<Bar> {
        if !is_stopped_by_site || level.is_system() {
            None
        } else if self.forwards_discarded {
            Some(Bar::Answering)
        } else {
            Some(Bar::AllSending)
        }
    }

    /// The strongest discard, jettison or drop, or the first of equally strong ones. The message's own does not
    /// apply after a redirect, since the redirecting script has already overridden it.
    fn forced(&self) -> Option<&Forced> {
        let for_message = if self.is_redirected { None } else { self.tables.for_message };
        let all = [self.tables.for_target, self.tables.for_all, for_message];
        all.into_iter().flatten().min_by_key(|forced| Reverse(forced.force))
    }
}

fn winner_without_scripts(case: &Case<'_>) -> Winner {
    if let Some(refusal) = case.tables.refusal {
        return Winner::Refusal(refusal.clone());
    }
    match case.forced() {
        Some(Forced { force: Force::Drop, rule }) => Winner::TableDrop(rule.clone()),
        Some(Forced { force: Force::Jettison, rule }) => Winner::TableJettison(rule.clone()),
        _ if case.is_stopped_by_list => Winner::List,
        _ if case.is_in_a_circle => Winner::Circle,
        Some(Forced { force: Force::Discard, rule }) => Winner::TableDiscard(rule.clone()),
        None => Winner::Nobody,
    }
}

/// The reason why the verdict of `level` does not count, if it would send mail that `bar` forbids.
fn reason_to_bar(level: Level, given: Given, bar: Option<Bar>) -> Option<&'static str> {
    if bar != Some(Bar::AllSending) {
        return None;
    }
    match given.verdict {
        Verdict::Redirect => Some("the redirect is no verdict, since it may not be made"),
        Verdict::Reject if level.is_users() => {
            Some("the reject is no verdict, since it would answer the sender")
        }
        _ => None,
    }
}

/// The reason why the verdict of `level` does not replace that of the `earlier` winner, if there is one.
fn reason_to_ignore(case: &Case<'_>, level: Level, given: Given, earlier: &Winner) -> Option<&'static str> {
    let stopped_by = match earlier {
        Winner::Script { level, verdict: Verdict::Discard | Verdict::Reject, .. } => Some(*level),
        _ => None,
    };
    // A rule from the console matches the From field, which anyone can forge, so it may override fewer verdicts than
    // a script may.
    if !matches!(level, Level::DomainRules | Level::UserRules) || given.verdict == Verdict::Discard {
        None
    } else if case.tables.for_target.is_some() || case.tables.for_message.is_some() {
        Some("a sender's rule does not override a table")
    } else if stopped_by == Some(Level::Household) {
        Some("a sender's rule does not override the household's script")
    } else if stopped_by.is_some() && case.fails_a_check {
        Some("a sender's rule rescues no mail that fails a check")
    } else if stopped_by.is_none() && given.verdict == Verdict::Keep {
        Some("the sender is allowed, and nothing has stopped the mail")
    } else {
        None
    }
}

/// Like [`Winner::is_sites_stop`], but of the scripts only the system's count, and not a domain's.
fn is_operators_stop(winner: &Winner) -> bool {
    match winner {
        Winner::Script { level, verdict, .. } => {
            level.is_system() && matches!(verdict, Verdict::Reject | Verdict::Discard | Verdict::Jettison)
        }
        // A script's reject that the MTA could not be given at RCPT comes back as a refusal.
        Winner::Refusal(refusal) => {
            !matches!(refusal.rule.source, Source::Script(level) if !level.is_system())
        }
        Winner::TableDrop(_) | Winner::TableJettison(_) | Winner::TableDiscard(_) | Winner::List => true,
        Winner::Circle | Winner::Nobody | Winner::TooEarly => false,
    }
}

/// Whether a user's console rule may still rescue mail for which this check has a finding.
pub fn is_mild(check: Check) -> bool {
    use Check::{DmarcNone, SpfNeutral, SpfNone, SpfPermerror, SpfSoftfail, SpfTemperror};
    matches!(check, DmarcNone | SpfSoftfail | SpfNeutral | SpfNone | SpfPermerror | SpfTemperror)
}

impl Stance {
    /// The stance of a script that has run to its end.
    pub fn of_actions(actions: &[(Action, Location)]) -> Self {
        let Some((verdict, ..)) = deciding_action(actions) else { return Self::Silent };
        Self::Gives(Given { verdict, is_final: actions.iter().any(|(action, _)| action.is_final()) })
    }
}

/// A script's verdict, and the action and line that give it. Of several such actions, the first with the lowest
/// rank counts: `keep; discard;` is a keep, since `discard` only cancels the implicit keep (RFC 5228 §4.4).
pub fn deciding_action(actions: &[(Action, Location)]) -> Option<(Verdict, &Action, &Location)> {
    let ranked = actions.iter().filter_map(|(action, at)| Some((ranked_verdict(action)?, action, at)));
    let ((_, verdict), action, at) = ranked.min_by_key(|((rank, _), ..)| *rank)?;
    Some((verdict, action, at))
}

fn ranked_verdict(action: &Action) -> Option<(u8, Verdict)> {
    match action {
        Action::Jettison => Some((0, Verdict::Jettison)),
        Action::Refuse(_) => Some((0, Verdict::Reject)),
        Action::Reject(_) => Some((1, Verdict::Reject)),
        Action::FileInto(_) => Some((2, Verdict::FileInto)),
        Action::Keep(_) => Some((3, Verdict::Keep)),
        Action::Redirect(redirect) if !redirect.copy => Some((4, Verdict::Redirect)),
        Action::Discard => Some((5, Verdict::Discard)),
        Action::Redirect(_)
        | Action::Hold
        | Action::Approve(_)
        | Action::Capture(..)
        | Action::Vacation(_)
        | Action::Notify(_) => None,
    }
}

#[cfg(test)]
mod tests;
