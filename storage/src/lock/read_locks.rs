//! Key-range and predicate locks, which let degree 3 lock what is not there.
//!
//! A reader enters its lock before it reads, and a writer looks for locks while it holds the latch of the
//! page that it is about to change. So either the writer finds the lock and waits for the reader's
//! transaction, or the reader finds the uncommitted change and waits for the writer's.
//!
//! While a scan waits or rests, its lock leaves out what it has not read yet, since it will meet any change
//! there. So the writer that it waits for can go on, and a scan that a LIMIT stops locks no more than it read.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, RwLock};

use super::LockerId;
use crate::stamp::Stamp;

/// Past this many on one segment, a transaction's locks become one that covers it all.
const ESCALATION: usize = 1024;

/// A scan's search arguments. It is called under a page latch, from any thread, and so must not wait. When
/// it cannot tell (the evaluation fails, or needs a value kept out of line) it says true.
pub type Predicate = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;

/// Byte strings from `low` up to but not including `high`, which is empty for no bound.
#[derive(Clone, PartialEq, Hash)]
pub(crate) struct KeyRange {
    pub low: Vec<u8>,
    pub high: Vec<u8>,
}

impl KeyRange {
    fn contains(&self, key: &[u8]) -> bool {
        *self.low <= *key && (self.high.is_empty() || *key < *self.high)
    }
}

pub(crate) enum Cover {
    Entries(KeyRange),
    /// The same for a scan that locks the row of each entry that it uses, and so need not guard against rows' deletion.
    EntriesOfLockedRows(KeyRange),
    Rows(Predicate),
    Everything,
}

/// The places that a scan has yet to read, while it is not reading.
pub(crate) type Unread = Arc<Mutex<Option<KeyRange>>>;

/// What a writer is about to do.
#[derive(Clone, Copy)]
pub(crate) struct Write<'a> {
    /// The entry, or the heap page's number, big-endian.
    pub place: &'a [u8],
    /// The entry, or the record before and after.
    pub items: &'a [&'a [u8]],
    /// Whether it marks an entry whose row the writer has deleted already.
    follows_deletion: bool,
}

impl<'a> Write<'a> {
    /// Any write but one that follows a deletion.
    #[inline]
    pub fn of(place: &'a [u8], items: &'a [&'a [u8]]) -> Self {
        Self { place, items, follows_deletion: false }
    }

    /// The marking of an entry whose row the writer has deleted.
    #[inline]
    pub fn after_deletion(entry: &'a [&'a [u8]; 1]) -> Self {
        Self { place: entry[0], items: entry, follows_deletion: true }
    }
}

impl Cover {
    fn includes(&self, item: &[u8]) -> bool {
        match self {
            Self::Entries(range) | Self::EntriesOfLockedRows(range) => range.contains(item),
            Self::Rows(predicate) => predicate(item),
            Self::Everything => true,
        }
    }

    /// Predicates cannot be told apart, and so have none.
    pub fn range(&self) -> Option<&KeyRange> {
        if let Self::Entries(range) | Self::EntriesOfLockedRows(range) = self { Some(range) } else { None }
    }

    fn subsumes(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Everything, _) => true,
            (Self::Entries(range), Self::Entries(other))
            | (Self::Entries(range) | Self::EntriesOfLockedRows(range), Self::EntriesOfLockedRows(other)) => {
                range == other
            }
            (Self::Rows(predicate), Self::Rows(other)) => Arc::ptr_eq(predicate, other),
            _ => false,
        }
    }
}

struct Reader {
    locker: LockerId,
    serial: u64,
    covers: Vec<(Cover, Unread)>,
}

impl Reader {
    fn blocks(&self, write: Write<'_>) -> bool {
        self.covers.iter().any(|(cover, unread)| {
            !(write.follows_deletion && matches!(cover, Cover::EntriesOfLockedRows(_)))
                && write.items.iter().any(|item| cover.includes(item))
                && !unread.lock().as_ref().is_some_and(|unread| unread.contains(write.place))
        })
    }
}

/// A writer that waits for a reader. Later readers of the same items queue behind it.
struct Waiting {
    locker: LockerId,
    writer: Stamp,
    items: Vec<Vec<u8>>,
}

#[derive(Default)]
struct State {
    readers: Vec<Reader>,
    waiting: Vec<Waiting>,
}

/// The locks on one segment.
#[derive(Default)]
pub(crate) struct ReadLocks {
    /// Of readers, so that writers need not look when there are none.
    count: AtomicUsize,
    state: RwLock<State>,
}

impl ReadLocks {
    pub fn add(&self, locker: LockerId, serial: u64, cover: Cover) -> Unread {
        let (readers, unread) = (&mut self.state.write().readers, Unread::default());
        match readers.iter_mut().find(|reader| reader.locker == locker) {
            None => readers.push(Reader { locker, serial, covers: vec![(cover, unread.clone())] }),
            Some(Reader { covers, .. }) if covers.len() >= ESCALATION => {
                *covers = vec![(Cover::Everything, Unread::default())]
            }
            Some(Reader { covers, .. }) => {
                let is_whole = |unread: &Unread| Arc::strong_count(unread) == 1 && unread.lock().is_none();
                if !covers.iter().any(|(held, unread)| held.subsumes(&cover) && is_whole(unread)) {
                    covers.push((cover, unread.clone()));
                }
            }
        }
        self.count.store(readers.len(), Ordering::SeqCst);
        unread
    }

    /// At the end of the locker's transaction.
    pub fn remove(&self, locker: LockerId) {
        let mut state = self.state.write();
        state.readers.retain(|reader| reader.locker != locker);
        state.waiting.retain(|waiting| waiting.locker != locker);
        self.count.store(state.readers.len(), Ordering::SeqCst);
    }

    /// The serial number of another transaction whose locks forbid the write.
    #[inline]
    pub fn conflict(&self, writer: LockerId, write: Write<'_>) -> Option<u64> {
        if self.count.load(Ordering::SeqCst) == 0 {
            return None;
        }
        let state = self.state.read();
        state.readers.iter().find(|reader| reader.locker != writer && reader.blocks(write)).map(|reader| reader.serial)
    }

    /// Hands `look` the writer's own lock that covers the write, if it has one.
    pub fn own_cover<T>(&self, writer: LockerId, write: Write<'_>, look: impl FnOnce(&Cover) -> T) -> Option<T> {
        let state = self.state.read();
        let mut covers = state.readers.iter().find(|reader| reader.locker == writer)?.covers.iter();
        covers.find(|(cover, _)| write.items.iter().any(|item| cover.includes(item))).map(|(cover, _)| look(cover))
    }

    pub fn note_waiting(&self, locker: LockerId, writer: Stamp, write: Write<'_>) {
        let waiting = &mut self.state.write().waiting;
        waiting.retain(|waiting| waiting.locker != locker);
        waiting.push(Waiting { locker, writer, items: write.items.iter().map(|item| item.to_vec()).collect() });
    }

    /// The writers that have had to wait for what a new lock would cover.
    pub fn ahead_of(&self, locker: LockerId, cover: &Cover) -> Vec<Stamp> {
        let is_ahead =
            |waiting: &&Waiting| waiting.locker != locker && waiting.items.iter().any(|item| cover.includes(item));
        self.state.read().waiting.iter().filter(is_ahead).map(|waiting| waiting.writer).collect()
    }

    /// Who holds locks here, for `pg_locks`.
    pub fn holders(&self) -> Vec<LockerId> {
        self.state.read().readers.iter().map(|reader| reader.locker).collect()
    }
}
