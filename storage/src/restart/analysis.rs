//! What a restart learns from the log before it repeats any: which transactions never finished, and which segments are
//! gone.

use std::collections::BTreeMap;

use hashbrown::HashSet;

use crate::log::record::check_kind;
use crate::log::{Action, Record};
use crate::root::Root;
use crate::{Lsn, Result, SegmentId, TransactionId};

/// A transaction that has neither committed nor been undone.
#[derive(Default)]
pub(super) struct Unfinished {
    pub first: Option<Lsn>,
    pub last: Lsn,
    /// All that it has changed, made or dropped.
    pub segments: HashSet<SegmentId>,
    dropped: HashSet<SegmentId>,
}

/// What has been learned from the records that were read so far.
pub(super) struct Analysis {
    pub unfinished: BTreeMap<TransactionId, Unfinished>,
    /// The segments whose drops hold for good.
    pub gone: HashSet<SegmentId>,
    /// The segments with a drop that was undone after the image was fixed.
    kept: HashSet<SegmentId>,
    pub next_transaction: TransactionId,
    pub next_segment: SegmentId,
    purged: Lsn,
    redo: Lsn,
}

impl Analysis {
    pub fn new(root: &Root) -> Self {
        let unfinished = |&(id, last): &(TransactionId, Lsn)| (id, Unfinished { last, ..Unfinished::default() });
        Self {
            unfinished: root.active.iter().map(unfinished).collect(),
            gone: HashSet::new(),
            kept: HashSet::new(),
            next_transaction: root.next_transaction,
            next_segment: root.next_segment,
            purged: root.purged,
            redo: root.redo,
        }
    }

    /// Takes the next record. Every one that the server will come to read is checked, so that a kind that it does not
    /// know stops the start and not some later undo or purge.
    pub fn read(&mut self, position: Lsn, bytes: &[u8]) -> Result<()> {
        if position < self.purged {
            Ok(())
        } else if position < self.redo && self.unfinished.is_empty() {
            check_kind(bytes, position)
        } else {
            Record::decode(bytes, position).map(|record| self.note(position, &record))
        }
    }

    fn note(&mut self, position: Lsn, record: &Record<'_>) {
        let Record { transaction, segment, action, .. } = *record;
        let is_in_image = position < self.redo;
        if transaction == TransactionId::NONE || is_in_image && !self.unfinished.contains_key(&transaction) {
            return;
        }
        self.next_transaction = self.next_transaction.max(TransactionId(transaction.0 + 1));
        let open = self.unfinished.entry(transaction).or_default();
        open.first.get_or_insert(position);
        open.last = open.last.max(position);
        match action {
            Action::Commit { .. } | Action::Abort => {
                // One that was undone has kept all that it dropped.
                self.gone.extend(self.unfinished.remove(&transaction).into_iter().flat_map(|ended| ended.dropped));
                return;
            }
            Action::Skippable { .. } => return,
            Action::Create { .. } => self.next_segment = self.next_segment.max(SegmentId(segment.0 + 1)),
            Action::Drop { compensates: true } => _ = self.gone.insert(segment),
            Action::Drop { compensates: false } => _ = open.dropped.insert(segment),
            Action::Keep => {
                open.dropped.remove(&segment);
                self.kept.extend((!is_in_image).then_some(segment));
            }
            Action::Heap(_) | Action::Tree(_) => {}
        }
        open.segments.insert(segment);
    }

    /// Once the log is read: adds the segments whose drops had committed before the image was fixed.
    pub fn finish(&mut self, root: &Root) {
        for image in root.segments.iter().filter(|image| image.dropped_at != Lsn(0)) {
            let is_drop_in_doubt = |open: &Unfinished| open.dropped.contains(&image.id);
            if !self.kept.contains(&image.id) && !self.unfinished.values().any(is_drop_in_doubt) {
                self.gone.insert(image.id);
            }
        }
    }
}
