//! The text and binary forms of ranges and multiranges.

use std::borrow::Cow;

use cottle_types::forms::{self, Reader, is_space};
use cottle_types::interrupt::{STEP, descend};
use cottle_types::range::{self, Bound, BoundOrder, EMPTY, RangeFamily, Ranges, Span};
use cottle_types::{
    BinaryForm, Column, Datum, Error, Form, Kind, Order, Result, TypeOperations, bail, check_size, error, spend,
};

use super::{algebra, construct, put_multirange, put_range};

pub(super) static OPERATIONS: TypeOperations = TypeOperations {
    read_text,
    write_text,
    binary: BinaryForm::Own { read: read_binary, write: write_binary },
    order: Order::ByKey { write: range::write_key, compare: None, merges_values: true },
    // That is so for a user's type. A built-in one goes by its subtype.
    input_varies: true,
    output_varies: true,
    ..TypeOperations::TEXT
};

/// Gathers the ranges of one value as they are read.
struct Input<'f> {
    form: &'f Form<'f>,
    family: RangeFamily,
    /// Those of each span.
    flags: Vec<u8>,
    /// The values of the spans' bounds, in order.
    values: Column,
}

impl<'f> Input<'f> {
    fn new(form: &'f Form<'f>) -> Result<Input<'f>> {
        descend()?;
        let family = form.environment.range_family(form.ty)?;
        Ok(Input { form, family, flags: Vec::new(), values: Column::of(family.subtype) })
    }

    fn add_text(&mut self, written: &Written<'_>) -> Result<()> {
        let RangeFamily { subtype, typmod, .. } = self.family;
        for text in written.bounds.iter().flatten() {
            forms::push_member(subtype, typmod, Some(text), self.form.environment, &mut self.values)?;
        }
        let [lower, upper] = written.bounds.each_ref().map(|text| text.as_ref().map_or(Datum::Null, |_| Datum::Int(0)));
        let shape = Span {
            lower: Bound::lower(lower, written.includes_lower),
            upper: Bound::upper(upper, written.includes_upper),
        };
        self.flags.push(shape.flags());
        Ok(())
    }

    fn add_binary(&mut self, reader: &mut Reader<'_>) -> Result<()> {
        let [flags] = reader.array()?;
        if flags & EMPTY != 0 {
            return Ok(());
        }
        let RangeFamily { subtype, typmod, .. } = self.family;
        for _ in 0..Span::value_count(flags) {
            reader.counted(subtype, typmod, self.form.environment, &mut self.values)?;
            if self.values.is_null(self.values.len() - 1) {
                bail!(PROTOCOL_VIOLATION, "a range's bound cannot be null");
            }
        }
        self.flags.push(flags);
        Ok(())
    }

    /// Checks the ranges, and appends the value that they make.
    fn finish(self, out: &mut Column) -> Result<()> {
        let order = BoundOrder::new(&self.family, self.form.environment);
        let mut values = (0..self.values.len()).map(|row| self.values.datum(row));
        let mut spans = self.flags.iter().map(|flags| {
            let span = Span::from_flags(*flags, || values.next().unwrap_or_default());
            construct::checked(self.family.range, &order, span)
        });
        if self.form.ty.kind == Kind::RANGE {
            return put_range(&order, spans.next().transpose()?.flatten().as_ref(), out);
        }
        let spans = spans.filter_map(Result::transpose).collect::<Result<_>>()?;
        put_multirange(&order, &algebra::normalized(&order, spans)?, out)
    }
}

/// A range as its text gives it, without quotes and escapes.
struct Written<'t> {
    /// `None` where there is no limit.
    bounds: [Option<Cow<'t, str>>; 2],
    includes_lower: bool,
    includes_upper: bool,
}

/// Takes a text form apart.
struct Scanner<'t> {
    /// `range` or `multirange`
    noun: &'static str,
    whole: &'t str,
    rest: &'t str,
}

impl<'t> Scanner<'t> {
    fn malformed(&self, detail: &str) -> Error {
        error!(INVALID_TEXT_REPRESENTATION, "malformed {} literal: \"{}\"", self.noun, self.whole).with_detail(detail)
    }

    /// Takes a mark, and any white space before it, if that comes next.
    fn eat(&mut self, mark: &str) -> bool {
        let rest = self.rest.trim_start_matches(is_space);
        let is_next = rest.get(..mark.len()).is_some_and(|start| start.eq_ignore_ascii_case(mark));
        if is_next {
            self.rest = &rest[mark.len()..];
        }
        is_next
    }

    /// Takes one of two brackets, and says whether it is the one that includes its bound.
    fn bracket(&mut self, inclusive: &str, exclusive: &str) -> Result<bool> {
        let is_inclusive = self.eat(inclusive);
        if !is_inclusive && !self.eat(exclusive) {
            return Err(self.malformed(&format!("Expected \"{inclusive}\" or \"{exclusive}\".")));
        }
        Ok(is_inclusive)
    }

