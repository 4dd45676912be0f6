//! B+-trees over byte strings.
//!
//! An entry is a key followed by its row's TID, so no two are equal. Keys must be prefix-free. Entries
//! carry stamps as rows do, so a tree alone says exactly which entries a snapshot sees, with no visit to the heap.

mod bulk;
mod cursor;
mod node;
pub(crate) mod recovery;
mod structure;
mod verify;

use std::hash::BuildHasher;
use std::sync::Arc;

pub use bulk::EntryList;
pub use cursor::{TreeCursor, past_prefix};
use structure::Editor;

use crate::codec::put_counted;
use crate::engine::Engine;
use crate::lock::{Locker, Write};
use crate::log::{Action, TreeAction};
use crate::pool::{Page, WriteLatch};
use crate::segment::{Conditions, Segment};
use crate::stamp::{DELETED, FIRST, Stamp};
use crate::transaction::{Obstacle, pass};
use crate::{Error, Lsn, Records, Result, Scratch, SegmentId, Snapshot, Tid, Transaction};

/// The longest key, such that a node always holds three.
pub const MAX_KEY: usize = node::ROOM / 3 - node::SLOT - Stamp::SIZE - Tid::SIZE;

/// A handle on a tree. It is cheap to clone, and may be kept for as long as the tree exists.
#[derive(Clone)]
pub struct Tree {
    engine: Arc<Engine>,
    segment: Arc<Segment>,
}

type Attempt<T> = Result<std::result::Result<T, Obstacle>>;

impl Tree {
    pub(crate) fn open(engine: &Arc<Engine>, id: SegmentId) -> Result<Self> {
        Ok(Self { engine: engine.clone(), segment: engine.segment(id)? })
    }

    pub fn id(&self) -> SegmentId {
        self.segment.id
    }

    /// The reader counts its scans here.
    pub fn usage(&self) -> &crate::Usage {
        &self.segment.usage
    }

    pub fn page_count(&self) -> u32 {
        self.segment.page_count()
    }

    /// Records that the tree has entries only for the rows as they are committed now, and for their later versions.
    pub fn begins_now(&self, transaction: &Transaction) {
        let ended = self.engine.registry.view(&self.engine.logs).ended;
        let built = transaction.stamp_now(self.segment.journal);
        self.segment.horizon.set(Conditions { built, ended, ..Conditions::default() });
    }

    /// Follows [`Tree::begins_now`], and admits the builder's later snapshots that share a view with `earlier`, provided
    /// that no other transaction has changed `heap` since. All other writers are locked out of the heap.
    pub fn admit_if_unchanged(&self, heap: &crate::Heap, earlier: &Snapshot) -> Result<()> {
        let conditions = self.segment.horizon.get();
        if earlier.view.ended < conditions.ended && !heap.has_changed_since(earlier)? {
            self.segment.horizon.set(Conditions { ended: earlier.view.ended, ..conditions });
        }
        Ok(())
    }

    /// Whether it has an entry for every row that the snapshot sees, and for no other.
    #[inline]
    pub fn is_readable(&self, snapshot: &Snapshot) -> bool {
        self.segment.horizon.admits(snapshot, self.segment.journal)
    }

