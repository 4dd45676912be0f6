//! Keeps the meaning of stored text. When a command binds text that it will store, the binder records what each name
//! meant. When it binds that text again, it takes the names from that record and not from the search path.

use std::cell::RefMut;
use std::sync::Arc;

use cottle_catalog::{Index, Object, PinnedName, Reference, Routine, Sql, TableColumn, pinned_oid};
use cottle_parser::syntax::Name;
use cottle_types::{Field, Oid, Result, Type};

use super::Binder;
use super::scope::{Clause, Range};
use crate::plan::ColumnId;

/// In the place of a schema, marks the name that an expression's own table had.
const OWN_TABLE: &str = "";
/// In the place of a schema, marks the name of a key constraint. No schema's name holds a zero byte.
pub(crate) const CONSTRAINT: &str = "\0";
/// In the place of a schema, marks a type that hides the built-in one of its name.
const HIDING: &str = "\0hiding";

impl<'a> Binder<'a> {
    /// Binds within stored text, which sees nothing of the statement.
    pub(super) fn within<T>(&mut self, sql: &'a Sql, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = (self.pinned.replace(sql), std::mem::take(&mut self.variables), self.notes.take());
        let arguments = std::mem::take(&mut self.arguments);
        let ignored_collations = std::mem::replace(&mut self.context.ignores_collations, !sql.heeds_collations);
        let bound = self.in_isolation(bind);
        self.context.ignores_collations = ignored_collations;
        (self.pinned, self.variables, self.notes) = outer;
        self.arguments = arguments;
        bound
    }

    pub fn start_recording(&mut self, text: &str) {
        self.record = Some(Sql::plain(text).into());
    }

    pub fn take_record(&mut self) -> Sql {
        self.record.take().unwrap_or_default().into_inner()
    }

    /// Whether the statement is bound for its definition's sake, and will not run.
    pub(super) fn is_defining(&self) -> bool {
        self.record.is_some() || self.prints
    }

