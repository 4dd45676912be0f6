//! The client's messages. Those on a statement's path are decoded in place, and every length is checked against the
//! message that holds it. `pgwire` decodes the others.

use bytes::BytesMut;
use cottle_types::{Environment, Error, Oid, Result, SqlState, Type, Value, check_text};
use pgwire::messages::{DecodeContext, Message};

use crate::Encoding;
use crate::encoding::decode_value;

/// A type byte and a length that counts itself.
pub(crate) const HEADER: usize = 5;

/// The limit for messages that carry a statement or data.
const LARGE_MESSAGE: usize = (1 << 30) - 1;

/// The limit for every other message, and for anything sent before authentication.
pub(crate) const SMALL_MESSAGE: usize = 10_000;

pub(crate) fn violation(message: impl Into<String>) -> Error {
    Error::new(SqlState::PROTOCOL_VIOLATION, message.into())
}

/// The whole size of the message that starts `input`, once its header is there. After an error the message
/// boundaries are lost, so the connection must end.
pub(crate) fn message_size(input: &[u8]) -> Result<Option<usize>> {
    let Some(&[tag, a, b, c, d]) = input.first_chunk::<HEADER>() else { return Ok(None) };
    let limit = match tag {
        b'Q' | b'P' | b'B' | b'F' | b'd' => LARGE_MESSAGE,
        b'D' | b'E' | b'C' | b'S' | b'H' | b'X' | b'c' | b'f' => SMALL_MESSAGE,
        _ => return Err(violation(format!("invalid frontend message type {tag}"))),
    };
    match u32::from_be_bytes([a, b, c, d]) as usize {
        length if length < 4 => Err(violation("invalid message length")),
        length if length > limit => Err(violation("invalid message length")
            .with_detail(format!("A message of type '{}' has at most {limit} bytes.", char::from(tag)))),
        length => Ok(Some(length + 1)),
    }
}

/// Has `pgwire` decode one whole message, whose type the caller has checked.
pub(crate) fn decode<M: Message>(mut message: BytesMut) -> Option<M> {
    M::decode(&mut message, &DecodeContext::default()).ok().flatten()
}

/// The same, but only if it encodes to the same bytes again. `pgwire` itself replaces bad UTF-8, takes a string with no
/// end for an empty one, and ignores bytes that are left over.
pub(crate) fn decode_exactly<M: Message>(message: &BytesMut) -> Option<M> {
    let decoded: M = decode(message.clone())?;
    let mut again = BytesMut::new();
    (decoded.encode(&mut again).is_ok() && again == *message).then_some(decoded)
}

/// The unread part of a message.
pub(crate) struct Body<'a>(pub &'a [u8]);

impl<'a> Body<'a> {
    /// The body of a message with the strings that start it converted to UTF-8.
    pub fn converted(tag: u8, body: &[u8], from: Encoding, out: &'a mut Vec<u8>) -> Result<Self> {
        let last_string = usize::from(matches!(tag, b'P' | b'B'));
        let end = memchr::memchr_iter(0, body).nth(last_string).filter(|_| b"QPBDEC".contains(&tag)).unwrap_or(0);
        from.decode(&body[..end], out)?;
        out.extend_from_slice(&body[end..]);
        Ok(Body(out))
    }

    fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(|| violation("insufficient data left in message"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.bytes(N)?.try_into().expect("the slice has N bytes"))
    }

    fn count(&mut self) -> Result<usize> {
        Ok(u16::from_be_bytes(self.array()?).into())
    }

    pub fn int32(&mut self) -> Result<i32> {
        Ok(i32::from_be_bytes(self.array()?))
    }

    pub fn text(&mut self) -> Result<&'a str> {
        let end = memchr::memchr(0, self.0).ok_or_else(|| violation("invalid string in message"))?;
        check_text(&self.bytes(end + 1)?[..end])
    }

    /// A counted list of fixed-size items.
    fn list<const N: usize>(&mut self) -> Result<&'a [[u8; N]]> {
        let count = self.count()?;
        Ok(self.bytes(count * N)?.as_chunks().0)
    }

    fn nullable(&mut self) -> Result<Option<&'a [u8]>> {
        match self.int32()? {
            -1 => Ok(None),
            length => self.bytes(usize::try_from(length).unwrap_or(usize::MAX)).map(Some),
        }
    }

    pub fn end(&self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(violation("invalid message format")) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Text = 0,
    Binary = 1,
}

impl Format {
    /// The format of item `index`, by the protocol's rule: no formats means text, and one applies to all.
    pub fn of(formats: &[Format], index: usize) -> Format {
        formats.get(index).or(formats.first()).copied().unwrap_or_default()
    }

    fn from_code(code: [u8; 2]) -> Format {
        if code == [0, 1] { Format::Binary } else { Format::Text }
    }

    fn decode_list<'a>(body: &mut Body<'a>) -> Result<&'a [[u8; 2]]> {
        let codes = body.list()?;
        Format::check_codes(codes).map(|()| codes)
    }

    fn check_codes(codes: &[[u8; 2]]) -> Result<()> {
        match codes.iter().map(|&code| i16::from_be_bytes(code)).find(|code| !(0..=1).contains(code)) {
            Some(code) => {
                Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, format!("unsupported format code: {code}")))
            }
            None => Ok(()),
        }
    }
}

pub struct Parse<'a> {
    /// Empty for the unnamed statement.
    pub name: &'a str,
    pub text: &'a str,
    types: &'a [[u8; 4]],
}

