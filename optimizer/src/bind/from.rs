//! The FROM clause: tables, views, subqueries and joins.

use std::sync::Arc;

use cottle_catalog::{Index, Object, Privileges, Relation, RowLockMode, Sql, TableKind, TableLockMode, WaitPolicy};
use cottle_parser::parse_query;
use cottle_parser::syntax::{self, Alias, FromItem, JoinCondition, LockStrength, LockWait, Name, Source};
use cottle_types::{Error, Notice, Result, Type, bail, check_stack, error};

use super::query::Projection;
use super::scope::{Clause, Range};
use super::{Binder, Bound};
use crate::context::{ColumnFacts, Origin, Role};
use crate::logical::{Get, Logical, Step};
use crate::plan::{ColumnId, Expr, ExprKind, JoinKind, RowLock};

pub(crate) type Lock = (LockStrength, LockWait);

/// The row locks that a query's FOR clauses, and those of the queries around it, ask for.
#[derive(Clone, Copy, Default)]
pub(super) struct Locks<'a> {
    pub clauses: &'a [syntax::Locking],
    pub inherited: Option<Lock>,
}

impl Locks<'_> {
    pub fn any(self) -> bool {
        !self.clauses.is_empty() || self.inherited.is_some()
    }

    fn names(self, alias: Option<&str>) -> bool {
        self.clauses.iter().flat_map(|clause| &clause.tables).any(|table| Some(&*table.name) == alias)
    }

    fn on(self, alias: Option<&str>) -> Option<Lock> {
        let applies = |clause: &&syntax::Locking| {
            clause.tables.is_empty() || clause.tables.iter().any(|t| Some(&*t.name) == alias)
        };
        let locks =
            self.clauses.iter().filter(applies).map(|clause| (clause.strength, clause.wait)).chain(self.inherited);
        locks.reduce(|(strength, wait), other| (strength.max(other.0), wait.max(other.1)))
    }
}

/// Where a FROM item stands.
#[derive(Clone, Copy)]
struct Place<'a> {
    locks: Locks<'a>,
    /// An outer join may put NULLs in the place of its rows.
    nullable: bool,
}

impl<'a> Binder<'a> {
    /// Joins the items to `root`, and brings them into scope.
    pub(super) fn table_references(
        &mut self,
        mut root: Option<Logical>,
        items: &'a [FromItem],
        locks: Locks<'a>,
    ) -> Result<Logical> {
        if count_tables(items) > MAX_RANGES {
            bail!(STATEMENT_TOO_COMPLEX, "a FROM clause can have at most {MAX_RANGES} tables");
        }
        for item in items {
            let middle = self.level().ranges.len();
            let bound = self.table_reference(item, Place { locks, nullable: false })?;
            self.check_aliases(0, middle)?;
            root = Some(match root {
                Some(root) => root.join(JoinKind::Inner, bound, Vec::new()),
                None => bound,
            });
        }
        for Name { schema, name, position } in locks.clauses.iter().flat_map(|clause| &clause.tables) {
            if schema.is_some() {
                return Err(Error::syntax("a locking clause must specify unqualified relation names").at(*position));
            }
            if self.level().ranges.iter().all(|range| range.alias != Some(name)) {
                return Err(
                    error!(UNDEFINED_TABLE, "relation \"{name}\" to lock is not in the FROM clause").at(*position)
                );
            }
        }
        Ok(root.unwrap_or_else(Logical::unit))
    }

    fn table_reference(&mut self, item: &'a FromItem, place: Place<'a>) -> Result<Logical> {
        check_stack()?;
        self.bind_reference(item, place).map_err(|error| error.at(item.position))
    }

