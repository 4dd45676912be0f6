//! Upgrading a directory, a backup and an archive of format 1, whose pages and log are also those of the present one.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;

use cottle_storage::backup::{Target, back_up, restore};
use cottle_storage::disk::{Disk, Faults, SimulatedDisk};
use cottle_storage::{FORMAT_VERSION, HeapScan, Options, Reading, Records, Result, SegmentId, SkippableKind, Storage};

use crate::table::{Table, commit_durably, connect, open, options};

fn shared(disk: &SimulatedDisk) -> Arc<dyn Disk> {
    Arc::new(disk.clone())
}

fn format(disk: &SimulatedDisk) -> u32 {
    let file = disk.open("format").unwrap();
    let mut line = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut line, 0).unwrap();
    String::from_utf8(line).unwrap().trim_end().rsplit(' ').next().unwrap().parse().unwrap()
}

/// Runs `attempt` with the power failing at each operation of its disk in turn, until it succeeds. `check` is given what
/// each crash leaves, and whether the attempt had succeeded.
fn crash_at_every_operation(
    new_disk: impl Fn(u64) -> SimulatedDisk,
    attempt: impl Fn(&SimulatedDisk) -> bool,
    check: impl Fn(SimulatedDisk, bool),
) {
    for operations in 0.. {
        let mut has_succeeded = false;
        for round in 0..3 {
            let disk = new_disk(operations * 3 + round);
            disk.set_faults(Faults { power_fails_after: Some(operations), ..Faults::default() });
            has_succeeded = attempt(&disk);
            println!("a crash after {operations} operations, round {round}");
            check(if round == 0 { disk.kill() } else { disk.cut_power() }, has_succeeded);
        }
        if has_succeeded {
            return;
        }
    }
}

/// The files that format 1's own server left when it was killed, without the zeros at their ends.
fn released_files() -> Vec<(String, Vec<u8>)> {
    let folder = tempfile::tempdir().unwrap();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1.tar.gz");
    assert!(Command::new("tar").args(["-xzf", fixture, "-C"]).arg(folder.path()).status().unwrap().success());
    let read = |entry: std::fs::DirEntry| {
        let name = entry.file_name().into_string().unwrap();
        let mut bytes = std::fs::read(entry.path()).unwrap();
        if name.contains("log-") {
            bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
        }
        (name, bytes)
    };
    std::fs::read_dir(folder.path()).unwrap().map(|entry| read(entry.unwrap())).collect()
}

/// The visible records of every heap, once each segment has been checked.
fn all_records(storage: &Storage) -> BTreeMap<SegmentId, Vec<Vec<u8>>> {
    storage.segments().into_iter().for_each(|(id, _)| storage.check_segment(id, drop).unwrap());
    let snapshot = connect(storage, 9).snapshot(Reading::Statement);
    let read = |id: SegmentId| {
        let heap = storage.heap(id).unwrap();
        let (mut scan, mut records) = (HeapScan::default(), Records::default());
        heap.start_scan(&snapshot, &mut scan, None);
        while heap.scan(&snapshot, &mut scan, usize::MAX, &mut records).unwrap() {}
        (id, records.iter().map(<[u8]>::to_vec).collect())
    };
    storage.heaps().into_iter().map(read).collect()
}

#[test]
fn the_upgrade_of_a_released_directory_with_an_unfinished_transaction_survives_a_crash_at_every_operation() {
    let files = released_files();
    let released = |seed: u64| {
        let disk = SimulatedDisk::new(seed);
        for (name, bytes) in &files {
            let file = disk.create(name).unwrap();
            file.write_at(bytes, 0).and_then(|()| file.sync()).unwrap();
        }
        disk.sync().unwrap();
        disk
    };
    // The undo is logged in fragments, after format 1's whole records.
    let options = Options { pool_pages: 256, open_files: 256, log_frame_size: 64, ..options() };
    let recover = |disk: &SimulatedDisk| -> Result<Storage> {
        let storage = Storage::open(shared(disk), &options)?;
        storage.roll_back_abandoned().map(|()| storage)
    };
    assert_eq!(format(&released(0)), 1);
    assert!(Storage::open(shared(&released(0)), &options).unwrap().is_undoing());
    let expected = all_records(&recover(&released(0)).unwrap());
    assert!(expected.values().any(|records| records.len() == 601));
    crash_at_every_operation(
        released,
        |disk| recover(disk).and_then(|storage| storage.purge().and_then(|()| storage.checkpoint())).is_ok(),
        |disk, _| {
            let storage = recover(&disk).unwrap();
            assert!(all_records(&storage) == expected);
            assert_eq!(format(&disk.cut_power()), FORMAT_VERSION);
        },
    );
}

