//! Turns a bound expression into [`Step`]s. What it cannot turn into steps runs as a plan.

use cottle_plan::{ColumnId, Expr, ExprKind};
use cottle_types::{
    Arithmetic, Body, CompareOp, FunctionHandle, Kind, Layout, Resources, ScalarForm, Semantics, Type, Value,
    check_stack, forms,
};

use super::register::{Register, Registers, Word};
use super::step::{Comparison, FunctionCall, Operation, Part, Step};

/// A longer IN list is left to the executor, which hashes it.
const LONGEST_LIST: usize = 64;

/// What one of a plan's parameters stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operand {
    /// A scalar variable, or a result of earlier steps.
    Scalar(Register),
    Field {
        variable: usize,
        field: usize,
        register: Register,
    },
    /// A row variable, whole.
    Row {
        variable: usize,
    },
    /// Something that cannot be read.
    Missing,
}

/// How far beyond their registers some steps may reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reach {
    #[default]
    Registers,
    /// They call functions, which may ask where they were called from.
    Functions,
    /// They may change the catalog, the role or the settings.
    Session,
}

/// Gathers the steps of one expression, and of what is done with its value.
pub(super) struct Lowering<'a> {
    registers: &'a mut Registers,
    /// By parameter.
    pub operands: Vec<Operand>,
    pub steps: Vec<Step>,
    /// The registers that it has allocated.
    pub owned: Vec<Register>,
    pub reach: Reach,
    /// The variable that is assigned, if nothing would see its value after a failure.
    pub expendable: Option<Register>,
    bound: Vec<(ColumnId, Register)>,
}

fn without_labels(mut expr: &Expr) -> &Expr {
    while let ExprKind::Relabel(operand) = &expr.kind {
        expr = operand;
    }
    expr
}

/// The scalar form of the function that an expression calls.
pub(super) fn form_of(expr: &Expr) -> Option<ScalarForm> {
    let ExprKind::Call(function, _) = &without_labels(expr).kind else { return None };
    function.properties.scalar_form
}

/// Whether an expression is its first parameter, under whatever type.
pub(super) fn is_identity(expr: &Expr) -> bool {
    matches!(without_labels(expr).kind, ExprKind::Parameter(0))
}

/// The function and operands of a concatenation of two values.
fn as_concatenation(expr: &Expr) -> Option<(&FunctionHandle, &[Expr; 2])> {
    let ExprKind::Call(function, arguments) = &without_labels(expr).kind else { return None };
    let joins =
        function.properties.scalar_form == Some(ScalarForm::Concatenate) || function.is(Semantics::ConcatenateText);
    Some((function, arguments[..].try_into().ok()?))
        .filter(|_| joins && function.strict && function.arguments.len() == 2)
}

fn is_integer(ty: Type) -> bool {
    matches!(ty.kind, Kind::Int2 | Kind::Int4 | Kind::Int8)
}

/// The kind of step for arithmetic from one type to another, if there is one.
fn arithmetic_step(operation: Arithmetic, from: Type, to: Type) -> Option<fn(Operation) -> Step> {
    let converts = operation == Arithmetic::Convert;
    Some(match (from.layout(), to.kind) {
        (Layout::Int, _) if is_integer(to) => Step::Integer,
        (Layout::Float, Kind::Float8) if !converts => Step::Float,
        (Layout::Numeric, Kind::Numeric) if !converts => Step::Numeric,
        (Layout::Int, Kind::Float8) if converts => Step::IntegerToFloat,
        (Layout::Int, Kind::Numeric) if converts => Step::IntegerToNumeric,
        (Layout::Float, _) if converts && is_integer(to) => Step::FloatToInteger,
        _ => return None,
    })
}

impl<'a> Lowering<'a> {
    /// With no steps yet.
    pub fn new(registers: &'a mut Registers, operands: Vec<Operand>) -> Self {
        Self {
            registers,
            operands,
            steps: Vec::new(),
            owned: Vec::new(),
            reach: Reach::default(),
            expendable: None,
            bound: Vec::new(),
        }
    }

    fn constant(&mut self, ty: Type, value: &Value) -> Register {
        let register = self.registers.constant(ty.layout(), value);
        self.owned.push(register);
        register
    }

    /// `into`, or else a new register.
    fn target(&mut self, into: Option<Register>, ty: Type) -> Register {
        into.unwrap_or_else(|| {
            let register = self.registers.allocate(ty.layout());
            self.owned.push(register);
            register
        })
    }

    /// Gives the register that then has the value of `from`, which is `into` if there is one.
    pub fn copy(&mut self, from: Register, into: Option<Register>, ty: Type) -> Register {
        let Some(to) = into.filter(|to| *to != from) else { return from };
        self.steps.push(if Word::holds(ty.layout()) { Step::CopyWord { from, to } } else { Step::Copy { from, to } });
        to
    }

