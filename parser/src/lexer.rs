//! Cuts SQL text into lexemes by PostgreSQL's rules, without allocating.
//!
//! The splitter, the fingerprint and the parser all read this one lexer, so they cannot disagree about where a
//! string or a comment ends.

use std::ops::Range;

/// What a lexeme is. Its text is not decoded; see [`crate::literal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or an unquoted identifier.
    Word,
    /// `"Name"`
    QuotedName,
    /// `U&"d\0061t"`, with its `UESCAPE` clause if it has one.
    UnicodeName,
    /// Digits in any base, without a fraction or an exponent.
    Integer,
    Decimal,
    /// `'text'`
    String,
    /// `E'text\n'`
    EscapeString,
    /// `$tag$text$tag$`
    DollarString,
    /// `U&'d\0061t'`, with its `UESCAPE` clause if it has one.
    UnicodeString,
    /// `B'101'` or `X'1f'`
    BitString,
    /// `$1`
    Parameter,
    Operator,
    /// One character of punctuation, or `::`, `:=` or `..`.
    Punctuation,
    /// Text that is no lexeme, with the complaint about it.
    Invalid(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lexeme {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
}

impl Lexeme {
    pub fn range(&self) -> Range<usize> {
        self.start..self.end
    }
}

/// An iterator over the lexemes of a text. Blanks and comments are skipped.
#[derive(Clone)]
pub struct Lexer<'a> {
    bytes: &'a [u8],
    at: usize,
    /// The signs up to here were cut from the end of an operator, and each stands alone.
    signs_end: usize,
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn continues_word(byte: u8) -> bool {
    starts_word(byte) || byte.is_ascii_digit() || byte == b'$'
}

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | 0x0b | 0x0c)
}