    fn bind_reference(&mut self, item: &'a FromItem, place: Place<'a>) -> Result<Logical> {
        let alias = item.alias.as_ref().map(|alias| alias.name.as_str());
        let (mut root, mut range) = match &item.source {
            Source::Table(name) | Source::Sampled(name, _) => match self.common_table(name)? {
                Some(_) if place.locks.names(alias.or(Some(&name.name))) => return Err(cannot_lock("a WITH query")),
                Some(found) => found,
                None if let Some(found) = self.transition_table(name)? => found,
                None => self.named_relation(name, lock_at(place, alias.or(Some(&name.name)))?)?,
            },
            Source::Subquery { query, lateral } => {
                let (first, lock) = (if *lateral { 0 } else { self.level().ranges.len() }, lock_at(place, alias)?);
                let bound = self.seeing(first, |binder| binder.query(query, lock))?;
                let (mut root, range) = self.derived(bound)?;
                self.take_over_locks(query, &mut root, lock);
                (root, range)
            }
            _ if alias.is_some() && place.locks.names(alias) => return Err(cannot_lock("a join or a function")),
            Source::Functions { functions, ordinality } => self.table_functions(functions, *ordinality, alias)?,
            Source::Json(table) => self.json_table(table)?,
            Source::Join(join) => {
                let start = self.level().ranges.len();
                let root = self.join(join, place)?;
                if alias.is_none() {
                    return Ok(root);
                }
                let hidden = self.level().ranges.split_off(start);
                (root, Range { columns: unqualified_columns(&hidden), ..Range::default() })
            }
        };
        self.notes.iter_mut().for_each(|notes| notes.gives(item, &range));
        range.item = Some(super::ItemId::of(item));
        if let Some(alias) = &item.alias {
            rename(&mut range, alias)?;
            if let (Logical::Get(get), Some(_)) = (&mut root, range.tid) {
                get.alias.clone_from(&alias.name);
            }
        }
        if let Source::Sampled(_, sample) = &item.source {
            root = self.sampled(root, &range, sample)?;
        }
        if place.nullable {
            range.presence = range.tid.or_else(|| {
                let presence = self.context.new_column(Type::BOOL, -1);
                root = root.take().project(vec![(presence, Expr::truth(true))]);
                Some(presence)
            });
        }
        self.add_range(range);
        Ok(root)
    }

    /// A subquery as a table.
    pub(super) fn derived(&mut self, mut bound: Bound<'a>) -> Result<(Logical, Range<'a>)> {
        self.resolve_outputs(&mut bound)?;
        let names: Vec<_> = bound.outputs.iter().map(|output| output.name).collect();
        let tree = self.finish(bound);
        self.context.derived_tables.push(tree.root.columns());
        Ok((tree.root, Range { columns: names.into_iter().zip(tree.output).collect(), ..Range::default() }))
    }

    /// Has the reader of a plain subquery take the row locks that it asked for, after its own joins and its sort.
    fn take_over_locks(&mut self, subquery: &syntax::Query, root: &mut Logical, lock: Option<Lock>) {
        let is_plain = lock.is_some() && subquery.locking.is_empty() && subquery.order_by.is_empty();
        if is_plain && let Some(locks) = remove_locks(root) {
            self.level().row_locks.extend(locks);
        }
    }

