//! `format`, whose specifiers are `%[position$][-][width | *[position$]]type`.

use cottle_types::interrupt::{STEP, spend, spend_if_large};
use cottle_types::{
    Builder, Column, Datum, Environment, Error, Kind, Prepare, Result, Row, Semantics, Type, as_text, bail, check_size,
    forms, quote_identifier, write_literal,
};

use super::length;

/// A template, cut into pieces. A fault in it is a piece too, since an earlier argument's error comes first.
struct Template(Vec<Piece>);

enum Piece {
    Plain(Box<[u8]>),
    Specifier(Specifier),
    NumberOutOfRange,
}

struct Specifier {
    /// `None` for the argument after the last that was used.
    position: Option<i32>,
    to_left: bool,
    width: Width,
    /// `s`, `I` or `L`, unless the template lacks one.
    letter: Option<u8>,
}

enum Width {
    Fixed(i32),
    /// An argument gives it.
    Given(Option<i32>),
}

/// What is left of a template. Its methods give `None` for a number that is out of range.
struct Parser<'a>(&'a [u8]);

impl Parser<'_> {
    fn accept(&mut self, symbol: u8) -> bool {
        self.0.strip_prefix(&[symbol]).map(|rest| self.0 = rest).is_some()
    }

    fn number(&mut self) -> Option<Option<i32>> {
        let digits;
        (digits, self.0) = self.0.split_at(self.0.iter().take_while(|byte| byte.is_ascii_digit()).count());
        if digits.is_empty() { Some(None) } else { as_text(digits).parse().ok().map(Some) }
    }

    /// `n$`, if it is there.
    fn position(&mut self) -> Option<Option<i32>> {
        let start = self.0;
        let number = self.number()?.filter(|_| self.accept(b'$'));
        self.0 = if number.is_some() { self.0 } else { start };
        Some(number)
    }

    fn specifier(&mut self) -> Option<Specifier> {
        let (position, mut to_left) = (self.position()?, false);
        while self.accept(b'-') {
            to_left = true;
        }
        let width =
            if self.accept(b'*') { Width::Given(self.position()?) } else { Width::Fixed(self.number()?.unwrap_or(0)) };
        Some(Specifier { position, to_left, width, letter: b"sIL".iter().copied().find(|&letter| self.accept(letter)) })
    }
}

impl Prepare for Template {
    type Options = ();

    fn prepare(source: &[u8], _: &()) -> Result<Template> {
        let (mut parser, mut pieces, mut plain) = (Parser(source), Vec::new(), Vec::new());
        while let Some(at) = memchr::memchr(b'%', parser.0) {
            spend(STEP)?;
            check_size(size_of_val(&*pieces))?;
            plain.extend_from_slice(&parser.0[..at]);
            parser.0 = &parser.0[at + 1..];
            if parser.accept(b'%') {
                plain.push(b'%');
                continue;
            }
            pieces.extend((!plain.is_empty()).then(|| Piece::Plain(std::mem::take(&mut plain).into())));
            pieces.push(parser.specifier().map_or(Piece::NumberOutOfRange, Piece::Specifier));
        }
        plain.extend_from_slice(parser.0);
        pieces.push(Piece::Plain(plain.into()));
        Ok(Template(pieces))
    }
}

/// Appends a value's text as an SQL string constant.
pub(super) fn write_literal_of(
    ty: Type,
    value: &Datum<'_>,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    let start = out.len();
    out.push(b'\'');
    forms::write_text(ty, value, environment, out)?;
    if memchr::memchr2(b'\'', b'\\', &out[start + 1..]).is_none() {
        out.push(b'\'');
    } else {
        let text = out.split_off(start);
        write_literal(&text[1..], out);
    }
    Ok(())
}

/// One call's arguments, as the specifiers take them.
struct Arguments<'a> {
    row: &'a Row<'a>,
    previous: usize,
}

impl<'a> Arguments<'a> {
    /// The argument at a position, or else the one after the last that was used.
    fn take(&mut self, position: Option<i32>) -> Result<(Type, Datum<'a>)> {
        self.previous = position.map_or(self.previous + 1, |position| position as usize);
        match self.previous {
            0 => Err(Error::invalid_parameter("arguments are numbered from 1")),
            index if index >= self.row.count() => Err(Error::invalid_parameter("too few arguments for format()")),
            index => Ok((self.row.ty(index), self.row.datum(index))),
        }
    }

    fn write(&mut self, specifier: &Specifier, out: &mut Vec<u8>) -> Result<()> {
        let (environment, start) = (self.row.environment(), out.len());
        let width = match specifier.width {
            Width::Fixed(width) => width.into(),
            Width::Given(position) => match self.take(position)? {
                (_, Datum::Null) => 0,
                (ty, width) => crate::integer::parse(Kind::Int4, &forms::to_text(ty, &width, environment)?)?,
            },
        };
        let Some(letter) = specifier.letter else {
            let error = Error::invalid_parameter("unrecognized format() type specifier");
            return Err(error.with_hint("For a single \"%\" use \"%%\"."));
        };
        let (ty, value) = self.take(specifier.position)?;
        match (letter, value.is_null()) {
            (b's', true) => {}
            (b's', false) => forms::write_text(ty, &value, environment, out)?,
            (b'L', true) => out.extend_from_slice(b"NULL"),
            (b'L', false) => write_literal_of(ty, &value, environment, out)?,
            (_, true) => bail!(NULL_VALUE_NOT_ALLOWED, "null values cannot be formatted as an SQL identifier"),
            (_, false) => {
                forms::write_text(ty, &value, environment, out)?;
                if let std::borrow::Cow::Owned(quoted) = quote_identifier(as_text(&out[start..])) {
                    out.truncate(start);
                    out.extend_from_slice(quoted.as_bytes());
                }
            }
        }
        if width != 0 {
            let padding = (width.unsigned_abs() as usize).saturating_sub(length(&out[start..]));
            check_size(out.len() - start + padding)?;
            out.resize(out.len() + padding, b' ');
            if !specifier.to_left && width > 0 {
                out[start..].rotate_right(padding);
            }
        }
        Ok(())
    }
}

fn format(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.is_null(0) {
        return out.put(Datum::Null);
    }
    let (template, mut arguments) = (a.prepared::<Template>(0, &())?, Arguments { row: a, previous: 0 });
    out.push_with(|buffer| {
        let start = buffer.len();
        spend_if_large(STEP * template.0.len())?;
        for piece in &template.0 {
            match piece {
                Piece::Plain(text) => buffer.extend_from_slice(text),
                Piece::Specifier(specifier) => arguments.write(specifier, buffer)?,
                Piece::NumberOutOfRange => return Err(Error::out_of_range("number is")),
            }
            check_size(buffer.len() - start)?;
        }
        Ok(())
    })
}

pub(super) fn declare(b: &mut Builder) {
    b.scalar("format(text) text", format).lax().stable();
    b.scalar("format(text, variadic any) text", format).lax().stable().known_as(Semantics::Format);
}
