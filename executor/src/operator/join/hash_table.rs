//! A hash join's table of right rows, and the probing of it.

use std::sync::Arc;

use cottle_optimizer::plan::ColumnId;
use cottle_types::{Batch, Result};

use super::{NO_ROW, Pairs, Request};
use crate::Context;
use crate::machine::{Register, Registers};
use crate::operator::Input;
use crate::rows::{ABSENT, KeyFilter, KeyTable, Keys, append_range};

#[derive(Clone, Default)]
pub(crate) struct JoinTable {
    keys: KeyTable,
    pub(super) rows: Batch,
    /// For each key, its first row; for each row, the next with the same key. Both are empty while every key has
    /// one row, which then has the key's number.
    first: Vec<u32>,
    following: Vec<u32>,
    ids: Vec<u32>,
    /// For some of the left side's columns, the values that could find a match.
    filters: Vec<(ColumnId, Arc<KeyFilter>)>,
}

impl JoinTable {
    pub(super) fn new(rows: Batch) -> JoinTable {
        JoinTable { rows, ..JoinTable::default() }
    }

    pub(super) fn clear(&mut self) {
        self.keys.clear();
        self.rows.clear();
        self.first.clear();
        self.following.clear();
        self.filters.clear();
    }

    pub(super) fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn memory_size(&self) -> usize {
        self.keys.memory_size() + self.rows.memory_size() + 2 * size_of_val(&self.following[..])
    }

    /// Adds the batch in `columns`, whose keys are `keys`.
    pub(super) fn add(&mut self, keys: &Keys, registers: &Registers, columns: &[Register]) {
        let known = self.rows.rows;
        self.keys.insert(keys, &mut self.ids);
        append_range(&mut self.rows, registers, columns, 0..self.ids.len());
        if self.keys.len() < self.rows.rows {
            if self.following.is_empty() {
                self.following.extend(0..known as u32);
            }
            self.following.extend(&self.ids);
        }
    }

    /// `keys` pairs columns of the left side with positions among the table's.
    pub(super) fn summarize(&mut self, keys: &[(ColumnId, usize)]) {
        self.filters
            .extend(keys.iter().map(|&(column, key)| (column, Arc::new(KeyFilter::new(&self.rows.columns[key])))));
    }

    pub(super) fn restrict(&self, left: &mut Input) {
        self.filters.iter().for_each(|(column, filter)| left.restrict(*column, filter));
    }

    /// Until now `following` has held each row's key. Linking from the back keeps a key's rows in order.
    pub(super) fn link(&mut self) {
        self.first.resize(if self.following.is_empty() { 0 } else { self.keys.len() }, NO_ROW);
        for (row, link) in self.following.iter_mut().enumerate().rev() {
            *link = std::mem::replace(&mut self.first[*link as usize], row as u32);
        }
    }
}

/// A batch of left rows on its way through a table.
pub(super) struct Probe {
    pub columns: Vec<Register>,
    /// The keys in which NULL matches nothing.
    pub strict_columns: Vec<Register>,
    pub keys: Keys,
    /// For each left row, its next candidate.
    pub candidates: Vec<u32>,
}

impl Probe {
    pub fn hash(&mut self, registers: &Registers, rows: usize, context: &Context<'_>) -> Result<()> {
        self.keys.load_registers(registers, &self.columns, rows, context.environment)
    }

    pub fn look_up(
        &mut self,
        table: &JoinTable,
        registers: &Registers,
        rows: usize,
        context: &Context<'_>,
    ) -> Result<usize> {
        self.hash(registers, rows, context)?;
        table.keys.find(&self.keys, &mut self.candidates);
        if !table.first.is_empty() {
            self.candidates.iter_mut().filter(|id| **id != ABSENT).for_each(|id| *id = table.first[*id as usize]);
        }
        for key in self.strict_columns.iter().map(|&key| &registers[key]).filter(|key| key.has_nulls()) {
            (0..rows).filter(|&row| key.is_null(row)).for_each(|row| self.candidates[row] = NO_ROW);
        }
        Ok(rows)
    }

    pub fn propose(&mut self, table: &JoinTable, request: Request<'_>, pairs: &mut Pairs) -> usize {
        let rows = request.rows.start + usize::from(request.first_is_settled)..request.rows.end;
        if table.following.is_empty() || request.one_is_enough {
            pairs.left.resize(rows.len(), 0);
            pairs.right.resize(rows.len(), 0);
            let mut count = 0;
            for (row, &candidate) in rows.clone().zip(&self.candidates[rows]) {
                (pairs.left[count], pairs.right[count]) = (row as u32, candidate);
                count += usize::from(candidate != NO_ROW);
            }
            pairs.left.truncate(count);
            pairs.right.truncate(count);
            return request.rows.end;
        }
        for row in rows {
            let candidate = &mut self.candidates[row];
            // One left row proposes all of a key's rows before the next starts, so the first speaks for the rest.
            if request.settled_right.get(*candidate as usize) == Some(&true) {
                continue;
            }
            while *candidate != NO_ROW {
                if pairs.len() >= request.wanted {
                    return row;
                }
                pairs.push(row, std::mem::replace(candidate, table.following[*candidate as usize]));
            }
        }
        request.rows.end
    }
}
