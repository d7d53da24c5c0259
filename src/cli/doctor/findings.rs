//! The lines that `doctor` prints.

use std::fmt::{self, Display};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::text::escape::Escaped;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// It could not be examined.
    Unknown,
    /// It works, with a limit that the operator should know of or can lift.
    Advice,
    Fail,
}

#[derive(Serialize, Deserialize)]
struct Finding {
    level: Level,
    subject: String,
    text: String,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Findings(Vec<Finding>);

impl Findings {
    pub fn add(&mut self, level: Level, subject: impl Display, text: impl Display) {
        self.0.push(Finding { level, subject: subject.to_string(), text: text.to_string() });
    }

    pub fn ok(&mut self, subject: impl Display, text: impl Display) {
        self.add(Level::Ok, subject, text);
    }

    pub fn unknown(&mut self, subject: impl Display, text: impl Display) {
        self.add(Level::Unknown, subject, text);
    }

    pub fn advise(&mut self, subject: impl Display, text: impl Display) {
        self.add(Level::Advice, subject, text);
    }

    pub fn fail(&mut self, subject: impl Display, text: impl Display) {
        self.add(Level::Fail, subject, text);
    }

    pub fn record(&mut self, subject: impl Display, result: Result<String>) {
        match result {
            Ok(text) => self.ok(subject, text),
            Err(error) => self.fail(subject, format!("{error:#}")),
        }
    }

    /// Runs a check that talks to a server, and records the result. No answer within [`PATIENCE`] is a failure.
    pub async fn examine(&mut self, subject: &str, check: impl Future<Output = Result<String>>) {
        match tokio::time::timeout(PATIENCE, check).await {
            Ok(result) => self.record(subject, result),
            Err(_) => self.fail(
                subject,
                format!("no answer in {PATIENCE:?}; see that the server is running, and read its log"),
            ),
        }
    }

    pub fn append(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    /// Adds an `ok`, unless something else has been said of the subject.
    pub fn ok_if_nothing_else(&mut self, subject: &str, text: impl Display) {
        if !self.0.iter().any(|finding| finding.subject == subject) {
            self.ok(subject, text);
        }
    }

    pub fn keep_only(&mut self, subject: &str) {
        self.0.retain(|finding| finding.subject == subject);
    }

    pub fn only_failures(mut self) -> Self {
        self.0.retain(|finding| finding.level == Level::Fail);
        self
    }

    pub fn failures(&self) -> usize {
        self.0.iter().filter(|finding| finding.level == Level::Fail).count()
    }
}

impl Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = self.0.iter().map(|Finding { level, subject, text }| {
            let word = match level {
                Level::Ok => "ok",
                Level::Unknown => "--",
                Level::Advice => "advice",
                Level::Fail => "FAIL",
            };
            format!("{word:<5} {}: {}", Escaped(subject), Escaped(text))
        });
        f.write_str(&lines.collect::<Vec<_>>().join("\n"))
    }
}
