//! One compiled statement: its plan, what that rests on, and its idle operator trees.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cottle_catalog::{Catalog, Dependency, TableLockMode};
use cottle_executor::{Instance, Program};
use cottle_parser::Literal;
use cottle_plan::{LiteralUse, Plan};
use cottle_storage::{Heap, Tree};
use cottle_types::{Oid, Result, Scale, Type};
use parking_lot::Mutex;

use super::LONGEST_TEXT;
use super::budget::{Budget, Charge};
use super::variants::{Recipe, Variants};

/// Where the allocator does not say what a plan takes, it is taken to be this much for each byte of its text, and
/// as much again as a text of [`SHORTEST_TEXT`].
const BYTES_PER_TEXT_BYTE: usize = 16;
const SHORTEST_TEXT: usize = 256;

/// How many idle operator trees a plan keeps for each lane, and how large each may be.
const IDLE_INSTANCES: usize = 64;
const LARGEST_IDLE_INSTANCE: usize = 256 << 10;

/// Threads are dealt among this many lanes.
const LANES: usize = 8;

/// What a plan's executions change. Each worker keeps to one, so that an operator tree stays in its core's cache.
#[derive(Default)]
#[repr(align(64))]
struct Lane(Mutex<Runs>);

#[derive(Default)]
struct Runs {
    idle: Vec<Instance>,
    /// The most that `idle` has held, for which the plan is charged.
    charged: usize,
    totals: Totals,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub executions: u64,
    /// The time that those which finished took.
    pub time: Duration,
}

impl Totals {
    /// The time of an average execution.
    pub fn mean_seconds(self) -> f64 {
        self.time.as_secs_f64() / self.executions.max(1) as f64
    }
}

impl std::ops::Add for Totals {
    type Output = Totals;

    fn add(self, other: Totals) -> Totals {
        Totals { executions: self.executions + other.executions, time: self.time + other.time }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct LaneNumber(usize);

impl LaneNumber {
    /// Never inlined, since a fiber may change threads between calls.
    #[inline(never)]
    #[expect(clippy::disallowed_methods, reason = "it is not inlined, and does not pause")]
    pub fn of_this_thread() -> Self {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LANE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % LANES);
        Self(LANE.with(|lane| *lane))
    }
}

pub(crate) struct Compiled {
    pub program: Program,
    pub database: Oid,
    /// The role for which it was compiled.
    pub role: Oid,
    /// The catalog version, above the role, with which its demands were last met.
    pub permitted: AtomicU64,
    /// The statement as it first came.
    pub text: Box<str>,
    pub result_types: Vec<Type>,
    /// The literals for whose very text it was compiled, by their numbers.
    pinned: Vec<(usize, Box<str>)>,
    pub dependencies: Vec<Dependency>,
    /// The row counts for which its choices were made.
    sizes: Vec<(Heap, RangeInclusive<u64>)>,
    /// The counts of changes at which the statistics that it used are stale.
    expiries: Vec<(Heap, u64)>,
    /// The indexes that it considered, each with whether it was free to read it.
    pub trees: Vec<(Tree, bool)>,
    /// The catalog version in which the dependencies last held.
    checked: AtomicU64,
    lanes: [Lane; LANES],
    /// `None` if it can have no variants.
    pub recipe: Option<Arc<Recipe>>,
    pub(super) variants: Variants,
    /// How many plans came before it under its key, and why the last was replaced.
    pub history: (u64, Option<String>),
    /// The bytes of all but its operator trees and its variants.
    weight: usize,
    /// The bytes of a new operator tree.
    instance_weight: AtomicUsize,
    /// Set once something keeps the plan for later executions.
    charge: OnceLock<Charge>,
}

/// What compilation found out besides the plan.
pub(crate) struct Basis {
    pub database: Oid,
    pub role: Oid,
    pub dependencies: Vec<Dependency>,
    pub sizes: Vec<(Heap, u64)>,
    pub expiries: Vec<(Heap, u64)>,
    pub trees: Vec<(Tree, bool)>,
}

impl Compiled {
    pub fn new(plan: Plan, text: &str, literals: &[Literal], basis: Basis) -> Result<Self> {
        let uses = plan.literals.iter().zip(literals).enumerate();
        let pinned = uses.filter(|(_, (usage, _))| **usage == LiteralUse::Pinned);
        // Among a few dozen rows, no choice is much worse than another.
        let range = |rows: u64| (rows / 4).saturating_sub(64)..=rows.saturating_mul(4).saturating_add(64);
        Ok(Self {
            database: basis.database,
            role: basis.role,
            permitted: 0.into(),
            text: text[..text.floor_char_boundary(LONGEST_TEXT)].into(),
            result_types: plan.result.iter().flatten().map(|column| column.ty).collect(),
            pinned: pinned.map(|(number, (_, literal))| (number, text[literal.span.clone()].into())).collect(),
            dependencies: basis.dependencies,
            sizes: basis.sizes.into_iter().map(|(heap, rows)| (heap, range(rows))).collect(),
            trees: basis.trees,
            expiries: basis.expiries,
            checked: 0.into(),
            lanes: Default::default(),
            recipe: None,
            variants: Variants::default(),
            history: (0, None),
            weight: 0,
            instance_weight: 0.into(),
            charge: OnceLock::new(),
            program: Program::compile(Arc::new(plan))?,
        })
    }

