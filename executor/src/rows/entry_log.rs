//! Byte strings kept in order, in memory as far as the budget allows and then on disk, for lists that outlive a plan.

use std::sync::Arc;

use cottle_storage::sort::{SpillFile, SpillSpace};
use cottle_types::{ByteVector, Error, Result};

use crate::context::spill_error;
use crate::memory::{MemoryPool, Reservation};

const BLOCK_BYTES: usize = 64 << 10;

/// Where an [`EntryLog`] may grow.
#[derive(Clone, Copy)]
pub struct Room<'a> {
    pub work_mem: usize,
    pub pool: &'a Arc<MemoryPool>,
    pub spill: &'a dyn SpillSpace,
}

struct Block {
    /// The number of its first entry. It may hold more than come before the next block's first.
    first: usize,
    place: Place,
}

enum Place {
    Memory(ByteVector),
    /// Each entry follows its length. No two blocks of a log ever have the same `serial`.
    Disk {
        offset: u64,
        length: usize,
        serial: u64,
    },
}

/// It grows and shrinks at its end, and can be read anywhere.
#[derive(Default)]
pub struct EntryLog {
    blocks: Vec<Block>,
    /// How many entries the blocks have.
    closed: usize,
    tail: ByteVector,
    /// The bytes of the blocks in memory.
    memory: usize,
    reservation: Reservation,
    file: Option<Box<dyn SpillFile>>,
    written: u64,
    serial: u64,
}

/// Keeps the block that was last read from the file of one log.
#[derive(Default)]
pub struct EntryReader {
    serial: Option<u64>,
    entries: ByteVector,
}

impl EntryLog {
    #[inline]
    pub fn len(&self) -> usize {
        self.closed + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds the entry that `write` appends to a buffer. If that fails, the log is as it was.
    pub fn push(&mut self, room: &Room<'_>, write: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        if self.tail.memory_size() >= BLOCK_BYTES {
            self.close_block(room)?;
        }
        write(self.tail.buffer());
        self.tail.finish();
        Ok(())
    }

    fn close_block(&mut self, room: &Room<'_>) -> Result<()> {
        let (first, end, memory) = (self.closed, self.len(), self.memory + self.tail.memory_size());
        let place = if memory <= room.work_mem && self.reservation.draw(memory, room.pool) {
            self.memory = memory;
            // A copy has no spare capacity, so what is counted is what is held.
            Place::Memory(self.tail.clone())
        } else {
            self.write_tail(room)?
        };
        self.blocks.push(Block { first, place });
        self.closed = end;
        self.tail.clear();
        Ok(())
    }

    fn write_tail(&mut self, room: &Room<'_>) -> Result<Place> {
        let mut bytes = Vec::with_capacity(self.tail.memory_size());
        for entry in self.tail.iter() {
            bytes.extend_from_slice(&(entry.len() as u32).to_le_bytes());
            bytes.extend_from_slice(entry);
        }
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(room.spill.create().map_err(spill_error)?),
        };
        let offset = self.written;
        file.write_at(offset, &bytes).map_err(spill_error)?;
        self.written += bytes.len() as u64;
        self.serial += 1;
        Ok(Place::Disk { offset, length: bytes.len(), serial: self.serial })
    }

    /// Keeps the first `len` entries. Memory and the file are given back once no entry is left in them.
    pub fn truncate(&mut self, len: usize) {
        self.tail.truncate(len.saturating_sub(self.closed).min(self.tail.len()));
        if len >= self.closed {
            return;
        }
        self.closed = len;
        while let Some(block) = self.blocks.pop_if(|block| block.first >= len) {
            match block.place {
                Place::Memory(entries) => self.memory -= entries.memory_size(),
                Place::Disk { offset, .. } => self.written = offset,
            }
        }
        self.reservation.shrink_to(self.memory);
        if self.written == 0 {
            self.file = None;
        }
    }

    /// The entry with this number, which is less than [`EntryLog::len`].
    pub fn get<'a>(&'a self, number: usize, reader: &'a mut EntryReader) -> Result<&'a [u8]> {
        if number >= self.closed {
            return Ok(self.tail.get(number - self.closed));
        }
        let block = &self.blocks[self.blocks.partition_point(|block| block.first <= number) - 1];
        let entries = match block.place {
            Place::Memory(ref entries) => entries,
            Place::Disk { offset, length, serial } => {
                if reader.serial != Some(serial) {
                    reader.serial = None;
                    self.load(offset, length, &mut reader.entries)?;
                    reader.serial = Some(serial);
                }
                &reader.entries
            }
        };
        Ok(entries.get(number - block.first))
    }

    #[cold]
    fn load(&self, offset: u64, length: usize, entries: &mut ByteVector) -> Result<()> {
        let file = self.file.as_ref().ok_or_else(|| Error::internal("a block on disk has no file"))?;
        let mut bytes = vec![0; length];
        file.read_at(offset, &mut bytes).map_err(spill_error)?;
        entries.clear();
        let mut rest = &bytes[..];
        while let Some((length, tail)) = rest.split_first_chunk() {
            let entry;
            (entry, rest) = tail.split_at(u32::from_le_bytes(*length) as usize);
            entries.push(entry);
        }
        Ok(())
    }
}
