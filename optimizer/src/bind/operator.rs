//! Finds operators and casts: the built-in ones, and those that the database defines.

use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use cottle_catalog::{Object, Operator, PG_CATALOG, PinnedName};
use cottle_parser::syntax::OperatorName;
use cottle_types::{
    Cast, CompareOp, Error, Function, FunctionHandle, Oid, Result, Type, bail, error, find_cast, operators,
};

use super::Binder;
use super::overload::{CAST_HINT, Candidate, Choice};

/// An operator's name, with the schema that was written before it.
#[derive(Clone, Copy)]
pub(crate) struct Symbol<'n> {
    pub schema: Option<&'n str>,
    pub name: &'n str,
}

impl<'n> Symbol<'n> {
    /// Another operator of the same schema.
    pub fn beside(self, name: &'n str) -> Symbol<'n> {
        Symbol { name, ..self }
    }
}

impl<'n> From<&'n str> for Symbol<'n> {
    fn from(name: &'n str) -> Symbol<'n> {
        Symbol { schema: None, name }
    }
}

impl<'n> From<&'n OperatorName> for Symbol<'n> {
    fn from(written: &'n OperatorName) -> Symbol<'n> {
        Symbol { schema: written.schema.as_deref(), name: &written.symbol }
    }
}

impl Deref for Symbol<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        self.name
    }
}

impl fmt::Display for Symbol<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema.iter().try_for_each(|schema| write!(f, "{schema}."))?;
        f.write_str(self.name)
    }
}

