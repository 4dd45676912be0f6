//! Old snapshots beside heavy updates, and the transactions that a crash leaves unfinished.

use std::sync::Arc;

use cottle_storage::disk::SimulatedDisk;
use cottle_storage::*;

use crate::table::{Rows, Table, commit_durably, connect, open, options};

#[test]
fn a_long_chain_of_versions_is_walked_once() {
    let disk = SimulatedDisk::new(0);
    let storage = open(&disk).unwrap();
    let (writer, reader) = (connect(&storage, 1), connect(&storage, 2));
    let table = Table::create(&writer).unwrap();
    table.put(&writer, 0, Some(&[0; 3000])).and_then(|()| commit_durably(&storage, &writer)).unwrap();
    let old = reader.snapshot(Reading::Transaction);
    let update = |count: u32| {
        (1..=count)
            .for_each(|step| table.put(&writer, 0, Some(&[step as u8; 3000])).and(writer.commit(false)).unwrap());
        storage.checkpoint().unwrap();
    };
    let reads_of_a_look = || {
        let before = disk.operations();
        assert_eq!(table.read(&storage, &old).unwrap(), Rows::from([(0, vec![0; 3000])]));
        disk.operations() - before
    };
    // Most of these leave the log's tail in memory, and they are far more than its cache of blocks holds.
    update(4000);
    assert!(reads_of_a_look() > 1000);
    update(3000);
    assert_eq!(reads_of_a_look(), 0);
}

#[test]
fn others_work_while_an_unfinished_transaction_waits_to_be_undone() {
    let disk = SimulatedDisk::new(0);
    let storage = open(&disk).unwrap();
    let (transaction, other) = (connect(&storage, 1), connect(&storage, 2));
    let table = Table::create(&transaction).unwrap();
    let mut rows: Rows = (0..20).map(|key| (key * 3, vec![1; 2000])).collect();
    rows.iter().for_each(|(key, value)| table.put(&transaction, *key, Some(value)).unwrap());
    commit_durably(&storage, &transaction).unwrap();
    // The rows shrink, and their room must be there when they grow back.
    rows.keys().for_each(|key| table.put(&transaction, *key, Some(&[2])).unwrap());
    table.put(&other, 300, Some(&[3])).and_then(|()| commit_durably(&storage, &other)).unwrap();
    rows.insert(300, vec![3]);

    let mut disk = disk.cut_power();
    for life in 0..2 {
        let storage = Storage::open(Arc::new(disk.clone()), &options()).unwrap();
        storage.lock_tables_of_unfinished(|segment| (segment == table.heap).then_some(77));
        let newcomer = connect(&storage, 3);
        assert_eq!(newcomer.lock_table(77, TableLockMode::Share, false), Ok(false));
        let (heap, snapshot) = (storage.heap(table.heap).unwrap(), newcomer.snapshot(Reading::Statement));
        let locked = heap.lock_row(&snapshot, Tid::new(0, 0), RowLockMode::Share, WaitPolicy::SkipLocked);
        assert_eq!(locked, Ok(Outcome::Skipped));
        for key in (0..50).map(|number| 600 + life * 300 + number * 3) {
            table.put(&newcomer, key, Some(&[4; 500])).and_then(|()| commit_durably(&storage, &newcomer)).unwrap();
            rows.insert(key, vec![4; 500]);
            storage.purge().unwrap();
        }
        assert!(table.read(&storage, &newcomer.snapshot(Reading::Statement)).unwrap() == rows);
        if life == 1 {
            storage.roll_back_abandoned().unwrap();
            assert_eq!(newcomer.lock_table(77, TableLockMode::Share, false), Ok(true));
            assert!(table.read(&storage, &newcomer.snapshot(Reading::Dirty)).unwrap() == rows);
        }
        disk = disk.cut_power();
    }
}
