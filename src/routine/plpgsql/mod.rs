//! PL/pgSQL. A routine is compiled in two stages, and a [`Frame`] runs one call of it.
//!
//! When it is parsed, its statements become a list of `instruction`s, which `control` and `iteration` run. When control
//! first comes to an `expression`, the optimizer binds it, and `lower` turns it into `step`s over `register`s, which
//! hold the `variable`s too. An `activation` keeps the registers and the steps from one call to the next.
//!
//! | Module | Job |
//! | --- | --- |
//! | `arithmetic`, `array`, `row` | Numbers, and the arrays and rows that are changed in place |
//! | `assignment` | Declarations, and the assignments that steps do not make themselves |
//! | `handover` | Values that move into a function and back |
//! | `native` | Machine code for hot loops |
//! | `query` | SQL statements, cursors and transactions |
//! | `window` | The part of an array that an SQL statement needs |
//! | `returning` | RETURN in its three forms |
//! | `report` | RAISE, ASSERT, diagnostics and errors' contexts |

mod activation;
mod arithmetic;
mod array;
mod assignment;
mod control;
mod expression;
mod extraction;
mod handover;
mod instruction;
mod iteration;
mod lower;
mod native;
mod query;
mod register;
mod report;
mod returning;
mod row;
mod step;
mod variable;

use std::sync::Arc;

use activation::{Activation, Activations};
use cottle_catalog::{Routine, Version};
use cottle_executor::TriggerRow;
use cottle_optimizer::Conflict;
use cottle_parser::plpgsql::{Declaration, DeclaredType, Heading, Place, Program, Returns};
use cottle_types::{Array, Column, Datum, Dimension, Error, Kind, Result, Type, Value, error, interruptible};
pub(super) use handover::Handover;
use instruction::Listing;
use parking_lot::Mutex;
use register::LARGEST_KEPT;
use variable::Blank;

use super::result::{Expected, Returned, RowSet};
use super::{Actuals, Invocation, Loaded, actual_type};
use crate::statement::{Memos, SessionState, Triggering};

/// The position of a frame that is at no instruction.
const NOWHERE: usize = usize::MAX;

const TRIGGER_VARIABLES: [&str; 12] = [
    "new",
    "old",
    "tg_name",
    "tg_when",
    "tg_level",
    "tg_op",
    "tg_relid",
    "tg_relname",
    "tg_table_name",
    "tg_table_schema",
    "tg_nargs",
    "tg_argv",
];

/// The declared variables as they start, for one catalog and one planning scope.
type Blanks = (Version, Arc<[u8]>, Arc<[Blank]>);

/// A routine's instructions, and what its calls in one session share.
pub(super) struct Code {
    listing: Listing,
    variables: Vec<Declaration>,
    /// The variables that are output parameters.
    outputs: Vec<usize>,
    activations: Activations,
    /// By fragment.
    memos: Vec<Memos>,
    conflict: Conflict,
    /// That of the calls' arguments, which its variables take unless they have their own.
    collation: Option<cottle_types::Oid>,
    /// Whether the text may name one of the `TG_` variables other than TG_OP.
    asks_of_trigger: bool,
    blanks: Mutex<Option<Blanks>>,
}

impl Code {
    /// The first variables are the parameters, FOUND, `$0`, and then a trigger's.
    pub fn parse(
        routine: &Routine,
        text: &str,
        collation: Option<cottle_types::Oid>,
        checks_sql: bool,
    ) -> Result<Self> {
        let names = |(parameter, number): (&cottle_catalog::Parameter, usize)| {
            [format!("${number}"), parameter.name.clone()].into_iter().filter(|name| !name.is_empty()).collect()
        };
        let mut variables: Vec<Vec<String>> = routine.parameters.iter().zip(1..).map(names).collect();
        let special =
            ["found", "$0"].iter().chain(TRIGGER_VARIABLES.iter().filter(|_| routine.result == Type::TRIGGER));
        variables.extend(special.map(|name| vec![(*name).into()]));
        let returns = match routine.result {
            _ if routine.is_procedure => Returns::Nothing,
            _ if routine.returns_set => Returns::Set,
            Type::VOID => Returns::Void,
            _ => Returns::Value,
        };
        let outputs: Vec<usize> =
            (0..routine.parameters.len()).filter(|index| routine.parameters[*index].mode.is_output()).collect();
        let has_outputs = !outputs.is_empty();
        let program = cottle_parser::plpgsql::parse(
            text,
            &Heading { name: routine.name.clone(), variables, returns, has_outputs },
            checks_sql,
        )?;
        let conflict = match program.conflict.as_deref() {
            Some("use_variable") => Conflict::UseVariable,
            Some("use_column") => Conflict::UseColumn,
            _ => Conflict::Error,
        };
        let asks_of_trigger = text.to_lowercase().replace("tg_op", "").contains("tg_");
        let Program { variables, body, fragments, .. } = program;
        Ok(Self {
            listing: instruction::list(body, variables.len(), routine.parameters.len())?,
            variables,
            outputs,
            activations: Activations::default(),
            memos: (0..fragments).map(|_| Memos::default()).collect(),
            conflict,
            collation,
            asks_of_trigger,
            blanks: Mutex::default(),
        })
    }

