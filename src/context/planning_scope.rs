//! All in a session that gives a statement's text its meaning: the database, role, search path and some settings.

use std::cell::Ref;
use std::hash::Hash;
use std::sync::Arc;

use cottle_catalog::SearchPath;

use super::TransactionContext;

/// Two sessions with equal scopes compile a text to the same plan, and so can share it.
#[derive(Default)]
pub(crate) struct PlanningScope {
    settings_generation: u64,
    path: Arc<SearchPath>,
    key: Arc<[u8]>,
}

impl PlanningScope {
    /// Where names are looked for, and by whom.
    pub fn path(&self) -> &Arc<SearchPath> {
        &self.path
    }

    /// Bytes that identify the scope. Every key of the plan cache starts with them.
    pub fn key(&self) -> &Arc<[u8]> {
        &self.key
    }
}

impl TransactionContext {
    /// The present scope. It is worked out again only when something in it may have changed.
    pub fn planning_scope(&self) -> Ref<'_, PlanningScope> {
        let settings = self.settings.borrow();
        let temporary = self.temporary.schema();
        let role = self.current_role();
        let is_current = |scope: &PlanningScope| {
            scope.settings_generation == settings.generation
                && scope.path.temporary == temporary
                && scope.path.role == role
        };
        if !is_current(&self.scope.borrow()) {
            let effective = &settings.effective;
            let mut schemas = effective.search_path.to_vec();
            if !schemas.iter().any(|name| name == "pg_catalog") {
                schemas.insert(0, "pg_catalog".into());
            }
            let path = SearchPath { temporary, schemas, role };
            // A plan may hold the text of a float or of bytes as a constant.
            let formats = (effective.extra_float_digits, effective.bytea_output, effective.xml);
            let mut key = KeyWriter::default();
            (self.backend.database.oid, &path, &effective.planner, formats).hash(&mut key);
            *self.scope.borrow_mut() =
                PlanningScope { settings_generation: settings.generation, path: Arc::new(path), key: key.0.into() };
        }
        self.scope.borrow()
    }
}

/// Keeps what `Hash` would hash, which identifies a value exactly.
#[derive(Default)]
pub(crate) struct KeyWriter(pub Vec<u8>);

impl std::hash::Hasher for KeyWriter {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.len() as u64
    }
}
