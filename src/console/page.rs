//! What every page is made of.

use axum::Extension;
use axum::response::IntoResponse;
use maud::{Markup, html};

use super::document::{HasForm, Page, document};
use super::visit::Visit;
use crate::system::clock::Time;
use crate::text::hex::random_token;
use crate::trace::Step;

impl Visit {
    pub fn plain_page(&self, title: &str, content: Markup) -> Page {
        Ok((Extension(HasForm), document(title, None, &content)).into_response())
    }

    /// A form that posts `fields` to `action`. An empty `action` is the page itself.
    pub fn form(&self, action: &str, fields: Markup) -> Markup {
        html! { form method="post" action=[(!action.is_empty()).then_some(action)] { (self.tokens()) (fields) } }
    }

    /// The CSRF token, and a token by which a form that is sent twice is known.
    pub fn tokens(&self) -> Markup {
        html! { (hidden("csrf", &self.csrf())) (hidden("once", &random_token())) }
    }
}

pub fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// Enter in a field presses the first button of its form. As that button, this makes Enter do nothing, since
/// there is no dialog to close. A disabled button would not do: in a checkbox, Chromium goes on to the next button.
pub fn no_default_button() -> Markup {
    html! { button formmethod="dialog" hidden {} }
}

pub fn choice<'a>(
    label: &str,
    name: &str,
    chosen: &str,
    options: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Markup {
    html! { label { (label) select name=(name) { @for (value, text) in options { option value=(value) selected[value == chosen] { (text) } } } } }
}

pub fn day(label: &str, name: &str, value: &str) -> Markup {
    html! { label { (label) input type="date" name=(name) value=(value); } }
}

/// What came of an action: a sentence on its success or on its failure. An empty success is not shown.
pub type Outcome = Result<String, String>;

pub fn outcome(result: &Outcome) -> Markup {
    html! {
        @match result {
            Ok(text) => @if !text.is_empty() { p.good role="status" { (text) } },
            Err(text) => p.bad role="alert" { (text) },
        }
    }
}

/// An error as a sentence.
pub fn sentence(error: impl std::fmt::Display) -> String {
    let text = error.to_string();
    let (first, rest) = text.split_at(text.ceil_char_boundary(1));
    format!("{}{rest}.", first.to_uppercase())
}

/// What was typed into a field, unless it was left blank.
pub fn filled(text: &str) -> Option<String> {
    Some(text.trim().to_owned()).filter(|text| !text.is_empty())
}

pub fn input(label: &str, name: &str, value: &str) -> Markup {
    html! { label { (label) input name=(name) value=(value) autocapitalize="off" spellcheck="false"; } }
}

/// `purpose` is `current-password` or `new-password`.
pub fn secret(label: &str, name: &str, purpose: &str) -> Markup {
    html! { label { (label) input type="password" name=(name) autocomplete=(purpose) required; } }
}

/// A browser drops a line end that directly follows `<textarea>`, so an extra one is added to keep the text intact.
pub fn textarea(label: &str, name: &str, text: &str) -> Markup {
    html! { label { (label) textarea name=(name) rows="16" spellcheck="false" autocapitalize="off" { "\n" (text) } } }
}

pub fn moment(time: Time) -> Markup {
    let local = time.local();
    html! { time datetime=(time) { (local.date()) " " (format!("{:02}:{:02}", local.hour(), local.minute())) } }
}

pub fn badge(word: &str) -> Markup {
    html! { span class={ "badge " (word) } { (word) } }
}

pub fn steps(steps: &[Step]) -> Markup {
    html! { @if !steps.is_empty() { pre { @for step in steps { (step) "\n" } } } }
}

/// A table with these headings. On a phone each row becomes a card, and the headings label its lines.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
    if_empty: &str,
) -> Markup {
    let rows: Vec<_> = rows.into_iter().collect();
    html! {
        @if rows.is_empty() { p.empty { (if_empty) } } @else {
            table {
                thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
                tbody { @for row in rows { tr { @for (cell, heading) in row.iter().zip(headings) { td data-label=(heading) { (cell) } } } } }
            }
        }
    }
}

pub fn text(value: impl std::fmt::Display) -> Markup {
    html! { (value) }
}
