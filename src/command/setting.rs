//! SET, RESET and SHOW.

use cottle_optimizer::plan::ResultColumn;
use cottle_parser::command::Set;
use cottle_parser::quote_identifier;
use cottle_types::{Result, Value, bail};

use crate::session::{Reply, SessionState, Tag, text_column};
use crate::settings::{DEFINITIONS, Scope};

pub(super) fn set(state: &SessionState, set: &Set) -> Result<Tag> {
    if let ("transaction snapshot", [name]) = (&*set.name, &set.values[..]) {
        return state.import_snapshot(name).map(|()| "SET".into());
    }
    if set.local {
        state.warn_outside_block("SET LOCAL");
    }
    state.set(&set.name, setting_text(set)?.as_deref(), set.local)?;
    Ok("SET".into())
}

/// `None` is DEFAULT.
pub(crate) fn setting_text(Set { name, values, .. }: &Set) -> Result<Option<String>> {
    let text = match &*name.to_lowercase() {
        "search_path" => values.iter().map(|schema| quote_identifier(schema)).collect::<Vec<_>>().join(", "),
        "datestyle" => values.join(", "),
        _ if values.len() > 1 => bail!(INVALID_PARAMETER_VALUE, "SET {name} takes only one argument"),
        _ => values.concat(),
    };
    Ok((!values.is_empty()).then_some(text))
}

pub(super) fn reset(state: &SessionState, name: Option<&str>) -> Result<Tag> {
    match name {
        Some(name) => state.set(name, None, false)?,
        None => state.settings.borrow_mut().reset_all()?,
    }
    Ok("RESET".into())
}

pub(super) fn columns(state: &SessionState, name: Option<&str>) -> Result<Vec<ResultColumn>> {
    Ok(match name {
        Some(name) => vec![text_column(&state.show(name)?.0)],
        None => ["name", "setting", "description"].map(text_column).into(),
    })
}

pub(super) fn show(state: &SessionState, name: Option<&str>, reply: &mut Reply<'_>) -> Result<Tag> {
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
