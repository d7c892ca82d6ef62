//! Lines of JSON, between a heading with the version and a checksum of all before it: the form of a checkpoint,
//! and of a whole state file of format 1. `tests/samples/` has a file of each version.

use std::borrow::Cow;
use std::io::{self, BufRead, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flate2::Crc;
use ipnet::IpNet;
use sapor_core::config::DomainId;
use sapor_core::controller::SavedLink;
use sapor_core::gateway::Learned;
use serde::{Deserialize, Serialize};

use crate::host::system;

pub(super) const VERSION: u32 = 2;
const MAX_LINE: u64 = 1 << 16;

/// Which of two files is the later. Only those of one origin can be compared: they continue the same count.
#[derive(Clone, Copy, Default, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub origin: u64,
    pub sequence: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Heading {
    pub sapor_state: u32,
    pub saved_unix_ms: i64,
    /// The boot, and the time since it, which no one can set.
    pub boot: String,
    pub uptime_ms: i64,
    /// The store that it belongs to.
    pub store: String,
    pub stamp: Stamp,
    /// Whether its forwarder went on running.
    pub is_interim: bool,
}

impl Heading {
    pub fn now(store: &Path, stamp: Stamp, is_interim: bool) -> Self {
        Self {
            sapor_state: VERSION,
            saved_unix_ms: chrono::Utc::now().timestamp_millis(),
            boot: system::BOOT.clone(),
            uptime_ms: system::uptime().as_millis() as i64,
            store: store.display().to_string(),
            stamp,
            is_interim,
        }
    }

    /// The time from this one to a later one.
    pub fn until(&self, later: &Self) -> Duration {
        let millis = match self.boot == later.boot {
            true => later.uptime_ms.saturating_sub(self.uptime_ms),
            false => later.saved_unix_ms.saturating_sub(self.saved_unix_ms),
        };
        Duration::from_millis(millis.max(0) as u64)
    }
}

pub(super) fn ensure_known(version: u32) -> Result<()> {
    ensure!(version <= VERSION, "it is in format {version}, which only a newer sapor can read");
    Ok(())
}

/// A flow's link, why it is there, the link which that names, and its milliseconds of silence.
#[derive(Serialize, Deserialize)]
pub(super) struct Placement<'a>(
    #[serde(borrow)] pub Cow<'a, str>,
    #[serde(borrow)] pub Cow<'a, str>,
    #[serde(borrow)] pub Cow<'a, str>,
    pub u64,
);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Line<'a> {
    Link(Box<SavedLink>),
    /// With its source, its destination and its protocol.
    Flow(#[serde(borrow)] Placement<'a>, SocketAddr, SocketAddr, u8),
    Hosts(#[serde(borrow)] Placement<'a>, IpAddr, IpAddr),
    /// With a prefix of its route.
    Source(#[serde(borrow)] Placement<'a>, IpAddr, IpNet),
    /// A flow of a rule, with zeros for what its `key` ignores, and the checksum of what the rule matches.
    Ruled(#[serde(borrow)] Placement<'a>, SocketAddr, SocketAddr, u8, u32),
    /// An address or an alias of a rule's domain, with the seconds that it is still to be kept.
    Domain(DomainId, Learned, u32),
    /// Of the lines before it, without their ends.
    Crc32(u32),
}

pub(super) fn write<'a>(
    out: &mut impl Write,
    heading: &Heading,
    lines: impl Iterator<Item = Line<'a>>,
) -> io::Result<()> {
    let mut text = serde_json::to_vec(heading)?;
    let mut crc = Crc::new();
    let mut put = |text: &mut Vec<u8>, crc: &mut Crc| {
        crc.update(text);
        text.push(b'\n');
        out.write_all(text).map(|()| text.clear())
    };
    put(&mut text, &mut crc)?;
    for line in lines {
        serde_json::to_writer(&mut text, &line)?;
        put(&mut text, &mut crc)?;
    }
    serde_json::to_writer(&mut text, &Line::Crc32(crc.sum()))?;
    put(&mut text, &mut crc)
}

/// Gives `each` the lines, and then the heading if the file was whole. An error of reading is an [`io::Error`].
pub(super) fn read(mut file: impl BufRead, mut each: impl FnMut(Line<'_>)) -> Result<Heading> {
    let mut bytes = Vec::new();
    let mut crc = Crc::new();
    let mut heading = None;
    for number in 1_u64.. {
        bytes.clear();
        if file.by_ref().take(MAX_LINE).read_until(b'\n', &mut bytes)? == 0 {
            break;
        }
        // A copy that went through an editor or another system is as good.
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        if text.is_empty() {
            continue;
        } else if let Some(heading) = &mut heading {
            let line = serde_json::from_slice(text).ok();
            match line.with_context(|| format!("line {number} is damaged"))? {
                Line::Crc32(sum) if sum == crc.sum() => return Ok(std::mem::take(heading)),
                Line::Crc32(_) => bail!("its checksum is wrong"),
                line => each(line),
            }
        } else {
            let first = serde_json::from_slice::<Heading>(text).ok();
            let first = first.filter(|first| first.sapor_state > 0);
            let first = first.context("it does not start as a state file does")?;
            ensure_known(first.sapor_state)?;
            heading = Some(first);
        }
        crc.update(text);
    }
    bail!("it is cut short")
}
