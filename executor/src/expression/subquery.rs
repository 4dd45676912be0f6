//! Subqueries inside expressions. One runs when a row first needs it, and again only for other arguments.

use std::cmp::Ordering;

use cottle_plan::{self as plan, SubqueryKind};
use cottle_types::{Batch, Column, Datum, Error, Result, Type, bail, compare_datums};

use super::membership::any_true;
use super::{Compound, Expression, Guarded, Steps, push_truth, take_cleared};
use crate::Context;
use crate::batch_size::too_large;
use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::memory::Reservation;
use crate::operator::Input;
use crate::pace::{HeldError, Pace};
use crate::parallel::REPEATABLE_COST;
use crate::profile::NodeId;
use crate::rows::{Cursor, KeySet, KeyTable, Keys, RowStore, extreme_rows, write_value};
use crate::table::{reads_by_locks, rows_may_move};

/// A subquery's operators and remembered results, which all the expressions that name it share.
pub(crate) struct Subplan {
    node: NodeId,
    input: Input,
    /// The fixed register of each outer reference.
    arguments: Vec<(plan::ColumnId, Register)>,
    /// Whether a helper thread may run a copy of its own.
    suits_helpers: bool,
    /// The execution to which what follows belongs.
    execution: u64,
    scalars: Memo,
    existence: Memo,
    set: RowSet,
    /// The rows of the last run for ANY, and the arguments of that run.
    rows: RowStore,
    rows_for: Option<Vec<u8>>,
    /// What cut those rows short. It counts only for a row that none of them satisfies.
    rows_failure: HeldError,
    /// Whether that run has effects, and so has stopped until a row needs more of it.
    is_paused: bool,
}

/// A one-value result for each set of arguments met so far.
struct Memo {
    arguments: KeyTable,
    memory: Reservation,
    results: Column,
}

impl Memo {
    fn clear(&mut self) {
        self.arguments.clear();
        self.results.clear();
    }
}

/// The distinct rows of the last run for IN.
struct RowSet {
    types: Vec<Type>,
    made_for: Option<Vec<u8>>,
    keys: Keys,
    members: KeySet,
    found: Vec<bool>,
    new: Vec<u32>,
    has_null: bool,
    /// What cut the run short. It counts only for a row that is not among the members.
    failure: HeldError,
    /// With several columns: the rows that have a NULL, and the others.
    incomplete: RowStore,
    complete: RowStore,
}

enum Question {
    Scalar,
    Exists,
    In(Vec<Register>),
    /// The test, the registers in which it reads the subplan's rows, and their type if only the extremes matter.
    Any(Guarded, Vec<Register>, Option<Type>),
}

struct Subquery {
    subplan: usize,
    /// Each outer reference's register in the subplan, and the register that its value comes from.
    arguments: Vec<(Register, Register)>,
    cacheable: bool,
    question: Question,
    /// The current row's arguments. Equal values that print differently, as 1.0 and 1.00 do, have different bytes.
    signature: Vec<u8>,
}

fn subplan(builder: &mut Builder<'_>, subquery: &plan::Subquery) -> Result<Box<Subplan>> {
    let node = builder.plan.subplan(subquery.plan);
    let types = builder.types(&node.output);
    let memo =
        |ty: Type| Memo { arguments: KeyTable::default(), memory: Reservation::default(), results: Column::of(ty) };
    builder.scoped(|builder| {
        let arguments = subquery.arguments.iter().map(|&(column, _)| (column, builder.define_outer(column))).collect();
        let outside = (std::mem::take(&mut builder.needs_session), std::mem::replace(&mut builder.in_loop, true));
        let pace = builder.pace;
        let input = builder.node(node)?;
        builder.pace = pace;
        // Each thread would repeat all of one that has no arguments.
        let suits_helpers =
            !builder.needs_session && (!subquery.arguments.is_empty() || node.estimate.total < REPEATABLE_COST);
        (builder.needs_session, builder.in_loop) = outside;
        Ok(Box::new(Subplan {
            node: NodeId::of(node),
            arguments,
            input,
            suits_helpers,
            execution: 0,
            scalars: memo(types.first().copied().unwrap_or(Type::BOOL)),
            existence: memo(Type::BOOL),
            rows: RowStore::new(Batch::new(&types).columns),
            rows_for: None,
            rows_failure: HeldError::default(),
            is_paused: false,
            set: RowSet {
                made_for: None,
                keys: Keys::new(types.clone()),
                members: KeySet::default(),
                found: Vec::new(),
                new: Vec::new(),
                has_null: false,
                failure: HeldError::default(),
                incomplete: RowStore::new(Batch::new(&types).columns),
                complete: RowStore::new(Batch::new(&types).columns),
                types,
            },
        }))
    })
}

