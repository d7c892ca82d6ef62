//! DPDK's `rte_hash`, which is C and takes over its process: so it is a child, that takes a turn
//! whenever it is sent a line.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::{Contender, TURN};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/flows/rte_hash.c");

/// Where the table lives.
#[derive(Clone, Copy, Debug)]
pub enum Pages {
    /// In DPDK's own heap, on a machine that has no huge pages set aside.
    Small,
    /// In transparent huge pages, as sapor's does.
    Huge,
}

/// The built program.
pub struct Dpdk(tempfile::TempDir);

impl Dpdk {
    pub fn build() -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let script = r#"cc -O3 -o "$0" "$1" $(pkg-config --cflags --libs libdpdk) -march=native"#;
        let mut command = Command::new("sh");
        command.args(["-c", script]).arg(directory.path().join("rte_hash")).arg(SOURCE);
        ensure!(command.status()?.success(), "cannot build against DPDK: run scripts/bench flows");
        Ok(Self(directory))
    }

    /// Fills a table. The process ends when its input does.
    pub fn start(&self, flows: u32, pages: Pages) -> Result<Contender<'static>> {
        let mut child = Command::new(self.0.path().join("rte_hash"))
            .args([flows.to_string(), format!("{pages:?}"), TURN.as_secs_f64().to_string()])
            .env("RUNTIME_DIRECTORY", self.0.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        let mut turn = move || -> Result<f64> {
            child.stdin.as_ref().context("no pipe")?.write_all(b"\n")?;
            Ok(lines.next().context("rte_hash has ended")??.parse()?)
        };
        turn()?;
        Ok(Box::new(move || turn().expect("a rate from rte_hash")))
    }
}
