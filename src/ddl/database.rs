//! CREATE DATABASE and DROP DATABASE. Each commits by itself, and is durable before anyone sees it.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cottle_catalog::{AccessChange, Change, DatabaseDefinition, Locale, StorageResult, Written};
use cottle_parser::command::{CreateDatabase, Drop};
use cottle_types::{Environment, Error, Notice, Result, SqlState, bail, error};
use cottle_wire::Encoding;

use super::{collation, drop, skip_or_fail};
use crate::context::find_role;
use crate::database::Database;
use crate::statement::{DataDefinition, SessionState};

/// How long DROP DATABASE waits for other sessions to leave, in steps of a millisecond.
const PATIENCE: u32 = 5000;

fn set_option(state: &SessionState, database: &mut DatabaseDefinition, name: &str, value: &str) -> Result<()> {
    let is_met = match name {
        "template" => matches!(value, "template0" | "template1"),
        "encoding" => Encoding::from_name(value) == Some(Encoding::Utf8),
        "owner" => {
            database.owner = find_role(&state.catalog(), value)?.oid;
            return state.check_can_become(database.owner);
        }
        "tablespace" => value == "pg_default",
        "strategy" | "locale_provider" | "locale" | "lc_collate" | "lc_ctype" | "icu_locale" | "builtin_locale" => true,
        // Each index knows the version of its own keys.
        "collation_version" => true,
        "icu_rules" => value.is_empty(),
        _ => return set_shared_option(database, name, value),
    };
    if is_met { Ok(()) } else { Err(Error::unsupported(format!("CREATE DATABASE with {name} = {value}"))) }
}

/// One of the options that both CREATE and ALTER DATABASE take.
pub(crate) fn set_shared_option(database: &mut DatabaseDefinition, name: &str, value: &str) -> Result<()> {
    let flag =
        || crate::settings::boolean(value).ok_or_else(|| Error::syntax(format!("{name} requires a Boolean value")));
    match name {
        "is_template" => database.is_template = flag()?,
        "allow_connections" => database.allows_connections = flag()?,
        "connection_limit" => {
            let limit = value.parse().ok().filter(|limit| *limit >= -1);
            database.connection_limit =
                limit.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid connection limit: {value}"))?;
        }
        _ => bail!(SYNTAX_ERROR, "option \"{name}\" not recognized"),
    }
    Ok(())
}

/// The locale that the options ask for. A name of the C library's that is not available gives a warning, and the
/// default stands.
fn locale(state: &SessionState, options: &[(String, String)]) -> Result<Locale> {
    let option = |name: &str| options.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str());
    let provider = option("locale_provider").unwrap_or("libc").to_lowercase();
    let of_libc = |category: &str| match option(category).or(option("locale")) {
        Some("POSIX") => "C",
        Some(name) if Locale::is_libc_name(name) && Locale::libc(name, name).collation(true).is_ok() => name,
        Some(name) if provider == "libc" => {
            let message = format!("locale \"{name}\" is not available: text sorts by code point");
            state.notice(Notice::warning(SqlState::WARNING, message));
            "C.UTF-8"
        }
        _ => "C.UTF-8",
    };
    let own_name = |own: &str| {
        let missing = || error!(INVALID_PARAMETER_VALUE, "LOCALE or {} must be specified", own.to_uppercase());
        option(own).or(option("locale")).ok_or_else(missing)
    };
    if let Some(other) =
        ["builtin", "icu"].iter().find(|it| provider != **it && option(&format!("{it}_locale")).is_some())
    {
        bail!(INVALID_OBJECT_DEFINITION, "{other}_locale cannot be specified unless locale provider is {other}");
    }
    let mut locale = Locale::libc(of_libc("lc_collate"), of_libc("lc_ctype"));
    match &*provider {
        "libc" => {}
        "builtin" => locale.builtin = Some(collation::builtin_name(own_name("builtin_locale")?)?.into()),
        "icu" => locale.icu = Some(collation::icu_tag(state, own_name("icu_locale")?)?),
        other => bail!(INVALID_OBJECT_DEFINITION, "unrecognized locale provider: {other}"),
    }
    locale.collation(true).map(|_| locale)
}

