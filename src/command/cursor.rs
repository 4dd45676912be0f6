//! DECLARE, FETCH, MOVE and CLOSE.

use cottle_catalog::TableLockMode;
use cottle_parser::command::{Close, Declare, Fetch};
use cottle_plan::ResultColumn;
use cottle_types::{Environment, Error, Result, Type, bail};
use cottle_wire::Format;

use crate::statement::{
    Arguments, Cursor, Declaration, Effect, Execution, Portal, Reply, SessionState, Tag, Utility, Work,
};

impl Utility for Declare {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, arguments: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let Declare { name, binary, scroll, hold, query } = self;
        let (compiled, parameters) = state.plan_inner(&query.syntax, arguments, true)?;
        let plan = compiled.plan();
        if plan.locks.iter().any(|(_, mode)| *mode == TableLockMode::RowExclusive) {
            return Err(Error::unsupported("a cursor with a data-modifying statement in WITH"));
        }
        if plan.writes && (*hold || *scroll == Some(true)) {
            return Err(Error::unsupported("a cursor WITH HOLD or SCROLL that locks rows"));
        }
        if !hold && !state.is_in_block() {
            bail!(NO_ACTIVE_SQL_TRANSACTION, "DECLARE CURSOR can only be used in transaction blocks");
        }
        if state.portals.contains(name) {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
        }
        state.check_room_for_cursor()?;
        if *hold {
            state.check_unrestricted("create a cursor WITH HOLD")?;
        }
        let scrolls = scroll.unwrap_or(!plan.writes);
        let mut cursor = Box::new(Cursor::new(Execution::start(state, compiled, parameters)?, scrolls));
        let statement = state.backend.activity.lock().query.clone();
        cursor.declaration = Some(Declaration { statement, time: state.statement_time() });
        let work = Work::Rows(cursor);
        let formats = if *binary { vec![Format::Binary] } else { Vec::new() };
        state.portals.put(name, Portal { hold: *hold, ..Portal::new(work, formats, state.blocks.savepoint_depth()) });
        Ok("DECLARE CURSOR".into())
    }

    fn parameter_types(
        &self,
        state: &SessionState,
        text: &str,
        declared: &[Option<Type>],
    ) -> Result<Option<Vec<Type>>> {
        state.inner_parameter_types(&self.query.syntax, text, declared)
    }
}

impl Utility for Fetch {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
        let Fetch { cursor: name, direction, returns_rows } = self;
        let mut portal = state.portals.take_cursor(name)?;
        let mut cursor = match portal.work {
            Work::Rows(cursor) => cursor,
            Work::Query(execution) => Box::new(Cursor::new(*execution, false)),
            Work::Write(..) | Work::Other(..) | Work::Spent(_) | Work::Failed { .. } => {
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run")
            }
        };
        // In the extended protocol, Bind's formats override the cursor's own.
        let own_formats = if cursor.declaration.is_some() { &portal.formats[..] } else { &[] };
        let formats = if reply.describes { own_formats } else { reply.formats };
        let mut reply =
            Reply { client: reply.client, formats, describes: reply.describes, spool: reply.spool.as_deref_mut() };
        if *returns_rows {
            reply.columns(&cursor.columns);
        }
        let moved = cursor.fetch(state, *direction, returns_rows.then_some(&mut reply));
        portal.work = if moved.is_ok() { Work::Rows(cursor) } else { Work::Spent(None) };
        state.portals.put(name, portal);
        Ok(Tag::counted(if *returns_rows { "FETCH" } else { "MOVE" }, moved?))
    }

    fn suits_stable_routine(&self) -> bool {
        true
    }

    fn may_return_rows(&self) -> bool {
        self.returns_rows
    }

    fn columns(&self, state: &SessionState, _: &[Type]) -> Result<Option<Vec<ResultColumn>>> {
        let Some(portal) = state.portals.get(&self.cursor).filter(|_| self.returns_rows) else { return Ok(None) };
        Ok(match &portal.work {
            Work::Rows(cursor) => Some(cursor.columns.clone()),
            Work::Query(execution) => execution.compiled.plan().result.clone(),
            Work::Write(..) | Work::Other(..) | Work::Spent(_) | Work::Failed { .. } => None,
        })
    }
}

impl Utility for Close {
    fn effect(&self) -> Effect {
        Effect::Session("CLOSE")
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let Some(name) = &self.cursor else {
            state.portals.clear();
            return Ok("CLOSE CURSOR ALL".into());
        };
        state.portals.take_cursor(name).map(|_| "CLOSE CURSOR".into())
    }

    fn suits_stable_routine(&self) -> bool {
        true
    }
}
