//! ORDER BY, which keeps only the first rows when it is told how many will be read.

use cottle_plan::{Expr, Node, SortKey};
use cottle_types::Result;

use super::{Demand, Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Scalar;
use crate::machine::Machine;
use crate::parallel::{Share, read_all};
use crate::profile::NodeId;
use crate::rows::{OrderedKey, RowSorter, Runs};

struct Sort {
    node: NodeId,
    input: Input,
    helped: Option<NodeId>,
    /// The count and the offset.
    limit: Option<(Scalar, Option<Scalar>)>,
    rows: RowSorter,
    sorted: bool,
    /// Where the input is in order on the first keys: the runs of rows that tie in those.
    runs: Option<Runs>,
    demand: Demand,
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
    (keys, presorted): (&[SortKey], usize),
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
    let runs = (presorted > 0).then(|| builder.sort_key(&keys[..presorted]).map(Runs::new)).transpose()?;
    Ok((
        Box::new(Sort {
            node: NodeId::of(node),
            input,
            helped,
            limit,
            rows,
            sorted: false,
            runs,
            demand: Demand::default(),
        }),
        None,
    ))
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

impl Sort {
    /// Sorts all of the input, or the next of its runs.
    fn gather(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<()> {
        let limit = self.rows_to_keep(machine, context)?;
        self.rows.sorter.start(context.work_mem, limit);
        self.rows.sorter.most_helpers = context.host.parallelism().most_helpers;
        if let Some(runs) = &mut self.runs {
            let (mut starts, mut is_empty, mut is_complete) = (Vec::new(), true, false);
            runs.restart();
            while !is_complete && let rows @ 1.. = self.input.next(machine, context, self.demand.grow(wanted))? {
                runs.starts(&machine.registers, rows, context.environment, &mut starts)?;
                // The last run may go on in the next batch.
                let end = starts.last().map(|&start| start as usize).filter(|&start| start > 0 || !is_empty);
                end.inspect(|&end| self.input.put_back(machine, end, rows));
                (0..end.unwrap_or(rows)).try_for_each(|row| self.rows.push(&[], &machine.registers, row, context))?;
                (is_empty, is_complete) = (false, end.is_some());
            }
        } else {
            read_all::<Unsorted, _>(self.helped, &mut self.input, machine, context, |feed, machine| {
                while let rows @ 1.. = feed.next(machine, context)? {
                    (0..rows).try_for_each(|row| self.rows.push(&[], &machine.registers, row, context))?;
                }
                Ok(())
            })?;
        }
        self.rows.finish(context)?;
        machine.note_space(self.node, self.rows.sorter.memory_size(), self.rows.sorter.spilled_size());
        Ok(())
    }
}

impl Operator for Sort {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        (self.sorted, self.demand) = (false, Demand::default());
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if std::mem::replace(&mut self.sorted, true) {
            let rows = self.rows.read(&mut machine.registers, wanted, |_| true)?;
            if rows > 0 || self.runs.is_none() {
                return Ok(rows);
            }
        }
        self.gather(machine, context, wanted)?;
        self.rows.read(&mut machine.registers, wanted, |_| true)
    }
}
