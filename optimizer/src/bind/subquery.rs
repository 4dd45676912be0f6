//! Subqueries in expressions.

use cottle_parser::syntax;
use cottle_types::{Array, CompareOp, Kind, Result, Type, bail};

use super::scope::Clause;
use super::{Binder, Bound, Symbol, composite};
use crate::context::Role;
use crate::logical::{Grouping, Logical, Step, Subtree};
use crate::plan::{AggregateCall, Expr, ExprKind, SubplanId, Subquery, SubqueryKind};

/// A bound subquery that no expression uses yet.
struct Inner<'a> {
    bound: Bound<'a>,
    /// Whether its rows change with each round of an enclosing recursion.
    changing: bool,
}

/// What has a row just when `root` has, without the last steps that only order, merge or extend rows.
fn any_rows(mut root: Logical) -> Logical {
    while let Logical::Apply(input, step) = &mut root {
        match &**step {
            Step::Project(_) | Step::Sort(_) | Step::Unique(_) => {}
            Step::Aggregate(Grouping { keys, calls, sets: None }) if !keys.is_empty() && calls.is_empty() => {}
            _ => break,
        }
        root = input.take();
    }
    root
}

/// Whether `column IN (query)` had better search for a list of the query's rows. That is so if they are few, and the query
/// cannot be joined because it locks them or is volatile, as when a worker takes jobs from a queue.
fn suits_list(operands: &[Expr], keys: &[Expr], query: &mut Logical) -> bool {
    let ([operand], [key]) = (operands, keys) else { return false };
    let mut top = &*query;
    while let Logical::Apply(input, step) = top
        && matches!(**step, Step::Project(_))
    {
        top = input;
    }
    let is_limited = matches!(top, Logical::Apply(_, step) if matches!(**step, Step::Limit { count: Some(_), .. }));
    let is_plain =
        key.ty.builtin().is_some() && key.ty == key.ty.plain() && !key.ty.is_array() && key.ty.kind != Kind::Record;
    let is_searched = operand.as_column().is_some() && key.as_column().is_some();
    is_limited && is_plain && is_searched && query.free_columns().is_empty() && query.is_volatile()
}

