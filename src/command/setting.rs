//! SET, RESET and SHOW.

use cottle_parser::command::{Reset, Set, Show};
use cottle_plan::ResultColumn;
use cottle_types::{Result, Type, Value};

use crate::context::setting_text;
use crate::settings::{DEFINITIONS, Scope};
use crate::statement::{Arguments, Effect, Reply, SessionState, Tag, Utility, text_column};

impl Utility for Set {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        if let ("transaction snapshot", [name]) = (&*self.name, &self.values[..]) {
            return state.sql_transaction().import_snapshot(name).map(|()| "SET".into());
        }
        if self.local {
            state.warn_outside_block("SET LOCAL");
        }
        state.set(&self.name, setting_text(self)?.as_deref(), self.local)?;
        Ok("SET".into())
    }
}

impl Utility for Reset {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        match &self.name {
            Some(name) => state.set(name, None, false)?,
            None => state.reset_settings()?,
        }
        Ok("RESET".into())
    }
}

impl Utility for Show {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
        let name = self.name.as_deref();
        let rows = match name {
            Some(name) => vec![vec![state.show(name)?.1.into()]],
            None => {
                let listed = DEFINITIONS.iter().filter(|definition| definition.scope != Scope::Identity);
                let mut all: Vec<_> = listed.filter_map(|definition| state.show(definition.name).ok()).collect();
                all.sort_by_key(|(name, _)| name.to_lowercase());
                all.into_iter().map(|(name, text)| vec![name.into(), text.into(), Value::Null]).collect()
            }
        };
        reply.table(state, &columns(state, name)?, rows)?;
        Ok("SHOW".into())
    }

    fn suits_stable_routine(&self) -> bool {
        true
    }

    fn may_return_rows(&self) -> bool {
        true
    }

    fn columns(&self, state: &SessionState, _: &[Type]) -> Result<Option<Vec<ResultColumn>>> {
        columns(state, self.name.as_deref()).map(Some)
    }
}

fn columns(state: &SessionState, name: Option<&str>) -> Result<Vec<ResultColumn>> {
    Ok(match name {
        Some(name) => vec![text_column(&state.show(name)?.0)],
        None => ["name", "setting", "description"].map(text_column).into(),
    })
}
