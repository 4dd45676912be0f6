//! A full disk, and the ways in which room comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cottle_storage::disk::{Disk, Faults, SimulatedDisk};
use cottle_storage::*;

use crate::table::{Table, commit_durably, connect, open, options};

fn limited(capacity: u64) -> SimulatedDisk {
    let disk = SimulatedDisk::new(0);
    disk.set_faults(Faults { capacity: Some(capacity), ..Faults::default() });
    disk
}

/// Another program takes all the room there is.
fn take_all_room(disk: &SimulatedDisk) {
    let file = disk.create("ballast").unwrap();
    file.reserve(file.size().unwrap() + disk.capacity().unwrap().available).unwrap();
}

fn new_table(storage: &Storage, transaction: &Transaction) -> Table {
    let table = Table::create(transaction).unwrap();
    commit_durably(storage, transaction).unwrap();
    table
}

/// Commits rows of 1,000 bytes, ten at a time, until one is refused or there are `most`. Gives their number.
fn fill(storage: &Storage, transaction: &Transaction, table: Table, most: u32) -> u32 {
    for first in (0..most).step_by(10) {
        let put = |key: u32| table.put(transaction, key * 3, Some(&[key as u8; 1000]));
        if let Err(error) = (first..first + 10).try_for_each(put) {
            assert_eq!(error, Error::DiskFull);
            transaction.rollback().unwrap();
            return first;
        }
        commit_durably(storage, transaction).unwrap();
    }
    most
}

fn count(storage: &Storage, table: Table) -> u32 {
    table.read(storage, &connect(storage, 9).snapshot(Reading::Statement)).unwrap().len() as u32
}

fn segment_bytes(disk: &SimulatedDisk) -> u64 {
    let names = disk.list().unwrap().into_iter().filter(|name| name.starts_with("segment-"));
    names.map(|name| disk.open(&name).unwrap().size().unwrap()).sum()
}

#[test]
fn a_table_that_has_filled_the_disk_can_be_read_checkpointed_and_dropped() {
    let disk = limited(4 << 20);
    let storage = open(&disk).unwrap();
    let transaction = connect(&storage, 1);
    let (junk, other) = (new_table(&storage, &transaction), new_table(&storage, &transaction));
    let rows = fill(&storage, &transaction, junk, u32::MAX);
    assert!(rows > 2500, "most of the disk is for rows, and only {rows} fitted");
    assert_eq!(count(&storage, junk), rows);
    storage.checkpoint().unwrap();
    junk.drop(&transaction).and_then(|()| commit_durably(&storage, &transaction)).unwrap();
    assert_eq!(fill(&storage, &transaction, other, 2000), 2000);
}

#[test]
fn deleting_the_oldest_rows_of_a_full_disk_makes_room() {
    let disk = limited(4 << 20);
    let storage = open(&disk).unwrap();
    let transaction = connect(&storage, 1);
    let (junk, other) = (new_table(&storage, &transaction), new_table(&storage, &transaction));
    let rows = fill(&storage, &transaction, junk, u32::MAX);
    for key in 0..rows / 2 {
        junk.put(&transaction, key * 3, None).and_then(|()| commit_durably(&storage, &transaction)).unwrap();
    }
    assert_eq!(fill(&storage, &transaction, other, 800), 800);
    assert_eq!(count(&open(&disk.cut_power()).unwrap(), junk), rows - rows / 2);
}

#[test]
fn with_no_reserve_left_reads_a_restart_and_a_drop_still_work() {
    let disk = limited(16 << 20);
    let storage = Storage::open(Arc::new(disk.clone()), &Options { pool_pages: 512, ..options() }).unwrap();
    let transaction = connect(&storage, 1);
    let (junk, kept) = (new_table(&storage, &transaction), new_table(&storage, &transaction));
    fill(&storage, &transaction, junk, 5000);
    storage.checkpoint().unwrap();
    fill(&storage, &transaction, kept, 2000);
    drop(transaction);

    let disk = disk.kill();
    disk.set_faults(Faults { capacity: Some(16 << 20), ..Faults::default() });
    disk.remove("reserve").unwrap();
    take_all_room(&disk);
    let storage = open(&disk).unwrap();
    take_all_room(&disk);
    assert_eq!((count(&storage, junk), count(&storage, kept)), (5000, 2000));
    assert!(storage.holdings().parked_bytes > 0);
    assert_eq!(storage.checkpoint(), Err(Error::DiskFull));

    let transaction = connect(&storage, 1);
    assert_eq!(kept.put(&transaction, 1, Some(&[0])), Err(Error::DiskFull));
    junk.drop(&transaction).and_then(|()| commit_durably(&storage, &transaction)).unwrap();
    kept.put(&transaction, 1, Some(&[0])).and_then(|()| commit_durably(&storage, &transaction)).unwrap();
    assert_eq!(storage.holdings().parked_bytes, 0);
    let storage = open(&disk.cut_power()).unwrap();
    assert_eq!((storage.heaps(), count(&storage, kept)), (vec![kept.heap], 2001));
}

#[test]
fn a_root_that_there_is_no_room_to_mend_does_not_stop_a_start() {
    let disk = SimulatedDisk::new(0);
    let storage = open(&disk).unwrap();
    let table = new_table(&storage, &connect(&storage, 1));
    fill(&storage, &connect(&storage, 1), table, 10);
    storage.checkpoint().unwrap();
    let disk = disk.cut_power();
    disk.open("root-b").unwrap().truncate(20).unwrap();
    disk.set_faults(Faults { capacity: Some(disk.used()), ..Faults::default() });
    assert_eq!(count(&open(&disk).unwrap(), table), 10);
}

