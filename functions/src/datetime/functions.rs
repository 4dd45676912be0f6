//! The casts, operators and functions of dates, times and intervals.

use cottle_types::lift::{map1, map2};
use cottle_types::{
    Body, Builder, Call, CastContext, Column, CompareOp, Environment, Error, Function, Kernel, Kind, Prepared, Result,
    Row, RowSource, Type, bail, lift,
};

use super::arithmetic::{self, add_interval, add_to_time, convert, position};
use super::calendar::{self, Date};
use super::interval::{IntervalArithmetic, IntervalSum};
use super::zone::{NamedZone, Zone};
use super::{
    DAY, HOUR, Interval, MINUTE, SECOND, TimeTz, TimeZone, UNIX_EPOCH, checked_date, checked_timestamp,
    current_timestamp, fields, infinity, infinity_sign, out_of_range, tokens,
};
use crate::aggregate::grouped;
use crate::comparison::comparison_name;
use crate::float;

/// The session's zone, if the argument is a `timestamptz`.
fn zone_of<'a>(a: &Row<'a>, index: usize) -> Option<&'a TimeZone> {
    (a.ty(index).kind == Kind::TimestampTz).then(|| a.environment().time_zone())
}

/// The zone that a text argument names.
fn named_zone<'a>(a: &Row<'a>, index: usize) -> Result<Prepared<'a, NamedZone>> {
    a.prepared(index, a.environment().time_zone())
}

/// Lends the zone that an argument names, or the session's if the call has no such argument.
fn with_zone<T>(a: &Row<'_>, index: usize, work: impl FnOnce(&Zone) -> T) -> Result<T> {
    Ok(match a.call.arguments.get(index).map(|ty| ty.kind) {
        Some(Kind::Interval) => work(&Zone::from_interval(a.interval(index))?),
        Some(kind) if kind.is_string() => work(&named_zone(a, index)?.zone),
        _ => work(&Zone::Named(a.environment().time_zone().clone())),
    })
}

/// An argument's time of day and offset. An infinite timestamp has none.
fn time_of(a: &Row<'_>, index: usize) -> Option<TimeTz> {
    match a.ty(index).kind {
        Kind::TimeTz => Some(TimeTz::from_bytes(a.bytes(index))),
        Kind::Time => Some(TimeTz { micros: a.int(index), offset: 0 }),
        kind if infinity_sign(kind, a.int(index)) != 0 => None,
        _ => {
            let offset = zone_of(a, index).map_or(0, |zone| zone.offset_at(a.int(index)));
            Some(TimeTz { micros: (a.int(index) + i64::from(offset) * SECOND).rem_euclid(DAY), offset })
        }
    }
}

/// The start of the session's current day, in local time.
fn today(environment: &dyn Environment) -> i64 {
    environment.time_zone().to_local(environment.transaction_time()).div_euclid(DAY) * DAY
}

/// Adds or subtracts the interval argument, whichever side it is on, to or from the other.
fn shift<const SIGN: i64>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let index = usize::from(a.ty(0).kind == Kind::Interval);
    let (kind, interval) = (a.ty(index).kind, a.interval(1 - index));
    match kind {
        Kind::Time => out.put(add_to_time(a.int(index), interval, SIGN)?),
        Kind::TimeTz => {
            let time = TimeTz::from_bytes(a.bytes(index));
            out.put(TimeTz { micros: add_to_time(time.micros, interval, SIGN)?, ..time })
        }
        _ => {
            let named = if a.count() > 2 { Some(named_zone(a, 2)?) } else { None };
            let start = convert(kind, a.call.result.kind, a.int(index), TimeZone::utc())?;
            let interval = if SIGN < 0 { interval.negated()? } else { interval };
            out.put(add_interval(start, interval, named.as_ref().map(|named| &named.whole).or(zone_of(a, index)))?)
        }
    }
}

