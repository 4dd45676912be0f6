//! Regular expression matching, and the functions and operators built on it.
//!
//! The `regex` crates say whether there is a match and where it starts. They prefer the first alternative that fits,
//! so where there are choices `division` settles the end and the groups. It does all the work for an expression with
//! back references or look-around, and for the first uses of any short one.

mod automaton;
mod classes;
mod dialects;
mod division;
mod runner;
mod search;
mod syntax;

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use cottle_types::lift::each_row;
use cottle_types::{
    Array, Body, Builder, Call, Collating, Column, Datum, Environment, Error, Function, Kernel, Prepare, Prepared,
    Result, Row, RowFunction, StoredRows, Type, bail, check_size, spend,
};
use smallvec::SmallVec;

use self::dialects::from_similar;
use self::division::Matcher;
use self::search::{Found, Search};
use self::syntax::{Options, parse, too_complex};
use super::{length, offset};

const LONGEST_EXPRESSION: usize = 1 << 20;

/// About how many nanoseconds each byte of an expression takes to compile.
const COMPILING_COST: usize = 1000;

/// About how many nanoseconds it takes to find a match nearby.
const MATCH_COST: usize = 100;

/// The whole match, and then each capture.
type Captures = SmallVec<[Option<Range<usize>>; 4]>;

/// An expression of up to this many bytes and with no counts is far from any limit, so its search can wait.
const SHORT_EXPRESSION: usize = 100;

/// In the time that compiling a search takes, the matcher goes over about this many bytes. A call counts as some more.
const SEARCH_COST: usize = 1024;
const CALL_COST: usize = 32;

/// An expression, with each of the two engines compiled when it is first needed. The matcher is quick to make and the
/// search is quick to run, so an expression that is used only a few times never gets a search.
struct Regex {
    pattern: String,
    options: Options,
    has_choices: bool,
    /// The same in the syntax of the `regex` crates, if they can run it.
    translation: Option<String>,
    matcher: OnceLock<Matcher>,
    search: OnceLock<Search>,
    /// What the matcher has gone over for want of a search.
    work: AtomicUsize,
}

impl Prepare for Regex {
    type Options = Options;

    fn prepare(pattern: &[u8], &options: &Options) -> Result<Regex> {
        let pattern = cottle_types::as_text(pattern);
        if pattern.len() > LONGEST_EXPRESSION {
            return Err(too_complex(()));
        }
        spend(COMPILING_COST * pattern.len())?;
        let expression = parse(pattern, options)?;
        let translation = expression.translation();
        let is_short = pattern.len() <= SHORT_EXPRESSION && !pattern.contains('{');
        let search = translation.clone().filter(|_| !is_short).map(Search::new).transpose()?;
        let matcher = (search.is_none() || expression.has_choices).then(|| Matcher::new(&expression)).transpose()?;
        Ok(Regex {
            pattern: pattern.into(),
            options,
            has_choices: expression.has_choices,
            translation,
            matcher: matcher.map(OnceLock::from).unwrap_or_default(),
            search: search.map(OnceLock::from).unwrap_or_default(),
            work: AtomicUsize::new(0),
        })
    }

    /// The engines' tables grow as they are used, so each counts as more than it is at first.
    fn memory_size(&self, _: usize) -> usize {
        const TABLES: usize = 128 << 10;
        TABLES + self.search.get().map_or(0, Search::memory_size) + self.matcher.get().map_or(0, Matcher::memory_size)
    }
}

impl Regex {
    fn matcher(&self) -> Result<&Matcher> {
        if let Some(matcher) = self.matcher.get() {
            return Ok(matcher);
        }
        let matcher = Matcher::new(&parse(&self.pattern, self.options)?)?;
        Ok(self.matcher.get_or_init(|| matcher))
    }

    /// The search, if there is one or if this many more bytes of text make it worth having.
    #[inline]
    fn search_for(&self, length: usize) -> Result<Option<&Search>> {
        let (None, Some(translation)) = (self.search.get(), &self.translation) else { return Ok(self.search.get()) };
        if self.work.fetch_add(length + CALL_COST, Ordering::Relaxed) + length < SEARCH_COST {
            return Ok(None);
        }
        let search = Search::new(translation.clone())?;
        Ok(Some(self.search.get_or_init(|| search)))
    }

    fn is_match(&self, text: &[u8], environment: &dyn Environment) -> Result<bool> {
        if let Some(search) = self.search_for(text.len())?
            && let Found::Known(is_match) = search.is_match(text)?
        {
            return Ok(is_match);
        }
        self.matcher()?.is_match(cottle_types::as_text(text), environment)
    }

