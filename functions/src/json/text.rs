//! Reads and writes JSON text.

use std::borrow::Cow;

use cottle_types::interrupt::{STEP, descend, spend};
use cottle_types::{Error, Numeric, Result, plain_json_length};

use super::assembly::Assembly;
use super::{Shape, binary};

pub(crate) use cottle_types::write_json_string as write_string;

fn invalid(detail: impl Into<String>) -> Error {
    cottle_types::error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json").with_detail(detail)
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

/// What a [`Parser`] expects of a container's child.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Key,
    Value,
}

/// A recursive descent over JSON text.
struct Parser<'a> {
    text: &'a str,
    /// It is always at the start of a character.
    at: usize,
}

/// A string as the text has it.
struct Quoted<'a> {
    /// With its quotes.
    text: &'a str,
    has_escapes: bool,
}

impl Quoted<'_> {
    #[inline]
    fn write_contents(&self, out: &mut Vec<u8>) -> Result<()> {
        match self.has_escapes {
            true => out.extend_from_slice(unescape(self.text)?.as_bytes()),
            false => out.extend_from_slice(&self.text.as_bytes()[1..self.text.len() - 1]),
        }
        Ok(())
    }
}

impl<'a> Parser<'a> {
    #[inline]
    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// Skips white space, and gives the byte after it.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match self.text.as_bytes().get(self.at) {
                Some(&byte) if is_space(byte) => self.at += 1,
                next => return next.copied(),
            }
        }
    }

    #[inline]
    fn accept(&mut self, symbol: u8) -> bool {
        let is_next = self.peek() == Some(symbol);
        self.at += usize::from(is_next);
        is_next
    }

    #[cold]
    fn expected(&self, what: &str) -> Error {
        match self.text[self.at..].chars().next() {
            Some(found) => invalid(format!("Expected {what}, but found \"{found}\".")),
            None => invalid("The input string ended unexpectedly."),
        }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<Quoted<'a>> {
        let (bytes, mut length, mut has_escapes) = (self.rest(), 1, false);
        loop {
            length += plain_json_length(&bytes[length..]);
            if bytes.get(length) == Some(&b'"') {
                return Ok(Quoted { text: self.take(length + 1), has_escapes });
            }
            length += escape_length(&bytes[length..])?;
            has_escapes = true;
        }
    }

    #[inline]
    fn take(&mut self, length: usize) -> &'a str {
        self.at += length;
        &self.text[self.at - length..self.at]
    }

    /// A number, `true`, `false` or `null`.
    #[inline(always)]
    fn word(&mut self) -> Result<&'a str> {
        let is_part =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'+' | b'-' | b'.' | 0x80..=0xff);
        match self.take(self.rest().iter().take_while(is_part).count()) {
            "" => Err(self.expected("JSON value")),
            word if is_number(word) || matches!(word, "true" | "false" | "null") => Ok(word),
            word => Err(invalid(format!("Token \"{word}\" is invalid."))),
        }
    }

    /// Calls `child` at each element of an array, or at each key and each value of an object.
    #[inline]
    fn container(&mut self, mut child: impl FnMut(&mut Self, Role) -> Result<()>) -> Result<()> {
        const RUN: usize = 16;
        descend()?;
        let is_object = self.take(1) == "{";
        let (closing, mut count) = (if is_object { b'}' } else { b']' }, 0);
        while !self.accept(closing) {
            if count > 0 && !self.accept(b',') {
                return Err(self.expected(&format!("\",\" or \"{}\"", char::from(closing))));
            }
            count += 1;
            if count % RUN == 0 {
                spend(RUN * STEP)?;
                cottle_types::check_memory()?;
            }
            if is_object {
                if self.peek() != Some(b'"') {
                    return Err(self.expected("string"));
                }
                child(self, Role::Key)?;
                if !self.accept(b':') {
                    return Err(self.expected("\":\""));
                }
            }
            child(self, Role::Value)?;
        }
        Ok(())
    }

    /// Checks a value.
    #[inline]
    fn skip(&mut self) -> Result<()> {
        match self.peek() {
            Some(b'"') => self.string().map(drop),
            Some(b'[' | b'{') => self.skip_container(),
            _ => self.word().map(drop),
        }
    }

    fn skip_container(&mut self) -> Result<()> {
        self.container(|parser, _| parser.skip())
    }

    #[inline]
    fn convert(&mut self, document: &mut Assembly<'_>) -> Result<()> {
        match self.peek() {
            Some(b'"') => {
                document.out.push(Shape::String as u8);
                self.string()?.write_contents(document.out)?;
            }
            Some(bracket @ (b'[' | b'{')) => self.convert_container(bracket, document)?,
            Some(b'n') => self.word().map(|_| document.out.extend_from_slice(binary::NULL.0))?,
            Some(b't' | b'f') => binary::write_boolean(self.word()? == "true", document.out),
            _ => binary::write_number(&Numeric::parse(self.word()?)?, document.out),
        }
        Ok(())
    }

    fn convert_container(&mut self, bracket: u8, document: &mut Assembly<'_>) -> Result<()> {
        let opening = document.open();
        self.container(|parser, role| {
            match role {
                Role::Key => parser.string()?.write_contents(document.out)?,
                Role::Value => parser.convert(document)?,
            }
            document.end_child();
            Ok(())
        })?;
        if bracket == b'[' { document.close_array(opening) } else { document.close_object(opening) }
    }

    /// Applies `read` to a text that must be one value and no more.
    fn whole(text: &'a str, read: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let mut parser = Parser { text, at: 0 };
        read(&mut parser)?;
        if parser.peek().is_none() { Ok(()) } else { Err(parser.expected("end of input")) }
    }
}

