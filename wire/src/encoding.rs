//! Character encodings. Text inside the server is UTF-8 without NUL, and nothing else gets in.

use cottle_types::{
    BinaryForm, Environment, Error, Kind, Oid, Result, SqlState, Type, TypeOperations, check_stack, check_text,
};
use encoding_rs::{EncoderResult, WINDOWS_1252, mem};

use crate::Format;

/// An encoding in which a client sends and receives text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    /// ISO 8859-1, in which each byte is the character of its number. On the web that name means Windows-1252.
    Latin1,
    Windows1252,
}

/// The bytes that have no character in PostgreSQL's WIN1252. `encoding_rs` follows the web's standard, in which they
/// stand for the control characters of the same numbers.
const WINDOWS_1252_GAPS: [u8; 5] = [0x81, 0x8d, 0x8f, 0x90, 0x9d];

impl Encoding {
    /// Case and punctuation in `name` do not matter. SQL_ASCII asks for no conversion, which is UTF-8.
    pub fn from_name(name: &str) -> Option<Encoding> {
        let plain: String = name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect();
        match plain.as_str() {
            "utf8" | "unicode" | "sqlascii" => Some(Encoding::Utf8),
            "latin1" | "iso88591" => Some(Encoding::Latin1),
            "win1252" | "windows1252" => Some(Encoding::Windows1252),
            _ => None,
        }
    }

    /// The name that PostgreSQL gives it.
    pub fn name(self) -> &'static str {
        match self {
            Encoding::Utf8 => "UTF8",
            Encoding::Latin1 => "LATIN1",
            Encoding::Windows1252 => "WIN1252",
        }
    }

    /// Appends a value that came from the client, with the text in it as UTF-8.
    pub(crate) fn decode_value(
        self,
        form: (Type, Format),
        bytes: &[u8],
        environment: &dyn Environment,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        Conversion { environment, text: &|text, out| self.decode(text, out) }.value(form, bytes, out)
    }

    /// Converts the text within the value in `buffer[start..]` to this encoding.
    pub(crate) fn encode_value(
        self,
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
            self.encode_tail(out, start)
        };
        Conversion { environment, text: &text }.value(form, &buffer.split_off(start), buffer)
    }

    /// Appends `bytes` as UTF-8. UTF-8 itself is copied unchecked, since `bytes` may end inside a character.
    pub(crate) fn decode(self, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
        match self {
            Encoding::Utf8 => out.extend_from_slice(bytes),
            Encoding::Latin1 => out.extend_from_slice(mem::decode_latin1(bytes).as_bytes()),
            Encoding::Windows1252 => {
                if let Some(byte) = bytes.iter().find(|byte| !byte.is_ascii() && WINDOWS_1252_GAPS.contains(byte)) {
                    return Err(untranslatable(&format!("byte 0x{byte:02x}"), self, Encoding::Utf8));
                }
                out.extend_from_slice(WINDOWS_1252.decode_without_bom_handling(bytes).0.as_bytes());
            }
        }
        Ok(())
    }

    /// Converts the UTF-8 in `buffer[start..]` to this encoding.
    pub(crate) fn encode_tail(self, buffer: &mut Vec<u8>, start: usize) -> Result<()> {
        if self == Encoding::Utf8 || buffer[start..].is_ascii() {
            return Ok(());
        }
        let text = buffer.split_off(start);
        self.encode(check_text(&text)?, buffer, |lacked| {
            Err(untranslatable(&format!("\"{lacked}\""), Encoding::Utf8, self))
        })
    }

    /// Appends `text` in this encoding, with a question mark for each character that it lacks.
    pub(crate) fn encode_lossily(self, text: &str, out: &mut Vec<u8>) {
        let Ok(()) = self.encode::<std::convert::Infallible>(text, out, |_| Ok(b'?'));
    }

    /// Appends `text` in this encoding. `substitute` gives the byte for a character that it lacks.
    fn encode<E>(self, mut text: &str, out: &mut Vec<u8>, substitute: impl Fn(char) -> Result<u8, E>) -> Result<(), E> {
        // No character takes more bytes than in UTF-8.
        out.reserve(text.len());
        match self {
            Encoding::Utf8 => out.extend_from_slice(text.as_bytes()),
            Encoding::Latin1 => {
                while !text.is_empty() {
                    let (fitting, rest) = text.split_at(mem::str_latin1_up_to(text));
                    out.extend_from_slice(&mem::encode_latin1_lossy(fitting));
                    let mut rest = rest.chars();
                    out.extend(rest.next().map(&substitute).transpose()?);
                    text = rest.as_str();
                }
            }
            Encoding::Windows1252 => {
                let mut encoder = WINDOWS_1252.new_encoder();
                let mut bytes = [0; 256];
                while !text.is_empty() {
                    let (outcome, read, written) =
                        encoder.encode_from_utf8_without_replacement(text, &mut bytes, false);
                    for byte in bytes[..written].iter_mut().filter(|byte| WINDOWS_1252_GAPS.contains(byte)) {
                        *byte = substitute(char::from(*byte))?;
                    }
                    out.extend_from_slice(&bytes[..written]);
                    if let EncoderResult::Unmappable(lacked) = outcome {
                        out.push(substitute(lacked)?);
                    }
                    text = &text[read..];
                }
            }
        }
        Ok(())
    }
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

fn untranslatable(what: &str, from: Encoding, to: Encoding) -> Error {
    let (from, to) = (from.name(), to.name());
    let message = format!("character {what} in encoding \"{from}\" has no equivalent in encoding \"{to}\"");
    Error::new(SqlState::UNTRANSLATABLE_CHARACTER, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(encoding: Encoding, bytes: &[u8]) -> Option<String> {
        let mut out = Vec::new();
        encoding.decode(bytes, &mut out).ok().map(|()| String::from_utf8(out).unwrap())
    }

    fn encoded(encoding: Encoding, text: &str) -> Option<Vec<u8>> {
        let mut buffer = text.into();
        encoding.encode_tail(&mut buffer, 0).ok().map(|()| buffer)
    }

    #[test]
    fn every_byte_that_has_a_character_comes_back() {
        for (encoding, gaps) in [(Encoding::Latin1, &[][..]), (Encoding::Windows1252, &WINDOWS_1252_GAPS)] {
            for byte in 1..=u8::MAX {
                let again = decoded(encoding, &[byte]).and_then(|text| encoded(encoding, &text));
                assert_eq!(again, (!gaps.contains(&byte)).then(|| vec![byte]));
            }
        }
    }

    #[test]
    fn latin1_is_not_windows_1252() {
        assert_eq!(decoded(Encoding::Latin1, b"\x80\xe9").unwrap(), "\u{80}é");
        assert_eq!(decoded(Encoding::Windows1252, b"\x80\xe9").unwrap(), "€é");
        assert_eq!(decoded(Encoding::Windows1252, b"\xef\xbb\xbf").unwrap(), "ï»¿");
        assert_eq!(encoded(Encoding::Latin1, "€"), None);
        assert!(["\u{80}", "\u{81}", "Ā"].iter().all(|text| encoded(Encoding::Windows1252, text).is_none()));
    }

    #[test]
    fn messages_get_a_question_mark_for_what_the_encoding_lacks() {
        for (encoding, expected) in [(Encoding::Latin1, b"a?\x81?\xe9?"), (Encoding::Windows1252, b"a\x80??\xe9?")] {
            let mut out = Vec::new();
            encoding.encode_lossily("a€\u{81}😀é😀", &mut out);
            assert_eq!(out, expected);
        }
    }
}
