//! The definitions of database objects. They are immutable: DDL replaces a definition whole.
//!
//! Expressions and queries are kept as SQL text and bound again when a plan is compiled.

use std::sync::Arc;

use cottle_storage::SegmentId;
use cottle_types::{EnumLabel, Oid, Type, Value};

use crate::Statistics;

#[derive(Clone, Debug, PartialEq)]
pub struct Schema {
    pub oid: Oid,
    pub name: String,
}

/// Anything that a query can read: a table, a view or a system view.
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
    pub checks: Vec<Check>,
}

#[derive(Clone, Debug)]
pub enum TableKind {
    /// Rows in a heap. A `system` table is part of the catalog: queries may read it but not write it.
    Stored { heap: SegmentId, temporary: bool, system: bool },
    /// `query` is bound with `search_path`, the schemas in force when the view was made. Its outputs take
    /// the names of the view's columns.
    View { query: String, search_path: Vec<Oid>, depends_on: Vec<Oid> },
    /// Rows that the server computes when they are read.
    Virtual,
}

#[derive(Clone, Debug)]
pub struct TableColumn {
    pub name: String,
    pub ty: Type,
    pub typmod: i32,
    pub not_null: bool,
    /// The expression for a write that gives no value.
    pub default: Option<String>,
    /// The value in records that were written before the column was added.
    pub missing: Value,
    pub generation: Generation,
    pub dropped: bool,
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
pub struct Check {
    pub name: String,
    pub expression: String,
}

impl TableColumn {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self {
            name: name.into(),
            ty,
            typmod: -1,
            not_null: false,
            default: None,
            missing: Value::Null,
            generation: Generation::None,
            dropped: false,
        }
    }
}

impl Table {
    /// The columns that were not dropped, with their positions.
    pub fn live_columns(&self) -> impl Iterator<Item = (usize, &TableColumn)> {
        self.columns.iter().enumerate().filter(|(_, column)| !column.dropped)
    }

    pub fn column_position(&self, name: &str) -> Option<usize> {
        self.live_columns().find(|(_, column)| column.name == name).map(|(position, _)| position)
    }

    pub fn heap(&self) -> Option<SegmentId> {
        match self.kind {
            TableKind::Stored { heap, .. } => Some(heap),
            _ => None,
        }
    }

    pub fn is_temporary(&self) -> bool {
        matches!(self.kind, TableKind::Stored { temporary: true, .. })
    }
}

/// A B-tree over a table. An entry's key is the encoded `keys`, then the `included` columns in ascending order.
#[derive(Clone, Debug)]
pub struct Index {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub table: Oid,
    pub tree: SegmentId,
    pub keys: Vec<IndexKey>,
    pub included: Vec<usize>,
    /// Only rows that satisfy this have entries.
    pub predicate: Option<String>,
    pub unique: bool,
    /// Whether a unique index takes two NULLs for equal.
    pub nulls_not_distinct: bool,
    /// The constraint of the same name that the index enforces.
    pub constraint: Option<IndexConstraint>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexConstraint {
    PrimaryKey,
    Unique,
}

#[derive(Clone, Debug, PartialEq)]
pub struct IndexKey {
    pub source: KeySource,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeySource {
    Column(usize),
    Expression(String),
}

#[derive(Clone, Debug)]
pub struct Sequence {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub ty: Type,
    /// The heap whose one record is the counter.
    pub heap: SegmentId,
    pub start: i64,
    pub increment: i64,
    pub minimum: i64,
    pub maximum: i64,
    pub cycle: bool,
    /// The table and column position with which it is dropped.
    pub owner: Option<(Oid, usize)>,
}

/// A type made by CREATE TYPE.
#[derive(Clone, Debug)]
pub struct UserType {
    pub oid: Oid,
    pub array_oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub shape: TypeShape,
}

#[derive(Clone, Debug)]
pub enum TypeShape {
    /// The labels in sort order.
    Enum(Arc<[EnumLabel]>),
    Composite(Vec<TableColumn>),
}

/// A table with all that the optimizer needs to know about it.
#[derive(Clone, Debug)]
pub struct Relation {
    pub table: Arc<Table>,
    pub indexes: Vec<Arc<Index>>,
    pub statistics: Option<Arc<Statistics>>,
}

impl Relation {
    pub fn primary_key(&self) -> Option<&Arc<Index>> {
        self.indexes.iter().find(|index| index.constraint == Some(IndexConstraint::PrimaryKey))
    }
}
