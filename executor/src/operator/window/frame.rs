//! Which rows of its partition are in a row's frame. As the row moves forward, so does each end of the frame.

use std::ops::Range;

use cottle_plan::{self as plan, FrameBound, FrameExclusion, FrameOffset, FrameUnits};
use cottle_types::{Batch, Column, Datum, Environment, Interval, Kind, Result, SqlState, Type, bail, compare_datums};

use super::aggregate::Motion;
use super::{Current, GROUP, Gathered, Partition};
use crate::Context;
use crate::builder::Builder;
use crate::expression::{Guarded, Scalar, Steps};
use crate::machine::{Machine, Register};
use crate::rows::Reader;

/// A place among the rows that only moves forward.
#[derive(Default)]
struct Mark {
    row: usize,
    reader: Reader,
}

impl Mark {
    /// Moves to the partition's first row that is not `is_before`, which is given a row's batch, its place there and
    /// its number. `None` if that row may be yet to come.
    #[inline]
    fn advance(
        &mut self,
        partition: &Partition<'_>,
        mut is_before: impl FnMut(&Batch, usize, usize) -> Result<bool>,
    ) -> Result<Option<usize>> {
        self.row = self.row.max(partition.rows.start);
        while self.row < partition.rows.end {
            let (batch, at) = self.reader.seek(partition.store, self.row)?;
            if !is_before(batch, at, self.row)? {
                return Ok(Some(self.row));
            }
            self.row += 1;
        }
        Ok(partition.end())
    }

    fn advance_to_group(&mut self, partition: &Partition<'_>, group: i64) -> Result<Option<usize>> {
        self.advance(partition, |batch, at, _| Ok(batch.columns[GROUP].ints()[at] < group))
    }
}

/// For RANGE: the key at which each gathered row's frame starts or ends.
struct Edges {
    edge: Guarded,
    ty: Type,
    /// The position of the key among the gathered columns.
    key: usize,
    descending: bool,
    /// Whether the edge is the key plus the distance, not minus it.
    adds: bool,
    /// NULL where the edge lies beyond every finite key, and where the key is NULL.
    values: Register,
    /// Their position among the gathered columns.
    position: usize,
    all_rows: Vec<u32>,
}

struct Offset {
    distance: Scalar,
    ty: Type,
    /// For ROWS and GROUPS: the distance, negative for PRECEDING.
    steps: i64,
    preceding: bool,
    edges: Option<Edges>,
}

enum Bound {
    PartitionStart,
    PartitionEnd,
    Current,
    Offset(Box<Offset>),
}

pub(super) struct Frame {
    units: FrameUnits,
    /// The start and the end.
    bounds: [Bound; 2],
    marks: [Mark; 2],
    exclusion: FrameExclusion,
    end_of_peers: Mark,
    /// The last frame's row, start and end, before an end that precedes the start is moved there.
    last: [usize; 3],
}

impl Offset {
    fn build(
        builder: &mut Builder<'_>,
        (offset, preceding): (&FrameOffset, bool),
        descending: bool,
        steps: &mut Steps,
        gathered: &mut Gathered,
    ) -> Result<Bound> {
        let edges = match &offset.range {
            None => None,
            Some(range) => {
                let values = builder.varying(range.edge.ty);
                Some(Edges {
                    edge: builder.guarded(&range.edge)?,
                    ty: range.key.ty,
                    key: gathered.position(builder.compile(&range.key, steps)?),
                    descending,
                    adds: preceding == descending,
                    values,
                    position: gathered.position(values),
                    all_rows: Vec::new(),
                })
            }
        };
        let distance = builder.scalar(&offset.distance)?;
        Ok(Bound::Offset(Box::new(Offset { distance, ty: offset.distance.ty, steps: 0, preceding, edges })))
    }

    fn open(&mut self, which: &str, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let distance = self.distance.evaluate(machine, context)?;
        let is_valid = match &distance {
            Datum::Null => bail!(NULL_VALUE_NOT_ALLOWED, "frame {which} offset must not be null"),
            Datum::Float(distance) => *distance >= 0.0,
            Datum::Numeric(distance) => !distance.is_nan() && distance.signum() >= 0,
            Datum::Bytes(distance) if self.ty.kind == Kind::Interval => Interval::from_bytes(distance).span() >= 0,
            _ => distance.int() >= 0,
        };
        if !is_valid {
            bail!(INVALID_PRECEDING_OR_FOLLOWING_SIZE, "frame {which} offset must not be negative");
        }
        self.steps = if self.preceding { -distance.int() } else { distance.int() };
        Ok(())
    }
}

