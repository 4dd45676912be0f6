//! The rows of a statement that runs within another, such as one of a routine's.

use std::ops::Range;
use std::sync::Arc;

use cottle_executor::Spool;
use cottle_parser::command::{Command, TransactionCommand};
use cottle_plan::{CommandKind, ResultColumn};
use cottle_types::{Batch, Error, Field, Result, Value, bail};

use super::{Arguments, Cursor, Execution, Reply, SessionState, field_column};
use crate::plan_cache::Compiled;

/// The values of a statement's variables.
pub(crate) struct Passed {
    pub values: Vec<Value>,
    /// Whether the routine is not volatile, and so shares its caller's snapshot and may not write.
    pub read_only: bool,
}

/// A result's columns as the fields of a row.
pub(super) fn shape_of(columns: &[ResultColumn]) -> Arc<[Field]> {
    columns
        .iter()
        .map(|column| Field {
            name: column.name.clone(),
            ty: column.ty,
            typmod: column.typmod,
            collation: column.collation.filter(|it| *it != cottle_types::Oid::INVALID),
        })
        .collect()
}

/// Where the rows come from.
enum Source {
    Running(Box<Execution>),
    Stored {
        spool: Box<Spool>,
        read: u64,
    },
    /// One row.
    Given(Box<Batch>),
    Done,
}

/// How far a statement has been read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Reading,
    Exhausted,
    Failed,
}

/// A statement that has started.
pub(crate) struct Rows {
    /// `None` if it returns none.
    pub shape: Option<Arc<[Field]>>,
    /// Whether it is an INSERT, UPDATE, DELETE or MERGE.
    pub is_write: bool,
    /// The count in its command tag, once it has ended.
    count: Option<u64>,
    source: Source,
    progress: Progress,
}

