//! Reading and showing the values of settings, with PostgreSQL's spellings and units.

/// What is wrong with a value, for the error's detail.
pub(super) type Reading<T> = Result<T, String>;

/// A value that was accepted.
pub(crate) struct Accepted {
    /// As SHOW has it.
    pub text: String,
    pub kind: Kind,
}

/// What `pg_settings` tells of a setting's values.
pub(crate) enum Kind {
    Bool,
    /// All are counted in `unit`.
    Integer {
        amount: i64,
        least: i64,
        most: i64,
        unit: Option<&'static str>,
    },
    Real {
        amount: f64,
        least: f64,
        most: f64,
        unit: Option<&'static str>,
    },
    Choice(Vec<&'static str>),
    Text,
}

impl From<&str> for Accepted {
    fn from(text: &str) -> Self {
        Self { text: text.into(), kind: Kind::Text }
    }
}

/// Multiples of a setting's base unit, largest first.
pub(super) type Units = &'static [(&'static str, f64)];

pub(super) const KILOBYTES: Units =
    &[("TB", 1073741824.0), ("GB", 1048576.0), ("MB", 1024.0), ("kB", 1.0), ("B", 1.0 / 1024.0)];
/// The one base unit that cannot be written after a number.
const PAGE: &str = "8kB";
pub(super) const PAGES: Units =
    &[("TB", 134217728.0), ("GB", 131072.0), ("MB", 128.0), ("kB", 0.125), ("B", 1.0 / 8192.0)];
pub(super) const MEGABYTES: Units = &[("TB", 1048576.0), ("GB", 1024.0), ("MB", 1.0), ("kB", 1.0 / 1024.0)];
pub(super) const MILLISECONDS: Units =
    &[("d", 86400000.0), ("h", 3600000.0), ("min", 60000.0), ("s", 1000.0), ("ms", 1.0), ("us", 0.001)];
pub(super) const SECONDS: Units = &[("d", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 0.001)];

pub(crate) fn boolean(text: &str) -> Option<bool> {
    let text = text.trim().to_ascii_lowercase();
    let abbreviates = |word: &str| !text.is_empty() && word.starts_with(&text);
    match &*text {
        "on" | "1" => Some(true),
        "off" | "of" | "0" => Some(false),
        _ if abbreviates("true") || abbreviates("yes") => Some(true),
        _ => (abbreviates("false") || abbreviates("no")).then_some(false),
    }
}

pub(super) fn flag(text: &str, slot: &mut bool) -> Reading<Accepted> {
    *slot = boolean(text).ok_or("It requires a Boolean value.")?;
    Ok(Accepted { text: if *slot { "on" } else { "off" }.into(), kind: Kind::Bool })
}

/// An integer as C writes it, with `0x` before hexadecimal and `0` before octal digits. Also gives what follows it.
fn leading_integer(text: &str) -> Option<(f64, &str)> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (digits, radix) = match unsigned.strip_prefix("0x").or(unsigned.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (unsigned, if unsigned.starts_with('0') { 8 } else { 10 }),
    };
    let (digits, rest) = digits.split_at(digits.find(|next: char| !next.is_digit(radix)).unwrap_or(digits.len()));
    let number = u64::from_str_radix(digits, radix).ok().filter(|_| !rest.starts_with(['.', 'e', 'E']))? as f64;
    Some((if text.starts_with('-') { -number } else { number }, rest))
}

fn leading_real(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    Some((number.trim().parse().ok()?, unit))
}

/// A number with the unit written after it, if any, as an amount of the base unit.
fn in_base_unit(written: Option<(f64, &str)>, units: Units) -> Reading<f64> {
    match written.map(|(number, unit)| (number, unit.trim())) {
        Some((number, "")) => Ok(number),
        Some((number, unit)) if !units.is_empty() => {
            units.iter().find(|(name, _)| *name == unit).map(|(_, factor)| number * factor).ok_or_else(|| {
                format!("Valid units are {}.", units.iter().rev().map(|(name, _)| *name).collect::<Vec<_>>().join(", "))
            })
        }
        _ => Err("It requires a number.".into()),
    }
}

