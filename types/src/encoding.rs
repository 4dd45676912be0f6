//! Character encodings, for connections, COPY and `convert`. Text inside the server is UTF-8 without NUL.
//!
//! [`CHARACTER_SETS`] names every encoding that PostgreSQL has. Those of one byte for each character can be converted,
//! by tables that are made from `encoding_rs`'s. That crate follows the web's standard, which fills gaps and merges
//! encodings that PostgreSQL keeps apart, so each entry says how it departs from the web's.

use std::sync::OnceLock;

use encoding_rs as web;

use crate::{Error, Result, SqlState, check_text};

/// An encoding to and from which text can be converted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    /// ASCII, and at most 128 more characters. It holds the number of its [`CharacterSet`].
    SingleByte(u8),
}

/// An encoding that PostgreSQL has a name for.
#[derive(Clone, Copy, Debug)]
pub struct CharacterSet {
    pub name: &'static str,
    /// Its other names, in lower case and without punctuation.
    aliases: &'static [&'static str],
    scheme: Scheme,
}

/// What the bytes from 0x80 up stand for.
#[derive(Clone, Copy, Debug)]
enum Scheme {
    /// Nothing is said of them, and nothing is converted.
    Unspecified,
    Utf8,
    /// A part of ISO 8859. The first 32 are control characters, whatever the web has made of them.
    Iso(&'static web::Encoding),
    /// A code page, which has gaps where the web has control characters. The listed bytes differ too.
    Page(&'static web::Encoding, &'static [(u8, Option<char>)]),
    /// A character takes up to so many bytes. These are not converted.
    Wide(u8),
}

const fn set(name: &'static str, aliases: &'static [&'static str], scheme: Scheme) -> CharacterSet {
    CharacterSet { name, aliases, scheme }
}

/// Each stands at PostgreSQL's number for it.
static CHARACTER_SETS: [CharacterSet; 42] = {
    use Scheme::{Iso, Page, Wide};
    [
        set("SQL_ASCII", &[], Scheme::Unspecified),
        set("EUC_JP", &[], Wide(3)),
        set("EUC_CN", &[], Wide(3)),
        set("EUC_KR", &[], Wide(3)),
        set("EUC_TW", &[], Wide(4)),
        set("EUC_JIS_2004", &[], Wide(3)),
        set("UTF8", &["unicode"], Scheme::Utf8),
        set("MULE_INTERNAL", &[], Wide(4)),
        set("LATIN1", &["iso88591"], Iso(&web::WINDOWS_1252_INIT)),
        set("LATIN2", &["iso88592"], Iso(&web::ISO_8859_2_INIT)),
        set("LATIN3", &["iso88593"], Iso(&web::ISO_8859_3_INIT)),
        set("LATIN4", &["iso88594"], Iso(&web::ISO_8859_4_INIT)),
        set("LATIN5", &["iso88599"], Iso(&web::WINDOWS_1254_INIT)),
        set("LATIN6", &["iso885910"], Iso(&web::ISO_8859_10_INIT)),
        set("LATIN7", &["iso885913"], Iso(&web::ISO_8859_13_INIT)),
        set("LATIN8", &["iso885914"], Iso(&web::ISO_8859_14_INIT)),
        set("LATIN9", &["iso885915"], Iso(&web::ISO_8859_15_INIT)),
        set("LATIN10", &["iso885916"], Iso(&web::ISO_8859_16_INIT)),
        set("WIN1256", &["windows1256"], Page(&web::WINDOWS_1256_INIT, &[])),
        set("WIN1258", &["windows1258", "abc", "tcvn", "tcvn5712", "vscii"], Page(&web::WINDOWS_1258_INIT, &[])),
        set("WIN866", &["windows866", "alt"], Page(&web::IBM866_INIT, &[])),
        set("WIN874", &["windows874"], Page(&web::WINDOWS_874_INIT, &[])),
        set("KOI8R", &["koi8"], Page(&web::KOI8_R_INIT, &[])),
        set("WIN1251", &["windows1251", "win"], Page(&web::WINDOWS_1251_INIT, &[])),
        set("WIN1252", &["windows1252"], Page(&web::WINDOWS_1252_INIT, &[])),
        set("ISO_8859_5", &[], Iso(&web::ISO_8859_5_INIT)),
        set("ISO_8859_6", &[], Iso(&web::ISO_8859_6_INIT)),
        set("ISO_8859_7", &[], Iso(&web::ISO_8859_7_INIT)),
        set("ISO_8859_8", &[], Iso(&web::ISO_8859_8_INIT)),
        set("WIN1250", &["windows1250"], Page(&web::WINDOWS_1250_INIT, &[])),
        set("WIN1253", &["windows1253"], Page(&web::WINDOWS_1253_INIT, &[])),
        set("WIN1254", &["windows1254"], Page(&web::WINDOWS_1254_INIT, &[])),
        set("WIN1255", &["windows1255"], Page(&web::WINDOWS_1255_INIT, &[(0xca, None)])),
        set("WIN1257", &["windows1257"], Page(&web::WINDOWS_1257_INIT, &[])),
        set("KOI8U", &[], Page(&web::KOI8_U_INIT, &[(0xae, Some('╝')), (0xbe, Some('╬'))])),
        set("SJIS", &["mskanji", "shiftjis", "win932", "windows932"], Wide(2)),
        set("BIG5", &["win950", "windows950"], Wide(2)),
        set("GBK", &["win936", "windows936"], Wide(2)),
        set("UHC", &["win949", "windows949"], Wide(2)),
        set("GB18030", &[], Wide(4)),
        set("JOHAB", &[], Wide(3)),
        set("SHIFT_JIS_2004", &[], Wide(2)),
    ]
};

impl CharacterSet {
    /// The one that PostgreSQL gives this number.
    pub fn numbered(number: i64) -> Option<&'static CharacterSet> {
        CHARACTER_SETS.get(usize::try_from(number).ok()?)
    }

    /// Case and punctuation in `name` do not matter.
    pub fn named(name: &str) -> Option<&'static CharacterSet> {
        fn plain(name: &str) -> impl Iterator<Item = u8> {
            name.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase())
        }
        let is_it = |known: &&str| plain(known).eq(plain(name));
        CHARACTER_SETS.iter().find(|set| is_it(&set.name) || set.aliases.iter().any(is_it))
    }

    /// PostgreSQL's number for it.
    pub fn number(&self) -> u8 {
        CHARACTER_SETS.iter().take_while(|set| set.name != self.name).count() as u8
    }

    /// The most bytes that a character takes.
    pub fn max_length(&self) -> u8 {
        match self.scheme {
            Scheme::Unspecified | Scheme::Iso(_) | Scheme::Page(..) => 1,
            Scheme::Utf8 => 4,
            Scheme::Wide(length) => length,
        }
    }

    /// Whether it is SQL_ASCII, which asks for no conversion.
    pub fn is_unspecified(&self) -> bool {
        matches!(self.scheme, Scheme::Unspecified)
    }

    /// How to convert it, if that is built. Text that is not converted must be UTF-8 already.
    pub fn encoding(&self) -> Option<Encoding> {
        match self.scheme {
            Scheme::Unspecified | Scheme::Utf8 => Some(Encoding::Utf8),
            Scheme::Iso(_) | Scheme::Page(..) => Some(Encoding::SingleByte(self.number())),
            Scheme::Wide(_) => None,
        }
    }

    /// The character for a byte that is not ASCII.
    fn character(&self, byte: u8) -> Option<char> {
        let on_the_web = |encoding: &'static web::Encoding| {
            encoding.decode_without_bom_handling_and_without_replacement(&[byte])?.chars().next()
        };
        match self.scheme {
            Scheme::Iso(_) if byte < 0xa0 => Some(char::from(byte)),
            Scheme::Iso(encoding) => on_the_web(encoding),
            Scheme::Page(encoding, departures) => match departures.iter().find(|departure| departure.0 == byte) {
                Some(&(_, character)) => character,
                None => on_the_web(encoding).filter(|character| !character.is_control()),
            },
            Scheme::Unspecified | Scheme::Utf8 | Scheme::Wide(_) => None,
        }
    }
}

