//! Cuts the text of a date, time or interval into tokens, and reads the pieces that they share.

use cottle_types::Error;

use super::calendar::{DAY_NAMES, MONTH_NAMES};
use super::{HOUR, MINUTE, SECOND};

const MAX_TOKENS: usize = 25;
const MAX_LENGTH: usize = 256;

/// Why some text is not a value.
#[derive(Debug)]
pub(super) enum Problem {
    Format,
    FieldRange,
    OffsetRange,
    UnknownZone(String),
}

/// The outcome of reading part of a text. A failure becomes an SQL error once the type and the whole text are known.
pub(super) type Parsed<T> = Result<T, Problem>;

impl Problem {
    /// PostgreSQL's error for this problem in the input `text` of a type.
    pub fn into_error(self, type_name: &str, text: &str) -> Error {
        match self {
            Problem::Format => {
                cottle_types::error!(INVALID_DATETIME_FORMAT, "invalid input syntax for type {type_name}: \"{text}\"")
            }
            Problem::FieldRange if type_name == "interval" => {
                cottle_types::error!(INTERVAL_FIELD_OVERFLOW, "interval field value out of range: \"{text}\"")
            }
            Problem::FieldRange => {
                cottle_types::error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\"")
            }
            Problem::OffsetRange => {
                cottle_types::error!(
                    INVALID_TIME_ZONE_DISPLACEMENT_VALUE,
                    "time zone displacement out of range: \"{text}\""
                )
            }
            Problem::UnknownZone(name) => super::zone::unknown_zone(&name),
        }
    }
}

/// Fails with `problem` unless the condition holds.
pub(super) fn require(condition: bool, problem: Problem) -> Parsed<()> {
    if condition { Ok(()) } else { Err(problem) }
}

/// What a token looks like, before it is known which field it gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    /// Digits, perhaps with one point.
    Number,
    /// Digits and colons.
    Clock,
    /// Parts joined by `-`, `/` or `.`: a date, a zone's name, or a time run together with an offset.
    Joined,
    /// A sign, then digits and separators.
    Signed,
    /// Letters, perhaps after a sign.
    Word,
}

/// A token, in lower case.
#[derive(Clone, Debug)]
pub(super) struct Token {
    pub shape: Shape,
    pub text: String,
}

/// The month, from 1, that an English name or its abbreviation stands for.
pub(super) fn month_number(word: &str) -> Option<i64> {
    let names = |name: &&str| name.eq_ignore_ascii_case(word) || name[..3].eq_ignore_ascii_case(word);
    if word == "sept" { Some(9) } else { MONTH_NAMES.iter().position(names).map(|index| index as i64 + 1) }
}

/// Whether the word is the English name of a day of the week, or an abbreviation of one.
pub(super) fn is_weekday(word: &str) -> bool {
    matches!(word, "tues" | "weds" | "thur" | "thurs")
        || DAY_NAMES.iter().any(|name| name.eq_ignore_ascii_case(word) || name[..3].eq_ignore_ascii_case(word))
}

/// Whether a word stands alone even with digits right after it, as in `J2451187` and `1h30m`.
fn is_keyword(word: &str) -> bool {
    let keywords =
        "ad allballs am at bc d dst epoch h infinity j jd julian m mm now on pm s t today tomorrow y yesterday";
    keywords.split(' ').any(|keyword| keyword == word) || month_number(word).is_some() || is_weekday(word)
}

/// Cuts a text into tokens, and drops the spaces and punctuation between them. It refuses a text that is too long.
pub(super) fn tokenize(text: &str) -> Parsed<Vec<Token>> {
    let (mut rest, mut tokens, mut length) = (text.as_bytes(), Vec::new(), 0);
    while let Some(&first) = rest.first() {
        if first.is_ascii_whitespace() || (first.is_ascii_punctuation() && !b"+-.".contains(&first)) {
            rest = &rest[1..];
            continue;
        }
        let token = next_token(&mut rest)?;
        length += token.text.len() + 1;
        require(tokens.len() < MAX_TOKENS && length <= MAX_LENGTH, Problem::Format)?;
        tokens.push(token);
    }
    Ok(tokens)
}

