//! Dates, times, timestamps and intervals, on the proleptic Gregorian calendar.
//!
//! Text is cut into [`tokens`], which [`input`] or [`interval_input`] interprets. Values are counts from 2000-01-01,
//! which [`calendar`] turns into fields and back, and a [`TimeZone`] into local time and back.

mod abbreviations;
mod arithmetic;
pub(crate) mod calendar;
mod fields;
mod functions;
mod input;
mod interval;
mod interval_input;
pub(crate) mod output;
mod tokens;
pub(crate) mod zone;

pub(crate) use arithmetic::add_interval;
pub(crate) use functions::declare;
pub use interval::Interval;
pub use zone::{TimeZone, zone_abbreviations};

use crate::forms::Reader;
use crate::stored::at;
use crate::{Column, Datum, Environment, Error, Kind, Output, Result, bail};

pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;
/// 2000-01-01, in seconds since 1970 and as a Julian day.
pub(crate) const UNIX_EPOCH: i64 = 946_684_800;
pub(crate) const JULIAN_EPOCH: i64 = 2_451_545;

const DATE_INFINITY: i64 = i32::MAX as i64;
const DATE_NEGATIVE_INFINITY: i64 = i32::MIN as i64;
/// From 4714-11-24 BC to the end of 5874897.
const DATES: std::ops::Range<i64> = -JULIAN_EPOCH..2_145_031_949;
/// From 4714-11-24 BC to the end of 294276.
const TIMESTAMPS: std::ops::Range<i64> = -JULIAN_EPOCH * DAY..106_751_983 * DAY;
/// The largest offset from UTC, in seconds, is just under this.
const OFFSET_LIMIT: i32 = 16 * 3600;

/// The clock, as a `timestamptz`.
pub fn current_timestamp() -> i64 {
    let since_1970 = std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    since_1970.as_micros() as i64 - UNIX_EPOCH * SECOND
}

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

#[cold]
pub(crate) fn out_of_range(what: &str) -> Error {
    crate::error!(DATETIME_FIELD_OVERFLOW, "{what} out of range")
}

#[inline]
pub(crate) fn checked_date(days: i64) -> Result<i64> {
    if DATES.contains(&days) { Ok(days) } else { Err(out_of_range("date")) }
}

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
    pub fn from_bytes(bytes: &[u8]) -> TimeTz {
        TimeTz { micros: i64::from_be_bytes(at(bytes, 0)), offset: i32::from_be_bytes(at(bytes, 8)).wrapping_neg() }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [&self.micros.to_be_bytes()[..], &(-self.offset).to_be_bytes()].concat()
    }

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

/// Appends a value of one of this module's kinds, fitted to a type modifier.
pub(crate) fn push_fitted(kind: Kind, typmod: i32, value: &Datum<'_>, out: &mut Column) -> Result<()> {
    let round = |micros| round_micros(micros, typmod).unwrap_or(micros);
    match kind {
        Kind::Interval => out.put(Interval::from_bytes(value.bytes()).with_typmod(typmod)?),
        Kind::TimeTz => {
            let time = TimeTz::from_bytes(value.bytes());
            out.put(TimeTz { micros: round(time.micros), ..time })
        }
        Kind::Date => out.put(value.int()),
        _ => out.put(round(value.int())),
    }
}

pub(crate) fn push_text(
    kind: Kind,
    typmod: i32,
    text: &str,
    environment: &dyn Environment,
    out: &mut Column,
) -> Result<()> {
    match kind {
        Kind::Interval => out.put(interval_input::parse(text, typmod, environment)?.with_typmod(typmod)?),
        Kind::Time | Kind::TimeTz => {
            let time = input::parse_time(kind, text, environment)?;
            let micros = round_micros(time.micros, typmod).unwrap_or(time.micros);
            if kind == Kind::Time { out.put(micros) } else { out.put(TimeTz { micros, ..time }) }
        }
        _ => push_fitted(kind, typmod, &Datum::Int(input::parse_moment(kind, text, environment)?), out),
    }
}

pub(crate) fn push_binary(kind: Kind, typmod: i32, reader: &mut Reader<'_>, out: &mut Column) -> Result<()> {
    let value = match kind {
        Kind::Interval => Datum::Bytes(reader.take(16)?),
        Kind::TimeTz => Datum::Bytes(reader.take(12)?),
        Kind::Date => Datum::Int(reader.int32()?.into()),
        _ => Datum::Int(reader.int64()?),
    };
    let time = match kind {
        Kind::TimeTz => TimeTz::from_bytes(value.bytes()),
        _ => TimeTz { micros: value.int(), offset: 0 },
    };
    match kind {
        Kind::Time | Kind::TimeTz if !(0..=DAY).contains(&time.micros) => return Err(out_of_range("time")),
        Kind::TimeTz if time.offset.unsigned_abs() >= OFFSET_LIMIT as u32 => {
            bail!(INVALID_TIME_ZONE_DISPLACEMENT_VALUE, "time zone displacement out of range")
        }
        _ if infinity_sign(kind, value.int()) != 0 => {}
        Kind::Date => _ = checked_date(value.int())?,
        Kind::Timestamp | Kind::TimestampTz => _ = checked_timestamp(value.int().into())?,
        _ => {}
    }
    push_fitted(kind, typmod, &value, out)
}
