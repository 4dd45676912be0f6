//! The grammar of queries and writes: methods of [`Parser`](crate::Parser), one for each rule.
//!
//! No rule backtracks over more than a type name, so parsing takes linear time.

mod call;
mod from;
mod json;
mod json_table;
mod merge;
mod operand;
mod operator;
mod query;
#[cfg(test)]
mod tests;
mod type_name;
mod write;
mod xml;

use crate::syntax::{Call, Expr, ExprKind, Name, TypeName};

impl ExprKind {
    /// This expression at a position in the text.
    pub fn at(self, position: usize) -> Expr {
        Expr { kind: self, position }
    }
}

impl Call {
    pub fn new(name: Name, arguments: Vec<Expr>) -> Self {
        Call {
            name,
            arguments,
            argument_names: Vec::new(),
            star: false,
            distinct: false,
            variadic: false,
            order_by: Vec::new(),
            within_group: false,
            filter: None,
            over: None,
            json: None,
        }
    }
}

impl Expr {
    /// A call of the built-in function that a piece of special syntax stands for.
    pub fn built_in_call(name: &str, arguments: Vec<Expr>, position: usize) -> Expr {
        ExprKind::Call(Box::new(Call::new(Name::built_in(name, position), arguments))).at(position)
    }

    pub fn binary(name: &str, left: Expr, right: Expr, position: usize) -> Expr {
        ExprKind::Operator { name: name.into(), left: Some(Box::new(left)), right: Box::new(right) }.at(position)
    }

    pub fn cast(self, ty: TypeName, position: usize) -> Expr {
        ExprKind::Cast(Box::new(self), Box::new(ty)).at(position)
    }
}

impl TypeName {
    pub fn built_in(name: &str, modifiers: Vec<i32>, position: usize) -> Self {
        TypeName { name: Name::built_in(name, position), modifiers, array: false }
    }
}
