//! `to_char`, `to_date`, `to_timestamp` and `to_number`: conversions that follow a template such as `YYYY-MM-DD`.
//!
//! Names and symbols are those of the C locale.

mod date_input;
mod date_output;
mod date_pattern;
mod number;

pub(crate) use self::date_input::read_exactly;
use cottle_types::{Builder, Call, Column, Kind, Layout, Row};

/// Splits off the literal text at the start of a template: a quoted string, or else one character.
fn take_literal(template: &mut &str) -> String {
    let mut characters = template.strip_prefix('\\').filter(|rest| rest.starts_with('"')).unwrap_or(template).chars();
    let mut text = String::new();
    if template.starts_with('"') {
        characters.next();
        while let Some(c) = characters.next().filter(|&c| c != '"') {
            text.push(if c == '\\' { characters.next().unwrap_or(c) } else { c });
        }
    } else {
        text.extend(characters.next());
    }
    *template = characters.as_str();
    text
}

/// Whether the text starts with a keyword in capitals, or all in lower case. `None` if it does not.
fn keyword_case(text: &str, keyword: &str) -> Option<bool> {
    let start = text.get(..keyword.len()).filter(|start| start.eq_ignore_ascii_case(keyword))?;
    (start == keyword || !start.bytes().any(|c| c.is_ascii_uppercase())).then_some(start == keyword)
}

/// `ST`, `ND`, `RD` or `TH`, for a number's digits.
fn ordinal_suffix(digits: &str, capitals: bool) -> &'static str {
    let suffixes = match digits.as_bytes() {
        [.., b'1', _] => ["th", "TH"],
        [.., b'1'] => ["st", "ST"],
        [.., b'2'] => ["nd", "ND"],
        [.., b'3'] => ["rd", "RD"],
        _ => ["th", "TH"],
    };
    suffixes[usize::from(capitals)]
}

#[inline]
fn push_character(c: char, out: &mut Vec<u8>) {
    if c.is_ascii() { out.push(c as u8) } else { out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()) }
}

const NUMERALS: [(i64, &str); 13] = [
    (1000, "M"),
    (900, "CM"),
    (500, "D"),
    (400, "CD"),
    (100, "C"),
    (90, "XC"),
    (50, "L"),
    (40, "XL"),
    (10, "X"),
    (9, "IX"),
    (5, "V"),
    (4, "IV"),
    (1, "I"),
];

/// A number from 1 to 3999 in Roman numerals.
fn roman(mut number: i64) -> String {
    let numerals = NUMERALS.into_iter().map(|(value, numeral)| {
        let count = number / value;
        number %= value;
        numeral.repeat(count as usize)
    });
    numerals.collect()
}

pub(crate) fn declare(b: &mut Builder) {
    for signature in
        ["to_char(timestamp, text) text", "to_char(timestamptz, text) text", "to_char(interval, text) text"]
    {
        b.scalar(signature, date_output::format).stable();
    }
    for signature in [
        "to_char(int4, text) text",
        "to_char(int8, text) text",
        "to_char(float4, text) text",
        "to_char(float8, text) text",
        "to_char(numeric, text) text",
    ] {
        b.scalar(signature, number::format).stable();
    }
    b.scalar("timeofday() text", |a, out| {
        let (types, template) =
            ([cottle_types::Type::TIMESTAMPTZ, cottle_types::Type::TEXT], "Dy Mon DD HH24:MI:SS.US YYYY TZ");
        let [now, template] = [cottle_types::current_timestamp().into(), template.into()];
        let columns = [&Column::constant(Layout::Int, &now), &Column::constant(Layout::Bytes, &template)];
        date_output::format(&Row { call: &Call { arguments: &types, ..*a.call }, columns: &columns, row: 0 }, out)
    })
    .unpredictable();
    b.scalar("to_number(text, text) numeric", |a, out| out.put(number::parse(a)?)).stable();
    b.scalar("to_date(text, text) date", |a, out| out.put(date_input::parse(Kind::Date, a)?)).stable();
    b.scalar("to_timestamp(text, text) timestamptz", |a, out| out.put(date_input::parse(Kind::TimestampTz, a)?))
        .stable();
}
