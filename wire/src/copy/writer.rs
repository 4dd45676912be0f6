//! COPY TO: rows of a batch into bytes.

use cottle_types::{Batch, Environment, Result};

use super::BINARY_SIGNATURE;
use super::options::{CopyOptions, Header, Style};
use crate::Format;
use crate::replies::{check_row_size, put_encoded};

pub struct CopyWriter<'a> {
    options: &'a CopyOptions,
    /// The bytes that make a value need escapes or quotes.
    special: [bool; 256],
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
        CopyWriter { options, special, has_begun: false.into() }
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
                self.protect(out, start, false);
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
        for (index, (data_type, column)) in columns.enumerate() {
            out.extend((index > 0).then_some(options.delimiter));
            if column.is_null(row) {
                out.extend_from_slice(options.null.as_bytes());
            } else {
                let start = out.len();
                cottle_types::output_text(data_type, column, row, environment, out)?;
                self.protect(out, start, options.force_quote[index]);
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

    /// Escapes or quotes the value in `out[start..]`, if a reader could mistake it.
    fn protect(&self, out: &mut Vec<u8>, start: usize, force_quote: bool) {
        let (options, value) = (self.options, &out[start..]);
        let is_special = |byte: u8| self.special[usize::from(byte)];
        let has_special = value.iter().any(|&byte| is_special(byte));
        if options.style == Style::Csv {
            let is_end_marker = value == b"\\." && options.columns.len() == 1;
            if has_special || force_quote || value == options.null.as_bytes() || is_end_marker {
                let value = out.split_off(start);
                out.push(options.quote);
                for byte in value {
                    out.extend((byte == options.quote || byte == options.escape).then_some(options.escape));
                    out.push(byte);
                }
                out.push(options.quote);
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
