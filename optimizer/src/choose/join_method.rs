//! The paths for one relation of a join graph, and for the join of two sets: nested loop, hash and merge.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use cottle_types::{KeyOrder, Layout, Result};

use super::access::ScatteredPages;
use super::cost::{
    self, Costing, HASH_BUILD, HASH_PROBE, HELD_BYTE, KEY_FILTER, OPERATION, RESTART, ROW, SETUP, penalty,
};
use super::graph::{Condition, semi_key};
use super::join_order::{Joiner, Subset};
use super::pairing::{Pairing, only};
use super::{Demand, WORTH_A_TRIAL};
use crate::logical::Logical;
use crate::plan::column_set::{Bits, ColumnSet};
use crate::plan::{ColumnId, Estimate, Expr, JoinKind, Node, SortKey, Subject};

/// One way to compute a set of relations.
pub(super) struct Path {
    pub estimate: Estimate,
    /// As much of its order as is interesting, in canonical form.
    pub order: Vec<SortKey>,
    pub shape: Shape,
    /// What its rows are, if they are all of a set's.
    pub subject: Option<Subject>,
}

/// A nested loop's right side.
#[derive(Clone)]
pub(super) struct Probe {
    path: Rc<Path>,
    pages: ScatteredPages,
}

/// What a nested loop over an index may turn to: see [`HashFallback`](crate::plan::HashFallback).
pub(super) struct Fallback {
    pub after: f64,
    pub whole: Rc<Path>,
    pub keys: Vec<Key>,
}

pub(super) enum Shape {
    /// An index into [`Joiner::nodes`].
    Relation(usize),
    Distinct(Rc<Path>, Vec<ColumnId>),
    Sorted(Rc<Path>, Vec<SortKey>),
    /// `on` is the conditions that the method leaves to test, and `after` those that filter the join's result.
    Join {
        kind: JoinKind,
        method: Method,
        inputs: [Rc<Path>; 2],
        on: Vec<usize>,
        after: Vec<usize>,
    },
}

/// An equality by its index among the conditions, and which of its sides belongs to the left input.
pub(super) type Key = (usize, usize);

pub(super) enum Method {
    Loop {
        /// The columns that the right side may refer to.
        parameters: ColumnSet,
        fallback: Option<Rc<Fallback>>,
    },
    Hash(Vec<Key>),
    Merge(Vec<(Key, KeyOrder)>),
}

impl Joiner<'_, '_> {
    /// Tells a relation with these filters from any other, and from itself with the filters of another join order.
    fn subject_of(&self, index: usize, filters: &[Expr]) -> Subject {
        let mut columns = ColumnSet::default();
        filters.iter().for_each(|filter| filter.add_columns(&mut columns));
        let mut hasher = DefaultHasher::new();
        (self.graph.relations[index].columns.iter().next(), filters.len()).hash(&mut hasher);
        columns.iter().for_each(|column| column.hash(&mut hasher));
        Subject(hasher.finish())
    }

    fn relation_path(&mut self, node: Node, order: Vec<SortKey>, subject: Option<Subject>) -> Path {
        let estimate = node.estimate;
        self.nodes.push(Some(node));
        Path { estimate, order, shape: Shape::Relation(self.nodes.len() - 1), subject }
    }

    /// See [`Subset::merge_columns`].
    pub fn merge_columns(&self, within: &Bits) -> ColumnSet {
        let is_open =
            |condition: &&Condition| condition.relations.intersects(within) && !condition.relations.is_subset(within);
        let open = self.graph.conditions.iter().filter(is_open).filter_map(Condition::equality);
        open.flat_map(|(pair, _)| pair)
            .filter_map(Expr::as_column)
            .map(|column| self.graph.classes.representative(column))
            .collect()
    }

    /// The start of an order that the goal or a merge join could use.
    fn interesting(&self, mut order: Vec<SortKey>, merge_columns: &ColumnSet) -> Vec<SortKey> {
        let merges = |key: &&SortKey| !key.order.descending && merge_columns.contains(key.column);
        let for_goal = if order.starts_with(&self.goal) { self.goal.len() } else { 0 };
        order.truncate(order.iter().take_while(merges).count().max(for_goal));
        order
    }

