//! The views of privileges and roles.

use super::{Derived, RELATIONS, ROUTINES};
use crate::system::Readers;

/// Of the privilege `g`.
const OWN_GRANT: &str = "(g.grantee = 0 OR pg_has_role(g.grantee, 'USAGE') OR pg_has_role(g.grantor, 'USAGE'))";
/// The same without others' grants to PUBLIC.
const ROLES_GRANT: &str = "(g.grantee <> 0 AND pg_has_role(g.grantee, 'USAGE') OR pg_has_role(g.grantor, 'USAGE'))";

/// The first columns of a view of privileges, whose rows are `g`.
macro_rules! granted {
    ($object:literal, $owner:literal, $more:literal) => {
        concat!(
            "grantor name = pg_get_userbyid(g.grantor);
            grantee name = CASE g.grantee WHEN 0 THEN 'PUBLIC' ELSE pg_get_userbyid(g.grantee) END;",
            $object,
            "; privilege_type varchar = g.privilege_type; is_grantable varchar = _pg_yes_or_no(g.is_grantable OR g.grantee = ",
            $owner,
            ")",
            $more
        )
    };
}

const TABLE_PRIVILEGES: &str = granted!(
    "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname",
    "relowner",
    "; with_hierarchy varchar = _pg_yes_or_no(g.privilege_type = 'SELECT')"
);
const TABLE_GRANTS: &str = ", aclexplode(coalesce(relacl, acldefault('r', relowner))) g
    WHERE relkind IN ('r', 'v') AND g.privilege_type <> 'MAINTAIN' AND";
const ROUTINE_PRIVILEGES: &str = granted!(
    "specific_catalog name = current_database(); specific_schema name = nspname; specific_name name = proname || '_' || p.oid;
    routine_catalog name = current_database(); routine_schema name = nspname; routine_name name = proname",
    "proowner",
    ""
);
const ROUTINE_GRANTS: &str = ", aclexplode(coalesce(proacl, acldefault('f', proowner))) g WHERE";

const COLUMN_GRANTS: &str = "JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped,
    LATERAL (SELECT DISTINCT * FROM aclexplode(coalesce(relacl, acldefault('r', relowner)) || attacl)) g
    WHERE relkind IN ('r', 'v') AND g.privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'REFERENCES') AND";
const COLUMN_PRIVILEGES: Derived = Derived {
    name: "column_privileges",
    oid: 14_044,
    readers: Readers::Everyone,
    columns: granted!(
        "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
        column_name name = attname",
        "relowner",
        ""
    ),
    from: &[RELATIONS, COLUMN_GRANTS, OWN_GRANT],
};

const USAGE_GRANTS: &str = "(SELECT relname, 'SEQUENCE', relnamespace, relowner, relacl
        FROM pg_class WHERE relkind = 'S'
    UNION ALL SELECT typname, 'DOMAIN', typnamespace, typowner, coalesce(typacl, acldefault('T', typowner))
        FROM pg_type WHERE typtype = 'd'
    UNION ALL SELECT collname, 'COLLATION', collnamespace, collowner, ARRAY[makeaclitem(0, collowner, 'USAGE', false)]
        FROM pg_collation) o (name, kind, schema, owner, acl)
    JOIN pg_namespace n ON n.oid = o.schema, aclexplode(o.acl) g WHERE g.privilege_type = 'USAGE' AND";
const USAGE_PRIVILEGES: Derived = Derived {
    name: "usage_privileges",
    oid: 14_688,
    readers: Readers::Everyone,
    columns: granted!(
        "object_catalog name = current_database(); object_schema name = nspname; object_name name = o.name;
        object_type varchar = o.kind",
        "o.owner",
        ""
    ),
    from: &[USAGE_GRANTS, OWN_GRANT],
};

const TYPE_GRANTS: &str =
    "pg_type JOIN pg_namespace n ON n.oid = typnamespace, LATERAL (SELECT grantor, grantee, 'TYPE USAGE', is_grantable
        FROM aclexplode(coalesce(typacl, acldefault('T', typowner)))) g (grantor, grantee, privilege_type, is_grantable)
    WHERE typtype = 'c' AND";
const TYPE_PRIVILEGES: Derived = Derived {
    name: "udt_privileges",
    oid: 14_684,
    readers: Readers::Everyone,
    columns: granted!(
        "udt_catalog name = current_database(); udt_schema name = nspname; udt_name name = typname",
        "typowner",
        ""
    ),
    from: &[TYPE_GRANTS, OWN_GRANT],
};

pub(super) const VIEWS: &[Derived] = &[
    Derived {
        name: "table_privileges",
        oid: 14_664,
        readers: Readers::Everyone,
        columns: TABLE_PRIVILEGES,
        from: &[RELATIONS, TABLE_GRANTS, OWN_GRANT],
    },
    Derived {
        name: "role_table_grants",
        oid: 14_616,
        readers: Readers::Everyone,
        columns: TABLE_PRIVILEGES,
        from: &[RELATIONS, TABLE_GRANTS, ROLES_GRANT],
    },
    Derived {
        name: "routine_privileges",
        oid: 14_632,
        readers: Readers::Everyone,
        columns: ROUTINE_PRIVILEGES,
        from: &[ROUTINES, ROUTINE_GRANTS, OWN_GRANT],
    },
    Derived {
        name: "role_routine_grants",
        oid: 14_612,
        readers: Readers::Everyone,
        columns: ROUTINE_PRIVILEGES,
        from: &[ROUTINES, ROUTINE_GRANTS, ROLES_GRANT],
    },
    COLUMN_PRIVILEGES,
    Derived {
        name: "role_column_grants",
        oid: 14_608,
        readers: Readers::Everyone,
        from: &[RELATIONS, COLUMN_GRANTS, ROLES_GRANT],
        ..COLUMN_PRIVILEGES
    },
    USAGE_PRIVILEGES,
    Derived {
        name: "role_usage_grants",
        oid: 14_624,
        readers: Readers::Everyone,
        from: &[USAGE_GRANTS, ROLES_GRANT],
        ..USAGE_PRIVILEGES
    },
    Derived {
        name: "enabled_roles",
        oid: 14_084,
        readers: Readers::Everyone,
        columns: "role_name name = rolname",
        from: &["pg_roles WHERE pg_has_role(oid, 'USAGE')"],
    },
    Derived {
        name: "applicable_roles",
        oid: 14_004,
        readers: Readers::Everyone,
        columns: "grantee name = pg_get_userbyid(member); role_name name = pg_get_userbyid(roleid);
            is_grantable varchar = _pg_yes_or_no(admin_option)",
        from: &["pg_auth_members WHERE pg_has_role(member, 'USAGE')"],
    },
    Derived {
        name: "administrable_role_authorizations",
        oid: 14_000,
        readers: Readers::Everyone,
        columns: "grantee name = grantee; role_name name = role_name; is_grantable varchar = is_grantable",
        from: &["information_schema.applicable_roles WHERE is_grantable = 'YES'"],
    },
    TYPE_PRIVILEGES,
    Derived {
        name: "role_udt_grants",
        oid: 14_620,
        readers: Readers::Everyone,
        from: &[TYPE_GRANTS, ROLES_GRANT],
        ..TYPE_PRIVILEGES
    },
];
