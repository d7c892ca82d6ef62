//! Links that share flows. `tests/engine/` and `tests/controller/` have the rules.

use serde_json::json;

use crate::common::{links_and_route, tier_and_route};
use crate::gateway::on_any;
use crate::traffic::Traffic;

on_back_ends!([packet, xdp_offload, kernel][a_tier_fills_together_before_any_flow_overflows]);

fn a_tier_fills_together_before_any_flow_overflows(io: &str) {
    on_any(io, "idle = '1m'", &["tokens = 4", "tokens = 12", "tokens = 99"], |rig| {
        let [plain, shared] = [links_and_route, tier_and_route].map(|file| file(&[""; 3]));
        rig.edit(plain.lines().last().unwrap(), shared.lines().last().unwrap());
        assert!(rig.tell("check").contains(": [fibre, cable], then lte"));
        assert_eq!(rig.ask("check")["routes"][0]["tiers"], json!([["fibre", "cable"], ["lte"]]));
        rig.start();
        let mut traffic = Traffic::start(rig, 0);
        assert_eq!(traffic.add(rig, 8), [2, 6, 0]);
        assert_eq!(traffic.add(rig, 10), [2, 6, 2]);
        let flows = |why: &str| rig.ask(&format!("flows --why {why} --protocol udp"));
        assert_eq!([&flows("default")["matched"], &flows("overflow")["matched"]], [16, 2]);
        traffic.assert_whole();
    });
}
