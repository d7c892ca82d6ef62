//! `sapor bench`, and the loop that it measures in. No speed is asserted.

use std::process::{Command, Output, Stdio};

use sapor_core::wire::Family;
use sapor_lab::bench::job::{Flows, Job};
use sapor_lab::bench::rig::Rig;
use sapor_lab::bench::{Contender, Loop, Quirk, cores, rate};
use serde_json::{Value, json};

use crate::commands::{AS_NOBODY, public_copy};
use crate::rig::{Process, SAPOR, eventually, run, text, yield_to_other_tests};

fn attempt(line: &str) -> Output {
    yield_to_other_tests();
    let words: Vec<&str> = line.split(' ').collect();
    Command::new(words[0]).args(&words[1..]).output().unwrap()
}

fn printed(line: &str) -> String {
    let output = attempt(line);
    assert!(output.status.success(), "{}", text(&output.stderr));
    text(&output.stdout)
}

/// Linux's routing in a loop, with this ruleset.
fn linux_with(quirks: &[Quirk], flows: Flows, ruleset: &str) -> Rig<Loop> {
    yield_to_other_tests();
    let contender = Contender { quirks: quirks.to_vec(), ..Contender::linux() };
    let rig = Rig::new(&contender, Job::Among(flows)).unwrap();
    // XDP can send only to a veth that has a ring.
    if contender.has(Quirk::BypassesTc) {
        run(&rig.forwarder, "ethtool -K in gro on");
    }
    rig.forwarder.namespace.run(|| Ok(sapor_linux::io::kernel::nft::run(ruleset, false)?)).unwrap();
    rig
}

fn take_a_turn(rig: &mut Rig<Loop>) -> anyhow::Result<f64> {
    cores::on_last(1, || rig.turn(|rig| rate::measure(rig, &[64])))
}

#[test]
fn root_gets_each_back_end_beside_linux_as_json() {
    let flags = "--io packet,xdp,kernel --size imix --flows 300 --overflow 25% --ipv6 --rounds 2";
    let all: Vec<Value> =
        serde_json::from_str(&printed(&format!("{SAPOR} bench {flags} --json"))).unwrap();
    let rows: Vec<_> = all.iter().map(|row| json!([row["io"], row["offload"]])).collect();
    assert_eq!(json!(rows), json!([["packet", true], ["kernel", false], ["xdp", true]]));
    for row in &all {
        let inputs = ["size", "imix", "flows", "ipv6", "scattered"].map(|name| &row[name]);
        assert_eq!(
            json!(inputs),
            json!([(7 * 64 + 4 * 590 + 1514) as f64 / 12.0, true, 300, true, true])
        );
        assert_eq!(row["linux"]["ratio_to_linux"], json!({ "mean": 1.0, "ci95": 0.0 }));
        let mean = |name: &str| row["sapor"][name]["mean"].as_f64().unwrap();
        assert!((mean("packets_per_second") * mean("ns_per_packet") - 1e9).abs() < 1.0, "{row:#}");
        let latencies =
            [0.0, mean("latency_p50_us"), mean("latency_p90_us"), mean("latency_p99_us")];
        assert!(latencies.is_sorted_by(|less, more| less < more), "{row:#}");
    }
    assert!(
        [&all[0], &all[2]].iter().all(|row| row["sapor"]["overflowed_share"] == 0.25),
        "{all:#?}"
    );
}

#[test]
fn an_ordinary_user_gets_a_table_a_sheet_and_a_plot_of_a_sweep() {
    let directory = tempfile::tempdir().unwrap();
    let sapor = public_copy(directory.path());
    std::os::unix::fs::chown(directory.path(), Some(65534), None).unwrap();
    let bench = format!("{AS_NOBODY} env -i {sapor} bench");
    let table = printed(&format!(
        "{bench} --flows 10,100 --policy hash --rounds 2 --csv {sapor}.csv --svg {sapor}.svg"
    ));
    assert!(table.contains("packet/hash") && table.contains("Without root"), "{table}");
    let [csv, svg] =
        ["csv", "svg"].map(|kind| std::fs::read_to_string(format!("{sapor}.{kind}")).unwrap());
    let rows = csv.lines().map(|line| line.split(',').take(6).collect::<Vec<_>>().join(" "));
    let expected = [
        "size flows workers overflow ip forwarder",
        "64 10 1 0 4 linux",
        "64 10 1 0 4 packet/hash",
        "64 100 1 0 4 linux",
        "64 100 1 0 4 packet/hash",
    ];
    assert_eq!(rows.collect::<Vec<_>>(), expected);
    assert!(svg.contains("packet/hash") && svg.contains("linux"));
    for flag in ["--io xdp", "--offload"] {
        let refusal = text(&attempt(&format!("{bench} {flag}")).stderr);
        assert!(refusal.contains(flag) && refusal.contains("use sudo"), "{refusal}");
    }
}

