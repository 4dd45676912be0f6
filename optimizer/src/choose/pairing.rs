//! Whether two sets of a graph's relations may be joined, by which conditions, and how many rows that gives.

use cottle_types::Layout;

use super::cost::clamp_rows;
use super::graph::{Relation, equality, semi_key};
use super::join_order::{Joiner, Subset};
use super::selectivity::Estimator;
use super::{RECHECKS, ROUNDS};
use crate::plan::column_set::{Bits, ColumnSet};
use crate::plan::{ColumnId, Expr, JoinKind};

/// Among this many of a join's conditions a key of several columns is looked for.
const MOST_KEY_TRIALS: usize = 8;

/// Two sets that may be joined in this order.
pub(super) struct Pairing<'p> {
    pub left: &'p Subset,
    pub right: &'p Subset,
    pub kind: JoinKind,
    /// For each side, the columns to make it distinct in: it is a semi join's right side, joined early.
    pub distinct: [Option<Vec<ColumnId>>; 2],
    pub on: Vec<usize>,
    pub after: Vec<usize>,
    /// How many pairs pass `on`.
    pub matches: f64,
    pub rows: f64,
}

/// The relation of a set that has just one.
pub(super) fn only(set: &Bits) -> Option<usize> {
    set.iter().next().filter(|_| set.len() == 1)
}

