//! The index entries of the rows that a DELETE has deleted. They are gathered from batch to batch, so that they can be
//! sorted and marked a leaf at a time.
//!
//! Meanwhile the entries look alive. No snapshot can tell, since the deletion is uncommitted. Whoever finds one while
//! checking a unique key, or fetches its row by locks, waits for the row.

use cottle_catalog::StorageResult;
use cottle_storage::{EntryList, Tid};
use cottle_types::Result;

use crate::Context;
use crate::memory::Reservation;
use crate::table::StoredIndex;
use crate::table::entries::Entries;

/// More would make the sort, which cannot be cancelled, take long.
const MOST_BYTES: usize = 16 << 20;

/// The entries that have yet to be marked, for each of the target's indexes.
#[derive(Default)]
pub(super) struct Removals {
    lists: Vec<EntryList>,
    memory: Reservation,
}

impl Removals {
    /// Adds a deleted row's entries in the index at this position.
    #[inline]
    pub fn add(&mut self, index: usize, entries: &Entries, tid: Tid) {
        if self.lists.len() <= index {
            self.lists.resize_with(index + 1, EntryList::default);
        }
        entries.iter().for_each(|entry| self.lists[index].push(entry, tid));
    }

    /// Whether more may be gathered.
    pub fn has_room(&mut self, context: &Context<'_>) -> bool {
        self.memory.allows(self.lists.iter().map(EntryList::size).sum(), context.work_mem.min(MOST_BYTES), context)
    }

    /// Marks all that have been gathered.
    pub fn mark(&mut self, indexes: &[StoredIndex], context: &Context<'_>) -> Result<()> {
        for (list, index) in self.lists.iter_mut().zip(indexes) {
            context.environment.check_interrupt()?;
            index.tree().delete_all(context.transaction, list).sql_for(index.name())?;
        }
        Ok(())
    }

    /// Forgets them, and gives back the memory.
    #[inline]
    pub fn forget(&mut self) {
        if !self.lists.is_empty() {
            *self = Removals::default();
        }
    }
}
