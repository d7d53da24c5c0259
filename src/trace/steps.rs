//! The steps that led to a decision. A trace that is turned off records nothing, and formats no text.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::text::diagnostic::Location;
use crate::text::escape::{Escaped, clip};
use crate::text::named_enum;

named_enum! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Stage {
        #[default]
        Connect = "connect",
        Mail = "mail",
        Rcpt = "rcpt",
        Message = "message",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Something that was found out, such as a channel, an alias or the class of a client.
    Fact,
    /// A table was asked about a string.
    Probe,
    /// An entry of a table, or a list's rule, matched.
    Entry,
    Lookup,
    /// One of the `[protection]` checks.
    Check,
    /// A script started.
    Script,
    Test,
    /// A block of a script was entered.
    Branch,
    Action,
    /// What was decided, and why.
    Verdict,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub stage: Stage,
    pub kind: Kind,
    pub text: String,
    #[serde(flatten)]
    pub at: Option<Location>,
    /// For a verdict step, the comment that the script has above the deciding rule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Trace {
    stage: Stage,
    steps: Option<Vec<Step>>,
}

impl Trace {
    const STEPS: usize = 2000;
    /// The most bytes of text in one step. Longer text is cut short.
    pub const TEXT: usize = 2000;

    pub fn new(on: bool, stage: Stage) -> Self {
        Self { stage, steps: on.then(Vec::new) }
    }

    pub fn is_on(&self) -> bool {
        self.steps.is_some()
    }

    pub fn note(&mut self, kind: Kind, at: Option<&Location>, text: impl FnOnce() -> String) {
        let Some(steps) = &mut self.steps else { return };
        let text = match steps.len() {
            count if count < Self::STEPS || kind == Kind::Verdict => text(),
            Self::STEPS => "further steps are left out".into(),
            _ => return,
        };
        let text = if text.len() > Self::TEXT { format!("{}…", clip(&text, Self::TEXT)) } else { text };
        steps.push(Step { stage: self.stage, kind, text, at: at.cloned(), comment: None });
    }

    /// Gives the last step its comment.
    pub fn comment(&mut self, comment: Option<String>) {
        if let Some(step) = self.steps.as_mut().and_then(|steps| steps.last_mut()) {
            step.comment = comment;
        }
    }

    pub fn steps(&self) -> &[Step] {
        self.steps.as_deref().unwrap_or_default()
    }

    pub fn append(&mut self, other: &Self) {
        if let Some(steps) = &mut self.steps {
            steps.extend_from_slice(other.steps());
        }
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lead = match self.kind {
            Kind::Fact | Kind::Probe | Kind::Script | Kind::Check => "",
            Kind::Entry | Kind::Lookup | Kind::Test | Kind::Branch | Kind::Action => "  ",
            Kind::Verdict => "=> ",
        };
        write!(f, "{lead}{}", Escaped(&self.text))?;
        if let Some(at) = &self.at {
            write!(f, "  ({at})")?;
        }
        Ok(())
    }
}
