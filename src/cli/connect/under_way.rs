//! The mail that still needs the return ports or Dovecot's script, after Postfix has stopped calling sievegate.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::de::IgnoredAny;

use super::programs::{ask_ours, run, run_ours};
use crate::config::values::Listen;
use crate::config::{Config, PostfixSettings};
use crate::message::header::{DELIVER_FIELD, parse_fields};
use crate::text::wording::count;

const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(200);
const QUEUES: [&str; 5] = ["maildrop", "incoming", "active", "deferred", "hold"];
/// The most queue ids that are listed to the operator.
const MAX_NAMED: usize = 10;

pub fn postfix_is_running(postfix: &PostfixSettings) -> bool {
    run(&["postfix", "-c", &postfix.folder.to_string_lossy(), "status"]).is_ok()
}

/// Flushes the mail that is still under way, and waits a few seconds for it to leave. Gives a description of what is
/// left, or `None` if nothing is.
pub async fn wait_for_the_end(
    path: &Path,
    config: &Config,
    postfix: Option<&PostfixSettings>,
) -> Result<Option<String>> {
    let (started, mut has_flushed) = (Instant::now(), false);
    loop {
        let left = what_is_left(path, config, postfix)?;
        if left.is_none() || started.elapsed() > PATIENCE {
            return Ok(left);
        }
        if !has_flushed {
            has_flushed = true;
            // Errors are ignored, because mail that a flush fails to move is found again in the next round.
            let _ = run_ours(path, &["outbox", "flush"]);
            if let Some(postfix) = postfix.filter(|postfix| !queued_with_folder_field(postfix).is_empty()) {
                let _ = run(&["postqueue", "-c", &postfix.folder.to_string_lossy(), "-f"]);
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
}

/// Describes the first mail found under way. It checks milter sessions, the outbox and then Postfix's queue, which is
/// the order in which mail moves, so that a moving message is not missed.
fn what_is_left(path: &Path, config: &Config, postfix: Option<&PostfixSettings>) -> Result<Option<String>> {
    if has_milter_sessions(config) {
        return Ok(Some("an SMTP session that began earlier is still open".into()));
    }
    let outgoing = ask_ours::<Vec<IgnoredAny>>(path, &["outbox", "list"])?.len();
    if outgoing > 0 {
        return Ok(Some(format!(
            "the outbox still has {}; see `sievegate outbox list`",
            count(outgoing, "message")
        )));
    }
    let Some(postfix) = postfix else { return Ok(None) };
    // Scan twice, because a requeued message can move into a queue that has just been scanned.
    let Some(ids) = (0..2).map(|_| queued_with_folder_field(postfix)).find(|ids| !ids.is_empty()) else {
        return Ok(None);
    };
    let named = ids[..ids.len().min(MAX_NAMED)].join(", ");
    Ok(Some(format!(
        "Postfix's queue still has {} on the way to a folder ({named}); see `mailq`",
        count(ids.len(), "message")
    )))
}

pub fn stored_copies(path: &Path) -> usize {
    ask_ours::<Vec<IgnoredAny>>(path, &["held", "list"]).map_or(0, |copies| copies.len())
}

/// Whether the kernel shows a connection to the milter's socket. See proc_net(5).
fn has_milter_sessions(config: &Config) -> bool {
    let has_row = |table: &str, is_wanted: &dyn Fn(&[&str]) -> bool| {
        let text = fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default();
        text.lines().any(|line| is_wanted(&line.split_whitespace().collect::<Vec<_>>()))
    };
    match &config.milter.listen {
        Listen::Tcp(address) => {
            let port = format!(":{:04X}", address.port);
            let is_established =
                |row: &[&str]| matches!(row, [_, local, _, "01", ..] if local.ends_with(&port));
            has_row("tcp", &is_established) || has_row("tcp6", &is_established)
        }
        Listen::Unix(socket) => {
            let socket = config.path(socket);
            has_row("unix", &|row| matches!(row, [_, _, _, _, _, "03", _, path] if Path::new(path) == socket))
        }
    }
}

/// The queue ids of the messages that have a folder field.
fn queued_with_folder_field(postfix: &PostfixSettings) -> Vec<String> {
    let mut files = Vec::new();
    for queue in QUEUES {
        collect_files(&Path::new(postfix.get("queue_directory")).join(queue), &mut files);
    }
    // A search of the bytes is quick, and `postcat` then tells a field from a mention in the body.
    let mentions_it = |file: &PathBuf| {
        fs::read(file).is_ok_and(|bytes| memchr::memmem::find(&bytes, DELIVER_FIELD.as_bytes()).is_some())
    };
    let has_field = |file: &PathBuf| {
        let header =
            run(&["postcat", "-c", &postfix.folder.to_string_lossy(), "-h", &file.to_string_lossy()]);
        // If `postcat` fails, count the message anyway, because its file may just have moved to another queue.
        header.map_or(true, |header| {
            parse_fields(header.as_bytes()).0.iter().any(|field| field.is(DELIVER_FIELD))
        })
    };
    let filed = files.into_iter().filter(mentions_it).filter(has_field);
    filed.filter_map(|file| Some(file.file_name()?.to_string_lossy().into_owned())).collect()
}

fn collect_files(folder: &Path, files: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.path().is_dir() { collect_files(&entry.path(), files) } else { files.push(entry.path()) }
    }
}
