//! A link whose speed varies. It is set to 20 Mbit/s, and has a queue that its probes wait in.

use sapor_core::engine::{Flow, Packet, Why};
use sapor_core::units::Rate;

use crate::common::links_and_route;
use crate::network::Network;

const PROBE: &str = "probe = { to = '198.19.0.1', delay = '300ms' }";

struct Line {
    network: Network,
    is_download: bool,
    /// The Mbit/s that flow 0 would carry, and that the link can.
    wanted: f64,
    speed: f64,
    /// In milliseconds: the round trip at rest, the wait in a full queue, and the wait now.
    at_rest: u64,
    buffer: f64,
    wait: f64,
    next_flow: u16,
}

impl Line {
    fn new(keys: &str, is_download: bool) -> Self {
        let text = format!("flows.max = 500\n{}", links_and_route(&[keys, ""]))
            .replace("100Mbit", "20Mbit");
        let network = Network::new(text.parse().unwrap());
        let mut line = Self {
            network,
            is_download,
            wanted: 0.0,
            speed: 20.0,
            at_rest: 40,
            buffer: 600.0,
            wait: 0.0,
            next_flow: 2,
        };
        line.run(5);
        line
    }

    /// Runs for so many seconds, with a small new flow every tenth of one. Gives whether each overflowed.
    fn run(&mut self, seconds: usize) -> Vec<bool> {
        let step = |_| {
            let Self { network, wanted, speed, .. } = self;
            self.wait = (self.wait + (*wanted / *speed - 1.0) * 100.0).clamp(0.0, self.buffer);
            network.round_trips.insert("fibre", Some(self.at_rest + self.wait as u64));
            let bytes = (wanted.min(*speed) * 12_500.0) as u32;
            assert_eq!(
                network.send_one(0, if self.is_download { 40 } else { bytes }),
                Some("fibre")
            );
            if self.is_download {
                let reply = Flow::new(
                    17,
                    "198.19.0.1:53".parse().unwrap(),
                    "198.18.0.2:0".parse().unwrap(),
                );
                let (now, link) = (network.time(), network.id("fibre"));
                network.worker.receive(now, link, &[Packet::new(reply.unwrap(), bytes)]);
            }
            network.wait(100);
            self.next_flow += 2;
            network.send_one(self.next_flow, 40) != Some("fibre")
        };
        (0..10 * seconds).map(step).collect()
    }

    fn learned(&self) -> [Option<f64>; 2] {
        let speed = self.network.controller.link(self.network.id("fibre")).speed();
        speed
            .capacities
            .map(|rate| rate.map(Rate::bits_per_second).map(|bits| (bits / 1e5).round() / 10.0))
    }
}

#[test]
fn a_link_that_slows_overflows_within_5_s_keeps_its_flows_and_is_back_within_30_s() {
    for (keys, is_download) in [
        ("", false),
        (PROBE, false),
        ("quota = '1TB'", false),
        ("download = '20Mbit'", true),
        (PROBE, true),
    ] {
        for (speed, buffer) in
            [(3.0, 100.0), (3.0, 600.0), (3.0, 3000.0), (1.5, 600.0), (7.0, 600.0)]
        {
            let case = format!("{keys} {is_download} {speed} {buffer}");
            let mut line = Line { wanted: 10.0, buffer, ..Line::new(keys, is_download) };
            assert!(!line.run(20).contains(&true), "{case}");
            line.speed = speed;
            assert!(!line.run(60)[49..].contains(&false), "{case}");
            assert_eq!(line.network.why(line.next_flow), (Why::Slow, "fibre"), "{case}");
            assert_eq!(line.learned()[usize::from(is_download)], Some(speed), "{case}");
            line.speed = 20.0;
            assert!(!line.run(60)[299..].contains(&true), "{case}");
            assert_eq!((line.learned(), line.network.news()), ([None; 2], vec![]), "{case}");
        }
    }
}

#[test]
fn a_link_that_was_slow_before_its_load_came_is_found_out_too() {
    let mut line = Line { speed: 3.0, ..Line::new(PROBE, false) };
    line.wanted = 10.0;
    assert!(!line.run(20)[49..].contains(&false));
}

