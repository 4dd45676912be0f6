//! `to_char` of timestamps and intervals.

use cottle_types::interrupt::spend_if_large;
use cottle_types::{Column, Datum, Kind, Result, Row, TimeZone, as_text, bail};

use super::date_pattern::{ITEM_COST, Item, Keyword, Part, Template};
use super::{ordinal_suffix, push_character, roman};
use crate::datetime::calendar::{self, DAY_NAMES, Date, MONTH_NAMES};
use crate::datetime::{self, JULIAN_EPOCH, SECOND, output};
use crate::integer;

/// A timestamp or an interval, broken into what a template's keywords show.
struct Fields<'a> {
    is_interval: bool,
    /// An interval's years, months and days.
    date: Date,
    time: i64,
    /// The hours, minutes, seconds and microseconds of `time`.
    clock: [i64; 4],
    offset: i32,
    /// A `timestamptz`, with the zone that it is shown in.
    instant: Option<(i64, &'a TimeZone)>,
}

/// Puts a name in the case of the keyword that asks for it.
fn change_case(name: &mut [u8], keyword: &str) {
    match keyword.as_bytes() {
        [b'a'..=b'z', ..] => name.make_ascii_lowercase(),
        [_, b'a'..=b'z', ..] => {}
        _ => name.make_ascii_uppercase(),
    }
}

impl Fields<'_> {
    /// A number, and the digits to which it is padded.
    // Inlined into the loop over a template, every part would be computed ahead of it, wanted or not.
    #[inline(never)]
    fn number(&self, part: Part) -> Option<(i64, usize)> {
        let ([hour, minute, second, micros], Date { year, month, day }) = (self.clock, self.date);
        let shown = |year| if self.is_interval { year } else { calendar::year_of_era(year) };
        let last_digits =
            |year: i64, count: u32| (if count == 4 { year } else { year % 10i64.pow(count) }, count as usize);
        let days = || self.date.days();
        let day_of_year = || if self.is_interval { (year * 12 + month) * 30 + day } else { self.date.day_of_year() };
        Some(match part {
            Part::Hour24 => (hour, 2),
            Part::Hour12 => (if hour % 12 == 0 { 12 } else { hour % 12 }, 2),
            Part::Minute => (minute, 2),
            Part::Second => (second, 2),
            Part::Fraction(digits) => (micros / 10i64.pow(6 - digits), digits as usize),
            Part::SecondOfDay => (self.time / SECOND, 0),
            Part::Month => (month, 2),
            Part::DayOfMonth => (day, 2),
            Part::DayOfYear => (day_of_year(), 3),
            Part::IsoDayOfYear => (days() - calendar::iso_year_start(calendar::iso_week(days()).0) + 1, 3),
            Part::Weekday => (calendar::weekday(days()) + 1, 0),
            Part::IsoWeekday => (calendar::iso_weekday(days()), 0),
            Part::WeekOfYear => ((day_of_year() - 1) / 7 + 1, 2),
            Part::WeekOfMonth => ((day - 1) / 7 + 1, 0),
            Part::IsoWeek => (calendar::iso_week(days()).1, 2),
            Part::Quarter if month != 0 => ((month - 1) / 3 + 1, 0),
            Part::Century if self.is_interval => (year / 100, 2),
            Part::Century => (if year > 0 { (year - 1) / 100 + 1 } else { year / 100 - 1 }, 2),
            Part::Year(count) => last_digits(shown(year), count),
            Part::IsoYear(count) => last_digits(shown(calendar::iso_week(days()).0), count),
            Part::YearWithComma => (shown(year), 0),
            Part::Julian => (days() + JULIAN_EPOCH, 0),
            _ => return None,
        })
    }

    fn write_word(&self, keyword: &Keyword, out: &mut Vec<u8>) {
        let (spelling, start) = (keyword.spelling, out.len());
        let dotted = |[a, b]: [u8; 2], out: &mut Vec<u8>| match spelling.len() {
            4 => out.extend_from_slice(&[a, b'.', b, b'.']),
            _ => out.extend_from_slice(&[a, b]),
        };
        let name = |name: &str, is_full: bool, out: &mut Vec<u8>| {
            out.extend_from_slice(if is_full { name.as_bytes() } else { &name.as_bytes()[..3] });
            if is_full && !keyword.fill && !keyword.translated {
                out.resize(start + 9, b' ');
            }
        };
        match keyword.part {
            Part::Era => dotted(if self.date.year <= 0 { *b"BC" } else { *b"AD" }, out),
            Part::Meridiem => dotted(if self.clock[0] % 24 >= 12 { *b"PM" } else { *b"AM" }, out),
            Part::DayName => name(DAY_NAMES[calendar::weekday(self.date.days()) as usize], spelling.len() == 3, out),
            Part::MonthName => name(MONTH_NAMES[self.date.month as usize - 1], spelling.len() == 5, out),
            Part::RomanMonth if self.date.month != 0 || self.date.year != 0 => {
                let month = match self.date.month {
                    0 if self.date.year < 0 => 1,
                    0 => 12,
                    month => month.rem_euclid(13),
                };
                out.extend_from_slice(format!("{:1$}", roman(month), if keyword.fill { 0 } else { 4 }).as_bytes());
            }
            Part::ZoneName if let Some((instant, zone)) = self.instant => {
                out.extend_from_slice(zone.abbreviation_at(instant).as_bytes())
            }
            Part::Offset | Part::OffsetHours | Part::OffsetMinutes => self.write_offset(keyword, out),
            _ => {}
        }
        change_case(&mut out[start..], spelling);
    }

    fn write_offset(&self, keyword: &Keyword, out: &mut Vec<u8>) {
        let start = out.len();
        output::write_offset(self.offset / 60 * 60, keyword.part != Part::Offset, out);
        let colon = out.len().saturating_sub(":00".len());
        match keyword.part {
            Part::OffsetHours => out.truncate(colon),
            Part::OffsetMinutes => _ = out.drain(start..=colon),
            _ if keyword.fill && out[start + 1] == b'0' => _ = out.remove(start + 1),
            _ => {}
        }
    }

    fn write(&self, keyword: &Keyword, out: &mut Vec<u8>) -> Result<()> {
        use Part::*;
        let needs_calendar = matches!(keyword.part, Era | DayName | MonthName | Weekday | IsoWeekday);
        if self.is_interval
            && (needs_calendar || matches!(keyword.part, Offset | OffsetHours | OffsetMinutes | ZoneName))
        {
            bail!(INVALID_DATETIME_FORMAT, "invalid format specification for an interval value");
        }
        let Some((value, width)) = self.number(keyword.part) else {
            self.write_word(keyword, out);
            return Ok(());
        };
        let start = out.len();
        match keyword.part {
            YearWithComma => out.extend_from_slice(format!("{},{:03}", value / 1000, value % 1000).as_bytes()),
            part if keyword.fill && !matches!(part, Fraction(_)) => integer::write(value, out),
            _ if value >= 0 => output::padded(value, width, out),
            part => {
                let sign_takes_a_place = matches!(part, DayOfMonth | DayOfYear | WeekOfYear | Fraction(_));
                out.push(b'-');
                output::padded(value, width.saturating_sub(sign_takes_a_place.into()), out);
            }
        }
        if let Some(capitals) = keyword.ordinal {
            let suffix = ordinal_suffix(as_text(&out[start..]), capitals);
            out.extend_from_slice(suffix.as_bytes());
        }
        Ok(())
    }
}