pub(super) fn build(
    builder: &mut Builder<'_>,
    subquery: &plan::Subquery,
    steps: &mut Steps,
) -> Result<Box<dyn Compound>> {
    let number = subquery.plan.0;
    if builder.machine.subplans[number].is_none() {
        builder.machine.subplans[number] = Some(subplan(builder, subquery)?);
    }
    builder.needs_session |= builder.machine.subplans[number].as_ref().is_none_or(|subplan| !subplan.suits_helpers);
    let pace = builder.machine.subplans[number].as_ref().map_or(Pace::Batches, |subplan| subplan.input.pace);
    let is_correlated = !subquery.arguments.is_empty();
    // One that runs only once has a place in the order of effects only if there are others to see.
    if is_correlated || builder.has_changing_state() {
        builder.slow_to(pace);
    }
    let cacheable = subquery.cacheable && !(is_correlated && pace == Pace::Rows && builder.has_changing_state());
    if !cacheable {
        builder.depend_on(Register::FIRST);
    }
    let mut arguments = Vec::new();
    for (column, value) in &subquery.arguments {
        let value = builder.compile(value, steps)?;
        let mut known = builder.machine.subplans[number].iter().flat_map(|subplan| &subplan.arguments);
        let register =
            known.find(|known| known.0 == *column).ok_or_else(|| Error::internal("a subplan's arguments differ"))?;
        arguments.push((register.1, value));
    }
    let question = match &subquery.kind {
        SubqueryKind::Scalar => Question::Scalar,
        SubqueryKind::Exists => Question::Exists,
        SubqueryKind::In(operands) => Question::In(builder.compile_all(operands, steps)?),
        SubqueryKind::Any(test) => {
            let (mut columns, output) = (Vec::new(), &builder.plan.subplan(subquery.plan).output);
            let extremes = test.decided_by_extremes(&|column| output.contains(&column)).filter(|_| output.len() == 1);
            let test = builder.guard(|builder| {
                columns = builder.define_all(output);
                builder.expression(test)
            })?;
            Question::Any(test, columns, extremes.map(|(_, ty)| ty))
        }
    };
    let each_row = Subquery { subplan: number, arguments, cacheable, question, signature: Vec::new() };
    // Where the statement changes what it reads, each run has to see what there is by then.
    let Some(fallback) = subquery.fallback.as_ref().filter(|_| !builder.has_changing_state()) else {
        return Ok(Box::new(each_row));
    };
    // A helper hashes the rows for itself, but only once its own runs have cost as much.
    let needs_session = builder.needs_session;
    let hashed = builder.expression(&fallback.test)?;
    builder.needs_session = needs_session;
    Ok(Box::new(AdaptiveExists { each_row, hashed, after: fallback.after, execution: 0, runs: 0 }))
}

/// An EXISTS with a [`plan::HashedTest`].
struct AdaptiveExists {
    each_row: Subquery,
    hashed: Expression,
    after: u64,
    /// The execution in which it has been asked about `runs` rows.
    execution: u64,
    runs: u64,
}

