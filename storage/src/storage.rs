//! An open data directory.

use std::future::Future;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use crate::disk::Disk;
use crate::engine::Engine;
use crate::keepers::{self, Keepers};
use crate::log::{JOURNALS, Journal};
use crate::segment::SegmentKind;
use crate::sort::SpillFile;
use crate::spill::Spills;
use crate::{
    Error, Heap, LockStatus, LockerId, Lsn, Patience, Result, SegmentId, SpillAccount, Transaction, Tree, restart,
};

/// For how long a close goes on with undo, and with purge. The next start takes up what is left.
const CLOSING_TIME: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Options {
    pub pool_pages: usize,
    /// Fixed when the directory is made.
    pub log_file_size: u64,
    /// A frame of the log ends once it has passed this size, which is at most the default. Small frames make ordinary
    /// records span several, as otherwise only long ones do.
    pub log_frame_size: usize,
    /// A checkpoint begins after this much log, this long, or this many commits, whichever comes first.
    pub checkpoint_log_size: u64,
    pub checkpoint_interval: Duration,
    pub checkpoint_commits: u64,
    /// A transaction that keeps more of others' log than this is ended. `None` is a share of the disk.
    pub most_kept_log: Option<u64>,
    /// How many segment and spill files may be open at once. The rest takes [`Options::OTHER_OPEN_FILES`].
    pub open_files: usize,
    /// Where the log is copied as it becomes durable.
    pub archive: Option<Arc<dyn Disk>>,
    /// Without it, the caller runs [`Storage::purge`] and [`Storage::checkpoint`], as seeded tests do.
    pub background: bool,
}

impl Options {
    /// For the logs, the roots, the reserve, the archive and the directory itself.
    pub const OTHER_OPEN_FILES: usize = 40;
}

