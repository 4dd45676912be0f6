//! Writes text as SQL and JSON must have it.

use std::borrow::Cow;
use std::sync::LazyLock;

use hashbrown::HashSet;

/// The keywords that cannot stand bare wherever a name can.
const RESERVED: &str = "\
    all analyse analyze and any array as asc asymmetric authorization between bigint binary bit boolean both case \
    cast char character check coalesce collate collation column concurrently constraint create cross \
    current_catalog current_date current_role current_schema current_time current_timestamp current_user dec \
    decimal default deferrable desc distinct do else end except exists extract false fetch float for foreign freeze \
    from full grant greatest group grouping having ilike in initially inner inout int integer intersect interval \
    into is isnull join json json_array json_arrayagg json_exists json_object json_objectagg json_query json_scalar \
    json_serialize json_table json_value lateral leading least left like limit localtime localtimestamp \
    merge_action national natural nchar none normalize not notnull null nullif numeric offset on only or order out \
    outer overlaps overlay placing position precision primary real references returning right row select \
    session_user setof similar smallint some substring symmetric system_user table tablesample then time timestamp \
    to trailing treat trim true union unique user using values varchar variadic verbose when where window with \
    xmlattributes xmlconcat xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi xmlroot xmlserialize \
    xmltable";

/// Each keyword that must be quoted to serve as a name everywhere, in lower case.
pub fn reserved_words() -> impl Iterator<Item = &'static str> {
    RESERVED.split(' ')
}

/// A name as SQL must write it, in quotes only if it needs them.
pub fn quote_identifier(name: &str) -> Cow<'_, str> {
    static KEYWORDS: LazyLock<HashSet<&str>> = LazyLock::new(|| reserved_words().collect());
    let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == b'_')
        && !KEYWORDS.contains(name);
    match is_plain {
        true => name.into(),
        false if name.contains('"') => ["\"", &name.replace('"', "\"\""), "\""].concat().into(),
        false => ["\"", name, "\""].concat().into(),
    }
}

/// The text as an SQL string constant. It is an `E'...'` string if the text has a backslash.
pub fn quote_literal(text: &str) -> String {
    let mut quoted = Vec::with_capacity(text.len() + 2);
    write_literal(text.as_bytes(), &mut quoted);
    crate::as_text(&quoted).to_owned()
}

/// Appends what [`quote_literal`] gives.
pub fn write_literal(text: &[u8], out: &mut Vec<u8>) {
    out.extend(memchr::memchr(b'\\', text).map(|_| b'E'));
    out.push(b'\'');
    let mut copied = 0;
    for at in memchr::memchr2_iter(b'\'', b'\\', text) {
        out.extend_from_slice(&text[copied..=at]);
        copied = at;
    }
    out.extend_from_slice(&text[copied..]);
    out.push(b'\'');
}

/// For each byte, whether it stands for itself in a JSON string.
static IS_PLAIN_IN_JSON: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0x20);
    while byte < table.len() {
        table[byte] = byte != b'"' as usize && byte != b'\\' as usize;
        byte += 1;
    }
    table
};

/// How many bytes at the start of the text stand for themselves in a JSON string.
#[inline]
pub fn plain_json_length(text: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let mut length = 0;
    while let Some(word) = text[length..].first_chunk().copied().map(u64::from_le_bytes) {
        // A byte below the bound borrows, which sets its top bit. Only later bytes can be marked in error.
        let below = |word: u64, bound: u64| word.wrapping_sub(ONES * bound) & !word;
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let marks = (below(word, 0x20) | equal(b'"') | equal(b'\\')) & (ONES * 0x80);
        if marks != 0 {
            return length + marks.trailing_zeros() as usize / 8;
        }
        length += 8;
    }
    length + text[length..].iter().take_while(|&&byte| IS_PLAIN_IN_JSON[usize::from(byte)]).count()
}

/// Appends text as a JSON string.
#[inline]
pub fn write_json_string(text: &[u8], out: &mut Vec<u8>) {
    if text.len() < 16 {
        // A short text is copied and checked in one pass, which costs less than a call to copy it.
        let start = out.len();
        out.extend_from_slice(&[b'"'; 17]);
        let mut is_plain = true;
        for (to, &byte) in out[start + 1..].iter_mut().zip(text) {
            is_plain &= IS_PLAIN_IN_JSON[usize::from(byte)];
            *to = byte;
        }
        out.truncate(if is_plain { start + text.len() + 2 } else { start });
        if is_plain {
            return;
        }
    }
    write_any_json_string(text, out);
}

fn write_any_json_string(mut text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    loop {
        let (plain, rest) = text.split_at(plain_json_length(text));
        out.extend_from_slice(plain);
        let Some((&byte, rest)) = rest.split_first() else { return out.push(b'"') };
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            8..=10 | 12 | 13 => out.extend([b'\\', b"btn fr"[usize::from(byte) - 8]]),
            _ => out.extend_from_slice(format!("\\u{byte:04x}").as_bytes()),
        }
        text = rest;
    }
}
