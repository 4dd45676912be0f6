//! Rows kept in order, in memory as far as the budget allows and then on disk.

use std::ops::Range;

use cottle_storage::sort::SpillFile;
use cottle_types::{Batch, Column, Error, Result, Type};

use super::codec::count_work;
use super::{append_range, append_rows, load_range, read_value, write_value};
use crate::Context;
use crate::context::spill_error;
use crate::machine::{BATCH_ROWS, Register, Registers};
use crate::memory::Reservation;

/// A block is closed at this size even if it has few rows.
const BLOCK_BYTES: usize = 128 << 10;

enum Block {
    Memory(Batch),
    Disk {
        offset: u64,
        length: usize,
        rows: usize,
    },
    /// Nothing will read it again.
    Discarded,
}

/// A reader's position. It stays valid while rows are appended.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    block: usize,
    row: usize,
}

/// Reads a store's rows by number, and keeps the block that it last took from disk. It serves until the store is cleared.
#[derive(Default)]
pub(crate) struct Reader {
    block: usize,
    /// The block's rows, as far as it had any when it was found.
    rows: Range<usize>,
    loaded: Batch,
    loaded_block: Option<usize>,
}

impl Reader {
    /// A batch that holds `row`, which the store has, and the row's place in it.
    #[inline]
    pub fn seek<'a>(&'a mut self, store: &'a RowStore, row: usize) -> Result<(&'a Batch, usize)> {
        if !self.rows.contains(&row) {
            self.block = store.ends.partition_point(|&end| end <= row);
            self.rows = store.rows_of(self.block);
        }
        let batch = match store.blocks.get(self.block) {
            None => &store.tail,
            Some(Block::Memory(batch)) => batch,
            Some(_) => {
                if self.loaded_block.replace(self.block) != Some(self.block) {
                    store.load(self.block, &mut self.loaded)?;
                }
                &self.loaded
            }
        };
        Ok((batch, row - self.rows.start))
    }
}

#[derive(Default)]
pub(crate) struct RowStore {
    blocks: Vec<Block>,
    /// For each block, how many rows it and those before it have.
    ends: Vec<usize>,
    /// How many of the first blocks are discarded.
    discarded: usize,
    /// The block that is being filled.
    tail: Batch,
    memory: usize,
    reservation: Reservation,
    /// Whether every block goes to disk.
    spilling: bool,
    file: Option<Box<dyn SpillFile>>,
    written: u64,
    reader: Reader,
}

impl RowStore {
    /// `columns` are empty, and give the layouts.
    pub fn new(columns: Vec<Column>) -> RowStore {
        RowStore { tail: Batch { columns, rows: 0 }, ..RowStore::default() }
    }

    /// A store for rows that have already exceeded their budget.
    pub fn on_disk(columns: Vec<Column>) -> RowStore {
        RowStore { spilling: true, ..RowStore::new(columns) }
    }

    pub fn clear(&mut self) {
        self.blocks.clear();
        self.tail.clear();
        self.ends.clear();
        (self.memory, self.written, self.file, self.discarded) = (0, 0, None, 0);
        (self.reader.rows, self.reader.loaded_block) = (0..0, None);
    }

    pub fn len(&self) -> usize {
        self.ends.last().unwrap_or(&0) + self.tail.rows
    }

    pub fn memory_size(&self) -> usize {
        self.memory + self.tail.memory_size()
    }

    fn rows_of(&self, block: usize) -> Range<usize> {
        let start = block.checked_sub(1).map_or(0, |earlier| self.ends[earlier]);
        start..self.ends.get(block).copied().unwrap_or_else(|| self.len())
    }

