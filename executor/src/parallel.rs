//! Spreads a large scan, with the filters, projections and join probes above it, over several threads.
//!
//! This happens beneath an operator that reads all of its input before it yields anything: an aggregation, a sort
//! or the build of a hash join. Each helper thread runs its own copy of that input. The copies take ranges of the
//! scan's pages in turn, and probe the hash tables that the statement's own thread has built. A helper absorbs
//! its rows itself if it can, as into partial aggregates, and sends the others to the statement's thread, which
//! scans too whenever it has nothing to receive. No helper outlives the call that started it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use cottle_fiber::Cores;
use cottle_plan::{ColumnId, Node};
use cottle_storage::STRIPE_PAGES;
use cottle_types::{Batch, Detached, Error, Result, ValueSettings, interruptible};

use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine};
use crate::operator::Input;
use crate::operator::backlog::Backlog;
use crate::operator::join::{JoinTable, Matches};
use crate::profile::NodeId;
use crate::rows::KeyFilter;
use crate::{ColumnCache, Context, Host, MemoryPool, Profile};

/// How many batches each helper may be ahead by.
const QUEUED_BATCHES: usize = 16;

/// A batch takes a place in the queue for each this many of its bytes, by empty batches that follow it.
const PLACE_BYTES: usize = 512 << 10;

/// How often a thread that waits for helpers looks for a cancel request.
const PATIENCE: Duration = Duration::from_millis(20);

/// As much as a fiber's, since a helper runs the same operators.
const HELPER_STACK: usize = 8 << 20;

/// A part of the plan that costs less than this may be computed again by each helper.
pub(crate) const REPEATABLE_COST: f64 = 400.0;

/// When a scan may have help.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parallelism {
    pub most_helpers: usize,
    pub fewest_pages: u32,
}

/// The pages of a scan that no thread has taken yet.
pub(crate) struct Pages {
    next: AtomicU32,
    pub end: u32,
    step: u32,
}

impl Pages {
    pub fn new(pages: Range<u32>) -> Pages {
        let step = if pages.end >= STRIPE_PAGES { STRIPE_PAGES } else { (pages.end / 16).max(1) };
        Pages { step, next: pages.start.into(), end: pages.end }
    }

    pub fn take(&self) -> Option<Range<u32>> {
        let advance = |next: u32| (next < self.end).then(|| self.end.min(next.saturating_add(self.step)));
        let start = self.next.fetch_update(Ordering::Relaxed, Ordering::Relaxed, advance).ok()?;
        Some(start..advance(start)?)
    }
}

/// What the copies of an input have in common, by node.
#[derive(Clone, Default)]
pub(crate) struct Shared {
    pub pages: Option<(NodeId, Arc<Pages>)>,
    pub tables: Vec<(NodeId, Arc<JoinTable>)>,
    pub backlog: Option<(NodeId, Arc<Backlog>)>,
    pub matches: Vec<(NodeId, Arc<Matches>)>,
    restrictions: Vec<(ColumnId, Arc<KeyFilter>)>,
}

/// What a helper does with the rows of its copy of the input.
pub(crate) trait Share: Send + Sized {
    /// Builds a copy of the input of `node`, which is the reading operator's.
    fn build(builder: &mut Builder<'_>, node: &Node) -> Result<Self>;

    fn input(&mut self) -> &mut Input;

    /// Takes in the current batch, or returns false to have it sent on.
    fn absorb(&mut self, _machine: &mut Machine, _context: &Context<'_>, _rows: usize) -> Result<bool> {
        Ok(false)
    }
}

/// The rows of an input and of its copies, in no order.
pub(crate) struct Feed<'a> {
    pub input: &'a mut Input,
    helpers: Option<Receiver<Result<Batch>>>,
}

impl Feed<'_> {
    /// Puts the next rows in the input's registers.
    #[expect(clippy::disallowed_methods, reason = "a fiber that has helpers has left its worker")]
    pub fn next(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<usize> {
        let Some(helpers) = &self.helpers else { return self.input.next(machine, context, BATCH_ROWS) };
        context.environment.check_interrupt()?;
        let is_padding = |received: &Result<Batch>| received.as_ref().is_ok_and(|batch| batch.rows == 0);
        let mut received = helpers.try_iter().find(|received| !is_padding(received));
        if received.is_none()
            && let rows @ 1.. = self.input.next(machine, context, BATCH_ROWS)?
        {
            return Ok(rows);
        }
        let batch = loop {
            match received.take().map_or_else(|| helpers.recv_timeout(PATIENCE), Ok) {
                Ok(received) if is_padding(&received) => {}
                Ok(batch) => break batch?,
                Err(RecvTimeoutError::Timeout) => context.environment.check_interrupt()?,
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
            }
        };
        for (column, &register) in batch.columns.into_iter().zip(&self.input.columns) {
            if !machine.registers.is_fixed(register) {
                machine.registers[register] = column;
            }
        }
        Ok(batch.rows)
    }
}

/// All that a helper may ask of the session. It runs only immutable functions over built-in types.
struct HelperSession {
    settings: ValueSettings,
    is_dismissed: AtomicBool,
    column_cache: Option<Arc<ColumnCache>>,
    memory_pool: Option<Arc<MemoryPool>>,
}

impl Detached for HelperSession {
    fn settings(&self) -> &ValueSettings {
        &self.settings
    }

    fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Ordering::Relaxed)
    }
}

impl Host for HelperSession {
    fn may_read(&self, _: &cottle_catalog::Table, _: &[usize]) -> bool {
        false
    }

    fn column_cache(&self) -> Option<&Arc<ColumnCache>> {
        self.column_cache.as_ref()
    }

