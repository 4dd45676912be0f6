//! The SQL standard's views of the catalog. Each shows a role only the objects that it has some right to.
//!
//! Their columns have the base types of the standard's domains: `name`, `varchar` and `int4`. With the domains
//! themselves, an expression such as `array_agg(table_name)` would have another type than users' stored views record.

mod absent;
mod domains;
mod privileges;
mod type_facts;
mod usage;

pub(super) use domains::domains;
pub(super) use type_facts::{declare, routines};

use super::derived::{Derived, RELATIONS};
use crate::system::Readers;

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

pub(super) fn views() -> impl Iterator<Item = &'static Derived> {
    [OBJECTS, usage::VIEWS, privileges::VIEWS, absent::VIEWS].into_iter().flatten()
}

const OBJECTS: &[Derived] = &[
    Derived { name: "information_schema_catalog_name",
        oid: 14_112,
        readers: Readers::Everyone, columns: "catalog_name name = d", from: &["current_database() d"] },
    Derived {
        name: "schemata",
        oid: 14_652,
        readers: Readers::Everyone,
        columns: "catalog_name name = current_database(); schema_name name = nspname;
            schema_owner name = pg_get_userbyid(nspowner); default_character_set_catalog name;
            default_character_set_schema name; default_character_set_name name; sql_path varchar",
        from: &["pg_namespace WHERE pg_has_role(nspowner, 'USAGE') OR has_schema_privilege(oid, 'CREATE, USAGE')"],
    },
    Derived {
        name: "tables",
        oid: 14_668,
        readers: Readers::Everyone,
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
        oid: 14_052,
        readers: Readers::Everyone,
        columns: typed!(
            "table_catalog name = current_database(); table_schema name = n.nspname; table_name name = relname;
            column_name name = attname; ordinal_position int4 = attnum;
            column_default varchar = CASE attgenerated WHEN '' THEN pg_get_expr(adbin, adrelid) END;
            is_nullable varchar = _pg_yes_or_no(NOT attnotnull AND NOT own.typnotnull)",
            "greatest(atttypmod, own.typtypmod)",
            "collation_catalog name = CASE WHEN collname IS NOT NULL THEN current_database() END;
            collation_schema name = ln.nspname; collation_name name = collname;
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
            LEFT JOIN pg_namespace ln ON ln.oid = collnamespace
            LEFT JOIN pg_sequence ON seqrelid = CASE WHEN attidentity <> ''
                THEN pg_get_serial_sequence(c.oid::regclass::text, attname)::regclass END
            WHERE attnum > 0 AND relkind IN ('r', 'v') AND NOT pg_is_other_temp_schema(n.oid)
            AND (pg_has_role(relowner, 'USAGE') OR has_column_privilege(c.oid, attnum, 'SELECT, INSERT, UPDATE, REFERENCES'))",
        ],
    },
    Derived {
        name: "views",
        oid: 14_716,
        readers: Readers::Everyone,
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
        name: "table_constraints",
        oid: 14_660,
        readers: Readers::Everyone,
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
        oid: 14_116,
        readers: Readers::Everyone,
        columns: constraint!(
            "table_catalog name = current_database(); table_schema name = nspname; table_name name = relname;
            column_name name = attname; ordinal_position int4 = array_position(conkey, attnum);
            position_in_unique_constraint int4 = (SELECT array_position(indkey, confkey[array_position(conkey, attnum)]) + 1
                FROM pg_index WHERE indexrelid = conindid AND contype = 'f')"
        ),
        from: &[
            RELATIONS,
            CONSTRAINTS,
            "JOIN pg_attribute ON attrelid = c.oid AND attnum = ANY (conkey) WHERE contype IN ('p', 'u', 'f')
            AND NOT pg_is_other_temp_schema(n.oid)
            AND (pg_has_role(relowner, 'USAGE') OR has_column_privilege(c.oid, attnum, 'SELECT, INSERT, UPDATE, REFERENCES'))",
        ],
    },
    Derived {
        name: "referential_constraints",
        oid: 14_604,
        readers: Readers::Everyone,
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
        oid: 14_056,
        readers: Readers::Everyone,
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
        oid: 14_060,
        readers: Readers::Everyone,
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
        oid: 14_020,
        readers: Readers::Everyone,
        columns: constraint!(
            "check_clause varchar = coalesce(pg_get_expr(conbin, conrelid), coalesce(attname, 'VALUE') || ' IS NOT NULL')"
        ),
        from: &["pg_constraint k JOIN pg_namespace n ON n.oid = connamespace LEFT JOIN pg_class c ON c.oid = conrelid
            LEFT JOIN pg_type t ON t.oid = contypid LEFT JOIN pg_attribute ON attrelid = conrelid AND attnum = conkey[1]
            WHERE contype IN ('c', 'n') AND pg_has_role(coalesce(relowner, typowner), 'USAGE')"],
    },
    Derived {
        name: "domains",
        oid: 14_076,
        readers: Readers::Everyone,
        columns: typed!(
            "domain_catalog name = current_database(); domain_schema name = n.nspname; domain_name name = d.typname",
            "d.typtypmod",
            "collation_catalog name = CASE WHEN collname IS NOT NULL THEN current_database() END;
            collation_schema name = ln.nspname; collation_name name = collname; domain_default varchar = d.typdefault",
            "dtd_identifier name = '1'"
        ),
        from: &[
            "pg_type d JOIN pg_namespace n ON n.oid = d.typnamespace JOIN pg_type t ON t.oid = d.typbasetype",
            TYPE_SCHEMA,
            "LEFT JOIN pg_collation l ON l.oid = d.typcollation AND collname <> 'default'
            LEFT JOIN pg_namespace ln ON ln.oid = collnamespace",
            "WHERE d.typtype = 'd' AND (pg_has_role(d.typowner, 'USAGE') OR has_type_privilege(d.oid, 'USAGE'))",
        ],
    },
    Derived {
        name: "domain_constraints",
        oid: 14_068,
        readers: Readers::Everyone,
        columns: constraint!(
            "domain_catalog name = current_database(); domain_schema name = nspname; domain_name name = typname;
            is_deferrable varchar = 'NO'; initially_deferred varchar = 'NO'"
        ),
        from: &["pg_constraint k JOIN pg_type t ON t.oid = contypid JOIN pg_namespace n ON n.oid = typnamespace
            WHERE pg_has_role(typowner, 'USAGE') OR has_type_privilege(t.oid, 'USAGE')"],
    },
    Derived {
        name: "sequences",
        oid: 14_656,
        readers: Readers::Everyone,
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
        oid: 14_648,
        readers: Readers::Everyone,
        columns: "specific_catalog name = current_database(); specific_schema name = n.nspname;
            specific_name name = proname || '_' || p.oid; routine_catalog name = current_database();
            routine_schema name = n.nspname; routine_name name = proname;
            routine_type varchar = CASE prokind WHEN 'f' THEN 'FUNCTION' WHEN 'p' THEN 'PROCEDURE' END;
            module_catalog name; module_schema name; module_name name; udt_catalog name; udt_schema name; udt_name name;
            data_type varchar = _pg_data_type(t.oid); character_maximum_length int4; character_octet_length int4;
            character_set_catalog name; character_set_schema name; character_set_name name; collation_catalog name;
            collation_schema name; collation_name name; numeric_precision int4; numeric_precision_radix int4;
            numeric_scale int4; datetime_precision int4; interval_type varchar; interval_precision int4;
            type_udt_catalog name = CASE WHEN prokind <> 'p' THEN current_database() END; type_udt_schema name = tn.nspname;
            type_udt_name name = t.typname; scope_catalog name; scope_schema name; scope_name name; maximum_cardinality int4;
            dtd_identifier name = CASE WHEN prokind <> 'p' THEN '0' END;
            routine_body varchar = CASE lanname WHEN 'sql' THEN 'SQL' ELSE 'EXTERNAL' END;
            routine_definition varchar = CASE WHEN pg_has_role(proowner, 'USAGE') THEN prosrc END; external_name varchar;
            external_language varchar = upper(lanname); parameter_style varchar = 'GENERAL';
            is_deterministic varchar = _pg_yes_or_no(provolatile = 'i'); sql_data_access varchar = 'MODIFIES';
            is_null_call varchar = CASE WHEN prokind <> 'p' THEN _pg_yes_or_no(proisstrict) END;
            sql_path varchar; schema_level_routine varchar = 'YES'; max_dynamic_result_sets int4 = 0;
            is_user_defined_cast varchar; is_implicitly_invocable varchar;
            security_type varchar = CASE WHEN prosecdef THEN 'DEFINER' ELSE 'INVOKER' END;
            to_sql_specific_catalog name; to_sql_specific_schema name; to_sql_specific_name name; as_locator varchar = 'NO';
            created timestamptz; last_altered timestamptz; new_savepoint_level varchar; is_udt_dependent varchar = 'NO';
            result_cast_from_data_type varchar; result_cast_as_locator varchar; result_cast_char_max_length int4;
            result_cast_char_octet_length int4; result_cast_char_set_catalog name; result_cast_char_set_schema name;
            result_cast_char_set_name name; result_cast_collation_catalog name; result_cast_collation_schema name;
            result_cast_collation_name name; result_cast_numeric_precision int4; result_cast_numeric_precision_radix int4;
            result_cast_numeric_scale int4; result_cast_datetime_precision int4; result_cast_interval_type varchar;
            result_cast_interval_precision int4; result_cast_type_udt_catalog name; result_cast_type_udt_schema name;
            result_cast_type_udt_name name; result_cast_scope_catalog name; result_cast_scope_schema name;
            result_cast_scope_name name; result_cast_maximum_cardinality int4; result_cast_dtd_identifier name",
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
        oid: 14_120,
        readers: Readers::Everyone,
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
        oid: 14_680,
        readers: Readers::Everyone,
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
        oid: 14_676,
        readers: Readers::Everyone,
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
        name: "collations",
        oid: 14_028,
        readers: Readers::Everyone,
        columns: "collation_catalog name = current_database(); collation_schema name = nspname;
            collation_name name = collname; pad_attribute varchar = 'NO PAD'",
        from: &["pg_collation JOIN pg_namespace n ON n.oid = collnamespace"],
    },
    Derived {
        name: "character_sets",
        oid: 14_012,
        readers: Readers::Everyone,
        columns: "character_set_catalog name; character_set_schema name; character_set_name name = 'UTF8';
            character_repertoire name = 'UCS'; form_of_use name = 'UTF8'; default_collate_catalog name = d;
            default_collate_schema name; default_collate_name name",
        from: &["current_database() d"],
    },
    Derived {
        name: "collation_character_set_applicability",
        oid: 14_024,
        readers: Readers::Everyone,
        columns: "collation_catalog name = current_database(); collation_schema name = nspname;
            collation_name name = collname; character_set_catalog name; character_set_schema name;
            character_set_name name = 'UTF8'",
        from: &["pg_collation JOIN pg_namespace n ON n.oid = collnamespace"],
    },
    Derived {
        name: "attributes",
        oid: 14_008,
        readers: Readers::Everyone,
        columns: "udt_catalog name = current_database(); udt_schema name = n.nspname; udt_name name = relname;
            attribute_name name = attname; ordinal_position int4 = attnum; attribute_default varchar;
            is_nullable varchar = _pg_yes_or_no(NOT typnotnull); data_type varchar = _pg_data_type(t.oid);
            character_maximum_length int4 = _pg_char_max_length(u.base, u.modifier);
            character_octet_length int4 = _pg_char_octet_length(u.base, u.modifier);
            character_set_catalog name; character_set_schema name; character_set_name name;
            collation_catalog name = CASE WHEN collname IS NOT NULL THEN current_database() END;
            collation_schema name = ln.nspname; collation_name name = collname;
            numeric_precision int4 = _pg_numeric_precision(u.base, u.modifier);
            numeric_precision_radix int4 = _pg_numeric_precision_radix(u.base, u.modifier);
            numeric_scale int4 = _pg_numeric_scale(u.base, u.modifier);
            datetime_precision int4 = _pg_datetime_precision(u.base, u.modifier);
            interval_type varchar = _pg_interval_type(u.base, u.modifier); interval_precision int4;
            attribute_udt_catalog name = current_database(); attribute_udt_schema name = tn.nspname;
            attribute_udt_name name = typname; scope_catalog name; scope_schema name; scope_name name;
            maximum_cardinality int4; dtd_identifier name = attnum::text; is_derived_reference_attribute varchar = 'NO'",
        from: &[
            RELATIONS,
            "JOIN pg_attribute ON attrelid = c.oid JOIN pg_type t ON t.oid = atttypid",
            TYPE_SCHEMA,
            "CROSS JOIN LATERAL (SELECT CASE typtype WHEN 'd' THEN typbasetype ELSE t.oid END,
                CASE typtype WHEN 'd' THEN typtypmod ELSE atttypmod END) u (base, modifier)
            LEFT JOIN pg_collation l ON l.oid = attcollation AND collname <> 'default'
            LEFT JOIN pg_namespace ln ON ln.oid = collnamespace
            WHERE relkind = 'c' AND (pg_has_role(relowner, 'USAGE') OR has_type_privilege(reltype, 'USAGE'))",
        ],
    },
    Derived {
        name: "user_defined_types",
        oid: 14_692,
        readers: Readers::Everyone,
        columns: "user_defined_type_catalog name = current_database(); user_defined_type_schema name = nspname;
            user_defined_type_name name = relname; user_defined_type_category varchar = 'STRUCTURED';
            is_instantiable varchar = 'YES'; is_final varchar; ordering_form varchar; ordering_category varchar;
            ordering_routine_catalog name; ordering_routine_schema name; ordering_routine_name name; reference_type varchar;
            data_type varchar; character_maximum_length int4; character_octet_length int4; character_set_catalog name;
            character_set_schema name; character_set_name name; collation_catalog name; collation_schema name;
            collation_name name; numeric_precision int4; numeric_precision_radix int4; numeric_scale int4;
            datetime_precision int4; interval_type varchar; interval_precision int4; source_dtd_identifier name;
            ref_dtd_identifier name",
        from: &[RELATIONS, "WHERE relkind = 'c' AND (pg_has_role(relowner, 'USAGE') OR has_type_privilege(reltype, 'USAGE'))"],
    },
    Derived {
        name: "element_types",
        oid: 14_080,
        readers: Readers::Everyone,
        columns: "object_catalog name = current_database(); object_schema name = o.schema; object_name name = o.name;
            object_type varchar = o.kind; collection_type_identifier name = o.place; data_type varchar = _pg_data_type(t.oid);
            character_maximum_length int4; character_octet_length int4; character_set_catalog name;
            character_set_schema name; character_set_name name;
            collation_catalog name = CASE WHEN o.collname IS NOT NULL THEN current_database() END;
            collation_schema name = o.collation_schema; collation_name name = o.collname;
            numeric_precision int4; numeric_precision_radix int4; numeric_scale int4;
            datetime_precision int4; interval_type varchar; interval_precision int4; udt_catalog name = current_database();
            udt_schema name = tn.nspname; udt_name name = t.typname; scope_catalog name; scope_schema name; scope_name name;
            maximum_cardinality int4; dtd_identifier name = 'a' || o.place",
        from: &[
            "(SELECT table_schema, table_name, 'TABLE', dtd_identifier, udt_schema, udt_name, collation_schema, collation_name
                FROM information_schema.columns WHERE domain_name IS NULL
            UNION ALL SELECT udt_schema, udt_name, 'USER-DEFINED TYPE', dtd_identifier, attribute_udt_schema, attribute_udt_name,
                collation_schema, collation_name FROM information_schema.attributes
            UNION ALL SELECT domain_schema, domain_name, 'DOMAIN', dtd_identifier, udt_schema, udt_name,
                collation_schema, collation_name FROM information_schema.domains
            UNION ALL SELECT specific_schema, specific_name, 'ROUTINE', dtd_identifier, udt_schema, udt_name, NULL, NULL
                FROM information_schema.parameters
            UNION ALL SELECT specific_schema, specific_name, 'ROUTINE', dtd_identifier, type_udt_schema, type_udt_name, NULL, NULL
                FROM information_schema.routines) o (schema, name, kind, place, type_schema, type_name, collation_schema, collname)
            JOIN pg_type whole ON whole.typname = o.type_name AND whole.typcategory = 'A' JOIN pg_type t ON t.oid = whole.typelem",
            TYPE_SCHEMA,
            "WHERE tn.nspname = o.type_schema",
        ],
    },
];