#[test]
fn the_pauses_of_bursty_traffic_do_not_lower_what_is_learned() {
    let mut line = Line { wanted: 12.0, ..Line::new(PROBE, false) };
    line.run(5);
    line.at_rest = 200;
    for wanted in [12.0, 1.0].repeat(10) {
        line.wanted = wanted;
        line.run(1);
    }
    assert_eq!(line.learned(), [Some(12.0), None]);
}

#[test]
fn latency_without_load_or_under_a_light_and_steady_one_changes_nothing_then_or_once_load_comes() {
    for (keys, wanted) in [("", 0.0), ("", 0.5), ("quota = '1TB'", 0.0)] {
        let mut line = Line { wanted, ..Line::new(keys, false) };
        line.run(15);
        line.at_rest = 400;
        assert!(!line.run(20).contains(&true));
        line.wanted = 10.0;
        assert!(!line.run(20).contains(&true));
        assert_eq!(line.learned(), [None; 2]);
    }
}

#[test]
fn a_line_is_full_however_far_it_falls_and_whenever_its_load_comes() {
    for (speed, is_download, was_loaded) in
        [(1.0, false, true), (1.0, true, false), (0.1, true, true), (0.064, false, false)]
    {
        let mut line = Line::new(&format!("{PROBE}\ndownload = '20Mbit'"), is_download);
        line.wanted = if was_loaded { 10.0 } else { 0.0 };
        line.run(20);
        (line.speed, line.wanted) = (speed, 10.0);
        assert!(!line.run(600)[69..].contains(&false), "{speed}");
        line.speed = 20.0;
        assert!(!line.run(90)[599..].contains(&true), "{speed}");
        assert_eq!(line.network.news(), [""; 0], "{speed}");
    }
}

#[test]
fn latency_that_rises_for_good_under_load_is_the_providers_once_the_load_has_changed_fourfold() {
    for (before, after) in [(10.0, 2.0), (2.0, 10.0)] {
        let mut line = Line { wanted: before, ..Line::new("", false) };
        line.run(10);
        line.at_rest = 400;
        assert!(line.run(20)[199]);
        line.wanted = after;
        assert!(!line.run(90)[299..].contains(&true), "{after}");
    }
}

#[test]
fn latency_for_a_moment_changes_nothing() {
    for spike in [150, 400, 900] {
        let mut line = Line { wanted: 10.0, ..Line::new(PROBE, false) };
        for _ in 0..10 {
            line.at_rest = 40;
            assert!(!line.run(4).contains(&true), "{spike}");
            line.at_rest = spike;
            assert!(!line.run(1).contains(&true), "{spike}");
        }
        assert_eq!((line.learned(), line.network.news()), ([None; 2], vec![]));
    }
}

#[test]
fn without_autorate_or_with_fixed_tokens_delay_fails_a_link_whatever_its_load() {
    for (keys, state) in [("", "up"), ("autorate = false", "down"), ("tokens = 99", "down")] {
        let mut network = Line::new(&format!("{keys}\n{PROBE}"), false).network;
        for tenth in 0..100 {
            network.round_trips.insert("fibre", Some(if tenth < 30 { 40 } else { 500 }));
            network.send_one(0, 40_000);
            network.wait(100);
        }
        assert_eq!(network.controller.link(network.id("fibre")).state.into_str(), state);
    }
}

#[test]
fn a_saturated_link_may_drop_probes_and_still_fails_once_it_answers_none() {
    let mut line = Line { wanted: 10.0, speed: 3.0, ..Line::new("", false) };
    line.run(10);
    let network = &mut line.network;
    for tenth in 0..300 {
        network.round_trips.insert("fibre", (tenth % 25 < 5).then_some(600));
        network.send_one(0, 40_000);
        network.wait(100);
    }
    assert!(network.news().is_empty());
    for _ in 0..80 {
        network.round_trips.insert("fibre", None);
        network.send_one(0, 40_000);
        network.wait(100);
    }
    assert!(network.news().concat().ends_with("fibre down (loss)"));
}

#[test]
fn one_slow_probe_is_a_moment_however_far_apart_probes_are() {
    let mut line = Line { wanted: 10.0, ..Line::new("probe.interval = '5s'", false) };
    for at_rest in [40, 400, 40, 40] {
        line.at_rest = at_rest;
        assert!(!line.run(5).contains(&true));
    }
}
