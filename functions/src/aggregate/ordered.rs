//! Ordered-set aggregates: percentiles, `mode`, and the rank that a hypothetical row would have.

use std::cmp::Ordering;
use std::ops::Range;

use cottle_types::interrupt::{STEP, over, sort_by, spend};
use cottle_types::{
    Accumulator, AccumulatorFactory, AggregateKind, Array, Body, Builder, ByteVector, Call, Column, Data, Datum,
    Function, Interval, KeyOrder, Kind, Layout, Numeric, Result, Row, Type, Value, bail, encode_key,
};

use super::same_kind;
use crate::datetime::IntervalArithmetic;

/// One group's rows.
#[derive(Default)]
struct Group {
    /// The direct argument, or for a hypothetical row its key.
    direct: Value,
    /// Empty if the values are numbers, which are ordered as they are.
    keys: ByteVector,
    values: Option<Column>,
    is_descending: bool,
}

/// A row, with a number that sorts as the row does as far as it differs from another's.
#[derive(Clone, Copy)]
struct Ranked {
    prefix: u64,
    row: usize,
}

/// The digits of a `numeric` below this are exact as a float.
const SHORT: u64 = 1 << 53;

/// Whether a type's values are ordered as the numbers that a column holds for them.
fn is_number(ty: Type) -> bool {
    matches!(ty.layout(), Layout::Int | Layout::Float | Layout::Numeric) && ty.kind != Kind::Enum
}

/// A number that sorts as the float does in SQL, where the zeros are equal and NaN is last.
fn float_prefix(value: f64) -> u64 {
    match (value + 0.0).to_bits() {
        _ if value.is_nan() => u64::MAX,
        bits if bits >> 63 == 1 => !bits,
        bits => bits | 1 << 63,
    }
}

impl Group {
    fn size(&self) -> usize {
        self.keys.memory_size() + self.values.as_ref().map_or(0, Column::memory_size)
    }

    fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.values.is_none()
    }

    /// The rows, in the order in which they came.
    fn ranked(&self) -> Result<Vec<Ranked>> {
        fn rank(prefixes: impl Iterator<Item = u64>, flip: u64) -> Result<Vec<Ranked>> {
            over(prefixes.enumerate(), |all| all.map(|(row, prefix)| Ranked { prefix: prefix ^ flip, row }).collect())
        }
        let flip = if self.is_descending { u64::MAX } else { 0 };
        match self.values.as_ref().filter(|_| self.keys.is_empty()).map(Column::data) {
            Some(Data::Int(values)) => rank(values.iter().map(|&value| value as u64 ^ 1 << 63), flip),
            Some(Data::Float(values)) => rank(values.iter().copied().map(float_prefix), flip),
            Some(Data::Numeric(values)) => {
                // Only the float of a short number is quickly had. Unless all are short, the prefixes tell nothing.
                let is_short = |value: &Numeric| matches!(value.as_scaled(), Some((digits, ..=18)) if digits.unsigned_abs() < SHORT);
                let are_short = values.iter().all(is_short);
                rank(values.iter().map(|value| if are_short { float_prefix(value.to_f64()) } else { 0 }), flip)
            }
            _ => {
                let prefix =
                    |key: &[u8]| u64::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)));
                rank(self.keys.iter().map(prefix), 0)
            }
        }
    }

    #[inline]
    fn compare(&self, a: &Ranked, b: &Ranked) -> Ordering {
        a.prefix.cmp(&b.prefix).then_with(|| match self.values.as_ref().map(Column::data) {
            _ if !self.keys.is_empty() => self.keys.get(a.row).cmp(self.keys.get(b.row)),
            Some(Data::Numeric(values)) if self.is_descending => values[b.row].cmp(&values[a.row]),
            Some(Data::Numeric(values)) => values[a.row].cmp(&values[b.row]),
            _ => Ordering::Equal,
        })
    }

    /// The rows, in order. Equal ones stay in the order in which they came.
    fn sorted(&self) -> Result<Vec<Ranked>> {
        let mut rows = self.ranked()?;
        sort_by(&mut rows, |a, b| self.compare(a, b))?;
        Ok(rows)
    }

    /// The rows, of which at least those at these places are where [`sorted`](Self::sorted) has them.
    fn sorted_at(&self, mut places: Vec<usize>) -> Result<Vec<Ranked>> {
        // A selection cannot be interrupted, so it is not used for work that may take long.
        const MOST_STEPS: usize = 1 << 23;
        let count = self.values.as_ref().map_or(0, Column::len);
        if places.len() > 16 || self.size().max(count * places.len()) > 16 * MOST_STEPS || count > MOST_STEPS {
            return self.sorted();
        }
        places.sort_unstable();
        places.dedup();
        let (mut rows, mut settled) = (self.ranked()?, 0);
        for place in places {
            spend(STEP * (count - settled))?;
            rows[settled..].select_nth_unstable_by(place - settled, |a, b| self.compare(a, b).then(a.row.cmp(&b.row)));
            settled = place + 1;
        }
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
        if group.is_empty() && self.hypothetical {
            let mut key = Vec::new();
            group.direct = write_key(0, &mut key).map(|()| Value::Bytes(key))?;
        } else if group.is_empty() && first > 0 {
            group.direct = a.datum(0).to_value();
        }
        self.heap_size -= group.size();
        if self.hypothetical || !is_number(a.ty(first)) {
            write_key(first, group.keys.buffer())?;
            group.keys.finish();
        }
        group.is_descending = self.orders[0].descending;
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
            if to.is_empty() {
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

/// The places in the order of the two rows between which a fraction lies. They are the same unless `continuous`.
fn places_of(fraction: f64, count: usize, continuous: bool) -> [usize; 2] {
    let position = fraction * (count - 1) as f64;
    match continuous {
        true => [position.floor() as usize, position.ceil() as usize],
        false => [((fraction * count as f64).ceil() as usize).saturating_sub(1); 2],
    }
}

/// Appends the value that lies a fraction of the way through the rows, between two of them if `continuous`.
fn push_percentile(
    values: &Column,
    sorted: &[Ranked],
    fraction: &Datum<'_>,
    continuous: bool,
    out: &mut Column,
) -> Result<()> {
    let &Datum::Float(fraction) = fraction else { return out.put(Datum::Null) };
    if !(0.0..=1.0).contains(&fraction) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "percentile value {fraction} is not between 0 and 1");
    }
    let position = fraction * (sorted.len() - 1) as f64;
    let [low, high] = places_of(fraction, sorted.len(), continuous).map(|place| values.datum(sorted[place].row));
    if !continuous || position.fract() == 0.0 {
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
    let fractions = group.direct.as_bytes().map(Array::new);
    let wanted = fractions.iter().flat_map(Array::iter).chain(fractions.is_none().then(|| group.direct.datum()));
    let valid = wanted.map(|fraction| fraction.float()).filter(|fraction| (0.0..=1.0).contains(fraction));
    let sorted = group.sorted_at(valid.flat_map(|fraction| places_of(fraction, values.len(), CONTINUOUS)).collect())?;
    let Some(fractions) = fractions else {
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
    let commonest = sorted.chunk_by(|a, b| group.compare(a, b).is_eq()).rev().max_by_key(|run| run.len());
    out.put(group.values.as_ref().zip(commonest).map(|(values, run)| values.datum(run[0].row)))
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
