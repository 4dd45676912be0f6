//! Whether two clauses hold the same expression, as GROUP BY, DISTINCT and ORDER BY need to know.
//!
//! Each copy of a subquery is bound to columns of its own, so two are the same if they differ only in those. A walk
//! over both pairs the columns where they are defined, and every use must then keep to the pairs.

use std::mem::discriminant;

use cottle_parser::syntax::{Frame, FrameBound};
use cottle_types::{KeyOrder, check_stack};
use hashbrown::HashMap;

use super::Binder;
use crate::logical::{Combination, Grouping, Logical, Step, Subtree};
use crate::plan::*;

/// A comparison under way.
struct Pairing<'s> {
    subqueries: &'s [Subtree],
    /// For each column and common table that the first expression defines, its counterpart in the second.
    columns: HashMap<ColumnId, ColumnId>,
    tables: Vec<(CommonId, CommonId)>,
}

impl Binder<'_> {
    fn pairing(&self) -> Pairing<'_> {
        Pairing { subqueries: &self.context.subqueries, columns: HashMap::new(), tables: Vec::new() }
    }

    pub(crate) fn is_same(&self, this: &Expr, that: &Expr) -> bool {
        this == that || (this.has_subquery() && self.pairing().expr(this, that))
    }

    /// The same, though their types may differ in name.
    pub(super) fn is_same_key(&self, this: &Expr, that: &Expr) -> bool {
        this.is_same_key(that) || (this.has_subquery() && self.pairing().expr(this.unlabelled(), that.unlabelled()))
    }

    pub(super) fn are_same(&self, these: &[Expr], those: &[Expr]) -> bool {
        self.pairing().exprs(these, those)
    }

    pub(super) fn is_same_order(&self, these: &[(Expr, KeyOrder)], those: &[(Expr, KeyOrder)]) -> bool {
        self.pairing().order(these, those)
    }

    pub(super) fn is_same_aggregate(&self, this: &AggregateCall, that: &AggregateCall) -> bool {
        self.pairing().aggregate(this, that)
    }

    pub(super) fn is_same_window_call(&self, this: &WindowCall, that: &WindowCall) -> bool {
        self.pairing().window_call(this, that)
    }
}

