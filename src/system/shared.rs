//! The catalogs that all databases share: databases and roles, and privileges as text.

use cottle_catalog::{Acl, AclItem, AclKind, PUBLIC_ROLE, Privileges};
use cottle_types::{Oid, Type, Value};

use super::dictionary::class;
use super::{Readers, Rows, View, array, row};
use crate::statement::SessionState;

pub(super) const VIEWS: &[View] = &[
    View {
        name: "pg_database",
        oid: class::DATABASE.0,
        row_type: 14_189,
        readers: Readers::Everyone,
        columns: "oid oid, datname name, datdba oid, encoding int4 = 6, datlocprovider char, datistemplate bool, \
            datallowconn bool, dathasloginevt bool = f, datconnlimit int4, datfrozenxid xid, \
            datminmxid xid = 1, dattablespace oid = 1663, datcollate text, datctype text, \
            datlocale text, daticurules text = null, datcollversion text, datacl _aclitem",
        rows: databases,
    },
    View {
        name: "pg_authid",
        oid: 1260,
        row_type: 14_153,
        readers: Readers::Superusers,
        columns: "oid oid, rolname name, rolsuper bool, rolinherit bool, rolcreaterole bool, rolcreatedb bool, \
            rolcanlogin bool, rolreplication bool, rolbypassrls bool, rolconnlimit int4, rolpassword text, \
            rolvaliduntil timestamptz",
        rows: roles,
    },
    View {
        name: "pg_auth_members",
        oid: 1261,
        row_type: 14_149,
        readers: Readers::Everyone,
        columns: "oid oid, roleid oid, member oid, grantor oid, admin_option bool, inherit_option bool, set_option bool",
        rows: memberships,
    },
    View {
        name: "pg_db_role_setting",
        oid: 2964,
        row_type: 14_193,
        readers: Readers::Everyone,
        columns: "setdatabase oid, setrole oid, setconfig _text",
        rows: presets,
    },
    View {
        name: "pg_default_acl",
        oid: 826,
        row_type: 14_197,
        readers: Readers::Everyone,
        columns: "oid oid, defaclrole oid, defaclnamespace oid, defaclobjtype char, defaclacl _aclitem",
        rows: defaults,
    },
    View {
        name: "pg_shdescription",
        oid: SHARED_COMMENTS.0,
        row_type: 14_389,
        readers: Readers::Everyone,
        columns: "objoid oid, classoid oid, description text",
        rows: comments,
    },
];

pub(super) const SHARED_COMMENTS: Oid = Oid(2396);

pub(super) fn role_name(state: &SessionState, role: Oid) -> Option<String> {
    state.current_catalog().role(role).map(|role| role.name.clone())
}

pub(super) fn role_oid(state: &SessionState, name: &str) -> Option<Oid> {
    state.current_catalog().role_named(name).map(|role| role.oid)
}

pub(super) fn acl_item(state: &SessionState, item: &AclItem) -> String {
    let role = |oid: Oid| match role_name(state, oid) {
        _ if oid == PUBLIC_ROLE => String::new(),
        Some(name) if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') => name,
        Some(name) => format!("\"{}\"", name.replace('"', "\"\"")),
        None => oid.to_string(),
    };
    let bits = Privileges::LETTERS.chars().zip(0..).map(|(letter, bit)| (letter, Privileges(1 << bit)));
    let held = bits.filter(|(_, privilege)| item.privileges.contains(*privilege));
    let letters =
        held.flat_map(|(letter, privilege)| [Some(letter), item.grantable.contains(privilege).then_some('*')]);
    format!("{}={}/{}", role(item.grantee), letters.flatten().collect::<String>(), role(item.grantor))
}

/// An `aclitem[]`, or NULL for the default privileges.
pub(super) fn acl(state: &SessionState, list: &Acl) -> Value {
    list.as_ref().map_or(Value::Null, |items| array(Type::ACLITEM, items.iter().map(|item| acl_item(state, item))))
}

fn databases(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let rows = catalog.databases().map(|it| {
        row![
            it.oid,
            &*it.name,
            it.owner,
            it.locale.provider(),
            it.is_template,
            it.allows_connections,
            it.connection_limit,
            i64::from(super::age::present(state)),
            &*it.locale.collate,
            &*it.locale.ctype,
            it.locale.name(),
            it.locale.version(),
            acl(state, &it.acl)
        ]
    });
    rows.collect()
}

fn roles(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let rows = catalog.roles().map(|it| {
        let flags =
            [it.superuser, it.inherit, it.create_role, it.create_database, it.login, it.replication, it.bypass_rls];
        [
            row![it.oid, &*it.name],
            flags.map(Value::from).into(),
            row![it.connection_limit, it.verifier.clone(), it.valid_until],
        ]
        .concat()
    });
    rows.collect()
}

fn memberships(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let mut grants: Vec<_> =
        catalog.roles().flat_map(|member| member.memberships.iter().map(|it| (member.oid, it))).collect();
    grants.sort_by_key(|(_, grant)| grant.oid);
    grants
        .into_iter()
        .map(|(member, it)| row![it.oid, it.role, member, it.grantor, it.admin, it.inherit, it.set])
        .collect()
}

fn presets(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let of_roles =
        catalog.roles().flat_map(|role| role.settings.iter().map(|(database, all)| (*database, role.oid, all)));
    let all = catalog.databases().map(|database| (database.oid, Oid::INVALID, &database.settings)).chain(of_roles);
    let kept =
        all.filter(|(database, _, all)| !all.is_empty() && (database.0 == 0 || catalog.database(*database).is_some()));
    kept.map(|(database, role, all)| {
        row![database, role, array(Type::TEXT, all.iter().map(|(name, text)| format!("{name}={text}")))]
    })
    .collect()
}

fn defaults(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let kept =
        catalog.grants().defaults.iter().filter(|it| it.schema.is_none_or(|schema| catalog.object(schema).is_some()));
    let letter = |kind| match kind {
        AclKind::Table => b'r',
        AclKind::Sequence => b'S',
        AclKind::Routine => b'f',
        AclKind::Type => b'T',
        AclKind::Schema => b'n',
        // These have no default privileges.
        AclKind::Column | AclKind::Database | AclKind::Language => b'?',
    };
    kept.map(|it| {
        row![it.oid, it.role, it.schema.unwrap_or_default(), letter(it.kind), acl(state, &Some(it.items.clone()))]
    })
    .collect()
}

fn comments(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let of_roles = catalog.roles().filter_map(|it| Some(row![it.oid, Oid(1260), it.comment.clone()?]));
    catalog
        .databases()
        .filter_map(|it| Some(row![it.oid, class::DATABASE, it.comment.clone()?]))
        .chain(of_roles)
        .collect()
}
