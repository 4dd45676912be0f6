//! Deleting many entries in their order, with one descent and usually one log record for each leaf.
//!
//! As in a heap, a record keeps one stamp for all its entries, and one stamp stands for all that are settled.

use super::structure::{self, Editor};
use super::{Attempt, Tree, leaf_with_room, node, set};
use crate::codec::{Decoder, put_counted, put_varint};
use crate::id::PageNumber;
use crate::lock::Write;
use crate::log::record::listed_entries;
use crate::log::{Action, TreeAction};
use crate::pool::Page;
use crate::stamp::{DELETED, Stamp};
use crate::transaction::pass;
use crate::{Lsn, Result, Tid, Transaction};

/// How many of an entry's first bytes are held in its item.
const HEAD: usize = 12;

/// Marks the low bits of an item as the offset of a long entry, and not the length of a short one.
const LONG: u32 = 1 << 31;

/// Sorted entries are laid out in blocks of about this many bytes, which stay in the processor's cache.
const BLOCK: usize = 64 << 10;

/// Up to this many dead entries are looked up in a leaf one by one, and more by a pass over it.
const FEW: usize = 8;

/// For how many entries the leaves are loaded together.
const AHEAD: usize = 16;

/// Entries in any order, of less than 2 GB together. Clearing keeps the memory.
#[derive(Default)]
pub struct EntryList {
    /// For each entry its [`HEAD`], padded with zeros, and then 32 bits that say where it ends. They sort as the heads do.
    items: Vec<u128>,
    /// The entries that are longer than their heads, counted.
    long: Vec<u8>,
    /// The head of the entry that came last, and whether any has come out of order. Clearing keeps both.
    last_head: u128,
    is_shuffled: bool,
}

impl EntryList {
    /// Adds the entry of the row at `tid`.
    #[inline]
    pub fn push(&mut self, key: &[u8], tid: Tid) {
        let length = key.len() + Tid::SIZE;
        if length <= HEAD {
            let entry =
                key.iter().fold(0, |high, byte| high << 8 | u128::from(*byte)) << (8 * Tid::SIZE) | u128::from(tid.0);
            return self.push_item(entry << (128 - 8 * length) | length as u128);
        }
        let offset = self.long.len();
        put_varint(&mut self.long, length as u64);
        self.long.extend_from_slice(key);
        self.long.extend_from_slice(&tid.to_bytes());
        let mut head = [0; 16];
        head[..HEAD].copy_from_slice(&self.long[self.long.len() - length..][..HEAD]);
        self.push_item(u128::from_be_bytes(head) | u128::from(LONG | offset as u32));
    }

    #[inline]
    fn push_item(&mut self, item: u128) {
        self.is_shuffled |= item >> 32 < self.last_head || item >> 32 == self.last_head && !self.long.is_empty();
        self.last_head = item >> 32;
        self.items.push(item);
    }

    /// Whether nothing is gained by gathering more: all entries so far have come in order, and these fill several leaves.
    pub fn is_ripe(&self) -> bool {
        !self.is_shuffled && self.size() >= BLOCK
    }

    /// The bytes that its entries take.
    pub fn size(&self) -> usize {
        self.long.len() + size_of_val(&self.items[..])
    }

    pub fn clear(&mut self) {
        self.items.clear();
        self.long.clear();
    }

    /// The entry of an item, unless that holds all of it.
    #[inline]
    fn long_entry(long: &[u8], item: u128) -> Option<&[u8]> {
        let offset = (item as u32).checked_sub(LONG)?;
        Decoder(&long[offset as usize..]).counted()
    }

    fn sort(&mut self) {
        self.items.sort_unstable();
        if !self.long.is_empty() {
            for tied in self.items.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|tied| tied.len() > 1) {
                tied.sort_unstable_by_key(|item| Self::long_entry(&self.long, *item));
            }
        }
    }

    /// Appends an item's entry, counted.
    #[inline]
    fn write(&self, item: u128, out: &mut Vec<u8>) {
        if let Some(entry) = Self::long_entry(&self.long, item) {
            return put_counted(out, entry);
        }
        let end = out.len() + 1 + usize::from(item as u8);
        out.push(item as u8);
        out.extend_from_slice(&item.to_be_bytes());
        out.truncate(end);
    }
}

