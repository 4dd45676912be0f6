//! Opening a data directory: take the last checkpoint's image and repeat the log after it. The transactions that did not
//! finish are then active again, with no connection, and are undone behind their locks while others work. Nothing of the
//! image is overwritten meanwhile, so a crash during a restart only starts it again.

mod analysis;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use self::analysis::Analysis;
use crate::disk::Disk;
use crate::engine::Engine;
use crate::lock::Locker;
use crate::log::{Action, Archive, Journal, LOG_PREFIX, Log, LogFiles, LogReader, ORIGIN, Record, frame};
use crate::root::Root;
use crate::segment::{SEGMENT_PREFIX, SegmentImage, SegmentKind, file_name};
use crate::space::Space;
use crate::spill::SPILL_PREFIX;
use crate::{Endless, Error, LockerId, Lsn, Options, PAGE_SIZE, Result, heap, tree};

const SCRATCH_LOG_PREFIX: &str = "scratch-log-";

/// The engine as it was at the log's end.
pub(crate) fn open(disk: Arc<dyn Disk>, options: &Options) -> Result<Engine> {
    let mut root = Root::open(&*disk, options.log_file_size)?;
    remove_leftovers(&*disk, &root)?;
    let space = Space::new(disk.clone(), options.open_files, root.log_file_size);
    space.adopt_reserve()?;

    let files = LogFiles::open(disk.clone(), LOG_PREFIX, root.log_file_size, true)?;
    if root.redo > ORIGIN && !files.holds(root.redo.0) {
        return Err(Error::DamagedLog(format!("file {} is missing", files.name_at(root.redo.0)).into()));
    }
    let mut analysis = Analysis::new(&root);
    let end = frame::find_end(&files, &root, |start, records| analysis.read_frame(start, records))?;
    analysis.finish(&root);
    let cache_size = options.pool_pages * PAGE_SIZE / 4;
    let durable = Log::open(files, space.clone(), root.salt, root.purged..end, cache_size)?;
    let files = LogFiles::open(disk, SCRATCH_LOG_PREFIX, root.log_file_size, false)?;
    let scratch = Log::open(files, space.clone(), root.salt, ORIGIN..ORIGIN, cache_size / 8)?;
    let archive = options.archive.clone().map(|disk| Archive::open(disk, &durable)).transpose()?;

    let (images, redo) = (std::mem::take(&mut root.segments), root.redo);
    root.next_segment = analysis.next_segment;
    let engine = Engine::new(space, [durable, scratch], archive, root, options.pool_pages);
    for image in images {
        let segment = engine.add_segment(image, Journal::Durable);
        if analysis.gone.contains(&segment.id) {
            engine.condemn(segment);
        }
    }
    engine.retire_condemned()?;
    let first_unfinished = analysis.unfinished.values().filter_map(|open| open.first).min().unwrap_or(end);
    repeat_log(&engine, redo, first_unfinished, &analysis)?;
    if end > redo || !analysis.unfinished.is_empty() {
        let (bytes, count) = (end.0 - redo.0, analysis.unfinished.len());
        tracing::info!("repeated {bytes} bytes of log; rolling back {count} transactions in the background");
    }
    revive_unfinished(&engine, analysis, first_unfinished);
    Ok(engine)
}

/// Removes what is no part of the image: temporary files, and segments that are gone or that redo makes again.
fn remove_leftovers(disk: &dyn Disk, root: &Root) -> Result<()> {
    let listed = root.segments.iter().filter(|image| !image.blocks.is_empty());
    let listed: hashbrown::HashSet<String> = listed.map(|image| file_name(image.id)).collect();
    for name in disk.list()? {
        let is_temporary = name.starts_with(SCRATCH_LOG_PREFIX) || name.starts_with(SPILL_PREFIX);
        if is_temporary || name.starts_with(SEGMENT_PREFIX) && !listed.contains(&name) {
            disk.remove(&name)?;
        }
    }
    Ok(())
}

fn repeat_log(engine: &Engine, mut position: Lsn, first_unfinished: Lsn, analysis: &Analysis) -> Result<()> {
    let (log, mut reader) = (engine.log(Journal::Durable), LogReader::sequential());
    while position < log.end() {
        // No snapshot exists, so what finished transactions did is settled, and trees need not keep its stamps.
        engine.registry.set_floor(Journal::Durable, position.min(first_unfinished));
        let (record, next) = reader.step(log, position)?;
        record.map_or(Ok(()), |record| redo(engine, position, &record, analysis))?;
        position = next;
    }
    Ok(())
}

fn redo(engine: &Engine, lsn: Lsn, record: &Record<'_>, analysis: &Analysis) -> Result<()> {
    if matches!(record.action, Action::Commit { .. } | Action::Abort) || analysis.gone.contains(&record.segment) {
        return Ok(());
    }
    if let Action::Create { kind } = record.action {
        engine.add_segment(SegmentImage::empty(record.segment, kind, record.transaction), Journal::Durable);
        return Ok(());
    }
    let segment = match engine.segment(record.segment) {
        // Purge may have been at work in a segment as it went.
        Err(_) if matches!(record.action, Action::Purge { .. }) => return Ok(()),
        found => found?,
    };
    let operation = engine.pool.operation();
    let is_unfinished = |writer| analysis.unfinished.contains_key(&writer);
    match (record.action, segment.kind) {
        (Action::Drop { .. }, _) => segment.dropped_at.store(lsn.0, Ordering::Release),
        (Action::Keep, _) => segment.dropped_at.store(0, Ordering::Release),
        (_, SegmentKind::Heap) => heap::recovery::redo(engine, &operation, &segment, lsn, record, &is_unfinished)?,
        (_, SegmentKind::Tree) => tree::recovery::redo(engine, &operation, &segment, lsn, record)?,
    }
    Ok(())
}

/// Makes them active again, so that their stamps hide and lock their rows as before the crash.
fn revive_unfinished(engine: &Engine, analysis: Analysis, first: Lsn) {
    let mut lockers = Vec::new();
    for (number, (id, open)) in (0..).zip(analysis.unfinished) {
        let locker = Arc::new(Locker::new(LockerId(u32::MAX - number), Arc::new(Endless)));
        locker.writer.store(id.0, Ordering::Relaxed);
        locker.last[Journal::Durable as usize].store(open.last.0, Ordering::Relaxed);
        engine.locks.connect(locker.clone());
        engine.abandon(locker.clone(), open.segments.into_iter().collect());
        lockers.push(locker);
    }
    engine.registry.start_at(analysis.next_transaction, lockers, [first, ORIGIN]);
}
