//! Shadow-page checkpoints.
//!
//! Operations pause only while the image is fixed: the log position, the open transactions, and each
//! segment's page map. The image's pages and map blocks are then written beside the workload, to slots that
//! the last checkpoint does not use, and the roots are switched. A checkpoint that fails, as on a full disk,
//! stays pending and is taken up again where it stopped.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use crate::engine::Engine;
use crate::log::Journal;
use crate::root::Root;
use crate::segment::{Segment, SegmentImage};
use crate::{Lsn, PAGE_SIZE, Result, SegmentId};

/// A sync after this many pages keeps the disk's queue short, so that commits are not stuck behind it.
const PAGES_PER_SYNC: usize = (4 << 20) / PAGE_SIZE;

pub(crate) struct Checkpoints {
    /// Without its segments.
    pub last: Root,
    pub finished_at: Instant,
    /// The engine's count of commits when the last one began.
    pub commits: u64,
    pending: Option<Pending>,
}

struct Pending {
    epoch: u64,
    root: Root,
    /// In the order of the root's, each with whether it has pages to write.
    segments: Vec<(Arc<Segment>, bool)>,
    retired: Vec<Arc<Segment>>,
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
        let checkpoints = &mut *self.checkpoints.lock();
        let log = self.log(Journal::Durable);
        if let Some(failure) = log.failure() {
            return Err(failure);
        }
        // An earlier attempt comes first. It may be all that frees the log space that a new one needs.
        self.finish_checkpoint(checkpoints).inspect_err(|error| log.stop_if_fatal(error))?;
        checkpoints.commits = self.commits.load(Ordering::Relaxed);
        checkpoints.pending = Some(self.pool.end_epoch(|epoch| self.fix_image(epoch, &checkpoints.last)));
        self.finish_checkpoint(checkpoints).inspect_err(|error| log.stop_if_fatal(error))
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

    fn finish_checkpoint(&self, checkpoints: &mut Checkpoints) -> Result<()> {
        let Some(pending) = &mut checkpoints.pending else { return Ok(()) };
        let (started, log) = (Instant::now(), self.log(Journal::Durable));
        let mut written = 0;
        for ((segment, changed), image) in pending.segments.iter().zip(&mut pending.root.segments) {
            if *changed {
                written += self.write_pages(segment, pending.epoch)?;
            }
            image.blocks = segment.file.write_map()?;
            segment.file.sync()?;
        }
        // Undo needs the records of the changes that the image holds.
        log.files.reserve(pending.root.redo.0)?;
        log.flush(pending.root.redo)?;
        pending.root.write(&*self.disk)?;

        let Some(Pending { mut root, segments, retired, .. }) = checkpoints.pending.take() else { return Ok(()) };
        for ((segment, _), image) in segments.iter().zip(std::mem::take(&mut root.segments)) {
            segment.file.settle(image.blocks);
        }
        checkpoints.last = root;
        checkpoints.finished_at = Instant::now();
        tracing::debug!(pages = written, seconds = started.elapsed().as_secs_f32(), "checkpoint complete");
        let mut outcome = Ok(());
        for segment in retired {
            self.pool.discard(&segment);
            outcome = outcome.and(segment.file.remove());
        }
        outcome.and(log.files.discard_below(checkpoints.last.purged.0, log.end().0))
    }

    fn write_pages(&self, segment: &Segment, epoch: u64) -> Result<usize> {
        let (mut next, mut bytes, mut total) = (0, Vec::new(), 0);
        loop {
            let written = self.pool.write_run(segment, &mut next, epoch, &mut bytes)?;
            if written == 0 {
                return Ok(total);
            }
            if (total + written) / PAGES_PER_SYNC > total / PAGES_PER_SYNC {
                segment.file.sync()?;
            }
            total += written;
        }
    }
}
