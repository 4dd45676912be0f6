//! `to_char` of timestamps and intervals.

use cottle_types::{Kind, Result, Row, bail, check_size};

use super::date_pattern::{self, Item, Keyword, Part};
use super::{ordinal_suffix, roman};
use crate::datetime::calendar::{self, DAY_NAMES, Date, MONTH_NAMES};
use crate::datetime::{self, JULIAN_EPOCH, SECOND, output};

/// A timestamp or an interval, broken into what a template's keywords show.
struct Fields {
    is_interval: bool,
    /// An interval's years, months and days.
    date: Date,
    time: i64,
    offset: i32,
    zone_name: String,
}

/// Puts a name in the case of the keyword that asks for it.
fn cased(name: &str, keyword: &str) -> String {
    match keyword.as_bytes() {
        [b'a'..=b'z', ..] => name.to_ascii_lowercase(),
        [_, b'a'..=b'z', ..] => name.to_owned(),
        _ => name.to_ascii_uppercase(),
    }
}

impl Fields {
    /// A number, and the digits to which it is padded.
    fn number(&self, part: Part) -> Option<(i64, usize)> {
        let ([hour, minute, second, micros], Date { year, month, day }) = (calendar::clock(self.time), self.date);
        let shown = |year| if self.is_interval { year } else { calendar::year_of_era(year) };
        let last_digits =
            |year: i64, count: u32| (if count == 4 { year } else { year % 10i64.pow(count) }, count as usize);
        let days = self.date.days();
        let day_of_year = if self.is_interval { (year * 12 + month) * 30 + day } else { self.date.day_of_year() };
        Some(match part {
            Part::Hour24 => (hour, 2),
            Part::Hour12 => (if hour % 12 == 0 { 12 } else { hour % 12 }, 2),
            Part::Minute => (minute, 2),
            Part::Second => (second, 2),
            Part::Fraction(digits) => (micros / 10i64.pow(6 - digits), digits as usize),
            Part::SecondOfDay => (self.time / SECOND, 0),
            Part::Month => (month, 2),
            Part::DayOfMonth => (day, 2),
            Part::DayOfYear => (day_of_year, 3),
            Part::IsoDayOfYear => (days - calendar::iso_year_start(calendar::iso_week(days).0) + 1, 3),
            Part::Weekday => (calendar::weekday(days) + 1, 0),
            Part::IsoWeekday => (calendar::iso_weekday(days), 0),
            Part::WeekOfYear => ((day_of_year - 1) / 7 + 1, 2),
            Part::WeekOfMonth => ((day - 1) / 7 + 1, 0),
            Part::IsoWeek => (calendar::iso_week(days).1, 2),
            Part::Quarter if month != 0 => ((month - 1) / 3 + 1, 0),
            Part::Century if self.is_interval => (year / 100, 2),
            Part::Century => (if year > 0 { (year - 1) / 100 + 1 } else { year / 100 - 1 }, 2),
            Part::Year(count) => last_digits(shown(year), count),
            Part::IsoYear(count) => last_digits(shown(calendar::iso_week(days).0), count),
            Part::YearWithComma => (shown(year), 0),
            Part::Julian => (days + JULIAN_EPOCH, 0),
            _ => return None,
        })
    }

