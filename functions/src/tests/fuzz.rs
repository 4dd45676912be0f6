use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use cottle_types::forms::write_binary;
use cottle_types::{
    Call, Column, Function, Kind, PlainEnvironment, Type, Value, all_functions, check_text, input_binary, input_text,
    to_text,
};
use fastrand::Rng;

use super::samples::Ladder;
use super::{for_each_seed, parse, pick};

const FRAGMENTS: &[&str] = &[
    "",
    " ",
    "-",
    "+",
    ".",
    ":",
    ",",
    "/",
    "\\",
    "\"",
    "{",
    "}",
    "[",
    "]",
    "(",
    ")",
    "0",
    "9",
    "e",
    "é",
    "T",
    "P",
    "BC",
    "2147483648",
    "9223372036854775807",
    "99999999999999999999",
    "e999",
    "0x",
    "_",
    "\\u",
    "\\ud800",
    "NULL",
    "ago",
    "J",
];

const PATHS: &[&str] = &[
    "strict $.b.a[0 to last, -1].type()",
    r#"$.**{1 to 2} ? (@ > 0 && !(@.a starts with "x") || exists (@."\u00e9")).size()"#,
    r#"(-$[*].double() % 2.5e0 == $a) is unknown || $ like_regex "^a" flag "i""#,
    r#""2024-02-29 01:02:03+04".datetime() < "2024-03-01".timestamp_tz(2)"#,
    "$.keyvalue().value.decimal(4, 2).string()",
];

fn mutated(text: &str, random: &mut Rng) -> String {
    let mut text = text.to_owned();
    for _ in 0..random.u8(1..4) {
        let start = text.floor_char_boundary(random.usize(..=text.len()));
        let end = text.floor_char_boundary(start + random.usize(..3));
        text.replace_range(start..end, FRAGMENTS[random.usize(..FRAGMENTS.len())]);
    }
    text
}

fn binary(ty: Type, value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_binary(ty, &value.datum(), &PlainEnvironment, &mut bytes).unwrap();
    bytes
}

/// Both forms of a value read back as that value.
fn assert_round_trips(ty: Type, value: &Value) {
    let text = to_text(ty, &value.datum(), &PlainEnvironment).unwrap();
    let reread = input_binary(ty, -1, &binary(ty, value), &PlainEnvironment);
    assert_eq!(reread.as_ref(), Ok(value), "{ty}: {text}");
    // PostgreSQL too cannot read the time of the most negative interval.
    if !text.contains("-2562047788:00:54.775808") {
        assert_eq!(to_text(ty, &parse(ty, &text).datum(), &PlainEnvironment).unwrap(), text, "{ty}");
    }
}

#[test]
fn damaged_text_is_refused_or_round_trips() {
    let ladders = Ladder::all();
    for_each_seed(|random| {
        for ladder in &ladders {
            let text = mutated(ladder.text(random), random);
            let ty = if ladder.ty == Type::JSONB && random.bool() { Type::JSON } else { ladder.ty };
            match catch_unwind(|| input_text(ty, -1, &text, &PlainEnvironment))
                .unwrap_or_else(|_| panic!("{ty}: {text:?}"))
            {
                Ok(value) => assert_round_trips(ty, &value),
                Err(error) => assert_ne!(error.state.class(), "XX", "{ty}: {text:?}"),
            }
        }
    });
}

#[test]
fn damaged_binary_is_refused_or_round_trips() {
    let ladders = Ladder::all();
    for_each_seed(|random| {
        for ladder in &ladders {
            let mut bytes = binary(ladder.ty, &parse(ladder.ty, ladder.text(random)));
            for _ in 0..random.u8(..3) {
                let (start, any) = (random.usize(..=bytes.len()), random.u8(..));
                let end = bytes.len().min(start + usize::from(random.u8(..8) > 0));
                bytes.splice(start..end, (random.u8(..8) > 0).then_some(*pick(random, &[0, 1, 0x7f, 0x80, 0xff, any])));
            }
            match input_binary(ladder.ty, -1, &bytes, &PlainEnvironment) {
                Ok(value) => assert_round_trips(ladder.ty, &value),
                Err(error) => assert_ne!(error.state.class(), "XX", "{}: {bytes:?}", ladder.ty),
            }
        }
    });
}

