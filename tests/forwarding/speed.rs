//! A link that slows down under real TCP. `tests/controller/speed.rs` has the rules about time.

use std::time::Duration;

use sapor_core::wire::Family;
use sapor_lab::client_address;

use crate::gateway::on_any;
use crate::min_rate::download;
use crate::rig::{Rig, eventually, run};
use crate::rules::Way;

on_back_ends!(
    [packet_offload, kernel]
        [a_download_that_saturates_a_slowed_link_goes_on_and_new_flows_overflow]
);

fn a_download_that_saturates_a_slowed_link_goes_on_and_new_flows_overflow(io: &str) {
    let fibre = "download = '40Mbit'\nprobe = { to = '198.19.0.1', delay = '150ms' }";
    on_any(io, "", &[fibre, ""], |rig| {
        rig.lab.server.send_single_segments("link1").unwrap();
        rig.start();
        eventually("it has a round trip at rest", || {
            rig.per_link("probe_delay_seconds")[0].is_f64()
        });
        let Rig { lab, .. } = &*rig;
        run(&lab.links[0], "tc qdisc add dev near root tbf rate 6mbit burst 10k limit 400k");
        let download = download(lab, 80);
        let host = client_address(Family::V4, 1);
        let way = Way::new(lab, host, 7, 0);
        eventually("the link is full by its latency", || {
            let link = &rig.status()["links"][0];
            let learned = link["learned_download_bps"].as_u64().unwrap_or(0);
            link["full"]["cause"] == "latency"
                && (5_000_000..6_500_000).contains(&learned)
                && way.link_of_new(lab, host) == 1
        });
        assert!(rig.tell("flows").contains("slow: fibre was full by its latency"));
        std::thread::sleep(Duration::from_secs(3));
        download.stop().unwrap();
        eventually("it takes flows again", || way.link_of_new(lab, host) == 0);
        assert_eq!([rig.per_link("failures"), rig.per_link("moved_flows")], [[0, 0]; 2]);
    });
}
