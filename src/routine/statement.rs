//! Runs one statement of a routine.

use std::collections::VecDeque;
use std::sync::Arc;

use cottle_catalog::TableLockMode;
use cottle_executor::{Instance, Spool};
use cottle_optimizer::plan::{CommandKind, ResultColumn};
use cottle_optimizer::{Conflict, Options, RoutineStatement, Variable, Variables, compile_in_routine};
use cottle_parser::command::Command;
use cottle_parser::syntax::Query;
use cottle_types::{Error, Field, Result, Type, Value, Volatility, bail};

use super::{caller_snapshot, procedure};
use crate::command;
use crate::plan_cache::{Compiled, Held};
use crate::session::{Cursor, Execution, Nested, Planned, Reply, SessionState, Tag};

/// What a statement's plan assumes of one variable.
#[derive(Clone)]
pub(crate) struct Assumed {
    pub ty: Type,
    pub typmod: i32,
    pub shape: Option<Arc<[Field]>>,
}

impl PartialEq for Assumed {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        (self.ty, self.typmod) == (other.ty, other.typmod)
            && match (&self.shape, &other.shape) {
                (Some(this), Some(that)) => Arc::ptr_eq(this, that) || this == that,
                (this, that) => this.is_none() == that.is_none(),
            }
    }
}

/// The values of a statement's variables.
pub(crate) struct Passed {
    pub values: Vec<Value>,
    /// Whether the routine is not volatile, and so shares its caller's snapshot and may not write.
    pub read_only: bool,
}

/// A statement's plan, at hand without a look in the cache.
pub(crate) struct Memo {
    nested: Nested,
    assumed: Vec<Assumed>,
    /// Its result's columns, if it has one.
    shape: Option<Arc<[Field]>>,
    /// For an expression that needs no table and no snapshot of its own: its operators, ready to run.
    formula: Option<Instance>,
}

/// The memos of one statement. One is taken out while it runs, so recursion needs several.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a memo is large, and is moved for each evaluation")]
pub(crate) struct Memos(Arc<Held<Vec<Box<Memo>>>>);

impl Memos {
    const MOST: usize = 32;

    /// One whose plan is current and locked.
    #[inline]
    pub fn take(
        &self,
        state: &SessionState,
        assumed: &[Assumed],
        plan: impl FnOnce() -> Result<Nested>,
    ) -> Result<Box<Memo>> {
        let found = {
            let memos = &mut *self.0.lock();
            memos.iter().rposition(|memo| memo.assumed == assumed).map(|position| memos.remove(position))
        };
        match found {
            Some(memo) if state.still_serves(&memo.nested)? => Ok(memo),
            _ => {
                state.cluster.plans.watch(&self.0);
                Memo::new(plan()?, assumed)
            }
        }
    }

    #[inline]
    pub fn give_back(&self, memo: Box<Memo>) {
        let memos = &mut *self.0.lock();
        if memos.len() >= Self::MOST {
            memos.remove(0);
        }
        memos.push(memo);
    }
}

fn shape_of(columns: &[ResultColumn]) -> Arc<[Field]> {
    columns.iter().map(|column| Field { name: column.name.clone(), ty: column.ty, typmod: column.typmod }).collect()
}

impl Memo {
    pub(super) fn new(nested: Nested, assumed: &[Assumed]) -> Result<Box<Self>> {
        let (mut shape, mut formula) = (None, None);
        if let Planned::Query(compiled) = &nested.planned {
            let plan = compiled.plan();
            shape = plan.result.as_deref().map(shape_of);
            if compiled.result_types.len() == 1
                && plan.sole_row().is_some()
                && plan.routines <= Some(Volatility::Immutable)
            {
                formula = Some(compiled.program.instantiate()?);
            }
        }
        Ok(Box::new(Self { nested, assumed: assumed.to_vec(), shape, formula }))
    }

    pub fn planned(&self) -> &Planned {
        &self.nested.planned
    }

    /// The type and the value of an expression, which is NULL if it yields no row.
    pub fn evaluate(&mut self, state: &SessionState, passed: &Passed) -> Result<(Type, Value)> {
        let ty = match self.shape.as_deref() {
            Some([only]) => only.ty,
            Some(columns) => bail!(SYNTAX_ERROR, "query returned {} columns", columns.len()),
            None => bail!(WRONG_OBJECT_TYPE, "query did not return data"),
        };
        if let Some(formula) = &mut self.formula {
            let snapshot = caller_snapshot(state);
            let context = state.context(&snapshot, &passed.values, state);
            formula.open(&context)?;
            return Ok((ty, formula.next(&context)?.map_or(Value::Null, |batch| batch.columns[0].value(0))));
        }
        let mut rows =
            self.start(state, Passed { values: passed.values.clone(), read_only: passed.read_only }, &Vec::new)?;
        let value = rows.next(state, 2)?.and_then(|mut row| row.pop());
        if value.is_some() && rows.next(state, 1)?.is_some() {
            bail!(CARDINALITY_VIOLATION, "query returned more than one row");
        }
        rows.finish(state).map(|_| (ty, value.unwrap_or_default()))
    }

