//! CREATE TRIGGER. `crate::integrity` fires them.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{
    Firing, Generation, Object, Privileges, Sql, Table, TableKind, TableLockMode, Timing, Trigger, TriggerEvent,
};
use cottle_optimizer::{Variables, pin_query};
use cottle_parser::command::{CreateTrigger, Written};
use cottle_parser::syntax::Expr;
use cottle_types::{Error, Oid, Result, SqlState, Type, bail, error};

use super::{constraint, for_update, names, new_oid, ownership, put, table};
use crate::integrity;
use crate::statement::{DataDefinition, SessionState, without_position};

fn check_form(table: &Table, trigger: &Trigger, create: &CreateTrigger) -> Result<()> {
    use SqlState as S;
    use TriggerEvent::*;
    let (instead, has) = (trigger.timing == Timing::InsteadOf, |event| trigger.events.contains(&event));
    let (is_view, transitions) = (table.is_view(), !create.transitions.is_empty());
    let named = usize::from(trigger.old_table.is_some()) + usize::from(trigger.new_table.is_some());
    let faults = [
        (
            !is_view && !matches!(table.kind, TableKind::Stored { .. }),
            S::WRONG_OBJECT_TYPE,
            "this kind of relation cannot have triggers",
        ),
        (instead && !is_view, S::WRONG_OBJECT_TYPE, "tables cannot have INSTEAD OF triggers"),
        (
            is_view && !instead && trigger.for_each_row,
            S::WRONG_OBJECT_TYPE,
            "views cannot have row-level BEFORE or AFTER triggers",
        ),
        (is_view && has(Truncate), S::WRONG_OBJECT_TYPE, "views cannot have TRUNCATE triggers"),
        (
            has(Truncate) && trigger.for_each_row,
            S::FEATURE_NOT_SUPPORTED,
            "TRUNCATE FOR EACH ROW triggers are not supported",
        ),
        (instead && !trigger.for_each_row, S::FEATURE_NOT_SUPPORTED, "INSTEAD OF triggers must be FOR EACH ROW"),
        (
            instead && create.condition.is_some(),
            S::FEATURE_NOT_SUPPORTED,
            "INSTEAD OF triggers cannot have WHEN conditions",
        ),
        (
            instead && !create.columns.is_empty(),
            S::FEATURE_NOT_SUPPORTED,
            "INSTEAD OF triggers cannot have column lists",
        ),
        (transitions && is_view, S::WRONG_OBJECT_TYPE, "triggers on views cannot have transition tables"),
        (
            transitions && trigger.timing != Timing::After,
            S::INVALID_OBJECT_DEFINITION,
            "only an AFTER trigger can have transition tables",
        ),
        (
            transitions && (has(Truncate) || trigger.events.len() > 1 || !create.columns.is_empty()),
            S::FEATURE_NOT_SUPPORTED,
            "transition tables need one event, no columns and no TRUNCATE",
        ),
        (
            trigger.new_table.is_some() && has(Delete),
            S::INVALID_OBJECT_DEFINITION,
            "NEW TABLE is only for an INSERT or UPDATE trigger",
        ),
        (
            trigger.old_table.is_some() && has(Insert),
            S::INVALID_OBJECT_DEFINITION,
            "OLD TABLE is only for a DELETE or UPDATE trigger",
        ),
        (
            named < create.transitions.len(),
            S::INVALID_OBJECT_DEFINITION,
            "OLD TABLE or NEW TABLE is specified more than once",
        ),
        (
            transitions && trigger.old_table == trigger.new_table,
            S::INVALID_OBJECT_DEFINITION,
            "OLD TABLE and NEW TABLE cannot have the same name",
        ),
        (
            create.or_replace && create.constraint.is_some(),
            S::FEATURE_NOT_SUPPORTED,
            "CREATE OR REPLACE CONSTRAINT TRIGGER is not supported",
        ),
    ];
    faults
        .into_iter()
        .find(|(is_wrong, ..)| *is_wrong)
        .map_or(Ok(()), |(_, state, message)| Err(Error::new(state, message)))
}

