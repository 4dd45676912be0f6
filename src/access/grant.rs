//! GRANT and REVOKE of privileges, and ALTER DEFAULT PRIVILEGES.

use std::sync::Arc;

use cottle_catalog::{
    AccessChange, Acl, AclItem, AclKind, Change, DefaultPrivileges, Grants, Guarded, Link, NO_SCHEMA, Object,
    PUBLIC_ROLE, Privileges, Revocation, TableLockMode,
};
use cottle_parser::command::{AlterDefaults, Grant, ObjectKind, RoleName, Targets};
use cottle_types::{Environment, Error, Notice, Oid, Result, SqlState, bail, error};

use super::{database, denied};
use crate::ddl;
use crate::statement::SessionState;

/// A statement with its names resolved.
struct Granting<'a> {
    state: &'a SessionState,
    statement: &'a Grant,
    grantees: Vec<Oid>,
}

/// Some privileges, or with `None` all that there are.
type Wanted = Option<Privileges>;

impl<'a> Granting<'a> {
    fn new(state: &'a SessionState, statement: &'a Grant) -> Result<Self> {
        if statement
            .grantor
            .as_ref()
            .map(|name| state.role_oid(name))
            .transpose()?
            .is_some_and(|it| it != state.current_role())
        {
            bail!(FEATURE_NOT_SUPPORTED, "grantor must be current user");
        }
        let oid = |name: &RoleName| match name {
            RoleName::Named(name) if name == "public" => Ok(PUBLIC_ROLE),
            _ => state.role_oid(name),
        };
        Ok(Self { state, statement, grantees: statement.grantees.iter().map(oid).collect::<Result<_>>()? })
    }

