//! LIKE and ILIKE. The escape character is the backslash; `like_escape` rewrites a pattern that uses another.

use cottle_types::interrupt::{COUNTED_SIZE, STEP, spend, spend_if_large};
use cottle_types::lift::each_row;
use cottle_types::{Body, Builder, Call, Column, Function, Kernel, Kind, Letters, Prepare, Result, Row, Type, bail};
use memchr::memmem::Finder;

use super::case::{Case, write_cased};

/// The part of a pattern between two `%`. `None` stands for `_`.
#[derive(Default)]
struct Segment {
    symbols: Vec<Option<u8>>,
    /// A search for the segment, when it has no `_`.
    literal: Option<Finder<'static>>,
}

/// A LIKE pattern, cut at each `%`.
struct Pattern {
    /// The first is anchored at the start of the text, and the last at its end.
    segments: Vec<Segment>,
    /// Whether `_` stands for a character of UTF-8, and not for a byte.
    utf8: bool,
    /// The pattern ends in a lone escape, which is an error once a match gets that far.
    dangling: bool,
}

impl Pattern {
    fn new(pattern: &[u8], utf8: bool) -> Result<Pattern> {
        if pattern.len() > 1024 {
            let segments = memchr::memchr_iter(b'%', pattern).count();
            cottle_types::check_room(2 * segments * size_of::<Segment>() + 4 * pattern.len())?;
        }
        let (mut segments, mut symbols, mut dangling) = (Vec::new(), Vec::new(), false);
        let mut finish = |symbols: Vec<Option<u8>>| {
            let bytes: Option<Vec<u8>> = symbols.iter().copied().collect();
            segments.push(Segment { literal: bytes.map(|bytes| Finder::new(&bytes).into_owned()), symbols });
        };
        let mut bytes = pattern.iter().copied();
        while let Some(byte) = bytes.next() {
            if pattern.len() > 1024 {
                spend(STEP)?;
            }
            match byte {
                b'%' => finish(std::mem::take(&mut symbols)),
                b'_' => symbols.push(None),
                b'\\' => {
                    symbols.push(bytes.next());
                    dangling = symbols.last() == Some(&None);
                }
                _ => symbols.push(Some(byte)),
            }
        }
        finish(symbols);
        if dangling {
            finish(Vec::new());
        }
        Ok(Pattern { segments, utf8, dangling })
    }

    fn continues_character(&self, byte: u8) -> bool {
        self.utf8 && (byte as i8) < -0x40
    }

    /// The text after the segment, if it starts with it.
    #[inline]
    fn strip_start<'t>(&self, segment: &Segment, mut text: &'t [u8]) -> Option<&'t [u8]> {
        if let Some(literal) = &segment.literal {
            return if segment.symbols.is_empty() { Some(text) } else { text.strip_prefix(literal.needle()) };
        }
        for symbol in &segment.symbols {
            let first = *text.split_off_first()?;
            match symbol {
                Some(byte) if *byte != first => return None,
                Some(_) => {}
                None => text = &text[text.iter().take_while(|&&byte| self.continues_character(byte)).count()..],
            }
        }
        Some(text)
    }

    #[inline]
    fn ends_with(&self, segment: &Segment, text: &[u8]) -> bool {
        let mut bytes = text.iter().rev();
        segment.symbols.iter().rev().all(|symbol| match symbol {
            Some(byte) => bytes.next() == Some(byte),
            None => bytes.any(|&byte| !self.continues_character(byte)),
        })
    }

    /// Taking each middle segment at its first occurrence leaves the most text for the rest, so nothing backtracks.
    #[inline]
    fn matches(&self, text: &[u8]) -> Result<bool> {
        const STEPS_BETWEEN_CHECKS: usize = 1 << 8;
        spend_if_large(text.len())?;
        let Some(mut text) = self.strip_start(&self.segments[0], text) else { return Ok(false) };
        let [_, middle @ .., last] = self.segments.as_slice() else { return Ok(text.is_empty()) };
        for segment in middle {
            if let Some(literal) = &segment.literal {
                let Some(at) = literal.find(text) else { return Ok(false) };
                text = &text[at + segment.symbols.len()..];
                continue;
            }
            text = loop {
                let Some(&first) = text.first() else { return Ok(false) };
                match self.strip_start(segment, text) {
                    Some(rest) if !self.continues_character(first) => break rest,
                    _ => text = &text[1..],
                }
                if text.len() % STEPS_BETWEEN_CHECKS == STEPS_BETWEEN_CHECKS - 1 {
                    spend(STEPS_BETWEEN_CHECKS * segment.symbols.len())?;
                }
            };
        }
        if self.dangling {
            bail!(INVALID_ESCAPE_SEQUENCE, "LIKE pattern must not end with escape character");
        }
        Ok(self.ends_with(last, text))
    }
}

/// How a pattern is read.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Reading {
    Bytes,
    Text,
    LowerCase(Letters),
}

impl Prepare for Pattern {
    type Options = Reading;
    /// LIKE may run under a page's latch, where it must not wait for the server's cache.
    const IS_SHARED: bool = false;