    fn find(&self, text: &str, from: usize, environment: &dyn Environment) -> Result<Option<Captures>> {
        match self.search_for(text.len() - from)? {
            Some(search) if self.has_choices => match search.find(text, from)? {
                Found::Known(None) => return Ok(None),
                Found::Known(Some(found)) => return self.matcher()?.find_from_start(text, found.start, environment),
                Found::Unknown => {}
            },
            Some(search) if let Found::Known(captures) = search.captures(text, from)? => return Ok(captures),
            Some(_) | None => {}
        }
        self.matcher()?.find(text, from, environment)
    }

    /// Visits up to `limit` matches that do not overlap, from a byte offset on.
    fn each_match(
        &self,
        text: &str,
        range: (usize, usize),
        environment: &dyn Environment,
        visit: &mut dyn FnMut(Range<usize>, &Captures) -> Result<()>,
    ) -> Result<()> {
        let (mut from, mut limit) = range;
        while limit > 0
            && from <= text.len()
            && let Some(captures) = self.find(text, from, environment)?
        {
            let whole = captures[0].clone().unwrap_or_default();
            from = whole.end
                + if whole.is_empty() { text[whole.end..].chars().next().map_or(1, char::len_utf8) } else { 0 };
            limit -= 1;
            visit(whole, &captures)?;
            spend(MATCH_COST)?;
        }
        Ok(())
    }
}

/// The options that follow from the collation of a call's arguments.
fn collated_options(call: &Call<'_>) -> Result<Options> {
    let (collation, mut options) = (call.arguments[0].collation, Options::default());
    if !collation.is_deterministic() {
        bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations are not supported for regular expressions");
    }
    options.letters = collation.letters();
    Ok(options)
}

fn matches<const FOLD: bool, const NEGATE: bool>(
    call: &Call<'_>,
    arguments: &[&Column],
    rows: usize,
    out: &mut Column,
) -> Result<()> {
    let mut options = collated_options(call)?;
    options.ignore_case = FOLD;
    each_row(arguments, rows, out, |row| {
        let regex = Row { call, columns: arguments, row }.prepared::<Regex>(1, &options)?;
        Ok(regex.is_match(arguments[0].bytes(row), call.environment)? != NEGATE)
    })
}

/// Whether the text matches, under those option letters.
pub(crate) fn regex_matches(
    text: &str,
    pattern: &str,
    letters: impl Iterator<Item = char>,
    environment: &dyn Environment,
) -> Result<bool> {
    let mut options = Options::default();
    letters.for_each(|letter| _ = options.apply(letter));
    Prepared::<Regex>::of(pattern.as_bytes(), &options)?.is_match(text.as_bytes(), environment)
}

/// The expression in the second argument, with the flags in another if the call has it, and whether they include `g`.
fn expression<'a>(a: &Row<'a>, flags: usize, may_be_global: bool) -> Result<(Prepared<'a, Regex>, bool)> {
    let (mut options, flags) = (collated_options(a.call)?, a.optional(flags).map_or("", |flags| flags.text()));
    for letter in flags.chars() {
        if letter == 'g' && !may_be_global {
            return Err(Error::invalid_parameter("this function does not support the \"global\" option"));
        }
        if letter != 'g' && !options.apply(letter) {
            return Err(Error::invalid_parameter(format!("invalid regular expression option: \"{letter}\"")));
        }
    }
    Ok((a.prepared(1, &options)?, flags.contains('g')))
}

/// An optional integer argument, which defaults to the least that it may be.
fn parameter(a: &Row<'_>, index: usize, name: &str, allowed: std::ops::RangeInclusive<i64>) -> Result<usize> {
    match a.optional(index).map_or(*allowed.start(), |value| value.int()) {
        value if allowed.contains(&value) => Ok(value as usize),
        value => Err(Error::invalid_parameter(format!("invalid value for parameter \"{name}\": {value}"))),
    }
}

/// The byte offset at which a search starts. It is past the end if the position is.
fn start(a: &Row<'_>, index: usize) -> Result<usize> {
    let skipped = parameter(a, index, "start", 1..=i64::MAX)? - 1;
    Ok(if skipped > 0 && skipped > length(a.bytes(0)) { usize::MAX } else { offset(a.bytes(0), skipped) })
}

