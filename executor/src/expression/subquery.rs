//! Subqueries inside expressions. One runs when a row first needs it, and again only for other arguments.

use cottle_optimizer::plan::{self, SubqueryKind};
use cottle_types::{Batch, Column, Error, Result, Type, bail, compare_datums};

use super::membership::any_true;
use super::{Compound, Guarded, Steps, push_truth, take_cleared};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::memory::Reservation;
use crate::operator::Input;
use crate::parallel::REPEATABLE_COST;
use crate::rows::{ABSENT, Cursor, KeyTable, Keys, RowStore, append_rows, write_value};

/// A subquery's operators and remembered results, which all the expressions that name it share.
pub(crate) struct Subplan {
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
    table: KeyTable,
    memory: Reservation,
    ids: Vec<u32>,
    new: Vec<u32>,
    has_null: bool,
    /// With several columns: the rows themselves, and which of them have a NULL.
    rows: Batch,
    incomplete: Vec<u32>,
}

enum Question {
    Scalar,
    Exists,
    In(Vec<Register>),
    /// The test, and the registers in which it reads the subplan's rows.
    Any(Guarded, Vec<Register>),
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
        let input = builder.node(node)?;
        // Each thread would repeat all of one that has no arguments.
        let suits_helpers =
            !builder.needs_session && (!subquery.arguments.is_empty() || node.estimate.total < REPEATABLE_COST);
        (builder.needs_session, builder.in_loop) = outside;
        Ok(Box::new(Subplan {
            arguments,
            input,
            suits_helpers,
            execution: 0,
            scalars: memo(types.first().copied().unwrap_or(Type::BOOL)),
            existence: memo(Type::BOOL),
            rows: RowStore::new(Batch::new(&types).columns),
            rows_for: None,
            set: RowSet {
                made_for: None,
                keys: Keys::new(types.clone()),
                table: KeyTable::default(),
                memory: Reservation::default(),
                ids: Vec::new(),
                new: Vec::new(),
                has_null: false,
                rows: Batch::new(&types),
                incomplete: Vec::new(),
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
    if !subquery.cacheable {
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
            let mut columns = Vec::new();
            let test = builder.guard(|builder| {
                columns = builder.define_all(&builder.plan.subplan(subquery.plan).output);
                builder.expression(test)
            })?;
            Question::Any(test, columns)
        }
    };
    Ok(Box::new(Subquery {
        subplan: number,
        arguments,
        cacheable: subquery.cacheable,
        question,
        signature: Vec::new(),
    }))
}

impl Compound for Subquery {
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let mut subplan =
            machine.subplans[self.subplan].take().ok_or_else(|| Error::internal("a subplan uses itself"))?;
        if std::mem::replace(&mut subplan.execution, machine.execution) != machine.execution {
            subplan.forget();
        }
        let mut out = take_cleared(machine, to);
        let uniform = self.cacheable && self.arguments.iter().all(|&(_, value)| machine.registers[value].is_constant());
        let constant = uniform && matches!(self.question, Question::Scalar | Question::Exists);
        for row in 0..if constant { 1 } else { rows } {
            if row == 0 || !uniform {
                self.bind_arguments(machine, row);
                if !self.cacheable {
                    subplan.forget();
                }
            }
            match &mut self.question {
                Question::Scalar => subplan.one_value(false, &self.signature, machine, context, &mut out)?,
                Question::Exists => subplan.one_value(true, &self.signature, machine, context, &mut out)?,
                Question::In(operands) => {
                    subplan.make_set(&self.signature, machine, context)?;
                    let range = if uniform { 0..rows } else { row..row + 1 };
                    machine
                        .registers
                        .all()
                        .with(operands, |operands| subplan.set.test(operands, range, context, &mut out))?;
                    if uniform {
                        break;
                    }
                }
                Question::Any(test, columns) => {
                    subplan.keep_rows(&self.signature, machine, context)?;
                    let (mut cursor, mut truth) = (Cursor::default(), Some(false));
                    while truth != Some(true)
                        && let count @ 1.. = subplan.rows.read(&mut cursor, &mut machine.registers, columns)?
                    {
                        truth = test
                            .evaluate_beside(machine, context, (row, count), |tested| any_true(truth, tested, count))?;
                        context.environment.check_interrupt()?;
                    }
                    push_truth(&mut out, truth);
                }
            }
        }
        out.set_constant(constant);
        machine.registers[to] = out;
        machine.subplans[self.subplan] = Some(subplan);
        Ok(())
    }
}

impl Subquery {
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
            self.input.open(machine, context)?;
            match self.input.next(machine, context, if exists { 1 } else { 2 })? {
                rows if exists => memo.results.push_bool(rows > 0),
                0 => memo.results.push_null(),
                rows => {
                    memo.results.push_from(&machine.registers[self.input.columns[0]], 0);
                    if rows > 1 || self.input.next(machine, context, 1)? > 0 {
                        bail!(CARDINALITY_VIOLATION, "more than one row returned by a subquery used as an expression");
                    }
                }
            }
        }
        out.push_from(&memo.results, id);
        Ok(())
    }

