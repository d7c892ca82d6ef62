//! Keeps the nftables table as it should be.
//!
//! Where the kernel allows it, the table is held: no other program can change it, and `nft flush ruleset`
//! passes it by. It is let go only while `nft` writes to it, and when the process ends.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};

use super::layout::Layout;
use crate::host::nftables::Nftables;
use crate::host::{Host, nfqueue_rule};
use crate::io::kernel::nft;
use crate::io::kernel::ruleset::QUEUE_CHAIN;
use crate::io::kernel::script::{self, TABLE};

const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Table {
    /// The socket that holds it.
    nftables: Nftables,
    /// Its rules as they were last written.
    script: String,
    /// The kernel's number for it then.
    pub handle: Option<u64>,
    /// Where first packets go. With none, they pass.
    queues: Range<u16>,
    /// When to write it again, after a failure.
    retry_at: Option<Duration>,
}

/// Has the kernel try a table under another name, and take it back. This loads the modules that it needs.
pub(super) fn rehearse(script: &str) -> Result<()> {
    let run = |script: &str| {
        let script = format!("add table inet {TABLE} \n{script}");
        nft::run(&script.replace(&format!(" inet {TABLE} "), " inet sapor_check "), true)
    };
    run(script)?;
    let queue = format!("add chain inet {TABLE} c\nadd rule inet {TABLE} c queue num 0");
    let found = nfqueue_rule::load_target(&Nftables::open()?).or_else(|_| run(&queue));
    found.ok().context("it has neither nft_queue, nor nft_compat with xt_NFQUEUE")
}

impl Table {
    /// Touches nothing yet.
    pub fn open() -> Result<Self> {
        let nftables = Nftables::open()?;
        Ok(Self { nftables, script: String::new(), handle: None, queues: 0..0, retry_at: None })
    }

    fn run(&mut self, layout: Layout<'_>, host: &Host, only_check: bool) -> Result<()> {
        self.nftables.hold(TABLE)?;
        let present = self.nftables.chains(TABLE)?;
        // Chains that this process did not make may be on other hooks. To remove its own would drop the packets
        // that wait in the queue.
        let is_anothers = self.handle != self.nftables.handle(TABLE)?;
        let outdated = present.iter().filter(|name| *name != QUEUE_CHAIN);
        let script = format!("{}{}", script::emptying(outdated, is_anothers), layout.ruleset(host));
        // Closing the socket is the only way to let go.
        self.nftables = Nftables::open()?;
        let outcome = nft::run(&script, only_check);
        Ok(outcome.and(self.nftables.hold(TABLE))?)
    }

    /// Whether the kernel would take this layout.
    pub fn dry_run(&mut self, layout: Layout<'_>, host: &Host) -> Result<()> {
        self.run(layout, host, true)
    }

    fn write(&mut self, layout: Layout<'_>, host: &Host) -> Result<()> {
        self.run(layout, host, false).context("cannot install the nftables table")?;
        if self.is_disturbed()? {
            self.divert(self.queues.clone())?;
        }
        self.handle = self.nftables.handle(TABLE)?;
        self.script = layout.ruleset(host).to_string();
        Ok(())
    }

    /// Writes it if it is out of date. Only the first time must succeed: after that the old rules serve.
    pub fn update(&mut self, layout: Layout<'_>, host: &Host, now: Duration) -> Result<()> {
        if self.script.is_empty() {
            return self.write(layout, host);
        } else if layout.ruleset(host).to_string() != self.script {
            self.attempt(layout, host, now);
        }
        Ok(())
    }

    /// Writes it if someone has emptied it, or another attempt is due; and says whether it tried.
    pub fn mend(&mut self, layout: Layout<'_>, host: &Host, now: Duration) -> Result<bool> {
        let is_emptied = self.retry_at.is_none() && self.is_disturbed()?;
        if is_emptied {
            tracing::warn!(
                "the nftables table was removed, emptied or replaced, and is being put back"
            );
        }
        let is_due = is_emptied || self.retry_at.is_some_and(|at| now >= at);
        if is_due {
            self.attempt(layout, host, now);
        }
        Ok(is_due)
    }

    fn attempt(&mut self, layout: Layout<'_>, host: &Host, now: Duration) {
        let error = self.write(layout, host).err();
        let retry_at = error.as_ref().map(|_| now + RETRY_AFTER);
        match (std::mem::replace(&mut self.retry_at, retry_at), error) {
            (None, Some(error)) => {
                tracing::warn!("{error:#}; forwarding goes on, and so do the attempts")
            }
            (Some(_), None) => tracing::info!("the nftables table is up to date again"),
            _ => {}
        }
    }

    /// Whether someone has emptied it, or put a saved one in its place.
    fn is_disturbed(&self) -> Result<bool> {
        let rules =
            self.nftables.rules(TABLE, QUEUE_CHAIN).context("cannot read the nftables table")?;
        Ok(!self.queues.is_empty() && (rules == 0 || self.nftables.handle(TABLE)? != self.handle))
    }

    /// Sends first packets to these queues, or with none lets them pass.
    pub fn divert(&mut self, queues: Range<u16>) -> Result<()> {
        self.queues = queues.clone();
        nfqueue_rule::set(&self.nftables, TABLE, QUEUE_CHAIN, queues)
            .context("cannot add the rule that queues first packets")
    }
}
