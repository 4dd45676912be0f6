//! A scan's predicate as a test on stored records, which is what a predicate lock locks.
//!
//! The test outlives the statement and runs in writers' threads, so it can use only the row, constants and immutable
//! functions. Where it cannot tell, it says that the row may satisfy the predicate.

use std::sync::Arc;

use cottle_optimizer::plan::{ColumnId, Expr, ExprKind, Node, Operator};
use cottle_types::{Call, Column, CompareOp, Error, RecordFormat, Type, Value, ValueSettings, compare_datums};

use super::record_format;

/// The test runs under a page latch, on whatever stack the writer has, so it gives up on a deep expression.
const DEEPEST: usize = 32;

struct SearchArgument {
    format: RecordFormat,
    columns: Vec<(usize, ColumnId)>,
    parameters: Vec<Value>,
    settings: ValueSettings,
}

pub(super) fn search_argument(node: &Node, context: &crate::Context<'_>) -> Option<cottle_storage::Predicate> {
    let Operator::Scan(scan) = &node.operator else { return None };
    let predicate = scan.predicate.clone()?;
    let test = SearchArgument {
        format: record_format(&scan.table),
        columns: scan.columns.clone(),
        parameters: context.parameters.to_vec(),
        settings: ValueSettings::of(context.environment),
    };
    Some(Arc::new(move |record| {
        let conjuncts = crate::expression::Predicate::conjuncts(&predicate);
        conjuncts.iter().all(|conjunct| test.value(conjunct, record, 0).is_none_or(|value| value.datum().bool()))
    }))
}

/// OR if `decisive` is true, else AND.
fn connect(decisive: bool, operands: impl Iterator<Item = Option<Value>>) -> Option<Value> {
    let mut result = Some(Value::Bool(!decisive));
    for operand in operands {
        match operand {
            Some(Value::Bool(value)) if value == decisive => return operand,
            Some(Value::Bool(_)) => {}
            _ => result = result.and(operand),
        }
    }
    result
}

impl SearchArgument {
    fn compare(&self, op: CompareOp, ty: Type, left: &Value, right: &Value) -> Option<Value> {
        if left.is_null() || right.is_null() {
            return Some(Value::Null);
        }
        compare_datums(ty, &left.datum(), &right.datum(), &self.settings).ok().map(|ordering| op.holds(ordering).into())
    }

    /// `None` if it cannot be known.
    fn value(&self, expr: &Expr, record: &[u8], depth: usize) -> Option<Value> {
        let value = |operand: &Expr| self.value(operand, record, depth + 1);
        match &expr.kind {
            _ if depth > DEEPEST => None,
            ExprKind::Constant(constant) => Some(constant.clone()),
            ExprKind::Parameter(slot) => self.parameters.get(*slot).cloned(),
            ExprKind::Column(id) => {
                let (field, mut column) = (self.columns.iter().find(|column| column.1 == *id)?.0, Column::of(expr.ty));
                let mut refuse = |_: &[u8], _: &mut Vec<u8>| Err(Error::internal("the value is out of line"));
                self.format.decode_one(field, record, &mut refuse, &mut column).ok().map(|()| column.value(0))
            }
            ExprKind::Relabel(operand) | ExprKind::Tentative(operand) => value(operand),
            ExprKind::Compare(op, sides) => self.compare(*op, sides[0].ty, &value(&sides[0])?, &value(&sides[1])?),
            ExprKind::InList(operand, list) => {
                let (ty, operand) = (operand.ty, value(operand)?);
                connect(true, list.iter().map(|item| self.compare(CompareOp::Eq, ty, &operand, &value(item)?)))
            }
            ExprKind::And(operands) => connect(false, operands.iter().map(value)),
            ExprKind::Or(operands) => connect(true, operands.iter().map(value)),
            ExprKind::Not(operand) => Some(value(operand)?.as_bool().map(|truth| !truth).into()),
            ExprKind::IsNull(operand) => Some(value(operand)?.is_null().into()),
            ExprKind::IsTrue(operand) => Some(value(operand)?.datum().bool().into()),
            ExprKind::Call(function, arguments) if function.is_self_contained() => {
                let types: Vec<Type> = arguments.iter().map(|argument| argument.ty).collect();
                let values = arguments.iter().map(value).collect::<Option<Vec<_>>>()?;
                function
                    .evaluate_values(&Call::new(&self.settings, &types, expr.ty).with_typmod(expr.typmod), &values)
                    .ok()
            }
            _ => None,
        }
    }
}
