//! Writes basic and extended regular expressions, and SIMILAR TO patterns, as advanced ones.

use cottle_types::interrupt::{STEP, spend};
use cottle_types::{Result, bail};

/// The advanced expression for a basic or an extended one. Neither has escapes for classes, and in a basic one
/// parentheses and braces are special only after a backslash.
pub(super) fn from_posix(pattern: &str, is_basic: bool) -> String {
    let (mut result, mut rest, mut at_start) = (String::new(), pattern, true);
    while let Some(c) = rest.chars().next() {
        let escaped = rest.strip_prefix('\\').and_then(|after| after.chars().next());
        let length = if c == '[' { bracket_length(rest) } else { c.len_utf8() + escaped.map_or(0, char::len_utf8) };
        let piece;
        (piece, rest) = rest.split_at(length);
        match (c, escaped) {
            ('[', _) => result += &piece.replace('\\', "\\\\"),
            (_, Some(c @ ('(' | ')' | '{' | '}'))) if is_basic => result.push(c),
            (_, Some(c @ ('<' | '>'))) if is_basic => result += if c == '<' { r"\m" } else { r"\M" },
            (_, Some('1'..='9')) if is_basic => result += piece,
            (_, Some(c)) if c.is_alphanumeric() => result.push(c),
            ('(' | ')' | '{' | '}' | '+' | '?' | '|', _) if is_basic => result.extend(['\\', c]),
            ('*', _) if is_basic && at_start => result += r"\*",
            ('^', _) if is_basic && !at_start => result += r"\^",
            ('$', _) if is_basic && !rest.is_empty() && !rest.starts_with(r"\)") => result += r"\$",
            _ => result += piece,
        }
        at_start = piece == r"\(" || (at_start && c == '^');
    }
    result
}

/// The length of the bracket expression that starts the text, or of all of it if that is not closed.
fn bracket_length(text: &str) -> usize {
    let mut at = 1 + usize::from(text[1..].starts_with('^'));
    at += usize::from(text[at..].starts_with(']'));
    while let Some(offset) = text[at..].find(['[', ']']) {
        at += offset + 1;
        if text[..at].ends_with(']') {
            return at;
        } else if text[at..].starts_with([':', '.', '=']) {
            at += text[at..].find(']').map_or(0, |end| end + 1);
        }
    }
    text.len()
}

/// The regular expression for a SIMILAR TO pattern. The part between two escaped quotes is its only capture.
pub(super) fn from_similar(pattern: &str, escape: &str) -> Result<String> {
    if escape.chars().count() > 1 {
        return Err(cottle_types::error!(INVALID_ESCAPE_SEQUENCE, "invalid escape string")
            .with_hint("Escape string must be empty or one character."));
    }
    let (mut result, mut characters) = (String::from("^(?:"), pattern.chars());
    let (mut separators, mut depth) = (["){1,1}?(", "){1,1}(?:"].into_iter(), 0);
    while let Some(c) = characters.next() {
        spend(STEP)?;
        match c {
            _ if escape.starts_with(c) => match (characters.next(), depth) {
                (Some('"'), 0) => match separators.next() {
                    Some(separator) => result.push_str(separator),
                    None => bail!(
                        INVALID_USE_OF_ESCAPE_CHARACTER,
                        "SQL regular expression may not contain more than two escape-double-quote separators"
                    ),
                },
                (Some(c), _) => result.extend(['\\', c]),
                (None, _) => {}
            },
            '\\' => result.push_str("\\\\"),
            '[' => {
                depth += 1;
                result.push(c);
                // A closing bracket that comes first is a member of the class.
                for member in ['^', ']'].into_iter().filter(|&member| depth == 1 && !escape.starts_with(member)) {
                    if characters.as_str().starts_with(member) {
                        result.extend(characters.next());
                    }
                }
            }
            _ if depth > 0 => {
                depth -= usize::from(c == ']');
                result.push(c);
            }
            '%' => result.push_str(".*"),
            '_' => result.push('.'),
            '(' => result.push_str("(?:"),
            '.' | '^' | '$' => result.extend(['\\', c]),
            _ => result.push(c),
        }
    }
    Ok(result + ")$")
}
