//! What would become of a message. `replay --json` prints these types, so their fields are a released interface
//! and must stay compatible.

use std::fmt::{self, Display};

use serde::Serialize;

use super::given::Envelope;
use crate::message::{Field, Message};
use crate::policy::decision::{Answer, Decision, Disposition};
use crate::policy::filing::{Filing, INBOX};
use crate::policy::load::Policy;
use crate::policy::outcome::{Delivery, Outcome, Route, Verdict};
use crate::smtp::address::Address;
use crate::smtp::envelope::RcptTo;
use crate::smtp::site::MailboxKey;
use crate::spool::{CopyKind, CopyState};
use crate::state::Pending;
use crate::text::diagnostic::Location;
use crate::text::escape::Escaped;
use crate::text::file::lenient_text;
use crate::trace::{Refusal, Source, Stage, Step};

#[derive(Debug, Serialize)]
pub struct Report {
    pub client: String,
    pub helo: String,
    pub sender: Address,
    pub stages: Vec<StageReport>,
    pub recipients: Vec<RecipientReport>,
    /// The mail that the message would make us write.
    pub notices: Vec<NoticeReport>,
    pub script_errors: Vec<String>,
    #[serde(skip)]
    pub marks: Vec<Pending>,
}

#[derive(Debug, Serialize)]
pub struct StageReport {
    pub stage: Stage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recipient: Option<Address>,
    /// `continue`, `accept`, `discard`, `reject` or `defer`.
    pub action: &'static str,
    /// `None` where the MTA gives its own positive reply.
    pub reply: Option<String>,
    pub rule: Option<Source>,
    #[serde(flatten)]
    pub at: Option<Location>,
    #[serde(skip_serializing_if = "is_zero")]
    pub delay_ms: u128,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub log: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trace: Vec<Step>,
}

fn is_zero(number: &u128) -> bool {
    *number == 0
}

#[derive(Debug, Serialize)]
pub struct RecipientReport {
    /// The address as given in RCPT.
    pub recipient: Address,
    /// The mailbox that this report is about. Behind an alias or a redirect, it differs from `recipient`.
    pub mailbox: MailboxKey,
    pub verdict: Verdict,
    pub stage: Stage,
    pub reply: Option<String>,
    pub rule: Source,
    #[serde(flatten)]
    pub at: Option<Location>,
    pub deliveries: Vec<DeliveryReport>,
    /// The folders that filed or flagged mail goes to. A folder that cannot be reached is reported as `INBOX`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub folders: Vec<FolderReport>,
    pub retained: Option<CopyState>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trace: Vec<Step>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct DeliveryReport {
    pub to: Address,
    pub sender: Address,
    #[serde(skip)]
    pub has_new_sender: bool,
    pub route: Route,
    pub added_headers: Vec<String>,
    pub deleted_headers: Vec<String>,
    pub rewritten: bool,
    /// The whole header, where it differs from the original's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<Vec<String>>,
}

#[derive(Debug, Serialize)]
pub struct FolderReport {
    pub name: String,
    pub flags: Vec<String>,
    /// Whether the folder's name already shows in a delivery's address, as its subaddress.
    #[serde(skip)]
    pub is_in_address: bool,
}

impl Display for FolderReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", Escaped(&self.name))?;
        if !self.flags.is_empty() {
            write!(f, " ({})", self.flags.join(" "))?;
        }
        Ok(())
    }
}

#[derive(Debug, Serialize)]
pub struct NoticeReport {
    pub what: String,
    pub to: Address,
    pub subject: String,
}

impl Report {
    pub(super) fn new(envelope: &Envelope) -> Self {
        Self {
            client: envelope.client.origin.to_string(),
            helo: envelope.helo.clone(),
            sender: envelope.mail.sender.clone(),
            stages: Vec::new(),
            recipients: Vec::new(),
            notices: Vec::new(),
            script_errors: Vec::new(),
            marks: Vec::new(),
        }
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.stages
            .iter()
            .flat_map(|stage| &stage.trace)
            .chain(self.recipients.iter().flat_map(|recipient| &recipient.trace))
    }

