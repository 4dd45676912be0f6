//! The rules for UNION ALL, INTERSECT, EXCEPT and recursion.

use cottle_types::{Result, bail};

use super::cost::{Costing, HASH_BUILD, OPERATION, ROW};
use super::{CommonEstimate, Demand, Planned, Planner, ROUNDS, with_output};
use crate::logical::{Combination, Subtree};
use crate::plan::column_set::ColumnSet;
use crate::plan::*;

/// INTERSECT and EXCEPT take two inputs at a time, so a longer chain makes a deeper plan.
const MOST_SET_OPERANDS: usize = 1000;
/// A merge looks at each of its inputs for each row.
const MOST_MERGED: usize = 64;

fn appended(inputs: Vec<Node>, output: Vec<ColumnId>) -> Node {
    let sum = |of: fn(Estimate) -> f64| inputs.iter().map(|input| of(input.estimate)).sum();
    let estimate = Estimate { rows: sum(|each| each.rows), total: sum(|each| each.total), ..inputs[0].estimate };
    Node::new(Operator::Append(inputs), output, estimate)
}

impl Planner<'_> {
    /// UNION ALL. If few rows are wanted in an order that most of them can have cheaply, the operands are merged.
    fn append(&mut self, output: Vec<ColumnId>, operands: Vec<Subtree>, demand: Demand) -> Result<Node> {
        let positions = demand.order.iter().map(|key| output.iter().position(|column| *column == key.column));
        let positions: Option<Vec<usize>> = positions.collect();
        let merges = !demand.order.is_empty() && demand.rows.is_some() && operands.len() <= MOST_MERGED;
        let Some(positions) = positions.filter(|_| merges) else {
            let rows = demand.rows.filter(|_| demand.order.is_empty());
            let inputs = operands.into_iter().map(|operand| self.plan_tree(operand, rows));
            return Ok(appended(inputs.collect::<Result<_>>()?, output));
        };
        // The rows that come in order, less those that do not.
        let (mut inputs, mut lead) = (Vec::with_capacity(operands.len()), 0.0);
        for Subtree { root, output } in operands {
            let key = |(key, at): (&SortKey, &usize)| SortKey { column: output[*at], ..*key };
            let order: Vec<SortKey> = demand.order.iter().zip(&positions).map(key).collect();
            let columns: ColumnSet = output.iter().copied().collect();
            let Planned { node, ordered } = self.plan(root, Demand { columns: &columns, order: &order, ..demand })?;
            lead += if ordered { node.estimate.rows } else { -node.estimate.rows };
            inputs.push((node, (!ordered).then_some((order, columns)), output));
        }
        let inputs = inputs.into_iter().map(|(node, missing, output)| match missing.filter(|_| lead > 0.0) {
            Some((order, columns)) => with_output(self.sort(node, order, None, &columns), output),
            None => with_output(node, output),
        });
        let mut node = appended(inputs.collect(), output);
        if let Operator::Append(inputs) = &mut node.operator
            && lead > 0.0
        {
            node.estimate.startup = inputs.iter().map(|input| input.estimate.startup).sum();
            node.estimate.total += node.estimate.rows * (ROW + inputs.len() as f64 * OPERATION);
            node.operator = Operator::MergeAppend { inputs: std::mem::take(inputs), keys: demand.order.to_vec() };
        }
        Ok(node)
    }

    pub(super) fn combine(
        &mut self,
        how: Combination,
        mut output: Vec<ColumnId>,
        mut operands: Vec<Subtree>,
        demand: Demand,
    ) -> Result<Node> {
        if how == Combination::Append {
            let wanted = |columns: &[ColumnId]| {
                columns
                    .iter()
                    .zip(&output)
                    .filter(|(_, outer)| demand.columns.contains(**outer))
                    .map(|(own, _)| *own)
                    .collect()
            };
            operands.iter_mut().for_each(|operand| operand.output = wanted(&operand.output));
            output = wanted(&output);
            return self.append(output, operands, demand);
        }
        if operands.len() > MOST_SET_OPERANDS {
            bail!(STATEMENT_TOO_COMPLEX, "INTERSECT and EXCEPT can combine at most {MOST_SET_OPERANDS} queries");
        }
        let outside = self.recursion;
        let mut inputs: Vec<Node> = Vec::with_capacity(operands.len());
        for operand in operands {
            if let (Combination::Recursive { table, .. }, [initial]) = (how, &inputs[..]) {
                self.common_tables.insert(
                    table,
                    CommonEstimate {
                        rows: initial.estimate.rows * ROUNDS,
                        columns: Vec::new(),
                        order: Vec::new(),
                        rows_read: 0.0,
                    },
                );
                self.recursion = Some(table);
            }
            inputs.push(self.plan_tree(operand, None)?);
        }
        self.recursion = outside;
        let (first, last) = (inputs[0].estimate, inputs[inputs.len() - 1].estimate);
        let (except, all) = match how {
            Combination::Append => unreachable!("it has a rule of its own"),
            Combination::Recursive { table, distinct } => {
                let estimate = Estimate {
                    rows: first.rows + ROUNDS * last.rows,
                    total: first.total + ROUNDS * last.total,
                    ..first
                };
                let (initial, step) = (Box::new(inputs.remove(0)), Box::new(inputs.remove(0)));
                return Ok(Node::new(Operator::Recursive { table, initial, step, distinct }, output, estimate));
            }
            Combination::Intersect { all } => (false, all),
            Combination::Except { all } => (true, all),
        };
        let pair = |left: Node, right: Node| {
            let (this, that) = (left.estimate, right.estimate);
            let both = Estimate { rows: this.rows + that.rows, total: this.total + that.total, ..this };
            let estimate = both.blocked(if except { this.rows } else { this.rows.min(that.rows) }, HASH_BUILD);
            Node::new(
                Operator::SetOperation { except, all, left: Box::new(left), right: Box::new(right) },
                output.clone(),
                estimate,
            )
        };
        Ok(inputs.into_iter().reduce(pair).expect("a set operation has operands"))
    }
}
