//! Compiled statements, shared by all connections: System R's access modules.
//!
//! The key is a statement's fingerprint and whatever else gives it meaning. Under one key lie the plans that
//! differ in a literal that could not be lifted. Nothing invalidates a plan from outside: it records what it
//! asked of the catalog, and is compiled again by the first execution that gets other answers.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use cottle_catalog::{Catalog, Dependency};
use cottle_executor::{Instance, Program};
use cottle_optimizer::plan::{LiteralUse, Plan, SelectivityClass};
use cottle_parser::Literal;
use cottle_storage::{Heap, Tree};
use cottle_types::{Oid, Result, Type};
use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::{Mutex, RwLock};

const SHARDS: usize = 16;

/// How many plans one key keeps.
const VARIANTS: usize = 16;

/// How many plans for other selectivity classes each of those keeps.
const ALTERNATIVES: usize = 32;
/// Longer statements are not kept, which with the number of entries bounds the cache's memory.
const LONGEST_TEXT: usize = 32 << 10;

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
    totals: Totals,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub executions: u64,
    /// The time that those which finished took.
    pub time: Duration,
}

#[derive(Clone, Copy)]
pub(crate) struct LaneNumber(usize);

impl LaneNumber {
    /// Never inlined, since a fiber may change threads between calls.
    #[inline(never)]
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
    /// Plans of the same statement for other selectivity classes.
    alternatives: RwLock<Vec<(SelectivityClass, Option<Arc<Compiled>>)>>,
    /// How many plans came before it under its key, and why the last was replaced.
    pub history: (u64, Option<String>),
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
            alternatives: RwLock::default(),
            history: (0, None),
            program: Program::compile(Arc::new(plan))?,
        })
    }

    pub fn plan(&self) -> &Plan {
        self.program.plan()
    }

    fn serves(&self, text: &str, literals: &[Literal]) -> bool {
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

    /// The plan for another class, which `choose` makes the first time. `None` means that this plan has to do.
    pub fn alternative(
        &self,
        class: SelectivityClass,
        choose: impl FnOnce() -> Result<Option<Compiled>>,
    ) -> Result<Option<Arc<Compiled>>> {
        match &*self.alternatives.read() {
            known if let Some((_, plan)) = known.iter().find(|(other, _)| *other == class) => return Ok(plan.clone()),
            known if known.len() >= ALTERNATIVES || self.text.is_empty() || self.text.len() + 4 > LONGEST_TEXT => {
                return Ok(None);
            }
            _ => {}
        }
        let same_slots = |other: &Compiled| {
            let (this, other) = (self.plan(), other.plan());
            (&other.parameters, &other.literals, &other.inputs) == (&this.parameters, &this.literals, &this.inputs)
        };
        let plan = choose()?.filter(same_slots).map(Arc::new);
        self.alternatives.write().push((class, plan.clone()));
        Ok(plan)
    }

    pub fn alternatives(&self) -> Vec<Arc<Compiled>> {
        self.alternatives.read().iter().filter_map(|(_, plan)| plan.clone()).collect()
    }

    /// Why it is not current.
    pub fn staleness(&self, catalog: &Catalog) -> String {
        match self.dependencies.iter().find(|dependency| !dependency.holds_in(catalog)) {
            Some(Dependency::Name { name, .. } | Dependency::Routines { name, .. }) => {
                format!("the name \"{name}\" means something else")
            }
            Some(Dependency::Path { .. }) => "the search path means other schemas".into(),
            Some(Dependency::Object { oid, .. }) => match catalog.object(*oid) {
                Some(object) => format!("the definition, indexes or statistics of \"{}\" changed", object.name()),
                None => format!("object {oid} was dropped"),
            },
            None if self.fits_sizes() => "many of a table's rows changed".into(),
            None => "a table's size changed severalfold".into(),
        }
    }

    pub fn totals(&self) -> Totals {
        self.lanes.iter().map(|lane| lane.0.lock().totals).fold(Totals::default(), |sum, totals| Totals {
            executions: sum.executions + totals.executions,
            time: sum.time + totals.time,
        })
    }

    pub fn take_instance(&self, lane: LaneNumber) -> Result<Instance> {
        let mut runs = self.lanes[lane.0].0.lock();
        runs.totals.executions += 1;
        let idle = runs.idle.pop();
        drop(runs);
        idle.map_or_else(|| self.program.instantiate(), Ok)
    }

    /// Most statements that run once never run again, so the first instance is not kept.
    pub fn give_back(&self, lane: LaneNumber, mut instance: Instance, time: Duration) {
        instance.close();
        let is_small = instance.memory_size() <= LARGEST_IDLE_INSTANCE;
        let mut runs = self.lanes[lane.0].0.lock();
        runs.totals.time += time;
        if is_small && runs.totals.executions > 1 && runs.idle.len() < IDLE_INSTANCES {
            runs.idle.push(instance);
        }
    }
}

