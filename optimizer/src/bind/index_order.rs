//! A table's rows in the order of one of its indexes, for CLUSTER.

use std::sync::Arc;

use cottle_catalog::{Index, Relation};
use cottle_types::{KeyOrder, Result};

use super::query::{Output, Projection};
use super::{Binder, Bound};
use crate::logical::{Logical, Step};
use crate::plan::{ColumnId, SortKey};

impl<'a> Binder<'a> {
    pub fn rows_in_index_order(
        &mut self,
        relation: &'a Arc<Relation>,
        index: &'a Arc<Index>,
        positions: &[usize],
    ) -> Result<Bound<'a>> {
        let (get, range) = self.scan(relation)?;
        let first = get.first;
        let (entry, root) = (self.index_entry(index, first, &range)?, Logical::Get(get));
        let mut projection = Projection::over(&root);
        let keys = index.keys.iter().zip(entry.values).map(|(key, mut value)| SortKey {
            column: self.materialize(&mut projection, &mut value),
            order: KeyOrder { descending: key.descending, nulls_first: key.nulls_first },
        });
        let sort = Step::Sort(keys.collect());
        let output = |position: &usize| Output {
            name: "",
            expr: self.context.read(ColumnId(first.0 + *position as u32)),
            position: 0,
        };
        Ok(Bound { root: root.project(projection.columns).then(sort), outputs: positions.iter().map(output).collect() })
    }
}
