//! The XDP program, assembled here because it is short, differs by interface, and so needs no
//! compiler. In outline:
//!
//! ```text
//! if the frame belongs to a VLAN, or is not for this station, or is not IP:  pass
//! if its destination is one that the kernel keeps:                           pass
//! otherwise redirect it to its queue's socket
//! ```

/// The maps that the program reads, by descriptor.
pub(super) struct Maps {
    /// An array of one: the interface's Ethernet address.
    pub station: i32,
    /// A prefix trie, keyed by [`KEY`] bytes.
    pub kept: i32,
    /// The socket of each queue.
    pub sockets: i32,
}

/// A trie key: the prefix length with the next word's 32 bits, a word that is 4 or 6, the address.
pub(super) const KEY: usize = 24;

const PASS: i32 = 2;
const LOOK_UP: i32 = 1;
const REDIRECT_MAP: i32 = 51;

// Registers. Calls take their arguments in 1 to 5, answer in 0, and leave 6 to 9 alone.
const R0: u8 = 0;
const R1: u8 = 1;
const R2: u8 = 2;
const R3: u8 = 3;
const CONTEXT: u8 = 6;
const FRAME: u8 = 7;
const END: u8 = 8;
const STACK: u8 = 10;

// Opcodes (RFC 9669).
const MOVE: u8 = 0xbf;
const MOVE_NUMBER: u8 = 0xb7;
const ADD_NUMBER: u8 = 0x07;
const LOAD_16: u8 = 0x69;
const LOAD_32: u8 = 0x61;
const LOAD_WIDE: u8 = 0x18;
const STORE_32: u8 = 0x63;
const STORE_NUMBER_32: u8 = 0x62;
const JUMP: u8 = 0x05;
const IF_ABOVE: u8 = 0x2d;
const IF_DIFFERENT: u8 = 0x5d;
const IF_IS: u8 = 0x15;
const IF_IS_NOT: u8 = 0x55;
const IF_ANY_BIT: u8 = 0x45;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

// What the source register means in `LOAD_WIDE` and `CALL`.
const MAP: u8 = 1;
const MAP_VALUE: u8 = 2;
const KERNEL_FUNCTION: u8 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Label {
    Untagged,
    Ipv6,
    LookUp,
    Redirect,
    Pass,
}

#[derive(Default)]
struct Assembler {
    code: Vec<[u8; 8]>,
    jumps: Vec<(usize, Label)>,
}

impl Assembler {
    fn op(&mut self, code: u8, to: u8, from: u8, offset: i16, number: i32) {
        let registers =
            if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
        let ([a, b], [c, d, e, f]) = (offset.to_ne_bytes(), number.to_ne_bytes());
        self.code.push([code, registers, a, b, c, d, e, f]);
    }

    /// A jump to a label further on.
    fn jump(&mut self, code: u8, left: u8, right: u8, number: i32, label: Label) {
        self.jumps.push((self.code.len(), label));
        self.op(code, left, right, 0, number);
    }

    fn label(&mut self, label: Label) {
        for &(at, _) in self.jumps.iter().filter(|&&(_, to)| to == label) {
            let distance = (self.code.len() - at - 1) as i16;
            self.code[at][2..4].copy_from_slice(&distance.to_ne_bytes());
        }
    }

    fn load_map(&mut self, to: u8, how: u8, map: i32) {
        self.op(LOAD_WIDE, to, how, 0, map);
        self.op(0, 0, 0, 0, 0);
    }

    fn point(&mut self, to: u8, base: u8, offset: i32) {
        self.op(MOVE, to, base, 0, 0);
        self.op(ADD_NUMBER, to, 0, 0, offset);
    }

    fn if_shorter(&mut self, length: i32, label: Label) {
        self.point(R1, FRAME, length);
        self.jump(IF_ABOVE, R1, END, 0, label);
    }

