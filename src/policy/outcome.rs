//! What becomes of one target's copy of a message.

use serde::{Deserialize, Serialize};

use super::filing::Filing;
use crate::message::Version;
use crate::sieve::{Approve, Trial};
use crate::smtp::address::Address;
use crate::smtp::reply::Reply;
use crate::smtp::site::{Mailbox, MailboxKey};
use crate::spool::{CopyId, CopyState, Envelope};
use crate::text::diagnostic::Location;
use crate::text::named_enum;
use crate::trace::{Level, Rule, Trace};

#[derive(Clone, Debug)]
pub struct Outcome {
    /// The index, among the accepted recipients, of the recipient that this outcome stems from.
    pub(super) recipient: usize,
    /// The address of the accepted recipient, as given in RCPT.
    pub given: Address,
    /// The mailbox that this outcome is for. Behind an alias or a redirect, it differs from `given`.
    pub mailbox: Mailbox,
    /// The address that a retained copy is released to.
    pub(super) own_address: Address,
    /// If redirects have brought the message here, the mailbox whose scripts made the first of them.
    pub(super) redirected_by: Option<MailboxKey>,
    pub verdict: Verdict,
    pub rule: Rule,
    /// The comment that the script's author wrote above the line that `rule` names.
    pub comment: Option<String>,
    /// Empty if nothing is delivered here. A redirect's delivery is in the outcome of its target.
    pub deliveries: Vec<Delivery>,
    pub rejection: Option<Rejection>,
    /// The copy that is kept in the spool instead of being delivered.
    pub retained: Option<(CopyState, CopyId)>,
    /// Whether `strip` has taken an attachment out. The original is then retained for an administrator.
    pub(super) is_stripped: bool,
    pub trace: Trace,
    pub logs_trace: bool,
    /// What scripts have asked to be logged.
    pub log: Vec<String>,
    pub trials: Vec<Trial>,
    /// The approvals that would release the copy. Empty if it is not held, or is held for an administrator.
    pub(super) approvals: Vec<Approving>,
}

/// One script's `approve`.
#[derive(Clone, Debug, PartialEq)]
pub struct Approving {
    pub approve: Approve,
    pub rule: Rule,
    /// What the approver is told: the comment above the rule, or else the rule's place.
    pub reason: String,
}

impl Outcome {
    pub(super) fn add_approvals(&mut self, approvals: &[Approving]) {
        for approval in approvals {
            if !self.approvals.contains(approval) {
                self.approvals.push(approval.clone());
            }
        }
    }

    /// The folders of this mailbox that get a copy. A plain keep names none.
    pub fn filings(&self) -> impl Iterator<Item = &Filing> {
        let filings = self.deliveries.iter().flat_map(|delivery| &delivery.filings);
        filings.filter(|filing| filing.mailbox == self.mailbox.key())
    }

    pub(super) fn decide(&mut self, verdict: Verdict, rule: Rule) {
        self.verdict = verdict;
        self.rule = rule;
        self.comment = None;
        self.rejection = None;
    }

    pub(super) fn reject(&mut self, rejection: Rejection, rule: Rule) {
        self.decide(Verdict::Reject, rule);
        self.rejection = Some(rejection);
    }
}

#[derive(Clone, Debug)]
pub struct Rejection {
    pub reply: Reply,
    /// The reason in full, for a DSN. The reply holds it only as ASCII.
    pub reason: String,
}

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Verdict {
        Keep = "keep",
        FileInto = "fileinto",
        Redirect = "redirect",
        Discard = "discard",
        Jettison = "jettison",
        Drop = "drop",
        Hold = "hold",
        Reject = "reject",
        /// A temporary refusal.
        Defer = "defer",
    }
}

impl Verdict {
    pub fn of_refusal(reply: &Reply) -> Self {
        if reply.is_temporary() { Self::Defer } else { Self::Reject }
    }
}

/// One version of the message, on its way to one address.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub envelope: Envelope,
    pub version: Version,
    /// The folders to file in, or none for a plain keep. A delivery to a whole alias has the filings of all its
    /// targets.
    pub(super) filings: Vec<Filing>,
    pub route: Route,
    pub(super) addressing: Addressing,
    /// Whether the envelope recipient is an alias, which the MTA will expand.
    pub(super) is_to_alias: bool,
    /// Whether a user's edits or folders make this delivery differ from what other recipients get.
    pub(super) is_personal: bool,
    /// Whether the site's rules have broken the site's own DKIM signature, so that the copy must get a new one.
    pub(super) needs_signature: bool,
    pub(super) travels_alone: bool,
    /// Set if a list's gate has made this delivery wait, or has replaced its content.
    pub(super) admission: Option<AdmissionId>,
}

/// Where a delivery's address comes from. When two deliveries to one destination are merged, the one whose variant is
/// listed first here is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Addressing {
    /// The address is a recipient that the MTA already has in its envelope.
    Given,
    /// The address is that of a folder, of a target of an alias, or the one that a list's gate forwards to.
    Derived,
    Redirected,
}

/// How a delivery leaves. Evaluation chooses `Mta`, `Held` or `Waiting`. Grouping then moves to `Outbox` what
/// cannot stay with the MTA, and marks repeats as `Merged`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Route {
    /// The delivery stays in the MTA's transaction.
    Mta,
    Outbox,
    Held,
    /// The delivery waits at a list's gate.
    Waiting,
    /// Nothing is sent, because another delivery already takes the message to this address.
    Merged,
}

/// The index of a gate among all the list gates that one message has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct GateId(pub usize);

/// Identifies one admission (a post, or a batch of commands) by its gate and its index at that gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct AdmissionId {
    pub gate: GateId,
    pub index: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ScriptFailure {
    pub level: Level,
    pub at: Location,
    pub cause: String,
}
