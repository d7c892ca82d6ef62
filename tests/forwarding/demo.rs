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
    // A private /run keeps the namespaces' names, and anything that a failure leaves, off the machine.
    let script = r#"
        set -eux
        mount -t tmpfs none /run
        LAB_FILES=$(dirname "$LAB")
        trap '"$LAB" down' EXIT
        "$LAB" up
        "$LAB" up 2>&1 | grep 'already up'
        timeout 60 "$LAB" run "$LAB_FILES/fixed.toml" &
        for _ in $(seq 200); do [ -S /run/sapor/lab.sock ] || sleep 0.1; done
        "$LAB" in client ping -n -c1 -W10 198.19.0.1
        "$LAB" in client ping -n -c1 -W10 fd00:19::1
        timeout 30 "$LAB" in link2 tcpdump -Z root -nc 1 -i near tcp > /run/seen &
        capture=$!
        timeout 30 "$LAB" in server iperf3 -s -1 &
        for _ in $(seq 200); do "$LAB" in server ss -ltn | grep -q 5201 || sleep 0.1; done
        "$LAB" in client iperf3 -c 198.19.0.1 -P 12 -b 1M -l 1000 -t 2 -R > /dev/null
        wait "$capture"
        grep 198.19.0.1 /run/seen
        "$LAB" status | grep cable
        "$LAB" in link2 ip -s -j link show far | grep -E '"rx":\{"bytes":[0-9]{6}'
        "$LAB" down
        wait
        [ -z "$(ip netns list)" ] && [ ! -e /run/sapor/lab.sock ]
    "#;
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("script");
    std::fs::write(&path, script).unwrap();
    let lab = concat!(env!("CARGO_MANIFEST_DIR"), "/netns/lab");
    let output = attempt(
        &machine(),
        &format!("env LAB={lab} SAPOR={SAPOR} unshare -m sh {}", path.display()),
    );
    assert!(output.status.success(), "{}{}", text(&output.stdout), text(&output.stderr));
}
