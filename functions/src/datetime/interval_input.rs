//! Reads intervals, in PostgreSQL's own forms, SQL's and ISO 8601's.

use cottle_types::typmod::{self, interval_fields};
use cottle_types::{Environment, IntervalStyle, Result};

use super::tokens::{self, Clock, Parsed, Problem, Shape, Token, Unit, require};
use super::{DAY, HOUR, Interval, MINUTE, SECOND};

/// An interval being added up. Years are apart from months so that each may use its whole range.
#[derive(Default)]
struct Sum {
    years: i32,
    months: i32,
    days: i32,
    micros: i64,
}

fn add_to(field: &mut i32, count: i64, scale: i64) -> Parsed<()> {
    let amount = count.checked_mul(scale).and_then(|amount| i32::try_from(amount).ok());
    *field = amount.and_then(|amount| field.checked_add(amount)).ok_or(Problem::FieldRange)?;
    Ok(())
}

impl Sum {
    fn add_micros(&mut self, count: i64, fraction: f64, scale: i64) -> Parsed<()> {
        let part = fraction * scale as f64;
        let part = part as i64 + if part.fract().abs() > 0.5 { part.signum() as i64 } else { 0 };
        let total = count.checked_mul(scale).and_then(|whole| self.micros.checked_add(whole)?.checked_add(part));
        self.micros = total.ok_or(Problem::FieldRange)?;
        Ok(())
    }

    fn add_fraction_of_days(&mut self, days: f64) -> Parsed<()> {
        add_to(&mut self.days, days as i64, 1)?;
        self.add_micros(0, days.fract(), DAY)
    }

    /// Adds `count + fraction` units. A fraction spills into smaller units, but one of a year only into months.
    fn add(&mut self, unit: Unit, count: i64, fraction: f64) -> Parsed<()> {
        match unit {
            Unit::Microsecond => self.add_micros(count, fraction, 1),
            Unit::Millisecond => self.add_micros(count, fraction, 1000),
            Unit::Second => self.add_micros(count, fraction, SECOND),
            Unit::Minute => self.add_micros(count, fraction, MINUTE),
            Unit::Hour => self.add_micros(count, fraction, HOUR),
            Unit::Day => add_to(&mut self.days, count, 1).and_then(|()| self.add_micros(0, fraction, DAY)),
            Unit::Week => add_to(&mut self.days, count, 7).and_then(|()| self.add_fraction_of_days(fraction * 7.0)),
            Unit::Month => add_to(&mut self.months, count, 1).and_then(|()| self.add_fraction_of_days(fraction * 30.0)),
            Unit::Year | Unit::Decade | Unit::Century | Unit::Millennium => {
                let years = 10i64.pow(unit as u32 - Unit::Year as u32);
                add_to(&mut self.years, count, years)?;
                add_to(&mut self.months, (fraction * years as f64 * 12.0).round_ties_even() as i64, 1)
            }
            _ => Err(Problem::Format),
        }
    }

    fn negated(&self) -> Option<Sum> {
        let (years, months) = (self.years.checked_neg()?, self.months.checked_neg()?);
        Some(Sum { years, months, days: self.days.checked_neg()?, micros: self.micros.checked_neg()? })
    }
}

/// The unit of a bare number: the last of the type's fields.
fn default_unit(fields: i32) -> Unit {
    use interval_fields::*;
    let units =
        [(SECOND, Unit::Second), (MINUTE, Unit::Minute), (HOUR, Unit::Hour), (DAY, Unit::Day), (MONTH, Unit::Month)];
    units.into_iter().find(|(bit, _)| fields & bit != 0).map_or(Unit::Year, |(_, unit)| unit)
}

/// A set of units, in which each may be given only once.
fn bits(units: std::ops::RangeInclusive<Unit>) -> u32 {
    (2 << *units.end() as u32) - (1 << *units.start() as u32)
}

