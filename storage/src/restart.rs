//! Opening a data directory: take the last checkpoint's image, repeat the log after it, and undo the
//! transactions that did not finish. Nothing of the image is overwritten meanwhile, so a crash during a
//! restart only starts it again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::checkpoint::Checkpoints;
use crate::disk::Disk;
use crate::engine::Engine;
use crate::log::{Action, Archive, Journal, LOG_PREFIX, Log, LogFiles, LogReader, ORIGIN, Record};
use crate::pool::Pool;
use crate::root::Root;
use crate::segment::{SEGMENT_PREFIX, SegmentFile, SegmentImage, SegmentKind};
use crate::spill::SPILL_PREFIX;
use crate::transaction::{Registry, undo};
use crate::{Error, Lsn, Options, Result, TransactionId, heap, tree};

const SCRATCH_LOG_PREFIX: &str = "scratch-log-";

/// The engine as the last checkpoint left it.
pub(crate) fn open(disk: Arc<dyn Disk>, options: &Options) -> Result<Engine> {
    let mut root = Root::open(&*disk, options.log_file_size)?;
    remove_leftovers(&*disk, &root)?;

    let files = LogFiles::open(disk.clone(), LOG_PREFIX, root.log_file_size, true)?;
    if root.redo > ORIGIN && !files.holds(root.redo.0) {
        return Err(Error::DamagedLog(format!("file {} is missing", files.name_at(root.redo.0)).into()));
    }
    let durable = Log::open(files, Journal::Durable, root.salt, root.redo, root.purged)?;
    let files = LogFiles::open(disk.clone(), SCRATCH_LOG_PREFIX, root.log_file_size, false)?;
    let scratch = Log::open(files, Journal::Scratch, root.salt, ORIGIN, ORIGIN)?;

    let archive = options.archive.clone().map(|disk| Archive::open(disk, &durable)).transpose()?;

    let images = std::mem::take(&mut root.segments);
    let engine = Engine {
        disk,
        logs: [durable, scratch],
        archive,
        pool: Pool::new(options.pool_pages),
        registry: Registry::new(),
        locks: Default::default(),
        segments: Default::default(),
        next_segment: root.next_segment.0.into(),
        retired: Default::default(),
        abandoned: Default::default(),
        checkpoints: Checkpoints::new(root).into(),
        purging: Default::default(),
        commits: 0.into(),
        awaiting_checkpoint: 0.into(),
        unique_stripes: std::array::from_fn(|_| Default::default()),
        hasher: Default::default(),
    };
    for image in images {
        engine.add_segment(image, Journal::Durable);
    }
    Ok(engine)
}

/// Removes what is no part of the image: temporary files, and segments that are gone or that redo makes again.
fn remove_leftovers(disk: &dyn Disk, root: &Root) -> Result<()> {
    let listed: hashbrown::HashSet<String> = root.segments.iter().map(|image| SegmentFile::name(image.id)).collect();
    for name in disk.list()? {
        let is_temporary = name.starts_with(SCRATCH_LOG_PREFIX) || name.starts_with(SPILL_PREFIX);
        if is_temporary || name.starts_with(SEGMENT_PREFIX) && !listed.contains(&name) {
            disk.remove(&name)?;
        }
    }
    Ok(())
}

/// The log's writer must be running.
pub(crate) fn recover(engine: &Engine) -> Result<()> {
    let root = engine.checkpoints.lock().last.clone();
    let log = engine.log(Journal::Durable);
    // For each unfinished transaction, a position not after its first record, and its last record.
    let mut open: BTreeMap<TransactionId, (Lsn, Lsn)> =
        root.active.iter().map(|&(id, last)| (id, (root.purged, last))).collect();
    let mut next_transaction = root.next_transaction;
    let (mut reader, mut position, end) = (LogReader::default(), root.redo, log.end());
    let mut steps = 0u64;
    while position < end {
        // No snapshot exists, so what finished transactions did is settled, and trees need not keep its stamps.
        if steps.is_multiple_of(1024) {
            engine
                .registry
                .set_floor(Journal::Durable, open.values().map(|(first, _)| *first).min().unwrap_or(position));
        }
        steps += 1;
        let (record, next) = reader.step(log, position)?;
        if let Some(record) = record {
            next_transaction = next_transaction.max(TransactionId(record.transaction.0 + 1));
            if matches!(record.action, Action::Commit { .. } | Action::Abort) {
                open.remove(&record.transaction);
            } else {
                if record.transaction != TransactionId::NONE {
                    open.entry(record.transaction).or_insert((position, position)).1 = position;
                }
                redo(engine, position, &record)?;
            }
        }
        position = next;
    }
    engine.registry.start_at(next_transaction);
    if end > root.redo || !open.is_empty() {
        tracing::info!("repeated {} bytes of log; rolling back {} transactions", end.0 - root.redo.0, open.len());
    }
    for (transaction, (_, last)) in open {
        undo::back_to(engine, Journal::Durable, transaction, &AtomicU64::new(last.0), Lsn(0))?;
        undo::log_abort(engine, transaction);
    }
    Ok(())
}

fn redo(engine: &Engine, lsn: Lsn, record: &Record<'_>) -> Result<()> {
    if let Action::Create { kind } = record.action {
        engine.next_segment.fetch_max(record.segment.0 + 1, Ordering::Relaxed);
        engine.add_segment(SegmentImage::empty(record.segment, kind, record.transaction), Journal::Durable);
        return Ok(());
    }
    let segment = engine.segment(record.segment)?;
    let operation = engine.pool.operation();
    match (record.action, segment.kind) {
        (Action::Drop { .. }, _) => segment.dropped_at.store(lsn.0, Ordering::Release),
        (Action::Keep, _) => segment.dropped_at.store(0, Ordering::Release),
        (_, SegmentKind::Heap) => heap::recovery::redo(engine, &operation, &segment, lsn, record)?,
        (_, SegmentKind::Tree) => tree::recovery::redo(engine, &operation, &segment, lsn, record)?,
    }
    Ok(())
}