    /// The privileges that it names without columns, and those that it names for each column.
    fn wanted(&self, valid: Privileges, kind: AclKind) -> Result<(Wanted, Vec<(&'a str, Wanted)>)> {
        let (mut whole, mut columns) = (Some(Privileges::NONE), Vec::new());
        for named in &self.statement.privileges {
            let kind = if named.columns.is_empty() {
                kind
            } else if kind == AclKind::Table {
                AclKind::Column
            } else {
                bail!(INVALID_GRANT_OPERATION, "column privileges are only valid for relations")
            };
            let parse = |word: &String| match Privileges::from_word(word) {
                Some(it) if (if kind == AclKind::Column { kind.all() } else { valid }).contains(it) => Ok(it),
                Some(_) => Err(error!(
                    INVALID_GRANT_OPERATION,
                    "invalid privilege type {} for {}",
                    word.to_uppercase(),
                    kind.word()
                )),
                None => Err(Error::syntax(format!("unrecognized privilege type \"{word}\""))),
            };
            let privilege = named.word.as_ref().map(parse).transpose()?;
            if named.columns.is_empty() {
                whole = whole.zip(privilege).map(|(all, more)| all | more);
            }
            columns.extend(named.columns.iter().map(|column| (&**column, privilege)));
        }
        Ok((whole, columns))
    }

    /// The role in whose name the user acts, with those of `asked` that it may pass on. `above` is a column's table.
    fn grantor(
        &self,
        guarded: Guarded<'_>,
        above: Option<Guarded<'_>>,
        asked: Privileges,
        name: &str,
    ) -> Result<(Oid, Privileges)> {
        let (catalog, user) = (self.state.catalog(), self.state.current_role());
        if catalog.is_superuser(user) {
            return Ok((guarded.owner, asked));
        }
        let lists = || [Some(guarded), above].into_iter().flatten();
        let options = |role: Oid| lists().fold(Privileges::NONE, |all, list| all | list.granted(&[role]).1) & asked;
        let roles = catalog.roles_of(user, Link::Inherit);
        let best =
            roles.iter().rev().map(|role| (*role, options(*role))).max_by_key(|(_, options)| options.0.count_ones());
        // A table's privilege that columns lack, such as DELETE, is no privilege on a column.
        let holds_any =
            |(held, grantable): (Privileges, Privileges)| !((held | grantable) & guarded.kind.all()).is_empty();
        if !lists().any(|list| holds_any(list.granted(&roles))) {
            return Err(denied(format!("for {} {name}", guarded.kind.word())));
        }
        Ok(best.unwrap_or((user, Privileges::NONE)))
    }

    fn change_items(
        &self,
        items: &mut Vec<AclItem>,
        owner: Oid,
        above: &[AclItem],
        (grantor, given): (Oid, Privileges),
    ) -> Result<()> {
        let (catalog, Grant { is_grant, grant_option, cascade, .. }) = (self.state.catalog(), self.statement);
        let unless = |excluded: bool| if excluded { Privileges::NONE } else { given };
        self.grantees.iter().try_for_each(|&grantee| {
            if *is_grant {
                let item = AclItem { grantee, grantor, privileges: given, grantable: unless(!grant_option) };
                cottle_catalog::grant(&catalog, items, owner, above, item)
            } else {
                let item = AclItem { grantee, grantor, privileges: unless(*grant_option), grantable: given };
                cottle_catalog::revoke(&catalog, items, owner, above, Revocation { item, cascade: *cascade })
            }
        })
    }

    /// The new access list.
    fn change(&self, guarded: Guarded<'_>, above: Option<Guarded<'_>>, wanted: Wanted, name: &str) -> Result<Acl> {
        let asked = wanted.unwrap_or(guarded.kind.all()) & guarded.kind.all();
        let (grantor, given) = self.grantor(guarded, above, asked, name)?;
        if given.is_empty() || wanted.is_some_and(|wanted| given != wanted) {
            let (state, done) = match self.statement.is_grant {
                true => (SqlState::PRIVILEGE_NOT_GRANTED, "were granted"),
                false => (SqlState::parse("01006").unwrap_or(SqlState::WARNING), "could be revoked"),
            };
            let share = if given.is_empty() { "no" } else { "not all" };
            self.state.notice(Notice::warning(state, format!("{share} privileges {done} for \"{name}\"")));
        }
        let mut items = guarded.items();
        self.change_items(&mut items, guarded.owner, &above.map(Guarded::items).unwrap_or_default(), (grantor, given))?;
        Ok(Some(items).filter(|items| guarded.kind != AclKind::Column || !items.is_empty()))
    }

    fn whole(&self, guarded: Guarded<'_>, name: &str) -> Result<Acl> {
        self.change(guarded, None, self.wanted(guarded.kind.all(), guarded.kind)?.0, name)
    }

    /// Fails for a user who holds no privilege at all, and so is not to take the lock.
    fn check_has_a_say(&self, guarded: Guarded<'_>, name: &str) -> Result<()> {
        self.wanted(guarded.kind.all(), guarded.kind)?;
        self.grantor(guarded, None, guarded.kind.all(), name).map(drop)
    }

    /// The same for an object, where a privilege on one column is enough.
    fn check_has_a_say_in(&self, object: &Object) -> Result<()> {
        let Some(guarded) = object.guarded() else { bail!(WRONG_OBJECT_TYPE, "\"{}\" is an index", object.name()) };
        let check = |guarded: Guarded<'_>| self.grantor(guarded, None, guarded.kind.all(), object.name()).map(drop);
        check(guarded).or_else(|refusal| match object {
            Object::Table(table) if table.live_columns().any(|(at, _)| check(Guarded::column(table, at)).is_ok()) => {
                Ok(())
            }
            _ => Err(refusal),
        })
    }

    fn on_object(&self, oid: Oid, named_as: ObjectKind) -> Result<()> {
        if let Some(object) = self.state.catalog().object(oid) {
            self.check_has_a_say_in(object)?;
            if !matches!(object, Object::Table(_)) {
                ddl::check_not_built_in(object)?;
            }
        }
        let Some(old) = lock_for_grant(self.state, oid)? else { return Ok(()) };
        let (Some(guarded), mut new) = (old.guarded(), old.clone()) else {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is an index", old.name());
        };
        if cottle_catalog::is_built_in(oid) {
            self.grantor(guarded, None, guarded.kind.all(), old.name())?;
            return Err(Error::unsupported("a change to the privileges of a built-in object"));
        }
        let as_table = if named_as == ObjectKind::Table && guarded.kind == AclKind::Sequence {
            AclKind::Table.all()
        } else {
            Privileges::NONE
        };
        let (whole, columns) = self.wanted(guarded.kind.all() | as_table, guarded.kind)?;
        if let Some(acl) = new.acl_mut().filter(|_| whole != Some(Privileges::NONE)) {
            *acl = self.change(guarded, None, whole, old.name())?;
        }
        if let Object::Table(table) = &mut new {
            let table = Arc::make_mut(table);
            let above = Guarded { acl: &table.acl.clone(), ..guarded };
            for (name, wanted) in columns {
                if table.heap().is_some() && crate::ddl::is_system_column(name) {
                    return Err(cottle_types::Error::unsupported("a privilege on a system column"));
                }
                let missing =
                    || error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name);
                let position = table.column_position(name).ok_or_else(missing)?;
                table.columns[position].acl =
                    self.change(Guarded::column(table, position), Some(above), wanted, name)?;
            }
            // What is revoked on a table is revoked on each of its columns.
            let on_each = whole.unwrap_or(guarded.kind.all()) & AclKind::Column.all();
            let granted = table
                .columns
                .iter_mut()
                .filter(|column| column.acl.is_some() && !self.statement.is_grant && !on_each.is_empty());
            for column in granted {
                let grantor = self.grantor(
                    Guarded { kind: AclKind::Column, acl: &column.acl, ..guarded },
                    Some(guarded),
                    on_each,
                    old.name(),
                )?;
                let mut items = column.acl.take().unwrap_or_default();
                self.change_items(&mut items, guarded.owner, &above.items(), grantor)?;
                column.acl = Some(items).filter(|items| !items.is_empty());
            }
        }
        self.state.change(Change::Put(new));
        Ok(())
    }
}

