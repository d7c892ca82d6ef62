//! `sapor demo`, and the lab in `netns/`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use sapor_lab::{Namespace, Node};

use crate::commands::{AS_NOBODY, public_copy};
use crate::lists::assert_has_released_fields;
use crate::rig::{Process, SAPOR, attempt, run, text};

/// An empty namespace that stands in for the machine's own.
fn machine() -> Node {
    Node::new(Namespace::new().expect("this test needs root: run scripts/test"), false).unwrap()
}

#[test]
fn an_ordinary_user_with_no_other_program_sees_the_links_fill_in_turn() {
    let directory = tempfile::tempdir().unwrap();
    let output = run(
        &machine(),
        &format!("{AS_NOBODY} env -i PATH=/nowhere {} demo", public_copy(directory.path())),
    );
    assert!(!output.contains('\x1b'), "{output}");
    let rates = output.lines().filter(|line| line.contains(" s  fibre")).map(|line| {
        let words: Vec<&str> = line.split_whitespace().collect();
        ["fibre", "cable", "lte"].map(|name| {
            words[words.iter().position(|word| *word == name).unwrap() + 1].parse::<f64>().unwrap()
        })
    });
    let mut in_use: Vec<usize> =
        rates.map(|rates| rates.iter().filter(|&&rate| rate > 0.0).count()).collect();
    in_use.dedup();
    assert!(in_use.starts_with(&[1, 2, 3]) && in_use.last() <= Some(&1), "{output}");
    assert!(
        output.contains("moved flows      0") && output.contains("reordered flows  0"),
        "{output}"
    );
}

#[test]
fn root_can_run_it_on_xdp_and_get_the_summary_as_json() {
    let summary: serde_json::Value =
        serde_json::from_str(&run(&machine(), &format!("{SAPOR} demo --io xdp --json"))).unwrap();
    assert_has_released_fields("demo", &summary);
    assert_eq!((summary["io"].as_str(), summary["moved_flows"].as_u64()), (Some("xdp"), Some(0)));
    assert!(
        summary["links"].as_array().unwrap().iter().all(|link| link["flows"].as_u64() > Some(20))
    );
    assert!(
        summary["tcp_bytes_received"].as_u64() > Some(10_000_000)
            && summary["udp_packets_received"].as_u64() > Some(10_000)
    );
}

#[test]
fn an_ordinary_user_can_play_a_workload_by_either_rule() {
    let directory = tempfile::tempdir().unwrap();
    let demo =
        format!("{AS_NOBODY} env -i {} demo --workload slow-link", public_copy(directory.path()));
    let output = run(&machine(), &demo);
    assert!(
        ["1 s  cheap", "on the costly link  0.0%", "unfinished fetches  0"]
            .iter()
            .all(|part| output.contains(part)),
        "{output}"
    );
    // The paper's rule has eight tokens for the page's 30 connections.
    let summary: serde_json::Value =
        serde_json::from_str(&run(&machine(), &format!("{demo} --rule paper --json"))).unwrap();
    assert!(
        summary["flows_started"] == 30 && summary["costly_share"].as_f64() > Some(0.5),
        "{summary:#}"
    );
}

#[test]
fn there_is_nothing_for_a_kill_to_leave_behind() {
    let machine = machine();
    let before = run(&machine, "ip -d link");
    let spawn = || Ok(Command::new(SAPOR).arg("demo").stdout(Stdio::piped()).spawn()?);
    let mut demo = Process(machine.namespace.run(spawn).unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("1 s  fibre")));

    // In full swing: no child process, no mount, no socket, and nothing in the machine's own network.
    let process = std::path::PathBuf::from(format!("/proc/{}", demo.0.id()));
    let children = Command::new("pgrep").args(["-P", &demo.0.id().to_string()]).output().unwrap();
    assert_eq!(text(&children.stdout), "");
    let held: Vec<_> = process
        .join("fd")
        .read_dir()
        .unwrap()
        .filter_map(|fd| fd.unwrap().path().read_link().ok())
        .collect();
    let namespaces: Vec<String> = held
        .iter()
        .map(|path| path.display().to_string())
        .filter(|name| name.starts_with("net:"))
        .collect();
    let mounts = std::fs::read_to_string(process.join("mountinfo")).unwrap();
    assert!(
        namespaces.len() == 6 && !namespaces.iter().any(|name| mounts.contains(name)),
        "{namespaces:?}"
    );
    assert!(!run(&machine, "ss -xl").contains("sapor"));
    assert_eq!(run(&machine, "ip -d link"), before);
}

#[test]
fn where_user_namespaces_are_forbidden_it_says_what_to_run() {
    // The limit is set inside a user namespace of the test's own.
    let script = format!(
        "echo 0 > /proc/sys/user/max_user_namespaces && exec setpriv --bounding-set -all '{SAPOR}' demo"
    );
    let output = Command::new("unshare").args(["-Urn", "sh", "-c", &script]).output().unwrap();
    assert!(
        output.status.code() == Some(1) && text(&output.stderr).contains("hint: run `sudo "),
        "{output:?}"
    );
}

