//! Evaluating an expression for some of a batch's rows only.

use cottle_plan::{Expr, ExprKind};
use cottle_types::{Column, Result};

use super::{Expression, Steps};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{Machine, Register, set_constant_from};
use crate::pace::{HeldError, Pace};

pub(crate) struct Guarded {
    expression: Expression,
    /// The varying registers that it reads, each with the column that stands in for it while it runs.
    inputs: Vec<(Register, Column)>,
}

impl Builder<'_> {
    pub fn guarded(&mut self, expr: &Expr) -> Result<Guarded> {
        self.guard(|builder| builder.expression(expr))
    }

    /// Registers that `compile` allocates are not narrowed.
    pub(super) fn guard(&mut self, compile: impl FnOnce(&mut Self) -> Result<Expression>) -> Result<Guarded> {
        let (first, reads) = (self.machine.registers.frontier(), self.reads.len());
        let expression = self.scoped(compile)?;
        let registers = &self.machine.registers;
        let inputs = registers.varying(self.reads.drain(reads..).filter(|&register| register < first));
        self.reads.extend(&inputs);
        Ok(Guarded { expression, inputs: inputs.iter().copied().zip(registers.like(&inputs)).collect() })
    }

    pub(super) fn guarded_register(&mut self, register: Register) -> Result<Guarded> {
        self.guard(|builder| {
            builder.reads.push(register);
            Ok(Expression { steps: Steps::default(), result: register })
        })
    }

    pub fn predicate(&mut self, expr: &Expr) -> Result<Predicate> {
        let (conjuncts, pace) = self
            .pacing(|builder| Predicate::conjuncts(expr).iter().map(|conjunct| builder.guarded(conjunct)).collect())?;
        Ok(Predicate { conjuncts, pace, selection: Vec::new(), passed: Vec::new() })
    }
}

impl Guarded {
    /// Evaluates the `chosen` rows, ascending and at least one, of a batch of `rows`. `receive` gets one value for each.
    pub fn evaluate<T>(
        &mut self,
        machine: &mut Machine,
        context: &Context<'_>,
        (chosen, rows): (&[u32], usize),
        receive: impl FnOnce(&Column) -> T,
    ) -> Result<T> {
        if chosen.len() == rows {
            return self.expression.evaluate(machine, context, rows).map(receive);
        }
        self.inputs.iter_mut().for_each(|(register, narrow)| narrow.gather(&machine.registers[*register], chosen));
        self.evaluate_narrowed(machine, context, chosen.len(), receive)
    }

    /// Evaluates `rows` rows, in all of which the guarded inputs are those of the batch's row `row`.
    pub fn evaluate_beside<T>(
        &mut self,
        machine: &mut Machine,
        context: &Context<'_>,
        (row, rows): (usize, usize),
        receive: impl FnOnce(&Column) -> T,
    ) -> Result<T> {
        self.inputs
            .iter_mut()
            .for_each(|(register, narrow)| set_constant_from(narrow, &machine.registers[*register], row));
        self.evaluate_narrowed(machine, context, rows, receive)
    }

    fn evaluate_narrowed<T>(
        &mut self,
        machine: &mut Machine,
        context: &Context<'_>,
        rows: usize,
        receive: impl FnOnce(&Column) -> T,
    ) -> Result<T> {
        self.exchange(machine);
        let outcome = self.expression.evaluate(machine, context, rows).map(receive);
        self.exchange(machine);
        outcome
    }

    fn exchange(&mut self, machine: &mut Machine) {
        self.inputs.iter_mut().for_each(|(register, narrow)| std::mem::swap(&mut machine.registers[*register], narrow));
    }
}

/// For each pattern of eight flags, the positions of those that are set, and then how many they are.
static POSITIONS: [([u32; 8], u8); 256] = {
    let mut table = [([0; 8], 0); 256];
    let mut index = 0;
    while index < 256 * 8 {
        let (positions, count) = &mut table[index / 8];
        positions[*count as usize] = index as u32 % 8;
        *count += (index / 8) as u8 >> (index % 8) & 1;
        index += 1;
    }
    table
};

