//! Routes with a `max_loss` or a `max_delay`.

use rand::SeedableRng;
use rand_pcg::Pcg64;
use sapor_core::config::Config;
use sapor_core::controller::Action;
use sapor_core::engine::{Flow, Packet, Why};
use sapor_core::wire::protocol::{TCP, UDP};

use crate::common::links_and_route;
use crate::network::{Network, config};

const LIMITS: &str = "max_loss = '2%'\nmax_delay = '150ms'\n";
/// Loss alone never takes such a link down, so that only its quality is tried.
const HARDY: &str = "probe.loss = '100%'";

/// Ticks are a second apart, so that hours pass quickly.
fn network(links: &[&str], route: &str, seed: u64) -> Network {
    let slow = "flows.idle = '3s'\nbudget.interval = '1s'";
    let mut network = Network::new(config(slow, links, &format!("{LIMITS}{route}")));
    network.random = Pcg64::seed_from_u64(seed);
    network.wait(5000);
    network
}

/// One flow, and each link that it has been on, with the second at which it came there.
struct Call {
    flow: Flow,
    seconds: u64,
    path: Vec<(u64, String)>,
}

impl Call {
    fn new(protocol: u8, port: u16) -> Self {
        let flow =
            Flow::new(protocol, ([198, 18, 0, 2], port).into(), ([198, 19, 0, 1], 5004).into());
        Self { flow: flow.unwrap(), seconds: 0, path: Vec::new() }
    }

    fn speak(&mut self, network: &mut Network) -> &str {
        let (now, mut verdicts) = (network.time(), Vec::new());
        network.worker.route(now, &[Packet::new(self.flow, 10_000)], &mut verdicts);
        let link = network.name(verdicts[0].link().unwrap());
        if self.path.last().is_none_or(|(_, last)| last != link) {
            self.path.push((self.seconds, link.to_owned()));
        }
        &self.path[self.path.len() - 1].1
    }

    fn talk(&mut self, network: &mut Network, seconds: u64) {
        for _ in 0..seconds {
            self.speak(network);
            network.wait(1000);
            self.seconds += 1;
        }
    }

    fn links(&self) -> Vec<&str> {
        self.path.iter().map(|(_, link)| &**link).collect()
    }
}

fn exceeded(network: &Network, name: &str) -> Vec<String> {
    network.controller.exceeded(network.id(name)).iter().map(ToString::to_string).collect()
}

fn probes(network: &mut Network, name: &str, during: impl FnOnce(&mut Network)) -> usize {
    network.actions.clear();
    during(network);
    let link = network.id(name);
    network
        .times_of(
            |own| matches!(own, Action::SendProbe(own) if own.link == link && own.to.is_ipv4()),
        )
        .len()
}

#[test]
fn a_call_leaves_thirty_percent_loss_in_seconds_and_for_good_even_if_the_link_flaps() {
    for (link, route) in [(HARDY, ""), ("", "failback = '1s'")] {
        let mut times = Vec::from_iter((0..30).map(|seed| {
            let mut network = network(&[link, ""], route, seed);
            network.losses.insert("fibre", 0.3);
            let mut call = Call::new(UDP, 1);
            call.talk(&mut network, 300);
            assert_eq!(call.links(), ["fibre", "cable"], "seed {seed}: {:?}", call.path);
            call.path[1].0
        }));
        times.sort();
        assert!(times[15] <= 15 && times[29] <= 30, "{times:?}");
    }
}

#[test]
fn tcp_stays_on_a_poor_link_and_new_flows_keep_off_it_until_it_is_good() {
    let mut network = network(&["", ""], "", 1);
    let (mut shell, mut call) = (Call::new(TCP, 1), Call::new(UDP, 2));
    network.round_trips.insert("fibre", Some(200));
    for _ in 0..15 {
        shell.speak(&mut network);
        call.talk(&mut network, 1);
    }
    assert_eq!((shell.links(), call.links()), (vec!["fibre"], vec!["fibre", "cable"]));
    assert_eq!(Call::new(TCP, 3).speak(&mut network), "cable");
    assert_eq!([2, 3].map(|flow| network.why(flow)), [(Why::Quality, "fibre"); 2]);
    assert_eq!(exceeded(&network, "fibre"), ["max_delay 150ms"]);

    network.round_trips.insert("fibre", Some(140));
    call.talk(&mut network, 8);
    assert_eq!(Call::new(TCP, 4).speak(&mut network), "fibre");
    // Not even a pause brings the call back so soon.
    network.wait(10_000);
    assert_eq!(call.speak(&mut network), "cable");
}

#[test]
fn a_blip_moves_no_call() {
    for (link, round_trip, seconds) in [
        ("", None, 1),
        ("", Some(900), 7),
        ("probe = { interval = '50ms', window = 200 }", None, 3),
    ] {
        let mut network = network(&[link, ""], "", 1);
        let mut call = Call::new(UDP, 1);
        for _ in 0..4 {
            network.round_trips.insert("fibre", round_trip);
            call.talk(&mut network, seconds);
            network.round_trips.insert("fibre", Some(10));
            call.talk(&mut network, 60);
        }
        assert_eq!(call.links(), ["fibre"], "{link} {round_trip:?}");
    }
}

#[test]
fn a_link_is_not_poor_for_an_outage_nor_lossy_for_late_answers() {
    let mut network = network(&["", ""], "", 1);
    network.round_trips.insert("fibre", None);
    network.wait(60_000);
    network.round_trips.insert("fibre", Some(10));
    network.wait(10_000);
    assert_eq!(Call::new(UDP, 1).speak(&mut network), "fibre");
    network.round_trips.insert("fibre", Some(1400));
    network.wait(30_000);
    assert_eq!(exceeded(&network, "fibre"), ["max_delay 150ms"]);
}

