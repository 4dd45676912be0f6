//! Backups of a running engine, the log's archive, and restoring to a time.

use std::sync::Arc;

use cottle_storage::backup::{RestoreError, Target, Time, back_up, restore};
use cottle_storage::disk::{Disk, Faults, SimulatedDisk};
use cottle_storage::{Error, Options, Reading, Storage};
use fastrand::Rng;

use crate::table::{Table, commit_durably, connect, open, options};
use crate::workload::{Database, History, Workload, read_all};

fn shared(disk: &SimulatedDisk) -> Arc<dyn Disk> {
    Arc::new(disk.clone())
}

fn open_archiving(disk: &SimulatedDisk, archive: &SimulatedDisk) -> Result<Storage, Error> {
    let options = Options { archive: Some(shared(archive)), log_frame_size: 4000, ..options() };
    let storage = Storage::open(shared(disk), &options)?;
    storage.roll_back_abandoned().map(|()| storage)
}

fn take_backup(disk: &SimulatedDisk) -> (SimulatedDisk, Time) {
    let backup = SimulatedDisk::new(1);
    let time = back_up(&shared(disk), &shared(&backup), &mut |_, _| {}).unwrap();
    (backup.cut_power(), time)
}

fn restored(backup: &SimulatedDisk, target: &Target) -> Result<(SimulatedDisk, Time), RestoreError> {
    let disk = SimulatedDisk::new(2);
    let time = restore(&shared(backup), &shared(&disk), target, &mut |_, _| {})?;
    Ok((disk.cut_power(), time))
}

fn rolled_forward(archive: &SimulatedDisk, until: Option<Time>) -> Target {
    Target { archive: Some(shared(archive)), until }
}

#[test]
fn a_backup_among_writers_and_checkpoints_rolls_forward_to_the_last_commit() {
    for seed in 0..12 {
        let (disk, mut archive, backup) =
            (SimulatedDisk::new(seed), SimulatedDisk::new(seed), SimulatedDisk::new(seed));
        let (mut random, mut history) = (Rng::with_seed(seed), History(vec![Database::new()]));
        let storage = open_archiving(&disk, &archive).unwrap();
        let mut workload = Workload::new(&storage, &mut random, &mut history);
        (0..150).try_for_each(|_| workload.step()).unwrap();
        let mut budget = 150;
        let mut meanwhile = |_, _| {
            for _ in 0..budget.min(30) {
                assert!(matches!(workload.step(), Ok(()) | Err(Error::HeldByBackup)));
                budget -= 1;
            }
        };
        back_up(&shared(&disk), &shared(&backup), &mut meanwhile).unwrap();
        (0..100).try_for_each(|_| workload.step()).unwrap();
        archive.set_faults(Faults { power_fails_after: Some(seed), ..Faults::default() });
        drop(storage.archive_log());
        drop(workload);
        let disk = disk.cut_power();
        archive = archive.cut_power();

        let storage = open_archiving(&disk, &archive).unwrap();
        history.0 = vec![read_all(&storage).unwrap()];
        let mut workload = Workload::new(&storage, &mut random, &mut history);
        (0..200).try_for_each(|_| workload.step().and_then(|()| storage.archive_log())).unwrap();
        drop(workload);
        storage.close().unwrap();
        let (backup, archive) = (backup.cut_power(), archive.cut_power());
        read_all(&open(&restored(&backup, &Target::default()).unwrap().0).unwrap()).unwrap();
        let (disk, _) = restored(&backup, &rolled_forward(&archive, None)).unwrap();
        assert!(read_all(&open(&disk).unwrap()).unwrap() == *history.0.last().unwrap(), "seed {seed}");
    }
}

/// A backup of an empty table, and the archive of twenty commits to it, with the time of each.
fn twenty_commits() -> (SimulatedDisk, SimulatedDisk, Table, Vec<Time>) {
    let (disk, archive) = (SimulatedDisk::new(0), SimulatedDisk::new(0));
    let storage = open_archiving(&disk, &archive).unwrap();
    let transaction = connect(&storage, 1);
    let table = Table::create(&transaction).unwrap();
    commit_durably(&storage, &transaction).unwrap();
    let (backup, _) = take_backup(&disk);
    let commit = |key: u32| {
        table.put(&transaction, key * 3, Some(&[7; 20_000])).unwrap();
        commit_durably(&storage, &transaction).unwrap();
        take_backup(&disk).1
    };
    let times = (0..20).map(commit).collect();
    storage.archive_log().unwrap();
    (backup, archive, table, times)
}

fn count(disk: &SimulatedDisk, table: Table) -> usize {
    let storage = open(disk).unwrap();
    table.read(&storage, &connect(&storage, 9).snapshot(Reading::Statement)).unwrap().len()
}

#[test]
fn a_restore_stops_at_a_time_and_leaves_the_later_history_in_the_archive() {
    let (backup, archive, table, times) = twenty_commits();
    let (disk, reached) = restored(&backup, &rolled_forward(&archive, Some(times[6]))).unwrap();
    assert_eq!((count(&disk, table), reached), (7, times[6]));
    let storage = open_archiving(&disk, &archive).unwrap();
    let transaction = connect(&storage, 1);
    table.put(&transaction, 0, None).unwrap();
    commit_durably(&storage, &transaction).unwrap();
    storage.archive_log().unwrap();
    assert_eq!(count(&restored(&backup, &rolled_forward(&archive, None)).unwrap().0, table), 20);
    assert!(matches!(restored(&backup, &rolled_forward(&archive, Some(1))), Err(RestoreError::TooEarly(_))));
}

#[test]
fn a_restore_that_cannot_reach_its_time_fails() {
    let (backup, archive, _, times) = twenty_commits();
    archive.remove(archive.list().unwrap().last().unwrap()).unwrap();
    for target in [rolled_forward(&archive, Some(times[19])), Target { archive: None, until: Some(times[0]) }] {
        assert!(matches!(restored(&backup, &target), Err(RestoreError::Unreached(_))));
    }
}

#[test]
fn a_gap_in_the_archive_is_reported_with_the_time_that_can_be_reached() {
    let (backup, archive, table, times) = twenty_commits();
    archive.remove(&archive.list().unwrap()[1]).unwrap();
    let Err(RestoreError::Broken(_, reached)) = restored(&backup, &rolled_forward(&archive, None)) else {
        panic!("the gap went unnoticed");
    };
    let (disk, _) = restored(&backup, &rolled_forward(&archive, Some(reached))).unwrap();
    assert_eq!(times[count(&disk, table) - 1], reached);
}

#[test]
fn no_server_starts_on_a_backup_or_behind_its_archive() {
    let (disk, archive, old_copy) = (SimulatedDisk::new(0), SimulatedDisk::new(0), SimulatedDisk::new(0));
    let storage = open_archiving(&disk, &archive).unwrap();
    for name in disk.list().unwrap() {
        let file = disk.open(&name).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).and_then(|()| old_copy.create(&name)?.write_at(&bytes, 0)).unwrap();
    }
    let transaction = connect(&storage, 1);
    Table::create(&transaction).unwrap();
    commit_durably(&storage, &transaction).and_then(|()| storage.archive_log()).unwrap();
    assert!(open_archiving(&old_copy, &archive).is_err_and(|error| error.to_string().contains("is ahead")));
    assert!(open(&take_backup(&disk).0).is_err_and(|error| error.to_string().contains("cottle restore")));
}
