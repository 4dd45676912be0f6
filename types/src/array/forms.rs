//! The text and binary forms of arrays.

use super::{Array, Dimension, MAX_DIMENSIONS, element_count, too_many_dimensions};
use crate::forms::{self, Reader, is_space};
use crate::interrupt::descend;
use crate::{Column, Datum, Environment, Error, Result, Type, bail, check_size};

/// `int2vector` and `oidvector` are arrays that count from zero and are written with spaces.
fn is_vector(ty: Type) -> bool {
    ty == Type::INT2VECTOR || ty == Type::OIDVECTOR
}

fn element_of(ty: Type, environment: &dyn Environment) -> Result<Type> {
    match ty.element() {
        Some(element) if element.is_array() => environment.resolve_type(element.oid),
        Some(element) => Ok(element),
        None => Err(Error::unsupported("input of an array whose element type is unknown")),
    }
}

struct Parser<'a> {
    whole: &'a str,
    rest: &'a str,
    element: Type,
    delimiter: char,
    typmod: i32,
    environment: &'a dyn Environment,
    elements: Column,
    /// The length of each level, once a list at that level has ended.
    lengths: [Option<usize>; MAX_DIMENSIONS],
    /// The level at which the elements lie.
    rank: Option<usize>,
}

impl<'a> Parser<'a> {
    fn malformed(&self, detail: &str) -> Error {
        crate::error!(INVALID_TEXT_REPRESENTATION, "malformed array literal: \"{}\"", self.whole).with_detail(detail)
    }

    fn accept(&mut self, symbol: char) -> bool {
        self.rest = self.rest.trim_start_matches(is_space);
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn bound(&mut self) -> Result<i64> {
        let sign = usize::from(self.rest.starts_with(['+', '-']));
        let digits = self.rest[sign..].bytes().take_while(u8::is_ascii_digit).count();
        if digits == 0 {
            return Err(self.malformed("Missing array dimension value."));
        }
        let Ok(bound) = self.rest[..sign + digits].parse::<i32>() else {
            bail!(PROGRAM_LIMIT_EXCEEDED, "array bound is out of integer range");
        };
        self.rest = &self.rest[sign + digits..];
        Ok(bound.into())
    }

    /// `[1:2][3]=`, if it is there.
    fn declared_dimensions(&mut self) -> Result<Vec<Dimension>> {
        let mut dimensions = Vec::new();
        while self.accept('[') {
            let first = self.bound()?;
            let (lower, upper) = if self.accept(':') { (first, self.bound()?) } else { (1, first) };
            if !self.accept(']') {
                return Err(self.malformed("Missing \"]\" after array dimensions."));
            }
            if upper < lower {
                bail!(ARRAY_SUBSCRIPT_ERROR, "upper bound cannot be less than lower bound");
            }
            dimensions.push(Dimension::between(lower, upper)?);
            element_count(&dimensions)?;
        }
        if !dimensions.is_empty() && !self.accept('=') {
            return Err(self.malformed("Missing \"=\" after array dimensions."));
        }
        Ok(dimensions)
    }

    /// The items of a list whose opening brace has been read.
    fn list(&mut self, level: usize) -> Result<()> {
        const RAGGED: &str = "Multidimensional arrays must have sub-arrays with matching dimensions.";
        if level == MAX_DIMENSIONS {
            return Err(too_many_dimensions());
        }
        let mut count = 0;
        while !self.accept('}') {
            if count > 0 && !self.accept(self.delimiter) {
                return Err(self.malformed(&format!("Expected \"{}\" or \"}}\".", self.delimiter)));
            }
            let nested = self.accept('{');
            if nested == (self.rank == Some(level)) && self.rank.is_some()
                || !nested && self.lengths.get(level + 1).is_some_and(Option::is_some)
            {
                return Err(self.malformed(RAGGED));
            }
            if nested {
                self.list(level + 1)?;
            } else {
                self.rank = Some(level);
                self.item()?;
            }
            count += 1;
        }
        if *self.lengths[level].get_or_insert(count) == count { Ok(()) } else { Err(self.malformed(RAGGED)) }
    }

    /// Takes an item that is well formed and has no escapes, as nearly all are.
    fn verbatim_item(&mut self, quoted: bool) -> Option<&'a str> {
        let separates = |byte: u8| byte == self.delimiter as u8 || matches!(byte, b'{' | b'}');
        let ends = |byte: u8| matches!(byte, b'"' | b'\\') || (!quoted && separates(byte));
        let (text, rest) = self.rest.split_at(self.rest.bytes().position(ends)?);
        if quoted {
            self.rest = rest.strip_prefix('"')?;
            return Some(text);
        }
        if text.is_empty() || !rest.starts_with([self.delimiter, '}']) {
            return None;
        }
        self.rest = rest;
        Some(text.trim_end_matches(is_space))
    }

