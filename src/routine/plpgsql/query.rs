//! Expressions, SQL statements, cursors and transactions.

use cottle_optimizer::{RoutineStatement, Variable, Variables};
use cottle_parser::command::{Command, Direction, Fetch};
use cottle_parser::plpgsql::{Fragment, Into, Place, Source};
use cottle_parser::syntax::{Access, Expr};
use cottle_types::{Error, Result, Type, Value, bail, error};

use super::Frame;
use super::variable::Slot;
use crate::routine::{is_read_only, procedure, value};
use crate::statement::{Arguments, Assumed, Body, Memo, Passed, Planned, Portal, Rows, Work, without_position};

type Part = (Expr, Vec<Access>);

impl<'a> Frame<'a> {
    fn transition_tables(&self, text: &'a str) -> impl Iterator<Item = &'a (Variable, Value)> + use<'a> {
        let tables = self.triggering.map_or(&[][..], |triggering| &triggering.tables);
        tables.iter().filter(move |(table, _)| text.to_lowercase().contains(&table.path[0].to_lowercase()))
    }

    fn variables(&self, fragment: &'a Fragment, assumed: &[Assumed]) -> Vec<Variable> {
        let own = fragment.references.iter().zip(assumed).map(|(reference, assumed)| self.describe(reference, assumed));
        own.chain(self.transition_tables(&fragment.text).map(|(table, _)| table.clone())).collect()
    }

    /// The fragment's plan, and its variables' values. What it assumes of them is left in `self.passed`.
    #[inline]
    fn prepare(&mut self, fragment: &'a Fragment, part: Option<&Part>, addresses: bool) -> Result<(Box<Memo>, Passed)> {
        let (mut assumed, mut values) = std::mem::take(&mut self.passed);
        assumed.clear();
        values.clear();
        for reference in &fragment.references {
            let (assumption, value) = self.read(&reference.place)?;
            assumed.push(assumption);
            values.push(value);
        }
        for (table, rows) in self.transition_tables(&fragment.text) {
            // Two triggers may give one table different names, and two tables the same.
            let name = cottle_types::Field::new(&*table.path[0], table.ty);
            let shape = table.fields.iter().flatten().cloned().chain([name]).collect();
            assumed.push(Assumed { ty: table.ty, typmod: -1, shape: Some(shape) });
            values.push(rows.clone());
        }
        self.state.calls.reach(self.place.0, self.place.1);
        let memo = self.code.memos[fragment.number].take(self.state, &assumed, || {
            let list = self.variables(fragment, &assumed);
            let (variables, part) =
                (Variables { list: &list, conflict: self.code.conflict }, part.map(|(whole, path)| (whole, &path[..])));
            self.state.plan_nested(
                &fragment.text,
                RoutineStatement { variables, part, ..Default::default() },
                addresses,
            )
        })?;
        self.passed.0 = assumed;
        Ok((memo, Passed { values, read_only: is_read_only(self.routine) }))
    }

    pub(super) fn evaluate(&mut self, expression: &'a Fragment) -> Result<(Type, Value)> {
        self.evaluate_into(expression, None)
    }

    /// With `part`, gives the whole of which the expression's value replaces that part.
    pub(super) fn evaluate_into(&mut self, expression: &'a Fragment, part: Option<&Part>) -> Result<(Type, Value)> {
        let (mut memo, passed) = self.prepare(expression, part, false)?;
        let result = memo.evaluate(self.state, &passed)?;
        self.code.memos[expression.number].give_back(memo);
        self.passed.1 = passed.values;
        Ok(result)
    }

    pub(super) fn typed(&mut self, expression: &'a Fragment, wanted: Type) -> Result<Value> {
        let (ty, value) = self.evaluate(expression)?;
        value::cast(self.state, value, ty, wanted, -1)
    }

    pub(super) fn holds(&mut self, condition: &'a Fragment) -> Result<bool> {
        Ok(self.typed(condition, Type::BOOL)?.as_bool() == Some(true))
    }

