//! The buffer pool.
//!
//! A frame's latch is also its pin: a hit reads the segment's page table, takes the latch, and checks that
//! the frame still holds the page. Nothing global is locked. Eviction is a clock that only tries latches,
//! so it cannot deadlock, and a page earns its second round only by being used again.
//!
//! Every change happens inside an [`Operation`]. A checkpoint waits for those to end and starts a new
//! epoch; the pages dirtied in earlier epochs are its image. Whoever changes such a page before the
//! checkpoint has written it writes it first. Latch order: the operation, then pages, then a segment's file.

use std::mem::offset_of;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cottle_fiber::Latched;
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::id::PageNumber;
use crate::processor::{Apart, prefetch, prefetch_address};
use crate::segment::{Outgoing, Segment, SegmentKind};
use crate::{Error, PAGE_SIZE, Result, SegmentId, heap};

pub(crate) type Page = [u8; PAGE_SIZE];

/// Frames are allocated this many at a time, as they are first needed.
const CHUNK: usize = 32;
const MOST_USES: u8 = 3;
const CLEAN: u64 = 0;

/// A wait for a latch is this short, because the frame may have been given to another page meanwhile,
/// and waiting for that page would break the latch order.
const RECHECK: Duration = Duration::from_millis(1);

/// How many pages are written at once.
const RUN: usize = 32;

#[repr(C, align(64))]
struct Frame {
    uses: AtomicU8,
    /// The epoch in which the page was changed.
    dirty: AtomicU64,
    latch: RwLock<Contents>,
}

#[repr(C)]
struct Contents {
    identity: Option<(SegmentId, PageNumber)>,
    segment: Option<Arc<Segment>>,
    bytes: Page,
}

pub(crate) struct ReadLatch<'a>(RwLockReadGuard<'a, Contents>, Latched);
pub(crate) struct WriteLatch<'a>(RwLockWriteGuard<'a, Contents>, Latched);

/// Keeps checkpoints out while pages and the log are changed together. It is not re-entrant, and is never
/// held across a wait for a lock.
pub(crate) struct Operation<'a>(RwLockReadGuard<'a, u64>, Latched);

pub(crate) struct Pool {
    chunks: Box<[OnceLock<Box<[Frame]>>]>,
    capacity: usize,
    grown: AtomicUsize,
    free: Mutex<Vec<u32>>,
    hand: AtomicUsize,
    epoch: Apart<RwLock<u64>>,
    changed: Apart<AtomicU64>,
    cleaned: Apart<AtomicU64>,
}

