//! `to_date` and `to_timestamp`, and the stricter reading of a `jsonpath`'s `.datetime()`.

use cottle_types::forms::is_space;
use cottle_types::interrupt::COUNTED_SIZE;
use cottle_types::{Error, Kind, Prepared, Result, Row, TimeZone, Type, Value, bail, spend};

use super::date_pattern::{ITEM_COST, Item, Keyword, Part, Template, is_separator};
use super::roman;
use crate::datetime::calendar::{self, DAY_NAMES, Date, MONTH_NAMES};
use crate::datetime::zone::Zone;
use crate::datetime::{self, JULIAN_EPOCH, SECOND};

/// What the text says. Zero means that it does not say.
#[derive(Clone, Copy)]
enum Slot {
    Hour,
    Afternoon,
    Minute,
    Second,
    SecondOfDay,
    Micros,
    Weekday,
    Day,
    DayOfYear,
    Month,
    Year,
    BeforeChrist,
    Century,
    Week,
    WeekOfMonth,
    Julian,
    OffsetHours,
    OffsetMinutes,
}

/// Follows a template through a text, and gathers the fields that its keywords find.
struct Reader<'a> {
    whole: &'a str,
    rest: &'a str,
    session: &'a TimeZone,
    slots: [i64; Slot::OffsetMinutes as usize + 1],
    /// Whether the date is by ISO weeks, once a keyword has settled that.
    iso: Option<bool>,
    twelve_hours: bool,
    year_digits: u32,
    precision: i32,
    offset_sign: i64,
    zone: Option<Zone>,
    exact: bool,
    /// How many more characters have been skipped than the template has separators.
    skipped: i64,
}

fn invalid(keyword: &Keyword, text: &str) -> Error {
    let shown: String = text.chars().take_while(|&c| !is_space(c)).collect();
    cottle_types::error!(INVALID_DATETIME_FORMAT, "invalid value \"{shown}\" for \"{}\"", keyword.spelling)
}

/// The year near 2020 that ends in those digits.
fn nearest_year(year: i64) -> i64 {
    match year {
        ..70 | 100..520 => year + 2000,
        70..100 => year + 1900,
        520..1000 => year + 1000,
        _ => year,
    }
}

