//! Feeds the reader of the LAN's DNS whatever libFuzzer comes up with. `scripts/fuzz` runs it.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use sapor_core::config::Config;
use sapor_core::gateway::{Domains, Lookups};
use sapor_core::wire::transport::{datagram, segment};
use sapor_core::wire::{self, Family, Flow, protocol};

const FILE: &str = "forwarder = { io = 'kernel', interfaces = 'lan0' }
    link = [{ name = 'a', interface = 'a', capacity = '1Mbit' }]
    route = [{ domain = ['a', 'b.c'], links = 'a' }]";
static CONFIG: LazyLock<Config> = LazyLock::new(|| FILE.parse().unwrap());

// Each packet is four bytes and its data: what kind it is, its TCP flags, its sequence number and its length.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut domains, mut lookups) = (Domains::default(), Lookups::default());
    domains.configure(&CONFIG);
    let (mut rest, mut now, mut has_asked) = (input, Duration::ZERO, false);
    while let Some((&[kind, flags, sequence, length], after)) = rest.split_first_chunk() {
        let data;
        (data, rest) = after.split_at(after.len().min(length.into()));
        let (is_answer, is_tcp) = (kind & 1 != 0, kind & 2 != 0);
        let protocol = if is_tcp { protocol::TCP } else { protocol::UDP };
        let (client, server) = (([198, 18, 0, 2], 999).into(), ([198, 18, 0, 1], 53).into());
        let flow = Flow::new(protocol, client, server).unwrap();
        let flow = if is_answer { flow.reversed() } else { flow };
        let packet = match is_tcp {
            true => segment(&flow, [u32::from(sequence).wrapping_sub(99), 0], flags, data),
            false => datagram(&flow, data),
        };
        now += Duration::from_secs((kind >> 2).into());
        has_asked |= !is_answer;
        let header = wire::parse(Family::V4, &packet).unwrap();
        lookups.pass(&mut domains, (&header, &packet), is_answer, now);
        assert!(has_asked || domains.all().next().is_none(), "learned without a query");
    }
    domains.expire(now + Duration::from_secs(8 * 86_400));
    assert_eq!(domains.all().count(), 0);
});
