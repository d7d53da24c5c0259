//! Sieve (RFC 5228) and its extensions: one script, one recipient, one result.
//!
//! How the results of several scripts combine is the business of `policy`.

mod action;
mod address_index;
mod casemap;
mod compare;
mod compile;
mod date;
mod field_index;
mod flow;
mod key_set;
mod literals;
mod matching;
mod pattern_set;
mod program;
mod regex;
mod run;
mod share;
pub mod store;
mod strings;
mod syntax;
mod text_index;
mod turns;
mod work;

pub use self::action::{Action, Fcc, Notify, Redirect, Vacation, distinct_flags};
pub use self::compile::{CAPABILITIES, compile};
pub use self::program::{Abilities, Depth, Privilege, Script};
pub use self::run::{Edits, Effects, Indexes, Inputs, Marks, Personal, Run, Statement, Stop, run};
pub use self::share::Share;
pub use self::store::{FILE_LIMIT, Fetched, Library};
