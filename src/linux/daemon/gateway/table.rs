//! Keeps the nftables table as it should be.
//!
//! Where the kernel allows it, the table is held: no other program can change it, and `nft flush ruleset`
//! passes it by. It is let go only while `nft` writes to it. A process that stops leaves a plain one in its place,
//! as `nft` before 1.1 lists one that no one holds in a form that it cannot load.
//!
//! Neither kind can be turned into the other, so a copy stands in while one is replaced. Each starts with the counts
//! of the one before it, so that a crash at any step loses none.

use std::io;
use std::ops::Range;
use std::time::Duration;

use ahash::HashMap;
use anyhow::{Context, Result};

use crate::host::nftables::Nftables;
use crate::host::{nfqueue_rule, system};
use crate::io::kernel::counters::{self, Counters, ORIGIN};
use crate::io::kernel::ruleset::{Company, QUEUE_CHAIN, Ruleset};
use crate::io::kernel::script::{self, TABLE};
use crate::io::kernel::{nft, quota};

pub(super) const STAND_IN: &str = crate::host::nftables::STAND_IN_TABLE;
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// What a table that outlasts the process must be ready for.
pub(super) const AT_REST: Company =
    Company { has_firewall: true, is_unattended: true, has_flowtable: false };

pub(super) struct Table {
    company: Company,
    /// The socket that holds it.
    pub nftables: Nftables,
    /// What it should be, and its rules as they were last written.
    wanted: Option<Ruleset>,
    script: String,
    /// The kernel's number for it then.
    pub handle: Option<u64>,
    /// By mark, the bytes that a new quota object starts with.
    pub left: HashMap<u32, Option<u64>>,
    /// By mark, the bytes that a link sent and received while the counts were being carried over.
    pub missed: Vec<(u32, [u64; 2])>,
    /// That of the whole ruleset at the last look, and when to look again even if it is the same.
    generation: Option<[u8; 4]>,
    look_at: Duration,
    /// Where first packets go. With none, they pass.
    queues: Range<u16>,
    /// When to write it again, after a failure.
    retry_at: Option<Duration>,
}

/// Runs a script on a table of any name.
fn run_as(name: &str, script: &str, only_check: bool) -> io::Result<()> {
    nft::run(&script.replace(&format!(" inet {TABLE} "), &format!(" inet {name} ")), only_check)
}

fn can_hold() -> bool {
    !system::is_before([6, 9])
}

/// Has the kernel try a table, and take it back. This loads the modules that it needs.
pub(super) fn rehearse(script: &str) -> Result<()> {
    let run =
        |script: &str| run_as("sapor_check", &format!("add table inet {TABLE} \n{script}"), true);
    run(script)?;
    let queue = format!("add chain inet {TABLE} c\nadd rule inet {TABLE} c queue num 0");
    let found = nfqueue_rule::load_target(&Nftables::open()?).or_else(|_| run(&queue));
    found.ok().context("it has neither nft_queue, nor nft_compat with xt_NFQUEUE")
}

/// The counters of the table, or of its stand-in if a crash has left only that, with their [`ORIGIN`].
pub(super) fn counters(nftables: &Nftables) -> io::Result<Counters> {
    let is_missing = nftables.chains(TABLE)?.is_empty() && nftables.handle(STAND_IN)?.is_some();
    counters_of(nftables, if is_missing { STAND_IN } else { TABLE })
}

fn counters_of(nftables: &Nftables, table: &str) -> io::Result<Counters> {
    let mut counters = nftables.counters(table)?;
    let mut boot = flate2::Crc::new();
    boot.update(system::boot().as_bytes());
    // One of another boot has come from a saved ruleset.
    if counters.get(ORIGIN).is_none_or(|&[_, own]| own != u64::from(boot.sum())) {
        counters.extend(
            nftables.handle(table)?.map(|own| (ORIGIN.to_owned(), [own, boot.sum().into()])),
        );
    }
    Ok(counters)
}

impl Table {
    /// Touches nothing yet.
    pub fn open() -> Result<Self> {
        let nftables = Nftables::open()?;
        Ok(Self {
            company: Company { has_flowtable: nftables.has_flowtable()?, ..Company::default() },
            nftables,
            wanted: None,
            script: String::new(),
            handle: None,
            left: HashMap::default(),
            missed: Vec::new(),
            generation: None,
            look_at: Duration::ZERO,
            queues: 0..0,
            retry_at: None,
        })
    }

    pub fn company(&self) -> Company {
        self.company
    }

    /// A ruleset's script for a table that is there, with the quota objects that it has yet to have.
    fn script_for(&self, table: &str, ruleset: &Ruleset, company: Company) -> Result<String> {
        let present = self.nftables.quotas(table)?;
        let missing = ruleset
            .exits
            .iter()
            .filter(|own| own.has_quota && !present.contains_key(&quota::name(own.mark)));
        let quotas = missing.map(|exit| {
            let left = self.left.get(&exit.mark).copied().unwrap_or(Some(0));
            quota::declaration(exit.mark, quota::in_hand(left, exit.mtu))
        });
        Ok(format!("{}{}", quotas.collect::<String>(), Ruleset { company, ..ruleset.clone() }))
    }

