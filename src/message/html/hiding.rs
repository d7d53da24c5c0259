//! Follows an element that is not displayed to its end.
//!
//! We build no tree, so that end is not always certain. Text counts as shown again after any tag that might end the
//! element.

use super::elements::{block, is_table_part, is_void};

/// Past this depth within a hidden element, its text counts as shown.
const MAX_DEPTH: usize = 64;

/// The hidden element and those that are open within it. Empty while text is shown.
#[derive(Default)]
pub struct Hiding(Vec<String>);

impl Hiding {
    pub fn is_active(&self) -> bool {
        !self.0.is_empty()
    }

    /// Whether text at this point is hidden. Text in a hidden table but outside its cells is shown, because a browser
    /// moves it out of the table.
    pub fn hides_text(&self) -> bool {
        let is_outside_cells =
            |name: &String| matches!(&**name, "table" | "tbody" | "thead" | "tfoot" | "tr");
        self.0.first().is_some_and(|root| !is_outside_cells(root) || self.has(&["td", "th", "caption"]))
    }

    fn has(&self, names: &[&str]) -> bool {
        self.0.iter().any(|open| names.contains(&&**open))
    }

    fn may_be_ended_by(&self, name: &str) -> bool {
        let root = &*self.0[0];
        let is_container = is_container(root);
        match name {
            "td" | "th" => !self.has(&["table", "tbody", "tr"]),
            _ if is_table_part(name) => !self.has(&["table"]),
            "table" => !is_container || !self.hides_text(),
            "li" | "dd" | "dt" => !self.has(&["ul", "ol", "dl"]),
            "a" | "button" | "nobr" | "option" => !is_container && (root == name || self.has(&[name])),
            _ if root.len() == 2 && root.starts_with('h') => block(name).is_some(),
            _ => !is_container && (name == "hr" || block(name).is_some()),
        }
    }

    pub fn start(&mut self, name: &str, is_hidden: bool) {
        if self.is_active() && (self.0.len() > MAX_DEPTH || self.may_be_ended_by(name)) {
            self.0.clear();
        }
        let can_hide =
            is_hidden && !matches!(name, "html" | "head" | "body" | "form" | "frameset" | "svg" | "math");
        if (self.is_active() || can_hide) && !is_void(name) {
            self.0.push(name.into());
        }
    }

    /// Handles an end tag, and returns whether it closes the hidden element or one inside it.
    pub fn end(&mut self, name: &str) -> bool {
        let index = self.0.iter().rposition(|open| open == name);
        let is_inline =
            matches!(name, "a" | "b" | "br" | "em" | "font" | "i" | "o:p" | "span" | "strong" | "u");
        // An inline end tag with no start tag inside the hidden element does not close a hidden container.
        if index.is_some() || !is_inline || !self.0.first().is_some_and(|root| is_container(root)) {
            self.0.truncate(index.unwrap_or(0));
        }
        index.is_some()
    }
}

fn is_container(name: &str) -> bool {
    (block(name).is_some() && !matches!(name, "p" | "option" | "legend"))
        || is_table_part(name)
        || name == "template"
}