    /// Adds a jump whose target is not known yet, and gives its position.
    fn jump(&mut self, step: Step) -> usize {
        self.steps.push(step);
        self.steps.len() - 1
    }

    /// Has the jump at this position go to the next step that is added.
    fn land(&mut self, jump: usize) {
        let here = self.steps.len();
        if let Step::Jump { target }
        | Step::JumpUnlessTrue { target, .. }
        | Step::JumpIfNull { target, .. }
        | Step::Connect { target, .. } = &mut self.steps[jump]
        {
            *target = here;
        }
    }

    /// Adds the steps for an expression, and gives the register that then has its value. If that is `into`, they write
    /// it last of all, and only if they do not fail.
    pub fn lower(&mut self, expr: &Expr, into: Option<Register>) -> Option<Register> {
        check_stack().ok()?;
        let value = match &expr.kind {
            ExprKind::Column(column) => self.bound.iter().rfind(|(known, _)| known == column)?.1,
            ExprKind::Constant(value) => self.constant(expr.ty, value),
            ExprKind::Parameter(slot) => {
                let register = self.parameter(*slot)?;
                if expr.ty.is_array() {
                    self.steps.push(Step::Flatten(register));
                }
                register
            }
            ExprKind::Relabel(operand) => self.lower(operand, into)?,
            ExprKind::Let { column, value, body } => {
                let value = self.lower(value, None)?;
                self.bound.push((*column, value));
                self.lower(body, into).inspect(|_| _ = self.bound.pop())?
            }
            ExprKind::Call(..) if as_concatenation(expr).is_some() => self.concatenation(expr, into, None)?,
            ExprKind::Call(function, arguments) => self.call(expr, function, arguments, into)?,
            ExprKind::Compare(op, pair) => {
                let (left, right) = (self.lower(&pair[0], None)?, self.lower(&pair[1], None)?);
                let to = self.target(into, Type::BOOL);
                self.compare(Comparison { op: *op, left, right, to }, pair[0].ty)
            }
            ExprKind::NotDistinct(pair) | ExprKind::InArray(pair) => {
                let is_membership = matches!(expr.kind, ExprKind::InArray(_));
                let left = self.lower(&pair[0], None)?;
                let right = if is_membership { self.array(&pair[1])? } else { self.lower(&pair[1], None)? };
                let to = self.target(into, Type::BOOL);
                let step = if is_membership { Step::InArray } else { Step::NotDistinct };
                self.steps.push(step(Comparison { op: CompareOp::Eq, left, right, to }, pair[0].ty));
                to
            }
            ExprKind::Not(operand) | ExprKind::IsNull(operand) | ExprKind::IsTrue(operand) => {
                let (from, to) = (self.array(operand)?, self.target(into, Type::BOOL));
                self.steps.push(match expr.kind {
                    ExprKind::Not(_) => Step::Not { from, to },
                    ExprKind::IsNull(_) => Step::IsNull { from, to },
                    _ => Step::IsTrue { from, to },
                });
                to
            }
            ExprKind::And(operands) => self.connect(operands, false, |this, operand| this.lower(operand, None))?,
            ExprKind::Or(operands) => self.connect(operands, true, |this, operand| this.lower(operand, None))?,
            ExprKind::InList(operand, list) if list.len() <= LONGEST_LIST => {
                let (left, to) = (self.lower(operand, None)?, self.target(None, Type::BOOL));
                let items = self.lower_all(list)?;
                self.connect(&items, true, |this, &right| {
                    Some(this.compare(Comparison { op: CompareOp::Eq, left, right, to }, operand.ty))
                })?
            }
            ExprKind::Case(branches, otherwise) => self.case(branches, otherwise, into)?,
            ExprKind::Coalesce(operands) => self.coalesce(operands, expr.ty, into)?,
            _ => return None,
        };
        Some(self.copy(value, into, expr.ty))
    }

    /// The registers that then have the values of several expressions.
    pub fn lower_all(&mut self, list: &[Expr]) -> Option<Vec<Register>> {
        list.iter().map(|expr| self.lower(expr, None)).collect()
    }

    fn parameter(&mut self, slot: usize) -> Option<Register> {
        match *self.operands.get(slot)? {
            Operand::Scalar(register) => Some(register),
            Operand::Field { variable, field, register } => {
                self.steps.push(Step::ReadField { variable, field });
                Some(register)
            }
            Operand::Row { variable } => {
                self.steps.push(Step::PackRow { variable });
                Some(Register::fixed(variable))
            }
            Operand::Missing => None,
        }
    }

    /// An operand of a step that can read an array while it is expanded.
    fn array(&mut self, expr: &Expr) -> Option<Register> {
        match without_labels(expr).kind {
            ExprKind::Parameter(slot) => self.parameter(slot),
            _ => self.lower(expr, None),
        }
    }

