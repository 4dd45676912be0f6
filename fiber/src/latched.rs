//! Lets debug builds check that no fiber pauses under a latch. Other builds pay nothing.

use std::cell::Cell;
use std::marker::PhantomData;

thread_local! {
    static HELD: Cell<u32> = const { Cell::new(0) };
}

/// Kept beside a latch. While one lives on a thread, nothing that could pause may be called there.
pub struct Latched(PhantomData<*const ()>);

#[inline(never)]
fn count(change: i32) -> u32 {
    HELD.set(HELD.get().wrapping_add_signed(change));
    HELD.get()
}

impl Default for Latched {
    #[inline]
    fn default() -> Self {
        if cfg!(debug_assertions) {
            count(1);
        }
        Self(PhantomData)
    }
}

#[cfg(debug_assertions)]
impl Drop for Latched {
    fn drop(&mut self) {
        count(-1);
    }
}

#[inline]
pub(crate) fn assert_none() {
    debug_assert!(count(0) == 0, "a fiber may pause here, and holds a latch");
}
