//! Days since 2000-01-01 as years, months and days, and back. Year 0 is 1 BC.

use cottle_types::time::ERA;

use super::{DAY, HOUR, MINUTE, SECOND};

pub(crate) const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(crate) const DAY_NAMES: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

/// Counting years from March puts the leap day last. This is 2000-03-01.
const FIRST_MARCH: i64 = 60;

/// A day of the proleptic Gregorian calendar, as fields. Months and days count from 1, and the year 0 is 1 BC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Date {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

/// The length of a month, which is numbered from 1. February's depends on the year.
pub(crate) fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// The number of a day. `day` may run past its month.
#[inline]
pub(crate) fn days(year: i64, month: i64, day: i64) -> i64 {
    let (year, month) = if month > 2 { (year - 2000, month - 3) } else { (year - 2001, month + 9) };
    let in_era = year.rem_euclid(400);
    year.div_euclid(400) * ERA + in_era * 365 + in_era / 4 - in_era / 100 + (153 * month + 2) / 5 + day - 1
        + FIRST_MARCH
}

impl Date {
    /// The date that is so many days after 2000-01-01.
    #[inline]
    pub fn from_days(days: i64) -> Date {
        let (era, in_era) = ((days - FIRST_MARCH).div_euclid(ERA), (days - FIRST_MARCH).rem_euclid(ERA) as u32);
        let year = (in_era - in_era / 1460 + in_era / 36_524 - in_era / 146_096) / 365;
        let in_year = in_era - (365 * year + year / 4 - year / 100);
        let month = (5 * in_year + 2) / 153;
        Date {
            year: 2000 + 400 * era + i64::from(year) + i64::from(month >= 10),
            month: i64::from((month + 2) % 12 + 1),
            day: i64::from(in_year - (153 * month + 2) / 5 + 1),
        }
    }

    /// The number of days since 2000-01-01.
    pub fn days(self) -> i64 {
        days(self.year, self.month, self.day)
    }

    /// Whether the year has this month and day. The year's own range is not checked.
    pub fn is_valid(self) -> bool {
        (1..=12).contains(&self.month) && (1..=days_in_month(self.year, self.month)).contains(&self.day)
    }

    /// The day's number within its year, from 1.
    pub fn day_of_year(self) -> i64 {
        self.days() - days(self.year, 1, 0)
    }

    /// The same day of another month, or that month's last.
    pub fn plus_months(self, months: i64) -> Date {
        let total = self.year * 12 + self.month - 1 + months;
        let (year, month) = (total.div_euclid(12), total.rem_euclid(12) + 1);
        Date { year, month, day: self.day.min(days_in_month(year, month)) }
    }
}

/// The year as people count it, within its era.
pub(crate) fn year_of_era(year: i64) -> i64 {
    if year > 0 { year } else { 1 - year }
}

/// Sunday is 0.
pub(crate) fn weekday(days: i64) -> i64 {
    (days + 6).rem_euclid(7)
}

/// Monday is 1 and Sunday 7.
pub(crate) fn iso_weekday(days: i64) -> i64 {
    (days + 5).rem_euclid(7) + 1
}

/// The Monday that starts an ISO year.
pub(crate) fn iso_year_start(year: i64) -> i64 {
    let fourth = days(year, 1, 4);
    fourth - iso_weekday(fourth) + 1
}

/// The ISO year and week, which are those of the week's Thursday.
pub(crate) fn iso_week(days: i64) -> (i64, i64) {
    let thursday = Date::from_days(days - iso_weekday(days) + 4);
    (thursday.year, (thursday.day_of_year() + 6) / 7)
}

/// A timestamp's day, and its time within that day.
#[inline]
pub(crate) fn split(micros: i64) -> (i64, i64) {
    (micros.div_euclid(DAY), micros.rem_euclid(DAY))
}

/// The microseconds since 2000-01-01 of a day and a time of day. The result is too wide to overflow.
pub(crate) fn join(days: i64, micros: i64) -> i128 {
    i128::from(days) * i128::from(DAY) + i128::from(micros)
}

/// Hours, minutes, seconds and microseconds, each with the sign of the whole.
#[inline]
pub(crate) fn clock(micros: i64) -> [i64; 4] {
    [micros / HOUR, micros / MINUTE % 60, micros / SECOND % 60, micros % SECOND]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_day_by_day_agrees() {
        let (mut date, mut number) = (Date { year: -801, month: 1, day: 1 }, days(-801, 1, 1));
        while date.year < 2401 {
            assert_eq!((Date::from_days(number), date.days()), (date, number));
            let next = Date { day: date.day + 1, ..date };
            date = if next.is_valid() { next } else { Date { day: 1, ..date }.plus_months(1) };
            number += 1;
        }
        assert_eq!((days(2000, 1, 1), weekday(0), iso_week(0)), (0, 6, (1999, 52)));
    }
}
