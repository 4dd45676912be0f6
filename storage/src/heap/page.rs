//! The slotted page of a heap. Slots grow from the header and cells from the end; a page of zeros is empty.
//!
//! A cell is a stamp, the capacity of its record, and the record. A record that shrinks keeps its capacity
//! until the change is settled, so that undo always finds room.

use crate::codec::{set_u16, u16_at};
use crate::id::PageNumber;
use crate::pool::Page;
use crate::processor::{CACHE_LINE, prefetch};
use crate::stamp::Stamp;
use crate::{Lsn, PAGE_SIZE, Tid};

const SLOT_COUNT: usize = 0;
/// The size of the area at the end of the page in which the cells lie, holes included.
const AREA: usize = 2;
/// The total size of the cells.
const USED: usize = 4;
const FREE_SLOTS: usize = 6;
const HEADER: usize = 8;

/// A slot is its cell's offset, or zero if it is free, and its record's length.
const SLOT: usize = 4;
pub(crate) const CELL_HEADER: usize = Stamp::SIZE + 2;

/// Every record can be replaced by a forwarding pointer.
const LEAST_CAPACITY: usize = Tid::SIZE;

/// The largest record. Callers keep larger values out of line.
pub const MAX_RECORD: usize = PAGE_SIZE - HEADER - SLOT - CELL_HEADER;

const MOST_RECORDS: u16 = ((PAGE_SIZE - HEADER) / (SLOT + CELL_HEADER + LEAST_CAPACITY)) as u16;

/// What inserts leave free, so that rows can grow a little without moving.
const GROWING_ROOM: usize = 64;

#[inline]
pub(crate) fn slot_count(page: &[u8]) -> u16 {
    u16_at(page, SLOT_COUNT) as u16
}

#[inline]
fn slot_at(slot: u16) -> usize {
    HEADER + usize::from(slot) * SLOT
}

/// The page and the offset in it.
#[inline]
pub(crate) fn place_of_slot(tid: Tid) -> (PageNumber, usize) {
    (tid.page(), slot_at(tid.slot()))
}

fn free_space(page: &[u8]) -> usize {
    PAGE_SIZE - slot_at(slot_count(page)) - u16_at(page, USED)
}

pub(crate) fn is_roomy(page: &[u8]) -> bool {
    free_space(page) >= PAGE_SIZE / 8
}

/// Whether it will be roomy once its changes are settled and its cells trimmed.
pub(crate) fn will_be_roomy(page: &[u8]) -> bool {
    is_roomy(page) || slot_at(slot_count(page)) + trimmed_size(page) <= PAGE_SIZE - PAGE_SIZE / 8
}

fn trimmed_size(page: &[u8]) -> usize {
    cells(page).map(|(_, cell, end)| (end - cell).max(CELL_HEADER + LEAST_CAPACITY)).sum()
}

/// The offsets of a slot's cell and of its record's end.
#[inline]
pub(crate) fn locate(page: &[u8], slot: u16) -> Option<(usize, usize)> {
    if slot >= slot_count(page) {
        return None;
    }
    let cell = u16_at(page, slot_at(slot));
    (cell != 0).then(|| (cell, cell + CELL_HEADER + u16_at(page, slot_at(slot) + 2)))
}

/// Has the processor start to load a slot's cell.
#[inline]
pub(crate) fn expect(page: &[u8], slot: u16) {
    if let Some((cell, end)) = locate(page, slot) {
        page[cell..end].iter().step_by(CACHE_LINE).take(8).for_each(prefetch);
        prefetch(&page[end - 1]);
    }
}

/// As [`locate`] for every slot in use, each after its number.
#[inline]
pub(crate) fn cells(page: &[u8]) -> impl Iterator<Item = (u16, usize, usize)> {
    let (slots, _) = page[HEADER..slot_at(slot_count(page))].as_chunks::<SLOT>();
    let used =
        (0..).zip(slots).map(|(number, slot)| (number, u16_at(slot, 0), u16_at(slot, 2))).filter(|slot| slot.1 != 0);
    used.map(|(number, cell, length)| (number, cell, cell + CELL_HEADER + length))
}

#[inline]
pub(crate) fn get(page: &[u8], slot: u16) -> Option<(Stamp, &[u8])> {
    locate(page, slot).map(|(cell, end)| (Stamp::read(&page[cell..]), &page[cell + CELL_HEADER..end]))
}

