//! Calls of users' functions and procedures.

use std::sync::Arc;

use cottle_catalog::{ParameterMode, Routine};
use cottle_parser::syntax;
use cottle_types::{Field, Function, FunctionHandle, Result, Type, Variadic, Volatility, bail, error};

use super::call::aggregate_clause;
use super::overload::{CAST_HINT, Candidate, Choice};
use super::query::Output;
use super::scope::{Clause, Range};
use super::stored::Stored;
use super::{Binder, Bound};
use crate::intrinsic::Intrinsic;
use crate::logical::Logical;
use crate::plan::Expr;

/// A routine as plans know it. With `spreads`, its last parameter takes any number of arguments.
fn handle(routine: &Routine, spreads: bool, volatility: Volatility) -> FunctionHandle {
    let variadic = if spreads { Variadic::Each } else { Variadic::No };
    FunctionHandle::defined(Function { variadic, ..routine.as_function(volatility) })
}

fn candidate(routine: &Routine, call: &syntax::Call, count: usize) -> Option<Candidate> {
    let spreads = !call.variadic && routine.passed().last().is_some_and(|last| last.mode == ParameterMode::Variadic);
    let (mut types, names): (Vec<Type>, Vec<&str>) = routine.passed().map(|it| (it.ty, &*it.name)).unzip();
    if let Some(ty) = types.last_mut().filter(|_| spreads) {
        *ty = match *ty {
            Type::ANYARRAY => Type::ANYELEMENT,
            Type::ANYCOMPATIBLEARRAY => Type::ANYCOMPATIBLE,
            array => array.element().unwrap_or(array),
        };
    }
    let (required, last) = (routine.passed().filter(|it| it.default.is_none()).count(), types.len().wrapping_sub(1));
    Candidate::with_parameters(
        handle(routine, spreads, routine.volatility),
        (types.into(), &names),
        required,
        count,
        &call.argument_names,
    )
    // Elements cannot be given one by one by name.
    .filter(|found| !spreads || found.positions.iter().flatten().all(|at| *at != last))
}

impl<'a> Binder<'a> {
    /// The routines that a call might mean, in the order in which one hides another.
    fn routine_candidates(&self, call: &syntax::Call, count: usize) -> Vec<(&'a Arc<Routine>, Candidate)> {
        let candidate = |routine: &'a Arc<Routine>| Some((routine, candidate(routine, call, count)?));
        let mut found: Vec<_> = self.look_up_routines(&call.name).into_iter().filter_map(candidate).collect();
        for same_schema in found.chunk_by_mut(|this, that| this.0.schema == that.0.schema) {
            same_schema.sort_by_key(|(_, candidate)| candidate.function.variadic == Variadic::Each);
        }
        found
    }

    /// Adds to the built-in candidates the routines that nothing before them hides.
    pub(super) fn add_routines(&self, call: &syntax::Call, count: usize, candidates: &mut Vec<Candidate>) {
        for (routine, candidate) in self.routine_candidates(call, count) {
            self.add_candidate(candidate, routine.schema, call.name.schema.is_some(), candidates);
        }
    }

