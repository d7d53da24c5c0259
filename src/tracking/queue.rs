//! The records that this process has yet to write.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::record::Record;
use crate::system::metrics::{LookupKind, count_lookup_failure};

/// The most records in the queue. Further records are dropped and counted as failures, so that mail never waits.
const MOST: usize = 100_000;

static IS_ON: AtomicBool = AtomicBool::new(false);
static UNSAVED: Mutex<Vec<Record>> = Mutex::new(Vec::new());

pub fn set_on(is_on: bool) {
    IS_ON.store(is_on, Relaxed);
}

/// The record is made only if tracking is on.
pub fn note(record: impl FnOnce() -> Record) {
    if IS_ON.load(Relaxed) {
        put([record()]);
    }
}

pub(super) fn put(records: impl IntoIterator<Item = Record>) {
    let mut unsaved = UNSAVED.lock();
    for record in records {
        if unsaved.len() < MOST {
            unsaved.push(record);
        } else {
            count_lookup_failure(LookupKind::Tracking);
        }
    }
}

pub(super) fn take() -> Vec<Record> {
    std::mem::take(&mut UNSAVED.lock())
}
