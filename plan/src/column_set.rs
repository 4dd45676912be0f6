//! Sets of small numbers: of columns, and of the relations in a join.

use crate::ColumnId;

/// A bit set that allocates only for members past 127. `high` never ends in a zero word, so equal sets are `==`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bits {
    low: u128,
    high: Vec<u128>,
}

impl Bits {
    /// The set that holds only `member`.
    pub fn single(member: usize) -> Self {
        Self::from_iter([member])
    }

    /// Adds a member. The set grows as far as it must.
    pub fn insert(&mut self, member: usize) {
        let word = match member / 128 {
            0 => &mut self.low,
            word => {
                self.high.resize(self.high.len().max(word), 0);
                &mut self.high[word - 1]
            }
        };
        *word |= 1 << (member % 128);
    }

    /// Whether the number is a member. Any number may be asked about, however large.
    pub fn contains(&self, member: usize) -> bool {
        self.word(member / 128) >> (member % 128) & 1 == 1
    }

    fn word(&self, index: usize) -> u128 {
        if index == 0 { self.low } else { self.high.get(index - 1).copied().unwrap_or(0) }
    }

    /// Whether it has no members.
    pub fn is_empty(&self) -> bool {
        self.low == 0 && self.high.is_empty()
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.high.iter().fold(self.low.count_ones(), |count, word| count + word.count_ones()) as usize
    }

    /// Adds all the members of `other`.
    pub fn add(&mut self, other: &Bits) {
        self.low |= other.low;
        self.high.resize(self.high.len().max(other.high.len()), 0);
        self.high.iter_mut().zip(&other.high).for_each(|(word, other)| *word |= other);
    }

    /// A new set of the members of either.
    pub fn union(&self, other: &Bits) -> Bits {
        let mut union = self.clone();
        union.add(other);
        union
    }

    /// Removes all the members of `other`.
    pub fn subtract(&mut self, other: &Bits) {
        self.low &= !other.low;
        self.high.iter_mut().zip(&other.high).for_each(|(word, other)| *word &= !other);
        while self.high.pop_if(|word| *word == 0).is_some() {}
    }

    /// Whether the two have a member in common.
    pub fn intersects(&self, other: &Bits) -> bool {
        self.low & other.low != 0 || self.high.iter().zip(&other.high).any(|(word, other)| word & other != 0)
    }

    /// Whether `other` has every member of this set.
    pub fn is_subset(&self, other: &Bits) -> bool {
        self.low & !other.low == 0
            && self.high.iter().enumerate().all(|(index, word)| word & !other.word(index + 1) == 0)
    }

    /// The members, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        (0..=self.high.len()).flat_map(|index| {
            let mut word = self.word(index);
            std::iter::from_fn(move || {
                let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
                word &= word - 1;
                Some(index * 128 + bit)
            })
        })
    }
}

impl FromIterator<usize> for Bits {
    fn from_iter<T: IntoIterator<Item = usize>>(members: T) -> Self {
        let mut bits = Bits::default();
        members.into_iter().for_each(|member| bits.insert(member));
        bits
    }
}

/// Some of a plan's columns, such as those that an expression reads or that are wanted of a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ColumnSet(Bits);

impl ColumnSet {
    /// Adds a column, unless it is there already.
    pub fn insert(&mut self, column: ColumnId) {
        self.0.insert(column.index());
    }

    /// Takes a column out, if it is there.
    pub fn remove(&mut self, column: ColumnId) {
        self.0.subtract(&Bits::single(column.index()));
    }

    /// Whether the column is a member.
    pub fn contains(&self, column: ColumnId) -> bool {
        self.0.contains(column.index())
    }

    /// Whether it has no columns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds all the columns of `other`.
    pub fn add(&mut self, other: &ColumnSet) {
        self.0.add(&other.0);
    }

    /// Removes all the columns of `other`.
    pub fn subtract(&mut self, other: &ColumnSet) {
        self.0.subtract(&other.0);
    }

    /// Whether the two have a column in common.
    pub fn intersects(&self, other: &ColumnSet) -> bool {
        self.0.intersects(&other.0)
    }

    /// Whether `other` has every column of this set.
    pub fn is_subset(&self, other: &ColumnSet) -> bool {
        self.0.is_subset(&other.0)
    }

    /// The columns, in the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = ColumnId> {
        self.0.iter().map(|index| ColumnId(index as u32))
    }

    /// A copy that has these columns too.
    pub fn with(&self, more: impl IntoIterator<Item = ColumnId>) -> ColumnSet {
        let mut set = self.clone();
        set.extend(more);
        set
    }
}

impl Extend<ColumnId> for ColumnSet {
    fn extend<T: IntoIterator<Item = ColumnId>>(&mut self, columns: T) {
        columns.into_iter().for_each(|column| self.insert(column));
    }
}

impl FromIterator<ColumnId> for ColumnSet {
    fn from_iter<T: IntoIterator<Item = ColumnId>>(columns: T) -> Self {
        ColumnSet(columns.into_iter().map(ColumnId::index).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn bits_behave_as_a_set() {
        let models: Vec<BTreeSet<usize>> =
            [&[][..], &[0], &[0, 127], &[128], &[0, 127, 128, 700], &[700]].map(|m| m.iter().copied().collect()).into();
        for (a, b) in models.iter().flat_map(|a| models.iter().map(move |b| (a, b))) {
            let (mut x, y): (Bits, Bits) = (a.iter().copied().collect(), b.iter().copied().collect());
            assert_eq!((x.len(), x.is_subset(&y), x.intersects(&y)), (a.len(), a.is_subset(b), !a.is_disjoint(b)));
            assert!(x.union(&y).iter().eq(a.union(b).copied()));
            x.subtract(&y);
            assert_eq!(x, a.difference(b).copied().collect());
        }
    }
}
