//! `json`, which is held as the text that it was given, and `jsonb`, which is held in a [`binary`] form.
//!
//! A [`Node`] reads either, so that each function is written once for both types. Likewise, a
//! [`Writer`](writer::Writer) writes either.

mod access;
mod assembly;
pub(crate) mod binary;
mod build;
mod modify;
pub(crate) mod path;
mod populate;
mod query;
mod standard;
pub(crate) mod text;
mod writer;

use std::borrow::Cow;

use cottle_types::interrupt::over;
use cottle_types::{
    BinaryForm, Body, Builder, Column, Function, Kind, Numeric, Order, Result, Row, Type, TypeOperations, as_text,
};

use binary::Jsonb;

/// In the order in which `jsonb` sorts them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Null,
    String,
    Number,
    Boolean,
    Array,
    Object,
}

impl Shape {
    fn name(self) -> &'static str {
        ["null", "string", "number", "boolean", "array", "object"][self as usize]
    }

    fn is_scalar(self) -> bool {
        !matches!(self, Shape::Array | Shape::Object)
    }
}

/// A value within a document.
#[derive(Clone, Copy, Debug)]
enum Node<'a> {
    /// Valid JSON, with no white space around it.
    Text(&'a str),
    Binary(Jsonb<'a>),
}

impl<'a> Node<'a> {
    #[inline]
    fn argument(a: &Row<'a>, index: usize) -> Node<'a> {
        match a.ty(index).kind {
            Kind::Jsonb => Node::Binary(Jsonb(a.bytes(index))),
            _ => Node::Text(a.text(index).trim_ascii()),
        }
    }

    /// The node as a value of its own type.
    fn bytes(self) -> &'a [u8] {
        match self {
            Node::Text(text) => text.as_bytes(),
            Node::Binary(value) => value.0,
        }
    }

    #[inline]
    fn shape(self) -> Shape {
        match self {
            Node::Text(text) => text::shape(text),
            Node::Binary(value) => value.shape(),
        }
    }

    /// An array's elements. Anything else has none.
    fn elements(self) -> Result<Vec<Node<'a>>> {
        Ok(match self {
            _ if self.shape() != Shape::Array => Vec::new(),
            Node::Text(text) => text::children(text).map(|child| child.map(Node::Text)).collect::<Result<_>>()?,
            Node::Binary(value) => value.elements().map(Node::Binary).collect(),
        })
    }

    /// An object's keys and values. Anything else has none.
    fn members(self) -> Result<Vec<(Cow<'a, str>, Node<'a>)>> {
        match self {
            _ if self.shape() != Shape::Object => Ok(Vec::new()),
            Node::Text(text) => {
                text::members(text).map(|member| member.map(|(key, value)| (key, Node::Text(value)))).collect()
            }
            Node::Binary(value) => {
                Ok(value.members().map(|(key, value)| (as_text(key).into(), Node::Binary(value))).collect())
            }
        }
    }

    /// Visits an array's elements, or an object's values with their keys.
    #[inline]
    fn each_child(self, mut visit: impl FnMut(Option<&[u8]>, Node<'a>) -> Result<()>) -> Result<()> {
        match (self, self.shape()) {
            (Node::Binary(value), Shape::Array) => {
                over(value.elements(), |mut all| all.try_for_each(|element| visit(None, Node::Binary(element))))?
            }
            (Node::Binary(value), Shape::Object) => {
                over(value.members(), |mut all| all.try_for_each(|(key, value)| visit(Some(key), Node::Binary(value))))?
            }
            (Node::Text(text), Shape::Array) => {
                text::children(text).try_for_each(|text| visit(None, Node::Text(text?)))
            }
            (Node::Text(text), Shape::Object) => text::members(text).try_for_each(|member| {
                let (key, value) = member?;
                visit(Some(key.as_bytes()), Node::Text(value))
            }),
            _ => Ok(()),
        }
    }

    /// The value of the last member with that key.
    #[inline]
    fn member(self, key: &[u8]) -> Result<Option<Node<'a>>> {
        match self {
            Node::Binary(value) => Ok(value.member(key).map(Node::Binary)),
            _ if self.shape() != Shape::Object => Ok(None),
            Node::Text(text) => text::members(text).try_fold(None, |found, member| {
                member.map(|(own, value)| if own.as_bytes() == key { Some(Node::Text(value)) } else { found })
            }),
        }
    }

    /// The number of an array's elements.
    fn length(self) -> Result<usize> {
        match self {
            Node::Text(text) => text::children(text).try_fold(0, |count, child| child.map(|_| count + 1)),
            Node::Binary(value) => Ok(value.len()),
        }
    }

    /// A negative index counts from the end.
    fn element(self, index: i64) -> Result<Option<Node<'a>>> {
        Ok(match self {
            Node::Binary(value) if value.shape() == Shape::Array => {
                resolve_index(index, value.len()).map(|index| Node::Binary(value.child(index)))
            }
            Node::Text(text) if self.shape() == Shape::Array && index >= 0 => {
                let found = text::children(text).zip(0..).find(|(child, at)| child.is_err() || *at == index);
                found.map(|(child, _)| child.map(Node::Text)).transpose()?
            }
            _ => self.elements().map(|elements| resolve_index(index, elements.len()).map(|index| elements[index]))?,
        })
    }

    /// The node as JSON.
    fn json(self) -> Result<Cow<'a, str>> {
        match self {
            Node::Text(text) => Ok(text.into()),
            Node::Binary(value) => value.to_text(false).map(Cow::Owned),
        }
    }

    /// The node as SQL text: a string without its quotes, and nothing for a JSON null.
    fn text(self) -> Result<Option<Cow<'a, str>>> {
        Ok(Some(match (self.shape(), self) {
            (Shape::Null, _) => return Ok(None),
            (Shape::String, Node::Text(text)) => text::unescape(text)?,
            (Shape::String, Node::Binary(value)) => as_text(value.payload()).into(),
            _ => self.json()?,
        }))
    }

    /// Appends the node to a column of its own type, or as [`text`](Self::text) to one of another.
    fn put(self, ty: Type, out: &mut Column) -> Result<()> {
        match self {
            _ if !ty.kind.is_string() => out.put(self.bytes()),
            Node::Binary(value) if value.shape() == Shape::String => out.put(value.payload()),
            Node::Binary(value) if value.shape() != Shape::Null => out.push_with(|buffer| value.write_text(buffer)),
            _ => out.put(self.text()?.as_deref()),
        }
    }
}

