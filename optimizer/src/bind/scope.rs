//! What names mean: the tables in reach of each enclosing query, and their columns.

use std::sync::Arc;

use cottle_catalog::{Demand, Relation};
use cottle_parser::syntax;
use cottle_types::{Error, Kind, Result, Type, bail, check_stack, error};

use super::Binder;
use super::window::WindowUse;
use super::with::CommonTables;
use crate::context::Role;
use crate::plan::{AggregateCall, ColumnId, Expr, RowLock, SetCall};

/// One query in the course of being bound.
#[derive(Default)]
pub(super) struct Level<'a> {
    pub ranges: Vec<Range<'a>>,
    /// The ranges before this one are out of reach, as they are for a subquery in FROM without LATERAL.
    pub first_visible: usize,
    pub clause: Clause,
    pub common: CommonTables<'a>,
    pub aggregates: Vec<AggregateCall>,
    /// The calls of GROUPING, with their arguments and positions.
    pub groupings: Vec<(ColumnId, Vec<Expr>, usize)>,
    pub named_windows: &'a [(String, syntax::Window)],
    pub windows: Vec<WindowUse>,
    pub sets: Vec<SetCall>,
    /// Where columns were named outside aggregates, for the error if one turns out not to be grouped.
    pub references: Vec<(ColumnId, usize)>,
    pub row_locks: Vec<RowLock>,
    /// Whether its FROM names the recursive query of which it is the step.
    pub reads_own_rows: bool,
    /// Whether a key to sort by is being bound, in which even a volatile call means its copy in the select list.
    pub binds_key: bool,
}

/// A table, subquery, function or join in FROM.
#[derive(Clone, Default)]
pub(super) struct Range<'a> {
    pub alias: Option<&'a str>,
    pub columns: Vec<(&'a str, ColumnId)>,
    /// Its columns can be named only with its alias, as those of a table under JOIN USING.
    pub qualified_only: bool,
    /// In reach by LATERAL, but not allowed: the left side of a right join, or an UPDATE's target.
    pub forbidden: bool,
    pub relation: Option<&'a Arc<Relation>>,
    pub tid: Option<ColumnId>,
    /// Its alias is its table's own name, so that it may be qualified by the schema.
    pub unaliased: bool,
    /// Its name stands for its only column, not for a row: it is a function of a scalar type.
    pub scalar: bool,
    /// Its row as one value, if it is a function of a composite type.
    pub value: Option<ColumnId>,
    /// Where its row may be missing, as under an outer join: a column that is NULL exactly then.
    pub presence: Option<ColumnId>,
    /// The present columns of a relation that stored text knows with others.
    pub whole: Option<Vec<ColumnId>>,
    /// The item of FROM that it is.
    pub item: Option<super::ItemId>,
}

/// The part of a statement in which an expression stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Clause {
    #[default]
    From,
    JoinCondition,
    FromFunction,
    JsonTable,
    Where,
    GroupBy,
    Having,
    /// The select list, ORDER BY or DISTINCT ON.
    Output,
    WindowKey,
    WindowFrame,
    Filter,
    Limit,
    Values,
    /// The only row of an INSERT's VALUES.
    SingleRow,
    Assignment,
    Returning,
    /// An expression kept in the catalog, or one outside any query.
    Standalone(&'static str),
}

impl Clause {
    pub fn name(self) -> &'static str {
        match self {
            Clause::From => "FROM",
            Clause::JoinCondition => "JOIN conditions",
            Clause::FromFunction => "functions in FROM",
            Clause::JsonTable => "JSON_TABLE",
            Clause::Where => "WHERE",
            Clause::GroupBy => "GROUP BY",
            Clause::Having => "HAVING",
            Clause::Output => "the select list",
            Clause::WindowKey => "window definitions",
            Clause::WindowFrame => "window frames",
            Clause::Filter => "FILTER",
            Clause::Limit => "LIMIT or OFFSET",
            Clause::Values | Clause::SingleRow => "VALUES",
            Clause::Assignment => "UPDATE",
            Clause::Returning => "RETURNING",
            Clause::Standalone(name) => name,
        }
    }

    /// Fails unless a call of this role may stand here.
    pub fn admit(self, role: Role) -> Result<()> {
        use Clause::*;
        match role {
            Role::Aggregate if !matches!(self, Output | Having | WindowKey) => {
                bail!(GROUPING_ERROR, "aggregate functions are not allowed in {}", self.name())
            }
            Role::Window if self != Output => {
                bail!(WINDOWING_ERROR, "window functions are not allowed in {}", self.name())
            }
            Role::Set if !matches!(self, Output | GroupBy | WindowKey | SingleRow | FromFunction) => {
                bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {}", self.name())
            }
            _ => Ok(()),
        }
    }
}

