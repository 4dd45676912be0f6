//! Functions and aggregates that make JSON of SQL values. Their spacing is PostgreSQL's, which `json` keeps.

use cottle_types::interrupt::descend;
use cottle_types::{
    AccumulatorFactory, AggregateKind, Body, Builder, Call, CallSite, Column, Datum, Error, Kind, Result, Row,
    RowFunction, Type, bail,
};
use hashbrown::HashSet;

use super::writer::Writer;
use super::{Node, Shape, declare_both};
use crate::aggregate::collections::Collected;
use crate::aggregate::grouped;

/// `to_json`, and `row_to_json` and `array_to_json`, which may break lines.
pub(super) fn convert(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let comma = if a.optional(1).is_some_and(|pretty| pretty.bool()) { ",\n " } else { "," };
    Writer::put(a.call, out, |writer| writer.value(a.ty(0), &a.datum(0), comma))
}

/// `json_build_array` and its kin: an array of the arguments.
pub(super) fn build_array(a: &Row<'_>, out: &mut Column) -> Result<()> {
    Writer::put(a.call, out, |writer| {
        let opening = writer.open("[");
        for index in 0..a.count() {
            writer.punctuate(if index > 0 { ", " } else { "" });
            writer.value(a.ty(index), &a.datum(index), ",")?;
            writer.end_child()?;
        }
        writer.close(opening, Shape::Array, "]")
    })
}

fn write_member(writer: &mut Writer<'_>, is_first: bool, key: &[u8], ty: Type, value: &Datum<'_>) -> Result<()> {
    writer.punctuate(if is_first { "" } else { ", " });
    writer.key(key, " : ");
    writer.value(ty, value, ",")?;
    writer.end_child()
}

/// `json_build_object` and its kin: an object of the arguments, which are keys and values in turn.
pub(super) fn build_object(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.count() % 2 == 1 {
        let error = Error::invalid_parameter("argument list must have even number of elements");
        return Err(error.with_hint("The arguments must consist of alternating keys and values."));
    }
    Writer::put(a.call, out, |writer| {
        let (opening, mut room) = (writer.open("{"), Vec::new());
        for index in (0..a.count()).step_by(2) {
            let key = writer.key_text(a.ty(index), &a.datum(index), &mut room)?;
            write_member(writer, index == 0, key, a.ty(index + 1), &a.datum(index + 1))?;
        }
        writer.close(opening, Shape::Object, "}")
    })
}

/// `json_object`, of one array of keys and values or of two arrays.
fn object_of_arrays(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (keys, values, step) = (a.array(0), a.array(a.count() - 1), 3 - a.count());
    let fits = match keys.dimensions() {
        [_, _, ..] if a.count() == 2 => false,
        _ if a.count() == 2 => keys.len() == values.len() && values.dimensions().len() < 2,
        [] | [_] => keys.len().is_multiple_of(2),
        shape => shape.len() == 2 && shape[1].length == 2,
    };
    if !fits {
        bail!(ARRAY_SUBSCRIPT_ERROR, "the arrays must hold one value for each key");
    }
    Writer::put(a.call, out, |writer| {
        let opening = writer.open("{");
        for index in (0..keys.len()).step_by(step) {
            if keys.get(index).is_null() {
                bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key");
            }
            write_member(writer, index == 0, keys.get(index).bytes(), Type::TEXT, &values.get(index + step - 1))?;
        }
        writer.close(opening, Shape::Object, "}")
    })
}

fn finish_array<const STRICT: bool>(state: &mut Collected, call: &Call<'_>, out: &mut Column) -> Result<()> {
    let Some(values) = state.columns.first() else { return out.put(Datum::Null) };
    let ty = call.arguments[0];
    Writer::put(&call.at(&CallSite::default()), out, |writer| {
        let opening = writer.open("[");
        let kept = (0..state.len()).map(|row| values.datum(row)).filter(|value| !STRICT || !value.is_null());
        for (index, value) in kept.enumerate() {
            if index > 0 {
                let breaks_line = matches!(ty.kind, Kind::Array | Kind::Record) && !value.is_null();
                writer.punctuate(if breaks_line { ", \n " } else { ", " });
            }
            writer.value(ty, &value, ",")?;
            writer.end_child()?;
        }
        writer.close(opening, Shape::Array, "]")
    })
}