impl Reader<'_> {
    fn get(&self, slot: Slot) -> i64 {
        self.slots[slot as usize]
    }

    fn set(&mut self, slot: Slot, value: i64, keyword: &Keyword) -> Result<()> {
        if ![0, value].contains(&std::mem::replace(&mut self.slots[slot as usize], value)) {
            bail!(
                INVALID_DATETIME_FORMAT,
                "conflicting values for \"{}\" field in formatting string",
                keyword.spelling
            );
        }
        Ok(())
    }

    fn skip_character(&mut self) {
        self.rest = &self.rest[self.rest.ceil_char_boundary(1)..];
    }

    fn skip_spaces(&mut self) {
        let before = self.rest.len();
        self.rest = self.rest.trim_start_matches(is_space);
        self.skipped += (before - self.rest.len()) as i64;
    }

    /// Reads a number, of exactly `width` characters if that is given, and says how many it took.
    fn number(&mut self, width: Option<usize>, keyword: &Keyword) -> Result<(i64, usize)> {
        let text = self.rest.trim_start_matches(is_space);
        let sign = usize::from(text.starts_with(['+', '-']));
        let length =
            (sign + text[sign..].bytes().take_while(u8::is_ascii_digit).count()).min(width.unwrap_or(usize::MAX));
        if length == sign || width.is_some_and(|width| length < width) {
            return Err(invalid(keyword, text));
        }
        let Ok(value) = text[..length].parse::<i32>() else {
            bail!(DATETIME_FIELD_OVERFLOW, "value for \"{}\" in source string is out of range", keyword.spelling);
        };
        self.rest = &text[length..];
        Ok((value.into(), length))
    }

    /// Reads the longest of some names, and gives its index.
    fn name<T: AsRef<str>>(&mut self, names: &[T], keyword: &Keyword) -> Result<i64> {
        let rest = self.rest.as_bytes();
        let starts =
            |name: &str| rest.len() >= name.len() && name.bytes().zip(rest).all(|(a, b)| a.eq_ignore_ascii_case(b));
        let found =
            (0..).zip(names.iter().map(T::as_ref)).filter(|(_, name)| starts(name)).max_by_key(|(_, name)| name.len());
        let (index, name) = found.ok_or_else(|| invalid(keyword, self.rest))?;
        self.rest = &self.rest[name.len()..];
        Ok(index)
    }

    fn offset(&mut self, keyword: &Keyword, width: Option<usize>) -> Result<()> {
        // A minus sign may already have been skipped as a separator.
        let after_minus = self.skipped > 0 && self.whole[..self.whole.len() - self.rest.len()].ends_with('-');
        let sign = self.rest.strip_prefix(['+', '-', ' ']);
        self.offset_sign = if self.rest.starts_with('-') || (sign.is_none() && after_minus) { -1 } else { 1 };
        self.rest = sign.unwrap_or(self.rest);
        let hours = self.number(width, keyword)?.0;
        self.set(Slot::OffsetHours, hours, keyword)?;
        if let Some(rest) = self.rest.strip_prefix(':').filter(|_| keyword.part != Part::OffsetHours) {
            self.rest = rest;
            let minutes = self.number(width, keyword)?.0;
            self.set(Slot::OffsetMinutes, minutes, keyword)?;
        }
        Ok(())
    }

    fn zone_name(&mut self, keyword: &Keyword, width: Option<usize>) -> Result<()> {
        let letters = self.rest.bytes().take(10).take_while(u8::is_ascii_alphabetic).count();
        if letters == 0 {
            return self.offset(keyword, width);
        }
        let known =
            |length| Some((length, Zone::abbreviation(&self.rest[..length].to_ascii_lowercase(), self.session)?));
        let (length, zone) = (1..=letters).rev().find_map(known).ok_or_else(|| invalid(keyword, self.rest))?;
        (self.rest, self.zone, self.offset_sign) = (&self.rest[length..], Some(zone), 0);
        Ok(())
    }

    fn choose_calendar(&mut self, part: Part) -> Result<()> {
        use Part::*;
        let iso = matches!(part, IsoDayOfYear | IsoWeekday | IsoWeek | IsoYear(_));
        let gregorian = matches!(part, DayOfYear | DayOfMonth | Weekday | Month | MonthName | RomanMonth | WeekOfYear)
            || matches!(part, WeekOfMonth | Year(_) | YearWithComma);
        if (iso || gregorian) && *self.iso.get_or_insert(iso) != iso {
            let error = cottle_types::error!(INVALID_DATETIME_FORMAT, "invalid combination of date conventions");
            return Err(error.with_hint("Do not mix Gregorian and ISO week date conventions in a formatting template."));
        }
        Ok(())
    }

    /// `delimited` says that no digits follow in the template, so that a number may have any length.
    fn keyword(&mut self, keyword: &Keyword, delimited: bool) -> Result<()> {
        self.choose_calendar(keyword.part)?;
        self.twelve_hours |= matches!(keyword.part, Part::Hour12 | Part::Meridiem);
        let (letters, is_free) = (keyword.spelling.len(), delimited || keyword.fill || keyword.ordinal.is_some());
        let width = |width: usize| (!is_free).then_some(width);
        let (slot, value) = match keyword.part {
            Part::Exact => return Ok(()),
            Part::Offset | Part::OffsetHours => return self.offset(keyword, width(2)),
            Part::ZoneName => return self.zone_name(keyword, width(2)),
            Part::Quarter => return self.number(width(1), keyword).map(drop),
            Part::Era => {
                (Slot::BeforeChrist, self.name(if letters == 4 { &["a.d.", "b.c."] } else { &["ad", "bc"] }, keyword)?)
            }
            Part::Meridiem => {
                (Slot::Afternoon, self.name(if letters == 4 { &["a.m.", "p.m."] } else { &["am", "pm"] }, keyword)?)
            }
            Part::DayName => (
                Slot::Weekday,
                self.name(&DAY_NAMES.map(|name| if letters == 3 { name } else { &name[..3] }), keyword)? + 1,
            ),
            Part::MonthName => (
                Slot::Month,
                self.name(&MONTH_NAMES.map(|name| if letters == 5 { name } else { &name[..3] }), keyword)? + 1,
            ),
            Part::RomanMonth => (Slot::Month, self.name(&(1..=12).map(roman).collect::<Vec<_>>(), keyword)? + 1),
            Part::IsoWeekday => {
                (Slot::Weekday, Some(self.number(width(1), keyword)?.0 + 1).filter(|&day| day <= 7).unwrap_or(1))
            }
            Part::Fraction(digits) => {
                let (value, length) = self.number(width(digits as usize), keyword)?;
                let places = if keyword.spelling.eq_ignore_ascii_case("ms") { 3 } else { 6 };
                self.precision = if letters == 3 { digits as i32 } else { -1 };
                (Slot::Micros, value * 10i64.pow(6 - length.min(places) as u32))
            }
            Part::Year(digits) | Part::IsoYear(digits) => {
                let (year, length) = self.number(width(letters), keyword)?;
                self.year_digits = digits;
                (Slot::Year, if digits < 4 && length < 4 { nearest_year(year) } else { year })
            }
            Part::YearWithComma => {
                let thousands = self.number(None, keyword)?.0;
                self.name(&[","], keyword)?;
                self.year_digits = 4;
                (
                    Slot::Year,
                    thousands * 1000
                        + self
                            .number(Some(self.rest.bytes().take(3).take_while(u8::is_ascii_digit).count()), keyword)?
                            .0,
                )
            }
            part => {
                self.offset_sign += i64::from(part == Part::OffsetMinutes && self.offset_sign == 0);
                let (slot, digits) = plain_number(part, letters);
                (slot, self.number(width(digits), keyword)?.0)
            }
        };
        self.set(slot, value, keyword)
    }

    fn read(&mut self, template: &Template) -> Result<()> {
        let mut items = template.items.iter().copied().peekable();
        if !matches!(items.peek(), Some(Item::Keyword(_))) {
            self.skip_spaces();
        }
        while !self.rest.is_empty()
            && let Some(item) = items.next()
        {
            if items.len() % COUNTED_SIZE == COUNTED_SIZE - 1 {
                spend(COUNTED_SIZE * ITEM_COST)?;
            }
            match item {
                Item::Keyword(keyword) => {
                    self.exact |= keyword.part == Part::Exact;
                    if !self.exact {
                        self.skip_spaces();
                    }
                    self.keyword(&keyword, items.peek().is_none_or(|next| !starts_with_digit(next)))?;
                    (0..2 * usize::from(keyword.ordinal.is_some())).for_each(|_| self.skip_character());
                    if !self.exact {
                        self.skipped = 0;
                        self.skip_spaces();
                    }
                }
                _ if self.exact => self.skip_character(),
                Item::Separator(_) if self.rest.starts_with(is_separator) => self.skip_character(),
                Item::Literal(_) if self.skipped <= 0 => self.skip_character(),
                _ => self.skipped -= 1,
            }
        }
        Ok(())
    }

    fn year(&self) -> i64 {
        let sign = 1 - 2 * self.get(Slot::BeforeChrist);
        let (year, century) = (self.get(Slot::Year), sign * self.get(Slot::Century));
        match (year, century) {
            (0, 0) => 0,
            (0, _) => (century - i64::from(century > 0)) * 100 + 1,
            _ if century == 0 || self.year_digits > 2 => sign * year + i64::from(sign * year < 0),
            _ if year % 100 == 0 => century * 100 + i64::from(century < 0),
            (_, 1..) => (century - 1) * 100 + year % 100,
            _ => (century + 1) * 100 - year % 100 + 1,
        }
    }

    /// `None` if a field is out of range.
    fn date(&self) -> Result<Option<Date>> {
        let (mut date, mut day_of_year) = (Date { year: self.year(), month: 1, day: 1 }, self.get(Slot::DayOfYear));
        let has_year = self.get(Slot::Year) != 0 || self.get(Slot::Century) != 0 || self.get(Slot::Julian) != 0;
        if self.get(Slot::Julian) != 0 {
            date = Date::from_days(self.get(Slot::Julian) - JULIAN_EPOCH);
        }
        let is_iso = self.iso == Some(true);
        match (self.get(Slot::Week), self.get(Slot::Weekday)) {
            (0, _) => {}
            (week, weekday) if is_iso => {
                let after_monday = if weekday == 0 { 0 } else { (weekday - 2).rem_euclid(7) };
                date = Date::from_days(calendar::iso_year_start(date.year) + (week - 1) * 7 + after_monday);
            }
            (week, _) => day_of_year = (week - 1) * 7 + 1,
        }
        let day = if self.get(Slot::WeekOfMonth) != 0 {
            (self.get(Slot::WeekOfMonth) - 1) * 7 + 1
        } else {
            self.get(Slot::Day)
        };
        date.day = if day == 0 { date.day } else { day };
        date.month = if self.get(Slot::Month) == 0 { date.month } else { self.get(Slot::Month) };
        if day_of_year != 0 && (date.month <= 1 || date.day <= 1) {
            if !has_year && self.get(Slot::BeforeChrist) == 0 {
                bail!(INVALID_DATETIME_FORMAT, "cannot calculate day of year without year information");
            }
            let start = if is_iso { calendar::iso_year_start(date.year) } else { calendar::days(date.year, 1, 1) };
            let found = Date::from_days(start + day_of_year - 1);
            if !is_iso && found.year != date.year {
                return Ok(None);
            }
            date = Date {
                month: if date.month > 1 { date.month } else { found.month },
                day: if date.day > 1 { date.day } else { found.day },
                ..found
            };
        }
        Ok(date.is_valid().then_some(date))
    }

    /// `None` if a field is out of range.
    fn time(&self) -> Result<Option<i64>> {
        let [hour, minute, second, _] = calendar::clock(self.get(Slot::SecondOfDay) * SECOND);
        let given = |slot, otherwise| if self.get(slot) == 0 { otherwise } else { self.get(slot) };
        let (mut hour, minute, second) =
            (given(Slot::Hour, hour), given(Slot::Minute, minute), given(Slot::Second, second));
        if self.twelve_hours {
            if !(1..=12).contains(&hour) {
                let error =
                    cottle_types::error!(INVALID_DATETIME_FORMAT, "hour \"{hour}\" is invalid for the 12-hour clock");
                return Err(error.with_hint("Use the 24-hour clock, or give an hour between 1 and 12."));
            }
            hour = hour % 12 + 12 * self.get(Slot::Afternoon);
        }
        let fields = [(hour, 24), (minute, 60), (second, 60), (self.get(Slot::Micros), SECOND)];
        Ok(fields
            .into_iter()
            .try_fold(0, |time, (value, limit)| (0..limit).contains(&value).then(|| time * limit + value)))
    }
}

