//! Parameters: the client's, and the literals that are lifted into parameters so that one plan serves any value.
//!
//! The binder gives a literal a provisional slot, and a new one each time that it reads it as another type. Whatever
//! then relies on the literal's value pins it. At the end pinned literals become constants, and the others get slots
//! after the client's. A variant has to take its parameters as the plan above it does, so it is given that plan's slots.

use cottle_parser::Literal;
use cottle_types::{Error, Result, Type, Value, bail, error};

use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind, LiteralInput, LiteralUse, Plan};
use crate::{Guesses, Options};

/// The protocol counts parameters in 16 bits, so provisional slots start past every one of the client's.
const FIRST_PROVISIONAL: usize = 1 << 16;

pub(crate) struct Parameters<'a> {
    client_allowed: bool,
    /// `unknown` until declared or inferred.
    client: Vec<Type>,
    literals: &'a [Literal],
    states: Vec<State>,
    was_read: Vec<bool>,
    readings: Vec<Reading>,
    /// For each literal, whether folding is to leave it lifted.
    is_kept: Vec<bool>,
    has_variants: bool,
    pub guesses: Option<Guesses<'a>>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unused,
    /// The finished plan uses this reading of the literal, and no other.
    Read(usize),
    Pinned,
}

/// A literal, read as one type.
struct Reading {
    literal: usize,
    is_first: bool,
    value: Value,
    /// What stands in its place if the literal is pinned. `None` is the value as a constant.
    pinned: Option<Box<Expr>>,
    ty: Type,
    typmod: i32,
}

impl<'a> Parameters<'a> {
    pub fn new(options: &Options<'a>) -> Self {
        let is_kept = match options.guesses {
            Some(guesses) => guesses.plan.literals.iter().map(|usage| *usage != LiteralUse::Pinned).collect(),
            None => vec![false; options.literals.len()],
        };
        Parameters {
            client_allowed: options.allow_parameters,
            client: options.parameter_types.iter().map(|ty| ty.unwrap_or(Type::UNKNOWN)).collect(),
            literals: options.literals,
            states: vec![State::Unused; options.literals.len()],
            was_read: vec![false; options.literals.len()],
            readings: Vec::new(),
            guesses: options.guesses,
            is_kept,
            has_variants: options.has_variants,
        }
    }

    /// `$number`
    pub fn client(&mut self, number: u32) -> Result<Expr> {
        let slot = (number as usize).wrapping_sub(1);
        if !self.client_allowed || slot >= FIRST_PROVISIONAL - 1 {
            bail!(UNDEFINED_PARAMETER, "there is no parameter ${number}");
        }
        self.client.resize(self.client.len().max(slot + 1), Type::UNKNOWN);
        Ok(Expr::new(ExprKind::Parameter(slot), self.client[slot]))
    }

    /// Gives a client's parameter the type that its context asks for.
    pub fn infer(&mut self, slot: usize, ty: Type) -> Result<Expr> {
        let known = std::mem::replace(&mut self.client[slot], ty);
        if known != Type::UNKNOWN && known != ty {
            return Err(error!(AMBIGUOUS_PARAMETER, "inconsistent types deduced for parameter ${}", slot + 1)
                .with_detail(format!("{known} versus {ty}")));
        }
        Ok(Expr::new(ExprKind::Parameter(slot), ty))
    }

    /// The slot of a client's parameter that had no type when it was bound.
    pub fn untyped(&self, expr: &Expr) -> Option<usize> {
        match expr.kind {
            ExprKind::Parameter(slot) if expr.ty == Type::UNKNOWN && slot < self.client.len() => Some(slot),
            _ => None,
        }
    }

    /// Gives such parameters within `expr` the types that have been inferred since.
    pub fn show_types(&self, expr: &mut Expr) {
        match self.untyped(expr) {
            Some(slot) => expr.ty = self.client[slot],
            None => expr.each_child_mut(&mut |child| self.show_types(child)),
        }
    }

    /// The literal on offer that starts at this position.
    pub fn offered(&self, position: usize) -> Option<usize> {
        self.literals.binary_search_by_key(&position, |literal| literal.span.start).ok()
    }

    /// A parameter for `literal`, which this time is `value`, as `constant` would give it.
    pub fn lift(&mut self, literal: usize, value: Value, constant: Option<Expr>, ty: Type, typmod: i32) -> Expr {
        let is_first = !std::mem::replace(&mut self.was_read[literal], true);
        self.readings.push(Reading { literal, is_first, value, pinned: constant.map(Box::new), ty, typmod });
        Expr { kind: ExprKind::Parameter(FIRST_PROVISIONAL + self.readings.len() - 1), ty, typmod }
    }

