//! Writes dates, times and intervals in each `DateStyle` and `IntervalStyle`.

use cottle_types::{DateFormat, DateOrder, DateStyle, Datum, Environment, IntervalStyle, Kind};

use super::calendar::{self, DAY_NAMES, Date, MONTH_NAMES, year_of_era};
use super::{Interval, MINUTE, SECOND, TimeTz, TimeZone, infinity_sign};
use crate::integer;

/// Appends a number's magnitude in at least `width` digits.
#[inline(always)]
pub(crate) fn padded(value: i64, width: usize, out: &mut Vec<u8>) {
    match (value.unsigned_abs(), width) {
        (value @ 0..100, 2) => out.extend_from_slice(&two_digits(value).to_le_bytes()),
        (value @ 0..10_000, 4) => {
            let digits = u32::from(two_digits(value / 100)) | u32::from(two_digits(value % 100)) << 16;
            out.extend_from_slice(&digits.to_le_bytes())
        }
        (value, _) => write_any_padded(value, width, out),
    }
}

/// The two digits of a number below 100, the first in the low byte.
#[inline(always)]
fn two_digits(value: u64) -> u16 {
    u16::from_le_bytes([b'0' + value as u8 / 10, b'0' + value as u8 % 10])
}

#[inline(never)]
fn write_any_padded(value: u64, width: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(value);
    (digits.len()..width).for_each(|_| out.push(b'0'));
    out.extend_from_slice(digits.as_bytes());
}

#[inline(always)]
fn joined([first, second, third]: [(i64, usize); 3], joint: u8, out: &mut Vec<u8>) {
    padded(first.0, first.1, out);
    out.push(joint);
    padded(second.0, second.1, out);
    out.push(joint);
    padded(third.0, third.1, out);
}

