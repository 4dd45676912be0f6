//! A hash join's table of right rows, and the probing of it.

use std::sync::Arc;

use cottle_plan::ColumnId;
use cottle_types::{Batch, Column, Environment, Result, Type};

use super::key_index::{KeyColumns, KeyIndex};
use super::{NO_ROW, Pairs, Request};
use crate::Context;
use crate::machine::{Register, Registers};
use crate::operator::Input;
use crate::rows::{KeyFilter, Keys, extreme_rows};

/// How many candidates a left row gets at first, where one match is all that it needs.
const FIRST_CANDIDATES: usize = 32;

/// Where a table's keys are among its columns.
pub(super) struct KeyLayout {
    pub positions: Vec<usize>,
    pub types: Vec<Type>,
    pub nulls_match: bool,
}

impl KeyLayout {
    fn columns<'a>(&self, rows: &'a Batch) -> Vec<&'a Column> {
        self.positions.iter().map(|&position| &rows.columns[position]).collect()
    }
}

#[derive(Default)]
pub(crate) struct JoinTable {
    pub(super) rows: Batch,
    index: KeyIndex,
    /// For some of the left side's columns, the values that could find a match.
    filters: Vec<(ColumnId, Arc<KeyFilter>)>,
}

impl JoinTable {
    pub(super) fn new(columns: Vec<Column>) -> JoinTable {
        JoinTable { rows: Batch { columns, rows: 0 }, ..JoinTable::default() }
    }

    pub(super) fn clear(&mut self) {
        self.rows.clear();
        self.index.clear();
        self.filters.clear();
    }

    /// With its index, built or not.
    pub(super) fn memory_size(&self, keys: &KeyLayout) -> usize {
        self.rows.memory_size() + KeyIndex::size_for(&keys.columns(&self.rows), self.rows.rows)
    }

    pub(super) fn index(&mut self, keys: &KeyLayout, helpers: usize, environment: &dyn Environment) -> Result<()> {
        let (columns, KeyLayout { types, nulls_match, .. }) = (&keys.columns(&self.rows), keys);
        let keys = KeyColumns { types, columns, rows: self.rows.rows, nulls_match: *nulls_match };
        self.index.build(&keys, helpers, environment)
    }

    /// Leaves each key just its rows with the least and the greatest value at `position`.
    pub(super) fn keep_extremes(&mut self, (position, ty): (usize, Type), environment: &dyn Environment) -> Result<()> {
        self.index.relink(|first, following| {
            let next = |row: &u32| Some(following[*row as usize]).filter(|&row| row != NO_ROW);
            let rows = std::iter::successors(Some(first), next);
            let extremes = extreme_rows((ty, &self.rows.columns[position]), rows, environment)?;
            let [least, greatest] = extremes.unwrap_or([first; 2]);
            following[least as usize] = greatest;
            following[greatest as usize] = NO_ROW;
            Ok(least)
        })
    }

    /// `keys` pairs columns of the left side with positions among the table's.
    pub(super) fn summarize(&mut self, keys: &[(ColumnId, usize)]) {
        self.filters
            .extend(keys.iter().map(|&(column, key)| (column, Arc::new(KeyFilter::new(&self.rows.columns[key])))));
    }

    pub(super) fn restrict(&self, left: &mut Input) {
        self.filters.iter().for_each(|(column, filter)| left.restrict(*column, filter));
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
        registers.all().with(&self.columns, |columns| {
            table.index.find((columns, rows), &mut self.keys, context.environment, &mut self.candidates)
        })?;
        for key in self.strict_columns.iter().map(|&key| &registers[key]).filter(|key| key.has_nulls()) {
            (0..rows).filter(|&row| key.is_null(row)).for_each(|row| self.candidates[row] = NO_ROW);
        }
        Ok(rows)
    }

    pub fn propose(&mut self, table: &JoinTable, request: Request<'_>, pairs: &mut Pairs) -> usize {
        let rows = request.rows.start + usize::from(request.first_is_settled)..request.rows.end;
        let following = &table.index.following;
        if following.is_empty() || request.one_is_enough {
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
            let is_trial = request.first_match_settles && row != request.rows.start;
            let most = if is_trial { request.wanted.min(pairs.len() + FIRST_CANDIDATES) } else { request.wanted };
            while *candidate != NO_ROW {
                if pairs.len() >= most {
                    return row;
                }
                pairs.push(row, std::mem::replace(candidate, following[*candidate as usize]));
            }
        }
        request.rows.end
    }
}
