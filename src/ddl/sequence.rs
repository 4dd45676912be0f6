//! CREATE SEQUENCE and ALTER SEQUENCE.

use std::sync::Arc;

use cottle_catalog::{Catalog, Object, Sequence, StorageResult, TableLockMode};
use cottle_parser::command::{CreateSequence, SequenceOptions};
use cottle_types::{Oid, Result, Type, bail};

use super::{column, names, put};
use crate::session::State;
use crate::system::Counter;

/// The default of a serial or identity column. It names the sequence by OID, and so survives a rename.
pub(super) fn default_text(sequence: Oid) -> cottle_catalog::Sql {
    cottle_catalog::Sql::plain(format!("pg_catalog.nextval('{sequence}'::pg_catalog.regclass)"))
}

pub(super) fn owned_by(catalog: &Catalog, table: Oid) -> impl Iterator<Item = &Arc<Sequence>> {
    catalog.objects().filter_map(move |object| match object {
        Object::Sequence(sequence) if sequence.owned_by.is_some_and(|(owner, _)| owner == table) => Some(sequence),
        _ => None,
    })
}

pub(super) fn create(state: &State, create: &CreateSequence) -> Result<()> {
    let schema = names::creation_schema(state, &create.name, create.temporary)?;
    if names::claim(state, schema, &create.name.name, create.if_not_exists)? {
        make(state, schema, create.name.name.clone(), Type::INT8, None, &create.options)?;
    }
    Ok(())
}

/// The name has been claimed.
pub(super) fn make(
    state: &State,
    schema: Oid,
    name: String,
    ty: Type,
    owner: Option<(Oid, usize)>,
    options: &SequenceOptions,
) -> Result<Oid> {
    let oid = state.cluster.store.new_oid()?;
    let blank = Sequence {
        oid,
        schema,
        name,
        ty,
        heap: Default::default(),
        start: 1,
        increment: 1,
        minimum: 1,
        maximum: 1,
        cycle: false,
        owned_by: owner,
        cache: 1,
        is_identity: false,
        unlogged: false,
        owner: cottle_catalog::BOOTSTRAP_ROLE,
        acl: None,
        comment: None,
    };
    let defaults = SequenceOptions {
        minimum: options.minimum.or(Some(None)),
        maximum: options.maximum.or(Some(None)),
        ..options.clone()
    };
    let mut sequence = configure(state, blank, &defaults)?;
    sequence.start = options.start.unwrap_or(if sequence.increment > 0 { sequence.minimum } else { sequence.maximum });
    let counter = Counter { last: options.restart.flatten().unwrap_or(sequence.start), called: false };
    store(state, sequence, counter).map(|()| oid)
}

/// The sequence is locked. It gets a new heap, so that the change can roll back although `nextval` cannot.
pub(super) fn alter(state: &State, old: &Sequence, options: &SequenceOptions) -> Result<()> {
    let sequence = configure(state, old.clone(), options)?;
    let counter = match options.restart {
        Some(value) => Counter { last: value.unwrap_or(sequence.start), called: false },
        None => Counter::read(state, old)?,
    };
    state.transaction().drop_heap(old.heap).sql()?;
    store(state, sequence, counter)
}

fn range_of(ty: Type) -> Result<(i64, i64)> {
    Ok(match ty {
        Type::INT2 => (i16::MIN.into(), i16::MAX.into()),
        Type::INT4 => (i32::MIN.into(), i32::MAX.into()),
        Type::INT8 => (i64::MIN, i64::MAX),
        _ => bail!(INVALID_PARAMETER_VALUE, "sequence type must be smallint, integer, or bigint"),
    })
}

fn configure(state: &State, mut sequence: Sequence, options: &SequenceOptions) -> Result<Sequence> {
    let old_range = range_of(sequence.ty)?;
    if let Some(ty) = &options.ty {
        sequence.ty = column::typed(state, "", ty)?.ty;
    }
    let (least, most) = range_of(sequence.ty)?;
    sequence.increment = options.increment.unwrap_or(sequence.increment);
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
        sequence.owned_by = None;
        if let Some((table, name)) = owner {
            let table = names::lock_stored(state, table, TableLockMode::AccessShare)?;
            if table.schema != sequence.schema {
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "sequence must be in same schema as table it is linked to");
            }
            sequence.owned_by = Some((table.oid, names::column(&table, name)?));
        }
    }
    Ok(sequence)
}

fn store(state: &State, mut sequence: Sequence, counter: Counter) -> Result<()> {
    let range = sequence.minimum..=sequence.maximum;
    if let Some(value) = [sequence.start, counter.last].into_iter().find(|value| !range.contains(value)) {
        bail!(
            INVALID_PARAMETER_VALUE,
            "START or RESTART value ({value}) is outside the range {} to {}",
            range.start(),
            range.end()
        );
    }
    let is_temporary = super::temporary::is_temporary_schema(&state.catalog(), sequence.schema);
    sequence.heap = state.transaction().create_heap(is_temporary).sql()?;
    counter.create(state, &sequence)?;
    put(state, Object::Sequence(Arc::new(sequence)));
    Ok(())
}