fn pin_condition(state: &SessionState, table: &Table, trigger: &Trigger, condition: &Written<Expr>) -> Result<Sql> {
    let mut list = integrity::row_variables(table);
    for (variable, absent_in) in list.iter_mut().zip([TriggerEvent::Insert, TriggerEvent::Delete]) {
        if !trigger.for_each_row || trigger.events.contains(&absent_in) {
            variable.problem = Some(error!(
                INVALID_OBJECT_DEFINITION,
                "this trigger's WHEN condition cannot reference {} values",
                variable.path[0].to_uppercase()
            ));
        }
    }
    let text = integrity::condition_query(&condition.text);
    let (query, variables) = (cottle_parser::parse_query(&text)?, Variables { list: &list, ..Variables::default() });
    let pinned =
        state.resolve_names(|resolver, options| pin_query((&query, &condition.text), variables, resolver, options));
    let (plan, sql) = pinned.map_err(without_position)?;
    if plan.sole_row().is_none() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot use a subquery, an aggregate or a set in a trigger's WHEN condition");
    }
    let is_generated = |name: &String| {
        table.column_position(name).is_some_and(|position| table.columns[position].generation == Generation::Stored)
    };
    let reads_generated = |path: &Vec<String>| {
        path[0] == "new"
            && path.get(1).map_or_else(|| table.columns.iter().any(|it| is_generated(&it.name)), is_generated)
    };
    if trigger.timing == Timing::Before
        && cottle_parser::plpgsql::references(&condition.text).iter().any(reads_generated)
    {
        bail!(INVALID_OBJECT_DEFINITION, "BEFORE trigger's WHEN condition cannot reference NEW generated columns");
    }
    Ok(sql)
}

fn find_function(state: &SessionState, create: &CreateTrigger) -> Result<Oid> {
    let name = &create.function;
    let found = super::routine::named(state, name)?.into_iter().find(|routine| routine.inputs().next().is_none());
    match found {
        None if let Some(refusal) = cottle_optimizer::unbuilt_function(name) => Err(refusal),
        None => bail!(UNDEFINED_FUNCTION, "function {name}() does not exist"),
        Some(routine) if routine.result != Type::TRIGGER => {
            bail!(INVALID_OBJECT_DEFINITION, "function {name} must return type trigger")
        }
        Some(routine) => ownership::check_privilege(state, routine.oid, Privileges::EXECUTE, &[]).map(|()| routine.oid),
    }
}

fn create(state: &SessionState, create: &CreateTrigger) -> Result<()> {
    use TriggerEvent::*;
    let table = names::lock_checked(state, &create.table, TableLockMode::ShareRowExclusive, |table| {
        names::check_not_built_in(&Object::Table(table.clone()))?;
        ownership::check_privilege(state, table.oid, Privileges::TRIGGER, &[])
    })?;
    let transition =
        |is_new: bool| create.transitions.iter().find(|(which, _)| *which == is_new).map(|(_, name)| name.clone());
    let referenced = create
        .referenced
        .as_ref()
        .map(|name| names::lock_table(state, name, TableLockMode::AccessShare))
        .transpose()?;
    referenced.iter().try_for_each(|other| ownership::check_privilege(state, other.oid, Privileges::TRIGGER, &[]))?;
    let mut trigger = Trigger {
        oid: new_oid(state)?,
        name: create.name.clone(),
        table: table.oid,
        timing: [Timing::Before, Timing::InsteadOf]
            .into_iter()
            .find(|timing| timing.keyword() == create.timing)
            .unwrap_or(Timing::After),
        events: [Insert, Delete, Update, Truncate]
            .into_iter()
            .filter(|event| create.events.contains(&event.keyword()))
            .collect(),
        columns: Vec::new(),
        for_each_row: create.for_each_row,
        condition: None,
        function: Oid::INVALID,
        arguments: create.arguments.clone(),
        old_table: transition(false),
        new_table: transition(true),
        constraint: create.constraint.map(|_| new_oid(state)).transpose()?,
        referenced: referenced.map(|table| table.oid),
        deferral: constraint::deferral(create.constraint.unwrap_or_default()),
        firing: Firing::Origin,
        comment: None,
    };
    check_form(&table, &trigger, create)?;
    trigger.condition =
        create.condition.as_ref().map(|condition| pin_condition(state, &table, &trigger, condition)).transpose()?;
    (trigger.function, trigger.columns) =
        (find_function(state, create)?, names::distinct_columns(&table, &create.columns)?);
    match table::current(state, table.oid)?.triggers.iter().find(|other| other.name == trigger.name) {
        Some(old) if create.or_replace && old.constraint.is_none() => {
            trigger.oid = old.oid;
            trigger.comment = for_update(state, old.oid)?.comment().map(String::from);
        }
        Some(_) => {
            bail!(DUPLICATE_OBJECT, "trigger \"{}\" for relation \"{}\" already exists", trigger.name, table.name)
        }
        None if trigger.constraint.is_some() => constraint::check_free(state, table.oid, &trigger.name)?,
        None => {}
    }
    put(state, Object::Trigger(Arc::new(trigger)))
}

impl DataDefinition for CreateTrigger {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE TRIGGER".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
