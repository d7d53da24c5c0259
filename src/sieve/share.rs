//! What one owner's scripts may use for one message, however many addresses lead to them.

use std::time::Duration;

use super::action::Action;
use crate::config::SieveSection;
use crate::message::body::CHUNK;
use crate::message::{Message, Version};
use crate::smtp::site::MailboxKey;
use crate::system::work;

/// The most memory that an owner's edited headers and action texts may take for one message.
const MAX_MEMORY: u64 = 16 << 20;
/// The most memory that a user's script may take once it is compiled, together with the scripts that it includes.
pub const MAX_COMPILED: usize = 32 << 20;
/// Roughly what the bookkeeping takes, beside the bytes themselves.
const MEMORY_OF_A_FIELD: u64 = 100;
const MEMORY_OF_A_PART: u64 = 400;

#[derive(Clone, Debug, Default)]
pub struct Share {
    /// The owner under whose name a heavy run waits for its turn. `None` for the operator's scripts, which do not wait.
    pub owner: Option<MailboxKey>,
    pub(super) work: u64,
    /// The work of compiling the scripts. It counts once for a message, whether or not they came from the cache.
    pub(super) compiling: u64,
    /// How many steps have been kept for the trace.
    pub(super) steps: usize,
    pub(super) kept: Kept,
}

/// The cause of the failure of a user's script that is over [`MAX_COMPILED`].
pub fn too_costly() -> String {
    format!("once compiled, the script and those that it includes take over {} MiB", MAX_COMPILED >> 20)
}

impl Share {
    pub fn of(owner: MailboxKey) -> Self {
        Self { owner: Some(owner), ..Self::default() }
    }

    pub fn work_left(&self, settings: &SieveSection) -> u64 {
        work::units(settings.time_limit.0).saturating_sub(self.work).saturating_sub(self.compiling)
    }

    /// Counts work that is done for a script outside its run. `false` if there is too little left.
    pub fn spend(&mut self, time: Duration, settings: &SieveSection) -> bool {
        let fits = work::units(time) <= self.work_left(settings);
        self.work = self.work.saturating_add(work::units(time));
        fits
    }
}

/// The copies, rewritten bytes and memory that the results of an owner's runs take. A run that fails adds nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Kept {
    copies: usize,
    rewritten: u64,
    memory: u64,
}

impl Kept {
    pub fn add_copies(&mut self, count: usize) {
        self.copies += count;
    }

    pub fn add_texts(&mut self, action: &Action) {
        self.memory += action.text_size() as u64;
    }

    /// Counts the memory of a version's header edits, of which each action holds its own copy.
    pub fn add_edits(&mut self, version: &Version) {
        self.memory += version.added_fields().map(|field| field.size() + MEMORY_OF_A_FIELD).sum::<u64>();
        self.memory += 16 * version.deleted.len() as u64;
    }

    /// Counts a version that the script has made. Its body is counted only if it differs from that of `earlier`, the
    /// version that was counted last.
    pub fn add_version(&mut self, version: &Version, earlier: &Version, original: &Message) {
        self.memory += version.fields(original).map(|field| field.size()).sum::<u64>();
        if !version.has_same_body(earlier) {
            let message = version.base(original);
            let parts = message.parts().unwrap_or_default();
            let fields = message.fields.iter().chain(parts.iter().flat_map(|part| &part.fields));
            self.rewritten += message.body.len();
            // Up to `CHUNK` bytes stay in memory for each of the body, its decoded parts and its HTML text.
            self.memory += 3 * message.body.len().min(CHUNK as u64)
                + MEMORY_OF_A_PART * parts.len() as u64
                + fields.map(|field| field.size() + MEMORY_OF_A_FIELD).sum::<u64>();
        }
    }

    pub fn check(&self, settings: &SieveSection) -> Result<(), String> {
        let excess = if self.copies > settings.max_copies {
            format!("makes over {} copies and notices (`sieve.max_copies`)", settings.max_copies)
        } else if self.rewritten > settings.max_rewritten.0 {
            format!("rewrites over {} bytes (`sieve.max_rewritten`)", settings.max_rewritten.0)
        } else if self.memory > MAX_MEMORY {
            format!("needs over {} MiB of memory for its copies and texts", MAX_MEMORY >> 20)
        } else {
            return Ok(());
        };
        Err(format!("for this message, the script {excess}"))
    }
}
