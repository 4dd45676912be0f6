//! Checks a tree's structure.

use super::structure::ROOT;
use super::{Tree, node};
use crate::id::PageNumber;
use crate::{Error, Result};

impl Tree {
    /// Checks that keys ascend, that each lies within its separators, and that the leaves are linked in order.
    /// Nothing may change the tree meanwhile.
    pub fn verify(&self) -> Result<()> {
        let _quiet = self.engine.purging.lock();
        let mut next_leaf = None;
        self.verify_node(ROOT, None, &[], None, &mut next_leaf)?;
        if next_leaf == Some(0) { Ok(()) } else { Err(Error::Damaged(self.id(), "the last leaf's link".into())) }
    }

    fn verify_node(
        &self,
        number: PageNumber,
        level: Option<u8>,
        low: &[u8],
        high: Option<&[u8]>,
        next_leaf: &mut Option<PageNumber>,
    ) -> Result<()> {
        let page = Box::new(*self.engine.pool.read(&self.segment, number)?);
        let keys: Vec<&[u8]> = (0..node::count(&page)).map(|position| node::key(&page, position)).collect();
        let is_sound = level.is_none_or(|level| level == node::level(&page))
            && keys.is_sorted_by(|a, b| a < b)
            && keys.iter().enumerate().all(|(position, key)| node::search(&page, key) == Ok(position))
            && keys.first().is_none_or(|first| *first >= low)
            && keys.last().zip(high).is_none_or(|(last, high)| *last < high)
            && (node::level(&page) > 0
                || next_leaf.replace(node::link(&page)).is_none_or(|expected| expected == number));
        if !is_sound {
            return Err(Error::Damaged(self.id(), format!("the order in page {number}").into()));
        }
        for index in (0..=keys.len()).filter(|_| node::level(&page) > 0) {
            let low = index.checked_sub(1).map_or(low, |before| keys[before]);
            let high = keys.get(index).copied().or(high);
            self.verify_node(node::child(&page, index), Some(node::level(&page) - 1), low, high, next_leaf)?;
        }
        Ok(())
    }
}
