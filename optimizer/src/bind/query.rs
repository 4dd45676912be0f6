//! Queries of every kind, VALUES and set operations, and the ORDER BY and LIMIT clauses that they share.

use cottle_parser::syntax::{self, Body, ExprKind as Syntax, SetOperator};
use cottle_types::{Collating, Error, KeyOrder, Result, Type, bail, error};

use super::Binder;
use super::call::key_order;
use super::coerce::common_typmod;
use super::collation::plain;
use super::from::{Lock, Locks};
use super::scope::{Clause, Range};
use super::with::CommonPlace;
use crate::context::{ColumnFacts, Role};
use crate::logical::{Combination, Grouping, Logical, Step, Subtree};
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr, SortKey, Ties};

/// A bound query whose outputs are still expressions over `root`, so that its user can give them other types.
pub(crate) struct Bound<'a> {
    pub root: Logical,
    pub outputs: Vec<Output<'a>>,
}

#[derive(Clone)]
pub(crate) struct Output<'a> {
    pub name: &'a str,
    pub expr: Expr,
    pub position: usize,
}

/// A query's outputs, then the further expressions that it sorts by.
pub(super) struct Entries<'a> {
    pub list: Vec<Output<'a>>,
    pub shown: usize,
    /// The places of those that sort by their bytes, whatever their collation.
    pub bytewise: Vec<usize>,
}

/// Columns to be computed above a tree.
pub(super) struct Projection {
    available: ColumnSet,
    pub columns: Vec<(ColumnId, Expr)>,
}

impl Projection {
    pub fn over(root: &Logical) -> Self {
        Projection { available: root.columns(), columns: Vec::new() }
    }
}

