//! Log records. `docs/storage-format.md` gives their bytes.

use crate::codec::{Decoder, put_varint, set_u16, u16_at};
use crate::id::PageNumber;
use crate::segment::SegmentKind;
use crate::stamp::{DELETED, Stamp};
use crate::{Lsn, SegmentId, Tid, TransactionId};

/// The kind byte of a frame header, which is laid out as a record so that readers can step over it.
pub(super) const FRAME: u8 = 0xf1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Record<'a> {
    pub transaction: TransactionId,
    /// The transaction's next record to undo. A compensation points past the record that it undid.
    pub previous: Lsn,
    pub segment: SegmentId,
    pub action: Action<'a>,
}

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
    /// `rows` is a series of a slot and a counted record.
    Insert {
        page: PageNumber,
        rows: &'a [u8],
    },
    /// The compensation of `Insert`: marks a series of slots deleted.
    Discard {
        page: PageNumber,
        slots: &'a [u8],
    },
    /// An update, or a deletion if `flags` says so.
    Change {
        tid: Tid,
        before: Stamp,
        flags: u8,
        delta: &'a [u8],
    },
    /// The compensation of `Change`: applies its delta backwards.
    Restore {
        tid: Tid,
        stamp: Stamp,
        delta: &'a [u8],
    },
    /// Frees a series of slots that no snapshot can see.
    Purge {
        page: PageNumber,
        slots: &'a [u8],
    },
    /// Adds an entry or marks it deleted. `before` is `None` if there was no such entry.
    IndexChange {
        before: Option<Stamp>,
        flags: u8,
        entry: &'a [u8],
    },
    /// The compensation of `IndexChange`.
    IndexRestore {
        stamp: Option<Stamp>,
        entry: &'a [u8],
    },
    /// A series of counted entries, ascending, for a tree that is being built. It is never undone.
    IndexLoad {
        entries: &'a [u8],
    },
    /// Replaces a record outside any transaction.
    Overwrite {
        tid: Tid,
        record: &'a [u8],
    },
}

impl Action<'_> {
    /// Whether purge has work to do once every snapshot is past this record.
    pub fn leaves_garbage(&self) -> bool {
        match *self {
            Self::Discard { .. } => true,
            Self::Change { flags, .. } | Self::IndexChange { flags, .. } => flags & DELETED != 0,
            Self::IndexRestore { stamp, .. } => stamp.is_some_and(|stamp| stamp.has(DELETED)),
            _ => false,
        }
    }
}

impl<'a> Record<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; 3]);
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
            Action::Insert { page, rows } => numbered(6, page.into(), rows),
            Action::Discard { page, slots } => numbered(7, page.into(), slots),
            Action::Change { tid, before, flags, delta } => {
                put_varint(out, tid.0);
                before.encode(out);
                out.push(flags);
                (8, delta)
            }
            Action::Restore { tid, stamp, delta } => {
                put_varint(out, tid.0);
                stamp.encode(out);
                (9, delta)
            }
            Action::Purge { page, slots } => numbered(10, page.into(), slots),
            Action::IndexChange { before, flags, entry } => {
                encode_optional(before, out);
                out.push(flags);
                (11, entry)
            }
            Action::IndexRestore { stamp, entry } => {
                encode_optional(stamp, out);
                (12, entry)
            }
            Action::IndexLoad { entries } => (13, entries),
            Action::Overwrite { tid, record } => numbered(14, tid.0, record),
        };
        out.extend_from_slice(rest);
        out[start + 2] = kind;
        let size = out.len() - start;
        set_u16(out, start, size);
    }

    /// `bytes` is one whole record.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let kind = *bytes.get(2)?;
        let d = &mut Decoder(&bytes[3..]);
        let (transaction, previous, segment) = (TransactionId(d.varint()?), Lsn(d.varint()?), SegmentId(d.varint()?));
        let action = match kind {
            1 => Action::Commit { time: d.varint()? },
            2 => Action::Abort,
            3 => Action::Create { kind: SegmentKind::from_code(d.byte()?)? },
            4 => Action::Drop { compensates: d.byte()? != 0 },
            5 => Action::Keep,
            6 => Action::Insert { page: d.number()?, rows: d.0 },
            7 => Action::Discard { page: d.number()?, slots: d.0 },
            8 => Action::Change { tid: Tid(d.varint()?), before: Stamp::decode(d)?, flags: d.byte()?, delta: d.0 },
            9 => Action::Restore { tid: Tid(d.varint()?), stamp: Stamp::decode(d)?, delta: d.0 },
            10 => Action::Purge { page: d.number()?, slots: d.0 },
            11 => Action::IndexChange { before: decode_optional(d)?, flags: d.byte()?, entry: d.0 },
            12 => Action::IndexRestore { stamp: decode_optional(d)?, entry: d.0 },
            13 => Action::IndexLoad { entries: d.0 },
            14 => Action::Overwrite { tid: Tid(d.varint()?), record: d.0 },
            _ => return None,
        };
        Some(Self { transaction, previous, segment, action })
    }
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

/// A frame's records, each with its offset.
pub(crate) fn each_record(records: &[u8]) -> impl Iterator<Item = (usize, Record<'_>)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (offset, rest) = (next, records.get(next..).filter(|rest| rest.len() >= 3)?);
        next += u16_at(rest, 0).max(3);
        Some((offset, Record::decode(rest.get(..u16_at(rest, 0))?)?))
    })
}

/// The times of the commits among a frame's records, each with the offset of its record.
pub(crate) fn commit_times(records: &[u8]) -> impl Iterator<Item = (usize, u64)> {
    each_record(records).filter_map(|(offset, record)| match record.action {
        Action::Commit { time } => Some((offset, time)),
        _ => None,
    })
}

/// The slots and records of an `Insert`.
pub(crate) fn inserted_rows(rows: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let mut decoder = Decoder(rows);
    std::iter::from_fn(move || Some((decoder.number()?, decoder.counted()?)))
}

/// The slots of a `Discard` or a `Purge`.
pub(crate) fn listed_slots(slots: &[u8]) -> impl Iterator<Item = u16> {
    let mut decoder = Decoder(slots);
    std::iter::from_fn(move || decoder.number())
}
