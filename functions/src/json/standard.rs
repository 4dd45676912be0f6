//! The functions behind the SQL/JSON syntax. The first argument of each lists its options in the standard's words.

use cottle_types::interrupt::{descend, over};
use cottle_types::{
    Builder, Call, Category, Column, Error, Kind, Result, Row, RowFunction, RowSource, StoredRows, Type, bail,
    check_text, error, forms,
};

use super::binary::{self, Jsonb};
use super::{Node, Shape, build, path, populate, text};

fn has(a: &Row<'_>, option: &str) -> bool {
    a.text(0).contains(option)
}

fn has_unique_keys(node: Node<'_>, nested: bool) -> Result<bool> {
    descend()?;
    let (mut keys, values): (Vec<_>, Vec<_>) = node.members()?.into_iter().unzip();
    cottle_types::interrupt::sort_by(&mut keys, Ord::cmp)?;
    for child in values.into_iter().chain(node.elements()?).filter(|_| nested) {
        if !has_unique_keys(child, true)? {
            return Ok(false);
        }
    }
    Ok(keys.windows(2).all(|pair| pair[0] != pair[1]))
}

fn check_unique(json: &str, nested: bool) -> Result<()> {
    if !has_unique_keys(Node::Text(json.trim_ascii()), nested)? {
        bail!(DUPLICATE_JSON_OBJECT_KEY_VALUE, "duplicate JSON object key value");
    }
    Ok(())
}

/// Calls one of PostgreSQL's builders on the items, which are `width` arguments each and end in their value.
fn construct(a: &Row<'_>, width: usize, builder: RowFunction, out: &mut Column) -> Result<()> {
    if !(a.count() - 1).is_multiple_of(width) {
        bail!(INVALID_PARAMETER_VALUE, "argument list must have even number of elements");
    }
    let build = |omits_nulls: bool| {
        let items = (1..a.count()).step_by(width).filter(|first| !(omits_nulls && a.is_null(first + width - 1)));
        let (types, columns): (Vec<Type>, Vec<&Column>) =
            items.flat_map(|first| first..first + width).map(|index| (a.ty(index), a.columns[index])).unzip();
        let (call, mut built) = (Call { arguments: &types, ..*a.call }, Column::of(Type::JSON));
        builder(&Row { call: &call, columns: &columns, row: a.row }, &mut built).map(|()| built)
    };
    // A key that is left out still counts as a repeat.
    if has(a, "UNIQUE") {
        check_unique(build(false)?.text(0), false)?;
    }
    out.put(build(has(a, "ABSENT"))?.text(0))
}

fn array_of(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.array(1).iter().next().is_none() {
        return out.put(None::<bool>);
    }
    let present = a.array(1).iter().filter(|element| !element.is_null());
    let element = a.array(1).element;
    let columns: Vec<Column> =
        over(present, |present| present.map(|value| Column::constant(element.layout(), &value.to_value())).collect())?;
    let call = Call { arguments: &vec![element; columns.len()], ..*a.call };
    build::build_array(&Row { call: &call, columns: &columns.iter().collect::<Vec<_>>(), row: 0 }, out)
}

/// The second argument as JSON text that is still to be checked.
fn given_text(a: &Row<'_>) -> Result<String> {
    match a.ty(1).kind {
        Kind::Bytea => check_text(a.bytes(1)).map(String::from),
        kind if kind.is_string() || matches!(kind, Kind::Json | Kind::Jsonb) => {
            forms::to_text(a.ty(1), &a.datum(1), a.environment())
        }
        _ => bail!(DATATYPE_MISMATCH, "cannot use type {} as JSON", a.environment().type_name(a.ty(1), -1)),
    }
}

fn parse(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if !matches!(a.ty(1).kind, Kind::Bytea | Kind::Json | Kind::Jsonb) && !a.ty(1).kind.is_string() {
        bail!(CANNOT_COERCE, "cannot cast type {} to json", a.environment().type_name(a.ty(1), -1));
    }
    let json = given_text(a)?;
    text::validate(&json)?;
    if has(a, "UNIQUE") {
        check_unique(&json, true)?;
    }
    out.put(json)
}

/// The object of PASSING's names and values. Beside each date or time it notes the type.
fn variables(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let mut plain = Column::of(Type::JSONB);
    build::build_object(a, &mut plain)?;
    let is_time = |&value: &usize| a.ty(value).category() == Category::DateTime && !a.is_null(value);
    let notes: Vec<_> = (1..a.count())
        .step_by(2)
        .filter(is_time)
        .map(|value| {
            let mut oid = Vec::new();
            binary::write_number(&i64::from(a.ty(value).base().oid.0).into(), &mut oid);
            (path::type_key(a.bytes(value - 1)), oid)
        })
        .collect();
    let notes = notes.iter().map(|(key, oid)| (&key[..], Jsonb(oid)));
    out.push_with(|buffer| binary::write_object(Jsonb(plain.bytes(0)).members().chain(notes).collect(), buffer))
}

fn is_json(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let json = given_text(a)?;
    match text::validate(&json) {
        Err(error) if error.state.class() == "22" => return out.put(false),
        checked => checked?,
    }
    let node = Node::Text(json.trim_ascii());
    let word = match node.shape() {
        Shape::Array => "ARRAY",
        Shape::Object => "OBJECT",
        _ => "SCALAR",
    };
    let fits = ["ARRAY", "OBJECT", "SCALAR"].into_iter().all(|asked| asked == word || !has(a, asked));
    out.put(fits && (!has(a, "UNIQUE") || has_unique_keys(node, true)?))
}

