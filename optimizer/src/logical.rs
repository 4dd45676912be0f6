//! The bound statement: relational operators that say what to compute, not how.
//!
//! Columns are named as in the physical plan. An operator passes on all of its input's columns unless it groups
//! or combines, and nothing is pruned until a plan is chosen.

use std::sync::Arc;

use cottle_catalog::{IndexKey, KeySource, Relation};

use crate::plan::column_set::ColumnSet;
use crate::plan::*;

#[derive(Clone, Debug)]
pub(crate) enum Logical {
    Get(Box<Get>),
    Values {
        columns: Vec<ColumnId>,
        rows: Vec<Vec<Expr>>,
    },
    External {
        columns: Vec<ColumnId>,
    },
    /// `depends` stands for the outer references of the table's definition: the scan gives other rows when they change.
    CommonScan {
        table: CommonId,
        name: String,
        columns: Vec<ColumnId>,
        depends: Vec<Expr>,
    },
    /// An operator with one input.
    Apply(Box<Logical>, Box<Step>),
    /// The right side may refer to the left side's columns. The kind is inner, left, full, semi or anti.
    Join {
        kind: JoinKind,
        left: Box<Logical>,
        right: Box<Logical>,
        on: Vec<Expr>,
    },
    /// `columns` names the operands' outputs by position.
    Combine {
        how: Combination,
        columns: Vec<ColumnId>,
        operands: Vec<Subtree>,
    },
    With {
        table: CommonId,
        name: String,
        definition: Box<Subtree>,
        writes: bool,
        input: Box<Logical>,
    },
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Filter(Vec<Expr>),
    Project(Vec<(ColumnId, Expr)>),
    Expand {
        calls: Vec<SetCall>,
        ordinality: Option<ColumnId>,
    },
    Aggregate(Grouping),
    Window {
        partition_by: Vec<ColumnId>,
        order_by: Vec<SortKey>,
        calls: Vec<WindowCall>,
    },
    /// The edge of a view whose hidden rows no other expression may see, unless it can tell nothing of them.
    Barrier,
    Sort(Vec<SortKey>),
    /// DISTINCT ON, above a sort.
    Unique(Vec<ColumnId>),
    Limit {
        count: Option<Expr>,
        offset: Option<Expr>,
        ties: crate::plan::Ties,
    },
    LockRows(Vec<RowLock>),
    Write(Target, Action),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Grouping {
    pub keys: Vec<(ColumnId, Expr)>,
    pub calls: Vec<AggregateCall>,
    pub sets: Option<GroupingSets>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Combination {
    Append,
    Intersect {
        all: bool,
    },
    Except {
        all: bool,
    },
    /// The operands are the initial query and the step.
    Recursive {
        table: CommonId,
        distinct: bool,
    },
}

/// A query with its result columns, no two alike.
#[derive(Clone, Debug)]
pub(crate) struct Subtree {
    pub root: Logical,
    pub output: Vec<ColumnId>,
}

/// A stored or virtual table.
#[derive(Clone, Debug)]
pub(crate) struct Get {
    pub relation: Arc<Relation>,
    pub alias: String,
    /// The table's columns have consecutive ids from here, and the TID has the next.
    pub first: ColumnId,
    pub recheck: bool,
    /// The indexes that have an expression or a predicate, bound to these columns.
    pub computed_indexes: Vec<IndexEntry>,
}

impl Get {
    pub fn column(&self, position: usize) -> ColumnId {
        ColumnId(self.first.0 + position as u32)
    }

    pub fn tid(&self) -> ColumnId {
        self.column(self.relation.table.columns.len())
    }

    /// All of its columns, the TID too.
    pub fn columns(&self) -> impl Iterator<Item = ColumnId> + use<> {
        (self.first.0..=self.tid().0).map(ColumnId)
    }
}

impl Logical {
    /// One row of no columns.
    pub fn unit() -> Logical {
        Logical::Values { columns: Vec::new(), rows: vec![Vec::new()] }
    }

    pub fn is_unit(&self) -> bool {
        matches!(self, Logical::Values { columns, rows } if columns.is_empty() && rows.len() == 1)
    }

    pub fn take(&mut self) -> Logical {
        std::mem::replace(self, Logical::External { columns: Vec::new() })
    }

    pub fn then(self, step: Step) -> Logical {
        Logical::Apply(Box::new(self), Box::new(step))
    }

    pub fn filter(self, predicates: Vec<Expr>) -> Logical {
        if predicates.is_empty() { self } else { self.then(Step::Filter(predicates)) }
    }

    pub fn project(self, columns: Vec<(ColumnId, Expr)>) -> Logical {
        if columns.is_empty() { self } else { self.then(Step::Project(columns)) }
    }

    pub fn join(self, kind: JoinKind, right: Logical, on: Vec<Expr>) -> Logical {
        Logical::Join { kind, left: Box::new(self), right: Box::new(right), on }
    }

    /// The columns that an operator above it can use.
    pub fn columns(&self) -> ColumnSet {
        let mut columns = ColumnSet::default();
        self.add_columns(&mut columns);
        columns
    }

    fn add_columns(&self, set: &mut ColumnSet) {
        self.add_defined(set);
        match self {
            Logical::Apply(_, step) if matches!(**step, Step::Aggregate(_)) => {}
            Logical::Apply(input, _) | Logical::With { input, .. } => input.add_columns(set),
            Logical::Join { left, right, .. } => [left, right].iter().for_each(|side| side.add_columns(set)),
            _ => {}
        }
    }

    fn add_defined(&self, set: &mut ColumnSet) {
        match self {
            Logical::Get(get) => set.extend(get.columns()),
            Logical::Values { columns, .. }
            | Logical::External { columns }
            | Logical::CommonScan { columns, .. }
            | Logical::Combine { columns, .. } => set.extend(columns.iter().copied()),
            Logical::Apply(_, step) => step.add_defined(set),
            Logical::Join { .. } | Logical::With { .. } => {}
        }
    }

    pub fn each_input(&mut self, visit: &mut dyn FnMut(&mut Logical)) {
        match self {
            Logical::Apply(input, _) => visit(input),
            Logical::Join { left, right, .. } => [left, right].into_iter().for_each(|side| visit(side)),
            Logical::Combine { operands, .. } => operands.iter_mut().for_each(|operand| visit(&mut operand.root)),
            Logical::With { definition, input, .. } => [&mut definition.root, input].into_iter().for_each(visit),
            _ => {}
        }
    }

    /// Visits the operator's own expressions.
    fn each_expr(&mut self, visit: &mut dyn FnMut(&mut Expr)) {
        match self {
            Logical::Values { rows, .. } => rows.iter_mut().flatten().for_each(visit),
            Logical::CommonScan { depends: list, .. } | Logical::Join { on: list, .. } => {
                list.iter_mut().for_each(visit)
            }
            Logical::Apply(_, step) => step.each_expr(visit),
            _ => {}
        }
    }

    /// The stored rows that each of its rows stands for: those that it locks, or that of the only table it reads.
    pub fn addresses(&self) -> Vec<(cottle_types::Oid, ColumnId)> {
        match self {
            Logical::Get(get) if get.relation.table.heap().is_some() => vec![(get.relation.table.oid, get.tid())],
            Logical::With { input, .. } => input.addresses(),
            Logical::Apply(input, step) => match &**step {
                Step::LockRows(locks) => locks.iter().map(|lock| (lock.table.oid, lock.tid)).collect(),
                Step::Filter(_) | Step::Project(_) | Step::Sort(_) | Step::Limit { .. } => input.addresses(),
                _ => Vec::new(),
            },
            _ => Vec::new(),
        }
    }

    /// Whether no two of its rows are equal in all the `fixed` columns.
    pub fn has_one_row_for(&self, mut fixed: ColumnSet) -> bool {
        match self {
            Logical::Get(get) => {
                let is_fixed =
                    |key: &IndexKey| matches!(key.source, KeySource::Column(at) if fixed.contains(get.column(at)));
                let mut unique = get.relation.indexes.iter().filter(|index| crate::choose::is_always_unique(index));
                unique.any(|index| index.keys.iter().all(is_fixed))
            }
            Logical::Apply(input, step) => match &**step {
                Step::Aggregate(Grouping { keys, sets: None, .. }) => keys.iter().all(|key| fixed.contains(key.0)),
                Step::Unique(keys) => keys.iter().all(|key| fixed.contains(*key)),
                Step::Project(columns) => {
                    let renamed = columns.iter().filter(|(column, _)| fixed.contains(*column));
                    let sources: Vec<ColumnId> = renamed.filter_map(|(_, expr)| expr.as_column()).collect();
                    fixed.extend(sources);
                    input.has_one_row_for(fixed)
                }
                _ => false,
            },
            _ => false,
        }
    }

    /// The columns of tables whose unique key is among `keys`, the keys themselves aside.
    pub fn add_determined(&self, keys: &ColumnSet, determined: &mut ColumnSet) {
        match self {
            Logical::Get(get) => {
                let is_given = |key: &IndexKey| matches!(key.source, KeySource::Column(at) if keys.contains(get.column(at)) && get.relation.table.columns[at].not_null);
                let mut unique = get.relation.indexes.iter().filter(|index| crate::choose::is_always_unique(index));
                if let Some(index) = unique.find(|index| index.keys.iter().all(is_given)) {
                    let is_key = |at: &usize| index.keys.iter().any(|key| key.source == KeySource::Column(*at));
                    determined.extend(
                        (0..get.relation.table.columns.len()).filter(|at| !is_key(at)).map(|at| get.column(at)),
                    );
                }
            }
            Logical::Apply(input, step) if matches!(**step, Step::Filter(_) | Step::Project(_)) => {
                input.add_determined(keys, determined)
            }
            Logical::Join { left, right, .. } => {
                [left, right].iter().for_each(|side| side.add_determined(keys, determined))
            }
            _ => {}
        }
    }

    /// Whether a column is a table's NOT NULL column that no outer join pads.
    pub fn is_never_null(&self, column: ColumnId) -> bool {
        match self {
            Logical::Get(get) => {
                let position = column.0.checked_sub(get.first.0);
                position.and_then(|at| get.relation.table.columns.get(at as usize)).is_some_and(|own| own.not_null)
            }
            Logical::Apply(input, step) if matches!(**step, Step::Filter(_) | Step::Project(_)) => {
                input.is_never_null(column)
            }
            Logical::Join { kind: JoinKind::Inner, left, right, .. } => {
                left.is_never_null(column) || right.is_never_null(column)
            }
            Logical::Join { kind: JoinKind::Left, left, .. } => left.is_never_null(column),
            _ => false,
        }
    }

    /// Whether it scans a common table, subqueries aside.
    pub fn reads(&mut self, common: CommonId) -> bool {
        let mut found = matches!(self, Logical::CommonScan { table, .. } if *table == common);
        self.each_input(&mut |input| found = found || input.reads(common));
        found
    }

    /// The outer references anywhere within it.
    pub fn free_columns(&mut self) -> ColumnSet {
        fn gather(logical: &mut Logical, used: &mut ColumnSet, defined: &mut ColumnSet) {
            logical.add_defined(defined);
            logical.each_expr(&mut |expr| expr.add_columns(used));
            logical.each_input(&mut |input| gather(input, used, defined));
        }
        let (mut used, mut defined) = Default::default();
        gather(self, &mut used, &mut defined);
        used.subtract(&defined);
        used
    }

    /// Replaces outer references by their definitions.
    pub fn substitute(&mut self, definitions: &[(ColumnId, Expr)]) {
        self.each_expr(&mut |expr| expr.substitute(definitions));
        self.each_input(&mut |input| input.substitute(definitions));
    }

    /// Whether running it twice may give different rows, or has an effect.
    pub fn is_volatile(&mut self) -> bool {
        let mut found = matches!(self, Logical::Apply(_, step) if step.has_effects());
        self.each_expr(&mut |expr| found = found || expr.is_volatile());
        self.each_input(&mut |input| found = found || input.is_volatile());
        found
    }
}

impl Step {
    fn has_effects(&self) -> bool {
        match self {
            Step::Expand { calls, .. } => {
                calls.iter().any(|call| call.function.volatility == cottle_types::Volatility::Volatile)
            }
            _ => matches!(self, Step::LockRows(_) | Step::Write(..)),
        }
    }

    pub fn add_defined(&self, set: &mut ColumnSet) {
        match self {
            Step::Project(columns) => set.extend(columns.iter().map(|(column, _)| *column)),
            Step::Expand { calls, ordinality } => {
                set.extend(calls.iter().flat_map(|call| &call.columns).chain(ordinality).copied());
            }
            Step::Aggregate(Grouping { keys, calls, sets }) => {
                set.extend(keys.iter().map(|(column, _)| *column).chain(calls.iter().map(|call| call.column)));
                set.extend(sets.as_ref().map(|sets| sets.set_number));
            }
            Step::Window { calls, .. } => set.extend(calls.iter().map(|call| call.column)),
            Step::Write(target, action) => {
                set.extend(target.row.iter().chain(&target.old_row).copied().chain([target.tid, target.old_tid]));
                set.extend(if let Action::Merge(merge) = action { Some(merge.taken) } else { None });
            }
            _ => {}
        }
    }

    pub fn each_expr(&mut self, visit: &mut dyn FnMut(&mut Expr)) {
        match self {
            Step::Filter(predicates) => predicates.iter_mut().for_each(visit),
            Step::Project(columns) => columns.iter_mut().for_each(|(_, expr)| visit(expr)),
            Step::Expand { calls, .. } => calls.iter_mut().flat_map(|call| &mut call.arguments).for_each(visit),
            Step::Aggregate(Grouping { keys, calls, .. }) => {
                keys.iter_mut().for_each(|(_, expr)| visit(expr));
                calls.iter_mut().for_each(|call| call.each_expr(visit));
            }
            Step::Window { calls, .. } => calls.iter_mut().for_each(|call| call.each_expr(visit)),
            Step::Limit { count, offset, .. } => count.iter_mut().chain(offset).for_each(visit),
            Step::Write(target, action) => each_write_expr(target, action, visit),
            Step::Barrier | Step::Sort(_) | Step::Unique(_) | Step::LockRows(_) => {}
        }
    }
}

impl Grouping {
    /// The keys by which all of its groups are formed.
    pub fn keys_of_every_set(&self) -> Vec<(ColumnId, Expr)> {
        let is_shared = |key: &usize| self.sets.iter().flat_map(|it| &it.sets).all(|set| set.contains(key));
        (0..self.keys.len()).filter(is_shared).map(|key| self.keys[key].clone()).collect()
    }
}
