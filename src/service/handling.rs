//! Releases and deletes retained and held mail: one copy, or all that a search finds.

use std::time::{Duration, Instant};

use anyhow::bail;

use super::audit::{Act, Actor, Audit};
use super::records::Records;
use crate::config::Config;
use crate::database::Result;
use crate::message::Message;
use crate::message::attachments::{self, Goal};
use crate::message::stock::{Kind, Property};
use crate::outbox::Outbox;
use crate::protection::dmarc;
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::spool::{CopyId, CopyState, Filter, Group, Spool, StoredCopy};
use crate::system::clock::Time;
use crate::text::named_enum;
use crate::tracking::{self, Record};

/// How many copies are handled in one transaction.
const BATCH: i64 = 200;
/// How long a summary spends on looking into messages.
const TIME_TO_EXAMINE: Duration = Duration::from_secs(3);
const LARGEST_EXAMINED: usize = 32 << 20;

named_enum! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub enum Disposal {
        Release = "release",
        Delete = "delete",
    }
}

impl Disposal {
    pub fn past(self) -> &'static str {
        match self {
            Self::Release => "released",
            Self::Delete => "deleted",
        }
    }
}

/// What is among the copies that a search finds, for whoever is about to release or delete them all.
#[derive(Default)]
pub struct Summary {
    pub count: usize,
    pub groups: Vec<Group>,
    /// How many hold a program, a macro, or a file that cannot be looked into.
    pub with_programs: usize,
    /// How many failed DMARC.
    pub forged: usize,
    /// How many were not looked into, for their size or for lack of time.
    pub unexamined: usize,
}

impl Summary {
    /// A sentence for each reason to think twice.
    pub fn warnings(&self) -> Vec<String> {
        let held = self.groups.iter().filter(|group| group.state == CopyState::Held).map(|group| group.count);
        let all = [
            (held.sum(), "Held for an administrator to look at"),
            (self.with_programs, "With a program, a macro or a file that cannot be checked"),
            (self.forged, "Possibly forged (DMARC)"),
            (self.unexamined, "Not checked for programs or forgery"),
        ];
        all.into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{what}: {count}."))
            .collect()
    }
}

fn may_hold_a_program(bytes: &[u8]) -> bool {
    let kinds = [Kind::Executable, Kind::Macro, Kind::Encrypted, Kind::Unlisted].map(Kind::name);
    match attachments::stock(&Message::parse(bytes), Goal::Facts) {
        Ok(stock) => {
            stock.facts.iter().any(|fact| fact.property == Property::Kind && kinds.contains(&&*fact.value))
        }
        Err(_) => true,
    }
}

#[derive(Clone, Copy)]
pub struct RetainedMail<'a> {
    pub(super) spool: &'a Spool,
    pub(super) outbox: &'a Outbox,
    pub(super) audit: Audit<'a>,
    pub(super) records: &'a Records,
}

