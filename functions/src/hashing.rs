//! `hashtext` and its kin: Bob Jenkins's lookup3, started as PostgreSQL starts it. Applications keep these values, as
//! the keys of advisory locks and the numbers of shards, so they are PostgreSQL's bit for bit. Under a
//! nondeterministic collation the sort key is hashed, which is the collator's own.

use cottle_types::compare::without_padding;
use cottle_types::{
    Body, Builder, Collating, Column, Datum, Function, KeyOrder, Kind, Result, Row, Type, encode_datum_key,
};

use crate::log_position::{LogPosition, PG_LSN};

fn mix(state: &mut [u32; 3]) {
    for (step, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [this, next, last] = [step % 3, (step + 1) % 3, (step + 2) % 3];
        state[this] = state[this].wrapping_sub(state[last]) ^ state[last].rotate_left(turn);
        state[last] = state[last].wrapping_add(state[next]);
    }
}

fn absorb(state: &mut [u32; 3], block: &[u8; 12]) {
    for (word, bytes) in state.iter_mut().zip(block.as_chunks().0) {
        *word = word.wrapping_add(u32::from_le_bytes(*bytes));
    }
}

fn hash(bytes: &[u8], seed: u64) -> u64 {
    let mut state = [(0x9e37_79b9_u32 + 3_923_095).wrapping_add(bytes.len() as u32); 3];
    if seed != 0 {
        state[0] = state[0].wrapping_add((seed >> 32) as u32);
        state[1] = state[1].wrapping_add(seed as u32);
        mix(&mut state);
    }
    let (blocks, rest) = bytes.as_chunks();
    for block in blocks {
        absorb(&mut state, block);
        mix(&mut state);
    }
    // The lowest byte of the last word is left out.
    let mut last = [0; 12];
    rest.iter().enumerate().for_each(|(at, byte)| last[at + at / 8] = *byte);
    absorb(&mut state, &last);
    for (step, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (this, other) = ((step + 2) % 3, state[(step + 1) % 3]);
        state[this] = (state[this] ^ other).wrapping_sub(other.rotate_left(turn));
    }
    u64::from(state[1]) << 32 | u64::from(state[2])
}

/// A bigint that fits an integer hashes as that does.
fn hash_bigint(number: i64, seed: u64) -> u64 {
    let high = (number >> 32) as u32;
    hash(&(number as u32 ^ if number < 0 { !high } else { high }).to_le_bytes(), seed)
}

/// The hash of an integer, a float, or a value that is held as bytes and is equal only to the same bytes.
pub(crate) fn hash_value(value: &Datum<'_>, kind: Kind, seed: u64) -> u64 {
    match (value.clone(), kind) {
        (Datum::Int(number), Kind::Int8) => hash_bigint(number, seed),
        (Datum::Int(stored), kind) if kind == PG_LSN.kind => {
            hash_bigint(LogPosition::from_stored(stored).0 as i64, seed)
        }
        (Datum::Int(number), _) => hash(&(number as u32).to_le_bytes(), seed),
        (Datum::Float(0.0), _) => seed,
        (Datum::Float(number), _) => hash(&if number.is_nan() { f64::NAN } else { number }.to_le_bytes(), seed),
        (_, Kind::Bpchar) => hash(without_padding(value.bytes()), seed),
        _ => hash(value.bytes(), seed),
    }
}

fn hash_argument(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let seed = a.optional(1).map_or(0, |seed| seed.int() as u64);
    let hashed = if a.ty(0).collation.is_deterministic() {
        hash_value(&a.datum(0), a.ty(0).kind, seed)
    } else {
        let mut key = Vec::new();
        encode_datum_key(a.ty(0), &a.datum(0), KeyOrder::default(), a.environment(), &mut key)?;
        hash(&key, seed)
    };
    if a.count() == 1 { out.put(hashed as i32) } else { out.put(hashed as i64) }
}

/// Declares a type's hash function, and the `extended` one that takes a seed and gives 64 bits.
pub(crate) fn declare_for(b: &mut Builder, name: &'static str, extended: &'static str, ty: Type) {
    for (name, arguments, result) in [(name, &[ty][..], Type::INT4), (extended, &[ty, Type::INT8], Type::INT8)] {
        let function = b.add(Function::typed(name, arguments, result, Body::Row(hash_argument)));
        if ty.is_collatable() {
            function.collating(Collating::Equality);
        }
    }
}

pub(crate) fn declare(b: &mut Builder) {
    for (name, extended, ty) in [
        ("hashtext", "hashtextextended", Type::TEXT),
        ("hashbpchar", "hashbpcharextended", Type::BPCHAR),
        ("hashname", "hashnameextended", Type::NAME),
        ("hashbytea", "hashbyteaextended", Type::BYTEA),
        ("hashint2", "hashint2extended", Type::INT2),
        ("hashint4", "hashint4extended", Type::INT4),
        ("hashint8", "hashint8extended", Type::INT8),
        ("hashoid", "hashoidextended", Type::OID),
        ("hashfloat4", "hashfloat4extended", Type::FLOAT4),
        ("hashfloat8", "hashfloat8extended", Type::FLOAT8),
        ("uuid_hash", "uuid_hash_extended", Type::UUID),
    ] {
        declare_for(b, name, extended, ty);
    }
}
