//! The syntax of queries, writes, expressions and type names, as PostgreSQL has them.
//!
//! Identifiers are already folded. A `position` is the byte offset in the parsed text at which an error about the
//! node points.

mod json;
mod xml;

use std::fmt;

pub use cottle_types::clauses::{Frame, FrameBound, FrameExclusion, FrameUnits, MergeCase};
pub use json::*;
pub use xml::*;

/// A name that may be qualified by a schema.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub schema: Option<String>,
    pub name: String,
    pub position: usize,
}

impl Name {
    /// The built-in that a piece of special syntax stands for, whatever the search path.
    pub fn built_in(name: &str, position: usize) -> Self {
        Name { schema: Some("pg_catalog".into()), name: name.into(), position }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

/// A type as written. The standard's spellings become PostgreSQL's own: `double precision` is `pg_catalog.float8`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TypeName {
    pub name: Name,
    /// For an interval: the mask of its fields, then its precision.
    pub modifiers: Vec<i32>,
    pub array: bool,
}

/// What the name of a call starts with if it was written in the syntax of SQL/JSON.
pub const SQL_JSON: &str = "sql_";

#[derive(Clone, Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub position: usize,
}

#[derive(Clone, Debug)]
pub enum ExprKind {
    Null,
    Bool(bool),
    /// A minus sign before a number is part of it. The expression's position is that of the digits.
    Number {
        digits: String,
        negative: bool,
    },
    String(String),
    /// A bit string, as `b` or `x` and then its digits.
    Bits(String),
    /// `$1` is 1.
    Parameter(u32),
    /// `DEFAULT` in the place of a value.
    Default,
    /// `a`, `t.a` or `s.t.a`
    Column(Vec<String>),
    /// `*`, `t.*` or `s.t.*`, without the star.
    Star(Vec<String>),
    /// `(row).field`, `(row).*` or `array[1][2:3]`
    Access(Box<Expr>, Access),
    /// A prefix operator has no left operand. LIKE and its kin arrive as the operators they stand for.
    Operator {
        name: OperatorName,
        left: Option<Box<Expr>>,
        right: Box<Expr>,
    },
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    Is {
        operand: Box<Expr>,
        test: Test,
        negated: bool,
    },
    IsDistinct {
        left: Box<Expr>,
        right: Box<Expr>,
        negated: bool,
    },
    Between {
        operand: Box<Expr>,
        low: Box<Expr>,
        high: Box<Expr>,
        negated: bool,
        symmetric: bool,
    },
    InList {
        operand: Box<Expr>,
        list: Vec<Expr>,
        negated: bool,
    },
    /// `left op ANY (right)` or `ALL`, where `right` is an array or a query.
    Quantified {
        left: Box<Expr>,
        operator: OperatorName,
        all: bool,
        right: Quantifiable,
    },
    Subquery(Box<Query>),
    Exists(Box<Query>),
    ArraySubquery(Box<Query>),
    Array(Vec<Expr>),
    /// `explicit` tells `ROW(a, b)` from `(a, b)`.
    Row {
        fields: Vec<Expr>,
        explicit: bool,
    },
    Cast(Box<Expr>, Box<TypeName>),
    Collate(Box<Expr>, Box<Name>),
    Case {
        operand: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Call(Box<Call>),
    /// What looks like a call but is no function.
    Form(Form, Vec<Expr>),
    JsonQuery(Box<JsonQuery>),
    Xml(Box<Xml>),
    /// `CURRENT_DATE` and its kin: the transaction's start as a value of the given type.
    Now {
        keyword: &'static str,
        ty: Box<TypeName>,
    },
}

#[derive(Clone, Debug)]
pub enum Quantifiable {
    Array(Box<Expr>),
    Query(Box<Query>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Null,
    True,
    False,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Coalesce,
    NullIf,
    Greatest,
    Least,
    Grouping,
}

impl Form {
    pub fn keyword(self) -> &'static str {
        match self {
            Form::Coalesce => "coalesce",
            Form::NullIf => "nullif",
            Form::Greatest => "greatest",
            Form::Least => "least",
            Form::Grouping => "grouping",
        }
    }
}

#[derive(Clone, Debug)]
pub enum Access {
    Field(String),
    AllFields,
    /// Adjacent subscripts, one for each dimension.
    Subscripts(Vec<Subscript>),
}

#[derive(Clone, Debug)]
pub enum Subscript {
    Index(Expr),
    Slice(Option<Expr>, Option<Expr>),
}

/// A call of a function, an aggregate or a window function.
#[derive(Clone, Debug)]
pub struct Call {
    pub name: Name,
    pub arguments: Vec<Expr>,
    /// The names of the last arguments, which were written `name => value`.
    pub argument_names: Vec<String>,
    pub star: bool,
    pub distinct: bool,
    /// The last argument is marked VARIADIC.
    pub variadic: bool,
    pub order_by: Vec<OrderItem>,
    /// `order_by` was written as WITHIN GROUP.
    pub within_group: bool,
    pub filter: Option<Expr>,
    pub over: Option<Over>,
    pub json: Option<Box<JsonConstructor>>,
}

#[derive(Clone, Debug)]
pub enum Over {
    Named(String),
    Window(Box<Window>),
}

#[derive(Clone, Debug)]
pub struct Window {
    /// The named window that this one extends.
    pub base: Option<String>,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<OrderItem>,
    pub frame: Option<Frame<Expr>>,
    /// Whether the frame was written with BETWEEN.
    pub has_frame_end: bool,
    pub position: usize,
}

#[derive(Clone, Debug)]
pub struct OrderItem {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
    /// `USING ~<~` or `USING ~>~`, which heed no collation.
    pub is_bytewise: bool,
}

/// A query or a write, with the clauses that may surround it.
#[derive(Clone, Debug)]
pub struct Query {
    pub with: Option<With>,
    pub body: Body,
    pub order_by: Vec<OrderItem>,
    pub limit: Option<Box<Expr>>,
    pub offset: Option<Box<Expr>>,
    pub with_ties: bool,
    pub locking: Vec<Locking>,
    pub position: usize,
}

#[derive(Clone, Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    /// Two or more operands, combined from the left.
    SetOperation {
        operator: SetOperator,
        all: bool,
        operands: Vec<Query>,
    },
    Insert(Box<Insert>),
    Update(Box<Update>),
    Delete(Box<Delete>),
    Merge(Box<Merge>),
}

