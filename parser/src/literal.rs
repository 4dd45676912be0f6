//! Decodes the text of lexemes: strings, numbers and identifiers.

use std::borrow::Cow;

use cottle_types::{Error, Result, SqlState};

use crate::lexer::continuation;

/// PostgreSQL cuts identifiers to this many bytes.
pub const MAX_NAME_BYTES: usize = 63;

/// The name that an unquoted identifier stands for.
pub fn fold_identifier(word: &str) -> String {
    word[..word.floor_char_boundary(MAX_NAME_BYTES)].to_ascii_lowercase()
}

/// The name that a quoted identifier stands for.
pub(crate) fn quoted_name(source: &str) -> Result<String> {
    let mut name = if source.starts_with('"') {
        source[1..source.len() - 1].replace("\"\"", "\"")
    } else {
        let (body, length) = unquote(&source[2..]);
        unicode_escapes(&body, &source[2 + length..])?
    };
    name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
    Ok(name)
}

/// The base that a number's prefix names, if it has one.
pub(crate) fn radix(number: &[u8]) -> Option<u32> {
    match number {
        [b'0', b'x' | b'X', ..] => Some(16),
        [b'0', b'o' | b'O', ..] => Some(8),
        [b'0', b'b' | b'B', ..] => Some(2),
        _ => None,
    }
}

/// The value of an unsigned integer literal, unless it is something else or needs more than 64 bits.
pub fn integer_value(source: &str) -> Option<u64> {
    let (radix, digits) = radix(source.as_bytes()).map_or((10, source), |radix| (radix, &source[2..]));
    digits.bytes().filter(|&byte| byte != b'_').try_fold(0u64, |value, byte| {
        value.checked_mul(radix.into())?.checked_add(char::from(byte).to_digit(radix)?.into())
    })
}

/// The text that a type's input function takes for the string or number lexeme `source`.
pub fn literal_text(source: &str) -> Result<Cow<'_, str>> {
    match source.as_bytes().first() {
        Some(b'\'') => Ok(unquote(source).0),
        Some(b'e' | b'E') => backslash_escapes(&source.as_bytes()[1..]).map(Cow::Owned),
        Some(b'u' | b'U') => {
            let (body, length) = unquote(&source[2..]);
            unicode_escapes(&body, &source[2 + length..]).map(Cow::Owned)
        }
        Some(b'$') => {
            let tag = source[1..].find('$').map_or(0, |at| at + 2);
            Ok(Cow::Borrowed(&source[tag..source.len() - tag]))
        }
        _ => Ok(Cow::Borrowed(source)),
    }
}

/// The content of the quoted text that `source` starts with, and how long that text is.
fn unquote(source: &str) -> (Cow<'_, str>, usize) {
    let bytes = source.as_bytes();
    let (quote, mut at, mut body) = (bytes[0], 1, Cow::Borrowed(""));
    while let Some(found) = memchr::memchr(quote, &bytes[at..]) {
        let close = at + found;
        let doubled = bytes.get(close + 1) == Some(&quote);
        body += &source[at..close + usize::from(doubled)];
        at = match continuation(bytes, close + 1) {
            _ if doubled => close + 2,
            Some(open) if quote == b'\'' => open + 1,
            _ => return (body, close + 1),
        };
    }
    (body, source.len())
}

/// Reads up to `most` digits, and returns their value and count.
fn leading_digits(bytes: &[u8], radix: u32, most: usize) -> (u32, usize) {
    let digits = bytes.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
    digits.fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1))
}

/// Text built from bytes and code points, which may come as UTF-16 surrogate pairs.
#[derive(Default)]
struct Decoded {
    bytes: Vec<u8>,
    high_surrogate: Option<u32>,
}

impl Decoded {
    fn no_half_pair(&self) -> Result<()> {
        match self.high_surrogate {
            Some(_) => Err(Error::new(SqlState::SYNTAX_ERROR, "invalid Unicode surrogate pair")),
            None => Ok(()),
        }
    }

    fn byte(&mut self, byte: u8) -> Result<()> {
        self.bytes.push(byte);
        self.no_half_pair()
    }

    fn code_point(&mut self, mut code: u32) -> Result<()> {
        if let (Some(high), 0xDC00..=0xDFFF) = (self.high_surrogate, code) {
            code = 0x10000 + ((high & 0x3FF) << 10) + (code & 0x3FF);
            self.high_surrogate = None;
        }
        self.no_half_pair()?;
        match char::from_u32(code) {
            Some(character) if code != 0 => self.bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
            None if (0xD800..0xDC00).contains(&code) => self.high_surrogate = Some(code),
            _ => return Err(Error::new(SqlState::SYNTAX_ERROR, "invalid Unicode escape value")),
        }
        Ok(())
    }

