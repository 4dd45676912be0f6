//! Reading rows. A page or a record is copied under its latch; older versions are then rebuilt from the log,
//! and pointers followed, with no latch held.

use std::ops::Range;

use super::{Heap, page};
use crate::lock::{Cover, Hold, KeyRange, Unread};
use crate::log::delta::{self, Direction};
use crate::log::{LogReader, RowHistory};
use crate::stamp::{DELETED, FIRST, FORWARDED, Stamp};
use crate::transaction::{Found, Obstacle};
use crate::{Error, LockTag, PAGE_SIZE, Predicate, Reading, Records, Result, RowLockMode, Snapshot, Tid};

/// Past this many share locks on its rows, a transaction locks the whole heap instead.
const ESCALATION: usize = 4096;

/// How many pages a scan reads at once when it goes past the buffer pool.
const READ_AHEAD: u32 = 32;

/// How many versions of a row are tested against a predicate under a latch. If it has more, it may satisfy it.
const TESTED_VERSIONS: usize = 8;

/// So many rows fit in the processor's first cache.
const FETCHED_TOGETHER: usize = 64;

/// Memory that reads and writes reuse from call to call.
#[derive(Default)]
pub struct Scratch {
    pub(crate) reader: LogReader,
    pub(crate) version: Vec<u8>,
    pub(crate) earlier: Vec<u8>,
    moved: Vec<(usize, Tid)>,
    /// The page on which a growing row last found no room.
    pub(super) crowded: super::write::CrowdedPage,
}

/// A scan's position.
#[derive(Default)]
pub struct HeapScan {
    next: u32,
    end: u32,
    /// Whether it has yet to reach the heap's end, wherever that has moved.
    is_open_ended: bool,
    bypass: bool,
    /// Its predicate lock, once taken.
    lock: Option<Unread>,
    predicate: Option<Predicate>,
    scratch: Scratch,
    /// The greatest writer of the rows that it has passed, visible or not.
    pub(super) newest_writer: crate::TransactionId,
}

impl HeapScan {
    /// Narrows a scan to some of its pages, to share it among threads or to take a sample.
    pub fn set_pages(&mut self, pages: Range<u32>) {
        (self.next, self.end, self.is_open_ended) = (pages.start, pages.end, false);
    }

    /// The pages that are still to be read.
    pub fn pages(&self) -> Range<u32> {
        self.next..self.end
    }
}

impl Heap {
    /// Starts a scan of every page. Only a snapshot that reads by locks needs `predicate`: it waits for the
    /// uncommitted rows that satisfy it, before or after their change, and at degree 3 locks it. With none,
    /// every row satisfies it. The caller still filters the rows.
    pub fn start_scan(&self, snapshot: &Snapshot, scan: &mut HeapScan, predicate: Option<Predicate>) {
        scan.set_pages(0..self.page_count());
        scan.is_open_ended = snapshot.reading.takes_locks();
        (scan.predicate, scan.lock) = (predicate, None);
        // A table that would push everything else out of the pool is read past it.
        scan.bypass = scan.end as usize > self.engine.pool.capacity() / 2;
    }

    /// Appends the visible rows of the next pages, until `out` has at least `wanted` rows or a megabyte.
    /// False when the scan was already at its end. It may return true having found nothing.
    pub fn scan(&self, snapshot: &Snapshot, scan: &mut HeapScan, wanted: usize, out: &mut Records) -> Result<bool> {
        if snapshot.reading.takes_locks() {
            return self.scan_by_locks(snapshot, scan, wanted, out);
        }
        let (first, pool) = (scan.next, &self.engine.pool);
        while scan.next < scan.end
            && (scan.next == first || out.len() < wanted && scan.next - first < 128 && out.size() < 1 << 20)
        {
            let base = out.bytes.len();
            let mut pages = 0;
            if scan.bypass && !snapshot.reading.reads_newest() {
                let absent =
                    (scan.next..scan.end.min(scan.next + READ_AHEAD)).take_while(|page| !pool.holds(&self.rows, *page));
                let absent = absent.count();
                if absent > 0 {
                    out.bytes.resize(base + absent * PAGE_SIZE, 0);
                    pages = self.rows.file.read_run(scan.next, &mut out.bytes[base..])?;
                    out.bytes.truncate(base + pages * PAGE_SIZE);
                    crate::traffic::count(&self.rows.usage, 0, pages as u64);
                }
            }
            if pages == 0 {
                out.bytes.extend_from_slice(&*pool.read(&self.rows, scan.next)?);
                pages = 1;
            }
            for index in 0..pages {
                self.sift(snapshot, base + index * PAGE_SIZE, scan, out)?;
                scan.next += 1;
            }
        }
        Ok(scan.next > first)
    }

