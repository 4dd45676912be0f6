//! Character encodings. Text inside the server is UTF-8 without NUL, and nothing else gets in.

use cottle_types::{Environment, Error, Kind, Oid, Result, SqlState, Type, check_stack, check_text};

use crate::Format;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    Latin1,
    Windows1252,
}

/// Windows-1252's characters for the bytes 0x80 to 0x9f, where it differs from Latin-1. NUL marks a gap.
const WINDOWS_1252: [char; 32] = [
    '€', '\0', '‚', 'ƒ', '„', '…', '†', '‡', 'ˆ', '‰', 'Š', '‹', 'Œ', '\0', 'Ž', '\0', //
    '\0', '‘', '’', '“', '”', '•', '–', '—', '˜', '™', 'š', '›', 'œ', '\0', 'ž', 'Ÿ',
];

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
        if self == Encoding::Utf8 || bytes.is_ascii() {
            out.extend_from_slice(bytes);
            return Ok(());
        }
        for &byte in bytes {
            let character = match (self, byte) {
                (Encoding::Windows1252, 0x80..=0x9f) => WINDOWS_1252[usize::from(byte - 0x80)],
                _ => char::from(byte),
            };
            if character == '\0' && byte != 0 {
                return Err(untranslatable(&format!("byte 0x{byte:02x}"), self, Encoding::Utf8));
            }
            out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        Ok(())
    }

    /// Converts the UTF-8 in `buffer[start..]` to this encoding.
    pub(crate) fn encode_tail(self, buffer: &mut Vec<u8>, start: usize) -> Result<()> {
        if self == Encoding::Utf8 || buffer[start..].is_ascii() {
            return Ok(());
        }
        let text = buffer.split_off(start);
        for character in check_text(&text)?.chars() {
            let byte = match (self, u8::try_from(character)) {
                (Encoding::Windows1252, Ok(0x80..=0x9f) | Err(_)) => {
                    WINDOWS_1252.iter().position(|&known| known == character).map(|index| 0x80 + index as u8)
                }
                (_, byte) => byte.ok(),
            };
            buffer.push(byte.ok_or_else(|| untranslatable(&format!("\"{character}\""), Encoding::Utf8, self))?);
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
        if format == Format::Text || ty.kind.is_string() {
            return (self.text)(bytes, out);
        }
        match ty.kind {
            Kind::Json | Kind::Jsonb | Kind::JsonPath | Kind::Enum | Kind::Unknown => return (self.text)(bytes, out),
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