/// The upper half of a single-byte encoding, in both directions.
struct Table {
    characters: [Option<char>; 128],
    /// In the order of the characters.
    bytes: Vec<(char, u8)>,
}

impl Table {
    fn of(number: u8) -> &'static Table {
        static TABLES: [OnceLock<Table>; CHARACTER_SETS.len()] = [const { OnceLock::new() }; _];
        TABLES[usize::from(number)].get_or_init(|| {
            let set = &CHARACTER_SETS[usize::from(number)];
            let characters = std::array::from_fn(|place| set.character(0x80 + place as u8));
            let mut bytes: Vec<_> = (0x80..=0xff).filter_map(|byte| Some((set.character(byte)?, byte))).collect();
            bytes.sort_unstable();
            Table { characters, bytes }
        })
    }

    fn byte(&self, character: char) -> Option<u8> {
        self.bytes.binary_search_by_key(&character, |pair| pair.0).ok().map(|place| self.bytes[place].1)
    }
}

impl Encoding {
    /// The encoding of a name that [`CharacterSet::named`] knows, if it can be converted.
    pub fn from_name(name: &str) -> Option<Encoding> {
        CharacterSet::named(name)?.encoding()
    }

    /// The name that PostgreSQL gives it.
    pub fn name(self) -> &'static str {
        match self {
            Encoding::Utf8 => "UTF8",
            Encoding::SingleByte(number) => CHARACTER_SETS[usize::from(number)].name,
        }
    }

    /// Appends `bytes` as UTF-8. UTF-8 itself is copied unchecked, since `bytes` may end inside a character.
    pub fn decode(self, mut bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let Encoding::SingleByte(number) = self else {
            out.extend_from_slice(bytes);
            return Ok(());
        };
        let table = Table::of(number);
        out.reserve(bytes.len());
        loop {
            let (ascii, rest) = bytes.split_at(web::Encoding::ascii_valid_up_to(bytes));
            out.extend_from_slice(ascii);
            let Some((&byte, rest)) = rest.split_first() else { return Ok(()) };
            let Some(character) = table.characters[usize::from(byte - 0x80)] else {
                return Err(untranslatable(&format!("byte 0x{byte:02x}"), self, Encoding::Utf8));
            };
            out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            bytes = rest;
        }
    }

    /// Converts the UTF-8 in `buffer[start..]` to this encoding.
    pub fn encode_tail(self, buffer: &mut Vec<u8>, start: usize) -> Result<()> {
        if self == Encoding::Utf8 || buffer[start..].is_ascii() {
            return Ok(());
        }
        let text = buffer.split_off(start);
        self.encode(check_text(&text)?, buffer)
    }

    /// Appends `text` in this encoding, which must have all its characters.
    pub fn encode(self, text: &str, out: &mut Vec<u8>) -> Result<()> {
        self.encode_or(text, out, |lacked| Err(untranslatable(&format!("\"{lacked}\""), Encoding::Utf8, self)))
    }

    /// Appends `text` in this encoding, with a question mark for each character that it lacks.
    pub fn encode_lossily(self, text: &str, out: &mut Vec<u8>) {
        let Ok(()) = self.encode_or::<std::convert::Infallible>(text, out, |_| Ok(b'?'));
    }

    /// `substitute` gives the byte for a character that the encoding lacks.
    fn encode_or<E>(
        self,
        mut text: &str,
        out: &mut Vec<u8>,
        substitute: impl Fn(char) -> Result<u8, E>,
    ) -> Result<(), E> {
        let Encoding::SingleByte(number) = self else {
            out.extend_from_slice(text.as_bytes());
            return Ok(());
        };
        let table = Table::of(number);
        // No character takes more bytes than in UTF-8.
        out.reserve(text.len());
        loop {
            let (ascii, rest) = text.split_at(web::Encoding::ascii_valid_up_to(text.as_bytes()));
            out.extend_from_slice(ascii.as_bytes());
            let mut rest = rest.chars();
            let Some(character) = rest.next() else { return Ok(()) };
            out.push(table.byte(character).map_or_else(|| substitute(character), Ok)?);
            text = rest.as_str();
        }
    }
}