    fn compare(&mut self, comparison: Comparison, ty: Type) -> Register {
        self.steps.push(match ty.layout() {
            Layout::Bool => Step::CompareIntegers(comparison),
            Layout::Int if comparison.op.compares_integers(ty) => Step::CompareIntegers(comparison),
            Layout::Float => Step::CompareFloats(comparison),
            _ => Step::CompareValues(comparison, ty),
        });
        comparison.to
    }

    /// AND, or if TRUE is `decisive`, OR.
    fn connect<T>(
        &mut self,
        operands: &[T],
        decisive: bool,
        mut lower: impl FnMut(&mut Self, &T) -> Option<Register>,
    ) -> Option<Register> {
        let (from, to) = (self.constant(Type::BOOL, &Value::Bool(!decisive)), self.target(None, Type::BOOL));
        self.steps.push(Step::CopyWord { from, to });
        let mut exits = Vec::new();
        for operand in operands {
            let operand = lower(self, operand)?;
            exits.push(self.jump(Step::Connect { operand, decisive, to, target: 0 }));
        }
        exits.into_iter().for_each(|exit| self.land(exit));
        Some(to)
    }

    fn case(&mut self, branches: &[(Expr, Expr)], otherwise: &Expr, into: Option<Register>) -> Option<Register> {
        let (to, mut exits) = (self.target(into, otherwise.ty), Vec::new());
        for (condition, result) in branches {
            let condition = self.lower(condition, None)?;
            let skip = self.jump(Step::JumpUnlessTrue { condition, target: 0 });
            self.lower(result, Some(to))?;
            exits.push(self.jump(Step::Jump { target: 0 }));
            self.land(skip);
        }
        self.lower(otherwise, Some(to))?;
        exits.into_iter().for_each(|exit| self.land(exit));
        Some(to)
    }

    fn coalesce(&mut self, operands: &[Expr], ty: Type, into: Option<Register>) -> Option<Register> {
        let (to, mut exits) = (self.target(into, ty), Vec::new());
        let (last, others) = operands.split_last()?;
        for operand in others {
            let value = self.lower(operand, None)?;
            let skip = self.jump(Step::JumpIfNull { value, target: 0 });
            self.copy(value, Some(to), ty);
            exits.push(self.jump(Step::Jump { target: 0 }));
            self.land(skip);
        }
        self.lower(last, Some(to))?;
        exits.into_iter().for_each(|exit| self.land(exit));
        Some(to)
    }

    /// As [`Lowering::lower`], for the variable of this name that may not be NULL.
    pub fn lower_not_null(&mut self, expr: &Expr, to: Register, name: &str) -> Option<Register> {
        if as_concatenation(expr).is_some() {
            return self.concatenation(expr, Some(to), Some(name));
        }
        if matches!(form_of(expr), Some(ScalarForm::SetElement | ScalarForm::AppendElement)) {
            return self.lower(expr, Some(to));
        }
        let value = self.lower(expr, None)?;
        self.steps.push(Step::RefuseNull { value, name: name.into() });
        Some(self.copy(value, Some(to), expr.ty))
    }

    /// A chain of concatenations, as one step. `not_null` names the target if that may not be NULL.
    fn concatenation(&mut self, expr: &Expr, into: Option<Register>, not_null: Option<&str>) -> Option<Register> {
        let mut parts = Vec::new();
        self.add_parts(expr, &mut parts)?;
        if let Some(name) = not_null {
            self.steps.extend(parts.iter().map(|part| Step::RefuseNull { value: part.register, name: name.into() }));
        }
        let to = self.target(into, expr.ty);
        self.steps.push(match parts.split_first()? {
            (first, rest) if first.register == to && rest.iter().all(|part| part.register != to) => {
                Step::Append { parts: rest.into(), to }
            }
            _ if let [others @ .., last] = &parts[..]
                && last.register == to
                && others.iter().all(|part| part.register != to) =>
            {
                Step::Prepend { parts: others.into(), to }
            }
            _ => Step::Concatenate { parts: parts.into(), to },
        });
        Some(to)
    }

    fn add_parts(&mut self, expr: &Expr, parts: &mut Vec<Part>) -> Option<()> {
        check_stack().ok()?;
        let Some((function, operands)) = as_concatenation(expr) else {
            parts.push(Part { register: self.lower(expr, None)?, is_integer: false });
            return Some(());
        };
        for (side, operand) in operands.iter().enumerate() {
            if !function.arguments[side].is_polymorphic() {
                self.add_parts(operand, parts)?;
            } else if is_integer(operand.ty) {
                parts.push(Part { register: self.lower(operand, None)?, is_integer: true });
            } else {
                // The function itself gives the text that it would add, when it adds that to nothing.
                let mut alone = vec![Expr::constant("", Type::TEXT); 2];
                alone[side] = operand.clone();
                let register = self.call(&Expr::null(Type::TEXT), function, &alone, None)?;
                parts.push(Part { register, is_integer: false });
            }
        }
        Some(())
    }

