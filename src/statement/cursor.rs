//! A result that is read in steps: a cursor, or a portal with a row limit.

use std::sync::Arc;

use cottle_executor::{BATCH_ROWS, Spool};
use cottle_parser::command::Direction;
use cottle_plan::ResultColumn;
use cottle_storage::Snapshot;
use cottle_types::{Batch, Field, Oid, Result, Type, Value, error};

use super::{Execution, Reply, SessionState, Tag};

/// A place among a statement's rows, which it computes as they are asked for.
pub(crate) struct Cursor {
    pub columns: Vec<ResultColumn>,
    types: Vec<Type>,
    /// Its columns as the fields of a row, once a routine has asked for them.
    shape: Option<Arc<[Field]>>,
    /// `None` once every row has been produced.
    execution: Option<Execution>,
    /// The statement's own tag, from then on.
    pub tag: Option<Tag>,
    spool: Spool,
    /// How many rows came before those in the spool. A cursor that scrolls forgets none.
    forgotten: u64,
    pub scrolls: bool,
    /// The current row, from one. Zero is before the first, and one more than there are is after the last.
    position: u64,
    /// The tables whose rows it yields. Those rows' TIDs follow the columns in the spool.
    pub addressed: Vec<Oid>,
    /// The TIDs of the current row, if there is one.
    pub current: Vec<Value>,
    /// Keeps TIDs from being given to other rows.
    snapshot: Option<Snapshot>,
    pub declaration: Option<Declaration>,
}

