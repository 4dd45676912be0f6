//! Fills a new index: its entries are sorted, checked for duplicates and loaded from left to right.

use cottle_catalog::{Index, StorageResult, Table};
use cottle_storage::sort::Sorter;
use cottle_storage::{MAX_KEY, Records, Tid};
use cottle_types::{Error, Result, Type, encode_key};

use super::{part_order, violation};
use crate::context::spill_error;
use crate::machine::BATCH_ROWS;
use crate::{Context, Instance, Program};

fn part_types(program: &Program) -> Vec<Type> {
    let (plan, output) = (program.plan(), &program.plan().root.output);
    output[..output.len() - 1].iter().map(|&column| plan.column_type(column)).collect()
}

/// The index's entries, each with the length of the part that must be unique if one must.
pub(super) fn sorted_entries(
    instance: &mut Instance,
    program: &Program,
    index: &Index,
    context: &Context<'_>,
) -> Result<Sorter> {
    let (types, mut sorter, mut key) = (part_types(program), Sorter::default(), Vec::new());
    sorter.start(context.work_mem, None);
    sorter.most_helpers = context.host.parallelism().most_helpers;
    instance.open(context)?;
    while let Some(batch) = instance.next(context)? {
        for row in 0..batch.rows {
            key.clear();
            let mut unique = 0;
            for (part, (&ty, column)) in types.iter().zip(&batch.columns).enumerate() {
                encode_key(ty, column, row, part_order(index, part), context.environment, &mut key)?;
                if part < index.keys.len() {
                    unique = key.len() as u16;
                }
            }
            if key.len() > MAX_KEY {
                return Err(cottle_storage::Error::KeyTooLarge(key.len())).sql_for(&index.name);
            }
            key.extend_from_slice(&Tid(batch.columns[types.len()].int(row) as u64).to_bytes());
            let has_null = || batch.columns[..index.keys.len()].iter().any(|column| column.is_null(row));
            let payload = if index.is_declared_unique() && (index.nulls_not_distinct || !has_null()) {
                &unique.to_le_bytes()[..]
            } else {
                &[]
            };
            sorter.push(&key, payload, context.spill).map_err(spill_error)?;
        }
    }
    context.finish_sort(&mut sorter).map(|()| sorter)
}

/// `program` yields each entry's keys, then its included columns, then its row's TID. The index's tree is empty.
pub fn build_index(program: &Program, table: &Table, index: &Index, context: &Context<'_>) -> Result<()> {
    let (types, mut instance) = (part_types(program), program.instantiate()?);
    let mut sorter = sorted_entries(&mut instance, program, index, context)?;
    match load(&mut sorter, index, context)? {
        None => Ok(()),
        Some(duplicate) => {
            instance.open(context)?;
            while let Some(batch) = instance.next(context)? {
                if let Some(row) =
                    (0..batch.rows).find(|&row| batch.columns[types.len()].int(row) as u64 == duplicate.0)
                {
                    let key = types.iter().zip(&batch.columns).map(|(&ty, column)| (ty, column.datum(row)));
                    return Err(violation::unique((table, index), key, true, context.environment));
                }
            }
            Err(Error::internal(format!("row {duplicate} has a duplicate key and cannot be found again")))
        }
    }
}

/// Loads the sorted entries, stopping at the first row whose key is a duplicate.
fn load(sorter: &mut Sorter, index: &Index, context: &Context<'_>) -> Result<Option<Tid>> {
    let tree = context.transaction.tree(index.tree).sql_for(&index.name)?;
    let (mut entries, mut last) = (Records::default(), Vec::new());
    while let Some((entry, payload)) = sorter.next_entry().map_err(spill_error)? {
        let tid = Tid::from_suffix(entry);
        if let Some(&length) = payload.first_chunk() {
            let unique = &entry[..u16::from_le_bytes(length).into()];
            if last == unique {
                return Ok(Some(tid));
            }
            unique.clone_into(&mut last);
        }
        entries.push(tid, &entry[..entry.len() - tid.to_bytes().len()]);
        if entries.len() == 4 * BATCH_ROWS {
            context.environment.check_interrupt()?;
            tree.load(context.transaction, &entries).sql_for(&index.name)?;
            entries.clear();
        }
    }
    tree.load(context.transaction, &entries).sql_for(&index.name).map(|()| None)
}
