//! Ordered-set aggregates: percentiles, `mode`, and the rank that a hypothetical row would have.

use std::ops::Range;

use cottle_types::interrupt::{over, sort_by};
use cottle_types::{
    Accumulator, AccumulatorFactory, AggregateKind, Array, Body, Builder, ByteVector, Call, Column, Datum, Function,
    Interval, KeyOrder, Layout, Result, Row, Value, bail, encode_key,
};

use super::same_kind;
use crate::datetime::IntervalArithmetic;

/// One group's rows.
#[derive(Default)]
struct Group {
    /// The direct argument, or for a hypothetical row its key.
    direct: Value,
    keys: ByteVector,
    values: Option<Column>,
}

impl Group {
    fn size(&self) -> usize {
        self.keys.memory_size() + self.values.as_ref().map_or(0, Column::memory_size)
    }

    /// The numbers of the rows, in order.
    fn sorted(&self) -> Result<Vec<usize>> {
        let mut rows: Vec<usize> = (0..self.keys.len()).collect();
        sort_by(&mut rows, |&this, &that| self.keys.get(this).cmp(self.keys.get(that)))?;
        Ok(rows)
    }

    /// The keys of the rows that sort before the hypothetical one, and with `ties` of those beside it.
    fn preceding(&self, ties: bool) -> impl Iterator<Item = &[u8]> {
        let own = self.direct.datum().bytes();
        self.keys.iter().filter(move |&key| key < own || (ties && key == own))
    }
}

/// Appends an ordered-set aggregate's result, given the rows of a group.
type Finish = fn(&Group, &Call<'_>, &mut Column) -> Result<()>;

/// The accumulator of the WITHIN GROUP aggregates. It keeps every row of each group, to be ordered at the end.
struct OrderedSet {
    groups: Vec<Group>,
    orders: Vec<KeyOrder>,
    hypothetical: bool,
    heap_size: usize,
    finish: Finish,
}

fn ordered(orders: &[KeyOrder], hypothetical: bool, finish: Finish) -> Box<dyn Accumulator> {
    Box::new(OrderedSet { groups: Vec::new(), orders: orders.to_vec(), hypothetical, heap_size: 0, finish })
}

impl OrderedSet {
    fn add(&mut self, group: u32, a: &Row<'_>) -> Result<()> {
        let (group, first) = (&mut self.groups[group as usize], a.count() - self.orders.len());
        let write_key = |from: usize, key: &mut Vec<u8>| {
            let mut columns = (from..).zip(&self.orders);
            columns.try_for_each(|(i, &order)| encode_key(a.ty(i), a.columns[i], a.row, order, a.environment(), key))
        };
        if !self.hypothetical && a.is_null(first) {
            return Ok(());
        }
        if group.keys.is_empty() && self.hypothetical {
            let mut key = Vec::new();
            group.direct = write_key(0, &mut key).map(|()| Value::Bytes(key))?;
        } else if group.keys.is_empty() && first > 0 {
            group.direct = a.datum(0).to_value();
        }
        self.heap_size -= group.size();
        write_key(first, group.keys.buffer())?;
        group.keys.finish();
        if !self.hypothetical {
            group.values.get_or_insert_with(|| Column::of(a.ty(first))).push_datum(a.datum(first));
        }
        self.heap_size += group.size();
        Ok(())
    }
}

impl Accumulator for OrderedSet {
    fn resize(&mut self, groups: usize) {
        self.heap_size -= self.groups.iter().skip(groups).map(Group::size).sum::<usize>();
        self.groups.resize_with(groups, Group::default);
    }

    fn update(&mut self, call: &Call<'_>, groups: &[u32], columns: &[&Column]) -> Result<()> {
        groups.iter().enumerate().try_for_each(|(row, &group)| self.add(group, &Row { call, columns, row }))
    }

    fn update_group(&mut self, call: &Call<'_>, group: u32, columns: &[&Column], mut rows: Range<usize>) -> Result<()> {
        rows.try_for_each(|row| self.add(group, &Row { call, columns, row }))
    }

    fn merge(&mut self, _: &Call<'_>, other: &mut dyn Accumulator, groups: &[u32]) -> Result<()> {
        let other = same_kind::<Self>(other)?;
        other.heap_size = 0;
        for (from, &group) in other.groups.drain(..).zip(groups) {
            let to = &mut self.groups[group as usize];
            self.heap_size -= to.size();
            if to.keys.is_empty() {
                *to = from;
            } else {
                from.keys.iter().for_each(|key| to.keys.push(key));
                to.values.iter_mut().zip(&from.values).for_each(|(to, from)| to.extend_from(from, 0..from.len()));
            }
            self.heap_size += to.size();
        }
        Ok(())
    }

    fn finish(&mut self, call: &Call<'_>, groups: Range<usize>, out: &mut Column) -> Result<()> {
        self.groups[groups].iter().try_for_each(|group| (self.finish)(group, call, out))
    }

    fn forget(&mut self, groups: Range<usize>) {
        self.heap_size -= self.groups[groups].iter_mut().map(|group| std::mem::take(group).size()).sum::<usize>();
    }

    fn memory_size(&self) -> usize {
        size_of_val(self.groups.as_slice()) + self.heap_size
    }
}

/// Appends the value that lies a fraction of the way through the rows, between two of them if `continuous`.
fn push_percentile(
    values: &Column,
    sorted: &[usize],
    fraction: &Datum<'_>,
    continuous: bool,
    out: &mut Column,
) -> Result<()> {
    let &Datum::Float(fraction) = fraction else { return out.put(Datum::Null) };
    if !(0.0..=1.0).contains(&fraction) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "percentile value {fraction} is not between 0 and 1");
    }
    if !continuous {
        return out.put(values.datum(sorted[((fraction * sorted.len() as f64).ceil() as usize).saturating_sub(1)]));
    }
    let position = fraction * (sorted.len() - 1) as f64;
    let [low, high] = [position.floor(), position.ceil()].map(|index| values.datum(sorted[index as usize]));
    if position.fract() == 0.0 {
        out.put(low)
    } else if values.layout() == Layout::Float {
        out.put(low.float() + position.fract() * (high.float() - low.float()))
    } else {
        let [low, high] = [low, high].map(|bound| Interval::from_bytes(bound.bytes()));
        out.put(high.plus(low, -1)?.multiplied(position.fract())?.plus(low, 1)?)
    }
}

