//! `uuid`, held as its sixteen bytes.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};

use ::uuid::{Uuid, Variant};
use cottle_types::stored::at;
use cottle_types::{BinaryForm, Builder, Column, Error, Kind, Order, Result, Row, TypeOperations, write_stored};

use crate::datetime::{self, SECOND, UNIX_EPOCH};

/// Reads 32 hexadecimal digits, perhaps in braces and with a hyphen after any group of four. That is more than
/// the standard allows, and the `uuid` crate reads.
fn parse(text: &str) -> Result<[u8; 16]> {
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

fn stored(bytes: &[u8]) -> Uuid {
    Uuid::from_bytes(at(bytes, 0))
}

/// Bytes from the operating system's generator.
pub fn random_bytes<const COUNT: usize>() -> Result<[u8; COUNT]> {
    let mut bytes = [0; COUNT];
    getrandom::fill(&mut bytes)
        .map_err(|cause| Error::internal(format!("could not generate random values: {cause}")))?;
    Ok(bytes)
}

/// The same, out of a store that the thread refills with one system call for many values. No byte is given twice.
#[inline(never)]
#[expect(clippy::disallowed_methods, reason = "it is not inlined, and does not pause")]
fn noise<const COUNT: usize>() -> Result<[u8; COUNT]> {
    const STORE: usize = 1024;
    thread_local!(static UNUSED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    UNUSED.with_borrow_mut(|unused| {
        if unused.len() < COUNT {
            unused.extend_from_slice(&random_bytes::<STORE>()?);
        }
        let kept = unused.len() - COUNT;
        let bytes = at(unused, kept);
        unused.truncate(kept);
        Ok(bytes)
    })
}

/// The body of a function that gives a UUID of version 4.
pub fn random_uuid(_: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(&::uuid::Builder::from_random_bytes(noise()?).as_uuid().as_bytes()[..])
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
    let time = time.ok_or_else(|| datetime::out_of_range("timestamp"))?;
    let mut counter_and_noise: [u8; 10] = noise()?;
    counter_and_noise[..2].copy_from_slice(&(time as u16 & 0xfff).to_be_bytes());
    out.put(&::uuid::Builder::from_unix_timestamp_millis(time >> 12, &counter_and_noise).as_uuid().as_bytes()[..])
}

fn version(uuid: Uuid) -> Option<usize> {
    (uuid.get_variant() == Variant::RFC4122).then(|| uuid.get_version_num())
}

fn timestamp(uuid: Uuid) -> Option<i64> {
    /// Version 1 counts tenths of microseconds from 1582-10-15, which is this many days before 2000.
    const GREGORIAN_REFORM: i64 = 152_384;
    match version(uuid)? {
        1 => Some(uuid.get_timestamp()?.to_gregorian().0 as i64 / 10 - GREGORIAN_REFORM * datetime::DAY),
        7 => Some((uuid.as_u128() >> 80) as i64 * 1000 - UNIX_EPOCH * SECOND),
        _ => None,
    }
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(&parse(text)?[..]),
    write_text: |_, value, out| {
        out.extend_from_slice(stored(value.bytes()).hyphenated().encode_lower(&mut Uuid::encode_buffer()).as_bytes());
        Ok(())
    },
    binary: BinaryForm::Own { read: |_, reader, out| out.put(reader.take(16)?), write: write_stored },
    order: Order::Stored,
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Uuid], &OPERATIONS);
    b.scalar("gen_random_uuid() uuid", random_uuid).unpredictable();
    b.scalar("uuidv4() uuid", random_uuid).unpredictable();
    b.scalar("uuidv7() uuid", generate_ordered).unpredictable();
    b.scalar("uuidv7(shift interval) uuid", generate_ordered).unpredictable();
    b.scalar("uuid_extract_version(uuid) int2", |a, out| out.put(version(stored(a.bytes(0)))));
    b.scalar("uuid_extract_timestamp(uuid) timestamptz", |a, out| out.put(timestamp(stored(a.bytes(0)))));
}