impl Query {
    pub fn new(body: Body, position: usize) -> Self {
        let (order_by, locking) = (Vec::new(), Vec::new());
        Query { with: None, body, order_by, limit: None, offset: None, with_ties: false, locking, position }
    }

    /// Whether no clause surrounds the body.
    pub fn is_bare(&self) -> bool {
        let limited = self.limit.is_some() || self.offset.is_some();
        self.with.is_none() && self.order_by.is_empty() && !limited && self.locking.is_empty()
    }

    pub fn is_write(&self) -> bool {
        matches!(self.body, Body::Insert(_) | Body::Update(_) | Body::Delete(_) | Body::Merge(_))
    }

    /// Removes and returns the target of SELECT INTO. The binder refuses a query that still has one.
    pub fn take_into(&mut self) -> Option<Into> {
        match &mut self.body {
            Body::Select(select) => select.into.take(),
            Body::SetOperation { operands, .. } => operands[0].take_into(),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Debug)]
pub struct With {
    pub recursive: bool,
    pub tables: Vec<CommonTable>,
}

#[derive(Clone, Debug)]
pub struct CommonTable {
    pub name: String,
    pub columns: Vec<String>,
    pub materialized: Option<bool>,
    pub query: Query,
    pub search: Option<Search>,
    pub cycle: Option<Cycle>,
    pub position: usize,
}

/// `SEARCH DEPTH FIRST BY columns SET sequence`
#[derive(Clone, Debug)]
pub struct Search {
    pub breadth_first: bool,
    pub columns: Vec<String>,
    pub sequence: String,
}

/// `CYCLE columns SET mark TO marked DEFAULT unmarked USING path`
#[derive(Clone, Debug)]
pub struct Cycle {
    pub columns: Vec<String>,
    pub mark: String,
    pub marked: Expr,
    pub unmarked: Expr,
    pub path: String,
}

#[derive(Clone, Debug, Default)]
pub struct Select {
    /// Empty for plain DISTINCT, else the expressions of DISTINCT ON.
    pub distinct: Option<Vec<Expr>>,
    pub items: Vec<SelectItem>,
    pub into: Option<Into>,
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    pub group_by: Vec<GroupItem>,
    pub group_distinct: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(String, Window)>,
}

#[derive(Clone, Debug)]
pub struct Into {
    pub table: Name,
    pub temporary: bool,
}

#[derive(Clone, Debug)]
pub struct SelectItem {
    pub expr: Expr,
    pub alias: Option<String>,
}

#[derive(Clone, Debug)]
pub enum GroupItem {
    /// An expression, or a parenthesized list of them, which may be empty.
    Expr(Expr),
    Rollup(Vec<Expr>),
    Cube(Vec<Expr>),
    Sets(Vec<GroupItem>),
}

#[derive(Clone, Debug)]
pub struct FromItem {
    pub source: Source,
    pub alias: Option<Alias>,
    pub position: usize,
}

/// TABLESAMPLE.
#[derive(Clone, Debug)]
pub struct Sample {
    /// SYSTEM, which picks whole pages, or else BERNOULLI.
    pub by_page: bool,
    pub percent: Expr,
    pub seed: Option<Expr>,
}

#[derive(Clone, Debug)]
pub enum Source {
    Table(Name),
    Sampled(Name, Box<Sample>),
    Subquery {
        query: Box<Query>,
        lateral: bool,
    },
    /// One function, or those of ROWS FROM.
    Functions {
        functions: Vec<TableFunction>,
        ordinality: bool,
    },
    Json(Box<JsonTable>),
    Join(Box<Join>),
}

#[derive(Clone, Debug)]
pub struct TableFunction {
    pub call: Expr,
    /// The column definition list, for a function that returns `record`.
    pub columns: Vec<ResultDefinition>,
}

#[derive(Clone, Debug)]
pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub left: FromItem,
    pub right: FromItem,
    pub condition: JoinCondition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Debug)]
