//! Starting, listening and stopping.

use std::fmt;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use cottle_storage::disk::Directory;
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::cluster::Cluster;
use crate::settings::ServerSettings;

/// How to run a server.
#[derive(Clone, Debug)]
pub struct Config {
    data: PathBuf,
    settings: Vec<(String, String)>,
    stop_on_signals: bool,
}

impl Config {
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self { data: data.into(), settings: Vec::new(), stop_on_signals: false }
    }

    /// Port 0 takes any free one.
    pub fn port(self, port: u16) -> Self {
        self.set("port", port.to_string())
    }

    pub fn set(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// Makes SIGTERM and SIGINT stop the server.
    pub fn stop_on_signals(self) -> Self {
        Self { stop_on_signals: true, ..self }
    }
}

/// Why the server could not start, or did not stop cleanly, in words for its operator.
#[derive(Debug)]
pub struct StartError(String);

impl fmt::Display for StartError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for StartError {}

fn failure(cause: impl fmt::Display) -> StartError {
    StartError(cause.to_string())
}

/// A running server. Dropping it stops it.
pub struct Server {
    address: SocketAddr,
    stop: Arc<Notify>,
    thread: Option<JoinHandle<Result<(), StartError>>>,
}

impl Server {
    /// Returns once the server accepts connections. It runs on threads of its own.
    pub fn start(config: Config) -> Result<Self, StartError> {
        let stop = Arc::new(Notify::new());
        let (started, address) = std::sync::mpsc::channel();
        let stopped = stop.clone();
        let work = move || run(&config, &stopped, |address| _ = started.send(address));
        let thread = std::thread::Builder::new().name("listener".into()).spawn(work).map_err(failure)?;
        match address.recv() {
            Ok(address) => Ok(Self { address, stop, thread: Some(thread) }),
            Err(_) => Err(join(thread).err().unwrap_or_else(|| failure("the server stopped at once"))),
        }
    }

    pub fn port(&self) -> u16 {
        self.address.port()
    }

    pub fn url(&self) -> String {
        format!("postgresql://postgres@{}/postgres", self.address)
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

fn join(thread: JoinHandle<Result<(), StartError>>) -> Result<(), StartError> {
    thread.join().unwrap_or_else(|_| Err(failure("the server's main thread panicked")))
}

fn run(config: &Config, stop: &Notify, announce: impl FnOnce(SocketAddr)) -> Result<(), StartError> {
    let mut settings = ServerSettings::new(&config.settings).map_err(|error| match &error.hint {
        Some(hint) => failure(format!("{error}. {hint}")),
        None => failure(error),
    })?;
    raise_file_limit();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.thread_name("worker").max_blocking_threads(4096).enable_all().build().map_err(failure)?;
    let _inside = runtime.enter();
    let listener = listen(SocketAddr::new(settings.fixed().listen_address, settings.fixed().port))?;
    let address = listener.local_addr().map_err(failure)?;
    settings.record("port", address.port().to_string());
    let kinds = [SignalKind::terminate(), SignalKind::interrupt()].into_iter().filter(|_| config.stop_on_signals);
    let signals = kinds.map(signal).collect::<Result<Vec<_>, _>>().map_err(failure)?;

    let disk = Directory::lock(&config.data).map_err(failure)?;
    settings.record("data_directory", config.data.canonicalize().map_err(failure)?.display().to_string());
    let cluster = Arc::new(Cluster::open(Arc::new(disk), settings).map_err(failure)?);
    tracing::info!("listening on {address}; anyone on this machine may connect without a password");
    announce(address);
    let accepting = runtime.spawn(accept(listener, cluster.clone(), stopping(signals, cluster.clone())));
    runtime
        .block_on(async {
            let ending = async {
                stop.notified().await;
                cluster.shutdown.notify_one();
                std::future::pending().await
            };
            tokio::select! { ended = accepting => ended, never = ending => never }
        })
        .map_err(failure)?;
    cluster.storage.close().map_err(failure)?;
    tracing::info!("stopped");
    Ok(())
}

fn listen(address: SocketAddr) -> Result<TcpListener, StartError> {
    let bind = || {
        let socket = if matches!(address.ip(), IpAddr::V4(_)) { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bind().map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => {
            failure(format!("port {} is already in use; choose another with --port", address.port()))
        }
        _ => failure(format!("cannot listen on {address}: {error}")),
    })
}

/// Resolves when the server is told to stop, or can no longer commit.
async fn stopping(mut signals: Vec<Signal>, cluster: Arc<Cluster>) {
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
    tokio::select! { () = signalled => {}, () = failed => {}, () = cluster.shutdown.notified() => {} }
}

async fn accept(listener: TcpListener, cluster: Arc<Cluster>, stopping: impl Future<Output = ()>) {
    let mut connections = JoinSet::new();
    let mut stopping = std::pin::pin!(stopping);
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((socket, _)) => drop(connections.spawn(cottle_wire::serve(socket, cluster.clone()))),
                Err(error) => {
                    tracing::warn!("could not accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            },
            Some(_) = connections.join_next() => {}
            () = &mut stopping => break,
        }
    }
    drop(listener);
    tracing::info!("stopping");
    cluster.end_all_sessions().await;
    // What remains has no session: it is saying goodbye, or has not finished starting up.
    let farewells = async { while connections.join_next().await.is_some() {} };
    drop(tokio::time::timeout(Duration::from_millis(200), farewells).await);
    connections.shutdown().await;
}

/// Each connection and each table takes a descriptor, and the usual soft limit is 1024.
fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a valid pointer to a structure that outlives them.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_cur.max(limit.rlim_max.min(1 << 20));
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
