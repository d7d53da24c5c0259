//! `history`: the site's policies that have been live.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use similar::TextDiff;

use super::examples::examples;
use super::output::{Form, print_json};
use super::setup::load_config;
use crate::config::Config;
use crate::config::without_secrets::SECRET_REMOVED;
use crate::service::history::{self, History, KeptPolicy};
use crate::text::escape::Escaped;

#[derive(Subcommand)]
pub enum HistoryCommand {
    /// Show the lines that changed when a policy went live
    #[command(after_help = examples(&["history diff 7"]))]
    Diff {
        /// As `history` lists it
        #[arg(value_name = "N")]
        number: u32,
    },
    /// Write a policy's files into a folder, to compare with `replay --against` or to put back
    ///
    /// A password or a DNS list's key is replaced by `secret-removed`. For what is not kept, such as users' and domains' scripts,
    /// the exported settings name the live files. An include by absolute path in a mappings file also stays live.
    #[command(after_help = examples(&["history export 6 old"]))]
    Export {
        /// As `history` lists it
        #[arg(value_name = "N")]
        number: u32,
        /// A new or empty folder
        dir: PathBuf,
    },
}

/// This command does not switch from root to the service user, so that it can write where it is told to.
pub fn run(config: &Path, command: Option<HistoryCommand>, form: Form) -> Result<()> {
    let config = load_config(config)?;
    let history = History::of(&config);
    match command {
        None => list(&history, form),
        Some(HistoryCommand::Diff { number }) => diff(&history, &history.policy(number)?, form),
        Some(HistoryCommand::Export { number, dir }) => export(&config, &history.policy(number)?, &dir, form),
    }
}

fn list(history: &History, form: Form) -> Result<()> {
    let policies = history.policies()?;
    if policies.is_empty() && form == Form::Text {
        eprintln!("no policy is kept yet; the server keeps each one that goes live");
    }
    let mut listed = Vec::new();
    for (index, policy) in policies.iter().enumerate().rev() {
        let changes = policy.changes_since(policies[..index].last());
        let changed: Vec<_> = changes.iter().map(|path| policy.name_of(path).to_string_lossy()).collect();
        if form == Form::Text {
            let what = if index == 0 { "the oldest that is kept".into() } else { changed.join(", ") };
            say!("{:>4}  {}  {}", policy.number, policy.time, Escaped(what))?;
        }
        listed.push(json!({ "number": policy.number, "time": policy.time.to_string(), "changed": changed }));
    }
    if form == Form::Json {
        print_json(&listed)?;
    }
    Ok(())
}

fn diff(history: &History, policy: &KeptPolicy, form: Form) -> Result<()> {
    let earlier = history.policies()?.into_iter().rfind(|other| other.number < policy.number);
    let mut diffs = Vec::new();
    for path in policy.changes_since(earlier.as_ref()) {
        let name = policy.name_of(path).to_string_lossy();
        let old = match &earlier {
            Some(earlier) => history.text(earlier, path)?,
            None => None,
        };
        let diff = match (old, history.text(policy, path)?) {
            (_, None) if policy.files.contains_key(path) => {
                format!("{name} has changed, and is too large to keep\n")
            }
            (old, new) => {
                let (old, new) = (old.unwrap_or_default(), new.unwrap_or_default());
                let lines =
                    TextDiff::configure().timeout(std::time::Duration::from_secs(5)).diff_lines(&old, &new);
                lines.unified_diff().header(&name, &name).to_string()
            }
        };
        if form == Form::Text {
            diff.lines().try_for_each(|line| say!("{}", Escaped(line.replace('\t', "    "))))?;
        }
        diffs.push(json!({ "file": name, "diff": diff }));
    }
    if form == Form::Json {
        print_json(&diffs)?;
    }
    Ok(())
}

fn export(config: &Config, policy: &KeptPolicy, folder: &Path, form: Form) -> Result<()> {
    let written = history::export(&History::of(config), policy, &config.state_dir(), folder)?;
    if form == Form::Json {
        let files: Vec<_> =
            written.iter().map(|(copy, original)| json!({ "file": copy, "original": original })).collect();
        return Ok(print_json(&files)?);
    }
    for (copy, original) in &written {
        let lacks_a_secret = std::fs::read_to_string(copy)?.contains(SECRET_REMOVED);
        let note = if lacks_a_secret {
            format!("; put each secret back in place of {SECRET_REMOVED}")
        } else {
            String::new()
        };
        say!("{}  (was {}{note})", copy.display(), original.display())?;
    }
    if let Some((settings, _)) = written.first() {
        say!(
            "\nTo compare it with the live policy: sievegate replay --against {} MESSAGE...",
            settings.display()
        )?;
        say!("To put a table or a script back, copy it to where it was.")?;
    }
    Ok(())
}
