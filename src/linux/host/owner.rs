//! How a process that only reads a forwarder's files gives up everything else.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Gid, Mode, Uid};
use rustix::mount::{self, MountFlags, MountPropagationFlags};
use rustix::thread::{self, UnshareFlags};

use super::system::{self, CapabilitySet};

/// Gives up every capability for good. Root could then open no other user's files, so it first becomes the owner of
/// the first of these that exists. Call it before starting any thread.
pub fn become_owner_of(files: &[&Path]) -> io::Result<()> {
    let found = files.iter().find_map(|file| file.metadata().ok());
    if let Some(found) =
        found.filter(|found| found.uid() != 0 && rustix::process::geteuid().is_root())
    {
        uncover(files.iter().filter_map(|file| file.parent()?.canonicalize().ok()), found.uid())?;
        thread::set_keep_capabilities(true)?;
        let (user, group) = (Uid::from_raw(found.uid()), Gid::from_raw(found.gid()));
        thread::set_thread_groups(&[])?;
        thread::set_thread_res_gid(group, group, group)?;
        thread::set_thread_res_uid(user, user, user)?;
        // Emptying the bounding set takes this one, which is no longer effective.
        system::keep_only(CapabilitySet::SETPCAP)?;
    }
    system::keep_only(CapabilitySet::empty())
}

/// systemd keeps a dynamic user's directories inside ones that only root may enter. In a mount namespace of this
/// process's own, each of those is replaced by an open one that holds nothing else.
fn uncover(directories: impl Iterator<Item = PathBuf>, user: u32) -> io::Result<()> {
    let is_shut = |path: &&Path| {
        path.metadata().is_ok_and(|found| found.uid() != user && found.mode() & 0o001 == 0)
    };
    let cover =
        |directory: &Path| directory.ancestors().skip(1).filter(is_shut).last().map(Path::to_owned);
    let (covers, covered): (BTreeSet<_>, BTreeSet<_>) =
        directories.filter_map(|directory| Some((cover(&directory)?, directory))).unzip();
    if covers.is_empty() {
        return Ok(());
    }
    // SAFETY: only unsharing the descriptor table is unsound.
    unsafe { thread::unshare_unsafe(UnshareFlags::NEWNS) }?;
    mount::mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?;
    let opened: Vec<File> = covered.iter().map(File::open).collect::<io::Result<_>>()?;
    for cover in covers {
        mount::mount("tmpfs", cover, "tmpfs", MountFlags::empty(), c"mode=755")?;
    }
    rustix::process::umask(Mode::WGRP | Mode::WOTH);
    for (directory, file) in covered.iter().zip(opened) {
        fs::create_dir_all(directory)?;
        mount::mount_bind(format!("/proc/self/fd/{}", file.as_raw_fd()), directory)?;
    }
    Ok(())
}
