use std::time::Duration;

use etherparse::{NetSlice, PacketHeaders, SlicedPacket, TransportHeader};
use proptest::prelude::*;
use sapor_core::wire::offload::Offload;
use sapor_linux::io::Outbox;
use sapor_linux::router::Reason;

use super::test_router::TestRouter;
use super::*;

/// Puts the pseudo-header's sum in a frame's checksum, as Linux does for a card, and describes that.
fn leave_unfinished(frame: &mut [u8], tcp: bool, segment: u16) -> Offload {
    let ipv6 = frame[12] == 0x86;
    let (addresses, start) = if ipv6 { (22..54, 54) } else { (26..34, 34) };
    let field = if tcp { 16 } else { 6 };
    let words =
        frame[addresses].chunks(2).map(|word| usize::from(word[0]) << 8 | usize::from(word[1]));
    let sum =
        (words.sum::<usize>() + frame.len() - start + if tcp { 6 } else { 17 } - 1) % 0xffff + 1;
    frame[start + field..][..2].copy_from_slice(&(sum as u16).to_be_bytes());
    let kind = if segment == 0 {
        0
    } else if !tcp {
        5
    } else if ipv6 {
        4
    } else {
        1
    };
    let fields = [0, segment, start as u16, field as u16].map(u16::to_ne_bytes);
    Offload([&[1, kind], fields.as_flattened()].concat().try_into().unwrap())
}

/// The transport header and payload of each datagram, put together from fragments that come in order.
fn reassemble(frames: &[(usize, Vec<u8>)]) -> Vec<Vec<u8>> {
    let mut done = Vec::new();
    let mut open = Vec::new();
    for (_, frame) in frames {
        let Some(NetSlice::Ipv4(ip)) = SlicedPacket::from_ethernet(frame).unwrap().net else {
            panic!()
        };
        assert!(frame.len() <= 14 + 1280);
        assert_eq!(ip.header().header_checksum(), ip.header().to_header().calc_header_checksum());
        assert_eq!(usize::from(ip.header().fragments_offset().value()) * 8, open.len());
        open.extend_from_slice(ip.payload().payload);
        if !ip.header().more_fragments() {
            done.push(std::mem::take(&mut open));
        }
    }
    done
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn an_unmarked_unfinished_checksum_is_finished(ipv6: bool, tcp: bool, ports: [u16; 2], payload in prop::collection::vec(any::<u8>(), 0..999)) {
        let whole = frame(to_server(ipv6), tcp, ports, &payload);
        let mut unfinished = whole.clone();
        leave_unfinished(&mut unfinished, tcp, 0);
        let mut test_router = TestRouter::new(9, 9, true);
        let [finished, untouched] = [unfinished, whole.clone()].map(|frame| test_router.route(0, frame, Offload::default()));
        prop_assert_eq!(&finished, &untouched);
        prop_assert_eq!(&finished[0].1[26..], &whole[26..]);
    }

    #[test]
    fn a_super_packet_is_cut_as_a_card_would_and_then_fragmented(tcp: bool, length in 1449..30_000_usize, segment in 1260..1449_u16) {
        let payload: Vec<u8> = (0..length).map(|at| (at % 253) as u8).collect();
        let mut whole = frame(to_server(false), tcp, [1, 2], &payload);
        let offload = leave_unfinished(&mut whole, tcp, segment);
        let datagrams = reassemble(&TestRouter::new(9, 0, false).route(0, whole, offload));
        prop_assert_eq!(datagrams.len(), length.div_ceil(segment.into()));
        for (number, piece) in payload.chunks(segment.into()).enumerate() {
            let alone = frame(to_server(false), tcp, [1, 2], piece);
            let mut expected = alone[34..].to_vec();
            if let Some(TransportHeader::Tcp(mut header)) = PacketHeaders::from_ethernet_slice(&alone).unwrap().transport {
                header.sequence_number += number as u32 * u32::from(segment);
                [header.fin, header.psh] = [number + 1 == datagrams.len(); 2];
                header.checksum = header.calc_checksum_ipv4_raw([198, 18, 0, 2], [198, 19, 0, 1], piece).unwrap();
                expected[..20].copy_from_slice(&header.to_bytes());
            }
            prop_assert_eq!(&datagrams[number], &expected);
        }
    }
}

#[test]
fn a_super_packet_loads_a_link_as_its_segments_would() {
    let mut test_router = TestRouter::new(9, 9, false);
    let mut whole = frame(to_server(true), true, [1, 2], &[0; 14_001]);
    let offload = leave_unfinished(&mut whole, true, 1400);
    for second in 1..=20 {
        assert_eq!(test_router.route(0, whole.clone(), offload)[0].1.len(), whole.len());
        test_router.engine.tick(Duration::from_secs(second));
    }
    assert_eq!(
        test_router.engine.links()[0].load.bytes_per_second().round(),
        14_001.0 + 11.0 * 60.0
    );
}

#[test]
fn an_unknown_tunnels_super_packet_is_dropped_with_its_reason() {
    let mut test_router = TestRouter::new(9, 9, false);
    let mut outer = frame(to_server(false), false, [1, 4444], &[0; 5000]);
    let Offload(mut offload) = leave_unfinished(&mut outer, false, 1400);
    offload[1] = 1;
    assert_eq!(
        (
            test_router.route(0, outer, Offload(offload)),
            test_router.drops.of(Reason::UnsupportedOffload)
        ),
        (vec![], 1)
    );
}