impl<'a> Parse<'a> {
    pub(crate) fn decode(mut body: Body<'a>) -> Result<Parse<'a>> {
        let message = Parse { name: body.text()?, text: body.text()?, types: body.list()? };
        body.end().map(|()| message)
    }

    /// The types that the client declares for the first parameters. OID 0 leaves one to be inferred.
    pub fn parameter_types(&self) -> impl ExactSizeIterator<Item = Oid> + Clone + 'a {
        self.types.iter().map(|&oid| Oid(u32::from_be_bytes(oid)))
    }
}

/// The values of a Bind or a FunctionCall, with their formats.
#[derive(Clone, Copy)]
struct Parameters<'a> {
    formats: &'a [[u8; 2]],
    count: usize,
    values: &'a [u8],
    encoding: Encoding,
}

impl<'a> Parameters<'a> {
    #[inline]
    fn decode(body: &mut Body<'a>, encoding: Encoding) -> Result<Self> {
        let (formats, count) = (Format::decode_list(body)?, body.count()?);
        if formats.len() > 1 && formats.len() != count {
            return Err(violation(format!("message has {} parameter formats but {count} parameters", formats.len())));
        }
        let values = body.0;
        for _ in 0..count {
            body.nullable()?;
        }
        Ok(Parameters { formats, count, values, encoding })
    }

    #[inline]
    fn each(self) -> impl ExactSizeIterator<Item = Parameter<'a>> + 'a {
        let (Parameters { formats, count, encoding, .. }, mut values) = (self, Body(self.values));
        (0..count).map(move |index| Parameter {
            format: formats.get(index).or(formats.first()).map_or(Format::Text, |&code| Format::from_code(code)),
            bytes: values.nullable().expect("decoding checked every length"),
            encoding,
        })
    }
}

pub struct Bind<'a> {
    pub portal: &'a str,
    pub statement: &'a str,
    parameters: Parameters<'a>,
    result_formats: &'a [[u8; 2]],
}

#[derive(Clone, Copy)]
pub struct Parameter<'a> {
    pub format: Format,
    /// `None` is NULL.
    pub bytes: Option<&'a [u8]>,
    encoding: Encoding,
}

impl Parameter<'_> {
    pub fn value(&self, data_type: Type, environment: &dyn Environment) -> Result<Value> {
        let (mut bytes, mut converted) = (self.bytes, Vec::new());
        if let Some(given) = bytes
            && self.encoding != Encoding::Utf8
        {
            decode_value(self.encoding, (data_type, self.format), given, environment, &mut converted)?;
            bytes = Some(&converted);
        }
        match (bytes, self.format) {
            (None, _) => Ok(Value::Null),
            (Some(bytes), Format::Text) => cottle_types::input_text(data_type, -1, check_text(bytes)?, environment),
            (Some(bytes), Format::Binary) => cottle_types::input_binary(data_type, -1, bytes, environment),
        }
    }
}

impl<'a> Bind<'a> {
    pub(crate) fn decode(mut body: Body<'a>, encoding: Encoding) -> Result<Bind<'a>> {
        let (portal, statement) = (body.text()?, body.text()?);
        let parameters = Parameters::decode(&mut body, encoding)?;
        let result_formats = Format::decode_list(&mut body)?;
        body.end()?;
        Ok(Bind { portal, statement, parameters, result_formats })
    }

    /// The parameters, which must be as many as the statement takes.
    pub fn parameters(&self, expected: usize) -> Result<impl ExactSizeIterator<Item = Parameter<'a>> + 'a> {
        let (count, statement) = (self.parameters.count, self.statement);
        if count != expected {
            return Err(violation(format!(
                "bind message supplies {count} parameters, but prepared statement \"{statement}\" requires {expected}"
            )));
        }
        Ok(self.parameters.each())
    }

    /// Replaces `formats` with those asked for a result of `columns` columns, in the form [`Format::of`] reads.
    pub fn result_formats(&self, columns: usize, formats: &mut Vec<Format>) -> Result<()> {
        let count = self.result_formats.len();
        if count > 1 && columns > 0 && count != columns {
            return Err(violation(format!("bind message has {count} result formats but query has {columns} columns")));
        }
        formats.clear();
        formats.extend(self.result_formats.iter().map(|&code| Format::from_code(code)));
        Ok(())
    }
}

pub struct FunctionCall<'a> {
    pub function: Oid,
    arguments: Parameters<'a>,
    pub result_format: Format,
}

impl<'a> FunctionCall<'a> {
    pub(crate) fn decode(mut body: Body<'a>, encoding: Encoding) -> Result<Self> {
        let function = Oid(u32::from_be_bytes(body.array()?));
        let (arguments, code) = (Parameters::decode(&mut body, encoding)?, body.array()?);
        Format::check_codes(&[code]).and(body.end())?;
        Ok(FunctionCall { function, arguments, result_format: Format::from_code(code) })
    }

    /// The arguments, which must be as many as the function takes.
    pub fn arguments(&self, expected: usize) -> Result<impl ExactSizeIterator<Item = Parameter<'a>> + 'a> {
        match self.arguments.count {
            count if count == expected => Ok(self.arguments.each()),
            count => Err(violation(format!(
                "function call message contains {count} arguments but function requires {expected}"
            ))),
        }
    }
}

/// What Describe or Close names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    Statement(&'a str),
    Portal(&'a str),
}

impl<'a> Target<'a> {
    pub(crate) fn decode(mut body: Body<'a>) -> Result<Target<'a>> {
        let ([kind], name) = (body.array()?, body.text()?);
        body.end()?;
        match kind {
            b'S' => Ok(Target::Statement(name)),
            b'P' => Ok(Target::Portal(name)),
            _ => Err(violation(format!("invalid DESCRIBE or CLOSE message subtype {kind}"))),
        }
    }
}
