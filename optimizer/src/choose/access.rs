//! Access paths: the ways to read one table, and what each costs.

use std::sync::Arc;

use cottle_catalog::{Index, KeySource};
use cottle_types::{CompareOp, KeyOrder, Result, Structure, Type, Value, Volatility, key_is_decodable};

use super::Planner;
use super::addresses::{ByAddress, by_address};
use super::containment::{containment_bounds, containment_parts};
use super::cost::{
    self, CACHED_SCAN, Costing, DESCENT, FETCH, INDEX_ENTRY, LARGE_TABLE, RANDOM_PAGE, ROW, SETUP, penalty,
};
use super::inverted::InvertedMatcher;
use super::ranges::{Matcher, Search, like_parts, prefix_bounds};
use super::selectivity::Estimator;
use crate::intrinsic::{Intrinsic, like_bounds};
use crate::logical::Get;
use crate::plan::column_set::{Bits, ColumnSet};
use crate::plan::{order_conditions, *};
use crate::rewrite::{implied_when, implies, simplify};

/// An index scan whose filter passes less than this share is taken to read so much of its range before its first row.
const RARE_SHARE: f64 = 0.02;
const LATE_START: f64 = 0.01;

/// One way to read the table.
pub(super) struct AccessPath {
    access: Access,
    /// The predicates that the access makes true.
    satisfied: Bits,
    pub estimate: Estimate,
    pub order: Vec<SortKey>,
    /// How much of its cost is for pages that it fetches at random.
    scattered: f64,
}

/// The pages that a search fetches at random, which its later runs may find in the pool.
#[derive(Clone, Copy, Default)]
pub(super) struct ScatteredPages {
    cost: f64,
    table_pages: f64,
}

impl ScatteredPages {
    /// What each of so many runs saves, if a page is paid for only once.
    pub fn saving(self, runs: f64) -> f64 {
        let visits = runs * self.cost / (self.table_pages * RANDOM_PAGE);
        if visits > 0.0 { self.cost * (1.0 + (-visits).exp_m1() / visits) } else { 0.0 }
    }
}

impl AccessPath {
    fn unordered(access: Access, satisfied: Bits, estimate: Estimate) -> AccessPath {
        AccessPath { access, satisfied, estimate, order: Vec::new(), scattered: 0.0 }
    }
}

/// A table to be read, with the predicates on its rows.
pub(super) struct TableScan<'s> {
    get: &'s Get,
    /// The statement's predicates, then bounds that they imply and that serve only to search an index.
    predicates: Vec<Expr>,
    written: usize,
    /// Those that are tested only tentatively. An index serves them like any other, since its keys have been computed.
    tentative: Bits,
    local: ColumnSet,
    output: Vec<ColumnId>,
    indexes: Vec<UsableIndex<'s>>,
    table_rows: f64,
    pages: f64,
    /// How many rows an earlier plan was surprised to find.
    pub observed_rows: Option<f64>,
}

struct UsableIndex<'s> {
    index: &'s Arc<Index>,
    keys: Vec<Expr>,
    /// A partial index's predicate.
    predicate: Option<Expr>,
    computed: Option<Arc<ComputedKeys>>,
}

impl UsableIndex<'_> {
    /// The narrowest ranges of its entries that the conditions allow, if its entries have ranges.
    fn ranges(&self, conditions: &[Expr], estimator: &Estimator) -> Option<Search> {
        let is_digested = match self.index.method.structure {
            Structure::Ordered => false,
            Structure::Digested => true,
            Structure::Inverted => return None,
        };
        Matcher { keys: &self.keys, is_digested, estimator }.search(conditions)
    }

    fn search_of(&self, search: &Search) -> IndexSearch {
        IndexSearch { index: self.index.clone(), ranges: search.ranges.clone(), computed: self.computed.clone() }
    }
}

/// Searches that find TIDs for a bitmap scan.
struct Bitmap {
    set: TidSet,
    share: f64,
    cost: f64,
}

