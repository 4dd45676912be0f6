//! Upgrading a directory of an earlier format, whose pages and log are those of the present one.

use std::sync::Arc;

use cottle_storage::backup::{Target, back_up, restore};
use cottle_storage::disk::{Disk, Faults, SimulatedDisk};
use cottle_storage::{FORMAT_VERSION, Reading};

use crate::table::{Table, commit_durably, connect, open};

/// A directory of format 1 with one row, whose server was killed.
fn early(seed: u64) -> (SimulatedDisk, Table) {
    let disk = SimulatedDisk::new(seed);
    let storage = open(&disk).unwrap();
    let transaction = connect(&storage, 1);
    let table = Table::create(&transaction).unwrap();
    table.put(&transaction, 3, Some(&[7; 100])).unwrap();
    commit_durably(&storage, &transaction).unwrap();
    let disk = disk.kill();
    let file = disk.open("format").unwrap();
    file.write_at(b"Cottle data directory, format 1\n", 0).and_then(|()| file.sync()).unwrap();
    (disk, table)
}

fn format(disk: &SimulatedDisk) -> u32 {
    let file = disk.open("format").unwrap();
    let mut line = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut line, 0).unwrap();
    String::from_utf8(line).unwrap().trim_end().rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn an_upgrade_survives_a_crash_at_every_operation() {
    for operations in 0.. {
        let mut has_opened = false;
        for seed in 0..6 {
            let (disk, table) = early(seed);
            disk.set_faults(Faults { power_fails_after: Some(operations), ..Faults::default() });
            let interrupted = open(&disk);
            has_opened = interrupted.is_ok();
            let disk = if seed % 2 == 0 { disk.kill() } else { disk.cut_power() };
            let storage = open(&disk).unwrap();
            assert_eq!(table.read(&storage, &connect(&storage, 9).snapshot(Reading::Statement)).unwrap().len(), 1);
            assert_eq!(format(&disk.cut_power()), FORMAT_VERSION, "after {operations} operations");
        }
        if has_opened {
            break;
        }
    }
}

#[test]
fn a_backup_keeps_its_source_s_format_and_a_restore_upgrades_it() {
    let shared = |disk: &SimulatedDisk| -> Arc<dyn Disk> { Arc::new(disk.clone()) };
    let (disk, table) = early(0);
    let [backup, restored] = [1, 2].map(SimulatedDisk::new);
    back_up(&shared(&disk), &shared(&backup), &mut |_, _| {}).unwrap();
    restore(&shared(&backup), &shared(&restored), &Target::default(), &mut |_, _| {}).unwrap();
    assert_eq!([&disk, &backup, &restored].map(format), [1, 1, FORMAT_VERSION]);
    let storage = open(&restored).unwrap();
    assert_eq!(table.read(&storage, &connect(&storage, 9).snapshot(Reading::Statement)).unwrap().len(), 1);
}
