//! An open data directory, and the threads that look after it.

use std::future::Future;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::disk::Disk;
use crate::engine::Engine;
use crate::log::{JOURNALS, Journal};
use crate::segment::SegmentKind;
use crate::spill::Spills;
use crate::{
    Error, Heap, LockStatus, LockerId, Lsn, Patience, Result, SegmentId, SpillSpace, Transaction, Tree, restart,
};

/// How often purge runs. It also bounds what `synchronous_commit = off` can lose.
const TICK: Duration = Duration::from_millis(50);

/// Past this many open segment files, those with nothing to sync are closed.
const OPEN_FILES: usize = 512;

#[derive(Clone)]
pub struct Options {
    pub pool_pages: usize,
    /// Fixed when the directory is made.
    pub log_file_size: u64,
    /// A checkpoint begins after this much log, this long, or this many commits, whichever comes first.
    pub checkpoint_log_size: u64,
    pub checkpoint_interval: Duration,
    pub checkpoint_commits: u64,
    /// Where the log is copied as it becomes durable.
    pub archive: Option<Arc<dyn Disk>>,
    /// Without it, the caller runs [`Storage::purge`] and [`Storage::checkpoint`], as seeded tests do.
    pub background: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            pool_pages: 16384,
            log_file_size: 16 << 20,
            checkpoint_log_size: 256 << 20,
            checkpoint_interval: Duration::from_secs(300),
            checkpoint_commits: 1_000_000,
            archive: None,
            background: true,
        }
    }
}

/// For monitoring.
#[derive(Clone, Copy, Debug)]
pub struct Counters {
    pub commits: u64,
    pub checkpoints: u64,
    pub log_bytes: u64,
    pub kept_log_bytes: u64,
    pub unarchived_bytes: u64,
    pub pool_bytes: u64,
}

