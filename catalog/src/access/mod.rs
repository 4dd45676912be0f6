//! Roles, and what they may do.
//!
//! Roles and the definitions of databases belong to the whole server. A session's [`Catalog`] holds them all the same,
//! so that a change to them is transactional, and reaches cached plans, as any other does. It shares their memory with
//! every other catalog: see [`Catalog::joined_with`].

mod acl;
mod role;

use std::sync::Arc;

use cottle_types::Oid;
use imbl::{HashMap, OrdMap};

pub use acl::{AclKind, Demand, Guarded, Revocation, grant, revoke, transfer};
pub use role::{Link, Membership, Role, predefined};

use crate::rebase::differences;
use crate::{Acl, AclItem, Catalog, Locale, Options, stored};

#[derive(Clone, Debug, PartialEq)]
pub struct DatabaseDefinition {
    pub oid: Oid,
    pub name: String,
    pub owner: Oid,
    pub acl: Acl,
    pub is_template: bool,
    pub allows_connections: bool,
    /// Negative for none.
    pub connection_limit: i32,
    /// What its sessions start with.
    pub settings: Options,
    pub comment: Option<String>,
    pub locale: Locale,
}

impl DatabaseDefinition {
    pub fn new(oid: Oid, name: impl Into<String>, owner: Oid) -> Self {
        Self {
            oid,
            name: name.into(),
            owner,
            acl: None,
            is_template: false,
            allows_connections: true,
            connection_limit: -1,
            settings: Options::new(),
            comment: None,
            locale: Locale::default(),
        }
    }

    /// Those that it mentions, with repeats.
    pub fn roles(&self) -> impl Iterator<Item = Oid> {
        self.acl.iter().flatten().flat_map(|item| [item.grantee, item.grantor]).chain([self.owner])
    }

    pub fn guarded(&self) -> Guarded<'_> {
        Guarded { kind: AclKind::Database, owner: self.owner, acl: &self.acl }
    }
}

/// What a role's future objects of one kind start with. For one schema, it adds to what holds for all.
#[derive(Clone, Debug, PartialEq)]
pub struct DefaultPrivileges {
    pub oid: Oid,
    pub role: Oid,
    pub schema: Option<Oid>,
    pub kind: AclKind,
    pub items: Vec<AclItem>,
}

/// The grants in a database that no object of its own carries.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Grants {
    pub defaults: Vec<DefaultPrivileges>,
    pub sql: Acl,
    pub plpgsql: Acl,
}

impl Grants {
    /// Those that it mentions, with repeats.
    pub fn roles(&self) -> impl Iterator<Item = Oid> {
        let lists = [&self.sql, &self.plpgsql].into_iter().flatten().chain(self.defaults.iter().map(|it| &it.items));
        lists.flatten().flat_map(|item| [item.grantee, item.grantor]).chain(self.defaults.iter().map(|it| it.role))
    }
}

/// `None` removes.
#[derive(Clone, Debug)]
pub enum AccessChange {
    Role(Oid, Option<Arc<Role>>),
    Database(Oid, Option<Arc<DatabaseDefinition>>),
    Grants(Arc<Grants>),
}

