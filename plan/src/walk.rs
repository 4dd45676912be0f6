//! Visits the parts of a physical plan.

use crate::*;

/// What a walk calls on each expression. It may change the expression.
type Visit<'a> = &'a mut dyn FnMut(&mut Expr);

impl Node {
    /// Visits the nodes directly beneath this one, with those of a [`Rejoin`] or a [`HashFallback`], but no subplans.
    pub fn each_input_mut(&mut self, visit: &mut dyn FnMut(&mut Node)) {
        match &mut self.operator {
            Operator::Scan(_) | Operator::Values { .. } | Operator::External | Operator::CommonScan { .. } => {}
            Operator::Filter { input, .. }
            | Operator::Gate { input, .. }
            | Operator::Project { input, .. }
            | Operator::Expand { input, .. }
            | Operator::Sort { input, .. }
            | Operator::Unique { input, .. }
            | Operator::Limit { input, .. } => visit(input),
            Operator::LockRows { input, rejoin, .. } => {
                visit(input);
                rejoin.iter_mut().for_each(|rejoin| visit(&mut rejoin.root));
            }
            Operator::Join(join) => {
                visit(&mut join.left);
                visit(&mut join.right);
                if let JoinMethod::NestedLoop { fallback: Some(fallback), .. } = &mut join.method {
                    visit(&mut fallback.right);
                }
            }
            Operator::Aggregate(aggregate) => visit(&mut aggregate.input),
            Operator::Window(window) => visit(&mut window.input),
            Operator::Append(inputs) | Operator::MergeAppend { inputs, .. } => inputs.iter_mut().for_each(visit),
            Operator::SetOperation { left: first, right: second, .. }
            | Operator::With { definition: first, input: second, .. }
            | Operator::Recursive { initial: first, step: second, .. } => {
                visit(first);
                visit(second);
            }
            Operator::Write(write) => {
                visit(&mut write.input);
                write.rejoin.iter_mut().for_each(|rejoin| visit(&mut rejoin.root));
            }
        }
    }

    /// Visits the expressions of this node and of all beneath it, subplans aside.
    pub fn each_expr_beneath(&mut self, visit: Visit) {
        self.each_expr(visit);
        self.each_input_mut(&mut |input| input.each_expr_beneath(visit));
    }

    /// Visits the node's own expressions.
    pub fn each_expr(&mut self, visit: Visit) {
        match &mut self.operator {
            Operator::Scan(scan) => {
                scan.access.each_expr(visit);
                scan.access_condition.iter_mut().chain(&mut scan.predicate).for_each(visit);
            }
            Operator::Values { rows, .. } => rows.iter_mut().flatten().for_each(visit),
            Operator::Filter { predicate: expr, .. } | Operator::Gate { condition: expr, .. } => visit(expr),
            Operator::Project { columns, .. } => columns.iter_mut().for_each(|(_, expr)| visit(expr)),
            Operator::Expand { calls, .. } => calls.iter_mut().flat_map(|call| &mut call.arguments).for_each(visit),
            Operator::Join(join) => {
                join.method
                    .keys_mut()
                    .into_iter()
                    .flat_map(|key| [&mut key.left, &mut key.right])
                    .for_each(&mut *visit);
                join.condition.iter_mut().for_each(visit);
            }
            Operator::Aggregate(aggregate) => {
                aggregate.keys.iter_mut().for_each(|(_, expr)| visit(expr));
                aggregate.calls.iter_mut().for_each(|call| call.each_expr(visit));
            }
            Operator::Window(window) => window.calls.iter_mut().for_each(|call| call.each_expr(visit)),
            Operator::Sort { limit: Some((count, offset)), .. } => std::iter::once(count).chain(offset).for_each(visit),
            Operator::Limit { count, offset, .. } => count.iter_mut().chain(offset).for_each(visit),
            Operator::Write(write) => each_write_expr(&mut write.target, &mut write.action, visit),
            _ => {}
        }
    }
}

