//! This process's privileges, and the kernel's settings.

use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;
use std::time::Duration;
use std::{fs, io};

use rustix::io::Errno;
pub use rustix::thread::CapabilitySet;
use rustix::thread::{CapabilitySets, capabilities, set_capabilities};

/// Whether this thread has a capability, in its own user namespace.
pub fn has(capability: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(capability))
}

/// Gives up every other capability for good, in this thread and in whatever it starts.
pub fn keep_only(kept: CapabilitySet) -> io::Result<()> {
    if has(CapabilitySet::SETPCAP) {
        let others = (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit));
        for capability in others.filter(|&capability| !kept.contains(capability)) {
            match rustix::thread::remove_capability_from_bounding_set(capability) {
                // The kernel has no such capability.
                Ok(()) | Err(Errno::INVAL) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
    let CapabilitySets { permitted, inheritable, .. } = capabilities(None)?;
    let permitted = permitted & kept;
    let inheritable = inheritable & kept;
    set_capabilities(None, CapabilitySets { effective: permitted, permitted, inheritable })?;
    Ok(rustix::thread::set_no_new_privs(true)?)
}

/// Has the programs that this thread runs inherit a capability of its, which they do not unless it is root.
pub fn make_ambient(capability: CapabilitySet) -> io::Result<()> {
    let sets = capabilities(None)?;
    let inheritable = sets.inheritable | capability;
    set_capabilities(None, CapabilitySets { inheritable, ..sets })?;
    Ok(rustix::thread::configure_capability_in_ambient_set(capability, true)?)
}

/// Runs `work` as if this thread had none of these capabilities.
pub fn without<T>(dropped: CapabilitySet, work: impl FnOnce() -> T) -> io::Result<T> {
    let sets = capabilities(None)?;
    set_capabilities(None, CapabilitySets { effective: sets.effective - dropped, ..sets })?;
    let outcome = work();
    set_capabilities(None, sets)?;
    Ok(outcome)
}

/// Whether this thread may load an XDP program, which no user namespace but the first one can.
pub fn may_load_bpf() -> bool {
    let whole_range = ["0", "0", "4294967295"];
    let map = fs::read_to_string("/proc/self/uid_map");
    let first_namespace = map.map_or(true, |map| map.split_whitespace().eq(whole_range));
    first_namespace && (has(CapabilitySet::BPF) || has(CapabilitySet::SYS_ADMIN))
}

/// The number in a file below `/proc/sys`.
fn setting(path: &str) -> Option<i64> {
    fs::read_to_string(format!("/proc/sys/{path}")).ok()?.trim().parse().ok()
}

/// The settings, as paths below `/proc/sys`, that make the kernel forward what arrives on an interface.
pub fn forwarding_settings(interface: &str) -> Vec<String> {
    let mut settings = vec![
        format!("net/ipv4/conf/{interface}/forwarding"),
        format!("net/ipv6/conf/{interface}/force_forwarding"),
        "net/ipv6/conf/all/forwarding".to_owned(),
    ];
    settings.retain(|path| setting(path).is_some_and(|value| value != 0));
    settings
}

/// A path below `/proc/sys` as `sysctl` takes it: with slashes only if a name in it has a dot.
pub fn sysctl_name(path: &str) -> String {
    if path.contains('.') { path.to_owned() } else { path.replace('/', ".") }
}

/// IPv4's reverse-path filter on an interface: 0 is off, 1 strict and 2 loose.
pub fn reverse_path_filter(interface: &str) -> u8 {
    let of = |name: &str| setting(&format!("net/ipv4/conf/{name}/rp_filter"));
    of("all").max(of(interface)).unwrap_or(0) as u8
}

/// When the kernel heeds an interface's router advertisements: 0 is never, 1 unless it forwards IPv6, and 2 always.
pub fn accept_ra(interface: &str) -> i64 {
    setting(&format!("net/ipv6/conf/{interface}/accept_ra")).unwrap_or(0)
}

/// Whether conntrack has as many connections as it may, or within a hundredth of that.
pub fn is_conntrack_full() -> bool {
    let read = |name: &str| setting(&format!("net/netfilter/nf_conntrack_{name}"));
    read("count").zip(read("max")).is_some_and(|(count, max)| max > 0 && count >= max - max / 100)
}

/// Whether the legacy kind of iptables has a table in this thread's namespace, or may have.
pub fn has_legacy_iptables() -> bool {
    ["ip", "ip6"].into_iter().any(|family| {
        match fs::read(format!("/proc/thread-self/net/{family}_tables_names")) {
            Ok(names) => !names.is_empty(),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    })
}

/// What tells this boot from every other.
pub static BOOT: LazyLock<String> = LazyLock::new(|| {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
});

/// The time since the boot.
pub fn uptime() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default()
}

/// What `ip netns` calls this thread's network namespace, unless that is the machine's own.
pub fn namespace_name() -> Option<String> {
    let identity = |path: &str| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
    let own = identity("/proc/thread-self/ns/net")?;
    let entries =
        fs::read_dir("/run/netns").ok().filter(|_| identity("/proc/1/ns/net") != Some(own))?;
    let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names.filter(|name| identity(&format!("/run/netns/{name}")) == Some(own)).min()
}

/// Whether the kernel is older than a version.
pub fn is_before(version: [u32; 2]) -> bool {
    let name = rustix::system::uname();
    let release = name.release().to_string_lossy();
    let numbers = release.split(|letter: char| !letter.is_ascii_digit());
    numbers.map_while(|number| number.parse::<u32>().ok()).take(2).lt(version)
}

/// A quarter of the usual stack. A host that does not overcommit counts all of each as used.
pub const STACK: usize = 512 << 10;

pub fn thread(name: &str) -> std::thread::Builder {
    std::thread::Builder::new().name(name.to_owned()).stack_size(STACK)
}

/// The machine's memory in bytes.
pub fn memory() -> u64 {
    let info = rustix::system::sysinfo();
    u64::from(info.mem_unit).saturating_mul(info.totalram as _)
}
