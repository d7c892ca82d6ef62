//! The engine's races, in every order that loom can find. The engine's own source is compiled here
//! a second time, against loom's atomics.

#[allow(dead_code, reason = "the controller is not compiled here")]
#[path = "../src/core/engine/mod.rs"]
pub mod engine;
#[path = "../src/core/fragments.rs"]
pub mod fragments;
#[path = "../src/core/policy.rs"]
pub mod policy;
#[path = "../src/core/prefix.rs"]
pub mod prefix;
#[path = "../src/core/wire/mod.rs"]
pub mod wire;

/// It takes the families of the `wire` that is compiled here.
#[path = "../src/core/accounts.rs"]
pub mod accounts;

/// Every atomic costs loom time, so there is room for few links.
mod config {
    pub use sapor_core::config::*;

    pub const MAX_LINKS: usize = 3;

    pub fn own_maker(_: &Route) -> Option<crate::policy::Maker> {
        None
    }
}

mod sync {
    pub use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
}

/// Loom's atomics cannot be made from zeros.
mod memory {
    pub use std::prelude::v1::Debug as Zeroable;

    pub use sapor_core::memory::*;

    pub struct Pages<T>(Vec<T>);

    impl<T: Default> Pages<T> {
        pub fn new(length: usize) -> std::io::Result<Self> {
            Ok(Self((0..length).map(|_| T::default()).collect()))
        }

        pub fn scattered(length: usize) -> std::io::Result<Self> {
            Self::new(length)
        }
    }

    impl<T> std::ops::Deref for Pages<T> {
        type Target = [T];

        fn deref(&self) -> &[T] {
            &self.0
        }
    }
}

use std::time::Duration;

use config::{self as link_id, Config, LinkId};
use sapor_core::units;

use engine::{Engine, Flow, Packet, Verdict, Worker};

/// Two workers, links of one token each, and an `idle` of one second. A `rule` brings a third link.
fn config(flows: &str, rule: &str) -> Config {
    let link = |name: &str| {
        format!(
            "[[link]]\nname = '{name}'\ninterface = '{name}'\nvia = '198.18.1.2'\ncapacity = '1Gbit'\ntokens = 1\n"
        )
    };
    let (a, b, c) = (link("a"), link("b"), if rule.is_empty() { String::new() } else { link("c") });
    format!(
        "forwarder.workers = 2
        flows = {{ {flows} }}
        budget.interval = '1s'
        route = [{{ to = '0.0.0.0/0', links = ['a', 'b'], failback = '1ms' }}, {rule}]
        {a}{b}{c}"
    )
    .parse()
    .unwrap()
}

fn explore(flows: &str, story: impl Fn(Engine, [Worker; 2]) + Send + Sync + 'static) {
    let config = config(flows, "");
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(3);
    model.max_branches = 100_000;
    let story = std::sync::Arc::new(story);
    model.check(move || {
        let story = story.clone();
        let config = config.clone();
        let body = move || {
            let (engine, workers) = Engine::new(&config, SEED).unwrap();
            story(engine, workers.try_into().ok().unwrap());
        };
        spawn(body).join().unwrap();
    });
}

const SEED: [u64; 4] = [1, 2, 3, 4];

/// Loom's default stack is too small for a batch.
fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new().stack_size(1 << 15).spawn(work).unwrap()
}

fn flow(port: u16) -> Flow {
    Flow::new(17, ([198, 18, 0, 2], port).into(), ([198, 19, 0, 1], 53).into()).unwrap()
}

/// The port of a flow that shares a bucket with that of port 0, in a table of this capacity.
fn colliding(capacity: u32) -> u16 {
    let tracker = engine::Tracker::new(capacity, 1, SEED).unwrap();
    let bucket = |port| {
        std::ptr::from_ref(
            tracker.bucket(&engine::Key::new(&flow(port), 0, config::FlowKey::Flow)).0,
        )
    };
    (1..).find(|&port| bucket(port) == bucket(0)).unwrap()
}

fn send(worker: &mut Worker, port: u16, millis: u64) -> Verdict {
    let mut verdicts = Vec::new();
    worker.route(Duration::from_millis(millis), &[Packet::new(flow(port), 100)], &mut verdicts);
    verdicts[0]
}

/// Sends on another thread, and gives the worker back. A lone packet is looked up in a simpler way than
/// a batch, so this one has a companion, which has no route.
fn race(mut worker: Worker, port: u16, millis: u64) -> loom::thread::JoinHandle<(Verdict, Worker)> {
    let nowhere = "[fd00::1]:1".parse().unwrap();
    let packets =
        [flow(port), Flow::new(17, nowhere, nowhere).unwrap()].map(|flow| Packet::new(flow, 100));
    spawn(move || {
        let mut verdicts = Vec::new();
        worker.route(Duration::from_millis(millis), &packets, &mut verdicts);
        assert_eq!(verdicts[1], Verdict::NoRoute);
        (verdicts[0], worker)
    })
}

