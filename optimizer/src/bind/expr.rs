//! Binds an expression of any kind.

use cottle_parser::syntax::{self, ExprKind as Syntax, Form, Test};
use cottle_types::{CastContext, Error, Kind, Result, Type, bail, check_stack, input_text};

use super::Binder;
use super::scope::Clause;
use crate::context::Role;
use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind};

impl<'a> Binder<'a> {
    pub(super) fn expr(&mut self, syntax: &'a syntax::Expr) -> Result<Expr> {
        check_stack()?;
        let bound = if self.notes.is_some() { self.noting(syntax, Self::dispatch) } else { self.dispatch(syntax) };
        bound.map_err(|error| error.at(syntax.position))
    }

    pub(super) fn exprs(&mut self, list: &'a [syntax::Expr]) -> Result<Vec<Expr>> {
        list.iter().map(|syntax| self.expr(syntax)).collect()
    }

    /// Binds the argument of a construct that takes one type.
    pub(super) fn typed(&mut self, syntax: &'a syntax::Expr, ty: Type, construct: &str) -> Result<Expr> {
        self.apart(|binder| {
            let expr = binder.expr(syntax)?;
            binder.require(expr, ty, construct).map_err(|error| error.at(syntax.position))
        })
    }

    /// Binds a clause that is a condition.
    pub(super) fn condition(&mut self, syntax: &'a syntax::Expr, clause: Clause) -> Result<Expr> {
        self.in_clause(clause, |binder| binder.typed(syntax, Type::BOOL, clause.name()))
    }

    fn conditions(&mut self, list: &'a [syntax::Expr], construct: &str) -> Result<Vec<Expr>> {
        list.iter().map(|syntax| self.typed(syntax, Type::BOOL, construct)).collect()
    }

    fn dispatch(&mut self, syntax: &'a syntax::Expr) -> Result<Expr> {
        let position = syntax.position;
        match &syntax.kind {
            Syntax::Null => Ok(Expr::null(Type::UNKNOWN)),
            Syntax::Bool(value) => Ok(Expr::truth(*value)),
            Syntax::Number { digits, negative } => self.number(digits, *negative, position),
            Syntax::String(text) => Ok(self.string(text, position)),
            Syntax::Bits(bits) => {
                Ok(Expr::constant(input_text(Type::BIT, -1, bits, self.context.environment)?, Type::BIT))
            }
            Syntax::Parameter(number) => self.parameter(*number),
            Syntax::Default => Err(Error::syntax("DEFAULT is not allowed in this context")),
            Syntax::Column(parts) => self.column_or_variable(parts, |binder| binder.column_reference(parts, position)),
            Syntax::Star(qualifier) => {
                self.column_or_variable(qualifier, |binder| binder.whole_row(qualifier, position))
            }
            Syntax::Access(base, access) => self.access(base, access),
            Syntax::Operator { name, left, right } => self.written_operator(name.into(), left.as_deref(), right),
            Syntax::And(operands) => self.conditions(operands, "AND").map(Expr::all),
            Syntax::Or(operands) => self.conditions(operands, "OR").map(Expr::either),
            Syntax::Not(operand) => self.typed(operand, Type::BOOL, "NOT").map(Expr::negated),
            Syntax::Is { operand, test, negated } => self.is_test(operand, *test, *negated),
            Syntax::IsDistinct { left, right, negated } => self.is_distinct(left, right, *negated),
            Syntax::Between { operand, low, high, negated, symmetric } => {
                self.between([operand, low, high], *symmetric).map(|test| test.negated_if(*negated))
            }
            Syntax::InList { operand, list, negated } => self.in_list(operand, list, *negated),
            Syntax::Quantified { left, operator, all, right } => self.quantified(left, operator.into(), *all, right),
            Syntax::Subquery(query) => self.scalar_subquery(query),
            Syntax::Exists(query) => self.exists(query),
            Syntax::ArraySubquery(query) => self.array_subquery(query),
            Syntax::Array(elements) => self.array(elements, None),
            Syntax::Row { fields, .. } => self.row(fields),
            Syntax::Cast(operand, ty) => self.cast(operand, ty),
            Syntax::Collate(operand, collation) => self.collate(operand, collation),
            Syntax::Case { operand, branches, otherwise } => {
                self.case(operand.as_deref(), branches, otherwise.as_deref())
            }
            Syntax::Call(call) if let ("pg_collation_for", [operand]) = (&*call.name.name, &call.arguments[..]) => {
                self.collation_for(operand)
            }
            Syntax::Call(call)
                if let ("sql_json_format", [syntax::Expr { kind: Syntax::String(options), .. }, value]) =
                    (&*call.name.name, &call.arguments[..]) =>
            {
                self.formatted_json(options, value)
            }
            Syntax::Call(call) if call.name.name.starts_with(syntax::SQL_JSON) => self.standard_json_call(call),
            Syntax::Call(call) => self.call(call),
            Syntax::Form(form, arguments) => self.form(*form, arguments, position),
            Syntax::JsonQuery(query) => self.json_query(query),
            Syntax::Xml(xml) => self.xml(xml),
            Syntax::Now { ty, .. } => self.now(ty),
        }
    }

    fn now(&mut self, ty: &syntax::TypeName) -> Result<Expr> {
        let (now, (ty, typmod)) = (self.built_in_call("now", Vec::new())?, self.type_name(ty)?);
        self.coerce(now, ty, typmod, CastContext::Explicit)
    }

