//! Flattens a tree of joins, filters and plain projections into a join graph: relations, and the conditions between
//! them. This is where views and subqueries merge into the query that uses them.
//!
//! Inner joins commute with each other and with left, semi and anti joins on their left side, so all of that becomes
//! one graph. The right side of a left, semi or anti join stays one relation, which may be joined only on the right
//! and only after those that its conditions use.
//!
//! A subquery's conditions guard its reader's. They come first among those of one place, and a condition that may fail
//! waits for the joins of the subquery whose columns it uses.

use std::ops::Range;

use cottle_types::{CompareOp, Result, check_stack};

use super::Planner;
use super::passes::Merging;
use crate::logical::{Logical, Step};
use crate::plan::column_set::{Bits, ColumnSet};
use crate::plan::{ColumnId, Expr, ExprKind, JoinKind};
use crate::rewrite::{
    Classes, as_join, hoist_correlated, postpone_past_padding, restriction_on, simplify, simplify_conditions,
};

/// Definitions that use definitions can multiply in size, so only this many layers of them are merged.
const MOST_LAYERS: usize = 3;

#[derive(Default)]
pub(super) struct Graph {
    pub relations: Vec<Relation>,
    pub conditions: Vec<Condition>,
    /// Columns that merged projections define, to be computed after the joins.
    pub deferred: Vec<(ColumnId, Expr)>,
    /// The conditions that use none of the relations.
    pub gate: Vec<Expr>,
    /// The conditions that are tested after all joins, and before them only tentatively.
    pub last: Vec<Expr>,
    pub classes: Classes,
    /// The columns of all relations.
    pub local: ColumnSet,
    /// A condition can never hold.
    pub empty: bool,
    /// Predicates not yet placed, innermost first.
    pending: Vec<(Expr, Origin)>,
    /// The relations of each subquery that was merged.
    subqueries: Vec<Bits>,
    /// For each merged definition of a lateral subquery that may fail on the outer row alone, the columns that it uses
    /// and the subquery's relations. These guard it, though no column ties it to them.
    lateral_guards: Vec<(ColumnSet, Range<usize>)>,
}

/// Where a predicate stood before the tree was flattened.
#[derive(Clone)]
struct Origin {
    /// The indexes of the relations beneath it.
    beneath: Range<usize>,
    /// It reads a subquery's column that may fail, so it is certainly none of that subquery's own.
    reads_fallible_column: bool,
}

impl Origin {
    /// That of a predicate whose relations are yet to be added, from `first` on.
    fn above(first: usize) -> Origin {
        Origin { beneath: first..first, reads_fallible_column: false }
    }
}

pub(super) struct Relation {
    pub logical: Logical,
    pub columns: ColumnSet,
    /// Inner, or the kind of the join of which it is the right side.
    pub kind: JoinKind,
    /// Predicates on its rows alone.
    pub filters: Vec<Expr>,
    /// The columns of other relations that it refers to laterally.
    pub lateral: ColumnSet,
    /// The relations that must be on the left when it is joined.
    pub requires: Bits,
    /// Its own join's conditions, until they are placed.
    on: Vec<Expr>,
    /// If a predicate became its semi or anti join, the relations that were beneath the predicate.
    narrows: Option<Range<usize>>,
    /// Whether rows may be lost by its join, or by a predicate on what its join found.
    discards: bool,
}

pub(super) struct Condition {
    pub expr: Expr,
    /// It is tested by the first join that has all of these.
    pub relations: Bits,
    /// The relation whose left, semi or anti join it belongs to.
    pub owner: Option<usize>,
    /// Of the equalities of one class, any join needs only one.
    pub class: Option<usize>,
    /// For an equality, the relations that each side uses.
    pub sides: Option<[Bits; 2]>,
}

/// The two sides of a condition that a hash or merge join can test, and whether NULLs match.
pub(super) fn equality(condition: &Expr) -> Option<(&[Expr; 2], bool)> {
    compared(condition).filter(|_| !condition.is_volatile())
}

fn compared(condition: &Expr) -> Option<(&[Expr; 2], bool)> {
    match &condition.kind {
        ExprKind::Compare(CompareOp::Eq, pair) => Some((&**pair, false)),
        ExprKind::NotDistinct(pair) => Some((&**pair, true)),
        _ => None,
    }
}

