//! What the restrictions have said of a recipient or a message.

use crate::message::Field;
use crate::smtp::reply::{Reply, Status};
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::diagnostic::Location;

pub(super) const TOO_MANY_STEPS: &str = "the pattern needs too many steps for this text; simplify it";

#[derive(Default)]
pub struct Outcome {
    pub refusal: Option<(Reply, Location)>,
    /// `hold` and `discard` apply to the whole message, even if the check of one recipient set them.
    pub hold: Option<Location>,
    pub discard: Option<Location>,
    pub headers: Vec<Field>,
    pub log: Vec<String>,
    /// Each line that was found, for the trace.
    pub steps: Vec<(Location, String)>,
}

impl Outcome {
    /// Defers the mail because the rule `at` could not be finished, so that we cannot tell whether it matches.
    pub(super) fn could_not_finish(&mut self, at: Location, why: &str) {
        lookup_failed(LookupKind::Pattern, &at.to_string(), why);
        self.steps.push((at.clone(), format!("could not tell: {why}")));
        self.refusal = Some((Reply::local_problem(), at));
    }
}

/// Builds a reply from a table's `text`, which may start with a status such as 5.7.2. `start` goes between the status
/// and the rest. `usual_status` and `usual_text` fill in what `text` lacks.
pub(super) fn reply(code: u16, usual_status: &str, start: &str, text: &str, usual_text: &str) -> Reply {
    let (first, rest) = text.split_once(' ').unwrap_or((text, ""));
    let is_status = first.parse::<Status>().is_ok();
    let (status, text) = if is_status { (first, rest.trim()) } else { (usual_status, text) };
    let text = if text.is_empty() { usual_text } else { text };
    Reply::from_coded_text(&format!("{code} {status} {start}{text}")).unwrap_or_else(Reply::local_problem)
}
