//! Expressions. Each is bound when control first comes to it, and lowered to steps that serve while its plan would.
//!
//! Asking whether a plan still serves costs more than most expressions do. So an activation has a stamp, which changes
//! with the catalog, the planning scope and the variables' types, and steps that served under the present stamp are run
//! with no further question. The stamp itself is looked at again only after something that could have changed it.

use std::sync::Arc;

use cottle_catalog::Version;
use cottle_parser::plpgsql::{Fragment, Place};
use cottle_plan::{Expr, ExprKind, Operator, Plan};
use cottle_types::{Kind, Result, ScalarForm, Type, Value, Volatility, error};

use super::Frame;
use super::assignment::is_constrained;
use super::extraction::Extraction;
use super::instruction::Part;
use super::lower::{self, Lowering, Operand, Reach};
use super::register::{Register, Word};
use super::step::{self, Step};
use super::variable::{Typing, Variables};
use crate::plan_cache::Compiled;
use crate::routine::{is_read_only, value};
use crate::statement::{Assumed, DynamicMemo, Nested, Planned, Purpose, SessionState};

/// For how many sets of types one expression keeps steps.
const MOST_VARIANTS: usize = 32;

/// The stamp of a frame that does not know its stamp.
pub(super) const UNKNOWN: u64 = u64::MAX;

/// What an activation's stamp stands for.
#[derive(Default)]
pub(super) struct Basis {
    /// It only grows, and is never zero once it has been asked for.
    stamp: u64,
    version: Version,
    scope: Option<Arc<[u8]>>,
    pub retypings: u64,
    /// How many times the catalog or the scope has been seen to change.
    pub generation: u64,
}

/// What is to become of an expression's value.
#[derive(Clone, Copy)]
pub(super) enum Goal<'a> {
    Value,
    /// It is converted to this type.
    As(Type),
    /// It is assigned to the place, or to a part of it.
    Into(&'a Place, Option<&'a Part>),
}

/// What an expression's steps have done.
#[derive(Clone, Copy)]
pub(super) enum Outcome {
    /// They have met the goal, and the register has the result.
    Met(Register),
    /// They have left a value of this type, which is yet to be converted or assigned.
    Computed(Type, Register),
    /// There are none, so it has to run as a plan.
    Unlowered,
}

/// An expression's steps, for one set of types.
pub(super) struct Lowered {
    /// The stamp under which it last served, or zero.
    pub stamp: u64,
    /// The row variables that it names, with the ids of their forms.
    pub forms: Vec<(usize, u64)>,
    pub steps: Vec<Step>,
    pub outcome: Outcome,
    pub reach: Reach,
    /// Its plan, if it calls routines that need a snapshot of its own.
    statement: Option<Arc<Compiled>>,
    /// The plans of the expression and of its conversion.
    plans: Vec<Nested>,
    /// Whether they lock anything, and so must be asked each time.
    takes_locks: bool,
    /// Every variable that it names or assigns.
    typings: Vec<(usize, Typing)>,
    /// The type of a [`Goal::As`].
    wanted: Option<Type>,
    /// The registers of its constants and intermediate results.
    pub owned: Vec<Register>,
}

/// What an activation keeps for one fragment.
#[derive(Default)]
pub(super) struct Site {
    pub current: Option<Box<Lowered>>,
    /// Those for other types, with the latest last.
    others: Vec<Lowered>,
    /// Whether it has turned out to need a plan.
    is_unlowered: bool,
    /// If it is the text of an EXECUTE, the statement that it last gave.
    pub dynamic: Option<Box<DynamicMemo>>,
    /// If it is a statement that reads long variables, the steps that it last used for that.
    pub extraction: Option<Box<Extraction>>,
}

impl Lowered {
    /// Whether it may run with no further question.
    #[inline]
    pub fn is_ready(&self, stamp: u64, variables: &Variables) -> bool {
        self.stamp == stamp && self.forms.iter().all(|(variable, form)| variables.form_id(*variable) == *form)
    }