/// A date and a time, in either order, as one timestamp.
fn combine(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let index = usize::from(a.ty(0).kind != Kind::Date);
    let utc = match (infinity_sign(Kind::Date, a.int(index)), time_of(a, 1 - index)) {
        (0, Some(time)) => calendar::join(a.int(index), time.utc_micros()),
        (sign, _) => return out.put(infinity(Kind::Timestamp, sign)),
    };
    let needs_zone = a.call.result.kind == Kind::TimestampTz && a.ty(1 - index).kind == Kind::Time;
    out.put(checked_timestamp(if needs_zone { a.environment().time_zone().to_utc(utc) } else { utc })?)
}

/// `AT TIME ZONE` and `AT LOCAL`.
fn at_time_zone(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let index = a.count() - 1;
    let kind = a.ty(index).kind;
    if kind != Kind::TimeTz && infinity_sign(kind, a.int(index)) != 0 {
        return out.put(a.int(index));
    }
    with_zone(a, 0, |zone| match kind {
        Kind::TimeTz => {
            let offset = zone.offset_at(a.environment().transaction_time());
            let micros = TimeTz::from_bytes(a.bytes(index)).utc_micros() + i64::from(offset) * SECOND;
            out.put(TimeTz { micros: micros.rem_euclid(DAY), offset })
        }
        Kind::Timestamp => out.put(checked_timestamp(zone.to_utc(a.int(index).into()))?),
        _ => {
            let offset = i64::from(zone.offset_at(a.int(index))) * SECOND;
            out.put(checked_timestamp(i128::from(a.int(index)) + i128::from(offset))?)
        }
    })?
}

fn make_date(year: i64, month: i64, day: i64) -> Result<i64> {
    let date = Date { year: year + i64::from(year < 0), month, day };
    if year == 0 || !date.is_valid() {
        bail!(DATETIME_FIELD_OVERFLOW, "date field value out of range: {year}-{month:02}-{day:02}");
    }
    checked_date(date.days())
}

fn make_time(hour: i64, minute: i64, seconds: f64) -> Result<i64> {
    let micros = float::to_i64(seconds * SECOND as f64).filter(|micros| (0..=MINUTE).contains(micros));
    match micros.filter(|_| (0..=24).contains(&hour) && (0..60).contains(&minute)) {
        Some(micros) if hour * HOUR + minute * MINUTE + micros <= DAY => Ok(hour * HOUR + minute * MINUTE + micros),
        _ => bail!(DATETIME_FIELD_OVERFLOW, "time field value out of range: {hour}:{minute:02}:{seconds:02}"),
    }
}

fn make_timestamp(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let local = calendar::join(make_date(a.int(0), a.int(1), a.int(2))?, make_time(a.int(3), a.int(4), a.float(5))?);
    let name = a.optional(6).map_or("", |name| name.text());
    let zone = match tokens::offset(name) {
        _ if a.call.result.kind == Kind::Timestamp => Zone::Offset(0),
        Ok(offset) => Zone::Offset(offset),
        Err(tokens::Problem::Format) if !name.starts_with(|c: char| c.is_ascii_digit()) => {
            with_zone(a, 6, Zone::clone)?
        }
        Err(_) => return Err(Error::invalid_parameter(format!("invalid numeric time zone \"{name}\""))),
    };
    out.put(checked_timestamp(zone.to_utc(local))?)
}

fn make_interval(a: &Row<'_>) -> Result<Interval> {
    let [years, months, weeks, days, hours, minutes] = std::array::from_fn(|index| i128::from(a.int(index)));
    let micros = float::fit(Kind::Float8, a.float(6) * SECOND as f64, a.float(6).is_infinite(), true)?;
    let micros = float::to_i64(micros).ok_or_else(|| out_of_range("interval"))?;
    Interval::checked(years * 12, weeks * 7, 0)?;
    Interval::checked(
        years * 12 + months,
        weeks * 7 + days,
        (hours * 60 + minutes) * i128::from(MINUTE) + i128::from(micros),
    )
}

