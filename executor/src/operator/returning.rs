//! A RETURNING list that has something to compute. It does so as each row is written, and yet the write is complete
//! before anyone gets its first row.

use cottle_plan::{self as plan, ColumnId, Expr, ExprKind, Node};
use cottle_types::{Batch, Result};

use super::{Input, Operator, simple};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::rows::{Cursor, RowStore};

struct Returning {
    input: Input,
    is_complete: bool,
    rows: RowStore,
    cursor: Cursor,
    output: Vec<Register>,
}

/// Whether a node is the top of projections over a write, which call something.
pub(crate) fn is_computed(mut node: &Node) -> bool {
    let mut expressions = Vec::new();
    while let plan::Operator::Project { input, columns } = &node.operator {
        expressions.push(columns);
        node = input;
    }
    let calls = |expr: &Expr| expr.contains(&|part| matches!(part.kind, ExprKind::Call(..) | ExprKind::Subquery(_)));
    matches!(node.operator, plan::Operator::Write(_)) && expressions.into_iter().flatten().any(|(_, expr)| calls(expr))
}

pub(crate) fn build(
    builder: &mut Builder<'_>,
    node: &Node,
    input: &Node,
    columns: &[(ColumnId, Expr)],
) -> Result<Built> {
    // The write takes this mark back.
    builder.is_returning = true;
    let (projection, _) = simple::project(builder, input, columns)?;
    let computed = builder.look_up_all(&node.output)?;
    let input = Input::new(projection, computed, None, &builder.machine.registers);
    let rows = RowStore::new(Batch::new(&builder.types(&node.output)).columns);
    let output = builder.define_all(&node.output);
    Ok((Box::new(Returning { input, is_complete: false, rows, cursor: Cursor::default(), output }), None))
}

impl Operator for Returning {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.rows.clear();
        (self.is_complete, self.cursor) = Default::default();
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, _: usize) -> Result<usize> {
        if !std::mem::replace(&mut self.is_complete, true) {
            while let rows @ 1.. = self.input.next(machine, context, BATCH_ROWS)? {
                self.rows.append(&machine.registers, &self.input.columns, rows, context)?;
            }
        }
        self.rows.read(&mut self.cursor, &mut machine.registers, &self.output)
    }
}
