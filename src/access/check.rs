//! What a statement asks before it goes ahead.

use cottle_catalog::{
    Acl, Catalog, Demand, Link, Object, Privileges, Resolver, Table, TableKind, TableLockMode, transfer,
};
use cottle_optimizer::Options;
use cottle_types::{Error, Oid, Result, bail};

use super::denied;
use crate::session::SessionState;

fn describe(object: &Object) -> String {
    let kind = match object {
        Object::Table(table) if table.is_view() => "view",
        Object::Table(table) if matches!(table.kind, TableKind::Materialized { .. }) => "materialized view",
        Object::Routine(routine) if routine.is_procedure => "procedure",
        Object::Index(_) => "index",
        Object::Extension(_) => "extension",
        _ => object.guarded().map_or("object", |guarded| guarded.kind.word()),
    };
    format!("{kind} {}", object.name())
}

fn denied_for(object: &Object) -> Error {
    denied(format!("for {}", describe(object)))
}

/// An index, a foreign key and a trigger belong to their table's owner.
fn owner_of(catalog: &Catalog, object: &Object) -> Option<Oid> {
    object.owner().or_else(|| catalog.object(object.table()?)?.owner())
}

impl SessionState {
    pub fn owns(&self, object: &Object) -> bool {
        owner_of(&self.current_catalog(), object).is_some_and(|owner| self.has_privileges_of(owner))
    }

    pub fn check_owner(&self, object: &Object) -> Result<()> {
        if !self.owns(object) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be owner of {}", describe(object));
        }
        Ok(())
    }

    /// Whether the user has any of these on the object as a whole.
    pub fn has_privilege(&self, object: &Object, any_of: Privileges) -> bool {
        !(self.current_catalog().privileges(self.current_role(), object) & any_of).is_empty()
    }

    pub fn check_privilege(&self, object: &Object, any_of: Privileges) -> Result<()> {
        if self.has_privilege(object, any_of) { Ok(()) } else { Err(denied_for(object)) }
    }

    /// The same by OID. What does not exist is for the caller to report.
    pub fn check_privilege_on(&self, oid: Oid, any_of: Privileges) -> Result<()> {
        self.catalog().object(oid).map_or(Ok(()), |object| self.check_privilege(object, any_of))
    }

    pub fn check_demands(&self, demands: &[Demand]) -> Result<()> {
        let (catalog, role) = (self.catalog(), self.current_role());
        let unmet = demands.iter().find(|demand| !demand.is_met(&catalog, role));
        unmet.and_then(|demand| catalog.object(demand.object)).map_or(Ok(()), |object| Err(denied_for(object)))
    }

    pub fn check_columns(&self, table: &Table, columns: &[usize], privilege: Privileges) -> Result<()> {
        let demand = |column: &usize| Demand { role: None, object: table.oid, privilege, column: Some(*column) };
        self.check_demands(&columns.iter().map(demand).collect::<Vec<_>>())
    }

    /// For ANALYZE, REINDEX, CLUSTER and REFRESH.
    pub fn may_maintain(&self, table: Oid) -> bool {
        let catalog = self.catalog();
        catalog.object(table).is_some_and(|table| self.owns(table) || self.has_privilege(table, Privileges::MAINTAIN))
    }

    pub fn check_maintain(&self, table: Oid) -> Result<()> {
        if self.may_maintain(table) { Ok(()) } else { self.check_privilege_on(table, Privileges::MAINTAIN) }
    }

    pub fn check_lock(&self, table: Oid, mode: TableLockMode) -> Result<()> {
        let weaker = [(TableLockMode::AccessShare, "r"), (TableLockMode::RowExclusive, "a")];
        let also: String =
            weaker.into_iter().filter(|(strongest, _)| mode <= *strongest).map(|(_, letter)| letter).collect();
        self.check_privilege_on(table, Privileges::from_letters("wdDm") | Privileges::from_letters(&also))
    }

    /// CREATE or TEMPORARY, on the current database.
    pub fn check_database(&self, privilege: Privileges) -> Result<()> {
        let catalog = self.catalog();
        match catalog.own_database() {
            Some(database) if catalog.rights(self.current_role(), database.guarded()).0.contains(privilege) => Ok(()),
            _ => Err(denied(format!("for database {}", self.backend.database_name))),
        }
    }

    pub fn check_language(&self, name: &str) -> Result<()> {
        let catalog = self.catalog();
        let may_use = |language| !catalog.rights(self.current_role(), language).0.is_empty();
        if catalog.language(name).map_or(self.is_superuser(), may_use) {
            Ok(())
        } else {
            Err(denied(format!("for language {name}")))
        }
    }

    pub fn check_can_become(&self, role: Oid) -> Result<()> {
        let catalog = self.catalog();
        if !catalog.reaches(self.current_role(), role, Link::Set) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be able to SET ROLE \"{}\"", catalog.role_name(role));
        }
        Ok(())
    }

    /// The access list that a new object starts with.
    pub fn initial_acl(&self, object: &Object) -> Acl {
        let guarded = object.guarded()?;
        self.current_catalog().initial_acl(guarded.kind, guarded.owner, object.schema())
    }

    /// Whether the user, who owns an object, may give it to this role.
    pub fn check_new_owner(&self, object: &Object, owner: Oid) -> Result<()> {
        if self.is_superuser() || object.owner() == Some(owner) {
            return Ok(());
        }
        self.check_can_become(owner)?;
        match self.catalog().object(object.schema()) {
            Some(schema) if self.temporary_schema.get() == Some(schema.oid()) => {
                self.as_role(owner, || self.check_database(Privileges::TEMPORARY))
            }
            Some(schema) => self.as_role(owner, || self.check_privilege(schema, Privileges::CREATE)),
            None => self.check_database(Privileges::CREATE),
        }
    }

    /// Whether the user may select each of these columns, or with none the whole table. It decides which values an
    /// error's detail shows.
    pub fn may_select(&self, table: &Table, columns: &[usize]) -> bool {
        let columns = if columns.is_empty() { &[Demand::SYSTEM_COLUMN] } else { columns };
        self.check_columns(table, columns, Privileges::SELECT).is_ok()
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

/// Puts the new owner in the old one's place, in the object's access lists too.
pub(crate) fn set_owner(object: &mut Object, owner: Oid) {
    let Some(old) = object.owner_mut().map(|slot| std::mem::replace(slot, owner)) else { return };
    object.acl_mut().into_iter().for_each(|acl| transfer(acl, old, owner));
    object.columns_mut().into_iter().flatten().for_each(|column| transfer(&mut column.acl, old, owner));
}
