//! Which flows return from a metered link, and when. Each scene begins with a download that fills the first link for
//! ten seconds, and its flows begin in the middle of that.

use std::net::SocketAddr;

use sapor_core::config::LinkId;
use sapor_core::controller::Mode;
use sapor_core::engine::{Flow, Key, Packet, Why};
use sapor_core::recall::{Data, Glimpse, Obstacle, Order, Segment};
use sapor_core::wire::{self, protocol, transport};

use crate::network::{Network, config};

const LINE: &str = "download = '20Mbit'";
const METERED: &str = "price = 5";
/// In ticks of 100 ms.
const BEGIN: u64 = 50;
const ROOM: u64 = 100;

const GET: &[u8] = b"GET /segment HTTP/1.1\r\n\r\n";
const TLS_REQUEST: &[u8] = &record::<90>();
const WINDOW_UPDATE: &[u8] = &record::<35>();
const SSH: &[u8] = &[0, 0, 0, 32, 7, 200, 13, 99];
const WEBSOCKET: &[u8] = &[0x81, 0x84, 1, 2, 3, 4, 5, 6, 7, 8];

const fn record<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    (bytes[0], bytes[1], bytes[2], bytes[4]) = (23, 3, 3, N as u8 - 5);
    bytes
}

/// What a client does within a tick, in this order.
#[derive(Clone, Copy, Default)]
struct Turn {
    says: &'static [u8],
    gets: u32,
    adds: &'static [u8],
    has_no_window: bool,
}

type Script = Box<dyn Fn(u64) -> Turn>;