fn commit(state: &SessionState, written: Written, change: AccessChange) -> Result<()> {
    state.transaction().commit_keeping_locks(true).sql()?;
    state.cluster.store.committed(written);
    let position = state.transaction().owed(false);
    cottle_fiber::block_on(state.cluster.storage.until_durable(position)).sql()?;
    state.cluster.publish(&state.backend.database, &[Change::Access(change)], position);
    state.commit()
}

fn create(state: &SessionState, CreateDatabase { name, options }: &CreateDatabase) -> Result<()> {
    state.require_no_block("CREATE DATABASE")?;
    state.check_may_create_databases()?;
    let store = &state.cluster.store;
    let mut database = DatabaseDefinition::new(store.new_oid()?, name, state.current_role());
    options.iter().try_for_each(|(option, value)| set_option(state, &mut database, option, value))?;
    database.locale = locale(state, options)?;
    state.claim_database_name(name)?;
    state.hold_role(database.owner)?;
    let written = store.create_database(state.transaction(), &database)?;
    commit(state, written, AccessChange::Database(database.oid, Some(Arc::new(database))))
}

pub(super) fn drop(state: &SessionState, statement: &Drop) -> Result<()> {
    state.require_no_block("DROP DATABASE")?;
    let definition = match state.lock_database(|| state.owned_database(&statement.names[0].name.name)) {
        Err(error) if error.state == SqlState::INVALID_CATALOG_NAME => {
            return skip_or_fail(state, statement.if_exists, error);
        }
        found => found?,
    };
    if definition.is_template {
        bail!(WRONG_OBJECT_TYPE, "cannot drop a template database");
    } else if definition.oid == state.backend.database.oid {
        bail!(OBJECT_IN_USE, "cannot drop the currently open database");
    }
    let Closed(database) = &close(state, &definition, statement.cascade)?;
    let catalog = database.catalog().0;
    for object in catalog.objects().filter(|object| object.oid().0 >= cottle_catalog::FIRST_USER_OID) {
        // A closed connection's transaction may still be rolling back.
        super::lock_for_change(state, object)?;
        drop::release_segments(state, object)?;
    }
    let written = state.cluster.store.drop_database(state.transaction(), database.oid)?;
    commit(state, written, AccessChange::Database(database.oid, None))
}

/// Nobody enters the database while this lives.
pub(crate) struct Closed(Arc<Database>);

impl std::ops::Drop for Closed {
    fn drop(&mut self) {
        self.0.is_closed.store(false, Ordering::Relaxed);
    }
}

/// Waits until the database has no sessions. The caller has locked it.
pub(crate) fn close(state: &SessionState, definition: &DatabaseDefinition, force: bool) -> Result<Closed> {
    let database = state.cluster.database(definition.oid);
    let closed = Closed(database.ok_or_else(|| error!(INTERNAL_ERROR, "database {} is not open", definition.oid))?);
    closed.0.is_closed.store(true, Ordering::Relaxed);
    for _ in 0..PATIENCE {
        let inside: Vec<_> =
            state.cluster.backends().into_iter().filter(|it| it.database.oid == definition.oid).collect();
        if inside.is_empty() {
            return Ok(closed);
        } else if force {
            inside.iter().try_for_each(|backend| state.check_may_signal(backend.role))?;
            inside.iter().for_each(|backend| backend.signals.terminate());
        }
        std::mem::drop(inside);
        state.backend.signals.sleep(Duration::from_millis(1))?;
    }
    bail!(OBJECT_IN_USE, "database \"{}\" is being accessed by other users", definition.name)
}

impl DataDefinition for CreateDatabase {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE DATABASE".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