    /// A utility statement that has a query within it asks for the `variables`.
    pub(super) fn start(
        &self,
        state: &SessionState,
        passed: Passed,
        variables: &dyn Fn() -> Vec<Variable>,
    ) -> Result<Rows> {
        match &self.nested.planned {
            Planned::Query(compiled) => Rows::of_plan(state, compiled, self.shape.clone(), passed),
            Planned::Call(compiled) => procedure::call_planned(state, compiled, passed),
            Planned::Command(command) => {
                let outer = state.routines.lent.replace(Some((variables(), passed.values)));
                let rows = Rows::of_command(state, command, passed.read_only);
                state.routines.lent.replace(outer);
                rows
            }
        }
    }
}

pub(super) type Lent = (Vec<Variable>, Vec<Value>);

/// For the query of DECLARE, CREATE TABLE AS or EXPLAIN within a routine: its plan, and the values of the variables.
pub(crate) fn plan_with_variables(
    state: &SessionState,
    query: &Query,
    addresses: bool,
) -> Option<Result<(Arc<Compiled>, Vec<Value>)>> {
    let (list, values) = state.routines.lent.take().filter(|(list, _)| !list.is_empty())?;
    let statement =
        RoutineStatement { variables: Variables { list: &list, conflict: Conflict::UseColumn }, ..Default::default() };
    Some(
        state
            .compile_once(|resolver, options| {
                compile_in_routine(query, statement, resolver, &Options { addresses, ..*options })
            })
            .map(|compiled| (compiled, values)),
    )
}

enum Source {
    Running(Box<Execution>),
    Stored(Box<Spool>, u64),
    Done,
}

/// A statement that has started.
pub(super) struct Rows {
    /// `None` if it returns none.
    pub shape: Option<Arc<[Field]>>,
    /// Whether it is an INSERT, UPDATE, DELETE or MERGE.
    pub is_write: bool,
    /// The count in its command tag, once it has ended.
    count: Option<u64>,
    source: Source,
    ready: VecDeque<Vec<Value>>,
}

