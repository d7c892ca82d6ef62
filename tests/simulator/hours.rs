//! The workloads of an hour, and the figures that matter over hours: needless bytes and broken connections.

use std::collections::BTreeSet;

use sapor_plan::sim::workload::{Played, play};
use sapor_plan::workload::{Role, Score, Transport, Workload};

use super::run::Workdir;

fn named(name: &str) -> Workload {
    Workload::named(name).unwrap()
}

fn own(text: &str) -> Workload {
    Workload::read("own", text.as_bytes()).unwrap()
}

/// Plays through a gateway, with further lines for the cheap link, the costly one and the route.
fn run(workload: &Workload, [cheap, costly, route]: [&str; 3], seed: u64) -> (Score, Played) {
    let config = format!("forwarder.io = 'kernel'\n{}{route}", workload.config())
        .replace("'wan0'", &format!("'wan0'\n{cheap}"))
        .replace("'wan1'", &format!("'wan1'\n{costly}"));
    let played = play(workload, seed, &config.parse().unwrap()).unwrap();
    (workload.score(&played.connections, &played.record), played)
}

/// `limits` are the most that it may cost by default and with `min_rate`, as shares of its cost without recall.
/// It takes a dozen seeds to show a saving, as in many hours no film overflows.
fn assert_thrifty(name: &str, seeds: u64, limits: [f64; 2]) {
    let forwarders = [
        ["", "", ""],
        ["min_rate = '8Mbit'", "", ""],
        ["", "", "recall = 'never'"],
        ["", "", "policy = 'single'"],
    ];
    let scores = |lines| (1..=seeds).map(|seed| run(&named(name), lines, seed).0).collect();
    let [default, shared, never, alone]: [Vec<Score>; 4] = forwarders.map(scores);
    let mean = |scores: &[Score], figure: fn(&Score) -> f64| {
        scores.iter().map(figure).sum::<f64>() / seeds as f64
    };
    let cost = |scores| mean(scores, |score| score.costly_share);
    let late = |scores| mean(scores, |score| score.late_video.unwrap());
    let download = |scores| mean(scores, |score| score.mean_transfer_seconds.unwrap());
    for (what, value, limit) in [
        ("cost", cost(&default), limits[0] * cost(&never)),
        ("cost with min_rate", cost(&shared), limits[1] * cost(&never)),
        ("needless", mean(&default, |score| score.needless_movable_share), 0.02),
        ("needless with min_rate", mean(&shared, |score| score.needless_movable_share), 0.01),
        ("late video", late(&default), 0.85 * late(&alone)),
        ("a download", download(&default), 1.2 * download(&never)),
    ] {
        assert!(value <= limit, "{name}, {what}: {value:.4} is over {limit:.4}");
    }
    assert!(default.iter().chain(&shared).all(|score| score.broken_connections == 0));
}

#[test]
fn a_quiet_hour_costs_little_and_serves_better_than_one_link() {
    assert_thrifty("quiet", 12, [4.0 / 6.5, 2.5 / 6.5]);
}

#[test]
fn busier_hours_spend_needlessly_only_on_what_may_not_move_and_break_nothing() {
    assert_thrifty("evening", 3, [1.0; 2]);
    assert_thrifty("workday", 1, [1.0; 2]);
}

#[test]
fn a_home_offers_its_stated_load() {
    for (name, load) in [("quiet", 0.28), ("evening", 0.47)] {
        let connections = (0..200).flat_map(|seed| named(name).connections(seed));
        let bytes: u64 = connections.map(|one| one.ip_bytes() * u64::from(one.fetches)).sum();
        let offered = 8.0 * bytes as f64 / 200.0 / 3600.0 / 20e6;
        assert!((offered - load).abs() < 0.015, "{name}: {offered}");
    }
}

#[test]
fn a_workday_comes_from_several_hosts_on_the_usual_ports_and_a_file_can_say_it() {
    let file = own("length = '1h'\nhosts = 5\nlink = [{}, { price = 1 }]\ntraffic = [
        { kind = 'pages', per_second = 0.5, port = 443 },
        { kind = 'films', count = 6, duration = '5m' },
        { kind = 'calls', count = 6, duration = '15m', rate = '1.5Mbit' },
        { kind = 'tunnels', count = 2, rate = '300kbit' },
        { kind = 'tunnels', count = 1, rate = '300kbit', port = 1194 },
        { kind = 'shells', count = 3 },
        { kind = 'bulk', size = '1GB', from = '10m', port = 22, direction = 'upload' },
        { kind = 'bursts', every = '1h', count = 24, size = '20MB', from = '35m', port = 443 }]");
    let all = named("workday").connections(1);
    assert!(all == file.connections(1) && file.config().contains("price = 1"));
    let ports: BTreeSet<_> =
        all.iter().map(|one| (one.port, one.transport == Transport::Tcp)).collect();
    let usual = [(22, true), (443, true), (1194, false), (3478, false), (51820, false)];
    assert_eq!(ports, usual.into());
    assert_eq!(all.iter().map(|one| one.host).collect::<BTreeSet<_>>().len(), 5);
    for page in all.chunk_by(|a, b| a.start == b.start) {
        assert!(page.iter().all(|one| one.host == page[0].host));
    }
}

