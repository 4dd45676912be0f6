//! Log records. `docs/storage-format.md` gives their bytes.
//!
//! Whatever reads the log matches every kind by name, so the compiler lists the places that a new kind must reach.

use std::ops::RangeInclusive;

use crate::codec::{Decoder, put_varint};
use crate::id::PageNumber;
use crate::segment::SegmentKind;
use crate::stamp::{DELETED, Stamp};
use crate::{Error, Lsn, Result, SegmentId, Tid, TransactionId};

/// The kinds that this version acts on.
const KNOWN: RangeInclusive<u8> = 1..=18;

/// The kinds that a reader passes over if it does not know them. Any other that it does not know stops it.
const SKIPPABLE: RangeInclusive<u8> = 128..=239;

/// One step of a transaction, or of purge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Record<'a> {
    pub transaction: TransactionId,
    /// The transaction's next record to undo. A compensation points past the record that it undid.
    pub previous: Lsn,
    pub segment: SegmentId,
    pub action: Action<'a>,
}

/// What a record says was done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Action<'a> {
    /// Microseconds since 1970.
    Commit {
        time: u64,
    },
    /// The transaction is wholly undone.
    Abort,
    Create {
        kind: SegmentKind,
    },
    /// The segment goes once this has committed. It is also the compensation of `Create`, and then holds at once.
    Drop {
        compensates: bool,
    },
    /// The compensation of `Drop`.
    Keep,
    Heap(HeapAction<'a>),
    Tree(TreeAction<'a>),
    /// It changes no page and needs no undo, so storage passes over it.
    Skippable {
        kind: SkippableKind,
        body: &'a [u8],
    },
}

/// A change to one page of a heap.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum HeapAction<'a> {
    /// `rows` is a series of a slot and a counted record.
    Insert { page: PageNumber, rows: &'a [u8] },
    /// The compensation of `Insert`: marks a series of slots deleted.
    Discard { page: PageNumber, slots: &'a [u8] },
    /// An update, or a deletion if `flags` says so.
    Change { tid: Tid, before: Stamp, flags: u8, delta: &'a [u8] },
    /// The compensation of `Change`: applies its delta backwards.
    Restore { tid: Tid, stamp: Stamp, delta: &'a [u8] },
    /// Frees a series of slots that no snapshot can see.
    Purge { page: PageNumber, slots: &'a [u8] },
    /// Replaces a record outside any transaction.
    Overwrite { tid: Tid, record: &'a [u8] },
    /// Marks a series of slots deleted. `before` stands for the stamp that each of them had.
    Delete { page: PageNumber, before: Stamp, slots: &'a [u8] },
    /// The compensation of `Delete`.
    Revive { page: PageNumber, stamp: Stamp, slots: &'a [u8] },
}

/// A change to the entries of a B+-tree.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TreeAction<'a> {
    /// Adds an entry or marks it deleted. `before` is `None` if there was no such entry.
    Change { before: Option<Stamp>, flags: u8, entry: &'a [u8] },
    /// The compensation of `Change`.
    Restore { stamp: Option<Stamp>, entry: &'a [u8] },
    /// A series of counted entries, ascending, for a tree that is being built. It is never undone.
    Load { entries: &'a [u8] },
    /// Marks a series of counted entries, ascending, deleted. `before` stands for the stamp that each of them had.
    Delete { before: Stamp, entries: &'a [u8] },
    /// The compensation of `Delete`.
    Revive { stamp: Stamp, entries: &'a [u8] },
}

/// The number of a kind of log record that a reader may pass over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SkippableKind(u8);

impl SkippableKind {
    /// `None` unless the number is from 128 to 239.
    pub fn new(number: u8) -> Option<Self> {
        SKIPPABLE.contains(&number).then_some(Self(number))
    }
}

/// The way from a version of a row back to the one before it.
pub(crate) struct RowHistory<'a> {
    pub before: Stamp,
    /// To be applied backwards.
    pub delta: &'a [u8],
}

impl<'a> Action<'a> {
    /// Whether purge has work to do once every snapshot is past this record.
    pub fn leaves_garbage(&self) -> bool {
        match *self {
            Self::Heap(action) => match action {
                HeapAction::Discard { .. } | HeapAction::Delete { .. } => true,
                HeapAction::Change { flags, .. } => flags & DELETED != 0,
                HeapAction::Insert { .. }
                | HeapAction::Restore { .. }
                | HeapAction::Purge { .. }
                | HeapAction::Overwrite { .. }
                | HeapAction::Revive { .. } => false,
            },
            Self::Tree(action) => match action {
                TreeAction::Change { flags, .. } => flags & DELETED != 0,
                TreeAction::Restore { stamp, .. } => stamp.is_some_and(|stamp| stamp.has(DELETED)),
                TreeAction::Delete { .. } => true,
                TreeAction::Load { .. } | TreeAction::Revive { .. } => false,
            },
            Self::Commit { .. }
            | Self::Abort
            | Self::Create { .. }
            | Self::Drop { .. }
            | Self::Keep
            | Self::Skippable { .. } => false,
        }
    }

    /// The earlier version, if a row's stamp may point at this record and has one.
    #[inline]
    pub fn row_history(&self) -> Option<RowHistory<'a>> {
        match *self {
            Self::Heap(HeapAction::Change { before, delta, .. }) => Some(RowHistory { before, delta }),
            Self::Heap(HeapAction::Delete { before, .. }) => Some(RowHistory { before, delta: &[] }),
            Self::Heap(
                HeapAction::Insert { .. }
                | HeapAction::Discard { .. }
                | HeapAction::Restore { .. }
                | HeapAction::Purge { .. }
                | HeapAction::Overwrite { .. }
                | HeapAction::Revive { .. },
            )
            | Self::Commit { .. }
            | Self::Abort
            | Self::Create { .. }
            | Self::Drop { .. }
            | Self::Keep
            | Self::Tree(_)
            | Self::Skippable { .. } => None,
        }
    }

    /// The same for an index entry, whose earlier version is only a stamp.
    #[inline]
    pub fn entry_history(&self) -> Option<Stamp> {
        match *self {
            Self::Tree(TreeAction::Change { before, .. }) => before,
            Self::Tree(TreeAction::Delete { before, .. }) => Some(before),
            Self::Tree(TreeAction::Restore { .. } | TreeAction::Load { .. } | TreeAction::Revive { .. })
            | Self::Commit { .. }
            | Self::Abort
            | Self::Create { .. }
            | Self::Drop { .. }
            | Self::Keep
            | Self::Heap(_)
            | Self::Skippable { .. } => None,
        }
    }

    /// When the transaction committed, if this says that it did.
    pub fn commit_time(&self) -> Option<u64> {
        match *self {
            Self::Commit { time } => Some(time),
            Self::Abort
            | Self::Create { .. }
            | Self::Drop { .. }
            | Self::Keep
            | Self::Heap(_)
            | Self::Tree(_)
            | Self::Skippable { .. } => None,
        }
    }
}

impl HeapAction<'_> {
    /// The page that it changes.
    pub fn page(&self) -> PageNumber {
        match *self {
            Self::Insert { page, .. }
            | Self::Discard { page, .. }
            | Self::Purge { page, .. }
            | Self::Delete { page, .. }
            | Self::Revive { page, .. } => page,
            Self::Change { tid, .. } | Self::Restore { tid, .. } | Self::Overwrite { tid, .. } => tid.page(),
        }
    }

    /// Whether a rollback reverses it.
    pub fn is_undoable(&self) -> bool {
        match self {
            Self::Insert { .. } | Self::Change { .. } | Self::Delete { .. } => true,
            Self::Discard { .. }
            | Self::Restore { .. }
            | Self::Purge { .. }
            | Self::Overwrite { .. }
            | Self::Revive { .. } => false,
        }
    }
}

impl TreeAction<'_> {
    /// Whether a rollback reverses it.
    pub fn is_undoable(&self) -> bool {
        match self {
            Self::Change { .. } | Self::Delete { .. } => true,
            Self::Restore { .. } | Self::Load { .. } | Self::Revive { .. } => false,
        }
    }
}

impl<'a> Record<'a> {
    /// Appends the record's kind and fields. The chunks that hold them give their size.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.push(0);
        put_varint(out, self.transaction.0);
        put_varint(out, self.previous.0);
        put_varint(out, self.segment.0);
        let mut numbered = |kind: u8, number: u64, rest: &'a [u8]| {
            put_varint(out, number);
            (kind, rest)
        };
        let (kind, rest): (u8, &[u8]) = match self.action {
            Action::Commit { time } => numbered(1, time, &[]),
            Action::Abort => (2, &[]),
            Action::Create { kind } => numbered(3, kind as u64, &[]),
            Action::Drop { compensates } => numbered(4, compensates.into(), &[]),
            Action::Keep => (5, &[]),
            Action::Heap(HeapAction::Insert { page, rows }) => numbered(6, page.into(), rows),
            Action::Heap(HeapAction::Discard { page, slots }) => numbered(7, page.into(), slots),
            Action::Heap(HeapAction::Change { tid, before, flags, delta }) => {
                put_varint(out, tid.0);
                before.encode(out);
                out.push(flags);
                (8, delta)
            }
            Action::Heap(HeapAction::Restore { tid, stamp, delta }) => {
                put_varint(out, tid.0);
                stamp.encode(out);
                (9, delta)
            }
            Action::Heap(HeapAction::Purge { page, slots }) => numbered(10, page.into(), slots),
            Action::Tree(TreeAction::Change { before, flags, entry }) => {
                encode_optional(before, out);
                out.push(flags);
                (11, entry)
            }
            Action::Tree(TreeAction::Restore { stamp, entry }) => {
                encode_optional(stamp, out);
                (12, entry)
            }
            Action::Tree(TreeAction::Load { entries }) => (13, entries),
            Action::Heap(HeapAction::Overwrite { tid, record }) => numbered(14, tid.0, record),
            Action::Heap(HeapAction::Delete { page, before, slots }) => {
                put_varint(out, page.into());
                before.encode(out);
                (15, slots)
            }
            Action::Heap(HeapAction::Revive { page, stamp, slots }) => {
                put_varint(out, page.into());
                stamp.encode(out);
                (16, slots)
            }
            Action::Tree(TreeAction::Delete { before, entries }) => {
                before.encode(out);
                (17, entries)
            }
            Action::Tree(TreeAction::Revive { stamp, entries }) => {
                stamp.encode(out);
                (18, entries)
            }
            Action::Skippable { kind, body } => (kind.0, body),
        };
        out.extend_from_slice(rest);
        out[start] = kind;
    }

    /// Reads what [`Record::encode`] wrote. An error names `position`.
    #[inline]
    pub fn decode(bytes: &'a [u8], position: Lsn) -> Result<Self> {
        Self::parse(bytes).ok_or_else(|| check_kind(bytes, position).err().unwrap_or_else(|| unreadable(position)))
    }

    fn parse(bytes: &'a [u8]) -> Option<Self> {
        use Action::{Heap, Tree};
        let d = &mut Decoder(bytes);
        let kind = d.byte()?;
        let transaction = TransactionId(d.varint()?);
        let previous = Lsn(d.varint()?);
        let segment = SegmentId(d.varint()?);
        let action = match kind {
            1 => Action::Commit { time: d.varint()? },
            2 => Action::Abort,
            3 => Action::Create { kind: SegmentKind::from_code(d.byte()?)? },
            4 => Action::Drop { compensates: d.byte()? != 0 },
            5 => Action::Keep,
            6 => Heap(HeapAction::Insert { page: d.number()?, rows: d.0 }),
            7 => Heap(HeapAction::Discard { page: d.number()?, slots: d.0 }),
            8 => Heap(HeapAction::Change {
                tid: Tid(d.varint()?),
                before: Stamp::decode(d)?,
                flags: d.byte()?,
                delta: d.0,
            }),
            9 => Heap(HeapAction::Restore { tid: Tid(d.varint()?), stamp: Stamp::decode(d)?, delta: d.0 }),
            10 => Heap(HeapAction::Purge { page: d.number()?, slots: d.0 }),
            11 => Tree(TreeAction::Change { before: decode_optional(d)?, flags: d.byte()?, entry: d.0 }),
            12 => Tree(TreeAction::Restore { stamp: decode_optional(d)?, entry: d.0 }),
            13 => Tree(TreeAction::Load { entries: d.0 }),
            14 => Heap(HeapAction::Overwrite { tid: Tid(d.varint()?), record: d.0 }),
            15 => Heap(HeapAction::Delete { page: d.number()?, before: Stamp::decode(d)?, slots: d.0 }),
            16 => Heap(HeapAction::Revive { page: d.number()?, stamp: Stamp::decode(d)?, slots: d.0 }),
            17 => Tree(TreeAction::Delete { before: Stamp::decode(d)?, entries: d.0 }),
            18 => Tree(TreeAction::Revive { stamp: Stamp::decode(d)?, entries: d.0 }),
            unknown => Action::Skippable { kind: SkippableKind::new(unknown)?, body: d.0 },
        };
        Some(Self { transaction, previous, segment, action })
    }
}

/// Refuses a record of a kind that this version neither knows nor may skip. It reads nothing else of the record.
pub(crate) fn check_kind(record: &[u8], position: Lsn) -> Result<()> {
    match record.first() {
        Some(kind) if KNOWN.contains(kind) || SKIPPABLE.contains(kind) => Ok(()),
        Some(kind) => Err(Error::Directory(
            format!(
                "the log was written by a later version of Cottle, and needs that version: \
                 this one does not know the record of kind {kind} at position {}",
                position.0
            )
            .into(),
        )),
        None => Err(unreadable(position)),
    }
}

pub(super) fn unreadable(position: Lsn) -> Error {
    Error::DamagedLog(format!("the record at position {} is unreadable", position.0).into())
}

/// The error for a record that cannot be applied to the segment that it names.
pub(crate) fn misfit(segment: SegmentId, position: Lsn) -> Error {
    Error::DamagedLog(format!("the record at position {} does not fit segment {}", position.0, segment.0).into())
}

fn encode_optional(stamp: Option<Stamp>, out: &mut Vec<u8>) {
    out.push(stamp.is_some().into());
    if let Some(stamp) = stamp {
        stamp.encode(out);
    }
}

fn decode_optional(decoder: &mut Decoder<'_>) -> Option<Option<Stamp>> {
    if decoder.byte()? == 0 { Some(None) } else { Stamp::decode(decoder).map(Some) }
}

/// The slots and records of an `Insert`.
pub(crate) fn inserted_rows(rows: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let mut decoder = Decoder(rows);
    std::iter::from_fn(move || Some((decoder.number()?, decoder.counted()?)))
}

/// The entries of a tree's `Delete` or `Revive`.
pub(crate) fn listed_entries(entries: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let mut rest = entries;
    std::iter::from_fn(move || {
        let mut decoder = Decoder(rest);
        let entry = decoder.counted()?;
        rest = decoder.0;
        Some(entry)
    })
}

/// The slots of a record that lists some.
pub(crate) fn listed_slots(slots: &[u8]) -> impl Iterator<Item = u16> {
    let mut decoder = Decoder(slots);
    std::iter::from_fn(move || decoder.number())
}

#[cfg(test)]
impl SkippableKind {
    /// Any kind, as a later version might write it.
    pub(super) fn unchecked(number: u8) -> Self {
        Self(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kinds_that_pass_the_check_are_those_that_can_be_read_and_written_again() {
        for kind in 0..=u8::MAX {
            let bytes = [kind, 1, 1, 1, 1, 1, 1, 1, 1, 1];
            let record = Record::decode(&bytes, Lsn(64));
            assert_eq!(record.as_ref().err(), check_kind(&bytes, Lsn(64)).as_ref().err(), "kind {kind}");
            if let Ok(record) = record {
                let mut again = Vec::new();
                record.encode(&mut again);
                assert!(bytes.starts_with(&again), "kind {kind}");
            }
        }
    }
}