impl Compound for AdaptiveExists {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        if std::mem::replace(&mut self.execution, machine.execution) != machine.execution {
            self.runs = 0;
        }
        self.runs += rows as u64;
        if self.runs <= self.after || reads_by_locks(context) || rows_may_move(context) {
            return self.each_row.evaluate(machine, context, rows, to);
        }
        let mut out = take_cleared(machine, to);
        let outcome = self.hashed.evaluate(machine, context, rows).map(|truth| out.copy_from(truth));
        machine.registers[to] = out;
        outcome
    }
}

impl Compound for Subquery {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let mut subplan =
            machine.subplans[self.subplan].take().ok_or_else(|| Error::internal("a subplan uses itself"))?;
        if std::mem::replace(&mut subplan.execution, machine.execution) != machine.execution {
            subplan.forget();
        }
        let mut out = take_cleared(machine, to);
        let room = machine.room(rows);
        let outcome =
            machine.splitting(false, |machine| self.answer(&mut subplan, machine, context, (rows, room), &mut out));
        machine.registers[to] = out;
        machine.subplans[self.subplan] = Some(subplan);
        outcome
    }
}

impl Subquery {
    fn answer(
        &mut self,
        subplan: &mut Subplan,
        machine: &mut Machine,
        context: &Context<'_>,
        (rows, room): (usize, usize),
        out: &mut Column,
    ) -> Result<()> {
        let uniform = self.cacheable && self.arguments.iter().all(|&(_, value)| machine.registers[value].is_constant());
        let constant = uniform && matches!(self.question, Question::Scalar | Question::Exists);
        for row in 0..if constant { 1 } else { rows } {
            if out.memory_size() > room {
                return Err(too_large());
            }
            if row == 0 || !uniform {
                self.bind_arguments(machine, row);
                if !self.cacheable {
                    subplan.forget();
                }
            }
            match &mut self.question {
                Question::Scalar => subplan.one_value(false, &self.signature, machine, context, out)?,
                Question::Exists => subplan.one_value(true, &self.signature, machine, context, out)?,
                Question::In(operands) => {
                    let constants = operands.iter().map(|&it| &machine.registers[it]).filter(|it| it.is_constant());
                    if uniform && constants.map(Column::widest).sum::<usize>() * rows > room {
                        return Err(too_large());
                    }
                    let is_own_run =
                        !uniform && !self.arguments.is_empty() && subplan.input.pace.is_row_by_row(context);
                    let sought = is_own_run.then_some((&operands[..], row));
                    subplan.make_set(&self.signature, sought, machine, context)?;
                    let range = if uniform { 0..rows } else { row..row + 1 };
                    machine
                        .registers
                        .all()
                        .with(operands, |operands| subplan.set.test(operands, range, context, out))?;
                    if uniform {
                        break;
                    }
                }
                Question::Any(test, columns, extremes) => {
                    subplan.keep_rows(&self.signature, *extremes, machine, context)?;
                    let (mut cursor, mut truth) = (Cursor::default(), Some(false));
                    while truth != Some(true)
                        && let count @ 1.. = subplan.read_rows(&mut cursor, columns, machine, context)?
                    {
                        truth = test
                            .evaluate_beside(machine, context, (row, count), |tested| any_true(truth, tested, count))?;
                        context.environment.check_interrupt()?;
                    }
                    if truth != Some(true) {
                        subplan.rows_failure.repeat()?;
                    }
                    push_truth(out, truth);
                }
            }
        }
        out.set_constant(constant);
        Ok(())
    }

    fn bind_arguments(&mut self, machine: &mut Machine, row: usize) {
        self.signature.clear();
        for &(reference, value) in &self.arguments {
            machine.registers.bind_row(reference, value, row);
            write_value(&machine.registers[value], row, &mut self.signature);
        }
    }
}

impl Subplan {
    fn forget(&mut self) {
        self.scalars.clear();
        self.existence.clear();
        (self.set.made_for, self.rows_for) = (None, None);
    }

