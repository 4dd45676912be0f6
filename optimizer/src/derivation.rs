//! Works out an expression's collation by PostgreSQL's rules.
//!
//! Nothing is stored in most expressions. A column's facts say what it has, and COLLATE leaves a label, which folding
//! removes. Anything else takes its collation from its operands, when someone asks.

use cottle_catalog::DEFAULT_COLLATION;
use cottle_types::{Oid, Type, Value};

use crate::context::Context;
use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind};

/// How an expression comes by its collation. Where two meet, a later kind overrides an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Derivation {
    /// It has none, as the column of a UNION ALL of two that differ.
    Absent,
    Default,
    Implicit(Oid),
    /// Two implicit ones differ. That is an error only where a collation is needed.
    Indeterminate(Oid, Oid),
    Explicit(Oid),
    /// Two explicit ones differ, which is always an error.
    Mismatch(Oid, Oid),
}

impl Derivation {
    /// That of a column, a variable or a type with this collation.
    pub fn implicit(collation: Oid) -> Derivation {
        if collation == DEFAULT_COLLATION { Derivation::Default } else { Derivation::Implicit(collation) }
    }

    pub fn meet(self, other: Derivation) -> Derivation {
        match (self, other) {
            (Derivation::Explicit(this), Derivation::Explicit(that)) if this != that => {
                Derivation::Mismatch(this, that)
            }
            (Derivation::Implicit(this), Derivation::Implicit(that)) if this != that => {
                Derivation::Indeterminate(this, that)
            }
            _ => self.max(other),
        }
    }

    pub fn collation(self) -> Option<Oid> {
        match self {
            Derivation::Default => Some(DEFAULT_COLLATION),
            Derivation::Implicit(collation) | Derivation::Explicit(collation) => Some(collation),
            Derivation::Absent | Derivation::Indeterminate(..) | Derivation::Mismatch(..) => None,
        }
    }

    /// As the reader of a subquery sees it.
    pub fn as_column(self) -> Derivation {
        self.collation().map_or(Derivation::Absent, Derivation::implicit)
    }
}

/// Gives an expression a collation, whatever its operands have.
pub(crate) fn labelled(expr: Expr, collation: Oid, is_explicit: bool) -> Expr {
    let (ty, typmod) = (expr.ty, expr.typmod);
    let arguments = vec![expr, Expr::constant(collation, Type::OID), Expr::truth(is_explicit)];
    Intrinsic::Collate.call(arguments, ty).with_typmod(typmod)
}

/// The same for the value of a field or a variable, which may have been declared with a collation.
pub(crate) fn declared(expr: Expr, collation: Option<Oid>) -> Expr {
    match collation {
        Some(collation) if expr.ty.is_collatable() => labelled(expr, collation, false),
        _ => expr,
    }
}

/// What [`labelled`] was given, if it made this expression.
pub(crate) fn label_of(expr: &Expr) -> Option<(&Expr, Oid, bool)> {
    let [operand, collation, is_explicit] = Intrinsic::Collate.arguments(expr)? else { return None };
    let collation = Oid(collation.as_constant()?.as_int()? as u32);
    Some((operand, collation, is_explicit.as_constant() == Some(&Value::Bool(true))))
}

impl Context<'_> {
    fn derivation_of_type(&self, ty: Type) -> Derivation {
        if self.ignores_collations && !ty.may_be_domain() {
            return Derivation::Default;
        }
        self.resolver.catalog().collation_of_type(ty).map_or(Derivation::Default, Derivation::implicit)
    }

    /// Where those of the expressions meet that have a collation at all.
    pub fn derive_among<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Option<Derivation> {
        let has_one = |expr: &&Expr| expr.ty.is_collatable() || label_of(expr).is_some();
        exprs.into_iter().filter(has_one).map(|expr| self.derive(expr)).reduce(Derivation::meet)
    }

    pub fn derive(&self, expr: &Expr) -> Derivation {
        if let Some((_, collation, is_explicit)) = label_of(expr) {
            return if is_explicit { Derivation::Explicit(collation) } else { Derivation::implicit(collation) };
        }
        let of_column = |column| {
            let facts = self.facts(column);
            facts.derivation.unwrap_or_else(|| self.derivation_of_type(facts.ty))
        };
        let of_operands = match &expr.kind {
            ExprKind::Column(column) => return of_column(*column),
            ExprKind::Let { body, .. } => return self.derive(body),
            ExprKind::Subquery(subquery) => {
                let column = self.subqueries.get(subquery.plan.0).and_then(|tree| tree.output.first());
                column.map(|column| of_column(*column).as_column())
            }
            _ => {
                let mut found: Option<Derivation> = None;
                expr.each_child(&mut |child| {
                    found = found.into_iter().chain(self.derive_among([child])).reduce(Derivation::meet)
                });
                found
            }
        };
        of_operands.unwrap_or_else(|| self.derivation_of_type(expr.ty))
    }
}
