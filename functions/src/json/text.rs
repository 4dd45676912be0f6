//! Reads and writes JSON text.

use std::borrow::Cow;

use cottle_types::interrupt::{STEP, descend, spend};
use cottle_types::{Error, Numeric, Result};

use super::{Shape, binary};

pub(crate) use cottle_types::write_json_string as write_string;

fn invalid(detail: impl Into<String>) -> Error {
    cottle_types::error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json").with_detail(detail)
}

/// A recursive descent over JSON text.
struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn skip_space(&mut self) {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
    }

    fn accept(&mut self, symbol: char) -> bool {
        self.skip_space();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn expected(&self, what: &str) -> Error {
        match self.rest.chars().next() {
            Some(found) => invalid(format!("Expected {what}, but found \"{found}\".")),
            None => invalid("The input string ended unexpectedly."),
        }
    }

    /// A string, with its quotes.
    fn string(&mut self) -> Result<&'a str> {
        let (bytes, mut at) = (self.rest.as_bytes(), 1);
        loop {
            at += match bytes[at..] {
                [b'"', ..] => return Ok(self.take(at + 1)),
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', a, b, c, d, ..] if [a, b, c, d].iter().all(u8::is_ascii_hexdigit) => 6,
                [b'\\', ..] => return Err(invalid("An escape sequence is invalid.")),
                [byte @ ..0x20, ..] => {
                    return Err(invalid(format!("Character with value 0x{byte:02x} must be escaped.")));
                }
                [] => return Err(invalid("The input string ended unexpectedly.")),
                _ => 1,
            };
        }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let token;
        (token, self.rest) = self.rest.split_at(length);
        token
    }

    /// A number, `true`, `false` or `null`.
    fn word(&mut self) -> Result<&'a str> {
        let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"_+-.".contains(byte);
        match self.take(self.rest.bytes().take_while(is_part).count()) {
            "" => Err(self.expected("JSON value")),
            word if matches!(word, "true" | "false" | "null") || is_number(word) => Ok(word),
            word => Err(invalid(format!("Token \"{word}\" is invalid."))),
        }
    }

    /// Calls `child` at each element of an array, or at each key and each value of an object.
    fn container(&mut self, child: &mut dyn FnMut(&mut Self) -> Result<()>) -> Result<()> {
        descend()?;
        let is_object = self.take(1) == "{";
        let (closing, mut is_first) = (if is_object { '}' } else { ']' }, true);
        while !self.accept(closing) {
            spend(STEP)?;
            if !std::mem::take(&mut is_first) && !self.accept(',') {
                return Err(self.expected(&format!("\",\" or \"{closing}\"")));
            }
            self.skip_space();
            if is_object {
                if !self.rest.starts_with('"') {
                    return Err(self.expected("string"));
                }
                child(self)?;
                if !self.accept(':') {
                    return Err(self.expected("\":\""));
                }
                self.skip_space();
            }
            child(self)?;
        }
        Ok(())
    }

    /// Checks a value, and gives its text.
    fn skip(&mut self) -> Result<&'a str> {
        let start = self.rest;
        match shape(start) {
            Shape::String => _ = self.string()?,
            Shape::Array | Shape::Object => self.container(&mut |parser| parser.skip().map(drop))?,
            _ => _ = self.word()?,
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    fn convert(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let (shape, mut children) = (shape(self.rest), cottle_types::ByteVector::default());
        match shape {
            Shape::String => binary::write_string(unescape(self.string()?)?.as_bytes(), out),
            Shape::Number => binary::write_number(&Numeric::parse(self.word()?)?, out),
            Shape::Null => self.word().map(|_| out.extend_from_slice(binary::NULL.0))?,
            Shape::Boolean => binary::write_boolean(self.word()? == "true", out),
            Shape::Array | Shape::Object => {
                self.container(&mut |parser| parser.convert(children.buffer()).map(|()| children.finish()))?;
                let child = |index| binary::Jsonb(children.get(index));
                if shape == Shape::Array {
                    binary::write_array(&(0..children.len()).map(child).collect::<Vec<_>>(), out)?;
                } else {
                    binary::write_object(
                        (0..children.len()).step_by(2).map(|i| (child(i).payload(), child(i + 1))).collect(),
                        out,
                    )?;
                }
            }
        }
        Ok(())
    }

    /// Applies `read` to a text that must be one value and no more.
    fn whole(text: &'a str, read: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let mut parser = Parser { rest: text };
        parser.skip_space();
        read(&mut parser)?;
        parser.skip_space();
        if parser.rest.is_empty() { Ok(()) } else { Err(parser.expected("end of input")) }
    }
}

/// Whether the whole text is a number by JSON's grammar.
pub(super) fn is_number(text: &str) -> bool {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    digits(whole)
        && (whole == "0" || !whole.starts_with('0'))
        && digits(fraction)
        && digits(cottle_types::numeric::split_sign(exponent).1)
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
    Parser::whole(text, |parser| parser.skip().map(drop))
}

/// Parses JSON text, and appends its stored `jsonb` form.
pub(crate) fn to_binary(text: &str, out: &mut Vec<u8>) -> Result<()> {
    Parser::whole(text, |parser| parser.convert(out))
}

/// The texts of an array's elements, or of an object's keys and values in turn.
pub(super) fn children(text: &str) -> Result<Vec<&str>> {
    let mut children = Vec::new();
    Parser { rest: text }.container(&mut |parser| parser.skip().map(|child| children.push(child)))?;
    Ok(children)
}

/// The contents of a valid string, given with its quotes.
pub(super) fn unescape(quoted: &str) -> Result<Cow<'_, str>> {
    let mut rest = &quoted[1..quoted.len() - 1];
    if !rest.contains('\\') {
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
