//! Mail that waits at a list's gate: seeing it, and answering for it. Replies by mail, `held` and the
//! console all come through here.

use super::audit::{Act, Actor, Audit};
use crate::database::Result;
use crate::outbox::Outbox;
use crate::policy::Policy;
use crate::sieve::Directory;
use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, MailboxKey};
use crate::spool::{Answered, Choice, Progress, Reading, Spool, StoredCopy, Ticket, Token, Voter};
use crate::system::clock::Time;
use crate::text::escape::Escaped;
use crate::tracking::{self, Record};

#[derive(Clone, Debug)]
pub struct Waiting {
    /// The list, its moderators, the request, the reason, what is awaited and until when.
    pub ticket: Ticket,
    /// The stored copy, which has the sender and the subject, and by which the message can be read.
    pub copy: StoredCopy,
}

#[derive(Clone, Copy)]
pub struct Moderation<'a> {
    pub(super) spool: &'a Spool,
    pub(super) outbox: &'a Outbox,
    pub(super) audit: Audit<'a>,
}

impl Moderation<'_> {
    /// Lists waiting messages, newest first, starting below `before_id`. With `moderators`, lists only those that
    /// one of them moderates.
    pub async fn waiting(
        self,
        moderators: Option<&[MailboxKey]>,
        before_id: Option<&str>,
        limit: i64,
    ) -> Result<Vec<Waiting>> {
        let mut all = Vec::new();
        for ticket in self.spool.tickets(moderators, before_id, limit).await? {
            all.extend(self.with_copy(Some(ticket)).await?);
        }
        Ok(all)
    }

    /// The names under which `person` may answer for waiting mail: their own, and each moderating alias that leads to
    /// them. An alias that cannot be looked up is left out.
    pub async fn names_as_moderator(self, policy: &Policy, person: &MailboxKey) -> Result<Vec<MailboxKey>> {
        let mut names = Vec::new();
        for moderator in self.spool.moderators().await? {
            let address = Address::from_path(moderator.as_str().as_bytes());
            let has_person = |people: Vec<Mailbox>| people.iter().any(|one| one.key() == *person);
            if moderator == *person || policy.people_behind(&address).await.is_ok_and(has_person) {
                names.push(moderator);
            }
        }
        Ok(names)
    }

    pub async fn waiting_by_id(self, id: &str) -> Result<Option<Waiting>> {
        self.with_copy(self.spool.ticket(id).await?).await
    }

    /// The waiting message that a token is for, without spending the token. `None` if the token is unknown, spent or
    /// expired.
    pub async fn waiting_by_token(self, token: &Token) -> Result<Option<Waiting>> {
        let ticket = self.spool.ticket(token.digest().as_str()).await?;
        self.with_copy(ticket.filter(|ticket| ticket.holder(token, Time::now()).is_some())).await
    }

    async fn with_copy(self, ticket: Option<Ticket>) -> Result<Option<Waiting>> {
        let Some(ticket) = ticket else { return Ok(None) };
        let Some(copy) = self.spool.find(ticket.id.as_str()).await? else { return Ok(None) };
        Ok(Some(Waiting { ticket, copy: self.spool.described(&copy).await }))
    }

    /// Records an answer to a waiting message. `None` if the message no longer waits, or this voter may not answer for
    /// it.
    pub async fn answer_by_id(
        self,
        id: &str,
        voter: Voter,
        choice: Choice,
        actor: &Actor,
    ) -> Result<Option<Answered>> {
        let answered = self.spool.answer(id, voter, choice, Time::now()).await?;
        if let Some(answered) = &answered {
            self.announce(answered, choice, actor).await;
        }
        Ok(answered)
    }

    /// Puts an answer on record, and has the outbox send what it has released. An actor without a name has shown only a
    /// token, and goes by the name of whoever was sent it.
    pub(super) async fn announce(self, answered: &Answered, choice: Choice, actor: &Actor) {
        let Answered { ticket, progress, by, copies } = answered;
        let mut actor = actor.clone();
        if actor.name.is_empty()
            && let Some(holder) = by
        {
            actor.name = holder.to_string();
        }
        let (id, list) = (ticket.id.as_str(), Escaped(ticket.list.as_str()));
        tracing::info!(id, %list, by = %actor, ?choice, ?progress, "a waiting message was answered");
        let (act, event, detail) = match progress {
            Progress::Released => (Act::Accept, "release", "accepted".into()),
            Progress::Waiting => {
                (Act::Accept, "hold", format!("waits for {}, after it was accepted", ticket.awaits()))
            }
            Progress::Rejected | Progress::Expired => (Act::Reject, "reject", "while it waited".into()),
        };
        for copy in copies {
            tracking::note(|| Record {
                by: actor.name.clone(),
                detail: detail.clone(),
                ..copy.record(event)
            });
        }
        self.audit.record_mail(&actor, act, copies).await;
        self.outbox.wake();
    }

    /// `None` if the token is unknown, spent or expired.
    pub async fn answer_by_token(
        self,
        token: &Token,
        choice: Choice,
        actor: &Actor,
    ) -> Result<Option<Answered>> {
        self.answer_by_id(token.digest().as_str(), Voter::Holder(token.clone()), choice, actor).await
    }

    /// Sends reminders, releases what was delayed, and retains what nobody answered for.
    pub(super) async fn attend_to_waiting(self, clock: Reading) -> Result<()> {
        for (ticket, progress) in self.spool.attend(clock).await? {
            self.outbox.wake();
            if progress != Progress::Waiting {
                tracing::info!(id = ticket.id.as_str(), list = %Escaped(ticket.list.as_str()), ?progress, "a message's wait is over");
            }
        }
        Ok(())
    }
}
