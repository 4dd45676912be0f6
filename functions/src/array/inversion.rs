//! `array_ops`, by which an inverted index finds arrays by their elements.

use cottle_types::interrupt::{STEP, spend};
use cottle_types::{
    Array, Builder, ByteVector, Datum, DeclaredClass, Environment, IndexMethod, Inversion, InvertedCondition, KeyOrder,
    KeyQuery, Result, Type, encode_datum_key,
};

/// NULL elements have no keys, since no operator finds them.
fn element_keys(ty: Type, value: &Datum<'_>, environment: &dyn Environment, keys: &mut ByteVector) -> Result<()> {
    let array = Array::new(value.bytes());
    for element in array.iter().filter(|element| !element.is_null()) {
        spend(STEP)?;
        encode_datum_key(
            array.element.collated(ty.collation),
            &element,
            KeyOrder::ASCENDING,
            environment,
            keys.buffer(),
        )?;
        keys.finish();
    }
    Ok(())
}

/// A query for each different element.
fn each_element(ty: Type, value: &Datum<'_>, environment: &dyn Environment) -> Result<Vec<KeyQuery>> {
    let mut keys = ByteVector::default();
    element_keys(ty, value, environment, &mut keys)?;
    let mut sorted: Vec<&[u8]> = keys.iter().collect();
    sorted.sort_unstable();
    sorted.dedup();
    Ok(sorted.into_iter().map(|key| KeyQuery::Key(key.to_vec())).collect())
}

fn containing(ty: Type, value: &Datum<'_>, environment: &dyn Environment) -> Result<KeyQuery> {
    each_element(ty, value, environment).map(KeyQuery::All)
}

fn overlapping(ty: Type, value: &Datum<'_>, environment: &dyn Environment) -> Result<KeyQuery> {
    each_element(ty, value, environment).map(KeyQuery::Any)
}

/// An empty array is contained in every other.
fn contained(ty: Type, value: &Datum<'_>, environment: &dyn Environment) -> Result<KeyQuery> {
    Ok(KeyQuery::Any(vec![overlapping(ty, value, environment)?, KeyQuery::Keyless]))
}

const CONTAINS: &str = "arraycontains(anyarray, anyarray) bool";
const CONTAINED: &str = "arraycontained(anyarray, anyarray) bool";
const OVERLAPS: &str = "arrayoverlap(anyarray, anyarray) bool";

static ELEMENTS: Inversion = Inversion {
    keys_of: element_keys,
    conditions: &[
        InvertedCondition { function: CONTAINS, indexed: 0, search: containing, share: 0.005 },
        InvertedCondition { function: CONTAINS, indexed: 1, search: contained, share: 0.02 },
        InvertedCondition { function: CONTAINED, indexed: 0, search: contained, share: 0.02 },
        InvertedCondition { function: CONTAINED, indexed: 1, search: containing, share: 0.005 },
        InvertedCondition { function: OVERLAPS, indexed: 0, search: overlapping, share: 0.01 },
        InvertedCondition { function: OVERLAPS, indexed: 1, search: overlapping, share: 0.01 },
    ],
};

pub(super) fn declare(b: &mut Builder) {
    b.class(DeclaredClass::inverted(IndexMethod::GIN, "array_ops", Type::ANYARRAY, &ELEMENTS));
}
