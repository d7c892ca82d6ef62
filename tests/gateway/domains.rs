//! What is learned from DNS, and what is not.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::Config;
use sapor_core::gateway::{Domains, Learned, Lookups};
use sapor_core::wire::transport::{ACK, FIN, SYN, datagram, segment};
use sapor_core::wire::{self, Flow, protocol};

use crate::dns::{address, answer, name, query, record};
use crate::router::{HOST, Router, SERVER, config};

const HOUR: Duration = Duration::from_secs(3600);

struct Lan {
    config: Config,
    domains: Domains,
    lookups: Lookups,
    now: Duration,
}

fn flow(protocol: u8, port: u16) -> Flow {
    Flow::new(protocol, ([198, 18, 0, 2], port).into(), ([198, 18, 0, 1], 53).into()).unwrap()
}

fn framed(message: Vec<u8>) -> Vec<u8> {
    [(message.len() as u16).to_be_bytes().to_vec(), message].concat()
}

fn rules(domains: &[&str]) -> Config {
    let rule = |domain| format!("[[route]]\ndomain = '{domain}'\nlinks = 'cable'\n");
    config(&["", ""], &domains.iter().map(rule).collect::<String>())
}

impl Lan {
    fn new() -> Self {
        let (config, mut domains) =
            (rules(&["*.Video.Example.", ".bank.example"]), Domains::default());
        domains.configure(&config);
        Self { config, domains, lookups: Lookups::default(), now: HOUR }
    }

    fn pass(&mut self, packet: &[u8]) -> bool {
        let header = wire::parse(wire::Family::V4, packet).unwrap();
        self.lookups.pass(
            &mut self.domains,
            (&header, packet),
            header.flow.ports[0] == 53,
            self.now,
        )
    }

    fn ask(&mut self, port: u16, message: &[u8]) {
        assert!(self.pass(&datagram(&flow(protocol::UDP, port), message)));
    }

    fn reply(&mut self, port: u16, message: &[u8]) -> bool {
        self.pass(&datagram(&flow(protocol::UDP, port).reversed(), message))
    }

    fn look_up(&mut self, asked: &str, records: &[Vec<u8>]) {
        self.ask(999, &query(7, asked));
        assert!(self.reply(999, &answer(7, asked, records)));
    }

    fn of(&self, address: &str) -> Vec<&str> {
        let ids = self.domains.of(Learned::Address(address.parse().unwrap()));
        self.config.domains().filter(|own| ids.contains(&own.id)).map(|own| &*own.name).collect()
    }
}

#[test]
fn a_domain_takes_in_the_names_below_it_and_no_others() {
    for (asked, is_in) in [
        ("video.example", true),
        ("a.B.VIDEO.example", true),
        ("myvideo.example", false),
        ("video.example.net", false),
        ("example", false),
    ] {
        let mut lan = Lan::new();
        lan.look_up(asked, &[address("", "198.19.0.1"), address(asked, "fd00:19::1")]);
        let expected = Vec::from_iter(is_in.then_some("video.example"));
        assert_eq!([lan.of("198.19.0.1"), lan.of("fd00:19::1")], [&expected[..]; 2], "{asked}");
    }
}

#[test]
fn aliases_and_hints_count_in_any_order_and_records_of_other_names_do_not() {
    let mut lan = Lan::new();
    let hints =
        [&[0, 1, 0][..], &[0, 1, 0, 3, 2, b'h', b'2'], &[0, 4, 0, 8, 198, 19, 0, 2, 198, 19, 0, 3]];
    let records = [
        address("edge.cdn.test", "198.19.0.1"),
        record("cdn.test", 5, &name("edge.cdn.test")),
        record("", 5, &name("CDN.test")),
        record("edge.cdn.test", 65, &hints.concat()),
        record("edge.cdn.test", 5, &name("cdn.test")),
        address("bank.example", "198.19.0.4"),
        address("video.example", "198.19.0.4"),
    ];
    lan.look_up("www.video.example", &records);
    // As a client does that still has the alias.
    lan.look_up("edge.cdn.test", &[address("", "198.19.0.5")]);
    for host in [1, 2, 3, 5] {
        assert_eq!(lan.of(&format!("198.19.0.{host}")), ["video.example"], "{host}");
    }
    assert!(lan.of("198.19.0.4").is_empty());
    lan.look_up(
        "pay.test",
        &[record("", 5, &name("bank.example")), address("bank.example", "198.19.0.1")],
    );
    assert_eq!(lan.of("198.19.0.1"), ["video.example", "bank.example"]);
}

