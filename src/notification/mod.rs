//! LISTEN and NOTIFY. Both take effect at commit. A listener hears of a notification between its own transactions, and
//! only once the sender's is durable.

mod inbox;
mod pending;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use cottle_catalog::{StorageResult, TableLockMode};
use cottle_parser::MAX_NAME_BYTES;
use cottle_parser::command::Notification;
use cottle_storage::{LockScope, LockTag};
use cottle_types::{Builder, Column, Oid, Result, StoredRows, Type, bail, error};
use cottle_wire::Client;
use hashbrown::HashMap;
use inbox::{Backlog, Inbox, Message};
use parking_lot::Mutex;
use pending::{Note, Pending, Request};

use crate::session::{SessionState, Tag};

const LONGEST_PAYLOAD: usize = 7999;

/// The bytes that may wait for listeners that stay in a transaction or do not read, unless half of `max_memory` is less.
const MOST_WAITING: usize = 256 << 20;

/// A listener with no more than this waiting keeps up, and is sent more whatever the others do.
const SHORT_BACKLOG: usize = 256 << 10;

pub(crate) struct Listeners {
    /// Who listens to each channel of each database.
    audiences: Mutex<HashMap<(Oid, Box<str>), Audience>>,
    backlog: Backlog,
    most_waiting: usize,
}

/// By process.
type Audience = HashMap<i32, Arc<Inbox>>;

impl Listeners {
    pub fn new(max_memory: usize) -> Self {
        Self {
            audiences: Mutex::default(),
            backlog: Backlog::default(),
            most_waiting: MOST_WAITING.min(max_memory / 2),
        }
    }

    /// The share of the bound that waiting notifications take.
    fn usage(&self) -> f64 {
        self.backlog.load(Ordering::Relaxed) as f64 / self.most_waiting as f64
    }

    /// Fails if the bound is reached and one of the channel's own listeners is behind.
    fn check_room(&self, database: Oid, channel: &str) -> Result<()> {
        if self.usage() < 1.0 {
            return Ok(());
        }
        let audiences = self.audiences.lock();
        let mut audience = audiences.get(&(database, channel.into())).into_iter().flatten();
        let Some((process, _)) = audience.find(|(_, inbox)| inbox.bytes() > SHORT_BACKLOG) else { return Ok(()) };
        Err(error!(
            PROGRAM_LIMIT_EXCEEDED,
            "too many notifications are waiting for a listener to channel \"{channel}\""
        )
        .with_hint(format!("Process {process} has to end its transaction and read them, or be terminated.")))
    }
}

#[derive(Default)]
pub(crate) struct Notifications {
    pub pending: RefCell<Pending>,
    /// Each with its number in the order in which the session began to listen.
    channels: RefCell<HashMap<Box<str>, u64>>,
    listens: Cell<u64>,
    pub inbox: Arc<Inbox>,
}

pub(crate) fn run(state: &SessionState, command: &Notification) -> Result<Tag> {
    let (request, tag) = match command {
        Notification::Listen(channel) => (Request::Listen(channel.as_str().into()), "LISTEN"),
        Notification::Unlisten(channel) => (Request::Unlisten(channel.as_deref().map(Box::from)), "UNLISTEN"),
        Notification::Notify { channel, payload } => {
            if channel.is_empty() || channel.len() > MAX_NAME_BYTES {
                bail!(INVALID_PARAMETER_VALUE, "a channel name must have from 1 to {MAX_NAME_BYTES} bytes");
            }
            if payload.len() > LONGEST_PAYLOAD {
                bail!(INVALID_PARAMETER_VALUE, "payload string too long");
            }
            state.cluster.listeners.check_room(state.backend.database.oid, channel)?;
            let note = Note { channel: channel.as_str().into(), payload: payload.as_str().into() };
            (Request::Notify(Arc::new(note)), "NOTIFY")
        }
    };
    cottle_types::check_memory()?;
    state.notifications.pending.borrow_mut().push(request);
    Ok(tag.into())
}

fn listen(state: &SessionState, channel: &str) {
    let Notifications { channels, listens, inbox, .. } = &state.notifications;
    channels.borrow_mut().entry(channel.into()).or_insert(listens.replace(listens.get() + 1));
    let audiences = &mut *state.cluster.listeners.audiences.lock();
    let audience = audiences.entry((state.backend.database.oid, channel.into())).or_default();
    audience.insert(state.backend.process_id(), inbox.clone());
}

