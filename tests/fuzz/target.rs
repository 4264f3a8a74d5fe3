//! Every fuzz target. `run` builds this file once under each target's name.

#![no_main]

use gwfs::testing;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| testing::target(env!("CARGO_BIN_NAME"), bytes));
