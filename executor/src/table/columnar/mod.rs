//! The column cache: columns of the stripes that scans keep reading and nobody changes, packed in memory.
//!
//! A scan of rows moves every byte of a table past the processor to look at a few. So when it meets a stripe that has
//! not changed since an earlier scan, it keeps the columns that it decoded, and the next scan reads only those. Storage
//! says whether a kept stripe is still what a snapshot sees, so writers never come here.

mod packed;
mod reader;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use cottle_storage::{SegmentId, StripeVersion};
use cottle_types::Type;
use hashbrown::HashMap;
use parking_lot::RwLock;

use self::packed::Packed;
pub(super) use self::reader::StripeReader;

/// When the cache is full, a stripe that nobody has read for this many seconds makes room. Those in use stay, so a
/// table that is larger than the cache keeps a part there instead of pushing itself out.
const IDLE_SECONDS: u64 = 30;

struct Stripe {
    version: StripeVersion,
    rows: usize,
    /// Each with its field and type. One that has values out of line is not kept.
    columns: Vec<(usize, Type, Option<Arc<Packed>>)>,
    /// In seconds, as [`ColumnCache::now`] has them.
    last_read: AtomicU64,
}

impl Stripe {
    fn column(&self, field: usize, ty: Type) -> Option<&Option<Arc<Packed>>> {
        self.columns.iter().find(|column| (column.0, column.1) == (field, ty)).map(|column| &column.2)
    }

    fn memory_size(&self) -> usize {
        self.columns.iter().flat_map(|column| &column.2).map(|packed| packed.memory_size()).sum::<usize>()
            + size_of::<Stripe>()
    }
}

#[derive(Default)]
struct Contents {
    stripes: HashMap<(SegmentId, u32), Arc<Stripe>>,
    bytes: usize,
}

pub struct ColumnCache {
    capacity: usize,
    contents: RwLock<Contents>,
    started: Instant,
    last_sweep: AtomicU64,
}

impl cottle_types::Cache for ColumnCache {
    fn shed(&self) {
        let contents = std::mem::take(&mut *self.contents.write());
        drop(contents);
    }
}

impl ColumnCache {
    /// It may pass its capacity by one stripe for each scan that is running.
    pub fn new(capacity: usize) -> ColumnCache {
        ColumnCache { capacity, contents: RwLock::default(), started: Instant::now(), last_sweep: 0.into() }
    }

    fn now(&self) -> u64 {
        self.started.elapsed().as_secs()
    }

    fn get(&self, key: (SegmentId, u32)) -> Option<Arc<Stripe>> {
        self.contents.read().stripes.get(&key).cloned()
    }

    fn has_room(&self) -> bool {
        let is_full = || self.contents.read().bytes >= self.capacity;
        let now = self.now();
        if is_full() && self.last_sweep.swap(now, Ordering::Relaxed) != now {
            let Contents { stripes, bytes } = &mut *self.contents.write();
            let idle = stripes.extract_if(|_, stripe| stripe.last_read.load(Ordering::Relaxed) + IDLE_SECONDS < now);
            *bytes -= idle.map(|(_, stripe)| stripe.memory_size()).sum::<usize>();
        }
        !is_full()
    }

    fn put(&self, key: (SegmentId, u32), stripe: Arc<Stripe>) {
        let Contents { stripes, bytes } = &mut *self.contents.write();
        *bytes += stripe.memory_size();
        *bytes -= stripes.insert(key, stripe).map_or(0, |replaced| replaced.memory_size());
    }

    fn remove(&self, key: (SegmentId, u32)) {
        let Contents { stripes, bytes } = &mut *self.contents.write();
        *bytes -= stripes.remove(&key).map_or(0, |removed| removed.memory_size());
    }
}
