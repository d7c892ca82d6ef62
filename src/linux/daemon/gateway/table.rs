//! Keeps the nftables table as the layout in force has it. While sapor runs, `nft` is run only by a thread of its own,
//! and never with the lock held: so one that hangs holds up nothing else, and the table as it was serves meanwhile.
//!
//! Where the kernel allows it, the table is held: no other program can change it, and `nft flush ruleset`
//! passes it by. It is let go only while `nft` writes to it. A process that stops leaves a plain one in its place,
//! as `nft` before 1.1 lists one that no one holds in a form that it cannot load.
//!
//! Neither kind can be turned into the other, so a copy stands in while one is replaced. Each starts with the counts
//! of the one before it, so that a crash at any step loses none.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::HashMap;
use anyhow::{Context, Result};
use parking_lot::Mutex;
use sapor_core::gateway::{Exit, Layout, SharedState};
use tokio::sync::oneshot;

use super::counts::counters_of;
use crate::daemon::threads::ThreadHandle;
use crate::host::nftables::{Nftables, STAND_IN_TABLE};
use crate::host::{nfqueue_rule, system};
use crate::io::kernel::counters::{self, Counters};
use crate::io::kernel::heartbeat::Heartbeat;
use crate::io::kernel::ruleset::{LOOKUP_CHAIN, QUEUE_CHAIN, Ruleset, Surroundings};
use crate::io::kernel::script::{self, TABLE};
use crate::io::kernel::{learned, nft, quota};
use crate::io::sys;

const RETRY_AFTER: Duration = Duration::from_secs(1);

type Table = Mutex<TableState>;
/// By mark, the bytes that a link sent and received while the counts were being carried over.
type Missed = HashMap<u32, [u64; 2]>;
/// A wait for the writer's next turn, perhaps with a layout that a reload is about to bring.
type Request = (Option<Arc<Layout>>, oneshot::Sender<Result<()>>);

pub(super) struct TableState {
    shared: Arc<SharedState>,
    /// The socket that holds it.
    pub nftables: Nftables,
    pub wanted: Ruleset,
    /// The rules that are wanted, and whether the kernel has them.
    script: String,
    pub is_current: bool,
    /// The kernel's number for it when it was last written.
    handle: Option<u64>,
    /// That of the whole ruleset at the last look, and when to look again even if it is the same.
    generation: Option<[u8; 4]>,
    look_at: Instant,
    /// Where first packets go. With none, they pass.
    queues: Range<u16>,
    pub requests: Vec<Request>,
}

/// Runs a script on a plain table of any name.
fn run_as(name: &str, script: &str, only_check: bool) -> io::Result<()> {
    let script = format!("add table inet {TABLE} \n{script}");
    nft::run(&script.replace(&format!(" inet {TABLE} "), &format!(" inet {name} ")), only_check)
}

fn can_hold() -> bool {
    !system::is_before([6, 9])
}

/// The table that a process leaves behind, if the links have used none of their quotas.
pub(super) fn script_at_rest(layout: &Arc<Layout>) -> String {
    let quota = |exit: &Exit| layout.config.link(exit.link).quota.map(|own| own.0);
    let metered = layout.exits.iter().filter(|exit| exit.is_capped);
    let quotas: String = metered.map(|exit| quota::declaration(exit, quota(exit))).collect();
    format!("{quotas}{}", Ruleset::new(layout, Surroundings::default().at_rest()))
}

/// Has the kernel try a table, and take it back. This loads the modules that it needs.
pub(super) fn try_out(layout: &Arc<Layout>) -> Result<()> {
    let run = |script: &str| run_as("sapor_check", script, true);
    run(&script_at_rest(layout))?;
    let queue = format!("add chain inet {TABLE} c\nadd rule inet {TABLE} c queue num 0");
    let found = nfqueue_rule::load_target(&Nftables::open()?).or_else(|_| run(&queue));
    found.ok().context("it has neither nft_queue, nor nft_compat with xt_NFQUEUE")
}

impl TableState {
    /// Touches nothing yet.
    pub fn open(shared: Arc<SharedState>) -> Result<Self> {
        let nftables = Nftables::open()?;
        let has_flowtable = nftables.has_flowtable()?;
        let surroundings = Surroundings { has_flowtable, ..Surroundings::default() };
        Ok(Self {
            wanted: Ruleset::new(&shared.layout(), surroundings),
            shared,
            nftables,
            script: String::new(),
            is_current: false,
            handle: None,
            generation: None,
            look_at: Instant::now(),
            queues: 0..0,
            requests: Vec::new(),
        })
    }

    /// Changes what is wanted.
    pub fn want(&mut self, change: impl FnOnce(&mut Ruleset)) {
        change(&mut self.wanted);
        let script = self.wanted.to_string();
        self.is_current &= script == self.script;
        self.script = script;
    }

