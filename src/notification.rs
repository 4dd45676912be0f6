//! LISTEN and NOTIFY. Both take effect at commit. A listener hears of a notification between its own transactions, and
//! only once the sender's is durable.

use std::cell::RefCell;
use std::sync::Arc;

use cottle_parser::MAX_NAME_BYTES;
use cottle_parser::command::Notification;
use cottle_storage::Lsn;
use cottle_types::{Builder, Column, Oid, Result, StoredRows, Type, bail};
use cottle_wire::Client;
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::session::{State, Tag};

const LONGEST_PAYLOAD: usize = 7999;

/// The bytes that may wait for a listener that stays in a transaction, or does not read.
const MOST_WAITING: usize = 256 << 20;

struct Message {
    sender: i32,
    channel: String,
    payload: String,
    durable_at: Lsn,
}

#[derive(Default)]
pub(crate) struct Inbox {
    /// With the bytes that they take.
    messages: Mutex<(Vec<Arc<Message>>, usize)>,
    pub arrival: Notify,
}

/// Who listens to each channel of each database.
#[derive(Default)]
pub(crate) struct Listeners(Mutex<HashMap<(Oid, String), Audience>>);

type Audience = Vec<Arc<Inbox>>;

#[derive(Default)]
pub(crate) struct Notifications {
    /// What the transaction has asked for.
    pub pending: RefCell<Vec<Notification>>,
    channels: RefCell<Vec<String>>,
    pub inbox: Arc<Inbox>,
}

pub(crate) fn run(state: &State, command: &Notification) -> Result<Tag> {
    if let Notification::Notify { channel, payload } = command {
        if channel.is_empty() || channel.len() > MAX_NAME_BYTES {
            bail!(INVALID_PARAMETER_VALUE, "a channel name must have from 1 to {MAX_NAME_BYTES} bytes");
        }
        if payload.len() > LONGEST_PAYLOAD {
            bail!(INVALID_PARAMETER_VALUE, "payload string too long");
        }
        let listeners = state.cluster.listeners.0.lock();
        if listeners
            .get(&(state.backend.database.oid, channel.clone()))
            .into_iter()
            .flatten()
            .any(|inbox| inbox.messages.lock().1 > MOST_WAITING)
        {
            bail!(PROGRAM_LIMIT_EXCEEDED, "too many notifications are waiting for a listener to channel \"{channel}\"");
        }
    }
    state.notifications.pending.borrow_mut().push(command.clone());
    Ok(match command {
        Notification::Listen(_) => "LISTEN",
        Notification::Unlisten(_) => "UNLISTEN",
        Notification::Notify { .. } => "NOTIFY",
    }
    .into())
}

/// Stops listening to a channel, or to all.
pub(crate) fn unlisten(state: &State, channel: Option<&str>) {
    for name in
        state.notifications.channels.borrow_mut().extract_if(.., |name| channel.is_none_or(|channel| channel == name))
    {
        let (mut listeners, key) = (state.cluster.listeners.0.lock(), (state.backend.database.oid, name));
        let audience = listeners.entry(key.clone()).or_default();
        audience.retain(|inbox| !Arc::ptr_eq(inbox, &state.notifications.inbox));
        if audience.is_empty() {
            listeners.remove(&key);
        }
    }
}

/// Before the commit, so that nothing which commits after it is missed.
#[inline]
fn before_commit(state: &State) {
    for command in state.notifications.pending.borrow().iter() {
        match command {
            Notification::Listen(channel) if !state.notifications.channels.borrow().contains(channel) => {
                state.notifications.channels.borrow_mut().push(channel.clone());
                state
                    .cluster
                    .listeners
                    .0
                    .lock()
                    .entry((state.backend.database.oid, channel.clone()))
                    .or_default()
                    .push(state.notifications.inbox.clone());
            }
            Notification::Unlisten(channel) => unlisten(state, channel.as_deref()),
            _ => {}
        }
    }
}

/// Runs `commit`, and then sends the transaction's notifications, each once. Those who send commit one at a time, so
/// notifications arrive in the order of their commits.
#[inline]
pub(crate) fn commit(state: &State, commit: impl FnOnce() -> Result<()>) -> Result<()> {
    if state.notifications.pending.borrow().is_empty() {
        return commit();
    }
    let (transaction, turn) = (state.transaction(), cottle_storage::LockTag::Object(0));
    let mode = cottle_catalog::TableLockMode::Exclusive;
    cottle_catalog::StorageResult::sql(transaction.lock(turn, mode, cottle_storage::LockScope::Session, true))?;
    before_commit(state);
    let outcome = commit().map(|()| send(state));
    transaction.unlock(turn, mode);
    outcome
}

fn send(state: &State) {
    let (pending, mut sent) = (state.notifications.pending.take(), HashSet::new());
    let (sender, durable_at, listeners) =
        (state.backend.process_id(), state.transaction().owed(true), state.cluster.listeners.0.lock());
    for command in &pending {
        let Notification::Notify { channel, payload } = command else { continue };
        let Some(audience) =
            listeners.get(&(state.backend.database.oid, channel.clone())).filter(|_| sent.insert((channel, payload)))
        else {
            continue;
        };
        let message = Arc::new(Message { sender, channel: channel.clone(), payload: payload.clone(), durable_at });
        for inbox in audience {
            let (messages, size) = &mut *inbox.messages.lock();
            messages.push(message.clone());
            *size += size_of::<Message>() + channel.len() + payload.len();
            inbox.arrival.notify_one();
        }
    }
}

/// Passes on what has arrived, and says whether anything had. The session is between transactions.
#[inline]
pub(crate) fn deliver(state: &State, client: &mut Client) -> bool {
    if state.notifications.channels.borrow().is_empty() {
        return false;
    }
    let (messages, _) = std::mem::take(&mut *state.notifications.inbox.messages.lock());
    for message in messages.iter().filter(|message| state.notifications.channels.borrow().contains(&message.channel)) {
        state.backend.owe(message.durable_at);
        client.notification(message.sender, &message.channel, &message.payload);
    }
    !messages.is_empty()
}

pub(crate) fn declare(builder: &mut Builder) {
    builder
        .scalar("pg_notify(text, text) void", |a, out| {
            let [channel, payload] = [0, 1].map(|index| a.datum(index).text().to_owned());
            run(State::of(a.environment())?, &Notification::Notify { channel, payload }).and_then(|_| out.put(()))
        })
        .volatile()
        .lax();
    builder
        .set("pg_listening_channels() text", |a| {
            let mut names = Column::of(Type::TEXT);
            State::of(a.environment())?
                .notifications
                .channels
                .borrow()
                .iter()
                .try_for_each(|name| names.put(&**name))?;
            Ok(StoredRows::boxed(vec![names]))
        })
        .stable();
}
