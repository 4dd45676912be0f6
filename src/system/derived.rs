//! The views of `pg_catalog` that are queries over its other relations.

use cottle_catalog::TableColumn;
use cottle_parser::quote_identifier;
use cottle_types::Type;

use super::Readers;

/// A system view that is a query, which the optimizer plans like any user's view.
pub(super) struct Derived {
    pub name: &'static str,
    /// It takes the next three too, for its row type, that type's array, and its rule. See [`View::oid`](super::View::oid).
    pub oid: u32,
    pub readers: Readers,
    /// `name type = expression; ...`. A column with no expression is NULL.
    pub columns: &'static str,
    /// The pieces of the query after FROM.
    pub from: &'static [&'static str],
}

impl Derived {
    fn each_column(&self) -> impl Iterator<Item = (&'static str, Type, &'static str)> {
        self.columns.split(';').map(|text| {
            let (head, expression) = text.split_once(" = ").unwrap_or((text, "NULL"));
            let (name, ty) = head.trim().split_once(' ').expect("a system view's column has a type");
            (name, Type::from_name(ty).expect("a system view's column has a built-in type"), expression)
        })
    }

    /// Its columns, as the catalog keeps them.
    pub fn table_columns(&self) -> Vec<TableColumn> {
        self.each_column().map(|(name, ty, _)| TableColumn::new(name, ty)).collect()
    }

    /// Its query, with each column cast to its declared type.
    pub fn query(&self) -> String {
        let outputs = self
            .each_column()
            .map(|(name, ty, expression)| format!("({expression})::{ty} AS {}", quote_identifier(name)));
        format!("SELECT {} FROM {}", outputs.collect::<Vec<_>>().join(", "), self.from.join(" "))
    }
}

/// The relation `c` in the schema `n`.
pub(super) const RELATIONS: &str = "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace";
const ROLES: &str = "pg_authid r LEFT JOIN pg_db_role_setting s ON s.setrole = r.oid AND s.setdatabase = 0";

pub(super) const VIEWS: &[Derived] = &[
    Derived {
        name: "pg_tables",
        oid: 14_540,
        readers: Readers::Everyone,
        columns: "schemaname name = nspname; tablename name = relname; tableowner name = pg_get_userbyid(relowner);
            tablespace name; hasindexes bool = relhasindex; hasrules bool = relhasrules; hastriggers bool = relhastriggers;
            rowsecurity bool = relrowsecurity",
        from: &[RELATIONS, "WHERE relkind = 'r'"],
    },
    Derived {
        name: "pg_views",
        oid: 14_600,
        readers: Readers::Everyone,
        columns: "schemaname name = nspname; viewname name = relname; viewowner name = pg_get_userbyid(relowner);
            definition text = pg_get_viewdef(c.oid)",
        from: &[RELATIONS, "WHERE relkind = 'v'"],
    },
    Derived {
        name: "pg_matviews",
        oid: 14_268,
        readers: Readers::Everyone,
        columns: "schemaname name = nspname; matviewname name = relname; matviewowner name = pg_get_userbyid(relowner);
            tablespace name; hasindexes bool = relhasindex; ispopulated bool = relispopulated;
            definition text = pg_get_viewdef(c.oid)",
        from: &[RELATIONS, "WHERE relkind = 'm'"],
    },
    Derived {
        name: "pg_indexes",
        oid: 14_240,
        readers: Readers::Everyone,
        columns: "schemaname name = nspname; tablename name = c.relname; indexname name = i.relname; tablespace name;
            indexdef text = pg_get_indexdef(indexrelid)",
        from: &[RELATIONS, "JOIN pg_index ON indrelid = c.oid JOIN pg_class i ON i.oid = indexrelid"],
    },
    Derived {
        name: "pg_sequences",
        oid: 14_372,
        readers: Readers::Everyone,
        columns: "schemaname name = nspname; sequencename name = relname; sequenceowner name = pg_get_userbyid(relowner);
            data_type regtype = seqtypid; start_value int8 = seqstart; min_value int8 = seqmin; max_value int8 = seqmax;
            increment_by int8 = seqincrement; cycle bool = seqcycle; cache_size int8 = seqcache;
            last_value int8 = pg_sequence_last_value(seqrelid)",
        from: &[RELATIONS, "JOIN pg_sequence ON seqrelid = c.oid WHERE NOT pg_is_other_temp_schema(n.oid)"],
    },
    Derived {
        name: "pg_available_extension_versions",
        oid: 14_156,
        readers: Readers::Everyone,
        columns: "name name = name; version text = default_version; installed bool = installed_version IS NOT NULL;
            superuser bool = true; trusted bool = true; relocatable bool = name <> 'plpgsql';
            schema name = CASE name WHEN 'plpgsql' THEN 'pg_catalog' END; requires _name; comment text = comment",
        from: &["pg_available_extensions"],
    },
    Derived {
        name: "pg_stat_gssapi",
        oid: 14_420,
        readers: Readers::Everyone,
        columns: "pid int4 = pid; gss_authenticated bool = false; principal text; encrypted bool = false;
            credentials_delegated bool = false",
        from: &["pg_stat_ssl"],
    },
    Derived {
        name: "pg_roles",
        oid: 14_352,
        readers: Readers::Everyone,
        columns: "rolname name = rolname; rolsuper bool = rolsuper; rolinherit bool = rolinherit;
            rolcreaterole bool = rolcreaterole; rolcreatedb bool = rolcreatedb; rolcanlogin bool = rolcanlogin;
            rolreplication bool = rolreplication; rolconnlimit int4 = rolconnlimit; rolpassword text = '********';
            rolvaliduntil timestamptz = rolvaliduntil; rolbypassrls bool = rolbypassrls; rolconfig _text = setconfig;
            oid oid = r.oid",
        from: &[ROLES],
    },
    Derived {
        name: "pg_user",
        oid: 14_588,
        readers: Readers::Everyone,
        columns: "usename name = rolname; usesysid oid = oid; usecreatedb bool = rolcreatedb; usesuper bool = rolsuper;
            userepl bool = rolreplication; usebypassrls bool = rolbypassrls; passwd text = rolpassword;
            valuntil timestamptz = rolvaliduntil; useconfig _text = rolconfig",
        from: &["pg_roles WHERE rolcanlogin"],
    },
    Derived {
        name: "pg_shadow",
        oid: 14_380,
        readers: Readers::Superusers,
        columns: "usename name = usename; usesysid oid = usesysid; usecreatedb bool = usecreatedb;
            usesuper bool = usesuper; userepl bool = userepl; usebypassrls bool = usebypassrls; passwd text = rolpassword;
            valuntil timestamptz = valuntil; useconfig _text = useconfig",
        from: &["pg_user JOIN pg_authid ON oid = usesysid"],
    },
    Derived {
        name: "pg_group",
        oid: 14_232,
        readers: Readers::Everyone,
        columns: "groname name = rolname; grosysid oid = r.oid;
            grolist _oid = ARRAY(SELECT member FROM pg_auth_members WHERE roleid = r.oid)",
        from: &["pg_roles r WHERE NOT rolcanlogin"],
    },
];
