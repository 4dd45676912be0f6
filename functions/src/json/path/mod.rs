//! `jsonpath`, the SQL/JSON path language. A value is held as its canonical text.

mod evaluate;
mod method;
mod parse;
mod print;
mod zone;

use std::borrow::Cow;

use cottle_types::{
    Body, Builder, Column, CompareOp, Error, Function, Prepare, Result, Row, StoredRows, Type, as_text, bail,
};

use super::Shape;
use super::binary::{self, Jsonb};
use evaluate::{Evaluator, Items};
pub(super) use evaluate::{Item, Wanted, is_data_error};
use method::Method;

/// A `jsonpath`, parsed.
struct Path {
    /// A strict path fails where the document lacks the expected structure. A lax one adapts.
    strict: bool,
    root: Node,
}

/// An expression in a path. It gives a sequence of items.
enum Node {
    Root,
    Current,
    Last,
    Variable(String),
    /// A `jsonb` scalar.
    Literal(Vec<u8>),
    Access(Box<Node>, Vec<Step>),
    Sign(char, Box<Node>),
    Arithmetic(char, Box<[Node; 2]>),
    Predicate(Box<Predicate>),
}

/// A condition in a path. It is true, false or unknown.
enum Predicate {
    Or(Box<[Predicate; 2]>),
    And(Box<[Predicate; 2]>),
    Not(Box<Predicate>),
    IsUnknown(Box<Predicate>),
    Exists(Node),
    Compare(CompareOp, [Node; 2]),
    StartsWith([Node; 2]),
    LikeRegex { subject: Node, pattern: String, flags: String },
}

/// An accessor, which leads from one item to any number of others.
enum Step {
    Key(String),
    AnyKey,
    AnyElement,
    /// Each subscript is one position or a range.
    Elements(Vec<(Node, Option<Node>)>),
    /// The values between two depths, of which [`LAST_LEVEL`] means the leaves.
    Descendants(u32, u32),
    Filter(Predicate),
    /// With its literal arguments.
    Method(Method, Vec<Node>),
}

const LAST_LEVEL: u32 = u32::MAX;

/// Checks a path's text, and gives it as PostgreSQL prints it.
pub(crate) fn canonical(text: &str) -> Result<String> {
    parse::parse(text).map(|path| path.to_string())
}

impl Prepare for Path {
    type Options = ();

    fn prepare(source: &[u8], _: &()) -> Result<Path> {
        parse::parse(as_text(source))
    }
}

/// What a path has found.
struct Search<'a> {
    items: Items<'a>,
    /// Whether an error, about which the call is silent, ended the search.
    has_failed: bool,
}

/// Follows a call's path, and lends the outcome to `answer`.
fn search<T>(a: &Row<'_>, uses_zone: bool, wanted: Wanted, answer: impl FnOnce(&Search<'_>) -> Result<T>) -> Result<T> {
    let path = a.prepared::<Path>(1, &())?;
    let variables = (a.count() > 2).then(|| Jsonb(a.bytes(2)));
    if variables.is_some_and(|variables| variables.shape() != Shape::Object) {
        return Err(Error::invalid_parameter("\"vars\" argument is not an object"));
    }
    let mut search = Search { items: Items::new(), has_failed: false };
    let evaluator = Evaluator::new(&path, Jsonb(a.bytes(0)), variables, uses_zone, a.environment());
    match evaluator.find(&path.root, wanted, &mut search.items) {
        Err(error) if !(is_data_error(&error) && is_silent(a)) => return Err(error),
        outcome => search.has_failed = outcome.is_err(),
    }
    answer(&search)
}

/// Where an object of variables keeps the type's OID for one that is a date or time. No key of a client's has a NUL.
pub(super) fn type_key(name: &[u8]) -> Vec<u8> {
    [b"\0", name].concat()
}

/// Lends `answer` every item that an SQL/JSON function finds. Its arguments from the second on are the document, the
/// path and the variables.
pub(super) fn find_all<T>(a: &Row<'_>, wanted: Wanted, answer: impl FnOnce(&[Item<'_>]) -> Result<T>) -> Result<T> {
    let path = a.prepared::<Path>(2, &())?;
    let mut found = Items::new();
    let evaluator = Evaluator::new(&path, Jsonb(a.bytes(1)), Some(Jsonb(a.bytes(3))), true, a.environment());
    evaluator.find(&path.root, wanted, &mut found)?;
    answer(&found)
}

/// The operators always are.
fn is_silent(a: &Row<'_>) -> bool {
    a.count() == 2 || a.bool(3)
}

fn exists<const ZONE: bool>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    search(a, ZONE, Wanted::Any, |search| out.put((!search.has_failed).then_some(!search.items.is_empty())))
}

fn matches<const ZONE: bool>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    search(a, ZONE, Wanted::All, |search| match search.items.as_slice() {
        [only] if only.shape() == Some(Shape::Boolean) => out.put(only.json().is_true()),
        [only] if only.shape() == Some(Shape::Null) => out.put(None::<bool>),
        _ if is_silent(a) => out.put(None::<bool>),
        _ => bail!(SINGLETON_SQL_JSON_ITEM_REQUIRED, "single boolean result is expected"),
    })
}

fn query<const ZONE: bool>(a: &Row<'_>) -> Result<Column> {
    let mut column = Column::of(Type::JSONB);
    search(a, ZONE, Wanted::All, |search| search.items.iter().try_for_each(|item| column.put(&*item.bytes)))?;
    Ok(column)
}

fn first<const ZONE: bool>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    search(a, ZONE, Wanted::All, |search| out.put(search.items.first().map(|item| &*item.bytes)))
}

fn declare_functions<const ZONE: bool>(b: &mut Builder) {
    let as_array = Body::Row(|a, out| {
        search(a, ZONE, Wanted::All, |search| {
            let elements: Vec<Jsonb<'_>> = search.items.iter().map(|item| item.json()).collect();
            out.push_with(|buffer| binary::write_array(&elements, buffer))
        })
    });
    for (name, result, body) in [
        ("exists", "bool", Body::Row(exists::<ZONE>)),
        ("match", "bool", Body::Row(matches::<ZONE>)),
        ("query", "jsonb", Body::Set(|a| Ok(StoredRows::boxed(vec![query::<ZONE>(a)?])))),
        ("query_array", "jsonb", as_array),
        ("query_first", "jsonb", Body::Row(first::<ZONE>)),
    ] {
        let suffix = if ZONE { "_tz" } else { "" };
        let arguments = "target jsonb, path jsonpath, vars jsonb = {}, silent bool = false";
        let function = b.add(Function::new(format!("jsonb_path_{name}{suffix}({arguments}) {result}").leak(), body));
        if ZONE {
            function.stable();
        }
    }
}

pub(super) fn declare(b: &mut Builder) {
    b.operator("@?").scalar("jsonb_path_exists_opr(jsonb, jsonpath) bool", exists::<false>);
    b.operator("@@").scalar("jsonb_path_match_opr(jsonb, jsonpath) bool", matches::<false>);
    declare_functions::<false>(b);
    declare_functions::<true>(b);
    b.scalar("sql_json_path_reads_zone(jsonpath, text[], text[]) bool", zone::reads_zone);
}

/// A `jsonb` value that `write` appends to a buffer.
fn built(write: impl FnOnce(&mut Vec<u8>)) -> Cow<'static, [u8]> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes.into()
}
