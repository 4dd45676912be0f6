//! Counters that many threads add to without sharing a cache line.
//!
//! A thread owns one lane of every tally for as long as it lives, and adds to it with a plain load and store. A
//! reader sums the lanes. Threads beyond the number of lanes share the first, and add to that one atomically.

#![expect(
    clippy::disallowed_methods,
    reason = "each thread-local is touched only in functions that are not inlined and do not pause"
)]

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, OnceLock};

use parking_lot::Mutex;

const SHARED: usize = 0;
const UNCLAIMED: usize = usize::MAX;

static LANES: LazyLock<usize> = LazyLock::new(|| (4 * cottle_fiber::affinity::core_count()).clamp(8, 256));
static FREE: LazyLock<Mutex<Vec<usize>>> = LazyLock::new(|| Mutex::new((SHARED + 1..*LANES).rev().collect()));

/// Gives the thread's lane back when it ends.
struct Claim;

impl Drop for Claim {
    fn drop(&mut self) {
        FREE.lock().extend(Some(OWN.replace(SHARED)).filter(|lane| *lane != SHARED));
    }
}

thread_local! {
    static OWN: Cell<usize> = const { Cell::new(UNCLAIMED) };
    static CLAIM: Claim = const { Claim };
}

#[inline(never)]
fn own_lane() -> usize {
    Some(OWN.get()).filter(|lane| *lane != UNCLAIMED).unwrap_or_else(claim)
}

#[cold]
fn claim() -> usize {
    let lane = CLAIM.try_with(|_| FREE.lock().pop()).ok().flatten().unwrap_or(SHARED);
    OWN.set(lane);
    lane
}

#[derive(Debug)]
#[repr(align(64))]
struct Lane<const N: usize>([AtomicU64; N]);

/// `N` counters.
#[derive(Debug)]
pub struct Tally<const N: usize>(Box<[OnceLock<Box<Lane<N>>>]>);

impl<const N: usize> Default for Tally<N> {
    fn default() -> Self {
        Self((0..*LANES).map(|_| OnceLock::new()).collect())
    }
}

impl<const N: usize> Tally<N> {
    /// This thread's counter, and whether others write it too.
    #[inline]
    fn own(&self, counter: usize) -> (&AtomicU64, bool) {
        let lane = own_lane();
        (&self.0[lane].get_or_init(|| Box::new(Lane([const { AtomicU64::new(0) }; N]))).0[counter], lane == SHARED)
    }

    /// It is not inlined, so that no caller keeps one thread's lane across a wait.
    #[inline(never)]
    pub fn add(&self, counter: usize, count: u64) {
        match self.own(counter) {
            (cell, false) => cell.store(cell.load(Ordering::Relaxed) + count, Ordering::Relaxed),
            (cell, true) => _ = cell.fetch_add(count, Ordering::Relaxed),
        }
    }

    /// For a counter that is read by [`Tally::most`].
    #[inline(never)]
    pub fn raise(&self, counter: usize, value: u64) {
        match self.own(counter) {
            (cell, false) => cell.store(cell.load(Ordering::Relaxed).max(value), Ordering::Relaxed),
            (cell, true) => _ = cell.fetch_max(value, Ordering::Relaxed),
        }
    }

    fn each(&self, counter: usize) -> impl Iterator<Item = u64> {
        self.0.iter().filter_map(OnceLock::get).map(move |lane| lane.0[counter].load(Ordering::Relaxed))
    }

    pub fn sum(&self, counter: usize) -> u64 {
        self.each(counter).sum()
    }

    pub fn most(&self, counter: usize) -> u64 {
        self.each(counter).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(clippy::disallowed_methods, reason = "the test runs on no fiber")]
    fn no_count_is_lost_among_more_threads_than_lanes() {
        let (tally, threads) = (Tally::<2>::default(), *LANES as u64 + 4);
        let all_alive = std::sync::Barrier::new(threads as usize);
        std::thread::scope(|scope| {
            for thread in 1..=threads {
                let (tally, all_alive) = (&tally, &all_alive);
                scope.spawn(move || {
                    tally.raise(1, thread);
                    all_alive.wait();
                    (0..20_000).for_each(|_| tally.add(0, 1));
                });
            }
        });
        assert_eq!((tally.sum(0), tally.most(1)), (threads * 20_000, threads));
    }
}
