//! `jsonpath`, the SQL/JSON path language. A value is held as its canonical text.

mod evaluate;
mod method;
mod parse;
mod print;

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::Arc;

use cottle_types::{
    Body, Builder, Column, CompareOp, Environment, Error, Function, Result, Row, StoredRows, Type, bail,
};

use super::Shape;
use super::binary::{self, Jsonb};
use evaluate::{Evaluator, Item};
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

/// A query applies a few short paths to many rows, so each thread keeps those that it parsed last.
#[inline(never)]
#[expect(clippy::disallowed_methods, reason = "it is not inlined, and the parser does not pause")]
fn parsed(text: &str) -> Result<Arc<Path>> {
    const KEPT: usize = 256;
    const LONGEST: usize = 256;
    thread_local!(static RECENT: RefCell<hashbrown::HashMap<String, Arc<Path>>> = RefCell::default());
    if let Some(path) = RECENT.with_borrow(|recent| recent.get(text).cloned()) {
        return Ok(path);
    }
    let path = Arc::new(parse::parse(text)?);
    if text.len() <= LONGEST {
        RECENT.with_borrow_mut(|recent| {
            if recent.len() == KEPT {
                recent.clear();
            }
            recent.insert(text.into(), path.clone());
        });
    }
    Ok(path)
}

/// The items that a call's path finds, and the error that ended the search if the call is silent about errors.
fn search<'a>(a: &Row<'a>, uses_zone: bool) -> Result<(Vec<Item<'a>>, Option<Error>, bool)> {
    let path = parsed(a.text(1))?;
    let variables = (a.count() > 2).then(|| Jsonb(a.bytes(2)));
    if variables.is_some_and(|variables| variables.shape() != Shape::Object) {
        return Err(Error::invalid_parameter("\"vars\" argument is not an object"));
    }
    let mut found = Vec::new();
    let outcome =
        Evaluator::new(&path, Jsonb(a.bytes(0)), variables, uses_zone, a.environment()).run(&path.root, &mut found);
    match outcome {
        Err(error) if !(evaluate::is_data_error(&error) && is_silent(a)) => Err(error),
        outcome => Ok((found, outcome.err(), path.strict)),
    }
}

/// Where an object of variables keeps the type's OID for one that is a date or time. No key of a client's has a NUL.
pub(super) fn type_key(name: &[u8]) -> Vec<u8> {
    [b"\0", name].concat()
}

/// Every item that a path finds, as `jsonb`.
pub(super) fn find_all(
    document: Jsonb<'_>,
    path: &str,
    variables: Jsonb<'_>,
    environment: &dyn Environment,
) -> Result<Column> {
    let (path, mut found, mut column) = (parsed(path)?, Vec::new(), Column::of(Type::JSONB));
    Evaluator::new(&path, document, Some(variables), false, environment).run(&path.root, &mut found)?;
    found.iter().try_for_each(|item| column.put(&*item.bytes)).map(|()| column)
}

/// The operators always are.
fn is_silent(a: &Row<'_>) -> bool {
    a.count() == 2 || a.bool(3)
}

fn exists<const ZONE: bool>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (found, error, strict) = search(a, ZONE)?;
    out.put((error.is_none() || !(strict || found.is_empty())).then_some(!found.is_empty()))
}

fn matches<const ZONE: bool>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    match search(a, ZONE)?.0.as_slice() {
        [only] if only.shape() == Some(Shape::Boolean) => out.put(only.json().is_true()),
        [only] if only.shape() == Some(Shape::Null) => out.put(None::<bool>),
        _ if is_silent(a) => out.put(None::<bool>),
        _ => bail!(SINGLETON_SQL_JSON_ITEM_REQUIRED, "single boolean result is expected"),
    }
}

fn query<const ZONE: bool>(a: &Row<'_>) -> Result<Column> {
    let mut column = Column::of(Type::JSONB);
    search(a, ZONE)?.0.iter().try_for_each(|item| column.put(&*item.bytes))?;
    Ok(column)
}

fn declare_functions<const ZONE: bool>(b: &mut Builder) {
    let as_array = Body::Row(|a, out| {
        let found = query::<ZONE>(a)?;
        out.push_with(|buffer| binary::write_array(&found.byte_vector().iter().map(Jsonb).collect::<Vec<_>>(), buffer))
    });
    for (name, result, body) in [
        ("exists", "bool", Body::Row(exists::<ZONE>)),
        ("match", "bool", Body::Row(matches::<ZONE>)),
        ("query", "jsonb", Body::Set(|a| Ok(StoredRows::boxed(vec![query::<ZONE>(a)?])))),
        ("query_array", "jsonb", as_array),
        ("query_first", "jsonb", Body::Row(|a, out| out.put(query::<ZONE>(a)?.byte_vector().iter().next()))),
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
}

/// A `jsonb` value that `write` appends to a buffer.
fn built(write: impl FnOnce(&mut Vec<u8>)) -> Cow<'static, [u8]> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes.into()
}
