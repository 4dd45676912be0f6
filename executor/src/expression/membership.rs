//! IN over a list or an array, and ANY over an array.

use cottle_plan::{ColumnId, Expr, ExprKind};
use cottle_types::{Array, Column, CompareOp, Environment, Result, Type, Value, compare};

use super::Expression;
use super::{Compound, Guarded, Scalar, Steps, push_truth, take_cleared};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{Machine, Register, set_constant_from};
use crate::rows::{ABSENT, KeyTable, Keys};

/// Up to this many values are compared with the operand one by one, and more are hashed.
const SHORT_LIST: usize = 4;

/// A row's own array of up to this many bytes is searched where it lies.
const SHORT_ARRAY: usize = 512;

/// Values among which to look for others.
struct ValueSet {
    ty: Type,
    values: Column,
    keys: Keys,
    table: KeyTable,
    ids: Vec<u32>,
    item: Column,
    equal: Column,
}

impl ValueSet {
    fn new(ty: Type) -> ValueSet {
        ValueSet {
            ty,
            values: Column::of(ty),
            keys: Keys::new(vec![ty]),
            table: KeyTable::default(),
            ids: Vec::new(),
            item: Column::of(ty),
            equal: Column::of(Type::BOOL),
        }
    }

    /// Follows a change of `values`.
    fn index(&mut self, environment: &dyn Environment) -> Result<()> {
        self.table.clear();
        if self.values.len() > SHORT_LIST {
            self.keys.load(&[&self.values], self.values.len(), environment)?;
            self.table.insert(&self.keys, &mut self.ids);
        }
        Ok(())
    }

    fn test(&mut self, operand: &Column, rows: usize, environment: &dyn Environment, out: &mut Column) -> Result<()> {
        if rows > 1 && operand.is_constant() {
            return self.test(operand, 1, environment, out).map(|()| out.set_constant(true));
        }
        out.clear();
        if self.values.len() > SHORT_LIST {
            self.keys.load(&[operand], rows, environment)?;
            self.table.find(&self.keys, &mut self.ids);
            out.bools_mut().extend(self.ids.iter().map(|&id| id != ABSENT));
        } else {
            out.bools_mut().resize(rows, false);
            for index in (0..self.values.len()).filter(|&index| !self.values.is_null(index)) {
                set_constant_from(&mut self.item, &self.values, index);
                compare(CompareOp::Eq, self.ty, operand, &self.item, rows, environment, &mut self.equal)?;
                self.equal.expand(rows);
                out.bools_mut().iter_mut().zip(self.equal.bools()).for_each(|(found, equal)| *found |= equal);
            }
        }
        let has_null = self.values.nulls().contains(&true);
        if !self.values.is_empty() && (has_null || operand.has_nulls()) {
            for row in 0..rows {
                if operand.is_null(row) || (has_null && !out.bool(row)) {
                    out.set_null(row);
                }
            }
        }
        Ok(())
    }
}

struct InList {
    operand: Register,
    items: Vec<Scalar>,
    /// The execution for which the set was made, or any if the items are constants.
    made_in: Option<u64>,
    constant: bool,
    set: ValueSet,
}

pub(super) fn in_list(
    builder: &mut Builder<'_>,
    operand: &Expr,
    list: &[Expr],
    steps: &mut Steps,
) -> Result<Box<dyn Compound>> {
    let (set, operand, items) = (ValueSet::new(operand.ty), builder.compile(operand, steps)?, builder.scalars(list)?);
    let constant = items.iter().all(|item| matches!(item, Scalar::Constant(_)));
    Ok(Box::new(InList { operand, items, made_in: None, constant, set }))
}

impl Compound for InList {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        if !self.made_in.is_some_and(|execution| self.constant || execution == machine.execution) {
            self.set.values.clear();
            for item in &mut self.items {
                self.set.values.push_datum(item.evaluate(machine, context)?);
            }
            self.set.index(context.environment)?;
            self.made_in = Some(machine.execution);
        }
        let (operands, out) = machine.registers.split(to);
        self.set.test(operands.get(self.operand), rows, context.environment, out)
    }
}

/// An array that is the same throughout an execution, and so is neither computed nor compared for each batch.
struct InFixedArray {
    operand: Register,
    array: Expression,
    /// The execution for which the set was made, and whether the array was NULL.
    made_in: Option<(u64, bool)>,
    set: ValueSet,
}

impl Compound for InFixedArray {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        if self.made_in.is_none_or(|(execution, _)| execution != machine.execution) {
            let array = self.array.evaluate(machine, context, 1)?;
            let is_null = array.is_null(0);
            self.set.values.clear();
            if !is_null {
                Array::new(array.bytes(0)).push_to(&mut self.set.values)?;
            }
            self.set.index(context.environment)?;
            self.made_in = Some((machine.execution, is_null));
        }
        let (operands, out) = machine.registers.split(to);
        if self.made_in.is_some_and(|(_, is_null)| is_null) {
            out.set_constant_value(&Value::Null);
            return Ok(());
        }
        self.set.test(operands.get(self.operand), rows, context.environment, out)
    }
}

