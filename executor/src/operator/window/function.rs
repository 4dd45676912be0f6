//! The value of a window function or an aggregate, for each row of a partition.

use std::ops::Range;

use cottle_optimizer::plan;
use cottle_types::{Accumulator, Call, Column, Datum, Environment, Function, Result, Type, WindowFunction, bail};

use super::frame::Frame;
use super::{Gathered, Partition};
use crate::builder::Builder;
use crate::expression::Steps;

pub(super) struct WindowCall {
    function: &'static Function,
    types: Vec<Type>,
    result: Type,
    /// Positions among the gathered columns.
    arguments: Vec<usize>,
    filter: Option<usize>,
    pub frame: Frame,
    accumulator: Option<Box<dyn Accumulator>>,
}

/// The row at `index` in a frame.
fn nth_row(frame: [Range<usize>; 3], index: usize) -> Option<usize> {
    let [a, b, c] = frame;
    a.chain(b).chain(c).nth(index)
}

impl WindowCall {
    pub fn build(
        builder: &mut Builder<'_>,
        window: &plan::Window,
        call: &plan::WindowCall,
        steps: &mut Steps,
        gathered: &mut Gathered,
    ) -> Result<WindowCall> {
        let filter = call.filter.as_ref().map(|filter| builder.compile(filter, steps)).transpose()?;
        let argument = |argument| Ok(gathered.position(builder.compile_where(filter, argument, steps)?));
        Ok(WindowCall {
            function: call.function,
            types: call.arguments.iter().map(|argument| argument.ty).collect(),
            arguments: call.arguments.iter().map(argument).collect::<Result<_>>()?,
            result: builder.plan.column_type(call.column),
            filter: filter.map(|filter| gathered.position(filter)),
            frame: Frame::build(builder, window, &call.frame, steps, gathered)?,
            accumulator: None,
        })
    }

    /// Appends the partition's results to `out`.
    pub fn compute(
        &mut self,
        partition: &Partition<'_>,
        environment: &dyn Environment,
        out: &mut Column,
    ) -> Result<()> {
        let arguments: Vec<&Column> =
            self.arguments.iter().map(|&position| &partition.batch.columns[position]).collect();
        let Some(function) = self.function.window_function() else {
            return self.aggregate(partition, &arguments, environment, out);
        };
        let (first, count) = (partition.rows.start, partition.rows.len());
        for (row, group) in partition.each_row() {
            let peers = partition.peers[group] - first..partition.peers[group + 1] - first;
            let frame = || self.frame.of(partition, (row, group), environment);
            let value_at = |row: Option<usize>| row.map_or(Datum::Null, |row| arguments[0].datum(row));
            out.push_datum(match function {
                WindowFunction::RowNumber => Datum::Int((row - first + 1) as i64),
                WindowFunction::Rank => Datum::Int(peers.start as i64 + 1),
                WindowFunction::DenseRank => Datum::Int(group as i64 + 1),
                WindowFunction::PercentRank => Datum::Float(peers.start as f64 / (count - 1).max(1) as f64),
                WindowFunction::CumeDist => Datum::Float(peers.end as f64 / count as f64),
                WindowFunction::Ntile => tile(arguments[0].datum(first), row - first, count)?,
                WindowFunction::Lag => neighbour(partition, &arguments, row, -1),
                WindowFunction::Lead => neighbour(partition, &arguments, row, 1),
                WindowFunction::FirstValue => value_at(nth_row(frame()?, 0)),
                WindowFunction::LastValue => value_at(frame()?.into_iter().rev().find_map(|mut part| part.next_back())),
                WindowFunction::NthValue => match arguments[1].datum(row) {
                    Datum::Null => Datum::Null,
                    Datum::Int(number @ 1..) => value_at(nth_row(frame()?, number as usize - 1)),
                    _ => bail!(INVALID_ARGUMENT_FOR_NTH_VALUE, "argument of nth_value must be greater than zero"),
                },
            });
        }
        Ok(())
    }

