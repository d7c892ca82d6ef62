//! Feeds the parser and the router whatever libFuzzer comes up with. `scripts/fuzz` runs it.
#![no_main]

#[path = "../common/test_router.rs"]
pub mod test_router;
#[path = "../common/torture.rs"]
mod torture;

use std::cell::RefCell;

thread_local!(static DESK: RefCell<test_router::TestRouter> = RefCell::new(test_router::TestRouter::new(64, 8, true)));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    DESK.with_borrow_mut(|test_router| torture::route_anything(test_router, input));
});
