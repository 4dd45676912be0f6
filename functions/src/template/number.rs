//! `to_char` of numbers, and `to_number`.

use cottle_types::numeric::Decimal;
use cottle_types::{Column, Datum, Error, Kind, Numeric, Prepare, Result, Row, as_text, bail};

use super::{NUMERALS, keyword_case, ordinal_suffix, push_character, roman, take_literal};
use crate::float;
use crate::numeric::Transcendental;

/// No number has more digits than this to show.
const LONGEST_TEMPLATE: usize = 1 << 18;

/// One piece of a number template, such as `9`, `0` or `MI`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Item {
    Digit,
    Zero,
    Point,
    Group,
    Currency,
    Minus,
    Plus,
    Sign,
    /// Whether it is in capitals.
    Roman(bool),
    Ordinal(bool),
    Literal(char),
}

/// How a template shows a number's sign.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum SignStyle {
    /// A minus or a space before the first digit.
    #[default]
    Default,
    /// `S`, before or after the digits.
    Leading,
    Trailing,
    /// `PR`.
    Brackets,
}

/// A number template, parsed: its items, and what they say of the number as a whole.
#[derive(Default)]
struct Template {
    items: Vec<Item>,
    whole_digits: usize,
    fraction_digits: usize,
    /// The digits after `V`, by which the value is shifted.
    shift: Option<usize>,
    sign_style: SignStyle,
    has_point: bool,
    fill: bool,
    scientific: bool,
    roman: bool,
    /// Whether `MI` or `SG` shows the minus, so that none goes beside the digits.
    places_minus: bool,
    /// The first whole place, and the number of places after the point, that show a zero rather than nothing.
    first_zero: Option<usize>,
    forced_fraction: usize,
}

impl Prepare for Template {
    type Options = ();

    fn prepare(source: &[u8], _: &()) -> Result<Template> {
        let template = Template::parse(as_text(source))?;
        let places: Vec<&Item> =
            template.items.iter().filter(|item| matches!(item, Item::Digit | Item::Zero | Item::Point)).collect();
        let (width, is_zero) = (template.width(), |place: &&Item| **place == Item::Zero);
        Ok(Template {
            roman: template.is_roman(),
            places_minus: template.has(Item::Minus) || template.has(Item::Sign),
            first_zero: places.iter().take(width).position(is_zero),
            forced_fraction: places.iter().skip(width + 1).rposition(is_zero).map_or(0, |last| last + 1),
            ..template
        })
    }
}

/// What the digits and the point of a template show for one number: padding, and then the number's own text.
struct Cells<'a> {
    padding: usize,
    /// The first place of the padding that shows a zero.
    first_zero: usize,
    text: &'a [u8],
}

impl Cells<'_> {
    fn len(&self) -> usize {
        self.padding + self.text.len()
    }

    #[inline]
    fn get(&self, place: usize) -> Option<u8> {
        match place.checked_sub(self.padding) {
            Some(at) => self.text.get(at).copied(),
            None => Some(if place >= self.first_zero { b'0' } else { BLANK }),
        }
    }
}

/// A cell that shows nothing.
const BLANK: u8 = b' ';

impl Template {
    fn parse(mut text: &str) -> Result<Template> {
        const KEYWORDS: [&str; 19] =
            ["9", "0", ".", "D", ",", "G", "L", "MI", "PL", "PR", "SG", "SP", "S", "RN", "TH", "FM", "EEEE", "V", "B"];
        if text.len() > LONGEST_TEMPLATE {
            bail!(PROGRAM_LIMIT_EXCEEDED, "number template is too long");
        }
        let (mut template, mut digits_before_sign) = (Template::default(), None);
        while !text.is_empty() {
            let Some((keyword, capitals)) =
                KEYWORDS.iter().chain(&["C"]).find_map(|&word| Some((word, keyword_case(text, word)?)))
            else {
                template.items.extend(take_literal(&mut text).chars().map(Item::Literal));
                continue;
            };
            text = &text[keyword.len()..];
            template
                .add(keyword, capitals)
                .map_err(|()| Error::syntax(format!("\"{keyword}\" cannot be used here in a number template")))?;
            digits_before_sign = digits_before_sign.or((keyword == "S").then_some(template.whole_digits));
        }
        if digits_before_sign == Some(template.whole_digits) {
            template.sign_style = SignStyle::Trailing;
        }
        if template.is_roman()
            && (template.has_point || template.has_sign() || template.shift.is_some() || template.has(Item::Zero))
        {
            return Err(Error::syntax("\"RN\" is incompatible with other formats"));
        }
        Ok(template)
    }