    /// Slides one accumulator along the frames, starting it again when it cannot take rows back.
    fn aggregate(
        &mut self,
        partition: &Partition<'_>,
        arguments: &[&Column],
        environment: &dyn Environment,
        out: &mut Column,
    ) -> Result<()> {
        let call = Call::new(environment, &self.types, self.result);
        let accumulator = match &mut self.accumulator {
            Some(accumulator) => accumulator,
            None => self.accumulator.insert(self.function.accumulator(&call, &[])?),
        };
        // With a FILTER, the arguments are cut down to the rows that pass, and frames are counted in those.
        let passing: Option<Vec<u32>> = self.filter.map(|filter| {
            partition
                .rows
                .clone()
                .filter(|&row| partition.batch.columns[filter].datum(row).bool())
                .map(|row| row as u32)
                .collect()
        });
        let narrow = |argument: &&Column| {
            let mut narrowed = Column::new(argument.layout());
            narrowed.gather(argument, passing.as_deref()?);
            Some(narrowed)
        };
        let narrowed: Vec<Column> = arguments.iter().filter_map(narrow).collect();
        let narrowed: Vec<&Column> = narrowed.iter().collect();
        let arguments = if passing.is_some() { &narrowed } else { arguments };
        let renumber = |row: usize| {
            passing.as_ref().map_or(row, |passing| passing.partition_point(|&other| (other as usize) < row))
        };
        // The rows in the accumulator, if they are one range, and the last frame with its result.
        let (mut held, mut last_frame, mut result) = (None::<Range<usize>>, None, Column::of(self.result));
        for position in partition.each_row() {
            let frame =
                self.frame.of(partition, position, environment)?.map(|part| renumber(part.start)..renumber(part.end));
            if last_frame.as_ref() != Some(&frame) {
                let [first, rest @ ..] = &frame;
                let slides = |held: &Range<usize>| {
                    (held.start..=held.end).contains(&first.start)
                        && held.end <= first.end
                        && (held.start == first.start || accumulator.retract(0, arguments, held.start..first.start))
                };
                let from = held.take().filter(slides).map(|held| held.end).unwrap_or_else(|| {
                    accumulator.resize(0);
                    accumulator.resize(1);
                    first.start
                });
                for part in std::iter::once(from..first.end).chain(rest.iter().cloned()).filter(|part| !part.is_empty())
                {
                    accumulator.update_group(&call, 0, arguments, part)?;
                }
                held = rest.iter().all(Range::is_empty).then(|| first.clone());
                result.clear();
                accumulator.finish(&call, 0..1, &mut result)?;
                last_frame = Some(frame);
                environment.check_interrupt()?;
            }
            out.push_from(&result, 0);
        }
        Ok(())
    }
}

/// The bucket of row `index` of `count`. The first buckets take one more row each, when they cannot be equal.
fn tile(buckets: Datum<'_>, index: usize, count: usize) -> Result<Datum<'static>> {
    let buckets = match buckets {
        Datum::Null => return Ok(Datum::Null),
        Datum::Int(buckets @ 1..) => buckets as usize,
        _ => bail!(INVALID_ARGUMENT_FOR_NTILE, "argument of ntile must be greater than zero"),
    };
    let (size, larger) = (count / buckets, count % buckets);
    let bucket = if index < larger * (size + 1) { index / (size + 1) } else { (index - larger) / size };
    Ok(Datum::Int(bucket as i64 + 1))
}

/// `lag` or `lead`, whose arguments are a value, then perhaps a distance, then perhaps a default.
fn neighbour<'a>(partition: &Partition<'_>, arguments: &[&'a Column], row: usize, direction: i64) -> Datum<'a> {
    let Datum::Int(distance) = arguments.get(1).map_or(Datum::Int(1), |distance| distance.datum(row)) else {
        return Datum::Null;
    };
    match row.checked_add_signed((direction * distance) as isize).filter(|other| partition.rows.contains(other)) {
        Some(other) => arguments[0].datum(other),
        None => arguments.get(2).map_or(Datum::Null, |default| default.datum(row)),
    }
}
