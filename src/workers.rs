//! The threads that serve connections: one for each core, each with an event loop of its own.
//!
//! A connection stays on one worker. Under a scheduler that shares tasks, a worker that finds several sockets ready
//! wakes another to steal some, and that wake-up costs as much as the short statement that it hands over. No
//! statement keeps a worker for long, so there is little to gain by stealing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;

use cottle_wire::Socket;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;

use crate::cluster::Cluster;

pub(crate) fn event_loop() -> io::Result<Runtime> {
    Builder::new_current_thread().thread_name("statement").max_blocking_threads(4096).enable_all().build()
}

struct Worker {
    handle: Handle,
    connections: Arc<AtomicUsize>,
    /// The first worker is the caller's own thread. Dropping the sender ends another.
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// Dropping it ends the connections that remain on other threads than the caller's.
pub(crate) struct Workers(Vec<Worker>);

/// Counts a connection for as long as it lives.
struct Seat(Arc<AtomicUsize>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Workers {
    pub fn start(count: usize, own: &Runtime) -> io::Result<Self> {
        let mut all = vec![Worker { handle: own.handle().clone(), connections: Arc::default(), thread: None }];
        for _ in 1..count {
            let (runtime, (stop, stopped)) = (event_loop()?, oneshot::channel());
            let handle = runtime.handle().clone();
            let thread =
                std::thread::Builder::new().name("worker".into()).spawn(move || drop(runtime.block_on(stopped)))?;
            all.push(Worker { handle, connections: Arc::default(), thread: Some((stop, thread)) });
        }
        Ok(Self(all))
    }

    pub fn connections(&self) -> usize {
        self.0.iter().map(|worker| worker.connections.load(Ordering::Relaxed)).sum()
    }

    /// Gives a connection, which the caller's thread has accepted, to the worker that has fewest.
    pub fn serve(&self, socket: Socket, cluster: Arc<Cluster>) -> io::Result<()> {
        let Some(worker) = self.0.iter().min_by_key(|worker| worker.connections.load(Ordering::Relaxed)) else {
            return Ok(());
        };
        let socket = if worker.thread.is_some() { socket.move_to(&worker.handle)? } else { socket };
        worker.connections.fetch_add(1, Ordering::Relaxed);
        let seat = Seat(worker.connections.clone());
        worker.handle.spawn(async move {
            let _seat = seat;
            cottle_wire::serve(socket, cluster).await;
        });
        Ok(())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for (stop, thread) in self.0.drain(..).filter_map(|worker| worker.thread) {
            drop(stop);
            drop(thread.join());
        }
    }
}
