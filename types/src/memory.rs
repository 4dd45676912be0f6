//! The ceiling on the process's memory, which holds whatever a statement spends it on: tokens, trees, plans, values.
//!
//! [`Metered`] notes how far each thread's allocations have outgrown its frees. Once that comes to a [`STEP`], the
//! thread's next [`check_memory`] asks the kernel what the process holds, and fails the statement if it has no room
//! to go on growing. So only statements that grow pay for the check or are refused by it. Before any is refused,
//! each [`Cache`] gives up what it holds.

#![expect(
    clippy::disallowed_methods,
    reason = "each thread-local is touched only in functions that are not inlined and do not pause"
)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError, Weak};

use crate::{Error, Result, error};

const STEP: usize = 4 << 20;

static CEILING: AtomicUsize = AtomicUsize::new(usize::MAX / 2);
/// The kernel's counts of the process's pages. Unlike `/proc/self/status`, they fit a small buffer.
static PAGE_COUNTS: OnceLock<Option<File>> = OnceLock::new();
static CACHES: Mutex<Vec<Weak<dyn Cache>>> = Mutex::new(Vec::new());
static RELEASE: OnceLock<fn()> = OnceLock::new();

thread_local! {
    /// Since the last measurement.
    static GROWTH: Cell<usize> = const { Cell::new(0) };
    /// All that the thread has allocated, less all that it has freed. It wraps.
    static BALANCE: Cell<usize> = const { Cell::new(0) };
    /// The size that [`check_room`] last found room for, until a large block is freed.
    static GRANTED: Cell<usize> = const { Cell::new(0) };
}

/// The global allocator of a program that wants [`check_memory`] to work.
pub struct Metered<A>(pub A);

/// These are not inlined, so that no caller keeps one thread's address across a wait.
#[inline(never)]
fn grow(bytes: usize) {
    GROWTH.set(GROWTH.get().wrapping_add(bytes));
    BALANCE.set(BALANCE.get().wrapping_add(bytes));
}

#[inline(never)]
fn shrink(bytes: usize) {
    GROWTH.set(GROWTH.get().saturating_sub(bytes));
    BALANCE.set(BALANCE.get().wrapping_sub(bytes));
    if bytes >= STEP {
        GRANTED.set(0);
    }
}

// SAFETY: every call goes to the inner allocator unchanged, and the counting neither allocates nor unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Metered<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        grow(layout.size());
        // SAFETY: the caller's promises are those that the inner allocator asks for.
        unsafe { self.0.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        grow(layout.size());
        // SAFETY: as above.
        unsafe { self.0.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        shrink(layout.size());
        // SAFETY: as above.
        unsafe { self.0.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        shrink(layout.size());
        grow(size);
        // SAFETY: as above.
        unsafe { self.0.realloc(block, layout, size) }
    }
}

/// Sets the ceiling, in bytes.
pub fn limit_memory(bytes: usize) {
    PAGE_COUNTS.get_or_init(|| File::open("/proc/self/statm").ok());
    CEILING.store(bytes, Ordering::Relaxed);
}

/// Names the function that has the allocator give its free memory back to the kernel.
pub fn release_memory_with(release: fn()) {
    RELEASE.get_or_init(|| release);
}

/// Has the allocator give its free memory back to the kernel, which by itself it does only while it is in use.
pub fn release_free_memory() {
    RELEASE.get().inspect(|release| release());
}

/// Memory that is kept only to save work.
pub trait Cache: Send + Sync {
    /// Frees all that is not in use. It is called from within any statement, so it neither pauses nor checks memory.
    fn shed(&self);
}

/// Has the cache shed, for as long as it lives, whenever a statement is about to be refused.
pub fn shed_when_short(cache: Weak<dyn Cache>) {
    let caches = &mut *CACHES.lock().unwrap_or_else(PoisonError::into_inner);
    caches.retain(|cache| cache.strong_count() > 0);
    caches.push(cache);
}

/// The bytes of the process's own memory that are in use. `None` where the kernel does not tell.
fn resident_memory() -> Option<usize> {
    let mut text = [0; 256];
    let length = PAGE_COUNTS.get()?.as_ref()?.read_at(&mut text, 0).ok()?;
    // SAFETY: the call takes no pointer, and only reads a constant of the system.
    let page_size = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok()?;
    Some(private_pages(str::from_utf8(&text[..length]).ok()?)? * page_size)
}

/// The second count is of all resident pages, and the third of those among them that are files' or shared.
fn private_pages(counts: &str) -> Option<usize> {
    let mut counts = counts.split_whitespace().skip(1).map(|count| count.parse::<usize>().ok());
    Some(counts.next()??.saturating_sub(counts.next()??))
}

/// Measures what a piece of work allocates and does not free. Without a [`Metered`] allocator that is always zero.
#[derive(Default)]
pub struct Scale {
    total: Cell<isize>,
    /// While it weighs: the last reading.
    since: Cell<Option<Reading>>,
}

#[derive(Clone, Copy)]
struct Reading {
    thread: usize,
    balance: usize,
}

impl Reading {
    #[inline(never)]
    fn now() -> Self {
        BALANCE.with(|balance| Self { thread: balance.as_ptr().addr(), balance: balance.get() })
    }
}

impl Scale {
    /// Also gives the bytes that `work` left allocated. What it does between a pause outside [`Scale::aside`] and the
    /// calls of that around it is missed, if the pause moves it to another thread.
    pub fn weigh<T>(&self, work: impl FnOnce() -> T) -> (T, usize) {
        self.aside(|| {
            let outer = self.total.replace(0);
            self.since.set(Some(Reading::now()));
            let outcome = work();
            self.stop();
            (outcome, self.total.replace(outer).max(0) as usize)
        })
    }

    /// Runs a part of the work that is not to be weighed, or that may pause.
    #[inline]
    pub fn aside<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.since.get().is_none() {
            return work();
        }
        self.stop();
        let outcome = work();
        self.since.set(Some(Reading::now()));
        outcome
    }

    fn stop(&self) {
        let now = Reading::now();
        if let Some(since) = self.since.take().filter(|since| since.thread == now.thread) {
            self.total.update(|total| total.saturating_add(now.balance.wrapping_sub(since.balance) as isize));
        }
    }
}

