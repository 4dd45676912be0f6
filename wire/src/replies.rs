//! The server's messages. Those on a statement's path are written straight into the output buffer, and `pgwire`
//! encodes the others.

use std::ops::Range;

use bytes::BytesMut;
use cottle_types::{Batch, Column, Environment, Error, Kind, Notice, Oid, Result, SqlState, Type};
use pgwire::messages::Message;
use pgwire::messages::copy::{CopyInResponse, CopyOutResponse};
use pgwire::messages::response::{ErrorResponse, NoticeResponse, NotificationResponse};
use pgwire::messages::startup::ParameterStatus;

use crate::copy::CopyWriter;
use crate::encoding::encode_value;
use crate::{Client, Encoding, Format, TransactionStatus};

/// The most that a client accepts in one message.
const LARGEST_ROW: usize = (1 << 30) - 1;

/// From this size on, a row is measured as it is written.
const LARGE_ROW: usize = 1 << 20;

/// One column of a RowDescription.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: &'a str,
    /// For a domain, its base type.
    pub data_type: Type,
    pub modifier: i32,
    /// The table and column number that the values come from, or zeros.
    pub table: Oid,
    pub column: i16,
}

/// For names and messages, where a character that the client's encoding lacks becomes a question mark.
fn put_text(out: &mut Vec<u8>, text: &str, encoding: Encoding) {
    // A NUL would end the string early and put the client out of step.
    if encoding == Encoding::Utf8 {
        out.extend(text.bytes().filter(|&byte| byte != 0));
    } else {
        text.split('\0').for_each(|part| encoding.encode_lossily(part, out));
    }
    out.push(0);
}

/// A string for `pgwire`, which would write a NUL as it is.
fn without_nul(text: &str) -> String {
    text.replace('\0', "")
}

/// The fields of an ErrorResponse or a NoticeResponse. `text` is the statement that the error's position refers to.
fn report_fields(severity: &str, error: &Error, text: Option<&str>) -> Vec<(u8, String)> {
    // The protocol counts characters, from one.
    let position = error
        .position
        .zip(text)
        .map(|(offset, text)| (text[..text.floor_char_boundary(offset)].chars().count() + 1).to_string());
    let state = error.state;
    let fields = [
        (b'S', Some(severity)),
        (b'V', Some(severity)),
        (b'C', Some(state.as_str())),
        (b'M', Some(&*error.message)),
        (b'D', error.detail.as_deref()),
        (b'H', error.hint.as_deref()),
        (b'P', position.as_deref()),
        (b'W', error.context.as_deref()),
        (b's', error.schema.as_deref()),
        (b't', error.table.as_deref()),
        (b'c', error.column.as_deref()),
        (b'd', error.datatype.as_deref()),
        (b'n', error.constraint.as_deref()),
        (b'R', error.routine),
    ];
    let longest = LARGEST_ROW / fields.len();
    let cut = |value: &str| without_nul(&value[..value.floor_char_boundary(longest)]);
    fields.into_iter().filter_map(|(code, value)| Some((code, cut(value?)))).collect()
}

/// Appends a value with its length before it, as DataRow and binary COPY have it.
#[inline]
fn put_value(
    out: &mut Vec<u8>,
    (data_type, format): (Type, Format),
    column: &Column,
    row: usize,
    environment: &dyn Environment,
) -> Result<()> {
    out.extend_from_slice(&(-1i32).to_be_bytes());
    if column.is_null(row) {
        return Ok(());
    }
    let start = out.len();
    match format {
        Format::Text => cottle_types::output_text(data_type, column, row, environment, out)?,
        Format::Binary => cottle_types::output_binary(data_type, column, row, environment, out)?,
    }
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

/// The same, in the client's encoding.
#[inline]
pub(crate) fn put_encoded(
    out: &mut Vec<u8>,
    (data_type, format, encoding): (Type, Format, Encoding),
    column: &Column,
    row: usize,
    environment: &dyn Environment,
) -> Result<()> {
    let value = out.len() + 4;
    put_value(out, (data_type, format), column, row, environment)?;
    if encoding != Encoding::Utf8 && out.len() > value {
        encode_value(encoding, (data_type, format), out, value, environment)?;
        let length = (out.len() - value) as u32;
        out[value - 4..value].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}

/// What a value is sure to add to its row, so that one that will be too large is refused before it is written.
fn least_size((data_type, column): (&Type, &Column), row: usize, encoding: Encoding) -> usize {
    let is_verbatim =
        matches!(data_type.kind, Kind::Text | Kind::Varchar | Kind::Bpchar | Kind::Json) && encoding == Encoding::Utf8;
    4 + if (is_verbatim || data_type.kind == Kind::Bytea) && !column.is_null(row) { column.bytes(row).len() } else { 0 }
}

#[inline]
pub(crate) fn check_row_size(bytes: usize) -> Result<()> {
    if bytes <= LARGEST_ROW {
        return if bytes < LARGE_ROW { Ok(()) } else { cottle_types::check_memory() };
    }
    Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "a row of more than 1 GB cannot be sent"))
}

