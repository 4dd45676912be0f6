//! Blocks, branches, loops and RETURN.

use cottle_parser::command::Direction;
use cottle_parser::plpgsql::{
    Block, Fragment, Handler, Iteration, Label, Opening, Place, Source, Statement, StatementKind,
};
use cottle_types::{Array, Environment, Error, Kind, Result, SqlState, Type, Value, bail, check_stack, error};

use super::Frame;
use super::variable::Slot;
use crate::routine::result::Returned;
use crate::routine::value::{self, Fields};

/// Where control goes after a statement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    Next,
    Exit(Label),
    Continue(Label),
    Return,
}

/// How many rows a FOR loop computes ahead of its body, at first and from then on. They show in what it locks and
/// calls, so they are PostgreSQL's. Where a routine may end transactions, it computes none.
const FIRST_PREFETCH: usize = 10;
const PREFETCH: usize = 50;

fn catches(handler: &Handler, error: SqlState) -> bool {
    handler.conditions.iter().any(|condition| match condition {
        None => error != SqlState::QUERY_CANCELED && error != SqlState::ASSERT_FAILURE,
        Some(code) => *code == error || (code.as_str().ends_with("000") && code.class() == error.class()),
    })
}

impl<'a> Frame<'a> {
    fn statements(&mut self, statements: &'a [Statement]) -> Result<Flow> {
        check_stack()?;
        for statement in statements {
            match self.statement(statement)? {
                Flow::Next => {}
                flow => return Ok(flow),
            }
        }
        Ok(Flow::Next)
    }

    pub(super) fn statement(&mut self, statement: &'a Statement) -> Result<Flow> {
        let outer = std::mem::replace(&mut self.place, (statement.line, statement.name));
        let flow = self.dispatch(&statement.kind)?;
        self.place = outer;
        Ok(flow)
    }

    fn dispatch(&mut self, kind: &'a StatementKind) -> Result<Flow> {
        use StatementKind::*;
        match kind {
            Block(block) => return self.block(block),
            Assign { place, part, value } => {
                let (ty, value) = self.evaluate_into(value, part.as_deref())?;
                self.assign(place, ty, value)?;
            }
            Choose { operand, branches, otherwise } => {
                if let Some((variable, value)) = operand {
                    self.slots[*variable] = self.evaluate(value).map(|(ty, value)| Slot::given(ty, value))?;
                }
                for (condition, body) in branches {
                    if self.holds(condition)? {
                        return self.statements(body);
                    }
                }
                return self.statements(otherwise.as_ref().ok_or_else(|| {
                    error!(CASE_NOT_FOUND, "case not found").with_hint("CASE statement is missing ELSE part.")
                })?);
            }
            Loop { label, over, body } => return self.repeat(*label, over, body),
            Leave { exits, label, condition } => {
                if condition.as_ref().map_or(Ok(true), |condition| self.holds(condition))? {
                    return Ok(if *exits { Flow::Exit(*label) } else { Flow::Continue(*label) });
                }
            }
            Return(value) => {
                return value.as_ref().map_or(Ok(()), |value| self.return_value(value)).map(|()| Flow::Return);
            }
            ReturnNext(value) => {
                let value = match value {
                    Some(value) => self.result(value)?,
                    None => self.outputs()?.unwrap_or_default(),
                };
                if let Returned::Rows(set) = &mut self.returned {
                    set.push_value(self.state, value)?;
                }
            }
            ReturnQuery(source) => self.return_query(source)?,
            Raise(raise) => self.raise(raise)?,
            Assert { condition, message } => self.assert(condition, message.as_ref())?,
            Run { source, into } => self.run_statement(source, into.as_ref())?,
            Perform(query) => {
                self.row_count = self.start(query, false)?.run_out(self.state)?.unwrap_or_default();
                self.set_found(self.row_count > 0);
            }
            Call { call, arguments } => self.call(call, arguments)?,
            GetDiagnostics { stacked, items } => self.diagnostics(*stacked, items)?,
            Open { cursor, how: Opening::Bound(arguments) } => self.open_bound(*cursor, arguments)?,
            Open { cursor, how: Opening::For { scroll, source } } => {
                self.open(*cursor, *scroll, |frame| frame.source(source, true))?
            }
            Fetch { cursor, direction, count, into } => {
                self.fetch(*cursor, *direction, count.as_ref(), into).map(drop)?
            }
            Close(cursor) => self.close(*cursor)?,
            EndTransaction { commit, chain } => self.end_transaction(*commit, *chain)?,
            Null => {}
        }
        Ok(Flow::Next)
    }

    fn block(&mut self, block: &'a Block) -> Result<Flow> {
        block.variables.iter().try_for_each(|variable| self.declare(*variable))?;
        let flow = if block.handlers.is_empty() { self.statements(&block.body)? } else { self.guarded(block)? };
        Ok(if flow == Flow::Exit(block.label) { Flow::Next } else { flow })
    }

