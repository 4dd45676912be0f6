//! A B+-tree node. A page of zeros is an empty leaf.
//!
//! Slots are in key order. Each holds, beside its cell's offset and its key's length, the four bytes of the
//! key that follow the prefix that all the node's keys share, so a search seldom leaves the slot array. A
//! leaf's cell is an entry and, until its last change is settled, a stamp. An inner node's cell is a
//! separator and the child that holds the entries from it on.

use std::cmp::Ordering;
use std::ops::{Deref, Range};

use crate::codec::{set_u16, set_u32, u16_at, u32_at, u64_at};
use crate::id::PageNumber;
use crate::pool::Page;
use crate::processor::{CACHE_LINE, prefetch};
use crate::stamp::{DELETED, Stamp};
use crate::{Lsn, PAGE_SIZE};

const COUNT: usize = 0;
/// The size of the area at the end of the page in which the cells lie, holes included.
const AREA: usize = 2;
/// The total size of the cells.
const USED: usize = 4;
const PREFIX: usize = 6;
/// A leaf's right sibling, or an inner node's first child.
const LINK: usize = 8;
const LEVEL: usize = 12;
const HEADER: usize = 16;

pub(super) const SLOT: usize = 8;
const STAMPED: usize = 1 << 15;
pub(super) const CHILD: usize = 4;

/// To step over so many entries takes about as long as a search.
const NEAR: usize = 8;

/// What slots and cells can take together.
pub(super) const ROOM: usize = PAGE_SIZE - HEADER;

pub(super) fn count(node: &Page) -> usize {
    u16_at(node, COUNT)
}

/// Leaves are at level zero.
pub(super) fn level(node: &Page) -> u8 {
    node[LEVEL]
}

pub(super) fn link(node: &Page) -> PageNumber {
    u32_at(node, LINK)
}

pub(super) fn set_link(node: &mut Page, link: PageNumber) {
    set_u32(node, LINK, link);
}

pub(super) fn reset(node: &mut Page, level: u8, link: PageNumber) {
    node[..HEADER].fill(0);
    node[LEVEL] = level;
    set_link(node, link);
}

/// What its slots and cells take.
pub(super) fn load(node: &Page) -> usize {
    count(node) * SLOT + u16_at(node, USED)
}

#[inline]
pub(super) fn key(node: &Page, position: usize) -> &[u8] {
    let slot = HEADER + position * SLOT;
    &node[u16_at(node, slot)..][..u16_at(node, slot + 2) & !STAMPED]
}

/// The stamp or child that follows the key, if any.
#[inline]
pub(super) fn payload(node: &Page, position: usize) -> &[u8] {
    let slot = HEADER + position * SLOT;
    let length = u16_at(node, slot + 2);
    let size = match (level(node), length & STAMPED) {
        (0, 0) => 0,
        (0, _) => Stamp::SIZE,
        _ => CHILD,
    };
    &node[u16_at(node, slot) + (length & !STAMPED)..][..size]
}

#[inline]
pub(super) fn stamp(node: &Page, position: usize) -> Stamp {
    let bytes = payload(node, position);
    if bytes.is_empty() { Stamp::SETTLED } else { Stamp::read(bytes) }
}

/// An inner node has one more child than it has separators.
pub(super) fn child(node: &Page, index: usize) -> PageNumber {
    if index == 0 { link(node) } else { u32_at(payload(node, index - 1), 0) }
}

fn head(key: &[u8], prefix: usize) -> u32 {
    let rest = &key[prefix..];
    match rest.first_chunk() {
        Some(bytes) => u32::from_be_bytes(*bytes),
        None => rest.iter().enumerate().map(|(at, byte)| u32::from(*byte) << (24 - 8 * at)).sum(),
    }
}

pub(super) fn shared_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

fn slots(node: &Page) -> &[[u8; SLOT]] {
    node[HEADER..HEADER + count(node) * SLOT].as_chunks().0
}

/// Starts to load the slots that divide a node into eighths. A leaf is seldom in the processor's cache, and two rounds of
/// loads side by side take the place of six in a row.
#[inline]
fn expect_eighths(slots: &[[u8; SLOT]]) {
    let eighth = slots.len().div_ceil(8);
    (1..8).filter_map(|part| slots.get(part * eighth)).for_each(prefetch);
}

/// The eighth of the slots where this head begins or would.
#[inline]
fn eighth_of(slots: &[[u8; SLOT]], wanted: u32) -> Range<usize> {
    let (eighth, is_below) = (slots.len().div_ceil(8), |slot: &[u8; SLOT]| u32_at(slot, 4) < wanted);
    let start = eighth * (1..8).filter(|part| slots.get(part * eighth).is_some_and(is_below)).count();
    start..slots.len().min(start + eighth)
}

