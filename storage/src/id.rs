//! Identifiers.

use std::fmt;

/// A heap or a B-tree: a numbered set of pages with a file of its own. Numbers are never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(pub u64);

/// A page's number within its segment.
pub(crate) type PageNumber = u32;

/// A row's address in its heap, for as long as it lives: page number and slot, in 48 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tid(pub u64);

impl Tid {
    pub(crate) const SIZE: usize = 6;

    #[inline]
    pub fn new(page: u32, slot: u16) -> Self {
        Self(u64::from(page) << 16 | u64::from(slot))
    }

    pub fn page(self) -> u32 {
        (self.0 >> 16) as u32
    }

    pub fn slot(self) -> u16 {
        self.0 as u16
    }

    /// Big-endian, so that bytes sort as TIDs do.
    pub fn to_bytes(self) -> [u8; 6] {
        let [_, _, bytes @ ..] = self.0.to_be_bytes();
        bytes
    }

    /// Reads the last six bytes.
    pub fn from_suffix(bytes: &[u8]) -> Self {
        let mut whole = [0; 8];
        whole[2..].copy_from_slice(&bytes[bytes.len() - Self::SIZE..]);
        Self(u64::from_be_bytes(whole))
    }
}

impl fmt::Display for Tid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "({},{})", self.page(), self.slot())
    }
}

/// A byte position in a log. Zero is before every record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(pub u64);

/// Numbers transactions in the order of their first writes. Zero is a writer that every snapshot sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TransactionId(pub u64);

impl TransactionId {
    pub const NONE: Self = Self(0);
}
