//! COPY FROM: bytes into column batches.

use cottle_types::{Batch, Environment, Error, Notice, Result, SqlState};

use super::converters::Converters;
use super::fields::Fields;
use super::input::{CopySource, Input, bad_format};
use super::lines::Lines;
use super::options::{CopyOptions, Header, Style, Verbosity};
use super::piece::{Piece, Record, convert, empty};
use super::{BINARY_SIGNATURE, CopyColumn};
use crate::encoding::{Encoding, decode_value};

const BATCH_ROWS: usize = 1024;

/// A batch ends early once its rows took this many bytes.
const BATCH_BYTES: usize = 1 << 20;

/// Shorter data is converted sooner than threads are started.
const LINES_ALONE: u64 = 8 * BATCH_ROWS as u64;

/// How much of a line or value an error quotes.
const QUOTED_BYTES: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Preamble,
    Rows,
    Done,
}

pub struct CopyReader {
    table: String,
    options: CopyOptions,
    input: Input,
    lines: Lines,
    fields: Fields,
    stage: Stage,
    /// The first of the empty lines just read. They are an error only if a row follows.
    blank_line: Option<u64>,
    batch_bytes: usize,
    rejected: u64,
    /// How many other threads may convert records, until they are started.
    most_helpers: usize,
    converters: Option<Converters>,
    spare_pieces: Vec<Piece>,
    /// How the records ended, which is told once those before have been converted.
    ending: Option<Result<()>>,
    /// A bad row's error, which is told once the rows before it have been taken.
    failure: Option<Error>,
}

fn quoted(bytes: &[u8]) -> String {
    let shown = String::from_utf8_lossy(&bytes[..bytes.len().min(QUOTED_BYTES)]);
    format!("\"{shown}{}\"", if bytes.len() > QUOTED_BYTES { "..." } else { "" })
}

impl CopyReader {
    /// `table` names the target in errors. If there are `idle_cores`, other threads convert long text or CSV data.
    pub fn new(table: &str, options: CopyOptions, idle_cores: usize) -> CopyReader {
        CopyReader {
            table: table.to_owned(),
            input: Input::new(if options.style == Style::Binary { Encoding::Utf8 } else { options.encoding }),
            options,
            lines: Lines::default(),
            fields: Fields::default(),
            stage: Stage::Preamble,
            blank_line: None,
            batch_bytes: 0,
            rejected: 0,
            most_helpers: if idle_cores == 0 { 0 } else { idle_cores + 1 },
            converters: None,
            spare_pieces: Vec::new(),
            ending: None,
            failure: None,
        }
    }

    /// Replaces the contents of `batch` with the next rows. Returns false, with the source read to its end,
    /// when there are none.
    pub fn read_batch(
        &mut self,
        source: &mut dyn CopySource,
        environment: &dyn Environment,
        batch: &mut Batch,
    ) -> Result<bool> {
        empty(batch, &self.options);
        self.batch_bytes = 0;
        self.failure.take().map_or(Ok(()), Err)?;
        while self.stage != Stage::Done
            && (batch.rows == 0
                || self.options.style == Style::Binary && batch.rows < BATCH_ROWS && self.batch_bytes < BATCH_BYTES)
        {
            let outcome = match (self.stage, self.options.style) {
                (Stage::Preamble, Style::Binary) => self.binary_preamble(source),
                (Stage::Preamble, _) => self.text_preamble(source),
                (_, Style::Binary) => self.binary_row(source, environment, batch),
                _ => self.text_rows(source, environment, batch),
            };
            let Err(error) = outcome else { continue };
            let error = match error.context {
                Some(_) => error,
                None => error.with_context(format!("COPY {}, line {}", self.table, self.lines.number)),
            };
            if batch.rows == 0 || error.state.class() != "22" {
                return Err(error);
            }
            batch.columns.iter_mut().for_each(|column| column.truncate(batch.rows));
            self.failure = Some(error);
            break;
        }
        Ok(batch.rows > 0)
    }

