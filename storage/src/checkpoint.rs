//! Shadow-page checkpoints.
//!
//! Operations pause only while the image is fixed: the log position, the open transactions, and each
//! segment's page map. The image's pages and map blocks are then written beside the workload, to slots that
//! the last checkpoint does not use, and the roots are switched. A checkpoint that cannot end, because the
//! disk is full or a backup is reading the last one, stays pending and is taken up again where it stopped.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crate::engine::Engine;
use crate::log::{Archive, Journal, frame};
use crate::root::Root;
use crate::segment::{Segment, SegmentImage};
use crate::{Error, Lsn, PAGE_SIZE, Result, SegmentId};

/// A sync after this many pages keeps the disk's queue short, so that commits are not stuck behind it.
const PAGES_PER_SYNC: usize = (2 << 20) / PAGE_SIZE;

/// How many used files are kept ahead of the log's end, since overwriting one syncs faster than filling a new one.
const SPARE_LOG_FILES: u64 = 3;

/// A checkpoint that nobody waits for rests this many times as long as it works.
const REST: u32 = 4;

/// It rests in steps of this length, and not before it has worked for as long.
const STEP: Duration = Duration::from_millis(5);

/// Leaves most of the disk's and the processor's time to the workload.
struct Pace {
    /// Once the log has come this far there is no more rest, since a restart would have too much to repeat.
    gentle_until: Lsn,
    working_since: Instant,
}

impl Pace {
    #[expect(clippy::disallowed_methods, reason = "only the checkpoints' own thread takes its time")]
    fn rest(&mut self, engine: &Engine) {
        let worked = self.working_since.elapsed();
        if worked < STEP {
            return;
        }
        let until = Instant::now() + worked * REST;
        while Instant::now() < until
            && engine.awaiting_checkpoint.load(Ordering::Relaxed) == 0
            && engine.log(Journal::Durable).end() < self.gentle_until
        {
            std::thread::sleep(STEP);
        }
        self.working_since = Instant::now();
    }
}

pub(crate) struct Checkpoints {
    /// Without its segments.
    pub last: Root,
    pub finished_at: Instant,
    /// The engine's count of commits when the last one began.
    pub commits: u64,
    pub pending: Option<Pending>,
}

pub(crate) struct Pending {
    epoch: u64,
    pub root: Root,
    /// In the order of the root's, each with whether it has pages to write.
    pub segments: Vec<(Arc<Segment>, bool)>,
    pub retired: Vec<Arc<Segment>>,
}

impl Checkpoints {
    pub fn new(last: Root) -> Self {
        Self { last, finished_at: Instant::now(), commits: 0, pending: None }
    }

    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }
}

impl Engine {
    /// Returns once everything done before the call is in the image.
    pub fn checkpoint(&self) -> Result<()> {
        self.awaiting_checkpoint.fetch_add(1, Ordering::Relaxed);
        let outcome = self.checkpoint_gently(0);
        self.awaiting_checkpoint.fetch_sub(1, Ordering::Relaxed);
        outcome
    }

    /// The same, but it takes its time while nobody waits and the log grows by less than `allowance`.
    pub fn checkpoint_gently(&self, allowance: u64) -> Result<()> {
        let checkpoints = &mut *self.checkpoints.lock();
        let log = self.log(Journal::Durable);
        let pace =
            &mut Pace { gentle_until: Lsn(log.end().0.saturating_add(allowance)), working_since: Instant::now() };
        self.stop_if_a_sync_failed();
        if let Some(failure) = log.failure() {
            return Err(failure);
        }
        let outcome = self.take_checkpoint(checkpoints, pace).inspect_err(|error| log.stop_if_fatal(error));
        self.pages_after_checkpoint.store(self.pool.changed_pages(), Ordering::Relaxed);
        outcome
    }

    /// A file is also synced as it is closed, by whoever needs its descriptor.
    pub fn stop_if_a_sync_failed(&self) {
        if let Some(cause) = self.space.files.failed_sync() {
            self.log(Journal::Durable).stop_if_fatal(&Error::Stopped(cause.into()));
        }
    }

    fn take_checkpoint(&self, checkpoints: &mut Checkpoints, pace: &mut Pace) -> Result<()> {
        let mut finish = |checkpoints: &mut Checkpoints| match self.finish_checkpoint(checkpoints, pace) {
            Err(Error::DiskFull) if self.forfeit_retired(checkpoints)? => self.finish_checkpoint(checkpoints, pace),
            outcome => outcome,
        };
        // An earlier attempt comes first. It may be all that frees the log space that a new one needs.
        finish(checkpoints)?;
        self.retire_condemned()?;
        self.has_room_to_return.store(false, Ordering::Relaxed);
        checkpoints.commits = self.commits.load(Ordering::Relaxed);
        checkpoints.pending = Some(self.pool.end_epoch(|epoch| self.fix_image(epoch, &checkpoints.last)));
        finish(checkpoints)
    }

