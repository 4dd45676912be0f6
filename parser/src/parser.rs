//! The token cursor that every grammar rule works with: `sqlparser`'s, fed by our lexer.
//!
//! `token` says what the tokens hold, and `source_map` finds the bytes of their spans.
//! Keywords are written in lower case, as one string for a sequence: `parser.eat("if not exists")`.

use std::ops::Range;

use cottle_types::{Error, Result, SqlState, check_memory, check_stack};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use crate::keyword::{Reservation, reservation};
use crate::lexer::Lexer;
use crate::literal::integer_value;
use crate::source_map::SourceMap;
use crate::syntax::Name;
use crate::token::{is_operator, near, string_value, symbol_text, token};

/// The tallest syntax tree accepted. Later passes recurse over the tree, and so does dropping it.
const MAX_HEIGHT: usize = 10_000;

/// A place among a text's tokens. The grammar's rules are its methods, or functions that take it.
pub struct Parser<'a> {
    text: &'a str,
    tokens: sqlparser::parser::Parser<'static>,
    map: SourceMap<'a>,
    /// The height of the tallest subtree finished within the innermost [`Parser::nested`].
    height: usize,
    /// The database that may start a name. `None` lets any, in text that was checked before it was stored.
    pub(crate) database: Option<&'a str>,
}

/// The tokens of `text`, with spans that `map` gives out.
pub(crate) fn tokenize(text: &str, map: &mut SourceMap<'_>) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = Vec::with_capacity((text.len() / 3).min(1024));
    for lexeme in Lexer::new(text) {
        let token = token(lexeme.kind, &text[lexeme.range()]).map_err(|error| error.at(lexeme.start))?;
        tokens.push(TokenWithSpan { token, span: map.span(lexeme.range()) });
        check_memory()?;
    }
    Ok(tokens)
}

impl<'a> Parser<'a> {
    /// A cursor at the start of `text`. It fails if some lexeme is malformed.
    pub fn new(text: &'a str) -> Result<Self> {
        let mut map = SourceMap::new(text);
        let tokens = tokenize(text, &mut map)?;
        let tokens = sqlparser::parser::Parser::new(&PostgreSqlDialect {}).with_tokens_with_locations(tokens);
        Ok(Parser { text, tokens, map, height: 0, database: None })
    }

    /// Parses all of `text` by one rule. Semicolons may follow.
    pub fn whole<T>(text: &'a str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut parser = Parser::new(text)?;
        let parsed = rule(&mut parser)?;
        while parser.eat_symbol(";") {}
        if *parser.token(0) == Token::EOF { Ok(parsed) } else { Err(parser.unexpected()) }
    }

