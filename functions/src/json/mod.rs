//! `json`, which is held as the text that it was given, and `jsonb`, which is held in a [`binary`] form.
//!
//! A [`Node`] reads either, so that each function is written once for both types. Functions that build a value write
//! JSON text, and [`put_text`] parses it when the result is `jsonb`.

mod access;
pub(crate) mod binary;
mod build;
mod modify;
pub(crate) mod path;
mod populate;
mod standard;
pub(crate) mod text;

use std::borrow::Cow;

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
            Node::Text(text) => text::children(text)?.into_iter().map(Node::Text).collect(),
            Node::Binary(value) => value.elements().map(Node::Binary).collect(),
        })
    }

    /// An object's keys and values. Anything else has none.
    fn members(self) -> Result<Vec<(Cow<'a, str>, Node<'a>)>> {
        match self {
            _ if self.shape() != Shape::Object => Ok(Vec::new()),
            Node::Text(text) => text::children(text)?
                .chunks(2)
                .map(|pair| Ok((text::unescape(pair[0])?, Node::Text(pair[1]))))
                .collect(),
            Node::Binary(value) => {
                Ok(value.members().map(|(key, value)| (as_text(key).into(), Node::Binary(value))).collect())
            }
        }
    }

    /// The value of the last member with that key.
    fn member(self, key: &str) -> Result<Option<Node<'a>>> {
        match self {
            Node::Text(_) => Ok(self.members()?.into_iter().rfind(|member| member.0 == key).map(|member| member.1)),
            Node::Binary(value) => Ok(value.member(key.as_bytes()).map(Node::Binary)),
        }
    }

    /// A negative index counts from the end.
    fn element(self, index: i64) -> Result<Option<Node<'a>>> {
        Ok(match self {
            Node::Binary(value) if value.shape() == Shape::Array => {
                resolve_index(index, value.len()).map(|index| Node::Binary(value.child(index)))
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
        if ty.kind.is_string() { out.put(self.text()?.as_deref()) } else { out.put(self.bytes()) }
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
            out.put(crate::float::parse(target.kind, &value.number().to_string())?)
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
    b.cast(Assignment).scalar("json(jsonb) json", |a, out| out.put(Jsonb(a.bytes(0)).to_text(false)?));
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
}
