//! A router on an imaginary host, for tests, benchmarks and the fuzzer. Port 0 is the LAN, and ports
//! 1 and 2 are links with MTUs of 1500 and 1280.

use std::sync::Arc;
use std::time::Duration;

use sapor_core::config::Config;
use sapor_core::engine::Engine;
use sapor_core::wire::offload::Offload;
use sapor_linux::host::{Address, Host, Interface, Neighbour, Neighbours};
use sapor_linux::io::meters::{METERS, Meters};
use sapor_linux::io::{Content, Frame, Outbox};
use sapor_linux::router::{Drops, Quirks, Requests, Router, Shared, Topology, View};

/// The router, and all that it talks to.
#[allow(missing_docs)]
pub struct TestRouter {
    pub engine: Engine,
    pub router: Router,
    pub drops: Arc<Drops>,
    pub requests: Arc<Requests>,
    pub now: Duration,
}

impl TestRouter {
    /// A router with room for `flows`, whose first link has so many `tokens`.
    pub fn new(flows: u32, tokens: u32, unmarked_checksums: bool) -> Self {
        let config: Config = format!(
            "forwarder.interfaces = 'lan0'
            flows.max = {flows}
            link = [
              {{ name = 'a', interface = 'wan0', via = ['198.18.1.2', 'fd00:1::2'], capacity = '1Gbit', tokens = {tokens} }},
              {{ name = 'b', interface = 'wan1', via = ['198.18.2.2', 'fd00:2::2'], capacity = '1Tbit', download = '1Tbit' }},
            ]
            route = [{{ to = ['0.0.0.0/0', 'fd00::/8'], links = ['a', 'b'] }}]"
        )
        .parse()
        .unwrap();
        let mut host = Host::default();
        let mut neighbours = Neighbours::default();
        for (net, name) in (0..).zip(["lan0", "wan0", "wan1"]) {
            let index = u32::from(net);
            let mac = Some([2, 0, 0, 0, net, 1]);
            let mtu = if net == 2 { 1280 } else { 1500 };
            let mut interface = Interface {
                index,
                name: name.into(),
                mac,
                mtu,
                kind: Some("veth".into()),
                ..Interface::default()
            };
            for (start, length) in [(format!("198.18.{net}."), 24), (format!("fd00:{net}::"), 64)] {
                let own = format!("{start}1").parse().unwrap();
                interface.addresses.push(Address {
                    expires: false,
                    own,
                    subnet: format!("{start}0/{length}").parse().unwrap(),
                    global: true,
                    is_tentative: false,
                });
                host.kept.push(own.into());
                let neighbour = Neighbour { mac: [2, 0, 0, 0, net, 2], stale: false };
                neighbours.0.insert((index, format!("{start}2").parse().unwrap()), neighbour);
            }
            host.interfaces.push(interface);
        }
        let view = Arc::new(View::new(
            Arc::new(Topology::new(
                &config,
                &host,
                &Default::default(),
                &[("lan0", Some(0)), ("wan0", Some(1)), ("wan1", Some(2))],
            )),
            &neighbours,
        ));
        let (engine, mut workers) = Engine::new(&config, [1, 2, 3, 4]).unwrap();
        let requests = Requests::new(Arc::default());
        let drops = Arc::new(Drops::default());
        let quirks = Quirks { unmarked_checksums, kernel_has_copy: false };
        let meters = Arc::new(Meters::new(METERS).unwrap());
        let shared =
            Shared { quirks, requests: requests.clone(), meters, watchlist: Arc::default() };
        let router = Router::new(workers.remove(0), view, shared, drops.clone(), None);
        Self { engine, router, drops, requests, now: Duration::ZERO }
    }

    /// Routes one frame, and gives the frames that leave, each with its port.
    pub fn route(
        &mut self,
        port: usize,
        mut bytes: Vec<u8>,
        offload: Offload,
    ) -> Vec<(usize, Vec<u8>)> {
        let mut outbox = Outbox::default();
        self.router.route(self.now, port, &mut [Frame { bytes: &mut bytes, offload }], &mut outbox);
        let leaving = outbox.frames.iter().map(|(port, content)| match content {
            Content::Arrived { length, .. } => (*port, bytes[..*length].to_vec()),
            Content::Built(range) => (*port, outbox.frame(range).to_vec()),
        });
        leaving.collect()
    }
}
