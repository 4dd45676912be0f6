//! Character encodings. Text inside the server is UTF-8 without NUL, and nothing else gets in.

use cottle_types::{Error, Kind, Result, SqlState, Type, check_text};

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

    /// Whether a value in this form has to be converted on its way to or from the client.
    #[inline]
    pub(crate) fn applies_to(self, data_type: Type, format: Format) -> Result<bool> {
        let is_text = |ty: Type| ty.kind.is_string() || matches!(ty.kind, Kind::Json | Kind::Jsonb | Kind::Enum);
        if self == Encoding::Utf8 || format == Format::Text || is_text(data_type) {
            return Ok(self != Encoding::Utf8);
        }
        let element = data_type.element().unwrap_or(data_type);
        if is_text(element) || element.kind == Kind::Record {
            return Err(Error::unsupported(format!("the binary form of {data_type} in encoding {}", self.name())));
        }
        Ok(false)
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

fn untranslatable(what: &str, from: Encoding, to: Encoding) -> Error {
    let (from, to) = (from.name(), to.name());
    let message = format!("character {what} in encoding \"{from}\" has no equivalent in encoding \"{to}\"");
    Error::new(SqlState::UNTRANSLATABLE_CHARACTER, message)
}