/// Stops listening to a channel, or to all.
pub(crate) fn unlisten(state: &SessionState, channel: Option<&str>) {
    let channels = &mut *state.notifications.channels.borrow_mut();
    let left: Vec<Box<str>> = match channel {
        Some(channel) => channels.remove_entry(channel).map(|(name, _)| name).into_iter().collect(),
        None => std::mem::take(channels).into_keys().collect(),
    };
    for name in left {
        let (mut audiences, key) = (state.cluster.listeners.audiences.lock(), (state.backend.database.oid, name));
        let Some(audience) = audiences.get_mut(&key) else { continue };
        audience.remove(&state.backend.process_id());
        if audience.is_empty() {
            audiences.remove(&key);
        }
    }
}

/// Before the commit, so that nothing which commits after it is missed.
fn before_commit(state: &SessionState) {
    for request in &state.notifications.pending.borrow().requests {
        match request {
            Request::Listen(channel) => listen(state, channel),
            Request::Unlisten(channel) => unlisten(state, channel.as_deref()),
            Request::Notify(_) => {}
        }
    }
}

/// Runs `commit`, and then sends the transaction's notifications. Those who send in one database commit one at a time,
/// so notifications arrive in the order of their commits.
#[inline]
pub(crate) fn commit(state: &SessionState, commit: impl FnOnce() -> Result<()>) -> Result<()> {
    if state.notifications.pending.borrow().requests.is_empty() {
        return commit();
    }
    let (transaction, turn) = (state.transaction(), LockTag::Object(state.backend.database.oid.0.into()));
    transaction.lock(turn, TableLockMode::Exclusive, LockScope::Session, true).sql()?;
    before_commit(state);
    let outcome = commit().map(|()| send(state));
    transaction.unlock(turn, TableLockMode::Exclusive);
    outcome
}

fn send(state: &SessionState) {
    let (sender, durable_at) = (state.backend.process_id(), state.transaction().owed(true));
    let Listeners { audiences, backlog, .. } = &state.cluster.listeners;
    let requests = state.notifications.pending.take().requests;
    for request in requests {
        let Request::Notify(note) = request else { continue };
        if let Some(audience) = audiences.lock().get(&(state.backend.database.oid, note.channel.clone())) {
            let message = Message::new(sender, note, durable_at, audience.len(), backlog);
            audience.values().for_each(|inbox| inbox.push(message.clone()));
        }
        cottle_fiber::cooperate();
    }
}

/// Passes on what has arrived, a bufferful at a time. The session is between transactions.
#[inline]
pub(crate) fn deliver(state: &SessionState, client: &mut Client) -> Result<()> {
    let Notifications { channels, listens, inbox, .. } = &state.notifications;
    if listens.get() == 0 {
        return Ok(());
    }
    if channels.borrow().is_empty() {
        listens.set(0);
        inbox.clear();
    }
    // What arrives meanwhile wakes the session again, so a busy channel does not keep its client from being served.
    for message in (0..inbox.count()).map_while(|_| inbox.pop()) {
        if channels.borrow().contains_key(&message.note.channel) {
            state.backend.owe(message.durable_at);
            client.notification(message.sender, &message.note.channel, &message.note.payload);
            client.flush_if_full()?;
        }
        cottle_fiber::cooperate();
    }
    Ok(())
}

pub(crate) fn declare(builder: &mut Builder) {
    builder
        .scalar("pg_notify(text, text) void", |a, out| {
            let [channel, payload] = [0, 1].map(|index| a.datum(index).text().to_owned());
            run(SessionState::of(a.environment())?, &Notification::Notify { channel, payload })
                .and_then(|_| out.put(()))
        })
        .volatile()
        .lax();
    builder
        .scalar("pg_notification_queue_usage() float8", |a, out| {
            out.put(SessionState::of(a.environment())?.cluster.listeners.usage().min(1.0))
        })
        .volatile();
    builder
        .set("pg_listening_channels() text", |a| {
            let channels = SessionState::of(a.environment())?.notifications.channels.borrow();
            let mut channels: Vec<_> = channels.iter().collect();
            channels.sort_by_key(|(_, number)| **number);
            let mut names = Column::of(Type::TEXT);
            channels.into_iter().try_for_each(|(name, _)| names.put(&**name))?;
            Ok(StoredRows::boxed(vec![names]))
        })
        .stable();
}
