//! CREATE INDEX, primary keys and unique constraints, and REINDEX.

use cottle_types::collation::COLLATOR_VERSION;
use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{
    Deferral, Index, IndexConstraint, IndexKey, KeySource, Object, Relation, StorageResult, Table, TableLockMode,
    predefined,
};
use cottle_optimizer::{Stored, compile_index_build, default_column_name};
use cottle_parser::command::{AlterAction, ColumnChange, CreateIndex, IndexTerm, ObjectKind, Reindex, UniqueKey};
use cottle_parser::syntax::{ExprKind, Name};
use cottle_storage::Reading;
use cottle_types::{Error, IndexMethod, Oid, Result, bail};

use super::{
    alter_table, check_not_in_use, column, concurrent_index, constraint, names, new_oid, ownership, parameters, put,
    table,
};
use crate::plan_cache::Compiled;
use crate::statement::{DataDefinition, SessionState};

const MOST_KEYS: usize = 32;

/// An index with no name, no keys and no tree yet.
fn blank(state: &SessionState, table: &Table) -> Result<Index> {
    Ok(Index { oid: new_oid(state)?, schema: table.schema, table: table.oid, ..Index::default() })
}

fn key_column(table: &Table, name: &str) -> Result<usize> {
    if column::is_system(name) {
        return Err(Error::unsupported("an index on a system column"));
    }
    names::column(table, name)
}

pub(super) fn default_name(state: &SessionState, table: &Table, index: &Index) -> Result<String> {
    let (mut labels, column) = (Vec::<String>::new(), |position: usize| table.columns[position].name.clone());
    let label = |key: &IndexKey| match &key.source {
        KeySource::Column(position) => column(*position),
        KeySource::Expression(sql) => cottle_parser::parse_expression(&sql.text)
            .map_or("expr".into(), |it| default_column_name(&it).replace("?column?", "expr")),
    };
    for label in
        index.keys.iter().map(label).chain(index.included.iter().copied().map(column)).filter(|_| !index.is_primary())
    {
        let numbered = (1..).map(|number| format!("{label}{number}"));
        let free = [label.clone()].into_iter().chain(numbered).find(|label| !labels.contains(label));
        labels.extend(free);
    }
    let ending = index.constraint.as_ref().map_or("idx", |constraint| if constraint.primary { "pkey" } else { "key" });
    names::choose(&table.name, &labels.join("_"), ending, |name| {
        Ok(constraint::is_free(state, table.oid, name) && names::is_free(state, table.schema, name)?)
    })
}

fn create(state: &SessionState, create: &CreateIndex) -> Result<()> {
    if create.concurrently {
        state.require_no_block("CREATE INDEX CONCURRENTLY")?;
    }
    let mode = if create.concurrently { TableLockMode::ShareUpdateExclusive } else { TableLockMode::Share };
    let table = names::lock_checked(state, &create.table, mode, |table| {
        ownership::check_owner(state, &Object::Table(table.clone()))?;
        ownership::check_may_create_in(state, table.schema)?;
        names::check_not_built_in(&Object::Table(table.clone()))?;
        table.heap().map(drop).ok_or_else(|| names::wrong_kind(&table.name, ObjectKind::Table))
    })?;
    check_not_in_use(state, table.oid, &table.name)?;
    check_capabilities(create)?;
    let mut index = Index {
        unique: create.unique,
        nulls_not_distinct: create.nulls_not_distinct,
        method: create.method,
        ..blank(state, &table)?
    };
    for element in &create.elements {
        let (source, ty, own) = match &element.term {
            IndexTerm::Column(name) => key_column(&table, name).map(|position| {
                (KeySource::Column(position), table.columns[position].ty, table.columns[position].collation)
            })?,
            IndexTerm::Expression(expression) => {
                column::examine(state, expression, Stored::IndexKey, &table).map(|it| {
                    // A COLLATE around the whole expression counts as the key's.
                    let is_keys_own = matches!(expression.syntax.kind, ExprKind::Collate(..));
                    (KeySource::Expression(it.sql), it.ty, if is_keys_own { Some(Oid::INVALID) } else { it.collation })
                })?
            }
        };
        element.operator_class.iter().try_for_each(|class| check_class_schema(state, create.method, class))?;
        let collation =
            element.collation.as_ref().map(|name| super::collation::declared(state, name, ty)).transpose()?;
        let mut key = IndexKey {
            descending: element.descending,
            nulls_first: element.nulls_first,
            collation: collation.filter(|it| Some(*it) != own.or(state.catalog().collation_of_type(ty))),
            ..IndexKey::ascending(source)
        };
        key.set_class(state.catalog().check_class(
            create.method,
            ty,
            element.operator_class.as_ref().map(|class| &*class.name),
            create.unique,
        )?);
        index.keys.push(key);
    }
    let predicate = create
        .predicate
        .as_ref()
        .map(|predicate| column::examine(state, predicate, Stored::IndexPredicate, &table))
        .transpose()?;
    (index.included, index.predicate) = (included(&table, &create.included)?, predicate.map(|examined| examined.sql));
    parameters::check_for_method(create.method, &create.parameters)?;
    index.options = parameters::new(ObjectKind::Index, &create.parameters)?;
    index.name = match &create.name {
        Some(name) if !names::claim(state, table.schema, name, create.if_not_exists)? => return Ok(()),
        Some(name) => name.clone(),
        None => default_name(state, &table, &index)?,
    };
    check_size(&index)?;
    if create.concurrently && !table.is_temporary() {
        concurrent_index::build(state, &table, index)
    } else {
        build(state, &table, index)
    }
}

