//! Looks up the names that a statement gives, by the session's search path and with its privileges.

use cottle_catalog::{Object, Resolver};
use cottle_optimizer::Options;
use cottle_parser::syntax::Name;
use cottle_types::{Error, Result, error};

use super::SessionState;

impl SessionState {
    /// Lends what the optimizer needs, for work whose plan is not kept. It asks for no privilege, so names that the
    /// user wrote go through [`SessionState::resolve_names`].
    pub fn with_resolver<T>(&self, work: impl FnOnce(&Resolver<'_>, &Options<'_>) -> T) -> T {
        let (catalog, path, planner) =
            (self.catalog(), self.planning_scope().path().clone(), self.effective().planner.clone());
        work(&Resolver::new(&catalog, &path, self), &Options { settings: &planner, ..Options::new(self) })
    }

    /// Looks up names that the user wrote, for work whose plan is not kept. What a schema holds is no business of
    /// those who may not use it, so that refusal comes before any other error.
    pub fn resolve_names<T>(&self, work: impl FnOnce(&Resolver<'_>, &Options<'_>) -> Result<T>) -> Result<T> {
        self.with_resolver(|resolver, options| {
            let outcome = work(resolver, options);
            self.check_demands(&resolver.demands()).and(outcome)
        })
    }
}

/// The relation or type of this name, if there is one. It takes no lock.
pub(crate) fn find(state: &SessionState, name: &Name) -> Result<Option<Object>> {
    state.resolve_names(|resolver, _| match &name.schema {
        Some(schema) if schema != "pg_temp" && resolver.schema(schema).is_none() => Err(no_such_schema(schema)),
        schema => Ok(resolver.find(schema.as_deref(), &name.name).cloned()),
    })
}

/// The error for a relation that does not exist.
pub(crate) fn no_such_relation(name: &Name) -> Error {
    error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist")
}

/// The error for a schema that does not exist.
pub(crate) fn no_such_schema(name: &str) -> Error {
    error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist")
}
