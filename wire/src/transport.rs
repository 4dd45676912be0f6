//! The socket, TCP or Unix.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::Interest;
use tokio::net::{TcpStream, UnixStream};

/// How often [`Peer::closed`] looks again while unread input keeps the socket readable.
const RECHECK: Duration = Duration::from_millis(100);

pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

macro_rules! either {
    ($socket:expr, $stream:ident => $body:expr) => {
        match $socket {
            Socket::Tcp($stream) => $body,
            Socket::Unix($stream) => $body,
        }
    };
}

impl From<TcpStream> for Socket {
    fn from(stream: TcpStream) -> Socket {
        // This fails only if the peer has already gone, which the first read reports.
        drop(stream.set_nodelay(true));
        Socket::Tcp(stream)
    }
}

impl From<UnixStream> for Socket {
    fn from(stream: UnixStream) -> Socket {
        Socket::Unix(stream)
    }
}

impl Socket {
    /// Makes another event loop watch it.
    pub fn move_to(self, runtime: &tokio::runtime::Handle) -> io::Result<Socket> {
        let _inside = runtime.enter();
        Ok(match self {
            Socket::Tcp(stream) => Socket::Tcp(TcpStream::from_std(stream.into_std()?)?),
            Socket::Unix(stream) => Socket::Unix(UnixStream::from_std(stream.into_std()?)?),
        })
    }

    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        either!(self, stream => stream.as_fd())
    }

    /// The same with a second descriptor, so that a failure leaves this one as it was.
    pub(crate) fn copy_for(&self, runtime: &tokio::runtime::Handle) -> io::Result<Socket> {
        let (copy, _inside) = (self.descriptor().try_clone_to_owned()?, runtime.enter());
        Ok(match self {
            Socket::Tcp(_) => Socket::Tcp(TcpStream::from_std(copy.into())?),
            Socket::Unix(_) => Socket::Unix(UnixStream::from_std(copy.into())?),
        })
    }

    /// The processor on which the kernel took in the last packet.
    pub(crate) fn incoming_processor(&self) -> Option<usize> {
        match self {
            #[cfg(target_os = "linux")]
            Socket::Tcp(stream) => socket2::SockRef::from(stream).cpu_affinity().ok(),
            _ => None,
        }
    }

    /// Reads into the spare capacity of `buffer`. Zero bytes means the end. It loses nothing when dropped.
    pub(crate) async fn read(&self, buffer: &mut BytesMut) -> io::Result<usize> {
        let room = buffer.capacity() - buffer.len();
        either!(self, stream => loop {
            std::future::poll_fn(|context| stream.poll_read_ready(context)).await?;
            let mut count = None;
            // A short read has drained the socket. Reporting WouldBlock makes tokio forget that it was
            // readable, which saves the read that would only find that out.
            let outcome = stream.try_io(Interest::READABLE, || {
                let read = *count.insert(stream.try_read_buf(buffer)?);
                if read > 0 && read < room { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
            match (count, outcome) {
                (Some(count), _) => return Ok(count),
                (None, Err(error)) if !is_transient(&error) => return Err(error),
                _ => {}
            }
        })
    }

    /// Writes what the socket takes without waiting.
    pub(crate) fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        match either!(self, stream => stream.try_write(bytes)) {
            Err(error) if is_transient(&error) => Ok(0),
            outcome => outcome,
        }
    }

    pub(crate) async fn writable(&self) -> io::Result<()> {
        either!(self, stream => stream.writable().await)
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// When a silent client is probed, and given up. Zero leaves a figure as it is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Keepalive {
    pub idle_seconds: u32,
    pub interval_seconds: u32,
    pub probes: u32,
}

/// The other end of a connection. It does not keep the socket open.
/// The default is no client at all.
#[derive(Clone, Default)]
pub struct Peer {
    socket: Arc<Mutex<Weak<Socket>>>,
    address: Option<SocketAddr>,
    is_unix: bool,
}

impl Peer {
    pub(crate) fn new(socket: &Arc<Socket>) -> Peer {
        let address = match &**socket {
            Socket::Tcp(stream) => stream.peer_addr().ok(),
            Socket::Unix(_) => None,
        };
        Peer { socket: Arc::new(Arc::downgrade(socket).into()), address, is_unix: matches!(**socket, Socket::Unix(_)) }
    }

    pub(crate) fn follow(&self, socket: &Arc<Socket>) {
        *self.socket.lock().unwrap_or_else(PoisonError::into_inner) = Arc::downgrade(socket);
    }

    fn socket(&self) -> Option<Arc<Socket>> {
        self.socket.lock().unwrap_or_else(PoisonError::into_inner).upgrade()
    }

    /// `None` on a Unix socket.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// The server's end. `None` on a Unix socket.
    pub fn own_address(&self) -> Option<SocketAddr> {
        if let Socket::Tcp(stream) = &*self.socket()? { stream.local_addr().ok() } else { None }
    }

    /// Has the kernel notice a client whose machine or network has gone, which would else keep its locks for ever.
    pub fn keep_alive(&self, wanted: Keepalive) -> io::Result<()> {
        let socket = self.socket();
        let Some(Socket::Tcp(stream)) = socket.as_deref() else { return Ok(()) };
        let (mut options, seconds) = (socket2::TcpKeepalive::new(), |count: u32| Duration::from_secs(count.into()));
        if wanted.idle_seconds > 0 {
            options = options.with_time(seconds(wanted.idle_seconds));
        }
        if wanted.interval_seconds > 0 {
            options = options.with_interval(seconds(wanted.interval_seconds));
        }
        if wanted.probes > 0 {
            options = options.with_retries(wanted.probes);
        }
        socket2::SockRef::from(stream).set_tcp_keepalive(&options)
    }

    /// Whether the client is on this machine.
    pub fn is_local(&self) -> bool {
        self.is_unix || self.address.is_some_and(|address| address.ip().to_canonical().is_loopback())
    }

    /// Resolves when the client has closed its socket. It consumes no input.
    pub async fn closed(&self) {
        let Some(socket) = self.socket() else { return };
        while either!(&*socket, stream => stream.ready(Interest::READABLE).await)
            .is_ok_and(|ready| !ready.is_read_closed())
        {
            tokio::time::sleep(RECHECK).await;
        }
    }
}
