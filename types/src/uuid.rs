//! `uuid`, held as its sixteen bytes.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::datetime::{self, SECOND, UNIX_EPOCH};
use crate::stored::at;
use crate::{Builder, Column, Error, Result, Row};

/// Reads 32 hexadecimal digits, perhaps in braces and with a hyphen after any group of four.
pub(crate) fn parse(text: &str) -> Result<[u8; 16]> {
    let read = || {
        let mut rest = text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')).unwrap_or(text);
        let mut bits = 0u128;
        for group in 0..8 {
            rest = rest.strip_prefix('-').filter(|_| group > 0).unwrap_or(rest);
            bits = rest.get(..4)?.chars().try_fold(bits, |bits, c| Some(bits << 4 | u128::from(c.to_digit(16)?)))?;
            rest = &rest[4..];
        }
        rest.is_empty().then_some(bits.to_be_bytes())
    };
    read().ok_or_else(|| Error::invalid_input("uuid", text))
}

pub(crate) fn write(bytes: &[u8], out: &mut Vec<u8>) {
    for group in [0..4, 4..6, 6..8, 8..10, 10..16] {
        crate::bytea::write_hex(&bytes[group], out);
        out.push(b'-');
    }
    out.pop();
}

/// A random value of that version, whose first 60 free bits are `time` if it is given.
fn generate(version: u8, time: Option<u64>, out: &mut Column) -> Result<()> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::internal(format!("could not generate random values: {error}")))?;
    if let Some(time) = time {
        bytes[..8].copy_from_slice(&(time >> 12 << 16 | time & 0xfff).to_be_bytes());
    }
    bytes[6] = bytes[6] & 0x0f | version << 4;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    out.put(&bytes[..])
}

/// Version 7 counts milliseconds since 1970, with twelve bits of fraction. No two values get the same count.
fn generate_ordered(a: &Row<'_>, out: &mut Column) -> Result<()> {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let now = datetime::current_timestamp();
    let shifted = match a.count() {
        0 => now,
        _ => datetime::add_interval(now, a.interval(0), Some(a.environment().time_zone()))?,
    };
    let ticks = |timestamp: i64| (i128::from(timestamp) + i128::from(UNIX_EPOCH * SECOND)) * 4096 / 1000;
    let next = |last: u64| (last + 1).max(ticks(now) as u64);
    let unique = next(LAST.update(Ordering::Relaxed, Ordering::Relaxed, next));
    let time = u64::try_from(i128::from(unique) + ticks(shifted) - ticks(now)).ok().filter(|&time| time < 1 << 60);
    generate(7, Some(time.ok_or_else(|| datetime::out_of_range("timestamp"))?), out)
}

fn version(bytes: &[u8]) -> Option<i64> {
    (bytes[8] >> 6 == 2).then_some((bytes[6] >> 4).into())
}

fn timestamp(bytes: &[u8]) -> Option<i64> {
    /// Version 1 counts tenths of microseconds from 1582-10-15, which is this many days before 2000.
    const GREGORIAN_REFORM: i64 = 152_384;
    let high = u64::from_be_bytes(at(bytes, 0));
    match version(bytes)? {
        1 => Some(
            ((high & 0xfff) << 48 | (high >> 16 & 0xffff) << 32 | high >> 32) as i64 / 10
                - GREGORIAN_REFORM * datetime::DAY,
        ),
        7 => Some((high >> 16) as i64 * 1000 - UNIX_EPOCH * SECOND),
        _ => None,
    }
}

pub(crate) fn declare(b: &mut Builder) {
    b.scalar("gen_random_uuid() uuid", |_, out| generate(4, None, out)).unpredictable();
    b.scalar("uuidv4() uuid", |_, out| generate(4, None, out)).unpredictable();
    b.scalar("uuidv7() uuid", generate_ordered).unpredictable();
    b.scalar("uuidv7(shift interval) uuid", generate_ordered).unpredictable();
    b.scalar("uuid_extract_version(uuid) int2", |a, out| out.put(version(a.bytes(0))));
    b.scalar("uuid_extract_timestamp(uuid) timestamptz", |a, out| out.put(timestamp(a.bytes(0))));
}