/// For `regexp_instr` and `regexp_substr`: the chosen part of the chosen match.
fn chosen_match(a: &Row<'_>, flags: usize) -> Result<Option<Range<usize>>> {
    let (from, mut remaining) = (start(a, 2)?, parameter(a, 3, "n", 1..=i64::MAX)?);
    let (part, mut chosen) = (parameter(a, flags + 1, "subexpr", 0..=i64::MAX)?, None);
    expression(a, flags, false)?.0.each_match(
        a.text(0),
        (from, remaining),
        a.environment(),
        &mut |whole, captures| {
            remaining -= 1;
            if remaining == 0 {
                chosen =
                    if part == 1 && captures.len() == 1 { Some(whole) } else { captures.get(part).cloned().flatten() };
            }
            Ok(())
        },
    )?;
    Ok(chosen)
}

/// One `text[]` of captures for each match.
fn captured_arrays(a: &Row<'_>, may_be_global: bool) -> Result<Column> {
    let ((regex, is_global), mut arrays) = (expression(a, 2, may_be_global)?, Column::of(Type::TEXT_ARRAY));
    regex.each_match(a.text(0), (0, if is_global { usize::MAX } else { 1 }), a.environment(), &mut |_, captures| {
        let piece =
            |range: &Option<Range<usize>>| range.clone().map_or(Datum::Null, |range| Datum::Bytes(&a.bytes(0)[range]));
        let pieces: SmallVec<[Datum<'_>; 4]> = captures[usize::from(captures.len() > 1)..].iter().map(piece).collect();
        arrays.push_with(|buffer| Array::write_list(Type::TEXT, &pieces, buffer))?;
        check_size(arrays.memory_size())
    })?;
    Ok(arrays)
}

fn split(a: &Row<'_>) -> Result<Column> {
    let (text, mut pieces, mut previous_end) = (a.text(0), Column::of(Type::TEXT), 0);
    expression(a, 2, false)?.0.each_match(text, (0, usize::MAX), a.environment(), &mut |whole, _| {
        if whole.start < text.len() && whole.end > previous_end {
            pieces.push_text(&text[previous_end..whole.start]);
            previous_end = whole.end;
        }
        Ok(())
    })?;
    pieces.push_text(&text[previous_end..]);
    Ok(pieces)
}

fn expand(mut template: &[u8], text: &[u8], captures: &Captures, out: &mut Vec<u8>) -> Result<()> {
    let (start, group) =
        (out.len(), |number: u8| captures.get(usize::from(number)).cloned().flatten().unwrap_or_default());
    loop {
        let (piece, length) = match *template {
            [] => return Ok(()),
            [b'\\', digit @ b'1'..=b'9', ..] => (&text[group(digit - b'0')], 2),
            [b'\\', b'&', ..] => (&text[group(0)], 2),
            [b'\\', b'\\', ..] => (&template[..1], 2),
            [_, ref rest @ ..] => {
                let length = 1 + rest.iter().take_while(|&&byte| byte != b'\\').count();
                (&template[..length], length)
            }
        };
        out.extend_from_slice(piece);
        check_size(out.len() - start)?;
        template = &template[length..];
    }
}

fn replace(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let is_positioned = a.count() > 3 && a.ty(3).kind.is_integer();
    let from = if is_positioned { start(a, 3)? } else { 0 };
    let (regex, is_global) = expression(a, if is_positioned { 5 } else { 3 }, true)?;
    let chosen = if a.count() > 4 { parameter(a, 4, "n", 0..=i64::MAX)? } else { usize::from(!is_global) };
    let (text, mut result, mut copied, mut seen) = (a.bytes(0), Vec::with_capacity(a.bytes(0).len()), 0, 0);
    regex.each_match(
        a.text(0),
        (from, if chosen == 0 { usize::MAX } else { chosen }),
        a.environment(),
        &mut |whole, captures| {
            seen += 1;
            if seen >= chosen {
                result.extend_from_slice(&text[copied..whole.start]);
                expand(a.bytes(2), text, captures, &mut result)?;
                copied = whole.end;
            }
            check_size(result.len())
        },
    )?;
    result.extend_from_slice(&text[copied..]);
    out.put(result)
}

/// The first capture of the first match, or all of it if there are no captures.
fn substring<'a>(a: &Row<'a>, regex: &Regex) -> Result<Option<&'a str>> {
    let text = a.text(0);
    let captures = regex.find(text, 0, a.environment())?;
    Ok(captures.and_then(|captures| captures[usize::from(captures.len() > 1)].clone()).map(|range| &text[range]))
}