    /// Lists the visible rows of the page that was copied to `base`.
    fn sift(&self, snapshot: &Snapshot, base: usize, scan: &mut HeapScan, out: &mut Records) -> Result<()> {
        let (number, scratch, known) = (scan.next, &mut scan.scratch, out.len());
        let (copy, mut newest, mut flags) = (&out.bytes[base..base + PAGE_SIZE], Stamp::SETTLED, 0);
        for (slot, cell, end) in page::cells(copy) {
            let stamp = Stamp::read(&copy[cell..cell + Stamp::SIZE]);
            (newest.writer, flags) = (newest.writer.max(stamp.writer), flags | stamp.flags);
            out.spans.push(((base + cell + page::CELL_HEADER) as u32, (base + end) as u32));
            out.tids.push(Tid::new(number, slot));
        }
        scan.newest_writer = scan.newest_writer.max(newest.writer);
        // Most pages hold only plain rows that everyone sees.
        if snapshot.is_settled(newest) && flags & DELETED == 0 {
            return if flags & FORWARDED == 0 { Ok(()) } else { self.follow_pointers(known, &mut scratch.moved, out) };
        }
        out.truncate(known);
        // Neighbours that were deleted together have one stamp.
        let mut seen_deletion = None;
        for slot in 0..page::slot_count(&out.bytes[base..]) {
            let copy = &out.bytes[base..base + PAGE_SIZE];
            let Some((cell, end)) = page::locate(copy, slot) else { continue };
            let (tid, stamp) = (Tid::new(number, slot), Stamp::read(&copy[cell..]));
            if seen_deletion == Some(stamp) {
                continue;
            }
            let seen = &snapshot.locker.seen_rows;
            if (snapshot.is_settled(stamp) || snapshot.sees(stamp, self.rows.journal, seen)) && !stamp.has(FORWARDED) {
                if stamp.has(DELETED) {
                    seen_deletion = Some(stamp);
                } else {
                    out.mark(tid, base + cell + page::CELL_HEADER, base + end);
                }
            } else {
                scratch.hold(&copy[cell + page::CELL_HEADER..end]);
                self.emit_visible(snapshot, tid, stamp, scratch, out)?;
            }
        }
        Ok(())
    }

    /// Replaces the forwarded rows from position `first` on, which lie in a copied page, by their bodies.
    fn follow_pointers(&self, first: usize, moved: &mut Vec<(usize, Tid)>, out: &mut Records) -> Result<()> {
        let stamp = |position: usize| Stamp::read(&out.bytes[out.spans[position].0 as usize - page::CELL_HEADER..]);
        let forwarded = (first..out.len()).filter(|position| stamp(*position).has(FORWARDED));
        moved.clear();
        moved.extend(forwarded.map(|position| (position, Tid::from_suffix(out.get(position)))));
        self.engine.pool.expect(&self.overflow, moved.iter().map(|(_, body)| page::place_of_slot(*body)));
        for &(position, body) in &*moved {
            let start = out.bytes.len() as u32;
            self.with_overflow(body, |body| out.bytes.extend_from_slice(body))?;
            out.spans[position] = (start, out.bytes.len() as u32);
        }
        Ok(())
    }

