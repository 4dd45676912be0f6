//! ALTER COLUMN.

use std::sync::Arc;

use cottle_catalog::{Generation, Index, Object, Part, Sequence, Table, TableColumn};
use cottle_parser::command::{AlterAction, ColumnChange, SequenceOptions};
use cottle_parser::syntax::{Expr, ExprKind};
use cottle_types::{Error, Oid, Result, SqlState, bail, error};

use super::{
    amend, column, constraint, drop, foreign_key, index, kept_bytes, names, put, rewrite, sequence, skip_or_fail,
};
use crate::statement::SessionState;

pub(super) fn apply(state: &SessionState, table: &Arc<Table>, position: usize, change: &ColumnChange) -> Result<()> {
    let (oid, column) = (table.oid, &table.columns[position]);
    let fault = |state: SqlState, problem: &str| {
        Error::new(state, format!("column \"{}\" of relation \"{}\" {problem}", column.name, table.name))
    };
    let unready = |problem: &str| fault(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, problem);
    let (is_identity, is_generated) = (column.generation.is_identity(), column.generation == Generation::Stored);
    match change {
        ColumnChange::Hint | ColumnChange::PlannerHint | ColumnChange::Rename(_) => Ok(()),
        ColumnChange::Default(_) if is_identity || is_generated => {
            Err(fault(SqlState::SYNTAX_ERROR, "is an identity or generated column"))
        }
        ColumnChange::Default(Some(default)) => column::set_default(state, oid, position, default),
        ColumnChange::Default(None) => forget_value(state, oid, position),
        ColumnChange::NotNull(true) => constraint::set_not_null(state, oid, position, None, true),
        ColumnChange::NotNull(false) => constraint::drop_not_null(state, oid, position),
        ColumnChange::Type { .. } => Err(Error::internal("a statement's columns change their types together")),
        ColumnChange::AddIdentity { .. } if !column.not_null => {
            Err(unready("must be declared NOT NULL before identity can be added"))
        }
        ColumnChange::AddIdentity { .. } if column.default.is_some() => {
            Err(unready("already has a default value or an identity"))
        }
        ColumnChange::AddIdentity { always, options } => column::make_identity(state, oid, position, *always, options),
        ColumnChange::SetIdentity { .. } if !is_identity => Err(unready("is not an identity column")),
        ColumnChange::SetIdentity { always, options } => {
            sequence::alter(state, &*identity_sequence(state, oid, position)?, options)?;
            let Some(always) = always else { return Ok(()) };
            let mut table = Table::clone(table);
            table.columns[position].generation = column::identity(*always);
            put(state, Object::Table(Arc::new(table)))
        }
        ColumnChange::DropIdentity { if_exists } if !is_identity => {
            skip_or_fail(state, *if_exists, unready("is not an identity column"))
        }
        ColumnChange::DropIdentity { .. } => {
            let counter = identity_sequence(state, oid, position)?;
            forget_value(state, oid, position)?;
            drop::remove(state, &[(counter.oid, Part::Whole)], false)
        }
        ColumnChange::DropExpression { if_exists } if !is_generated => {
            skip_or_fail(state, *if_exists, unready("is not a generated column"))
        }
        ColumnChange::DropExpression { .. } => forget_value(state, oid, position),
        ColumnChange::SetExpression(_) if !is_generated => Err(unready("is not a generated column")),
        ColumnChange::SetExpression(expression) => {
            column::set_default(state, oid, position, expression)?;
            rewrite::recompute(state, oid, position)?;
            foreign_key::recheck(state, oid, position)
        }
    }
}

fn forget_value(state: &SessionState, table: Oid, position: usize) -> Result<()> {
    amend(state, table, |table| {
        let column = &mut table.columns[position];
        (column.default, column.generation, column.is_virtual) = (None, Generation::None, false);
        Ok(())
    })
}

fn identity_sequence(state: &SessionState, table: Oid, position: usize) -> Result<Arc<Sequence>> {
    let found = sequence::owned_by(state, table)
        .into_iter()
        .find(|owned| owned.is_identity && owned.owned_by == Some((table, position)));
    let found = found.ok_or_else(|| Error::internal("an identity column has no sequence"))?;
    sequence::lock(state, found.oid, cottle_catalog::TableLockMode::ShareRowExclusive)
}

/// Fails if something is bound to the column's type that cannot follow a change.
pub(super) fn check_type_is_free(state: &SessionState, object: &Object, position: usize) -> Result<()> {
    let catalog = state.catalog();
    for (user, dependence) in catalog.dependents(object) {
        let follows = matches!(user, Object::Index(_) | Object::ForeignKey(_) | Object::Sequence(_))
            || matches!(dependence.part, Part::Check(_));
        if dependence.on == (object.oid(), position).into() && !follows {
            let error = error!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter the type of a column that a view, a trigger, a function or a generated column uses"
            );
            return Err(error
                .with_detail(format!("It is used by {}.", drop::describe(&catalog, (user.oid(), dependence.part)))));
        }
    }
    rewrite::check_no_holders(state, object)
}

