//! A link with a `min_rate`, packet by packet on virtual time, on a forwarder that sees packets and on a gateway.

use std::time::Duration;

use sapor_core::config::Config;
use sapor_core::units::Rate;
use sapor_plan::sim::workload::{Played, play};
use sapor_plan::workload::{Connection, Direction, Traffic, Workload};

const BACK_ENDS: [&str; 2] = ["packet", "kernel"];
/// It outlasts any scene.
const DOWNLOAD: Traffic = Traffic::Bulk { bytes: 1_000_000_000 };

fn mbit(mbits: f64) -> Rate {
    Rate::from_bits_per_second(mbits * 1e6)
}

/// An empty workload on two links of 20 Mbit/s.
fn scene(seconds: u64) -> Workload {
    Workload::new(Workload::named("light").unwrap().links, seconds)
}

/// The second link takes whatever the first refuses.
fn run(workload: &Workload, io: &str, min_rate: Option<f64>, seed: u64) -> Played {
    let config: Config = format!("forwarder.io = '{io}'\n{}", workload.config()).parse().unwrap();
    let config = config.with_links(|id, link| match id.index() {
        0 => link.min_rate = min_rate.map(mbit),
        _ => link.tokens = Some(u32::MAX),
    });
    play(workload, seed, &config).unwrap()
}

/// So many flows overflow, in each direction and on each back end.
#[track_caller]
fn assert_overflow(workload: &Workload, min_rate: Option<f64>, expected: u64) {
    for (io, direction) in BACK_ENDS.iter().flat_map(|io| Direction::BOTH.map(|way| (io, way))) {
        let played = run(&Workload { direction, ..workload.clone() }, io, min_rate, 1);
        assert_eq!(played.blocked, expected, "{io} {direction:?}");
    }
}

/// The share of transfers that M/G/1/n with processor sharing refuses.
fn ideal_blocking(transfers: &[Connection], capacity: Rate, places: usize) -> f64 {
    // The seconds that each would take alone, the longest first.
    let mut left: Vec<f64> = Vec::new();
    let (mut then, mut blocked) = (Duration::ZERO, 0);
    for transfer in transfers {
        let mut time = (transfer.start - then).as_secs_f64();
        then = transfer.start;
        while let Some(&shortest) = left.last() {
            let each = shortest.min(time / left.len() as f64);
            time -= each * left.len() as f64;
            left.iter_mut().for_each(|seconds| *seconds -= each);
            if left.pop_if(|seconds| *seconds <= 0.0).is_none() {
                break;
            }
        }
        if left.len() == places {
            blocked += 1;
        } else {
            left.push(transfer.ip_bytes() as f64 / capacity.bytes_per_second());
            left.sort_by(|a, b| b.total_cmp(a));
        }
    }
    f64::from(blocked) / transfers.len() as f64
}

/// The chance of the arrivals would hide a fault of 5% in any run that is quick. So the forwarder is held to the ideal
/// queue on the same arrivals, and that to the exact value on a hundred times as many.
fn assert_blocks_as_the_model(load: f64, min_share: f64, seconds_each: f64, exact: f64) {
    let capacity = mbit(0.5);
    let transfers = |count: f64| {
        let mut workload = scene((count * seconds_each / load) as u64).with(Traffic::Transfers {
            load: mbit(0.5 * load),
            mean_bytes: capacity.bytes_per_second() * seconds_each,
            peak: None,
        });
        (workload.links[0].capacity, workload.links[0].queue) =
            (capacity, Duration::from_millis(200));
        workload
    };
    let places = (1.0 / min_share) as usize;
    let long = ideal_blocking(&transfers(6e5).connections(1), capacity, places);
    assert!((long / exact - 1.0).abs() < 0.015, "{long} against {exact}");
    for io in BACK_ENDS {
        let played = run(&transfers(6e3), io, Some(0.5 * min_share), 1);
        let blocking = played.blocked as f64 / played.connections.len() as f64;
        let ideal = ideal_blocking(&played.connections, capacity, places);
        assert!((blocking / ideal - 1.0).abs() < 0.05, "{io}: {blocking} against {ideal}");
    }
}

#[test]
fn two_places_block_as_processor_sharing_does() {
    assert_blocks_as_the_model(0.6, 0.4, 6.0, 0.183673);
}

#[test]
fn four_places_that_fit_exactly_block_so_under_overload() {
    assert_blocks_as_the_model(1.2, 0.25, 6.0, 0.278650);
}

#[test]
fn one_place_blocks_so_with_short_transfers() {
    assert_blocks_as_the_model(0.5, 0.75, 3.0, 1.0 / 3.0);
}