#[test]
fn only_the_first_answer_to_a_query_counts_and_no_other_brings_a_new_address() {
    let mut lan = Lan::new();
    let to = |id, asked, host: &str| answer(id, asked, &[address("", host)]);
    assert!(!lan.reply(999, &to(7, "bank.example", "198.19.0.9")));
    assert!(lan.reply(999, &to(7, "other.example", "198.19.0.9")));
    lan.ask(999, &query(7, "bank.example"));
    lan.ask(999, &to(7, "bank.example", "198.19.0.9"));
    for (port, id, asked) in
        [(998, 7, "bank.example"), (999, 8, "bank.example"), (999, 7, "a.bank.example")]
    {
        assert!(!lan.reply(port, &to(id, asked, "198.19.0.9")));
    }
    assert!((0..2).all(|_| lan.reply(999, &to(7, "bank.example", "198.19.0.1"))));
    assert!(!lan.reply(999, &to(7, "bank.example", "198.19.0.9")));
    assert_eq!([lan.of("198.19.0.1").len(), lan.of("198.19.0.9").len()], [1, 0]);
}

#[test]
fn an_answer_over_tcp_is_read_however_it_is_cut_and_none_passes_out_of_order() {
    let asked = [1, 2].map(|id| framed(query(id, "bank.example"))).concat();
    let answers = [1, 2]
        .map(|id| framed(answer(id, "bank.example", &[address("", &format!("198.19.0.{id}"))])));
    let (answers, forth) = (answers.concat(), flow(protocol::TCP, 999));
    for cut in 1..answers.len() {
        let mut lan = Lan::new();
        let back = |at: usize, data| {
            segment(&forth.reversed(), [(at as u32).wrapping_sub(9), 0], ACK, data)
        };
        assert!(lan.pass(&segment(&forth, [0, 0], SYN, &[])));
        assert!(lan.pass(&segment(&forth.reversed(), [u32::MAX - 9, 0], SYN | ACK, &[])));
        assert!(lan.pass(&segment(&forth, [1, 0], ACK, &asked)));
        assert!(!lan.pass(&back(cut, &answers[cut..])));
        assert!(lan.pass(&back(0, &answers[..cut])) && lan.of("198.19.0.2").is_empty());
        let end = (answers.len() as u32).wrapping_sub(9);
        assert!(lan.pass(&segment(&forth.reversed(), [end, 0], FIN | ACK, &[])));
        assert!(lan.pass(&back(cut - 1, &answers[cut - 1..])));
        assert_eq!([lan.of("198.19.0.1"), lan.of("198.19.0.2")], [["bank.example"]; 2]);
    }
}

#[test]
fn a_connection_that_began_before_sapor_is_read_from_its_next_message() {
    let (mut lan, forth) = (Lan::new(), flow(protocol::TCP, 999));
    let to = |id, host| framed(answer(id, "bank.example", &[address("", host)]));
    let back = |at: usize, data: &[u8]| segment(&forth.reversed(), [at as u32, 0], ACK, data);
    assert!(lan.pass(&back(4000, b"not DNS")));
    assert!(lan.pass(&segment(&forth, [70, 0], ACK, &framed(query(2, "bank.example")))));
    let (asked, unasked) = (to(2, "198.19.0.2"), to(1, "198.19.0.1"));
    assert!(lan.pass(&back(5000, &asked)));
    // However often the end of one whose query passed unseen is sent.
    let (at, (start, end)) = (5000 + asked.len(), unasked.split_at(40));
    assert!(lan.pass(&back(at, start)));
    for _ in 0..3 {
        assert!(!lan.pass(&back(at + 40, end)));
        lan.now += Duration::from_secs(3);
    }
    assert_eq!([lan.of("198.19.0.1").len(), lan.of("198.19.0.2").len()], [0, 1]);
}

#[test]
fn a_connection_goes_on_if_one_of_its_segments_has_passed_unread() {
    let (mut lan, forth) = (Lan::new(), flow(protocol::TCP, 999));
    assert!(lan.pass(&segment(&forth, [0, 0], SYN, &[])));
    let later = segment(&forth, [41, 0], ACK, &[0; 40]);
    assert!(!lan.pass(&later));
    lan.now += Duration::from_secs(2);
    assert!(lan.pass(&later) && lan.pass(&segment(&forth, [81, 0], ACK, &[0; 40])));
}

#[test]
fn an_address_outlasts_its_ttl_by_an_hour_and_a_reload_that_keeps_its_domain() {
    let mut lan = Lan::new();
    lan.look_up("bank.example", &[address("", "198.19.0.1")]);
    lan.look_up("video.example", &[address("", "198.19.0.2")]);
    lan.domains.configure(&rules(&["other.example", "bank.example"]));
    lan.domains.expire(2 * HOUR + Duration::from_secs(4));
    assert_eq!([lan.of("198.19.0.1").len(), lan.of("198.19.0.2").len()], [1, 0]);
    lan.domains.expire(2 * HOUR + Duration::from_secs(5));
    assert_eq!(lan.domains.all().count(), 0);
}

