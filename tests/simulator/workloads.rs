//! The default rule on the workloads, packet by packet on virtual time, judged at the receivers.
//! `scripts/bench tcp` plays the same connections on the wire.

use std::time::Duration;

use sapor_core::units::Rate;
use sapor_plan::sim::workload::play;
use sapor_plan::workload::{Direction, Score, Traffic, Transport, Workload};

/// Lines for the top of a configuration, and for its route.
type Forwarder = (&'static str, &'static str);

const SUSTAINED: Forwarder = ("", "");
const PAPER: Forwarder = ("budget.rule = 'paper'", "");
const THRESHOLD: Forwarder = ("", "policy = 'threshold'");
const SINGLE: Forwarder = ("", "policy = 'single'");

fn named(name: &str) -> Workload {
    Workload::named(name).unwrap()
}

fn both_ways(name: &str) -> [Workload; 2] {
    [Direction::Download, Direction::Upload].map(|direction| Workload { direction, ..named(name) })
}

fn mbit(mbits: f64) -> Rate {
    Rate::from_bits_per_second(mbits * 1e6)
}

/// An empty workload on two links of this speed.
fn links_of(mbits: f64, seconds: u64) -> Workload {
    let mut workload = Workload::new(named("light").links, seconds);
    workload.links.iter_mut().for_each(|link| link.capacity = mbit(mbits));
    workload
}

fn run(workload: &Workload, (top, route): Forwarder, seed: u64) -> Score {
    let config = format!("{top}\n{}{route}\n", workload.config()).parse().unwrap();
    let run = play(workload, seed, &config).unwrap();
    workload.score(&run.connections, &run.record)
}

struct Runs(Vec<Score>);

fn runs(workload: &Workload, forwarder: Forwarder, seeds: u64) -> Runs {
    Runs((1..=seeds).map(|seed| run(workload, forwarder, seed)).collect())
}

impl Runs {
    fn mean(&self, figure: impl Fn(&Score) -> f64) -> f64 {
        self.0.iter().map(figure).sum::<f64>() / self.0.len() as f64
    }

    fn cost(&self) -> f64 {
        self.mean(|score| score.costly_share)
    }

    fn page(&self) -> f64 {
        self.mean(|score| score.median_page_seconds.unwrap())
    }

    fn transfer(&self) -> f64 {
        self.mean(|score| score.mean_transfer_seconds.unwrap())
    }
}

#[track_caller]
fn assert_at_most(value: f64, limit: f64) {
    assert!(value <= limit, "{value:.4} is over {limit:.4}");
}

#[test]
fn an_office_that_fits_its_cheap_link_stays_there_and_its_pages_are_as_fast() {
    for (name, limit) in [("light", 0.02), ("busy", 0.08), ("bulk", 0.15)] {
        for workload in both_ways(name) {
            let sustained = runs(&workload, SUSTAINED, 20);
            let paper = runs(&workload, PAPER, 20);
            assert_at_most(sustained.cost(), limit);
            assert_at_most(sustained.cost(), paper.cost() / 2.0);
            assert_at_most(sustained.page(), 1.25 * paper.page());
        }
    }
}

#[test]
fn a_download_is_no_slower_than_on_one_link_alone() {
    let bulk = named("bulk");
    assert_at_most(runs(&bulk, SUSTAINED, 10).transfer(), runs(&bulk, SINGLE, 10).transfer());
}

#[test]
fn an_office_that_outgrows_its_cheap_link_keeps_its_video_on_time() {
    let late = |score: &Score| score.late_video.unwrap();
    for workload in both_ways("over") {
        let sustained = runs(&workload, SUSTAINED, 10);
        assert_at_most(sustained.cost(), 0.42);
        assert_at_most(sustained.mean(late), 0.10);
        sustained.0.iter().for_each(|score| assert_at_most(late(score), 0.5));
        assert!(runs(&workload, SINGLE, 3).mean(late) > 0.5, "one link must not be enough");
    }
}

#[test]
fn mice_push_no_steady_flows_off_a_link_that_has_room() {
    for per_second in [0.0, 100.0, 2000.0] {
        let workload = named("steady").with(Traffic::Mice { per_second });
        assert_at_most(runs(&workload, SUSTAINED, 2).cost(), 0.01);
    }
    assert!(runs(&named("mice"), PAPER, 1).cost() > 0.1);
}

#[test]
fn a_campus_overflows_only_what_is_above_the_target() {
    assert_at_most(runs(&named("campus"), SUSTAINED, 5).cost(), 0.02);
    let over = runs(&named("campus-over"), SUSTAINED, 5).cost();
    assert!((0.28..=0.42).contains(&over), "{over}");
}

#[test]
fn lasting_overload_is_held_at_the_target_and_overshoots_less_than_a_threshold() {
    for workload in both_ways("steady-over") {
        let sustained = runs(&workload, SUSTAINED, 3);
        let threshold = runs(&workload, THRESHOLD, 3);
        for score in &sustained.0 {
            assert!((0.90..=1.06).contains(&score.load_over_target), "{score:?}");
        }
        let above = |score: &Score| score.traffic_above_target;
        assert_at_most(sustained.mean(above), threshold.mean(above) / 2.0);
    }
}

