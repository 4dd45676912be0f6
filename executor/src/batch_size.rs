//! Keeps a batch near [`BATCH_BYTES`], however wide its values are. One row is always a batch.
//!
//! An operator that can tell what its rows will take ends its batch early. One that repeats a large value yields it as
//! a constant column, and its reader's [`Input`](crate::operator::Input) cuts the batch if the reader would make a copy
//! for each row. What an expression will make cannot be told beforehand, so a step that outgrows its room gives up with
//! [`too_large`], and its operator goes over those rows one at a time, as it does after any error (`pace`).

use std::ops::Range;

use cottle_types::{Column, Error, Result, error};

use crate::machine::{BATCH_BYTES, Machine, set_constant_from};

/// The room of one step of an expression. It leaves a margin, so that a full batch is not computed twice.
const STEP_BYTES: usize = 2 * BATCH_BYTES;

/// A value that is shorter than this is copied sooner than it is found to be the same in every row.
const SHARED_WIDTH: usize = 256;

/// Stands for a missing row among those that are gathered.
pub(crate) const NO_ROW: u32 = u32::MAX;

/// How many rows of these sizes make a batch.
pub(crate) fn count_within(sizes: impl Iterator<Item = usize>) -> usize {
    let mut total = 0;
    let fits = |&(index, size): &(usize, usize)| {
        total += size;
        index == 0 || total <= BATCH_BYTES
    };
    sizes.enumerate().take_while(fits).count()
}

/// How many of `rows`, from the first, make a batch. A constant counts once for each row.
#[inline]
pub(crate) fn rows_within<'a>(columns: impl Iterator<Item = &'a Column> + Clone, rows: Range<usize>) -> usize {
    if columns.clone().map(Column::widest).sum::<usize>() * rows.len() <= BATCH_BYTES {
        return rows.len();
    }
    let wide: Vec<&Column> = columns.filter(|column| column.widest() > 0).collect();
    count_within(rows.map(|row| wide.iter().map(|column| column.width(row)).sum()))
}

/// How many of `count` rows make a batch, when each column is to be [`gather`]ed by its own list of rows.
#[inline]
pub(crate) fn gathered_within<'a>(
    columns: impl Iterator<Item = (&'a Column, &'a [u32])> + Clone,
    count: usize,
) -> usize {
    let copied = columns.filter(|(column, _)| column.widest() > 0 && !column.is_constant());
    if copied.clone().map(|(column, _)| column.widest()).sum::<usize>() * count <= BATCH_BYTES {
        return count;
    }
    let mut columns: Vec<_> = copied.map(|(column, rows)| Gathering { column, rows, is_shared: true }).collect();
    count_within((0..count).map(|index| columns.iter_mut().map(|column| column.growth(index)).sum()))
}

struct Gathering<'a> {
    column: &'a Column,
    rows: &'a [u32],
    /// Whether all the rows so far are the same one.
    is_shared: bool,
}

impl Gathering<'_> {
    /// What taking one more row adds to the copies.
    fn growth(&mut self, index: usize) -> usize {
        let width = |row: u32| if row == NO_ROW { 0 } else { self.column.width(row as usize) };
        let (first, row) = (self.rows[0], self.rows[index]);
        if !self.is_shared {
            return width(row);
        }
        self.is_shared = row == first;
        if self.is_shared { 0 } else { width(first) * index + width(row) }
    }
}

/// As [`Column::gather`], but a large value that is chosen for every row becomes a constant.
#[inline]
pub(crate) fn gather(to: &mut Column, from: &Column, rows: &[u32]) {
    match rows {
        [first, rest @ ..] if from.widest() >= SHARED_WIDTH && rest.iter().all(|row| row == first) => {
            set_constant_from(to, from, *first as usize)
        }
        _ => to.gather(from, rows),
    }
}

/// Has the operator that is computing a batch of several rows try again with one at a time. No client sees it.
#[cold]
pub(crate) fn too_large() -> Error {
    error!(PROGRAM_LIMIT_EXCEEDED, "the rows are too large to be computed together")
}

impl Machine {
    /// Runs `work`. With `may_split`, its caller promises to go over the rows singly if it fails.
    #[inline]
    pub fn splitting<T>(&mut self, may_split: bool, work: impl FnOnce(&mut Machine) -> T) -> T {
        let outer = std::mem::replace(&mut self.may_split, may_split);
        let outcome = work(self);
        self.may_split = outer;
        outcome
    }

    /// How many bytes the results of the current step may take.
    #[inline]
    pub fn room(&self, rows: usize) -> usize {
        if self.may_split && rows > 1 { STEP_BYTES } else { usize::MAX }
    }

    /// Fails if the current step has no room for this many bytes.
    #[inline]
    pub fn admit(&self, bytes: usize, rows: usize) -> Result<()> {
        if bytes > self.room(rows) { Err(too_large()) } else { Ok(()) }
    }
}
