//! Time zones: those of the built-in IANA database, and POSIX specifications.

use std::sync::{Arc, LazyLock};

use jiff::Timestamp;

use super::{ERA, SECOND, UNIX_EPOCH};

/// Offsets are in seconds east of Greenwich.
#[derive(Clone, Debug)]
pub struct TimeZone {
    name: Arc<str>,
    rules: Rules,
}

/// A zone's name says what its rules are.
impl PartialEq for TimeZone {
    fn eq(&self, other: &TimeZone) -> bool {
        self.name == other.name
    }
}

impl Eq for TimeZone {}

impl std::hash::Hash for TimeZone {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// How a zone's offset from UTC follows from the time.
#[derive(Clone, Debug)]
enum Rules {
    Fixed { offset: i32, abbreviation: Arc<str> },
    Changing(jiff::tz::TimeZone),
}

/// An instant that the zone database can look up, with the same rules as the one that many seconds after 2000.
fn instant(seconds: i64) -> Timestamp {
    const CYCLE: i64 = ERA * 86_400;
    let seconds = if seconds > 2 * CYCLE { CYCLE + seconds % CYCLE } else { seconds.max(-2 * CYCLE) };
    Timestamp::from_second(seconds + UNIX_EPOCH).expect("the instant is within a millennium of 2000")
}

impl TimeZone {
    /// The zone named `UTC`, which is made once and shared.
    pub fn utc() -> &'static TimeZone {
        static UTC: LazyLock<TimeZone> = LazyLock::new(|| TimeZone::constant("UTC", "UTC", 0));
        &UTC
    }

    /// A zone whose offset never changes.
    pub fn constant(name: &str, abbreviation: &str, offset: i32) -> TimeZone {
        TimeZone { name: name.into(), rules: Rules::Fixed { offset, abbreviation: abbreviation.into() } }
    }

    /// A zone of the database, in any case, or a POSIX specification.
    pub fn named(name: &str) -> Option<TimeZone> {
        if name.eq_ignore_ascii_case("utc") {
            return Some(TimeZone::utc().clone());
        }
        let Some((zone, name)) = jiff::tz::db().get(name).ok().and_then(|zone| {
            let name = zone.iana_name()?.into();
            Some((zone, name))
        }) else {
            return TimeZone::posix(&name.to_ascii_uppercase());
        };
        let rules = match zone.following(Timestamp::MIN).next() {
            Some(_) => Rules::Changing(zone.clone()),
            None => {
                let info = zone.to_offset_info(Timestamp::MIN);
                Rules::Fixed { offset: info.offset().seconds(), abbreviation: info.abbreviation().into() }
            }
        };
        Some(TimeZone { name, rules })
    }

