//! Types that are nothing but tables of operations, one for each way of being ordered. The other tests take samples
//! of them as they do of the built-in ones.

use cottle_types::forms::integer;
use cottle_types::key::write_int;
use cottle_types::stored::at;
use cottle_types::*;

use super::{install, parse};
use crate::declare_type;

const CASELESS: Type = Type::new(Oid(15_000), Kind::DeclaredBytes(189));
const TAG: Type = Type::new(Oid(15_002), Kind::DeclaredBytes(190));
const DATE_PAIR: Type = Type::new(Oid(15_004), Kind::DeclaredBytes(191));
const GRAMS: Type = Type::new(Oid(15_006), Kind::DeclaredInt(255));

static CASELESS_OPERATIONS: TypeOperations = TypeOperations {
    order: Order::ByText(|text, _, out| {
        out.extend_from_slice(as_text(text).to_lowercase().as_bytes());
        Ok(())
    }),
    ..TypeOperations::TEXT
};

static TAG_OPERATIONS: TypeOperations = TypeOperations { order: Order::Stored, ..TypeOperations::TEXT };

/// `grams(n)` is rounded down to a multiple of n.
static GRAMS_OPERATIONS: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(integer::parse(Kind::Int8, text)?),
    write_text: |_, value, out| {
        integer::write(value.int(), out);
        Ok(())
    },
    binary: BinaryForm::Own { read: |_, reader, out| out.put(reader.int64()?), write: write_stored },
    order: Order::Stored,
    fit: Some(|_, step, _, value, out| out.put(value.int() - value.int() % i64::from(step))),
    modifier: Some(ModifierSyntax {
        encode: |numbers| match numbers {
            [step @ 1..=1000] => Ok(*step as i32),
            _ => Err(Error::invalid_parameter("grams takes one step, from 1 to 1000")),
        },
        decode: |step| vec![step.into()],
    }),
    ..TypeOperations::TEXT
};

fn ends(pair: &[u8]) -> [i64; 2] {
    [0, 8].map(|offset| i64::from_le_bytes(at(pair, offset)))
}

/// Two values of the subtype, with a slash between them.
static PAIR_OPERATIONS: TypeOperations = TypeOperations {
    read_text: |form, text, out| {
        let (first, second) = text.split_once('/').ok_or_else(|| Error::invalid_input("pair", text))?;
        let read = |end| input_text(form.ty.subtype().unwrap(), -1, end, form.environment);
        out.put([read(first)?, read(second)?].map(|end| end.datum().int().to_le_bytes()).concat())
    },
    write_text: |form, value, out| {
        let show = |end| to_text(form.ty.subtype().unwrap(), &Datum::Int(end), form.environment);
        let [first, second] = ends(value.bytes());
        out.extend_from_slice(format!("{}/{}", show(first)?, show(second)?).as_bytes());
        Ok(())
    },
    order: Order::ByKey {
        write: |pair, _, out| {
            ends(pair).into_iter().for_each(|end| write_int(end, out));
            Ok(())
        },
        compare: None,
        merges_values: false,
    },
    subtype: Some(Type::DATE),
    ..TypeOperations::TEXT
};

pub(super) fn declare(b: &mut Builder) {
    for (ty, name, operations) in [
        (CASELESS, "caseless", &CASELESS_OPERATIONS),
        (TAG, "tag", &TAG_OPERATIONS),
        (DATE_PAIR, "date_pair", &PAIR_OPERATIONS),
        (GRAMS, "grams", &GRAMS_OPERATIONS),
    ] {
        declare_type(b, DeclaredType::built_in(ty, name, Oid(ty.oid.0 + 1), Category::User), operations);
    }
}

#[test]
fn a_declared_type_is_found_and_has_its_operators() {
    install();
    assert_eq!(Type::from_name("grams"), Some(GRAMS));
    assert_eq!(Type::from_oid(Oid(15_007)), GRAMS.array_type());
    assert_eq!(Type::domain(Oid(20_000), GRAMS).base(), GRAMS);
    assert!(find_operator("<=", Some(GRAMS), GRAMS).is_some() && find_function("max", &[GRAMS]).is_some());
}

#[test]
fn a_declared_modifier_is_checked_shown_and_applied() {
    install();
    let step = typmod::encode(GRAMS, &[50]).unwrap();
    assert_eq!(typmod::format_type(GRAMS.array_type().unwrap(), step), "grams(50)[]");
    assert_eq!(input_text(GRAMS, step, "149", &PlainEnvironment).unwrap(), parse(GRAMS, "100"));
    assert_eq!(input_binary(GRAMS, step, &149i64.to_be_bytes(), &PlainEnvironment).unwrap(), parse(GRAMS, "100"));
    assert!(typmod::encode(GRAMS, &[0]).is_err() && typmod::encode(TAG, &[1]).is_err());
    assert!(typmod_coercion(GRAMS, true).is_some() && typmod_coercion(TAG, true).is_none());
}

#[test]
fn an_array_knows_its_elements_subtype() {
    install();
    let pairs = DATE_PAIR.array_type().unwrap();
    assert_eq!(pairs.element().unwrap().subtype(), Some(Type::DATE));
    assert!(!input_is_immutable(pairs) && input_is_immutable(TAG.array_type().unwrap()));
}