fn from_unix_seconds(seconds: f64) -> Result<i64> {
    if seconds.is_infinite() {
        return Ok(infinity(Kind::TimestampTz, seconds.signum() as i64));
    }
    let micros = float::to_i64((seconds - UNIX_EPOCH as f64) * SECOND as f64);
    checked_timestamp(micros.map_or(i128::MAX, i128::from))
}

fn overlaps(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let period = |first: usize| -> Result<[Option<i64>; 2]> {
        let point = |index| match a.optional(index)? {
            value if a.ty(index).kind == Kind::TimeTz => Some(TimeTz::from_bytes(value.bytes()).utc_micros()),
            value => Some(value.int()),
        };
        let end = match (point(first), a.ty(first + 1).kind) {
            (Some(start), Kind::Interval) if !a.is_null(first + 1) => Some(match a.ty(first).kind {
                Kind::Time => add_to_time(start, a.interval(first + 1), 1)?,
                _ => add_interval(start, a.interval(first + 1), zone_of(a, first))?,
            }),
            (_, Kind::Interval) => None,
            _ => point(first + 1),
        };
        Ok([point(first), end])
    };
    out.put(arithmetic::overlaps(period(0)?, period(2)?))
}

/// The rows that `generate_series` over timestamps has yet to give.
struct TimestampSeries {
    next: i64,
    stop: i64,
    step: Interval,
    zone: Option<TimeZone>,
}