/// The length of the escape at the start of what is left of a string. It fails if none is there.
fn escape_length(bytes: &[u8]) -> Result<usize> {
    match *bytes {
        [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => Ok(2),
        [b'\\', b'u', a, b, c, d, ..] if [a, b, c, d].iter().all(u8::is_ascii_hexdigit) => Ok(6),
        [b'\\', ..] => Err(invalid("An escape sequence is invalid.")),
        [byte, ..] => Err(invalid(format!("Character with value 0x{byte:02x} must be escaped."))),
        [] => Err(invalid("The input string ended unexpectedly.")),
    }
}

/// Whether the whole text is a number by JSON's grammar.
#[inline]
pub(super) fn is_number(text: &str) -> bool {
    /// What follows one or more digits.
    fn after_digits(text: &[u8]) -> Option<&[u8]> {
        let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then(|| &text[count..])
    }
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let after_whole = if let [b'0', rest @ ..] = unsigned { Some(rest) } else { after_digits(unsigned) };
    let after_fraction = if let Some([b'.', rest @ ..]) = after_whole { after_digits(rest) } else { after_whole };
    match after_fraction {
        Some([b'e' | b'E', b'+' | b'-', rest @ ..] | [b'e' | b'E', rest @ ..]) => after_digits(rest),
        rest => rest,
    }
    .is_some_and(<[u8]>::is_empty)
}

/// What the value at the start of the text is, if it is valid.
pub(super) fn shape(text: &str) -> Shape {
    match text.bytes().next() {
        Some(b'{') => Shape::Object,
        Some(b'[') => Shape::Array,
        Some(b'"') => Shape::String,
        Some(b't' | b'f') => Shape::Boolean,
        Some(b'n') => Shape::Null,
        _ => Shape::Number,
    }
}

/// Checks that the text is one JSON value, without building it.
pub(crate) fn validate(text: &str) -> Result<()> {
    Parser::whole(text, Parser::skip)
}

/// Parses JSON text, and appends its stored `jsonb` form.
pub(crate) fn to_binary(text: &str, out: &mut Vec<u8>) -> Result<()> {
    Parser::whole(text, |parser| parser.convert(&mut Assembly::new(out)))
}

/// The texts of a valid array's elements, or of a valid object's keys and values in turn.
pub(super) fn children(text: &str) -> impl Iterator<Item = Result<&str>> {
    let (mut parser, mut count) = (Parser { text, at: 1 }, 0usize);
    std::iter::from_fn(move || {
        if matches!(parser.peek()?, b',' | b':') {
            parser.at += 1;
        }
        parser.peek().filter(|byte| !matches!(byte, b']' | b'}'))?;
        let start = parser.at;
        count += 1;
        let checked = if count % 32 == 0 { spend(32 * STEP) } else { Ok(()) };
        Some(checked.and_then(|()| parser.skip()).map(|()| &text[start..parser.at]))
    })
}

/// A valid object's keys, each with the text of its value.
pub(super) fn members(text: &str) -> impl Iterator<Item = Result<(Cow<'_, str>, &str)>> {
    let mut children = children(text);
    std::iter::from_fn(move || {
        let key = children.next()?.and_then(unescape);
        Some(key.and_then(|key| Ok((key, children.next().transpose()?.unwrap_or("null")))))
    })
}

/// The contents of a valid string, given with its quotes.
pub(super) fn unescape(quoted: &str) -> Result<Cow<'_, str>> {
    let mut rest = &quoted[1..quoted.len() - 1];
    if plain_json_length(rest.as_bytes()) == rest.len() {
        return Ok(rest.into());
    }
    let mut units = Vec::new();
    while let Some((plain, escape)) = rest.split_once('\\') {
        spend(STEP)?;
        units.extend(plain.encode_utf16());
        let (unit, length) = match escape.as_bytes()[0] {
            b'u' => (u16::from_str_radix(&escape[1..5], 16).unwrap_or(0), 5),
            letter => {
                (b"btn fr".iter().position(|&known| known == letter).map_or(letter.into(), |index| 8 + index as u16), 1)
            }
        };
        if unit == 0 {
            let error = cottle_types::error!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence");
            return Err(error.with_detail("\\u0000 cannot be converted to text."));
        }
        units.push(unit);
        rest = &escape[length..];
    }
    Ok((String::from_utf16(&units).map_err(|_| invalid("Unicode surrogates must come in pairs."))? + rest).into())
}
