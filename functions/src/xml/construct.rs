//! Makes elements, comments, instructions and text of SQL values.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cottle_types::interrupt::{descend, spend};
use cottle_types::{
    Array, Builder, Column, Datum, Environment, Error, Kind, Result, Row, Semantics, Type, as_text, bail, check_size,
    to_text,
};

use super::XML;
use super::declaration::Declaration;
use super::escape::{self, Place};
use super::reader::is_name;
use crate::datetime;

/// How many bytes make a line of base 64.
const BYTES_IN_LINE: usize = 54;

fn binary_text(bytes: &[u8], is_hex: bool) -> Result<String> {
    check_size(2 * bytes.len())?;
    let mut text = String::new();
    for line in bytes.chunks(BYTES_IN_LINE) {
        spend(line.len())?;
        if is_hex {
            let digits = line.iter().flat_map(|byte| [byte >> 4, byte & 15]);
            text.extend(digits.map(|digit| char::from(b"0123456789ABCDEF"[usize::from(digit)])));
        } else {
            text.push_str(if text.is_empty() { "" } else { "\r\n" });
            STANDARD.encode_string(line, &mut text);
        }
    }
    Ok(text)
}

/// A value's text before it is escaped, in XML Schema's form where that is not SQL's. An array's is already markup.
fn value_text<'a>(ty: Type, value: &Datum<'a>, environment: &dyn Environment) -> Result<Cow<'a, str>> {
    Ok(match ty.kind {
        Kind::Text | Kind::Varchar => as_text(value.bytes()).into(),
        Kind::Bool => if value.bool() { "true" } else { "false" }.into(),
        Kind::Bytea => binary_text(value.bytes(), environment.xml_settings().hex_binary)?.into(),
        Kind::Date | Kind::Timestamp | Kind::TimestampTz => {
            if datetime::infinity_sign(ty.kind, value.int()) != 0 {
                bail!(DATETIME_FIELD_OVERFLOW, "XML has no infinite dates or timestamps");
            }
            let mut text = Vec::new();
            datetime::output::write(ty.kind, value, true, environment, &mut text);
            as_text(&text).to_owned().into()
        }
        Kind::Array => {
            descend()?;
            let (array, mut text) = (Array::new(value.bytes()), String::new());
            for element in array.iter().filter(|element| !element.is_null()) {
                write_element("element", ty.element().unwrap_or(array.element), &element, environment, &mut text)?;
            }
            text.into()
        }
        _ => to_text(ty, value, environment)?.into(),
    })
}

/// Appends a value as the content of an element.
fn write_content(ty: Type, value: &Datum<'_>, environment: &dyn Environment, out: &mut String) -> Result<()> {
    if ty.kind == XML.kind {
        // A declaration can stand only at the start of a value.
        let (declaration, body) = Declaration::split(as_text(value.bytes()));
        out.push_str(body.strip_prefix('\n').filter(|_| declaration.to_text().is_empty()).unwrap_or(body));
    } else if matches!(ty.kind, Kind::Array | Kind::Bytea) {
        out.push_str(&value_text(ty, value, environment)?);
    } else {
        escape::write_text(&value_text(ty, value, environment)?, Place::Value, out)?;
    }
    check_size(out.len())
}

fn write_element(
    name: &str,
    ty: Type,
    value: &Datum<'_>,
    environment: &dyn Environment,
    out: &mut String,
) -> Result<()> {
    out.extend(["<", name, ">"]);
    write_content(ty, value, environment, out)?;
    out.extend(["</", name, ">"]);
    Ok(())
}

/// An argument that is the result of `sql_xml_name`.
fn name<'a>(a: &Row<'a>, index: usize) -> Result<&'a str> {
    let is_text = index < a.count() && a.ty(index) == Type::TEXT && !a.is_null(index);
    let name = is_text.then(|| a.text(index)).filter(|name| is_name(name));
    name.ok_or_else(|| Error::invalid_parameter(format!("argument {} must be an XML name", index + 1)))
}

