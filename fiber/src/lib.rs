//! Runs synchronous engine code on tokio without blocking a worker.
//!
//! [`run`] gives a closure a stack of its own and starts it on the calling worker, so a short
//! statement costs no thread hop. Deep inside, the closure may:
//!
//! - [`block_on`] a future (a lock, a log flush, a socket). The fiber is set aside and the worker
//!   serves other connections.
//! - [`cooperate`], which moves a fiber that has used up its turn to a background thread, where the
//!   operating system schedules it against the workers. If the system refuses a thread, the fiber takes
//!   turns with its worker's other connections instead.
//! - say that it had to wait for the disk ([`note_stall`]), after which fibers start on background threads.
//! - ask whether [`stack_is_low`] before it recurses.
//! - ask, from any loop, whether its work is still wanted ([`watch`]).
//!
//! A fiber may resume on another thread than it stopped on. Code that runs on one therefore keeps no
//! thread-local state, and no mutex guard, across any of these calls. Nor does it block its thread, which
//! may be a worker. The workspace's `clippy.toml` refuses the ways to do either, and each exception says
//! why it is safe.
//!
//! A fiber borrows nothing from its caller, since a future can be leaked while its fiber runs on. What the
//! two share is lent whole, as a [`Lendable`].

#![expect(
    clippy::disallowed_methods,
    reason = "this crate knows which thread it is on, and reads its thread-locals in functions that never pause"
)]

pub mod affinity;
mod background;
mod cores;
pub mod faults;
mod latched;
mod lendable;
mod rota;
mod stack;
mod stall;
pub mod watch;

use std::cell::{Cell, RefCell};
use std::future::Future;
use std::pin::{Pin, pin};
use std::ptr;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use background::Background;
pub use cores::Cores;
use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
pub use latched::Latched;
pub use lendable::Lendable;
use stack::Depth;
pub use stack::{limit_stacks, trim_stacks};
use stall::Stalls;

/// How long a fiber may keep a tokio worker.
const TURN: Duration = Duration::from_millis(2);

/// The same while long statements crowd the cores, when hundreds more may be about to start.
const CROWDED_TURN: Duration = Duration::from_micros(200);

/// The clock is read once in this many calls of [`cooperate`], so a one-row statement never reads it.
const CALLS_PER_CLOCK_READ: u32 = 16;

/// How much of an ordinary thread's stack guarded recursion may use.
const THREAD_STACK_ALLOWANCE: usize = 1 << 20;

/// Why a fiber stopped before its end.
enum Pause {
    /// It waits for this future, which lives on its stack.
    Wait(*mut (dyn Future<Output = ()> + 'static)),
    LeaveWorker,
}

/// What a fiber knows about itself. It lives at the bottom of the fiber's stack.
struct Running {
    yielder: *const Yielder<Place, Pause>,
    depth: Depth,
    place: Cell<Place>,
    /// While it is in the background.
    rota: RefCell<Option<rota::Member>>,
    calls: Cell<u32>,
    turn_start: Cell<Option<Instant>>,
    stalls: Cell<Stalls>,
}

#[derive(Clone, Copy)]
enum Place {
    /// On a worker, with the waker of the task that drives the fiber, valid until the next pause.
    Worker(*const Waker),
    Background,
}

thread_local! {
    static CURRENT: Cell<*const Running> = const { Cell::new(ptr::null()) };
    static THREAD_STACK_TOP: Cell<usize> = const { Cell::new(0) };
}

// These two are never inlined, so the address of the thread-local is not cached across a pause.
#[inline(never)]
fn current<'a>() -> Option<&'a Running> {
    // SAFETY: CURRENT is non-null only while the fiber whose stack holds the value runs on this thread,
    // and the reference is used only by that fiber.
    unsafe { CURRENT.get().as_ref() }
}

#[inline(never)]
fn set_current(running: *const Running) {
    CURRENT.set(running);
}

impl Running {
    fn pause(&self, reason: Pause) {
        self.rota.take();
        let _watch = watch::set_aside();
        // SAFETY: the yielder outlives the closure that the fiber runs, and we are inside that closure.
        self.arrive(unsafe { &*self.yielder }.suspend(reason));
    }

    #[inline]
    fn arrive(&self, place: Place) {
        set_current(self);
        self.place.set(place);
        self.calls.set(0);
        self.turn_start.set(None);
        if matches!(place, Place::Background) {
            self.rota.replace(Some(rota::Member::join()));
        }
    }
}

struct Fiber(Coroutine<Place, Pause, (), DefaultStack>);

// SAFETY: the closure is Send, and the crate's contract forbids thread-bound state across a pause.
unsafe impl Send for Fiber {}

struct Step(CoroutineResult<Pause, ()>);

// SAFETY: the pointer in a `Pause` refers to the paused fiber's stack and travels with the fiber.
unsafe impl Send for Step {}

impl Fiber {
    fn resume(&mut self, place: Place) -> Step {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                set_current(ptr::null());
            }
        }
        let _leave = Leave;
        Step(self.0.resume(place))
    }
}