impl Client {
    /// Appends one message, or nothing if `body` fails.
    #[inline]
    fn try_message(&mut self, tag: u8, body: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        let start = self.output.len();
        self.output.extend_from_slice(&[tag, 0, 0, 0, 0]);
        body(&mut self.output).inspect_err(|_| self.output.truncate(start))?;
        let length = (self.output.len() - start - 1) as u32;
        self.output[start + 1..start + 5].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }

    #[inline]
    fn message(&mut self, tag: u8, body: impl FnOnce(&mut Vec<u8>)) {
        drop(self.try_message(tag, |out| {
            body(out);
            Ok(())
        }));
    }

    pub(crate) fn empty_message(&mut self, tag: u8) {
        self.output.extend_from_slice(&[tag, 0, 0, 0, 4]);
    }

    /// Appends a message whose body is text after its first `fixed` bytes. That text goes in the client's encoding, in
    /// which a character that it lacks becomes a question mark. `pgwire`'s own framing would refuse a long setting.
    fn encode_with_text<M: Message>(&mut self, message: &M, fixed: usize) {
        let mut body = BytesMut::with_capacity(message.message_length());
        let (Some(tag), Ok(())) = (M::message_type(), message.encode_body(&mut body)) else {
            unreachable!("a message of numbers and strings has a type, and can be encoded");
        };
        let encoding = self.encoding;
        self.message(tag, |out| {
            out.extend_from_slice(&body[..fixed]);
            encoding.encode_lossily(&String::from_utf8_lossy(&body[fixed..]), out);
        });
    }

    /// Appends a message that is the same in every encoding.
    pub(crate) fn encode(&mut self, message: &impl Message) {
        let mut bytes = BytesMut::new();
        match message.encode(&mut bytes) {
            Ok(()) => self.output.extend_from_slice(&bytes),
            Err(error) => tracing::warn!("a message to the client was dropped: {error}"),
        }
    }

    pub(crate) fn ready_for_query(&mut self, status: TransactionStatus) {
        self.output.extend_from_slice(&[b'Z', 0, 0, 0, 5, status as u8]);
    }

    pub fn parameter_description(&mut self, types: impl ExactSizeIterator<Item = Oid>) {
        self.message(b't', |out| {
            out.extend_from_slice(&(types.len() as u16).to_be_bytes());
            types.for_each(|oid| out.extend_from_slice(&oid.0.to_be_bytes()));
        });
    }