    fn word(&self, keyword: &Keyword<'_>) -> String {
        let spelling = keyword.spelling;
        let dotted = |[a, b]: [char; 2]| if spelling.len() == 4 { format!("{a}.{b}.") } else { format!("{a}{b}") };
        let name = |name: &str, is_full: bool| match is_full {
            true => format!("{name:0$}", if keyword.fill || keyword.translated { 0 } else { 9 }),
            false => name[..3].to_owned(),
        };
        let text = match keyword.part {
            Part::Era => dotted(if self.date.year <= 0 { ['B', 'C'] } else { ['A', 'D'] }),
            Part::Meridiem => dotted([if calendar::clock(self.time)[0] % 24 >= 12 { 'P' } else { 'A' }, 'M']),
            Part::DayName => name(DAY_NAMES[calendar::weekday(self.date.days()) as usize], spelling.len() == 3),
            Part::MonthName => name(MONTH_NAMES[self.date.month as usize - 1], spelling.len() == 5),
            Part::RomanMonth if self.date.month != 0 || self.date.year != 0 => {
                let month = match self.date.month {
                    0 if self.date.year < 0 => 1,
                    0 => 12,
                    month => month.rem_euclid(13),
                };
                format!("{:1$}", roman(month), if keyword.fill { 0 } else { 4 })
            }
            Part::ZoneName => self.zone_name.clone(),
            Part::Offset | Part::OffsetHours | Part::OffsetMinutes => {
                let mut text = Vec::new();
                output::write_offset(self.offset / 60 * 60, keyword.part != Part::Offset, &mut text);
                if keyword.part == Part::Offset && keyword.fill && text[1] == b'0' {
                    text.remove(1);
                }
                let text = cottle_types::as_text(&text);
                let (hours, minutes) =
                    text.split_once(':').filter(|_| keyword.part != Part::Offset).unwrap_or((text, ""));
                if keyword.part == Part::OffsetMinutes { minutes } else { hours }.to_owned()
            }
            _ => String::new(),
        };
        cased(&text, spelling)
    }

    fn render(&self, keyword: &Keyword<'_>) -> Result<String> {
        use Part::*;
        let needs_calendar = matches!(keyword.part, Era | DayName | MonthName | Weekday | IsoWeekday);
        if self.is_interval
            && (needs_calendar || matches!(keyword.part, Offset | OffsetHours | OffsetMinutes | ZoneName))
        {
            bail!(INVALID_DATETIME_FORMAT, "invalid format specification for an interval value");
        }
        let Some((value, width)) = self.number(keyword.part) else { return Ok(self.word(keyword)) };
        let sign = usize::from(value < 0 && !matches!(keyword.part, DayOfMonth | DayOfYear | WeekOfYear | Fraction(_)));
        let text = match keyword.part {
            YearWithComma => format!("{},{:03}", value / 1000, value % 1000),
            part if keyword.fill && !matches!(part, Fraction(_)) => value.to_string(),
            _ => format!("{value:00$}", width + sign),
        };
        Ok(keyword.ordinal.map(|capitals| text.clone() + &ordinal_suffix(&text, capitals)).unwrap_or(text))
    }
}

/// An infinite value and an empty template give NULL.
pub(super) fn format(a: &Row<'_>) -> Result<Option<String>> {
    let (kind, zone) = (a.ty(0).kind, a.environment().time_zone());
    let sign =
        if kind == Kind::Interval { a.interval(0).infinity_sign() } else { datetime::infinity_sign(kind, a.int(0)) };
    if sign != 0 || a.bytes(1).is_empty() {
        return Ok(None);
    }
    let mut fields = Fields {
        is_interval: kind == Kind::Interval,
        date: Date::default(),
        time: 0,
        offset: 0,
        zone_name: String::new(),
    };
    if fields.is_interval {
        let (interval, months) = (a.interval(0), i64::from(a.interval(0).months));
        (fields.date, fields.time) =
            (Date { year: months / 12, month: months % 12, day: interval.days.into() }, interval.micros);
    } else {
        if kind == Kind::TimestampTz {
            (fields.offset, fields.zone_name) = (zone.offset_at(a.int(0)), zone.abbreviation_at(a.int(0)));
        }
        let (days, time) = calendar::split(a.int(0) + i64::from(fields.offset) * SECOND);
        (fields.date, fields.time) = (Date::from_days(days), time);
    }
    let mut result = String::new();
    for item in date_pattern::parse(a.text(1)) {
        match item {
            Item::Keyword(keyword) => result += &fields.render(&keyword)?,
            Item::Separator(c) | Item::Literal(c) => result.push(c),
        }
        cottle_types::spend(date_pattern::ITEM_COST)?;
        check_size(result.len())?;
    }
    Ok(Some(result))
}
