//! What a flow record's fields are called, and what they mean.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};

use crate::capture::time::unix_nanos;
use crate::wire::{Flow, protocol};

/// A NetFlow exporter's clock wraps after 49.7 days, which shows as a flow about that long.
const MAX_SECONDS: f64 = 30.0 * 86_400.0;
/// A day after the start of 1970, in nanoseconds.
const EARLIEST: i64 = 86_400_000_000_000;
const MAX_COUNT: f64 = 1e15;
/// For a record without a count of packets: a full segment's payload, and its headers.
const PAYLOAD: u64 = 1448;
const HEADERS: u64 = 52;
const SMALLEST_PACKET: u64 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    Start,
    End,
    Duration,
    Source,
    Destination,
    SourcePort,
    DestinationPort,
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
            "sa" | "srcaddr" | "src4_addr" | "src6_addr" | "id_orig_h" => Self::Source,
            "da" | "dstaddr" | "dst4_addr" | "dst6_addr" | "id_resp_h" => Self::Destination,
            "sp" | "srcport" | "src_port" | "id_orig_p" => Self::SourcePort,
            "dp" | "dstport" | "dst_port" | "id_resp_p" => Self::DestinationPort,
            "pr" | "proto" => Self::Protocol,
            "ip_proto" => Self::ProtocolNumber,
            "ipkt" | "packets" | "in_packets" | "orig_pkts" => Self::Packets,
            "ibyt" | "bytes" | "in_bytes" | "orig_ip_bytes" => Self::Bytes,
            "orig_bytes" => Self::Payload,
            "opkt" | "out_packets" | "resp_pkts" => Self::ReplyPackets,
            "obyt" | "out_bytes" | "resp_ip_bytes" => Self::ReplyBytes,
            "resp_bytes" => Self::ReplyPayload,
            "sampled" => Self::Sampled,
            _ => return None,
        })
    }
}

/// One direction of a flow. Times are in nanoseconds.
pub(super) struct Record {
    pub start: i64,
    pub length: i64,
    pub flow: Flow,
    pub is_reply: bool,
    pub is_one_way: bool,
    pub packets: u64,
    pub bytes: u64,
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
    /// Zeek writes a dash for what it does not know.
    fn get(&self, field: Field) -> Option<&str> {
        let text = self.0[field as usize].filter(|text| !["", "-"].contains(text))?;
        Some(text.strip_suffix(".0").unwrap_or(text))
    }

    pub fn is_sampled(&self) -> bool {
        self.get(Field::Sampled).is_some_and(|flag| ["1", "true"].contains(&flag))
    }

    fn time(&self, field: Field) -> Result<Option<i64>> {
        let read = |text: &str| {
            unix_nanos(text)
                .with_context(|| format!("{text:?} is not a time like 2026-03-01 10:00:00"))
        };
        self.get(field).map(read).transpose()
    }

    fn count(&self, field: Field) -> Result<Option<u64>> {
        let read = |text: &str| {
            // Three decimals could be grouped thousands.
            let is_plain = text.split_once('.').is_none_or(|(_, decimals)| decimals.len() != 3);
            let count = text
                .parse::<f64>()
                .ok()
                .filter(|count| (0.0..=MAX_COUNT).contains(count) && count.fract() == 0.0);
            let count = count.filter(|_| is_plain).map(|count| count as u64);
            count.with_context(|| format!("{text:?} is not a plain count from 0 to {MAX_COUNT:e}"))
        };
        self.get(field).map(read).transpose()
    }

    fn end(&self, address: Field, port: Field, has_ports: bool) -> Result<SocketAddr> {
        let text = self.get(address).context("the record lacks an address")?;
        let address: IpAddr =
            text.parse().ok().with_context(|| format!("{text:?} is not an IP address"))?;
        let port =
            if has_ports { self.count(port)?.context("the record lacks a port")? } else { 0 };
        Ok((address, u16::try_from(port).ok().with_context(|| format!("{port} is not a port"))?)
            .into())
    }

    fn flow(&self) -> Result<Flow> {
        let name = self.get(Field::ProtocolNumber).or(self.get(Field::Protocol));
        // A protocol that sapor has no name for has no ports either, so any number will do.
        let number =
            protocol::named(name.context("the record lacks its protocol")?).unwrap_or(u8::MAX);
        // For ICMP, these tools put the type and the code in the ports' place.
        let has_ports = [protocol::TCP, protocol::UDP, protocol::SCTP].contains(&number);
        let source = self.end(Field::Source, Field::SourcePort, has_ports)?;
        let destination = self.end(Field::Destination, Field::DestinationPort, has_ports)?;
        Flow::new(number, source, destination).context("its addresses are of two families")
    }

    fn length(&self, start: i64) -> Result<i64> {
        let seconds = match self.get(Field::Duration) {
            Some(text) => text
                .replace(',', ".")
                .parse()
                .ok()
                .with_context(|| format!("{text:?} is not a number of seconds"))?,
            None => (self.time(Field::End)?.unwrap_or(start) - start) as f64 / 1e9,
        };
        ensure!(
            (0.0..=MAX_SECONDS).contains(&seconds),
            "the flow lasts {seconds} s, and the limits are 0 and 30 days; the exporter's clock has wrapped or been reset"
        );
        Ok((seconds * 1e9).round() as i64)
    }

    /// The packets and the IP bytes of one direction.
    fn amounts(&self, [packets, bytes, payload]: [Field; 3]) -> Result<(u64, u64)> {
        let packets = self.count(packets)?.filter(|&packets| packets > 0);
        let Some(bytes) = self.count(bytes)? else {
            let payload = self.count(payload)?.unwrap_or(0);
            let packets = packets.unwrap_or(payload.div_ceil(PAYLOAD));
            return Ok((packets, payload + packets * HEADERS));
        };
        let packets = packets.unwrap_or(bytes.div_ceil(PAYLOAD + HEADERS));
        ensure!(
            bytes >= SMALLEST_PACKET * packets || packets == 1,
            "{packets} packets cannot have only {bytes} bytes; the counter has wrapped, which a shorter active timeout at the exporter prevents"
        );
        Ok((packets, bytes))
    }

    /// Each direction that had a packet.
    pub fn records(&self) -> Result<impl Iterator<Item = Record> + use<>> {
        let start = self.time(Field::Start)?.context("the record lacks its time")?;
        // Zeek has no end, and may count from zero in a lab.
        ensure!(
            start > EARLIEST || self.get(Field::End).is_none(),
            "its time is in 1970, or is a spreadsheet's count of days; give the file as it was exported"
        );
        let length = self.length(start)?;
        let flow = self.flow()?;
        let has_bytes =
            [Field::Bytes, Field::Payload].iter().any(|&field| self.0[field as usize].is_some());
        ensure!(has_bytes, "the record has no count of bytes; of Zeek's logs, give conn.log");
        let request = self.amounts([Field::Packets, Field::Bytes, Field::Payload])?;
        let reply = self.amounts([Field::ReplyPackets, Field::ReplyBytes, Field::ReplyPayload])?;
        let both = [(flow, false, request), (flow.reversed(), true, reply)];
        let both = both.map(|(flow, is_reply, (packets, bytes))| Record {
            start,
            length,
            flow,
            is_reply,
            is_one_way: false,
            packets,
            bytes,
        });
        Ok(both.into_iter().filter(|record| record.packets > 0))
    }
}