/// Appends the result of `to_char`. An infinite value and an empty template give NULL.
pub(super) fn format(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let kind = a.ty(0).kind;
    let is_interval = kind == Kind::Interval;
    let sign = if is_interval { a.interval(0).infinity_sign() } else { datetime::infinity_sign(kind, a.int(0)) };
    if sign != 0 || a.bytes(1).is_empty() {
        return out.put(Datum::Null);
    }
    let instant = (kind == Kind::TimestampTz).then(|| (a.int(0), a.environment().time_zone()));
    let offset = instant.map_or(0, |(instant, zone)| zone.offset_at(instant));
    let (date, time) = if is_interval {
        let (interval, months) = (a.interval(0), i64::from(a.interval(0).months));
        (Date { year: months / 12, month: months % 12, day: interval.days.into() }, interval.micros)
    } else {
        let (days, time) = calendar::split(a.int(0) + i64::from(offset) * SECOND);
        (Date::from_days(days), time)
    };
    let fields = Fields { is_interval, date, time, clock: calendar::clock(time), offset, instant };
    let template = a.prepared::<Template>(1, &())?;
    out.push_with(|buffer| {
        for items in template.items.chunks(1 << 10) {
            spend_if_large(ITEM_COST * items.len())?;
            for item in items {
                match item {
                    Item::Keyword(keyword) => fields.write(keyword, buffer)?,
                    Item::Separator(c) | Item::Literal(c) => push_character(*c, buffer),
                }
            }
        }
        Ok(())
    })
}