fn is_operator(byte: u8) -> bool {
    matches!(byte, b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=') || is_beyond_standard(byte)
}

/// The operator characters that standard SQL lacks. Only an operator that has one may end in a sign.
fn is_beyond_standard(byte: u8) -> bool {
    matches!(byte, b'~' | b'!' | b'@' | b'#' | b'%' | b'^' | b'&' | b'|' | b'`' | b'?')
}

/// If a string that closed just before `at` goes on after a line break, the offset of its next opening quote.
pub(crate) fn continuation(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut broken = false;
    loop {
        match *bytes.get(at)? {
            b'\'' if broken => return Some(at),
            b'\n' | b'\r' => broken = true,
            b'-' if bytes.get(at + 1) == Some(&b'-') => {
                at += memchr::memchr2(b'\n', b'\r', &bytes[at..])?;
                continue;
            }
            byte if is_blank(byte) => {}
            _ => return None,
        }
        at += 1;
    }
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Lexer { bytes: text.as_bytes(), at: 0, signs_end: 0 }
    }

    /// The byte `ahead` of the cursor, or 0 past the end.
    fn peek(&self, ahead: usize) -> u8 {
        self.bytes.get(self.at + ahead).copied().unwrap_or(0)
    }

    fn skip_bytes(&mut self, wanted: impl Fn(u8) -> bool) {
        while self.at < self.bytes.len() && wanted(self.bytes[self.at]) {
            self.at += 1;
        }
    }

    fn unterminated(&mut self, complaint: &'static str) -> Kind {
        self.at = self.bytes.len();
        Kind::Invalid(complaint)
    }

    /// Skips blanks and comments. Stops at a comment that never ends.
    fn skip_blanks(&mut self) {
        loop {
            self.skip_bytes(is_blank);
            match (self.peek(0), self.peek(1)) {
                (b'-', b'-') => self.skip_bytes(|byte| byte != b'\n' && byte != b'\r'),
                (b'/', b'*') => match self.comment_end() {
                    Some(end) => self.at = end,
                    None => return,
                },
                _ => return,
            }
        }
    }

    fn comment_end(&self) -> Option<usize> {
        let (mut at, mut depth) = (self.at + 2, 1usize);
        while depth > 0 {
            match self.bytes.get(at..at + 2)? {
                b"/*" => (at, depth) = (at + 2, depth + 1),
                b"*/" => (at, depth) = (at + 2, depth - 1),
                _ => at += 1,
            }
        }
        Some(at)
    }

    fn string(&mut self, prefix: usize, kind: Kind) -> Kind {
        self.at += prefix + 1;
        loop {
            let rest = self.bytes.get(self.at..).unwrap_or_default();
            let found = match kind {
                Kind::EscapeString => memchr::memchr2(b'\'', b'\\', rest),
                _ => memchr::memchr(b'\'', rest),
            };
            let Some(found) = found else { return self.unterminated("unterminated quoted string") };
            self.at += found + 1;
            if rest[found] == b'\\' || (self.peek(0) == b'\'' && kind != Kind::BitString) {
                self.at += 1;
            } else if let Some(quote) = continuation(self.bytes, self.at) {
                self.at = quote + 1;
            } else {
                return kind;
            }
        }
    }

    fn quoted_name(&mut self, prefix: usize, kind: Kind) -> Kind {
        self.at += prefix + 1;
        let first = self.at;
        loop {
            let Some(found) = memchr::memchr(b'"', &self.bytes[self.at..]) else {
                return self.unterminated("unterminated quoted identifier");
            };
            self.at += found + 1;
            if self.peek(0) != b'"' {
                return if self.at == first + 1 { Kind::Invalid("zero-length delimited identifier") } else { kind };
            }
            self.at += 1;
        }
    }

    /// Takes a following `UESCAPE 'c'` into the lexeme.
    fn with_escape_clause(&mut self, kind: Kind) -> Kind {
        let mut ahead = self.clone();
        ahead.skip_blanks();
        let word = ahead.at;
        ahead.skip_bytes(continues_word);
        if matches!(kind, Kind::Invalid(_)) || !self.bytes[word..ahead.at].eq_ignore_ascii_case(b"uescape") {
            return kind;
        }
        ahead.skip_blanks();
        *self = ahead;
        if self.peek(0) != b'\'' || self.peek(2) != b'\'' || self.peek(3) == b'\'' {
            return Kind::Invalid("UESCAPE must be followed by a string of one character");
        }
        self.at += 3;
        kind
    }

    fn dollar(&mut self) -> Kind {
        let start = self.at;
        self.at += 1;
        if self.peek(0).is_ascii_digit() {
            self.skip_bytes(|byte| byte.is_ascii_digit());
            return self.without_junk(Kind::Parameter, "trailing junk after parameter");
        }
        self.skip_bytes(|byte| byte != b'$' && continues_word(byte));
        if self.peek(0) != b'$' {
            self.at = start + 1;
            return Kind::Punctuation;
        }
        self.at += 1;
        let tag = &self.bytes[start..self.at];
        match memchr::memmem::find(&self.bytes[self.at..], tag) {
            Some(found) => {
                self.at += found + tag.len();
                Kind::DollarString
            }
            None => self.unterminated("unterminated dollar-quoted string"),
        }
    }

    /// Digits, each of which may follow one underscore.
    fn digits(&mut self, radix: u32) {
        loop {
            let underscore = usize::from(self.peek(0) == b'_');
            if !char::from(self.peek(underscore)).is_digit(radix) {
                return;
            }
            self.at += underscore + 1;
        }
    }

    fn number(&mut self) -> Kind {
        const JUNK: &str = "trailing junk after numeric literal";
        if let Some(radix) = crate::literal::radix(&self.bytes[self.at..]) {
            self.at += 2;
            let first = self.at;
            self.digits(radix);
            let empty = self.at == first;
            self.without_junk(if empty { Kind::Invalid("invalid integer") } else { Kind::Integer }, JUNK)
        } else {
            let kind = self.decimal_number();
            self.without_junk(kind, JUNK)
        }
    }

    fn decimal_number(&mut self) -> Kind {
        let mut kind = Kind::Integer;
        self.digits(10);
        if self.peek(0) == b'.' && self.peek(1) != b'.' {
            kind = Kind::Decimal;
            self.at += 1;
            if self.peek(0).is_ascii_digit() {
                self.digits(10);
            }
        }
        let sign = usize::from(matches!(self.peek(1), b'+' | b'-'));
        if matches!(self.peek(0), b'e' | b'E') && self.peek(1 + sign).is_ascii_digit() {
            kind = Kind::Decimal;
            self.at += 1 + sign;
            self.digits(10);
        }
        kind
    }

    fn without_junk(&mut self, kind: Kind, complaint: &'static str) -> Kind {
        if !starts_word(self.peek(0)) {
            return kind;
        }
        self.skip_bytes(continues_word);
        Kind::Invalid(complaint)
    }

    fn operator(&mut self) -> Kind {
        let start = self.at;
        self.at += 1;
        if start < self.signs_end {
            return Kind::Operator;
        }
        while is_operator(self.peek(0)) && !matches!((self.peek(0), self.peek(1)), (b'-', b'-') | (b'/', b'*')) {
            self.at += 1;
        }
        // `a=-1` is `a = -1`.
        if !self.bytes[start..self.at].iter().any(|&byte| is_beyond_standard(byte)) {
            self.signs_end = self.at;
            while self.at > start + 1 && matches!(self.bytes[self.at - 1], b'+' | b'-') {
                self.at -= 1;
            }
        }
        Kind::Operator
    }
}

