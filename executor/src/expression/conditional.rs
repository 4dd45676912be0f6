//! AND, OR, CASE and COALESCE, whose operands see only the rows that those before them left undecided.

use cottle_plan::{Expr, ExprKind};
use cottle_types::{Column, Result, Type, Value};

use super::{Compound, Expression, Guarded, select_true, take_cleared};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{Machine, Register};

fn all_rows(rows: usize, selection: &mut Vec<u32>) {
    selection.clear();
    selection.extend(0..rows as u32);
}

struct Connective {
    operands: Vec<Guarded>,
    /// The value that settles a row: TRUE for OR, FALSE for AND.
    decisive: bool,
    undecided: Vec<u32>,
    remaining: Vec<u32>,
}

pub(super) fn connective(builder: &mut Builder<'_>, operands: &[Expr], decisive: bool) -> Result<Box<dyn Compound>> {
    let operands = operands.iter().map(|operand| builder.guarded(operand)).collect::<Result<_>>()?;
    Ok(Box::new(Connective { operands, decisive, undecided: Vec::new(), remaining: Vec::new() }))
}

impl Compound for Connective {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let Connective { operands, decisive, undecided, remaining } = self;
        let mut out = take_cleared(machine, to);
        let mut unknown = std::mem::take(out.nulls_mut());
        all_rows(rows, undecided);
        for operand in operands {
            operand.evaluate(machine, context, (undecided, rows), |truth| {
                let (values, mut count) = (truth.bools(), 0);
                remaining.resize(undecided.len(), 0);
                for (index, &row) in undecided.iter().enumerate() {
                    let null = truth.is_null(index);
                    if null {
                        unknown.resize(rows, false);
                        unknown[row as usize] = true;
                    }
                    remaining[count] = row;
                    count += usize::from(null | (values[truth.index(index)] != *decisive));
                }
                remaining.truncate(count);
            })?;
            std::mem::swap(undecided, remaining);
            if undecided.is_empty() {
                break;
            }
        }
        let values = out.bools_mut();
        values.resize(rows, *decisive);
        undecided.iter().for_each(|&row| values[row as usize] = !*decisive);
        unknown.iter_mut().zip(values).for_each(|(null, value)| *null &= value != decisive);
        *out.nulls_mut() = unknown;
        machine.registers[to] = out;
        Ok(())
    }
}

/// A condition that lets a whole batch through if it fails for any row.
struct Tentative(Expression);

pub(super) fn tentative(builder: &mut Builder<'_>, condition: &Expr) -> Result<Box<dyn Compound>> {
    Ok(Box::new(Tentative(builder.expression(condition)?)))
}

impl Compound for Tentative {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        match self.0.evaluate(machine, context, rows).map(drop) {
            Ok(()) => {
                let (out, truth) = machine.registers.pair(to, self.0.result);
                out.copy_from(truth);
            }
            Err(error) if machine.may_outlive(&error) => machine.registers[to].set_constant_value(&Value::Bool(true)),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

/// A result that is computed in parts, each for some of the rows.
struct Patchwork {
    pieces: Column,
    /// For each row, where its value is among the pieces.
    positions: Vec<u32>,
}

impl Patchwork {
    fn new(ty: Type) -> Patchwork {
        Patchwork { pieces: Column::of(ty), positions: Vec::new() }
    }

    fn start(&mut self, rows: usize) {
        self.pieces.clear();
        self.positions.resize(rows, 0);
    }

    /// A later piece replaces an earlier one for the same row.
    fn add(&mut self, rows: &[u32], values: &Column) {
        let first = self.pieces.len();
        self.pieces.extend_from(values, 0..if values.is_constant() { 1 } else { rows.len() });
        for (index, &row) in rows.iter().enumerate() {
            self.positions[row as usize] = (first + values.index(index)) as u32;
        }
    }

