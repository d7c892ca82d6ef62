//! A neighbour that overflows to the forwarder, which overflows to it. `tests/engine/neighbours.rs` has the rules.

use std::net::UdpSocket;

use crate::gateway::{on_any, run_all};
use crate::rig::{PATIENCE, uninterrupted};

on_back_ends!([packet, xdp_offload, kernel][a_flow_is_not_sent_back_the_way_it_came]);

fn a_flow_is_not_sent_back_the_way_it_came(io: &str) {
    on_any(io, "idle = '1m'", &["tokens = 0", "tokens = 99"], |rig| {
        rig.start();
        let neighbour = &rig.lab.links[1];
        run_all(neighbour, "ip route add 198.19.0.1 via 198.18.2.1");
        let server =
            rig.lab.server.namespace.run(|| Ok(UdpSocket::bind("198.19.0.1:7000")?)).unwrap();
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        let sender = neighbour.namespace.run(|| Ok(UdpSocket::bind("198.18.12.1:0")?)).unwrap();
        // It has hops for the forwarder and the default link, and none for a round.
        sender.set_ttl(3).unwrap();
        for number in 0..20 {
            sender.send_to(&[number], "198.19.0.1:7000").unwrap();
            let mut arrived = [0];
            uninterrupted(|| server.recv(&mut arrived)).unwrap();
            assert_eq!(arrived, [number]);
        }
        assert_eq!(rig.per_link("admitted_flows")[1], 0);
    });
}