#[inline]
fn expect_slots(slots: &[[u8; SLOT]]) {
    slots.iter().step_by(CACHE_LINE / SLOT).chain(slots.last()).for_each(prefetch);
}

/// The slots that have this head, the first of which is `near`.
#[inline]
fn with_head(slots: &[[u8; SLOT]], near: Range<usize>, wanted: u32) -> Range<usize> {
    let low = near.start + slots[near].partition_point(|slot| u32_at(slot, 4) < wanted);
    let is_tied = |slot: &[u8; SLOT]| u32_at(slot, 4) == wanted;
    // Most runs are short, and far slots may not be in the cache.
    let mut step = 1;
    while slots.get(low + step - 1).is_some_and(is_tied) {
        step *= 2;
    }
    let (known, most) = (low + step / 2, slots.len().min(low + step - 1));
    low..known + slots[known..most].partition_point(is_tied)
}

/// Has the processor load what it will take to find and to stamp a key in each of several nodes. A search waits for each
/// load in turn, but here all the nodes' loads of one round go side by side.
pub(super) fn expect<N: Deref<Target = Page>>(searches: &[(N, &[u8])]) {
    let heads =
        || searches.iter().filter_map(|(node, key)| Some((&**node, head(key.get(u16_at(&**node, PREFIX)..)?, 0))));
    let expect_cell = |node: &Page, slot: &[u8; SLOT]| node.get(u16_at(slot, 0)).into_iter().for_each(prefetch);
    for (node, _) in searches {
        expect_eighths(slots(node));
        slots(node).iter().take(1).for_each(|first| expect_cell(node, first));
        slots(node).last().into_iter().for_each(prefetch);
        let gap_end = PAGE_SIZE.saturating_sub(u16_at(&**node, AREA));
        [1, CACHE_LINE / 2].into_iter().for_each(|back| prefetch(&node[gap_end.saturating_sub(back)]));
    }
    for (node, wanted) in heads() {
        let (slots, near) = (slots(node), eighth_of(slots(node), wanted));
        expect_slots(&slots[near.start..slots.len().min(near.end + near.len())]);
    }
    for (node, wanted) in heads() {
        let tied = &slots(node)[with_head(slots(node), eighth_of(slots(node), wanted), wanted)];
        tied.iter().step_by(tied.len() / 16 + 1).for_each(|slot| expect_cell(node, slot));
    }
}

/// As `slice::binary_search`.
pub(super) fn search(node: &Page, sought: &[u8]) -> Result<usize, usize> {
    let (slots, prefix) = (slots(node), u16_at(node, PREFIX));
    if slots.is_empty() {
        return Err(0);
    }
    expect_eighths(slots);
    if prefix > 0 {
        let shared = &key(node, 0)[..prefix];
        let equal = shared_prefix(sought, shared);
        if equal < prefix {
            return Err(if sought.get(equal) > shared.get(equal) { slots.len() } else { 0 });
        }
    }
    let wanted = head(sought, prefix);
    let near = eighth_of(slots, wanted);
    expect_slots(&slots[near.clone()]);
    let Range { start: mut low, end: mut high } = with_head(slots, near, wanted);
    while low < high {
        let middle = (low + high) / 2;
        match key(node, middle).cmp(sought) {
            Ordering::Less => low = middle + 1,
            Ordering::Equal => return Ok(middle),
            Ordering::Greater => high = middle,
        }
    }
    Err(low)
}

/// The index of the child whose range holds `sought`.
pub(super) fn child_index(node: &Page, sought: &[u8]) -> usize {
    search(node, sought).map_or_else(|position| position, |position| position + 1)
}

pub(super) fn has_room(node: &Page, cell_size: usize) -> bool {
    load(node) + SLOT + cell_size <= ROOM
}

/// Whether there is room with no need to close holes.
pub(super) fn has_gap(node: &Page, cell_size: usize) -> bool {
    (count(node) + 1) * SLOT + u16_at(node, AREA) + cell_size <= ROOM
}

fn set_prefix(node: &mut Page, prefix: usize) {
    if prefix != u16_at(node, PREFIX) {
        set_u16(node, PREFIX, prefix);
        for position in 0..count(node) {
            let head = head(key(node, position), prefix);
            set_u32(node, HEADER + position * SLOT + 4, head);
        }
    }
}

/// Overwrites the stamp of an entry that has one.
pub(super) fn restamp(leaf: &mut Page, position: usize, stamp: Stamp) {
    let slot = HEADER + position * SLOT;
    let at = u16_at(leaf, slot) + (u16_at(leaf, slot + 2) & !STAMPED);
    leaf[at..][..Stamp::SIZE].copy_from_slice(&stamp.to_bytes());
}

