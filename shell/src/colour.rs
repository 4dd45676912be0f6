//! Colours the statement at the prompt, by `sqlparser`'s tokens.

use std::borrow::Cow;

use cottle_parser::{Reservation, reservation};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Location, Token, Tokenizer, Whitespace};

/// The text is coloured anew at every key, so a longer one is left plain.
const LONGEST: usize = 16 << 10;

// The parameters of the terminal's "select graphic rendition".
const KEYWORD: &str = "1";
const STRING: &str = "32";
const NUMBER: &str = "36";
const COMMENT: &str = "2";

/// Many of `sqlparser`'s keywords, such as NAME and ID, are common names. Only those that look like syntax stand out.
fn is_syntax(word: &str) -> bool {
    reservation(&word.to_ascii_lowercase()) != Reservation::None
        || crate::editor::KEYWORDS.split_whitespace().any(|keyword| keyword.eq_ignore_ascii_case(word))
}

fn style(token: &Token) -> Option<&'static str> {
    match token {
        Token::Word(word) if word.quote_style.is_none() && is_syntax(&word.value) => Some(KEYWORD),
        Token::Number(..) => Some(NUMBER),
        Token::SingleQuotedString(_)
        | Token::EscapedStringLiteral(_)
        | Token::UnicodeStringLiteral(_)
        | Token::NationalStringLiteral(_)
        | Token::DollarQuotedString(_)
        | Token::SingleQuotedByteStringLiteral(_)
        | Token::HexStringLiteral(_) => Some(STRING),
        Token::Whitespace(Whitespace::SingleLineComment { .. } | Whitespace::MultiLineComment(_)) => Some(COMMENT),
        _ => None,
    }
}

/// The text that is still to be coloured, and where it begins.
struct Remainder<'a> {
    text: &'a str,
    start: Location,
}

impl<'a> Remainder<'a> {
    fn take_until(&mut self, end: Location) -> &'a str {
        let mut characters = self.text.chars();
        while self.start < end
            && let Some(character) = characters.next()
        {
            let Location { line, column } = self.start;
            self.start = if character == '\n' { Location::new(line + 1, 1) } else { Location::new(line, column + 1) };
        }
        let (taken, rest) = self.text.split_at(self.text.len() - characters.as_str().len());
        self.text = rest;
        taken
    }
}

/// The same text, with the terminal's escapes around its tokens. A backslash command stays plain.
pub(crate) fn coloured(text: &str) -> Cow<'_, str> {
    if text.len() > LONGEST || text.starts_with('\\') {
        return text.into();
    }
    // What is being typed often ends in an open string or comment. The tokens before that are good.
    let mut tokens = Vec::new();
    _ = Tokenizer::new(&PostgreSqlDialect {}, text).tokenize_with_location_into_buf(&mut tokens);
    let mut out = String::new();
    let mut append = |part: &str, style: Option<&str>| match style {
        Some(style) => out.extend(["\x1b[", style, "m", part, "\x1b[0m"]),
        None => out += part,
    };
    let mut remainder = Remainder { text, start: Location::new(1, 1) };
    for token in &tokens {
        append(remainder.take_until(token.span.end), style(&token.token));
    }
    let open =
        [("'", STRING), ("$", STRING), ("/*", COMMENT)].into_iter().find(|open| remainder.text.starts_with(open.0));
    append(remainder.text, open.map(|open| open.1));
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        coloured(text).replace("\x1b[0m", ">").replace("\x1b[", "<")
    }

    #[test]
    fn keywords_literals_and_comments_stand_out() {
        assert_eq!(shown("select name, 'é' /* c */\n from \"from\" limit 1"), {
            "<1mselect> name, <32m'é'> <2m/* c */>\n <1mfrom> \"from\" <1mlimit> <36m1>"
        });
        assert_eq!(shown("select 'open"), "<1mselect> <32m'open>");
        assert_eq!(shown("\\d table"), "\\d table");
    }

    #[test]
    fn whatever_is_typed_keeps_its_characters() {
        let extra = "é😀\r\n'\n' E'\\x\\777\\u12' U&'\\+1' $a$ $$ /* /* */ 1e+ 0x ._ copy t from stdin;\n1\n\\.\n";
        for line in include_str!("../../tests/server/fuzz_seeds.sql").lines().chain(extra.split(' ')).chain([extra]) {
            for (end, _) in line.char_indices().chain([(line.len(), ' ')]) {
                let text = &line[..end];
                let styles = [KEYWORD, STRING, NUMBER, COMMENT, "0"];
                let plain = styles
                    .iter()
                    .fold(coloured(text).into_owned(), |rest, style| rest.replace(&format!("\x1b[{style}m"), ""));
                assert_eq!(plain, text);
            }
        }
    }
}