    /// `result` gives the call's type and modifier.
    fn call(
        &mut self,
        result: &Expr,
        function: &FunctionHandle,
        operands: &[Expr],
        into: Option<Register>,
    ) -> Option<Register> {
        let form = function.properties.scalar_form;
        if let (Some(ScalarForm::TextForm), Kind::Text | Kind::Varchar, [only]) = (form, result.ty.kind, operands)
            && let Some(to) = self.text_form(only, into)
        {
            return Some(to);
        }
        if let (Some(ScalarForm::Extreme(order)), [first, others @ ..]) = (form, operands)
            && result.ty.layout() == Layout::Int
            && result.ty.kind != Kind::Enum
        {
            let (op, mut left) = (if order.is_lt() { CompareOp::Lt } else { CompareOp::Gt }, self.lower(first, None)?);
            for other in others {
                let (right, to) = (self.lower(other, None)?, self.target(None, result.ty));
                self.steps.push(Step::Extreme(Comparison { op, left, right, to }));
                left = to;
            }
            return Some(left);
        }
        let array = match form {
            Some(ScalarForm::SetElement | ScalarForm::SetSlice | ScalarForm::PrependElement) => Some(1),
            Some(
                ScalarForm::Element | ScalarForm::Measure(_) | ScalarForm::AppendElement | ScalarForm::AppendArray,
            ) => Some(0),
            _ if matches!(function.body, Body::Routine { .. }) => self.argument_to_hand_over(operands, into),
            _ => None,
        };
        let lower =
            |(index, operand)| if Some(index) == array { self.array(operand) } else { self.lower(operand, None) };
        let arguments: Box<[Register]> = operands.iter().enumerate().map(lower).collect::<Option<_>>()?;
        let to = self.target(into, result.ty);
        let is_in_place = array.is_some_and(|array| {
            arguments.iter().enumerate().all(|(index, argument)| (*argument == to) == (index == array))
        });
        let types = operands.iter().map(|operand| operand.ty).collect();
        let call = Box::new(FunctionCall {
            function: function.clone(),
            arguments,
            types,
            result: result.ty,
            typmod: result.typmod,
            site: Default::default(),
            to,
        });
        let step = match form {
            Some(ScalarForm::Arithmetic(operation))
                if let Some(step) = arithmetic_step(operation, operands.first()?.ty, result.ty) =>
            {
                let spare = if is_integer(result.ty) { forms::integer::spare_bits(result.ty.kind) as u8 } else { 0 };
                step(Operation { operation, spare, left: call.arguments[0], right: *call.arguments.last()?, to, call })
            }
            Some(ScalarForm::Element) => Step::Element(call),
            Some(ScalarForm::Measure(measure)) => Step::Measure(measure, call),
            Some(ScalarForm::SetElement) if is_in_place => Step::SetElement(call),
            Some(ScalarForm::SetSlice) if is_in_place && operands.len() == 4 => Step::SetSlice(call),
            Some(ScalarForm::AppendElement) if is_in_place => Step::AppendElement(call),
            Some(ScalarForm::PrependElement) if is_in_place => Step::PrependElement(call),
            Some(ScalarForm::AppendArray) if is_in_place => Step::AppendArray(call),
            _ if function.is_scalar() => {
                let acts = function.properties.changes.intersects(!Resources::RANDOM);
                self.reach = self.reach.max(if acts { Reach::Session } else { Reach::Functions });
                match array.filter(|_| form.is_none() && is_in_place) {
                    Some(position) => Step::HandOver(position, call),
                    None => Step::Call(call),
                }
            }
            _ => return None,
        };
        self.steps.push(step);
        Some(to)
    }

    /// The position of a routine's argument that is the variable which its result replaces.
    fn argument_to_hand_over(&self, operands: &[Expr], into: Option<Register>) -> Option<usize> {
        let variable = Operand::Scalar(self.expendable.filter(|register| Some(*register) == into)?);
        operands.iter().position(|operand| {
            matches!(without_labels(operand).kind, ExprKind::Parameter(slot) if self.operands.get(slot) == Some(&variable))
                && operand.ty.layout() == Layout::Bytes
                && operand.ty.kind != Kind::Record
        })
    }

    /// The text of a row variable, which is not put together for that. For anything else it adds no step.
    fn text_form(&mut self, operand: &Expr, into: Option<Register>) -> Option<Register> {
        let ExprKind::Parameter(slot) = operand.kind else { return None };
        let Operand::Row { variable } = *self.operands.get(slot)? else { return None };
        let to = self.target(into, Type::TEXT);
        self.steps.push(Step::RowText { variable, to });
        Some(to)
    }
}
