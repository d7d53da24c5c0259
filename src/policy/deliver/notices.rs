//! The mail that a message makes us write: captures, vacation replies, notifications and DSNs.
//!
//! All this mail leaves by the outbox, with the null sender. All of it except captures is rate-limited.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::origin::received_field;
use crate::config::DsnPolicy;
use crate::message::{Field, Mail};
use crate::outbox::notice::{Composer, Failure, Fate, notice_envelope};
use crate::policy::decision::Decision;
use crate::policy::evaluate::{Capture, Letter, VacationReply};
use crate::policy::facts::MessageFacts;
use crate::policy::filing::as_received;
use crate::policy::outcome::{Outcome, Rejection, Route, Verdict};
use crate::policy::quotas::{HourlyCounts, hourly};
use crate::policy::resolve::{direct_address, leads_to_a_list};
use crate::smtp::address::Address;
use crate::smtp::sender_tags;
use crate::spool::{CopyState, NewCopy};
use crate::state::{KeyPart, Operation, Pending, Quota, Space, State, compound_key};
use crate::system::clock::Time;
use crate::system::limits::Limit;
use crate::system::lookup::Lookup;
use crate::text::escape::Escaped;
use crate::trace::{Kind, Source, Stage, Trace};

/// How long a message that gets a vacation reply blocks further replies to the same sender. This covers the time
/// until the lasting mark is recorded.
const VACATION_CLAIM: Duration = Duration::from_secs(30);

/// A copy for the outbox, of mail that we wrote. `what` names it in reports.
pub fn notice_copy(what: &str, to: &Address, mail: Mail) -> NewCopy {
    let mut envelope = notice_envelope(to, &mail);
    // Nobody needs a DSN about a notice (RFC 5230 §5.1).
    envelope.rcpt_parameters.set("NOTIFY", "NEVER");
    NewCopy::notice(Arc::new(mail), envelope, what)
}

/// Adds notices to a decision.
pub struct NoticeWriter<'a> {
    facts: MessageFacts<'a>,
    state: &'a State,
    composer: Composer<'a>,
    decision: &'a mut Decision,
    counts: HourlyCounts,
}

impl<'a> NoticeWriter<'a> {
    pub fn new(facts: MessageFacts<'a>, state: &'a State, decision: &'a mut Decision) -> Self {
        let composer = Composer { site: &facts.context.policy.site, now: facts.context.now };
        Self { facts, state, composer, decision, counts: HourlyCounts::default() }
    }

    pub fn captures(&mut self, captures: &[Capture], queue_id: &str) {
        let MessageFacts { transaction, message, .. } = self.facts;
        let fates = if captures.is_empty() { BTreeMap::new() } else { fates(&self.decision.outcomes) };
        for Capture { to, format, recipients } in captures {
            let with_fate = |index: &usize| {
                (&transaction.recipients[*index].rcpt, fates.get(index).copied().unwrap_or(Fate::Relayed))
            };
            let recipients: Vec<_> = recipients.iter().map(with_fate).collect();
            let version = as_received(self.facts.context.policy, message);
            let original = version.to_mail(message, Some(&received_field(self.facts, queue_id)));
            let capture = self.composer.capture(*format, to, &transaction.mail, &recipients, original);
            self.note(|| format!("sends a capture to {to}"));
            // In every format a capture holds someone else's message, so it is not queued as a notice, which may
            // be signed as ours.
            let envelope = notice_envelope(to, &capture);
            self.decision.copies.push(NewCopy::outgoing(Arc::new(capture), envelope, "a capture"));
        }
    }

    /// A sender gets one reply for each user and handle, in each period (RFC 5230 §4.2).
    pub async fn vacation_replies(&mut self, replies: Vec<VacationReply>) {
        let mut seen = BTreeSet::new();
        for VacationReply { letter, from, handle, period } in replies {
            let key = compound_key(
                &[from.as_str(), &sender_tags::as_one_person(&letter.to), &handle].map(KeyPart::Text),
            );
            if !seen.insert(key.clone()) || self.has_had_reply(&key, period).await {
                self.note(|| {
                    format!("no vacation reply from {}: {} has had one", Escaped(from.as_str()), letter.to)
                });
            } else if self.send("vacation reply", letter).await {
                let operation = Operation::Set { text: String::new(), lifetime: period };
                self.decision.marks.push(Pending { space: vacation_marks(), key, operation });
            }
        }
    }

