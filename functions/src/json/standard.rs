//! The functions behind the SQL/JSON syntax. The first argument of each lists its options in the standard's words.

use cottle_types::interrupt::descend;
use cottle_types::{Builder, Call, Category, Column, Kind, Result, Row, RowFunction, Type, bail, check_text, forms};

use super::binary::{self, Jsonb};
use super::{Node, Shape, build, path, text};

/// Whether a call's options have these words.
pub(super) fn has(a: &Row<'_>, option: &str) -> bool {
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

/// The second argument as JSON text that is still to be checked.
fn given_text(a: &Row<'_>) -> Result<String> {
    match a.ty(1).kind {
        Kind::Bytea => check_text(a.bytes(1)).map(String::from),
        kind if a.ty(1).category() == Category::String || matches!(kind, Kind::Json | Kind::Jsonb) => {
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

pub(super) fn declare(b: &mut Builder) {
    let (object, array): (RowFunction, RowFunction) =
        (|a, out| construct(a, 2, build::build_object, out), |a, out| construct(a, 1, build::build_array, out));
    for (signature, function) in [
        ("sql_json_object(text) json", object),
        ("sql_json_object(text, variadic any) json", object),
        ("sql_json_array(text) json", array),
        ("sql_json_array(text, variadic any) json", array),
    ] {
        b.scalar(signature, function).lax().stable().known_as(cottle_types::Semantics::DocumentOfValues);
    }
    b.scalar("sql_json_scalar(text, any) json", |a, out| {
        let call = Call { arguments: &a.call.arguments[1..], ..*a.call };
        build::convert(&Row { call: &call, columns: &a.columns[1..], row: a.row }, out)
    })
    .stable()
    .known_as(cottle_types::Semantics::DocumentOfValues);
    b.scalar("sql_json(text, any) json", parse);
    for signature in ["sql_json_variables() jsonb", "sql_json_variables(variadic any) jsonb"] {
        b.scalar(signature, variables).lax().stable().known_as(cottle_types::Semantics::JsonVariables);
    }
    b.scalar("sql_json_serialize(text, any) text", |a, out| {
        given_text(a).and_then(|json| text::validate(&json).and_then(|()| out.put(json)))
    });
    b.scalar("sql_is_json(text, any) bool", is_json);
}
