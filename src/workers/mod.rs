//! The threads that serve connections: one for each core, each with an event loop of its own.
//!
//! Workers do not steal. Under a scheduler that shares tasks, a worker that finds several sockets ready wakes another
//! to take some, and that wake-up costs as much as the short statement that it hands over. No statement keeps a worker
//! for long, so there is little to gain. Instead, busy connections change places now and then (`seating`).
//!
//! When there is a worker for every core of the process, each has one as its home (`upkeep`). With fewer workers the
//! cores are shared with other programs, and the system chooses.

mod seating;
mod upkeep;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::Poll;
use std::thread::JoinHandle;
use std::time::Instant;

use cottle_fiber::affinity;
use cottle_wire::{Outbox, Socket};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

use self::seating::Seating;
use crate::settings::Fixed;

pub(crate) fn event_loop() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

struct Worker {
    handle: Handle,
    connections: AtomicUsize,
    outbox: Arc<Outbox>,
}

struct Crew {
    /// The first is the thread that started the others.
    workers: Vec<Worker>,
    seating: Mutex<Seating>,
    started: Instant,
}

/// Dropping it ends the connections that remain on other threads than the caller's.
pub(crate) struct Workers {
    crew: Arc<Crew>,
    /// Dropping a sender ends its thread.
    threads: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// Counts a connection with its worker for as long as it lives.
struct Seat {
    crew: Arc<Crew>,
    worker: AtomicUsize,
}

impl Seat {
    fn worker(&self) -> usize {
        self.worker.load(Ordering::Relaxed)
    }

    /// Polls the connection on its worker, and passes it on when that becomes another.
    fn host(self: Arc<Self>, mut connection: Pin<Box<dyn Future<Output = ()> + Send>>) {
        let here = self.worker();
        self.crew.workers[here].handle.clone().spawn(async move {
            let has_moved = std::future::poll_fn(|context| match connection.as_mut().poll(context) {
                Poll::Pending if self.worker() == here => Poll::Pending,
                progress => Poll::Ready(progress.is_pending()),
            });
            if has_moved.await {
                self.host(connection);
            }
        });
    }
}

impl cottle_wire::Seat for Seat {
    fn outbox(&self) -> Option<&Outbox> {
        Some(&self.crew.workers[self.worker()].outbox)
    }

    fn reconsider(&self, processor: usize) -> Option<Handle> {
        let (from, Crew { workers, seating, started }) = (self.worker(), &*self.crew);
        let to = seating.try_lock()?.reconsider((from, this_processor()?), processor, started.elapsed())?;
        workers[to].connections.fetch_add(1, Ordering::Relaxed);
        workers[from].connections.fetch_sub(1, Ordering::Relaxed);
        self.worker.store(to, Ordering::Relaxed);
        Some(workers[to].handle.clone())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.crew.workers[self.worker()].connections.fetch_sub(1, Ordering::Relaxed);
    }
}

fn this_processor() -> Option<usize> {
    #[cfg(target_os = "linux")]
    // SAFETY: it takes nothing, and fails with a negative number.
    return unsafe { libc::sched_getcpu() }.try_into().ok();
    #[cfg(not(target_os = "linux"))]
    None
}

impl Workers {
    /// The calling thread becomes the first.
    #[expect(clippy::disallowed_methods, reason = "these are the workers' event loops")]
    pub fn start(settings: &Fixed, own: &Runtime) -> io::Result<Self> {
        let cores = affinity::process_cores();
        let home = |number: usize| (settings.worker_affinity && cores.len() == settings.workers).then(|| cores[number]);
        let (mut handles, mut threads) = (vec![own.handle().clone()], Vec::new());
        for _ in 1..settings.workers {
            let (runtime, (stop, stopped)) = (event_loop()?, oneshot::channel());
            handles.push(runtime.handle().clone());
            let work = move || drop(runtime.block_on(stopped));
            let thread = std::thread::Builder::new().name("worker".into()).spawn(work)?;
            threads.push((stop, thread));
        }
        let are_busy: Arc<[AtomicBool]> = handles.iter().map(|_| false.into()).collect();
        for (number, handle) in handles.iter().enumerate() {
            handle.spawn(upkeep::run(number, home(number), are_busy.clone()));
        }
        let workers: Vec<_> = handles
            .into_iter()
            .map(|handle| Worker { outbox: Outbox::open(&handle), handle, connections: 0.into() })
            .collect();
        let crew = Crew { seating: Seating::new(workers.len()).into(), workers, started: Instant::now() };
        Ok(Self { crew: Arc::new(crew), threads })
    }

    pub fn connections(&self) -> usize {
        self.crew.workers.iter().map(|worker| worker.connections.load(Ordering::Relaxed)).sum()
    }

    /// Gives a connection, which the caller's thread has accepted, to the worker that has fewest.
    pub fn serve(&self, socket: Socket, server: Arc<impl cottle_wire::Server>) -> io::Result<()> {
        let workers = self.crew.workers.iter().enumerate();
        let Some((number, worker)) = workers.min_by_key(|(_, worker)| worker.connections.load(Ordering::Relaxed))
        else {
            return Ok(());
        };
        let socket = if number > 0 { socket.move_to(&worker.handle)? } else { socket };
        worker.connections.fetch_add(1, Ordering::Relaxed);
        let seat = Arc::new(Seat { crew: self.crew.clone(), worker: number.into() });
        seat.clone().host(Box::pin(cottle_wire::serve(socket, server, seat)));
        Ok(())
    }
}

impl Drop for Workers {
    #[expect(clippy::disallowed_methods, reason = "the server is stopping")]
    fn drop(&mut self) {
        for (stop, thread) in self.threads.drain(..) {
            drop(stop);
            drop(thread.join());
        }
    }
}
