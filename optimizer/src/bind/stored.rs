//! Expressions outside any query: those that the catalog keeps as text, and those of utility commands.

use std::sync::Arc;

use cottle_catalog::{Index, KeySource, Relation, RowLockMode, Sql, TableColumn, WaitPolicy};
use cottle_parser::{parse_expression, syntax};
use cottle_types::{Category, Result, Semantics, Type, Volatility, bail};

use super::naming::column_name;
use super::query::Output;
use super::scope::{Clause, Range};
use super::{Binder, Bound};
use crate::logical::{Logical, Step};
use crate::plan::{ColumnId, Expr, ExprKind, IndexEntry, RowLock};

pub(super) const DEFAULTS: &str = "DEFAULT expressions";

/// The purpose of an expression that the catalog keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    /// With the column's type and modifier.
    Default(Type, i32),
    Generated(Type, i32),
    Check,
    IndexKey,
    IndexPredicate,
    /// The default of a routine's parameter of this type.
    Argument(Type),
}

/// What a command needs to know about an expression that it is about to store.
#[derive(Clone, Debug)]
pub struct StoredExpression {
    pub sql: Sql,
    pub ty: Type,
    pub typmod: i32,
    /// Unless it has its type's own.
    pub collation: Option<cottle_types::Oid>,
    /// The positions of the columns that it uses.
    pub columns: Vec<usize>,
    /// The name that it would have in a select list.
    pub name: String,
    pub volatility: Volatility,
}

pub(super) fn is_computed(index: &Index) -> bool {
    index.predicate.is_some()
        || index.is_collated()
        || index.keys.iter().any(|key| matches!(key.source, KeySource::Expression(_)))
}

fn positions<'e>(exprs: impl IntoIterator<Item = &'e Expr>, first: ColumnId) -> Vec<usize> {
    let mut columns = crate::plan::column_set::ColumnSet::default();
    exprs.into_iter().for_each(|expr| expr.add_columns(&mut columns));
    columns.iter().map(|column| column.index() - first.index()).collect()
}

impl<'a> Binder<'a> {
    /// Binds an expression over one row of a table, whose columns are those of `range`.
    fn over_row(&mut self, syntax: &'a syntax::Expr, purpose: Stored, range: &Range<'a>, column: &str) -> Result<Expr> {
        let place = match purpose {
            Stored::Default(..) | Stored::Argument(_) => DEFAULTS,
            Stored::Generated(..) => "column generation expressions",
            Stored::Check => "check constraints",
            Stored::IndexKey => "index expressions",
            Stored::IndexPredicate => "index predicates",
        };
        // The columns may belong to an enclosing query, to which they must return.
        let levels: Vec<_> = range.columns.iter().map(|(_, id)| self.context.facts(*id).level).collect();
        let bound = self.in_level(|binder| {
            binder.level().clause = Clause::Standalone(place);
            if !matches!(purpose, Stored::Default(..) | Stored::Argument(_)) {
                let mut range =
                    Range { tid: None, presence: None, forbidden: false, qualified_only: false, ..range.clone() };
                binder.pin_range(&mut range, None);
                binder.add_range(range);
            }
            let expr = binder.expr(syntax)?;
            match purpose {
                Stored::Default(ty, typmod) | Stored::Generated(ty, typmod) => binder.assign(expr, ty, typmod, column),
                Stored::Check | Stored::IndexPredicate => binder.require(expr, Type::BOOL, place),
                Stored::IndexKey => binder.known(expr),
                Stored::Argument(ty) if ty.is_polymorphic() => Ok(expr),
                Stored::Argument(ty) => binder.require(expr, ty, "DEFAULT"),
            }
        });
        range.columns.iter().zip(levels).for_each(|((_, id), level)| self.context.columns[id.index()].level = level);
        bound.map_err(|error| error.at(syntax.position))
    }

    /// Binds the text that the catalog keeps.
    pub(super) fn stored(&mut self, sql: &'a Sql, purpose: Stored, range: &Range<'a>) -> Result<Expr> {
        self.within(sql, |binder| {
            let syntax = binder.scratch.expressions.alloc(parse_expression(&sql.text)?);
            binder.over_row(syntax, purpose, range, "")
        })
    }

