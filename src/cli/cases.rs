//! `test`: the operator's own policy tests.
//!
//! A case sees only the DNS answers and the time that it gives. The cases of a file run in order
//! and share counters that start empty, so a later one can be a retry.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::json;
use toml::Spanned;

use super::output::{Form, print_json};
use super::setup::{known_channel, load_policy};
use crate::config::document;
use crate::config::values::deserialize_from_text;
use crate::dns::{Dns, Zone};
use crate::message::Message;
use crate::message::saved::Messages;
use crate::policy::replay::{Explanation, Given, GivenClient, RecipientReport, Report, replay};
use crate::policy::{Policy, Surroundings, Verdict};
use crate::smtp::envelope::{Channel, Mta};
use crate::state::State;
use crate::system::clock::{Clock, Time};
use crate::text::diagnostic::{Location, Report as Findings};
use crate::text::escape::Escaped;
use crate::text::file::TextFile;
use crate::trace::{Kind, Stage};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(default)]
    case: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Spanned<String>,
    client: Option<GivenClient>,
    port: Option<u16>,
    source_channel: Option<Channel>,
    helo: Option<String>,
    auth: Option<String>,
    #[serde(default)]
    tls: bool,
    from: Option<String>,
    #[serde(default)]
    to: Vec<String>,
    /// The file with the message, relative to the configuration's folder. A case can give the message in `text`
    /// instead.
    message: Option<PathBuf>,
    text: Option<String>,
    time: Option<Moment>,
    #[serde(default)]
    dns: Zone,
    /// The last stage that the message is expected to reach and, in `reply`, how the reply at that stage starts.
    stage: Option<Stage>,
    reply: Option<String>,
    sends: Option<Vec<String>>,
    #[serde(default)]
    expect: BTreeMap<String, Expected>,
}

#[derive(Clone, Copy)]
struct Moment(Time);

deserialize_from_text!(Moment);

impl FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let time = text
            .parse::<jiff::Timestamp>()
            .map_err(|_| format!("`{text}` is not a time such as \"2026-01-05T09:00:00Z\""))?;
        Ok(Self(Time(time.as_millisecond())))
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Details {
    verdict: Option<Verdict>,
    stage: Option<Stage>,
    reply: Option<String>,
    rule: Option<String>,
    to: Option<Vec<String>>,
    folders: Option<Vec<String>>,
    flags: Option<Vec<String>>,
    from: Option<String>,
    adds: Option<Vec<String>>,
    deletes: Option<Vec<String>>,
    retained: Option<bool>,
    rewritten: Option<bool>,
}

/// A verdict, or a table of details.
struct Expected(Details);

impl<'de> Deserialize<'de> for Expected {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> serde::de::Visitor<'de> for Either {
            type Value = Details;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a verdict, or a table such as { verdict = \"keep\" }")
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Details, E> {
                Ok(Details {
                    verdict: Some(Verdict::deserialize(serde::de::value::StrDeserializer::new(text))?),
                    ..Details::default()
                })
            }

            fn visit_map<A: serde::de::MapAccess<'de>>(self, map: A) -> Result<Details, A::Error> {
                Details::deserialize(serde::de::value::MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_any(Either).map(Self)
    }
}

/// What differs between a case and its report.
#[derive(Default)]
struct Differences(Vec<String>);

impl Differences {
    fn check<T: PartialEq + std::fmt::Debug>(&mut self, what: &str, expected: Option<T>, actual: T) {
        if let Some(expected) = expected
            && expected != actual
        {
            self.0.push(format!("{what}: expected {expected:?}, got {actual:?}"));
        }
    }

    /// Compares two lists of texts in order. Each expected text need only be a prefix of the actual one.
    fn check_starts(&mut self, what: &str, expected: Option<&[String]>, actual: &[String]) {
        let agrees = |expected: &&[String]| {
            expected.len() == actual.len()
                && expected.iter().zip(actual).all(|(start, text)| text.starts_with(start))
        };
        self.check(what, expected.filter(|expected| !agrees(expected)), actual);
    }

