//! What a plan was chosen for, and so when another plan of the same statement would do better.
//!
//! A statement's plans form a tree. The first knows nothing of the parameters. Beneath a plan are its *variants*: one
//! for each class of values that it tells apart, and one that corrects it once an execution has surprised it.

use std::sync::Arc;

use cottle_catalog::Statistics;
use cottle_types::{CompareOp, Type};

use crate::{ColumnId, Expr};

/// A plan's place among the plans of its statement.
#[derive(Clone, Debug, Default)]
pub struct Variation {
    /// Conditions on the parameters alone, whose truth a variant may build on. This plan is right whatever they are.
    pub guards: Vec<Expr>,
    /// The comparisons whose values steer the choice of plan.
    pub sensitivities: Vec<Sensitivity>,
    /// The class that it was chosen for, if it has no guards and the values were known.
    pub class: Option<SelectivityClass>,
    /// The guards of the plans above it. It is right only while they are as they were when it was compiled.
    pub decided: Vec<Expr>,
    /// The columns whose comparisons the plans above it have classified.
    pub classified: Vec<ColumnId>,
    /// What the plans above it were surprised by.
    pub observations: Vec<Observation>,
    pub search: JoinSearch,
    /// How many plans are above it.
    pub depth: usize,
    /// How many rows its caller expects to read, if not all.
    pub wanted_rows: Option<f64>,
}

/// How much is spent on the order of a statement's joins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum JoinSearch {
    /// All that may be.
    #[default]
    Thorough,
    /// No more than one execution can repay, though that has made no difference.
    Thrifty,
    /// A search was cut short, so the plan is worth correcting once it has run often.
    Hasty,
}

impl Variation {
    /// A plan this deep has no variants.
    pub const DEEPEST: usize = 6;
}

/// A set of parameter values that one plan serves well.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SelectivityClass {
    /// A byte for each [`Sensitivity`]: the order of magnitude of the rows that it selects.
    pub rows: u64,
    /// Two bits for each guard: whether it is true, false or NULL, or fails.
    pub guards: u64,
}

/// Names some filtered relations and their join, alike in every plan of a statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subject(pub u64);

/// How many rows an execution found, where its plan had expected very many more or fewer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Observation {
    pub subject: Subject,
    /// In an average run.
    pub rows: f64,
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
