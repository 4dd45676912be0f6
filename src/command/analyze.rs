//! ANALYZE, and VACUUM, which has nothing else to do.

use cottle_catalog::{Object, TableLockMode};
use cottle_parser::command::Analyze;
use cottle_types::{Environment, Notice, Result, SqlState, bail};

use crate::ddl;
use crate::session::{State, Tag};
use crate::system::Upkeep;

pub(super) fn analyze(state: &State, Analyze { tables, vacuum, analyze }: &Analyze) -> Result<Tag> {
    if *vacuum {
        state.require_no_block("VACUUM")?;
    }
    let mut chosen = Vec::new();
    for (name, columns) in tables {
        if !analyze && !columns.is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "ANALYZE option must be specified when a column list is provided");
        }
        let table = ddl::lock_table(state, name, TableLockMode::AccessShare)?;
        ddl::distinct_columns(&table, columns)?;
        if state.may_maintain(table.oid) {
            chosen.push(table.oid);
        } else {
            let message = format!("permission denied to analyze \"{}\", skipping it", table.name);
            state.notice(Notice::warning(SqlState::WARNING, message));
        }
    }
    if tables.is_empty() {
        let is_ours = |object: &&Object| matches!(object, Object::Table(table) if !table.is_temporary() || Some(table.schema) == state.temporary_schema.get());
        chosen.extend(
            state.catalog().objects().filter(is_ours).map(Object::oid).filter(|table| state.may_maintain(*table)),
        );
    }
    if *vacuum {
        chosen.iter().for_each(|table| state.note_upkeep(*table, Upkeep::Vacuum, std::time::Instant::now()));
    }
    if *analyze {
        chosen.into_iter().try_for_each(|table| state.gather_statistics(table))?;
    }
    Ok(if *vacuum { "VACUUM" } else { "ANALYZE" }.into())
}