fn check_size(index: &Index) -> Result<()> {
    if index.keys.len() + index.included.len() > MOST_KEYS {
        bail!(TOO_MANY_COLUMNS, "cannot use more than {MOST_KEYS} columns in an index");
    }
    Ok(())
}

pub(super) fn alter(state: &SessionState, index: &Index, action: &AlterAction) -> Result<()> {
    let mut index = index.clone();
    match action {
        AlterAction::SetParameters(given) => {
            parameters::check_for_method(index.method, given)?;
            parameters::set(&mut index.options, ObjectKind::Index, given)?;
        }
        AlterAction::ResetParameters(given) => parameters::reset(&mut index.options, given)?,
        AlterAction::Column(number, change) if matches!(**change, ColumnChange::Hint | ColumnChange::PlannerHint) => {
            match number.parse::<usize>() {
                Ok(0) => bail!(INVALID_PARAMETER_VALUE, "column numbers start at 1"),
                Ok(number) if number <= index.keys.len() + index.included.len() => {}
                _ => bail!(UNDEFINED_COLUMN, "column {number} of index \"{}\" does not exist", index.name),
            }
        }
        _ => return Err(names::wrong_kind(&index.name, ObjectKind::Table)),
    }
    put(state, Object::Index(Arc::new(index)))
}

fn included(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    let positions = names.iter().map(|name| names::column(table, name)).collect::<Result<Vec<_>>>()?;
    match positions.iter().map(|position| table.columns[*position].ty).find(|ty| !ty.is_orderable()) {
        Some(ty) => Err(cottle_types::Error::unsupported(format!("INCLUDE of a column of type {ty}"))),
        None => Ok(positions),
    }
}

pub(super) fn check_primary(relation: &Relation, index: &Index) -> Result<()> {
    if index.is_primary() && relation.indexes.iter().any(|other| other.is_primary()) {
        bail!(INVALID_TABLE_DEFINITION, "multiple primary keys for table \"{}\" are not allowed", relation.table.name);
    }
    Ok(())
}

/// The index that USING INDEX names, if a constraint could have made it.
fn adopted(state: &SessionState, table: Oid, name: &str) -> Result<Index> {
    super::locks::lock_indexes(state, table)?;
    let index = alter_table::own_index(state, table, name)?;
    if index.constraint.is_some() {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "index \"{name}\" is already associated with a constraint");
    }
    if !index.unique
        || index.expressions().next().is_some()
        || index
            .keys
            .iter()
            .any(|key| key.descending || key.nulls_first || key.operator_class.is_some() || key.collation.is_some())
    {
        bail!(WRONG_OBJECT_TYPE, "\"{name}\" is not a unique index on plain columns in their default order");
    }
    Ok(Index::clone(&index))
}