/// Declares a function of a string, a pattern and further arguments, of which those after `required` may be left out.
fn declare_prefixes(b: &mut Builder, signature: &'static str, required: usize, body: Body) {
    let full = Function::new(signature, body);
    for count in required..=full.arguments.len() {
        let (arguments, argument_names) = (full.arguments[..count].to_vec(), full.argument_names[..count].to_vec());
        b.add(Function { arguments, argument_names, ..full.clone() }).collating(Collating::Letters);
    }
}

pub(super) fn declare(b: &mut Builder) {
    let operators: [(&str, &str, Kernel); 4] = [
        ("~", "regexeq", matches::<false, false>),
        ("!~", "regexne", matches::<false, true>),
        ("~*", "icregexeq", matches::<true, false>),
        ("!~*", "icregexne", matches::<true, true>),
    ];
    for (prefix, ty) in [("text", Type::TEXT), ("bpchar", Type::BPCHAR), ("name", Type::NAME)] {
        for (symbol, suffix, kernel) in operators {
            let name = [prefix, suffix].concat().leak();
            b.operator(symbol)
                .add(Function::typed(name, &[ty, Type::TEXT], Type::BOOL, Body::Kernel(kernel)))
                .matching(cottle_types::PatternSyntax::Regex, symbol.starts_with('!'), symbol.ends_with('*'));
        }
    }
    let scalars: [(&str, usize, RowFunction); 8] = [
        ("regexp_like(string text, pattern text, flags text) bool", 2, |a, out| {
            out.put(expression(a, 2, false)?.0.is_match(a.bytes(0), a.environment())?)
        }),
        ("regexp_match(string text, pattern text, flags text) text[]", 2, |a, out| {
            out.put(captured_arrays(a, false)?.byte_vector().iter().next())
        }),
        ("regexp_count(string text, pattern text, start int4, flags text) int4", 2, |a, out| {
            let (from, mut count) = (start(a, 2)?, 0usize);
            expression(a, 3, false)?.0.each_match(a.text(0), (from, usize::MAX), a.environment(), &mut |_, _| {
                count += 1;
                Ok(())
            })?;
            out.put(count)
        }),
        (
            "regexp_instr(string text, pattern text, start int4, N int4, endoption int4, flags text, subexpr int4) int4",
            2,
            |a, out| {
                let wants_end = parameter(a, 4, "endoption", 0..=1)? == 1;
                out.put(
                    chosen_match(a, 5)?
                        .map_or(0, |range| length(&a.bytes(0)[..if wants_end { range.end } else { range.start }]) + 1),
                )
            },
        ),
        ("regexp_substr(string text, pattern text, start int4, N int4, flags text, subexpr int4) text", 2, |a, out| {
            out.put(chosen_match(a, 4)?.map(|range| &a.bytes(0)[range]))
        }),
        ("regexp_replace(string text, pattern text, replacement text, flags text) text", 3, replace),
        (
            "regexp_replace(string text, pattern text, replacement text, start int4, N int4, flags text) text",
            4,
            replace,
        ),
        ("regexp_split_to_array(string text, pattern text, flags text) text[]", 2, |a, out| {
            out.push_with(|buffer| Array::write_column(Type::TEXT, &split(a)?, buffer))
        }),
    ];
    for (signature, required, function) in scalars {
        declare_prefixes(b, signature, required, Body::Row(function));
    }
    let (all_matches, pieces) = (
        Body::Set(|a| Ok(StoredRows::boxed(vec![captured_arrays(a, true)?]))),
        Body::Set(|a| Ok(StoredRows::boxed(vec![split(a)?]))),
    );
    declare_prefixes(b, "regexp_matches(string text, pattern text, flags text) text[]", 2, all_matches);
    declare_prefixes(b, "regexp_split_to_table(string text, pattern text, flags text) text", 2, pieces);
    b.scalar("substring(text, text) text", |a, out| {
        out.put(substring(a, &*a.prepared(1, &collated_options(a.call)?)?)?)
    })
    .collating(Collating::Letters);
    b.scalar("substring(text, text, text) text", |a, out| {
        let pattern = from_similar(a.text(1), a.text(2))?;
        out.put(substring(a, &*Prepared::of(pattern.as_bytes(), &collated_options(a.call)?)?)?)
    })
    .collating(Collating::Letters);
    b.scalar("similar_to_escape(text) text", |a, out| out.put(from_similar(a.text(0), "\\")?));
    b.scalar("similar_to_escape(text, text) text", |a, out| out.put(from_similar(a.text(0), a.text(1))?));
}
