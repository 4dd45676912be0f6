//! Turns an index search's conditions into sorted, disjoint ranges of key bytes, and reads the entries in them.

use std::sync::Arc;

use cottle_catalog::{Index, StorageResult};
use cottle_plan::{self as plan, ComputedKeys, Expr, IndexSearch, KeyBound, KeyMatch};
use cottle_storage::{Records, Scratch, Tid, TreeCursor, Use, past_prefix};
use cottle_types::{Array, ByteVector, Collation, KeyOrder, Result, Structure, Type, encode_datum_key};

use super::entries::shorten;
use super::row_key::{RowKeys, rows_may_move};
use super::skip::Skip;
use super::{StoredIndex, StoredTable, long_keys, part_order};
use crate::Context;
use crate::builder::Builder;
use crate::expression::Scalar;
use crate::machine::Machine;

/// Lists on several keys multiply. Past this many combinations the later keys are tested entry by entry.
const MOST_COMBINATIONS: usize = 100_000;

/// Every key that is not NULL starts with a byte in this range.
const NOT_NULL: std::ops::Range<u8> = 0x01..0xff;

static ANY_TAIL: [Vec<u8>; 2] = [Vec::new(), Vec::new()];

struct KeyValue(Scalar, Type);

impl KeyValue {
    /// The collation is the index's, which a value that is only tested for equality does not have.
    fn build(builder: &mut Builder<'_>, expr: &Expr, collation: Collation) -> Result<KeyValue> {
        Ok(KeyValue(builder.scalar(expr)?, expr.ty.collated(collation)))
    }

    /// Appends the value's key, unless it is NULL.
    #[inline]
    fn append(
        &mut self,
        order: KeyOrder,
        machine: &mut Machine,
        context: &Context<'_>,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let value = self.0.evaluate(machine, context)?;
        if value.is_null() {
            return Ok(false);
        }
        encode_datum_key(self.1, &value, order, context.environment, out).map(|()| true)
    }
}

enum Match {
    OneOf(Vec<KeyValue>),
    ElementOf(Scalar, Collation),
    Null,
    Any(Skip),
}

impl Match {
    /// Replaces `keys` with those that match.
    fn keys(
        &mut self,
        order: KeyOrder,
        machine: &mut Machine,
        context: &Context<'_>,
        keys: &mut ByteVector,
    ) -> Result<()> {
        keys.clear();
        match self {
            Match::Any(_) => {}
            Match::Null => keys.push(&[order.null_byte()]),
            Match::OneOf(values) => {
                for value in values {
                    if value.append(order, machine, context, keys.buffer())? {
                        keys.finish();
                    }
                }
            }
            Match::ElementOf(array, collation) => {
                let array = array.evaluate(machine, context)?;
                if !array.is_null() {
                    let array = Array::new(array.bytes());
                    for element in array.iter().filter(|element| !element.is_null()) {
                        encode_datum_key(
                            array.element.collated(*collation),
                            &element,
                            order,
                            context.environment,
                            keys.buffer(),
                        )?;
                        keys.finish();
                    }
                }
            }
        }
        Ok(())
    }
}

struct KeyRange {
    prefix: Vec<Match>,
    /// The bounds at the low and the high end of the key's bytes, each with whether it is inclusive.
    bounds: [Option<(KeyValue, bool)>; 2],
    /// Once evaluated: the keys that match at each part of the prefix, and the range of what may follow them.
    keys: Vec<ByteVector>,
    tail: [Vec<u8>; 2],
}

