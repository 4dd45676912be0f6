//! A blocking client of the simple query protocol. Unlike a driver's, it keeps command tags and column types.

use std::io::{ErrorKind, IsTerminal, Read, Write, stderr, stdin};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cottle_types::Oid;
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use crate::failure::{Failure, Result, describe_report};
use crate::target::{SslMode, Target};
use crate::{password_file, tls};

/// How often a wait for the server looks for Ctrl-C.
const PATIENCE: Option<Duration> = Some(Duration::from_millis(50));

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

pub(crate) struct Heading {
    pub name: String,
    pub ty: Oid,
}

pub(crate) type Row = Vec<Option<String>>;

pub(crate) enum Event {
    Columns(Vec<Heading>),
    Row(Row),
    Complete(String),
    CopyIn,
    CopyOut,
    CopyData(Bytes),
    Ready,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Ready,
    Running,
    /// The statement has failed or has been asked to stop, so its end is near.
    Ending,
    CopyingIn,
    Closed,
}

pub(crate) struct Connection {
    stream: Box<dyn Stream>,
    received: BytesMut,
    target: Target,
    cancel_key: (i32, i32),
    interrupted: Arc<AtomicBool>,
    phase: Phase,
    /// `I`, `T` or `E`: idle, in a transaction, or in one that failed.
    pub transaction_status: u8,
}

fn reach(target: &Target) -> std::io::Result<TcpStream> {
    let address = (target.host.as_str(), target.port);
    let Some(limit) = target.connect_timeout else { return TcpStream::connect(address) };
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, limit));
    }
    outcome.and_then(|socket| socket.set_read_timeout(Some(limit)).map(|()| socket))
}

fn dial(target: &Target) -> Result<Box<dyn Stream>> {
    let (host, port) = (target.host.as_str(), target.port);
    let failed = |error| Failure::connection(format!("could not connect to {host}, port {port}: {error}"));
    if host.starts_with('/') {
        let socket = UnixStream::connect(format!("{host}/.s.PGSQL.{port}")).map_err(failed)?;
        socket.set_read_timeout(PATIENCE)?;
        return Ok(Box::new(socket));
    }
    let (mut socket, mut answer) = (reach(target).map_err(failed)?, [b'N']);
    socket.set_nodelay(true)?;
    if target.ssl_mode > SslMode::Disable {
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        socket.write_all(&request).and_then(|()| socket.read_exact(&mut answer)).map_err(failed)?;
    }
    let handle = socket.try_clone()?;
    let stream: Box<dyn Stream> = match answer {
        [b'S'] => Box::new(tls::wrap(socket, target)?),
        _ if target.ssl_mode > SslMode::Prefer => return Err(Failure::connection("the server does not offer TLS")),
        _ => Box::new(socket),
    };
    handle.set_read_timeout(PATIENCE)?;
    Ok(stream)
}

/// Asks at the terminal if need be, and remembers that answer for the next connection.
fn password(target: &mut Target) -> Result<Vec<u8>> {
    if let Some(found) = target.password.is_none().then(|| password_file::password(target)).flatten() {
        return Ok(found.into_bytes());
    }
    if target.password.is_none() && stdin().is_terminal() {
        target.password = Some(rpassword::prompt_password(format!("Password for {}: ", target.user))?);
    }
    let missing = || Failure::connection("the server wants a password: give it in the URL, PGPASSWORD or ~/.pgpass");
    Ok(target.password.clone().ok_or_else(missing)?.into_bytes())
}

impl Connection {
    pub fn open(target: &mut Target, interrupted: Arc<AtomicBool>) -> Result<Self> {
        let mut connection = Self {
            stream: dial(target)?,
            received: BytesMut::new(),
            target: target.clone(),
            cancel_key: (0, 0),
            interrupted,
            phase: Phase::Ending,
            transaction_status: b'I',
        };
        let parameters = [
            ("user", target.user.as_str()),
            ("database", target.database()),
            ("application_name", &target.application),
            ("client_encoding", "UTF8"),
            ("options", &target.options),
        ];
        let given = parameters.into_iter().filter(|(_, value)| !value.is_empty());
        connection.send(|out| frontend::startup_message(given, out))?;
        connection.authenticate(target)?;
        connection.settle().map(|()| connection)
    }

