//! The flow table takes memory as it fills. Look-up, insertion and expiry allocate nothing.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use sapor_core::accounts::Journal;
use sapor_core::engine::{Engine, Flow, Packet, keep_accounts};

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

/// The bytes of this process's own pages, counted one by one.
fn resident() -> usize {
    let text = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let line = text.lines().find(|line| line.starts_with("Anonymous:")).unwrap();
    1024 * line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
}

// One test, as another beside it would have pages too.
#[test]
fn the_table_grows_to_96_bytes_a_flow_at_most_and_churn_takes_no_more() {
    const MOST: u32 = 1_000_000;
    const SOME: u32 = 400_000;
    let config = "forwarder.workers = 2
        flows = { max = 1_000_000, pin = '2s' }
        link = [{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit' }]
        route = [{ to = '0.0.0.0/0', links = 'a' }]";
    let config = config.parse().unwrap();
    let mut packets = Vec::with_capacity(1000);
    let mut verdicts = Vec::with_capacity(1000);
    let journal = Journal::new(Default::default());
    let at_start = resident();
    let (mut engine, mut workers) = Engine::new(&config, [1, 2, 3, 4]).unwrap();
    // Accounts take their room at once, and no more though every flow has a source of its own.
    let with_table = resident();
    keep_accounts(&mut workers[1], &journal);
    let at_start = at_start + resident() - with_table;
    // Gives the bytes that the allocator was asked for.
    let mut send = |worker: usize, flows: Range<u32>, seconds: Range<u64>| {
        let before = ALLOCATED.get();
        for first in flows.clone().step_by(1000) {
            let flow = |number: u32| {
                Flow::new(6, (number.to_be_bytes(), 1).into(), ([198, 19, 0, 1], 80).into())
            };
            let some = first..flows.end.min(first + 1000);
            packets.clear();
            packets.extend(some.map(|number| Packet::new(flow(number).unwrap(), 100)));
            workers[worker].route(Duration::from_secs(seconds.start), &packets, &mut verdicts);
        }
        (10 * seconds.start..10 * seconds.end)
            .for_each(|tick| engine.tick(Duration::from_millis(100 * tick)));
        ALLOCATED.get() - before
    };
    assert_eq!(send(0, 0..100, 0..1), 0);
    // The buckets take four bytes each from the start.
    assert!(resident() - at_start < 5 * MOST as usize, "{}", resident() - at_start);
    // Flows that come to another worker take the room that the first ones left.
    let with_buckets = resident();
    assert_eq!(send(0, 0..SOME, 1..5), 0);
    assert_eq!(send(1, SOME..2 * SOME, 5..9), 0);
    let each = (resident() - with_buckets) / SOME as usize;
    assert!((64..=96).contains(&each), "{each}");
    assert_eq!(send(0, 0..MOST, 9..13), 0);
    assert_eq!(send(1, MOST..2 * MOST, 13..17), 0);
    let each = (resident() - at_start) / MOST as usize;
    assert!((64..=96).contains(&each), "{each}");
    assert_eq!(engine.links()[0].admitted, u64::from(2 * (SOME + MOST)));
}