    /// Whether machine code may stand in for it: it reads no row, locks nothing, and would serve if control came to it.
    pub fn allows_machine_code(&self, state: &SessionState, variables: &Variables) -> bool {
        let is_plain = self.forms.is_empty() && !self.takes_locks;
        is_plain && self.suits(variables, self.wanted) && self.plans_serve(state).unwrap_or(false)
    }

    fn plans_serve(&self, state: &SessionState) -> Result<bool> {
        self.plans.iter().try_fold(true, |all, plan| Ok(all && state.still_serves(plan)?))
    }

    fn suits(&self, variables: &Variables, wanted: Option<Type>) -> bool {
        self.wanted == wanted && self.typings.iter().all(|(variable, typing)| variables.typing(*variable) == *typing)
    }
}

/// The plan's expression, if it computes nothing but that.
fn sole_expression(plan: &Plan) -> Option<&Expr> {
    let (mut node, mut definitions) = (&plan.root, 0);
    while let Operator::Project { input, columns } = &node.operator {
        definitions += columns.len();
        node = input;
    }
    let Operator::Values { columns, .. } = &node.operator else { return None };
    let [only] = plan.sole_row()?[..] else { return None };
    (definitions + columns.len() == 1 && !plan.writes && plan.result.as_ref()?.len() == 1).then_some(only)
}

fn query_of(nested: &Nested) -> Option<&Arc<Compiled>> {
    if let Planned::Query(compiled) = &nested.planned { Some(compiled) } else { None }
}

/// Where steps are to leave a value.
struct Destination<'a> {
    ty: Type,
    typmod: i32,
    /// `None` if any register will do.
    place: Option<Operand>,
    /// The name of a variable that may not be NULL.
    not_null: Option<&'a str>,
}

/// How a value of one type becomes one of another.
enum Conversion {
    Needless,
    Planned(Nested),
    /// Only the element that is being appended needs it, since the array has the modifier already.
    OfElement(Nested),
}

/// The element that `expr` appends to a variable that has the modifier `typmod`.
fn appended_element(expr: &Expr, typmod: i32) -> Option<&Expr> {
    let ExprKind::Call(_, arguments) = &expr.kind else { return None };
    let [array, element] = &arguments[..] else { return None };
    let is_fitted = matches!(array.kind, ExprKind::Parameter(_)) && array.ty == expr.ty && array.typmod == typmod;
    (is_fitted && lower::form_of(expr) == Some(ScalarForm::AppendElement)).then_some(element)
}

/// The same append, of the element as `conversion` gives it.
fn with_converted_element(append: &Expr, conversion: &Expr) -> Expr {
    fn substitute(expr: &mut Expr, source: &Expr) {
        match expr.kind {
            ExprKind::Parameter(0) => *expr = source.clone(),
            _ => expr.each_child_mut(&mut |child| substitute(child, source)),
        }
    }
    let mut append = append.clone();
    if let ExprKind::Call(_, arguments) = &mut append.kind {
        let element = std::mem::replace(&mut arguments[1], conversion.clone());
        substitute(&mut arguments[1], &element);
    }
    append
}

/// Lowers an expression, its conversion and its assignment.
fn deliver(
    lowering: &mut Lowering<'_>,
    expr: &Expr,
    conversion: Option<&Expr>,
    to: &Destination<'_>,
) -> Option<Register> {
    let into = match to.place {
        Some(Operand::Scalar(register) | Operand::Field { register, .. }) => Some(register),
        _ => None,
    };
    let result = match (conversion.filter(|conversion| !lower::is_identity(conversion)), into.zip(to.not_null)) {
        (None, Some((register, name))) => lowering.lower_not_null(expr, register, name)?,
        (None, None) => lowering.lower(expr, into)?,
        (Some(conversion), _) => {
            let value = lowering.lower(expr, None)?;
            lowering.steps.extend(to.not_null.map(|name| Step::RefuseNull { value, name: name.into() }));
            lowering.operands = vec![Operand::Scalar(value)];
            lowering.lower(conversion, into)?
        }
    };
    if let Some(Operand::Field { variable, field, .. }) = to.place {
        lowering.steps.push(Step::ChangeField { variable, field });
    }
    Some(result)
}