    fn scan_by_locks(
        &self,
        snapshot: &Snapshot,
        scan: &mut HeapScan,
        wanted: usize,
        out: &mut Records,
    ) -> Result<bool> {
        let (locker, first) = (&*snapshot.locker, scan.next);
        if snapshot.reading == Reading::HeldLocks && scan.lock.is_none() {
            let cover = scan.predicate.clone().map_or(Cover::Everything, Cover::Rows);
            scan.lock = Some(self.engine.guard(locker, &self.rows, cover)?);
        }
        loop {
            scan.lock.iter().for_each(|unread| *unread.lock() = None);
            if scan.is_open_ended {
                scan.end = self.page_count();
            }
            let mut obstacle = None;
            while obstacle.is_none()
                && scan.next < scan.end
                && (scan.next == first || out.len() < wanted && scan.next - first < 128)
            {
                obstacle = self.scan_page_by_locks(snapshot, scan, out)?;
                scan.next += u32::from(obstacle.is_none());
            }
            scan.is_open_ended &= scan.next < scan.end;
            if let Some(unread) = scan.lock.as_ref().filter(|_| scan.is_open_ended) {
                *unread.lock() = Some(KeyRange { low: scan.next.to_be_bytes().into(), high: Vec::new() });
            }
            match obstacle.filter(|_| scan.next == first) {
                Some(stamp) => self.engine.wait_for_writer(locker, stamp, &locker.seen_rows)?,
                None => return Ok(scan.next > first),
            }
        }
    }

    /// Reads a page, or gives the stamp of an uncommitted change to wait for. An uncommitted row that satisfies
    /// the predicate in none of its versions is left out, since it will not count whichever way its writer ends.
    fn scan_page_by_locks(&self, snapshot: &Snapshot, scan: &mut HeapScan, out: &mut Records) -> Result<Option<Stamp>> {
        let (engine, locker) = (&*self.engine, &*snapshot.locker);
        let latch = engine.pool.read(&self.rows, scan.next)?;
        let mut committed = Vec::new();
        for slot in 0..page::slot_count(&*latch) {
            let Some((stamp, record)) = page::get(&*latch, slot) else { continue };
            if snapshot.is_settled(stamp) || !engine.is_uncommitted(locker, stamp, &locker.seen_rows) {
                committed.push(slot);
                continue;
            }
            scan.scratch.hold(record);
            if self.ever_satisfies(stamp, scan.predicate.as_ref(), &mut scan.scratch)? {
                return Ok(Some(stamp));
            }
        }
        let copy = Box::new(*latch);
        drop(latch);
        for slot in committed {
            let Some((stamp, record)) = page::get(&*copy, slot) else { continue };
            scan.scratch.hold(record);
            self.emit_visible(snapshot, Tid::new(scan.next, slot), stamp, &mut scan.scratch, out)?;
        }
        Ok(None)
    }

    /// Whether any version from the held one back to the last committed one satisfies the predicate.
    fn ever_satisfies(&self, mut stamp: Stamp, predicate: Option<&Predicate>, scratch: &mut Scratch) -> Result<bool> {
        let Some(predicate) = predicate else { return Ok(true) };
        let writer = stamp.writer;
        for _ in 0..TESTED_VERSIONS {
            let satisfies = if stamp.has(FORWARDED) {
                self.with_overflow(Tid::from_suffix(&scratch.version), |body| predicate(body))?
            } else {
                predicate(&scratch.version)
            };
            if satisfies || stamp.writer != writer || stamp.has(FIRST) {
                return Ok(satisfies);
            }
            stamp = self.step_back(stamp, scratch)?;
        }
        Ok(true)
    }

    /// Replaces the held version by the one before it, and gives that one's stamp.
    pub(super) fn step_back(&self, stamp: Stamp, scratch: &mut Scratch) -> Result<Stamp> {
        let record = scratch.reader.read(self.engine.log(self.rows.journal), stamp.lsn)?;
        if let Some(RowHistory { before, delta }) = record.action.row_history()
            && delta::apply(delta, Direction::Backward, &scratch.version, &mut scratch.earlier).is_some()
        {
            std::mem::swap(&mut scratch.version, &mut scratch.earlier);
            return Ok(before);
        }
        Err(Error::DamagedLog(format!("the record at position {} does not fit its row", stamp.lsn.0).into()))
    }

