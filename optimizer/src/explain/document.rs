//! The formats that programs read: JSON, YAML and XML.

use std::fmt::Write;

use serde::ser::{Error, Serialize, Serializer};
use serde_json::value::RawValue;

pub(super) type Members = Vec<(&'static str, Item)>;

pub(super) enum Item {
    Text(String),
    Number(String),
    Texts(Vec<String>),
    Object(Members),
    /// With what XML calls each of them.
    Objects(&'static str, Vec<Members>),
}

/// As JSON and YAML write a string.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn new_line(indent: usize, out: &mut String) {
    out.push('\n');
    out.extend(std::iter::repeat_n(' ', indent));
}

/// Members as a JSON object, in their order.
struct Object<'m>(&'m Members);

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, item)| (name, item)))
    }
}

impl Serialize for Item {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let verbatim = |text: String| RawValue::from_string(text).map_err(S::Error::custom);
        match self {
            Item::Text(text) => text.serialize(serializer),
            // As in PostgreSQL, a number keeps its trailing zeros, and a list of strings stays on one line.
            Item::Number(number) => verbatim(number.clone())?.serialize(serializer),
            Item::Texts(texts) => {
                let texts: Vec<String> = texts.iter().map(|text| quoted(text)).collect();
                verbatim(format!("[{}]", texts.join(", ")))?.serialize(serializer)
            }
            Item::Object(members) => Object(members).serialize(serializer),
            Item::Objects(_, all) => serializer.collect_seq(all.iter().map(Object)),
        }
    }
}

pub(super) fn json(query: Members) -> cottle_types::Result<String> {
    serde_json::to_string_pretty(&[Object(&query)])
        .map_err(|cause| cottle_types::Error::internal(format!("a plan could not be written as JSON: {cause}")))
}

pub(super) fn yaml(query: Members) -> String {
    /// The first member goes on the current line.
    fn object(members: &Members, indent: usize, out: &mut String) {
        for (index, (name, item)) in members.iter().enumerate() {
            if index > 0 {
                new_line(indent, out);
            }
            _ = write!(out, "{name}: ");
            match item {
                Item::Text(text) => *out += &quoted(text),
                Item::Number(number) => *out += number,
                Item::Texts(texts) => texts.iter().for_each(|text| {
                    new_line(indent + 2, out);
                    _ = write!(out, "- {}", quoted(text));
                }),
                Item::Object(members) if members.is_empty() => {}
                Item::Object(members) => {
                    new_line(indent + 2, out);
                    object(members, indent + 2, out);
                }
                Item::Objects(_, all) => all.iter().for_each(|members| {
                    new_line(indent + 2, out);
                    *out += "- ";
                    object(members, indent + 4, out);
                }),
            }
        }
    }
    let mut out = String::from("- ");
    object(&query, 2, &mut out);
    out
}

pub(super) fn xml(query: Members) -> String {
    fn leaf(tag: &str, text: &str, indent: usize, out: &mut String) {
        let escaped = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('\r', "&#x0d;");
        new_line(indent, out);
        _ = write!(out, "<{tag}>{escaped}</{tag}>");
    }
    fn element(tag: &str, indent: usize, out: &mut String, contents: impl FnOnce(&mut String)) {
        new_line(indent, out);
        _ = write!(out, "<{tag}>");
        contents(out);
        new_line(indent, out);
        _ = write!(out, "</{tag}>");
    }
    fn object(tag: &str, members: &Members, indent: usize, out: &mut String) {
        element(tag, indent, out, |out| {
            for (name, item) in members {
                let (tag, indent) = (name.replace([' ', '/'], "-"), indent + 2);
                match item {
                    Item::Text(text) | Item::Number(text) => leaf(&tag, text, indent, out),
                    Item::Texts(texts) => element(&tag, indent, out, |out| {
                        texts.iter().for_each(|text| leaf("Item", text, indent + 2, out))
                    }),
                    Item::Object(members) => object(&tag, members, indent, out),
                    Item::Objects(each, all) => {
                        element(&tag, indent, out, |out| all.iter().for_each(|one| object(each, one, indent + 2, out)))
                    }
                }
            }
        });
    }
    let mut out = String::from("<explain xmlns=\"http://www.postgresql.org/2009/explain\">");
    object("Query", &query, 2, &mut out);
    out + "\n</explain>"
}
