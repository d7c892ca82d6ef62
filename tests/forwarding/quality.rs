//! Calls through a link that loses packets. `tests/controller/` has the rules about time.

use crate::gateway::on_any;
use crate::health::block;
use crate::rig::eventually;
use crate::traffic::Traffic;

on_back_ends!([packet, xdp_offload, kernel][calls_leave_a_link_that_loses_three_packets_in_ten]);

/// A stall of the machine must be long to fail such a link.
const PROBED: &str =
    "probe = { to = ['198.19.0.1', 'fd00:19::1'], interval = '100ms', window = 50, loss = '100%' }";

fn calls_leave_a_link_that_loses_three_packets_in_ten(io: &str) {
    on_any(io, "idle = '1m'", &[PROBED; 2], |rig| {
        rig.edit("[[route]]", "[[route]]\nmax_loss = '2%'");
        rig.start();
        let mut traffic = Traffic::start(rig, 4);
        rig.let_offload(4);
        block(&rig.lab.links[0], "forward", "iifname near numgen random mod 10 < 3");
        for ends in ["198.18.0.2 198.19.0.1", "fd00::2 fd00:19::1"] {
            let explain = || rig.tell(&format!("explain {ends}"));
            eventually("it is poor", || explain().contains("quality: fibre had too much loss"));
        }
        assert_eq!(rig.per_link("exceeds")[0][0], "max_loss 2%");
        assert!(rig.tell("status").contains("poor: worse than max_loss 2%"));
        assert_eq!(traffic.add(rig, 2), [0, 2, 0]);

        // Behind NAT, a call that has moved is another flow to the receiver.
        let on = |link: usize| {
            let record = traffic.tap.record();
            let flows = record.flows.values().filter(|own| own.links.last() == Some(&link));
            flows.fold([0; 3], |[all, came, missing], own| {
                [all + 1, came + own.packets, missing + own.missing()]
            })
        };
        eventually("every call is on the second link", || on(1)[0] == 6);
        assert_eq!(rig.ask("flows --why quality --protocol udp --link cable")["matched"], 6);
        assert_eq!(rig.per_link("state"), ["up"; 2]);
        rig.let_offload(6);
        let [first, [_, came, missing]] = [0, 1].map(on);
        eventually("they have gone on", || on(1)[1] > came + 200);
        assert!(missing > 0);
        assert_eq!((on(0), on(1)[0], on(1)[2]), (first, 6, missing));
    });
}
