//! The LIKE clause of CREATE TABLE.

use cottle_catalog::{
    Check, Generation, Index, IndexConstraint, KeySource, Object, Privileges, Sql, Table, TableColumn, TableLockMode,
};
use cottle_parser::command::{ObjectKind, SequenceOptions};
use cottle_parser::syntax::Name;
use cottle_types::{Oid, Result};

use super::{amend, column, constraint, index, names, new_oid, ownership, sequence, table};
use crate::statement::SessionState;

pub(super) struct Likeness<'a> {
    source: Object,
    taken: &'a [&'static str],
    /// Where each of the source's columns is in the new table.
    positions: Vec<Option<usize>>,
}

impl<'a> Likeness<'a> {
    pub fn add_columns(
        state: &SessionState,
        table: &mut Table,
        name: &Name,
        taken: &'a [&'static str],
    ) -> Result<Self> {
        let source =
            names::lock_named(state, name, |object| state.lock_table(object.oid(), TableLockMode::AccessShare))?;
        let source = source.ok_or_else(|| names::no_such_relation(name))?;
        ownership::check_privilege(
            state,
            source.oid(),
            if matches!(source, Object::Type(_)) { Privileges::USAGE } else { Privileges::SELECT },
            &[],
        )?;
        let mut positions = Vec::new();
        for old in source.columns().ok_or_else(|| names::wrong_kind(&name.name, ObjectKind::Table))? {
            positions.push((!old.dropped).then_some(table.columns.len()));
            if !old.dropped {
                let mut new = TableColumn {
                    typmod: old.typmod,
                    collation: old.collation,
                    nominal_collation: old.nominal_collation.clone(),
                    ..TableColumn::new(&*old.name, old.ty)
                };
                new.comment = old.comment.clone().filter(|_| taken.contains(&"comments"));
                if old.generation == Generation::Stored && taken.contains(&"generated") {
                    (new.generation, new.is_virtual) = (old.generation, old.is_virtual);
                }
                column::push(&mut table.columns, new)?;
            }
        }
        Ok(Self { source, taken, positions })
    }

    fn takes(&self, what: &str) -> bool {
        self.taken.contains(&what)
    }

    fn comment(&self, comment: &Option<String>) -> Option<String> {
        comment.clone().filter(|_| self.takes("comments"))
    }

    pub fn add_the_rest(&self, state: &SessionState, oid: Oid) -> Result<()> {
        let Object::Table(source) = &self.source else { return Ok(()) };
        let moved = |sql: &Sql| sql.moved(source.oid, oid, &self.positions);
        for ((from, old), position) in source.live_columns().zip(self.positions.iter().flatten().copied()) {
            if old.rejects_null() {
                let name = old
                    .not_null_constraint
                    .as_ref()
                    .map(|it| &*it.name)
                    .filter(|name| constraint::is_free(state, oid, name));
                constraint::set_not_null(state, oid, position, name, true)?;
            }
            match (old.generation, &old.default) {
                (Generation::None, Some(default)) if self.takes("defaults") => {
                    column::keep_default(state, oid, position, Some(moved(default)))?
                }
                (Generation::Stored, Some(value)) if self.takes("generated") => {
                    column::keep_default(state, oid, position, Some(moved(value)))?
                }
                (generation, _) if generation.is_identity() && self.takes("identity") => {
                    let counter = sequence::owned_by(state, source.oid)
                        .into_iter()
                        .find(|it| it.owned_by == Some((source.oid, from)));
                    let options =
                        counter.map_or_else(SequenceOptions::default, |counter| sequence::options_of(&counter));
                    column::make_identity(state, oid, position, generation == Generation::IdentityAlways, &options)?;
                }
                _ => {}
            }
        }
        for old in source.checks.iter().filter(|_| self.takes("constraints")) {
            constraint::check_free(state, oid, &old.name)?;
            let check = Check {
                oid: new_oid(state)?,
                expression: moved(&old.expression),
                validated: old.enforced,
                comment: self.comment(&old.comment),
                ..old.clone()
            };
            amend(state, oid, |table| {
                constraint::insert_check(&mut table.checks, check);
                Ok(())
            })?;
        }
        table::current(state, source.oid)?
            .indexes
            .iter()
            .filter(|_| self.takes("indexes"))
            .try_for_each(|old| self.add_index(state, oid, old))
    }

    fn add_index(&self, state: &SessionState, oid: Oid, old: &Index) -> Result<()> {
        let (relation, mut new) = (table::current(state, oid)?, old.clone());
        let (moved, place) = (
            |sql: &Sql| sql.moved(old.table, oid, &self.positions),
            |position: usize| self.positions[position].unwrap_or_default(),
        );
        for key in &mut new.keys {
            key.source = match &key.source {
                KeySource::Column(position) => KeySource::Column(place(*position)),
                KeySource::Expression(sql) => KeySource::Expression(moved(sql)),
            };
        }
        (new.oid, new.schema, new.table, new.clustered) = (new_oid(state)?, relation.table.schema, oid, false);
        (new.included, new.predicate) =
            (old.included.iter().copied().map(place).collect(), old.predicate.as_ref().map(moved));
        new.comment = self.comment(&old.comment);
        if let Some(old) = &old.constraint {
            new.constraint =
                Some(IndexConstraint { oid: new_oid(state)?, comment: self.comment(&old.comment), ..old.clone() });
        }
        index::check_primary(&relation, &new)?;
        new.name = index::default_name(state, &relation.table, &new)?;
        index::build(state, &relation.table, new)
    }
}
