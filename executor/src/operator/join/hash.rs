//! The hash join. A right side that does not fit in memory is split into partitions, the left side likewise, and
//! the pairs of partitions are joined in further rounds, splitting again where one is still too large.

use std::sync::Arc;

use cottle_optimizer::plan::{self, ColumnId, ExprKind, JoinKey, JoinKind, JoinMethod, Node};
use cottle_types::{Batch, Layout, Result};

use super::hash_table::{JoinTable, Probe};
use super::{Matcher, Pairs, Request};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::memory::Reservation;
use crate::operator::Input;
use crate::parallel::{Share, Shared, read_all};
use crate::profile::NodeId;
use crate::rows::{Cursor, Keys, Partitions, RowStore, load_range};

/// A left side that costs less than this is read sooner than a filter for it is made.
const FILTERED_COST: f64 = 100.0;

/// A pair of partitions, and how many times their rows have been split.
struct Round {
    left: RowStore,
    left_position: Cursor,
    right: RowStore,
    depth: u32,
}

/// Puts the right side's rows in a table.
struct Filler {
    columns: Vec<Register>,
    varying: Vec<Register>,
    key_columns: Vec<Register>,
    memory: Reservation,
    keys: Keys,
}

struct HashJoin {
    node: NodeId,
    right: Input,
    helped: Option<NodeId>,
    filler: Filler,
    probe: Probe,
    keeps_unmatched_left: bool,
    /// The left columns that are worth filtering at their scan, each with the position of its key on the right.
    filtered: Vec<(ColumnId, usize)>,
    /// Whether the table may serve again when the join is reopened, and the execution that it is good for.
    invariant: bool,
    built_in: u64,
    built: bool,
    table: Arc<JoinTable>,
    round: Option<Round>,
    waiting: Vec<Round>,
}

pub(super) fn build(
    builder: &mut Builder<'_>,
    node: &Node,
    join: &plan::Join,
    keys: &[JoinKey],
) -> Result<(Input, Box<dyn Matcher>)> {
    let (left, columns) = builder.keyed_side(&join.left, keys.iter().map(|key| &key.left))?;
    let new_keys = || Keys::new(keys.iter().map(|key| key.left.ty).collect());
    let strict_columns =
        keys.iter().zip(&columns).filter(|(key, _)| !key.nulls_equal).map(|(_, &column)| column).collect();
    let probe = Probe { columns, strict_columns, keys: new_keys(), candidates: Vec::new() };
    if let Some((_, table)) = builder.machine.shared.tables.iter().find(|shared| shared.0 == NodeId::of(node)) {
        return Ok((left, Box::new(Borrowed { probe, table: table.clone() })));
    }
    let needed_session = builder.needs_session;
    let (((right, key_columns), helped), invariant) = builder.watching(|builder| {
        builder.for_helpers(node, |builder| builder.keyed_side(&join.right, keys.iter().map(|key| &key.right)))
    })?;
    // Helpers that probe the table do not build it, unless the join is inside a nested loop.
    builder.needs_session = needed_session || (builder.needs_session && builder.in_loop);
    let keeps_unmatched_left = matches!(join.kind, JoinKind::Left | JoinKind::Full | JoinKind::Anti);
    let filtered = |(key, register): (&JoinKey, &Register)| {
        let is_plain = !key.nulls_equal && key.left.ty.layout() == Layout::Int;
        let (ExprKind::Column(column), true) = (&key.left.kind, is_plain) else { return None };
        Some((*column, right.columns.iter().position(|known| known == register)?))
    };
    let pays = !keeps_unmatched_left && join.left.estimate.total > FILTERED_COST;
    let filtered = if pays { keys.iter().zip(&key_columns).filter_map(filtered).collect() } else { Vec::new() };
    let matcher = HashJoin {
        node: NodeId::of(node),
        table: Arc::new(JoinTable::new(Batch { columns: builder.machine.registers.like(&right.columns), rows: 0 })),
        filler: Filler {
            columns: right.columns.clone(),
            varying: right.varying.clone(),
            memory: Reservation::default(),
            key_columns,
            keys: new_keys(),
        },
        right,
        helped,
        probe,
        keeps_unmatched_left,
        filtered,
        invariant,
        built_in: 0,
        built: false,
        round: None,
        waiting: Vec::new(),
    };
    Ok((left, Box::new(matcher)))
}

impl Filler {
    fn hash(&mut self, machine: &Machine, rows: usize, context: &Context<'_>) -> Result<()> {
        self.keys.load_registers(&machine.registers, &self.key_columns, rows, context.environment)
    }

    /// Fills `table` with all that `read` yields, or else leaves it empty and returns the rows as partitions.
    fn fill(
        &mut self,
        table: &mut JoinTable,
        depth: u32,
        machine: &mut Machine,
        context: &Context<'_>,
        read: &mut dyn FnMut(&mut Machine) -> Result<usize>,
    ) -> Result<Option<Vec<RowStore>>> {
        table.clear();
        loop {
            if !self.memory.allows(table.memory_size(), context.work_mem, context) {
                if depth < Partitions::DEEPEST && table.key_count() > 1 {
                    break;
                }
                // Splitting cannot part the rows of one key.
                self.memory.require(table.memory_size(), "rows with one join key", context)?;
            }
            let rows @ 1.. = read(machine)? else {
                table.link();
                return Ok(None);
            };
            self.hash(machine, rows, context)?;
            table.add(&self.keys, &machine.registers, &self.columns);
        }
        let mut parts = Partitions::new(&machine.registers, &self.varying, depth);
        for start in (0..table.rows.rows).step_by(BATCH_ROWS) {
            let rows = start..table.rows.rows.min(start + BATCH_ROWS);
            load_range(&table.rows, rows.clone(), &mut machine.registers, &self.columns);
            self.hash(machine, rows.len(), context)?;
            parts.add(&machine.registers, self.keys.hashes(), |_| true, context)?;
        }
        table.clear();
        while let rows @ 1.. = read(machine)? {
            self.hash(machine, rows, context)?;
            parts.add(&machine.registers, self.keys.hashes(), |_| true, context)?;
        }
        parts.finish(context).map(Some)
    }
}

