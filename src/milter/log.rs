//! One log line, and one count, for each decision.

use std::time::Instant;

use crate::message::{Message, attachments};
use crate::policy::{Answer, Decision, Outcome, Verdict};
use crate::sieve::Trial;
use crate::smtp::address::Address;
use crate::smtp::envelope::Origin;
use crate::smtp::reply::Reply;
use crate::smtp::site::Site;
use crate::spool::Token;
use crate::system::clock::Time;
use crate::system::metrics::METRICS;
use crate::text::escape::Escaped;
use crate::trace::{Refusal, Rule, Stage, Trace};
use crate::tracking::{self, About, Record};

pub struct Log<'a> {
    pub stage: Stage,
    pub queue_id: &'a str,
    pub client: Origin,
    pub sender: Option<&'a Address>,
    pub login: Option<&'a str>,
    pub is_observing: bool,
    pub site: &'a Site,
    pub message: Option<&'a Message>,
}

/// Joins the words without repeats. `None` if there are none.
fn joined<'a>(words: impl Iterator<Item = &'a String>, separator: &str) -> Option<String> {
    let mut distinct = Vec::new();
    for word in words {
        if !distinct.contains(&word.as_str()) {
            distinct.push(word.as_str());
        }
    }
    if distinct.is_empty() { None } else { Some(distinct.join(separator)) }
}