    fn recipient(&mut self, who: &str, expected: &Details, actual: &RecipientReport) {
        let what = |key: &str| format!("{who} {key}");
        let first = actual.deliveries.first();
        self.check(&what("verdict"), expected.verdict.map(Verdict::name), actual.verdict.name());
        self.check(&what("stage"), expected.stage.map(Stage::name), actual.stage.name());
        self.check(&what("rule"), expected.rule.as_deref(), actual.rule.name());
        self.check(&what("retained"), expected.retained, actual.retained.is_some());
        self.check(&what("rewritten"), expected.rewritten, first.is_some_and(|delivery| delivery.rewritten));
        self.check(
            &what("to"),
            expected.to.clone(),
            actual.deliveries.iter().map(|delivery| delivery.to.to_string()).collect(),
        );
        self.check(
            &what("folders"),
            expected.folders.clone(),
            actual.folders.iter().map(|folder| folder.name.clone()).collect(),
        );
        self.check(
            &what("flags"),
            expected.flags.clone(),
            actual.folders.first().map(|folder| folder.flags.clone()).unwrap_or_default(),
        );
        self.check(
            &what("from"),
            expected.from.clone(),
            first.map(|delivery| delivery.sender.to_string()).unwrap_or_default(),
        );
        self.check_starts(
            &what("reply"),
            expected.reply.as_ref().map(std::slice::from_ref),
            actual.reply.as_slice(),
        );
        self.check_starts(
            &what("adds"),
            expected.adds.as_deref(),
            first.map_or(&[], |delivery| &delivery.added_headers),
        );
        self.check_starts(
            &what("deletes"),
            expected.deletes.as_deref(),
            first.map_or(&[], |delivery| &delivery.deleted_headers),
        );
    }

    fn of(case: &Case, report: &Report) -> Vec<String> {
        let mut differences = Self::default();
        let last = report.stages.last();
        differences.check("stage", case.stage.map(Stage::name), last.map_or("", |last| last.stage.name()));
        let reply = last.map(|last| last.reply.clone().unwrap_or_else(|| "250".into()));
        differences.check_starts("reply", case.reply.as_ref().map(std::slice::from_ref), reply.as_slice());
        let sent: Vec<_> =
            report.notices.iter().map(|notice| format!("{} to {}", notice.what, notice.to)).collect();
        differences.check_starts("sends", case.sends.as_deref(), &sent);
        for (who, Expected(expected)) in &case.expect {
            let all = &report.recipients;
            let by_mailbox = all.iter().find(|one| one.mailbox.as_str().eq_ignore_ascii_case(who));
            let by_address = all.iter().find(|one| one.recipient.key() == who.to_lowercase());
            match by_mailbox.or(by_address) {
                Some(actual) => differences.recipient(who, expected, actual),
                None => differences.0.push(format!("{who}: the message does not reach this address")),
            }
        }
        if case.expect.is_empty() && case.stage.is_none() && case.reply.is_none() && case.sends.is_none() {
            differences
                .0
                .push("this case expects nothing; give it `expect`, `reply`, `stage` or `sends`".into());
        }
        differences.0
    }
}

impl Case {
    async fn run(&self, policy: &Arc<Policy>, state: &Arc<State>, now: Time) -> Result<Report> {
        let message = match (&self.message, &self.text) {
            (Some(_), Some(_)) => bail!("give `message` or `text`, not both"),
            (Some(path), None) => {
                let path = policy.config.folder().join(path);
                let first = Messages::open(&path, policy.config.limits.largest_message())
                    .and_then(|mut messages| messages.next().context("it is empty")?);
                first.with_context(|| format!("cannot read {}", path.display()))?
            }
            (None, text) => Message::parse(text.as_deref().unwrap_or("Subject: test\n\ntest\n").as_bytes()),
        };
        let Self { client, port, tls, .. } = *self;
        let given = Given {
            mta: Mta::Unknown,
            source_channel: known_channel(policy, self.source_channel.as_ref())?,
            client,
            port,
            tls,
            helo: self.helo.clone(),
            auth: self.auth.clone(),
            from: self.from.clone(),
            to: self.to.clone(),
        };
        let envelope = given.complete(&message).ok().context("it has no recipient; give it `to`")?;
        let dns = Arc::new(Dns::Fixed(self.dns.clone()));
        let surroundings =
            Surroundings { clock: Clock::Fixed(now), ..Surroundings::for_replay(state.clone(), dns, true) };
        let report = replay(policy, surroundings, &envelope, &message).await;
        state.record(&report.marks, now).await;
        Ok(report)
    }
}

fn case_files(given: Vec<PathBuf>) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in given {
        if path.is_dir() {
            let mut found: Vec<_> = path
                .read_dir()?
                .flatten()
                .map(|entry| entry.path())
                .filter(|file| file.extension().is_some_and(|ext| ext == "toml"))
                .collect();
            found.sort();
            files.extend(found);
        } else {
            files.push(path);
        }
    }
    Ok(files)
}

