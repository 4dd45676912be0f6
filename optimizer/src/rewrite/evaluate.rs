//! Computes single values outside the executor: to fold constants, to estimate, and to choose among a plan's variants.

use cottle_types::{Array, Call, Datum, Environment, Result, Type, Value, Volatility, check_stack, compare_datums};

use crate::plan::{ColumnId, Expr, ExprKind};

/// The value of an expression over constants, in this session and at this moment. `None` if it needs anything else.
pub(crate) fn evaluate(expr: &Expr, environment: &dyn Environment) -> Result<Option<Value>> {
    evaluate_with(expr, &[], environment)
}

/// The same for an expression of a finished plan, given that plan's parameters.
pub(crate) fn evaluate_with(expr: &Expr, parameters: &[Value], environment: &dyn Environment) -> Result<Option<Value>> {
    match (Evaluator { parameters, environment, bound: Vec::new() }).value(expr) {
        Ok(value) => Ok(Some(value)),
        Err(Stop::Unknown) => Ok(None),
        Err(Stop::Failed(error)) => Err(error),
    }
}

/// Why an expression has no value.
enum Stop {
    Unknown,
    Failed(cottle_types::Error),
}

impl From<cottle_types::Error> for Stop {
    fn from(error: cottle_types::Error) -> Self {
        Stop::Failed(error)
    }
}

struct Evaluator<'e> {
    parameters: &'e [Value],
    environment: &'e dyn Environment,
    /// What the enclosing `Let`s have bound, innermost last.
    bound: Vec<(ColumnId, Value)>,
}

impl Evaluator<'_> {
    fn value(&mut self, expr: &Expr) -> Result<Value, Stop> {
        check_stack()?;
        Ok(match &expr.kind {
            ExprKind::Constant(value) => value.clone(),
            ExprKind::Parameter(slot) => self.parameters.get(*slot).ok_or(Stop::Unknown)?.clone(),
            ExprKind::Column(column) => self.bound.iter().rfind(|it| it.0 == *column).ok_or(Stop::Unknown)?.1.clone(),
            ExprKind::Call(function, arguments) if function.volatility != Volatility::Volatile => {
                let (types, values): (Vec<Type>, _) =
                    (arguments.iter().map(|it| it.ty).collect(), self.all(arguments)?);
                let call = Call::new(self.environment, &types, expr.ty).with_typmod(expr.typmod);
                function.evaluate_values(&call, &values)?
            }
            ExprKind::Relabel(operand) => self.value(operand)?,
            ExprKind::Compare(op, pair) => match (self.value(&pair[0])?, self.value(&pair[1])?) {
                (Value::Null, _) | (_, Value::Null) => Value::Null,
                (left, right) => {
                    op.holds(compare_datums(pair[0].ty, &left.datum(), &right.datum(), self.environment)?).into()
                }
            },
            ExprKind::NotDistinct(pair) => {
                let (left, right) = (self.value(&pair[0])?, self.value(&pair[1])?);
                compare_datums(pair[0].ty, &left.datum(), &right.datum(), self.environment)?.is_eq().into()
            }
            ExprKind::And(operands) => self.connect(operands, false)?,
            ExprKind::Or(operands) => self.connect(operands, true)?,
            ExprKind::Not(operand) => self.value(operand)?.as_bool().map(|truth| !truth).into(),
            ExprKind::IsNull(operand) => self.value(operand)?.is_null().into(),
            ExprKind::IsTrue(operand) => (self.value(operand)? == Value::Bool(true)).into(),
            ExprKind::Case(branches, otherwise) => {
                for (condition, result) in branches {
                    if self.value(condition)? == Value::Bool(true) {
                        return self.value(result);
                    }
                }
                self.value(otherwise)?
            }
            ExprKind::Coalesce(operands) => {
                let mut values = operands.iter().map(|operand| self.value(operand));
                values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))?
            }
            ExprKind::InList(operand, list) => {
                let (value, list) = (self.value(operand)?, self.all(list)?);
                self.is_among(operand.ty, &value, list.iter().map(Value::datum))?
            }
            ExprKind::InArray(pair) => {
                let (value, array) = (self.value(&pair[0])?, self.value(&pair[1])?);
                let Some(array) = array.as_bytes() else { return Ok(Value::Null) };
                self.is_among(pair[0].ty, &value, Array::new(array).iter())?
            }
            ExprKind::Let { column, value, body } => {
                let value = self.value(value)?;
                self.bound.push((*column, value));
                let result = self.value(body);
                self.bound.pop();
                result?
            }
            ExprKind::Call(..) | ExprKind::Tentative(_) | ExprKind::AnyElement { .. } | ExprKind::Subquery(_) => {
                return Err(Stop::Unknown);
            }
        })
    }

    fn all(&mut self, exprs: &[Expr]) -> Result<Vec<Value>, Stop> {
        exprs.iter().map(|expr| self.value(expr)).collect()
    }

    /// OR if `decisive` is true, else AND.
    fn connect(&mut self, operands: &[Expr], decisive: bool) -> Result<Value, Stop> {
        let mut result = Value::Bool(!decisive);
        for operand in operands {
            match self.value(operand)?.as_bool() {
                Some(truth) if truth == decisive => return Ok(truth.into()),
                Some(_) => {}
                None => result = Value::Null,
            }
        }
        Ok(result)
    }

    fn is_among<'d>(&self, ty: Type, value: &Value, items: impl Iterator<Item = Datum<'d>>) -> Result<Value> {
        let mut result = Value::Bool(false);
        for item in items {
            if item.is_null() || value.is_null() {
                result = Value::Null;
            } else if compare_datums(ty, &value.datum(), &item, self.environment)?.is_eq() {
                return Ok(true.into());
            }
        }
        Ok(result)
    }
}