    /// Adds an entry. With `unique`, the length of the part of the key that must be unique, it first waits
    /// for the fate of others' entries that share that part. If one of them lives it adds nothing, and gives
    /// that one's TID.
    pub fn insert(
        &self,
        transaction: &Transaction,
        key: &[u8],
        tid: Tid,
        unique: Option<usize>,
        scratch: &mut Scratch,
    ) -> Result<Option<Tid>> {
        let entry = compose(key, tid, &mut scratch.version)?;
        let outcome = self.engine.persist(&transaction.locker, || {
            let operation = transaction.start_change(&self.segment)?;
            let editor = Editor { pool: &self.engine.pool, operation: &operation, tree: &self.segment };
            // Equal keys may lie in several leaves, so no one latch keeps two inserters of a key apart.
            let _exclusion = unique.map(|length| {
                let stripes = &self.engine.unique_stripes;
                stripes[self.engine.hasher.hash_one(&key[..length]) as usize % stripes.len()].lock()
            });
            let mut unchecked = unique.map(|length| &key[..length]);
            loop {
                let (leaf, found) = self.leaf_with_room(&editor, entry)?;
                if let Some(prefix) = unchecked.take().filter(|prefix| !stands_alone(&leaf, found, prefix)) {
                    drop(leaf);
                    match self.live_entry(&transaction.locker, prefix)? {
                        Ok(None) => continue,
                        taken_or_awaited => return Ok(taken_or_awaited),
                    }
                }
                pass!(self.engine.await_readers(&transaction.locker, &self.segment, Write::of(entry, &[entry])));
                self.change(transaction, &editor, leaf, found, entry, 0);
                return Ok(Ok(None));
            }
        })?;
        Ok(outcome.flatten())
    }

    /// The TID of the living entry that starts with `prefix`, whatever any snapshot sees, after waiting
    /// for the fate of uncommitted ones.
    pub fn find_live(&self, transaction: &Transaction, prefix: &[u8]) -> Result<Option<Tid>> {
        Ok(self.engine.persist(&transaction.locker, || self.live_entry(&transaction.locker, prefix))?.flatten())
    }

    fn live_entry(&self, locker: &Locker, prefix: &[u8]) -> Attempt<Option<Tid>> {
        let mut leaf = structure::read_leaf(&self.engine.pool, &self.segment, prefix)?;
        let (Ok(mut first) | Err(mut first)) = node::search(&leaf, prefix);
        loop {
            for position in first..node::count(&leaf) {
                let (entry, stamp) = (node::key(&leaf, position), node::stamp(&leaf, position));
                if !entry.starts_with(prefix) {
                    return Ok(Ok(None));
                }
                pass!(self.engine.await_writer(locker, stamp, &locker.seen_keys));
                if !stamp.has(DELETED) {
                    return Ok(Ok(Some(Tid::from_suffix(entry))));
                }
            }
            if node::link(&leaf) == 0 {
                return Ok(Ok(None));
            }
            (leaf, first) = (self.engine.pool.read(&self.segment, node::link(&leaf))?, 0);
        }
    }

    /// Marks an entry deleted. The transaction has locked its row.
    pub fn delete(&self, transaction: &Transaction, key: &[u8], tid: Tid, scratch: &mut Scratch) -> Result<()> {
        let entry = compose(key, tid, &mut scratch.version)?;
        self.engine.persist(&transaction.locker, || {
            let operation = transaction.start_deletion(&self.segment)?;
            let editor = Editor { pool: &self.engine.pool, operation: &operation, tree: &self.segment };
            let (leaf, found) = self.leaf_with_room(&editor, entry)?;
            if !found.is_ok_and(|position| !node::stamp(&leaf, position).has(DELETED)) {
                return Err(self.missing_entry(tid));
            }
            pass!(self.engine.await_readers(&transaction.locker, &self.segment, Write::of(entry, &[entry])));
            self.change(transaction, &editor, leaf, found, entry, DELETED);
            Ok(Ok(()))
        })?;
        Ok(())
    }

    fn missing_entry(&self, tid: Tid) -> Error {
        Error::Damaged(self.segment.id, format!("the entry for row {tid}, which is missing,").into())
    }