impl Pool {
    pub fn new(pages: usize) -> Self {
        let chunks = pages.div_ceil(CHUNK).max(1);
        Self {
            chunks: (0..chunks).map(|_| OnceLock::new()).collect(),
            capacity: chunks * CHUNK,
            grown: 0.into(),
            free: Mutex::default(),
            hand: 0.into(),
            epoch: Apart(RwLock::new(1)),
            changed: Apart(0.into()),
            cleaned: Apart(0.into()),
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn frames_in_use(&self) -> usize {
        self.grown.load(Ordering::Relaxed)
    }

    /// How many pages have changed since they were last written.
    #[inline]
    pub fn changed_pages(&self) -> u64 {
        self.changed.load(Ordering::Relaxed)
    }

    /// A page counts again each time that it changes after it was written.
    pub fn pages_ever_changed(&self) -> u64 {
        self.changed_pages() + self.cleaned.load(Ordering::Relaxed)
    }

    fn mark_clean(&self, frame: &Frame) {
        if frame.dirty.swap(CLEAN, Ordering::AcqRel) != CLEAN {
            self.changed.fetch_sub(1, Ordering::Relaxed);
            self.cleaned.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn operation(&self) -> Operation<'_> {
        Operation(self.epoch.read(), Latched::default())
    }

    /// Calls `fix` with the epoch that ends, while no operation runs.
    pub fn end_epoch<T>(&self, fix: impl FnOnce(u64) -> T) -> T {
        let mut epoch = self.epoch.write();
        *epoch += 1;
        fix(*epoch - 1)
    }

    /// Frames are numbered from one.
    #[inline]
    fn frame(&self, number: u32) -> &Frame {
        let index = number as usize - 1;
        let empty = |_| Frame {
            uses: 0.into(),
            dirty: CLEAN.into(),
            latch: RwLock::new(Contents { identity: None, segment: None, bytes: [0; PAGE_SIZE] }),
        };
        &self.chunks[index / CHUNK].get_or_init(|| (0..CHUNK).map(empty).collect())[index % CHUNK]
    }

    pub fn read(&self, segment: &Arc<Segment>, page: PageNumber) -> Result<ReadLatch<'_>> {
        loop {
            if let Some((frame, contents)) = self.read_resident(segment, page) {
                crate::traffic::count(&segment.usage, 1, 0);
                frame.touch();
                return Ok(ReadLatch(contents, Latched::default()));
            }
            if let Some((_, contents)) = self.load(segment, page)? {
                return Ok(ReadLatch(RwLockWriteGuard::downgrade(contents), Latched::default()));
            }
        }
    }

    #[inline]
    fn read_resident(&self, segment: &Segment, page: PageNumber) -> Option<(&Frame, RwLockReadGuard<'_, Contents>)> {
        loop {
            let frame = self.frame_of(segment, page)?;
            if let Some(contents) = frame.latch.try_read_for(RECHECK)
                && contents.identity == Some((segment.id, page))
            {
                return Some((frame, contents));
            }
        }
    }

    /// Latches the page in order to change it.
    pub fn write<'a>(
        &'a self,
        operation: &'a Operation<'_>,
        segment: &Arc<Segment>,
        page: PageNumber,
    ) -> Result<WriteLatch<'a>> {
        let (frame, contents) = loop {
            let number = segment.frames.cell(page).load(Ordering::Acquire);
            if number == 0 {
                match self.load(segment, page)? {
                    Some(loaded) => break loaded,
                    None => continue,
                }
            }
            let frame = self.frame(number);
            if let Some(contents) = frame.latch.try_write_for(RECHECK)
                && contents.identity == Some((segment.id, page))
            {
                frame.touch();
                break (frame, contents);
            }
        };
        segment.stripes.wipe(page);
        let epoch = *operation.0;
        if frame.dirty.load(Ordering::Relaxed) != epoch {
            self.write_back(frame, &contents)?;
            frame.dirty.store(epoch, Ordering::Relaxed);
            self.changed.fetch_add(1, Ordering::Relaxed);
            segment.changed.store(true, Ordering::Relaxed);
        }
        Ok(WriteLatch(contents, Latched::default()))
    }

    /// Gives `None` if another thread loads the page first.
    #[cold]
    fn load(
        &self,
        segment: &Arc<Segment>,
        page: PageNumber,
    ) -> Result<Option<(&Frame, RwLockWriteGuard<'_, Contents>)>> {
        let (number, mut contents) = self.vacate()?;
        let cell: &AtomicU32 = segment.frames.cell(page);
        if cell.compare_exchange(0, number, Ordering::SeqCst, Ordering::Acquire).is_err() {
            self.free.lock().push(number);
            return Ok(None);
        }
        // The changed pages of a segment that is gone are thrown away, so its file may hold earlier ones.
        let outcome = match segment.is_gone.load(Ordering::SeqCst) {
            true => Err(Error::NoSuchSegment(segment.id)),
            false => segment.file.read(page, &mut contents.bytes),
        };
        if let Err(error) = outcome {
            cell.store(0, Ordering::Release);
            self.free.lock().push(number);
            return Err(error);
        }
        crate::traffic::count(&segment.usage, 0, 1);
        contents.identity = Some((segment.id, page));
        contents.segment = Some(segment.clone());
        let frame = self.frame(number);
        frame.uses.store(0, Ordering::Relaxed);
        Ok(Some((frame, contents)))
    }