/// Dropping it without [`Storage::close`] stops it as a crash would.
pub struct Storage {
    pub(crate) engine: Arc<Engine>,
    spills: Spills,
    stop: Arc<Stop>,
    keepers: Mutex<Vec<JoinHandle<()>>>,
    writers: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Stop {
    requested: Mutex<bool>,
    signal: Condvar,
}

impl Stop {
    /// False once the storage is closing.
    fn sleep(&self, time: Duration) -> bool {
        let mut requested = self.requested.lock();
        if !*requested {
            self.signal.wait_for(&mut requested, time);
        }
        !*requested
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    Ok(std::thread::Builder::new().name(name.into()).spawn(work)?)
}

impl Storage {
    /// Opens the directory, making an empty one if it is new and recovering if it was not closed.
    pub fn open(disk: Arc<dyn Disk>, options: &Options) -> Result<Self> {
        let engine = Arc::new(restart::open(disk.clone(), options)?);
        let mut storage = Self {
            engine,
            spills: Spills::new(disk),
            stop: Arc::default(),
            keepers: Mutex::default(),
            writers: Vec::new(),
        };
        for (journal, name) in JOURNALS.into_iter().zip(["log", "scratch log"]) {
            let engine = storage.engine.clone();
            storage.writers.push(spawn(name, move || engine.log(journal).run_writer())?);
        }
        restart::recover(&storage.engine)?;
        if options.background {
            storage.keep("purge", |engine| {
                let log = engine.log(Journal::Durable);
                log.request(log.end());
                engine.purge()
            })?;
            storage.keep("rollback", Engine::roll_back_abandoned)?;
            if options.archive.is_some() {
                storage.keep("archive", Engine::archive_log)?;
            }
            let options = options.clone();
            storage.keep("checkpoint", move |engine| {
                close_idle_files(engine);
                if checkpoint_is_due(engine, &options) {
                    engine.checkpoint_gently(options.checkpoint_log_size / 4)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(storage)
    }

    /// Runs `chore` at every tick, and less often while it fails.
    fn keep(&self, name: &'static str, chore: impl Fn(&Engine) -> Result<()> + Send + 'static) -> Result<()> {
        let (engine, stop) = (self.engine.clone(), self.stop.clone());
        let thread = spawn(name, move || {
            let mut pause = TICK;
            while stop.sleep(pause) {
                pause = match chore(&engine) {
                    Ok(()) | Err(Error::HeldByBackup) => TICK,
                    Err(Error::Stopped(_)) => return,
                    Err(error) => {
                        tracing::warn!("{name} failed, and will be tried again: {error}");
                        (pause * 4).min(Duration::from_secs(5))
                    }
                };
            }
        })?;
        self.keepers.lock().push(thread);
        Ok(())
    }

    /// No two live connections may have the same `id`.
    pub fn connect(&self, id: LockerId, patience: Arc<dyn Patience>) -> Transaction {
        Transaction::connect(self.engine.clone(), id, patience)
    }

    pub fn heap(&self, id: SegmentId) -> Result<Heap> {
        Heap::open(&self.engine, id)
    }

    pub fn tree(&self, id: SegmentId) -> Result<Tree> {
        Tree::open(&self.engine, id)
    }

    /// The heaps that exist and are not dropped, oldest first.
    pub fn heaps(&self) -> Vec<SegmentId> {
        let segments = self.engine.segments.read();
        let live = segments.values().filter(|segment| segment.dropped_at.load(Ordering::Acquire) == 0);
        let mut ids: Vec<_> =
            live.filter(|segment| segment.kind == SegmentKind::Heap).map(|segment| segment.id).collect();
        ids.sort_unstable();
        ids.into_iter().step_by(2).collect()
    }

    pub fn spill_space(&self) -> &dyn SpillSpace {
        &self.spills
    }

    /// The number that the next transaction to write will get.
    pub fn next_transaction_id(&self) -> crate::TransactionId {
        self.engine.registry.next_id()
    }

    pub fn log_end(&self) -> Lsn {
        self.engine.log(Journal::Durable).end()
    }

    pub fn is_durable(&self, position: Lsn) -> bool {
        self.engine.log(Journal::Durable).flushed() >= position
    }

    /// Resolves once the log is synced up to `position`, as [`Transaction::owed`] gives it.
    pub fn until_durable(&self, position: Lsn) -> impl Future<Output = Result<()>> + Send + '_ {
        self.engine.log(Journal::Durable).until_flushed(position)
    }

    /// Why nothing more can be committed, after a failed sync.
    pub fn failure(&self) -> Option<Error> {
        self.engine.log(Journal::Durable).failure()
    }

    /// It blocks the thread, so a fiber leaves its worker first.
    pub fn checkpoint(&self) -> Result<()> {
        self.off_fiber(Engine::checkpoint)
    }

    /// Rolls back the transactions of closed connections, and frees what no snapshot can see.
    pub fn purge(&self) -> Result<()> {
        self.off_fiber(|engine| engine.roll_back_abandoned().and(engine.purge()))
    }

    /// Brings the archive up to what is durable now.
    pub fn archive_log(&self) -> Result<()> {
        self.engine.archive_log()
    }

    /// Runs work that holds a mutex across a wait on a thread of its own, since a fiber may not.
    fn off_fiber(&self, work: impl FnOnce(&Engine) -> Result<()> + Send) -> Result<()> {
        cottle_fiber::leave_worker();
        std::thread::scope(|scope| scope.spawn(|| work(&self.engine)).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn counters(&self) -> Counters {
        let (engine, log) = (&self.engine, self.engine.log(Journal::Durable));
        let behind = |position: u64| log.end().0.saturating_sub(position);
        Counters {
            commits: engine.commits.load(Ordering::Relaxed),
            checkpoints: engine.pool.operation().epoch() - 1,
            log_bytes: log.end().0,
            kept_log_bytes: behind(log.purged().0),
            unarchived_bytes: engine.archive.as_ref().map_or(0, |archive| behind(archive.position())),
            pool_bytes: (engine.pool.frames_in_use() * crate::PAGE_SIZE) as u64,
        }
    }

    pub fn lock_status(&self) -> Vec<LockStatus> {
        self.engine.locks.status()
    }

    /// The segments that have range or predicate locks, with each holder.
    pub fn read_lock_status(&self) -> Vec<(SegmentId, LockerId)> {
        let segments = self.engine.segments.read();
        segments
            .values()
            .flat_map(|segment| segment.read_locks.holders().into_iter().map(|id| (segment.id, id)))
            .collect()
    }

    /// Whom a connection waits for.
    pub fn blockers(&self, locker: LockerId) -> Vec<LockerId> {
        self.engine.locks.blockers(locker)
    }

    /// Takes a last checkpoint, so that the next start has nothing to repeat. Every connection has ended.
    pub fn close(&self) -> Result<()> {
        self.stop_keepers();
        let log = self.engine.log(Journal::Durable);
        let purged = self.purge();
        match self.checkpoint() {
            Err(Error::HeldByBackup) => log.flush(log.end())?,
            outcome => outcome?,
        }
        purged.and(self.archive_log())
    }

    fn stop_keepers(&self) {
        *self.stop.requested.lock() = true;
        self.engine.awaiting_checkpoint.fetch_add(1, Ordering::Relaxed);
        self.stop.signal.notify_all();
        self.keepers.lock().drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        self.engine.logs.iter().for_each(|log| log.close());
        self.stop_keepers();
        self.writers.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn checkpoint_is_due(engine: &Engine, options: &Options) -> bool {
    let (checkpoints, log) = (engine.checkpoints.lock(), engine.log(Journal::Durable));
    let (grown, since) = (log.end().0 - checkpoints.last.redo.0, checkpoints.finished_at.elapsed());
    let reclaimable = log.purged().0 - checkpoints.last.purged.0;
    // Dropped tables give their space back to the file system soon, but not at a checkpoint each.
    let dropped = engine.retired.lock().iter().any(|segment| segment.file.has_slots());
    checkpoints.is_pending()
        || grown >= options.checkpoint_log_size
        || engine.commits.load(Ordering::Relaxed) - checkpoints.commits >= options.checkpoint_commits
        || since >= options.checkpoint_interval && (grown > 0 || reclaimable > 0)
        || since >= Duration::from_secs(5) && dropped
}

fn close_idle_files(engine: &Engine) {
    let segments = engine.segments.read();
    if segments.len() > OPEN_FILES && segments.values().filter(|segment| segment.file.is_open()).count() > OPEN_FILES {
        segments.values().for_each(|segment| segment.file.close_if_synced());
    }
}
