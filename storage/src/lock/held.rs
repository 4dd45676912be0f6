//! The locks that one transaction holds, kept with it so that it finds them without the lock manager's mutex.
//!
//! Its first row locks have queues like any others. Later ones are only *listed*, a bit for each row, and are entered
//! in the lock manager when somebody has to wait for them.

use std::sync::Arc;

use hashbrown::HashMap;

use super::LockTag;
use super::mode::{Mode, Modes};
use crate::codec::{Decoder, put_varint};
use crate::segment::Segment;
use crate::{Lsn, SegmentId, Tid};

/// A transaction with this many locks lists further row locks.
const MANY: usize = 256;

/// How far a transaction had come in taking locks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LockMark {
    taken: usize,
    journal: JournalPlace,
}

/// Why the lock manager has entered a lock on a transaction's behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Implied {
    /// By its change at this position.
    Written(Lsn),
    Listed,
}

#[derive(Default)]
pub(crate) struct Held {
    /// In the order taken.
    taken: Vec<(LockTag, Mode)>,
    modes: HashMap<LockTag, Modes>,
    entered: HashMap<(LockTag, Mode), Implied>,
    listed: HashMap<SegmentId, ListedRows>,
    /// Once there is a savepoint, what has been listed since.
    journal: Option<Journal>,
}

struct ListedRows {
    heap: Arc<Segment>,
    /// A word for each mode and each 64 slots of a page.
    words: HashMap<u64, u64>,
}

/// A row and a mode as one number, whose lowest six bits choose the bit of a word.
fn bit_number(tid: Tid, mode: Mode) -> u64 {
    (tid.0 >> 6 << 3 | mode as u64) << 6 | tid.0 & 63
}

/// Each entry is a varint of how its bit's number differs from the last, with a flag that a new heap's number follows.
#[derive(Default)]
struct Journal {
    bytes: Vec<u8>,
    end: JournalPlace,
}

/// An offset in a journal, and the entry before it.
#[derive(Clone, Copy, Debug, Default)]
struct JournalPlace {
    offset: usize,
    heap: SegmentId,
    bit: u64,
}

impl Journal {
    fn push(&mut self, heap: SegmentId, bit: u64) {
        put_varint(&mut self.bytes, (bit ^ self.end.bit) << 1 | u64::from(heap != self.end.heap));
        if heap != self.end.heap {
            put_varint(&mut self.bytes, heap.0);
        }
        self.end = JournalPlace { offset: self.bytes.len(), heap, bit };
    }

    fn read_from(
        &self,
        JournalPlace { offset, mut heap, mut bit }: JournalPlace,
    ) -> impl Iterator<Item = (SegmentId, u64)> {
        let mut decoder = Decoder(&self.bytes[offset..]);
        std::iter::from_fn(move || {
            let number = decoder.varint()?;
            bit ^= number >> 1;
            if number & 1 == 1 {
                heap = SegmentId(decoder.varint()?);
            }
            Some((heap, bit))
        })
    }
}

impl Held {
    /// Whether it holds the lock for any reason.
    pub fn has(&self, tag: LockTag, mode: Mode) -> bool {
        self.has_taken(tag, mode) || self.entered.contains_key(&(tag, mode))
    }

    /// Whether it has asked for the lock and got it.
    pub fn has_taken(&self, tag: LockTag, mode: Mode) -> bool {
        self.modes.get(&tag).is_some_and(|modes| modes & mode.bit() != 0) || self.has_listed(tag, mode)
    }

    pub fn has_listed(&self, tag: LockTag, mode: Mode) -> bool {
        let LockTag::Row(heap, tid) = tag else { return false };
        let bit = bit_number(tid, mode);
        self.listed
            .get(&heap)
            .and_then(|rows| rows.words.get(&(bit >> 6)))
            .is_some_and(|word| word >> (bit & 63) & 1 == 1)
    }

    pub fn has_many(&self) -> bool {
        self.taken.len() >= MANY
    }

