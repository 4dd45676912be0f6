//! Finds the records of text and CSV data, which an escaped or quoted line break does not end.

use cottle_types::Result;

use super::input::{CopySource, Input, bad_format};
use super::options::{CopyOptions, Style};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    /// LF or CRLF, which files that have passed through several editors mix.
    LineFeed,
    CarriageReturn,
}

pub(super) struct Line {
    pub length: usize,
    /// The length with the line break.
    pub size: usize,
    /// Whether it holds a backslash (text) or a quote (CSV), without which splitting is all that fields need.
    pub escaped: bool,
}

#[derive(Default)]
pub(super) struct Lines {
    /// The first line's ending. The other kind, later on, is data that should have been escaped.
    ending: Option<Ending>,
    /// The line of the data on which the last record ended.
    pub number: u64,
}

impl Lines {
    /// Makes `input` start with a whole record, and measures it.
    pub fn next(
        &mut self,
        input: &mut Input,
        source: &mut dyn CopySource,
        options: &CopyOptions,
    ) -> Result<Option<Line>> {
        let csv = options.style == Style::Csv;
        let special = if csv { options.quote } else { b'\\' };
        let (mut at, mut quoted, mut escaped) = (0, false, false);
        self.number += 1;
        loop {
            let rest = input.bytes().get(at..).unwrap_or_default();
            let found = match quoted {
                true => memchr::memchr3(options.quote, options.escape, b'\n', rest),
                false => memchr::memchr3(special, b'\n', b'\r', rest),
            };
            let Some(offset) = found else {
                at += rest.len();
                if input.extend(source)? {
                    continue;
                }
                let length = input.bytes().len();
                return Ok((length > 0).then_some(Line { length, size: length, escaped }));
            };
            let byte = rest[offset];
            at += offset + 1;
            if byte == special {
                escaped = true;
                if csv { quoted = !quoted } else { at += 1 }
            } else if quoted && byte == b'\n' {
                self.number += 1;
            } else if quoted {
                if input.has(at + 1, source)? && [options.quote, options.escape].contains(&input.bytes()[at]) {
                    at += 1;
                }
            } else {
                let crlf = byte == b'\r' && input.has(at + 1, source)? && input.bytes()[at] == b'\n';
                self.check_ending(if byte == b'\n' || crlf { Ending::LineFeed } else { Ending::CarriageReturn }, csv)?;
                return Ok(Some(Line { length: at - 1, size: at + usize::from(crlf), escaped }));
            }
        }
    }

    fn check_ending(&mut self, ending: Ending, csv: bool) -> Result<()> {
        if *self.ending.get_or_insert(ending) == ending {
            return Ok(());
        }
        let (name, escape) = if ending == Ending::LineFeed { ("newline", "\\n") } else { ("carriage return", "\\r") };
        Err(match csv {
            true => bad_format(format!("unquoted {name} found in data")).with_hint("Put the field in quotes."),
            false => {
                bad_format(format!("literal {name} found in data")).with_hint(format!("Write it as \"{escape}\"."))
            }
        })
    }
}
