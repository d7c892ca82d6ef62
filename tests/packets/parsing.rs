use std::net::{IpAddr, SocketAddr};

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpAuthHeader, Ipv6Extensions, Ipv6FragmentHeader, Ipv6RawExtHeader};
use ipnet::IpNet;
use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use sapor_core::prefix::PrefixMap;
use sapor_core::wire::{self, Family, Flow, checksum};

use super::*;

fn ipv4() -> impl Strategy<Value = (IpHeaders, [IpAddr; 2])> {
    any::<([u8; 4], [u8; 4], u8, u16)>().prop_flat_map(
        |(source, destination, time_to_live, identification)| {
            vec(any::<[u8; 4]>(), 0..=10).prop_map(move |options| {
                let options = options.as_flattened().try_into().unwrap();
                let header = Ipv4Header {
                    source,
                    destination,
                    time_to_live,
                    identification,
                    options,
                    ..Default::default()
                };
                (IpHeaders::Ipv4(header, Default::default()), [source.into(), destination.into()])
            })
        },
    )
}

fn ipv6() -> impl Strategy<Value = (IpHeaders, [IpAddr; 2])> {
    let raw = || {
        of((0..4_usize).prop_map(|units| {
            Ipv6RawExtHeader::new_raw(0.into(), &vec![0; 6 + 8 * units]).unwrap()
        }))
    };
    (any::<([u8; 16], [u8; 16], u8, bool, bool)>(), raw(), raw()).prop_map(
        |(fields, hop_by_hop_options, destination_options)| {
            let (source, destination, hop_limit, fragment, auth) = fields;
            let extensions = Ipv6Extensions {
                hop_by_hop_options,
                destination_options,
                routing: None,
                fragment: fragment
                    .then(|| Ipv6FragmentHeader::new(0.into(), 0.try_into().unwrap(), true, 9)),
                auth: auth.then(|| IpAuthHeader::new(0.into(), 1, 2, &[3; 12]).unwrap()),
            };
            let header = Ipv6Header { source, destination, hop_limit, ..Default::default() };
            (IpHeaders::Ipv6(header, extensions), [source.into(), destination.into()])
        },
    )
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn the_parser_finds_the_flow_that_etherparse_wrote_and_refuses_any_cut(
        (ip, ends) in prop_oneof![ipv4(), ipv6()], tcp: bool, ports: [u16; 2], payload in vec(any::<u8>(), 0..50), padding in 0..9_usize,
    ) {
        let frame = frame(ip, tcp, ports, &payload);
        let (family, packet) = wire::packet_in(&frame).unwrap();
        let header = wire::parse(family, &[packet, &vec![0xff; padding]].concat()).unwrap();
        let flow = Flow::new(if tcp { 6 } else { 17 }, SocketAddr::new(ends[0], ports[0]), SocketAddr::new(ends[1], ports[1]));
        prop_assert_eq!((Some(header.flow), header.length), (flow, packet.len()));
        prop_assert_eq!(&packet[header.transport + if tcp { 20 } else { 8 }..], payload);
        prop_assert!((0..packet.len()).all(|length| wire::parse(family, &packet[..length]).is_err()));
    }

    #[test]
    fn the_checksum_is_etherparses(bytes in vec(prop_oneof![any::<u8>(), Just(0xff)], 0..300)) {
        prop_assert_eq!(!checksum::fold(checksum::sum(&bytes)), u16::from_be(Sum16BitWords::new().add_slice(&bytes).ones_complement()));
    }

    #[test]
    fn the_longest_prefix_is_the_one_that_a_plain_search_finds(
        prefixes in vec((any::<u8>(), 0..=8_u8), 0..20), v6: bool, at_the_top: bool,
    ) {
        let family = Family::BOTH[usize::from(v6)];
        let address = |low: u8| family.join(if at_the_top { !0xff } else { 0 } | u128::from(low));
        let whole = if v6 { 120 } else { 24 };
        let prefixes: Vec<IpNet> = prefixes.iter().map(|&(low, bits)| IpNet::new_assert(address(low), whole + bits).trunc()).collect();
        let map = PrefixMap::new(prefixes.iter().copied().zip(0..));
        for address in (0..=255).map(address) {
            let expected = prefixes.iter().zip(0..).filter(|(prefix, _)| prefix.contains(&address)).max_by_key(|(prefix, _)| prefix.prefix_len());
            let bits = Family::split(address).1;
            prop_assert_eq!(map.get(family, bits), expected.map(|(_, number)| number));
            prop_assert_eq!(map.get(Family::BOTH[usize::from(!v6)], bits), None);
        }
    }
}

#[test]
fn decrementing_the_ttl_gives_a_fresh_checksum_for_every_checksum() {
    let IpHeaders::Ipv4(mut ip, _) = to_server(false) else { unreachable!() };
    ip.total_len = 20;
    for identification in 0..=u16::MAX {
        ip.identification = identification;
        ip.time_to_live = 64;
        ip.header_checksum = ip.calc_header_checksum();
        let mut packet = ip.to_bytes();
        wire::decrement_hop_limit(&wire::parse(Family::V4, &packet).unwrap(), &mut packet);
        ip.time_to_live = 63;
        ip.header_checksum = ip.calc_header_checksum();
        assert_eq!(packet, ip.to_bytes());
    }
}

#[test]
fn an_echo_and_its_reply_are_one_flow_reversed_and_another_identifier_is_another() {
    let flow = |reply: bool, id: u16, sequence: u16| {
        let mut ends = [[198, 18, 0, 2], [198, 19, 0, 1]];
        let mut packet = Vec::new();
        ends.rotate_left(reply.into());
        let ip = PacketBuilder::ipv4(ends[0], ends[1], 64);
        let icmp = if reply {
            ip.icmpv4_echo_reply(id, sequence)
        } else {
            ip.icmpv4_echo_request(id, sequence)
        };
        icmp.write(&mut packet, b"").unwrap();
        wire::parse(Family::V4, &packet).unwrap().flow
    };
    assert_eq!(flow(false, 7, 1), flow(true, 7, 2).reversed());
    assert_ne!(flow(false, 7, 1), flow(false, 8, 1));
}

#[test]
fn no_bytes_make_the_router_panic_or_send_a_malformed_packet() {
    // Lengths, option kinds, protocols and offsets that mean something come up often.
    let telling = prop::sample::select(
        &[
            0, 0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 6, 7, 8, 16, 17, 34, 41, 43, 44, 47, 51, 54, 58, 60,
            68, 0x50, 0xff,
        ][..],
    );
    let input = (
        any::<u8>(),
        vec(prop_oneof![4 => telling, 1 => any::<u8>()], 0..140),
        prop_oneof![Just(0), 1100..3000_usize],
    );
    let desks = [false, true]
        .map(|unmarked| std::cell::RefCell::new(test_router::TestRouter::new(100, 10, unmarked)));
    proptest!(seeded(100_000), |((choices, bytes, more) in input)| {
        let input = [&[choices], &bytes[..], &vec![0x55; more]].concat();
        desks.iter().for_each(|test_router| torture::route_anything(&mut test_router.borrow_mut(), &input));
    });
    assert!(
        desks[0].borrow().engine.links().iter().all(|link| link.admitted > 1000),
        "too few got as far as a link"
    );
}
