//! The table of what links would carry and cost in a month.

use sapor_core::config::Link;
use sapor_core::units::Volume;
use sapor_plan::planner::observed::Bill;
use sapor_plan::report::{Table, number, or_dash};

use super::bits;

/// It is empty unless a link has a price or a quota, and the traffic stands for a month.
pub fn describe<'a>(links: &[Link], bills: impl Iterator<Item = &'a Bill>) -> String {
    if links.iter().all(|link| link.price.is_none() && link.quota.is_none()) {
        return String::new();
    }
    let mut table = Table::default();
    for (link, bill) in links.iter().zip(bills) {
        let Some(bytes) = bill.monthly_bytes else { return String::new() };
        let quota = bill.quota_lasts.map(|lasts| match bill.quota_days {
            Some(days) if !lasts => {
                format!("spent in {} days", number((days * 10.0).round() / 10.0))
            }
            _ => "lasts".to_owned(),
        });
        let p95 = bill.p95_load_bps.zip(bill.download_p95_load_bps);
        table.record(&[
            ("link", &link.name),
            ("volume", &Volume(bytes as u64)),
            ("cost", &or_dash(bill.monthly_cost.map(|cost| format!("{cost:.2}")))),
            ("quota", &or_dash(quota)),
            ("95th percentile", &or_dash(p95.map(|(up, down)| both_ways(up, down)))),
        ]);
    }
    format!("\nIn 30 days of such traffic, around the clock:\n{table}")
}

/// Loads in bits a second.
pub fn both_ways(up: f64, down: f64) -> String {
    let [up_shown, down_shown] = [up, down].map(|rate| bits(rate.round()));
    if down > 0.0 { format!("{up_shown} up, {down_shown} down") } else { up_shown.to_string() }
}