impl<'a> Binder<'a> {
    /// Binds a whole statement.
    pub fn statement(&mut self, query: &'a syntax::Query) -> Result<Bound<'a>> {
        let mut bound = self.query(query, None)?;
        self.resolve_outputs(&mut bound)?;
        Ok(bound)
    }

    /// `lock` is what an enclosing FOR UPDATE asks of every table in the query.
    pub fn query(&mut self, query: &'a syntax::Query, lock: Option<Lock>) -> Result<Bound<'a>> {
        self.defining(query, lock, None)
    }

    /// Binds a query that is perhaps the definition of the recursive common table `own`.
    pub(super) fn defining(
        &mut self,
        query: &'a syntax::Query,
        lock: Option<Lock>,
        own: Option<CommonPlace>,
    ) -> Result<Bound<'a>> {
        let bound = self.in_level(|binder| {
            if let Some(with) = &query.with {
                binder.open_with(with)?;
            }
            let locks = Locks { clauses: &query.locking, inherited: lock };
            let bound = match &query.body {
                Body::Select(select) => binder.select(select, query, locks)?,
                Body::Insert(insert) => binder.insert(insert)?,
                Body::Update(update) => binder.update(update)?,
                Body::Delete(delete) => binder.delete(delete)?,
                Body::Merge(merge) => binder.merge(merge)?,
                Body::Values(_) if !query.locking.is_empty() => {
                    return Err(Error::unsupported("locking the rows of VALUES"));
                }
                Body::Values(rows) => binder.values(rows).and_then(|values| binder.ordered(values, query))?,
                _ if locks.any() => {
                    bail!(FEATURE_NOT_SUPPORTED, "row locks are not allowed with UNION/INTERSECT/EXCEPT")
                }
                Body::SetOperation { operator, all, operands } => {
                    let combined = binder.set_operation(*operator, *all, operands, own.map(|own| (own, query)))?;
                    binder.ordered(combined, query)?
                }
            };
            binder.close_with(bound)
        });
        bound.map_err(|error| error.at(query.position))
    }

    /// Makes `text` of the outputs that are still of unknown type.
    pub fn resolve_outputs(&mut self, bound: &mut Bound) -> Result<()> {
        for output in bound.outputs.iter_mut().filter(|output| output.expr.ty == Type::UNKNOWN) {
            output.expr = self.known(output.expr.take())?;
        }
        Ok(())
    }

    /// The column that holds `expr` above the projection. The expression becomes a reference to it.
    pub(super) fn materialize(&mut self, projection: &mut Projection, expr: &mut Expr) -> ColumnId {
        let is_as_is = |column: &ColumnId| {
            let facts = self.context.facts(*column);
            projection.available.contains(*column) && (facts.ty, facts.typmod) == (expr.ty, expr.typmod)
        };
        expr.as_column().filter(is_as_is).unwrap_or_else(|| {
            let column = self.context.column_for(expr);
            self.context.columns[column.index()].typmod = expr.typmod;
            projection.available.insert(column);
            projection.columns.push((column, std::mem::replace(expr, self.context.read(column))));
            column
        })
    }

    /// The tree whose output is `exprs`.
    pub(super) fn subtree(&mut self, root: Logical, exprs: Vec<Expr>) -> Subtree {
        let (mut projection, mut output) = (Projection::over(&root), Vec::with_capacity(exprs.len()));
        for mut expr in exprs {
            let column = self.materialize(&mut projection, &mut expr);
            // A column that is wanted again is copied.
            projection.available.remove(column);
            output.push(column);
        }
        Subtree { root: root.project(projection.columns), output }
    }

    pub fn finish(&mut self, bound: Bound) -> Subtree {
        self.subtree(bound.root, bound.outputs.into_iter().map(|output| output.expr).collect())
    }

    /// Computes the outputs at this point of the tree. A literal of unknown type can wait for its type.
    pub(super) fn settle_outputs(&mut self, mut bound: Bound<'a>) -> Bound<'a> {
        let mut projection = Projection::over(&bound.root);
        for output in bound.outputs.iter_mut().filter(|output| !output.expr.is_leaf()) {
            self.materialize(&mut projection, &mut output.expr);
        }
        Bound { root: bound.root.project(projection.columns), ..bound }
    }

    pub fn output_of(&self, name: &'a str, column: ColumnId, position: usize) -> Output<'a> {
        Output { name, expr: plain(self.context.read(column)), position }
    }

    fn values(&mut self, written: &'a [Vec<syntax::Expr>]) -> Result<Bound<'a>> {
        let mut rows: Vec<Vec<Expr>> = Vec::with_capacity(written.len());
        for row in written {
            rows.push(self.in_clause(Clause::Values, |binder| binder.expanded_list(row))?);
            if rows[rows.len() - 1].len() != rows[0].len() {
                return Err(Error::syntax("VALUES lists must all be the same length").at(row[0].position));
            }
        }
        let (mut columns, mut outputs) = (Vec::new(), Vec::new());
        for index in 0..rows[0].len() {
            let (ty, typmod) =
                self.unify(&mut rows.iter_mut().map(|row| &mut row[index]).collect::<Vec<_>>(), "VALUES")?;
            columns.push(self.context.new_column(ty, typmod));
            self.inherit_collation(columns[index], rows.iter().map(|row| &row[index]));
            outputs.push(self.output_of(
                self.keep(format!("column{}", index + 1)),
                columns[index],
                written[0][0].position,
            ));
        }
        Ok(Bound { root: Logical::Values { columns, rows }, outputs })
    }

    fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        written: &'a [syntax::Query],
        own: Option<(CommonPlace, &'a syntax::Query)>,
    ) -> Result<Bound<'a>> {
        let (last, earlier) = written.split_last().expect("a set operation has operands");
        let mut operands = earlier.iter().map(|operand| self.query(operand, None)).collect::<Result<Vec<_>>>()?;
        let Some((own, whole)) = own.filter(|_| operator == SetOperator::Union) else {
            operands.push(self.query(last, None)?);
            return self.combine(operator, all, operands);
        };
        if operands.len() > 1 {
            operands = vec![self.combine(operator, all, operands)?];
        }
        self.recursive_union(own, whole, all, operands.remove(0), last)
    }

    /// Gives the operands' columns common types, and returns a new column of each.
    pub(super) fn align(&mut self, operands: &mut [Bound<'a>], construct: &str) -> Result<Vec<ColumnId>> {
        let width = operands[0].outputs.len();
        if let Some(odd) = operands.iter().find(|operand| operand.outputs.len() != width) {
            let error = error!(SYNTAX_ERROR, "each {construct} query must have the same number of columns");
            return Err(odd.outputs.iter().fold(error, |error, output| error.at(output.position)));
        }
        let mut columns = Vec::with_capacity(width);
        for index in 0..width {
            // Types meet two at a time, from the left.
            let mut ty = operands[0].outputs[index].expr.ty;
            for output in operands[1..].iter().map(|operand| &operand.outputs[index]) {
                ty = self.common_type([ty, output.expr.ty], construct).map_err(|error| error.at(output.position))?;
            }
            for output in operands.iter_mut().map(|operand| &mut operand.outputs[index]) {
                output.expr = self.implicit(output.expr.take(), ty).map_err(|error| error.at(output.position))?;
            }
            let typmod = common_typmod(operands.iter().map(|operand| &operand.outputs[index].expr));
            let exprs = operands.iter().map(|operand| &operand.outputs[index].expr);
            self.check_explicit_collations(exprs.clone())?;
            columns.push(self.context.new_column(ty, typmod));
            self.inherit_collation(columns[index], exprs);
        }
        Ok(columns)
    }

    /// Readies the operands of a set operation for comparing their rows, and its columns for holding those.
    pub(super) fn match_rows(&mut self, columns: &[ColumnId], operands: &mut [Bound<'a>]) -> Result<()> {
        for (index, column) in columns.iter().enumerate() {
            let ty = self.collated(self.context.read(*column), Collating::Equality)?.ty;
            self.context.columns[column.index()].ty = ty;
            for output in operands.iter_mut().map(|operand| &mut operand.outputs[index]) {
                output.expr = output.expr.take().relabel(ty);
            }
        }
        Ok(())
    }

    pub(super) fn combine(
        &mut self,
        operator: SetOperator,
        all: bool,
        mut operands: Vec<Bound<'a>>,
    ) -> Result<Bound<'a>> {
        let (construct, how) = match operator {
            SetOperator::Union => ("UNION", Combination::Append),
            SetOperator::Intersect => ("INTERSECT", Combination::Intersect { all }),
            SetOperator::Except => ("EXCEPT", Combination::Except { all }),
        };
        let columns = self.align(&mut operands, construct)?;
        if !all || how != Combination::Append {
            for facts in columns.iter().map(|column| self.context.facts(*column)) {
                self.check_orderable(facts.ty).and_then(|()| self.check_determined(facts.derivation))?;
            }
        }
        for column in &columns {
            let derivation = &mut self.context.columns[column.index()].derivation;
            *derivation = derivation.map(crate::derivation::Derivation::as_column);
        }
        if how != Combination::Append {
            self.match_rows(&columns, &mut operands)?;
        }
        let outputs = operands[0].outputs.iter().zip(&columns);
        let outputs = outputs.map(|(first, column)| self.output_of(first.name, *column, first.position)).collect();
        let operands = operands.into_iter().map(|operand| self.finish(operand)).collect();
        let mut bound = Bound { root: Logical::Combine { how, columns, operands }, outputs };
        if !all && how == Combination::Append {
            bound.root = self.distinct(bound.root, &mut bound.outputs, &[])?;
        }
        Ok(bound)
    }

    /// One row for each distinct combination of the outputs, which then refer to the result. Those at the
    /// positions `sorted` are grouped by their collation's order.
    pub(super) fn distinct(&mut self, root: Logical, outputs: &mut [Output], sorted: &[usize]) -> Result<Logical> {
        if outputs.is_empty() {
            let count = Some(Expr::constant(1, Type::INT8));
            return Ok(root.then(Step::Limit { count, offset: None, ties: Ties::default() }));
        }
        let key = |(index, output): (usize, &mut Output)| {
            let need = if sorted.contains(&index) { Collating::Order } else { Collating::Equality };
            let key = self.collated(output.expr.take(), need)?;
            let column = self.context.column_for(&key);
            output.expr = plain(self.context.read(column));
            Ok((column, key))
        };
        let keys = outputs.iter_mut().enumerate().map(key).collect::<Result<_>>()?;
        Ok(root.then(Step::Aggregate(Grouping { keys, ..Grouping::default() })))
    }

    /// Applies ORDER BY and LIMIT to VALUES or a set operation.
    fn ordered(&mut self, Bound { root, outputs }: Bound<'a>, query: &'a syntax::Query) -> Result<Bound<'a>> {
        let mut entries = Entries { shown: outputs.len(), list: outputs, bytewise: Vec::new() };
        let mut order = Vec::new();
        if !query.order_by.is_empty() {
            let columns =
                entries.list.iter().filter_map(|output| Some((output.name, output.expr.as_column()?))).collect();
            self.add_range(Range { columns, ..Range::default() });
            order = self.in_clause(Clause::Values, |binder| binder.order_by(&query.order_by, &mut entries))?;
            self.level().ranges.clear();
        }
        if let (Some(extra), Body::SetOperation { .. }) = (entries.list.get(entries.shown), &query.body) {
            let error =
                error!(FEATURE_NOT_SUPPORTED, "the ORDER BY of a set operation can name only its result columns");
            return Err(error.with_hint("Move the set operation into a FROM clause.").at(extra.position));
        }
        let (root, keys) = self.sort(root, &mut entries, &order)?;
        self.limit(root, entries, query, &keys)
    }

    /// The output that an item of ORDER BY, GROUP BY or DISTINCT ON names or numbers, if it does either.
    pub(super) fn named_entry(&self, item: &syntax::Expr, entries: &Entries, clause: &str) -> Result<Option<usize>> {
        let outputs = &entries.list[..entries.shown];
        let found = match &item.kind {
            Syntax::Column(parts) if parts.len() == 1 => {
                let mut named = (0..outputs.len()).filter(|&index| outputs[index].name == parts[0]);
                match named.next() {
                    Some(first) if named.any(|other| !self.is_same(&outputs[other].expr, &outputs[first].expr)) => {
                        Err(error!(AMBIGUOUS_COLUMN, "{clause} \"{}\" is ambiguous", parts[0]))
                    }
                    first => Ok(first),
                }
            }
            Syntax::Number { digits, negative } => match cottle_parser::integer_value(digits).map(i32::try_from) {
                Some(Ok(number)) if !negative && (1..=outputs.len()).contains(&(number as usize)) => {
                    Ok(Some(number as usize - 1))
                }
                Some(Ok(_)) => {
                    Err(error!(INVALID_COLUMN_REFERENCE, "{clause} position {digits} is not in select list"))
                }
                _ => Err(error!(SYNTAX_ERROR, "non-integer constant in {clause}")),
            },
            Syntax::String(_) | Syntax::Null | Syntax::Bool(_) => {
                Err(error!(SYNTAX_ERROR, "non-integer constant in {clause}"))
            }
            _ => Ok(None),
        };
        found.map_err(|error| error.at(item.position))
    }

    /// The entry for an item to sort by, added if there is none.
    pub(super) fn entry(&mut self, item: &'a syntax::Expr, entries: &mut Entries<'a>, clause: &str) -> Result<usize> {
        let index = match self.named_entry(item, entries, clause)? {
            Some(index) => index,
            None => {
                self.level().binds_key = true;
                let expr = self.expr(item)?;
                self.level().binds_key = false;
                entries.list.iter().position(|entry| self.is_same_key(&entry.expr, &expr)).unwrap_or_else(|| {
                    entries.list.push(Output { name: "", expr, position: item.position });
                    entries.list.len() - 1
                })
            }
        };
        self.make_key(&mut entries.list[index].expr).map_err(|error| error.at(item.position))?;
        Ok(index)
    }

    /// Readies an expression for sorting or grouping.
    pub(super) fn make_key(&mut self, expr: &mut Expr) -> Result<()> {
        *expr = self.known(expr.take())?;
        self.check_determined(self.context.derive_among([&*expr]))?;
        self.check_orderable(expr.ty)
    }

    pub(super) fn order_by(
        &mut self,
        items: &'a [syntax::OrderItem],
        entries: &mut Entries<'a>,
    ) -> Result<Vec<(usize, KeyOrder)>> {
        let mut order: Vec<(usize, KeyOrder)> = Vec::with_capacity(items.len());
        for item in items {
            let index = self.entry(&item.expr, entries, "ORDER BY")?;
            if order.iter().all(|(earlier, _)| *earlier != index) {
                order.push((index, key_order(item)));
                entries.bytewise.extend(item.is_bytewise.then_some(index));
            }
        }
        Ok(order)
    }

    /// Sorts by some of the entries. The others are computed later, for fewer rows if there is a limit.
    pub(super) fn sort(
        &mut self,
        root: Logical,
        entries: &mut Entries,
        order: &[(usize, KeyOrder)],
    ) -> Result<(Logical, Vec<SortKey>)> {
        if order.is_empty() {
            return Ok((root, Vec::new()));
        }
        let (mut projection, mut keys) = (Projection::over(&root), Vec::with_capacity(order.len()));
        for &(index, order) in order {
            let entry = &mut entries.list[index].expr;
            let own_column = entry.as_column().map(|_| entry.clone());
            let mut key = self.sort_key(entry.take(), entries.bytewise.contains(&index))?;
            keys.push(SortKey { column: self.materialize(&mut projection, &mut key), order });
            // A table's column is still shown as that column.
            *entry = own_column.filter(|own| own.ty != key.ty).unwrap_or_else(|| plain(key));
        }
        Ok((root.project(projection.columns).then(Step::Sort(keys.clone())), keys))
    }

    /// Binds an expression that may use no column of this query.
    pub(super) fn invariant(&mut self, syntax: &'a syntax::Expr, clause: Clause) -> Result<Expr> {
        let expr = self.in_clause(clause, |binder| binder.expr(syntax))?;
        let is_own = |facts: &ColumnFacts| facts.level == self.depth() && facts.role != Role::Argument;
        if expr.columns().iter().any(|column| is_own(self.context.facts(column))) {
            return Err(
                error!(INVALID_COLUMN_REFERENCE, "{} must not contain variables", clause.name()).at(syntax.position)
            );
        }
        Ok(expr)
    }

    pub(super) fn limit(
        &mut self,
        root: Logical,
        mut entries: Entries<'a>,
        query: &'a syntax::Query,
        order: &[SortKey],
    ) -> Result<Bound<'a>> {
        entries.list.truncate(entries.shown);
        let mut bound = Bound { root, outputs: entries.list };
        let mut bind = |syntax: &'a Option<Box<syntax::Expr>>, lifted, construct| {
            let Some(syntax) = syntax else { return Ok(None) };
            self.apart(|binder| {
                let expr = binder.lifting_if(lifted, |binder| binder.invariant(syntax, Clause::Limit))?;
                binder.require(expr, Type::INT8, construct).map(Some).map_err(|error| error.at(syntax.position))
            })
        };
        // The count shapes the plan, so it stays in the plan's key.
        let (offset, count) = (bind(&query.offset, true, "OFFSET")?, bind(&query.limit, false, "LIMIT")?);
        if query.with_ties && count.as_ref().is_some_and(Expr::is_null_constant) {
            bail!(INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "row count cannot be null in FETCH FIRST ... WITH TIES clause");
        }
        // Outputs are computed for skipped rows too, which shows only if that has an effect.
        if offset.is_some() && bound.outputs.iter().any(|output| output.expr.is_volatile()) {
            bound = self.settle_outputs(bound);
        }
        if count.is_some() || offset.is_some() {
            let ties = order.iter().filter(|_| query.with_ties).map(|key| key.column).collect();
            bound.root =
                bound.root.then(Step::Limit { count, offset, ties: Ties { columns: ties, count_once: false } });
        }
        Ok(bound)
    }
}
