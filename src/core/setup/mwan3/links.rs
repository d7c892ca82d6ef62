//! mwan3's interfaces as links. It has one for each family of an uplink, and those *twins* become one link.

use anyhow::{Result, bail, ensure};

use super::devices::Devices;
use crate::setup::answers::{Question, address};
use crate::setup::draft::{Draft, Link, quoted};
use crate::setup::uci::{Section, Uci};
use crate::wire::Family;

const MAX_PROBED: usize = 8;
const MAX_SECONDS: u32 = 60;
const MAX_WINDOW: u32 = 1000;

/// An interface that mwan3 uses.
pub(super) struct Uplink {
    pub name: String,
    pub family: Family,
    pub device: String,
    pub link: String,
}

pub(super) fn translate(
    config: &Uci,
    devices: &Devices<'_>,
    draft: &mut Draft,
    questions: &mut Vec<Question>,
) -> Result<Vec<Uplink>> {
    let mut enabled = Vec::new();
    for section @ Section { name, .. } in config.all("interface") {
        if section.flag("enabled")? != Some(true) {
            section.dismiss();
            draft.differences.push(format!(
                "interface {name}: left out with its members, as it lacks `enabled 1`"
            ));
            continue;
        }
        enabled.push(match section.get("family").as_deref() {
            None | Some("ipv4") => (Family::V4, section),
            Some("ipv6") => (Family::V6, section),
            Some(other) => bail!("interface {name}: `family` is {other:?}, and not ipv4 or ipv6"),
        });
    }
    ensure!(!enabled.is_empty(), "mwan3's configuration has no interface with `option enabled 1`");
    // A link is named after its IPv4 twin.
    enabled.sort_by_key(|&(family, _)| family as usize);
    let mut uplinks = Vec::new();
    for (family, section @ Section { name, .. }) in enabled {
        let Some(device) = devices.of(name) else {
            questions.push(Question::Device(name.clone()));
            continue;
        };
        let mut differ = |text: String| draft.differences.push(format!("interface {name}: {text}"));
        let probe = probe(section, &mut differ)?;
        let links = &mut draft.links;
        let place = links.iter().position(|link| link.interface == device).unwrap_or(links.len());
        if place == links.len() {
            links.push(Link {
                name: name.clone(),
                interface: device.clone(),
                probe: probe.clone(),
                ..Link::default()
            });
        }
        let link = &mut links[place];
        let is_twin = |own: &Uplink| own.device == device && own.family == family;
        if let Some(Uplink { name: other, .. }) = uplinks.iter().find(|own| is_twin(own)) {
            bail!(
                "the interfaces {other} and {name} are both on {device}, and a link needs a device to itself; --device names another"
            );
        }
        if link.probe != probe {
            differ(format!(
                "it is one link with {}, and is probed by that one's method and timing",
                link.name
            ));
        }
        let mut room = MAX_PROBED / 2;
        for word in section.words("track_ip") {
            match address(word).ok().filter(|&own| Family::of(own) == family) {
                Some(own) if link.probed.contains(&own) => {}
                Some(own) if room > 0 => {
                    link.probed.push(own);
                    room -= 1;
                }
                Some(_) => differ(format!(
                    "track_ip {word} is left out, as {} of a family are enough",
                    MAX_PROBED / 2
                )),
                None => differ(format!(
                    "track_ip {word} is left out, as it is not the IPv{} address of another machine",
                    family.version()
                )),
            }
        }
        uplinks.push(Uplink { name: name.clone(), family, device, link: link.name.clone() });
    }
    Ok(uplinks)
}

/// The keys of a probe, but for `to`. Where mwan3's timing is not given, sapor's own holds.
fn probe(
    section: &Section,
    differ: &mut impl FnMut(String),
) -> Result<Vec<(&'static str, String)>> {
    let mut keys = Vec::new();
    match section.get("track_method").as_deref() {
        None | Some("ping") => {}
        Some("httping") if section.flag("httping_ssl")? == Some(true) => {
            differ("HTTPS is probed only as far as TCP's handshake".to_owned());
            keys.push(("method", quoted("tcp")));
        }
        Some("httping") => {
            differ(
                "httping becomes TCP's handshake, as `http` would also judge the page's status"
                    .to_owned(),
            );
            keys.extend([("method", quoted("tcp")), ("port", "80".to_owned())]);
        }
        Some("nping-tcp") => keys.extend([("method", quoted("tcp")), ("port", "80".to_owned())]),
        Some("nslookup") => keys.push(("method", quoted("dns"))),
        Some(other) => differ(format!("track_method {other} becomes ping")),
    }
    if let Some(needed @ 2..) = section.number("reliability")? {
        differ(format!("one answer is enough, where reliability asks for {needed}"));
    }
    let mut within = |key: &str, most: u32| {
        let given = section.number(key)?;
        let taken = given.map(|value| value.clamp(1, most));
        if let Some((given, taken)) = given.zip(taken).filter(|(given, taken)| given != taken) {
            differ(format!("{key} {given} becomes {taken}, the nearest that sapor takes"));
        }
        anyhow::Ok(taken)
    };
    let (interval, timeout) = (within("interval", MAX_SECONDS)?, within("timeout", MAX_SECONDS)?);
    let (down, up) = (within("down", MAX_WINDOW)?, within("up", MAX_WINDOW)?);
    let mut judgement = None;
    if interval.or(down).or(up).is_some() {
        // The rest are then mwan3's defaults.
        let (down, up) = (down.unwrap_or(5), up.unwrap_or(5));
        keys.push(("interval", quoted(format!("{}s", interval.unwrap_or(10)))));
        judgement = Some((down.max(up), (100 * down / down.max(up)).max(1)));
    }
    let mut delay = 0;
    if section.flag("check_quality")? == Some(true) {
        delay = within("failure_latency", MAX_SECONDS * 500)?.unwrap_or(1000);
        keys.push(("delay", quoted(format!("{delay}ms"))));
        let window = judgement.map_or(0, |(window, _)| window).max(10);
        judgement = Some((window, within("failure_loss", 100)?.unwrap_or(40)));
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
    if let Some((window, loss)) = judgement {
        keys.extend([("window", window.to_string()), ("loss", quoted(format!("{loss}%")))]);
    }
    Ok(keys)
}
