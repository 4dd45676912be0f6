//! SET CONSTRAINTS.

use cottle_catalog::{Deferral, Object};
use cottle_parser::command::SetConstraints;
use cottle_types::{Oid, Result, bail};

use crate::events::Moment;
use crate::statement::{Arguments, Effect, Reply, SessionState, Tag, Utility};

impl Utility for SetConstraints {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        state.warn_outside_block("SET CONSTRAINTS");
        if self.names.is_empty() {
            state.events.set_all_deferred(self.deferred);
        }
        for name in &self.names {
            for (constraint, deferral) in constraints_named(state, name)? {
                if self.deferred && deferral == Deferral::NotDeferrable {
                    bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
                }
                state.events.set_deferred(constraint, self.deferred);
            }
        }
        state.fire_deferred(Moment::SetConstraints).map(|()| "SET CONSTRAINTS".into())
    }
}

/// The constraints of a name in the first schema that has any, each with whether it is deferrable.
fn constraints_named(state: &SessionState, name: &cottle_parser::syntax::Name) -> Result<Vec<(Oid, Deferral)>> {
    let (catalog, mut found) = (state.catalog(), Vec::new());
    let schemas = state.resolve_names(|resolver, _| {
        Ok(match &name.schema {
            Some(schema) => resolver.schema(schema).into_iter().collect(),
            None => resolver.search_path(),
        })
    })?;
    for schema in schemas.iter() {
        let tables = catalog.within(*schema).filter(|object| matches!(object, Object::Table(_)));
        for relation in tables.filter_map(|table| catalog.relation(table.oid())) {
            let indexes = relation.indexes.iter().filter_map(|it| {
                it.constraint.as_ref().map(|constraint| (&it.name, constraint.oid, constraint.deferral))
            });
            let keys = relation.foreign_keys.iter().map(|it| (&it.name, it.oid, it.deferral));
            let triggers = relation.triggers.iter().filter_map(|it| Some((&it.name, it.constraint?, it.deferral)));
            let checks = relation.table.checks.iter().map(|it| (&it.name, it.oid, Deferral::NotDeferrable));
            found.extend(
                indexes
                    .chain(keys)
                    .chain(triggers)
                    .chain(checks)
                    .filter(|it| *it.0 == name.name)
                    .map(|it| (it.1, it.2)),
            );
        }
        if !found.is_empty() {
            return Ok(found);
        }
    }
    bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
}
