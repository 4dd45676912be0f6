//! Has long statements take turns when there are far more of them than cores.
//!
//! The system shares the cores equally among threads, so beside hundreds of busy ones a worker would hardly run. Here
//! only a few for each core run at once, and the others park their threads until their turn. One that has its turn may
//! be blocked, perhaps by one that is parked, so whenever no turn has ended for a while, one more is let in.
//! Every other turn goes to one that has had none, so a statement that needs only one hardly waits.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// How long a statement that has just left its worker runs before it needs a turn.
const HEAD_START: Duration = Duration::from_micros(300);
const TURN: Duration = Duration::from_millis(10);
const STANDSTILL: Duration = Duration::from_millis(25);

static PLACES: LazyLock<usize> = LazyLock::new(|| 3 * crate::affinity::core_count());
static MEMBERS: AtomicUsize = AtomicUsize::new(0);
static ROTA: Mutex<Rota> =
    Mutex::new(Rota { running: 0, starts: 0, waiting: VecDeque::new(), newcomers: VecDeque::new() });

struct Rota {
    running: usize,
    /// How many turns have begun.
    starts: u64,
    waiting: VecDeque<Arc<Waiter>>,
    newcomers: VecDeque<Arc<Waiter>>,
}

struct Waiter {
    thread: Thread,
    may_run: AtomicBool,
}

fn rota() -> MutexGuard<'static, Rota> {
    ROTA.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether statements have to take turns.
#[inline]
pub(crate) fn is_crowded() -> bool {
    MEMBERS.load(Ordering::Relaxed) > *PLACES
}

impl Rota {
    fn next_queue(&mut self) -> &mut VecDeque<Arc<Waiter>> {
        let takes_newcomer = self.waiting.is_empty() || !self.newcomers.is_empty() && self.starts.is_multiple_of(2);
        if takes_newcomer { &mut self.newcomers } else { &mut self.waiting }
    }

    /// The waiter that is next afterwards is woken too, since it watches for a standstill.
    fn start_next(&mut self) {
        let Some(waiter) = self.next_queue().pop_front() else { return };
        self.running += 1;
        self.starts += 1;
        waiter.may_run.store(true, Ordering::Release);
        waiter.thread.unpark();
        self.next_queue().front().inspect(|first| first.thread.unpark());
    }

    fn fill_places(&mut self) {
        while self.running < *PLACES && !self.next_queue().is_empty() {
            self.start_next();
        }
    }
}

/// A fiber's place in the rota, for as long as it stays on a background thread.
pub(crate) struct Member {
    has_turn: bool,
    until: Instant,
}

impl Member {
    pub fn join() -> Self {
        MEMBERS.fetch_add(1, Ordering::Relaxed);
        Self { has_turn: false, until: Instant::now() + HEAD_START }
    }

    /// Parks the thread if its turn is over and others want one.
    #[inline]
    pub fn give_way(&mut self) {
        if (self.has_turn || is_crowded()) && Instant::now() > self.until {
            let is_newcomer = !self.has_turn;
            self.end_turn();
            wait_for_turn(is_newcomer);
            self.has_turn = true;
            self.until = Instant::now() + TURN;
        }
    }

    /// One that waits for the disk uses no core, and needs no turn for a while.
    pub fn note_stall(&mut self) {
        self.end_turn();
        self.until = Instant::now() + HEAD_START;
    }

    fn end_turn(&mut self) {
        if std::mem::take(&mut self.has_turn) {
            let mut rota = rota();
            rota.running -= 1;
            rota.fill_places();
        }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.end_turn();
        MEMBERS.fetch_sub(1, Ordering::Relaxed);
    }
}

#[cold]
fn wait_for_turn(is_newcomer: bool) {
    let own = Arc::new(Waiter { thread: thread::current(), may_run: false.into() });
    let mut state = rota();
    if is_newcomer { &mut state.newcomers } else { &mut state.waiting }.push_back(own.clone());
    state.fill_places();
    while !own.may_run.load(Ordering::Acquire) {
        let is_first = state.next_queue().front().is_some_and(|first| Arc::ptr_eq(first, &own));
        let (starts, since) = (state.starts, Instant::now());
        drop(state);
        if is_first {
            thread::park_timeout(STANDSTILL)
        } else {
            thread::park()
        }
        state = rota();
        if is_first && state.starts == starts && since.elapsed() >= STANDSTILL {
            state.start_next();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn those_who_have_a_turn_may_wait_for_those_who_have_none() {
        let count = *PLACES + 3;
        let (all_joined, all_had_a_turn) = (Barrier::new(count), Barrier::new(count));
        thread::scope(|scope| {
            for _ in 0..count {
                scope.spawn(|| {
                    let mut member = Member::join();
                    all_joined.wait();
                    while !member.has_turn {
                        member.give_way();
                    }
                    all_had_a_turn.wait();
                    assert!(rota().starts >= count as u64);
                });
            }
        });
    }
}
