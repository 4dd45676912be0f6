//! Pending events, which may be one for each row that a transaction writes.
//!
//! What many events have in common is an [`Origin`], which is kept once. The rest of each is a few bytes in a log that
//! spills to disk: the origin's number, and then its details.

use std::sync::Arc;

use cottle_executor::{EntryLog, EntryReader, Room};
use cottle_types::{Oid, Result};
use hashbrown::HashMap;

use super::details::cut_short;
use super::origin::{Identity, Origin};

/// An origin, and where its events stand in one queue.
pub(super) struct Source {
    pub origin: Arc<Origin>,
    /// The place of its first event in the queue.
    pub first: usize,
    /// None of its events has a later place.
    pub last: usize,
    /// For deferred events, which fire in order for each origin: those before this place have.
    pub fired: usize,
}

/// Events in the order in which they arose. Each is known by its place.
#[derive(Default)]
pub(super) struct Queue {
    log: EntryLog,
    reader: EntryReader,
    /// In the order of their first events.
    pub sources: Vec<Source>,
    numbers: HashMap<Identity, u32>,
}

impl Queue {
    /// How many events it has, which is also the place of the next.
    #[inline]
    pub fn len(&self) -> usize {
        self.log.len()
    }

    /// Adds an event, whose details the closure writes.
    pub fn push(&mut self, origin: &Origin, room: &Room<'_>, details: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let (identity, first) = (origin.identity(), self.len());
        let known = self.numbers.get(&identity).copied();
        let number = known.unwrap_or(self.sources.len() as u32);
        self.log.push(room, |entry| {
            entry.extend_from_slice(&number.to_le_bytes());
            details(entry);
        })?;
        if known.is_none() {
            self.numbers.insert(identity, number);
            self.sources.push(Source { origin: Arc::new(origin.clone()), first, last: first, fired: 0 });
        }
        self.sources[number as usize].last = first;
        Ok(())
    }

    /// The source and the details of the event at a place.
    pub fn get(&mut self, place: usize) -> Result<(&mut Source, &[u8])> {
        let (number, details) = self.log.get(place, &mut self.reader)?.split_first_chunk().ok_or_else(cut_short)?;
        Ok((&mut self.sources[u32::from_le_bytes(*number) as usize], details))
    }

    /// Forgets the events from this place on.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        if len < self.len() {
            self.log.truncate(len);
            while let Some(source) = self.sources.pop_if(|source| source.first >= len) {
                self.numbers.remove(&source.origin.identity());
            }
        }
    }

    /// Gives back all of its memory, as an idle session must.
    #[inline]
    pub fn clear(&mut self) {
        if self.sources.capacity() > 0 {
            *self = Queue::default();
        }
    }

    /// Whether an event about this table, at a place that is not `done`, has yet to fire. One that cannot be read may.
    pub fn is_pending_for(&mut self, table: Oid, done: impl Fn(usize) -> bool) -> bool {
        let sources = self.sources.iter().filter(|source| source.origin.table() == table);
        let Some(start) = sources.map(|source| source.first.max(source.fired)).min() else { return false };
        (start..self.len()).filter(|&place| !done(place)).any(|place| {
            self.get(place).map_or(true, |(source, _)| place >= source.fired && source.origin.table() == table)
        })
    }
}
