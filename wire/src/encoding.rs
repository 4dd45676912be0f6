//! Converting the text within values, in either format, to and from a client's encoding.

pub use cottle_types::Encoding;
use cottle_types::{BinaryForm, Environment, Kind, Oid, Result, Type, TypeOperations, check_stack};

use crate::Format;

/// Appends a value that came from the client, with the text in it as UTF-8.
pub(crate) fn decode_value(
    encoding: Encoding,
    form: (Type, Format),
    bytes: &[u8],
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    Conversion { environment, text: &|text, out| encoding.decode(text, out) }.value(form, bytes, out)
}

/// Converts the text within the value in `buffer[start..]` to the client's encoding.
pub(crate) fn encode_value(
    encoding: Encoding,
    form: (Type, Format),
    buffer: &mut Vec<u8>,
    start: usize,
    environment: &dyn Environment,
) -> Result<()> {
    if buffer[start..].is_ascii() {
        return Ok(());
    }
    let text = |text: &[u8], out: &mut Vec<u8>| {
        let start = out.len();
        out.extend_from_slice(text);
        encoding.encode_tail(out, start)
    };
    Conversion { environment, text: &text }.value(form, &buffer.split_off(start), buffer)
}

/// Appends a piece of text in another encoding.
type ConvertText<'a> = &'a dyn Fn(&[u8], &mut Vec<u8>) -> Result<()>;

/// Converts the text within values, and copies the rest. A binary form that is malformed stays so, for its type's
/// input function to refuse.
struct Conversion<'a> {
    environment: &'a dyn Environment,
    text: ConvertText<'a>,
}

impl Conversion<'_> {
    fn value(&self, (ty, format): (Type, Format), mut bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
        check_stack()?;
        let is_text =
            |operations: &TypeOperations| matches!(operations.binary, BinaryForm::Text | BinaryForm::VersionedText(_));
        if format == Format::Text || ty.kind.is_string() || ty.kind.operations().is_some_and(is_text) {
            return (self.text)(bytes, out);
        }
        match ty.kind {
            Kind::Enum | Kind::Unknown => return (self.text)(bytes, out),
            Kind::Array => {
                let [dimensions, _, element] = [(); 3].map(|()| copy_word(&mut bytes, out));
                if let Some(element) = self.type_of(element) {
                    let mut bounds = 0..2 * u64::from(dimensions.unwrap_or(0));
                    while bounds.next().is_some() && copy_word(&mut bytes, out).is_some() {}
                    while self.member(element, &mut bytes, out)? {}
                }
            }
            Kind::Record => {
                copy_word(&mut bytes, out);
                while let Some(field) = self.type_of(copy_word(&mut bytes, out))
                    && self.member(field, &mut bytes, out)?
                {}
            }
            Kind::RANGE if let Ok(family) = self.environment.range_family(ty) => {
                out.extend(bytes.split_off_first());
                while self.member(family.subtype, &mut bytes, out)? {}
            }
            Kind::MULTIRANGE if let Ok(family) = self.environment.range_family(ty) => {
                copy_word(&mut bytes, out);
                while self.member(family.range, &mut bytes, out)? {}
            }
            _ => {}
        }
        out.extend_from_slice(bytes);
        Ok(())
    }

    fn type_of(&self, oid: Option<u32>) -> Option<Type> {
        let oid = Oid(oid?);
        Type::from_oid(oid).or_else(|| self.environment.resolve_type(oid).ok())
    }

    /// Takes an element or a field, with its length before it, from the start of `bytes`. False if there is none.
    fn member(&self, ty: Type, bytes: &mut &[u8], out: &mut Vec<u8>) -> Result<bool> {
        let Some(length) = copy_word(bytes, out) else { return Ok(false) };
        let Some(member) = bytes.split_off(..length as usize) else { return Ok(length as i32 == -1) };
        let start = out.len();
        self.value((ty, Format::Binary), member, out)?;
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        Ok(true)
    }
}

/// Moves four bytes from the start of `bytes` to `out`, and gives them as a number.
fn copy_word(bytes: &mut &[u8], out: &mut Vec<u8>) -> Option<u32> {
    let (word, rest) = bytes.split_first_chunk()?;
    out.extend_from_slice(word);
    *bytes = rest;
    Some(u32::from_be_bytes(*word))
}