/// Appends the magnitude of a fraction of a second, if there is one.
fn write_fraction(micros: i64, out: &mut Vec<u8>) {
    if micros != 0 {
        out.push(b'.');
        padded(micros, 6, out);
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

fn write_clock(micros: i64, hour_width: usize, out: &mut Vec<u8>) {
    let [hour, minute, second, fraction] = calendar::clock(micros);
    joined([(hour, hour_width), (minute, 2), (second, 2)], b':', out);
    write_fraction(fraction, out);
}

/// Appends an offset from UTC, as in `+05:30`. Zero seconds are left out, and then zero minutes unless
/// `always_minutes`.
pub(crate) fn write_offset(offset: i32, always_minutes: bool, out: &mut Vec<u8>) {
    out.push(if offset < 0 { b'-' } else { b'+' });
    let seconds = i64::from(offset.unsigned_abs());
    padded(seconds / 3600, 2, out);
    if always_minutes || seconds % 3600 != 0 {
        out.push(b':');
        padded(seconds / 60 % 60, 2, out);
    }
    if seconds % 60 != 0 {
        out.push(b':');
        padded(seconds % 60, 2, out);
    }
}

fn write_day(date: Date, style: DateStyle, out: &mut Vec<u8>) {
    let (year, month, day) = ((year_of_era(date.year), 4), (date.month, 2), (date.day, 2));
    let local = if style.order == DateOrder::Dmy { [day, month, year] } else { [month, day, year] };
    match style.format {
        DateFormat::Iso => joined([year, month, day], b'-', out),
        DateFormat::Sql => joined(local, b'/', out),
        DateFormat::Postgres => joined(local, b'-', out),
        DateFormat::German => joined([day, month, year], b'.', out),
    }
}

/// `zone` is given for a `timestamptz`. With `xsd`, the ISO style takes the form that XML and JSON use.
fn write_timestamp(value: i64, zone: Option<&TimeZone>, style: DateStyle, xsd: bool, out: &mut Vec<u8>) -> Date {
    let offset = zone.map_or(0, |zone| zone.offset_at(value));
    let (days, time) = calendar::split(value + i64::from(offset) * SECOND);
    let date = Date::from_days(days);
    if style.format == DateFormat::Postgres {
        let (weekday, month) =
            (&DAY_NAMES[calendar::weekday(days) as usize][..3], &MONTH_NAMES[date.month as usize - 1][..3]);
        let start = match style.order {
            DateOrder::Dmy => format!("{weekday} {:02} {month} ", date.day),
            _ => format!("{weekday} {month} {:02} ", date.day),
        };
        out.extend_from_slice(start.as_bytes());
        write_clock(time, 2, out);
        out.push(b' ');
        padded(year_of_era(date.year), 4, out);
    } else {
        write_day(date, style, out);
        out.push(if xsd { b'T' } else { b' ' });
        write_clock(time, 2, out);
    }
    match zone {
        Some(_) if style.format == DateFormat::Iso => write_offset(offset, xsd, out),
        Some(zone) => out.extend_from_slice(format!(" {}", zone.abbreviation_at(value)).as_bytes()),
        None => {}
    }
    date
}

/// Appends the text of a value of one of the date and time kinds.
pub(crate) fn write(kind: Kind, value: &Datum<'_>, xsd: bool, environment: &dyn Environment, out: &mut Vec<u8>) {
    let style = if xsd { DateStyle::default() } else { environment.date_style() };
    let date = match (kind, infinity_sign(kind, value.int())) {
        (Kind::Interval, _) => {
            return write_interval(Interval::from_bytes(value.bytes()), environment.interval_style(), out);
        }
        (Kind::Time, _) => return write_clock(value.int(), 2, out),
        (Kind::TimeTz, _) => {
            let time = TimeTz::from_bytes(value.bytes());
            write_clock(time.micros, 2, out);
            return write_offset(time.offset, xsd, out);
        }
        (_, sign @ (-1 | 1)) => return write_infinity(sign, out),
        (Kind::Date, _) => {
            let date = Date::from_days(value.int());
            write_day(date, style, out);
            date
        }
        _ => {
            write_timestamp(value.int(), (kind == Kind::TimestampTz).then(|| environment.time_zone()), style, xsd, out)
        }
    };
    if date.year <= 0 {
        out.extend_from_slice(b" BC");
    }
}

fn write_infinity(sign: i64, out: &mut Vec<u8>) {
    out.extend_from_slice(if sign < 0 { b"-infinity" } else { b"infinity" });
}

/// Appends a signed number of seconds with its fraction.
fn write_seconds(micros: i64, out: &mut Vec<u8>) {
    out.extend((micros < 0).then_some(b'-'));
    padded(micros / SECOND, 1, out);
    write_fraction(micros % SECOND, out);
}

fn write_interval(interval: Interval, style: IntervalStyle, out: &mut Vec<u8>) {
    if interval.infinity_sign() != 0 {
        return write_infinity(interval.infinity_sign(), out);
    }
    let [hours, minutes, ..] = calendar::clock(interval.micros);
    let fields = [(interval.months / 12).into(), (interval.months % 12).into(), interval.days.into(), hours, minutes];
    match style {
        IntervalStyle::Postgres => write_postgres(&fields, interval.micros, out),
        IntervalStyle::PostgresVerbose => write_verbose(&fields, interval.micros % MINUTE, out),
        IntervalStyle::SqlStandard => write_standard(interval, out),
        IntervalStyle::Iso8601 => write_iso(&fields, interval.micros, out),
    }
}

const UNIT_NAMES: [&str; 5] = ["year", "mon", "day", "hour", "min"];

fn write_quantity(value: i64, unit: &str, out: &mut Vec<u8>) {
    integer::write(value, out);
    out.push(b' ');
    out.extend_from_slice(unit.as_bytes());
    out.extend((value != 1).then_some(b's'));
    out.push(b' ');
}

/// `-1 years +2 days 03:04:05`: a plus sign follows a negative field.
fn write_postgres(fields: &[i64; 5], micros: i64, out: &mut Vec<u8>) {
    let mut previous = 0;
    for (&value, unit) in fields[..3].iter().zip(UNIT_NAMES).filter(|(value, _)| **value != 0) {
        out.extend((previous < 0 && value > 0).then_some(b'+'));
        write_quantity(value, unit, out);
        previous = value;
    }
    if micros == 0 && previous != 0 {
        out.pop();
    } else {
        out.extend(if micros < 0 { Some(b'-') } else { (previous < 0).then_some(b'+') });
        write_clock(micros, 2, out);
    }
}

/// `@ 1 year -2 days 5 secs ago`: the first field is made positive.
fn write_verbose(fields: &[i64; 5], seconds: i64, out: &mut Vec<u8>) {
    let sign = fields.iter().copied().find(|&value| value != 0).unwrap_or(seconds).signum();
    out.extend_from_slice(if sign == 0 { b"@ 0 " } else { b"@ " });
    for (&value, unit) in fields.iter().zip(UNIT_NAMES).filter(|(value, _)| **value != 0) {
        write_quantity(value * sign, unit, out);
    }
    if seconds != 0 {
        write_seconds(seconds * sign, out);
        out.extend_from_slice(if seconds.abs() == SECOND { b" sec " } else { b" secs " });
    }
    out.pop();
    if sign < 0 {
        out.extend_from_slice(b" ago");
    }
}

/// `1-2` or `-3 4:05:06`; what SQL cannot write shows all three parts, each with its sign.
fn write_standard(Interval { months, days, micros }: Interval, out: &mut Vec<u8>) {
    let signs = [months.signum().into(), days.signum().into(), micros.signum()];
    let [month_sign, day_sign, time_sign] = signs.map(|sign| if sign < 0 { '-' } else { '+' });
    let (year_month, day) = (format!("{}-{}", (months / 12).abs(), (months % 12).abs()), days.unsigned_abs());
    let minus = if signs.contains(&-1) { "-" } else { "" };
    let start = match signs {
        [0, 0, 0] => return out.push(b'0'),
        [_, 0, 0] => return out.extend_from_slice(format!("{minus}{year_month}").as_bytes()),
        [0, 0, _] => minus.to_owned(),
        [0, a, b] if a != -b => format!("{minus}{day} "),
        _ => format!("{month_sign}{year_month} {day_sign}{day} {time_sign}"),
    };
    out.extend_from_slice(start.as_bytes());
    write_clock(micros, 1, out);
}

/// `P1Y2M3DT4H5M6S`.
fn write_iso(fields: &[i64; 5], micros: i64, out: &mut Vec<u8>) {
    let is_zero = micros == 0 && *fields == [0; 5];
    out.push(b'P');
    for (&value, &unit) in fields.iter().zip(b"YMDHM") {
        out.extend((unit == b'H' && (micros != 0 || is_zero)).then_some(b'T'));
        if value != 0 {
            integer::write(value, out);
            out.push(unit);
        }
    }
    if micros % MINUTE != 0 || is_zero {
        write_seconds(micros % MINUTE, out);
        out.push(b'S');
    }
}
