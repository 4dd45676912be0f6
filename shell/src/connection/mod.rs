//! A blocking client of the simple query protocol. Unlike a driver's, it keeps command tags and column types.
//!
//! It needs nothing else of the shell, and neither reads the terminal nor prints results. Describe the server with a
//! [`Target`], [`Connection::open`] it, and either [`Connection::fetch`] a whole result or follow
//! [`Connection::send_query`] with [`Connection::next_event`]. `pgwire` encodes and decodes the messages.

mod error;
mod login;
mod password_file;
mod socket;
mod target;
mod tls;

use std::io::{ErrorKind, Read, Write};

use bytes::{Buf, Bytes, BytesMut};
use cottle_types::Oid;
use pgwire::error::PgWireError;
use pgwire::messages::cancel::CancelRequest;
use pgwire::messages::copy::{CopyData, CopyDone, CopyFail};
use pgwire::messages::data::{DataRow, FieldDescription};
pub use pgwire::messages::response::TransactionStatus;
use pgwire::messages::simplequery::Query;
use pgwire::messages::startup::MESSAGE_TYPE_BYTE_PARAMETER_STATUS;
use pgwire::messages::terminate::Terminate;
use pgwire::messages::{DecodeContext, Message, PgWireBackendMessage as Received, ProtocolVersion};

pub use self::error::{Error, Report, Result};
use self::socket::{Stream, dial};
pub use self::target::{SslMode, Target};

/// What a connection asks of its user, and tells it, in the middle of a call. By default nobody is there.
pub trait Handler: Send {
    /// Called if the server wants a password, and neither the target nor the password file has one.
    fn ask_password(&mut self, _user: &str) -> std::io::Result<Option<String>> {
        Ok(None)
    }

    /// Hears a warning or the like.
    fn notice(&mut self, _report: &Report) {}

    /// Hears a NOTIFY on a channel that the session listens to.
    fn notification(&mut self, _channel: &str, _payload: &str) {}

    /// Asked now and then during a wait for the server. If it says yes, the running statement is cancelled.
    fn is_interrupted(&self) -> bool {
        false
    }
}

/// The handler of a connection that no person attends.
pub struct Unattended;

impl Handler for Unattended {}

/// One column of a result.
pub struct Heading {
    pub name: String,
    pub ty: Oid,
}

/// A row's values as text. `None` is NULL.
pub type Row = Vec<Option<String>>;

/// The whole result of a query.
#[derive(Default)]
pub struct QueryResult {
    pub headings: Vec<Heading>,
    pub rows: Vec<Row>,
}

/// One part of the answer to a query.
pub enum Event {
    Columns(Vec<Heading>),
    Row(Row),
    /// A statement has ended, with this command tag.
    Complete(String),
    /// The server waits for [`Connection::send_copy_data`] and [`Connection::end_copy`].
    CopyIn,
    CopyOut,
    CopyData(Bytes),
    /// The answer is over.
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

/// A session on a server. Dropping it says goodbye.
pub struct Connection {
    stream: Box<dyn Stream>,
    received: BytesMut,
    target: Target,
    handler: Box<dyn Handler>,
    cancel_request: Option<CancelRequest>,
    phase: Phase,
    /// The text that is running, to which the positions in reports refer.
    statement: String,
    transaction_status: TransactionStatus,
}

fn encoded(message: &impl Message) -> Result<BytesMut> {
    let mut bytes = BytesMut::new();
    message.encode(&mut bytes).map_err(|error| Error::Unsendable(error.to_string()))?;
    Ok(bytes)
}

/// A string for a message. `pgwire` would write a NUL as it is, which would end the string early.
fn c_string(text: &str) -> Result<String> {
    if text.contains('\0') { Err(Error::Unsendable("a string holds a NUL".into())) } else { Ok(text.into()) }
}

/// `None` if a length is wrong.
fn values(row: &DataRow) -> Option<Row> {
    let mut rest = &row.data[..];
    let next = |_| match rest.try_get_i32().ok()? {
        -1 => Some(None),
        length => Some(Some(String::from_utf8_lossy(rest.split_off(..usize::try_from(length).ok()?)?).into_owned())),
    };
    (0..row.field_count).map(next).collect()
}

impl Connection {
    /// Connects and logs in.
    pub fn open(target: Target, handler: impl Handler + 'static) -> Result<Self> {
        let mut connection = Self {
            stream: dial(&target)?,
            received: BytesMut::new(),
            target,
            handler: Box::new(handler),
            cancel_request: None,
            phase: Phase::Ending,
            statement: String::new(),
            transaction_status: TransactionStatus::Idle,
        };
        connection.log_in()?;
        connection.settle().map(|()| connection)
    }

    /// What it was opened with, and the password if the handler gave one.
    pub fn target(&self) -> &Target {
        &self.target
    }

    /// As of the last time that the server was ready.
    pub fn transaction_status(&self) -> TransactionStatus {
        self.transaction_status
    }

    /// Whether it has been lost, or ended by the server.
    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closed
    }

    fn lost(&mut self, cause: impl std::fmt::Display) -> Error {
        self.phase = Phase::Closed;
        Error::connection(format!("the connection to the server was lost: {cause}"))
    }