#[test]
fn a_restart_keeps_an_address_no_longer_than_it_would_have_been_kept() {
    let (mut lan, mut next) = (Lan::new(), Lan::new());
    lan.look_up("bank.example", &[address("", "198.19.0.1")]);
    lan.domains
        .to_save(Some(lan.now + HOUR / 2))
        .into_iter()
        .for_each(|own| next.domains.learn(own, HOUR));
    next.domains.restore(lan.domains.all().collect(), HOUR);
    next.domains.expire(HOUR + HOUR / 2);
    assert_eq!(next.of("198.19.0.1"), ["bank.example"]);
    next.domains.expire(HOUR + HOUR / 2 + Duration::from_secs(5));
    assert_eq!(next.domains.all().count(), 0);
}

#[test]
fn after_a_power_cut_an_address_is_kept_as_if_it_had_just_been_looked_up() {
    let (mut lan, mut next) = (Lan::new(), Lan::new());
    let editions = [5, 300, 0, 86_400].map(|ttl| {
        lan.now += HOUR / 2;
        let lesson = (
            lan.domains.of_name("bank.example").next().unwrap(),
            Learned::Address([198, 19, 0, 1].into()),
            HOUR + Duration::from_secs(ttl),
        );
        lan.domains.learn(lesson, lan.now);
        lan.domains.edition
    });
    assert_eq!(editions, [1, 1, 1, 2], "only a much longer TTL is worth another write");
    lan.domains.to_save(None).into_iter().for_each(|own| next.domains.learn(own, HOUR));
    next.domains.expire(26 * HOUR - Duration::from_secs(1));
    assert_eq!(next.of("198.19.0.1"), ["bank.example"]);
    next.domains.expire(26 * HOUR);
    assert_eq!((next.domains.all().count(), next.domains.edition), (0, 2), "its end is stored too");
}

#[test]
fn a_flood_takes_no_other_domains_room_and_lets_no_answer_by_unread() {
    let mut lan = Lan::new();
    lan.look_up("bank.example", &[address("", "198.19.0.1")]);
    lan.ask(998, &query(1, "bank.example"));
    for round in 0..100 {
        lan.now += Duration::from_millis(1);
        let records =
            Vec::from_iter((0..50).map(|host| address("", &format!("fd00:{round}::{host}"))));
        lan.look_up(&format!("{round}.video.example"), &records);
    }
    assert_eq!(lan.domains.all().count(), 1 + 4096);
    assert_eq!(["198.19.0.1", "fd00:0::1", "fd00:99::1"].map(|own| lan.of(own).len()), [1, 0, 1]);
    (0..17_000).for_each(|id| lan.ask(997, &query(id, "a")));
    assert!(!lan.reply(998, &answer(1, "bank.example", &[address("", "198.19.0.2")])));
    assert!(lan.reply(998, &answer(1, "other.example", &[address("", "198.19.0.2")])));
}

#[test]
fn no_bytes_break_the_reader() {
    let mut random = Pcg64::seed_from_u64(1);
    let hints = record("cdn.test", 65, &[0, 1, 0xc0, 12, 0, 4, 0, 4, 198, 19, 0, 2]);
    let whole = answer(
        7,
        "bank.example",
        &[record("", 5, &name("cdn.test")), hints, address("", "fd00::1")],
    );
    let mut lan = Lan::new();
    for _ in 0..10_000 {
        let mut message = whole.clone();
        for _ in 0..random.random_range(1..6) {
            let bytes = [random.random(), 0xc0, 0, 63, random.random_range(0..whole.len() as u8)];
            message[random.random_range(2..whole.len())] = bytes[random.random_range(0..5)];
        }
        message.truncate(random.random_range(0..2 * whole.len()));
        lan.ask(999, &query(7, "bank.example"));
        lan.reply(999, &message);
        let (numbers, flags) = ([random.random_range(0..200), 0], random.random());
        lan.pass(&segment(&flow(protocol::TCP, 999).reversed(), numbers, flags, &message));
    }
    assert!(lan.domains.all().count() > 100, "most messages should have been read");
}

#[test]
fn a_connection_goes_by_what_is_known_as_it_begins_and_keeps_its_address_known() {
    let mut router = Router::adopting(rules(&["bank.example"]), Vec::new());
    let flow = router.flow(protocol::UDP, HOST, SERVER);
    assert_eq!(router.begin(flow), "fibre");
    let shared = router.gateway.shared.clone();
    let id = shared.layout().config.domains().next().unwrap().id;
    let [used, unused] = [SERVER, "198.19.0.2"].map(|own| Learned::Address(own.parse().unwrap()));
    // The router's clock starts here, and these have a minute left.
    let now = Duration::from_secs(1_000_000);
    shared.domains.lock().restore(vec![(id, used), (id, unused)], now - 24 * HOUR + HOUR / 60);
    router.rows.clear();
    assert_eq!(router.begin(flow), "cable");
    router.scan();
    shared.domains.lock().expire(now + HOUR / 2);
    assert_eq!(Vec::from_iter(shared.domains.lock().all()), [(id, used)]);
}
