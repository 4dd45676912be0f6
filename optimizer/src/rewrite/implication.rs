//! Proves that conditions imply another, as a partial index needs.
//!
//! A proof is itself a condition. It is a constant, unless it was allowed to depend on the values of parameters.

use std::borrow::Cow;

use cottle_types::{Array, CompareOp, Environment, Type, Value, check_stack, compare_datums};

use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind};

/// Whether `needed` is TRUE for every row for which all of `given` are. False if that cannot be shown.
pub(crate) fn implies(given: &[Expr], needed: &Expr, environment: &dyn Environment) -> bool {
    is(&Prover { environment, uses_parameters: false }.implies(given, needed), true)
}

/// The condition on the parameters under which `given` implies `needed`.
pub(crate) fn implied_when(given: &[Expr], needed: &Expr, environment: &dyn Environment) -> Expr {
    Prover { environment, uses_parameters: true }.implies(given, needed)
}

/// The condition on the parameters within `given` under which it is the same as `fixed`, which has none.
pub(crate) fn same_when(given: &Expr, fixed: &Expr) -> Expr {
    if given.is_same_key(fixed) {
        return Expr::truth(true);
    }
    if is_late(given) && fixed.as_constant().is_some() && given.ty == fixed.ty && given.ty.is_orderable() {
        return Expr::test(ExprKind::NotDistinct(Box::new([given.clone(), fixed.clone()])));
    }
    if !has_parameter(given) || check_stack().is_err() {
        return Expr::truth(false);
    }
    let [(this, these), (that, those)] = [given, fixed].map(|expr| {
        let (mut node, mut operands) = (expr.clone(), Vec::new());
        node.each_child_mut(&mut |operand| operands.push(operand.take()));
        (node, operands)
    });
    if this == that {
        for_all(these.iter().zip(&those).map(|(this, that)| same_when(this, that)))
    } else {
        Expr::truth(false)
    }
}

/// The proof that all of these hold.
pub(crate) fn for_all(proofs: impl IntoIterator<Item = Expr>) -> Expr {
    undecided(proofs, false).map_or(Expr::truth(false), Expr::all)
}

/// The proof that one of these holds.
pub(crate) fn for_any(proofs: impl IntoIterator<Item = Expr>) -> Expr {
    undecided(proofs, true).map_or(Expr::truth(true), Expr::either)
}

/// The proofs that are not constants, unless one is the `deciding` constant.
fn undecided(proofs: impl IntoIterator<Item = Expr>, deciding: bool) -> Option<Vec<Expr>> {
    let open = proofs.into_iter().filter(|proof| !is(proof, !deciding));
    open.map(|proof| (!is(&proof, deciding)).then_some(proof)).collect()
}

fn is(proof: &Expr, truth: bool) -> bool {
    proof.as_constant() == Some(&Value::Bool(truth))
}

/// A literal that is read anew in each execution counts as one.
fn has_parameter(expr: &Expr) -> bool {
    expr.contains(&|part| matches!(part.kind, ExprKind::Parameter(_)) || Intrinsic::Input.arguments(part).is_some())
}

/// Whether it would be a constant if the parameters were.
fn is_late(expr: &Expr) -> bool {
    has_parameter(expr) && expr.columns().is_empty() && !expr.is_volatile()
}

/// A condition without any `= true` or `= false`.
fn plain(condition: &Expr) -> Cow<'_, Expr> {
    if let ExprKind::Compare(op @ (CompareOp::Eq | CompareOp::Ne), pair) = &condition.kind
        && let Some(side) = pair.iter().position(|side| is(side, true) || is(side, false))
    {
        let operand = &pair[1 - side];
        return match &operand.kind {
            _ if is(&pair[side], *op == CompareOp::Eq) => plain(operand),
            ExprKind::Not(inner) => plain(inner),
            _ => Cow::Owned(operand.clone().negated()),
        };
    }
    Cow::Borrowed(condition)
}

/// How a value must compare with a bound, so that `operand has value` implies `operand wants bound`.
fn sufficient(has: CompareOp, wants: CompareOp) -> Option<CompareOp> {
    use CompareOp::*;
    match (has, wants) {
        (Eq, _) => Some(wants),
        (Ne, Ne) => Some(Eq),
        (Lt, Lt | Le | Ne) | (Le, Le) => Some(Le),
        (Le, Lt | Ne) => Some(Lt),
        (Gt, Gt | Ge | Ne) | (Ge, Ge) => Some(Ge),
        (Ge, Gt | Ne) => Some(Gt),
        _ => None,
    }
}

/// A comparison of an expression with values, true if it holds for any of them.
struct Comparison<'e> {
    operand: &'e Expr,
    op: CompareOp,
    values: Cow<'e, [Expr]>,
}

struct Prover<'e> {
    environment: &'e dyn Environment,
    uses_parameters: bool,
}

