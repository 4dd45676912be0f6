//! What lies under the lock manager's mutex: each lock's queue, and what each connection has in them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use hashbrown::HashMap;

use super::held::Implied;
use super::mode::Modes;
use super::{Hold, LockTag, Locker, LockerId, Mode, RowLockMode};
use crate::SegmentId;
use crate::segment::Segment;

#[derive(Clone, Copy)]
pub(super) struct Waiter {
    pub locker: LockerId,
    pub mode: Mode,
    pub hold: Hold,
}

#[derive(Default)]
pub(super) struct Queue {
    pub holders: Vec<(LockerId, Modes)>,
    pub waiters: VecDeque<Waiter>,
    pub heap: Option<Arc<Segment>>,
}

impl Queue {
    pub fn held_by(&self, locker: LockerId) -> Modes {
        self.holders.iter().find(|(holder, _)| *holder == locker).map_or(0, |(_, modes)| *modes)
    }

    pub fn conflicting_holders(&self, locker: LockerId, mode: Mode) -> impl Iterator<Item = LockerId> {
        let conflicts = move |(holder, modes): &&(LockerId, Modes)| *holder != locker && modes & mode.conflicts() != 0;
        self.holders.iter().filter(conflicts).map(|(holder, _)| *holder)
    }

    /// Whether a request with `ahead` waiters before it can be granted.
    pub fn admits(&self, locker: LockerId, mode: Mode, ahead: usize) -> bool {
        self.conflicting_holders(locker, mode).next().is_none()
            && !self.waiters.range(..ahead).any(|waiter| waiter.mode.bit() & mode.conflicts() != 0)
    }
}

pub(super) struct Client {
    pub locker: Arc<Locker>,
    pub session: HashMap<(LockTag, Mode), u32>,
    pub waiting: Option<LockTag>,
    /// The tables for which it holds a [`LockTag::TableWriter`].
    pub watched: Vec<u64>,
}

#[derive(Default)]
pub(super) struct State {
    pub queues: HashMap<LockTag, Queue>,
    pub clients: HashMap<LockerId, Client>,
    /// For each heap, the transactions that have listed locks on its rows.
    pub listers: HashMap<SegmentId, Vec<Arc<Locker>>>,
}

impl State {
    pub fn client(&mut self, locker: LockerId) -> &mut Client {
        self.clients.get_mut(&locker).expect("a locker is connected while it holds or asks for locks")
    }

    pub fn queue(&mut self, tag: LockTag, heap: Option<&Arc<Segment>>) -> &mut Queue {
        self.queues.entry(tag).or_insert_with(|| {
            heap.inspect(|heap| _ = heap.row_locks.fetch_add(1, Ordering::SeqCst));
            Queue { heap: heap.cloned(), ..Queue::default() }
        })
    }

    pub fn grant(&mut self, tag: LockTag, Waiter { locker, mode, hold }: Waiter) {
        if matches!(hold, Hold::Instant | Hold::Courtesy) {
            return;
        }
        let queue = self.queue(tag, None);
        match queue.holders.iter_mut().find(|(holder, _)| *holder == locker) {
            Some((_, modes)) => *modes |= mode.bit(),
            None => queue.holders.push((locker, mode.bit())),
        }
        let contended = !queue.waiters.is_empty();
        let client = self.client(locker);
        match (hold, tag) {
            (Hold::Carried, LockTag::Table(table)) => {
                let mut carried = client.locker.carried.lock();
                carried.tables.entry(table).or_default().0 |= mode.bit();
                carried.reuse(table, mode);
                carried.recalled |= contended;
            }
            (Hold::Session, _) => *client.session.entry((tag, mode)).or_default() += 1,
            _ => {
                let mut held = client.locker.held.lock();
                match hold {
                    Hold::Implied(why) => held.enter(tag, mode, why),
                    _ => held.take(tag, mode),
                }
                client.locker.holds_locks.store(true, Ordering::SeqCst);
            }
        }
    }

    /// Grants a row lock that has no queue by listing it, if the transaction has many.
    pub fn list(&mut self, locker: &Locker, heap: &Arc<Segment>, tag: LockTag, mode: Mode) -> bool {
        let mut held = locker.held.lock();
        let (LockTag::Row(_, tid), true) = (tag, held.has_many()) else { return false };
        if !held.has_listed(tag, mode) && held.list(heap, tid, mode) {
            heap.row_locks.fetch_add(1, Ordering::SeqCst);
            let lister = self.client(locker.id).locker.clone();
            self.listers.entry(heap.id).or_default().push(lister);
        }
        true
    }