    pub(super) fn find_relation(&self, name: &Name) -> Result<&'a Arc<Relation>> {
        let error = match self.find_object(name) {
            Some(found @ (Object::Table(_) | Object::Sequence(_)))
                if let Some(relation) = self.context.resolver.relation(found.oid()) =>
            {
                return Ok(relation);
            }
            Some(Object::Type(ty)) if ty.relation_oid.is_some() => {
                error!(WRONG_OBJECT_TYPE, "\"{name}\" is a composite type")
            }
            Some(Object::Index(_)) => error!(WRONG_OBJECT_TYPE, "\"{name}\" is an index, not a table"),
            _ if let Some(refusal) = super::unbuilt::relation(name) => refusal,
            _ => error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist"),
        };
        Err(error.at(name.position))
    }

    fn named_relation(&mut self, name: &'a Name, lock: Option<Lock>) -> Result<(Logical, Range<'a>)> {
        let relation = self.find_relation(name)?;
        self.demand(relation.table.oid, Privileges::SELECT, None);
        let (root, mut range) = self.read_relation(relation, lock)?;
        self.pin_range(&mut range, Some(&name.name));
        Ok((root, range))
    }

    pub(super) fn read_relation(
        &mut self,
        relation: &'a Arc<Relation>,
        lock: Option<Lock>,
    ) -> Result<(Logical, Range<'a>)> {
        let table = &relation.table;
        self.lock(table.oid, if lock.is_some() { TableLockMode::RowShare } else { TableLockMode::AccessShare });
        if lock.is_some() {
            self.demand(table.oid, Privileges::UPDATE, None);
        }
        match &table.kind {
            TableKind::View { query, .. } => {
                return self.through_view(table, |binder| binder.view(relation, query, lock));
            }
            TableKind::Materialized { .. } if lock.is_some() => {
                bail!(WRONG_OBJECT_TYPE, "cannot lock rows in materialized view \"{}\"", table.name)
            }
            TableKind::Materialized { populated: false, .. } if !self.is_defining() => {
                let error = error!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "materialized view \"{}\" has not been populated", table.name
                );
                return Err(error.with_hint("Use the REFRESH MATERIALIZED VIEW command."));
            }
            _ => {}
        }
        let (mut get, range) = self.scan(relation)?;
        if let Some((strength, wait)) = lock {
            table.heap().ok_or_else(|| cannot_lock("a system view"))?;
            let mode = [RowLockMode::KeyShare, RowLockMode::Share, RowLockMode::NoKeyUpdate, RowLockMode::Update]
                [strength as usize];
            let wait = [WaitPolicy::Wait, WaitPolicy::SkipLocked, WaitPolicy::NoWait][wait as usize];
            self.level().row_locks.push(RowLock { table: table.clone(), tid: get.tid(), mode, wait });
            (get.recheck, self.writes) = (true, true);
        }
        Ok((Logical::Get(get), range))
    }

    /// New columns for all of a table's, dropped ones too, and the range that names them.
    pub(super) fn table_columns(&mut self, relation: &'a Arc<Relation>, table_rows: f64) -> (ColumnId, Range<'a>) {
        let (table, first) = (&relation.table, ColumnId(self.context.columns.len() as u32));
        let mut columns = Vec::with_capacity(table.columns.len());
        let sample = (&*self.scratch.samples.alloc(Default::default()), self.context.resolver);
        for (position, column) in table.columns.iter().enumerate() {
            let (origin, shown) =
                (Some(Origin { relation, position, table_rows, sample }), (table.oid, position as i16 + 1));
            let facts = ColumnFacts {
                ty: column.ty,
                typmod: column.typmod,
                origin,
                shown,
                level: 0,
                role: Role::Plain,
                distinct: None,
                derivation: column.collation.map(crate::derivation::Derivation::implicit),
            };
            let id = self.context.add_column(facts);
            if !column.dropped {
                columns.push((column.name.as_str(), id));
            }
        }
        (
            first,
            Range { alias: Some(&table.name), columns, relation: Some(relation), unaliased: true, ..Range::default() },
        )
    }

    /// A new column for the system column `ctid`, whose number is -1.
    pub(super) fn tid_column(&mut self, relation: &Relation) -> ColumnId {
        let tid = self.context.new_column(Type::TID, -1);
        self.context.columns[tid.index()].shown = (relation.table.oid, -1);
        tid
    }

    pub(super) fn scan(&mut self, relation: &'a Arc<Relation>) -> Result<(Box<Get>, Range<'a>)> {
        let (first, mut range) = self.table_columns(relation, self.context.table_size(relation).0);
        let tid = self.tid_column(relation);
        range.tid = relation.table.heap().map(|_| tid);
        // An index that is newer than the snapshot can neither be read, nor vouch that a key is unique there.
        let resolver = self.context.resolver;
        let is_readable = |index: &Arc<Index>| resolver.is_readable(index.tree) && index.outdated_collator().is_none();
        for refusal in relation.indexes.iter().filter_map(|index| super::collation::check_collator(index).err()) {
            self.context
                .environment
                .notice(Notice::warning(refusal.state, refusal.message.clone() + ", and is not used until REINDEX"));
        }
        let mut computed_indexes = Vec::new();
        for index in relation.indexes.iter().filter(|index| super::stored::is_computed(index)) {
            computed_indexes.push(self.without_demands(|binder| binder.index_entry(index, first, &range))?);
        }
        let alias = relation.table.name.clone();
        let mut relation = relation.clone();
        if !relation.indexes.iter().all(is_readable) {
            Arc::make_mut(&mut relation).indexes.retain(is_readable);
        }
        Ok((Box::new(Get { relation, alias, first, recheck: false, computed_indexes }), range))
    }

    fn view(
        &mut self,
        relation: &'a Arc<Relation>,
        query: &'a Sql,
        lock: Option<Lock>,
    ) -> Result<(Logical, Range<'a>)> {
        let view = &relation.table;
        if self.views.contains(&view.oid) {
            bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in view \"{}\"", view.name);
        }
        self.views.push(view.oid);
        let bound = self.within(query, |binder| {
            let query = &*binder.scratch.queries.alloc(parse_query(&query.text)?);
            let bound = binder.query(query, lock)?;
            Ok((query, binder.derived(bound)?))
        });
        self.views.pop();
        let (query, (mut root, inner)) = bound?;
        if view.is_on("security_barrier") {
            root = root.then(Step::Barrier);
        } else {
            self.take_over_locks(query, &mut root, lock);
        }
        let mut outputs = inner.columns.iter();
        let mut columns = Vec::with_capacity(view.columns.len());
        for (position, column) in view.live_columns() {
            let Some(&(_, id)) = outputs.next().filter(|(_, id)| self.context.facts(*id).ty == column.ty) else {
                bail!(
                    INVALID_OBJECT_DEFINITION,
                    "the query of view \"{}\" no longer gives its column \"{}\"",
                    view.name,
                    column.name
                );
            };
            self.context.columns[id.index()].shown = (view.oid, position as i16 + 1);
            columns.push((column.name.as_str(), id));
        }
        Ok((
            root,
            Range { alias: Some(&view.name), columns, relation: Some(relation), unaliased: true, ..Range::default() },
        ))
    }

    fn join(&mut self, join: &'a syntax::Join, place: Place<'a>) -> Result<Logical> {
        use syntax::JoinKind::*;
        let side = |nullable: bool| Place { nullable: place.nullable || nullable, ..place };
        let start = self.level().ranges.len();
        let left = self.table_reference(&join.left, side(matches!(join.kind, Right | Full)))?;
        let middle = self.level().ranges.len();
        let forbid = |binder: &mut Self, on| {
            binder.level().ranges[start..middle].iter_mut().for_each(|range| range.forbidden = on)
        };
        forbid(self, matches!(join.kind, Right | Full));
        let right = self.table_reference(&join.right, side(matches!(join.kind, Left | Full)))?;
        forbid(self, false);
        self.check_aliases(start, middle)?;
        let combine = |on| match join.kind {
            Inner => left.join(JoinKind::Inner, right, on),
            Left => left.join(JoinKind::Left, right, on),
            Right => right.join(JoinKind::Left, left, on),
            Full => left.join(JoinKind::Full, right, on),
        };
        match &join.condition {
            JoinCondition::Cross => Ok(combine(Vec::new())),
            JoinCondition::On(on) => {
                Ok(combine(vec![self.seeing(start, |binder| binder.condition(on, Clause::JoinCondition))?]))
            }
            _ => self.join_by_names(join, start, middle, combine),
        }
    }

    /// JOIN USING or NATURAL JOIN, between the ranges from `start` and those from `middle`.
    fn join_by_names(
        &mut self,
        join: &'a syntax::Join,
        start: usize,
        middle: usize,
        combine: impl FnOnce(Vec<Expr>) -> Logical,
    ) -> Result<Logical> {
        let ranges = &self.level().ranges;
        let (mut left, mut right) =
            (unqualified_columns(&ranges[start..middle]), unqualified_columns(&ranges[middle..]));
        let (names, alias): (Vec<&str>, _) = match &join.condition {
            JoinCondition::Using { columns, alias } => (columns.iter().map(String::as_str).collect(), alias.as_deref()),
            _ => (
                left.iter()
                    .map(|(name, _)| *name)
                    .filter(|name| right.iter().any(|(other, _)| other == name))
                    .collect(),
                None,
            ),
        };
        self.notes.iter_mut().for_each(|notes| notes.matches(join, &names));
        let (mut on, mut merged) = (Vec::new(), Vec::new());
        for (index, name) in names.iter().enumerate() {
            if names[..index].contains(name) {
                bail!(DUPLICATE_COLUMN, "column name \"{name}\" appears more than once in USING clause");
            }
            let mut pair = [take_column(&mut left, name, "left")?, take_column(&mut right, name, "right")?]
                .map(|id| self.context.read(id));
            pair.iter().filter_map(Expr::as_column).for_each(|column| self.note_column(column));
            let unconverted = pair.clone();
            let (ty, typmod) = self.unify(&mut pair.each_mut(), "JOIN/USING")?;
            let [this, that] = pair;
            merged.push(match join.kind {
                syntax::JoinKind::Full => Expr { kind: ExprKind::Coalesce(vec![this, that]), ty, typmod },
                syntax::JoinKind::Right => that.with_typmod(typmod),
                _ => this.with_typmod(typmod),
            });
            let [this, that] = unconverted;
            on.push(self.comparison("=", this, that)?);
        }
        let root = combine(on);
        let mut projection = Projection::over(&root);
        let merged: Vec<_> = names
            .into_iter()
            .zip(&mut merged)
            .map(|(name, value)| (name, self.materialize(&mut projection, value)))
            .collect();
        self.level().ranges[start..].iter_mut().for_each(|range| range.qualified_only = true);
        if alias.is_some() {
            let end = self.level().ranges.len();
            self.add_range(Range { alias, columns: merged.clone(), qualified_only: true, ..Range::default() });
            self.check_aliases(start, end)?;
        }
        self.add_range(Range { columns: [merged, left, right].concat(), ..Range::default() });
        self.merged.extend(projection.columns.iter().cloned());
        Ok(root.project(projection.columns))
    }
}

