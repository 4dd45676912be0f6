//! Scans of system views, whose rows the host computes.

use std::sync::Arc;

use cottle_catalog::Table;
use cottle_optimizer::plan::{self, Node};
use cottle_types::{Result, Value};

use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Predicate;
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::operator::Operator;
use crate::profile::NodeId;

struct VirtualScan {
    node: NodeId,
    table: Arc<Table>,
    /// Each register with the position of its column, or `None` for the row's number, which stands in for its TID.
    columns: Vec<(Register, Option<usize>)>,
    predicate: Option<Predicate>,
    /// The rows, which are computed once in an execution, and that execution.
    rows: Vec<Vec<Value>>,
    computed_in: u64,
    position: usize,
}

pub(super) fn build(builder: &mut Builder<'_>, node: &Node, scan: &plan::Scan) -> Result<Built> {
    builder.needs_session = true;
    let columns =
        scan.columns.iter().map(|&(position, column)| (column, Some(position))).chain(scan.tid.map(|tid| (tid, None)));
    let scan = VirtualScan {
        node: NodeId::of(node),
        table: scan.table.clone(),
        columns: columns.map(|(column, position)| (builder.define(column), position)).collect(),
        predicate: scan.predicate.as_ref().map(|predicate| builder.predicate(predicate)).transpose()?,
        rows: Vec::new(),
        computed_in: 0,
        position: 0,
    };
    Ok((Box::new(scan), None))
}

impl Operator for VirtualScan {
    fn open(&mut self, _: &mut Machine, _: &Context<'_>) -> Result<()> {
        self.position = 0;
        Ok(())
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, _: usize) -> Result<usize> {
        if self.computed_in != machine.execution {
            (self.rows, self.computed_in) = (context.host.virtual_rows(&self.table)?, machine.execution);
            machine.traffic += self.rows.len() * self.table.columns.len();
        }
        while self.position < self.rows.len() {
            let rows = self.position..self.rows.len().min(self.position + BATCH_ROWS);
            self.position = rows.end;
            for &(register, position) in &self.columns {
                let column = &mut machine.registers[register];
                column.clear();
                match position {
                    Some(position) => self.rows[rows.clone()].iter().for_each(|row| column.push_value(&row[position])),
                    None => column.ints_mut().extend(rows.start as i64 + 1..=rows.end as i64),
                }
            }
            let Some(predicate) = &mut self.predicate else { return Ok(rows.len()) };
            let chosen = predicate.select(machine, context, rows.len())?;
            machine.note(self.node, |counts| counts.removed += (rows.len() - chosen.len()) as u64);
            if !chosen.is_empty() {
                self.columns.iter().for_each(|column| machine.registers.narrow(column.0, chosen));
                return Ok(chosen.len());
            }
        }
        Ok(0)
    }
}
