//! The optimizer's passes, as one list.
//!
//! The planner works from the top of the tree down, since what an operator demands of its input decides what may be
//! done there. So a pass does not walk the whole tree. It names a [`Site`], and the planner applies the passes for a
//! site, in the list's order, wherever it comes to one. The ideas themselves are in `rewrite`, one to a file.

use cottle_types::Result;

use super::graph::Graph;
use super::{Demand, Planner};
use crate::logical::{Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr};
use crate::rewrite;

/// Every pass, in order.
const PASSES: &[Site] = &[
    Site::Step(prune_unused_outputs),
    Site::Step(read_one_row_of_one_group),
    Site::Step(postpone_fallible_columns),
    Site::Step(postpone_window_values),
    Site::Step(join_subqueries_of_values),
    Site::Step(compute_keys_of_first_groups),
    Site::Merging(postpone_in_conditionals),
    Site::Merging(join_subqueries_of_filters),
    Site::Graph(|planner, graph, _| planner.substitute_definitions(graph)),
    Site::Graph(|planner, graph, _| planner.make_semi_joins(graph)),
    Site::Graph(|_, graph, _| graph.find_equality_classes()),
    Site::Graph(|planner, graph, wanted| planner.attach_relations(graph, wanted)),
    Site::Graph(|planner, graph, _| planner.add_implied_equalities(graph)),
    Site::Graph(|_, graph, _| graph.place_predicates()),
    Site::Filtered(push_predicates_down),
    Site::Expression(fold_constants),
];

/// Where a pass applies, with the function that applies it.
#[derive(Clone, Copy)]
enum Site {
    /// An operator with one input, before that input is planned.
    Step(fn(&mut Planner, &mut StepSite) -> Result<()>),
    /// The expressions of an operator that is being merged into a join graph, with its input.
    Merging(fn(&mut Planner, &mut Merging, &mut Logical) -> Result<()>),
    /// A join graph that has just been flattened, with the columns that are wanted of it.
    Graph(fn(&mut Planner, &mut Graph, &ColumnSet) -> Result<()>),
    /// A relation of a graph that could not be flattened, with the predicates on its rows.
    Filtered(fn(&mut Planner, &mut Logical, &mut Vec<Expr>)),
    /// An expression that is about to take its place in the plan.
    Expression(fn(&mut Planner, &mut Expr) -> Result<()>),
}

/// See [`Site::Step`].
pub(super) struct StepSite<'s> {
    pub step: &'s mut Step,
    pub input: &'s mut Logical,
    pub demand: Demand<'s>,
    /// A pass may move work into a projection above the step. The passes end there, and planning starts again from it.
    pub above: Vec<(ColumnId, Expr)>,
}

