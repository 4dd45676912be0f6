//! Compiled statements, shared by all connections: System R's access modules.
//!
//! The key is a statement's fingerprint and whatever else gives it meaning. Under one key lie the plans that
//! differ in a literal that could not be lifted. Nothing invalidates a plan from outside: it records what it
//! asked of the catalog, and is compiled again by the first execution that gets other answers.
//!
//! Every plan that is kept, here or by a session (`held`), counts against one `budget` until it is freed.

mod budget;
mod compiled;
mod held;
mod variants;

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use budget::Budget;
pub(crate) use compiled::{Basis, Compiled, LaneNumber};
use cottle_parser::Literal;
use hashbrown::{DefaultHashBuilder, HashMap};
use held::Holders;
pub(crate) use held::{Held, Release};
use parking_lot::RwLock;
pub(crate) use variants::{Recipe, Sender};

const SHARDS: usize = 16;

/// How many plans one key keeps.
const VARIANTS: usize = 16;

/// Once a shard holds this many statements that have come only once, a new one is kept only when it comes again. So a
/// stream of statements that never recur neither pushes out the others nor wanders through memory.
const MOST_UNPROVEN: usize = 16;

/// How many statements that it has turned away a shard remembers, by their hashes.
const REMEMBERED: usize = 1024;

/// Longer statements seldom come again, and are not kept.
const LONGEST_TEXT: usize = 32 << 10;

/// Kept plans take at most one part in this many of `max_memory`.
const SHARE_OF_MEMORY: usize = 8;

#[derive(Default)]
struct Family {
    variants: Vec<Arc<Compiled>>,
    used: AtomicBool,
    /// Whether its statement has come only once.
    is_unproven: AtomicBool,
}

#[derive(Default)]
struct Shard {
    families: HashMap<Arc<[u8]>, Family>,
    /// The order in which keys are considered for eviction.
    clock: VecDeque<Arc<[u8]>>,
    plans: usize,
    unproven: AtomicUsize,
    /// The upper halves of hashes, each in the place that its other bits name. Empty until one is turned away.
    turned_away: Vec<u32>,
}

impl Shard {
    /// Whether a statement with this hash was turned away before. It is remembered in any case.
    fn has_turned_away(&mut self, hash: u64) -> bool {
        self.turned_away.resize(REMEMBERED, 0);
        let mark = (hash >> 32) as u32;
        std::mem::replace(&mut self.turned_away[hash as usize / SHARDS % REMEMBERED], mark) == mark
    }

    /// Looks at the next key, and takes its plans out unless they were used since it was last looked at.
    fn evict_next(&mut self) -> Vec<Arc<Compiled>> {
        let Some(oldest) = self.clock.pop_front() else { return Vec::new() };
        if self.families.get(&oldest).is_some_and(|family| family.used.swap(false, Ordering::Relaxed)) {
            self.clock.push_back(oldest);
            return Vec::new();
        }
        let Family { variants: evicted, is_unproven, .. } = self.families.remove(&oldest).unwrap_or_default();
        *self.unproven.get_mut() -= usize::from(is_unproven.into_inner());
        self.plans -= evicted.len();
        evicted
    }
}

pub(crate) struct PlanCache {
    shards: [RwLock<Shard>; SHARDS],
    hasher: DefaultHashBuilder,
    plans_per_shard: usize,
    budget: Arc<Budget>,
    holders: Holders,
    /// The shard that is next to make room, beyond whole rounds.
    next_shard: AtomicUsize,
}

impl cottle_types::Cache for PlanCache {
    fn shed(&self) {
        for shard in &self.shards {
            let contents = std::mem::take(&mut *shard.write());
            drop(contents);
        }
        self.holders.release_all();
    }
}

impl PlanCache {
    pub fn new(entries: usize, max_memory: usize) -> Self {
        Self {
            shards: Default::default(),
            hasher: Default::default(),
            plans_per_shard: entries.div_ceil(SHARDS),
            budget: Budget::new(max_memory / SHARE_OF_MEMORY),
            holders: Holders::default(),
            next_shard: 0.into(),
        }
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
            if family.is_unproven.swap(false, Ordering::Relaxed) {
                shard.unproven.fetch_sub(1, Ordering::Relaxed);
            }
        }
        family.variants.iter().find(|variant| variant.serves(text, literals)).cloned()
    }

    /// Counts a plan that a session is going to hold. False if it is too large to be kept.
    pub fn count(&self, compiled: &Compiled) -> bool {
        self.count_with(compiled, 0)
    }

    fn count_with(&self, compiled: &Compiled, beside: usize) -> bool {
        let is_counted = compiled.charge_to(&self.budget, beside);
        if self.budget.is_crowded() {
            self.make_room();
        }
        is_counted
    }

    /// From now on, takes the holder's plans back when room is needed.
    pub fn watch<T: Release>(&self, holder: &Arc<Held<T>>) {
        self.holders.add(holder);
    }

    /// A plan is freed only once both the cache and the sessions have let go of it, so it goes round both. It gives
    /// up after three rounds, when what is left is in use.
    fn make_room(&self) {
        let longest = self.shards.iter().map(|shard| shard.read().clock.len()).max().unwrap_or_default();
        let (keys, holders) = (longest * SHARDS, self.holders.count());
        for _ in (0..3 * (keys + holders)).take_while(|_| self.budget.is_crowded()) {
            // Each has its share of the steps, so that a plan's time to be used again is the same in both.
            if fastrand::usize(..keys + holders) < keys {
                let shard = &self.shards[self.next_shard.fetch_add(1, Ordering::Relaxed) % SHARDS];
                let evicted = shard.write().evict_next();
                drop(evicted);
            } else {
                self.holders.release_next();
            }
        }
    }

    pub fn insert(&self, key: &[u8], text: &str, literals: &[Literal], compiled: &Arc<Compiled>) {
        if text.len() > LONGEST_TEXT || self.plans_per_shard == 0 {
            return;
        }
        let is_on_trial = {
            let shard = &mut *self.shard(key).write();
            let has_room = *shard.unproven.get_mut() < MOST_UNPROVEN;
            if !has_room && !shard.families.contains_key(key) && !shard.has_turned_away(self.hasher.hash_one(key)) {
                return;
            }
            has_room
        };
        if !self.count_with(compiled, key.len()) {
            return;
        }
        // Plans are freed after the lock is released.
        let mut evicted = Vec::new();
        let shard = &mut *self.shard(key).write();
        while shard.plans >= self.plans_per_shard && !shard.clock.is_empty() {
            evicted.extend(shard.evict_next());
        }
        let key: Arc<[u8]> = key.into();
        let family = shard.families.entry(key.clone()).or_insert_with(|| {
            shard.clock.push_back(key);
            *shard.unproven.get_mut() += usize::from(is_on_trial);
            Family { is_unproven: is_on_trial.into(), ..Family::default() }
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
