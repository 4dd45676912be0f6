//! SQL statements, cursors and transactions.

use cottle_optimizer::{RoutineStatement, Variable, Variables};
use cottle_parser::command::{Command, Direction, Fetch};
use cottle_parser::plpgsql::{Fragment, Into, Place, Source};
use cottle_types::{Datum, Error, Result, Type, Value, as_text, bail, error};

use super::Frame;
use super::extraction::is_long;
use super::instruction::Part;
use super::lower::Operand;
use super::register::Register;
use crate::routine::{is_read_only, procedure};
use crate::statement::{
    Arguments, Assumed, DynamicMemo, Memo, Nested, Passed, Planned, Portal, Purpose, Rows, Work, without_position,
};

/// What a plan assumes of a transition table. Two triggers may give one table different names, and two tables the same.
pub(super) fn assumed_table(table: &Variable) -> Assumed {
    let name = cottle_types::Field::new(&*table.path[0], table.ty);
    let shape = table.fields.iter().flatten().cloned().chain([name]).collect();
    Assumed { shape: Some(shape), ..Assumed::of(table.ty, -1) }
}

impl<'a> Frame<'a> {
    /// Those that the text may name.
    pub(super) fn transition_tables(&self, text: &'a str) -> impl Iterator<Item = &'a (Variable, Value)> + use<'a> {
        let tables = self.triggering.map_or(&[][..], |triggering| &triggering.tables);
        tables.iter().filter(move |(table, _)| text.to_lowercase().contains(&table.path[0].to_lowercase()))
    }

    fn variables(&self, fragment: &'a Fragment, assumed: &[Assumed]) -> Vec<Variable> {
        let own = fragment.references.iter().zip(assumed).map(|(reference, assumed)| self.describe(reference, assumed));
        own.chain(self.transition_tables(&fragment.text).map(|(table, _)| table.clone())).collect()
    }

    /// Finds or compiles the plan of a fragment whose variables are as assumed.
    pub(super) fn plan(
        &self,
        fragment: &'a Fragment,
        assumed: &[Assumed],
        part: Option<&Part>,
        purpose: Purpose,
    ) -> Result<Nested> {
        let list = self.variables(fragment, assumed);
        let variables = Variables { list: &list, conflict: self.code.conflict };
        let part = part.map(|(whole, path)| (whole, &path[..]));
        let long: Vec<usize> = (0..assumed.len()).filter(|slot| assumed[*slot].is_long).collect();
        let statement = RoutineStatement { variables, part, long: &long, ..Default::default() };
        self.state.plan_nested(&fragment.text, statement, purpose)
    }

    /// The fragment's plan, and its variables' values. What it assumes of them is left in the activation.
    #[inline]
    fn prepare(
        &mut self,
        fragment: &'a Fragment,
        part: Option<&Part>,
        purpose: Purpose,
    ) -> Result<(Box<Memo>, Passed)> {
        self.own.assumed.clear();
        let mut values = Vec::with_capacity(fragment.references.len());
        for reference in &fragment.references {
            let variables = &mut self.own.variables;
            let (operand, mut assumed) = variables.locate(&reference.place);
            assumed.is_long = matches!(operand, Operand::Scalar(register) if is_long(&variables.registers, register));
            values.push(if assumed.is_long { Value::Null } else { variables.read(operand)?.to_value() });
            self.own.assumed.push(assumed);
        }
        for (table, rows) in self.transition_tables(&fragment.text) {
            self.own.assumed.push(assumed_table(table));
            values.push(rows.clone());
        }
        self.announce_place();
        let mut memo = self.memo(fragment, part, purpose)?;
        if self.own.assumed.iter().any(|assumed| assumed.is_long) && !self.supply_long(fragment, &memo, &mut values)? {
            self.code.memos[fragment.number].give_back(memo);
            self.own.assumed.iter_mut().for_each(|assumed| assumed.is_long = false);
            memo = self.memo(fragment, part, purpose)?;
        }
        Ok((memo, Passed { values, read_only: is_read_only(self.routine) }))
    }

    /// The fragment's plan for what the activation assumes.
    #[inline]
    fn memo(&self, fragment: &'a Fragment, part: Option<&Part>, purpose: Purpose) -> Result<Box<Memo>> {
        let assumed = &self.own.assumed;
        self.code.memos[fragment.number].take(self.state, assumed, || self.plan(fragment, assumed, part, purpose))
    }