    fn is_test(&mut self, operand: &'a syntax::Expr, test: Test, negated: bool) -> Result<Expr> {
        let test = match test {
            Test::Null => return self.null_test(operand, negated),
            Test::True => self.typed(operand, Type::BOOL, "IS TRUE")?.truth_test(),
            Test::False => self.typed(operand, Type::BOOL, "IS FALSE")?.negated().truth_test(),
            Test::Unknown => self.typed(operand, Type::BOOL, "IS UNKNOWN")?.null_test(),
        };
        Ok(test.negated_if(negated))
    }

    fn null_test(&mut self, operand: &'a syntax::Expr, negated: bool) -> Result<Expr> {
        let operand = self.expr(operand)?;
        if operand.ty.kind != Kind::Record {
            return Ok(operand.null_test().negated_if(negated));
        }
        Ok(match Intrinsic::Row.arguments(&operand) {
            Some(fields) => {
                Expr::all(fields.iter().map(|field| field.clone().null_test().negated_if(negated)).collect())
            }
            None if negated => Intrinsic::RowIsNotNull.call(vec![operand], Type::BOOL),
            None => Intrinsic::RowIsNull.call(vec![operand], Type::BOOL),
        })
    }

    fn cast(&mut self, operand: &'a syntax::Expr, name: &syntax::TypeName) -> Result<Expr> {
        let (ty, typmod) = self.type_name(name)?;
        let expr = match &operand.kind {
            Syntax::Array(elements) if ty.is_array() => self.array(elements, Some(self.base_of(ty, -1).0))?,
            _ => self.expr(operand)?,
        };
        if ty.kind == Kind::Pseudo {
            return Ok(expr);
        }
        let literal = expr.ty == Type::UNKNOWN;
        let cast = self.coerce(expr, ty, typmod, CastContext::Explicit);
        let cast = cast.map_err(|error| if literal { error.at(operand.position) } else { error })?;
        // A cast that names no modifier drops the operand's, which only a result column's description shows.
        let is_plain = cast.as_column().is_some() || ty.builtin().is_some();
        Ok(if typmod < 0 && is_plain && ty != Type::RECORD && ty != Type::RECORD_ARRAY {
            cast.with_typmod(-1)
        } else {
            cast
        })
    }

    fn case(
        &mut self,
        operand: Option<&'a syntax::Expr>,
        branches: &'a [(syntax::Expr, syntax::Expr)],
        otherwise: Option<&'a syntax::Expr>,
    ) -> Result<Expr> {
        let build = |binder: &mut Self, operand: Option<Expr>| {
            let mut bound = Vec::with_capacity(branches.len());
            for (when, then) in branches {
                let condition = match &operand {
                    Some(operand) => {
                        let value = binder.expr(when)?;
                        binder.comparison("=", operand.clone(), value).map_err(|error| error.at(when.position))?
                    }
                    None => binder.typed(when, Type::BOOL, "CASE/WHEN")?,
                };
                bound.push((condition, binder.expr(then)?));
            }
            let mut otherwise = otherwise.map_or(Ok(Expr::null(Type::UNKNOWN)), |otherwise| binder.expr(otherwise))?;
            // ELSE comes first, so that its type wins a tie.
            let mut results: Vec<_> =
                [&mut otherwise].into_iter().chain(bound.iter_mut().map(|(_, then)| then)).collect();
            let (ty, typmod) = binder.unify(&mut results, "CASE")?;
            Ok(Expr { kind: ExprKind::Case(bound, Box::new(otherwise)), ty, typmod })
        };
        let case = match operand {
            Some(operand) => {
                let operand = self.expr(operand).and_then(|operand| self.known(operand))?;
                self.sharing(operand, |binder, operand| build(binder, Some(operand)))?
            }
            None => build(self, None)?,
        };
        self.without_sets(case, "CASE")
    }

    /// A set-returning function would be evaluated before the construct could decide whether it is wanted.
    fn without_sets(&mut self, expr: Expr, construct: &str) -> Result<Expr> {
        if !self.level().sets.is_empty() && self.has_role(&expr, self.depth(), Role::Set) {
            bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {construct}");
        }
        Ok(expr)
    }

    fn form(&mut self, form: Form, arguments: &'a [syntax::Expr], position: usize) -> Result<Expr> {
        let mut arguments = self.exprs(arguments)?;
        let intrinsic = match form {
            Form::Grouping => return self.grouping_call(arguments, position),
            Form::NullIf => return self.null_if(arguments[0].take(), arguments[1].take()),
            Form::Coalesce => None,
            Form::Greatest => Some(Intrinsic::Greatest),
            Form::Least => Some(Intrinsic::Least),
        };
        let construct = intrinsic.map_or("COALESCE", |intrinsic| &intrinsic.function().name);
        let (ty, typmod) = self.unify(&mut arguments.iter_mut().collect::<Vec<_>>(), construct)?;
        match intrinsic {
            Some(intrinsic) => {
                self.check_orderable(ty)?;
                self.collate_operands(&mut arguments, cottle_types::Collating::Order)?;
                Ok(intrinsic.call(arguments, ty).with_typmod(typmod))
            }
            None => self.without_sets(Expr { kind: ExprKind::Coalesce(arguments), ty, typmod }, construct),
        }
    }

    fn null_if(&mut self, value: Expr, other: Expr) -> Result<Expr> {
        let equality = self.find_operator("=".into(), &[value.ty, other.ty])?;
        let (mut operands, _) = self.pass(&equality, vec![value, other])?;
        self.sharing(operands[0].take(), |binder, value| {
            let equal = binder.comparison("=", value.clone(), operands[1].take())?;
            Ok(Expr::choice(equal, Expr::null(value.ty), value))
        })
    }
}