    /// The types that the variables are declared with, as the names now stand.
    pub fn declared_types(&self, state: &SessionState) -> Result<Arc<[Blank]>> {
        let (version, meaning) = (state.current_catalog().version(), state.planning_scope().key().clone());
        if let Some((_, _, blanks)) =
            self.blanks.lock().as_ref().filter(|known| known.0 == version && known.1 == meaning)
        {
            return Ok(blanks.clone());
        }
        let blanks: Arc<[Blank]> = self
            .variables
            .iter()
            .map(|declaration| Blank::declared(state, declaration))
            .collect::<Result<_>>()
            .map_err(crate::statement::without_position)?;
        *self.blanks.lock() = Some((version, meaning, blanks.clone()));
        Ok(blanks)
    }
}

/// One call in progress.
struct Frame<'a> {
    state: &'a SessionState,
    routine: &'a Routine,
    code: &'a Code,
    own: &'a mut Activation,
    /// The activation's stamp, or [`expression::UNKNOWN`].
    stamp: u64,
    /// How many more instructions loops may run before a check for cancellation.
    credit: usize,
    /// The instruction that is running, or that failed.
    at: usize,
    expected: Expected,
    triggering: Option<&'a Triggering<'a>>,
    may_end_transactions: bool,
    returned: Returned,
    /// The length before the call of the caller's column for a scalar result, and that column.
    out: Option<(usize, &'a mut Column)>,
    handover: Option<&'a mut Handover>,
    /// What `plpgsql.check_asserts` says, unless that may have changed.
    checks_asserts: Option<bool>,
    row_count: u64,
    /// The error that the innermost running handler caught.
    caught: Option<Error>,
}

/// Runs one call.
pub(super) fn run(
    state: &SessionState,
    loaded: &Arc<Loaded>,
    code: &Code,
    invocation: Invocation<'_>,
) -> Result<Returned> {
    let Invocation { arguments, expected, triggering, rows, out, handover, may_end_transactions } = invocation;
    let routine = &*loaded.routine;
    let mut activation =
        code.activations.take(state, || Activation::new(&code.variables, code.listing.registers, code.memos.len()));
    let returned =
        if routine.returns_set { Returned::Rows(RowSet::new(&expected)) } else { Returned::Value(Value::Null) };
    let mut frame = Frame {
        state,
        routine,
        code,
        own: &mut activation,
        stamp: expression::UNKNOWN,
        credit: control::CREDIT,
        at: NOWHERE,
        expected,
        triggering,
        may_end_transactions,
        returned,
        out: out.map(|out| (out.len(), out)),
        handover,
        checks_asserts: None,
        row_count: 0,
        caught: None,
    };
    frame.resolve_types()?;
    let title = frame.own.title.take().unwrap_or_else(|| loaded.title.clone());
    let (outcome, title) = state.calls.in_frame(title, || {
        let outcome = interruptible(state, || frame.receive(arguments, rows).and_then(|()| frame.run_body()));
        outcome.map_err(|error| frame.placed(error))
    });
    let returned = frame.returned;
    activation.title = title;
    code.activations.give_back(activation);
    outcome.map(|()| returned)
}

impl<'a> Frame<'a> {
    /// Has the declared types be those that their names mean as the call starts.
    fn resolve_types(&mut self) -> Result<()> {
        self.take_stamp();
        let own = &mut *self.own;
        if own.blanks_generation != own.basis.generation {
            let is_first = own.blanks_generation == 0;
            own.blanks = self.code.declared_types(self.state)?;
            own.blanks_generation = own.basis.generation;
            for (variable, declaration) in self.code.variables.iter().enumerate() {
                if is_first || !matches!(declaration.ty, DeclaredType::Given | DeclaredType::OfVariable { .. }) {
                    own.variables.reset(variable, &own.blanks[variable]);
                }
            }
        }
        // Steps convert what RETURN gives, so they rest on this type as on a variable's.
        own.variables.retypings += u64::from(std::mem::replace(&mut own.result, self.expected.ty) != self.expected.ty);
        Ok(())
    }