impl Condition {
    /// As [`equality`], without looking through the expression again.
    pub fn equality(&self) -> Option<(&[Expr; 2], bool)> {
        self.sides.as_ref().and_then(|_| compared(&self.expr))
    }
}

impl Graph {
    fn add(&mut self, logical: Logical, kind: JoinKind, on: Vec<Expr>) {
        let (columns, (filters, lateral, requires, narrows)) = (logical.columns(), Default::default());
        self.local.add(&columns);
        let discards = kind != JoinKind::Left || self.pending.iter().any(|(predicate, _)| predicate.uses(&columns));
        self.relations.push(Relation { logical, columns, kind, filters, lateral, requires, on, narrows, discards });
    }

    fn using(&self, columns: &ColumnSet) -> Bits {
        (0..self.relations.len()).filter(|index| self.relations[*index].columns.intersects(columns)).collect()
    }

    /// The relations that must have been joined when `part` of a condition is computed. `owner` is the relation to whose
    /// join the condition belongs.
    fn awaited(&self, part: &Expr, condition: &Expr, owner: Option<usize>) -> Bits {
        let mut awaited = self.using(&part.columns());
        if !(self.subqueries.is_empty() && self.lateral_guards.is_empty()) && part.may_fail() {
            awaited.add(&self.guards(&part.columns(), &self.using(&condition.columns()), owner));
        }
        awaited
    }

    /// The relations that narrow the subqueries from which `columns` come. A subquery that holds `all` of a condition's
    /// relations is left out, since the condition may be its own.
    fn guards(&self, columns: &ColumnSet, all: &Bits, owner: Option<usize>) -> Bits {
        let used = self.using(columns);
        let merged = self.subqueries.iter().filter(|subquery| subquery.intersects(&used) && !all.is_subset(subquery));
        let lateral = self.lateral_guards.iter().filter(|(outer, _)| outer.is_subset(columns));
        let mut guards = Bits::default();
        for subquery in merged.cloned().chain(lateral.map(|(_, relations)| relations.clone().collect())) {
            let is_guard = |at: &usize| match &self.relations[*at].narrows {
                Some(narrowed) => !narrowed.is_empty() && narrowed.clone().all(|at| subquery.contains(at)),
                None => self.relations[*at].discards && subquery.contains(*at),
            };
            let is_earlier = |at: &usize| owner.is_none_or(|owner| self.is_written_before(*at, owner));
            (0..self.relations.len()).filter(is_guard).filter(is_earlier).for_each(|at| guards.insert(at));
        }
        guards
    }

    /// Writes out a merged projection's definitions in the predicates above it.
    fn write_out(&mut self, definitions: &[(ColumnId, Expr)]) {
        let fallible = definitions.iter().filter(|(_, definition)| !self.pending.is_empty() && definition.may_fail());
        let fallible: Vec<ColumnSet> = fallible.map(|(_, definition)| definition.columns()).collect();
        for (predicate, origin) in &mut self.pending {
            predicate.substitute(definitions);
            if !fallible.is_empty() {
                let columns = predicate.columns();
                origin.reads_fallible_column |= fallible.iter().any(|needed| needed.is_subset(&columns));
            }
        }
    }

    /// Takes in a definition of a merged projection, beneath which are the relations from `first` on.
    fn defer(&mut self, column: ColumnId, mut definition: Expr, first: usize) {
        definition.substitute(&self.deferred);
        let beneath = first..self.relations.len();
        if first > 0 && !beneath.is_empty() && definition.may_fail() {
            let columns = definition.columns();
            if !self.relations[first..].iter().any(|relation| relation.columns.intersects(&columns)) {
                self.lateral_guards.push((columns, beneath));
            }
        }
        self.deferred.push((column, definition));
    }

    /// Whether one relation is joined before another in the order written. Waits follow it, so they form no circle.
    fn is_written_before(&self, one: usize, other: usize) -> bool {
        let place = |at: usize| (self.relations[at].narrows.as_ref().map_or(at + 1, |narrowed| narrowed.end), at);
        place(one) < place(other)
    }

    /// A tentative copy of a predicate that may fail, if its columns come from one subquery that joins may narrow, or
    /// all from an outer row, for which there may be no rows here.
    fn tentative_ahead_of_guards(&self, predicate: &Expr, relations: &Bits) -> Option<Expr> {
        let is_one_table = relations.len() == 1 && self.relations.len() > 1;
        let is_guarded = is_one_table && self.subqueries.iter().any(|subquery| relations.is_subset(subquery));
        ((is_guarded || relations.is_empty()) && predicate.may_fail()).then(|| predicate.tentative())?
    }