    /// Records a stage, and says whether it passed. `affected` are the recipients that a refusal is for.
    pub(super) fn add_stage(
        &mut self,
        stage: Stage,
        answer: Answer,
        affected: &[RcptTo],
        policy: &Policy,
    ) -> bool {
        let Answer { refusal, delay, log, trace, .. } = answer;
        self.stages.push(StageReport {
            stage,
            recipient: if stage == Stage::Rcpt {
                affected.first().map(|rcpt| rcpt.address.clone())
            } else {
                None
            },
            action: refusal.as_ref().map_or("continue", |refusal| Verdict::of_refusal(&refusal.reply).name()),
            reply: refusal.as_ref().map(|refusal| refusal.reply.to_string()),
            rule: refusal.as_ref().map(|refusal| refusal.rule.source),
            at: refusal.as_ref().and_then(|refusal| refusal.rule.at.clone()),
            delay_ms: delay.min(policy.config.milter.max_delay.0).as_millis(),
            log,
            trace: trace.steps().into(),
        });
        let Some(Refusal { reply, rule }) = refusal else { return true };
        self.recipients.extend(affected.iter().map(|rcpt| RecipientReport {
            recipient: rcpt.address.clone(),
            mailbox: policy.site.mailbox(&rcpt.address).key(),
            verdict: Verdict::of_refusal(&reply),
            stage,
            reply: Some(reply.to_string()),
            rule: rule.source,
            at: rule.at.clone(),
            deliveries: Vec::new(),
            folders: Vec::new(),
            retained: None,
            trace: Vec::new(),
        }));
        false
    }

    pub(super) fn add_decision(
        &mut self,
        decision: Decision,
        message: &Message,
        policy: &Policy,
        explains: bool,
    ) {
        let mut answer = Answer::default();
        if explains {
            answer.trace = decision.trace;
        }
        let action = match decision.disposition {
            Disposition::Accept => "accept",
            Disposition::Discard => "discard",
            Disposition::Refuse(refusal) => {
                let verdict = Verdict::of_refusal(&refusal.reply);
                answer.refusal = Some(refusal);
                verdict.name()
            }
        };
        self.add_stage(Stage::Message, answer, &[], policy);
        if let Some(stage) = self.stages.last_mut() {
            stage.action = action;
        }
        for outcome in decision.outcomes {
            self.recipients.push(describe(outcome, &self.sender, message, explains));
        }
        for copy in decision.copies {
            let is_held_notice = copy.state == CopyState::Held && copy.kind == CopyKind::Notice;
            // Among outgoing copies, only notices and captures have a note. Plain deliveries have none, and are
            // left out.
            if is_held_notice || (copy.state == CopyState::Outgoing && !copy.note.is_empty()) {
                let subject = copy.mail.field_text("Subject");
                self.notices.push(NoticeReport { what: copy.note, to: copy.envelope.recipient, subject });
            }
        }
        self.script_errors =
            decision.failures.iter().map(|failure| format!("{}: {}", failure.at, failure.cause)).collect();
        self.marks = decision.marks;
    }
}

fn describe(outcome: Outcome, sender: &Address, message: &Message, explains: bool) -> RecipientReport {
    let line = |field: &Field| format!("{}: {}", lenient_text(field.name()), field.decoded());
    let delivery = |Delivery { envelope, version, route, .. }| DeliveryReport {
        to: envelope.recipient,
        has_new_sender: envelope.sender != *sender,
        sender: envelope.sender,
        route,
        added_headers: version.added_fields().map(line).collect(),
        deleted_headers: version
            .deleted
            .iter()
            .map(|&index| line(&version.base(message).fields[index]))
            .collect(),
        rewritten: version.is_rewritten(),
        header: (!version.is_original()).then(|| version.fields(message).map(line).collect()),
    };
    let folder = |filing: &Filing| FolderReport {
        name: filing.folder.clone(),
        flags: filing.flags.clone(),
        is_in_address: !filing.is_by_header() && filing.folder != INBOX,
    };
    RecipientReport {
        folders: outcome.filings().map(folder).collect(),
        recipient: outcome.given,
        mailbox: outcome.mailbox.key(),
        verdict: outcome.verdict,
        stage: Stage::Message,
        reply: outcome.rejection.map(|rejection| rejection.reply.to_string()),
        rule: outcome.rule.source,
        at: outcome.rule.at,
        deliveries: outcome.deliveries.into_iter().map(delivery).collect(),
        retained: outcome.retained.map(|(state, _)| state),
        trace: if explains { outcome.trace.steps().into() } else { Vec::new() },
    }
}