/// The fields of a cursor's rows, and the batch and the position in it of its current row.
pub(crate) type CurrentRow<'a> = (&'a Arc<[Field]>, Option<(&'a Batch, usize)>);

/// What `pg_cursors` tells of a cursor's origin.
pub(crate) struct Declaration {
    pub statement: String,
    pub time: i64,
}

fn empty_spool(types: &[Type], addressed: &[Oid]) -> Spool {
    Spool::new(&types.iter().copied().chain(addressed.iter().map(|_| Type::TID)).collect::<Vec<_>>())
}

impl Cursor {
    /// Over an execution that has not begun.
    pub fn new(execution: Execution, scrolls: bool) -> Self {
        let columns = execution.compiled.plan().result.clone().unwrap_or_default();
        let addressed = execution.compiled.plan().addressed.clone();
        let snapshot = (!addressed.is_empty()).then(|| execution.snapshot.clone());
        let finished = Self::finished(columns, Spool::new(&[]), "".into());
        let mut cursor = Self { execution: Some(execution), tag: None, scrolls, addressed, snapshot, ..finished };
        cursor.spool = empty_spool(&cursor.types, &cursor.addressed);
        cursor
    }

    /// Over rows that are all computed.
    pub fn finished(columns: Vec<ResultColumn>, spool: Spool, tag: Tag) -> Self {
        let types = columns.iter().map(|column| column.ty).collect();
        Self {
            columns,
            types,
            shape: None,
            execution: None,
            tag: Some(tag),
            spool,
            forgotten: 0,
            scrolls: false,
            position: 0,
            addressed: Vec::new(),
            current: Vec::new(),
            snapshot: None,
            declaration: None,
        }
    }

    /// The statement, while it has rows left to give.
    pub fn execution(&self) -> Option<&Execution> {
        self.execution.as_ref()
    }

    fn known(&self) -> u64 {
        self.forgotten + self.spool.rows()
    }

    /// Produces rows until there are `wanted` or no more, keeping those from `needed` on. It locks and
    /// computes none beyond `ahead`, unless nobody can tell.
    fn produce(&mut self, state: &SessionState, needed: u64, wanted: u64, ahead: u64) -> Result<()> {
        while self.known() < wanted
            && let Some(execution) = &mut self.execution
        {
            let (snapshot, known) = (execution.snapshot.clone(), self.forgotten + self.spool.rows());
            let spare = if execution.may_read_ahead() { BATCH_ROWS.min(known as usize) } else { 0 };
            let limit = spare.max((ahead - known) as usize);
            let Some(batch) = execution.next_at_most(state, state, limit)? else {
                self.tag = self.execution.take().map(Execution::finish);
                break;
            };
            if !self.scrolls && self.forgotten + self.spool.rows() < needed {
                self.forgotten += self.spool.rows();
                self.spool = empty_spool(&self.types, &self.addressed);
            }
            self.spool.append(batch, &state.context(&snapshot, &[], state))?;
        }
        Ok(())
    }

    /// Runs the statement to its end, so that the rows outlive its snapshot.
    pub fn materialize(&mut self, state: &SessionState) -> Result<()> {
        self.snapshot = None;
        self.produce(state, self.position, u64::MAX, u64::MAX)
    }

    /// Moves over at most `count` rows, sending them if there is a reply, and says how many there were.
    pub fn forward(&mut self, state: &SessionState, count: u64, mut reply: Option<&mut Reply<'_>>) -> Result<u64> {
        let mut moved = 0;
        while moved < count {
            self.produce(state, self.position + 1, self.position + 1, self.position.saturating_add(count - moved))?;
            if self.position >= self.known() {
                self.position = self.known() + 1;
                break;
            }
            let (batch, first) = self.spool.locate(self.position - self.forgotten)?;
            let step = (count - moved).min((batch.rows - first) as u64);
            if let Some(reply) = &mut reply {
                reply.rows(state, batch, first..first + step as usize, &self.types)?;
            }
            self.position += step;
            moved += step;
        }
        Ok(moved)
    }

    fn backward(&mut self, state: &SessionState, count: u64, mut reply: Option<&mut Reply<'_>>) -> Result<u64> {
        if !self.scrolls {
            let error = error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward");
            return Err(error.with_hint("Declare it with SCROLL option to enable backward scan."));
        }
        let moved = count.min(self.position.saturating_sub(1));
        if let Some(reply) = &mut reply {
            for row in (self.position - moved..self.position).rev() {
                let (batch, index) = self.spool.locate(row - 1)?;
                reply.rows(state, batch, index..index + 1, &self.types)?;
            }
        }
        self.position = self.position.saturating_sub(count);
        Ok(moved)
    }

    /// FETCH, or with no reply MOVE.
    pub fn fetch(&mut self, state: &SessionState, direction: Direction, reply: Option<&mut Reply<'_>>) -> Result<u64> {
        let moved = self.go(state, direction, reply)?;
        self.current.clear();
        if !self.addressed.is_empty() && (self.forgotten + 1..=self.known()).contains(&self.position) {
            let (batch, row) = self.spool.locate(self.position - 1 - self.forgotten)?;
            self.current.extend(batch.columns[self.types.len()..].iter().map(|tids| tids.value(row)));
        }
        Ok(moved)
    }

    /// Whether it can move to the next row without computing any.
    pub(super) fn has_next_ready(&self) -> bool {
        self.position < self.known()
    }

    /// Moves to the next row, which [is ready](Self::has_next_ready).
    pub(super) fn step(&mut self) -> Result<CurrentRow<'_>> {
        let (batch, row) = self.spool.locate(self.position - self.forgotten)?;
        self.position += 1;
        self.current.clear();
        self.current.extend(batch.columns[self.types.len()..].iter().map(|tids| tids.value(row)));
        Ok((self.shape.get_or_insert_with(|| super::rows::shape_of(&self.columns)), Some((batch, row))))
    }

    /// The fields of its rows, and the current row as one of a batch, if there is one.
    pub(super) fn current_row(&mut self) -> Result<CurrentRow<'_>> {
        let is_on_a_row = (self.forgotten + 1..=self.known()).contains(&self.position);
        let row = is_on_a_row.then(|| self.spool.locate(self.position - 1 - self.forgotten)).transpose()?;
        Ok((self.shape.get_or_insert_with(|| super::rows::shape_of(&self.columns)), row))
    }

    fn go(&mut self, state: &SessionState, direction: Direction, reply: Option<&mut Reply<'_>>) -> Result<u64> {
        let position = self.position as i64;
        let target = match direction {
            Direction::Forward(count @ 1..) => return self.forward(state, count as u64, reply),
            Direction::Forward(count @ ..=-1) => return self.backward(state, count.unsigned_abs(), reply),
            Direction::Forward(0) | Direction::Relative(0) => {
                let is_on_a_row = (1..=self.known()).contains(&self.position);
                if !is_on_a_row || reply.is_none() {
                    return Ok(is_on_a_row.into());
                }
                position
            }
            Direction::Relative(step) => position.saturating_add(step),
            Direction::Absolute(row @ 0..) => row,
            Direction::Absolute(from_end) => {
                self.forward(state, u64::MAX, None)?;
                self.position as i64 + from_end
            }
        };
        // Go to just before the target, then over it.
        let before = (target.max(1) - 1) as u64;
        if before < self.position {
            self.backward(state, self.position - before, None)?;
        } else {
            self.forward(state, before - self.position, None)?;
        }
        if target > 0 { self.forward(state, 1, reply) } else { Ok(0) }
    }
}