impl Rows {
    pub fn of_plan(
        state: &SessionState,
        compiled: &Arc<Compiled>,
        shape: Option<Arc<[Field]>>,
        passed: Passed,
    ) -> Result<Self> {
        let plan = compiled.plan();
        if passed.read_only && plan.writes {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a statement that writes or locks rows is not allowed in a non-volatile function"
            );
        }
        state.check_access(plan)?;
        let snapshot = if passed.read_only { caller_snapshot(state) } else { state.snapshot(plan.writes) };
        let source = Source::Running(Box::new(Execution::under(snapshot, compiled.clone(), passed.values)?));
        let shape = shape.or_else(|| plan.result.as_deref().map(shape_of));
        Ok(Self { shape, is_write: plan.command != CommandKind::Select, count: None, source, ready: VecDeque::new() })
    }

    pub fn of_command(state: &SessionState, command: &Command, read_only: bool) -> Result<Self> {
        match command {
            Command::Transaction(cottle_parser::command::TransactionCommand::Set(_)) => {}
            Command::Transaction(_) => return Err(Error::unsupported("this transaction command in a routine")),
            Command::Fetch(_) | Command::Close(_) | Command::Show(_) => {}
            _ if read_only => {
                bail!(FEATURE_NOT_SUPPORTED, "a utility statement is not allowed in a non-volatile function")
            }
            _ => {}
        }
        let shape = command::columns(state, command)?.as_deref().map(shape_of);
        let mut spool =
            Spool::new(&shape.iter().flat_map(|shape| shape.iter()).map(|field| field.ty).collect::<Vec<_>>());
        let Tag(_, count) = command::run(state, command, &mut Reply { spool: Some(&mut spool), ..Reply::nowhere() })?;
        Ok(Self { shape, is_write: false, count, source: Source::Stored(Box::new(spool), 0), ready: VecDeque::new() })
    }

    /// One row or none.
    pub fn given(row: Option<(Arc<[Field]>, Vec<Value>)>) -> Self {
        let (shape, row) = row.unzip();
        Self { shape, is_write: false, count: None, source: Source::Done, ready: row.into_iter().collect() }
    }

    /// The next row. It computes at most `ahead` rows to get it.
    pub fn next(&mut self, state: &SessionState, ahead: usize) -> Result<Option<Vec<Value>>> {
        match &mut self.source {
            _ if !self.ready.is_empty() => {}
            Source::Running(execution) => match execution.next_at_most(state, state, ahead)? {
                Some(batch) => self.ready.extend((0..batch.rows).map(|row| batch.row(row))),
                None => self.end(),
            },
            Source::Stored(spool, read) if *read < spool.rows() => {
                let (batch, row) = spool.locate(*read)?;
                *read += 1;
                return Ok(Some(batch.row(row)));
            }
            _ => {}
        }
        Ok(self.ready.pop_front())
    }

    /// The next row. If none is ready, it first computes `ahead` rows, or all that are left, or a few megabytes.
    pub fn next_prefetched(&mut self, state: &SessionState, ahead: usize) -> Result<Option<Vec<Value>>> {
        const MOST_BYTES: usize = 4 << 20;
        if self.ready.is_empty() {
            let mut bytes = 0;
            while bytes < MOST_BYTES
                && let (Source::Running(execution), missing @ 1..) = (&mut self.source, ahead - self.ready.len())
            {
                match execution.next_at_most(state, state, missing)? {
                    Some(batch) => {
                        bytes += batch.memory_size();
                        self.ready.extend((0..batch.rows).map(|row| batch.row(row)));
                    }
                    None => self.end(),
                }
            }
        }
        self.next(state, ahead)
    }

    fn end(&mut self) {
        if let Source::Running(execution) = std::mem::replace(&mut self.source, Source::Done) {
            self.count = execution.finish().1;
        }
    }

    fn changes_rows(&self) -> bool {
        matches!(&self.source, Source::Running(execution) if execution.compiled.plan().locks.iter().any(|(_, mode)| *mode == TableLockMode::RowExclusive))
    }

    /// Ends the statement, whose writes happen however few of its rows were read. Gives the count in its tag.
    pub fn finish(mut self, state: &SessionState) -> Result<Option<u64>> {
        if self.changes_rows() {
            return self.run_out(state);
        }
        self.end();
        Ok(self.count)
    }

    /// Computes and forgets the remaining rows.
    pub fn run_out(mut self, state: &SessionState) -> Result<Option<u64>> {
        if let Source::Running(execution) = &mut self.source {
            while execution.next(state, state)?.is_some() {}
        }
        self.end();
        Ok(self.count)
    }

    /// Computes all the rows now if the statement writes, or if `always`.
    fn settle(&mut self, state: &SessionState, always: bool) -> Result<()> {
        if (always || self.changes_rows())
            && let Source::Running(execution) = &mut self.source
        {
            let (mut spool, snapshot) = (Spool::new(&execution.compiled.result_types), execution.snapshot.clone());
            while let Some(batch) = execution.next(state, state)? {
                spool.append(batch, &state.context(&snapshot, &[], state))?;
            }
            self.end();
            self.source = Source::Stored(Box::new(spool), 0);
        }
        Ok(())
    }

    /// Lends the rows to a loop whose body may run any statement, and with `ends_transactions` even COMMIT.
    pub fn lend<T>(
        mut self,
        state: &SessionState,
        ends_transactions: bool,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.settle(state, ends_transactions)?;
        let outcome = match &self.source {
            Source::Running(execution) => {
                state.routines.within(&execution.compiled.clone(), &execution.snapshot.clone(), || work(&mut self))?
            }
            _ => work(&mut self)?,
        };
        self.end();
        Ok(outcome)
    }

    pub fn into_cursor(mut self, state: &SessionState, scroll: Option<bool>) -> Result<Cursor> {
        let Some(shape) = self.shape.clone() else {
            bail!(INVALID_CURSOR_DEFINITION, "cannot open a statement that returns no rows as a cursor")
        };
        self.settle(state, false)?;
        let column = |field: &Field| ResultColumn {
            ty: field.ty,
            typmod: field.typmod,
            ..crate::session::text_column(&field.name)
        };
        match self.source {
            Source::Running(execution) => {
                let scrolls = scroll.unwrap_or(!execution.compiled.plan().writes);
                Ok(Cursor::new(*execution, scrolls))
            }
            Source::Stored(spool, _) => {
                Ok(Cursor::finished(shape.iter().map(column).collect(), *spool, "SELECT".into()))
            }
            Source::Done => Err(Error::unsupported("a cursor for CALL")),
        }
    }
}
