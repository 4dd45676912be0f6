//! The operators and functions of arrays.

mod inversion;
mod search;

use cottle_types::array::{Array, Dimension, Slice, Stretch, element_count};
use cottle_types::interrupt::{COUNTED_SIZE, STEP, sort_by, spend};
use cottle_types::{
    Builder, ByteVector, Collating, Column, CompareOp, Datum, Error, KeyOrder, Kind, Measure, Result, Row, ScalarForm,
    SqlState, StoredRows, Type, bail, check_size, compare_datums, encode_datum_key, forms,
};

use smallvec::SmallVec;

use self::search::shares;
use crate::series::IntegerSeries;
use crate::{integer, math};

#[inline(always)]
fn optional<'a>(a: &Row<'a>, index: usize) -> Option<Array<'a>> {
    if index < a.count() && !a.is_null(index) { Some(a.array(index)) } else { None }
}

/// Appends an array of the call's result type.
fn put<'e>(a: &Row<'_>, shape: &[Dimension], get: &dyn Fn(usize) -> Datum<'e>, out: &mut Column) -> Result<()> {
    out.push_with(|buffer| Array::write_each(result_element(a)?, shape, get, buffer))
}

/// The same, of stretches that are copied whole.
fn put_stretches(a: &Row<'_>, shape: &[Dimension], stretches: &[Stretch<'_, '_>], out: &mut Column) -> Result<()> {
    out.push_with(|buffer| Array::write_stretches(result_element(a)?, shape, stretches, buffer))
}

fn result_element(a: &Row<'_>) -> Result<Type> {
    a.call.result.element().ok_or_else(|| Error::internal("the result is not an array"))
}

fn dimension(array: &Array<'_>, number: i64) -> Option<Dimension> {
    array.dimensions().get(usize::try_from(number - 1).ok()?).copied()
}

/// The one dimension of an array that may not have more. An empty array counts from one.
fn only_dimension(array: Option<&Array<'_>>, refusal: impl FnOnce() -> Error) -> Result<Dimension> {
    match array.map_or(&[][..], Array::dimensions) {
        [] => Ok(Dimension::of(0)),
        [only] => Ok(*only),
        _ => Err(refusal()),
    }
}

/// `array_append`, or `array_prepend` when the array is the second argument.
fn add_element<const ARRAY: usize>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let array = optional(a, ARRAY);
    let refusal = || cottle_types::error!(DATA_EXCEPTION, "argument must be empty or one-dimensional array");
    let Dimension { length, lower } = only_dimension(array.as_ref(), refusal)?;
    let (shape, element) = ([Dimension { length: length + 1, lower }], a.datum(1 - ARRAY));
    let Some(array) = &array else { return put_stretches(a, &shape, &[Stretch::One(&element)], out) };
    let mut stretches = [Stretch::Of(array, 0..array.len()), Stretch::One(&element)];
    stretches.swap(0, ARRAY);
    put_stretches(a, &shape, &stretches, out)
}

fn concatenate(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.is_null(0) || a.is_null(1) {
        return out.put(a.datum(usize::from(a.is_null(0))));
    }
    let (left, right) = (a.array(0), a.array(1));
    if left.is_empty() || right.is_empty() {
        return out.put(a.bytes(usize::from(left.is_empty())));
    }
    let (outer, inner) =
        if right.dimensions().len() > left.dimensions().len() { (&right, &left) } else { (&left, &right) };
    let (added, inner_shape) = if inner.dimensions().len() == outer.dimensions().len() {
        (inner.dimensions()[0].length, &inner.dimensions()[1..])
    } else {
        (1, inner.dimensions())
    };
    if outer.dimensions()[1..] != *inner_shape {
        bail!(ARRAY_SUBSCRIPT_ERROR, "cannot concatenate incompatible arrays");
    }
    let mut shape = SmallVec::<[Dimension; 1]>::from_slice(outer.dimensions());
    shape[0].length += added;
    put_stretches(a, &shape, &[Stretch::Of(&left, 0..left.len()), Stretch::Of(&right, 0..right.len())], out)
}

/// The number of the first element from `from` on that is not distinct from the second argument.
fn find(a: &Row<'_>, array: &Array<'_>, from: usize) -> Result<Option<usize>> {
    array.find(from, a.ty(1), &a.datum(1), a.environment())
}