    /// Sends first packets to these queues, or with none lets them pass.
    pub fn divert(&mut self, queues: Range<u16>) -> Result<()> {
        self.queues = queues.clone();
        self.divert_lookups()?;
        nfqueue_rule::set(&self.nftables, TABLE, QUEUE_CHAIN, queues, true)
            .context("cannot add the rule that queues first packets")
    }

    /// DNS goes to the queue after those, once the table has a chain for it. After a crash it is dropped until the
    /// heartbeat is missed, as it would otherwise pass by the rules that hold answers back.
    fn divert_lookups(&self) -> Result<()> {
        let Range { end, .. } = self.queues;
        let queue = if self.queues.is_empty() { 0..0 } else { end..end + 1 };
        if self.nftables.rules(TABLE, LOOKUP_CHAIN)? != queue.len()
            && self.nftables.chains(TABLE)?.iter().any(|name| name == LOOKUP_CHAIN)
        {
            nfqueue_rule::set(&self.nftables, TABLE, LOOKUP_CHAIN, queue, false)
                .context("cannot add the rule that queues DNS")?;
        }
        Ok(())
    }

    /// The commands that give a new table, of a ruleset, what has been learned of its domains.
    fn learned(&self, ruleset: &Ruleset) -> String {
        let all = Vec::from_iter(self.shared.domains.lock().all());
        script::when(ruleset.layout.has_domains, learned::commands(all))
    }

    /// Takes in what an earlier process has learned.
    pub fn restore_learned(&self, now: Duration) -> Result<()> {
        for table in [TABLE, STAND_IN_TABLE] {
            let elements = learned::read(&self.nftables, table)
                .context("cannot read the domains' addresses")?;
            self.shared.domains.lock().restore(elements, now);
        }
        Ok(())
    }

    /// Whether someone has emptied it, or put a saved one in its place.
    fn is_disturbed(&self) -> Result<bool> {
        let rules =
            self.nftables.rules(TABLE, QUEUE_CHAIN).context("cannot read the nftables table")?;
        Ok(!self.queues.is_empty() && (rules == 0 || self.nftables.handle(TABLE)? != self.handle))
    }

    /// A host that has had a firewall is taken to keep it.
    fn look_for_firewall(&mut self) -> Result<()> {
        let own = 1 + usize::from(self.nftables.handle(STAND_IN_TABLE)?.is_some());
        if !self.wanted.surroundings.has_firewall
            && (self.nftables.tables()?.len() > own || system::has_legacy_iptables())
        {
            self.want(|wanted| wanted.surroundings.has_firewall = true);
        }
        Ok(())
    }

    /// Takes in what others have done to the ruleset, and says whether the table should be written.
    fn inspect(&mut self) -> Result<bool> {
        let (before, now) = (self.generation, Instant::now());
        self.generation = self.nftables.generation()?;
        if self.generation != before || now >= self.look_at {
            self.look_at = now + RETRY_AFTER;
            self.wanted.surroundings.has_flowtable = self.nftables.has_flowtable()?;
            if self.is_current && self.is_disturbed()? {
                tracing::warn!(
                    "the nftables table was removed, emptied or replaced, and is being put back"
                );
                self.is_current = false;
            }
            self.look_for_firewall()?;
        }
        Ok(!self.is_current)
    }

    /// The commands that make the quota objects which a table has yet to have.
    fn missing_quotas(&self, table: &str) -> Result<String> {
        let present = self.nftables.quotas(table)?;
        let is_missing = |own: &&Exit| own.is_capped && !present.contains_key(&quota::name(own));
        let declare = |exit: &Exit| quota::declaration(exit, self.shared.bytes_left(exit.link));
        Ok(self.wanted.exits.iter().filter(is_missing).map(declare).collect())
    }

    /// Lets go of it, and gives the commands that go before its rules.
    fn let_go(&mut self) -> Result<String> {
        self.nftables.hold(TABLE)?;
        let present = self.nftables.chains(TABLE)?;
        // Chains that this process did not make may be on other hooks. To remove its own would drop the packets
        // that wait in the queue.
        let is_anothers = self.handle != self.nftables.handle(TABLE)?;
        self.look_for_firewall()?;
        let outdated =
            present.iter().filter(|name| ![QUEUE_CHAIN, LOOKUP_CHAIN].contains(&name.as_str()));
        let commands = script::emptying(outdated, is_anothers) + &self.missing_quotas(TABLE)?;
        // Closing the socket is the only way.
        self.nftables = Nftables::open()?;
        Ok(commands)
    }

    /// Puts a plain table of one name in the place of that of another.
    fn replace(&mut self, from: &str, to: &str, missed: &mut Missed) -> Result<()> {
        self.nftables.remove(to)?;
        let ruleset = Ruleset::new(&self.wanted.layout, self.wanted.surroundings.at_rest());
        let quotas = self.missing_quotas(to)?;
        let counts = counters::declarations(&counters_of(&self.nftables, from)?);
        let learned = self.learned(&ruleset);
        run_as(to, &format!("{counts}{quotas}{ruleset}{learned}"), false)?;
        self.retire(from, to, missed)
    }

