//! Health checks by TCP, DNS and HTTP, and by the hosts that the LAN has chosen.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use sapor_core::wire::Family;
use sapor_lab::{Node, Task, server_address};

use crate::gateway::on_any;
use crate::health::block;
use crate::rig::{Rig, eventually, run};
use crate::traffic::Traffic;

on_back_ends!([packet, xdp_offload, kernel][
    a_link_is_up_while_its_service_answers_by_it,
    a_portal_that_answers_everything_fails_a_probe_by_http,
    a_provider_that_dies_beyond_the_modem_is_left_with_no_key_set,
]);

fn comes_to(rig: &Rig, states: [&str; 3]) {
    eventually(&states.join(" "), || {
        let delays = rig.per_link("probe_delay_seconds");
        rig.per_link("state") == states
            && (0..2).all(|link| states[link] != "up" || delays[link].is_f64())
    });
}

fn a_link_is_up_while_its_service_answers_by_it(io: &str) {
    for to in Family::BOTH.map(server_address) {
        let probe = |keys: &str| {
            format!(
                "probe = {{ to = '{to}', {keys}, interval = '100ms', loss = '100%' }}\nhold_down = '1ms'"
            )
        };
        let links = [
            &*probe("method = 'tcp', port = 8080"),
            &probe("method = 'dns', name = 'up.test.'"),
            "probe = false",
        ];
        on_any(io, "", &links, |rig| {
            let server = &rig.lab.server;
            block(server, "input", "meta l4proto icmp");
            // A rule that is widely copied.
            run(
                server,
                "nft add rule inet fault drops tcp flags syn / syn,ack tcp option maxseg missing drop",
            );
            let listener = server.namespace.run(|| Ok(TcpListener::bind((to, 8080))?)).unwrap();
            let socket = server.namespace.run(|| Ok(UdpSocket::bind((to, 53))?)).unwrap();
            socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
            let code = Arc::new(AtomicU8::new(3));
            let resolver = server.namespace.spawn({
                let code = code.clone();
                move |stopped| {
                    let mut query = [0; 99];
                    while !stopped() {
                        let Ok((length, from)) = socket.recv_from(&mut query) else { continue };
                        assert_eq!(
                            &query[2..length],
                            b"\x01\0\0\x01\0\0\0\0\0\0\x02up\x04test\0\0\x01\0\x01"
                        );
                        query[2..4].copy_from_slice(&[0x81, code.load(Relaxed)]);
                        socket.send_to(&query[..length], from)?;
                    }
                    Ok(())
                }
            });
            rig.start();
            comes_to(rig, ["up"; 3]);
            // A server failure, as from a modem's resolver that has no line.
            code.store(2, Relaxed);
            block(&rig.lab.links[0], "forward", "");
            comes_to(rig, ["down", "down", "up"]);
            code.store(0, Relaxed);
            run(&rig.lab.links[0], "nft delete table inet fault");
            comes_to(rig, ["up"; 3]);
            assert_eq!(rig.status()["flows"], 0);
            eventually("no connection is left half open", || {
                run(&rig.lab.server, "ss -Htn state syn-recv").is_empty()
            });
            drop(listener);
            comes_to(rig, ["down", "up", "up"]);
            resolver.stop().unwrap();
        });
    }
}

/// Serves a page in two parts, and checks each request.
fn serve(node: &Node, status: u16, text: &'static str) -> Task<()> {
    let listener = node.namespace.run(|| Ok(TcpListener::bind("[::]:80")?)).unwrap();
    socket2::SockRef::from(&listener).set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    node.namespace.spawn(move |stopped| {
        while !stopped() {
            let Ok((mut client, _)) = listener.accept() else { continue };
            let mut request = [0; 999];
            client.set_read_timeout(Some(Duration::from_secs(1)))?;
            if client.read(&mut request).is_ok() {
                assert!(request.starts_with(b"GET /check HTTP/1.0\r\nHost: up.test\r\n"));
                let _ = client
                    .write_all(format!("HTTP/1.1 {status} So\r\nServer: test\r\n\r\n").as_bytes());
                let _ = client.write_all(format!("{:3000}{text}", "").as_bytes());
            }
        }
        Ok(())
    })
}

fn a_portal_that_answers_everything_fails_a_probe_by_http(io: &str) {
    let links = [("198.19.0.1", "text = 'success'"), ("fd00:19::1", "status = 200")].map(|(to, expected)| {
        format!(
            "probe = {{ to = '{to}', method = 'http', name = 'up.test', path = '/check', {expected}, interval = '100ms', loss = '100%' }}\nhold_down = '1ms'"
        )
    });
    // That a connection is accepted answers this link's probes, and must answer no other's.
    let by_tcp = "probe = { to = '198.19.0.1', method = 'tcp', port = 81, interval = '100ms' }";
    on_any(io, "", &[&links[0], &links[1], by_tcp], |rig| {
        let server = &rig.lab.server.namespace;
        let _listener = server.run(|| Ok(TcpListener::bind("[::]:81")?)).unwrap();
        let page = serve(&rig.lab.server, 200, "success");
        rig.start();
        comes_to(rig, ["up"; 3]);
        let portals =
            [(0, 200, "198.19.0.1"), (1, 302, "fd00:19::1")].map(|(link, status, address)| {
                let portal = serve(&rig.lab.links[link], status, "Top up now");
                run(&rig.lab.links[link], &format!("ip address add {address} dev lo"));
                (portal, link, address)
            });
        comes_to(rig, ["down", "down", "up"]);
        for (portal, link, address) in portals {
            run(&rig.lab.links[link], &format!("ip address del {address} dev lo"));
            portal.stop().unwrap();
        }
        comes_to(rig, ["up"; 3]);
        page.stop().unwrap();
    });
}

fn a_provider_that_dies_beyond_the_modem_is_left_with_no_key_set(io: &str) {
    on_any(io, "", &["", ""], |rig| {
        rig.start();
        let traffic = Traffic::start(rig, 1);
        eventually("the host has been asked, as it answers no datagram", || {
            !run(&rig.lab.server, "nstat -as IcmpInEchos").ends_with("#kernel\n")
        });
        block(&rig.lab.links[0], "forward", "");
        eventually("it is found", || {
            rig.per_link("cause")[0] == "provider" || rig.per_link("failed_family")[0] == "IPv4"
        });
        eventually("the flow has moved", || traffic.tap.record().bytes()[1] > 0);
    });
}
