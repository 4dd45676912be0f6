//! What a statement asks before it goes ahead.

use cottle_catalog::{
    Acl, Catalog, DatabaseDefinition, Demand, Link, Object, Privileges, Table, TableKind, TableLockMode,
};
use cottle_types::{Error, Oid, Result, bail, error};

use super::TransactionContext;

/// The error for a lack of privilege. `what` completes "permission denied".
pub(crate) fn denied(what: impl std::fmt::Display) -> Error {
    error!(INSUFFICIENT_PRIVILEGE, "permission denied {what}")
}

fn describe(object: &Object) -> String {
    let kind = match object {
        Object::Table(table) if table.is_view() => "view",
        Object::Table(table) if matches!(table.kind, TableKind::Materialized { .. }) => "materialized view",
        Object::Routine(routine) if routine.is_procedure => "procedure",
        Object::Index(_) => "index",
        Object::Extension(_) => "extension",
        Object::Schema(_)
        | Object::Table(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => object.guarded().map_or("object", |guarded| guarded.kind.word()),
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

impl TransactionContext {
    /// Whether the user has the privileges of the object's owner.
    pub fn owns(&self, object: &Object) -> bool {
        owner_of(&self.current_catalog(), object).is_some_and(|owner| self.has_privileges_of(owner))
    }

    /// Fails unless the user [owns](Self::owns) the object.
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

    /// Fails unless the user has one of these on the object as a whole.
    pub fn check_privilege(&self, object: &Object, any_of: Privileges) -> Result<()> {
        if self.has_privilege(object, any_of) { Ok(()) } else { Err(denied_for(object)) }
    }

    /// The same by OID. What does not exist is for the caller to report.
    pub fn check_privilege_on(&self, oid: Oid, any_of: Privileges) -> Result<()> {
        self.catalog().object(oid).map_or(Ok(()), |object| self.check_privilege(object, any_of))
    }

    /// Fails at the first of a plan's needs for privileges that is not met.
    pub fn check_demands(&self, demands: &[Demand]) -> Result<()> {
        let (catalog, role) = (self.catalog(), self.current_role());
        let unmet = demands.iter().find(|demand| !demand.is_met(&catalog, role));
        unmet.and_then(|demand| catalog.object(demand.object)).map_or(Ok(()), |object| Err(denied_for(object)))
    }

    /// Fails unless the user has the privilege on each of these columns.
    pub fn check_columns(&self, table: &Table, columns: &[usize], privilege: Privileges) -> Result<()> {
        let demand = |column: &usize| Demand { role: None, object: table.oid, privilege, column: Some(*column) };
        self.check_demands(&columns.iter().map(demand).collect::<Vec<_>>())
    }

    /// For ANALYZE, REINDEX, CLUSTER and REFRESH.
    pub fn may_maintain(&self, table: Oid) -> bool {
        let catalog = self.catalog();
        catalog.object(table).is_some_and(|table| self.owns(table) || self.has_privilege(table, Privileges::MAINTAIN))
    }

    /// Fails unless the user [may maintain](Self::may_maintain) the table.
    pub fn check_maintain(&self, table: Oid) -> Result<()> {
        if self.may_maintain(table) { Ok(()) } else { self.check_privilege_on(table, Privileges::MAINTAIN) }
    }

    /// Fails unless the user may take this lock by LOCK TABLE.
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

    /// The definition of the database of this name, which must exist.
    pub fn find_database(&self, name: &str) -> Result<DatabaseDefinition> {
        let found = self.current_catalog().database_named(name).map(|database| DatabaseDefinition::clone(database));
        found.ok_or_else(|| error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"))
    }

    /// The same for a database that the user must own.
    pub fn owned_database(&self, name: &str) -> Result<DatabaseDefinition> {
        let database = self.find_database(name)?;
        if !self.has_privileges_of(database.owner) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be owner of database {name}");
        }
        Ok(database)
    }

    /// Fails unless the user is a superuser or has CREATEDB.
    pub fn check_may_create_databases(&self) -> Result<()> {
        let (catalog, role) = (self.catalog(), self.current_role());
        let user = catalog.role(role).ok_or_else(|| error!(UNDEFINED_OBJECT, "role with OID {role} does not exist"))?;
        if user.superuser || user.create_database { Ok(()) } else { Err(denied("to create database")) }
    }

    /// Fails unless the user may write routines in the language.
    pub fn check_language(&self, name: &str) -> Result<()> {
        let catalog = self.catalog();
        let may_use = |language| !catalog.rights(self.current_role(), language).0.is_empty();
        if catalog.language(name).map_or(self.is_superuser(), may_use) {
            Ok(())
        } else {
            Err(denied(format!("for language {name}")))
        }
    }

    /// Fails unless the user could SET ROLE to this one.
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
            Some(schema) if self.temporary.schema() == Some(schema.oid()) => {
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
}