    /// Runs a block's body under a savepoint.
    fn guarded(&mut self, block: &'a Block) -> Result<Flow> {
        let (state, place) = (self.state, self.place);
        let savepoint = state.open_savepoint("");
        let error = match self.statements(&block.body) {
            Ok(flow) => {
                state.release_savepoint(savepoint);
                return Ok(flow);
            }
            Err(error) => error,
        };
        state.roll_back_to_savepoint(savepoint)?;
        state.release_savepoint(savepoint);
        let Some(handler) = block.handlers.iter().find(|handler| !error.is_fatal && catches(handler, error.state))
        else {
            return Err(error);
        };
        if error.state == SqlState::QUERY_CANCELED {
            state.backend.signals.forget_cancel();
            state.backend.signals.forget_timeout();
        }
        let error = self.placed(error);
        self.place = place;
        self.slots[block.error_variables] = Slot::given(Type::TEXT, error.state.as_str().into());
        self.slots[block.error_variables + 1] = Slot::given(Type::TEXT, error.message.as_str().into());
        let outer = self.caught.replace(error);
        let flow = self.statements(&handler.body);
        self.caught = outer;
        flow
    }

    /// Runs the body after each `advance` that gives true. Also says whether there was one.
    fn cycle(
        &mut self,
        label: Label,
        body: &'a [Statement],
        mut advance: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<(Flow, bool)> {
        let mut ran = false;
        while advance(self)? {
            ran = true;
            self.state.check_interrupt()?;
            match self.statements(body)? {
                Flow::Exit(left) if left == label => break,
                Flow::Continue(continued) if continued == label => {}
                Flow::Next => {}
                flow => return Ok((flow, true)),
            }
        }
        Ok((Flow::Next, ran))
    }

    fn repeat(&mut self, label: Label, over: &'a Iteration, body: &'a [Statement]) -> Result<Flow> {
        let state = self.state;
        let (flow, ran) = match over {
            Iteration::Forever => return Ok(self.cycle(label, body, |_| Ok(true))?.0),
            Iteration::While(condition) => return Ok(self.cycle(label, body, |frame| frame.holds(condition))?.0),
            Iteration::Range { variable, reverse, from, to, step } => {
                let (mut next, last) =
                    (self.integer(from, "lower bound of FOR loop")?, self.integer(to, "upper bound of FOR loop")?);
                let step = step.as_ref().map_or(Ok(1), |step| self.integer(step, "BY value of FOR loop"))?;
                if step <= 0 {
                    bail!(INVALID_PARAMETER_VALUE, "BY value of FOR loop must be greater than zero");
                }
                self.cycle(label, body, |frame| {
                    let now = next;
                    next += if *reverse { -step } else { step };
                    frame.slots[*variable] = Slot::given(Type::INT4, now.into());
                    Ok(if *reverse { now >= last } else { now <= last })
                })?
            }
            Iteration::Rows { into, source } => {
                let rows = self.source(source, false)?;
                let shape = rows.shape.clone().ok_or_else(|| {
                    error!(INVALID_CURSOR_DEFINITION, "cannot loop over a statement that returns no rows")
                })?;
                let may_commit = self.may_end_transactions && body.iter().any(Statement::may_end_transaction);
                let (flow, ran) = rows.lend(state, may_commit, |rows| {
                    let mut ahead = FIRST_PREFETCH;
                    self.cycle(label, body, |frame| {
                        let count =
                            if frame.may_end_transactions { 1 } else { std::mem::replace(&mut ahead, PREFETCH) };
                        rows.next_prefetched(state, count)?
                            .map_or(Ok(false), |row| frame.assign_row(into, &shape, Some(row)).map(|()| true))
                    })
                })?;
                if !ran {
                    self.assign_row(into, &shape, None)?;
                }
                (flow, ran)
            }
            Iteration::Cursor { record, cursor, arguments } => {
                let (was_unnamed, into) = (self.is_null(*cursor), [Place { variable: *record, field: None }]);
                self.open_bound(*cursor, arguments)?;
                self.hold_cursor(*cursor)?;
                let outcome =
                    self.cycle(label, body, |frame| frame.fetch(*cursor, Direction::Forward(1), None, &into))?;
                self.close(*cursor)?;
                if was_unnamed {
                    self.slots[*cursor] = self.blanks[*cursor].clone();
                }
                outcome
            }
            Iteration::Elements { into, slice, array } => {
                let (ty, elements) = self.elements(array, *slice, &into[0])?;
                let mut elements = elements.into_iter();
                self.cycle(label, body, |frame| {
                    elements.next().map_or(Ok(false), |element| frame.assign_element(into, ty, element).map(|()| true))
                })?
            }
        };
        self.set_found(ran);
        Ok(flow)
    }

    /// The elements or slices of an array, and their type.
    fn elements(&mut self, array: &'a Fragment, slice: usize, target: &Place) -> Result<(Type, Vec<Value>)> {
        let (ty, value) = self.evaluate(array)?;
        let Some(bytes) = value.as_bytes().filter(|_| ty.is_array()) else {
            if value.is_null() {
                bail!(NULL_VALUE_NOT_ALLOWED, "FOREACH expression must not be null");
            }
            bail!(
                DATATYPE_MISMATCH,
                "FOREACH expression must yield an array, not type {}",
                self.state.type_name(ty, -1)
            );
        };
        let array = Array::new(bytes);
        let (dimensions, elements) = (array.dimensions().to_vec(), array.iter().collect::<Vec<_>>());
        if slice > dimensions.len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "slice dimension ({slice}) is out of the valid range 0..{}", dimensions.len());
        }
        if self.read(target)?.0.ty.is_array() != (slice > 0) {
            bail!(DATATYPE_MISMATCH, "a FOREACH loop variable must be an array exactly if there is a SLICE");
        }
        if slice == 0 {
            return Ok((array.element, elements.iter().map(|element| element.to_value()).collect()));
        }
        let inner = &dimensions[dimensions.len() - slice..];
        let part = |elements: &[_]| {
            let mut bytes = Vec::new();
            Array::write(array.element, inner, elements, &mut bytes).map(|()| Value::from(bytes))
        };
        Ok((
            ty,
            elements
                .chunks(inner.iter().map(|dimension| dimension.length as usize).product())
                .map(part)
                .collect::<Result<_>>()?,
        ))
    }

    fn assign_element(&mut self, into: &[Place], ty: Type, element: Value) -> Result<()> {
        match into {
            [only] => self.assign(only, ty, element),
            _ if ty.kind != Kind::Record => {
                bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a row variable")
            }
            _ => match value::unpack(self.state, &element)? {
                Some(row) => self.assign_row(into, &row.shape, Some(row.values)),
                None => self.assign_row(into, &Default::default(), None),
            },
        }
    }

    /// The row variable that an expression is, if it is no more than that.
    fn row_variable(&self, expression: &Fragment) -> Option<&Slot> {
        let [only] = &expression.references[..] else { return None };
        let slot = &self.slots[only.place.variable];
        let is_whole = only.place.field.is_none() && slot.is_row();
        (is_whole && expression.text["SELECT ".len()..].eq_ignore_ascii_case(&only.path[0])).then_some(slot)
    }

    /// The row that an expression gives. One that is just a variable is not put together only to be taken apart.
    fn row(&mut self, expression: &'a Fragment) -> Result<Option<Fields>> {
        if let Some(slot) = self.row_variable(expression) {
            return slot.row();
        }
        match self.evaluate(expression)? {
            (ty, value) if ty.kind == Kind::Record || value.is_null() => value::unpack(self.state, &value),
            _ => bail!(DATATYPE_MISMATCH, "cannot return non-composite value from function returning composite type"),
        }
    }

    /// An expression's value as the function's result, or as one row of it.
    fn result(&mut self, expression: &'a Fragment) -> Result<Value> {
        let wanted = self.expected.ty;
        if wanted.kind != Kind::Record {
            return self.evaluate(expression).and_then(|(ty, value)| value::cast(self.state, value, ty, wanted, -1));
        }
        match self.row(expression)? {
            Some(row) => self.returned_row(row),
            None => value::cast(self.state, Value::Null, self.state.catalog().base_type(wanted, -1).0, wanted, -1),
        }
    }

    fn return_value(&mut self, expression: &'a Fragment) -> Result<()> {
        if self.triggering.is_none() {
            self.returned = Returned::Value(self.result(expression)?);
        } else if let (Some(slot), Some(shape)) = (self.row_variable(expression), &self.expected.shape)
            && let Some(row) = slot.row_of_shape(shape)
        {
            self.returned = Returned::Fields(row.clone());
        } else if let Some(row) = self.row(expression)? {
            self.returned = Returned::Fields(self.expected.exactly(self.state, row)?.into());
        }
        Ok(())
    }

    fn return_query(&mut self, source: &'a Source) -> Result<()> {
        let (state, mut rows) = (self.state, self.source(source, false)?);
        let shape = rows.shape.clone().ok_or_else(|| Error::syntax("the statement of RETURN QUERY returns no rows"))?;
        let mut expected = self.expected.clone();
        let is_scalar = expected.ty.kind != Kind::Record;
        if is_scalar {
            expected.shape = Some([cottle_types::Field::new("", expected.ty)].into());
        }
        let fit = |values| expected.exactly(state, Fields { ty: Type::RECORD, shape: shape.clone(), values });
        fit(Vec::new()).err().filter(|error| error.state == SqlState::DATATYPE_MISMATCH).map_or(Ok(()), Err)?;
        self.row_count = 0;
        while let (Some(values), Returned::Rows(set)) = (rows.next(state, usize::MAX)?, &mut self.returned) {
            let mut values = fit(values)?;
            if is_scalar {
                set.push_value(state, values.swap_remove(0))?
            } else {
                set.push_fields(state, &shape, &values)?
            }
            self.row_count += 1;
        }
        self.set_found(self.row_count > 0);
        rows.finish(state).map(drop)
    }
}