    /// Goes back from the held version to the one that the snapshot sees, and appends that if it exists.
    pub(super) fn emit_visible(
        &self,
        snapshot: &Snapshot,
        tid: Tid,
        mut stamp: Stamp,
        scratch: &mut Scratch,
        out: &mut Records,
    ) -> Result<bool> {
        let (versions, mut steps) = (&snapshot.view.versions, 0);
        while !snapshot.sees(stamp, self.rows.journal, &snapshot.locker.seen_rows) {
            if stamp.has(FIRST) {
                stamp = Stamp::ABSENT;
                scratch.version.clear();
                break;
            }
            // Below another's change lie none of the snapshot's own, so from there all snapshots of the view agree.
            if !snapshot.is_own(stamp.writer) {
                if steps == 0
                    && let Some(known) = versions.row(self.rows.id, tid, &mut scratch.version)
                {
                    stamp = known;
                    continue;
                }
                steps += 1;
            }
            cottle_fiber::cooperate();
            stamp = self.step_back(stamp, scratch)?;
        }
        let found = Found::Row { tid, stamp, record: &scratch.version };
        versions.remember(&self.engine.version_budget, steps, self.rows.id, found);
        self.emit(tid, stamp, &scratch.version, out)
    }

    pub(super) fn emit(&self, tid: Tid, stamp: Stamp, record: &[u8], out: &mut Records) -> Result<bool> {
        if stamp.has(DELETED) {
            return Ok(false);
        }
        if stamp.has(FORWARDED) {
            self.with_overflow(Tid::from_suffix(record), |body| out.push(tid, body))?;
        } else {
            out.push(tid, record);
        }
        Ok(true)
    }

    /// Appends the visible version of the row at `tid`, and says whether there is one.
    ///
    /// A snapshot that reads by locks takes a share lock, or `intent` if the statement will go on to lock or
    /// change the row: two that both converted a share lock would deadlock.
    pub fn fetch(
        &self,
        snapshot: &Snapshot,
        tid: Tid,
        intent: Option<RowLockMode>,
        scratch: &mut Scratch,
        out: &mut Records,
    ) -> Result<bool> {
        if tid.page() >= self.page_count() {
            return Ok(false);
        }
        let (engine, locker) = (&*self.engine, &*snapshot.locker);
        let claim = self.read_claim(snapshot, intent)?;
        if claim == Some((RowLockMode::Share, Hold::Transaction)) {
            engine
                .locks
                .await_turn(&engine.registry, locker, || engine.locks.subject(LockTag::Row(self.rows.id, tid)))?;
        }
        loop {
            let latch = engine.pool.read(&self.rows, tid.page())?;
            page::expect(&*latch, tid.slot());
            let Some((stamp, record)) = page::get(&*latch, tid.slot()) else { return Ok(false) };
            if let Some((mode, hold)) = claim
                && engine.claim_row(locker, &self.rows, tid, stamp, (mode, hold, true)) == Err(Obstacle::Queued)
            {
                drop(latch);
                engine.locks.wait(locker)?;
                continue;
            }
            if !stamp.has(FORWARDED) && snapshot.sees(stamp, self.rows.journal, &locker.seen_rows) {
                return self.emit(tid, stamp, record, out);
            }
            scratch.hold(record);
            drop(latch);
            return self.emit_visible(snapshot, tid, stamp, scratch, out);
        }
    }

    /// As [`Heap::fetch`] for each row in turn, with one latch for the neighbours on a page.
    pub fn fetch_all(
        &self,
        snapshot: &Snapshot,
        tids: &[Tid],
        intent: Option<RowLockMode>,
        scratch: &mut Scratch,
        out: &mut Records,
    ) -> Result<()> {
        if tids.len() == 1 || snapshot.reading.takes_locks() {
            return tids.iter().try_for_each(|&tid| self.fetch(snapshot, tid, intent, scratch, out).map(drop));
        }
        tids.chunks(FETCHED_TOGETHER).try_for_each(|tids| self.fetch_together(snapshot, tids, intent, scratch, out))
    }

