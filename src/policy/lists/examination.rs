//! The state of one message's examination at one list's gate, and the limits on the mail that it can make us write.

use std::io;

use super::approval::{ApprovalRequest, ListNotice};
use super::gate::{Admission, Gate};
use crate::lists::{List, ListDecision, Party, Person, Request};
use crate::policy::automatic::{is_automatic_response, is_robot};
use crate::policy::facts::{Context, MessageFacts};
use crate::policy::quotas::{ListMail, daily, hourly, list_notice_counts};
use crate::policy::resolve::leads_to_a_list;
use crate::policy::services::Services;
use crate::smtp::address::Address;
use crate::smtp::site::Mailbox;
use crate::state::client_key;
use crate::system::lookup::Lookup;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::trace::{Kind, Refusal, Rule, Source, Stage};

/// The rule that is named when the gate decides by itself, and not by one of the operator's rules.
pub const LIST: Rule = Rule::of(Source::List);

/// A post above this size is read on a blocking thread, so that it does not hold up other connections.
const LARGE: u64 = 256 << 10;

pub fn unreadable(error: io::Error) -> Refusal {
    lookup_failed(LookupKind::File, "a message for a list", error);
    Refusal::local_problem(LIST)
}

pub struct Examination<'a, 's> {
    pub facts: MessageFacts<'a>,
    pub services: &'a mut Services<'s>,
    /// The address that the message came to.
    pub mailbox: &'a Mailbox,
    /// The envelope sender.
    pub sender: Person,
    /// The author in the From field. `None` if that field does not hold exactly one valid address.
    pub author: Option<Person>,
    pub is_automatic: bool,
    pub is_redirected: bool,
    /// Whether a look-up could not tell if a notice's recipient leads to a list. The message then gets a 451.
    is_doubtful: bool,
    pub gate: Gate,
}

impl<'a, 's> Examination<'a, 's> {
    /// If a script redirected the message here, its owner `redirector` counts as both the sender and the author.
    pub fn new(
        facts: MessageFacts<'a>,
        services: &'a mut Services<'s>,
        mailbox: &'a Mailbox,
        redirector: Option<&Address>,
    ) -> Self {
        let site = &facts.context.policy.site;
        let sender = &facts.transaction.mail.sender;
        let redirector = redirector.map(|owner| Person::new(owner.clone(), site));
        Self {
            facts,
            services,
            mailbox,
            is_redirected: redirector.is_some(),
            sender: redirector.clone().unwrap_or_else(|| Person::new(sender.clone(), site)),
            author: redirector.or_else(|| Person::author(facts.message, site)),
            is_automatic: is_automatic_response(sender, facts.message),
            is_doubtful: false,
            gate: Gate::new(facts.context.new_trace(Stage::Message)),
        }
    }

    pub fn finish(self) -> Result<Gate, Refusal> {
        if self.is_doubtful { Err(Refusal::local_problem(LIST)) } else { Ok(self.gate) }
    }

    pub fn is_large(&self) -> bool {
        self.facts.message.body.len() > LARGE
    }

    pub fn admission(&self, request: &Request<'_>, decision: &ListDecision) -> Admission {
        let site = &self.facts.context.policy.site;
        let approval = if decision.rounds.is_empty() {
            None
        } else {
            Some(ApprovalRequest::new(request, decision, site))
        };
        Admission {
            rule: decision.rule.clone(),
            forward: decision.forward.clone(),
            rewritten: None,
            approval,
        }
    }

    /// Denies a request if we may not write to someone whom it would ask to confirm. A forger could otherwise use
    /// such notices to pester that person.
    pub async fn protect_third_parties(&mut self, request: &Request<'_>, decision: &mut ListDecision) {
        for round in &mut decision.rounds {
            for ask in round.asks.iter_mut().filter(|ask| !matches!(ask.notice.party, Party::Moderators(_))) {
                let Some(to) = ask.addresses.first() else { continue };
                match self.reason_not_to_write(ListMail::Request, to).await {
                    None => {}
                    // A delayed post needs nobody's answer, so it can do without its notice.
                    Some(_) if round.fulfills && request.is_post() => ask.addresses.clear(),
                    Some(why) => return decision.deny(why),
                }
            }
        }
    }

    /// Sends the texts that the rules name with `mailfile`.
    pub async fn mail_files(&mut self, request: &Request<'_>, decision: &ListDecision) {
        for template in &decision.mailfiles {
            let text = decision.fill(template, request);
            self.write(request.list, "a file", &request.victim.address, &request.summary, text).await;
        }
    }

    pub async fn write(
        &mut self,
        list: &List,
        what: &'static str,
        to: &Address,
        subject: &str,
        text: String,
    ) {
        if let Some(why) = self.reason_not_to_write(ListMail::Information, to).await {
            self.gate.trace.note(Kind::Fact, None, || format!("does not send {what} to {to}: {why}"));
        } else {
            let subject = format!("{}: {subject}", list.address);
            self.gate.notices.push(ListNotice {
                what,
                from: list.owner.clone(),
                to: to.clone(),
                subject,
                text,
            });
        }
    }

    /// The reason not to write to `to`, an address that the sender chose. If there is none, the mail is counted
    /// against the client's hourly limit and the address's daily limit.
    async fn reason_not_to_write(&mut self, kind: ListMail, to: &Address) -> Option<&'static str> {
        let Context { policy, connection, now, .. } = self.facts.context;
        let state = self.services.state;
        let counts = list_notice_counts();
        let mailbox = policy.site.mailbox(to);
        let list = leads_to_a_list(policy, &mailbox).await;
        self.is_doubtful |= matches!(list, Lookup::CouldNotTell(_));
        if self.is_automatic || is_robot(to) || !to.is_well_formed() {
            Some("Automatic mail and its senders are not asked to confirm.")
        } else if list != Lookup::Missing {
            Some("A list cannot be asked to confirm.")
        } else if let Some(ip) = connection.ip()
            && state.is_over(&counts, &format!("client {}", client_key(ip)), hourly(policy), now).await
        {
            Some("Too many requests have come from your host; try again in an hour.")
        } else if state.is_over(&counts, &kind.key(&mailbox.key()), daily(&policy.config), now).await {
            Some("Too many requests await that address's answer; try again tomorrow.")
        } else {
            None
        }
    }
}
