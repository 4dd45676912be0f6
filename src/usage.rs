//! A database's account of its use: what its segments do not count, or did before they were replaced.

use std::time::Instant;

use cottle_catalog::{Catalog, Change, Object, PG_CATALOG};
use cottle_storage::{Storage, Tally, Use};
use cottle_types::{Oid, current_timestamp};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::segment::Segment;

/// What is counted for a database as a whole.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    Commit,
    Rollback,
    SpillFile,
    SpillByte,
    Deadlock,
    Session,
    /// Of a session that has ended.
    SessionMicrosecond,
    KilledSession,
}

const EVENTS: usize = Event::KilledSession as usize + 1;

/// The kinds of maintenance whose runs are recorded for each table.
#[derive(Clone, Copy)]
pub(crate) enum Upkeep {
    Vacuum,
    Analyze,
    AutomaticAnalyze,
}

/// The uses of one table, index or sequence, or the sum of several.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    uses: [i64; Use::ALL.len()],
    /// Zero if there has been none.
    pub last_scan: i64,
}

impl Counts {
    /// What the object's present segment has counted.
    fn of_segment(storage: &Storage, object: &Object) -> Counts {
        let read = |usage: &cottle_storage::Usage| Counts {
            uses: Use::ALL.map(|what| usage.get(what) as i64),
            last_scan: usage.last_scan(),
        };
        let counts = segment(object).and_then(|segment| match segment {
            Segment::Tree(tree) => storage.tree(tree).ok().map(|tree| read(tree.usage())),
            Segment::Heap(heap) => storage.heap(heap).ok().map(|heap| {
                let mut counts = read(heap.usage());
                for what in [Use::PagesHit, Use::PagesRead] {
                    counts.uses[what as usize] += heap.overflow_usage().get(what) as i64;
                }
                counts
            }),
        });
        counts.unwrap_or_default()
    }

    /// The sum of both, with the later of their scans.
    pub fn plus(self, other: Counts) -> Counts {
        let uses = std::array::from_fn(|what| self.uses[what] + other.uses[what]);
        Counts { uses, last_scan: self.last_scan.max(other.last_scan) }
    }

    fn negated(self) -> Counts {
        Counts { uses: self.uses.map(|count| -count), last_scan: 0 }
    }

    /// How many rows were inserted, updated or deleted.
    pub fn changes(&self) -> i64 {
        self[Use::Inserts] + self[Use::Updates] + self[Use::Deletes]
    }
}

impl std::ops::Index<Use> for Counts {
    type Output = i64;

    fn index(&self, what: Use) -> &i64 {
        &self.uses[what as usize]
    }
}

/// The segment whose use is counted for an object. That of the system's own tables is not.
fn segment(object: &Object) -> Option<Segment> {
    Segment::of(object).filter(|_| !matches!(object, Object::Table(table) if table.schema == PG_CATALOG))
}

/// The times that one kind of [`Upkeep`] was done to a table.
#[derive(Clone, Copy, Default)]
pub(crate) struct Runs {
    pub last: Option<i64>,
    pub count: i64,
    pub milliseconds: f64,
}

/// All that is known of one object's use.
#[derive(Clone, Copy, Default)]
pub(crate) struct History {
    /// In the ledger, what to add to the present segment's counts. [`Ledger::history`] gives the sum.
    pub counts: Counts,
    pub upkeep: [Runs; 3],
    pub changes_when_analyzed: i64,
    pub inserts_when_vacuumed: i64,
    reset_at: i64,
}

/// What turns the segments' own counts into those that the statistics views show.
#[derive(Default)]
struct Adjustments {
    objects: HashMap<Oid, History>,
    /// What to add to the sum over the present segments.
    carried: Counts,
    events_when_reset: [u64; EVENTS],
    reset_at: Option<i64>,
}

/// One database's counters. They start at zero with the server.
#[derive(Default)]
pub(crate) struct Ledger {
    events: Tally<EVENTS>,
    adjustments: Mutex<Adjustments>,
}

/// The counts of a segment that a transaction replaces or drops.
pub(crate) struct Retired {
    object: Oid,
    counts: Counts,
    /// Whether the object goes on with a new segment.
    lives_on: bool,
}

