//! A session's side of LISTEN and NOTIFY. Both take effect at commit. A listener hears of a notification between its
//! own transactions, and only once the sender's is durable.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use cottle_catalog::{StorageResult, TableLockMode};
use cottle_parser::MAX_NAME_BYTES;
use cottle_storage::{LockScope, LockTag, Lsn, Transaction};
use cottle_types::{Oid, Result, bail};
use cottle_wire::Client;
use hashbrown::{HashMap, HashSet};

use crate::backend::ReplyGate;
use crate::notification::{Inbox, Listeners, Note};
use crate::transaction::Transactional;

const LONGEST_PAYLOAD: usize = 7999;

enum Request {
    Listen(Box<str>),
    /// With no channel, all.
    Unlisten(Option<Box<str>>),
    Notify(Arc<Note>),
}

/// What a transaction has asked for, until it commits.
#[derive(Default)]
struct Pending {
    requests: Vec<Request>,
    /// The notifications among `requests`. A repeat is sent only once, so it is not kept either.
    notes: HashSet<Arc<Note>>,
}

/// The channels that a session listens to, and what its transaction will change or send.
pub(crate) struct Notifications {
    listeners: Arc<Listeners>,
    database: Oid,
    process_id: i32,
    pending: RefCell<Pending>,
    /// Each with its number in the order in which the session began to listen.
    channels: RefCell<HashMap<Box<str>, u64>>,
    listens: Cell<u64>,
    inbox: Arc<Inbox>,
}

impl Notifications {
    pub(super) fn new(listeners: Arc<Listeners>, database: Oid, process_id: i32) -> Self {
        Self {
            listeners,
            database,
            process_id,
            pending: RefCell::default(),
            channels: RefCell::default(),
            listens: Cell::default(),
            inbox: Arc::default(),
        }
    }

    /// Listens to a channel from the commit on.
    pub fn listen(&self, channel: &str) -> Result<()> {
        self.request(Request::Listen(channel.into()))
    }

    /// Stops listening to a channel, or to all, at the commit.
    pub fn unlisten(&self, channel: Option<&str>) -> Result<()> {
        self.request(Request::Unlisten(channel.map(Box::from)))
    }

    /// Sends a notification at the commit.
    pub fn notify(&self, channel: &str, payload: &str) -> Result<()> {
        if channel.is_empty() || channel.len() > MAX_NAME_BYTES {
            bail!(INVALID_PARAMETER_VALUE, "a channel name must have from 1 to {MAX_NAME_BYTES} bytes");
        }
        if payload.len() > LONGEST_PAYLOAD {
            bail!(INVALID_PARAMETER_VALUE, "payload string too long");
        }
        self.listeners.check_room(self.database, channel)?;
        self.request(Request::Notify(Arc::new(Note { channel: channel.into(), payload: payload.into() })))
    }

    fn request(&self, request: Request) -> Result<()> {
        cottle_types::check_memory()?;
        let pending = &mut *self.pending.borrow_mut();
        let is_repeat = matches!(&request, Request::Notify(note) if !pending.notes.insert(note.clone()));
        if !is_repeat {
            pending.requests.push(request);
        }
        Ok(())
    }

    /// The channels that it listens to, in the order in which it began to.
    pub fn channels(&self) -> Vec<Box<str>> {
        let channels = self.channels.borrow();
        let mut names: Vec<_> = channels.keys().cloned().collect();
        names.sort_by_key(|name| channels[name]);
        names
    }

    /// Where notifications wait for this session.
    pub fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    fn join(&self, channel: &str) {
        self.channels.borrow_mut().entry(channel.into()).or_insert(self.listens.replace(self.listens.get() + 1));
        self.listeners.add(self.database, channel, self.process_id, &self.inbox);
    }

    fn leave(&self, channel: &str) {
        if let Some((name, _)) = self.channels.borrow_mut().remove_entry(channel) {
            self.listeners.remove(self.database, name, self.process_id);
        }
    }

    /// Stops listening at once, whatever becomes of the transaction.
    pub fn leave_all(&self) {
        self.channels.take().into_keys().for_each(|name| self.listeners.remove(self.database, name, self.process_id));
    }

    /// Runs `commit`, and then sends the transaction's notifications. Those who send in one database commit one at a
    /// time, so notifications arrive in the order of their commits.
    #[inline]
    pub fn around_commit(&self, transaction: &Transaction, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.pending.borrow().requests.is_empty() {
            return commit();
        }
        let turn = LockTag::Object(self.database.0.into());
        transaction.lock(turn, TableLockMode::Exclusive, LockScope::Session, true).sql()?;
        // Before the commit, so that nothing which commits after it is missed.
        for request in &self.pending.borrow().requests {
            match request {
                Request::Listen(channel) => self.join(channel),
                Request::Unlisten(Some(channel)) => self.leave(channel),
                Request::Unlisten(None) => self.leave_all(),
                Request::Notify(_) => {}
            }
        }
        let outcome = commit().map(|()| self.send(transaction.owed(true)));
        transaction.unlock(turn, TableLockMode::Exclusive);
        outcome
    }

    fn send(&self, durable_at: Lsn) {
        for request in self.pending.take().requests {
            if let Request::Notify(note) = request {
                self.listeners.send(self.database, self.process_id, note, durable_at);
                cottle_fiber::cooperate();
            }
        }
    }

    /// Passes on what has arrived, a bufferful at a time. The session is between transactions.
    #[inline]
    pub fn deliver(&self, replies: &ReplyGate, client: &mut Client) -> Result<()> {
        if self.listens.get() == 0 {
            return Ok(());
        }
        if self.channels.borrow().is_empty() {
            self.listens.set(0);
            self.inbox.clear();
        }
        // What arrives meanwhile wakes the session again, so a busy channel does not keep its client from being served.
        for message in (0..self.inbox.count()).map_while(|_| self.inbox.pop()) {
            if self.channels.borrow().contains_key(&message.note.channel) {
                replies.wait_for(message.durable_at);
                client.notification(message.sender, &message.note.channel, &message.note.payload);
                client.flush_if_full()?;
            }
            cottle_fiber::cooperate();
        }
        Ok(())
    }

    /// Gives its memory back too.
    #[inline]
    fn forget_requests(&self) {
        if self.pending.borrow().requests.capacity() > 0 {
            self.pending.take();
        }
    }
}

impl Transactional for Notifications {
    /// How many requests there were.
    type Mark = usize;

    fn mark(&self, _: usize) -> usize {
        self.pending.borrow().requests.len()
    }

    fn release(&self, _: &usize) {}

    fn roll_back_to(&self, mark: &usize) -> Result<()> {
        let Pending { requests, notes } = &mut *self.pending.borrow_mut();
        for request in requests.drain(requests.len().min(*mark)..) {
            if let Request::Notify(note) = request {
                notes.remove(&note);
            }
        }
        Ok(())
    }

    fn roll_back_all(&self) -> Result<()> {
        self.forget_requests();
        Ok(())
    }

    #[inline]
    fn after_commit(&self) {
        self.forget_requests();
    }
}
