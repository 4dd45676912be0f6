//! A table's rows for a copy of it, which for CLUSTER are in the order of one of its indexes.

use std::sync::Arc;

use cottle_catalog::{Index, Relation};
use cottle_types::{KeyOrder, Result};

use super::query::{Output, Projection};
use super::{Binder, Bound};
use crate::logical::{Logical, Step};
use crate::plan::SortKey;

impl<'a> Binder<'a> {
    /// The columns at these positions, then the row's TID.
    pub fn rows_to_copy(
        &mut self,
        relation: &'a Arc<Relation>,
        order: Option<&'a Arc<Index>>,
        positions: &[usize],
    ) -> Result<Bound<'a>> {
        let (get, range) = self.scan(relation)?;
        let columns = positions.iter().map(|position| get.column(*position)).chain([get.tid()]);
        let outputs = columns.map(|column| Output { name: "", expr: self.context.read(column), position: 0 }).collect();
        let Some(index) = order else { return Ok(Bound { root: Logical::Get(get), outputs }) };
        let entry = self.index_entry(index, get.first, &range)?;
        let root = Logical::Get(get);
        let mut projection = Projection::over(&root);
        let keys = index.keys.iter().zip(entry.values).map(|(key, mut value)| SortKey {
            column: self.materialize(&mut projection, &mut value),
            order: KeyOrder { descending: key.descending, nulls_first: key.nulls_first },
        });
        let sort = Step::Sort(keys.collect());
        Ok(Bound { root: root.project(projection.columns).then(sort), outputs })
    }
}
