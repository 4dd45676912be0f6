//! Calms storms of deadlocks among degree 3 transactions that read something and then write it.
//!
//! When many share a read lock and all want to convert it, only one survives, and the others come back to do the same.
//! So once such conversions of one range or row have deadlocked often, its readers *take turns* for a while. A turn is
//! no lock that correctness needs: it is given up rather than close a cycle, or when its holder dawdles.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::Mutex;

use super::{Hold, LockTag, Locker, Locks, Mode, Request};
use crate::Result;
use crate::transaction::Registry;

/// So many victims within so many ticks make a storm, and turns are then taken for so many ticks.
const STORM: u32 = 16;
const STORM_TICKS: u64 = 20;
const CALM_TICKS: u64 = 100;

/// How many ticks one transaction may keep others waiting for their turn.
const LONGEST_TURN: u64 = 4;

#[derive(Default)]
pub(super) struct Turns {
    hasher: DefaultHashBuilder,
    /// Whether turns are taken at anything.
    are_taken: AtomicBool,
    state: Mutex<Storms>,
}

#[derive(Default)]
struct Storms {
    /// It stays zero if nobody ticks, and then nobody could end a long turn.
    ticks: u64,
    by_subject: HashMap<u64, Storm>,
}

#[derive(Default)]
struct Storm {
    victims: u32,
    until: u64,
    /// The serial number of the transaction whose turn it was at the last tick, and since which tick.
    holder: (u64, u64),
}

impl Locks {
    /// Names a range or a row that may be read in turns. It is never zero.
    pub fn subject(&self, what: impl Hash) -> u64 {
        self.turns.hasher.hash_one(what) | 1
    }

    /// A conversion of a read lock on the subject was a deadlock's victim.
    pub(super) fn note_victim(&self, subject: u64) {
        let Storms { ticks: ticks @ 1.., by_subject } = &mut *self.turns.state.lock() else { return };
        let storm = by_subject.entry(subject).or_insert(Storm { until: *ticks + STORM_TICKS, ..Storm::default() });
        storm.victims += 1;
        if storm.victims == STORM {
            storm.until = *ticks + CALM_TICKS;
            self.turns.are_taken.store(true, Ordering::Relaxed);
        }
    }

    /// Called with no latch held before a read lock is taken. The turn lasts until the transaction ends.
    #[inline]
    pub fn await_turn(&self, registry: &Registry, locker: &Locker, subject: impl FnOnce() -> u64) -> Result<()> {
        if !self.turns.are_taken.load(Ordering::Relaxed) {
            return Ok(());
        }
        let (subject, state) = (subject(), self.turns.state.lock());
        if !state.by_subject.get(&subject).is_some_and(|storm| storm.victims >= STORM && storm.until > state.ticks) {
            return Ok(());
        }
        drop(state);
        self.acquire(registry, locker, Request::new(LockTag::Turn(subject), Mode::Exclusive, Hold::Turn)).map(drop)
    }

    /// Called at even intervals. Ends the turns that last too long, and forgets old storms.
    pub fn tick(&self) {
        let Storms { ticks, by_subject } = &mut *self.turns.state.lock();
        *ticks += 1;
        by_subject.retain(|subject, storm| {
            if storm.victims < STORM {
                return storm.until > *ticks;
            }
            let (state, tag) = (&mut *self.state.lock(), LockTag::Turn(*subject));
            // One who was told to take a turn just before the storm ran out may not have queued yet.
            let Some(queue) = state.queues.get(&tag) else { return storm.until + STORM_TICKS > *ticks };
            let holder = queue.holders.first().map_or(0, |(holder, _)| state.clients[holder].locker.serial());
            if storm.holder.0 != holder {
                storm.holder = (holder, *ticks);
            } else if *ticks >= storm.holder.1 + LONGEST_TURN {
                storm.until = storm.until.min(*ticks);
                (0..queue.waiters.len()).for_each(|_| state.admit(tag, 0));
            }
            true
        });
        let is_raging = |storm: &Storm| storm.victims >= STORM && storm.until > *ticks;
        self.turns.are_taken.store(by_subject.values().any(is_raging), Ordering::Relaxed);
    }
}