    /// Records what its compilation left allocated.
    pub fn weighing(self, bytes: usize, text: &str) -> Self {
        let weight = if bytes > 0 { bytes } else { (text.len() + SHORTEST_TEXT) * BYTES_PER_TEXT_BYTE };
        Self { weight: weight + size_of::<Self>(), ..self }
    }

    /// Counts it against the budget until it is freed, with `beside` more bytes. False if it is too large to keep.
    pub(super) fn charge_to(&self, budget: &Arc<Budget>, beside: usize) -> bool {
        let bytes = self.weight + beside;
        if budget.admits(bytes) {
            self.charge.get_or_init(|| budget.charge(bytes));
        }
        self.charge.get().is_some()
    }

    /// Whether the budget has room for more that the plan is to keep. It is then charged for that too.
    fn try_grow(&self, bytes: usize) -> bool {
        self.charge.get().is_some_and(|charge| charge.try_grow(bytes))
    }

    pub fn plan(&self) -> &Plan {
        self.program.plan()
    }

    /// Whether it inserts, updates or deletes. Locking rows does not count.
    pub fn changes_rows(&self) -> bool {
        self.plan().locks.iter().any(|(_, mode)| *mode == TableLockMode::RowExclusive)
    }

    pub(super) fn serves(&self, text: &str, literals: &[Literal]) -> bool {
        self.pinned.iter().all(|(number, pinned)| text[literals[*number].span.clone()] == **pinned)
    }

    pub fn fits(&self, catalog: &Catalog) -> bool {
        let version = catalog.version().0;
        if self.checked.load(Ordering::Relaxed) != version {
            if !self.dependencies.iter().all(|dependency| dependency.holds_in(catalog)) {
                return false;
            }
            self.checked.store(version, Ordering::Relaxed);
        }
        true
    }

    pub fn is_current(&self, catalog: &Catalog) -> bool {
        self.fits(catalog) && self.fits_sizes() && self.expiries.iter().all(|(heap, at)| heap.change_count() < *at)
    }

    fn fits_sizes(&self) -> bool {
        self.sizes.iter().all(|(heap, range)| range.contains(&heap.row_count()))
    }

    /// Whether the budget has room for a variant, which then counts against it.
    pub(super) fn adopts(&self, variant: &Compiled) -> bool {
        let budget = self.charge.get().map(Charge::budget);
        budget.is_none_or(|budget| budget.has_room(variant.weight) && variant.charge_to(budget, 0))
    }

    /// Whether its text is kept whole.
    pub fn keeps_text(text: &str) -> bool {
        text.len() <= LONGEST_TEXT
    }

    /// Why it is not current.
    pub fn staleness(&self, catalog: &Catalog) -> String {
        match self.dependencies.iter().find(|dependency| !dependency.holds_in(catalog)) {
            Some(Dependency::Name { name, .. } | Dependency::Routines { name, .. }) => {
                format!("the name \"{name}\" means something else")
            }
            Some(Dependency::Path { .. }) => "the search path means other schemas".into(),
            Some(Dependency::Operators(_)) => "the operators or casts changed".into(),
            Some(Dependency::Object { oid, .. }) => match catalog.object(*oid) {
                Some(object) => format!("the definition, indexes or statistics of \"{}\" changed", object.name()),
                None => format!("object {oid} was dropped"),
            },
            None if self.fits_sizes() => "many of a table's rows changed".into(),
            None => "a table's size changed severalfold".into(),
        }
    }

    pub fn totals(&self) -> Totals {
        self.lanes.iter().map(|lane| lane.0.lock().totals).fold(Totals::default(), |sum, totals| sum + totals)
    }

    pub fn take_instance(&self, lane: LaneNumber) -> Result<Instance> {
        let mut runs = self.lanes[lane.0].0.lock();
        runs.totals.executions += 1;
        self.note_executions(runs.totals.executions);
        let idle = runs.idle.pop();
        drop(runs);
        idle.map_or_else(|| self.instantiate(), Ok)
    }

    fn instantiate(&self) -> Result<Instance> {
        let (instance, bytes) = Scale::default().weigh(|| self.program.instantiate());
        self.instance_weight.store(bytes, Ordering::Relaxed);
        instance
    }

    /// Most statements that run once never run again, so the first instance is not kept.
    pub fn give_back(&self, lane: LaneNumber, mut instance: Option<Instance>, time: Duration) {
        instance.iter_mut().for_each(Instance::close);
        let grown = instance.as_ref().map_or(0, Instance::memory_size);
        let mut runs = self.lanes[lane.0].0.lock();
        runs.totals.time += time;
        let Some(instance) = instance else { return };
        if grown > LARGEST_IDLE_INSTANCE || runs.totals.executions <= 1 || runs.idle.len() >= IDLE_INSTANCES {
            return;
        }
        // The charge only rises, so a plan in steady use touches nothing that other lanes share.
        let needed =
            (runs.idle.len() + 1) * (grown + self.instance_weight.load(Ordering::Relaxed) + size_of::<Instance>());
        if needed <= runs.charged || self.try_grow(needed - runs.charged) {
            runs.charged = runs.charged.max(needed);
            runs.idle.push(instance);
        }
    }
}