impl<'a> Frame<'a> {
    /// Notes that something has run which may have changed the catalog or the planning scope, or taken a while.
    #[inline]
    pub(super) fn doubt(&mut self) {
        self.stamp = UNKNOWN;
        self.credit = 0;
        self.checks_asserts = None;
    }

    /// Follows what may have changed a variable's type.
    #[inline]
    pub(super) fn heed_types(&mut self) {
        if self.own.variables.retypings != self.own.basis.retypings {
            self.stamp = UNKNOWN;
        }
    }

    /// Finds out the present stamp.
    pub(super) fn take_stamp(&mut self) {
        let (version, basis) = (self.state.current_catalog().version(), &mut self.own.basis);
        let scope = self.state.planning_scope();
        let is_same_scope =
            basis.scope.as_ref().is_some_and(|known| Arc::ptr_eq(known, scope.key()) || known == scope.key());
        if !is_same_scope || basis.version != version {
            basis.scope = Some(scope.key().clone());
            basis.version = version;
            basis.generation += 1;
            basis.stamp += 1;
        }
        if std::mem::replace(&mut basis.retypings, self.own.variables.retypings) != basis.retypings {
            basis.stamp += 1;
        }
        self.stamp = basis.stamp;
    }

    /// Runs an expression's steps, if it has any.
    #[inline(always)]
    pub(super) fn compute(&mut self, expression: &'a Fragment, goal: Goal<'_>) -> Result<Outcome> {
        let own = &mut *self.own;
        match &own.sites[expression.number].current {
            Some(lowered) if lowered.reach == Reach::Registers && lowered.is_ready(self.stamp, &own.variables) => {
                step::run(&lowered.steps, &mut own.variables, self.state).map(|()| lowered.outcome)
            }
            _ => self.compute_with_care(expression, &goal),
        }
    }

    /// The same for steps that may have to be made first, or that call functions.
    #[inline(never)]
    fn compute_with_care(&mut self, expression: &'a Fragment, goal: &Goal<'_>) -> Result<Outcome> {
        if self.own.sites[expression.number].is_unlowered {
            return Ok(Outcome::Unlowered);
        }
        if self.stamp == UNKNOWN {
            self.take_stamp();
        }
        self.announce_place();
        let current = self.own.sites[expression.number].current.as_ref();
        if !current.is_some_and(|lowered| lowered.is_ready(self.stamp, &self.own.variables)) {
            self.bind(expression, *goal)?;
        }
        let (state, own) = (self.state, &mut *self.own);
        let Some(lowered) = &own.sites[expression.number].current else { return Ok(Outcome::Unlowered) };
        let mut run = || step::run(&lowered.steps, &mut own.variables, state).map(|()| lowered.outcome);
        let outcome = match &lowered.statement {
            None => run(),
            Some(compiled) if is_read_only(self.routine) => state.calls.under(compiled, state.caller_snapshot(), run),
            Some(compiled) => state.calls.under(compiled, state.snapshot(false), run),
        };
        if lowered.reach == Reach::Session {
            self.doubt();
        }
        outcome
    }

