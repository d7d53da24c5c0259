//! `serve`: starts everything, reloads on SIGHUP or an edit, and drains on SIGTERM or when a new
//! process takes over.

mod handover;
mod listeners;
mod lock;
mod neighbours;
mod running;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use self::handover::{Offer, Predecessor};
use self::listeners::{Keeper, Listeners};
use self::lock::FolderLock;
use self::running::Running;
use super::arguments::Serve;
use super::setup::loaded;
use crate::policy::Policy;
use crate::service::{Cause, Reloader, Service, logging};
use crate::system::sockets::Inherited;
use crate::text::file::Loader;

/// How often the policy's files are looked at for a change.
const WATCH: Duration = Duration::from_millis(500);

fn tell_systemd(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

pub async fn run(path: &Path, arguments: Serve) -> Result<()> {
    // Take systemd's sockets first, so that they are not inherited by the `postconf` that loading the policy may run.
    let from_systemd = Inherited::from_systemd().context("use only ListenStream= in sievegate.socket")?;
    let [mut hangup, mut terminate, mut interrupt] =
        [signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
    let mut loader = Loader::default();
    let policy = loaded(path, Policy::load(path, &mut loader), &loader)?;
    logging::start(&policy.config)?;
    neighbours::warn(&policy.config);
    let mut reloader = Reloader::new(path.into(), loader, &policy.config);
    // Each connection is a file, and the usual soft limit is 1,024.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));

    let (service, mut running) = start(policy, &reloader, from_systemd, arguments).await?;
    tell_systemd(&[NotifyState::Ready]);

    let has_watchdog = sd_notify::watchdog_enabled().is_some();
    loop {
        let cause = tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            successor = running.successor() => {
                if running.hand_over(successor).await {
                    return running.retire().await;
                }
                None
            }
            _ = hangup.recv() => Some(Cause::Signal),
            () = service.wants_reload.notified() => Some(Cause::Change),
            () = tokio::time::sleep(WATCH) => {
                let has_changed = service.policy().config.milter.watch && reloader.files_changed();
                ((has_changed || reloader.is_waiting()) && reloader.files_are_ready()).then_some(Cause::Change)
            }
        };
        if let Some(cause) = cause {
            let mut reloading = vec![NotifyState::Reloading];
            reloading.extend(NotifyState::monotonic_usec_now());
            tell_systemd(&reloading);
            reloader.reload(&service, cause).await;
            tell_systemd(&[NotifyState::Ready]);
        }
        if has_watchdog {
            tell_systemd(&[NotifyState::Watchdog]);
        }
    }
    tell_systemd(&[NotifyState::Stopping]);
    running.stop().await
}

async fn start(
    policy: Policy,
    reloader: &Reloader,
    from_systemd: Inherited,
    arguments: Serve,
) -> Result<(Arc<Service>, Running)> {
    const NO_HANDOVER: &str = "cannot take over from the running server";
    let mut predecessor = None;
    if arguments.take_over {
        predecessor = Predecessor::find(&policy.config).await.context(NO_HANDOVER)?;
    }
    let (mut inherited, keeper) = match &predecessor {
        Some(predecessor) => (predecessor.sockets().await.context(NO_HANDOVER)?, Keeper::Nobody),
        None => (from_systemd, Keeper::Systemd),
    };
    let lock = match predecessor {
        Some(_) => FolderLock::inherit(&policy.config)?,
        None => FolderLock::take(&policy.config).await?,
    };
    let service = Arc::new(Service::start(policy).await?);
    // A restored spool may hold users' rules whose scripts are not written yet, and no message may come before them.
    // In a cluster this is left to a chore, since the database may be down.
    if !service.stores.is_shared
        && let Err(error) = service.stores.rules().write_scripts(&service.policy(), None).await
    {
        tracing::warn!(%error, "the scripts of users' rules could not be brought up to date yet");
    }
    let config = &service.policy().config;
    let listeners = Listeners::open(config, &mut inherited, keeper).await?;
    let mut offer = None;
    if listeners.keeper == Keeper::Nobody {
        match Offer::new(config, &mut inherited, listeners.duplicate()?).await {
            Ok(made) => offer = Some(made),
            Err(error) => tracing::warn!(%error, "no new server will be able to take over from this one"),
        }
    }
    for address in inherited.close() {
        if keeper == Keeper::Systemd {
            tracing::warn!(
                address,
                "no `listen` names this socket; change ListenStream= in sievegate.socket"
            );
        }
    }
    reloader.keep_in_history(&service);
    let socket = listeners.milter.to_string();
    let running = Running::start(service.clone(), listeners, offer, lock);
    if let Some(predecessor) = predecessor {
        predecessor.dismiss().await;
    }
    tracing::info!(%socket, version = %env!("CARGO_PKG_VERSION"), "ready");
    Ok((service, running))
}