/// A file's cases, and its text. `None` if it has any error.
fn read_cases(path: &Path, findings: &mut Findings) -> Option<(File, TextFile)> {
    let text = TextFile::read(path, 16 << 20, findings);
    let text = findings.take(text)?;
    let file = document::parse(&text, findings)?;
    (findings.errors() == 0).then_some((file, text))
}

pub async fn run(config: &Path, given: Vec<PathBuf>, form: Form) -> Result<bool> {
    let mut cases = Vec::new();
    let policy = load_policy(config)?;
    let (mut passed, mut failed, mut reached) = (0, 0, HashSet::new());
    let usual_folder = policy.config.folder().join("tests");
    for path in case_files(if given.is_empty() { vec![usual_folder.clone()] } else { given })? {
        let mut findings = Findings::default();
        let Some((file, text)) = read_cases(&path, &mut findings) else {
            match form {
                Form::Text => say!("{}", findings.to_string().trim_end())?,
                Form::Json => cases.push(json!({ "name": path, "differences": [findings.to_string()] })),
            }
            failed += 1;
            continue;
        };
        eprint!("{findings}");
        let (state, mut now) = (Arc::default(), Time::now());
        for case in &file.case {
            now = case.time.map_or(now, |time| time.0);
            let report = case.run(&policy, &state, now).await;
            let differences = match &report {
                Ok(report) => Differences::of(case, report),
                Err(error) => vec![format!("{error:#}")],
            };
            let name = Escaped(case.name.get_ref());
            if differences.is_empty() {
                passed += 1;
            } else {
                failed += 1;
            }
            if form == Form::Json {
                cases.push(json!({ "name": case.name.get_ref(), "differences": differences }));
            } else if differences.is_empty() {
                say!("ok    {name}")?;
            } else {
                say!("FAIL  {name}  ({})", text.place(case.name.span().start).location)?;
                differences.iter().try_for_each(|difference| say!("  {}", Escaped(difference)))?;
                report.iter().try_for_each(|report| say!("\n{}", Explanation(report)))?;
            }
            for step in report.iter().flat_map(|report| report.steps()) {
                let Some(at) = step.at.clone() else { continue };
                match step.kind {
                    Kind::Entry => reached.insert((at, String::new())),
                    Kind::Branch => reached.insert((at, step.text.clone())),
                    _ => continue,
                };
            }
        }
    }
    if form == Form::Json {
        print_json(&json!({ "passed": passed, "failed": failed, "cases": cases }))?;
    } else {
        coverage(&policy, &reached)?;
        say!("{passed} passed, {failed} failed")?;
    }
    if passed + failed == 0 {
        bail!("there are no cases; put a .toml file of them in {}", usual_folder.display());
    }
    Ok(failed == 0)
}

/// Prints the entries and branches that are not in `reached`. An entry is known by its line. A branch is known by its line
/// and the text of its step, since one line can hold several.
fn coverage(policy: &Policy, reached: &HashSet<(Location, String)>) -> Result<()> {
    const SHOWN: usize = 50;
    let entries = policy.access.mappings.tables().flat_map(|table| &table.entries);
    let mut all: Vec<_> =
        entries.map(|entry| ((entry.location(), String::new()), entry.written.to_string())).collect();
    let rules = policy.lists.with_global().flat_map(|list| &list.rules);
    all.extend(rules.map(|rule| ((rule.place.location.clone(), String::new()), rule.written.clone())));
    let kinds = if policy.lists.is_empty() { "table entries" } else { "table entries, list rules" };
    for script in policy.scripts.all(&policy.config, &mut Findings::default()) {
        all.extend(script.branches().map(|branch| ((branch.at, branch.step), branch.name)));
    }
    let total = all.len();
    all.retain(|(key, _)| !reached.contains(key));
    all.sort();
    say!(
        "\nreached {} of {total} {kinds} and Sieve branches{}",
        total - all.len(),
        if all.is_empty() { "" } else { "; no case reached:" }
    )?;
    all.iter().take(SHOWN).try_for_each(|((at, _), text)| say!("  {at}: {}", Escaped(text)))?;
    if all.len() > SHOWN {
        say!("  and {} more", all.len() - SHOWN)?;
    }
    Ok(())
}
