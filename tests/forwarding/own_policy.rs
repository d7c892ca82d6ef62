//! A program with a policy of its own, which is `examples/nearest.rs`.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::gateway::on_any;
use crate::rig::{SAPOR, text};
use crate::traffic::Traffic;

on_back_ends!([packet, xdp_offload, kernel][it_overflows_to_the_cheapest_link_first]);

pub fn program() -> String {
    let path = Path::new(SAPOR).with_file_name("examples/nearest");
    assert!(path.exists(), "this test needs the examples: run scripts/test, with no --test");
    path.display().to_string()
}

fn it_overflows_to_the_cheapest_link_first(io: &str) {
    let links = ["tokens = 4", "tokens = 99\nprice = 2", "tokens = 3\nprice = 1"];
    on_any(io, "idle = '1m'", &links, |rig| {
        rig.edit("links = [", "policy = 'nearest'\nlinks = [");
        assert!(rig.refuse("check").contains("cannot be \"nearest\""));
        rig.program = program();
        rig.start();
        let mut traffic = Traffic::start(rig, 0);
        assert_eq!(traffic.add(rig, 6), [4, 0, 2]);
        assert_eq!(traffic.add(rig, 3), [0, 2, 1]);
        assert_eq!(rig.ask("flows --why overflow --protocol udp")["matched"], 5);
        traffic.assert_whole();
    });
}

#[test]
fn the_offline_commands_have_it_too() {
    let directory = tempfile::tempdir().unwrap();
    let links = crate::common::links_and_route(&["target = '1Mbit'", "price = 2", "price = 1"]);
    let profile =
        "[[traffic]]\narrival_rate = 3\nduration = '10s'\nrate = '100kbit'\ndeviation = 0";
    let records = (1_800_000_000..1_800_000_060).map(|at| {
        format!("{at},{},198.18.0.2,198.19.0.1,{},53,17,250000,250\n", at + 10, 1000 + at % 100)
    });
    let records = format!("ts,te,sa,da,sp,dp,pr,ibyt,ipkt\n{}", records.collect::<String>());
    for (name, content) in
        [("a.toml", links + "policy = 'nearest'"), ("p.toml", profile.into()), ("r.csv", records)]
    {
        std::fs::write(directory.path().join(name), content).unwrap();
    }
    let ask = |line: &str| -> Value {
        let mut command = Command::new(program());
        let output =
            command.args(line.split(' ')).arg("--json").current_dir(&directory).output().unwrap();
        serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{line}: {}", text(&output.stderr)))
    };
    // Every command sends overflow to the third link, which the default policy would never reach.
    let assert_skips = |links: &Value, pointer: &str| {
        let [second, third] = [1, 2].map(|at| {
            links[at].pointer(pointer).unwrap_or_else(|| panic!("{links:#}")).as_f64().unwrap()
        });
        assert!(second < 0.01 * third, "{links:#}");
    };
    assert_skips(&ask("simulate a.toml --traffic p.toml --flows 2000")["links"], "/load_bps/mean");
    assert_skips(
        &ask("simulate a.toml --workload bursts --runs 1")["upload"]["links"],
        "/bytes/mean",
    );
    assert_skips(&ask("replay a.toml r.csv --inside 198.18.0.0/24")["links"], "/bytes");
    let mesh = ask("simulate --mesh 3 --erlangs 5 --slots 5 --flows 2000 --policy nearest");
    assert!(
        mesh["policy"] == "nearest" && mesh["overflowed"]["mean"].as_f64() > Some(0.0),
        "{mesh:#}"
    );
}