    pub fn take(&mut self, tag: LockTag, mode: Mode) {
        let modes = self.modes.entry(tag).or_default();
        if *modes & mode.bit() == 0 {
            *modes |= mode.bit();
            self.taken.push((tag, mode));
        }
    }

    pub fn enter(&mut self, tag: LockTag, mode: Mode, why: Implied) {
        // A listed lock is the older reason, and lasts at least as long.
        let known = self.entered.entry((tag, mode)).or_insert(why);
        if why == Implied::Listed {
            *known = why;
        }
    }

    /// Lists a lock that it does not hold. Says whether it is the first in that heap.
    pub fn list(&mut self, heap: &Arc<Segment>, tid: Tid, mode: Mode) -> bool {
        let (bit, is_first) = (bit_number(tid, mode), !self.listed.contains_key(&heap.id));
        let rows =
            self.listed.entry(heap.id).or_insert_with(|| ListedRows { heap: heap.clone(), words: HashMap::new() });
        *rows.words.entry(bit >> 6).or_default() |= 1 << (bit & 63);
        self.journal.iter_mut().for_each(|journal| journal.push(heap.id, bit));
        is_first
    }

    pub fn mark(&mut self) -> LockMark {
        LockMark { taken: self.taken.len(), journal: self.journal.get_or_insert_default().end }
    }

    /// Gives up the lock that it took last, if it is this one.
    pub fn give_up_last(&mut self, tag: LockTag, mode: Mode) -> bool {
        self.taken.last() == Some(&(tag, mode)) && self.pop().is_some() && !self.has(tag, mode)
    }

    fn pop(&mut self) -> Option<(LockTag, Mode)> {
        let (tag, mode) = self.taken.pop()?;
        if let hashbrown::hash_map::Entry::Occupied(mut modes) = self.modes.entry(tag) {
            *modes.get_mut() &= !mode.bit();
            if *modes.get() == 0 {
                modes.remove();
            }
        }
        Some((tag, mode))
    }

    /// Gives up the locks taken since `mark`, if there is one, and those entered for changes after `undone`. Gives the
    /// ones that the lock manager must release.
    pub fn roll_back(&mut self, mark: Option<LockMark>, undone: Lsn) -> Vec<(LockTag, Mode)> {
        let mut released = Vec::new();
        if let Some(mark) = mark {
            released.extend(std::iter::from_fn(|| (self.taken.len() > mark.taken).then(|| self.pop())?));
            self.unlist_from(mark.journal);
        }
        let mut entered = std::mem::take(&mut self.entered);
        let ended = entered.extract_if(|(tag, mode), why| match why {
            Implied::Written(lsn) => *lsn > undone,
            Implied::Listed => !self.has_listed(*tag, *mode),
        });
        released.extend(ended.map(|(lock, _)| lock));
        self.entered = entered;
        released.retain(|(tag, mode)| !self.has(*tag, *mode));
        released
    }

    fn unlist_from(&mut self, start: JournalPlace) {
        let Some(journal) = self.journal.as_mut().filter(|journal| journal.end.offset > start.offset) else { return };
        for (heap, bit) in journal.read_from(start) {
            let word = self.listed.get_mut(&heap).and_then(|rows| rows.words.get_mut(&(bit >> 6)));
            word.into_iter().for_each(|word| *word &= !(1 << (bit & 63)));
        }
        journal.bytes.truncate(start.offset);
        journal.end = start;
    }

    /// At the transaction's end: hands each lock to `release`, and gives the heaps in which it had listed rows.
    pub fn clear(&mut self, mut release: impl FnMut(LockTag, Mode)) -> Vec<Arc<Segment>> {
        self.taken
            .drain(..)
            .chain(std::mem::take(&mut self.entered).into_keys())
            .for_each(|(tag, mode)| release(tag, mode));
        self.modes.clear();
        if self.taken.capacity() > 64 {
            (self.taken, self.modes) = Default::default();
        }
        self.journal = None;
        std::mem::take(&mut self.listed).into_values().map(|rows| rows.heap).collect()
    }
}
