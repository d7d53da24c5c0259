//! The list gates that one message comes to. Each gate examines the message once, however many addresses lead there.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};

use super::approval::{APPROVE_WORD, ApprovalRequest};
use super::examination::{Examination, LIST, unreadable};
use super::gate::{Admission, Gate};
use super::{commands, post};
use crate::lists::post::first_text;
use crate::lists::{ListAddress, Request, answer, command};
use crate::message::Field;
use crate::policy::automatic::{is_automatic_response, is_robot};
use crate::policy::facts::MessageFacts;
use crate::policy::outcome::{AdmissionId, GateId};
use crate::policy::services::Services;
use crate::smtp::address::Address;
use crate::smtp::site::Mailbox;
use crate::spool::{Token, Vote};
use crate::system::blocking;
use crate::trace::{Refusal, Rule, Source, Stage};

/// The rule of a message that answers a notice.
pub const LIST_REPLY: Rule = Rule::of(Source::ListReply);

/// The most list and command addresses that a sender, or one user's redirects, can bring a message to.
const MAX_GATES: usize = 100;

#[derive(Default)]
pub struct Gates {
    gates: Vec<Gate>,
    /// The gates that have examined the message, keyed by who redirected it (if anyone), and then by the list's
    /// address.
    visits: HashMap<Option<String>, HashMap<String, GateId>>,
}

impl Gates {
    /// Has the gate at `mailbox` examine the message, unless it already has. `redirector` is the owner of the
    /// script that sent the message here, if any. An error is always a 451.
    pub async fn enter(
        &mut self,
        facts: MessageFacts<'_>,
        services: &mut Services<'_>,
        mailbox: &Mailbox,
        kind: ListAddress<'_>,
        redirector: Option<&Address>,
    ) -> Result<GateId, Refusal> {
        let address = match kind {
            // The key keeps the subaddress here, because the subaddress is the command.
            ListAddress::Command { .. } => mailbox.address.key(),
            ListAddress::Post(_) | ListAddress::Commands(_) => mailbox.key().to_string(),
        };
        let visits = self.visits.entry(redirector.map(Address::key)).or_default();
        if let Some(&id) = visits.get(&address) {
            return Ok(id);
        } else if visits.len() >= MAX_GATES {
            return Ok(self.shut(Rule::of(Source::Limits), "The message is for too many lists."));
        }
        let gate = examine(Examination::new(facts, services, mailbox, redirector), kind).await?;
        visits.insert(address, GateId(self.gates.len()));
        Ok(self.add(gate))
    }

    /// Adds a gate at which copies wait for a script's `approve`.
    pub fn await_approval(&mut self, rule: Rule, request: ApprovalRequest) -> AdmissionId {
        let mut gate = Gate::default();
        gate.is_reached = true;
        gate.admissions.push(Admission { rule, forward: None, rewritten: None, approval: Some(request) });
        AdmissionId { gate: self.add(gate), index: 0 }
    }

    /// Adds a gate that reads a message for which [`answers_approval`] is true.
    pub fn take_approvers_answer(&mut self, facts: MessageFacts<'_>) -> Result<GateId, Refusal> {
        let MessageFacts { context, transaction, message, .. } = facts;
        let text = blocking::run(|| first_text(message, command::TEXT_LIMIT)).map_err(unreadable)?;
        let mut gate = Gate::new(context.new_trace(Stage::Message));
        if let Some(token) = answer::token(message, &text) {
            take_answer(&mut gate, is_automatic_response(&transaction.mail.sender, message), token, &text);
        }
        Ok(self.add(gate))
    }

    fn shut(&mut self, rule: Rule, reason: &str) -> GateId {
        let mut gate = Gate::default();
        gate.refuse(rule, reason);
        self.add(gate)
    }

    fn add(&mut self, gate: Gate) -> GateId {
        self.gates.push(gate);
        GateId(self.gates.len() - 1)
    }

