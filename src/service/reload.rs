//! Reloads the policy. The new one replaces the old as a whole, and if loading fails the old one stays.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::running::FailedReload;
use super::{Service, history};
use crate::config::Config;
use crate::policy::Policy;
use crate::protection::shared::copy_path;
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, METRICS, lookup_failed};
use crate::text::diagnostic::{Report, Severity};
use crate::text::file::{Loader, display_name};
use crate::text::named_enum;
use crate::text::stamp::{SAVING_TIME, Stamp};

type Watched = Vec<(PathBuf, Option<Stamp>)>;

named_enum! {
    #[derive(Clone, Copy, PartialEq)]
    pub enum Cause {
        /// SIGHUP, by which the operator says that the files are ready.
        Signal = "signal",
        Change = "change",
    }
}

/// The largest file whose content we keep for comparison. Whether a larger one seems cut short is judged by its size
/// alone.
const MAX_REMEMBERED: u64 = 1 << 20;

struct LiveFile {
    stamp: Stamp,
    bytes: Option<Vec<u8>>,
}

impl LiveFile {
    fn read(path: &Path, stamp: Stamp) -> Self {
        let is_small_file = stamp.size() <= MAX_REMEMBERED && path.is_file();
        Self { stamp, bytes: if is_small_file { std::fs::read(path).ok() } else { None } }
    }

    /// Whether the file has lost much, or has been written in place and lacks only its end.
    fn seems_cut(&self, path: &Path, now: Option<Stamp>) -> bool {
        let lacks_its_end = |now: Stamp| match &self.bytes {
            Some(old) => std::fs::read(path).is_ok_and(|new| old.starts_with(&new)),
            // Programs write whole buffers, so a half-written file tends to end at a multiple of 4096 bytes.
            None => now.size().is_multiple_of(4096),
        };
        let has_shrunk_in_place = |now: Stamp| self.stamp.is_same_file(now) && now.size() < self.stamp.size();
        self.stamp.has_lost_much(now) || now.is_some_and(|now| has_shrunk_in_place(now) && lacks_its_end(now))
    }
}

pub struct Reloader {
    path: PathBuf,
    /// The files of the last load.
    watched: Watched,
    /// The files of the last load that hold no secret.
    sources: Vec<PathBuf>,
    /// The files of the policy in force.
    live: HashMap<PathBuf, LiveFile>,
    /// The files that seem cut short, and since when they have been unchanged.
    shrunk: Option<(Watched, Instant)>,
    /// The settings that only a restart can change, as they were at start-up.
    fixed: Vec<(&'static str, String)>,
}

fn fixed_settings(config: &Config) -> Vec<(&'static str, String)> {
    let milter = &config.milter;
    let settings: [(_, &dyn std::fmt::Debug); _] = [
        ("milter.listen", &milter.listen),
        ("milter.socket_mode", &milter.socket_mode),
        ("milter.socket_group", &milter.socket_group),
        ("milter.max_connections", &milter.max_connections),
        ("site.state_dir", &config.state_dir()),
        ("log", &config.log),
        ("metrics", &config.metrics),
        ("managesieve.listen", &config.managesieve.as_ref().map(|section| &section.listen)),
        ("console.listen", &config.console.as_ref().map(|section| &section.listen)),
        ("cluster", &config.cluster),
    ];
    settings.map(|(name, value)| (name, format!("{value:?}"))).into()
}

fn has_changed(watched: &Watched) -> bool {
    watched.iter().any(|(path, stamp)| Stamp::of(path).ok().flatten() != *stamp)
}

/// Records the files of a policy that goes live. Our copy of the cluster's lists is left out, because we replace it
/// atomically and it is never half written.
fn live_files(watched: &Watched, config: &Config) -> HashMap<PathBuf, LiveFile> {
    let ours = copy_path(config);
    watched
        .iter()
        .filter(|(path, _)| *path != ours)
        .filter_map(|(path, stamp)| Some((path.clone(), LiveFile::read(path, (*stamp)?))))
        .collect()
}

fn log_report(report: &Report) {
    for finding in report.sorted() {
        match finding.severity {
            Severity::Error => tracing::error!("{finding}"),
            Severity::Warning => tracing::warn!("{finding}"),
        }
    }
}

impl Reloader {
    pub fn new(path: PathBuf, loader: Loader, config: &Config) -> Self {
        log_report(&loader.report);
        let live = live_files(&loader.watched, config);
        Self {
            path,
            watched: loader.watched,
            sources: loader.sources,
            live,
            shrunk: None,
            fixed: fixed_settings(config),
        }
    }

    /// Adds the files of the last load, whose policy is now live, to the history. It skips that if they have changed
    /// since, because they then no longer show that policy.
    pub fn keep_in_history(&self, service: &Service) {
        let config = &service.policy().config;
        if !self.files_changed()
            && !service.stores.spool.is_short_of_room(&config.filter_discard)
            && let Err(error) =
                crate::system::blocking::run(|| history::keep(config, &self.path, &self.sources))
        {
            lookup_failed(LookupKind::File, "this policy is missing from the history", format!("{error:#}"));
        }
    }

    /// Whether a reload has been put off, and must be tried again.
    pub fn is_waiting(&self) -> bool {
        self.shrunk.is_some()
    }