pub enum JoinCondition {
    Cross,
    Natural,
    On(Expr),
    Using { columns: Vec<String>, alias: Option<String> },
}

/// `FOR UPDATE OF tables NOWAIT` and its kin.
#[derive(Clone, Debug)]
pub struct Locking {
    pub strength: LockStrength,
    pub tables: Vec<Name>,
    pub wait: LockWait,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockStrength {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

/// In the order in which one overrides another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockWait {
    Wait,
    SkipLocked,
    NoWait,
}

/// The table that a write changes.
#[derive(Clone, Debug)]
pub struct Target {
    pub table: Name,
    pub alias: Option<String>,
}

/// A column, or a part of one, that a write sets.
#[derive(Clone, Debug)]
pub struct TargetColumn {
    pub name: String,
    pub path: Vec<Access>,
    pub position: usize,
}

#[derive(Clone, Debug)]
pub enum Assignment {
    Single(TargetColumn, Expr),
    /// `(a, b) = (1, 2)` or `(a, b) = (SELECT ...)`
    Multiple(Vec<TargetColumn>, Expr),
}

#[derive(Clone, Debug, Default)]
pub struct Returning {
    /// Empty when there is no RETURNING clause.
    pub items: Vec<SelectItem>,
    pub old_alias: Option<String>,
    pub new_alias: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Insert {
    pub target: Target,
    pub columns: Vec<TargetColumn>,
    pub overriding: Option<Overriding>,
    /// `None` is DEFAULT VALUES.
    pub source: Option<Query>,
    pub on_conflict: Option<OnConflict>,
    pub returning: Returning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overriding {
    SystemValue,
    UserValue,
}

#[derive(Clone, Debug)]
pub struct OnConflict {
    pub arbiter: Arbiter,
    /// Empty for DO NOTHING.
    pub assignments: Vec<Assignment>,
    pub filter: Option<Expr>,
    pub position: usize,
}

#[derive(Clone, Debug)]
pub enum Arbiter {
    Any,
    Keys { keys: Vec<ArbiterKey>, predicate: Option<Expr> },
    Constraint(String),
}

/// One key of the unique index that ON CONFLICT describes. What it leaves out may be anything.
#[derive(Clone, Debug)]
pub struct ArbiterKey {
    pub value: Expr,
    pub collation: Option<Name>,
    pub operator_class: Option<String>,
}

#[derive(Clone, Debug)]
pub enum RowFilter {
    Where(Expr),
    CurrentOf(String),
}

#[derive(Clone, Debug)]
pub struct Update {
    pub target: Target,
    pub assignments: Vec<Assignment>,
    pub from: Vec<FromItem>,
    pub filter: Option<RowFilter>,
    pub returning: Returning,
}

#[derive(Clone, Debug)]
pub struct Merge {
    pub target: Target,
    pub source: FromItem,
    pub condition: Expr,
    pub arms: Vec<MergeArm>,
    pub returning: Returning,
}

#[derive(Clone, Debug)]
pub struct MergeArm {
    pub case: MergeCase,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Clone, Debug)]
pub enum MergeAction {
    /// No values is DEFAULT VALUES.
    Insert {
        columns: Vec<TargetColumn>,
        overriding: Option<Overriding>,
        values: Option<Vec<Expr>>,
    },
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}

/// `merge_action()` is read as the column of that name in a range with this alias, which no other can have.
pub const MERGE_RANGE: &str = "";

#[derive(Clone, Debug)]
pub struct Delete {
    pub target: Target,
    pub using: Vec<FromItem>,
    pub filter: Option<RowFilter>,
    pub returning: Returning,
}

/// An operator as it was written: `+`, or `OPERATOR(schema.+)`.
#[derive(Clone, Debug)]
pub struct OperatorName {
    pub schema: Option<Box<str>>,
    pub symbol: Box<str>,
}

impl From<&str> for OperatorName {
    fn from(symbol: &str) -> OperatorName {
        OperatorName { schema: None, symbol: symbol.into() }
    }
}

/// One column in the list that a function in FROM is given, as in `AS t(a int)`.
#[derive(Clone, Debug)]
pub struct ResultDefinition {
    pub name: String,
    pub ty: TypeName,
    pub collation: Option<Name>,
}