/// A helper thread's copy of the right side.
struct RightSide(Input);

impl Share for RightSide {
    fn build(builder: &mut Builder<'_>, node: &Node) -> Result<RightSide> {
        let plan::Operator::Join(join) = &node.operator else { unreachable!("a join reads for itself") };
        let JoinMethod::Hash(keys) = &join.method else { unreachable!("the join is a hash join") };
        Ok(RightSide(builder.keyed_side(&join.right, keys.iter().map(|key| &key.right))?.0))
    }

    fn input(&mut self) -> &mut Input {
        &mut self.0
    }
}

impl HashJoin {
    fn read_left(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        let Some(round) = &mut self.round else { return left.next(machine, context, wanted) };
        context.environment.check_interrupt()?;
        round.left.read(&mut round.left_position, &mut machine.registers, &left.varying)
    }

    /// Fills the table, or else moves both sides to partitions and leaves it empty.
    fn build_table(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        if std::mem::replace(&mut self.built, true) {
            return Ok(());
        }
        let (table, depth) = (Arc::make_mut(&mut self.table), self.round.as_ref().map_or(0, |round| round.depth));
        let overflow = if let Some(round) = &mut self.round {
            let mut cursor = Cursor::default();
            self.filler.fill(table, depth, machine, context, &mut |machine| {
                context.environment.check_interrupt()?;
                round.right.read(&mut cursor, &mut machine.registers, &self.right.varying)
            })?
        } else {
            let filled = read_all::<RightSide, _>(self.helped, &mut self.right, machine, context, |feed, machine| {
                self.filler.fill(table, depth, machine, context, &mut |machine| feed.next(machine, context))
            });
            filled?.0
        };
        self.built_in = if self.invariant && depth == 0 && overflow.is_none() { machine.execution } else { 0 };
        machine.note_space(self.node, table.memory_size(), 0);
        let Some(right_parts) = overflow else {
            if depth == 0 {
                table.summarize(&self.filtered);
                table.restrict(left);
            }
            return Ok(());
        };
        let mut parts = Partitions::new(&machine.registers, &left.varying, depth);
        while let rows @ 1.. = self.read_left(left, machine, context, BATCH_ROWS)? {
            self.probe.hash(&machine.registers, rows, context)?;
            parts.add(&machine.registers, self.probe.keys.hashes(), |_| true, context)?;
        }
        let round = |(left, right)| Round { left, left_position: Cursor::default(), right, depth: depth + 1 };
        let rounds = parts.finish(context)?.into_iter().zip(right_parts).map(round);
        self.waiting.extend(rounds.filter(|round| !round.left.is_empty() || !round.right.is_empty()));
        let spilled = self.waiting.iter().map(|round| round.left.spilled_size() + round.right.spilled_size()).sum();
        machine.note_space(self.node, 0, spilled);
        Ok(())
    }
}

impl Matcher for HashJoin {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.round = None;
        self.waiting.clear();
        self.built = self.built_in == machine.execution;
        left.open(machine, context)?;
        if !self.built {
            return self.right.open(machine, context);
        }
        self.table.restrict(left);
        Ok(())
    }

    fn share(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        shared: &mut Shared,
    ) -> Result<bool> {
        self.build_table(left, machine, context)?;
        shared.tables.push((self.node, self.table.clone()));
        Ok(self.table.rows.rows > 0)
    }

    fn next_left(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        self.build_table(left, machine, context)?;
        if self.table.rows.rows == 0 && !self.keeps_unmatched_left {
            return Ok(0);
        }
        let rows @ 1.. = self.read_left(left, machine, context, wanted)? else { return Ok(0) };
        self.probe.look_up(&self.table, &machine.registers, rows, context)
    }

    fn propose(&mut self, request: Request<'_>, pairs: &mut Pairs, _: &mut Machine, _: &Context<'_>) -> Result<usize> {
        Ok(self.probe.propose(&self.table, request, pairs))
    }

    fn right_rows(&self) -> &Batch {
        &self.table.rows
    }

    fn next_round(&mut self) -> bool {
        self.round = self.waiting.pop();
        self.built = self.round.is_none();
        self.round.is_some()
    }
}

/// A helper thread's join, with the table that the statement's own thread has built.
struct Borrowed {
    probe: Probe,
    table: Arc<JoinTable>,
}

impl Matcher for Borrowed {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        left.open(machine, context)?;
        self.table.restrict(left);
        Ok(())
    }

    fn next_left(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        let rows @ 1.. = left.next(machine, context, wanted)? else { return Ok(0) };
        self.probe.look_up(&self.table, &machine.registers, rows, context)
    }

    fn propose(&mut self, request: Request<'_>, pairs: &mut Pairs, _: &mut Machine, _: &Context<'_>) -> Result<usize> {
        Ok(self.probe.propose(&self.table, request, pairs))
    }

    fn right_rows(&self) -> &Batch {
        &self.table.rows
    }
}
