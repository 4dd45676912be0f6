//! The fields of each definition in its stored form. [`stored!`](crate::stored) says how to add one.

use cottle_types::{CastContext, EnumLabel, Volatility};

use crate::*;

stored!(enum Object {
    0 => Schema(it), 1 => Table(it), 2 => Index(it), 3 => Sequence(it), 4 => Type(it), 5 => Routine(it),
    6 => ForeignKey(it), 7 => Trigger(it), 8 => Extension(it), 9 => Operator(it), 10 => Cast(it),
    11 => OperatorClass(it), 12 => Collation(it),
});

stored! { Schema { oid, name, owner, acl, comment } }
stored! {
    Extension { oid, schema, name, version, owner, comment } tagged {
        1 => Needed formerly_built_in = Vec::new(),
        2 => Needed is_implied = false,
    }
}
stored! { Operator { oid, schema, name, left, right, function, extension, owner, comment } }
stored! {
    Cast { oid, name, from, to, context, function, extension, comment } tagged { 1 => Needed is_internal = false }
}
stored!(enum CastContext { 0 => Implicit, 1 => Assignment, 2 => Explicit });
stored! { OperatorClass { oid, schema, name, method, input, is_default, extension, owner, comment } }
stored! { CollationDefinition { oid, schema, name, locale, is_deterministic, version, owner, comment } }
stored! {
    Locale { collate, ctype, builtin } tagged {
        1 => Needed icu = None,
        2 => Needed decides_letters = false,
    }
}
stored! { AclItem { grantee, grantor, privileges, grantable } }
stored! {
    Sequence {
        oid, schema, name, ty, heap, start, increment, minimum, maximum, cache, cycle, owned_by, is_identity, unlogged,
        owner, acl, comment
    }
}

stored! {
    Sql { text, objects, routines, columns, constants, uses } tagged {
        1 => Needed routine_name = None,
        2 => Needed heeds_collations = false,
    }
}
stored! { PinnedName { schema, name, oid } }
stored! { PinnedConstant { ty, text, value } tagged { 1 => Needed typmod = None } }
stored! { Reference { object, column } }

stored! {
    Table {
        oid, schema, name, kind, row_type, row_array_type, columns, checks, options, unlogged, replica_identity, owner,
        acl, comment
    }
}
stored!(enum TableKind {
    0 => Stored { heap, temporary, system }, 1 => View { query, rule },
    2 => Materialized { heap, query, rule, populated }, 3 => Virtual,
});
stored!(enum ReplicaIdentity { 0 => Default, 1 => Nothing, 2 => Full, 3 => Index { index } });
stored! {
    TableColumn {
        name, ty, typmod, not_null, not_null_constraint, default, default_oid, missing, generation, is_virtual,
        nominal_collation, dropped, acl, comment
    } tagged { 1 => Needed collation = None }
}
stored!(enum Generation { 0 => None, 1 => IdentityAlways, 2 => IdentityByDefault, 3 => Stored });
stored! { NotNull { oid, name, comment } }
stored! { Check { oid, name, expression, validated, enforced, no_inherit, comment } }
stored!(enum Deferral { 0 => NotDeferrable, 1 => InitiallyImmediate, 2 => InitiallyDeferred });
stored!(enum ReferentialAction { 0 => NoAction, 1 => Restrict, 2 => Cascade, 3 => SetNull, 4 => SetDefault });
stored! {
    ForeignKey {
        oid, name, table, columns, parent, parent_columns, index, match_full, on_update, on_delete, set_on_delete,
        deferral, validated, enforced, suspended_for_child, suspended_for_parent, comment
    }
}

stored! {
    Index {
        oid, schema, name, table, tree, keys, included, predicate, unique, nulls_not_distinct, constraint, method,
        unfinished, clustered, options, comment
    }
}
stored! { IndexConstraint { oid, primary, deferral, comment } }
stored! {
    IndexKey { source, descending, nulls_first, operator_class, nominal_collation } tagged {
        1 => Needed defined_class = None,
        2 => Needed collation = None,
        3 => Needed collator_version = None,
    }
}
stored!(enum KeySource { 0 => Column(it), 1 => Expression(it) });

stored! {
    UserType { oid, array_oid, relation_oid, schema, name, shape, owner, acl, comment } tagged {
        1 => Needed extension = None,
    }
}
stored!(enum TypeShape {
    0 => Enum(it), 1 => Composite(it), 2 => Domain(it), 3 => Base(it), 4 => Range(it), 5 => Multirange(it),
});
stored! { RangeDefinition { subtype, multirange, operator_class, defined_class, collation, difference } }
stored! { EnumLabel { oid, order, name } }
stored! { Domain { base, typmod, not_null, default, checks, nominal_collation } tagged { 1 => Needed collation = None } }

stored! {
    Routine {
        oid, schema, name, is_procedure, parameters, result, returns_set, language, body, volatility, strict,
        security_definer, leakproof, parallel, cost, rows, settings, extension, owner, acl, comment
    }
}
stored! { Parameter { name, mode, ty, default } }
stored!(enum ParameterMode { 0 => In, 1 => Out, 2 => InOut, 3 => Variadic, 4 => Table });
stored!(enum Language { 0 => Sql, 1 => PlPgSql, 2 => Native });
stored!(enum RoutineBody { 0 => Source { text }, 1 => Atomic { statements }, 2 => Return { query } });
stored!(enum Volatility { 0 => Immutable, 1 => Stable, 2 => Volatile });
stored!(enum Parallel { 0 => Unsafe, 1 => Restricted, 2 => Safe });

stored! {
    Trigger {
        oid, name, table, timing, events, columns, for_each_row, condition, function, arguments, old_table, new_table,
        constraint, referenced, deferral, firing, comment
    }
}
stored!(enum Timing { 0 => Before, 1 => After, 2 => InsteadOf });
stored!(enum TriggerEvent { 0 => Insert, 1 => Delete, 2 => Update, 3 => Truncate });
stored!(enum Firing { 0 => Origin, 1 => Replica, 2 => Always, 3 => Disabled });

stored! { Statistics { table, rows, columns, combinations } }
stored! { ColumnStatistics { null_fraction, average_width, distinct, common, histogram, correlation } }
