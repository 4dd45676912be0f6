//! A keyed table, built on storage as the executor builds one: a heap, a unique index, and large values.

use std::collections::BTreeMap;
use std::sync::Arc;

use cottle_storage::disk::SimulatedDisk;
use cottle_storage::*;

pub type Rows = BTreeMap<u32, Vec<u8>>;

/// Values longer than this go out of line.
const INLINE: usize = 6000;

/// Small enough that pages are evicted and log files recycled and files closed all the time.
pub fn options() -> Options {
    Options { pool_pages: 32, log_file_size: 128 << 10, open_files: 4, background: false, ..Options::default() }
}

pub fn open(disk: &SimulatedDisk) -> Result<Storage> {
    let storage = Storage::open(Arc::new(disk.clone()), &options())?;
    storage.roll_back_abandoned().map(|()| storage)
}

pub fn connect(storage: &Storage, id: u32) -> Transaction {
    storage.connect(LockerId(id), Arc::new(Endless))
}

pub fn commit_durably(storage: &Storage, transaction: &Transaction) -> Result<()> {
    transaction.commit(true)?;
    cottle_fiber::block_on(storage.until_durable(transaction.owed(true)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Table {
    pub heap: SegmentId,
    pub tree: SegmentId,
}

/// Some keys are long, so that trees grow several levels with few rows.
fn index_key(key: u32) -> Vec<u8> {
    let mut bytes = vec![(key % 3) as u8; [1, 700, 2000][key as usize % 3]];
    bytes.extend(key.to_be_bytes());
    bytes
}

impl Table {
    pub fn create(transaction: &Transaction) -> Result<Self> {
        Ok(Self { heap: transaction.create_heap(false)?, tree: transaction.create_tree(false)? })
    }

    pub fn drop(self, transaction: &Transaction) -> Result<()> {
        transaction.drop_heap(self.heap)?;
        transaction.drop_tree(self.tree)
    }

    fn encode(heap: &Heap, transaction: &Transaction, key: u32, value: &[u8]) -> Result<Vec<u8>> {
        let is_large = value.len() > INLINE;
        let pointer = if is_large { Some(heap.insert_large(transaction, value)?) } else { None };
        Ok([&key.to_be_bytes()[..], &[is_large.into()], pointer.as_ref().map_or(value, |pointer| pointer)].concat())
    }

    fn decode(heap: &Heap, record: &[u8]) -> Result<(u32, Vec<u8>)> {
        let mut value = Vec::new();
        if record[4] == 1 {
            heap.read_large(&record[5..], &mut value)?
        } else {
            value.extend(&record[5..])
        }
        Ok((u32::from_be_bytes(record[..4].try_into().unwrap()), value))
    }

    /// Inserts, replaces or, with no value, deletes.
    pub fn put(self, transaction: &Transaction, key: u32, value: Option<&[u8]>) -> Result<()> {
        let (heap, tree, scratch) =
            (transaction.heap(self.heap)?, transaction.tree(self.tree)?, &mut Scratch::default());
        let (snapshot, index_key) = (transaction.snapshot(Reading::Statement), index_key(key));
        let new = value.map(|value| Self::encode(&heap, transaction, key, value)).transpose()?;
        let Some(tid) = tree.find_live(transaction, &index_key)? else {
            if let Some(new) = new {
                let tid = heap.insert(transaction, &new)?;
                assert_eq!(tree.insert(transaction, &index_key, tid, Some(index_key.len()), scratch)?, None);
            }
            return Ok(());
        };
        let mut found = Records::default();
        assert!(heap.fetch(&snapshot, tid, None, scratch, &mut found)?);
        let change = RowChange { tid, old: found.get(0), new: new.as_deref(), key_changed: false, rechecked: false };
        assert_eq!(heap.change(transaction, &snapshot, change, scratch)?, Outcome::Done);
        if change.old[4] == 1 {
            heap.delete_large(transaction, &change.old[5..])?;
        }
        if new.is_none() { tree.delete(transaction, &index_key, tid, scratch) } else { Ok(()) }
    }

    /// Deletes those of the keys that are there, a page and a leaf at a time.
    pub fn delete_all(self, transaction: &Transaction, keys: &[u32]) -> Result<()> {
        let (heap, tree) = (transaction.heap(self.heap)?, transaction.tree(self.tree)?);
        let (snapshot, scratch) = (transaction.snapshot(Reading::Statement), &mut Scratch::default());
        let (mut tids, mut entries, mut rows) = (Vec::new(), EntryList::default(), Records::default());
        for &key in keys {
            if let Some(tid) = tree.find_live(transaction, &index_key(key))? {
                tids.push(tid);
                entries.push(&index_key(key), tid);
            }
        }
        tids.sort();
        heap.fetch_all(&snapshot, &tids, None, scratch, &mut rows)?;
        let mut next = 0;
        while next < rows.len() {
            let deleted = heap.delete_neighbours(transaction, &snapshot, &rows, next, scratch)?;
            assert!(deleted > 0, "a row that nobody has locked was not deleted");
            next += deleted;
        }
        rows.iter().filter(|row| row[4] == 1).try_for_each(|row| heap.delete_large(transaction, &row[5..]))?;
        tree.delete_all(transaction, &mut entries)
    }

    /// Reads every row, and checks that the index agrees in both directions.
    pub fn read(self, storage: &Storage, snapshot: &Snapshot) -> Result<Rows> {
        let (heap, tree) = (storage.heap(self.heap)?, storage.tree(self.tree)?);
        let (mut scan, mut records, mut rows, mut entries) =
            (HeapScan::default(), Records::default(), Rows::new(), Vec::new());
        heap.start_scan(snapshot, &mut scan, None);
        while heap.scan(snapshot, &mut scan, 10, &mut records)? {
            for (record, tid) in records.iter().zip(records.tids()) {
                let (key, value) = Self::decode(&heap, record)?;
                assert_eq!(rows.insert(key, value), None, "key {key} is there twice");
                entries.push((index_key(key), *tid));
            }
            records.clear();
        }
        entries.sort();
        for backward in [false, true] {
            assert!(scan_tree(&tree, snapshot, (&[], None), backward)? == entries, "the index differs from the heap");
            entries.reverse();
        }
        Ok(rows)
    }
}

pub fn scan_tree(
    tree: &Tree,
    snapshot: &Snapshot,
    range: (&[u8], Option<&[u8]>),
    backward: bool,
) -> Result<Vec<(Vec<u8>, Tid)>> {
    let (mut cursor, mut found, mut entries) = (TreeCursor::default(), Records::default(), Vec::new());
    tree.start_scan(&mut cursor, range.0, range.1, backward);
    loop {
        let more = tree.scan(snapshot, &mut cursor, 7, &mut found)?;
        entries.extend(found.iter().map(<[u8]>::to_vec).zip(found.tids().iter().copied()));
        found.clear();
        if !more {
            return Ok(entries);
        }
    }
}