impl Log<'_> {
    fn line(
        &self,
        recipient: Option<&Address>,
        verdict: Verdict,
        rule: &Rule,
        reply: Option<&Reply>,
        outcome: Option<&Outcome>,
    ) {
        let labels = [("stage", self.stage.name()), ("verdict", verdict.name()), ("rule", rule.name())];
        debug_assert!(METRICS.verdicts.get(&labels).is_some(), "service/counters.rs lacks {labels:?}");
        METRICS.verdicts.get_or_create(&labels).inc();
        if let Some(name) = rule.name_given_by_the_site() {
            METRICS.count_named_rule(name, verdict.name());
        }
        crate::service::statistics::count(verdict, rule, self.is_observing);
        let elsewhere = outcome.and_then(|outcome| {
            outcome.deliveries.iter().find(|delivery| delivery.envelope.recipient != outcome.given)
        });
        let retained =
            if self.is_observing { None } else { outcome.and_then(|outcome| outcome.retained.as_ref()) };
        let filings = || outcome.into_iter().flat_map(Outcome::filings);
        tracking::note(|| {
            let mailbox = match outcome {
                Some(outcome) => Some(outcome.mailbox.key()),
                None => recipient.map(|recipient| self.site.mailbox(recipient).key()),
            };
            let folders = || {
                joined(filings().map(|filing| &filing.folder), ", ").map(|folders| format!("in {folders}"))
            };
            let target = || elsewhere.map(|delivery| Record::destination(&delivery.envelope.recipient));
            Record {
                event: verdict.name().into(),
                mailbox: mailbox.map(|key| key.to_string()).unwrap_or_default(),
                about: self.about(retained.is_some()),
                rule: rule.to_string(),
                rule_name: rule.given_name.as_deref().unwrap_or_default().into(),
                comment: outcome.and_then(|outcome| outcome.comment.clone()).unwrap_or_default(),
                detail: reply.map(Reply::to_string).or_else(folders).or_else(target).unwrap_or_default(),
                copy: retained.map(|(_, id)| id.to_string()).unwrap_or_default(),
                ..self.record(recipient)
            }
        });
        tracing::info!(
            stage = %self.stage.name(),
            queue_id = %Escaped(if self.queue_id.is_empty() { "-" } else { self.queue_id }),
            client = %self.client,
            login = self.login.map(|login| display(Escaped(login))),
            sender = self.sender.map(display),
            recipient = recipient.map(display),
            mailbox = outcome.filter(|outcome| outcome.mailbox.address != outcome.given).map(|outcome| display(&outcome.mailbox)),
            verdict = %verdict.name(),
            rule = %rule.name(),
            at = rule.at.as_ref().map(display),
            rule_name = rule.given_name.as_deref(),
            to = elsewhere.map(|delivery| display(&delivery.envelope.recipient)),
            folder = joined(filings().map(|filing| &filing.folder), ", "),
            flags = joined(filings().flat_map(|filing| &filing.flags), " "),
            retained = retained.map(|(_, id)| display(id)),
            reply = reply.map(Reply::to_string),
            "{}",
            if self.is_observing { "observed" } else { "decided" },
        );
    }

    /// What all records of this SMTP command have in common.
    fn record(&self, recipient: Option<&Address>) -> Record {
        Record {
            time: Time::now(),
            stage: self.stage.name().into(),
            client: self.client.to_string(),
            queue_id: self.queue_id.into(),
            sender: self.sender.map(Address::plain).unwrap_or_default(),
            login: self.login.unwrap_or_default().into(),
            recipient: recipient.map(Address::plain).unwrap_or_default(),
            observed: self.is_observing,
            ..Record::default()
        }
    }

    /// The record names no mailbox, which keeps it out of the recipient's own history.
    fn trial(&self, recipient: &Address, Trial { name, at, would }: &Trial) {
        tracking::note(|| Record {
            event: "trial".into(),
            about: self.about(false),
            rule: format!("{name} at {at}"),
            rule_name: name.clone(),
            detail: format!("would {would}"),
            ..self.record(Some(recipient))
        });
        tracing::info!(queue_id = %Escaped(self.queue_id), %recipient, rule = name, %at, would, "trial");
    }

    /// Describes the message for tracking. Attachments are named only if `is_whole`, since only a retained message is
    /// sure to have been read to its end.
    fn about(&self, is_whole: bool) -> About {
        let Some(message) = self.message else { return About::default() };
        let attachments = if is_whole { attachments::names(message) } else { Vec::new() };
        let about = About::of(&message.fields);
        About { attachments, subject: Token::left_out_of(&about.subject), ..about }
    }

    fn trace(&self, trace: &Trace) {
        for step in trace.steps() {
            tracing::info!(client = %self.client, step = step.to_string().trim(), "trace");
        }
    }

    pub fn refusal(&self, recipient: Option<&Address>, Refusal { reply, rule }: &Refusal) {
        self.line(recipient, Verdict::of_refusal(reply), rule, Some(reply), None);
    }

    pub fn answer(&self, recipient: Option<&Address>, answer: &Answer) {
        for text in &answer.log {
            tracing::info!(client = %self.client, text, "a table says");
        }
        self.trace(&answer.trace);
        if let Some(refusal) = &answer.refusal {
            self.refusal(recipient, refusal);
        }
    }

    /// `failure` is why the decision could not be carried out.
    pub fn decision(&self, decision: &Decision, failure: Option<&Refusal>) {
        for answer in &decision.late_answers {
            self.answer(None, answer);
        }
        if decision.is_second_pass {
            tracing::info!(queue_id = %Escaped(self.queue_id), "back from the content filter, and passed as it is");
        }
        for failure in &decision.failures {
            METRICS.script_errors.get_or_create(&[("level", failure.level.name())]).inc();
            tracing::error!(queue_id = %Escaped(self.queue_id), script = %failure.level.name(), at = %failure.at, cause = failure.cause, "a script failed");
        }
        for outcome in &decision.outcomes {
            for text in &outcome.log {
                tracing::info!(queue_id = %Escaped(self.queue_id), text, "a script says");
            }
            for trial in &outcome.trials {
                self.trial(&outcome.given, trial);
            }
            if outcome.logs_trace {
                self.trace(&outcome.trace);
            }
            match failure {
                Some(refusal) => self.refusal(Some(&outcome.given), refusal),
                None => self.line(
                    Some(&outcome.given),
                    outcome.verdict,
                    &outcome.rule,
                    outcome.rejection.as_ref().map(|rejection| &rejection.reply),
                    Some(outcome),
                ),
            }
        }
    }

    pub fn time(&self, started: Instant) {
        METRICS
            .latency
            .get_or_create(&[("stage", self.stage.name())])
            .observe(started.elapsed().as_secs_f64());
    }
}
