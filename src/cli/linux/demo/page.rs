//! A demo as a web page. Its forwarder keeps no history, so the plots are of the demo's own moments.

use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use sapor_core::billing::Tariff;
use sapor_core::history::{Recorded, Step, Terms};
use sapor_lab::demo::{FRAME, Moment};
use sapor_linux::daemon::report::{Filter, Listing};
use sapor_linux::daemon::{Daemon, Status, http};
use sapor_linux::host::system::{self, CapabilitySet};

use crate::cli::linux::web::{Guard, Period, Site, Source, Window};

/// The times that the ramp is played, which take three minutes.
pub const ROUNDS: u32 = 9;
const PERIOD: Period = Period {
    name: "minutes",
    label: "3 minutes",
    column: 1,
    columns: 180,
    tick: |time| (time.timestamp() % 30 == 0).then_some("%H:%M:%S"),
};

pub struct Page {
    pub url: String,
    /// Until the first moment.
    listener: Option<TcpListener>,
    steps: Arc<Mutex<Vec<Step>>>,
    last: Option<Status>,
}

struct Demo(Daemon, Arc<Mutex<Vec<Step>>>);

impl Source for Demo {
    fn figures(&self) -> Result<Status> {
        Ok(self.0.status())
    }

    fn flows(&self, filter: Filter) -> Result<Listing> {
        self.0.flows(filter)
    }

    fn history(&self, window: Window) -> Result<Recorded> {
        let steps = self.1.lock().iter().filter(|step| step.at >= window.from).cloned().collect();
        let terms = |link| Terms { link, is_default: false, tariff: Tariff::default() };
        let links = self.0.status().links.into_iter().map(|link| terms(link.name)).collect();
        Ok(Recorded { links, steps, ..Recorded::default() })
    }
}

impl Page {
    pub fn listen(port: u16) -> Result<Self> {
        let listener = http::listen((Ipv4Addr::LOCALHOST, port).into()).with_context(|| {
            format!("cannot listen on port {port}; give --web another, or 0 for any")
        })?;
        let url = format!("http://{}/", listener.local_addr()?);
        Ok(Self { url, listener: Some(listener), steps: Arc::default(), last: None })
    }

    pub fn show(&mut self, Moment { status, forwarder, .. }: &Moment) {
        // No thread may start before the lab has its user namespace.
        if let Some(listener) = self.listener.take() {
            let source = Arc::new(Demo(forwarder.clone(), self.steps.clone()));
            std::thread::spawn(move || {
                let serve = || {
                    system::keep_only(CapabilitySet::empty())?;
                    Site::new(source, &[PERIOD], Guard::default()).serve(listener)
                };
                serve().inspect_err(|error| tracing::error!("the page cannot be served: {error:#}"))
            });
        }
        let Some(last) = self.last.replace(status.clone()) else { return };
        let (at, seconds) = (chrono::Utc::now().timestamp(), FRAME.as_secs_f64());
        self.steps.lock().extend(status.links.iter().zip(last.links).map(|(link, last)| Step {
            at,
            link: link.name.clone(),
            seconds: 1,
            running_seconds: seconds,
            full_seconds: if link.full.is_some() { seconds } else { 0.0 },
            bytes: [link.sent_bytes - last.sent_bytes, link.received_bytes - last.received_bytes],
            target_bps: [
                Some(link.target_bps as f64),
                link.download_target_bps.map(|bits| bits as f64),
            ],
            ..Step::default()
        }));
    }
}
