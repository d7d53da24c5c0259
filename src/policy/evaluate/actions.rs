//! Turns what a target's scripts ask for into its verdict, deliveries and notices.
//!
//! | Action | It is done if |
//! |---|---|
//! | A verdict: `keep`, `fileinto`, `redirect` and the rest | its level wins. |
//! | `capture`, `hold` | any level asks. |
//! | `redirect :copy`, `notify` | the mail is delivered, or is discarded by this level or a later one. |
//! | `vacation` | the mail is delivered, or is discarded by this script. |
//!
//! `precedence` can bar a level from the last three. While mail is held or waits at a list's gate, no notice goes out
//! about it, except for the site's own `notify` about held mail.

use super::authors;
use super::copy::TargetCopy;
use super::evaluation::Interrupt;
use super::evaluator::Evaluator;
use super::folders::{self, Request};
use super::letters::LetterWriter;
use super::levels::{LevelRun, Levels};
use super::precedence::{Bar, Winner};
use super::redirects::{self, NotRedirected};
use super::screening::{Made, screen};
use crate::message::Version;
use crate::policy::filing::Filing;
use crate::policy::outcome::Verdict;
use crate::sieve::{Action, Redirect, distinct_flags};
use crate::text::escape::Escaped;
use crate::trace::{Level, Rule};

/// Sets the copy's verdict, and carries out the actions of all levels.
pub async fn apply(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &mut TargetCopy<'_>,
    levels: &Levels,
) -> Result<(), Interrupt> {
    let keeps_implicitly = set_verdict(copy, levels);
    let mut actions =
        Actions { evaluator, copy, levels, keeps_implicitly, requests: Vec::new(), redirect_hold: None };
    let winner = levels.winner();
    for (index, run) in levels.runs.iter().enumerate() {
        actions.apply_level(run, Rank::of(index, winner), levels.ruling.bars.get(&index).copied()).await?;
    }
    actions.finish().await
}

/// Sets the verdict in the copy's outcome, and returns whether the implicit keep applies (RFC 5228 §2.10.2).
fn set_verdict(copy: &mut TargetCopy<'_>, levels: &Levels) -> bool {
    if let Some(index) = levels.winner()
        && let Some(given) = levels.verdict()
    {
        copy.outcome.decide(given.verdict, given.rule);
        copy.outcome.rejection = given.rejection;
        !levels.runs[index].actions().iter().any(|(action, _)| action.cancels_implicit_keep())
    } else if let Winner::TableDiscard(rule) = &levels.ruling.winner {
        copy.outcome.decide(Verdict::Discard, rule.clone());
        false
    } else {
        true
    }
}

/// A level's position relative to the winner, which is the level whose verdict counts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rank {
    BeforeWinner,
    Winner,
    /// The level runs after the winner, or no level wins.
    AfterWinner,
}

impl Rank {
    fn of(index: usize, winner: Option<usize>) -> Self {
        match winner {
            Some(winner) if index < winner => Self::BeforeWinner,
            Some(winner) if index == winner => Self::Winner,
            _ => Self::AfterWinner,
        }
    }
}

struct Actions<'a, 'e, 's, 'c> {
    evaluator: &'a mut Evaluator<'e, 's>,
    copy: &'a mut TargetCopy<'c>,
    levels: &'a Levels,
    keeps_implicitly: bool,
    requests: Vec<Request<'a>>,
    /// The rule of a system script's redirect that could not be made, and for which the copy is held instead.
    redirect_hold: Option<Rule>,
}

