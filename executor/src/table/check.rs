//! Verifies a table's rows, and an index against them.

use std::sync::Arc;

use cottle_catalog::{Index, StorageResult, Table};
use cottle_storage::{HeapScan, Records, Tid, TreeCursor};
use cottle_types::{Column, Result, bail};

use super::StoredTable;
use super::index_build::sorted_entries;
use crate::context::spill_error;
use crate::{BATCH_ROWS, Context, Program};

/// Decodes every value, large ones included.
pub fn check_rows(table: &Arc<Table>, context: &Context<'_>) -> Result<()> {
    let (mut stored, mut scan, mut records) = (StoredTable::new(table), HeapScan::default(), Records::default());
    let mut columns: Vec<_> =
        table.live_columns().map(|(field, column)| (field, Column::new(column.ty.layout()))).collect();
    stored.open(context)?;
    stored.heap().start_scan(context.snapshot, &mut scan, None);
    while stored.heap().scan(context.snapshot, &mut scan, 1, &mut records).sql()? {
        columns.iter_mut().try_for_each(|(field, column)| stored.decode(*field, records.iter(), column))?;
        records.clear();
    }
    Ok(())
}

/// Compares the index with the entries that building it now, with `program`, would give.
pub fn check_index(program: &Program, index: &Index, context: &Context<'_>) -> Result<()> {
    let mut expected = sorted_entries(program, index, context)?;
    let tree = context.transaction.tree(index.tree).sql()?;
    let (mut cursor, mut found, mut last) = (TreeCursor::default(), Records::default(), Vec::new());
    tree.start_scan(&mut cursor, &[], None, false);
    let mut has_more = true;
    while has_more {
        found.clear();
        has_more = tree.scan(context.snapshot, &mut cursor, BATCH_ROWS, &mut found).sql()?;
        for (key, &tid) in found.iter().zip(found.tids()) {
            let Some((entry, unique)) = expected.next_entry().map_err(spill_error)? else {
                bail!(DATA_CORRUPTED, "it has an entry for row {tid} that the table does not bear out");
            };
            let wanted = (&entry[..entry.len() - tid.to_bytes().len()], Tid::from_suffix(entry));
            match wanted.cmp(&(key, tid)) {
                std::cmp::Ordering::Less => bail!(DATA_CORRUPTED, "it has no entry for row {}", wanted.1),
                std::cmp::Ordering::Greater => {
                    bail!(DATA_CORRUPTED, "it has an entry for row {tid} that the table does not bear out")
                }
                std::cmp::Ordering::Equal => {}
            }
            if let Some(unique) = unique.first_chunk().map(|length| &key[..u16::from_le_bytes(*length).into()]) {
                if last == unique {
                    bail!(DATA_CORRUPTED, "the key of row {tid} is not unique");
                }
                unique.clone_into(&mut last);
            }
        }
    }
    match expected.next_entry().map_err(spill_error)? {
        Some((entry, _)) => bail!(DATA_CORRUPTED, "it has no entry for row {}", Tid::from_suffix(entry)),
        None => Ok(()),
    }
}
