//! The mark that a row or an index entry carries of its last change.
//!
//! The log doubles as the store of old versions: a stamp points at the log record of the change, which
//! holds the bytes and the stamp from before it. While its writer is active, a stamp is also that
//! writer's lock on the row.

use crate::codec::{Decoder, put_varint, u64_at};
use crate::{Lsn, TransactionId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub writer: TransactionId,
    pub lsn: Lsn,
    pub flags: u8,
}

pub(crate) const DELETED: u8 = 1;
/// The cell holds the TID of the row's body in the overflow segment.
pub(crate) const FORWARDED: u8 = 2;
/// The writer deleted the row or changed a unique key, and so excludes FOR KEY SHARE.
pub(crate) const KEY_CHANGED: u8 = 4;
/// There is no earlier version.
pub(crate) const FIRST: u8 = 8;

impl Stamp {
    /// Six bytes of writer, one of flags, seven of log position.
    pub const SIZE: usize = 14;

    /// Present, and visible to all.
    pub const SETTLED: Self = Self { writer: TransactionId::NONE, lsn: Lsn(0), flags: 0 };

    /// What a snapshot finds of a row or an entry that was made after it.
    pub const ABSENT: Self = Self { flags: DELETED, ..Self::SETTLED };

    #[inline]
    pub fn read(bytes: &[u8]) -> Self {
        let tail = u64_at(bytes, 6);
        Self { writer: TransactionId(u64_at(bytes, 0) & 0xffff_ffff_ffff), lsn: Lsn(tail >> 8), flags: tail as u8 }
    }

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        bytes[..6].copy_from_slice(&self.writer.0.to_le_bytes()[..6]);
        bytes[6..].copy_from_slice(&(self.lsn.0 << 8 | u64::from(self.flags)).to_le_bytes());
        bytes
    }

    #[inline]
    pub fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// Whether it is a deletion that every snapshot sees, given the oldest log position that any needs.
    pub fn is_dead(self, floor: Lsn) -> bool {
        self.has(DELETED) && self.lsn < floor
    }

    /// What a row with this stamp gets when `writer` deletes it at `lsn`.
    #[inline]
    pub fn deleted(self, writer: TransactionId, lsn: Lsn) -> Self {
        Self { writer, lsn, flags: DELETED | KEY_CHANGED | self.flags & FORWARDED }
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        put_varint(out, self.writer.0);
        put_varint(out, self.lsn.0);
        out.push(self.flags);
    }

    pub fn decode(decoder: &mut Decoder<'_>) -> Option<Self> {
        Some(Self { writer: TransactionId(decoder.varint()?), lsn: Lsn(decoder.varint()?), flags: decoder.byte()? })
    }
}
