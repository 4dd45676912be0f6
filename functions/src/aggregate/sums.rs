//! `count`, `sum` and `avg` of numbers.

use std::ops::Range;

use cottle_types::{Builder, Call, Column, Kind, Numeric, Result, Row, Semantics};

use super::{State, folds, grouped};
use crate::{float, integer};

fn present(column: &Column, rows: Range<usize>) -> impl Iterator<Item = usize> + Clone {
    rows.filter(|&row| !column.is_null(row))
}

/// The state of `count`.
#[derive(Clone, Default)]
struct Count(i64);

impl State for Count {
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    fn add(&mut self, _: &Row<'_>) -> Result<()> {
        self.0 += 1;
        Ok(())
    }

    #[inline]
    fn add_rows(
        states: &mut [Self],
        group: impl Fn(usize) -> usize,
        _: &Call<'_>,
        columns: &[&Column],
        rows: Range<usize>,
    ) -> Result<isize> {
        match columns.first().filter(|column| column.has_nulls()) {
            Some(column) => rows.for_each(|row| states[group(row)].0 += i64::from(!column.is_null(row))),
            None => rows.for_each(|row| states[group(row)].0 += 1),
        }
        Ok(0)
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        self.0 += other.0;
        Ok(())
    }

    fn retract(&mut self, arguments: &[&Column], rows: Range<usize>) -> bool {
        self.0 -= arguments.first().map_or(rows.len(), |column| present(column, rows.clone()).count()) as i64;
        true
    }
}

/// 128 bits hold the sum of more rows than can be counted.
#[derive(Clone, Default)]
struct IntegerSum {
    sum: i128,
    count: i64,
}

impl IntegerSum {
    #[inline]
    fn fold(&mut self, _: &Call<'_>, value: &i64) -> Result<()> {
        self.sum += i128::from(*value);
        self.count += 1;
        Ok(())
    }

    fn total(&self) -> Option<Numeric> {
        (self.count > 0).then(|| Numeric::from_wide(self.sum, 0))
    }
}

impl State for IntegerSum {
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    folds!(i64);

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        self.sum += other.sum;
        self.count += other.count;
        Ok(())
    }

    fn retract(&mut self, arguments: &[&Column], rows: Range<usize>) -> bool {
        for row in present(arguments[0], rows) {
            self.sum -= i128::from(arguments[0].int(row));
            self.count -= 1;
        }
        true
    }
}

/// Values that share one scale, as those of a column do, are added as integers. The others go to `rest`.
#[derive(Default)]
#[repr(Rust, packed(8))]
struct NumericSum {
    digits: i128,
    count: i64,
    scale: u16,
    rest: Option<Box<Numeric>>,
}

impl NumericSum {
    #[inline]
    fn fold(&mut self, _: &Call<'_>, value: &Numeric) -> Result<()> {
        match value.as_scaled() {
            Some((digits, scale)) if scale == self.scale => self.digits += i128::from(digits),
            Some((digits, scale)) if self.count == 0 => (self.digits, self.scale) = (digits.into(), scale),
            _ => self.add_to_rest(value)?,
        }
        self.count += 1;
        Ok(())
    }

    #[inline(never)]
    fn add_to_rest(&mut self, value: &Numeric) -> Result<()> {
        self.rest = Some(Box::new(self.rest.take().unwrap_or_default().add(value)?));
        Ok(())
    }

    fn total(&self) -> Result<Option<Numeric>> {
        let sum = Numeric::from_wide(self.digits, self.scale);
        let sum = if let Some(rest) = &self.rest { sum.add(rest)? } else { sum };
        Ok((self.count > 0).then_some(sum))
    }
}

impl State for NumericSum {
    const COPY: Option<fn(&Self) -> Self> = Some(|sum| Self { rest: sum.rest.clone(), ..*sum });

    folds!(Numeric);

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        if self.count == 0 {
            *self = other;
            return Ok(());
        }
        self.count += other.count;
        if other.scale == self.scale && other.rest.is_none() {
            self.digits += other.digits;
            return Ok(());
        }
        other.total()?.map_or(Ok(()), |total| self.add_to_rest(&total))
    }

    fn retract(&mut self, arguments: &[&Column], rows: Range<usize>) -> bool {
        if self.rest.is_some() {
            return false;
        }
        for row in present(arguments[0], rows) {
            self.digits -= i128::from(arguments[0].numeric(row).as_scaled().map_or(0, |(digits, _)| digits));
            self.count -= 1;
        }
        if self.count == 0 {
            self.scale = 0;
        }
        true
    }
}

/// The state of `sum` and `avg` over floats.
#[derive(Default)]
struct FloatSum {
    sum: f64,
    count: i64,
}

impl FloatSum {
    #[inline]
    fn fold(&mut self, call: &Call<'_>, value: &f64) -> Result<()> {
        self.sum = if self.count == 0 { *value } else { float::add(call.result.kind, self.sum, *value)? };
        self.count += 1;
        Ok(())
    }
}

impl State for FloatSum {
    folds!(f64);

    fn merge(&mut self, call: &Call<'_>, other: Self) -> Result<()> {
        if other.count > 0 {
            self.fold(call, &other.sum)?;
            self.count += other.count - 1;
        }
        Ok(())
    }
}

fn average(total: Option<Numeric>, count: i64) -> Result<Option<Numeric>> {
    total.map(|total| total.divide(&count.into())).transpose()
}

pub(super) fn declare(b: &mut Builder) {
    for signature in ["count() int8", "count(any) int8"] {
        b.aggregate(signature, |_, _| grouped::<Count>(|state, _, out| out.put(state.0)))
            .infallible()
            .known_as(Semantics::Count);
    }
    for signature in ["sum(int2) int8", "sum(int4) int8"] {
        b.aggregate(signature, |_, _| {
            grouped::<IntegerSum>(|state, _, out| {
                out.put((state.count > 0).then_some(integer::fit(Kind::Int8, state.sum.try_into().ok())?))
            })
        })
        .infallible()
        .known_as(Semantics::Sum);
    }
    b.aggregate("sum(int8) numeric", |_, _| grouped::<IntegerSum>(|state, _, out| out.put(state.total())))
        .infallible()
        .known_as(Semantics::Sum);
    for signature in ["avg(int2) numeric", "avg(int4) numeric", "avg(int8) numeric"] {
        b.aggregate(signature, |_, _| {
            grouped::<IntegerSum>(|state, _, out| out.put(average(state.total(), state.count)?))
        })
        .infallible()
        .known_as(Semantics::Average);
    }
    b.aggregate("sum(numeric) numeric", |_, _| grouped::<NumericSum>(|state, _, out| out.put(state.total()?)))
        .infallible()
        .known_as(Semantics::Sum);
    b.aggregate("avg(numeric) numeric", |_, _| {
        grouped::<NumericSum>(|state, _, out| out.put(average(state.total()?, state.count)?))
    })
    .infallible()
    .known_as(Semantics::Average);
    for signature in ["sum(float4) float4", "sum(float8) float8"] {
        b.aggregate(signature, |_, _| {
            grouped::<FloatSum>(|state, _, out| out.put((state.count > 0).then_some(state.sum)))
        })
        .infallible()
        .known_as(Semantics::Sum);
    }
    for signature in ["avg(float4) float8", "avg(float8) float8"] {
        b.aggregate(signature, |_, _| {
            grouped::<FloatSum>(|state, _, out| {
                out.put((state.count > 0).then(|| (state.sum + 0.0) / state.count as f64))
            })
        })
        .infallible()
        .known_as(Semantics::Average);
    }
}
