//! Which link a first packet is given.

use sapor_core::controller::Mode;
use sapor_core::wire::protocol;

use crate::router::{CONTAINER, HOST, OWN, Router, SERVER, config};

#[test]
fn the_lans_connections_overflow_and_a_silent_one_gives_back_its_token_and_keeps_its_link() {
    let mut router = Router::new(&["tokens = 2", "tokens = 9"], "");
    assert_eq!([0; 3].map(|_| router.call(HOST, SERVER)), ["fibre", "fibre", "cable"]);
    router.wait(50);
    assert_eq!((router.holders(), router.call(HOST, SERVER)), (vec![0, 0], "fibre"));
    router.speak(2, 1000);
    router.wait(1);
    assert_eq!((router.holders(), router.links()), (vec![1, 1], vec![0, 0, 1, 0]));
}

#[test]
fn a_full_route_drops_and_one_without_a_link_refuses_but_a_modem_is_still_reached() {
    let mut router = Router::new(&["tokens = 0", "tokens = 0"], "when_full = 'drop'");
    assert_eq!(router.call(HOST, SERVER), "dropped");
    (0..2).for_each(|link| router.command(link, Mode::Down));
    assert_eq!([SERVER, "198.18.1.2"].map(|to| router.call(HOST, to)), ["refused", "left"]);
}

#[test]
fn an_interface_that_is_not_listed_does_not_overflow_but_fails_over_and_obeys_rules() {
    let rule = "[[route]]\nto = '198.19.9.0/24'\nprotocol = 'tcp'\nlinks = 'cable'";
    let mut router = Router::new(&["tokens = 0", "tokens = 9"], rule);
    assert_eq!([SERVER, "198.19.9.9"].map(|to| router.call(CONTAINER, to)), ["left", "cable"]);
    router.unplug(Some(0));
    assert_eq!(router.call(CONTAINER, SERVER), "cable");
}

#[test]
fn a_route_of_the_hosts_holds_until_its_link_is_out_of_use() {
    let mut router = Router::new(&["", ""], "");
    assert_eq!(router.call(HOST, "198.19.0.53"), "left");
    router.unplug(Some(1));
    assert_eq!(router.call(HOST, "198.19.0.53"), "fibre");
}

#[test]
fn what_no_route_is_for_is_left_alone_unless_its_link_is_closed() {
    let mut router = Router::new(&["", ""], "");
    assert_eq!(router.call(HOST, "198.18.99.1"), "left");
    router.command(0, Mode::Down);
    assert_eq!(router.call(HOST, "198.18.99.1"), "refused");
}

#[test]
fn the_routers_own_are_led_to_a_link_in_use_and_one_that_is_bound_keeps_its_link_or_fails() {
    let mut router = Router::new(&["", ""], "");
    assert_eq!(OWN.map(|from| router.call(from, SERVER)), ["left", "left"]);
    assert_eq!(router.layout().standing.instead, []);
    router.command(0, Mode::Drain);
    let instead = router.layout().standing.instead.clone();
    assert_eq!(instead, [("198.19.0.0/16".parse().unwrap(), router.layout().exits[1].link)]);
    assert_eq!(OWN.map(|from| router.call(from, SERVER)), ["fibre", "cable"]);
    router.command(0, Mode::Down);
    assert_eq!(OWN.map(|from| router.call(from, SERVER)), ["refused", "cable"]);
    let ping = router.flow(protocol::ICMP, OWN[0], SERVER);
    assert_eq!(router.begin(ping), "fibre");
}

#[test]
fn a_tunnel_that_was_ended_so_that_it_moves_is_not_taken_for_a_program_that_chose_its_address() {
    let mut router = Router::new(&["", ""], "");
    let tunnel = router.flow(protocol::UDP, OWN[0], SERVER);
    router.add_row(tunnel, 0);
    let row = router.rows[0];
    router.command(0, Mode::Down);
    assert_eq!(router.begin(tunnel), "refused");
    assert_eq!(
        router.gateway.shared.note_ending(&router.layout(), &row).map(|own| own.flow),
        Some(tunnel)
    );
    assert_eq!(router.begin(tunnel), "cable");
}

#[test]
fn keyed_by_source_a_host_keeps_its_link_for_as_long_as_it_has_a_connection() {
    let (links, key) = (["tokens = 1", "tokens = 1", ""], "key = 'source'");
    let call = |router: &mut Router, host: u8| router.call(&format!("198.18.0.{host}"), SERVER);
    let mut router = Router::new(&links, key);
    let first = [2, 3, 4, 2, 3, 4].map(|host| call(&mut router, host));
    assert_eq!(first, ["fibre", "cable", "lte", "fibre", "cable", "lte"]);
    router.wait(600);
    assert_eq!([4, 3].map(|host| call(&mut router, host)), ["lte", "cable"]);

    let mut router = Router::adopting(config(&links, key), router.rows);
    assert_eq!([4, 3, 5].map(|host| call(&mut router, host)), ["lte", "cable", "fibre"]);
    router.rows.clear();
    router.wait(600);
    assert_eq!(call(&mut router, 4), "fibre");
}

#[test]
fn an_idle_connection_does_not_keep_its_host_on_the_costly_link() {
    let mut router = Router::new(&["", ""], "key = 'source'");
    router.command(0, Mode::Down);
    assert_eq!(router.call(HOST, SERVER), "cable");
    router.command(0, Mode::Up);
    assert_eq!(router.call(HOST, SERVER), "cable");
    router.wait(50);
    assert_eq!((router.call(HOST, SERVER), router.links()), ("fibre", vec![1, 1, 0]));
}

#[test]
fn a_host_that_is_never_recalled_keeps_its_address_through_a_pause_after_an_outage() {
    let mut router = Router::new(&["", ""], "key = 'source'\nrecall = 'never'");
    router.command(0, Mode::Down);
    assert_eq!(router.call(HOST, SERVER), "cable");
    router.command(0, Mode::Up);
    router.wait(50);
    assert_eq!(router.call(HOST, SERVER), "cable");
}
