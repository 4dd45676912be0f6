//! Rows kept in order, in memory as far as the budget allows and then on disk.

use cottle_storage::sort::SpillFile;
use cottle_types::{Batch, Column, Result, Type};

use super::{append_range, append_rows, load_range, read_value, write_value};
use crate::Context;
use crate::context::spill_error;
use crate::machine::{BATCH_ROWS, Register, Registers};
use crate::memory::Reservation;

/// A block is closed at this size even if it has few rows.
const BLOCK_BYTES: usize = 128 << 10;

enum Block {
    Memory(Batch),
    Disk { offset: u64, length: usize, rows: usize },
}

/// A reader's position. It stays valid while rows are appended.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    block: usize,
    row: usize,
}

#[derive(Default)]
pub(crate) struct RowStore {
    blocks: Vec<Block>,
    /// The block that is being filled.
    tail: Batch,
    memory: usize,
    reservation: Reservation,
    /// Whether every block goes to disk.
    spilling: bool,
    file: Option<Box<dyn SpillFile>>,
    written: u64,
    /// The block last read from disk, and its number.
    loaded: Batch,
    loaded_block: Option<usize>,
    bytes: Vec<u8>,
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
        (self.memory, self.written, self.file, self.loaded_block) = (0, 0, None, None);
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
        self.memory += self.tail.memory_size();
        if !self.spilling && self.reservation.allows(self.memory, context.work_mem, context) {
            let empty = self.empty_batch();
            self.blocks.push(Block::Memory(std::mem::replace(&mut self.tail, empty)));
            return Ok(());
        }
        let (rows, mut bytes) = (self.tail.rows, Vec::with_capacity(self.tail.memory_size()));
        for column in &self.tail.columns {
            (0..rows).for_each(|row| write_value(column, row, &mut bytes));
        }
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(context.spill.create().map_err(spill_error)?),
        };
        file.write_at(self.written, &bytes).map_err(spill_error)?;
        self.blocks.push(Block::Disk { offset: self.written, length: bytes.len(), rows });
        self.written += bytes.len() as u64;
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

    /// Makes a block available to [`RowStore::block`].
    pub fn fetch(&mut self, number: usize) -> Result<()> {
        let (Some(&Block::Disk { offset, length, rows }), Some(file)) = (self.blocks.get(number), &self.file) else {
            return Ok(());
        };
        if self.loaded_block != Some(number) {
            self.bytes.resize(length, 0);
            file.read_at(offset, &mut self.bytes).map_err(spill_error)?;
            if self.loaded.columns.is_empty() {
                self.loaded = self.empty_batch();
            }
            self.loaded.clear();
            let mut bytes = &self.bytes[..];
            for column in &mut self.loaded.columns {
                (0..rows).for_each(|_| read_value(&mut bytes, column));
            }
            (self.loaded.rows, self.loaded_block) = (rows, Some(number));
        }
        Ok(())
    }

    pub fn block(&self, number: usize) -> &Batch {
        match self.blocks.get(number) {
            Some(Block::Memory(batch)) => batch,
            Some(Block::Disk { .. }) => &self.loaded,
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
    /// The number of the first row of each block, the one being filled included.
    starts: Vec<u64>,
    rows: u64,
}

impl Spool {
    pub fn new(types: &[Type]) -> Spool {
        Spool { store: RowStore::new(Batch::new(types).columns), starts: vec![0], rows: 0 }
    }

    pub fn append(&mut self, batch: &Batch, context: &Context<'_>) -> Result<()> {
        let tail = &mut self.store.tail;
        tail.columns.iter_mut().zip(&batch.columns).for_each(|(to, from)| to.extend_from(from, 0..batch.rows));
        tail.rows += batch.rows;
        self.rows += batch.rows as u64;
        self.store.close_if_full(context)?;
        self.starts.resize(self.store.blocks.len() + 1, self.rows);
        Ok(())
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// A batch that holds `row`, which is less than [`Spool::rows`], and the row's place in it.
    pub fn locate(&mut self, row: u64) -> Result<(&Batch, usize)> {
        let block = self.starts.partition_point(|&start| start <= row) - 1;
        self.store.fetch(block)?;
        Ok((self.store.block(block), (row - self.starts[block]) as usize))
    }
}
