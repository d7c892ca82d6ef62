//! What a flow record's fields are called, and what they mean.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, bail, ensure};
use sapor_core::wire::{Flow, protocol};

use crate::capture::time::{SECOND, decimal, readings, unix_nanos};

/// An exporter that does not know the date counts from 1970, for up to 49.7 days.
const EARLIEST: i64 = 50 * 86_400 * SECOND;
/// What a spreadsheet makes of a date.
const DAYS: std::ops::Range<f64> = 1.0..1e5;
const KEEP_TIMES: &str =
    "give the file as it was exported, or save its times as yyyy-mm-dd hh:mm:ss";
const MAX_COUNT: f64 = 1e15;
/// For a record without a count of packets: a full segment's payload, and its headers.
const PAYLOAD: u64 = 1448;
const HEADERS: u64 = 52;
const SMALLEST_PACKET: u64 = 20;
/// Of those that a card has joined.
const LARGEST_PACKET: u64 = 1 << 20;
/// So many full packets wrap a 32-bit count of bytes.
const WRAPPING_PACKETS: u64 = (1 << 32) / (PAYLOAD + HEADERS);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    Start,
    End,
    Duration,
    Event,
    Received,
    Source,
    Destination,
    SourcePort,
    DestinationPort,
    TranslatedDestination,
    TranslatedPort,
    Protocol,
    ProtocolNumber,
    Packets,
    Bytes,
    Payload,
    ReplyPackets,
    ReplyBytes,
    ReplyPayload,
    Sampled,
}

impl Field {
    /// By the names of nfdump's CSV before 1.7.5 and since, of its JSON, and of Zeek.
    pub fn named(name: &str) -> Option<Self> {
        Some(match &*name.trim().to_ascii_lowercase().replace('.', "_") {
            "ts" | "firstseen" | "first" | "t_first" => Self::Start,
            "te" | "lastseen" | "last" | "t_last" => Self::End,
            "td" | "duration" => Self::Duration,
            "t_event" | "eventtime" => Self::Event,
            "tr" | "received" | "t_received" => Self::Received,
            "sa" | "srcaddr" | "src4_addr" | "src6_addr" | "id_orig_h" => Self::Source,
            "da" | "dstaddr" | "dst4_addr" | "dst6_addr" | "id_resp_h" => Self::Destination,
            "sp" | "srcport" | "src_port" | "id_orig_p" => Self::SourcePort,
            "dp" | "dstport" | "dst_port" | "id_resp_p" => Self::DestinationPort,
            "dstxip" | "dst4_xlt_ip" | "dst6_xlt_ip" => Self::TranslatedDestination,
            "dstxport" | "dst_xlt_port" => Self::TranslatedPort,
            "pr" | "proto" => Self::Protocol,
            "ip_proto" => Self::ProtocolNumber,
            "ipkt" | "packets" | "inpackets" | "in_packets" | "orig_pkts" => Self::Packets,
            "ibyt" | "bytes" | "inbytes" | "in_bytes" | "orig_ip_bytes" => Self::Bytes,
            "orig_bytes" => Self::Payload,
            "opkt" | "outpackets" | "out_packets" | "resp_pkts" => Self::ReplyPackets,
            "obyt" | "outbytes" | "out_bytes" | "resp_ip_bytes" => Self::ReplyBytes,
            "resp_bytes" => Self::ReplyPayload,
            "sampled" => Self::Sampled,
            _ => return None,
        })
    }
}

/// What a row says.
pub(super) struct Entry {
    pub flow: Flow,
    pub time: Time,
    /// The packets and the IP bytes of the request and of the reply, unless they cannot both be true.
    pub amounts: [Option<(u64, u64)>; 2],
    pub is_sampled: bool,
}

/// When a row's bytes passed, in nanoseconds.
pub(super) enum Time {
    /// The length may be negative.
    Span { start: i64, length: i64 },
    /// A firewall reports what has passed since its last report of a connection.
    Event { opened: Option<i64>, at: i64 },
}

/// Only large counts are written so, and without those records the rest would mislead.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a plain count; give the file as it was exported, and give nfdump -N")]
pub(super) struct Rounded(String);

/// A time in nanoseconds, unless a spreadsheet has left it in doubt.
fn moment(text: &str) -> Result<i64> {
    let times = unix_nanos(text).map_or_else(|| readings(text).collect(), |time| vec![time]);
    let &time =
        times.first().with_context(|| format!("{text:?} is not a date and time; {KEEP_TIMES}"))?;
    ensure!(
        text.matches(':').count() > 1 || decimal(text).is_some(),
        "{text:?} has lost its seconds; {KEEP_TIMES}"
    );
    ensure!(
        times.iter().all(|&other| other == time),
        "{text:?} could have its day or its month first; {KEEP_TIMES}"
    );
    Ok(time)
}

