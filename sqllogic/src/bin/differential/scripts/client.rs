//! A client that keeps all of an answer, and can leave a statement running while another server is asked.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::IsNull;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use crate::Failure;

/// A server that is silent for this long is taken to hang.
const LONGEST_SILENCE: Duration = Duration::from_secs(300);

/// Types from this OID on belong to extensions or to users, so each server numbers them in its own way.
const FIRST_USER_OID: u32 = 9000;

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    /// `None` for a type that is not built in.
    pub type_oid: Option<u32>,
}

/// What a server said to one statement.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub error: Option<ServerError>,
    pub tag: String,
    pub columns: Vec<Column>,
    pub rows: Vec<Vec<Option<String>>>,
    /// The transaction's status afterwards, as ReadyForQuery gives it.
    pub status: u8,
}

#[derive(Clone, Debug, Default)]
pub struct ServerError {
    pub state: String,
    pub message: String,
}

/// A connection to a server on loopback, as `postgres`.
pub struct Client {
    stream: TcpStream,
    received: BytesMut,
}

impl Client {
    /// Each setting is `name=value`.
    pub fn connect(port: u16, database: &str, settings: &[String]) -> Result<Client, Failure> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(LONGEST_SILENCE))?;
        let mut client = Client { stream, received: BytesMut::new() };
        let options: Vec<String> = settings.iter().map(|setting| format!("-c {setting}")).collect();
        let mut out = BytesMut::new();
        let parameters = [("user", "postgres"), ("database", database), ("options", &options.join(" "))];
        frontend::startup_message(parameters, &mut out)?;
        client.stream.write_all(&out)?;
        client.receive()?;
        Ok(client)
    }

    /// Runs a statement that must succeed.
    pub fn execute(&mut self, sql: &str) -> Result<(), Failure> {
        self.send(sql)?;
        self.receive()?.error.map_or(Ok(()), |error| Err(format!("{sql}: {}", error.message).into()))
    }

    /// Starts a statement in the simple protocol.
    pub fn send(&mut self, sql: &str) -> Result<(), Failure> {
        let mut out = BytesMut::new();
        frontend::query(sql, &mut out)?;
        Ok(self.stream.write_all(&out)?)
    }

    /// Starts a statement in the extended protocol, with results in text.
    pub fn send_extended(&mut self, sql: &str) -> Result<(), Failure> {
        let mut out = BytesMut::new();
        frontend::parse("", sql, [], &mut out)?;
        frontend::bind("", "", [], [(); 0], |(), _| Ok(IsNull::Yes), [], &mut out).map_err(|_| "cannot write Bind")?;
        frontend::describe(b'P', "", &mut out)?;
        frontend::execute("", 0, &mut out)?;
        frontend::sync(&mut out);
        Ok(self.stream.write_all(&out)?)
    }

    /// Waits for the answer to what was sent.
    pub fn receive(&mut self) -> Result<Answer, Failure> {
        let mut answer = Answer::default();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        loop {
            let message = self.next_message().map_err(|lost| match &answer.error {
                Some(error) => format!("{lost}, after {}", error.message),
                None => lost.to_string(),
            })?;
            match message {
                Message::RowDescription(body) => {
                    let columns = body.fields().map(|field| {
                        let type_oid = Some(field.type_oid()).filter(|&oid| oid < FIRST_USER_OID);
                        Ok(Column { name: field.name().to_owned(), type_oid })
                    });
                    answer.columns = columns.collect()?;
                }
                Message::DataRow(body) => {
                    answer
                        .rows
                        .push(body.ranges().map(|range| Ok(range.map(|at| text(&body.buffer()[at])))).collect()?);
                }
                Message::CommandComplete(body) => answer.tag = body.tag()?.to_owned(),
                Message::ErrorResponse(body) => {
                    let error = answer.error.insert(ServerError::default());
                    let mut fields = body.fields();
                    while let Some(field) = fields.next()? {
                        match field.type_() {
                            b'C' => error.state = text(field.value_bytes()),
                            b'M' => error.message = text(field.value_bytes()),
                            _ => {}
                        }
                    }
                }
                Message::AuthenticationSasl(_) => return Err("the server asks postgres for a password".into()),
                Message::ReadyForQuery(body) => return Ok(Answer { status: body.status(), ..answer }),
                _ => {}
            }
        }
    }

    fn next_message(&mut self) -> io::Result<Message> {
        loop {
            if let Some(message) = Message::parse(&mut self.received)? {
                return Ok(message);
            }
            let mut chunk = [0; 16384];
            match self.stream.read(&mut chunk)? {
                0 => return Err(io::Error::other("the server closed the connection")),
                length => self.received.extend_from_slice(&chunk[..length]),
            }
        }
    }
}
