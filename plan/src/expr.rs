//! Typed scalar expressions. Every cast is explicit, and every function is resolved.

use cottle_types::{CompareOp, FunctionHandle, Type, Value};

use crate::ColumnId;

/// A computation that gives one value for each row, with that value's type and modifier (-1 for none).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Expr {
    pub kind: ExprKind,
    pub ty: Type,
    pub typmod: i32,
}

/// AND, OR, CASE and COALESCE evaluate an operand only for the rows that earlier operands leave undecided.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ExprKind {
    /// The expression's type may differ from the column's when both have the same representation.
    Column(ColumnId),
    Constant(Value),
    /// An index into [`Plan::parameters`](crate::Plan::parameters).
    Parameter(usize),
    /// A function, operator, cast or constructor. The kernel's result type and modifier are the expression's.
    Call(FunctionHandle, Vec<Expr>),
    /// The operand under another type with the same representation.
    Relabel(Box<Expr>),
    /// The operands' types share keys ([`Type::shares_keys_with`]).
    Compare(CompareOp, Box<[Expr; 2]>),
    /// Equality that takes two NULLs for equal and is never NULL. The operands' types share keys.
    NotDistinct(Box<[Expr; 2]>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    /// Whether the value itself is NULL. A row's fields are not looked at.
    IsNull(Box<Expr>),
    /// Whether a boolean is TRUE; never NULL.
    IsTrue(Box<Expr>),
    /// A condition that is tested early, to spare work, and again in its proper place. Where it fails it is TRUE.
    Tentative(Box<Expr>),
    /// Conditions with their results, and the result when none is TRUE.
    Case(Vec<(Expr, Expr)>, Box<Expr>),
    Coalesce(Vec<Expr>),
    /// `operand IN (list)`, NULL where SQL says so. The list is not empty and may be very long. Its items are
    /// constants, parameters or immutable functions of them, whose type shares keys with the operand's.
    InList(Box<Expr>, Vec<Expr>),
    /// `operand = ANY (array)`, where the elements' type shares keys with the operand's.
    InArray(Box<[Expr; 2]>),
    /// The OR of `test` over the elements of `array`, each bound in turn to `element`: FALSE for an empty array,
    /// NULL for a NULL one.
    AnyElement {
        array: Box<Expr>,
        element: ColumnId,
        test: Box<Expr>,
    },
    /// `body`, with `value` evaluated once and bound to `column`.
    Let {
        column: ColumnId,
        value: Box<Expr>,
        body: Box<Expr>,
    },
    Subquery(Box<Subquery>),
}

/// An index into [`Plan::subplans`](crate::Plan::subplans).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SubplanId(pub usize);

/// A query run for an expression's sake. It is run only when a row needs it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subquery {
    pub plan: SubplanId,
    /// All of the subplan's outer references, each with the expression that gives its value.
    pub arguments: Vec<(ColumnId, Expr)>,
    /// Whether one run's rows may stand for every run with the same arguments, throughout an execution. With no
    /// arguments they must: `(SELECT random())` is one number.
    pub cacheable: bool,
    pub kind: SubqueryKind,
    pub fallback: Option<Box<HashedTest>>,
}

/// What an EXISTS turns to, once its runs have cost as much as hashing all the rows that any of them could find.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HashedTest {
    /// How many runs that is.
    pub after: u64,
    /// It has the same value as the EXISTS, by an IN over a subquery with no arguments.
    pub test: Expr,
}

/// How a subquery's rows become the value of its expression.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SubqueryKind {
    /// The value in the only column of the only row; NULL for no row, and error 21000 for two.
    Scalar,
    Exists,
    /// `(operands) IN (subplan)`, NULL where SQL says so. Each operand's type shares keys with its column's.
    In(Vec<Expr>),
    /// The OR, over the subplan's rows, of a test on the subplan's output columns and the current row.
    Any(Expr),
}
