//! The catalogs that all databases share: databases and roles, and privileges as text.

use cottle_catalog::{Acl, AclItem, BOOTSTRAP_ROLE, PUBLIC_ROLE, Privileges};
use cottle_types::{Oid, Type, Value};

use super::dictionary::class;
use super::{Rows, View, array, row};
use crate::cluster::SUPERUSER;
use crate::session::State;

pub(super) const VIEWS: &[View] = &[
    View {
        name: "pg_database",
        oid: class::DATABASE.0,
        columns: "oid oid, datname name, datdba oid, encoding int4 = 6, datlocprovider char = c, datistemplate bool = f, \
            datallowconn bool = t, dathasloginevt bool = f, datconnlimit int4 = -1, datfrozenxid xid = 0, \
            datminmxid xid = 0, dattablespace oid = 1663, datcollate text = C.UTF-8, datctype text = C.UTF-8, \
            datlocale text = null, daticurules text = null, datcollversion text = null, datacl _aclitem",
        rows: databases,
    },
    View {
        name: "pg_authid",
        oid: 1260,
        columns: "oid oid, rolname name, rolsuper bool, rolinherit bool, rolcreaterole bool, rolcreatedb bool, \
            rolcanlogin bool, rolreplication bool, rolbypassrls bool, rolconnlimit int4, rolpassword text, \
            rolvaliduntil timestamptz",
        rows: |_| {
            vec![row![
                BOOTSTRAP_ROLE,
                SUPERUSER,
                true,
                true,
                true,
                true,
                true,
                true,
                true,
                -1,
                Value::Null,
                Value::Null
            ]]
        },
    },
    View {
        name: "pg_auth_members",
        oid: 1261,
        columns: "oid oid, roleid oid, member oid, grantor oid, admin_option bool, inherit_option bool, set_option bool",
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_db_role_setting",
        oid: 2964,
        columns: "setdatabase oid, setrole oid, setconfig _text",
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_default_acl",
        oid: 826,
        columns: "oid oid, defaclrole oid, defaclnamespace oid, defaclobjtype char, defaclacl _aclitem",
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_shdescription",
        oid: SHARED_COMMENTS.0,
        columns: "objoid oid, classoid oid, description text",
        rows: comments,
    },
];

pub(super) const SHARED_COMMENTS: Oid = Oid(2396);

pub(super) fn role_name(_: &State, role: Oid) -> Option<String> {
    (role == BOOTSTRAP_ROLE).then(|| SUPERUSER.into())
}

pub(super) fn role_oid(_: &State, name: &str) -> Option<Oid> {
    (name == SUPERUSER).then_some(BOOTSTRAP_ROLE)
}

/// An `aclitem[]`, or NULL for the default privileges.
pub(super) fn acl(state: &State, list: &Acl) -> Value {
    let role = |oid: Oid| match role_name(state, oid) {
        _ if oid == PUBLIC_ROLE => String::new(),
        Some(name) if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') => name,
        Some(name) => format!("\"{}\"", name.replace('"', "\"\"")),
        None => oid.to_string(),
    };
    let text = |item: &AclItem| {
        let bits = Privileges::LETTERS.chars().zip(0..).map(|(letter, bit)| (letter, Privileges(1 << bit)));
        let held = bits.filter(|(_, privilege)| item.privileges.contains(*privilege));
        let letters =
            held.flat_map(|(letter, privilege)| [Some(letter), item.grantable.contains(privilege).then_some('*')]);
        format!("{}={}/{}", role(item.grantee), letters.flatten().collect::<String>(), role(item.grantor))
    };
    list.as_ref().map_or(Value::Null, |items| array(Type::ACLITEM, items.iter().map(text)))
}

fn definitions(state: &State) -> Vec<cottle_catalog::DatabaseDefinition> {
    state
        .cluster
        .roster
        .lock()
        .databases
        .values()
        .map(|database| cottle_catalog::DatabaseDefinition::new(database.oid, &database.name, BOOTSTRAP_ROLE))
        .collect()
}

fn databases(state: &State) -> Rows {
    definitions(state).iter().map(|it| row![it.oid, &*it.name, it.owner, acl(state, &it.acl)]).collect()
}

fn comments(state: &State) -> Rows {
    definitions(state).into_iter().filter_map(|it| Some(row![it.oid, class::DATABASE, it.comment?])).collect()
}
