//! Set-returning functions.

use cottle_plan::{ColumnId, Node, SetCall};
use cottle_types::{Batch, Call, CallSite, Column, Field, FunctionHandle, Result, RowSource, StoredRows, Type};

use super::source::yield_batch;
use super::{Demand, Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Steps;
use crate::machine::{BATCH_BYTES, Machine, Register, Registers, set_constant_from};
use crate::pace::{HeldError, Pace};

/// An input row of this width is not copied for each row that it gives. Those make batches of their own.
const SHARED_WIDTH: usize = 32 << 10;

/// Several functions' rows go side by side, so none can end the batch alone. It is measured after this many.
const ROWS_IN_STEP: usize = 8;

struct Source {
    function: FunctionHandle,
    arguments: Vec<Register>,
    types: Vec<Type>,
    result: Type,
    definitions: Vec<Field>,
    site: CallSite,
    /// The rows for the current input row, until they end.
    rows: Option<Box<dyn RowSource>>,
    batch: Batch,
    output: Vec<Register>,
}

impl Source {
    fn start(&mut self, registers: &Registers, row: usize, context: &Context<'_>) -> Result<()> {
        let call = Call { columns: &self.definitions, ..Call::new(context.environment, &self.types, self.result) };
        let call = call.at(&self.site);
        self.rows = if self.function.returns_set() {
            registers.all().with(&self.arguments, |arguments| self.function.start(&call, arguments, row))?
        } else {
            let arguments: Vec<_> = self.arguments.iter().map(|&argument| registers[argument].value(row)).collect();
            let mut result = Column::of(self.result);
            result.push_value(&self.function.evaluate_values(&call, &arguments)?);
            Some(StoredRows::boxed(vec![result]))
        };
        Ok(())
    }

    /// Lengthens the batch to `rows`, or as far as the current rows go, or until it has `most_bytes`.
    fn fill(&mut self, rows: usize, most_bytes: usize, context: &Context<'_>) -> Result<()> {
        while let Some(source) = self.rows.as_mut().filter(|_| self.batch.rows < rows) {
            match source.fill(context.environment, rows - self.batch.rows, &mut self.batch.columns)? {
                0 => self.rows = None,
                count => self.batch.rows += count,
            }
            if self.batch.memory_size() >= most_bytes {
                break;
            }
        }
        Ok(())
    }

    fn pad(&mut self, rows: usize) {
        for _ in std::mem::replace(&mut self.batch.rows, rows)..rows {
            self.batch.columns.iter_mut().for_each(Column::push_null);
        }
    }
}

struct Expand {
    input: Input,
    pace: Pace,
    failure: HeldError,
    sources: Vec<Source>,
    /// Each register that is passed on, after the one that repeats it.
    passed: Vec<(Register, Register)>,
    ordinality: Option<Register>,
    /// The input rows that are still to be started, and how many rows the one before them has given.
    unstarted: std::ops::Range<usize>,
    given: i64,
    demand: Demand,
}

pub(crate) fn build(
    builder: &mut Builder<'_>,
    node: &Node,
    input: &Node,
    calls: &[SetCall],
    ordinality: Option<ColumnId>,
) -> Result<Built> {
    let (rows, mut arguments, mut sources) = (builder.input(input)?, Steps::default(), Vec::new());
    for call in calls {
        let (function, pace) = builder.pacing(|builder| Ok(builder.callee(&call.function, &call.arguments)))?;
        arguments.pace = arguments.pace.max(pace);
        sources.push(Source {
            function,
            arguments: builder.compile_all(&call.arguments, &mut arguments)?,
            types: call.arguments.iter().map(|argument| argument.ty).collect(),
            result: call.result,
            definitions: call.definitions.clone(),
            site: CallSite::default(),
            rows: None,
            batch: Batch::new(&builder.types(&call.columns)),
            output: builder.define_all(&call.columns),
        });
    }
    let used = input.output.iter().zip(&rows.columns).filter(|(column, _)| node.output.contains(column));
    let passed = used.map(|(&column, &from)| (builder.define(column), from)).collect();
    let ordinality = ordinality.map(|column| builder.define(column));
    let columns = rows.columns.iter().copied().chain(arguments.results()).collect();
    let input = if arguments.is_empty() && arguments.pace == Pace::Batches {
        rows
    } else {
        builder.computed(rows, arguments, columns)
    };
    let expand = Expand {
        pace: input.pace,
        input: input.sharing(),
        failure: HeldError::default(),
        sources,
        passed,
        ordinality,
        unstarted: 0..0,
        given: 0,
        demand: Demand::default(),
    };
    Ok((Box::new(expand), None))
}

impl Expand {
    /// The size of what the functions have given for the current batch.
    fn given_bytes(&self) -> usize {
        self.sources.iter().map(|source| source.batch.memory_size()).sum()
    }

    /// Starts the calls on the next input row, if there is one.
    fn start_row(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<bool> {
        if self.unstarted.is_empty() {
            let rows @ 1.. = self.input.next(machine, context, self.demand.grow(wanted))? else { return Ok(false) };
            self.unstarted = 0..rows;
        }
        for source in &mut self.sources {
            let outcome = source.start(&machine.registers, self.unstarted.start, context);
            machine.after_call(&source.function, outcome)?;
        }
        self.unstarted.start += 1;
        self.given = 0;
        Ok(true)
    }
}

impl Operator for Expand {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        (self.unstarted, self.demand) = (0..0, Demand::default());
        self.sources.iter_mut().for_each(|source| source.rows = None);
        self.failure.forget();
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        self.failure.raise()?;
        self.sources.iter_mut().for_each(|source| source.batch.clear());
        self.passed
            .iter()
            .map(|pair| pair.0)
            .chain(self.ordinality)
            .for_each(|register| machine.registers[register].clear());
        let (mut rows, mut bytes) = (0, 0);
        while rows < wanted && bytes + self.given_bytes() < BATCH_BYTES {
            if self.sources.iter().all(|source| source.rows.is_none()) {
                if rows > 0 && self.pace.is_row_by_row(context) {
                    break;
                }
                match self.start_row(machine, context, wanted) {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(error) if rows == 0 => return Err(error),
                    Err(error) => {
                        self.failure.hold(error, machine)?;
                        break;
                    }
                }
            }
            let row = self.unstarted.start - 1;
            let width: usize =
                self.passed.iter().map(|&(_, from)| machine.registers[from].datum(row).bytes().len()).sum();
            let is_shared = width >= SHARED_WIDTH;
            if is_shared && rows > 0 {
                break;
            }
            let target = if is_shared { wanted } else { wanted.min(rows + 1 + BATCH_BYTES / width.max(1)) };
            match &mut self.sources[..] {
                [only] => only.fill(target, BATCH_BYTES, context)?,
                several => {
                    let target = target.min(rows + ROWS_IN_STEP);
                    several.iter_mut().try_for_each(|source| source.fill(target, usize::MAX, context))?;
                }
            }
            let end = self.sources.iter().map(|source| source.batch.rows).max().unwrap_or(rows);
            self.sources.iter_mut().for_each(|source| source.pad(end));
            let count = end - rows;
            if count == 0 {
                continue;
            }
            for &(to, from) in &self.passed {
                let (to, from) = machine.registers.pair(to, from);
                if is_shared { set_constant_from(to, from, row) } else { to.push_repeated(from, row, count) }
            }
            if let Some(ordinality) = self.ordinality {
                machine.registers[ordinality].ints_mut().extend((self.given + 1..).take(count));
            }
            (rows, bytes, self.given) = (end, bytes + count * width, self.given + count as i64);
            if is_shared {
                break;
            }
        }
        self.sources.iter_mut().for_each(|source| _ = yield_batch(&mut source.batch, machine, &source.output));
        Ok(rows)
    }
}