impl RetainedMail<'_> {
    /// Queues a retained copy for delivery, and gives its id in the outbox.
    ///
    /// With `to`, that address's own copy of the message is released if it has one. Otherwise the address is sent an
    /// extra copy, and the retained copies stay as they are.
    pub async fn release(
        self,
        copy: &StoredCopy,
        to: Option<&Address>,
        site: &Site,
        actor: &Actor,
    ) -> anyhow::Result<CopyId> {
        if copy.is_damaged {
            bail!("{} is damaged; save it with `held show --raw`, and hand that to `sendmail`", copy.id);
        }
        let mut copy = copy.clone();
        if let Some(to) = to.filter(|to| site.mailbox(to).key() != copy.owner) {
            match self.spool.sibling(&copy, site.mailbox(to).key()).await? {
                Some(sibling) => copy = sibling,
                None => return self.forward(copy, to, actor).await,
            }
        }
        let id = copy.id.clone();
        if self.handle(vec![copy], Disposal::Release, actor).await? == 0 {
            bail!("{id} has already been released or deleted");
        }
        Ok(id)
    }

    async fn forward(self, copy: StoredCopy, to: &Address, actor: &Actor) -> anyhow::Result<CopyId> {
        let mut copy = self.spool.described(&copy).await;
        let Some(id) = self.spool.forward(&copy, to, Time::now()).await? else {
            bail!("{} has already been released or deleted", copy.id);
        };
        // The record keeps the owner, and the address that the sender wrote.
        let written_to = Address::from_path(copy.written_to().as_bytes());
        copy.envelope.rcpt_parameters.name_original_recipient(&written_to);
        (copy.id, copy.envelope.recipient) = (id.clone(), to.clone());
        self.put_on_record(&[copy], Disposal::Release, actor).await;
        Ok(id)
    }

    /// Releases or deletes these copies, and gives how many of them were still there to be handled. A damaged copy is
    /// never released.
    pub async fn handle(self, copies: Vec<StoredCopy>, disposal: Disposal, actor: &Actor) -> Result<usize> {
        let mut described = Vec::new();
        for copy in copies.iter().filter(|copy| disposal == Disposal::Delete || !copy.is_damaged) {
            described.push(self.spool.described(copy).await);
        }
        let handled = match disposal {
            Disposal::Release => self.spool.release(described, Time::now()).await?,
            Disposal::Delete => self.spool.delete(described).await?,
        };
        if disposal == Disposal::Delete
            && let Err(error) = self.spool.tidy().await
        {
            tracing::warn!(%error, "the space of deleted copies is not given back yet");
        }
        self.put_on_record(&handled, disposal, actor).await;
        Ok(handled.len())
    }

    async fn put_on_record(self, copies: &[StoredCopy], disposal: Disposal, actor: &Actor) {
        for copy in copies {
            let recipient = &copy.envelope.recipient;
            tracing::info!(id = copy.id.as_str(), %recipient, by = %actor, "{}", disposal.past());
            let detail =
                if disposal == Disposal::Release { Record::destination(recipient) } else { String::new() };
            tracking::note(|| Record { by: actor.name.clone(), detail, ..copy.record(disposal.name()) });
        }
        let act = if disposal == Disposal::Release { Act::Release } else { Act::Delete };
        self.audit.record_mail(actor, act, copies).await;
        self.outbox.wake();
    }

    /// Releases or deletes all that `filter` finds, a batch at a time, and gives the number. `progress` is told the number
    /// so far. Each copy is handled once, even if this is interrupted and begun again, or runs twice at the same time.
    pub async fn handle_all(
        self,
        config: &Config,
        mut filter: Filter,
        disposal: Disposal,
        actor: &Actor,
        progress: impl Fn(usize),
    ) -> Result<usize> {
        let mut handled = 0;
        filter.limit = BATCH;
        loop {
            let batch = self.spool.list(filter.clone()).await?;
            let Some(last) = batch.last() else { return Ok(handled) };
            filter.before_id = Some(last.id.to_string());
            handled += self.handle(batch, disposal, actor).await?;
            self.records.save(config).await;
            progress(handled);
        }
    }

    pub async fn summary(self, filter: &Filter) -> Result<Summary> {
        let groups = self.spool.groups(filter).await?;
        let count = groups.iter().map(|group| group.count).sum();
        let mut summary = Summary { count, groups, unexamined: count, ..Summary::default() };
        let started = Instant::now();
        // Held mail is the most likely to be dangerous, so it is examined first.
        for state in CopyState::AT_REST.into_iter().filter(|state| filter.states.contains(state)) {
            let in_state = Filter { states: vec![state], limit: 10_000, ..filter.clone() };
            for copy in self.spool.list(in_state).await? {
                if started.elapsed() > TIME_TO_EXAMINE {
                    return Ok(summary);
                }
                if copy.size as usize <= LARGEST_EXAMINED
                    && let Ok(bytes) = self.spool.bytes(&copy, LARGEST_EXAMINED).await
                {
                    summary.with_programs += usize::from(may_hold_a_program(&bytes));
                    summary.forged += usize::from(dmarc::shows_failure(&self.spool.trace(&copy).await?));
                    summary.unexamined = summary.unexamined.saturating_sub(1);
                }
            }
        }
        Ok(summary)
    }
}