    /// Whether the sender has had this reply, or is about to get it. The lasting mark is recorded only after the
    /// MTA has its answer. So messages that arrive together, on one node or several, compete for a short claim,
    /// and only the first gets a reply.
    async fn has_had_reply(&mut self, key: &str, period: Duration) -> bool {
        let now = self.facts.context.now;
        if self.state.get(&vacation_marks(), key, now).await.is_some() {
            return true;
        }
        let length = period.min(VACATION_CLAIM);
        let claims = Space::new("vacation-claims", 100_000, length);
        if !length.is_zero() && self.state.is_over(&claims, key, Quota::even(1, length), now).await {
            return true;
        }
        self.decision.on_failure.push(Pending {
            space: claims,
            key: key.into(),
            operation: Operation::Remove,
        });
        false
    }

    /// Queues a vacation reply or a notification, or holds it. Returns `false` if an hourly limit stops it.
    ///
    /// The recipient's limit counts the users who write to that address, not their letters, so that one user
    /// cannot use it up.
    pub async fn send(&mut self, what: &str, letter: Letter) -> bool {
        let Letter { owner, to, mail, hold, fcc } = letter;
        let quota = hourly(self.facts.context.policy);
        let mut limits = vec![(format!("from {}", owner.key()), quota)];
        let (pair, once) = (format!("from {} to {}", owner.key(), to.key()), Quota { amount: 1, ..quota });
        if self.counts.has_room(self.state, &pair, once, self.facts.context.now).await {
            limits.extend([(pair, once), (format!("to {}", to.key()), quota)]);
        }
        if !self.is_within(what, limits).await {
            return false;
        }
        let (what, share) = (format!("a {what}"), self.facts.context.policy.site.mailbox(&owner).key());
        let Some(rule) = hold else {
            if !fcc.is_empty() {
                self.file_own_copy(&what, &owner, &fcc, &mail).await;
            }
            self.queue(&what, &to, mail).share = share;
            return true;
        };
        let mut trace = Trace::new(true, Stage::Message);
        trace.note(Kind::Verdict, rule.at.as_ref(), || {
            format!("hold: {what} from {owner} to {to}, by {}", rule.name())
        });
        self.decision.trace.append(&trace);
        self.decision.copies.push(NewCopy {
            state: CopyState::Held,
            due: Time::NEVER,
            owner: share,
            rule: rule.to_string(),
            rule_name: rule.given_name.as_deref().unwrap_or_default().into(),
            trace: trace.steps().into(),
            ..notice_copy(&format!("{what} (held)"), &to, mail)
        });
        true
    }

    /// Queues the owner's own copy of a letter (`:fcc`). The copy must reach the owner alone, even if their
    /// address is also an alias.
    async fn file_own_copy(&mut self, what: &str, owner: &Address, fields: &[Field], mail: &Mail) {
        let policy = self.facts.context.policy;
        let Lookup::Found(address) = direct_address(policy, &policy.site.mailbox(owner), owner.clone()).await
        else {
            return self.note(|| format!("no copy of {what} is kept: no address leads to {owner} alone"));
        };
        let mut head = Vec::new();
        fields.iter().for_each(|field| field.write_to(&mut head));
        head.extend_from_slice(&mail.head);
        self.queue(&format!("a copy of {what}"), &address, Mail { head, ..mail.clone() });
    }

    /// Tells the sender of the recipients who rejected a message that others took (RFC 5429 §2.1.2).
    pub async fn failure_report(&mut self) {
        let MessageFacts { context, transaction, message, .. } = self.facts;
        let rejections = self.rejections_to_report();
        let to = transaction.sender();
        if rejections.is_empty() || to.is_null() {
            return;
        }
        if !self.allows_dsn() {
            self.note(|| format!("no DSN: `dsn` under [outbox] does not allow one to {to}"));
        } else if leads_to_a_list(context.policy, &context.policy.site.mailbox(to)).await != Lookup::Missing {
            // The DSN would leave by a return port, which does not call us, and so would bypass the list's gate.
            self.note(|| format!("no DSN: {to} leads to a list, or cannot be looked up"));
        } else if self
            .is_within("DSN", vec![(format!("of failure to {}", to.key()), hourly(context.policy))])
            .await
        {
            let failures: Vec<_> = rejections
                .iter()
                .map(|(&index, Rejection { reply, reason })| Failure {
                    recipient: &transaction.recipients[index].rcpt,
                    reply,
                    reason,
                })
                .collect();
            let postmaster = transaction.postmaster(&context.policy.site);
            self.queue(
                "a DSN",
                to,
                self.composer.failure(&postmaster, &transaction.mail, &failures, message),
            );
        }
    }

