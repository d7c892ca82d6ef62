//! The table, and the targets beneath it.

use std::collections::BTreeMap;

use sapor_lab::bench::Contender;
use sapor_lab::bench::job::Job;

use crate::Measure::{self, *};
use crate::common::{self, Target, print_aligned, print_targets, quantile};
use crate::contenders::{LONG_REFERENCE, REFERENCE};
use crate::latency::{LOAD, Samples};

/// Each rate's unit, its size, and the row that it is compared with.
const RATES: [(Measure, &str, f64, &str); 10] = [
    (Small, "Mpps", 1e6, REFERENCE),
    (Large, "Mpps", 1e6, REFERENCE),
    (Tcp, "Gbit/s", 1e9, REFERENCE),
    (Flows, "M/s", 1e6, REFERENCE),
    (Thousand, "Mpps", 1e6, REFERENCE),
    (Paper, "Mpps", 1e6, REFERENCE),
    (Split, "Mpps", 1e6, REFERENCE),
    (Million, "Mpps", 1e6, REFERENCE),
    (SixMillion, "Mpps", 1e6, REFERENCE),
    (Campus, "Gbit/s", 1e9, "conntrack"),
];

/// The least ratio of one row to another.
const TARGETS: [(Measure, &str, &str, f64); 25] = [
    (Small, "xdp", "linux", 0.43),
    (Small, "xdp", "testpmd", 1.05),
    (Small, "packet", "linux", 0.29),
    (Small, "offload", "linux", 1.65),
    (Small, "offload", "conntrack", 1.8),
    (Small, "xdp-offload", "linux", 2.0),
    (Small, "xdp-offload", "bare-redirect", 0.8),
    (Small, "kernel", "conntrack", 0.9),
    (Small, "flowtable", "conntrack", 1.5),
    (Small, "offload-rules", "offload", 0.98),
    (Small, "kernel-rules", "kernel", 0.98),
    (Small, "kernel-domain", "kernel", 0.98),
    (Small, "firewall-rules", "firewall", 0.98),
    (Small, "xdp", "xdp-baseline", 1.0),
    (Small, "offload", "offload-baseline", 1.0),
    (Thousand, "offload", "offload-baseline", 1.0),
    (Thousand, "offload", "bare-tc", 0.95),
    (Paper, "offload", "linux", 1.25),
    (Split, "offload", "linux", 1.25),
    (Million, "offload", "linux", 0.9),
    (SixMillion, "offload", "linux", 0.8),
    (Campus, "offload", "conntrack", 2.5),
    (Tcp, "packet", "linux", 0.75),
    (Tcp, "offload", "linux", 0.95),
    (Flows, "kernel", "conntrack", 0.9),
];

/// All that was measured of one contender.
pub struct Row {
    pub contender: Contender,
    /// Round by round.
    pub rates: BTreeMap<Measure, Vec<f64>>,
    pub idle: Samples,
    pub loaded: Samples,
    /// The most bytes after any turn of a measure.
    pub resident: BTreeMap<Measure, Option<u64>>,
}

impl Row {
    pub fn new(contender: Contender) -> Self {
        let (rates, idle, loaded, resident) = Default::default();
        Self { contender, rates, idle, loaded, resident }
    }
}

/// One row's rate over another's, round by round, if both were measured.
fn ratios(rows: &[Row], measure: Measure, of: &str, to: &str) -> Option<Vec<f64>> {
    let rates =
        |name: &str| rows.iter().find(|row| row.contender.name == name)?.rates.get(&measure);
    Some(common::ratios(rates(of)?, rates(to)?))
}

fn print_table(rows: &[Row]) {
    let mut lines = vec![Vec::new(); 2 + rows.len()];
    // A column in which nothing was measured is left out.
    let mut column = |title: &str, unit: &str, cell: &dyn Fn(&Row) -> Option<String>| {
        if rows.iter().any(|row| cell(row).is_some()) {
            let cells = rows.iter().map(|row| cell(row).unwrap_or_else(|| "-".to_owned()));
            let cells = [title, unit].map(str::to_owned).into_iter().chain(cells);
            lines.iter_mut().zip(cells).for_each(|(line, cell)| line.push(cell));
        }
    };
    column("", "", &|row| Some(row.contender.name.clone()));
    for (measure, unit, size, peer) in RATES {
        column(measure.title(), unit, &|row| {
            let is_long = matches!(measure.job(), Job::Among(_)) && row.contender.needs_long_loop();
            let peer = if is_long { LONG_REFERENCE } else { peer };
            let rate = quantile(row.rates.get(&measure)?, 0.5)? / size;
            Some(match ratios(rows, measure, &row.contender.name, peer) {
                Some(ratios) => format!("{rate:.2} ({:.2})", quantile(&ratios, 0.5)?),
                None => format!("{rate:.2}"),
            })
        });
    }
    let round_trip = |samples: &Samples| {
        let micros = |share| Some(1e6 * quantile(&samples.round_trips, share)?);
        Some(format!("{:.0} / {:>4.0}", micros(0.5)?, micros(0.99)?))
    };
    column("RTT idle", "µs 50/99%", &|row| round_trip(&row.idle));
    column("RTT loaded", "µs 50/99%", &|row| round_trip(&row.loaded));
    column("first packet", "µs more", &|row| {
        Some(format!("{:.0}", 1e6 * quantile(&row.idle.first_packets, 0.5)?))
    });
    let cpu = |samples: &Samples| Some(format!("{:.2}", 100.0 * quantile(&samples.cpu, 0.5)?));
    column("CPU idle", "% core", &|row| cpu(&row.idle));
    column("loaded", "% core", &|row| cpu(&row.loaded));
    let resident = |row: &Row, measure| Some((*row.resident.get(&measure)?)? as f64);
    column("few flows", "MB", &|row| Some(format!("{:.0}", resident(row, Rtt)? / 1e6)));
    for measure in [Million, SixMillion] {
        let flows = f64::from(measure.job().flows().count);
        column(measure.title(), "bytes each", &|row| {
            Some(format!("{:.0}", resident(row, measure)? / flows))
        });
    }
    print_aligned(&lines);
}

pub fn print(rows: &[Row]) {
    println!(
        "Medians of interleaved rounds, and in brackets of their ratios to {REFERENCE} (campus: to conntrack)."
    );
    let flows = Job::Forward.flows().count;
    println!(
        "64 and 1500 bytes: {flows} heavy flows, on one core. Loaded: {LOAD} packets a second."
    );
    println!(
        "Among flows: 64 bytes, of another flow at each hop. The rows at XDP then cross one more veth, and their ratios are to {LONG_REFERENCE}."
    );
    println!("CPU and memory are the process's own, so they leave out what stays in the kernel.\n");
    print_table(rows);
    print_targets(TARGETS.into_iter().filter_map(|(measure, of, to, least)| {
        let name = format!("{of}/{to}, {}", measure.title());
        Some(Target { name, ratios: ratios(rows, measure, of, to)?, least })
    }));
}