    fn reading(&self, expr: &Expr) -> Option<&Reading> {
        let ExprKind::Parameter(slot) = expr.kind else { return None };
        self.readings.get(slot.checked_sub(FIRST_PROVISIONAL)?)
    }

    /// Whether `expr` is a literal as it was written, before any cast has read it as another type.
    pub fn is_first_reading(&self, expr: &Expr) -> bool {
        self.reading(expr).is_some_and(|reading| reading.is_first)
    }

    /// The literal that `expr` was lifted from.
    pub fn literal_of(&self, expr: &Expr) -> Option<usize> {
        self.reading(expr).map(|reading| reading.literal)
    }

    /// The value of a constant or a lifted literal. The plan may be chosen by it, but must be right for any other.
    pub fn peek<'e>(&'e self, expr: &'e Expr) -> Option<&'e Value> {
        expr.as_constant().or_else(|| self.reading(expr).map(|reading| &reading.value))
    }

    /// The value by which to estimate a constant or a parameter. Nothing else may depend on it.
    pub fn guess<'e>(&'e self, expr: &'e Expr) -> Option<&'e Value> {
        let (Some(Guesses { plan, values, .. }), ExprKind::Parameter(slot)) = (self.guesses, &expr.kind) else {
            return self.peek(expr);
        };
        match self.reading(expr).map(|reading| (reading, plan.literals.get(reading.literal))) {
            Some((reading, Some(&LiteralUse::Parameter { slot, ty, .. }))) if ty == reading.ty => values.get(slot),
            Some((reading, _)) => Some(&reading.value),
            None if plan.extracts.sources.contains(slot) => None,
            None => values.get(*slot).filter(|_| plan.parameters[*slot].shares_keys_with(expr.ty)),
        }
    }

    /// Whether the statement has parameters, and can be compiled again for their values.
    pub fn may_have_guards(&self) -> bool {
        self.has_variants && !(self.client.is_empty() && self.readings.is_empty())
    }

    /// Keeps folding from pinning the literals within a guard, so that its variants serve any values.
    pub fn keep_lifted(&mut self, expr: &Expr) {
        match self.literal_of(expr) {
            Some(literal) => self.is_kept[literal] = true,
            None => expr.each_child(&mut |child| self.keep_lifted(child)),
        }
    }

    pub fn show_guess(&self, expr: &mut Expr) {
        match self.guess(expr).cloned() {
            Some(value) => expr.kind = ExprKind::Constant(value),
            None => expr.each_child_mut(&mut |child| self.show_guess(child)),
        }
    }

    /// Turns the lifted literals within `expr` back into constants, for good.
    pub fn pin(&mut self, expr: &mut Expr) {
        match self.literal_of(expr) {
            Some(literal) => {
                self.states[literal] = State::Pinned;
                self.show_value(expr);
            }
            None => expr.each_child_mut(&mut |child| self.pin(child)),
        }
    }

    /// The same, but for those that a variant has to take as parameters.
    pub fn pin_plain(&mut self, expr: &mut Expr) {
        match self.literal_of(expr) {
            Some(literal) if self.guesses.is_some() && self.is_kept[literal] => {}
            Some(_) => self.pin(expr),
            None => expr.each_child_mut(&mut |child| self.pin_plain(child)),
        }
    }

    /// Puts this execution's values in the place of the lifted literals within `expr`, without pinning them.
    pub fn show_value(&self, expr: &mut Expr) {
        match self.reading(expr) {
            Some(Reading { pinned: Some(constant), .. }) => *expr = (**constant).clone(),
            Some(reading) => expr.kind = ExprKind::Constant(reading.value.clone()),
            None => expr.each_child_mut(&mut |child| self.show_value(child)),
        }
    }

    /// Whether `expr` is a lifted literal that may be folded, since the session's settings have no say in its value.
    pub fn is_plain_literal(&self, expr: &Expr) -> bool {
        self.reading(expr).is_some_and(|reading| reading.pinned.is_none() && !self.is_kept[reading.literal])
    }

    /// Notes the readings that an expression of the finished plan uses.
    pub fn note_uses(&mut self, expr: &Expr) {
        if let (ExprKind::Parameter(slot), Some(literal)) = (&expr.kind, self.literal_of(expr)) {
            let read = State::Read(slot - FIRST_PROVISIONAL);
            let state = &mut self.states[literal];
            *state = if *state == State::Unused || *state == read { read } else { State::Pinned };
        }
        expr.each_child(&mut |child| self.note_uses(child));
    }

