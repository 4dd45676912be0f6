//! Reads single log records, for old versions, undo, purge and restart.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use super::block_cache::BLOCK;
use super::chunk::{Chunk, LONGEST_CHUNK, SIZE_BYTES, leading_chunk};
use super::record::unreadable;
use super::{Journal, Log, LogFiles, Record};
use crate::codec::u16_at;
use crate::{Error, Lsn, Result};

/// A sequential reader moves through the log in either direction, and takes this much of each side at once.
const REACH: u64 = LONGEST_CHUNK as u64;

/// The checksums of the blocks written since the start, by which a record is checked when it is read back
/// without its frame. What was written before the start was checked then.
pub(super) struct BlockChecksums {
    first: u64,
    whole: VecDeque<u32>,
    partial: crc32fast::Hasher,
}

impl BlockChecksums {
    pub fn new(files: &LogFiles, end: u64) -> Result<Self> {
        let (mut begun, mut partial) = (vec![0; (end % BLOCK) as usize], crc32fast::Hasher::new());
        files.read(&mut begun, end - end % BLOCK)?;
        partial.update(&begun);
        Ok(Self { first: end / BLOCK, whole: VecDeque::new(), partial })
    }

    /// Takes the bytes that were written at `position`, and forgets the blocks below `needless`.
    pub fn extend(&mut self, mut bytes: &[u8], mut position: u64, needless: u64) {
        while let Some(part) = bytes.split_off(..bytes.len().min((BLOCK - position % BLOCK) as usize))
            && !part.is_empty()
        {
            self.partial.update(part);
            position += part.len() as u64;
            if position.is_multiple_of(BLOCK) {
                self.whole.push_back(std::mem::take(&mut self.partial).finalize());
            }
        }
        while (self.first + 1) * BLOCK <= needless && self.whole.pop_front().is_some() {
            self.first += 1;
        }
    }

    fn of(&self, block: u64) -> Option<u32> {
        self.whole.get(block.checked_sub(self.first)? as usize).copied()
    }
}

/// A window on a log. Records never change, so the window never goes stale. By default it holds one chunk.
#[derive(Default)]
pub(crate) struct LogReader {
    window: Vec<u8>,
    start: u64,
    journal: Option<Journal>,
    is_sequential: bool,
    /// The last long record that was read.
    joined: Vec<u8>,
}

/// What a reader finds at a position, and where it goes on.
pub(crate) struct Step<'a> {
    /// `None` for a frame's header, and for the fragments of a record that a crash cut short.
    pub record: Option<Record<'a>>,
    pub next: Lsn,
}

impl LogReader {
    /// For records that lie close together and are read once.
    pub fn sequential() -> Self {
        Self { is_sequential: true, ..Self::default() }
    }