/// The most tables in one FROM clause. Choosing a join order takes more than linear time.
const MAX_RANGES: usize = 1000;

fn count_tables(items: &[FromItem]) -> usize {
    let (mut pending, mut count): (Vec<_>, _) = (items.iter().collect(), 0);
    while let Some(item) = pending.pop() {
        match &item.source {
            Source::Join(join) => pending.extend([&join.left, &join.right]),
            _ => count += 1,
        }
    }
    count
}

fn cannot_lock(what: &str) -> Error {
    error!(FEATURE_NOT_SUPPORTED, "row locks cannot be applied to {what}")
}

fn lock_at(place: Place, alias: Option<&str>) -> Result<Option<Lock>> {
    match place.locks.on(alias) {
        Some(_) if place.nullable => Err(cannot_lock("the nullable side of an outer join")),
        lock => Ok(lock),
    }
}

/// Takes out the step that locks rows, if only projections without effects are above it.
fn remove_locks(root: &mut Logical) -> Option<Vec<RowLock>> {
    let Logical::Apply(input, step) = root else { return None };
    match &mut **step {
        Step::Project(columns) if !columns.iter().any(|(_, expr)| expr.is_volatile()) => remove_locks(input),
        Step::LockRows(locks) => {
            let locks = std::mem::take(locks);
            *root = input.take();
            Some(locks)
        }
        _ => None,
    }
}