impl RowSource for TimestampSeries {
    fn fill(&mut self, _: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize> {
        let mut count = 0;
        while count < limit && self.next.cmp(&self.stop) != self.step.span().cmp(&0) {
            out[0].push_int(self.next);
            self.next = add_interval(self.next, self.step, self.zone.as_ref())?;
            count += 1;
        }
        Ok(count)
    }
}

fn series(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let step = a.interval(2);
    if step.span() == 0 {
        return Err(crate::series::zero_step());
    }
    if step.infinity_sign() != 0 {
        return Err(Error::invalid_parameter("step size cannot be infinite"));
    }
    let zone = zone_of(a, 0).map(|_| with_zone(a, 3, |zone| zone.clone().into_time_zone())).transpose()?;
    Ok(Box::new(TimestampSeries { next: a.int(0), stop: a.int(1), step, zone }))
}

fn compare_across<const OP: usize>(
    call: &Call<'_>,
    arguments: &[&Column],
    rows: usize,
    out: &mut Column,
) -> Result<()> {
    let (left, right, zone) = (call.arguments[0].kind, call.arguments[1].kind, call.environment.time_zone());
    let common =
        if left == Kind::TimestampTz || right == Kind::TimestampTz { Kind::TimestampTz } else { Kind::Timestamp };
    map2(arguments, rows, out, |&a: &i64, &b: &i64| {
        Ok(CompareOp::ALL[OP].holds(position(left, common, a, zone).cmp(&position(right, common, b, zone))))
    })
}

/// Marks a function as stable if the session's zone enters into it.
fn mark_zoned(function: &mut Function) {
    if function.arguments.contains(&Type::TIMESTAMPTZ) || function.result == Type::TIMESTAMPTZ {
        function.stable();
    }
}

fn declare_conversions(b: &mut Builder) {
    use CastContext::{Assignment, Implicit};
    let moments = [("date", Type::DATE), ("timestamp", Type::TIMESTAMP), ("timestamptz", Type::TIMESTAMPTZ)];
    let cast: Kernel = |call, arguments, rows, out| {
        let (from, to, zone) = (call.arguments[0].kind, call.result.kind, call.environment.time_zone());
        map1(arguments, rows, out, |&value: &i64| convert(from, to, value, zone))
    };
    let comparisons: [Kernel; 6] = [
        compare_across::<0>,
        compare_across::<1>,
        compare_across::<2>,
        compare_across::<3>,
        compare_across::<4>,
        compare_across::<5>,
    ];
    for (rank, (from_name, from)) in moments.into_iter().enumerate() {
        for (to_rank, (name, to)) in moments.into_iter().enumerate().filter(|&(other, _)| other != rank) {
            let context = if rank < to_rank { Implicit } else { Assignment };
            mark_zoned(b.cast(context).add(Function::typed(name, &[from], to, Body::Kernel(cast))));
            for (op, kernel) in CompareOp::ALL.into_iter().zip(comparisons) {
                let name = [comparison_name(&format!("{from_name}_"), op), name].join("_").leak();
                mark_zoned(
                    b.operator(op.symbol())
                        .add(Function::typed(name, &[from, to], Type::BOOL, Body::Kernel(kernel)))
                        .leakproof(),
                );
            }
        }
    }
    for signature in ["time(timestamp) time", "time(timestamptz) time", "time(timetz) time"] {
        mark_zoned(b.cast(Assignment).scalar(signature, |a, out| out.put(time_of(a, 0).map(|time| time.micros))));
    }
    b.cast(Assignment).scalar("timetz(timestamptz) timetz", |a, out| out.put(time_of(a, 0))).stable();
    b.cast(Implicit)
        .scalar("timetz(time) timetz", |a, out| {
            let local = today(a.environment()) + a.int(0);
            out.put(TimeTz { micros: a.int(0), offset: a.environment().time_zone().offset_of_local(local.into()) })
        })
        .stable();
    b.cast(Implicit).scalar("interval(time) interval", |a, out| out.put(Interval::checked(0, 0, a.int(0).into())?));
    b.cast(Assignment).scalar("time(interval) time", |a, out| out.put(add_to_time(0, a.interval(0), 1)?));
    b.scalar("timestamp(date, time) timestamp", combine);
    b.scalar("timestamptz(date, time) timestamptz", combine).stable();
    b.scalar("timestamptz(date, timetz) timestamptz", combine);
    for (ty, result) in
        [(Type::TIMESTAMP, Type::TIMESTAMPTZ), (Type::TIMESTAMPTZ, Type::TIMESTAMP), (Type::TIMETZ, Type::TIMETZ)]
    {
        for arguments in [&[Type::TEXT, ty][..], &[Type::INTERVAL, ty], &[ty]] {
            let function = b.add(Function::typed("timezone", arguments, result, Body::Row(at_time_zone)));
            if arguments.len() == 1 || arguments == [Type::TEXT, Type::TIMETZ] {
                function.stable();
            }
        }
    }
}

fn declare_operators(b: &mut Builder) {
    for (name, ty) in [
        ("date", Type::DATE),
        ("time", Type::TIME),
        ("timetz", Type::TIMETZ),
        ("timestamp", Type::TIMESTAMP),
        ("timestamptz", Type::TIMESTAMPTZ),
    ] {
        let result = if ty == Type::DATE { Type::TIMESTAMP } else { ty };
        for (symbol, name, arguments, body) in [
            ("+", format!("{name}_pl_interval"), [ty, Type::INTERVAL], Body::Row(shift::<1>)),
            ("+", format!("interval_pl_{name}"), [Type::INTERVAL, ty], Body::Row(shift::<1>)),
            ("-", format!("{name}_mi_interval"), [ty, Type::INTERVAL], Body::Row(shift::<-1>)),
        ] {
            mark_zoned(b.operator(symbol).add(Function::typed(name.leak(), &arguments, result, body)));
        }
    }
    b.operator("+")
        .kernel("date_pli(date, int4) date", lift!(|date: i64, days: i64| arithmetic::add_days(*date, *days)));
    b.operator("+")
        .scalar("integer_pl_date(int4, date) date", |a, out| out.put(arithmetic::add_days(a.int(1), a.int(0))?));
    b.operator("-")
        .kernel("date_mii(date, int4) date", lift!(|date: i64, days: i64| arithmetic::add_days(*date, -days)));
    b.operator("-").kernel("date_mi(date, date) int4", lift!(|a: i64, b: i64| arithmetic::days_between(*a, *b)));
    b.operator("+").scalar("datetime_pl(date, time) timestamp", combine);
    b.operator("+").scalar("timedate_pl(time, date) timestamp", combine);
    b.operator("+").scalar("datetimetz_pl(date, timetz) timestamptz", combine);
    b.operator("+").scalar("timetzdate_pl(timetz, date) timestamptz", combine);
    b.operator("-").scalar("time_mi_time(time, time) interval", |a, out| {
        out.put(Interval::checked(0, 0, (a.int(0) - a.int(1)).into())?)
    });
    for signature in
        ["timestamp_mi(timestamp, timestamp) interval", "timestamptz_mi(timestamptz, timestamptz) interval"]
    {
        b.operator("-").scalar(signature, |a, out| out.put(arithmetic::difference(a.int(0), a.int(1))?));
    }
    b.operator("+")
        .scalar("interval_pl(interval, interval) interval", |a, out| out.put(a.interval(0).plus(a.interval(1), 1)?));
    b.operator("-")
        .scalar("interval_mi(interval, interval) interval", |a, out| out.put(a.interval(0).plus(a.interval(1), -1)?));
    b.operator("-").scalar("interval_um(interval) interval", |a, out| out.put(a.interval(0).negated()?));
    b.operator("*")
        .scalar("interval_mul(interval, float8) interval", |a, out| out.put(a.interval(0).multiplied(a.float(1))?));
    b.operator("*")
        .scalar("mul_d_interval(float8, interval) interval", |a, out| out.put(a.interval(1).multiplied(a.float(0))?));
    b.operator("/")
        .scalar("interval_div(interval, float8) interval", |a, out| out.put(a.interval(0).divided(a.float(1))?));
    for ty in [Type::TIMESTAMP, Type::TIMESTAMPTZ, Type::TIME, Type::TIMETZ] {
        let ends = if ty == Type::TIMETZ { &[ty][..] } else { &[ty, Type::INTERVAL] };
        for (&first, &second) in ends.iter().flat_map(|first| ends.iter().map(move |second| (first, second))) {
            let function =
                b.add(Function::typed("overlaps", &[ty, first, ty, second], Type::BOOL, Body::Row(overlaps)));
            if function.lax().arguments.contains(&Type::INTERVAL) {
                mark_zoned(function);
            }
        }
    }
}

fn declare_clocks(b: &mut Builder) {
    for signature in ["now() timestamptz", "transaction_timestamp() timestamptz"] {
        b.scalar(signature, |a, out| out.put(a.environment().transaction_time())).stable();
    }
    b.scalar("statement_timestamp() timestamptz", |a, out| out.put(a.environment().statement_time())).stable();
    b.scalar("clock_timestamp() timestamptz", |_, out| out.put(current_timestamp())).unpredictable().infallible();
    for signature in ["age(timestamp) interval", "age(timestamptz) interval"] {
        b.scalar(signature, |a, out| {
            let midnight = convert(Kind::Timestamp, a.ty(0).kind, today(a.environment()), a.environment().time_zone())?;
            out.put(arithmetic::age(midnight, a.int(0), zone_of(a, 0))?)
        })
        .stable();
    }
}

fn declare_constructors(b: &mut Builder) {
    b.scalar("make_date(year int4, month int4, day int4) date", |a, out| {
        out.put(make_date(a.int(0), a.int(1), a.int(2))?)
    });
    b.scalar("make_time(hour int4, min int4, sec float8) time", |a, out| {
        out.put(make_time(a.int(0), a.int(1), a.float(2))?)
    });
    for signature in [
        "make_timestamp(year int4, month int4, mday int4, hour int4, min int4, sec float8) timestamp",
        "make_timestamptz(year int4, month int4, mday int4, hour int4, min int4, sec float8) timestamptz",
        "make_timestamptz(year int4, month int4, mday int4, hour int4, min int4, sec float8, timezone text) timestamptz",
    ] {
        mark_zoned(b.scalar(signature, make_timestamp));
    }
    b.scalar(
        "make_interval(years int4 = 0, months int4 = 0, weeks int4 = 0, days int4 = 0, hours int4 = 0, mins int4 = 0, \
         secs float8 = 0) interval",
        |a, out| out.put(make_interval(a)?),
    );
    b.scalar("to_timestamp(float8) timestamptz", |a, out| out.put(from_unix_seconds(a.float(0))?));
    b.set("generate_series(timestamp, timestamp, interval) timestamp", series);
    b.set("generate_series(timestamptz, timestamptz, interval) timestamptz", series).stable();
    b.set("generate_series(timestamptz, timestamptz, interval, text) timestamptz", series);
}

pub(crate) fn declare(b: &mut Builder) {
    declare_conversions(b);
    declare_operators(b);
    declare_clocks(b);
    declare_constructors(b);
    for ty in [Type::DATE, Type::TIME, Type::TIMETZ, Type::TIMESTAMP, Type::TIMESTAMPTZ, Type::INTERVAL] {
        for (name, result) in [("extract", Type::NUMERIC), ("date_part", Type::FLOAT8)] {
            mark_zoned(
                b.add(Function::typed(name, &[Type::TEXT, ty], result, Body::Kernel(fields::extract))).failing_by(0),
            );
        }
    }
    for signature in ["date_trunc(text, timestamp) timestamp", "date_trunc(text, timestamptz) timestamptz"] {
        mark_zoned(b.scalar(signature, |a, out| out.put(fields::truncate_timestamp(a, zone_of(a, 1))?)));
    }
    b.scalar("date_trunc(text, timestamptz, text) timestamptz", |a, out| {
        out.put(fields::truncate_timestamp(a, Some(&named_zone(a, 2)?.whole))?)
    });
    b.scalar("date_trunc(text, interval) interval", |a, out| out.put(fields::truncate_interval(a)?));
    for signature in [
        "date_bin(interval, timestamp, timestamp) timestamp",
        "date_bin(interval, timestamptz, timestamptz) timestamptz",
    ] {
        b.scalar(signature, |a, out| out.put(arithmetic::bin(a.interval(0), a.int(1), a.int(2))?));
    }
    b.scalar("date_add(timestamptz, interval) timestamptz", shift::<1>).stable();
    b.scalar("date_add(timestamptz, interval, text) timestamptz", shift::<1>);
    b.scalar("date_subtract(timestamptz, interval) timestamptz", shift::<-1>).stable();
    b.scalar("date_subtract(timestamptz, interval, text) timestamptz", shift::<-1>);
    for signature in ["age(timestamp, timestamp) interval", "age(timestamptz, timestamptz) interval"] {
        b.scalar(signature, |a, out| out.put(arithmetic::age(a.int(0), a.int(1), zone_of(a, 0))?));
    }
    for signature in ["isfinite(date) bool", "isfinite(timestamp) bool", "isfinite(timestamptz) bool"] {
        b.scalar(signature, |a, out| out.put(infinity_sign(a.ty(0).kind, a.int(0)) == 0));
    }
    b.scalar("isfinite(interval) bool", |a, out| out.put(a.interval(0).infinity_sign() == 0));
    b.scalar("justify_hours(interval) interval", |a, out| out.put(a.interval(0).justified(true, false)?));
    b.scalar("justify_days(interval) interval", |a, out| out.put(a.interval(0).justified(false, true)?));
    b.scalar("justify_interval(interval) interval", |a, out| out.put(a.interval(0).justified(true, true)?));
    b.aggregate("sum(interval) interval", |_, _| {
        grouped::<IntervalSum>(|state, _, out| out.put((state.count > 0).then_some(state.sum)))
    })
    .known_as(cottle_types::Semantics::Sum);
    b.aggregate("avg(interval) interval", |_, _| {
        grouped::<IntervalSum>(|state, _, out| {
            out.put((state.count > 0).then(|| state.sum.divided(state.count as f64)).transpose()?)
        })
    })
    .known_as(cottle_types::Semantics::Average);
}
