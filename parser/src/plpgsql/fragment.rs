//! Finds where the SQL within a statement ends, and which variables it may name.

use std::ops::Range;

use cottle_types::{Error, Result, SqlState, error};

use super::{Fragment, Into, Place, Reader, Reference};
use crate::lexer::{Kind, Lexer};
use crate::literal::{fold_identifier, quoted_name};

/// Each distinct run of dotted names in SQL text. `$1` counts as a name.
pub fn references(text: &str) -> Vec<Vec<String>> {
    let (mut found, mut names, mut after_dot) = (Vec::new(), Vec::new(), false);
    for lexeme in Lexer::new(text).map(Some).chain([None]) {
        let source = lexeme.map_or("", |lexeme| &text[lexeme.range()]);
        let name = match lexeme.map(|lexeme| lexeme.kind) {
            Some(Kind::Word) => Some(fold_identifier(source)),
            Some(Kind::QuotedName | Kind::UnicodeName) => quoted_name(source).ok(),
            Some(Kind::Parameter) => Some(source.into()),
            _ => None,
        };
        if source != "." && !(after_dot && name.is_some()) && !names.is_empty() {
            let run: Vec<String> = std::mem::take(&mut names);
            // `$1.field` is read as a field of the whole.
            let whole = run[0].starts_with('$').then(|| run[..1].to_vec());
            for run in whole.into_iter().chain([run]) {
                if !found.contains(&run) {
                    found.push(run);
                }
            }
        }
        names.extend(name.filter(|_| !after_dot || !names.is_empty()));
        after_dot = source == ".";
    }
    found
}

impl Reader<'_, '_> {
    /// `also` is more text whose variables the fragment needs.
    pub(super) fn fragment(&mut self, text: String, also: &str, position: usize) -> Result<Fragment> {
        if self.checks_sql
            && let Some(mut error) = crate::parse(&text).err().filter(|error| error.state == SqlState::SYNTAX_ERROR)
        {
            error.position = Some(position);
            return Err(error);
        }
        let mut found: Vec<Reference> = Vec::new();
        for mut path in references(&text).into_iter().chain(references(also)) {
            let Some((place, used)) = self.resolve(&path) else { continue };
            path.truncate(used);
            if found.iter().all(|known| known.path != path) {
                found.push(Reference { path, place });
            }
        }
        self.fragments += 1;
        Ok(Fragment { number: self.fragments - 1, text, references: found })
    }

    fn at_any(&self, ends: &[&str]) -> bool {
        ends.contains(&self.parser.word(0)) || ends.contains(&self.parser.symbol(0))
    }

    /// Passes over SQL, up to one of these words or symbols outside any brackets or CASE.
    pub(super) fn skip(&mut self, ends: &[&str]) -> Result<Range<usize>> {
        let (start, mut depth) = (self.parser.position(), 0usize);
        let mut end = start;
        while depth > 0 || !self.at_any(ends) {
            match (self.parser.symbol(0), self.parser.word(0)) {
                _ if self.parser.at_end() => return Err(self.parser.unexpected()),
                ("(" | "[", _) | (_, "case") => depth += 1,
                (")" | "]", _) if depth == 0 => return Err(self.parser.unexpected()),
                (")" | "]", _) | (_, "end") => depth = depth.saturating_sub(1),
                (".", _) => self.parser.advance(),
                _ => {}
            }
            end = self.pass()?.end;
        }
        if start == end {
            return Err(Error::syntax("missing expression").at(start));
        }
        Ok(start..end)
    }

    fn pass(&mut self) -> Result<Range<usize>> {
        let pass = |parser: &mut crate::Parser<'_>| {
            parser.advance();
            Ok(())
        };
        Ok(self.parser.spanned(pass)?.1)
    }

    /// The text at `span` as a fragment, after `prefix`.
    pub(super) fn fragment_at(&mut self, prefix: &str, span: Range<usize>) -> Result<Fragment> {
        self.fragment(format!("{prefix}{}", &self.parser.text()[span.clone()]), "", span.start)
    }

    pub(super) fn expression(&mut self, ends: &[&str]) -> Result<Fragment> {
        let span = self.skip(ends)?;
        self.fragment_at("SELECT ", span)
    }

    pub(super) fn expressions(&mut self, ends: &[&str]) -> Result<Vec<Fragment>> {
        let ends = [ends, &[","]].concat();
        let mut list = vec![self.expression(&ends)?];
        while self.parser.eat_symbol(",") {
            list.push(self.expression(&ends)?);
        }
        Ok(list)
    }

    pub(super) fn query(&mut self, ends: &[&str]) -> Result<Fragment> {
        let span = self.skip(ends)?;
        self.fragment_at("", span)
    }

    /// A whole SQL statement, without the INTO clause that it may have anywhere.
    pub(super) fn sql_statement(&mut self) -> Result<(Fragment, Option<Into>)> {
        let (source, start) = (self.parser.text(), self.parser.position());
        let end = start + crate::split(&source[start..]).next().map_or(0, |statement| statement.end);
        let (mut text, mut into, mut names_table) = (source[start..end].to_owned(), None, false);
        let takes_into = !matches!(self.parser.word(0), "import" | "create");
        while self.parser.position() < end {
            let position = self.parser.position();
            if takes_into && !names_table && self.parser.eat("into") {
                if into.replace(self.into()?).is_some() {
                    return Err(Error::syntax("INTO specified more than once").at(position));
                }
                let blank = position - start..self.parser.position().min(end) - start;
                text.replace_range(blank.clone(), &" ".repeat(blank.len()));
            } else {
                names_table = matches!(self.parser.word(0), "insert" | "merge" | "as") || self.parser.at_symbol(".");
                self.parser.advance();
            }
        }
        Ok((self.fragment(text.trim_end().into(), "", start)?, into))
    }

    /// What follows INTO.
    pub(super) fn into(&mut self) -> Result<Into> {
        let strict = self.parser.eat("strict");
        Ok(Into { places: self.targets()?, strict })
    }

    pub(super) fn targets(&mut self) -> Result<Vec<Place>> {
        let mut places = vec![self.target()?];
        while self.parser.eat_symbol(",") {
            places.push(self.target()?);
        }
        Ok(places)
    }

    /// A name, which may be `$1`.
    pub(super) fn word(&mut self) -> Result<String> {
        let text = &self.parser.text()[self.parser.position()..];
        if text.starts_with('$') && !self.parser.at_string() {
            return Ok(self.parser.text()[self.pass()?].into());
        }
        self.parser.label()
    }

    pub(super) fn dotted_names(&mut self) -> Result<Vec<String>> {
        let mut names = vec![self.word()?];
        while self.parser.eat_symbol(".") {
            names.push(self.parser.label()?);
        }
        Ok(names)
    }

    pub(super) fn place(&self, names: &[String], position: usize) -> Result<Place> {
        match self.resolve(names) {
            Some((place, used)) if used == names.len() => Ok(place),
            _ => Err(Error::syntax(format!("\"{}\" is not a known variable", names.join("."))).at(position)),
        }
    }

    pub(super) fn check_assignable(&self, place: Place, position: usize) -> Result<Place> {
        let declaration = &self.variables[place.variable];
        if declaration.constant {
            return Err(
                error!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", declaration.name).at(position)
            );
        }
        Ok(place)
    }

    pub(super) fn target(&mut self) -> Result<Place> {
        let (position, names) = (self.parser.position(), self.dotted_names()?);
        self.check_assignable(self.place(&names, position)?, position)
    }
}