    fn one_value(
        &mut self,
        exists: bool,
        signature: &[u8],
        machine: &mut Machine,
        context: &Context<'_>,
        out: &mut Column,
    ) -> Result<()> {
        let memo = if exists { &mut self.existence } else { &mut self.scalars };
        let size = memo.arguments.memory_size() + memo.results.memory_size();
        if !signature.is_empty() && !memo.memory.allows(size, context.work_mem, context) {
            memo.clear();
        }
        let id = memo.arguments.insert_bytes(signature) as usize;
        if id == memo.results.len() {
            push_one_value(&mut self.input, exists, machine, context, &mut memo.results)
                .inspect_err(|_| memo.clear())?;
        }
        out.push_from(&memo.results, id);
        Ok(())
    }

    /// Given the type of their only column, it keeps just the least row, the greatest and a NULL one.
    fn keep_rows(
        &mut self,
        signature: &[u8],
        extremes: Option<Type>,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        if self.rows_for.as_deref() == Some(signature) {
            return Ok(());
        }
        self.rows.clear();
        self.rows_for = None;
        self.rows_failure.forget();
        self.input.open(machine, context)?;
        self.is_paused = self.input.pace.is_row_by_row(context);
        let mut kept = extremes.map(|ty| (ty, Column::of(ty)));
        while !self.is_paused
            && let rows @ 1.. = next_or_hold(&mut self.input, &mut self.rows_failure, machine, context)?
        {
            let Some((ty, kept)) = &mut kept else {
                self.rows.append(&machine.registers, &self.input.columns, rows, context)?;
                continue;
            };
            let mut all = std::mem::replace(kept, Column::of(*ty));
            all.extend_from(&machine.registers[self.input.columns[0]], 0..rows);
            let extremes = extreme_rows((*ty, &all), 0..all.len() as u32, context.environment)?;
            extremes.iter().for_each(|rows| kept.extend_selected(&all, rows));
            all.nulls().contains(&true).then(|| kept.push_null());
        }
        kept.iter().try_for_each(|(_, kept)| self.rows.append_columns(&[kept], kept.len(), context))?;
        self.rows_for = Some(signature.to_vec());
        Ok(())
    }