    /// The value for a column that a write does not give.
    pub(super) fn default_value(&mut self, column: &'a TableColumn) -> Result<Expr> {
        if column.dropped || column.generation == cottle_catalog::Generation::Stored {
            return Ok(Expr::null(column.ty));
        }
        match self.default_of(column) {
            Some(sql) => self.stored(sql, Stored::Default(column.ty, column.typmod), &Range::default()),
            None if self.domain(column.ty).is_some() => self.implicit(Expr::null(Type::UNKNOWN), column.ty),
            None => Ok(Expr::null(column.ty)),
        }
    }

    /// A column's own default, or else its domain's.
    pub(super) fn default_of(&self, column: &'a TableColumn) -> Option<&'a Sql> {
        let domains = std::iter::successors(self.domain(column.ty), |domain| self.domain(domain.base));
        column.default.iter().chain(domains.flat_map(|domain| &domain.default)).next()
    }

    /// An index's entry for a row whose columns have consecutive ids from `first`.
    pub(super) fn index_entry(
        &mut self,
        index: &'a Arc<Index>,
        first: ColumnId,
        range: &Range<'a>,
    ) -> Result<IndexEntry> {
        let column = |position: usize| ColumnId(first.0 + position as u32);
        let mut values = Vec::with_capacity(index.keys.len() + index.included.len());
        for key in &index.keys {
            let value = match &key.source {
                KeySource::Column(position) => self.context.read(column(*position)),
                KeySource::Expression(text) => self.stored(text, Stored::IndexKey, range)?,
            };
            values.push(self.index_key(index.method, key, value)?);
        }
        values.extend(index.included.iter().map(|position| self.context.read(column(*position))));
        let predicate =
            index.predicate.as_ref().map(|text| self.stored(text, Stored::IndexPredicate, range)).transpose()?;
        Ok(IndexEntry {
            index: index.clone(),
            columns: positions(values.iter().chain(&predicate), first),
            values,
            predicate,
        })
    }

    /// Binds an expression over a row of `relation`, whose columns get consecutive ids from the one that it gives.
    pub fn over_table(
        &mut self,
        syntax: &'a syntax::Expr,
        purpose: Stored,
        relation: &'a Arc<Relation>,
    ) -> Result<(Expr, ColumnId)> {
        let (first, range) = self.table_columns(relation, 0.0);
        Ok((self.over_row(syntax, purpose, &range, "the column")?, first))
    }

    /// Whether it may give another value for the same operands at another time.
    pub(super) fn is_changeable(&self, expr: &Expr) -> bool {
        // What is made of a value's text is as changeable as that text.
        let has_fixed_text = |operand: &Expr| {
            [Type::TEXT, Type::BOOL, Type::INT2, Type::INT4, Type::INT8, Type::NUMERIC, Type::UUID, Type::UNKNOWN]
                .contains(&self.base_of(operand.ty, -1).0)
        };
        let is_variables = |it: &Expr| matches!(&it.kind, ExprKind::Call(it, _) if it.is(Semantics::JsonVariables));
        expr.contains(&|expr| match &expr.kind {
            ExprKind::Call(function, operands) if function.is(Semantics::ConcatenateText) => {
                !operands.iter().all(has_fixed_text)
            }
            ExprKind::Call(function, operands) if function.is(Semantics::DocumentOfValues) => {
                let is_document = |operand: &Expr| [expr.ty.kind, Type::JSONB.kind].contains(&operand.ty.kind);
                !operands.iter().all(|it| has_fixed_text(it) || it.ty.kind.is_string() || is_document(it))
            }
            // A path sees a date or time as a value, and not as its text.
            ExprKind::Call(_, operands) if is_variables(expr) => {
                !operands.iter().all(|it| has_fixed_text(it) || it.ty.category() == Category::DateTime)
            }
            ExprKind::Call(function, operands) => {
                (function.volatility != Volatility::Immutable && **function != *super::domain::DOMAIN_CHECK)
                    || operands
                        .windows(2)
                        .any(|pair| is_variables(&pair[1]) && self.path_reads_zone(&pair[0], &pair[1]))
            }
            _ => false,
        })
    }

    pub fn check_stored(
        &mut self,
        syntax: &'a syntax::Expr,
        purpose: Stored,
        relation: &'a Arc<Relation>,
    ) -> Result<StoredExpression> {
        let (expr, first) = self.over_table(syntax, purpose, relation)?;
        if matches!(purpose, Stored::Generated(..)) && expr.contains(&|part| part.ty.oid == relation.table.row_type) {
            bail!(INVALID_OBJECT_DEFINITION, "cannot use whole-row variable in column generation expression");
        }
        if self.is_changeable(&expr)
            && matches!(purpose, Stored::Generated(..) | Stored::IndexKey | Stored::IndexPredicate)
        {
            bail!(INVALID_OBJECT_DEFINITION, "functions in an index or a generated column must be immutable");
        }
        let (columns, name) = (positions([&expr], first), column_name(syntax, None).into());
        Ok(StoredExpression {
            sql: self.take_record(),
            ty: expr.ty,
            typmod: expr.typmod,
            collation: self.column_collation(&expr),
            columns,
            name,
            volatility: expr.volatility(),
        })
    }

    /// For each row of `relation`, the value of an expression that the catalog keeps.
    pub fn stored_rows(
        &mut self,
        sql: &'a Sql,
        purpose: Stored,
        relation: Option<&'a Arc<Relation>>,
    ) -> Result<Bound<'a>> {
        let (root, range) = match relation {
            Some(relation) => self.scan(relation).map(|(get, range)| (Logical::Get(get), range))?,
            None => (Logical::unit(), Range::default()),
        };
        Ok(Bound { root, outputs: vec![Output { name: "", expr: self.stored(sql, purpose, &range)?, position: 0 }] })
    }

