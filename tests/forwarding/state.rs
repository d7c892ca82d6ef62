//! The state file.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use serde_json::json;

use crate::rig::{Rig, eventually, run};
use crate::traffic::Traffic;

const SAMPLE: &str = include_str!("../samples/state-1");

fn rig_with_state(io: &str, flows: &str, links: &[&str]) -> Rig {
    let rig = Rig::empty();
    rig.configure(io, 2, flows, links);
    rig.edit("[flows]", &format!("state = {:?}\n[flows]", rig.path("disk/state")));
    rig
}

fn saved(rig: &Rig) -> String {
    std::fs::read_to_string(rig.path("disk/state")).unwrap_or_default()
}

fn used(rig: &Rig) -> u64 {
    rig.per_link("used_bytes")[1].as_u64().unwrap()
}

#[test]
fn links_and_quota_use_survive_a_restart_and_all_but_five_seconds_of_them_a_crash() {
    let mut rig =
        rig_with_state("packet", "", &["tokens = 4", "tokens = 6\nquota = '1GB'", "tokens = 99"]);
    rig.start();
    let mut traffic = Traffic::start(&rig, 12);
    rig.tell("link drain lte");
    // Placed anew, every flow would now take the default link.
    rig.edit("tokens = 4", "tokens = 50");
    traffic.go_on(5);
    assert!(rig.end(Signal::TERM).success());
    let before = traffic.tap.record().bytes()[1];
    assert_eq!(rig.path("disk/state").metadata().unwrap().permissions().mode() & 0o777, 0o600);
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
    let mut rig = rig_with_state("packet", "pin = '10m'", &["quota = '500MB'", "", ""]);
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
    assert!(saved(&rig).contains(r#""name":"satellite","mode":"down","used_bytes":77"#));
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
        (SAMPLE.replace(":1,", ":2,").into_bytes(), "only a newer sapor"),
        (vec![0; 100_000], "does not start as a state file does"),
        (Vec::new(), "it is cut short"),
    ] {
        rig.process = None;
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
    rig.process = None;
    let _ = std::fs::remove_file(rig.path("disk/state"));
    std::os::unix::fs::symlink("/proc/self/mem", rig.path("disk/state")).unwrap();
    assert!(
        rig.refuse("run").contains("cannot read the state file")
            && rig.path("disk/state").is_symlink()
    );
}

#[test]
fn a_full_disk_stops_neither_forwarding_nor_the_next_attempt_and_spoils_no_file() {
    let mut rig = rig_with_state("packet", "", &["tokens = 2", ""]);
    std::fs::create_dir(rig.path("disk")).unwrap();
    let mount =
        format!("mount -t tmpfs -o size=64k none {} && exec \"$@\"", rig.path("disk").display());
    rig.start_behind(&["unshare", "--mount", "sh", "-c", &mount, "sh"], &[]);
    let disk =
        std::path::PathBuf::from(format!("/proc/{}/root{}", rig.pid(), rig.path("disk").display()));
    let mut traffic = Traffic::start(&rig, 2);
    let file = || std::fs::read_to_string(disk.join("state")).unwrap_or_default();
    // A change of mode is saved at once.
    rig.tell("link up fibre");
    eventually("the flows are saved", || file().lines().count() == 6);

    std::fs::write(disk.join("ballast"), vec![1; 1 << 16]).unwrap_err();
    rig.tell("link drain cable");
    eventually("it says so", || {
        rig.log().contains("No space left") && rig.status()["state_error"].is_string()
    });
    assert_eq!(traffic.add(&rig, 2), [2, 0, 0]);
    assert!(
        file().lines().count() == 6
            && file().contains("crc32")
            && disk.read_dir().unwrap().count() == 2
    );

    std::fs::remove_file(disk.join("ballast")).unwrap();
    eventually("it is saved again", || {
        file().lines().count() == 8 && rig.status()["state_error"].is_null()
    });
    assert_eq!(rig.log().matches("cannot write").count(), 1);
    traffic.assert_whole();
}
