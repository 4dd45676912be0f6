//! Expressions, compiled to short lists of steps over registers.
//!
//! A step computes a whole batch. An operand that only some rows need is a [`Guarded`] expression: the columns
//! that it reads are narrowed to those rows while it runs, so it raises no error for the others.

mod conditional;
mod guard;
mod membership;
mod subquery;

use cottle_plan::{Expr, ExprKind};
use cottle_types::{
    Call, CallSite, Column, CompareOp, Datum, FunctionHandle, Kind, Layout, Result, Type, Value, Volatility,
    check_stack, compare,
};

pub(crate) use guard::{Guarded, Predicate, keep_true, select_true};
pub(crate) use subquery::Subplan;

use crate::Context;
use crate::batch_size::too_large;
use crate::builder::Builder;
use crate::machine::{Machine, Register};
use crate::pace::Pace;

/// How far back a step is looked for that computes the same.
const RECENT_STEPS: usize = 16;

/// A step that has state or control flow of its own.
trait Compound: Send {
    /// Replaces the contents of `out`.
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, out: Register) -> Result<()>;
}

enum Operation {
    Call {
        function: FunctionHandle,
        arguments: Box<[Register]>,
        types: Box<[Type]>,
        result: Type,
        typmod: i32,
        site: CallSite,
    },
    Compare(CompareOp, Type, [Register; 2]),
    NotDistinct(Type, [Register; 2]),
    Not(Register),
    IsNull(Register),
    IsTrue(Register),
    Compound(Box<dyn Compound>),
}

/// The steps that compute some expressions, each with the register that it fills.
#[derive(Default)]
pub(crate) struct Steps {
    operations: Vec<(Operation, Register)>,
    pub pace: Pace,
}

impl Steps {
    pub fn is_empty(&self) -> bool {
        self.operations.is_empty()
    }

    /// The registers that it fills.
    pub fn results(&self) -> impl Iterator<Item = Register> {
        self.operations.iter().map(|(_, out)| *out)
    }

    /// `rows` is not zero.
    #[inline]
    pub fn run(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<()> {
        self.operations.iter_mut().try_for_each(|(operation, out)| operation.evaluate(machine, context, rows, *out))
    }
}

impl Operation {
    fn repeats(&self, earlier: &Operation) -> bool {
        use Operation::Call;
        let (
            Call { function, arguments, types, result, typmod, .. },
            Call { function: f, arguments: a, types: t, result: r, typmod: m, .. },
        ) = (self, earlier)
        else {
            return false;
        };
        (function, arguments, types, result, typmod) == (f, a, t, r, m) && function.volatility == Volatility::Immutable
    }

    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize, to: Register) -> Result<()> {
        let (environment, room) = (context.environment, machine.room(rows));
        let (operands, out) = machine.registers.split(to);
        match self {
            Operation::Call { function, arguments, types, result, typmod, site } => {
                let call = Call::new(environment, types, *result).with_typmod(*typmod).at(site);
                let outcome =
                    operands.with(arguments, |arguments| function.evaluate_within(room, &call, arguments, rows, out));
                if !machine.after_call(function, outcome)? {
                    return Err(too_large());
                }
            }
            Operation::Compare(op, ty, sides) => {
                let [left, right] = sides.map(|side| operands.get(side));
                compare(*op, *ty, left, right, rows, environment, out)?;
            }
            Operation::NotDistinct(ty, sides) => {
                let [left, right] = sides.map(|side| operands.get(side));
                compare(CompareOp::Eq, *ty, left, right, rows, environment, out)?;
                out.nulls_mut().clear();
                if left.has_nulls() || right.has_nulls() {
                    for (row, equal) in out.bools_mut().iter_mut().enumerate() {
                        let (left, right) = (left.is_null(row), right.is_null(row));
                        *equal = if left || right { left == right } else { *equal };
                    }
                }
            }
            Operation::Not(operand) => {
                out.copy_from(operands.get(*operand));
                out.bools_mut().iter_mut().for_each(|value| *value = !*value);
            }
            Operation::IsNull(operand) => {
                let operand = operands.get(*operand);
                out.clear();
                out.bools_mut().extend_from_slice(operand.nulls());
                out.bools_mut().resize(operand.len(), false);
                out.set_constant(operand.is_constant());
            }
            Operation::IsTrue(operand) => {
                let operand = operands.get(*operand);
                out.copy_from(operand);
                out.nulls_mut().clear();
                out.bools_mut().iter_mut().zip(operand.nulls()).for_each(|(value, null)| *value &= !null);
            }
            Operation::Compound(compound) => {
                check_stack()?;
                compound.evaluate(machine, context, rows, to)?;
            }
        }
        Ok(())
    }
}