    /// The record at `position`, where one is known to be.
    pub fn read(&mut self, log: &Log, position: Lsn) -> Result<Record<'_>> {
        self.step(log, position)?.record.ok_or_else(|| unreadable(position))
    }

    /// Reads what begins at `position`, which is a record's or a frame's.
    #[inline]
    pub fn step(&mut self, log: &Log, position: Lsn) -> Result<Step<'_>> {
        let chunk = self.chunk(log, position)?;
        let size = chunk.len();
        let next = Lsn(position.0 + size as u64);
        match Chunk::parse(chunk) {
            Chunk::FrameHeader => Ok(Step { record: None, next }),
            Chunk::Whole(_) => {
                let bytes = &self.window[(position.0 - self.start) as usize..][SIZE_BYTES..size];
                Ok(Step { record: Some(Record::decode(bytes, position)?), next })
            }
            Chunk::First(_) => self.join(log, position),
            Chunk::Middle(_) | Chunk::Last(_) => Err(unreadable(position)),
        }
    }

    /// Gathers the fragments of the long record at `first`.
    #[cold]
    fn join(&mut self, log: &Log, first: Lsn) -> Result<Step<'_>> {
        let mut joined = Vec::new();
        let mut position = first;
        let mut past_fragments = first;
        // The log's end never lies within a record that is still being appended.
        while position < log.end() {
            let chunk = self.chunk(log, position)?;
            let next = Lsn(position.0 + chunk.len() as u64);
            match Chunk::parse(chunk) {
                Chunk::FrameHeader => {}
                Chunk::Whole(_) => break,
                Chunk::First(_) if position != first => break,
                Chunk::First(bytes) | Chunk::Middle(bytes) => {
                    joined.extend_from_slice(bytes);
                    past_fragments = next;
                }
                Chunk::Last(bytes) => {
                    joined.extend_from_slice(bytes);
                    self.joined = joined;
                    return Ok(Step { record: Some(Record::decode(&self.joined, first)?), next });
                }
            }
            position = next;
        }
        Ok(Step { record: None, next: past_fragments })
    }

    /// Brings the chunk at `position` into the window.
    fn chunk(&mut self, log: &Log, position: Lsn) -> Result<&[u8]> {
        if self.journal.replace(log.journal) != Some(log.journal)
            || chunk_at(&self.window, self.start, position.0).is_none()
        {
            self.load(log, position.0).inspect_err(|_| self.window.clear())?;
        }
        chunk_at(&self.window, self.start, position.0).ok_or_else(|| unreadable(position))
    }

    fn load(&mut self, log: &Log, position: u64) -> Result<()> {
        self.window.clear();
        self.start = position;
        if position >= log.in_memory_from.load(Ordering::Acquire) && self.load_from_tail(log, position) {
            Ok(())
        } else if self.is_sequential {
            self.start =
                (position.saturating_sub(REACH) / BLOCK * BLOCK).max(position - position % log.files.file_size);
            let end = log.flushed().0.min((position + REACH).next_multiple_of(BLOCK)).max(position);
            self.window.resize((end - self.start) as usize, 0);
            read_checked(log, &mut self.window, self.start)
        } else {
            self.load_through_cache(log)
        }
    }

    fn load_from_tail(&mut self, log: &Log, position: u64) -> bool {
        let tail = log.tail.lock();
        let (frame, start) = match tail.sealed.partition_point(|frame| frame.start <= position).checked_sub(1) {
            _ if position >= tail.open_start => (&tail.open[..], tail.open_start),
            Some(at) => (&tail.sealed[at].bytes[..], tail.sealed[at].start),
            None => return false,
        };
        if self.is_sequential {
            self.start = position.saturating_sub(REACH).max(start);
            let end = frame.len().min((position + REACH - start) as usize);
            self.window.extend_from_slice(frame.get((self.start - start) as usize..end).unwrap_or_default());
        } else {
            self.window.extend_from_slice(chunk_at(frame, start, position).unwrap_or_default());
        }
        true
    }

    /// Loads the one chunk at `start`.
    fn load_through_cache(&mut self, log: &Log) -> Result<()> {
        let (window, flushed) = (&mut self.window, log.flushed().0);
        let size = |window: &[u8]| if window.len() < SIZE_BYTES { SIZE_BYTES } else { u16_at(window, 0) };
        while let next = self.start + window.len() as u64
            && window.len() < size(window)
            && next < flushed
        {
            let first = next - next % BLOCK;
            let mut take = |block: &[u8]| {
                let mut rest = &block[(next - first) as usize..];
                while let Some(part) = rest.split_off(..size(window).saturating_sub(window.len()).min(rest.len()))
                    && !part.is_empty()
                {
                    window.extend_from_slice(part);
                }
            };
            if first + BLOCK <= flushed {
                log.blocks.with(first / BLOCK, |block| read_checked(log, block, first), take)?;
            } else {
                let mut begun = vec![0; (flushed - first) as usize];
                read_checked(log, &mut begun, first)?;
                take(&begun);
            }
        }
        Ok(())
    }
}

/// `start` is the beginning of a block.
fn read_checked(log: &Log, bytes: &mut [u8], start: u64) -> Result<()> {
    log.files.read(bytes, start)?;
    for (block, bytes) in (start / BLOCK..).zip(bytes.chunks_exact(BLOCK as usize)) {
        let expected = log.checksums.lock().of(block);
        if expected.is_some_and(|checksum| checksum != crc32fast::hash(bytes)) {
            let what = format!("the block at position {} does not match its checksum", block * BLOCK);
            return Err(Error::DamagedLog(what.into()));
        }
    }
    Ok(())
}

/// `bytes` is the log from `start` on.
fn chunk_at(bytes: &[u8], start: u64, position: u64) -> Option<&[u8]> {
    leading_chunk(bytes.get(position.checked_sub(start)? as usize..)?)
}
