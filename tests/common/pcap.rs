//! Captures made for the tests.
#![allow(missing_docs)]

use etherparse::PacketBuilder;

/// A time in microseconds, and a frame.
pub type Frames = Vec<(u64, Vec<u8>)>;

pub const START: u64 = 1_700_000_000_000_000;

/// A UDP packet of so many IP bytes, of the flow with this number.
pub fn packet(flow: u32, bytes: usize, reply: bool) -> Vec<u8> {
    let mut hosts = [[198, 18, 0, (flow >> 16) as u8], [198, 19, 0, 1]];
    let mut ports = [flow as u16, 443];
    hosts.rotate_left(reply.into());
    ports.rotate_left(reply.into());
    let mut packet = Vec::new();
    PacketBuilder::ipv4(hosts[0], hosts[1], 64)
        .udp(ports[0], ports[1])
        .write(&mut packet, &vec![0; bytes - 28])
        .unwrap();
    packet
}

/// For a minute, ten flows a second that last two seconds, at 8 and 24 kbit/s by turns.
pub fn steady() -> Frames {
    let flows = (0..600).flat_map(|flow: u32| {
        (0..20).map(move |turn| {
            (
                START + u64::from(flow + turn) * 100_000,
                packet(flow, 100 + 200 * (flow as usize % 2), false),
            )
        })
    });
    let mut frames: Frames = flows.collect();
    frames.sort();
    frames
}

#[derive(Clone, Copy)]
pub struct Style {
    pub big: bool,
    pub link_type: u32,
    pub snap: usize,
}

pub const RAW: Style = Style { big: false, link_type: 101, snap: 65_535 };

impl Style {
    fn words(self, words: &[u32]) -> Vec<u8> {
        words
            .iter()
            .flat_map(|word| if self.big { word.to_be_bytes() } else { word.to_le_bytes() })
            .collect()
    }

    /// Two 16-bit fields as one word.
    fn halves(self, first: u32, second: u32) -> u32 {
        if self.big { first << 16 | second } else { second << 16 | first }
    }

    pub fn pcap(self, frames: &Frames, nanoseconds: bool) -> Vec<u8> {
        let (magic, tick) = if nanoseconds { (0xa1b2_3c4d, 1000) } else { (0xa1b2_c3d4, 1) };
        let mut file =
            self.words(&[magic, self.halves(2, 4), 0, 0, self.snap as u32, self.link_type]);
        for (time, frame) in frames {
            let kept = frame.len().min(self.snap);
            file.extend(self.words(&[
                (time / 1_000_000) as u32,
                (time % 1_000_000) as u32 * tick,
                kept as u32,
                frame.len() as u32,
            ]));
            file.extend(&frame[..kept]);
        }
        file
    }

    /// Packets go by turns to an interface that counts microseconds, and to one that counts in 2^-30 s from an offset.
    pub fn pcapng(self, frames: &Frames) -> Vec<u8> {
        let block = |kind: u32, mut body: Vec<u8>| {
            body.resize(body.len().next_multiple_of(4), 0);
            let length = body.len() as u32 + 12;
            [self.words(&[kind, length]), body, self.words(&[length])].concat()
        };
        let interface = self.words(&[self.halves(self.link_type, 0), self.snap as u32]);
        let offset = if self.big {
            1_000_000_000_u64.to_be_bytes()
        } else {
            1_000_000_000_u64.to_le_bytes()
        };
        let options = [
            &self.words(&[self.halves(9, 1)])[..],
            &[128 + 30, 0, 0, 0],
            &self.words(&[self.halves(14, 8)]),
            &offset,
            &[0; 4],
        ];
        let mut file =
            block(0x0a0d_0d0a, self.words(&[0x1a2b_3c4d, self.halves(1, 0), u32::MAX, u32::MAX]));
        file.extend(
            [
                block(1, interface.clone()),
                block(0x0bad, vec![7; 9]),
                block(1, [interface, options.concat()].concat()),
            ]
            .concat(),
        );
        for (number, (time, frame)) in (0..).zip(frames) {
            let ticks = if number % 2 == 0 {
                *time
            } else {
                (u128::from(time - 1_000_000_000_000_000) << 30).div_ceil(1_000_000) as u64
            };
            let kept = frame.len().min(self.snap);
            let fields = self.words(&[
                number % 2,
                (ticks >> 32) as u32,
                ticks as u32,
                kept as u32,
                frame.len() as u32,
            ]);
            file.extend(block(6, [&fields, &frame[..kept]].concat()));
        }
        file
    }
}
