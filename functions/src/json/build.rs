//! Functions and aggregates that make JSON of SQL values. Their spacing is PostgreSQL's, which `json` keeps.

use cottle_types::interrupt::descend;
use cottle_types::{
    AccumulatorFactory, AggregateKind, Array, Body, Builder, Call, Column, Composite, Datum, Environment, Error, Kind,
    Result, Row, RowFunction, Type, bail, check_size, forms,
};
use hashbrown::HashSet;

use super::binary::Jsonb;
use super::{Node, Shape, declare_both, put_text, text};
use crate::aggregate::collections::Collected;
use crate::aggregate::grouped;
use crate::datetime;

/// Builds the JSON text of a function's result from SQL values.
struct Writer<'a> {
    environment: &'a dyn Environment,
    result: Type,
    json: Vec<u8>,
}

impl<'a> Writer<'a> {
    fn new(call: &Call<'a>) -> Writer<'a> {
        Writer { environment: call.environment, result: call.result, json: Vec::new() }
    }

    fn push(&mut self, text: &str) {
        self.json.extend_from_slice(text.as_bytes());
    }

    fn finish(mut self, ending: &str, out: &mut Column) -> Result<()> {
        self.push(ending);
        put_text(self.result, &self.json, out)
    }

    fn scalar_text(&self, ty: Type, value: &Datum<'_>) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        match ty.kind {
            Kind::Bool => text.extend_from_slice(if value.bool() { b"true" } else { b"false" }),
            Kind::Date | Kind::Timestamp | Kind::TimestampTz => {
                datetime::output::write(ty.kind, value, true, self.environment, &mut text)
            }
            _ => forms::write_text(ty, value, self.environment, &mut text)?,
        }
        Ok(text)
    }

    /// `comma` separates the children of this value alone.
    fn value(&mut self, ty: Type, value: &Datum<'_>, comma: &str) -> Result<()> {
        descend()?;
        match ty.kind {
            _ if value.is_null() => self.push("null"),
            Kind::Json => self.json.extend_from_slice(value.bytes()),
            Kind::Jsonb => Jsonb(value.bytes()).write_text(&mut self.json)?,
            Kind::Array => self.array(Array::new(value.bytes()), comma)?,
            Kind::Record => {
                let record = Composite::new(value.bytes());
                self.push("{");
                for (index, (name, field)) in
                    record.field_names(self.environment)?.iter().zip(record.fields()).enumerate()
                {
                    self.push(if index > 0 { comma } else { "" });
                    text::write_string(name.as_bytes(), &mut self.json);
                    self.push(":");
                    self.value(field.ty, &field.value, ",")?;
                }
                self.push("}");
            }
            kind => {
                let text = self.scalar_text(ty, value)?;
                let is_numeric = kind.is_integer() || matches!(kind, Kind::Float4 | Kind::Float8 | Kind::Numeric);
                if kind == Kind::Bool || (is_numeric && text.last().is_some_and(u8::is_ascii_digit)) {
                    self.json.extend(text);
                } else {
                    text::write_string(&text, &mut self.json);
                }
            }
        }
        check_size(self.json.len())
    }

    fn array(&mut self, array: Array<'_>, comma: &str) -> Result<()> {
        self.push(if array.is_empty() { "[]" } else { "" });
        for (index, element) in array.iter().enumerate() {
            let opened = array.lists_starting_at(index);
            self.push(if index == 0 {
                ""
            } else if opened + 1 == array.dimensions().len() {
                comma
            } else {
                ","
            });
            self.push(&"[".repeat(opened));
            self.value(array.element, &element, ",")?;
            self.push(&"]".repeat(array.lists_starting_at(index + 1)));
        }
        Ok(())
    }

    /// The text of an object's key.
    fn key(&self, ty: Type, key: &Datum<'_>) -> Result<Vec<u8>> {
        match (key.is_null(), self.result.kind) {
            (true, Kind::Json) => bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key"),
            (true, _) => bail!(INVALID_PARAMETER_VALUE, "key must not be null"),
            _ if matches!(ty.kind, Kind::Array | Kind::Record | Kind::Json | Kind::Jsonb) => {
                bail!(INVALID_PARAMETER_VALUE, "key value must be scalar, not array, composite, or json")
            }
            _ => self.scalar_text(ty, key),
        }
    }

    /// Writes the object's opening, or the comma after its last member, and then a member.
    fn member(&mut self, opening: &str, key: &[u8], ty: Type, value: &Datum<'_>) -> Result<()> {
        self.push(if self.json.is_empty() { opening } else { ", " });
        text::write_string(key, &mut self.json);
        self.push(" : ");
        self.value(ty, value, ",")
    }

