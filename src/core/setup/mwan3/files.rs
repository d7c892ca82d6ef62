//! mwan3's configuration, and the files around it that say what its names stand for.

use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result};

use crate::setup::uci::Uci;

/// Where else in `/etc` a set may be filled.
const SCRIPTS: [&str; 4] = ["dnsmasq.conf", "firewall.user", "mwan3.user", "rc.local"];

/// A file that is not there is empty.
#[derive(Default)]
pub struct Mwan3 {
    pub(super) config: Uci,
    pub(super) network: Uci,
    /// These three are read only if a rule has a set.
    pub(super) dhcp: Uci,
    pub(super) firewall: Uci,
    pub(super) script_lines: Vec<String>,
    /// Whether `mwan3.user` has commands.
    pub(super) has_hook: bool,
}

impl Mwan3 {
    /// The limit on each file.
    pub const MAX_BYTES: usize = Uci::MAX_BYTES;

    pub fn read(path: &Path, bytes_of: impl Fn(&Path) -> io::Result<Vec<u8>>) -> Result<Self> {
        let parse = |path: &Path, bytes: io::Result<Vec<u8>>| {
            let name = path.display().to_string();
            Uci::parse(&name, &bytes.with_context(|| format!("cannot read {name}"))?)
        };
        let beside = |name: &str| {
            let path = path.with_file_name(name);
            match bytes_of(&path) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) =>
                {
                    Ok(Uci::default())
                }
                bytes => parse(&path, bytes),
            }
        };
        let commands = |name: &str| -> Vec<String> {
            let bytes = bytes_of(&path.with_file_name("..").join(name)).unwrap_or_default();
            let text = String::from_utf8_lossy(&bytes);
            let lines = text.lines().map(str::trim);
            lines
                .filter(|line| !line.is_empty() && !line.starts_with('#'))
                .map(str::to_owned)
                .collect()
        };
        let mut own = Self {
            config: parse(path, bytes_of(path))?,
            network: beside("network")?,
            has_hook: !commands("mwan3.user").is_empty(),
            ..Self::default()
        };
        if own.config.all("rule").any(|rule| rule.get("ipset").is_some()) {
            own.dhcp = beside("dhcp")?;
            own.firewall = beside("firewall")?;
            own.script_lines = SCRIPTS.map(commands).concat();
        }
        Ok(own)
    }
}
