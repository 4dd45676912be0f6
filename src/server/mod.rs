//! Starting, listening and stopping.

mod config;
mod error;
mod first_start;
mod listener;
mod warm_start;

use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

pub use config::Config;
use config::Simulation;
use cottle_storage::disk::Directory;
use cottle_storage::{Heap, Storage};
pub use error::StartError;
pub(crate) use error::failure;
use hashbrown::HashMap;
use listener::Listeners;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;

use crate::cluster::Cluster;
use crate::segment::Segment;
use crate::session::Service;
use crate::settings::ServerSettings;
use crate::workers::{self, Workers};
use crate::{metrics, system};

/// The share of `max_memory` that deep recursion may take in stacks.
const STACKS_SHARE: usize = 4;

/// A running server. Dropping it stops it.
pub struct Server {
    address: Address,
    stop: Arc<Notify>,
    thread: Option<JoinHandle<Result<(), StartError>>>,
}

/// What a server tells its owner once it accepts connections.
struct Address {
    port: u16,
    metrics_port: Option<u16>,
    superuser: String,
    url: String,
    storage: Weak<Storage>,
}

impl Server {
    /// Returns once the server accepts connections. It runs on threads of its own.
    #[expect(clippy::disallowed_methods, reason = "the caller is no fiber of this server")]
    pub fn start(config: Config) -> Result<Self, StartError> {
        let stop = Arc::new(Notify::new());
        let (started, address) = std::sync::mpsc::channel();
        let stopped = stop.clone();
        let work = move || run(&config, &stopped, |address| _ = started.send(address));
        let thread = std::thread::Builder::new().name("worker".into()).spawn(work).map_err(failure)?;
        match address.recv() {
            Ok(address) => Ok(Self { address, stop, thread: Some(thread) }),
            Err(_) => Err(join(thread).err().unwrap_or_else(|| failure("the server stopped at once"))),
        }
    }

    /// The TCP port, which also names the Unix sockets.
    pub fn port(&self) -> u16 {
        self.address.port
    }

    /// The port of `metrics_address`.
    pub fn metrics_port(&self) -> Option<u16> {
        self.address.metrics_port
    }

    /// The name of the first superuser.
    pub fn superuser(&self) -> &str {
        &self.address.superuser
    }

    /// A URL by which the first superuser reaches the database `postgres`.
    pub fn url(&self) -> String {
        self.address.url.clone()
    }

    /// For the project's own tests, and no part of the interface.
    #[doc(hidden)]
    pub fn storage(&self) -> Weak<Storage> {
        self.address.storage.clone()
    }

    /// Rolls back open transactions, takes a checkpoint and closes the data directory.
    pub fn stop(self) -> Result<(), StartError> {
        self.stop.notify_one();
        self.wait()
    }

    /// Blocks until a signal or a failure of the disk stops the server.
    pub fn wait(mut self) -> Result<(), StartError> {
        self.thread.take().map_or(Ok(()), join)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.notify_one();
        if let Some(Err(error)) = self.thread.take().map(join) {
            tracing::error!("{error}");
        }
    }
}

#[expect(clippy::disallowed_methods, reason = "the caller is no fiber of this server")]
fn join(thread: JoinHandle<Result<(), StartError>>) -> Result<(), StartError> {
    thread.join().unwrap_or_else(|_| Err(failure("the server's main thread panicked")))
}

