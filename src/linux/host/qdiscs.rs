//! The qdiscs that interfaces send through.

use std::io;

use crate::netlink::{Ignoring, Netlink, Request, Value};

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
    /// All of them. A kernel may be built without any.
    pub fn read_all(netlink: &Netlink) -> io::Result<Vec<Self>> {
        let request = Request::new(libc::RTM_GETQDISC, &[0; HEADER]);
        netlink.dump(request, Self::parse).ignoring(&[libc::EOPNOTSUPP])
    }

    fn parse(message: Value<'_>) -> Option<Self> {
        let [_, interface, handle, _, _]: [u32; 5] = bytemuck::cast(message.bytes::<HEADER>()?);
        let kind = message.skip(HEADER).find(libc::TCA_KIND).text()?;
        let is_default = handle == 0 && DEFAULTS.contains(&&*kind);
        (!EMPTY.contains(&&*kind)).then_some(Self { interface, kind, is_default })
    }
}
