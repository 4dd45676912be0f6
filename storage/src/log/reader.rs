//! Reads single log records, for old versions, undo, purge and restart.

use std::collections::VecDeque;

use super::record::FRAME;
use super::{Journal, Log, LogFiles, Record};
use crate::codec::u16_at;
use crate::{Error, Lsn, Result};

/// Readers move through the log in both directions, so a read from a file brings this much of either side.
const REACH: u64 = 20 << 10;

const BLOCK: u64 = 16 << 10;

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

/// A window on a log. Records never change, so the window never goes stale.
#[derive(Default)]
pub(crate) struct LogReader {
    window: Vec<u8>,
    start: u64,
    journal: Option<Journal>,
}

impl LogReader {
    pub fn read(&mut self, log: &Log, position: Lsn) -> Result<Record<'_>> {
        Record::decode(self.bytes(log, position)?).ok_or_else(|| unreadable(position))
    }

    /// The record at `position`, or `None` for a frame header, and the position of the next.
    pub fn step(&mut self, log: &Log, position: Lsn) -> Result<(Option<Record<'_>>, Lsn)> {
        let bytes = self.bytes(log, position)?;
        let next = Lsn(position.0 + bytes.len() as u64);
        if bytes[2] == FRAME {
            return Ok((None, next));
        }
        Ok((Some(Record::decode(bytes).ok_or_else(|| unreadable(position))?), next))
    }

    fn bytes(&mut self, log: &Log, position: Lsn) -> Result<&[u8]> {
        if self.journal.replace(log.journal) != Some(log.journal)
            || record_at(&self.window, self.start, position.0).is_none()
        {
            self.load(log, position.0).inspect_err(|_| self.window.clear())?;
        }
        record_at(&self.window, self.start, position.0).ok_or_else(|| unreadable(position))
    }

    fn load(&mut self, log: &Log, position: u64) -> Result<()> {
        self.window.clear();
        let tail = log.tail.lock();
        let in_memory = if position >= tail.open_start {
            Some((&tail.open[..], tail.open_start))
        } else {
            let after = tail.sealed.partition_point(|frame| frame.start <= position);
            after.checked_sub(1).map(|at| (&tail.sealed[at].bytes[..], tail.sealed[at].start))
        };
        if let Some((frame, start)) = in_memory {
            self.start = position;
            self.window.extend_from_slice(record_at(frame, start, position).unwrap_or_default());
            return Ok(());
        }
        drop(tail);
        self.start = (position.saturating_sub(REACH) / BLOCK * BLOCK).max(position - position % log.files.file_size);
        let end = log.flushed().0.min((position + REACH).next_multiple_of(BLOCK)).max(position);
        self.window.resize((end - self.start) as usize, 0);
        log.files.read(&mut self.window, self.start)?;
        for (block, bytes) in (self.start / BLOCK..).zip(self.window.chunks_exact(BLOCK as usize)) {
            let expected = log.checksums.lock().of(block);
            if expected.is_some_and(|checksum| checksum != crc32fast::hash(bytes)) {
                return Err(unreadable(Lsn(position)));
            }
        }
        Ok(())
    }
}

fn record_at(bytes: &[u8], start: u64, position: u64) -> Option<&[u8]> {
    let rest = bytes.get(position.checked_sub(start)? as usize..).filter(|rest| rest.len() >= 3)?;
    rest.get(..u16_at(rest, 0)).filter(|record| record.len() >= 3)
}

fn unreadable(position: Lsn) -> Error {
    Error::DamagedLog(format!("the record at position {} is unreadable", position.0).into())
}