    fn finish(self) -> Result<String> {
        self.no_half_pair()?;
        String::from_utf8(self.bytes).ok().filter(|text| !text.contains('\0')).ok_or_else(|| {
            Error::new(SqlState::CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\"")
        })
    }
}

fn backslash_escapes(bytes: &[u8]) -> Result<String> {
    let (mut decoded, mut at) = (Decoded::default(), 1);
    loop {
        let (byte, length) = match bytes[at..] {
            [b'\'', b'\'', ..] => (b'\'', 2),
            [b'\'', ..] | [] => match continuation(bytes, at + 1) {
                Some(open) => {
                    at = open + 1;
                    continue;
                }
                None => return decoded.finish(),
            },
            [b'\\', marker @ (b'u' | b'U'), ..] => {
                let wanted = if marker == b'u' { 4 } else { 8 };
                let (code, count) = leading_digits(&bytes[at + 2..], 16, wanted);
                if count < wanted {
                    return Err(Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "invalid Unicode escape")
                        .with_hint("Write a Unicode escape as \\uXXXX or \\UXXXXXXXX."));
                }
                decoded.code_point(code)?;
                at += 2 + count;
                continue;
            }
            [b'\\', b'0'..=b'7', ..] => {
                let (value, count) = leading_digits(&bytes[at + 1..], 8, 3);
                (value as u8, 1 + count)
            }
            [b'\\', b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                let (value, count) = leading_digits(&bytes[at + 2..], 16, 2);
                (value as u8, 2 + count)
            }
            [b'\\', b'b', ..] => (0x08, 2),
            [b'\\', b'f', ..] => (0x0c, 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'v', ..] => (0x0b, 2),
            [b'\\', other, ..] => (other, 2),
            [other, ..] => (other, 1),
        };
        decoded.byte(byte)?;
        at += length;
    }
}

/// Decodes the body of a `U&` string or name. `clause` is empty, or the `UESCAPE` clause.
fn unicode_escapes(body: &str, clause: &str) -> Result<String> {
    let escape = match clause.as_bytes() {
        [.., escape, b'\''] => *escape,
        _ => b'\\',
    };
    if escape.is_ascii_hexdigit() || escape.is_ascii_whitespace() || b"+'\"".contains(&escape) {
        return Err(Error::new(SqlState::SYNTAX_ERROR, "invalid Unicode escape character"));
    }
    let (mut decoded, mut rest) = (Decoded::default(), body.as_bytes());
    while let [first, after @ ..] = rest {
        if *first != escape || after.first() == Some(&escape) {
            decoded.byte(*first)?;
            rest = &after[usize::from(*first == escape)..];
            continue;
        }
        let (digits, wanted) = after.strip_prefix(b"+").map_or((after, 4), |digits| (digits, 6));
        let (code, count) = leading_digits(digits, 16, wanted);
        if count < wanted {
            return Err(Error::new(SqlState::SYNTAX_ERROR, "invalid Unicode escape")
                .with_hint("Write a Unicode escape as \\XXXX or \\+XXXXXX."));
        }
        decoded.code_point(code)?;
        rest = &digits[count..];
    }
    decoded.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_decode() {
        for (source, text) in [
            ("'it''s'", "it's"),
            ("'a'\n'b'", "ab"),
            (r"E'\x41\101\n\'\uD83D\uDE00'", "AA\n'😀"),
            ("$q$a'b$q$", "a'b"),
            ("U&'!0041!!!+01F600' UESCAPE '!'", "A!😀"),
        ] {
            assert_eq!(literal_text(source).unwrap(), text);
        }
    }

    #[test]
    fn bad_escapes_are_refused() {
        for source in [r"E'\xff'", r"E'\0'", r"E'\uD83D'", r"E'\u12'", r"U&'\12'", r"U&'\0000'"] {
            assert!(literal_text(source).is_err(), "{source}");
        }
    }

    #[test]
    fn names_fold_and_are_cut_between_characters() {
        assert_eq!(fold_identifier("AbÉ"), "abÉ");
        assert_eq!(fold_identifier(&"é".repeat(40)).len(), 62);
        assert_eq!(quoted_name(r#""A""b""#).unwrap(), "A\"b");
    }
}
