//! Makes a plan's changes, has the servers check and load them, and undoes it all if something fails.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use nix::unistd::Uid;
use tokio::signal::unix::{SignalKind, signal};

use super::files::{Content, Originals};
use super::programs::run;
use crate::cli::host::dovecot::commands;
use crate::cli::host::user::ServiceUser;
use crate::cli::plan::{Change, FileChange, Plan, SAVED_FOLDER};
use crate::config::postconf;

/// Postfix's two configuration files, each with the option that makes `postconf` print its settings.
const POSTFIX_FILES: [(&str, &str); 2] = [("master.cf", "-M"), ("main.cf", "-n")];

pub const AFTER_DRY_RUN: &str = "Nothing was changed. Run this without --dry-run to make these changes.";

pub fn ensure_root() -> Result<()> {
    ensure!(
        Uid::effective().is_root(),
        "only root can change the servers' settings; run this with sudo, or add --dry-run"
    );
    Ok(())
}

/// The folder that has a copy of each file as it was before the first `connect`.
pub fn saved_folder(plan: &Plan) -> Option<PathBuf> {
    let of_dovecot = || plan.dovecot.as_ref()?.main_file.parent();
    Some(plan.postfix_folder.as_deref().or_else(of_dovecot)?.join(SAVED_FOLDER))
}

pub struct Application<'a> {
    pub plan: &'a Plan,
    /// Whether to keep a copy of each file that is replaced.
    pub saves_files: bool,
    /// Who must be able to read a secret.
    pub service_user: Option<&'a ServiceUser>,
}

impl Application<'_> {
    /// Writes the files, has the servers check and reload them, and then awaits `proof`, which tests the result. If any
    /// of these steps fails, or SIGINT or SIGTERM arrives, all changes are undone.
    pub async fn carry_out<T>(&self, proof: impl Future<Output = Result<T>>) -> Result<T> {
        // SIGHUP is caught and ignored, so that a closed terminal cannot leave the work half done.
        let [mut interrupt, mut terminate, _hangup] = [
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ];
        let (mut originals, mut has_reloaded) = (Originals::default(), false);
        let work = async {
            self.write_files(&mut originals)?;
            self.plan.checks().iter().try_for_each(|words| run(words).map(drop))?;
            has_reloaded = true;
            self.reload()?;
            proof.await
        };
        let result = tokio::select! {
            result = work => result,
            _ = interrupt.recv() => Err(anyhow!("interrupted")),
            _ = terminate.recv() => Err(anyhow!("interrupted")),
        };
        let Err(cause) = result else { return result };
        originals.put_back().with_context(|| format!("{cause:#}; and not everything could be put back"))?;
        if let Some(folder) = saved_folder(self.plan) {
            // Only an empty folder is removed, so files saved by an earlier `connect` stay.
            let _ = fs::remove_dir(folder);
        }
        let outcome = if has_reloaded && let Err(error) = self.reload() {
            format!("all files are as they were, but {error:#}")
        } else {
            "everything is as it was".into()
        };
        Err(anyhow!("{cause:#}\n{outcome}"))
    }

    /// Reloads every server, even after a failure, and gives the first failure.
    fn reload(&self) -> Result<()> {
        let results: Vec<_> = self.plan.reloads().iter().map(|words| run(words).map(drop)).collect();
        results.into_iter().collect()
    }

    fn write_files(&self, originals: &mut Originals) -> Result<()> {
        // Postfix's new files are made first, so that nothing is touched if `postconf` refuses a change.
        let of_postfix = self.plan.changed_postfix().map(|folder| self.draft(folder)).transpose()?;
        if let Some(script) = self.plan.dovecot.as_ref().and_then(|dovecot| dovecot.script.as_ref()) {
            originals.remember(&script.with_extension("svbin"))?;
        }
        for change in self.plan.changes() {
            if let Change::File(file) = change {
                self.replace(&file.path, self.content_of(file)?, originals)?;
            }
        }
        for (path, bytes) in of_postfix.into_iter().flatten() {
            self.replace(&path, Some(Content::in_place_of(&path, bytes)?), originals)?;
        }
        Ok(())
    }

    fn content_of(&self, file: &FileChange) -> Result<Option<Content>> {
        let Some(bytes) = &file.bytes else { return Ok(None) };
        let mut content = Content::in_place_of(&file.path, bytes.clone())?;
        if file.is_secret {
            content.mode = 0o600;
            if let Some(user) = self.service_user {
                (content.uid, content.gid) = (user.uid.as_raw(), user.gid.as_raw());
            }
        }
        Ok(Some(content))
    }

    fn replace(&self, path: &Path, content: Option<Content>, originals: &mut Originals) -> Result<()> {
        let saved = saved_folder(self.plan).zip(path.file_name()).map(|(folder, name)| folder.join(name));
        if self.saves_files
            && let Some(saved) = saved
            && !saved.exists()
            && let Some(old) = Content::of(path)?
        {
            originals.replace(&saved, Some(&old))?;
        }
        originals.replace(path, content.as_ref())
    }

    /// master.cf and main.cf as the plan leaves them, made by `postconf` from copies.
    fn draft(&self, folder: &Path) -> Result<Vec<(PathBuf, Vec<u8>)>> {
        let draft = tempfile::tempdir()?;
        for (name, _) in POSTFIX_FILES {
            // `postconf` would join a new entry to a last line that has no line end.
            let mut bytes = fs::read(folder.join(name))?;
            if !bytes.ends_with(b"\n") {
                bytes.push(b'\n');
            }
            fs::write(draft.path().join(name), bytes)?;
        }
        for change in self.plan.changes() {
            if let Change::Postfix(_, command) = change {
                settled_postconf(draft.path(), &[command.flag, &command.argument])?;
            }
        }
        let mut files = Vec::new();
        let saved = folder.join(SAVED_FOLDER);
        for (name, option) in POSTFIX_FILES {
            // If the draft has the same settings and comments as the file saved before `connect`, use the saved file,
            // so that its layout is restored.
            let says_the_same = matches!(
                [&saved, draft.path()].map(|folder| meaning(folder, name, option)),
                [Ok(one), Ok(other)] if one == other
            );
            let source = if says_the_same { &saved } else { draft.path() };
            files.push((folder.join(name), fs::read(source.join(name))?));
        }
        Ok(files)
    }
}

/// Runs `postconf` on our own copies of the files. main.cf is backdated first, because `postconf` waits a second for a
/// file that has just changed.
fn settled_postconf(folder: &Path, arguments: &[&str]) -> Result<String> {
    let earlier = std::time::SystemTime::now() - std::time::Duration::from_secs(60);
    fs::File::open(folder.join("main.cf"))?.set_modified(earlier)?;
    postconf(folder, arguments).map_err(|why| anyhow!("`postconf {}` failed: {why}", arguments.join(" ")))
}

/// A file's settings and its comments.
fn meaning(folder: &Path, name: &str, option: &str) -> Result<(Vec<String>, Vec<String>)> {
    let text = String::from_utf8_lossy(&fs::read(folder.join(name))?).into_owned();
    let mut comments: Vec<_> =
        text.lines().map(str::trim).filter(|line| line.starts_with('#')).map(str::to_owned).collect();
    comments.sort();
    let settings = settled_postconf(folder, &[option])?;
    let settings = commands(&settings).filter(|line| !line.starts_with("config_directory ="));
    Ok((settings.map(str::to_owned).collect(), comments))
}
