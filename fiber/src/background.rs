//! The threads to which long statements move. One is started when none is idle, and ends after a while without work.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};
use std::time::Duration;

const MOST_THREADS: usize = 4096;

const LINGER: Duration = Duration::from_secs(10);

/// A fiber brings its own.
const STACK: usize = 256 << 10;

type Job = Box<dyn FnOnce() + Send>;

struct Threads {
    count: usize,
    /// The last has been idle for the shortest time.
    idle: Vec<(ThreadId, Sender<Job>)>,
}

static THREADS: Mutex<Threads> = Mutex::new(Threads { count: 0, idle: Vec::new() });

fn threads() -> MutexGuard<'static, Threads> {
    THREADS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A thread that waits for one job from its holder.
pub(crate) struct Background(Sender<Job>);

impl Background {
    /// `None` if the system refuses a thread.
    pub fn claim() -> Option<Self> {
        let mut pool = threads();
        if crate::faults::are_threads_refused() {
            return None;
        }
        if let Some((_, sender)) = pool.idle.pop() {
            return Some(Self(sender));
        }
        if pool.count == MOST_THREADS {
            return None;
        }
        pool.count += 1;
        drop(pool);
        let (sender, jobs) = channel();
        let own = sender.clone();
        let started = thread::Builder::new().name("statement".into()).stack_size(STACK).spawn(move || serve(own, jobs));
        started.inspect_err(|_| threads().count -= 1).ok().map(|_| Self(sender))
    }

    /// The job must not panic.
    pub fn run(self, job: impl FnOnce() + Send + 'static) {
        drop(self.0.send(Box::new(job)));
    }
}

fn serve(own: Sender<Job>, jobs: Receiver<Job>) {
    crate::affinity::release();
    let id = thread::current().id();
    loop {
        if let Ok(job) = jobs.recv_timeout(LINGER) {
            job();
            threads().idle.push((id, own.clone()));
            continue;
        }
        // A thread that is not listed has been claimed, and its job is on the way.
        let mut pool = threads();
        if let Some(position) = pool.idle.iter().position(|(other, _)| *other == id) {
            pool.idle.remove(position);
            pool.count -= 1;
            return;
        }
    }
}