impl Rows {
    /// Starts a plan whose tables are locked. `shape` is that of its result, if the caller has it at hand.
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
        let snapshot = if passed.read_only { state.caller_snapshot() } else { state.snapshot(plan.writes) };
        let variant = state.plan_for_values(compiled.clone(), &passed.values)?;
        let source = Source::Running(Box::new(Execution::under(snapshot, variant, passed.values)?));
        let shape = shape.or_else(|| plan.result.as_deref().map(shape_of));
        Ok(Self {
            shape,
            is_write: plan.command != CommandKind::Select,
            count: None,
            source,
            progress: Progress::Reading,
        })
    }

    /// Runs a utility statement whole, and keeps its rows.
    pub fn of_command(state: &SessionState, command: &Command, arguments: Arguments, read_only: bool) -> Result<Self> {
        if matches!(command, Command::Transaction(control) if !matches!(control, TransactionCommand::Set(_))) {
            return Err(Error::unsupported("this transaction command in a routine"));
        }
        let utility = state.utility(command);
        if read_only && !utility.suits_stable_routine() {
            bail!(FEATURE_NOT_SUPPORTED, "a utility statement is not allowed in a non-volatile function");
        }
        let shape = utility.columns(state, &[])?.as_deref().map(shape_of);
        let mut spool =
            Spool::new(&shape.iter().flat_map(|shape| shape.iter()).map(|field| field.ty).collect::<Vec<_>>());
        let mut reply = Reply { spool: Some(&mut spool), ..Reply::nowhere() };
        let count = state.run_command(command, arguments, &mut reply)?.rows;
        Ok(Self {
            shape,
            is_write: false,
            count,
            source: Source::Stored { spool: Box::new(spool), read: 0 },
            progress: Progress::Reading,
        })
    }

    /// One row or none.
    pub fn given(row: Option<(Arc<[Field]>, Vec<Value>)>) -> Self {
        let source = row.as_ref().map_or(Source::Done, |(shape, values)| {
            let mut batch = Batch::new(&shape.iter().map(|field| field.ty).collect::<Vec<_>>());
            batch.push_row(values);
            Source::Given(Box::new(batch))
        });
        Self { shape: row.map(|(shape, _)| shape), is_write: false, count: None, source, progress: Progress::Reading }
    }

    /// The next rows, as a range of a batch: at least one, and at most `most`. It computes no more than it gives.
    pub fn next_rows(&mut self, state: &SessionState, most: usize) -> Result<Option<(&Batch, Range<usize>)>> {
        if self.has_ended() {
            return Ok(None);
        }
        self.progress = Progress::Failed;
        let is_last = matches!(self.source, Source::Given(_));
        let rows = match &mut self.source {
            Source::Running(execution) => {
                execution.next_at_most(state, state, most)?.map(|batch| (batch, 0..batch.rows))
            }
            Source::Stored { spool, read } if *read < spool.rows() => {
                let (batch, first) = spool.locate(*read)?;
                let count = most.min(batch.rows - first);
                *read += count as u64;
                Some((batch, first..first + count))
            }
            Source::Given(batch) => Some((&**batch, 0..1)),
            Source::Stored { .. } | Source::Done => None,
        };
        self.progress = if rows.is_none() || is_last { Progress::Exhausted } else { Progress::Reading };
        Ok(rows)
    }

    /// The next row's values.
    pub fn next(&mut self, state: &SessionState) -> Result<Option<Vec<Value>>> {
        Ok(self.next_rows(state, 1)?.map(|(batch, rows)| batch.row(rows.start)))
    }

    /// Appends the [next rows](Self::next_rows) to a batch, and says whether there were any.
    pub fn read_into(&mut self, state: &SessionState, most: usize, out: &mut Batch) -> Result<bool> {
        let Some((batch, rows)) = self.next_rows(state, most)? else { return Ok(false) };
        out.columns.iter_mut().zip(&batch.columns).for_each(|(to, from)| to.extend_from(from, rows.clone()));
        out.rows += rows.len();
        Ok(true)
    }

    /// Whether it is known to have no more rows.
    pub fn has_ended(&self) -> bool {
        self.progress != Progress::Reading
    }

    /// Whether nobody can tell if rows are read before they are needed.
    pub fn may_read_ahead(&self) -> bool {
        if let Source::Running(execution) = &self.source { execution.may_read_ahead() } else { true }
    }

    fn end(&mut self) {
        if let Source::Running(execution) = std::mem::replace(&mut self.source, Source::Done)
            && self.progress != Progress::Failed
        {
            self.count = execution.finish().rows;
        }
    }

    fn changes_rows(&self) -> bool {
        matches!(&self.source, Source::Running(execution) if execution.compiled.changes_rows())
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
        if let (Source::Running(execution), Progress::Reading) = (&mut self.source, self.progress) {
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
            self.source = Source::Stored { spool: Box::new(spool), read: 0 };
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
                state.calls.under(&execution.compiled.clone(), execution.snapshot.clone(), || work(&mut self))?
            }
            _ => work(&mut self)?,
        };
        self.end();
        Ok(outcome)
    }

    /// For OPEN. Unless told otherwise, the cursor scrolls if the statement locks no rows.
    pub fn into_cursor(mut self, state: &SessionState, scroll: Option<bool>) -> Result<Cursor> {
        let Some(shape) = self.shape.clone() else {
            bail!(INVALID_CURSOR_DEFINITION, "cannot open a statement that returns no rows as a cursor")
        };
        self.settle(state, false)?;
        let column = |field: &Field| field_column(&state.catalog(), field);
        match self.source {
            Source::Running(execution) => {
                let scrolls = scroll.unwrap_or(!execution.compiled.plan().writes);
                Ok(Cursor::new(*execution, scrolls))
            }
            Source::Stored { spool, .. } => {
                Ok(Cursor::finished(shape.iter().map(column).collect(), *spool, "SELECT".into()))
            }
            Source::Given(_) | Source::Done => Err(Error::unsupported("a cursor for CALL")),
        }
    }
}