/// A paused fiber's future, polled by the task that drives the fiber.
struct Awaited(*mut (dyn Future<Output = ()> + 'static));

// SAFETY: `block_on` takes only futures that are Send, with an output that is too.
unsafe impl Send for Awaited {}

impl Future for Awaited {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        // SAFETY: the future is pinned on the stack of a fiber that stays paused until it is ready.
        unsafe { Pin::new_unchecked(&mut *self.0) }.poll(context)
    }
}

/// Blocks a task that is dropped while its fiber runs in the background, until the fiber pauses, since
/// the fiber borrows from that task.
struct Lent(std::sync::mpsc::Receiver<(Fiber, thread::Result<Step>)>);

impl Drop for Lent {
    fn drop(&mut self) {
        drop(self.0.recv());
    }
}

/// Runs `work` on a fiber. A panic in it resumes in the caller. Dropping the future unwinds the fiber.
/// It fails if the system refuses a stack.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> std::io::Result<T> {
    // SAFETY: `work` borrows nothing.
    unsafe { run_borrowing(work) }.await
}

/// As [`run`], for work on `state`. The caller has that back once the future has ended or been dropped, also after a
/// panic. If the future is leaked, so is the state.
pub async fn run_with<S: Send + 'static, T: Send + 'static>(
    state: &mut Lendable<S>,
    work: impl FnOnce(&mut S) -> T + Send + 'static,
) -> std::io::Result<T> {
    let mut loan = state.lend();
    let state = loan.state();
    // SAFETY: the closure borrows only what `loan` owns. That is part of this future, and is dropped after the inner one.
    unsafe { run_borrowing(move || work(state)) }.await
}

/// # Safety
///
/// What `work` borrows must stay valid and untouched until the future is dropped, which may be never.
async unsafe fn run_borrowing<T: Send>(work: impl FnOnce() -> T + Send) -> std::io::Result<T> {
    let mut result = None;
    let mut fiber = {
        let slot = &mut result;
        let stack = stack::take()?;
        let depth = Depth::of(&stack);
        let body = move |yielder: &Yielder<Place, Pause>, place: Place| {
            let (rota, calls, turn_start, stalls) = Default::default();
            let running = Running { yielder, depth, place: place.into(), rota, calls, turn_start, stalls };
            running.arrive(place);
            *slot = Some((work(), running.stalls.get(), running.depth.is_deep()));
        };
        // SAFETY: the fiber ends or is unwound before this future is dropped. Until then `result` is pinned within the
        // future, and the caller answers for what `work` borrows.
        Fiber(unsafe { Coroutine::with_stack_unchecked(stack, body) })
    };
    let mut in_background = stall::next_starts_in_background();
    loop {
        let step;
        if in_background && let Some(thread) = Background::claim() {
            (fiber, step) = resume_in_background(fiber, thread).await;
        } else {
            if in_background {
                tokio::task::yield_now().await;
            }
            step = std::future::poll_fn(|context| Poll::Ready(fiber.resume(Place::Worker(context.waker())))).await;
        }
        let awaited = match step.take() {
            None => break,
            Some(awaited) => awaited,
        };
        in_background = awaited.is_none();
        if let Some(awaited) = awaited {
            awaited.await;
        }
    }
    let stack = fiber.0.into_stack();
    let (output, stalls, is_deep) = result.expect("a fiber that returned has stored its result");
    if !is_deep {
        stack::give_back(stack);
    }
    stalls.report();
    Ok(output)
}