#[expect(clippy::disallowed_methods, reason = "this is the first worker's event loop")]
fn run(config: &Config, stop: &Notify, announce: impl FnOnce(Address)) -> Result<(), StartError> {
    let mut settings = config.resolve()?;
    let runtime = workers::event_loop().map_err(failure)?;
    let _inside = runtime.enter();
    let listeners = Listeners::open(settings.fixed())?;
    settings.record("port", listeners.port.to_string());
    if settings.fixed().require_ssl {
        settings.record("ssl", "on".into());
    }
    let scrapes = settings.fixed().metrics_address.map(listener::listen).transpose();
    let scrapes = scrapes.map_err(|error| failure(format!("cannot listen on metrics_address: {error}")))?;
    let kinds = [SignalKind::terminate(), SignalKind::interrupt()].into_iter().filter(|_| config.stop_on_signals);
    let signals = kinds.map(signal).collect::<Result<Vec<_>, _>>().map_err(failure)?;

    if config.stop_on_signals {
        runtime.spawn(explain_hangups(signal(SignalKind::hangup()).map_err(failure)?));
    }
    if let Some(limit) = settings.fixed().lowered_for_open_files {
        let most = settings.fixed().max_connections;
        tracing::warn!("max_connections is lowered to {most}, since the limit on open files is {limit}");
    }
    cottle_fiber::limit_stacks(settings.fixed().max_memory / STACKS_SHARE);

    let cluster = Arc::new(open(config, settings)?);
    lock_tables_of_unfinished(&cluster);
    warm_start::restore(&cluster);
    let who = cluster.admission(listeners.reach_beyond_this_machine()).map_err(failure)?;
    tracing::info!("listening on {}; {who}", listeners);
    let metrics_port = scrapes.as_ref().and_then(|listener| Some(listener.local_addr().ok()?.port()));
    scrapes.map(|listener| runtime.spawn(metrics::serve(listener, cluster.clone())));
    let superuser = cluster.superuser_name();
    let url = format!("postgresql://{}@{}/postgres", listener::escape(&superuser), listeners.authority());
    let workers = Workers::start(cluster.settings.fixed(), &runtime).map_err(failure)?;
    announce(Address { port: listeners.port, metrics_port, superuser, url, storage: Arc::downgrade(&cluster.storage) });
    runtime.block_on(async {
        tokio::select! { () = accept(listeners, &workers, &cluster) => {}, () = stopping(signals, &cluster) => {}, () = stop.notified() => {}, () = warm_start::keep_saving(&cluster) => {} }
        tracing::info!("stopping");
        cluster.end_all_sessions().await;
        // What remains has no session: it is saying goodbye, or has not finished starting up.
        for _ in (0..200).take_while(|_| workers.connections() > 0) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    });
    drop(workers);
    warm_start::save(&cluster);
    cluster.storage.close().map_err(failure)?;
    tracing::info!("stopped");
    Ok(())
}

fn open(config: &Config, mut settings: ServerSettings) -> Result<Cluster, StartError> {
    if let Some(Simulation { disk, tune }) = &config.simulation {
        tune(&mut settings.fixed_mut().storage);
        return Cluster::open(disk.clone(), settings, &config.superuser, system::built_in_catalog()).map_err(failure);
    }
    let disk = Directory::lock(&config.data).map_err(failure)?;
    if config.data.join(cottle_storage::disk::UNFINISHED).exists() && !config.is_first_start {
        return Err(failure("the data directory's first start did not finish; `cottle container` does it again"));
    }
    let data = config.data.canonicalize().map_err(failure)?;
    if let Some(path) = settings.fixed().archive_directory.clone() {
        if std::path::absolute(&path).is_ok_and(|path| path.canonicalize().unwrap_or(path).starts_with(&data)) {
            return Err(failure("log_archive_directory must lie outside the data directory"));
        }
        settings.fixed_mut().storage.archive = Some(Arc::new(Directory::shared(&path).map_err(failure)?));
    }
    settings.record("data_directory", data.display().to_string());
    Cluster::open(Arc::new(disk), settings, &config.superuser, system::built_in_catalog()).map_err(failure)
}

/// Keeps DDL off the tables in which transactions that were open at a crash are still being undone.
fn lock_tables_of_unfinished(cluster: &Cluster) {
    if !cluster.storage.is_undoing() {
        return;
    }
    let mut tables = HashMap::new();
    for database in cluster.databases() {
        for object in database.catalog().0.objects() {
            let table = object.table().unwrap_or(object.oid());
            match Segment::of(object) {
                Some(Segment::Heap(heap)) => tables.extend([(heap, table), (Heap::overflow_of(heap), table)]),
                Some(Segment::Tree(tree)) => tables.extend([(tree, table)]),
                None => {}
            }
        }
    }
    cluster.storage.lock_tables_of_unfinished(|segment| tables.get(&segment).map(|table| table.0.into()));
}

async fn explain_hangups(mut hangups: Signal) {
    while hangups.recv().await.is_some() {
        tracing::warn!("SIGHUP changes nothing: settings and certificates are read at the start");
    }
}

/// Resolves when the server is told to stop, or can no longer commit.
async fn stopping(mut signals: Vec<Signal>, cluster: &Cluster) {
    let signalled =
        std::future::poll_fn(|context| match signals.iter_mut().any(|signal| signal.poll_recv(context).is_ready()) {
            true => std::task::Poll::Ready(()),
            false => std::task::Poll::Pending,
        });
    let failed = async {
        while cluster.storage.failure().is_none() {
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    };
    tokio::select! { () = signalled => {}, () = failed => {} }
}

async fn accept(mut listeners: Listeners, workers: &Workers, cluster: &Arc<Cluster>) {
    let service = Arc::new(Service { cluster: cluster.clone() });
    loop {
        let accepted = std::future::poll_fn(|context| listeners.poll_accept(context)).await;
        let has_room = workers.connections() < cluster.settings.fixed().most_sockets;
        if let Err(error) =
            accepted.and_then(|socket| if has_room { workers.serve(socket, service.clone()) } else { Ok(()) })
        {
            tracing::warn!("could not accept a connection: {error}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
