//! What many events have in common: the constraint or the trigger that they are for.

use std::sync::Arc;

use cottle_catalog::{Deferral, ForeignKey, Index, ReferentialAction, Table, Trigger, TriggerEvent};
use cottle_executor::RowReader;
use cottle_types::{Error, Oid};

use super::SharedChanges;

/// Why an event is pending, and what its details hold.
#[derive(Clone)]
pub(crate) enum Origin {
    /// The details are the child's key.
    Referencing(Arc<ForeignKey>),
    /// The details are the parent's old key, and for an update then its new one.
    Referenced { key: Arc<ForeignKey>, is_update: bool },
    /// The details are the index's key, and the detail of the error.
    Duplicate { index: Arc<Index>, error: Error },
    /// The details are the old and the new record.
    Trigger(Due),
}

/// An AFTER trigger that is due, for any number of rows.
#[derive(Clone)]
pub(crate) struct Due {
    /// It runs as the role that set it off.
    pub role: Oid,
    pub trigger: Arc<Trigger>,
    pub table: Arc<Table>,
    /// For a row's trigger.
    pub reader: Option<Arc<RowReader>>,
    pub event: TriggerEvent,
    /// For a statement's trigger, or one with transition tables. The former has the count of endings at its time.
    pub changes: Option<(SharedChanges, u32)>,
}

/// Tells origins apart. The definitions go by their addresses, which stay theirs while an origin holds them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Identity {
    Referencing(usize),
    Referenced(usize, bool),
    Duplicate(usize),
    Trigger([usize; 6]),
}

impl Origin {
    /// The table that its events are about.
    pub fn table(&self) -> Oid {
        match self {
            Self::Referencing(key) => key.table,
            Self::Referenced { key, .. } => key.parent,
            Self::Duplicate { index, .. } => index.table,
            Self::Trigger(due) => due.trigger.table,
        }
    }

    /// Its constraint, if that can put its events off.
    pub fn constraint(&self) -> Option<(Oid, Deferral)> {
        match self {
            Self::Referencing(key) => Some((key.oid, key.deferral)),
            Self::Referenced { key, is_update } => {
                let action = if *is_update { key.on_update } else { key.on_delete };
                (action == ReferentialAction::NoAction).then_some((key.oid, key.deferral))
            }
            Self::Duplicate { index, .. } => index.constraint.as_ref().map(|it| (it.oid, it.deferral)),
            Self::Trigger(due) => due.trigger.constraint.map(|oid| (oid, due.trigger.deferral)),
        }
    }

    pub(super) fn identity(&self) -> Identity {
        match self {
            Self::Referencing(key) => Identity::Referencing(Arc::as_ptr(key).addr()),
            Self::Referenced { key, is_update } => Identity::Referenced(Arc::as_ptr(key).addr(), *is_update),
            Self::Duplicate { index, .. } => Identity::Duplicate(Arc::as_ptr(index).addr()),
            Self::Trigger(due) => Identity::Trigger(due.identity()),
        }
    }
}

impl Due {
    /// Two that have the same may stand for each other.
    fn identity(&self) -> [usize; 6] {
        let (changes, ending) = self.changes.as_ref().map_or((0, 0), |(it, ending)| (Arc::as_ptr(it).addr(), *ending));
        let (trigger, table) = (Arc::as_ptr(&self.trigger).addr(), Arc::as_ptr(&self.table).addr());
        [trigger, table, self.role.0 as usize, self.event as usize, changes, ending as usize]
    }
}