/// As [`search`], for a key that lies after `previous` if it is there at all, and often soon after.
#[inline]
pub(super) fn search_after(node: &Page, previous: usize, sought: &[u8]) -> Option<usize> {
    let prefix = u16_at(node, PREFIX);
    let wanted = head(sought.get(prefix..)?, 0);
    let slots = slots(node);
    let is_below = |slot: &[u8; SLOT]| u32_at(slot, 4) < wanted;
    let later = slots.get(previous + 1..)?;
    let skipped = later.iter().take(NEAR).position(|slot| !is_below(slot));
    // The last slot and the prefix tell of a key that is in a later leaf, with no search of this one.
    let is_far = skipped != Some(0);
    if is_far && (is_below(later.last()?) || shared_prefix(key(node, previous), sought) < prefix) {
        return None;
    }
    let first = previous + 1 + skipped.unwrap_or_else(|| later.partition_point(is_below));
    for position in first..first + NEAR {
        if u32_at(slots.get(position)?, 4) != wanted {
            return None;
        }
        if is_same(key(node, position), sought) {
            return Some(position);
        }
    }
    search(node, sought).ok()
}

/// Most entries are so short that a call to compare them would take longer than the comparison.
#[inline]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        length @ 8..=16 if length == b.len() => {
            u64_at(a, length - 8) == u64_at(b, length - 8) && u64_at(a, 0) == u64_at(b, 0)
        }
        _ => a == b,
    }
}

/// Gives the entries at these ascending positions one stamp. The leaf has room for those that have none yet.
pub(super) fn stamp_all(leaf: &mut Page, positions: &[usize], stamp: Stamp) {
    let length = |leaf: &Page, position: usize| u16_at(leaf, HEADER + position * SLOT + 2);
    if stamp == Stamp::SETTLED {
        for &position in positions {
            if length(leaf, position) & STAMPED != 0 {
                let (bare, used) = (length(leaf, position) & !STAMPED, u16_at(leaf, USED) - Stamp::SIZE);
                set_u16(leaf, HEADER + position * SLOT + 2, bare);
                set_u16(leaf, USED, used);
            }
        }
        return;
    }
    // A cell that gains a stamp moves to the gap. If that is too small, all the cells move.
    let bare = positions.iter().map(|position| length(leaf, *position)).filter(|length| length & STAMPED == 0);
    let moving: usize = bare.map(|length| length + Stamp::SIZE).sum();
    if count(leaf) * SLOT + u16_at(leaf, AREA) + moving > ROOM {
        widen(leaf, positions);
    }
    let (mut area, mut used) = (u16_at(leaf, AREA), u16_at(leaf, USED));
    for &position in positions {
        let (slot, length) = (HEADER + position * SLOT, length(leaf, position));
        if length & STAMPED == 0 {
            area += length + Stamp::SIZE;
            used += Stamp::SIZE;
            let cell = u16_at(leaf, slot);
            leaf.copy_within(cell..cell + length, PAGE_SIZE - area);
            set_u16(leaf, slot, PAGE_SIZE - area);
            set_u16(leaf, slot + 2, length | STAMPED);
        }
        restamp(leaf, position, stamp);
    }
    set_u16(leaf, AREA, area);
    set_u16(leaf, USED, used);
}

/// Closes a leaf's holes, and leaves room for a stamp, to be written next, after the entries at these ascending positions.
fn widen(leaf: &mut Page, positions: &[usize]) {
    let old = *leaf;
    let (mut area, mut widened) = (0, positions.iter().peekable());
    for position in 0..count(&old) {
        let slot = HEADER + position * SLOT;
        let length = u16_at(&old, slot + 2);
        let size = |length: usize| (length & !STAMPED) + if length & STAMPED == 0 { 0 } else { Stamp::SIZE };
        let new_length = if widened.next_if_eq(&&position).is_some() { length | STAMPED } else { length };
        area += size(new_length);
        leaf[PAGE_SIZE - area..][..size(length)].copy_from_slice(&old[u16_at(&old, slot)..][..size(length)]);
        set_u16(leaf, slot, PAGE_SIZE - area);
        set_u16(leaf, slot + 2, new_length);
    }
    set_u16(leaf, AREA, area);
    set_u16(leaf, USED, area);
}

/// The node has room.
pub(super) fn insert(node: &mut Page, position: usize, new_key: &[u8], payload: &[u8]) {
    let (count, size) = (count(node), new_key.len() + payload.len());
    if !has_gap(node, size) {
        tidy(node, Lsn(0));
    }
    let old_prefix = u16_at(node, PREFIX);
    let prefix = if count == 0 { new_key.len() } else { shared_prefix(new_key, &key(node, 0)[..old_prefix]) };
    set_prefix(node, prefix);
    let (area, used) = (u16_at(node, AREA) + size, u16_at(node, USED) + size);
    let (slot, cell) = (HEADER + position * SLOT, PAGE_SIZE - area);
    node.copy_within(slot..HEADER + count * SLOT, slot + SLOT);
    node[cell..][..new_key.len()].copy_from_slice(new_key);
    node[cell + new_key.len()..][..payload.len()].copy_from_slice(payload);
    set_u16(node, slot, cell);
    set_u16(node, slot + 2, new_key.len() | if payload.len() == Stamp::SIZE { STAMPED } else { 0 });
    set_u32(node, slot + 4, head(new_key, prefix));
    set_u16(node, COUNT, count + 1);
    set_u16(node, AREA, area);
    set_u16(node, USED, used);
}

