//! Fiber stacks. A stack is address space, and only the pages that were touched cost memory. So one that stayed shallow
//! is pooled, and one that grew deep is counted against a total and given back to the system.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicUsize, Ordering};

use corosensei::stack::{DefaultStack, Stack};

const SIZE: usize = 32 << 20;

/// How much of a stack guarded recursion may use.
const ALLOWANCE: usize = 8 << 20;

/// Depth is counted in these steps, after the first.
const STEP: usize = 256 << 10;

const KEPT_PER_THREAD: usize = 1024;

static DEEP_BYTES: AtomicUsize = AtomicUsize::new(0);
static MOST_DEEP_BYTES: AtomicUsize = AtomicUsize::new(usize::MAX);

struct Pool {
    stacks: Vec<DefaultStack>,
    /// So many of the first have not been used since the last trimming.
    unused: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { stacks: Vec::new(), unused: 0 }) };
}

/// Sets how many bytes all deep stacks may take together. One stack may always reach its own limit.
pub fn limit_stacks(bytes: usize) {
    MOST_DEEP_BYTES.store(bytes.max(ALLOWANCE), Ordering::Relaxed);
}

/// Frees this thread's stacks that have lain unused since the last call.
pub fn trim_stacks() {
    POOL.with_borrow_mut(|pool| {
        pool.stacks.drain(..pool.unused);
        pool.unused = pool.stacks.len();
    });
}

#[inline(never)]
pub(crate) fn take() -> std::io::Result<DefaultStack> {
    let pooled = POOL.with_borrow_mut(|pool| {
        let stack = pool.stacks.pop();
        pool.unused = pool.unused.min(pool.stacks.len());
        stack
    });
    pooled.map_or_else(|| DefaultStack::new(SIZE), Ok)
}

#[inline(never)]
pub(crate) fn give_back(stack: DefaultStack) {
    POOL.with_borrow_mut(|pool| {
        if pool.stacks.len() < KEPT_PER_THREAD {
            pool.stacks.push(stack);
        }
    });
}

/// How far down a fiber has used its stack, as far as its guarded recursion tells.
pub(crate) struct Depth {
    base: usize,
    /// The bytes that it has been granted beyond the first step.
    granted: Cell<usize>,
}

impl Depth {
    pub fn of(stack: &DefaultStack) -> Self {
        Self { base: stack.base().get(), granted: Cell::new(0) }
    }

    /// Whether recursion may go on below this address.
    #[inline]
    pub fn allows(&self, address: usize) -> bool {
        let used = self.base.saturating_sub(address);
        used <= STEP + self.granted.get() || self.deepen(used)
    }

    #[cold]
    fn deepen(&self, used: usize) -> bool {
        let more = used.next_multiple_of(STEP) - STEP - self.granted.get();
        let add = |total: usize| Some(total + more).filter(|total| *total <= MOST_DEEP_BYTES.load(Ordering::Relaxed));
        let is_granted =
            used <= ALLOWANCE && DEEP_BYTES.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok();
        if is_granted {
            self.granted.update(|granted| granted + more);
        }
        is_granted
    }

    pub fn is_deep(&self) -> bool {
        self.granted.get() > 0
    }
}

impl Drop for Depth {
    fn drop(&mut self) {
        if self.is_deep() {
            DEEP_BYTES.fetch_sub(self.granted.get(), Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pooled() -> usize {
        POOL.with_borrow(|pool| pool.stacks.len())
    }

    #[test]
    fn stacks_that_lie_unused_are_freed() {
        [take(), take(), take()].into_iter().for_each(|stack| give_back(stack.unwrap()));
        trim_stacks();
        give_back(take().unwrap());
        trim_stacks();
        assert_eq!(pooled(), 1);
    }

    #[test]
    fn a_stack_that_grew_deep_is_not_pooled() {
        fn descend() -> usize {
            if crate::stack_is_low() { 0 } else { std::hint::black_box(descend()) + 1 }
        }
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(crate::run(|| ())).unwrap();
        assert_eq!(pooled(), 1);
        runtime.block_on(crate::run(descend)).unwrap();
        assert_eq!(pooled(), 0);
    }
}