    /// The paths for one relation. One that is `alone` in its graph may be planned for the goal and the limit.
    pub fn single(&mut self, index: usize, alone: bool) -> Result<Subset> {
        let (relation, limited) = (&mut self.graph.relations[index], self.limit.is_some());
        let filters = if alone { std::mem::take(&mut relation.filters) } else { relation.filters.clone() };
        let subject = self.subject_of(index, &filters);
        let observed_rows = self.planner.context.observed_rows(subject);
        let relations = Bits::single(index);
        let mut subset =
            Subset { merge_columns: self.merge_columns(&relations), relations, subject, rows: 0.0, paths: Vec::new() };
        if let Logical::Get(get) = &self.graph.relations[index].logical
            && !filters.iter().any(|filter| filter.as_constant().is_some())
        {
            filters.iter().try_for_each(|filter| self.planner.plan_subqueries(filter))?;
            let rows_matter = !alone || (limited && !self.goal.is_empty());
            let mut scan = self.planner.table_scan(get, filters, &self.needed, rows_matter)?;
            scan.observed_rows = observed_rows;
            let interesting = |order: &[SortKey]| self.interesting(self.canonical(order), &subset.merge_columns);
            let mut paths = self.planner.access_paths(&scan, &|order| !interesting(order).is_empty());
            paths.iter_mut().for_each(|path| path.order = interesting(&path.order));
            paths.sort_by(|a, b| a.estimate.total.total_cmp(&b.estimate.total));
            if self.planner.rechecked.contains(&get.tid()) {
                paths.truncate(1);
                paths[0].estimate = Estimate::new(1.0, 0.0, ROW);
            }
            for path in paths {
                let (estimate, order, kept) = (path.estimate, path.order.clone(), subset.paths.len());
                subset.keep(
                    Path { estimate, order, shape: Shape::Relation(self.nodes.len()), subject: Some(subject) },
                    limited,
                );
                if subset.paths.len() > kept
                    || subset
                        .paths
                        .iter()
                        .any(|kept| matches!(kept.shape, Shape::Relation(at) if at == self.nodes.len()))
                {
                    self.nodes.push(Some(scan.node(path)));
                }
            }
        } else {
            let relation = &mut self.graph.relations[index];
            let logical = if alone { relation.logical.take() } else { relation.logical.clone() };
            let (order, rows) = if alone { (&self.goal[..], self.limit) } else { (&[][..], None) };
            let demand = Demand { order, rows, ..Demand::of(&self.needed) };
            let mut planned = self.planner.plan_filtered(logical, filters, relation.kind == JoinKind::Inner, demand)?;
            planned.node.estimate.rows = observed_rows.unwrap_or(planned.node.estimate.rows);
            let order = if planned.ordered { order.to_vec() } else { Vec::new() };
            subset.paths.push(Rc::new(self.relation_path(planned.node, order, (!alone).then_some(subject))));
        }
        subset.rows = subset.paths[0].estimate.rows;
        Ok(subset)
    }

    fn test_cost(&self, conditions: &[usize]) -> f64 {
        conditions
            .iter()
            .map(|index| cost::evaluation(&self.graph.conditions[*index].expr, &self.planner.subplans))
            .sum()
    }

