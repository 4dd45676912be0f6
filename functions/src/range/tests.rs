//! Checks the operators on multiranges against sets of points.

use cottle_types::{Call, PlainEnvironment, Type, Value, compare_datums, find_operator, input_text};
use fastrand::Rng;

use super::samples::LADDERS;

/// A set of the numbers from 0 to 8. Bit 2*n* stands for *n*, and bit 2*n* + 1 for all that lies between it and the
/// next.
type Points = u32;
const POINT_COUNT: u32 = 17;

fn parse(ty: Type, text: &str) -> Value {
    input_text(ty, -1, text, &PlainEnvironment).unwrap_or_else(|error| panic!("{text}: {error}"))
}

/// Reads the set from a text that has a range for each bit, from the highest down.
fn multirange(points: Points) -> Value {
    let piece = |bit: u32| match (bit / 2, bit % 2) {
        (number, 0) => format!("[{number},{number}]"),
        (number, _) => format!("({number},{})", number + 1),
    };
    let pieces: Vec<String> = (0..POINT_COUNT).rev().filter(|bit| points >> bit & 1 == 1).map(piece).collect();
    parse(Type::NUMMULTIRANGE, &format!("{{{}}}", pieces.join(",")))
}

fn apply(symbol: &str, left: Points, right: Points) -> Value {
    let operator = find_operator(symbol, Some(Type::ANYMULTIRANGE), Type::ANYMULTIRANGE).unwrap();
    let result = if operator.result == Type::BOOL { Type::BOOL } else { Type::NUMMULTIRANGE };
    let call = Call::new(&PlainEnvironment, &[Type::NUMMULTIRANGE; 2], result);
    operator.function.evaluate_values(&call, &[multirange(left), multirange(right)]).unwrap()
}

#[test]
fn operators_agree_with_sets_of_points() {
    crate::tests::install();
    let mut random = Rng::with_seed(1);
    let mut any = || (random.u32(..) >> random.u32(15..32) << random.u32(..POINT_COUNT)) & ((1 << POINT_COUNT) - 1);
    for _ in 0..2000 {
        let (a, b) = (any(), any());
        for (symbol, expected) in [("+", a | b), ("*", a & b), ("-", a & !b)] {
            assert_eq!(apply(symbol, a, b), multirange(expected), "{a:b} {symbol} {b:b}");
        }
        let (start, end) = (Points::trailing_zeros, |points: Points| Points::BITS - points.leading_zeros());
        let has_both = a != 0 && b != 0;
        for (symbol, expected) in [
            ("=", a == b),
            ("@>", b & !a == 0),
            ("<@", a & !b == 0),
            ("&&", a & b != 0),
            ("<<", has_both && end(a) <= start(b)),
            (">>", has_both && end(b) <= start(a)),
            ("&<", has_both && end(a) <= end(b)),
            ("&>", has_both && start(a) >= start(b)),
            ("-|-", has_both && (end(a) == start(b) || end(b) == start(a))),
        ] {
            assert_eq!(apply(symbol, a, b), Value::Bool(expected), "{a:b} {symbol} {b:b}");
        }
    }
}

#[test]
fn samples_ascend() {
    crate::tests::install();
    for (name, ladder) in LADDERS {
        let ty = Type::from_name(name).unwrap();
        let values: Vec<Value> = ladder.split(" < ").map(|rung| parse(ty, rung.split(" = ").next().unwrap())).collect();
        let is_below =
            |a: &Value, b: &Value| compare_datums(ty, &a.datum(), &b.datum(), &PlainEnvironment).unwrap().is_lt();
        assert!(values.is_sorted_by(is_below), "{name}");
    }
}
