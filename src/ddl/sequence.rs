//! CREATE SEQUENCE and ALTER SEQUENCE.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{Object, PinnedConstant, Sequence, Sql, StorageResult, TableKind, TableLockMode};
use cottle_parser::command::{CreateSequence, ObjectKind, Persistence, SequenceOptions};
use cottle_types::{Oid, Result, Type, bail};

use super::{column, for_update, names, new_oid, ownership, put, put_new, table};
use crate::context::Counter;
use crate::statement::{DataDefinition, SessionState};

pub(super) fn owned_by(state: &SessionState, table: Oid) -> Vec<Arc<Sequence>> {
    let catalog = state.catalog();
    let dependents = catalog.object(table).map(|table| catalog.dependents(table)).unwrap_or_default();
    dependents
        .into_iter()
        .filter_map(|(user, _)| if let Object::Sequence(sequence) = user { Some(sequence.clone()) } else { None })
        .collect()
}

fn create(state: &SessionState, create: &CreateSequence) -> Result<()> {
    let schema = names::creation_schema(state, &create.name, create.persistence == Persistence::Temporary)?;
    if create.options.name.is_some() || create.options.logged.is_some() {
        bail!(SYNTAX_ERROR, "SEQUENCE NAME and LOGGED are options of identity columns only");
    }
    if !names::claim(state, schema, &create.name.name, create.if_not_exists)? {
        return Ok(());
    }
    let sequence = Sequence {
        unlogged: create.persistence == Persistence::Unlogged,
        ..blank(state, schema, create.name.name.clone(), Type::INT8)?
    };
    put_new(state, Object::Sequence(make(state, sequence, &create.options)?))
}

/// Makes a serial or identity column's own sequence, and gives the default that draws from it.
pub(super) fn make_for_column(
    state: &SessionState,
    table: Oid,
    position: usize,
    is_identity: bool,
    options: &SequenceOptions,
) -> Result<Sql> {
    let table = table::current(state, table)?.table.clone();
    let column = &table.columns[position];
    if options.ty.is_some() {
        bail!(SYNTAX_ERROR, "an identity column's sequence has the column's type");
    }
    let name = match &options.name {
        Some(name) => names::claim(state, table.schema, &name.name, false).map(|_| name.name.clone())?,
        None => names::choose(&table.name, &column.name, "seq", |name| names::is_free(state, table.schema, name))?,
    };
    let (owned_by, unlogged) = (Some((table.oid, position)), options.logged.map_or(table.unlogged, |logged| !logged));
    let sequence = make(
        state,
        Sequence { owned_by, is_identity, unlogged, ..blank(state, table.schema, name, column.ty)? },
        options,
    )?;
    let (oid, mut object) = (sequence.oid, Object::Sequence(sequence));
    ownership::adopt(state, &mut object)?;
    object.owner_mut().into_iter().for_each(|owner| *owner = table.owner);
    put(state, object)?;
    let constants = vec![PinnedConstant { ty: Type::REGCLASS, text: oid.to_string(), value: oid.into(), typmod: None }];
    Ok(Sql { constants, uses: vec![oid.into()], ..Sql::plain(format!("nextval('{oid}'::regclass)")) })
}

/// The options that make another sequence like this one.
pub(super) fn options_of(sequence: &Sequence) -> SequenceOptions {
    let Sequence { increment, minimum, maximum, start, cache, cycle, .. } = *sequence;
    SequenceOptions {
        increment: Some(increment),
        minimum: Some(Some(minimum)),
        maximum: Some(Some(maximum)),
        start: Some(start),
        cache: Some(cache),
        cycle: Some(cycle),
        ..SequenceOptions::default()
    }
}

fn blank(state: &SessionState, schema: Oid, name: String, ty: Type) -> Result<Sequence> {
    Ok(Sequence {
        oid: new_oid(state)?,
        schema,
        name,
        ty,
        heap: Default::default(),
        start: 1,
        increment: 1,
        minimum: 1,
        maximum: 1,
        cache: 1,
        cycle: false,
        owned_by: None,
        is_identity: false,
        unlogged: false,
        owner: state.current_role(),
        acl: None,
        comment: None,
    })
}

fn make(state: &SessionState, blank: Sequence, options: &SequenceOptions) -> Result<Arc<Sequence>> {
    let defaults = SequenceOptions {
        minimum: options.minimum.or(Some(None)),
        maximum: options.maximum.or(Some(None)),
        ..options.clone()
    };
    let mut sequence = configure(state, blank, &defaults)?;
    sequence.start = options.start.unwrap_or(if sequence.increment > 0 { sequence.minimum } else { sequence.maximum });
    let counter = Counter { last: options.restart.flatten().unwrap_or(sequence.start), called: false };
    store(state, sequence, counter)
}

