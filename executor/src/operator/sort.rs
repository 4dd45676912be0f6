//! ORDER BY, which keeps only the first rows when it is told how many will be read.

use cottle_optimizer::plan::{Expr, Node, SortKey};
use cottle_types::Result;

use super::{Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Scalar;
use crate::machine::Machine;
use crate::parallel::{Share, read_all};
use crate::profile::NodeId;
use crate::rows::{OrderedKey, RowSorter};

struct Sort {
    node: NodeId,
    input: Input,
    helped: Option<NodeId>,
    /// The count and the offset.
    limit: Option<(Scalar, Option<Scalar>)>,
    rows: RowSorter,
    sorted: bool,
}

impl Builder<'_> {
    pub fn sort_key(&mut self, keys: &[SortKey]) -> Result<OrderedKey> {
        let key = |key: &SortKey| Ok((self.look_up(key.column)?, self.plan.column_type(key.column), key.order));
        keys.iter().map(key).collect::<Result<_>>().map(OrderedKey)
    }
}

pub(crate) fn build(
    builder: &mut Builder<'_>,
    node: &Node,
    input: &Node,
    keys: &[SortKey],
    limit: Option<&(Expr, Option<Expr>)>,
) -> Result<Built> {
    let limit = match limit {
        Some((count, offset)) => {
            Some((builder.scalar(count)?, offset.as_ref().map(|offset| builder.scalar(offset)).transpose()?))
        }
        None => None,
    };
    let (input, helped) = builder.for_helpers(node, |builder| builder.input(input))?;
    let output = builder.look_up_all(&node.output)?;
    let rows = RowSorter::new(builder.sort_key(keys)?, builder.machine.registers.varying(output));
    Ok((Box::new(Sort { node: NodeId::of(node), input, helped, limit, rows, sorted: false }), None))
}

struct Unsorted(Input);

impl Share for Unsorted {
    fn build(builder: &mut Builder<'_>, node: &Node) -> Result<Unsorted> {
        builder.node(node.inputs()[0]).map(Unsorted)
    }

    fn input(&mut self) -> &mut Input {
        &mut self.0
    }
}

impl Sort {
    fn rows_to_keep(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<Option<usize>> {
        let Some((count, offset)) = &mut self.limit else { return Ok(None) };
        let offset = offset.as_mut().map_or(Ok(None), |offset| offset.integer(machine, context))?.unwrap_or(0);
        Ok(count.integer(machine, context)?.and_then(|count| count.checked_add(offset)?.try_into().ok()))
    }
}

impl Operator for Sort {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.sorted = false;
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if !std::mem::replace(&mut self.sorted, true) {
            let limit = self.rows_to_keep(machine, context)?;
            self.rows.sorter.start(context.work_mem, limit);
            self.rows.sorter.most_helpers = context.host.parallelism().most_helpers;
            read_all::<Unsorted, _>(self.helped, &mut self.input, machine, context, |feed, machine| {
                while let rows @ 1.. = feed.next(machine, context)? {
                    (0..rows).try_for_each(|row| self.rows.push(&[], &machine.registers, row, context))?;
                }
                Ok(())
            })?;
            self.rows.finish(context)?;
            machine.note_space(self.node, self.rows.sorter.memory_size(), self.rows.sorter.spilled_size());
        }
        self.rows.read(&mut machine.registers, wanted, |_| true)
    }
}
