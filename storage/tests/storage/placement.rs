//! Where inserts go once others have been rolled back.

use cottle_storage::disk::SimulatedDisk;
use cottle_storage::*;

use crate::table::{commit_durably, connect, open};

fn new_heap(storage: &Storage, transaction: &Transaction) -> Heap {
    let heap = transaction.heap(transaction.create_heap(false).unwrap()).unwrap();
    commit_durably(storage, transaction).unwrap();
    heap
}

fn insert(heap: &Heap, transaction: &Transaction, rows: usize) -> Vec<Tid> {
    (0..rows).map(|_| heap.insert(transaction, &[7; 700]).unwrap()).collect()
}

#[test]
fn one_connection_s_inserts_keep_their_order_whenever_purge_comes() {
    for rolled_back in [3, 100] {
        let storage = open(&SimulatedDisk::new(0)).unwrap();
        let transaction = connect(&storage, 1);
        let heap = new_heap(&storage, &transaction);
        insert(&heap, &transaction, rolled_back);
        transaction.rollback().unwrap();
        let mut tids = Vec::new();
        for _ in 0..40 {
            tids.extend(insert(&heap, &transaction, 2));
            commit_durably(&storage, &transaction).and_then(|()| storage.purge()).unwrap();
        }
        assert!(tids.is_sorted(), "{tids:?}");
    }
}

#[test]
fn the_room_of_rolled_back_rows_is_used_again() {
    let storage = open(&SimulatedDisk::new(0)).unwrap();
    let transactions = [connect(&storage, 1), connect(&storage, 2)];
    let heap = new_heap(&storage, &transactions[0]);
    for _ in 0..12 {
        insert(&heap, &transactions[0], 800);
        transactions[0].rollback().unwrap();
        // A row that stays keeps the tail from being cut.
        insert(&heap, &transactions[0], 1);
        commit_durably(&storage, &transactions[0]).and_then(|()| storage.purge()).unwrap();
    }
    let pages = heap.page_count();
    assert!(pages < 400, "{pages}");
    for transaction in transactions.iter().cycle().take(40) {
        insert(&heap, transaction, 40);
        commit_durably(&storage, transaction).unwrap();
    }
    assert!(heap.page_count() < pages + 10);
}
