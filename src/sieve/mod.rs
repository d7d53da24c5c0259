//! Sieve (RFC 5228) and its extensions: one script, one recipient, one result.
//!
//! This module is the language alone. `scripts` finds, caches and schedules scripts, and `policy` combines the results
//! of several.
//!
//! `syntax` parses a text, and `compiler` looks up each command and test in `extensions`. The function that it finds
//! there reads a `Call` and returns an `Operation`. `interpreter` later performs those operations on a `Machine`.

mod action;
mod addresses;
mod call;
mod casemap;
mod compare;
mod comparison;
mod compiler;
mod conflicts;
mod definitions;
mod delegation;
mod delivery_fields;
mod effects;
mod extension;
mod extensions;
mod facts;
mod fields;
mod flow;
mod groups;
mod includes;
mod inputs;
mod interpreter;
mod key_set;
mod machine;
mod matching;
mod operation;
mod rule_names;
mod run;
mod script;
mod share;
mod shortcuts;
mod step;
mod strings;
mod syntax;
mod tags;
mod transform;
mod trial;

pub use self::action::{Action, Approve, Fcc, Notify, Redirect, Vacation, distinct_flags, fits_address};
pub use self::compiler::{MAX_SIZE, compile};
pub use self::definitions::Definitions;
pub use self::delegation::check_delegated;
pub use self::effects::{Edits, Effects, Statement, Trial};
pub use self::extensions::capabilities;
pub use self::extensions::duplicate::duplicate_marks;
pub use self::facts::{Abilities, Depth, Inclusion, Privilege, Reference};
pub use self::includes::{Fetched, Include, Includes, MAX_INCLUDE_DEPTH, Program};
pub use self::inputs::{Directory, Inputs, Marks, Personal};
pub use self::interpreter::run;
pub use self::run::Run;
pub use self::script::Script;
pub use self::share::{MAX_COMPILED, Share, too_costly};
pub use self::shortcuts::Indexes;
pub use self::step::Stop;
