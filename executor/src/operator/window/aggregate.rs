//! An aggregate over frames that only ever move forward.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;

use cottle_types::{Accumulator, Batch, Call, Column, Function, Kind, Result, Semantics, Value, compare_datums};

use crate::Context;
use crate::memory::Reservation;
use crate::rows::{Reader, RowStore};

/// Where the arguments and the FILTER are among the gathered columns.
pub(super) struct Operands {
    pub arguments: Vec<usize>,
    pub filter: Option<usize>,
}

impl Operands {
    /// Hands `take` the arguments of each run of `rows` that passes the filter, for as long as it says true.
    fn each_run(
        &self,
        (store, reader): (&RowStore, &mut Reader),
        mut rows: Range<usize>,
        mut take: impl FnMut(&[&Column], Range<usize>, usize) -> Result<bool>,
    ) -> Result<bool> {
        while !rows.is_empty() {
            let (batch, start) = reader.seek(store, rows.start)?;
            let mut end = batch.rows.min(start + rows.len());
            let passes = |at: usize| self.filter.is_none_or(|filter| batch.columns[filter].datum(at).bool());
            if self.filter.is_some() {
                end = (start..end).find(|&at| passes(at) != passes(start)).unwrap_or(end);
            }
            if passes(start) && !self.with(batch, |arguments| take(arguments, start..end, rows.start))? {
                return Ok(false);
            }
            rows.start += end - start;
        }
        Ok(true)
    }

    fn with<T>(&self, batch: &Batch, work: impl FnOnce(&[&Column]) -> T) -> T {
        match self.arguments[..] {
            [only] => work(&[&batch.columns[only]]),
            _ => work(&self.arguments.iter().map(|&position| &batch.columns[position]).collect::<Vec<_>>()),
        }
    }
}

/// For `min` and `max`, which cannot take rows back: the rows of the frame that no later one beats, the best first.
struct Contenders {
    /// How a better value compares with a worse one.
    better: Ordering,
    rows: VecDeque<(usize, Value)>,
    bytes: usize,
    memory: Reservation,
    /// The first row that has not been looked at.
    next: usize,
}

fn size_of_contender(value: &Value) -> usize {
    size_of::<(usize, Value)>() + value.as_bytes().map_or(0, <[u8]>::len)
}

impl Contenders {
    /// Says whether there was room.
    fn add(&mut self, row: usize, value: Value, call: &Call<'_>, context: &Context<'_>) -> Result<bool> {
        // Of equal values that print differently, the aggregates keep the last, except for these types.
        let replaces_equal = !matches!(call.result.kind, Kind::Bpchar | Kind::Interval);
        while let Some((_, last)) = self.rows.back() {
            let order = compare_datums(call.result, &value.datum(), &last.datum(), call.environment)?;
            if order != self.better && !(order.is_eq() && replaces_equal) {
                break;
            }
            self.bytes -= size_of_contender(last);
            self.rows.pop_back();
        }
        self.bytes += size_of_contender(&value);
        self.rows.push_back((row, value));
        Ok(self.memory.allows(self.bytes, context.work_mem, context))
    }

    fn drop_before(&mut self, row: usize) {
        while let Some((_, value)) = self.rows.pop_front_if(|contender| contender.0 < row) {
            self.bytes -= size_of_contender(&value);
        }
    }
}

pub(super) struct Sliding {
    accumulator: Box<dyn Accumulator>,
    contenders: Option<Contenders>,
    /// The rows in the accumulator, if they are one range.
    held: Option<Range<usize>>,
    /// The last frame, and its result.
    frame: Option<[Range<usize>; 3]>,
    result: Column,
    /// For the rows that enter the frame, and for those that leave it.
    readers: [Reader; 2],
}

impl Sliding {
    /// `slides` says that each frame is one range, whose start moves.
    pub fn new(function: &Function, call: &Call<'_>, slides: bool) -> Result<Sliding> {
        let better = match function.properties.semantics {
            Some(Semantics::Minimum) if slides => Some(Ordering::Less),
            Some(Semantics::Maximum) if slides => Some(Ordering::Greater),
            _ => None,
        };
        let (rows, memory) = Default::default();
        Ok(Sliding {
            accumulator: function.accumulator(call, &[])?,
            contenders: better.map(|better| Contenders { better, rows, bytes: 0, memory, next: 0 }),
            held: None,
            frame: None,
            result: Column::of(call.result),
            readers: Default::default(),
        })
    }

    /// The aggregate of a frame, as the only row of a column.
    pub fn over(
        &mut self,
        frame: [Range<usize>; 3],
        (store, operands): (&RowStore, &Operands),
        call: &Call<'_>,
        context: &Context<'_>,
    ) -> Result<&Column> {
        if self.frame.as_ref() != Some(&frame) {
            context.environment.check_interrupt()?;
            self.result.clear();
            if !self.find_best(&frame[0], (store, operands), call, context)? {
                self.accumulate(&frame, (store, operands), call)?;
            }
            self.frame = Some(frame);
        }
        Ok(&self.result)
    }

    /// Says whether the contenders could give the result. They are given up for good once they are too many.
    fn find_best(
        &mut self,
        frame: &Range<usize>,
        (store, operands): (&RowStore, &Operands),
        call: &Call<'_>,
        context: &Context<'_>,
    ) -> Result<bool> {
        let Some(contenders) = &mut self.contenders else { return Ok(false) };
        contenders.drop_before(frame.start);
        let entering = std::mem::replace(&mut contenders.next, frame.end).max(frame.start)..frame.end;
        let fits = operands.each_run((store, &mut self.readers[0]), entering, |arguments, run, first| {
            let mut present = (first..).zip(run).filter(|pair| !arguments[0].is_null(pair.1));
            present.try_fold(true, |fits, (row, at)| {
                Ok(contenders.add(row, arguments[0].value(at), call, context)? && fits)
            })
        })?;
        match fits {
            true => self.result.push_value(contenders.rows.front().map_or(&Value::Null, |best| &best.1)),
            false => self.contenders = None,
        }
        Ok(fits)
    }

    /// Moves the accumulator to a frame, starting it again when it cannot take rows back.
    fn accumulate(
        &mut self,
        [first, rest @ ..]: &[Range<usize>; 3],
        (store, operands): (&RowStore, &Operands),
        call: &Call<'_>,
    ) -> Result<()> {
        let (accumulator, [entering, leaving]) = (&mut self.accumulator, &mut self.readers);
        let overlaps = |held: &Range<usize>| held.contains(&first.start) && held.end <= first.end;
        let from = match self.held.take().filter(overlaps) {
            Some(held)
                if operands.each_run((store, leaving), held.start..first.start, |arguments, run, _| {
                    Ok(accumulator.retract(0, arguments, run))
                })? =>
            {
                held.end
            }
            _ => {
                accumulator.resize(0);
                accumulator.resize(1);
                first.start
            }
        };
        for part in std::iter::once(from..first.end).chain(rest.iter().cloned()) {
            operands.each_run((store, entering), part, |arguments, run, _| {
                accumulator.update_group(call, 0, arguments, run).map(|()| true)
            })?;
        }
        self.held = rest.iter().all(Range::is_empty).then(|| first.clone());
        accumulator.finish(call, 0..1, &mut self.result)
    }
}
