//! Reads the operator's files into one immutable [`Policy`]. A reload builds a new one.

mod channels;
mod filing_settings;
mod lint;
mod needs;
mod policy;
mod scripts;
mod survey;

pub use self::policy::Policy;
pub use self::scripts::{LevelScript, SystemLevels, rules_file};
pub use self::survey::tests_before_the_scanner;