    /// The number of places before the point.
    fn width(&self) -> usize {
        self.whole_digits + self.shift.unwrap_or(0)
    }

    fn has(&self, item: Item) -> bool {
        self.items.contains(&item)
    }

    fn is_roman(&self) -> bool {
        self.has(Item::Roman(true)) || self.has(Item::Roman(false))
    }

    fn has_sign(&self) -> bool {
        self.sign_style != SignStyle::Default
            || [Item::Minus, Item::Plus, Item::Sign].into_iter().any(|item| self.has(item))
    }

    /// Fails if the keyword conflicts with those before it.
    fn add(&mut self, keyword: &str, capitals: bool) -> Result<(), ()> {
        let conflicts = match keyword {
            "9" | "0" => self.sign_style == SignStyle::Brackets,
            "." | "D" => self.has_point || self.shift.is_some(),
            "V" => self.has_point,
            "S" | "PR" => self.has_sign(),
            "MI" | "PL" | "SG" => matches!(self.sign_style, SignStyle::Leading | SignStyle::Trailing),
            "RN" => self.is_roman(),
            "EEEE" => self.fill || self.has_sign() || self.is_roman() || self.shift.is_some(),
            _ => false,
        };
        if conflicts || self.scientific {
            return Err(());
        }
        match (keyword, &mut self.shift) {
            ("9", Some(shift)) => *shift += 1,
            ("9" | "0", _) if self.has_point => self.fraction_digits += 1,
            ("9" | "0", _) => self.whole_digits += 1,
            ("." | "D", _) => self.has_point = true,
            ("V", shift) => _ = shift.get_or_insert(0),
            ("S", _) => self.sign_style = if self.has_point { SignStyle::Trailing } else { SignStyle::Leading },
            ("PR", _) => self.sign_style = SignStyle::Brackets,
            ("FM", _) => self.fill = true,
            ("EEEE", _) => self.scientific = true,
            _ => {}
        }
        self.items.push(match keyword {
            "9" => Item::Digit,
            "0" => Item::Zero,
            "." | "D" => Item::Point,
            "," | "G" => Item::Group,
            "L" => Item::Currency,
            "MI" => Item::Minus,
            "PL" => Item::Plus,
            "SG" => Item::Sign,
            "RN" => Item::Roman(capitals),
            "TH" => Item::Ordinal(capitals),
            _ => return Ok(()),
        });
        Ok(())
    }

    /// Appends the number, shifted and rounded.
    fn write_digits(&self, kind: Kind, value: &Datum<'_>, out: &mut Vec<u8>) -> Result<()> {
        if let Datum::Float(value) = *value {
            out.extend_from_slice(self.float_digits(kind, value)?.as_bytes());
            return Ok(());
        }
        let mut number = exact(value);
        if let Some(shift) = self.shift {
            number = number.multiply(&Numeric::from_decimal(Decimal::new(1, -(shift as i32)))?)?;
        }
        number.round(self.fraction_digits as i64)?.write_text(out);
        Ok(())
    }

    /// A float shows no more digits than it reliably has.
    fn float_digits(&self, kind: Kind, value: f64) -> Result<String> {
        let shift = self.shift.unwrap_or(0) as i32;
        let value = value * 10f64.powi(shift);
        let whole = if value.is_finite() { format!("{value:.0}") } else { Numeric::from_f64(value, 1)?.to_string() };
        let places =
            self.fraction_digits.min(float::reliable_digits(kind).saturating_sub(whole.trim_start_matches('-').len()));
        Ok(match places {
            0 if self.fraction_digits == 0 => whole,
            _ if !value.is_finite() && whole.trim_start_matches('-').len() <= self.whole_digits => whole,
            1.. if value.is_finite() => format!("{value:.places$}"),
            _ => format!("{whole}.{}", "0".repeat(places)),
        })
    }

    /// `hashes` is room for the text of a number that is too long.
    #[inline]
    fn cells<'a>(&self, mut text: &'a [u8], hashes: &'a mut Vec<u8>) -> Cells<'a> {
        let width = self.width();
        let mut whole = text.iter().position(|&digit| digit == b'.').unwrap_or(text.len());
        if whole > width {
            let places = if whole < text.len() { text.len() - whole - 1 } else { self.fraction_digits };
            hashes.resize(width, b'#');
            hashes.extend(self.has_point.then_some(b'.'));
            hashes.resize(hashes.len() + places.min(self.fraction_digits), b'#');
            (text, whole) = (hashes, width);
        } else if whole + 1 == text.len() {
            text = &text[..whole];
        }
        while self.fill && text.len() > whole + 1 + self.forced_fraction && text.last() == Some(&b'0') {
            text = &text[..text.len() - 1];
        }
        let hidden = usize::from(self.first_zero.is_none() && text.len() > 2 && text.starts_with(b"0."));
        Cells {
            padding: width - whole + hidden,
            first_zero: self.first_zero.unwrap_or(usize::MAX),
            text: &text[hidden..],
        }
    }

