//! Tables: records in slotted pages, changed in place and addressed by TID.
//!
//! No call holds two heap latches. A row that outgrows its page leaves a pointer to a body in the heap's
//! overflow segment, which also takes large values. What lies there is never updated, only inserted and
//! deleted with the row that points to it, and it stays until no snapshot can reach it. So a pointer can be
//! followed after its page's latch is released.

mod delete;
mod history;
mod overflow;
pub(crate) mod page;
mod read;
pub(crate) mod recovery;
mod stripe;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering;

pub use history::{Backdater, History, Lifetime};
pub use overflow::LARGE_POINTER;
pub use read::{HeapScan, Scratch};
pub(crate) use stripe::StripeMarks;
pub use stripe::{STRIPE_PAGES, StripeVersion};
pub use write::{Outcome, RowChange};

use crate::engine::Engine;
use crate::segment::Segment;
use crate::{Result, SegmentId, Usage, Use};

/// A handle on a heap. It is cheap to clone, and may be kept for as long as the heap exists.
#[derive(Clone)]
pub struct Heap {
    engine: Arc<Engine>,
    rows: Arc<Segment>,
    overflow: Arc<Segment>,
}

impl Heap {
    pub(crate) fn open(engine: &Arc<Engine>, id: SegmentId) -> Result<Self> {
        Ok(Self { engine: engine.clone(), rows: engine.segment(id)?, overflow: engine.segment(Self::overflow_of(id))? })
    }

    /// The segment that holds the large values of heap `id`.
    pub fn overflow_of(id: SegmentId) -> SegmentId {
        SegmentId(id.0 + 1)
    }

    /// Lets a transaction that drops something change this heap even when the disk is full.
    pub fn mark_as_catalog(&self) {
        [&self.rows, &self.overflow].into_iter().for_each(|segment| segment.is_catalog.store(true, Ordering::Relaxed));
    }

    pub fn id(&self) -> SegmentId {
        self.rows.id
    }

    pub fn page_count(&self) -> u32 {
        self.rows.page_count()
    }

    pub fn overflow_page_count(&self) -> u32 {
        self.overflow.page_count()
    }

    /// How many rows were inserted, updated or deleted since the server started.
    pub fn change_count(&self) -> u64 {
        [Use::Inserts, Use::Updates, Use::Deletes].into_iter().map(|what| self.rows.usage.get(what)).sum()
    }

    /// Writes count themselves. Scans are the reader's to count.
    pub fn usage(&self) -> &Usage {
        &self.rows.usage
    }

    pub fn overflow_usage(&self) -> &Usage {
        &self.overflow.usage
    }

    /// Exact, but for counting uncommitted inserts and deletes.
    pub fn row_count(&self) -> u64 {
        self.rows.row_count()
    }
}
