//! From OpenWrt's logical interfaces, such as `wan`, to the kernel's devices, such as `pppoe-wan`.

use itertools::Itertools;

use crate::setup::survey::Survey;
use crate::setup::uci::Uci;
use crate::wire::Family;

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
        let protocol = section.get("proto").unwrap_or_default();
        if let Some((_, start)) = MAKERS.iter().find(|(own, _)| *own == protocol) {
            // The kernel's names end at 15 bytes.
            return Some(format!("{start}{name}").chars().take(15).collect());
        }
        if section.get("type").as_deref() == Some("bridge") {
            return Some(format!("br-{name}"));
        }
        // A modem's `device` is the path of its control channel.
        let devices = ["device", "ifname"].into_iter().filter_map(|key| section.get(key));
        devices.into_iter().find(|device| !device.contains(['/', ' ']))
    }

    fn present(&self, name: &str) -> Option<String> {
        // The device that has the name itself may only carry a session that is named after it.
        let starts = ["br-"].into_iter().chain(MAKERS.map(|(_, start)| start));
        starts
            .map(|start| format!("{start}{name}"))
            .find(|device| self.survey.named(device).is_some())
    }

    /// That of an interface's default route, on the host or else in `network`.
    pub fn metric(&self, name: &str, device: &str, family: Family) -> Option<u32> {
        let configured = || {
            let section = self.network.named("interface", name)?;
            let has_default = section.flag("defaultroute").ok()? != Some(false);
            has_default.then_some(section.number("metric").ok()?.unwrap_or(0))
        };
        self.survey.default_by(device, family).map(|own| own.metric).or_else(configured)
    }

    /// Those with a fixed address and no gateway, which mwan3 does not know.
    pub fn lans(&self, mwan3: &Uci) -> Vec<String> {
        let lans = self.network.all("interface").filter(|section| {
            section.get("proto").as_deref() == Some("static")
                && section.get("gateway").or(section.get("ip6gw")).is_none()
                && mwan3.named("interface", &section.name).is_none()
        });
        lans.filter_map(|section| self.of(&section.name))
            .filter(|device| device != "lo")
            .unique()
            .collect()
    }
}
