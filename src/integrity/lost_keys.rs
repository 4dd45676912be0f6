//! Following many parents' deletions with one statement for each foreign key, rather than one for each row.
//!
//! That changes the order in which children are looked at and changed, so it is done only where the order cannot show.
//! Whenever a statement for all the keys finds something amiss, they are followed one by one, which raises the error
//! that comes first in their order.

use std::cell::RefCell;
use std::sync::Arc;

use cottle_catalog::{Catalog, ForeignKey, ReferentialAction};
use cottle_types::{Environment, Oid, Result, Value};
use hashbrown::{HashMap, HashSet};

use super::foreign_key::{follow_parent, follow_parents};
use crate::statement::SessionState;

/// Fewer keys than this are followed one by one.
const FEWEST: usize = 16;
const MOST: usize = 8192;
const MOST_BYTES: usize = 1 << 20;

/// A key that a parent has lost.
struct LostKey {
    constraint: Arc<ForeignKey>,
    is_update: bool,
    /// The old key, and for an update then the new one.
    values: Vec<Value>,
}

impl LostKey {
    fn old(&self) -> &[Value] {
        &self.values[..self.constraint.parent_columns.len()]
    }

    fn effect(&self) -> Effect {
        Effect::of(&self.constraint, self.is_update)
    }
}

/// What a lost key does to its children. Those of one kind, but for the last, give the same result in any order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Checks,
    Deletes,
    SetsNull,
    Other,
}

impl Effect {
    fn of(key: &ForeignKey, is_update: bool) -> Effect {
        match (if is_update { key.on_update } else { key.on_delete }, is_update) {
            (ReferentialAction::NoAction | ReferentialAction::Restrict, _) => Effect::Checks,
            (ReferentialAction::Cascade, false) => Effect::Deletes,
            (ReferentialAction::SetNull, false) => Effect::SetsNull,
            (ReferentialAction::Cascade | ReferentialAction::SetNull, true) | (ReferentialAction::SetDefault, _) => {
                Effect::Other
            }
        }
    }
}

/// Consecutive events about lost keys, which have yet to be followed.
#[derive(Default)]
pub(super) struct LostKeys(RefCell<Gathered>);

#[derive(Default)]
struct Gathered {
    keys: Vec<LostKey>,
    bytes: usize,
}

impl LostKeys {
    /// Whether such an event may wait for those after it. One that fires a trigger may not.
    pub fn accepts(state: &SessionState, key: &ForeignKey, is_update: bool) -> bool {
        match Effect::of(key, is_update) {
            Effect::Checks => true,
            Effect::Deletes | Effect::SetsNull => {
                state.current_catalog().relation(key.table).is_some_and(|child| child.triggers.is_empty())
            }
            Effect::Other => false,
        }
    }

    /// Adds an event that it [accepts](LostKeys::accepts), and follows them all once they are many.
    pub fn add(&self, state: &SessionState, key: &Arc<ForeignKey>, is_update: bool, values: Vec<Value>) -> Result<()> {
        let mut gathered = self.0.borrow_mut();
        gathered.bytes += values.iter().filter_map(Value::as_bytes).map(<[u8]>::len).sum::<usize>();
        gathered.keys.push(LostKey { constraint: key.clone(), is_update, values });
        let is_full = gathered.keys.len() >= MOST || gathered.bytes >= MOST_BYTES;
        drop(gathered);
        if is_full { self.follow(state) } else { Ok(()) }
    }

    /// Carries out the checks and actions of all that have been added.
    #[inline]
    pub fn follow(&self, state: &SessionState) -> Result<()> {
        if self.0.borrow().keys.is_empty() { Ok(()) } else { follow_all(state, self.0.take().keys) }
    }
}

fn follow_all(state: &SessionState, mut keys: Vec<LostKey>) -> Result<()> {
    if keys.len() >= FEWEST {
        let same = |a: &LostKey, b: &LostKey| a.constraint.oid == b.constraint.oid && a.is_update == b.is_update;
        let mut groups: Vec<Vec<&LostKey>> = Vec::new();
        for key in &keys {
            match groups.iter_mut().find(|group| same(group[0], key)) {
                Some(group) => group.push(key),
                None => groups.push(vec![key]),
            }
        }
        let mut settled = Vec::new();
        if is_order_hidden(&state.current_catalog(), groups.iter().map(|group| group[0])) {
            for group in &groups {
                let (oid, is_update) = (group[0].constraint.oid, group[0].is_update);
                let old: Vec<&[Value]> = group.iter().map(|key| key.old()).collect();
                if follow_parents(state, oid, &old, group[0].effect() != Effect::Checks)? {
                    settled.push((oid, is_update));
                }
            }
        }
        keys.retain(|key| !settled.contains(&(key.constraint.oid, key.is_update)));
    }
    keys.iter().try_for_each(|key| {
        state.check_interrupt()?;
        let (old, new) = key.values.split_at(key.old().len());
        follow_parent(state, key.constraint.oid, old, key.is_update.then_some(new))
    })
}

/// Whether these kinds of event, and all that follow from them, come to the same in any order. They do if each table that
/// they reach meets only one kind of effect, and none that is changed has a trigger.
fn is_order_hidden<'k>(catalog: &Catalog, first: impl Iterator<Item = &'k LostKey>) -> bool {
    let mut waiting: Vec<(&ForeignKey, Effect)> = Vec::new();
    waiting.extend(first.map(|key| (&*key.constraint, key.effect())));
    let (mut effects, mut seen) = (HashMap::<Oid, Effect>::new(), HashSet::<Oid>::new());
    while let Some((key, effect)) = waiting.pop() {
        let Some(child) = catalog.relation(key.table) else { return false };
        if *effects.entry(key.table).or_insert(effect) != effect
            || (effect != Effect::Checks && !child.triggers.is_empty())
        {
            return false;
        }
        match effect {
            Effect::Checks => {}
            Effect::Deletes => {
                let further = child.referenced_by.iter().filter(|next| seen.insert(next.oid));
                waiting.extend(further.map(|next| (&**next, Effect::of(next, false))));
            }
            Effect::SetsNull => {
                let may_change = |column: &usize| {
                    key.columns.contains(column)
                        || child.table.columns[*column].generation == cottle_catalog::Generation::Stored
                };
                if child.referenced_by.iter().any(|next| next.parent_columns.iter().any(may_change)) {
                    return false;
                }
            }
            Effect::Other => return false,
        }
    }
    true
}
