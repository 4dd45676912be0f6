//! The connection's buffers, and the only code that waits on its socket.

use std::future::Future;
use std::sync::Arc;

use bytes::BytesMut;
use cottle_types::{Error, Result, SqlState};

use crate::frontend::{self, Body, HEADER, violation};
use crate::tls::Cipher;
use crate::{Encoding, Outbox, Peer, Socket, Supervisor};

/// The input buffer of an idle connection.
const SMALL_READ: usize = 2 << 10;

/// The input buffer grows by at most this much ahead of what has arrived, whatever a header promises.
const LARGE_READ: usize = 256 << 10;

/// Replies leave unasked once there are this many bytes of them.
const OUTPUT_FULL: usize = 64 << 10;

/// An idle connection gives back buffers larger than this.
const KEPT_CAPACITY: usize = 32 << 10;

/// The way to a session's client.
pub struct Client {
    /// `None` in a [`Client::detached`] one.
    socket: Option<Arc<Socket>>,
    peer: Peer,
    pub(crate) cipher: Option<Box<Cipher>>,
    /// What the client's text is in.
    pub encoding: Encoding,
    pub(crate) input: BytesMut,
    pub(crate) output: Vec<u8>,
    pub(crate) supervisor: Option<Arc<dyn Supervisor>>,
    /// How much to ask the socket for. It doubles while reads fill the buffer.
    read_size: usize,
    /// No more messages can be read, so the next error is the last.
    pub(crate) input_lost: bool,
    /// No more messages can be written.
    output_lost: bool,
}

fn connection_lost() -> Error {
    Error::new(SqlState::CONNECTION_FAILURE, "connection to client lost").fatal()
}

