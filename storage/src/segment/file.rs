//! A segment's file: reads and writes pages by way of the page map, and plays its part in a checkpoint.
//! The file is made at the first write, and its map is loaded at the first use.

use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::page_map::{PageMap, Place};
use crate::disk::{Disk, File};
use crate::id::PageNumber;
use crate::{Error, PAGE_SIZE, Result, SegmentId};

pub(crate) const SEGMENT_PREFIX: &str = "segment-";

#[derive(Default)]
struct State {
    handle: Option<Arc<dyn File>>,
    map: Option<PageMap>,
    /// Where the last checkpoint's map blocks lie, and where those of the one in progress do.
    blocks: Vec<Place>,
    new_blocks: Vec<(usize, Place)>,
    /// The epoch of the checkpoint in progress, for a map that is loaded during it.
    frozen_at: Option<u64>,
    unsynced: bool,
    removed: bool,
}

pub(crate) struct SegmentFile {
    id: SegmentId,
    disk: Arc<dyn Disk>,
    state: Mutex<State>,
}

/// A page on its way to the file.
#[derive(Clone, Copy)]
pub(crate) struct Outgoing {
    pub page: PageNumber,
    pub epoch: u64,
    pub roomy: bool,
}

fn offset(slot: u32) -> u64 {
    u64::from(slot) * PAGE_SIZE as u64
}

impl SegmentFile {
    pub fn new(disk: Arc<dyn Disk>, id: SegmentId, blocks: Vec<Place>) -> Self {
        Self { id, disk, state: Mutex::new(State { blocks, ..State::default() }) }
    }

    pub fn name(id: SegmentId) -> String {
        format!("{SEGMENT_PREFIX}{}", id.0)
    }