pub(super) fn append(node: &mut Page, new_key: &[u8], payload: &[u8]) {
    insert(node, count(node), new_key, payload);
}

pub(super) fn remove(node: &mut Page, position: usize) {
    let (count, slot) = (count(node), HEADER + position * SLOT);
    let used = u16_at(node, USED) - key(node, position).len() - payload(node, position).len();
    node.copy_within(slot + SLOT..HEADER + count * SLOT, slot);
    set_u16(node, COUNT, count - 1);
    set_u16(node, USED, used);
}

/// Appends some of another node's cells.
pub(super) fn extend(node: &mut Page, from: &Page, positions: std::ops::Range<usize>) {
    if count(node) > 0 || u16_at(node, AREA) > 0 || positions.is_empty() {
        return positions.for_each(|position| append(node, key(from, position), payload(from, position)));
    }
    let prefix = shared_prefix(key(from, positions.start), key(from, positions.end - 1));
    set_u16(node, PREFIX, prefix);
    set_u16(node, COUNT, positions.len());
    let mut area = 0;
    for (to, position) in (HEADER..).step_by(SLOT).zip(positions) {
        let (slot, size) = (HEADER + position * SLOT, key(from, position).len() + payload(from, position).len());
        area += size;
        node[PAGE_SIZE - area..][..size].copy_from_slice(&from[u16_at(from, slot)..][..size]);
        set_u16(node, to, PAGE_SIZE - area);
        set_u16(node, to + 2, u16_at(from, slot + 2));
        set_u32(node, to + 4, head(key(from, position), prefix));
    }
    set_u16(node, AREA, area);
    set_u16(node, USED, area);
}

/// Closes the holes. In a leaf, it also drops the entries and the stamps that are settled below `floor`.
pub(super) fn tidy(node: &mut Page, floor: Lsn) {
    let old = *node;
    let (mut kept, mut area) = (0, 0);
    for position in 0..count(&old) {
        let (from, to) = (HEADER + position * SLOT, HEADER + kept * SLOT);
        let (key_length, payload) = (u16_at(&old, from + 2) & !STAMPED, payload(&old, position));
        let stamp = (payload.len() == Stamp::SIZE).then(|| Stamp::read(payload));
        let (size, flag) = match stamp {
            Some(stamp) if stamp.lsn >= floor => (key_length + Stamp::SIZE, STAMPED),
            Some(stamp) if stamp.has(DELETED) => continue,
            Some(_) => (key_length, 0),
            None => (key_length + payload.len(), 0),
        };
        (kept, area) = (kept + 1, area + size);
        node[PAGE_SIZE - area..][..size].copy_from_slice(&old[u16_at(&old, from)..][..size]);
        set_u16(node, to, PAGE_SIZE - area);
        set_u16(node, to + 2, key_length | flag);
        set_u32(node, to + 4, u32_at(&old, from + 4));
    }
    set_u16(node, COUNT, kept);
    set_u16(node, AREA, area);
    set_u16(node, USED, area);
    if kept > 0 {
        set_prefix(node, shared_prefix(key(node, 0), key(node, kept - 1)));
    }
}

/// What [`tidy`] would gain.
pub(super) fn settled_bytes(node: &Page, floor: Lsn) -> usize {
    let settled = |position: &usize| !payload(node, *position).is_empty() && stamp(node, *position).lsn < floor;
    (0..count(node)).filter(settled).count() * Stamp::SIZE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_behaves_as_a_sorted_list() {
        for seed in 0..30 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut node, mut model) = ([0; PAGE_SIZE], Vec::<Vec<u8>>::new());
            for _ in 0..1000 {
                let mut sought = vec![9; if random.u8(..100) == 0 { 0 } else { seed as usize % 7 }];
                sought.extend((0..random.usize(..9)).map(|_| random.u8(..3)));
                let found = search(&node, &sought);
                assert_eq!(found, model.binary_search(&sought));
                match found {
                    Ok(position) => {
                        remove(&mut node, position);
                        model.remove(position);
                    }
                    Err(position) if has_room(&node, sought.len()) => {
                        insert(&mut node, position, &sought, &[]);
                        model.insert(position, sought);
                    }
                    Err(_) => {}
                }
            }
            assert!((0..count(&node)).map(|position| key(&node, position)).eq(model.iter().map(Vec::as_slice)));
        }
    }
}