    fn send(&mut self, message: &impl Message) -> Result<()> {
        self.stream.write_all(&encoded(message)?).and_then(|()| self.stream.flush()).map_err(|error| self.lost(error))
    }

    fn receive(&mut self) -> Result<Received> {
        loop {
            if let Some(message) = self.take_message()? {
                return Ok(message);
            }
            if self.handler.is_interrupted() {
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

    /// The next message, if all of it has arrived. Reports of settings are dropped unread, since `pgwire` refuses a
    /// long one.
    fn take_message(&mut self) -> Result<Option<Received>> {
        while let [MESSAGE_TYPE_BYTE_PARAMETER_STATUS, a, b, c, d, ..] = self.received[..] {
            let size = 1 + u32::from_be_bytes([a, b, c, d]) as usize;
            if self.received.len() < size {
                return Ok(None);
            }
            self.received.advance(size);
        }
        match Received::decode(&mut self.received, &DecodeContext::new(ProtocolVersion::PROTOCOL3_0)) {
            Err(PgWireError::InvalidAuthenticationMessageCode(_)) => Err(login::unknown_method()),
            outcome => outcome.map_err(|error| self.lost(error)),
        }
    }

    /// Asks once for a running statement to be stopped.
    fn cancel(&mut self) {
        if self.phase == Phase::Running
            && let Some(Ok(request)) = self.cancel_request.as_ref().map(encoded)
            && let Ok(mut stream) = dial(&self.target)
        {
            // The server hangs up once it has acted, and then the request cannot hit a later statement.
            _ = stream.write_all(&request).and_then(|()| stream.read(&mut [0]));
            self.phase = Phase::Ending;
        }
    }

    /// Starts one or more statements. Their answer must be read up to [`Event::Ready`], or else given up by
    /// [`Connection::settle`].
    pub fn send_query(&mut self, sql: &str) -> Result<()> {
        let message = Query::new(c_string(sql)?);
        self.send(&message)?;
        self.statement = message.query;
        self.phase = Phase::Running;
        Ok(())
    }

    /// Waits for the next part of the answer. Notices and notifications go to the handler on the way.
    pub fn next_event(&mut self) -> Result<Event> {
        loop {
            match self.receive()? {
                Received::RowDescription(description) => {
                    let heading = |field: FieldDescription| Heading { name: field.name, ty: Oid(field.type_id) };
                    return Ok(Event::Columns(description.fields.into_iter().map(heading).collect()));
                }
                Received::DataRow(row) => {
                    return values(&row).map(Event::Row).ok_or_else(|| self.lost("a row is malformed"));
                }
                Received::CommandComplete(complete) => return Ok(Event::Complete(complete.tag)),
                Received::CopyInResponse(_) => {
                    self.phase = Phase::CopyingIn;
                    return Ok(Event::CopyIn);
                }
                Received::CopyOutResponse(_) => return Ok(Event::CopyOut),
                Received::CopyData(copied) => return Ok(Event::CopyData(copied.data)),
                Received::ReadyForQuery(ready) => {
                    self.phase = Phase::Ready;
                    self.transaction_status = ready.status;
                    self.statement = String::new();
                    return Ok(Event::Ready);
                }
                Received::ErrorResponse(error) => {
                    let report = Report::new(error.fields, &self.statement);
                    self.phase = if report.is_fatal() { Phase::Closed } else { Phase::Ending };
                    return Err(if report.is_fatal() { Error::Fatal(report) } else { Error::Statement(report) });
                }
                Received::NoticeResponse(notice) => self.handler.notice(&Report::new(notice.fields, &self.statement)),
                Received::NotificationResponse(sent) => self.handler.notification(&sent.channel, &sent.payload),
                Received::BackendKeyData(key) => {
                    self.cancel_request = Some(CancelRequest::new(key.pid, key.secret_key))
                }
                _ => {}
            }
        }
    }

    /// Sends some of the data of a COPY. It need not end with a row.
    pub fn send_copy_data(&mut self, data: Bytes) -> Result<()> {
        self.send(&CopyData::new(data))
    }

    /// Says that a COPY has had all its data.
    pub fn end_copy(&mut self) -> Result<()> {
        self.phase = Phase::Running;
        self.send(&CopyDone::new())
    }

    /// Gives up whatever statement is under way, and waits until the server is ready.
    pub fn settle(&mut self) -> Result<()> {
        if self.phase == Phase::CopyingIn {
            self.send(&CopyFail::new("the client gave up".into()))?;
        }
        self.cancel();
        while !matches!(self.phase, Phase::Ready | Phase::Closed) {
            match self.next_event() {
                Ok(_) | Err(Error::Statement(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Runs a query to its end. However it fails, the connection is left ready or closed.
    pub fn fetch(&mut self, sql: &str) -> Result<QueryResult> {
        self.send_query(sql)?;
        let mut result = QueryResult::default();
        loop {
            match self.next_event() {
                Ok(Event::Columns(headings)) => result.headings = headings,
                Ok(Event::Row(row)) => result.rows.push(row),
                Ok(Event::Ready) => return Ok(result),
                Ok(_) => {}
                Err(error) => return self.settle().and(Err(error)),
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        _ = self.send(&Terminate::new());
    }
}