/// Adds a PRIMARY KEY or UNIQUE constraint to a table that is locked.
pub(super) fn add_constraint(
    state: &SessionState,
    oid: Oid,
    name: Option<&str>,
    key: &UniqueKey,
    deferral: Deferral,
) -> Result<()> {
    let relation = table::current(state, oid)?;
    let table = &relation.table;
    let mut index = match &key.index {
        Some(name) => adopted(state, oid, name)?,
        None => {
            ownership::check_may_create_in(state, table.schema)?;
            let mut index = Index {
                nulls_not_distinct: key.nulls_not_distinct,
                included: included(table, &key.included)?,
                ..blank(state, table)?
            };
            for name in &key.columns {
                state.catalog().check_class(
                    IndexMethod::BTREE,
                    table.columns[key_column(table, name)?].ty,
                    None,
                    true,
                )?;
            }
            index.keys = names::distinct_columns(table, &key.columns)?
                .into_iter()
                .map(|position| IndexKey::ascending(KeySource::Column(position)))
                .collect();
            Index { options: parameters::new(ObjectKind::Index, &key.parameters)?, ..index }
        }
    };
    index.constraint = Some(IndexConstraint { oid: new_oid(state)?, primary: key.primary, deferral, comment: None });
    index.unique = deferral == Deferral::NotDeferrable;
    check_primary(&relation, &index).and_then(|()| check_size(&index))?;
    match name.filter(|name| *name != index.name) {
        Some(name) => index.name = names::claim(state, table.schema, name, false).map(|_| name.into())?,
        None if key.index.is_none() => index.name = default_name(state, table, &index)?,
        None => {}
    }
    constraint::check_free(state, oid, &index.name)?;
    let required: Vec<usize> = index.keys.iter().filter_map(IndexKey::column).filter(|_| key.primary).collect();
    if key.index.is_some() {
        put(state, Object::Index(Arc::new(index)))?
    } else {
        build(state, table, index)?
    }
    required.into_iter().try_for_each(|position| constraint::set_not_null(state, oid, position, None, true))
}

/// The plan that gives an index's entries, and the index with a note of the keys that a collator makes.
pub(super) fn compile(state: &SessionState, table: &Arc<Table>, index: Index) -> Result<(Arc<Index>, Arc<Compiled>)> {
    let mut index = Arc::new(index);
    let compile = || state.compile_once(|resolver, options| compile_index_build(table, &index, resolver, options));
    let compiled = state.on_behalf_of(table.owner, compile)?;
    let plan = compiled.plan();
    for (key, column) in Arc::make_mut(&mut index).keys.iter_mut().zip(&plan.root.output) {
        let ty = plan.column_type(*column);
        // A range of text has its collation within it.
        let ranges = state.catalog().range_family(ty.element().unwrap_or(ty));
        let collation =
            ranges.map_or(ty.collation, |family| family.collation.unwrap_or(state.backend.database.collation));
        key.collator_version = collation.reorders().then(|| COLLATOR_VERSION.into());
    }
    Ok((index, compiled))
}

/// Gives the index a new tree, filled from the table, whose writers are locked out.
pub(super) fn build(state: &SessionState, table: &Arc<Table>, index: Index) -> Result<()> {
    let tree = state.transaction().create_tree(table.is_temporary()).sql()?;
    let (index, compiled) = compile(state, table, Index { tree, unfinished: false, ..index })?;
    if table::is_untouched(state, table) {
        return put(state, Object::Index(index));
    }
    let tree = state.transaction().tree(index.tree).sql()?;
    tree.begins_now(state.transaction());
    if let Some(heap) = table.heap() {
        state.sql_transaction().adopt_index(&tree, &state.transaction().heap(heap).sql()?).sql()?;
    }
    // Whatever the transaction's own level, the index must hold every row that is committed now.
    let snapshot = state.transaction().snapshot(Reading::Statement);
    let mut context = state.context(&snapshot, &[], state);
    context.work_mem = state.effective().maintenance_work_mem;
    state.on_behalf_of(table.owner, || cottle_executor::build_index(&compiled.program, table, &index, &context))?;
    put(state, Object::Index(index))
}

pub(super) fn rebuild(state: &SessionState, table: &Arc<Table>, index: &Index) -> Result<()> {
    state.transaction().drop_tree(index.tree).sql()?;
    build(state, table, index.clone())
}

