//! Variance, standard deviation, covariance and regression.

use std::ops::Range;

use cottle_types::{
    AccumulatorFactory, AggregateKind, Body, Builder, Call, Column, Function, Layout, Result, Row, Type,
};

use super::exact_moments::ExactMoments;
use super::{State, grouped};
use crate::float;

/// The state of `regr_count`.
#[derive(Clone, Default)]
struct Pairs(i64);

impl State for Pairs {
    const STRICT_ARGUMENTS: usize = 2;
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    fn add(&mut self, _: &Row<'_>) -> Result<()> {
        self.0 += 1;
        Ok(())
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        self.0 += other.0;
        Ok(())
    }
}

/// Sums of `x` and `y` and of the products of their deviations, kept by Youngs and Cramer's stable method.
/// With one argument, `x` and `y` are the same.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

impl Moments {
    /// The sums with one more pair, which `is_single` if both are the one argument.
    #[inline]
    fn with(&self, x: f64, y: f64, is_single: bool) -> Moments {
        let mut next = Moments { count: self.count + 1.0, x: self.x + x, y: self.y + y, ..*self };
        if self.count > 0.0 {
            let (dx, dy, pairs) = (x * next.count - next.x, y * next.count - next.y, next.count * self.count);
            if is_single {
                next.xx += dx * dx / pairs;
                (next.yy, next.xy) = (next.xx, next.xx);
            } else {
                let weight = 1.0 / pairs;
                next.xx += dx * dx * weight;
                next.yy += dy * dy * weight;
                next.xy += dx * dy * weight;
            }
        }
        next
    }

    /// Stores new sums. One that is infinite has overflowed, unless an input was infinite too.
    fn advance(&mut self, next: Moments, inputs: [f64; 2]) -> Result<()> {
        let (x_finite, y_finite) =
            (self.x.is_finite() && inputs[0].is_finite(), self.y.is_finite() && inputs[1].is_finite());
        if (x_finite && (next.x.is_infinite() || next.xx.is_infinite()))
            || (y_finite && (next.y.is_infinite() || next.yy.is_infinite()))
        {
            return Err(float::overflow());
        }
        let known = |sum: f64, finite: bool| if finite { sum } else { f64::NAN };
        *self = Moments {
            xx: known(next.xx, x_finite),
            yy: known(next.yy, y_finite),
            xy: known(next.xy, x_finite && y_finite),
            ..next
        };
        Ok(())
    }

    fn spread(&self, sum: f64, sample: bool) -> Option<f64> {
        let freedom = self.count - f64::from(u8::from(sample));
        (freedom > 0.0).then(|| sum / freedom)
    }
}

impl State for Moments {
    const STRICT_ARGUMENTS: usize = 2;

    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        let (y, x) = (row.float(0), row.float(row.count() - 1));
        self.advance(self.with(x, y, row.count() == 1), [x, y])
    }

    #[inline]
    fn add_rows(
        states: &mut [Self],
        group: impl Fn(usize) -> usize,
        _: &Call<'_>,
        columns: &[&Column],
        rows: Range<usize>,
    ) -> Result<isize> {
        let (ys, xs) = (columns[0], columns[columns.len() - 1]);
        let has_nulls = xs.has_nulls() || ys.has_nulls();
        for row in rows.filter(|&row| !has_nulls || !(xs.is_null(row) || ys.is_null(row))) {
            let (state, x, y) = (&mut states[group(row)], xs.float(row), ys.float(row));
            let next = state.with(x, y, columns.len() == 1);
            // If any of the sums is not finite, nor is this.
            if (next.x + next.y + next.xx + next.yy).is_finite() {
                *state = next;
            } else {
                state.advance(next, [x, y])?;
            }
        }
        Ok(0)
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        if self.count == 0.0 || other.count == 0.0 {
            *self = if self.count == 0.0 { other } else { *self };
            return Ok(());
        }
        let count = self.count + other.count;
        let (dx, dy) = (self.x / self.count - other.x / other.count, self.y / self.count - other.y / other.count);
        let between = |a: f64, b: f64| self.count * other.count * a * b / count;
        let (xx, yy) = (self.xx + other.xx + between(dx, dx), self.yy + other.yy + between(dy, dy));
        let next = Moments {
            count,
            x: self.x + other.x,
            y: self.y + other.y,
            xx,
            yy,
            xy: self.xy + other.xy + between(dx, dy),
        };
        self.advance(next, [other.x, other.y])
    }
}

fn spread<const SAMPLE: bool, const ROOT: bool>(
    call: &Call<'_>,
    _: &[cottle_types::KeyOrder],
) -> Box<dyn cottle_types::Accumulator> {
    match call.result.layout() {
        Layout::Float => {
            grouped::<Moments>(|m, _, out| out.put(m.spread(m.xx, SAMPLE).map(|v| if ROOT { v.sqrt() } else { v })))
        }
        _ => grouped::<ExactMoments>(|m, _, out| out.put(m.spread(SAMPLE, ROOT)?)),
    }
}

pub(super) fn declare(b: &mut Builder) {
    let spreads: [(&str, AccumulatorFactory); 6] = [
        ("var_pop", spread::<false, false>),
        ("var_samp", spread::<true, false>),
        ("variance", spread::<true, false>),
        ("stddev_pop", spread::<false, true>),
        ("stddev_samp", spread::<true, true>),
        ("stddev", spread::<true, true>),
    ];
    for (name, create) in spreads {
        for ty in [Type::INT2, Type::INT4, Type::INT8, Type::NUMERIC, Type::FLOAT4, Type::FLOAT8] {
            let result = if ty.layout() == Layout::Float { Type::FLOAT8 } else { Type::NUMERIC };
            b.add(Function::typed(name, &[ty], result, Body::Aggregate(AggregateKind::Plain, create)));
        }
    }
    macro_rules! of_pairs {
        ($($name:literal => |$m:ident| $result:expr,)*) => {$(
            b.aggregate(concat!($name, "(float8, float8) float8"), |_, _| {
                grouped::<Moments>(|$m, _, out| out.put(if $m.count > 0.0 { $result } else { None }))
            });
        )*};
    }
    of_pairs! {
        "regr_avgx" => |m| Some(m.x / m.count),
        "regr_avgy" => |m| Some(m.y / m.count),
        "regr_sxx" => |m| Some(m.xx),
        "regr_syy" => |m| Some(m.yy),
        "regr_sxy" => |m| Some(m.xy),
        "covar_pop" => |m| m.spread(m.xy, false),
        "covar_samp" => |m| m.spread(m.xy, true),
        "corr" => |m| (m.xx != 0.0 && m.yy != 0.0).then(|| m.xy / (m.xx * m.yy).sqrt()),
        "regr_r2" => |m| (m.xx != 0.0).then(|| if m.yy == 0.0 { 1.0 } else { m.xy * m.xy / (m.xx * m.yy) }),
        "regr_slope" => |m| (m.xx != 0.0).then(|| m.xy / m.xx),
        "regr_intercept" => |m| (m.xx != 0.0).then(|| (m.y - m.x * m.xy / m.xx) / m.count),
    }
    b.aggregate("regr_count(float8, float8) int8", |_, _| grouped::<Pairs>(|pairs, _, out| out.put(pairs.0)));
}
