//! The translation in the guide for users of mwan3, as it is printed there.

use sapor_core::wire::Family;
use sapor_lab::client_address;

use super::Router;
use super::calls::{Call, assert_alive, assert_reset, listen};
use crate::health::block;
use crate::rig::{PATIENCE, eventually, run};
use crate::rules::Way;

#[test]
fn the_worked_translation_does_what_the_guide_says() {
    let guide = include_str!("../../../docs/guides/mwan3.md");
    let example = guide.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    let mut router = Router::configured("", &[""]);
    router.edit(&router.file(), example);
    router.edit("[forwarder]", &format!("[forwarder]\ncontrol = {:?}", router.path("control")));
    // The guide's LAN has no IPv6, which its rule for guests would not hold.
    run(&router.lab.forwarder, "ip -6 address flush dev lan0 scope global");
    router.start();
    assert!(!router.log().contains("WARN"), "{}", router.log());
    let [host, guest] = [0, 6].map(|number| client_address(Family::V4, number));
    let listener = listen(&router.lab.server, ([198, 19, 0, 1], 443));
    let https = || {
        Call::place(
            &router.lab.client,
            Some(host),
            listener.local_addr().unwrap(),
            &listener,
            PATIENCE,
        )
        .unwrap()
    };
    let [sip, dns] = [5060, 53].map(|port| Way::new(&router.lab, host, port, 0));
    let link_of_query = |from| dns.link_of_new(&router.lab, from);

    let first = https();
    assert_eq!([first.link(), sip.link(), link_of_query(guest), link_of_query(host)], [0, 1, 0, 0]);
    assert_eq!(router.ask(&format!("explain {host} 198.19.0.9:443"))["why"], "pin");
    let own = router.try_call(&router.lab.forwarder, None, Family::V4, PATIENCE).unwrap();
    assert_eq!(own.link(), 0);
    block(&router.lab.links[0], "forward", "");
    eventually("wan fails", || router.per_link("state")[0] == "failing");
    assert_reset([&first]);
    let second = https();
    assert_eq!([second.link(), link_of_query(host)], [1, 1]);
    assert!(router.tell("flows").contains("standby: wan was down"));
    assert_eq!(router.ask(&format!("explain {guest} 198.19.0.1:80"))["link"], "wan");

    run(&router.lab.links[0], "nft delete table inet fault");
    eventually("wan is back", || link_of_query(host) == 0);
    assert_alive([&second]);
    assert_eq!(link_of_query(guest), 0);
}
