//! Looks for elements in arrays. A long array that is the same for many rows is hashed once.

use cottle_types::interrupt::{STEP, spend};
use cottle_types::{
    Array, Datum, Environment, KeyOrder, Kind, PlainEnvironment, Prepare, Prepared, Result, Row, encode_datum_key,
};
use hashbrown::HashMap;

/// An array of up to this many elements is searched where it lies.
const FEW: usize = 16;

/// The number of the first of each of an array's distinct elements, by its key. NULL is not among them.
struct Index(HashMap<Vec<u8>, usize>);

impl Index {
    fn new(array: &Array<'_>, environment: &dyn Environment) -> Result<Index> {
        let mut first = HashMap::new();
        for (number, element) in array.iter().enumerate().filter(|(_, element)| !element.is_null()) {
            spend(4 * STEP)?;
            cottle_types::check_memory()?;
            let mut key = Vec::new();
            encode_datum_key(array.element, &element, KeyOrder::ASCENDING, environment, &mut key)?;
            first.entry(key).or_insert(number);
        }
        Ok(Index(first))
    }

    /// `key` is room for the sought element's key.
    fn find(
        &self,
        array: &Array<'_>,
        sought: &Datum<'_>,
        environment: &dyn Environment,
        key: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        spend(STEP)?;
        key.clear();
        encode_datum_key(array.element, sought, KeyOrder::ASCENDING, environment, key)?;
        Ok(self.0.get(key).copied())
    }
}

impl Prepare for Index {
    type Options = ();
    const IS_SHARED: bool = false;

    fn prepare(source: &[u8], _: &()) -> Result<Index> {
        Index::new(&Array::new(source), &PlainEnvironment)
    }
}

/// The index of an argument, if that is long and other rows of the batch have it too.
///
/// A call for one row does not make one, since its array may well be another each time.
#[inline(always)]
fn index_of<'a>(a: &Row<'a>, argument: usize, array: &Array<'_>) -> Result<Option<Prepared<'a, Index>>> {
    if array.len() <= FEW {
        return Ok(None);
    }
    let is_repeated = a.columns[argument].is_constant() && a.columns.iter().any(|column| column.len() > FEW);
    let needs_catalog =
        matches!(array.element.kind, Kind::Enum | Kind::Record | Kind::Array) || array.element.kind.is_declared();
    (is_repeated && !needs_catalog && a.ty(argument).collation.is_plain())
        .then(|| a.prepared(argument, &()))
        .transpose()
}

/// The number of the first element of the first argument, `array`, that is not distinct from the second argument.
pub(super) fn first_position(a: &Row<'_>, array: &Array<'_>) -> Result<Option<usize>> {
    match index_of(a, 0, array)? {
        Some(index) if !a.is_null(1) => index.find(array, &a.datum(1), a.environment(), &mut Vec::new()),
        _ => array.find(0, a.ty(1), &a.datum(1), a.environment()),
    }
}

/// Whether all, or any, of one argument's elements are among the other's. NULL is among none.
pub(super) fn shares(a: &Row<'_>, mut container: usize, all: bool) -> Result<bool> {
    // Overlap is the same both ways round, so it is the longer array that is searched.
    if !all && a.bytes(1 - container).len() > a.bytes(container).len() {
        container = 1 - container;
    }
    let haystack = a.collated_array(container);
    let needles = a.array(1 - container);
    let environment = a.environment();
    let (prepared, mut own, mut key) = (index_of(a, container, &haystack)?, None, Vec::new());
    let index = match &prepared {
        Some(index) => Some(&**index),
        None if needles.len().min(haystack.len()) > FEW => Some(&*own.insert(Index::new(&haystack, environment)?)),
        None => None,
    };
    for number in 0..needles.len() {
        let needle = needles.get(number);
        let found = match index {
            _ if needle.is_null() => None,
            Some(index) => index.find(&haystack, &needle, environment, &mut key)?,
            None => haystack.find(0, haystack.element, &needle, environment)?,
        };
        if found.is_some() != all {
            return Ok(!all);
        }
        if number % 64 == 63 {
            spend(64 * STEP)?;
        }
    }
    Ok(all)
}
