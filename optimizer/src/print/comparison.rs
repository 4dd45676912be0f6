//! Infix operators, and the predicates that are built from them. Each operand is printed as the type that its operator
//! takes, so that the same operator is found again.

use std::sync::Arc;

use cottle_catalog::{Object, Operator};
use cottle_parser::quote_identifier;
use cottle_parser::syntax::{Expr, ExprKind as Syntax, Quantifiable};
use cottle_types::{Kind, Type};

use super::Printer;
use super::expression::{Parent, is_literal};
use super::value::Element;
use crate::bind::Symbol;

/// In the place of an operator's name.
pub(super) const IS_DISTINCT: &str = "IS DISTINCT FROM";

type Pair<'e> = [Element<'e>; 2];

impl Printer<'_> {
    /// An operator that takes its operands as these types, with its schema unless the search path finds it. Another of
    /// its name might be found in its place, and give other answers.
    pub(super) fn operator(&self, name: Symbol, left: Option<Type>, right: Option<Type>) -> String {
        let takes = |operator: &&Arc<Operator>| {
            operator.left == left.map(Type::base) && right.is_none_or(|right| operator.right == right.base())
        };
        match self.binder.defined_operators(name).into_iter().find(takes) {
            Some(operator) if !self.resolver.search_path().contains(&operator.schema) => {
                let schema = self.resolver.object(operator.schema).map_or("", Object::name);
                format!("OPERATOR({}.{})", quote_identifier(schema), name.name)
            }
            _ => name.name.into(),
        }
    }

    /// The types as which an operator takes two values.
    fn taken(&self, name: Symbol, pair: Pair) -> [Type; 2] {
        let actual = pair.map(|element| self.type_of(element));
        let taken = self.binder.operand_types(if name.name == IS_DISTINCT { "=".into() } else { name }, actual);
        // The operators of `varchar` are those of `text`.
        taken.unwrap_or(actual).map(|ty| if ty == Type::VARCHAR { Type::TEXT } else { ty })
    }

    fn binary(&mut self, name: Symbol, pair: Pair) {
        let types = self.taken(name, pair);
        self.open();
        self.element_as(pair[0], types[0], Some(Parent::Operator(name.name, true)));
        self.push(&format!(" {} ", self.operator(name, Some(types[0]), Some(types[1]))));
        self.element_as(pair[1], types[1], Some(Parent::Operator(name.name, false)));
        self.close();
    }

    pub(super) fn infix(&mut self, left: &Expr, name: Symbol, right: &Expr) {
        match (&left.kind, &right.kind) {
            (Syntax::Row { fields: these, .. }, Syntax::Row { fields: those, .. }) => {
                let pairs: Vec<Pair> =
                    self.expanded(these).into_iter().zip(self.expanded(those)).map(Pair::from).collect();
                // What encloses it takes it for one operator.
                let pretty = std::mem::take(&mut self.pretty);
                self.rows(name, &pairs);
                self.pretty = pretty;
            }
            (Syntax::Row { .. }, Syntax::Subquery(query)) if name.name != IS_DISTINCT => {
                self.open();
                let operator = self.left_of_subquery(left, name);
                self.subquery(&format!(" {operator} ("), query, ")");
                self.close();
            }
            _ => self.binary(name, [left, right].map(Element::Written)),
        }
    }

    /// This tests the value itself, as IS NULL does for all but a row.
    pub(super) fn distinct_from_null(&mut self, operand: &Expr, negated: bool) {
        self.open();
        self.operand(operand, Parent::Other);
        self.push(match (self.type_of(Element::Written(operand)).kind == Kind::Record, negated) {
            (true, true) => " IS NOT DISTINCT FROM NULL",
            (true, false) => " IS DISTINCT FROM NULL",
            (false, true) => " IS NULL",
            (false, false) => " IS NOT NULL",
        });
        self.close();
    }

    /// Compares two row constructors, field by field.
    fn rows(&mut self, name: Symbol, pairs: &[Pair]) {
        let types: Vec<_> = pairs.iter().map(|pair| self.taken(name, *pair)).collect();
        let operators: Vec<_> = types.iter().map(|types| self.operator(name, Some(types[0]), Some(types[1]))).collect();
        match (name.name, pairs) {
            (_, [only]) => self.binary(name, *only),
            ("=", _) => self.joined(pairs, " AND ", |printer, pair| printer.binary(name, *pair)),
            ("<>" | IS_DISTINCT, _) => self.joined(pairs, " OR ", |printer, pair| printer.binary(name, *pair)),
            // One name cannot stand for operators of two schemas.
            (_, [first, rest @ ..]) if operators.iter().any(|other| *other != operators[0]) => {
                self.push("(");
                self.binary(name.beside(name.name.trim_end_matches('=')), *first);
                self.push(" OR (");
                self.binary(name.beside("="), *first);
                self.push(" AND ");
                self.rows(name, rest);
                self.push("))");
            }
            _ => {
                self.joined([0, 1], &format!(" {} ", operators.first().map_or(name.name, |it| it)), |printer, side| {
                    printer.push("ROW(");
                    printer.list(pairs.iter().zip(&types), ", ", |printer, (pair, types)| {
                        printer.element_as(pair[side], types[side], None)
                    });
                    printer.push(")");
                })
            }
        }
    }

    pub(super) fn between(&mut self, [operand, low, high]: [&Expr; 3], negated: bool, symmetric: bool) {
        let (inner, outer, signs) =
            if negated { (" OR ", " AND ", ["<", ">"]) } else { (" AND ", " OR ", [">=", "<="]) };
        let test = |printer: &mut Self, bounds: [&Expr; 2]| {
            printer.joined(signs.into_iter().zip(bounds), inner, |printer, (sign, bound)| {
                printer.infix(operand, sign.into(), bound)
            })
        };
        if !symmetric {
            return test(self, [low, high]);
        }
        let pretty = std::mem::take(&mut self.pretty);
        self.joined([[low, high], [high, low]], outer, test);
        self.pretty = pretty;
    }

    pub(super) fn in_list(&mut self, operand: &Expr, list: &[Expr], negated: bool) {
        let (sign, word, quantifier) = if negated { ("<>", " AND ", "ALL") } else { ("=", " OR ", "ANY") };
        let ty = self.type_of(Element::Written(operand));
        if let [only] = list {
            return self.infix(operand, sign.into(), only);
        }
        let taken = |expr| self.converted(expr).or(self.bound(expr)).map_or(Type::UNKNOWN, |taken| taken.ty);
        let is_fixed = |item: &&Expr| self.bound(item).is_some_and(|bound| bound.columns().is_empty());
        let (fixed, others): (Vec<&Expr>, Vec<&Expr>) = list.iter().partition(is_fixed);
        if ty.kind == Kind::Record
            || ty.is_array()
            || fixed.len() < 2
            || fixed.iter().any(|item| taken(item) != taken(fixed[0]))
        {
            return self.joined(list, word, |printer, item| printer.infix(operand, sign.into(), item));
        }
        if !others.is_empty() {
            // The items that use no column keep the type in which they met.
            let operand_type =
                self.binder.operand_types(sign.into(), [ty, taken(fixed[0])]).map_or(ty, |types| types[0]);
            let terms = std::iter::once(None).chain(others.into_iter().map(Some));
            return self.joined(terms, word, |printer, other| match other {
                Some(other) => printer.infix(operand, sign.into(), other),
                None => {
                    printer.open();
                    printer.element_as(Element::Written(operand), operand_type, Some(Parent::Operator(sign, true)));
                    printer.push(&format!(
                        " {} {quantifier} (ARRAY[",
                        printer.operator(sign.into(), Some(operand_type), None)
                    ));
                    printer.list(fixed.iter().copied(), ", ", Self::expr);
                    printer.push("])");
                    printer.close();
                }
            });
        }
        let operator = self.operator(sign.into(), Some(taken(operand)), None);
        self.open();
        self.operand(operand, Parent::Operator(sign, true));
        self.push(&format!(" {operator} {quantifier} ("));
        if ty == Type::VARCHAR && list.iter().all(is_literal) {
            self.cast(Type::TEXT_ARRAY, -1, |printer| {
                printer.push("ARRAY[");
                printer.list(list, ", ", |printer, item| printer.literal(item, ty, -1));
                printer.push("]");
            });
        } else {
            self.array(list, ty);
        }
        self.push(")");
        self.close();
    }

    /// Prints the value or the row that is compared with a subquery's rows, and gives the operator.
    fn left_of_subquery(&mut self, left: &Expr, name: Symbol) -> String {
        let Syntax::Row { fields, .. } = &left.kind else {
            self.operand(left, Parent::Operator(name.name, true));
            return self.operator(
                name,
                Some(self.converted(left).or(self.bound(left)).map_or(Type::UNKNOWN, |it| it.ty)),
                None,
            );
        };
        let fields = self.expanded(fields);
        let operators: Vec<_> =
            fields.iter().map(|field| self.operator(name, Some(self.type_of(*field)), None)).collect();
        self.push(if fields.len() == 1 { "ROW(" } else { "(" });
        self.list(fields, ", ", Self::element);
        self.push(")");
        operators.first().filter(|first| operators.iter().all(|it| it == *first)).map_or(name.name, |it| it).into()
    }

    /// Whether it is a subquery under no cast but those that change nothing, and so are not printed.
    fn prints_as_subquery(&self, mut expr: &Expr) -> bool {
        let type_of = |expr: &Expr| self.bound(expr).map(|bound| (bound.ty, bound.typmod));
        while let Syntax::Cast(operand, _) = &expr.kind
            && type_of(operand) == type_of(expr)
        {
            expr = operand;
        }
        matches!(expr.kind, Syntax::Subquery(_))
    }

    pub(super) fn quantified(&mut self, left: &Expr, name: Symbol, all: bool, right: &Quantifiable) {
        let quantifier = if all { "ALL" } else { "ANY" };
        match right {
            Quantifiable::Array(array) => {
                let taken = self.converted(left).or(self.bound(left)).map_or(Type::UNKNOWN, |taken| taken.ty);
                self.open();
                self.operand(left, Parent::Operator(name.name, true));
                self.push(&format!(" {} {quantifier} (", self.operator(name, Some(taken), None)));
                self.expr(array);
                // With no cast it would be read as a subquery whose rows are compared.
                if let Some(bound) = self.bound(array).filter(|_| self.prints_as_subquery(array)) {
                    self.push(&format!("::{}", self.type_name(bound.ty, bound.typmod)));
                }
                self.push(")");
                self.close();
            }
            Quantifiable::Query(query) => {
                self.push("(");
                match self.left_of_subquery(left, name) {
                    operator if operator == "=" && !all => self.subquery(" IN (", query, "))"),
                    operator => self.subquery(&format!(" {operator} {quantifier} ("), query, "))"),
                }
            }
        }
    }
}
