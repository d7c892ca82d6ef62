//! Feeds the reader of configurations, profiles, workloads, networks and mwan3's files whatever libFuzzer comes up with. `scripts/fuzz` runs it.
#![no_main]

#[path = "../common/any_file.rs"]
mod any_file;

libfuzzer_sys::fuzz_target!(|input: &[u8]| any_file::settings(input));
