//! Finds the rows that may pass a condition, by intersecting and uniting the rows of keys in an inverted index.

use std::cmp::Reverse;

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

/// Reading so many entries costs about as much as a descent of the tree.
const GLANCE: usize = 32;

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
            KeyQuery::Key(key) => self.starting_with(&self.prefix_of(key), context),
            KeyQuery::Keyless => self.starting_with(&[self.key as u8, KEYLESS], context),
            KeyQuery::All(parts) if parts.is_empty() => self.starting_with(&[self.key as u8], context),
            KeyQuery::All(parts) => self.rows_of_all(parts, context),
            KeyQuery::Any(parts) => {
                let mut all = Union::default();
                parts.iter().try_for_each(|part| self.rows(part, context).map(|found| all.add(&found)))?;
                Ok(all.finish())
            }
        }
    }

    fn prefix_of(&self, key: &[u8]) -> Vec<u8> {
        let mut prefix = Vec::new();
        write_inverted(self.key, key, &mut prefix);
        prefix
    }

    /// Starts from the rarest key, and looks for its rows among those of the other parts.
    fn rows_of_all(&mut self, parts: &[KeyQuery], context: &Context<'_>) -> Result<Vec<Tid>> {
        let mut ranked = Vec::with_capacity(parts.len());
        for part in parts {
            let frequency = match part {
                KeyQuery::Key(key) if parts.len() > 1 => self.frequency(&self.prefix_of(key), context)?,
                _ => Frequency::Unknown,
            };
            if frequency == Frequency::Exactly(0) {
                return Ok(Vec::new());
            }
            ranked.push((frequency, part));
        }
        ranked.sort_by_key(|(frequency, _)| *frequency);
        let mut common = self.rows(ranked[0].1, context)?;
        for (_, other) in &ranked[1..] {
            common = match other {
                _ if common.is_empty() => break,
                KeyQuery::Key(key) => self.having_key(&self.prefix_of(key), &common, context)?,
                _ => {
                    let found = self.rows(other, context)?;
                    common.into_iter().filter(|tid| found.binary_search(tid).is_ok()).collect()
                }
            };
        }
        Ok(common)
    }

    fn frequency(&mut self, prefix: &[u8], context: &Context<'_>) -> Result<Frequency> {
        self.seek(prefix, None);
        let has_more = self.read(GLANCE, context)?;
        Ok(match self.entries.tids().last() {
            Some(&last) if has_more => Frequency::ManyUpTo(Reverse(last)),
            None if has_more => Frequency::Unknown,
            _ => Frequency::Exactly(self.entries.len()),
        })
    }

    /// Those of some ascending rows that have a key. It skips the key's entries that lie far from any of them.
    fn having_key(&mut self, prefix: &[u8], mut rows: &[Tid], context: &Context<'_>) -> Result<Vec<Tid>> {
        let (mut found, mut are_sparse) = (Vec::new(), true);
        while let Some(&next) = rows.first() {
            if are_sparse {
                self.seek(prefix, Some(next));
            }
            let has_more = self.read(GLANCE, context)?;
            let tids = self.entries.tids();
            let (passed, rest) = rows.split_at(tids.last().map_or(0, |last| rows.partition_point(|row| row <= last)));
            found.extend(passed.iter().filter(|row| tids.binary_search(row).is_ok()));
            are_sparse = passed.len() <= 2 && !tids.is_empty();
            rows = if has_more { rest } else { &[] };
        }
        Ok(found)
    }

    fn starting_with(&mut self, prefix: &[u8], context: &Context<'_>) -> Result<Vec<Tid>> {
        let (mut found, mut has_more) = (Union::default(), true);
        self.seek(prefix, None);
        while has_more {
            has_more = self.read(BATCH_ROWS, context)?;
            found.add(self.entries.tids());
        }
        Ok(found.finish())
    }

    /// Starts a scan of the entries that have a prefix. If that is a whole key, it may start from a row.
    fn seek(&mut self, prefix: &[u8], from: Option<Tid>) {
        let (mut start, mut end) = (prefix.to_vec(), prefix.to_vec());
        start.extend(from.into_iter().flat_map(Tid::to_bytes));
        past_prefix(&mut end);
        self.cursor.promise_to_fetch_rows();
        self.index.tree().start_scan(&mut self.cursor, &start, Some(&end), false);
    }

    /// Replaces `entries` with the scan's next ones, and says whether there may be more.
    fn read(&mut self, wanted: usize, context: &Context<'_>) -> Result<bool> {
        context.environment.check_interrupt()?;
        self.entries.clear();
        let tree = self.index.tree();
        let has_more =
            tree.scan(context.snapshot, &mut self.cursor, wanted, &mut self.entries).sql_for(self.index.name())?;
        tree.usage().add(Use::Read, self.entries.len() as u64);
        Ok(has_more)
    }
}

/// What a glance tells of how many rows have a key. The rarest come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Frequency {
    Exactly(usize),
    /// The further into the table that the glance has reached, the rarer the key.
    ManyUpTo(Reverse<Tid>),
    Unknown,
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
