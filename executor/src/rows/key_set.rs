//! A set of keys that spills, for questions that must be answered as they come and so cannot wait in partitions.
//!
//! New keys gather in a [`KeyTable`]. When that is full it is written out as a run in the order of the hashes, and
//! runs of like size are merged, so there are few. A key is looked for in one block of each run, and only if it passes
//! a Bloom filter of fixed size.

use cottle_storage::sort::SpillFile;
use cottle_types::Result;

use super::{ABSENT, KeyTable, Keys};
use crate::Context;
use crate::context::spill_error;
use crate::memory::Reservation;

/// About how much is read to look for one key, and how much at a time when a run is written or merged.
const BLOCK_BYTES: u64 = 2 << 10;
const BUFFER_BYTES: usize = 64 << 10;

/// The upper half of a key's hash, and the key's bytes. On disk, the hash and the length come first.
type Entry<'a> = (u32, &'a [u8]);

fn take_entry<'a>(bytes: &mut &'a [u8]) -> Option<Entry<'a>> {
    let (header, rest) = bytes.split_first_chunk()?;
    let header = u64::from_le_bytes(*header);
    let key;
    (key, *bytes) = rest.split_at(header as u32 as usize);
    Some(((header >> 32) as u32, key))
}

struct Run {
    file: Box<dyn SpillFile>,
    /// The first hash and the offset of each block. Entries with one hash are in one block.
    blocks: Vec<(u32, u64)>,
    size: u64,
    last_hash: u32,
    unwritten: Vec<u8>,
}

impl Run {
    fn new(context: &Context<'_>) -> Result<Run> {
        let file = context.spill.create().map_err(spill_error)?;
        Ok(Run { file, blocks: Vec::new(), size: 0, last_hash: 0, unwritten: Vec::new() })
    }

    fn push(&mut self, (hash, key): Entry<'_>) -> Result<()> {
        if self.blocks.last().is_none_or(|block| self.size - block.1 >= BLOCK_BYTES && hash != self.last_hash) {
            self.blocks.push((hash, self.size));
        }
        self.unwritten.extend_from_slice(&(u64::from(hash) << 32 | key.len() as u64).to_le_bytes());
        self.unwritten.extend_from_slice(key);
        (self.size, self.last_hash) = (self.size + (size_of::<u64>() + key.len()) as u64, hash);
        if self.unwritten.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let bytes = std::mem::take(&mut self.unwritten);
        self.file.write_at(self.size - bytes.len() as u64, &bytes).map_err(spill_error)
    }

    /// Replaces `bytes` with some blocks, of which those past the last are empty.
    fn read(&self, blocks: std::ops::Range<usize>, bytes: &mut Vec<u8>) -> Result<()> {
        let [start, end] = [blocks.start, blocks.end].map(|at| self.blocks.get(at).map_or(self.size, |block| block.1));
        bytes.resize((end - start) as usize, 0);
        self.file.read_at(start, bytes).map_err(spill_error)
    }

    fn contains(&self, entry: Entry<'_>, buffer: &mut Vec<u8>) -> Result<bool> {
        let end @ 1.. = self.blocks.partition_point(|block| block.0 <= entry.0) else { return Ok(false) };
        self.read(end - 1..end, buffer)?;
        let mut bytes = &buffer[..];
        Ok(std::iter::from_fn(|| take_entry(&mut bytes)).take_while(|own| own.0 <= entry.0).any(|own| own == entry))
    }

    fn merged(runs: [Run; 2], context: &Context<'_>) -> Result<Run> {
        const STRIDE: usize = BUFFER_BYTES / BLOCK_BYTES as usize;
        // For each run: the next block to read, the blocks last read, and how many of their bytes are left.
        let (mut merged, mut readers) = (Run::new(context)?, [(0, Vec::new(), 0), (0, Vec::new(), 0)]);
        loop {
            for (run, (block, bytes, left)) in runs.iter().zip(&mut readers) {
                if *left == 0 && *block < run.blocks.len() {
                    context.environment.check_interrupt()?;
                    run.read(*block..*block + STRIDE, bytes)?;
                    (*block, *left) = (*block + STRIDE, bytes.len());
                }
            }
            let heads = readers.iter_mut().filter_map(|(_, bytes, left)| {
                let mut rest = &bytes[bytes.len() - *left..];
                Some((take_entry(&mut rest)?, rest.len(), left))
            });
            let Some((entry, rest, left)) = heads.min_by_key(|head| head.0.0) else {
                return merged.flush().map(|()| merged);
            };
            *left = rest;
            merged.push(entry)?;
        }
    }
}

