//! Finds that a test is false without running it, because the message lacks text that every key needs.
//!
//! A [`Shortcut`] is made from a test's constant keys when its script is compiled. It asks the [`Indexes`] of a message,
//! which all runs share. A test that is not ruled out is run, so results, match variables and traces are those of the
//! plain test.

mod anchors;
mod fragment;
mod front;
mod header;
mod header_index;
mod indexes;
mod literals;
mod patterns;
mod shape;
mod shortcut;
mod text;
mod text_index;

pub use self::header::{address_index, first_match};
pub use self::indexes::Indexes;
pub use self::patterns::Patterns;
pub use self::shortcut::Shortcut;
pub use self::text::Passes;

#[cfg(test)]
mod tests;
