//! The JSON fields and the metrics of a running forwarder that have been released.

use crate::lists::{assert_has_released_fields, entries};
use crate::reports::scrape;
use crate::rig::{Rig, eventually};
use crate::traffic::Traffic;

#[test]
fn a_running_forwarder_has_every_released_field_and_metric() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "[metrics]", &["quota = '1GB'\ndownload = '1Gbit'", ""]);
    assert_has_released_fields("check", &rig.ask("check"));
    assert_has_released_fields("clean", &rig.ask("clean"));
    rig.start();
    let _traffic = Traffic::start(&rig, 2);
    eventually("a flow and a probe have been measured", || {
        let status = rig.status();
        status["routes"][0].is_object() && status["links"][0]["probe_delay_seconds"].is_f64()
    });
    for command in ["status", "flows"] {
        assert_has_released_fields(command, &rig.ask(command));
    }
    let metrics = scrape(&rig, "GET /metrics");
    for (name, words) in entries(include_str!("../released/metrics.txt")) {
        assert!(metrics.contains(&format!("# TYPE {name} {}\n", words[0])), "{name} is lost");
        let sample = metrics.lines().find(|line| line.split(['{', ' ']).next() == Some(name));
        for label in &words[1..] {
            assert!(sample.unwrap().contains(&format!("{label}=")), "{name} has lost {label}");
        }
    }
    assert_has_released_fields("link", &rig.ask("link drain cable"));
    rig.edit("1GB", "2GB");
    assert_has_released_fields("reload", &rig.ask("reload"));
}
