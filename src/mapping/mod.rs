//! The mapping-table language of Oracle Messaging Server and PMDF: a table turns a string into a
//! string and a set of flags. What a table is for is the business of `access`.
//!
//! Loading reports every error and keeps the entries that have none. Nothing here does I/O once
//! loaded: callouts go through [`Outside`].

mod callout;
mod engine;
mod error;
mod file;
mod flags;
mod general;
mod index;
mod lines;
mod lint;
mod load;
mod matcher;
mod pattern;
mod table;
mod template;
mod text;

pub use self::callout::{DnsRoutine, MeterRoutine, Routine, Sought};
pub use self::engine::{Answer, Fallback, MAX_STEPS, Outcome, Outside, Question};
pub use self::error::{Overrun, SyntaxError, Unsupported};
pub use self::flags::{Flag, Flags};
pub use self::lines::{EXPORT_ADVICE, MAX_INCLUDE_DEPTH, table_path};
pub use self::pattern::{Pattern, dotted_quad};
pub use self::table::{Entry, Mappings, Table};
pub use self::template::{Counter, Part, Template};
pub use self::text::{Author, Text};