impl Prover<'_> {
    fn implies(&self, given: &[Expr], needed: &Expr) -> Expr {
        let needed = plain(needed);
        let follows = given.iter().map(|fact| self.follows(&plain(fact), &needed));
        match &needed.kind {
            ExprKind::Constant(Value::Bool(true)) => Expr::truth(true),
            ExprKind::And(parts) => for_all(parts.iter().map(|part| self.implies(given, part))),
            ExprKind::Or(arms) => for_any(arms.iter().map(|arm| self.implies(given, arm)).chain(follows)),
            _ => {
                let each = self.exclusions(&needed).map(|all| for_all(all.iter().map(|it| self.implies(given, it))));
                for_any(follows.chain(each))
            }
        }
    }

    /// NOT IN as one inequality for each value, if there are few enough to compare with as many others.
    fn exclusions(&self, condition: &Expr) -> Option<Vec<Expr>> {
        const MOST_VALUES: usize = 100;
        let ExprKind::Not(negated) = &condition.kind else { return None };
        let is_list = matches!(negated.kind, ExprKind::InList(..) | ExprKind::InArray(_));
        let list = self.comparison(negated).filter(|list| is_list && (1..=MOST_VALUES).contains(&list.values.len()))?;
        Some(
            list.values.iter().map(|value| Expr::compare(CompareOp::Ne, list.operand.clone(), value.clone())).collect(),
        )
    }

    fn comparison<'c>(&self, condition: &'c Expr) -> Option<Comparison<'c>> {
        let is_value = |expr: &Expr| expr.as_constant().is_some() || (self.uses_parameters && is_late(expr));
        let is_truth =
            |operand, truth| Comparison { operand, op: CompareOp::Eq, values: vec![Expr::truth(truth)].into() };
        match &condition.kind {
            ExprKind::Compare(op, pair) => match (is_value(&pair[0]), is_value(&pair[1])) {
                (false, true) => Some(Comparison { operand: &pair[0], op: *op, values: pair[1..].into() }),
                (true, false) => Some(Comparison { operand: &pair[1], op: op.commuted(), values: pair[..1].into() }),
                _ => None,
            },
            ExprKind::InList(operand, list) => {
                list.iter().all(is_value).then(|| Comparison { operand, op: CompareOp::Eq, values: list.into() })
            }
            ExprKind::InArray(pair) => {
                let values = match pair[1].as_constant() {
                    Some(array) => {
                        let array = Array::new(array.as_bytes()?);
                        array.iter().map(|element| Expr::constant(element.to_value(), array.element)).collect()
                    }
                    None => Cow::from(Intrinsic::Array.arguments(&pair[1]).filter(|list| list.iter().all(is_value))?),
                };
                Some(Comparison { operand: &pair[0], op: CompareOp::Eq, values })
            }
            ExprKind::Not(operand) if self.uses_parameters => Some(is_truth(operand, false)),
            _ => self.uses_parameters.then(|| is_truth(condition, true)),
        }
    }

    fn same(&self, given: &Expr, fixed: &Expr) -> Expr {
        if self.uses_parameters { same_when(given, fixed) } else { Expr::truth(given.is_same_key(fixed)) }
    }

    fn follows(&self, fact: &Expr, needed: &Expr) -> Expr {
        let same = self.same(fact, needed);
        if is(&same, true) { same } else { for_any([same, self.follows_otherwise(fact, needed)]) }
    }

    fn follows_otherwise(&self, fact: &Expr, needed: &Expr) -> Expr {
        if let ExprKind::Or(arms) = &fact.kind {
            return for_all(arms.iter().map(|arm| self.implies(arm.conjuncts(), needed)));
        }
        if let Some(facts) = self.exclusions(fact) {
            return for_any(facts.iter().map(|fact| self.follows(fact, needed)));
        }
        if let ExprKind::Not(negated) = &needed.kind
            && let ExprKind::IsNull(tested) = &negated.kind
        {
            return Expr::truth(
                tested.as_column().is_some_and(|column| fact.rejects_nulls(&[column].into_iter().collect())),
            );
        }
        let (Some(has), Some(wants)) = (self.comparison(fact), self.comparison(needed)) else {
            return Expr::truth(false);
        };
        let (same, Some(op)) = (self.same(has.operand, wants.operand), sufficient(has.op, wants.op)) else {
            return Expr::truth(false);
        };
        if is(&same, false) {
            return same;
        }
        let within = |value| for_any(wants.values.iter().map(|bound| self.compare(has.operand.ty, op, value, bound)));
        for_all(has.values.iter().map(within).chain([same]))
    }

    fn compare(&self, ty: Type, op: CompareOp, value: &Expr, bound: &Expr) -> Expr {
        match (value.as_constant(), bound.as_constant()) {
            (_, None | Some(Value::Null)) | (Some(Value::Null), _) => Expr::truth(false),
            (Some(value), Some(bound)) => {
                let order = compare_datums(ty, &value.datum(), &bound.datum(), self.environment);
                Expr::truth(order.is_ok_and(|order| op.holds(order)))
            }
            (None, Some(_)) => Expr::compare(op, value.clone(), bound.clone()),
        }
    }
}
