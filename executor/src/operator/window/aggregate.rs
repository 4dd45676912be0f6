//! An aggregate over frames that only ever move forward.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;

use cottle_types::{Accumulator, Batch, Call, Column, FunctionHandle, Kind, Result, Semantics, Value, compare_datums};

use super::partials::{Partials, Source};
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
    pub fn each_run(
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
            let order = compare_datums(call.arguments[0], &value.datum(), &last.datum(), call.environment)?;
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

/// How the frames of successive rows differ.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Motion {
    /// Each is the one before with more rows at its end.
    Grows,
    /// Each is one range, whose start moves.
    Slides,
    /// Each may have a gap at its current row.
    Excludes,
}

/// One call of an aggregate over a window. It follows its frame by the first of these that serves: contenders, taking rows
/// back, partial aggregates, and starting again. The last is for floats, whose rounding depends on the order of the
/// additions, and for aggregates whose result is as long as the frame.
pub(super) struct Sliding {
    function: FunctionHandle,
    motion: Motion,
    accumulator: Box<dyn Accumulator>,
    contenders: Option<Contenders>,
    partials: Option<Box<Partials>>,
    /// The rows in the accumulator, if they are one range.
    held: Option<Range<usize>>,
    /// The last frame, and its result.
    frame: Option<[Range<usize>; 3]>,
    result: Column,
    /// For the rows that enter the frame, and for those that leave it.
    readers: [Reader; 2],
}

impl Sliding {
    pub fn new(function: &FunctionHandle, call: &Call<'_>, motion: Motion) -> Result<Sliding> {
        let better = match function.properties.semantics {
            Some(Semantics::Minimum) if motion == Motion::Slides => Some(Ordering::Less),
            Some(Semantics::Maximum) if motion == Motion::Slides => Some(Ordering::Greater),
            _ => None,
        };
        let (rows, memory) = Default::default();
        Ok(Sliding {
            function: function.clone(),
            motion,
            accumulator: function.accumulator(call, &[])?,
            contenders: better.map(|better| Contenders { better, rows, bytes: 0, memory, next: 0 }),
            partials: None,
            held: None,
            frame: None,
            result: Column::of(call.result),
            readers: Default::default(),
        })
    }

    /// The aggregate of a frame, as the only row of a column.
    pub fn over(&mut self, frame: [Range<usize>; 3], source: &Source<'_>) -> Result<&Column> {
        if self.frame.as_ref() != Some(&frame) {
            source.context.environment.check_interrupt()?;
            self.result.clear();
            if !self.find_best(&frame[0], source)? {
                self.accumulate(&frame, source)?;
            }
            self.frame = Some(frame);
        }
        Ok(&self.result)
    }

    /// Says whether the contenders could give the result. They are given up for good once they are too many.
    fn find_best(&mut self, frame: &Range<usize>, source: &Source<'_>) -> Result<bool> {
        let &Source { store, operands, call, context } = source;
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

    /// Moves the accumulator to a frame, or else leaves this frame and all later ones to partial aggregates.
    fn accumulate(&mut self, frame: &[Range<usize>; 3], source: &Source<'_>) -> Result<()> {
        if let Some(partials) = &mut self.partials {
            return partials.compute(frame, source, &mut self.result);
        }
        let (accumulator, [entering, leaving], [first, rest @ ..]) = (&mut *self.accumulator, &mut self.readers, frame);
        let overlap = self.held.take().filter(|held| held.contains(&first.start) && held.end <= first.end);
        let retract = |arguments: &[&Column], run, _| Ok(accumulator.retract(0, arguments, run));
        let from = match &overlap {
            Some(held) if source.operands.each_run((source.store, leaving), held.start..first.start, retract)? => {
                held.end
            }
            _ if accumulator.can_combine() && (overlap.is_some() || self.motion == Motion::Excludes) => {
                let partials = Partials::new(&self.function, source.call, self.motion == Motion::Excludes)?;
                return self.partials.insert(Box::new(partials)).compute(frame, source, &mut self.result);
            }
            _ => {
                accumulator.resize(0);
                accumulator.resize(1);
                first.start
            }
        };
        for part in std::iter::once(from..first.end).chain(rest.iter().cloned()) {
            source.add(accumulator, 0, part, entering)?;
        }
        self.held = rest.iter().all(Range::is_empty).then(|| first.clone());
        accumulator.finish(source.call, 0..1, &mut self.result)
    }
}
