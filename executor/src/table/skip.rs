//! Skip scans: finds the values of an index's key that a search says nothing about, with a descent for each.

use cottle_catalog::StorageResult;
use cottle_storage::{Records, TreeCursor, past_prefix};
use cottle_types::{ByteVector, KeyOrder, Result, Type, key_length};

use super::StoredIndex;
use super::row_key::rows_may_move;
use crate::Context;

/// A key whose every value is searched.
pub(super) struct Skip {
    pub ty: Type,
    pub order: KeyOrder,
    /// With more values than this, reading the entries between them costs less.
    pub most: usize,
}

impl Skip {
    /// The length of this key, which `rest` starts with.
    pub fn length(&self, rest: &[u8]) -> Result<usize> {
        key_length(self.ty, rest, self.order)
    }

    /// Adds to `longer` each of `prefixes`, followed by each value that the snapshot sees after it. False if all the
    /// entries are to be read instead.
    pub fn extend(
        &self,
        index: &StoredIndex,
        cursor: &mut TreeCursor,
        prefixes: &ByteVector,
        context: &Context<'_>,
        longer: &mut ByteVector,
    ) -> Result<bool> {
        // With neither a snapshot nor locks on the gaps, a row may move to a value that was not there before.
        if rows_may_move(context) {
            return Ok(false);
        }
        let (tree, mut first) = (index.tree(), Records::default());
        for prefix in prefixes.iter() {
            let (mut low, mut high) = (prefix.to_vec(), prefix.to_vec());
            past_prefix(&mut high);
            loop {
                first.clear();
                tree.start_scan(cursor, &low, Some(&high[..]).filter(|high| !high.is_empty()), false);
                while first.is_empty() && tree.scan(context.snapshot, cursor, 1, &mut first).sql_for(index.name())? {
                    context.environment.check_interrupt()?;
                }
                let Some(entry) = first.iter().next() else { break };
                if longer.len() >= self.most || index.may_have_cut(entry) {
                    return Ok(false);
                }
                entry[..prefix.len() + self.length(&entry[prefix.len()..])?].clone_into(&mut low);
                longer.push(&low);
                past_prefix(&mut low);
                if low.is_empty() {
                    break;
                }
            }
        }
        Ok(true)
    }
}
