//! Memory for sorts, hash tables and stored rows, counted against `work_mem` and against the server's total.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cottle_types::{Result, error};

use crate::Context;

/// The pool is drawn on in steps of this size. Every structure has its first step for nothing, so that small
/// statements never touch the pool and large ones always make progress.
const STEP: usize = 1 << 20;

/// The memory that all statements together may hold.
pub struct MemoryPool {
    free: AtomicUsize,
}

impl MemoryPool {
    pub fn new(bytes: usize) -> MemoryPool {
        MemoryPool { free: bytes.into() }
    }
}

/// One structure's share of the pool. It lasts as long as the structure.
#[derive(Default)]
pub(crate) struct Reservation {
    pool: Option<Arc<MemoryPool>>,
    bytes: usize,
}

impl Reservation {
    /// Whether a structure that can spill may stay in memory at this size, given its part of `work_mem`.
    #[inline]
    pub fn allows(&mut self, size: usize, budget: usize, context: &Context<'_>) -> bool {
        size <= budget && self.covers(size, context)
    }

    /// For a structure that cannot spill, and so may pass `work_mem` but not the server's total.
    #[inline]
    pub fn require(&mut self, size: usize, purpose: &str, context: &Context<'_>) -> Result<()> {
        if self.covers(size, context) {
            return Ok(());
        }
        Err(error!(OUT_OF_MEMORY, "out of memory")
            .with_detail(format!("The server has no room for {} MB of {purpose}.", size >> 20))
            .with_hint("Raise query_memory, or run fewer large statements at once."))
    }

    #[inline]
    fn covers(&mut self, size: usize, context: &Context<'_>) -> bool {
        size <= self.bytes + STEP || self.grow(size, context.host.memory_pool())
    }

    /// Whether the pool has room for a structure of this size.
    pub fn draw(&mut self, size: usize, pool: &Arc<MemoryPool>) -> bool {
        size <= self.bytes + STEP || self.grow(size, Some(pool))
    }

    /// Gives back what a structure that has shrunk to this size no longer needs.
    pub fn shrink_to(&mut self, size: usize) {
        let spare = self.bytes.saturating_sub(size.saturating_sub(STEP).next_multiple_of(STEP));
        self.bytes -= spare;
        self.pool.iter().for_each(|pool| _ = pool.free.fetch_add(spare, Ordering::Relaxed));
    }

    fn grow(&mut self, size: usize, pool: Option<&Arc<MemoryPool>>) -> bool {
        let more = (size - self.bytes - STEP).next_multiple_of(STEP);
        if let Some(pool) = pool {
            if pool.free.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |free| free.checked_sub(more)).is_err() {
                return false;
            }
            self.pool.get_or_insert_with(|| pool.clone());
        }
        self.bytes += more;
        true
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(pool) = &self.pool {
            pool.free.fetch_add(self.bytes, Ordering::Relaxed);
        }
    }
}
