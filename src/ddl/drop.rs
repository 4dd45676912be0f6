//! DROP, with RESTRICT and CASCADE: finds all that goes with what is named, and then removes it.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{
    Catalog, Change, Dependence, Generation, Object, Part, StorageResult, Strength, TableColumn, TableKind, TypeShape,
};
use cottle_parser::command::{Drop, ObjectKind};
use cottle_types::{Environment, Error, Notice, Oid, Result, bail, error};
use hashbrown::HashSet;

use super::{check_not_in_use, concurrent_drop, names, put, rewrite, skip_or_fail};
use crate::statement::{DataDefinition, SessionState};

/// An object, or a part of one.
pub(super) type Item = (Oid, Part);

/// How many dependents a message lists.
const LISTED: usize = 100;

pub(super) fn drop(state: &SessionState, Drop { kind, names, if_exists, cascade, concurrently }: &Drop) -> Result<()> {
    if *concurrently {
        state.require_no_block("DROP INDEX CONCURRENTLY")?;
        if names.len() > 1 || *cascade {
            return Err(Error::unsupported("DROP INDEX CONCURRENTLY with CASCADE or several indexes"));
        }
    }
    let lock = |object: &Object| {
        if let Object::Index(index) = object
            && *concurrently
        {
            concurrent_drop::lock_without_queueing(state, index.table)?;
        }
        super::lock_for_change(state, object)
    };
    let mut items = Vec::new();
    for name in names {
        match names::locate(state, *kind, name, names::Purpose::Drop, lock) {
            Ok(object) => items.push(check_alone(state, &object).map(|()| (object.oid(), Part::Whole))?),
            Err(error) => skip_or_fail(state, *if_exists && names::is_missing(&error), error)?,
        }
    }
    remove(state, &items, *cascade)
}

/// Fails for an object that is a part of something else.
fn check_alone(state: &SessionState, object: &Object) -> Result<()> {
    let is_inseparable =
        |dependence: &Dependence| matches!(dependence.strength, Strength::Internal | Strength::Extension);
    let whole = match (object, object.dependences().into_iter().find(is_inseparable)) {
        (Object::Index(index), _) if index.constraint.is_some() => format!("constraint {}", index.name),
        (_, Some(Dependence { on, .. })) => {
            describe(&state.catalog(), (on.object, on.column.map_or(Part::Whole, Part::Column)))
        }
        _ => return Ok(()),
    };
    let own = describe(&state.catalog(), (object.oid(), Part::Whole));
    Err(error!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {own} because {whole} requires it")
        .with_hint(format!("You can drop {whole} instead.")))
}

pub(super) fn describe(catalog: &Catalog, (oid, part): Item) -> String {
    let Some(object) = catalog.object(oid) else { return format!("object {oid}") };
    let whole = format!("{} {}", names::kind_of(object).word(), object.name());
    let column = |position: usize| object.columns().map_or("", |columns| &columns[position].name);
    match (part, object.table().filter(|_| !matches!(object, Object::Index(_)))) {
        (Part::Column(position), _) => format!("column {} of {whole}", column(position)),
        (Part::Default(position), _) => format!("default value for column {} of {whole}", column(position)),
        (Part::Check(_), _) => format!("a check constraint on {whole}"),
        (_, Some(table)) => format!("{whole} on {}", describe(catalog, (table, Part::Whole))),
        _ => whole,
    }
}

/// What has to go if this part of an object loses something that it needs.
fn casualty(user: &Object, part: Part) -> Item {
    let is_generated =
        |position: usize| user.columns().is_some_and(|columns| columns[position].generation == Generation::Stored);
    (
        user.oid(),
        match part {
            Part::Query => Part::Whole,
            Part::Column(_) if matches!(user, Object::Table(view) if view.query().is_some()) => Part::Whole,
            Part::Default(position) if is_generated(position) => Part::Column(position),
            part => part,
        },
    )
}

/// What depends directly on an item, each with whether it goes without a word.
fn dependents(catalog: &Catalog, (oid, part): Item) -> Vec<(Item, bool)> {
    let Some(object) = catalog.object(oid) else { return Vec::new() };
    let is_affected = |user: &Object, dependence: &Dependence| match part {
        Part::Whole => user.oid() != oid,
        Part::Column(position) => dependence.on == (oid, position).into(),
        _ => false,
    };
    let found = catalog.dependents(object).into_iter().filter(|(user, dependence)| is_affected(user, dependence));
    let users =
        found.map(|(user, dependence)| (casualty(user, dependence.part), dependence.strength != Strength::Normal));
    users.chain(type_needing(object).filter(|_| part == Part::Whole).map(|ty| ((ty, Part::Whole), false))).collect()
}

/// The type that cannot do without an object that came with it, as a range type's multirange type and constructors did.
fn type_needing(object: &Object) -> Option<Oid> {
    let own = matches!(object, Object::Type(_) | Object::Routine(_)).then(|| object.dependences())?;
    own.into_iter().find(|dependence| dependence.strength == Strength::Internal).map(|dependence| dependence.on.object)
}