/// Replaces `selection` with the positions of the flags that are set, plus `first`. It goes eight at a time, and has no
/// branch that depends on them.
fn positions(flags: &[bool], first: u32, selection: &mut Vec<u32>) {
    selection.resize(flags.len(), 0);
    let ((eights, rest), mut count) = (flags.as_chunks::<8>(), 0);
    for (eight, base) in eights.iter().zip((first..).step_by(8)) {
        let pattern = u64::from_le_bytes(eight.map(u8::from)).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        let (positions, found) = &POSITIONS[pattern as usize];
        selection[count..count + 8].iter_mut().zip(positions).for_each(|(row, position)| *row = base + position);
        count += usize::from(*found);
    }
    for (&flag, row) in rest.iter().zip(first + 8 * eights.len() as u32..) {
        selection[count] = row;
        count += usize::from(flag);
    }
    selection.truncate(count);
}

/// Keeps the ascending rows whose flag, at the same position, is there and is set.
pub(crate) fn keep_true(flags: &[bool], selection: &mut Vec<u32>) {
    match selection[..] {
        [first, .., last] if (last - first) as usize + 1 == selection.len() => positions(flags, first, selection),
        _ => {
            let (rows, mut count) = (&mut selection[..flags.len()], 0);
            for (position, &flag) in flags.iter().enumerate() {
                rows[count] = rows[position];
                count += usize::from(flag);
            }
            selection.truncate(count);
        }
    }
}

/// Replaces `selection` with the numbers of the rows in which `truth` is TRUE.
pub(crate) fn select_true(truth: &Column, rows: usize, selection: &mut Vec<u32>) {
    if truth.is_constant() {
        selection.clear();
        selection.extend(0..if truth.datum(0).bool() { rows as u32 } else { 0 });
        return;
    }
    if !truth.has_nulls() {
        return positions(&truth.bools()[..rows], 0, selection);
    }
    // Writing every row number and advancing only past the chosen ones needs no branch.
    selection.resize(rows, 0);
    let mut count = 0;
    for (row, (&value, &null)) in truth.bools()[..rows].iter().zip(truth.nulls()).enumerate() {
        selection[count] = row as u32;
        count += usize::from(value & !null);
    }
    selection.truncate(count);
}

/// A condition of which only the TRUE rows matter, so that each conjunct sees just the rows that passed those before.
pub(crate) struct Predicate {
    conjuncts: Vec<Guarded>,
    pub pace: Pace,
    selection: Vec<u32>,
    passed: Vec<u32>,
}

impl Predicate {
    pub fn conjuncts(expr: &Expr) -> &[Expr] {
        match &expr.kind {
            ExprKind::And(conjuncts) if !conjuncts.is_empty() => conjuncts,
            _ => std::slice::from_ref(expr),
        }
    }

    /// The rows that satisfy it, in order. A row that is tested alone causes no error if any conjunct rejects it.
    pub fn select(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<&[u32]> {
        if rows == 1 {
            return Ok(if self.holds(machine, context)? { &[0] } else { &[] });
        }
        let (first, rest) = self.conjuncts.split_first_mut().expect("there is at least one conjunct");
        select_true(first.expression.evaluate(machine, context, rows)?, rows, &mut self.selection);
        for conjunct in rest {
            let count = self.selection.len();
            if count == 0 {
                break;
            }
            conjunct.evaluate(machine, context, (&self.selection, rows), |truth| {
                select_true(truth, count, &mut self.passed)
            })?;
            self.passed.iter_mut().for_each(|row| *row = self.selection[*row as usize]);
            std::mem::swap(&mut self.selection, &mut self.passed);
        }
        Ok(&self.selection)
    }

    fn holds(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<bool> {
        let mut failure = HeldError::default();
        for conjunct in &mut self.conjuncts {
            match conjunct.expression.evaluate(machine, context, 1).map(|truth| truth.datum(0).bool()) {
                Ok(true) => {}
                Ok(false) => return Ok(false),
                Err(error) => failure.hold(error, machine)?,
            }
        }
        failure.raise().map(|()| true)
    }
}
