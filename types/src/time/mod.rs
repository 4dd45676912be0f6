//! What every layer knows of time: the clock, zones and intervals. Times count microseconds from 2000-01-01.

mod interval;
mod zone;

pub use interval::Interval;
pub use zone::TimeZone;

/// The calendar repeats every 400 years, which have this many days.
pub const ERA: i64 = 146_097;

/// A second, in microseconds.
pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// 2000-01-01, in seconds since 1970.
pub const UNIX_EPOCH: i64 = 946_684_800;
/// The clock, as a `timestamptz`.
pub fn current_timestamp() -> i64 {
    let since_1970 = std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    since_1970.as_micros() as i64 - UNIX_EPOCH * SECOND
}
