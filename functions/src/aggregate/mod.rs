//! The built-in aggregates, and the signatures of the window functions.
//!
//! An aggregate is a [`State`], which folds one group's rows, and a function that finishes it. [`Grouped`] makes an
//! [`Accumulator`] of the two.

pub(crate) mod collections;
mod exact_moments;
mod extremes;
mod ordered;
mod statistics;
mod sums;

pub(crate) use extremes::declare_extremes;

use std::any::Any;
use std::ops::Range;

use cottle_types::lift::Element;
use cottle_types::{Accumulator, Body, Builder, Call, Column, Error, Function, Result, Row, WindowFunction};

/// What an aggregate remembers of one group.
pub(crate) trait State: Default + Send + 'static {
    /// A row is skipped if one of this many first arguments is NULL.
    const STRICT_ARGUMENTS: usize = 1;

    /// Copies a state, if [`State::merge`] gives exactly what adding the rows would. See [`Accumulator::can_combine`].
    const COPY: Option<fn(&Self) -> Self> = None;

    fn add(&mut self, row: &Row<'_>) -> Result<()>;

    /// Adds the rows of `other`, which came after this state's own.
    fn merge(&mut self, call: &Call<'_>, other: Self) -> Result<()>;

    /// See [`Accumulator::retract`].
    fn retract(&mut self, _arguments: &[&Column], _rows: Range<usize>) -> bool {
        false
    }

    fn heap_size(&self) -> usize {
        0
    }

    /// Adds each row to the state that `group` picks for it, and says how much the heap grew.
    /// The hot aggregates replace this with a loop over their argument's slice.
    #[inline]
    fn add_rows(
        states: &mut [Self],
        group: impl Fn(usize) -> usize,
        call: &Call<'_>,
        columns: &[&Column],
        rows: Range<usize>,
    ) -> Result<isize> {
        let mut growth = 0;
        for row in rows {
            if !columns.iter().take(Self::STRICT_ARGUMENTS).any(|column| column.is_null(row)) {
                let state = &mut states[group(row)];
                growth -= state.heap_size() as isize;
                state.add(&Row { call, columns, row })?;
                growth += state.heap_size() as isize;
            }
        }
        Ok(growth)
    }
}

/// Visits the rows that are not NULL.
#[inline]
fn each_value<T: Element>(
    column: &Column,
    rows: Range<usize>,
    mut visit: impl FnMut(usize, &T) -> Result<()>,
) -> Result<()> {
    let values = T::slice(column);
    if column.is_constant() || column.has_nulls() {
        rows.filter(|&row| !column.is_null(row)).try_for_each(|row| visit(row, &values[column.index(row)]))
    } else {
        rows.clone().zip(&values[rows]).try_for_each(|(row, value)| visit(row, value))
    }
}

/// Writes [`State::add`] and a tight [`State::add_rows`] for a state that has `fn fold(&mut self, &Call, &T)`.
macro_rules! folds {
    ($element:ty) => {
        fn add(&mut self, row: &Row<'_>) -> Result<()> {
            Self::add_rows(std::slice::from_mut(self), |_| 0, row.call, row.columns, row.row..row.row + 1).map(drop)
        }

        #[inline]
        fn add_rows(
            states: &mut [Self],
            group: impl Fn(usize) -> usize,
            call: &Call<'_>,
            columns: &[&cottle_types::Column],
            rows: std::ops::Range<usize>,
        ) -> Result<isize> {
            super::each_value::<$element>(columns[0], rows, |row, value| states[group(row)].fold(call, value))
                .map(|()| 0)
        }
    };
}

use folds;

/// Appends an aggregate's result, given the state of a group.
pub(crate) type Finish<S> = fn(&mut S, &Call<'_>, &mut Column) -> Result<()>;

/// One [`State`] for each group.
struct Grouped<S> {
    states: Vec<S>,
    heap_size: usize,
    finish: Finish<S>,
}

/// The accumulator that keeps an `S` for each group, and gives each group's result with `finish`.
pub(crate) fn grouped<S: State>(finish: Finish<S>) -> Box<dyn Accumulator> {
    Box::new(Grouped { states: Vec::new(), heap_size: 0, finish })
}

fn same_kind<A: Accumulator>(other: &mut dyn Accumulator) -> Result<&mut A> {
    (other as &mut dyn Any).downcast_mut().ok_or_else(|| Error::internal("cannot merge different aggregates"))
}

impl<S: State> Accumulator for Grouped<S> {
    fn resize(&mut self, groups: usize) {
        let freed: usize = self.states.iter().skip(groups).map(S::heap_size).sum();
        self.heap_size = self.heap_size.saturating_sub(freed);
        self.states.resize_with(groups, S::default);
    }

    fn update(&mut self, call: &Call<'_>, groups: &[u32], arguments: &[&Column]) -> Result<()> {
        let growth = S::add_rows(&mut self.states, |row| groups[row] as usize, call, arguments, 0..groups.len())?;
        self.heap_size = self.heap_size.saturating_add_signed(growth);
        Ok(())
    }

    fn update_group(&mut self, call: &Call<'_>, group: u32, arguments: &[&Column], rows: Range<usize>) -> Result<()> {
        // A local state can live in registers.
        let mut state = [std::mem::take(&mut self.states[group as usize])];
        let growth = S::add_rows(&mut state, |_| 0, call, arguments, rows)?;
        [self.states[group as usize]] = state;
        self.heap_size = self.heap_size.saturating_add_signed(growth);
        Ok(())
    }

    fn retract(&mut self, group: u32, arguments: &[&Column], rows: Range<usize>) -> bool {
        self.states[group as usize].retract(arguments, rows)
    }

    fn can_combine(&self) -> bool {
        S::COPY.is_some()
    }

    fn combine(&mut self, call: &Call<'_>, into: u32, from: u32) -> Result<()> {
        let copy = S::COPY.ok_or_else(|| Error::internal("the aggregate's state cannot be copied"))?;
        let added = copy(&self.states[from as usize]);
        let state = &mut self.states[into as usize];
        self.heap_size = self.heap_size.saturating_sub(state.heap_size());
        state.merge(call, added)?;
        self.heap_size += state.heap_size();
        Ok(())
    }

    fn merge(&mut self, call: &Call<'_>, other: &mut dyn Accumulator, groups: &[u32]) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        self.heap_size += std::mem::take(&mut other.heap_size);
        other
            .states
            .drain(..)
            .zip(groups)
            .try_for_each(|(state, &group)| self.states[group as usize].merge(call, state))
    }

    fn finish(&mut self, call: &Call<'_>, groups: Range<usize>, out: &mut Column) -> Result<()> {
        self.states[groups].iter_mut().try_for_each(|state| (self.finish)(state, call, out))
    }

    fn forget(&mut self, groups: Range<usize>) {
        let freed: usize = self.states[groups].iter_mut().map(|state| std::mem::take(state).heap_size()).sum();
        self.heap_size = self.heap_size.saturating_sub(freed);
    }

    fn memory_size(&self) -> usize {
        size_of_val(self.states.as_slice()) + self.heap_size
    }
}

fn declare_windows(b: &mut Builder) {
    use WindowFunction::*;
    for (signature, function) in [
        ("row_number() int8", RowNumber),
        ("rank() int8", Rank),
        ("dense_rank() int8", DenseRank),
        ("percent_rank() float8", PercentRank),
        ("cume_dist() float8", CumeDist),
        ("ntile(int4) int4", Ntile),
        ("lag(anyelement) anyelement", Lag),
        ("lag(anyelement, int4) anyelement", Lag),
        ("lag(anycompatible, int4, anycompatible) anycompatible", Lag),
        ("lead(anyelement) anyelement", Lead),
        ("lead(anyelement, int4) anyelement", Lead),
        ("lead(anycompatible, int4, anycompatible) anycompatible", Lead),
        ("first_value(anyelement) anyelement", FirstValue),
        ("last_value(anyelement) anyelement", LastValue),
        ("nth_value(anyelement, int4) anyelement", NthValue),
    ] {
        b.add(Function::new(signature, Body::Window(function)));
    }
}

pub(crate) fn declare(b: &mut Builder) {
    sums::declare(b);
    extremes::declare(b);
    collections::declare(b);
    statistics::declare(b);
    ordered::declare(b);
    declare_windows(b);
}