impl<'a, 'e, 's, 'c> Actions<'a, 'e, 's, 'c> {
    async fn apply_level(
        &mut self,
        run: &'a LevelRun,
        rank: Rank,
        bar: Option<Bar>,
    ) -> Result<(), Interrupt> {
        let Some(effects) = run.effects() else { return Ok(()) };
        self.copy.notes.extend_from_slice(&effects.notes);
        self.copy.outcome.log.extend_from_slice(&effects.log);
        // A message that another user has edited and redirected records no marks and counts. Otherwise
        // `duplicate` would take the real message for a repeat when it arrives.
        if !self.copy.arriving.is_edited_by_user {
            self.evaluator.evaluation.marks.extend_from_slice(&effects.marks);
            self.evaluator.add_counts(&effects.counts);
        }
        // A delivery gets the edits that its script made before the action (RFC 5293 §7). If a later level also
        // edits the message, the delivery gets all edits of all levels.
        let last = &self.levels.edits.version;
        let has_later_edits = effects.edits.version != *last;
        let current = |version| if has_later_edits { last } else { version };
        for (action, at) in &effects.actions {
            let sends = match action {
                Action::Redirect(_) => Some("redirect"),
                Action::Vacation(_) => Some("vacation reply"),
                Action::Notify(_) => Some("notification"),
                _ => None,
            };
            if let Some(what) = sends
                && let Some(why) = self.reason_not_to_send(action, run.level, rank, bar)
            {
                self.copy.notes.push(format!("no {what}: {why}"));
                continue;
            } else if action.is_verdict() && rank != Rank::Winner {
                continue;
            }
            match action {
                // `keep; jettison;` delivers nothing.
                Action::Keep(_) | Action::FileInto(_) if !self.is_delivered() => {}
                Action::Keep(stored) => self.keep(&stored.flags, current(&stored.version)),
                Action::FileInto(file) => self.requests.push(Request {
                    folder: Some(&file.folder),
                    creates: file.creates,
                    flags: self.with_passed_flags(&file.stored.flags),
                    version: current(&file.stored.version),
                }),
                Action::Redirect(redirect) => {
                    // Only the winner's redirect gets the edits of later levels. A `redirect :copy` at another
                    // level must not reveal the user's edits.
                    let version =
                        if rank == Rank::Winner { current(&redirect.version) } else { &redirect.version };
                    Box::pin(self.redirect(run.level, redirect, version, run.rule(at))).await?;
                }
                Action::Vacation(vacation) => Box::pin(self.letters(run.level).vacation(vacation)).await?,
                Action::Notify(notify) => Box::pin(self.letters(run.level).notify(notify)).await?,
                Action::Capture(to, format) => {
                    self.evaluator.evaluation.add_capture(to, *format, self.copy.arriving.origin)
                }
                Action::Discard | Action::Jettison | Action::Reject(_) | Action::Refuse(_) => {}
                Action::Hold | Action::Approve(_) => {}
            }
        }
        Ok(())
    }

