//! What became of some traffic under a configuration.

use sapor_core::config::{Config, Link, LinkId, Route};
use sapor_core::engine::Verdict;
use serde::Serialize;

use crate::model::share;

const SECONDS_A_DAY: f64 = 86_400.0;
pub const SECONDS_A_MONTH: f64 = 30.0 * SECONDS_A_DAY;
/// Providers that bill by a percentile take it of the loads of so many seconds.
pub const BILLING_SECONDS: f64 = 300.0;

#[derive(Clone, Debug)]
pub struct Observed {
    pub seconds: f64,
    pub routes: Vec<Offered>,
    /// For each link, sending and then receiving.
    pub links: Vec<[Usage; 2]>,
    /// The counts at the end of each batch of the run, unless chance has no part in it.
    pub so_far: Vec<Observed>,
}

/// One route's flows.
#[derive(Clone, Debug)]
pub struct Offered {
    /// By the link's position in the configuration.
    pub links: Vec<Placed>,
    pub dropped: f64,
}

/// A route's flows on one link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placed {
    /// Those that the link had room for, and those that it got because every link was full.
    pub taken: f64,
    pub forced: f64,
    /// Sent and received.
    pub bytes: [f64; 2],
}

/// One direction of a link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub bytes: f64,
    /// Those of them that were transfers', on a link with a `min_rate`.
    pub transferred: f64,
    /// What the flows that do not slow down would lose, if the others gave way to them.
    pub lost: f64,
    /// The 95th percentile of its five-minute loads, if there are enough.
    pub p95_bps: Option<f64>,
}

/// What a link would carry and cost in 30 days of such traffic. The field names are those of `--json`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Bill {
    pub monthly_bytes: Option<f64>,
    pub monthly_cost: Option<f64>,
    pub quota_lasts: Option<bool>,
    pub quota_days: Option<f64>,
    pub p95_load_bps: Option<f64>,
    pub download_p95_load_bps: Option<f64>,
}

/// As providers bill it: the highest twentieth of the loads is dropped, and the next is taken. Fewer than twenty
/// have no twentieth to drop.
pub fn ninety_fifth_percentile(mut loads: Vec<f64>) -> Option<f64> {
    loads.sort_by(|a, b| b.total_cmp(a));
    (loads.len() >= 20).then(|| loads[loads.len() / 20])
}

impl Observed {
    /// Nothing, in no time.
    pub fn new(config: &Config) -> Self {
        let links = config.links().len();
        let offered = Offered { links: vec![Placed::default(); links], dropped: 0.0 };
        Self {
            seconds: 0.0,
            routes: vec![offered; config.routes().len()],
            links: vec![Default::default(); links],
            so_far: Vec::new(),
        }
    }

    /// A whole run. Its percentile is that which the last batch has.
    pub fn of_batches(config: &Config, batches: impl IntoIterator<Item = Self>) -> Self {
        let mut so_far: Vec<Self> = Vec::new();
        for mut batch in batches {
            so_far.last().inspect(|earlier| batch.add(earlier));
            so_far.push(batch);
        }
        let all = so_far.last().cloned().unwrap_or_else(|| Self::new(config));
        Self { so_far, ..all }
    }

    /// Adds another run's time and traffic. The batches and the percentile stay those of the first.
    pub fn add(&mut self, other: &Self) {
        self.seconds += other.seconds;
        self.routes.iter_mut().zip(&other.routes).for_each(|(sum, more)| sum.add(more));
        for (sum, more) in self.links.as_flattened_mut().iter_mut().zip(other.links.as_flattened())
        {
            sum.bytes += more.bytes;
            sum.transferred += more.transferred;
            sum.lost += more.lost;
        }
    }

    /// Takes in the bytes that each link's transfers sent and received.
    pub fn set_transferred(&mut self, bytes: &[[f64; 2]]) {
        for (usage, bytes) in self.links.as_flattened_mut().iter_mut().zip(bytes.as_flattened()) {
            usage.transferred = *bytes;
        }
    }

    /// The share of a link's bytes in each direction that were transfers'.
    pub fn transfer_shares(&self, link: LinkId) -> [f64; 2] {
        self.links[link.index()].map(|usage| share(usage.transferred, usage.bytes).min(1.0))
    }

    pub fn bits_per_second(&self, bytes: f64) -> f64 {
        share(8.0 * bytes, self.seconds)
    }

    pub fn bill(&self, id: LinkId, link: &Link) -> Bill {
        let [sent, received] = self.links[id.index()];
        let a_second = share(sent.bytes + received.bytes, self.seconds);
        let monthly_bytes = (a_second * SECONDS_A_MONTH).round();
        let daily = a_second * SECONDS_A_DAY;
        let quota = link.quota.map(|quota| quota.0 as f64);
        Bill {
            monthly_bytes: Some(monthly_bytes),
            monthly_cost: link.price.map(|price| price * monthly_bytes / 1e9),
            quota_lasts: quota.map(|quota| monthly_bytes <= quota),
            quota_days: quota.filter(|_| daily > 0.0).map(|quota| quota / daily),
            p95_load_bps: sent.p95_bps,
            download_p95_load_bps: received.p95_bps,
        }
    }
}

impl Offered {
    /// Counts a new flow.
    pub fn count(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::Link(link) => self.links[link.index()].taken += 1.0,
            Verdict::Forced(link) => self.links[link.index()].forced += 1.0,
            _ => self.dropped += 1.0,
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.dropped += other.dropped;
        for (sum, more) in self.links.iter_mut().zip(&other.links) {
            sum.taken += more.taken;
            sum.forced += more.forced;
            sum.bytes = [0, 1].map(|way| sum.bytes[way] + more.bytes[way]);
        }
    }

    pub fn flows(&self) -> f64 {
        self.links.iter().map(|link| link.taken + link.forced).sum::<f64>() + self.dropped
    }

    /// The share of the flows that found no room on the first so many links of the route.
    pub fn past(&self, route: &Route, hops: usize) -> f64 {
        let later: f64 =
            route.links[hops..].iter().map(|link| self.links[link.index()].taken).sum();
        share(later + self.dropped, self.flows()) + self.forced()
    }

    /// The share that were carried although every link was full.
    pub fn forced(&self) -> f64 {
        share(self.links.iter().map(|link| link.forced).sum(), self.flows())
    }

    /// The share that a link carried.
    pub fn on(&self, link: LinkId) -> f64 {
        let Placed { taken, forced, .. } = self.links[link.index()];
        share(taken + forced, self.flows())
    }
}