#[test]
fn what_is_past_a_limit_is_refused_before_anything_is_measured() {
    for (flags, code, cause) in [
        ("--size 63", 2, "from 64 to the limit of 1514"),
        ("--flows 7e6", 2, "limit of 6000000"),
        ("--flows 0", 2, "from 1"),
        ("--overflow 100%", 2, "under 100%"),
        ("--size 64..1514", 1, "the limit is 30"),
        ("--io kernel --flows 6e6", 1, "nf_conntrack_max"),
        ("--svg /dev/null", 1, "draws a sweep"),
        ("--json --csv", 1, "cannot both print"),
    ] {
        let output = attempt(&format!("{SAPOR} bench {flags}"));
        let said = text(&output.stderr);
        assert!(said.starts_with("error") && said.contains(cause), "{flags}: {said}");
        assert_eq!(output.status.code(), Some(code), "{flags}");
    }
    let core = cores::allowed().unwrap()[0];
    let output = attempt(&format!("taskset -c {core} {SAPOR} bench --workers 2"));
    assert!(text(&output.stderr).contains("each worker needs a core"), "{output:?}");
}

#[test]
fn a_packet_is_of_another_of_the_flows_at_each_hop() {
    for (quirks, family) in [
        (&[][..], Family::V4),
        (&[Quirk::TakesLongLoop], Family::V4),
        (&[Quirk::BypassesTc], Family::V6),
    ] {
        let ruleset = "table inet seen {
            set flows { typeof udp sport . udp dport; flags dynamic; }
            chain forward { type filter hook forward priority 0; add @flows { udp sport . udp dport }; }
        }";
        let mut rig = linux_with(quirks, Flows { family, ..Flows::new(10_000) }, ruleset);
        // So many packets make 30 hops for each flow, but are themselves of few.
        while rig.wiring.injectors[0].injected() < 1200 {
            take_a_turn(&mut rig).unwrap();
        }
        let listing: Value =
            serde_json::from_str(&run(&rig.forwarder, "nft -j list set inet seen flows")).unwrap();
        assert_eq!(listing["nftables"][1]["set"]["elem"].as_array().unwrap().len(), 10_000);
    }
}

#[test]
fn one_lost_or_doubled_packet_fails_the_run() {
    for (fault, word) in [("drop", "lost"), ("dup to 198.18.1.2 device out", "doubled")] {
        let ruleset = format!(
            "table ip fault {{
                chain forward {{ type filter hook forward priority 0; ip ttl 9 limit rate 1/day burst 1 packets {fault}; }}
            }}"
        );
        let error = take_a_turn(&mut linux_with(&[], Flows::new(10), &ruleset)).unwrap_err();
        assert_eq!(format!("{error:#}"), format!("linux failed: packets were {word} in the loop"));
    }
}

#[test]
fn a_kill_leaves_no_process_and_no_file() {
    yield_to_other_tests();
    let directory = tempfile::tempdir().unwrap();
    let mut command = Command::new(SAPOR);
    command.args(["bench", "--flows", "10"]).env("TMPDIR", directory.path());
    let bench = Process(command.current_dir(&directory).stderr(Stdio::null()).spawn().unwrap());
    let mut child = String::new();
    // Stopped, it can do nothing to end itself.
    eventually("the forwarder rests between its turns", || {
        child = text(&attempt(&format!("pgrep --runstates T --parent {}", bench.0.id())).stdout);
        !child.is_empty()
    });
    drop(bench);
    eventually("the forwarder ends", || {
        std::fs::read_link(format!("/proc/{}/exe", child.trim())).is_err()
    });
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}