/// Whether comparing values of a type may consult the catalog.
pub(crate) fn needs_catalog(ty: Type) -> bool {
    let scalar = ty.element().unwrap_or(ty);
    matches!(scalar.kind, Kind::Enum | Kind::Record) || scalar.is_defined_range()
}

/// Whether an expression, its operands and subplan aside, may consult the session's settings or the catalog.
fn needs_session(expr: &Expr) -> bool {
    let is_built_in = expr.ty.element().unwrap_or(expr.ty).builtin().is_some();
    needs_catalog(expr.ty)
        || matches!(&expr.kind, ExprKind::Call(function, _) if !function.is_self_contained() || !is_built_in)
}

fn push_truth(out: &mut Column, truth: Option<bool>) {
    out.push_datum(truth.map_or(Datum::Null, Datum::Bool));
}

impl Builder<'_> {
    /// Adds what computes `expr` to `steps`, and gives the register that then holds it.
    pub fn compile(&mut self, expr: &Expr, steps: &mut Steps) -> Result<Register> {
        let (register, pace) = self.pacing(|builder| builder.compile_node(expr, steps))?;
        steps.pace = steps.pace.max(pace);
        Ok(register)
    }

    fn compile_node(&mut self, expr: &Expr, steps: &mut Steps) -> Result<Register> {
        check_stack()?;
        self.needs_session |= needs_session(expr);
        let mut sides = |builder: &mut Self, [left, right]: &[Expr; 2]| -> Result<_> {
            Ok([builder.compile(left, steps)?, builder.compile(right, steps)?])
        };
        let operation = match &expr.kind {
            ExprKind::Column(column) => return self.look_up(*column),
            ExprKind::Constant(value) => return Ok(self.constant(expr.ty, value)),
            ExprKind::Parameter(slot) => return Ok(self.machine.parameters[*slot]),
            ExprKind::Relabel(operand) => return self.compile(operand, steps),
            ExprKind::Let { column, value, body } => {
                let value = self.compile(value, steps)?;
                return self.scoped(|builder| {
                    builder.bind(*column, value);
                    builder.compile(body, steps)
                });
            }
            ExprKind::Compare(op, pair) => Operation::Compare(*op, pair[0].ty, sides(self, pair)?),
            ExprKind::NotDistinct(pair) => Operation::NotDistinct(pair[0].ty, sides(self, pair)?),
            ExprKind::Call(function, arguments) => Operation::Call {
                function: self.callee(function, arguments),
                arguments: self.compile_all(arguments, steps)?.into(),
                types: arguments.iter().map(|argument| argument.ty).collect(),
                result: expr.ty,
                typmod: expr.typmod,
                site: CallSite::default(),
            },
            ExprKind::Not(operand) => Operation::Not(self.compile(operand, steps)?),
            ExprKind::IsNull(operand) => Operation::IsNull(self.compile(operand, steps)?),
            ExprKind::IsTrue(operand) => Operation::IsTrue(self.compile(operand, steps)?),
            _ => Operation::Compound(self.compound(expr, steps)?),
        };
        Ok(self.push_step(operation, expr.ty, steps))
    }

    /// The function of a call that is being compiled, whose pace is noted.
    pub fn callee(&mut self, function: &FunctionHandle, arguments: &[Expr]) -> FunctionHandle {
        self.pace_call(function, arguments);
        self.volatile_calls += usize::from(function.volatility == cottle_types::Volatility::Volatile);
        function.clone()
    }

    fn compound(&mut self, expr: &Expr, steps: &mut Steps) -> Result<Box<dyn Compound>> {
        match &expr.kind {
            ExprKind::And(operands) => conditional::connective(self, operands, false),
            ExprKind::Or(operands) => conditional::connective(self, operands, true),
            ExprKind::Tentative(condition) => conditional::tentative(self, condition),
            ExprKind::Case(arms, otherwise) => conditional::case(self, arms, otherwise),
            ExprKind::Coalesce(operands) => conditional::coalesce(self, operands, expr.ty),
            ExprKind::InList(operand, list) => membership::in_list(self, operand, list, steps),
            ExprKind::InArray(pair) => membership::in_array(self, pair, steps),
            ExprKind::AnyElement { array, element, test } => {
                membership::any_element(self, array, *element, test, steps)
            }
            ExprKind::Subquery(subquery) => subquery::build(self, subquery, steps),
            _ => unreachable!("the other kinds are single steps"),
        }
    }

    fn push_step(&mut self, operation: Operation, ty: Type, steps: &mut Steps) -> Register {
        if let Some((_, known)) =
            steps.operations.iter().rev().take(RECENT_STEPS).find(|(earlier, _)| operation.repeats(earlier))
        {
            return *known;
        }
        let out = self.varying(ty);
        steps.operations.push((operation, out));
        out
    }

    pub fn compile_all<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        steps: &mut Steps,
    ) -> Result<Vec<Register>> {
        exprs.into_iter().map(|expr| self.compile(expr, steps)).collect()
    }

    /// Like [`Builder::compile`], but only the rows in which `filter` is TRUE are computed. The others are arbitrary.
    pub fn compile_where(&mut self, filter: Option<Register>, expr: &Expr, steps: &mut Steps) -> Result<Register> {
        match (filter, &expr.kind) {
            (None, _) | (_, ExprKind::Column(_) | ExprKind::Constant(_)) => self.compile(expr, steps),
            (Some(filter), _) => {
                let (case, pace) = self.pacing(|builder| conditional::only_where(builder, filter, expr))?;
                steps.pace = steps.pace.max(pace);
                Ok(self.push_step(Operation::Compound(case), expr.ty, steps))
            }
        }
    }

    pub fn expression(&mut self, expr: &Expr) -> Result<Expression> {
        let mut steps = Steps::default();
        let result = self.compile(expr, &mut steps)?;
        Ok(Expression { steps, result })
    }

    pub fn scalar(&mut self, expr: &Expr) -> Result<Scalar> {
        match &expr.kind {
            ExprKind::Constant(value) => Ok(Scalar::Constant(value.clone())),
            _ => self.expression(expr).map(Scalar::Computed),
        }
    }

    pub fn scalars(&mut self, exprs: &[Expr]) -> Result<Vec<Scalar>> {
        exprs.iter().map(|expr| self.scalar(expr)).collect()
    }
}

