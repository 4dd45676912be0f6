//! The SQL standard's views of the catalog. Each shows a role only the objects that it has some right to.
//!
//! Their columns have the base types of the standard's domains: `name`, `varchar` and `int4`.

mod type_facts;

pub(super) use type_facts::{declare, expand_array};

use super::derived::{Derived, RELATIONS};

const USABLE_RELATION: &str = "NOT pg_is_other_temp_schema(n.oid) AND (pg_has_role(c.relowner, 'USAGE')
    OR has_table_privilege(c.oid, 'DELETE, TRUNCATE, TRIGGER')
    OR has_any_column_privilege(c.oid, 'SELECT, INSERT, UPDATE, REFERENCES'))";

/// The constraint `k` of the relation `c`.
const CONSTRAINTS: &str = "JOIN pg_constraint k ON k.conrelid = c.oid";
/// The routine `p` in the schema `n`.
const ROUTINES: &str = "pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace";
const USABLE_ROUTINE: &str = "(pg_has_role(p.proowner, 'USAGE') OR has_function_privilege(p.oid, 'EXECUTE'))";
/// After a type `t`: its schema `tn`.
const TYPE_SCHEMA: &str = "JOIN pg_namespace tn ON tn.oid = t.typnamespace";
/// Of the privilege `g`.
const OWN_GRANT: &str = "(g.grantee = 0 OR pg_has_role(g.grantee, 'USAGE') OR pg_has_role(g.grantor, 'USAGE'))";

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

/// The first columns of a view of constraints.
macro_rules! constraint {
    ($more:literal) => {
        concat!(
            "constraint_catalog name = current_database(); constraint_schema name = n.nspname; constraint_name name = k.conname;",
            $more
        )
    };
}