impl Retired {
    /// Those of the changes that turn `before` into `after`. They are read before the changes commit, while the
    /// segments are there, and given to [`Ledger::carry`] after.
    pub fn by(changes: &[Change], before: &Catalog, after: &Catalog, storage: &Storage) -> Vec<Self> {
        let changed = changes.iter().filter_map(|change| match change {
            Change::Put(object) => Some(object.oid()),
            Change::Remove(oid) => Some(*oid),
            Change::Access(_) | Change::Analyzed(_) => None,
        });
        let retired = changed.collect::<HashSet<Oid>>().into_iter().filter_map(|object| {
            let (old, new) = (before.object(object)?, after.object(object));
            let is_retired = Some(segment(old)?) != new.and_then(segment);
            is_retired.then(|| Self { object, counts: Counts::of_segment(storage, old), lives_on: new.is_some() })
        });
        retired.collect()
    }
}

/// A database's use since it was last reset.
pub(crate) struct Totals {
    /// The sum over all objects.
    pub counts: Counts,
    /// By [`Event`].
    pub events: [i64; EVENTS],
    pub reset_at: Option<i64>,
}

impl Ledger {
    /// Counts an event without taking a lock.
    #[inline]
    pub fn add(&self, event: Event, count: u64) {
        self.events.add(event as usize, count);
    }

    /// Keeps the counts of segments that have gone.
    pub fn carry(&self, retired: Vec<Retired>) {
        let adjustments = &mut *self.adjustments.lock();
        for Retired { object: oid, counts, lives_on } in retired {
            adjustments.carried = adjustments.carried.plus(counts);
            if lives_on {
                let history = adjustments.objects.entry(oid).or_default();
                history.counts = history.counts.plus(counts);
            } else {
                adjustments.objects.remove(&oid);
            }
        }
    }

    /// An object's use, in its present segment and in those before.
    pub fn history(&self, storage: &Storage, object: &Object) -> History {
        let history = self.adjustments.lock().objects.get(&object.oid()).copied().unwrap_or_default();
        let mut counts = history.counts.plus(Counts::of_segment(storage, object));
        if counts.last_scan < history.reset_at {
            counts.last_scan = 0;
        }
        History { counts, ..history }
    }

    /// The use of all that `catalog` holds.
    pub fn totals(&self, storage: &Storage, catalog: &Catalog) -> Totals {
        let present = sum(storage, catalog);
        let adjustments = self.adjustments.lock();
        let events =
            std::array::from_fn(|event| (self.events.sum(event) - adjustments.events_when_reset[event]) as i64);
        Totals { counts: present.plus(adjustments.carried), events, reset_at: adjustments.reset_at }
    }

    /// Records that a table has just been vacuumed or analyzed.
    pub fn note_upkeep(&self, storage: &Storage, table: &Object, upkeep: Upkeep, started: Instant) {
        if segment(table).is_none() {
            return;
        }
        let counts = self.history(storage, table).counts;
        let adjustments = &mut *self.adjustments.lock();
        let history = adjustments.objects.entry(table.oid()).or_default();
        let runs = &mut history.upkeep[upkeep as usize];
        runs.last = Some(current_timestamp());
        runs.count += 1;
        runs.milliseconds += started.elapsed().as_secs_f64() * 1000.0;
        match upkeep {
            Upkeep::Vacuum => history.inserts_when_vacuumed = counts[Use::Inserts],
            Upkeep::Analyze | Upkeep::AutomaticAnalyze => history.changes_when_analyzed = counts.changes(),
        }
    }

    /// Starts one object's counts anew.
    pub fn reset_object(&self, storage: &Storage, object: &Object) {
        let (counts, reset_at) = (Counts::of_segment(storage, object).negated(), current_timestamp());
        if segment(object).is_some() {
            self.adjustments.lock().objects.insert(object.oid(), History { counts, reset_at, ..History::default() });
        }
    }

    /// Starts all counts anew.
    pub fn reset(&self, storage: &Storage, catalog: &Catalog) {
        catalog.objects().for_each(|object| self.reset_object(storage, object));
        let carried = sum(storage, catalog).negated();
        let adjustments = &mut *self.adjustments.lock();
        (adjustments.carried, adjustments.reset_at) = (carried, Some(current_timestamp()));
        adjustments.events_when_reset = std::array::from_fn(|event| self.events.sum(event));
    }
}

fn sum(storage: &Storage, catalog: &Catalog) -> Counts {
    catalog.objects().map(|object| Counts::of_segment(storage, object)).fold(Counts::default(), Counts::plus)
}
