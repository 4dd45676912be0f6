//! The ways into a routine, and the routines that a session has parsed.

use std::cell::RefCell;
use std::sync::Arc;

use cottle_catalog::Version;
use cottle_executor::TriggerRow;
use cottle_types::{Column, Datum, Kind, Oid, Result, Row, RowSource, Type, error};
use hashbrown::HashMap;

use super::result::{Expected, Returned};
use super::{Invocation, Loaded, collation_of, invoke, invoke_function, parse, procedure, value};
use crate::plan_cache::Compiled;
use crate::statement::{Passed, Routines, Rows, SessionState, Triggering, without_position};

/// How many routines a session keeps parsed.
const MOST_LOADED: usize = 1024;

/// A parsed routine, with the version of the catalog in which it was last seen to be defined so.
struct Known {
    loaded: Arc<Loaded>,
    version: Version,
}

/// Runs routines for one session.
#[derive(Default)]
pub(crate) struct Interpreter {
    /// By routine, and by the collation of its arguments.
    loaded: RefCell<HashMap<(Oid, Option<Oid>), Known>>,
}

impl Interpreter {
    /// A routine as it is now defined, parsed.
    pub(super) fn load(&self, state: &SessionState, oid: Oid, collation: Option<Oid>) -> Result<Arc<Loaded>> {
        let catalog = state.current_catalog();
        let version = catalog.version();
        if let Some(known) = self.loaded.borrow_mut().get_mut(&(oid, collation))
            && (known.version == version
                || catalog.routine(oid).is_some_and(|now| Arc::ptr_eq(&known.loaded.routine, now)))
        {
            known.version = version;
            return Ok(known.loaded.clone());
        }
        let routine =
            catalog.routine(oid).ok_or_else(|| error!(UNDEFINED_FUNCTION, "function with OID {oid} does not exist"))?;
        let routine = routine.clone();
        drop(catalog);
        let loaded = Arc::new(parse(state, &routine, collation, false).map_err(without_position)?);
        let all = &mut *self.loaded.borrow_mut();
        if all.len() >= MOST_LOADED {
            all.clear();
        }
        all.insert((oid, collation), Known { loaded: loaded.clone(), version });
        Ok(loaded)
    }
}

impl Routines for Interpreter {
    fn call(&self, state: &SessionState, routine: Oid, row: &Row<'_>, out: &mut Column) -> Result<()> {
        let (loaded, length) = (self.load(state, routine, collation_of(row.call.arguments))?, out.len());
        match invoke_function(state, &loaded, row, Some(out), None) {
            Ok(Returned::Delivered) => Ok(()),
            returned => {
                out.truncate(length);
                out.put(returned?.into_value())
            }
        }
    }

    fn start(&self, state: &SessionState, routine: Oid, row: &Row<'_>) -> Result<Box<dyn RowSource>> {
        invoke_function(state, &self.load(state, routine, collation_of(row.call.arguments))?, row, None, None)?
            .into_rows(state)
    }

    fn call_procedure(&self, state: &SessionState, arguments: &Arc<Compiled>, passed: Passed) -> Result<Rows> {
        procedure::call_planned(self, state, arguments, passed)
    }

    fn fire(&self, state: &SessionState, mut triggering: Triggering<'_>) -> Result<Option<TriggerRow>> {
        let loaded = self.load(state, triggering.trigger.function, None)?;
        let expected = Expected::row_of(state, Type::new(triggering.table.row_type, Kind::Record))?;
        let rows = &mut [triggering.new.take(), triggering.old.take()];
        let invocation =
            Invocation { triggering: Some(&triggering), rows, ..Invocation::new(Default::default(), expected) };
        Ok(if let Returned::Fields(row) = invoke(state, &loaded, invocation)? { Some(row) } else { None })
    }

    fn check_domain(&self, state: &SessionState, ty: Type, value: &Datum<'_>) -> Result<()> {
        value::check_domain(state, ty, value)
    }
}