impl Default for Options {
    fn default() -> Self {
        Self {
            pool_pages: 16384,
            log_file_size: 16 << 20,
            log_frame_size: crate::log::frame::FULL,
            checkpoint_log_size: 256 << 20,
            checkpoint_interval: Duration::from_secs(300),
            checkpoint_commits: 1_000_000,
            most_kept_log: None,
            open_files: 256,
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

/// What transactions and their remains hold. All are zero once every connection has gone and purge has caught up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    pub locks: usize,
    pub unfinished_transactions: usize,
    pub kept_log_bytes: u64,
    pub dropped_segments: usize,
    pub temporary_segments: usize,
    /// Of pages that wait in memory for room on the disk.
    pub parked_bytes: u64,
}

/// Dropping it without [`Storage::close`] stops it as a crash would.
pub struct Storage {
    pub(crate) engine: Arc<Engine>,
    spills: Spills,
    keepers: Keepers,
    writers: Vec<JoinHandle<()>>,
}

impl Storage {
    /// Opens the directory, making an empty one if it is new and recovering if it was not closed. The transactions that
    /// were open at a crash keep their rows locked until they have been undone in the background.
    pub fn open(disk: Arc<dyn Disk>, options: &Options) -> Result<Self> {
        let engine = Arc::new(restart::open(disk, options)?);
        // On a disk with little room, another program may take the rest at any moment. A failure shows at the first write.
        drop(engine.space.top_up(engine.pledges(), false));
        let spills = Spills::new(engine.space.files.clone());
        let mut storage = Self { engine, spills, keepers: Keepers::default(), writers: Vec::new() };
        for (journal, name) in JOURNALS.into_iter().zip(["log", "scratch log"]) {
            storage
                .writers
                .push(keepers::spawn(name, &storage.engine, move |engine| engine.log(journal).run_writer())?);
        }
        if options.background {
            storage.keepers.start(&storage.engine, options)?;
        }
        Ok(storage)
    }

    /// Locks, for the transactions that were open at a crash, the tables of the segments that they changed. It comes
    /// before anyone else locks a table.
    pub fn lock_tables_of_unfinished(&self, table_of: impl Fn(SegmentId) -> Option<u64>) {
        self.engine.lock_tables_of_unfinished(table_of);
    }

    /// Whether any transaction with no connection is still to be undone.
    pub fn is_undoing(&self) -> bool {
        let _between_turns = self.engine.undoing.lock();
        !self.engine.abandoned.lock().is_empty()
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

    /// The heaps that committed transactions have made and not dropped, oldest first.
    pub fn heaps(&self) -> Vec<SegmentId> {
        let segments: Vec<_> = self.engine.segments.read().values().cloned().collect();
        let live = segments.iter().filter(|segment| {
            self.engine.registry.standing(segment.creator) != Some(Lsn(0)) && !segment.is_gone.load(Ordering::Acquire)
        });
        let mut ids: Vec<_> =
            live.filter(|segment| segment.kind == SegmentKind::Heap).map(|segment| segment.id).collect();
        ids.sort_unstable();
        ids.into_iter().step_by(2).collect()
    }

    /// A file for spilled work, which goes when it is dropped.
    pub fn spill_file(&self, account: Arc<SpillAccount>) -> Box<dyn SpillFile> {
        self.spills.create(account)
    }

    /// The number that the next transaction to write will get.
    pub fn next_transaction_id(&self) -> crate::TransactionId {
        self.engine.registry.next_id()
    }

    pub fn log_end(&self) -> Lsn {
        self.engine.log(Journal::Durable).end()
    }

    /// How much of the log has been synced.
    pub fn durable_end(&self) -> Lsn {
        self.engine.log(Journal::Durable).flushed()
    }

    /// How far purge has followed the log.
    pub fn purged(&self) -> Lsn {
        self.engine.log(Journal::Durable).purged()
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

    /// Returns once everything done before the call is in a checkpoint.
    pub fn checkpoint(&self) -> Result<()> {
        cottle_fiber::on_one_thread(|| self.engine.checkpoint())
    }

    /// Returns once the transactions with no connection have been rolled back.
    pub fn roll_back_abandoned(&self) -> Result<()> {
        cottle_fiber::on_one_thread(|| self.engine.roll_back_abandoned(Duration::MAX).map(drop))
    }

    /// Frees what no snapshot can see.
    pub fn purge(&self) -> Result<()> {
        self.purge_for(Duration::MAX).map(drop)
    }

    /// The same for about so long. Says whether it has caught up.
    pub fn purge_for(&self, time: Duration) -> Result<bool> {
        cottle_fiber::on_one_thread(|| self.engine.purge_for(time))
    }

    /// Brings the archive up to what is durable now.
    pub fn archive_log(&self) -> Result<()> {
        self.engine.archive_log()
    }

    pub fn holdings(&self) -> Holdings {
        let engine = &*self.engine;
        let segments: Vec<_> = engine.segments.read().values().cloned().collect();
        let read_locks: usize = segments.iter().map(|segment| segment.read_locks.holders().len()).sum();
        let row_locks: u32 = segments.iter().map(|segment| segment.row_locks.load(Ordering::SeqCst)).sum();
        let dropped = segments.iter().filter(|segment| segment.dropped_at.load(Ordering::Acquire) != 0).count();
        Holdings {
            locks: engine.locks.status().len() + read_locks + row_locks as usize,
            unfinished_transactions: engine.registry.active().1.len(),
            kept_log_bytes: engine.logs.iter().map(|log| log.end().0.saturating_sub(log.purged().0)).sum(),
            dropped_segments: dropped + engine.retired.lock().len(),
            temporary_segments: segments.iter().filter(|segment| segment.journal == Journal::Scratch).count(),
            parked_bytes: engine.space.parked.load(Ordering::Relaxed),
        }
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
        let engine = &*self.engine;
        self.keepers.stop(engine);
        let cleaned = engine.roll_back_abandoned(CLOSING_TIME).and(engine.purge_for(CLOSING_TIME));
        match engine.checkpoint() {
            // The next start repeats the log instead.
            Err(Error::HeldByBackup | Error::DiskFull) => engine.log(Journal::Durable).flush_all()?,
            outcome => outcome?,
        }
        match cleaned {
            Ok(_) | Err(Error::DiskFull) => self.archive_log(),
            Err(error) => Err(error),
        }
    }
}

impl Drop for Storage {
    #[expect(clippy::disallowed_methods, reason = "storage is closing")]
    fn drop(&mut self) {
        self.engine.logs.iter().for_each(|log| log.close());
        self.keepers.stop(&self.engine);
        self.writers.drain(..).for_each(|thread| drop(thread.join()));
    }
}