    /// What goes before the first digit and after the last.
    fn signs(&self, negative: bool) -> (&'static str, &'static str) {
        let (sign, blank) = (if negative { "-" } else { "+" }, if self.fill { "" } else { " " });
        match (self.sign_style, negative) {
            _ if self.places_minus => ("", ""),
            (SignStyle::Leading, _) => (sign, ""),
            (SignStyle::Trailing, _) => ("", sign),
            (SignStyle::Brackets, true) => ("<", ">"),
            (SignStyle::Brackets, false) => (blank, blank),
            (SignStyle::Default, _) => (if negative { sign } else { blank }, ""),
        }
    }

    fn render(&self, number: &str, out: &mut Vec<u8>) {
        let (negative, digits) = cottle_types::numeric::split_sign(number);
        let mut hashes = Vec::new();
        let cells = self.cells(digits.as_bytes(), &mut hashes);
        let (before, after) = self.signs(negative);
        let blank = if self.fill { "" } else { " " };
        let first = cells.padding.min(cells.first_zero);
        let (mut place, mut after_digit) = (0, false);
        let push = |text: &str, out: &mut Vec<u8>| text.bytes().for_each(|byte| out.push(byte));
        for item in &self.items {
            match *item {
                Item::Digit | Item::Zero | Item::Point if self.roman => {}
                Item::Digit | Item::Zero | Item::Point => {
                    if first == place && place < cells.len() {
                        push(before, out);
                    }
                    let cell = cells.get(place);
                    if let Some(cell) = cell.filter(|&cell| cell != BLANK || !self.fill) {
                        out.push(cell);
                    }
                    after_digit = !matches!(cell, None | Some(BLANK | b'.'));
                    place += 1;
                    if place == cells.len() {
                        push(after, out);
                    }
                }
                Item::Group => push(if after_digit { "," } else { blank }, out),
                Item::Currency => out.push(b' '),
                Item::Minus => push(if negative { "-" } else { blank }, out),
                Item::Plus => push(if negative { blank } else { "+" }, out),
                Item::Sign => push(if negative { "-" } else { "+" }, out),
                Item::Roman(capitals) => {
                    let numerals =
                        number.parse().ok().filter(|number| (1..4000).contains(number)).map_or("#".repeat(15), roman);
                    let numerals = if capitals { numerals } else { numerals.to_ascii_lowercase() };
                    push(&format!("{numerals:>0$}", if self.fill { 0 } else { 15 }), out);
                }
                Item::Ordinal(_) if negative || self.has_point || self.roman || cells.get(0) == Some(b'#') => {}
                Item::Ordinal(capitals) => push(ordinal_suffix(digits, capitals), out),
                Item::Literal(c) => push_character(c, out),
            }
        }
    }

    fn render_scientific(&self, value: &Datum<'_>) -> Result<String> {
        let places = self.fraction_digits.min(cottle_types::numeric::MAX_SCALE as usize);
        let text = match (value, exact(value).decimal()) {
            (Datum::Float(value), _) if value.is_finite() => format!("{value:.places$e}"),
            (Datum::Float(_), _) | (_, None) => {
                return Ok(format!(" {}.{}", "#".repeat(self.whole_digits), "#".repeat(places + 4)));
            }
            (_, Some(decimal)) => {
                let exponent = if decimal.is_zero() { 0 } else { decimal.whole_digits() - 1 };
                let mantissa = Decimal::new(decimal.digits, decimal.scale + exponent).round(places as i32);
                format!("{}e{exponent}", Numeric::from_decimal(mantissa)?)
            }
        };
        let (mantissa, exponent) = text.split_once('e').unwrap_or_default();
        Ok(format!(
            "{}{mantissa}e{:+03}",
            if mantissa.starts_with('-') { "" } else { " " },
            exponent.parse().unwrap_or(0)
        ))
    }
}

fn exact(value: &Datum<'_>) -> Numeric {
    if let Datum::Int(value) = value { (*value).into() } else { value.numeric().clone() }
}

