//! `xml`, which is held as the text that it was given.
//!
//! [`reader`] checks that a text is well formed, with the help of [`declaration`] and [`doctype`]. [`construct`] makes
//! XML of SQL values, which [`escape`] keeps from being taken for markup, and [`indent`] lays a value out in lines.
//!
//! The functions whose names start with `sql_` are those behind SQL/XML's syntax.

mod concatenate;
mod construct;
mod declaration;
mod doctype;
mod escape;
mod indent;
mod reader;
#[cfg(test)]
mod tests;

use cottle_types::{
    Builder, CastContext, Category, Column, Datum, DeclaredType, Environment, Form, Kind, Oid, Result, Row, SqlState,
    Type, TypeOperations, as_text, bail,
};

use declaration::Declaration;
use reader::Grammar;

pub(crate) const XML: Type = Type::new(Oid(142), Kind::DeclaredBytes(80));

/// What `xmloption` asks of a text.
fn usual_grammar(environment: &dyn Environment) -> Grammar {
    Grammar::of(environment.xml_settings().wants_document)
}

fn put_checked(text: &str, grammar: Grammar, out: &mut Column) -> Result<()> {
    reader::check(text, grammar)?;
    out.put(text)
}

fn is_well_formed(text: &str, grammar: Grammar) -> Result<bool> {
    match reader::check(text, grammar) {
        Err(error) if matches!(error.state, SqlState::INVALID_XML_DOCUMENT | SqlState::INVALID_XML_CONTENT) => {
            Ok(false)
        }
        checked => checked.map(|()| true),
    }
}

/// A declaration loses its encoding, which need not be the client's. If it then says nothing, it goes with its line.
fn write_text(_: &Form<'_>, value: &Datum<'_>, out: &mut Vec<u8>) -> Result<()> {
    let (declaration, body) = Declaration::split(as_text(value.bytes()));
    let head = declaration.to_text();
    let body = if head.is_empty() { body.strip_prefix('\n').unwrap_or(body) } else { body };
    out.extend_from_slice(head.as_bytes());
    out.extend_from_slice(body.as_bytes());
    Ok(())
}

/// XMLSERIALIZE. After the value come whether it must be a document, and whether it is to be indented.
fn serialize(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (text, grammar, indents) = (a.text(0), Grammar::of(a.bool(1)), a.bool(2));
    if (indents || grammar == Grammar::Document) && !is_well_formed(text, grammar)? {
        bail!(NOT_AN_XML_DOCUMENT, "not an XML document");
    }
    if indents { out.put(indent::indented(text, grammar)?) } else { out.put(text) }
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |form, text, out| put_checked(text, usual_grammar(form.environment), out),
    write_text,
    input_varies: true,
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    crate::declare_type(b, DeclaredType::built_in(XML, "xml", Oid(143), Category::User), &OPERATIONS);
    for string in [Type::TEXT, Type::VARCHAR, Type::BPCHAR] {
        b.relabel(XML, string, CastContext::Assignment);
    }
    b.cast(CastContext::Explicit)
        .scalar("xml(text) xml", |a, out| put_checked(a.text(0), usual_grammar(a.environment()), out))
        .stable();
    b.scalar("text(xml) text", |a, out| out.put(a.text(0))).infallible();
    b.scalar("xml_is_well_formed(text) bool", |a, out| {
        out.put(is_well_formed(a.text(0), usual_grammar(a.environment()))?)
    })
    .stable();
    for signature in ["xml_is_well_formed_document(text) bool", "sql_is_document(xml) bool"] {
        b.scalar(signature, |a, out| out.put(is_well_formed(a.text(0), Grammar::Document)?));
    }
    b.scalar("xml_is_well_formed_content(text) bool", |a, out| out.put(is_well_formed(a.text(0), Grammar::Content)?));
    b.scalar("sql_xmlparse(text, bool) xml", |a, out| put_checked(a.text(0), Grammar::of(a.bool(1)), out));
    b.scalar("sql_xmlserialize(xml, bool, bool) text", serialize);
    concatenate::declare(b);
    construct::declare(b);
}
