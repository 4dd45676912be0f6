//! Operators, and the predicates that are built from them: row comparisons, BETWEEN, IN, ANY and IS DISTINCT FROM.

use cottle_parser::syntax::{self, ExprKind as Syntax, Quantifiable};
use cottle_types::{Body, CastContext, Collating, CompareOp, FunctionHandle, Result, Type, bail};

use super::collation::plain;
use super::{Binder, Symbol};
use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind};

/// A call of a resolved function. One of the six comparisons becomes the node that indexes and joins look for.
pub(super) fn apply(function: FunctionHandle, mut arguments: Vec<Expr>, ty: Type) -> Expr {
    match function.body {
        Body::Compare(op) => Expr::compare(op, arguments[0].take(), arguments[1].take()),
        _ => Expr::call(function, arguments, ty),
    }
}

fn is_row(syntax: &syntax::Expr) -> bool {
    matches!(syntax.kind, Syntax::Row { .. })
}

/// The fields of a row constructor, or else the value alone.
pub(super) fn spread(syntax: &syntax::Expr, expr: Expr) -> Vec<Expr> {
    match expr.kind {
        ExprKind::Call(_, fields) if is_row(syntax) => fields,
        _ => vec![expr],
    }
}

impl<'a> Binder<'a> {
    pub(super) fn operator<'n>(&mut self, name: impl Into<Symbol<'n>>, mut operands: Vec<Expr>) -> Result<Expr> {
        let name = name.into();
        let candidate = match operands.as_slice() {
            [left, right] => self.use_operator(name, &[left.ty, right.ty])?,
            _ => self.use_operator(name, &[operands[0].ty])?,
        };
        let ty;
        (operands, ty) = self.pass(&candidate, operands)?;
        if matches!(candidate.function.body, Body::Compare(_)) && operands[0].ty.is_array() {
            self.check_orderable(operands[0].ty)?;
        }
        self.collate_arguments(&candidate.function, &mut operands)?;
        Ok(self.applied(candidate.function, operands, ty))
    }

    /// The types as which an infix operator takes operands of these types.
    pub(crate) fn operand_types(&self, name: Symbol, actual: [Type; 2]) -> Option<[Type; 2]> {
        let candidate = self.find_operator(name, &actual).ok()?;
        self.instantiate(&candidate.declared, Type::BOOL, &actual).ok()?.first_chunk().copied()
    }

    /// An infix operator that must give a boolean.
    pub(super) fn comparison<'n>(&mut self, name: impl Into<Symbol<'n>>, left: Expr, right: Expr) -> Result<Expr> {
        let name = name.into();
        let test = self.operator(name, vec![left, right])?;
        if test.ty != Type::BOOL {
            bail!(DATATYPE_MISMATCH, "operator {name} must yield type boolean here, not type {}", self.show(test.ty));
        }
        Ok(test)
    }

    pub(super) fn written_operator(
        &mut self,
        name: Symbol,
        left: Option<&'a syntax::Expr>,
        right: &'a syntax::Expr,
    ) -> Result<Expr> {
        let operands = match (left, &right.kind) {
            (Some(left), Syntax::Subquery(query)) if is_row(left) => {
                let fields = spread(left, self.expr(left)?);
                let count = fields.len();
                return self.row_subquery(query, count, |binder, others| binder.compare_rows(name, fields, others));
            }
            (Some(left), _) if is_row(left) && is_row(right) => {
                let (left, right) = (spread(left, self.expr(left)?), spread(right, self.expr(right)?));
                return self.compare_rows(name, left, right);
            }
            (Some(left), _) => vec![self.expr(left)?, self.expr(right)?],
            (None, _) => vec![self.expr(right)?],
        };
        self.operator(name, operands)
    }

    /// Compares two values, field by field if both are row constructors.
    fn compare_values(&mut self, name: &str, left: Expr, right: Expr) -> Result<Expr> {
        match (Intrinsic::Row.arguments(&left), Intrinsic::Row.arguments(&right)) {
            (Some(these), Some(those)) if left.ty == Type::RECORD && right.ty == Type::RECORD => {
                self.compare_rows(name.into(), these.to_vec(), those.to_vec())
            }
            _ => self.comparison(name, left, right),
        }
    }

    pub(super) fn compare_rows(&mut self, name: Symbol, left: Vec<Expr>, right: Vec<Expr>) -> Result<Expr> {
        if left.len() != right.len() {
            bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
        }
        if left.is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "cannot compare rows of zero length");
        }
        let (single, pairs) = (left.len() == 1, left.into_iter().zip(right));
        // The pattern operators order text as the usual ones do.
        let op = CompareOp::from_symbol(name.trim_matches('~'));
        if !single && let Some(op @ (CompareOp::Lt | CompareOp::Le | CompareOp::Gt | CompareOp::Ge)) = op {
            return self.order_rows(name.beside(op.symbol()), pairs.rev().collect());
        }
        let tests = pairs.map(|(left, right)| self.comparison(name, left, right)).collect::<Result<_>>()?;
        match op {
            Some(CompareOp::Ne) => Ok(Expr::either(tests)),
            None if !single => bail!(FEATURE_NOT_SUPPORTED, "operator {name} cannot compare rows"),
            _ => Ok(Expr::all(tests)),
        }
    }

    /// `(a, b) < (x, y)` is `a < x OR (a = x AND b < y)`. The pairs come last first.
    fn order_rows(&mut self, name: Symbol, mut pairs: Vec<(Expr, Expr)>) -> Result<Expr> {
        cottle_types::check_stack()?;
        let (left, right) = pairs.pop().expect("a row has a field");
        if pairs.is_empty() {
            return self.comparison(name, left, right);
        }
        self.sharing(left, |binder, left| {
            binder.sharing(right, |binder, right| {
                let decided = binder.comparison(name.beside(&name.name[..1]), left.clone(), right.clone())?;
                let tied =
                    Expr::all(vec![binder.comparison(name.beside("="), left, right)?, binder.order_rows(name, pairs)?]);
                Ok(Expr::either(vec![decided, tied]))
            })
        })
    }

    pub(super) fn between(&mut self, [operand, low, high]: [&'a syntax::Expr; 3], symmetric: bool) -> Result<Expr> {
        let (operand, low, high) = (self.expr(operand)?, self.expr(low)?, self.expr(high)?);
        self.sharing(operand, |binder, operand| {
            let within = |binder: &mut Self, low, high| {
                Ok(Expr::all(vec![
                    binder.bound(">=", operand.clone(), low)?,
                    binder.bound("<=", operand.clone(), high)?,
                ]))
            };
            if !symmetric {
                return within(binder, low, high);
            }
            binder.sharing(low, |binder, low| {
                binder.sharing(high, |binder, high| {
                    Ok(Expr::either(vec![within(binder, low.clone(), high.clone())?, within(binder, high, low)?]))
                })
            })
        })
    }

    /// One comparison of BETWEEN. A parameter has the type that an earlier one gave it.
    fn bound(&mut self, name: &str, mut operand: Expr, mut limit: Expr) -> Result<Expr> {
        self.context.parameters.show_types(&mut operand);
        self.context.parameters.show_types(&mut limit);
        self.compare_values(name, operand, limit)
    }

    pub(super) fn is_distinct(
        &mut self,
        left: &'a syntax::Expr,
        right: &'a syntax::Expr,
        negated: bool,
    ) -> Result<Expr> {
        let (this, that) = (self.expr(left)?, self.expr(right)?);
        let same = match (&left.kind, &right.kind) {
            (_, Syntax::Null) => this.null_test(),
            (Syntax::Null, _) => that.null_test(),
            (Syntax::Row { .. }, Syntax::Row { .. }) => {
                let (these, those) = (spread(left, this), spread(right, that));
                if these.len() != those.len() {
                    bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
                }
                Expr::all(these.into_iter().zip(those).map(|(a, b)| self.not_distinct(a, b)).collect::<Result<_>>()?)
            }
            _ => self.not_distinct(this, that)?,
        };
        Ok(same.negated_if(!negated))
    }

    fn not_distinct(&mut self, left: Expr, right: Expr) -> Result<Expr> {
        let (function, mut operands) = match self.comparison("=", left, right)?.kind {
            ExprKind::Compare(_, pair) => return Ok(Expr::test(ExprKind::NotDistinct(pair))),
            ExprKind::Call(function, operands) => (function, operands),
            _ => unreachable!("an operator is a comparison or a call"),
        };
        self.sharing(operands[0].take(), |binder, left| {
            binder.sharing(operands[1].take(), |_, right| {
                let both_null = Expr::all(vec![left.clone().null_test(), right.clone().null_test()]);
                Ok(Expr::test(ExprKind::Coalesce(vec![Expr::call(function, vec![left, right], Type::BOOL), both_null])))
            })
        })
    }

    pub(super) fn in_list(
        &mut self,
        operand: &'a syntax::Expr,
        list: &'a [syntax::Expr],
        negated: bool,
    ) -> Result<Expr> {
        let (operand, items) = (self.expr(operand)?, self.exprs(list)?);
        let test = self.sharing(operand, |binder, operand| {
            // As in PostgreSQL, the items that use no column first meet in one type, if they can.
            let (mut fixed, mut others): (Vec<_>, Vec<_>) =
                items.into_iter().partition(|item| item.columns().is_empty());
            let types = || std::iter::once(&operand).chain(&fixed).map(|expr| expr.ty);
            let common = binder.meeting_type(types()).ok().map(Type::base).filter(|&common| {
                fixed.len() > 1
                    && common != Type::RECORD
                    && types().all(|ty| binder.can_coerce(ty, common, CastContext::Implicit))
            });
            let mut tests = Vec::new();
            if let Some(common) = common {
                fixed = fixed.into_iter().map(|item| binder.implicit(item, common)).collect::<Result<_>>()?;
                if fixed.iter().all(Expr::is_fixed)
                    && let ExprKind::Compare(_, pair) =
                        binder.comparison("=", operand.clone(), Expr::null(common))?.kind
                {
                    let [operand, sample] = *pair;
                    let items = fixed.drain(..).map(|item| binder.implicit(item, sample.ty.plain()));
                    let mut all = [Ok(plain(operand))].into_iter().chain(items).collect::<Result<Vec<_>>>()?;
                    binder.collate_operands(&mut all, Collating::Equality)?;
                    tests.push(Expr::test(ExprKind::InList(Box::new(all.remove(0)), all)));
                }
            }
            for item in fixed.into_iter().chain(others.drain(..)) {
                tests.push(binder.compare_values("=", operand.clone(), item)?);
            }
            Ok(Expr::either(tests))
        })?;
        Ok(test.negated_if(negated))
    }

    pub(super) fn quantified(
        &mut self,
        left: &'a syntax::Expr,
        name: Symbol,
        all: bool,
        right: &'a Quantifiable,
    ) -> Result<Expr> {
        let operand = self.expr(left)?;
        match right {
            Quantifiable::Query(query) => self.quantified_subquery(spread(left, operand), name, all, query),
            Quantifiable::Array(array) => {
                let array = self.expr(array)?;
                self.quantified_array(operand, name, all, array)
            }
        }
    }

    /// `x op ALL (array)` is `NOT (NOT op) ANY (array)`.
    fn quantified_array(&mut self, operand: Expr, name: Symbol, all: bool, array: Expr) -> Result<Expr> {
        let Some(element) = array.ty.element().or((array.ty == Type::UNKNOWN).then_some(array.ty)) else {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires array on right side");
        };
        let candidate = self.use_operator(name, &[operand.ty, element])?;
        let function = candidate.function;
        let [left, right, Type::BOOL] =
            self.instantiate(&candidate.declared, function.result, &[operand.ty, element])?[..]
        else {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires operator to yield boolean");
        };
        let operand = self.implicit(operand, left)?;
        let array = if element == right { array } else { self.implicit(array, self.array_of(right)?)? };
        if matches!((function.body, all), (Body::Compare(CompareOp::Eq), false) | (Body::Compare(CompareOp::Ne), true))
        {
            let mut pair = Box::new([operand, array]);
            self.collate_operands(&mut *pair, Collating::Equality)?;
            return Ok(Expr::test(ExprKind::InArray(pair)).negated_if(all));
        }
        let any = self.sharing(operand, |binder, operand| {
            let key = Intrinsic::Element.call(vec![array.clone()], right);
            let element = *binder.shared.entry(key).or_insert_with(|| binder.context.new_column(right, -1));
            binder.inherit_collation(element, [&array]);
            let mut operands = vec![operand, binder.context.read(element)];
            binder.collate_arguments(&function, &mut operands)?;
            let test = apply(function, operands, Type::BOOL).negated_if(all);
            Ok(Expr::test(ExprKind::AnyElement { array: Box::new(array), element, test: Box::new(test) }))
        })?;
        Ok(any.negated_if(all))
    }
}
