//! Key-range and predicate locks, which let degree 3 lock what is not there.
//!
//! A reader enters its lock before it reads, and a writer looks for locks while it holds the latch of the
//! page that it is about to change. So either the writer finds the lock and waits for the reader's
//! transaction, or the reader finds the uncommitted change and waits for the writer's.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::RwLock;

use super::LockerId;

/// Past this many on one segment, a transaction's locks become one that covers it all.
const ESCALATION: usize = 1024;

/// A scan's search arguments. It is called under a page latch, from any thread, and so must not wait. When
/// it cannot tell (the evaluation fails, or needs a value kept out of line) it says true.
pub type Predicate = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;

pub(crate) enum Cover {
    /// Index entries from the first up to but not including the second.
    Range(Box<[u8]>, Option<Box<[u8]>>),
    Rows(Predicate),
    Everything,
}

impl Cover {
    fn includes(&self, item: &[u8]) -> bool {
        match self {
            Self::Range(low, high) => **low <= *item && high.as_deref().is_none_or(|high| item < high),
            Self::Rows(predicate) => predicate(item),
            Self::Everything => true,
        }
    }

    fn subsumes(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Everything, _) => true,
            (Self::Range(low, high), Self::Range(other_low, other_high)) => low == other_low && high == other_high,
            (Self::Rows(predicate), Self::Rows(other)) => Arc::ptr_eq(predicate, other),
            _ => false,
        }
    }
}

struct Reader {
    locker: LockerId,
    serial: u64,
    covers: Vec<Cover>,
}

/// The locks on one segment.
#[derive(Default)]
pub(crate) struct ReadLocks {
    count: AtomicUsize,
    readers: RwLock<Vec<Reader>>,
}

impl ReadLocks {
    /// Says whether it is the transaction's first here.
    pub fn add(&self, locker: LockerId, serial: u64, cover: Cover) -> bool {
        let mut readers = self.readers.write();
        let Some(Reader { covers, .. }) = readers.iter_mut().find(|reader| reader.locker == locker) else {
            readers.push(Reader { locker, serial, covers: vec![cover] });
            self.count.store(readers.len(), Ordering::SeqCst);
            return true;
        };
        if covers.len() >= ESCALATION || matches!(cover, Cover::Everything) {
            *covers = vec![Cover::Everything];
        } else if !covers.iter().any(|held| held.subsumes(&cover)) {
            covers.push(cover);
        }
        false
    }

    pub fn remove(&self, locker: LockerId) {
        let mut readers = self.readers.write();
        readers.retain(|reader| reader.locker != locker);
        self.count.store(readers.len(), Ordering::SeqCst);
    }

    /// The serial number of another transaction whose locks cover any of these records or entries.
    #[inline]
    pub fn conflict(&self, writer: LockerId, items: &[&[u8]]) -> Option<u64> {
        if self.count.load(Ordering::SeqCst) == 0 {
            return None;
        }
        let covers = |reader: &&Reader| reader.covers.iter().any(|cover| items.iter().any(|item| cover.includes(item)));
        self.readers.read().iter().filter(|reader| reader.locker != writer).find(covers).map(|reader| reader.serial)
    }

    /// Who holds locks here, for `pg_locks`.
    pub fn holders(&self) -> Vec<LockerId> {
        self.readers.read().iter().map(|reader| reader.locker).collect()
    }
}