    /// Loads the next of the rows for ANY, and takes one more from a run that has paused if there is none.
    fn read_rows(
        &mut self,
        cursor: &mut Cursor,
        columns: &[Register],
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<usize> {
        loop {
            let count = self.rows.read(cursor, &mut machine.registers, columns)?;
            if count > 0 || !self.is_paused {
                return Ok(count);
            }
            let rows = next_or_hold(&mut self.input, &mut self.rows_failure, machine, context)?;
            self.is_paused = rows > 0;
            if rows > 0 {
                self.rows.append(&machine.registers, &self.input.columns, rows, context)?;
            }
        }
    }

    /// Given the operands of the one row that the run is for, it ends when they are among the members.
    fn make_set(
        &mut self,
        signature: &[u8],
        sought: Option<(&[Register], usize)>,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let set = &mut self.set;
        if set.made_for.as_deref() == Some(signature) {
            return Ok(());
        }
        set.members.clear();
        set.complete.clear();
        set.incomplete.clear();
        (set.has_null, set.made_for) = (false, None);
        set.failure.forget();
        self.input.open(machine, context)?;
        while let rows @ 1.. = next_or_hold(&mut self.input, &mut set.failure, machine, context)? {
            let (registers, columns) = (&machine.registers, &self.input.columns);
            set.keys.load_registers(registers, columns, rows, context.environment)?;
            set.members.insert(&mut set.keys, &mut set.new, context)?;
            let has_null = |row: &mut u32| columns.iter().any(|&column| registers[column].is_null(*row as usize));
            let incomplete: Vec<u32> = set.new.extract_if(.., has_null).collect();
            set.has_null |= !incomplete.is_empty();
            if columns.len() > 1 {
                set.incomplete.append_selected(registers, columns, &incomplete, context)?;
                set.complete.append_selected(registers, columns, &set.new, context)?;
            }
            if let Some((operands, row)) = sought
                && registers.all().with(operands, |operands| set.has(operands, row, context))?
            {
                return Ok(());
            }
        }
        machine.note_space(self.node, set.members.memory_size(), set.members.spilled_size());
        set.made_for = Some(signature.to_vec());
        Ok(())
    }
}

/// Runs a subplan, and appends its only value or whether it has a row.
fn push_one_value(
    input: &mut Input,
    exists: bool,
    machine: &mut Machine,
    context: &Context<'_>,
    out: &mut Column,
) -> Result<()> {
    input.open(machine, context)?;
    match input.next(machine, context, if exists { 1 } else { 2 })? {
        rows if exists => out.push_bool(rows > 0),
        0 => out.push_null(),
        rows => {
            out.push_from(&machine.registers[input.columns[0]], 0);
            if rows > 1 || input.next(machine, context, 1)? > 0 {
                bail!(CARDINALITY_VIOLATION, "more than one row returned by a subquery used as an expression");
            }
        }
    }
    Ok(())
}

/// A subplan's next rows. An error ends them, and is held.
fn next_or_hold(
    input: &mut Input,
    failure: &mut HeldError,
    machine: &mut Machine,
    context: &Context<'_>,
) -> Result<usize> {
    input.next(machine, context, BATCH_ROWS).or_else(|error| failure.hold(error, machine).map(|()| 0))
}

impl RowSet {
    fn has(&mut self, operands: &[&Column], row: usize, context: &Context<'_>) -> Result<bool> {
        self.keys.load_range(operands, row..row + 1, context.environment)?;
        self.members.find(&self.keys, &mut self.found)?;
        Ok(self.found[0] && operands.iter().all(|operand| !operand.is_null(row)))
    }

    fn test(
        &mut self,
        operands: &[&Column],
        rows: std::ops::Range<usize>,
        context: &Context<'_>,
        out: &mut Column,
    ) -> Result<()> {
        self.keys.load_range(operands, rows.clone(), context.environment)?;
        self.members.find(&self.keys, &mut self.found)?;
        for (row, &found) in rows.zip(&self.found) {
            let incomplete = operands.iter().any(|operand| operand.is_null(row));
            let any_of = |candidates| could_equal(&self.types, (operands, row), candidates, context);
            let unknown = match operands.len() {
                _ if found && !incomplete => {
                    out.push_bool(true);
                    continue;
                }
                1 => self.has_null || (incomplete && !self.members.is_empty()),
                _ => found || any_of(&mut self.incomplete)? || (incomplete && any_of(&mut self.complete)?),
            };
            self.failure.repeat()?;
            push_truth(out, (!unknown).then_some(false));
        }
        Ok(())
    }
}

/// Whether one of `candidates` agrees with a row wherever neither is NULL.
fn could_equal(
    types: &[Type],
    (operands, row): (&[&Column], usize),
    candidates: &mut RowStore,
    context: &Context<'_>,
) -> Result<bool> {
    let mut agreeing = Vec::new();
    for number in 0..candidates.block_count() {
        context.environment.check_interrupt()?;
        candidates.fetch(number)?;
        let block = candidates.block(number);
        agreeing.extend(0..block.rows);
        for ((&ty, operand), column) in types.iter().zip(operands).zip(&block.columns) {
            match operand.datum(row) {
                Datum::Null => {}
                Datum::Int(ours) => agreeing.retain(|&at| column.ints()[at] == ours || column.is_null(at)),
                ours => {
                    let mut outcome = Ok(());
                    agreeing.retain(|&at| {
                        let order = || compare_datums(ty, &ours, &column.datum(at), context.environment);
                        column.is_null(at) || order().map_err(|error| outcome = Err(error)).is_ok_and(Ordering::is_eq)
                    });
                    outcome?;
                }
            }
        }
        if !agreeing.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}
