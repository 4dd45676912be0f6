//! Where only a large value's length is used, or only whether it is NULL, the scan gives that and the value is not read.
//!
//! This works on the chosen plan. The length becomes a column of the scan ([`Scan::lengths`]) and is passed up beside the
//! value, which is then dropped from every operator that has no other use for it.

use cottle_types::{Layout, Semantics, Type, check_stack};

use crate::context::Context;
use crate::plan::*;

/// Narrower columns are seldom stored out of line, and are read faster from the column cache, which has no lengths.
const LEAST_WIDTH: u32 = 128;

/// Rewrites a tree of operators. Its output stays as it is.
pub(crate) fn measure_in_scans(node: &mut Node, context: &mut Context<'_>) {
    if check_stack().is_ok() {
        measure_in_node(node, context);
        node.each_input_mut(&mut |input| measure_in_scans(input, context));
    }
}

fn measure_in_node(node: &mut Node, context: &mut Context<'_>) {
    let mut measured = Vec::new();
    each_measured(node, &mut |operand| {
        let column = operand.unlabelled().as_column();
        measured.extend(column.filter(|column| !measured.contains(column) && may_be_large(*column, context)));
        None
    });
    for column in measured {
        let Some(length) = supply(node, column, context) else { continue };
        let read = context.read(length);
        each_measured(node, &mut |operand| (operand.unlabelled().as_column() == Some(column)).then(|| read.clone()));
        release(node, column);
    }
}

fn may_be_large(column: ColumnId, context: &Context<'_>) -> bool {
    let facts = context.facts(column);
    facts.ty.layout() == Layout::Bytes
        && facts.ty.kind.stored_width() == 0
        && facts.origin.is_some_and(|origin| {
            origin.relation.table.heap().is_some_and(|heap| context.resolver.has_overflow(heap))
                && origin.statistics().is_none_or(|statistics| statistics.average_width >= LEAST_WIDTH)
        })
}

/// Takes an operand of which only the length matters, and may give the expression that reads that length.
type Measure<'m> = &'m mut dyn FnMut(&Expr) -> Option<Expr>;

/// Visits such operands in the node's own expressions.
fn each_measured(node: &mut Node, measure: Measure<'_>) {
    let mut counted = |function: &cottle_types::Function, arguments: &mut [Expr]| {
        if let ([only], true) = (arguments, function.is(Semantics::Count))
            && let Some(length) = measure(only)
        {
            *only = length;
        }
    };
    if let Operator::Aggregate(aggregate) = &mut node.operator {
        let calls = aggregate.calls.iter_mut().filter(|call| !call.distinct);
        calls.for_each(|call| counted(&call.function, &mut call.arguments));
    } else if let Operator::Window(window) = &mut node.operator {
        window.calls.iter_mut().for_each(|call| counted(&call.function, &mut call.arguments));
    }
    if let Operator::Scan(scan) = &mut node.operator {
        scan.predicate.iter_mut().for_each(|predicate| measure_in_expr(predicate, measure));
    } else if direct_uses(&node.operator).is_some() {
        node.each_expr(&mut |expr| measure_in_expr(expr, measure));
    }
}

fn measure_in_expr(expr: &mut Expr, measure: Measure<'_>) {
    if let ExprKind::Call(function, arguments) = &expr.kind
        && function.is(Semantics::StoredLength)
        && let Some(length) = arguments.first().and_then(&mut *measure)
    {
        *expr = length.relabel(expr.ty);
    } else if let ExprKind::IsNull(operand) = &mut expr.kind
        && let Some(length) = measure(operand)
    {
        **operand = length;
    } else {
        expr.each_child_mut(&mut |child| measure_in_expr(child, measure));
    }
}

/// The columns that an operator uses outside its expressions. `None` unless it takes its inputs' columns by name, so that
/// they may yield others.
fn direct_uses(operator: &Operator) -> Option<Vec<ColumnId>> {
    let columns = |keys: &[SortKey]| keys.iter().map(|key| key.column).collect::<Vec<_>>();
    match operator {
        Operator::Filter { .. }
        | Operator::Project { .. }
        | Operator::Aggregate(_)
        | Operator::Expand { .. }
        | Operator::Gate { .. } => Some(Vec::new()),
        Operator::Sort { keys, .. } => Some(columns(keys)),
        Operator::Unique { keys, .. } | Operator::Limit { ties: Ties { columns: keys, .. }, .. } => Some(keys.clone()),
        Operator::Window(window) => Some([columns(&window.order_by), window.partition_by.clone()].concat()),
        Operator::Join(join) => match &join.method {
            JoinMethod::NestedLoop { parameters, .. } => Some(parameters.clone()),
            JoinMethod::Hash(_) | JoinMethod::Merge(_) => Some(Vec::new()),
        },
        _ => None,
    }
}

/// Makes the length of `column` available to the node's expressions, if it comes from a scan that can measure it.
fn supply(node: &mut Node, column: ColumnId, context: &mut Context<'_>) -> Option<ColumnId> {
    if let Operator::Scan(scan) = &mut node.operator {
        let &(position, _) = scan.columns.iter().find(|known| known.1 == column)?;
        if matches!(scan.access, Access::Index { index_only: true, .. }) {
            return None;
        }
        let known = scan.lengths.iter().find(|known| known.0 == position).map(|known| known.1);
        return known.or_else(|| {
            let length = context.new_column(Type::INT4, -1);
            scan.lengths.push((position, length));
            Some(length)
        });
    }
    direct_uses(&node.operator)?;
    check_stack().ok()?;
    // A loop's right side and its fallback match their outputs by position.
    if let (Operator::Join(join), Some(_)) = (&node.operator, node.fallback())
        && !join.left.output.contains(&column)
    {
        return None;
    }
    let mut supplied = None;
    node.each_input_mut(&mut |input| {
        if supplied.is_none() && input.output.contains(&column) {
            supplied = supply(input, column, context);
            input.output.extend(supplied.filter(|length| !input.output.contains(length)));
        }
    });
    supplied
}

/// Stops passing a column up to the node, which has been supplied with its length, unless the node still needs it.
fn release(node: &mut Node, column: ColumnId) {
    let mut is_needed =
        node.output.contains(&column) || direct_uses(&node.operator).is_some_and(|uses| uses.contains(&column));
    node.each_expr(&mut |expr| is_needed |= expr.columns().contains(column));
    if is_needed {
        return;
    }
    if let Operator::Scan(scan) = &mut node.operator {
        scan.columns.retain(|known| known.1 != column);
    }
    node.each_input_mut(&mut |input| {
        if input.output.contains(&column) {
            input.output.retain(|known| *known != column);
            release(input, column);
        }
    });
}