    /// The routine behind a chosen candidate.
    fn chosen_routine(&self, call: &syntax::Call, chosen: &Candidate) -> Result<&'a Arc<Routine>> {
        let all = self.routine_candidates(call, chosen.declared.len());
        let mut alike = all.into_iter().filter(|(_, candidate)| candidate.declared == chosen.declared);
        match (alike.next(), alike.next()) {
            (Some((first, this)), Some((second, that)))
                if first.schema == second.schema && this.function.variadic == that.function.variadic =>
            {
                bail!(
                    AMBIGUOUS_FUNCTION,
                    "function {} is not unique",
                    self.signature(&call.name.name, &chosen.declared)
                )
            }
            (Some((routine, _)), _) => {
                self.note_overload(call.name.schema.as_deref(), &call.name.name, routine.oid);
                Ok(routine)
            }
            (None, _) => bail!(UNDEFINED_FUNCTION, "function {} does not exist", call.name),
        }
    }

    /// The arguments in declared order and of the declared types. Also gives the result's type.
    fn pass_to_routine(
        &mut self,
        routine: &'a Routine,
        candidate: &Candidate,
        given: Vec<Expr>,
    ) -> Result<(Type, Vec<Expr>)> {
        let parameters: Vec<_> = routine.passed().collect();
        let spread = (candidate.function.variadic == Variadic::Each
            && candidate.positions.is_none()
            && given.len() >= parameters.len())
        .then(|| parameters.len() - 1);
        let mut slots: Vec<Option<(Type, Expr)>> = vec![None; given.len().max(parameters.len())];
        for (index, (argument, declared)) in given.into_iter().zip(candidate.declared.iter()).enumerate() {
            slots[candidate.positions.as_ref().map_or(index, |positions| positions[index])] =
                Some((*declared, argument));
        }
        for (slot, parameter) in slots.iter_mut().zip(&parameters).filter(|(slot, _)| slot.is_none()) {
            let Some(default) = &parameter.default else {
                bail!(UNDEFINED_FUNCTION, "an argument of {} is missing", routine.name)
            };
            *slot = Some((parameter.ty, self.stored(default, Stored::Argument(parameter.ty), &Range::default())?));
        }
        let (declared, mut arguments): (Vec<Type>, Vec<Expr>) = slots.into_iter().flatten().unzip();
        let actual: Vec<Type> = arguments.iter().map(|argument| argument.ty).collect();
        let mut types = self.instantiate(&declared, routine.result, &actual)?;
        let result = types.pop().unwrap_or(routine.result);
        for (argument, ty) in arguments.iter_mut().zip(types) {
            *argument = self.implicit(argument.take(), ty).and_then(|argument| self.known(argument))?;
        }
        if let Some(first) = spread {
            let (elements, array) = (arguments.split_off(first), parameters[first].ty);
            let array = if array.is_polymorphic() { self.array_of(elements[0].ty)? } else { array };
            arguments.push(Intrinsic::Array.call(elements, array));
        }
        self.notes.iter_mut().for_each(|notes| notes.calls(routine.oid));
        self.demand_call(routine.oid);
        if routine.as_function(routine.volatility).is_routine() {
            self.routines = self.routines.max(Some(routine.volatility));
        }
        Ok((result, arguments))
    }

    pub(super) fn routine_call(
        &mut self,
        call: &syntax::Call,
        chosen: &Candidate,
        arguments: Vec<Expr>,
    ) -> Result<Expr> {
        let routine = self.chosen_routine(call, chosen)?;
        if routine.is_procedure {
            let error = error!(WRONG_OBJECT_TYPE, "{} is a procedure", self.signature(&routine.name, &chosen.declared));
            return Err(error.with_hint("To call a procedure, use CALL."));
        }
        if let Some(clause) = aggregate_clause(call) {
            bail!(WRONG_OBJECT_TYPE, "{clause} specified, but {} is not an aggregate function", routine.name);
        }
        let (result, mut arguments) = self.pass_to_routine(routine, chosen, arguments)?;
        self.collate_arguments(&chosen.function, &mut arguments)?;
        self.note_body(routine, &arguments, result);
        self.plain_call(handle(routine, false, self.volatility_of(routine, &arguments)), arguments, result)
    }

    /// Notes the call of an aggregate that the database defines.
    pub(super) fn note_aggregate(&mut self, call: &syntax::Call, chosen: &Candidate) -> Result<()> {
        let routine = self.chosen_routine(call, chosen)?.oid;
        self.notes.iter_mut().for_each(|notes| notes.calls(routine));
        self.demand_call(routine);
        Ok(())
    }

    /// The OUT parameters of a call whose arguments are as the function takes them.
    pub(super) fn outputs_of(&self, function: &Function, arguments: &[Expr]) -> Result<Vec<Field>> {
        if !function.is_in_catalog {
            return Ok(function.outputs.clone());
        }
        let declared = &function.arguments;
        let actual: Vec<Type> = arguments.iter().map(|argument| argument.ty.plain()).collect();
        let resolved =
            |output: Field| Ok(Field { ty: self.instantiate(declared, output.ty, &actual)?[declared.len()], ..output });
        function.outputs.iter().cloned().map(resolved).collect()
    }

    /// The row of a procedure's arguments, and then its OID.
    pub fn procedure_call(&mut self, call: &'a syntax::Call) -> Result<Bound<'a>> {
        self.in_level(|binder| {
            binder.level().clause = Clause::Standalone("CALL arguments");
            let (arguments, mut candidates) = (binder.exprs(&call.arguments)?, Vec::new());
            let actual: Vec<Type> = arguments.iter().map(|argument| argument.ty).collect();
            let is_built_in = binder.is_built_in(&call.name)? && !cottle_types::functions(&call.name.name).is_empty();
            binder.add_routines(call, actual.len(), &mut candidates);
            let signature = binder.signature(&call.name.name, &actual);
            let not_one = || {
                error!(WRONG_OBJECT_TYPE, "{signature} is not a procedure").with_hint("To call a function, use SELECT.")
            };
            let chosen = match binder.choose(candidates, &actual) {
                Choice::One(chosen) => chosen,
                Choice::Several => bail!(AMBIGUOUS_FUNCTION, "procedure {signature} is not unique"),
                Choice::None if is_built_in => return Err(not_one()),
                Choice::None => {
                    return Err(error!(UNDEFINED_FUNCTION, "procedure {signature} does not exist").with_hint(CAST_HINT));
                }
            };
            let routine = binder.chosen_routine(call, &chosen)?;
            if !routine.is_procedure || aggregate_clause(call).is_some() {
                return Err(not_one());
            }
            let (_, mut arguments) = binder.pass_to_routine(routine, &chosen, arguments)?;
            for (argument, _) in arguments.iter_mut().zip(routine.passed()).filter(|(_, it)| !it.mode.is_input()) {
                *argument = Expr::null(argument.ty);
            }
            binder.collate_arguments(&chosen.function, &mut arguments)?;
            arguments.push(Expr::constant(routine.oid, Type::OID));
            let outputs = arguments.into_iter().map(|expr| Output { name: "", expr, position: 0 }).collect();
            Ok(Bound { root: Logical::unit(), outputs })
        })
    }
}
