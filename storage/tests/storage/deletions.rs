//! Deleting many short rows and entries together, so that records hold hundreds and leaves split and merge under them.

use std::collections::BTreeMap;

use cottle_storage::disk::SimulatedDisk;
use cottle_storage::*;
use fastrand::Rng;

use crate::table::{Table, commit_durably, connect, open, scan_tree};

/// Each row is its own key.
type Keys = BTreeMap<Vec<u8>, Tid>;

fn add(table: Table, transaction: &Transaction, keys: &mut Keys, random: &mut Rng, count: usize) -> Result<()> {
    let (heap, tree) = (transaction.heap(table.heap)?, transaction.tree(table.tree)?);
    for _ in 0..count {
        // Some keys agree in all the bytes that a sort looks at first.
        let key =
            [&[[0; 14], [1; 14]][random.usize(..2)][random.usize(..2) * 13..], &[9], &random.u64(..).to_be_bytes()[..]]
                .concat();
        let tid = heap.insert(transaction, &key)?;
        tree.insert(transaction, &key, tid, None, &mut Scratch::default())?;
        keys.insert(key, tid);
    }
    Ok(())
}

fn remove(table: Table, transaction: &Transaction, keys: &mut Keys, random: &mut Rng) -> Result<()> {
    let (heap, tree) = (transaction.heap(table.heap)?, transaction.tree(table.tree)?);
    let share = [1, 30, 60, 100][random.usize(..4)];
    let mut doomed: Vec<_> = keys.extract_if(.., |_, _| random.u8(..100) < share).collect();
    doomed.sort_by_key(|(_, tid)| *tid);
    let (mut rows, mut entries) = (Records::default(), EntryList::default());
    for (key, tid) in &doomed {
        rows.push(*tid, key);
        entries.push(key, *tid);
    }
    let (snapshot, mut next) = (transaction.snapshot(Reading::Statement), 0);
    while next < rows.len() {
        next += heap.delete_neighbours(transaction, &snapshot, &rows, next, &mut Scratch::default())?;
    }
    tree.delete_all(transaction, &mut entries)
}

fn check(storage: &Storage, table: Table, snapshot: &Snapshot, keys: &Keys) -> Result<()> {
    let (heap, mut scan, mut rows) = (storage.heap(table.heap)?, HeapScan::default(), Records::default());
    heap.start_scan(snapshot, &mut scan, None);
    while heap.scan(snapshot, &mut scan, usize::MAX, &mut rows)? {}
    assert!(rows.iter().map(<[u8]>::to_vec).zip(rows.tids().iter().copied()).collect::<Keys>() == *keys);
    let entries = scan_tree(&storage.tree(table.tree)?, snapshot, (&[], None), false)?;
    assert!(entries.iter().map(|(key, tid)| (key, tid)).eq(keys));
    [table.heap, table.tree].into_iter().try_for_each(|id| storage.check_segment(id, drop))
}

#[test]
fn bulk_deletions_are_undone_repeated_and_hidden_from_old_snapshots() -> Result<()> {
    for seed in 0..6 {
        let (mut random, mut disk) = (Rng::with_seed(seed), SimulatedDisk::new(seed));
        let (mut committed, mut known) = (Keys::new(), None);
        for _life in 0..4 {
            let storage = open(&disk)?;
            let (writer, other) = (connect(&storage, 1), connect(&storage, 2));
            let table = *known.get_or_insert_with(|| Table::create(&writer).unwrap());
            add(table, &writer, &mut committed, &mut random, 2000)?;
            commit_durably(&storage, &writer)?;
            for round in 0..3 {
                if random.bool() {
                    storage.purge()?;
                }
                let (old, seen) = (other.snapshot(Reading::Transaction), committed.clone());
                let (mut keys, mut others) = (committed.clone(), Keys::new());
                add(table, &writer, &mut keys, &mut random, 200)?;
                let (savepoint, saved) = (writer.savepoint(), keys.clone());
                remove(table, &writer, &mut keys, &mut random)?;
                if random.bool() {
                    storage.checkpoint()?;
                }
                // These split the leaves that the deletion's records were written for.
                add(table, &other, &mut others, &mut random, 500)?;
                commit_durably(&storage, &other)?;
                committed.extend(others.clone());
                if random.bool() {
                    writer.rollback_to(&savepoint, false)?;
                    keys = saved;
                }
                keys.extend(others);
                check(&storage, table, &writer.snapshot(Reading::Statement), &keys)?;
                match random.bool() {
                    _ if round == 2 => {}
                    true => writer.rollback()?,
                    false => {
                        commit_durably(&storage, &writer)?;
                        committed = keys;
                    }
                }
                check(&storage, table, &old, &seen)?;
                check(&storage, table, &other.snapshot(Reading::Statement), &committed)?;
            }
            disk = disk.cut_power();
        }
    }
    Ok(())
}

#[test]
fn purge_frees_what_a_bulk_deletion_leaves() -> Result<()> {
    let (storage, mut random) = (open(&SimulatedDisk::new(0))?, Rng::with_seed(0));
    let (writer, mut keys) = (connect(&storage, 1), Keys::new());
    let table = Table::create(&writer)?;
    let mut sizes = Vec::new();
    for _ in 0..4 {
        add(table, &writer, &mut keys, &mut random, 5000)?;
        while !keys.is_empty() {
            remove(table, &writer, &mut keys, &mut random)?;
        }
        commit_durably(&storage, &writer)?;
        storage.purge()?;
        assert_eq!(storage.heap(table.heap)?.page_count(), 0);
        sizes.push(storage.tree(table.tree)?.page_count());
    }
    assert!(sizes[3] <= sizes[0] * 5 / 4, "the tree grows: {sizes:?}");
    Ok(())
}