/// A number such as `-1.5`, or years and months such as `1-6`, which changes the unit.
fn quantity(text: &str, unit: Unit) -> Parsed<(Unit, i64, f64)> {
    let (count, rest) = tokens::leading_integer(text)?;
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let Some(months) = rest.strip_prefix('-') else { return Ok((unit, count, tokens::fraction(rest)? * sign as f64)) };
    let (months, rest) = tokens::leading_field(months)?;
    require((0..12).contains(&months), Problem::FieldRange)?;
    require(rest.is_empty(), Problem::Format)?;
    let total = count.checked_mul(12).and_then(|total| total.checked_add(months * sign));
    Ok((Unit::Month, total.ok_or(Problem::FieldRange)?, 0.0))
}

/// Reads from the end, so that each number's unit is known when the number is met.
fn read_tokens(tokens: &[Token], fields: i32, style: IntervalStyle) -> Parsed<Sum> {
    let (ago, tokens) = match tokens {
        [rest @ .., last] if last.text == "ago" => (true, rest),
        _ => (false, tokens),
    };
    // In SQL's form one leading sign covers all the fields.
    let all_negative = style == IntervalStyle::SqlStandard
        && matches!(tokens, [first, rest @ ..]
            if first.text.starts_with('-') && !rest.iter().any(|token| token.text.starts_with(['+', '-'])));
    let (mut sum, mut given, mut awaits_number) = (Sum::default(), 0, false);
    let mut unit = if ago { Unit::Epoch } else { default_unit(fields) };
    for Token { shape, text } in tokens.iter().rev() {
        if *shape == Shape::Word {
            require(!std::mem::replace(&mut awaits_number, true), Problem::Format)?;
            unit = Unit::parse(text).ok_or(Problem::Format)?;
            continue;
        }
        let flips = all_negative && !text.starts_with('-');
        let units = if text.contains(':') {
            let minutes_first = fields == interval_fields::MINUTE | interval_fields::SECOND;
            let micros = Clock::parse(text.trim_start_matches(['+', '-']), minutes_first).and_then(Clock::total);
            let micros = micros.map_err(|problem| if *shape == Shape::Clock { problem } else { Problem::Format })?;
            sum.add_micros(if flips || text.starts_with('-') { -micros } else { micros }, 0.0, 1)?;
            unit = Unit::Day;
            bits(Unit::Microsecond..=Unit::Hour)
        } else {
            let (own, count, fraction) = quantity(text, unit)?;
            if flips { sum.add(own, -count, -fraction) } else { sum.add(own, count, fraction) }?;
            unit = if own == Unit::Hour { Unit::Day } else { own };
            bits(if own == Unit::Second && fraction != 0.0 { Unit::Microsecond } else { own }..=own)
        };
        require(given & units == 0, Problem::Format)?;
        (given, awaits_number) = (given | units, false);
    }
    require(given != 0 && !awaits_number, Problem::Format)?;
    if ago { sum.negated().ok_or(Problem::FieldRange) } else { Ok(sum) }
}

/// Splits off a number as C reads one, and gives its whole part and its fraction.
fn iso_number(text: &str) -> Parsed<(i64, f64, &str)> {
    let digits = |from: usize| from + text[from..].bytes().take_while(|&c| c.is_ascii_digit() || c == b'.').count();
    let mut end = digits(text.starts_with('-').into());
    if text[end..].starts_with(['e', 'E']) {
        end = digits(end + 1 + usize::from(text[end + 1..].starts_with(['+', '-'])));
    }
    let value: f64 = text[..end].parse().map_err(|_| Problem::Format)?;
    require(value.is_finite(), Problem::Format)?;
    require(value.abs() <= 1e15, Problem::FieldRange)?;
    Ok((value as i64, value.fract(), &text[end..]))
}

