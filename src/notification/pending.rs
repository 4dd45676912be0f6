//! What a transaction has asked for, until it commits.

use std::sync::Arc;

use hashbrown::HashSet;

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Note {
    pub channel: Box<str>,
    pub payload: Box<str>,
}

pub(super) enum Request {
    Listen(Box<str>),
    /// With no channel, all.
    Unlisten(Option<Box<str>>),
    Notify(Arc<Note>),
}

#[derive(Default)]
pub(crate) struct Pending {
    pub(super) requests: Vec<Request>,
    /// The notifications among `requests`. A repeat is sent only once, so it is not kept either.
    notes: HashSet<Arc<Note>>,
}

impl Pending {
    pub(super) fn push(&mut self, request: Request) {
        if !matches!(&request, Request::Notify(note) if !self.notes.insert(note.clone())) {
            self.requests.push(request);
        }
    }

    pub fn mark(&self) -> usize {
        self.requests.len()
    }

    pub fn roll_back_to(&mut self, mark: usize) {
        for request in self.requests.drain(mark.min(self.requests.len())..) {
            if let Request::Notify(note) = request {
                self.notes.remove(&note);
            }
        }
    }

    /// Gives its memory back too.
    #[inline]
    pub fn clear(&mut self) {
        if self.requests.capacity() > 0 {
            *self = Self::default();
        }
    }
}