/// The columns that describe the type `t` with that modifier, and then some more.
macro_rules! typed {
    ($before:literal, $modifier:literal, $between:literal, $after:literal) => {
        concat!(
            $before,
            "; data_type varchar = _pg_data_type(t.oid);
            character_maximum_length int4 = _pg_char_max_length(t.oid, ",
            $modifier,
            ");
            character_octet_length int4 = _pg_char_octet_length(t.oid, ",
            $modifier,
            ");
            numeric_precision int4 = _pg_numeric_precision(t.oid, ",
            $modifier,
            ");
            numeric_precision_radix int4 = _pg_numeric_precision_radix(t.oid, ",
            $modifier,
            ");
            numeric_scale int4 = _pg_numeric_scale(t.oid, ",
            $modifier,
            ");
            datetime_precision int4 = _pg_datetime_precision(t.oid, ",
            $modifier,
            ");
            interval_type varchar = _pg_interval_type(t.oid, ",
            $modifier,
            "); interval_precision int4;
            character_set_catalog name; character_set_schema name; character_set_name name;",
            $between,
            "; udt_catalog name = current_database(); udt_schema name = tn.nspname; udt_name name = t.typname;
            scope_catalog name; scope_schema name; scope_name name; maximum_cardinality int4;",
            $after
        )
    };
}

pub(super) const VIEWS: &[Derived] = &[
    Derived { name: "information_schema_catalog_name", columns: "catalog_name name = d", from: &["current_database() d"] },
    Derived {
        name: "schemata",
        columns: "catalog_name name = current_database(); schema_name name = nspname;
            schema_owner name = pg_get_userbyid(nspowner); default_character_set_catalog name;
            default_character_set_schema name; default_character_set_name name; sql_path varchar",
        from: &["pg_namespace WHERE pg_has_role(nspowner, 'USAGE') OR has_schema_privilege(oid, 'CREATE, USAGE')"],
    },
    Derived {
        name: "tables",
        columns: "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
            table_type varchar = CASE WHEN relpersistence = 't' THEN 'LOCAL TEMPORARY' WHEN relkind = 'v' THEN 'VIEW'
                ELSE 'BASE TABLE' END;
            self_referencing_column_name name; reference_generation varchar; user_defined_type_catalog name;
            user_defined_type_schema name; user_defined_type_name name;
            is_insertable_into varchar = _pg_yes_or_no(pg_relation_is_updatable(c.oid, false) & 8 = 8);
            is_typed varchar = 'NO'; commit_action varchar",
        from: &[RELATIONS, "WHERE relkind IN ('r', 'v') AND", USABLE_RELATION],
    },
    Derived {
        name: "columns",
        columns: typed!(
            "table_catalog name = current_database(); table_schema name = n.nspname; table_name name = relname;
            column_name name = attname; ordinal_position int4 = attnum;
            column_default varchar = CASE attgenerated WHEN '' THEN pg_get_expr(adbin, adrelid) END;
            is_nullable varchar = _pg_yes_or_no(NOT attnotnull AND NOT own.typnotnull)",
            "greatest(atttypmod, own.typtypmod)",
            "collation_catalog name = CASE WHEN collname IS NOT NULL THEN current_database() END;
            collation_schema name = CASE WHEN collname IS NOT NULL THEN 'pg_catalog' END; collation_name name = collname;
            domain_catalog name = CASE own.typtype WHEN 'd' THEN current_database() END;
            domain_schema name = CASE own.typtype WHEN 'd' THEN (SELECT nspname FROM pg_namespace WHERE oid = own.typnamespace) END;
            domain_name name = CASE own.typtype WHEN 'd' THEN own.typname END",
            "dtd_identifier name = attnum::text; is_self_referencing varchar = 'NO';
            is_identity varchar = _pg_yes_or_no(attidentity <> '');
            identity_generation varchar = CASE attidentity WHEN 'a' THEN 'ALWAYS' WHEN 'd' THEN 'BY DEFAULT' END;
            identity_start varchar = seqstart; identity_increment varchar = seqincrement; identity_maximum varchar = seqmax;
            identity_minimum varchar = seqmin; identity_cycle varchar = _pg_yes_or_no(seqcycle IS TRUE);
            is_generated varchar = CASE attgenerated WHEN '' THEN 'NEVER' ELSE 'ALWAYS' END;
            generation_expression varchar = CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) END;
            is_updatable varchar = _pg_yes_or_no(pg_column_is_updatable(c.oid, attnum, false))"
        ),
        from: &[
            RELATIONS,
            "JOIN pg_attribute ON attrelid = c.oid JOIN pg_type own ON own.oid = atttypid
            JOIN pg_type t ON t.oid = CASE own.typtype WHEN 'd' THEN own.typbasetype ELSE own.oid END",
            TYPE_SCHEMA,
            "LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
            LEFT JOIN pg_collation l ON l.oid = attcollation AND collname <> 'default'
            LEFT JOIN pg_sequence ON seqrelid = CASE WHEN attidentity <> ''
                THEN pg_get_serial_sequence(c.oid::regclass::text, attname)::regclass END
            WHERE attnum > 0 AND relkind IN ('r', 'v') AND NOT pg_is_other_temp_schema(n.oid)
            AND (pg_has_role(relowner, 'USAGE') OR has_column_privilege(c.oid, attnum, 'SELECT, INSERT, UPDATE, REFERENCES'))",
        ],
    },
    Derived {
        name: "views",
        columns: "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
            view_definition varchar = CASE WHEN pg_has_role(relowner, 'USAGE') THEN pg_get_viewdef(c.oid) END;
            check_option varchar = CASE WHEN reloptions @> '{check_option=local}' THEN 'LOCAL'
                WHEN reloptions @> '{check_option=cascaded}' THEN 'CASCADED' ELSE 'NONE' END;
            is_updatable varchar = _pg_yes_or_no(pg_relation_is_updatable(c.oid, false) & 20 = 20);
            is_insertable_into varchar = _pg_yes_or_no(pg_relation_is_updatable(c.oid, false) & 8 = 8);
            is_trigger_updatable varchar = _pg_yes_or_no(EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 80 = 80));
            is_trigger_deletable varchar = _pg_yes_or_no(EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 72 = 72));
            is_trigger_insertable_into varchar = _pg_yes_or_no(EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 68 = 68))",
        from: &[RELATIONS, "WHERE relkind = 'v' AND", USABLE_RELATION],
    },
    Derived {
        name: "view_table_usage",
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
        name: "table_constraints",
        columns: constraint!(
            "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
            constraint_type varchar = CASE contype WHEN 'p' THEN 'PRIMARY KEY' WHEN 'u' THEN 'UNIQUE'
                WHEN 'f' THEN 'FOREIGN KEY' ELSE 'CHECK' END;
            is_deferrable varchar = _pg_yes_or_no(condeferrable); initially_deferred varchar = _pg_yes_or_no(condeferred);
            enforced varchar = _pg_yes_or_no(conenforced);
            nulls_distinct varchar = (SELECT _pg_yes_or_no(NOT indnullsnotdistinct) FROM pg_index
                WHERE indexrelid = conindid AND contype = 'u')"
        ),
        from: &[RELATIONS, CONSTRAINTS, "WHERE contype <> 't' AND", USABLE_RELATION],
    },
    Derived {
        name: "key_column_usage",
        columns: constraint!(
            "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
            column_name name = attname; ordinal_position int4 = array_position(conkey, attnum);
            position_in_unique_constraint int4 = (SELECT array_position(indkey, confkey[array_position(conkey, attnum)]) + 1
                FROM pg_index WHERE indexrelid = conindid AND contype = 'f')"
        ),
        from: &[
            RELATIONS,
            CONSTRAINTS,
            "JOIN pg_attribute ON attrelid = c.oid AND attnum = ANY (conkey) WHERE contype IN ('p', 'u', 'f') AND",
            USABLE_RELATION,
        ],
    },
    Derived {
        name: "referential_constraints",
        columns: constraint!(
            "unique_constraint_catalog name = CASE WHEN u.oid IS NOT NULL THEN current_database() END;
            unique_constraint_schema name = (SELECT nspname FROM pg_namespace WHERE oid = u.connamespace);
            unique_constraint_name name = u.conname; match_option varchar = CASE k.confmatchtype WHEN 'f' THEN 'FULL' ELSE 'NONE' END;
            update_rule varchar = ('{NO ACTION,RESTRICT,CASCADE,SET NULL,SET DEFAULT}'::text[])[strpos('arcnd', k.confupdtype)];
            delete_rule varchar = ('{NO ACTION,RESTRICT,CASCADE,SET NULL,SET DEFAULT}'::text[])[strpos('arcnd', k.confdeltype)]"
        ),
        from: &[
            RELATIONS,
            CONSTRAINTS,
            "LEFT JOIN pg_constraint u ON u.conrelid = k.confrelid AND u.conindid = k.conindid AND u.contype <> 'f'
            WHERE k.contype = 'f' AND",
            USABLE_RELATION,
        ],
    },
    Derived {
        name: "constraint_column_usage",
        columns: "table_catalog name = current_database(); table_schema name = n.nspname; table_name name = relname;
            column_name name = attname; constraint_catalog name = current_database(); constraint_schema name = kn.nspname;
            constraint_name name = conname",
        from: &[
            "pg_constraint JOIN pg_namespace kn ON kn.oid = connamespace,",
            RELATIONS,
            "JOIN pg_attribute ON attrelid = c.oid WHERE c.oid = CASE contype WHEN 'f' THEN confrelid ELSE conrelid END
            AND attnum = ANY (coalesce(confkey, conkey)) AND pg_has_role(relowner, 'USAGE')",
        ],
    },
    Derived {
        name: "constraint_table_usage",
        columns: "table_catalog name = current_database(); table_schema name = n.nspname; table_name name = relname;
            constraint_catalog name = current_database(); constraint_schema name = kn.nspname; constraint_name name = conname",
        from: &[
            "pg_constraint JOIN pg_namespace kn ON kn.oid = connamespace,",
            RELATIONS,
            "WHERE c.oid = CASE contype WHEN 'f' THEN confrelid ELSE conrelid END AND contype IN ('p', 'u', 'f')
            AND pg_has_role(relowner, 'USAGE')",
        ],
    },
    Derived {
        name: "check_constraints",
        columns: constraint!(
            "check_clause varchar = coalesce(pg_get_expr(conbin, conrelid), coalesce(attname, 'VALUE') || ' IS NOT NULL')"
        ),
        from: &["pg_constraint k JOIN pg_namespace n ON n.oid = connamespace LEFT JOIN pg_class c ON c.oid = conrelid
            LEFT JOIN pg_type t ON t.oid = contypid LEFT JOIN pg_attribute ON attrelid = conrelid AND attnum = conkey[1]
            WHERE contype IN ('c', 'n') AND pg_has_role(coalesce(relowner, typowner), 'USAGE')"],
    },
    Derived {
        name: "domains",
        columns: typed!(
            "domain_catalog name = current_database(); domain_schema name = n.nspname; domain_name name = d.typname",
            "d.typtypmod",
            "collation_catalog name; collation_schema name; collation_name name; domain_default varchar = d.typdefault",
            "dtd_identifier name = '1'"
        ),
        from: &[
            "pg_type d JOIN pg_namespace n ON n.oid = d.typnamespace JOIN pg_type t ON t.oid = d.typbasetype",
            TYPE_SCHEMA,
            "WHERE d.typtype = 'd' AND (pg_has_role(d.typowner, 'USAGE') OR has_type_privilege(d.oid, 'USAGE'))",
        ],
    },
    Derived {
        name: "domain_constraints",
        columns: constraint!(
            "domain_catalog name = current_database(); domain_schema name = nspname; domain_name name = typname;
            is_deferrable varchar = 'NO'; initially_deferred varchar = 'NO'"
        ),
        from: &["pg_constraint k JOIN pg_type t ON t.oid = contypid JOIN pg_namespace n ON n.oid = typnamespace
            WHERE pg_has_role(typowner, 'USAGE') OR has_type_privilege(t.oid, 'USAGE')"],
    },
    Derived {
        name: "sequences",
        columns: "sequence_catalog name = current_database(); sequence_schema name = nspname; sequence_name name = relname;
            data_type varchar = format_type(seqtypid, NULL); numeric_precision int4 = _pg_numeric_precision(seqtypid, -1);
            numeric_precision_radix int4 = 2; numeric_scale int4 = 0; start_value varchar = seqstart;
            minimum_value varchar = seqmin; maximum_value varchar = seqmax; increment varchar = seqincrement;
            cycle_option varchar = _pg_yes_or_no(seqcycle)",
        from: &[
            RELATIONS,
            "JOIN pg_sequence ON seqrelid = c.oid WHERE NOT pg_is_other_temp_schema(n.oid)
            AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = c.oid AND deptype = 'i')
            AND (pg_has_role(relowner, 'USAGE') OR has_sequence_privilege(seqrelid, 'SELECT, UPDATE, USAGE'))",
        ],
    },
    Derived {
        name: "routines",
        columns: "specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = proname || '_' || p.oid; routine_catalog name = current_database();
            routine_schema name = n.nspname; routine_name name = proname;
            routine_type varchar = CASE prokind WHEN 'f' THEN 'FUNCTION' WHEN 'p' THEN 'PROCEDURE' END;
            data_type varchar = _pg_data_type(t.oid); character_maximum_length int4; numeric_precision int4; numeric_scale int4;
            type_udt_catalog name = CASE WHEN prokind <> 'p' THEN current_database() END; type_udt_schema name = tn.nspname;
            type_udt_name name = t.typname; routine_body varchar = CASE lanname WHEN 'sql' THEN 'SQL' ELSE 'EXTERNAL' END;
            routine_definition varchar = CASE WHEN pg_has_role(proowner, 'USAGE') THEN prosrc END; external_name varchar;
            external_language varchar = upper(lanname); parameter_style varchar = 'GENERAL';
            is_deterministic varchar = _pg_yes_or_no(provolatile = 'i'); sql_data_access varchar = 'MODIFIES';
            is_null_call varchar = CASE WHEN prokind <> 'p' THEN _pg_yes_or_no(proisstrict) END;
            security_type varchar = CASE WHEN prosecdef THEN 'DEFINER' ELSE 'INVOKER' END;
            created timestamptz; last_altered timestamptz",
        from: &[
            ROUTINES,
            "JOIN pg_language l ON l.oid = prolang LEFT JOIN pg_type t ON t.oid = prorettype AND prokind <> 'p' LEFT",
            TYPE_SCHEMA,
            "WHERE",
            USABLE_ROUTINE,
        ],
    },
    Derived {
        name: "parameters",
        columns: typed!(
            "specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = proname || '_' || p.oid; ordinal_position int4 = place;
            parameter_mode varchar = CASE proargmodes[place] WHEN 'o' THEN 'OUT' WHEN 't' THEN 'OUT' WHEN 'b' THEN 'INOUT' ELSE 'IN' END;
            is_result varchar = 'NO'; as_locator varchar = 'NO'; parameter_name name = nullif(proargnames[place], '')",
            "NULL",
            "collation_catalog name; collation_schema name; collation_name name",
            "dtd_identifier name = place::text;
            parameter_default varchar = CASE WHEN pg_has_role(proowner, 'USAGE') THEN pg_get_function_arg_default(p.oid, place::int) END"
        ),
        from: &[
            ROUTINES,
            "CROSS JOIN unnest(coalesce(proallargtypes, proargtypes::oid[])) WITH ORDINALITY AS a (type, place)
            JOIN pg_type t ON t.oid = a.type",
            TYPE_SCHEMA,
            "WHERE",
            USABLE_ROUTINE,
        ],
    },
    Derived {
        name: "triggers",
        columns: "trigger_catalog name = current_database(); trigger_schema name = nspname; trigger_name name = tgname;
            event_manipulation varchar = event; event_object_catalog name = current_database();
            event_object_schema name = nspname; event_object_table name = relname;
            action_order int4 = rank() OVER (PARTITION BY c.oid, event, tgtype & 67 ORDER BY tgname);
            action_condition varchar = pg_get_expr(tgqual, tgrelid);
            action_statement varchar = substring(pg_get_triggerdef(t.oid) FROM ' (EXECUTE FUNCTION .*)');
            action_orientation varchar = CASE tgtype & 1 WHEN 1 THEN 'ROW' ELSE 'STATEMENT' END;
            action_timing varchar = CASE tgtype & 66 WHEN 2 THEN 'BEFORE' WHEN 64 THEN 'INSTEAD OF' ELSE 'AFTER' END;
            action_reference_old_table name = tgoldtable; action_reference_new_table name = tgnewtable;
            action_reference_old_row name; action_reference_new_row name; created timestamptz",
        from: &[
            RELATIONS,
            "JOIN pg_trigger t ON tgrelid = c.oid
            JOIN (VALUES (4, 'INSERT'), (8, 'DELETE'), (16, 'UPDATE')) e (mask, event) ON tgtype & mask <> 0 WHERE",
            USABLE_RELATION,
        ],
    },
    Derived {
        name: "triggered_update_columns",
        columns: "trigger_catalog name = current_database(); trigger_schema name = nspname; trigger_name name = tgname;
            event_object_catalog name = current_database(); event_object_schema name = nspname;
            event_object_table name = relname; event_object_column name = attname",
        from: &[
            RELATIONS,
            "JOIN pg_trigger ON tgrelid = c.oid JOIN pg_attribute ON attrelid = c.oid AND attnum = ANY (tgattr) WHERE",
            USABLE_RELATION,
        ],
    },
    Derived {
        name: "column_column_usage",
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
        columns: "domain_catalog name = domain_catalog; domain_schema name = domain_schema; domain_name name = domain_name;
            table_catalog name = table_catalog; table_schema name = table_schema; table_name name = table_name;
            column_name name = column_name",
        from: &["information_schema.columns WHERE domain_name IS NOT NULL"],
    },
    Derived {
        name: "column_udt_usage",
        columns: "udt_catalog name = udt_catalog; udt_schema name = udt_schema; udt_name name = udt_name;
            table_catalog name = table_catalog; table_schema name = table_schema; table_name name = table_name;
            column_name name = column_name",
        from: &["information_schema.columns"],
    },
    Derived {
        name: "routine_table_usage",
        columns: used_by_routine!("table_catalog name = current_database(); table_schema name = un.nspname; table_name name = relname"),
        from: &[ROUTINES, USED_RELATIONS, "AND relkind IN ('r', 'v')"],
    },
    Derived {
        name: "routine_sequence_usage",
        columns: used_by_routine!(
            "sequence_catalog name = current_database(); sequence_schema name = un.nspname; sequence_name name = relname"
        ),
        from: &[ROUTINES, USED_RELATIONS, "AND relkind = 'S'"],
    },
    Derived {
        name: "routine_column_usage",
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
        columns: "specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = p.proname || '_' || p.oid; routine_catalog name = current_database();
            routine_schema name = un.nspname; routine_name name = u.proname || '_' || u.oid",
        from: &[
            ROUTINES,
            "JOIN pg_depend ON objid = p.oid JOIN pg_proc u ON u.oid = refobjid
            JOIN pg_namespace un ON un.oid = u.pronamespace WHERE pg_has_role(u.proowner, 'USAGE')",
        ],
    },
    Derived { name: "table_privileges", columns: TABLE_PRIVILEGES, from: &[RELATIONS, TABLE_GRANTS, OWN_GRANT] },
    Derived { name: "role_table_grants", columns: TABLE_PRIVILEGES, from: &[RELATIONS, TABLE_GRANTS, OWN_GRANT] },
    Derived { name: "routine_privileges", columns: ROUTINE_PRIVILEGES, from: &[ROUTINES, ROUTINE_GRANTS, OWN_GRANT] },
    Derived { name: "role_routine_grants", columns: ROUTINE_PRIVILEGES, from: &[ROUTINES, ROUTINE_GRANTS, OWN_GRANT] },
    Derived {
        name: "column_privileges",
        columns: granted!(
            "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
            column_name name = attname",
            "relowner",
            ""
        ),
        from: &[
            RELATIONS,
            "JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped,
            LATERAL (SELECT DISTINCT * FROM aclexplode(coalesce(relacl, acldefault('r', relowner)) || attacl)) g
            WHERE relkind IN ('r', 'v') AND g.privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'REFERENCES') AND",
            OWN_GRANT,
        ],
    },
    Derived {
        name: "usage_privileges",
        columns: granted!(
            "object_catalog name = current_database(); object_schema name = nspname; object_name name = o.name;
            object_type varchar = o.kind",
            "o.owner",
            ""
        ),
        from: &[
            "(SELECT relname, 'SEQUENCE', relnamespace, relowner, relacl
                FROM pg_class WHERE relkind = 'S'
            UNION ALL SELECT typname, 'DOMAIN', typnamespace, typowner, coalesce(typacl, acldefault('T', typowner))
                FROM pg_type WHERE typtype = 'd') o (name, kind, schema, owner, acl)
            JOIN pg_namespace n ON n.oid = o.schema, aclexplode(o.acl) g WHERE g.privilege_type = 'USAGE' AND",
            OWN_GRANT,
        ],
    },
    Derived { name: "enabled_roles", columns: "role_name name = rolname", from: &["pg_roles WHERE pg_has_role(oid, 'USAGE')"] },
    Derived {
        name: "applicable_roles",
        columns: "grantee name = pg_get_userbyid(member); role_name name = pg_get_userbyid(roleid);
            is_grantable varchar = _pg_yes_or_no(admin_option)",
        from: &["pg_auth_members WHERE pg_has_role(member, 'USAGE')"],
    },
    Derived {
        name: "collations",
        columns: "collation_catalog name = current_database(); collation_schema name = 'pg_catalog';
            collation_name name = collname; pad_attribute varchar = 'NO PAD'",
        from: &["pg_collation"],
    },
];
