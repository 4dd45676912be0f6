//! The functions behind SQL's constructors and accessors. They have no name in the registry: the binder works out
//! their types itself.

use std::cmp::Ordering;
use std::sync::LazyLock;

use cottle_types::{
    Array, Body, Column, Composite, Datum, Function, Member, Result, Row, RowFunction, Slice, SqlState, Type, bail,
    built_in_cast, compare_datums, error, push_text,
};

use crate::plan::{Expr, ExprKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Intrinsic {
    /// `ARRAY[a, b]`
    Array,
    /// `ARRAY[array, array]`
    NestedArray,
    /// `ROW(a, b)`
    Row,
    /// A record whose arguments alternate between a field's name and its value.
    NamedRow,
    /// A record and a field's position.
    Field,
    /// An array and its subscripts.
    Element,
    /// An array, then a lower and an upper bound for each dimension.
    Slice,
    /// The new value, then the arguments of `Element`.
    SetElement,
    /// The new values, then the arguments of `Slice`.
    SetSlice,
    Greatest,
    Least,
    /// Whether a record is NULL or all of its fields are.
    RowIsNull,
    /// Whether a record and all of its fields are not NULL.
    RowIsNotNull,
    /// Reads a literal whose meaning depends on the session.
    Input,
    /// The two of [`like_bounds`].
    LikeStart,
    LikeEnd,
    /// The first date that is not before a timestamp.
    DayCeiling,
    /// A date or timestamp as one of a later type, to compare with. One that the type lacks lies just inside infinity.
    AsTimestamp,
    AsTimestampTz,
    /// Its argument: how any expression becomes a call in FROM.
    Identity,
    /// See [`labelled`](crate::derivation::labelled).
    Collate,
    /// Fails, in the place of text that is to be compared but has no collation.
    NoCollation,
}

/// Stands for a slice's bound that was left out. No `int4` has this value.
pub(crate) const OPEN_BOUND: i64 = i64::MIN;

/// In the order of [`Intrinsic`]: name, whether it is strict, and body.
const DEFINITIONS: [(&str, bool, RowFunction); 22] = [
    ("ARRAY", false, list),
    ("ARRAY", false, |a, out| out.push_with(|to| Array::write_nested(element_type(a), &arguments(a), to))),
    ("ROW", false, row),
    ("ROW", false, named_row),
    ("field", true, field),
    ("element", true, |a, out| match a.count() {
        2 => out.put(a.array(0).subscript(&[a.int(1)])),
        _ => out.put(a.array(0).subscript(&subscripts(a, 1)?)),
    }),
    ("slice", true, |a, out| out.push_with(|to| a.array(0).write_slice(&slices(a, 1)?, to))),
    ("set_element", false, set_element),
    ("set_slice", false, set_slice),
    ("GREATEST", false, |a, out| extreme(a, Ordering::Greater, out)),
    ("LEAST", false, |a, out| extreme(a, Ordering::Less, out)),
    ("row_is_null", false, |a, out| out.put(a.is_null(0) || record(a).fields().all(|field| field.value.is_null()))),
    ("row_is_not_null", false, |a, out| out.put(!a.is_null(0) && record(a).fields().all(|f| !f.value.is_null()))),
    ("input", true, |a, out| push_text(a.call.result, a.call.typmod, a.text(0), a.environment(), out)),
    ("like_start", true, |a, out| out.put(&like_bounds(a.text(0))[0][..])),
    ("like_end", true, |a, out| out.put(&like_bounds(a.text(0))[1][..])),
    ("day_ceiling", true, day_ceiling),
    ("as_timestamp", true, comparable_moment),
    ("as_timestamptz", true, comparable_moment),
    ("identity", false, |a, out| out.put(a.datum(0))),
    ("collate", false, |a, out| out.put(a.datum(0))),
    ("no_collation", true, |_, _| {
        Err(error!(INDETERMINATE_COLLATION, "could not determine which collation to use for string comparison")
            .with_hint("Use the COLLATE clause to set the collation explicitly."))
    }),
];

static FUNCTIONS: LazyLock<[Function; 22]> = LazyLock::new(|| {
    let mut functions = DEFINITIONS
        .map(|(name, strict, body)| Function { strict, ..Function::typed(name, &[], Type::ANY, Body::Row(body)) });
    use Intrinsic::*;
    functions[Field as usize].known_as(cottle_types::Semantics::Field);
    functions[Element as usize].in_form(cottle_types::ScalarForm::Element);
    functions[Greatest as usize].in_form(cottle_types::ScalarForm::Extreme(Ordering::Greater));
    functions[Least as usize].in_form(cottle_types::ScalarForm::Extreme(Ordering::Less));
    functions[SetElement as usize].in_form(cottle_types::ScalarForm::SetElement);
    functions[SetSlice as usize].in_form(cottle_types::ScalarForm::SetSlice);
    for intrinsic in [Input, AsTimestampTz] {
        functions[intrinsic as usize].stable();
    }
    for intrinsic in [Array, Row, NamedRow, Element, RowIsNull, RowIsNotNull, Identity, Collate] {
        functions[intrinsic as usize].infallible();
    }
    functions
});

impl Intrinsic {
    pub fn function(self) -> &'static Function {
        &FUNCTIONS[self as usize]
    }

    pub fn call(self, arguments: Vec<Expr>, ty: Type) -> Expr {
        Expr::call(self.function(), arguments, ty)
    }

    /// The arguments, if `expr` is a call of this.
    pub fn arguments(self, expr: &Expr) -> Option<&[Expr]> {
        match &expr.kind {
            ExprKind::Call(function, arguments) if *function == self.function() => Some(arguments),
            _ => None,
        }
    }
}