#[test]
fn bytes_are_needless_once_the_default_link_has_had_room_for_twenty_seconds() {
    // A stream holds the only token for 40 s. A player and a call overflow for good, of 3.1 and 1 Mbit/s with their headers.
    let scene = |stream: &str| {
        let workload = own(&format!(
            "length = '160s'\ntraffic = [{{ kind = 'stream', until = '40s', {stream} }},
             {{ kind = 'players', count = 1, from = '10s' }},
             {{ kind = 'stream', rate = '1Mbit', from = '10s' }}]"
        ));
        let (score, played) = run(&workload, ["tokens = 1", "tokens = 9", ""], 1);
        let player = played.connections.iter().find(|one| one.role == Role::Video).unwrap();
        let costly_megabits = 150.0 + 6.216 * f64::from(player.fetches);
        [score.needless_share, score.needless_movable_share]
            .map(|share| share / score.costly_share * costly_megabits)
    };
    // The stream's last packets arrive just after 40 s, and do not fill that span. So the last 100 s are needless.
    for full in ["rate = '18Mbit'", "rate = '18Mbit', direction = 'upload'"] {
        let [all, movable] = scene(full);
        assert!((all - 410.8).abs() < 7.0 && (movable - 310.8).abs() < 7.0, "{all}, {movable}");
    }
    // Beside a stream that leaves room for a film, all of them are.
    let [all, movable] = scene("rate = '12Mbit'");
    assert!((all - movable - 150.0).abs() < 1.0 && movable > 430.0, "{all}, {movable}");
}

#[test]
fn when_a_gateway_ends_connections_a_player_goes_on_and_sessions_and_transfers_break() {
    // The stream holds the cheap link's only token until the costly link's quota has run out, at about 30 s.
    let beside = |traffic: &str| {
        let workload = own(&format!(
            "length = '60s'\ntraffic = [{{ kind = 'stream', rate = '1Mbit', until = '20s' }},
             {{ kind = 'stream', rate = '8Mbit', from = '1s', until = '35s' }},
             {{ from = '2s', {traffic} }}]"
        ));
        let quota = "tokens = 9\nquota = '30MB'\nwhen_spent = 'never'";
        run(&workload, ["tokens = 1", quota, ""], 1).0
    };
    for (traffic, broken, unfinished) in [
        ("kind = 'page', count = 2, size = '1kB'", 0, 0),
        ("kind = 'tunnels', count = 1, rate = '100kbit'", 0, 0),
        ("kind = 'tunnels', count = 1, rate = '100kbit', port = 1194", 1, 0),
        ("kind = 'shells', count = 1", 1, 0),
        ("kind = 'bulk', size = '90MB'", 1, 1),
    ] {
        let score = beside(traffic);
        assert_eq!(
            (score.broken_connections, score.unfinished_fetches),
            (broken, unfinished),
            "{traffic}"
        );
    }
    // Of several players, some are cut in a fetch, and the others are idle.
    let score = beside("kind = 'players', count = 4, until = '50s'");
    assert!((1..4).contains(&score.broken_connections), "{score:?}");
    assert_eq!(score.unfinished_fetches, 0);
}

#[test]
fn the_parts_of_an_hour_add_up_to_it() {
    let bytes = |minutes: Option<&str>| {
        let minutes = minutes.map(|text| text.parse().unwrap());
        let part = named("workday").part(minutes.as_ref()).unwrap();
        let all = part.connections(3);
        assert!(all.iter().all(|one| one.due(one.fetches - 1) < part.length));
        all.iter().map(|one| one.bytes * u64::from(one.fetches)).sum::<u64>()
    };
    let parts: u64 = ["0-10", "10-35.5", "35.5-60"].map(Some).map(bytes).iter().sum();
    // A session's bytes are rounded up in each part.
    assert!(parts.abs_diff(bytes(None)) < 30, "{parts} against {}", bytes(None));
    let workdir = Workdir::new();
    workdir.refuses("simulate --workload quiet --minutes 23-20", "a later one, such as 20-23");
    workdir.refuses("simulate --workload quiet --minutes 59-61", "ends after the workload");
}

#[test]
fn foresight_spends_only_what_cannot_wait() {
    // With their headers, these are 25 MB, or 10 s of the link. The stream is 45 MB.
    let bulk = |from: u32| format!("{{ kind = 'bulk', size = '24133334B', from = '{from}s' }}");
    let stream = "{ kind = 'stream', rate = '12Mbit' }";
    for (traffic, slowdown, least) in [
        (format!("{}, {}", bulk(0), bulk(5)), 1.5, 0.0),
        (format!("{}, {}", bulk(0), bulk(5)), 1.0, 0.25),
        // From 10 s to 26 s the link carries 40 MB, and 49 MB begin and are due within that time.
        (format!("{stream}, {}", bulk(10)), 1.6, 9.0 / 70.0),
    ] {
        let workload = own(&format!("length = '30s'\ntraffic = [{traffic}]"));
        let found = workload.least_costly_share(&workload.connections(1), slowdown);
        assert!((found - least).abs() < 1e-4, "{traffic}: {found}");
    }
}