    fn finish(&self, machine: &mut Machine, to: Register) -> Result<()> {
        let rows = self.positions.len();
        if self.pieces.len() == 1 {
            machine.registers[to].copy_from(&self.pieces);
            machine.registers[to].set_constant(true);
            return Ok(());
        }
        if self.pieces.widest() * rows > machine.room(rows) {
            machine.admit(self.positions.iter().map(|&piece| self.pieces.width(piece as usize)).sum(), rows)?;
        }
        machine.registers[to].gather(&self.pieces, &self.positions);
        Ok(())
    }
}

struct Case {
    arms: Vec<(Guarded, Guarded)>,
    otherwise: Guarded,
    result: Patchwork,
    undecided: Vec<u32>,
    chosen: Vec<u32>,
}

impl Case {
    fn boxed(builder: &mut Builder<'_>, arms: Vec<(Guarded, Guarded)>, otherwise: &Expr) -> Result<Box<dyn Compound>> {
        let (result, otherwise) = (Patchwork::new(otherwise.ty), builder.guarded(otherwise)?);
        Ok(Box::new(Case { arms, otherwise, result, undecided: Vec::new(), chosen: Vec::new() }))
    }
}

pub(super) fn case(builder: &mut Builder<'_>, arms: &[(Expr, Expr)], otherwise: &Expr) -> Result<Box<dyn Compound>> {
    let arms = arms
        .iter()
        .map(|(test, value)| Ok((builder.guarded(test)?, builder.guarded(value)?)))
        .collect::<Result<_>>()?;
    Case::boxed(builder, arms, otherwise)
}

pub(super) fn only_where(builder: &mut Builder<'_>, filter: Register, value: &Expr) -> Result<Box<dyn Compound>> {
    let arm = (builder.guarded_register(filter)?, builder.guarded(value)?);
    Case::boxed(builder, vec![arm], &Expr { kind: ExprKind::Constant(Value::Null), ty: value.ty, typmod: -1 })
}

impl Compound for Case {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let Case { arms, otherwise, result, undecided, chosen } = self;
        result.start(rows);
        all_rows(rows, undecided);
        for (test, value) in arms {
            test.evaluate(machine, context, (undecided, rows), |truth| select_true(truth, undecided.len(), chosen))?;
            if chosen.is_empty() {
                continue;
            }
            chosen.iter_mut().for_each(|index| *index = std::mem::replace(&mut undecided[*index as usize], u32::MAX));
            undecided.retain(|&row| row != u32::MAX);
            value.evaluate(machine, context, (chosen, rows), |values| result.add(chosen, values))?;
            if undecided.is_empty() {
                break;
            }
        }
        if !undecided.is_empty() {
            otherwise.evaluate(machine, context, (undecided, rows), |values| result.add(undecided, values))?;
        }
        result.finish(machine, to)
    }
}

struct Coalesce {
    operands: Vec<Guarded>,
    result: Patchwork,
    undecided: Vec<u32>,
    remaining: Vec<u32>,
}

pub(super) fn coalesce(builder: &mut Builder<'_>, operands: &[Expr], ty: Type) -> Result<Box<dyn Compound>> {
    let operands = operands.iter().map(|operand| builder.guarded(operand)).collect::<Result<_>>()?;
    Ok(Box::new(Coalesce { operands, result: Patchwork::new(ty), undecided: Vec::new(), remaining: Vec::new() }))
}

impl Compound for Coalesce {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let Coalesce { operands, result, undecided, remaining } = self;
        result.start(rows);
        all_rows(rows, undecided);
        for operand in operands {
            remaining.clear();
            operand.evaluate(machine, context, (undecided, rows), |values| {
                result.add(undecided, values);
                if values.has_nulls() {
                    remaining.extend(
                        (0..undecided.len()).filter(|&index| values.is_null(index)).map(|index| undecided[index]),
                    );
                }
            })?;
            std::mem::swap(undecided, remaining);
            if undecided.is_empty() {
                break;
            }
        }
        result.finish(machine, to)
    }
}
