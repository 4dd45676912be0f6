//! Conversions between dates and timestamps, and their sums and differences.
//!
//! Where a function takes a zone, it is given for a `timestamptz` and is `None` for a `timestamp`.

use cottle_types::{Error, Kind, Result, bail};

use super::calendar::{self, Date};
use super::interval::IntervalArithmetic;
use super::{DAY, Interval, TimeZone, checked_date, checked_timestamp, infinity, infinity_sign, out_of_range};

fn sign_of(timestamp: i64) -> i64 {
    infinity_sign(Kind::Timestamp, timestamp)
}

/// A finite date or timestamp as the instant or local time that the kind `to` would hold, with no limit on its range.
#[inline]
fn convert_finite(from: Kind, to: Kind, value: i64, zone: &TimeZone) -> i128 {
    let micros = if from == Kind::Date { calendar::join(value, 0) } else { value.into() };
    match (from == Kind::TimestampTz, to == Kind::TimestampTz) {
        (true, false) => zone.to_local(value).into(),
        (false, true) => zone.to_utc(micros),
        _ => micros,
    }
}

/// Casts between `date`, `timestamp` and `timestamptz`.
#[inline]
pub(super) fn convert(from: Kind, to: Kind, value: i64, zone: &TimeZone) -> Result<i64> {
    match infinity_sign(from, value) {
        0 if to == Kind::Date => checked_date(convert_finite(from, to, value, zone).div_euclid(DAY.into()) as i64),
        0 => checked_timestamp(convert_finite(from, to, value, zone)),
        sign => Ok(infinity(to, sign)),
    }
}

/// Where a value lies among those of the kind `to`, even beyond that kind's range.
#[inline]
pub(super) fn position(from: Kind, to: Kind, value: i64, zone: &TimeZone) -> i128 {
    match infinity_sign(from, value) {
        0 => convert_finite(from, to, value, zone),
        sign => i128::MAX * i128::from(sign),
    }
}

/// The date so many days later, if that is in range. An infinite date stays as it is.
#[inline]
pub(super) fn add_days(date: i64, days: i64) -> Result<i64> {
    if infinity_sign(Kind::Date, date) != 0 { Ok(date) } else { checked_date(date + days) }
}

/// `a - b` for two dates, which must be finite.
#[inline]
pub(super) fn days_between(a: i64, b: i64) -> Result<i64> {
    if infinity_sign(Kind::Date, a) != 0 || infinity_sign(Kind::Date, b) != 0 {
        bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite dates");
    }
    Ok(a - b)
}

/// Adds the months and then the days to the local time, and the rest to the instant.
pub(crate) fn add_interval(mut timestamp: i64, interval: Interval, zone: Option<&TimeZone>) -> Result<i64> {
    match (sign_of(timestamp), interval.infinity_sign()) {
        (0, 0) => {}
        (own, other) if own == -other => return Err(out_of_range("timestamp")),
        (own, other) => return Ok(infinity(Kind::Timestamp, own + other)),
    }
    for (months, days) in [(interval.months, 0), (0, interval.days)].into_iter().filter(|&step| step != (0, 0)) {
        let (day, time) = calendar::split(zone.map_or(timestamp, |zone| zone.to_local(timestamp)));
        let day =
            if months == 0 { day + i64::from(days) } else { Date::from_days(day).plus_months(months.into()).days() };
        let local = calendar::join(day, time);
        timestamp = checked_timestamp(zone.map_or(local, |zone| zone.to_utc(local)))?;
    }
    checked_timestamp(i128::from(timestamp) + i128::from(interval.micros))
}

/// Adds (`sign` 1) or subtracts (-1) an interval's time part. The result wraps around midnight.
pub(super) fn add_to_time(time: i64, interval: Interval, sign: i64) -> Result<i64> {
    if interval.infinity_sign() != 0 {
        bail!(DATETIME_FIELD_OVERFLOW, "cannot add an infinite interval to a time");
    }
    Ok((time + sign * (interval.micros % DAY)).rem_euclid(DAY))
}

/// `a - b` for two timestamps, in days of 24 hours and the rest.
pub(super) fn difference(a: i64, b: i64) -> Result<Interval> {
    if sign_of(a) != 0 || sign_of(b) != 0 {
        return Interval::infinity(sign_of(a) - sign_of(b));
    }
    Interval::checked(0, 0, i128::from(a) - i128::from(b))?.justified(true, false)
}

/// The difference field by field, borrowing the length of the earlier value's month.
pub(super) fn age(a: i64, b: i64, zone: Option<&TimeZone>) -> Result<Interval> {
    if sign_of(a) != 0 || sign_of(b) != 0 {
        return difference(a, b);
    }
    let [(late, late_time), (early, early_time)] = [a.max(b), a.min(b)].map(|value| {
        let (day, time) = calendar::split(zone.map_or(value, |zone| zone.to_local(value)));
        (Date::from_days(day), time)
    });
    let (borrowed, micros) = calendar::split(late_time - early_time);
    let (mut months, mut days) =
        ((late.year - early.year) * 12 + late.month - early.month, late.day - early.day + borrowed);
    while days < 0 {
        days += calendar::days_in_month(early.year, early.month);
        months -= 1;
    }
    let interval = Interval::checked(months.into(), days.into(), micros.into())?;
    if a < b { interval.negated() } else { Ok(interval) }
}

/// `date_bin`: the start of the stride, counted from `origin`, in which a timestamp lies.
pub(super) fn bin(stride: Interval, timestamp: i64, origin: i64) -> Result<i64> {
    if sign_of(timestamp) != 0 {
        return Ok(timestamp);
    }
    if sign_of(origin) != 0 {
        return Err(out_of_range("origin"));
    }
    if stride.months != 0 && stride.infinity_sign() == 0 {
        return Err(Error::unsupported("binning timestamps into intervals of months or years"));
    }
    let (Ok(width), Some(distance)) = (i64::try_from(stride.span()), timestamp.checked_sub(origin)) else {
        return Err(out_of_range("interval"));
    };
    if width <= 0 {
        bail!(DATETIME_FIELD_OVERFLOW, "stride must be greater than zero");
    }
    checked_timestamp(i128::from(timestamp) - i128::from(distance.rem_euclid(width)))
}

/// SQL's OVERLAPS, for periods whose ends may come in either order or be NULL.
pub(super) fn overlaps(first: [Option<i64>; 2], second: [Option<i64>; 2]) -> Option<bool> {
    let ordered = |period: [Option<i64>; 2]| match period {
        [Some(a), Some(b)] => Some((i64::min(a, b), Some(i64::max(a, b)))),
        [a, b] => Some((a.or(b)?, None)),
    };
    let (a, b) = (ordered(first)?, ordered(second)?);
    let (early, late) = if a.0 < b.0 { (a, b) } else { (b, a) };
    if early.0 != late.0 && late.0 < early.1? { Some(true) } else { early.1.and(late.1).map(|_| early.0 == late.0) }
}
