//! `sapor wire-lab`: builds the demo's lab in named namespaces, so that `netns/lab` has the same one.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use sapor_core::units::Rate;
use sapor_core::wire::Family;
use sapor_lab::{LINKS, Lab, Namespace, Relay, veth};
use sapor_plan::queue::USUAL_QUEUE;
use sapor_plan::workload::ShapedLink;

use crate::cli::{bits, values};

/// These bound the frames that are on their way.
const MAX_BITS_PER_SECOND: f64 = 1e9;
const MAX_TIME: Duration = Duration::from_secs(2);

/// Each flag has one value for all links, or one for each.
#[derive(clap::Args)]
pub struct Arguments {
    /// The namespaces are PREFIX-client and so on, and must exist and be empty
    prefix: String,
    /// What the links carry each way
    #[arg(long, value_delimiter = ',', value_parser = rate)]
    rate: Vec<Rate>,
    /// What they carry towards the client, if that differs
    #[arg(long, value_delimiter = ',', value_parser = rate)]
    download: Vec<Rate>,
    /// The round-trip time that they add
    #[arg(long, value_delimiter = ',', value_parser = time)]
    delay: Vec<Duration>,
    /// The longest wait in their queues
    #[arg(long, value_delimiter = ',', value_parser = time)]
    queue: Vec<Duration>,
}

fn rate(text: &str) -> Result<Rate> {
    let rate = values::rate(text)?;
    ensure!((1e3..=MAX_BITS_PER_SECOND).contains(&rate), "it must be from 1kbit to 1Gbit");
    Ok(bits(rate))
}

fn time(text: &str) -> Result<Duration> {
    let seconds = values::seconds(text)?;
    ensure!(seconds <= MAX_TIME.as_secs_f64(), "the limit is {MAX_TIME:?}");
    Ok(Duration::from_secs_f64(seconds))
}

fn of_link<T: Copy>(flag: &str, values: &[T], link: usize) -> Result<Option<T>> {
    match values.len() {
        0 | 1 => Ok(values.first().copied()),
        count if count == LINKS.len() => Ok(Some(values[link])),
        _ => bail!("give --{flag} one value for all links, or one for each of the {}", LINKS.len()),
    }
}

impl Arguments {
    fn link(&self, link: usize) -> Result<ShapedLink> {
        Ok(ShapedLink {
            name: LINKS[link].to_owned(),
            capacity: of_link("rate", &self.rate, link)?.unwrap_or(bits(MAX_BITS_PER_SECOND)),
            download: of_link("download", &self.download, link)?,
            round_trip: of_link("delay", &self.delay, link)?.unwrap_or_default(),
            queue: of_link("queue", &self.queue, link)?.unwrap_or(USUAL_QUEUE),
            price: None,
        })
    }
}

/// Says `ready` once the lab is built. If its links are shaped, it then stays to carry their frames.
pub fn run(arguments: &Arguments) -> Result<()> {
    let open = |node: &str| {
        let path = Path::new("/run/netns").join(format!("{}-{node}", arguments.prefix));
        Namespace::open(&path).with_context(|| format!("cannot open {}", path.display()))
    };
    let Arguments { rate, download, delay, queue, .. } = arguments;
    let is_shaped = rate.len() + download.len() + delay.len() + queue.len() > 0;
    let links = (0..LINKS.len()).map(|link| arguments.link(link)).collect::<Result<Vec<_>>>()?;
    let lab = Lab::build(open, veth)?;
    let relay = is_shaped.then(|| Relay::new(&lab, &links, &Family::BOTH)).transpose()?;
    println!("ready");
    relay.map_or(Ok(()), Relay::serve)
}
