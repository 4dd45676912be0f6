//! Classes of columns that equalities make equal, and the further equalities that follow.

use cottle_types::CompareOp;
use hashbrown::HashMap;

use crate::context::Context;
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr, ExprKind};

/// A class of this many columns implies about half the square of that many equalities.
const MOST_MEMBERS: usize = 16;

#[derive(Default)]
pub(crate) struct Classes {
    /// For each column in a class, the class's index.
    class_of: HashMap<ColumnId, usize>,
    members: Vec<Vec<ColumnId>>,
    /// The value, fixed while the join runs, that a class equals.
    values: Vec<Option<Expr>>,
}

/// The two sides of an equality.
fn sides(predicate: &Expr) -> Option<&[Expr; 2]> {
    if let ExprKind::Compare(CompareOp::Eq, pair) = &predicate.kind { Some(pair) } else { None }
}

impl Classes {
    /// Finds the classes among `inner` columns. `local` is all the columns of the join, nullable ones too.
    pub fn find<'e>(predicates: impl Iterator<Item = &'e Expr>, inner: &ColumnSet, local: &ColumnSet) -> Classes {
        let mut classes = Classes::default();
        let member = |expr: &Expr| expr.as_column().filter(|column| inner.contains(*column));
        let mut valued = Vec::new();
        for [left, right] in predicates.filter_map(sides) {
            match (member(left), member(right)) {
                (Some(left), Some(right)) if left != right => classes.unite(left, right),
                (Some(column), None) => valued.push((column, right)),
                (None, Some(column)) => valued.push((column, left)),
                _ => {}
            }
        }
        for (column, value) in valued.into_iter().filter(|(_, value)| !value.uses(local) && value.is_repeatable()) {
            let class = classes.class(column);
            classes.values[class].get_or_insert_with(|| value.clone());
        }
        classes
    }

    fn class(&mut self, column: ColumnId) -> usize {
        *self.class_of.entry(column).or_insert_with(|| {
            self.members.push(vec![column]);
            self.values.push(None);
            self.members.len() - 1
        })
    }

    fn unite(&mut self, this: ColumnId, that: ColumnId) {
        let (kept, emptied) = (self.class(this), self.class(that));
        if kept != emptied && self.members[kept].len() + self.members[emptied].len() <= MOST_MEMBERS {
            for column in std::mem::take(&mut self.members[emptied]) {
                self.class_of.insert(column, kept);
                self.members[kept].push(column);
            }
        }
    }

    /// The column that stands for its class in an order.
    pub fn representative(&self, column: ColumnId) -> ColumnId {
        self.class_of.get(&column).map_or(column, |class| self.members[*class][0])
    }

    /// The fixed value that a column equals.
    pub fn value(&self, column: ColumnId) -> Option<&Expr> {
        self.values[*self.class_of.get(&column)?].as_ref()
    }

    /// Whether [`Classes::equalities`] says all that the predicate does.
    pub fn covers(&self, predicate: &Expr) -> bool {
        let Some([left, right]) = sides(predicate) else { return false };
        let class = |expr: &Expr| self.class_of.get(&expr.as_column()?);
        let is_value =
            |column: &Expr, value: &Expr| column.as_column().and_then(|column| self.value(column)) == Some(value);
        (class(left).is_some() && class(left) == class(right) && left.as_column() != right.as_column())
            || is_value(left, right)
            || is_value(right, left)
    }

    /// Each column's equality with its class's value, and each pair's equality with the index of its class.
    pub fn equalities(&self, context: &Context) -> Vec<(Expr, Option<usize>)> {
        let mut all = Vec::new();
        for (class, (members, value)) in self.members.iter().zip(&self.values).enumerate() {
            for (index, column) in members.iter().enumerate() {
                let equal = |other| Expr::compare(CompareOp::Eq, context.read(*column), other);
                all.extend(value.clone().map(|value| (equal(value), None)));
                all.extend(members[index + 1..].iter().map(|other| (equal(context.read(*other)), Some(class))));
            }
        }
        all
    }

    /// For `a = b` where only `a` has a fixed value, the equality of `b` with that value.
    pub fn transfer(&self, predicate: &Expr) -> Option<Expr> {
        let [left, right] = sides(predicate)?;
        [(left, right), (right, left)].into_iter().find_map(|(known, other)| {
            Some(Expr::compare(CompareOp::Eq, other.clone(), self.value(known.as_column()?)?.clone()))
                .filter(|_| other.is_repeatable())?
                .implied()
        })
    }
}