    /// Whether U+FEFF at the very start could be data. Where it could not, it is an editor's byte-order mark.
    fn may_start_with_mark(&self) -> bool {
        self.options.columns.first().is_some_and(|CopyColumn { name, data_type, .. }| match self.options.header {
            Header::Absent => data_type.kind.is_string() || data_type.kind == cottle_types::Kind::Enum,
            _ => name.starts_with('\u{feff}'),
        })
    }

    fn text_preamble(&mut self, source: &mut dyn CopySource) -> Result<()> {
        self.stage = Stage::Rows;
        self.input.has(3, source)?;
        match self.input.bytes() {
            [0xef, 0xbb, 0xbf, ..] if !self.may_start_with_mark() => _ = self.input.take(3),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
                return Err(Error::new(SqlState::CHARACTER_NOT_IN_REPERTOIRE, "the COPY data is encoded in UTF-16")
                    .with_hint("Save the file as UTF-8."));
            }
            _ => {}
        }
        if self.options.header == Header::Absent {
            return Ok(());
        }
        let Some(line) = self.lines.next(&mut self.input, source, &self.options)? else { return Ok(()) };
        let bytes = &self.input.take(line.size)[..line.length];
        if self.options.header == Header::Match {
            let (fields, text) = self.fields.split(bytes, line.escaped, &self.options)?;
            if fields.len() != self.options.columns.len() {
                let expected = self.options.columns.len();
                return Err(bad_format(format!("wrong number of fields in header line: expected {expected}")));
            }
            for (number, (field, CopyColumn { name, .. })) in (1..).zip(fields.iter().zip(&self.options.columns)) {
                let found = &text[field.range.clone()];
                if field.null || found != name {
                    return Err(bad_format(format!(
                        "column name mismatch in header line field {number}: got \"{found}\", expected \"{name}\""
                    )));
                }
            }
        }
        Ok(())
    }

    /// Cuts the next records from the input. It notes their end when it comes to it.
    fn cut_piece(&mut self, source: &mut dyn CopySource) -> Piece {
        let mut piece = self.spare_pieces.pop().unwrap_or_default();
        piece.bytes.clear();
        piece.records.clear();
        piece.is_converted = false;
        while self.ending.is_none() && piece.records.len() < BATCH_ROWS && piece.bytes.len() < BATCH_BYTES {
            match self.lines.next(&mut self.input, source, &self.options) {
                Ok(Some(line)) => match &self.input.take(line.size)[..line.length] {
                    b"\\." if self.options.style == Style::Text => self.ending = Some(Ok(())),
                    bytes => {
                        let range = piece.bytes.len()..piece.bytes.len() + bytes.len();
                        piece.records.push(Record { range, escaped: line.escaped, number: self.lines.number });
                        piece.bytes.extend_from_slice(bytes);
                    }
                },
                outcome => self.ending = Some(outcome.map(drop)),
            }
        }
        piece
    }

    fn next_piece(&mut self, source: &mut dyn CopySource, environment: &dyn Environment) -> Result<Option<Piece>> {
        if self.lines.number >= LINES_ALONE && self.most_helpers > 0 {
            self.converters = Converters::start(std::mem::take(&mut self.most_helpers), &self.options, environment);
        }
        let Some(mut converters) = self.converters.take() else {
            return Ok(self.ending.is_none().then(|| self.cut_piece(source)));
        };
        while self.ending.is_none() && converters.have_room() {
            converters.give(self.cut_piece(source));
        }
        self.converters.insert(converters).take(environment)
    }

    /// Adds a piece's rows to an empty batch.
    fn text_rows(
        &mut self,
        source: &mut dyn CopySource,
        environment: &dyn Environment,
        batch: &mut Batch,
    ) -> Result<()> {
        let Some(mut piece) = self.next_piece(source, environment)? else {
            self.ending.take().transpose()?;
            return self.finish(source, environment);
        };
        if piece.is_converted && self.blank_line.is_none() {
            std::mem::swap(batch, &mut piece.batch);
        } else {
            for record in &piece.records {
                self.text_row(&piece.bytes[record.range.clone()], record, environment, batch)?;
            }
        }
        self.spare_pieces.extend(Some(piece).filter(|piece| piece.bytes.len() < 2 * BATCH_BYTES));
        Ok(())
    }

    fn text_row(
        &mut self,
        bytes: &[u8],
        record: &Record,
        environment: &dyn Environment,
        batch: &mut Batch,
    ) -> Result<()> {
        let options = &self.options;
        let (number, count) = (record.number, options.columns.len());
        let place = |number: u64| format!("COPY {}, line {number}", self.table);
        let in_line = |error: Error| error.with_context(format!("{}: {}", place(number), quoted(bytes)));
        match bytes {
            [] if count == 0 => {
                batch.rows += 1;
                return Ok(());
            }
            [] if count > 1 => {
                self.blank_line.get_or_insert(number);
                return Ok(());
            }
            _ => {}
        }
        if let Some(blank) = self.blank_line {
            return Err(missing(&options.columns[1]).with_context(format!("{}: \"\"", place(blank))));
        }
        let (fields, text) =
            self.fields.split(bytes, record.escaped, options).map_err(|error| in_line(encoding_hint(error, bytes)))?;
        if fields.len() > count {
            return Err(in_line(bad_format("extra data after last expected column")));
        }
        if fields.len() < count {
            return Err(in_line(delimiter_hint(missing(&options.columns[fields.len()]), bytes, options)));
        }
        let Err((index, error)) = convert(fields, text, options, environment, batch) else {
            batch.rows += 1;
            return Ok(());
        };
        let (name, value) = (&options.columns[index].name, &text[fields[index].range.clone()]);
        let context = format!("{}, column {name}: {}", place(number), quoted(value.as_bytes()));
        if options.reject_limit == 0 || !error.state.as_str().starts_with("22") {
            let is_header = number == 1 && value.trim().eq_ignore_ascii_case(name);
            let error = if is_header {
                error.with_hint("The first line looks like a header. Add HEADER.")
            } else {
                delimiter_hint(error, bytes, options)
            };
            return Err(error.with_context(context));
        }
        self.rejected += 1;
        if self.rejected > options.reject_limit {
            let limit = options.reject_limit;
            let message = format!("skipped more than REJECT_LIMIT ({limit}) rows due to data type incompatibility");
            return Err(Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message).with_context(context));
        }
        if options.verbosity == Verbosity::Verbose {
            let value = quoted(value.as_bytes());
            environment.notice(Notice::new(format!(
                "skipping row due to data type incompatibility at line {number} for column \"{name}\": {value}"
            )));
        }
        batch.columns.iter_mut().for_each(|column| column.truncate(batch.rows));
        environment.check_interrupt()
    }

    fn finish(&mut self, source: &mut dyn CopySource, environment: &dyn Environment) -> Result<()> {
        self.stage = Stage::Done;
        if self.rejected > 0 && self.options.verbosity != Verbosity::Silent {
            let rows = if self.rejected == 1 { "row was" } else { "rows were" };
            environment
                .notice(Notice::new(format!("{} {rows} skipped due to data type incompatibility", self.rejected)));
        }
        self.input.drain(source)
    }

    fn binary_bytes(&mut self, count: usize, source: &mut dyn CopySource) -> Result<&[u8]> {
        if !self.input.has(count, source)? {
            return Err(bad_format("unexpected EOF in COPY data"));
        }
        self.batch_bytes += count;
        Ok(self.input.take(count))
    }

    fn binary_integer(&mut self, source: &mut dyn CopySource) -> Result<i32> {
        Ok(i32::from_be_bytes(self.binary_bytes(4, source)?.try_into().expect("four bytes were taken")))
    }

    fn binary_preamble(&mut self, source: &mut dyn CopySource) -> Result<()> {
        self.stage = Stage::Rows;
        if !self.input.has(BINARY_SIGNATURE.len(), source)?
            || self.input.take(BINARY_SIGNATURE.len()) != BINARY_SIGNATURE
        {
            return Err(bad_format("COPY file signature not recognized"));
        }
        if self.binary_integer(source)? >> 16 != 0 {
            return Err(bad_format("unrecognized critical flags in COPY file header"));
        }
        let extension = self.binary_integer(source)?.try_into().map_err(|_| bad_format("invalid COPY file header"))?;
        self.binary_bytes(extension, source).map(drop)
    }

    fn binary_row(
        &mut self,
        source: &mut dyn CopySource,
        environment: &dyn Environment,
        batch: &mut Batch,
    ) -> Result<()> {
        self.lines.number += 1;
        if !self.input.has(1, source)? {
            return self.finish(source, environment);
        }
        let count = i16::from_be_bytes(self.binary_bytes(2, source)?.try_into().expect("two bytes were taken"));
        if count == -1 {
            if self.input.has(1, source)? {
                return Err(bad_format("received copy data after EOF marker"));
            }
            return self.finish(source, environment);
        }
        if usize::try_from(count) != Ok(batch.columns.len()) {
            return Err(bad_format(format!("row field count is {count}, expected {}", batch.columns.len())));
        }
        for (index, column) in batch.columns.iter_mut().enumerate() {
            let CopyColumn { data_type, modifier, .. } = self.options.columns[index];
            let outcome = match self.binary_integer(source)? {
                -1 => {
                    column.push_null();
                    continue;
                }
                ..0 => Err(bad_format("invalid field size")),
                length => {
                    let (encoding, mut converted) = (self.options.encoding, Vec::new());
                    let mut bytes = self.binary_bytes(length as usize, source)?;
                    if encoding != Encoding::Utf8 {
                        decode_value(encoding, (data_type, crate::Format::Binary), bytes, environment, &mut converted)?;
                        bytes = &converted;
                    }
                    cottle_types::push_binary(data_type, modifier, bytes, environment, column)
                }
            };
            let (table, line, name) = (&self.table, self.lines.number, &self.options.columns[index].name);
            outcome.map_err(|error| error.with_context(format!("COPY {table}, line {line}, column {name}")))?;
        }
        batch.rows += 1;
        Ok(())
    }
}