    /// Fills in what a plan needs of the long variables. False if they are given whole though it has not asked for that.
    fn supply_long(&mut self, fragment: &'a Fragment, memo: &Memo, values: &mut Vec<Value>) -> Result<bool> {
        let (is_served, unread) = match memo.planned() {
            Planned::Query(compiled) if self.extract(fragment, compiled, values)? => {
                (true, &compiled.plan().extracts.sources[..])
            }
            Planned::Query(_) => (false, &[][..]),
            Planned::Call(_) | Planned::Command(_) => (true, &[][..]),
        };
        for (slot, reference) in fragment.references.iter().enumerate() {
            if self.own.assumed[slot].is_long && !unread.contains(&slot) {
                let operand = self.own.variables.locate(&reference.place).0;
                values[slot] = self.own.variables.read(operand)?.to_value();
            }
        }
        Ok(is_served)
    }

    /// Runs an expression as a plan. With `part`, it gives the whole of which the expression's value replaces that part.
    pub(super) fn evaluate_plan(&mut self, expression: &'a Fragment, part: Option<&Part>) -> Result<(Type, Value)> {
        let (mut memo, passed) = self.prepare(expression, part, Purpose::default())?;
        let result = memo.evaluate(self.state, passed)?;
        self.code.memos[expression.number].give_back(memo);
        Ok(result)
    }

    fn start(&mut self, statement: &'a Fragment, purpose: Purpose) -> Result<Rows> {
        let (memo, passed) = self.prepare(statement, None, purpose)?;
        let passes_control = match memo.planned() {
            Planned::Query(_) => false,
            Planned::Call(_) => true,
            Planned::Command(command) => matches!(**command, Command::Do(_)),
        };
        self.state
            .calls
            .pass_control(passes_control && self.may_end_transactions && self.state.blocks.savepoint_depth() == 0);
        let rows = memo.start(self.state, passed, &|| self.variables(statement, &self.own.assumed));
        self.state.calls.pass_control(false);
        self.code.memos[statement.number].give_back(memo);
        rows
    }