impl Range<'_> {
    /// Every column through which its row can be read.
    pub fn ids_mut(&mut self) -> impl Iterator<Item = &mut ColumnId> {
        self.columns.iter_mut().map(|(_, id)| id).chain(self.whole.iter_mut().flatten()).chain(&mut self.tid)
    }

    fn column(&self, name: &str) -> Result<Option<ColumnId>> {
        let mut found = self.columns.iter().filter(|(column, _)| *column == name);
        match (found.next(), found.next()) {
            (Some((_, column)), None) => Ok(Some(*column)),
            (None, _) => Ok(self.tid.filter(|_| name == "ctid")),
            _ => Err(ambiguous_column(name)),
        }
    }

    fn check_allowed(&self) -> Result<()> {
        if self.forbidden {
            let name = self.alias.unwrap_or("unnamed");
            return Err(error!(
                INVALID_COLUMN_REFERENCE,
                "invalid reference to FROM-clause entry for table \"{name}\""
            )
            .with_detail("A LATERAL reference needs an inner or left join, and cannot name a write's target."));
        }
        Ok(())
    }
}

fn ambiguous_column(name: &str) -> Error {
    error!(AMBIGUOUS_COLUMN, "column reference \"{name}\" is ambiguous")
}

impl<'a> Level<'a> {
    pub fn visible(&self) -> &[Range<'a>] {
        &self.ranges[self.first_visible..]
    }

    /// The column that an unqualified name means in this query.
    pub fn column(&self, name: &str) -> Result<Option<ColumnId>> {
        let mut found = None;
        for range in self.visible().iter().filter(|range| !range.qualified_only) {
            if let Some(column) = range.column(name)? {
                range.check_allowed()?;
                if found.replace(column).is_some() {
                    return Err(ambiguous_column(name));
                }
            }
        }
        Ok(found)
    }
}

impl<'a> Binder<'a> {
    pub(super) fn level(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("expressions are bound within a query")
    }

    pub(super) fn depth(&self) -> usize {
        self.levels.len() - 1
    }

