//! The `[forwarder]` table.

use std::path::PathBuf;

use super::declare::settings;
use super::reader::Value;
use super::values::{covers, interface};
use super::{Io, Span};

pub const DEFAULT_CONTROL: &str = "/run/sapor/control.sock";
const MAX_WORKERS: usize = 64;
const MAX_INTERFACES: usize = 256;
const MAX_LEASE_FILES: usize = 16;
const MAX_ARGUMENTS: usize = 64;
/// `sun_path` holds 108 bytes, with a closing zero.
const MAX_SOCKET_PATH: usize = 107;

settings! {
    /// How packets are moved, and by how many threads.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct Forwarder in "[forwarder]", read(table) {
        /// Interfaces forwarded between, besides the links' own.
        pub interfaces: Vec<String> = or(Vec::new(), interfaces);
        /// The back end. In place of `auto`, it is `kernel` if the file needs that.
        pub io: Io = or(Io::Auto, |value| value.choice(&Io::ALL)), needs restart;
        /// The number of forwarding threads.
        pub workers: usize = or(1, |value| value.integer(1..=MAX_WORKERS)), needs restart;
        /// Whether the file demands that the kernel carry the flows that prove heavy. If it says nothing of that,
        /// the kernel does so where it can.
        pub offload: bool = or(false, Value::boolean), needs restart, shown by Self::may_offload;
        /// The path of the control socket.
        pub control: PathBuf = or(DEFAULT_CONTROL.into(), socket_path), needs restart;
        /// The path of the store that outlasts a restart, if the file gives one.
        pub state: Option<PathBuf> = optional(|value| file_path(value, "/var/lib/sapor/state")), needs restart;
        /// Whether a history is kept.
        pub history: bool = or(true, Value::boolean), needs restart;
        /// The DHCP lease files that name its devices, if not the usual ones.
        pub leases: Vec<PathBuf> = or(Vec::new(), |value| value.list(MAX_LEASE_FILES, lease_path)), needs restart;
        /// The program to run when a link changes its state, and its arguments; or nothing.
        pub on_change: Vec<String> = or(Vec::new(), command),
            shown by |own| Vec::from_iter(own.on_change.iter().map(|word| format!("{word:?}")));
    } and {
        /// Whether the file leaves the back end open.
        pub is_auto: bool = io == Io::Auto;
        pub(super) interfaces_at: Vec<Span> = table.items_at("interfaces");
        /// Where the file gives `io`.
        pub io_at: Option<Span> = table.at("io");
        /// Where the file gives `offload`.
        pub offload_at: Option<Span> = table.at("offload");
        /// Where the file gives `control`.
        pub control_at: Option<Span> = table.at("control");
        /// Where the file gives `state`.
        pub state_at: Option<Span> = table.at("state");
    }
}

impl Forwarder {
    /// Whether offload is to be used where the host allows it.
    pub fn may_offload(&self) -> bool {
        self.offload || (self.offload_at.is_none() && self.io != Io::Kernel)
    }

    /// Whether `interfaces` has a name, or a start of it that ends in a star.
    pub fn lists(&self, name: &str) -> bool {
        self.interfaces.iter().any(|own| covers(own, name))
    }
}

/// Unlike other lists, this one may be empty.
fn interfaces(value: Value<'_>) -> Option<Vec<String>> {
    Some(value).filter(|value| !value.items().is_empty())?.list(MAX_INTERFACES, interface)
}

pub(super) fn socket_path(value: Value<'_>) -> Option<PathBuf> {
    let path = value.text(DEFAULT_CONTROL)?;
    if path.is_empty() || path.len() > MAX_SOCKET_PATH || path.contains(char::is_control) {
        let hint = format!("give a path of 1 to {MAX_SOCKET_PATH} bytes, like {DEFAULT_CONTROL:?}");
        return value.refuse("this cannot be the path of a socket", hint);
    }
    Some(path.into())
}

fn lease_path(value: Value<'_>) -> Option<PathBuf> {
    file_path(value, "/var/lib/misc/dnsmasq.leases")
}

fn file_path(value: Value<'_>, example: &str) -> Option<PathBuf> {
    let path = value.text(example)?;
    if path.is_empty() || path.ends_with('/') || path.contains(char::is_control) {
        let hint = format!("write it like {example:?}");
        return value.refuse("this cannot be the path of a file", hint);
    }
    Some(path.into())
}

/// A program, or a list of one and its arguments.
fn command(value: Value<'_>) -> Option<Vec<String>> {
    let example = "/usr/local/bin/link-changed";
    let items = value.some_items(MAX_ARGUMENTS)?.into_iter();
    let words: Vec<&str> = items.map(|item| item.text(example)).collect::<Option<_>>()?;
    if !words[0].starts_with('/') || words.concat().contains('\0') {
        let hint = format!(
            "no shell runs it: write it like {example:?}, or [{example:?}, \"an argument\"]"
        );
        return value.refuse("`on_change` must start with the whole path of a program", hint);
    }
    Some(words.into_iter().map(str::to_owned).collect())
}
