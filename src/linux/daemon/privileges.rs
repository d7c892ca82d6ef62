//! Keeps only the capabilities that a running forwarder needs. Each thread has its own.

use std::io;
use std::path::Path;

use rustix::fs::Access;
use sapor_core::config::Io;

use super::access::{may, may_create};
use super::choice::Choice;
use crate::host::system::{self, CapabilitySet};
use crate::stored::Paths;

const PAST_FILE_MODES: CapabilitySet =
    CapabilitySet::DAC_OVERRIDE.union(CapabilitySet::DAC_READ_SEARCH);

/// Call it before starting any thread. Interfaces may have to be opened again at any time, so what that
/// takes is kept.
pub(super) fn reduce(choice: &Choice, file: &Path, paths: &Paths) -> io::Result<()> {
    let mut kept = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    if system::may_load_bpf() && choice.io != Io::Kernel {
        let has_own = system::has(CapabilitySet::BPF);
        kept |= if has_own { CapabilitySet::BPF } else { CapabilitySet::SYS_ADMIN };
    }
    // Without it, the kernel slows a program with barriers against speculation.
    kept.set(CapabilitySet::PERFMON, choice.io == Io::Xdp || choice.offload);
    kept.set(CapabilitySet::IPC_LOCK, choice.io == Io::Xdp);
    // No capability helps on a file system that is read-only.
    let store = Some(&*paths.store).filter(|store| may_create(store).is_ok());
    let state = store.filter(|store| store.exists());
    let own_files = || {
        let mut written = store.into_iter().chain([&*paths.control]);
        state.into_iter().chain([file]).all(|file| may(file, Access::READ_OK))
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
    stand_back_with(CapabilitySet::empty());
}

/// For the thread that runs `on_change`. Its programs may change the network, whoever the user is.
pub(super) fn stand_back_for_hooks() {
    let network = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    stand_back_with(network);
    // A program that then lacks one says so itself.
    network.iter().for_each(|capability| _ = system::make_ambient(capability));
}

fn stand_back_with(kept: CapabilitySet) {
    // Failing leaves it no more than the process has.
    let _ = system::keep_only(PAST_FILE_MODES | kept);
    let _ = rustix::process::nice(10);
}
