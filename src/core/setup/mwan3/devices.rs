//! From OpenWrt's logical interfaces, such as `wan`, to the kernel's devices, such as `pppoe-wan`.

use itertools::Itertools;

use crate::setup::survey::Survey;
use crate::setup::uci::{Section, Uci};

/// The protocols that make a device, and how its name starts.
const MAKERS: [(&str, &str); 13] = [
    ("pppoe", "pppoe-"),
    ("pppoa", "pppoa-"),
    ("ppp", "ppp-"),
    ("pptp", "pptp-"),
    ("l2tp", "l2tp-"),
    ("3g", "3g-"),
    ("6in4", "6in4-"),
    ("6rd", "6rd-"),
    ("6to4", "6to4-"),
    ("dslite", "ds-"),
    ("map", "map-"),
    ("464xlat", "464-"),
    ("wireguard", ""),
];
/// Aliases are followed so far, as they may go round in a circle.
const MAX_ALIASES: usize = 8;

pub(super) struct Devices<'a> {
    pub network: &'a Uci,
    pub survey: &'a Survey,
    pub given: &'a [(String, String)],
}

impl Devices<'_> {
    /// By the user's word, by `network`, or by the host's names.
    pub fn of(&self, name: &str) -> Option<String> {
        let mut name = name.to_owned();
        for _ in 0..MAX_ALIASES {
            if let Some((_, device)) = self.given.iter().rev().find(|(own, _)| *own == name) {
                return Some(device.clone());
            }
            name = match self.configured(&name).or_else(|| self.present(&name)) {
                Some(device) if !device.starts_with('@') => return Some(device),
                Some(alias) => alias[1..].to_owned(),
                None if self.network.named("interface", &name).is_some() => return None,
                // One family of another interface.
                None => ["_6", "_4", "6"].iter().find_map(|end| name.strip_suffix(end))?.to_owned(),
            };
        }
        None
    }

    fn configured(&self, name: &str) -> Option<String> {
        let section = self.network.named("interface", name)?;
        if let Some((_, start)) = MAKERS.iter().find(|(protocol, _)| section.is("proto", protocol))
        {
            // The kernel's names end at 15 bytes.
            return Some(format!("{start}{name}").chars().take(15).collect());
        }
        if section.is("type", "bridge") { Some(format!("br-{name}")) } else { wire(section) }
    }

    fn present(&self, name: &str) -> Option<String> {
        // The device that has the name itself may only carry a session that is named after it.
        let starts = ["br-"].into_iter().chain(MAKERS.map(|(_, start)| start));
        starts
            .map(|start| format!("{start}{name}"))
            .find(|device| self.survey.named(device).is_some())
    }

    /// That of an interface's default route, as `network` has it.
    pub fn metric(&self, name: &str) -> Option<u32> {
        let section = self.network.named("interface", name)?;
        let has_default = section.flag("defaultroute").ok()? != Some(false);
        has_default.then_some(section.number("metric").ok()?.unwrap_or(0))
    }

    /// Those with a fixed address and no gateway. One on the wire of an uplink is there for the modem's page.
    pub fn lans(&self, mwan3: &Uci) -> Vec<String> {
        let interfaces = self.network.all("interface");
        let (uplinks, others): (Vec<_>, Vec<_>) =
            interfaces.partition(|own| mwan3.named("interface", &own.name).is_some());
        let taken = uplinks.into_iter().filter_map(wire).chain(["lo".to_owned()]).collect_vec();
        let is_lan = |own: &&Section| {
            own.is("proto", "static") && own.get("gateway").or(own.get("ip6gw")).is_none()
        };
        let devices = others.into_iter().filter(is_lan).filter_map(|own| self.of(&own.name));
        devices.filter(|device| !taken.contains(device)).unique().collect()
    }
}

/// The device that an interface is on. A modem's `device` is the path of its control channel.
fn wire(section: &Section) -> Option<String> {
    let mut devices = ["device", "ifname"].into_iter().filter_map(|key| section.get(key));
    devices.find(|device| !device.contains(['/', ' ']))
}
