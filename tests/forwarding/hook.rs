//! `on_change`.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::abuse::as_the_unit;
use crate::commands::public_copy;
use crate::rig::{Rig, eventually, run};

#[test]
fn a_program_is_told_of_each_change_and_a_slow_or_failing_one_holds_nothing_up() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["", "quota = '1B'\nwhen_spent = 'never'\nprobe = false"]);
    let [program, told] = ["on change", "told"].map(|name| rig.path(name));
    // It waits for as long as the test's directory is there, and half a minute at most.
    let script = r#"#!/bin/sh
        echo "$2|$SAPOR_LINK|$SAPOR_INTERFACE|$SAPOR_PREVIOUS_STATE|$SAPOR_STATE|$SAPOR_CAUSE|$SAPOR_ADDRESSES" >>"$1"
        [ "$SAPOR_STATE" != draining ] || for turn in $(seq 300); do [ -e "$1" ] && sleep 0.1; done
        [ "$SAPOR_STATE" = up ]"#;
    std::fs::write(rig.path("script"), script).unwrap();
    // A file that this process has had open for writing could still be so in another test's child.
    run(
        &rig.lab.forwarder,
        &format!("cp {} {}", rig.path("script").display(), rig.path("copy").display()),
    );
    std::fs::rename(rig.path("copy"), &program).unwrap();
    std::fs::set_permissions(&program, PermissionsExt::from_mode(0o755)).unwrap();
    let name = "$(id);`id`";
    rig.edit("name = 'fibre'", &format!("name = '{name}'"));
    rig.edit("\"fibre\"", &format!("'{name}'"));
    rig.edit("[flows]", &format!("on_change = [{program:?}, {told:?}, '$HOME *']\n[flows]"));
    rig.start();
    for verb in ["drain", "down", "up"] {
        rig.tell(&format!("link {verb} {name}"));
    }
    let lines = || std::fs::read_to_string(&told).unwrap_or_default();
    eventually("it has run three times", || lines().lines().count() == 3);
    let line = |change: &str| format!("$HOME *|{name}|wan0|{change}|198.18.1.1 fd00:1::1\n");
    assert_eq!(lines(), ["up|draining|", "draining|down|operator", "down|up|"].map(line).concat());
    eventually("its failure is logged", || {
        rig.log().contains("on_change has failed: exit status: 1")
    });

    rig.tell(&format!("link down {name}"));
    eventually("a spent quota is told", || {
        crate::rig::attempt(&rig.lab.client, "ping -c1 -W0.1 198.19.0.1");
        lines().contains("|cable|wan1|up|down|quota|")
    });
    rig.edit("on change", "missing");
    assert!(
        crate::rig::text(&rig.sapor("", "reload").stderr).contains("not a program that can be run")
    );
    rig.tell(&format!("link up {name}"));
    eventually("that is logged", || rig.log().contains("cannot run on_change"));
}

#[test]
fn a_program_can_change_the_network_and_is_told_what_a_restart_has_changed() {
    for (wrapper, user) in [("env".to_owned(), 0), (as_the_unit(), 65534)] {
        let mut rig = Rig::empty();
        rig.configure("packet", 1, "", &["", ""]);
        rig.program = public_copy(rig.directory.path());
        std::os::unix::fs::chown(rig.directory.path(), Some(user), None).unwrap();
        let [script, told] = ["script", "told"].map(|name| rig.path(name));
        let commands = r#"PATH=/usr/sbin:/usr/bin:/sbin:/bin
            ip link set lan0 alias told && nft add table inet told && ping -n -c1 -W10 198.18.0.2 &&
            echo "$SAPOR_LINK $SAPOR_PREVIOUS_STATE $SAPOR_STATE" >>"$1""#;
        std::fs::write(&script, commands).unwrap();
        rig.edit("[flows]", &format!("on_change = ['/bin/sh', {script:?}, {told:?}]\n[flows]"));
        let start = |rig: &mut Rig| rig.start_behind(&wrapper.split(' ').collect::<Vec<_>>(), &[]);
        let hears = |rig: &Rig, lines: &[&str]| {
            let read = |path| std::fs::read_to_string(path).unwrap_or_default();
            eventually("it has run, and has ended", || {
                read(told.clone()).lines().count() >= lines.len()
                    && !read(rig.path("control.links")).contains(r#""heard_in":null"#)
            });
            assert_eq!(read(told.clone()).lines().collect::<Vec<_>>(), lines);
        };
        let lines = ["fibre up draining", "cable up down", "cable down up"];
        start(&mut rig);
        rig.tell("link drain fibre");
        run(&rig.lab.links[1], "ip link set near down");
        hears(&rig, &lines[..2]);
        rig.end(Signal::KILL);
        run(&rig.lab.links[1], "ip link set near up");
        start(&mut rig);
        hears(&rig, &lines);
    }
}