/// Keeps others from changing an object, though not from using it, and gives it as it then is.
pub(super) fn lock_for_grant(state: &SessionState, oid: Oid) -> Result<Option<Object>> {
    state.lock_table(oid, TableLockMode::AccessShare)?;
    state.lock_definition(oid)?;
    Ok(state.catalog().object(oid).cloned())
}

fn schema(state: &SessionState, name: &str) -> Result<Oid> {
    let found = state.current_catalog().named(NO_SCHEMA, name).map(Object::oid);
    found.ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist"))
}

fn is_among(object: &Object, kind: ObjectKind) -> bool {
    match (object, kind) {
        (Object::Table(_), ObjectKind::Table) | (Object::Sequence(_), ObjectKind::Sequence) => true,
        (Object::Routine(routine), ObjectKind::Function) => !routine.is_procedure,
        (Object::Routine(routine), ObjectKind::Procedure) => routine.is_procedure,
        (Object::Routine(_), ObjectKind::Routine) => true,
        _ => false,
    }
}

pub(super) fn put_grants(state: &SessionState, grants: Grants) {
    state.change(Change::Access(AccessChange::Grants(Arc::new(grants))));
}

pub(super) fn on_objects(state: &SessionState, statement: &Grant, targets: &Targets) -> Result<()> {
    let granting = Granting::new(state, statement)?;
    match targets {
        Targets::Objects(kind, names) => {
            names.iter().try_for_each(|name| granting.on_object(ddl::find_for_grant(state, *kind, name)?, *kind))
        }
        Targets::AllIn(kind, schemas) => schemas.iter().try_for_each(|name| {
            let (schema, catalog) = (schema(state, name)?, state.catalog());
            state.check_privilege_on(schema, Privileges::USAGE)?;
            let mut inside = catalog.objects().filter(|object| object.schema() == schema && is_among(object, *kind));
            inside.try_for_each(|object| granting.on_object(object.oid(), *kind))
        }),
        Targets::Databases(names) => names.iter().try_for_each(|name| {
            let mut database = state.lock_database(|| {
                let database = state.find_database(name)?;
                granting.check_has_a_say(database.guarded(), name).map(|()| database)
            })?;
            database.acl = granting.whole(database.guarded(), name)?;
            database::put(state, database);
            Ok(())
        }),
        Targets::Languages(names) => names.iter().try_for_each(|name| {
            if let Some(language) = state.catalog().language(name) {
                granting.check_has_a_say(language, name).and_then(|()| state.lock_grants())?;
            }
            let catalog = state.catalog();
            let language = catalog.language(name).ok_or_else(|| match &**name {
                "c" | "internal" => error!(WRONG_OBJECT_TYPE, "language \"{name}\" is not trusted"),
                _ => error!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
            })?;
            let mut grants = Grants::clone(catalog.grants());
            *(if name == "sql" { &mut grants.sql } else { &mut grants.plpgsql }) = granting.whole(language, name)?;
            put_grants(state, grants);
            Ok(())
        }),
    }
}

