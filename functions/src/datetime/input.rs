//! Reads dates, times and timestamps as people type them.
//!
//! Each token fills in some fields. What a bare number means depends on the fields that are already known, on its
//! length and on `DateStyle`; a field that is given twice makes the text invalid.

use cottle_types::{DateOrder, Environment, Kind, Result};

use super::calendar::{self, Date};
use super::tokens::{self, Clock, Parsed, Problem, Shape, Token, leading_field, require};
use super::zone::Zone;
use super::{DAY, JULIAN_EPOCH, SECOND, TimeTz, TimeZone, UNIX_EPOCH, checked_date, checked_timestamp, infinity};

const YEAR: u16 = 1;
const MONTH: u16 = 1 << 1;
const DAY_OF_MONTH: u16 = 1 << 2;
const DATE: u16 = YEAR | MONTH | DAY_OF_MONTH;
const TIME: u16 = 1 << 3;
const ZONE: u16 = 1 << 4;
const SUMMER: u16 = 1 << 5;
const MERIDIEM: u16 = 1 << 6;
const ERA: u16 = 1 << 7;
const WEEKDAY: u16 = 1 << 8;

/// A word that says what the next token is.
#[derive(Clone, Copy, PartialEq)]
enum Label {
    Julian,
    Time,
}

/// Gathers the fields of a date or time from its tokens, one token after another.
struct Reader<'a> {
    environment: &'a dyn Environment,
    /// Whether the text is a time of day, in which a date only serves to find a zone's offset.
    time_only: bool,
    known: u16,
    date: Date,
    clock: Clock,
    zone: Option<Zone>,
    label: Option<Label>,
    day_of_year: Option<i64>,
    /// The sign of an infinity.
    infinite: i64,
    afternoon: bool,
    before_christ: bool,
    named_month: bool,
    short_year: bool,
    /// The year needs no reading: it comes from a Julian day or the clock.
    exact_year: bool,
}

