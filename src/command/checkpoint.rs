//! CHECKPOINT.

use std::time::Duration;

use cottle_catalog::{StorageResult, predefined};
use cottle_parser::command::Checkpoint;
use cottle_types::{Result, bail};

use crate::statement::{Arguments, Effect, Reply, SessionState, Tag, Utility};

/// It waits for any backup that is reading the last checkpoint.
impl Utility for Checkpoint {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        if !state.has_privileges_of(predefined::CHECKPOINT) {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to execute CHECKPOINT command");
        }
        loop {
            match state.cluster.storage.checkpoint() {
                Err(cottle_storage::Error::HeldByBackup) => state.backend.signals.sleep(Duration::from_millis(100))?,
                outcome => return outcome.sql().map(|()| "CHECKPOINT".into()),
            }
        }
    }
}