impl Iterator for Lexer<'_> {
    type Item = Lexeme;

    #[inline]
    fn next(&mut self) -> Option<Lexeme> {
        self.skip_blanks();
        let start = self.at;
        let kind = match (*self.bytes.get(start)?, self.peek(1)) {
            (b'e' | b'E', b'\'') => self.string(1, Kind::EscapeString),
            (b'b' | b'B' | b'x' | b'X', b'\'') => self.string(1, Kind::BitString),
            (b'u' | b'U', b'&') if matches!(self.peek(2), b'\'' | b'"') => {
                let kind = match self.peek(2) {
                    b'"' => self.quoted_name(2, Kind::UnicodeName),
                    _ => self.string(2, Kind::UnicodeString),
                };
                self.with_escape_clause(kind)
            }
            (byte, _) if starts_word(byte) => {
                self.skip_bytes(continues_word);
                Kind::Word
            }
            (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => self.number(),
            (b'\'', _) => self.string(0, Kind::String),
            (b'"', _) => self.quoted_name(0, Kind::QuotedName),
            (b'$', _) => self.dollar(),
            (b'/', b'*') => self.unterminated("unterminated /* comment"),
            (byte, _) if is_operator(byte) => self.operator(),
            (b':', b':' | b'=') | (b'.', b'.') => {
                self.at += 2;
                Kind::Punctuation
            }
            _ => {
                self.at += 1;
                Kind::Punctuation
            }
        };
        Some(Lexeme { kind, start, end: self.at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(text: &str) -> Vec<&str> {
        Lexer::new(text).map(|lexeme| &text[lexeme.range()]).collect()
    }

    fn is_invalid(text: &str) -> bool {
        Lexer::new(text).any(|lexeme| matches!(lexeme.kind, Kind::Invalid(_)))
    }

    #[test]
    fn operators_end_before_signs_and_comments() {
        assert_eq!(texts("a=-+1"), ["a", "=", "-", "+", "1"]);
        assert_eq!(texts("a@-1"), ["a", "@-", "1"]);
        assert_eq!(texts("a</* x /* y */ */b--c"), ["a", "<", "b"]);
        assert_eq!(texts("x::int[1:2]"), ["x", "::", "int", "[", "1", ":", "2", "]"]);
    }

    #[test]
    fn strings_hide_what_they_hold() {
        assert_eq!(texts(r"'a'';' E'\';' $x$ $$; $x$ 'b'"), ["'a'';'", r"E'\';'", "$x$ $$; $x$", "'b'"]);
        assert_eq!(texts("'a' -- c\n 'b' 'c'"), ["'a' -- c\n 'b'", "'c'"]);
        assert_eq!(texts("U&'!0041' UESCAPE '!' x"), ["U&'!0041' UESCAPE '!'", "x"]);
    }

    #[test]
    fn numbers_take_every_form() {
        assert_eq!(texts("1_000 0x_fF .5 1. 1e-3 1..2"), ["1_000", "0x_fF", ".5", "1.", "1e-3", "1", "..", "2"]);
    }

    #[test]
    fn malformed_text_is_marked() {
        for text in ["'a", "E'a\\", "\"a", "\"\"", "/* a", "$a$ b", "1x", "1_", "0x", "1e", "$1a", "1._5"] {
            assert!(is_invalid(text), "{text}");
        }
    }
}