/// The items with all that depends on them, or with `quietly` just what goes without a word. All of it gets locked.
fn closure(state: &SessionState, items: &[Item], quietly: bool) -> Result<Vec<Item>> {
    let mut known = HashSet::new();
    let mut found: Vec<Item> = items.iter().copied().filter(|item| known.insert(*item)).collect();
    let mut next = 0;
    while let Some(&item) = found.get(next) {
        state.check_interrupt()?;
        if let Some(object) = state.catalog().object(item.0) {
            super::lock_for_change(state, object)?;
        }
        let following = dependents(&state.catalog(), item).into_iter().filter(|(_, is_quiet)| *is_quiet || !quietly);
        found.extend(following.map(|(item, _)| item).filter(|item| known.insert(*item)));
        next += 1;
    }
    Ok(found)
}

/// Whether something else in `all` takes the item along.
fn is_covered(all: &HashSet<Item>, (oid, part): Item) -> bool {
    (part != Part::Whole && all.contains(&(oid, Part::Whole)))
        || matches!(part, Part::Default(position) if all.contains(&(oid, Part::Column(position))))
}

pub(crate) fn remove_objects(state: &SessionState, objects: impl Iterator<Item = Oid>, cascade: bool) -> Result<()> {
    remove(state, &objects.map(|oid| (oid, Part::Whole)).collect::<Vec<_>>(), cascade)
}

/// Drops items, which may depend on one another.
pub(super) fn remove(state: &SessionState, items: &[Item], cascade: bool) -> Result<()> {
    let quiet: HashSet<Item> = closure(state, items, true)?.into_iter().collect();
    let mut doomed = closure(state, items, false)?;
    let (all, catalog) = (doomed.iter().copied().collect::<HashSet<Item>>(), state.catalog());
    doomed.retain(|item| !is_covered(&all, *item));
    let is_owned =
        |oid: Oid| catalog.object(oid).and_then(Object::table).is_some_and(|table| all.contains(&(table, Part::Whole)));
    let others: Vec<Item> = doomed.iter().copied().filter(|item| !quiet.contains(item) && !is_owned(item.0)).collect();
    let listed = |line: &dyn Fn(String) -> String| {
        others.iter().take(LISTED).map(|item| line(describe(&catalog, *item))).collect::<Vec<_>>().join("\n")
    };
    match others.len() {
        0 => {}
        _ if !cascade => {
            let what = describe(&catalog, items[0]);
            return Err(error!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {what} because other objects depend on it")
                .with_detail(listed(&|other| format!("{other} depends on {what}")))
                .with_hint("Use DROP ... CASCADE to drop the dependent objects too."));
        }
        count => {
            let lines = listed(&|other| format!("drop cascades to {other}"));
            let mut notice =
                Notice::new(if count == 1 { lines.clone() } else { format!("drop cascades to {count} other objects") });
            notice.report.detail = (count > 1).then_some(lines);
            state.notice(notice);
        }
    }
    // Whole objects go first, so that what is left of a table makes sense when one of its columns goes.
    doomed.sort_by_key(|(_, part)| match part {
        Part::Whole => 0,
        Part::Column(_) => 2,
        _ => 1,
    });
    doomed.into_iter().try_for_each(|item| remove_one(state, item))
}

fn remove_one(state: &SessionState, (oid, part): Item) -> Result<()> {
    let Some(mut object) = state.catalog().object(oid).cloned() else { return Ok(()) };
    if !matches!(object, Object::ForeignKey(_) | Object::Trigger(_)) {
        check_not_in_use(state, object.table().unwrap_or(oid), object.name())?;
    }
    match (part, &mut object) {
        (Part::Whole | Part::Query, _) => {
            state.change(Change::Remove(oid));
            return release_segments(state, &object);
        }
        (Part::Column(position), _) => return remove_column(state, object, position),
        (Part::Default(position), Object::Table(table)) => Arc::make_mut(table).columns[position].default = None,
        (Part::Check(check), Object::Table(table)) => Arc::make_mut(table).checks.retain(|other| other.oid != check),
        (Part::Check(check), Object::Type(ty)) => {
            if let TypeShape::Domain(domain) = &mut Arc::make_mut(ty).shape {
                domain.checks.retain(|other| other.oid != check)
            }
        }
        _ => bail!(INTERNAL_ERROR, "object {oid} has no such part"),
    }
    put(state, object)
}

/// The field keeps its place in records. Its type may be dropped later, so only the layout stays meaningful.
fn remove_column(state: &SessionState, mut object: Object, position: usize) -> Result<()> {
    let Some(columns) = object.columns_mut() else { return Ok(()) };
    let index = columns[..position].iter().filter(|column| !column.dropped).count();
    let name = format!("........pg.dropped.{}........", position + 1);
    columns[position] = TableColumn { dropped: true, ..TableColumn::new(name, columns[position].ty) };
    put(state, object.clone())?;
    rewrite::reshape_holders(state, &object, rewrite::Reshaping::Remove(index))
}

pub(super) fn release_segments(state: &SessionState, object: &Object) -> Result<()> {
    let transaction = state.transaction();
    match object {
        Object::Table(table)
            if let TableKind::Stored { heap, system: false, .. } | TableKind::Materialized { heap, .. } =
                table.kind =>
        {
            transaction.drop_heap(heap).sql()
        }
        Object::Sequence(sequence) => transaction.drop_heap(sequence.heap).sql(),
        Object::Index(index) => transaction.drop_tree(index.tree).sql(),
        Object::Schema(_)
        | Object::Table(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => Ok(()),
    }
}

impl DataDefinition for Drop {
    fn tag(&self) -> Cow<'static, str> {
        format!("DROP {}", self.kind.word().to_uppercase()).into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        if self.kind == ObjectKind::Database { super::database::drop(state, self) } else { drop(state, self) }
    }
}
