//! JSON_EXISTS, JSON_VALUE and JSON_QUERY, and the rows of JSON_TABLE.
//!
//! The arguments of each are its options, the document, the path and the variables. Then come the values ON EMPTY and
//! ON ERROR, each of the result's type or else a `jsonb` that is still to be converted.

use cottle_types::{
    Builder, Column, Datum, Error, Kind, Result, Row, RowSource, SqlState, StoredRows, Type, bail, error, forms,
};

use super::access::require;
use super::binary::{self, Jsonb};
use super::path::{self, Item, Wanted};
use super::standard::has;
use super::{Node, Shape, populate};

const ON_EMPTY: usize = 4;
const ON_ERROR: usize = 5;

/// Appends the result that a call's value ON EMPTY or ON ERROR, which is not NULL, stands for.
type Substitute = fn(&Row<'_>, usize, &mut Column) -> Result<()>;

/// Whether a value was refused by a type's input or by a domain. Some types' input has a syntax, or names an object.
fn is_refusal(error: &Error) -> bool {
    matches!(error.state.class(), "22" | "23" | "3F" | "42") && error.state != SqlState::INSUFFICIENT_PRIVILEGE
}

/// Appends what `answer` makes of the items that the path finds, or what the call wants in place of nothing or of an
/// error. `answer` says whether there was anything.
fn with_path(
    a: &Row<'_>,
    wanted: Wanted,
    substitute: Substitute,
    out: &mut Column,
    answer: impl Fn(&[Item<'_>], &mut Column) -> Result<bool>,
) -> Result<()> {
    let (rows, raises) = (out.len(), || has(a, "ON ERROR"));
    let outcome = match (1..=3).any(|index| a.is_null(index)) {
        true => Ok(put_checked(a, Datum::Null, out).map(|()| true)),
        false => path::find_all(a, wanted, |found| Ok(answer(found, out))),
    };
    let (index, event) = match outcome {
        Ok(Ok(true)) => return Ok(()),
        Ok(Ok(false)) if has(a, "ON EMPTY") => bail!(NO_SQL_JSON_ITEM, "no SQL/JSON item found for specified path"),
        Ok(Ok(false)) => (ON_EMPTY, "ON EMPTY"),
        Err(error) if path::is_data_error(&error) && !raises() => (ON_ERROR, "ON ERROR"),
        Ok(Err(error)) if is_refusal(&error) && !raises() => (ON_ERROR, "ON ERROR"),
        Err(error) | Ok(Err(error)) => return Err(error),
    };
    out.truncate(rows);
    match if a.is_null(index) { put_checked(a, Datum::Null, out) } else { substitute(a, index, out) } {
        Err(error) if is_refusal(&error) && !raises() => {
            let failure = error!(DATATYPE_MISMATCH, "could not coerce the value {event} to the RETURNING type");
            Err(failure.with_detail(&error.message))
        }
        substituted => substituted,
    }
}

/// Appends a value that has the result's type, but has not met its domain.
fn put_checked(a: &Row<'_>, value: Datum<'_>, out: &mut Column) -> Result<()> {
    if a.call.result.builtin().is_none() {
        a.environment().check_domain(a.call.result, &value)?;
    }
    out.put(value)
}

fn put_text(a: &Row<'_>, text: Option<&str>, out: &mut Column) -> Result<()> {
    forms::push_member(a.call.result, a.call.typmod, text, a.environment(), out)
}

/// Appends a piece of a document as the result. An array or a record is made of its parts, and any other type of its
/// text.
fn put_json(a: &Row<'_>, json: Jsonb<'_>, omits_quotes: bool, out: &mut Column) -> Result<()> {
    let node = Node::Binary(json);
    match (a.call.result.kind, json.shape()) {
        (_, Shape::String) if omits_quotes => put_text(a, node.text()?.as_deref(), out),
        (Kind::Jsonb, _) => put_checked(a, Datum::Bytes(json.0), out),
        (Kind::Array, Shape::Array) if !omits_quotes => populate::push_converted(node, a.call, out),
        (Kind::Array, _) if !omits_quotes => bail!(INVALID_TEXT_REPRESENTATION, "expected a JSON array"),
        (Kind::Record, _) if !omits_quotes => {
            populate::push_converted(require(node, Shape::Object, "make a record of")?, a.call, out)
        }
        _ => put_text(a, Some(&node.json()?), out),
    }
}

fn put_default(a: &Row<'_>, index: usize, omits_quotes: bool, out: &mut Column) -> Result<()> {
    match a.ty(index) {
        Type::JSONB if a.call.result != Type::JSONB => put_json(a, Jsonb(a.bytes(index)), omits_quotes, out),
        _ => put_checked(a, a.datum(index), out),
    }
}

fn put_truth(a: &Row<'_>, truth: bool, out: &mut Column) -> Result<()> {
    match a.call.result.kind {
        Kind::Bool => put_checked(a, Datum::Bool(truth), out),
        Kind::Int4 => put_checked(a, Datum::Int(truth.into()), out),
        _ => put_json(a, if truth { binary::TRUE } else { binary::FALSE }, false, out),
    }
}

fn exists(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let substitute: Substitute = |a, index, out| put_truth(a, a.bool(index), out);
    with_path(a, Wanted::Any, substitute, out, |found, out| put_truth(a, !found.is_empty(), out).map(|()| true))
}

fn too_many() -> Error {
    error!(MORE_THAN_ONE_SQL_JSON_ITEM, "JSON path expression must return single item")
}

/// Appends a scalar item as the result. It is read from its text in SQL, except by a JSON type or a domain with
/// constraints, which read its text in JSON.
fn put_scalar(a: &Row<'_>, item: &Item<'_>, out: &mut Column) -> Result<()> {
    let json = item.json();
    let reads_sql = || !matches!(a.call.result.kind, Kind::Json | Kind::Jsonb) && !has(a, "CONSTRAINED");
    match item.time.as_deref() {
        Some((ty, time)) if reads_sql() => {
            put_text(a, Some(&forms::to_text(*ty, &time.datum(), a.environment())?), out)
        }
        _ if json.shape() == Shape::Boolean && reads_sql() => {
            put_text(a, Some(if json.is_true() { "t" } else { "f" }), out)
        }
        _ if a.call.result.kind == Kind::Record => put_text(a, Node::Binary(json).text()?.as_deref(), out),
        _ => populate::push_converted(Node::Binary(json), a.call, out),
    }
}

fn value(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let substitute: Substitute = |a, index, out| put_default(a, index, true, out);
    with_path(a, Wanted::All, substitute, out, |found, out| match found {
        [] => Ok(false),
        [only] if only.json().shape().is_scalar() => put_scalar(a, only, out).map(|()| true),
        [_] => bail!(SQL_JSON_SCALAR_REQUIRED, "JSON path expression must return a scalar item"),
        _ => Err(too_many()),
    })
}

fn query(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let substitute: Substitute = |a, index, out| put_default(a, index, has(a, "OMIT"), out);
    with_path(a, Wanted::All, substitute, out, |found, out| {
        let mut wrapped = Vec::new();
        let json = match found {
            [] => return Ok(false),
            [only] if !has(a, "WITH WRAPPER") => only.json(),
            _ if has(a, "WRAPPER") => {
                binary::write_array(&found.iter().map(Item::json).collect::<Vec<_>>(), &mut wrapped)?;
                Jsonb(&wrapped)
            }
            _ => return Err(too_many()),
        };
        put_json(a, json, has(a, "OMIT"), out).map(|()| true)
    })
}

/// The rows of one path of JSON_TABLE.
fn items(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let mut column = Column::of(Type::JSONB);
    match path::find_all(a, Wanted::All, |found| found.iter().try_for_each(|item| column.put(item.json().0))) {
        Err(error) if path::is_data_error(&error) && !has(a, "ON ERROR") => Ok(StoredRows::boxed(Vec::new())),
        outcome => outcome.map(|()| StoredRows::boxed(vec![column])),
    }
}

pub(super) fn declare(b: &mut Builder) {
    b.set("sql_json_items(text, jsonb, jsonpath, jsonb) jsonb", items);
    b.scalar("sql_json_exists(text, jsonb, jsonpath, jsonb, bool, bool) bool", exists).lax();
    b.scalar("sql_json_exists_as(text, jsonb, jsonpath, jsonb, anyelement, bool) anyelement", exists).lax();
    b.scalar("sql_json_value(text, jsonb, jsonpath, jsonb, anyelement, anyelement) anyelement", value).lax();
    b.scalar("sql_json_query(text, jsonb, jsonpath, jsonb, anyelement, anyelement) anyelement", query).lax();
}