fn next_token(rest: &mut &[u8]) -> Parsed<Token> {
    let mut text = String::with_capacity(16);
    // Moves characters to the token for as long as they are digits, letters or `others`, as asked.
    let take = |rest: &mut &[u8], text: &mut String, digits: bool, letters: bool, others: &[u8]| {
        let wanted =
            |c: &u8| (digits && c.is_ascii_digit()) || (letters && c.is_ascii_alphabetic()) || others.contains(c);
        while let Some(c) = rest.first().filter(|c| wanted(c)) {
            text.push(c.to_ascii_lowercase().into());
            *rest = &rest[1..];
        }
    };
    let first = *rest.split_off_first().ok_or(Problem::Format)?;
    text.push(first.to_ascii_lowercase().into());
    if b"+-".contains(&first) {
        *rest = rest.trim_ascii_start();
    }
    take(rest, &mut text, first.is_ascii_digit(), first.is_ascii_alphabetic(), b"");
    let (shape, digits, letters, others): (_, _, _, &[u8]) = match (first, *rest) {
        (b'0'..=b'9', [b':', ..]) => (Shape::Clock, true, false, b":."),
        (b'0'..=b'9', [joint @ (b'-' | b'/' | b'.'), b'0'..=b'9', ..]) => {
            text.push(char::from(*joint));
            *rest = &rest[1..];
            take(rest, &mut text, true, false, b"");
            let is_number = *joint == b'.' && rest.first() != Some(joint);
            (if is_number { Shape::Number } else { Shape::Joined }, true, false, std::slice::from_ref(joint))
        }
        (b'0'..=b'9', [joint @ (b'-' | b'/' | b'.'), ..]) => (Shape::Joined, true, true, std::slice::from_ref(joint)),
        (b'0'..=b'9' | b'.', _) => (Shape::Number, true, false, b""),
        (b'+' | b'-', [b'0'..=b'9', ..]) => (Shape::Signed, true, false, b":.-"),
        (b'+' | b'-', [next, ..]) if next.is_ascii_alphabetic() => (Shape::Word, false, true, b""),
        _ if !first.is_ascii_alphabetic() => return Err(Problem::Format),
        (_, [b'-' | b'/' | b'.', ..]) => (Shape::Joined, true, true, b"+-/_.:"),
        (_, [b'+' | b'0'..=b'9', ..]) if !is_keyword(&text) => (Shape::Joined, true, true, b"+-/_.:"),
        _ => (Shape::Word, false, false, b""),
    };
    take(rest, &mut text, digits, letters, others);
    Ok(Token { shape, text })
}

/// Splits off an integer with an optional sign. With no digits it is zero, and nothing is consumed.
pub(super) fn leading_integer(text: &str) -> Parsed<(i64, &str)> {
    let sign = usize::from(text.starts_with(['+', '-']));
    match text[sign..].bytes().take_while(u8::is_ascii_digit).count() {
        0 => Ok((0, text)),
        digits => Ok((text[..sign + digits].parse().map_err(|_| Problem::FieldRange)?, &text[sign + digits..])),
    }
}

/// Like [`leading_integer`], for a field that must fit in 32 bits.
pub(super) fn leading_field(text: &str) -> Parsed<(i64, &str)> {
    let (value, rest) = leading_integer(text)?;
    require(i32::try_from(value).is_ok(), Problem::FieldRange).map(|()| (value, rest))
}

/// Reads a point and digits, or nothing at all.
pub(super) fn fraction(text: &str) -> Parsed<f64> {
    match text.strip_prefix('.') {
        _ if matches!(text, "" | ".") => Ok(0.0),
        Some(digits) if digits.bytes().all(|c| c.is_ascii_digit()) => text.parse().map_err(|_| Problem::Format),
        _ => Err(Problem::Format),
    }
}

/// A fraction of a second in microseconds, rounded half to even.
pub(super) fn fractional_micros(text: &str) -> Parsed<i64> {
    Ok((fraction(text)? * SECOND as f64).round_ties_even() as i64)
}

/// A time as it was written, before its hour is checked.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Clock {
    pub hour: i64,
    pub minute: i64,
    pub second: i64,
    pub micros: i64,
}