impl Pairing<'_> {
    fn each<T>(&mut self, these: &[T], those: &[T], mut same: impl FnMut(&mut Self, &T, &T) -> bool) -> bool {
        these.len() == those.len() && these.iter().zip(those).all(|(this, that)| same(self, this, that))
    }

    fn define(&mut self, this: &ColumnId, that: &ColumnId) -> bool {
        self.columns.insert(*this, *that);
        true
    }

    fn define_all(&mut self, these: &[ColumnId], those: &[ColumnId]) -> bool {
        self.each(these, those, Self::define)
    }

    fn column(&mut self, this: &ColumnId, that: &ColumnId) -> bool {
        self.columns.get(this).unwrap_or(this) == that
    }

    fn columns(&mut self, these: &[ColumnId], those: &[ColumnId]) -> bool {
        self.each(these, those, Self::column)
    }

    fn exprs(&mut self, these: &[Expr], those: &[Expr]) -> bool {
        self.each(these, those, Self::expr)
    }

    fn optional(&mut self, this: &Option<Expr>, that: &Option<Expr>) -> bool {
        self.exprs(this.as_slice(), that.as_slice())
    }

    fn computed(&mut self, these: &[(ColumnId, Expr)], those: &[(ColumnId, Expr)]) -> bool {
        self.each(these, those, |pairing, this, that| {
            pairing.expr(&this.1, &that.1) && pairing.define(&this.0, &that.0)
        })
    }

    fn order(&mut self, these: &[(Expr, KeyOrder)], those: &[(Expr, KeyOrder)]) -> bool {
        self.each(these, those, |pairing, this, that| this.1 == that.1 && pairing.expr(&this.0, &that.0))
    }

    fn sort_keys(&mut self, these: &[SortKey], those: &[SortKey]) -> bool {
        self.each(these, those, |pairing, this, that| {
            this.order == that.order && pairing.column(&this.column, &that.column)
        })
    }

    fn expr(&mut self, this: &Expr, that: &Expr) -> bool {
        use ExprKind::*;
        if (this.ty, this.typmod) != (that.ty, that.typmod) || check_stack().is_err() {
            return false;
        }
        match (&this.kind, &that.kind) {
            (Column(this), Column(that)) => self.column(this, that),
            (Call(function, these), Call(other, those)) => function == other && self.exprs(these, those),
            (Compare(op, these), Compare(other, those)) => op == other && self.exprs(&these[..], &those[..]),
            (NotDistinct(these), NotDistinct(those)) | (InArray(these), InArray(those)) => {
                self.exprs(&these[..], &those[..])
            }
            (And(these), And(those)) | (Or(these), Or(those)) | (Coalesce(these), Coalesce(those)) => {
                self.exprs(these, those)
            }
            (Relabel(this), Relabel(that))
            | (Not(this), Not(that))
            | (IsNull(this), IsNull(that))
            | (IsTrue(this), IsTrue(that)) => self.expr(this, that),
            (Case(these, this), Case(those, that)) => {
                self.each(these, those, |pairing, this, that| {
                    pairing.expr(&this.0, &that.0) && pairing.expr(&this.1, &that.1)
                }) && self.expr(this, that)
            }
            (InList(this, these), InList(that, those)) => self.expr(this, that) && self.exprs(these, those),
            (Let { column, value, body }, Let { column: other, value: other_value, body: other_body })
            | (
                AnyElement { element: column, array: value, test: body },
                AnyElement { element: other, array: other_value, test: other_body },
            ) => self.expr(value, other_value) && self.define(column, other) && self.expr(body, other_body),
            (Subquery(this), Subquery(that)) => self.subquery(this, that),
            (this, that) => this == that,
        }
    }

    fn subquery(&mut self, this: &Subquery, that: &Subquery) -> bool {
        let (subqueries, kinds) = (self.subqueries, (&this.kind, &that.kind));
        // An outer reference is compared by its argument, which may have been replaced since, as by a group's key.
        let outer = self.columns.clone();
        let is_same = discriminant(kinds.0) == discriminant(kinds.1)
            && self.computed(&this.arguments, &that.arguments)
            && self.subtree(&subqueries[this.plan.0], &subqueries[that.plan.0])
            && match kinds {
                (SubqueryKind::Any(this), SubqueryKind::Any(that)) => self.expr(this, that),
                _ => true,
            };
        self.columns = outer;
        is_same
            && match kinds {
                (SubqueryKind::In(these), SubqueryKind::In(those)) => self.exprs(these, those),
                _ => true,
            }
    }

    fn subtree(&mut self, this: &Subtree, that: &Subtree) -> bool {
        self.logical(&this.root, &that.root) && self.columns(&this.output, &that.output)
    }

    fn logical(&mut self, this: &Logical, that: &Logical) -> bool {
        use Logical::*;
        if check_stack().is_err() {
            return false;
        }
        match (this, that) {
            (Get(this), Get(that)) => {
                this.relation.table.oid == that.relation.table.oid
                    && this.columns().zip(that.columns()).all(|(this, that)| self.define(&this, &that))
            }
            (Values { columns, rows }, Values { columns: others, rows: other_rows }) => {
                self.each(rows, other_rows, |pairing, these, those| pairing.exprs(these, those))
                    && self.define_all(columns, others)
            }
            (CommonScan { table, columns, .. }, CommonScan { table: other, columns: others, .. }) => {
                (table == other || self.tables.contains(&(*table, *other))) && self.define_all(columns, others)
            }
            (Apply(input, step), Apply(other_input, other_step)) => {
                self.logical(input, other_input) && self.step(step, other_step)
            }
            (
                Join { kind, left, right, on },
                Join { kind: other, left: other_left, right: other_right, on: other_on },
            ) => {
                kind == other
                    && self.logical(left, other_left)
                    && self.logical(right, other_right)
                    && self.exprs(on, other_on)
            }
            (Combine { how, columns, operands }, Combine { how: other, columns: others, operands: other_operands }) => {
                self.combination(*how, *other)
                    && self.each(operands, other_operands, Self::subtree)
                    && self.define_all(columns, others)
            }
            (
                With { table, definition, input, .. },
                With { table: other, definition: other_definition, input: other_input, .. },
            ) => {
                self.tables.push((*table, *other));
                self.subtree(definition, other_definition) && self.logical(input, other_input)
            }
            (Get(_) | Values { .. } | External { .. } | CommonScan { .. } | Apply(..), _)
            | (Join { .. } | Combine { .. } | With { .. }, _) => false,
        }
    }

    fn combination(&mut self, this: Combination, that: Combination) -> bool {
        let (Combination::Recursive { table, distinct }, Combination::Recursive { table: other, distinct: also }) =
            (this, that)
        else {
            return this == that;
        };
        self.tables.push((table, other));
        distinct == also
    }

    fn step(&mut self, this: &Step, that: &Step) -> bool {
        use Step::*;
        match (this, that) {
            (Filter(these), Filter(those)) => self.exprs(these, those),
            (Project(these), Project(those)) => self.computed(these, those),
            (Expand { calls, ordinality }, Expand { calls: others, ordinality: other }) => {
                self.each(calls, others, Self::set_call) && self.define_all(ordinality.as_slice(), other.as_slice())
            }
            (Aggregate(this), Aggregate(that)) => self.grouping(this, that),
            (
                Window { partition_by, order_by, calls },
                Window { partition_by: other_partition, order_by: other_order, calls: others },
            ) => {
                self.columns(partition_by, other_partition)
                    && self.sort_keys(order_by, other_order)
                    && self.each(calls, others, Self::window_call)
            }
            (Barrier, Barrier) => true,
            (Sort(these), Sort(those)) => self.sort_keys(these, those),
            (Unique(these), Unique(those)) => self.columns(these, those),
            (Limit { count, offset, ties }, Limit { count: other_count, offset: other_offset, ties: other_ties }) => {
                self.optional(count, other_count)
                    && self.optional(offset, other_offset)
                    && self.columns(&ties.columns, &other_ties.columns)
                    && ties.count_once == other_ties.count_once
            }
            (LockRows(these), LockRows(those)) => self.each(these, those, |pairing, this, that| {
                (this.mode, this.wait) == (that.mode, that.wait) && pairing.column(&this.tid, &that.tid)
            }),
            (Filter(_) | Project(_) | Expand { .. } | Aggregate(_) | Window { .. } | Barrier, _)
            | (Sort(_) | Unique(_) | Limit { .. } | LockRows(_) | Write(..), _) => false,
        }
    }

    fn grouping(&mut self, this: &Grouping, that: &Grouping) -> bool {
        self.computed(&this.keys, &that.keys)
            && self.each(&this.calls, &that.calls, Self::aggregate)
            && self.each(this.sets.as_slice(), that.sets.as_slice(), |pairing, this, that| {
                this.sets == that.sets && pairing.define(&this.set_number, &that.set_number)
            })
    }

    fn set_call(&mut self, this: &SetCall, that: &SetCall) -> bool {
        (this.function == that.function && this.result == that.result && this.definitions == that.definitions)
            && self.exprs(&this.arguments, &that.arguments)
            && self.define_all(&this.columns, &that.columns)
    }

    fn aggregate(&mut self, this: &AggregateCall, that: &AggregateCall) -> bool {
        (this.function == that.function && this.distinct == that.distinct)
            && self.exprs(&this.arguments, &that.arguments)
            && self.order(&this.order_by, &that.order_by)
            && self.optional(&this.filter, &that.filter)
            && self.define(&this.column, &that.column)
    }

    fn window_call(&mut self, this: &WindowCall, that: &WindowCall) -> bool {
        this.function == that.function
            && self.exprs(&this.arguments, &that.arguments)
            && self.optional(&this.filter, &that.filter)
            && self.frame(&this.frame, &that.frame)
            && self.define(&this.column, &that.column)
    }

    /// The edges of a range follow from its distances and the window's order.
    fn frame(&mut self, this: &Frame<FrameOffset>, that: &Frame<FrameOffset>) -> bool {
        (this.units, this.exclusion) == (that.units, that.exclusion)
            && [(&this.start, &that.start), (&this.end, &that.end)].into_iter().all(|bounds| match bounds {
                (FrameBound::Preceding(this), FrameBound::Preceding(that))
                | (FrameBound::Following(this), FrameBound::Following(that)) => {
                    self.expr(&this.distance, &that.distance)
                }
                (this, that) => this == that,
            })
    }
}