/// The date or the time of an ISO 8601 duration: `1Y2M3D`, `00010203` or `1-2-3`, and the like.
fn read_iso_part(mut text: &str, is_time: bool, sum: &mut Sum) -> Parsed<()> {
    let (units, joint, width) = match is_time {
        true => ([Unit::Hour, Unit::Minute, Unit::Second], ':', 6),
        false => ([Unit::Year, Unit::Month, Unit::Day], '-', 8),
    };
    if !text.ends_with(|c: char| c.is_ascii_digit() || c == '.') {
        while !text.is_empty() {
            let (count, fraction, rest) = iso_number(text)?;
            let unit = match (rest.bytes().next(), is_time) {
                (Some(b'Y'), false) | (Some(b'H'), true) => units[0],
                (Some(b'M'), _) => units[1],
                (Some(b'D'), false) | (Some(b'S'), true) => units[2],
                (Some(b'W'), false) => Unit::Week,
                _ => return Err(Problem::Format),
            };
            sum.add(unit, count, fraction)?;
            text = &rest[1..];
        }
        return Ok(());
    }
    for (index, unit) in units.into_iter().enumerate() {
        let (count, fraction, rest) = iso_number(text)?;
        if index == 0
            && rest.is_empty()
            && text.trim_start_matches('-').bytes().take_while(u8::is_ascii_digit).count() == width
        {
            sum.add(units[0], count / 10_000, 0.0)?;
            sum.add(units[1], count / 100 % 100, 0.0)?;
            sum.add(units[2], count % 100, 0.0)?;
            return sum.add(if is_time { Unit::Microsecond } else { Unit::Day }, 0, fraction);
        }
        sum.add(unit, count, fraction)?;
        if rest.is_empty() {
            return Ok(());
        }
        text = rest.strip_prefix(joint).ok_or(Problem::Format)?;
    }
    Err(Problem::Format)
}

fn read_iso(text: &str) -> Parsed<Sum> {
    let body = text.strip_prefix('P').filter(|body| !body.is_empty()).ok_or(Problem::Format)?;
    let mut sum = Sum::default();
    body.split('T').enumerate().try_for_each(|(index, part)| read_iso_part(part, index > 0, &mut sum))?;
    Ok(sum)
}

/// Reads a whole number and a unit, such as `15 minutes`, which is how most intervals are written.
fn read_one_quantity(text: &str) -> Option<Interval> {
    let (count, unit) = text.split_at(text.bytes().take(9).take_while(u8::is_ascii_digit).count());
    let unit = unit.strip_prefix(' ').filter(|unit| unit.len() <= 10)?;
    let mut sum = Sum::default();
    sum.add(Unit::parse(unit)?, count.parse().ok()?, 0.0).ok()?;
    Some(Interval { months: sum.years.checked_mul(12)?.checked_add(sum.months)?, days: sum.days, micros: sum.micros })
}

/// Reads an interval in PostgreSQL's, the SQL standard's or ISO 8601's form.
pub(super) fn parse(text: &str, typmod: i32, environment: &dyn Environment) -> Result<Interval> {
    if let Some(interval) = read_one_quantity(text) {
        return Ok(interval);
    }
    let tokens = tokens::tokenize(text);
    match tokens.as_deref() {
        Ok([only]) if matches!(only.text.as_str(), "infinity" | "+infinity") => return Ok(Interval::INFINITY),
        Ok([only]) if only.text == "-infinity" => return Ok(Interval::NEGATIVE_INFINITY),
        _ => {}
    }
    let fields = typmod::interval_parts(typmod).0;
    let sum = match tokens.and_then(|tokens| read_tokens(&tokens, fields, environment.interval_style())) {
        Err(Problem::Format) => read_iso(text),
        other => other,
    };
    let sum = sum.map_err(|problem| problem.into_error("interval", text))?;
    let months = (i64::from(sum.years) * 12 + i64::from(sum.months)).try_into();
    Ok(Interval { months: months.map_err(|_| super::out_of_range("interval"))?, days: sum.days, micros: sum.micros })
}