/// Every 2 s, a request and 300 ms of response.
fn fetching(request: &'static [u8], bytes: u32) -> impl Fn(u64) -> Turn + 'static {
    move |tick| match tick % 20 {
        0 => Turn { says: request, ..Turn::default() },
        1..=3 => Turn { gets: bytes / 3, ..Turn::default() },
        _ => Turn::default(),
    }
}

fn player() -> Script {
    Box::new(fetching(GET, 750_000))
}

/// A download, whose client's datagrams begin with these bytes in turn.
fn datagrams(firsts: &'static [u8]) -> Script {
    Box::new(move |tick| {
        let at = tick as usize % firsts.len();
        Turn { says: &firsts[at..=at], gets: 30_000, ..Turn::default() }
    })
}

fn quic() -> Script {
    datagrams(&[0x41, 0x5e, 0x47, 0x70, 0x4b, 0x53, 0x6c, 0x59, 0x42, 0x7d])
}

struct Client {
    flow: Flow,
    script: Script,
    began: u64,
    expected: u32,
    /// Each link that it has had, with the tick at which it came there.
    links: Vec<(u64, usize)>,
    reset_at: Option<u64>,
    /// What its server answers by any link but the first that it had, if not the same.
    elsewhere: Option<u32>,
}

struct Scene {
    network: Network,
    tick: u64,
    /// The bytes that the first link receives in each tick besides.
    background: Box<dyn Fn(u64) -> u32>,
    clients: Vec<Client>,
}

fn flow(protocol: u8, from: &str, ports: [u16; 2]) -> Flow {
    let to = if from.contains(':') { "fd00:19::1" } else { "198.19.0.1" };
    let end = |address: &str, port| SocketAddr::new(address.parse().unwrap(), port);
    Flow::new(protocol, end(from, ports[0]), end(to, ports[1])).unwrap()
}

impl Scene {
    fn new(settings: &str, links: &[&str], route: &str) -> Self {
        let network = Network::new(config(settings, links, route));
        let background = Box::new(|tick| if tick < ROOM { 250_000 } else { 0 });
        let mut scene = Self { network, tick: 0, background, clients: Vec::new() };
        scene.run_until(BEGIN);
        scene
    }

    fn usual() -> Self {
        Self::new("", &[LINE, METERED], "")
    }

    fn add_from(&mut self, host: &str, protocol: u8, port: u16, script: Script) -> &mut Client {
        self.clients.push(Client {
            flow: flow(protocol, host, [2000 + self.clients.len() as u16, port]),
            script,
            began: self.tick,
            // It wraps around in the middle of the scene.
            expected: u32::MAX - 5_000_000,
            links: Vec::new(),
            reset_at: None,
            elsewhere: None,
        });
        self.clients.last_mut().unwrap()
    }

    fn add(&mut self, protocol: u8, port: u16, script: Script) -> &mut Client {
        let host = ["198.18.0.2", "fd00::2"][self.clients.len() % 2];
        self.add_from(host, protocol, port, script)
    }

    fn send(network: &mut Network, flow: Flow, bytes: usize) -> LinkId {
        let mut verdicts = Vec::new();
        network.worker.route(network.time(), &[Packet::new(flow, bytes as u32)], &mut verdicts);
        verdicts[0].link().unwrap()
    }

    fn speak(&mut self, number: usize, data: &[u8], has_no_window: bool) {
        let client = &mut self.clients[number];
        let mut packet = match client.flow.protocol {
            protocol::TCP => {
                transport::segment(&client.flow, [0, client.expected], transport::ACK, data)
            }
            _ => transport::datagram(&client.flow, data),
        };
        let header = wire::parse(client.flow.family, &packet).unwrap();
        if has_no_window {
            packet[header.transport + 14..][..2].fill(0);
        }
        let link = Self::send(&mut self.network, client.flow, packet.len()).index();
        if client.links.last().is_none_or(|&(_, last)| last != link) {
            client.links.push((self.tick, link));
        }
        let now = self.network.time();
        let recaller = &mut self.network.controller.recaller;
        if recaller.watched().contains(&client.flow) {
            recaller.see(now, &client.flow, Glimpse::of(&header, &packet).unwrap());
        }
    }

    fn play(&mut self, number: usize) {
        let Client { script, began, flow, .. } = &self.clients[number];
        let (Turn { says, gets, adds, has_no_window }, flow) = (script(self.tick - began), *flow);
        if !says.is_empty() || self.clients[number].links.is_empty() {
            self.speak(number, says, false);
        }
        let client = &mut self.clients[number];
        let (first, link) = (client.links[0].1, client.links[client.links.len() - 1].1);
        let gets = client.elsewhere.filter(|_| link != first).unwrap_or(gets);
        if gets > 0 {
            let (now, link) = (self.network.time(), LinkId::new(link as u8));
            self.network.worker.receive(now, link, &[Packet::new(flow.reversed(), gets)]);
            self.network.controller.recaller.hear(&flow, link, gets.min(1400));
            client.expected = client.expected.wrapping_add(gets);
        }
        if flow.protocol == protocol::TCP && (gets > 0 || !adds.is_empty()) {
            self.speak(number, adds, has_no_window);
        }
    }

    fn run_until(&mut self, end: u64) {
        let download = flow(protocol::TCP, "198.18.0.9", [9, 21]);
        while self.tick < end {
            let bytes = (self.background)(self.tick);
            if bytes > 0 {
                let (now, link) =
                    (self.network.time(), Self::send(&mut self.network, download, 52));
                self.network.worker.receive(now, link, &[Packet::new(download.reversed(), bytes)]);
            }
            for number in 0..self.clients.len() {
                if self.clients[number].reset_at.is_none() {
                    self.play(number);
                }
            }
            self.network.wait(100);
            self.tick += 1;
            for order in self.network.controller.recaller.take_orders() {
                let Order::Close { flow, sequence } = order else { continue };
                let client =
                    self.clients.iter_mut().find(|own| own.flow == flow.key.flow()).unwrap();
                assert_eq!(sequence, client.expected);
                client.reset_at = Some(self.tick);
            }
        }
    }

    fn paths(&self) -> Vec<Vec<usize>> {
        let path = |client: &Client| client.links.iter().map(|&(_, link)| link).collect();
        self.clients.iter().map(path).collect()
    }

    fn resets(&self) -> Vec<Option<u64>> {
        self.clients.iter().map(|client| client.reset_at).collect()
    }

    #[track_caller]
    fn assert_untouched(&mut self, case: &str) {
        self.run_until(3000);
        for client in &self.clients {
            assert_eq!((&client.links[..], client.reset_at), (&[(BEGIN, 1)][..], None), "{case}");
        }
    }

    fn obstacle(&self, number: usize) -> Option<Obstacle> {
        let obstacles = self.network.controller.recaller.obstacles(self.network.time());
        obstacles.get(&Key::of(&self.clients[number].flow)).copied()
    }

    fn why(&self, number: usize) -> Why {
        let mut flows = self.network.controller.engine().survey().dump_flows(self.network.time());
        flows.find(|own| own.key == Key::of(&self.clients[number].flow)).unwrap().state.why().0
    }
}

#[test]
fn a_player_is_reset_between_two_fetches_once_there_has_been_room_for_ten_seconds() {
    for metered in [METERED, "quota = '50GB'", "price = 0.01\ndownload = '20Mbit'"] {
        let mut scene = Scene::new("", &[LINE, metered], "");
        scene.add(protocol::TCP, 80, player());
        scene.add(protocol::TCP, 443, Box::new(fetching(TLS_REQUEST, 300_000)));
        scene.run_until(ROOM);
        assert_eq!(scene.obstacle(0), Some(Obstacle::NoRoom));
        scene.run_until(400);
        assert_eq!(scene.paths(), [[1], [1]]);
        for at in scene.resets().into_iter().map(Option::unwrap) {
            assert!((ROOM + 100..ROOM + 170).contains(&at), "{at}");
            assert!((8..20).contains(&((at - BEGIN) % 20)), "{at}");
        }
        assert_eq!(scene.network.controller.recaller.recalled_from(LinkId::new(1)), 2);
        assert_eq!(scene.network.controller.recaller.watched(), []);
    }
}

#[test]
fn a_player_returns_though_its_segments_vary_or_are_far_apart_or_come_with_playlists() {
    let uneven = |tick: u64| {
        fetching(GET, [900_000, 400_000, 300_000, 650_000][tick as usize / 20 % 4])(tick)
    };
    let seldom =
        |tick: u64| if tick % 300 < 20 { fetching(GET, 9_000_000)(tick) } else { Turn::default() };
    let with_playlists = |tick: u64| match tick % 40 {
        20..40 => fetching(GET, 600)(tick),
        _ => fetching(GET, 1_500_000)(tick),
    };
    let with_updates = |tick: u64| match fetching(TLS_REQUEST, 750_000)(tick) {
        turn if turn.gets > 0 => Turn { adds: WINDOW_UPDATE, ..turn },
        turn => turn,
    };
    let scripts: [Script; 4] =
        [Box::new(uneven), Box::new(seldom), Box::new(with_playlists), Box::new(with_updates)];
    for (case, script) in scripts.into_iter().enumerate() {
        let mut scene = Scene::usual();
        scene.add(protocol::TCP, 443, script);
        scene.run_until(1800);
        assert!(scene.resets()[0].is_some(), "{case}");
    }
}

/// What is seen of a segment that acknowledges 1000.
fn glimpse(options: &[u8], data: &[u8]) -> Segment {
    let flow = flow(protocol::TCP, "198.18.0.2", [40_000, 443]);
    let mut packet =
        transport::segment(&flow, [0, 1000], transport::ACK, &[options, data].concat());
    let header = wire::parse(flow.family, &packet).unwrap();
    packet[header.transport + 12] += (options.len() as u8 / 4) << 4;
    let Some(Glimpse::Segment(segment)) = Glimpse::of(&header, &packet) else { panic!() };
    segment
}

#[test]
fn a_short_request_of_http2_is_told_from_its_window_updates() {
    // curl's, and Chromium's.
    assert_eq!(glimpse(&[], &record::<43>()).data, Data::Request(43));
    assert_eq!(glimpse(&[], &record::<60>()).data, Data::Request(60));
    let in_two_records = WINDOW_UPDATE.repeat(2);
    let ping = record::<39>();
    let signals: [&[u8]; 6] =
        [WINDOW_UPDATE, &in_two_records, &ping, &record::<42>(), &record::<48>(), &record::<55>()];
    for signal in signals {
        assert_eq!(glimpse(&[], signal).data, Data::None, "{signal:?}");
    }
}

#[test]
fn the_report_of_a_duplicate_is_no_gap() {
    for timestamps in [&[][..], &[1, 1, 8, 10, 9, 9, 9, 9, 9, 9, 9, 9]] {
        let has_gap = |edges: &[u32]| {
            let blocks: Vec<u8> = edges.iter().flat_map(|edge| edge.to_be_bytes()).collect();
            let sack = [1, 1, 5, 2 + blocks.len() as u8];
            glimpse(&[timestamps, &sack, &blocks].concat(), b"").has_gap
        };
        assert!(!glimpse(timestamps, GET).has_gap && !has_gap(&[400, 1000]));
        assert!(has_gap(&[2000, 3000]) && has_gap(&[400, 1000, 2000, 3000]));
    }
}

#[test]
fn what_only_looks_idle_is_never_reset() {
    let changed = |change: fn(u64, Turn) -> Turn| -> Script {
        Box::new(move |tick| change(tick, fetching(TLS_REQUEST, 750_000)(tick)))
    };
    let cases: [(&str, Script); 11] = [
        (
            "one long response",
            Box::new(|tick| Turn {
                says: if tick == 0 { GET } else { b"" },
                gets: 40_000,
                ..Turn::default()
            }),
        ),
        ("a server that pushes", Box::new(fetching(b"", 750_000))),
        (
            "a window that closes",
            changed(|tick, turn| Turn { says: b"", has_no_window: tick % 20 == 3, ..turn }),
        ),
        ("HTTP/2 that waits for its window", Box::new(fetching(WINDOW_UPDATE, 750_000))),
        (
            "a response that is not yet read",
            changed(|tick, turn| Turn { has_no_window: tick % 20 == 3, ..turn }),
        ),
        ("ssh", Box::new(fetching(SSH, 750_000))),
        ("a plain WebSocket", Box::new(fetching(WEBSOCKET, 750_000))),
        (
            "a VPN, which acknowledges inside",
            changed(|_, turn| Turn { adds: if turn.gets > 0 { TLS_REQUEST } else { b"" }, ..turn }),
        ),
        (
            "a WebSocket that is also told things",
            changed(|tick, turn| Turn {
                gets: if tick % 100 == 14 { 200 } else { turn.gets },
                ..turn
            }),
        ),
        (
            "a long poll",
            changed(|tick, turn| Turn { says: if tick % 20 == 4 { GET } else { b"" }, ..turn }),
        ),
        (
            "a response that pauses",
            changed(|tick, turn| Turn { says: if tick % 40 == 0 { GET } else { b"" }, ..turn }),
        ),
    ];
    for (case, script) in cases {
        let mut scene = Scene::usual();
        scene.add(protocol::TCP, 443, script);
        scene.assert_untouched(case);
        assert_eq!(scene.obstacle(0), Some(Obstacle::Busy), "{case}");
    }
}

#[test]
fn a_player_whose_response_stalls_is_not_reset_in_the_stall_whenever_that_comes() {
    for stalled in 5..12 {
        let mut scene = Scene::usual();
        let stall = stalled * 20 + 3..stalled * 20 + 43;
        let script = move |tick: u64| match tick {
            _ if stall.contains(&tick) => Turn::default(),
            _ => fetching(GET, 750_000)(tick),
        };
        scene.add(protocol::TCP, 443, Box::new(script));
        scene.run_until(1000);
        let at = scene.resets()[0].unwrap() - BEGIN;
        assert!(!(stalled * 20..=stalled * 20 + 43).contains(&at), "{stalled}: {at}");
    }
}

#[test]
fn a_large_response_that_stalls_is_not_taken_for_the_small_one_before_it() {
    // Sound and pictures come by turns, and from the fifth on, each picture stops after a third.
    let script = |tick: u64| match tick % 40 {
        0..20 => fetching(GET, 60_000)(tick),
        22.. if tick > 160 => Turn::default(),
        _ => fetching(GET, 900_000)(tick),
    };
    let mut scene = Scene::usual();
    scene.add(protocol::TCP, 443, Box::new(script));
    scene.run_until(BEGIN + 240);
    assert_eq!(scene.resets(), [None]);
}

#[test]
fn what_a_reload_says_holds_for_the_flows_that_are_waiting_to_return() {
    let links = [LINE, METERED];
    let only_there = "[[route]]\nport = 443\nlinks = 'cable'";
    for (before, after, port) in [("", only_there, 443), ("recall = 'all'", "", 51_820)] {
        let mut scene = Scene::new("", &links, before);
        let quic = quic();
        let script =
            move |tick| if port == 443 || tick < 100 { quic(tick) } else { Turn::default() };
        scene.add(protocol::UDP, port, Box::new(script));
        scene.run_until(ROOM + 80);
        scene.network.reload(&config("", &links, after));
        scene.assert_untouched(after);
        assert_eq!(scene.network.controller.recaller.recalled_from(LinkId::new(1)), 0);
    }
}

#[test]
fn calls_games_shells_tunnels_and_what_costs_little_stay() {
    let mut scene = Scene::usual();
    scene.add(protocol::TCP, 22, player());
    scene.add(protocol::UDP, 3478, quic());
    // WireGuard, OpenVPN, DTLS, TURN's channels, RTP and a tunnel that looks random, all on QUIC's port.
    let random: &[u8] = &[0x41, 0x5e, 0xc7, 0x70, 0x4b, 0x53, 0xec, 0x59, 0x42, 0x7d, 0x13, 0x88];
    for firsts in [&[4][..], &[0x48], &[23], &[0x40], &[0x80, 0x90, 0x81], random] {
        scene.add(protocol::UDP, 443, datagrams(firsts));
    }
    scene.add(
        protocol::TCP,
        443,
        Box::new(|tick| fetching(GET, 30_000)(if tick % 100 < 20 { tick } else { 10 })),
    );
    scene.assert_untouched("");
    assert_eq!(
        [0, 1, 2, 8].map(|number| scene.obstacle(number)),
        [Some(Obstacle::Fragile), Some(Obstacle::Fragile), Some(Obstacle::Busy), None]
    );
}

#[test]
fn quic_is_moved_and_is_put_back_for_good_unless_its_server_really_answers() {
    let mut scene = Scene::usual();
    for elsewhere in [None, Some(0), Some(20)] {
        scene.add(protocol::UDP, 443, quic()).elsewhere = elsewhere;
    }
    scene.run_until(3000);
    assert_eq!(scene.paths(), [vec![1, 0], vec![1, 0, 1], vec![1, 0, 1]]);
    assert!((ROOM + 100..ROOM + 170).contains(&scene.clients[0].links[1].0));
    assert!(scene.clients[1..].iter().all(|own| own.links[2].0 - own.links[1].0 <= 7));
    assert_eq!([0, 1].map(|number| scene.why(number)), [Why::Recall, Why::PutBack]);
    assert_eq!(scene.network.controller.recaller.recalled_from(LinkId::new(1)), 1);
}

#[test]
fn only_as_many_return_as_fit_and_none_while_the_room_does_not_last() {
    // 9.6 of the target's 16 Mbit/s stay in use, and each flow has 2.4.
    let mut scene = Scene::usual();
    scene.background = Box::new(|tick| if tick < ROOM { 250_000 } else { 120_000 });
    (0..6).for_each(|_| _ = scene.add(protocol::UDP, 443, quic()));
    scene.run_until(3000);
    assert_eq!(scene.paths().iter().filter(|&path| *path == [1, 0]).count(), 2);

    let mut scene = Scene::usual();
    scene.background = Box::new(|tick| if tick % 180 < ROOM { 250_000 } else { 100 });
    scene.add(protocol::TCP, 443, player());
    scene.add(protocol::UDP, 443, quic());
    scene.assert_untouched("");
}

#[test]
fn a_player_that_the_first_link_could_not_carry_stays_and_a_download_as_fast_returns() {
    let mut scene = Scene::usual();
    scene.add(protocol::TCP, 443, Box::new(fetching(GET, 6_000_000)));
    scene.assert_untouched("");

    let mut scene = Scene::usual();
    let slow = quic();
    scene.add(protocol::UDP, 443, Box::new(move |tick| Turn { gets: 300_000, ..slow(tick) }));
    scene.run_until(400);
    assert_eq!(scene.paths(), [[1, 0]]);
}

#[test]
fn nothing_moves_where_nothing_is_to_be_saved_or_the_settings_say_so() {
    let fixed = format!("{LINE}\ntokens = 1");
    for (settings, links, route) in [
        ("", [LINE, ""], ""),
        ("", [LINE, "price = 0"], ""),
        ("", [LINE, METERED], "recall = 'never'"),
        ("", [LINE, METERED], "policy = 'threshold'"),
        ("budget.rule = 'paper'\nflows.pin = '1m'", [LINE, METERED], "recall = 'all'"),
        ("", [&fixed, METERED], "recall = 'all'"),
        ("", [LINE, "price = 5\ntokens = 9"], "recall = 'all'"),
    ] {
        let mut scene = Scene::new(settings, &links, route);
        scene.add(protocol::TCP, 443, player());
        scene.add(protocol::UDP, 443, quic());
        scene.assert_untouched(&format!("{settings} {links:?} {route}"));
    }
}

#[test]
fn a_flow_returns_only_to_a_link_in_full_use_and_a_reload_can_keep_it() {
    let mut scene = Scene::usual();
    scene.add(protocol::UDP, 443, quic());
    scene.network.command("fibre", Mode::Drain);
    scene.run_until(600);
    scene.network.command("fibre", Mode::Up);
    scene.run_until(690);
    scene.network.reload(&config("", &[LINE, METERED], "recall = 'never'"));
    scene.assert_untouched("");
    scene.network.reload(&config("", &[LINE, METERED], ""));
    scene.run_until(3150);
    assert_eq!(scene.paths(), [[1, 0]]);
}

#[test]
fn all_moves_every_flow_once_however_light_and_whatever_its_link_costs() {
    let mut scene = Scene::new("", &[LINE, ""], "recall = 'all'");
    scene.add(protocol::UDP, 51_820, datagrams(&[4])).elsewhere = Some(0);
    scene.add(
        protocol::UDP,
        51_820,
        Box::new(|tick| Turn { says: if tick % 250 == 0 { &[4] } else { b"" }, ..Turn::default() }),
    );
    scene.add(protocol::TCP, 22, Box::new(fetching(SSH, 300)));
    scene.background = Box::new(|tick| if tick % 1000 < ROOM { 250_000 } else { 100 });
    scene.run_until(3000);
    assert_eq!(scene.paths(), [[1, 0]; 3]);
}

#[test]
fn a_host_returns_for_its_new_connections_and_its_running_ones_follow_only_if_they_can() {
    for key in ["source", "hosts"] {
        let mut scene = Scene::new("", &[LINE, METERED], &format!("key = '{key}'"));
        let host = "198.18.0.2";
        let seldom =
            |tick: u64| Turn { says: if tick % 6000 < 2 { SSH } else { b"" }, ..Turn::default() };
        scene.add_from(host, protocol::TCP, 22, Box::new(seldom));
        scene.add_from(host, protocol::UDP, 3478, datagrams(&[0x80]));
        scene.add_from(host, protocol::TCP, 443, player());
        scene.run_until(ROOM + 80);
        scene.add_from(host, protocol::TCP, 993, Box::new(fetching(SSH, 300)));
        scene.run_until(400);
        scene.add_from(host, protocol::TCP, 993, Box::new(fetching(SSH, 300)));
        let links = [LINE, METERED];
        scene.network.reload(&config("", &links, &format!("key = '{key}'\nrecall = 'never'")));
        scene.run_until(7000);
        assert_eq!(scene.paths(), [[1], [1], [1], [1], [0]], "{key}");
        assert_eq!(
            scene.resets().iter().map(Option::is_some).collect::<Vec<_>>(),
            [false, false, true, false, false]
        );

        // A new connection with the ports of an old one is not taken for that.
        let reused = Packet::new(scene.clients[2].flow, 60);
        let mut verdicts = Vec::new();
        scene.network.worker.route(
            scene.network.time(),
            &[Packet { is_syn: true, ..reused }],
            &mut verdicts,
        );
        assert_eq!(verdicts[0].link(), Some(LinkId::new(0)));
        assert_eq!(Scene::send(&mut scene.network, reused.flow, 52), LinkId::new(0));

        // Those that stayed fail over with the rest, and do not come back.
        scene.network.set_carrier("cable", false);
        scene.run_until(7100);
        scene.network.set_carrier("cable", true);
        scene.run_until(7300);
        assert_eq!([1, 3].map(|number| scene.paths().remove(number)), [[1, 0]; 2], "{key}");
    }
}

#[test]
fn the_operator_sends_a_flow_back_at_once_but_never_onward() {
    let mut scene = Scene::new("", &[LINE, ""], "recall = 'never'");
    scene.add(protocol::UDP, 3478, datagrams(&[0x80]));
    scene.run_until(BEGIN + 10);
    let flows: Vec<_> =
        scene.network.controller.engine().survey().dump_flows(scene.network.time()).collect();
    let moved = flows.iter().filter_map(|flow| scene.network.controller.send_back(flow.tracked()));
    assert_eq!(
        (flows.len(), moved.map(|state| state.why()).collect()),
        (2, vec![(Why::Move, LinkId::new(1))])
    );
    scene.run_until(BEGIN + 20);
    assert_eq!(scene.clients[0].links, [(BEGIN, 1), (BEGIN + 10, 0)]);
    assert_eq!(
        scene.network.controller.engine().links().iter().map(|link| link.flows).collect::<Vec<_>>(),
        [2, 0]
    );
}