    /// Binds within a new query.
    pub(super) fn in_level<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        check_stack()?;
        self.context.environment.check_interrupt()?;
        self.levels.push(Level::default());
        let bound = bind(self);
        self.levels.pop();
        bound
    }

    /// Binds stored text, which sees nothing of the statement. Positions in it would mislead, so errors lose them.
    pub(super) fn in_isolation<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let levels = std::mem::take(&mut self.levels);
        let bound = self.lifting_if(false, bind);
        self.levels = levels;
        bound.map_err(|mut error| {
            error.position = None;
            error
        })
    }

    pub(super) fn in_clause<T>(&mut self, clause: Clause, bind: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.level().clause, clause);
        let bound = bind(self);
        self.level().clause = before;
        bound
    }

    /// Binds with only the ranges from `first` on in reach.
    pub(super) fn seeing<T>(&mut self, first: usize, bind: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.level().first_visible, first);
        let bound = bind(self);
        self.level().first_visible = before;
        bound
    }

    pub(super) fn add_range(&mut self, range: Range<'a>) {
        let depth = self.depth();
        for column in
            range.columns.iter().map(|(_, column)| column).chain(&range.tid).chain(&range.presence).chain(&range.value)
        {
            let facts = &mut self.context.columns[column.index()];
            (facts.level, facts.role) = (depth, Role::Plain);
            facts.derivation = facts.derivation.map(crate::derivation::Derivation::as_column);
        }
        self.level().ranges.push(range);
    }

    /// A column that stands for a call set aside in the query at `level`.
    pub(super) fn placeholder(&mut self, ty: Type, level: usize, role: Role) -> ColumnId {
        let column = self.context.new_column(ty, -1);
        let facts = &mut self.context.columns[column.index()];
        (facts.level, facts.role) = (level, role);
        column
    }

    /// Whether `expr` holds a call of this role that belongs to the query at `level`.
    pub(super) fn has_role(&self, expr: &Expr, level: usize, role: Role) -> bool {
        let facts = |expr: &Expr| expr.as_column().map(|column| self.context.facts(column));
        expr.contains(&|expr| facts(expr).is_some_and(|facts| facts.role == role && facts.level == level))
    }

    /// Fails if a range from `middle` on has the name of one from `start` to there.
    pub(super) fn check_aliases(&mut self, start: usize, middle: usize) -> Result<()> {
        let (earlier, later) = self.level().ranges[start..].split_at(middle - start);
        let table = |range: &Range| range.relation.filter(|_| range.unaliased).map(|relation| relation.table.oid);
        for (range, name) in later.iter().filter_map(|range| Some((range, range.alias?))) {
            let differs = |other: &Range| table(range).zip(table(other)).is_some_and(|(this, other)| this != other);
            if earlier.iter().any(|other| other.alias == Some(name) && !differs(other)) {
                bail!(DUPLICATE_ALIAS, "table name \"{name}\" specified more than once");
            }
        }
        Ok(())
    }

    /// The range that `table` or `schema.table` names, if any.
    fn find_range(&self, qualifier: &[String]) -> Result<Option<&Range<'a>>> {
        let (schema, name) = match qualifier {
            [name] => (None, name),
            [_, name] if self.pinned.is_some() => (None, name),
            [schema, name] => (Some(self.context.resolver.schema(schema)), name),
            [_, _, _] => return Err(Error::unsupported("a name with a database in it")),
            _ => bail!(SYNTAX_ERROR, "too many dotted names: {}", qualifier.join(".")),
        };
        let pinned = self.pinned_qualifier(qualifier);
        let matches = |range: &&Range| {
            let own_schema = range.relation.filter(|_| range.unaliased).map(|relation| relation.table.schema);
            range.alias == Some(name)
                && schema.is_none_or(|schema| schema.is_some() && schema == own_schema)
                && pinned.is_none_or(|table| range.unaliased && range.relation.is_some_and(|it| it.table.oid == table))
        };
        for level in self.levels.iter().rev() {
            let mut found = level.visible().iter().filter(matches);
            match (found.next(), found.next()) {
                (Some(range), None) => {
                    self.note_qualifier(qualifier, range);
                    return range.check_allowed().map(|()| Some(range));
                }
                (Some(_), Some(_)) => bail!(AMBIGUOUS_ALIAS, "table reference \"{name}\" is ambiguous"),
                (None, _) => {}
            }
        }
        Ok(None)
    }

    pub(super) fn range(&self, qualifier: &[String]) -> Result<&Range<'a>> {
        self.find_range(qualifier)?.ok_or_else(|| {
            let name = qualifier.last().map_or("", String::as_str);
            let is_table = |range: &Range| range.relation.is_some_and(|relation| relation.table.name == name);
            let mut ranges = self.levels.iter().flat_map(|level| &level.ranges);
            let Some(range) = ranges.find(|range| range.alias == Some(name) || is_table(range)) else {
                return error!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\"");
            };
            let error = error!(UNDEFINED_TABLE, "invalid reference to FROM-clause entry for table \"{name}\"");
            match range.alias.filter(|alias| *alias != name) {
                Some(alias) => error.with_hint(format!("Use the table's alias, \"{alias}\".")),
                None => error.with_hint("It is out of reach here. A subquery in FROM sees it only with LATERAL."),
            }
        })
    }

    /// Reads a column that the text names at `position`.
    pub(super) fn reference(&mut self, column: ColumnId, position: usize) -> Expr {
        self.note_column(column);
        let level = &mut self.levels[self.context.facts(column).level];
        if matches!(level.clause, Clause::Output | Clause::Having | Clause::WindowKey) {
            level.references.push((column, position));
        }
        self.context.read(column)
    }

    pub(super) fn column_reference(&mut self, parts: &'a [String], position: usize) -> Result<Expr> {
        let (name, qualifier) = parts.split_last().expect("a column reference has a name");
        if !qualifier.is_empty() {
            if qualifier == [syntax::MERGE_RANGE] && self.find_range(qualifier)?.is_none() {
                bail!(SYNTAX_ERROR, "merge_action() can be used only in the RETURNING list of MERGE");
            }
            if let Some(column) = self.range(qualifier)?.column(name)? {
                return Ok(self.reference(column, position));
            }
            if let Some(oid) = self.table_oid(name, Some(qualifier), position)? {
                return Ok(oid);
            }
            // `t.f` may also be written for `f(t)`.
            let row = self.whole_row(qualifier, position)?;
            return self.field_call(name, row, position)?.ok_or_else(|| self.undefined_column(parts));
        }
        for index in (0..self.levels.len()).rev() {
            if let Some(column) = self.levels[index].column(name)? {
                return Ok(self.reference(column, position));
            }
        }
        if let Some(oid) = self.table_oid(name, None, position)? {
            return Ok(oid);
        }
        match self.find_range(parts)? {
            Some(_) => self.whole_row(parts, position),
            None if self.levels[0].clause == Clause::Standalone(super::stored::DEFAULTS) => {
                bail!(FEATURE_NOT_SUPPORTED, "cannot use column reference in DEFAULT expression")
            }
            None => Err(self.undefined_column(parts)),
        }
    }

    /// The system column `tableoid`, if that is the name. It is NULL where an outer join found no row.
    fn table_oid(&mut self, name: &str, qualifier: Option<&[String]>, position: usize) -> Result<Option<Expr>> {
        if name != "tableoid" {
            return Ok(None);
        }
        let table = |range: &Range| Some((range.relation.filter(|it| !it.table.is_view())?.table.oid, range.presence));
        let named = qualifier.map(|qualifier| self.range(qualifier)).transpose()?;
        let tables = |(depth, level): (usize, &Level)| {
            let is_meant = |range: &&Range| named.map_or(!range.qualified_only, |named| std::ptr::eq(named, *range));
            let found: Vec<_> = level.visible().iter().filter(is_meant).filter_map(table).collect();
            (!found.is_empty()).then_some((depth, found))
        };
        let Some((depth, found)) = self.levels.iter().enumerate().rev().find_map(tables) else { return Ok(None) };
        let [(table, presence)] = found[..] else { return Err(ambiguous_column(name)) };
        self.demand_select(table, Demand::SYSTEM_COLUMN, depth);
        let oid = Expr::constant(table, Type::OID);
        Ok(Some(match presence {
            Some(presence) => Expr::choice(self.reference(presence, position).null_test(), Expr::null(Type::OID), oid),
            None => oid,
        }))
    }

    fn undefined_column(&self, parts: &[String]) -> Error {
        let name = parts.last().map_or("", String::as_str);
        if matches!(name, "xmin" | "xmax" | "cmin" | "cmax") {
            return Error::unsupported(format!("the system column {name}"));
        }
        let error = match parts {
            [_] => error!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"),
            _ => error!(UNDEFINED_COLUMN, "column {} does not exist", parts.join(".")),
        };
        let ranges = self.levels.iter().rev().flat_map(Level::visible);
        let candidates = ranges.flat_map(|range| range.columns.iter().map(|(column, _)| (range.alias, *column)));
        let nearest = candidates.min_by_key(|(_, column)| edit_distance(column, name));
        match nearest.filter(|(_, column)| edit_distance(column, name) <= (name.len() / 2).min(3)) {
            Some((Some(table), column)) => error.with_hint(format!("Did you mean the column \"{table}.{column}\"?")),
            _ => error,
        }
    }

    /// A range's row as one value.
    pub(super) fn whole_row(&mut self, qualifier: &[String], position: usize) -> Result<Expr> {
        let range = self.range(qualifier)?.clone();
        // A whole row depends on no column in particular.
        let record = self.record.take();
        let present = range.whole.as_ref().map(|ids| ids.iter().map(|id| ("", *id)).collect());
        let mut fields: Vec<_> = present
            .as_ref()
            .unwrap_or(&range.columns)
            .iter()
            .map(|(name, id)| (*name, self.reference(*id, position)))
            .collect();
        self.record = record;
        let row = match range.relation {
            _ if range.scalar => return Ok(fields.remove(0).1),
            _ if let Some(value) = range.value => return Ok(self.reference(value, position)),
            Some(relation) => {
                let fields = fields.into_iter().map(|(_, value)| value).collect();
                crate::intrinsic::Intrinsic::Row.call(fields, Type::new(relation.table.row_type, Kind::Record))
            }
            None => self.named_row(fields),
        };
        Ok(match range.presence {
            Some(presence) => Expr::choice(self.context.read(presence).null_test(), Expr::null(row.ty), row),
            None => row,
        })
    }

    /// The columns that `*` or `qualifier.*` stands for.
    pub(super) fn star(&mut self, qualifier: &[String], position: usize) -> Result<Vec<(&'a str, Expr)>> {
        let columns = if qualifier.is_empty() {
            let ranges = self.level().visible();
            if ranges.is_empty() {
                return Err(Error::syntax("SELECT * with no tables specified is not valid").at(position));
            }
            ranges.iter().filter(|range| !range.qualified_only).flat_map(|range| range.columns.clone()).collect()
        } else {
            self.range(qualifier).map_err(|error| error.at(position))?.columns.clone()
        };
        Ok(columns.into_iter().map(|(name, column)| (name, self.reference(column, position))).collect())
    }
}

/// How many bytes must be inserted, deleted or replaced to turn one name into the other.
fn edit_distance(from: &str, to: &str) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for (done, byte) in from.bytes().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], done + 1);
        for (index, other) in to.bytes().enumerate() {
            let best = (diagonal + usize::from(byte != other)).min(row[index] + 1).min(row[index + 1] + 1);
            diagonal = std::mem::replace(&mut row[index + 1], best);
        }
    }
    row[to.len()]
}
