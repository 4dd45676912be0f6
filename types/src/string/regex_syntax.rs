//! Translates PostgreSQL's advanced regular expressions, and SIMILAR TO patterns, to the syntax of the `regex` crates.

use std::fmt::Write;

use crate::{Error, Result, bail};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Options {
    pub ignore_case: bool,
    /// `.` and negated brackets do not match a newline.
    line_bound: bool,
    /// `^` and `$` match at newlines.
    line_anchors: bool,
    expanded: bool,
    dialect: Dialect,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Dialect {
    #[default]
    Advanced,
    Extended,
    Basic,
    Literal,
}

impl Options {
    /// Applies an option letter, and says whether it is one.
    pub fn apply(&mut self, letter: char) -> bool {
        match letter {
            'i' | 'c' => self.ignore_case = letter == 'i',
            'x' | 't' => self.expanded = letter == 'x',
            'm' | 'n' | 'p' | 'w' | 's' => {
                (self.line_bound, self.line_anchors) = ("mnp".contains(letter), "mnw".contains(letter))
            }
            'q' => self.dialect = Dialect::Literal,
            'b' => self.dialect = Dialect::Basic,
            'e' => self.dialect = Dialect::Extended,
            _ => return false,
        }
        true
    }
}

#[derive(Default)]
pub(super) struct Translation {
    pub pattern: String,
    /// It has back references or look-around, which no automaton can match.
    pub needs_backtracking: bool,
    /// Taking the first alternative that fits may not give the match that POSIX wants.
    pub has_choices: bool,
    /// The whole expression prefers its shortest match, as its first quantifier does.
    pub prefers_shortest: bool,
}

pub(super) fn invalid(reason: &str) -> Error {
    crate::error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {reason}")
}

struct Group {
    number: Option<usize>,
    is_lookaround: bool,
    had_preference: bool,
    /// How many quantifiers come before it.
    earlier_quantifiers: usize,
}

#[derive(Default)]
struct Translator<'a> {
    rest: &'a str,
    options: Options,
    result: Translation,
    open: Vec<Group>,
    groups: usize,
    preference: Option<bool>,
    /// Where each quantifier ends in the result, before any `?` that makes it lazy.
    quantifiers: Vec<usize>,
}

