//! What the standard's views say of a type and its modifier. Drivers call some of these too.

use cottle_catalog::{Catalog, Language, Object, PG_CATALOG, Parameter, ParameterMode, Routine, RoutineBody};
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

/// A function of `information_schema` in SQL, with the OID that lies `number` below its schema's.
fn routine(number: u32, name: &str, parameters: &[(&str, ParameterMode, Type)], result: Type, text: &str) -> Routine {
    let parameter =
        |&(name, mode, ty): &(&str, ParameterMode, Type)| Parameter { name: name.into(), mode, ty, default: None };
    Routine {
        oid: Oid(INFORMATION_SCHEMA.0 - number),
        schema: INFORMATION_SCHEMA,
        parameters: parameters.iter().map(parameter).collect(),
        result,
        language: Language::Sql,
        body: RoutineBody::Source { text: text.into() },
        volatility: Volatility::Immutable,
        strict: true,
        ..crate::routine::blank(name)
    }
}

/// The helpers that take or give rows, for a catalog that has the system's relations.
pub(in crate::system) fn routines(catalog: &Catalog) -> [Routine; 4] {
    let row_of = |name: &str| match catalog.named(PG_CATALOG, name) {
        Some(Object::Table(table)) => ("", ParameterMode::In, Type::new(table.row_type, Kind::Record)),
        _ => unreachable!("{name} is a system relation"),
    };
    let column = [row_of("pg_attribute"), row_of("pg_type")];
    let true_type = "SELECT CASE WHEN $2.typtype = 'd' THEN $2.typbasetype ELSE $1.atttypid END";
    let true_modifier = "SELECT CASE WHEN $2.typtype = 'd' THEN $2.typtypmod ELSE $1.atttypmod END";
    let array = [
        ("", ParameterMode::In, Type::ANYARRAY),
        ("x", ParameterMode::Out, Type::ANYELEMENT),
        ("n", ParameterMode::Out, Type::INT4),
    ];
    let elements = "SELECT element, place::int FROM pg_catalog.unnest($1) WITH ORDINALITY AS elements (element, place)";
    let key = [("", ParameterMode::In, Type::OID), ("", ParameterMode::In, Type::INT2)];
    let place = "SELECT n FROM pg_catalog.pg_index, information_schema._pg_expandarray(indkey) \
        WHERE indexrelid = $1 AND x = $2";
    [
        Routine { returns_set: true, rows: 100.0, ..routine(1, "_pg_expandarray", &array, Type::RECORD, elements) },
        routine(2, "_pg_truetypid", &column, Type::OID, true_type),
        routine(3, "_pg_truetypmod", &column, Type::INT4, true_modifier),
        Routine { volatility: Volatility::Stable, ..routine(4, "_pg_index_position", &key, Type::INT4, place) },
    ]
}

pub(in crate::system) fn declare(b: &mut Builder) {
    b.scalar("_pg_yes_or_no(bool) varchar", |a, out| out.put(if a.bool(0) { "YES" } else { "NO" }));
    b.scalar("_pg_data_type(oid) varchar", |a, out| match a.environment().resolve_type(a.oid(0)) {
        Ok(ty) if ty.is_array() => out.put("ARRAY"),
        Ok(ty) if ty.builtin().is_some() => out.put(ty.to_string()),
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