    fn fix_image(&self, epoch: u64, last: &Root) -> Pending {
        let log = self.log(Journal::Durable);
        let mut segments: Vec<_> = (self.segments.read().values())
            .filter(|segment| segment.journal == Journal::Durable)
            .map(|segment| (segment.clone(), segment.changed.swap(false, Ordering::Relaxed)))
            .collect();
        segments.sort_unstable_by_key(|(segment, _)| segment.id);
        let image = |(segment, _): &(Arc<Segment>, bool)| {
            segment.file.freeze(epoch);
            SegmentImage {
                pages: segment.page_count(),
                rows: segment.row_count(),
                dropped_at: Lsn(segment.dropped_at.load(Ordering::Acquire)),
                ..SegmentImage::empty(segment.id, segment.kind, segment.creator)
            }
        };
        let (next_transaction, mut active) = self.registry.active();
        active.retain(|(_, last)| *last != Lsn(0));
        let root = Root {
            sequence: last.sequence + 1,
            time: crate::root::now(),
            redo: log.seal(),
            purged: log.purged(),
            next_transaction,
            next_segment: SegmentId(self.next_segment.load(Ordering::Relaxed)),
            active,
            segments: segments.iter().map(image).collect(),
            ..*last
        };
        Pending { epoch, root, segments, retired: std::mem::take(&mut self.retired.lock()) }
    }

    fn finish_checkpoint(&self, checkpoints: &mut Checkpoints, pace: &mut Pace) -> Result<()> {
        let Some(pending) = &mut checkpoints.pending else { return Ok(()) };
        let (started, log) = (Instant::now(), self.log(Journal::Durable));
        let (mut written, is_tight) = (0, self.space.is_tight());
        for ((segment, changed), image) in pending.segments.iter_mut().zip(&mut pending.root.segments) {
            if *changed {
                written += self.write_pages(segment, pending.epoch, pace)?;
                *changed = false;
            }
            if segment.file.is_loose(is_tight) {
                self.close_up(segment, pace)?;
            }
            image.blocks = segment.file.write_map()?;
            segment.file.sync()?;
            pace.rest(self);
        }
        // Undo needs the records of the changes that the image holds.
        log.reserve(pending.root.redo.0 + 1)?;
        log.flush(pending.root.redo)?;
        let _no_backup = self.disk.exclude_backups()?.ok_or(Error::HeldByBackup)?;
        self.space.spend(PAGE_SIZE as u64, 0, || pending.root.write(&*self.disk))?;

        let Some(Pending { mut root, segments, retired, .. }) = checkpoints.pending.take() else { return Ok(()) };
        for ((segment, _), image) in segments.iter().zip(std::mem::take(&mut root.segments)) {
            if segment.file.settle(image.blocks) && segment.file.is_loose(is_tight) {
                self.has_room_to_return.store(true, Ordering::Relaxed);
            }
        }
        checkpoints.last = root;
        checkpoints.finished_at = Instant::now();
        let seconds = started.elapsed().as_secs_f32();
        tracing::info!(target: "checkpoint", pages = written, seconds, "checkpoint complete");
        let outcome = self.space.files.remove_leftovers().map_err(Error::from).and(self.remove_segments(retired));
        // The whole of the first frame that is needed stays, so that it can be checked.
        let needed = checkpoints.last.purged.0.saturating_sub(frame::LARGEST as u64);
        let archived = self.archive.as_ref().map_or(u64::MAX, Archive::position);
        let spares = if is_tight { 1 } else { SPARE_LOG_FILES };
        outcome.and(log.files.discard_below(needed.min(archived), log.end().0 + spares * log.files.file_size))
    }

    fn close_up(&self, segment: &Segment, pace: &mut Pace) -> Result<()> {
        let mut moved = 0;
        segment.file.close_up(|| {
            moved += 1;
            if moved % PAGES_PER_SYNC == 0 {
                segment.file.sync()?;
                pace.rest(self);
            }
            Ok(())
        })
    }

    fn write_pages(&self, segment: &Segment, epoch: u64, pace: &mut Pace) -> Result<usize> {
        let (mut next, mut bytes, mut total) = (0, Vec::new(), 0);
        loop {
            let written = self.pool.write_run(segment, &mut next, epoch, &mut bytes)?;
            if written == 0 {
                return Ok(total);
            }
            if (total + written) / PAGES_PER_SYNC > total / PAGES_PER_SYNC {
                segment.file.sync()?;
                pace.rest(self);
            }
            total += written;
        }
    }
}