impl AccessChange {
    /// Whether it holds for every database.
    pub fn is_shared(&self) -> bool {
        !matches!(self, Self::Grants(_))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Access {
    /// The one whose catalog this is.
    pub database: Oid,
    roles: OrdMap<Oid, Arc<Role>>,
    role_names: HashMap<String, Oid>,
    databases: OrdMap<Oid, Arc<DatabaseDefinition>>,
    database_names: HashMap<String, Oid>,
    grants: Arc<Grants>,
}

/// Moves `oid` from one name to another. Where two exchange names, the other may have taken the old one already.
fn rename(names: &mut HashMap<String, Oid>, oid: Oid, old: Option<&String>, new: Option<&String>) {
    if let Some(old) = old.filter(|old| names.get(*old) == Some(&oid)) {
        names.remove(old);
    }
    names.extend(new.map(|new| (new.clone(), oid)));
}

impl Access {
    pub fn apply(&mut self, change: &AccessChange) {
        match change {
            AccessChange::Role(oid, new) => {
                let old = self.roles.remove(oid);
                rename(&mut self.role_names, *oid, old.as_ref().map(|it| &it.name), new.as_ref().map(|it| &it.name));
                self.roles.extend(new.clone().map(|role| (*oid, role)));
            }
            AccessChange::Database(oid, new) => {
                let old = self.databases.remove(oid);
                let names = &mut self.database_names;
                rename(names, *oid, old.as_ref().map(|it| &it.name), new.as_ref().map(|it| &it.name));
                self.databases.extend(new.clone().map(|database| (*oid, database)));
            }
            AccessChange::Grants(grants) => self.grants = grants.clone(),
        }
    }

    /// This database's own part, with the roles and databases of `server`.
    pub fn joined_with(&self, server: &Access) -> Access {
        Access { database: self.database, grants: self.grants.clone(), ..server.clone() }
    }

    /// See [`Catalog::rebase`].
    pub fn rebase(&mut self, base: &Access, committed: &Access) {
        if Arc::ptr_eq(&self.grants, &base.grants) {
            self.grants = committed.grants.clone();
        }
        if self.roles.ptr_eq(&base.roles) && self.databases.ptr_eq(&base.databases) {
            *self = self.joined_with(committed);
            return;
        }
        for (oid, old, theirs) in differences(&base.roles, &committed.roles) {
            let merged = match (old, self.roles.get(oid), theirs) {
                (old, ours, theirs) if old == ours => theirs.cloned(),
                (Some(old), Some(ours), Some(theirs)) => Some(Arc::new(Role::merged(old, ours, theirs))),
                _ => None,
            };
            self.apply(&AccessChange::Role(*oid, merged));
        }
        for (oid, old, theirs) in differences(&base.databases, &committed.databases) {
            if self.databases.get(oid) == old {
                self.apply(&AccessChange::Database(*oid, theirs.cloned()));
            }
        }
    }
}

impl Catalog {
    pub fn role(&self, oid: Oid) -> Option<&Arc<Role>> {
        self.access.roles.get(&oid)
    }

    pub fn role_named(&self, name: &str) -> Option<&Arc<Role>> {
        self.role(*self.access.role_names.get(name)?)
    }

    /// In OID order.
    pub fn roles(&self) -> impl Iterator<Item = &Arc<Role>> {
        self.access.roles.values()
    }

    pub fn databases(&self) -> impl Iterator<Item = &Arc<DatabaseDefinition>> {
        self.access.databases.values()
    }

    pub fn database(&self, oid: Oid) -> Option<&Arc<DatabaseDefinition>> {
        self.access.databases.get(&oid)
    }

    pub fn database_named(&self, name: &str) -> Option<&Arc<DatabaseDefinition>> {
        self.database(*self.access.database_names.get(name)?)
    }

    pub fn own_database(&self) -> Option<&Arc<DatabaseDefinition>> {
        self.database(self.access.database)
    }

    pub fn grants(&self) -> &Arc<Grants> {
        &self.access.grants
    }
}

stored! {
    DatabaseDefinition { oid, name, owner, acl, is_template, allows_connections, connection_limit, settings, comment }
    tagged { 1 => Needed locale = Locale::default() }
}
stored! { DefaultPrivileges { oid, role, schema, kind, items } }
stored! { Grants { defaults, sql, plpgsql } }
stored! { Membership { oid, role, grantor, admin, inherit, set } }
stored! { Role {
    oid, name, superuser, inherit, create_role, create_database, login, replication, bypass_rls, connection_limit,
    verifier, valid_until, memberships, settings, comment
} }
stored!(enum AclKind {
    0 => Table, 1 => Column, 2 => Sequence, 3 => Routine, 4 => Type, 5 => Schema, 6 => Database, 7 => Language
});
