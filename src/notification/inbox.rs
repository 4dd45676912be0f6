//! The notifications that wait for a listener. Each is kept once, however many have yet to hear it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cottle_storage::Lsn;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Note;

/// The bytes that all waiting notifications take.
pub(super) type Backlog = Arc<AtomicUsize>;

/// A committed notification, counted until its last listener has heard it or gone.
pub(crate) struct Message {
    pub sender: i32,
    pub note: Arc<Note>,
    pub durable_at: Lsn,
    /// With its places in the inboxes.
    bytes: usize,
    backlog: Backlog,
}

impl Message {
    pub(super) fn new(sender: i32, note: Arc<Note>, durable_at: Lsn, listeners: usize, backlog: &Backlog) -> Arc<Self> {
        let fixed = size_of::<Self>() + size_of::<Note>() + 4 * size_of::<usize>();
        let bytes = fixed + note.channel.len() + note.payload.len() + listeners * size_of::<Arc<Self>>();
        backlog.fetch_add(bytes, Ordering::Relaxed);
        Arc::new(Self { sender, note, durable_at, bytes, backlog: backlog.clone() })
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        self.backlog.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// What one listener has yet to hear, oldest first.
#[derive(Default)]
pub(crate) struct Inbox {
    queue: Mutex<Queue>,
    pub arrival: Notify,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Arc<Message>>,
    bytes: usize,
}

impl Inbox {
    pub(super) fn push(&self, message: Arc<Message>) {
        let queue = &mut *self.queue.lock();
        queue.bytes += message.bytes;
        queue.messages.push_back(message);
        self.arrival.notify_one();
    }

    /// Takes out the oldest.
    pub fn pop(&self) -> Option<Arc<Message>> {
        let queue = &mut *self.queue.lock();
        let message = queue.messages.pop_front()?;
        queue.bytes -= message.bytes;
        if queue.messages.is_empty() {
            queue.messages.shrink_to(16);
        }
        Some(message)
    }

    /// How many wait.
    pub fn count(&self) -> usize {
        self.queue.lock().messages.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.queue.lock().bytes
    }

    /// Forgets all that wait.
    pub fn clear(&self) {
        let queue = std::mem::take(&mut *self.queue.lock());
        drop(queue);
    }
}
