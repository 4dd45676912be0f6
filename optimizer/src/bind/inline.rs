//! Binds the bodies of SQL functions within the statements that call them.
//!
//! A body that is one expression is kept beside the call, since grouping and printing must still see the call. Folding
//! puts it in that place (`rewrite/inline.rs`). A body that gives the rows of a function in FROM becomes a subquery at once.
//! A body that does not bind is left alone, and fails when it is called.

use cottle_catalog::{Demand, Language, Routine, RoutineBody};
use cottle_parser::syntax;
use cottle_types::{Error, Kind, Result, Type, Volatility};

use super::{Binder, Bound, Conflict, Variable, Variables};
use crate::context::Role;
use crate::logical::Subtree;
use crate::plan::{ColumnId, Expr, SetCall};
use crate::rewrite::Body;

/// How deep functions are inlined within functions and views.
const DEEPEST: usize = 16;

/// How many functions in FROM one statement inlines. Each may call several more.
const MOST_TABLE_FUNCTIONS: usize = 256;

/// The only statement of a function that runs as its caller and with its caller's settings.
fn sole_query(routine: &Routine) -> Option<syntax::Query> {
    if routine.language != Language::Sql || routine.security_definer || !routine.settings.is_empty() {
        return None;
    }
    let text = match (&routine.body, routine.body.statements()) {
        (RoutineBody::Source { text }, _) => text,
        (_, [only]) => &only.text,
        _ => return None,
    };
    cottle_parser::parse_query(text).ok()
}

/// The query of a body that may be a single expression.
pub(super) fn sole_expression(routine: &Routine) -> Option<syntax::Query> {
    if routine.returns_set || routine.result.kind == Kind::Record {
        return None;
    }
    let has_no_from = |query: &syntax::Query| matches!(&query.body, syntax::Body::Select(it) if it.from.is_empty());
    sole_query(routine).filter(|query| query.is_bare() && has_no_from(query))
}

fn unsuitable() -> Error {
    Error::internal("the function's body cannot take the place of its call")
}

impl<'a> Binder<'a> {
    fn may_inline(&self, routine: &Routine) -> bool {
        !self.is_defining() && self.views.len() < DEEPEST && !self.views.contains(&routine.oid)
    }

    /// A column that stands for an argument while a body is bound.
    fn stand_in(&mut self, argument: &Expr) -> ColumnId {
        let column = self.context.column_for(argument);
        let facts = &mut self.context.columns[column.index()];
        (facts.role, facts.level, facts.typmod) = (Role::Argument, 0, -1);
        facts.shown = (cottle_types::Oid::INVALID, 0);
        column
    }