    /// The rejections for the DSN, keyed by the recipient's index. A recipient is left out if they got a copy
    /// although a redirect's target rejected the message, or if their NOTIFY parameter asks for no report of
    /// failure.
    fn rejections_to_report(&self) -> BTreeMap<usize, Rejection> {
        let outcomes = &self.decision.outcomes;
        let mut rejections: BTreeMap<_, _> = outcomes
            .iter()
            .filter_map(|outcome| Some((outcome.recipient, outcome.rejection.clone()?)))
            .collect();
        for outcome in outcomes {
            let recipient = &self.facts.transaction.recipients[outcome.recipient];
            let has_copy = !recipient.is_alias && !outcome.deliveries.is_empty();
            // What a check refuses behind a gateway is spam or a forgery, whoever its sender is.
            let is_unwanted =
                self.facts.transaction.is_by_gateway() && matches!(outcome.rule.source, Source::Check(_));
            if has_copy || is_unwanted || recipient.rcpt.notifies("FAILURE") == Some(false) {
                rejections.remove(&outcome.recipient);
            }
        }
        rejections
    }

    /// Whether `outbox.dsn` allows a DSN to this sender. A DSN to a forged sender would be backscatter.
    fn allows_dsn(&self) -> bool {
        let transaction = self.facts.transaction;
        match self.facts.context.policy.config.outbox.dsn {
            DsnPolicy::Verified => {
                transaction.is_internal
                    || transaction.mail.login.is_some()
                    || transaction.assessment.pool().is_some()
            }
            DsnPolicy::Always => true,
            DsnPolicy::Never => false,
        }
    }

    /// Whether each key is still within its quota. Counts one for each if so.
    async fn is_within(&mut self, what: &str, limits: Vec<(String, Quota)>) -> bool {
        for (key, quota) in &limits {
            if !self.counts.has_room(self.state, key, *quota, self.facts.context.now).await {
                self.note(|| format!("no {what}: too many notices {key}"));
                Limit::NoticesPerHour.reached(format!("{what} {key}"));
                return false;
            }
        }
        self.decision.marks.extend(limits.into_iter().map(|(key, quota)| self.counts.count(key, quota)));
        true
    }

    fn queue(&mut self, what: &str, to: &Address, mail: Mail) -> &mut NewCopy {
        self.note(|| format!("sends {what} to {to}"));
        self.decision.copies.push_mut(notice_copy(what, to, mail))
    }

    fn note(&mut self, text: impl FnOnce() -> String) {
        self.decision.trace.note(Kind::Fact, None, text);
    }
}

/// What has become of each accepted recipient's mail, by the recipient's index. Of an alias's targets, the one with
/// the best fate counts.
fn fates(outcomes: &[Outcome]) -> BTreeMap<usize, Fate> {
    let mut fates = BTreeMap::new();
    for outcome in outcomes {
        let waits = outcome.deliveries.iter().any(|delivery| delivery.route == Route::Waiting);
        let fate = match outcome.verdict {
            // The address that the redirect leads to has an outcome of its own.
            Verdict::Redirect => continue,
            Verdict::Hold => Fate::Held,
            _ if waits => Fate::Held,
            Verdict::Keep | Verdict::FileInto => Fate::Relayed,
            Verdict::Discard | Verdict::Jettison | Verdict::Drop => Fate::Discarded,
            Verdict::Reject | Verdict::Defer => Fate::Rejected,
        };
        let best = fates.entry(outcome.recipient).or_insert(fate);
        *best = fate.min(*best);
    }
    fates
}

pub fn vacation_marks() -> Space {
    Space::durable("vacation", 500_000)
}