    /// A row that is not in the processor's cache takes two loads in a row, of its slot and of its cell. Each is started
    /// for all the rows before any is awaited.
    fn fetch_together(
        &self,
        snapshot: &Snapshot,
        tids: &[Tid],
        intent: Option<RowLockMode>,
        scratch: &mut Scratch,
        out: &mut Records,
    ) -> Result<()> {
        let (pool, pages) = (&self.engine.pool, self.page_count());
        let by_page = || tids.chunk_by(|a, b| a.page() == b.page()).filter(|run| run[0].page() < pages);
        pool.expect(&self.rows, by_page().map(|neighbours| page::place_of_slot(neighbours[0])));
        for neighbours in by_page() {
            if let Some(latch) = pool.peek(&self.rows, neighbours[0].page()) {
                neighbours.iter().for_each(|tid| page::expect(&*latch, tid.slot()));
            }
        }
        for mut neighbours in by_page() {
            let latch = pool.read(&self.rows, neighbours[0].page())?;
            while let [tid, rest @ ..] = neighbours
                && let Some((stamp, record)) = page::get(&*latch, tid.slot())
                && snapshot.is_settled(stamp)
                && !stamp.has(FORWARDED | DELETED)
            {
                out.push(*tid, record);
                neighbours = rest;
            }
            drop(latch);
            neighbours.iter().try_for_each(|&tid| self.fetch(snapshot, tid, intent, scratch, out).map(drop))?;
        }
        Ok(())
    }

    fn read_claim(&self, snapshot: &Snapshot, intent: Option<RowLockMode>) -> Result<Option<(RowLockMode, Hold)>> {
        Ok(match snapshot.reading {
            Reading::ShortLocks => Some((RowLockMode::Share, Hold::Instant)),
            Reading::HeldLocks => {
                let mut reads = snapshot.locker.reads.lock();
                let count = reads.rows.entry(self.rows.id).or_default();
                *count += 1;
                let count = *count;
                drop(reads);
                if count == ESCALATION {
                    self.engine.guard(&snapshot.locker, &self.rows, Cover::Everything)?;
                }
                let mode = intent.unwrap_or(RowLockMode::Share).max(RowLockMode::Share);
                Some((mode, if count < ESCALATION { Hold::Transaction } else { Hold::Instant }))
            }
            Reading::Dirty | Reading::Statement | Reading::Transaction => None,
        })
    }

    /// Appends the newest version of a row that the transaction has locked, for a recheck. Under FOR KEY
    /// SHARE another's update may be in progress, and the version before it is given.
    pub fn fetch_newest(
        &self,
        snapshot: &Snapshot,
        tid: Tid,
        scratch: &mut Scratch,
        out: &mut Records,
    ) -> Result<bool> {
        match self.last_committed(snapshot, tid, scratch)? {
            Some((stamp, true)) => self.emit(tid, stamp, &scratch.version, out),
            _ => Ok(false),
        }
    }

    /// Whether the last committed version of a row is newer than the snapshot.
    pub fn is_superseded(&self, snapshot: &Snapshot, tid: Tid, scratch: &mut Scratch) -> Result<bool> {
        Ok(self.last_committed(snapshot, tid, scratch)?.is_none_or(|(stamp, _)| {
            !snapshot.is_own(stamp.writer) && !snapshot.sees(stamp, self.rows.journal, &snapshot.locker.seen_rows)
        }))
    }

    /// Holds the newest version that is not another's uncommitted work, or else the first. Gives its stamp, and which
    /// of the two it is.
    fn last_committed(&self, snapshot: &Snapshot, tid: Tid, scratch: &mut Scratch) -> Result<Option<(Stamp, bool)>> {
        let latch = self.engine.pool.read(&self.rows, tid.page())?;
        let Some((mut stamp, record)) = page::get(&*latch, tid.slot()) else { return Ok(None) };
        scratch.hold(record);
        // Asked under the latch, since a writer that has rolled back passes for committed.
        let is_uncommitted = self.engine.is_uncommitted(&snapshot.locker, stamp, &snapshot.locker.seen_rows);
        let uncommitted = is_uncommitted.then_some(stamp.writer);
        drop(latch);
        while Some(stamp.writer) == uncommitted {
            if stamp.has(FIRST) {
                return Ok(Some((stamp, false)));
            }
            cottle_fiber::cooperate();
            stamp = self.step_back(stamp, scratch)?;
        }
        self.engine.is_uncommitted(&snapshot.locker, stamp, &snapshot.locker.seen_rows);
        Ok(Some((stamp, true)))
    }
}

impl Scratch {
    pub(crate) fn hold(&mut self, record: &[u8]) {
        self.version.clear();
        self.version.extend_from_slice(record);
    }
}