    /// Binds a body whose parameters are `arguments`, and has `finish` check it. Also gives the privileges that it needs,
    /// which are the user's even within a view. If that fails, the statement is as it was.
    fn bind_body<T>(
        &mut self,
        routine: &'a Routine,
        query: syntax::Query,
        arguments: Vec<Expr>,
        finish: impl FnOnce(&mut Self, Bound<'a>) -> Result<T>,
    ) -> Option<(T, Vec<Demand>)> {
        let pinned = routine.body.statements().first();
        let list = Variable::of_parameters(routine, pinned, arguments.iter().map(|argument| argument.ty));
        let variables = Variables { list: self.scratch.variables.alloc(list), conflict: Conflict::UseColumn };
        let outer_variables = std::mem::replace(&mut self.variables, variables);
        let outer_arguments = std::mem::replace(&mut self.arguments, arguments);
        let outer_text = std::mem::replace(&mut self.pinned, pinned);
        let (outer_demands, outer_shared) = (std::mem::take(&mut self.demands), std::mem::take(&mut self.shared));
        let (outer_writes, was_loose) = (std::mem::take(&mut self.writes), std::mem::take(&mut self.assigns_loosely));
        let (outer_locks, subquery_name) = (self.locks.clone(), self.subquery_name);
        self.views.push(routine.oid);
        let resolver = self.context.resolver;
        let (finished, mut demands) = resolver.without_demands(|| {
            let finished = self.in_isolation(|binder| {
                let bound = binder.statement(binder.scratch.queries.alloc(query))?;
                binder.in_level(|binder| finish(binder, bound))
            });
            (finished.ok().filter(|_| !self.writes), resolver.demands())
        });
        self.views.pop();
        demands.extend(std::mem::replace(&mut self.demands, outer_demands).all);
        (self.variables, self.arguments, self.pinned) = (outer_variables, outer_arguments, outer_text);
        (self.shared, self.writes, self.assigns_loosely) = (outer_shared, outer_writes, was_loose);
        self.subquery_name = subquery_name;
        if finished.is_none() {
            self.locks = outer_locks;
        }
        Some((finished?, demands))
    }

    /// Keeps the body of a scalar function for folding, if that can take the place of this call.
    pub(super) fn note_body(&mut self, routine: &'a Routine, arguments: &[Expr], result: Type) {
        if routine.language != Language::Sql || routine.returns_set {
            return;
        }
        let known = &mut self.context.bodies.by_function;
        if self.views.contains(&routine.oid) {
            known.insert(routine.oid, None);
        }
        if matches!(known.get(&routine.oid), Some(None)) || !self.may_inline(routine) {
            return;
        }
        if self.context.bodies.find(routine.oid, arguments).is_none() {
            let body = self.expression_body(routine, arguments, result);
            match (self.context.bodies.by_function.entry(routine.oid).or_insert(Some(Vec::new())), body) {
                (Some(bodies), Some(body)) => bodies.push(body),
                (bodies, _) => *bodies = None,
            }
        }
        let demands = self.context.bodies.find(routine.oid, arguments).map_or(&[][..], |body| &body.demands);
        demands.iter().for_each(|demand| self.demands.add(*demand));
    }

    fn expression_body(&mut self, routine: &'a Routine, arguments: &[Expr], result: Type) -> Option<Body> {
        // The fields of an anonymous record are known only when it comes.
        if result.kind == Kind::Record || arguments.iter().any(|argument| argument.ty == Type::RECORD) {
            return None;
        }
        let query = sole_expression(routine)?;
        let columns: Vec<ColumnId> = arguments.iter().map(|argument| self.stand_in(&Expr::null(argument.ty))).collect();
        let parameters = columns.iter().map(|column| self.context.read(*column)).collect();
        let (expr, demands) = self.bind_body(routine, query, parameters, |binder, mut bound| {
            let (true, [only]) = (bound.root.is_unit(), &mut bound.outputs[..]) else { return Err(unsuitable()) };
            let expr = binder.assign(only.expr.take(), result, -1, "")?;
            // An immutable function may hide a stable body on purpose, so that an index can be built on it.
            let is_as_declared = expr.volatility() <= routine.volatility || !binder.is_changeable(&expr);
            if is_as_declared && !expr.has_subquery() { Ok(expr) } else { Err(unsuitable()) }
        })?;
        Some(Body { types: arguments.iter().map(|argument| argument.ty).collect(), arguments: columns, expr, demands })
    }

    /// The query that gives a function's rows, with columns of the types of `wanted`.
    pub(super) fn table_body(&mut self, call: &SetCall, wanted: &[&Expr]) -> Option<Subtree> {
        if !call.function.is_routine() || !call.function.returns_set() {
            return None;
        }
        let routine = self.context.resolver.routine(call.function.oid)?;
        let is_plain = |argument: &Expr| argument.is_repeatable() && argument.ty != Type::RECORD;
        if routine.volatility == Volatility::Volatile
            || !call.arguments.iter().all(is_plain)
            || !self.may_inline(routine)
            || self.inlined_tables >= MOST_TABLE_FUNCTIONS
        {
            return None;
        }
        let query = sole_query(routine).filter(|query| !query.is_write())?;
        self.inlined_tables += 1;
        let mut outer = Vec::new();
        let mut parameter = |argument: &Expr| {
            if argument.columns().is_empty() {
                return argument.clone().with_typmod(-1);
            }
            let column = self.stand_in(argument);
            outer.push((column, argument.clone()));
            self.context.read(column)
        };
        let parameters = call.arguments.iter().map(&mut parameter).collect();
        let (mut tree, demands) = self.bind_body(routine, query, parameters, |binder, mut bound| {
            // One column that is a row may be the whole result, which is left to the call.
            let may_be_whole = matches!(&bound.outputs[..], [only] if only.expr.ty.kind == Kind::Record);
            if bound.outputs.len() != wanted.len() || may_be_whole {
                return Err(unsuitable());
            }
            for (output, wanted) in bound.outputs.iter_mut().zip(wanted) {
                output.expr =
                    binder.assign(output.expr.take(), wanted.ty, wanted.typmod, "")?.with_typmod(wanted.typmod);
            }
            let mut tree = binder.finish(bound);
            if tree.root.is_volatile() { Err(unsuitable()) } else { Ok(tree) }
        })?;
        demands.into_iter().for_each(|demand| self.demands.add(demand));
        tree.root.substitute(&outer);
        // The caller reads the function's columns, and needs no privilege on those behind them.
        tree.output.iter().for_each(|it| self.context.columns[it.index()].shown = (cottle_types::Oid::INVALID, 0));
        if routine.strict {
            let present = call.arguments.iter().map(|argument| argument.clone().null_test().negated());
            tree.root = tree.root.filter(present.collect());
        }
        self.context.derived_tables.push(tree.root.columns());
        Some(tree)
    }
}
