//! The physical operators.

use std::sync::Arc;

use cottle_catalog::{Index, RowLockMode, Table, WaitPolicy};
pub use cottle_types::clauses::{Frame, FrameBound, FrameExclusion, FrameUnits};
use cottle_types::{Field, FunctionHandle, InvertedCondition, KeyOrder, Type};

use crate::{ColumnId, Expr, Subject, Write};

/// One operator of a plan with its inputs, the columns that it yields, and what it is expected to cost.
#[derive(Clone, Debug)]
pub struct Node {
    pub operator: Operator,
    /// What the node yields: any choice, in any order, among the columns that its operator passes on or defines.
    /// It may be empty, in which case only the number of rows matters.
    pub output: Vec<ColumnId>,
    pub estimate: Estimate,
    /// Set if its rows are to be counted, so that a later plan can learn from them.
    pub subject: Option<Subject>,
}

/// For one run of a node. Costs include those of the inputs, in units of one sequential page fetch.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    pub rows: f64,
    /// The cost before the first row.
    pub startup: f64,
    pub total: f64,
}

/// Unless it says otherwise, an operator passes on its input's columns and keeps the order of its rows.
#[derive(Clone, Debug)]
pub enum Operator {
    Scan(Box<Scan>),
    /// One expression in each row for each of `columns`. There may be no rows, or one row of no columns.
    Values {
        columns: Vec<ColumnId>,
        rows: Vec<Vec<Expr>>,
    },
    /// Rows that the caller hands in, as for COPY FROM. `output` lists their columns.
    External,
    Filter {
        input: Box<Node>,
        predicate: Expr,
    },
    /// The input's rows if `condition`, which uses none of its columns, is TRUE. Otherwise the input is not run.
    Gate {
        input: Box<Node>,
        condition: Expr,
    },
    /// Defines further columns from those of the input.
    Project {
        input: Box<Node>,
        columns: Vec<(ColumnId, Expr)>,
    },
    /// For each input row, as many rows as the longest of the set-returning `calls` gives; shorter ones are padded
    /// with NULL. A function in FROM is this over one row of no columns.
    Expand {
        input: Box<Node>,
        calls: Vec<SetCall>,
        /// An `int8` that counts from 1 for each input row.
        ordinality: Option<ColumnId>,
    },
    Join(Box<Join>),
    Aggregate(Box<Aggregate>),
    Window(Box<Window>),
    Sort {
        input: Box<Node>,
        keys: Vec<SortKey>,
        /// When only the first rows will be read: an `int8` count and offset, as in [`Operator::Limit`] above it,
        /// which checks them. Their sum is how many rows to keep.
        limit: Option<(Expr, Option<Expr>)>,
        /// The input is already in the order of this many keys, so that it can be sorted a few rows at a time.
        presorted: usize,
    },
    /// The first row of each run of rows that are not distinct in `keys`.
    Unique {
        input: Box<Node>,
        keys: Vec<ColumnId>,
    },
    /// `count` and `offset` are `int8` and use no input column. NULL is as if absent; a negative count is error
    /// 2201W, a negative offset 2201X.
    Limit {
        input: Box<Node>,
        count: Option<Expr>,
        offset: Option<Expr>,
        ties: Ties,
    },
    /// The rows of each input in turn. Every input's output matches this node's by position.
    Append(Vec<Node>),
    /// The same, of inputs that are each in the order of `keys`, merged in that order. The keys are among its output.
    MergeAppend {
        inputs: Vec<Node>,
        keys: Vec<SortKey>,
    },
    /// INTERSECT or EXCEPT by hashing, in no order. Both inputs' outputs match this node's by position.
    SetOperation {
        except: bool,
        all: bool,
        left: Box<Node>,
        right: Box<Node>,
    },
    /// Yields `input`, beneath which (in subplans too) [`Operator::CommonScan`]s read the rows of `definition`.
    /// Those are computed once for each run of this node, and only as far as they are read; but a definition that
    /// `writes` is run to its end before the statement finishes, read or not.
    With {
        table: CommonId,
        name: String,
        definition: Box<Node>,
        writes: bool,
        input: Box<Node>,
    },
    /// Reads the rows of a [`Operator::With`], or the last round's rows of a [`Operator::Recursive`]. `columns`
    /// names them by position.
    CommonScan {
        table: CommonId,
        name: String,
        columns: Vec<ColumnId>,
    },
    /// The rows of `initial`, then of `step` run again and again over the previous round's rows until a round gives
    /// none. Both outputs match this node's by position. With `distinct`, a row seen before is dropped.
    Recursive {
        table: CommonId,
        initial: Box<Node>,
        step: Box<Node>,
        distinct: bool,
    },
    /// Locks the stored rows behind each input row. One that changed meanwhile is rechecked ([`Scan::recheck`]).
    LockRows {
        input: Box<Node>,
        locks: Vec<RowLock>,
        rejoin: Option<Box<Rejoin>>,
    },
    Write(Box<Write>),
}

