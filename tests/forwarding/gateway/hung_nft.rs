//! An `nft` that never ends.

use std::io::ErrorKind;
use std::path::Path;

use sapor_core::wire::Family;
use sapor_lab::client_address;

use super::Router;
use super::calls::{assert_alive, assert_reset};
use crate::health::block;
use crate::rig::{PATIENCE, eventually, run};

#[test]
fn it_holds_up_no_verdict_probe_or_failover_and_is_killed_and_tried_again() {
    let probed = "tokens = 1\nprobe = { to = '198.19.0.1', interval = '100ms' }";
    let mut router = Router::configured("idle = '1m'", &[probed, "tokens = 99"]);
    router.edit("[[route]]", "[[route]]\nfrom = '198.18.0.3'\nlinks = 'cable'\n[[route]]");
    router.start_behind(&["unshare", "--mount"], &[]);
    let node = &router.lab.forwarder;
    let [script, program, pids] = ["script", "nft", "pids"].map(|name| router.path(name));
    let hangs = format!("#!/bin/sh\necho $$ >>{}\nexec /bin/sleep 60", pids.display());
    std::fs::write(&script, hangs).unwrap();
    run(node, &format!("install {} {}", script.display(), program.display()));
    // sapor takes the system's `nft` before any other on its path.
    let in_its_mounts = format!("nsenter --mount --target {}", router.pid());
    run(node, &format!("{in_its_mounts} mount --bind {} /usr/sbin/nft", program.display()));
    run(node, "ip address add 198.18.1.99/24 dev wan0");
    let pids = || std::fs::read_to_string(&pids).unwrap_or_default();
    eventually("it hangs", || pids().ends_with('\n'));
    let first = Path::new("/proc").join(pids().trim());

    let lte = "[[link]]\nname = 'lte'\ninterface = 'wan2'\ncapacity = '1Gbit'\nnat = true\n";
    router.edit("[[link]]", &format!("{lte}[[link]]"));
    router.edit("\"cable\"]", "\"lte\", \"cable\"]");
    let call = |host: usize| {
        router.try_call(
            &router.lab.client,
            Some(client_address(Family::V4, host)),
            Family::V4,
            PATIENCE,
        )
    };
    std::thread::scope(|scope| {
        let reload = scope.spawn(|| router.tell("reload"));
        let calls = [0, 0].map(|host| call(host).unwrap());
        assert_eq!(calls.each_ref().map(|call| call.link()), [0, 1]);
        block(&router.lab.links[0], "forward", "");
        eventually("its probes have failed it", || router.per_link("cause")[0] == "loss");
        assert_eq!(call(0).unwrap().link(), 1);
        assert_reset(&calls[..1]);
        assert_alive(&calls[1..]);
        // The first link is now the last resort, but not for the host whose rule lacks it.
        run(&router.lab.links[1], "ip link set near down");
        eventually("it has no carrier", || router.per_link("cause")[1] == "carrier");
        assert_eq!(call(1).err().unwrap().kind(), ErrorKind::NetworkUnreachable);
        assert!(first.exists() && !reload.is_finished(), "something has waited for it");

        run(node, &format!("{in_its_mounts} umount --lazy /usr/sbin/nft"));
        assert!(reload.join().unwrap().contains("+ link[lte]"));
    });
    assert!(!first.exists() && router.log().contains("nft failed: it took over"));
    assert!(run(node, "nft list chain inet sapor check_2").contains("198.18.1.99"));
    assert_eq!(call(0).unwrap().link(), 2);
}
