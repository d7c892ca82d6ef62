//! `sapor init` on a host that is no router yet, with its steps taken as they are printed.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Output, Stdio};
use std::sync::mpsc;

use sapor_core::wire::Family;
use sapor_lab::client_address;

use super::calls::assert_reset;
use super::{Router, nft, run_all};
use crate::rig::{PATIENCE, Process, SAPOR, eventually, run, text};

const SPEEDS: &str = "--speed wan0=50Mbit/10Mbit --speed wan1=30Mbit/10Mbit";

impl Router {
    /// One with two uplinks, and a directory for its `/etc` that has only the way to `iptables`.
    fn new_host() -> Self {
        let router = Self::configured("", &[""]);
        let off = [
            ("ipv4/ip_forward", "0"),
            ("ipv4/conf/all/rp_filter", "1"),
            ("ipv6/conf/all/forwarding", "0"),
        ];
        router.lab.forwarder.set(&off).unwrap();
        run(&router.lab.forwarder, "ip link del wan2");
        fs::create_dir_all(router.path("etc/alternatives")).unwrap();
        router
    }

    /// A shell in which `sapor` is the program, and `/etc` and `/run` are not the machine's.
    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("unshare");
        let script = format!(
            "mount --bind /etc/alternatives etc/alternatives; mount --rbind etc /etc;
             mount -t tmpfs none /run; PATH=${{0%/*}}:$PATH; {script}"
        );
        command.args(["--mount", "sh", "-ec", &script, SAPOR]).current_dir(self.directory.path());
        command
    }

    fn in_shell(&self, script: &str) -> Output {
        self.lab.forwarder.namespace.run(|| Ok(self.shell(script).output()?)).unwrap()
    }

    /// The file that it prints, and the script of its steps but for the start.
    #[track_caller]
    fn init(&self, flags: &str) -> (String, String) {
        let output = self.in_shell(&format!("sapor init {flags}"));
        let said = text(&output.stderr);
        assert!(output.status.success(), "{said}");
        let steps = &said[said.find("# 1. ").unwrap()..said.rfind("sapor check").unwrap()];
        (text(&output.stdout), steps.to_owned())
    }

    #[track_caller]
    fn take(&self, file: &str, steps: &str) {
        let output = self.in_shell(steps);
        assert!(output.status.success(), "{steps}{}", text(&output.stderr));
        let own = format!("[forwarder]\ncontrol = {:?}", self.path("control"));
        fs::write(self.path("sapor.toml"), file.replace("[forwarder]", &own)).unwrap();
    }
}

#[test]
fn the_file_and_the_steps_make_a_router_that_fails_over() {
    let mut router = Router::new_host();
    let odd = "w$(id)'.1";
    run_all(
        &router.lab.forwarder,
        &format!(
            "ip link set wan1 down; ip link set wan1 name {odd} up;
            ip link add docker0 type bridge; ip address add 198.18.8.1/24 dev docker0"
        ),
    );
    nft(
        &router.lab.forwarder,
        "add table inet filter
        add chain inet filter forward { type filter hook forward priority 0 ; policy drop ; }
        add rule inet filter forward iifname lan0 oifname wan0 accept
        add rule inet filter forward ip saddr 198.18.0.3 drop
        add rule inet filter forward counter drop",
    );
    let flags = r#"--speed wan0=50Mbit/10Mbit --speed "w\$(id)'.1=30Mbit/10Mbit" --metered "w\$(id)'.1=100GB""#;
    let refusal = router.in_shell(&format!("sapor init {flags}"));
    assert!(
        refusal.stdout.is_empty()
            && text(&refusal.stderr).contains(r"--via 'w$(id)'\''.1'=ADDRESS")
    );

    let flags = format!(r#"{flags} --via "w\$(id)'.1=198.18.2.2""#);
    let before = router.kernel();
    let (file, steps) = router.init(&flags);
    assert_eq!(router.kernel(), before);
    assert_eq!(fs::read_dir(router.path("etc")).unwrap().count(), 1);
    router.take(&file, "");
    assert!(router.refuse("check").contains("forwarding is off"));
    router.take(&file, &steps);
    assert!(router.tell("check").ends_with("The configuration is good.\n"));
    assert!(router.init(&flags).1.starts_with("# 1. Save the configuration"));
    assert!(fs::read_to_string(router.path("etc/nftables.conf")).unwrap().contains("masquerade"));

    router.start();
    let call = || router.call_from(client_address(Family::V4, 0));
    let first = call();
    assert_eq!(first.link(), 0);
    run(&router.lab.links[0], "ip link set near down");
    assert_reset([&first]);
    assert_eq!(call().link(), 1);
    let blocked = Some(client_address(Family::V4, 1));
    assert!(router.try_call(&router.lab.client, blocked, Family::V4, PATIENCE / 20).is_err());
}

#[test]
fn both_families_fail_over_where_both_uplinks_have_both() {
    let mut router = Router::new_host();
    run_all(
        &router.lab.forwarder,
        "iptables -P FORWARD DROP; iptables -A INPUT -p tcp --dport 9 -j REJECT; ip6tables -A FORWARD -j REJECT",
    );
    let flags = format!("{SPEEDS} --probe 198.19.0.1,fd00:19::1");
    let (file, steps) = router.init(&flags);
    router.take(&file, &steps);
    assert!(router.init(&flags).1.starts_with("# 1. Save the configuration"));
    assert!(router.tell("check").ends_with("The configuration is good.\n"));
    router.start();
    let links = || Family::BOTH.map(|family| router.call_from(client_address(family, 0)).link());
    assert_eq!(links(), [0, 0]);
    run(&router.lab.links[0], "ip link set far down");
    eventually("wan0 fails", || router.per_link("state")[0] == "down");
    assert_eq!(links(), [1, 1]);
}

#[test]
fn the_steps_take_metered_links_out_of_the_best_routes() {
    let via = |net: u8| {
        [format!("198.18.{net}.2"), format!("fd00:{net}::2")]
            .map(|to| format!("via {to} dev wan{}", net - 1))
    };
    for (order, is_multipath, metered) in [
        ([1, 2, 3], false, "wan0"),
        ([1, 2, 3], true, "wan0"),
        ([1, 2, 3], true, "wan1"),
        ([3, 2, 1], true, "wan0 wan2"),
    ] {
        let router = Router::configured("", &["", "", ""]);
        fs::create_dir_all(router.path("etc/alternatives")).unwrap();
        let ip = |family: usize, rest: &str| {
            run(&router.lab.forwarder, &format!("ip -{} route {rest}", 4 + 2 * family))
        };
        for family in 0..2 {
            ip(family, "flush default");
            let ways = order.map(|net| via(net)[family].clone());
            match is_multipath {
                true => {
                    _ = ip(
                        family,
                        &format!("add default metric 7 nexthop {}", ways.join(" nexthop ")),
                    )
                }
                false => ways
                    .iter()
                    .for_each(|way| _ = ip(family, &format!("append default {way} metric 7"))),
            }
        }
        let flags = format!(
            "{SPEEDS} --speed wan2=9Mbit/9Mbit --metered {}",
            metered.replace(' ', " --metered ")
        );
        let (file, steps) = router.init(&flags);
        router.take(&file, &steps);
        assert!(router.init(&flags).1.starts_with("# 1. Save the configuration"), "{steps}");
        for (family, name) in [0, 1]
            .into_iter()
            .flat_map(|family| ["wan0", "wan1", "wan2"].map(|name| (family, name)))
        {
            assert!(ip(family, "show default").contains(name), "{steps}");
            assert_eq!(
                ip(family, "show default metric 7").contains(name),
                !metered.contains(name),
                "{steps}"
            );
        }
    }
}

#[test]
fn the_steps_lose_nothing_of_a_route() {
    let (metered, free) = ("via 198.18.1.2 dev wan0", "via 198.18.2.2 dev wan1");
    for (route, after) in [
        (
            "via 198.18.9.9 dev wan0 src 198.18.1.1 onlink".to_owned(),
            Some("src 198.18.1.1 metric 300 onlink"),
        ),
        (format!("{metered} mtu 1400"), None),
        ("via inet6 fd00:1::2 dev wan0".to_owned(), None),
        ("nhid 1".to_owned(), None),
        (format!("nexthop {metered} nexthop {free} weight 2"), None),
        (format!("{metered}; ip route add default metric 9 {metered}"), None),
    ] {
        let router = Router::new_host();
        let node = &router.lab.forwarder;
        run_all(
            node,
            &format!(
                "ip route flush default; ip nexthop add id 1 {metered}; ip route add default metric 200 {free}; ip -4 route add default metric 7 {route}"
            ),
        );
        let before = run(node, "ip route show default");
        let (file, steps) = router.init(&format!("{SPEEDS} --metered wan0"));
        assert!(steps.contains("IPv4 default route of wan0 last"), "{steps}");
        router.take(&file, &steps);
        let now = run(node, "ip route show default");
        assert!(
            after.map_or(now == before, |own| now.contains(own) && !now.contains("metric 7")),
            "{steps}{now}"
        );
    }
}

#[test]
fn an_advertised_route_is_put_last_by_the_kernels_setting() {
    let router = Router::new_host();
    let node = &router.lab.forwarder;
    node.set(&[("ipv6/conf/wan0/accept_ra", "2")]).unwrap();
    run_all(
        node,
        "ip -6 route flush default dev wan0; ip -6 route add default via fe80::1 dev wan0 proto ra metric 1",
    );
    let (file, steps) = router.init(&format!("{SPEEDS} --metered wan0"));
    router.take(&file, &steps);
    let metric: u32 =
        run(node, "cat /proc/sys/net/ipv6/conf/wan0/ra_defrtr_metric").trim().parse().unwrap();
    assert!(
        steps.contains(&format!("ra_defrtr_metric = {metric}")) && !steps.contains("ip -6"),
        "{steps}"
    );
}

#[test]
fn a_second_value_of_a_flag_is_not_taken_for_the_file() {
    let router = Router::new_host();
    for flags in
        ["--probe 198.19.0.1 198.19.0.2", "--metered wan0 wan1", "--metered wan0=1GB wan1=1GB"]
    {
        let output = router.in_shell(&format!("sapor init {SPEEDS} {flags}"));
        assert!(
            !output.status.success() && text(&output.stderr).contains("put its flag before it")
        );
    }
}

#[test]
fn what_mwan3_refused_is_refused() {
    let mut router = Router::new_host();
    let config = "config interface wan; option enabled 1\nconfig interface wanb; option enabled 1
        config member b; option interface wanb\nconfig policy second; list use_member b
        config rule tv; option src_ip 198.18.0.3; option use_policy unreachable
        config rule work; option src_ip 198.18.0.4; option use_policy second";
    fs::write(router.path("mwan3"), config).unwrap();
    fs::write(router.path("network"), "config interface wan\noption device wan0").unwrap();
    let (file, steps) = router.init(&format!("{SPEEDS} --from-mwan3 mwan3 --device wanb=wan1"));
    router.take(&file, &steps);
    router.start();
    let link = |host| {
        let call = router.try_call(
            &router.lab.client,
            Some(client_address(Family::V4, host)),
            Family::V4,
            PATIENCE / 10,
        );
        call.ok().map(|call| call.link())
    };
    assert_eq!([0, 1, 2].map(link), [Some(0), None, Some(1)]);
}

#[test]
fn on_a_terminal_it_asks_and_writes_and_overwrites_nothing() {
    let router = Router::new_host();
    let path = router.path("etc/sapor/sapor.toml");
    let converse = |before_the_end: &dyn Fn()| {
        let mut command =
            router.shell("umask 077; SHELL=/bin/sh script -qec 'sapor init' /dev/null");
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process =
            Process(router.lab.forwarder.namespace.run(|| Ok(command.spawn()?)).unwrap());
        let (mut keys, output) =
            (process.0.stdin.take().unwrap(), process.0.stdout.take().unwrap());
        let (sender, receiver) = mpsc::channel();
        std::thread::spawn(move || {
            std::io::BufReader::new(output).bytes().try_for_each(|byte| sender.send(byte.unwrap()))
        });
        let mut screen = Vec::new();
        for (prompt, answer) in [
            ("How fast is wan0", "50/10"),
            ("has no unit", "50Mbit/10Mbit"),
            ("How fast is wan1", "30Mbit/5Mbit"),
            ("metered?", "lte"),
            ("not among the uplinks", "wan1"),
            ("wan1 carry", "100GB"),
            ("billing month", ""),
            ("pinged", ""),
        ] {
            while !screen.ends_with(prompt.as_bytes()) {
                screen.push(
                    receiver
                        .recv_timeout(PATIENCE)
                        .unwrap_or_else(|_| panic!("{prompt}: {}", text(&screen))),
                );
            }
            if prompt == "pinged" {
                before_the_end();
            }
            writeln!(keys, "{answer}").unwrap();
        }
        screen.extend(std::iter::from_fn(|| receiver.recv_timeout(PATIENCE).ok()));
        (process.0.wait().unwrap().success(), text(&screen))
    };
    let (is_done, screen) = converse(&|| ());
    assert!(is_done && screen.contains("Wrote /etc/sapor/sapor.toml"), "{screen}");
    assert_eq!(
        fs::read_to_string(&path).unwrap(),
        router.init("--speed wan0=50Mbit/10Mbit --speed wan1=30Mbit/5Mbit --metered wan1=100GB").0
    );
    assert_eq!(
        text(&router.in_shell("stat -c %a /etc/sapor /etc/sapor/sapor.toml").stdout),
        "755\n644\n"
    );

    fs::remove_file(&path).unwrap();
    let (is_done, screen) =
        converse(&|| std::os::unix::fs::symlink(router.path("elsewhere"), &path).unwrap());
    assert!(
        !is_done && screen.contains("File exists") && screen.contains("quota = \"100GB\""),
        "{screen}"
    );
    let refusal = router.in_shell(&format!("sapor init {SPEEDS} /etc/sapor/sapor.toml"));
    assert!(text(&refusal.stderr).contains("exists, and is left as it is"));
    assert!(!router.path("elsewhere").exists());
}