/// What a recheck runs in the place of an input that joins the changed row to others. It yields the input's row anew,
/// with the same partners, or else nothing.
#[derive(Clone, Debug)]
pub struct Rejoin {
    /// Its output is the input's.
    pub root: Node,
    pub carried: Vec<CarriedColumn>,
}

/// A partner's column in the input's output, and the outer reference by which a [`Rejoin`] reads its value.
#[derive(Clone, Copy, Debug)]
pub struct CarriedColumn {
    pub column: ColumnId,
    pub reference: ColumnId,
}

/// Ties the scans of a WITH query's rows to the operator that computes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CommonId(pub usize);

/// A column that rows are ordered by, with its direction and the place of its NULLs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SortKey {
    pub column: ColumnId,
    pub order: KeyOrder,
}

/// Reads a stored or virtual table.
#[derive(Clone, Debug)]
pub struct Scan {
    pub table: Arc<Table>,
    pub alias: String,
    /// The table's columns that the output or a predicate uses, by position.
    pub columns: Vec<(usize, ColumnId)>,
    /// Columns of type `int4` that hold the stored length of the table's column at a position, or NULL where that is.
    pub lengths: Vec<(usize, ColumnId)>,
    /// The row's address, of type `tid`.
    pub tid: Option<ColumnId>,
    pub access: Access,
    /// What `access` guarantees of the rows, as a predicate. Only a recheck has to evaluate it.
    pub access_condition: Option<Expr>,
    /// What remains to be tested.
    pub predicate: Option<Expr>,
    /// Marks the scan of an UPDATE's or DELETE's target, or of a table whose rows are locked. To recheck a changed
    /// row under READ COMMITTED, the writing or locking node runs its input again, or else its [`Rejoin`], with
    /// this scan (known by its `tid` column) yielding only that row's newest version, if it passes `access_condition`
    /// and `predicate`.
    pub recheck: bool,
}

/// The access path by which a scan finds its table's rows.
#[derive(Clone, Debug)]
pub enum Access {
    /// Every row, in stored order.
    Sequential,
    /// Rows in the index's order, or against it.
    Index {
        search: IndexSearch,
        backward: bool,
        /// Every column in [`Scan::columns`] can be decoded from the index entry.
        index_only: bool,
    },
    /// The rows whose TIDs several searches find, each once, in stored order.
    Bitmap(TidSet),
    /// The rows at these addresses, each once, in stored order.
    Tids(KeyMatch),
    /// At least the rows from one address to another, in stored order. A NULL bound matches nothing.
    TidRange { lower: Option<Expr>, upper: Option<Expr> },
    /// At least those rows of a virtual table that match in the column at this position.
    Lookup(usize, KeyMatch),
}

/// The rows that a bitmap scan fetches: those that one index search finds, or a combination of such sets.
#[derive(Clone, Debug)]
pub enum TidSet {
    Search(IndexSearch),
    Inverted(InvertedSearch),
    Union(Vec<TidSet>),
    Intersection(Vec<TidSet>),
}

/// At least the rows that pass a condition on one key of an inverted index.
#[derive(Clone, Debug)]
pub struct InvertedSearch {
    pub index: Arc<Index>,
    /// The position among the index's keys.
    pub key: usize,
    pub condition: &'static InvertedCondition,
    /// The condition's other argument. It uses no column of the scan, and is evaluated when that is opened.
    pub value: Expr,
    /// The whole condition, for EXPLAIN.
    pub shown: Expr,
}

/// The entries that lie in any of `ranges`. Ranges come in no order and may overlap; each entry is found once.
#[derive(Clone, Debug)]
pub struct IndexSearch {
    pub index: Arc<Index>,
    pub ranges: Vec<KeyRange>,
    /// For a partial index or one on expressions.
    pub computed: Option<Arc<ComputedKeys>>,
}

/// How an index's keys follow from a row, for a reader that must check a row against its entry. The expressions use
/// nothing but `columns`, which are given with their positions in the table.
#[derive(Debug)]
pub struct ComputedKeys {
    pub columns: Vec<(usize, ColumnId)>,
    pub keys: Vec<Expr>,
    pub predicate: Option<Expr>,
}

/// Conditions on the leading keys of an index; with none, all of it. The expressions use no column of the scan and
/// are evaluated when it is opened. Their types share keys with the index's.
#[derive(Clone, Debug, Default)]
pub struct KeyRange {
    pub prefix: Vec<KeyMatch>,
    /// Bounds on the values of the key after the prefix, whichever way that key is ordered. Either one excludes
    /// NULL keys, and a NULL bound matches nothing.
    pub lower: Option<KeyBound>,
    pub upper: Option<KeyBound>,
}

