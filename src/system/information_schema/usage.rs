//! The views of which objects use which.

use super::{Derived, RELATIONS, ROUTINES};
use crate::system::Readers;

/// After [`ROUTINES`]: each relation `c`, in the schema `un`, that the routine uses.
const USED_RELATIONS: &str = "JOIN (SELECT DISTINCT objid, refobjid FROM pg_depend) d ON objid = p.oid
    JOIN pg_class c ON c.oid = refobjid JOIN pg_namespace un ON un.oid = relnamespace WHERE pg_has_role(relowner, 'USAGE')";

/// The first columns of a view of what routines use.
macro_rules! used_by_routine {
    ($more:literal) => {
        concat!(
            "specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = proname || '_' || p.oid; routine_catalog name = current_database();
            routine_schema name = n.nspname; routine_name name = proname;",
            $more
        )
    };
}

pub(super) const VIEWS: &[Derived] = &[
    Derived {
        name: "view_table_usage",
        oid: 14_712,
        readers: Readers::Everyone,
        columns: "view_catalog name = current_database(); view_schema name = vn.nspname; view_name name = v.relname;
            table_catalog name = current_database(); table_schema name = n.nspname; table_name name = c.relname",
        from: &[
            RELATIONS,
            "JOIN (SELECT DISTINCT ev_class, refobjid FROM pg_rewrite JOIN pg_depend ON objid = oid WHERE deptype = 'n') d
            ON refobjid = c.oid JOIN pg_class v ON v.oid = ev_class JOIN pg_namespace vn ON vn.oid = v.relnamespace
            WHERE v.relkind = 'v' AND c.relkind IN ('r', 'v') AND pg_has_role(c.relowner, 'USAGE')",
        ],
    },
    Derived {
        name: "view_column_usage",
        oid: 14_704,
        readers: Readers::Everyone,
        columns: "view_catalog name = current_database(); view_schema name = vn.nspname; view_name name = v.relname;
            table_catalog name = current_database(); table_schema name = n.nspname; table_name name = c.relname;
            column_name name = attname",
        from: &[
            RELATIONS,
            "JOIN pg_depend ON refobjid = c.oid JOIN pg_attribute ON attrelid = c.oid AND attnum = refobjsubid
            JOIN pg_rewrite r ON r.oid = objid JOIN pg_class v ON v.oid = ev_class JOIN pg_namespace vn ON vn.oid = v.relnamespace
            WHERE v.relkind = 'v' AND c.relkind IN ('r', 'v') AND pg_has_role(c.relowner, 'USAGE')",
        ],
    },
    Derived {
        name: "column_column_usage",
        oid: 14_032,
        readers: Readers::Everyone,
        columns: "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
            column_name name = a.attname; dependent_column name = g.attname",
        from: &[
            RELATIONS,
            "JOIN pg_attrdef d ON adrelid = c.oid JOIN pg_attribute g ON g.attrelid = c.oid AND g.attnum = adnum
            JOIN pg_depend ON objid = d.oid AND refobjid = c.oid AND deptype = 'n'
            JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = refobjsubid WHERE pg_has_role(relowner, 'USAGE')",
        ],
    },
    Derived {
        name: "column_domain_usage",
        oid: 14_036,
        readers: Readers::Everyone,
        columns: "domain_catalog name = domain_catalog; domain_schema name = domain_schema; domain_name name = domain_name;
            table_catalog name = table_catalog; table_schema name = table_schema; table_name name = table_name;
            column_name name = column_name",
        from: &["information_schema.columns WHERE domain_name IS NOT NULL"],
    },
    Derived {
        name: "column_udt_usage",
        oid: 14_048,
        readers: Readers::Everyone,
        columns: "udt_catalog name = udt_catalog; udt_schema name = udt_schema; udt_name name = udt_name;
            table_catalog name = table_catalog; table_schema name = table_schema; table_name name = table_name;
            column_name name = column_name",
        from: &["information_schema.columns"],
    },
    Derived {
        name: "routine_table_usage",
        oid: 14_644,
        readers: Readers::Everyone,
        columns: used_by_routine!("table_catalog name = current_database(); table_schema name = un.nspname; table_name name = relname"),
        from: &[ROUTINES, USED_RELATIONS, "AND relkind IN ('r', 'v')"],
    },
    Derived {
        name: "routine_sequence_usage",
        oid: 14_640,
        readers: Readers::Everyone,
        columns: used_by_routine!(
            "sequence_catalog name = current_database(); sequence_schema name = un.nspname; sequence_name name = relname"
        ),
        from: &[ROUTINES, USED_RELATIONS, "AND relkind = 'S'"],
    },
    Derived {
        name: "routine_column_usage",
        oid: 14_628,
        readers: Readers::Everyone,
        columns: used_by_routine!(
            "table_catalog name = current_database(); table_schema name = un.nspname; table_name name = relname;
            column_name name = attname"
        ),
        from: &[
            ROUTINES,
            "JOIN pg_depend ON objid = p.oid JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
            JOIN pg_class c ON c.oid = attrelid JOIN pg_namespace un ON un.oid = relnamespace
            WHERE pg_has_role(relowner, 'USAGE')",
        ],
    },
    Derived {
        name: "routine_routine_usage",
        oid: 14_636,
        readers: Readers::Everyone,
        columns: "specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = p.proname || '_' || p.oid; routine_catalog name = current_database();
            routine_schema name = un.nspname; routine_name name = u.proname || '_' || u.oid",
        from: &[
            ROUTINES,
            "JOIN pg_depend ON objid = p.oid JOIN pg_proc u ON u.oid = refobjid
            JOIN pg_namespace un ON un.oid = u.pronamespace WHERE pg_has_role(u.proowner, 'USAGE')",
        ],
    },
    Derived {
        name: "domain_udt_usage",
        oid: 14_072,
        readers: Readers::Everyone,
        columns: "udt_catalog name = udt_catalog; udt_schema name = udt_schema; udt_name name = udt_name;
            domain_catalog name = domain_catalog; domain_schema name = domain_schema; domain_name name = domain_name",
        from: &["information_schema.domains"],
    },
    Derived {
        name: "view_routine_usage",
        oid: 14_708,
        readers: Readers::Everyone,
        columns: "table_catalog name = current_database(); table_schema name = vn.nspname; table_name name = relname;
            specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = proname || '_' || p.oid",
        from: &[
            ROUTINES,
            "JOIN pg_depend ON refobjid = p.oid JOIN pg_rewrite r ON r.oid = objid JOIN pg_class v ON v.oid = ev_class
            JOIN pg_namespace vn ON vn.oid = relnamespace WHERE relkind = 'v' AND pg_has_role(proowner, 'USAGE')",
        ],
    },
    Derived {
        name: "check_constraint_routine_usage",
        oid: 14_016,
        readers: Readers::Everyone,
        columns: "constraint_catalog name = current_database(); constraint_schema name = kn.nspname;
            constraint_name name = conname; specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = proname || '_' || p.oid",
        from: &[
            ROUTINES,
            "JOIN pg_depend ON refobjid = p.oid JOIN pg_constraint k ON k.oid = objid
            JOIN pg_namespace kn ON kn.oid = connamespace WHERE contype = 'c' AND pg_has_role(proowner, 'USAGE')",
        ],
    },
];