    fn item(&mut self) -> Result<()> {
        let quoted = self.accept('"');
        if let Some(text) = self.verbatim_item(quoted) {
            let text = Some(text).filter(|text| quoted || !text.eq_ignore_ascii_case("null"));
            return forms::push_member(self.element, self.typmod, text, self.environment, &mut self.elements);
        }
        let (mut text, mut significant, mut literal) = (String::new(), 0, quoted);
        let mut characters = self.rest.chars();
        loop {
            match (characters.next(), quoted) {
                (None, _) => return Err(self.malformed("Unexpected end of input.")),
                (Some('\\'), _) => {
                    text.extend(characters.next());
                    (significant, literal) = (text.len(), true);
                }
                (Some('"'), true) => break self.rest = characters.as_str(),
                (Some(c), false) if [self.delimiter, '}'].contains(&c) && !text.is_empty() => break,
                (Some(c), false) if [self.delimiter, '}', '{', '"'].contains(&c) => {
                    return Err(self.malformed(&format!("Unexpected \"{c}\" character.")));
                }
                (Some(c), _) => {
                    text.push(c);
                    significant = if quoted || !is_space(c) { text.len() } else { significant };
                }
            }
            self.rest = characters.as_str();
        }
        let text = Some(&text[..significant]).filter(|text| literal || !text.eq_ignore_ascii_case("null"));
        forms::push_member(self.element, self.typmod, text, self.environment, &mut self.elements)
    }
}

pub fn parse(ty: Type, typmod: i32, text: &str, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    let element = element_of(ty, environment)?;
    let mut elements = Column::of(element);
    if is_vector(ty) {
        text.split_ascii_whitespace()
            .try_for_each(|word| forms::push_text(element, -1, word, environment, &mut elements))?;
        let shape = [Dimension { lower: 0, ..Dimension::of(elements.len()) }];
        return Array::write_each(element, &shape, &|index| elements.datum(index), out);
    }
    let lengths = [None; MAX_DIMENSIONS];
    let delimiter = char::from(element.array_delimiter());
    let mut parser =
        Parser { whole: text, rest: text, element, delimiter, typmod, environment, elements, lengths, rank: None };
    let declared = parser.declared_dimensions()?;
    if !parser.accept('{') {
        return Err(parser.malformed("Array value must start with \"{\" or dimension information."));
    }
    parser.list(0)?;
    if !parser.rest.chars().all(is_space) {
        return Err(parser.malformed("Junk after closing right brace."));
    }
    let found: Vec<Dimension> = parser.lengths.iter().flatten().copied().map(Dimension::of).collect();
    if !declared.is_empty() && !declared.iter().map(|d| d.length).eq(found.iter().map(|d| d.length)) {
        return Err(parser.malformed("Specified array dimensions do not match array contents."));
    }
    Array::write_shaped(element, if declared.is_empty() { &found } else { &declared }, &parser.elements, out)
}

