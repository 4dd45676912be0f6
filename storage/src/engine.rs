//! What the parts of storage share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::{Mutex, RwLock};

use crate::checkpoint::Checkpoints;
use crate::disk::Disk;
use crate::lock::{Locker, Locks};
use crate::log::{Archive, Journal, Log};
use crate::pool::Pool;
use crate::segment::{Segment, SegmentImage};
use crate::transaction::{Registry, undo};
use crate::{Error, Result, SegmentId};

pub(crate) struct Engine {
    pub disk: Arc<dyn Disk>,
    pub logs: [Log; 2],
    pub archive: Option<Archive>,
    pub pool: Pool,
    pub registry: Registry,
    pub locks: Locks,
    /// It changes only within an operation, so a checkpoint finds it in step with the log.
    pub segments: RwLock<HashMap<SegmentId, Arc<Segment>>>,
    pub next_segment: AtomicU64,
    /// Segments that are gone, whose files go once a checkpoint no longer lists them.
    pub retired: Mutex<Vec<Arc<Segment>>>,
    /// Transactions of closed connections, still to be rolled back.
    pub abandoned: Mutex<Vec<Arc<Locker>>>,
    pub checkpoints: Mutex<Checkpoints>,
    /// How many wait for a checkpoint to end.
    pub awaiting_checkpoint: AtomicU64,
    pub purging: Mutex<()>,
    pub commits: AtomicU64,
    /// Taken inside an operation and before any page latch.
    pub unique_stripes: [Mutex<()>; 256],
    pub hasher: DefaultHashBuilder,
}

impl Engine {
    pub fn log(&self, journal: Journal) -> &Log {
        &self.logs[journal as usize]
    }

    pub fn segment(&self, id: SegmentId) -> Result<Arc<Segment>> {
        self.segments.read().get(&id).cloned().ok_or(Error::NoSuchSegment(id))
    }

    pub fn new_segment_ids(&self, count: u64) -> SegmentId {
        SegmentId(self.next_segment.fetch_add(count, Ordering::Relaxed))
    }

    pub fn add_segment(&self, image: SegmentImage, journal: Journal) -> Arc<Segment> {
        let segment = Arc::new(Segment::new(self.disk.clone(), image, journal));
        self.segments.write().insert(segment.id, segment.clone());
        segment
    }

    pub fn archive_log(&self) -> Result<()> {
        self.archive.as_ref().map_or(Ok(()), |archive| archive.catch_up(self.log(Journal::Durable)))
    }

    pub fn abandon(&self, locker: Arc<Locker>) {
        self.abandoned.lock().push(locker);
    }

    /// Those that fail, as on a full disk, stay for the next time.
    pub fn roll_back_abandoned(&self) -> Result<()> {
        let mut outcome = Ok(());
        let lockers = std::mem::take(&mut *self.abandoned.lock());
        for locker in lockers {
            match undo::whole(self, &locker) {
                Ok(()) => self.locks.disconnect(&locker),
                Err(error) => {
                    self.abandon(locker);
                    outcome = Err(error);
                }
            }
        }
        outcome
    }
}
