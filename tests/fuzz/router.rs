//! Feeds the parser and the router whatever libFuzzer comes up with. `scripts/fuzz` runs it.
#![no_main]

#[path = "../common/desk.rs"]
pub mod desk;
#[path = "../common/torture.rs"]
mod torture;

use std::cell::RefCell;

thread_local!(static DESK: RefCell<desk::Desk> = RefCell::new(desk::Desk::new(64, 8, true)));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    DESK.with_borrow_mut(|desk| torture::route_anything(desk, input));
});
