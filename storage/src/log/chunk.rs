//! How records of any length lie in frames of a bounded size.
//!
//! The log is a series of *chunks*, each of which starts with its size (2) and its kind (1). A chunk is a frame's
//! header, a whole record, or a fragment of a long record. A record's fragments follow each other with nothing but
//! frame headers between them, and its position is that of the first.
//!
//! A crash may leave a record without its last fragment. That record never happened. Its fragments stay, since an
//! archive or a backup may hold them already, and every reader passes over them.

use crate::Lsn;
use crate::codec::{set_u16, u16_at};

/// The bytes that give a chunk's size, which counts them too.
pub(super) const SIZE_BYTES: usize = 2;

/// The size and the kind.
pub(super) const CHUNK_HEADER: usize = SIZE_BYTES + 1;

/// No chunk is longer. A change to a row that fills its page is still one chunk.
pub(super) const LONGEST_CHUNK: usize = 20 << 10;

pub(super) const FRAME_HEADER: u8 = 0xf1;
const FIRST_FRAGMENT: u8 = 0xf2;
const MIDDLE_FRAGMENT: u8 = 0xf3;
const LAST_FRAGMENT: u8 = 0xf4;

/// What a chunk holds. A record's bytes start with its kind.
#[derive(Clone, Copy)]
pub(super) enum Chunk<'a> {
    FrameHeader,
    Whole(&'a [u8]),
    First(&'a [u8]),
    Middle(&'a [u8]),
    Last(&'a [u8]),
}

impl<'a> Chunk<'a> {
    /// `bytes` is what [`leading_chunk`] gave.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Self {
        match bytes[SIZE_BYTES] {
            FRAME_HEADER => Self::FrameHeader,
            FIRST_FRAGMENT => Self::First(&bytes[CHUNK_HEADER..]),
            MIDDLE_FRAGMENT => Self::Middle(&bytes[CHUNK_HEADER..]),
            LAST_FRAGMENT => Self::Last(&bytes[CHUNK_HEADER..]),
            _ => Self::Whole(&bytes[SIZE_BYTES..]),
        }
    }
}

/// The chunk with which `bytes` begins, if all of it is there.
#[inline]
pub(super) fn leading_chunk(bytes: &[u8]) -> Option<&[u8]> {
    let size = u16_at(bytes.get(..CHUNK_HEADER)?, 0);
    bytes.get(..size).filter(|chunk| chunk.len() >= CHUNK_HEADER)
}

/// One chunk of a long record, to be written.
pub(super) struct Fragment<'a> {
    kind: u8,
    bytes: &'a [u8],
}

impl Fragment<'_> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0, 0, self.kind]);
        out.extend_from_slice(self.bytes);
        set_u16(out, start, CHUNK_HEADER + self.bytes.len());
    }
}

/// Cuts a record that does not fit a chunk of `longest` bytes into two or more that do.
pub(super) fn fragments(record: &[u8], longest: usize) -> impl Iterator<Item = Fragment<'_>> {
    let parts = record.chunks(longest - CHUNK_HEADER);
    let count = parts.len();
    assert!(count > 1, "a record that fits one chunk is written whole");
    parts.enumerate().map(move |(number, bytes)| match number {
        0 => Fragment { kind: FIRST_FRAGMENT, bytes },
        _ if number + 1 < count => Fragment { kind: MIDDLE_FRAGMENT, bytes },
        _ => Fragment { kind: LAST_FRAGMENT, bytes },
    })
}

/// A whole record that was found in a series of frames.
pub(crate) struct Joined<'a> {
    pub position: Lsn,
    /// Where its last chunk begins in the present frame's body. A log that is cut there lacks the record.
    pub last_chunk: usize,
    pub bytes: &'a [u8],
}

/// Gives the records of consecutive frames. It may start at any frame, and leaves out a record that began earlier.
#[derive(Default)]
pub(crate) struct Joiner {
    /// The position of the record whose fragments have been gathered in `bytes`.
    begun: Option<Lsn>,
    bytes: Vec<u8>,
}

impl Joiner {
    /// Visits each record that ends in the frame whose body begins at `start`.
    pub fn read_frame(
        &mut self,
        start: Lsn,
        body: &[u8],
        mut visit: impl FnMut(Joined<'_>) -> crate::Result<()>,
    ) -> crate::Result<()> {
        let mut offset = 0;
        while offset < body.len() {
            let position = Lsn(start.0 + offset as u64);
            let chunk = leading_chunk(&body[offset..]).ok_or_else(|| super::record::unreadable(position))?;
            match (Chunk::parse(chunk), self.begun) {
                (Chunk::FrameHeader, _) => return Err(super::record::unreadable(position)),
                (Chunk::Whole(bytes), _) => {
                    self.begun = None;
                    visit(Joined { position, last_chunk: offset, bytes })?;
                }
                (Chunk::First(bytes), _) => {
                    self.begun = Some(position);
                    bytes.clone_into(&mut self.bytes);
                }
                (Chunk::Middle(_) | Chunk::Last(_), None) => {}
                (Chunk::Middle(bytes), Some(_)) => self.bytes.extend_from_slice(bytes),
                (Chunk::Last(bytes), Some(position)) => {
                    self.begun = None;
                    self.bytes.extend_from_slice(bytes);
                    visit(Joined { position, last_chunk: offset, bytes: &self.bytes })?;
                }
            }
            offset += chunk.len();
        }
        Ok(())
    }
}