    pub(super) fn recording(&self) -> Option<RefMut<'_, Sql>> {
        self.record.as_ref().filter(|_| self.pinned.is_none()).map(|record| record.borrow_mut())
    }

    pub(super) fn note_use(&self, used: impl Into<Reference>) {
        let used = used.into();
        if let Some(mut record) = self.recording().filter(|record| !record.uses.contains(&used)) {
            record.uses.push(used);
        }
    }

    pub(super) fn note_column(&mut self, column: ColumnId) {
        self.demand_read(column);
        if let (table, number @ 1..) = self.context.facts(column).shown {
            self.note_use((table, number as usize - 1));
        } else if let Some(&(_, ty, index)) = self.field_columns.iter().find(|(id, ..)| *id == column) {
            self.note_field(ty, index);
        }
    }

    /// Notes that the text reads the field of a composite type that is `index` among those not dropped.
    pub(super) fn note_field(&self, ty: Type, index: usize) {
        if self.record.is_some()
            && let Some(owner) = self.context.resolver.type_owner(ty.base().oid)
            && let Some((position, _)) = live(owner.columns().unwrap_or_default()).nth(index)
        {
            self.note_use((owner.oid(), position));
        }
    }

    /// The relation or type of this name.
    pub(super) fn look_up(&self, schema: Option<&str>, name: &str) -> Option<&'a Object> {
        let resolver = self.context.resolver;
        if let Some(sql) = self.pinned {
            return match sql.objects.iter().find(|pin| pin.is(schema, name)) {
                Some(pin) => resolver.object(pinned_oid(resolver.object(pin.oid)?)),
                None => resolver.find(schema.or(Some("pg_catalog")), name),
            };
        }
        let found = resolver.find(schema, name)?;
        if let Some(mut record) = self.recording() {
            pin(&mut record.objects, schema, name, found.oid());
        }
        self.note_use(found.oid());
        Some(found)
    }

    /// The table that a column's qualifier means, if that has a schema.
    pub(super) fn pinned_qualifier(&self, qualifier: &[String]) -> Option<Oid> {
        // An expression outside any query has only its own table, which may be a copy of the one that it was written for.
        let is_in_query = self.levels.first().is_some_and(|level| !matches!(level.clause, Clause::Standalone(_)));
        let ([schema, name], true) = (qualifier, is_in_query) else { return None };
        Some(self.pinned?.objects.iter().find(|pin| pin.is(Some(schema), name))?.oid)
    }

    pub(super) fn note_qualifier(&self, qualifier: &[String], range: &Range) {
        if let ([schema, name], Some(relation)) = (qualifier, range.relation)
            && relation.table.oid != Oid::INVALID
            && let Some(mut record) = self.recording()
        {
            pin(&mut record.objects, Some(schema), name, relation.table.oid);
        }
    }

    /// The type that this name means in the place of a built-in one.
    pub(super) fn hiding_built_in_type(&self, name: &str) -> Option<&'a Object> {
        let resolver = self.context.resolver;
        if let Some(sql) = self.pinned {
            return resolver.object(sql.objects.iter().find(|pin| pin.is(Some(HIDING), name))?.oid);
        }
        let found = resolver.hiding_built_in_type(name)?;
        if let Some(mut record) = self.recording() {
            pin(&mut record.objects, Some(HIDING), name, found.oid());
        }
        self.note_use(found.oid());
        Some(found)
    }

    pub(super) fn look_up_routines(&self, name: &Name) -> Vec<&'a Arc<Routine>> {
        let (resolver, schema) = (self.context.resolver, name.schema.as_deref());
        let Some(sql) = self.pinned else { return resolver.routines(schema, &name.name) };
        let pinned = sql.routines.iter().filter(|pin| pin.is(schema, &name.name));
        let mut found: Vec<_> = pinned.filter_map(|pin| resolver.routine(pin.oid)).collect();
        // Format 1 had no need to record those that were built in.
        if schema.is_none() || found.is_empty() {
            let all = resolver.without_demands(|| resolver.routines(Some("pg_catalog"), &name.name));
            let is_missing = |routine: &&Arc<Routine>| {
                resolver.is_formerly_built_in(routine.oid, routine.extension)
                    && found.iter().all(|it| it.oid != routine.oid)
            };
            let missing: Vec<_> = all.into_iter().filter(is_missing).collect();
            found.extend(missing);
        }
        found
    }

    /// Records that the text means this object by a name, and cannot do without it.
    pub(super) fn pin_object(&self, schema: &str, name: &str, oid: Oid) {
        if let Some(mut record) = self.recording() {
            pin(&mut record.objects, Some(schema), name, oid);
        }
        self.note_use(oid);
    }

    /// Records that the text means this routine or operator by a name, and cannot do without it.
    pub(super) fn note_overload(&self, schema: Option<&str>, name: &str, oid: Oid) {
        self.pin_overload(schema, name, oid);
        self.note_use(oid);
    }

    /// Records that the text knows this routine, operator or cast by a name.
    pub(super) fn pin_overload(&self, schema: Option<&str>, name: &str, oid: Oid) {
        if let Some(mut record) = self.recording() {
            pin(&mut record.routines, schema, name, oid);
        }
    }

    /// The names that the columns of a relation or a composite type had, if the text is stored.
    pub(super) fn pinned_names(&self, owner: Oid, columns: &[TableColumn]) -> Option<&'a [String]> {
        if let Some(mut record) = self.recording().filter(|record| record.column_names(owner).is_none()) {
            let name = |column: &TableColumn| if column.dropped { String::new() } else { column.name.clone() };
            record.columns.push((owner, columns.iter().map(name).collect()));
        }
        self.pinned?.column_names(owner)
    }

    /// Gives a relation's range, which has its present columns, those that the text knows instead.
    pub(super) fn pin_range(&mut self, range: &mut Range<'a>, written: Option<&'a str>) {
        let Some(table) = range.relation.map(|relation| &relation.table) else { return };
        if let Some(mut record) = self.recording().filter(|_| written.is_none()) {
            pin(&mut record.objects, Some(OWN_TABLE), &table.name, table.oid);
        }
        let own = || self.pinned?.objects.iter().find(|pin| pin.schema.as_deref() == Some(OWN_TABLE));
        range.alias = written.or_else(|| Some(&own()?.name)).or(range.alias);
        let Some(names) = self.pinned_names(table.oid, &table.columns) else { return };
        let mut present = vec![None; table.columns.len().max(names.len())];
        table.live_columns().zip(&range.columns).for_each(|((position, _), (_, id))| present[position] = Some(*id));
        range.whole = Some(present.iter().flatten().copied().collect());
        // One that was dropped keeps its place, for a list of aliases. Nothing reads it.
        let known = names.iter().zip(present).filter(|(name, _)| !name.is_empty());
        let column = |(name, id): (&'a String, Option<ColumnId>)| {
            (name.as_str(), id.unwrap_or_else(|| self.context.new_column(Type::BOOL, -1)))
        };
        range.columns = known.map(column).collect();
    }

    /// The present fields of a composite type, under the names by which the text knows them.
    pub(super) fn pinned_fields(&self, owner: Oid, columns: &[TableColumn]) -> Vec<Field> {
        let names = self.pinned_names(owner, columns).unwrap_or_default();
        let field = |(position, column): (usize, &TableColumn)| match names.get(position) {
            Some(name) => Field { name: name.clone(), ..column.field() },
            None => column.field(),
        };
        live(columns).map(field).collect()
    }

    /// For each field that the text knows a type to have, its index among the `present` ones, unless it is gone.
    pub(crate) fn known_fields(&self, ty: Type, present: usize) -> Vec<Option<usize>> {
        let pinned = || {
            let sql = self.pinned?;
            known_fields(sql, self.context.resolver.type_owner(self.base_of(ty, -1).0.oid)?)
        };
        pinned().unwrap_or_else(|| (0..present).map(Some).collect())
    }

    /// Whether the text means this index by the name of a constraint.
    pub(super) fn names_constraint(&self, name: &str, index: &Index) -> bool {
        let is_it = match self.pinned {
            Some(sql) => sql.objects.iter().any(|pin| pin.is(Some(CONSTRAINT), name) && pin.oid == index.oid),
            None => index.name == name && index.constraint.is_some(),
        };
        if let Some(mut record) = self.recording().filter(|_| is_it) {
            pin(&mut record.objects, Some(CONSTRAINT), name, index.oid);
            record.uses.push(index.oid.into());
        }
        is_it
    }
}

/// For each field that the text knows a relation or a type to have, its index among the present ones, unless it is gone.
pub(super) fn known_fields(sql: &Sql, owner: &Object) -> Option<Vec<Option<usize>>> {
    let (columns, names) = (owner.columns()?, sql.column_names(owner.oid())?);
    let known = (0..names.len()).filter(|position| !names[*position].is_empty());
    Some(known.map(|position| live(columns).position(|(at, _)| at == position)).collect())
}

pub(super) fn live(columns: &[TableColumn]) -> impl Iterator<Item = (usize, &TableColumn)> {
    columns.iter().enumerate().filter(|(_, column)| !column.dropped)
}

fn pin(pins: &mut Vec<PinnedName>, schema: Option<&str>, name: &str, oid: Oid) {
    if !pins.iter().any(|pin| pin.is(schema, name) && pin.oid == oid) {
        pins.push(PinnedName { schema: schema.map(Into::into), name: name.into(), oid });
    }
}