    /// An empty frame, latched.
    fn vacate(&self) -> Result<(u32, RwLockWriteGuard<'_, Contents>)> {
        let mut failure = Error::PoolExhausted;
        for _ in 0..self.capacity * (usize::from(MOST_USES) + 3) {
            let grow = |grown: usize| (grown < self.capacity).then_some(grown + 1);
            let unused = self.free.lock().pop();
            let unused = unused
                .or_else(|| Some(self.grown.fetch_update(Ordering::AcqRel, Ordering::Acquire, grow).ok()? as u32 + 1));
            if let Some(number) = unused {
                // Others hold an empty frame's latch only for long enough to see that it is empty.
                return Ok((number, self.frame(number).latch.write()));
            }
            let number = (self.hand.fetch_add(1, Ordering::Relaxed) % self.capacity) as u32 + 1;
            let frame = self.frame(number);
            let uses = frame.uses.load(Ordering::Relaxed);
            if uses > 0 {
                frame.uses.store(uses - 1, Ordering::Relaxed);
            } else if let Some(mut contents) = frame.latch.try_write().filter(|contents| contents.identity.is_some()) {
                match self.write_behind(frame, &contents) {
                    Ok(()) => {
                        contents.forget();
                        return Ok((number, contents));
                    }
                    Err(error) => failure = error,
                }
            }
        }
        Err(failure)
    }

    /// The log need not be flushed first: the page goes to a slot that a restart will not look at, unless
    /// a checkpoint adopts it, and that flushes the log.
    fn write_back(&self, frame: &Frame, contents: &Contents) -> Result<()> {
        let epoch = frame.dirty.load(Ordering::Relaxed);
        if epoch != CLEAN
            && let (Some(segment), Some((_, page))) = (&contents.segment, contents.identity)
        {
            segment.file.write(&[contents.outgoing(segment, page, epoch)], &contents.bytes)?;
            self.mark_clean(frame);
        }
        Ok(())
    }

    /// Writes a page that is to be evicted, and with it the changed pages that follow it and are little used, so
    /// that a load or a large update reaches the file in runs.
    fn write_behind(&self, frame: &Frame, contents: &Contents) -> Result<()> {
        let is_dirty = |frame: &Frame| frame.dirty.load(Ordering::Acquire) != CLEAN;
        let (true, Some(segment), Some((id, first))) = (is_dirty(frame), &contents.segment, contents.identity) else {
            return Ok(());
        };
        let follower = |page: PageNumber| {
            let number = Some(segment.frames.cell(page).load(Ordering::Acquire)).filter(|number| *number != 0)?;
            let frame = Some(self.frame(number)).filter(|frame| frame.uses.load(Ordering::Relaxed) <= 1)?;
            let contents = frame.latch.try_write()?;
            (contents.identity == Some((id, page)) && is_dirty(frame)).then_some((frame, contents))
        };
        let followers: Vec<_> = (first + 1..segment.page_count()).take(RUN - 1).map_while(follower).collect();
        if followers.is_empty() {
            return self.write_back(frame, contents);
        }
        let run = || [(frame, contents)].into_iter().chain(followers.iter().map(|(frame, latch)| (*frame, &**latch)));
        let (mut pages, mut bytes) = (Vec::new(), Vec::with_capacity((followers.len() + 1) * PAGE_SIZE));
        for (page, (frame, contents)) in (first..).zip(run()) {
            pages.push(contents.outgoing(segment, page, frame.dirty.load(Ordering::Relaxed)));
            bytes.extend_from_slice(&contents.bytes);
        }
        segment.file.write(&pages, &bytes)?;
        run().for_each(|(frame, _)| self.mark_clean(frame));
        Ok(())
    }

    /// Has the processor start to load the frames of pages that are about to be read, and a byte of each. These loads
    /// do not wait for each other, as the reads would.
    pub fn expect(&self, segment: &Segment, places: impl Iterator<Item = (PageNumber, usize)>) {
        for (frame, offset) in places.filter_map(|(page, offset)| Some((self.frame_of(segment, page)?, offset))) {
            prefetch(frame);
            prefetch_address(frame.latch.data_ptr().cast::<u8>().wrapping_add(offset_of!(Contents, bytes) + offset));
        }
    }

