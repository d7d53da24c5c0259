#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| sievegate::internals::fuzz::decision(input));
