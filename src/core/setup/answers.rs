//! What cannot be seen on a host, and has to be asked or given as flags.

use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use super::survey::Survey;
use crate::text::for_shell;
use crate::units::{Rate, Volume};

/// Rates and volumes keep the user's spelling. Of two answers about one name, the later holds.
#[derive(Clone, Debug, Default)]
pub struct Answers {
    /// In the order in which they fill. With none, the host shows them.
    pub uplinks: Vec<String>,
    pub lans: Vec<String>,
    pub speeds: Vec<(String, Speed)>,
    pub next_hops: Vec<(String, IpAddr)>,
    /// Each with its quota, if it has one.
    pub metered: Vec<(String, Option<String>)>,
    pub reset_day: Option<u32>,
    pub probes: Vec<IpAddr>,
    pub without_nat: Vec<String>,
    /// The device of each of mwan3's interfaces.
    pub devices: Vec<(String, String)>,
    /// mwan3's rules that may be left out.
    pub skipped: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Speed {
    pub(super) down: String,
    pub(super) up: String,
}

impl FromStr for Speed {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        // A unit may have a slash of its own.
        let is_number = |rest: &str| rest.trim_start().starts_with(|c: char| c.is_ascii_digit());
        let at = text.match_indices('/').map(|(at, _)| at).find(|at| is_number(&text[at + 1..]));
        let at = at.context("give the speed down and then up, like 50Mbit/10Mbit")?;
        let [down, up] = [&text[..at], &text[at + 1..]].map(str::trim);
        // In 50/10Mbit, one unit serves both.
        let unit = |rate: &'_ str| {
            rate.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.').to_owned()
        };
        let down =
            if unit(down).is_empty() { format!("{down}{}", unit(up)) } else { down.to_owned() };
        for rate in [&*down, up] {
            ensure!(rate.parse::<Rate>()?.bits_per_second() >= 1.0, "{rate:?} is no speed at all");
        }
        Ok(Self { down, up: up.to_owned() })
    }
}

pub fn quota(text: &str) -> Result<String> {
    ensure!(Volume::parse(text).is_some(), "{text:?} is not a volume; write it like 100GB");
    Ok(text.trim().to_owned())
}

pub fn reset_day(text: &str) -> Result<u32> {
    text.parse().ok().filter(|day| (1..=31).contains(day)).context("give a day from 1 to 31")
}