/// `to_char` of a number of any kind.
pub(super) fn format(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (template, value) = (a.prepared::<Template>(1, &())?, a.datum(0));
    if template.scientific {
        return out.put(template.render_scientific(&value)?);
    }
    out.push_with(|buffer| {
        let start = buffer.len();
        template.write_digits(a.ty(0).kind, &value, buffer)?;
        let (mut short, long);
        let number = match buffer.len() - start {
            length @ ..=32 => {
                short = [0; 32];
                short.iter_mut().zip(&buffer[start..]).for_each(|(to, from)| *to = *from);
                &short[..length]
            }
            _ => {
                long = buffer.split_off(start);
                &long[..]
            }
        };
        buffer.truncate(start);
        template.render(as_text(number), buffer);
        Ok(())
    })
}

fn parse_roman(text: &str) -> Result<Numeric> {
    let numerals = text.trim_start().to_ascii_uppercase();
    let numerals = &numerals[..numerals.bytes().take(15).take_while(|c| b"IVXLCDM".contains(c)).count()];
    let (mut rest, mut number) = (numerals, 0);
    for (value, numeral) in NUMERALS {
        while let Some(after) = rest.strip_prefix(numeral) {
            (rest, number) = (after, number + value);
        }
    }
    if !(1..4000).contains(&number) || roman(number) != numerals {
        bail!(INVALID_TEXT_REPRESENTATION, "invalid Roman numeral");
    }
    Ok(number.into())
}

/// The state of `to_number`, which takes about one character for each item of the template.
struct Reader<'a> {
    template: &'a Template,
    rest: std::iter::Peekable<std::str::Chars<'a>>,
    negative: Option<bool>,
    number: String,
    fraction_digits: Option<usize>,
}

impl Reader<'_> {
    fn sign(&mut self, symbols: &str) -> bool {
        self.rest.next_if(|&c| symbols.contains(c)).map(|sign| self.negative = Some(sign != '+')).is_some()
    }

    fn skip_decoration(&mut self) {
        self.rest.next_if(|c| !c.is_ascii_digit() && !".,+-".contains(*c));
    }

    fn digit(&mut self, item: Item) {
        let style = self.template.sign_style;
        self.rest.next_if_eq(&' ');
        if self.negative.is_none() && self.number.is_empty() && item != Item::Point {
            self.sign(if style == SignStyle::Brackets { "+-<" } else { "+-" });
        }
        let Some(c) = self.rest.next() else { return };
        match (c, &mut self.fraction_digits) {
            ('0'..='9', Some(count)) if *count == self.template.fraction_digits => return,
            ('0'..='9', Some(count)) => *count += 1,
            ('0'..='9', None) => {}
            ('.', count @ None) if self.template.has_point => *count = Some(0),
            ('+' | '-', _) if !self.number.is_empty() && style == SignStyle::Default && self.template.has_sign() => {
                self.negative.get_or_insert(c == '-');
                return;
            }
            _ => return,
        }
        self.number.push(c);
        if self.negative.is_none() && matches!(style, SignStyle::Leading | SignStyle::Trailing) {
            self.sign("+-");
        }
    }
}

/// `to_number`. An empty template gives NULL.
pub(super) fn parse(a: &Row<'_>) -> Result<Option<Numeric>> {
    if a.bytes(1).is_empty() {
        return Ok(None);
    }
    let template = &*a.prepared::<Template>(1, &())?;
    if template.scientific {
        return Err(Error::unsupported("\"EEEE\" for input"));
    }
    let mut reader = Reader {
        template,
        rest: a.text(0).chars().peekable(),
        negative: None,
        number: String::new(),
        fraction_digits: None,
    };
    for &item in &template.items {
        match item {
            Item::Roman(_) if reader.rest.peek().is_some() => {
                return parse_roman(&reader.rest.collect::<String>()).map(Some);
            }
            Item::Digit | Item::Zero | Item::Point => reader.digit(item),
            Item::Group => _ = reader.rest.next_if(|&c| c == ',' && !template.fill),
            Item::Minus if reader.sign("-") => {}
            Item::Plus if reader.sign("+") => {}
            Item::Sign if reader.sign("+-") => {}
            Item::Ordinal(_) if template.has_point => {}
            Item::Ordinal(_) => (0..2).for_each(|_| reader.skip_decoration()),
            Item::Literal(_) => _ = reader.rest.next(),
            _ => reader.skip_decoration(),
        }
    }
    let mut number = Numeric::parse(&reader.number)?;
    let (whole_digits, shift) = (template.whole_digits as i32, template.shift.unwrap_or(0) as i32);
    if number.finite().exceeds_whole_digits(whole_digits + shift) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "numeric field overflow");
    }
    if template.shift.is_some() {
        number = number.multiply(&Numeric::from(10).power(&i64::from(-shift).into())?)?;
    }
    Ok(Some(if reader.negative == Some(true) { number.negate() } else { number }))
}
