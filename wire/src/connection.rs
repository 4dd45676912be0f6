//! A connection's life: wait for messages, dispatch them on a fiber, send the replies.

use std::future::Future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use cottle_fiber::Lendable;
use cottle_types::{Error, Result, SqlState};

use crate::frontend::{Body, HEADER};
use crate::startup::{Opening, read_opening};
use crate::{
    Bind, Client, Encoding, FunctionCall, Outbox, Parse, Seat, Server, Session, Socket, Startup, Target, scram,
};

/// How long a closing connection waits for the client to take its last error.
const FAREWELL_TIME: Duration = Duration::from_secs(1);

/// After so many round trips a connection may move to another worker.
const STAY: u32 = 64;

/// Serves one client until it leaves. A panic while serving it ends this connection and no other.
pub async fn serve<S: Server>(socket: impl Into<Socket>, server: Arc<S>, seat: Arc<dyn Seat>) {
    let mut client = Lendable::new(Client::new(socket.into()));
    let outcome = match open(&mut client, &server).await {
        Ok(None) => return,
        Ok(Some(connection)) => {
            let mut conversation = Lendable::new(Conversation { client: client.into_inner(), connection });
            let outcome = converse(&mut conversation, &*seat).await;
            // The session's locks go before the wait for a client that may not be reading.
            let connection;
            (client, connection) = conversation.into_inner().part();
            outcome.and(without_panic(cottle_fiber::run(move || drop(connection))).await)
        }
        Err(error) => Err(error),
    };
    if let Err(error) = outcome {
        tracing::debug!("connection ended: {error}");
        if matches!(error.state, SqlState::INTERNAL_ERROR | SqlState::OUT_OF_MEMORY) {
            // A panic may have left half a message.
            client.output.clear();
        }
        if error.state != SqlState::CONNECTION_FAILURE {
            client.error_response("FATAL", &error, None);
        }
    }
    // The last error goes before TLS's notice of the end, after which a client reads nothing.
    let farewell = async {
        if !client.output.is_empty() {
            client.send().await?;
        }
        let Some(cipher) = &mut client.cipher else { return Ok(()) };
        cipher.close();
        client.send().await
    };
    drop(tokio::time::timeout(FAREWELL_TIME, farewell).await);
}

/// Gets as far as knowing who the client is. `None` for a cancel request.
async fn identify(client: &mut Client, server: &impl Server) -> Result<Option<Startup>> {
    let startup = match read_opening(client, server.identity()).await? {
        Opening::Startup(startup) => startup,
        Opening::Cancel(key) => {
            key.inspect(|key| server.cancel(key));
            return Ok(None);
        }
    };
    if let Some(verifier) = server.credentials(&startup)? {
        scram::authenticate(client, &startup.user, &verifier).await.inspect_err(|error| {
            if error.state == SqlState::INVALID_PASSWORD {
                tracing::warn!(user = ?startup.user, client = ?startup.peer.address(), "password authentication failed");
            }
        })?;
    }
    Ok(Some(startup))
}

async fn open<S: Server>(
    client: &mut Lendable<Client>,
    server: &Arc<S>,
) -> Result<Option<Box<Connection<S::Session>>>> {
    // Boxed, so that an idle connection does not keep the room for it.
    let identified = Box::pin(tokio::time::timeout(server.authentication_timeout(), identify(client, &**server)));
    let Some(startup) = identified.await.unwrap_or(Ok(None))? else { return Ok(None) };
    let (server, startup) = (server.clone(), Box::new(startup));
    on_fiber(client, move |client| {
        client.authenticated();
        let mut session = server.connect(&startup, client)?;
        client.supervisor = Some(session.supervisor());
        let status = session.ready(client);
        client.backend_key(session.cancel_key());
        client.ready_for_query(status);
        Ok(Some(Box::new(Connection { session, skipping: false, must_send: true })))
    })
    .await?
}

/// Runs `work` on a fiber, turning a panic into an error.
fn on_fiber<S: Send + 'static, T: Send + 'static>(
    state: &mut Lendable<S>,
    work: impl FnOnce(&mut S) -> T + Send + 'static,
) -> impl Future<Output = Result<T>> {
    without_panic(cottle_fiber::run_with(state, work))
}

/// Waits for a fiber, and gives its panic or its lack of a stack as an error.
async fn without_panic<T>(fiber: impl Future<Output = std::io::Result<T>>) -> Result<T> {
    let mut running = std::pin::pin!(fiber);
    std::future::poll_fn(|context| match catch_unwind(AssertUnwindSafe(|| running.as_mut().poll(context))) {
        Ok(progress) => progress.map_err(|cause| {
            Error::new(SqlState::OUT_OF_MEMORY, "out of memory").with_detail(format!("No stack could be had: {cause}."))
        }),
        // Code that has run out of memory where it cannot fail unwinds with the error.
        Err(cause) => Poll::Ready(Err(cause.downcast::<Error>().map_or_else(|_| bug(), |error| *error))),
    })
    .await
}

