//! The ceiling on the process's memory, which holds whatever a statement spends it on: tokens, trees, plans, values.
//!
//! [`Metered`] notes how far each thread's allocations have outgrown its frees. Once that comes to a [`STEP`], the
//! thread's next [`check_memory`] asks the kernel what the process holds, and fails the statement if it has no room
//! to go on growing. So only statements that grow pay for the check or are refused by it.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::{Error, Result, error};

const STEP: usize = 4 << 20;

static CEILING: AtomicUsize = AtomicUsize::new(usize::MAX / 2);
static STATUS: OnceLock<Option<File>> = OnceLock::new();
static RELEASE: OnceLock<fn()> = OnceLock::new();

thread_local! {
    /// Since the last measurement.
    static GROWTH: Cell<usize> = const { Cell::new(0) };
    /// The size that [`check_room`] last found room for, until a large block is freed.
    static GRANTED: Cell<usize> = const { Cell::new(0) };
}

/// The global allocator of a program that wants [`check_memory`] to work.
pub struct Metered<A>(pub A);

/// These are not inlined, so that no caller keeps one thread's address across a wait.
#[inline(never)]
fn grow(bytes: usize) {
    GROWTH.set(GROWTH.get().wrapping_add(bytes));
}

#[inline(never)]
fn shrink(bytes: usize) {
    GROWTH.set(GROWTH.get().saturating_sub(bytes));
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
    STATUS.get_or_init(|| File::open("/proc/self/status").ok());
    CEILING.store(bytes, Ordering::Relaxed);
}

/// Names the function that has the allocator give its free memory back to the kernel.
pub fn release_memory_with(release: fn()) {
    RELEASE.get_or_init(|| release);
}

/// The bytes of the process's own memory that are in use. `None` where the kernel does not tell.
fn resident_memory() -> Option<usize> {
    let mut text = [0; 2048];
    let length = STATUS.get()?.as_ref()?.read_at(&mut text, 0).ok()?;
    let line = text[..length].split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(b"RssAnon:"))?;
    Some(str::from_utf8(line).ok()?.split_whitespace().next()?.parse::<usize>().ok()? << 10)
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
    fits() || RELEASE.get().inspect(|release| release()).is_some_and(|_| fits())
}

fn out_of_memory() -> Error {
    let ceiling = CEILING.load(Ordering::Relaxed);
    error!(OUT_OF_MEMORY, "out of memory")
        .with_detail(format!("The statement would take the server past max_memory, which is {} MB.", ceiling >> 20))
        .with_hint("Send less in one statement, or load the rows with COPY.")
}
