//! Descending, splitting and merging.
//!
//! Latches are taken from parent to child, from left sibling to right, and on the header page last, so
//! nothing deadlocks. A descent holds a parent until it has the child. A split or a merge changes one parent
//! and two of its children, latches all of them before it changes any, and leaves a whole tree behind: if the
//! parent is full, that is split first, as a step of its own. None of it is logged, since a checkpoint
//! never sees half a step and redo finds entries by key.

use std::sync::Arc;

use super::node::{self, CHILD, ROOM, SLOT};
use crate::Result;
use crate::codec::{set_u32, u32_at};
use crate::id::PageNumber;
use crate::pool::{Operation, Page, Pool, ReadLatch, WriteLatch};
use crate::segment::Segment;

/// Holds the number of the first free page, whose link is the next.
pub(super) const HEADER_PAGE: PageNumber = 0;
pub(super) const ROOT: PageNumber = 1;

/// What a split leaves in the left node when keys arrive in order.
const ORDERED_FILL: usize = ROOM * 9 / 10;

/// How full a new index's leaves are made. The rest is for the first inserts, and the stamps of the first deletions.
pub(super) const LOADED_FILL: usize = ROOM * 24 / 25;

pub(super) fn read_leaf<'a>(pool: &'a Pool, tree: &Arc<Segment>, key: &[u8]) -> Result<ReadLatch<'a>> {
    let mut latch = pool.read(tree, ROOT)?;
    while node::level(&latch) > 0 {
        latch = pool.read(tree, node::child(&latch, node::child_index(&latch, key)))?;
    }
    Ok(latch)
}

/// The node just above the leaf whose range holds `key`, unless the root is that leaf.
pub(super) fn read_parent<'a>(pool: &'a Pool, tree: &Arc<Segment>, key: &[u8]) -> Result<Option<ReadLatch<'a>>> {
    let mut latch = pool.read(tree, ROOT)?;
    while node::level(&latch) > 1 {
        latch = pool.read(tree, node::child(&latch, node::child_index(&latch, key)))?;
    }
    Ok((node::level(&latch) == 1).then_some(latch))
}

/// Changes the structure of one tree within one operation.
pub(super) struct Editor<'a> {
    pub pool: &'a Pool,
    pub operation: &'a Operation<'a>,
    pub tree: &'a Arc<Segment>,
}