/// The subscripts of up to `limit` elements that are not distinct from the second argument.
fn positions(a: &Row<'_>, limit: usize) -> Result<Option<SmallVec<[Datum<'static>; 1]>>> {
    let Some(array) = optional(a, 0) else { return Ok(None) };
    let lower =
        only_dimension(Some(&array), || Error::unsupported("searching for elements in multidimensional arrays"))?.lower;
    if a.count() > 2 && a.is_null(2) {
        bail!(NULL_VALUE_NOT_ALLOWED, "initial position must not be null");
    }
    let mut from = a.optional(2).map_or(0, |start| (start.int() - i64::from(lower)).max(0) as usize);
    let mut found = SmallVec::new();
    while found.len() < limit
        && let Some(index) = if from == 0 { search::first_position(a, &array)? } else { find(a, &array, from)? }
    {
        spend(STEP)?;
        found.push(Datum::Int(index as i64 + i64::from(lower)));
        from = index + 1;
    }
    Ok(Some(found))
}

/// `array_replace`, or `array_remove` when there is no replacement.
fn replace(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let Some(array) = optional(a, 0) else { return out.put(Datum::Null) };
    let mut next = find(a, &array, 0)?;
    if let [whole] = *array.dimensions() {
        let Some(found) = next else { return put_stretches(a, &[whole], &[Stretch::Of(&array, 0..array.len())], out) };
        if a.count() == 2 && find(a, &array, found + 1)?.is_none() {
            let others = [Stretch::Of(&array, 0..found), Stretch::Of(&array, found + 1..array.len())];
            return put_stretches(a, &[Dimension { length: whole.length - 1, ..whole }], &others, out);
        }
    }
    let (mut elements, mut shape) = (Vec::with_capacity(array.len()), array.dimensions().to_vec());
    for (index, element) in array.iter().enumerate() {
        spend(STEP)?;
        if next == Some(index) {
            elements.extend((a.count() > 2).then(|| a.datum(2)));
            next = find(a, &array, index + 1)?;
        } else {
            elements.push(element);
        }
    }
    if a.count() == 2 {
        let only =
            only_dimension(Some(&array), || Error::unsupported("removing elements from multidimensional arrays"))?;
        shape = vec![Dimension { length: elements.len() as i32, ..only }];
    }
    put(a, &shape, &|index| elements[index].clone(), out)
}

fn fill(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let numbers = |index| -> Result<Vec<i32>> {
        let Some(array) = optional(a, index).filter(|array| !array.has_nulls()) else {
            bail!(NULL_VALUE_NOT_ALLOWED, "dimensions and lower bounds cannot be null");
        };
        only_dimension(Some(&array), || {
            cottle_types::error!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts")
        })?;
        Ok(array.iter().map(|number| number.int() as i32).collect())
    };
    let lengths = numbers(1)?;
    let lowers = if a.count() > 2 { numbers(2)? } else { vec![1; lengths.len()] };
    if lowers.len() != lengths.len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    let shape: Vec<Dimension> =
        lengths.into_iter().zip(lowers).map(|(length, lower)| Dimension { length, lower }).collect();
    let value = a.datum(0);
    check_size(element_count(&shape)?.saturating_mul(value.bytes().len()))?;
    put(a, &shape, &|_| value.clone(), out)
}

fn join(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (Some(array), Some(separator)) = (optional(a, 0), a.optional(1)) else { return out.put(Datum::Null) };
    let null = a.optional(2);
    out.push_with(|buffer| {
        let start = buffer.len();
        let mut checked = start;
        let mut is_first = true;
        for index in 0..array.len() {
            let element = array.get(index);
            if element.is_null() && null.is_none() {
                continue;
            }
            match *separator.bytes() {
                _ if std::mem::take(&mut is_first) => {}
                [] => {}
                [byte] => buffer.push(byte),
                ref separator => buffer.extend_from_slice(separator),
            }
            match &null {
                Some(null) if element.is_null() => buffer.extend_from_slice(null.bytes()),
                _ if array.element.kind == Kind::Text => buffer.extend_from_slice(element.bytes()),
                _ => forms::write_text(array.element, &element, a.environment(), buffer)?,
            }
            if buffer.len() - checked > COUNTED_SIZE || index % COUNTED_SIZE == COUNTED_SIZE - 1 {
                checked = buffer.len();
                spend(COUNTED_SIZE)?;
                check_size(checked - start)?;
            }
        }
        Ok(())
    })
}

/// The numbers of the items of the first dimension, each of which is an element or a smaller array.
fn items(a: &Row<'_>) -> Vec<usize> {
    (0..a.array(0).dimensions().first().map_or(0, |outer| outer.length) as usize).collect()
}

