//! Very many row locks, and waits that are interrupted.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use cottle_storage::disk::SimulatedDisk;
use cottle_storage::*;

use crate::table::{commit_durably, connect, open};

#[test]
fn many_row_locks_take_no_queues_and_still_exclude() {
    let storage = open(&SimulatedDisk::new(0)).unwrap();
    let (holder, other) = (connect(&storage, 1), connect(&storage, 2));
    let heap = holder.heap(holder.create_heap(false).unwrap()).unwrap();
    let tids: Vec<Tid> = (0..6000).map(|_| heap.insert(&holder, &[0; 10]).unwrap()).collect();
    commit_durably(&storage, &holder).unwrap();
    let lock = |transaction: &Transaction, tids: &[Tid], mode: RowLockMode| {
        let snapshot = transaction.snapshot(Reading::Statement);
        let is_granted =
            |tid: &&Tid| heap.lock_row(&snapshot, **tid, mode, WaitPolicy::SkipLocked) == Ok(Outcome::Done);
        tids.iter().filter(is_granted).count()
    };
    let free_for = |mode: RowLockMode| {
        let count = lock(&other, &tids, mode);
        other.rollback().unwrap();
        count
    };
    assert_eq!(lock(&holder, &tids[..2000], RowLockMode::KeyShare), 2000);
    let savepoint = holder.savepoint();
    for part in tids[1000..4000].chunks(700) {
        holder.savepoint();
        assert_eq!(lock(&holder, part, RowLockMode::Update), part.len());
        let inner = holder.savepoint();
        lock(&holder, &tids[5000..5100], RowLockMode::Update);
        holder.rollback_to(&inner, false).unwrap();
    }
    assert!(storage.lock_status().len() < 300);
    assert_eq!([RowLockMode::Share, RowLockMode::Update].map(free_for), [3000, 2000]);
    holder.rollback_to(&savepoint, false).unwrap();
    assert_eq!([RowLockMode::Share, RowLockMode::Update].map(free_for), [6000, 4000]);

    std::thread::scope(|scope| {
        let snapshot = other.snapshot(Reading::Statement);
        let (heap, tid) = (&heap, tids[1500]);
        let waiter = scope.spawn(move || heap.lock_row(&snapshot, tid, RowLockMode::Update, WaitPolicy::Wait));
        while storage.blockers(LockerId(2)) != [LockerId(1)] {
            assert!(!waiter.is_finished());
        }
        holder.commit(true).unwrap();
        assert_eq!(waiter.join().unwrap(), Ok(Outcome::Done));
    });
    other.rollback().unwrap();
    assert_eq!(storage.holdings().locks, 0);
}

/// Gives up its wait, but only after it has had the holder release the lock.
struct TooLate(Mutex<Option<Transaction>>);

impl Patience for TooLate {
    fn runs_out(&self) -> Pin<Box<dyn Future<Output = Interruption> + Send + '_>> {
        Box::pin(async {
            self.0.lock().unwrap().take();
            Interruption::StatementTimeout
        })
    }

    fn end_for_kept_log(&self) -> bool {
        false
    }
}

#[test]
fn an_interrupted_wait_keeps_no_lock_that_was_granted_meanwhile() {
    let storage = open(&SimulatedDisk::new(0)).unwrap();
    let lock = |who: &Transaction| who.lock(LockTag::Object(1), TableLockMode::Exclusive, LockScope::Session, true);
    let holder = connect(&storage, 1);
    assert_eq!(lock(&holder), Ok(true));
    let waiter = storage.connect(LockerId(2), Arc::new(TooLate(Mutex::new(Some(holder)))));
    assert_eq!(lock(&waiter), Err(Error::Interrupted(Interruption::StatementTimeout)));
    assert_eq!(storage.holdings().locks, 0);
}
