//! The flag `--fail` of `simulate` and `replay`.

use anyhow::{Context, Result};

use super::values;
use crate::config::LinkId;
use crate::model::within;
use crate::sim::Failure;

#[derive(clap::Args)]
pub struct Failures {
    /// A link is down for so long in every period, like fibre:10s/5m
    #[arg(long, value_name = "LINK:DOWN/EVERY")]
    fail: Vec<String>,
}

impl Failures {
    /// For the links with these names.
    pub fn of(&self, links: &[&str]) -> Result<Vec<Failure>> {
        self.fail.iter().map(|text| parse(text, links)).collect()
    }
}

fn parse(text: &str, links: &[&str]) -> Result<Failure> {
    let hint = "write a failure like fibre:10s/5m";
    let (name, times) = text.rsplit_once(':').context(hint)?;
    let (down, every) = times.split_once('/').context(hint)?;
    let link = links.iter().position(|&own| own == name).with_context(|| {
        format!("no link is named {name:?}; the links are: {}", links.join(", "))
    })?;
    let every = values::time(every)?.as_secs_f64();
    let down = within("the seconds that a link is down", values::seconds(down)?, 0.0, every)?;
    Ok(Failure { link: LinkId::new(link as u8), down, every })
}