impl<'a> Binder<'a> {
    /// The database's operators that a name can mean, in the order in which one hides another.
    pub(crate) fn defined_operators(&self, symbol: Symbol) -> Vec<&'a Arc<Operator>> {
        let resolver = self.context.resolver;
        let Some(sql) = self.pinned else { return resolver.operators(symbol.schema, symbol.name) };
        let pinned = sql.routines.iter().filter(|pin| pin.is(symbol.schema, symbol.name));
        let mut found: Vec<_> = pinned
            .filter_map(
                |pin| if let Object::Operator(operator) = resolver.object(pin.oid)? { Some(operator) } else { None },
            )
            .collect();
        // Format 1 had no need to record operators, and took no notice of their schemas.
        if symbol.schema.is_none() || found.is_empty() {
            let formerly_built_in = resolver.without_demands(|| resolver.operators(Some("pg_catalog"), symbol.name));
            found
                .extend(formerly_built_in.into_iter().filter(|it| resolver.is_formerly_built_in(it.oid, it.extension)));
        }
        found
    }

    /// Whether a name can mean a built-in operator. Fails if its schema does not exist.
    fn reaches_built_ins(&self, symbol: Symbol) -> Result<bool> {
        match (symbol.schema, self.pinned) {
            (None | Some("pg_catalog"), _) => Ok(true),
            (Some(_), Some(sql)) => Ok(!sql.routines.iter().any(|pin| pin.is(symbol.schema, symbol.name))),
            (Some(schema), None) => match self.context.resolver.schema(schema) {
                Some(found) => Ok(found == PG_CATALOG),
                None => bail!(INVALID_SCHEMA_NAME, "schema \"{schema}\" does not exist"),
            },
        }
    }

    /// The operator for operands of these types: one for a prefix operator, else two.
    pub(super) fn find_operator(&self, symbol: Symbol, actual: &[Type]) -> Result<Candidate> {
        let built_in = if self.reaches_built_ins(symbol)? { operators(symbol.name) } else { &[] };
        let defined = self.defined_operators(symbol);
        let (left, right) = match *actual {
            [Type::UNKNOWN, other] | [other, Type::UNKNOWN] => (Some(self.beneath(other)), self.beneath(other)),
            [left, right] => (Some(left), right),
            _ => (None, actual[0]),
        };
        let exact = built_in.iter().find(|operator| operator.right == right && operator.left == left);
        if let Some(operator) = exact.filter(|_| defined.is_empty()) {
            return Ok(Candidate::plain(operator.function));
        }
        let mut candidates: Vec<_> = built_in.iter().map(|operator| Candidate::plain(operator.function)).collect();
        for operator in &defined {
            let Some(routine) = self.context.resolver.routine(operator.function) else { continue };
            let function = FunctionHandle::defined(routine.as_function(routine.volatility));
            let candidate = Candidate { declared: Cow::Owned(function.arguments.clone()), function, positions: None };
            self.add_candidate(candidate, operator.schema, symbol.schema.is_some(), &mut candidates);
        }
        candidates.retain(|candidate| candidate.declared.len() == actual.len());
        let is_exact = |candidate: &Candidate| candidate.declared.iter().copied().eq(left.into_iter().chain([right]));
        let choice = match candidates.iter().position(is_exact) {
            Some(exact) => Choice::One(candidates.swap_remove(exact)),
            // In PostgreSQL two literals would be read as text.
            None if symbol.name == "@@" && actual == [Type::UNKNOWN; 2] => Choice::None,
            None => self.choose(candidates, actual),
        };
        let written = || match *actual {
            [left, right] => format!("{} {symbol} {}", self.show(left), self.show(right)),
            _ => format!("{symbol} {}", self.show(actual[0])),
        };
        match choice {
            Choice::One(candidate) => {
                if let Some(operator) = defined.iter().find(|operator| operator.function == candidate.function.oid) {
                    self.note_overload(symbol.schema, symbol.name, operator.oid);
                    self.pin_other_comparisons(symbol, operator);
                }
                Ok(candidate)
            }
            Choice::None
                if symbol.name == "@@" && actual.iter().all(|ty| ty.kind.is_string() || *ty == Type::UNKNOWN) =>
            {
                Err(Error::unsupported("text search with @@"))
            }
            Choice::None => {
                Err(error!(UNDEFINED_FUNCTION, "operator does not exist: {}", written()).with_hint(CAST_HINT))
            }
            Choice::Several => bail!(AMBIGUOUS_FUNCTION, "operator is not unique: {}", written()),
        }
    }

    /// Stored text is printed with other comparisons than it was bound with, as `NOT IN` is with `<> ALL`. The printer
    /// must find those of the same operands, or it would leave out their schema.
    fn pin_other_comparisons(&self, symbol: Symbol, chosen: &Operator) {
        if self.recording().is_none() || CompareOp::from_symbol(symbol.name).is_none() {
            return;
        }
        let operands = |operator: &Operator| (operator.schema, operator.left, operator.right);
        for name in CompareOp::ALL.map(CompareOp::symbol) {
            let others = self.context.resolver.catalog().operators_named(name);
            for other in others.filter(|other| operands(other) == operands(chosen)) {
                self.pin_overload(symbol.schema, name, other.oid);
            }
        }
    }

    /// The same, for an operator that the statement applies.
    pub(super) fn use_operator(&mut self, symbol: Symbol, actual: &[Type]) -> Result<Candidate> {
        let candidate = self.find_operator(symbol, actual)?;
        self.note_call(&candidate.function);
        Ok(candidate)
    }

    /// Notes what follows from calling a function, if it is one that the database defines.
    pub(super) fn note_call(&mut self, function: &Function) {
        if function.is_in_catalog {
            self.demand_call(function.oid);
        }
        if function.is_routine() {
            self.routines = self.routines.max(Some(function.volatility));
        }
    }

    /// The way from one type to another. Stored text knows only those of the database's casts that it met when it
    /// was first bound, since even one that was not applied may have decided between overloads.
    pub(super) fn find_cast(&self, from: Type, to: Type) -> Option<Cast> {
        let resolver = self.context.resolver;
        find_cast(from, to, &|ty| self.beneath(ty), &|from, to| {
            let cast = resolver.defined_cast(from, to)?;
            let is_known = self.pinned.is_none_or(|sql| {
                sql.routines.iter().any(|pin| pin.oid == cast.oid)
                    || resolver.is_formerly_built_in(cast.oid, cast.extension)
            });
            self.pin_overload(None, PinnedName::CAST, cast.oid);
            is_known.then(|| resolver.callable_cast(cast))?
        })
    }

    /// The same, for a cast that the statement applies.
    pub(super) fn use_cast(&mut self, from: Type, to: Type) -> Option<Cast> {
        let cast = self.find_cast(from, to)?;
        if cast.oid != Oid::INVALID {
            self.note_use(cast.oid);
        }
        cast.function.iter().for_each(|function| self.note_call(function));
        Some(cast)
    }
}