/// Finds the entry after those at `positions`, or else the one at `first`, if it is in the leaf and `room` is enough for
/// its stamp.
#[inline]
fn locate(leaf: &Page, first: usize, positions: &[usize], entry: &[u8], room: &mut usize) -> Option<usize> {
    let position = match positions.last() {
        Some(&previous) => node::search_after(leaf, previous, entry).filter(|position| *position > previous)?,
        None => first,
    };
    *room = room.checked_sub(Stamp::SIZE - node::payload(leaf, position).len())?;
    Some(position)
}

impl Tree {
    /// Marks the entries deleted, and empties the list. The transaction has deleted their rows. Whoever finds one of them
    /// in the meantime learns of that from [`crate::Heap::await_deleter`].
    pub fn delete_all(&self, transaction: &Transaction, list: &mut EntryList) -> Result<()> {
        list.sort();
        let (mut items, mut block, mut positions) = (list.items.iter().peekable(), Vec::new(), Vec::new());
        while items.peek().is_some() {
            block.clear();
            while let Some(item) = items.next_if(|_| block.len() < BLOCK) {
                list.write(*item, &mut block);
            }
            // `unexpected` is how many bytes are left of the entries whose leaves have not been asked for.
            let (mut entries, mut unexpected) = (&block[..], block.len());
            while !entries.is_empty() {
                cottle_fiber::cooperate();
                if entries.len() <= unexpected && (1..FEW).contains(&positions.len()) {
                    unexpected = self.expect_leaves(entries)?.len();
                }
                let attempt = || self.delete_in_leaf(transaction, &mut entries, &mut positions);
                self.engine.persist(&transaction.locker, attempt)?;
            }
        }
        list.clear();
        Ok(())
    }

    /// Scattered entries spend their time waiting for memory. This has the processor load the leaves of the first few
    /// side by side, and gives the remaining entries.
    fn expect_leaves<'e>(&self, entries: &'e [u8]) -> Result<&'e [u8]> {
        let (pool, mut decoder) = (&self.engine.pool, Decoder(entries));
        let first = Decoder(entries).counted().unwrap_or_default();
        let Some(parent) = structure::read_parent(pool, &self.segment, first)? else { return Ok(&[]) };
        let keys = std::iter::from_fn(|| decoder.counted()).take(AHEAD);
        let mut leaves: Vec<(PageNumber, &[u8])> = Vec::with_capacity(AHEAD);
        leaves.extend(keys.map(|key| (node::child(&parent, node::child_index(&parent, key)), key)));
        drop(parent);
        leaves.dedup_by_key(|(leaf, _)| *leaf);
        pool.expect(&self.segment, leaves.iter().map(|(leaf, _)| (*leaf, 0)));
        // No latch is waited for, so they may be held in any order.
        let mut searches = Vec::with_capacity(leaves.len());
        searches.extend(leaves.iter().filter_map(|(leaf, key)| Some((pool.peek(&self.segment, *leaf)?, *key))));
        node::expect(&searches);
        Ok(decoder.0)
    }

    /// Takes the first of some counted entries, and those after it that are in the same leaf and have the same history.
    fn delete_in_leaf(
        &self,
        transaction: &Transaction,
        entries: &mut &[u8],
        positions: &mut Vec<usize>,
    ) -> Attempt<()> {
        let (engine, locker) = (&*self.engine, &*transaction.locker);
        let first = Decoder(entries).counted().unwrap_or_default();
        let operation = transaction.start_deletion(&self.segment)?;
        let editor = Editor { pool: &engine.pool, operation: &operation, tree: &self.segment };
        let floor = engine.registry.floor(self.segment.journal);
        let (mut leaf, found) = leaf_with_room(&editor, first, floor)?;
        let Some(start) = found.ok().filter(|at| !node::stamp(&leaf, *at).has(DELETED)) else {
            return Err(self.missing_entry(Tid::from_suffix(first)));
        };
        let before = history(&leaf, start, floor);
        pass!(engine.await_readers(locker, &self.segment, Write::after_deletion(&[first])));
        positions.clear();
        let (mut room, mut rest) = (node::ROOM - node::load(&leaf), *entries);
        let mut decoder = Decoder(rest);
        while let Some(entry) = decoder.counted()
            && let Some(position) = locate(&leaf, start, positions, entry, &mut room)
            && history(&leaf, position, floor) == before
            && self.segment.read_locks.conflict(locker.id, Write::after_deletion(&[entry])).is_none()
        {
            positions.push(position);
            rest = decoder.0;
        }
        // A reader may have come since the first entry was tested.
        if !positions.is_empty() {
            let action = TreeAction::Delete { before, entries: &entries[..entries.len() - rest.len()] };
            let lsn = transaction.log(&operation, &self.segment, Action::Tree(action));
            node::stamp_all(&mut leaf, positions, Stamp { writer: locker.writer(), lsn, flags: DELETED });
            *entries = rest;
        }
        Ok(Ok(()))
    }
}

