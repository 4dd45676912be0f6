//! Fills an index that writers are maintaining meanwhile, a row at a time.

use std::sync::Arc;

use cottle_catalog::{Index, StorageResult, Table};
use cottle_plan::Plan;
use cottle_storage::{Scratch, Tid, Transaction, Tree};
use cottle_types::{Batch, Result, Type, encode_key};

use super::{StoredIndex, hash_key, part_order, violation};
use crate::Context;

pub struct IndexFiller {
    table: Arc<Table>,
    index: StoredIndex,
    types: Vec<Type>,
    key: Vec<u8>,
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
            types,
            key: Vec::new(),
            scratch: Scratch::default(),
        }
    }

    /// Gives the batch's first row its entry, unless a writer has done so.
    pub fn add(&mut self, batch: &Batch, context: &Context<'_>) -> Result<()> {
        self.index.open(context)?;
        let (index, tree, mut unique) = (&self.index.definition, self.index.tree(), 0);
        self.key.clear();
        for (part, (&ty, column)) in self.types.iter().zip(&batch.columns).enumerate() {
            encode_key(ty, column, 0, part_order(index, part), context.environment, &mut self.key)?;
            if part < index.keys.len() {
                unique = self.key.len();
            }
        }
        if index.is_hash {
            hash_key::shorten(&mut self.key, 0);
        }
        let tid = Tid(batch.columns[self.types.len()].int(0) as u64);
        let has_null = batch.columns[..index.keys.len()].iter().any(|column| column.is_null(0));
        let unique = (index.unique && (index.nulls_not_distinct || !has_null)).then_some(unique);
        if has_entry(tree, context.transaction, &self.key, tid)?
            || tree
                .insert(context.transaction, &self.key, tid, unique, &mut self.scratch)
                .sql_for(&index.name)?
                .is_none()
        {
            return Ok(());
        }
        let key = self.types.iter().zip(&batch.columns).map(|(&ty, column)| (ty, column.datum(0)));
        Err(violation::unique((&self.table, index), key, true, context.environment))
    }
}