    fn open(&self, state: &mut State) -> Result<Arc<dyn File>> {
        if state.removed {
            return Err(Error::NoSuchSegment(self.id));
        }
        if let Some(handle) = &state.handle {
            return Ok(handle.clone());
        }
        let name = Self::name(self.id);
        let handle = if state.blocks.is_empty() { self.disk.create(&name) } else { self.disk.open(&name) };
        let handle = handle.map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => {
                Error::Damaged(self.id, format!("the file {name}, which is missing,").into())
            }
            _ => error.into(),
        })?;
        Ok(state.handle.insert(handle).clone())
    }

    fn handle(&self) -> Result<Arc<dyn File>> {
        self.open(&mut self.state.lock())
    }

    fn map(&self) -> Result<MappedMutexGuard<'_, PageMap>> {
        let mut state = self.state.lock();
        if state.map.is_none() {
            let (mut map, mut bytes) = (PageMap::default(), vec![0; PAGE_SIZE]);
            for (number, place) in state.blocks.clone().into_iter().enumerate() {
                let file = self.open(&mut state)?;
                if !read_checked(&*file, place, &mut bytes)? {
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

    /// The caller holds the page's latch, so no write of it is under way.
    pub fn read(&self, page: PageNumber, bytes: &mut [u8]) -> Result<()> {
        let place = self.map()?.place(page);
        if place.slot().is_none() {
            bytes.fill(0);
        } else if !read_checked(&*self.handle()?, place, bytes)? {
            return Err(Error::Damaged(self.id, format!("page {page}").into()));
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
        self.handle()?.read_at(&mut bytes[..run.len() * PAGE_SIZE], offset(slot))?;
        let pages = bytes.chunks_exact(PAGE_SIZE).zip(run);
        Ok(pages.take_while(|(page, (_, place))| crc32fast::hash(page) == place.checksum).count())
    }

    /// Writes `pages`, whose contents follow one another in `bytes` and whose latches the caller holds.
    pub fn write(&self, pages: &[Outgoing], bytes: &[u8]) -> Result<()> {
        let file = self.handle()?;
        let slots: Vec<u32> = {
            let mut map = self.map()?;
            pages.iter().map(|page| map.slot_for(page.page, page.epoch)).collect()
        };
        let mut rest = bytes;
        let outcome = slots.chunk_by(|a, b| a + 1 == *b).try_for_each(|run| {
            let (part, later) = rest.split_at(run.len() * PAGE_SIZE);
            rest = later;
            file.write_at(part, offset(run[0]))
        });
        let checksums: Vec<u32> = bytes.chunks_exact(PAGE_SIZE).map(crc32fast::hash).collect();
        let mut state = self.state.lock();
        state.unsynced = true;
        let map = state.map.get_or_insert_default();
        for ((page, slot), checksum) in pages.iter().zip(slots).zip(checksums) {
            match outcome {
                Ok(()) => map.install(page.page, page.epoch, Place::new(slot, checksum, page.roomy)),
                Err(_) => map.abandon(page.page, slot),
            }
        }
        Ok(outcome?)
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
            let start = offset(run[0].0.slot().unwrap_or_default());
            bytes.resize(run.len() * PAGE_SIZE, 0);
            self.handle()?.read_at(&mut bytes, start)?;
            for ((place, page), bytes) in run.iter().zip(bytes.chunks_exact(PAGE_SIZE)) {
                if crc32fast::hash(bytes) != place.checksum {
                    let what = page.map_or("a block of the page map".into(), |page| format!("page {page}"));
                    return Err(Error::Damaged(self.id, what.into()));
                }
            }
            visit(start, &bytes)?;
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

    /// Writes the frozen map's changed blocks, once all its pages are written, and gives where every block
    /// lies. It may be repeated after a failure.
    pub fn write_map(&self) -> Result<Vec<Place>> {
        let changed = self.state.lock().map.as_ref().map(PageMap::changed_blocks).unwrap_or_default();
        let done = self.state.lock().new_blocks.len();
        for &number in &changed[done..] {
            let file = self.handle()?;
            let (bytes, slot) = self.map().map(|mut map| (map.encode_frozen_block(number), map.allocate()))?;
            if let Err(error) = file.write_at(&bytes, offset(slot)) {
                self.map()?.free(slot);
                return Err(error.into());
            }
            let mut state = self.state.lock();
            state.unsynced = true;
            state.new_blocks.push((number, Place::new(slot, crc32fast::hash(&bytes), false)));
        }
        let state = self.state.lock();
        let mut blocks = state.blocks.clone();
        for &(number, place) in &state.new_blocks {
            blocks.resize(blocks.len().max(number + 1), Place::default());
            blocks[number] = place;
        }
        Ok(blocks)
    }

    pub fn sync(&self) -> Result<()> {
        let mut state = self.state.lock();
        if !state.unsynced || state.removed {
            return Ok(());
        }
        let file = self.open(&mut state)?;
        state.unsynced = false;
        drop(state);
        file.sync().map_err(|error| Error::Stopped(format!("could not sync {}: {error}", Self::name(self.id)).into()))
    }

    /// Makes the frozen map, whose blocks lie at `blocks`, the stable one.
    pub fn settle(&self, blocks: Vec<Place>) {
        let state = &mut *self.state.lock();
        state.frozen_at = None;
        let old = std::mem::replace(&mut state.blocks, blocks);
        let Some(map) = &mut state.map else { return };
        map.settle();
        if state.new_blocks.is_empty() {
            return;
        }
        state.new_blocks.drain(..).filter_map(|(number, _)| old.get(number)?.slot()).for_each(|slot| map.free(slot));
        // A file that cannot be shortened is only larger than it need be.
        let size = map.extent() * PAGE_SIZE as u64;
        if let Some(file) = state.handle.as_ref().filter(|file| file.size().is_ok_and(|now| now > size)) {
            drop(file.truncate(size));
        }
    }

    /// Whether anything was ever written to the file.
    pub fn has_slots(&self) -> bool {
        let state = self.state.lock();
        state.unsynced || !state.blocks.is_empty()
    }

    pub fn is_open(&self) -> bool {
        self.state.lock().handle.is_some()
    }

    /// Gives up the descriptor, unless an error in writing back could then go unreported.
    pub fn close_if_synced(&self) {
        let mut state = self.state.lock();
        if !state.unsynced && state.handle.as_ref().is_some_and(|handle| Arc::strong_count(handle) == 1) {
            state.handle = None;
        }
    }

    pub fn remove(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.removed = true;
        state.handle = None;
        match self.disk.remove(&Self::name(self.id)) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }
}

fn read_checked(file: &dyn File, place: Place, bytes: &mut [u8]) -> Result<bool> {
    let Some(slot) = place.slot() else {
        bytes.fill(0);
        return Ok(true);
    };
    file.read_at(bytes, offset(slot))?;
    Ok(crc32fast::hash(bytes) == place.checksum)
}
