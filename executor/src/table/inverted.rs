//! Finds the rows that may pass a condition, by intersecting and uniting the rows of keys in an inverted index.

use cottle_catalog::StorageResult;
use cottle_plan as plan;
use cottle_storage::{Records, Tid, TreeCursor, Use, past_prefix};
use cottle_types::{InvertedCondition, KeyQuery, Result, Type, check_stack, interruptible};

use super::StoredIndex;
use super::entries::{KEYLESS, write_inverted};
use crate::Context;
use crate::builder::Builder;
use crate::expression::Scalar;
use crate::machine::{BATCH_ROWS, Machine};

/// A [`plan::InvertedSearch`], ready to run.
pub(super) struct InvertedSearch {
    index: StoredIndex,
    /// The position among the index's keys.
    key: usize,
    condition: &'static InvertedCondition,
    value: Scalar,
    ty: Type,
    cursor: TreeCursor,
    entries: Records,
}

impl InvertedSearch {
    pub fn build(builder: &mut Builder<'_>, search: &plan::InvertedSearch) -> Result<InvertedSearch> {
        Ok(InvertedSearch {
            index: StoredIndex::new(&search.index),
            key: search.key,
            condition: search.condition,
            value: builder.scalar(&search.value)?,
            ty: search.value.ty,
            cursor: TreeCursor::default(),
            entries: Records::default(),
        })
    }

    /// The rows' TIDs, in order and each once.
    pub fn find(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<Vec<Tid>> {
        self.index.open(context)?;
        self.index.tree().usage().add_scan(context.environment.statement_time());
        let value = self.value.evaluate(machine, context)?;
        if value.is_null() {
            return Ok(Vec::new());
        }
        let query =
            interruptible(context.environment, || (self.condition.search)(self.ty, &value, context.environment))?;
        self.rows(&query, context)
    }

    fn rows(&mut self, query: &KeyQuery, context: &Context<'_>) -> Result<Vec<Tid>> {
        check_stack()?;
        match query {
            KeyQuery::Key(key) => {
                let mut prefix = Vec::new();
                write_inverted(self.key, key, &mut prefix);
                self.starting_with(&prefix, context)
            }
            KeyQuery::Keyless => self.starting_with(&[self.key as u8, KEYLESS], context),
            KeyQuery::All(parts) => {
                let Some((first, others)) = parts.split_first() else {
                    return self.starting_with(&[self.key as u8], context);
                };
                let mut common = self.rows(first, context)?;
                for other in others {
                    if common.is_empty() {
                        break;
                    }
                    let found = self.rows(other, context)?;
                    common.retain(|tid| found.binary_search(tid).is_ok());
                }
                Ok(common)
            }
            KeyQuery::Any(parts) => {
                let mut all = Union::default();
                parts.iter().try_for_each(|part| self.rows(part, context).map(|found| all.add(&found)))?;
                Ok(all.finish())
            }
        }
    }

    fn starting_with(&mut self, prefix: &[u8], context: &Context<'_>) -> Result<Vec<Tid>> {
        let (tree, mut end, mut found) = (self.index.tree(), prefix.to_vec(), Union::default());
        past_prefix(&mut end);
        self.cursor.promise_to_fetch_rows();
        tree.start_scan(&mut self.cursor, prefix, Some(&end), false);
        let mut has_more = true;
        while has_more {
            context.environment.check_interrupt()?;
            self.entries.clear();
            has_more = tree
                .scan(context.snapshot, &mut self.cursor, BATCH_ROWS, &mut self.entries)
                .sql_for(self.index.name())?;
            tree.usage().add(Use::Read, self.entries.len() as u64);
            found.add(self.entries.tids());
        }
        Ok(found.finish())
    }
}

/// Gathers TIDs. Repeats are dropped whenever the list has doubled, so that it grows with the rows and not the entries.
#[derive(Default)]
struct Union {
    tids: Vec<Tid>,
    /// Its length when it last had no repeats.
    distinct: usize,
}

impl Union {
    fn add(&mut self, tids: &[Tid]) {
        self.tids.extend_from_slice(tids);
        if self.tids.len() > 2 * self.distinct.max(BATCH_ROWS) {
            self.drop_repeats();
        }
    }

    fn drop_repeats(&mut self) {
        self.tids.sort_unstable();
        self.tids.dedup();
        self.distinct = self.tids.len();
    }

    fn finish(mut self) -> Vec<Tid> {
        self.drop_repeats();
        self.tids
    }
}
