//! Splits one record of text or CSV into fields.

use std::ops::Range;

use cottle_types::{Result, check_text};

use super::input::bad_format;
use super::options::{CopyOptions, Style};

pub(super) struct Field {
    pub range: Range<usize>,
    /// Whether it was written as the NULL string.
    pub null: bool,
    /// Or as the DEFAULT string.
    pub default: bool,
}

#[derive(Default)]
pub(super) struct Fields {
    fields: Vec<Field>,
    unescaped: Vec<u8>,
}

impl Fields {
    /// The fields, and the text that their ranges refer to. It stops at one field more than there are columns.
    pub fn split<'a>(
        &'a mut self,
        line: &'a [u8],
        escaped: bool,
        options: &CopyOptions,
    ) -> Result<(&'a [Field], &'a str)> {
        self.fields.clear();
        let (null, most) = (options.null.as_bytes(), options.columns.len() + 1);
        let default = options.default.as_ref().map(String::as_bytes);
        if !escaped {
            let mut start = 0;
            each_field_end(line, options.delimiter, |end| {
                let written = &line[start..end];
                let null = written.len() == null.len() && written.iter().eq(null);
                self.fields.push(Field { range: start..end, null, default: Some(written) == default });
                start = end + 1;
                self.fields.len() < most
            });
            return Ok((&self.fields, check_text(line)?));
        }
        self.unescaped.clear();
        let mut rest = Some(line);
        while let Some(field) = rest.filter(|_| self.fields.len() < most) {
            let start = self.unescaped.len();
            let length = match options.style {
                Style::Csv => unquote(field, options, &mut self.unescaped)?,
                _ => unescape(field, options.delimiter, &mut self.unescaped)?,
            };
            let null = field[..length] == *null;
            if null && options.style == Style::Text {
                self.unescaped.truncate(start);
            }
            self.fields.push(Field {
                range: start..self.unescaped.len(),
                null,
                default: Some(&field[..length]) == default,
            });
            // Keeps the bytes of two fields from forming one character.
            self.unescaped.push(b' ');
            rest = field.get(length + 1..);
        }
        Ok((&self.fields, check_text(&self.unescaped)?))
    }
}

/// Gives each delimiter's offset and then the line's length, while `visit` says to go on. Most fields are too short to
/// repay a call of `memchr`, so it compares eight bytes at a time.
#[inline]
fn each_field_end(line: &[u8], delimiter: u8, mut visit: impl FnMut(usize) -> bool) {
    const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
    let (words, rest) = line.as_chunks::<8>();
    for (number, word) in words.iter().enumerate() {
        let difference = u64::from_le_bytes(*word) ^ u64::from_ne_bytes([delimiter; 8]);
        let mut equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        while equal != 0 {
            if !visit(number * 8 + equal.trailing_zeros() as usize / 8) {
                return;
            }
            equal &= equal - 1;
        }
    }
    let mut last = (line.len() - rest.len()..line.len()).filter(|at| line[*at] == delimiter).chain([line.len()]);
    last.all(visit);
}

/// Appends the text-format field that starts `line`, and returns how many bytes it was written in.
fn unescape(line: &[u8], delimiter: u8, out: &mut Vec<u8>) -> Result<usize> {
    let mut at = 0;
    loop {
        let plain = memchr::memchr2(delimiter, b'\\', &line[at..]).unwrap_or(line.len() - at);
        out.extend_from_slice(&line[at..at + plain]);
        at += plain;
        let &[b'\\', code, ..] = &line[at..] else {
            return Ok(if line.get(at) == Some(&delimiter) { at } else { line.len() });
        };
        let number = |start: usize, most: usize, radix: u32| {
            let digits = line[start..].iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
            digits.fold((0, start), |(value, end), digit| ((u32::from(value) * radix + digit) as u8, end + 1))
        };
        let (byte, end) = match code {
            b'0'..=b'7' => number(at + 1, 3, 8),
            b'x' if line.get(at + 2).is_some_and(u8::is_ascii_hexdigit) => number(at + 2, 2, 16),
            b'b' => (8, at + 2),
            b'f' => (12, at + 2),
            b'n' => (b'\n', at + 2),
            b'r' => (b'\r', at + 2),
            b't' => (b'\t', at + 2),
            b'v' => (11, at + 2),
            b'.' => return Err(bad_format("end-of-copy marker is not alone on its line")),
            _ => (code, at + 2),
        };
        out.push(byte);
        at = end;
    }
}

/// Appends the CSV field that starts `line`, and returns how many bytes it was written in.
fn unquote(line: &[u8], options: &CopyOptions, out: &mut Vec<u8>) -> Result<usize> {
    let &CopyOptions { delimiter, quote, escape, .. } = options;
    let (mut at, mut quoted) = (0, false);
    loop {
        let plain =
            memchr::memchr2(quote, if quoted { escape } else { delimiter }, &line[at..]).unwrap_or(line.len() - at);
        out.extend_from_slice(&line[at..at + plain]);
        at += plain;
        match line[at..] {
            [] if quoted => return Err(bad_format("unterminated CSV quoted field")),
            [first, second, ..] if quoted && first == escape && (second == quote || second == escape) => {
                out.push(second);
                at += 1;
            }
            [first, ..] if first == quote => quoted = !quoted,
            [first, ..] if quoted => out.push(first),
            _ => return Ok(at),
        }
        at += 1;
    }
}
