//! The PL/pgSQL interpreter. A [`Frame`] holds one call's `variable`s, and walks the program's statements (`control`).
//! Those that run SQL are in `query`, and those that raise or examine errors in `report`.

mod control;
mod query;
mod report;
mod variable;

use std::sync::Arc;

use cottle_catalog::{Routine, Version};
use cottle_optimizer::Conflict;
use cottle_parser::plpgsql::{Heading, Program, Returns};
use cottle_types::{Array, Dimension, Error, Result, Type, Value, error};
use parking_lot::Mutex;
use variable::Slot;

use super::result::{Expected, Returned, RowSet};
use super::value::Fields;
use super::{Invocation, Loaded, actual_type};
use crate::statement::{Assumed, Memos, SessionState, Triggering};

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
type Blanks = (Version, Arc<[u8]>, Arc<[Slot]>);

pub(super) struct Code {
    program: Program,
    /// By fragment.
    memos: Vec<Memos>,
    conflict: Conflict,
    /// Whether the text may name one of the `TG_` variables other than TG_OP.
    asks_of_trigger: bool,
    blanks: Mutex<Option<Blanks>>,
}

impl Code {
    /// The first variables are the parameters, FOUND, `$0`, and then a trigger's.
    pub fn parse(routine: &Routine, text: &str, checks_sql: bool) -> Result<Self> {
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
        let has_outputs = routine.parameters.iter().any(|parameter| parameter.mode.is_output());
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
        Ok(Self {
            memos: (0..program.fragments).map(|_| Memos::default()).collect(),
            program,
            conflict,
            asks_of_trigger,
            blanks: Mutex::default(),
        })
    }

    pub fn declared_types(&self, state: &SessionState) -> Result<Arc<[Slot]>> {
        let (version, meaning) = (state.current_catalog().version(), state.planning_scope().key().clone());
        if let Some((_, _, blanks)) =
            self.blanks.lock().as_ref().filter(|known| known.0 == version && known.1 == meaning)
        {
            return Ok(blanks.clone());
        }
        let blanks: Arc<[Slot]> = self
            .program
            .variables
            .iter()
            .map(|declaration| Slot::declared(state, declaration))
            .collect::<Result<_>>()
            .map_err(crate::statement::without_position)?;
        *self.blanks.lock() = Some((version, meaning, blanks.clone()));
        Ok(blanks)
    }
}

struct Frame<'a> {
    state: &'a SessionState,
    routine: &'a Routine,
    code: &'a Code,
    slots: Vec<Slot>,
    blanks: Arc<[Slot]>,
    expected: Expected,
    triggering: Option<&'a Triggering<'a>>,
    may_end_transactions: bool,
    returned: Returned,
    row_count: u64,
    /// The error that the innermost running handler caught.
    caught: Option<Error>,
    /// The line and name of the statement that is running, or that failed.
    place: (usize, &'static str),
    /// Scratch space for a fragment's variables.
    passed: (Vec<Assumed>, Vec<Value>),
}

pub(super) fn run(
    state: &SessionState,
    loaded: &Arc<Loaded>,
    code: &Code,
    invocation: Invocation<'_>,
) -> Result<Returned> {
    let Invocation { arguments, expected, triggering, may_end_transactions } = invocation;
    let (routine, blanks) = (&*loaded.routine, code.declared_types(state)?);
    let returned =
        if routine.returns_set { Returned::Rows(RowSet::new(&expected)) } else { Returned::Value(Value::Null) };
    let mut frame = Frame {
        state,
        routine,
        code,
        slots: blanks.to_vec(),
        blanks,
        expected,
        triggering,
        may_end_transactions,
        returned,
        row_count: 0,
        caught: None,
        place: (0, ""),
        passed: Default::default(),
    };
    let outcome = state.calls.in_frame(&loaded.title, || {
        frame.receive(arguments).and_then(|()| frame.run_body()).map_err(|error| frame.placed(error))
    });
    outcome.map(|()| frame.returned)
}