/// A whole number. One with three decimals could have grouped thousands.
fn plain_number(text: &str) -> Option<f64> {
    let is_plain = text.split_once('.').is_none_or(|(_, decimals)| decimals.len() != 3);
    text.parse::<f64>().ok().filter(|number| is_plain && number.fract() == 0.0)
}

/// The text of each field that a record has.
#[derive(Default)]
pub(super) struct Row<'a>([Option<&'a str>; Field::Sampled as usize + 1]);

impl<'a> FromIterator<(Field, &'a str)> for Row<'a> {
    fn from_iter<I: IntoIterator<Item = (Field, &'a str)>>(fields: I) -> Self {
        let mut row = Self::default();
        for (field, text) in fields {
            row.0[field as usize] = Some(text);
        }
        row
    }
}

impl Row<'_> {
    /// Zeek writes a dash for what it does not know, and nfdump a date of zeros.
    fn get(&self, field: Field) -> Option<&str> {
        self.0[field as usize]
            .filter(|text| !["", "-"].contains(text) && !text.starts_with("0000-"))
    }

    fn has(&self, field: Field) -> bool {
        self.0[field as usize].is_some()
    }

    /// The same of a whole number, which may have been through a program that has only floats.
    fn whole(&self, field: Field) -> Option<&str> {
        self.get(field).map(|text| text.strip_suffix(".0").unwrap_or(text))
    }

    fn moment(&self, field: Field) -> Result<Option<i64>> {
        self.get(field).map(moment).transpose()
    }

    fn count(&self, field: Field) -> Result<Option<u64>> {
        let Some(text) = self.whole(field) else { return Ok(None) };
        let count = plain_number(text);
        let is_styled = |c: char| c.is_ascii_digit() || c.is_whitespace() || ".,'kKMGT".contains(c);
        if count.is_none()
            && text.starts_with(|c: char| c.is_ascii_digit())
            && text.chars().all(is_styled)
        {
            return Err(Rounded(text.to_owned()).into());
        }
        let count = count.filter(|count| (0.0..=MAX_COUNT).contains(count));
        let count =
            count.with_context(|| format!("{text:?} is not a count from 0 to {MAX_COUNT:e}"));
        Ok(Some(count? as u64))
    }

    fn address(&self, field: Field) -> Result<Option<IpAddr>> {
        let Some(text) = self.get(field) else { return Ok(None) };
        text.parse().ok().map(Some).with_context(|| format!("{text:?} is not an IP address"))
    }

    fn port(&self, field: Field) -> Result<Option<u16>> {
        let Some(text) = self.whole(field) else { return Ok(None) };
        let port = plain_number(text).and_then(|port| u16::try_from(port as i64).ok());
        port.map(Some).with_context(|| format!("{text:?} is not a port; write it in plain digits"))
    }

    fn end(&self, address: Field, port: Field, has_ports: bool) -> Result<SocketAddr> {
        let address = self.address(address)?.context("the record lacks an address")?;
        let port =
            if has_ports { self.port(port)?.context("the record lacks a port")? } else { 0 };
        Ok((address, port).into())
    }

    /// Between the hosts themselves: from the source before NAT, to the destination after it.
    fn flow(&self) -> Result<Flow> {
        let name = self.whole(Field::ProtocolNumber).or(self.whole(Field::Protocol));
        // A protocol that sapor has no name for has no ports either, so any number will do.
        let number =
            protocol::named(name.context("the record lacks its protocol")?).unwrap_or(u8::MAX);
        // For ICMP, these tools put the type and the code in the ports' place.
        let has_ports = [protocol::TCP, protocol::UDP, protocol::SCTP].contains(&number);
        let source = self.end(Field::Source, Field::SourcePort, has_ports)?;
        let mut destination = self.end(Field::Destination, Field::DestinationPort, has_ports)?;
        // Some firewalls give a server's own address first, and its public one as the translation.
        let is_private = |address: IpAddr| matches!(address, IpAddr::V4(v4) if v4.is_private());
        if let Some(host) = self.address(Field::TranslatedDestination)?
            && !host.is_unspecified()
            && host.is_ipv4() == destination.is_ipv4()
            && (is_private(host) || !is_private(destination.ip()))
        {
            let port = self.port(Field::TranslatedPort)?.filter(|&port| has_ports && port > 0);
            destination = (host, port.unwrap_or(destination.port())).into();
        }
        Flow::new(number, source, destination).context("its addresses are of two families")
    }

    /// `between` is the time from its start to its end, which may each be in whole seconds.
    fn duration(&self, between: Option<i64>) -> Result<Option<i64>> {
        let Some(text) = self.get(Field::Duration) else { return Ok(None) };
        let seconds = decimal(text).filter(|seconds| seconds.is_finite());
        let seconds = seconds.with_context(|| format!("{text:?} is not a number of seconds"))?;
        let nanos = (seconds * 1e9).round() as i64;
        // Where points group thousands, a spreadsheet takes nfdump's 4.010 for 4010.
        let is_millis = nanos >= 1000 * SECOND
            && between.is_some_and(|between| between.abs_diff(nanos / 1000) < SECOND as u64);
        Ok(Some(if is_millis { nanos / 1000 } else { nanos }))
    }

    fn time(&self) -> Result<Time> {
        let is_days = |text: &&str| decimal(text).is_some_and(|days| DAYS.contains(&days));
        // Zeek has no end but has both directions, and may count from zero in a lab.
        let is_zeek =
            !self.has(Field::End) && (self.has(Field::ReplyBytes) || self.has(Field::ReplyPayload));
        let mut times = [Field::Start, Field::End].into_iter().filter_map(|field| self.get(field));
        if !is_zeek && let Some(days) = times.find(is_days) {
            bail!("{days:?} is a spreadsheet's count of days; {KEEP_TIMES}");
        }
        let [first, last] = [self.moment(Field::Start)?, self.moment(Field::End)?];
        let dated = |time: Option<i64>| time.filter(|&time| time > EARLIEST);
        let between = first.zip(last).map(|(first, last)| last.saturating_sub(first));
        let length = self.duration(between)?.or(between).unwrap_or(0);
        let event = dated(self.moment(Field::Event)?);
        let start = if self.has(Field::End) { dated(last).and(dated(first)) } else { first };
        if let Some(start) = start.filter(|_| length != 0 || event.is_none()) {
            return Ok(Time::Span { start, length });
        }
        let at = event.or(dated(last)).or(dated(self.moment(Field::Received)?));
        let at = at.context(match first {
            Some(_) => "its time is in 1970; set the exporter's clock",
            None => "the record lacks its time",
        })?;
        Ok(match dated(first) {
            None if (1..EARLIEST).contains(&length) => Time::Span { start: at - length, length },
            None if event.is_none() => Time::Span { start: at, length: 0 },
            opened => Time::Event { opened, at },
        })
    }

    fn amounts(&self, [packets, bytes, payload]: [Field; 3]) -> Result<Option<(u64, u64)>> {
        let packets = self.count(packets)?.filter(|&packets| packets > 0);
        let payload = match (packets, self.count(bytes)?) {
            (None, Some(bytes)) => return Ok(Some((bytes.div_ceil(PAYLOAD + HEADERS), bytes))),
            (Some(packets), Some(bytes)) if bytes / packets > LARGEST_PACKET => return Ok(None),
            (Some(packets), Some(bytes)) if bytes >= SMALLEST_PACKET * packets => {
                return Ok(Some((packets, bytes)));
            }
            (Some(WRAPPING_PACKETS..), Some(_)) => return Ok(None),
            // Some firewalls count no headers.
            (Some(_), Some(bytes)) => bytes,
            (_, None) => self.count(payload)?.unwrap_or(0),
        };
        let packets = packets.unwrap_or(payload.div_ceil(PAYLOAD));
        Ok(Some((packets, payload + packets * HEADERS)))
    }

    pub fn entry(&self) -> Result<Entry> {
        let time = self.time()?;
        let flow = self.flow()?;
        ensure!(
            self.has(Field::Bytes) || self.has(Field::Payload),
            "the record has no count of bytes; of Zeek's logs, give conn.log"
        );
        let request = self.amounts([Field::Packets, Field::Bytes, Field::Payload])?;
        let reply = self.amounts([Field::ReplyPackets, Field::ReplyBytes, Field::ReplyPayload])?;
        let is_sampled =
            self.whole(Field::Sampled).is_some_and(|flag| ["1", "true"].contains(&flag));
        Ok(Entry { flow, time, amounts: [request, reply], is_sampled })
    }
}
