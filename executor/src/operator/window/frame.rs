//! Which rows of its partition are in a row's frame.

use std::ops::Range;

use cottle_optimizer::plan::{self, FrameBound, FrameExclusion, FrameOffset, FrameUnits};
use cottle_types::{Column, Datum, Environment, Interval, Kind, Result, SqlState, Type, bail, compare_datums};

use super::{Gathered, Partition};
use crate::Context;
use crate::builder::Builder;
use crate::expression::{Guarded, Scalar, Steps};
use crate::machine::Machine;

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
    values: Column,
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
    exclusion: FrameExclusion,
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
            Some(range) => Some(Edges {
                edge: builder.guarded(&range.edge)?,
                ty: range.key.ty,
                key: gathered.position(builder.compile(&range.key, steps)?),
                descending,
                adds: preceding == descending,
                values: Column::of(range.edge.ty),
                all_rows: Vec::new(),
            }),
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
    fn gather(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<()> {
        let overflows =
            |state| matches!(state, SqlState::NUMERIC_VALUE_OUT_OF_RANGE | SqlState::DATETIME_FIELD_OVERFLOW);
        self.all_rows.clear();
        self.all_rows.extend(0..rows as u32);
        match self
            .edge
            .evaluate(machine, context, (&self.all_rows, rows), |edges| self.values.extend_from(edges, 0..rows))
        {
            Err(error) if overflows(error.state) => {}
            outcome => return outcome,
        }
        for row in 0..rows {
            match self.edge.evaluate_beside(machine, context, (row, 1), |edge| self.values.push_from(edge, 0)) {
                Err(error) if overflows(error.state) => self.values.push_null(),
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// The first row that lies past the edge of `row`, whose key is not NULL, or at it if the frame starts there.
    fn locate(
        &self,
        partition: &Partition<'_>,
        row: usize,
        is_end: bool,
        environment: &dyn Environment,
    ) -> Result<usize> {
        let (keys, edge) = (&partition.batch.columns[self.key], self.values.datum(row));
        let (own, mut search) = (keys.datum(row), partition.rows.clone());
        // Infinity minus infinity has no value, and every key but NaN counts as within such a frame.
        let undefined = is_nan(&edge) && !is_nan(&own) || edge.is_null() && is_infinite(self.ty, &own);
        while !search.is_empty() {
            let middle = search.start + search.len() / 2;
            let key = keys.datum(middle);
            let is_before = if key.is_null() || (undefined && is_nan(&key)) {
                middle < row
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
            };
            search = if is_before { middle + 1..search.end } else { search.start..middle };
        }
        Ok(search.start)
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
        Ok(Frame { units: frame.units, bounds: [bound(&frame.start)?, bound(&frame.end)?], exclusion: frame.exclusion })
    }

    pub fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        for (bound, which) in self.bounds.iter_mut().zip(["starting", "ending"]) {
            if let Bound::Offset(offset) = bound {
                offset.open(which, machine, context)?;
            }
        }
        Ok(())
    }

    fn edges(&mut self) -> impl Iterator<Item = &mut Edges> {
        self.bounds
            .iter_mut()
            .filter_map(|bound| if let Bound::Offset(offset) = bound { offset.edges.as_mut() } else { None })
    }

    pub fn clear(&mut self) {
        self.edges().for_each(|edges| edges.values.clear());
    }

    /// Follows the gathering of the batch that is in the registers.
    pub fn gather_edges(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<()> {
        self.edges().try_for_each(|edges| edges.gather(machine, context, rows))
    }

    fn locate(
        &self,
        is_end: bool,
        partition: &Partition<'_>,
        (row, group): (usize, usize),
        environment: &dyn Environment,
    ) -> Result<usize> {
        let steps = match &self.bounds[usize::from(is_end)] {
            Bound::PartitionStart => return Ok(partition.rows.start),
            Bound::PartitionEnd => return Ok(partition.rows.end),
            Bound::Current => 0,
            Bound::Offset(offset) => match &offset.edges {
                None => offset.steps,
                Some(edges) if partition.batch.columns[edges.key].is_null(row) => 0,
                Some(edges) => return edges.locate(partition, row, is_end, environment),
            },
        };
        let moved = |from: usize| (from + usize::from(is_end)).saturating_add_signed(steps as isize);
        Ok(match self.units {
            FrameUnits::Rows => moved(row).clamp(partition.rows.start, partition.rows.end),
            _ => partition.peers[moved(group).min(partition.peers.len() - 1)],
        })
    }

    /// The frame of a row, given with its group of peers, as three ranges in order. With nothing to exclude, the
    /// first is all of it.
    pub fn of(
        &self,
        partition: &Partition<'_>,
        (row, group): (usize, usize),
        environment: &dyn Environment,
    ) -> Result<[Range<usize>; 3]> {
        let start = self.locate(false, partition, (row, group), environment)?;
        let end = self.locate(true, partition, (row, group), environment)?.max(start);
        let peers = partition.peers[group]..partition.peers[group + 1];
        let (excluded, spared) = match self.exclusion {
            FrameExclusion::NoOthers => return Ok([start..end, end..end, end..end]),
            FrameExclusion::CurrentRow => (row..row + 1, row..row),
            FrameExclusion::Group => (peers, row..row),
            FrameExclusion::Ties => (peers, row..row + 1),
        };
        Ok([start..excluded.start, spared, excluded.end..end]
            .map(|part| part.start.clamp(start, end)..part.end.clamp(start, end)))
    }
}
