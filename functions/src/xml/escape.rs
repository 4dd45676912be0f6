//! Writes names and text so that none of it is taken for markup.

use cottle_types::interrupt::spend;
use cottle_types::{Result, check_size};
use xmlparser::XmlCharExt;

/// Where a text is to stand. Each place has the references that PostgreSQL writes there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// A SQL value within an element.
    Value,
    /// The result of `xmltext`, which is also safe between double quotes.
    Quotable,
    /// Text that was read from XML and is written again.
    Text,
    Attribute,
    /// An attribute outside any document, which so has no known encoding.
    AsciiAttribute,
}

/// Appends a text with references in the place of its special characters.
pub(super) fn write_text(text: &str, place: Place, out: &mut String) -> Result<()> {
    let is_attribute = matches!(place, Place::Attribute | Place::AsciiAttribute);
    for character in text.chars() {
        spend(1)?;
        match character {
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '&' => out.push_str("&amp;"),
            '"' if is_attribute || place == Place::Quotable => out.push_str("&quot;"),
            '\r' if place == Place::Value => out.push_str("&#x0d;"),
            '\r' => out.push_str("&#13;"),
            '\n' if is_attribute => out.push_str("&#10;"),
            '\t' if is_attribute => out.push_str("&#9;"),
            _ if is_attribute && !character.is_xml_char() => out.push_str("&#xFFFD;"),
            _ if place == Place::AsciiAttribute && !character.is_ascii() => {
                out.push_str(&format!("&#x{:X};", u32::from(character)))
            }
            _ => out.push(character),
        }
        check_size(out.len())?;
    }
    Ok(())
}

/// The XML name for a SQL identifier, in which a character that no name may have becomes `_xHHHH_`.
///
/// A name that is taken from a column was not chosen for XML, so its colons and a leading `xml` are escaped too.
pub(super) fn name(identifier: &str, is_of_column: bool) -> Result<String> {
    let is_reserved = identifier.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("xml"));
    let mut name = String::new();
    for (at, character) in identifier.char_indices() {
        spend(1)?;
        let is_plain = match character {
            ':' => at > 0 && !is_of_column,
            '_' => !identifier[at + 1..].starts_with('x'),
            // Older parsers, PostgreSQL's mapping among them, allow little but letters and digits.
            _ if !character.is_ascii() && (!character.is_alphanumeric() || character > '\u{ffff}') => false,
            _ if at == 0 => character.is_xml_name_start() && !(is_reserved && is_of_column),
            _ => character.is_xml_name(),
        };
        match is_plain {
            true => name.push(character),
            false => name.push_str(&format!("_x{:04X}_", u32::from(character))),
        }
        check_size(name.len())?;
    }
    Ok(name)
}