/// Makes all of one statement's changes of type, in one rewrite at most. Every USING reads the row as it was before
/// the statement, when the table was `original`, so it may name a column that is converted or dropped beside it.
pub(super) fn set_types(state: &SessionState, original: &Arc<Table>, actions: &[&AlterAction]) -> Result<()> {
    let old = super::locks::lock_indexes(state, original.oid)?.table.clone();
    let (object, mut new) = (Object::Table(old.clone()), Table::clone(&old));
    let mut changed: Vec<(usize, Expr, TableColumn)> = Vec::new();
    for action in actions {
        let AlterAction::Column(name, change) = action else { continue };
        let ColumnChange::Type { ty, collation, using } = &**change else { continue };
        let position = names::column_of(&object, name)?;
        if changed.iter().any(|(at, ..)| *at == position) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot alter type of column \"{name}\" twice");
        }
        let (was, wanted) = (&old.columns[position], column::typed(state, name, ty, collation)?);
        column::check_type(&wanted)?;
        column::check_not_recursive(state, &object, wanted.ty)?;
        if using.is_some() && was.generation == Generation::Stored {
            bail!(INVALID_COLUMN_DEFINITION, "cannot specify USING when altering type of generated column");
        }
        new.columns[position] = TableColumn {
            ty: wanted.ty,
            typmod: wanted.typmod,
            collation: wanted.collation,
            nominal_collation: None,
            ..was.clone()
        };
        let own = || ExprKind::Column(vec![name.clone()]).at(0);
        changed.push((position, using.as_ref().map_or_else(own, |using| using.syntax.clone()), wanted));
        if was.generation != Generation::Stored {
            check_conversion(state, original, position, &changed)?;
        }
        check_type_is_free(state, &object, position)?;
        if was.generation.is_identity() {
            let options = SequenceOptions { ty: Some(ty.clone()), ..SequenceOptions::default() };
            sequence::alter(state, &*identity_sequence(state, old.oid, position)?, &options)?;
        }
    }
    let positions: Vec<usize> = changed.iter().map(|(position, ..)| *position).collect();
    super::restate::expressions(state, &old, &mut new, &positions)?;
    super::restate::domains_around(state, &object, &positions, || retype_rows(state, original, &old, new, &changed))
}

/// Takes the table from the definition `old` to `new`, with as little work on its rows and indexes as will do.
fn retype_rows(
    state: &SessionState,
    original: &Arc<Table>,
    old: &Arc<Table>,
    new: Table,
    changed: &[(usize, Expr, TableColumn)],
) -> Result<()> {
    let (mut positions, mut converted, mut retyped) = (Vec::new(), Vec::new(), Vec::new());
    for (position, source, wanted) in changed {
        let keeps_bytes = kept_bytes::keeps_bytes(state, old, *position, source, wanted);
        positions.push(*position);
        converted.extend((!keeps_bytes).then_some(*position));
        let was = &old.columns[*position];
        retyped.extend((!keeps_bytes || (wanted.ty, wanted.collation) != (was.ty, was.collation)).then_some(*position));
    }
    if !retyped.is_empty() {
        rewrite::forget_statistics(state, old.oid);
    }
    let is_generated = |position: &usize| old.columns[*position].generation == Generation::Stored;
    let computed: Vec<usize> = converted.iter().copied().filter(is_generated).collect();
    if converted.iter().any(|position| !old.columns[*position].is_virtual) {
        let given = rewrite::given_positions(old, &computed);
        rewrite::convert(state, new, &given, &positions, rewrite::read_columns(state, original, &given, changed)?)?;
    } else {
        if computed.is_empty() {
            put(state, Object::Table(Arc::new(new)))?;
            rebuild_affected_indexes(state, old, &retyped)?;
        } else {
            rewrite::copy(state, old, new, &rewrite::Differences { computed: &computed, ..Default::default() })?;
        }
        let new = super::table::current(state, old.oid)?.table.clone();
        rewrite::checks_on(&new, &retyped).iter().try_for_each(|check| constraint::verify_check(state, &new, check))?;
    }
    retyped.iter().try_for_each(|position| foreign_key::recheck(state, old.oid, *position))
}

/// The `retyped` columns keep their bytes, but those may now give other keys, or mean something else to an expression.
fn rebuild_affected_indexes(state: &SessionState, old: &Table, retyped: &[usize]) -> Result<()> {
    let relation = super::table::current(state, old.oid)?;
    let is_affected = |index: &Index, position: usize| {
        let (was, now) = (&old.columns[position], &relation.table.columns[position]);
        let collation = |column: &TableColumn| column.collation.or(state.catalog().collation_of_type(column.ty));
        let keeps_keys = kept_bytes::keeps_keys(was.ty, now.ty) && collation(was) == collation(now);
        let is_stored =
            index.keys.iter().any(|key| key.column() == Some(position)) || index.included.contains(&position);
        let is_read = index.expressions().any(|sql| sql.uses.contains(&(old.oid, position).into()));
        is_read || (is_stored && !keeps_keys)
    };
    let mut affected =
        relation.all_indexes().filter(|index| retyped.iter().any(|position| is_affected(index, *position)));
    affected.try_for_each(|found| index::rebuild(state, &relation.table, found))
}

fn check_conversion(
    state: &SessionState,
    table: &Arc<Table>,
    position: usize,
    changed: &[(usize, Expr, TableColumn)],
) -> Result<()> {
    match rewrite::read_columns(state, table, &[position], changed) {
        Err(error) if error.state == SqlState::DATATYPE_MISMATCH => {
            let name = &table.columns[position].name;
            Err(error!(DATATYPE_MISMATCH, "column \"{name}\" cannot be cast automatically to its new type")
                .with_hint("Add a USING clause with an explicit cast."))
        }
        outcome => outcome.map(drop),
    }
}