pub(crate) fn set_stamp(page: &mut Page, slot: u16, stamp: Stamp) {
    if let Some((cell, _)) = locate(page, slot) {
        page[cell..cell + Stamp::SIZE].copy_from_slice(&stamp.to_bytes());
    }
}

fn capacity(page: &[u8], cell: usize) -> usize {
    u16_at(page, cell + Stamp::SIZE)
}

fn adjust(page: &mut Page, field: usize, change: isize) {
    let value = u16_at(page, field).wrapping_add_signed(change);
    set_u16(page, field, value);
}

/// The slot for a new record of this length, if the page should take it. To keep records in the order of their coming,
/// it is none before `from`, unless the page has more slots already than it could ever fill.
pub(crate) fn slot_for(page: &Page, length: usize, from: u16) -> Option<u16> {
    let reserve = if u16_at(page, USED) == 0 { 0 } else { GROWING_ROOM };
    if free_space(page) < SLOT + CELL_HEADER + length.max(LEAST_CAPACITY) + reserve {
        return None;
    }
    let count = slot_count(page);
    if u16_at(page, FREE_SLOTS) == 0 {
        return Some(count);
    }
    let first_free = |from: u16| (from..count).find(|slot| u16_at(page, slot_at(*slot)) == 0);
    Some(first_free(from).or_else(|| first_free(0).filter(|_| count >= MOST_RECORDS)).unwrap_or(count))
}

/// Whether the record in `slot` can be replaced by one of this length, after taking back the spare
/// capacity of settled changes if need be.
pub(crate) fn make_room(page: &mut Page, slot: u16, length: usize, is_settled: impl Fn(Stamp) -> bool) -> bool {
    fits(page, slot, length) || {
        compact(page, is_settled);
        fits(page, slot, length)
    }
}

/// The same with the page as it is.
#[inline]
pub(crate) fn fits(page: &Page, slot: u16, length: usize) -> bool {
    match locate(page, slot) {
        Some((cell, _)) => length <= capacity(page, cell) + free_space(page),
        None => {
            let new_slots = usize::from(slot + 1).saturating_sub(slot_count(page).into());
            new_slots * SLOT + CELL_HEADER + length.max(LEAST_CAPACITY) <= free_space(page)
        }
    }
}

/// Stores a record for which [`slot_for`] or [`make_room`] has found room.
pub(crate) fn put(page: &mut Page, slot: u16, stamp: Stamp, record: &[u8]) {
    let count = slot_count(page);
    let cell = match locate(page, slot) {
        Some((cell, _)) if record.len() <= capacity(page, cell) => cell,
        existing => {
            match existing {
                Some((cell, _)) => {
                    adjust(page, USED, -((CELL_HEADER + capacity(page, cell)) as isize));
                    set_u16(page, slot_at(slot), 0);
                }
                None if slot < count => adjust(page, FREE_SLOTS, -1),
                None => {}
            }
            let capacity = record.len().max(LEAST_CAPACITY);
            let slots_end = slot_at(count.max(slot + 1));
            if slots_end + u16_at(page, AREA) + CELL_HEADER + capacity > PAGE_SIZE {
                compact(page, |_| false);
            }
            if slot >= count {
                page[slot_at(count)..slots_end].fill(0);
                adjust(page, FREE_SLOTS, (slot - count) as isize);
                set_u16(page, SLOT_COUNT, usize::from(slot) + 1);
            }
            adjust(page, AREA, (CELL_HEADER + capacity) as isize);
            adjust(page, USED, (CELL_HEADER + capacity) as isize);
            let cell = PAGE_SIZE - u16_at(page, AREA);
            set_u16(page, cell + Stamp::SIZE, capacity);
            set_u16(page, slot_at(slot), cell);
            cell
        }
    };
    set_u16(page, slot_at(slot) + 2, record.len());
    page[cell..cell + Stamp::SIZE].copy_from_slice(&stamp.to_bytes());
    page[cell + CELL_HEADER..][..record.len()].copy_from_slice(record);
}

pub(crate) fn remove(page: &mut Page, slot: u16) {
    let Some((cell, _)) = locate(page, slot) else { return };
    adjust(page, USED, -((CELL_HEADER + capacity(page, cell)) as isize));
    set_u16(page, slot_at(slot), 0);
    adjust(page, FREE_SLOTS, 1);
    while slot_count(page) > 0 && locate(page, slot_count(page) - 1).is_none() {
        adjust(page, SLOT_COUNT, -1);
        adjust(page, FREE_SLOTS, -1);
    }
}