    pub(super) fn integer(&mut self, expression: &'a Fragment, what: &str) -> Result<i64> {
        self.typed(expression, Type::INT4)?
            .as_int()
            .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "{what} cannot be null"))
    }

    /// The value as its type's output function writes it.
    pub(super) fn text(&mut self, expression: &'a Fragment) -> Result<Option<String>> {
        let (ty, value) = self.evaluate(expression)?;
        (!value.is_null()).then(|| cottle_types::to_text(ty, &value.datum(), self.state)).transpose()
    }

    pub(super) fn start(&mut self, statement: &'a Fragment, addresses: bool) -> Result<Rows> {
        let (memo, passed) = self.prepare(statement, None, addresses)?;
        let passes_control = match memo.planned() {
            Planned::Query(_) => false,
            Planned::Call(_) => true,
            Planned::Command(command) => matches!(**command, Command::Do(_)),
        };
        self.state
            .calls
            .pass_control(passes_control && self.may_end_transactions && self.state.blocks.savepoint_depth() == 0);
        let rows = memo.start(self.state, passed, &|| self.variables(statement, &self.passed.0));
        self.state.calls.pass_control(false);
        self.code.memos[statement.number].give_back(memo);
        rows
    }

    pub(super) fn source(&mut self, source: &'a Source, addresses: bool) -> Result<Rows> {
        let (text, parameters) = match source {
            Source::Static(statement) => return self.start(statement, addresses),
            Source::Dynamic { text, parameters } => (text, parameters),
        };
        let text = self
            .text(text)?
            .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "query string argument of EXECUTE is null"))?;
        let parameters = parameters.iter().map(|parameter| self.evaluate(parameter)).collect::<Result<Vec<_>>>()?;
        let mut rows = Rows::given(None);
        for range in cottle_parser::split(&text) {
            rows.run_out(self.state)?;
            rows = self.dynamic(&text[range], &parameters, addresses).map_err(without_position)?;
        }
        Ok(rows)
    }

    /// Starts one statement of EXECUTE. Where it can, that shares its plan with those that differ only in literals.
    fn dynamic(&self, text: &str, parameters: &[(Type, Value)], addresses: bool) -> Result<Rows> {
        let (state, read_only) = (self.state, is_read_only(self.routine));
        let tables = self.triggering.map_or(&[][..], |triggering| &triggering.tables);
        let mut values: Vec<Value> = parameters.iter().map(|(_, value)| value.clone()).collect();
        if tables.is_empty() && !addresses {
            let prepared = state.prepare(text, &parameters.iter().map(|(ty, _)| Some(*ty)).collect::<Vec<_>>())?;
            if prepared.parameter_types.len() > values.len() {
                bail!(UNDEFINED_PARAMETER, "there is no parameter ${}", values.len() + 1);
            }
            if let (Body::Query(_), Some(compiled)) = (&prepared.body, prepared.plan(state)?) {
                prepared.add_literals(state, &compiled, &mut values)?;
                return Rows::of_plan(state, &compiled, None, Passed { values, read_only });
            }
        }
        let numbered =
            parameters.iter().zip(1..).map(|((ty, _), number)| Variable::new(vec![format!("${number}")], *ty));
        let list: Vec<Variable> = numbered.chain(tables.iter().map(|(table, _)| table.clone())).collect();
        values.extend(tables.iter().map(|(_, rows)| rows.clone()));
        let statement =
            RoutineStatement { variables: Variables { list: &list, ..Variables::default() }, ..Default::default() };
        Memo::new(state.plan_nested(text, statement, addresses)?, &[])?.start(
            state,
            Passed { values, read_only },
            &|| list.clone(),
        )
    }

    pub(super) fn run_statement(&mut self, source: &'a Source, into: Option<&Into>) -> Result<()> {
        let (state, is_static) = (self.state, matches!(source, Source::Static(_)));
        let mut rows = self.source(source, false)?;
        let (is_write, mut found) = (rows.is_write, None);
        let count = match (into, rows.shape.clone()) {
            (None, Some(_)) if is_static => {
                return Err(Error::syntax("query has no destination for result data")
                    .with_hint("To discard the results of a SELECT, use PERFORM."));
            }
            (None, _) => rows.run_out(state)?,
            (Some(_), None) => return Err(Error::syntax("INTO used with a command that cannot return data")),
            (Some(Into { places, strict }), Some(shape)) => {
                let only_one = *strict || (is_write && is_static);
                let row = rows.next(state, 1 + usize::from(only_one))?;
                if row.is_none() && *strict {
                    bail!(NO_DATA_FOUND, "query returned no rows");
                }
                if row.is_some() && only_one && rows.next(state, 1)?.is_some() {
                    bail!(TOO_MANY_ROWS, "query returned more than one row");
                }
                let count = if is_static { rows.finish(state)? } else { rows.run_out(state)? };
                found = Some(row.is_some());
                self.assign_row(places, &shape, row).map(|()| count)?
            }
        };
        self.row_count = count.unwrap_or_default();
        if let Some(found) = found.or(is_write.then_some(self.row_count > 0)).filter(|_| is_static) {
            self.set_found(found);
        }
        Ok(())
    }

    pub(super) fn call(&mut self, call: &'a Fragment, arguments: &[(Option<String>, Option<Place>)]) -> Result<()> {
        let (memo, _) = self.prepare(call, None, false)?;
        let Planned::Call(compiled) = memo.planned() else { return Err(Error::syntax("CALL takes a procedure")) };
        let (callee, mut places) = (procedure::callee(self.state, compiled)?, Vec::new());
        self.code.memos[call.number].give_back(memo);
        for (position, parameter) in
            callee.parameters.iter().enumerate().filter(|(_, parameter)| parameter.mode.is_output())
        {
            let named = arguments.iter().find(|(name, _)| name.as_ref() == Some(&parameter.name));
            let place = named
                .or(arguments.get(position).filter(|(name, _)| name.is_none()))
                .and_then(|(_, place)| place.clone());
            let Some(place) = place else {
                bail!(
                    SYNTAX_ERROR,
                    "procedure parameter {} is an output parameter but its argument is not writable",
                    position + 1
                )
            };
            let declaration = &self.code.program.variables[place.variable];
            if declaration.constant {
                bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", declaration.name);
            }
            places.push(place);
        }
        let mut rows = self.start(call, false)?;
        let (shape, values) = (rows.shape.clone().unwrap_or_default(), rows.next(self.state, 1)?.unwrap_or_default());
        places
            .iter()
            .zip(shape.iter().zip(values))
            .try_for_each(|(place, (field, value))| self.assign(place, field.ty, value))
    }

    fn cursor_name(&self, cursor: usize) -> Result<String> {
        let (slot, name) = (&self.slots[cursor], &self.code.program.variables[cursor].name);
        if slot.ty() != Type::REFCURSOR {
            bail!(DATATYPE_MISMATCH, "variable \"{name}\" must be of type cursor or refcursor");
        }
        slot.value()?
            .as_str()
            .map(str::to_owned)
            .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "cursor variable \"{name}\" is null"))
    }

    pub(super) fn open(
        &mut self,
        cursor: usize,
        scroll: Option<bool>,
        start: impl FnOnce(&mut Self) -> Result<Rows>,
    ) -> Result<()> {
        let state = self.state;
        if self.is_null(cursor) {
            let declaration = &self.code.program.variables[cursor];
            if declaration.constant {
                bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", declaration.name);
            }

            self.slots[cursor] = Slot::given(self.slots[cursor].ty(), state.portals.new_name().into());
        }
        let name = self.cursor_name(cursor)?;
        if name.is_empty() || state.portals.contains(&name) {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already in use");
        }
        let work = Work::Rows(Box::new(start(self)?.into_cursor(state, scroll)?));
        state.portals.put(&name, Portal::new(work, Vec::new(), state.blocks.savepoint_depth()));
        Ok(())
    }

    pub(super) fn open_bound(&mut self, cursor: usize, arguments: &'a [Fragment]) -> Result<()> {
        let Some(bound) = &self.code.program.variables[cursor].cursor else { return Ok(()) };
        for (variable, argument) in bound.parameters.iter().zip(arguments) {
            let (ty, value) = self.evaluate(argument)?;
            self.slots[*variable] = self.blanks[*variable].clone();
            self.assign(&Place { variable: *variable, field: None }, ty, value)?;
        }
        self.open(cursor, bound.scroll, |frame| frame.start(&bound.query, true))
    }

    /// Lets a loop's cursor outlive the transactions that the loop's body may end.
    pub(super) fn hold_cursor(&self, cursor: usize) -> Result<()> {
        let name = self.cursor_name(cursor)?;
        let Some(mut portal) = self.may_end_transactions.then(|| self.state.portals.take(&name)).flatten() else {
            return Ok(());
        };
        portal.hold = true;
        self.state.portals.put(&name, portal);
        Ok(())
    }

    /// Says whether it came to a row.
    pub(super) fn fetch(
        &mut self,
        cursor: usize,
        direction: Direction,
        count: Option<&'a Fragment>,
        into: &[Place],
    ) -> Result<bool> {
        let count = count.map_or(Ok(1), |count| self.integer(count, "relative or absolute cursor position"))?;
        let direction = match direction {
            Direction::Forward(unit) => Direction::Forward(unit * count),
            Direction::Absolute(unit) => Direction::Absolute(unit * count),
            Direction::Relative(unit) => Direction::Relative(unit * count),
        };
        let command =
            Command::Fetch(Fetch { cursor: self.cursor_name(cursor)?, direction, returns_rows: !into.is_empty() });
        let mut rows = Rows::of_command(self.state, &command, Arguments::None, false)?;
        if let Some(shape) = rows.shape.clone() {
            self.assign_row(into, &shape, rows.next(self.state, 1)?)?;
        }
        self.row_count = rows.finish(self.state)?.unwrap_or_default();
        self.set_found(self.row_count > 0);
        Ok(self.row_count > 0)
    }

    pub(super) fn close(&self, cursor: usize) -> Result<()> {
        self.state.portals.take_cursor(&self.cursor_name(cursor)?).map(drop)
    }

    pub(super) fn end_transaction(&self, commit: bool, chain: bool) -> Result<()> {
        if !self.may_end_transactions {
            bail!(INVALID_TRANSACTION_TERMINATION, "invalid transaction termination");
        }
        if self.state.blocks.savepoint_depth() > 0 {
            bail!(INVALID_TRANSACTION_TERMINATION, "cannot end a transaction while a subtransaction is active");
        }
        self.state.start_anew(commit, chain)
    }
}