    fn authenticate(&mut self, target: &mut Target) -> Result<()> {
        let mut scram: Option<ScramSha256> = None;
        loop {
            match (self.receive()?, &mut scram) {
                (Message::AuthenticationOk, None) => return Ok(()),
                (Message::AuthenticationCleartextPassword, None) => {
                    let password = password(target)?;
                    self.send(|out| frontend::password_message(&password, out))?;
                }
                (Message::AuthenticationMd5Password(body), None) => {
                    let password = password(target)?;
                    let hash = md5_hash(target.user.as_bytes(), &password, body.salt());
                    self.send(|out| frontend::password_message(hash.as_bytes(), out))?;
                }
                (Message::AuthenticationSasl(_), None) => {
                    let exchange = scram.insert(ScramSha256::new(&password(target)?, ChannelBinding::unsupported()));
                    self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, exchange.message(), out))?;
                }
                (Message::AuthenticationSaslContinue(body), Some(exchange)) => {
                    exchange.update(body.data()).map_err(Failure::connection)?;
                    self.send(|out| frontend::sasl_response(exchange.message(), out))?;
                }
                (Message::AuthenticationSaslFinal(body), Some(exchange)) => {
                    exchange.finish(body.data()).map_err(Failure::connection)?;
                    scram = None;
                }
                (Message::ErrorResponse(body), _) => {
                    return Err(Failure::Connection(describe_report(body.fields(), "")));
                }
                _ => {
                    return Err(Failure::connection(
                        "the server asks for a kind of authentication that the shell lacks",
                    ));
                }
            }
        }
    }

    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closed
    }

    fn lost(&mut self, cause: impl std::fmt::Display) -> Failure {
        self.phase = Phase::Closed;
        Failure::connection(format!("the connection to the server was lost: {cause}"))
    }

    fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>) -> Result<()> {
        let mut message = BytesMut::new();
        write(&mut message)?;
        self.stream.write_all(&message).and_then(|()| self.stream.flush()).map_err(|error| self.lost(error))
    }

    fn receive(&mut self) -> Result<Message> {
        loop {
            if let Some(message) = Message::parse(&mut self.received).map_err(|error| self.lost(error))? {
                return Ok(message);
            }
            if self.interrupted.load(Ordering::Relaxed) {
                self.cancel();
            }
            let mut chunk = [0; 16 << 10];
            match self.stream.read(&mut chunk) {
                Ok(0) => return Err(self.lost("the server closed it")),
                Ok(count) => self.received.extend_from_slice(&chunk[..count]),
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(self.lost(error)),
            }
        }
    }

    /// Asks once for a running statement to be stopped.
    fn cancel(&mut self) {
        if self.phase == Phase::Running
            && let Ok(mut stream) = dial(&self.target)
        {
            let mut request = BytesMut::new();
            frontend::cancel_request(self.cancel_key.0, self.cancel_key.1, &mut request);
            // The server hangs up once it has acted, and then the request cannot hit a later statement.
            _ = stream.write_all(&request).and_then(|()| stream.read(&mut [0]));
            self.phase = Phase::Ending;
        }
    }

    pub fn send_query(&mut self, sql: &str) -> Result<()> {
        self.send(|out| frontend::query(sql, out)).map(|()| self.phase = Phase::Running)
    }

    /// The next part of the answer to `sql`. Notices are printed on the way, and the server's error is a failure.
    pub fn next_event(&mut self, sql: &str) -> Result<Event> {
        loop {
            match self.receive()? {
                Message::RowDescription(body) => {
                    let headings = body.fields().map(|f| Ok(Heading { name: f.name().into(), ty: Oid(f.type_oid()) }));
                    return Ok(Event::Columns(headings.collect()?));
                }
                Message::DataRow(body) => {
                    let text = |range| String::from_utf8_lossy(&body.buffer()[range]).into_owned();
                    return Ok(Event::Row(body.ranges().map(|range| Ok(range.map(text))).collect()?));
                }
                Message::CommandComplete(body) => return Ok(Event::Complete(body.tag()?.into())),
                Message::CopyInResponse(_) => {
                    self.phase = Phase::CopyingIn;
                    return Ok(Event::CopyIn);
                }
                Message::CopyOutResponse(_) => return Ok(Event::CopyOut),
                Message::CopyData(body) => return Ok(Event::CopyData(body.into_bytes())),
                Message::ReadyForQuery(body) => {
                    (self.phase, self.transaction_status) = (Phase::Ready, body.status());
                    return Ok(Event::Ready);
                }
                Message::ErrorResponse(body) => {
                    let report = describe_report(body.fields(), sql);
                    let is_fatal =
                        body.fields().any(|field| Ok(field.type_() == b'V' && field.value_bytes() != b"ERROR"))?;
                    self.phase = if is_fatal { Phase::Closed } else { Phase::Ending };
                    return Err(if is_fatal { Failure::Connection(report) } else { Failure::Server(report) });
                }
                Message::NoticeResponse(body) => _ = writeln!(stderr(), "{}", describe_report(body.fields(), sql)),
                Message::NotificationResponse(body) => {
                    _ = writeln!(stderr(), "Notification on {:?}: {:?}", body.channel()?, body.message()?);
                }
                Message::BackendKeyData(body) => self.cancel_key = (body.process_id(), body.secret_key()),
                _ => {}
            }
        }
    }

    /// Sends the data that `fill` appends, until it says that there is no more.
    pub fn copy_in(&mut self, fill: &mut dyn FnMut(&mut Vec<u8>) -> Result<bool>) -> Result<()> {
        let (mut chunk, mut more) = (Vec::new(), true);
        while more {
            chunk.clear();
            more = fill(&mut chunk)?;
            if self.interrupted.load(Ordering::Relaxed) {
                return Err(Failure::Interrupted);
            }
            self.send(|out| frontend::CopyData::new(&chunk[..]).map(|data| data.write(out)))?;
        }
        self.phase = Phase::Running;
        self.send(|out| {
            frontend::copy_done(out);
            Ok(())
        })
    }

    /// Gives up whatever statement is under way, and waits until the server is ready.
    pub fn settle(&mut self) -> Result<()> {
        if self.phase == Phase::CopyingIn {
            self.send(|out| frontend::copy_fail("the client gave up", out))?;
        }
        self.cancel();
        while !matches!(self.phase, Phase::Ready | Phase::Closed) {
            match self.next_event("") {
                Ok(_) | Err(Failure::Server(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    /// The whole result of one of the shell's own queries.
    pub fn fetch(&mut self, sql: &str) -> Result<(Vec<Heading>, Vec<Row>)> {
        self.send_query(sql)?;
        let mut result = (Vec::new(), Vec::new());
        loop {
            match self.next_event(sql) {
                Ok(Event::Columns(headings)) => result.0 = headings,
                Ok(Event::Row(row)) => result.1.push(row),
                Ok(Event::Ready) => return Ok(result),
                Ok(_) => {}
                Err(failure) => return self.settle().and(Err(failure)),
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut goodbye = BytesMut::new();
        frontend::terminate(&mut goodbye);
        _ = self.stream.write_all(&goodbye);
    }
}
