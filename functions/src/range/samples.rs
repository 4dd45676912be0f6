//! Ranges and multiranges in ascending order, for the tests of keys, records and damaged input.

/// ` < ` separates values, and ` = ` separates spellings of equal ones.
pub(crate) const LADDERS: &[(&str, &str)] = &[
    (
        "int4range",
        "empty = (1,2) < (,0) < (,) = [,] < [-2147483648,0) < [0,1) = (-1,0] < [0,300) < [0,) < [1,2147483647)",
    ),
    ("int8range", "empty < (,1] < [-9223372036854775808,9223372036854775807) < [0,1) < [0,) < (0,4294967296]"),
    (
        "numrange",
        "empty < (,1) < (,1] < [-Infinity,0] < [1,1] = [1.0,1.00] < [1,2) < [1,NaN] < [1,) < (1,2) < [1e300,)",
    ),
    (
        "daterange",
        "empty < (,epoch) < [-infinity,infinity) < [-infinity,infinity] < (-infinity,) < [2024-02-29,5874897-12-31)",
    ),
    ("tsrange", r#"empty < (,) < [-infinity,epoch] < ["2024-02-29 01:02:03.5",infinity) < ("2024-02-29 01:02:03.5",)"#),
    ("tstzrange", r#"empty < (,infinity] < ["2024-07-01 12:00+00",) = ["2024-07-01 14:00+02",) < [infinity,infinity]"#),
    (
        "int4multirange",
        "{} = {empty} < {(,0),[5,6)} < {(,)} < {[1,2)} < {[1,2),[3,4)} < {[1,3)} = {[2,3),[1,2)} < {[1,)}",
    ),
    ("int8multirange", "{} < {(,)} < {[0,1),[4294967296,)} < {[0,2)}"),
    ("nummultirange", "{} < {[1,2)} < {[1,2),(2,3)} < {[1,2]} = {[1.0,1.5),[1.5,2.0]} < {(1,2),[3,3],[1e300,)}"),
    ("datemultirange", "{} < {(,epoch),[2024-02-29,infinity]} < {[epoch,epoch]}"),
    ("tsmultirange", "{} < {[-infinity,epoch),(epoch,)} < {[epoch,infinity]}"),
    ("tstzmultirange", r#"{} < {(,epoch],["2024-07-01 12:00+00",)} < {(epoch,)}"#),
    ("_int4range", r#"{} < {empty} < {empty,"(,)"} < {"[1,2)"} = {"[1,1]"} < {NULL}"#),
];