/// What a backslash introduces.
enum Escape {
    Character(char),
    Class(&'static str),
    Constraint(&'static str),
    BackReference(usize),
}

fn class_named(name: &str) -> Result<&'static str> {
    Ok(match name {
        "alpha" => r"\p{Alphabetic}",
        "alnum" => r"\p{Alphabetic}0-9",
        "word" => r"\p{Alphabetic}0-9_",
        "upper" => r"\p{Uppercase}",
        "lower" => r"\p{Lowercase}",
        "space" => r"\s",
        "punct" => r"\p{P}\p{S}",
        "graph" => r"[^\s\p{Cc}]",
        "print" => r"[^\p{Cc}]",
        "cntrl" => r"\p{Cc}",
        "digit" => "0-9",
        "xdigit" => "0-9a-fA-F",
        "blank" => r" \t",
        "ascii" => r"\x00-\x7f",
        _ => return Err(invalid("invalid character class")),
    })
}

impl Translator<'_> {
    fn accept(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn emit(&mut self, text: &str) {
        self.result.pattern.push_str(text);
    }

    fn emit_character(&mut self, c: char) {
        match c.is_alphanumeric() {
            true => self.result.pattern.push(c),
            false => _ = write!(self.result.pattern, "\\x{{{:x}}}", c as u32),
        }
    }

    fn digits(&mut self, radix: u32, count: std::ops::RangeInclusive<usize>) -> Option<u32> {
        let length = self.rest.chars().take(*count.end()).take_while(|c| c.is_digit(radix)).count();
        let value = u32::from_str_radix(&self.rest[..length], radix).ok().filter(|_| count.contains(&length))?;
        self.rest = &self.rest[length..];
        Some(value)
    }

    fn escape(&mut self) -> Option<Escape> {
        let start = self.rest;
        let code = match self.next()? {
            'd' => return Some(Escape::Class("[0-9]")),
            'D' => return Some(Escape::Class("[^0-9]")),
            's' => return Some(Escape::Class(r"\s")),
            'S' => return Some(Escape::Class(r"\S")),
            'w' => return Some(Escape::Class(r"\w")),
            'W' => return Some(Escape::Class(r"\W")),
            'A' => return Some(Escape::Constraint(r"\A")),
            'Z' => return Some(Escape::Constraint(r"\z")),
            'm' => return Some(Escape::Constraint(r"\<")),
            'M' => return Some(Escape::Constraint(r"\>")),
            'y' => return Some(Escape::Constraint(r"\b")),
            'Y' => return Some(Escape::Constraint(r"\B")),
            c @ ('a' | 'b' | 't' | 'n' | 'v' | 'f' | 'r') => 7 + "abtnvfr".find(c)? as u32,
            'e' => 0x1b,
            'B' => '\\' as u32,
            'c' => self.next()? as u32 & 0x1f,
            'u' => self.digits(16, 4..=4)?,
            'U' => self.digits(16, 8..=8)?,
            'x' => self.digits(16, 1..=255)?,
            first @ '0'..='9' => {
                self.rest = start;
                let number = self.digits(10, 1..=255).unwrap_or(u32::MAX) as usize;
                if first != '0' && (number < 10 || number <= self.groups) {
                    return Some(Escape::BackReference(number));
                }
                self.rest = start;
                self.digits(8, 1..=if first > '3' { 2 } else { 3 })?
            }
            c if c.is_ascii_alphabetic() => return None,
            c => c as u32,
        };
        char::from_u32(code).map(Escape::Character)
    }

    /// One item between brackets: a character, or `None` for a class, which is emitted.
    fn bracket_item(&mut self) -> Result<Option<char>> {
        let unbalanced = || invalid("brackets [] not balanced");
        for (opening, closing) in [("[:", ":]"), ("[.", ".]"), ("[=", "=]")] {
            if self.accept(opening) {
                let name;
                (name, self.rest) = self.rest.split_once(closing).ok_or_else(unbalanced)?;
                return match (opening, name.parse()) {
                    ("[:", _) => class_named(name).map(|class| self.emit(class)).map(|()| None),
                    (_, single) => single.map(Some).map_err(|_| invalid("invalid collating element")),
                };
            }
        }
        match self.next().ok_or_else(unbalanced)? {
            '\\' => match self.escape() {
                Some(Escape::Character(c)) => Ok(Some(c)),
                Some(Escape::Class(class)) => {
                    self.emit(class);
                    Ok(None)
                }
                _ => Err(invalid("invalid escape \\ sequence")),
            },
            c => Ok(Some(c)),
        }
    }

    fn bracket(&mut self) -> Result<()> {
        let negated = self.accept("^");
        self.emit(if !negated {
            "["
        } else if self.options.line_bound {
            "[^\\n"
        } else {
            "[^"
        });
        loop {
            let low = self.bracket_item()?;
            low.into_iter().for_each(|low| self.emit_character(low));
            if !self.rest.starts_with("-]") && self.accept("-") {
                match (low, self.bracket_item()?) {
                    (Some(low), Some(high)) if low <= high => {
                        self.emit("-");
                        self.emit_character(high);
                    }
                    _ => return Err(invalid("invalid character range")),
                }
            }
            if self.accept("]") {
                self.emit("]");
                return Ok(());
            }
        }
    }

    fn quantifier(&mut self, symbol: char) -> Result<()> {
        let mut is_exact = false;
        if symbol == '{' {
            let low = self.digits(10, 1..=9);
            is_exact = !self.accept(",");
            let high = if is_exact { low } else { self.digits(10, 1..=9) };
            if !self.accept("}") || low.max(high) > Some(255) || (high.is_some() && high < low) {
                return Err(invalid("invalid repetition count(s)"));
            }
            self.emit(&format!("{{{},{}}}", low.unwrap_or(0), high.map(|high| high.to_string()).unwrap_or_default()));
        } else {
            self.result.pattern.push(symbol);
        }
        self.quantifiers.push(self.result.pattern.len());
        let is_lazy = self.accept("?");
        self.emit(if is_lazy { "?" } else { "" });
        self.result.has_choices |= is_lazy;
        if !is_exact {
            self.preference.get_or_insert(is_lazy);
        }
        Ok(())
    }

    /// `{1,1}` and `{1,1}?` make a group greedy or lazy, whatever is inside it.
    fn impose_preference(&mut self, group: &Group, is_lazy: bool) {
        for end in self.quantifiers.drain(group.earlier_quantifiers..).rev() {
            let mark = end..end + usize::from(self.result.pattern[end..].starts_with('?'));
            self.result.pattern.replace_range(mark, if is_lazy { "?" } else { "" });
        }
        if !group.had_preference {
            self.preference = Some(is_lazy);
        }
    }

    fn open_group(&mut self) {
        let marker = ["?:", "?=", "?!", "?<=", "?<!"].into_iter().find(|marker| self.accept(marker));
        let is_lookaround = marker.is_some_and(|marker| marker != "?:");
        let captures = marker.is_none() && !self.open.iter().any(|group| group.is_lookaround);
        self.groups += usize::from(captures);
        self.open.push(Group {
            number: captures.then_some(self.groups),
            is_lookaround,
            had_preference: self.preference.is_some(),
            earlier_quantifiers: self.quantifiers.len(),
        });
        self.result.needs_backtracking |= is_lookaround;
        self.emit("(");
        self.emit(marker.unwrap_or(if captures { "" } else { "?:" }));
    }

    /// Translates an atom or a constraint, and says whether a quantifier may follow it.
    fn atom(&mut self, first: char) -> Result<bool> {
        const DEEPEST: usize = 100;
        match first {
            '(' if self.open.len() == DEEPEST => return Err(invalid("regular expression is too complex")),
            '(' => self.open_group(),
            ')' => {
                let group = self.open.pop().ok_or_else(|| invalid("parentheses () not balanced"))?;
                self.emit(")");
                if self.rest.starts_with("{1,1}") {
                    self.impose_preference(&group, self.rest.starts_with("{1,1}?"));
                }
                self.result.has_choices |= self.rest.starts_with(['*', '+', '?', '{']);
                return Ok(!group.is_lookaround);
            }
            '|' => {
                // Alternatives prefer the longest match, whatever is inside them.
                if !self.open.last().is_some_and(|group| group.had_preference) {
                    self.preference = Some(false);
                }
                self.result.has_choices = true;
                self.emit("|");
            }
            '^' | '$' => self.result.pattern.push(first),
            '[' if self.accept("[:<:]]") => self.emit(r"\<"),
            '[' if self.accept("[:>:]]") => self.emit(r"\>"),
            '[' => return self.bracket().map(|()| true),
            _ => return self.simple_atom(first),
        }
        Ok(false)
    }

    fn simple_atom(&mut self, first: char) -> Result<bool> {
        let escape = match first {
            '.' => Escape::Class("."),
            '\\' => self.escape().ok_or_else(|| invalid("invalid escape \\ sequence"))?,
            _ => Escape::Character(first),
        };
        match escape {
            Escape::Character(c) => self.emit_character(c),
            Escape::Class(text) | Escape::Constraint(text) => self.emit(text),
            Escape::BackReference(number) => {
                if number > self.groups
                    || self.open.iter().any(|group| group.number == Some(number) || group.is_lookaround)
                {
                    return Err(invalid("invalid backreference number"));
                }
                self.result.needs_backtracking = true;
                self.emit(&format!("(?:\\{number})"));
            }
        }
        Ok(!matches!(escape, Escape::Constraint(_)))
    }

    /// `***=`, `***:` and `(?letters)`, which may start an expression.
    fn prefix(&mut self) -> Result<()> {
        if self.options.dialect == Dialect::Literal || self.accept("***=") {
            self.options.dialect = Dialect::Literal;
        } else if self.accept("***:") {
            self.options.dialect = Dialect::Advanced;
        }
        if self.options.dialect == Dialect::Advanced
            && self.rest.strip_prefix("(?").is_some_and(|rest| rest.starts_with(char::is_alphabetic))
        {
            let letters;
            (letters, self.rest) = self.rest[2..].split_once(')').ok_or_else(|| invalid("invalid embedded option"))?;
            for letter in letters.chars() {
                if !self.options.apply(letter) {
                    return Err(invalid("invalid embedded option"));
                }
            }
        }
        Ok(())
    }
}

pub(super) fn translate(pattern: &str, options: Options) -> Result<Translation> {
    let mut translator = Translator { rest: pattern, options, ..Translator::default() };
    translator.prefix()?;
    let (options, mut may_repeat) = (translator.options, false);
    let advanced = matches!(options.dialect, Dialect::Basic | Dialect::Extended)
        .then(|| from_posix(translator.rest, options.dialect));
    translator.rest = advanced.as_deref().unwrap_or(translator.rest);
    for (flag, is_on) in [("(?i)", options.ignore_case), ("(?s)", !options.line_bound), ("(?m)", options.line_anchors)]
    {
        translator.emit(if is_on { flag } else { "" });
    }
    while let Some(c) = translator.next() {
        let is_quantifier =
            "*+?".contains(c) || (c == '{' && translator.rest.starts_with(|c: char| c.is_ascii_digit()));
        match c {
            _ if options.dialect == Dialect::Literal => translator.emit_character(c),
            _ if options.expanded && c.is_whitespace() => {}
            '#' if options.expanded => translator.rest = translator.rest.split_once('\n').unwrap_or_default().1,
            '(' if translator.accept("?#") => translator.rest = translator.rest.split_once(')').unwrap_or_default().1,
            _ if is_quantifier && std::mem::take(&mut may_repeat) => translator.quantifier(c)?,
            _ if is_quantifier => return Err(invalid("quantifier operand invalid")),
            _ => may_repeat = translator.atom(c)?,
        }
    }
    if !translator.open.is_empty() {
        return Err(invalid("parentheses () not balanced"));
    }
    Ok(Translation { prefers_shortest: translator.preference == Some(true), ..translator.result })
}

/// The advanced expression for a basic or an extended one. Neither has escapes for classes, and in a basic one
/// parentheses and braces are special only after a backslash.
fn from_posix(pattern: &str, dialect: Dialect) -> String {
    let (is_basic, mut result, mut rest, mut at_start) = (dialect == Dialect::Basic, String::new(), pattern, true);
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
        return Err(crate::error!(INVALID_ESCAPE_SEQUENCE, "invalid escape string")
            .with_hint("Escape string must be empty or one character."));
    }
    let (mut result, mut characters) = (String::from("^(?:"), pattern.chars());
    let (mut separators, mut depth) = (["){1,1}?(", "){1,1}(?:"].into_iter(), 0);
    while let Some(c) = characters.next() {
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
