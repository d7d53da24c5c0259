//! `map`, `match` and `import`.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use serde_json::json;

use super::arguments::ImportFormat;
use super::output::{Form, print_json};
use super::setup::{load_policy, replay_surroundings};
use crate::access::import::{self, Format, Subject};
use crate::access::{CalloutHistory, Callouts};
use crate::mapping::{Flag, MAX_STEPS, Pattern};
use crate::system::clock::Time;
use crate::text::diagnostic::{Report, suggest};
use crate::text::escape::Escaped;
use crate::text::file::{TABLE_LIMIT, TextFile};
use crate::trace::{Stage, Trace};

pub async fn map(
    config: &Path,
    name: &str,
    input: &str,
    flags: &str,
    explains: bool,
    form: Form,
) -> Result<bool> {
    let policy = load_policy(config)?;
    let mappings = &policy.access.mappings;
    let Some(table) = mappings.table(&name.to_ascii_uppercase()) else {
        let cure = if mappings.tables().next().is_some() {
            suggest(name, mappings.tables().map(|table| &*table.name))
        } else {
            "there are none".into()
        };
        bail!("there is no table {}; {cure}", Escaped(name));
    };
    let surroundings = replay_surroundings(&policy, explains);
    let (mut history, mut trace) = (CalloutHistory::default(), Trace::new(explains, Stage::default()));
    let dns = policy.dns.until(tokio::time::Instant::now() + policy.config.dns.deadline.0);
    let mut callouts = Callouts {
        access: &policy.access,
        state: &surroundings.state,
        dns,
        now: Time::now(),
        client: None,
        pool: None,
        history: &mut history,
    };
    let flags = flags.chars().filter(|c| !", $".contains(*c)).filter_map(Flag::input).collect();
    let result = mappings.run(table, input, flags, &mut callouts, &mut trace).await;
    if let (Form::Json, Ok(outcome)) = (form, &result) {
        let (output, flags, entry) =
            (outcome.text.as_str(), outcome.flags.to_string(), outcome.source_of(outcome.flags));
        print_json(&json!({ "output": output, "flags": flags, "entry": entry, "trace": trace.steps() }))?;
        return Ok(true);
    }
    trace.steps().iter().try_for_each(|step| say!("{step}"))?;
    let outcome =
        result.map_err(|halt| anyhow!("{}: {}; mail would be answered 451", halt.at, halt.cause))?;
    let flags = if outcome.flags.is_empty() { "none".into() } else { outcome.flags.to_string() };
    let entry = outcome.source_of(outcome.flags).map_or("none applies".into(), |at| at.to_string());
    say!("Output string: {}", Escaped(outcome.text.as_str()))?;
    say!("Output flags: {flags}")?;
    say!("Entry: {entry}")?;
    Ok(true)
}

/// Gives whether the pattern matches.
pub fn try_pattern(pattern: &str, text: &str, form: Form) -> Result<bool> {
    let pattern = Pattern::parse(pattern).map_err(|error| {
        anyhow!("at byte {} of the pattern: {}; {}", error.at + 1, Escaped(error.cause), error.cure)
    })?;
    let mut steps = MAX_STEPS;
    let captures = pattern.matches(text, &mut steps)?;
    let wildcards: Vec<_> = captures.iter().flatten().map(|range| &text[range.clone()]).collect();
    if form == Form::Json {
        print_json(&json!({ "matches": captures.is_some(), "wildcards": wildcards }))?;
    } else {
        say!("{}", if captures.is_some() { "Match" } else { "No match" })?;
        wildcards.iter().enumerate().try_for_each(|(number, text)| say!("${number}: {}", Escaped(text)))?;
    }
    Ok(captures.is_some())
}

/// Prints an access table as mapping entries. Gives false if any line could not be converted.
pub fn import(format: ImportFormat, path: &Path) -> Result<bool> {
    let format = match format {
        ImportFormat::PostfixClient => Format::Postfix(Subject::Client),
        ImportFormat::PostfixHelo => Format::Postfix(Subject::Helo),
        ImportFormat::PostfixSender => Format::Postfix(Subject::Sender),
        ImportFormat::PostfixRecipient => Format::Postfix(Subject::Recipient),
        ImportFormat::Cidr => Format::Cidr,
        ImportFormat::Sendmail => Format::Sendmail,
    };
    let (mut reading, mut left_out) = (Report::default(), Report::default());
    let file = TextFile::read(path, TABLE_LIMIT, &mut reading)?;
    say!("{}", import::import(&file, format, &mut left_out).trim_end())?;
    eprint!("{reading}{left_out}");
    Ok(left_out.warnings() == 0)
}