impl Planner<'_> {
    /// `rows_matter` says that their number steers a choice even where no index serves, as in a join or under a limit.
    pub(super) fn table_scan<'s>(
        &mut self,
        get: &'s Get,
        mut predicates: Vec<Expr>,
        needed: &ColumnSet,
        rows_matter: bool,
    ) -> Result<TableScan<'s>> {
        order_conditions(&mut predicates);
        let mut tentative = Bits::default();
        for (at, predicate) in predicates.iter_mut().enumerate() {
            if let ExprKind::Tentative(condition) = &mut predicate.kind {
                *predicate = condition.take();
                tentative.insert(at);
            }
        }
        let mut indexes = Vec::with_capacity(get.relation.indexes.len());
        for index in &get.relation.indexes {
            indexes.extend(self.usable(get, index, &mut predicates)?);
        }
        let is_key = |column| {
            indexes.iter().flat_map(|index| &index.keys).any(|key| key.uncollated().as_column() == Some(column))
        };
        for predicate in &predicates {
            self.context.note_sensitivity(predicate, |column| rows_matter || is_key(column));
        }
        let (written, mut bounds) = (predicates.len(), Vec::new());
        for (operand, pattern) in predicates.iter().filter_map(like_parts) {
            if indexes.iter().flat_map(|index| &index.keys).any(|key| key.is_same_key(operand)) {
                self.context.note_pattern(operand, pattern);
                bounds.extend(self.prefix_bounds(operand, pattern));
            }
        }
        for (element, range) in predicates.iter().filter_map(containment_parts) {
            if indexes.iter().flat_map(|index| &index.keys).any(|key| key.is_same_key(element)) {
                bounds.extend(containment_bounds(element, range, &mut self.context));
            }
        }
        bounds.extend(self.spelled_names(get, &mut predicates));
        predicates.extend(bounds);
        let (table_rows, pages) = self.context.table_size(&get.relation);
        let output = get.columns().filter(|column| needed.contains(*column)).collect();
        Ok(TableScan {
            get,
            predicates,
            written,
            tentative,
            local: get.columns().collect(),
            output,
            indexes,
            table_rows,
            pages,
            observed_rows: None,
        })
    }

    /// The bounds that a LIKE pattern's fixed start puts on its operand, if the pattern is expected to have one.
    fn prefix_bounds(&mut self, operand: &Expr, pattern: &Expr) -> Vec<Expr> {
        let has_start = if let Some(pattern) = pattern.as_constant() {
            pattern.as_str().is_some_and(|pattern| !like_bounds(pattern)[0].is_empty())
        } else if pattern.is_known_at_start(Volatility::Stable) {
            let start = Intrinsic::LikeStart.call(vec![pattern.clone()], Type::TEXT);
            let guard = Expr::compare(CompareOp::Ne, start, Expr::constant("", Type::TEXT));
            let decided = self.context.decide(&guard);
            let estimator = Estimator { context: &self.context, local: &ColumnSet::default() };
            decided.or_else(|| estimator.value(&guard)) == Some(Value::Bool(true))
        } else {
            false
        };
        if has_start { prefix_bounds(operand, pattern) } else { Vec::new() }
    }

    /// Whether the predicates imply a partial index's, for those values of the parameters that the plan serves.
    fn implies_here(&mut self, predicates: &mut [Expr], needed: &Expr) -> Result<bool> {
        let environment = self.context.environment;
        if implies(predicates, needed, environment) {
            return Ok(true);
        }
        let guard = implied_when(predicates, needed, environment);
        let parameters = &self.context.parameters;
        let is_late = |part: &Expr| matches!(part.kind, ExprKind::Parameter(_)) && !parameters.is_plain_literal(part);
        if guard.contains(&is_late) && guard.is_known_at_start(Volatility::Immutable) {
            return Ok(self.context.decide(&guard) == Some(Value::Bool(true)));
        }
        // Whether the index serves depends on the literals that are compared with the columns of its predicate.
        let (columns, has_constant) = (needed.columns(), needed.contains(&|part| part.as_constant().is_some()));
        for predicate in predicates.iter_mut().filter(|predicate| has_constant && predicate.uses(&columns)) {
            self.context.parameters.pin_plain(predicate);
            simplify(predicate, &mut self.context)?;
        }
        Ok(implies(predicates, needed, environment))
    }

    /// The index with its keys as expressions, unless it lacks rows that the predicates allow.
    fn usable<'s>(
        &mut self,
        get: &Get,
        index: &'s Arc<Index>,
        predicates: &mut [Expr],
    ) -> Result<Option<UsableIndex<'s>>> {
        let Some(entry) = get.computed_indexes.iter().find(|entry| entry.index.oid == index.oid) else {
            let column = |key: &cottle_catalog::IndexKey| match key.source {
                KeySource::Column(position) => Some(self.context.read(get.column(position))),
                KeySource::Expression(_) => None,
            };
            return Ok(Some(UsableIndex {
                index,
                keys: index.keys.iter().filter_map(column).collect(),
                predicate: None,
                computed: None,
            }));
        };
        let (mut keys, mut predicate) = (entry.values[..index.keys.len()].to_vec(), entry.predicate.clone());
        keys.iter_mut().chain(&mut predicate).try_for_each(|expr| simplify(expr, &mut self.context))?;
        for key in keys.iter().filter(|key| !key.is_leaf()) {
            predicates.iter_mut().for_each(|predicate| self.pin_copies(predicate, key));
        }
        if let Some(needed) = &predicate
            && !self.implies_here(predicates, needed)?
        {
            return Ok(None);
        }
        let columns = entry.columns.iter().map(|position| (*position, get.column(*position))).collect();
        let computed = Some(Arc::new(ComputedKeys { columns, keys: keys.clone(), predicate: predicate.clone() }));
        Ok(Some(UsableIndex { index, keys, predicate, computed }))
    }

    /// Pins the literals in each part of `expr` that differs from an index's key only in having them lifted.
    fn pin_copies(&mut self, expr: &mut Expr, key: &Expr) {
        if expr.ty == key.ty && expr.size() == key.size() {
            let mut shown = expr.clone();
            self.context.parameters.show_value(&mut shown);
            if shown == *key {
                return self.context.parameters.pin(expr);
            }
        }
        expr.each_child_mut(&mut |child| self.pin_copies(child, key));
    }

    /// The sequential scan, then every other path that narrows the search or has an order for which `is_useful` holds.
    pub(super) fn access_paths(&self, scan: &TableScan, is_useful: &dyn Fn(&[SortKey]) -> bool) -> Vec<AccessPath> {
        let (estimator, settings) = (Estimator { context: &self.context, local: &scan.local }, self.context.settings);
        let mut rows = scan.table_rows * estimator.all(&scan.predicates[..scan.written]);
        let expected_rows = rows;
        rows = scan.observed_rows.unwrap_or(rows);
        let running = scan.pages + scan.table_rows * (ROW + self.filter_cost(scan, &Bits::default()));
        let running = if scan.pages >= LARGE_TABLE && !scan.get.recheck { running * CACHED_SCAN } else { running };
        let estimate = Estimate::new(rows, penalty(settings.enable_seqscan), running);
        let mut paths = vec![AccessPath::unordered(Access::Sequential, Bits::default(), estimate)];
        if let Some(found) =
            by_address(scan.get, &scan.predicates[..scan.written], &estimator).filter(|_| settings.enable_tidscan)
        {
            let ByAddress { access, satisfied, rows: found, cost } = found;
            rows = found
                * estimator.all(scan.predicates.iter().filter(|it| !it.uses(&[scan.get.tid()].into_iter().collect())));
            let estimate = Estimate::new(rows, 0.0, cost + found * self.filter_cost(scan, &satisfied));
            paths.push(AccessPath::unordered(access, satisfied, estimate));
        }
        if let Some((access, found)) = self.lookup(scan.get, &scan.predicates, &estimator) {
            rows = rows.min(found);
            let estimate = Estimate::new(rows, 0.0, running * (found / scan.table_rows).min(0.9));
            paths.push(AccessPath::unordered(access, Bits::default(), estimate));
        }
        let mut bitmaps = Vec::new();
        for usable in &scan.indexes {
            if usable.index.method.structure == Structure::Inverted {
                let found = self.inverted_bitmaps(scan, usable, &scan.predicates[..scan.written]);
                rows = found.iter().fold(rows, |rows, bitmap| rows.min(bitmap.share * scan.table_rows));
                bitmaps.extend(found.into_iter().map(|bitmap| (bitmap, Bits::default())));
                continue;
            }
            let mut search = usable.ranges(&scan.predicates, &estimator);
            if let (Some(search), Some(observed)) = (&mut search, scan.observed_rows)
                && scan.explains_surprise(search, &estimator)
            {
                search.share = (search.share * observed / expected_rows.max(1e-3)).min(1.0);
            }
            if search.as_ref().is_some_and(|search| search.exact && usable.index.unique) {
                rows = 1.0;
            }
            let forward = order_of(usable, search.as_ref(), &self.computed_keys);
            let backward: Vec<_> = forward.iter().map(|key| SortKey { order: key.order.reversed(), ..*key }).collect();
            let narrows = search.is_some() || usable.predicate.is_some();
            let search = search.unwrap_or_else(|| Search {
                ranges: vec![KeyRange::default()],
                satisfied: Bits::default(),
                share: 1.0,
                descents: 1.0,
                exact: false,
            });
            if is_useful(&backward) {
                paths.push(self.index_path(scan, usable, &search, backward, true));
            }
            if narrows || is_useful(&forward) || !settings.enable_seqscan {
                paths.push(self.index_path(scan, usable, &search, forward, false));
            }
            if narrows && !(search.exact && usable.index.unique && settings.enable_indexscan) {
                bitmaps.push((self.bitmap(scan, usable, &search), search.satisfied));
            }
        }
        let unions = scan.predicates.iter().filter_map(|predicate| self.bitmap_union(scan, predicate, &estimator));
        bitmaps.extend(unions.map(|union| (union, Bits::default())));
        paths.extend(self.bitmap_path(scan, bitmaps));
        for AccessPath { access, estimate, .. } in &mut paths {
            // Rows that a filter seldom passes may all lie at the far end of the index's order.
            if matches!(access, Access::Index { .. }) && rows < estimate.rows * RARE_SHARE {
                estimate.startup += (estimate.total - estimate.startup) * LATE_START;
            }
            estimate.rows = cost::clamp_rows(rows);
        }
        paths
    }

    /// The cost of testing a row against the predicates that remain.
    fn filter_cost(&self, scan: &TableScan, satisfied: &Bits) -> f64 {
        let remaining = (0..scan.written).filter(|index| !satisfied.contains(*index));
        remaining.map(|index| cost::evaluation(&scan.predicates[index], &self.subplans)).sum()
    }

    /// The share of the table's rows that a search finds.
    fn found(&self, scan: &TableScan, usable: &UsableIndex, search: &Search) -> f64 {
        let partial =
            usable.predicate.as_ref().map_or(1.0, |p| Estimator { context: &self.context, local: &scan.local }.of(p));
        if search.exact && usable.index.unique {
            1.0 / scan.table_rows
        } else {
            (search.share * partial).max(0.5 / scan.table_rows)
        }
    }

    fn index_path(
        &self,
        scan: &TableScan,
        usable: &UsableIndex,
        search: &Search,
        order: Vec<SortKey>,
        backward: bool,
    ) -> AccessPath {
        let (settings, share) = (self.context.settings, self.found(scan, usable, search));
        let (entries, mut satisfied) = (share * scan.table_rows, search.satisfied.clone());
        for conjunct in usable.predicate.iter().flat_map(Expr::conjuncts) {
            scan.predicates
                .iter()
                .position(|predicate| predicate == conjunct)
                .into_iter()
                .for_each(|at| satisfied.insert(at));
        }
        let index_only = settings.enable_indexonlyscan && !scan.get.recheck && scan.is_covered(usable, &satisfied);
        let (fetches, scattered) = if index_only {
            (0.0, 0.0)
        } else {
            let statistics = usable.keys[0]
                .as_column()
                .filter(|_| entries > 1.5)
                .and_then(|key| self.context.facts(key).origin?.statistics());
            let clustering = statistics.map_or(0.0, |statistics| statistics.correlation.powi(2));
            // A page that is fetched again is most likely still in the pool.
            let scattered = scan.pages_touched(entries) * RANDOM_PAGE + entries * FETCH;
            let scattered = (1.0 - clustering) * scattered.min(entries * RANDOM_PAGE) * scan.size_factor();
            (entries * FETCH + clustering * share * scan.pages + scattered, scattered)
        };
        let running = (search.descents - 1.0) * scan.descent()
            + entries * (INDEX_ENTRY + self.filter_cost(scan, &satisfied))
            + fetches;
        let search = usable.search_of(search);
        let estimate = Estimate::new(entries, scan.descent() + penalty(settings.enable_indexscan), running);
        AccessPath { access: Access::Index { search, backward, index_only }, satisfied, estimate, order, scattered }
    }

    fn bitmap(&self, scan: &TableScan, usable: &UsableIndex, search: &Search) -> Bitmap {
        let share = self.found(scan, usable, search);
        let set = TidSet::Search(usable.search_of(search));
        Bitmap { set, share, cost: search.descents * scan.descent() + share * scan.table_rows * (INDEX_ENTRY + ROW) }
    }

    /// A bitmap for each of the conditions that an inverted index serves.
    fn inverted_bitmaps(&self, scan: &TableScan, usable: &UsableIndex, conditions: &[Expr]) -> Vec<Bitmap> {
        /// How many keys a search is taken to look up.
        const DESCENTS: f64 = 2.0;
        let matcher = InvertedMatcher {
            index: usable.index,
            keys: &usable.keys,
            local: &scan.local,
            catalog: self.context.resolver.catalog(),
        };
        let bitmap = |search: InvertedSearch| {
            let share = search.condition.share.max(0.5 / scan.table_rows);
            let cost = DESCENTS * (scan.descent() + share * scan.table_rows * (INDEX_ENTRY + ROW));
            Bitmap { set: TidSet::Inverted(search), share, cost }
        };
        conditions.iter().filter_map(|condition| matcher.search(condition)).map(bitmap).collect()
    }

    /// For an OR, the union of the best search for each arm, if each has one.
    fn bitmap_union(&self, scan: &TableScan, predicate: &Expr, estimator: &Estimator) -> Option<Bitmap> {
        let ExprKind::Or(arms) = &predicate.kind else { return None };
        let (mut sets, mut share, mut cost) = (Vec::new(), 0.0, 0.0);
        for arm in arms {
            let by_ranges =
                |usable: &UsableIndex| Some(self.bitmap(scan, usable, &usable.ranges(arm.conjuncts(), estimator)?));
            let inverted = scan.indexes.iter().flat_map(|usable| self.inverted_bitmaps(scan, usable, arm.conjuncts()));
            let best =
                scan.indexes.iter().filter_map(by_ranges).chain(inverted).min_by(|a, b| a.share.total_cmp(&b.share))?;
            // Past the cost of reading the whole table, more arms are not worth a look.
            (share, cost) = Some((share + best.share, cost + best.cost)).filter(|(share, _)| *share < 1.0)?;
            sets.push(best.set);
        }
        Some(Bitmap { set: TidSet::Union(sets), share, cost })
    }

    /// Starts from the most selective bitmap, and intersects it with others while that pays.
    fn bitmap_path(&self, scan: &TableScan, mut bitmaps: Vec<(Bitmap, Bits)>) -> Option<AccessPath> {
        bitmaps.sort_by(|(a, _), (b, _)| a.share.total_cmp(&b.share));
        let fetches = |share: f64, satisfied: &Bits| {
            let rows = share * scan.table_rows;
            scan.pages_touched(rows) * scan.size_factor() + rows * (FETCH + self.filter_cost(scan, satisfied))
        };
        let mut bitmaps = bitmaps.into_iter();
        let (Bitmap { set, mut share, mut cost }, mut satisfied) = bitmaps.next()?;
        let mut sets = vec![set];
        for (bitmap, more) in bitmaps {
            let pays = bitmap.cost + fetches(share * bitmap.share, &satisfied) < fetches(share, &satisfied);
            if pays && !more.intersects(&satisfied) {
                (share, cost, satisfied) = (share * bitmap.share, cost + bitmap.cost, satisfied.union(&more));
                sets.push(bitmap.set);
            }
        }
        let estimate = Estimate::new(
            1.0,
            SETUP + cost + penalty(self.context.settings.enable_bitmapscan),
            fetches(share, &satisfied),
        );
        let set = if sets.len() == 1 { sets.remove(0) } else { TidSet::Intersection(sets) };
        let scattered = scan.pages_touched(share * scan.table_rows) * scan.size_factor();
        Some(AccessPath { scattered, ..AccessPath::unordered(Access::Bitmap(set), satisfied, estimate) })
    }
}