fn resolve_index(index: i64, length: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + length as i64 } else { index }).ok().filter(|&index| index < length)
}

/// Appends JSON text to a column of either type.
fn put_text(ty: Type, json: &[u8], out: &mut Column) -> Result<()> {
    if ty.kind == Kind::Jsonb { out.push_with(|buffer| text::to_binary(as_text(json), buffer)) } else { out.put(json) }
}

/// Declares a function for `json`, and its twin with `jsonb` in place of each `json` in the signature.
fn declare_both(
    b: &mut Builder,
    operator: Option<&'static str>,
    signature: &'static str,
    body: Body,
    mark: fn(&mut Function),
) {
    for signature in [signature, signature.replace("json", "jsonb").replace("from_jsonb", "from_json").leak()] {
        if let Some(symbol) = operator {
            b.operator(symbol);
        }
        mark(b.add(Function::new(signature, body)));
    }
}

/// Casts a `jsonb` scalar to a boolean or a number.
fn to_scalar(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (value, target) = (Jsonb(a.bytes(0)), a.call.result);
    match (value.shape(), target.kind) {
        (Shape::Null, _) => out.put(None::<Numeric>),
        (Shape::Boolean, Kind::Bool) => out.put(value.is_true()),
        (Shape::Number, Kind::Numeric) => out.put(value.number()),
        (Shape::Number, Kind::Float4 | Kind::Float8) => {
            out.put(crate::numeric::to_float(target.kind, &value.number())?)
        }
        (Shape::Number, kind) if kind.is_integer() => out.put(crate::integer::fit(kind, value.number().to_i64())?),
        (shape, _) => {
            cottle_types::bail!(INVALID_PARAMETER_VALUE, "cannot cast jsonb {} to type {target}", shape.name())
        }
    }
}

/// The byte before the text in the binary forms of `jsonb` and `jsonpath`.
const BINARY_VERSION: u8 = 1;

static JSON: TypeOperations = TypeOperations {
    read_text: |_, text, out| text::validate(text).and_then(|()| out.put(text)),
    ..TypeOperations::TEXT
};

static JSONB: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.push_with(|buffer| text::to_binary(text, buffer)),
    write_text: |_, value, out| Jsonb(value.bytes()).write_text(out),
    binary: BinaryForm::VersionedText(BINARY_VERSION),
    order: Order::ByKey {
        write: |bytes, _, out| Jsonb(bytes).write_key(true, out),
        compare: None,
        merges_values: true,
    },
    ..TypeOperations::TEXT
};

static JSONPATH: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(path::canonical(text)?),
    binary: BinaryForm::VersionedText(BINARY_VERSION),
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Json], &JSON);
    b.operations(&[Kind::Jsonb], &JSONB);
    b.operations(&[Kind::JsonPath], &JSONPATH);
    use cottle_types::CastContext::{Assignment, Explicit};
    b.cast(Assignment).scalar("jsonb(json) jsonb", |a, out| put_text(Type::JSONB, a.bytes(0), out));
    b.cast(Assignment).scalar("json(jsonb) json", |a, out| out.push_with(|to| Jsonb(a.bytes(0)).write_text(to)));
    for ty in [Type::BOOL, Type::INT2, Type::INT4, Type::INT8, Type::FLOAT4, Type::FLOAT8, Type::NUMERIC] {
        let name = ty.builtin().map_or("", |entry| entry.name);
        b.cast(Explicit).add(Function::typed(name, &[Type::JSONB], ty, Body::Row(to_scalar)));
    }
    access::declare(b);
    build::declare(b);
    modify::declare(b);
    path::declare(b);
    populate::declare(b);
    standard::declare(b);
    query::declare(b);
}
