//! The triggers that may replace or skip a row: BEFORE and INSTEAD OF. With them, a batch is one row.

use std::sync::Arc;

use cottle_catalog::{Generation, Relation, Timing, Trigger};
use cottle_plan as plan;
use cottle_types::{Column, Layout, Numeric, Result, Value};

use super::reaction::{RowEvent, Versions};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{Machine, Register, Registers};
use crate::table::{LargeValue, TriggerRow};

pub(super) struct Before {
    relation: Arc<Relation>,
    versions: Versions,
    /// The positions of the columns that are not dropped.
    live: Vec<usize>,
    /// The row that the triggers return, by column position.
    pub result: Vec<Register>,
    /// Those of its registers that something reads, in order. The others need not have a large value fetched.
    pub read: Vec<Register>,
    /// The large values of the stored row that it still has, each with its column's position.
    kept: Vec<(usize, LargeValue)>,
}

impl Before {
    pub fn build(builder: &mut Builder<'_>, target: &plan::Target, versions: &Versions) -> Option<Before> {
        let fires =
            |it: &Arc<Trigger>| it.for_each_row && it.timing != Timing::After && it.events.contains(&versions.event);
        target.relation.triggers.iter().any(fires).then(|| Before {
            relation: target.relation.clone(),
            versions: versions.clone(),
            live: target.table.live_columns().map(|(position, _)| position).collect(),
            result: target.table.columns.iter().map(|column| builder.varying(column.ty)).collect(),
            read: Vec::new(),
            kept: Vec::new(),
        })
    }

    /// False if the row is to be skipped. A table's old row is `stored`, and a view's is in its registers.
    pub fn run(&mut self, stored: Option<TriggerRow>, machine: &mut Machine, context: &Context<'_>) -> Result<bool> {
        let registers = &machine.registers;
        let large = stored.as_ref().map_or(Vec::new(), |row| row.unread.clone());
        let old = stored.or_else(|| self.versions.old.as_ref().map(|columns| self.row_in(columns, registers)));
        let new = self.versions.new.as_ref().map(|columns| self.proposed(columns, old.as_ref(), registers));
        let Versions { event, ref assigned, .. } = self.versions;
        let event = RowEvent { relation: &self.relation, event, assigned, old, new };
        let Some(row) = context.host.reactions()?.before_row(event)? else { return Ok(false) };
        if self.versions.new.is_some() {
            self.accept(&row, large, &mut machine.registers)?;
        }
        Ok(true)
    }

    fn row_in(&self, columns: &[Register], registers: &Registers) -> TriggerRow {
        self.live.iter().map(|&position| registers[columns[position]].value(0)).collect::<Vec<_>>().into()
    }

    fn is_generated(&self, position: usize) -> bool {
        self.relation.table.columns[position].generation == Generation::Stored
    }

    /// The new row as the first trigger sees it.
    fn proposed(&self, columns: &[Register], old: Option<&TriggerRow>, registers: &Registers) -> TriggerRow {
        let mut row = old.cloned().unwrap_or_else(|| vec![Value::Null; self.live.len()].into());
        for (field, &position) in self.live.iter().enumerate() {
            if self.is_generated(position) {
                row.set(field, Value::Null);
            } else if self.versions.old.as_ref().is_none_or(|old| old[position] != columns[position]) {
                row.set(field, registers[columns[position]].value(0));
            }
        }
        row
    }

    /// Puts the returned row in the registers, and notes which of the stored row's `large` values it keeps.
    fn accept(&mut self, row: &TriggerRow, large: Vec<LargeValue>, registers: &mut Registers) -> Result<()> {
        let is_unread = |field: usize| row.unread.iter().any(|value| value.field() == field);
        self.result.iter().for_each(|&register| registers[register].clear());
        for (field, &position) in self.live.iter().enumerate() {
            let register = self.result[position];
            if is_unread(field) && self.read.binary_search(&register).is_err() {
                push_stand_in(&mut registers[register]);
            } else {
                registers[register].push_value(row.get(field)?);
            }
        }
        for &register in &self.result {
            if registers[register].is_empty() {
                registers[register].push_null();
            }
        }
        self.kept.clear();
        for value in large {
            let (field, position) = (value.field(), self.live[value.field()]);
            if !self.is_generated(position) && (is_unread(field) || value.is_known_as(&row.values[field])) {
                self.kept.push((position, value));
            }
        }
        Ok(())
    }

    /// Whether the returned row has the stored one's large value in this column, which so need not be written.
    pub fn keeps(&self, position: usize) -> bool {
        self.kept.iter().any(|kept| kept.0 == position)
    }

    /// Makes every register of the result hold its true value.
    pub fn fetch_kept(&self, registers: &mut Registers) -> Result<()> {
        for (position, value) in &self.kept {
            registers[self.result[*position]].clear();
            registers[self.result[*position]].push_value(value.fetch()?);
        }
        Ok(())
    }
}

/// For a value of which all that matters is that it is not NULL.
fn push_stand_in(column: &mut Column) {
    if column.layout() == Layout::Numeric { column.push_numeric(Numeric::ZERO) } else { column.push_bytes(&[]) }
}