/// A NULL among the values matches nothing.
#[derive(Clone, Debug)]
pub enum KeyMatch {
    Equal(Expr),
    OneOf(Vec<Expr>),
    /// Any element of an array.
    ElementOf(Expr),
    Null,
    /// Every value that the key has, NULL too: the search skips from each to the next. If it finds more than `most`,
    /// it reads the entries between them instead.
    Any {
        ty: Type,
        most: usize,
    },
}

impl KeyMatch {
    /// The expressions that give the values to look for. A search for NULL has none.
    pub fn exprs(&self) -> &[Expr] {
        match self {
            KeyMatch::Equal(expr) | KeyMatch::ElementOf(expr) => std::slice::from_ref(expr),
            KeyMatch::OneOf(list) => list,
            KeyMatch::Null | KeyMatch::Any { .. } => &[],
        }
    }
}

/// One end of a range of an index key's values.
#[derive(Clone, Debug)]
pub struct KeyBound {
    pub value: Expr,
    pub inclusive: bool,
}

/// A call of a function that gives rows, with the columns that it defines.
#[derive(Clone, Debug, PartialEq)]
pub struct SetCall {
    /// One for each column that the function's row source fills. A scalar function gives one row of one column.
    pub columns: Vec<ColumnId>,
    pub function: FunctionHandle,
    pub arguments: Vec<Expr>,
    pub result: Type,
    /// The column definition list, as in `AS t(a int)`.
    pub definitions: Vec<Field>,
}

/// Passes on the columns of both sides, but a semi or anti join only those of the side whose rows it yields.
#[derive(Clone, Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub method: JoinMethod,
    pub left: Node,
    pub right: Node,
    /// A pair matches when the method's keys are equal and this is TRUE.
    pub condition: Option<Expr>,
}

/// Which rows a join yields, given which pairs of rows match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    /// The left rows that have a match.
    Semi,
    /// The left rows that have none.
    Anti,
    /// The right rows that have a match.
    RightSemi,
    RightAnti,
}

/// How a join finds the pairs of rows that match.
#[derive(Clone, Debug)]
pub enum JoinMethod {
    /// Runs `right` for each left row, with `parameters` (columns of the left side) as outer references. With no
    /// parameters, `right` is run once and its rows are kept. Keeps the left order. Inner, left, semi or anti.
    NestedLoop { parameters: Vec<ColumnId>, fallback: Option<Box<HashFallback>> },
    /// Builds a table of the right side and probes it with the left, in no order. Any kind. With no keys (a full
    /// join without an equality), every pair is tried.
    Hash(Vec<JoinKey>),
    /// Each side arrives sorted on its keys in the given orders. Keeps the left order. Inner, left, semi or anti.
    Merge(Vec<(JoinKey, KeyOrder)>),
}

/// What a nested loop turns to once its runs have cost as much as a hash table would. The left order stays.
#[derive(Clone, Debug)]
pub struct HashFallback {
    /// How many left rows that takes.
    pub after: f64,
    /// The right side's rows for all left rows. Its output starts with that of the loop's right side.
    pub right: Node,
    /// All that ties the two sides. Each is a column on the right, and none can fail.
    pub keys: Vec<JoinKey>,
}

/// Two expressions, one over each side, whose types share keys.
#[derive(Clone, Debug)]
pub struct JoinKey {
    pub left: Expr,
    pub right: Expr,
    /// Whether NULL matches NULL. Otherwise it matches nothing.
    pub nulls_equal: bool,
}

/// One row for each group. Passes on nothing: it defines the columns of `keys`, `calls` and `grouping_sets`.
#[derive(Clone, Debug)]
pub struct Aggregate {
    pub input: Node,
    /// With no keys there is exactly one group, even of no rows.
    pub keys: Vec<(ColumnId, Expr)>,
    pub calls: Vec<AggregateCall>,
    pub grouping_sets: Option<GroupingSets>,
    pub strategy: GroupingStrategy,
    /// The keys, by index, that have one value wherever the others do, and so need not be compared.
    pub determined: Vec<usize>,
}

/// How an aggregation brings each group's rows together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupingStrategy {
    /// It reads all of its input first.
    Hashed,
    /// They arrive together, and the groups must leave in that order.
    Sorted,
    /// There are no calls, so each group leaves as soon as its first row has come, in the input's order.
    FirstSeen,
}

/// Groups the input once for each set. In a set's rows the keys that it leaves out are NULL. An empty set has one
/// group, even of no rows.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupingSets {
    /// Indexes into [`Aggregate::keys`].
    pub sets: Vec<Vec<usize>>,
    /// An `int4`: the index of the row's set.
    pub set_number: ColumnId,
}

