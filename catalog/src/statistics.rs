//! What ANALYZE learns about a table from a sample of its rows.

use cottle_types::{Oid, Value};

use crate::{KeySource, Relation};

#[derive(Clone, Debug)]
pub struct Statistics {
    pub table: Oid,
    /// The number of rows when the sample was taken. [`crate::Resolver::size`] gives the number now.
    pub rows: f64,
    /// By column position. Columns added since are missing from the end.
    pub columns: Vec<ColumnStatistics>,
    /// For the columns that indexes have as leading keys, in ascending order: how many combinations of values they
    /// have, given as [`ColumnStatistics::distinct`] is.
    pub combinations: Vec<(Vec<usize>, f64)>,
}

impl Statistics {
    /// The sets of several columns whose combinations are worth counting. A unique key has one for each row.
    pub fn column_sets(relation: &Relation) -> Vec<Vec<usize>> {
        const WIDEST: usize = 4;
        let mut sets = Vec::new();
        for index in &relation.indexes {
            let column = |source: &KeySource| if let KeySource::Column(at) = source { Some(*at) } else { None };
            let keys = index.keys.iter().take(WIDEST.min(index.keys.len() - usize::from(index.unique)));
            let columns: Vec<usize> = keys.map_while(|key| column(&key.source)).collect();
            sets.extend((2..=columns.len()).map(|count| columns[..count].to_vec()));
        }
        sets.iter_mut().for_each(|set| set.sort_unstable());
        sets.sort();
        sets.dedup();
        sets
    }
}

#[derive(Clone, Debug, Default)]
pub struct ColumnStatistics {
    pub null_fraction: f64,
    pub average_width: u32,
    /// A count if positive; if negative, minus a fraction of the rows; zero if unknown.
    pub distinct: f64,
    /// The most common values, each with its share of all rows.
    pub common: Vec<(Value, f64)>,
    /// Ascending bounds that divide the other values into equal groups.
    pub histogram: Vec<Value>,
    /// From -1 to 1: how closely stored order follows the column's order.
    pub correlation: f64,
}

/// A table's size at this moment, which storage keeps without ANALYZE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub rows: u64,
    pub pages: u64,
}