impl<'a> Reader<'a> {
    fn read(text: &str, time_only: bool, environment: &'a dyn Environment) -> Parsed<Reader<'a>> {
        let mut reader = Reader {
            environment,
            time_only,
            known: 0,
            date: Date::default(),
            clock: Clock::default(),
            zone: None,
            label: None,
            day_of_year: None,
            infinite: 0,
            afternoon: false,
            before_christ: false,
            named_month: false,
            short_year: false,
            exact_year: false,
        };
        let tokens = tokens::tokenize(text)?;
        let date_first = match tokens.as_slice() {
            [_, second, ..] => second.shape == Shape::Clock || tokens[tokens.len() - 1].shape == Shape::Joined,
            _ => false,
        };
        for (index, token) in tokens.iter().enumerate() {
            reader.token(token, !time_only || (index == 0 && date_first))?;
        }
        require(reader.label.is_none(), Problem::Format)?;
        reader.finish_date()?;
        reader.finish_time()?;
        Ok(reader)
    }

    fn has(&self, fields: u16) -> bool {
        self.known & fields == fields
    }

    fn claim(&mut self, fields: u16) -> Parsed<()> {
        require(self.known & fields == 0, Problem::Format)?;
        self.known |= fields;
        Ok(())
    }

    fn set_zone(&mut self, zone: Zone) -> Parsed<()> {
        self.zone = Some(zone);
        self.claim(ZONE)
    }

    fn set_day(&mut self, days: i64) -> Parsed<()> {
        (self.date, self.exact_year) = (Date::from_days(days), true);
        self.claim(DATE)
    }

    fn set_time(&mut self, micros: i64) -> Parsed<()> {
        let [hour, minute, second, micros] = calendar::clock(micros);
        self.clock = Clock { hour, minute, second, micros };
        self.claim(TIME)
    }

    fn token(&mut self, token: &Token, may_be_date: bool) -> Parsed<()> {
        let text = token.text.as_str();
        let label = if matches!(token.shape, Shape::Word | Shape::Signed) { None } else { self.label.take() };
        match (token.shape, label) {
            (Shape::Word, _) => self.word(text),
            (Shape::Signed, _) => self.set_zone(Zone::Offset(tokens::offset(text)?)),
            (Shape::Clock, Some(Label::Julian)) => Err(Problem::Format),
            (Shape::Clock, _) => {
                self.clock = Clock::parse(text, false)?;
                require(self.clock.total()? <= DAY, Problem::FieldRange)?;
                self.claim(TIME)
            }
            (_, Some(Label::Julian)) => {
                let (day, rest) = leading_field(text)?;
                self.set_day(day - JULIAN_EPOCH)?;
                match token.shape {
                    Shape::Joined => self.set_zone(Zone::Offset(tokens::offset(rest)?)).and_then(|()| self.set_time(0)),
                    _ if rest.is_empty() => Ok(()),
                    _ => self.set_time((tokens::fraction(rest)? * DAY as f64) as i64),
                }
            }
            (Shape::Joined, None) if may_be_date && !self.has(MONTH | DAY_OF_MONTH) => self.joined_date(text),
            (Shape::Joined, None) if !text.starts_with(|c: char| c.is_ascii_digit()) => {
                self.set_zone(Zone::Named(TimeZone::named(text).ok_or_else(|| Problem::UnknownZone(text.to_owned()))?))
            }
            (Shape::Joined, _) => {
                require(!self.has(TIME), Problem::Format)?;
                let (time, offset) = text.split_at(text.find('-').ok_or(Problem::Format)?);
                self.set_zone(Zone::Offset(tokens::offset(offset)?))?;
                self.run_together(time, self.time_only)
            }
            (_, Some(Label::Time)) => self.run_together(text, true),
            (_, None) => match text.find('.') {
                Some(_) if may_be_date && self.known & DATE == 0 => self.joined_date(text),
                _ if self.time_only => self.run_together(text, true),
                Some(3..) => self.run_together(text, false),
                None if text.len() >= 6 && (self.known & DATE == 0 || !self.has(TIME)) => {
                    self.run_together(text, false)
                }
                _ => self.number(text, self.named_month),
            },
        }
    }

    /// `1999-01-08`, `8/jan/99` or `1999.008`.
    fn joined_date(&mut self, text: &str) -> Parsed<()> {
        let (mut rest, mut numbers, mut named_month) = (text, Vec::new(), false);
        while !rest.is_empty() {
            rest = rest.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
            let is_number = rest.starts_with(|c: char| c.is_ascii_digit());
            let same = |c: &u8| if is_number { c.is_ascii_digit() } else { c.is_ascii_alphabetic() };
            let part = &rest[..rest.bytes().take_while(same).count()];
            rest = rest.get(part.len() + 1..).unwrap_or("");
            if is_number {
                numbers.push(part);
            } else {
                (self.date.month, named_month) = (tokens::month_number(part).ok_or(Problem::Format)?, true);
                self.claim(MONTH)?;
            }
        }
        numbers.into_iter().try_for_each(|number| self.number(number, named_month))?;
        require(self.known & !ZONE == DATE, Problem::Format)
    }

    /// One number, which is the next field of the date.
    fn number(&mut self, text: &str, named_month: bool) -> Parsed<()> {
        let (value, rest) = leading_field(text)?;
        require(rest.len() < text.len(), Problem::Format)?;
        if !rest.is_empty() {
            self.clock.micros = tokens::fractional_micros(rest)?;
        }
        let (order, is_long) = (self.environment.date_style().order, text.len() >= 3);
        let field = match self.known & DATE {
            YEAR if text.len() == 3 && (1..=366).contains(&value) => {
                self.day_of_year = Some(value);
                return self.claim(MONTH | DAY_OF_MONTH);
            }
            0 if is_long || order == DateOrder::Ymd => YEAR,
            0 if order == DateOrder::Dmy => DAY_OF_MONTH,
            0 | YEAR | DAY_OF_MONTH => MONTH,
            MONTH if named_month && (is_long || order == DateOrder::Ymd) => YEAR,
            MONTH => DAY_OF_MONTH,
            DATE => return self.run_together(text, true),
            known if known == YEAR | MONTH && named_month && is_long && self.short_year => {
                // What was taken for a year in `08-Jan-1999` is the day.
                (self.date.day, self.date.year, self.short_year) = (self.date.year, value, false);
                return self.claim(DAY_OF_MONTH);
            }
            known if known == YEAR | MONTH => DAY_OF_MONTH,
            known if known == MONTH | DAY_OF_MONTH => YEAR,
            _ => return Err(Problem::Format),
        };
        match field {
            YEAR => (self.date.year, self.short_year) = (value, !is_long),
            MONTH => self.date.month = value,
            _ => self.date.day = value,
        }
        self.claim(field)
    }

    /// `19990108`, `0405` or `040506.789`.
    fn run_together(&mut self, text: &str, must_be_time: bool) -> Parsed<()> {
        let (digits, fraction) = text.split_at(text.find('.').unwrap_or(text.len()));
        require(digits.bytes().all(|c| c.is_ascii_digit()), Problem::Format)?;
        let value = tokens::leading_integer(digits)?.0;
        let [high, middle, low] = [value / 10_000, value / 100 % 100, value % 100];
        if !must_be_time && fraction.is_empty() && !self.has(DATE) && digits.len() >= 6 {
            require(i32::try_from(high).is_ok(), Problem::FieldRange)?;
            (self.date, self.short_year) = (Date { year: high, month: middle, day: low }, digits.len() == 6);
            return self.claim(DATE);
        }
        let micros = tokens::fractional_micros(fraction)?;
        self.clock = match digits.len() {
            6 => Clock { hour: high, minute: middle, second: low, micros },
            4 => Clock { hour: middle, minute: low, second: 0, micros },
            _ => return Err(Problem::Format),
        };
        self.claim(TIME)
    }

    fn word(&mut self, word: &str) -> Parsed<()> {
        let session = self.environment.time_zone();
        let now = || calendar::split(session.to_local(self.environment.transaction_time()));
        match word {
            "at" | "on" => Ok(()),
            "am" | "pm" => self.claim(MERIDIEM).map(|()| self.afternoon = word == "pm"),
            "ad" | "bc" => self.claim(ERA).map(|()| self.before_christ = word == "bc"),
            "dst" => self.claim(SUMMER),
            "t" | "j" | "jd" | "julian" => {
                require(self.label.is_none() && (word != "t" || self.time_only || self.has(DATE)), Problem::Format)?;
                self.label = Some(if word == "t" { Label::Time } else { Label::Julian });
                Ok(())
            }
            "allballs" => self.set_time(0).and_then(|()| self.set_zone(Zone::Offset(0))),
            "now" if self.time_only => self.set_time(now().1),
            "now" => {
                let (day, time) = now();
                self.set_zone(Zone::Offset(session.offset_at(self.environment.transaction_time())))?;
                self.set_day(day).and_then(|()| self.set_time(time))
            }
            _ if self.time_only => self.zone_word(word),
            "today" => self.set_day(now().0),
            "tomorrow" => self.set_day(now().0 + 1),
            "yesterday" => self.set_day(now().0 - 1),
            "epoch" | "infinity" | "+infinity" | "-infinity" => {
                self.infinite = if word == "-infinity" { -1 } else { (word != "epoch").into() };
                self.set_day(-UNIX_EPOCH * SECOND / DAY)?;
                self.set_time(0).and_then(|()| self.set_zone(Zone::Offset(0)))
            }
            _ if tokens::is_weekday(word) => self.claim(WEEKDAY),
            _ => tokens::month_number(word).map(|month| self.month_word(month)).unwrap_or_else(|| self.zone_word(word)),
        }
    }

    fn month_word(&mut self, month: i64) -> Parsed<()> {
        // What was taken for a month in `8 January` is the day.
        let was_day =
            self.known & (MONTH | DAY_OF_MONTH) == MONTH && !self.named_month && (1..=31).contains(&self.date.month);
        if was_day {
            self.date.day = self.date.month;
        }
        (self.date.month, self.named_month) = (month, true);
        self.claim(if was_day { DAY_OF_MONTH } else { MONTH })
    }

    fn zone_word(&mut self, word: &str) -> Parsed<()> {
        self.set_zone(Zone::from_name(word, self.environment.time_zone()).map_err(|_| Problem::Format)?)
    }

    fn finish_date(&mut self) -> Parsed<()> {
        if self.has(YEAR) && !self.exact_year {
            require(self.date.year > 0 || (self.short_year && !self.before_christ), Problem::FieldRange)?;
            self.date.year = match self.date.year {
                year if self.before_christ => 1 - year,
                year @ ..70 if self.short_year => year + 2000,
                year if self.short_year => year + 1900,
                year => year,
            };
        }
        if let Some(day) = self.day_of_year {
            self.date = Date::from_days(calendar::days(self.date.year, 1, day));
        }
        require(!self.has(MONTH) || (1..=12).contains(&self.date.month), Problem::FieldRange)?;
        require(!self.has(DAY_OF_MONTH) || (1..=31).contains(&self.date.day), Problem::FieldRange)?;
        require(!self.has(DATE) || self.date.is_valid(), Problem::FieldRange)
    }

    fn finish_time(&mut self) -> Parsed<()> {
        if self.has(MERIDIEM) {
            require(self.clock.hour <= 12, Problem::FieldRange)?;
            self.clock.hour = self.clock.hour % 12 + if self.afternoon { 12 } else { 0 };
        }
        require(self.clock.has_valid_parts() && self.clock.total()? <= DAY, Problem::FieldRange)?;
        require(self.has(if self.time_only { TIME } else { DATE }), Problem::Format)?;
        match &mut self.zone {
            _ if self.known & SUMMER == 0 => {}
            Some(Zone::Offset(offset)) => *offset += 3600,
            _ => return Err(Problem::Format),
        }
        Ok(())
    }

    fn offset(&self, local: i128) -> i32 {
        self.zone
            .as_ref()
            .map_or_else(|| self.environment.time_zone().offset_of_local(local), |zone| zone.offset_of_local(local))
    }
}

/// Reads `YYYY-MM-DD[ HH:MM:SS[.ffffff][Z|+HH[:MM]]]`, which is what programs write, without allocating.
/// It gives the day, the time and the offset, or `None` for anything else, valid or not.
#[inline]
fn parse_iso(text: &str) -> Option<(i64, i64, Option<i32>)> {
    let bytes = text.as_bytes();
    let number = |range: std::ops::Range<usize>| {
        bytes.get(range)?.iter().try_fold(0, |n, c| c.is_ascii_digit().then(|| n * 10 + i64::from(c - b'0')))
    };
    let date = Date { year: number(0..4)?, month: number(5..7)?, day: number(8..10)? };
    if bytes[4] != b'-' || bytes[7] != b'-' || date.year == 0 || !date.is_valid() {
        return None;
    }
    if bytes.len() == 10 {
        return Some((date.days(), 0, None));
    }
    let (hour, minute, second) = (number(11..13)?, number(14..16)?, number(17..19)?);
    if !matches!(bytes[10], b' ' | b'T')
        || bytes[13] != b':'
        || bytes[16] != b':'
        || hour > 23
        || minute.max(second) > 59
    {
        return None;
    }
    let (mut micros, mut end) = (0, 19);
    if bytes.get(end) == Some(&b'.') {
        let digits = bytes[20..].iter().take(6).take_while(|c| c.is_ascii_digit()).count();
        (micros, end) = (number(20..20 + digits)? * 10i64.pow(6 - digits as u32), 20 + digits);
    }
    let offset = match &text[end..] {
        "" => None,
        "Z" => Some(0),
        rest => Some(tokens::offset(rest).ok()?),
    };
    Some((date.days(), (hour * 3600 + minute * 60 + second) * SECOND + micros, offset))
}

/// Reads a `date`, `timestamp` or `timestamptz`.
pub(super) fn parse_moment(kind: Kind, text: &str, environment: &dyn Environment) -> Result<i64> {
    let name = match kind {
        Kind::Date => "date",
        Kind::Timestamp => "timestamp",
        _ => "timestamp with time zone",
    };
    let (day, time, offset) = match parse_iso(text) {
        Some(parts) => parts,
        None => {
            let reader = Reader::read(text, false, environment).map_err(|problem| problem.into_error(name, text))?;
            if reader.infinite != 0 {
                return Ok(infinity(kind, reader.infinite));
            }
            let (day, time) = (reader.date.days(), reader.clock.total().unwrap_or(0));
            (day, time, (kind == Kind::TimestampTz).then(|| reader.offset(calendar::join(day, time))))
        }
    };
    let local = calendar::join(day, time);
    let value = match (kind, offset) {
        (Kind::Date, _) => checked_date(day),
        (Kind::Timestamp, _) => checked_timestamp(local),
        (_, Some(offset)) => checked_timestamp(Zone::Offset(offset).to_utc(local)),
        (_, None) => checked_timestamp(environment.time_zone().to_utc(local)),
    };
    value.map_err(|error| cottle_types::error!(DATETIME_FIELD_OVERFLOW, "{}: \"{text}\"", error.message))
}

/// Reads a `time` or `timetz`.
pub(super) fn parse_time(kind: Kind, text: &str, environment: &dyn Environment) -> Result<TimeTz> {
    let read = || {
        let reader = Reader::read(text, true, environment)?;
        let needs_date = matches!(&reader.zone, Some(Zone::Named(zone)) if zone.fixed_offset().is_none());
        require(reader.has(DATE) || (reader.known & DATE == 0 && !needs_date), Problem::Format)?;
        let today = || calendar::split(environment.time_zone().to_local(environment.transaction_time())).0;
        let (day, micros) = (if reader.has(DATE) { reader.date.days() } else { today() }, reader.clock.total()?);
        let offset = reader.offset(calendar::join(day, micros));
        require(kind == Kind::Time || offset.abs() < 16 * 3600, Problem::OffsetRange)?;
        Ok(TimeTz { micros, offset })
    };
    let name = if kind == Kind::Time { "time" } else { "time with time zone" };
    read().map_err(|problem: Problem| problem.into_error(name, text))
}