    fn leaf_with_room<'a>(&self, editor: &Editor<'a>, entry: &[u8]) -> Result<(WriteLatch<'a>, Found)> {
        leaf_with_room(editor, entry, self.engine.registry.floor(self.segment.journal))
    }

    fn change(
        &self,
        transaction: &Transaction,
        editor: &Editor<'_>,
        mut leaf: WriteLatch<'_>,
        found: Found,
        entry: &[u8],
        flags: u8,
    ) {
        let before = found.ok().map(|position| node::stamp(&leaf, position));
        let flags = if before.is_none() { flags | FIRST } else { flags };
        let lsn =
            transaction.log(editor.operation, &self.segment, Action::Tree(TreeAction::Change { before, flags, entry }));
        set(&mut leaf, found, entry, Some(Stamp { writer: transaction.locker.writer(), lsn, flags }));
    }

    /// Adds entries, visible to all, to a tree that this transaction has made. The keys, with their TIDs,
    /// ascend within each call and from call to call. The caller checks uniqueness.
    pub fn load(&self, transaction: &Transaction, keys: &Records) -> Result<()> {
        let (mut entries, mut entry) = (Vec::new(), Vec::new());
        for (position, (key, tid)) in keys.iter().zip(keys.tids()).enumerate() {
            put_counted(&mut entries, compose(key, *tid, &mut entry)?);
            if entries.len() >= node::ROOM || position + 1 == keys.len() {
                let operation = transaction.start_change(&self.segment)?;
                recovery::load(
                    &Editor { pool: &self.engine.pool, operation: &operation, tree: &self.segment },
                    &entries,
                )?;
                transaction.log(&operation, &self.segment, Action::Tree(TreeAction::Load { entries: &entries }));
                entries.clear();
            }
        }
        Ok(())
    }
}

/// Where an entry is in its leaf, or where it belongs.
type Found = std::result::Result<usize, usize>;

fn compose<'a>(key: &[u8], tid: Tid, entry: &'a mut Vec<u8>) -> Result<&'a [u8]> {
    if key.len() > MAX_KEY {
        return Err(Error::KeyTooLarge(key.len()));
    }
    entry.clear();
    entry.extend_from_slice(key);
    entry.extend_from_slice(&tid.to_bytes());
    Ok(entry)
}

/// Whether the leaf alone shows that no entry starts with `prefix`.
fn stands_alone(leaf: &Page, found: Found, prefix: &[u8]) -> bool {
    let differs = |position: usize| !node::key(leaf, position).starts_with(prefix);
    found.is_err_and(|at| {
        at > 0 && differs(at - 1) && if at < node::count(leaf) { differs(at) } else { node::link(leaf) == 0 }
    })
}

/// The entry's leaf, with room to add or stamp it.
fn leaf_with_room<'a>(editor: &Editor<'a>, entry: &[u8], floor: Lsn) -> Result<(WriteLatch<'a>, Found)> {
    let size = entry.len() + Stamp::SIZE;
    loop {
        let (mut leaf, _) = editor.write_node(entry, 0)?;
        let found = node::search(&leaf, entry);
        if node::has_gap(&leaf, size) || found.is_ok_and(|position| !node::payload(&leaf, position).is_empty()) {
            return Ok((leaf, found));
        }
        if node::has_room(&leaf, size) {
            // The holes have to be closed, and the same pass drops what is settled.
            node::tidy(&mut leaf, floor);
            let found = node::search(&leaf, entry);
            return Ok((leaf, found));
        }
        // Tidying for a few bytes would have to be done again at the next insert.
        if node::settled_bytes(&leaf, floor) >= node::ROOM / 32 {
            node::tidy(&mut leaf, floor);
        } else {
            drop(leaf);
            editor.split(entry, size, 0)?;
        }
    }
}

/// Gives the entry this stamp, or removes it.
fn set(leaf: &mut Page, found: Found, entry: &[u8], stamp: Option<Stamp>) {
    if let Ok(position) = found {
        if let Some(stamp) = stamp.filter(|stamp| *stamp != Stamp::SETTLED && !node::payload(leaf, position).is_empty())
        {
            return node::restamp(leaf, position, stamp);
        }
        node::remove(leaf, position);
    }
    let (Ok(position) | Err(position)) = found;
    match stamp {
        Some(Stamp::SETTLED) => node::insert(leaf, position, entry, &[]),
        Some(stamp) => node::insert(leaf, position, entry, &stamp.to_bytes()),
        None => {}
    }
}
