//! Look-up, insertion and expiry allocate nothing.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use sapor::engine::{Engine, Flow, Packet};

thread_local!(static ALLOCATED: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        // SAFETY: as the caller vouches.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as the caller vouches.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn the_table_takes_under_100_bytes_a_flow_and_churn_takes_no_more() {
    let config = "flows = { max = 100_000, pin = '2s' }
        link = [{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit' }]
        route = [{ to = '0.0.0.0/0', links = 'a' }]";
    let config = config.parse().unwrap();
    let mut packets = Vec::with_capacity(5000);
    let mut verdicts = Vec::with_capacity(5000);
    let before = ALLOCATED.get();
    let (mut engine, mut workers) = Engine::new(&config, [1, 2, 3, 4]).unwrap();
    let built = ALLOCATED.get();
    assert!((90..100).contains(&((built - before) / 100_000)));

    for step in 0..400_u32 {
        let flow = |number: u32| {
            Flow::new(6, (number.to_be_bytes(), 1).into(), ([198, 19, 0, 1], 80).into())
        };
        packets.clear();
        packets.extend(
            (step * 2500..step * 2500 + 5000).map(|number| Packet::new(flow(number).unwrap(), 100)),
        );
        let now = Duration::from_millis(100) * step;
        workers[0].route(now, &packets, &mut verdicts);
        engine.tick(now);
    }
    assert_eq!(ALLOCATED.get(), built);
    assert_eq!(engine.links()[0].admitted, 1_002_500);
}