    fn finish_object(self, out: &mut Column) -> Result<()> {
        let ending = if self.json.is_empty() { "{}" } else { "}" };
        self.finish(ending, out)
    }
}

/// `to_json`, and `row_to_json` and `array_to_json`, which may break lines.
pub(super) fn convert(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let mut writer = Writer::new(a.call);
    writer.value(a.ty(0), &a.datum(0), if a.optional(1).is_some_and(|pretty| pretty.bool()) { ",\n " } else { "," })?;
    writer.finish("", out)
}

/// `json_build_array` and its kin: an array of the arguments.
pub(super) fn build_array(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let mut writer = Writer::new(a.call);
    writer.push("[");
    for index in 0..a.count() {
        writer.push(if index > 0 { ", " } else { "" });
        writer.value(a.ty(index), &a.datum(index), ",")?;
    }
    writer.finish("]", out)
}

/// `json_build_object` and its kin: an object of the arguments, which are keys and values in turn.
pub(super) fn build_object(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.count() % 2 == 1 {
        let error = Error::invalid_parameter("argument list must have even number of elements");
        return Err(error.with_hint("The arguments must consist of alternating keys and values."));
    }
    let mut writer = Writer::new(a.call);
    for index in (0..a.count()).step_by(2) {
        writer.member("{", &writer.key(a.ty(index), &a.datum(index))?, a.ty(index + 1), &a.datum(index + 1))?;
    }
    writer.finish_object(out)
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
    let mut writer = Writer::new(a.call);
    for index in (0..keys.len()).step_by(step) {
        if keys.get(index).is_null() {
            bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key");
        }
        writer.member("{", keys.get(index).bytes(), Type::TEXT, &values.get(index + step - 1))?;
    }
    writer.finish_object(out)
}

fn finish_array<const STRICT: bool>(state: &mut Collected, call: &Call<'_>, out: &mut Column) -> Result<()> {
    let Some(values) = state.columns.first() else { return out.put(Datum::Null) };
    let (mut writer, ty) = (Writer::new(call), call.arguments[0]);
    writer.push("[");
    for (index, value) in
        (0..state.len()).map(|row| values.datum(row)).filter(|value| !STRICT || !value.is_null()).enumerate()
    {
        let breaks_line = matches!(ty.kind, Kind::Array | Kind::Record) && !value.is_null();
        writer.push(if index == 0 {
            ""
        } else if breaks_line {
            ", \n "
        } else {
            ", "
        });
        writer.value(ty, &value, ",")?;
    }
    writer.finish("]", out)
}

fn finish_members<const STRICT: bool, const UNIQUE: bool>(
    state: &mut Collected,
    call: &Call<'_>,
    out: &mut Column,
) -> Result<()> {
    let [keys, values] = state.columns.as_slice() else { return out.put(Datum::Null) };
    let (mut writer, mut seen) = (Writer::new(call), HashSet::new());
    for row in 0..state.len() {
        let key = writer.key(call.arguments[0], &keys.datum(row))?;
        if !STRICT || !values.is_null(row) {
            writer.member("{ ", &key, call.arguments[1], &values.datum(row))?;
        }
        if UNIQUE && !seen.insert(key) {
            bail!(DUPLICATE_JSON_OBJECT_KEY_VALUE, "duplicate JSON object key value");
        }
    }
    let ending = if writer.json.is_empty() { "{  }" } else { " }" };
    writer.finish(ending, out)
}

fn strip_nulls(node: Node<'_>, in_arrays: bool, writer: &mut Writer<'_>) -> Result<()> {
    descend()?;
    let (brackets, children): (_, Vec<_>) = match node.shape() {
        Shape::Object => (["{", "}"], node.members()?.into_iter().map(|(key, value)| (Some(key), value)).collect()),
        Shape::Array => (["[", "]"], node.elements()?.into_iter().map(|element| (None, element)).collect()),
        Shape::String => {
            return node.text().map(|text| text::write_string(text.unwrap_or_default().as_bytes(), &mut writer.json));
        }
        _ => return node.json().map(|json| writer.push(&json)),
    };
    writer.push(brackets[0]);
    let kept =
        children.into_iter().filter(|(key, value)| value.shape() != Shape::Null || (key.is_none() && !in_arrays));
    for (index, (key, value)) in kept.enumerate() {
        writer.push(if index > 0 { "," } else { "" });
        if let Some(key) = key {
            text::write_string(key.as_bytes(), &mut writer.json);
            writer.push(":");
        }
        strip_nulls(value, in_arrays, writer)?;
    }
    writer.push(brackets[1]);
    check_size(writer.json.len())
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
    let strip = Body::Row(|a, out| {
        let mut writer = Writer::new(a.call);
        strip_nulls(Node::argument(a, 0), a.bool(1), &mut writer)?;
        writer.finish("", out)
    });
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
