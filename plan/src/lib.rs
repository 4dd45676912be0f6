//! The compiled form of a statement: a tree of physical [`Node`]s over typed [`Expr`]s. The optimizer writes a
//! [`Plan`] and the executor runs it, and this crate is all that the two share.
//!
//! Every value that flows through a plan is named by a [`ColumnId`]. An expression may use the columns of its node's
//! inputs, and outer references: columns bound by an enclosing nested loop, [`Subquery`], [`ExprKind::Let`] or
//! [`ExprKind::AnyElement`]. The nearest binding of an id wins.

pub mod column_set;
mod counts;
mod effects;
mod expr;
mod expression;
mod hazard;
mod node;
mod statement;
mod variation;
mod walk;
mod write;

pub use counts::NodeCounts;
pub use effects::Effects;
pub use expr::*;
pub use hazard::order_conditions;
pub use node::*;
pub use statement::*;
pub use variation::*;
pub use walk::each_write_expr;
pub use write::*;