/// Locks a sequence that is to be changed, and gives it as it then is.
pub(super) fn lock(state: &SessionState, oid: Oid, mode: TableLockMode) -> Result<Arc<Sequence>> {
    state.lock_table(oid, mode)?;
    match for_update(state, oid)? {
        Object::Sequence(sequence) => Ok(sequence),
        other => Err(names::wrong_kind(other.name(), ObjectKind::Sequence)),
    }
}

pub(super) fn set_logged(state: &SessionState, sequence: &Sequence, logged: bool) -> Result<()> {
    let sequence = lock(state, sequence.oid, TableLockMode::AccessExclusive)?;
    put(state, Object::Sequence(Arc::new(Sequence { unlogged: !logged, ..Sequence::clone(&sequence) })))
}

/// The sequence is locked. It gets a new heap, so that the change can roll back although `nextval` cannot.
pub(super) fn alter(state: &SessionState, old: &Sequence, options: &SequenceOptions) -> Result<()> {
    let sequence = configure(state, old.clone(), options)?;
    let counter = match options.restart {
        Some(value) => Counter { last: value.unwrap_or(sequence.start), called: false },
        None => Counter::read(state.transaction(), old)?,
    };
    state.transaction().drop_heap(old.heap).sql()?;
    put(state, Object::Sequence(store(state, sequence, counter)?))
}

fn range_of(ty: Type) -> Result<(i64, i64)> {
    Ok(match ty {
        Type::INT2 => (i16::MIN.into(), i16::MAX.into()),
        Type::INT4 => (i32::MIN.into(), i32::MAX.into()),
        Type::INT8 => (i64::MIN, i64::MAX),
        _ => bail!(INVALID_PARAMETER_VALUE, "sequence type must be smallint, integer, or bigint"),
    })
}

fn configure(state: &SessionState, mut sequence: Sequence, options: &SequenceOptions) -> Result<Sequence> {
    let old_range = range_of(sequence.ty)?;
    if let Some(ty) = &options.ty {
        sequence.ty = column::usable_type(state, ty)?.0;
    }
    let (least, most) = range_of(sequence.ty)?;
    sequence.increment = options.increment.unwrap_or(sequence.increment);
    sequence.cache = options.cache.unwrap_or(sequence.cache);
    sequence.cycle = options.cycle.unwrap_or(sequence.cycle);
    sequence.start = options.start.unwrap_or(sequence.start);
    let ascends = sequence.increment > 0;
    // A bound that was the old type's own follows the type.
    sequence.minimum = match options.minimum {
        Some(given) => given.unwrap_or(if ascends { 1 } else { least }),
        None if sequence.minimum == old_range.0 => least,
        None => sequence.minimum,
    };
    sequence.maximum = match options.maximum {
        Some(given) => given.unwrap_or(if ascends { most } else { -1 }),
        None if sequence.maximum == old_range.1 => most,
        None => sequence.maximum,
    };
    let Sequence { minimum, maximum, .. } = sequence;
    if sequence.increment == 0 || options.cache.is_some_and(|cache| cache < 1) {
        bail!(INVALID_PARAMETER_VALUE, "INCREMENT must not be zero, and CACHE must be greater than zero");
    }
    if minimum < least || maximum > most || minimum >= maximum {
        bail!(
            INVALID_PARAMETER_VALUE,
            "MINVALUE ({minimum}) and MAXVALUE ({maximum}) are no range of type {}",
            sequence.ty
        );
    }
    if let Some(owner) = &options.owner {
        if sequence.is_identity {
            bail!(FEATURE_NOT_SUPPORTED, "cannot change ownership of identity sequence");
        }
        sequence.owned_by = None;
        if let Some((table, name)) = owner {
            let table = names::lock_table(state, table, TableLockMode::AccessShare)?;
            if !matches!(table.kind, TableKind::Stored { .. } | TableKind::View { .. } | TableKind::Virtual) {
                return Err(names::wrong_kind(&table.name, ObjectKind::Table));
            }
            if table.owner != sequence.owner {
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "sequence must have same owner as table it is linked to");
            }
            if table.schema != sequence.schema {
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "sequence must be in same schema as table it is linked to");
            }
            sequence.owned_by = Some((table.oid, names::column(&table, name)?));
        }
    }
    Ok(sequence)
}

fn store(state: &SessionState, mut sequence: Sequence, counter: Counter) -> Result<Arc<Sequence>> {
    let range = sequence.minimum..=sequence.maximum;
    if let Some(value) = [sequence.start, counter.last].into_iter().find(|value| !range.contains(value)) {
        bail!(
            INVALID_PARAMETER_VALUE,
            "START or RESTART value ({value}) is outside the range {} to {}",
            range.start(),
            range.end()
        );
    }
    let is_temporary = crate::transaction::is_temporary_schema(&state.catalog(), sequence.schema);
    sequence.heap = state.transaction().create_heap(is_temporary).sql()?;
    counter.create(state.transaction(), &sequence)?;
    Ok(Arc::new(sequence))
}

impl DataDefinition for CreateSequence {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE SEQUENCE".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