impl KeyRange {
    /// Evaluates it, and says whether anything can match.
    fn evaluate(&mut self, index: &Index, machine: &mut Machine, context: &Context<'_>) -> Result<bool> {
        for (part, (condition, keys)) in self.prefix.iter_mut().zip(&mut self.keys).enumerate() {
            condition.keys(part_order(index, part), machine, context, keys)?;
            if index.method.structure == Structure::Digested {
                for key in std::mem::take(keys).iter() {
                    let start = keys.buffer().len();
                    keys.buffer().extend_from_slice(key);
                    shorten(keys.buffer(), start);
                    keys.finish();
                }
            }
        }
        let bounded = self.bounds.iter().any(Option::is_some);
        for (side, (bound, tail)) in self.bounds.iter_mut().zip(&mut self.tail).enumerate() {
            tail.clear();
            let Some((value, inclusive)) = bound else {
                tail.extend(bounded.then_some([NOT_NULL.start, NOT_NULL.end][side]));
                continue;
            };
            if !value.append(part_order(index, self.prefix.len()), machine, context, tail)? {
                return Ok(false);
            }
            if *inclusive == (side == 1) {
                past_prefix(tail);
            }
        }
        Ok(true)
    }

    fn sort_keys(&mut self) {
        for keys in &mut self.keys {
            let unsorted = std::mem::take(keys);
            let mut sorted: Vec<&[u8]> = unsorted.iter().collect();
            sorted.sort_unstable();
            sorted.into_iter().for_each(|key| keys.push(key));
        }
    }

    /// Its keys are sorted. No key is a prefix of another, so only the last that is not above an entry can start it.
    fn contains(&self, mut entry: &[u8]) -> bool {
        for (condition, keys) in self.prefix.iter().zip(&self.keys) {
            if let Match::Any(skip) = condition {
                let Ok(length) = skip.length(entry) else { return false };
                entry = &entry[length..];
                continue;
            }
            let mut search = 0..keys.len();
            while !search.is_empty() {
                let middle = search.start.midpoint(search.end);
                search = if keys.get(middle) <= entry { middle + 1..search.end } else { search.start..middle };
            }
            match search.start.checked_sub(1).and_then(|last| entry.strip_prefix(keys.get(last))) {
                Some(rest) => entry = rest,
                None => return false,
            }
        }
        let [low, high] = &self.tail;
        *entry >= **low && (high.is_empty() || *entry < **high)
    }
}

pub(super) struct Search {
    pub index: StoredIndex,
    conditions: Vec<KeyRange>,
    backward: bool,
    /// The conditions that can match, and whether the ranges hold more than they ask for.
    live: Vec<usize>,
    widened: bool,
    /// The ends of ranges. An empty one is, as a high end, past every key.
    ends: ByteVector,
    /// The ranges, as positions in `ends`. The first `unread` of them are still to be read, the next one last.
    ranges: Vec<(usize, usize)>,
    unread: usize,
    /// Where rows may move: the last entry, with its TID, whose row has been dealt with, and the entry that has had the
    /// search go back there.
    passed: Vec<u8>,
    suspect: Vec<u8>,
    computed: Option<Arc<ComputedKeys>>,
    /// Built when it is first needed, which at most levels is never.
    row_keys: Option<Box<RowKeys>>,
    /// The same with the included columns, for the rows of entries that are [cut](long_keys).
    whole_entries: Option<Box<RowKeys>>,
    /// Entries that were read beyond those that were passed over.
    pub surplus: Records,
    /// A cut entry that was read only to find where the run before it ends.
    ahead: Records,
    are_keys_sorted: bool,
    cursor: TreeCursor,
    reading: bool,
    prefixes: ByteVector,
    longer: ByteVector,
    end: Vec<u8>,
}

