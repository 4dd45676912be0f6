//! Roles, and what they may do.
//!
//! Roles and the definitions of databases belong to the whole server. Every database's [`Catalog`] holds them all
//! the same, so that a change to them is transactional, and reaches cached plans, as any other does.

mod acl;
mod role;

use std::sync::Arc;

use cottle_types::Oid;
use imbl::{HashMap, OrdMap};

pub use acl::{AclKind, Demand, Guarded, Revocation, grant, revoke, transfer};
pub use role::{Link, Membership, Role, predefined};

use crate::{Acl, AclItem, Catalog, Options, stored};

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

/// The locales that a database was made with. All that are accepted sort by code point.
#[derive(Clone, Debug, PartialEq)]
pub struct Locale {
    pub collate: String,
    pub ctype: String,
    /// The locale of the provider `builtin`, if that is the database's provider.
    pub builtin: Option<String>,
}

impl Default for Locale {
    fn default() -> Self {
        Self { collate: "C.UTF-8".into(), ctype: "C.UTF-8".into(), builtin: None }
    }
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
    names: HashMap<String, Oid>,
    databases: OrdMap<Oid, Arc<DatabaseDefinition>>,
    grants: Arc<Grants>,
}

impl Access {
    pub fn apply(&mut self, change: &AccessChange) {
        match change {
            AccessChange::Role(oid, role) => {
                if let Some(old) = self.roles.remove(oid) {
                    self.names.remove(&old.name);
                }
                if let Some(role) = role {
                    self.names.insert(role.name.clone(), *oid);
                    self.roles.insert(*oid, role.clone());
                }
            }
            AccessChange::Database(oid, Some(database)) => drop(self.databases.insert(*oid, database.clone())),
            AccessChange::Database(oid, None) => drop(self.databases.remove(oid)),
            AccessChange::Grants(grants) => self.grants = grants.clone(),
        }
    }
}

impl Catalog {
    pub fn role(&self, oid: Oid) -> Option<&Arc<Role>> {
        self.access.roles.get(&oid)
    }

    pub fn role_named(&self, name: &str) -> Option<&Arc<Role>> {
        self.role(*self.access.names.get(name)?)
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
        self.databases().find(|database| database.name == name)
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
stored! { Locale { collate, ctype, builtin } }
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
