//! The names of copies and of mails.

use std::fmt::{self, Display};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use serde::{Deserialize, Serialize};

use crate::database::Param;
use crate::system::clock::Time;

/// The name of one recipient's copy, as `held` and the console show it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct CopyId(pub(super) String);

impl CopyId {
    pub fn generate() -> Self {
        Self(new_id())
    }

    /// An id that sorts after every id made before `time`, and no later than any id made since.
    pub(super) fn first_at(time: Time) -> Self {
        Self(id_of(time, 0))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Display for CopyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl<'a> From<&'a CopyId> for Param<'a> {
    fn from(value: &'a CopyId) -> Self {
        Self::Text(value.as_str())
    }
}

/// The name of the bytes that one or more copies share. It is never shown.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MailId(pub(super) String);

impl<'a> From<&'a MailId> for Param<'a> {
    fn from(value: &'a MailId) -> Self {
        Self::Text(&value.0)
    }
}

/// Makes an id of fifteen characters that sorts by time. Ids can be guessed, so knowing one must not grant access.
pub fn new_id() -> String {
    static COUNTER: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(fastrand::u32(..)));
    id_of(Time::now(), COUNTER.fetch_add(1, Ordering::Relaxed) & ((1 << 30) - 1))
}

fn id_of(time: Time, count: u32) -> String {
    const DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
    let number = (time.0 as u128) << 30 | u128::from(count);
    (0..15).rev().map(|digit| char::from(DIGITS[(number >> (5 * digit)) as usize & 31])).collect()
}