    /// `NAME hours-west [SUMMER-NAME [,rules]]`. Without rules, summer time follows those of the United States.
    fn posix(text: &str) -> Option<TimeZone> {
        let (abbreviation, rest) = match text.strip_prefix('<') {
            Some(quoted) => quoted.split_once('>')?,
            None => text.split_at(text.find(|c: char| c.is_ascii_digit() || "+-,".contains(c))?),
        };
        let (negative, rest) = crate::numeric::split_sign(rest);
        let (clock, summer) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != ':').unwrap_or(rest.len()));
        if !summer.is_empty() {
            let rules = if summer.contains(',') { "" } else { ",M3.2.0,M11.1.0" };
            let zone = jiff::tz::TimeZone::posix(&format!("{text}{rules}")).ok()?;
            return Some(TimeZone { name: text.into(), rules: Rules::Changing(zone) });
        }
        let mut units = [(3600, 167), (60, 59), (1, 60)].into_iter();
        let west = clock.split(':').try_fold(0, |sum, part| {
            let (unit, most) = units.next()?;
            Some(sum + unit * part.parse::<i32>().ok().filter(|&count| count <= most)?)
        })?;
        Some(TimeZone::constant(text, abbreviation, if negative { west } else { -west }))
    }

    /// Every zone of the database.
    pub fn all() -> impl Iterator<Item = TimeZone> {
        jiff::tz::db().available().filter_map(|name| TimeZone::named(name.as_str()))
    }

    /// Whether local time is UTC at every instant.
    pub fn is_always_utc(&self) -> bool {
        self.offset_at(0) == 0
            && match &self.rules {
                Rules::Fixed { .. } => true,
                Rules::Changing(zone) => {
                    zone.following(Timestamp::MIN).all(|change| change.offset().is_zero())
                        && zone.to_offset(Timestamp::MIN).is_zero()
                }
            }
    }

    /// Whether daylight saving time is in force at this instant.
    pub fn is_summer_at(&self, utc: i64) -> bool {
        matches!(&self.rules, Rules::Changing(zone) if zone.to_offset_info(instant(utc.div_euclid(SECOND))).dst().is_dst())
    }

    /// The text of `SHOW TimeZone`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The zone's offset in seconds east of Greenwich, if it was defined as a constant one.
    pub fn fixed_offset(&self) -> Option<i32> {
        if let Rules::Fixed { offset, .. } = self.rules { Some(offset) } else { None }
    }

    #[inline]
    fn offset_at_second(&self, seconds: i64) -> i32 {
        match &self.rules {
            Rules::Fixed { offset, .. } => *offset,
            Rules::Changing(zone) => zone.to_offset(instant(seconds)).seconds(),
        }
    }

    /// The offset in force at a `timestamptz`.
    #[inline]
    pub fn offset_at(&self, utc: i64) -> i32 {
        self.offset_at_second(utc.div_euclid(SECOND))
    }

    /// What the zone calls its time at this instant, such as `CET` or `CEST`.
    pub fn abbreviation_at(&self, utc: i64) -> String {
        match &self.rules {
            Rules::Fixed { abbreviation, .. } => abbreviation.to_string(),
            Rules::Changing(zone) => zone.to_offset_info(instant(utc.div_euclid(SECOND))).abbreviation().to_owned(),
        }
    }

    /// The offset of a local time. One that a change skips has the offset before it; one that it repeats, that after.
    pub fn offset_of_local(&self, local: i128) -> i32 {
        let seconds = local.div_euclid(SECOND.into()) as i64;
        let (before, after) = (self.offset_at_second(seconds - 86_400), self.offset_at_second(seconds + 86_400));
        if before == after || self.offset_at_second(seconds - i64::from(after)) == after { after } else { before }
    }

    /// The local time of a finite `timestamptz`. It may lie just outside the range of timestamps.
    pub fn to_local(&self, utc: i64) -> i64 {
        utc + i64::from(self.offset_at(utc)) * SECOND
    }

    /// The instant at which the zone's clocks show `local`, by [`offset_of_local`](Self::offset_of_local).
    pub fn to_utc(&self, local: i128) -> i128 {
        local - i128::from(self.offset_of_local(local)) * i128::from(SECOND)
    }

    /// What an abbreviation last meant here before an instant, or else what it first came to mean.
    pub fn meaning_of(&self, abbreviation: &str, utc: i64) -> Option<i32> {
        /// No zone has changed more often than this.
        const HISTORY: usize = 400;
        let zone = match &self.rules {
            Rules::Fixed { offset, abbreviation: own } => {
                return own.eq_ignore_ascii_case(abbreviation).then_some(*offset);
            }
            Rules::Changing(zone) => zone,
        };
        let at = instant(utc.div_euclid(SECOND));
        let changes = zone.preceding(at).take(HISTORY).map(|change| change.timestamp());
        let later = zone.following(at).take(HISTORY).map(|change| change.timestamp());
        let mut periods = [at].into_iter().chain(changes).chain([instant(i64::MIN)]).chain(later);
        periods.find_map(|start| {
            let info = zone.to_offset_info(start);
            info.abbreviation().eq_ignore_ascii_case(abbreviation).then(|| info.offset().seconds())
        })
    }
}
