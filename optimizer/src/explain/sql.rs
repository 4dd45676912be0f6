//! Writes a plan's expressions as SQL.

use std::cell::RefCell;

use cottle_parser::quote_identifier;
use cottle_types::{Environment, Function, KeyOrder, Kind, Type, Value, all_operators, casts, to_text};
use hashbrown::HashMap;

use crate::intrinsic::{Intrinsic, OPEN_BOUND};
use crate::plan::*;

/// A computed column is shown as its definition, cut off at this length so that nested ones cannot multiply.
const LONGEST_DEFINITION: usize = 2000;

pub(super) struct Writer<'w> {
    pub environment: &'w dyn Environment,
    pub parameters: &'w [Value],
    /// For each column: the alias of its table if it has one, and its text.
    pub names: RefCell<HashMap<ColumnId, (Option<String>, String)>>,
    /// Whether columns are shown with their table's alias.
    pub qualified: bool,
    /// The columns that are shown bare even so: those of the scan being described.
    pub own: Vec<ColumnId>,
    /// The subqueries met so far, in order, and whether each runs only once.
    pub subqueries: RefCell<Vec<(SubplanId, bool)>>,
}

impl Writer<'_> {
    pub fn name(&self, column: ColumnId, alias: Option<&str>, mut text: String) {
        if text.len() > LONGEST_DEFINITION {
            text = format!("{}...", &text[..text.floor_char_boundary(LONGEST_DEFINITION)]);
        }
        self.names.borrow_mut().insert(column, (alias.map(quote_identifier), text));
    }

    /// Names a column after the expression that defines it.
    pub fn define(&self, column: ColumnId, expr: &Expr) {
        let known = expr.as_column().and_then(|source| self.names.borrow().get(&source).cloned());
        match known {
            Some(name) => _ = self.names.borrow_mut().insert(column, name),
            None => self.name(column, None, self.expr(expr)),
        }
    }

    pub fn column(&self, column: ColumnId) -> String {
        match self.names.borrow().get(&column) {
            Some((Some(alias), name)) if self.qualified && !self.own.contains(&column) => format!("{alias}.{name}"),
            Some((_, name)) => name.clone(),
            None => "?column?".into(),
        }
    }

    pub fn list<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>, between: &str) -> String {
        exprs.into_iter().map(|expr| self.expr(expr)).collect::<Vec<_>>().join(between)
    }

    pub fn sort_key(&self, key: String, order: KeyOrder) -> String {
        let nulls = match (order.descending, order.nulls_first) {
            (false, true) => " NULLS FIRST",
            (true, false) => " NULLS LAST",
            _ => "",
        };
        format!("{key}{}{nulls}", if order.descending { " DESC" } else { "" })
    }

    /// A routine's is qualified if the search path would not find it.
    pub fn function_name(&self, function: &Function) -> String {
        let qualified = function.is_in_catalog.then(|| self.environment.object_name(Kind::RegProc, function.oid));
        qualified.flatten().unwrap_or_else(|| function.name.to_string())
    }

    fn type_name(&self, expr: &Expr) -> String {
        self.environment.type_name(expr.ty, if expr.ty == Type::RECORD { -1 } else { expr.typmod })
    }

    fn constant(&self, value: &Value, expr: &Expr) -> String {
        let text = || to_text(expr.ty, &value.datum(), self.environment).unwrap_or_default();
        match (value, expr.ty.kind) {
            (Value::Null, _) => format!("NULL::{}", self.type_name(expr)),
            (Value::Bool(value), _) => value.to_string(),
            (Value::Int(number @ 0..), Kind::Int4) => number.to_string(),
            (Value::Numeric(number), _) if number.scale() > 0 && number.signum() >= 0 => text(),
            _ => format!("'{}'::{}", text().replace('\'', "''"), self.type_name(expr)),
        }
    }

    pub fn expr(&self, expr: &Expr) -> String {
        match &expr.kind {
            ExprKind::Column(column) => self.column(*column),
            ExprKind::Constant(value) => self.constant(value, expr),
            ExprKind::Parameter(slot) => {
                self.parameters.get(*slot).map_or(format!("${}", slot + 1), |value| self.constant(value, expr))
            }
            ExprKind::Call(function, arguments) => self.call(function, arguments, expr),
            ExprKind::Relabel(operand) if operand.ty != expr.ty && operand.ty.plain() == expr.ty.plain() => {
                self.expr(operand)
            }
            ExprKind::Relabel(operand) => format!("({})::{}", self.expr(operand), self.type_name(expr)),
            ExprKind::Compare(op, pair) => format!("({} {} {})", self.expr(&pair[0]), op.symbol(), self.expr(&pair[1])),
            ExprKind::NotDistinct(pair) => format!("({})", self.list(&pair[..], " IS NOT DISTINCT FROM ")),
            ExprKind::And(operands) => format!("({})", self.list(operands, " AND ")),
            ExprKind::Or(operands) => format!("({})", self.list(operands, " OR ")),
            ExprKind::Not(operand) => match &operand.kind {
                ExprKind::IsNull(tested) => format!("({} IS NOT NULL)", self.expr(tested)),
                ExprKind::NotDistinct(pair) => format!("({})", self.list(&pair[..], " IS DISTINCT FROM ")),
                _ => format!("(NOT {})", self.expr(operand)),
            },
            ExprKind::IsNull(operand) => format!("({} IS NULL)", self.expr(operand)),
            ExprKind::IsTrue(operand) => format!("({} IS TRUE)", self.expr(operand)),
            ExprKind::Tentative(condition) => self.expr(condition),
            ExprKind::Case(branches, otherwise) => {
                let branch =
                    |(when, then): &(Expr, Expr)| format!("WHEN {} THEN {} ", self.expr(when), self.expr(then));
                format!("CASE {}ELSE {} END", branches.iter().map(branch).collect::<String>(), self.expr(otherwise))
            }
            ExprKind::Coalesce(operands) => format!("COALESCE({})", self.list(operands, ", ")),
            ExprKind::InList(operand, list) => {
                format!("({} = ANY (ARRAY[{}]))", self.expr(operand), self.list(list, ", "))
            }
            ExprKind::InArray(pair) => format!("({} = ANY ({}))", self.expr(&pair[0]), self.expr(&pair[1])),
            ExprKind::AnyElement { array, element, test } => {
                self.name(*element, None, format!("ANY ({})", self.expr(array)));
                self.expr(test)
            }
            ExprKind::Let { column, value, body } => {
                self.define(*column, value);
                self.expr(body)
            }
            ExprKind::Subquery(subquery) => self.subquery(subquery),
        }
    }

    fn call(&self, function: &Function, arguments: &[Expr], expr: &Expr) -> String {
        let is = |intrinsic: Intrinsic| function == intrinsic.function();
        let is_cast = function.arguments == [Type::ANY] && function.result == Type::ANY
            || casts().any(|cast| cast.function.as_deref() == Some(function));
        let bound = |bound: &Expr| {
            if bound.as_constant() == Some(&Value::Int(OPEN_BOUND)) { String::new() } else { self.expr(bound) }
        };
        match (all_operators().iter().find(|operator| operator.function == function), arguments) {
            (Some(operator), [only]) => format!("({} {})", operator.name, self.expr(only)),
            (Some(operator), [left, right]) => format!("({} {} {})", self.expr(left), operator.name, self.expr(right)),
            (_, [only])
                if is_cast
                    || [Intrinsic::Input, Intrinsic::AsTimestamp, Intrinsic::AsTimestampTz].into_iter().any(is) =>
            {
                format!("({})::{}", self.expr(only), self.type_name(expr))
            }
            (_, [only]) if is(Intrinsic::Identity) => self.expr(only),
            (_, [record, index]) if is(Intrinsic::Field) => {
                format!("({}).f{}", self.expr(record), index.as_constant().and_then(Value::as_int).unwrap_or(0) + 1)
            }
            (_, [array, subscripts @ ..]) if is(Intrinsic::Element) => {
                format!("{}[{}]", self.expr(array), self.list(subscripts, "]["))
            }
            (_, [array, bounds @ ..]) if is(Intrinsic::Slice) => bounds
                .chunks(2)
                .fold(self.expr(array), |text, pair| format!("{text}[{}:{}]", bound(&pair[0]), bound(&pair[1]))),
            _ if is(Intrinsic::Array) || is(Intrinsic::NestedArray) => format!("ARRAY[{}]", self.list(arguments, ", ")),
            _ if is(Intrinsic::NamedRow) => format!("ROW({})", self.list(arguments.iter().skip(1).step_by(2), ", ")),
            _ => format!("{}({})", self.function_name(function), self.list(arguments, ", ")),
        }
    }

    fn subquery(&self, subquery: &Subquery) -> String {
        subquery
            .arguments
            .iter()
            .filter(|(id, value)| value.as_column() != Some(*id))
            .for_each(|(id, value)| self.define(*id, value));
        let once = subquery.arguments.is_empty()
            && subquery.cacheable
            && matches!(subquery.kind, SubqueryKind::Scalar | SubqueryKind::Exists);
        let known = self.subqueries.borrow().iter().position(|(plan, _)| *plan == subquery.plan);
        let number = 1 + known.unwrap_or_else(|| {
            self.subqueries.borrow_mut().push((subquery.plan, once));
            self.subqueries.borrow().len() - 1
        });
        match &subquery.kind {
            _ if once => format!("(InitPlan {number}).col1"),
            SubqueryKind::Scalar => format!("(SubPlan {number})"),
            SubqueryKind::Exists if let Some(fallback) = &subquery.fallback => {
                format!("(alternatives: EXISTS(SubPlan {number}) or {})", self.expr(&fallback.test))
            }
            SubqueryKind::Exists => format!("EXISTS(SubPlan {number})"),
            SubqueryKind::In(operands) => {
                let hashed = if subquery.arguments.is_empty() { "hashed " } else { "" };
                let test =
                    |(operand, column)| format!("({} = ({hashed}SubPlan {number}).col{column})", self.expr(operand));
                format!("(ANY {})", operands.iter().zip(1..).map(test).collect::<Vec<_>>().join(" AND "))
            }
            SubqueryKind::Any(test) => {
                let unnamed: Vec<_> =
                    test.columns().iter().filter(|column| !self.names.borrow().contains_key(column)).collect();
                unnamed
                    .into_iter()
                    .zip(1..)
                    .for_each(|(id, column)| self.name(id, None, format!("(SubPlan {number}).col{column}")));
                format!("(ANY {})", self.expr(test))
            }
        }
    }

    pub fn aggregate(&self, call: &AggregateCall) -> String {
        let arguments = if call.arguments.is_empty() { "*".into() } else { self.list(&call.arguments, ", ") };
        let order: Vec<_> = call.order_by.iter().map(|(key, order)| self.sort_key(self.expr(key), *order)).collect();
        let order = if order.is_empty() { String::new() } else { format!(" ORDER BY {}", order.join(", ")) };
        let filter =
            call.filter.as_ref().map_or(String::new(), |filter| format!(" FILTER (WHERE {})", self.expr(filter)));
        format!("{}({}{arguments}{order}){filter}", call.function.name, if call.distinct { "DISTINCT " } else { "" })
    }

    /// What a search asks of one key, if anything.
    pub fn key_match(&self, key: &str, test: &KeyMatch) -> Option<String> {
        Some(match test {
            KeyMatch::Equal(value) => format!("({key} = {})", self.expr(value)),
            KeyMatch::OneOf(list) => format!("({key} = ANY (ARRAY[{}]))", self.list(list, ", ")),
            KeyMatch::ElementOf(array) => format!("({key} = ANY ({}))", self.expr(array)),
            KeyMatch::Null => format!("({key} IS NULL)"),
            KeyMatch::Any { .. } => return None,
        })
    }

    /// What a search asks of the index's keys, whose texts are given.
    pub fn ranges(&self, keys: &[String], ranges: &[KeyRange]) -> Option<String> {
        let joined = |parts: Vec<String>, between| match parts.len() {
            0 | 1 => parts.into_iter().next(),
            _ => Some(format!("({})", parts.join(between))),
        };
        let range = |range: &KeyRange| {
            let matched = range.prefix.iter().zip(keys).filter_map(|(test, key)| self.key_match(key, test));
            let bounds = [(&range.lower, '>'), (&range.upper, '<')].into_iter().filter_map(|(bound, symbol)| {
                let KeyBound { value, inclusive } = bound.as_ref()?;
                Some(format!(
                    "({} {symbol}{} {})",
                    keys[range.prefix.len()],
                    if *inclusive { "=" } else { "" },
                    self.expr(value)
                ))
            });
            joined(matched.chain(bounds).collect(), " AND ")
        };
        joined(ranges.iter().filter_map(range).collect(), " OR ")
    }
}
