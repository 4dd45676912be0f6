//! PREPARE, EXECUTE, DEALLOCATE and DISCARD.

use cottle_optimizer::resolve_type;
use cottle_parser::command::{Deallocate, Discard, Execute, Prepare};
use cottle_plan::ResultColumn;
use cottle_types::{Result, Type};

use crate::ddl;
use crate::statement::{Arguments, Effect, Execution, Reply, SessionState, Tag, Utility, shifted};

impl Utility for Prepare {
    fn effect(&self) -> Effect {
        Effect::Session("PREPARE")
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let Prepare { name, types, statement, text } = self;
        let resolve = |name| state.resolve_names(|resolver, _| resolve_type(name, resolver));
        let types = types
            .iter()
            .map(|name| Ok(Some(resolve(name)?.0).filter(|ty| *ty != Type::UNKNOWN)))
            .collect::<Result<Vec<_>>>()?;
        let mut prepared =
            state.prepare(&statement.text, &types).map_err(|error| shifted(error, statement.span.start))?;
        prepared.made_by = Some(text.as_str().into());
        state.keep_prepared(name, prepared)?;
        Ok("PREPARE".into())
    }
}

impl Utility for Execute {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
        let (compiled, parameters) = state.plan_execute(self)?;
        Execution::start(state, compiled, parameters)?.run(state, reply)
    }

    fn may_return_rows(&self) -> bool {
        true
    }

    fn columns(&self, state: &SessionState, _: &[Type]) -> Result<Option<Vec<ResultColumn>>> {
        state.prepared.get(&self.name).map_or(Ok(None), |found| state.columns_of(&found))
    }
}

impl Utility for Deallocate {
    fn effect(&self) -> Effect {
        Effect::Session("DEALLOCATE")
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let Some(name) = &self.name else {
            state.prepared.clear();
            return Ok("DEALLOCATE ALL".into());
        };
        state.prepared.get(name)?;
        state.prepared.remove(name);
        Ok("DEALLOCATE".into())
    }
}

impl Utility for Discard {
    fn effect(&self) -> Effect {
        Effect::Session("DISCARD")
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let what = *self;
        if what == Discard::All {
            state.require_no_block("DISCARD ALL")?;
            state.portals.clear();
            state.notifications.leave_all();
            state.prepared.clear();
            state.set("session_authorization", None, false).and_then(|()| state.set("role", None, false))?;
            state.reset_settings()?;
            state.transaction().unlock_all();
        }
        if matches!(what, Discard::All | Discard::Sequences) {
            state.drawn.clear();
        }
        if matches!(what, Discard::All | Discard::Temporary) {
            ddl::drop_temporary_objects(state)?;
        }
        Ok(Tag::from(match what {
            Discard::All => "DISCARD ALL",
            // No plan is ever stale, so there are none to discard.
            Discard::Plans => "DISCARD PLANS",
            Discard::Sequences => "DISCARD SEQUENCES",
            Discard::Temporary => "DISCARD TEMP",
        }))
    }
}
