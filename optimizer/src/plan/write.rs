//! The operator that changes a table.

use std::sync::Arc;

use cottle_catalog::{Index, Table};

use super::{ColumnId, Expr, Node};

/// Applies `action` for each input row, and yields a row for each stored row that it changed. It passes on the
/// input's columns and defines those of [`Target::row`] and [`Target::old_row`]; RETURNING is a projection above it.
/// It finishes its work however few of its rows are read.
#[derive(Clone, Debug)]
pub struct Write {
    pub input: Node,
    pub target: Target,
    pub action: Action,
}

/// A table with all that a write must keep true of it. NOT NULL is in the table's definition.
#[derive(Clone, Debug)]
pub struct Target {
    pub table: Arc<Table>,
    /// By column position, the ids under which the expressions below name a row of the table. As output they are the
    /// row as written, and NULL after a delete.
    pub row: Vec<ColumnId>,
    /// As output, the row as it was before; NULL after an insert.
    pub old_row: Vec<ColumnId>,
    /// Columns computed from the others, before the checks.
    pub generated: Vec<(usize, Expr)>,
    /// CHECK constraints by name, in the order to test them. FALSE is a violation; NULL is not.
    pub checks: Vec<(String, Expr)>,
    /// Every index of the table.
    pub indexes: Vec<IndexEntry>,
}

/// How to make an index's entry for a row.
#[derive(Clone, Debug)]
pub struct IndexEntry {
    pub index: Arc<Index>,
    /// One for each key, then one for each included column.
    pub values: Vec<Expr>,
    /// A row has an entry only if this is TRUE.
    pub predicate: Option<Expr>,
    /// The positions of the columns that `values` and `predicate` use.
    pub columns: Vec<usize>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Insert {
        /// By column position, the input column that holds the value, already of the column's type.
        values: Vec<ColumnId>,
        on_conflict: Option<OnConflict>,
    },
    /// A stored row that the input names twice is changed once.
    Update {
        tid: ColumnId,
        /// Column positions, with the input columns that hold their new values.
        assignments: Vec<(usize, ColumnId)>,
    },
    Delete {
        tid: ColumnId,
    },
}

#[derive(Clone, Debug)]
pub struct OnConflict {
    /// The unique indexes whose conflicts this clause handles, as indexes into [`Target::indexes`].
    pub arbiters: Vec<usize>,
    /// `None` is DO NOTHING.
    pub update: Option<ConflictUpdate>,
}

/// The expressions name the stored row by [`Target::old_row`], and the row proposed (`excluded`) by [`Target::row`].
#[derive(Clone, Debug)]
pub struct ConflictUpdate {
    pub assignments: Vec<(usize, Expr)>,
    pub predicate: Option<Expr>,
}
