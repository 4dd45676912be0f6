//! The queue of committed notifications: who listens to each channel, and what waits for each listener.
//!
//! A session's own side of LISTEN and NOTIFY is in `context::notifications`.

mod inbox;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use cottle_storage::Lsn;
use cottle_types::{Oid, Result, error};
use hashbrown::HashMap;
pub(crate) use inbox::Inbox;
use inbox::{Backlog, Message};
use parking_lot::Mutex;

/// The bytes that may wait for listeners that stay in a transaction or do not read, unless half of `max_memory` is less.
const MOST_WAITING: usize = 256 << 20;

/// A listener with no more than this waiting keeps up, and is sent more whatever the others do.
const SHORT_BACKLOG: usize = 256 << 10;

/// What NOTIFY sends.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Note {
    pub channel: Box<str>,
    pub payload: Box<str>,
}

/// All listeners of the server.
pub(crate) struct Listeners {
    /// Who listens to each channel of each database.
    audiences: Mutex<HashMap<(Oid, Box<str>), Audience>>,
    backlog: Backlog,
    most_waiting: usize,
}

/// By process.
type Audience = HashMap<i32, Arc<Inbox>>;

impl Listeners {
    /// The notifications that wait take at most half of `max_memory`.
    pub fn new(max_memory: usize) -> Self {
        Self {
            audiences: Mutex::default(),
            backlog: Backlog::default(),
            most_waiting: MOST_WAITING.min(max_memory / 2),
        }
    }

    /// The share of the bound that waiting notifications take.
    pub fn usage(&self) -> f64 {
        self.backlog.load(Ordering::Relaxed) as f64 / self.most_waiting as f64
    }

    /// Fails if the bound is reached and one of the channel's own listeners is behind.
    pub fn check_room(&self, database: Oid, channel: &str) -> Result<()> {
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

    /// From now on, what is sent on the channel also goes to this process's inbox.
    pub fn add(&self, database: Oid, channel: &str, process: i32, inbox: &Arc<Inbox>) {
        self.audiences.lock().entry((database, channel.into())).or_default().insert(process, inbox.clone());
    }

    /// Undoes [`Listeners::add`].
    pub fn remove(&self, database: Oid, channel: Box<str>, process: i32) {
        let audiences = &mut *self.audiences.lock();
        let key = (database, channel);
        let Some(audience) = audiences.get_mut(&key) else { return };
        audience.remove(&process);
        if audience.is_empty() {
            audiences.remove(&key);
        }
    }

    /// Gives a committed notification to its channel's listeners, who hear it once the log is durable that far.
    pub fn send(&self, database: Oid, sender: i32, note: Arc<Note>, durable_at: Lsn) {
        if let Some(audience) = self.audiences.lock().get(&(database, note.channel.clone())) {
            let message = Message::new(sender, note, durable_at, audience.len(), &self.backlog);
            audience.values().for_each(|inbox| inbox.push(message.clone()));
        }
    }
}
