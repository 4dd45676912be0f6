//! Pending events, which may be one for each row that a transaction writes.
//!
//! What many events have in common is an [`Origin`], which is kept once. The rest of each is a few bytes in a log that
//! spills to disk: the origin's number, and then its details.

use std::sync::Arc;

use cottle_catalog::{Deferral, ForeignKey, Index, ReferentialAction};
use cottle_executor::{EntryLog, EntryReader, Room};
use cottle_types::{Error, Numeric, Oid, Result, Value};
use hashbrown::HashMap;

use super::trigger::Due;

#[derive(Clone)]
pub(super) enum Origin {
    /// The details are the child's key.
    Referencing(Arc<ForeignKey>),
    /// The details are the parent's old key, and for an update then its new one.
    Referenced { key: Arc<ForeignKey>, is_update: bool },
    /// The details are the index's key, and the detail of the error.
    Duplicate { index: Arc<Index>, error: Error },
    /// The details are the old and the new record.
    Trigger(Due),
}

/// Tells origins apart. The definitions go by their addresses, which stay theirs while an origin holds them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Identity {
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

    fn identity(&self) -> Identity {
        match self {
            Self::Referencing(key) => Identity::Referencing(Arc::as_ptr(key).addr()),
            Self::Referenced { key, is_update } => Identity::Referenced(Arc::as_ptr(key).addr(), *is_update),
            Self::Duplicate { index, .. } => Identity::Duplicate(Arc::as_ptr(index).addr()),
            Self::Trigger(due) => Identity::Trigger(due.identity()),
        }
    }
}

pub(super) struct Source {
    pub origin: Arc<Origin>,
    /// The place of its first event in the queue.
    pub first: usize,
    /// For deferred events, which fire in order for each origin: those before this place have.
    pub fired: usize,
}

#[derive(Default)]
pub(super) struct Queue {
    log: EntryLog,
    reader: EntryReader,
    /// In the order of their first events.
    pub sources: Vec<Source>,
    numbers: HashMap<Identity, u32>,
}

impl Queue {
    #[inline]
    pub fn len(&self) -> usize {
        self.log.len()
    }

    pub fn push(&mut self, origin: &Origin, room: &Room<'_>, details: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let (identity, first) = (origin.identity(), self.len());
        let known = self.numbers.get(&identity).copied();
        let number = known.unwrap_or(self.sources.len() as u32);
        self.log.push(room, |entry| {
            entry.extend_from_slice(&number.to_le_bytes());
            details(entry);
        })?;
        if known.is_none() {
            self.numbers.insert(identity, number);
            self.sources.push(Source { origin: Arc::new(origin.clone()), first, fired: 0 });
        }
        Ok(())
    }

    /// The source and the details of the event at a place.
    pub fn get(&mut self, place: usize) -> Result<(&mut Source, &[u8])> {
        let (number, details) = self.log.get(place, &mut self.reader)?.split_first_chunk().ok_or_else(cut_short)?;
        Ok((&mut self.sources[u32::from_le_bytes(*number) as usize], details))
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        if len < self.len() {
            self.log.truncate(len);
            while let Some(source) = self.sources.pop_if(|source| source.first >= len) {
                self.numbers.remove(&source.origin.identity());
            }
        }
    }

    /// Gives back all of its memory, as an idle session must.
    #[inline]
    pub fn clear(&mut self) {
        if self.sources.capacity() > 0 {
            *self = Queue::default();
        }
    }

    /// Whether an event about this table, at a place that is not `done`, has yet to fire. One that cannot be read may.
    pub fn is_pending_for(&mut self, table: Oid, done: impl Fn(usize) -> bool) -> bool {
        let sources = self.sources.iter().filter(|source| source.origin.table() == table);
        let Some(start) = sources.map(|source| source.first.max(source.fired)).min() else { return false };
        (start..self.len()).filter(|&place| !done(place)).any(|place| {
            self.get(place).map_or(true, |(source, _)| place >= source.fired && source.origin.table() == table)
        })
    }
}

fn cut_short() -> Error {
    Error::internal("a pending event is cut short")
}

/// Appends bytes, or their absence, after their length.
pub(super) fn write_part(part: Option<&[u8]>, out: &mut Vec<u8>) {
    out.extend_from_slice(&part.map_or(u32::MAX, |part| part.len() as u32).to_le_bytes());
    out.extend_from_slice(part.unwrap_or_default());
}

pub(super) fn read_part<'a>(details: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    match u32::from_le_bytes(read_array(details)?) {
        u32::MAX => Ok(None),
        length => details.split_off(..length as usize).map(Some).ok_or_else(cut_short),
    }
}

fn read_array<const N: usize>(details: &mut &[u8]) -> Result<[u8; N]> {
    let (bytes, rest) = details.split_first_chunk().ok_or_else(cut_short)?;
    *details = rest;
    Ok(*bytes)
}

const NULL: u8 = 0;
const BOOL: u8 = 1;
const INT: u8 = 2;
const FLOAT: u8 = 3;
const NUMERIC: u8 = 4;
const BYTES: u8 = 5;

pub(super) fn write_values(values: &[Value], out: &mut Vec<u8>) {
    for value in values {
        match value {
            Value::Null => out.push(NULL),
            Value::Bool(value) => out.extend([BOOL, u8::from(*value)]),
            Value::Int(value) => out.extend([INT].into_iter().chain(value.to_le_bytes())),
            Value::Float(value) => out.extend([FLOAT].into_iter().chain(value.to_le_bytes())),
            Value::Numeric(value) => {
                let mut stored = Vec::new();
                value.write_stored(&mut stored);
                out.push(NUMERIC);
                write_part(Some(&stored), out);
            }
            Value::Bytes(bytes) => {
                out.push(BYTES);
                write_part(Some(bytes), out);
            }
        }
    }
}

pub(super) fn read_values(mut details: &[u8]) -> Result<Vec<Value>> {
    let mut values = Vec::new();
    while let Some(&tag) = details.split_off_first() {
        values.push(match tag {
            BOOL => Value::Bool(read_array(&mut details)? != [0]),
            INT => Value::Int(i64::from_le_bytes(read_array(&mut details)?)),
            FLOAT => Value::Float(f64::from_le_bytes(read_array(&mut details)?)),
            NUMERIC => read_part(&mut details)?.map(Numeric::read_stored).into(),
            BYTES => read_part(&mut details)?.map(<[u8]>::to_vec).into(),
            _ => Value::Null,
        });
    }
    Ok(values)
}
