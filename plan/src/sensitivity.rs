//! Which values of its parameters a plan was chosen for. The optimizer sorts an execution's values into these classes.

use std::sync::Arc;

use cottle_catalog::Statistics;
use cottle_types::{CompareOp, Type};

use crate::{ColumnId, Expr};

/// A set of parameter values that one plan serves well.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SelectivityClass {
    /// A byte for each [`Sensitivity`]: the order of magnitude of the rows that it selects.
    pub rows: u64,
    /// A bit for each parameter that stands under IS NULL: whether it is NULL.
    pub nulls: u32,
}

/// The comparisons of one column with values, and the statistics by which they are judged.
#[derive(Clone, Debug)]
pub struct Sensitivity {
    pub column: ColumnId,
    pub statistics: Arc<Statistics>,
    /// The column's place in `statistics`.
    pub position: usize,
    pub ty: Type,
    pub distinct: f64,
    pub table_rows: f64,
    /// With no comparison, the value is a LIKE pattern.
    pub tests: Vec<(Option<CompareOp>, Expr)>,
}
