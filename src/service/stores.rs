//! Opens what is kept in the state folder, or in the cluster's servers, and hands out a type for each job on it.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;

use super::audit::Audit;
use super::drafts::Drafts;
use super::handling::RetainedMail;
use super::links::Links;
use super::moderation::Moderation;
use super::records::Records;
use super::rules::RuleStore;
use super::schemas::{SCHEMAS, SHARED_SCHEMAS};
use super::shared_lists::SharedLists;
use super::statistics::Tally;
use crate::config::Config;
use crate::database::Database;
use crate::outbox::Outbox;
use crate::spool::{Room, Spool};
use crate::state::{Redis, State};
use crate::text::file::Loader;
use crate::tracking;

pub const SPOOL_FILE: &str = "spool.db";

pub struct Stores {
    pub folder: Arc<Path>,
    pub database: Database,
    /// Whether the database is a cluster's.
    pub is_shared: bool,
    pub spool: Spool,
    pub outbox: Outbox,
    pub records: Records,
    pub links: Links,
}

impl Stores {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        Self::open_in(config, state_folder(config)?)
    }

    pub fn open_in(config: &Config, folder: PathBuf) -> anyhow::Result<Self> {
        let shared = loaded(|loader| Database::of_cluster(config, &SHARED_SCHEMAS, loader))?;
        let is_shared = shared.is_some();
        let (database, room) = match shared.clone() {
            Some(database) => (database, None),
            None => {
                let room = Room::new(&folder);
                room.give_up_spare_if_full();
                let database =
                    Database::open(&folder.join(SPOOL_FILE), SCHEMAS).context("cannot open the spool")?;
                (database, Some(room))
            }
        };
        let spool = Spool::new(database.clone(), room);
        tracking::set_on(config.tracking.is_some());
        let folder = Arc::<Path>::from(folder);
        Ok(Self {
            records: Records::new(folder.clone(), shared, spool.clone()),
            links: Links::new(spool.clone()),
            folder,
            database,
            is_shared,
            outbox: Outbox::new(spool.clone()),
            spool,
        })
    }

    pub fn audit(&self) -> Audit<'_> {
        Audit(&self.database)
    }

    pub fn drafts(&self) -> Drafts<'_> {
        Drafts(&self.database)
    }

    pub fn rules(&self) -> RuleStore<'_> {
        RuleStore(&self.database)
    }

    pub fn shared_lists(&self) -> SharedLists<'_> {
        SharedLists(&self.database)
    }

    pub fn tally(&self) -> Tally<'_> {
        Tally(&self.database)
    }

    pub fn retained(&self) -> RetainedMail<'_> {
        RetainedMail { spool: &self.spool, outbox: &self.outbox, audit: self.audit(), records: &self.records }
    }

    pub fn moderation(&self) -> Moderation<'_> {
        Moderation { spool: &self.spool, outbox: &self.outbox, audit: self.audit() }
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

/// Runs `load`, and fails with the first error that it reports.
fn loaded<T>(load: impl FnOnce(&mut Loader) -> T) -> anyhow::Result<T> {
    let mut loader = Loader::default();
    let value = load(&mut loader);
    match loader.report.first_error() {
        Some(error) => Err(error.clone().into()),
        None => Ok(value),
    }
}

pub async fn open_state(config: &Config) -> anyhow::Result<State> {
    let state = State::open(&state_folder(config)?).await.context(
        "cannot open state.db; if it is damaged, delete it, which loses counters and marks but no mail",
    )?;
    Ok(state.shared_through(loaded(|loader| Redis::load(config, loader))?))
}