/// The slot and the width of a keyword that is a number and no more.
fn plain_number(part: Part, letters: usize) -> (Slot, usize) {
    match part {
        Part::Hour12 | Part::Hour24 => (Slot::Hour, 2),
        Part::Minute => (Slot::Minute, 2),
        Part::Second => (Slot::Second, 2),
        Part::SecondOfDay => (Slot::SecondOfDay, letters),
        Part::Month => (Slot::Month, 2),
        Part::DayOfMonth => (Slot::Day, 2),
        Part::DayOfYear | Part::IsoDayOfYear => (Slot::DayOfYear, 3),
        Part::Weekday => (Slot::Weekday, 1),
        Part::WeekOfYear | Part::IsoWeek => (Slot::Week, 2),
        Part::WeekOfMonth => (Slot::WeekOfMonth, 1),
        Part::Century => (Slot::Century, 2),
        Part::OffsetMinutes => (Slot::OffsetMinutes, 2),
        _ => (Slot::Julian, 1),
    }
}

fn starts_with_digit(item: &Item) -> bool {
    use Part::*;
    match item {
        Item::Keyword(keyword) => !matches!(
            keyword.part,
            Era | Meridiem | DayName | MonthName | RomanMonth | Offset | OffsetHours | ZoneName | Exact
        ),
        Item::Separator(c) | Item::Literal(c) => c.is_ascii_digit(),
    }
}