#[test]
fn bursts_are_nearly_as_fast_as_by_the_papers_rule_and_faster_than_by_a_threshold() {
    let bursts = named("bursts");
    let time = |forwarder| runs(&bursts, forwarder, 10).transfer();
    // The paper's rule is at its best when it is told what a new flow sends.
    let told = time(("budget.flow_rate = '1Mbit'", ""));
    assert_at_most(told, 1.25 * time(("budget = { flow_rate = '1Mbit', rule = 'paper' }", "")));
    assert_at_most(time(SUSTAINED), time(PAPER));
    assert_at_most(told.max(time(SUSTAINED)), 0.9 * time(THRESHOLD));
}

#[test]
fn a_page_fits_beside_one_heavy_stream_and_on_an_idle_slow_link() {
    for workload in ["stream", "slow-link"].into_iter().flat_map(both_ways) {
        assert_eq!(runs(&workload, SUSTAINED, 1).cost(), 0.0);
        assert!(runs(&workload, PAPER, 1).cost() > 0.0);
    }
}

#[test]
fn it_needs_no_tuning_for_a_links_speed_or_its_flows_sizes() {
    for (mbits, flows) in [(1.0, 40.0), (1.0, 200.0), (10.0, 50.0), (100.0, 100.0), (100.0, 1000.0)]
    {
        let target = 0.8 * mbits;
        let offered = |share: f64| {
            let load = mbit(share * target);
            let mean_rate = mbit(target / flows);
            let mut workload =
                links_of(mbits, 50).with(Traffic::Steady { load, mean_rate, mean_duration: 5.0 });
            workload.warm_up = Duration::from_secs(20);
            workload.links[1].capacity = mbit(3.0 * mbits);
            runs(&workload, SUSTAINED, 2)
        };
        assert_at_most(offered(0.5).cost(), 0.01);
        let held = offered(2.0).mean(|score| score.load_over_target);
        assert!((0.90..=1.06).contains(&held), "{mbits} Mbit/s, {flows} flows: {held}");
    }
}

#[test]
fn a_higher_target_costs_less_up_to_the_whole_capacity() {
    let cost = |target| runs(&Workload { target, ..named("busy") }, SUSTAINED, 10).cost();
    let costs = [0.2, 0.4, 0.6, 1.0].map(cost);
    assert!(costs.is_sorted_by(|a, b| a > b), "{costs:?}");
    // A link cannot pass such a target, and must still be known to be full.
    let over = runs(&Workload { target: 1.0, ..named("over") }, SUSTAINED, 5).cost();
    assert!(over > 0.15, "{over}");
}

#[test]
fn a_seed_gives_the_same_connections_and_another_source_changes_none_of_them() {
    let light = named("light").connections(7);
    assert_eq!(light, named("light").connections(7));
    assert_ne!(light, named("light").connections(8));
    let bulk = named("bulk").connections(7);
    assert!(bulk.len() == light.len() + 1 && light.iter().all(|one| bulk.contains(one)));
}

#[test]
fn campus_flows_have_the_published_sizes() {
    // Jurkiewicz and others: most flows are a few packets, and a few flows hold nearly all the bytes.
    let mut flows = named("campus-over").connections(1);
    flows.retain(|flow| flow.start > Duration::from_secs(10));
    let share = |test: &dyn Fn(u64, Transport) -> bool| {
        flows.iter().filter(|flow| test(flow.bytes, flow.transport)).count() as f64
            / flows.len() as f64
    };
    // The mixtures' distribution functions at 1 kB and at 100 kB.
    for (limit, expected) in [(1000, 0.7823), (100_000, 0.9836)] {
        let found = share(&|bytes, _| bytes < limit);
        assert!((found - expected).abs() < 0.015, "{found} under {limit}");
    }
    assert!((share(&|_, transport| transport == Transport::Tcp) - 54.0 / 97.0).abs() < 0.015);
}

#[test]
fn the_simulated_links_carry_what_is_offered_and_no_more_than_they_can() {
    let stream = |mbits| links_of(20.0, 10).with(Traffic::Stream { rate: mbit(mbits) });
    let under = run(&stream(8.0), SINGLE, 1);
    let over = run(&stream(40.0), SINGLE, 1);
    assert!((under.load_over_target - 0.5).abs() < 0.005 && under.loss == 0.0, "{under:?}");
    assert!(
        (over.load_over_target - 1.25).abs() < 0.005 && (over.loss - 0.5).abs() < 0.01,
        "{over:?}"
    );
    // 30 MB are 31.08 MB with their headers, which take 12.43 s at 20 Mbit/s.
    let bulk = links_of(20.0, 20).with(Traffic::Bulk { bytes: 30_000_000 });
    let seconds = run(&bulk, SINGLE, 1).mean_transfer_seconds.unwrap();
    assert!((12.43..12.9).contains(&seconds), "{seconds}");
}
