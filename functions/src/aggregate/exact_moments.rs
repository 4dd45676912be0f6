//! The variance and standard deviation of integers and `numeric`s, from exact sums.

use std::ops::Range;

use cottle_types::numeric::Decimal;
use cottle_types::{Call, Column, Layout, Numeric, Result, Row};

use super::State;

/// The sum of some values and that of their squares, as integers. The values share a scale, and each has 64 bits.
#[derive(Clone, Copy, Default)]
struct ScaledSums {
    sum: i128,
    squares: i128,
    scale: u16,
}

/// The same for any values.
#[derive(Clone, Default)]
struct WideSums {
    sum: Decimal,
    squares: Decimal,
    /// Whether some value was NaN or infinite.
    is_undefined: bool,
}

impl WideSums {
    fn add(&mut self, other: &WideSums) {
        self.sum = self.sum.add(&other.sum);
        self.squares = self.squares.add(&other.squares);
        self.is_undefined |= other.is_undefined;
    }
}

impl From<ScaledSums> for WideSums {
    fn from(ScaledSums { sum, squares, scale }: ScaledSums) -> WideSums {
        let scale = i32::from(scale);
        WideSums { sum: Decimal::new(sum, scale), squares: Decimal::new(squares, 2 * scale), is_undefined: false }
    }
}

/// Values that share one scale, as those of a column do, are summed as integers. The others go to `rest`.
#[derive(Clone, Default)]
pub(super) struct ExactMoments {
    count: i64,
    scaled: ScaledSums,
    rest: Option<Box<WideSums>>,
}

#[inline]
fn scaled_value(column: &Column, row: usize) -> Option<ScaledSums> {
    let (digits, scale) =
        if column.layout() == Layout::Int { (column.int(row), 0) } else { column.numeric(row).as_scaled()? };
    Some(ScaledSums { sum: digits.into(), squares: i128::from(digits) * i128::from(digits), scale })
}

impl State for ExactMoments {
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    #[inline]
    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        match scaled_value(row.columns[0], row.row) {
            Some(value) => self.add_scaled(value),
            None => {
                cottle_types::spend(row.numeric(0).cost())?;
                let sum = row.numeric(0).finite();
                let value = WideSums { squares: sum.multiply(&sum), sum, is_undefined: !row.numeric(0).is_finite() };
                self.rest.get_or_insert_default().add(&value);
            }
        }
        self.count += 1;
        Ok(())
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        if other.count > 0 {
            self.add_scaled(other.scaled);
        }
        other.rest.inspect(|rest| self.rest.get_or_insert_default().add(rest));
        self.count += other.count;
        Ok(())
    }

    fn retract(&mut self, arguments: &[&Column], rows: Range<usize>) -> bool {
        if self.rest.is_some() {
            return false;
        }
        for value in rows.filter(|row| !arguments[0].is_null(*row)).filter_map(|row| scaled_value(arguments[0], row)) {
            self.scaled.sum -= value.sum;
            self.scaled.squares -= value.squares;
            self.count -= 1;
        }
        true
    }
}

impl ExactMoments {
    #[inline]
    fn add_scaled(&mut self, more: ScaledSums) {
        if self.count == 0 {
            self.scaled = more;
        } else if let Some(squares) =
            self.scaled.squares.checked_add(more.squares).filter(|_| more.scale == self.scaled.scale)
        {
            self.scaled = ScaledSums { sum: self.scaled.sum + more.sum, squares, scale: more.scale };
        } else {
            self.rest.get_or_insert_default().add(&more.into());
        }
    }

    /// The variance of a `sample` or else of a population, or its `root`.
    pub fn spread(&self, sample: bool, root: bool) -> Result<Option<Numeric>> {
        let freedom = self.count - i64::from(sample);
        if freedom <= 0 {
            return Ok(None);
        }
        self.narrow_spread(freedom, root).map_or_else(|| self.wide_spread(freedom, root), Ok).map(Some)
    }

    /// The same as [`ExactMoments::wide_spread`] in 128 bits, if those are enough.
    fn narrow_spread(&self, freedom: i64, root: bool) -> Option<Numeric> {
        let ScaledSums { sum, squares, scale } = self.rest.is_none().then_some(self.scaled)?;
        let numerator = squares.checked_mul(self.count.into())? - sum.checked_mul(sum)?;
        if numerator <= 0 {
            return Some(Numeric::ZERO);
        }
        let squared_scale = scale.checked_mul(2).filter(|scale| *scale < 100)?;
        let denominator = self.count.checked_mul(freedom)?;
        let result_scale = Numeric::from_wide(numerator, squared_scale).quotient_scale(&denominator.into());
        let result_scale = u16::try_from(result_scale).ok()?;
        let power = |exponent: u16| 10_u128.checked_pow(exponent.into());
        let dividend = numerator.unsigned_abs().checked_mul(power(result_scale.checked_sub(squared_scale)?)?)?;
        let divisor = u128::from(denominator.unsigned_abs());
        let mut digits = dividend.checked_add(divisor / 2)? / divisor;
        if root {
            digits = rounded_root(digits, power(result_scale)?)?;
        }
        Some(Numeric::from_wide(digits.try_into().ok()?, result_scale))
    }

    fn wide_spread(&self, freedom: i64, root: bool) -> Result<Numeric> {
        let mut sums = WideSums::from(self.scaled);
        self.rest.iter().for_each(|rest| sums.add(rest));
        if sums.is_undefined {
            return Ok(Numeric::NAN);
        }
        let count = Numeric::from(self.count);
        let numerator = count.finite().multiply(&sums.squares).subtract(&sums.sum.multiply(&sums.sum));
        if numerator.signum() <= 0 {
            return Ok(Numeric::ZERO);
        }
        let denominator = count.multiply(&freedom.into())?;
        let scale = Numeric::from_decimal(numerator.clone())?.quotient_scale(&denominator);
        let variance = Numeric::from_decimal(numerator.divide(&denominator.finite(), scale))?;
        if root { Numeric::from_decimal(variance.finite().square_root(variance.scale().into())) } else { Ok(variance) }
    }
}

/// The integer nearest to the square root of `a * b`, if that is below 2^80. The product may have more than 128 bits.
fn rounded_root(a: u128, b: u128) -> Option<u128> {
    let estimate = (a as f64 * b as f64).sqrt();
    if !(1.0..2_f64.powi(80)).contains(&estimate) {
        return None;
    }
    // The estimate is right to 50 bits, so the product less its square fits, and wrapping arithmetic gives that exactly.
    let excess = |root: i128| (a.wrapping_mul(b) as i128).wrapping_sub(root.wrapping_mul(root));
    let mut root = estimate as i128;
    root += (excess(root) as f64 / (2.0 * estimate)) as i128;
    // The nearest integer `r` has `r² - r < a * b <= r² + r`.
    while excess(root) > root {
        root += 1;
    }
    while excess(root) <= -root {
        root -= 1;
    }
    root.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrow_arithmetic_gives_what_wide_arithmetic_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let (mut moments, scale, bits) = (ExactMoments::default(), random.u16(..7), random.u32(1..50));
            for _ in 0..random.usize(2..9) {
                let digits = random.i128(-(1 << bits)..1 << bits);
                moments.add_scaled(ScaledSums { sum: digits, squares: digits * digits, scale });
                moments.count += 1;
            }
            let root = random.bool();
            if let Some(narrow) = moments.narrow_spread(moments.count - 1, root) {
                let wide = moments.wide_spread(moments.count - 1, root).unwrap();
                assert_eq!(narrow.to_string(), wide.to_string());
            }
        }
    }
}