impl Joiner<'_, '_> {
    fn estimator(&self) -> Estimator<'_> {
        Estimator { context: &self.planner.context, local: &self.graph.local }
    }

    pub fn estimate_conditions(&mut self) {
        // Where a class has one value, every pair that the filters leave matches.
        let is_settled = |condition: &Expr| {
            equality(condition).is_some_and(|(pair, _)| {
                pair.iter().any(|side| side.as_column().is_some_and(|c| self.graph.classes.value(c).is_some()))
            })
        };
        let share = |condition: &Expr| if is_settled(condition) { 1.0 } else { self.estimator().of(condition) };
        self.shares = self.graph.conditions.iter().map(|condition| share(&condition.expr)).collect();
        let width = |column| match self.planner.context.facts(column) {
            facts if facts.ty.layout() == Layout::Bytes => 8.0 + facts.width() as f64,
            _ => 8.0,
        };
        let widths =
            self.graph.relations.iter().map(|relation| {
                relation.columns.iter().filter(|column| self.needed.contains(*column)).map(width).sum()
            });
        self.widths = widths.collect();
        if let Some(table) = self.planner.recursion {
            let relations = self.graph.relations.iter_mut().enumerate();
            self.changing =
                relations.filter_map(|(index, relation)| relation.logical.reads(table).then_some(index)).collect();
            self.runs = ROUNDS;
        } else if self.planner.rechecked.iter().any(|tid| self.graph.local.contains(*tid)) {
            let is_changing = |relation: &mut Relation| {
                self.planner.rechecked.iter().any(|tid| relation.columns.contains(*tid))
                    || !relation.logical.free_columns().is_empty()
            };
            let relations = self.graph.relations.iter_mut().enumerate();
            self.changing = relations.filter_map(|(index, relation)| is_changing(relation).then_some(index)).collect();
            self.runs = RECHECKS;
        }
    }

    /// The columns in which a semi join's right side can be made distinct, to be joined before what it requires.
    fn distinct_keys(&self, index: usize) -> Option<Vec<ColumnId>> {
        let relation = Some(&self.graph.relations[index]).filter(|relation| relation.kind == JoinKind::Semi)?;
        let own = self.graph.conditions.iter().filter(|condition| condition.owner == Some(index));
        let keys: ColumnSet =
            own.map(|condition| semi_key(&condition.expr, &relation.columns)).collect::<Option<_>>()?;
        (!keys.is_empty()).then(|| keys.iter().collect())
    }

    pub fn distinct_rows(&self, keys: &[ColumnId], rows: f64) -> f64 {
        self.estimator().groups(&keys.iter().map(|key| self.planner.context.read(*key)).collect::<Vec<_>>(), rows)
    }

    /// How two sets join, if they may in this order.
    pub fn pairing<'p>(&self, left: &'p Subset, right: &'p Subset) -> Option<Pairing<'p>> {
        let (mut kind, mut distinct, dependent) = (JoinKind::Inner, [None, None], only(&right.relations));
        if !self.stands_alone(&left.relations) {
            distinct[0] = Some(self.distinct_keys(only(&left.relations)?)?);
        }
        match dependent.map(|index| (index, &self.graph.relations[index])) {
            Some((_, relation)) if relation.requires.is_subset(&left.relations) => kind = relation.kind,
            Some((index, _)) => distinct[1] = Some(self.distinct_keys(index)?),
            None => {}
        }
        // A semi join's rows are not yet a left side that an outer, semi or anti join could preserve.
        if distinct[0].is_some() && kind != JoinKind::Inner {
            return None;
        }
        let (union, mut on, mut after) = (left.relations.union(&right.relations), Vec::new(), Vec::new());
        let is_within = |set: &Bits, relations: &Bits| relations.is_subset(set) && set.len() > 1;
        for (index, condition) in self.graph.conditions.iter().enumerate() {
            let relations = &condition.relations;
            if relations.is_subset(&union)
                && !is_within(&left.relations, relations)
                && !is_within(&right.relations, relations)
            {
                if kind == JoinKind::Inner || condition.owner == dependent { &mut on } else { &mut after }.push(index);
            }
        }
        let rows = |side: &Subset, keys: &Option<Vec<ColumnId>>| {
            keys.as_ref().map_or(side.rows, |keys| self.distinct_rows(keys, side.rows))
        };
        let (left_rows, right_rows, share) = (rows(left, &distinct[0]), rows(right, &distinct[1]), self.share(&on));
        let matches = left_rows * right_rows * share;
        let matched = || {
            let keys: Vec<_> = on
                .iter()
                .filter_map(|index| {
                    semi_key(&self.graph.conditions[*index].expr, &self.graph.relations[dependent?].columns)
                })
                .collect();
            (share * if keys.is_empty() { right_rows } else { self.distinct_rows(&keys, right_rows) }).min(1.0)
        };
        let joined = match kind {
            JoinKind::Left => matches.max(left_rows),
            JoinKind::Semi => left_rows * matched(),
            JoinKind::Anti => left_rows * (1.0 - matched()).max(0.1),
            _ => matches,
        };
        // Statistics know nothing of the NULLs that a left join adds.
        let rows = clamp_rows(joined * self.share(&after).max(if after.is_empty() { 1.0 } else { 0.05 }));
        Some(Pairing { left, right, kind, distinct, on, after, matches, rows })
    }

    /// The conditions without those that repeat an earlier one's class.
    pub fn one_of_each_class(&self, conditions: &[usize]) -> Vec<usize> {
        let class = |index: &usize| self.graph.conditions[*index].class;
        let is_first = |(at, index): &(usize, &usize)| {
            class(index).is_none() || conditions[..*at].iter().all(|earlier| class(earlier) != class(index))
        };
        conditions.iter().enumerate().filter(is_first).map(|(_, index)| *index).collect()
    }

    /// The share of pairs that pass the conditions. Several equalities between two tables most often spell one key,
    /// so together they leave no less than a match for each row of the larger table.
    pub fn share(&self, conditions: &[usize]) -> f64 {
        let condition = |index: &usize| &self.graph.conditions[*index];
        let product = |chosen: &[usize]| -> f64 {
            self.one_of_each_class(chosen).iter().map(|index| self.shares[*index]).product()
        };
        let smaller_table = |index: &usize| {
            let (pair, _) = condition(index).equality()?;
            let rows = |side: &Expr| Some(self.planner.context.facts(side.as_column()?).origin?.table_rows);
            Some(rows(&pair[0])?.min(rows(&pair[1])?))
        };
        let beside = |first: &usize| {
            let same_tables = |index: &&usize| condition(index).relations == condition(first).relations;
            let key: Vec<usize> =
                conditions.iter().filter(same_tables).filter(|index| smaller_table(index).is_some()).copied().collect();
            Some(self.one_of_each_class(&key)).filter(|key| key.len() > 1)
        };
        let Some(key) = conditions.iter().filter(|_| conditions.len() > 1).take(MOST_KEY_TRIALS).find_map(beside)
        else {
            return product(conditions);
        };
        let is_covered = |index: &usize| {
            key.iter().any(|part| {
                part == index || condition(part).class.is_some_and(|class| condition(index).class == Some(class))
            })
        };
        let rest: Vec<usize> = conditions.iter().copied().filter(|index| !is_covered(index)).collect();
        let narrowest = key.iter().map(|index| self.shares[*index]).fold(1.0, f64::min);
        product(&key).max(1.0 / smaller_table(&key[0]).unwrap_or(f64::MAX)).min(narrowest) * product(&rest)
    }
}