    /// Puts a trie key on the stack, for the address of so many words at `offset` in the frame.
    /// A packet too short to hold it is redirected, to be counted as malformed.
    fn key(&mut self, version: i32, offset: i16, words: i16) {
        let key = -(KEY as i16);
        self.if_shorter((offset + 4 * words).into(), Label::Redirect);
        self.op(STORE_NUMBER_32, STACK, 0, key, (32 + 32 * words).into());
        self.op(STORE_NUMBER_32, STACK, 0, key + 4, version);
        for word in 0..4 {
            if word < words {
                self.op(LOAD_32, R1, FRAME, offset + 4 * word, 0);
            }
            self.op(STORE_32, STACK, R1, key + 8 + 4 * word, 0);
        }
    }
}

/// A 16-bit field of a frame as a load gives it.
fn on_wire(value: u16) -> i32 {
    value.to_be().into()
}

/// The program. `vlan_tag` is the number of `bpf_xdp_metadata_rx_vlan_tag`, if it is to be asked.
pub(super) fn assemble(maps: &Maps, vlan_tag: Option<u32>) -> Vec<[u8; 8]> {
    let mut a = Assembler::default();
    a.op(MOVE, CONTEXT, R1, 0, 0);
    if let Some(function) = vlan_tag {
        // With no tag, the function leaves these zeros alone.
        a.op(STORE_NUMBER_32, STACK, 0, -4, 0);
        a.point(R2, STACK, -4);
        a.point(R3, STACK, -2);
        a.op(CALL, 0, KERNEL_FUNCTION, 0, function as i32);
        a.op(LOAD_16, R1, STACK, -2, 0);
        a.jump(IF_ANY_BIT, R1, 0, 0xfff, Label::Pass);
    }
    a.op(LOAD_32, FRAME, CONTEXT, 0, 0);
    a.op(LOAD_32, END, CONTEXT, 4, 0);
    a.if_shorter(18, Label::Pass);

    a.load_map(R3, MAP_VALUE, maps.station);
    for (load, offset) in [(LOAD_32, 0), (LOAD_16, 4)] {
        a.op(load, R1, FRAME, offset, 0);
        a.op(load, R2, R3, offset, 0);
        a.jump(IF_DIFFERENT, R1, R2, 0, Label::Pass);
    }

    // VLAN 0 only carries a priority: step over it.
    a.op(LOAD_16, R2, FRAME, 12, 0);
    a.jump(IF_IS_NOT, R2, 0, on_wire(0x8100), Label::Untagged);
    a.op(LOAD_16, R2, FRAME, 14, 0);
    a.jump(IF_ANY_BIT, R2, 0, on_wire(0xfff), Label::Pass);
    a.op(LOAD_16, R2, FRAME, 16, 0);
    a.op(ADD_NUMBER, FRAME, 0, 0, 4);

    a.label(Label::Untagged);
    a.jump(IF_IS, R2, 0, on_wire(0x86dd), Label::Ipv6);
    a.jump(IF_IS_NOT, R2, 0, on_wire(0x0800), Label::Pass);
    a.key(4, 30, 1);
    a.jump(JUMP, 0, 0, 0, Label::LookUp);
    a.label(Label::Ipv6);
    a.key(6, 38, 4);

    a.label(Label::LookUp);
    a.load_map(R1, MAP, maps.kept);
    a.point(R2, STACK, -(KEY as i32));
    a.op(CALL, 0, 0, 0, LOOK_UP);
    a.jump(IF_IS_NOT, R0, 0, 0, Label::Pass);

    a.label(Label::Redirect);
    a.load_map(R1, MAP, maps.sockets);
    a.op(LOAD_32, R2, CONTEXT, 16, 0);
    a.op(MOVE_NUMBER, R3, 0, 0, PASS);
    a.op(CALL, 0, 0, 0, REDIRECT_MAP);
    a.op(EXIT, 0, 0, 0, 0);

    a.label(Label::Pass);
    a.op(MOVE_NUMBER, R0, 0, 0, PASS);
    a.op(EXIT, 0, 0, 0, 0);
    a.code
}