/// See [`Site::Merging`].
pub(super) enum Merging<'m> {
    Filter(&'m mut [Expr]),
    Projection(&'m mut [(ColumnId, Expr)]),
    JoinCondition(&'m mut [Expr]),
}

impl Planner<'_> {
    pub(super) fn rewrite_step(&mut self, site: &mut StepSite) -> Result<()> {
        for pass in PASSES {
            if let (Site::Step(apply), true) = (pass, site.above.is_empty()) {
                apply(self, site)?;
            }
        }
        Ok(())
    }

    pub(super) fn rewrite_merging(&mut self, mut merging: Merging, input: &mut Logical) -> Result<()> {
        for pass in PASSES {
            if let Site::Merging(apply) = pass {
                apply(self, &mut merging, input)?;
            }
        }
        Ok(())
    }

    /// The passes end once the graph is known to give no rows.
    pub(super) fn rewrite_graph(&mut self, graph: &mut Graph, wanted: &ColumnSet) -> Result<()> {
        for pass in PASSES {
            if let (Site::Graph(apply), false) = (pass, graph.empty) {
                apply(self, graph, wanted)?;
            }
        }
        Ok(())
    }

    pub(super) fn rewrite_filtered(&mut self, relation: &mut Logical, predicates: &mut Vec<Expr>) {
        for pass in PASSES {
            if let Site::Filtered(apply) = pass {
                apply(self, relation, predicates);
            }
        }
    }

    pub(super) fn rewrite_expression(&mut self, expr: &mut Expr) -> Result<()> {
        for pass in PASSES {
            if let Site::Expression(apply) = pass {
                apply(self, expr)?;
            }
        }
        Ok(())
    }
}

fn prune_unused_outputs(_: &mut Planner, site: &mut StepSite) -> Result<()> {
    let wanted = site.demand.columns;
    match site.step {
        Step::Project(columns) => columns.retain(|(column, expr)| wanted.contains(*column) || expr.is_volatile()),
        Step::Aggregate(grouping) => grouping.calls.retain(|call| wanted.contains(call.column)),
        Step::Window { calls, .. } => calls.retain(|call| wanted.contains(call.column)),
        _ => {}
    }
    Ok(())
}

fn read_one_row_of_one_group(_: &mut Planner, site: &mut StepSite) -> Result<()> {
    if let Step::Aggregate(grouping) = site.step {
        rewrite::limit_to_one_group(site.input, grouping);
    }
    Ok(())
}

fn postpone_fallible_columns(planner: &mut Planner, site: &mut StepSite) -> Result<()> {
    rewrite::postpone_columns(site.step, site.input, &planner.context);
    Ok(())
}

fn postpone_window_values(planner: &mut Planner, site: &mut StepSite) -> Result<()> {
    if let Step::Window { calls, .. } = site.step {
        site.above = rewrite::postpone_window_values(calls, site.input, &mut planner.context);
    }
    Ok(())
}

/// Turns the subqueries in a projection, or in aggregates' arguments, into joins beneath it, unless few rows are read.
fn join_subqueries_of_values(planner: &mut Planner, site: &mut StepSite) -> Result<()> {
    if planner.subplans.is_empty() {
        return Ok(());
    }
    let is_page = site.demand.rows.is_some() && matches!(site.step, Step::Project(_));
    let exprs: Vec<&mut Expr> = match site.step {
        Step::Project(columns) => columns.iter_mut().map(|(_, expr)| expr).collect(),
        Step::Aggregate(grouping) if grouping.calls.iter().all(|call| call.function.ignores_order()) => {
            grouping.calls.iter_mut().flat_map(|call| call.arguments.iter_mut().chain(&mut call.filter)).collect()
        }
        _ => return Ok(()),
    };
    let Some(place) = rewrite::place_for_join(site.input).filter(|_| !is_page) else {
        let outer = site.input.columns();
        exprs.into_iter().for_each(|expr| planner.offer_hashing(expr, &outer));
        return Ok(());
    };
    exprs.into_iter().try_for_each(|expr| planner.join_subqueries(expr, false, place))
}

fn compute_keys_of_first_groups(planner: &mut Planner, site: &mut StepSite) -> Result<()> {
    if let (Step::Aggregate(grouping), Some(_), [_, ..]) = (&mut *site.step, site.demand.rows, site.demand.order) {
        rewrite::compute_keys_beneath(grouping, site.input, &mut planner.context);
    }
    Ok(())
}

fn postpone_in_conditionals(planner: &mut Planner, merging: &mut Merging, input: &mut Logical) -> Result<()> {
    match merging {
        Merging::Filter(exprs) | Merging::JoinCondition(exprs) => {
            rewrite::postpone_in_conditionals(exprs.iter_mut(), input, &planner.context);
        }
        Merging::Projection(columns) => {
            rewrite::postpone_in_conditionals(columns.iter_mut().map(|(_, expr)| expr), input, &planner.context);
        }
    }
    Ok(())
}

/// Turns those subqueries of a filter into joins that will not become semi or anti joins.
fn join_subqueries_of_filters(planner: &mut Planner, merging: &mut Merging, input: &mut Logical) -> Result<()> {
    let (Merging::Filter(predicates), false) = (merging, planner.subplans.is_empty()) else { return Ok(()) };
    rewrite::postpone_in_subqueries(predicates, input, &planner.context);
    predicates.iter_mut().try_for_each(|expr| planner.join_subqueries(expr, true, input))
}

/// It also limits a window's input by a bound on its rank.
fn push_predicates_down(planner: &mut Planner, relation: &mut Logical, predicates: &mut Vec<Expr>) {
    rewrite::push_down(relation, predicates, &planner.context);
}

/// It also factors ORs, and compares a date or a timestamp within its column's type.
fn fold_constants(planner: &mut Planner, expr: &mut Expr) -> Result<()> {
    rewrite::simplify(expr, &mut planner.context)
}
