//! Loops over a query's rows, a cursor's, or an array's elements.

use std::ops::Range;
use std::sync::Arc;

use cottle_executor::BATCH_ROWS;
use cottle_parser::command::Direction;
use cottle_parser::plpgsql::{Fragment, Place, Source};
use cottle_types::{Array, Batch, Datum, Environment, Error, Field, Kind, Result, SqlState, Type, bail, error};

use super::instruction::Sequence;
use super::{Frame, row};
use crate::routine::value;
use crate::statement::{Purpose, Rows, SessionState};

/// How many rows a FOR loop computes ahead of its body, at first and from then on. They show in what it locks and
/// calls and in when it fails, so they are PostgreSQL's. Where a routine may end transactions, it computes none.
const FIRST_PREFETCH: usize = 10;
const PREFETCH: usize = 50;

/// A loop computes no further ahead once its rows take this much.
const MOST_BYTES: usize = 4 << 20;

/// How a loop has ended.
struct Ending {
    /// Where control goes.
    next: usize,
    /// Whether the body ran.
    ran: bool,
}

/// The rows that a FOR loop has computed, and its body has not come to.
struct Prefetched {
    /// The loop's variable may share it.
    batch: Arc<Batch>,
    unread: Range<usize>,
    /// How many rows came before these.
    earlier: usize,
    /// The most bytes that the batch has held.
    largest: usize,
    /// An error that was met by reading further ahead than shows.
    held: Option<Error>,
}

impl Prefetched {
    /// Replaces the rows with the next `prefetch`. Where nobody can tell, it takes several times as many.
    fn refill(&mut self, state: &SessionState, rows: &mut Rows, prefetch: usize) -> Result<()> {
        self.held.take().map_or(Ok(()), Err)?;
        let batch = Arc::make_mut(&mut self.batch);
        self.earlier += batch.rows;
        batch.clear();
        let most = if rows.may_read_ahead() { (2 * self.earlier).clamp(prefetch, BATCH_ROWS) } else { prefetch };
        let mut wanted = most - most % prefetch;
        loop {
            let outcome = rows.read_into(state, wanted, batch);
            self.largest = self.largest.max(batch.memory_size());
            match outcome {
                Ok(true) if !batch.rows.is_multiple_of(prefetch) && batch.memory_size() < MOST_BYTES => {
                    wanted = prefetch - batch.rows % prefetch;
                }
                Ok(_) => break,
                Err(error) if batch.rows < prefetch || error.is_fatal || error.state == SqlState::QUERY_CANCELED => {
                    return Err(error);
                }
                Err(error) => {
                    batch.rows -= batch.rows % prefetch;
                    self.held = Some(error);
                    break;
                }
            }
        }
        self.unread = 0..batch.rows;
        Ok(())
    }
}

impl<'a> Frame<'a> {
    /// Runs a loop, and says where control goes.
    pub(super) fn iterate(&mut self, over: &'a Sequence, body: &Range<usize>) -> Result<usize> {
        let Ending { next, ran } = match over {
            Sequence::Rows { into, source, body_may_commit } => self.over_rows(into, source, *body_may_commit, body)?,
            Sequence::Cursor { record, cursor, arguments } => self.over_cursor(*record, *cursor, arguments, body)?,
            Sequence::Elements { into, slice, array } => self.over_elements(into, *slice, array, body)?,
        };
        self.set_found(ran);
        self.doubt();
        Ok(next)
    }

    /// Runs the body after each `advance` that gives true.
    #[inline]
    fn cycle(&mut self, body: &Range<usize>, mut advance: impl FnMut(&mut Self) -> Result<bool>) -> Result<Ending> {
        let (own, mut ran) = (self.at, false);
        while advance(self)? {
            ran = true;
            self.spend(body.len() + 1)?;
            let next = self.run(body.clone())?;
            self.at = own;
            if next != body.end {
                return Ok(Ending { next, ran });
            }
        }
        Ok(Ending { next: body.end + 1, ran })
    }

    fn over_rows(
        &mut self,
        into: &[Place],
        source: &'a Source,
        may_commit: bool,
        body: &Range<usize>,
    ) -> Result<Ending> {
        let (state, rows) = (self.state, self.source(source, Purpose::default())?);
        let shape = (rows.shape.clone())
            .ok_or_else(|| error!(INVALID_CURSOR_DEFINITION, "cannot loop over a statement that returns no rows"))?;
        let mut ahead =
            Prefetched { batch: self.own.take_buffer(&shape), unread: 0..0, earlier: 0, largest: 0, held: None };
        let ending = rows.lend(state, may_commit && self.may_end_transactions, |rows| {
            self.cycle(body, |frame| frame.next_row(into, &shape, rows, &mut ahead))
        });
        self.let_go(into)?;
        self.own.keep_buffer(ahead.batch, ahead.largest);
        let ending = ending?;
        if !ending.ran {
            self.assign_row(into, &shape, None)?;
        }
        Ok(ending)
    }

