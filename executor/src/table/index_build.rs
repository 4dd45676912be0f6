//! Fills a new index: its entries are sorted, checked for duplicates and loaded from left to right.

use cottle_catalog::{Index, StorageResult, Table};
use cottle_plan::Node;
use cottle_storage::sort::Sorter;
use cottle_storage::{MAX_KEY, Records, Tid};
use cottle_types::{Column, Error, Result, Type, interruptible};

use super::entries::{Entries, EntryFormat};
use super::violation;
use crate::builder::Builder;
use crate::context::spill_error;
use crate::machine::{BATCH_ROWS, Machine};
use crate::operator::Input;
use crate::parallel::{Feed, Share, read_all};
use crate::{Context, Program};

fn part_types(program: &Program) -> Vec<Type> {
    let (plan, output) = (program.plan(), &program.plan().root.output);
    output[..output.len() - 1].iter().map(|&column| plan.column_type(column)).collect()
}

/// A helper's copy of the whole plan.
struct Rows(Input);

impl Share for Rows {
    fn build(builder: &mut Builder<'_>, node: &Node) -> Result<Rows> {
        builder.node(node).map(Rows)
    }

    fn input(&mut self) -> &mut Input {
        &mut self.0
    }
}

/// The index's entries, each with the length of the part that must be unique if one must. Helpers share the scan and
/// the sort.
pub(super) fn sorted_entries(program: &Program, index: &Index, context: &Context<'_>) -> Result<Sorter> {
    let format = EntryFormat::new(index, part_types(program));
    let (mut sorter, mut entries, mut key) = (Sorter::default(), Entries::default(), Vec::new());
    sorter.start(context.work_mem, None);
    sorter.most_helpers = context.host.parallelism().most_helpers;
    let (plan, mut machine) = (program.plan(), Machine::new(program.shared_plan(), None));
    let (mut input, helped) =
        Builder::new(plan, &mut machine, None).for_helpers(&plan.root, |builder| builder.node(&plan.root))?;
    machine.start(context.parameters)?;
    input.open(&mut machine, context)?;
    let mut expected = Some(plan.root.estimate.rows as usize);
    let read = |feed: &mut Feed<'_>, machine: &mut Machine| {
        while let rows @ 1.. = feed.next(machine, context)? {
            let columns: Vec<&Column> =
                feed.input.columns.iter().map(|&register| &machine.registers[register]).collect();
            for row in 0..rows {
                format.encode(|part| columns[part], row, context.environment, &mut entries)?;
                let tid = Tid(columns[format.types().len()].int(row) as u64);
                for entry in entries.iter() {
                    if entry.len() > MAX_KEY {
                        return Err(cottle_storage::Error::KeyTooLarge(entry.len())).sql_for(&index.name);
                    }
                    entry.clone_into(&mut key);
                    key.extend_from_slice(&tid.to_bytes());
                    let unique = entries.unique.map(|length| (length as u16).to_le_bytes());
                    sorter
                        .push(&key, unique.as_ref().map_or(&[], |length| length), context.spill)
                        .map_err(spill_error)?;
                }
            }
            expected.take().inspect(|&entries| sorter.expect(entries));
        }
        Ok(())
    };
    interruptible(context.environment, || read_all::<Rows, _>(helped, &mut input, &mut machine, context, read))?;
    context.finish_sort(&mut sorter).map(|()| sorter)
}

/// `program` yields each entry's keys, then its included columns, then its row's TID. The index's tree is empty.
pub fn build_index(program: &Program, table: &Table, index: &Index, context: &Context<'_>) -> Result<()> {
    let mut sorter = sorted_entries(program, index, context)?;
    match load(&mut sorter, index, context)? {
        None => Ok(()),
        Some(duplicate) => {
            let (types, mut instance) = (part_types(program), program.instantiate()?);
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
