//! Functions and operators that look inside a document.

use cottle_types::interrupt::{COUNTED_SIZE, STEP, over, spend};
use cottle_types::{
    Body, Builder, Column, Datum, Error, Result, Row, RowFunction, RowSource, SetFunction, StoredRows, Type,
};

use super::binary::Jsonb;
use super::{Node, Shape, declare_both};

fn put(a: &Row<'_>, node: Option<Node<'_>>, out: &mut Column) -> Result<()> {
    match node {
        Some(node) => node.put(a.call.result, out),
        None => out.put(Datum::Null),
    }
}

fn field(a: &Row<'_>, out: &mut Column) -> Result<()> {
    put(a, Node::argument(a, 0).member(a.bytes(1))?, out)
}

fn element(a: &Row<'_>, out: &mut Column) -> Result<()> {
    match Node::argument(a, 0) {
        // PostgreSQL holds a `jsonb` scalar as an array of one, and lets that show here.
        Node::Binary(value) if value.shape().is_scalar() && matches!(a.int(1), -1 | 0) => {
            Node::Binary(value).put(a.call.result, out)
        }
        node => put(a, node.element(a.int(1))?, out),
    }
}

/// A step of a path, as an array index.
pub(super) fn parse_index(step: &str) -> Option<i64> {
    step.trim_ascii_start().parse::<i32>().ok().map(i64::from)
}

/// Follows the path in an array, or in the arguments after the first.
fn path(a: &Row<'_>, out: &mut Column) -> Result<()> {
    fn follow<'a>(mut node: Node<'a>, steps: impl Iterator<Item = Datum<'a>>) -> Result<Option<Node<'a>>> {
        for step in steps {
            let child = match node.shape() {
                _ if step.is_null() => None,
                Shape::Array => parse_index(step.text()).map_or(Ok(None), |index| node.element(index))?,
                _ => node.member(step.bytes())?,
            };
            let Some(child) = child else { return Ok(None) };
            node = child;
        }
        Ok(Some(node))
    }
    let found = match a.call.arguments {
        [_, path] if path.is_array() => follow(Node::argument(a, 0), a.array(1).iter())?,
        _ => follow(Node::argument(a, 0), (1..a.count()).map(|index| a.datum(index)))?,
    };
    put(a, found, out)
}

/// The node, if it has this shape. Otherwise the error says that `action` cannot be done to it.
pub(super) fn require<'a>(node: Node<'a>, shape: Shape, action: &str) -> Result<Node<'a>> {
    if node.shape() != shape {
        return Err(Error::invalid_parameter(format!("cannot {action} a JSON {}", node.shape().name())));
    }
    Ok(node)
}

fn elements<const AS_TEXT: bool>(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let (ty, mut values) = (if AS_TEXT { Type::TEXT } else { a.ty(0) }, Column::of(Type::TEXT));
    let array = require(Node::argument(a, 0), Shape::Array, "extract elements from")?;
    values.byte_vector_mut().buffer().reserve(array.bytes().len());
    array.each_child(|_, element| element.put(ty, &mut values))?;
    Ok(StoredRows::boxed(vec![values]))
}

/// An object's keys, and its values unless `KEYS_ONLY`.
fn members<const KEYS_ONLY: bool, const AS_TEXT: bool>(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let (ty, mut columns) =
        (if AS_TEXT { Type::TEXT } else { a.ty(0) }, vec![Column::of(Type::TEXT); 2 - usize::from(KEYS_ONLY)]);
    let object = require(Node::argument(a, 0), Shape::Object, "list the members of")?;
    columns.iter_mut().for_each(|column| column.byte_vector_mut().buffer().reserve(object.bytes().len().min(512)));
    object.each_child(|key, value| {
        columns[0].push_bytes(key.unwrap_or_default());
        columns.get_mut(1).map_or(Ok(()), |values| value.put(ty, values))
    })?;
    Ok(StoredRows::boxed(columns))
}

