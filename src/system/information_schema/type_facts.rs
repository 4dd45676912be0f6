//! What the standard's views say of a type and its modifier. Drivers call some of these too.

use cottle_catalog::{Language, Parameter, ParameterMode, Routine, RoutineBody};
use cottle_types::{Builder, Kind, Oid, Row, Type, Volatility, typmod};

use crate::system::INFORMATION_SCHEMA;

/// The kind of the built-in type that the first argument names, and the second as its modifier.
fn modified(a: &Row<'_>) -> (Kind, i32) {
    (Type::from_oid(a.oid(0)).filter(|ty| ty.base() == *ty).map_or(Kind::Unknown, |ty| ty.kind), a.int(1) as i32)
}

fn longest(a: &Row<'_>) -> Option<i32> {
    match modified(a) {
        (Kind::Varchar | Kind::Bpchar, modifier) => typmod::string_length(modifier).map(|length| length as i32),
        (Kind::Bit | Kind::VarBit, length @ 0..) => Some(length),
        _ => None,
    }
}

/// The precision, radix and scale of a number.
fn digits(a: &Row<'_>) -> [Option<i32>; 3] {
    match modified(a) {
        (kind, _) if kind.is_integer() => [Some(8 * kind.stored_width() as i32), Some(2), Some(0)],
        (Kind::Float4, _) => [Some(f32::MANTISSA_DIGITS as i32), Some(2), None],
        (Kind::Float8, _) => [Some(f64::MANTISSA_DIGITS as i32), Some(2), None],
        (Kind::Numeric, modifier) => {
            let (precision, scale) = typmod::numeric_parts(modifier).unzip();
            [precision, Some(10), scale]
        }
        _ => [None; 3],
    }
}

/// `_pg_expandarray`, which gives an array's elements `x` with their places `n`.
pub(in crate::system) fn expand_array() -> Routine {
    let parameters = [
        ("", ParameterMode::In, Type::ANYARRAY),
        ("x", ParameterMode::Out, Type::ANYELEMENT),
        ("n", ParameterMode::Out, Type::INT4),
    ];
    let text = "SELECT element, place::int FROM pg_catalog.unnest($1) WITH ORDINALITY AS elements (element, place)";
    Routine {
        oid: Oid(INFORMATION_SCHEMA.0 - 1),
        schema: INFORMATION_SCHEMA,
        parameters: parameters.map(|(name, mode, ty)| Parameter { name: name.into(), mode, ty, default: None }).into(),
        result: Type::RECORD,
        returns_set: true,
        rows: 100.0,
        language: Language::Sql,
        body: RoutineBody::Source { text: text.into() },
        volatility: Volatility::Immutable,
        strict: true,
        ..crate::routine::blank("_pg_expandarray")
    }
}

pub(in crate::system) fn declare(b: &mut Builder) {
    b.scalar("_pg_yes_or_no(bool) varchar", |a, out| out.put(if a.bool(0) { "YES" } else { "NO" }));
    b.scalar("_pg_data_type(oid) varchar", |a, out| match a.environment().resolve_type(a.oid(0)) {
        Ok(ty) if ty.is_array() => out.put("ARRAY"),
        Ok(ty) if ty.builtin().is_some() && ty != Type::CITEXT => out.put(ty.to_string()),
        _ => out.put("USER-DEFINED"),
    })
    .stable();
    b.scalar("_pg_char_max_length(oid, int4) int4", |a, out| out.put(longest(a)));
    b.scalar("_pg_char_octet_length(oid, int4) int4", |a, out| {
        let is_text = matches!(Type::from_oid(a.oid(0)), Some(Type::TEXT | Type::VARCHAR | Type::BPCHAR));
        out.put(is_text.then(|| longest(a).map_or(1 << 30, |characters| 4 * characters)))
    });
    b.scalar("_pg_numeric_precision(oid, int4) int4", |a, out| out.put(digits(a)[0]));
    b.scalar("_pg_numeric_precision_radix(oid, int4) int4", |a, out| out.put(digits(a)[1]));
    b.scalar("_pg_numeric_scale(oid, int4) int4", |a, out| out.put(digits(a)[2]));
    b.scalar("_pg_datetime_precision(oid, int4) int4", |a, out| {
        out.put(match modified(a) {
            (Kind::Date, _) => Some(0),
            (Kind::Time | Kind::TimeTz | Kind::Timestamp | Kind::TimestampTz, digits) => {
                Some(if digits < 0 { 6 } else { digits })
            }
            (Kind::Interval, modifier) => typmod::interval_parts(modifier).1.or(Some(6)),
            _ => None,
        })
    });
    b.scalar("_pg_interval_type(oid, int4) text", |a, out| {
        let name =
            matches!(modified(a).0, Kind::Interval).then(|| typmod::format_type(Type::INTERVAL, a.int(1) as i32));
        out.put(name.and_then(|name| name.strip_prefix("interval ").map(str::to_uppercase)))
    });
}
