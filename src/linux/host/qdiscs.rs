//! The qdiscs that interfaces send through.

use std::io;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::TcMessage;

use super::Netlink;
use crate::netlink::{Attributes, bytes};

/// The length of `struct tcmsg`.
const HEADER: usize = 20;
/// Those that the kernel may give an interface unasked.
const DEFAULTS: [&str; 4] = ["mq", "pfifo_fast", "fq_codel", "fq"];
/// Those that hold no packet on its way out.
const EMPTY: [&str; 4] = ["noop", "noqueue", "ingress", "clsact"];

/// One of an interface's qdiscs.
#[derive(Clone, Debug, PartialEq)]
pub struct Qdisc {
    /// The interface's number.
    pub interface: u32,
    pub kind: String,
    /// Whether no one asked for it.
    pub is_default: bool,
}

impl Qdisc {
    /// All of them. Only the start of each message is read, as the options differ by kind and by kernel.
    pub fn read_all(netlink: &Netlink) -> io::Result<Vec<Self>> {
        let request = Message::GetQueueDiscipline(TcMessage::default());
        let all = netlink.fold(&request, |all: &mut Vec<Self>, message| {
            all.extend(Self::parse(message.payload()))
        });
        match all {
            // A kernel may be built without any.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Vec::new()),
            all => all,
        }
    }

    fn parse(payload: &[u8]) -> Option<Self> {
        let word = |at: usize| bytes(payload.get(at..)).map(u32::from_ne_bytes);
        let [kind] = Attributes::within(payload.get(HEADER..)).get([libc::TCA_KIND]);
        let kind = String::from_utf8_lossy(kind?).trim_end_matches('\0').to_owned();
        let is_default = word(8)? == 0 && DEFAULTS.contains(&&*kind);
        Some(Self { interface: word(4)?, kind, is_default })
            .filter(|own| !EMPTY.contains(&&*own.kind))
    }
}
