//! Dates, times and intervals.

/// The clock, as a `timestamptz`.
pub fn current_timestamp() -> i64 {
    let since_1970 = std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    since_1970.as_micros() as i64 - 946_684_800_000_000
}

#[derive(Clone, Debug)]
pub struct TimeZone(());

impl TimeZone {
    pub fn utc() -> &'static TimeZone {
        &TimeZone(())
    }

    /// Reads the value of the `TimeZone` setting.
    pub fn from_setting(text: &str) -> Option<TimeZone> {
        text.eq_ignore_ascii_case("utc").then_some(TimeZone(()))
    }

    /// The text of `SHOW TimeZone`.
    pub fn name(&self) -> &str {
        "UTC"
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    pub fn from_bytes(bytes: &[u8]) -> Interval {
        use crate::stored::at;
        let (days, months) = (i32::from_be_bytes(at(bytes, 8)), i32::from_be_bytes(at(bytes, 12)));
        Interval { micros: i64::from_be_bytes(at(bytes, 0)), days, months }
    }

    pub fn span(self) -> i128 {
        (i128::from(self.months) * 30 + i128::from(self.days)) * 86_400_000_000 + i128::from(self.micros)
    }
}

pub(crate) struct TimeTz {
    pub micros: i64,
    pub offset: i32,
}

impl TimeTz {
    pub fn from_bytes(bytes: &[u8]) -> TimeTz {
        use crate::stored::at;
        TimeTz { micros: i64::from_be_bytes(at(bytes, 0)), offset: -i32::from_be_bytes(at(bytes, 8)) }
    }

    pub fn utc_micros(&self) -> i64 {
        self.micros - i64::from(self.offset) * 1_000_000
    }
}