/// Fails if this thread has been growing and the process is near its ceiling.
#[inline]
pub fn check_memory() -> Result<()> {
    check_room(0)
}

/// The same, before `bytes` are taken in one piece.
#[inline(never)]
pub fn check_room(bytes: usize) -> Result<()> {
    if GROWTH.get() < STEP && bytes < GRANTED.get() + STEP { Ok(()) } else { measure(bytes) }
}

/// For code that cannot fail, and is about to take `bytes` in one piece. It allows somewhat more than the ceiling, so
/// that a check which can fail usually comes first. Past that it unwinds with the [`Error`], which ends the connection.
#[inline]
pub(crate) fn insist_on_room(bytes: usize) {
    if bytes >= STEP && !has_room(bytes, CEILING.load(Ordering::Relaxed) / 14 * 15) {
        std::panic::resume_unwind(Box::new(out_of_memory()));
    }
}

#[cold]
fn measure(bytes: usize) -> Result<()> {
    // A buffer that has just doubled has yet to fill its second half, and then to be copied.
    if !has_room(bytes.max(GROWTH.replace(0) / 2 * 3), CEILING.load(Ordering::Relaxed)) {
        return Err(out_of_memory());
    }
    GRANTED.set(bytes.max(GRANTED.get()));
    Ok(())
}

#[cold]
fn has_room(bytes: usize, ceiling: usize) -> bool {
    let fits = || resident_memory().is_none_or(|held| held.saturating_add(bytes) <= ceiling);
    let fits_once_released = || {
        release_free_memory();
        fits()
    };
    // No cache is given up for a request that could never fit.
    fits() || fits_once_released() || bytes < ceiling && shed_caches() && fits_once_released()
}

/// False if there are none. A second thread waits for the first, and so finds the room that it made.
fn shed_caches() -> bool {
    let caches = CACHES.lock().unwrap_or_else(PoisonError::into_inner);
    caches.iter().filter_map(Weak::upgrade).for_each(|cache| cache.shed());
    !caches.is_empty()
}

fn out_of_memory() -> Error {
    let ceiling = CEILING.load(Ordering::Relaxed);
    error!(OUT_OF_MEMORY, "out of memory")
        .with_detail(format!("The statement would take the server past max_memory, which is {} MB.", ceiling >> 20))
        .with_hint("Send less in one statement, or load the rows with COPY.")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_pages_are_not_the_processs_own() {
        assert_eq!(private_pages("9000 700 200 30 0 800 0\n"), Some(500));
        assert_eq!(private_pages("9000 700"), None);
    }

    #[test]
    fn a_scale_leaves_out_what_is_freed_set_aside_or_weighed_within() {
        let scale = Scale::default();
        let (inner, outer) = scale.weigh(|| {
            grow(100);
            scale.aside(|| grow(1000));
            let ((), inner) = scale.weigh(|| grow(7));
            shrink(30);
            inner
        });
        assert_eq!((inner, outer), (7, 70));
    }
}