/// Appends what `answer` makes of the items that the path finds, or what the call wants in place of nothing or of an
/// error.
fn with_path(a: &Row<'_>, out: &mut Column, answer: impl Fn(&[Jsonb<'_>], &mut Column) -> Result<bool>) -> Result<()> {
    if (1..=3).any(|index| a.is_null(index)) {
        return out.put(None::<bool>);
    }
    let fall_back = |index: usize, out: &mut Column| {
        a.environment().check_domain(a.call.result, &a.datum(index)).and_then(|()| out.put(a.datum(index)))
    };
    let rows = out.len();
    match path::find_all(a, |found| answer(found, out)) {
        Ok(true) => Ok(()),
        Ok(false) if has(a, "ON EMPTY") => bail!(NO_SQL_JSON_ITEM, "no SQL/JSON item found for specified path"),
        Ok(false) => fall_back(4, out),
        Err(error) if matches!(error.state.class(), "22" | "23") && !has(a, "ON ERROR") => {
            out.truncate(rows);
            fall_back(5, out)
        }
        Err(error) => Err(error),
    }
}

fn too_many() -> Error {
    error!(MORE_THAN_ONE_SQL_JSON_ITEM, "JSON path expression must return single item")
}

fn value(a: &Row<'_>, out: &mut Column) -> Result<()> {
    with_path(a, out, |found, out| match *found {
        [] => Ok(false),
        [only] if !only.shape().is_scalar() => {
            bail!(SQL_JSON_SCALAR_REQUIRED, "JSON path expression must return a scalar item")
        }
        [only] if only.shape() == Shape::Boolean && a.call.result.kind.is_string() => {
            let text = if only.is_true() { "t" } else { "f" };
            forms::push_member(a.call.result, a.call.typmod, Some(text), a.environment(), out).map(|()| true)
        }
        [only] => populate::push_converted(Node::Binary(only), a.call, out).map(|()| true),
        _ => Err(too_many()),
    })
}

fn query(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (ty, typmod) = (a.call.result, a.call.typmod);
    with_path(a, out, |found, out| {
        let mut wrapped = Vec::new();
        let item = match *found {
            [] => return Ok(false),
            [only] if !has(a, "WITH WRAPPER") => only,
            _ if has(a, "WRAPPER") => binary::write_array(found, &mut wrapped).map(|()| Jsonb(&wrapped))?,
            _ => return Err(too_many()),
        };
        let node = Node::Binary(item);
        match item.shape() {
            Shape::String if has(a, "OMIT") => {
                forms::push_member(ty, typmod, node.text()?.as_deref(), a.environment(), out)
            }
            Shape::Array | Shape::Object if matches!(ty.kind, Kind::Array | Kind::Record) => {
                populate::push_converted(node, a.call, out)
            }
            _ => forms::push_member(ty, typmod, Some(&node.json()?), a.environment(), out),
        }
        .map(|()| true)
    })
}

/// The rows of one path of JSON_TABLE.
fn items(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let mut column = Column::of(Type::JSONB);
    match path::find_all(a, |found| found.iter().try_for_each(|item| column.put(item.0))) {
        Err(error) if error.state.class() == "22" && !has(a, "ON ERROR") => Ok(StoredRows::boxed(Vec::new())),
        outcome => outcome.map(|()| StoredRows::boxed(vec![column])),
    }
}

pub(super) fn declare(b: &mut Builder) {
    b.set("sql_json_items(text, jsonb, jsonpath, jsonb) jsonb", items);
    let (object, array): (RowFunction, RowFunction) =
        (|a, out| construct(a, 2, build::build_object, out), |a, out| construct(a, 1, build::build_array, out));
    for (signature, function) in [
        ("sql_json_object(text) json", object),
        ("sql_json_object(text, variadic any) json", object),
        ("sql_json_array(text) json", array),
        ("sql_json_array(text, variadic any) json", array),
    ] {
        b.scalar(signature, function).lax().stable();
    }
    b.scalar("sql_json_array_of(text, anyarray) json", array_of).stable();
    b.scalar("sql_json_scalar(text, any) json", |a, out| {
        let call = Call { arguments: &a.call.arguments[1..], ..*a.call };
        build::convert(&Row { call: &call, columns: &a.columns[1..], row: a.row }, out)
    })
    .stable();
    b.scalar("sql_json(text, any) json", parse);
    for signature in ["sql_json_variables() jsonb", "sql_json_variables(variadic any) jsonb"] {
        b.scalar(signature, variables).lax().stable().known_as(cottle_types::Semantics::JsonVariables);
    }
    b.scalar("sql_json_serialize(text, any) text", |a, out| {
        given_text(a).and_then(|json| text::validate(&json).and_then(|()| out.put(json)))
    });
    b.scalar("sql_is_json(text, any) bool", is_json);
    let exists: RowFunction = |a, out| with_path(a, out, |found, out| out.put(!found.is_empty()).map(|()| true));
    b.scalar("sql_json_exists(text, jsonb, jsonpath, jsonb, bool, bool) bool", exists).lax();
    for (name, function) in [("value", value as RowFunction), ("query", query)] {
        let signature = format!("sql_json_{name}(text, jsonb, jsonpath, jsonb, anyelement, anyelement) anyelement");
        b.scalar(signature.leak(), function).lax().known_as(cottle_types::Semantics::JsonQuery);
    }
}
