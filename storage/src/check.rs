//! Checks what storage can check without knowing what records and keys mean.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::segment::{Segment, SegmentKind};
use crate::stamp::DELETED;
use crate::{Error, Result, SegmentId, Storage, heap};

impl Storage {
    /// Every segment that is not gone, with its number of pages, in order.
    pub fn segments(&self) -> Vec<(SegmentId, u32)> {
        let segments = self.engine.segments.read();
        let live = segments.values().filter(|found| !found.is_gone.load(Ordering::Acquire));
        let mut all: Vec<_> = live.map(|found| (found.id, found.page_count())).collect();
        all.sort_unstable();
        all
    }

    /// Checks a segment's page map, the checksum of each page in its file, and its pages' structure. `advance` hears
    /// of the bytes read. Nothing may be changing.
    pub fn check_segment(&self, id: SegmentId, mut advance: impl FnMut(usize)) -> Result<()> {
        let segment = self.engine.segment(id)?;
        segment.file.read_image(|_, bytes| {
            advance(bytes.len());
            Ok(())
        })?;
        match segment.kind {
            SegmentKind::Tree => self.tree(id)?.verify(),
            SegmentKind::Heap => self.check_heap(&segment),
        }
    }

    fn check_heap(&self, segment: &Arc<Segment>) -> Result<()> {
        let mut rows = 0;
        for number in 0..segment.page_count() {
            let page = self.engine.pool.read(segment, number)?;
            if !heap::page::is_sound(&page) {
                return Err(Error::Damaged(segment.id, format!("the layout of page {number}").into()));
            }
            let cells = (0..heap::page::slot_count(&*page)).filter_map(|slot| heap::page::get(&*page, slot));
            rows += cells.filter(|(stamp, _)| !stamp.has(DELETED)).count() as u64;
        }
        if rows == segment.row_count() { Ok(()) } else { Err(Error::Damaged(segment.id, "the count of rows".into())) }
    }
}