    /// Starts a statement, as it is written or as EXECUTE computes it.
    pub(super) fn source(&mut self, source: &'a Source, purpose: Purpose) -> Result<Rows> {
        let (expression, parameters) = match source {
            Source::Static(statement) => return self.start(statement, purpose),
            Source::Dynamic { text, parameters } => (text, parameters),
        };
        let text = self
            .text(expression)?
            .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "query string argument of EXECUTE is null"))?;
        let parameters = parameters.iter().map(|parameter| self.evaluate(parameter)).collect::<Result<Vec<_>>>()?;
        self.announce_place();
        let (state, read_only) = (self.state, is_read_only(self.routine));
        let tables = self.triggering.map_or(&[][..], |triggering| &triggering.tables);
        let (is_plain, last) =
            (tables.is_empty() && !purpose.addresses, &mut self.own.sites[expression.number].dynamic);
        if let Some(memo) = last.as_ref().filter(|_| is_plain)
            && memo.serves(state, &text, &parameters)?
        {
            return memo.start(state, parameters, read_only).map_err(without_position);
        }
        let mut rows = Rows::given(None);
        for range in cottle_parser::split(&text) {
            rows.run_out(state)?;
            let statement = &text[range.clone()];
            let memo = is_plain.then(|| DynamicMemo::new(state, &text, range, &parameters)).transpose();
            let memo = memo.map_err(without_position)?.flatten();
            let started = match &memo {
                Some(memo) => memo.start(state, parameters.clone(), read_only),
                None => self.start_unshared(statement, &parameters, purpose),
            };
            self.own.sites[expression.number].dynamic = memo.filter(|memo| memo.may_be_kept(state)).map(Box::new);
            rows = started.map_err(without_position)?;
        }
        Ok(rows)
    }

    /// Starts a statement of EXECUTE that cannot share its plan with those that differ only in their literals.
    fn start_unshared(&self, text: &str, parameters: &[(Type, Value)], purpose: Purpose) -> Result<Rows> {
        let (state, read_only) = (self.state, is_read_only(self.routine));
        let tables = self.triggering.map_or(&[][..], |triggering| &triggering.tables);
        let numbered =
            parameters.iter().zip(1..).map(|((ty, _), number)| Variable::new(vec![format!("${number}")], *ty));
        let list: Vec<Variable> = numbered.chain(tables.iter().map(|(table, _)| table.clone())).collect();
        let values = parameters.iter().map(|(_, value)| value).chain(tables.iter().map(|(_, rows)| rows));
        let statement =
            RoutineStatement { variables: Variables { list: &list, ..Variables::default() }, ..Default::default() };
        Memo::new(state.plan_nested(text, statement, purpose)?, &[])?.start(
            state,
            Passed { values: values.cloned().collect(), read_only },
            &|| list.clone(),
        )
    }

    /// PERFORM.
    pub(super) fn perform(&mut self, query: &'a Fragment) -> Result<()> {
        if self.try_as_expression(query, None)? {
            return Ok(());
        }
        self.row_count = self.start(query, Purpose::default())?.run_out(self.state)?.unwrap_or_default();
        self.set_found(self.row_count > 0);
        Ok(())
    }

    /// An SQL statement or an EXECUTE, with its INTO clause.
    pub(super) fn run_statement(&mut self, source: &'a Source, into: Option<&Into>) -> Result<()> {
        let (state, is_static) = (self.state, matches!(source, Source::Static(_)));
        if let (Source::Static(query), Some(Into { places, .. })) = (source, into)
            && let ([place], None) = (&places[..], self.whole_row(places))
            && self.try_as_expression(query, Some(place))?
        {
            return Ok(());
        }
        let wanted_rows = into.filter(|_| is_static).map(|into| 1 + u8::from(into.strict));
        let mut rows = self.source(source, Purpose { wanted_rows, ..Purpose::default() })?;
        let is_write = rows.is_write;
        let count = match (into, rows.shape.clone()) {
            (None, Some(_)) if is_static => {
                return Err(Error::syntax("query has no destination for result data")
                    .with_hint("To discard the results of a SELECT, use PERFORM."));
            }
            (None, _) => rows.run_out(state)?,
            (Some(_), None) => return Err(Error::syntax("INTO used with a command that cannot return data")),
            (Some(Into { places, strict }), Some(shape)) => {
                let mut buffer = self.own.take_buffer(&shape);
                let (batch, wanted) =
                    (std::sync::Arc::make_mut(&mut buffer), 1 + usize::from(*strict || (is_write && is_static)));
                while batch.rows < wanted && rows.read_into(state, wanted - batch.rows, batch)? {}
                if is_static {
                    self.set_found(batch.rows > 0);
                }
                match batch.rows {
                    0 if *strict => bail!(NO_DATA_FOUND, "query returned no rows"),
                    0 | 1 => {}
                    _ => bail!(TOO_MANY_ROWS, "query returned more than one row"),
                }
                let count = if is_static { rows.finish(state)? } else { rows.run_out(state)? };
                if batch.rows == 0 {
                    self.assign_row(places, &shape, None)?
                } else {
                    self.assign_from(places, &shape, batch, 0)?
                }
                let size = batch.memory_size();
                self.own.keep_buffer(buffer, size);
                count
            }
        };
        self.row_count = count.unwrap_or_default();
        if is_write && is_static && into.is_none() {
            self.set_found(self.row_count > 0);
        }
        Ok(())
    }

    /// CALL.
    pub(super) fn call(&mut self, call: &'a Fragment, arguments: &[(Option<String>, Option<Place>)]) -> Result<()> {
        let (memo, _) = self.prepare(call, None, Purpose::default())?;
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
            let declaration = &self.code.variables[place.variable];
            if declaration.constant {
                bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", declaration.name);
            }
            places.push(place);
        }
        let mut rows = self.start(call, Purpose::default())?;
        let (shape, values) = (rows.shape.clone().unwrap_or_default(), rows.next(self.state)?.unwrap_or_default());
        places
            .iter()
            .zip(shape.iter().zip(values))
            .try_for_each(|(place, (field, value))| self.assign(place, field.ty, value))
    }

    fn check_cursor_type(&self, cursor: usize) -> Result<()> {
        if self.own.variables.typing(cursor).ty != Type::REFCURSOR {
            let name = &self.code.variables[cursor].name;
            bail!(DATATYPE_MISMATCH, "variable \"{name}\" must be of type cursor or refcursor");
        }
        Ok(())
    }

    fn cursor_name(&self, cursor: usize) -> Result<&str> {
        self.check_cursor_type(cursor)?;
        if self.own.variables.is_null(cursor) {
            bail!(NULL_VALUE_NOT_ALLOWED, "cursor variable \"{}\" is null", self.code.variables[cursor].name);
        }
        Ok(as_text(self.own.variables.registers.bytes(Register::fixed(cursor))))
    }

    /// Opens a cursor over the statement that `start` starts.
    pub(super) fn open(
        &mut self,
        cursor: usize,
        scroll: Option<bool>,
        start: impl FnOnce(&mut Self) -> Result<Rows>,
    ) -> Result<()> {
        let state = self.state;
        if self.own.variables.is_null(cursor) {
            let declaration = &self.code.variables[cursor];
            if declaration.constant {
                bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", declaration.name);
            }
            self.check_cursor_type(cursor)?;
            self.own
                .variables
                .registers
                .set(Register::fixed(cursor), Datum::Bytes(state.portals.new_name().as_bytes()));
        }
        let name = self.cursor_name(cursor)?.to_owned();
        if name.is_empty() || state.portals.contains(&name) {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already in use");
        }
        let work = Work::Rows(Box::new(start(self)?.into_cursor(state, scroll)?));
        state.portals.put(&name, Portal::new(work, Vec::new(), state.blocks.savepoint_depth()));
        Ok(())
    }

    /// Opens a cursor that was declared with its query.
    pub(super) fn open_bound(&mut self, cursor: usize, arguments: &'a [Fragment]) -> Result<()> {
        let Some(bound) = &self.code.variables[cursor].cursor else { return Ok(()) };
        for (variable, argument) in bound.parameters.iter().zip(arguments) {
            let (ty, value) = self.evaluate(argument)?;
            self.reset(*variable);
            self.assign(&Place { variable: *variable, field: None }, ty, value)?;
        }
        self.open(cursor, bound.scroll, |frame| frame.start(&bound.query, Purpose::CURSOR))
    }

    /// Lets a loop's cursor outlive the transactions that the loop's body may end.
    pub(super) fn hold_cursor(&self, cursor: usize) -> Result<()> {
        let name = self.cursor_name(cursor)?;
        let Some(mut portal) = self.may_end_transactions.then(|| self.state.portals.take(name)).flatten() else {
            return Ok(());
        };
        portal.hold = true;
        self.state.portals.put(name, portal);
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
        if matches!(direction, Direction::Forward(1)) && self.fetch_ready_record(cursor, into)? {
            return Ok(true);
        }
        self.doubt();
        let (state, name) = (self.state, self.cursor_name(cursor)?);
        // Only a cursor that scrolls can fetch its current row again, although any can move to it.
        if matches!(direction, Direction::Forward(1 | -1) | Direction::Absolute(_) | Direction::Relative(..=-1 | 1..))
            && !into.is_empty()
            && let Some(mut cursor) = state.portals.lend_cursor(name)
        {
            let (shape, row) = cursor.fetch_row(state, direction)?;
            self.row_count = row.is_some().into();
            match row {
                Some((batch, row)) => self.assign_from(into, shape, batch, row)?,
                None => self.assign_row(into, shape, None)?,
            }
            self.set_found(self.row_count > 0);
            return Ok(self.row_count > 0);
        }
        let command = Command::Fetch(Fetch { cursor: name.into(), direction, returns_rows: !into.is_empty() });
        let mut rows = Rows::of_command(self.state, &command, Arguments::None, false)?;
        if let Some(shape) = rows.shape.clone() {
            self.assign_row(into, &shape, rows.next(self.state)?)?;
        }
        self.row_count = rows.finish(self.state)?.unwrap_or_default();
        self.set_found(self.row_count > 0);
        Ok(self.row_count > 0)
    }

    /// Fetches the next row if it is already computed and is for a `record`, so that nothing else has to run.
    fn fetch_ready_record(&mut self, cursor: usize, into: &[Place]) -> Result<bool> {
        let record = self.whole_row(into).filter(|record| self.own.variables.typing(*record).ty == Type::RECORD);
        let Some(record) = record else { return Ok(false) };
        let mut name = std::mem::take(&mut self.own.cursor_name);
        name.clear();
        name.push_str(self.cursor_name(cursor)?);
        let (own, registers) = self.own.variables.row(record)?;
        let fetched = self.state.portals.read_ready_row(&name, |(shape, row)| {
            own.reshape(Type::RECORD, shape, registers);
            row.into_iter().for_each(|(batch, row)| own.copy_from(batch, row, registers));
            Ok(())
        })?;
        self.own.cursor_name = name;
        if fetched.is_some() {
            self.row_count = 1;
            self.set_found(true);
        }
        Ok(fetched.is_some())
    }

    /// CLOSE.
    pub(super) fn close(&self, cursor: usize) -> Result<()> {
        self.state.portals.take_cursor(self.cursor_name(cursor)?).map(drop)
    }

    /// COMMIT or ROLLBACK.
    pub(super) fn end_transaction(&self, commit: bool, chain: bool) -> Result<()> {
        if !self.may_end_transactions {
            bail!(INVALID_TRANSACTION_TERMINATION, "invalid transaction termination");
        }
        if self.state.blocks.savepoint_depth() > 0 {
            bail!(INVALID_TRANSACTION_TERMINATION, "cannot end a transaction while a subtransaction is active");
        }
        cottle_fiber::watch::unwatched(|| self.state.start_anew(commit, chain))
    }
}
