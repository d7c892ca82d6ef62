//! The flags `--fail` and `--slow` of `simulate` and `replay`.

use anyhow::{Context, Result};
use sapor_core::config::LinkId;
use sapor_plan::model::within;
use sapor_plan::sim::Failure;

use super::values;

#[derive(clap::Args)]
pub struct Failures {
    /// A link is down for so long in every period, like fibre:10s/5m
    #[arg(long, value_name = "LINK:DOWN/EVERY")]
    fail: Vec<String>,
    /// A link carries only this rate for so long in every period, like lte:3Mbit:1m/5m
    #[arg(long, value_name = "LINK:RATE:FOR/EVERY")]
    slow: Vec<String>,
}

impl Failures {
    /// For the links with these names.
    pub fn of(&self, links: &[&str]) -> Result<Vec<Failure>> {
        let fail = self.fail.iter().map(|text| parse(text, false, links));
        fail.chain(self.slow.iter().map(|text| parse(text, true, links))).collect()
    }
}

fn parse(text: &str, is_slow: bool, links: &[&str]) -> Result<Failure> {
    let (hint, what) = match is_slow {
        true => ("write a slow spell like lte:3Mbit:1m/5m", "the seconds that a link is slow"),
        false => ("write a failure like fibre:10s/5m", "the seconds that a link is down"),
    };
    let (mut name, times) = text.rsplit_once(':').context(hint)?;
    let mut rate = None;
    if is_slow {
        let (start, text) = name.rsplit_once(':').context(hint)?;
        name = start;
        let bits = within("the bits a second of a slow link", values::rate(text)?, 1.0, 1e15)?;
        rate = Some(super::bits(bits));
    }
    let (down, every) = times.split_once('/').context(hint)?;
    let link = links.iter().position(|&own| own == name).with_context(|| {
        format!("no link is named {name:?}; the links are: {}", links.join(", "))
    })?;
    let every = values::time(every)?.as_secs_f64();
    let down = within(what, values::seconds(down)?, 0.0, every)?;
    Ok(Failure { link: LinkId::new(link as u8), rate, down, every })
}
