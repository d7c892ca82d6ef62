//! The parser and the router, in memory, against etherparse.

mod parsing;
mod routing;
#[path = "../common/test_router.rs"]
pub mod test_router;
#[path = "../common/torture.rs"]
mod torture;

use etherparse::{IpHeaders, Ipv4Header, Ipv6Header, PacketBuilder};
use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// The IP header of a packet from the LAN's neighbour to the server, with DF clear.
fn to_server(ipv6: bool) -> IpHeaders {
    let octets = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    if ipv6 {
        let source = octets("fd00::2");
        let destination = octets("fd00:19::1");
        return IpHeaders::Ipv6(
            Ipv6Header { source, destination, hop_limit: 64, ..Default::default() },
            Default::default(),
        );
    }
    let source = [198, 18, 0, 2];
    let destination = [198, 19, 0, 1];
    IpHeaders::Ipv4(
        Ipv4Header {
            source,
            destination,
            time_to_live: 64,
            dont_fragment: false,
            ..Default::default()
        },
        Default::default(),
    )
}

/// A frame that etherparse built.
fn frame(ip: IpHeaders, tcp: bool, ports: [u16; 2], payload: &[u8]) -> Vec<u8> {
    let builder = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 2], [2, 0, 0, 0, 0, 1]).ip(ip);
    let mut frame = Vec::new();
    match tcp {
        true => builder
            .tcp(ports[0], ports[1], 1000, 512)
            .psh()
            .fin()
            .write(&mut frame, payload)
            .unwrap(),
        false => builder.udp(ports[0], ports[1]).write(&mut frame, payload).unwrap(),
    }
    frame
}
