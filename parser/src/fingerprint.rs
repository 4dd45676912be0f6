//! The shape of a statement: its lexemes with the literals taken out, which is the plan cache's key.

use std::borrow::Cow;
use std::ops::Range;

use cottle_types::Result;

use crate::lexer::{Kind, Lexeme, Lexer};
use crate::literal::{integer_value, literal_text};
use crate::split::Nesting;

/// Literals of one class get the same type wherever they stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LiteralClass {
    Int4,
    Int8,
    Numeric,
    String,
}

/// A literal that the key leaves out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Literal {
    /// Where it stands in the fingerprinted text.
    pub span: Range<usize>,
    pub class: LiteralClass,
}

impl Literal {
    /// The text to give a type's input function, cut from the `text` that was fingerprinted.
    pub fn text<'a>(&self, text: &'a str) -> Result<Cow<'a, str>> {
        literal_text(&text[self.span.clone()]).map_err(|error| error.at(self.span.start))
    }
}

/// The outcome of [`fingerprint`]. Its buffers are reused from call to call.
#[derive(Debug, Default)]
pub struct Fingerprint {
    /// Equal for two statements exactly when they differ only in blanks, comments, the case of unquoted words and
    /// the values of `literals`.
    pub key: Vec<u8>,
    pub literals: Vec<Literal>,
    /// Whether the statement starts as a query or a write does.
    pub is_query: bool,
    /// From the statement's first lexeme to its last. Empty when the text holds no statement.
    pub statement: Range<usize>,
    /// Where the next statement starts, if there is one.
    pub next: Option<usize>,
}

/// The class markers in a key are bytes that UTF-8 never uses, so no text can imitate one.
const FIRST_CLASS_MARKER: u8 = 0xF8;

/// Any more stay in the key, so that a fingerprint is never much larger than its text.
const MOST_LITERALS: usize = 1 << 20;

const QUERY_STARTS: [&str; 9] = ["select", "insert", "update", "delete", "with", "(", "values", "table", "merge"];

/// Takes the fingerprint of the first statement in `text`, in one pass.
pub fn fingerprint(text: &str, out: &mut Fingerprint) {
    out.key.clear();
    out.literals.clear();
    (out.is_query, out.statement, out.next) = (false, 0..0, None);
    let mut lexer = Lexer::new(text);
    let is_start = |lexeme: &Lexeme| text.as_bytes()[lexeme.start] != b';';
    let Some(first) = lexer.find(is_start) else { return };
    out.is_query = QUERY_STARTS.iter().any(|start| start.eq_ignore_ascii_case(&text[first.range()]));
    out.statement.start = first.start;
    let mut nesting = Nesting::default();
    for lexeme in std::iter::once(first).chain(&mut lexer) {
        if nesting.ends_statement(text, lexeme) {
            break;
        }
        out.statement.end = lexeme.end;
        let source = &text[lexeme.range()];
        if let Some(class) = classify(lexeme.kind, source).filter(|_| out.literals.len() < MOST_LITERALS) {
            out.key.push(FIRST_CLASS_MARKER + class as u8);
            out.literals.push(Literal { span: lexeme.range(), class });
        } else if lexeme.kind == Kind::Word {
            out.key.extend(source.bytes().map(|byte| byte.to_ascii_lowercase()));
        } else {
            out.key.extend_from_slice(source.as_bytes());
        }
        out.key.push(b' ');
    }
    out.next = lexer.find(is_start).map(|lexeme| lexeme.start);
}

fn classify(kind: Kind, source: &str) -> Option<LiteralClass> {
    const INT4_LIMIT: u64 = 1 << 31;
    const INT8_LIMIT: u64 = 1 << 63;
    match kind {
        Kind::String | Kind::EscapeString | Kind::DollarString | Kind::UnicodeString => Some(LiteralClass::String),
        Kind::Decimal => Some(LiteralClass::Numeric),
        Kind::Integer => match integer_value(source) {
            // The type of these two depends on a preceding minus sign, so they stay in the key.
            Some(INT4_LIMIT | INT8_LIMIT) => None,
            Some(..INT4_LIMIT) => Some(LiteralClass::Int4),
            Some(..INT8_LIMIT) => Some(LiteralClass::Int8),
            _ => Some(LiteralClass::Numeric),
        },
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(text: &str) -> Fingerprint {
        let mut out = Fingerprint::default();
        fingerprint(text, &mut out);
        out
    }

    #[test]
    fn values_case_and_blanks_do_not_change_the_key() {
        assert_eq!(of("SELECT a FROM t WHERE b=1 AND c='x'").key, of("select a from T where b = 22 and c=$$y$$;").key);
    }

    #[test]
    fn classes_and_quoted_names_do() {
        let texts = ["1", "2147483648", "2147483649", "1.0", "'1'", "$1", "a", "\"a\"", "\"A\""];
        let keys: std::collections::HashSet<_> = texts.iter().map(|text| of(&format!("select {text}")).key).collect();
        assert_eq!(keys.len(), texts.len());
    }

    #[test]
    fn it_finds_the_literals_and_the_next_statement() {
        let text = " update t set a = 'it''s' ; commit;";
        let found = of(text);
        assert!(found.is_query);
        assert_eq!(&text[found.statement], "update t set a = 'it''s'");
        assert_eq!(found.literals[0].text(text).unwrap(), "it's");
        let rest = of(&text[found.next.unwrap()..]);
        assert!(!rest.is_query && rest.next.is_none());
    }
}
