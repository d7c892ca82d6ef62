//! The two promises: a program that was written against a release keeps working, and what users stored
//! with one still opens. The lists and samples were made with 00ff74c. Add to them at each release, and
//! take nothing out. `tests/forwarding/` checks what needs a running forwarder.

mod library;
#[path = "../common/pcap.rs"]
pub mod pcap;
#[path = "../common/released.rs"]
pub mod released;
#[path = "../common/commands.rs"]
pub mod run;

use std::path::Path;

use released::{assert_has_fields, entries};
use run::{Workdir, assert_near};
use sapor::config::Config;

const PROFILE: &str = include_str!("../samples/profile-1.toml");

/// The flags in the first column of a help, and none that its prose mentions.
fn flags_in(help: &str) -> Vec<&str> {
    let entries = help.lines().map(str::trim_start).filter(|line| line.starts_with('-'));
    entries.flat_map(|line| line.split("  ").next().unwrap().split([' ', ',', '['])).collect()
}

#[test]
fn every_command_has_its_flags_and_their_choices() {
    let workdir = Workdir::new();
    for (command, released) in entries(include_str!("flags.txt")) {
        let command = command.trim_start_matches("sapor");
        let help = workdir.text(&format!("{command} -h"));
        let mut flag = "";
        for word in released {
            if word.starts_with('-') {
                flag = word;
                assert!(flags_in(&help).contains(&flag), "`sapor{command}` has lost {flag}");
            } else {
                // Arguments are parsed in order, so only a choice that is accepted gets as far as the help.
                workdir.text(&format!("{command} {flag} {word} -h"));
                workdir.refuses(&format!("{command} {flag} not-{word} -h"), "invalid value");
            }
        }
    }
}

#[test]
fn every_command_has_its_json_fields() {
    let workdir = Workdir::new();
    workdir.write("in.pcap", pcap::RAW.pcap(&pcap::steady(), false));
    workdir.write("sapor.toml", include_str!("../samples/configurations/readme.toml"));
    workdir.write("profile.toml", PROFILE);
    for (command, fields) in entries(include_str!("json.txt")) {
        assert_has_fields(command, &workdir.json(command), &fields);
    }
}

#[test]
fn every_sample_configuration_opens_with_all_its_links_and_routes() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/configurations");
    let paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(paths.len(), 8);
    for path in paths {
        let config = Config::load(&path).unwrap_or_else(|error| panic!("{error}"));
        let text = std::fs::read_to_string(&path).unwrap();
        let count = |heading: &str| text.lines().filter(|line| line.starts_with(heading)).count();
        assert_eq!(
            [config.links().len(), config.routes().len()],
            ["[[link]]", "[[route]]"].map(count)
        );
    }
}

#[test]
fn a_profile_of_the_first_format_opens_whole() {
    let workdir = Workdir::new();
    workdir.write("sapor.toml", include_str!("../samples/configurations/readme.toml"));
    workdir.write("profile.toml", PROFILE);
    let plan = workdir.json("plan targets sapor.toml --traffic profile.toml");
    // 500 flows of 100 kbit/s at a time.
    assert_near(&plan["routes"][0]["offered_bps"], 50e6, 1e-9);
    // Two fifths of the traffic at 50 kbit/s and the rest at 500 make a mean of 109.
    let outcome =
        workdir.json("simulate sapor.toml --traffic profile.toml --rates classes --flows 5e4");
    assert_near(
        &outcome["links"][0]["flow_throughput_bps"]["mean"],
        1.0 / (0.4 / 50e3 + 0.6 / 500e3),
        0.03,
    );
}
