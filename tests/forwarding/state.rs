//! The store and the checkpoints.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::json;

use crate::gateway::on_any;
use crate::rig::{Process, Rig, eventually, run, text};
use crate::rules::Way;
use crate::traffic::Traffic;

const SAMPLE: &str = include_str!("../samples/state-1");

fn rig_with_state(io: &str, flows: &str, links: &[&str]) -> Rig {
    let rig = Rig::empty();
    rig.configure(io, 2, flows, links);
    rig.edit("[flows]", &format!("state = {:?}\n[flows]", rig.path("disk/state")));
    rig
}

/// The files of a directory whose names hold these words.
fn files(directory: &Path, words: &str) -> Vec<PathBuf> {
    let all = directory.read_dir().unwrap().map(|entry| entry.unwrap());
    all.filter(|entry| entry.file_name().to_str().unwrap().contains(words))
        .map(|entry| entry.path())
        .collect()
}

fn remove(directory: &Path, words: &str) {
    files(directory, words).iter().for_each(|path| std::fs::remove_file(path).unwrap());
}

/// Kills it, and takes the checkpoints as a power cut would.
fn cut_power(rig: &mut Rig) {
    rig.process = None;
    remove(rig.directory.path(), "control");
}

/// Waits until the second of the store's files has a link's mode, and is no longer being written.
fn wait_until_stored(directory: &Path, link: &str, mode: &str) {
    eventually("it is stored", || {
        let read = |name| std::fs::read(directory.join(name)).unwrap_or_default();
        text(&read("state.copy")).contains(&format!(r#""name":"{link}","mode":"{mode}""#))
            && read("state.copy-journal").first() == Some(&0)
    });
}

/// Has the second link carry ten pings, whose answers come by the first.
fn carry(rig: &Rig) -> u64 {
    run(&rig.lab.client, "ping -n -c10 -i0.002 -s972 -W10 198.19.0.1");
    10_000
}

const METERED: [&str; 2] = ["tokens = 0", "tokens = 9\nquota = '1GB'\nprobe = false"];

fn used(rig: &Rig) -> u64 {
    rig.per_link("used_bytes")[1].as_u64().unwrap()
}

#[test]
fn links_and_quota_use_survive_a_restart_and_all_but_five_seconds_of_them_a_crash() {
    let mut rig = rig_with_state(
        "packet",
        "",
        &["tokens = 4", "tokens = 6\nquota = '1GB'\nprobe = false", "tokens = 99"],
    );
    rig.start();
    let mut traffic = Traffic::start(&rig, 12);
    rig.tell("link drain lte");
    // Placed anew, every flow would now take the default link.
    rig.edit("tokens = 4", "tokens = 50");
    traffic.go_on(5);
    assert!(rig.end(Signal::TERM).success());
    let before = traffic.tap.record().bytes()[1];
    let assert_private = |paths: Vec<PathBuf>, count: usize| {
        let modes = paths.iter().map(|path| path.metadata().unwrap().permissions().mode() & 0o777);
        assert_eq!(modes.collect::<Vec<_>>(), vec![0o600; count], "{paths:?}");
    };
    assert_private(files(&rig.path("disk"), ""), 8);
    cut_power(&mut rig);
    rig.start();
    assert!(used(&rig) >= before);
    assert_eq!(
        (rig.per_link("flows"), &rig.per_link("state")[2]),
        (vec![4.into(), 6.into(), 2.into()], &"draining".into())
    );
    assert_eq!(rig.ask("flows --why overflow")["matched"], 8);

    rig.tell("link drain fibre");
    assert_eq!(traffic.add(&rig, 2), [0, 2, 0]);
    let before = traffic.tap.record().bytes()[1];
    traffic.go_on(120);
    rig.end(Signal::KILL);
    assert_private(files(rig.directory.path(), "control."), 3);
    rig.edit("tokens = 6", "tokens = 0");
    rig.start();
    rig.tell("link up fibre");
    assert!(used(&rig) >= before);
    traffic.go_on(5);
    traffic.comes_to(&[(&[0], 4), (&[1], 8), (&[2], 2)]);
    assert!(used(&rig) <= traffic.finish().record.bytes()[1]);
}

#[test]
fn a_file_of_the_first_format_opens_whole_however_it_was_copied() {
    let mut rig =
        rig_with_state("packet", "pin = '10m'", &["quota = '500MB'\nprobe = false", "", ""]);
    let routes = "[[route]]\nto = '198.19.1.0/24'\nlinks = 'fibre'\nkey = 'hosts'\n[[route]]\nto = '198.19.2.0/24'\nlinks = 'fibre'\nkey = 'source'\n[[route]]";
    rig.edit("[[route]]", routes);
    std::fs::create_dir(rig.path("disk")).unwrap();
    for sample in [format!("\u{feff}{}\r\n", SAMPLE.replace('\n', "\r\n")), SAMPLE.to_owned()] {
        rig.process = None;
        std::fs::write(rig.path("disk/state"), sample).unwrap();
        rig.start();
        // The first link's reset day has passed since.
        assert_eq!(rig.per_link("used_bytes"), [0, 1234, 0]);
        assert_eq!(rig.per_link("state"), ["up", "draining", "up"]);
        assert_eq!(rig.ask("flows")["matched"], 4);
    }
    let traffic = Traffic::start(&rig, 4);
    traffic.comes_to(&[(&[0], 2), (&[1], 1), (&[2], 1)]);
    run(&rig.lab.server, "ip address add 198.19.1.1 dev lo");
    run(&rig.lab.server, "ip address add 198.19.2.9 dev lo");
    for (from, to, link) in
        [("198.18.0.4", "198.19.1.1", "lte"), ("198.18.0.5", "198.19.2.9", "cable")]
    {
        run(&rig.lab.client, &format!("ping -n -c1 -W10 -I {from} {to}"));
        let flow = &rig.ask(&format!("flows --source {from}"))["flows"][0];
        assert_eq!(
            (&flow["link"], &flow["why"], &flow["protocol"]),
            (&json!(link), &json!("pin"), &json!(null))
        );
    }
    assert_eq!(rig.ask("flows --why failover")["flows"][0]["because_of"], "fibre");

    // What is written reads back, and a link that is no longer configured is not forgotten.
    rig.end(Signal::TERM);
    let saved = text(&std::fs::read(rig.path("disk/state")).unwrap());
    assert!(
        saved.starts_with("SQLite")
            && saved.contains(r#""name":"satellite","mode":"down","used_bytes":77"#)
    );
    rig.start();
    assert_eq!(rig.ask("flows")["matched"], 6);
}

#[test]
fn a_damaged_file_is_set_aside_with_a_warning() {
    let mut rig = rig_with_state("packet", "pin = '10m'", &["", "", ""]);
    std::fs::create_dir(rig.path("disk")).unwrap();
    for (content, words) in [
        (SAMPLE.replace("1234", "1235").into_bytes(), "its checksum is wrong"),
        (SAMPLE.as_bytes()[..SAMPLE.rfind('{').unwrap()].to_vec(), "it is cut short"),
        (SAMPLE.as_bytes()[..500].to_vec(), "line 7 is damaged"),
        (SAMPLE.replace(":1,", ":3,").into_bytes(), "only a newer sapor"),
        (vec![0; 100_000], "does not start as a state file does"),
        (Vec::new(), "it is cut short"),
    ] {
        cut_power(&mut rig);
        remove(&rig.path("disk"), "state");
        std::fs::write(rig.path("disk/state"), &content).unwrap();
        rig.start();
        eventually("it warns", || rig.log().contains(words));
        let log = rig.log();
        let aside = log.split("set aside as ").nth(1).unwrap().lines().next().unwrap();
        assert_eq!(std::fs::read(aside).unwrap(), content);
        assert_eq!(
            (rig.per_link("state"), &rig.ask("flows")["matched"]),
            (vec!["up".into(); 3], &json!(0))
        );
    }
    run(&rig.lab.client, "ping -n -c1 -W10 198.19.0.1");

    // What cannot be read is not known to be damaged.
    cut_power(&mut rig);
    remove(&rig.path("disk"), "state");
    std::os::unix::fs::symlink("/proc/self/mem", rig.path("disk/state")).unwrap();
    assert!(
        rig.refuse("run").contains("cannot read the state file")
            && rig.path("disk/state").is_symlink()
    );
}

#[test]
fn a_store_of_the_second_format_opens_whole() {
    let mut rig = rig_with_state("packet", "", &["", "", ""]);
    std::fs::create_dir(rig.path("disk")).unwrap();
    std::fs::write(rig.path("disk/state"), include_bytes!("../samples/state-2")).unwrap();
    rig.start();
    assert_eq!(rig.per_link("used_bytes"), [0, 1234, 56_789]);
    assert_eq!(rig.per_link("state"), ["up", "draining", "down"]);
}

#[test]
fn use_and_modes_are_taken_from_the_copy_of_a_damaged_store() {
    let mut rig = rig_with_state("packet", "", &METERED);
    rig.start();
    let carried = carry(&rig);
    rig.tell("link down fibre");
    let damages: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes.truncate(5000),
        |bytes| bytes.fill(0),
        |bytes| bytes[100..].fill(0x5a),
        |bytes| {
            let at = bytes.windows(5).position(|five| five == b"10000").unwrap();
            bytes[at] ^= 1;
        },
        // A newer format.
        |bytes| bytes[63] += 1,
    ];
    for (damage, name) in damages.into_iter().zip(["state", "state.copy"].into_iter().cycle()) {
        assert!(rig.end(Signal::TERM).success());
        let path = rig.path("disk").join(name);
        let mut bytes = std::fs::read(&path).unwrap();
        damage(&mut bytes);
        std::fs::write(path, &bytes).unwrap();
        rig.start();
        assert_eq!((used(&rig), &rig.per_link("cause")[0]), (carried, &json!("operator")));
        let aside = files(&rig.path("disk"), "damaged")
            .into_iter()
            .map(|path| std::fs::read(path).unwrap());
        assert_eq!(aside.collect::<Vec<_>>(), [bytes]);
        remove(&rig.path("disk"), "damaged");
    }
}

/// A small file system, which is the forwarder's `disk` and is seen in no other namespace.
struct Disk(Process);

impl Disk {
    fn new(rig: &Rig) -> Self {
        std::fs::create_dir(rig.path("disk")).unwrap();
        let script =
            "mount -t tmpfs -o size=512k none \"$0\" && touch \"$0/ballast\" && exec sleep 120";
        let mut command = std::process::Command::new("unshare");
        command.args(["--mount", "sh", "-c", script]).arg(rig.path("disk"));
        let disk = Self(Process(command.spawn().unwrap()));
        eventually("it is mounted", || disk.path(rig).join("ballast").exists());
        disk
    }

    fn path(&self, rig: &Rig) -> PathBuf {
        format!("/proc/{}/root{}", self.0.0.id(), rig.path("disk").display()).into()
    }

    fn enter(&self) -> String {
        format!("nsenter --mount --target {}", self.0.0.id())
    }

    fn start(&self, rig: &mut Rig) {
        rig.start_behind(&self.enter().split(' ').collect::<Vec<_>>(), &[]);
    }

    fn fill(&self, rig: &Rig) {
        std::fs::write(self.path(rig).join("ballast"), vec![1; 1 << 20]).unwrap_err();
    }
}

#[test]
fn a_full_disk_takes_every_write() {
    let mut rig = rig_with_state("packet", "", &METERED);
    let disk = Disk::new(&rig);
    disk.start(&mut rig);
    wait_until_stored(&disk.path(&rig), "fibre", "up");
    disk.fill(&rig);
    for (round, mode) in [(1, "drain"), (2, "down")] {
        let carried = round * carry(&rig);
        rig.tell(&format!("link {mode} fibre"));
        wait_until_stored(&disk.path(&rig), "fibre", mode);
        assert!(rig.status()["state_error"].is_null());
        cut_power(&mut rig);
        disk.start(&mut rig);
        assert_eq!(used(&rig), carried);
    }
    assert_eq!(rig.per_link("cause")[0], "operator");
}

#[test]
fn a_store_that_cannot_be_written_loses_nothing_to_a_restart_and_is_written_once_it_can_be() {
    let mut rig = rig_with_state("packet", "", &METERED);
    let disk = Disk::new(&rig);
    std::fs::write(disk.path(&rig).join("state"), SAMPLE).unwrap();
    disk.fill(&rig);
    disk.start(&mut rig);
    rig.tell("link down fibre");
    let carried = 1234 + carry(&rig);
    eventually("it says so", || rig.status()["state_error"].is_string());
    assert!(rig.end(Signal::TERM).success());
    // Once for the state, and once for the history.
    assert_eq!(rig.log().matches("cannot write").count(), 2);
    assert_eq!(std::fs::read_to_string(disk.path(&rig).join("state")).unwrap(), SAMPLE);

    disk.start(&mut rig);
    assert_eq!((used(&rig), &rig.per_link("cause")[0]), (carried, &json!("operator")));
    eventually("it says so", || rig.status()["state_error"].is_string());
    remove(&disk.path(&rig), "ballast");
    eventually("it is written", || rig.status()["state_error"].is_null());
    cut_power(&mut rig);
    disk.start(&mut rig);
    assert_eq!((used(&rig), &rig.per_link("cause")[0]), (carried, &json!("operator")));
}

#[test]
fn a_disk_that_is_read_only_for_a_while_stops_no_start_and_loses_nothing() {
    let mut rig = rig_with_state("packet", "", &METERED);
    let disk = Disk::new(&rig);
    let remount = |rig: &Rig, how: &str| {
        let line =
            format!("{} mount -o remount,{how} {}", disk.enter(), rig.path("disk").display());
        run(&rig.lab.forwarder, &line);
    };
    disk.start(&mut rig);
    let carried = carry(&rig);
    assert!(rig.end(Signal::TERM).success());
    remount(&rig, "ro");
    disk.start(&mut rig);
    rig.tell("link down fibre");
    eventually("it says so", || rig.status()["state_error"].is_string());
    rig.end(Signal::KILL);
    remount(&rig, "rw");
    disk.start(&mut rig);
    wait_until_stored(&disk.path(&rig), "fibre", "down");
    assert_eq!(used(&rig), carried);
}

#[test]
fn a_silent_connection_that_overflowed_is_not_taken_to_be_displaced_after_a_crash() {
    on_any("kernel", "idle = '200ms'", &METERED, |rig| {
        rig.start();
        let way = Way::new(&rig.lab, "198.18.0.2".parse().unwrap(), 7, 0);
        assert_eq!(way.link(), 1);
        eventually("it is silent", || rig.status()["pinned_flows"] == 1);
        rig.tell("link up fibre");
        eventually("it is saved", || {
            std::fs::read_to_string(rig.path("control.flows")).unwrap().contains("cable")
        });
        rig.end(Signal::KILL);
        rig.start();
        eventually("it is silent", || rig.status()["pinned_flows"] == 1);
        assert_eq!(rig.ask("flows --why failover")["matched"], 0);
    });
}

#[test]
fn a_kill_at_any_moment_of_a_start_or_a_migration_loses_nothing() {
    let mut rig = rig_with_state("packet", "", &["", "", ""]);
    std::fs::create_dir(rig.path("disk")).unwrap();
    std::fs::write(rig.path("disk/state"), SAMPLE).unwrap();
    // Without `--foreground`, timeout kills itself too, and so does not wait until the forwarder has gone.
    for millis in (4..100).step_by(6) {
        rig.sapor(&format!("timeout --foreground -s KILL 0.{millis:03}"), "run");
    }
    rig.start();
    assert_eq!((used(&rig), &rig.per_link("state")[1]), (1234, &json!("draining")));
    // What has been acknowledged is saved.
    rig.tell("link down lte");
    rig.end(Signal::KILL);
    rig.start();
    assert_eq!(rig.per_link("state"), ["up", "draining", "down"]);
    assert_eq!(files(&rig.path("disk"), "damaged").len(), 0);
}

#[test]
fn a_quota_has_a_store_without_being_given_one_though_a_reload_brings_it() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["tokens = 0", "tokens = 9"]);
    rig.edit("[flows]", "history = false\n[flows]");
    let directory = format!("STATE_DIRECTORY={}", rig.path("disk").display());
    let start = |rig: &mut Rig| rig.start_behind(&["env", &directory], &[]);
    start(&mut rig);
    assert!(rig.end(Signal::TERM).success() && !rig.path("disk").exists());
    start(&mut rig);
    let carried = carry(&rig);
    rig.edit("tokens = 9", METERED[1]);
    rig.tell("reload");
    eventually("it has a store", || {
        rig.path("disk").exists() && !files(&rig.path("disk"), "copy-journal").is_empty()
    });
    cut_power(&mut rig);
    start(&mut rig);
    assert_eq!(used(&rig), carried);

    // Another forwarder has a store of its own, and cannot be given this one.
    let mut other = Rig::empty();
    other.configure("packet", 1, "", &METERED);
    let store = files(&rig.path("disk"), ".lock")[0].with_extension("");
    start(&mut other);
    assert_eq!(used(&other), 0);
    other.process = None;
    other.edit("[flows]", &format!("state = {store:?}\n[flows]"));
    assert!(other.refuse("run").contains("another sapor keeps its state in"));
}
