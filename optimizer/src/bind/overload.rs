//! Picks the function or operator that fits a call's argument types, and resolves its polymorphic types.

use std::borrow::Cow;

use cottle_types::range::RangeFamily;
use cottle_types::{
    CastContext, Category, Function, FunctionHandle, Kind, Oid, Result, Semantics, Type, Variadic, error,
};

use super::Binder;
use crate::plan::Expr;

/// A function as one call would use it.
#[derive(Clone)]
pub(super) struct Candidate {
    pub function: FunctionHandle,
    /// The declared type for each argument of the call, in the call's order.
    pub declared: Cow<'static, [Type]>,
    /// With named arguments: the position that each argument of the call has in the declaration.
    pub positions: Option<Vec<usize>>,
}

pub(super) enum Choice {
    One(Candidate),
    None,
    Several,
}

impl Candidate {
    pub fn plain(function: &'static Function) -> Self {
        Candidate { function: function.into(), declared: Cow::Borrowed(&function.arguments), positions: None }
    }

    /// The function for a call with `count` arguments, the last of which have these names.
    pub fn new(function: &'static Function, count: usize, names: &[String]) -> Option<Self> {
        let required = function.arguments.len() - function.defaults.len();
        Self::with_parameters(
            function.into(),
            (Cow::Borrowed(&function.arguments), &function.argument_names),
            required,
            count,
            names,
        )
    }