    fn receive(&mut self, arguments: Actuals<'a>, rows: &mut [Option<TriggerRow>]) -> Result<()> {
        let (state, routine) = (self.state, self.routine);
        let mut position = 0;
        for (variable, parameter) in routine.parameters.iter().enumerate() {
            let ty = actual_type(state, routine, arguments.types, parameter.ty);
            let given = arguments.types.get(position).zip(arguments.columns.get(position));
            position += usize::from(routine.is_procedure || parameter.mode.is_input());
            match given.filter(|_| parameter.mode.is_input()) {
                Some((from, column)) if *from == ty && ty.kind != Kind::Record => {
                    let (register, registers) = self.own.variables.scalar(variable, ty);
                    if let Some(contents) = self.handover.as_mut().and_then(|handover| handover.take(position - 1)) {
                        registers.move_in(register, contents);
                    } else if column.widest() > LARGEST_KEPT && column.len() == 1 && !column.is_null(0) {
                        // SAFETY: the arguments outlive `run`, which shrinks or drops the registers before it returns.
                        unsafe { registers.borrow(register, column) };
                    } else {
                        registers.set_from(register, column, arguments.row);
                    }
                }
                given => {
                    self.own.variables.reset(variable, &Blank::new(state, ty, -1)?);
                    let place = Place { variable, field: None };
                    given.map_or(Ok(()), |(from, column)| self.assign(&place, *from, column.value(arguments.row)))?;
                }
            }
        }
        let found = routine.parameters.len();
        let (register, registers) = self.own.variables.scalar(found, Type::BOOL);
        registers.set_word(register, false);
        if routine.result.is_polymorphic() {
            self.own.variables.reset(found + 1, &Blank::new(state, self.expected.ty, -1)?);
        }
        self.triggering.map_or(Ok(()), |triggering| self.receive_trigger(triggering, rows, found + 2))?;
        self.heed_types();
        Ok(())
    }

    fn receive_trigger(
        &mut self,
        Triggering { trigger, table, event, .. }: &Triggering<'_>,
        rows: &mut [Option<TriggerRow>],
        first: usize,
    ) -> Result<()> {
        let (variables, shape) = (&mut self.own.variables, self.expected.shape.clone().unwrap_or_default());
        for (variable, values) in (first..).zip(rows.iter_mut().map(Option::take)) {
            variables.make_record(variable, self.expected.ty, &shape)?.set(values.map(row::Source::Values));
        }
        let text = |text| Datum::Bytes(str::as_bytes(text));
        variables.give(first + 5, Type::TEXT, text(event.keyword()));
        if !self.code.asks_of_trigger {
            return Ok(());
        }
        let (arguments, mut array): (Vec<_>, _) = (trigger.arguments.iter().map(|it| text(it)).collect(), Vec::new());
        Array::write(Type::TEXT, &[Dimension { lower: 0, length: arguments.len() as _ }], &arguments, &mut array)?;
        let catalog = self.state.catalog();
        let values = [
            (Type::NAME, text(&trigger.name)),
            (Type::TEXT, text(trigger.timing.keyword())),
            (Type::TEXT, text(if trigger.for_each_row { "ROW" } else { "STATEMENT" })),
            (Type::TEXT, text(event.keyword())),
            (Type::OID, Datum::Int(table.oid.0.into())),
            (Type::NAME, text(&table.name)),
            (Type::NAME, text(&table.name)),
            (Type::NAME, catalog.object(table.schema).map_or(Datum::Null, |schema| text(schema.name()))),
            (Type::INT4, Datum::Int(arguments.len() as i64)),
            (Type::TEXT_ARRAY, if arguments.is_empty() { Datum::Null } else { Datum::Bytes(&array) }),
        ];
        (first + 2..).zip(values).for_each(|(variable, (ty, value))| variables.give(variable, ty, value));
        Ok(())
    }

    fn run_body(&mut self) -> Result<()> {
        let next = self.run(0..self.code.listing.instructions.len())?;
        self.at = NOWHERE;
        if self.routine.returns_set {
            return Ok(());
        }
        let has_returned = next == control::RETURNED;
        if !has_returned {
            // A handler may have run after a RETURN, if leaving a loop failed.
            self.returned = Returned::Value(Value::Null);
        }
        if matches!(self.returned, Returned::Delivered) || self.hand_back() {
            return Ok(());
        }
        match self.outputs()? {
            Some(result) => self.returned = Returned::Value(result),
            None if self.expected.ty == Type::VOID => self.returned = Returned::Value(Vec::new().into()),
            None if has_returned => {}
            None => {
                return Err(error!(
                    FUNCTION_EXECUTED_NO_RETURN_STATEMENT,
                    "control reached end of function without RETURN"
                ));
            }
        }
        Ok(())
    }

    fn set_found(&mut self, found: bool) {
        self.own.variables.registers.set_word(self.code.listing.found, found);
    }

    /// The line and the name of the statement that is running, or that failed.
    #[inline]
    fn place(&self) -> (usize, &'static str) {
        self.code.listing.instructions.get(self.at).map_or((0, ""), |instruction| (instruction.line, instruction.name))
    }

    /// Lets whatever this statement calls find out where it was called from.
    #[inline]
    fn announce_place(&self) {
        let (line, statement) = self.place();
        self.state.calls.reach(line, statement);
    }
}
