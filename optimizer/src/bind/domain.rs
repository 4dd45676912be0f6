//! Domains. A conversion to one is a conversion to its base, with its constraints tested in the same expression.

use std::sync::LazyLock;

use cottle_catalog::{DEFAULT_COLLATION, Domain};
use cottle_types::{Body, CastContext, Column, Function, Kind, Result, Row, Type, Volatility, error};

use super::Binder;
use super::scope::Range;
use super::stored::Stored;
use crate::derivation::Derivation;
use crate::plan::{Expr, ExprKind};

/// Takes a value, and the name of the first constraint that it breaks, which for NOT NULL is empty. It is not
/// immutable, so that a constant which no row receives is no error.
pub(super) static DOMAIN_CHECK: LazyLock<Function> = LazyLock::new(|| Function {
    strict: false,
    volatility: Volatility::Stable,
    ..Function::typed("domain_check", &[], Type::ANY, Body::Row(check))
});

fn check(arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    if arguments.is_null(1) {
        return out.put(arguments.datum(0));
    }
    let domain = arguments.environment().type_name(arguments.call.result, -1);
    let error = match arguments.text(1) {
        "" => error!(NOT_NULL_VIOLATION, "domain {domain} does not allow null values"),
        name => error!(CHECK_VIOLATION, "value for domain {domain} violates check constraint \"{name}\"")
            .with_constraint(name),
    };
    Err(error.with_datatype(domain))
}

/// A conversion to a domain without the test of its constraints, for a value that is to be tested later.
pub(super) fn unchecked(expr: Expr) -> Expr {
    match expr.kind {
        ExprKind::Let { value, body, .. } if matches!(body.kind, ExprKind::Call(ref function, _) if **function == *DOMAIN_CHECK) => {
            value.relabel(expr.ty)
        }
        _ => expr,
    }
}

impl<'a> Binder<'a> {
    pub(super) fn domain(&self, ty: Type) -> Option<&'a Domain> {
        ty.may_be_domain().then(|| self.context.resolver.domain(ty.oid))?
    }

    /// The type under any domains, with its modifier.
    pub fn base_of(&self, mut ty: Type, mut typmod: i32) -> (Type, i32) {
        while let Some(domain) = self.domain(ty) {
            (ty, typmod) = (domain.base, domain.typmod);
        }
        (ty, typmod)
    }

    /// The type under any domains. The catalog is asked only where the type itself cannot tell.
    pub(super) fn beneath(&self, ty: Type) -> Type {
        if ty.may_be_domain() && ty.base() == ty { self.base_of(ty, -1).0 } else { ty.base() }
    }

    pub(super) fn coerce_to_domain(&mut self, expr: Expr, ty: Type, context: CastContext) -> Result<Expr> {
        // A client's parameter takes the domain as its type, and its value is checked when it arrives.
        if let Some(slot) = self.context.parameters.untyped(&expr) {
            return self.context.parameters.infer(slot, ty);
        }
        let (base, typmod) = self.base_of(ty, -1);
        let value = self.coerce(expr, base, typmod, context)?;
        let of_type = |ty| self.context.resolver.catalog().collation_of_type(ty);
        let (own, given) = (of_type(ty), self.context.derive_among([&value]).and_then(Derivation::collation));
        if own.is_none() {
            return self.constrained(value, ty);
        }
        // The result has the domain's collation, or else the operand's.
        let checked = self.constrained(value, ty)?;
        Ok(self.in_collation(checked, own.filter(|own| *own != DEFAULT_COLLATION).or(given)))
    }

    /// A value of a domain's base type, as one of the domain.
    fn constrained(&mut self, value: Expr, ty: Type) -> Result<Expr> {
        let mut chain: Vec<&Domain> =
            std::iter::successors(self.domain(ty), |domain| self.domain(domain.base)).collect();
        chain.retain(|domain| domain.not_null.is_some() || !domain.checks.is_empty());
        if chain.is_empty() {
            return Ok(value.relabel(ty));
        }
        self.binding(value, |binder, value| {
            let mut faults = Vec::new();
            if chain.iter().any(|domain| domain.not_null.is_some()) {
                faults.push((value.clone().null_test(), Expr::constant("", Type::TEXT)));
            }
            let range =
                Range { columns: value.as_column().map(|id| ("value", id)).into_iter().collect(), ..Range::default() };
            let by_name = |domain: &&'a Domain| {
                let mut checks: Vec<_> = domain.checks.iter().collect();
                checks.sort_by_key(|check| &check.name);
                checks.into_iter().map(|check| (domain.base, check)).collect::<Vec<_>>()
            };
            for (base, check) in chain.iter().rev().flat_map(by_name) {
                // VALUE has the collation of the type that the constraint's own domain is over.
                if let Some(column) = value.as_column().filter(|_| value.ty.is_collatable()) {
                    let collation = binder.context.resolver.catalog().collation_of_type(base);
                    binder.context.columns[column.index()].derivation = collation.map(Derivation::implicit);
                }
                let outcome = binder.stored(&check.expression, Stored::Check, &range)?;
                faults.push((outcome.negated(), Expr::constant(&*check.name, Type::TEXT)));
            }
            let broken = Expr::new(ExprKind::Case(faults, Box::new(Expr::null(Type::TEXT))), Type::TEXT);
            Ok(Expr::call(&*DOMAIN_CHECK, vec![value, broken], ty))
        })
    }

    /// A value of a domain over an array, an enum or a composite type as a value of that type.
    pub(super) fn unwrap_domain(&self, expr: Expr) -> Expr {
        if !matches!(expr.ty.kind, Kind::Array | Kind::Enum | Kind::Record) || self.domain(expr.ty).is_none() {
            return expr;
        }
        let (ty, typmod) = self.base_of(expr.ty, -1);
        expr.relabel(ty).with_typmod(typmod)
    }
}