/// Whether a value is the same throughout an execution.
fn is_fixed(expr: &Expr) -> bool {
    let varies = |part: &Expr| match &part.kind {
        ExprKind::Column(_) => true,
        ExprKind::Call(function, _) => !function.is_self_contained(),
        ExprKind::Subquery(subquery) => !subquery.cacheable || !subquery.arguments.is_empty(),
        _ => false,
    };
    !expr.contains(&varies)
}

struct InArray {
    operand: Register,
    array: Register,
    /// The array that the set was made from.
    source: Vec<u8>,
    set: ValueSet,
    one: Column,
    truth: Column,
}

pub(super) fn in_array(
    builder: &mut Builder<'_>,
    [operand, array]: &[Expr; 2],
    steps: &mut Steps,
) -> Result<Box<dyn Compound>> {
    if array.as_constant().is_none() && is_fixed(array) {
        let (set, operand) = (ValueSet::new(operand.ty), builder.compile(operand, steps)?);
        return Ok(Box::new(InFixedArray { operand, array: builder.expression(array)?, made_in: None, set }));
    }
    Ok(Box::new(InArray {
        operand: builder.compile(operand, steps)?,
        array: builder.compile(array, steps)?,
        source: Vec::new(),
        set: ValueSet::new(operand.ty),
        one: Column::of(operand.ty),
        truth: Column::of(Type::BOOL),
    }))
}

impl InArray {
    fn load(&mut self, array: &[u8], environment: &dyn Environment) -> Result<()> {
        if self.source != array {
            self.source.clear();
            self.set.values.clear();
            Array::new(array).push_to(&mut self.set.values)?;
            self.set.index(environment)?;
            self.source.extend_from_slice(array);
        }
        Ok(())
    }
}

impl Compound for InArray {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let (environment, (operands, out)) = (context.environment, machine.registers.split(to));
        let (operand, arrays) = (operands.get(self.operand), operands.get(self.array));
        if arrays.is_constant() && !arrays.is_null(0) {
            self.load(arrays.bytes(0), environment)?;
            return self.set.test(operand, rows, environment, out);
        }
        out.clear();
        for row in 0..rows {
            if arrays.is_null(row) {
                out.push_null();
                continue;
            }
            cottle_types::spend(arrays.width(row))?;
            let array = arrays.bytes(row);
            if array.len() <= SHORT_ARRAY {
                push_truth(out, Array::new(array).holds(self.set.ty, &operand.datum(row), environment)?);
                continue;
            }
            self.load(array, environment)?;
            set_constant_from(&mut self.one, operand, row);
            self.set.test(&self.one, 1, environment, &mut self.truth)?;
            out.push_from(&self.truth, 0);
        }
        Ok(())
    }
}

/// The OR of `so_far` and `rows` rows of `truth`.
pub(super) fn any_true(so_far: Option<bool>, truth: &Column, rows: usize) -> Option<bool> {
    if (0..rows).any(|row| truth.datum(row).bool()) {
        return Some(true);
    }
    so_far.filter(|_| !truth.nulls().contains(&true))
}

struct AnyElement {
    array: Register,
    element: Register,
    test: Guarded,
}

pub(super) fn any_element(
    builder: &mut Builder<'_>,
    array: &Expr,
    element: ColumnId,
    test: &Expr,
    steps: &mut Steps,
) -> Result<Box<dyn Compound>> {
    let (array, mut register) = (builder.compile(array, steps)?, Register::FIRST);
    let test = builder.guard(|builder| {
        register = builder.define(element);
        builder.expression(test)
    })?;
    Ok(Box::new(AnyElement { array, element: register, test }))
}

impl Compound for AnyElement {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let mut out = take_cleared(machine, to);
        for row in 0..rows {
            let (elements, arrays) = machine.registers.pair(self.element, self.array);
            if arrays.is_null(row) {
                out.push_null();
                continue;
            }
            if row == 0 || !arrays.is_constant() {
                elements.clear();
                Array::new(arrays.bytes(row)).push_to(elements)?;
            }
            let truth = match elements.len() {
                0 => Some(false),
                count => machine.splitting(false, |machine| {
                    self.test
                        .evaluate_beside(machine, context, (row, count), |truth| any_true(Some(false), truth, count))
                })?,
            };
            push_truth(&mut out, truth);
            context.environment.check_interrupt()?;
        }
        machine.registers[to] = out;
        Ok(())
    }
}
