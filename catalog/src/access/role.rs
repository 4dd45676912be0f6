//! Roles and the graph of their memberships.

use cottle_types::Oid;
use hashbrown::HashSet;

use crate::{Catalog, Options};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Role {
    pub oid: Oid,
    pub name: String,
    pub superuser: bool,
    /// Whether the memberships that it is granted pass on privileges, unless the grant says otherwise.
    pub inherit: bool,
    pub create_role: bool,
    pub create_database: bool,
    pub login: bool,
    pub replication: bool,
    pub bypass_rls: bool,
    /// Negative for none.
    pub connection_limit: i32,
    /// SCRAM's, in PostgreSQL's text form.
    pub verifier: Option<String>,
    /// When the password expires.
    pub valid_until: Option<i64>,
    /// The roles of which it is a member.
    pub memberships: Vec<Membership>,
    /// What its sessions start with, in each database or with OID zero in all.
    pub settings: Vec<(Oid, Options)>,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Membership {
    pub oid: Oid,
    pub role: Oid,
    pub grantor: Oid,
    pub admin: bool,
    pub inherit: bool,
    pub set: bool,
}

/// Which memberships lead on from a role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Any,
    Inherit,
    Set,
}

/// The roles that every server has, with PostgreSQL's OIDs.
pub mod predefined {
    use super::*;
    use crate::BOOTSTRAP_ROLE;

    pub const MONITOR: Oid = Oid(3373);
    pub const READ_ALL_SETTINGS: Oid = Oid(3374);
    pub const READ_ALL_STATS: Oid = Oid(3375);
    pub const STAT_SCAN_TABLES: Oid = Oid(3377);
    pub const SIGNAL_BACKEND: Oid = Oid(4200);
    pub const CHECKPOINT: Oid = Oid(4544);
    pub const READ_SERVER_FILES: Oid = Oid(4569);
    pub const WRITE_SERVER_FILES: Oid = Oid(4570);
    /// Its one member is whoever owns the current database.
    pub const DATABASE_OWNER: Oid = Oid(6171);
    pub const READ_ALL_DATA: Oid = Oid(6181);
    pub const WRITE_ALL_DATA: Oid = Oid(6182);
    pub const MAINTAIN: Oid = Oid(6337);

    const NAMES: [(Oid, &str); 13] = [
        (MONITOR, "pg_monitor"),
        (READ_ALL_SETTINGS, "pg_read_all_settings"),
        (READ_ALL_STATS, "pg_read_all_stats"),
        (STAT_SCAN_TABLES, "pg_stat_scan_tables"),
        (SIGNAL_BACKEND, "pg_signal_backend"),
        (CHECKPOINT, "pg_checkpoint"),
        (READ_SERVER_FILES, "pg_read_server_files"),
        (WRITE_SERVER_FILES, "pg_write_server_files"),
        (Oid(4571), "pg_execute_server_program"),
        (DATABASE_OWNER, "pg_database_owner"),
        (READ_ALL_DATA, "pg_read_all_data"),
        (WRITE_ALL_DATA, "pg_write_all_data"),
        (MAINTAIN, "pg_maintain"),
    ];

    pub(crate) fn roles() -> impl Iterator<Item = Role> {
        let grant = |(role, oid)| Membership {
            oid: Oid(oid),
            role,
            grantor: BOOTSTRAP_ROLE,
            admin: false,
            inherit: true,
            set: true,
        };
        NAMES.into_iter().map(move |(oid, name)| {
            let watched = [READ_ALL_SETTINGS, READ_ALL_STATS, STAT_SCAN_TABLES].into_iter().filter(|_| oid == MONITOR);
            Role { memberships: watched.zip(9010..).map(grant).collect(), ..Role::new(oid, name) }
        })
    }
}

impl Role {
    pub fn new(oid: Oid, name: &str) -> Self {
        Self { oid, name: name.into(), inherit: true, connection_limit: -1, ..Self::default() }
    }

    /// Both sides' changes to `base`. Locks keep two transactions off a role's attributes, and off the members of a
    /// role, but one member may be granted different roles at once.
    pub(crate) fn merged(base: &Role, ours: &Role, theirs: &Role) -> Role {
        let attributes = |role: &Role| Role { memberships: Vec::new(), ..role.clone() };
        let mut merged = attributes(if attributes(ours) == attributes(base) { theirs } else { ours });
        let grants = |role: &Role| role.memberships.iter().copied().collect::<HashSet<Membership>>();
        let (in_base, in_ours, in_theirs) = (grants(base), grants(ours), grants(theirs));
        let kept = ours.memberships.iter().filter(|grant| !in_base.contains(*grant) || in_theirs.contains(*grant));
        let added = theirs.memberships.iter().filter(|grant| !in_base.contains(*grant) && !in_ours.contains(*grant));
        merged.memberships.extend(added.chain(kept));
        merged
    }

    pub fn settings_in(&self, database: Oid) -> &[(String, String)] {
        self.settings.iter().find(|(oid, _)| *oid == database).map_or(&[], |(_, settings)| settings)
    }
}

impl Catalog {
    pub fn is_superuser(&self, role: Oid) -> bool {
        self.role(role).is_some_and(|role| role.superuser)
    }

    /// A role's name, or words for one that is gone.
    pub fn role_name(&self, role: Oid) -> String {
        self.role(role).map_or_else(|| format!("unknown (OID={role})"), |role| role.name.clone())
    }

    /// `member`, then the roles that it reaches, the nearer first.
    pub fn roles_of(&self, member: Oid, link: Link) -> Vec<Oid> {
        let (mut found, mut next) = (vec![member], 0);
        let mut seen = std::collections::BTreeSet::new();
        let owner = self.own_database().map(|database| database.owner);
        while let Some(&role) = found.get(next) {
            let leads_on = |grant: &&Membership| [true, grant.inherit, grant.set][link as usize];
            let granted = self.role(role).into_iter().flat_map(|role| &role.memberships).filter(leads_on);
            let implied = (owner == Some(role)).then_some(predefined::DATABASE_OWNER);
            found.extend(
                granted.map(|grant| grant.role).chain(implied).filter(|role| *role != member && seen.insert(*role)),
            );
            next += 1;
        }
        found
    }

    /// A superuser reaches every role.
    pub fn reaches(&self, member: Oid, role: Oid, link: Link) -> bool {
        member == role || self.is_superuser(member) || self.roles_of(member, link).contains(&role)
    }

    pub fn has_privileges_of(&self, member: Oid, role: Oid) -> bool {
        self.reaches(member, role, Link::Inherit)
    }

    /// The nearest role that `member` reaches and that was granted `role` with the admin option.
    pub fn admin_among(&self, member: Oid, role: Oid, link: Link) -> Option<Oid> {
        let holds = |holder: &Oid| {
            self.role(*holder).is_some_and(|it| it.memberships.iter().any(|grant| grant.role == role && grant.admin))
        };
        self.roles_of(member, link).into_iter().find(holds).filter(|_| member != role)
    }

    pub fn is_admin_of(&self, member: Oid, role: Oid) -> bool {
        self.is_superuser(member) || self.admin_among(member, role, Link::Any).is_some()
    }
}