    fn shrunk_among(&self, files: &Watched) -> Watched {
        let has_shrunk = |(path, now): &&(PathBuf, Option<Stamp>)| {
            self.live.get(path).is_some_and(|old| old.seems_cut(path, *now))
        };
        files.iter().filter(has_shrunk).cloned().collect()
    }

    /// Whether to put off the reload because a file seems cut short. An editor or an export may leave a file empty or
    /// half written for a while, so such a file must first stay unchanged for `SAVING_TIME`.
    fn must_wait_for(&mut self, files: &Watched) -> bool {
        let shrunk = self.shrunk_among(files);
        if shrunk.is_empty() {
            return false;
        }
        match &self.shrunk {
            Some((known, since)) if *known == shrunk => return since.elapsed() < SAVING_TIME,
            Some(_) => {}
            None => {
                for (path, _) in &shrunk {
                    let file = display_name(path);
                    tracing::warn!(
                        file,
                        "this file seems cut short; it goes live after ten seconds unchanged, or on SIGHUP"
                    );
                }
            }
        }
        self.shrunk = Some((shrunk, Instant::now()));
        true
    }

    /// Whether a reload for a change can be tried now.
    pub fn files_are_ready(&mut self) -> bool {
        let files = self.watched.iter().map(|(path, _)| (path.clone(), Stamp::of(path).ok().flatten()));
        !self.must_wait_for(&files.collect())
    }

    pub fn files_changed(&self) -> bool {
        has_changed(&self.watched)
    }

    /// A file that is being saved can look whole and be empty, so a load counts only if its files
    /// stay as they were for a moment afterwards.
    async fn load(&self) -> Option<(Option<Policy>, Loader)> {
        for _ in 0..10 {
            let mut loader = Loader::default();
            let mut policy = crate::system::blocking::run(|| Policy::load(&self.path, &mut loader));
            if let Some(faulty) = policy.take_if(|policy| policy.scripts.unresolved.errors() > 0) {
                loader.report.extend(faulty.scripts.unresolved.sorted().into_iter().cloned());
            }
            if loader.watched.iter().any(|(_, stamp)| stamp.is_some_and(|stamp| !stamp.is_settled())) {
                tokio::time::sleep(Duration::from_millis(60)).await;
            }
            if !has_changed(&loader.watched) {
                return Some((policy, loader));
            }
        }
        None
    }

    /// Puts the policy of the last load in force.
    fn go_live(&mut self, mut policy: Policy, service: &Service) {
        for ((name, new), (_, old)) in fixed_settings(&policy.config).into_iter().zip(&self.fixed) {
            if new != *old {
                tracing::warn!(setting = name, "this setting has changed, and needs a restart");
            }
        }
        for (path, _) in self.shrunk_among(&self.watched) {
            tracing::warn!(file = display_name(&path), "this file seems cut short, and is now live");
        }
        self.live = live_files(&self.watched, &policy.config);
        policy.scripts.library.succeed(&service.policy.load().scripts.library);
        let old = service.policy.swap(Arc::new(policy));
        crate::system::blocking::run(|| drop(old));
        self.keep_in_history(service);
        *service.failed_reload.lock() = None;
    }

    pub async fn reload(&mut self, service: &Service, cause: Cause) {
        let (policy, loader) = self.load().await.unzip();
        if cause == Cause::Change && loader.as_ref().is_some_and(|loader| self.must_wait_for(&loader.watched))
        {
            return;
        }
        self.shrunk = None;
        let mut errors = vec!["the files kept changing while they were read".to_owned()];
        if let Some(loader) = loader {
            log_report(&loader.report);
            let found =
                loader.report.sorted().into_iter().filter(|finding| finding.severity == Severity::Error);
            errors = found.take(10).map(ToString::to_string).collect();
            (self.watched, self.sources) = (loader.watched, loader.sources);
        }
        let result = match policy.flatten() {
            Some(policy) => {
                self.go_live(policy, service);
                tracing::info!(cause = cause.name(), "reloaded");
                "ok"
            }
            None => {
                *service.failed_reload.lock() = Some(FailedReload { time: Time::now(), errors });
                tracing::error!(cause = cause.name(), "the reload failed, and the old policy stays");
                "failed"
            }
        };
        METRICS.reloads.get_or_create(&[("result", result)]).inc();
        METRICS.last_reload_failed.set((result == "failed").into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_seems_cut_if_it_has_lost_much_or_lacks_only_its_end() {
        const OLD: &str = "one\ntwo\nthree\nfour\nfive\nsix\n";
        for (new, is_renamed_into_place, seems_cut) in [
            ("", false, true),
            ("six\n", true, true),
            (&OLD[..OLD.len() - 2], false, true),
            (&OLD[..OLD.len() - 2], true, false),
            (&OLD[4..], false, false),
            (&format!("{OLD}seven\n"), false, false),
        ] {
            let folder = tempfile::tempdir().unwrap();
            let (path, other) = (folder.path().join("mappings"), folder.path().join("mappings.new"));
            std::fs::write(&path, OLD).unwrap();
            let live = LiveFile::read(&path, Stamp::of(&path).unwrap().unwrap());
            if is_renamed_into_place {
                std::fs::write(&other, new).and_then(|()| std::fs::rename(&other, &path)).unwrap();
            } else {
                std::fs::write(&path, new).unwrap();
            }
            assert_eq!(live.seems_cut(&path, Stamp::of(&path).unwrap()), seems_cut, "{new:?}");
        }
    }
}