/// Whether the header agrees with the slots, and the cells lie in their area without overlapping.
pub(crate) fn is_sound(page: &Page) -> bool {
    let (count, area) = (slot_count(page), u16_at(page, AREA));
    if slot_at(count) + area > PAGE_SIZE {
        return false;
    }
    let mut cells: Vec<_> = (0..count).filter_map(|slot| locate(page, slot)).collect();
    cells.sort_unstable();
    let (mut free_from, mut used) = (PAGE_SIZE - area, 0);
    for &(cell, end) in &cells {
        if cell < free_from || end > PAGE_SIZE || end > cell + CELL_HEADER + capacity(page, cell) {
            return false;
        }
        free_from = cell + CELL_HEADER + capacity(page, cell);
        used += free_from - cell;
    }
    free_from <= PAGE_SIZE && used == u16_at(page, USED) && cells.len() + u16_at(page, FREE_SLOTS) == count.into()
}

/// Takes back the spare capacity of the changes below `floor`.
pub(crate) fn reclaim(page: &mut Page, floor: Lsn) {
    if trimmed_size(page) < u16_at(page, USED) {
        compact(page, |stamp| stamp.lsn < floor);
    }
}

/// Takes back one cell's spare capacity.
pub(crate) fn trim(page: &mut Page, slot: u16) {
    let Some((cell, end)) = locate(page, slot) else { return };
    let needed = (end - cell - CELL_HEADER).max(LEAST_CAPACITY);
    adjust(page, USED, needed as isize - capacity(page, cell) as isize);
    set_u16(page, cell + Stamp::SIZE, needed);
}

/// Closes the holes between cells, and trims those whose last change is settled.
fn compact(page: &mut Page, is_settled: impl Fn(Stamp) -> bool) {
    let old = *page;
    let mut start = PAGE_SIZE;
    for slot in 0..slot_count(&old) {
        let Some((cell, end)) = locate(&old, slot) else { continue };
        let settled = is_settled(Stamp::read(&old[cell..]));
        let capacity = if settled { (end - cell - CELL_HEADER).max(LEAST_CAPACITY) } else { capacity(&old, cell) };
        start -= CELL_HEADER + capacity;
        page[start..][..end - cell].copy_from_slice(&old[cell..end]);
        set_u16(page, start + Stamp::SIZE, capacity);
        set_u16(page, slot_at(slot), start);
    }
    set_u16(page, AREA, PAGE_SIZE - start);
    set_u16(page, USED, PAGE_SIZE - start);
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_page_behaves_as_a_map_from_slot_to_record() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut page, mut model) = ([0; PAGE_SIZE], BTreeMap::<u16, (Stamp, Vec<u8>)>::new());
            for step in 1..1500 {
                let record = vec![step as u8; random.usize(..=[8, 300, 3000][seed as usize % 3])];
                let stamp = Stamp { lsn: Lsn(step), ..Stamp::SETTLED };
                let slot = match (random.u8(..4), random.choice(model.keys().copied())) {
                    (0, Some(slot)) => {
                        remove(&mut page, slot);
                        model.remove(&slot);
                        None
                    }
                    (1, Some(slot)) => {
                        make_room(&mut page, slot, record.len(), |it| it.lsn < Lsn(step / 2)).then_some(slot)
                    }
                    _ => slot_for(&page, record.len(), random.u16(..40))
                        .inspect(|slot| assert!(!model.contains_key(slot))),
                };
                if let Some(slot) = slot {
                    put(&mut page, slot, stamp, &record);
                    model.insert(slot, (stamp, record));
                }
                assert!(is_sound(&page));
                let stored = (0..slot_count(&page)).filter_map(|slot| Some((slot, get(&page, slot)?)));
                assert!(stored.eq(model.iter().map(|(slot, (stamp, record))| (*slot, (*stamp, &record[..])))));
            }
        }
    }

    #[test]
    fn a_shrunken_record_can_grow_back_until_its_change_is_settled() {
        let mut page = [0; PAGE_SIZE];
        let stamp = Stamp { lsn: Lsn(10), ..Stamp::SETTLED };
        put(&mut page, 0, stamp, &[1; 5000]);
        put(&mut page, 0, stamp, &[1; 10]);
        assert!(!make_room(&mut page, 1, 5000, |it| it.lsn < Lsn(10)));
        assert!(make_room(&mut page, 1, 5000, |it| it.lsn < Lsn(11)));
    }
}
