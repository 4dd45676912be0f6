//! Long records, and records of a later version, through each way of reading the log.

use std::sync::Arc;

use super::chunk::{Joiner, LONGEST_CHUNK};
use super::frame::{FULL, Frames, HEADER};
use super::record::SkippableKind;
use super::{Action, Journal, Log, LogReader, ORIGIN, Record};
use crate::backup::{RestoreError, Target, back_up, restore};
use crate::disk::{Disk, Faults, SimulatedDisk};
use crate::{Endless, Error, LockerId, Lsn, Options, SegmentId, Storage, TransactionId};

fn shared(disk: &SimulatedDisk) -> Arc<dyn Disk> {
    Arc::new(disk.clone())
}

fn options() -> Options {
    Options { pool_pages: 32, log_file_size: 128 << 10, background: false, ..Options::default() }
}

fn open(disk: &SimulatedDisk) -> Storage {
    Storage::open(shared(disk), &options()).unwrap()
}

fn durable_log(storage: &Storage) -> &Log {
    storage.engine.log(Journal::Durable)
}

fn record(kind: u8, body: &[u8]) -> Record<'_> {
    let action = Action::Skippable { kind: SkippableKind::unchecked(kind), body };
    Record { transaction: TransactionId::NONE, previous: Lsn(0), segment: SegmentId(0), action }
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

/// The bodies of the skippable records that have been flushed. Stepping, seeking and reading by frames must agree.
fn bodies(log: &Log) -> Vec<Vec<u8>> {
    let (mut stepped, mut joined) = (Vec::new(), Vec::new());
    let mut reader = LogReader::sequential();
    let mut position = ORIGIN;
    while position < log.end() {
        let step = reader.step(log, position).unwrap();
        if let Some(found @ Record { action: Action::Skippable { body, .. }, .. }) = step.record {
            assert!(LogReader::default().read(log, position).unwrap() == found);
            stepped.push((position, body.to_vec()));
        }
        position = step.next;
    }
    let mut frames = Frames::new(&log.files, log.salt, ORIGIN.0);
    let mut joiner = Joiner::default();
    while let start = Lsn(frames.position + HEADER as u64)
        && let Some(body) = frames.next().unwrap()
    {
        let outcome = joiner.read_frame(start, body, |found| {
            if let Action::Skippable { body, .. } = Record::decode(found.bytes, found.position)?.action {
                joined.push((found.position, body.to_vec()));
            }
            Ok(())
        });
        outcome.unwrap();
    }
    assert!(stepped == joined);
    stepped.into_iter().map(|(_, body)| body).collect()
}

#[test]
fn a_short_record_has_the_bytes_that_format_1_gave_it() {
    let storage = open(&SimulatedDisk::new(0));
    let log = durable_log(&storage);
    let commit = Action::Commit { time: 300 };
    let written =
        log.append(&Record { transaction: TransactionId(5), previous: Lsn(7), action: commit, ..record(0, &[]) });
    log.flush_all().unwrap();
    let mut bytes = vec![0; (written.end.0 - written.start.0) as usize];
    log.files.read(&mut bytes, written.start.0).unwrap();
    assert_eq!(bytes, [8, 0, 1, 5, 7, 0, 0xac, 2]);
}

#[test]
fn records_of_any_length_are_read_from_memory_and_from_the_disk() {
    let around = |length: usize| length - 12..length + 3;
    let lengths = around(LONGEST_CHUNK).chain(around(2 * LONGEST_CHUNK)).chain(around(1 << 16));
    let written: Vec<_> = lengths.chain([0, FULL, 1, 17 << 20, 2]).map(noise).collect();
    let disk = SimulatedDisk::new(0);
    let storage = open(&disk);
    let log = durable_log(&storage);
    for body in &written {
        let position = log.append(&record(200, body)).start;
        assert!(LogReader::default().read(log, position).unwrap() == record(200, body));
    }
    log.flush_all().unwrap();
    assert!(bodies(log) == written);
    assert!(bodies(durable_log(&open(&disk.cut_power()))) == written);
}