    pub fn text(&self) -> &'a str {
        self.text
    }

    pub(crate) fn token(&self, ahead: usize) -> &Token {
        &self.tokens.token_at(self.tokens.index() + ahead).token
    }

    fn span(&self, index: usize) -> Range<usize> {
        match self.tokens.token_at(index) {
            TokenWithSpan { token: Token::EOF, .. } => self.text.len()..self.text.len(),
            TokenWithSpan { span, .. } => self.map.offset(span.start)..self.map.offset(span.end),
        }
    }

    /// The byte offset of the next token.
    pub fn position(&self) -> usize {
        match self.tokens.token_at(self.tokens.index()) {
            TokenWithSpan { token: Token::EOF, .. } => self.text.len(),
            TokenWithSpan { span, .. } => self.map.offset(span.start),
        }
    }

    /// Whether the statement is over: the text ends here or has a semicolon.
    pub fn at_end(&self) -> bool {
        *self.token(0) == Token::EOF || self.at_symbol(";")
    }

    pub fn advance(&mut self) {
        self.tokens.advance_token();
    }

    /// The syntax error for the next token.
    pub fn unexpected(&self) -> Error {
        let span = self.span(self.tokens.index());
        match self.token(0) {
            Token::EOF => Error::syntax("syntax error at end of input").at(span.start),
            _ => near("syntax error", &self.text[span.clone()]).at(span.start),
        }
    }

    /// The error for a feature that is not built, pointing at the next token.
    pub fn unsupported(&self, feature: &str) -> Error {
        Error::unsupported(feature).at(self.position())
    }

    /// Applies `rule`, and also returns the bytes that it read.
    pub fn spanned<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Range<usize>)> {
        let start = self.position();
        let parsed = rule(self)?;
        Ok((parsed, start..self.span(self.tokens.get_current_index()).end.max(start)))
    }

    /// Applies `rule`, and goes back if it finds nothing.
    pub fn attempt<T>(&mut self, rule: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mark = self.tokens.index();
        let parsed = rule(self);
        while parsed.is_none() && self.tokens.index() > mark {
            self.tokens.prev_token();
        }
        parsed
    }

    /// Applies a rule that may lead back to itself, within the limits on nesting.
    pub(crate) fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        check_stack()?;
        let siblings = std::mem::take(&mut self.height);
        let parsed = rule(self)?;
        self.grow()?;
        self.height = self.height.max(siblings);
        Ok(parsed)
    }

    /// Notes that a loop has put a new node on top of what it had parsed.
    pub(crate) fn grow(&mut self) -> Result<()> {
        self.height += 1;
        if self.height > MAX_HEIGHT {
            let message = format!("statement is nested more than {MAX_HEIGHT} levels deep");
            return Err(Error::new(SqlState::STATEMENT_TOO_COMPLEX, message).at(self.position()));
        }
        Ok(())
    }

    /// The unquoted word that is `ahead` tokens away, in lower case, or "" if something else is there.
    pub fn word(&self, ahead: usize) -> &str {
        match self.token(ahead) {
            Token::Word(Word { value, quote_style: None, .. }) => value,
            _ => "",
        }
    }

    /// Whether these keywords come next.
    pub fn at(&self, keywords: &str) -> bool {
        let first = self.word(0);
        !first.is_empty()
            && keywords.starts_with(first)
            && keywords.split(' ').enumerate().all(|(ahead, keyword)| self.word(ahead) == keyword)
    }

    /// Takes these keywords if they all come next.
    pub fn eat(&mut self, keywords: &str) -> bool {
        let found = self.at(keywords);
        if found {
            keywords.split(' ').for_each(|_| self.advance());
        }
        found
    }

    /// Takes the first of the keyword sequences that comes next, and returns what it stands for.
    pub fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(keywords, _)| self.eat(keywords)).map(|(_, meaning)| *meaning)
    }

    pub fn expect(&mut self, keywords: &str) -> Result<()> {
        if keywords.split(' ').all(|keyword| self.eat(keyword)) { Ok(()) } else { Err(self.unexpected()) }
    }

    /// The operator or punctuation that is `ahead` tokens away, or "" if something else is there.
    pub fn symbol(&self, ahead: usize) -> &'a str {
        match self.token(ahead) {
            Token::Char(_) | Token::CustomBinaryOperator(_) => &self.text[self.span(self.tokens.index() + ahead)],
            token => symbol_text(token).unwrap_or_default(),
        }
    }

    /// Whether the next token is a symbol that may name an operator.
    pub(crate) fn at_operator(&self) -> bool {
        is_operator(self.token(0))
    }

    pub fn at_symbol(&self, symbol: &str) -> bool {
        self.symbol(0) == symbol
    }

    pub fn eat_symbol(&mut self, symbol: &str) -> bool {
        let found = self.at_symbol(symbol);
        if found {
            self.advance();
        }
        found
    }

    pub fn expect_symbol(&mut self, symbol: &str) -> Result<()> {
        if self.eat_symbol(symbol) { Ok(()) } else { Err(self.unexpected()) }
    }

    /// Applies `rule` if these keywords come next.
    pub fn after<T>(&mut self, keywords: &str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat(keywords) { rule(self).map(Some) } else { Ok(None) }
    }

    /// One or more of `item`, with commas between.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat_symbol(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn parenthesized<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect_symbol("(")?;
        let parsed = rule(self)?;
        self.expect_symbol(")")?;
        Ok(parsed)
    }

    /// `(item, ...)`
    pub fn parenthesized_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.parenthesized(|parser| parser.list(item))
    }

    /// How far the word `ahead` is reserved, if a word or a quoted name is there.
    pub(crate) fn reservation(&self, ahead: usize) -> Option<Reservation> {
        match self.token(ahead) {
            Token::Word(Word { value, quote_style: None, .. }) => Some(reservation(value)),
            Token::Word(_) => Some(Reservation::None),
            _ => None,
        }
    }

    /// Whether the next token can name a table or a column.
    pub fn at_identifier(&self) -> bool {
        matches!(self.reservation(0), Some(Reservation::None | Reservation::ColumnOnly))
    }

    /// The name of a table, a column or the like.
    pub fn identifier(&mut self) -> Result<String> {
        if self.at_identifier() { self.label() } else { Err(self.unexpected()) }
    }

    /// Any word, reserved or not, as after AS or a dot.
    pub fn label(&mut self) -> Result<String> {
        let Token::Word(word) = self.token(0) else { return Err(self.unexpected()) };
        let name = word.value.clone();
        self.advance();
        Ok(name)
    }

    /// `name` or `schema.name`
    pub fn name(&mut self) -> Result<Name> {
        let position = self.position();
        let first = self.identifier()?;
        self.rest_of_name(first, position)
    }

    pub(crate) fn rest_of_name(&mut self, first: String, position: usize) -> Result<Name> {
        let mut parts = vec![first];
        while self.eat_symbol(".") {
            parts.push(self.label()?);
        }
        self.qualified(parts, position)
    }

    pub fn at_string(&self) -> bool {
        string_value(self.token(0)).is_some()
    }

    /// A string literal of any form, decoded.
    pub fn string(&mut self) -> Result<String> {
        let text = string_value(self.token(0)).ok_or_else(|| self.unexpected())?.to_owned();
        self.advance();
        Ok(text)
    }

    pub fn at_number(&self) -> bool {
        matches!(self.token(0), Token::Number(..))
    }

    /// The text of a number, with its minus sign if it has one.
    pub fn number(&mut self) -> Result<String> {
        let sign = if !self.eat_symbol("+") && self.eat_symbol("-") { "-" } else { "" };
        let Token::Number(digits, _) = self.token(0) else { return Err(self.unexpected()) };
        let number = format!("{sign}{digits}");
        self.advance();
        Ok(number)
    }

    /// An integer that may have a sign, and must fit `T`.
    pub fn integer<T: TryFrom<i128>>(&mut self) -> Result<T> {
        let sign = if !self.eat_symbol("+") && self.eat_symbol("-") { -1 } else { 1 };
        let Token::Number(digits, _) = self.token(0) else { return Err(self.unexpected()) };
        let value = integer_value(digits).and_then(|value| T::try_from(sign * i128::from(value)).ok());
        let value = value.ok_or_else(|| self.unexpected())?;
        self.advance();
        Ok(value)
    }

    /// Drops the first of the dotted parts if they are `count`, and so start with a database.
    pub(crate) fn drop_database(&self, parts: &mut Vec<String>, count: usize, position: usize) -> Result<()> {
        if parts.len() > count {
            return Err(Error::syntax(format!("too many dotted names: {}", parts.join("."))).at(position));
        }
        if parts.len() == count {
            if self.database.is_some_and(|database| database != parts[0]) {
                return Err(
                    Error::unsupported(format!("a reference to another database ({})", parts.join("."))).at(position)
                );
            }
            parts.remove(0);
        }
        Ok(())
    }

    /// Makes a name of its dotted parts.
    pub(crate) fn qualified(&self, mut parts: Vec<String>, position: usize) -> Result<Name> {
        self.drop_database(&mut parts, 3, position)?;
        Ok(Name { name: parts.pop().unwrap_or_default(), schema: parts.pop(), position })
    }
}