/// Appends an array of the chosen [`items`], counted from the old lower bound or else from one.
fn put_items(a: &Row<'_>, chosen: &[usize], keeps_bound: bool, out: &mut Column) -> Result<()> {
    let array = a.array(0);
    let mut shape = array.dimensions().to_vec();
    let mut size = 0;
    if let Some(outer) = shape.first_mut() {
        size = array.len() / outer.length as usize;
        *outer = Dimension { length: chosen.len() as i32, lower: if keeps_bound { outer.lower } else { 1 } };
    }
    put(a, &shape, &|index| array.get(chosen[index / size] * size + index % size), out)
}

fn sort(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (array, mut chosen) = (a.collated_array(0), items(a));
    let descending = a.optional(1).is_some_and(|flag| flag.bool());
    let nulls_first = a.optional(2).filter(|_| array.dimensions().len() == 1).map_or(descending, |flag| flag.bool());
    if CompareOp::Lt.compares_integers(array.element) && array.dimensions().len() == 1 && !array.has_nulls() {
        let mut values: Vec<i64> = array.iter().map(|element| element.int()).collect();
        sort_by(&mut values, |this, that| if descending { that.cmp(this) } else { this.cmp(that) })?;
        return put(a, array.dimensions(), &|index| Datum::Int(values[index]), out);
    }
    let mut keys = ByteVector::default();
    for (index, element) in array.iter().enumerate().filter(|_| chosen.len() > 1) {
        spend(STEP)?;
        let order = KeyOrder { descending, nulls_first };
        encode_datum_key(array.element, &element, order, a.environment(), keys.buffer())?;
        if (index + 1) % (array.len() / chosen.len()) == 0 {
            keys.finish();
        }
    }
    sort_by(&mut chosen, |&this, &that| keys.get(this).cmp(keys.get(that)))?;
    put_items(a, &chosen, true, out)
}

/// The second argument, which is to be a number of the `all` items.
fn item_count(a: &Row<'_>, all: usize, refusal: SqlState) -> Result<usize> {
    let count = usize::try_from(a.int(1)).ok().filter(|count| *count <= all);
    count.ok_or_else(|| Error::new(refusal, format!("number of elements must be between 0 and {all}")))
}

fn trim(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let array = a.array(0);
    let all = array.dimensions().first().map_or(0, |outer| outer.length as usize);
    let kept = all - item_count(a, all, SqlState::ARRAY_SUBSCRIPT_ERROR)?;
    out.push_with(|buffer| {
        let first = array.dimensions().first().map_or(1, |outer| i64::from(outer.lower));
        array.write_slice(&[Slice { lower: None, upper: Some(first + kept as i64 - 1) }], buffer)
    })
}

fn shuffled(a: &Row<'_>) -> Result<Vec<usize>> {
    let mut chosen = items(a);
    for last in (1..chosen.len()).rev() {
        spend(STEP)?;
        chosen.swap(last, math::random_between(0, last as i64, a.environment())? as usize);
    }
    Ok(chosen)
}

/// The number of the sorted thresholds that the operand has reached.
fn bucket(a: &Row<'_>) -> Result<usize> {
    let thresholds = a.array(1);
    only_dimension(Some(&thresholds), || {
        cottle_types::error!(ARRAY_SUBSCRIPT_ERROR, "thresholds must be one-dimensional array")
    })?;
    if thresholds.has_nulls() {
        bail!(NULL_VALUE_NOT_ALLOWED, "thresholds array must not contain NULLs");
    }
    let (mut low, mut high) = (0, thresholds.len());
    while low < high {
        let middle = (low + high) / 2;
        let is_below = compare_datums(a.ty(0), &a.datum(0), &thresholds.get(middle), a.environment())?.is_lt();
        (low, high) = if is_below { (low, middle) } else { (middle + 1, high) };
    }
    Ok(low)
}

fn declare_shape(b: &mut Builder) {
    b.scalar("cardinality(anyarray) int4", |a, out| out.put(a.array(0).len()))
        .in_form(ScalarForm::Measure(Measure::Cardinality))
        .infallible();
    b.scalar("array_ndims(anyarray) int4", |a, out| {
        out.put(Some(a.array(0).dimensions().len()).filter(|&rank| rank > 0))
    });
    b.scalar("array_dims(anyarray) text", |a, out| {
        out.put(Some(a.array(0).bounds_text()).filter(|text| !text.is_empty()))
    });
    b.scalar("array_length(anyarray, int4) int4", |a, out| out.put(dimension(&a.array(0), a.int(1)).map(|d| d.length)))
        .in_form(ScalarForm::Measure(Measure::Length))
        .infallible();
    b.scalar("array_lower(anyarray, int4) int4", |a, out| out.put(dimension(&a.array(0), a.int(1)).map(|d| d.lower)))
        .in_form(ScalarForm::Measure(Measure::Lower));
    b.scalar("array_upper(anyarray, int4) int4", |a, out| {
        out.put(dimension(&a.array(0), a.int(1)).map(|d| integer::fit(Kind::Int4, Some(d.upper()))).transpose()?)
    })
    .in_form(ScalarForm::Measure(Measure::Upper));
    b.set("unnest(anyarray) anyelement", |a| Ok(StoredRows::boxed(vec![a.array(0).try_to_column()?])))
        .known_as(cottle_types::Semantics::Elements);
    for signature in ["generate_subscripts(anyarray, int4) int4", "generate_subscripts(anyarray, int4, bool) int4"] {
        b.set(signature, |a| {
            let dimension = dimension(&a.array(0), a.int(1)).unwrap_or_default();
            match a.optional(2).is_some_and(|reversed| reversed.bool()) {
                true => IntegerSeries::boxed(dimension.upper(), dimension.lower.into(), -1),
                false => IntegerSeries::boxed(dimension.lower.into(), dimension.upper(), 1),
            }
        });
    }
}

