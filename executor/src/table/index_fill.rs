//! Fills an index that writers are maintaining meanwhile, a row at a time.

use std::sync::Arc;

use cottle_catalog::{Index, StorageResult, Table};
use cottle_plan::Plan;
use cottle_storage::{Scratch, Tid, Transaction, Tree};
use cottle_types::{Batch, Result, Type};

use super::entries::{Entries, EntryFormat};
use super::{StoredIndex, violation};
use crate::Context;

pub struct IndexFiller {
    table: Arc<Table>,
    index: StoredIndex,
    format: EntryFormat,
    entries: Entries,
    scratch: Scratch,
}

/// Whether a row that the transaction has locked has this entry.
pub(super) fn has_entry(tree: &Tree, transaction: &Transaction, key: &[u8], tid: Tid) -> Result<bool> {
    Ok(tree.find_live(transaction, &[key, &tid.to_bytes()].concat()).sql()?.is_some())
}

impl IndexFiller {
    /// `plan` locks rows, and yields each entry's keys, its included columns and its row's TID.
    pub fn new(plan: &Plan, table: &Arc<Table>, index: &Arc<Index>) -> Self {
        let mut types: Vec<Type> = plan.root.output.iter().map(|&column| plan.column_type(column)).collect();
        types.pop();
        Self {
            table: table.clone(),
            index: StoredIndex::new(index),
            format: EntryFormat::new(index, types),
            entries: Entries::default(),
            scratch: Scratch::default(),
        }
    }

    /// Gives the batch's first row its entries, unless a writer has done so.
    pub fn add(&mut self, batch: &Batch, context: &Context<'_>) -> Result<()> {
        self.index.open(context)?;
        let (index, tree, transaction) = (&self.index.definition, self.index.tree(), context.transaction);
        self.format.encode(|part| &batch.columns[part], 0, context.environment, &mut self.entries)?;
        let tid = Tid(batch.columns[self.format.types().len()].int(0) as u64);
        let unique = self.entries.unique.filter(|_| index.unique);
        for entry in self.entries.iter() {
            if !has_entry(tree, transaction, entry, tid)?
                && tree.insert(transaction, entry, tid, unique, &mut self.scratch).sql_for(&index.name)?.is_some()
            {
                let key = self.format.types().zip(&batch.columns).map(|(ty, column)| (ty, column.datum(0)));
                return Err(violation::unique((&self.table, index), key, true, context.environment));
            }
        }
        Ok(())
    }
}
