//! The records of a history. Links are known by their names, times are seconds since 1970 in UTC, and a pair of figures
//! is of sending and then of receiving.

use std::net::IpAddr;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::accounts::Reason;
use crate::billing::Tariff;

/// The length of a step, before and after it is thinned.
pub const STEP_SECONDS: u32 = 300;
pub const HOUR_SECONDS: u32 = 3600;
/// The state of a link that no forwarder has.
pub const STOPPED: &str = "stopped";

/// A stretch of a history. Events and steps are in the order of their times.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Recorded {
    pub links: Vec<Terms>,
    pub events: Vec<Event>,
    pub steps: Vec<Step>,
    pub devices: Vec<Device>,
    pub uses: Vec<Use>,
}

/// A link's settings, as they last were.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub link: String,
    /// Whether some route fills it first.
    pub is_default: bool,
    pub tariff: Tariff,
}

/// A link has come into a state, by the words of `sapor status`, or is [`STOPPED`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub at: i64,
    pub link: String,
    pub state: String,
    pub cause: Option<String>,
}

impl Event {
    /// Whether the link does not work, or is kept out of use.
    pub fn is_outage(&self) -> bool {
        matches!(&*self.state, "down" | "failing")
    }

    /// The event that ends this one by a stop, and is no earlier.
    pub(super) fn stop(&self, at: i64) -> Self {
        Self { at: at.max(self.at), link: self.link.clone(), state: STOPPED.into(), cause: None }
    }
}

/// A link during a step of time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub at: i64,
    pub link: String,
    /// Its length, the part of that in which the forwarder ran, and the part in which the link was full.
    pub seconds: u32,
    pub running_seconds: f64,
    pub full_seconds: f64,
    pub bytes: [u64; 2],
    /// The highest sustained load.
    pub peak_bps: [f64; 2],
    pub target_bps: [Option<f64>; 2],
    pub capacity_bps: [Option<f64>; 2],
    /// Those of its probes.
    pub loss: Option<f64>,
    pub latency_seconds: Option<f64>,
}

/// A host behind the router, with all of its addresses in both families.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Device {
    /// Its Ethernet address if that is known, and otherwise its IP address.
    pub id: String,
    /// Its latest, which is IPv4 if it has any.
    pub address: IpAddr,
    /// From its DHCP lease. It is anyone's text.
    pub name: Option<String>,
}

/// The bytes of a device on a link in one local day, for one reason.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub day: NaiveDate,
    pub link: String,
    /// Its `id`. There is none for the router's own bytes, and for those of sources too slight or too many to list.
    pub device: Option<String>,
    pub reason: Reason,
    pub bytes: [u64; 2],
}