    /// Why a `redirect`, `vacation` or `notify` is not carried out, as the table at the top of this file describes.
    fn reason_not_to_send(
        &self,
        action: &Action,
        level: Level,
        rank: Rank,
        bar: Option<Bar>,
    ) -> Option<&'static str> {
        let is_reply = matches!(action, Action::Vacation(_));
        let is_notice = !matches!(action, Action::Redirect(_));
        let is_sites_notification = matches!(action, Action::Notify(_)) && !level.is_users();
        let gates = &self.evaluator.evaluation.gates;
        let suits_verdict = match self.copy.outcome.verdict {
            _ if self.is_delivered() => true,
            // A sender whom a console rule blocks gets no vacation reply.
            Verdict::Discard if is_reply => rank == Rank::Winner && level != Level::UserRules,
            Verdict::Discard => rank != Rank::AfterWinner,
            Verdict::Jettison => is_sites_notification,
            _ => is_sites_notification && self.copy.is_held(),
        };
        if bar == Some(Bar::AllSending) || (bar == Some(Bar::Answering) && is_reply) {
            Some("the site has discarded, rejected or overridden this message")
        } else if !suits_verdict {
            Some("the message is not delivered")
        } else if is_notice && self.copy.arriving.gate.is_some_and(|gate| !gates[gate].is_open()) {
            Some("the message waits at a list's gate")
        } else if is_notice && self.copy.is_held() && !is_sites_notification {
            Some("the message is held")
        } else {
            None
        }
    }

    fn is_delivered(&self) -> bool {
        matches!(self.copy.outcome.verdict, Verdict::Keep | Verdict::FileInto | Verdict::Redirect)
    }

    /// Returns `own` plus the IMAP flags of every level that gave no verdict. Such a level passes its flags on to
    /// the other levels' deliveries, just as it passes on its edits.
    fn with_passed_flags(&self, own: &[String]) -> Vec<String> {
        let is_silent = |run: &&LevelRun| !run.actions().iter().any(|(action, _)| action.is_verdict());
        let silent = self.levels.runs.iter().filter(is_silent);
        let passed = silent.filter_map(LevelRun::effects).flat_map(|effects| &effects.flags);
        distinct_flags(own.iter().chain(passed).map(String::as_bytes))
    }

    fn keep(&mut self, flags: &[String], version: &'a Version) {
        self.requests.push(Request {
            folder: None,
            creates: false,
            flags: self.with_passed_flags(flags),
            version,
        });
    }

    /// Queues a redirect. If the redirect cannot be made and has no `:copy`, the mail is kept for the target instead.
    async fn redirect(
        &mut self,
        level: Level,
        redirect: &Redirect,
        version: &Version,
        rule: Rule,
    ) -> Result<(), Interrupt> {
        let request = redirects::Request { redirect, version, level, levels: self.levels };
        let Some(why) = redirects::queue(self.evaluator, self.copy, request).await? else {
            return Ok(());
        };
        self.copy.notes.push(format!("no redirect to {}: {why}", redirect.target));
        if matches!(why, NotRedirected::Refused(_) | NotRedirected::OwnerMayNotSend(_)) {
            tracing::warn!(at = %rule, to = %redirect.target, why = %Escaped(why.to_string()), "a redirect is not made");
        }
        self.keeps_implicitly |= !redirect.copy;
        // A sender can forge the signs of a loop, and a user can edit the message so that screening stops it. The
        // copy is held in both cases, so that neither trick gets mail past the operator's redirect.
        if level.is_system() && matches!(why, NotRedirected::Loop | NotRedirected::Stopped(_)) {
            self.redirect_hold = Some(rule);
        }
        Ok(())
    }

    fn letters(&mut self, level: Level) -> LetterWriter<'_, 'e, 's, 'c> {
        LetterWriter { evaluator: self.evaluator, copy: self.copy, levels: self.levels, level }
    }

    async fn finish(mut self) -> Result<(), Interrupt> {
        let levels = self.levels;
        let winner = levels.winner().map(|index| &levels.runs[index]);
        if self.keeps_implicitly {
            let flags = winner.and_then(LevelRun::effects).map_or(&[][..], |effects| &effects.flags);
            self.keep(flags, &levels.edits.version);
            if self.copy.outcome.verdict == Verdict::Redirect {
                self.copy.outcome.verdict = Verdict::Keep;
            }
        }
        self.copy.hold = self.copy.hold.take().or(self.redirect_hold);
        let level = winner.map_or(Level::System, |run| run.level);
        folders::deliver(self.evaluator.facts.context.policy, self.copy, level, self.requests).await?;

        let before = levels.before_users();
        for delivery in &mut self.copy.outcome.deliveries {
            if let Some(sender) = &levels.edits.settings.sender {
                delivery.envelope.sender = (**sender).clone();
            }
            delivery.is_personal =
                delivery.version != *before || delivery.filings.iter().any(Filing::is_by_header);
        }
        if self.copy.outcome.deliveries.iter().any(|delivery| !delivery.version.has_same_body(before)) {
            Box::pin(check_users_rewriting(self.evaluator, self.copy, levels)).await?;
        }
        Ok(())
    }
}

/// Checks each delivery whose body the user's script has rewritten for the user's own mailbox. The message must
/// name the user as its author, and screening may hold it. Screening's other results are ignored, since a user's
/// script may override an operator's discard or reject anyway.
async fn check_users_rewriting(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &mut TargetCopy<'_>,
    levels: &Levels,
) -> Result<(), Interrupt> {
    let (facts, before) = (evaluator.facts, levels.before_users());
    let mut deliveries = std::mem::take(&mut copy.outcome.deliveries);
    for delivery in deliveries.iter_mut().filter(|delivery| !delivery.version.has_same_body(before)) {
        delivery.version = authors::for_version(facts, copy, &delivery.version, before).await?;
        let message = delivery.version.to_message(facts.message);
        let made =
            Made { message: &message, recipient: copy.recipient, targets: std::slice::from_ref(copy.target) };
        let screening = screen(evaluator, copy, levels, made).await?;
        copy.hold = copy.hold.take().or(screening.hold);
    }
    copy.outcome.deliveries = deliveries;
    Ok(())
}
