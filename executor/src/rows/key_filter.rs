//! A summary of a hash join's integer keys, by which the scan beneath it drops rows before decoding them.

use cottle_types::Column;

/// Bits for each key when they are hashed, which lets about one absent key in this many through.
const BITS_PER_KEY: u64 = 16;

/// A bit for each value in the keys' range is exact, and is preferred up to this size whatever their number.
const SMALL_BITMAP: u64 = 1 << 23;

/// How many rows a filter is tried on before it is judged.
const TRIAL_ROWS: usize = 1 << 15;

/// A set that holds every key and perhaps a few other values.
pub(crate) struct KeyFilter {
    least: i64,
    /// The greatest key less the least.
    span: u64,
    /// A value's distance from the least, multiplied by this and shifted right, is its bit.
    multiplier: u64,
    shift: u32,
    words: Vec<u64>,
}

impl KeyFilter {
    pub fn new(keys: &Column) -> KeyFilter {
        let present = || keys.ints().iter().enumerate().filter(|&(row, _)| !keys.is_null(row)).map(|(_, &key)| key);
        let least = present().min().unwrap_or(0);
        let span = present().max().unwrap_or(0).abs_diff(least);
        let hashed = (keys.len().max(4) as u64 * BITS_PER_KEY).next_power_of_two();
        let (bits, multiplier, shift) = match span < hashed.max(SMALL_BITMAP) {
            true => (span + 1, 1, 0),
            false => (hashed, 0x9e37_79b9_7f4a_7c15, 64 - hashed.ilog2()),
        };
        let mut filter = KeyFilter { least, span, multiplier, shift, words: vec![0; bits.div_ceil(64) as usize] };
        for key in present() {
            let bit = filter.bit(key.wrapping_sub(least) as u64);
            filter.words[bit / 64] |= 1 << (bit % 64);
        }
        filter
    }

    #[inline]
    fn bit(&self, distance: u64) -> usize {
        (distance.wrapping_mul(self.multiplier) >> self.shift) as usize
    }

    #[inline]
    pub fn admits(&self, value: i64) -> bool {
        let distance = value.wrapping_sub(self.least) as u64;
        let bit = self.bit(distance.min(self.span));
        (distance <= self.span) & (self.words[bit / 64] >> (bit % 64) & 1 == 1)
    }

    /// Keeps those of `rows` whose value, at the same position in `values`, may be a key.
    pub fn narrow(&self, values: &[i64], rows: &mut Vec<u32>) {
        let mut count = 0;
        for (position, &value) in values.iter().enumerate() {
            rows[count] = rows[position];
            count += usize::from(self.admits(value));
        }
        rows.truncate(count);
    }

    /// A filter is given up once it has let most rows through for a while.
    pub fn is_worthwhile(tested: usize, passed: usize) -> bool {
        tested < TRIAL_ROWS || passed < tested / 4 * 3
    }
}

#[cfg(test)]
mod tests {
    use cottle_types::Layout;

    use super::*;

    #[test]
    fn every_key_passes_and_few_others_do() {
        for scale in [1, 1_000_003, i64::MAX / 1000] {
            let values: Vec<i64> = (-1000..1000).map(|number| number * scale).collect();
            let mut keys = Column::new(Layout::Int);
            keys.push_null();
            values.iter().step_by(10).for_each(|&key| keys.push_int(key));
            let mut rows: Vec<u32> = (0..2000).collect();
            KeyFilter::new(&keys).narrow(&values, &mut rows);
            assert!((0..2000).step_by(10).all(|row| rows.contains(&row)) && rows.len() < 500, "{scale}");
        }
    }
}