impl<'a> Editor<'a> {
    fn write(&self, page: PageNumber) -> Result<WriteLatch<'a>> {
        self.pool.write(self.operation, self.tree, page)
    }

    /// The node at `level` whose range holds `key`, or the root if the tree is lower, and whether it is the root.
    pub fn write_node(&self, key: &[u8], level: u8) -> Result<(WriteLatch<'a>, bool)> {
        loop {
            let mut latch = self.pool.read(self.tree, ROOT)?;
            if node::level(&latch) <= level {
                drop(latch);
                let root = self.write(ROOT)?;
                if node::level(&root) <= level {
                    return Ok((root, true));
                }
                continue;
            }
            loop {
                let child = node::child(&latch, node::child_index(&latch, key));
                if node::level(&latch) == level + 1 {
                    return Ok((self.write(child)?, false));
                }
                latch = self.pool.read(self.tree, child)?;
            }
        }
    }

    fn allocate(&self) -> Result<(PageNumber, WriteLatch<'a>)> {
        let mut header = self.write(HEADER_PAGE)?;
        let free = u32_at(&*header, 0);
        let number = if free == 0 { self.tree.extend() } else { free };
        let latch = self.write(number)?;
        if free != 0 {
            set_u32(&mut *header, 0, node::link(&latch));
        }
        Ok((number, latch))
    }

    /// Works towards room for a cell of `size` with `key` at `level`. The caller then tries again.
    pub fn split(&self, key: &[u8], size: usize, level: u8) -> Result<()> {
        let (mut parent, _) = self.write_node(key, level + 1)?;
        if node::level(&parent) <= level {
            let is_full = node::level(&parent) == level && !node::has_room(&parent, size);
            return if is_full { self.deepen(&mut parent) } else { Ok(()) };
        }
        let index = node::child_index(&parent, key);
        let mut left = self.write(node::child(&parent, index))?;
        if node::has_room(&left, size) {
            return Ok(());
        }
        let old = *left;
        let at = split_point(&old, key);
        let first_right = node::key(&old, at);
        let separator = match level {
            0 => &first_right[..=node::shared_prefix(node::key(&old, at - 1), first_right)],
            _ => first_right,
        };
        if !node::has_room(&parent, separator.len() + CHILD) {
            drop((parent, left));
            return self.split(separator, separator.len() + CHILD, level + 1);
        }
        let (number, mut right) = self.allocate()?;
        if level == 0 {
            node::reset(&mut right, 0, node::link(&old));
            node::extend(&mut right, &old, at..node::count(&old));
            node::reset(&mut left, 0, number);
        } else {
            node::reset(&mut right, level, node::child(&old, at + 1));
            node::extend(&mut right, &old, at + 1..node::count(&old));
            node::reset(&mut left, level, node::link(&old));
        }
        node::extend(&mut left, &old, 0..at);
        node::insert(&mut parent, index, separator, &number.to_le_bytes());
        Ok(())
    }

    /// The root stays where it is: its contents move down into an only child.
    fn deepen(&self, root: &mut Page) -> Result<()> {
        let (number, mut child) = self.allocate()?;
        *child = *root;
        node::reset(root, node::level(&child) + 1, number);
        Ok(())
    }

    /// Puts an entry that is above all others in a new last leaf. The last one is not empty.
    pub fn begin_leaf(&self, entry: &[u8]) -> Result<()> {
        loop {
            let (mut parent, _) = self.write_node(entry, 1)?;
            if node::level(&parent) == 0 {
                self.deepen(&mut parent)?;
            }
            let last = node::count(&parent);
            let mut left = self.write(node::child(&parent, last))?;
            let separator = &entry[..=node::shared_prefix(node::key(&left, node::count(&left) - 1), entry)];
            if node::has_room(&parent, separator.len() + CHILD) {
                let (number, mut right) = self.allocate()?;
                node::reset(&mut right, 0, 0);
                node::append(&mut right, entry, &[]);
                node::set_link(&mut left, number);
                node::insert(&mut parent, last, separator, &number.to_le_bytes());
                return Ok(());
            }
            drop((parent, left));
            self.split(separator, separator.len() + CHILD, 1)?;
        }
    }

    /// Merges the node at `level` that holds `key` with a sibling if both fit well in one, and goes on upwards.
    pub fn merge(&self, key: &[u8], level: u8) -> Result<()> {
        let (mut parent, is_root) = self.write_node(key, level + 1)?;
        if node::level(&parent) <= level {
            return Ok(());
        }
        let index = node::child_index(&parent, key);
        for left in [index.checked_sub(1), Some(index)].into_iter().flatten() {
            if left < node::count(&parent) && self.merge_children(&mut parent, left)? {
                break;
            }
        }
        if is_root && node::count(&parent) == 0 {
            let number = node::link(&parent);
            let (mut child, mut header) = (self.write(number)?, self.write(HEADER_PAGE)?);
            *parent = *child;
            release(&mut header, number, &mut child);
        } else if !is_root && is_sparse(&parent) {
            drop(parent);
            self.merge(key, level + 1)?;
        }
        Ok(())
    }

    fn merge_children(&self, parent: &mut Page, index: usize) -> Result<bool> {
        let number = node::child(parent, index + 1);
        let (mut left, mut right) = (self.write(node::child(parent, index))?, self.write(number)?);
        let separator = node::key(parent, index);
        let is_leaf = node::level(&left) == 0;
        let total = node::load(&left) + node::load(&right) + if is_leaf { 0 } else { SLOT + separator.len() + CHILD };
        let one_is_empty = node::count(&left) == 0 || node::count(&right) == 0;
        if total > if one_is_empty { ROOM } else { ROOM * 2 / 3 } {
            return Ok(false);
        }
        let mut header = self.write(HEADER_PAGE)?;
        if is_leaf {
            node::set_link(&mut left, node::link(&right));
        } else {
            node::append(&mut left, separator, &node::link(&right).to_le_bytes());
        }
        node::extend(&mut left, &right, 0..node::count(&right));
        node::remove(parent, index);
        release(&mut header, number, &mut right);
        Ok(true)
    }
}

/// Merging costs three latches, so a sparse leaf that had `earlier_count` entries tries only at every sixteenth it loses.
pub(super) fn is_merge_due(leaf: &Page, earlier_count: usize) -> bool {
    let next_try = node::count(leaf).next_multiple_of(16);
    is_sparse(leaf) && (next_try < earlier_count || next_try == node::count(leaf))
}

fn is_sparse(node: &Page) -> bool {
    node::load(node) < ROOM / 4
}

fn release(header: &mut Page, number: PageNumber, page: &mut Page) {
    node::reset(page, 0, u32_at(header, 0));
    set_u32(header, 0, number);
}

/// The position of the first cell that leaves a full node, which has at least two.
fn split_point(node: &Page, arriving: &[u8]) -> usize {
    let count = node::count(node);
    let size = |position: usize| SLOT + node::key(node, position).len() + node::payload(node, position).len();
    let in_order = node::search(node, arriving) == Err(count);
    // Stamps go when they are settled, so they do not count towards a leaf that is to stay nearly full.
    let (wanted, stamps) =
        if in_order { (ORDERED_FILL, node::level(node) == 0) } else { (node::load(node) / 2, false) };
    let mut load = 0;
    let past = (0..count).position(|position| {
        load += size(position) - if stamps { node::payload(node, position).len() } else { 0 };
        load > wanted
    });
    past.unwrap_or(count).clamp(1, count - 1)
}