    /// `counts` are those that its counters start with, if it has none yet.
    fn run(&mut self, ruleset: &Ruleset, counts: &Counters, only_check: bool) -> Result<()> {
        self.nftables.hold(TABLE)?;
        let present = self.nftables.chains(TABLE)?;
        // Chains that this process did not make may be on other hooks. To remove its own would drop the packets
        // that wait in the queue.
        let is_anothers = self.handle != self.nftables.handle(TABLE)?;
        self.look_around()?;
        let outdated = present.iter().filter(|name| *name != QUEUE_CHAIN);
        let script = script::emptying(outdated, is_anothers)
            + &counters::declarations(counts)
            + &self.script_for(TABLE, ruleset, self.company)?;
        // Closing the socket is the only way to let go.
        self.nftables = Nftables::open()?;
        let outcome = nft::run(&script, only_check);
        Ok(outcome.and(self.nftables.hold(TABLE).map(drop))?)
    }

    /// Says whether the host has come to have a firewall. One that has had one is taken to keep it.
    fn look_around(&mut self) -> Result<bool> {
        let own = 1 + usize::from(self.nftables.handle(STAND_IN)?.is_some());
        let is_new = !self.company.has_firewall
            && (self.nftables.tables()?.len() > own || system::has_legacy_iptables());
        self.company.has_firewall |= is_new;
        Ok(is_new)
    }

    /// Puts a plain table of one name in the place of that of another.
    fn replace(&mut self, from: &str, to: &str, ruleset: &Ruleset) -> Result<()> {
        self.nftables.remove(to)?;
        let script = self.script_for(to, ruleset, AT_REST)?;
        let counts = counters::declarations(&counters_of(&self.nftables, from)?);
        run_as(to, &format!("add table inet {TABLE} \n{counts}{script}"), false)?;
        self.retire(from, to, ruleset)
    }

    /// Removes a table whose counts another has taken over. Both count for the moment, so what the old one is ahead
    /// by came in between.
    fn retire(&mut self, from: &str, to: &str, ruleset: &Ruleset) -> Result<()> {
        let [old, new] = [self.nftables.counters(from)?, self.nftables.counters(to)?];
        self.missed.extend(ruleset.exits.iter().map(|exit| {
            let [old, new] = [&old, &new].map(|own| counters::bytes(own, exit.mark, exit.mtu));
            (exit.mark, [0, 1].map(|way| old[way].saturating_sub(new[way])))
        }));
        Ok(self.nftables.remove(from).map(drop)?)
    }

    /// Readies it to go on without the process.
    pub fn leave(&mut self, ruleset: Ruleset) -> Result<()> {
        self.divert(0..0)?;
        self.company = Company { has_flowtable: self.company.has_flowtable, ..AT_REST };
        if !can_hold() {
            return self.write(&ruleset, &Counters::default());
        }
        self.replace(TABLE, STAND_IN, &ruleset)?;
        self.replace(STAND_IN, TABLE, &ruleset)
    }

    /// Whether the kernel would take this ruleset.
    pub fn dry_run(&mut self, ruleset: &Ruleset) -> Result<()> {
        self.run(ruleset, &Counters::default(), true)
    }

    fn write(&mut self, ruleset: &Ruleset, counts: &Counters) -> Result<()> {
        self.run(ruleset, counts, false).context("cannot install the nftables table")?;
        if self.is_disturbed()? {
            self.divert(self.queues.clone())?;
        }
        self.handle = self.nftables.handle(TABLE)?;
        self.script = Ruleset { company: self.company, ..ruleset.clone() }.to_string();
        Ok(())
    }

    /// Writes it if it is out of date. Only the first time must succeed: after that the old rules serve.
    pub fn update(&mut self, ruleset: Ruleset, now: Duration) -> Result<()> {
        if self.script.is_empty() {
            if can_hold() && !self.nftables.hold(TABLE)? && !self.nftables.chains(TABLE)?.is_empty()
            {
                self.replace(TABLE, STAND_IN, &ruleset)?;
            }
            self.write(&ruleset, &counters_of(&self.nftables, STAND_IN)?)?;
            self.retire(STAND_IN, TABLE, &ruleset)?;
        }
        let is_outdated =
            Ruleset { company: self.company, ..ruleset.clone() }.to_string() != self.script;
        self.wanted = Some(ruleset);
        if is_outdated {
            self.attempt(now);
        }
        Ok(())
    }

    /// Writes it if someone has emptied it, a firewall has come, or another attempt is due; and says whether it tried.
    pub fn mend(&mut self, now: Duration) -> Result<bool> {
        let generation = self.nftables.generation()?;
        if std::mem::replace(&mut self.generation, generation) == generation && now < self.look_at {
            return Ok(false);
        }
        self.look_at = now + RETRY_AFTER;
        self.company.has_flowtable = self.nftables.has_flowtable()?;
        let is_emptied = self.retry_at.is_none() && self.is_disturbed()?;
        if is_emptied {
            tracing::warn!(
                "the nftables table was removed, emptied or replaced, and is being put back"
            );
        }
        let is_due = is_emptied || self.look_around()? || self.retry_at.is_some_and(|at| now >= at);
        if is_due {
            self.attempt(now);
        }
        Ok(is_due)
    }

    fn attempt(&mut self, now: Duration) {
        let Some(ruleset) = self.wanted.clone() else { return };
        let began = std::time::Instant::now();
        let error = self.write(&ruleset, &Counters::default()).err();
        // An `nft` that hangs must leave most of the time for other work.
        let retry_at = error.as_ref().map(|_| now + RETRY_AFTER + 4 * began.elapsed());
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
