//! The pool of fiber stacks. A stack is address space; only the pages that were touched cost memory.

use std::cell::RefCell;

use corosensei::stack::DefaultStack;

const SIZE: usize = 32 << 20;

/// How much of a stack guarded recursion may use.
pub(crate) const ALLOWANCE: usize = 8 << 20;

const KEPT_PER_THREAD: usize = 1024;

thread_local! {
    static POOL: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

#[inline(never)]
pub(crate) fn take() -> std::io::Result<DefaultStack> {
    POOL.with_borrow_mut(Vec::pop).map_or_else(|| DefaultStack::new(SIZE), Ok)
}

#[inline(never)]
pub(crate) fn give_back(stack: DefaultStack) {
    POOL.with_borrow_mut(|pool| {
        if pool.len() < KEPT_PER_THREAD {
            pool.push(stack);
        }
    });
}