    fn keep_rows(&mut self, signature: &[u8], machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        if self.rows_for.as_deref() != Some(signature) {
            self.rows.clear();
            self.input.open(machine, context)?;
            while let rows @ 1.. = self.input.next(machine, context, BATCH_ROWS)? {
                self.rows.append(&machine.registers, &self.input.columns, rows, context)?;
            }
            self.rows_for = Some(signature.to_vec());
        }
        Ok(())
    }

    fn make_set(&mut self, signature: &[u8], machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let set = &mut self.set;
        if set.made_for.as_deref() == Some(signature) {
            return Ok(());
        }
        set.table.clear();
        set.rows.clear();
        set.incomplete.clear();
        set.has_null = false;
        self.input.open(machine, context)?;
        while let rows @ 1.. = self.input.next(machine, context, BATCH_ROWS)? {
            let (registers, columns) = (&machine.registers, &self.input.columns);
            set.keys.load_registers(registers, columns, rows, context.environment)?;
            set.table.insert_noting_new(&set.keys, &mut set.ids, &mut set.new);
            for (id, &row) in (set.rows.rows as u32..).zip(&set.new) {
                if columns.iter().any(|&column| registers[column].is_null(row as usize)) {
                    set.has_null = true;
                    set.incomplete.push(id);
                }
            }
            set.memory.require(set.table.memory_size() + set.rows.memory_size(), "rows of an IN subquery", context)?;
            if columns.len() > 1 {
                append_rows(&mut set.rows, registers, columns, &set.new);
            }
        }
        set.made_for = Some(signature.to_vec());
        Ok(())
    }
}

impl RowSet {
    fn test(
        &mut self,
        operands: &[&Column],
        rows: std::ops::Range<usize>,
        context: &Context<'_>,
        out: &mut Column,
    ) -> Result<()> {
        self.keys.load_range(operands, rows.clone(), context.environment)?;
        self.table.find(&self.keys, &mut self.ids);
        for (row, &id) in rows.zip(&self.ids) {
            let incomplete = operands.iter().any(|operand| operand.is_null(row));
            let unknown = match operands.len() {
                _ if id != ABSENT && !incomplete => {
                    out.push_bool(true);
                    continue;
                }
                1 => self.has_null || (incomplete && self.table.len() > 0),
                _ if incomplete => self.could_equal(operands, row, 0..self.rows.rows as u32, context)?,
                _ => self.could_equal(operands, row, self.incomplete.iter().copied(), context)?,
            };
            push_truth(out, (!unknown).then_some(false));
        }
        Ok(())
    }

    /// Whether one of `candidates` agrees with the row wherever neither is NULL.
    fn could_equal(
        &self,
        operands: &[&Column],
        row: usize,
        candidates: impl Iterator<Item = u32>,
        context: &Context<'_>,
    ) -> Result<bool> {
        context.environment.check_interrupt()?;
        'candidates: for candidate in candidates {
            for ((&ty, operand), column) in self.types.iter().zip(operands).zip(&self.rows.columns) {
                let (ours, theirs) = (operand.datum(row), column.datum(candidate as usize));
                if !ours.is_null()
                    && !theirs.is_null()
                    && compare_datums(ty, &ours, &theirs, context.environment)?.is_ne()
                {
                    continue 'candidates;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }
}