    /// Whether a predicate above discards the rows in which an outer join pads `side` with NULLs.
    fn rejects_padding(&self, side: &Logical) -> bool {
        let columns = side.columns();
        self.pending.iter().any(|(predicate, _)| predicate.rejects_nulls(&columns))
    }

    fn add_condition(&mut self, expr: Expr, relations: Bits, owner: Option<usize>, class: Option<usize>) {
        let sides = equality(&expr).map(|(pair, _)| pair.each_ref().map(|side| self.awaited(side, &expr, owner)));
        self.conditions.push(Condition { expr, relations, owner, class, sides });
    }

    /// Makes a predicate a filter of one relation, a condition between several, or part of the gate.
    fn place(&mut self, predicate: Expr, relations: Bits, class: Option<usize>) {
        let first = relations.iter().next();
        match first {
            None => self.gate.push(predicate),
            Some(only) if relations.len() == 1 && self.relations[only].kind == JoinKind::Inner => {
                self.relations[only].filters.push(predicate);
            }
            Some(_) => {
                for relation in self.relations.iter_mut().filter(|relation| relation.kind == JoinKind::Inner) {
                    relation.filters.extend(restriction_on(&predicate, &relation.columns));
                }
                self.add_condition(predicate, relations, None, class);
            }
        }
    }

    /// The columns that anything but relation `except` uses.
    pub fn used_columns(&self, wanted: &ColumnSet, except: Option<usize>) -> ColumnSet {
        let mut used = wanted.clone();
        self.deferred
            .iter()
            .filter(|(column, _)| wanted.contains(*column))
            .for_each(|(_, expr)| expr.add_columns(&mut used));
        let others = self.conditions.iter().filter(|condition| except.is_none() || condition.owner != except);
        others.for_each(|condition| condition.expr.add_columns(&mut used));
        self.last.iter().for_each(|predicate| predicate.add_columns(&mut used));
        self.relations.iter().for_each(|relation| used.add(&relation.lateral));
        used
    }

    /// Whether at most one row of a relation matches any left row, because the conditions fix a unique key.
    fn matches_once(&self, index: usize) -> bool {
        let Relation { logical, filters, columns, .. } = &self.relations[index];
        let own =
            self.conditions.iter().filter(|condition| condition.owner == Some(index)).map(|condition| &condition.expr);
        let mut fixed = ColumnSet::default();
        for (pair, _) in own.chain(filters).filter_map(equality).filter(|(_, nulls_equal)| !nulls_equal) {
            fixed.extend(
                [0, 1]
                    .into_iter()
                    .filter(|side| !pair[1 - side].uses(columns))
                    .filter_map(|side| pair[side].as_column()),
            );
        }
        logical.has_one_row_for(fixed)
    }

    /// The relations worth joining: a left join that adds no rows, and no column that is used, is left out.
    pub fn needed_relations(&mut self, wanted: &ColumnSet) -> Bits {
        let mut needed: Bits = (0..self.relations.len()).collect();
        for index in (0..self.relations.len()).rev() {
            let is_idle = self.relations[index].kind == JoinKind::Left
                && self.matches_once(index)
                && !self.used_columns(wanted, Some(index)).intersects(&self.relations[index].columns)
                && self
                    .conditions
                    .iter()
                    .all(|condition| condition.owner == Some(index) || !condition.relations.contains(index))
                && !self.relations[index].logical.is_volatile();
            if is_idle {
                self.conditions.retain(|condition| condition.owner != Some(index));
                needed.subtract(&Bits::single(index));
            }
        }
        needed
    }
}

impl Graph {
    /// Finds the columns of inner relations that the predicates make equal.
    pub(super) fn find_equality_classes(&mut self) -> Result<()> {
        let mut inner = ColumnSet::default();
        self.relations
            .iter()
            .filter(|relation| relation.kind == JoinKind::Inner)
            .for_each(|relation| inner.add(&relation.columns));
        self.classes = Classes::find(self.pending.iter().map(|(predicate, _)| predicate), &inner, &self.local);
        Ok(())
    }