#[test]
fn the_lab_comes_up_for_ordinary_tools_and_goes_away() {
    let script = r#"
        set -eux
        mount -t tmpfs none /run
        LAB_FILES=$(dirname "$LAB")
        trap '"$LAB" down' EXIT
        "$LAB" up
        "$LAB" up 2>&1 | grep 'already up'
        timeout 60 "$LAB" run "$LAB_FILES/fixed.toml" &
        for _ in $(seq 200); do [ -S /run/sapor/lab.sock ] && break; sleep 0.1; done
        "$LAB" in client ping -n -c1 -W10 198.19.0.1
        "$LAB" in client ping -n -c1 -W10 fd00:19::1
        timeout 30 "$LAB" in link2 tcpdump -Z root -nc 1 -i near tcp > /run/seen &
        capture=$!
        timeout 30 "$LAB" in server iperf3 -s -1 &
        for _ in $(seq 200); do "$LAB" in server ss -ltn | grep -q 5201 && break; sleep 0.1; done
        "$LAB" in client iperf3 -c 198.19.0.1 -P 12 -b 1M -l 1000 -t 2 -R > /dev/null
        wait "$capture"
        grep 198.19.0.1 /run/seen
        "$LAB" status | grep cable
        "$LAB" in link2 ip -s -j link show far | grep -E '"rx":\{"bytes":[0-9]{6}'
        "$LAB" down
        wait
        [ -z "$(ip netns list)" ] && [ ! -e /run/sapor/lab.sock ]
    "#;
    with_the_lab(script);
}

/// Runs a script, and gives its output. A private /run keeps the namespaces' names, and anything that a failure leaves,
/// off the machine.
fn with_the_lab(script: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("script");
    std::fs::write(&path, script).unwrap();
    let lab = concat!(env!("CARGO_MANIFEST_DIR"), "/netns/lab");
    let output = attempt(
        &machine(),
        &format!("env LAB={lab} SAPOR={SAPOR} unshare -m sh {}", path.display()),
    );
    assert!(output.status.success(), "{}{}", text(&output.stdout), text(&output.stderr));
    text(&output.stdout).to_string()
}

#[test]
fn the_labs_links_have_the_rates_and_delays_that_it_is_given() {
    let script = r#"
        set -eux
        mount -t tmpfs none /run
        trap '"$LAB" down' EXIT
        "$LAB" up --rate 1Mbit,2Mbit 2>&1 | grep 'one for each of the 3' >&2
        [ -z "$(ip netns list)" ]
        "$LAB" up --rate 4Mbit,1Mbit,1Mbit --download 8Mbit --delay 40ms,100ms,0s >&2
        relay=$(ip netns pids sapor-link1)
        timeout 60 "$LAB" run "$(dirname "$LAB")/fixed.toml" >&2 &
        for _ in $(seq 200); do [ -S /run/sapor/lab.sock ] && break; sleep 0.1; done
        least() { "$LAB" in "$1" ping -nq -c8 -i0.1 -W10 "$2" | sed -n 's|^rtt.*= \([0-9.]*\)/.*|\1|p'; }
        least client 198.19.0.1
        least client fd00:19::1
        "$LAB" in link2 ip link set near down
        "$LAB" in link2 ip link set near up
        least forwarder 198.18.2.2
        "$LAB" in forwarder ip route add 198.18.12.2 via 198.18.2.2
        least forwarder 198.18.12.2
        timeout 40 "$LAB" in server iperf3 -s -B 198.19.0.1 >&2 &
        for _ in $(seq 200); do "$LAB" in server ss -ltn | grep -q 5201 && break; sleep 0.1; done
        for way in "" -R; do
            "$LAB" in client iperf3 -c 198.19.0.1 -u -b 12M -l 1372 -t 3 -f m $way | awk '/receiver/ { print $7 }'
            sleep 0.5
        done
        "$LAB" down
        wait
        [ -z "$(ls "/proc/$relay/fd")" ]
    "#;
    let output = with_the_lab(script);
    let figures: Vec<f64> = output.lines().map(|line| line.parse().unwrap()).collect();
    // Milliseconds, and then Mbit/s of payload, which is 98% of each packet.
    let expected = [38.0..44.0, 38.0..44.0, 0.0..2.0, 98.0..104.0, 3.6..4.1, 7.2..8.2];
    assert!(
        figures.len() == 6 && expected.iter().zip(&figures).all(|(range, got)| range.contains(got)),
        "{figures:?}"
    );
}

#[test]
fn a_workloads_file_is_played_on_its_own_links() {
    let directory = tempfile::tempdir().unwrap();
    let (sapor, file) = (public_copy(directory.path()), directory.path().join("own.toml"));
    let demo = format!("{AS_NOBODY} {sapor} demo --workload {} --json", file.display());
    let write = |links: &str| {
        let text = format!(
            "length = '3s'\ntraffic = {{ kind = 'stream', rate = '8Mbit' }}\nlink = [{links}]"
        );
        std::fs::write(&file, text).unwrap()
    };
    write("{ capacity = '4Mbit' }");
    let summary: serde_json::Value = serde_json::from_str(&run(&machine(), &demo)).unwrap();
    let [peak, loss] =
        [&summary["links"][0]["peak_bps"], &summary["loss"]].map(|own| own.as_f64().unwrap());
    assert!((3.7e6..4.3e6).contains(&peak) && (0.45..0.55).contains(&loss), "{summary:#}");

    write("{}, {}, {}, {}");
    assert!(text(&attempt(&machine(), &demo).stderr).contains("the lab has only 3 links"));
}