    /// The same, given the types and names of its parameters, and how many of them have no default.
    pub fn with_parameters(
        function: FunctionHandle,
        (declared, declared_names): (Cow<'static, [Type]>, &[&str]),
        required: usize,
        count: usize,
        names: &[String],
    ) -> Option<Self> {
        if !names.is_empty() {
            let positional = count - names.len();
            let named = names
                .iter()
                .map(|name| declared_names.iter().position(|declared| declared == name).filter(|&at| at >= positional));
            let positions: Vec<usize> = (0..positional).map(Some).chain(named).collect::<Option<_>>()?;
            (0..required).all(|position| positions.contains(&position)).then_some(())?;
            let declared = positions.iter().map(|&position| declared[position]).collect();
            return Some(Candidate { function, declared, positions: Some(positions) });
        }
        let declared = match declared {
            all if function.variadic == Variadic::Each && count > all.len() => {
                (0..count).map(|index| all[index.min(all.len() - 1)]).collect()
            }
            all if !(required..=all.len()).contains(&count) => return None,
            Cow::Borrowed(all) => Cow::Borrowed(&all[..count]),
            Cow::Owned(all) => Cow::Owned(all[..count].to_vec()),
        };
        Some(Candidate { function, declared, positions: None })
    }

    fn accepts(&self, binder: &Binder, actual: &[Type]) -> bool {
        let fits = |(declared, actual): (&Type, &Type)| {
            declared.kind == Kind::Pseudo || binder.can_coerce(*actual, *declared, CastContext::Implicit)
        };
        self.declared.iter().zip(actual).all(fits) && Polymorphism::of(binder, &self.declared, actual).is_some()
    }
}

/// What the polymorphic types of a signature stand for in one call.
#[derive(Default)]
struct Polymorphism {
    element: Option<Type>,
    array: Option<Type>,
    compatible: Option<Type>,
    ranges: Option<RangeFamily>,
    compatible_ranges: Option<RangeFamily>,
}

impl Polymorphism {
    /// `None` if the actual types do not agree.
    fn of(binder: &Binder, declared: &[Type], actual: &[Type]) -> Option<Self> {
        let (mut found, mut compatible) = (Polymorphism::default(), Vec::new());
        for (&declared, &actual) in declared.iter().zip(actual).filter(|(declared, _)| declared.is_polymorphic()) {
            let agree = |slot: &mut Option<Type>, ty: Type| (slot.get_or_insert(ty).oid == ty.oid).then_some(());
            match declared {
                Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLENONARRAY => compatible.push(actual),
                Type::ANYCOMPATIBLEARRAY if actual == Type::UNKNOWN => compatible.push(actual),
                Type::ANYCOMPATIBLEARRAY => compatible.push(actual.element()?),
                _ if actual == Type::UNKNOWN => {}
                _ if let Some(kind) = declared.polymorphic_range_kind() => {
                    let family = binder.range_family(actual).filter(|_| actual.kind == kind)?;
                    let known = if declared.is_compatible_family() {
                        compatible.push(family.subtype);
                        &mut found.compatible_ranges
                    } else {
                        agree(&mut found.element, family.subtype)?;
                        &mut found.ranges
                    };
                    (*known.get_or_insert(family) == family).then_some(())?
                }
                Type::ANYARRAY => {
                    agree(&mut found.array, binder.beneath(actual)).and(agree(&mut found.element, actual.element()?))?
                }
                _ => agree(&mut found.element, actual)?,
            }
        }
        if !compatible.is_empty() {
            let common = binder.meeting_type(compatible.iter().copied()).ok()?;
            compatible.iter().all(|ty| binder.can_coerce(*ty, common, CastContext::Implicit)).then_some(())?;
            // Ranges are not converted, so the others must come to their subtype.
            found.compatible_ranges.is_none_or(|family| family.subtype.oid == common.oid).then_some(())?;
            found.compatible = Some(common);
        }
        let violated = |declared: &Type| match *declared {
            Type::ANYNONARRAY => found.element.is_some_and(Type::is_array),
            Type::ANYCOMPATIBLENONARRAY => found.compatible.is_some_and(Type::is_array),
            Type::ANYENUM => found.element.is_none_or(|ty| ty.kind != Kind::Enum),
            _ => false,
        };
        (!declared.iter().any(violated)).then_some(found)
    }
}

/// Keeps the candidates with the highest score, and says whether only one is left.
fn keep_best(candidates: &mut Vec<Candidate>, score: impl Fn(&Candidate) -> usize) -> bool {
    let best = candidates.iter().map(&score).max();
    candidates.retain(|candidate| Some(score(candidate)) == best);
    candidates.len() == 1
}

/// For each argument of unknown type, keeps the candidates that take a string there, or else the one category that
/// all take; and of those, the ones that take its preferred type.
fn narrow_by_category(candidates: &mut Vec<Candidate>, actual: &[Type]) {
    let mut wanted = Vec::new();
    for index in (0..actual.len()).filter(|&index| actual[index] == Type::UNKNOWN) {
        let types = || candidates.iter().map(|candidate| candidate.declared[index]);
        let category = match candidates[0].declared[index].category() {
            _ if types().any(|ty| ty.category() == Category::String) => Category::String,
            first if types().all(|ty| ty.category() == first) => first,
            _ => return,
        };
        wanted.push((index, category, types().any(|ty| ty.category() == category && ty.is_preferred())));
    }
    keep_best(candidates, |candidate| {
        let fits = |&(index, category, preferred): &(usize, Category, bool)| {
            candidate.declared[index].category() == category && (!preferred || candidate.declared[index].is_preferred())
        };
        usize::from(wanted.iter().all(fits))
    });
}

impl Binder<'_> {
    /// PostgreSQL's steps for choosing among overloads.
    pub(super) fn choose(&self, mut candidates: Vec<Candidate>, actual: &[Type]) -> Choice {
        if let Some(exact) = candidates.iter().position(|candidate| *candidate.declared == *actual) {
            return Choice::One(candidates.swap_remove(exact));
        }
        candidates.retain(|candidate| candidate.accepts(self, actual));
        if candidates.is_empty() {
            return Choice::None;
        }
        let actual: Vec<Type> = actual.iter().map(|ty| self.beneath(*ty)).collect();
        let count = |candidate: &Candidate, counts: fn(Type, Type) -> bool| {
            let pairs = candidate.declared.iter().zip(&actual);
            pairs.filter(|(declared, actual)| **actual != Type::UNKNOWN && counts(**declared, **actual)).count()
        };
        let preferred = |declared: Type, actual: Type| {
            declared == actual || (declared.is_preferred() && declared.category() == actual.category())
        };
        let settled = keep_best(&mut candidates, |candidate| count(candidate, |declared, actual| declared == actual))
            || keep_best(&mut candidates, |candidate| count(candidate, preferred));
        if !settled && actual.contains(&Type::UNKNOWN) {
            narrow_by_category(&mut candidates, &actual);
            let mut known = actual.iter().filter(|ty| **ty != Type::UNKNOWN);
            if let Some(only) = known.next().filter(|first| candidates.len() > 1 && known.all(|ty| ty == *first)) {
                keep_best(&mut candidates, |candidate| {
                    usize::from(candidate.accepts(self, &vec![*only; actual.len()]))
                });
            }
        }
        // A function with just these arguments hides a variadic one that takes them too.
        if candidates.iter().all(|candidate| candidate.declared == candidates[0].declared) {
            keep_best(&mut candidates, |candidate| usize::from(candidate.function.variadic == Variadic::No));
        }
        if candidates.len() == 1 { Choice::One(candidates.remove(0)) } else { Choice::Several }
    }

