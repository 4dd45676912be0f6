//! Tables and views, with their columns and constraints.

use std::sync::Arc;

use cottle_storage::SegmentId;
use cottle_types::{Field, Oid, Type, Value};

use super::{Acl, BOOTSTRAP_ROLE, Index, Options, Sql, Trigger};
use crate::Statistics;

/// Anything that a query can read: a table, a view, a materialized view or a system view.
#[derive(Clone, Debug)]
pub struct Table {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub kind: TableKind,
    /// The composite type of its rows, and the array of that.
    pub row_type: Oid,
    pub row_array_type: Oid,
    /// In stored order, dropped ones included: a column's position is its field number in a record.
    pub columns: Vec<TableColumn>,
    /// In the order of their names, which is that in which they are tested.
    pub checks: Vec<Check>,
    /// `pg_class.reloptions`. A view's `check_option`, `security_barrier` and `security_invoker` are here.
    pub options: Options,
    pub unlogged: bool,
    pub replica_identity: ReplicaIdentity,
    pub owner: Oid,
    pub acl: Acl,
    pub comment: Option<String>,
}

#[derive(Clone, Debug)]
pub enum TableKind {
    /// Rows in a heap. A `system` table is part of the catalog: queries may read it but not write it.
    Stored { heap: SegmentId, temporary: bool, system: bool },
    /// The query's outputs take the names of the view's columns. `rule` is its OID in `pg_rewrite`.
    View { query: Sql, rule: Oid },
    /// A query's rows, as of the last refresh if it is `populated`.
    Materialized { heap: SegmentId, query: Sql, rule: Oid, populated: bool },
    /// Rows that the server computes when they are read.
    Virtual,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplicaIdentity {
    #[default]
    Default,
    Nothing,
    Full,
    Index {
        index: Oid,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckOption {
    Local,
    Cascaded,
}

#[derive(Clone, Debug)]
pub struct TableColumn {
    pub name: String,
    pub ty: Type,
    pub typmod: i32,
    /// Whether no row holds NULL.
    pub not_null: bool,
    /// With this but without `not_null`, the constraint is NOT VALID: it binds new rows only.
    pub not_null_constraint: Option<NotNull>,
    /// The expression for a write that gives no value.
    pub default: Option<Sql>,
    /// The default's OID in `pg_attrdef`, where an identity column has no entry.
    pub default_oid: Oid,
    /// The value in records that were written before the column was added.
    pub missing: Value,
    pub generation: Generation,
    /// A generated column that was declared VIRTUAL. It is stored all the same, which no query can tell.
    pub is_virtual: bool,
    /// Unless it has its type's own.
    pub collation: Option<Oid>,
    /// A collation that format 1 recorded by name. It is shown, but decides nothing, as it did not then.
    pub nominal_collation: Option<String>,
    pub dropped: bool,
    pub acl: Acl,
    pub comment: Option<String>,
}

/// Whether the database supplies a column's value, by the expression in its `default`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Generation {
    #[default]
    None,
    IdentityAlways,
    IdentityByDefault,
    /// Computed from the row's other columns at every write.
    Stored,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NotNull {
    pub oid: Oid,
    pub name: String,
    pub comment: Option<String>,
}

/// A CHECK constraint of a table or a domain.
#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub oid: Oid,
    pub name: String,
    pub expression: Sql,
    /// False for NOT VALID: rows from before it was added may break it.
    pub validated: bool,
    pub enforced: bool,
    pub no_inherit: bool,
    pub comment: Option<String>,
}

/// When a constraint is checked, unless SET CONSTRAINTS says otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Deferral {
    #[default]
    NotDeferrable,
    InitiallyImmediate,
    InitiallyDeferred,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReferentialAction {
    #[default]
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

#[derive(Clone, Debug)]
pub struct ForeignKey {
    pub oid: Oid,
    pub name: String,
    pub table: Oid,
    pub columns: Vec<usize>,
    pub parent: Oid,
    /// One for each of `columns`.
    pub parent_columns: Vec<usize>,
    /// The parent's unique index on those columns, in whatever order.
    pub index: Oid,
    pub match_full: bool,
    pub on_update: ReferentialAction,
    pub on_delete: ReferentialAction,
    /// The columns that ON DELETE SET NULL or SET DEFAULT lists. With none it sets them all.
    pub set_on_delete: Vec<usize>,
    pub deferral: Deferral,
    pub validated: bool,
    pub enforced: bool,
    /// DISABLE TRIGGER ALL on a table suspends what the key does about writes to that table.
    pub suspended_for_child: bool,
    pub suspended_for_parent: bool,
    pub comment: Option<String>,
}

impl Generation {
    pub fn is_identity(self) -> bool {
        matches!(self, Self::IdentityAlways | Self::IdentityByDefault)
    }
}

impl TableColumn {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self {
            name: name.into(),
            ty,
            typmod: -1,
            not_null: false,
            not_null_constraint: None,
            default: None,
            default_oid: Oid::INVALID,
            missing: Value::Null,
            generation: Generation::None,
            is_virtual: false,
            collation: None,
            nominal_collation: None,
            dropped: false,
            acl: None,
            comment: None,
        }
    }

    /// Whether a write may not give it NULL.
    pub fn rejects_null(&self) -> bool {
        self.not_null || self.not_null_constraint.is_some()
    }

    /// The collation that the catalogs show, unless that is its type's own.
    pub fn shown_collation(&self) -> Option<Oid> {
        crate::CollationDefinition::shown(self.collation, &self.nominal_collation)
    }

    pub fn field(&self) -> Field {
        Field { name: self.name.clone(), ty: self.ty, typmod: self.typmod, collation: self.collation }
    }
}

impl Table {
    /// One with no columns, which the bootstrap role owns. `oids` are its own, its row type's and that type's array's.
    pub fn new([oid, row_type, row_array_type]: [Oid; 3], schema: Oid, name: &str, kind: TableKind) -> Self {
        Self {
            oid,
            schema,
            name: name.into(),
            kind,
            row_type,
            row_array_type,
            columns: Vec::new(),
            checks: Vec::new(),
            options: Options::new(),
            unlogged: false,
            replica_identity: ReplicaIdentity::Default,
            owner: BOOTSTRAP_ROLE,
            acl: None,
            comment: None,
        }
    }

    /// The columns that were not dropped, with their positions.
    pub fn live_columns(&self) -> impl Iterator<Item = (usize, &TableColumn)> + Clone {
        self.columns.iter().enumerate().filter(|(_, column)| !column.dropped)
    }

    pub fn column_position(&self, name: &str) -> Option<usize> {
        self.live_columns().find(|(_, column)| column.name == name).map(|(position, _)| position)
    }

    pub fn heap(&self) -> Option<SegmentId> {
        match self.kind {
            TableKind::Stored { heap, .. } | TableKind::Materialized { heap, .. } => Some(heap),
            _ => None,
        }
    }

    /// What defines a view or a materialized view.
    pub fn query(&self) -> Option<&Sql> {
        match &self.kind {
            TableKind::View { query, .. } | TableKind::Materialized { query, .. } => Some(query),
            _ => None,
        }
    }

    /// The OID that its query has in `pg_rewrite`.
    pub fn rule(&self) -> Option<Oid> {
        match self.kind {
            TableKind::View { rule, .. } | TableKind::Materialized { rule, .. } => Some(rule),
            TableKind::Stored { .. } | TableKind::Virtual => None,
        }
    }

    pub fn is_view(&self) -> bool {
        matches!(self.kind, TableKind::View { .. })
    }

    pub fn is_temporary(&self) -> bool {
        matches!(self.kind, TableKind::Stored { temporary: true, .. })
    }

    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().find(|(known, _)| known == name).map(|(_, value)| &**value)
    }

    /// Whether a Boolean option is given and true.
    pub fn is_on(&self, option: &str) -> bool {
        self.option(option).and_then(cottle_types::parse_bool) == Some(true)
    }

    pub fn check_option(&self) -> Option<CheckOption> {
        self.option("check_option").map(|kind| if kind == "local" { CheckOption::Local } else { CheckOption::Cascaded })
    }
}

/// A table with all that hangs on it. Each list is in OID order, but the triggers are in that of their names.
#[derive(Clone, Debug)]
pub struct Relation {
    pub table: Arc<Table>,
    pub indexes: Vec<Arc<Index>>,
    /// The indexes that are not valid: writes maintain them, but no query reads them.
    pub unfinished_indexes: Vec<Arc<Index>>,
    pub foreign_keys: Vec<Arc<ForeignKey>>,
    /// The foreign keys whose parent it is.
    pub referenced_by: Vec<Arc<ForeignKey>>,
    pub triggers: Vec<Arc<Trigger>>,
    pub statistics: Option<Arc<Statistics>>,
}

impl Relation {
    pub fn bare(table: Arc<Table>) -> Self {
        Self {
            table,
            indexes: Vec::new(),
            unfinished_indexes: Vec::new(),
            foreign_keys: Vec::new(),
            referenced_by: Vec::new(),
            triggers: Vec::new(),
            statistics: None,
        }
    }

    pub fn all_indexes(&self) -> impl Iterator<Item = &Arc<Index>> + Clone {
        self.indexes.iter().chain(&self.unfinished_indexes)
    }

    /// The primary key, if it holds at every moment.
    pub fn primary_key(&self) -> Option<&Arc<Index>> {
        self.indexes.iter().find(|index| index.is_primary() && index.unique)
    }
}
