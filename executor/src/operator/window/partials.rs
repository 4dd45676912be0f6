//! A moving frame's aggregate in constant time for each row, for any aggregate whose groups can be combined.
//!
//! A range that only moves forward is split at a *pivot*. The rows from the pivot on are in one group, which takes those
//! that enter. For each row before the pivot there is a group of all from it up to the pivot. So the range is two groups
//! combined, and nothing is ever taken back. When the range's start reaches the pivot, the pivot moves to its end.
//!
//! If a group for each row would not fit in memory, there is one for each block of rows, and the rows of the range's
//! first, partial block are added anew each time.

use std::ops::Range;

use cottle_types::{Accumulator, Call, Column, Function, Result};

use super::aggregate::Operands;
use crate::Context;
use crate::memory::Reservation;
use crate::rows::{Reader, RowStore};

/// The accumulator's group in which a frame's result is put together.
const RESULT: u32 = 0;

/// A frame has a range before the rows that it excludes, and one after.
const RANGES: usize = 2;

/// About the most that a group takes, leaving aside values of variable length.
const GROUP_SIZE: usize = 96;

/// The rows that the aggregate is computed over, and how.
pub(super) struct Source<'a> {
    pub store: &'a RowStore,
    pub operands: &'a Operands,
    pub call: &'a Call<'a>,
    pub context: &'a Context<'a>,
}

impl Source<'_> {
    /// Adds some rows to one group.
    pub fn add(
        &self,
        accumulator: &mut dyn Accumulator,
        group: u32,
        rows: Range<usize>,
        reader: &mut Reader,
    ) -> Result<()> {
        let take =
            |arguments: &[&Column], run, _| accumulator.update_group(self.call, group, arguments, run).map(|()| true);
        self.operands.each_run((self.store, reader), rows, take).map(drop)
    }
}

/// The state of one of a frame's ranges.
#[derive(Default)]
struct Split {
    /// Where the first block starts.
    origin: usize,
    pivot: usize,
    /// The first row that is in no group.
    end: usize,
    /// For the rows that enter, and for those of the first block.
    readers: [Reader; 2],
}

/// The partial aggregates of a frame's ranges.
pub(super) struct Partials {
    accumulator: Box<dyn Accumulator>,
    splits: [Split; RANGES],
    /// The rows in a block, for each range.
    block_sizes: [usize; RANGES],
    /// How many ranges are in use, and how many groups the accumulator has.
    ranges: usize,
    groups: usize,
    memory: Reservation,
    /// For the current row, where its peers are excluded.
    reader: Reader,
}

impl Partials {
    /// `excludes` says whether frames have more than one range.
    pub fn new(function: &Function, call: &Call<'_>, excludes: bool) -> Result<Partials> {
        let (mut accumulator, ranges) = (function.accumulator(call, &[])?, if excludes { RANGES } else { 1 });
        accumulator.resize(1 + ranges);
        Ok(Partials {
            accumulator,
            splits: Default::default(),
            block_sizes: [1; RANGES],
            ranges,
            groups: 1 + ranges,
            memory: Reservation::default(),
            reader: Reader::default(),
        })
    }

    /// The group of a range's rows from the pivot on.
    fn tail(range: usize) -> u32 {
        1 + range as u32
    }

    /// The group of a range's rows from the start of a block up to the pivot.
    fn suffix(&self, range: usize, block: usize) -> u32 {
        (1 + (1 + block) * self.ranges + range) as u32
    }

    fn forget(&mut self, group: u32) {
        self.accumulator.forget(group as usize..group as usize + 1);
    }

    /// Appends the aggregate of a frame, none of whose bounds lies before the same bound of an earlier one.
    pub fn compute(
        &mut self,
        [before, spared, after]: &[Range<usize>; 3],
        source: &Source<'_>,
        out: &mut Column,
    ) -> Result<()> {
        self.forget(RESULT);
        self.add_range(0, before, source)?;
        source.add(&mut *self.accumulator, RESULT, spared.clone(), &mut self.reader)?;
        self.add_range(1, after, source)?;
        self.accumulator.finish(source.call, RESULT as usize..RESULT as usize + 1, out)
    }

    fn add_range(&mut self, range: usize, rows: &Range<usize>, source: &Source<'_>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        if rows.start >= self.splits[range].pivot {
            while !self.move_pivot(range, rows, source)? {
                self.block_sizes[range] *= 4;
            }
        }
        let (split, size) = (&mut self.splits[range], self.block_sizes[range]);
        let entering = std::mem::replace(&mut split.end, rows.end)..rows.end;
        source.add(&mut *self.accumulator, Self::tail(range), entering, &mut split.readers[0])?;
        let block = (rows.start - split.origin).div_ceil(size);
        let whole_from = split.pivot.min(split.origin + block * size);
        source.add(&mut *self.accumulator, RESULT, rows.start..whole_from, &mut split.readers[1])?;
        if whole_from < split.pivot {
            self.accumulator.combine(source.call, RESULT, self.suffix(range, block))?;
        }
        self.accumulator.combine(source.call, RESULT, Self::tail(range))
    }

    /// Makes the groups anew, with the pivot at the end of `rows`. False if they take too much memory.
    fn move_pivot(&mut self, range: usize, rows: &Range<usize>, source: &Source<'_>) -> Result<bool> {
        let (size, context) = (self.block_sizes[range], source.context);
        let blocks = rows.len().div_ceil(size);
        let must_fit = blocks > 16;
        let budget = context.work_mem.max(1 << 20);
        if must_fit && blocks * self.ranges * GROUP_SIZE > budget {
            return Ok(false);
        }
        let (first, groups) = (self.suffix(range, 0) as usize, self.suffix(0, blocks) as usize);
        let used = (self.splits[range].pivot - self.splits[range].origin).min(self.groups);
        (first..self.groups).step_by(self.ranges).take(used).for_each(|group| self.forget(group as u32));
        self.forget(Self::tail(range));
        self.groups = self.groups.max(groups);
        self.accumulator.resize(self.groups);
        let split = &mut self.splits[range];
        (split.origin, split.pivot, split.end) = (rows.start, rows.end, rows.end);
        for block in (0..blocks).rev() {
            let (group, start) = (self.suffix(range, block), rows.start + block * size);
            source.add(
                &mut *self.accumulator,
                group,
                start..rows.end.min(start + size),
                &mut self.splits[range].readers[1],
            )?;
            if block + 1 < blocks {
                self.accumulator.combine(source.call, group, self.suffix(range, block + 1))?;
            }
            if block % 16 == 0 && must_fit {
                context.environment.check_interrupt()?;
                if !self.memory.allows(self.accumulator.memory_size(), budget, context) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