fn missing(column: &CopyColumn) -> Error {
    bad_format(format!("missing data for column \"{}\"", column.name))
}

/// Names the delimiter that would give the line the right number of fields, if a usual one does.
fn delimiter_hint(error: Error, line: &[u8], options: &CopyOptions) -> Error {
    let fits = |delimiter: u8| {
        memchr::memchr_iter(delimiter, line).count() + 1 == options.columns.len() && options.columns.len() > 1
    };
    let usual = [(b';', "';'"), (b',', "','"), (b'\t', "E'\\t'"), (b'|', "'|'")];
    match usual.iter().find(|&&(delimiter, _)| delimiter != options.delimiter && fits(delimiter)) {
        Some((_, literal)) => error.with_hint(format!("The line would fit with DELIMITER {literal}.")),
        None => error,
    }
}

fn encoding_hint(error: Error, line: &[u8]) -> Error {
    match error.state {
        SqlState::CHARACTER_NOT_IN_REPERTOIRE if line.contains(&0) => {
            error.with_hint("The file may be encoded in UTF-16. Save it as UTF-8.")
        }
        SqlState::CHARACTER_NOT_IN_REPERTOIRE => {
            error.with_hint("If the file is not UTF-8, name its encoding, as in ENCODING 'WIN1252'.")
        }
        _ => error,
    }
}
