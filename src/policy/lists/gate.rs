//! What a list's gate decided about a message, and how that changes each copy on its way to the list.

use super::approval::{ApprovalRequest, ListNotice};
use crate::message::Version;
use crate::policy::outcome::{Addressing, AdmissionId, Delivery, GateId, Outcome, Rejection, Route, Verdict};
use crate::smtp::address::Address;
use crate::smtp::envelope::Parameters;
use crate::smtp::reply::Reply;
use crate::spool::Vote;
use crate::state::Pending;
use crate::trace::{Kind, Rule, Trace};

#[derive(Default)]
pub struct Gate {
    /// Set if the gate refuses or discards the whole message.
    stop: Option<Stop>,
    pub admissions: Vec<Admission>,
    pub notices: Vec<ListNotice>,
    /// The message's answer to an earlier notice.
    pub vote: Option<Vote>,
    pub marks: Vec<Pending>,
    pub trace: Trace,
    /// Whether any copy reached the gate. If the scripts discard every copy, the gate's notices and marks are dropped.
    pub is_reached: bool,
}

enum Stop {
    Refuse { rule: Rule, reason: String },
    Discard(Rule),
}

/// What a gate lets through, at once or after approval: a post, or some of a message's commands.
pub struct Admission {
    pub rule: Rule,
    /// The address that gets the message in place of the list manager.
    pub forward: Option<Address>,
    pub rewritten: Option<Rewritten>,
    pub approval: Option<ApprovalRequest>,
}

/// The message that goes in place of the sender's.
pub struct Rewritten {
    pub version: Version,
    pub sender: Address,
}

impl Gate {
    pub fn new(trace: Trace) -> Self {
        Self { trace, ..Self::default() }
    }

    pub fn refuse(&mut self, rule: Rule, reason: &str) {
        self.stop = Some(Stop::Refuse { rule, reason: reason.into() });
        self.marks.clear();
    }

    pub fn discard(&mut self, rule: Rule, why: &str) {
        self.trace.note(Kind::Fact, None, || why.into());
        self.stop = Some(Stop::Discard(rule));
    }

    pub fn is_shut(&self) -> bool {
        self.stop.is_some()
    }

    /// Whether the message goes to the list now, and as it is.
    pub fn is_open(&self) -> bool {
        matches!(&self.admissions[..], [only] if only.verdict() == Verdict::Keep && only.rewritten.is_none())
    }

    /// Gives an outcome the refusal or the discard of a gate that is shut.
    pub fn turn_away(&mut self, outcome: &mut Outcome) {
        match &self.stop {
            Some(Stop::Refuse { rule, reason }) => {
                let rejection = Rejection { reply: Reply::refuse(reason), reason: reason.clone() };
                outcome.reject(rejection, rule.clone());
            }
            Some(Stop::Discard(rule)) => outcome.decide(Verdict::Discard, rule.clone()),
            None => return,
        }
        self.is_reached = true;
    }

    /// Replaces each delivery that would go to the MTA with one delivery for each admission. `id` identifies this gate.
    pub fn apply(&mut self, id: GateId, outcome: &mut Outcome) {
        let leaving: Vec<_> =
            outcome.deliveries.extract_if(.., |delivery| delivery.route == Route::Mta).collect();
        if leaving.is_empty() {
            return;
        }
        for (index, admission) in self.admissions.iter().enumerate() {
            self.is_reached = true;
            for delivery in &leaving {
                outcome.deliveries.push(admission.divert(AdmissionId { gate: id, index }, delivery.clone()));
            }
            admission.explain(outcome);
        }
    }
}

impl Admission {
    /// Whether the commands of this admission and of `other` can be sent in one message.
    pub fn can_join(&self, other: &Self) -> bool {
        self.approval.is_none() && other.approval.is_none() && self.forward == other.forward
    }

    fn verdict(&self) -> Verdict {
        match self {
            Self { approval: Some(_), .. } => Verdict::Hold,
            Self { forward: Some(_), .. } => Verdict::Redirect,
            _ => Verdict::Keep,
        }
    }

    fn divert(&self, id: AdmissionId, mut delivery: Delivery) -> Delivery {
        if let Some(Rewritten { version, sender }) = &self.rewritten {
            delivery.version = version.clone();
            delivery.envelope.sender = sender.clone();
            delivery.admission = Some(id);
        }
        if let Some(to) = &self.forward {
            delivery.envelope.recipient = to.clone();
            delivery.filings.clear();
            delivery.envelope.rcpt_parameters = Parameters::default();
            if delivery.addressing == Addressing::Given {
                delivery.addressing = Addressing::Derived;
            }
        }
        if self.approval.is_some() {
            delivery.route = Route::Waiting;
            delivery.admission = Some(id);
        }
        delivery
    }

    /// Records the admission in the outcome's verdict and trace. An admission that neither waits nor forwards
    /// leaves a script's verdict, such as `fileinto`, as it is.
    fn explain(&self, outcome: &mut Outcome) {
        if self.verdict() != Verdict::Keep || outcome.rule == Rule::DEFAULT {
            outcome.decide(self.verdict(), self.rule.clone());
        }
        if let Some(approval) = &self.approval {
            outcome.trace.note(Kind::Verdict, self.rule.at.as_ref(), || format!("hold: {approval}"));
        }
        if let Some(to) = &self.forward {
            outcome
                .trace
                .note(Kind::Verdict, self.rule.at.as_ref(), || format!("the gate forwards it to {to}"));
        }
    }
}