impl<'a> Reader<'a> {
    fn new(text: &'a str, session: &'a TimeZone) -> Self {
        Reader {
            whole: text,
            rest: text,
            session,
            slots: [0; _],
            iso: None,
            twelve_hours: false,
            year_digits: 0,
            precision: -1,
            offset_sign: 0,
            zone: None,
            exact: false,
            skipped: 0,
        }
    }

    /// The days, the time of day and the zone that have been read.
    fn finish(&mut self) -> Result<(i64, i64, Zone)> {
        let text = self.whole;
        let (Some(time), Some(date)) = (self.time()?, self.date()?) else {
            bail!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\"");
        };
        let (hours, minutes) = (self.get(Slot::OffsetHours), self.get(Slot::OffsetMinutes));
        if !(0..16).contains(&hours) || !(0..60).contains(&minutes) {
            bail!(INVALID_TIME_ZONE_DISPLACEMENT_VALUE, "time zone displacement out of range: \"{text}\"");
        }
        let zone = match self.offset_sign {
            0 => self.zone.take().unwrap_or_else(|| Zone::Named(self.session.clone())),
            sign => Zone::Offset((sign * (hours * 3600 + minutes * 60)) as i32),
        };
        Ok((date.days(), time, zone))
    }
}

/// `to_date` if `kind` is a date's, and otherwise `to_timestamp`, of a text and a template.
pub(super) fn parse(kind: Kind, a: &Row<'_>) -> Result<i64> {
    let mut reader = Reader::new(a.text(0), a.environment().time_zone());
    reader.read(&*a.prepared(1, &())?)?;
    let (days, time, zone) = reader.finish()?;
    if kind == Kind::Date {
        return datetime::checked_date(days);
    }
    let timestamp = datetime::checked_timestamp(zone.to_utc(calendar::join(days, time)))?;
    Ok(datetime::round_micros(timestamp, reader.precision).unwrap_or(timestamp))
}