/// A backup of format 1, and an archive that goes on past the upgrade.
struct Upgraded {
    backup: SimulatedDisk,
    archive: SimulatedDisk,
    table: Table,
}

/// The backup has key 3. The archive adds key 6 in format 1's log, and key 12 in format 2's. Key 9 never commits.
fn upgraded() -> Upgraded {
    let [disk, archive, backup] = [0, 1, 2].map(SimulatedDisk::new);
    let archiving = Options { archive: Some(shared(&archive)), ..options() };
    let storage = Storage::open(shared(&disk), &archiving).unwrap();
    let file = disk.open("format").unwrap();
    file.write_at(b"Cottle data directory, format 1\n", 0).and_then(|()| file.sync()).unwrap();
    let (transaction, unfinished) = (connect(&storage, 1), connect(&storage, 2));
    let table = Table::create(&transaction).unwrap();
    table.put(&transaction, 3, Some(&[7; 100])).unwrap();
    commit_durably(&storage, &transaction).unwrap();
    table.put(&unfinished, 9, Some(&[7; 100])).and_then(|()| storage.checkpoint()).unwrap();
    back_up(&shared(&disk), &shared(&backup), &mut |_, _| {}).unwrap();
    table.put(&transaction, 6, Some(&[7; 100])).unwrap();
    commit_durably(&storage, &transaction).and_then(|()| storage.archive_log()).unwrap();
    let disk = disk.kill();
    assert_eq!([&disk, &backup].map(format), [1, 1]);

    let storage = Storage::open(shared(&disk), &Options { log_frame_size: 1000, ..archiving }).unwrap();
    storage.roll_back_abandoned().unwrap();
    let transaction = connect(&storage, 1);
    transaction.log_skippable(SkippableKind::new(200).unwrap(), &[1; 300_000]).unwrap();
    table.put(&transaction, 12, Some(&[7; 5000])).unwrap();
    commit_durably(&storage, &transaction).and_then(|()| storage.archive_log()).unwrap();
    Upgraded { backup, archive, table }
}

fn keys(disk: &SimulatedDisk, table: Table) -> Result<Vec<u32>> {
    let storage = open(disk)?;
    Ok(table.read(&storage, &connect(&storage, 9).snapshot(Reading::Statement))?.into_keys().collect())
}

#[test]
fn a_restore_upgrades_a_backup() {
    let Upgraded { backup, table, .. } = upgraded();
    let restored = SimulatedDisk::new(0);
    restore(&shared(&backup), &shared(&restored), &Target::default(), &mut |_, _| {}).unwrap();
    assert_eq!([&backup, &restored].map(format), [1, FORMAT_VERSION]);
    assert_eq!(keys(&restored, table), Ok(vec![3]));
}

#[test]
fn a_restore_across_the_upgrade_is_whole_or_no_data_directory_after_a_crash_at_every_operation() {
    let Upgraded { backup, archive, table } = upgraded();
    let target = Target { archive: Some(shared(&archive)), until: None };
    crash_at_every_operation(
        SimulatedDisk::new,
        |disk| restore(&shared(&backup), &shared(disk), &target, &mut |_, _| {}).is_ok(),
        |disk, has_succeeded| {
            let names = disk.list().unwrap();
            if has_succeeded || names.iter().any(|name| name == "format") {
                assert_eq!(keys(&disk, table), Ok(vec![3, 6, 12]));
            } else if names.iter().any(|name| name.starts_with("segment-") || name.starts_with("log-")) {
                assert!(open(&disk).is_err());
            }
        },
    );
}