pub(crate) struct Expression {
    steps: Steps,
    pub result: Register,
}

impl Expression {
    pub fn pace(&self) -> Pace {
        self.steps.pace
    }

    #[inline]
    pub fn evaluate<'m>(&mut self, machine: &'m mut Machine, context: &Context<'_>, rows: usize) -> Result<&'m Column> {
        self.steps.run(machine, context, rows)?;
        Ok(&machine.registers[self.result])
    }
}

/// An expression that uses no varying column. A constant takes no register, since there may be very many.
pub(crate) enum Scalar {
    Constant(Value),
    Computed(Expression),
}

impl Scalar {
    #[inline]
    pub fn evaluate<'a>(&'a mut self, machine: &'a mut Machine, context: &Context<'_>) -> Result<Datum<'a>> {
        match self {
            Scalar::Constant(value) => Ok(value.datum()),
            Scalar::Computed(expression) => Ok(expression.evaluate(machine, context, 1)?.datum(0)),
        }
    }

    /// The value of an integer expression, or `None` for NULL.
    pub fn integer(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<Option<i64>> {
        Ok(Some(self.evaluate(machine, context)?).filter(|datum| !datum.is_null()).map(|datum| datum.int()))
    }
}

/// Takes a register's column out, so that it can be filled while other expressions run. The caller puts it back.
fn take_cleared(machine: &mut Machine, register: Register) -> Column {
    let layout: Layout = machine.registers[register].layout();
    let mut column = std::mem::replace(&mut machine.registers[register], Column::new(layout));
    column.clear();
    column
}