/// XMLELEMENT. Its arguments are the number of attributes, the name, each attribute's name and value, and the content.
fn element(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let attributes = (!a.is_null(0)).then(|| a.int(0)).and_then(|count| usize::try_from(count).ok());
    let Some(first_content) = attributes.map(|count| 2 + 2 * count).filter(|first| *first <= a.count()) else {
        return Err(Error::invalid_parameter("each attribute needs a name and a value"));
    };
    let tag = name(a, 1)?;
    let mut text = format!("<{tag}");
    for value in (3..first_content).step_by(2).filter(|value| !a.is_null(*value)) {
        text.extend([" ", name(a, value - 1)?, "=\""]);
        let plain = value_text(a.ty(value), &a.datum(value), a.environment())?;
        escape::write_text(&plain, Place::AsciiAttribute, &mut text)?;
        text.push('"');
    }
    let mut content = (first_content..a.count()).filter(|value| !a.is_null(*value)).peekable();
    if content.peek().is_none() {
        return out.put(text + "/>");
    }
    text.push('>');
    content.try_for_each(|value| write_content(a.ty(value), &a.datum(value), a.environment(), &mut text))?;
    text.extend(["</", tag, ">"]);
    out.put(text)
}

/// XMLFOREST, of names and values in turn.
fn forest(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let mut text = String::new();
    for value in (1..a.count()).step_by(2).filter(|value| !a.is_null(*value)) {
        write_element(name(a, value - 1)?, a.ty(value), &a.datum(value), a.environment(), &mut text)?;
    }
    out.put((!text.is_empty()).then_some(&*text))
}

/// XMLPI, of a target and perhaps its data.
fn instruction(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let target = name(a, 0)?;
    if target.eq_ignore_ascii_case("xml") {
        bail!(INVALID_XML_PROCESSING_INSTRUCTION, "the target of a processing instruction cannot be \"{target}\"");
    }
    if a.count() == 1 {
        out.put(format!("<?{target}?>"))
    } else if a.is_null(1) {
        out.put(Datum::Null)
    } else if a.text(1).contains("?>") {
        bail!(INVALID_XML_PROCESSING_INSTRUCTION, "a processing instruction cannot contain \"?>\"")
    } else {
        out.put(format!("<?{target} {}?>", a.text(1).trim_start_matches(' ')))
    }
}

/// XMLROOT, of a value and a version. A third argument replaces its `standalone`.
fn root(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.is_null(0) {
        return out.put(Datum::Null);
    }
    let (old, body) = Declaration::split(a.text(0));
    let version = (!a.is_null(1)).then(|| a.text(1));
    if version.is_some_and(|version| version.contains(['"', '<', '>'])) {
        bail!(INVALID_XML_CONTENT, "an XML version cannot contain markup");
    }
    let standalone = if a.count() > 2 { (!a.is_null(2)).then(|| a.bool(2)) } else { old.standalone };
    out.put(Declaration { version, standalone }.to_text() + body)
}

fn comment(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let text = a.text(0);
    if text.contains("--") || text.ends_with('-') {
        bail!(INVALID_XML_COMMENT, "an XML comment cannot contain \"--\" or end in \"-\"");
    }
    out.put(format!("<!--{text}-->"))
}

fn text(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let mut text = String::new();
    escape::write_text(a.text(0), Place::Quotable, &mut text)?;
    out.put(text)
}

pub(super) fn declare(b: &mut Builder) {
    b.scalar("xmlcomment(text) xml", comment);
    b.scalar("xmltext(text) xml", text);
    b.scalar("sql_xml_name(text, bool) text", |a, out| out.put(escape::name(a.text(0), a.bool(1))?)).infallible();
    b.scalar("sql_xmlelement(int4, variadic any) xml", element).lax().stable().known_as(Semantics::DocumentOfValues);
    b.scalar("sql_xmlforest(variadic any) xml", forest).lax().stable().known_as(Semantics::DocumentOfValues);
    b.scalar("sql_xmlpi(text) xml", instruction).lax();
    b.scalar("sql_xmlpi(text, text) xml", instruction).lax();
    b.scalar("sql_xmlroot(xml, text) xml", root).lax();
    b.scalar("sql_xmlroot(xml, text, bool) xml", root).lax();
}