    /// Says that the rows before `row` will not be read again.
    pub fn discard_before(&mut self, row: usize) {
        while self.ends.get(self.discarded).is_some_and(|&end| end <= row) {
            if let Block::Memory(batch) = std::mem::replace(&mut self.blocks[self.discarded], Block::Discarded) {
                self.memory -= batch.memory_size();
            }
            self.discarded += 1;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.block_count() == 0
    }

    pub fn spilled_size(&self) -> u64 {
        self.written
    }

    pub fn append(
        &mut self,
        registers: &Registers,
        columns: &[Register],
        rows: usize,
        context: &Context<'_>,
    ) -> Result<()> {
        append_range(&mut self.tail, registers, columns, 0..rows);
        self.close_if_full(context)
    }

    pub fn append_columns(&mut self, columns: &[&Column], rows: usize, context: &Context<'_>) -> Result<()> {
        self.tail.columns.iter_mut().zip(columns).for_each(|(to, from)| to.extend_from(from, 0..rows));
        self.tail.rows += rows;
        self.close_if_full(context)
    }

    pub fn append_selected(
        &mut self,
        registers: &Registers,
        columns: &[Register],
        rows: &[u32],
        context: &Context<'_>,
    ) -> Result<()> {
        append_rows(&mut self.tail, registers, columns, rows);
        self.close_if_full(context)
    }

    #[inline]
    fn close_if_full(&mut self, context: &Context<'_>) -> Result<()> {
        if self.tail.rows >= BATCH_ROWS / 2 || self.tail.memory_size() >= BLOCK_BYTES {
            self.close_block(context)
        } else {
            Ok(())
        }
    }

    fn empty_batch(&self) -> Batch {
        Batch { columns: self.tail.columns.iter().map(|column| Column::new(column.layout())).collect(), rows: 0 }
    }

    fn close_block(&mut self, context: &Context<'_>) -> Result<()> {
        self.ends.push(self.len());
        let memory = self.memory_size();
        if !self.spilling && self.reservation.allows(memory, context.work_mem, context) {
            self.memory = memory;
            let empty = self.empty_batch();
            self.blocks.push(Block::Memory(std::mem::replace(&mut self.tail, empty)));
            return Ok(());
        }
        let (rows, mut bytes) = (self.tail.rows, Vec::with_capacity(self.tail.memory_size()));
        for column in &self.tail.columns {
            for row in 0..rows {
                let start = bytes.len();
                write_value(column, row, &mut bytes);
                count_work(bytes.len() - start)?;
            }
        }
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(context.spill.create().map_err(spill_error)?),
        };
        file.write_at(self.written, &bytes).map_err(spill_error)?;
        self.blocks.push(Block::Disk { offset: self.written, length: bytes.len(), rows });
        self.written += bytes.len() as u64;
        // Partitions are many, so none keeps the room that large values took.
        if bytes.len() > 2 * BLOCK_BYTES {
            self.tail = self.empty_batch();
        }
        self.tail.clear();
        Ok(())
    }

    /// Frees the memory of a store that is complete and will wait to be read.
    pub fn set_aside(&mut self, context: &Context<'_>) -> Result<()> {
        if self.file.is_some() && self.tail.rows > 0 {
            self.close_block(context)?;
            self.tail = self.empty_batch();
        }
        Ok(())
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len() + usize::from(self.tail.rows > 0)
    }

    /// Replaces `batch` with a block that is on disk.
    #[cold]
    fn load(&self, number: usize, batch: &mut Batch) -> Result<()> {
        let (&Block::Disk { offset, length, rows }, Some(file)) = (&self.blocks[number], &self.file) else {
            return Err(Error::internal("discarded rows were read"));
        };
        let mut bytes = vec![0; length];
        file.read_at(offset, &mut bytes).map_err(spill_error)?;
        if batch.columns.is_empty() {
            *batch = self.empty_batch();
        }
        batch.clear();
        let mut bytes = &bytes[..];
        batch.columns.iter_mut().for_each(|column| (0..rows).for_each(|_| read_value(&mut bytes, column)));
        batch.rows = rows;
        Ok(())
    }

    /// Makes a block available to [`RowStore::block`].
    pub fn fetch(&mut self, number: usize) -> Result<()> {
        if !matches!(self.blocks.get(number), Some(Block::Disk { .. })) {
            return Ok(());
        }
        let mut reader = std::mem::take(&mut self.reader);
        reader.seek(self, self.rows_of(number).start)?;
        self.reader = reader;
        Ok(())
    }

    pub fn block(&self, number: usize) -> &Batch {
        match self.blocks.get(number) {
            Some(Block::Memory(batch)) => batch,
            Some(_) => &self.reader.loaded,
            None => &self.tail,
        }
    }

    /// Loads the next rows into `columns`, and says how many. Zero means that there are no more as yet.
    pub fn read(&mut self, cursor: &mut Cursor, registers: &mut Registers, columns: &[Register]) -> Result<usize> {
        loop {
            self.fetch(cursor.block)?;
            let block = self.block(cursor.block);
            let rows = cursor.row..block.rows;
            if rows.is_empty() && cursor.block < self.blocks.len() {
                *cursor = Cursor { block: cursor.block + 1, row: 0 };
                continue;
            }
            cursor.row = rows.end;
            load_range(block, rows.clone(), registers, columns);
            return Ok(rows.len());
        }
    }
}

/// A result that is kept for a cursor or a portal, and can be read from any row.
pub struct Spool {
    store: RowStore,
    reader: Reader,
}

impl Spool {
    pub fn new(types: &[Type]) -> Spool {
        Spool { store: RowStore::new(Batch::new(types).columns), reader: Reader::default() }
    }

    pub fn append(&mut self, batch: &Batch, context: &Context<'_>) -> Result<()> {
        self.store.append_columns(&batch.columns.iter().collect::<Vec<_>>(), batch.rows, context)
    }

    pub fn rows(&self) -> u64 {
        self.store.len() as u64
    }

    /// A batch that holds `row`, which is less than [`Spool::rows`], and the row's place in it.
    pub fn locate(&mut self, row: u64) -> Result<(&Batch, usize)> {
        self.reader.seek(&self.store, row as usize)
    }
}
