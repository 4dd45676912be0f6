//! Type modifiers, in PostgreSQL's encoding because clients read them. -1 means none.

use crate::{Kind, ModifierSyntax, Result, Type, bail};

/// Lengths and precisions are stored with this added.
const HEADER: i32 = 4;
const MAX_STRING_LENGTH: i64 = 10 * 1024 * 1024;
const MAX_TIME_PRECISION: i64 = 6;
const FULL_PRECISION: i32 = 0xffff;

/// The bits that name an interval's fields, as in `DAY TO SECOND`, which is `DAY | HOUR | MINUTE | SECOND`.
pub mod interval_fields {
    pub const MONTH: i32 = 1 << 1;
    pub const YEAR: i32 = 1 << 2;
    pub const DAY: i32 = 1 << 3;
    pub const HOUR: i32 = 1 << 10;
    pub const MINUTE: i32 = 1 << 11;
    pub const SECOND: i32 = 1 << 12;
    pub const ALL: i32 = 0x7fff;
}

/// Encodes the numbers in parentheses after a type's name. An array takes its element's modifier.
pub fn encode(ty: Type, arguments: &[i64]) -> Result<i32> {
    let ty = ty.element().unwrap_or(ty);
    match (ty.kind, arguments) {
        (_, []) => Ok(-1),
        (Kind::Varchar | Kind::Bpchar | Kind::Bit | Kind::VarBit, &[length]) => {
            let is_bits = matches!(ty.kind, Kind::Bit | Kind::VarBit);
            let limit = if is_bits { MAX_STRING_LENGTH * 8 } else { MAX_STRING_LENGTH };
            if length < 1 {
                bail!(INVALID_PARAMETER_VALUE, "length for type {ty} must be at least 1");
            }
            if length > limit {
                bail!(INVALID_PARAMETER_VALUE, "length for type {ty} cannot exceed {limit}");
            }
            Ok(length as i32 + if is_bits { 0 } else { HEADER })
        }
        (Kind::Numeric, &[precision]) => encode(ty, &[precision, 0]),
        (Kind::Numeric, &[precision, scale]) => {
            if !(1..=1000).contains(&precision) {
                bail!(INVALID_PARAMETER_VALUE, "NUMERIC precision {precision} must be between 1 and 1000");
            }
            if !(-1000..=1000).contains(&scale) {
                bail!(INVALID_PARAMETER_VALUE, "NUMERIC scale {scale} must be between -1000 and 1000");
            }
            Ok(((precision as i32) << 16 | (scale as i32 & 0x7ff)) + HEADER)
        }
        (Kind::Time | Kind::TimeTz | Kind::Timestamp | Kind::TimestampTz, &[precision]) => time_precision(precision),
        (Kind::Interval, &[precision]) => interval(interval_fields::ALL, Some(precision)),
        (Kind::Varchar | Kind::Bpchar | Kind::Bit | Kind::VarBit | Kind::Numeric | Kind::Interval, _)
        | (Kind::Time | Kind::TimeTz | Kind::Timestamp | Kind::TimestampTz, _) => {
            bail!(INVALID_PARAMETER_VALUE, "invalid type modifier")
        }
        _ if let Some(syntax) = declared_syntax(ty) => (syntax.encode)(arguments),
        _ => bail!(SYNTAX_ERROR, "type modifier is not allowed for type \"{ty}\""),
    }
}

fn declared_syntax(ty: Type) -> Option<ModifierSyntax> {
    ty.kind.operations()?.modifier
}

/// What follows the name of a type whose table of operations gives its modifier's syntax, such as `(3)`.
pub fn declared_suffix(ty: Type, typmod: i32) -> String {
    let Some(syntax) = declared_syntax(ty).filter(|_| typmod >= 0) else { return String::new() };
    let numbers: Vec<String> = (syntax.decode)(typmod).iter().map(i64::to_string).collect();
    format!("({})", numbers.join(","))
}

fn time_precision(precision: i64) -> Result<i32> {
    if precision < 0 {
        bail!(INVALID_PARAMETER_VALUE, "precision ({precision}) must not be negative");
    }
    Ok(precision.min(MAX_TIME_PRECISION) as i32)
}

