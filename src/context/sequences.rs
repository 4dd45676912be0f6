//! Sequences' counters, and what a session last drew from each. Neither rolls back.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use cottle_catalog::{Sequence, StorageResult};
use cottle_storage::{Reading, Records, Scratch, Tid, Transaction};
use cottle_types::{Oid, Result, bail};

/// The first record of a new heap.
const PLACE: Tid = Tid(0);

/// A sequence's counter. It is the one record of the sequence's heap, and is overwritten outside any transaction.
#[derive(Clone, Copy)]
pub(crate) struct Counter {
    pub last: i64,
    /// Whether `last` has been given out.
    pub called: bool,
}

impl Counter {
    fn to_bytes(self) -> [u8; 9] {
        let mut bytes = [self.called.into(); 9];
        bytes[..8].copy_from_slice(&self.last.to_le_bytes());
        bytes
    }

    fn from_bytes([last @ .., called]: [u8; 9]) -> Self {
        Self { last: i64::from_le_bytes(last), called: called != 0 }
    }

    /// Stores it in a sequence's new heap.
    pub fn create(self, transaction: &Transaction, sequence: &Sequence) -> Result<()> {
        transaction.heap(sequence.heap).and_then(|heap| heap.insert(transaction, &self.to_bytes())).sql().map(drop)
    }

    /// A sequence's counter as it is now.
    pub fn read(transaction: &Transaction, sequence: &Sequence) -> Result<Self> {
        let (snapshot, mut found) = (transaction.snapshot(Reading::Statement), Records::default());
        let heap = transaction.heap(sequence.heap).sql()?;
        heap.fetch(&snapshot, PLACE, None, &mut Scratch::default(), &mut found).sql_for(&sequence.name)?;
        match found.iter().next().map(<[u8; 9]>::try_from) {
            Some(Ok(bytes)) => Ok(Self::from_bytes(bytes)),
            _ => bail!(DATA_CORRUPTED, "sequence \"{}\" has lost its counter", sequence.name),
        }
    }

    /// Replaces a sequence's counter by what `step` makes of it, under its page's latch.
    #[inline]
    pub fn advance(
        transaction: &Transaction,
        sequence: &Sequence,
        step: impl FnOnce(Self) -> Result<Self>,
    ) -> Result<Self> {
        let revise =
            |bytes: &mut [u8; 9]| step(Self::from_bytes(*bytes)).inspect(|counter| *bytes = counter.to_bytes());
        transaction.heap(sequence.heap).sql()?.overwrite(transaction, PLACE, revise).sql_for(&sequence.name)?
    }
}

/// What `currval` and `lastval` give.
#[derive(Default)]
pub(crate) struct DrawnValues {
    by_sequence: RefCell<BTreeMap<Oid, i64>>,
    last_sequence: Cell<Option<Oid>>,
}

impl DrawnValues {
    /// The value that the session last drew from a sequence, or set it to.
    pub fn current(&self, sequence: Oid) -> Option<i64> {
        self.by_sequence.borrow().get(&sequence).copied()
    }

    /// Notes a value that `nextval` or `setval` gave.
    pub fn set_current(&self, sequence: Oid, value: i64) {
        self.by_sequence.borrow_mut().insert(sequence, value);
    }

    /// The sequence that `nextval` last drew from.
    pub fn last_sequence(&self) -> Option<Oid> {
        self.last_sequence.get()
    }

    /// Notes that `nextval` has drawn from a sequence.
    pub fn set_last_sequence(&self, sequence: Oid) {
        self.last_sequence.set(Some(sequence));
    }

    /// DISCARD SEQUENCES.
    pub fn clear(&self) {
        self.by_sequence.take();
        self.last_sequence.take();
    }
}