    /// Takes a bound, up to the comma or the bracket that ends it. White space is part of it.
    fn bound(&mut self) -> Result<Option<Cow<'t, str>>> {
        let ends = |c: char| matches!(c, ',' | ')' | ']');
        let plain = self.rest.find(|c| ends(c) || c == '"' || c == '\\').unwrap_or(self.rest.len());
        let (start, rest) = self.rest.split_at(plain);
        if rest.starts_with(ends) {
            self.rest = rest;
            return Ok((plain > 0).then_some(start.into()));
        }
        let mut text = start.to_owned();
        let mut is_quoted = false;
        let mut characters = rest.char_indices().peekable();
        while let Some((at, character)) = characters.next() {
            match character {
                '\\' => text.extend(characters.next().map(|(_, escaped)| escaped)),
                '"' if is_quoted && characters.next_if(|(_, next)| *next == '"').is_some() => text.push('"'),
                '"' => is_quoted = !is_quoted,
                _ if !is_quoted && ends(character) => {
                    self.rest = &rest[at..];
                    return Ok(Some(text.into()));
                }
                _ => text.push(character),
            }
        }
        Err(self.malformed("The text ends within a bound."))
    }

    /// Takes a range. An empty one gives `None`.
    fn range(&mut self) -> Result<Option<Written<'t>>> {
        if self.eat("empty") {
            return Ok(None);
        }
        let includes_lower = self.bracket("[", "(")?;
        let lower = self.bound()?;
        if !self.eat(",") {
            return Err(self.malformed("A comma must follow the lower bound."));
        }
        let upper = self.bound()?;
        let includes_upper = self.bracket("]", ")")?;
        Ok(Some(Written { bounds: [lower, upper], includes_lower, includes_upper }))
    }

    /// Takes a multirange, and gives its ranges to `input`.
    fn multirange(&mut self, input: &mut Input<'_>) -> Result<()> {
        if !self.eat("{") {
            return Err(self.malformed("Expected \"{\"."));
        }
        let mut is_closed = self.eat("}");
        while !is_closed {
            spend(STEP)?;
            self.range()?.map_or(Ok(()), |written| input.add_text(&written))?;
            is_closed = self.eat("}");
            if !is_closed && !self.eat(",") {
                return Err(self.malformed("Expected \",\" or \"}\"."));
            }
        }
        Ok(())
    }

    fn expect_end(&self) -> Result<()> {
        if self.rest.chars().all(is_space) { Ok(()) } else { Err(self.malformed("More text follows the value.")) }
    }
}

fn read_text(form: &Form<'_>, text: &str, out: &mut Column) -> Result<()> {
    let mut input = Input::new(form)?;
    if form.ty.kind == Kind::RANGE {
        let mut scanner = Scanner { noun: "range", whole: text, rest: text };
        let written = scanner.range()?;
        scanner.expect_end()?;
        written.map_or(Ok(()), |written| input.add_text(&written))?;
    } else {
        let mut scanner = Scanner { noun: "multirange", whole: text, rest: text };
        scanner.multirange(&mut input)?;
        scanner.expect_end()?;
    }
    input.finish(out)
}

fn read_binary(form: &Form<'_>, reader: &mut Reader<'_>, out: &mut Column) -> Result<()> {
    let mut input = Input::new(form)?;
    if form.ty.kind == Kind::RANGE {
        input.add_binary(reader)?;
        return input.finish(out);
    }
    for _ in 0..reader.int32()? as u32 {
        spend(STEP)?;
        let length = reader.int32()? as usize;
        let mut member = Reader(reader.take(length)?);
        input.add_binary(&mut member)?;
        if !member.0.is_empty() {
            bail!(PROTOCOL_VIOLATION, "a range within a multirange is longer than its bounds");
        }
    }
    input.finish(out)
}

/// Puts the bound's text at `out[start..]` in quotes, if it could be taken for something else without them.
fn quote_if_special(start: usize, out: &mut Vec<u8>) {
    let is_special = |byte: &u8| b"\"\\()[],".contains(byte) || is_space(char::from(*byte));
    if start < out.len() && !out[start..].iter().any(is_special) {
        return;
    }
    let text = out.split_off(start);
    out.push(b'"');
    for byte in text {
        out.extend(matches!(byte, b'"' | b'\\').then_some(byte));
        out.push(byte);
    }
    out.push(b'"');
}

fn write_text(form: &Form<'_>, value: &Datum<'_>, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    let ranges = Ranges::new(value.bytes());
    let subtype = form.environment.range_family(form.ty)?.subtype;
    let first = out.len();
    let write_bound = |bound: &Bound<'_>, out: &mut Vec<u8>| {
        if !bound.is_infinite() {
            let start = out.len();
            forms::write_text(subtype, &bound.value, form.environment, out)?;
            quote_if_special(start, out);
        }
        check_size(out.len() - first)
    };
    if ranges.is_empty() && !ranges.is_multirange {
        out.extend_from_slice(b"empty");
    }
    out.extend(ranges.is_multirange.then_some(b'{'));
    for (index, Span { lower, upper }) in ranges.iter().enumerate() {
        spend(STEP)?;
        out.extend((index > 0).then_some(b','));
        out.push(if lower.is_inclusive { b'[' } else { b'(' });
        write_bound(&lower, out)?;
        out.push(b',');
        write_bound(&upper, out)?;
        out.push(if upper.is_inclusive { b']' } else { b')' });
    }
    out.extend(ranges.is_multirange.then_some(b'}'));
    Ok(())
}

fn write_binary(form: &Form<'_>, value: &Datum<'_>, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    let ranges = Ranges::new(value.bytes());
    let subtype = form.environment.range_family(form.ty)?.subtype;
    let write_span = |span: &Span<'_>, out: &mut Vec<u8>| {
        out.push(span.flags());
        span.values().try_for_each(|value| forms::write_counted(subtype, value, form.environment, out))
    };
    if !ranges.is_multirange {
        out.extend(ranges.is_empty().then_some(EMPTY));
        return ranges.iter().try_for_each(|span| write_span(&span, out));
    }
    out.extend_from_slice(&(ranges.len() as u32).to_be_bytes());
    for span in ranges.iter() {
        spend(STEP)?;
        out.extend([0; 4]);
        let start = out.len();
        write_span(&span, out)?;
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}