/// The modifier of an interval with those [`interval_fields`] and that many fractional digits.
pub fn interval(fields: i32, precision: Option<i64>) -> Result<i32> {
    match precision {
        None if fields == interval_fields::ALL => Ok(-1),
        None => Ok(fields << 16 | FULL_PRECISION),
        Some(precision) => Ok(fields << 16 | time_precision(precision)?),
    }
}

pub fn interval_parts(typmod: i32) -> (i32, Option<i32>) {
    if typmod < 0 {
        return (interval_fields::ALL, None);
    }
    (typmod >> 16 & interval_fields::ALL, Some(typmod & FULL_PRECISION).filter(|&digits| digits != FULL_PRECISION))
}

/// The `n` of `varchar(n)` or `char(n)`.
#[inline]
pub fn string_length(typmod: i32) -> Option<usize> {
    (typmod >= HEADER).then(|| (typmod - HEADER) as usize)
}

/// The precision and scale of `numeric(p, s)`.
#[inline]
pub fn numeric_parts(typmod: i32) -> Option<(i32, i32)> {
    (typmod >= HEADER).then(|| ((typmod - HEADER) >> 16, (((typmod - HEADER) & 0x7ff) ^ 1024) - 1024))
}

/// Whether every value of a built-in type that fits the modifier `old` fits `new` as it stands.
pub fn is_widening(ty: Type, old: i32, new: i32) -> bool {
    let is_as_precise = |old: Option<i32>, new: Option<i32>| {
        let most = MAX_TIME_PRECISION as i32;
        old.unwrap_or(most) <= new.unwrap_or(most)
    };
    match ty.element().unwrap_or(ty).kind {
        _ if new < 0 || old == new => true,
        Kind::Varchar | Kind::VarBit => (0..=new).contains(&old),
        Kind::Numeric => {
            numeric_parts(old).zip(numeric_parts(new)).is_some_and(|(old, new)| old.0 <= new.0 && old.1 == new.1)
        }
        Kind::Time | Kind::TimeTz | Kind::Timestamp | Kind::TimestampTz => {
            is_as_precise((old >= 0).then_some(old), Some(new))
        }
        Kind::Interval => {
            use interval_fields::*;
            // An interval is cut below its least field, and keeps whatever is above its greatest.
            let least =
                |fields: i32| [SECOND, MINUTE, HOUR, DAY, MONTH, YEAR].iter().position(|field| fields & field != 0);
            let (old_fields, old_precision) = interval_parts(old);
            let (new_fields, new_precision) = interval_parts(new);
            least(new_fields) <= least(old_fields)
                && (old_fields & SECOND == 0 || is_as_precise(old_precision, new_precision))
        }
        _ => false,
    }
}

/// A built-in type's name with its modifier, as in `character varying(10)[]`.
pub fn format_type(ty: Type, typmod: i32) -> String {
    if typmod < 0 {
        return ty.to_string();
    }
    let zone = if matches!(ty.kind, Kind::TimeTz | Kind::TimestampTz) { "with" } else { "without" };
    match (ty.kind, ty.element(), numeric_parts(typmod)) {
        (_, Some(element), _) => format!("{}[]", format_type(element, typmod)),
        (Kind::Varchar | Kind::Bpchar, ..) if typmod > HEADER => format!("{ty}({})", typmod - HEADER),
        (Kind::Bit | Kind::VarBit, ..) => format!("{ty}({typmod})"),
        (Kind::Numeric, _, Some((precision, scale))) => format!("numeric({precision},{scale})"),
        (Kind::Time | Kind::TimeTz, ..) => format!("time({typmod}) {zone} time zone"),
        (Kind::Timestamp | Kind::TimestampTz, ..) => format!("timestamp({typmod}) {zone} time zone"),
        (Kind::Interval, ..) => format_interval_type(typmod),
        _ => format!("{ty}{}", declared_suffix(ty, typmod)),
    }
}

fn format_interval_type(typmod: i32) -> String {
    use interval_fields::*;
    let (fields, precision) = interval_parts(typmod);
    let all = [(YEAR, "year"), (MONTH, "month"), (DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second")];
    let mut names = all.iter().filter(|(bit, _)| fields != ALL && fields & bit != 0).map(|(_, name)| name);
    let range = match (names.next(), names.next_back()) {
        (Some(first), Some(last)) => format!(" {first} to {last}"),
        (Some(only), None) => format!(" {only}"),
        _ => String::new(),
    };
    format!("interval{range}{}", precision.map(|digits| format!("({digits})")).unwrap_or_default())
}
