//! Values of each type in PostgreSQL's ascending order, which is the model for keys.

use cottle_types::{Type, Value};
use fastrand::Rng;

use super::{parse, pick};

/// ` < ` separates values, and ` = ` separates spellings of equal ones.
const LADDERS: &[(&str, &str)] = &[
    ("bool", "f < t"),
    ("int2", "-32768 < -257 < -256 < -1 < 0 < 1 < 2 < 237 < 238 < 32767"),
    ("int4", "-2147483648 < -65537 < -2 < -1 < 0 < 1 < 2 < 3 < 7 < 255 < 256 < 2000 < 2147483647"),
    ("int8", "-9223372036854775808 < -4294967296 < -1 < 0 < 1 < 5 < 4294967295 < 9223372036854775807"),
    ("oid", "0 < 23 < 2147483648 < 4294967295"),
    ("tid", "(0,0) < (0,65535) < (1,0) < (4294967295,1)"),
    ("char", " < A < a < \\377"),
    ("float4", "-Infinity < -3e38 < -1 < -0 = 0 < 1e-45 < 1.5 < 3e38 < Infinity < NaN"),
    ("float8", "-Infinity < -1e308 < -1 < -5e-324 < -0 = 0 < 0.5 < 1 < 90 < 1e19 < 1e308 < Infinity < NaN"),
    (
        "numeric",
        "-Infinity < -1e100 < -9223372036854775808 < -10.5 < -10 < -1e-30 < 0 = 0.000 < 1e-30 < 0.1 < 0.11 \
         < 1 = 1.00 = 1.0000000000000000000000 < 9.99 < 10 < 9223372036854775807 < 9223372036854775808 < Infinity < NaN",
    ),
    (
        "text",
        " < \u{1} < %_\\ < %s %2$L %-*I < (a|b)*\\1{2,} < 12 < 2024-02-29 < A < DDD IW J HH12 MS TZH FMMonth Y,YYY RM \
         < Europe/Paris < FM9G999D09S < RN < YYYY-MM-DD < a < a  < ab < base64 < day < epoch < g < week < é < 😀",
    ),
    ("bpchar", " =   < a = a   < a b < b"),
    ("caseless", " < \u{1} < a = A < B < é = É"),
    ("tag", " < \u{1} < \u{1}\u{1} < A < a < ab"),
    ("_tag", r#"{} < {""} < {a} < {a,""} < {ab} < {NULL}"#),
    ("grams", "-5 < 0 < 300 < 9223372036854775807"),
    ("date_pair", "2020-01-01/2021-01-01 = Jan 1, 2020/2021-01-01 < 2020-01-01/infinity < 2020-01-02/epoch"),
    ("_date_pair", "{} < {2020-01-01/2021-01-01} < {2020-01-01/2021-01-01,epoch/epoch} < {2020-01-02/epoch}"),
    ("name", " < A < a < ab"),
    ("bytea", "\\x < \\x00 < \\x0000 < \\x0001 < \\x01 < \\x0100 < \\x02 < \\x61 < \\xff < \\xffff"),
    ("varbit", " < 0 < 00 < 01 < 1 < 100000001"),
    ("bit", "0 < 0110 < 1"),
    (
        "date",
        "-infinity < 4714-11-24 BC < 0001-12-31 BC < 1999-12-31 < 2024-02-29 = Feb 29, 2024 < 5874897-12-31 < infinity",
    ),
    ("time", "00:00 = allballs < 00:00:00.000001 < 1:30 pm < 24:00"),
    ("timetz", "00:00+15:59 < 13:00+01 < 12:00+00 < 11:00-01 < 24:00-15:59"),
    (
        "timestamp",
        "-infinity < 4714-11-24 BC < epoch < 2024-02-29T01:02:03.5 < 294276-12-31 23:59:59.999999 < infinity",
    ),
    (
        "timestamptz",
        "-infinity < 4714-11-24 00:00+00 BC < 2024-07-01 12:00+00 = 2024-07-01 14:00 Europe/Paris \
         < 294276-12-31 23:59:59.999999+00 < infinity",
    ),
    (
        "interval",
        "-infinity < -2147483648 months < -1 day < 0 = 1 day -24:00 < 0.000001 < 1 mon = 30 days = PT720H < 1-2 3 4:05:06 \
         < 2562047788:00:54.775807 < 2147483647 days < 2147483647 months < infinity",
    ),
    (
        "uuid",
        "00000000-0000-0000-0000-000000000000 < 017f22e2-79b0-7cc3-98c4-dc0c0c07398f \
         < {FFFFFFFFFFFF1FFFBFFFFFFFFFFFFFFF} = ffffffff-ffff-1fff-bfff-ffffffffffff",
    ),
    (
        "inet",
        "0.0.0.0/0 < 10.0.0.0/8 < 10.0.0.1/8 < 10.0.0.0/9 < 10.0.0.0 < 255.255.255.255 < ::/0 < ::1 < ::ffff:1.2.3.4",
    ),
    ("cidr", "0/0 < 10/8 = 10.0.0.0/8 < 10.1 < 2001:db8::/32"),
    ("money", "-92233720368547758.08 < ($1) = -1.00 < 0 < .005 = $0.01 < 1,000 < 92233720368547758.07"),
    ("macaddr", "000000000000 < 08:00:2b:01:02:03 = 0800.2b01.0203 < 80-0-0-0-0-0 < ffffff:ffffff"),
    ("macaddr8", "0000000000000000 < 08:00:2b:01:02:03 = 0800.2bff.fe01.0203 < ff-ff-ff-ff-ff-ff-ff-ff"),
    ("pg_lsn", "0/0 < 0/FFFFFFFF < 1/0 = 01/00 < 7FFFFFFF/FFFFFFFF < 80000000/0 < ffffffff/ffffffff"),
    ("cid", "0 < 7 < 4294967295"),
    (
        "jsonb",
        r#"[] < null < "" < "a\u00e9" < -1 < 1 = 1.0 < false < true < [2] < [[1]] < [1, 2] < {} < {"a": 1} = {"a": 2, "a": 1} < {"b": {"a": [null]}} < {"a": 0, "b": 0}"#,
    ),
    (
        "_int4",
        "{} < {-1} < [0:0]={1} < {1} < {{1}} < {1,2} < {{1,2},{3,4}} < {1,NULL} < [2147483646:2147483646]={2} < {NULL}",
    ),
    ("_text", r#"{} < {""} < {0,a} < {a} < {a,""} < {a,b} < {{a,b},{c,d}} < {"a b"} < {NULL}"#),
    ("_numeric", "{} < {1} = {1.0} < {1.5,NaN} < {NULL}"),
    ("_float8", "{} < {-0} = {0} < {0.5,1} < {3,6,2}"),
    ("_bytea", r#"{} < {"\\x"} < {"\\x","\\x00"} < {"\\x00"} < {"\\x01"}"#),
];

/// Samples of the types that have no order. ` | ` separates them.
const UNORDERED: &[(&str, &str)] = &[
    ("point", "(0,0) | 1,2 | (-5.5,1e-300) | (1e308,-1e308) | (Infinity,1) | (NaN,NaN)"),
    ("line", "{1,-1,0} | {0,1,5} | {1e300,0,1e-300} | [(1,2),(3,5)] | {NaN,1,Infinity}"),
    ("lseg", "[(0,0),(2,2)] | 0,2,2,0 | ((1,1),(1,1)) | [(-1e308,0),(1e308,Infinity)] | [(NaN,1),(2,3)]"),
    ("box", "(2,2),(0,0) | ((1,3),(3,1)) | 1,1,1,1 | (Infinity,1e308),(-1e308,NaN)"),
    ("path", "[(0,0)] | (1,1) | [(0,0),(1,2),(3,0)] | ((0,0),(4,0),(4,4)) | [1e308,0,-1e308,NaN]"),
    ("polygon", "(1,1) | ((0,0),(4,0),(4,4),(0,4)) | 0,0,2,2,2,0,0,2 | ((1e308,0),(0,Infinity),(NaN,1))"),
    ("circle", "<(0,0),0> | ((1,2),3) | 1,2,1e308 | <(Infinity,0),NaN>"),
    ("_box", "{} | {(1,1),(0,0);NULL} | {{1,2,3,4};{5,6,7,8}}"),
    ("pg_snapshot", "1:1: | 10:20:10,14,14,19 | 5:18446744073709551615:9223372036854775808"),
    (
        "xml",
        r#"a &amp; b | <a n="1"><b/><!--c--></a> | <?xml version="1.1"?><a/> | <!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>"#,
    ),
    ("txid_snapshot", "3:3: | 10:20:12,13"),
];

/// The texts of one type's samples, each with its rank.
pub(super) struct Ladder {
    pub ty: Type,
    pub rungs: Vec<(usize, &'static str)>,
}

impl Ladder {
    /// The samples of every type that has some.
    pub fn all() -> Vec<Ladder> {
        let unordered = |&(name, text): &(&str, &'static str)| Ladder {
            ty: Type::from_name(name).unwrap(),
            rungs: (0..).zip(text.split(" | ")).collect(),
        };
        Ladder::ordered().into_iter().chain(UNORDERED.iter().map(unordered)).collect()
    }

    /// Those of the types that have an order, for which alone the ranks mean something.
    pub fn ordered() -> Vec<Ladder> {
        super::install();
        let ladder = |&(name, text): &(&str, &'static str)| Ladder {
            ty: Type::from_name(name).unwrap(),
            rungs: (0..)
                .zip(text.split(" < "))
                .flat_map(|(rank, equal)| equal.split(" = ").map(move |one| (rank, one)))
                .collect(),
        };
        LADDERS.iter().chain(crate::range::samples::LADDERS).map(ladder).collect()
    }

    /// The text of one sample, picked at random.
    pub fn text(&self, random: &mut Rng) -> &'static str {
        pick(random, &self.rungs).1
    }

    /// A value with its rank, or now and then NULL, which has none.
    pub fn sample(&self, random: &mut Rng) -> (Option<usize>, Value) {
        let &(rank, text) = pick(random, &self.rungs);
        if random.u8(..8) == 0 { (None, Value::Null) } else { (Some(rank), parse(self.ty, text)) }
    }
}
