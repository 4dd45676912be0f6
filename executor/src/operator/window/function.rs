//! The value of a window function or an aggregate, for each row of a partition.

use std::ops::Range;

use cottle_plan as plan;
use cottle_types::{Call, Column, Datum, FunctionHandle, Result, Type, WindowFunction, bail};

use super::aggregate::{Operands, Sliding};
use super::frame::Frame;
use super::partials::Source;
use super::{Current, GROUP, Gathered, Partition};
use crate::Context;
use crate::builder::Builder;
use crate::expression::Steps;
use crate::machine::{BATCH_BYTES, Machine};
use crate::rows::Reader;

pub(super) struct WindowCall {
    function: FunctionHandle,
    types: Vec<Type>,
    result: Type,
    operands: Operands,
    /// For `lag` and `lead`: whether the distance is the same for all rows.
    has_fixed_distance: bool,
    pub frame: Frame,
    /// The first row that has no result yet, and the first that it or a later one may read.
    pub position: usize,
    pub oldest: usize,
    /// For the current row, and for the one whose value it takes.
    readers: [Reader; 2],
    /// The current row's group of peers with that group's first row, and the partition's first group.
    peers: (i64, usize),
    first_group: i64,
    /// For `ntile`: its argument in the partition's first row.
    buckets: Option<i64>,
    aggregate: Option<Sliding>,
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
        let arguments = call.arguments.iter().map(|argument| builder.compile_where(filter, argument, steps));
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        Ok(WindowCall {
            function: call.function.clone(),
            types: call.arguments.iter().map(|argument| argument.ty).collect(),
            result: builder.plan.column_type(call.column),
            has_fixed_distance: arguments.get(1).is_none_or(|&distance| builder.machine.registers.is_fixed(distance)),
            operands: Operands {
                arguments: arguments.into_iter().map(|argument| gathered.position(argument)).collect(),
                filter: filter.map(|filter| gathered.position(filter)),
            },
            frame: Frame::build(builder, window, &call.frame, steps, gathered)?,
            position: 0,
            oldest: 0,
            readers: Default::default(),
            peers: (0, 0),
            first_group: 0,
            buckets: None,
            aggregate: None,
        })
    }

    pub fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        (self.position, self.oldest, self.readers, self.peers) = Default::default();
        if self.function.window_function().is_none() {
            let call = Call::new(context.environment, &self.types, self.result);
            self.aggregate = Some(Sliding::new(&self.function, &call, self.frame.motion())?);
        }
        self.frame.open(machine, context)
    }

    /// Appends the results of the partition's next rows before `end`, up to one that needs rows that are yet to come.
    pub fn compute(
        &mut self,
        partition: &Partition<'_>,
        end: usize,
        context: &Context<'_>,
        out: &mut Column,
    ) -> Result<()> {
        let (mut reader, function) = (std::mem::take(&mut self.readers[0]), self.function.window_function());
        while self.position < end.min(partition.rows.end) && out.memory_size() < BATCH_BYTES {
            let (row, (batch, at)) = (self.position, reader.seek(partition.store, self.position)?);
            let group = batch.columns[GROUP].ints()[at];
            if group != self.peers.0 {
                self.peers = (group, row);
            }
            let current = Current { row, batch, at, group, first_peer: self.peers.1 };
            let done = match function {
                Some(function) => {
                    self.value(function, partition, &current, context)?.map(|value| out.push_datum(value)).map(|()| 1)
                }
                None => self.aggregate(partition, &current, end, context, out)?,
            };
            let Some(rows) = done else { break };
            self.position += rows;
        }
        self.readers[0] = reader;
        Ok(())
    }

    /// Appends the result of the current row, and of those before `end` that share its frame. Says how many they are.
    fn aggregate(
        &mut self,
        partition: &Partition<'_>,
        current: &Current<'_>,
        end: usize,
        context: &Context<'_>,
        out: &mut Column,
    ) -> Result<Option<usize>> {
        let frame = self.frame.of(partition, current, context.environment)?;
        let (Some(frame), Some(aggregate)) = (frame, &mut self.aggregate) else { return Ok(None) };
        self.oldest = self.frame.oldest(self.frame.only_grows());
        let call = Call::new(context.environment, &self.types, self.result);
        let result = aggregate
            .over(frame, &Source { store: partition.store, operands: &self.operands, call: &call, context })?;
        let mut rows = self.frame.shared_until().min(end) - current.row;
        if rows == 1 {
            out.push_from(result, 0);
        } else {
            rows = rows.min(1 + BATCH_BYTES / result.width(0).max(1));
            out.push_repeated(result, 0, rows);
        }
        Ok(Some(rows))
    }

    fn value<'a>(
        &'a mut self,
        function: WindowFunction,
        partition: &Partition<'a>,
        current: &Current<'a>,
        context: &Context<'_>,
    ) -> Result<Option<Datum<'a>>> {
        use WindowFunction::*;
        let argument =
            |index: usize| Some(current.batch.columns[*self.operands.arguments.get(index)?].datum(current.at));
        let source = match function {
            Lag | Lead => {
                let Datum::Int(distance) = argument(1).unwrap_or(Datum::Int(1)) else { return Ok(Some(Datum::Null)) };
                let row = (current.row as i64 + if function == Lag { -distance } else { distance }).max(-1);
                let row = usize::try_from(row).ok().filter(|&row| row >= partition.rows.start);
                self.oldest = row.filter(|_| self.has_fixed_distance).unwrap_or(partition.rows.start).min(current.row);
                match row {
                    Some(row) if row < partition.rows.end => Some(row),
                    Some(_) if !partition.is_complete => return Ok(None),
                    _ => return Ok(Some(argument(2).unwrap_or(Datum::Null))),
                }
            }
            FirstValue | LastValue | NthValue => {
                let Some(frame) = self.frame.of(partition, current, context.environment)? else { return Ok(None) };
                self.oldest = self.frame.oldest(false);
                match argument(1).unwrap_or(Datum::Int(1)) {
                    _ if function == LastValue => frame.into_iter().rev().find_map(|mut part| part.next_back()),
                    Datum::Null => None,
                    Datum::Int(number @ 1..) => nth_row(frame, number as usize - 1),
                    _ => bail!(INVALID_ARGUMENT_FOR_NTH_VALUE, "argument of nth_value must be greater than zero"),
                }
            }
            _ => return self.standing(function, partition, current),
        };
        let Some(row) = source else { return Ok(Some(Datum::Null)) };
        let (batch, at) = self.readers[1].seek(partition.store, row)?;
        Ok(Some(batch.columns[self.operands.arguments[0]].datum(at)))
    }

    /// The functions of a row's place in its partition.
    fn standing(
        &mut self,
        function: WindowFunction,
        partition: &Partition<'_>,
        current: &Current<'_>,
    ) -> Result<Option<Datum<'static>>> {
        let (first, count) = (partition.rows.start, partition.rows.len());
        self.oldest = current.row;
        if current.row == first {
            let argument = self.operands.arguments.first().map(|&position| &current.batch.columns[position]);
            self.buckets = argument.filter(|column| !column.is_null(current.at)).map(|column| column.int(current.at));
            self.first_group = current.group;
        }
        let before = current.first_peer - first;
        Ok(Some(match function {
            WindowFunction::RowNumber => Datum::Int((current.row - first + 1) as i64),
            WindowFunction::Rank => Datum::Int(before as i64 + 1),
            WindowFunction::DenseRank => Datum::Int(current.group - self.first_group + 1),
            _ if !partition.is_complete => return Ok(None),
            WindowFunction::PercentRank => Datum::Float(before as f64 / (count - 1).max(1) as f64),
            WindowFunction::CumeDist => {
                let end = self.frame.end_of_peers(partition, current)?.unwrap_or(partition.rows.end);
                Datum::Float((end - first) as f64 / count as f64)
            }
            _ => tile(self.buckets, current.row - first, count)?,
        }))
    }
}

/// The bucket of row `index` of `count`. The first buckets take one more row each, when they cannot be equal.
fn tile(buckets: Option<i64>, index: usize, count: usize) -> Result<Datum<'static>> {
    let buckets = match buckets {
        None => return Ok(Datum::Null),
        Some(buckets @ 1..) => buckets as usize,
        _ => bail!(INVALID_ARGUMENT_FOR_NTILE, "argument of ntile must be greater than zero"),
    };
    let (size, larger) = (count / buckets, count % buckets);
    let bucket = if index < larger * (size + 1) { index / (size + 1) } else { (index - larger) / size };
    Ok(Datum::Int(bucket as i64 + 1))
}
