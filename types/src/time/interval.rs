//! `interval`: months, days and microseconds, which stay apart because months and days vary in length.

use super::DAY;
use crate::stored::at;
use crate::{Column, Output, Result, Row};

/// The stored form is PostgreSQL's binary one. `==` compares the fields; SQL compares the [`span`](Self::span).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    pub const INFINITY: Interval = Interval { months: i32::MAX, days: i32::MAX, micros: i64::MAX };
    pub const NEGATIVE_INFINITY: Interval = Interval { months: i32::MIN, days: i32::MIN, micros: i64::MIN };

    /// Reads the 16 bytes of the stored form.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Interval {
        let (days, months) = (i32::from_be_bytes(at(bytes, 8)), i32::from_be_bytes(at(bytes, 12)));
        Interval { micros: i64::from_be_bytes(at(bytes, 0)), days, months }
    }

    /// The stored form: microseconds, days and months, each big-endian.
    pub fn to_bytes(self) -> [u8; 16] {
        let [days, months] = [self.days, self.months].map(|field| u128::from(field as u32));
        (u128::from(self.micros as u64) << 64 | days << 32 | months).to_be_bytes()
    }

    /// The months, days and microseconds.
    pub fn wide(self) -> [i128; 3] {
        [self.months.into(), self.days.into(), self.micros.into()]
    }

    /// The length in microseconds, with 30 days to a month and 24 hours to a day.
    pub fn span(self) -> i128 {
        let [months, days, micros] = self.wide();
        (months * 30 + days) * i128::from(DAY) + micros
    }

    /// 1 for `infinity`, -1 for `-infinity`, and else 0.
    pub fn infinity_sign(self) -> i64 {
        i64::from(self == Interval::INFINITY) - i64::from(self == Interval::NEGATIVE_INFINITY)
    }
}

impl Output for Interval {
    fn push_to(self, out: &mut Column) -> Result<()> {
        out.put(&self.to_bytes()[..])
    }
}

impl Row<'_> {
    /// The argument at this position, which must be an `interval` that is not NULL.
    pub fn interval(&self, index: usize) -> Interval {
        Interval::from_bytes(self.bytes(index))
    }
}