#[test]
fn probes_tell_twice_the_limit_from_half_of_it() {
    let share_poor = |loss: f64| {
        let mut network = network(&[HARDY, ""], "", 1);
        network.losses.insert("fibre", loss);
        let is_poor = |port: &u16| {
            network.wait(60_000);
            Call::new(TCP, *port).speak(&mut network) == "cable"
        };
        (0..240).filter(is_poor).count() as f64 / 240.0
    };
    let shares = [0.01, 0.04].map(share_poor);
    assert!(shares[0] <= 0.05 && shares[1] >= 0.95, "{shares:?}");
}

#[test]
fn a_call_stays_where_it_is_when_every_link_is_bad() {
    let moved = (0..30).filter(|&seed| {
        let mut network = network(&[HARDY; 2], "failback = '1s'", seed);
        network.losses.extend([("fibre", 0.3), ("cable", 0.3)]);
        let mut call = Call::new(UDP, 1);
        call.talk(&mut network, 200);
        assert!(call.path.len() <= 2, "{:?}", call.path);
        assert_eq!(Call::new(UDP, 2).speak(&mut network), "fibre");
        call.path.len() > 1
    });
    // The second link's few probes may all come through by chance.
    assert!(moved.count() <= 3);
}

#[test]
fn a_call_does_not_follow_links_that_take_turns_being_bad() {
    for (route, turn) in
        [("", 30), ("failback = '1s'", 30), ("failback = '1s'", 400), ("recall = 'all'", 60)]
    {
        let mut network = network(&["", ""], route, 1);
        let mut call = Call::new(UDP, 1);
        for delays in [[300, 10], [10, 300]].into_iter().cycle().take(8) {
            network.round_trips.extend([("fibre", Some(delays[0])), ("cable", Some(delays[1]))]);
            call.talk(&mut network, turn);
        }
        assert_eq!(call.links(), ["fibre", "cable"], "{route} {turn}");
    }
}

#[test]
fn failback_waits_ten_minutes_for_a_link_that_stayed_poor_and_twice_that_after_a_relapse() {
    let mut network = network(&["", ""], "failback = '1s'", 1);
    let mut call = Call::new(UDP, 1);
    for _ in 0..2 {
        network.round_trips.insert("fibre", Some(300));
        call.talk(&mut network, 60);
        network.round_trips.insert("fibre", Some(10));
        call.talk(&mut network, 1440);
    }
    assert_eq!(Vec::from_iter(call.path.iter().map(|(at, _)| at / 60)), [0, 0, 11, 25, 46]);
}

#[test]
fn recall_waits_as_long() {
    let mut network = network(&["", ""], "recall = 'all'", 1);
    let mut call = Call::new(UDP, 1);
    network.round_trips.insert("fibre", Some(300));
    call.talk(&mut network, 60);
    network.round_trips.insert("fibre", Some(10));
    call.talk(&mut network, 700);
    assert_eq!(Vec::from_iter(call.path.iter().map(|(at, _)| at / 60)), [0, 0, 11]);
}

#[test]
fn load_alone_sends_no_flow_on_and_each_route_has_its_own_limits() {
    let others = "[[route]]\nport = 53\nlinks = ['fibre', 'cable']\nmax_delay = '1s'";
    let mut network = network(&["tokens = 1", ""], others, 1);
    assert_eq!((network.send(0..4), network.why(3).0), ([4, 0, 0], Why::Default));
    network.round_trips.insert("fibre", Some(300));
    network.wait(20_000);
    assert_eq!((network.send(4..8), Call::new(UDP, 9).speak(&mut network)), ([4, 0, 0], "cable"));
}

#[test]
fn a_link_without_probes_counts_as_good_and_one_that_stands_by_goes_on_doing_so() {
    for (second, taken) in [("probe = false", "cable"), ("standby = true", "fibre")] {
        let mut network = network(&["", second], "", 1);
        network.round_trips.insert("fibre", Some(300));
        let mut call = Call::new(UDP, 1);
        call.talk(&mut network, 20);
        assert_eq!([call.speak(&mut network), Call::new(UDP, 2).speak(&mut network)], [taken; 2]);
    }
    let text = links_and_route(&["probe = false", ""]) + LIMITS;
    let error = text.parse::<Config>().unwrap_err().to_string();
    assert!(error.contains("`max_loss` is judged by probes, and the default link fibre has none"));
}

#[test]
fn a_costly_link_is_probed_at_the_full_rate_only_while_that_can_matter() {
    let mut network = network(&["", HARDY], "", 1);
    let wait = |network: &mut Network| network.wait(600_000);
    assert_eq!(probes(&mut network, "cable", wait), 60);
    network.round_trips.insert("fibre", Some(300));
    assert!((75..=85).contains(&probes(&mut network, "cable", wait)));
    let talk = |network: &mut Network| Call::new(UDP, 1).talk(network, 600);
    assert!(probes(&mut network, "cable", talk) >= 1190);
    network.losses.insert("cable", 0.3);
    wait(&mut network);
    assert_eq!(exceeded(&network, "cable"), ["max_loss 2%"]);
    assert!(probes(&mut network, "cable", wait) <= 120);
}

#[test]
fn a_reload_keeps_what_is_known_against_a_limit_that_stays() {
    let file = |route: &str| config("", &["", ""], route);
    let mut network = Network::new(file(LIMITS));
    network.round_trips.insert("fibre", Some(300));
    network.wait(10_000);
    network.reload(&file("max_delay = '150ms'"));
    assert_eq!(network.send(0..2), [0, 2, 0]);
    network.reload(&file("max_delay = '400ms'"));
    assert_eq!(network.send(2..4), [2, 0, 0]);
}