#[test]
fn three_places_block_so_with_long_transfers() {
    assert_blocks_as_the_model(1.0, 0.3, 12.0, 1.0 / 4.0);
}

#[test]
fn a_saturated_link_takes_transfers_while_each_gets_the_rate() {
    let starts = (0..6).map(|number| f64::from(3 * number));
    let workload = starts.fold(scene(17), |all, start| all.during(start, 17.0, DOWNLOAD));
    for (min_rate, overflow) in [(None, 5), (Some(20.0), 5), (Some(8.0), 4), (Some(5.0), 2)] {
        assert_overflow(&workload, min_rate, overflow);
    }
}

#[test]
fn a_page_fits_wherever_a_transfer_would() {
    let page = Traffic::Page { connections: 6, bytes: 30_000 };
    let pages = scene(12).with(page).during(5.0, 12.0, page).during(5.2, 12.0, page);
    let beside_one = pages.during(1.0, 12.0, DOWNLOAD);
    assert_overflow(&beside_one, Some(8.0), 0);
    assert_overflow(&beside_one.during(3.0, 12.0, DOWNLOAD), Some(8.0), 12);
}

#[test]
fn a_transfers_place_is_free_within_a_second_of_its_end() {
    // It ends after some 4.3 s.
    let workload = scene(8).with(Traffic::Bulk { bytes: 10_000_000 });
    assert_overflow(&workload.during(4.0, 8.0, DOWNLOAD).during(5.3, 8.0, DOWNLOAD), Some(20.0), 1);
}

#[test]
fn streams_and_players_take_their_mean_rates_from_the_room() {
    let stream = |mbits| Traffic::Stream { rate: mbit(mbits) };
    let players = |count| Traffic::Players { count, within: 2.0 };
    for (other, overflow) in [(stream(3.0), 0), (stream(6.0), 1), (players(1), 0), (players(2), 1)]
    {
        // At each half second between two fetches.
        for start in [25.0, 25.5, 26.0, 26.5] {
            let workload = scene(27).with(other).during(15.0, 27.0, DOWNLOAD);
            assert_overflow(&workload.during(start, 27.0, DOWNLOAD), Some(8.0), overflow);
        }
    }
}

#[test]
fn tcp_that_keeps_its_own_pace_is_no_transfer() {
    // The first of these runs to the end, and the others are taken away.
    let paced = Traffic::Transfers { load: mbit(8e3), mean_bytes: 1e9, peak: Some(mbit(2.0)) };
    let all = scene(30).with(paced).connections(1);
    let workload = scene(30).during(0.0, all[1].start.as_secs_f64() - 1e-3, paced);
    let workload = workload.during(15.0, 30.0, DOWNLOAD).during(25.0, 30.0, DOWNLOAD);
    assert_eq!(workload.connections(1).len(), 3);
    assert_overflow(&workload, Some(8.0), 0);
}

#[test]
fn lasting_load_that_is_not_transfers_is_held_to_the_target() {
    let udp = Traffic::Steady { load: mbit(32.0), mean_rate: mbit(0.3), mean_duration: 5.0 };
    let light = Traffic::Transfers { load: mbit(32.0), mean_bytes: 4e5, peak: Some(mbit(0.5)) };
    for (traffic, io) in [udp, light].iter().flat_map(|own| BACK_ENDS.map(|io| (own, io))) {
        let workload = scene(90).with(*traffic);
        let carried = |min_rate| {
            let record = run(&workload, io, min_rate, 1).record;
            let span = Duration::from_secs(60)..Duration::from_secs(90);
            record.bytes(0, Direction::Download, span) as f64 * 8.0 / 30e6
        };
        let most = carried(None).max(16.0);
        for min_rate in [2.0, 8.0] {
            let load = carried(Some(min_rate));
            assert!(load <= 1.03 * most, "{traffic:?} {io} {min_rate}: {load} against {most}");
        }
    }
}

#[test]
fn players_that_are_faster_than_the_rate_are_no_transfers_even_when_they_fall_behind() {
    // Ten players of 3 Mbit/s, of which the sustained rule lets in about six.
    let workload = scene(70).with(Traffic::Players { count: 10, within: 70.0 });
    for io in BACK_ENDS {
        let [usual, shared] = [None, Some(2.0)].map(|min_rate| {
            let runs = (1..=8).map(|seed| run(&workload, io, min_rate, seed).blocked);
            10.0 - runs.sum::<u64>() as f64 / 8.0
        });
        assert!(shared <= usual + 0.5, "{io}: {shared} against {usual}");
    }
}