/// Reads a text that must follow the template to the letter, as a value of the type that has just the template's parts.
/// Also gives the offset that the text states.
pub(crate) fn read_exactly(text: &str, template: &str) -> Result<((Type, Value), Option<i32>)> {
    let mismatch =
        || cottle_types::error!(INVALID_DATETIME_FORMAT, "\"{text}\" does not match the format \"{template}\"");
    let mut reader = Reader::new(text, TimeZone::utc());
    let parsed = Prepared::<Template>::of(template.as_bytes(), &())?;
    let (mut items, [mut has_date, mut has_time, mut has_zone]) = (parsed.items.iter().copied().peekable(), [false; 3]);
    while let Some(item) = items.next() {
        spend(ITEM_COST)?;
        match item {
            Item::Keyword(keyword) => {
                reader.keyword(&keyword, items.peek().is_none_or(|next| !starts_with_digit(next)))?;
                (0..2 * usize::from(keyword.ordinal.is_some())).for_each(|_| reader.skip_character());
                use Part::*;
                match keyword.part {
                    Exact => {}
                    Offset | OffsetHours | OffsetMinutes | ZoneName => has_zone = true,
                    Hour12 | Hour24 | Minute | Second | SecondOfDay | Fraction(_) | Meridiem => has_time = true,
                    _ => has_date = true,
                }
            }
            Item::Separator(c) | Item::Literal(c) => reader.rest = reader.rest.strip_prefix(c).ok_or_else(mismatch)?,
        }
    }
    let ty = match (has_date, has_time, has_zone) {
        _ if !reader.rest.chars().all(is_space) => return Err(mismatch()),
        (true, false, false) => Type::DATE,
        (_, false, _) => return Err(mismatch()),
        (true, true, true) => Type::TIMESTAMPTZ,
        (true, true, false) => Type::TIMESTAMP,
        (false, true, true) => Type::TIMETZ,
        (false, true, false) => Type::TIME,
    };
    let (days, time, zone) = reader.finish()?;
    let (local, time) = (calendar::join(days, time), datetime::round_micros(time, reader.precision).unwrap_or(time));
    let offset = ((local - zone.to_utc(local)) / i128::from(SECOND)) as i32;
    let value = match ty {
        Type::DATE => datetime::checked_date(days)?.into(),
        Type::TIME => time.into(),
        Type::TIMETZ => cottle_types::Datum::Bytes(&datetime::TimeTz { micros: time, offset }.to_bytes()).to_value(),
        _ => datetime::checked_timestamp(zone.to_utc(calendar::join(days, time)))?.into(),
    };
    Ok(((ty, value), has_zone.then_some(offset)))
}
