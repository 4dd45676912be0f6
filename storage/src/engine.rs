//! What the parts of storage share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::{Mutex, RwLock};

use crate::admission::Relief;
use crate::checkpoint::Checkpoints;
use crate::disk::Disk;
use crate::lock::Locks;
use crate::log::{Archive, Journal, Log};
use crate::pool::Pool;
use crate::purge::Brake;
use crate::root::Root;
use crate::segment::{Segment, SegmentImage};
use crate::space::Space;
use crate::transaction::{Abandoned, Registry, VersionBudget};
use crate::{Error, PAGE_SIZE, Result, SegmentId};

/// Its mutexes are taken in this order: `relieved`, `undoing` or `purging`, `checkpoints`, `retiring`, an operation.
pub(crate) struct Engine {
    pub disk: Arc<dyn Disk>,
    pub space: Arc<Space>,
    pub logs: [Log; 2],
    pub archive: Option<Archive>,
    pub pool: Pool,
    pub registry: Registry,
    pub version_budget: Arc<VersionBudget>,
    pub locks: Locks,
    /// It changes only within an operation, so a checkpoint finds it in step with the log.
    pub segments: RwLock<HashMap<SegmentId, Arc<Segment>>>,
    pub next_segment: AtomicU64,
    /// Segments whose drops have committed, still to be freed.
    pub condemned: Mutex<Vec<Arc<Segment>>>,
    pub retiring: Mutex<()>,
    /// Segments that are gone, whose files go once a checkpoint no longer lists them.
    pub retired: Mutex<Vec<Arc<Segment>>>,
    /// Transactions with no connection, still to be rolled back.
    pub abandoned: Mutex<VecDeque<Abandoned>>,
    pub undoing: Mutex<()>,
    pub checkpoints: Mutex<Checkpoints>,
    /// How many wait for a checkpoint to end.
    pub awaiting_checkpoint: AtomicU64,
    /// Whether a checkpoint would give the file system some room.
    pub has_room_to_return: AtomicBool,
    /// How many changed pages the last attempt at a checkpoint left.
    pub pages_after_checkpoint: AtomicU64,
    /// On a full disk, how far undo and purge go on before they look for room again.
    pub cleanup_allowance: AtomicU64,
    pub relieved: Mutex<Relief>,
    pub purging: Mutex<()>,
    pub brake: Brake,
    pub commits: AtomicU64,
    /// Taken inside an operation and before any page latch.
    pub unique_stripes: [Mutex<()>; 256],
    pub hasher: DefaultHashBuilder,
}

impl Engine {
    /// With no segments yet.
    pub fn new(space: Arc<Space>, logs: [Log; 2], archive: Option<Archive>, root: Root, pool_pages: usize) -> Self {
        Self {
            disk: space.disk.clone(),
            space,
            logs,
            archive,
            pool: Pool::new(pool_pages),
            registry: Registry::new(),
            version_budget: VersionBudget::new(pool_pages * PAGE_SIZE / 8),
            locks: Default::default(),
            segments: Default::default(),
            next_segment: root.next_segment.0.into(),
            condemned: Default::default(),
            retiring: Default::default(),
            retired: Default::default(),
            abandoned: Default::default(),
            undoing: Default::default(),
            checkpoints: Checkpoints::new(root).into(),
            awaiting_checkpoint: 0.into(),
            has_room_to_return: false.into(),
            pages_after_checkpoint: 0.into(),
            cleanup_allowance: 0.into(),
            relieved: Default::default(),
            purging: Default::default(),
            brake: Default::default(),
            commits: 0.into(),
            unique_stripes: std::array::from_fn(|_| Default::default()),
            hasher: Default::default(),
        }
    }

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
        let segment = Arc::new(Segment::new(self.space.clone(), image, journal));
        self.segments.write().insert(segment.id, segment.clone());
        segment
    }

    pub fn archive_log(&self) -> Result<()> {
        self.archive.as_ref().map_or(Ok(()), |archive| archive.catch_up(self.log(Journal::Durable)))
    }
}
