//! What a write names, and the table that it reaches through any views that can be updated by themselves.

use std::cell::RefCell;
use std::sync::Arc;

use cottle_catalog::{
    CheckOption, Generation, Relation, Sql, Table, TableColumn, TableKind, TableLockMode, Timing, TriggerEvent,
};
use cottle_parser::parse_query;
use cottle_parser::syntax::{self, Body, FromItem, Name, Select, Source, TargetColumn};
use cottle_types::{Error, Result, Volatility, bail, error};

use super::Binder;
use super::privilege::{Guard, acting_under};
use super::scope::{Clause, Range};
use super::stored::Stored;
use crate::logical::{Logical, Step};
use crate::plan::{ColumnId, Expr, ParentKey, Target};

/// A view that shows some rows and columns of one relation.
struct Layer<'a> {
    view: &'a Arc<Relation>,
    sql: &'a Sql,
    select: &'a Select,
    source: &'a Name,
    alias: Option<&'a syntax::Alias>,
}

pub(super) struct Writable<'a> {
    /// A table, or a view whose triggers do the writing.
    pub base: &'a Arc<Relation>,
    /// The views between the name and `base`, outermost first.
    layers: Vec<Layer<'a>>,
    name: &'a str,
}

/// A row of the base as the write's target shows it.
pub(super) struct Seen<'a> {
    pub range: Range<'a>,
    /// The columns that views compute, and for each view its condition, all over the base's columns.
    pub definitions: Vec<(ColumnId, Expr)>,
    conditions: Vec<Option<Expr>>,
    /// Those of the definitions that only give another name to a column.
    repeats: Vec<ColumnId>,
    /// Each view's columns, outermost first, each with the column beneath that it shows.
    views: Vec<Vec<(ColumnId, Option<ColumnId>)>>,
}

/// The columns that a write may name.
pub(super) struct Columns<'a> {
    pub base: &'a Arc<Relation>,
    /// The table or view that the statement names.
    outermost: &'a Table,
    /// Each with its position in the base, unless a view computes it.
    pub named: Vec<(&'a str, Option<usize>)>,
    /// By position in the base, the column whose default an insert takes.
    pub defaults: Vec<&'a TableColumn>,
    /// A column that a view computes and has a default for, which no insert can give it.
    pub computed_default: Option<&'a str>,
    pub guards: Vec<Guard>,
    /// The positions in the base that the statement has so far been found to give values for.
    pub supplied: RefCell<Vec<usize>>,
}

/// A write's target, with its row as written and as it was.
pub(super) struct Written<'a> {
    pub target: Target,
    pub new: Seen<'a>,
    pub old: Seen<'a>,
    pub columns: Columns<'a>,
}

impl Seen<'_> {
    /// Whether every view shows the row. An inner view's condition guards an outer one's.
    pub fn condition(&self) -> Expr {
        let guarded = |outer, inner| Expr::choice(inner, outer, Expr::truth(false));
        self.conditions.iter().flatten().cloned().reduce(guarded).unwrap_or(Expr::truth(true))
    }

    /// The column that this one merely repeats, or else itself.
    fn original(&self, id: ColumnId) -> ColumnId {
        let definition = self.definitions.iter().find(|(defined, _)| *defined == id && self.repeats.contains(&id));
        definition.and_then(|(_, value)| value.as_column()).unwrap_or(id)
    }
}

impl<'a> Writable<'a> {
    pub fn direct(base: &'a Arc<Relation>) -> Self {
        Writable { base, layers: Vec::new(), name: "" }
    }
}

impl<'a> Columns<'a> {
    pub fn updatable(&self, name: &str, position: Option<usize>) -> Result<usize> {
        position.ok_or_else(|| {
            error!(FEATURE_NOT_SUPPORTED, "cannot write to column \"{name}\" of view \"{}\"", self.outermost.name)
                .with_detail("View columns that are not columns of their base relation are not updatable.")
        })
    }

    /// Where the write's own target has the base's column at `position`. A view may show it under several names, and
    /// then it is the one that the statement names, or else the first.
    pub fn in_target(&self, position: usize, written: Option<&TargetColumn>) -> Option<usize> {
        if self.guards.len() == 1 {
            return Some(position);
        }
        self.named
            .iter()
            .position(|(name, found)| *found == Some(position) && written.is_none_or(|it| it.name == *name))
    }