/// The index or table that REINDEX names, if the current role may maintain it.
fn maintained(state: &SessionState, kind: ObjectKind, name: &Name) -> Result<Object> {
    let object = names::find(state, name)?.ok_or_else(|| names::no_such_relation(name))?;
    let found = names::kind_of(&object);
    if found != kind && (kind, found) != (ObjectKind::Table, ObjectKind::MaterializedView) {
        return Err(names::wrong_kind(&name.name, kind));
    }
    if !state.has_privileges_of(predefined::MAINTAIN) {
        state.check_maintain(object.table().unwrap_or(object.oid()))?;
    }
    Ok(object)
}

/// The indexes that REINDEX means.
fn chosen_indexes(state: &SessionState, Reindex { kind, name }: &Reindex) -> Result<Vec<Object>> {
    let maintains_all = state.has_privileges_of(predefined::MAINTAIN);
    let schema = match (kind, name) {
        (ObjectKind::Database, name) if name.as_ref().is_none_or(|name| name.name == state.backend.database_name) => {
            if !maintains_all {
                state.owned_database(&state.backend.database_name)?;
            }
            None
        }
        (ObjectKind::Database, _) | (_, None) => {
            bail!(FEATURE_NOT_SUPPORTED, "can only reindex the currently open database")
        }
        (ObjectKind::Schema, Some(name)) => {
            let found = state.with_resolver(|resolver, _| resolver.object(resolver.schema(&name.name)?).cloned());
            let schema = found.ok_or_else(|| names::no_such_schema(&name.name))?;
            if !maintains_all {
                state.check_owner(&schema)?;
            }
            Some(schema.oid())
        }
        (_, Some(name)) => {
            let lock = |object: &Object| super::lock_for_change(state, object);
            let found = state.lock_found(|| maintained(state, *kind, name), Object::oid, lock)?;
            let Object::Table(table) = found else { return Ok(vec![found]) };
            return Ok(table::current(state, table.oid)?.all_indexes().cloned().map(Object::Index).collect());
        }
    };
    let is_chosen =
        |object: &&Object| matches!(object, Object::Index(index) if schema.is_none_or(|oid| oid == index.schema));
    Ok(state.catalog().objects().filter(is_chosen).cloned().collect())
}

/// It keeps readers off the table. In PostgreSQL it locks only the index against them, but they lock every index.
fn reindex(state: &SessionState, reindex: &Reindex) -> Result<()> {
    let has_many_tables = matches!(reindex.kind, ObjectKind::Schema | ObjectKind::Database);
    let commits_each = has_many_tables && !state.is_in_block();
    for object in chosen_indexes(state, reindex)? {
        super::lock_for_change(state, &object)?;
        if let Some(Object::Index(index)) = state.catalog().object(object.oid()) {
            check_not_in_use(state, index.table, &index.name)?;
            rebuild(state, &table::current(state, index.table)?.table, index)?;
        }
        if commits_each {
            state.start_anew(true, true)?;
        }
    }
    Ok(())
}

/// Fails if the statement asks for what its method cannot do.
fn check_capabilities(create: &CreateIndex) -> Result<()> {
    let method = create.method;
    let has_order = create.elements.iter().any(|element| element.descending || element.nulls_first);
    let wishes = [
        (create.unique && !method.is_ordered(), "unique indexes"),
        (!create.included.is_empty() && !method.is_ordered(), "included columns"),
        (create.elements.len() > 1 && !method.takes_several_keys, "multicolumn indexes"),
        (has_order && !method.is_ordered(), "ASC/DESC or NULLS FIRST/LAST options"),
    ];
    match wishes.into_iter().find(|(is_refused, _)| *is_refused) {
        Some((_, what)) => bail!(FEATURE_NOT_SUPPORTED, "access method \"{}\" does not support {what}", method.name),
        None => Ok(()),
    }
}

impl DataDefinition for CreateIndex {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE INDEX".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}

impl DataDefinition for Reindex {
    fn tag(&self) -> Cow<'static, str> {
        "REINDEX".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        reindex(state, self)
    }
}

/// A class is known by its name alone, so a schema before it only has to be the right one.
fn check_class_schema(state: &SessionState, method: &'static IndexMethod, written: &Name) -> Result<()> {
    let catalog = state.catalog();
    let own = catalog.object(catalog.operator_class(method, &written.name)?.schema).map(Object::name);
    if written.schema.as_deref().is_some_and(|schema| Some(schema) != own) {
        bail!(UNDEFINED_OBJECT, "operator class \"{written}\" does not exist for access method \"{}\"", method.name);
    }
    Ok(())
}