impl JoinMethod {
    fn keys_mut(&mut self) -> Vec<&mut JoinKey> {
        match self {
            JoinMethod::NestedLoop { fallback, .. } => fallback.iter_mut().flat_map(|it| &mut it.keys).collect(),
            JoinMethod::Hash(keys) => keys.iter_mut().collect(),
            JoinMethod::Merge(keys) => keys.iter_mut().map(|(key, _)| key).collect(),
        }
    }
}

impl Access {
    fn each_expr(&mut self, visit: Visit) {
        match self {
            Access::Sequential => {}
            Access::Lookup(_, key) | Access::Tids(key) => key.each_expr(visit),
            Access::Index { search, .. } => search.each_expr(visit),
            Access::Bitmap(set) => set.each_expr(visit),
            Access::TidRange { lower, upper } => lower.iter_mut().chain(upper).for_each(visit),
        }
    }
}

impl TidSet {
    fn each_expr(&mut self, visit: Visit) {
        match self {
            TidSet::Search(search) => search.each_expr(visit),
            TidSet::Inverted(search) => [&mut search.value, &mut search.shown].into_iter().for_each(visit),
            TidSet::Union(sets) | TidSet::Intersection(sets) => sets.iter_mut().for_each(|set| set.each_expr(visit)),
        }
    }
}

impl IndexSearch {
    fn each_expr(&mut self, visit: Visit) {
        for range in &mut self.ranges {
            range.prefix.iter_mut().for_each(|key| key.each_expr(visit));
            range.lower.iter_mut().chain(&mut range.upper).for_each(|bound| visit(&mut bound.value));
        }
    }
}

impl KeyMatch {
    fn each_expr(&mut self, visit: Visit) {
        match self {
            KeyMatch::Equal(expr) | KeyMatch::ElementOf(expr) => visit(expr),
            KeyMatch::OneOf(list) => list.iter_mut().for_each(visit),
            KeyMatch::Null | KeyMatch::Any { .. } => {}
        }
    }
}

impl AggregateCall {
    /// Visits the arguments, the ORDER BY keys and the filter.
    pub fn each_expr(&mut self, visit: Visit) {
        let order = self.order_by.iter_mut().map(|(expr, _)| expr);
        self.arguments.iter_mut().chain(order).chain(&mut self.filter).for_each(visit);
    }
}

impl WindowCall {
    /// Visits the frame's offsets, the arguments and the filter.
    pub fn each_expr(&mut self, visit: Visit) {
        for bound in [&mut self.frame.start, &mut self.frame.end] {
            if let FrameBound::Preceding(offset) | FrameBound::Following(offset) = bound {
                visit(&mut offset.distance);
                offset.range.iter_mut().flat_map(|range| [&mut range.edge, &mut range.key]).for_each(&mut *visit);
            }
        }
        self.arguments.iter_mut().chain(&mut self.filter).for_each(visit);
    }
}

/// Visits a write's own expressions: generated columns, checks, index keys, and those of MERGE and ON CONFLICT.
pub fn each_write_expr(target: &mut Target, action: &mut Action, visit: Visit) {
    target.generated.iter_mut().for_each(|(_, expr)| visit(expr));
    target.checks.iter_mut().chain(&mut target.view_checks).for_each(|(_, expr)| visit(expr));
    if let Action::Merge(merge) = action {
        [&mut merge.found, &mut merge.in_source, &mut merge.is_shown, &mut merge.recheck]
            .into_iter()
            .chain(&mut merge.old)
            .for_each(&mut *visit);
        merge.arms.iter_mut().for_each(|arm| arm.each_expr(visit));
    }
    target
        .indexes
        .iter_mut()
        .flat_map(|entry| entry.values.iter_mut().chain(&mut entry.predicate))
        .for_each(&mut *visit);
    if let Action::Insert { on_conflict: Some(OnConflict { arbiters, .. }), .. } = action {
        arbiters.iter_mut().flat_map(|arbiter| &mut arbiter.condition).for_each(&mut *visit);
    }
    if let Action::Insert { on_conflict: Some(OnConflict { update: Some(update), .. }), .. } = action {
        update.assignments.iter_mut().map(|(_, expr)| expr).chain(&mut update.predicate).for_each(visit);
    }
}
