//! An SQL statement takes copies of its variables. Of a long array it is given only the elements that it can read, under
//! their own subscripts, so that `INSERT ... VALUES (a[i])` in a loop takes no longer as the array grows.

use cottle_plan::{Expr, ExprKind};
use cottle_types::{Array, Datum, Dimension, Layout, Result, ScalarForm, Type, Value};

use super::arithmetic::on_integers;
use super::register::{Register, Registers};

/// An array of fewer bytes than this is copied whole.
const LONG: usize = 512;

/// So is one of which a longer run of elements would be needed.
const WIDEST: i64 = 64;

/// Whether the array in a register may be worth narrowing.
pub(super) fn is_long(registers: &Registers, array: Register) -> bool {
    registers.expanded(array).is_some() || (!registers.is_null(array) && registers.bytes(array).len() >= LONG)
}

/// A subscript's value, if it is plain arithmetic on the statement's parameters, and not NULL.
fn value_of(subscript: &Expr, parameters: &[Value]) -> Option<i64> {
    cottle_types::check_stack().ok().filter(|()| subscript.ty.layout() == Layout::Int)?;
    match &subscript.kind {
        ExprKind::Constant(value) => value.as_int(),
        ExprKind::Parameter(slot) => parameters.get(*slot)?.as_int(),
        ExprKind::Relabel(operand) => value_of(operand, parameters),
        ExprKind::Call(function, operands)
            if let Some(ScalarForm::Arithmetic(operation)) = function.properties.scalar_form =>
        {
            let spare = cottle_types::forms::integer::spare_bits(subscript.ty.kind) as u8;
            on_integers(
                operation,
                spare,
                value_of(operands.first()?, parameters)?,
                value_of(operands.last()?, parameters)?,
            )
        }
        _ => None,
    }
}

/// An array that gives the same as the long one in a register for these subscripts, if a short one can.
pub(super) fn narrowed(
    registers: &Registers,
    array: Register,
    subscripts: Option<&[Expr]>,
    parameters: &[Value],
) -> Result<Option<Value>> {
    let values = subscripts.and_then(|all| all.iter().map(|it| value_of(it, parameters)).collect::<Option<Vec<_>>>());
    let Some(values) = values else { return Ok(None) };
    match registers.expanded(array) {
        Some(array) => window(array.element, array.dimensions(), &|index| array.get(index), &values),
        None => {
            let array = Array::new(registers.bytes(array));
            window(array.element, array.dimensions(), &|index| array.get(index), &values)
        }
    }
}

fn window<'a>(
    element: Type,
    dimensions: &[Dimension],
    get: &dyn Fn(usize) -> Datum<'a>,
    subscripts: &[i64],
) -> Result<Option<Value>> {
    let [whole] = dimensions else { return Ok(None) };
    let lower = i64::from(whole.lower);
    let within = || subscripts.iter().copied().filter(|subscript| (lower..=whole.upper()).contains(subscript));
    let (first, last) = (within().min().unwrap_or(lower), within().max().unwrap_or(lower));
    if last - first >= WIDEST {
        return Ok(None);
    }
    let (part, mut bytes) = (Dimension { lower: first as i32, length: (last - first + 1) as i32 }, Vec::new());
    Array::write_each(element, &[part], &|index| get((first - lower) as usize + index), &mut bytes)?;
    Ok(Some(bytes.into()))
}
