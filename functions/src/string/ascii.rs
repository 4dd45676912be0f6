//! `to_ascii`, which takes the accents off the letters of a single-byte encoding.

use cottle_types::{Builder, Column, Error, Result, Row, bail};

/// An encoding's number, its names without punctuation, and what its last bytes become. Others become spaces.
type Transliteration = (i64, [&'static str; 2], &'static str);

#[rustfmt::skip]
const ENCODINGS: [Transliteration; 4] = [
    (8, ["latin1", "iso88591"],
        r#"  cL Y  "Ca  -R     'u .,      ?AAAAAAACEEEEIIII NOOOOOxOUUUUYTBaaaaaaaceeeeiiii nooooo/ouuuuyty"#),
    (9, ["latin2", "iso88592"],
        r#" A L LS "SSTZ-ZZ a,l'ls ,sstz"zzRAAAALCCCEEEEIIDDNNOOOOxRUUUUYTBraaaalccceeeeiiddnnoooo/ruuuuyt."#),
    (16, ["latin9", "iso885915"],
        r#"  cL YS sCa  -R     Zu .z   EeY?AAAAAAACEEEEIIII NOOOOOxOUUUUYTBaaaaaaaceeeeiiii nooooo/ouuuuyty"#),
    (29, ["win1250", "windows1250"], concat!(r#"  ' "    %S<STZZ `'"".--  s>stzz"#,
        r#"   L A  "CS  -RZ  ,l'u .,as L"lzRAAAALCCCEEEEIIDDNNOOOOxRUUUUYTBraaaalccceeeeiiddnnoooo/ruuuuyt "#)),
];

/// PostgreSQL numbers its encodings from zero to this.
const LAST_ENCODING: i64 = 41;
/// What the names of those encodings start with.
const FAMILIES: [&str; 13] =
    ["utf8", "unicode", "sqlascii", "latin", "iso8859", "win", "euc", "koi8", "sjis", "big5", "gb", "uhc", "johab"];

fn unsupported(encoding: impl std::fmt::Display) -> Error {
    Error::unsupported(format!("conversion from encoding {encoding} to ASCII"))
}

fn transliterate(a: &Row<'_>, (.., table): &Transliteration, out: &mut Column) -> Result<()> {
    let plain = |&byte: &u8| match (usize::from(byte) + table.len()).checked_sub(256) {
        _ if byte.is_ascii() => byte,
        index => index.map_or(b' ', |index| table.as_bytes()[index]),
    };
    out.put(a.bytes(0).iter().map(plain).collect::<Vec<u8>>())
}

pub(super) fn declare(b: &mut Builder) {
    // As in PostgreSQL, the text of a UTF-8 database has no conversion of its own.
    b.scalar("to_ascii(text) text", |_, _| Err(unsupported("UTF8")));
    b.scalar("to_ascii(text, int4) text", |a, out| match ENCODINGS.iter().find(|known| known.0 == a.int(1)) {
        Some(encoding) => transliterate(a, encoding, out),
        None if (0..=LAST_ENCODING).contains(&a.int(1)) => Err(unsupported(a.int(1))),
        None => bail!(UNDEFINED_OBJECT, "{} is not a valid encoding code", a.int(1)),
    });
    b.scalar("to_ascii(text, name) text", |a, out| {
        let name = a.text(1).to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
        match ENCODINGS.iter().find(|known| known.1.contains(&&*name)) {
            Some(encoding) => transliterate(a, encoding, out),
            None if FAMILIES.iter().any(|family| name.starts_with(family)) => Err(unsupported(a.text(1))),
            None => bail!(UNDEFINED_OBJECT, "{} is not a valid encoding name", a.text(1)),
        }
    });
}