impl Step {
    /// `None` when the fiber has ended; otherwise what it waits for, if anything.
    fn take(self) -> Option<Option<Awaited>> {
        match self.0 {
            CoroutineResult::Return(()) => None,
            CoroutineResult::Yield(Pause::Wait(future)) => Some(Some(Awaited(future))),
            CoroutineResult::Yield(Pause::LeaveWorker) => Some(None),
        }
    }
}

async fn resume_in_background(mut fiber: Fiber, thread: Background) -> (Fiber, Step) {
    let (sender, receiver) = std::sync::mpsc::channel();
    let (finishing, finished) = tokio::sync::oneshot::channel::<()>();
    let (lent, runtime) = (Lent(receiver), tokio::runtime::Handle::current());
    thread.run(move || {
        let _inside = runtime.enter();
        let step = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| fiber.resume(Place::Background)));
        drop(sender.send((fiber, step)));
        drop(sender);
        drop(finishing);
    });
    drop(finished.await);
    match lent.0.try_recv().expect("the fiber was sent back before the thread finished") {
        (fiber, Ok(step)) => (fiber, step),
        (_, Err(panic)) => std::panic::resume_unwind(panic),
    }
}

/// Waits for `future`. On a fiber this frees the thread; elsewhere it parks the thread. The future may be polled
/// on several threads.
pub fn block_on<F: Future<Output: Send> + Send>(future: F) -> F::Output {
    latched::assert_none();
    let mut future = pin!(future);
    let Some(running) = current() else { return park_until_ready(future) };
    let waker = match running.place.get() {
        // SAFETY: the driving task is inside `poll` for as long as the fiber runs on its worker.
        Place::Worker(waker) => unsafe { &*waker },
        Place::Background => Waker::noop(),
    };
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(waker)) {
        return output;
    }
    let mut output = None;
    {
        let mut wait = pin!(async { output = Some(future.await) });
        // SAFETY: `Awaited` pins the future again without moving it, and stops using the pointer before
        // the fiber resumes, so the erased lifetime is never outlived.
        let erased = unsafe {
            let wait: *mut (dyn Future<Output = ()> + '_) = wait.as_mut().get_unchecked_mut();
            std::mem::transmute::<*mut (dyn Future<Output = ()> + '_), *mut (dyn Future<Output = ()> + 'static)>(wait)
        };
        running.pause(Pause::Wait(erased));
    }
    output.expect("a fiber resumes only when its future is ready")
}

