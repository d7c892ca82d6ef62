//! mwan3's interfaces as links. It has one for each family of an uplink, and those *twins* become one link.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use super::devices::Devices;
use super::differences::Differences;
use super::values;
use crate::setup::answers::address;
use crate::setup::draft::{Keys, Link, quoted};
use crate::setup::uci::{Section, Uci};
use crate::wire::Family;

/// Of each family.
const MAX_PROBED: usize = 4;
const MAX_SECONDS: u32 = 60;
const MAX_WINDOW: u32 = 1000;

/// An interface that mwan3 uses.
pub(super) struct Uplink {
    pub name: String,
    pub family: Family,
    pub device: String,
    pub link: String,
}

/// Those of IPv4 come first, as a link is named after the first of its twins.
pub(super) fn enabled<'a>(
    config: &'a Uci,
    differences: &mut Differences,
) -> Result<Vec<(Family, &'a Section)>> {
    let mut enabled = Vec::new();
    for section in config.all("interface") {
        if section.flag("enabled")? == Some(true) {
            enabled.push((values::family(section, None)?.unwrap_or(Family::V4), section));
        } else {
            differences.leave_out(section, "it lacks `enabled 1`");
        }
    }
    ensure!(!enabled.is_empty(), "mwan3's configuration has no interface with `option enabled 1`");
    enabled.sort_by_key(|&(family, _)| family as usize);
    Ok(enabled)
}

pub(super) fn translate(
    enabled: &[(Family, &Section)],
    devices: &Devices<'_>,
    differences: &mut Differences,
) -> Result<(Vec<Link>, Vec<Uplink>)> {
    let (mut links, mut uplinks) = (Vec::<Link>::new(), Vec::<Uplink>::new());
    for &(family, section @ Section { name, .. }) in enabled {
        let device = devices.of(name).with_context(|| format!("{name} has no device"))?;
        if let Some(other) = uplinks.iter().find(|own| own.device == device && own.family == family)
        {
            bail!(
                "the interfaces {} and {name} are both on {device}, and a link needs a device to itself; --device names another",
                other.name
            );
        }
        let mut differ = |text: String| differences.of(section, text);
        let probed = probed(section, family, &mut differ);
        let probe = [method(section, &mut differ)?, timing(section, &mut differ)?].concat();
        let link = if let Some(twin) = links.iter_mut().find(|link| link.interface == device) {
            if twin.probe != probe {
                differ(format!(
                    "it is one link with {}, and is probed by that one's method and timing",
                    twin.name
                ));
            }
            twin.probed.extend(probed);
            twin.name.clone()
        } else {
            links.push(Link {
                name: name.clone(),
                interface: device.clone(),
                probed,
                probe,
                ..Link::default()
            });
            name.clone()
        };
        uplinks.push(Uplink { name: name.clone(), family, device, link });
    }
    Ok((links, uplinks))
}

fn probed(section: &Section, family: Family, differ: &mut impl FnMut(String)) -> Vec<IpAddr> {
    let mut probed = Vec::new();
    for word in section.words("track_ip").unique() {
        let mut leave_out = |why: String| differ(format!("track_ip {word} is left out, as {why}"));
        match address(word).ok().filter(|&own| Family::of(own) == family) {
            Some(own) if probed.len() < MAX_PROBED => probed.push(own),
            Some(_) => leave_out(format!("{MAX_PROBED} of a family are enough")),
            None => leave_out(format!(
                "it is not the IPv{} address of another machine",
                family.version()
            )),
        }
    }
    if let Some(needed) = section.get("reliability").filter(|needed| needed != "1") {
        differ(format!("one answer is enough, where reliability asks for {needed}"));
    }
    probed
}

fn method(section: &Section, differ: &mut impl FnMut(String)) -> Result<Keys> {
    let handshake = |port: u16| vec![("method", quoted("tcp")), ("port", port.to_string())];
    Ok(match section.get("track_method").as_deref() {
        None | Some("ping") => Vec::new(),
        Some("nslookup") => vec![("method", quoted("dns"))],
        Some("nping-tcp") => handshake(80),
        Some("httping") => {
            differ("httping becomes TCP's handshake".to_owned());
            handshake(if section.flag("httping_ssl")? == Some(true) { 443 } else { 80 })
        }
        Some(other) => {
            differ(format!("track_method {other} becomes ping"));
            Vec::new()
        }
    })
}

/// If mwan3's is not given at all, sapor's own holds. Otherwise mwan3's defaults fill the gaps.
fn timing(section: &Section, differ: &mut impl FnMut(String)) -> Result<Keys> {
    let mut within = |key: &str, most: u32| {
        let Some(given) = section.number(key)? else { return anyhow::Ok(None) };
        let taken = given.clamp(1, most);
        if taken != given {
            differ(format!("{key} {given} becomes {taken}, the nearest that sapor takes"));
        }
        Ok(Some(taken))
    };
    let (interval, timeout) = (within("interval", MAX_SECONDS)?, within("timeout", MAX_SECONDS)?);
    let (down, up) = (within("down", MAX_WINDOW)?, within("up", MAX_WINDOW)?);
    let (mut keys, mut window, mut loss, mut delay) = (Vec::new(), 0, 0, 0);
    if interval.or(down).or(up).is_some() {
        keys.push(("interval", quoted(format!("{}s", interval.unwrap_or(10)))));
        window = down.unwrap_or(5).max(up.unwrap_or(5));
        loss = (100 * down.unwrap_or(5) / window).max(1);
    }
    if section.flag("check_quality")? == Some(true) {
        delay = within("failure_latency", MAX_SECONDS * 500)?.unwrap_or(1000);
        keys.push(("delay", quoted(format!("{delay}ms"))));
        window = window.max(10);
        loss = within("failure_loss", 100)?.unwrap_or(40);
        differ(format!(
            "loss and delay are judged over the last {window} probes, and not test by test"
        ));
    }
    match timeout {
        Some(timeout) if timeout * 1000 > delay => {
            keys.push(("timeout", quoted(format!("{timeout}s"))))
        }
        Some(timeout) => differ(format!(
            "timeout {timeout} becomes twice failure_latency, which it must be above"
        )),
        None => {}
    }
    if window > 0 {
        keys.extend([("window", window.to_string()), ("loss", quoted(format!("{loss}%")))]);
    }
    Ok(keys)
}
