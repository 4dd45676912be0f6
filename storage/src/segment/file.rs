//! A segment's file: reads and writes pages by way of the page map, and plays its part in a checkpoint.
//! The file is made at the first write, and its map is loaded at the first use.

use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::page_map::{PageMap, Place};
use super::slots::{SlotFile, offset};
use crate::disk::Lifetime;
use crate::id::PageNumber;
use crate::space::Space;
use crate::{Error, PAGE_SIZE, Result, SegmentId};

#[derive(Default)]
struct State {
    map: Option<PageMap>,
    /// Where the last checkpoint's map blocks lie, and where those of the one in progress do.
    blocks: Vec<Place>,
    new_blocks: Vec<(usize, Place)>,
    /// The epoch of the checkpoint in progress, for a map that is loaded during it.
    frozen_at: Option<u64>,
    removed: bool,
}

pub(crate) struct SegmentFile {
    id: SegmentId,
    slots: SlotFile,
    state: Mutex<State>,
}

/// A page on its way to the file.
#[derive(Clone, Copy)]
pub(crate) struct Outgoing {
    pub page: PageNumber,
    pub epoch: u64,
    pub roomy: bool,
    /// It means the same as a page of zeros, and so needs no slot.
    pub is_empty: bool,
}

/// Which checkpoints refer to a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NeededBy {
    None,
    Last,
    Pending,
}

impl SegmentFile {
    pub fn new(space: Arc<Space>, id: SegmentId, lifetime: Lifetime, blocks: Vec<Place>) -> Self {
        let slots = SlotFile::new(space, id, lifetime, !blocks.is_empty());
        Self { id, slots, state: Mutex::new(State { blocks, ..State::default() }) }
    }

