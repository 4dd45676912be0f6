//! Dates, times, timestamps and intervals, on the proleptic Gregorian calendar.
//!
//! Text is cut into [`tokens`], which [`input`] or [`interval_input`] interprets. Values are counts from 2000-01-01,
//! which [`calendar`] turns into fields and back, and a [`TimeZone`] into local time and back.

mod abbreviations;
mod arithmetic;
pub(crate) mod calendar;
mod fields;
mod forms;
mod functions;
mod input;
mod interval;
mod interval_input;
pub(crate) mod output;
mod tokens;
pub(crate) mod zone;

pub(crate) use arithmetic::add_interval;
use cottle_types::stored::at;
pub(crate) use cottle_types::time::{DAY, HOUR, Interval, MINUTE, SECOND, TimeZone, UNIX_EPOCH, current_timestamp};
use cottle_types::{Builder, Column, Error, Kind, Output, Result};

pub(crate) use interval::IntervalArithmetic;
pub use zone::{zone_abbreviations, zone_from_setting};

/// 2000-01-01, as a Julian day.
pub(crate) const JULIAN_EPOCH: i64 = 2_451_545;

const DATE_INFINITY: i64 = i32::MAX as i64;
const DATE_NEGATIVE_INFINITY: i64 = i32::MIN as i64;
/// From 4714-11-24 BC to the end of 5874897.
const DATES: std::ops::Range<i64> = -JULIAN_EPOCH..2_145_031_949;
/// From 4714-11-24 BC to the end of 294276.
const TIMESTAMPS: std::ops::Range<i64> = -JULIAN_EPOCH * DAY..106_751_983 * DAY;
/// The largest offset from UTC, in seconds, is just under this.
const OFFSET_LIMIT: i32 = 16 * 3600;

/// 1 for a date or timestamp that is `infinity`, -1 for `-infinity`, and else 0.
#[inline]
pub(crate) fn infinity_sign(kind: Kind, value: i64) -> i64 {
    let (low, high) = if kind == Kind::Date { (DATE_NEGATIVE_INFINITY, DATE_INFINITY) } else { (i64::MIN, i64::MAX) };
    i64::from(value == high) - i64::from(value == low)
}

fn infinity(kind: Kind, sign: i64) -> i64 {
    match (kind == Kind::Date, sign > 0) {
        (true, true) => DATE_INFINITY,
        (true, false) => DATE_NEGATIVE_INFINITY,
        (false, true) => i64::MAX,
        (false, false) => i64::MIN,
    }
}

/// The error for a value that its type cannot hold. `what` names the type.
#[cold]
pub(crate) fn out_of_range(what: &str) -> Error {
    cottle_types::error!(DATETIME_FIELD_OVERFLOW, "{what} out of range")
}

/// The same count of days, or an error if it is no finite `date`.
#[inline]
pub(crate) fn checked_date(days: i64) -> Result<i64> {
    if DATES.contains(&days) { Ok(days) } else { Err(out_of_range("date")) }
}

/// The same count of microseconds, or an error if it is no finite timestamp.
#[inline]
pub(crate) fn checked_timestamp(micros: i128) -> Result<i64> {
    i64::try_from(micros).ok().filter(|micros| TIMESTAMPS.contains(micros)).ok_or_else(|| out_of_range("timestamp"))
}

/// A time of day with its offset. The stored form is PostgreSQL's binary one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TimeTz {
    pub micros: i64,
    /// Seconds east of Greenwich.
    pub offset: i32,
}

impl TimeTz {
    /// Reads the stored form, whose offset counts seconds west of Greenwich.
    pub fn from_bytes(bytes: &[u8]) -> TimeTz {
        TimeTz { micros: i64::from_be_bytes(at(bytes, 0)), offset: i32::from_be_bytes(at(bytes, 8)).wrapping_neg() }
    }

    /// The stored form: the microseconds, then the offset in seconds west of Greenwich.
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.micros.to_be_bytes()[..], &(-self.offset).to_be_bytes()].concat()
    }

    /// The same time in UTC. It does not wrap around midnight, so it may be negative or longer than a day.
    pub fn utc_micros(self) -> i64 {
        self.micros - i64::from(self.offset) * SECOND
    }
}

impl Output for TimeTz {
    fn push_to(self, out: &mut Column) -> Result<()> {
        out.put(self.to_bytes())
    }
}

/// Rounds to that many digits of a second. A negative precision means all of them.
pub(crate) fn round_micros(micros: i64, precision: i32) -> Option<i64> {
    if !(0..6).contains(&precision) {
        return Some(micros);
    }
    let unit = 10i64.pow(6 - precision as u32);
    Some(micros.checked_add(unit / 2 * micros.signum())? / unit * unit)
}

pub(crate) fn declare(b: &mut Builder) {
    forms::declare(b);
    functions::declare(b);
}
