//! COPY TO: rows of a batch into bytes.

use cottle_types::{Batch, DateFormat, Environment, Kind, Result};

use super::BINARY_SIGNATURE;
use super::options::{CopyOptions, Header, Style};
use crate::Format;
use crate::replies::{check_row_size, put_encoded};

pub struct CopyWriter<'a> {
    options: &'a CopyOptions,
    /// The bytes that make a value need escapes or quotes.
    special: [bool; 256],
    /// Whether none of those can be in a number or an ISO date.
    are_numbers_plain: bool,
    has_begun: std::cell::Cell<bool>,
}

impl<'a> CopyWriter<'a> {
    pub fn new(options: &'a CopyOptions) -> CopyWriter<'a> {
        let mut special = [false; 256];
        let always: &[u8] =
            if options.style == Style::Csv { &[b'\n', b'\r', options.quote] } else { b"\\\x08\t\n\x0b\x0c\r" };
        for &byte in always.iter().chain([&options.delimiter]) {
            special[usize::from(byte)] = true;
        }
        let in_numbers = |byte: u8| byte.is_ascii_alphanumeric() || b" +-.:".contains(&byte);
        let are_numbers_plain = !(0..128).any(|byte| in_numbers(byte) && special[usize::from(byte)]);
        CopyWriter { options, special, are_numbers_plain, has_begun: false.into() }
    }

    pub(crate) fn format(&self) -> Format {
        self.options.format()
    }

    pub(crate) fn column_count(&self) -> usize {
        self.options.columns.len()
    }

    pub(crate) fn has_header_line(&self) -> bool {
        self.options.style != Style::Binary && self.options.header != Header::Absent
    }

    /// Drivers take each message for one row, so the binary format's header shares the first message.
    pub(crate) fn begin_message(&self, out: &mut Vec<u8>) -> Result<()> {
        if self.options.style == Style::Binary && !self.has_begun.replace(true) { self.header(out) } else { Ok(()) }
    }

    /// Appends what precedes the rows, if anything does.
    pub fn header(&self, out: &mut Vec<u8>) -> Result<()> {
        if self.options.style == Style::Binary {
            out.extend_from_slice(BINARY_SIGNATURE);
            out.extend_from_slice(&[0; 8]);
        } else if self.has_header_line() {
            let line = out.len();
            for (index, column) in self.options.columns.iter().enumerate() {
                out.extend((index > 0).then_some(self.options.delimiter));
                let start = out.len();
                out.extend_from_slice(column.name.as_bytes());
                self.protect(out, start, false, false);
            }
            out.push(b'\n');
            self.options.encoding.encode_tail(out, line)?;
        }
        Ok(())
    }

    pub fn row(&self, batch: &Batch, row: usize, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let (options, line) = (self.options, out.len());
        let columns = options.columns.iter().map(|column| column.data_type).zip(&batch.columns);
        if options.style == Style::Binary {
            out.extend_from_slice(&(columns.len() as u16).to_be_bytes());
            for (data_type, column) in columns {
                put_encoded(out, (data_type, Format::Binary, options.encoding), column, row, environment)?;
                check_row_size(out.len() - line)?;
            }
            return Ok(());
        }
        let is_iso = environment.date_style().format == DateFormat::Iso;
        for (index, (data_type, column)) in columns.enumerate() {
            out.extend((index > 0).then_some(options.delimiter));
            if column.is_null(row) {
                out.extend_from_slice(options.null.as_bytes());
            } else {
                let start = out.len();
                cottle_types::output_text(data_type, column, row, environment, out)?;
                let is_number = match data_type.kind {
                    Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Float4 | Kind::Float8 | Kind::Numeric => true,
                    Kind::Date | Kind::Timestamp | Kind::TimestampTz => is_iso,
                    _ => false,
                };
                self.protect(out, start, is_number && self.are_numbers_plain, options.force_quote[index]);
            }
            check_row_size(out.len() - line)?;
        }
        out.push(b'\n');
        options.encoding.encode_tail(out, line)
    }

    /// What follows the rows.
    pub fn trailer(&self) -> &'static [u8] {
        if self.options.style == Style::Binary { &[0xff, 0xff] } else { &[] }
    }

    /// Puts the value in `out[start..]` between CSV's quotes.
    fn quote(&self, out: &mut Vec<u8>, start: usize) {
        let CopyOptions { quote, escape, .. } = *self.options;
        let end = out.len();
        if memchr::memchr2(quote, escape, &out[start..]).is_none() {
            out.insert(start, quote);
            return out.push(quote);
        }
        // The value is copied into a run of escapes after it, where skipping a place leaves one.
        out.resize(end + 2 * (end - start), escape);
        let (value, escaped) = out[start..].split_at_mut(end - start);
        let mut length = 0;
        for &byte in &*value {
            length += usize::from((byte == quote) | (byte == escape));
            escaped[length] = byte;
            length += 1;
        }
        out.copy_within(end..end + length, start + 1);
        out.truncate(start + 1 + length);
        out[start] = quote;
        out.push(quote);
    }

    /// Escapes or quotes the value in `out[start..]`, if a reader could mistake it. `is_plain` says that it has no
    /// special byte.
    fn protect(&self, out: &mut Vec<u8>, start: usize, is_plain: bool, force_quote: bool) {
        let (options, value) = (self.options, &out[start..]);
        let is_special = |byte: u8| self.special[usize::from(byte)];
        let (words, rest) = value.as_chunks::<8>();
        let any_special = |bytes: &[u8]| bytes.iter().fold(false, |found, &byte| found | is_special(byte));
        let has_special = !is_plain && (words.iter().any(|word| any_special(word)) || any_special(rest));
        if options.style == Style::Csv {
            let is_end_marker = value == b"\\." && options.columns.len() == 1;
            if has_special || force_quote || value == options.null.as_bytes() || is_end_marker {
                self.quote(out, start);
            }
        } else if has_special {
            for byte in out.split_off(start) {
                match byte {
                    8..=13 => out.extend_from_slice(&[b'\\', b"btnvfr"[usize::from(byte - 8)]]),
                    _ if is_special(byte) => out.extend_from_slice(&[b'\\', byte]),
                    _ => out.push(byte),
                }
            }
        }
    }
}
