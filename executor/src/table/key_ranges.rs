//! Turns an index search's conditions into sorted, disjoint ranges of key bytes, and reads the entries in them.

use cottle_catalog::StorageResult;
use cottle_optimizer::plan::{self, Expr, IndexSearch, KeyBound, KeyMatch};
use cottle_storage::{Records, TreeCursor, past_prefix};
use cottle_types::{Array, ByteVector, KeyOrder, Result, Type, encode_datum_key};

use super::{StoredIndex, part_order};
use crate::Context;
use crate::builder::Builder;
use crate::expression::Scalar;
use crate::machine::Machine;

/// Lists on several keys multiply. Past this many combinations the later keys are left to the scan to test.
const MOST_COMBINATIONS: usize = 100_000;

/// Every key that is not NULL starts with a byte in this range.
const NOT_NULL: std::ops::Range<u8> = 0x01..0xff;

struct KeyValue(Scalar, Type);

impl KeyValue {
    fn build(builder: &mut Builder<'_>, expr: &Expr) -> Result<KeyValue> {
        Ok(KeyValue(builder.scalar(expr)?, expr.ty))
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
    ElementOf(Scalar),
    Null,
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
            Match::Null => keys.push(&[order.null_byte()]),
            Match::OneOf(values) => {
                for value in values {
                    if value.append(order, machine, context, keys.buffer())? {
                        keys.finish();
                    }
                }
            }
            Match::ElementOf(array) => {
                let array = array.evaluate(machine, context)?;
                if !array.is_null() {
                    let array = Array::new(array.bytes());
                    for element in array.iter().filter(|element| !element.is_null()) {
                        encode_datum_key(array.element, &element, order, context.environment, keys.buffer())?;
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
}

pub(super) struct Search {
    pub index: StoredIndex,
    conditions: Vec<KeyRange>,
    backward: bool,
    /// Whether a list may be left out, and whether one was, so that the ranges hold more than was asked for.
    may_widen: bool,
    pub widened: bool,
    /// The ends of ranges. An empty one is, as a high end, past every key.
    ends: ByteVector,
    /// The ranges that are still to be read, as positions in `ends`, the next one last.
    ranges: Vec<(usize, usize)>,
    cursor: TreeCursor,
    reading: bool,
    prefixes: ByteVector,
    longer: ByteVector,
    keys: ByteVector,
    end: Vec<u8>,
}

/// Whether a search has lists that multiply.
pub(super) fn multiplies(search: &IndexSearch) -> bool {
    let is_list = |key: &&KeyMatch| matches!(key, KeyMatch::OneOf(_) | KeyMatch::ElementOf(_));
    search.ranges.iter().any(|range| range.prefix.iter().filter(is_list).count() > 1)
}

impl Search {
    pub fn build(builder: &mut Builder<'_>, search: &IndexSearch, backward: bool, may_widen: bool) -> Result<Search> {
        let mut condition = |range: &plan::KeyRange| {
            let key = |key: &KeyMatch| match key {
                KeyMatch::Equal(value) => Ok(Match::OneOf(vec![KeyValue::build(builder, value)?])),
                KeyMatch::OneOf(values) => {
                    values.iter().map(|value| KeyValue::build(builder, value)).collect::<Result<_>>().map(Match::OneOf)
                }
                KeyMatch::ElementOf(array) => builder.scalar(array).map(Match::ElementOf),
                KeyMatch::Null => Ok(Match::Null),
            };
            let prefix = range.prefix.iter().map(key).collect::<Result<Vec<_>>>()?;
            let mut bound =
                |bound: &KeyBound| KeyValue::build(builder, &bound.value).map(|value| (value, bound.inclusive));
            let mut bounds =
                [range.lower.as_ref().map(&mut bound).transpose()?, range.upper.as_ref().map(bound).transpose()?];
            if part_order(&search.index, prefix.len()).descending {
                bounds.reverse();
            }
            Ok(KeyRange { prefix, bounds })
        };
        Ok(Search {
            index: StoredIndex::new(&search.index),
            conditions: search.ranges.iter().map(&mut condition).collect::<Result<_>>()?,
            backward,
            may_widen,
            widened: false,
            ends: ByteVector::default(),
            ranges: Vec::new(),
            cursor: TreeCursor::default(),
            reading: false,
            prefixes: ByteVector::default(),
            longer: ByteVector::default(),
            keys: ByteVector::default(),
            end: Vec::new(),
        })
    }

    pub fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.index.open(context)?;
        self.ends.clear();
        self.ranges.clear();
        (self.reading, self.widened) = (false, false);
        (0..self.conditions.len()).try_for_each(|condition| self.add_ranges(condition, machine, context))?;
        if self.ranges.len() > 1 {
            self.merge_ranges();
        }
        Ok(())
    }

    fn add_ranges(&mut self, condition: usize, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let (condition, index) = (&mut self.conditions[condition], &self.index.definition);
        self.prefixes.clear();
        self.prefixes.finish();
        let mut bounded = condition.bounds.iter().any(Option::is_some);
        for (part, key) in condition.prefix.iter_mut().enumerate() {
            key.keys(part_order(index, part), machine, context, &mut self.keys)?;
            let (so_far, choices) = (self.prefixes.len(), self.keys.len());
            if self.may_widen && so_far > 1 && choices > 1 && so_far * choices > MOST_COMBINATIONS {
                (self.widened, bounded) = (true, false);
                break;
            }
            self.longer.clear();
            for prefix in self.prefixes.iter() {
                for key in self.keys.iter() {
                    self.longer.buffer().extend_from_slice(prefix);
                    self.longer.push(key);
                }
            }
            std::mem::swap(&mut self.prefixes, &mut self.longer);
        }
        // What follows a prefix at each end, and whether the end lies past the keys that start so.
        let mut past = [false, !bounded];
        self.keys.clear();
        for (side, bound) in condition.bounds.iter_mut().enumerate() {
            match bound {
                _ if !bounded => {}
                None => self.keys.buffer().push([NOT_NULL.start, NOT_NULL.end][side]),
                Some((value, inclusive)) => {
                    if !value.append(part_order(index, condition.prefix.len()), machine, context, self.keys.buffer())? {
                        return Ok(());
                    }
                    past[side] = *inclusive == (side == 1);
                }
            }
            self.keys.finish();
        }
        for prefix in self.prefixes.iter() {
            self.ranges.push((self.ends.len(), self.ends.len() + 1));
            for (side, past) in past.into_iter().enumerate() {
                prefix.clone_into(&mut self.end);
                self.end.extend_from_slice(self.keys.get(side));
                if past {
                    past_prefix(&mut self.end);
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

    /// Appends entries until `out` has `wanted`, or fewer when it has had to stop early. False if there are no more.
    #[inline]
    pub fn read(&mut self, context: &Context<'_>, wanted: usize, out: &mut Records) -> Result<bool> {
        let tree = self.index.tree();
        while out.len() < wanted {
            if !self.reading {
                let Some((low, high)) = self.ranges.pop() else { return Ok(false) };
                let high = Some(self.ends.get(high)).filter(|high| !high.is_empty());
                tree.start_scan(context.snapshot, &mut self.cursor, self.ends.get(low), high, self.backward);
            }
            self.reading = tree.scan(context.snapshot, &mut self.cursor, wanted, out).sql_for(self.index.name())?;
            if self.reading {
                break;
            }
            if !self.ranges.is_empty() {
                context.environment.check_interrupt()?;
            }
        }
        Ok(self.reading || !self.ranges.is_empty())
    }
}