impl<'a> Binder<'a> {
    /// Binds a subquery that must have `width` columns, if that is given.
    fn inner(&mut self, query: &'a syntax::Query, width: Option<usize>) -> Result<Inner<'a>> {
        if let Clause::Standalone(place) = self.level().clause {
            bail!(FEATURE_NOT_SUPPORTED, "subqueries are not allowed in {place}");
        }
        let reads = self.round_reads;
        let mut bound = self.query(query, None)?;
        self.resolve_outputs(&mut bound)?;
        match (width, bound.outputs.len()) {
            (Some(wanted), found) if found > wanted => bail!(SYNTAX_ERROR, "subquery has too many columns"),
            (Some(wanted), found) if found < wanted => bail!(SYNTAX_ERROR, "subquery has too few columns"),
            _ => Ok(Inner { bound, changing: self.round_reads != reads }),
        }
    }

    /// The expression that runs `tree`.
    fn subquery(&mut self, mut tree: Subtree, changing: bool, kind: SubqueryKind) -> Expr {
        let arguments: Vec<_> = tree.root.free_columns().iter().map(|id| (id, self.context.read(id))).collect();
        let cacheable = !changing && (arguments.is_empty() || !tree.root.is_volatile());
        let (ty, typmod) = match kind {
            SubqueryKind::Scalar => (self.context.facts(tree.output[0]).ty, self.context.facts(tree.output[0]).typmod),
            _ => (Type::BOOL, -1),
        };
        let plan = SubplanId(self.context.subqueries.len());
        self.context.subqueries.push(tree);
        Expr {
            kind: ExprKind::Subquery(Box::new(Subquery { plan, arguments, cacheable, kind, fallback: None })),
            ty,
            typmod,
        }
    }

    pub(super) fn scalar_subquery(&mut self, query: &'a syntax::Query) -> Result<Expr> {
        let Inner { bound, changing } = self.inner(query, Some(1))?;
        self.subquery_name = Some(bound.outputs[0].name);
        let tree = self.finish(bound);
        Ok(self.subquery(tree, changing, SubqueryKind::Scalar))
    }

    /// An expression that is computed once, however many rows use it.
    pub(super) fn once(&mut self, expr: Expr) -> Expr {
        let tree = self.subtree(Logical::unit(), vec![expr]);
        self.subquery(tree, false, SubqueryKind::Scalar)
    }

    pub(super) fn exists(&mut self, query: &'a syntax::Query) -> Result<Expr> {
        let Inner { bound, changing } = self.inner(query, None)?;
        Ok(self.subquery(Subtree { root: any_rows(bound.root), output: Vec::new() }, changing, SubqueryKind::Exists))
    }

    /// A subquery's only row as a record, and the expression that reads each field from a copy of it.
    pub(super) fn record_subquery(&mut self, query: &'a syntax::Query, width: usize) -> Result<Expr> {
        let Inner { mut bound, changing } = self.inner(query, Some(width))?;
        let record = self.anonymous_row(bound.outputs.iter_mut().map(|output| output.expr.take()).collect());
        let tree = self.subtree(bound.root, vec![record]);
        Ok(self.subquery(tree, changing, SubqueryKind::Scalar))
    }

    /// Builds an expression over the fields of a subquery's only row.
    pub(super) fn row_subquery(
        &mut self,
        query: &'a syntax::Query,
        width: usize,
        build: impl FnOnce(&mut Self, Vec<Expr>) -> Result<Expr>,
    ) -> Result<Expr> {
        let record = self.record_subquery(query, width)?;
        self.binding(record, |binder, record| {
            let fields = binder.fields_of(record.ty, record.typmod).unwrap_or_default();
            build(
                binder,
                fields.iter().enumerate().map(|(at, field)| composite::field(record.clone(), at, field)).collect(),
            )
        })
    }

    /// `ARRAY(query)` gathers the rows with `array_agg`, and is empty where that gives NULL.
    pub(super) fn array_subquery(&mut self, query: &'a syntax::Query) -> Result<Expr> {
        let Inner { bound, changing } = self.inner(query, Some(1))?;
        let rows = self.finish(bound);
        self.array_of_rows(rows, changing)
    }

    /// A built-in aggregate over what `argument` makes of a query's one column.
    pub(super) fn aggregated_subquery(
        &mut self,
        name: &str,
        query: &'a syntax::Query,
        argument: impl FnOnce(&mut Self, Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        let Inner { bound, changing } = self.inner(query, Some(1))?;
        let rows = self.finish(bound);
        let argument = argument(self, self.context.read(rows.output[0]))?;
        self.aggregate_of_rows(name, argument, rows, changing)
    }

    fn aggregate_of_rows(&mut self, name: &str, argument: Expr, rows: Subtree, changing: bool) -> Result<Expr> {
        let (function, arguments, ty) = self.built_in(name, vec![argument])?;
        let column = self.placeholder(ty, 0, Role::Plain);
        self.inherit_collation(column, &arguments);
        let call = AggregateCall { column, function, arguments, distinct: false, order_by: Vec::new(), filter: None };
        let root = rows.root.then(Step::Aggregate(Grouping { calls: vec![call], ..Grouping::default() }));
        Ok(self.subquery(Subtree { root, output: vec![column] }, changing, SubqueryKind::Scalar))
    }

    fn array_of_rows(&mut self, rows: Subtree, changing: bool) -> Result<Expr> {
        let gathered = self.aggregate_of_rows("array_agg", self.context.read(rows.output[0]), rows, changing)?;
        let ty = gathered.ty;
        let empty = Expr::constant(Array::value(ty.element().unwrap_or(ty), &[])?, ty);
        Ok(Expr::new(ExprKind::Coalesce(vec![gathered, empty]), ty))
    }

    /// `(operands) name ANY (query)`, or ALL, which is NOT ANY of the negated test.
    pub(super) fn quantified_subquery(
        &mut self,
        operands: Vec<Expr>,
        name: Symbol,
        all: bool,
        query: &'a syntax::Query,
    ) -> Result<Expr> {
        let Inner { bound, changing } = self.inner(query, Some(operands.len()))?;
        let mut tree = self.finish(bound);
        let columns: Vec<Expr> = tree.output.iter().map(|column| self.context.read(*column)).collect();
        if name.name == if all { "<>" } else { "=" }
            && let Some((operands, keys)) = self.equality_keys(name.beside("="), &operands, &columns)?
        {
            let is_list = !all && !changing && !self.is_defining() && suits_list(&operands, &keys, &mut tree.root);
            let tree = self.subtree(tree.root, keys);
            if let (true, [operand]) = (is_list, &operands[..]) {
                let list = self.array_of_rows(tree, false)?;
                return Ok(Expr::test(ExprKind::InArray(Box::new([operand.clone(), list]))));
            }
            return Ok(self.subquery(tree, changing, SubqueryKind::In(operands)).negated_if(all));
        }
        let any = self.binding_all(operands, Vec::new(), &mut |binder, operands| {
            let test = binder.compare_rows(name, operands, columns.clone())?.negated_if(all);
            let tree = Subtree { root: tree.root.take(), output: std::mem::take(&mut tree.output) };
            Ok(binder.subquery(tree, changing, SubqueryKind::Any(test)))
        })?;
        Ok(any.negated_if(all))
    }

    /// Both sides as equality converts them, if every pair then shares keys.
    fn equality_keys(
        &mut self,
        equals: Symbol,
        left: &[Expr],
        right: &[Expr],
    ) -> Result<Option<(Vec<Expr>, Vec<Expr>)>> {
        let mut keys = (Vec::new(), Vec::new());
        for (left, right) in left.iter().zip(right) {
            match self.comparison(equals, left.clone(), right.clone())?.kind {
                ExprKind::Compare(CompareOp::Eq, pair) => keys.extend([<(Expr, Expr)>::from(*pair)]),
                _ => return Ok(None),
            }
        }
        Ok(Some(keys))
    }

    /// Builds an expression over `bound`, to which is added a stand-in for each of `values` that uses no outer column.
    fn binding_all(
        &mut self,
        mut values: Vec<Expr>,
        mut bound: Vec<Expr>,
        build: &mut dyn FnMut(&mut Self, Vec<Expr>) -> Result<Expr>,
    ) -> Result<Expr> {
        cottle_types::check_stack()?;
        match values.pop() {
            None => build(self, bound),
            Some(value) if value.is_fixed() => {
                bound.insert(0, value);
                self.binding_all(values, bound, build)
            }
            Some(value) => self.binding(value, |binder, column| {
                bound.insert(0, column);
                binder.binding_all(values, bound, build)
            }),
        }
    }
}