fn base_unit(units: Units) -> Option<&'static str> {
    (!units.is_empty()).then(|| units.iter().find(|(_, factor)| *factor == 1.0).map_or(PAGE, |(name, _)| name))
}

/// An amount in the largest unit that divides it, with that unit's name.
fn in_largest_unit(amount: f64, units: Units) -> (f64, &'static str) {
    let unit = units.iter().find(|(_, factor)| amount > 0.0 && (amount / factor).fract() == 0.0);
    unit.map_or((amount, ""), |(name, factor)| (amount / factor, name))
}

/// Gives the amount in the base unit, and its text in the largest unit that divides it.
pub(super) fn quantity(text: &str, units: Units, least: i64, most: i64) -> Reading<(i64, Accepted)> {
    let text = text.trim();
    let amount = in_base_unit(leading_integer(text).or_else(|| leading_real(text)), units)?.round_ties_even();
    if !(least as f64..=most as f64).contains(&amount) {
        return Err(format!("It is outside the valid range ({least} .. {most})."));
    }
    let (shown, unit) = in_largest_unit(amount, units);
    let kind = Kind::Integer { amount: amount as i64, least, most, unit: base_unit(units) };
    Ok((amount as i64, Accepted { text: format!("{}{unit}", shown as i64), kind }))
}

/// The same for an amount that need not be whole.
pub(super) fn real(text: &str, units: Units, least: f64, most: f64) -> Reading<Accepted> {
    let amount = in_base_unit(leading_real(text.trim()), units)?;
    if !(least..=most).contains(&amount) {
        return Err(format!("It is outside the valid range ({} .. {}).", real_text(least), real_text(most)));
    }
    let (shown, unit) = in_largest_unit(amount, units);
    Ok(Accepted { text: real_text(shown) + unit, kind: Kind::Real { amount, least, most, unit: base_unit(units) } })
}

/// With six significant digits, as C's `%g` writes it.
pub(crate) fn real_text(number: f64) -> String {
    let scientific = format!("{number:.5e}");
    let (digits, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    match exponent.parse::<i32>().unwrap_or(0) {
        -4..6 => scientific.parse().unwrap_or(number).to_string(),
        exponent => format!("{}e{exponent:+03}", digits.trim_end_matches('0').trim_end_matches('.')),
    }
}

/// One of `choices`, which include `on` and `off`, or any other spelling of a Boolean for those two.
pub(super) fn flag_or_choice<T: Copy>(text: &str, choices: &[(&'static str, T)], slot: &mut T) -> Reading<Accepted> {
    choice(boolean(text).map_or(text, |on| if on { "on" } else { "off" }), choices, slot)
}

pub(super) fn choice<T: Copy>(text: &str, choices: &[(&'static str, T)], slot: &mut T) -> Reading<Accepted> {
    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    let Some((name, value)) = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim())) else {
        return Err(format!("Available values: {}.", names.join(", ")));
    };
    *slot = *value;
    Ok(Accepted { text: (*name).into(), kind: Kind::Choice(names) })
}

/// Names with `separator` between them, folded unless they are in double quotes.
pub(crate) fn identifiers(text: &str, separator: char) -> Option<Vec<String>> {
    let (mut names, mut rest) = (Vec::new(), text.trim());
    while !rest.is_empty() {
        let mut name = String::new();
        if rest.starts_with('"') {
            while let Some(quoted) = rest.strip_prefix('"') {
                let (part, after) = quoted.split_once('"')?;
                name += part;
                name.extend(after.starts_with('"').then_some('"'));
                rest = after;
            }
        } else {
            let end = rest.find(|next: char| next == separator || next.is_whitespace()).unwrap_or(rest.len());
            name = Some(cottle_parser::fold_identifier(&rest[..end])).filter(|name| !name.is_empty())?;
            rest = &rest[end..];
        }
        names.push(name);
        if !rest.is_empty() {
            rest = Some(rest.trim_start().strip_prefix(separator)?.trim_start()).filter(|rest| !rest.is_empty())?;
        }
    }
    Some(names)
}