    /// Has an expression's current steps be some that serve, or else finds that it can have none.
    #[cold]
    fn bind(&mut self, expression: &'a Fragment, goal: Goal<'_>) -> Result<()> {
        let wanted = if let Goal::As(ty) = goal { Some(ty) } else { None };
        let (site, variables) = (&mut self.own.sites[expression.number], &mut self.own.variables);
        let had_no_rows = site.current.as_ref().is_some_and(|lowered| lowered.forms.is_empty());
        let mut found = site.current.take_if(|lowered| lowered.suits(variables, wanted));
        let mut is_same = found.is_some();
        if found.is_none() {
            site.others.extend(site.current.take().map(|lowered| *lowered));
            let position = site.others.iter().rposition(|lowered| lowered.suits(variables, wanted));
            found = position.map(|position| Box::new(site.others.remove(position)));
            if site.others.len() > MOST_VARIANTS {
                variables.registers.release(&site.others.remove(0).owned);
            }
        }
        let serves = found.as_deref().map_or(Ok(false), |lowered| lowered.plans_serve(self.state));
        is_same &= matches!(serves, Ok(true));
        self.own.revision += u64::from(had_no_rows && !is_same);
        if !matches!(serves, Ok(true)) {
            found.take().inspect(|stale| self.own.variables.registers.release(&stale.owned));
            serves?;
            found = self.lower(expression, goal)?;
        }
        if let Some(lowered) = &mut found {
            self.own.revision += u64::from(lowered.forms.is_empty() && !is_same);
            lowered.stamp = if lowered.takes_locks { 0 } else { self.stamp };
        }
        let site = &mut self.own.sites[expression.number];
        site.is_unlowered = found.is_none();
        site.current = found;
        Ok(())
    }