pub(super) fn alter_defaults(
    state: &SessionState,
    AlterDefaults { roles, schemas, kind, grant }: &AlterDefaults,
) -> Result<()> {
    let kind = match kind {
        ObjectKind::Table => AclKind::Table,
        ObjectKind::Sequence => AclKind::Sequence,
        ObjectKind::Type => AclKind::Type,
        ObjectKind::Schema if schemas.is_empty() => AclKind::Schema,
        ObjectKind::Schema => {
            bail!(INVALID_GRANT_OPERATION, "cannot use IN SCHEMA clause when using GRANT/REVOKE ON SCHEMAS")
        }
        ObjectKind::Function | ObjectKind::Procedure | ObjectKind::Routine => AclKind::Routine,
        _ => bail!(SYNTAX_ERROR, "a {} has no default privileges", kind.word()),
    };
    let granting = Granting::new(state, grant)?;
    let (wanted, columns) = granting.wanted(kind.all(), kind)?;
    if !columns.is_empty() {
        bail!(INVALID_GRANT_OPERATION, "default privileges cannot be set for columns");
    }
    let mut schemas = schemas.iter().map(|name| schema(state, name).map(Some)).collect::<Result<Vec<_>>>()?;
    schemas.extend(schemas.is_empty().then_some(None));
    let names = roles.iter().chain(roles.is_empty().then_some(&RoleName::Current));
    let roles = names.map(|name| state.role_oid(name)).collect::<Result<Vec<_>>>()?;
    if !roles.iter().all(|role| state.has_privileges_of(*role)) {
        return Err(denied("to change default privileges"));
    }
    let mut grants = state.lock_grants().map(|()| Grants::clone(state.catalog().grants()))?;
    for role in roles {
        for &schema in &schemas {
            let usual = if schema.is_some() { Vec::new() } else { kind.initial(role) };
            let found = grants.defaults.iter().position(|it| (it.role, it.schema, it.kind) == (role, schema, kind));
            let mut defaults = match found {
                Some(position) => grants.defaults.remove(position),
                None => {
                    DefaultPrivileges { oid: state.cluster.store.new_oid()?, role, schema, kind, items: usual.clone() }
                }
            };
            granting.change_items(&mut defaults.items, role, &[], (role, wanted.unwrap_or(kind.all())))?;
            defaults.items.sort_by_key(|item| item.grantee);
            grants.defaults.extend(Some(defaults).filter(|defaults| defaults.items != usual));
        }
    }
    put_grants(state, grants);
    Ok(())
}
