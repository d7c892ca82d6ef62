//! This process's privileges, and the kernel's settings.

use std::fs;

pub use rustix::thread::CapabilitySet;

/// Whether this thread has a capability, in its own user namespace.
pub fn has(capability: CapabilitySet) -> bool {
    rustix::thread::capabilities(None).is_ok_and(|sets| sets.effective.contains(capability))
}

/// Whether this thread may load an XDP program, which no user namespace but the first one can.
pub fn may_load_bpf() -> bool {
    let whole_range = ["0", "0", "4294967295"];
    let map = fs::read_to_string("/proc/self/uid_map");
    let first_namespace = map.map_or(true, |map| map.split_whitespace().eq(whole_range));
    first_namespace && (has(CapabilitySet::BPF) || has(CapabilitySet::SYS_ADMIN))
}

/// The settings, as paths below `/proc/sys`, that make the kernel forward what arrives on an interface.
pub fn forwarding_settings(interface: &str) -> Vec<String> {
    let mut settings = vec![
        format!("net/ipv4/conf/{interface}/forwarding"),
        format!("net/ipv6/conf/{interface}/force_forwarding"),
        "net/ipv6/conf/all/forwarding".to_owned(),
    ];
    settings.retain(|path| {
        fs::read_to_string(format!("/proc/sys/{path}")).is_ok_and(|value| value.trim() != "0")
    });
    settings
}

/// The machine's memory in bytes.
pub fn memory() -> u64 {
    let info = rustix::system::sysinfo();
    u64::from(info.mem_unit).saturating_mul(info.totalram as _)
}
