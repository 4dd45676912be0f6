//! The operator that changes a table.

use std::sync::Arc;

use cottle_catalog::{ForeignKey, Index, Relation, Table, TriggerEvent};
pub use cottle_types::clauses::MergeCase;

use crate::{ColumnId, Expr, Node, Rejoin};

/// Applies `action` for each input row, and yields a row for each stored row that it changed. It passes on the
/// input's columns and defines those of [`Target::row`] and [`Target::old_row`], with their TIDs; RETURNING is a
/// projection above it. It finishes its work however few of its rows are read.
#[derive(Clone, Debug)]
pub struct Write {
    pub input: Node,
    pub target: Target,
    pub action: Action,
    pub rejoin: Option<Box<Rejoin>>,
}

/// A table with all that a write must keep true of it. NOT NULL is in the table's definition.
#[derive(Clone, Debug)]
pub struct Target {
    pub table: Arc<Table>,
    /// The same with its triggers, and the foreign keys that refer to it. Only [`Action::Merge`] takes a view.
    pub relation: Arc<Relation>,
    /// By column position, the ids under which the expressions below name a row of the table. As output they are the
    /// row as written, and NULL after a delete.
    pub row: Vec<ColumnId>,
    /// As output, the row as it was before; NULL after an insert.
    pub old_row: Vec<ColumnId>,
    /// The addresses of those two rows, each NULL exactly where there is no such row. A view's mean nothing more.
    pub tid: ColumnId,
    pub old_tid: ColumnId,
    /// The positions of the columns that the statement gives values for, which an error may show to its user.
    pub supplied: Vec<usize>,
    /// Columns computed from the others, before the checks.
    pub generated: Vec<(usize, Expr)>,
    /// CHECK constraints by name, in the order to test them. FALSE is a violation; NULL is not.
    pub checks: Vec<(String, Expr)>,
    /// Every index of the table.
    pub indexes: Vec<IndexEntry>,
    pub parents: Vec<ParentKey>,
    /// The conditions of the views that it is written through, by their names. Each must be TRUE of a written row.
    pub view_checks: Vec<(String, Expr)>,
}

/// A foreign key, with the table and the index that it refers to.
#[derive(Clone, Debug)]
pub struct ParentKey {
    pub key: Arc<ForeignKey>,
    pub table: Arc<Table>,
    pub index: Arc<Index>,
    /// That of each of the index's keys.
    pub collations: Vec<cottle_types::Collation>,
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

/// What a write does to its table for each input row.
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
    Merge(Box<Merge>),
}

/// Gives each input row to the first arm that applies. The arms name the target's row by [`Target::old_row`].
#[derive(Clone, Debug)]
pub struct Merge {
    /// NULL unless the target has a row, and for a table that row's TID.
    pub found: Expr,
    /// NULL unless the source has a row.
    pub in_source: Expr,
    /// For a view, its row.
    pub old: Vec<Expr>,
    /// Whether a row that has changed meanwhile is still in the views that the target is named through.
    pub is_shown: Expr,
    /// Whether such a row still matches.
    pub recheck: Expr,
    pub arms: Vec<Arm>,
    /// As output, the keyword of what was done.
    pub taken: ColumnId,
}

/// One `WHEN` clause of a MERGE.
#[derive(Clone, Debug)]
pub struct Arm {
    pub case: MergeCase,
    pub condition: Option<Expr>,
    pub effect: Effect,
}

/// What an arm of a MERGE does with a row that it applies to.
#[derive(Clone, Debug)]
pub enum Effect {
    /// By column position.
    Insert(Vec<Expr>),
    Update(Vec<(usize, Expr)>),
    Delete,
    Nothing,
}

impl Effect {
    /// The event whose triggers it fires. DO NOTHING fires none.
    pub fn event(&self) -> Option<TriggerEvent> {
        match self {
            Effect::Insert(_) => Some(TriggerEvent::Insert),
            Effect::Update(_) => Some(TriggerEvent::Update),
            Effect::Delete => Some(TriggerEvent::Delete),
            Effect::Nothing => None,
        }
    }
}

impl Arm {
    /// Visits the arm's condition and the values that it writes.
    pub fn each_expr(&mut self, visit: &mut dyn FnMut(&mut Expr)) {
        self.condition.iter_mut().for_each(&mut *visit);
        match &mut self.effect {
            Effect::Insert(row) => row.iter_mut().for_each(visit),
            Effect::Update(assignments) => assignments.iter_mut().for_each(|(_, value)| visit(value)),
            Effect::Delete | Effect::Nothing => {}
        }
    }
}

impl Action {
    /// The events for which statement triggers fire, in order, and the columns that an update sets.
    pub fn events(&self) -> (Vec<TriggerEvent>, Vec<usize>) {
        use TriggerEvent::*;
        let positions =
            |assignments: &[(usize, Expr)]| assignments.iter().map(|(position, _)| *position).collect::<Vec<_>>();
        match self {
            Action::Insert { on_conflict: Some(OnConflict { update: Some(update), .. }), .. } => {
                (vec![Insert, Update], positions(&update.assignments))
            }
            Action::Insert { .. } => (vec![Insert], Vec::new()),
            Action::Update { assignments, .. } => {
                (vec![Update], assignments.iter().map(|(position, _)| *position).collect())
            }
            Action::Delete { .. } => (vec![Delete], Vec::new()),
            Action::Merge(merge) => {
                let events = [Insert, Update, Delete]
                    .into_iter()
                    .filter(|event| merge.arms.iter().any(|arm| arm.effect.event() == Some(*event)));
                let assigned = merge
                    .arms
                    .iter()
                    .flat_map(|arm| if let Effect::Update(list) = &arm.effect { positions(list) } else { Vec::new() });
                (events.collect(), assigned.collect())
            }
        }
    }
}

/// What an INSERT does with a row whose unique key is taken.
#[derive(Clone, Debug)]
pub struct OnConflict {
    /// The unique indexes whose conflicts this clause handles.
    pub arbiters: Vec<ArbiterIndex>,
    /// `None` is DO NOTHING.
    pub update: Option<ConflictUpdate>,
}

/// A unique index that the target of ON CONFLICT matches.
#[derive(Clone, Debug)]
pub struct ArbiterIndex {
    /// Its place in [`Target::indexes`].
    pub index: usize,
    /// If the target has parameters, what their values must satisfy for it to match.
    pub condition: Option<Expr>,
}

impl ArbiterIndex {
    /// An index that matches whatever values the parameters have.
    pub fn always(index: usize) -> Self {
        Self { index, condition: None }
    }

    /// The error for a target that matches no index.
    pub fn none_matches() -> cottle_types::Error {
        cottle_types::error!(
            INVALID_COLUMN_REFERENCE,
            "there is no unique constraint matching the ON CONFLICT specification"
        )
    }
}

/// The expressions name the stored row by [`Target::old_row`], and the row proposed (`excluded`) by [`Target::row`].
#[derive(Clone, Debug)]
pub struct ConflictUpdate {
    pub assignments: Vec<(usize, Expr)>,
    pub predicate: Option<Expr>,
}