/// What the log is to keep of an entry's stamp.
#[inline]
fn history(leaf: &Page, position: usize, floor: Lsn) -> Stamp {
    let stamp = node::stamp(leaf, position);
    if stamp.lsn < floor && !stamp.has(DELETED) { Stamp::SETTLED } else { stamp }
}

/// Gives a record's entries a stamp, in whichever leaves they are by now. Doing so twice does no harm.
pub(super) fn restamp(editor: &Editor<'_>, entries: &[u8], stamp: Stamp, floor: Lsn) -> Result<()> {
    let (mut entries, mut positions) = (listed_entries(entries).peekable(), Vec::new());
    while let Some(&first) = entries.peek() {
        let (mut leaf, found) = leaf_with_room(editor, first, floor)?;
        // Redo may have dropped a deleted entry that a later record brings back.
        let Ok(start) = found else {
            set(&mut leaf, found, first, Some(stamp));
            entries.next();
            continue;
        };
        positions.clear();
        let mut room = node::ROOM - node::load(&leaf);
        while let Some(position) = entries.peek().and_then(|entry| locate(&leaf, start, &positions, entry, &mut room)) {
            positions.push(position);
            entries.next();
        }
        node::stamp_all(&mut leaf, &positions, stamp);
    }
    Ok(())
}

/// Removes those of a record's entries that are dead.
pub(super) fn purge(editor: &Editor<'_>, entries: &[u8], floor: Lsn) -> Result<()> {
    let (mut entries, mut named) = (listed_entries(entries).peekable(), Vec::new());
    while let Some(first) = entries.next() {
        let (mut leaf, _) = editor.write_node(first, 0)?;
        let last = node::count(&leaf).checked_sub(1).map(|position| node::key(&leaf, position));
        let followers = std::iter::from_fn(|| entries.next_if(|entry| Some(*entry) <= last));
        named.clear();
        named.extend(std::iter::once(first).chain(followers));
        let before = node::count(&leaf);
        if named.len() <= FEW {
            for entry in &named {
                if let Some(dead) = node::search(&leaf, entry).ok().filter(|at| node::stamp(&leaf, *at).is_dead(floor))
                {
                    node::remove(&mut leaf, dead);
                }
            }
        } else if (0..before).any(|position| node::stamp(&leaf, position).is_dead(floor)) {
            node::tidy(&mut leaf, floor);
        }
        let is_due = structure::is_merge_due(&leaf, before);
        drop(leaf);
        if is_due {
            editor.merge(first, 0)?;
        }
    }
    Ok(())
}