impl Frame<'_> {
    fn receive(&mut self, arguments: Vec<(Type, Value)>) -> Result<()> {
        let (state, routine) = (self.state, self.routine);
        for (index, parameter) in routine.parameters.iter().enumerate() {
            self.slots[index] = Slot::new(state, actual_type(state, routine, &arguments, parameter.ty), -1)?;
        }
        let passed = routine
            .parameters
            .iter()
            .enumerate()
            .filter(|(_, parameter)| routine.is_procedure || parameter.mode.is_input());
        for ((index, parameter), (ty, value)) in passed.zip(arguments) {
            if parameter.mode.is_input() {
                self.slots[index].assign(state, ty, value)?;
            }
        }
        let found = routine.parameters.len();
        self.slots[found] = Slot::given(Type::BOOL, false.into());
        if routine.result.is_polymorphic() {
            self.slots[found + 1] = Slot::new(state, self.expected.ty, -1)?;
        }
        self.triggering.map_or(Ok(()), |triggering| self.receive_trigger(triggering, found + 2))
    }

    fn receive_trigger(
        &mut self,
        Triggering { trigger, table, event, old, new, .. }: &Triggering<'_>,
        first: usize,
    ) -> Result<()> {
        let (ty, shape) = (self.expected.ty, self.expected.shape.clone().unwrap_or_default());
        for (slot, row) in self.slots[first..].iter_mut().zip([new, old]) {
            *slot = Slot::record(ty, shape.clone(), row.clone());
        }
        self.slots[first + 5] = Slot::given(Type::TEXT, event.keyword().into());
        if !self.code.asks_of_trigger {
            return Ok(());
        }
        let (arguments, mut array): (Vec<Value>, _) =
            (trigger.arguments.iter().map(|text| text.as_str().into()).collect(), Vec::new());
        let dimension = Dimension { lower: 0, length: arguments.len() as _ };
        Array::write(Type::TEXT, &[dimension], &arguments.iter().map(Value::datum).collect::<Vec<_>>(), &mut array)?;
        let values = [
            (Type::NAME, trigger.name.as_str().into()),
            (Type::TEXT, trigger.timing.keyword().into()),
            (Type::TEXT, if trigger.for_each_row { "ROW" } else { "STATEMENT" }.into()),
            (Type::TEXT, event.keyword().into()),
            (Type::OID, table.oid.into()),
            (Type::NAME, table.name.as_str().into()),
            (Type::NAME, table.name.as_str().into()),
            (Type::NAME, self.state.catalog().object(table.schema).map(|schema| schema.name()).into()),
            (Type::INT4, (arguments.len() as i32).into()),
            (Type::TEXT_ARRAY, (!arguments.is_empty()).then_some(array).into()),
        ];
        self.slots[first + 2..].iter_mut().zip(values).for_each(|(slot, (ty, value))| *slot = Slot::given(ty, value));
        Ok(())
    }

    fn run_body(&mut self) -> Result<()> {
        let flow = self.statement(&self.code.program.body)?;
        if self.routine.returns_set {
            return Ok(());
        }
        match self.outputs()? {
            Some(result) => self.returned = Returned::Value(result),
            None if self.expected.ty == Type::VOID => self.returned = Returned::Value(Vec::new().into()),
            None if flow == control::Flow::Return => {}
            None => {
                self.place = (0, "");
                return Err(error!(
                    FUNCTION_EXECUTED_NO_RETURN_STATEMENT,
                    "control reached end of function without RETURN"
                ));
            }
        }
        Ok(())
    }

    /// The result that the output parameters make, if there are any.
    fn outputs(&self) -> Result<Option<Value>> {
        let outputs =
            self.routine.parameters.iter().zip(&self.slots).filter(|(parameter, _)| parameter.mode.is_output());
        let mut values = outputs.map(|(_, slot)| slot.value()).collect::<Result<Vec<_>>>()?;
        if values.len() <= usize::from(!self.routine.is_procedure) {
            return Ok(values.pop());
        }
        self.expected.pack(self.state, &[], &values).map(Some)
    }

    /// The values of a row that is being returned, which must fit what is expected.
    fn returned_row(&self, row: Fields) -> Result<Value> {
        let shape = row.shape.clone();
        if self.expected.shape.is_none() {
            return super::value::pack(row.ty, &shape, &row.values);
        }
        self.expected.pack(self.state, &shape, &self.expected.exactly(self.state, row)?)
    }

    fn set_found(&mut self, found: bool) {
        self.slots[self.routine.parameters.len()] = Slot::given(Type::BOOL, found.into());
    }
}