fn untranslatable(what: &str, from: Encoding, to: Encoding) -> Error {
    let (from, to) = (from.name(), to.name());
    let message = format!("character {what} in encoding \"{from}\" has no equivalent in encoding \"{to}\"");
    Error::new(SqlState::UNTRANSLATABLE_CHARACTER, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(name: &str, bytes: &[u8]) -> Option<String> {
        let mut out = Vec::new();
        Encoding::from_name(name).unwrap().decode(bytes, &mut out).ok().map(|()| String::from_utf8(out).unwrap())
    }

    fn encoded(name: &str, text: &str) -> Option<Vec<u8>> {
        let mut buffer = text.into();
        Encoding::from_name(name).unwrap().encode_tail(&mut buffer, 0).ok().map(|()| buffer)
    }

    #[test]
    fn every_byte_that_has_a_character_comes_back() {
        for set in CHARACTER_SETS.iter().filter(|set| matches!(set.encoding(), Some(Encoding::SingleByte(_)))) {
            for (byte, text) in (1..=u8::MAX).filter_map(|byte| Some((byte, decoded(set.name, &[byte])?))) {
                assert_eq!(encoded(set.name, &text), Some(vec![byte]), "{}", set.name);
            }
        }
    }

    #[test]
    fn latin1_is_not_windows_1252() {
        assert_eq!(decoded("latin1", b"\x80\xe9").unwrap(), "\u{80}é");
        assert_eq!(decoded("win1252", b"\x80\xe9").unwrap(), "€é");
        assert_eq!(decoded("win1252", b"\xef\xbb\xbf").unwrap(), "ï»¿");
        assert_eq!(decoded("win1252", b"\x81"), None);
        assert_eq!(encoded("latin1", "€"), None);
        assert!(["\u{80}", "\u{81}", "Ā"].iter().all(|text| encoded("win1252", text).is_none()));
    }

    #[test]
    fn messages_get_a_question_mark_for_what_the_encoding_lacks() {
        for (name, expected) in [("latin1", b"a?\x81?\xe9?"), ("win1252", b"a\x80??\xe9?")] {
            let mut out = Vec::new();
            Encoding::from_name(name).unwrap().encode_lossily("a€\u{81}😀é😀", &mut out);
            assert_eq!(out, expected);
        }
    }
}