    /// `formats` is read as by [`Format::of`].
    pub fn row_description<'a>(&mut self, fields: impl ExactSizeIterator<Item = Field<'a>>, formats: &[Format]) {
        let encoding = self.encoding;
        self.message(b'T', |out| {
            out.extend_from_slice(&(fields.len() as u16).to_be_bytes());
            for (index, field) in fields.enumerate() {
                put_text(out, field.name, encoding);
                out.extend_from_slice(&field.table.0.to_be_bytes());
                out.extend_from_slice(&field.column.to_be_bytes());
                out.extend_from_slice(&field.data_type.oid.0.to_be_bytes());
                out.extend_from_slice(&field.data_type.length().to_be_bytes());
                out.extend_from_slice(&field.modifier.to_be_bytes());
                out.extend_from_slice(&(Format::of(formats, index) as i16).to_be_bytes());
            }
        });
    }

    /// Describes a statement or portal that returns no rows.
    pub fn no_data(&mut self) {
        self.empty_message(b'n');
    }

    /// Sends `rows` of the first `types.len()` columns of `batch`, waiting whenever the client falls behind.
    pub fn rows(
        &mut self,
        batch: &Batch,
        rows: Range<usize>,
        types: &[Type],
        formats: &[Format],
        environment: &dyn Environment,
    ) -> Result<()> {
        let encoding = self.encoding;
        for row in rows {
            self.try_message(b'D', |out| {
                let start = out.len();
                out.extend_from_slice(&(types.len() as u16).to_be_bytes());
                for (index, (&data_type, column)) in types.iter().zip(&batch.columns).enumerate() {
                    put_encoded(out, (data_type, Format::of(formats, index), encoding), column, row, environment)?;
                    if out.len() - start >= LARGE_ROW {
                        let rest = types.iter().zip(&batch.columns).skip(index + 1);
                        check_row_size(
                            out.len() - start + rest.map(|it| least_size(it, row, encoding)).sum::<usize>(),
                        )?;
                    }
                }
                Ok(())
            })?;
            self.flush_if_full()?;
        }
        Ok(())
    }

    /// Answers a function call with the first value of `result`.
    pub fn function_result(
        &mut self,
        result: &Column,
        data_type: Type,
        format: Format,
        environment: &dyn Environment,
    ) -> Result<()> {
        let encoding = self.encoding;
        self.try_message(b'V', |out| put_encoded(out, (data_type, format, encoding), result, 0, environment))
    }

    /// Ends a statement, as in `("UPDATE", Some(3))`, `("INSERT 0", Some(1))` or `("BEGIN", None)`.
    pub fn command_complete(&mut self, tag: &str, rows: Option<u64>) {
        self.message(b'C', |out| {
            out.extend_from_slice(tag.as_bytes());
            if let Some(rows) = rows {
                out.push(b' ');
                out.extend_from_slice(itoa::Buffer::new().format(rows).as_bytes());
            }
            out.push(0);
        });
    }

    pub fn empty_query(&mut self) {
        self.empty_message(b'I');
    }

    pub fn portal_suspended(&mut self) {
        self.empty_message(b's');
    }

    /// Tells the client a setting's value.
    pub fn parameter_status(&mut self, name: &str, value: &str) {
        self.encode_with_text(&ParameterStatus::new(without_nul(name), without_nul(value)), 0);
    }

    /// Passes on a NOTIFY by the session with this process id.
    pub fn notification(&mut self, process_id: i32, channel: &str, payload: &str) {
        let message = NotificationResponse::new(process_id, without_nul(channel), without_nul(payload));
        self.encode_with_text(&message, size_of_val(&process_id));
    }

    /// Sends a warning or the like, which does not end the statement.
    pub fn notice(&mut self, notice: &Notice) {
        self.encode_with_text(&NoticeResponse::new(report_fields(notice.severity.as_str(), &notice.report, None)), 0);
    }

    /// `text` is the statement that the error's position refers to.
    pub(crate) fn error_response(&mut self, severity: &str, error: &Error, text: Option<&str>) {
        self.encode_with_text(&ErrorResponse::new(report_fields(severity, error, text)), 0);
    }

    /// Starts COPY FROM STDIN. [`Client::copy_data`] then yields the bytes.
    pub fn copy_in(&mut self, format: Format, columns: usize) -> Result<()> {
        self.encode(&CopyInResponse::new(format as i8, columns as i16, vec![format as i16; columns]));
        self.flush()
    }

    /// Starts COPY TO STDOUT. [`Client::copy_rows`] and [`Client::copy_done`] follow.
    pub fn copy_out(&mut self, writer: &CopyWriter<'_>) -> Result<()> {
        let (format, columns) = (writer.format(), writer.column_count());
        self.encode(&CopyOutResponse::new(format as i8, columns as i16, vec![format as i16; columns]));
        if writer.has_header_line() { self.try_message(b'd', |out| writer.header(out)) } else { Ok(()) }
    }

    pub fn copy_rows(&mut self, writer: &CopyWriter<'_>, batch: &Batch, environment: &dyn Environment) -> Result<()> {
        for row in 0..batch.rows {
            self.try_message(b'd', |out| {
                writer.begin_message(out).and_then(|()| writer.row(batch, row, environment, out))
            })?;
            self.flush_if_full()?;
        }
        Ok(())
    }

    pub fn copy_done(&mut self, writer: &CopyWriter<'_>) {
        if !writer.trailer().is_empty() {
            _ = self
                .try_message(b'd', |out| writer.begin_message(out).map(|()| out.extend_from_slice(writer.trailer())));
        }
        self.empty_message(b'c');
    }
}