fn bug() -> Error {
    Error::new(SqlState::INTERNAL_ERROR, "the connection ended on an internal error")
        .with_hint("This is a bug in the server. Its log has the details.")
}

/// A session, and where its exchange of messages stands.
struct Connection<S> {
    session: S,
    /// An extended-protocol message failed, and those up to the next Sync are dropped.
    skipping: bool,
    /// The client is waiting for the replies so far.
    must_send: bool,
}

/// Both sides of an open connection, as they are lent to each of its fibers.
struct Conversation<S> {
    client: Client,
    connection: Box<Connection<S>>,
}

impl<S> Conversation<S> {
    fn part(self) -> (Lendable<Client>, Box<Connection<S>>) {
        (Lendable::new(self.client), self.connection)
    }
}

/// Returns `Ok` when the client says goodbye.
async fn converse<S: Session>(conversation: &mut Lendable<Conversation<S>>, seat: &dyn Seat) -> Result<()> {
    let mut waits = 0;
    let mut arrival = None;
    loop {
        let Conversation { client, connection } = &mut **conversation;
        if std::mem::take(&mut connection.must_send) && !client.output.is_empty() {
            client.send_through(seat.outbox()).await?;
        }
        if client.whole_message()?.is_some() {
            seat.outbox().into_iter().for_each(Outbox::deliver_if_due);
            if !on_fiber(conversation, |lent| lent.connection.dispatch_all(&mut lent.client)).await?? {
                return Ok(());
            }
            continue;
        }
        client.trim();
        if let Some(runtime) = arrival.and_then(|processor| seat.reconsider(processor)) {
            client.move_to(&runtime);
        }
        tokio::select! {
            biased;
            received = client.receive() => received?,
            () = connection.session.woken() => {
                on_fiber(conversation, |lent| lent.connection.session.wake(&mut lent.client)).await??;
                conversation.connection.must_send = true;
            }
        }
        waits = (waits + 1) % STAY;
        // Asked before a reply is sent, after which the client's acknowledgement would be the last to arrive.
        arrival = if waits == 0 { conversation.client.incoming_processor() } else { None };
    }
}

impl<S: Session> Connection<S> {
    /// Handles every message that has arrived whole. Returns whether the conversation goes on.
    fn dispatch_all(&mut self, client: &mut Client) -> Result<bool> {
        while let Some(size) = client.whole_message()? {
            let message = client.input.split_to(size);
            let tag = message[0];
            match tag {
                b'X' => return Ok(false),
                b'S' => self.skipping = false,
                _ if self.skipping => continue,
                _ => {}
            }
            if self.must_send && matches!(tag, b'Q' | b'E') {
                // A statement may wait for as long as the client takes to act on the replies it has asked for.
                self.must_send = false;
                client.flush()?;
            }
            let ends_exchange = matches!(tag, b'Q' | b'S' | b'F');
            let (mut text, mut converted) = (None, Vec::new());
            let body = match client.encoding {
                Encoding::Utf8 => Ok(Body(&message[HEADER..])),
                encoding => Body::converted(tag, &message[HEADER..], encoding, &mut converted),
            };
            if let Err(error) = body.and_then(|body| self.dispatch(tag, body, &mut text, client)) {
                if client.input_lost || error.is_fatal {
                    return Err(error);
                }
                self.session.fail(&error, client);
                client.error_response("ERROR", &error, text);
                self.skipping = !ends_exchange;
                self.must_send = true;
            }
            if ends_exchange {
                let status = self.session.ready(client);
                client.ready_for_query(status);
                self.must_send = true;
            }
            client.flush_if_full()?;
            cottle_fiber::cooperate();
        }
        Ok(true)
    }

    /// Sets `text` to the statement text that the message carries, for the position of an error.
    fn dispatch<'a>(
        &mut self,
        tag: u8,
        mut body: Body<'a>,
        text: &mut Option<&'a str>,
        client: &mut Client,
    ) -> Result<()> {
        match tag {
            b'Q' => {
                let query = *text.insert(body.text()?);
                body.end()?;
                self.session.simple_query(query, client)?;
            }
            b'P' => {
                let message = Parse::decode(body)?;
                *text = Some(message.text);
                self.session.parse(&message, client)?;
                client.empty_message(b'1');
            }
            b'B' => {
                self.session.bind(&Bind::decode(body, client.encoding)?, client)?;
                client.empty_message(b'2');
            }
            b'D' => self.session.describe(Target::decode(body)?, client)?,
            b'E' => {
                let (portal, row_limit) = (body.text()?, body.int32()?);
                body.end()?;
                self.session.execute(portal, u32::try_from(row_limit).ok().filter(|&limit| limit > 0), client)?;
            }
            b'C' => {
                self.session.close(Target::decode(body)?)?;
                client.empty_message(b'3');
            }
            b'S' => {
                body.end()?;
                self.session.sync(client)?;
            }
            b'H' => {
                body.end()?;
                self.must_send = true;
            }
            b'F' => self.session.call_function(&FunctionCall::decode(body, client.encoding)?, client)?,
            // The rest of a COPY that has failed.
            _ => {}
        }
        Ok(())
    }
}
