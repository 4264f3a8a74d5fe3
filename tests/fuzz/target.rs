//! Every fuzz target. `run` builds this file once under each target's name.

#![no_main]

mod targets;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| targets::target(env!("CARGO_CRATE_NAME"), bytes));
