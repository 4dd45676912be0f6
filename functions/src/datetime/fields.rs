//! `extract`, `date_part` and `date_trunc`.

use cottle_types::{Call, Column, Datum, Error, Kind, Numeric, Result, Row, Type, as_text, bail};

use super::calendar::{self, Date};
use super::tokens::Unit;
use super::{
    DAY, HOUR, Interval, JULIAN_EPOCH, MINUTE, SECOND, TimeTz, TimeZone, UNIX_EPOCH, checked_timestamp, infinity_sign,
};

/// Reads a unit, and checks that the type has it. This costs less than finding a prepared one would.
fn unit_for(word: &[u8], ty: Type, truncating: bool) -> Result<Unit> {
    use Unit::*;
    let word = as_text(word);
    let unit = Unit::parse(word).or_else(|| Unit::parse(&word.to_ascii_lowercase()));
    let Some(unit) = unit.filter(|&unit| !truncating || unit < DayOfWeek) else {
        let word = word.to_ascii_lowercase();
        return Err(Error::invalid_parameter(format!("unit \"{word}\" not recognized for type {ty}")));
    };
    let is_offset = matches!(unit, Timezone | TimezoneHour | TimezoneMinute);
    let supported = match ty.kind {
        _ if truncating => !is_offset && (unit != Week || ty.kind != Kind::Interval),
        _ if unit == Epoch => true,
        Kind::Date => unit >= Day && !is_offset,
        Kind::Time => unit <= Hour,
        Kind::TimeTz => unit <= Hour || is_offset,
        Kind::Timestamp => !is_offset,
        Kind::Interval => unit <= Millennium,
        _ => true,
    };
    if !supported {
        bail!(FEATURE_NOT_SUPPORTED, "unit \"{}\" not supported for type {ty}", word.to_ascii_lowercase());
    }
    Ok(unit)
}

/// A field of the time of day, or of an offset.
fn clock_field(unit: Unit, micros: i64, offset: i32) -> Numeric {
    match unit {
        Unit::Microsecond => (micros % MINUTE).into(),
        Unit::Millisecond => Numeric::from_scaled(micros % MINUTE, 3),
        Unit::Second => Numeric::from_scaled(micros % MINUTE, 6),
        Unit::Minute => (micros / MINUTE % 60).into(),
        Unit::Hour => (micros / HOUR).into(),
        Unit::Timezone => i64::from(offset).into(),
        Unit::TimezoneHour => i64::from(offset / 3600).into(),
        Unit::TimezoneMinute => i64::from(offset / 60 % 60).into(),
        _ => Numeric::from_scaled(micros - i64::from(offset) * SECOND, 6),
    }
}

/// The number of the century or millennium. There is no year 0, and so none of these is numbered 0 either.
pub(super) fn period_number(year: i64, length: i64) -> i64 {
    if year > 0 { (year + length - 1) / length } else { -((length - year) / length) }
}

#[inline]
fn calendar_field(unit: Unit, days: i64) -> Option<i64> {
    let date = Date::from_days(days);
    Some(match unit {
        Unit::Day => date.day,
        Unit::Week => calendar::iso_week(days).1,
        Unit::Month => date.month,
        Unit::Quarter => (date.month + 2) / 3,
        Unit::Year => period_number(date.year, 1),
        Unit::Decade => date.year.div_euclid(10),
        Unit::Century => period_number(date.year, 100),
        Unit::Millennium => period_number(date.year, 1000),
        Unit::DayOfWeek => calendar::weekday(days),
        Unit::IsoDayOfWeek => calendar::iso_weekday(days),
        Unit::DayOfYear => date.day_of_year(),
        Unit::IsoYear => period_number(calendar::iso_week(days).0, 1),
        _ => return None,
    })
}

fn interval_field(unit: Unit, interval: Interval) -> Option<Numeric> {
    let (months, days) = (i64::from(interval.months), i64::from(interval.days));
    Some(match unit {
        _ if interval.infinity_sign() != 0 => {
            let grows = matches!(unit, Unit::Hour | Unit::Day) || unit >= Unit::Year;
            return grows.then(|| Numeric::infinity(interval.infinity_sign()));
        }
        Unit::Day => days.into(),
        Unit::Week => (days / 7).into(),
        Unit::Month => (months % 12).into(),
        Unit::Quarter => (months % 12 / 3 + if months < 0 { -1 } else { 1 }).into(),
        Unit::Year | Unit::Decade | Unit::Century | Unit::Millennium => {
            (months / 12 / 10i64.pow(unit as u32 - Unit::Year as u32)).into()
        }
        // A whole year counts as 365.25 days, which is 5.25 more than its twelve months.
        Unit::Epoch => Numeric::from_wide(interval.span() + i128::from(months / 12) * i128::from(21 * DAY / 4), 6),
        _ => clock_field(unit, interval.micros, 0),
    })
}