    /// Removes a table whose counts another has taken over. Both count for the moment, so what the old one is ahead
    /// by came in between.
    fn retire(&self, from: &str, to: &str, missed: &mut Missed) -> Result<()> {
        let [old, new] = [self.nftables.counters(from)?, self.nftables.counters(to)?];
        for exit in &self.wanted.exits {
            let [old, new] = [&old, &new].map(|own| counters::bytes(own, exit.mark, exit.mtu));
            let missed = missed.entry(exit.mark).or_default();
            (0..2).for_each(|way| missed[way] += old[way].saturating_sub(new[way]));
        }
        Ok(self.nftables.remove(from).map(drop)?)
    }
}

/// `counts` are those that its counters start with, if it has none yet.
fn write(table: &Table, counts: &Counters) -> Result<()> {
    let mut state = table.lock();
    let commands = state.let_go()? + &counters::declarations(counts);
    let script = state.script.clone();
    let is_new = state.handle != state.nftables.handle(TABLE)?;
    let learned = if is_new { state.learned(&state.wanted) } else { String::new() };
    drop(state);
    let outcome = nft::run(&(commands + &script + &learned), false);
    let mut state = table.lock();
    outcome.and(state.nftables.hold(TABLE)).context("cannot install the nftables table")?;
    if state.is_disturbed()? {
        let queues = state.queues.clone();
        state.divert(queues)?;
    }
    state.divert_lookups()?;
    state.handle = state.nftables.handle(TABLE)?;
    state.is_current = state.script == script;
    Ok(())
}

/// Writes it for the first time, in the place of what an earlier process has left.
pub(super) fn take_over(table: &Table, missed: &mut Missed) -> Result<()> {
    let mut state = table.lock();
    if can_hold() && !state.nftables.hold(TABLE)? && !state.nftables.chains(TABLE)?.is_empty() {
        state.replace(TABLE, STAND_IN_TABLE, missed)?;
    }
    let counts = counters_of(&state.nftables, STAND_IN_TABLE)?;
    drop(state);
    write(table, &counts)?;
    table.lock().retire(STAND_IN_TABLE, TABLE, missed)
}

/// Readies it to go on without the process, once the writer has stopped.
pub(super) fn leave(table: &Table, last: &Arc<Layout>, missed: &mut Missed) -> Result<()> {
    table.lock().want(|wanted| *wanted = Ruleset::new(last, wanted.surroundings.at_rest()));
    if !can_hold() {
        return write(table, &Counters::default());
    }
    table.lock().replace(TABLE, STAND_IN_TABLE, missed)?;
    table.lock().replace(STAND_IN_TABLE, TABLE, missed)
}

/// Makes sure of a layout that a reload is about to bring. The table must know its new links before a verdict can name
/// one, and the links that it removes until none does.
fn prepare(table: &Table, next: &Arc<Layout>) -> Result<()> {
    try_out(next)?;
    table.lock().want(|wanted| wanted.expect(&next.exits));
    if table.lock().is_current {
        return Ok(());
    }
    let outcome = write(table, &Counters::default());
    outcome.inspect_err(|_| table.lock().want(|wanted| wanted.expect(&[])))
}

/// The writer's thread. It takes a turn whenever it is woken.
pub(super) fn keep_writing(table: &Table, thread: &ThreadHandle) -> Result<()> {
    let heartbeat = Heartbeat::open(table.lock().wanted.layout.mask)?;
    let mut retry_at: Option<Instant> = None;
    while thread.should_run() {
        let requests = std::mem::take(&mut table.lock().requests);
        if table.lock().inspect()? && retry_at.is_none_or(|at| Instant::now() >= at) {
            // The table is not let go of again for an `nft` that may still hang.
            let layout = table.lock().wanted.layout.clone();
            let trial = retry_at.map_or(Ok(()), |_| try_out(&layout));
            let outcome = trial.and_then(|()| write(table, &Counters::default()));
            heartbeat.beat();
            heartbeat.beat_for_reader();
            if let Err(error) = outcome
                && retry_at.replace(Instant::now() + RETRY_AFTER).is_none()
            {
                tracing::warn!("{error:#}; forwarding goes on, and so do the attempts");
            }
        }
        // Whoever asked may stop waiting at any time.
        for (next, reply) in requests.into_iter().filter(|(_, reply)| !reply.is_closed()) {
            let _ = reply.send(next.map_or(Ok(()), |next| prepare(table, &next)));
        }
        if table.lock().is_current && retry_at.take().is_some() {
            tracing::info!("the nftables table is up to date again");
        }
        thread.sleep(|wakeup| sys::wait([].into_iter(), wakeup, RETRY_AFTER))?;
    }
    Ok(())
}