    /// Has a loop's variable stop sharing the loop's batch.
    fn let_go(&mut self, into: &[Place]) -> Result<()> {
        let Some(variable) = self.whole_row(into) else { return Ok(()) };
        self.own.variables.row(variable).map(|(row, registers)| row.let_go(registers))
    }

    /// Gives a loop's variables the next row, if there is one.
    #[inline]
    fn next_row(
        &mut self,
        into: &[Place],
        shape: &Arc<[Field]>,
        rows: &mut Rows,
        ahead: &mut Prefetched,
    ) -> Result<bool> {
        if ahead.unread.is_empty() {
            if rows.has_ended() && ahead.held.is_none() {
                return Ok(false);
            }
            let prefetch = match ahead.unread.end {
                _ if self.may_end_transactions => 1,
                0 => FIRST_PREFETCH,
                _ => PREFETCH,
            };
            self.let_go(into)?;
            self.doubt();
            ahead.refill(self.state, rows, prefetch)?;
        }
        let Some(position) = ahead.unread.next() else { return Ok(false) };
        match self.whole_row(into) {
            Some(variable) if self.own.variables.row(variable)?.0.move_within(&ahead.batch, position) => {}
            Some(variable) if self.ready_for(variable, shape)? => {
                let source = row::Source::Batch { batch: ahead.batch.clone(), row: position };
                self.own.variables.row(variable)?.0.set(Some(source));
            }
            _ => self.assign_from(into, shape, &ahead.batch, position)?,
        }
        Ok(true)
    }

    fn over_cursor(
        &mut self,
        record: usize,
        cursor: usize,
        arguments: &'a [Fragment],
        body: &Range<usize>,
    ) -> Result<Ending> {
        let (was_unnamed, into) = (self.own.variables.is_null(cursor), [Place { variable: record, field: None }]);
        self.reset(record);
        self.open_bound(cursor, arguments)?;
        self.hold_cursor(cursor)?;
        let ending = self.cycle(body, |frame| frame.fetch(cursor, Direction::Forward(1), None, &into))?;
        self.close(cursor)?;
        if was_unnamed {
            self.reset(cursor);
        }
        Ok(ending)
    }

    fn over_elements(
        &mut self,
        into: &[Place],
        slice: usize,
        array: &'a Fragment,
        body: &Range<usize>,
    ) -> Result<Ending> {
        let (ty, value) = self.evaluate(array)?;
        let Some(array) = value.as_bytes().filter(|_| ty.is_array()).map(Array::new) else {
            if value.is_null() {
                bail!(NULL_VALUE_NOT_ALLOWED, "FOREACH expression must not be null");
            }
            bail!(
                DATATYPE_MISMATCH,
                "FOREACH expression must yield an array, not type {}",
                self.state.type_name(ty, -1)
            );
        };
        let rank = array.dimensions().len();
        if slice > rank {
            bail!(ARRAY_SUBSCRIPT_ERROR, "slice dimension ({slice}) is out of the valid range 0..{rank}");
        }
        if self.own.variables.locate(&into[0]).1.ty.is_array() != (slice > 0) {
            bail!(DATATYPE_MISMATCH, "a FOREACH loop variable must be an array exactly if there is a SLICE");
        }
        let inner = &array.dimensions()[rank - slice..];
        let mut starts = (0..array.len()).step_by(inner.iter().map(|dimension| dimension.length as usize).product());
        self.cycle(body, |frame| {
            let Some(start) = starts.next() else { return Ok(false) };
            if slice == 0 {
                return frame.assign_element(into, array.element, array.get(start)).map(|()| true);
            }
            let mut part = Vec::new();
            Array::write_each(array.element, inner, &|index| array.get(start + index), &mut part)?;
            frame.assign_element(into, ty, Datum::Bytes(&part)).map(|()| true)
        })
    }

    #[inline]
    fn assign_element(&mut self, into: &[Place], ty: Type, element: Datum<'_>) -> Result<()> {
        match into {
            [only] => self.assign_datum(only, ty, -1, element),
            _ if ty.kind != Kind::Record => {
                bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a row variable")
            }
            _ => match value::unpack(self.state, &element.to_value())? {
                Some(row) => self.assign_row(into, &row.shape, Some(row.values)),
                None => self.assign_row(into, &Default::default(), None),
            },
        }
    }
}
