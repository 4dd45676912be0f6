//! Chooses the order of a graph's joins: by Selinger's dynamic programming over connected sets of relations, keeping
//! the cheapest path for each interesting order, or greedily where there are too many sets.

use std::rc::Rc;

use cottle_types::{KeyOrder, Result};
use hashbrown::HashMap;

use super::cost::{Costing, HASH_PROBE, penalty};
use super::graph::Graph;
use super::join_method::{Fallback, Method, Path, Probe, Shape};
use super::pairing::Pairing;
use super::{Demand, Planned, Planner};
use crate::logical::Logical;
use crate::plan::column_set::{Bits, ColumnSet};
use crate::plan::{order_conditions, *};

/// Dynamic programming is used for up to this many relations and pairs of sets.
const MOST_RELATIONS: usize = 12;
const MOST_PAIRS: usize = 3000;
/// What trying one pair takes, in the units of a plan's cost. A plan that the greedy search finds to cost less than all
/// the pairs would is good enough until its statement proves busy, if it has at least so many relations.
const PAIR_COST: f64 = 3.0;
const FEWEST_FOR_HASTE: usize = 5;
/// How many relations the greedy search tries as the first.
const GREEDY_STARTS: usize = 2;

/// A set of relations, with the paths worth keeping for their join.
#[derive(Clone)]
pub(super) struct Subset {
    pub relations: Bits,
    pub subject: Subject,
    /// The columns on which it could be merged with another relation, each as its class's representative.
    pub merge_columns: ColumnSet,
    pub rows: f64,
    pub paths: Vec<Rc<Path>>,
}

/// The path to take, whether it has the goal's order, and what it costs to get the wanted rows in that order.
struct Best {
    path: Rc<Path>,
    ordered: bool,
    cost: f64,
}

/// The state of one search.
pub(super) struct Joiner<'j, 'a> {
    pub planner: &'j mut Planner<'a>,
    pub graph: Graph,
    /// The columns that are used above a relation's own scan.
    pub needed: ColumnSet,
    /// The order that the result is wanted in, in its [`Joiner::canonical`] form.
    pub goal: Vec<SortKey>,
    /// How many rows are wanted, if not all.
    pub limit: Option<f64>,
    /// The plans of single relations, to which paths refer.
    pub nodes: Vec<Option<Node>>,
    /// For each relation, about how many bytes its needed columns take.
    pub widths: Vec<f64>,
    /// The relations that differ from one run to the next: in a recursion's step, or in a recheck.
    pub changing: Bits,
    /// How many runs there are assumed to be, if any relation does.
    pub runs: f64,
    /// For each condition, the share of pairs that pass it.
    pub shares: Vec<f64>,
    /// For a relation and the conditions that a nested loop hands it, the path that uses them, if that is any help.
    pub probes: HashMap<(usize, Vec<usize>), Option<Probe>>,
}

impl Subset {
    pub fn cheapest(&self) -> &Rc<Path> {
        self.paths.iter().min_by(|a, b| a.estimate.total.total_cmp(&b.estimate.total)).expect("a subset has a path")
    }

    /// Keeps a path unless another is as cheap and as well ordered. The first row's cost counts only under a limit.
    pub fn keep(&mut self, path: Path, limited: bool) {
        let beats = |this: &Path, that: &Path| {
            this.estimate.total <= that.estimate.total
                && (!limited || this.estimate.startup <= that.estimate.startup * 1.01)
                && this.order.starts_with(&that.order)
        };
        if !self.paths.iter().any(|kept| beats(kept, &path)) {
            self.paths.retain(|kept| !beats(&path, kept));
            self.paths.push(Rc::new(path));
        }
    }
}