    /// Gives each remaining predicate to the first place where it can be tested, and where its guards have been.
    pub(super) fn place_predicates(&mut self) -> Result<()> {
        for (predicate, origin) in std::mem::take(&mut self.pending) {
            let mut relations = self.awaited(&predicate, &predicate, None);
            if predicate.is_volatile() {
                // It is evaluated for every row that the statement has it evaluated for.
                relations.add(&(origin.beneath.start.min(self.relations.len() - 1)..self.relations.len()).collect());
            }
            if self.classes.covers(&predicate) {
                continue;
            }
            match self.tentative_ahead_of_guards(&predicate, &relations) {
                Some(tentative) => {
                    self.place(tentative, relations, None);
                    self.last.push(predicate);
                }
                None => {
                    if origin.reads_fallible_column && predicate.may_fail() {
                        let outside = Bits::single(self.relations.len());
                        relations.add(&self.guards(&predicate.columns(), &outside, None));
                    }
                    self.place(predicate, relations, None);
                }
            }
        }
        Ok(())
    }
}

impl Planner<'_> {
    /// The graph of a tree, of which the `wanted` columns are used.
    pub(super) fn graph(&mut self, logical: Logical, wanted: &ColumnSet) -> Result<Graph> {
        let mut graph = Graph::default();
        self.flatten(logical, &mut graph, 0)?;
        let subqueries = self.context.derived_tables.iter().filter(|columns| columns.intersects(&graph.local));
        graph.subqueries = subqueries.map(|columns| graph.using(columns)).collect();
        self.rewrite_graph(&mut graph, wanted).map(|()| graph)
    }

    /// Writes the definitions of merged projections into the predicates that use them.
    pub(super) fn substitute_definitions(&mut self, graph: &mut Graph) -> Result<()> {
        if !graph.deferred.is_empty() {
            for (mut predicate, origin) in std::mem::take(&mut graph.pending).into_iter().rev() {
                predicate.substitute(&graph.deferred);
                self.add_predicates(vec![predicate], origin, graph)?;
            }
        }
        Ok(())
    }

    /// Turns EXISTS and IN into semi and anti joins, whose order and method can then be chosen.
    pub(super) fn make_semi_joins(&mut self, graph: &mut Graph) -> Result<()> {
        for (predicate, origin) in std::mem::take(&mut graph.pending) {
            let is_present = |column| {
                let mut inner = graph.relations.iter().filter(|relation| relation.kind == JoinKind::Inner);
                inner.any(|relation| relation.logical.is_never_null(column))
            };
            match as_join(&predicate, &graph.local, &is_present, &self.context) {
                Some((kind, right, on)) if !right.columns().intersects(&graph.local) => {
                    let index = graph.relations.len();
                    graph.add(right, kind, on);
                    graph.relations[index].narrows = Some(origin.beneath);
                }
                _ => graph.pending.push((predicate, origin)),
            }
        }
        Ok(())
    }

    /// Places each outer, semi and anti join's own conditions, and lifts correlated predicates into them.
    pub(super) fn attach_relations(&mut self, graph: &mut Graph, wanted: &ColumnSet) -> Result<()> {
        (0..graph.relations.len()).try_for_each(|index| self.attach(index, graph, wanted))
    }

    /// Places the equalities that follow from the classes: `a = b AND b = 1` gives `a = 1`.
    pub(super) fn add_implied_equalities(&mut self, graph: &mut Graph) -> Result<()> {
        for (predicate, class) in graph.classes.equalities(&self.context) {
            graph.place(predicate.clone(), graph.using(&predicate.columns()), class);
        }
        Ok(())
    }

    fn add_predicates(&mut self, predicates: Vec<Expr>, origin: Origin, graph: &mut Graph) -> Result<()> {
        match simplify_conditions(predicates, &mut self.context)? {
            Some(conjuncts) => {
                _ = graph.pending.splice(..0, conjuncts.into_iter().map(|conjunct| (conjunct, origin.clone())))
            }
            None => graph.empty = true,
        }
        Ok(())
    }

    fn flatten(&mut self, logical: Logical, graph: &mut Graph, layers: usize) -> Result<()> {
        check_stack()?;
        let first = graph.relations.len();
        let outer_predicates = graph.pending.len();
        match self.context.inline(logical) {
            _ if graph.empty => {}
            Logical::Apply(mut input, step) => match *step {
                Step::Filter(mut predicates) => {
                    self.rewrite_merging(Merging::Filter(&mut predicates), &mut input)?;
                    self.add_predicates(predicates, Origin::above(first), graph)?;
                    self.flatten(*input, graph, layers)?;
                }
                Step::Project(mut columns)
                    if columns
                        .iter()
                        .all(|(_, expr)| expr.is_leaf() || (layers < MOST_LAYERS && expr.is_repeatable())) =>
                {
                    self.rewrite_merging(Merging::Projection(&mut columns), &mut input)?;
                    graph.write_out(&columns);
                    self.flatten(*input, graph, layers + usize::from(columns.iter().any(|(_, expr)| !expr.is_leaf())))?;
                    columns.into_iter().for_each(|(column, definition)| graph.defer(column, definition, first));
                }
                step => graph.add(input.then(step), JoinKind::Inner, Vec::new()),
            },
            Logical::Join { kind, mut left, mut right, mut on } => {
                if kind != JoinKind::Full {
                    self.rewrite_merging(Merging::JoinCondition(&mut on), &mut right)?;
                    self.rewrite_merging(Merging::JoinCondition(&mut on), &mut left)?;
                }
                self.flatten_join(kind, [*left, *right], on, graph, layers)?;
            }
            unit if unit.is_unit() && first > 0 => {}
            other => graph.add(other, JoinKind::Inner, Vec::new()),
        }
        // Only now is it known how many relations are beneath the predicates that were added here.
        let added = graph.pending.len() - outer_predicates;
        for (_, origin) in graph.pending[..added].iter_mut().filter(|(_, origin)| origin.beneath.is_empty()) {
            origin.beneath.end = graph.relations.len();
        }
        Ok(())
    }

    /// An outer join whose padded rows a predicate discards need not pad them.
    fn flatten_join(
        &mut self,
        kind: JoinKind,
        [left, right]: [Logical; 2],
        on: Vec<Expr>,
        graph: &mut Graph,
        layers: usize,
    ) -> Result<()> {
        if matches!(kind, JoinKind::Semi | JoinKind::Anti) {
            return self.flatten(left, graph, layers).map(|()| graph.add(right, kind, on));
        }
        let pads_right = kind != JoinKind::Inner && !graph.rejects_padding(&right);
        let pads_left = kind == JoinKind::Full && !graph.rejects_padding(&left);
        let (preserved, mut padded) = match (pads_left, pads_right) {
            (true, true) => {
                graph.add(left.join(kind, right, on), JoinKind::Inner, Vec::new());
                return Ok(());
            }
            (false, false) => {
                self.add_predicates(on, Origin::above(graph.relations.len()), graph)?;
                self.flatten(left, graph, layers)?;
                return self.flatten(right, graph, layers);
            }
            (false, true) => (left, right),
            (true, false) => (right, left),
        };
        self.flatten(preserved, graph, layers)?;
        let postponed = postpone_past_padding(&mut padded, &mut self.context);
        graph.deferred.extend(postponed);
        graph.add(padded, JoinKind::Left, on);
        Ok(())
    }

    /// Works out what a relation depends on, and places the conditions of its own join.
    fn attach(&mut self, index: usize, graph: &mut Graph, wanted: &ColumnSet) -> Result<()> {
        let mut others = graph.local.clone();
        let relation = &mut graph.relations[index];
        others.subtract(&relation.columns);
        let mut on = std::mem::take(&mut relation.on);
        // The columns behind those definitions that it uses laterally and that may fail.
        let mut guarded = ColumnSet::default();
        if index > 0 && !matches!(relation.logical, Logical::Get(_)) {
            if !graph.deferred.is_empty() {
                let free = relation.logical.free_columns();
                let lateral: Vec<_> =
                    graph.deferred.iter().filter(|(column, _)| free.contains(*column)).cloned().collect();
                relation.logical.substitute(&lateral);
                lateral.iter().filter(|(_, expr)| expr.may_fail()).for_each(|(_, expr)| expr.add_columns(&mut guarded));
            }
            if relation.kind != JoinKind::Inner {
                hoist_correlated(&mut relation.logical, &others, &mut on);
            }
            relation.lateral =
                relation.logical.free_columns().iter().filter(|column| others.contains(*column)).collect();
        }
        on.iter_mut().for_each(|condition| condition.substitute(&graph.deferred));
        let on = simplify_conditions(on, &mut self.context)?.unwrap_or_else(|| vec![Expr::truth(false)]);
        let (mut used, mut between) = (relation.lateral.clone(), Vec::new());
        for condition in on {
            let implied = graph.classes.transfer(&condition).or_else(|| restriction_on(&condition, &relation.columns));
            relation.filters.extend(implied.filter(|implied| condition.uses(&others) && !implied.uses(&others)));
            if condition.uses(&others) || condition.is_volatile() {
                condition.add_columns(&mut used);
                between.push(condition);
            } else {
                relation.filters.push(condition);
            }
        }
        let mut requires = graph.using(&used);
        if !guarded.is_empty() {
            requires.add(&graph.guards(&guarded, &requires.union(&Bits::single(index)), Some(index)));
        }
        for condition in &between {
            requires.add(&graph.awaited(condition, condition, Some(index)));
        }
        requires.subtract(&Bits::single(index));
        let distinct_will_do = graph.relations[index].kind == JoinKind::Semi
            && between.iter().all(|c| semi_key(c, &graph.relations[index].columns).is_some());
        for condition in between {
            let relations = if distinct_will_do {
                graph.awaited(&condition, &condition, Some(index))
            } else {
                requires.union(&Bits::single(index))
            };
            graph.add_condition(condition, relations, Some(index), None);
        }
        graph.relations[index].requires = requires;
        if graph.relations[index].kind != JoinKind::Inner {
            self.unwrap_relation(index, graph, wanted)?;
        }
        Ok(())
    }

    /// Lays bare the table under a right side's filters and unused projections, so that its indexes serve the join.
    fn unwrap_relation(&mut self, index: usize, graph: &mut Graph, wanted: &ColumnSet) -> Result<()> {
        let mut used = graph.used_columns(wanted, None);
        graph.pending.iter().for_each(|(predicate, _)| predicate.add_columns(&mut used));
        for relation in &mut graph.relations[index..] {
            relation.on.iter().chain(&relation.filters).for_each(|predicate| predicate.add_columns(&mut used));
            used.add(&relation.logical.free_columns());
        }
        graph.deferred.iter().for_each(|(_, expr)| expr.add_columns(&mut used));
        let relation = &mut graph.relations[index];
        while let Logical::Apply(input, step) = &mut relation.logical {
            match &mut **step {
                Step::Filter(predicates) if !predicates.iter().any(Expr::has_subquery) => {
                    let conjuncts = simplify_conditions(std::mem::take(predicates), &mut self.context)?;
                    relation.filters.splice(..0, conjuncts.unwrap_or_else(|| vec![Expr::truth(false)]));
                    relation.filters.iter().for_each(|predicate| predicate.add_columns(&mut used));
                }
                // The filters need such definitions, to await the joins that guard them.
                Step::Project(columns) if columns.iter().any(|(_, expr)| expr.may_fail()) && !is_one_table(input) => {
                    break;
                }
                Step::Project(columns)
                    if columns.iter().all(|(column, expr)| !used.contains(*column) && !expr.is_volatile()) => {}
                _ => break,
            }
            relation.logical = input.take();
        }
        Ok(())
    }

    /// Simplifies the definitions that are used.
    pub(super) fn deferred_columns(&mut self, graph: &mut Graph, wanted: &ColumnSet) -> Result<Vec<(ColumnId, Expr)>> {
        let mut deferred = std::mem::take(&mut graph.deferred);
        deferred.retain(|(column, _)| wanted.contains(*column));
        deferred.iter_mut().try_for_each(|(_, expr)| simplify(expr, &mut self.context))?;
        Ok(deferred)
    }
}

/// Whether it is a table beneath nothing but projections, and filters that cannot become joins.
fn is_one_table(mut logical: &Logical) -> bool {
    while let Logical::Apply(input, step) = logical {
        match &**step {
            Step::Filter(predicates) if !predicates.iter().any(Expr::has_subquery) => {}
            Step::Project(_) => {}
            _ => return false,
        }
        logical = input;
    }
    matches!(logical, Logical::Get(_))
}

/// The right side's column in a semi join's equality. If every condition has one, the right side may instead be
/// made distinct in them, and joined as any inner relation.
pub(super) fn semi_key(condition: &Expr, right: &ColumnSet) -> Option<ColumnId> {
    let (pair, _) = equality(condition)?;
    [0, 1]
        .into_iter()
        .find_map(|side| pair[side].as_column().filter(|key| right.contains(*key) && !pair[1 - side].uses(right)))
}