#[derive(Default)]
pub(crate) struct KeySet {
    recent: KeyTable,
    memory: Reservation,
    /// From the largest to the smallest. No key is in two places.
    runs: Vec<Run>,
    /// Two bits of one word for each key in the runs.
    filter: Vec<u64>,
    ids: Vec<u32>,
    buffer: Vec<u8>,
}

impl KeySet {
    pub fn clear(&mut self) {
        self.recent.clear();
        self.runs.clear();
        self.filter.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.recent.len() == 0 && self.runs.is_empty()
    }

    pub fn memory_size(&self) -> usize {
        self.recent.memory_size() + size_of_val(&self.filter[..])
    }

    pub fn spilled_size(&self) -> u64 {
        self.runs.iter().map(|run| run.size).sum()
    }

    fn filter_bits(words: usize, hash: u32) -> (usize, u64) {
        (((u64::from(hash) * words as u64) >> 32) as usize, 1 << (hash % 64) | 1 << (hash / 64 % 64))
    }

    fn is_on_disk(&mut self, keys: &Keys, row: usize) -> Result<bool> {
        let mut integer = [0; 8];
        let entry = keys.entry(row, &mut integer);
        let (word, bits) = Self::filter_bits(self.filter.len(), entry.0);
        for run in self.runs.iter().filter(|_| self.filter[word] & bits == bits) {
            if run.contains(entry, &mut self.buffer)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Replaces `found` with whether each of `keys` is in the set.
    pub fn find(&mut self, keys: &Keys, found: &mut Vec<bool>) -> Result<()> {
        self.recent.find(keys, &mut self.ids);
        found.clear();
        found.extend(self.ids.iter().map(|&id| id != ABSENT));
        if !self.runs.is_empty() {
            for (row, found) in found.iter_mut().enumerate().filter(|pair| !*pair.1) {
                *found = self.is_on_disk(keys, row)?;
            }
        }
        Ok(())
    }

    /// Adds `keys`, which it may change, and replaces `new` with the first row of each that was not in the set.
    pub fn insert(&mut self, keys: &mut Keys, new: &mut Vec<u32>, context: &Context<'_>) -> Result<()> {
        if self.runs.is_empty() {
            self.recent.insert_noting_new(keys, &mut self.ids, new);
        } else {
            let mut found = Vec::new();
            self.find(keys, &mut found)?;
            let absent: Vec<u32> = (0..).zip(found).filter(|pair| !pair.1).map(|pair| pair.0).collect();
            keys.narrow(&absent);
            self.recent.insert_noting_new(keys, &mut self.ids, new);
            new.iter_mut().for_each(|row| *row = absent[*row as usize]);
        }
        if new.is_empty() || self.memory.allows(self.memory_size(), context.work_mem, context) {
            return Ok(());
        }
        self.spill(context)
    }

    fn spill(&mut self, context: &Context<'_>) -> Result<()> {
        if self.filter.is_empty() {
            self.filter.resize(self.recent.memory_size().min(context.work_mem) / 4 / size_of::<u64>() + 1, 0);
        }
        let mut run = Run::new(context)?;
        std::mem::take(&mut self.recent).each_entry(|entry| {
            let (word, bits) = Self::filter_bits(self.filter.len(), entry.0);
            self.filter[word] |= bits;
            run.push(entry)
        })?;
        run.flush()?;
        while let Some(earlier) = self.runs.pop_if(|earlier| earlier.size <= 2 * run.size) {
            run = Run::merged([earlier, run], context)?;
        }
        self.runs.push(run);
        Ok(())
    }
}