/// That of another machine.
pub fn address(text: &str) -> Result<IpAddr> {
    let is_nobodys = |own: &IpAddr| own.is_unspecified() || own.is_multicast() || own.is_loopback();
    let address = text.parse().ok().filter(|own| !is_nobodys(own));
    address.with_context(|| format!("{text:?} is not the IP address of another machine"))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Question {
    /// With those that were seen.
    Uplinks(Vec<String>),
    Lans,
    Speed(String),
    /// Whether an interface is an uplink, with the reason to think so. A speed says that it is.
    Candidate(String, &'static str),
    NextHop(String),
    Metered,
    Quota(String),
    ResetDay,
    /// With an uplink that has no next hop to probe.
    Probes(Option<String>),
    Device(String),
    /// A rule of mwan3's, and what leaving it out would do.
    Skip(String, String),
}

impl Question {
    pub fn prompt(&self) -> String {
        match self {
            Self::Uplinks(seen) => {
                let usual = if seen.is_empty() { String::new() } else { format!(" [{}]", seen.join(" ")) };
                format!("Which interfaces are the uplinks, the first to fill first?{usual}")
            }
            Self::Lans => "Which interfaces are the LAN's?".to_owned(),
            Self::Speed(name) => format!("How fast is {name}, down and up, like 50Mbit/10Mbit?"),
            Self::Candidate(name, why) => format!("{name} {why}. If it is an uplink, how fast is it, like 50Mbit/10Mbit? [it is none]"),
            Self::NextHop(name) => format!("{name} has no default route. What is the address of the router beyond it?"),
            Self::Metered => "Which uplinks are metered? [none]".to_owned(),
            Self::Quota(name) => format!("What may {name} carry in a month, like 100GB? [no limit]"),
            Self::ResetDay => "On which day does the billing month begin? [1]".to_owned(),
            Self::Probes(None) => "Which addresses on the Internet should be pinged, to see loss and a slow line? [only the next hops]".to_owned(),
            Self::Probes(Some(name)) => format!("{name} has no next hop to probe. Which addresses on the Internet should be pinged?"),
            Self::Device(name) => format!("Which device is mwan3's interface {name}, as `ip link` calls it?"),
            Self::Skip(_, effect) => format!("{effect}. Leave it out all the same? [no]"),
        }
    }

    /// If there can be no file without an answer, what is missing and the flag that gives it.
    pub fn lack(&self) -> Option<String> {
        Some(match self {
            Self::Uplinks(seen) if seen.is_empty() => {
                "no uplink was found: name each with --uplink IFACE".to_owned()
            }
            Self::Lans => "no LAN was found: name each with --lan IFACE".to_owned(),
            Self::Speed(name) => format!(
                "the speed of {name} is missing: give --speed {}=DOWN/UP, like 50Mbit/10Mbit",
                for_shell(name)
            ),
            Self::NextHop(name) => format!(
                "{name} has no default route: name the router beyond it with --via {}=ADDRESS",
                for_shell(name)
            ),
            Self::Probes(Some(name)) => format!(
                "{name} has no next hop to probe: name a host on the Internet with --probe ADDRESS"
            ),
            Self::Device(name) => format!(
                "the device of mwan3's interface {name} is unknown: give --device {}=IFACE",
                for_shell(name)
            ),
            Self::Skip(name, effect) => format!(
                "{effect}: to leave it out all the same, give --skip-rule {}",
                for_shell(name)
            ),
            _ => return None,
        })
    }
}

impl Answers {
    /// The links that they say something of.
    pub(super) fn links(&self) -> impl Iterator<Item = &String> {
        let speeds = self.speeds.iter().map(|(name, _)| name);
        let next_hops = self.next_hops.iter().map(|(name, _)| name);
        let metered = self.metered.iter().map(|(name, _)| name);
        speeds.chain(next_hops).chain(metered).chain(&self.without_nat)
    }

    /// Takes a line that was typed. An empty one is the answer in the prompt's brackets.
    pub fn take(&mut self, question: &Question, line: &str, survey: &Survey) -> Result<()> {
        let line = line.trim();
        let words = line.split([' ', '\t', ',']).filter(|word| !word.is_empty());
        let is_no = ["", "n", "no", "none"].contains(&&*line.to_lowercase());
        match question {
            _ if is_no && question.lack().is_none() => {}
            Question::Skip(name, _) if ["y", "yes"].contains(&&*line.to_lowercase()) => {
                self.skipped.push(name.clone())
            }
            Question::Skip(..) => ensure!(is_no, "answer yes or no"),
            _ if is_no => bail!("this one needs an answer"),
            Question::Uplinks(_) => {
                self.uplinks = words.map(|name| present(survey, name, "--uplink")).try_collect()?;
                self.speeds.retain(|(name, _)| self.uplinks.contains(name));
            }
            Question::Lans => {
                self.lans = words.map(|name| present(survey, name, "--lan")).try_collect()?
            }
            Question::Speed(name) | Question::Candidate(name, _) => {
                self.speeds.push((name.clone(), line.parse()?))
            }
            Question::NextHop(name) => self.next_hops.push((name.clone(), address(line)?)),
            Question::Metered => self.metered.extend(words.map(|name| (name.to_owned(), None))),
            Question::Quota(name) => self.metered.push((name.clone(), Some(quota(line)?))),
            Question::ResetDay => self.reset_day = Some(reset_day(line)?),
            Question::Probes(_) => self.probes = words.map(address).try_collect()?,
            Question::Device(name) => self.devices.push((name.clone(), line.to_owned())),
        }
        Ok(())
    }
}

/// A typed name that the host lacks is more likely a slip than an interface that is still to come.
fn present(survey: &Survey, name: &str, flag: &str) -> Result<String> {
    let known = survey.interfaces.iter().map(|own| &own.name).join(", ");
    ensure!(
        survey.named(name).is_some(),
        "{name} is not among the interfaces ({known}); {flag} can name one that is not there yet"
    );
    Ok(name.to_owned())
}
