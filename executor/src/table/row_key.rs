//! The key that a stored row has in an index, worked out from the row.
//!
//! A reader of the newest versions has no snapshot to keep an entry and its row in step: the row may change between the
//! two reads, or during a wait for its writer. Such a reader checks each row against the search that found it.

use cottle_plan::{ColumnId, ComputedKeys};
use cottle_storage::{Reading, Records};
use cottle_types::{ByteVector, Result, Type};

use super::StoredTable;
use super::entries::{Entries, EntryFormat};
use crate::Context;
use crate::builder::Builder;
use crate::expression::Steps;
use crate::machine::{Machine, Register};

/// Whether a row may have other keys than the entry that led to it. At degree 3 the range's lock rules that out.
pub(crate) fn rows_may_move(context: &Context<'_>) -> bool {
    matches!(context.snapshot.reading(), Reading::Dirty | Reading::ShortLocks)
}

/// Computes the keys of an index that has one entry for a row. They are not [cut](super::long_keys).
pub(super) struct RowKeys {
    /// The positions of the columns that it reads, and where they go.
    fields: Vec<(usize, Register)>,
    steps: Steps,
    predicate: Option<Register>,
    parts: Vec<Register>,
    format: EntryFormat,
}

impl RowKeys {
    /// The `included` columns follow the keys.
    pub fn build(
        table: &StoredTable,
        index: &cottle_catalog::Index,
        computed: Option<&ComputedKeys>,
        included: &[usize],
        machine: &mut Machine,
    ) -> Result<RowKeys> {
        let plan = machine.plan.clone();
        let mut builder = Builder::new(&plan, machine, None);
        let (mut fields, mut steps, mut predicate, mut parts) = (Vec::new(), Steps::default(), None, Vec::new());
        if let Some(computed) = computed {
            let define = |&(position, column): &(usize, ColumnId)| (position, builder.define(column));
            fields.extend(computed.columns.iter().map(define));
            predicate = computed.predicate.as_ref().map(|test| builder.compile(test, &mut steps)).transpose()?;
            for key in &computed.keys {
                parts.push((builder.compile_where(predicate, key, &mut steps)?, key.ty));
            }
        }
        let plain_keys = index.keys.iter().filter_map(cottle_catalog::IndexKey::column).filter(|_| computed.is_none());
        for position in plain_keys.chain(included.iter().copied()) {
            let ty = table.definition.columns[position].ty;
            let register = builder.varying(ty);
            fields.push((position, register));
            parts.push((register, ty));
        }
        let (parts, types): (Vec<Register>, Vec<Type>) = parts.into_iter().unzip();
        Ok(RowKeys { fields, steps, predicate, parts, format: EntryFormat::new(index, types).uncut() })
    }

    /// A key for each row, which is empty if a partial index leaves the row out.
    pub fn compute(
        &mut self,
        table: &StoredTable,
        rows: &Records,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<ByteVector> {
        for &(position, register) in &self.fields {
            table.decode(position, rows.iter(), &mut machine.registers[register])?;
        }
        self.steps.run(machine, context, rows.len())?;
        let (mut keys, mut entries) = (ByteVector::default(), Entries::default());
        for row in 0..rows.len() {
            if self.predicate.is_none_or(|predicate| machine.registers[predicate].datum(row).bool()) {
                self.format.encode(
                    |part| &machine.registers[self.parts[part]],
                    row,
                    context.environment,
                    &mut entries,
                )?;
                entries.iter().for_each(|only| keys.buffer().extend_from_slice(only));
            }
            keys.finish();
        }
        Ok(keys)
    }
}