pub(crate) fn declare(b: &mut Builder) {
    inversion::declare(b);
    declare_shape(b);
    b.operator("||")
        .scalar("array_append(anycompatiblearray, anycompatible) anycompatiblearray", add_element::<0>)
        .in_form(ScalarForm::AppendElement)
        .lax();
    b.operator("||")
        .scalar("array_prepend(anycompatible, anycompatiblearray) anycompatiblearray", add_element::<1>)
        .in_form(ScalarForm::PrependElement)
        .lax();
    b.operator("||")
        .scalar("array_cat(anycompatiblearray, anycompatiblearray) anycompatiblearray", concatenate)
        .in_form(ScalarForm::AppendArray)
        .lax();
    b.operator("@>")
        .scalar("arraycontains(anyarray, anyarray) bool", |a, out| out.put(shares(a, 0, true)?))
        .collating(Collating::Equality);
    b.operator("<@")
        .scalar("arraycontained(anyarray, anyarray) bool", |a, out| out.put(shares(a, 1, true)?))
        .collating(Collating::Equality);
    b.operator("&&")
        .scalar("arrayoverlap(anyarray, anyarray) bool", |a, out| out.put(shares(a, 0, false)?))
        .collating(Collating::Equality);
    for signature in [
        "array_position(anycompatiblearray, anycompatible) int4",
        "array_position(anycompatiblearray, anycompatible, int4) int4",
    ] {
        b.scalar(signature, |a, out| out.put(positions(a, 1)?.and_then(|mut found| found.pop())))
            .collating(Collating::Equality)
            .lax();
    }
    b.scalar("array_positions(anycompatiblearray, anycompatible) int4[]", |a, out| match positions(a, usize::MAX)? {
        Some(found) => out.push_with(|buffer| Array::write_list(Type::INT4, &found, buffer)),
        None => out.put(Datum::Null),
    })
    .collating(Collating::Equality)
    .lax();
    b.scalar("array_remove(anycompatiblearray, anycompatible) anycompatiblearray", replace)
        .collating(Collating::Equality)
        .lax();
    b.scalar("array_replace(anycompatiblearray, anycompatible, anycompatible) anycompatiblearray", replace)
        .collating(Collating::Equality)
        .lax();
    b.scalar("array_fill(anyelement, int4[]) anyarray", fill).lax();
    b.scalar("array_fill(anyelement, int4[], int4[]) anyarray", fill).lax();
    b.scalar("array_to_string(anyarray, text) text", join).stable();
    b.scalar("array_to_string(anyarray, text, text) text", join).lax().stable();
    b.scalar("array_sort(array anyarray) anyarray", sort).collating(Collating::Order);
    b.scalar("array_sort(array anyarray, descending bool) anyarray", sort).collating(Collating::Order);
    b.scalar("array_sort(array anyarray, descending bool, nulls_first bool) anyarray", sort)
        .collating(Collating::Order);
    b.scalar("array_reverse(anyarray) anyarray", |a, out| {
        put_items(a, &items(a).into_iter().rev().collect::<Vec<_>>(), true, out)
    });
    b.scalar("array_shuffle(anyarray) anyarray", |a, out| put_items(a, &shuffled(a)?, true, out)).random();
    b.scalar("array_sample(anyarray, int4) anyarray", |a, out| {
        let chosen = shuffled(a)?;
        put_items(a, &chosen[..item_count(a, chosen.len(), SqlState::INVALID_PARAMETER_VALUE)?], false, out)
    })
    .random();
    b.scalar("trim_array(anyarray, int4) anyarray", trim);
    b.scalar("width_bucket(anycompatible, anycompatiblearray) int4", |a, out| out.put(bucket(a)?))
        .collating(Collating::Order);
}