/// Waits for the socket, unless the session is told to end.
async fn supervised<T>(supervisor: Option<&dyn Supervisor>, io: impl Future<Output = std::io::Result<T>>) -> Result<T> {
    let terminated = async {
        match supervisor {
            Some(supervisor) => supervisor.terminated().await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        biased;
        outcome = io => outcome.map_err(|_| connection_lost()),
        error = terminated => Err(error),
    }
}

impl Client {
    pub(crate) fn new(socket: Socket) -> Client {
        let socket = Arc::new(socket);
        Client { peer: Peer::new(&socket), socket: Some(socket), ..Client::detached() }
    }

    /// One with no connection. A session swaps it for the real one while it handles a message, and so has the client at
    /// hand wherever a notice is raised.
    pub fn detached() -> Client {
        Client {
            peer: Peer::default(),
            socket: None,
            cipher: None,
            encoding: Encoding::Utf8,
            input: BytesMut::new(),
            output: Vec::new(),
            supervisor: None,
            read_size: SMALL_READ,
            input_lost: false,
            output_lost: false,
        }
    }

    pub fn is_detached(&self) -> bool {
        self.socket.is_none()
    }

    pub fn peer(&self) -> Peer {
        self.peer.clone()
    }

    pub(crate) fn incoming_processor(&self) -> Option<usize> {
        self.socket.as_ref()?.incoming_processor()
    }

    /// Makes another event loop watch the socket, if the system allows.
    pub(crate) fn move_to(&mut self, runtime: &tokio::runtime::Handle) {
        if let Some(Ok(copy)) = self.socket.as_ref().map(|socket| socket.copy_for(runtime)) {
            self.peer.follow(self.socket.insert(Arc::new(copy)));
        }
    }

    /// Reads once from the socket. It loses nothing when dropped.
    pub(crate) async fn receive(&mut self) -> Result<()> {
        let arriving = self.cipher.as_mut().map_or(&mut self.input, |cipher| &mut cipher.incoming);
        if arriving.capacity() - arriving.len() < self.read_size / 2 {
            arriving.reserve(self.read_size);
        }
        match self.socket.as_ref().ok_or_else(connection_lost)?.read(arriving).await {
            Ok(0) | Err(_) => {
                self.input_lost = true;
                return Err(connection_lost());
            }
            Ok(count) if count >= self.read_size / 2 => self.read_size = LARGE_READ.min(self.read_size * 2),
            Ok(_) => {}
        }
        self.decrypt()
    }

    pub(crate) fn decrypt(&mut self) -> Result<()> {
        let Some(cipher) = &mut self.cipher else { return Ok(()) };
        cipher.decrypt(&mut self.input).inspect_err(|_| self.input_lost = true)
    }

    pub(crate) async fn receive_at_least(&mut self, bytes: usize) -> Result<()> {
        while self.input.len() < bytes {
            self.receive().await?;
        }
        Ok(())
    }

    /// The size of the next message, if all of it has arrived.
    pub(crate) fn whole_message(&mut self) -> Result<Option<usize>> {
        let size = frontend::message_size(&self.input).inspect_err(|_| self.input_lost = true)?;
        if let Some(size) = size.filter(|&size| size > self.input.len()) {
            // A message is held whole, and a statement's fingerprint is up to twice its size.
            cottle_types::check_room(3 * size).inspect_err(|_| self.input_lost = true)?;
        }
        Ok(size.filter(|&size| size <= self.input.len()))
    }

    /// Writes out the replies, once the session's gate lets them go.
    pub(crate) async fn send(&mut self) -> Result<()> {
        self.send_through(None).await
    }

    /// The same, together with other connections' replies if there is an outbox.
    pub(crate) async fn send_through(&mut self, outbox: Option<&Outbox>) -> Result<()> {
        let outcome = if self.output_lost { Err(connection_lost()) } else { self.write_all(outbox).await };
        self.output.clear();
        self.output_lost = outcome.is_err();
        self.input_lost |= self.output_lost;
        outcome
    }

    async fn write_all(&mut self, outbox: Option<&Outbox>) -> Result<()> {
        let (socket, supervisor) = (self.socket.as_ref().ok_or_else(connection_lost)?, self.supervisor.as_deref());
        if let Some(gate) = supervisor.and_then(Supervisor::gate) {
            gate.await?;
        }
        if let Some(cipher) = &mut self.cipher {
            cipher.encrypt(&mut self.output)?;
        }
        let mut sent = match outbox {
            Some(outbox) => outbox.send(socket, &mut self.output).await.map_err(|_| connection_lost())?,
            None => 0,
        };
        while sent < self.output.len() {
            sent += socket.try_write(&self.output[sent..]).map_err(|_| connection_lost())?;
            if sent < self.output.len() {
                supervised(supervisor, socket.writable()).await?;
            }
        }
        Ok(())
    }

    /// Sends the replies now, waiting for a client that is slow to read.
    pub fn flush(&mut self) -> Result<()> {
        if self.output.is_empty() { Ok(()) } else { cottle_fiber::block_on(self.send()) }
    }

    /// The same, if they fill the buffer.
    #[inline]
    pub fn flush_if_full(&mut self) -> Result<()> {
        if self.output.len() < OUTPUT_FULL { Ok(()) } else { self.flush() }
    }

    /// Frees what one large message or result made the buffers grow to.
    pub(crate) fn trim(&mut self) {
        if self.output.is_empty() && self.output.capacity() > KEPT_CAPACITY {
            self.output = Vec::new();
        }
        if self.input.is_empty() && self.read_size > KEPT_CAPACITY {
            self.input = BytesMut::new();
            self.cipher.iter_mut().for_each(|cipher| cipher.incoming = BytesMut::new());
            self.read_size = SMALL_READ;
        }
    }

    /// The next piece of COPY FROM STDIN's data, or `None` at its end, after which it must not be called.
    pub fn copy_data(&mut self) -> Result<Option<BytesMut>> {
        loop {
            let Some(size) = self.whole_message()? else {
                let supervisor = self.supervisor.clone();
                let received = async { self.receive().await.map_err(|_| std::io::ErrorKind::UnexpectedEof.into()) };
                cottle_fiber::block_on(supervised(supervisor.as_deref(), received))?;
                continue;
            };
            let mut message = self.input.split_to(size);
            match message[0] {
                b'd' => return Ok(Some(message.split_off(HEADER))),
                b'c' => return Ok(None),
                b'f' => {
                    let reason = Body(&message[HEADER..]).text()?;
                    return Err(Error::new(SqlState::QUERY_CANCELED, format!("COPY from stdin failed: {reason}")));
                }
                // A client of the extended protocol sends these before it learns that the statement is a COPY.
                b'H' | b'S' => {}
                tag => {
                    self.input_lost = true;
                    return Err(violation(format!("unexpected message type 0x{tag:02X} during COPY from stdin")));
                }
            }
        }
    }
}
