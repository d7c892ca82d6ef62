//! Follows the DHCP servers' lease files, on a thread of its own.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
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
        let (mut versions, mut is_told) = (Vec::new(), vec![false; paths.len()]);
        while let Some(latest) = wanted.upgrade() {
            let version = |path: &PathBuf| path.metadata().ok().map(|own| (own.ino(), own.len(), own.ctime(), own.ctime_nsec()));
            if std::mem::replace(&mut versions, paths.iter().map(version).collect()) != versions {
                let mut leases = Leases::default();
                for (path, is_told) in paths.iter().zip(&mut is_told) {
                    match read(path) {
                        Ok(file) => leases.read(&file),
                        Err(error) if error.kind() == ErrorKind::NotFound && !is_given => {}
                        Err(_) if std::mem::replace(is_told, true) => {}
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
