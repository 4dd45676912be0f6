//! The ways in which a setting, a value or an argument names a time zone.

use std::sync::LazyLock;

use cottle_types::{Error, PlainEnvironment, Prepare, Result, TimeZone, as_text};
use hashbrown::HashMap;

use super::abbreviations::{CHANGING, FIXED};
use super::{Interval, SECOND};

/// The widest offset that a zone may have, in seconds: a week.
const WIDEST_OFFSET: i32 = 168 * 3600;

/// Each abbreviation that input accepts, with the offset that it means now.
pub fn zone_abbreviations(environment: &dyn cottle_types::Environment) -> impl Iterator<Item = (&'static str, i32)> {
    let words = FIXED
        .iter()
        .map(|entry| entry.1)
        .chain(CHANGING.iter().map(|entry| entry.1))
        .flat_map(|words| words.split(' '));
    words.filter_map(|word| {
        Some((word, Zone::abbreviation(word, environment.time_zone())?.offset_at(environment.transaction_time())))
    })
}

/// The zone that is always this many seconds east of Greenwich.
pub(crate) fn fixed_zone(offset: i32) -> TimeZone {
    let [east, west] = [offset, -offset].map(|offset| {
        let mut text = Vec::new();
        super::output::write_offset(offset, false, &mut text);
        String::from_utf8_lossy(&text).into_owned()
    });
    TimeZone::constant(&format!("<{east}>{west}"), &east, offset)
}

/// Reads the value of the `TimeZone` setting: a name, a POSIX specification, hours east, or `INTERVAL '...'`.
pub fn zone_from_setting(text: &str) -> Option<TimeZone> {
    let seconds = if let Some(quoted) = text.to_ascii_lowercase().strip_prefix("interval") {
        let literal = quoted.trim().strip_prefix('\'')?.strip_suffix('\'')?;
        let interval = super::interval_input::parse(literal, -1, &PlainEnvironment).ok()?;
        (interval.months == 0 && interval.days == 0).then_some((interval.micros / SECOND) as f64)?
    } else if let Ok(hours) = text.trim().parse::<f64>() {
        hours * 3600.0
    } else {
        return TimeZone::named(text);
    };
    (seconds.abs() < WIDEST_OFFSET.into()).then(|| fixed_zone(seconds as i32))
}

/// The zone of an abbreviation whose offset has changed over time.
fn changing_zone(word: &str) -> Option<&'static str> {
    CHANGING.iter().find(|(_, words)| words.split(' ').any(|known| known == word)).map(|(name, _)| *name)
}

/// A zone as a value or an argument names it.
#[derive(Clone, Debug)]
pub(crate) enum Zone {
    Offset(i32),
    Named(TimeZone),
    /// An abbreviation whose offset depends on the date.
    Abbreviation(TimeZone, String),
}

impl Zone {
    /// An abbreviation, in lower case. Those that the session's own zone uses come first.
    pub fn abbreviation(word: &str, session: &TimeZone) -> Option<Zone> {
        static OFFSETS: LazyLock<HashMap<&str, i32>> = LazyLock::new(|| {
            FIXED.iter().flat_map(|&(minutes, words)| words.split(' ').map(move |word| (word, minutes * 60))).collect()
        });
        if matches!(word, "z" | "utc") {
            return Some(Zone::Offset(0));
        }
        if word.len() <= 6 && word.bytes().all(|c| c.is_ascii_alphabetic()) && session.meaning_of(word, 0).is_some() {
            return Some(Zone::Abbreviation(session.clone(), word.to_owned()));
        }
        if let Some(&offset) = OFFSETS.get(word) {
            return Some(Zone::Offset(offset));
        }
        Some(Zone::Abbreviation(TimeZone::named(changing_zone(word)?)?, word.to_owned()))
    }

    /// The zone of `AT TIME ZONE 'name'`.
    pub fn from_name(name: &str, session: &TimeZone) -> Result<Zone> {
        let zone =
            Zone::abbreviation(&name.to_ascii_lowercase(), session).or_else(|| TimeZone::named(name).map(Zone::Named));
        zone.ok_or_else(|| unknown_zone(name))
    }

    /// The zone of `AT TIME ZONE INTERVAL '...'`.
    pub fn from_interval(interval: Interval) -> Result<Zone> {
        match i32::try_from(interval.micros / SECOND) {
            Ok(offset) if interval.months == 0 && interval.days == 0 => Ok(Zone::Offset(offset)),
            _ => Err(Error::invalid_parameter(
                "an interval time zone must be finite and must not include months or days",
            )),
        }
    }

    /// The seconds east of Greenwich at this instant.
    pub fn offset_at(&self, utc: i64) -> i32 {
        match self {
            Zone::Offset(offset) => *offset,
            Zone::Named(zone) => zone.offset_at(utc),
            Zone::Abbreviation(zone, word) => zone.meaning_of(word, utc).unwrap_or_else(|| zone.offset_at(utc)),
        }
    }

    /// The seconds east of Greenwich when the zone's clocks show `local`.
    pub fn offset_of_local(&self, local: i128) -> i32 {
        match self {
            Zone::Offset(offset) => *offset,
            Zone::Named(zone) => zone.offset_of_local(local),
            Zone::Abbreviation(zone, word) => {
                let utc = zone.to_utc(local).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
                zone.meaning_of(word, utc).unwrap_or_else(|| zone.offset_of_local(local))
            }
        }
    }

    /// The instant at which the zone's clocks show `local`.
    pub fn to_utc(&self, local: i128) -> i128 {
        local - i128::from(self.offset_of_local(local)) * i128::from(SECOND)
    }

    /// The zone as a session could have it. An abbreviation whose meaning has changed gives the whole zone that it
    /// belongs to.
    pub fn into_time_zone(self) -> TimeZone {
        match self {
            Zone::Offset(offset) => fixed_zone(offset),
            Zone::Abbreviation(_, ref word) if changing_zone(word).is_none() => fixed_zone(self.offset_at(0)),
            Zone::Named(zone) | Zone::Abbreviation(zone, _) => zone,
        }
    }
}

/// The zone that a text argument names, given the session's, whose abbreviations come first.
pub(super) struct NamedZone {
    pub zone: Zone,
    /// See [`Zone::into_time_zone`].
    pub whole: TimeZone,
}

impl Prepare for NamedZone {
    type Options = TimeZone;

    fn prepare(name: &[u8], session: &TimeZone) -> Result<NamedZone> {
        let zone = Zone::from_name(as_text(name), session)?;
        Ok(NamedZone { whole: zone.clone().into_time_zone(), zone })
    }
}

/// The error for a name that is no zone and no abbreviation.
pub(super) fn unknown_zone(name: &str) -> Error {
    Error::invalid_parameter(format!("time zone \"{name}\" not recognized"))
}
