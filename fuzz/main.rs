//! One program for all the targets, since each would take a minute to link. `TARGET` chooses.

#![no_main]

use std::sync::LazyLock;

use sievegate::internals::fuzz::{Target, target};

static CHOSEN: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    target(&name).expect("TARGET names a file in fuzz/seeds")
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| CHOSEN(input));
