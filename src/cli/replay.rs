//! `replay`: what the policy would do with saved messages, or how two policies differ on them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::arguments::Replay;
use super::output::{Form, json};
use super::setup::{become_owner, known_channel, load_policy, replay_surroundings};
use crate::message::Message;
use crate::message::saved::{self, Messages};
use crate::policy::replay::{Explanation, Fate, Given, Name, Report, replay, split_recipients};
use crate::policy::{Draft, Policy, Surroundings};
use crate::scripts::FILE_LIMIT;
use crate::service::{SPOOL_FILE, Stores};
use crate::sieve::{self, Privilege};
use crate::text::escape::Escaped;
use crate::text::file::Loader;
use crate::text::wording::count;
use crate::trace::Level;

#[derive(Serialize)]
struct Line<'a> {
    message: &'a str,
    #[serde(flatten)]
    report: &'a Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    against: Option<&'a Report>,
}

struct Run<'a> {
    arguments: &'a Replay,
    form: Form,
    given: Given,
    /// The policy of `--config`, and then that of `--against`.
    policies: Vec<(Arc<Policy>, Surroundings)>,
    progress: ProgressBar,
    messages: usize,
    changed: usize,
    /// For `--against`: how often each change of verdict, such as `keep => discard`, has occurred.
    transitions: BTreeMap<String, usize>,
}

/// Gives false if any message could not be read or replayed.
pub async fn run(config: &Path, arguments: Replay, form: Form) -> Result<bool> {
    let mut policies = Vec::new();
    for path in [config].into_iter().chain(arguments.against.as_deref()) {
        let policy = load_policy(path)?;
        let draft =
            arguments.script.as_ref().map(|file| draft(&policy, file, arguments.system)).transpose()?;
        let surroundings = Surroundings { draft, ..replay_surroundings(&policy, arguments.explain) };
        policies.push((policy, surroundings));
    }
    let files =
        arguments.messages.iter().map(|path| saved::files(path)).collect::<Result<Vec<_>>>()?.concat();
    let progress = match arguments.against {
        Some(_) => ProgressBar::new(files.iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()),
        None => ProgressBar::hidden(),
    };
    progress.set_style(ProgressStyle::with_template("{wide_bar} {percent}% {eta}")?);
    let Replay { client, port, tls, mta, .. } = arguments;
    let given = Given {
        client,
        port,
        tls,
        mta: mta.unwrap_or_default(),
        source_channel: known_channel(&policies[0].0, arguments.source_channel.as_ref())?,
        helo: arguments.helo.clone(),
        auth: arguments.auth.clone(),
        from: arguments.from.clone(),
        to: arguments.to.iter().flat_map(|text| split_recipients(text)).collect(),
    };
    let limit = policies[0].0.config.limits.largest_message();
    let mut run = Run {
        arguments: &arguments,
        form,
        given,
        policies,
        progress,
        messages: 0,
        changed: 0,
        transitions: BTreeMap::new(),
    };
    let mut is_fine = true;
    let mut complain = |name: &str, error: anyhow::Error| {
        eprintln!("sievegate: {}: {error:#}", Escaped(name));
        is_fine = false;
    };
    if arguments.messages.is_empty() {
        let from = run.given.from.as_deref().unwrap_or("someone@example.com");
        let text = format!(
            "From: {}\nTo: {}\nSubject: A test\n\nA test.\n",
            Escaped(from),
            Escaped(run.given.to.join(", "))
        );
        run.message("a made-up message", &Message::parse(text.as_bytes())).await??;
    }
    for file in &files {
        let name = file.display().to_string();
        let Ok(mut messages) = Messages::open(file, limit).map_err(|error| complain(&name, error)) else {
            continue;
        };
        for number in 1.. {
            let Some(message) = messages.next() else { break };
            let name = if messages.is_mbox { format!("{name}#{number}") } else { name.clone() };
            run.progress.inc(messages.last_size);
            match message {
                Ok(message) => {
                    run.message(&name, &message).await?.unwrap_or_else(|error| complain(&name, error))
                }
                Err(error) => complain(&name, error),
            }
        }
    }
    run.progress.finish_and_clear();
    if let Some(other) = &arguments.against
        && form == Form::Text
    {
        say!(
            "{} of {} would fare differently under {}",
            run.changed,
            count(run.messages, "message"),
            other.display()
        )?;
        run.transitions.iter().try_for_each(|(transition, count)| say!("{count:>8}  {transition}"))?;
    }
    Ok(is_fine)
}