impl Search {
    pub fn build(builder: &mut Builder<'_>, search: &IndexSearch, backward: bool) -> Result<Search> {
        let collation = |part: usize| {
            let key = search.computed.as_ref().and_then(|computed| computed.keys.get(part));
            key.map_or(Collation::PLAIN, |key| key.ty.collation)
        };
        let mut condition = |range: &plan::KeyRange| {
            let key = |(part, key): (usize, &KeyMatch)| match key {
                &KeyMatch::Any { ty, most } => {
                    Ok(Match::Any(Skip { ty, order: part_order(&search.index, part), most }))
                }
                KeyMatch::Equal(value) => Ok(Match::OneOf(vec![KeyValue::build(builder, value, collation(part))?])),
                KeyMatch::OneOf(values) => values
                    .iter()
                    .map(|value| KeyValue::build(builder, value, collation(part)))
                    .collect::<Result<_>>()
                    .map(Match::OneOf),
                KeyMatch::ElementOf(array) => Ok(Match::ElementOf(builder.scalar(array)?, collation(part))),
                KeyMatch::Null => Ok(Match::Null),
            };
            let prefix = range.prefix.iter().enumerate().map(key).collect::<Result<Vec<_>>>()?;
            let mut bound = |bound: &KeyBound| {
                KeyValue::build(builder, &bound.value, collation(prefix.len())).map(|value| (value, bound.inclusive))
            };
            let mut bounds =
                [range.lower.as_ref().map(&mut bound).transpose()?, range.upper.as_ref().map(bound).transpose()?];
            if part_order(&search.index, prefix.len()).descending {
                bounds.reverse();
            }
            Ok(KeyRange { keys: vec![ByteVector::default(); prefix.len()], prefix, bounds, tail: Default::default() })
        };
        Ok(Search {
            index: StoredIndex::new(&search.index),
            conditions: search.ranges.iter().map(&mut condition).collect::<Result<_>>()?,
            backward,
            live: Vec::new(),
            widened: false,
            ends: ByteVector::default(),
            ranges: Vec::new(),
            unread: 0,
            passed: Vec::new(),
            suspect: Vec::new(),
            computed: search.computed.clone(),
            row_keys: None,
            whole_entries: None,
            surplus: Records::default(),
            ahead: Records::default(),
            are_keys_sorted: false,
            cursor: TreeCursor::default(),
            reading: false,
            prefixes: ByteVector::default(),
            longer: ByteVector::default(),
            end: Vec::new(),
        })
    }

    /// See [`TreeCursor::promise_to_fetch_rows`].
    pub fn promise_to_fetch_rows(&mut self) {
        self.cursor.promise_to_fetch_rows();
    }

