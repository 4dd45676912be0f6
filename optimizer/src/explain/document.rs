//! The formats that programs read: JSON, YAML and XML.

use std::fmt::Write;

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
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            ..' ' => _ = write!(quoted, "\\u{:04x}", u32::from(character)),
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

fn new_line(indent: usize, out: &mut String) {
    out.push('\n');
    out.extend(std::iter::repeat_n(' ', indent));
}

pub(super) fn json(query: Members) -> String {
    fn between<T>(brackets: [char; 2], all: &[T], indent: usize, out: &mut String, each: impl Fn(&T, &mut String)) {
        out.push(brackets[0]);
        for (index, one) in all.iter().enumerate() {
            out.extend((index > 0).then_some(','));
            new_line(indent + 2, out);
            each(one, out);
        }
        new_line(indent, out);
        out.push(brackets[1]);
    }
    fn object(members: &Members, indent: usize, out: &mut String) {
        between(['{', '}'], members, indent, out, |(name, item), out| {
            _ = write!(out, "\"{name}\": ");
            value(item, indent + 2, out);
        });
    }
    fn value(item: &Item, indent: usize, out: &mut String) {
        match item {
            Item::Text(text) => *out += &quoted(text),
            Item::Number(number) => *out += number,
            Item::Texts(texts) => {
                _ = write!(out, "[{}]", texts.iter().map(|text| quoted(text)).collect::<Vec<_>>().join(", "))
            }
            Item::Object(members) => object(members, indent, out),
            Item::Objects(_, all) => between(['[', ']'], all, indent, out, |one, out| object(one, indent + 2, out)),
        }
    }
    let mut out = String::new();
    value(&Item::Objects("Query", vec![query]), 0, &mut out);
    out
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