    /// A row of the expressions for each row of `relation`, or one row if there is none.
    pub fn standalone(
        &mut self,
        exprs: &[(&'a syntax::Expr, Option<(Type, i32)>)],
        relation: Option<&'a Arc<Relation>>,
    ) -> Result<Bound<'a>> {
        self.in_level(|binder| {
            let mut root = Logical::unit();
            if let Some(relation) = relation {
                let (get, range) = binder.scan(relation)?;
                binder.add_range(range);
                root = Logical::Get(get);
            }
            binder.level().clause = Clause::Standalone("this expression");
            let output = |&(syntax, target): &(&'a syntax::Expr, Option<(Type, i32)>)| {
                let (expr, name, position) = (binder.expr(syntax)?, column_name(syntax, None), syntax.position);
                let expr = match target {
                    Some((ty, typmod)) => binder.assign(expr, ty, typmod, name),
                    None => binder.known(expr),
                };
                Ok(Output { name, expr: expr.map_err(|error| error.at(position))?, position })
            };
            Ok(Bound { root, outputs: exprs.iter().map(output).collect::<Result<_>>()? })
        })
    }

    /// For each row of the table that the index covers: the entry's values, then the row's TID.
    pub fn index_rows(&mut self, relation: &'a Arc<Relation>, index: &'a Arc<Index>, locks: bool) -> Result<Bound<'a>> {
        let (mut get, range) = self.scan(relation)?;
        let lock = RowLock {
            table: relation.table.clone(),
            tid: get.tid(),
            mode: RowLockMode::Share,
            wait: WaitPolicy::WaitForWriter,
        };
        get.recheck = locks;
        let entry = self.index_entry(index, get.first, &range)?;
        let values = entry.values.into_iter().chain([self.context.read(get.tid())]);
        let outputs = values.map(|expr| Output { name: "", expr, position: 0 }).collect();
        let root = Logical::Get(get).filter(entry.predicate.into_iter().collect());
        Ok(Bound { root: if locks { root.then(Step::LockRows(vec![lock])) } else { root }, outputs })
    }
}