fn on(link: u8) -> Verdict {
    Verdict::Link(LinkId::new(link))
}

fn holders(engine: &Engine) -> [u32; 2] {
    let links = engine.links();
    [links[0].flows, links[1].flows]
}

fn only(verdict: Verdict) -> [u32; 2] {
    [0, 1].map(|link| u32::from(verdict == on(link)))
}

/// Long after, every token is back and every entry can be used again.
fn assert_all_comes_back(mut engine: Engine, worker: &mut Worker, capacity: u16) {
    engine.tick(Duration::from_secs(1000));
    assert_eq!((holders(&engine), engine.pinned()), ([0, 0], 0));
    let tracked = (0..=capacity)
        .filter(|port| !matches!(send(worker, 900 + port, 1_000_000), Verdict::Untracked(_)));
    assert_eq!(tracked.count(), usize::from(capacity));
}

#[test]
fn two_workers_racing_on_a_new_flow_agree_on_one_link_and_spend_one_token() {
    explore("max = 2", |engine, [mut ours, theirs]| {
        let other = race(theirs, 0, 0);
        let verdict = send(&mut ours, 0, 0);
        assert_eq!(other.join().unwrap().0, verdict);
        assert_eq!(holders(&engine), only(verdict));
        assert_eq!(engine.links().iter().map(|link| link.admitted).sum::<u64>(), 1);
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn two_new_flows_in_one_bucket_do_not_share_the_last_token() {
    explore("max = 2", |engine, [mut ours, theirs]| {
        let port = colliding(2);
        let other = race(theirs, port, 0);
        let verdicts = [send(&mut ours, 0, 0), other.join().unwrap().0];
        assert!(verdicts == [on(0), on(1)] || verdicts == [on(1), on(0)]);
        assert_eq!([0, port].map(|port| send(&mut ours, port, 0)), verdicts);
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn a_packet_racing_with_its_flows_expiry_leaves_one_flow_with_one_token() {
    for flows in ["max = 2, pin = '1s'", "max = 2"] {
        explore(flows, |mut engine, [mut ours, theirs]| {
            send(&mut ours, 0, 0);
            let other = race(theirs, 0, 1000);
            engine.tick(Duration::from_secs(1));
            let verdict = other.join().unwrap().0;
            assert_eq!(send(&mut ours, 0, 1001), verdict);
            assert_eq!((holders(&engine), engine.pinned()), (only(verdict), 0));
            assert_all_comes_back(engine, &mut ours, 2);
        });
    }
}

#[test]
fn unlinking_a_flow_loses_no_flow_added_to_its_bucket_meanwhile() {
    explore("max = 2, pin = '1s'", |mut engine, [mut ours, theirs]| {
        let port = colliding(2);
        send(&mut ours, 0, 0);
        let other = race(theirs, port, 1000);
        engine.tick(Duration::from_secs(1));
        let verdict = other.join().unwrap().0;
        assert_eq!((send(&mut ours, port, 1001), holders(&engine)), (verdict, only(verdict)));
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn an_entry_is_not_reused_under_a_worker_that_is_passing_through_it() {
    explore("max = 3, pin = '1s'", |mut engine, [mut ours, theirs]| {
        // The chain holds the flow that will expire, and behind it the one that is sought.
        let ahead = colliding(3);
        send(&mut ours, 0, 900);
        send(&mut ours, ahead, 0);
        let other = race(theirs, 0, 1000);
        engine.tick(Duration::from_secs(1));
        assert_eq!(send(&mut ours, 777, 1000), on(1));
        assert_eq!(other.join().unwrap().0, on(0));
        assert_eq!(holders(&engine), [1, 1]);
    });
}

#[test]
fn a_worker_never_takes_a_reused_entry_for_its_own_flow() {
    explore("max = 1, pin = '1s'", |mut engine, [mut ours, theirs]| {
        send(&mut ours, 0, 0);
        let other = race(theirs, 0, 1000);
        engine.tick(Duration::from_secs(1));
        let verdicts = [send(&mut ours, 777, 1000), other.join().unwrap().0];
        assert!(
            verdicts.iter().filter(|verdict| matches!(verdict, Verdict::Link(_))).count() <= 1,
            "one entry, two flows"
        );
    });
}

#[test]
fn two_workers_waking_a_pinned_flow_take_one_token() {
    explore("max = 2, pin = '5s'", |mut engine, [mut ours, theirs]| {
        send(&mut ours, 0, 0);
        engine.tick(Duration::from_secs(1));
        let other = race(theirs, 0, 2000);
        assert_eq!([send(&mut ours, 0, 2000), other.join().unwrap().0], [on(0); 2]);
        assert_eq!((holders(&engine), engine.pinned()), ([1, 0], 0));
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn a_flow_that_returns_as_its_pin_is_swept_is_tracked_once() {
    explore("max = 2, pin = '2s'", |mut engine, [mut ours, theirs]| {
        send(&mut ours, 0, 0);
        engine.tick(Duration::from_secs(1));
        let other = race(theirs, 0, 3000);
        engine.tick(Duration::from_secs(3));
        let verdict = other.join().unwrap().0;
        assert_eq!((holders(&engine), engine.pinned()), (only(verdict), 0));
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn a_pin_that_lapses_while_it_is_being_added_is_not_swept_before_it_is_in_its_chain() {
    explore("max = 2, pin = '2s'", |mut engine, [mut ours, mut theirs]| {
        let link = LinkId::new(0);
        let silent = engine::Sample {
            flow: flow(0),
            link,
            is_outbound: true,
            origin: engine::Origin::Unknown,
            facts: Default::default(),
            is_at_home: false,
            bytes: [0; 2],
        };
        let other = spawn(move || silent.report(&mut theirs, Duration::ZERO));
        engine.tick(Duration::from_secs(60));
        other.join().unwrap();
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn a_packet_racing_with_its_flows_failback_leaves_one_flow_with_one_token() {
    explore("max = 2, idle = '5s'", |mut engine, [mut ours, theirs]| {
        engine.set_link_up(LinkId::new(0), false);
        assert_eq!(send(&mut ours, 0, 0), on(1));
        engine.set_link_up(LinkId::new(0), true);
        let other = race(theirs, 0, 1000);
        engine.tick(Duration::from_secs(1));
        other.join().unwrap();
        assert_eq!((send(&mut ours, 0, 1001), holders(&engine)), (on(0), [1, 0]));
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn two_workers_moving_a_flow_off_a_dead_link_move_it_once() {
    explore("max = 2", |mut engine, [mut ours, theirs]| {
        send(&mut ours, 0, 0);
        engine.set_link_up(LinkId::new(0), false);
        let other = race(theirs, 0, 10);
        let links = [send(&mut ours, 0, 10), other.join().unwrap().0].map(Verdict::link);
        assert_eq!(links, [on(1).link(); 2]);
        assert_eq!(holders(&engine), [0, 1]);
        engine.set_link_up(LinkId::new(0), true);
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

const ONLY_C: &str = "{ from = '198.18.0.2', links = ['c'] }";

fn all_holders(engine: &Engine) -> Vec<u32> {
    engine.links().iter().map(|link| link.flows).collect()
}

#[test]
fn a_flow_that_begins_during_a_reload_holds_one_token_and_then_keeps_to_the_new_rule() {
    let new = config("max = 2", ONLY_C);
    explore("max = 2", move |mut engine, [mut ours, theirs]| {
        let other = race(theirs, 0, 0);
        engine.reconfigure(&new, &[LinkId::new(2)]);
        engine.setup().install(&mut ours);
        send(&mut ours, 0, 0);
        let (_, mut theirs) = other.join().unwrap();
        assert_eq!(all_holders(&engine).iter().sum::<u32>(), 1);
        engine.setup().install(&mut theirs);
        engine.check_flows();
        assert_eq!((send(&mut theirs, 0, 1), all_holders(&engine)), (on(2), vec![0, 0, 1]));
        assert_all_comes_back(engine, &mut ours, 2);
    });
}

#[test]
fn a_packet_racing_with_the_check_of_a_reload_does_not_keep_its_flow_on_a_forbidden_link() {
    let new = config("max = 2", ONLY_C);
    explore("max = 2", move |mut engine, mut workers| {
        assert_eq!(send(&mut workers[0], 0, 0), on(0));
        engine.reconfigure(&new, &[LinkId::new(2)]);
        workers.iter_mut().for_each(|worker| engine.setup().install(worker));
        let [mut ours, theirs] = workers;
        let other = race(theirs, 0, 500);
        engine.check_flows();
        assert_eq!(send(&mut ours, 0, 500).link(), on(2).link());
        other.join().unwrap();
        assert_eq!((send(&mut ours, 0, 501), all_holders(&engine)), (on(2), vec![0, 0, 1]));
        assert_all_comes_back(engine, &mut ours, 2);
    });
}
