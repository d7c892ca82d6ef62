//! Follows the DHCP servers' lease files, on a thread of its own.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use itertools::Itertools;
use sapor_core::history::Leases;

use crate::host::system;

/// Those of dnsmasq on Debian and on OpenWrt, odhcpd, ISC dhcpd, and Kea. Kea moves its older lines to other files.
const USUAL: [&str; 9] = [
    "/var/lib/misc/dnsmasq.leases",
    "/tmp/dhcp.leases",
    "/tmp/hosts/odhcpd",
    "/tmp/odhcpd.leases",
    "/var/lib/dhcp/dhcpd.leases",
    "/var/lib/kea/kea-leases4.csv.2",
    "/var/lib/kea/kea-leases4.csv",
    "/var/lib/kea/kea-leases6.csv.2",
    "/var/lib/kea/kea-leases6.csv",
];
const LOOK_EVERY: Duration = Duration::from_secs(5);
const MAX_BYTES: u64 = 8 << 20;

/// Gives the latest leases of some files, or of the usual ones. The thread begins with `prepare`, and ends once they are dropped.
pub fn follow_leases(given: &[PathBuf], prepare: fn()) -> io::Result<Arc<ArcSwap<Leases>>> {
    let is_given = !given.is_empty();
    let paths = if is_given { given.to_vec() } else { USUAL.map(Into::into).into() };
    let latest = Arc::<ArcSwap<Leases>>::default();
    let wanted = Arc::downgrade(&latest);
    system::thread("leases").spawn(move || {
        prepare();
        let (mut versions, mut told) = (Vec::new(), HashSet::new());
        while let Some(latest) = wanted.upgrade() {
            if std::mem::replace(&mut versions, paths.iter().map(version).collect()) != versions {
                let mut leases = Leases::default();
                // The newest file has the last word, as a server that was given up leaves its own behind.
                for (path, _) in paths.iter().zip(&versions).sorted_by_key(|&(_, version)| version) {
                    match read(path) {
                        Ok(file) => leases.read(&file),
                        Err(error) if error.kind() == ErrorKind::NotFound && !is_given => {}
                        Err(_) if !told.insert(path) => {}
                        Err(error) => tracing::warn!("cannot read the leases {}, so devices have no names from them: {error}", path.display()),
                    }
                }
                latest.store(leases.into());
            }
            drop(latest);
            std::thread::sleep(LOOK_EVERY);
        }
    })?;
    Ok(latest)
}

/// When a file was written, and what else tells that it has changed.
fn version(path: impl AsRef<Path>) -> Option<(SystemTime, u64, u64, i64, i64)> {
    let found = path.as_ref().metadata().ok()?;
    Some((found.modified().ok()?, found.ino(), found.len(), found.ctime(), found.ctime_nsec()))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would wait for its writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let found = file.metadata()?;
    if !found.is_file() || found.len() > MAX_BYTES {
        return Err(io::Error::other("it is not a file of up to 8 MiB"));
    }
    let mut bytes = Vec::new();
    file.take(MAX_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}