#[derive(Default)]
struct Family {
    variants: Vec<Arc<Compiled>>,
    used: AtomicBool,
}

#[derive(Default)]
struct Shard {
    families: HashMap<Arc<[u8]>, Family>,
    /// The order in which keys are considered for eviction.
    clock: VecDeque<Arc<[u8]>>,
    plans: usize,
}

pub(crate) struct PlanCache {
    shards: [RwLock<Shard>; SHARDS],
    hasher: DefaultHashBuilder,
    plans_per_shard: usize,
}

impl PlanCache {
    pub fn new(capacity: usize) -> Self {
        Self { shards: Default::default(), hasher: Default::default(), plans_per_shard: capacity.div_ceil(SHARDS) }
    }

    fn shard(&self, key: &[u8]) -> &RwLock<Shard> {
        &self.shards[self.hasher.hash_one(key) as usize % SHARDS]
    }

    /// The plan for this statement, current or not.
    pub fn find(&self, key: &[u8], text: &str, literals: &[Literal]) -> Option<Arc<Compiled>> {
        let shard = self.shard(key).read();
        let family = shard.families.get(key)?;
        if !family.used.load(Ordering::Relaxed) {
            family.used.store(true, Ordering::Relaxed);
        }
        family.variants.iter().find(|variant| variant.serves(text, literals)).cloned()
    }

    pub fn insert(&self, key: &[u8], text: &str, literals: &[Literal], compiled: &Arc<Compiled>) {
        if text.len() > LONGEST_TEXT || self.plans_per_shard == 0 {
            return;
        }
        // Plans are freed after the lock is released.
        let mut evicted = Vec::new();
        let shard = &mut *self.shard(key).write();
        while shard.plans >= self.plans_per_shard
            && let Some(oldest) = shard.clock.pop_front()
        {
            if shard.families[&oldest].used.swap(false, Ordering::Relaxed) {
                shard.clock.push_back(oldest);
            } else if let Some(family) = shard.families.remove(&oldest) {
                shard.plans -= family.variants.len();
                evicted.extend(family.variants);
            }
        }
        let key: Arc<[u8]> = key.into();
        let family = shard.families.entry(key.clone()).or_insert_with(|| {
            shard.clock.push_back(key);
            Family::default()
        });
        shard.plans -= family.variants.len();
        evicted.extend(family.variants.extract_if(.., |variant| variant.serves(text, literals)));
        evicted.extend(family.variants.drain(..(family.variants.len() + 1).saturating_sub(VARIANTS)));
        family.variants.push(compiled.clone());
        shard.plans += family.variants.len();
    }

    pub fn plans(&self) -> Vec<Arc<Compiled>> {
        let of_shard = |shard: &RwLock<Shard>| {
            shard.read().families.values().flat_map(|family| family.variants.clone()).collect::<Vec<_>>()
        };
        self.shards.iter().flat_map(of_shard).collect()
    }
}
