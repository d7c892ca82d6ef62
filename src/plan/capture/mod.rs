//! Reading captures, flow records and traces as they really come. `docs/reference/inputs.md` says what is accepted.

mod clock;
mod container;
mod frame;
mod input;
mod records;
mod rows;
mod time;
pub mod trace;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

pub use input::Input;

use clock::Clock;
use container::Fault;
use frame::Content;
use records::Records;
use sapor_core::recall::Glimpse;
use sapor_core::wire::{Flow, Fragment, Header};

/// A silence this long, where files were rotated, may be a file that is missing.
const SUSPECT_LULL: Duration = Duration::from_secs(60);
const SPREAD: &str = "flow records do not say when within a flow its bytes came, so they are spread evenly; real traffic has more bursts";
const SAMPLED: &str = "the records are of sampled packets, which lack most flows and make the others seem bursts, so only their loads are true";

/// A captured IP packet, or packets of a flow record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packet {
    /// Since the first packet, on a clock that only runs forward and leaves out long breaks.
    pub time: Duration,
    /// The time that a record's packets are spread over, unless it was captured.
    pub length: Option<Duration>,
    /// What the file says.
    pub unix_nanos: i128,
    /// Its flow.
    pub flow: Flow,
    /// Which part of its datagram it is.
    pub fragment: Fragment,
    /// Zero in a flow record.
    pub dscp: u8,
    /// Its length by its IP header.
    pub bytes: u32,
    /// The packets that it stands for.
    pub count: u32,
    /// Whether it is of a record that has none for its other direction, as from an exporter that sees only one.
    pub is_one_way: bool,
    /// What recall would see of it, if it was captured.
    pub glimpse: Option<Glimpse>,
}

impl Packet {
    /// When the last of it has come.
    #[inline]
    pub fn end(&self) -> Duration {
        self.length.map_or(self.time, |length| self.time + length)
    }

    /// Its start and its length in milliseconds. Only what was captured has no length.
    #[inline]
    pub fn millis(&self) -> (u32, u32) {
        let start = self.time.as_millis() as u32;
        (start, self.length.map_or(0, |_| (self.end().as_millis() as u32 - start).max(1)))
    }

    /// Its time in seconds.
    pub fn span(&self) -> Range<f64> {
        self.time.as_secs_f64()..self.end().as_secs_f64()
    }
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
    /// The end of the last.
    pub duration: Duration,
    /// Whether it is of sampled packets, so that only its loads are true.
    pub is_sampled: bool,
    /// What was odd about the file.
    pub warnings: Vec<String>,
}

/// Gives every IP packet to `each`, in order of time, holding only a window of them in memory. A break
/// in the capture's time becomes a silence of `pause`.
pub fn read(
    input: Input,
    pause: Duration,
    each: impl FnMut(&Packet) -> Result<()>,
) -> Result<Totals> {
    ensure!(
        input.is_traffic(),
        "{} is not a pcap or pcapng capture, which `tcpdump -w FILE` makes, nor nfdump's CSV or JSON, nor Zeek's conn.log, in {}",
        input.name,
        sapor_core::text::ENCODINGS
    );
    let is_rotated = !input.following.is_empty() || input.is_records();
    let (clock, totals) = (Clock::new(pause), Totals::default());
    let mut reader = Reader { clock, totals, broken: 0, timeless: 0, each };
    if input.is_records() {
        reader.read_records(input)?;
    } else {
        input.files().try_for_each(|file| reader.read_capture(file?))?;
    }
    reader.flush()?;
    let Reader { clock, mut totals, broken, timeless, .. } = reader;
    let cut = humantime::format_duration(Duration::from_secs(clock.breaks.1.as_secs()));
    totals.warnings.extend(counted(&[
        (broken, "IP packets in no flow, being broken or snapped within their addresses"),
        (timeless, "packets without a time, which take that of the one before"),
        (clock.backwards, "packets at which time runs backwards, and which are put in order"),
        (clock.restarts, "times that the clock is set back, after which it is taken to run on"),
        (
            clock.breaks.0,
            &format!("silences of over 10 minutes ({cut} in all) left out of the rates"),
        ),
    ]));
    if is_rotated && clock.longest_lull >= SUSPECT_LULL {
        let seconds = clock.longest_lull.as_secs();
        totals.warnings.push(format!(
            "there is a gap of {seconds} s, which counts as a time without traffic; is a file missing?"
        ));
    }
    Ok(totals)
}

