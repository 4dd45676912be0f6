//! Finds where the statements of a text end.

use std::ops::Range;

use crate::lexer::{Kind, Lexeme, Lexer};

/// The byte range of each statement, from its first lexeme to its last. Empty statements are left out.
pub fn split(text: &str) -> impl Iterator<Item = Range<usize>> {
    let mut lexer = Lexer::new(text);
    std::iter::from_fn(move || {
        let first = lexer.find(|lexeme| &text[lexeme.range()] != ";")?;
        let (mut nesting, mut end) = (Nesting::default(), first.end);
        for lexeme in std::iter::once(first).chain(&mut lexer) {
            if nesting.ends_statement(text, lexeme) {
                break;
            }
            end = lexeme.end;
        }
        Some(first.start..end)
    })
}

/// Tells a semicolon that ends a statement from one inside parentheses or a `BEGIN ATOMIC` body.
#[derive(Default)]
pub struct Nesting {
    seen_word: bool,
    creates: bool,
    after_begin: bool,
    parentheses: usize,
    blocks: usize,
}

impl Nesting {
    #[inline]
    pub fn ends_statement(&mut self, text: &str, lexeme: Lexeme) -> bool {
        match (lexeme.kind, text.as_bytes()[lexeme.start]) {
            (Kind::Punctuation, b';') => return self.parentheses == 0 && self.blocks == 0,
            (Kind::Punctuation, b'(') => self.parentheses += 1,
            (Kind::Punctuation, b')') => self.parentheses = self.parentheses.saturating_sub(1),
            (Kind::Word, _) if self.creates || !self.seen_word => self.word(&text[lexeme.range()]),
            _ => {}
        }
        false
    }

    fn word(&mut self, word: &str) {
        let is = |keyword: &str| word.eq_ignore_ascii_case(keyword);
        if !self.seen_word {
            (self.seen_word, self.creates) = (true, is("create"));
        } else if (self.after_begin && is("atomic")) || (self.blocks > 0 && is("case")) {
            self.blocks += 1;
        } else if is("end") {
            self.blocks = self.blocks.saturating_sub(1);
        }
        self.after_begin = is("begin");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn statements(text: &str) -> Vec<&str> {
        split(text).map(|range| &text[range]).collect()
    }

    #[test]
    fn semicolons_separate_statements() {
        assert_eq!(statements("; begin ;select ';' -- ;\n;; end /* */"), ["begin", "select ';'", "end"]);
        assert!(statements(" -- nothing").is_empty());
    }

    #[test]
    fn a_routine_body_is_part_of_its_statement() {
        let routine = "create function f() returns int begin atomic select case when true then 1 end; end";
        assert_eq!(statements(&format!("{routine}; select 2")), [routine, "select 2"]);
    }
}