fn finish_members<const STRICT: bool, const UNIQUE: bool>(
    state: &mut Collected,
    call: &Call<'_>,
    out: &mut Column,
) -> Result<()> {
    let [keys, values] = state.columns.as_slice() else { return out.put(Datum::Null) };
    Writer::put(&call.at(&CallSite::default()), out, |writer| {
        let opening = writer.open("{ ");
        let (mut seen, mut room, mut is_first) = (HashSet::new(), Vec::new(), true);
        for row in 0..state.len() {
            let key = writer.key_text(call.arguments[0], &keys.datum(row), &mut room)?;
            if !STRICT || !values.is_null(row) {
                write_member(writer, std::mem::take(&mut is_first), key, call.arguments[1], &values.datum(row))?;
            }
            if UNIQUE && !seen.insert(key.to_vec()) {
                bail!(DUPLICATE_JSON_OBJECT_KEY_VALUE, "duplicate JSON object key value");
            }
        }
        writer.close(opening, Shape::Object, " }")
    })
}

fn strip_nulls(node: Node<'_>, in_arrays: bool, writer: &mut Writer<'_>) -> Result<()> {
    let shape = node.shape();
    let [before, after] = match (shape, node) {
        (Shape::Object, _) => ["{", "}"],
        (Shape::Array, _) => ["[", "]"],
        (Shape::String, Node::Text(_)) => {
            return node.text().map(|text| writer.string(text.unwrap_or_default().as_bytes()));
        }
        _ => {
            writer.verbatim(node.bytes());
            return Ok(());
        }
    };
    descend()?;
    let (opening, mut is_first) = (writer.open(before), true);
    node.each_child(|key, value| {
        if value.shape() == Shape::Null && (key.is_some() || in_arrays) {
            return Ok(());
        }
        writer.punctuate(if std::mem::take(&mut is_first) { "" } else { "," });
        key.inspect(|key| writer.key(key, ":"));
        strip_nulls(value, in_arrays, writer)?;
        writer.end_child()
    })?;
    writer.close(opening, shape, after)
}

pub(super) fn declare(b: &mut Builder) {
    for signature in [
        "row_to_json(record) json",
        "row_to_json(record, bool) json",
        "array_to_json(anyarray) json",
        "array_to_json(anyarray, bool) json",
    ] {
        b.scalar(signature, convert).stable();
    }
    declare_both(b, None, "to_json(anyelement) json", Body::Row(convert), |function| _ = function.stable());
    let builders: [(&str, RowFunction); 4] = [
        ("json_build_array() json", build_array),
        ("json_build_array(variadic any) json", build_array),
        ("json_build_object() json", build_object),
        ("json_build_object(variadic any) json", build_object),
    ];
    for (signature, function) in builders {
        declare_both(b, None, signature, Body::Row(function), |function| _ = function.stable().lax());
    }
    declare_both(b, None, "json_object(text[]) json", Body::Row(object_of_arrays), |_| {});
    declare_both(b, None, "json_object(text[], text[]) json", Body::Row(object_of_arrays), |_| {});
    let strip =
        Body::Row(|a, out| Writer::put(a.call, out, |writer| strip_nulls(Node::argument(a, 0), a.bool(1), writer)));
    declare_both(b, None, "json_strip_nulls(target json, strip_in_arrays bool = false) json", strip, |_| {});
    let aggregates: [(&str, AccumulatorFactory); 6] = [
        ("json_agg(anyelement) json", |_, _| grouped(finish_array::<false>)),
        ("json_agg_strict(anyelement) json", |_, _| grouped(finish_array::<true>)),
        ("json_object_agg(any, any) json", |_, _| grouped(finish_members::<false, false>)),
        ("json_object_agg_strict(any, any) json", |_, _| grouped(finish_members::<true, false>)),
        ("json_object_agg_unique(any, any) json", |_, _| grouped(finish_members::<false, true>)),
        ("json_object_agg_unique_strict(any, any) json", |_, _| grouped(finish_members::<true, true>)),
    ];
    for (signature, create) in aggregates {
        declare_both(b, None, signature, Body::Aggregate(AggregateKind::Plain, create), |function| {
            _ = function.stable()
        });
    }
}