/// Reads the script of `--script`. Its warnings are printed, and an error in it ends the command.
fn draft(policy: &Policy, path: &Path, is_system: bool) -> Result<Arc<Draft>> {
    let (level, privilege) =
        if is_system { (Level::System, Privilege::System) } else { (Level::User, Privilege::User) };
    let mut loader = Loader::default();
    let draft = loader.read(path, FILE_LIMIT).and_then(|file| {
        let draft = Draft { level, owner: None, name: file.name.to_string(), text: file.text.clone() };
        sieve::compile(file, privilege, policy.config.sieve.reading(), &mut loader.report).map(|_| draft)
    });
    eprint!("{}", loader.report);
    draft.map(Arc::new).ok_or_else(|| anyhow!("cannot run {}", path.display()))
}

/// What `--against` compares for one recipient or notice.
#[derive(PartialEq)]
struct Ending {
    verdict: &'static str,
    fate: String,
}

/// The ending of each recipient and each notice, by its name.
fn endings(report: &Report) -> BTreeMap<String, Ending> {
    let mut endings = BTreeMap::new();
    for recipient in &report.recipients {
        let ending = Ending { verdict: recipient.verdict.name(), fate: format!("{:#}", Fate(recipient)) };
        endings.insert(Name(recipient).to_string(), ending);
    }
    for notice in &report.notices {
        let ending = Ending { verdict: "sent", fate: "sent".into() };
        endings.insert(format!("{} to {}", notice.what, notice.to), ending);
    }
    endings
}

impl Run<'_> {
    /// Fills in a missing sender or recipients from the spool, if the message is stored there. The output of `held show
    /// --raw`, which may be piped in, has no envelope.
    async fn as_stored(&self, message: &Message) -> Option<Given> {
        let config = &self.policies[0].0.config;
        let is_wanted = (self.given.from.is_none() || self.given.to.is_empty()) && self.messages == 0;
        let has_spool = config.postgres().is_some() || config.state_dir().join(SPOOL_FILE).exists();
        if !is_wanted || !has_spool {
            return None;
        }
        become_owner(config).ok()?;
        let stores = Stores::open(config).ok()?;
        let mut given = self.given.clone();
        given.fill_from(&stores.spool.envelopes_of(message).await.ok()?);
        Some(given)
    }

    /// The outer error ends the command; the inner concerns this message alone.
    async fn message(&mut self, name: &str, message: &Message) -> Result<Result<()>> {
        let of_copy =
            if self.arguments.messages == [Path::new("-")] { self.as_stored(message).await } else { None };
        let Ok(envelope) = of_copy.as_ref().unwrap_or(&self.given).complete(message) else {
            return Ok(Err(anyhow!("its header names no recipient; give one with --to")));
        };
        let mut reports = Vec::new();
        for (policy, surroundings) in &self.policies {
            // Each message starts from the same state, because replaying thousands in a second would trip every
            // throttle.
            let surroundings =
                Surroundings { state: Arc::new(surroundings.state.overlay()), ..surroundings.clone() };
            reports.push(replay(policy, surroundings, &envelope, message).await);
        }
        self.messages += 1;
        let (report, against) = (&reports[0], reports.get(1));
        let mut text = format!("{}\n", Escaped(name));
        if let Some(against) = against {
            let (before, after) = (endings(report), endings(against));
            let nothing = Ending { verdict: "nothing", fate: "nothing".into() };
            if before == after {
                return Ok(Ok(()));
            }
            self.changed += 1;
            for who in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
                let [old, new] = [&before, &after].map(|endings| endings.get(who).unwrap_or(&nothing));
                if old != new {
                    text += &format!("  {who}: {}  =>  {}\n", old.fate, new.fate);
                    *self.transitions.entry(format!("{} => {}", old.verdict, new.verdict)).or_default() += 1;
                }
            }
            if self.arguments.explain {
                text += &format!(" now:\n{} then:\n{}", Explanation(report), Explanation(against));
            }
        } else {
            text += &Explanation(report).to_string();
        }
        if self.form == Form::Json {
            text = json(&Line { message: name, report, against })?;
        }
        self.progress.suspend(|| say!("{}", text.trim_end()))?;
        Ok(Ok(()))
    }
}