fn rename<'a>(range: &mut Range<'a>, alias: &'a Alias) -> Result<()> {
    let (available, named) = (range.columns.len(), alias.columns.len());
    if named > available {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "table \"{}\" has {available} columns available but {named} columns specified",
            alias.name
        );
    }
    (range.alias, range.unaliased) = (Some(alias.name.as_str()), false);
    range.columns.iter_mut().zip(&alias.columns).for_each(|((name, _), new)| *name = new);
    Ok(())
}

fn unqualified_columns<'a>(ranges: &[Range<'a>]) -> Vec<(&'a str, ColumnId)> {
    ranges.iter().filter(|range| !range.qualified_only).flat_map(|range| range.columns.iter().copied()).collect()
}

/// Removes the only column of this name from one side of a join.
fn take_column(columns: &mut Vec<(&str, ColumnId)>, name: &str, side: &str) -> Result<ColumnId> {
    match columns.extract_if(.., |(column, _)| *column == name).collect::<Vec<_>>()[..] {
        [(_, column)] => Ok(column),
        [] => bail!(UNDEFINED_COLUMN, "column \"{name}\" specified in USING clause does not exist in {side} table"),
        _ => bail!(AMBIGUOUS_COLUMN, "common column name \"{name}\" appears more than once in {side} table"),
    }
}