#[test]
fn a_transaction_that_fills_the_disk_can_be_rolled_back() {
    let disk = limited(4 << 20);
    let storage = open(&disk).unwrap();
    let transaction = connect(&storage, 1);
    let table = new_table(&storage, &transaction);
    fill(&storage, &transaction, table, 500);
    let rewrite = |step: u32| table.put(&transaction, step % 500 * 3, Some(&[(step / 500) as u8 ^ 0x55; 1000]));
    assert_eq!((0..).find_map(|step| rewrite(step).err()), Some(Error::DiskFull));
    transaction.rollback().unwrap();
    rewrite(0).and_then(|()| commit_durably(&storage, &transaction)).unwrap();
    assert_eq!(count(&open(&disk.cut_power()).unwrap(), table), 500);
}

struct Forgetful(AtomicBool);

impl Patience for Forgetful {
    fn runs_out(&self) -> std::pin::Pin<Box<dyn Future<Output = Interruption> + Send + '_>> {
        Endless.runs_out()
    }

    fn end_for_kept_log(&self) -> bool {
        self.0.store(true, Ordering::Relaxed);
        true
    }
}

#[test]
fn a_snapshot_whose_kept_log_fills_the_disk_is_ended_and_writes_resume() {
    let disk = limited(4 << 20);
    let storage = open(&disk).unwrap();
    let (transaction, is_ended) = (connect(&storage, 1), Arc::new(Forgetful(false.into())));
    let table = new_table(&storage, &transaction);
    let reader = storage.connect(LockerId(2), is_ended.clone());
    let forgotten = reader.snapshot(Reading::Transaction);
    let churn = |step: u32| {
        table.put(&transaction, 0, Some(&[step as u8; 3000]))?;
        table.put(&transaction, 3, step.is_multiple_of(2).then_some(&[1]))?;
        commit_durably(&storage, &transaction)
    };
    assert_eq!((0..).find_map(|step| churn(step).err()), Some(Error::DiskFull));
    transaction.rollback().unwrap();
    assert!(is_ended.0.load(Ordering::Relaxed));
    drop(forgotten);
    (0..2000).try_for_each(churn).unwrap();
}

#[test]
fn an_empty_tail_goes_back_to_the_file_system() {
    let disk = SimulatedDisk::new(0);
    let storage = open(&disk).unwrap();
    let transaction = connect(&storage, 1);
    let table = new_table(&storage, &transaction);
    fill(&storage, &transaction, table, 5000);
    storage.checkpoint().unwrap();
    (5..5000).for_each(|key| table.put(&transaction, key * 3, None).unwrap());
    commit_durably(&storage, &transaction).and_then(|()| storage.purge()).unwrap();
    assert_eq!(storage.heap(table.heap).unwrap().page_count(), 1);
    storage.checkpoint().and_then(|()| storage.checkpoint()).unwrap();
    assert!(segment_bytes(&disk) < 500_000, "{}", segment_bytes(&disk));
    fill(&storage, &transaction, table, 100);
    assert_eq!(count(&open(&disk.cut_power()).unwrap(), table), 100);
}

#[test]
fn the_room_that_updates_free_is_used_again() {
    let storage = open(&SimulatedDisk::new(0)).unwrap();
    let transaction = connect(&storage, 1);
    let table = new_table(&storage, &transaction);
    for first in (0..2000).step_by(100) {
        for value in [&[7; 1000][..], &[]] {
            (first..first + 100).for_each(|key| table.put(&transaction, key * 3, Some(value)).unwrap());
            commit_durably(&storage, &transaction).and_then(|()| storage.purge()).unwrap();
        }
    }
    let pages = storage.heap(table.heap).unwrap().page_count();
    assert!(pages < 30, "{pages}");
}

#[test]
fn dropped_tables_are_freed_beside_an_old_snapshot_and_not_made_again_by_a_restart() {
    let disk = SimulatedDisk::new(0);
    let storage = open(&disk).unwrap();
    let (transaction, _old) = (connect(&storage, 1), connect(&storage, 2).snapshot(Reading::Transaction));
    for _ in 0..50 {
        let table = new_table(&storage, &transaction);
        fill(&storage, &transaction, table, 300);
        table.drop(&transaction).and_then(|()| commit_durably(&storage, &transaction)).unwrap();
        storage.purge().unwrap();
    }
    assert_eq!((storage.segments().len(), segment_bytes(&disk)), (0, 0));
    let disk = disk.cut_power();
    assert_eq!((open(&disk).unwrap().segments().len(), segment_bytes(&disk)), (0, 0));
}

#[test]
fn any_number_of_tables_fit_in_a_few_descriptors() {
    let few = Faults { descriptors: Some(options().open_files + Options::OTHER_OPEN_FILES), ..Faults::default() };
    let disk = SimulatedDisk::new(0);
    disk.set_faults(few.clone());
    let storage = open(&disk).unwrap();
    let transaction = connect(&storage, 1);
    let tables: Vec<_> = (0..100).map(|_| new_table(&storage, &transaction)).collect();
    for rows in [10, 20] {
        storage.checkpoint().unwrap();
        tables.iter().for_each(|table| assert_eq!(fill(&storage, &transaction, *table, rows), rows));
    }
    let disk = disk.cut_power();
    disk.set_faults(few);
    let storage = open(&disk).unwrap();
    assert!(tables.iter().all(|table| count(&storage, *table) == 20));
}