fn contains(container: &[u8], part: &[u8]) -> Result<bool> {
    let (container, part) = (Jsonb(container), Jsonb(part));
    if container.shape() == Shape::Array && part.shape().is_scalar() {
        return container.elements().try_fold(false, |found, element| Ok(found || element.contains(part)?));
    }
    container.contains(part)
}

fn exists(a: &Row<'_>, key: &[u8]) -> Result<bool> {
    let value = Jsonb(a.bytes(0));
    if value.shape() == Shape::Array {
        return over(value.elements(), |mut elements| elements.any(|element| element.is_string(key)));
    }
    Ok(value.member(key).is_some() || value.is_string(key))
}

/// Whether all, or any, of the keys in the second argument exist. A NULL one does not count.
fn exist(a: &Row<'_>, all: bool) -> Result<bool> {
    let length = Jsonb(a.bytes(0)).len();
    for key in a.array(1).iter().filter(|key| !key.is_null()) {
        spend(STEP + length.min(COUNTED_SIZE))?;
        if exists(a, key.bytes())? != all {
            return Ok(!all);
        }
    }
    Ok(all)
}

pub(super) fn declare(b: &mut Builder) {
    let scalars: [(Option<&str>, &str, RowFunction); 9] = [
        (Some("->"), "json_object_field(json, text) json", field),
        (Some("->>"), "json_object_field_text(json, text) text", field),
        (Some("->"), "json_array_element(json, int4) json", element),
        (Some("->>"), "json_array_element_text(json, int4) text", element),
        (Some("#>"), "json_extract_path_op(json, text[]) json", path),
        (Some("#>>"), "json_extract_path_text_op(json, text[]) text", path),
        (None, "json_extract_path(json, variadic text) json", path),
        (None, "json_extract_path_text(json, variadic text) text", path),
        (None, "json_typeof(json) text", |a, out| out.put(Node::argument(a, 0).shape().name())),
    ];
    for (operator, signature, function) in scalars {
        declare_both(b, operator, signature, Body::Row(function), |function| {
            // Stored `json` is text, whose escapes may turn out to be no characters.
            if function.arguments[0] == cottle_types::Type::JSONB {
                function.infallible();
            }
        });
    }
    let length: RowFunction =
        |a, out| out.put(require(Node::argument(a, 0), Shape::Array, "get the array length of")?.length()?);
    declare_both(b, None, "json_array_length(json) int4", Body::Row(length), |_| {});
    let sets: [(&str, SetFunction); 5] = [
        ("json_array_elements(json) (value json)", elements::<false>),
        ("json_array_elements_text(json) (value text)", elements::<true>),
        ("json_each(json) (key text, value json)", members::<false, false>),
        ("json_each_text(json) (key text, value text)", members::<false, true>),
        ("json_object_keys(json) text", members::<true, false>),
    ];
    for (signature, function) in sets {
        declare_both(b, None, signature, Body::Set(function), |_| {});
    }
    b.operator("@>")
        .scalar("jsonb_contains(jsonb, jsonb) bool", |a, out| out.put(contains(a.bytes(0), a.bytes(1))?))
        .infallible();
    b.operator("<@")
        .scalar("jsonb_contained(jsonb, jsonb) bool", |a, out| out.put(contains(a.bytes(1), a.bytes(0))?))
        .infallible();
    b.operator("?").scalar("jsonb_exists(jsonb, text) bool", |a, out| out.put(exists(a, a.bytes(1))?)).infallible();
    b.operator("?|").scalar("jsonb_exists_any(jsonb, text[]) bool", |a, out| out.put(exist(a, false)?)).infallible();
    b.operator("?&").scalar("jsonb_exists_all(jsonb, text[]) bool", |a, out| out.put(exist(a, true)?)).infallible();
    b.scalar("jsonb_pretty(jsonb) text", |a, out| out.put(Jsonb(a.bytes(0)).to_text(true)?));
}