    fn prepare(source: &[u8], &reading: &Reading) -> Result<Pattern> {
        let Reading::LowerCase(letters) = reading else { return Pattern::new(source, reading == Reading::Text) };
        let mut lower = Vec::new();
        write_cased(source, Case::Lower, letters, &mut lower)?;
        Pattern::new(&lower, true)
    }
}

/// Matches a text with a pattern that is one plain word with or without a `%` at each end, and so needs no preparing.
fn matches_plainly(text: &[u8], pattern: &[u8]) -> Option<bool> {
    let (floats_start, word) = pattern.strip_prefix(b"%").map_or((false, pattern), |rest| (true, rest));
    let (floats_end, word) = word.strip_suffix(b"%").map_or((false, word), |rest| (true, rest));
    if text.len() >= COUNTED_SIZE || word.iter().any(|byte| matches!(byte, b'%' | b'_' | b'\\')) {
        return None;
    }
    Some(match (floats_start, floats_end) {
        (true, true) => memchr::memmem::find(text, word).is_some(),
        (true, false) => text.ends_with(word),
        (false, true) => text.starts_with(word),
        (false, false) => text == word,
    })
}

fn like<const FOLD: bool, const NEGATE: bool>(
    call: &Call<'_>,
    columns: &[&Column],
    rows: usize,
    out: &mut Column,
) -> Result<()> {
    let (texts, patterns) = (columns[0], columns[1]);
    let collation = call.arguments[0].collation;
    if !collation.is_deterministic() {
        if FOLD {
            bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations are not supported for ILIKE");
        }
        let matches = |row| super::equivalent::like(texts.text(row), patterns.text(row), collation);
        return each_row(columns, rows, out, |row| Ok(matches(row)? != NEGATE));
    }
    let reading = match call.arguments[0].kind {
        _ if FOLD => Reading::LowerCase(collation.letters()),
        Kind::Bytea => Reading::Bytes,
        _ => Reading::Text,
    };
    let (mut held, mut lower) = (None, Vec::new());
    each_row(columns, rows, out, |row| {
        let mut text = texts.bytes(row);
        if !patterns.is_constant() {
            if !FOLD && let Some(is_match) = matches_plainly(text, patterns.bytes(row)) {
                return Ok(is_match != NEGATE);
            }
            held = None;
            if rows > 1 {
                spend(8 * STEP)?;
            }
        }
        let pattern = match &held {
            Some(pattern) => pattern,
            None => &*held.insert(Row { call, columns, row }.prepared::<Pattern>(1, &reading)?),
        };
        if FOLD {
            lower.clear();
            write_cased(text, Case::Lower, collation.letters(), &mut lower)?;
            text = &lower;
        }
        Ok(pattern.matches(text)? != NEGATE)
    })
}

/// Rewrites a pattern whose escape is `escape`, one character or none, to use the backslash.
fn with_backslashes(mut pattern: &[u8], escape: &[u8], escape_length: usize) -> Result<Vec<u8>> {
    if escape_length > 1 {
        let error = cottle_types::error!(INVALID_ESCAPE_SEQUENCE, "invalid escape string");
        return Err(error.with_hint("Escape string must be empty or one character."));
    }
    let mut result = Vec::with_capacity(pattern.len());
    while let Some(&byte) = pattern.first() {
        if let Some(rest) = pattern.strip_prefix(escape).filter(|_| !escape.is_empty()) {
            pattern = rest;
            result.push(b'\\');
            result.extend(pattern.split_off_first());
        } else {
            pattern = &pattern[1..];
            result.extend(std::iter::repeat_n(byte, if byte == b'\\' { 2 } else { 1 }));
        }
    }
    Ok(result)
}

pub(super) fn declare(b: &mut Builder) {
    let variants: [(&str, &str, Kernel); 4] = [
        ("~~", "like", like::<false, false>),
        ("!~~", "nlike", like::<false, true>),
        ("~~*", "iclike", like::<true, false>),
        ("!~~*", "icnlike", like::<true, true>),
    ];
    for (prefix, ty) in [("text", Type::TEXT), ("bpchar", Type::BPCHAR), ("name", Type::NAME), ("bytea", Type::BYTEA)] {
        let (pattern, count) = if ty == Type::BYTEA { (ty, 2) } else { (Type::TEXT, 4) };
        for (symbol, suffix, kernel) in variants.into_iter().take(count) {
            let name = [prefix, suffix].concat().leak();
            b.operator(symbol)
                .add(Function::typed(name, &[ty, pattern], Type::BOOL, Body::Kernel(kernel)))
                .safe_under_latch()
                .matching(cottle_types::PatternSyntax::Like, symbol.starts_with('!'), symbol.ends_with('*'));
        }
    }
    b.scalar("like_escape(text, text) text", |a, out| {
        out.put(with_backslashes(a.bytes(0), a.bytes(1), super::length(a.bytes(1)))?)
    });
    b.scalar("like_escape(bytea, bytea) bytea", |a, out| {
        out.put(with_backslashes(a.bytes(0), a.bytes(1), a.bytes(1).len())?)
    });
}
