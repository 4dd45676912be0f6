//! ANALYZE, and VACUUM, which unless it is FULL only lets purge catch up.

use std::time::Duration;

use cottle_catalog::{Object, StorageResult, TableLockMode};
use cottle_parser::command::Analyze;
use cottle_types::{Environment, Notice, Result, SqlState, bail};

use crate::ddl;
use crate::statement::{Arguments, Effect, Reply, SessionState, Tag, Utility};
use crate::usage::Upkeep;

impl Utility for Analyze {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let Analyze { tables, vacuum, analyze, full, skip_locked } = self;
        if *vacuum {
            state.require_no_block("VACUUM")?;
        }
        if !analyze && tables.iter().any(|(_, columns)| !columns.is_empty()) {
            bail!(FEATURE_NOT_SUPPORTED, "ANALYZE option must be specified when a column list is provided");
        }
        if *full {
            return ddl::vacuum_full(state, self).map(|()| "VACUUM".into());
        }
        let mut chosen = Vec::new();
        for (name, columns) in tables {
            let table = ddl::find_table(state, name)?;
            ddl::distinct_columns(&table, columns)?;
            if state.may_maintain(table.oid) {
                if !skip_locked {
                    state.lock_table(table.oid, TableLockMode::AccessShare)?;
                }
                chosen.push(table.oid);
            } else {
                let message = format!("permission denied to analyze \"{}\", skipping it", table.name);
                state.notice(Notice::warning(SqlState::WARNING, message));
            }
        }
        if tables.is_empty() {
            let is_ours = |object: &&Object| matches!(object, Object::Table(table) if !table.is_temporary() || Some(table.schema) == state.temporary.schema());
            chosen.extend(
                state.catalog().objects().filter(is_ours).map(Object::oid).filter(|table| state.may_maintain(*table)),
            );
        }
        if *vacuum {
            let_purge_catch_up(state)?;
            chosen.iter().for_each(|table| state.note_upkeep(*table, Upkeep::Vacuum, std::time::Instant::now()));
        }
        let commits_each = chosen.len() > 1 && !state.is_in_block();
        for table in chosen.into_iter().filter(|_| *analyze) {
            if *skip_locked && !state.try_lock_table(table, TableLockMode::ShareUpdateExclusive)? {
                let name = state.catalog().object(table).map(|table| table.name().to_owned()).unwrap_or_default();
                let message = format!("skipping analyze of \"{name}\" --- lock not available");
                state.notice(Notice::warning(SqlState::LOCK_NOT_AVAILABLE, message));
                continue;
            }
            state.gather_statistics(table)?;
            if commits_each {
                // Each table is let go before the next is locked.
                state.start_anew(true, true)?;
            }
        }
        Ok(if *vacuum { "VACUUM" } else { "ANALYZE" }.into())
    }
}

/// Returns once the garbage that no snapshot could see at the start is gone, however much has been added since.
fn let_purge_catch_up(state: &SessionState) -> Result<()> {
    let (storage, end) = (&state.cluster.storage, state.cluster.storage.log_end());
    while !storage.purge_for(Duration::from_millis(50)).sql()? && storage.purged() < end {
        state.check_interrupt()?;
    }
    Ok(())
}