    /// Adds one of the database's functions or operators, from `schema`, unless one that is there already hides it.
    pub(super) fn add_candidate(&self, new: Candidate, schema: Oid, is_qualified: bool, all: &mut Vec<Candidate>) {
        // Stored text knows only those that it calls, so those had come first.
        let hides_built_in =
            || self.pinned.is_some() || (!is_qualified && self.context.resolver.precedes_built_ins(schema));
        match all.iter_mut().find(|earlier| earlier.declared == new.declared) {
            Some(earlier) if !earlier.function.is_in_catalog && hides_built_in() => *earlier = new,
            Some(_) => {}
            None => all.push(new),
        }
    }

    /// The actual types for a candidate's declared ones: first for its arguments, last for its result.
    pub(super) fn instantiate(&self, declared: &[Type], result: Type, actual: &[Type]) -> Result<Vec<Type>> {
        let found = Polymorphism::of(self, declared, actual).unwrap_or_default();
        let unknown =
            || error!(DATATYPE_MISMATCH, "could not determine polymorphic type because input has type unknown");
        let resolve = |(index, &declared): (usize, &Type)| match declared {
            Type::ANY => Ok(actual.get(index).copied().unwrap_or(declared)),
            Type::RECORD | Type::RECORD_ARRAY if actual.get(index).is_some_and(|ty| *ty != Type::UNKNOWN) => {
                Ok(actual[index])
            }
            Type::ANYARRAY => found.array.map_or_else(|| self.array_of(found.element.ok_or_else(unknown)?), Ok),
            Type::ANYCOMPATIBLEARRAY => self.array_of(found.compatible.ok_or_else(unknown)?),
            Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLENONARRAY => found.compatible.ok_or_else(unknown),
            _ if let Some(kind) = declared.polymorphic_range_kind() => {
                let family = if declared.is_compatible_family() { found.compatible_ranges } else { found.ranges };
                family.map(|family| family.of_kind(kind)).ok_or_else(unknown)
            }
            _ if declared.is_polymorphic() => found.element.map(|ty| self.complete(ty)).ok_or_else(unknown),
            _ => Ok(declared),
        };
        declared.iter().chain([&result]).enumerate().map(resolve).collect()
    }

    /// Converts a call's arguments for its candidate, puts them in declared order, and adds the defaults. Also gives
    /// the result's type.
    pub(super) fn pass(&mut self, candidate: &Candidate, mut arguments: Vec<Expr>) -> Result<(Vec<Expr>, Type)> {
        let function = &candidate.function;
        let exact = arguments.iter().map(|argument| &argument.ty).eq(&function.arguments);
        if exact && candidate.positions.is_none() && function.result.kind != Kind::Pseudo {
            return Ok((arguments, function.result));
        }
        let mut declared = &*candidate.declared;
        if candidate.positions.is_some() || arguments.len() < function.arguments.len() {
            let first_default = function.arguments.len() - function.defaults.len();
            let argument = |position: usize| {
                let given =
                    candidate.positions.as_ref().map_or(Some(position), |all| all.iter().position(|&p| p == position));
                match given.and_then(|index| arguments.get_mut(index)) {
                    Some(argument) => argument.take(),
                    None => Expr::constant(function.defaults[position - first_default], Type::UNKNOWN),
                }
            };
            (arguments, declared) = ((0..function.arguments.len()).map(argument).collect(), &function.arguments);
        }
        let actual: Vec<Type> = arguments.iter().map(|argument| argument.ty).collect();
        let types = self.instantiate(declared, function.result, &actual)?;
        for (argument, ty) in arguments.iter_mut().zip(&types) {
            *argument = self.implicit(argument.take(), *ty)?;
            // A function that takes anything sees a string literal as text, unless it is asked for the type itself.
            if !function.is(Semantics::TypeOf) {
                *argument = self.known(argument.take())?;
            }
        }
        Ok((arguments, types[types.len() - 1]))
    }
}

pub(super) const CAST_HINT: &str = "Check the name and the argument types. An explicit cast may be needed.";
