//! What the front ends of a running server share: the current policy, the stores and the state.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::accounts::Accounts;
use super::audit::Actor;
use super::health::Health;
use super::stores::{SPOOL_FILE, Stores, open_state};
use crate::config::{Config, Mode};
use crate::database;
use crate::outbox::{Port, Route};
use crate::policy::{Policy, Surroundings, give_back_notice};
use crate::smtp::site::Site;
use crate::spool::{Answered, Choice, SpoolClock, Token};
use crate::state::State;
use crate::system::clock::{Clock, Time};

pub fn route<'a>(config: &'a Config, site: &'a Site) -> Route<'a> {
    Route { config, site, port: Port::Relay }
}

pub struct Service {
    pub(super) policy: ArcSwap<Policy>,
    pub stores: Stores,
    pub state: Arc<State>,
    /// Takes the place of `state` in observe mode, which is to change nothing.
    pub(super) observed: Arc<State>,
    pub wants_reload: Notify,
    pub(super) clock: SpoolClock,
    pub health: Health,
    /// Set from a reload that fails until one succeeds.
    pub failed_reload: Mutex<Option<FailedReload>>,
}

#[derive(Clone)]
pub struct FailedReload {
    pub time: Time,
    pub errors: Vec<String>,
}

impl Service {
    pub async fn start(policy: Policy) -> anyhow::Result<Self> {
        super::counters::start_at_zero();
        let stores = Stores::open(&policy.config)?;
        // If this fails, a chore tries again and says why.
        let _ = policy.scripts.library.known_folders().save();
        for finding in policy.scripts.unresolved.sorted() {
            tracing::warn!("{finding}");
        }
        let state = open_state(&policy.config).await?;
        // Take in the changes that the last server left before any mail is handled. Later, they could overwrite a
        // counter that new mail has raised.
        if let Err(error) = state.sync().await {
            tracing::warn!(%error, "cannot take in the last changes to the state");
        }
        if stores.is_shared && stores.folder.join(SPOOL_FILE).exists() {
            tracing::warn!(
                "the embedded spool is not in use; move its mail with `sievegate cluster migrate`"
            );
        }
        Ok(Self {
            clock: SpoolClock::start(&stores.folder),
            policy: ArcSwap::from_pointee(policy),
            stores,
            state: Arc::new(state),
            observed: Arc::default(),
            wants_reload: Notify::new(),
            health: Health::default(),
            failed_reload: Mutex::default(),
        })
    }

    pub fn policy(&self) -> Arc<Policy> {
        self.policy.load_full()
    }

    pub fn accounts<'a>(&'a self, policy: &'a Policy) -> Accounts<'a> {
        Accounts::of(policy, &self.stores, &self.state)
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
            draft: None,
            seals: Some(self.stores.outbox.seals.clone()),
        }
    }

    /// Answers for the waiting message that a token is for. `None` if the token is unknown, spent or expired.
    pub async fn answer_by_token(
        &self,
        token: &Token,
        choice: Choice,
        actor: &Actor,
    ) -> database::Result<Option<Answered>> {
        let answered = self.stores.moderation().answer_by_token(token, choice, actor).await?;
        if let Some(answered) = &answered {
            self.give_back_notice(answered, choice).await;
        }
        Ok(answered)
    }

    /// Once a token is accepted, the notice that carried it no longer counts against its recipient's daily limit.
    pub(super) async fn give_back_notice(&self, answered: &Answered, choice: Choice) {
        if let (Some(mailbox), Choice::Accept) = (&answered.by, choice) {
            give_back_notice(&self.policy().config, &self.state, mailbox).await;
        }
    }

    /// Fails if the spool's disk has no room for a retained copy.
    pub(super) fn check_room(&self) -> database::Result<()> {
        self.stores.spool.promise_room(&[], &self.policy().config.filter_discard).map(drop)
    }

    /// Says why no copy could be retained now, if that is so.
    pub(super) async fn trouble_of_spool(&self) -> Option<String> {
        let probe = async {
            self.check_room()?;
            self.stores.spool.probe().await
        };
        probe.await.err().map(|error| format!("the spool cannot be written: {error}"))
    }
}
