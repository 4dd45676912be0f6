//! Who gets in.

use std::sync::Arc;

use cottle_catalog::{
    AccessChange, BOOTSTRAP_ROLE, Catalog, Change, Encoding, Privileges, Role, StorageResult, Store, Stored,
    StoredBytes,
};
use cottle_storage::Transaction;
use cottle_types::{Error, Oid, Result, bail, current_timestamp, error};
use cottle_wire::{Startup, Verifier};

use super::{Cluster, Roster};

/// The first role of a new data directory.
#[derive(Clone)]
pub(crate) struct Superuser {
    pub name: String,
    pub password: Option<String>,
}

impl Default for Superuser {
    fn default() -> Self {
        Self { name: "postgres".into(), password: None }
    }
}

/// Where the store keeps the secret from which unknown users' salts are made.
const SECRET: Oid = Oid(0);

/// Gives the stored roles and the secret, first making both if the directory is new.
pub(super) fn load_roles(
    store: &Store,
    transaction: &Transaction,
    mut stored: Vec<StoredBytes>,
    superuser: &Superuser,
) -> Result<(Vec<Change>, Vec<u8>)> {
    if stored.is_empty() {
        let mut secret = vec![0; 32];
        getrandom::fill(&mut secret)
            .map_err(|cause| Error::internal(format!("no random bytes are to be had: {cause}")))?;
        check_role_name(&superuser.name)?;
        let role = Role {
            superuser: true,
            create_role: true,
            create_database: true,
            login: true,
            replication: true,
            bypass_rls: true,
            verifier: superuser.password.as_deref().map(Verifier::of_password).transpose()?.map(|it| it.to_string()),
            ..Role::new(BOOTSTRAP_ROLE, &superuser.name)
        };
        for (oid, bytes) in [(SECRET, secret), (BOOTSTRAP_ROLE, role.to_stored())] {
            store.committed(store.put_shared(transaction, oid, Some(bytes.clone()))?);
            stored.push(StoredBytes { oid, encoding: Encoding::Tagged, bytes });
        }
        transaction.commit(true).sql()?;
    }
    let secret = stored.remove(0).bytes;
    let role = |role: StoredBytes| Ok(Change::Access(AccessChange::Role(role.oid, Some(Arc::new(role.decode()?)))));
    Ok((stored.into_iter().map(role).collect::<Result<_>>()?, secret))
}

/// Fails for a name that no user's role may have.
pub(crate) fn check_role_name(name: &str) -> Result<()> {
    if name.starts_with("pg_") || matches!(name, "public" | "none" | "") {
        bail!(RESERVED_NAME, "role name \"{name}\" is reserved");
    }
    Ok(())
}

fn superuser_has_password(catalog: &Catalog) -> bool {
    catalog.role(BOOTSTRAP_ROLE).is_some_and(|role| role.verifier.is_some())
}

impl Cluster {
    /// The present name of the first role.
    pub fn superuser_name(&self) -> String {
        self.shared.catalog().0.role_name(BOOTSTRAP_ROLE)
    }

    /// Who may connect, in words. It is an error to listen on a network with no password, unless that was asked for.
    pub fn admission(&self, is_on_network: bool) -> Result<&'static str> {
        Ok(if self.settings.fixed().trust {
            "authentication is trust, so anyone who reaches the server may connect as any role"
        } else if superuser_has_password(&self.shared.catalog().0) {
            "every role needs its password"
        } else if is_on_network {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "the superuser has no password, so the server will not listen beyond this machine. Start it on \
                 127.0.0.1 and give one with ALTER ROLE {} PASSWORD '...', or let everyone in with -c authentication=trust",
                cottle_parser::quote_identifier(&self.superuser_name())
            )
        } else {
            "the superuser has no password, so anyone on this machine may connect as any role that has none"
        })
    }

    /// What the client must prove. Where passwords are needed, a user who cannot log in is asked like any other.
    pub fn credentials_for(&self, startup: &Startup) -> Result<Option<Verifier>> {
        let (settings, catalog) = (self.settings.fixed(), self.shared.catalog().0);
        if settings.require_ssl && startup.encryption.is_none() && startup.peer.address().is_some() {
            let error =
                error!(INVALID_AUTHORIZATION_SPECIFICATION, "this server accepts only connections that use TLS");
            return Err(error.with_hint("Connect with sslmode=verify-full or sslmode=require."));
        }
        let role = catalog.role_named(&startup.user);
        let stored = role.and_then(|role| role.verifier.as_deref());
        if settings.trust || stored.is_none() && startup.peer.is_local() && !superuser_has_password(&catalog) {
            return Ok(None);
        }
        let has_expired = role.and_then(|role| role.valid_until).is_some_and(|until| until < current_timestamp());
        let verifier = stored.filter(|_| !has_expired).and_then(Verifier::parse);
        Ok(Some(verifier.unwrap_or_else(|| Verifier::decoy(&self.secret, &startup.user))))
    }

    /// The role of an authenticated client and the database that it asks for, if it may enter now.
    pub(super) fn check_entry(&self, startup: &Startup, roster: &Roster) -> Result<(Oid, Oid)> {
        let (catalog, name) = (self.shared.catalog().0, &startup.user);
        let Some(role) = catalog.role_named(name) else {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{name}\" does not exist");
        };
        if !role.login {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{name}\" is not permitted to log in");
        }
        let Some(database) = catalog.database_named(&startup.database) else {
            bail!(INVALID_CATALOG_NAME, "database \"{}\" does not exist", startup.database);
        };
        if !database.allows_connections {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "database \"{}\" is not currently accepting connections",
                database.name
            );
        }
        if role.superuser {
            return Ok((role.oid, database.oid));
        }
        if !catalog.rights(role.oid, database.guarded()).0.contains(Privileges::CONNECT) {
            return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied for database \"{}\"", database.name)
                .with_detail("User does not have CONNECT privilege."));
        }
        let is_full = |limit: i32, counts: &dyn Fn(&crate::backend::Backend) -> bool| {
            limit >= 0 && roster.backends.values().filter(|backend| counts(backend)).count() >= limit as usize
        };
        if is_full(role.connection_limit, &|backend| backend.role == role.oid) {
            bail!(TOO_MANY_CONNECTIONS, "too many connections for role \"{name}\"");
        }
        if is_full(database.connection_limit, &|backend| backend.database.oid == database.oid) {
            bail!(TOO_MANY_CONNECTIONS, "too many connections for database \"{}\"", database.name);
        }
        Ok((role.oid, database.oid))
    }
}
