//! Damaged files, a full disk, and directories that must be refused.

use cottle_storage::disk::{Directory, Disk, SimulatedDisk};
use cottle_storage::{Error, Reading, Storage};

use crate::table::{Table, commit_durably, connect, open};

/// Commits twenty rows one by one.
fn filled(disk: &SimulatedDisk) -> (Storage, Table) {
    let storage = open(disk).unwrap();
    let transaction = connect(&storage, 1);
    let table = Table::create(&transaction).unwrap();
    for key in 0..20 {
        table.put(&transaction, key * 3, Some(&[7; 100])).unwrap();
        commit_durably(&storage, &transaction).unwrap();
    }
    drop(transaction);
    (storage, table)
}

fn count(storage: &Storage, table: Table) -> Result<usize, Error> {
    Ok(table.read(storage, &connect(storage, 9).snapshot(Reading::Statement))?.len())
}

fn flip(disk: &SimulatedDisk, name: &str, offset: u64) {
    let (file, mut byte) = (disk.open(name).unwrap(), [0]);
    file.read_at(&mut byte, offset).unwrap();
    file.write_at(&[!byte[0]], offset).unwrap();
}

const FIRST_LOG_FILE: &str = "log-0000000000000000";

#[test]
fn damage_in_the_middle_of_the_log_stops_the_start() {
    let disk = SimulatedDisk::new(0);
    let (storage, _) = filled(&disk);
    let (middle, disk) = (storage.log_end().0 / 2, disk.kill());
    flip(&disk, FIRST_LOG_FILE, middle);
    assert!(matches!(open(&disk), Err(Error::DamagedLog(_))));
}

#[test]
fn damage_to_the_log_that_undo_needs_stops_the_start() {
    let disk = SimulatedDisk::new(0);
    let (storage, table) = filled(&disk);
    let (start, transaction) = (storage.log_end().0, connect(&storage, 1));
    table.put(&transaction, 0, Some(&[8; 100])).unwrap();
    storage.purge().and_then(|()| storage.checkpoint()).unwrap();
    let disk = disk.kill();
    flip(&disk, FIRST_LOG_FILE, start + 100);
    assert!(matches!(open(&disk), Err(Error::DamagedLog(_))));
}

#[test]
fn an_old_version_is_not_rebuilt_from_a_damaged_log() {
    let disk = SimulatedDisk::new(0);
    let (storage, table) = filled(&disk);
    let (start, transaction) = (storage.log_end().0, connect(&storage, 1));
    let old = connect(&storage, 2).snapshot(Reading::Transaction);
    table.put(&transaction, 0, Some(&[8; 100])).unwrap();
    // Enough follows that the change is no longer in memory.
    transaction.heap(table.heap).unwrap().insert_large(&transaction, &vec![0; 17 << 20]).unwrap();
    commit_durably(&storage, &transaction).unwrap();
    flip(&disk, FIRST_LOG_FILE, start + 100);
    assert!(matches!(table.read(&storage, &old), Err(Error::DamagedLog(_))));
}

#[test]
fn a_torn_end_of_the_log_loses_only_the_torn_commit() {
    let disk = SimulatedDisk::new(0);
    let (storage, table) = filled(&disk);
    let (end, disk) = (storage.log_end().0, disk.kill());
    flip(&disk, FIRST_LOG_FILE, end - 1);
    assert_eq!(count(&open(&disk).unwrap(), table), Ok(19));
}

#[test]
fn a_damaged_page_is_reported() {
    let disk = SimulatedDisk::new(0);
    let (storage, table) = filled(&disk);
    storage.close().unwrap();
    let disk = disk.kill();
    flip(&disk, &format!("segment-{}", table.heap.0), 5000);
    assert_eq!(count(&open(&disk).unwrap(), table), Err(Error::Damaged(table.heap, "page 0".into())));
}

#[test]
fn either_root_is_enough() {
    for root in ["root-a", "root-b"] {
        let disk = SimulatedDisk::new(0);
        let (storage, table) = filled(&disk);
        storage.close().unwrap();
        let disk = disk.kill();
        flip(&disk, root, 20);
        assert_eq!(count(&open(&disk).unwrap(), table), Ok(20));
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let disk = SimulatedDisk::new(0);
    drop(filled(&disk));
    disk.open("format").unwrap().write_at(b"Cottle data directory, format 7\n", 0).unwrap();
    assert!(open(&disk).is_err_and(|error| error.to_string().contains("has format 7")));
}

#[test]
fn a_dropped_table_gives_its_files_back() {
    let disk = SimulatedDisk::new(0);
    let (storage, table) = filled(&disk);
    let segment_files = || disk.list().unwrap().iter().filter(|name| name.starts_with("segment-")).count();
    storage.checkpoint().unwrap();
    assert_eq!(segment_files(), 2);
    let transaction = connect(&storage, 1);
    table.drop(&transaction).unwrap();
    commit_durably(&storage, &transaction).unwrap();
    storage.purge().and_then(|()| storage.checkpoint()).unwrap();
    assert_eq!(segment_files(), 0);
}

#[test]
fn a_directory_has_one_owner_and_must_be_ours() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = || Directory::lock(folder.path()).err().unwrap().to_string();
    let first = Directory::lock(folder.path()).unwrap();
    assert!(refusal().contains("in use by another server"));
    drop(first);
    std::fs::write(folder.path().join("notes.txt"), "mine").unwrap();
    assert!(refusal().contains("not Cottle's"));
}

/// A log with bytes changed either stops the start, or gives the commits before its last write, or all of them.
/// `COTTLE_FUZZ_CASES` asks for more.
#[test]
fn a_fuzzed_log_loses_nothing_silently() {
    for seed in 0..std::env::var("COTTLE_FUZZ_CASES").map_or(200, |text| text.parse().unwrap()) {
        let (disk, mut random) = (SimulatedDisk::new(seed), fastrand::Rng::with_seed(seed));
        let (storage, table) = filled(&disk);
        let (end, disk) = (storage.log_end().0, disk.kill());
        let start = random.u64(..end + 100);
        (0..random.u64(1..20)).for_each(|_| flip(&disk, FIRST_LOG_FILE, start + random.u64(..64)));
        match open(&disk) {
            Ok(storage) => assert!(count(&storage, table) == Ok(20) || start + 500 > end, "seed {seed}"),
            Err(error) => assert!(matches!(error, Error::DamagedLog(_)), "seed {seed}: {error}"),
        }
    }
}