    /// The listed locks of others that conflict with a request.
    pub fn listed_conflicts(&self, requester: LockerId, tag: LockTag, mode: Mode) -> Vec<Waiter> {
        let LockTag::Row(heap, _) = tag else { return Vec::new() };
        let mut conflicts = Vec::new();
        for lister in self.listers.get(&heap).into_iter().flatten().filter(|lister| lister.id != requester) {
            let held = lister.held.lock();
            let modes = RowLockMode::ALL.into_iter().map(RowLockMode::mode);
            let modes = modes.filter(|other| other.bit() & mode.conflicts() != 0 && held.has_listed(tag, *other));
            conflicts.extend(modes.map(|mode| Waiter {
                locker: lister.id,
                mode,
                hold: Hold::Implied(Implied::Listed),
            }));
        }
        conflicts
    }

    pub fn end_transaction_lock(&mut self, locker: LockerId, tag: LockTag, mode: Mode) {
        if !self.client(locker).session.contains_key(&(tag, mode)) {
            self.revoke(tag, locker, mode.bit());
        }
    }

    /// Takes idle carried locks from their holders, and asks for the others to be returned after use.
    pub fn recall(&mut self, tag: LockTag, requester: LockerId, mode: Mode) {
        let (LockTag::Table(table), Some(queue)) = (tag, self.queues.get_mut(&tag)) else { return };
        queue.holders.retain_mut(|(holder, modes)| {
            let carried = &mut *self.clients[holder].locker.carried.lock();
            if let Some((granted, used)) = carried.tables.get_mut(&table) {
                *modes &= !(*granted & !*used);
                *granted = *used;
                // Its own are returned too, or it would go on carrying locks on tables that it dropped.
                carried.recalled |= *used & mode.conflicts() != 0 || *holder == requester && *used != 0;
                if *used == 0 {
                    carried.tables.remove(&table);
                }
            }
            *modes != 0
        });
        // A holder that was about to return its lock now has none to return, and so wakes nobody.
        self.admit_waiters(tag);
    }

    pub fn end_session_lock(&mut self, locker: LockerId, tag: LockTag, mode: Mode) {
        let client = self.client(locker);
        client.session.remove(&(tag, mode));
        let is_held = client.locker.held.lock().has(tag, mode);
        if !is_held {
            self.revoke(tag, locker, mode.bit());
        }
    }

    pub fn revoke(&mut self, tag: LockTag, locker: LockerId, released: Modes) {
        let Some(queue) = self.queues.get_mut(&tag) else { return };
        if let Some(position) = queue.holders.iter().position(|(holder, _)| *holder == locker) {
            queue.holders[position].1 &= !released;
            if queue.holders[position].1 == 0 {
                queue.holders.swap_remove(position);
            }
        }
        self.admit_waiters(tag);
    }

    pub fn withdraw(&mut self, locker: LockerId) {
        if let Some(tag) = self.client(locker).waiting.take() {
            self.queue(tag, None).waiters.retain(|waiter| waiter.locker != locker);
            self.admit_waiters(tag);
        }
    }

    pub fn admit_waiters(&mut self, tag: LockTag) {
        let (mut position, mut ahead) = (0, 0);
        loop {
            let queue = self.queue(tag, None);
            let admitted = queue.waiters.range(position..).position(|waiter| {
                let may_go = waiter.mode.conflicts() & ahead == 0 && queue.admits(waiter.locker, waiter.mode, 0);
                ahead |= if may_go { 0 } else { waiter.mode.bit() };
                may_go
            });
            let Some(passed) = admitted else { break };
            position += passed;
            self.admit(tag, position);
        }
        let queue = self.queue(tag, None);
        if queue.holders.is_empty() && queue.waiters.is_empty() {
            queue.heap.iter().for_each(|heap| _ = heap.row_locks.fetch_sub(1, Ordering::SeqCst));
            self.queues.remove(&tag);
        }
    }

    pub fn admit(&mut self, tag: LockTag, position: usize) {
        let Some(waiter) = self.queue(tag, None).waiters.remove(position) else { return };
        self.grant(tag, waiter);
        let client = self.client(waiter.locker);
        client.waiting = None;
        client.locker.end_wait(Ok(()));
    }
}
