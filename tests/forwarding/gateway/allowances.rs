//! New connections that the kernel places by itself.

use std::net::UdpSocket;

use sapor_core::wire::Family;
use sapor_lab::client_address;

use super::Router;
use super::calls::{Call, assert_alive, by_link};
use crate::rig::{PATIENCE, eventually, run, uninterrupted};

impl Router {
    /// The connections that the first link has had without asking.
    fn allowed(&self) -> usize {
        let counter = run(&self.lab.forwarder, "nft list counter inet sapor allowed_1");
        let mut words = counter.split_whitespace().skip_while(|&word| word != "packets");
        words.nth(1).unwrap().parse().unwrap()
    }

    /// Calls until a call is not asked about, and gives them all.
    pub fn call_until_allowed(&self, family: Family) -> Vec<Call> {
        let before = self.allowed();
        let mut calls = Vec::new();
        eventually("a call is allowed", || {
            calls.push(self.call_from(client_address(family, 0)));
            self.allowed() > before
        });
        calls
    }
}

#[test]
fn a_link_with_room_takes_connections_unasked_and_they_count_like_any_other() {
    let router = Router::new("idle = '1m'", &["", ""]);
    let calls: Vec<Call> =
        Family::BOTH.into_iter().flat_map(|family| router.call_until_allowed(family)).collect();
    assert_alive(&calls);
    assert_eq!(by_link(&calls), [calls.len(), 0, 0]);
    eventually("they hold tokens", || router.per_link("flows") == [calls.len(), 0]);
    eventually("they are counted", || router.per_link("admitted_flows") == [calls.len(), 0]);
    let flows = router.ask("flows");
    assert!(flows["flows"].as_array().unwrap().iter().all(|flow| flow["why"] == "default"));

    router.tell("link drain fibre");
    assert_eq!(by_link(&router.calls(4)), [0, 4, 0]);
    router.tell("link up fibre");
    router.call_until_allowed(Family::V4);
    router.edit("[[route]]", "[[route]]\nto = '198.19.0.0/24'\nlinks = 'cable'\n[[route]]");
    router.tell("reload");
    router.call_until_allowed(Family::V6);
    assert_eq!(router.call_from(client_address(Family::V4, 0)).link(), 1);
}

#[test]
fn a_burst_gets_no_more_than_the_budget_from_the_kernel_and_the_engine_together() {
    let mut router =
        Router::configured("idle = '1h'\npin = '1h'", &["target = '60Mbit'", "tokens = 999"]);
    // Until the first tick it has 600 tokens, of which 32 are lent in each family.
    router.edit(
        "[flows]",
        "[budget]\nrule = 'paper'\nflow_rate = '100kbit'\ninterval = '10s'\n[flows]",
    );
    router.start();
    let bind = |address| move || Ok(UdpSocket::bind(address)?);
    let near = router.lab.client.namespace.run(bind("198.18.0.2:0")).unwrap();
    let far = router.lab.server.namespace.run(bind("0.0.0.0:9")).unwrap();
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    run(&router.lab.server, "ip route add local 198.19.4.0/22 dev lo");
    let is_on_first = |number: &u32| {
        near.send_to(b"", format!("198.19.{}.{}:9", 4 + number / 256, number % 256)).unwrap();
        uninterrupted(|| far.recv_from(&mut [])).unwrap().1.ip().to_string() == "198.18.1.1"
    };
    let on_first = (0..800).filter(is_on_first).count();
    assert!(router.status()["uptime_seconds"].as_u64() < Some(10), "the machine has stalled");
    assert!((600 - 64..=600).contains(&on_first), "{on_first}");
    assert!(router.allowed() <= 32, "{}", router.allowed());
}
