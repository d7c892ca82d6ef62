//! Keeps only the capabilities that a running forwarder needs. Each thread has its own.

use std::io;
use std::path::Path;

use rustix::fs::Access;

use super::Plan;
use super::access::{may, may_create};
use crate::config::{Config, Io};
use crate::host::system::{self, CapabilitySet};

const PAST_FILE_MODES: CapabilitySet =
    CapabilitySet::DAC_OVERRIDE.union(CapabilitySet::DAC_READ_SEARCH);

/// Call it before starting any thread. Interfaces may have to be opened again at any time, so what that
/// takes is kept.
pub(super) fn reduce(config: &Config, plan: &Plan, file: &Path) -> io::Result<()> {
    let forwarder = config.forwarder();
    let mut kept = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    if system::may_load_bpf() && plan.choice.io != Io::Kernel {
        let has_own = system::has(CapabilitySet::BPF);
        kept |= if has_own { CapabilitySet::BPF } else { CapabilitySet::SYS_ADMIN };
    }
    // Without it, the kernel slows a program with barriers against speculation.
    kept.set(CapabilitySet::PERFMON, plan.choice.io == Io::Xdp || plan.choice.offload);
    kept.set(CapabilitySet::IPC_LOCK, plan.choice.io == Io::Xdp);
    let own_files = || {
        let state = forwarder.state.iter().filter(|state| state.exists()).map(|state| &**state);
        let mut written = forwarder.state.iter().chain([&forwarder.control]);
        state.chain([file]).all(|file| may(file, Access::READ_OK))
            && written.all(|path| may_create(path).is_ok())
    };
    if !system::without(PAST_FILE_MODES, own_files)? {
        tracing::info!(
            "keeping CAP_DAC_OVERRIDE, as the configuration, `control` or `state` is in another user's care"
        );
        kept |= CapabilitySet::DAC_OVERRIDE;
    }
    system::keep_only(kept)
}

/// For a thread that only reads the flow table and handles files: it yields to forwarding, too.
pub(super) fn stand_back() {
    // Failing leaves it no more than the process has.
    let _ = system::keep_only(PAST_FILE_MODES);
    let _ = rustix::process::nice(10);
}
