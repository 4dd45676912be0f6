//! The functions behind subscripts, which count from zero: the numbers of a point or a line, and the points of a
//! segment or a box.

use std::ops::Range;

use cottle_types::{Body, Builder, Column, Datum, Function, Result, Row, Type, bail};

use super::stored::{NUMBER_SIZE, POINT_SIZE, load_numbers};

/// Where the part that the second argument selects lies in the first, if that has such a part.
fn place(a: &Row<'_>, part: Type) -> Option<Range<usize>> {
    let size = if part == Type::POINT { POINT_SIZE } else { NUMBER_SIZE };
    let start = usize::try_from(a.int(1)).ok()? * size;
    (start < a.bytes(0).len()).then_some(start..start + size)
}

fn read(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let part = place(a, a.call.result).map(|place| &a.bytes(0)[place]);
    if a.call.result == Type::POINT { out.put(part) } else { out.put(part.map(|part| load_numbers::<1>(part)[0])) }
}

/// A part cannot be NULL, so assigning that changes nothing. Nor can a NULL shape be given one part.
fn assign(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.is_null(1) {
        bail!(NULL_VALUE_NOT_ALLOWED, "a subscript in an assignment must not be null");
    }
    if a.is_null(0) || a.is_null(2) {
        return out.put(a.datum(0));
    }
    let Some(place) = place(a, a.ty(2)) else { bail!(ARRAY_SUBSCRIPT_ERROR, "subscript {} is out of range", a.int(1)) };
    let mut shape = a.bytes(0).to_vec();
    match a.datum(2) {
        Datum::Float(number) => shape[place].copy_from_slice(&number.to_be_bytes()),
        point => shape[place].copy_from_slice(point.bytes()),
    }
    out.put(shape)
}

pub(super) fn declare(b: &mut Builder) {
    for shape in [Type::POINT, Type::LINE, Type::LSEG, Type::BOX] {
        let part = shape.shape_part().expect("these shapes take subscripts");
        b.add(Function::typed("shape_subscript", &[shape, Type::INT4], part, Body::Row(read))).infallible();
        b.add(Function::typed("shape_subscript_assign", &[shape, Type::INT4, part], shape, Body::Row(assign))).lax();
    }
}