    fn map(&self) -> Result<MappedMutexGuard<'_, PageMap>> {
        let mut state = self.state.lock();
        if state.removed {
            return Err(Error::NoSuchSegment(self.id));
        }
        if state.map.is_none() {
            let (mut map, mut bytes) = (PageMap::default(), Vec::new());
            for (number, &place) in state.blocks.iter().enumerate() {
                bytes.resize(PAGE_SIZE, 0);
                if !self.read_checked(place, &mut bytes)? {
                    return Err(Error::Damaged(self.id, format!("block {number} of the page map").into()));
                }
                map.load_block(place, &bytes);
            }
            if let Some(epoch) = state.frozen_at {
                map.freeze(epoch);
            }
            state.map = Some(map);
        }
        Ok(MutexGuard::map(state, |state| state.map.get_or_insert_default()))
    }

    fn read_checked(&self, place: Place, bytes: &mut [u8]) -> Result<bool> {
        let Some(slot) = place.slot() else {
            bytes.fill(0);
            return Ok(true);
        };
        self.slots.read(slot, bytes)?;
        Ok(crc32fast::hash(bytes) == place.checksum)
    }

    /// The caller holds the page's latch, so no write of it is under way. But a checkpoint may move it.
    pub fn read(&self, page: PageNumber, bytes: &mut [u8]) -> Result<()> {
        let mut place = self.map()?.place(page);
        while !self.read_checked(place, bytes)? {
            if std::mem::replace(&mut place, self.map()?.place(page)) == place {
                return Err(Error::Damaged(self.id, format!("page {page}").into()));
            }
        }
        Ok(())
    }

    /// Reads pages from `first` on with one call, as far as they lie in a row and fit in `bytes`, and gives
    /// their number. It takes no latch: it stops at a page that was being rewritten, or is damaged.
    pub fn read_run(&self, first: PageNumber, bytes: &mut [u8]) -> Result<usize> {
        let map = self.map()?;
        let Some(slot) = map.place(first).slot() else { return Ok(0) };
        let places = (0..(bytes.len() / PAGE_SIZE) as u32).map(|step| (step, map.place(first + step)));
        let run: Vec<_> = places.take_while(|(step, place)| place.slot() == Some(slot + step)).collect();
        drop(map);
        self.slots.read(slot, &mut bytes[..run.len() * PAGE_SIZE])?;
        let pages = bytes.chunks_exact(PAGE_SIZE).zip(run);
        Ok(pages.take_while(|(page, (_, place))| crc32fast::hash(page) == place.checksum).count())
    }

    /// Writes `pages`, whose contents follow one another in `bytes` and whose latches the caller holds. Those of a
    /// segment that is gone are dropped.
    pub fn write(&self, pages: &[Outgoing], bytes: &[u8]) -> Result<()> {
        let slots: Vec<Option<u32>> = match self.map() {
            Ok(mut map) => pages.iter().map(|it| (!it.is_empty).then(|| map.slot_for(it.page, it.epoch))).collect(),
            Err(Error::NoSuchSegment(_)) => return Ok(()),
            Err(error) => return Err(error),
        };
        let mut rest = bytes;
        let outcome = slots.chunk_by(|a, b| a.map(|slot| slot + 1) == *b).try_for_each(|run| {
            let (part, later) = rest.split_at(run.len() * PAGE_SIZE);
            rest = later;
            run[0].map_or(Ok(()), |first| self.slots.write(first, part))
        });
        let checksums: Vec<u32> = bytes.chunks_exact(PAGE_SIZE).map(crc32fast::hash).collect();
        let mut state = self.state.lock();
        let Some(map) = &mut state.map else { return Ok(()) };
        for ((page, slot), checksum) in pages.iter().zip(slots).zip(checksums) {
            match (&outcome, slot) {
                (Ok(()), Some(slot)) => map.install(page.page, page.epoch, Place::new(slot, checksum, page.roomy)),
                (Ok(()), None) => map.install_empty(page.page, page.epoch),
                (Err(_), Some(slot)) => map.abandon(page.page, slot),
                (Err(_), None) => {}
            }
        }
        outcome
    }

    /// The slots in use, in order, each with its page's number unless it holds a block of the map.
    fn places(&self) -> Result<Vec<(Place, Option<PageNumber>)>> {
        let mut places: Vec<_> = self.map()?.places().map(|(page, place)| (place, Some(page))).collect();
        places.extend(self.state.lock().blocks.iter().map(|place| (*place, None)));
        places.retain(|(place, _)| place.slot().is_some());
        places.sort_unstable_by_key(|(place, _)| place.slot());
        if places.windows(2).any(|pair| pair[0].0.slot() == pair[1].0.slot()) {
            return Err(Error::Damaged(self.id, "the page map, which gives two pages one slot,".into()));
        }
        Ok(places)
    }

    /// Reads and checks every slot in use, and hands them to `visit` in runs, each with its offset. No page may
    /// be written meanwhile.
    pub fn read_image(&self, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let mut bytes = Vec::new();
        let places = self.places()?;
        let adjacent = places.chunk_by(|a, b| a.0.slot().map(|slot| slot + 1) == b.0.slot());
        for run in adjacent.flat_map(|run| run.chunks(128)) {
            let first = run[0].0.slot().unwrap_or_default();
            bytes.resize(run.len() * PAGE_SIZE, 0);
            self.slots.read(first, &mut bytes)?;
            for ((place, page), bytes) in run.iter().zip(bytes.chunks_exact(PAGE_SIZE)) {
                if crc32fast::hash(bytes) != place.checksum {
                    let what = page.map_or("a block of the page map".into(), |page| format!("page {page}"));
                    return Err(Error::Damaged(self.id, what.into()));
                }
            }
            visit(offset(first), &bytes)?;
        }
        Ok(())
    }

    /// The pages below `count` that had room when they were last written.
    pub fn roomy_pages(&self, count: PageNumber) -> Result<Vec<PageNumber>> {
        let map = self.map()?;
        Ok((0..count).filter(|page| map.place(*page).is_roomy()).collect())
    }

    pub fn freeze(&self, epoch: u64) {
        let mut state = self.state.lock();
        state.frozen_at = Some(epoch);
        if let Some(map) = &mut state.map {
            map.freeze(epoch);
        }
    }

    /// Whether so much of the file is free slots that it is worth closing up. A table that is rewritten between two
    /// checkpoints needs twice its size, and is left that unless the disk `is_tight`.
    pub fn is_loose(&self, is_tight: bool) -> bool {
        self.state.lock().map.as_ref().is_some_and(|map| {
            let (used, free) = (map.slots_in_use(), map.extent() - map.slots_in_use());
            if is_tight { free > used / 8 + 16 } else { free / 2 > used + 64 }
        })
    }

    /// Once the frozen map's pages are written: copies the last ones into free slots nearer the start, so that the file
    /// can be shortened when the checkpoint ends. `pace` is called between pages.
    pub fn close_up(&self, mut pace: impl FnMut() -> Result<()>) -> Result<()> {
        let stragglers = {
            let State { map: Some(map), blocks, new_blocks, .. } = &mut *self.state.lock() else { return Ok(()) };
            if !new_blocks.is_empty() {
                return Ok(());
            }
            map.move_straggling_blocks(blocks);
            map.stragglers()
        };
        let mut bytes = vec![0; PAGE_SIZE];
        for (page, place) in stragglers {
            let Some(slot) = self.map()?.allocate_below(place) else { break };
            // A damaged page stays damaged, since its checksum moves with it.
            let copied = self.read_checked(place, &mut bytes).and_then(|_| self.slots.write(slot, &bytes));
            match copied {
                Ok(()) => self.map()?.relocate(page, place, slot),
                Err(_) => self.map()?.free(slot),
            }
            copied.and_then(|()| pace())?;
        }
        Ok(())
    }

    /// Writes the frozen map's changed blocks, once all its pages are written, and gives where every block
    /// lies. It may be repeated after a failure.
    pub fn write_map(&self) -> Result<Vec<Place>> {
        let changed = self.state.lock().map.as_ref().map(PageMap::changed_blocks).unwrap_or_default();
        let done = self.state.lock().new_blocks.len();
        for &number in &changed[done..] {
            let bytes = self.map()?.encode_frozen_block(number);
            let mut place = Place::default();
            if bytes.iter().any(|byte| *byte != 0) {
                let slot = self.map()?.allocate();
                if let Err(error) = self.slots.write(slot, &bytes) {
                    self.map()?.free(slot);
                    return Err(error);
                }
                place = Place::new(slot, crc32fast::hash(&bytes), false);
            }
            self.state.lock().new_blocks.push((number, place));
        }
        let state = self.state.lock();
        let mut blocks = state.blocks.clone();
        for &(number, place) in &state.new_blocks {
            blocks.resize(blocks.len().max(number + 1), Place::default());
            blocks[number] = place;
        }
        blocks.truncate(blocks.iter().rposition(|place| place.slot().is_some()).map_or(0, |last| last + 1));
        Ok(blocks)
    }

    pub fn sync(&self) -> Result<()> {
        self.slots.sync()
    }

    /// Writes the pages that have waited in memory for room on the disk.
    pub fn unpark(&self) -> Result<()> {
        self.slots.unpark()
    }

    /// Makes the frozen map, whose blocks lie at `blocks`, the stable one. Says whether it differs.
    pub fn settle(&self, blocks: Vec<Place>) -> bool {
        let state = &mut *self.state.lock();
        state.frozen_at = None;
        let old = std::mem::replace(&mut state.blocks, blocks);
        let Some(map) = &mut state.map else { return false };
        map.settle();
        if state.new_blocks.is_empty() {
            return false;
        }
        state.new_blocks.drain(..).filter_map(|(number, _)| old.get(number)?.slot()).for_each(|slot| map.free(slot));
        self.slots.shorten(map.extent());
        true
    }

    pub fn needed_by(&self) -> NeededBy {
        match &*self.state.lock() {
            State { frozen_at: Some(_), .. } => NeededBy::Pending,
            State { blocks, .. } if !blocks.is_empty() => NeededBy::Last,
            _ => NeededBy::None,
        }
    }

    pub fn remove(&self) -> Result<()> {
        *self.state.lock() = State { removed: true, ..State::default() };
        self.slots.remove()
    }
}
