//! What the snapshots of one view have found at the end of long chains of versions.
//!
//! The version that a view sees never changes, however often the row does afterwards, and the row keeps its TID for as
//! long as the view lives. So nothing here goes stale, and it all goes with the view.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::stamp::Stamp;
use crate::{Lsn, SegmentId, Tid};

/// A shorter chain is cheap enough to walk again.
const FEWEST_STEPS: usize = 3;

/// The budget is drawn on in steps of this size, and each view has its first for nothing.
const STEP: usize = 64 << 10;

/// Once the budget has run out, all that is remembered gives way to a chain that is so many times as long.
const FAR_LONGER: usize = 8;

/// What a remembered version takes besides its bytes.
const OVERHEAD: usize = 112;

/// The bytes that are still free for all views' versions.
pub(crate) struct VersionBudget(AtomicUsize);

impl VersionBudget {
    pub fn new(bytes: usize) -> Arc<Self> {
        Arc::new(Self(bytes.into()))
    }
}

#[derive(Default)]
pub(crate) struct Versions(OnceLock<Box<RwLock<Remembered>>>);

struct Remembered {
    budget: Arc<VersionBudget>,
    drawn: usize,
    size: usize,
    /// It rises whenever the budget runs out, so that the longest chains are the ones that stay.
    fewest_steps: usize,
    is_full: bool,
    /// Each version's stamp, and where its record lies in `records`.
    rows: HashMap<(SegmentId, Tid), (Stamp, usize, usize)>,
    records: Vec<u8>,
    entries: HashMap<SegmentId, HashMap<Box<[u8]>, Stamp>>,
    /// For FOR KEY SHARE: a change of the row, and the stamp that a walk from there led to.
    key_walks: HashMap<(SegmentId, Tid), (Lsn, Stamp)>,
}

impl Versions {
    /// Puts the version's record in `record`, and gives its stamp.
    pub fn row(&self, heap: SegmentId, tid: Tid, record: &mut Vec<u8>) -> Option<Stamp> {
        let remembered = self.0.get()?.read();
        let (stamp, start, end) = *remembered.rows.get(&(heap, tid))?;
        remembered.records[start..end].clone_into(record);
        Some(stamp)
    }

    pub fn entry(&self, tree: SegmentId, entry: &[u8]) -> Option<Stamp> {
        self.0.get()?.read().entries.get(&tree)?.get(entry).copied()
    }

    pub fn key_walk(&self, heap: SegmentId, tid: Tid) -> Option<(Lsn, Stamp)> {
        self.0.get()?.read().key_walks.get(&(heap, tid)).copied()
    }

    /// Keeps what took so many steps to find, if that is worth it.
    #[inline]
    pub fn remember(&self, budget: &Arc<VersionBudget>, steps: usize, segment: SegmentId, found: Found<'_>) {
        if steps >= FEWEST_STEPS {
            self.0
                .get_or_init(|| Box::new(Remembered::new(budget.clone(), FEWEST_STEPS).into()))
                .write()
                .add(steps, segment, found);
        }
    }
}

/// The end of a walk.
#[derive(Clone, Copy)]
pub(crate) enum Found<'a> {
    Row { tid: Tid, stamp: Stamp, record: &'a [u8] },
    Entry { entry: &'a [u8], stamp: Stamp },
    KeyWalk { tid: Tid, from: Lsn, stamp: Stamp },
}

impl Remembered {
    fn new(budget: Arc<VersionBudget>, fewest_steps: usize) -> Self {
        let (rows, records, entries, key_walks) = Default::default();
        Self { budget, drawn: 0, size: 0, fewest_steps, is_full: false, rows, records, entries, key_walks }
    }

    fn add(&mut self, steps: usize, segment: SegmentId, found: Found<'_>) {
        if steps < self.fewest_steps {
            return;
        }
        if self.is_full {
            *self = Self::new(self.budget.clone(), self.fewest_steps);
        }
        let (is_new, bytes) = match found {
            Found::Row { tid, stamp, record } => {
                let start = self.records.len();
                self.records.extend_from_slice(record);
                self.rows.insert((segment, tid), (stamp, start, self.records.len()));
                (true, record.len())
            }
            Found::Entry { entry, stamp } => {
                (self.entries.entry(segment).or_default().insert(entry.into(), stamp).is_none(), entry.len())
            }
            Found::KeyWalk { tid, from, stamp } => (self.key_walks.insert((segment, tid), (from, stamp)).is_none(), 0),
        };
        self.size += if is_new { OVERHEAD + bytes } else { 0 };
        if self.size <= self.drawn + STEP {
            return;
        }
        if self.budget.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |free| free.checked_sub(STEP)).is_ok() {
            self.drawn += STEP;
        } else {
            self.is_full = true;
            self.fewest_steps *= FAR_LONGER;
        }
    }
}

impl Drop for Remembered {
    fn drop(&mut self) {
        self.budget.0.fetch_add(self.drawn, Ordering::Relaxed);
    }
}
