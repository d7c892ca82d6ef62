//! The legacy kind of iptables, whose tables are read by socket options and whose changes are not announced.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::path::Path;
use std::{fs, io};

use socket2::{Domain, Protocol, Socket, Type};

use crate::netlink::{Ignoring, Value};

const TABLES: [&str; 5] = ["filter", "nat", "mangle", "raw", "security"];
/// The hooks that a forwarded packet passes, by their numbers.
const HOOKS: [(usize, &str); 3] = [(0, "PREROUTING"), (2, "FORWARD"), (4, "POSTROUTING")];
// From `linux/netfilter_ipv4/ip_tables.h`. IPv6 has the same.
const SO_GET_INFO: i32 = 64;
const SO_GET_ENTRIES: i32 = 65;
/// The size of `ipt_getinfo`, and the offsets of its fields.
const INFO: usize = 84;
const VALID_HOOKS: usize = 32;
const FIRST_RULES: usize = 36;
const POLICIES: usize = 56;
const SIZE: usize = 80;
/// The size of `ipt_get_entries`, and the offset of its `size`.
const ENTRIES: usize = 40;
const ENTRIES_SIZE: usize = 32;
const ACCEPT: u32 = (-libc::NF_ACCEPT - 1) as u32;

struct Family {
    name: &'static str,
    domain: Domain,
    level: i32,
    /// Where a policy's entry has its verdict.
    verdict: usize,
}

const FAMILIES: [Family; 2] = [
    Family { name: "ip", domain: Domain::IPV4, level: libc::SOL_IP, verdict: 144 },
    Family { name: "ip6", domain: Domain::IPV6, level: libc::SOL_IPV6, verdict: 200 },
];

/// Names a chain, if any has a rule or a policy for forwarded packets.
pub fn firewall() -> io::Result<Option<String>> {
    for family in &FAMILIES {
        for table in family.tables() {
            // It may not be there, or be being replaced, and is then read next time.
            let absent = [libc::ENOENT, libc::EAGAIN, libc::EAFNOSUPPORT];
            let Some(chain) = family.busy_chain(table).ignoring(&absent)? else { continue };
            let name = family.name;
            return Ok(Some(format!("the chain {chain} of {name}tables-legacy's table {table}")));
        }
    }
    Ok(None)
}

fn word(buffer: &[u8], at: usize) -> u32 {
    Value(buffer).skip(at).ne32().unwrap_or(0)
}

impl Family {
    /// Asking for a table makes it, and loads its module. Only root may list those that are there, so for anyone else
    /// they are those whose modules are loaded already.
    fn tables(&self) -> impl Iterator<Item = &'static str> {
        let name = self.name;
        let listed = fs::read_to_string(format!("/proc/thread-self/net/{name}_tables_names"));
        let is_loaded = |module: String| Path::new("/sys/module").join(module).exists();
        TABLES.into_iter().filter(move |table| match &listed {
            Ok(names) => names.lines().any(|own| own == *table),
            Err(error) if error.kind() == io::ErrorKind::NotFound => false,
            Err(_) => {
                is_loaded(format!("{name}table_{table}")) || !is_loaded(format!("{name}_tables"))
            }
        })
    }

    fn busy_chain(&self, table: &str) -> io::Result<Option<&'static str>> {
        let socket = Socket::new(self.domain, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))?;
        let ask = |option: i32, mut buffer: Vec<u8>| {
            buffer[..table.len()].copy_from_slice(table.as_bytes());
            let mut length = buffer.len() as libc::socklen_t;
            let (fd, answer) = (socket.as_raw_fd(), buffer.as_mut_ptr().cast());
            // SAFETY: the kernel refuses a length that is not that of its answer, and writes no more.
            let code = unsafe { libc::getsockopt(fd, self.level, option, answer, &raw mut length) };
            if code == 0 { Ok(buffer) } else { Err(io::Error::last_os_error()) }
        };
        let info = ask(SO_GET_INFO, vec![0; INFO])?;
        let size = word(&info, SIZE);
        let mut request = vec![0; ENTRIES + size as usize];
        request[ENTRIES_SIZE..][..4].copy_from_slice(&size.to_ne_bytes());
        let entries = ask(SO_GET_ENTRIES, request)?;
        let is_busy = |&(hook, _): &(usize, &str)| {
            let [first, policy] =
                [FIRST_RULES, POLICIES].map(|at| word(&info, at + 4 * hook) as usize);
            word(&info, VALID_HOOKS) >> hook & 1 != 0
                && (first != policy || word(&entries, ENTRIES + policy + self.verdict) != ACCEPT)
        };
        Ok(HOOKS.into_iter().find(is_busy).map(|(_, chain)| chain))
    }
}