#[test]
fn a_long_record_is_whole_or_absent_after_a_crash_at_every_operation() {
    let (long, later) = (noise(3 * FULL), [noise(FULL), noise(10)]);
    let mut times_cut_short = 0;
    for operations in 0.. {
        let mut is_durable = false;
        for seed in 0..4 {
            let disk = SimulatedDisk::new(operations * 4 + seed);
            let storage = open(&disk);
            disk.set_faults(Faults { power_fails_after: Some(operations), ..Faults::default() });
            durable_log(&storage).append(&record(200, &long));
            is_durable = durable_log(&storage).flush_all().is_ok();
            let disk = if seed < 2 { disk.kill() } else { disk.cut_power() };

            let storage = open(&disk);
            let log = durable_log(&storage);
            let mut expected = bodies(log);
            assert!(expected == [&long[..]] || expected.is_empty() && !is_durable);
            times_cut_short += usize::from(expected.is_empty() && log.end() > ORIGIN);
            // What follows the fragments that are left must not be taken for the rest of them.
            expected.push(later[seed as usize % 2].clone());
            log.append(&record(200, expected.last().unwrap()));
            log.flush_all().unwrap();
            let storage = open(&disk.cut_power());
            assert!(bodies(durable_log(&storage)) == expected);
            storage.purge().and_then(|()| storage.checkpoint()).unwrap();
        }
        if is_durable {
            break;
        }
    }
    assert!(times_cut_short > 0);
}

fn is_refusal(error: &Error) -> bool {
    matches!(error, Error::Directory(message) if message.contains("later version") && message.contains("kind 100"))
}

fn contents(disk: &SimulatedDisk) -> Vec<(String, Vec<u8>)> {
    let read = |name: String| {
        let file = disk.open(&name).unwrap();
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&mut bytes, 0).unwrap();
        (name, bytes)
    };
    disk.list().unwrap().into_iter().filter(|name| !name.starts_with("scratch-")).map(read).collect()
}

#[test]
fn an_unknown_kind_that_may_not_be_skipped_stops_the_start_and_changes_nothing() {
    for (length, is_in_image) in [(10, false), (10, true), (2 * FULL, false), (2 * FULL, true)] {
        let disk = SimulatedDisk::new(0);
        let storage = open(&disk);
        durable_log(&storage).append(&record(100, &noise(length)));
        if is_in_image { storage.checkpoint() } else { durable_log(&storage).flush_all() }.unwrap();
        let disk = disk.kill();
        let before = contents(&disk);
        assert!(Storage::open(shared(&disk), &options()).is_err_and(|error| is_refusal(&error)));
        assert!(contents(&disk) == before);
    }
}

#[test]
fn a_restore_stops_at_an_unknown_kind_and_says_what_time_it_can_reach() {
    let [disk, archive, backup] = [0, 1, 2].map(SimulatedDisk::new);
    let storage = Storage::open(shared(&disk), &Options { archive: Some(shared(&archive)), ..options() }).unwrap();
    storage.checkpoint().unwrap();
    back_up(&shared(&disk), &shared(&backup), &mut |_, _| {}).unwrap();
    let transaction = storage.connect(LockerId(1), Arc::new(Endless));
    transaction.create_heap(false).and_then(|_| transaction.commit(true)).unwrap();
    durable_log(&storage).append(&record(100, b"later"));
    durable_log(&storage).flush_all().and_then(|()| storage.archive_log()).unwrap();

    let restore_until = |until| {
        let (to, target) = (SimulatedDisk::new(3), Target { archive: Some(shared(&archive)), until });
        restore(&shared(&backup), &shared(&to), &target, &mut |_, _| {}).map(|_| to)
    };
    let Err(RestoreError::Broken(error, reached)) = restore_until(None) else { panic!("the record went unnoticed") };
    assert!(is_refusal(&error));
    assert_eq!(open(&restore_until(Some(reached)).unwrap()).heaps().len(), 1);
}
