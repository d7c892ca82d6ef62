//! What must hold for any bytes at all. The property tests and the fuzzer both drive this.

use etherparse::checksum::Sum16BitWords;
use sapor_core::wire::offload::Offload;

use super::test_router::TestRouter;

/// Routes a frame made of `input`: a byte of choices, an offload header and a packet. Nothing may
/// panic, and whatever leaves must be a well-formed packet that fits its port.
pub fn route_anything(test_router: &mut TestRouter, input: &[u8]) {
    let Some((&[choices, ref offload @ ..], packet)) = input.split_first_chunk::<11>() else {
        return;
    };
    let ipv6 = choices & 1 != 0;
    let repair = choices & 6 != 0;
    let offloaded = choices & 8 != 0;
    let port = usize::from(choices >> 4) % 3;
    let mut packet = packet.to_vec();
    // Most inputs get past the first checks only with help.
    if repair && packet.len() >= 60 {
        let length = packet.len() as u16;
        if ipv6 {
            packet[0] = 0x60;
            packet[24] = 0xfd;
            packet[4..6].copy_from_slice(&(length - 40).to_be_bytes());
        } else {
            packet[0] = 0x40 | (packet[0] & 15).max(5);
            packet[2..4].copy_from_slice(&length.to_be_bytes());
            packet[10..12].fill(0);
            let checksum = sum(&packet);
            packet[10..12].copy_from_slice(&checksum.to_ne_bytes());
        }
    }
    let ether_type = if ipv6 { [0x86, 0xdd] } else { [0x08, 0x00] };
    let frame = [&[2; 12][..], &ether_type, &packet].concat();
    let offload = Offload(if offloaded { *offload } else { [0; 10] });
    test_router.now += std::time::Duration::from_millis(20);
    test_router.engine.tick(test_router.now);
    for (port, frame) in test_router.route(port, frame, offload) {
        let packet = &frame[14..];
        let field = |at: usize| usize::from(u16::from_be_bytes([packet[at], packet[at + 1]]));
        assert_eq!(if ipv6 { field(4) + 40 } else { field(2) }, packet.len());
        assert!(ipv6 || sum(packet) == 0);
        assert_ne!(packet[if ipv6 { 7 } else { 8 }], 0);
        assert!(offload.0[1] != 0 || packet.len() <= if port == 2 { 1280 } else { 1500 });
    }
}

fn sum(ipv4: &[u8]) -> u16 {
    Sum16BitWords::new().add_slice(&ipv4[..usize::from(ipv4[0] & 15) * 4]).ones_complement()
}
