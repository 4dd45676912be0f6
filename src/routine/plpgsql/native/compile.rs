//! Makes machine code on another thread, and owns the memory that it is in.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::Configurable;
use cranelift_codegen::{Context, settings};

use super::ArrayView;
use crate::routine::plpgsql::register::Word;

/// The most machine code in the server. Past that, loops are interpreted until some is freed.
const MOST_BYTES: usize = 32 << 20;

/// Code is counted in pieces of this size, which is a multiple of the usual page sizes.
const GRAIN: usize = 16 << 10;

const STACK_SIZE: usize = 8 << 20;

static BYTES_MAPPED: AtomicUsize = AtomicUsize::new(0);

/// One function is compiled at a time.
static IS_BUSY: AtomicBool = AtomicBool::new(false);

/// `None` where Cranelift cannot compile for the machine.
static TARGET: LazyLock<Option<OwnedTargetIsa>> = LazyLock::new(|| {
    let mut flags = settings::builder();
    flags.set("opt_level", "speed").ok()?;
    flags.set("enable_verifier", if cfg!(debug_assertions) { "true" } else { "false" }).ok()?;
    flags.set("unwind_info", "false").ok()?;
    cranelift_native::builder().ok()?.finish(settings::Flags::new(flags)).ok()
});

/// The right to compile one function.
pub(super) struct Compiler(&'static dyn TargetIsa);

impl Compiler {
    /// `None` if another function is being compiled, or none can be.
    pub fn reserve() -> Option<Self> {
        let target = TARGET.as_deref().filter(|_| BYTES_MAPPED.load(Ordering::Relaxed) < MOST_BYTES)?;
        (!IS_BUSY.swap(true, Ordering::Acquire)).then(|| Self(target))
    }

    /// The machine that it compiles for.
    pub fn target(&self) -> &'static dyn TargetIsa {
        self.0
    }

    /// Gives the place where the code will be, unless it cannot be made.
    pub fn start(self, function: Function) -> Arc<OnceLock<MachineCode>> {
        let place = Arc::new(OnceLock::new());
        let shared = place.clone();
        let work = move || self.compile(function).map(|code| shared.set(code).is_ok());
        _ = std::thread::Builder::new().name("compiler".into()).stack_size(STACK_SIZE).spawn(work);
        place
    }

    fn compile(&self, function: Function) -> Option<MachineCode> {
        let mut context = Context::for_function(function);
        let compiled = context.compile(self.0, &mut ControlPlane::default());
        let compiled = compiled.inspect_err(|error| tracing::warn!("a loop could not be compiled: {:?}", error.inner));
        // A relocation would be a call, for an operation that this processor lacks.
        compiled
            .ok()
            .filter(|code| code.buffer.relocs().is_empty())
            .and_then(|code| MachineCode::map(code.code_buffer()))
    }
}

impl Drop for Compiler {
    fn drop(&mut self) {
        IS_BUSY.store(false, Ordering::Release);
    }
}

/// One function, in pages of its own that are never both writable and executable.
pub(super) struct MachineCode {
    start: NonNull<libc::c_void>,
    length: usize,
}

// SAFETY: the pages belong to it alone, and do not change once it is made.
unsafe impl Send for MachineCode {}
// SAFETY: as above.
unsafe impl Sync for MachineCode {}

impl MachineCode {
    fn map(bytes: &[u8]) -> Option<Self> {
        let (length, flags) = (bytes.len().next_multiple_of(GRAIN), libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: it asks for new pages, anywhere.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), length, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
        let code = Self { start: NonNull::new(start).filter(|_| start != libc::MAP_FAILED)?, length };
        BYTES_MAPPED.fetch_add(length, Ordering::Relaxed);
        // SAFETY: the pages are new, writable and long enough. Linux brings the instruction cache up to date as it first
        // makes them executable, and no processor has run anything from them before.
        let outcome = unsafe {
            std::ptr::copy_nonoverlapping(bytes.as_ptr(), start.cast(), bytes.len());
            libc::mprotect(start, length, libc::PROT_READ | libc::PROT_EXEC)
        };
        (outcome == 0).then_some(code)
    }

    /// Runs it from the start of a loop, and gives the position at which it has stopped.
    ///
    /// # Safety
    ///
    /// `words` are those of the registers that it was made for, and `views` are of the arrays that its outline lists.
    pub unsafe fn run(&self, words: *mut Word, views: *mut ArrayView, start: usize) -> u64 {
        type Entry = unsafe extern "C" fn(*mut Word, *mut ArrayView, u64) -> u64;
        // SAFETY: `translate` gives the function this signature, and the caller answers for the pointers.
        unsafe { std::mem::transmute::<*mut libc::c_void, Entry>(self.start.as_ptr())(words, views, start as u64) }
    }
}

impl Drop for MachineCode {
    fn drop(&mut self) {
        // SAFETY: they are its own pages, and nothing runs in them without borrowing it.
        unsafe { libc::munmap(self.start.as_ptr(), self.length) };
        BYTES_MAPPED.fetch_sub(self.length, Ordering::Relaxed);
    }
}