impl Clock {
    /// Reads `h:m`, `h:m:s[.f]` or `m:s.f`. With `minutes_first`, two bare parts are `m:s` too.
    pub fn parse(text: &str, minutes_first: bool) -> Parsed<Clock> {
        let (first, rest) = leading_integer(text)?;
        let (second, rest) = leading_field(rest.strip_prefix(':').ok_or(Problem::Format)?)?;
        let (hour, minute, (second, rest)) = match rest.strip_prefix(':') {
            Some(rest) => (first, second, leading_field(rest)?),
            None if rest.is_empty() && !minutes_first => (first, second, (0, rest)),
            None => (0, first, (second, rest)),
        };
        let clock = Clock { hour, minute, second, micros: fractional_micros(rest)? };
        require(hour >= 0 && clock.has_valid_parts(), Problem::FieldRange).map(|()| clock)
    }

    /// Whether the minutes and seconds are in range. A leap second is allowed, and the hour is not checked.
    pub fn has_valid_parts(self) -> bool {
        (0..60).contains(&self.minute) && (0..=60).contains(&self.second)
    }

    /// The whole reading in microseconds. It fails if the hours overflow.
    pub fn total(self) -> Parsed<i64> {
        let small = self.minute * MINUTE + self.second * SECOND + self.micros;
        self.hour.checked_mul(HOUR).and_then(|hours| hours.checked_add(small)).ok_or(Problem::FieldRange)
    }
}

/// Reads `+h`, `+hmm` or `+h:m[:s]`, as seconds east of Greenwich.
pub(super) fn offset(text: &str) -> Parsed<i32> {
    let part = |text| leading_field(text).map_err(|_| Problem::OffsetRange);
    let (mut hours, mut rest) =
        part(text.strip_prefix(['+', '-']).filter(|digits| !digits.is_empty()).ok_or(Problem::Format)?)?;
    let (mut minutes, mut seconds) = (0, 0);
    if let Some(more) = rest.strip_prefix(':') {
        (minutes, rest) = part(more)?;
        if let Some(more) = rest.strip_prefix(':') {
            (seconds, rest) = part(more)?;
        }
    } else if rest.is_empty() && text.len() > 3 {
        (hours, minutes) = (hours / 100, hours % 100);
    }
    require(
        (0..16).contains(&hours) && (0..60).contains(&minutes) && (0..60).contains(&seconds),
        Problem::OffsetRange,
    )?;
    require(rest.is_empty(), Problem::Format)?;
    Ok((hours * 3600 + minutes * 60 + seconds) as i32 * if text.starts_with('-') { -1 } else { 1 })
}

/// The units of intervals, of `extract` and of `date_trunc`, from the smallest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unit {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
    Timezone,
    TimezoneHour,
    TimezoneMinute,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    IsoYear,
    Julian,
    Epoch,
}

impl Unit {
    /// Reads a word in lower case. As in PostgreSQL, only its first ten letters count.
    pub fn parse(word: &str) -> Option<Unit> {
        Some(match word.get(..10).unwrap_or(word) {
            "us" | "usec" | "usecs" | "usecond" | "useconds" | "microsecon" => Unit::Microsecond,
            "ms" | "msec" | "msecs" | "msecond" | "mseconds" | "millisecon" => Unit::Millisecond,
            "s" | "sec" | "secs" | "second" | "seconds" => Unit::Second,
            "m" | "min" | "mins" | "minute" | "minutes" => Unit::Minute,
            "h" | "hr" | "hrs" | "hour" | "hours" => Unit::Hour,
            "d" | "day" | "days" => Unit::Day,
            "w" | "week" | "weeks" => Unit::Week,
            "mon" | "mons" | "month" | "months" => Unit::Month,
            "qtr" | "quarter" => Unit::Quarter,
            "y" | "yr" | "yrs" | "year" | "years" => Unit::Year,
            "dec" | "decs" | "decade" | "decades" => Unit::Decade,
            "c" | "cent" | "century" | "centuries" => Unit::Century,
            "mil" | "mils" | "millennia" | "millennium" => Unit::Millennium,
            "timezone" => Unit::Timezone,
            "timezone_h" => Unit::TimezoneHour,
            "timezone_m" => Unit::TimezoneMinute,
            "dow" => Unit::DayOfWeek,
            "isodow" => Unit::IsoDayOfWeek,
            "doy" => Unit::DayOfYear,
            "isoyear" => Unit::IsoYear,
            "j" | "jd" | "julian" => Unit::Julian,
            "epoch" => Unit::Epoch,
            _ => return None,
        })
    }
}