fn percentiles<const CONTINUOUS: bool>(group: &Group, call: &Call<'_>, out: &mut Column) -> Result<()> {
    let Some(values) = &group.values else { return out.put(Datum::Null) };
    let sorted = group.sorted()?;
    let Some(fractions) = group.direct.as_bytes().map(Array::new) else {
        return push_percentile(values, &sorted, &group.direct.datum(), CONTINUOUS, out);
    };
    let mut results = Column::new(values.layout());
    fractions.iter().try_for_each(|fraction| push_percentile(values, &sorted, &fraction, CONTINUOUS, &mut results))?;
    out.push_with(|buffer| {
        Array::write_each(call.arguments[1], fractions.dimensions(), &|index| results.datum(index), buffer)
    })
}

fn mode(group: &Group, _: &Call<'_>, out: &mut Column) -> Result<()> {
    let sorted = group.sorted()?;
    let commonest = sorted.chunk_by(|&a, &b| group.keys.get(a) == group.keys.get(b)).rev().max_by_key(|run| run.len());
    out.put(group.values.as_ref().zip(commonest).map(|(values, run)| values.datum(run[0])))
}

pub(super) fn declare(b: &mut Builder) {
    let mut add = |signature, kind, create: AccumulatorFactory| {
        _ = b.add(Function::new(signature, Body::Aggregate(kind, create)))
    };
    let one_direct = AggregateKind::OrderedSet { direct: 1 };
    for signature in [
        "percentile_cont(float8, float8) float8",
        "percentile_cont(float8, interval) interval",
        "percentile_cont(float8[], float8) float8[]",
        "percentile_cont(float8[], interval) interval[]",
    ] {
        add(signature, one_direct, |_, orders| ordered(orders, false, percentiles::<true>));
    }
    for signature in
        ["percentile_disc(float8, anyelement) anyelement", "percentile_disc(float8[], anyelement) anyarray"]
    {
        add(signature, one_direct, |_, orders| ordered(orders, false, percentiles::<false>));
    }
    add("mode(anyelement) anyelement", AggregateKind::OrderedSet { direct: 0 }, |_, orders| {
        ordered(orders, false, mode)
    });
    add("rank(variadic any) int8", AggregateKind::Hypothetical, |_, orders| {
        ordered(orders, true, |group, _, out| out.put(group.preceding(false).count() + 1))
    });
    add("dense_rank(variadic any) int8", AggregateKind::Hypothetical, |_, orders| {
        ordered(orders, true, |group, _, out| {
            out.put(over(group.preceding(false), |keys| keys.collect::<hashbrown::HashSet<_>>().len())? + 1)
        })
    });
    add("percent_rank(variadic any) float8", AggregateKind::Hypothetical, |_, orders| {
        ordered(orders, true, |group, _, out| {
            out.put(group.preceding(false).count() as f64 / group.keys.len().max(1) as f64)
        })
    });
    add("cume_dist(variadic any) float8", AggregateKind::Hypothetical, |_, orders| {
        ordered(orders, true, |group, _, out| {
            out.put((group.preceding(true).count() + 1) as f64 / (group.keys.len() + 1) as f64)
        })
    });
}
