//! The running server's current policy and its stores, which every front end shares.

pub mod accounts;
pub mod audit;
mod chores;
mod commit;
pub mod control;
mod counters;
mod digest;
pub mod domain_script;
mod drafts;
pub mod handling;
mod health;
mod held_digest;
pub mod history;
mod joining;
pub mod links;
pub mod logging;
mod moderation;
pub mod monitor;
pub mod personal_data;
mod records;
mod reload;
pub mod rules;
mod running;
mod schemas;
pub mod scripts;
mod shared_lists;
pub mod statistics;
mod stores;

pub use self::chores::Chores;
pub use self::commit::commit;
pub use self::joining::take_in_embedded;
pub use self::moderation::Waiting;
pub use self::reload::{Cause, Reloader};
pub use self::running::{Service, route};
pub use self::stores::{SPOOL_FILE, Stores, open_state, state_folder};
