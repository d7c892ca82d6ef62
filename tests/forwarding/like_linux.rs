//! The same packets through Linux's own forwarding and through sapor, compared byte for byte.

use std::net::IpAddr;

use sapor_core::wire::Family::{self, V4, V6};
use sapor_lab::{client_address, server_address};

use crate::craft::{Outcome, Probe, sums_to_zero, udp, with_extension, with_v4};
use crate::offload::{make_heavy, make_light};
use crate::rig::{Rig, run};

on_every_back_end!(every_packet_meets_the_fate_that_linux_gives_it);

const MTU: usize = 1300;

struct Case {
    name: String,
    family: Family,
    packet: Vec<u8>,
    /// The packets that must be forwarded and returned, so that two silences cannot agree by mistake.
    expected: (usize, usize),
}

const FORWARDED: (usize, usize) = (1, 0);
const REFUSED: (usize, usize) = (0, 1);
const DROPPED: (usize, usize) = (0, 0);

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn cases() -> Vec<Case> {
    let mut cases: Vec<Case> = Vec::new();
    // Each comes from the next of the client's addresses, to stay under the limits on ICMP.
    let mut add = |name: &str, family, expected, make: &dyn Fn(IpAddr, IpAddr) -> Vec<u8>| {
        let packet = make(client_address(family, cases.len()), server_address(family));
        cases.push(Case { name: format!("{name} ({family:?})"), family, packet, expected });
    };
    let plain = |from, to| udp(from, to, 64, b"hello");
    let set = |mut packet: Vec<u8>, at: usize, byte: u8| {
        packet[at] = byte;
        packet
    };
    for (family, headers) in [(V4, 28), (V6, 48)] {
        let pick = |v4: &str, v6: &str| ip(if family == V4 { v4 } else { v6 });
        let sized = |from, to, length: usize| udp(from, to, 64, &vec![7; length - headers]);
        let icmp = |from, to, kind: [u8; 2]| {
            let packet = udp(from, to, 1, b"hello");
            match family {
                V4 => set(with_v4(&packet, |header| header.protocol = 1.into()), 20, kind[0]),
                V6 => set(set(packet, 6, 58), 40, kind[1]),
            }
        };
        add("plain", family, FORWARDED, &plain);
        add("padded by the link", family, FORWARDED, &|from, to| {
            [plain(from, to), vec![0xee; 9]].concat()
        });
        add("a wrong UDP checksum stays wrong", family, FORWARDED, &|from, to| {
            set(plain(from, to), headers, b'j')
        });
        add("hop limit 2", family, FORWARDED, &|from, to| udp(from, to, 2, b"hello"));
        add("hop limit 1", family, REFUSED, &|from, to| udp(from, to, 1, b"hello"));
        add("hop limit 0", family, REFUSED, &|from, to| udp(from, to, 0, &[7; 1400]));
        add("an expiring echo", family, REFUSED, &|from, to| icmp(from, to, [8, 128]));
        add("an expiring ICMP error", family, DROPPED, &|from, to| icmp(from, to, [3, 1]));
        add("no route", family, REFUSED, &|from, _| plain(from, pick("198.18.99.1", "fd00:99::1")));
        add("to a connected subnet", family, FORWARDED, &|from, _| {
            set(plain(from, pick("198.18.1.2", "fd00:1::2")), headers - 4, 0xff)
        });
        add("as long as the MTU", family, FORWARDED, &|from, to| sized(from, to, MTU));
        add("a byte longer", family, REFUSED, &|from, to| sized(from, to, MTU + 1));
        add("cut short", family, DROPPED, &|from, to| sized(from, to, 100)[..99].to_vec());
        add("half a header", family, DROPPED, &|from, to| plain(from, to)[..12].to_vec());
        add("the wrong version", family, DROPPED, &|from, to| set(plain(from, to), 0, 0x55));
        add("from a group", family, DROPPED, &|_, to| plain(pick("224.0.0.9", "ff02::9"), to));
        add("from nowhere", family, DROPPED, &|_, to| plain(pick("0.0.0.0", "::"), to));
        add("from loopback", family, DROPPED, &|_, to| plain(pick("127.0.0.1", "::1"), to));
        add("to a group", family, DROPPED, &|from, _| plain(from, pick("239.1.1.1", "ff0e::9")));
    }

    add("a wrong header checksum", V4, DROPPED, &|from, to| set(plain(from, to), 8, 63));
    add("from the router's own address", V4, DROPPED, &|_, to| plain(ip("198.18.1.1"), to));
    add("with type of service", V4, REFUSED, &|from, to| {
        with_v4(&udp(from, to, 1, b"hello"), |header| header.dscp = 46.try_into().unwrap())
    });
    let loose = |from, to, options: &[u8], offset: u16, more: bool| {
        with_v4(&udp(from, to, 64, &[7; 1432]), |header| {
            header.dont_fragment = false;
            header.more_fragments = more;
            header.identification = 77;
            header.fragment_offset = offset.try_into().unwrap();
            header.options = options.try_into().unwrap();
        })
    };
    add("too long, DF clear", V4, (2, 0), &|from, to| loose(from, to, &[], 0, false));
    add("a first fragment, too long", V4, (2, 0), &|from, to| loose(from, to, &[], 0, true));
    add("a last fragment, too long", V4, (2, 0), &|from, to| loose(from, to, &[], 180, false));
    add("too long, with options", V4, (2, 0), &|from, to| {
        loose(from, to, &[7, 7, 4, 0, 0, 0, 0, 1, 0x9e, 4, 1, 2], 0, false)
    });
    add("an expiring later fragment", V4, DROPPED, &|from, to| {
        with_v4(&loose(from, to, &[], 180, false), |header| header.time_to_live = 1)
    });
    for (name, expected, options) in [
        ("no-operations", FORWARDED, &[1, 1, 1, 0][..]),
        ("an unknown option", FORWARDED, &[0x1e, 4, 1, 2]),
        ("router alert", FORWARDED, &[148, 4, 0, 0]),
        ("record route", FORWARDED, &[7, 11, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
        ("a full route record", FORWARDED, &[7, 7, 8, 1, 2, 3, 4, 0]),
        ("timestamps", FORWARDED, &[68, 8, 5, 0, 0, 0, 0, 0]),
        ("timestamps and addresses", FORWARDED, &[68, 12, 5, 1, 0, 0, 0, 0, 0, 0, 0, 0]),
        ("a timestamp asked of us", FORWARDED, &[68, 12, 5, 3, 198, 18, 1, 1, 0, 0, 0, 0]),
        ("a timestamp asked of another", FORWARDED, &[68, 12, 5, 3, 198, 18, 1, 2, 0, 0, 0, 0]),
        ("full timestamps", FORWARDED, &[68, 4, 5, 0x20]),
        ("timestamps overflowing", REFUSED, &[68, 4, 5, 0xf0]),
        ("an option past the header", REFUSED, &[1, 0x1e, 9, 0]),
        ("a route record pointing astray", REFUSED, &[7, 7, 6, 0, 0, 0, 0, 0]),
        ("a source route", DROPPED, &[131, 7, 4, 198, 19, 0, 9, 0]),
    ] {
        add(name, V4, expected, &|from, to| {
            with_v4(&plain(from, to), |header| header.options = options.try_into().unwrap())
        });
    }

    for (name, expected, kind, extension) in [
        ("hop-by-hop padding", FORWARDED, 0, &[0, 0, 1, 4, 0, 0, 0, 0][..]),
        ("router alert", FORWARDED, 0, &[0, 0, 5, 2, 0, 0, 1, 0]),
        ("an option to skip", FORWARDED, 0, &[0, 0, 0x1e, 4, 1, 2, 3, 4]),
        ("an option to drop for", DROPPED, 0, &[0, 0, 0x5e, 4, 1, 2, 3, 4]),
        ("an option to report", REFUSED, 0, &[0, 0, 0x9e, 4, 1, 2, 3, 4]),
        ("padding with a message", DROPPED, 0, &[0, 0, 1, 4, 1, 2, 3, 4]),
        ("hop-by-hop past the packet", DROPPED, 0, &[0, 9, 1, 4, 0, 0, 0, 0]),
        ("destination options", FORWARDED, 60, &[0, 0, 0x9e, 4, 1, 2, 3, 4]),
        ("destination options past the packet", FORWARDED, 60, &[0, 9, 1, 4, 0, 0, 0, 0]),
        ("a routing header", FORWARDED, 43, &[0, 0, 253, 0, 0, 0, 0, 0]),
        ("authentication", FORWARDED, 51, &[0, 2, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 9, 9, 9, 9]),
        ("a first fragment", FORWARDED, 44, &[0, 0, 0, 1, 0, 0, 0, 9]),
        ("a later fragment", FORWARDED, 44, &[0, 0, 1, 0, 0, 0, 0, 9]),
    ] {
        add(name, V6, expected, &|from, to| with_extension(&plain(from, to), kind, extension));
    }
    add("from a link-local address", V6, REFUSED, &|_, to| plain(ip("fe80::2"), to));
    cases
}

/// Blanks what two routers may rightly choose differently, having checked it.
fn normalise(mut outcome: Outcome) -> Outcome {
    let now = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    for (packet, own) in outcome
        .forwarded
        .iter_mut()
        .map(|packet| (packet, false))
        .chain(outcome.returned.iter_mut().map(|packet| (packet, true)))
    {
        if packet[0] >> 4 == 6 {
            packet[1..4].iter_mut().filter(|_| own).for_each(|flow_label| *flow_label = 0);
            continue;
        }
        let header = usize::from(packet[0] & 15) * 4;
        assert!(sums_to_zero(&packet[..header]));
        packet[10..12].fill(0);
        if own {
            packet[4..6].fill(0);
        } else if header >= 28 && packet[20] == 68 && packet[22] > 5 {
            let time = u32::from_be_bytes(packet[header - 4..header].try_into().unwrap());
            assert!((now - i64::from(time)) % 86_400_000 < 60_000);
            packet[header - 4..header].fill(0);
        }
    }
    outcome
}

/// An emulated card may drop one that it cannot parse, so no one could tell how long to wait for it.
fn cases_for_these_wires() -> Vec<Case> {
    let is_card = crate::wires::kind() == "card";
    let mut cases = cases();
    cases.retain(|case| !(is_card && case.name.starts_with("destination options past")));
    cases
}

fn every_packet_meets_the_fate_that_linux_gives_it(io: &str) {
    let mut rig = Rig::empty();
    let client = &rig.lab.client;
    let forwarder = &rig.lab.forwarder;
    run(forwarder, &format!("ip link set wan0 mtu {MTU}"));
    run(&rig.lab.links[0], &format!("ip link set near mtu {MTU}"));
    let probe = Probe::new(&rig.lab);
    let mac = probe.client.mac.map(|byte| format!("{byte:02x}")).join(":");
    for address in (0..8)
        .flat_map(|number| [V4, V6].map(|family| client_address(family, number)))
        .chain([ip("fe80::2")])
    {
        run(forwarder, &format!("ip neigh replace {address} lladdr {mac} dev lan0"));
    }
    run(client, "ip address add fe80::2/64 dev eth0");
    let outcomes = || -> Vec<Outcome> {
        let outcome = |case: &Case| {
            probe.send(case.family, &case.packet);
            let mut outcome = probe.outcome(case.family);
            // The mark is of another flow, so it may overtake in another queue of a card or a qdisc.
            if !crate::wires::kind().is_empty() {
                let Outcome { forwarded, returned } = &mut outcome;
                forwarded.extend((forwarded.len()..case.expected.0).map(|_| probe.link.next()));
                returned.extend((returned.len()..case.expected.1).map(|_| probe.client.next()));
            }
            normalise(outcome)
        };
        cases_for_these_wires().iter().map(outcome).collect()
    };

    let linux = |on: &str, verb: &str| {
        let limits = [
            ("ipv4/icmp_ratelimit", "0"),
            ("ipv6/icmp/ratelimit", "0"),
            ("ipv4/conf/all/accept_source_route", "0"),
        ];
        forwarder.set(&limits).unwrap();
        forwarder.set(&[("ipv4/ip_forward", on), ("ipv6/conf/all/forwarding", on)]).unwrap();
        run(forwarder, &format!("ip route {verb} 198.19.0.0/16 via 198.18.1.2"));
        run(forwarder, &format!("ip route {verb} fd00:19::/32 via fd00:1::2"));
    };
    linux("1", "add");
    let by_linux = outcomes();
    linux("0", "del");
    rig.configure(io, 1, "idle = '1m'", &["tokens = 999"]);
    rig.start();
    if io.ends_with("offload") {
        let plain =
            |family, number| udp(client_address(family, number), server_address(family), 64, b"");
        let flows =
            (0..8).flat_map(|number| [V4, V6].map(|family| (family, plain(family, number))));
        // The cases come from all of these hosts, and so meet both tables.
        let flows: Vec<_> = flows.collect();
        make_heavy(&rig, &probe, &flows[..8]);
        make_light(&rig, &probe, &flows);
    }

    let mut differences = Vec::new();
    for ((case, linux), sapor) in cases_for_these_wires().iter().zip(by_linux).zip(outcomes()) {
        let is_expected = (linux.forwarded.len(), linux.returned.len()) == case.expected;
        if linux != sapor || !is_expected {
            differences.push(format!(
                "{}: {:?} packets\n linux {:.400}\n sapor {:.400}",
                case.name,
                [&linux, &sapor].map(|own| (own.forwarded.len(), own.returned.len())),
                format!("{linux:02x?}"),
                format!("{sapor:02x?}")
            ));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    let drops = [
        ("bad_option", 7),
        ("bad_source", 8),
        ("malformed", 8),
        ("no_route", 2),
        ("too_big", 2),
        ("ttl_expired", 10),
    ];
    // A bridge with `br_netfilter`, or a card, may drop malformed ones itself.
    let is_filtered = ["bridge", "card"].contains(&&*crate::wires::kind());
    let mut counts = [rig.drops(), drops.map(|(reason, count)| (reason.to_owned(), count)).into()];
    counts
        .iter_mut()
        .for_each(|own| own.retain(|(reason, _)| !(is_filtered && reason == "malformed")));
    assert_eq!(counts[0], counts[1]);
}