    pub fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.index.open(context)?;
        self.index.tree().usage().add_scan(context.environment.statement_time());
        self.ends.clear();
        self.ranges.clear();
        (self.reading, self.widened) = (false, false);
        self.live.clear();
        for condition in 0..self.conditions.len() {
            if self.conditions[condition].evaluate(&self.index.definition, machine, context)? {
                self.live.push(condition);
                self.add_ranges(condition, context)?;
            }
        }
        self.are_keys_sorted = self.widened || rows_may_move(context);
        if self.are_keys_sorted {
            self.conditions.iter_mut().for_each(KeyRange::sort_keys);
        }
        if self.ranges.len() > 1 {
            self.merge_ranges();
        }
        self.unread = self.ranges.len();
        self.surplus.clear();
        self.ahead.clear();
        self.passed.clear();
        self.suspect.clear();
        Ok(())
    }

    fn add_ranges(&mut self, condition: usize, context: &Context<'_>) -> Result<()> {
        let condition = &self.conditions[condition];
        let mut tail = &condition.tail;
        self.prefixes.clear();
        self.prefixes.finish();
        for (part, keys) in condition.prefix.iter().zip(&condition.keys) {
            self.longer.clear();
            let so_far = self.prefixes.len();
            let is_extended = match part {
                Match::Any(skip) => {
                    skip.extend(&self.index, &mut self.cursor, &self.prefixes, context, &mut self.longer)?
                }
                _ if so_far > 1 && keys.len() > 1 && so_far * keys.len() > MOST_COMBINATIONS => false,
                _ => {
                    for prefix in self.prefixes.iter() {
                        for key in keys.iter() {
                            self.longer.buffer().extend_from_slice(prefix);
                            self.longer.push(key);
                        }
                    }
                    true
                }
            };
            if !is_extended {
                (self.widened, tail) = (true, &ANY_TAIL);
                break;
            }
            std::mem::swap(&mut self.prefixes, &mut self.longer);
        }
        for prefix in self.prefixes.iter() {
            self.ranges.push((self.ends.len(), self.ends.len() + 1));
            for (side, tail) in tail.iter().enumerate() {
                prefix.clone_into(&mut self.end);
                self.end.extend_from_slice(tail);
                if side == 1 && tail.is_empty() {
                    past_prefix(&mut self.end);
                }
                if self.index.may_have_cut(&self.end) {
                    long_keys::widen(&mut self.end, side == 1);
                }
                self.ends.push(&self.end);
            }
        }
        Ok(())
    }

    fn merge_ranges(&mut self) {
        let ends = &self.ends;
        let reaches = |high: usize, key: &[u8]| ends.get(high).is_empty() || ends.get(high) >= key;
        self.ranges.sort_unstable_by_key(|range| ends.get(range.0));
        self.ranges.dedup_by(|next, kept| {
            let overlaps = reaches(kept.1, ends.get(next.0));
            if overlaps && (ends.get(next.1).is_empty() || !reaches(kept.1, ends.get(next.1))) {
                kept.1 = next.1;
            }
            overlaps
        });
        if !self.backward {
            self.ranges.reverse();
        }
    }

    pub fn count_fetched(&self, rows: usize) {
        self.index.tree().usage().add(Use::Fetched, rows as u64);
    }

    /// Fills an empty `out` with up to `wanted` entries, or more if some were cut. False if there are no more.
    #[inline]
    pub fn read(
        &mut self,
        table: &StoredTable,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
        out: &mut Records,
    ) -> Result<bool> {
        if !self.surplus.is_empty() {
            std::mem::swap(&mut self.surplus, out);
            return Ok(true);
        }
        let more = self.read_stored(context, wanted, out)?;
        if self.index.cuts_entries && out.iter().any(long_keys::is_long) {
            return self.restore_cut_entries(table, machine, context, more, out);
        }
        Ok(more)
    }

    /// Reads on until an entry is not tied with the one before it, and makes all that are cut whole again.
    #[cold]
    fn restore_cut_entries(
        &mut self,
        table: &StoredTable,
        machine: &mut Machine,
        context: &Context<'_>,
        mut more: bool,
        out: &mut Records,
    ) -> Result<bool> {
        let (mut next, mut rows) = (Records::default(), Records::default());
        while more && long_keys::is_long(out.get(out.len() - 1)) {
            cottle_types::check_memory().and_then(|()| context.environment.check_interrupt())?;
            next.clear();
            more = self.read_stored(context, 1, &mut next)?;
            let Some(entry) = next.iter().next() else { continue };
            if !long_keys::are_tied(out.get(out.len() - 1), entry) && long_keys::is_long(entry) {
                self.ahead = next;
                break;
            }
            out.push(next.tids()[0], entry);
        }
        let cut = out.iter().zip(out.tids()).filter(|(entry, _)| long_keys::is_long(entry));
        let tids: Vec<Tid> = cut.map(|(_, tid)| *tid).collect();
        table
            .heap()
            .fetch_all(context.snapshot, &tids, None, &mut Scratch::default(), &mut rows)
            .sql_for(table.name())?;
        let whole_entries = match &mut self.whole_entries {
            Some(built) => built,
            None => {
                let index = &self.index.definition;
                let built = RowKeys::build(table, index, self.computed.as_deref(), &index.included, machine)?;
                self.whole_entries.insert(Box::new(built))
            }
        };
        let whole = whole_entries.compute(table, &rows, machine, context)?;
        if !std::mem::replace(&mut self.are_keys_sorted, true) {
            self.conditions.iter_mut().for_each(KeyRange::sort_keys);
        }
        long_keys::restore(out, (&rows, &whole), |entry| self.finds(entry), self.backward)?;
        Ok(more || !self.ahead.is_empty())
    }

    /// Fills an empty `out` with up to `wanted` entries as the tree has them. False if there are no more.
    #[inline]
    fn read_stored(&mut self, context: &Context<'_>, wanted: usize, out: &mut Records) -> Result<bool> {
        if !self.ahead.is_empty() {
            std::mem::swap(&mut self.ahead, out);
            return Ok(true);
        }
        let tree = self.index.tree();
        while out.len() < wanted {
            if !self.reading {
                let Some(next) = self.unread.checked_sub(1) else { break };
                self.unread = next;
                let (low, high) = self.ranges[next];
                let (mut low, mut high) =
                    (self.ends.get(low), Some(self.ends.get(high)).filter(|high| !high.is_empty()));
                match (self.passed.is_empty(), self.backward) {
                    (true, _) => {}
                    (false, true) => high = Some(high.map_or(&self.passed[..], |high| high.min(&self.passed))),
                    (false, false) => {
                        self.passed.clone_into(&mut self.end);
                        self.end.push(0);
                        low = low.max(&self.end);
                    }
                }
                tree.start_scan(&mut self.cursor, low, high, self.backward);
            }
            self.reading = tree.scan(context.snapshot, &mut self.cursor, wanted, out).sql_for(self.index.name())?;
            if self.reading {
                break;
            }
            if self.unread > 0 {
                context.environment.check_interrupt()?;
            }
        }
        if self.widened {
            let may_be_wanted = |entry: &[u8]| self.index.may_have_cut(entry) || self.finds(entry);
            let wanted: Vec<u32> =
                (0..out.len() as u32).filter(|&entry| may_be_wanted(out.get(entry as usize))).collect();
            out.keep(&wanted);
        }
        tree.usage().add(Use::Read, out.len() as u64);
        Ok(self.reading || self.unread > 0)
    }

    /// Whether the conditions ask for this key. Their own keys are sorted.
    fn finds(&self, key: &[u8]) -> bool {
        !key.is_empty() && self.live.iter().any(|&live| self.conditions[live].contains(key))
    }

    fn keys_of(
        &mut self,
        table: &StoredTable,
        rows: &Records,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<ByteVector> {
        let row_keys = match &mut self.row_keys {
            Some(row_keys) => row_keys,
            None => {
                let built = RowKeys::build(table, &self.index.definition, self.computed.as_deref(), &[], machine)?;
                self.row_keys.insert(Box::new(built))
            }
        };
        row_keys.compute(table, rows, machine, context)
    }

    /// For each row, whether the search would find it as it is now.
    pub fn would_find(
        &mut self,
        table: &StoredTable,
        rows: &Records,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<Vec<bool>> {
        Ok(self.keys_of(table, rows, machine, context)?.iter().map(|key| self.finds(key)).collect())
    }

    /// Keeps those of `rows`, which were fetched for `entries`, that come before the first whose key has changed. The
    /// search then goes back to where they end, and so meets that row in its new place if this is still to come. Says
    /// whether it went back.
    pub fn confirm(
        &mut self,
        table: &StoredTable,
        entries: &Records,
        rows: &mut Records,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<bool> {
        let keys = self.keys_of(table, rows, machine, context)?;
        let (mut kept, mut row, mut goes_back) = (Vec::new(), 0, false);
        for (entry, tid) in entries.iter().zip(entries.tids()) {
            entry.clone_into(&mut self.end);
            self.end.extend_from_slice(&tid.to_bytes());
            // The search never goes back among entries that were tied, since they are not in the tree's order.
            let was_cut = self.index.may_have_cut(entry);
            if was_cut {
                long_keys::widen(&mut self.end, !self.backward);
            }
            if rows.tids().get(row) == Some(tid) {
                if !keys.get(row).is_empty() && entry.starts_with(keys.get(row)) {
                    kept.push(row as u32);
                } else if !was_cut && self.suspect != self.end {
                    // A writer changes the row before the entry, and may be held up in between. So once is enough.
                    std::mem::swap(&mut self.suspect, &mut self.end);
                    (self.unread, self.reading, goes_back) = (self.ranges.len(), false, true);
                    self.ahead.clear();
                    break;
                }
                row += 1;
            }
            std::mem::swap(&mut self.passed, &mut self.end);
        }
        rows.keep(&kept);
        Ok(goes_back)
    }
}
