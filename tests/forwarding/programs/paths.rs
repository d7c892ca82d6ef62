//! The two links, and what the server sees of each program on them.

use serde_json::Value;

use super::cast::{Follows, PROGRAMS, Program, Server};
use crate::gateway::{nft, run_all};
use crate::rig::{Rig, run};

/// Gives each link a NAT, so that a move changes the client's address on any back end, and the first its rate.
pub fn lay(rig: &Rig, rate: &str) {
    let lab = &rig.lab;
    for (link, name) in lab.links.iter().zip(["link1", "link2"]) {
        nft(
            link,
            "add table ip carrier
            add chain ip carrier out { type nat hook postrouting priority 100 ; }
            add rule ip carrier out oifname far masquerade",
        );
        lab.server.send_single_segments(name).unwrap();
        run(&lab.server, &format!("tc qdisc add dev {name} root handle 1: htb"));
    }
    run(
        &lab.links[0],
        &format!("tc qdisc add dev near root tbf rate {rate} burst 32k latency 50ms"),
    );

    // ffmpeg asks for a segment before it reads the last. Unless that fits here, it is never between two fetches.
    lab.client.set(&[("ipv4/tcp_rmem", "4096 1048576 6291456")]).unwrap();

    let mut script = "add table ip seen
        add chain ip seen in { type filter hook prerouting priority 0 ; }
        add chain ip seen out { type filter hook postrouting priority 0 ; }"
        .to_owned();
    for (class, program) in (1..).zip(PROGRAMS) {
        let (name, host) = (program.name, program.host());
        for link in ["link1", "link2"] {
            script += &format!(
                "\nadd counter ip seen {name}-{link}-in
                add counter ip seen {name}-{link}-out
                add rule ip seen in ip daddr {host} iifname {link} counter name {name}-{link}-in
                add rule ip seen out ip saddr {host} oifname {link} counter name {name}-{link}-out"
            );
        }
        let Server::Quic(follows) = program.server else { continue };
        // Neither QUIC program can limit its rate.
        for link in ["link1", "link2"] {
            run_all(
                &lab.server,
                &format!(
                    "tc class add dev {link} parent 1: classid 1:{class} htb rate 1mbit;
                    tc qdisc add dev {link} parent 1:{class} bfifo limit 20k;
                    tc filter add dev {link} parent 1: protocol ip u32 match ip src {host} flowid 1:{class}"
                ),
            );
        }
        let verdict = match follows {
            Follows::Yes => "accept",
            Follows::DropsThem => "drop",
            Follows::AnswersTheOld => "ip saddr set 198.18.12.1",
        };
        script += &format!("\nadd rule ip seen in ip daddr {host} iifname link1 {verdict}");
    }
    nft(&lab.server, &script);
}

/// The server's counters at one moment.
pub struct Seen(Value);

impl Seen {
    pub fn now(rig: &Rig) -> Self {
        Self(serde_json::from_str(&run(&rig.lab.server, "nft --json list counters")).unwrap())
    }

    /// The bytes that came from a program, by the default link and by the metered one.
    pub fn from(&self, program: &Program) -> [u64; 2] {
        self.bytes(program, "in")
    }

    pub fn to(&self, program: &Program) -> [u64; 2] {
        self.bytes(program, "out")
    }

    fn bytes(&self, program: &Program, direction: &str) -> [u64; 2] {
        [1, 2].map(|link| {
            let name = format!("{}-link{link}-{direction}", program.name);
            let mut counters =
                self.0["nftables"].as_array().unwrap().iter().map(|item| &item["counter"]);
            counters.find(|counter| counter["name"] == name).unwrap()["bytes"].as_u64().unwrap()
        })
    }
}