/// One aggregate that is computed for each group, and the column that receives its result.
#[derive(Clone, Debug, PartialEq)]
pub struct AggregateCall {
    pub column: ColumnId,
    pub function: FunctionHandle,
    /// For an ordered-set aggregate, the direct arguments and then the WITHIN GROUP expressions.
    pub arguments: Vec<Expr>,
    pub distinct: bool,
    /// The order in which each group's rows reach the accumulator. An ordered-set aggregate sorts for itself, and
    /// takes only the directions from here.
    pub order_by: Vec<(Expr, KeyOrder)>,
    pub filter: Option<Expr>,
}

/// What a limit does about rows that are not distinct from the one before.
#[derive(Clone, Debug, Default)]
pub struct Ties {
    /// Rows past the count follow while they tie with the last in these columns, if there are any.
    pub columns: Vec<ColumnId>,
    /// Whether the count is one of runs of such rows, as for `dense_rank`. There is then no offset.
    pub count_once: bool,
}

/// Defines a column for each call. The input arrives with each partition's rows together, sorted by `order_by`.
#[derive(Clone, Debug)]
pub struct Window {
    pub input: Node,
    pub partition_by: Vec<ColumnId>,
    pub order_by: Vec<SortKey>,
    pub calls: Vec<WindowCall>,
}

/// One function that is computed over a window, and the column that receives its result.
#[derive(Clone, Debug, PartialEq)]
pub struct WindowCall {
    pub column: ColumnId,
    /// A window function or an aggregate.
    pub function: FunctionHandle,
    pub arguments: Vec<Expr>,
    pub filter: Option<Expr>,
    pub frame: Frame<FrameOffset>,
}

/// The distance in a frame's `PRECEDING` or `FOLLOWING` bound.
#[derive(Clone, Debug, PartialEq)]
pub struct FrameOffset {
    /// Uses no input column; an `int8` for ROWS and GROUPS. NULL is error 22004, and a negative value 22013.
    pub distance: Expr,
    /// For RANGE, which has one ordering key: the key at which the frame starts or ends, computed from the current
    /// row (key plus or minus distance, with the direction of the order taken into account), and the expression over
    /// any row with which to compare it. Their types share keys. An edge that overflows (22003 or 22008) lies beyond
    /// every finite key.
    pub range: Option<RangeEdge>,
}

/// Where a RANGE frame starts or ends, and what to compare with that; see [`FrameOffset::range`].
#[derive(Clone, Debug, PartialEq)]
pub struct RangeEdge {
    pub edge: Expr,
    pub key: Expr,
}

/// A lock to take for each input row, on the row of `table` whose TID is in the column `tid`.
#[derive(Clone, Debug)]
pub struct RowLock {
    pub table: Arc<Table>,
    pub tid: ColumnId,
    pub mode: RowLockMode,
    pub wait: WaitPolicy,
}

impl Node {
    /// A node whose rows are not counted.
    pub fn new(operator: Operator, output: Vec<ColumnId>, estimate: Estimate) -> Node {
        Node { operator, output, estimate, subject: None }
    }

    /// What it may hash instead of looping, if it is such a join.
    pub fn fallback(&self) -> Option<&HashFallback> {
        let Operator::Join(join) = &self.operator else { return None };
        let JoinMethod::NestedLoop { fallback, .. } = &join.method else { return None };
        fallback.as_deref()
    }

    /// The plan beside its input with which it rechecks a joined row.
    pub fn rejoin(&self) -> Option<&Rejoin> {
        match &self.operator {
            Operator::LockRows { rejoin, .. } => rejoin.as_deref(),
            Operator::Write(write) => write.rejoin.as_deref(),
            _ => None,
        }
    }

    /// The nodes directly beneath it, subplans aside.
    pub fn inputs(&self) -> Vec<&Node> {
        match &self.operator {
            Operator::Scan(_) | Operator::Values { .. } | Operator::External | Operator::CommonScan { .. } => vec![],
            Operator::Filter { input, .. }
            | Operator::Gate { input, .. }
            | Operator::Project { input, .. }
            | Operator::Expand { input, .. }
            | Operator::Sort { input, .. }
            | Operator::Unique { input, .. }
            | Operator::Limit { input, .. }
            | Operator::LockRows { input, .. } => vec![input],
            Operator::Join(join) => vec![&join.left, &join.right],
            Operator::Aggregate(aggregate) => vec![&aggregate.input],
            Operator::Window(window) => vec![&window.input],
            Operator::Append(inputs) | Operator::MergeAppend { inputs, .. } => inputs.iter().collect(),
            Operator::SetOperation { left, right, .. } => vec![left, right],
            Operator::With { definition, input, .. } => vec![definition, input],
            Operator::Recursive { initial, step, .. } => vec![initial, step],
            Operator::Write(write) => vec![&write.input],
        }
    }
}
