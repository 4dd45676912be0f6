//! Rows in order: their keys, sorting them, and finding the runs of equal ones.

use cottle_storage::sort::Sorter;
use cottle_types::{Environment, KeyOrder, Layout, Result, Type, encode_key};

use super::codec::count_work;
use super::{read_value, write_value};
use crate::Context;
use crate::context::spill_error;
use crate::machine::{Register, Registers};
use crate::memory::Reservation;

/// Columns whose keys, laid end to end, compare as the rows do.
#[derive(Clone, Default)]
pub(crate) struct OrderedKey(pub Vec<(Register, Type, KeyOrder)>);

impl OrderedKey {
    pub fn ascending(registers: &[Register], types: &[Type]) -> OrderedKey {
        OrderedKey(registers.iter().zip(types).map(|(&register, &ty)| (register, ty, KeyOrder::ASCENDING)).collect())
    }

    #[inline]
    pub fn append(
        &self,
        registers: &Registers,
        row: usize,
        environment: &dyn Environment,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.0
            .iter()
            .try_for_each(|&(column, ty, order)| encode_key(ty, &registers[column], row, order, environment, out))
    }

    #[inline]
    pub fn encode(
        &self,
        registers: &Registers,
        row: usize,
        environment: &dyn Environment,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        out.clear();
        self.append(registers, row, environment, out)
    }
}

/// Finds where a stream of rows changes key.
pub(crate) struct Runs {
    key: OrderedKey,
    /// The key of the last row seen, if `started`.
    last: Vec<u8>,
    started: bool,
    current: Vec<u8>,
}

impl Runs {
    pub fn new(key: OrderedKey) -> Runs {
        Runs { key, last: Vec::new(), started: false, current: Vec::new() }
    }

    pub fn restart(&mut self) {
        self.started = false;
    }

    /// Whether `row`, which follows the row last asked about, starts a run.
    #[inline]
    pub fn starts_at(&mut self, registers: &Registers, row: usize, environment: &dyn Environment) -> Result<bool> {
        self.key.encode(registers, row, environment, &mut self.current)?;
        std::mem::swap(&mut self.current, &mut self.last);
        Ok(!std::mem::replace(&mut self.started, true) || self.current != self.last)
    }

    /// Replaces `starts` with the rows of the next batch that start a run.
    pub fn starts(
        &mut self,
        registers: &Registers,
        rows: usize,
        environment: &dyn Environment,
        starts: &mut Vec<u32>,
    ) -> Result<()> {
        starts.clear();
        // A row that has the very integer of the one before it needs no key.
        let integers = |&(column, ..): &(Register, Type, KeyOrder)| {
            let column = &registers[column];
            (column.layout() == Layout::Int && !column.is_constant() && !column.has_nulls()).then(|| column.ints())
        };
        let only = self.key.0.first().filter(|_| self.key.0.len() == 1).and_then(integers);
        for row in 0..rows {
            let repeats = row > 0 && only.is_some_and(|values| values[row] == values[row - 1]);
            if !repeats && self.starts_at(registers, row, environment)? {
                starts.push(row as u32);
            }
        }
        Ok(())
    }
}

/// Sorts the rows of some varying registers, and gives them back in the same registers.
pub(crate) struct RowSorter {
    key: OrderedKey,
    columns: Vec<Register>,
    pub sorter: Sorter,
    memory: Reservation,
    key_bytes: Vec<u8>,
    payload: Vec<u8>,
}

impl RowSorter {
    pub fn new(key: OrderedKey, columns: Vec<Register>) -> RowSorter {
        RowSorter {
            key,
            columns,
            sorter: Sorter::default(),
            memory: Reservation::default(),
            key_bytes: Vec::new(),
            payload: Vec::new(),
        }
    }

    /// Adds a row, which sorts by `prefix` before its own key.
    #[inline]
    pub fn push(&mut self, prefix: &[u8], registers: &Registers, row: usize, context: &Context<'_>) -> Result<()> {
        prefix.clone_into(&mut self.key_bytes);
        if let Some(&(column, ty, order)) = self.key.0.first().filter(|key| !key.1.collation.is_plain())
            && self.sorter.has_cutoff()
        {
            cottle_types::key::encode_key_start(ty, &registers[column], row, order, &mut self.key_bytes);
            if !self.sorter.admits(&self.key_bytes) {
                return Ok(());
            }
            self.key_bytes.truncate(prefix.len());
        }
        for &(column, ty, order) in &self.key.0 {
            encode_key(ty, &registers[column], row, order, context.environment, &mut self.key_bytes)?;
            // A key only grows, so most of the rows that a limit shuts out need no more than their first part.
            if !self.sorter.admits(&self.key_bytes) {
                return Ok(());
            }
        }
        self.payload.clear();
        self.columns.iter().for_each(|&column| write_value(&registers[column], row, &mut self.payload));
        count_work(self.payload.len())?;
        self.sorter.push(&self.key_bytes, &self.payload, context.spill).map_err(spill_error)?;
        if self.memory.allows(self.sorter.memory_size(), usize::MAX, context) {
            return Ok(());
        }
        self.sorter.spill(context.spill).map_err(spill_error)
    }

    pub fn finish(&mut self, context: &Context<'_>) -> Result<()> {
        context.finish_sort(&mut self.sorter)
    }

    /// Loads up to `wanted` of the next rows whose keys `accept` takes, and says how many.
    pub fn read(
        &mut self,
        registers: &mut Registers,
        wanted: usize,
        mut accept: impl FnMut(&[u8]) -> bool,
    ) -> Result<usize> {
        self.columns.iter().for_each(|&column| registers[column].clear());
        let (mut rows, mut bytes) = (0, 0);
        while rows < wanted
            && bytes < crate::machine::BATCH_BYTES
            && let Some((key, mut payload)) = self.sorter.next_entry().map_err(spill_error)?
        {
            if accept(key) {
                count_work(payload.len())?;
                (rows, bytes) = (rows + 1, bytes + payload.len());
                self.columns.iter().for_each(|&column| read_value(&mut payload, &mut registers[column]));
            }
        }
        Ok(rows)
    }
}