    /// The type of each slot, how many are the client's, and what became of each literal.
    pub fn assign_slots(&self) -> Result<(Vec<Type>, usize, Vec<LiteralUse>)> {
        if let Some(slot) = self.client.iter().position(|ty| *ty == Type::UNKNOWN) {
            bail!(INDETERMINATE_DATATYPE, "could not determine data type of parameter ${}", slot + 1);
        }
        if let Some(Guesses { plan, .. }) = self.guesses {
            return self.slots_of(plan);
        }
        let mut types = self.client.clone();
        let uses = self.states.iter().map(|state| match *state {
            State::Read(reading) => {
                let Reading { ty, typmod, .. } = self.readings[reading];
                types.push(ty);
                LiteralUse::Parameter { slot: types.len() - 1, ty, typmod }
            }
            _ => LiteralUse::Pinned,
        });
        let uses = uses.collect();
        Ok((types, self.client.len(), uses))
    }

    /// The slots of the plan above, unless this one has relied on the value of a literal that is lifted there.
    fn slots_of(&self, above: &Plan) -> Result<(Vec<Type>, usize, Vec<LiteralUse>)> {
        let agrees = |(state, usage): (&State, &LiteralUse)| match (*state, *usage) {
            (State::Unused, _) | (_, LiteralUse::Pinned) => true,
            (State::Read(at), LiteralUse::Parameter { ty, typmod, .. }) => {
                (self.readings[at].ty, self.readings[at].typmod) == (ty, typmod)
            }
            (State::Pinned, LiteralUse::Parameter { .. }) => false,
        };
        if !self.states.iter().zip(&above.literals).all(agrees) {
            return Err(Error::internal("a variant cannot take its statement's parameters"));
        }
        let own = above.parameters.len() - above.inputs.len() - above.extracts.values.len();
        Ok((above.parameters[..own].to_vec(), above.client_parameters, above.literals.clone()))
    }

    /// Gives the parameters within `expr` their final slots and types.
    pub fn settle(&self, expr: &mut Expr, uses: &[LiteralUse]) {
        match (self.literal_of(expr).map(|literal| uses[literal]), &mut expr.kind) {
            (Some(LiteralUse::Parameter { slot, .. }), kind) => *kind = ExprKind::Parameter(slot),
            (Some(LiteralUse::Pinned), _) => self.show_value(expr),
            (None, ExprKind::Parameter(slot)) if expr.ty == Type::UNKNOWN => expr.ty = self.client[*slot],
            (None, _) => expr.each_child_mut(&mut |child| self.settle(child, uses)),
        }
    }
}

/// Makes parameters of the calls of [`read_at_run_time`] in a finished plan, for a caller that decides when literals
/// are read. A variant uses those of the plan `above` it.
pub(crate) fn hoist_inputs(plan: &mut Plan, above: Option<&Plan>) {
    fn hoist(expr: &mut Expr, types: &mut Vec<Type>, inputs: &mut Vec<LiteralInput>, known: &[LiteralInput]) {
        let text = Intrinsic::Input.arguments(expr).and_then(|arguments| arguments.first()?.as_constant()?.as_str());
        let Some(text) = text else { return expr.each_child_mut(&mut |child| hoist(child, types, inputs, known)) };
        let is_same = |input: &&LiteralInput| (&*input.text, input.ty, input.typmod) == (text, expr.ty, expr.typmod);
        let slot = known.iter().find(is_same).map(|input| input.slot).unwrap_or_else(|| {
            inputs.push(LiteralInput { slot: types.len(), text: text.into(), ty: expr.ty, typmod: expr.typmod });
            types.push(expr.ty);
            types.len() - 1
        });
        expr.kind = ExprKind::Parameter(slot);
    }
    let known = above.map_or(&[][..], |above| &above.inputs);
    let Plan { root, subplans, parameters, inputs, .. } = plan;
    inputs.extend_from_slice(known);
    parameters.extend(known.iter().map(|input| input.ty));
    for node in std::iter::once(root).chain(subplans.iter_mut().flatten()) {
        node.each_expr_beneath(&mut |expr| hoist(expr, parameters, inputs, known));
    }
}

/// The call that reads a literal anew in each execution, because settings or the clock may change its meaning.
pub(crate) fn read_at_run_time(text: &str, ty: Type, typmod: i32) -> Expr {
    Intrinsic::Input.call(vec![Expr::constant(text, Type::TEXT)], ty).with_typmod(typmod)
}
