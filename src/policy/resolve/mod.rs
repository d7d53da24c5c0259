//! Turns an address into a [`Recipient`](super::facts::Recipient): the targets behind it, what the
//! recipient tables say of each, and their scripts. RCPT and redirects both come through here.
//!
//! If a look-up fails, each target that depends on it gets a 451 in its result.

mod aliases;
mod bare_names;
mod lists;
mod other_names;
mod ownership;
mod scripts;
mod targets;

pub use self::aliases::{
    direct_address, expand, expand_until, is_personal_mailbox, learn_domain, look_up_mailbox,
};
pub use self::bare_names::BareNames;
pub use self::lists::leads_to_a_list;
pub use self::other_names::{canonical_sender, on_the_way};
pub use self::ownership::is_logins_own;
pub use self::scripts::{Reached, fetch_scripts};
pub use self::targets::Resolution;