impl Array<'_> {
    /// `[1:2][0:3]`.
    pub fn bounds_text(&self) -> String {
        self.dimensions().iter().map(|dimension| format!("[{}:{}]", dimension.lower, dimension.upper())).collect()
    }

    /// How many of the nested lists start at the element with this number, which is how many end before it.
    #[inline]
    pub fn lists_starting_at(&self, index: usize) -> usize {
        if self.rank == 1 {
            return usize::from(index == 0 || index == self.len);
        }
        let sizes = self.dimensions().iter().rev().scan(1, |size, dimension| {
            *size *= dimension.length as usize;
            Some(*size)
        });
        sizes.take_while(|&size| index.is_multiple_of(size)).count()
    }
}

pub fn write_text(ty: Type, array: &Array<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    if is_vector(ty) {
        let words: Vec<String> = array.iter().map(|element| element.int().to_string()).collect();
        out.extend_from_slice(words.join(" ").as_bytes());
        return Ok(());
    }
    if array.is_empty() {
        out.extend_from_slice(b"{}");
    } else if array.dimensions().iter().any(|dimension| dimension.lower != 1) {
        out.extend_from_slice(format!("{}=", array.bounds_text()).as_bytes());
    }
    let start = out.len();
    let delimiter = array.element.array_delimiter();
    // A box's text has commas, but nothing that is special between semicolons.
    let may_need_quotes = array.element.kind != Type::BOX.kind;
    let mut opened = if array.is_empty() { 0 } else { array.dimensions().len() };
    for (index, element) in array.iter().enumerate() {
        out.extend((index > 0).then_some(delimiter));
        (0..opened).for_each(|_| out.push(b'{'));
        let element_start = out.len();
        if element.is_null() {
            out.extend_from_slice(b"NULL");
        } else {
            forms::write_text(array.element, &element, environment, out)?;
            if out[element_start..].eq_ignore_ascii_case(b"null") {
                out.insert(element_start, b'"');
                out.push(b'"');
            } else if may_need_quotes {
                forms::quote_if_special(element_start, b'{', |_| b'\\', out);
            }
        }
        opened = array.lists_starting_at(index + 1);
        (0..opened).for_each(|_| out.push(b'}'));
        check_size(out.len() - start)?;
    }
    Ok(())
}

pub fn read_binary(
    ty: Type,
    typmod: i32,
    reader: &mut Reader<'_>,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    descend()?;
    let element = element_of(ty, environment)?;
    let (rank, flags, oid) = (reader.int32()?, reader.int32()?, reader.int32()? as u32);
    if rank < 0 || !matches!(flags, 0 | 1) {
        bail!(INVALID_BINARY_REPRESENTATION, "invalid array header");
    }
    if rank as usize > MAX_DIMENSIONS {
        return Err(too_many_dimensions());
    }
    if oid != element.oid.0 && element.builtin().is_some() {
        bail!(
            DATATYPE_MISMATCH,
            "binary data has array element type {oid} instead of expected {} ({element})",
            element.oid
        );
    }
    let shape = (0..rank).map(|_| Ok(Dimension { length: reader.int32()?, lower: reader.int32()? }));
    let (shape, mut elements) = (shape.collect::<Result<Vec<_>>>()?, Column::of(element));
    (0..element_count(&shape)?).try_for_each(|_| reader.counted(element, typmod, environment, &mut elements))?;
    Array::write_shaped(element, &shape, &elements, out)
}

pub fn write_binary(ty: Type, array: &Array<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    let oid = ty.element().map(|element| element.oid).filter(|oid| oid.0 != 0).unwrap_or(array.element.oid);
    let header = [array.dimensions().len() as i32, array.has_nulls().into(), oid.0 as i32];
    let shape = array.dimensions().iter().flat_map(|dimension| [dimension.length, dimension.lower]);
    out.extend(header.into_iter().chain(shape).flat_map(i32::to_be_bytes));
    array.iter().try_for_each(|element: Datum<'_>| forms::write_counted(array.element, &element, environment, out))
}
