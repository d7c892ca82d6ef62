//! The lab's hosts, when a workload's connections lose their link.

use std::time::Duration;

use sapor_lab::run::side_by_side;
use sapor_lab::{Forwarder, Lab, workload};
use sapor_plan::workload::{Traffic, Workload};

use crate::rig::{SAPOR, run};

#[test]
fn a_player_connects_again_and_only_wireguard_is_not_broken_by_a_change_of_link() {
    let file = "length = '8s'\nhosts = 2\ntraffic = [
        { kind = 'players', count = 1, port = 443 },
        { kind = 'shells', count = 1 },
        { kind = 'tunnels', count = 1, rate = '100kbit' },
        { kind = 'tunnels', count = 1, rate = '100kbit', port = 1194 }]";
    let mut own = Workload::read("own", file.as_bytes()).unwrap();
    own.sources[0].traffic = Traffic::Players { count: 1, within: 1.0 };
    let lab = Lab::private().unwrap();
    let config = format!("forwarder.io = 'packet'\n{}", own.config());
    let sapor = Forwarder::start(&lab.forwarder, SAPOR.as_ref(), &config).unwrap();
    let started = workload::start(&lab, &own, 1);
    std::thread::sleep(Duration::from_millis(3500));
    let socket = sapor.client().0;
    run(&lab.forwarder, &format!("{SAPOR} link down cheap --control {}", socket.display()));
    let observed = side_by_side([started].into_iter(), || ()).unwrap();
    // The server knows no TCP connection on its new link, and resets it at its next request.
    let score = workload::score(&own, 1, &observed[0]);
    assert_eq!((score.broken_connections, score.unfinished_fetches), (3, 0), "{score:?}");
    assert!(score.needless_movable_share > 0.2, "{score:?}");
}
