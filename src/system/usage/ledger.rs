//! A database's account of its use: what its segments do not count, or did before they were replaced.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use cottle_catalog::{Catalog, Change, Object, PG_CATALOG};
use cottle_storage::sort::{SpillFile, SpillSpace};
use cottle_storage::{SegmentId, Storage, Tally, Use};
use cottle_types::{Oid, current_timestamp};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::backend::Backend;
use crate::cluster::Database;
use crate::session::SessionState;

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

pub(super) const EVENTS: usize = Event::KilledSession as usize + 1;

#[derive(Clone, Copy)]
pub(crate) enum Upkeep {
    Vacuum,
    Analyze,
    AutomaticAnalyze,
}

/// Those of one table, index or sequence, or the sum of several.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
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
        let counts = segment(object).and_then(|segment| match object {
            Object::Index(_) => storage.tree(segment).ok().map(|tree| read(tree.usage())),
            _ => storage.heap(segment).ok().map(|heap| {
                let mut counts = read(heap.usage());
                for what in [Use::PagesHit, Use::PagesRead] {
                    counts.uses[what as usize] += heap.overflow_usage().get(what) as i64;
                }
                counts
            }),
        });
        counts.unwrap_or_default()
    }

    pub fn plus(self, other: Counts) -> Counts {
        let uses = std::array::from_fn(|what| self.uses[what] + other.uses[what]);
        Counts { uses, last_scan: self.last_scan.max(other.last_scan) }
    }

    fn negated(self) -> Counts {
        Counts { uses: self.uses.map(|count| -count), last_scan: 0 }
    }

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

fn segment(object: &Object) -> Option<SegmentId> {
    match object {
        Object::Table(table) if table.schema != PG_CATALOG => table.heap(),
        Object::Index(index) => Some(index.tree),
        Object::Sequence(sequence) => Some(sequence.heap),
        _ => None,
    }
}

/// The times that one kind of [`Upkeep`] was done to a table.
#[derive(Clone, Copy, Default)]
pub(super) struct Runs {
    pub last: Option<i64>,
    pub count: i64,
    pub milliseconds: f64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct History {
    /// In the ledger, what to add to the present segment's counts. [`Ledger::history`] gives the sum.
    pub counts: Counts,
    pub upkeep: [Runs; 3],
    pub changes_when_analyzed: i64,
    pub inserts_when_vacuumed: i64,
    reset_at: i64,
}

#[derive(Default)]
struct Books {
    objects: HashMap<Oid, History>,
    /// What to add to the sum over the present segments.
    carried: Counts,
    events_when_reset: [u64; EVENTS],
    reset_at: Option<i64>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    events: Tally<EVENTS>,
    books: Mutex<Books>,
}

/// The counts of the segments that a transaction replaces or drops, with the objects that live on.
pub(crate) struct Retired(Vec<(Oid, Counts, bool)>);

impl Ledger {
    #[inline]
    pub fn add(&self, event: Event, count: u64) {
        self.events.add(event as usize, count);
    }

    pub fn carry(&self, Retired(retired): Retired) {
        let books = &mut *self.books.lock();
        for (oid, counts, lives_on) in retired {
            books.carried = books.carried.plus(counts);
            if lives_on {
                let history = books.objects.entry(oid).or_default();
                history.counts = history.counts.plus(counts);
            } else {
                books.objects.remove(&oid);
            }
        }
    }

    pub(super) fn history(&self, storage: &Storage, object: &Object) -> History {
        let history = self.books.lock().objects.get(&object.oid()).copied().unwrap_or_default();
        let mut counts = history.counts.plus(Counts::of_segment(storage, object));
        if counts.last_scan < history.reset_at {
            counts.last_scan = 0;
        }
        History { counts, ..history }
    }

    /// The sum over all objects, the count of each [`Event`], and when they were last reset.
    pub(super) fn totals(&self, storage: &Storage, catalog: &Catalog) -> (Counts, [i64; EVENTS], Option<i64>) {
        let present = sum(storage, catalog);
        let books = self.books.lock();
        let events = std::array::from_fn(|event| (self.events.sum(event) - books.events_when_reset[event]) as i64);
        (present.plus(books.carried), events, books.reset_at)
    }

    pub(super) fn reset_object(&self, storage: &Storage, object: &Object) {
        let (counts, reset_at) = (Counts::of_segment(storage, object).negated(), current_timestamp());
        if segment(object).is_some() {
            self.books.lock().objects.insert(object.oid(), History { counts, reset_at, ..History::default() });
        }
    }

    pub(super) fn reset(&self, storage: &Storage, catalog: &Catalog) {
        catalog.objects().for_each(|object| self.reset_object(storage, object));
        let carried = sum(storage, catalog).negated();
        let books = &mut *self.books.lock();
        (books.carried, books.reset_at) = (carried, Some(current_timestamp()));
        books.events_when_reset = std::array::from_fn(|event| self.events.sum(event));
    }
}

fn sum(storage: &Storage, catalog: &Catalog) -> Counts {
    catalog.objects().map(|object| Counts::of_segment(storage, object)).fold(Counts::default(), Counts::plus)
}

impl SessionState {
    /// To be read before the changes commit, while the segments are there, and given to [`Ledger::carry`] after.
    pub(crate) fn retired_counts(&self, changes: &[Change]) -> Retired {
        let (before, after) = (self.backend.database.catalog().0, self.catalog());
        let changed = changes.iter().filter_map(|change| match change {
            Change::Put(object) => Some(object.oid()),
            Change::Remove(oid) => Some(*oid),
            _ => None,
        });
        let retired = changed.collect::<HashSet<Oid>>().into_iter().filter_map(|oid| {
            let (old, new) = (before.object(oid)?, after.object(oid));
            let is_retired = Some(segment(old)?) != new.and_then(segment);
            is_retired.then(|| (oid, Counts::of_segment(&self.cluster.storage, old), new.is_some()))
        });
        Retired(retired.collect())
    }

    pub(crate) fn note_upkeep(&self, table: Oid, upkeep: Upkeep, started: Instant) {
        let (catalog, ledger) = (self.catalog(), &self.backend.database.usage);
        let Some(object) = catalog.object(table).filter(|object| segment(object).is_some()) else { return };
        let counts = ledger.history(&self.cluster.storage, object).counts;
        let books = &mut *ledger.books.lock();
        let history = books.objects.entry(table).or_default();
        let runs = &mut history.upkeep[upkeep as usize];
        (runs.last, runs.count) = (Some(current_timestamp()), runs.count + 1);
        runs.milliseconds += started.elapsed().as_secs_f64() * 1000.0;
        match upkeep {
            Upkeep::Vacuum => history.inserts_when_vacuumed = counts[Use::Inserts],
            Upkeep::Analyze | Upkeep::AutomaticAnalyze => history.changes_when_analyzed = counts.changes(),
        }
    }
}

/// A spill file that is charged to a database.
struct Charged(Box<dyn SpillFile>, Arc<Database>);

impl SpillSpace for Backend {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        self.database.usage.add(Event::SpillFile, 1);
        Ok(Box::new(Charged(self.storage.spill_file(self.spills.clone()), self.database.clone())))
    }
}

impl SpillFile for Charged {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.1.usage.add(Event::SpillByte, bytes.len() as u64);
        self.0.write_at(offset, bytes)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, bytes)
    }
}