    /// Where steps can leave the value themselves, if they can.
    fn destination(&self, goal: Goal<'_>) -> Option<Destination<'a>> {
        let place = match goal {
            Goal::Value => return None,
            Goal::As(ty) => return Some(Destination { ty, typmod: -1, place: None, not_null: None }),
            Goal::Into(place, _) => place,
        };
        let (operand, Assumed { ty, typmod, .. }) = self.own.variables.locate(place);
        let declaration = &self.code.variables[place.variable];
        let not_null = match operand {
            Operand::Scalar(_) => declaration.not_null.then_some(&*declaration.name),
            Operand::Field { variable, .. } if !is_constrained(self.own.variables.typing(variable).ty) => None,
            Operand::Field { .. } | Operand::Row { .. } | Operand::Missing => return None,
        };
        Some(Destination { ty, typmod, place: Some(operand), not_null })
    }

    /// How steps can convert an expression of the type `from`, if they can.
    fn conversion(&self, expr: &Expr, from: Type, to: &Destination<'_>) -> Option<Conversion> {
        let keeps_modifier = expr.typmod == to.typmod
            && matches!(lower::form_of(expr), Some(ScalarForm::SetElement | ScalarForm::SetSlice));
        if value::needs_no_cast(from, to.ty, to.typmod) || (from == to.ty && keeps_modifier) {
            return Some(Conversion::Needless);
        }
        if from.kind == Kind::Record || to.ty.kind == Kind::Record || to.ty == Type::VOID {
            return None;
        }
        // If it cannot be planned, that is an error only once there is a value to convert.
        let element = appended_element(expr, to.typmod).map(|element| element.ty);
        let element = element.filter(|element| from == to.ty && element.builtin().is_some());
        let nested = value::plan_conversion(self.state, element.unwrap_or(from), element.unwrap_or(to.ty), to.typmod);
        let nested = nested.ok()?;
        let plan = query_of(&nested)?.plan();
        let conversion = if element.is_some() { Conversion::OfElement } else { Conversion::Planned };
        (plan.routines.is_none() && sole_expression(plan).is_some()).then(|| conversion(nested.clone()))
    }

    /// Binds an expression, and makes its steps.
    fn lower(&mut self, expression: &'a Fragment, goal: Goal<'_>) -> Result<Option<Box<Lowered>>> {
        let places = || expression.references.iter().map(|reference| &reference.place);
        let (operands, mut assumed): (Vec<_>, Vec<_>) = places().map(|place| self.own.variables.locate(place)).unzip();
        assumed.extend(self.transition_tables(&expression.text).map(|(table, _)| super::query::assumed_table(table)));
        let (target, part) = if let Goal::Into(place, part) = goal { (Some(place), part) } else { (None, None) };
        let nested = self.plan(expression, &assumed, part, Purpose::default())?;
        let Some(compiled) = query_of(&nested).cloned() else { return Ok(None) };
        let (Some(expr), &[ty]) = (sole_expression(compiled.plan()), &compiled.result_types[..]) else {
            return Ok(None);
        };

        let destination = self.destination(goal);
        let conversion = destination.as_ref().and_then(|to| self.conversion(expr, ty, to));
        let mut plans = vec![nested];
        let destination = destination.filter(|_| conversion.is_some());
        let is_of_element = matches!(conversion, Some(Conversion::OfElement(_)));
        if let Some(Conversion::Planned(plan) | Conversion::OfElement(plan)) = conversion {
            plans.push(plan);
        }
        let mut conversion = plans.get(1).and_then(query_of).and_then(|compiled| sole_expression(compiled.plan()));
        let append = conversion.take_if(|_| is_of_element).map(|conversion| with_converted_element(expr, conversion));
        let expr = append.as_ref().unwrap_or(expr);

        let mut lowering = Lowering::new(&mut self.own.variables.registers, operands);
        let is_guarded = self.code.listing.instructions.get(self.at).is_none_or(|instruction| instruction.is_guarded);
        if let Some(Destination { place: Some(Operand::Scalar(register)), .. }) = destination {
            lowering.expendable = (!is_guarded).then_some(register);
        }
        let outcome = match &destination {
            Some(to) => deliver(&mut lowering, expr, conversion, to).map(Outcome::Met),
            None => lowering.lower(expr, None).map(|register| Outcome::Computed(ty, register)),
        };
        let Lowering { steps, owned, reach, .. } = lowering;
        let Some(outcome) = outcome else {
            self.own.variables.registers.release(&owned);
            return Ok(None);
        };
        let typings: Vec<_> =
            places().chain(target).map(|place| (place.variable, self.own.variables.typing(place.variable))).collect();
        let mut forms: Vec<_> = typings
            .iter()
            .filter(|(_, typing)| typing.is_row)
            .map(|(variable, typing)| (*variable, typing.form))
            .collect();
        forms.dedup();
        Ok(Some(Box::new(Lowered {
            stamp: 0,
            forms,
            steps,
            outcome,
            reach,
            statement: (compiled.plan().routines > Some(Volatility::Immutable)).then(|| compiled.clone()),
            takes_locks: plans.iter().filter_map(query_of).any(|compiled| !compiled.plan().locks.is_empty()),
            plans,
            typings,
            wanted: if let Goal::As(ty) = goal { Some(ty) } else { None },
            owned,
        })))
    }

    /// The type and the value of an expression whose steps have not met its goal.
    fn unconverted(
        &mut self,
        expression: &'a Fragment,
        part: Option<&Part>,
        outcome: Outcome,
    ) -> Result<(Type, Value)> {
        match outcome {
            Outcome::Computed(ty, register) => Ok((ty, self.own.variables.registers.datum(register).to_value())),
            Outcome::Met(_) | Outcome::Unlowered => {
                self.doubt();
                self.evaluate_plan(expression, part)
            }
        }
    }

    /// The type and the value of an expression.
    pub(super) fn evaluate(&mut self, expression: &'a Fragment) -> Result<(Type, Value)> {
        let outcome = self.compute(expression, Goal::Value)?;
        self.unconverted(expression, None, outcome)
    }

    /// Runs a query as an expression, if it is no more than one, and assigns its value if there is a place for that.
    pub(super) fn try_as_expression(&mut self, query: &'a Fragment, place: Option<&Place>) -> Result<bool> {
        let site = &mut self.own.sites[query.number];
        if !site.is_unlowered && site.current.is_none() {
            // This only spares planning a query twice.
            let text = query.text.to_ascii_lowercase();
            site.is_unlowered = !text.trim_start().starts_with("select") || text.contains("from");
        }
        match (self.compute(query, place.map_or(Goal::Value, |place| Goal::Into(place, None)))?, place) {
            (Outcome::Unlowered, _) => return Ok(false),
            (Outcome::Computed(ty, register), Some(place)) => {
                self.assign(place, ty, self.own.variables.registers.datum(register).to_value())?;
            }
            (Outcome::Met(_) | Outcome::Computed(..), _) => {}
        }
        self.row_count = 1;
        self.set_found(true);
        Ok(true)
    }

    /// Gives the operand of a CASE to its variable, which takes its type.
    pub(super) fn set_operand(&mut self, variable: usize, expression: &'a Fragment) -> Result<()> {
        match self.compute(expression, Goal::Value)? {
            Outcome::Computed(ty, register) if Word::holds(ty.layout()) => {
                let word = self.own.variables.registers.word(register);
                self.own.variables.give(variable, ty, word.datum(ty.layout()));
            }
            outcome => {
                let (ty, value) = self.unconverted(expression, None, outcome)?;
                self.own.variables.give(variable, ty, value.datum());
            }
        }
        self.heed_types();
        Ok(())
    }

    /// With `part`, the expression's value replaces that part of the place.
    #[inline(always)]
    pub(super) fn assign_expression(
        &mut self,
        place: &Place,
        part: Option<&Part>,
        expression: &'a Fragment,
    ) -> Result<()> {
        if let Some(to) = self.whole_row(std::slice::from_ref(place)).filter(|_| part.is_none())
            && let Some(from) = self.row_variable(expression)
            && self.own.variables.copy_row(from, to)?
        {
            return Ok(());
        }
        match self.compute(expression, Goal::Into(place, part))? {
            Outcome::Met(_) => Ok(()),
            outcome => {
                self.unconverted(expression, part, outcome).and_then(|(ty, value)| self.assign(place, ty, value))
            }
        }
    }

    /// An expression's value, converted as an assignment would.
    pub(super) fn typed(&mut self, expression: &'a Fragment, wanted: Type) -> Result<Value> {
        match self.compute(expression, Goal::As(wanted))? {
            Outcome::Met(register) => Ok(self.own.variables.registers.datum(register).to_value()),
            outcome => self.convert(expression, outcome, wanted),
        }
    }

    /// The value of an expression whose steps have not met a [`Goal::As`].
    #[inline(never)]
    pub(super) fn convert(&mut self, expression: &'a Fragment, outcome: Outcome, wanted: Type) -> Result<Value> {
        let (ty, value) = self.unconverted(expression, None, outcome)?;
        self.doubt();
        value::cast(self.state, value, ty, wanted, -1)
    }

    /// Whether a condition is TRUE.
    #[inline(always)]
    pub(super) fn holds(&mut self, condition: &'a Fragment) -> Result<bool> {
        match self.compute(condition, Goal::As(Type::BOOL))? {
            Outcome::Met(register) => Ok(self.own.variables.registers.word(register).is_true()),
            outcome => Ok(self.convert(condition, outcome, Type::BOOL)?.as_bool() == Some(true)),
        }
    }

    /// An `integer` that may not be NULL. `what` names it in the error.
    pub(super) fn integer(&mut self, expression: &'a Fragment, what: &str) -> Result<i64> {
        self.typed(expression, Type::INT4)?
            .as_int()
            .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "{what} cannot be null"))
    }

    /// The value as its type's output function writes it.
    pub(super) fn text(&mut self, expression: &'a Fragment) -> Result<Option<String>> {
        let (ty, value) = self.evaluate(expression)?;
        (!value.is_null()).then(|| cottle_types::to_text(ty, &value.datum(), self.state)).transpose()
    }
}