    /// The column whose default `SET written = DEFAULT` takes. Unlike an insert, an update does not look beneath the
    /// view that it names, except for a value that the base generates.
    pub fn default_in_update(&self, position: usize, written: &TargetColumn) -> &'a TableColumn {
        let is_generated = self.base.table.columns[position].generation != Generation::None;
        match self.in_target(position, Some(written)) {
            Some(shown) if !is_generated => &self.outermost.columns[shown],
            _ => self.defaults[position],
        }
    }

    pub fn position(&self, TargetColumn { name, position, .. }: &TargetColumn) -> Result<usize> {
        match self.named.iter().find(|(known, _)| known == name) {
            Some((_, found)) => self.updatable(name, *found),
            None if name == "ctid" => {
                Err(error!(FEATURE_NOT_SUPPORTED, "cannot assign to system column \"ctid\"").at(*position))
            }
            None => Err(error!(
                UNDEFINED_COLUMN,
                "column \"{name}\" of relation \"{}\" does not exist", self.outermost.name
            )
            .at(*position)),
        }
    }
}

fn has_instead_trigger(relation: &Relation, event: TriggerEvent) -> bool {
    relation.triggers.iter().any(|trigger| trigger.timing == Timing::InsteadOf && trigger.events.contains(&event))
}

impl<'a> Binder<'a> {
    /// The view as a layer over the relation that it reads, or else why it is none.
    fn layer(
        &mut self,
        view: &'a Arc<Relation>,
        sql: &'a Sql,
    ) -> Result<Result<(Layer<'a>, &'a Arc<Relation>), &'static str>> {
        let query = &*self.scratch.queries.alloc(parse_query(&sql.text)?);
        let select = match &query.body {
            _ if query.with.is_some() || query.limit.is_some() || query.offset.is_some() => {
                return Ok(Err("It has WITH, LIMIT or OFFSET."));
            }
            Body::Select(select)
                if select.distinct.is_none() && select.group_by.is_empty() && select.having.is_none() =>
            {
                select
            }
            _ => return Ok(Err("It has DISTINCT, GROUP BY, HAVING or a set operation.")),
        };
        let [FromItem { source: Source::Table(source), alias, .. }] = &select.from[..] else {
            return Ok(Err("It does not select from a single table or view."));
        };
        let (layer, inner) = (
            Layer { view, sql, select, source, alias: alias.as_ref() },
            self.within(sql, |binder| binder.find_relation(source))?,
        );
        if !matches!(inner.table.kind, TableKind::Stored { .. } | TableKind::View { .. }) {
            return Ok(Err("It does not select from a single table or view."));
        }
        let (_, _, range) = self.row_of(inner);
        let computes = self.within_layer(&layer, range, |binder| {
            binder.select_list(&select.items, Clause::Output)?;
            let level = binder.level();
            Ok(!level.aggregates.is_empty() || !level.windows.is_empty() || !level.sets.is_empty())
        })?;
        Ok(if computes { Err("It returns aggregate, window or set-returning functions.") } else { Ok((layer, inner)) })
    }

    /// Binds within a view's query, over a row of the relation that it reads.
    fn within_layer<T>(
        &mut self,
        layer: &Layer<'a>,
        mut range: Range<'a>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.through_layer(&layer.view.table, |binder| {
            binder.within(layer.sql, |binder| {
                binder.in_level(|binder| {
                    binder.pin_range(&mut range, Some(&layer.source.name));
                    if let Some(alias) = layer.alias {
                        (range.alias, range.unaliased) = (Some(alias.name.as_str()), false);
                        range.columns.iter_mut().zip(&alias.columns).for_each(|((name, _), new)| *name = new);
                    }
                    binder.add_range(range);
                    binder.declare_windows(&layer.select.windows)?;
                    bind(binder)
                })
            })
        })
    }

    /// Why a view cannot be updated by itself, looking no deeper than its own query.
    pub fn why_not_updatable(&mut self, view: &'a Arc<Relation>) -> Result<Option<&'static str>> {
        let Some(sql) = view.table.query() else { return Ok(None) };
        let (layer, base) = match self.layer(view, sql)? {
            Ok(found) => found,
            Err(reason) => return Ok(Some(reason)),
        };
        let columns = self.written(&Writable { base, layers: vec![layer], name: "" })?.columns;
        Ok(columns.named.iter().all(|(_, position)| position.is_none()).then_some("It has no updatable columns."))
    }

    /// For each of a relation's columns, whether this kind of write can set it. `None` if there can be no such write.
    pub fn updatable_columns(
        &mut self,
        relation: &'a Arc<Relation>,
        event: TriggerEvent,
        by_triggers: bool,
    ) -> Option<Vec<bool>> {
        let writable =
            self.writable(relation, "", &[event]).ok().filter(|found| by_triggers || !found.base.table.is_view())?;
        Some(self.written(&writable).ok()?.columns.named.iter().map(|(_, position)| position.is_some()).collect())
    }

    pub(super) fn write_target(&mut self, name: &'a Name, events: &[TriggerEvent]) -> Result<Writable<'a>> {
        if self.transition_slot(name).is_some() {
            bail!(FEATURE_NOT_SUPPORTED, "relation \"{name}\" cannot be the target of a modifying statement");
        }
        self.writable(self.find_relation(name)?, &name.name, events)
    }

    pub(super) fn writable(
        &mut self,
        relation: &'a Arc<Relation>,
        name: &'a str,
        events: &[TriggerEvent],
    ) -> Result<Writable<'a>> {
        let mut writable = Writable { base: relation, layers: Vec::new(), name };
        self.writes = true;
        loop {
            let (base, table) = (writable.base, &writable.base.table);
            self.lock(table.oid, TableLockMode::RowExclusive);
            let instead = events.iter().filter(|event| has_instead_trigger(base, **event)).count();
            let sql = match &table.kind {
                TableKind::Stored { system: false, .. } => return Ok(writable),
                TableKind::View { .. } if instead > 0 && instead == events.len() => return Ok(writable),
                TableKind::View { query, .. } => query,
                _ if table.oid.0 >= cottle_catalog::FIRST_USER_OID => {
                    bail!(WRONG_OBJECT_TYPE, "cannot change \"{}\", which is not a table", table.name)
                }
                _ => bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", table.name),
            };
            if writable.layers.iter().any(|layer| layer.view.table.oid == table.oid) {
                bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in view \"{}\"", table.name);
            }
            let (layer, inner) = self.layer(base, sql)?.map_err(|reason| not_updatable(&table.name, reason))?;
            if instead > 0 {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "view \"{}\" has INSTEAD OF triggers for only some of the actions",
                    table.name
                );
            }
            writable.layers.push(layer);
            writable.base = inner;
        }
    }

    pub(super) fn seen(&mut self, writable: &Writable<'a>, range: Range<'a>) -> Result<Seen<'a>> {
        let mut seen =
            Seen { range, definitions: Vec::new(), conditions: Vec::new(), repeats: Vec::new(), views: Vec::new() };
        for layer in writable.layers.iter().rev() {
            let (outputs, mut condition) = self.within_layer(layer, seen.range.clone(), |binder| {
                let condition =
                    layer.select.filter.as_ref().map(|filter| binder.condition(filter, Clause::Where)).transpose()?;
                Ok((binder.select_list(&layer.select.items, Clause::Output)?, condition))
            })?;
            condition.iter_mut().for_each(|condition| condition.substitute(&seen.definitions));
            seen.conditions.insert(0, condition);
            let (mut columns, mut sources) = (Vec::new(), Vec::new());
            for (column, output) in layer.view.table.columns.iter().zip(outputs) {
                let mut value = self.known(output.expr)?;
                let plain = value
                    .as_column()
                    .filter(|id| self.context.facts(*id).ty == column.ty && Some(*id) != seen.range.tid);
                let id = plain
                    // A column that the view shows twice has privileges under each name.
                    .filter(|id| columns.iter().all(|(_, earlier)| earlier != id))
                    .unwrap_or_else(|| {
                        value.substitute(&seen.definitions);
                        seen.definitions.push((self.context.column_for_field(&column.field()), value));
                        seen.definitions[seen.definitions.len() - 1].0
                    });
                if let Some(plain) = plain.filter(|plain| *plain != id) {
                    let is_computed = seen.definitions.iter().any(|(defined, _)| *defined == seen.original(plain));
                    seen.repeats.extend((!is_computed).then_some(id));
                }
                columns.push((column.name.as_str(), id));
                sources.push((id, plain));
            }
            for ((_, id), number) in columns.iter().zip(1..) {
                self.context.columns[id.index()].shown = (layer.view.table.oid, number);
            }
            seen.views.insert(0, sources);
            seen.range = Range {
                alias: Some(&layer.view.table.name),
                columns,
                relation: Some(layer.view),
                unaliased: true,
                ..Range::default()
            };
        }
        if !writable.name.is_empty() {
            self.pin_range(&mut seen.range, Some(writable.name));
        }
        Ok(seen)
    }

    /// The target's rows, the ids of the base's columns by position, and its TID if it is a table.
    pub(super) fn target_rows(
        &mut self,
        writable: &Writable<'a>,
        alias: Option<&'a str>,
    ) -> Result<(Logical, Range<'a>, Vec<ColumnId>, Option<ColumnId>)> {
        let (mut root, range) = self.read_relation(writable.base, None)?;
        let (mut ids, tid) = (range.columns.iter().map(|(_, id)| *id).collect::<Vec<_>>(), range.tid);
        if let (Logical::Get(get), Some(_)) = (&mut root, tid) {
            (get.recheck, ids) = (true, get.columns().take(writable.base.table.columns.len()).collect());
            alias.iter().for_each(|alias| get.alias = (*alias).into());
        }
        let Seen { mut range, definitions, conditions, .. } = self.seen(writable, range)?;
        (range.unaliased, range.alias) = (alias.is_none(), alias.or(range.alias));
        for (layer, condition) in writable.layers.iter().zip(conditions).rev() {
            root = root.filter(condition.into_iter().collect());
            if layer.view.table.is_on("security_barrier") {
                root = root.then(Step::Barrier);
            }
        }
        Ok((root.project(definitions), range, ids, tid))
    }

    /// New columns for a row that no scan reads: the first of them, its TID, and the range that names them.
    fn row_of(&mut self, relation: &'a Arc<Relation>) -> (ColumnId, ColumnId, Range<'a>) {
        let (first, range) = self.table_columns(relation, 1.0);
        let tid = self.tid_column(relation);
        (first, tid, Range { tid: relation.table.heap().map(|_| tid), ..range })
    }

    pub(super) fn written(&mut self, writable: &Writable<'a>) -> Result<Written<'a>> {
        let (relation, table) = (writable.base, &writable.base.table);
        let (first, tid, new) = self.row_of(relation);
        let (first_old, old_tid, old) = self.row_of(relation);
        let ids = |first: ColumnId| (first.0..).take(table.columns.len()).map(ColumnId).collect();
        let (generated, checks, indexes, parents, view_checks) = Default::default();
        let mut target = Target {
            table: table.clone(),
            relation: relation.clone(),
            row: ids(first),
            old_row: ids(first_old),
            tid,
            old_tid,
            supplied: Vec::new(),
            generated,
            checks,
            indexes,
            parents,
            view_checks,
        };
        self.add_constraints(&mut target, relation, &Range { tid: None, ..new.clone() })?;
        if !relation.triggers.is_empty() {
            self.routines = self.routines.max(Some(Volatility::Stable));
        }
        let (mut new, old) = (self.seen(writable, new)?, self.seen(writable, old)?);
        let mut cascades = false;
        for (layer, condition) in writable.layers.iter().zip(std::mem::take(&mut new.conditions)) {
            let (view, option) = (&layer.view.table, layer.view.table.check_option());
            cascades |= option == Some(CheckOption::Cascaded);
            target.view_checks.splice(
                ..0,
                condition.filter(|_| cascades || option.is_some()).map(|condition| (view.name.clone(), condition)),
            );
        }
        let columns = self.columns(writable, &new, &target.row)?;
        Ok(Written { target, new, old, columns })
    }

    fn add_constraints(&mut self, target: &mut Target, relation: &'a Relation, new: &Range<'a>) -> Result<()> {
        let (table, first) = (&relation.table, target.row.first().copied().unwrap_or(ColumnId(0)));
        for (position, column) in table.live_columns().filter(|(_, column)| column.generation == Generation::Stored) {
            let Some(sql) = &column.default else { continue };
            target.generated.push((position, self.stored(sql, Stored::Generated(column.ty, column.typmod), new)?));
        }
        for check in table.checks.iter().filter(|check| check.enforced) {
            target.checks.push((check.name.clone(), self.stored(&check.expression, Stored::Check, new)?));
        }
        for index in relation.all_indexes() {
            super::check_collator(index)?;
            target.indexes.push(self.index_entry(index, first, new)?);
        }
        for key in relation.foreign_keys.iter().filter(|key| key.enforced && !key.suspended_for_child) {
            let parent = self.context.resolver.relation(key.parent);
            let found = parent.and_then(|parent| {
                Some((parent.table.clone(), parent.indexes.iter().find(|index| index.oid == key.index)?.clone()))
            });
            let (parent, index) =
                found.ok_or_else(|| Error::internal(format!("foreign key \"{}\" has lost its parent", key.name)))?;
            self.lock(parent.oid, TableLockMode::RowShare);
            let collations = self.rules_of_keys(&parent, &index)?;
            target.parents.push(ParentKey { key: key.clone(), table: parent, index, collations });
        }
        Ok(())
    }

    /// `seen` shows the base's row, whose columns are `ids`.
    fn columns(&mut self, writable: &Writable<'a>, seen: &Seen<'a>, ids: &[ColumnId]) -> Result<Columns<'a>> {
        let position = |id: ColumnId| {
            seen.original(id).index().checked_sub(ids.first()?.index()).filter(|position| *position < ids.len())
        };
        let named = seen.range.columns.iter().map(|(name, id)| (*name, position(*id))).collect();
        let views = writable.layers.iter().map(|layer| &layer.view.table);
        let roles = [None].into_iter().chain(views.clone().map(|view| acting_under(view)));
        let beneath = |depth: usize| {
            let find = |id: ColumnId| match seen.views.get(depth + 1) {
                Some(inner) => inner.iter().position(|(own, _)| *own == id),
                None => position(id),
            };
            seen.views.get(depth).into_iter().flatten().map(|(_, source)| source.and_then(find)).collect()
        };
        let tables = views.chain([&writable.base.table]).zip(roles).enumerate();
        let guards =
            tables.map(|(depth, (table, role))| Guard { table: table.oid, role, beneath: beneath(depth) }).collect();
        let mut defaults: Vec<&TableColumn> = writable.base.table.columns.iter().collect();
        let mut computed_default = None;
        // The default of a view's column, be it only its domain's, hides those beneath it.
        for (depth, layer) in writable.layers.iter().enumerate().rev() {
            let columns = &layer.view.table.columns;
            if columns.iter().all(|column| self.default_of(column).is_none()) {
                continue;
            }
            let copy = |layer: &Layer<'a>| Layer { ..*layer };
            let beneath =
                Writable { base: writable.base, layers: writable.layers[depth..].iter().map(copy).collect(), name: "" };
            let (first, _, row) = self.row_of(writable.base);
            let shown = self.seen(&beneath, row)?;
            for (column, (_, id)) in columns.iter().zip(&shown.range.columns) {
                match defaults.get_mut(shown.original(*id).index() - first.index()) {
                    Some(slot) if self.default_of(column).is_some() => *slot = column,
                    None if column.default.is_some() => computed_default = Some(&*column.name),
                    _ => {}
                }
            }
        }
        let outermost = &*writable.layers.first().map_or(writable.base, |layer| layer.view).table;
        Ok(Columns {
            base: writable.base,
            outermost,
            named,
            defaults,
            computed_default,
            guards,
            supplied: RefCell::default(),
        })
    }
}

fn not_updatable(view: &str, reason: &str) -> Error {
    error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot write to view \"{view}\"")
        .with_detail(reason)
        .with_hint("An INSTEAD OF trigger makes any view writable.")
}
