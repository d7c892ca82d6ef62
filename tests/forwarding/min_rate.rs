//! A link with a `min_rate` under real TCP. `tests/simulator/min_rate.rs` has the rules.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use sapor_core::wire::Family;
use sapor_lab::{Lab, Task, client_address};
use socket2::SockRef;

use crate::gateway::on_any;
use crate::rig::{PATIENCE, Rig, eventually, run, uninterrupted};
use crate::rules::Way;

on_back_ends!(
    [packet_offload, kernel]
        [a_saturated_link_takes_flows_while_its_learned_capacity_gives_each_the_rate]
);

/// Goes on until it is stopped, and fills a queue whatever the machine's own congestion control.
pub fn download(lab: &Lab, port: u16) -> Task<()> {
    let server = ("198.19.0.1", port);
    let listener = lab.server.namespace.run(|| Ok(TcpListener::bind(server)?)).unwrap();
    let mut near = lab.client.namespace.run(|| Ok(TcpStream::connect(server)?)).unwrap();
    let mut far = listener.accept().unwrap().0;
    SockRef::from(&far).set_tcp_congestion(b"reno").unwrap();
    near.set_read_timeout(Some(PATIENCE)).unwrap();
    lab.client.namespace.spawn(move |stopped| {
        let mut chunk = [0; 10_000];
        far.set_nonblocking(true)?;
        for _ in (0..1_000_000).take_while(|_| !stopped()) {
            while far.write(&[0; 60_000]).is_ok() {}
            assert!(uninterrupted(|| near.read(&mut chunk))? > 0);
        }
        Ok(())
    })
}

fn a_saturated_link_takes_flows_while_its_learned_capacity_gives_each_the_rate(io: &str) {
    let fibre = "download = '40Mbit'\nmin_rate = '2.2Mbit'\nprobe = { to = '198.19.0.1' }";
    on_any(io, "", &[fibre, ""], |rig| {
        rig.lab.server.send_single_segments("link1").unwrap();
        rig.start();
        eventually("it has a round trip at rest", || {
            rig.per_link("probe_delay_seconds")[0].is_f64()
        });
        let Rig { lab, .. } = &*rig;
        run(&lab.links[0], "tc qdisc add dev near root tbf rate 6mbit burst 10k limit 150k");
        let host = client_address(Family::V4, 1);
        let way = Way::new(lab, host, 7, 0);
        let first = download(lab, 80);
        eventually("its capacity is learned", || rig.per_link("learned_download_bps")[0].is_u64());
        assert_eq!(way.link_of_new(lab, host), 0);

        let second = download(lab, 81);
        // It takes a moment to win its share of a full queue.
        std::thread::sleep(Duration::from_secs(2));
        eventually("two transfers fill it", || rig.per_link("full")[0]["cause"] == "min_rate");
        assert!(
            rig.tell("status").contains("one more download would leave each less than min_rate")
        );
        assert_eq!(way.link_of_new(lab, host), 1);

        first.stop().unwrap();
        eventually("it takes flows again", || way.link_of_new(lab, host) == 0);
        second.stop().unwrap();
    });
}
