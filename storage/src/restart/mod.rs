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
use crate::log::record::misfit;
use crate::log::{
    Action, Archive, HeapAction, Journal, LOG_PREFIX, Log, LogFiles, LogReader, LogSizes, ORIGIN, Record, frame,
};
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
    let end = frame::find_end(&files, &root, |record| analysis.read(record.position, record.bytes))?;
    analysis.finish(&root);
    let sizes = LogSizes { cache: options.pool_pages * PAGE_SIZE / 4, frame: options.log_frame_size };
    let durable = Log::open(files, space.clone(), root.salt, root.purged..end, sizes)?;
    let files = LogFiles::open(disk, SCRATCH_LOG_PREFIX, root.log_file_size, false)?;
    let scratch =
        Log::open(files, space.clone(), root.salt, ORIGIN..ORIGIN, LogSizes { cache: sizes.cache / 8, ..sizes })?;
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
        let step = reader.step(log, position)?;
        step.record.map_or(Ok(()), |record| redo(engine, position, &record, analysis))?;
        position = step.next;
    }
    Ok(())
}

fn redo(engine: &Engine, lsn: Lsn, record: &Record<'_>, analysis: &Analysis) -> Result<()> {
    let Record { transaction, segment: id, action, .. } = *record;
    if analysis.gone.contains(&id) {
        return Ok(());
    }
    let segment_of_kind = |kind: SegmentKind| {
        engine.segment(id).and_then(|found| if found.kind == kind { Ok(found) } else { Err(misfit(id, lsn)) })
    };
    match action {
        Action::Commit { .. } | Action::Abort | Action::Skippable { .. } => {}
        Action::Create { kind } => _ = engine.add_segment(SegmentImage::empty(id, kind, transaction), Journal::Durable),
        Action::Drop { .. } => engine.segment(id)?.dropped_at.store(lsn.0, Ordering::Release),
        Action::Keep => engine.segment(id)?.dropped_at.store(0, Ordering::Release),
        // Purge may have been at work in a segment as it went.
        Action::Heap(HeapAction::Purge { .. }) if engine.segment(id).is_err() => {}
        Action::Heap(action) => {
            let is_unfinished = |writer| analysis.unfinished.contains_key(&writer);
            let heap = segment_of_kind(SegmentKind::Heap)?;
            heap::recovery::redo(engine, &heap, transaction, lsn, action, &is_unfinished)?;
        }
        Action::Tree(action) => {
            tree::recovery::redo(engine, &segment_of_kind(SegmentKind::Tree)?, transaction, lsn, action)?;
        }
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