impl Planner<'_> {
    /// Plans a tree whose top is a scan, a filter or a join.
    pub(super) fn plan_joins(&mut self, logical: Logical, demand: Demand) -> Result<Planned> {
        let available = logical.columns();
        let mut graph = self.graph(logical, demand.columns)?;
        let output: Vec<_> = demand.columns.iter().filter(|column| available.contains(*column)).collect();
        if graph.empty {
            let operator = Operator::Values { columns: output.clone(), rows: Vec::new() };
            return Ok(Planned { node: Node::new(operator, output, Estimate::new(1.0, 0.0, 0.0)), ordered: true });
        }
        let relations = graph.needed_relations(demand.columns);
        let needed = graph.used_columns(demand.columns, None);
        let (deferred, gate) = (self.deferred_columns(&mut graph, demand.columns)?, std::mem::take(&mut graph.gate));
        graph
            .conditions
            .iter()
            .map(|condition| &condition.expr)
            .chain(&gate)
            .try_for_each(|expr| self.plan_subqueries(expr))?;
        let (nodes, widths, shares, probes) = Default::default();
        let mut joiner = Joiner {
            planner: self,
            graph,
            needed,
            goal: Vec::new(),
            limit: demand.rows,
            nodes,
            widths,
            changing: Bits::default(),
            runs: 1.0,
            shares,
            probes,
        };
        joiner.goal = joiner.canonical(&super::order_beneath(demand.order, &deferred));
        let whole = joiner.search(&relations, demand)?;
        let Best { path, ordered, .. } = joiner.best(&whole, demand);
        let mut wanted = demand.columns.clone();
        deferred.iter().for_each(|(_, expr)| expr.add_columns(&mut wanted));
        let last = Expr::conjunction(std::mem::take(&mut joiner.graph.last));
        let mut tested = wanted.clone();
        last.iter().for_each(|predicate| predicate.add_columns(&mut tested));
        let mut node = joiner.build(&path, &tested);
        if let Some(predicate) = last {
            let estimate = node.estimate;
            node = super::above(node, &wanted, estimate, |input| Operator::Filter { input, predicate });
        }
        let mut node = self.project(node, deferred, demand.columns);
        if let Some(condition) = Expr::conjunction(gate) {
            let (output, estimate) = (node.output.clone(), node.estimate);
            node = Node::new(Operator::Gate { input: Box::new(node), condition }, output, estimate);
        }
        Ok(Planned { node, ordered })
    }
}

impl Joiner<'_, '_> {
    /// An order with each column replaced by the representative of its class, and without those that have one value.
    pub fn canonical(&self, order: &[SortKey]) -> Vec<SortKey> {
        let mut canonical: Vec<SortKey> = Vec::with_capacity(order.len());
        for key in order.iter().filter(|key| self.graph.classes.value(key.column).is_none()) {
            let column = self.graph.classes.representative(key.column);
            if canonical.iter().all(|earlier| earlier.column != column) {
                // Where there are no NULLs, it does not matter where they would go.
                let is_plain = key.order.nulls_first == key.order.descending || self.is_never_null(key.column);
                let nulls_first = if is_plain { key.order.descending } else { key.order.nulls_first };
                canonical.push(SortKey { column, order: KeyOrder { nulls_first, ..key.order } });
            }
        }
        canonical
    }

    fn is_never_null(&self, column: ColumnId) -> bool {
        let mut inner = self.graph.relations.iter().filter(|relation| relation.kind == JoinKind::Inner);
        inner.any(|relation| relation.logical.is_never_null(column))
    }