    fn memory_pool(&self) -> Option<&Arc<MemoryPool>> {
        self.memory_pool.as_ref()
    }

    fn virtual_rows(&self, _: &crate::VirtualRead<'_>) -> Result<Option<Batch>> {
        Err(Error::internal("a helper cannot read a system view"))
    }

    fn external_rows(&self, _: &mut Batch) -> Result<bool> {
        Err(Error::internal("a helper cannot read external rows"))
    }
}

/// Lets `read` read `input`, which has been opened and not yet read, to its end. `node` is the reader, if helpers
/// may run its input. Also returns those that did.
#[expect(clippy::disallowed_methods, reason = "the fiber leaves its worker first")]
pub(crate) fn read_all<S: Share, T>(
    node: Option<NodeId>,
    input: &mut Input,
    machine: &mut Machine,
    context: &Context<'_>,
    read: impl FnOnce(&mut Feed<'_>, &mut Machine) -> Result<T>,
) -> Result<(T, Vec<S>)> {
    let mut shared = Shared { restrictions: input.restrictions.clone(), ..Shared::default() };
    let cores = match node {
        Some(_) if input.share(machine, context, &mut shared)? => Cores::claim(context.host.parallelism().most_helpers),
        _ => Cores::default(),
    };
    let (Some(node), 1..) = (node, cores.count()) else {
        return Ok((read(&mut Feed { input, helpers: None }, machine)?, Vec::new()));
    };
    cottle_fiber::leave_worker();
    let session = HelperSession {
        settings: ValueSettings::of(context.environment),
        is_dismissed: false.into(),
        column_cache: context.host.column_cache().cloned(),
        memory_pool: context.host.memory_pool().cloned(),
    };
    let (plan, profiled) = (machine.plan.clone(), machine.profile.is_some());
    let Context { transaction, snapshot, parameters, work_mem, spill, .. } = *context;
    let places = QUEUED_BATCHES * cores.count();
    let helper = |sender: SyncSender<Result<Batch>>| {
        let context =
            Context { transaction, snapshot, parameters, environment: &session, host: &session, work_mem, spill };
        let mut machine = Machine::new(plan.clone(), profiled.then(Profile::default));
        machine.shared = shared.clone();
        let share = interruptible(&session, || help::<S>(node, &mut machine, &context, (&sender, places)))
            .map_err(|error| drop(sender.send(Err(error))));
        (share.ok(), machine.profile, machine.tallies)
    };
    std::thread::scope(|scope| {
        let (sender, receiver) = sync_channel(places);
        // A thread that cannot be started leaves its pages to the others.
        let start =
            |sender| std::thread::Builder::new().stack_size(HELPER_STACK).spawn_scoped(scope, || helper(sender)).ok();
        let threads: Vec<_> = std::iter::repeat_n(sender, cores.count()).filter_map(start).collect();
        let outcome = read(&mut Feed { input, helpers: Some(receiver) }, machine);
        session.is_dismissed.store(true, Ordering::Relaxed);
        machine.note(node, |counts| counts.workers = counts.workers.max(threads.len() as u64));
        let mut shares = Vec::new();
        for thread in threads {
            let (share, profile, tallies) = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            shares.extend(share);
            machine.add_tallies(&tallies);
            machine.profile.iter_mut().zip(profile).for_each(|(ours, theirs)| ours.add_rows(theirs));
        }
        Ok((outcome?, shares))
    })
}

fn help<S: Share>(
    node: NodeId,
    machine: &mut Machine,
    context: &Context<'_>,
    (sender, places): (&SyncSender<Result<Batch>>, usize),
) -> Result<S> {
    let plan = machine.plan.clone();
    let mut share = S::build(&mut Builder::new(&plan, machine, None), node.find(&plan)?)?;
    machine.start(context.parameters)?;
    share.input().open(machine, context)?;
    machine.shared.restrictions.iter().for_each(|(column, filter)| share.input().restrict(*column, filter));
    while let rows @ 1.. = share.input().next(machine, context, BATCH_ROWS)? {
        if !share.absorb(machine, context, rows)? {
            let columns = share.input().columns.iter().map(|&register| machine.registers[register].clone()).collect();
            let batch = Batch { columns, rows };
            let padding = std::iter::repeat_n(Batch::default(), (batch.memory_size() / PLACE_BYTES).min(places));
            if std::iter::once(batch).chain(padding).any(|batch| sender.send(Ok(batch)).is_err()) {
                break;
            }
        }
    }
    Ok(share)
}

/// Does `work` for each item, in this thread and in as many others as `helpers`.
#[expect(clippy::disallowed_methods, reason = "the fiber leaves its worker first")]
pub(crate) fn share_out<T>(
    helpers: usize,
    mut items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    if helpers == 0 {
        return items.try_for_each(work);
    }
    cottle_fiber::leave_worker();
    let items = parking_lot::Mutex::new(items);
    let run = || std::iter::from_fn(|| items.lock().next()).try_for_each(&work);
    std::thread::scope(|scope| {
        let start = |_| std::thread::Builder::new().stack_size(HELPER_STACK).spawn_scoped(scope, run).ok();
        let threads: Vec<_> = (0..helpers).filter_map(start).collect();
        run()?;
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

impl Builder<'_> {
    /// Runs `work`, and returns `reader` if helpers could run copies of what it built.
    pub fn for_helpers<T>(
        &mut self,
        reader: &Node,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Option<NodeId>)> {
        let before = std::mem::take(&mut self.needs_session);
        let (built, invariant) = self.watching(work)?;
        let reader = (invariant && !self.needs_session).then(|| NodeId::of(reader));
        self.needs_session |= before;
        Ok((built, reader))
    }
}
