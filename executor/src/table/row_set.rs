//! A set of stored rows that takes about a bit for each, where they lie together.

use cottle_storage::{SegmentId, Tid};
use hashbrown::HashMap;

#[derive(Default)]
pub(crate) struct RowSet(HashMap<(SegmentId, u64), u64>);

impl RowSet {
    const NEIGHBOURS: u64 = u64::BITS as u64;

    pub fn insert(&mut self, heap: SegmentId, tid: Tid) {
        *self.0.entry((heap, tid.0 / Self::NEIGHBOURS)).or_default() |= 1 << (tid.0 % Self::NEIGHBOURS);
    }

    pub fn contains(&self, heap: SegmentId, tid: Tid) -> bool {
        self.0.get(&(heap, tid.0 / Self::NEIGHBOURS)).is_some_and(|bits| bits >> (tid.0 % Self::NEIGHBOURS) & 1 == 1)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