/// A warning for each of these oddities that has happened, with its count.
fn counted(oddities: &[(u64, &str)]) -> impl Iterator<Item = String> {
    let found = oddities.iter().filter(|(count, _)| *count > 0);
    found.map(|(count, what)| format!("{what}: {count}"))
}

struct Reader<F> {
    clock: Clock,
    totals: Totals,
    broken: u64,
    timeless: u64,
    each: F,
}

impl<F: FnMut(&Packet) -> Result<()>> Reader<F> {
    fn push(&mut self, packet: Packet) -> Result<()> {
        self.totals.ip_packets += u64::from(packet.count);
        self.totals.ip_bytes += u64::from(packet.bytes);
        self.clock.push(packet).map_or(Ok(()), |packet| self.deliver(&packet))
    }

    fn flush(&mut self) -> Result<()> {
        while let Some(packet) = self.clock.pop() {
            self.deliver(&packet)?;
        }
        Ok(())
    }

    fn deliver(&mut self, packet: &Packet) -> Result<()> {
        self.totals.duration = self.totals.duration.max(packet.end());
        (self.each)(packet)
    }

    fn read_records(&mut self, input: Input) -> Result<()> {
        let is_for_loads = input.is_for_loads;
        let mut records = Records::default();
        input.files().try_for_each(|file| records.read(file?))?;
        let is_sampled = records.is_sampled();
        ensure!(
            is_for_loads || !is_sampled,
            "{SAMPLED}: `sapor measure` without --profile gives those, and anything else needs records of every packet, or a capture"
        );
        let _progress = crate::progress::Progress::start("playing the records", None);
        // They come in order, so none has to wait for an earlier one.
        records.play(|packet| self.push(packet).and_then(|()| self.flush()))?;
        let mut warnings = records.warnings;
        warnings.push(if is_sampled { SAMPLED } else { SPREAD }.to_owned());
        self.totals =
            Totals { packets: self.totals.ip_packets, is_sampled, warnings, ..self.totals };
        Ok(())
    }

    fn read_capture(&mut self, file: Input) -> Result<()> {
        let Input { name, mut bytes, .. } = file;
        let mut unknown = BTreeMap::<u16, u64>::new();
        let mut timed = Packet { count: 1, ..Packet::default() };
        let mut read = 0;
        let outcome = container::read(&mut bytes, &mut |record| {
            read += 1;
            self.timeless += u64::from(record.time.is_none());
            timed.unix_nanos = record.time.unwrap_or(timed.unix_nanos);
            let snapped = record.original.saturating_sub(record.bytes.len());
            match frame::content(record.link_type, record.bytes, snapped) {
                Content::Ip(Header { flow, fragment, dscp, length, .. }, glimpse) => {
                    let bytes = length.try_into().unwrap_or(u32::MAX);
                    self.push(Packet { flow, fragment, dscp, bytes, glimpse, ..timed })?;
                }
                Content::Nameless(length) => {
                    self.totals.ip_packets += 1;
                    self.totals.ip_bytes += length as u64;
                    self.broken += 1;
                }
                Content::BadIp => self.broken += 1,
                Content::UnknownLink => *unknown.entry(record.link_type).or_default() += 1,
                Content::Other => {}
            }
            Ok(())
        });
        self.totals.packets += read;
        let warnings = &mut self.totals.warnings;
        match outcome {
            Ok(()) => {}
            Err(Fault::CutOff) => warnings.push(format!(
                "{name} is cut off (truncated) after {read} whole packets; those are used"
            )),
            Err(Fault::Damaged(why)) if read > 0 => warnings
                .push(format!("{name} is damaged after {read} packets ({why}); those are used")),
            Err(Fault::Damaged(why)) => bail!("{name} is damaged: {why}"),
            Err(Fault::Unreadable(error)) => bail!("cannot read {name}: {error}"),
            Err(Fault::Stopped(error)) => return Err(error),
        }
        for (link_type, count) in unknown {
            let cause = format!("link type {link_type}, which sapor cannot read");
            ensure!(
                count < read,
                "{name} has {cause}; capture on an Ethernet, PPP or raw IP interface, or on `any`"
            );
            warnings.push(format!("{count} packets have {cause}"));
        }
        Ok(())
    }
}