    /// Latches a page if that takes no wait. It does not count as a use.
    pub fn peek(&self, segment: &Segment, page: PageNumber) -> Option<ReadLatch<'_>> {
        let contents = self.frame_of(segment, page)?.latch.try_read()?;
        (contents.identity == Some((segment.id, page))).then(|| ReadLatch(contents, Latched::default()))
    }

    /// Until it is latched, the frame may be given to another page.
    #[inline]
    fn frame_of(&self, segment: &Segment, page: PageNumber) -> Option<&Frame> {
        let number = segment.frames.cell(page).load(Ordering::Acquire);
        (number != 0).then(|| self.frame(number))
    }

    pub fn holds(&self, segment: &Segment, page: PageNumber) -> bool {
        segment.frames.cell(page).load(Ordering::Acquire) != 0
    }

    /// Writes, in page order, the next run of pages at or after `*next` that were changed up to `epoch`.
    /// Gives how many it wrote; none means that no more are left.
    pub fn write_run(
        &self,
        segment: &Segment,
        next: &mut PageNumber,
        epoch: u64,
        bytes: &mut Vec<u8>,
    ) -> Result<usize> {
        let (mut latched, mut pages) = (Vec::new(), Vec::new());
        bytes.clear();
        while *next < segment.pages_ever() && pages.len() < RUN {
            let number = segment.frames.cell(*next).load(Ordering::Acquire);
            let due = |frame: &Frame| (1..=epoch).contains(&frame.dirty.load(Ordering::Acquire));
            if number != 0 && due(self.frame(number)) {
                // While it holds latches it waits for no other.
                let found = if latched.is_empty() {
                    self.read_resident(segment, *next)
                } else {
                    let frame = self.frame(number);
                    match frame.latch.try_read().filter(|contents| contents.identity == Some((segment.id, *next))) {
                        Some(contents) => Some((frame, contents)),
                        None => break,
                    }
                };
                if let Some((frame, contents)) = found.filter(|(frame, _)| due(frame)) {
                    pages.push(contents.outgoing(segment, *next, frame.dirty.load(Ordering::Relaxed)));
                    bytes.extend_from_slice(&contents.bytes);
                    latched.push((frame, contents));
                }
            }
            *next += 1;
        }
        if !pages.is_empty() {
            segment.file.write(&pages, bytes)?;
            latched.iter().for_each(|(frame, _)| self.mark_clean(frame));
        }
        Ok(pages.len())
    }

    /// Empties the frames of a segment that is gone.
    pub fn discard(&self, segment: &Segment) {
        for page in 0..segment.pages_ever() {
            loop {
                let number = segment.frames.cell(page).load(Ordering::Acquire);
                if number == 0 {
                    break;
                }
                let frame = self.frame(number);
                if let Some(mut contents) = frame.latch.try_write_for(RECHECK)
                    && contents.identity == Some((segment.id, page))
                {
                    self.mark_clean(frame);
                    contents.forget();
                    self.free.lock().push(number);
                }
            }
        }
    }
}

impl Operation<'_> {
    pub fn epoch(&self) -> u64 {
        *self.0
    }
}

impl Frame {
    #[inline]
    fn touch(&self) {
        let uses = self.uses.load(Ordering::Relaxed);
        if uses < MOST_USES {
            self.uses.store(uses + 1, Ordering::Relaxed);
        }
    }
}

impl Contents {
    fn outgoing(&self, segment: &Segment, page: PageNumber, epoch: u64) -> Outgoing {
        let is_heap = segment.kind == SegmentKind::Heap;
        let is_empty = is_heap && heap::page::slot_count(&self.bytes) == 0;
        Outgoing { page, epoch, roomy: is_heap && heap::page::will_be_roomy(&self.bytes), is_empty }
    }

    fn forget(&mut self) {
        if let (Some(segment), Some((_, page))) = (self.segment.take(), self.identity.take()) {
            segment.frames.cell(page).store(0, Ordering::Release);
        }
    }
}

impl Deref for ReadLatch<'_> {
    type Target = Page;

    fn deref(&self) -> &Page {
        &self.0.bytes
    }
}

impl Deref for WriteLatch<'_> {
    type Target = Page;

    fn deref(&self) -> &Page {
        &self.0.bytes
    }
}

impl DerefMut for WriteLatch<'_> {
    fn deref_mut(&mut self) -> &mut Page {
        &mut self.0.bytes
    }
}

impl Drop for WriteLatch<'_> {
    /// A page that a bug left half changed must be neither read nor written. The log has all that was
    /// committed, so ending the process loses nothing.
    fn drop(&mut self) {
        if std::thread::panicking() {
            tracing::error!("a panic interrupted a change to a page; stopping so that a restart repairs it");
            std::process::abort();
        }
    }
}