/// The order of an index's entries, as far as columns hold its keys. A computed key that the search fixes is passed over.
fn order_of(usable: &UsableIndex, search: Option<&Search>, computed: &[(ColumnId, Expr)]) -> Vec<SortKey> {
    let prefix = if let Some([only]) = search.map(|search| &search.ranges[..]) { &only.prefix[..] } else { &[] };
    let mut order = Vec::new();
    for (at, (expr, key)) in usable.keys.iter().zip(&usable.index.keys).enumerate() {
        let column = expr.as_column().or_else(|| Some(computed.iter().rfind(|known| known.1.is_same_key(expr))?.0));
        let key_order = KeyOrder { descending: key.descending, nulls_first: key.nulls_first };
        match column {
            _ if !usable.index.method.is_ordered() => break,
            Some(column) => order.push(SortKey { column, order: key_order }),
            None if matches!(prefix.get(at), Some(KeyMatch::Equal(_) | KeyMatch::Null)) => {}
            None => break,
        }
    }
    order
}

impl TableScan<'_> {
    /// Whether a wrong estimate of the rows is to be put down to what a search tests.
    fn explains_surprise(&self, search: &Search, estimator: &Estimator) -> bool {
        let (searched, others): (Vec<usize>, _) = (0..self.written).partition(|at| search.satisfied.contains(*at));
        let is_guess = |at: &usize| !estimator.is_counted(&self.predicates[*at]);
        others.is_empty() || (searched.iter().any(is_guess) && !others.iter().any(is_guess))
    }

    fn descent(&self) -> f64 {
        if self.pages >= LARGE_TABLE { 2.0 * DESCENT } else { DESCENT }
    }

    /// How many different pages that many rows, picked at random, lie on.
    fn pages_touched(&self, rows: f64) -> f64 {
        self.pages * -(-rows / self.pages).exp_m1()
    }

    /// Fetching from a table of a few pages costs little more than reading them, since they are all at hand.
    fn size_factor(&self) -> f64 {
        (self.pages / 8.0).clamp(0.25, 1.0)
    }

    /// The table's columns that the output or a remaining predicate uses.
    fn used(&self, satisfied: &Bits) -> ColumnSet {
        let mut used: ColumnSet = self.output.iter().copied().collect();
        let tested = (0..self.written).filter(|index| self.get.recheck || !satisfied.contains(*index));
        tested.for_each(|index| self.predicates[index].add_columns(&mut used));
        used
    }

    /// Whether the index's entries hold every column that is used.
    fn is_covered(&self, usable: &UsableIndex, satisfied: &Bits) -> bool {
        let (used, columns) = (self.used(satisfied), &self.get.relation.table.columns);
        (0..columns.len()).filter(|position| used.contains(self.get.column(*position))).all(|position| {
            let is_key =
                usable.index.keys.iter().zip(&usable.keys).any(|(key, value)| {
                    key.source == KeySource::Column(position) && value.ty.collation.is_deterministic()
                });
            ((is_key && usable.index.method.is_ordered()) || usable.index.included.contains(&position))
                && key_is_decodable(columns[position].ty)
        })
    }

    pub fn scattered_pages(&self, path: &AccessPath) -> ScatteredPages {
        ScatteredPages { cost: path.scattered, table_pages: self.pages }
    }

    pub fn node(&self, path: AccessPath) -> Node {
        let (get, used) = (self.get, self.used(&path.satisfied));
        let predicates = |satisfied: bool| {
            let chosen = (0..self.predicates.len())
                .filter(|at| path.satisfied.contains(*at) == satisfied && (satisfied || *at < self.written));
            let predicate = |at: usize| match self.predicates[at].clone() {
                predicate if self.tentative.contains(at) => Expr::test(ExprKind::Tentative(Box::new(predicate))),
                predicate => predicate,
            };
            Expr::conjunction(chosen.map(predicate).collect())
        };
        let scan = Scan {
            table: get.relation.table.clone(),
            alias: get.alias.clone(),
            columns: (0..get.relation.table.columns.len())
                .map(|at| (at, get.column(at)))
                .filter(|(_, id)| used.contains(*id))
                .collect(),
            lengths: Vec::new(),
            tid: (get.recheck || used.contains(get.tid())).then(|| get.tid()),
            access_condition: if get.recheck { predicates(true) } else { None },
            predicate: predicates(false),
            access: path.access,
            recheck: get.recheck,
        };
        Node::new(Operator::Scan(Box::new(scan)), self.output.clone(), path.estimate)
    }
}
