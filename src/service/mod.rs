//! The running product: the policy of the moment and the stores, shared by every front end.

mod background;
pub mod logging;
mod reload;

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use arc_swap::ArcSwap;

pub use self::reload::Reloader;
use crate::address::Address;
use crate::clock::{Clock, Time};
use crate::config::{Config, Mode};
use crate::database::Database;
use crate::escape::Escaped;
use crate::outbox::{Outbox, Route};
use crate::policy::{Decision, Policy, Surroundings};
use crate::reply::Refusal;
use crate::site::Site;
use crate::spool::{self, CopyState, Spool, StoredCopy};
use crate::state::{Pending, State};
use crate::trace::Rule;

/// What is kept in the state folder.
pub struct Stores {
    pub folder: Arc<Path>,
    pub spool: Spool,
    pub outbox: Outbox,
}

impl Stores {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let folder = state_folder(config)?;
        let database =
            Database::open(&folder.join("spool.db"), &[&spool::SCHEMA]).context("cannot open the spool")?;
        let spool = Spool::new(database);
        Ok(Self { folder: folder.into(), outbox: Outbox::new(spool.clone()), spool })
    }

    /// Queues a retained copy for delivery, and gives its id in the outbox.
    ///
    /// With `to`, that address's own copy of the message is released if it has one. Otherwise it is
    /// sent an extra copy, and nobody's own is used up.
    pub async fn release(
        &self,
        copy: &StoredCopy,
        to: Option<&Address>,
        site: &Site,
        who: &str,
    ) -> anyhow::Result<String> {
        let owner = to.map(|to| site.mailbox(to).key()).filter(|owner| *owner != copy.owner);
        let sibling = match &owner {
            Some(owner) => self.spool.sibling(copy, owner.clone()).await?,
            None => Some(copy.clone()),
        };
        let (id, recipient) = match (&sibling, to) {
            (Some(own), _) => {
                (self.spool.release(own, Time::now()).await?.then(|| own.id.clone()), &own.envelope.recipient)
            }
            (None, Some(to)) => (self.spool.forward(copy, to, Time::now()).await?, to),
            (None, None) => (None, &copy.envelope.recipient),
        };
        let Some(id) = id else { bail!("{} has already been released or deleted", copy.id) };
        tracing::info!(id, %recipient, by = %Escaped(who), "released");
        self.outbox.wake();
        Ok(id)
    }

    pub async fn delete(&self, copy: &StoredCopy, who: &str) -> anyhow::Result<()> {
        if !self.spool.delete(copy).await? {
            bail!("{} has already been released or deleted", copy.id);
        }
        tracing::info!(id = copy.id, recipient = %copy.envelope.recipient, by = %Escaped(who), "deleted");
        Ok(())
    }
}

/// The state folder, made if need be.
pub fn state_folder(config: &Config) -> anyhow::Result<PathBuf> {
    let folder = config.state_dir();
    DirBuilder::new().recursive(true).mode(0o750).create(&folder).with_context(|| {
        format!(
            "cannot make the state folder {}; make it for this user, or set `state_dir` under [site]",
            folder.display()
        )
    })?;
    Ok(folder)
}

pub fn route<'a>(config: &'a Config, site: &'a Site) -> Route<'a> {
    Route { settings: &config.outbox, our_name: &site.hostname }
}

pub struct Service {
    policy: ArcSwap<Policy>,
    pub stores: Stores,
    pub state: Arc<State>,
    /// Takes the place of `state` in observe mode, which is to change nothing.
    observed: Arc<State>,
}

impl Service {
    pub async fn start(policy: Policy) -> anyhow::Result<Self> {
        let stores = Stores::open(&policy.config)?;
        let state = State::open(&stores.folder).await.context("cannot open the state")?;
        Ok(Self {
            policy: ArcSwap::from_pointee(policy),
            stores,
            state: Arc::new(state),
            observed: Arc::default(),
        })
    }

    pub fn policy(&self) -> Arc<Policy> {
        self.policy.load_full()
    }

    pub fn surroundings(&self, policy: &Policy) -> Surroundings {
        let is_live = policy.config.milter.mode == Mode::Enforce;
        let state = if is_live { &self.state } else { &self.observed };
        Surroundings {
            state: state.clone(),
            dns: policy.dns.clone(),
            clock: Clock::System,
            is_live,
            explains: false,
        }
    }

    /// Makes a decision's copies durable. On an error nothing is stored, and the MTA must be told
    /// to try again.
    pub async fn commit(&self, decision: &mut Decision) -> Result<(), Refusal> {
        if decision.splits() && self.stores.outbox.relay_is_down() {
            return Err(Refusal::local_problem(Rule::named("relay-down")));
        }
        let copies = std::mem::take(&mut decision.copies);
        let sends = copies.iter().any(|copy| copy.state == CopyState::Outgoing);
        if !copies.is_empty()
            && let Err(error) = self.stores.spool.commit(copies, Time::now()).await
        {
            crate::metrics::lookup_failed("spool", "commit", error);
            return Err(Refusal::local_problem(Rule::named("spool")));
        }
        if sends {
            self.stores.outbox.wake();
        }
        Ok(())
    }
}

pub async fn record(marks: &[Pending], state: &State, now: Time) {
    for Pending { space, key, operation } in marks {
        state.apply(space, key, operation, now).await;
    }
}