#[inline]
fn field(unit: Unit, kind: Kind, value: &Datum<'_>, zone: &TimeZone) -> Result<Option<Numeric>> {
    let number = value.int();
    Ok(Some(match (kind, unit) {
        (Kind::Interval, _) => return Ok(interval_field(unit, Interval::from_bytes(value.bytes()))),
        (Kind::Time, _) => clock_field(unit, number, 0),
        (Kind::TimeTz, _) => {
            let time = TimeTz::from_bytes(value.bytes());
            clock_field(unit, time.micros, time.offset)
        }
        _ if infinity_sign(kind, number) != 0 => {
            let grows = (Unit::Year..=Unit::Millennium).contains(&unit) || unit >= Unit::IsoYear;
            return Ok(grows.then(|| Numeric::infinity(infinity_sign(kind, number))));
        }
        (Kind::Date, Unit::Epoch) => (number * (DAY / SECOND) + UNIX_EPOCH).into(),
        (Kind::Date, _) => calendar_field(unit, number).unwrap_or(number + JULIAN_EPOCH).into(),
        (_, Unit::Epoch) => Numeric::from_wide(i128::from(number) + i128::from(UNIX_EPOCH * SECOND), 6),
        _ => {
            let offset = if kind == Kind::TimestampTz { zone.offset_at(number) } else { 0 };
            let (days, time) = calendar::split(number + i64::from(offset) * SECOND);
            match calendar_field(unit, days) {
                Some(field) => field.into(),
                None if unit == Unit::Julian => {
                    Numeric::from(time).divide(&DAY.into())?.add(&(days + JULIAN_EPOCH).into())?
                }
                None => clock_field(unit, time, offset),
            }
        }
    }))
}

/// `extract`, which gives a `numeric`, and `date_part`, which gives a float.
pub(super) fn extract(call: &Call<'_>, arguments: &[&Column], rows: usize, out: &mut Column) -> Result<()> {
    let (ty, zone, mut unit) = (call.arguments[1], call.environment.time_zone(), None);
    let as_float = call.result.kind == Kind::Float8;
    for row in 0..rows {
        if arguments[0].is_null(row) || arguments[1].is_null(row) {
            out.push_null();
            continue;
        }
        // `date_part` reads a date as its midnight.
        let widened = as_float && ty.kind == Kind::Date;
        let unit = match unit {
            Some(unit) if arguments[0].is_constant() => unit,
            _ => *unit.insert(unit_for(arguments[0].bytes(row), if widened { Type::TIMESTAMP } else { ty }, false)?),
        };
        let value = arguments[1].datum(row);
        let result = match widened {
            true => field(
                unit,
                Kind::Timestamp,
                &Datum::Int(super::arithmetic::convert(ty.kind, Kind::Timestamp, value.int(), zone)?),
                zone,
            )?,
            false => field(unit, ty.kind, &value, zone)?,
        };
        if as_float { out.put(result.map(|result| result.to_f64())) } else { out.put(result) }?;
    }
    Ok(())
}

/// The microseconds in a unit of a day or less.
fn length_of(unit: Unit) -> i64 {
    [1, 1000, SECOND, MINUTE, HOUR].get(unit as usize).copied().unwrap_or(DAY)
}

/// `date_trunc` of a timestamp. With a zone, it is the local time there that is truncated.
pub(super) fn truncate_timestamp(a: &Row<'_>, zone: Option<&TimeZone>) -> Result<i64> {
    let (unit, value) = (unit_for(a.bytes(0), a.ty(1), true)?, a.int(1));
    if infinity_sign(Kind::Timestamp, value) != 0 {
        return Ok(value);
    }
    let (days, time) = calendar::split(zone.map_or(value, |zone| zone.to_local(value)));
    if unit < Unit::Day {
        return checked_timestamp((value - time % length_of(unit)).into());
    }
    let Date { year, month, .. } = Date::from_days(days);
    let start = match unit {
        Unit::Day => days,
        Unit::Week => days - calendar::iso_weekday(days) + 1,
        Unit::Month => calendar::days(year, month, 1),
        Unit::Quarter => calendar::days(year, month - (month - 1) % 3, 1),
        Unit::Year => calendar::days(year, 1, 1),
        Unit::Decade => calendar::days(year - year.rem_euclid(10), 1, 1),
        Unit::Century => calendar::days(year - (year - 1).rem_euclid(100), 1, 1),
        _ => calendar::days(year - (year - 1).rem_euclid(1000), 1, 1),
    };
    let local = calendar::join(start, 0);
    checked_timestamp(zone.map_or(local, |zone| zone.to_utc(local)))
}

/// `date_trunc` of an interval.
pub(super) fn truncate_interval(a: &Row<'_>) -> Result<Interval> {
    let (unit, interval) = (unit_for(a.bytes(0), Type::INTERVAL, true)?, a.interval(1));
    let months = match unit {
        _ if interval.infinity_sign() != 0 => return Ok(interval),
        _ if unit < Unit::Day => {
            return Ok(Interval { micros: interval.micros - interval.micros % length_of(unit), ..interval });
        }
        Unit::Day => return Ok(Interval { micros: 0, ..interval }),
        Unit::Month => 1,
        Unit::Quarter => 3,
        _ => 12 * 10i32.pow(unit as u32 - Unit::Year as u32),
    };
    Ok(Interval { months: interval.months / months * months, days: 0, micros: 0 })
}
