//! Splits rows that do not fit in memory by their keys' hashes, so that each part can be handled alone.

use cottle_types::Result;

use super::RowStore;
use crate::Context;
use crate::machine::{Register, Registers};

const BITS: u32 = 4;

pub(crate) struct Partitions {
    columns: Vec<Register>,
    /// How many times these rows have been split before.
    depth: u32,
    stores: Vec<RowStore>,
    members: Vec<Vec<u32>>,
}

impl Partitions {
    /// Rows that have been split this often have used up their hashes, and stay in memory whatever their size.
    pub const DEEPEST: u32 = 32 / BITS;

    pub fn new(registers: &Registers, columns: &[Register], depth: u32) -> Partitions {
        let stores = (0..1 << BITS).map(|_| RowStore::on_disk(registers.like(columns))).collect();
        Partitions { columns: columns.to_vec(), depth, stores, members: vec![Vec::new(); 1 << BITS] }
    }

    /// Takes the rows of the current batch for which `is_chosen` holds.
    pub fn add(
        &mut self,
        registers: &Registers,
        hashes: &[u64],
        is_chosen: impl Fn(usize) -> bool,
        context: &Context<'_>,
    ) -> Result<()> {
        for (row, hash) in hashes.iter().enumerate().filter(|&(row, _)| is_chosen(row)) {
            self.members[(hash >> (self.depth * BITS)) as usize % (1 << BITS)].push(row as u32);
        }
        for (store, members) in self.stores.iter_mut().zip(&mut self.members) {
            store.append_selected(registers, &self.columns, members, context)?;
            members.clear();
        }
        Ok(())
    }

    /// The parts, some of them perhaps empty.
    pub fn finish(mut self, context: &Context<'_>) -> Result<Vec<RowStore>> {
        self.stores.iter_mut().try_for_each(|store| store.set_aside(context))?;
        Ok(self.stores)
    }
}
