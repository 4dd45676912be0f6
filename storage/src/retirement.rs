//! What becomes of a segment once its drop has committed.
//!
//! Its pages and its file go at once, unless a checkpoint refers to them. Then it is *retired* until the next one ends.
//! But that checkpoint may need the very room that the file takes, so on a full disk the last root is written again
//! without the segment. A restart finds the drop in the log, and repeats nothing for it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use hashbrown::HashSet;

use crate::checkpoint::Checkpoints;
use crate::engine::Engine;
use crate::log::Journal;
use crate::root::{Purpose, Root};
use crate::segment::{NeededBy, Segment};
use crate::{Error, Result};

impl Engine {
    /// The segment's drop can no longer be undone, and nobody reads it.
    pub fn condemn(&self, segment: Arc<Segment>) {
        if !segment.is_gone.swap(true, Ordering::AcqRel) {
            self.condemned.lock().push(segment);
        }
    }

    /// Frees the segments that have been condemned.
    pub fn retire_condemned(&self) -> Result<()> {
        let _alone = self.retiring.lock();
        let segments = std::mem::take(&mut *self.condemned.lock());
        let mut unneeded = Vec::new();
        for segment in segments {
            let operation = self.pool.operation();
            self.segments.write().remove(&segment.id);
            let needed_by = segment.file.needed_by();
            if needed_by == NeededBy::None {
                unneeded.push(segment);
                continue;
            }
            self.retired.lock().push(segment.clone());
            drop(operation);
            self.has_room_to_return.store(true, Ordering::Relaxed);
            if needed_by == NeededBy::Last {
                self.pool.discard(&segment);
            }
        }
        self.remove_segments(unneeded)
    }

    /// A file that cannot be removed is tried again after each checkpoint.
    pub fn remove_segments(&self, segments: Vec<Arc<Segment>>) -> Result<()> {
        let mut outcome = Ok(());
        for segment in segments {
            self.pool.discard(&segment);
            outcome = outcome.and(segment.file.remove());
        }
        outcome
    }

    /// Removes the retired segments without a checkpoint. False if there are none.
    pub fn forfeit_retired(&self, checkpoints: &mut Checkpoints) -> Result<bool> {
        self.retire_condemned()?;
        let mut gone: HashSet<_> = self.retired.lock().iter().map(|segment| segment.id).collect();
        gone.extend(checkpoints.pending.iter().flat_map(|pending| &pending.retired).map(|segment| segment.id));
        if gone.is_empty() {
            return Ok(false);
        }
        let log = self.log(Journal::Durable);
        log.flush_all()?;
        let _no_backup = self.disk.exclude_backups()?.ok_or(Error::HeldByBackup)?;
        let (mut root, _) = Root::read(&*self.disk, Purpose::Data)?;
        root.segments.retain(|image| !gone.contains(&image.id));
        // No backup of this image can be restored to a time before the drops.
        (root.sequence, root.time) = (root.sequence + 1, crate::root::now());
        root.write(&*self.disk)?;
        (checkpoints.last.sequence, checkpoints.last.time) = (root.sequence, root.time);
        let mut segments: Vec<_> = self.retired.lock().extract_if(.., |segment| gone.contains(&segment.id)).collect();
        if let Some(pending) = &mut checkpoints.pending {
            (pending.root.sequence, pending.root.time) = (root.sequence + 1, root.time);
            pending.root.segments.retain(|image| !gone.contains(&image.id));
            pending.segments.retain(|(segment, _)| !gone.contains(&segment.id));
            segments.append(&mut pending.retired);
        }
        self.remove_segments(segments).map(|()| true)
    }
}