/// The type that stands in for a declared one, in calls whose polymorphic arguments are integers.
fn concrete(declared: Type) -> Type {
    match declared {
        Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY => Type::INT4_ARRAY,
        Type::ANYRANGE => Type::INT4RANGE,
        Type::ANYMULTIRANGE => Type::INT4MULTIRANGE,
        Type::ANYENUM | Type::TRIGGER => declared,
        _ if declared.kind == Kind::Pseudo => Type::INT4,
        _ => declared,
    }
}

fn argument(ty: Type, ladders: &[Ladder], random: &mut Rng) -> Option<Value> {
    let spelled_as = match ty {
        Type::JSON => Type::JSONB,
        Type::VARCHAR => Type::TEXT,
        Type::JSONPATH => {
            return input_text(ty, -1, &mutated(PATHS[random.usize(..PATHS.len())], random), &PlainEnvironment).ok();
        }
        _ => ty,
    };
    let text = ladders.iter().find(|ladder| ladder.ty == spelled_as)?.text(random);
    Some(match random.u8(..12) {
        0 => Value::Null,
        1..4 if ty == Type::TEXT => mutated(text, random).into(),
        _ => parse(ty, text),
    })
}

/// Calls a function, and reads what it gives.
fn exercise(function: &Function, call: &Call<'_>, values: &[Value]) -> cottle_types::Result<()> {
    if function.is_scalar() {
        let result = function.evaluate_values(call, values)?;
        if !result.is_null() {
            check_text(to_text(call.result, &result.datum(), call.environment)?.as_bytes()).unwrap();
        }
        return Ok(());
    }
    let columns: Vec<Column> =
        call.arguments.iter().zip(values).map(|(ty, value)| Column::constant(ty.layout(), value)).collect();
    let mut out: Vec<Column> = function.outputs.iter().map(|output| Column::of(concrete(output.ty))).collect();
    out.resize(out.len().max(1), Column::of(call.result));
    match function.start(call, &columns.iter().collect::<Vec<_>>(), 0)? {
        Some(mut rows) => rows.fill(call.environment, 10, &mut out).map(drop),
        None => Ok(()),
    }
}

#[test]
fn no_function_panics_on_extreme_arguments() {
    let (ladders, mut failures) = (Ladder::all(), BTreeMap::new());
    // These are asked, in earnest, for values of hundreds of megabytes.
    let is_costly = |function: &Function| {
        ["set_bit", "array_fill", "factorial"].contains(&&*function.name)
            || (function.name == "polygon" && function.arguments.len() == 2)
    };
    let callable = |function: &&Function| (function.is_scalar() || function.returns_set()) && !is_costly(function);
    for_each_seed(|random| {
        for function in all_functions().iter().filter(callable) {
            let types: Vec<Type> = function.arguments.iter().copied().map(concrete).collect();
            let values: Option<Vec<Value>> = types.iter().map(|ty| argument(*ty, &ladders, random)).collect();
            let call = Call::new(&PlainEnvironment, &types, concrete(function.result));
            if let Some(values) = values.filter(|_| !function.name.contains("populate_record"))
                && catch_unwind(AssertUnwindSafe(|| exercise(function, &call, &values))).is_err()
            {
                failures.insert(&*function.name, values);
            }
        }
    });
    assert!(failures.is_empty(), "{failures:?}");
}

#[test]
fn deep_nesting_is_an_error() {
    super::install();
    let deep =
        |open: &str, middle: &str, close: &str| [open.repeat(200_000), middle.into(), close.repeat(200_000)].concat();
    for (ty, text) in [
        (Type::JSON, deep("[", "", "]")),
        (Type::JSONB, deep("{\"a\":", "1", "}")),
        (Type::INT4_ARRAY, deep("{", "1", "}")),
    ] {
        assert_eq!(input_text(ty, -1, &text, &PlainEnvironment).unwrap_err().state.class(), "54", "{ty}");
    }
    assert!(input_text(Type::JSONPATH, -1, &deep("(", "1", ")"), &PlainEnvironment).is_err());
    let matches = cottle_types::find_operator("~", Some(Type::TEXT), Type::TEXT).unwrap().function;
    let call = Call::new(&PlainEnvironment, &[Type::TEXT; 2], Type::BOOL);
    for pattern in [deep("(", "a", ")"), deep("(?=", "a", ")"), "(((a{255}){255}){255}){255}".into()] {
        let error = matches.evaluate_values(&call, &["a".into(), pattern.into()]).unwrap_err();
        assert!(matches!(error.state.as_str(), "2201B" | "54001"), "{error:?}");
    }
}