    /// The path that is cheapest once the work that a missing order causes is counted.
    fn best(&self, whole: &Subset, demand: Demand) -> Best {
        let cost = |path: &Path| match (path.order.starts_with(&self.goal), demand.hashable) {
            (true, _) => path.estimate.cost_of(self.limit),
            (false, true) => path.estimate.total + path.estimate.rows * HASH_PROBE,
            (false, false) => {
                path.estimate.sorted(self.limit).total + penalty(self.planner.context.settings.enable_sort)
            }
        };
        let path = whole.paths.iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).expect("a subset has a path");
        Best { path: path.clone(), ordered: path.order.starts_with(&self.goal), cost: cost(path) }
    }

    fn search(&mut self, relations: &Bits, demand: Demand) -> Result<Subset> {
        let alone = relations.len() == 1;
        let mut singles = relations.iter().map(|index| self.single(index, alone)).collect::<Result<Vec<_>>>()?;
        if alone {
            return Ok(singles.remove(0));
        }
        self.estimate_conditions();
        let mut quick = None;
        if singles.len() >= FEWEST_FOR_HASTE && self.planner.context.search != JoinSearch::Thorough {
            let whole = self.best_greedy(&singles)?;
            let pairs = self.count_pairs(&singles);
            if self.best(&whole, demand).cost <= PAIR_COST * pairs.unwrap_or(MOST_PAIRS) as f64 {
                self.planner.context.search = pairs.map_or(self.planner.context.search, |_| JoinSearch::Hasty);
                return Ok(whole);
            }
            quick = Some(whole);
        }
        if self.count_pairs(&singles).is_some()
            && let Some(whole) = self.exhaustive(&singles)?
        {
            return Ok(whole);
        }
        quick.map_or_else(|| self.best_greedy(&singles), Ok)
    }

    fn best_greedy(&mut self, singles: &[Subset]) -> Result<Subset> {
        let mut starts: Vec<&Subset> = singles.iter().filter(|single| self.stands_alone(&single.relations)).collect();
        starts.sort_by(|a, b| a.rows.total_cmp(&b.rows));
        let wholes =
            starts.iter().take(GREEDY_STARTS).map(|start| self.greedy(start, singles)).collect::<Result<Vec<_>>>()?;
        let cheapest =
            wholes.into_iter().min_by(|a, b| a.cheapest().estimate.total.total_cmp(&b.cheapest().estimate.total));
        Ok(cheapest.expect("the first relation of a join depends on no other"))
    }

    /// About how many pairs of sets dynamic programming would try, unless they are too many.
    fn count_pairs(&self, singles: &[Subset]) -> Option<usize> {
        /// Some of `singles`, a bit for each, with those that are tied to them.
        #[derive(Clone, Copy)]
        struct Set {
            members: u32,
            near: u32,
        }
        if singles.len() > MOST_RELATIONS {
            return None;
        }
        let set_of = |(at, single): (usize, &Subset)| {
            let neighbours = self.neighbours(&single.relations);
            let tied = (0..singles.len()).filter(|other| singles[*other].relations.intersects(&neighbours));
            Set { members: 1 << at, near: tied.map(|other| 1 << other).sum() }
        };
        let mut sizes: Vec<Vec<Set>> = vec![singles.iter().enumerate().map(set_of).collect()];
        let (mut pairs, mut is_found) = (0, vec![false; 1 << singles.len()]);
        for size in 2..=singles.len() {
            let mut found = Vec::new();
            for left in sizes.iter().flatten() {
                for right in &sizes[size - left.members.count_ones() as usize - 1] {
                    let is_tied = left.near & right.members != 0 || left.near == 0 || right.near == 0;
                    if is_tied && left.members & right.members == 0 {
                        let members = left.members | right.members;
                        pairs += 1;
                        if !std::mem::replace(&mut is_found[members as usize], true) {
                            found.push(Set { members, near: (left.near | right.near) & !members });
                        }
                    }
                }
                if pairs > MOST_PAIRS {
                    return None;
                }
            }
            sizes.push(found);
        }
        Some(pairs)
    }

    /// The set that a pairing makes, with no paths yet.
    fn join_of(&self, Pairing { left, right, rows, .. }: &Pairing) -> Subset {
        let subject = Subject(left.subject.0.wrapping_add(right.subject.0));
        let rows = self.planner.context.observed_rows(subject).unwrap_or(*rows);
        let relations = left.relations.union(&right.relations);
        Subset { merge_columns: self.merge_columns(&relations), relations, subject, rows, paths: Vec::new() }
    }

    /// Whether a set can be computed with nothing on its left.
    pub fn stands_alone(&self, set: &Bits) -> bool {
        let is_free = |index: usize| {
            self.graph.relations[index].kind == JoinKind::Inner && self.graph.relations[index].requires.is_empty()
        };
        set.len() > 1 || set.iter().all(is_free)
    }

    /// The relations that a condition or a dependency ties to a set.
    fn neighbours(&self, set: &Bits) -> Bits {
        let mut found = Bits::default();
        self.graph
            .conditions
            .iter()
            .filter(|condition| condition.relations.intersects(set))
            .for_each(|c| found.add(&c.relations));
        let dependents =
            self.graph.relations.iter().enumerate().filter(|(_, relation)| relation.requires.intersects(set));
        dependents.for_each(|(index, _)| found.insert(index));
        found.subtract(set);
        found
    }

    /// Builds the sets of each size from pairs of smaller ones. A set with no neighbour joins any other.
    fn exhaustive(&mut self, singles: &[Subset]) -> Result<Option<Subset>> {
        let with_neighbours = |joiner: &Self, subset: Subset| (joiner.neighbours(&subset.relations), subset);
        let mut sizes: Vec<Vec<(Bits, Subset)>> =
            vec![singles.iter().map(|single| with_neighbours(self, single.clone())).collect()];
        for size in 2..=singles.len() {
            self.planner.context.environment.check_interrupt()?;
            let (mut found, mut places): (Vec<Subset>, HashMap<Bits, usize>) = Default::default();
            for left_size in 1..size {
                for ((near, left), (right_near, right)) in sizes[left_size - 1]
                    .iter()
                    .flat_map(|left| sizes[size - left_size - 1].iter().map(move |right| (left, right)))
                {
                    let tied = near.intersects(&right.relations) || near.is_empty() || right_near.is_empty();
                    if !tied || left.relations.intersects(&right.relations) {
                        continue;
                    }
                    let Some(pairing) = self.pairing(left, right) else { continue };
                    let relations = left.relations.union(&right.relations);
                    let place = *places.entry(relations.clone()).or_insert(found.len());
                    if place == found.len() {
                        found.push(self.join_of(&pairing));
                    }
                    self.add_paths(&pairing, &mut found[place])?;
                }
            }
            sizes.push(found.into_iter().map(|subset| with_neighbours(self, subset)).collect());
        }
        Ok(sizes.pop().and_then(|mut largest| largest.pop()).map(|(_, whole)| whole))
    }

    /// Adds one relation at a time: of those tied to the set so far, the one that leaves the fewest rows.
    fn greedy(&mut self, start: &Subset, singles: &[Subset]) -> Result<Subset> {
        let mut joined = start.clone();
        while joined.relations.len() < singles.len() {
            self.planner.context.environment.check_interrupt()?;
            let near = self.neighbours(&joined.relations);
            let best = |tied: bool| {
                let open = singles.iter().filter(|single| {
                    !single.relations.intersects(&joined.relations) && single.relations.intersects(&near) == tied
                });
                open.filter_map(|single| self.pairing(&joined, single)).min_by(|a, b| a.rows.total_cmp(&b.rows))
            };
            let pairing = best(true).or_else(|| best(false)).expect("the relations can be joined in the order written");
            let mut larger = self.join_of(&pairing);
            self.add_paths(&pairing, &mut larger)?;
            if let Some(swapped) = self.pairing(pairing.right, &joined) {
                self.add_paths(&swapped, &mut larger)?;
            }
            joined = larger;
        }
        Ok(joined)
    }

    /// Makes the plan of a path, whose output is the `wanted` columns that it has.
    fn build(&mut self, path: &Path, wanted: &ColumnSet) -> Node {
        let mut node = self.build_shape(path, wanted);
        // A recheck reads single rows, which say nothing of the statement's.
        node.subject = path.subject.filter(|_| self.planner.rechecked.is_empty()).or(node.subject);
        node
    }

    /// What a nested loop hashes once it has run often enough, given its right side's output. Adds the columns of the
    /// keys to `used`.
    fn build_fallback(
        &mut self,
        fallback: &Fallback,
        output: &[ColumnId],
        used: &mut ColumnSet,
    ) -> Option<HashFallback> {
        let key = |&(index, left_side): &(usize, usize)| {
            let (pair, nulls_equal) = super::graph::equality(&self.graph.conditions[index].expr)?;
            pair[0].columns().iter().chain(pair[1].columns().iter()).for_each(|column| used.insert(column));
            Some(JoinKey { left: pair[left_side].clone(), right: pair[1 - left_side].clone(), nulls_equal })
        };
        let keys: Vec<JoinKey> = fallback.keys.iter().map(key).collect::<Option<_>>()?;
        let mut output = output.to_vec();
        for column in keys.iter().filter_map(|key| key.right.as_column()) {
            output.extend((!output.contains(&column)).then_some(column));
        }
        let right = self.build_shape(&fallback.whole, &output.iter().copied().collect());
        Some(HashFallback { after: fallback.after, right: super::with_output(right, output), keys })
    }

    fn build_shape(&mut self, path: &Path, wanted: &ColumnSet) -> Node {
        let (kind, method, [left, right], on, after) = match &path.shape {
            Shape::Relation(index) => {
                let node = self.nodes[*index].take().expect("a plan uses a relation once");
                let output = node.output.iter().copied().filter(|column| wanted.contains(*column)).collect();
                return super::with_output(node, output);
            }
            Shape::Distinct(input, keys) => {
                let input = self.build(input, &keys.iter().copied().collect());
                let keys = keys.iter().map(|key| (*key, self.planner.context.read(*key))).collect();
                let output = input.output.iter().copied().filter(|column| wanted.contains(*column)).collect();
                let aggregate = Aggregate {
                    input,
                    keys,
                    calls: Vec::new(),
                    grouping_sets: None,
                    strategy: GroupingStrategy::Hashed,
                    determined: Vec::new(),
                };
                return Node::new(Operator::Aggregate(Box::new(aggregate)), output, path.estimate);
            }
            Shape::Sorted(input, keys) => {
                let input = self.build(input, &wanted.with(keys.iter().map(|key| key.column)));
                return self.planner.sort(input, keys.clone(), None, wanted);
            }
            Shape::Join { kind, method, inputs, on, after } => (*kind, method, inputs, on, after),
        };
        let exprs = |indexes: &[usize]| {
            let mut conditions: Vec<Expr> =
                indexes.iter().map(|index| self.graph.conditions[*index].expr.clone()).collect();
            order_conditions(&mut conditions);
            Expr::conjunction(conditions)
        };
        let (condition, filter) = (exprs(on), exprs(after));
        let mut kept = wanted.clone();
        filter.iter().for_each(|filter| filter.add_columns(&mut kept));
        let mut used = kept.clone();
        condition.iter().for_each(|condition| condition.add_columns(&mut used));
        let mut key = |&(index, left_side): &(usize, usize)| {
            let (pair, nulls_equal) =
                super::graph::equality(&self.graph.conditions[index].expr).expect("a key is an equality");
            pair.iter().for_each(|side| side.add_columns(&mut used));
            JoinKey { left: pair[left_side].clone(), right: pair[1 - left_side].clone(), nulls_equal }
        };
        let shape = method;
        let mut method = match shape {
            Method::Hash(keys) => JoinMethod::Hash(keys.iter().map(key).collect()),
            Method::Merge(keys) => JoinMethod::Merge(keys.iter().map(|(place, order)| (key(place), *order)).collect()),
            Method::Loop { parameters, .. } => {
                JoinMethod::NestedLoop { parameters: parameters.iter().collect(), fallback: None }
            }
        };
        let right = self.build(right, &used);
        if let (JoinMethod::NestedLoop { parameters, fallback }, Method::Loop { fallback: planned, .. }) =
            (&mut method, shape)
        {
            used.extend(parameters.iter().copied());
            *fallback = planned.as_ref().and_then(|it| self.build_fallback(it, &right.output, &mut used)).map(Box::new);
        }
        let left = self.build(left, &used);
        if let JoinMethod::NestedLoop { parameters, .. } = &mut method {
            parameters.retain(|parameter| left.output.contains(parameter));
        }
        let sides: &[&Node] = match kind {
            JoinKind::Semi | JoinKind::Anti => &[&left],
            JoinKind::RightSemi | JoinKind::RightAnti => &[&right],
            _ => &[&left, &right],
        };
        let output =
            sides.iter().flat_map(|side| &side.output).copied().filter(|column| kept.contains(*column)).collect();
        let node =
            Node::new(Operator::Join(Box::new(Join { kind, method, left, right, condition })), output, path.estimate);
        match filter {
            Some(predicate) => super::above(node, wanted, path.estimate, |input| Operator::Filter { input, predicate }),
            None => node,
        }
    }
}