#[test]
fn later_fragments_follow_their_first_among_many_open_datagrams() {
    let mut test_router = TestRouter::new(2000, 500, false);
    let piece = |number: u16, offset: u16| {
        let IpHeaders::Ipv4(mut ip, none) = to_server(false) else { unreachable!() };
        ip.identification = number;
        ip.more_fragments = true;
        ip.fragment_offset = offset.try_into().unwrap();
        frame(
            IpHeaders::Ipv4(ip, none),
            false,
            if offset == 0 { [number, 53] } else { [0xdead, 0xbeef] },
            &[0; 8],
        )
    };
    let ports = [0, 2].map(|offset| {
        (0..1000)
            .map(|number| test_router.route(0, piece(number, offset), Offload::default())[0].0)
            .collect::<Vec<_>>()
    });
    assert_eq!(ports[0], [[1; 500], [2; 500]].concat());
    assert_eq!(ports[1], ports[0]);
    assert_eq!(test_router.engine.links().iter().map(|link| link.flows).sum::<u32>(), 1000);
}

#[test]
fn a_scan_of_a_connected_subnet_is_held_to_a_bound_and_then_given_up() {
    let mut test_router = TestRouter::new(9, 9, false);
    for host in 1000..2000_u16 {
        let mut probe = frame(to_server(true), false, [1, 2], b"");
        probe[38..54]
            .copy_from_slice(&std::net::Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, host).octets());
        assert_eq!(test_router.route(0, probe, Offload::default()), []);
    }
    assert_eq!(test_router.drops.of(Reason::NeighbourQueueFull), 1000 - 256);
    let mut outbox = Outbox::default();
    for second in 1..=3 {
        assert_eq!(test_router.requests.take().count(), 256, "each is asked for once a second");
        test_router.router.retry_next_hops(Duration::from_millis(second * 1000 - 1), &mut outbox);
        assert_eq!((test_router.requests.take().next(), outbox.frames.len()), (None, 0));
        test_router.router.retry_next_hops(Duration::from_secs(second), &mut outbox);
    }
    assert_eq!((test_router.drops.of(Reason::NoNeighbour), outbox.frames.len()), (256, 10));
}

#[test]
fn a_flood_of_other_errors_does_not_silence_too_big() {
    let mut test_router = TestRouter::new(9, 0, false);
    let mut errors = 0;
    for host in 2..=255 {
        let mut expiring = frame(to_server(true), false, [1, 2], b"");
        expiring[21] = 1;
        expiring[37] = host;
        errors += test_router.route(0, expiring, Offload::default()).len();
    }
    assert_eq!(errors, 50);
    let answer =
        test_router.route(0, frame(to_server(true), false, [1, 2], &[0; 1400]), Offload::default());
    assert_eq!(
        (answer[0].0, answer[0].1[54], &answer[0].1[58..62]),
        (0, 2, &1280_u32.to_be_bytes()[..])
    );
}

#[test]
fn a_super_packet_in_gre_geneve_or_ip_leaves_as_its_segments_would_have_come() {
    let wrap = |protocol: u8, shim: &[u8], inner: &[u8], identification: u16| {
        let IpHeaders::Ipv4(mut ip, none) = to_server(false) else { unreachable!() };
        ip.identification = identification;
        let mut payload = [shim, inner].concat();
        if protocol == 17 {
            return frame(IpHeaders::Ipv4(ip, none), false, [1, 6081], &payload);
        } else if protocol == 47 {
            let checksum =
                etherparse::checksum::Sum16BitWords::new().add_slice(&payload).ones_complement();
            payload[4..6].copy_from_slice(&checksum.to_ne_bytes());
        }
        let mut frame = Vec::new();
        let builder = PacketBuilder::ethernet2([2; 6], [2; 6]).ip(IpHeaders::Ipv4(ip, none));
        builder.write(&mut frame, protocol.into(), &payload).unwrap();
        frame
    };
    let inner = |payload: &[u8]| frame(to_server(true), false, [1, 2], payload)[14..].to_vec();
    let gre = [0xa0, 0, 0x86, 0xdd, 0, 0, 0, 0, 0, 0, 0, 7];
    let geneve = [1, 0, 0x86, 0xdd, 0, 0, 7, 0, 1, 2, 3, 0];
    for (protocol, shim) in [(41, &[][..]), (47, &gre), (17, &geneve)] {
        let mut test_router = TestRouter::new(9, 9, false);
        let payload = [[1; 1000], [2; 1000]].concat();
        let whole = wrap(protocol, shim, &inner(&payload[..1500]), 0);
        let fields = [0, 1000, whole.len() as u16 - 1508, 6].map(u16::to_ne_bytes);
        let cut = test_router.route(
            0,
            whole,
            Offload([&[1, 5], fields.as_flattened()].concat().try_into().unwrap()),
        );
        let alone = (0..)
            .zip(payload[..1500].chunks(1000))
            .map(|(number, piece)| wrap(protocol, shim, &inner(piece), number));
        assert_eq!(
            cut,
            alone
                .flat_map(|frame| test_router.route(0, frame, Offload::default()))
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_paused_connection_keeps_its_link_and_a_new_one_with_its_ports_does_not() {
    let mut router = TestRouter::new(100, 1, false);
    let mut send = |seconds: u64, port: u16, is_syn: bool| {
        let tcp = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, 2], [2, 0, 0, 0, 0, 1])
            .ipv4([198, 18, 0, 2], [198, 19, 0, 1], 64)
            .tcp(port, 80, 0, 0);
        let mut frame = Vec::new();
        if is_syn { tcp.syn() } else { tcp.ack(1) }.write(&mut frame, &[]).unwrap();
        router.now = std::time::Duration::from_secs(seconds);
        router.engine.tick(router.now);
        router.route(0, frame, Default::default())[0].0
    };
    assert_eq!([send(1, 1, true), send(1, 2, true)], [1, 2]);
    assert_eq!([send(3600, 2, false), send(3610, 2, true)], [2, 1]);
}