fn park_until_ready<F: Future>(mut future: Pin<&mut F>) -> F::Output {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

/// Moves the fiber to a background thread if it has kept its worker for a whole turn.
pub fn cooperate() {
    latched::assert_none();
    let Some(running) = current() else { return };
    faults::panic_if_due();
    if let Some(member) = &mut *running.rota.borrow_mut() {
        return member.give_way();
    }
    let calls = running.calls.get().wrapping_add(1);
    running.calls.set(calls);
    if calls < CALLS_PER_CLOCK_READ {
        return;
    }
    match running.turn_start.get() {
        None => running.turn_start.set(Some(Instant::now())),
        Some(start) if start.elapsed() > if rota::is_crowded() { CROWDED_TURN } else { TURN } => {
            running.pause(Pause::LeaveWorker)
        }
        Some(_) => {}
    }
}

/// Moves the fiber to a background thread, if there is one to be had, where it stays until its next wait.
pub fn leave_worker() {
    latched::assert_none();
    current().filter(|_| is_on_worker()).inspect(|running| running.pause(Pause::LeaveWorker));
}

fn is_on_worker() -> bool {
    current().is_some_and(|running| matches!(running.place.get(), Place::Worker(_)))
}

/// Runs `work` on one thread from start to end, so that it may hold a mutex across a wait, which then blocks that
/// thread. It is a background thread if there is one to be had.
pub fn on_one_thread<T>(work: impl FnOnce() -> T) -> T {
    struct Return(*const Running);
    impl Drop for Return {
        fn drop(&mut self) {
            set_current(self.0);
        }
    }
    leave_worker();
    let _return = Return(current().map_or(ptr::null(), ptr::from_ref));
    set_current(ptr::null());
    work()
}

/// Says that the thread was blocked for this long by a read. It never pauses, so it may be called under a latch.
pub fn note_stall(time: Duration) {
    let Some(running) = current() else { return };
    running.stalls.update(|stalls| stalls.with(time));
    running.rota.borrow_mut().iter_mut().filter(|_| time >= stall::HOP).for_each(rota::Member::note_stall);
}

/// Whether recursion must stop. What remains is reserved for unguarded work, such as dropping a tree.
#[inline(never)]
pub fn stack_is_low() -> bool {
    let marker = 0u8;
    let here = ptr::from_ref(std::hint::black_box(&marker)).addr();
    match current() {
        Some(running) => !running.depth.allows(here),
        None => {
            let top = THREAD_STACK_TOP.get().max(here);
            THREAD_STACK_TOP.set(top);
            top - here > THREAD_STACK_ALLOWANCE
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runtime() -> tokio::runtime::Runtime {
        tokio::runtime::Builder::new_current_thread().build().unwrap()
    }

    #[test]
    fn a_waiting_fiber_frees_its_worker() {
        let answer = runtime().block_on(async {
            let other = tokio::spawn(async { 41 });
            run(|| block_on(other).unwrap() + 1).await.unwrap()
        });
        assert_eq!(answer, 42);
    }

    #[test]
    fn a_fiber_leaves_its_worker_and_returns_after_a_wait() {
        let worker = thread::current().id();
        #[inline(never)]
        fn here() -> thread::ThreadId {
            thread::current().id()
        }
        let places = runtime().block_on(run(|| {
            let first = here();
            while here() == first {
                cooperate();
            }
            let away = here();
            let mut polls = 0;
            block_on(std::future::poll_fn(|context| {
                polls += 1;
                context.waker().wake_by_ref();
                if polls > 1 { Poll::Ready(()) } else { Poll::Pending }
            }));
            [first, away, here()]
        }));
        assert_eq!(places.unwrap().map(|place| place == worker), [true, false, true]);
    }

    #[test]
    fn after_a_wait_for_the_disk_fibers_start_in_the_background_for_a_while() {
        let (runtime, worker) = (runtime(), thread::current().id());
        let starts_on_worker = || runtime.block_on(run(|| thread::current().id())).unwrap() == worker;
        assert!(starts_on_worker());
        runtime.block_on(run(|| note_stall(Duration::from_micros(60)))).unwrap();
        assert_eq!([(); 3].map(|()| starts_on_worker()), [false, false, true]);
    }

    #[test]
    fn what_was_lent_comes_back_after_a_panic_and_when_the_future_is_dropped() {
        let (runtime, mut count) = (runtime(), Lendable::new(0));
        let failing = run_with(&mut count, |count| {
            *count += 1;
            leave_worker();
            panic!("expected by this test");
        });
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(failing))).is_err());
        let waiting = run_with(&mut count, |count| {
            *count += 1;
            block_on(std::future::pending::<()>());
        });
        assert!(pin!(waiting).poll(&mut Context::from_waker(Waker::noop())).is_pending());
        assert_eq!(*count, 2);
    }

    #[test]
    fn a_fiber_whose_future_is_leaked_keeps_what_it_was_lent() {
        let runtime = runtime();
        let _inside = runtime.enter();
        let ((go, gone), (tell, told)) = (std::sync::mpsc::channel(), std::sync::mpsc::channel());
        let mut state = Lendable::new(vec![1, 2, 3]);
        let mut future = Box::pin(run_with(&mut state, move |numbers| {
            leave_worker();
            gone.recv().map(|()| tell.send(numbers.clone())).is_ok()
        }));
        assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        std::mem::forget(future);
        assert!(std::panic::catch_unwind(|| state.len()).is_err());
        drop(state);
        go.send(()).unwrap();
        assert_eq!(told.recv(), Ok(vec![1, 2, 3]));
    }

    #[test]
    fn guarded_recursion_stops() {
        fn descend(depth: usize) -> usize {
            if stack_is_low() { depth } else { std::hint::black_box(descend(depth + 1)) }
        }
        assert!(runtime().block_on(run(|| descend(0))).unwrap() > 10_000);
        assert!(descend(0) > 1_000);
    }

    #[test]
    fn a_panic_in_the_background_reaches_the_task() {
        let outcome = runtime().block_on(async {
            tokio::spawn(run(|| {
                leave_worker();
                panic!("expected by this test");
            }))
            .await
        });
        assert!(outcome.unwrap_err().is_panic());
    }
}
