//! `sapor simulate --workload`, and the library's `simulation`.

use std::time::Duration;

use sapor::model::multirate::{Class, Link as Shared};
use sapor::simulation::{Link, Policy, Simulation, Workload};
use sapor_core::config::{Builder, Policy as BuiltIn};
use sapor_core::engine::Flow;

use super::common::links_and_route;
use super::*;

fn play(config: &str, workload: &str, flags: &str) -> Value {
    let workdir = Workdir::new();
    workdir.write("sapor.toml", config).write("own.toml", workload);
    workdir.json(&format!("simulate sapor.toml --workload own.toml {flags}"))
}

#[test]
fn transfers_on_one_link_get_bonald_and_virtamos_throughput() {
    let config = links_and_route(&["download = '20Mbit'"]);
    // In units of 5 Mbit/s. Transfers without a peak rate of their own have the link's.
    for (peak, units, load) in [("rate = '5Mbit'", 1, 2.4), ("", 4, 2.0)] {
        let workload = format!(
            "length = '10m'\nlink = {{ round_trip = '2ms', queue = '20ms' }}\n\
             [[traffic]]\nkind = 'transfers'\nsize = '1MB'\nload = '{}Mbit'\n{peak}",
            5.0 * load
        );
        let model =
            Shared::new(4, &[Class { rate: units, demand: load }]).unwrap().elastic().unwrap();
        let outcome = play(&config, &workload, "--runs 12");
        assert_near(
            &outcome["download"]["transfer_throughput_bps"]["mean"],
            5e6 * model.throughput[0],
            0.05,
        );
    }
}

#[test]
fn each_direction_has_its_own_bytes_loss_and_times() {
    // The link sends 100 Mbit/s and receives 10.
    let workload = "length = '10s'\ntraffic = [
        { kind = 'stream', rate = '20Mbit' },
        { kind = 'stream', rate = '20Mbit', direction = 'upload', until = '5s' },
        { kind = 'bulk', size = '1kB', direction = 'upload', from = '6s' }]";
    let outcome = play(&links_and_route(&["download = '10Mbit'"]), workload, "--runs 1");
    let [upload, download] = [&outcome["upload"], &outcome["download"]];
    assert_near(&upload["links"][0]["bytes"]["mean"], 12.5e6, 0.001);
    assert_near(&download["links"][0]["bytes"]["mean"], 12.5e6, 0.02);
    assert_near(&download["links"][0]["loss"]["mean"], 0.5, 0.02);
    assert_eq!(mean(&upload["loss"]), 0.0);
    // A handshake and one way, with 20 ms to a round trip.
    assert_near(&upload["mean_transfer_seconds"]["mean"], 0.03, 0.01);
    assert!(download["mean_transfer_seconds"].is_null());
}

#[test]
fn a_file_can_say_what_a_name_says() {
    let file = "length = '40s'\ntraffic = [{ kind = 'pages', per_second = 1.5 }, { kind = 'players', count = 3 }]";
    let workdir = Workdir::new();
    let [named, own] = ["busy", "own.toml"].map(|workload| {
        workdir.write("own.toml", file).json(&format!("simulate --workload {workload} --runs 3"))
    });
    assert!(mean(&named["download"]["median_page_seconds"]) > 0.1);
    assert_eq!(named, own);
}

#[test]
fn traffic_takes_the_route_that_it_names_and_waits_if_that_drops_it() {
    let config = links_and_route(&["tokens = 1", "tokens = 99"])
        + "[[route]]\nto = '198.19.7.0/24'\nlinks = 'fibre'\nwhen_full = 'drop'";
    let workload = "length = '5s'\ntraffic = { kind = 'bursts', every = '1m', count = 2, size = '1B', to = '198.19.7.1' }";
    let outcome = play(&config, workload, "--runs 1");
    assert_eq!(
        (mean(&outcome["flow_blocking"]), mean(&outcome["download"]["links"][1]["bytes"])),
        (0.5, 0.0)
    );
    // The first holds the token for 1.1 s, so the second gets in with its third SYN.
    assert_near(&outcome["download"]["mean_transfer_seconds"]["mean"], 1.04, 0.01);
    assert!(warns(&outcome, "fibre has no `download`"));
}

#[test]
fn a_wrong_workload_is_refused_with_its_line_or_its_limit() {
    let workdir = Workdir::new();
    workdir.refuses("simulate --workload ofice", "the names are: quiet, evening, workday, office");
    for (traffic, words) in [
        ("kind = 'pagse'", "did you mean `pages`?"),
        ("kind = 'pages'", "has no `per_second`"),
        (
            "kind = 'bulk', size = '1MB', count = 2",
            "own.toml:2:50: this kind of traffic has no `count`",
        ),
        ("kind = 'bulk', size = '1Mb'", "is not a volume"),
        ("kind = 'bulk', size = '1MB', from = '2h'", "less than `length`"),
        ("kind = 'mice', per_second = 1e6", "the limits are 500000 and 100 GB"),
        ("kind = 'stream', rate = '1Tbit'", "the limits are"),
        ("kind = 'mice', per_second = 1, to = 'fd00::1'", "no route of the configuration holds"),
    ] {
        workdir.write("own.toml", format!("length = '1h'\ntraffic = {{ {traffic} }}"));
        workdir.refuses("simulate --workload own.toml", words);
    }
}

