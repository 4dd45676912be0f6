//! B+-trees against sorted sets, alone and under threads.

use std::collections::BTreeSet;
use std::sync::Arc;

use cottle_storage::disk::SimulatedDisk;
use cottle_storage::*;
use fastrand::Rng;

use crate::table::{commit_durably, connect, open, options, scan_tree};

type Model = BTreeSet<(Vec<u8>, Tid)>;

/// A long shared start makes separators long, and so the tree tall.
fn key(number: u32, length: usize) -> Vec<u8> {
    [vec![1; length], number.to_be_bytes().into()].concat()
}

fn new_tree(transaction: &Transaction) -> Tree {
    transaction.tree(transaction.create_tree(false).unwrap()).unwrap()
}

#[test]
fn a_tree_grows_and_shrinks_as_a_sorted_set() {
    for (seed, length) in [(0, 0), (1, 300), (2, MAX_KEY - 4)] {
        let storage = open(&SimulatedDisk::new(seed)).unwrap();
        let (transaction, mut random, mut model, scratch) =
            (connect(&storage, 1), Rng::with_seed(seed), Model::new(), &mut Scratch::default());
        let tree = new_tree(&transaction);
        let mut sizes = Vec::new();
        for round in 0..40 {
            let grows = round % 10 < 4;
            for _ in 0..if length == 0 { 1000 } else { 100 } {
                let entry = (key(random.u32(..3000), length), Tid(random.u64(..3)));
                if !grows && let Some(victim) = model.range(entry.clone()..).chain(&model).next().cloned() {
                    tree.delete(&transaction, &victim.0, victim.1, scratch).unwrap();
                    model.remove(&victim);
                } else if grows && model.insert(entry.clone()) {
                    tree.insert(&transaction, &entry.0, entry.1, None, scratch).unwrap();
                }
            }
            commit_durably(&storage, &transaction).and_then(|()| storage.purge()).and_then(|()| tree.verify()).unwrap();
            let (low, high) = (key(random.u32(..1500), length), key(random.u32(1500..3000), length));
            let mut expected: Vec<_> = model.range((low.clone(), Tid(0))..(high.clone(), Tid(0))).cloned().collect();
            for backward in [false, true] {
                assert!(
                    scan_tree(&tree, &transaction.snapshot(Reading::Statement), (&low, Some(&high)), backward).unwrap()
                        == expected
                );
                expected.reverse();
            }
            sizes.push(tree.page_count());
        }
        assert!(sizes[39] <= sizes[9] * 3 / 2, "freed pages are not reused: {sizes:?}");
    }
}

#[test]
fn a_loaded_tree_is_dense_and_survives_a_crash() {
    let disk = SimulatedDisk::new(0);
    let storage = open(&disk).unwrap();
    let (transaction, mut keys) = (connect(&storage, 1), Records::default());
    let tree = new_tree(&transaction);
    (0..20_000).for_each(|number| keys.push(Tid(number.into()), &key(number, 0)));
    tree.load(&transaction, &keys).and_then(|()| commit_durably(&storage, &transaction)).unwrap();
    assert!(tree.page_count() < 20_000 * 18 / 7000 + 4);
    let storage = open(&disk.cut_power()).unwrap();
    let tree = storage.tree(tree.id()).unwrap();
    tree.verify().unwrap();
    let found = scan_tree(&tree, &connect(&storage, 1).snapshot(Reading::Statement), (&[], None), false).unwrap();
    assert!(found.iter().map(|(key, _)| &key[..]).eq(keys.iter()));
}

/// Each writer moves its own entries about, so every snapshot must see the same number of each writer's.
#[test]
fn scans_stay_exact_beside_splits_merges_and_checkpoints() {
    const WRITERS: u64 = 4;
    const ENTRIES: usize = 60;
    let options = Options { pool_pages: 64, background: true, checkpoint_log_size: 100_000, ..options() };
    let storage = Storage::open(Arc::new(SimulatedDisk::new(0)), &options).unwrap();
    let first = connect(&storage, 100);
    let tree = new_tree(&first);
    for (writer, number) in (0..WRITERS).flat_map(|writer| (0..ENTRIES as u32).map(move |number| (writer, number))) {
        tree.insert(&first, &key(number, 500), Tid(writer), None, &mut Scratch::default()).unwrap();
    }
    first.commit(false).unwrap();
    let work = |writer: u64| {
        let (transaction, mut random, scratch) =
            (connect(&storage, writer as u32), Rng::with_seed(writer), &mut Scratch::default());
        let mut own: Vec<u32> = (0..ENTRIES as u32).collect();
        for step in ENTRIES as u32..1500 {
            let position = random.usize(..ENTRIES);
            tree.delete(&transaction, &key(own[position], 500), Tid(writer), scratch).unwrap();
            tree.insert(&transaction, &key(step, 500), Tid(writer), None, scratch).unwrap();
            if random.u8(..5) == 0 {
                transaction.rollback().unwrap();
            } else {
                transaction.commit(false).unwrap();
                own[position] = step;
            }
            if step % 20 == 0 {
                let seen =
                    scan_tree(&tree, &transaction.snapshot(Reading::Statement), (&[], None), random.bool()).unwrap();
                assert!((0..WRITERS).all(|writer| seen.iter().filter(|(_, tid)| tid.0 == writer).count() == ENTRIES));
            }
        }
    };
    std::thread::scope(|scope| (0..WRITERS).for_each(|writer| _ = scope.spawn(move || work(writer))));
    tree.verify().unwrap();
}

#[test]
fn of_racing_inserters_of_one_key_exactly_one_wins() {
    let storage = open(&SimulatedDisk::new(0)).unwrap();
    let first = connect(&storage, 100);
    let tree = new_tree(&first);
    first.commit(false).unwrap();
    let race = |racer: u64| {
        let transaction = connect(&storage, racer as u32);
        let wins = (0..1000).filter(|number| {
            let taken =
                tree.insert(&transaction, &key(*number, 200), Tid(racer), Some(204), &mut Scratch::default()).unwrap();
            transaction.commit(false).unwrap();
            taken.is_none()
        });
        wins.count()
    };
    let wins: usize = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|racer| scope.spawn(move || race(racer))).map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert_eq!(wins, 1000);
}