    /// Adds to `joined` a path for each method.
    pub fn add_paths<'p>(&mut self, pairing: &Pairing<'p>, joined: &mut Subset) -> Result<()> {
        let paths = |side: &'p Subset, keys: &Option<Vec<ColumnId>>| match keys {
            None => Cow::Borrowed(side),
            Some(keys) => {
                let (input, rows) = (side.cheapest().clone(), self.distinct_rows(keys, side.rows));
                let path = Path {
                    estimate: input.estimate.blocked(rows, HASH_BUILD),
                    order: Vec::new(),
                    shape: Shape::Distinct(input, keys.clone()),
                    subject: None,
                };
                Cow::Owned(Subset { rows, paths: vec![Rc::new(path)], ..side.clone() })
            }
        };
        let (left, right) = (paths(pairing.left, &pairing.distinct[0]), paths(pairing.right, &pairing.distinct[1]));
        let on = self.one_of_each_class(&pairing.on);
        let lateral =
            only(&right.relations).map(|index| self.graph.relations[index].lateral.clone()).unwrap_or_default();
        let key = |index: &usize| {
            let sides = self.graph.conditions[*index]
                .sides
                .as_ref()
                .filter(|sides| sides.iter().all(|side| !side.is_empty()))?;
            [0, 1]
                .into_iter()
                .find(|side| sides[*side].is_subset(&left.relations) && sides[1 - side].is_subset(&right.relations))
                .map(|side| (*index, side))
        };
        let keys: Vec<Key> = on.iter().filter_map(key).collect();
        let whole = Probe { path: right.cheapest().clone(), pages: ScatteredPages::default() };
        let mut paths = self.nested_loops(pairing, &left, &whole, lateral.clone(), on.clone(), None);
        if lateral.is_empty() && !keys.is_empty() && self.planner.context.settings.enable_hashjoin {
            // Trying every pair saves little when the sides are as small as expected, and is ruinous when they are not.
            paths.retain(|path| !path.order.is_empty());
        }
        if lateral.is_empty() && (!keys.is_empty() || self.needs_only_extremes(pairing, &on)) {
            paths.extend(self.hash_joins(pairing, [left.cheapest(), right.cheapest()], &keys, &on));
            paths.extend(self.merge_joins(pairing, [&left, &right], &keys, &on));
        }
        if let Some(index) = only(&right.relations).filter(|_| pairing.distinct[1].is_none() && !on.is_empty())
            && let Some(probe) = self.probe(index, &pairing.on, left.rows, right.cheapest())?
        {
            let is_by_keys = lateral.is_empty() && keys.len() == on.len();
            let fallback = is_by_keys.then(|| self.fallback(index, &probe.path, right.cheapest(), keys)).flatten();
            let mut parameters = lateral;
            pairing.on.iter().for_each(|index| self.graph.conditions[*index].expr.add_columns(&mut parameters));
            parameters.subtract(&self.graph.relations[index].columns);
            paths.extend(self.nested_loops(pairing, &left, &probe, parameters, Vec::new(), fallback));
        }
        let finish = pairing.matches.max(left.rows) * self.test_cost(&pairing.after) + joined.rows * ROW;
        for mut path in paths {
            path.estimate = Estimate { rows: joined.rows, total: path.estimate.total + finish, ..path.estimate };
            path.order = self.interesting(path.order, &joined.merge_columns);
            path.subject = Some(joined.subject);
            joined.keep(path, self.limit.is_some());
        }
        Ok(())
    }

    /// The hash join that a loop over a table's index turns into, once it has cost as much as that would have.
    fn fallback(&self, index: usize, probe: &Path, whole: &Rc<Path>, keys: Vec<Key>) -> Option<Rc<Fallback>> {
        /// Fewer runs than this cost less than finding out that a table is empty.
        const FEWEST_RUNS: f64 = 32.0;
        let relation = &self.graph.relations[index];
        let is_plain = |&(condition, left): &Key| {
            let sides = self.graph.conditions[condition].equality();
            sides.is_some_and(|(pair, _)| pair[1 - left].as_column().is_some() && pair[left].is_repeatable())
        };
        let is_suitable = self.planner.context.settings.enable_hashjoin
            && matches!(&relation.logical, Logical::Get(get) if !get.recheck && get.relation.table.heap().is_some())
            && keys.iter().all(is_plain)
            && relation.filters.iter().all(Expr::is_repeatable);
        let built = whole.estimate.total + SETUP + whole.estimate.rows * (HASH_BUILD + self.widths[index] * HELD_BYTE);
        let after = (built / (RESTART + probe.estimate.total)).max(FEWEST_RUNS);
        is_suitable.then(|| Rc::new(Fallback { after, whole: whole.clone(), keys }))
    }

    fn nested_loops(
        &self,
        pairing: &Pairing,
        left: &Subset,
        Probe { path: right, pages }: &Probe,
        parameters: ColumnSet,
        on: Vec<usize>,
        fallback: Option<Rc<Fallback>>,
    ) -> Vec<Path> {
        let (inner, stops_early) = (right.estimate, matches!(pairing.kind, JoinKind::Semi | JoinKind::Anti));
        let tests = inner.rows * (OPERATION + self.test_cost(&on));
        let run = inner.cost_of((stops_early && on.is_empty()).then_some(1.0));
        let (once, each) = match parameters.is_empty() {
            // A guess of few rows on both sides is often wrong, and then this method is the one that suffers.
            true => (inner.total + inner.rows * ROW, 2.0 * tests + ROW),
            false => (0.0, RESTART + run + tests),
        };
        // For a first page the loop's rival is a merge with a scan of the whole index, which pays for each page once.
        let saving = pages.saving(left.rows) * (run - inner.startup) / (inner.total - inner.startup).max(ROW);
        let path = |outer: &Rc<Path>| {
            let stops = self.limit.is_some() && !self.goal.is_empty() && outer.order.starts_with(&self.goal);
            let each = if stops { each - saving } else { each };
            let startup = outer.estimate.startup + once + penalty(self.planner.context.settings.enable_nestloop);
            let estimate =
                Estimate::new(1.0, startup, outer.estimate.total - outer.estimate.startup + left.rows * each);
            let method = Method::Loop { parameters: parameters.clone(), fallback: fallback.clone() };
            let inputs = [outer.clone(), right.clone()];
            Path {
                estimate,
                order: outer.order.clone(),
                shape: Shape::Join { kind: pairing.kind, method, inputs, on: on.clone(), after: pairing.after.clone() },
                subject: None,
            }
        };
        left.paths.iter().map(path).collect()
    }

    /// Whether a semi or anti join's only condition beside its keys is one that a key's least or greatest value passes
    /// if any does. A hash join then tries just those two.
    fn needs_only_extremes(&self, pairing: &Pairing, rest: &[usize]) -> bool {
        let is_right =
            |column| pairing.right.relations.iter().any(|at| self.graph.relations[at].columns.contains(column));
        matches!(pairing.kind, JoinKind::Semi | JoinKind::Anti)
            && matches!(rest, [only] if self.graph.conditions[*only].expr.decided_by_extremes(&is_right).is_some())
    }

    /// A left, semi or anti join can also build its table of the side that it preserves.
    fn hash_joins(&self, pairing: &Pairing, [left, right]: [&Rc<Path>; 2], keys: &[Key], on: &[usize]) -> Vec<Path> {
        let rest: Vec<usize> = on.iter().copied().filter(|index| keys.iter().all(|(key, _)| key != index)).collect();
        let candidates = left.estimate.rows
            * right.estimate.rows
            * self.share(&keys.iter().map(|(index, _)| *index).collect::<Vec<_>>());
        let is_integer = |&(index, _): &Key| {
            self.graph.conditions[index].equality().is_some_and(|(pair, _)| pair[0].ty.layout() == Layout::Int)
        };
        let (filters, by_extremes) = (keys.iter().any(is_integer), self.needs_only_extremes(pairing, &rest));
        let path = |kind, probe: &Rc<Path>, (build, side): (&Rc<Path>, &Subset), keys| {
            let width: f64 = side.relations.iter().map(|relation| self.widths[relation]).sum();
            let rows = probe.estimate.rows;
            let candidates = match kind {
                JoinKind::Semi | JoinKind::Anti if by_extremes => candidates.min(2.0 * rows) + build.estimate.rows,
                // The first match ends a row's search.
                JoinKind::Semi | JoinKind::Anti => candidates.min(32.0 * rows + candidates / 2.0),
                _ => candidates,
            };
            // A table that does not change is built for the first run only.
            let is_kept = !self.changing.is_empty() && !self.changing.intersects(&side.relations);
            let probing = match kind {
                JoinKind::Left | JoinKind::Anti => rows * HASH_PROBE,
                _ if filters => (rows * KEY_FILTER + candidates * HASH_PROBE).min(rows * HASH_PROBE),
                _ => rows * HASH_PROBE,
            };
            let built = (build.estimate.total + SETUP + build.estimate.rows * (HASH_BUILD + width * HELD_BYTE))
                / if is_kept { self.runs } else { 1.0 }
                + penalty(self.planner.context.settings.enable_hashjoin);
            let running = probe.estimate.total - probe.estimate.startup
                + probing
                + candidates * (OPERATION + self.test_cost(&rest));
            let shape = Shape::Join {
                kind,
                method: Method::Hash(keys),
                inputs: [probe.clone(), build.clone()],
                on: rest.clone(),
                after: pairing.after.clone(),
            };
            Path {
                estimate: Estimate::new(1.0, probe.estimate.startup + built, running),
                order: Vec::new(),
                shape,
                subject: None,
            }
        };
        let mirrored = match pairing.kind {
            JoinKind::Left => Some(JoinKind::Right),
            JoinKind::Semi => Some(JoinKind::RightSemi),
            JoinKind::Anti => Some(JoinKind::RightAnti),
            _ => None,
        };
        let mirrored = mirrored.filter(|_| !keys.is_empty()).map(|kind| {
            path(kind, right, (left, pairing.left), keys.iter().map(|(index, side)| (*index, 1 - side)).collect())
        });
        std::iter::once(path(pairing.kind, left, (right, pairing.right), keys.to_vec())).chain(mirrored).collect()
    }

    /// Merges on each key for which a side has the order already, or which gives the goal. Hashing beats sorting
    /// both sides for the join alone, so that is tried only when hashing is off.
    fn merge_joins(&self, pairing: &Pairing, sides: [&Subset; 2], keys: &[Key], on: &[usize]) -> Vec<Path> {
        let settings = self.planner.context.settings;
        let merge = |&(index, left_side): &Key| {
            let (pair, false) = self.graph.conditions[index].equality()? else { return None };
            let wanted = [pair[left_side].as_column()?, pair[1 - left_side].as_column()?]
                .map(|column| SortKey { column, order: KeyOrder::ASCENDING });
            let canonical = wanted.map(|key| self.canonical(&[key]));
            let ordered = [0, 1].map(|side| {
                let having = sides[side].paths.iter().filter(|path| path.order.starts_with(&canonical[side]));
                having.min_by(|a, b| a.estimate.total.total_cmp(&b.estimate.total)).cloned()
            });
            if settings.enable_hashjoin
                && ordered.iter().all(Option::is_none)
                && (self.goal.is_empty() || self.goal != canonical[0])
            {
                return None;
            }
            let inputs = [0, 1].map(|side| {
                let input = sides[side].cheapest().clone();
                let mut estimate = input.estimate.sorted(None);
                estimate.total += penalty(settings.enable_sort);
                let cheaper = |path: &Rc<Path>| path.estimate.total <= estimate.total || self.limit.is_some();
                let sorted = || {
                    Rc::new(Path {
                        estimate,
                        order: canonical[side].clone(),
                        shape: Shape::Sorted(input, vec![wanted[side]]),
                        subject: None,
                    })
                };
                ordered[side].clone().filter(cheaper).unwrap_or_else(sorted)
            });
            let rest: Vec<usize> = on.iter().copied().filter(|other| *other != index).collect();
            let [left, right] = inputs.each_ref().map(|input| input.estimate);
            let tests = (left.rows + right.rows) * HASH_PROBE
                + left.rows * right.rows * self.shares[index] * (OPERATION + self.test_cost(&rest));
            let startup = left.startup + right.startup;
            let estimate = Estimate::new(
                1.0,
                startup + SETUP + penalty(settings.enable_mergejoin),
                left.total + right.total - startup + tests,
            );
            let (method, order) =
                (Method::Merge(vec![((index, left_side), KeyOrder::ASCENDING)]), inputs[0].order.clone());
            Some(Path {
                estimate,
                order,
                shape: Shape::Join { kind: pairing.kind, method, inputs, on: rest, after: pairing.after.clone() },
                subject: None,
            })
        };
        keys.iter().filter_map(merge).collect()
    }

    /// The path that reads a relation with a join's conditions among its filters, for each of `outer_rows` rows.
    fn probe(&mut self, index: usize, conditions: &[usize], outer_rows: f64, whole: &Path) -> Result<Option<Probe>> {
        // Even the cheapest probe costs this much, and reading the relation whole may cost less.
        let hopeless = outer_rows * RESTART
            > whole.estimate.total + whole.estimate.rows * HASH_BUILD + outer_rows * HASH_PROBE + SETUP;
        let key = (index, conditions.to_vec());
        match self.probes.get(&key) {
            Some(known) => return Ok(known.clone()),
            None if hopeless && self.planner.context.settings.enable_hashjoin && self.limit.is_none() => {
                return Ok(None);
            }
            None => {}
        }
        let relation = &mut self.graph.relations[index];
        let mut filters = relation.filters.clone();
        // The class's members on the left are all equal, and so are those on the right.
        let mut classes = Vec::new();
        for condition in conditions.iter().map(|index| &self.graph.conditions[*index]) {
            let own = condition.class.and_then(|_| semi_key(&condition.expr, &relation.columns));
            if own.is_none() || !classes.contains(&own) {
                filters.push(condition.expr.clone());
                classes.push(own);
            }
        }
        let volatile = relation.logical.is_volatile();
        let mut pages = ScatteredPages::default();
        let node = match &relation.logical {
            _ if filters.iter().any(|filter| filter.is_volatile() || filter.as_constant().is_some()) => None,
            Logical::Get(get) => {
                let scan = self.planner.table_scan(get, filters, &self.needed, false)?;
                let searches = self.planner.access_paths(&scan, &|_| false).into_iter().skip(1);
                searches.min_by(|a, b| a.estimate.total.total_cmp(&b.estimate.total)).map(|path| {
                    pages = scan.scattered_pages(&path);
                    scan.node(path)
                })
            }
            _ if whole.estimate.total < WORTH_A_TRIAL || self.planner.trials == 0 || volatile => None,
            logical => {
                self.planner.trials -= 1;
                Some(
                    self.planner
                        .plan_filtered(
                            logical.clone(),
                            filters,
                            relation.kind == JoinKind::Inner,
                            Demand::of(&self.needed),
                        )?
                        .node,
                )
            }
        };
        let probe = node.map(|node| Probe { path: Rc::new(self.relation_path(node, Vec::new(), None)), pages });
        self.probes.insert(key, probe.clone());
        Ok(probe)
    }
}
