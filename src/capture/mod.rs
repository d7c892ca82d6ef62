//! Reading captures and traces as they really come. `docs/reference/inputs.md` says what is accepted.

mod clock;
mod container;
mod frame;
mod input;
mod numbers;
pub mod trace;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

pub use input::Input;

use crate::wire::{Flow, Fragment};
use clock::Clock;
use container::Fault;
use frame::Content;

/// A captured IP packet.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    /// Since the first packet, on a clock that only runs forward and leaves out long breaks.
    pub time: Duration,
    /// What the file says.
    pub unix_nanos: i128,
    /// Its flow.
    pub flow: Flow,
    /// Which part of its datagram it is.
    pub fragment: Fragment,
    /// Its length by its IP header.
    pub bytes: u32,
}

/// A whole capture.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// Every frame.
    pub packets: u64,
    /// Those that hold an IP packet.
    pub ip_packets: u64,
    /// Their lengths by their IP headers.
    pub ip_bytes: u64,
    /// The time of the last.
    pub duration: Duration,
    /// What was odd about the file.
    pub warnings: Vec<String>,
}

/// Gives every IP packet to `each`, in order of time, holding only a window of them in memory. A break
/// in the capture's time becomes a silence of `pause`.
pub fn read(
    input: Input,
    pause: Duration,
    mut each: impl FnMut(&Packet) -> Result<()>,
) -> Result<Totals> {
    let Input { name, is_capture, mut bytes } = input;
    ensure!(is_capture, "{name} is not a pcap or pcapng capture; `tcpdump -w FILE` makes one");
    let mut totals = Totals::default();
    let mut clock = Clock::new(pause);
    let (mut unknown, mut broken, mut timeless, mut unix_nanos) =
        (BTreeMap::<u16, u64>::new(), 0, 0, 0);
    let mut deliver = |packet: Packet, totals: &mut Totals| {
        totals.duration = packet.time;
        each(&packet)
    };
    let outcome = container::read(&mut bytes, &mut |record| {
        totals.packets += 1;
        timeless += u64::from(record.time.is_none());
        unix_nanos = record.time.unwrap_or(unix_nanos);
        match frame::content(record.link_type, record.bytes, record.snapped) {
            Content::Ip(header) => {
                let bytes = header.length.try_into().unwrap_or(u32::MAX);
                totals.ip_packets += 1;
                totals.ip_bytes += u64::from(bytes);
                let packet = Packet {
                    time: Duration::ZERO,
                    unix_nanos,
                    flow: header.flow,
                    fragment: header.fragment,
                    bytes,
                };
                return clock.push(packet).map_or(Ok(()), |packet| deliver(packet, &mut totals));
            }
            Content::Nameless(length) => {
                totals.ip_packets += 1;
                totals.ip_bytes += length as u64;
                broken += 1;
            }
            Content::BadIp => broken += 1,
            Content::UnknownLink => *unknown.entry(record.link_type).or_default() += 1,
            Content::Other => {}
        }
        Ok(())
    });
    let read = totals.packets;
    let mut warnings = Vec::new();
    match outcome {
        Ok(()) => {}
        Err(Fault::CutOff) => warnings.push(format!(
            "{name} is cut off (truncated) after {read} whole packets; those are used"
        )),
        Err(Fault::Damaged(why)) if read > 0 => {
            warnings.push(format!("{name} is damaged after {read} packets ({why}); those are used"))
        }
        Err(Fault::Damaged(why)) => bail!("{name} is damaged: {why}"),
        Err(Fault::Unreadable(error)) => bail!("cannot read {name}: {error}"),
        Err(Fault::Stopped(error)) => return Err(error),
    }
    std::iter::from_fn(|| clock.pop()).try_for_each(|packet| deliver(packet, &mut totals))?;

    for (link_type, count) in unknown {
        let cause = format!("link type {link_type}, which sapor cannot read");
        ensure!(
            count < read,
            "{name} has {cause}; capture on an Ethernet, PPP or raw IP interface, or on `any`"
        );
        warnings.push(format!("{count} packets have {cause}"));
    }
    let cut = humantime::format_duration(Duration::from_secs(clock.breaks.1.as_secs()));
    let oddities = [
        (
            broken,
            "IP packets in no flow, being broken or snapped within their addresses".to_owned(),
        ),
        (timeless, "packets without a time, which take that of the one before".to_owned()),
        (
            clock.backwards,
            "packets at which time runs backwards, and which are put in order".to_owned(),
        ),
        (
            clock.restarts.into(),
            "times that the clock is set back, after which it is taken to run on".to_owned(),
        ),
        (
            clock.breaks.0,
            format!("silences of over 10 minutes ({cut} in all) left out of the rates"),
        ),
    ];
    warnings.extend(
        oddities
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{what}: {count}")),
    );
    Ok(Totals { warnings, ..totals })
}
