use std::cmp::Ordering;

use cottle_types::{
    Column, KeyOrder, PlainEnvironment, Type, Value, compare_datums, decode_key, encode_datum_key, key_is_decodable,
    key_length,
};
use fastrand::Rng;

use super::samples::Ladder;
use super::{for_each_seed, parse, pick};

fn key(ty: Type, value: &Value, order: KeyOrder) -> Vec<u8> {
    let mut key = Vec::new();
    encode_datum_key(ty, &value.datum(), order, &PlainEnvironment, &mut key).unwrap();
    key
}

fn assert_order(ty: Type, a: &Value, b: &Value, expected: Ordering) {
    assert_eq!(compare_datums(ty, &a.datum(), &b.datum(), &PlainEnvironment).unwrap(), expected, "{ty}: {a:?}, {b:?}");
    assert_eq!(key(ty, a, KeyOrder::ASCENDING).cmp(&key(ty, b, KeyOrder::ASCENDING)), expected, "{ty}: {a:?}, {b:?}");
    assert_eq!(key(ty, b, KeyOrder::DESCENDING).cmp(&key(ty, a, KeyOrder::DESCENDING)), expected, "{ty}: {a:?}, {b:?}");
}

fn any_order(random: &mut Rng) -> KeyOrder {
    KeyOrder { descending: random.bool(), nulls_first: random.bool() }
}

#[test]
fn keys_and_comparisons_follow_each_types_order() {
    for Ladder { ty, rungs } in Ladder::ordered() {
        for (rank, text) in &rungs {
            for (other_rank, other) in &rungs {
                assert_order(ty, &parse(ty, text), &parse(ty, other), rank.cmp(other_rank));
            }
        }
    }
}

#[test]
fn random_numbers_sort_as_they_compare() {
    let integer = |random: &mut Rng| random.i64(..) >> random.u32(..64);
    for_each_seed(|random| {
        let (a, b) = (integer(random), integer(random));
        assert_order(Type::INT8, &a.into(), &b.into(), a.cmp(&b));
        let (x, y) = (f64::from_bits(random.u64(..)), a as f64);
        assert_order(Type::FLOAT8, &x.into(), &y.into(), x.partial_cmp(&y).unwrap_or(Ordering::Greater));
        let (p, q, shift) = (random.u32(..19), random.u32(..19), random.i32(-40..40));
        let decimal = |digits, exponent: u32| parse(Type::NUMERIC, &format!("{digits}e{}", exponent as i32 + shift));
        let whole = |digits, exponent| i128::from(digits) * 10i128.pow(exponent);
        assert_order(Type::NUMERIC, &decimal(a, p), &decimal(b, q), whole(a, p).cmp(&whole(b, q)));
    });
}

#[test]
fn keys_of_several_columns_sort_column_by_column() {
    let ladders = Ladder::ordered();
    for_each_seed(|random| {
        let (mut left, mut right, mut expected) = (Vec::new(), Vec::new(), Ordering::Equal);
        for _ in 0..3 {
            let (ladder, order) = (pick(random, &ladders), any_order(random));
            let a = ladder.sample(random);
            let b = if random.bool() { a.clone() } else { ladder.sample(random) };
            left.extend(key(ladder.ty, &a.1, order));
            right.extend(key(ladder.ty, &b.1, order));
            expected = expected.then(match (a.0, b.0) {
                (Some(a), Some(b)) if order.descending => b.cmp(&a),
                (Some(a), Some(b)) => a.cmp(&b),
                (a, b) if order.nulls_first => a.is_some().cmp(&b.is_some()),
                (a, b) => a.is_none().cmp(&b.is_none()),
            });
        }
        assert_eq!(left.cmp(&right), expected);
    });
}

#[test]
fn a_key_knows_its_end_and_gives_its_value_back() {
    let ladders = Ladder::ordered();
    for_each_seed(|random| {
        for ladder in &ladders {
            let (ty, value, order) = (ladder.ty, ladder.sample(random).1, any_order(random));
            let key = key(ty, &value, order);
            let followed = [&key[..], &random.u32(..).to_le_bytes()].concat();
            assert_eq!(key_length(ty, &followed, order).unwrap(), key.len(), "{ty}: {value:?}");
            if key_is_decodable(ty) {
                let mut column = Column::of(ty);
                decode_key(ty, &followed, order, &mut column).unwrap();
                assert_eq!(column.value(0), value);
            }
        }
    });
}