#[test]
fn the_documented_workload_plays() {
    let page = include_str!("../../docs/reference/workloads.md");
    let file = page.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    let outcome = play(&links_and_route(&["download = '20Mbit'"; 2]), file, "--runs 1");
    assert!(
        outcome["download"]["late_video"].is_object()
            && outcome["upload"]["mean_transfer_seconds"].is_object()
    );
}

#[test]
fn a_comparison_of_policies_shows_the_loss_of_both_directions() {
    let profile = entry(11.05, "") + &entry(110.5, "direction = 'download'");
    let workdir = Workdir::new();
    workdir
        .write("sapor.toml", links_and_route(&["download = '50Mbit'", ""]))
        .write("profile.toml", profile);
    let csv = workdir.text(
        "simulate sapor.toml --traffic profile.toml --policy single,ordered --flows 5000 --csv",
    );
    let rows: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    let single = |column: &str| {
        rows[1][rows[0].iter().position(|name| *name == column).unwrap()].parse::<f64>().unwrap()
    };
    assert!(single("loss") == 0.0 && (single("download_loss") - 0.5).abs() < 0.03, "{csv}");
}

struct FirstWith(fn(&Link) -> bool);

impl Policy for FirstWith {
    fn choose(&mut self, _: Duration, _: &Flow, links: &[Link]) -> Option<usize> {
        links.iter().position(self.0)
    }
}

#[test]
fn a_policy_from_outside_sees_what_the_built_in_ones_see() {
    let rate = "20Mbit".parse().unwrap();
    let links = Builder::default().link("a \"b\" 'c'", rate, rate).link("costly", rate, rate);
    let simulation = |policy| {
        Simulation::new(
            &links.clone().policy(policy).build().unwrap(),
            &Workload::named("over").unwrap(),
        )
        .unwrap()
    };
    let ordered = simulation(BuiltIn::Ordered).run(1..3).unwrap();
    let own = |suits| simulation(BuiltIn::Single).run_with(1..3, || FirstWith(suits)).unwrap();
    let by_tokens = own(|link| link.free_tokens > 0);
    assert!(
        ordered.download.costly_share.mean > 0.1 && ordered.download.links[0].name == "a \"b\" 'c'"
    );
    assert_eq!(
        (by_tokens.flow_blocking, by_tokens.download.costly_share),
        (ordered.flow_blocking, ordered.download.costly_share)
    );
    assert!(
        own(|link| Some(link.download.sustained) < link.download.target).download.costly_share.mean
            > 0.0
    );
    assert_eq!(
        own(|link| Some(link.upload.sustained) < link.upload.target).download.costly_share.mean,
        0.0
    );
}

#[test]
fn two_downloads_on_a_tier_each_have_a_link_and_none_is_blocked() {
    let rate = "20Mbit".parse().unwrap();
    let tier = Builder::default().link("dsl", rate, rate).link_beside("cable", rate, rate);
    let built = tier.link("lte", rate, rate).build().unwrap();
    assert_eq!(built.names_of_links(&built.routes()[0], ", "), "[dsl, cable], lte");

    let workload = "length = '20s'\ntraffic = [
        { kind = 'bulk', size = '20MB' }, { kind = 'bulk', size = '20MB', from = '3s' }]";
    let outcome = play(&common::tier_and_route(&["download = '20Mbit'"; 3]), workload, "--runs 1");
    let bytes = [0, 1, 2].map(|link| mean(&outcome["download"]["links"][link]["bytes"]));
    assert!(bytes[0] > 20e6 && bytes[1] > 20e6 && bytes[2] == 0.0, "{outcome}");
    assert_eq!(mean(&outcome["flow_blocking"]), 0.0);
}

/// Takes the first link, and keeps the least and the most that it was shown of its latency, and the most of its loss.
struct Watching<'a>(&'a parking_lot::Mutex<(Duration, Duration, f64)>);

impl Policy for Watching<'_> {
    fn choose(&mut self, _: Duration, _: &Flow, links: &[Link]) -> Option<usize> {
        let (latency, (least, most, loss)) = (links[0].latency, &mut *self.0.lock());
        // It has none while every probe is lost.
        let latency = latency.unwrap_or(*most);
        (*least, *most, *loss) =
            (latency.min(*least), latency.max(*most), loss.max(links[0].loss.unwrap()));
        Some(0)
    }
}

#[test]
fn a_policy_is_shown_a_links_round_trip_with_its_queue_and_its_loss() {
    static SEEN: parking_lot::Mutex<(Duration, Duration, f64)> =
        parking_lot::Mutex::new((Duration::MAX, Duration::ZERO, 0.0));
    let rate = "10Mbit".parse().unwrap();
    let config = Builder::default().link("only", rate, rate).build().unwrap();
    let workload = "length = '20s'\nlink = { round_trip = '30ms', queue = '50ms' }
        traffic = [{ kind = 'pages', per_second = 2 }, { kind = 'stream', rate = '20Mbit', from = '10s' }]";
    let simulation = Simulation::new(&config, &workload.parse().unwrap()).unwrap();
    simulation.run_with(1..2, || Watching(&SEEN)).unwrap();
    let (least, most, loss) = *SEEN.lock();
    assert_eq!(least.as_millis(), 30);
    assert!((75..=82).contains(&most.as_millis()) && loss > 0.2, "{most:?} {loss}");
}