impl Edges {
    fn compute(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, out: &mut Column) -> Result<()> {
        let overflows =
            |state| matches!(state, SqlState::NUMERIC_VALUE_OUT_OF_RANGE | SqlState::DATETIME_FIELD_OVERFLOW);
        self.all_rows.clear();
        self.all_rows.extend(0..rows as u32);
        match self.edge.evaluate(machine, context, (&self.all_rows, rows), |edges| out.extend_from(edges, 0..rows)) {
            Err(error) if overflows(error.state) => {}
            outcome => return outcome,
        }
        for row in 0..rows {
            match self.edge.evaluate_beside(machine, context, (row, 1), |edge| out.push_from(edge, 0)) {
                Err(error) if overflows(error.state) => out.push_null(),
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// The first row that lies past the edge of the current row, whose key is not NULL, or at it if the frame starts there.
    fn locate(
        &self,
        (mark, is_end): (&mut Mark, bool),
        partition: &Partition<'_>,
        current: &Current<'_>,
        environment: &dyn Environment,
    ) -> Result<Option<usize>> {
        let [own, edge] = [self.key, self.position].map(|position| current.batch.columns[position].datum(current.at));
        // Infinity minus infinity has no value, and every key but NaN counts as within such a frame.
        let undefined = is_nan(&edge) && !is_nan(&own) || edge.is_null() && is_infinite(self.ty, &own);
        mark.advance(partition, |batch, at, row| {
            let key = batch.columns[self.key].datum(at);
            Ok(if key.is_null() || (undefined && is_nan(&key)) {
                row < current.row
            } else if undefined {
                is_end
            } else {
                let ordering = match edge.is_null() {
                    true if is_infinite(self.ty, &key) => compare_datums(self.ty, &key, &own, environment)?,
                    true if self.adds => std::cmp::Ordering::Less,
                    true => std::cmp::Ordering::Greater,
                    false => compare_datums(self.ty, &key, &edge, environment)?,
                };
                let ordering = if self.descending { ordering.reverse() } else { ordering };
                if is_end { ordering.is_le() } else { ordering.is_lt() }
            })
        })
    }
}

fn is_nan(value: &Datum<'_>) -> bool {
    value.float().is_nan() || value.numeric().is_nan()
}

/// Whether a key is one of its type's infinities, or NaN.
fn is_infinite(ty: Type, key: &Datum<'_>) -> bool {
    match (key, ty.kind) {
        (Datum::Int(micros), Kind::Timestamp | Kind::TimestampTz) => matches!(*micros, i64::MIN | i64::MAX),
        (Datum::Bytes(interval), Kind::Interval) => Interval::from_bytes(interval).infinity_sign() != 0,
        _ => !key.float().is_finite() || !key.numeric().is_finite(),
    }
}

impl Frame {
    pub fn build(
        builder: &mut Builder<'_>,
        window: &plan::Window,
        frame: &plan::Frame<FrameOffset>,
        steps: &mut Steps,
        gathered: &mut Gathered,
    ) -> Result<Frame> {
        let descending = window.order_by.first().is_some_and(|key| key.order.descending);
        let mut bound = |bound: &FrameBound<FrameOffset>| match bound {
            FrameBound::UnboundedPreceding => Ok(Bound::PartitionStart),
            FrameBound::UnboundedFollowing => Ok(Bound::PartitionEnd),
            FrameBound::CurrentRow => Ok(Bound::Current),
            FrameBound::Preceding(offset) => Offset::build(builder, (offset, true), descending, steps, gathered),
            FrameBound::Following(offset) => Offset::build(builder, (offset, false), descending, steps, gathered),
        };
        Ok(Frame {
            units: frame.units,
            bounds: [bound(&frame.start)?, bound(&frame.end)?],
            marks: Default::default(),
            exclusion: frame.exclusion,
            end_of_peers: Mark::default(),
            last: [0; 3],
        })
    }

    pub fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        (self.marks, self.end_of_peers) = Default::default();
        for (bound, which) in self.bounds.iter_mut().zip(["starting", "ending"]) {
            if let Bound::Offset(offset) = bound {
                offset.open(which, machine, context)?;
            }
        }
        Ok(())
    }

    pub fn motion(&self) -> Motion {
        match self.exclusion {
            FrameExclusion::NoOthers if self.only_grows() => Motion::Grows,
            FrameExclusion::NoOthers => Motion::Slides,
            FrameExclusion::CurrentRow | FrameExclusion::Group | FrameExclusion::Ties => Motion::Excludes,
        }
    }

    /// The first row after the last frame's own that may have another frame.
    pub fn shared_until(&self) -> usize {
        let [row, _, end] = self.last;
        let ends_with_peers = self.units != FrameUnits::Rows && matches!(self.bounds[1], Bound::Current);
        let is_shared = self.only_grows() && (ends_with_peers || matches!(self.bounds[1], Bound::PartitionEnd));
        if is_shared { end } else { row + 1 }
    }

    /// Whether each frame is the one before with more rows at its end.
    pub fn only_grows(&self) -> bool {
        self.exclusion == FrameExclusion::NoOthers && matches!(self.bounds[0], Bound::PartitionStart)
    }

    /// The first row that may be read for the last frame or a later one, perhaps leaving aside its start.
    pub fn oldest(&self, ignores_start: bool) -> usize {
        let [row, start, end] = self.last;
        row.min(end).min(if ignores_start { end } else { start })
    }

    /// Computes the edges of the batch that is in the registers.
    pub fn compute_edges(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<()> {
        for bound in &mut self.bounds {
            if let Bound::Offset(offset) = bound
                && let Some(edges) = &mut offset.edges
            {
                let mut values = Column::new(machine.registers[edges.values].layout());
                edges.compute(machine, context, rows, &mut values)?;
                machine.registers[edges.values] = values;
            }
        }
        Ok(())
    }

    #[inline]
    fn locate(
        &mut self,
        is_end: bool,
        partition: &Partition<'_>,
        current: &Current<'_>,
        environment: &dyn Environment,
    ) -> Result<Option<usize>> {
        let mark = &mut self.marks[usize::from(is_end)];
        let steps = match &self.bounds[usize::from(is_end)] {
            Bound::PartitionStart => return Ok(Some(partition.rows.start)),
            Bound::PartitionEnd => return Ok(partition.end()),
            Bound::Current => 0,
            Bound::Offset(offset) => match &offset.edges {
                None => offset.steps,
                Some(edges) if current.batch.columns[edges.key].is_null(current.at) => 0,
                Some(edges) => return edges.locate((mark, is_end), partition, current, environment),
            },
        };
        if self.units != FrameUnits::Rows {
            return mark.advance_to_group(partition, (current.group + i64::from(is_end)).saturating_add(steps));
        }
        let row = (current.row + usize::from(is_end)).saturating_add_signed(steps as isize);
        Ok(if row > partition.rows.end { partition.end() } else { Some(row.max(partition.rows.start)) })
    }

    pub fn end_of_peers(&mut self, partition: &Partition<'_>, current: &Current<'_>) -> Result<Option<usize>> {
        self.end_of_peers.row = self.end_of_peers.row.max(current.row);
        self.end_of_peers.advance_to_group(partition, current.group + 1)
    }

    /// The frame of a row as three ranges in order, unless rows of it may be yet to come. With nothing to exclude, the
    /// first is all of it.
    pub fn of(
        &mut self,
        partition: &Partition<'_>,
        current: &Current<'_>,
        environment: &dyn Environment,
    ) -> Result<Option<[Range<usize>; 3]>> {
        let start = self.locate(false, partition, current, environment)?;
        let Some((start, end)) = start.zip(self.locate(true, partition, current, environment)?) else {
            return Ok(None);
        };
        self.last = [current.row, start, end];
        let (row, end) = (current.row, end.max(start));
        let (excluded, spared) = match self.exclusion {
            FrameExclusion::NoOthers => return Ok(Some([start..end, end..end, end..end])),
            FrameExclusion::CurrentRow => (row..row + 1, row..row),
            exclusion => {
                let Some(end) = self.end_of_peers(partition, current)? else { return Ok(None) };
                (current.first_peer..end, row..row + usize::from(exclusion == FrameExclusion::Ties))
            }
        };
        let parts = [start..excluded.start, spared, excluded.end..end];
        Ok(Some(parts.map(|part| part.start.clamp(start, end)..part.end.clamp(start, end))))
    }
}