    /// Returns the gates to apply to a copy that has to pass all of `ids`. The deciding gate comes last.
    pub fn in_order(&mut self, mut ids: Vec<GateId>) -> Vec<GateId> {
        if let Some(&shut) = ids.iter().find(|&&id| self[id].is_shut()) {
            return vec![shut];
        }
        ids.sort_by_key(|&id| (!self[id].is_open(), id.0));
        ids.dedup();
        if ids.iter().filter(|&&id| !self[id].is_open()).count() > 1 {
            // The lists would share one copy, so one list's approval would release it to the other list too.
            let reason = "This address leads to several moderated lists. Please write to each of them.";
            return vec![self.shut(LIST, reason)];
        }
        ids
    }

    pub fn is_empty(&self) -> bool {
        self.gates.is_empty()
    }

    /// The gates that a copy got as far as.
    pub fn into_reached(self) -> Vec<(GateId, Gate)> {
        let all = self.gates.into_iter().enumerate().map(|(index, gate)| (GateId(index), gate));
        all.filter(|(_, gate)| gate.is_reached).collect()
    }
}

impl Index<GateId> for Gates {
    type Output = Gate;

    fn index(&self, id: GateId) -> &Gate {
        &self.gates[id.0]
    }
}

impl IndexMut<GateId> for Gates {
    fn index_mut(&mut self, id: GateId) -> &mut Gate {
        &mut self.gates[id.0]
    }
}

/// Examines a message at one gate. An answer to a notice is dealt with first. Any other message is put to the
/// GLOBAL `access` rules, and then to the list's own rules.
async fn examine<'a>(mut examination: Examination<'a, '_>, kind: ListAddress<'a>) -> Result<Gate, Refusal> {
    let MessageFacts { context, message, .. } = examination.facts;
    let text = blocking::run_if(examination.is_large(), || first_text(message, command::TEXT_LIMIT));
    let text = text.map_err(unreadable)?;
    if let Some(token) = answer::token(message, &text) {
        take_answer(&mut examination.gate, examination.is_automatic, token, &text);
        return Ok(examination.gate);
    }

    let lists = &context.policy.lists;
    let gives_commands = !matches!(kind, ListAddress::Post(_));
    let person = examination.author.as_ref().unwrap_or(&examination.sender);
    let request = Request::for_access(&lists.global, person, "any use of the lists");
    let access =
        lists.access(&request, gives_commands.then_some(message), context.now, &mut examination.gate.trace);
    if gives_commands && (examination.is_automatic || is_robot(&examination.sender.address)) {
        examination.gate.discard(LIST, "an automatic message gives no commands");
    } else if access.denies {
        examination.gate.refuse(access.rule.clone(), &access.reply(&request).unwrap_or_default());
        examination.mail_files(&request, &access).await;
    } else {
        let subject = message.field("Subject").map_or("", Field::decoded);
        match kind {
            ListAddress::Post(list) => post::examine(&mut examination, list).await?,
            ListAddress::Commands(home) => commands::examine(&mut examination, home, subject, &text).await?,
            ListAddress::Command { list, line } => {
                commands::examine(&mut examination, Some(list), "", &line).await?
            }
        }
        if !examination.gate.is_shut() {
            examination.mail_files(&request, &access).await;
        }
    }
    examination.finish()
}

/// Whether a message to this mailbox replies to a request that `approve` made. Those come from the postmaster.
pub fn answers_approval(facts: MessageFacts<'_>, mailbox: &Mailbox) -> bool {
    let has_token = |subject: &Field| {
        subject
            .decoded()
            .split_once(APPROVE_WORD)
            .is_some_and(|(_, rest)| rest.starts_with(" sg-") && Token::find(rest).is_some())
    };
    mailbox.user == "postmaster" && mailbox.is_local && facts.message.field("Subject").is_some_and(has_token)
}

fn take_answer(gate: &mut Gate, is_automatic: bool, token: Token, text: &str) {
    match answer::choice(text) {
        _ if is_automatic => gate.discard(LIST, "an automatic message answers no notice"),
        None => gate.refuse(LIST, "To answer the notice, reply with accept or reject as the first line."),
        Some(choice) => {
            gate.discard(LIST_REPLY, &format!("it answers a notice: {choice:?}"));
            gate.vote = Some(Vote { token, choice });
        }
    }
}