fn arguments<'a>(a: &Row<'a>) -> Vec<Datum<'a>> {
    (0..a.count()).map(|index| a.datum(index)).collect()
}

fn element_type(a: &Row<'_>) -> Type {
    a.call.result.element().unwrap_or(Type::TEXT)
}

fn record<'a>(a: &Row<'a>) -> Composite<'a> {
    Composite::new(a.bytes(0))
}

fn row(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let members = (0..a.count()).map(|index| Member { name: "", ty: a.ty(index), value: a.datum(index) });
    out.push_with(|to| Composite::write(a.call.result, members, to))
}

fn named_row(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let member = |index| Member { name: a.text(index), ty: a.ty(index + 1), value: a.datum(index + 1) };
    out.push_with(|to| Composite::write(a.call.result, (0..a.count()).step_by(2).map(member), to))
}

fn field(a: &Row<'_>, out: &mut Column) -> Result<()> {
    match record(a).fields().nth(a.int(1) as usize) {
        Some(member) if member.ty.kind == a.call.result.kind => out.put(member.value),
        Some(member) if !member.value.is_null() => {
            bail!(DATATYPE_MISMATCH, "a record's field has type {}, but {} was expected", member.ty, a.call.result)
        }
        _ => out.put(Datum::Null),
    }
}

fn subscripts(a: &Row<'_>, first: usize) -> Result<Vec<i64>> {
    if (first..a.count()).any(|index| a.is_null(index)) {
        bail!(NULL_VALUE_NOT_ALLOWED, "array subscript in assignment must not be null");
    }
    Ok((first..a.count()).map(|index| a.int(index)).collect())
}

fn slices(a: &Row<'_>, first: usize) -> Result<Vec<Slice>> {
    let bound = |bound: i64| (bound != OPEN_BOUND).then_some(bound);
    Ok(subscripts(a, first)?.chunks(2).map(|pair| Slice { lower: bound(pair[0]), upper: bound(pair[1]) }).collect())
}

/// An `oidvector` counts from zero however it is made, so that equal elements make equal vectors.
fn list(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.call.result != Type::OIDVECTOR {
        return out.push_with(|to| Array::write_list(element_type(a), &arguments(a), to));
    }
    let shape = [cottle_types::Dimension { lower: 0, ..cottle_types::Dimension::of(a.count()) }];
    out.push_with(|to| Array::write_each(Type::OID, &shape, &|index| a.datum(index), to))
}

/// Calls `change` on the array that is assigned to. NULL counts as empty.
fn assign(a: &Row<'_>, out: &mut Column, change: impl Fn(Array<'_>, &mut Vec<u8>) -> Result<()>) -> Result<()> {
    let mut empty = Vec::new();
    if a.is_null(1) {
        Array::write_list(element_type(a), &[], &mut empty)?;
    }
    out.push_with(|to| change(if a.is_null(1) { Array::new(&empty) } else { a.array(1) }, to))
}

fn set_element(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let subscripts = subscripts(a, 2)?;
    assign(a, out, |array, to| array.write_with_element(&subscripts, &a.datum(0), to))
}

fn set_slice(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let slices = slices(a, 2)?;
    if a.is_null(0) {
        return out.put(a.datum(1));
    }
    assign(a, out, |array, to| array.write_with_slice(&slices, &a.array(0), to))
}

/// The least text that matches a LIKE pattern, and one above all that do. Text is in code point order. Where no text is
/// above them all, the second ends in a byte that no text has; it serves only as a key.
pub(crate) fn like_bounds(pattern: &str) -> [Vec<u8>; 2] {
    let (prefix, _) = like_prefix(pattern);
    let next = prefix
        .char_indices()
        .next_back()
        .and_then(|(at, last)| Some(format!("{}{}", &prefix[..at], char::from_u32(u32::from(last) + 1)?)));
    let end = next.map_or_else(|| [prefix.as_bytes(), &[0xf8]].concat(), String::into_bytes);
    [prefix.into_bytes(), end]
}

fn day_ceiling(a: &Row<'_>, out: &mut Column) -> Result<()> {
    const DAY: i64 = 86_400_000_000;
    out.put(match a.int(0) {
        i64::MIN => i32::MIN,
        i64::MAX => i32::MAX,
        micros => (micros + DAY - 1).div_euclid(DAY) as i32,
    })
}

fn comparable_moment(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let Some(cast) = built_in_cast(a.ty(0), a.call.result).and_then(|cast| cast.function) else {
        bail!(INTERNAL_ERROR, "{} does not convert to {}", a.ty(0), a.call.result)
    };
    match cast.evaluate_values(a.call, &[a.datum(0).to_value()]) {
        Err(error) if error.state == SqlState::DATETIME_FIELD_OVERFLOW => {
            out.put(if a.int(0) < 0 { i64::MIN + 1 } else { i64::MAX - 1 })
        }
        converted => out.put(converted?.datum()),
    }
}

fn extreme(a: &Row<'_>, wanted: Ordering, out: &mut Column) -> Result<()> {
    let mut best = Datum::Null;
    for value in (0..a.count()).map(|index| a.datum(index)).filter(|value| !value.is_null()) {
        if best.is_null() || compare_datums(a.ty(0), &value, &best, a.environment())? == wanted {
            best = value;
        }
    }
    out.put(best)
}
/// The text with which everything that matches a LIKE pattern starts, and whether that is the whole pattern.
fn like_prefix(pattern: &str) -> (String, bool) {
    let (mut characters, mut prefix) = (pattern.chars(), String::new());
    loop {
        let literal = match characters.next() {
            None => return (prefix, true),
            Some('%' | '_') => None,
            Some('\\') => characters.next(),
            other => other,
        };
        let Some(literal) = literal else { return (prefix, false) };
        prefix.push(literal);
    }
}
