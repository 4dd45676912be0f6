//! The tables of operations for dates, times, timestamps and intervals.

use cottle_types::forms::Reader;
use cottle_types::key::write_int;
use cottle_types::{
    BinaryForm, Builder, Column, Datum, Environment, Kind, Order, Result, TypeOperations, bail, write_stored,
};

use super::interval::IntervalArithmetic;
use super::{
    DAY, Interval, OFFSET_LIMIT, TimeTz, checked_date, checked_timestamp, infinity_sign, input, interval_input,
    out_of_range, output, round_micros,
};

/// Appends a value of one of these kinds, fitted to a type modifier.
fn push_fitted(kind: Kind, typmod: i32, value: &Datum<'_>, out: &mut Column) -> Result<()> {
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

fn push_text(kind: Kind, typmod: i32, text: &str, environment: &dyn Environment, out: &mut Column) -> Result<()> {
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

fn push_binary(kind: Kind, typmod: i32, reader: &mut Reader<'_>, out: &mut Column) -> Result<()> {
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

static TIMESTAMP: TypeOperations = TypeOperations {
    read_text: |form, text, out| push_text(form.ty.kind, form.typmod, text, form.environment, out),
    write_text: |form, value, out| {
        output::write(form.ty.kind, value, false, form.environment, out);
        Ok(())
    },
    binary: BinaryForm::Own {
        read: |form, reader, out| push_binary(form.ty.kind, form.typmod, reader, out),
        write: write_stored,
    },
    order: Order::Stored,
    fit: Some(|ty, typmod, _, value, out| push_fitted(ty.kind, typmod, value, out)),
    input_varies: true,
    output_varies: true,
    ..TypeOperations::TEXT
};

static DATE: TypeOperations = TypeOperations { fit: None, ..TIMESTAMP };

static TIME: TypeOperations = TypeOperations { output_varies: false, ..TIMESTAMP };

static TIME_WITH_ZONE: TypeOperations = TypeOperations {
    order: Order::ByKey {
        write: |bytes, _, out| {
            let time = TimeTz::from_bytes(bytes);
            write_int(time.utc_micros(), out);
            write_int(-i64::from(time.offset), out);
            Ok(())
        },
        compare: None,
        merges_values: false,
    },
    ..TIME
};

static INTERVAL: TypeOperations = TypeOperations {
    order: Order::ByKey {
        write: |bytes, _, out| {
            let span = Interval::from_bytes(bytes).span();
            write_int((span >> 32) as i64, out);
            write_int((span as u32).into(), out);
            Ok(())
        },
        compare: Some(|a, b| Interval::from_bytes(a).span().cmp(&Interval::from_bytes(b).span())),
        merges_values: true,
    },
    ..TIMESTAMP
};

pub(super) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Timestamp, Kind::TimestampTz], &TIMESTAMP);
    b.operations(&[Kind::Date], &DATE);
    b.operations(&[Kind::Time], &TIME);
    b.operations(&[Kind::TimeTz], &TIME_WITH_ZONE);
    b.operations(&[Kind::Interval], &INTERVAL);
}
