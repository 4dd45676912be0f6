//! The hash join. A right side that does not fit in memory is split into partitions, the left side likewise, and
//! the pairs of partitions are joined in further rounds, splitting again where one is still too large. Where
//! that does not help, as with the rows of one key, the right partition is taken a part at a time, in several passes
//! over the left one.

use std::sync::Arc;

use cottle_fiber::Cores;
use cottle_plan::{self as plan, ColumnId, ExprKind, JoinKey, JoinKind, JoinMethod, Node};
use cottle_types::{Batch, Layout, Result, Type};

use super::hash_table::{JoinTable, KeyLayout, Probe};
use super::passes::Passes;
use super::{Matcher, Pairs, Request};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::memory::Reservation;
use crate::operator::Input;
use crate::parallel::{Share, Shared, read_all};
use crate::profile::NodeId;
use crate::rows::{Cursor, Keys, Partitions, RowStore, append_range, load_range};

/// A left side that costs less than this is read sooner than a filter for it is made.
const FILTERED_COST: f64 = 100.0;

/// A table of fewer rows is indexed sooner than threads are started, unless sharing is forced.
const SHARED_INDEX: usize = 1 << 16;

/// A pair of partitions, and how many times their rows have been split.
struct Round {
    left: RowStore,
    left_position: Cursor,
    right: RowStore,
    right_position: Cursor,
    depth: u32,
    /// Whether to split them again if the right one does not fit.
    splits: bool,
    passes: Option<Passes>,
}

/// What became of the right rows.
enum Filled {
    /// The table has all that were left.
    Rest,
    /// It has as many as fit.
    Part,
    /// It is empty, and they are in partitions.
    Split(Vec<RowStore>),
}

/// Puts the right side's rows in a table.
struct Filler {
    columns: Vec<Register>,
    varying: Vec<Register>,
    key_columns: Vec<Register>,
    layout: KeyLayout,
    memory: Reservation,
    /// Whether the table serves every recheck of a statement. To spill it would be to build it again for each, so only
    /// the server's total limits it.
    serves_rechecks: bool,
    keys: Keys,
}

struct HashJoin {
    node: NodeId,
    right: Input,
    helped: Option<NodeId>,
    filler: Filler,
    probe: Probe,
    keeps_unmatched_left: bool,
    first_match_settles: bool,
    /// The left columns that are worth filtering at their scan, each with the position of its key on the right.
    filtered: Vec<(ColumnId, usize)>,
    /// The position and type of the column of which only each key's least and greatest values matter, if any.
    extremes: Option<(usize, Type)>,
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
    let mut held = right.columns.clone();
    held.extend(key_columns.iter().filter(|key| !right.columns.contains(key)));
    let layout = KeyLayout {
        positions: key_columns.iter().filter_map(|key| held.iter().position(|known| known == key)).collect(),
        types: keys.iter().map(|key| key.left.ty).collect(),
        nulls_match: keys.iter().any(|key| key.nulls_equal),
    };
    let is_right = |column| join.right.output.contains(&column);
    let first_match_settles = matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
    let compared = join.condition.as_ref().filter(|_| first_match_settles);
    let extremes = compared.and_then(|condition| {
        let (column, ty) = condition.decided_by_extremes(&is_right)?;
        Some((join.right.output.iter().position(|known| *known == column)?, ty))
    });
    let matcher = HashJoin {
        node: NodeId::of(node),
        table: Arc::new(JoinTable::new(builder.machine.registers.like(&held))),
        filler: Filler {
            columns: held,
            varying: right.varying.clone(),
            memory: Reservation::default(),
            serves_rechecks: invariant && !builder.pinned.is_empty(),
            key_columns,
            layout,
            keys: new_keys(),
        },
        extremes,
        right,
        helped,
        probe,
        keeps_unmatched_left,
        first_match_settles,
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

    /// Fills an empty table from `read`. Given a depth, rows that do not all fit are split into partitions.
    fn fill(
        &mut self,
        table: &mut JoinTable,
        split_at: Option<u32>,
        machine: &mut Machine,
        context: &Context<'_>,
        read: &mut dyn FnMut(&mut Machine) -> Result<usize>,
    ) -> Result<Filled> {
        loop {
            let rows @ 1.. = read(machine)? else { return Ok(Filled::Rest) };
            append_range(&mut table.rows, &machine.registers, &self.columns, 0..rows);
            let budget = if self.serves_rechecks { usize::MAX } else { context.work_mem };
            if !self.memory.allows(table.memory_size(&self.layout), budget, context) {
                break;
            }
        }
        let Some(depth) = split_at else { return Ok(Filled::Part) };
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
        parts.finish(context).map(Filled::Split)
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
        let rows = round.left.read(&mut round.left_position, &mut machine.registers, &left.varying)?;
        round.passes.iter_mut().for_each(|passes| passes.next_batch(rows));
        Ok(rows)
    }

    /// Fills the table, or else moves both sides to partitions and leaves it empty.
    fn build_table(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        if std::mem::replace(&mut self.built, true) {
            return Ok(());
        }
        if Arc::get_mut(&mut self.table).is_none() {
            self.table = Arc::new(JoinTable::new(machine.registers.like(&self.filler.columns)));
        }
        let table = Arc::get_mut(&mut self.table).expect("nothing else has the table");
        table.clear();
        self.built_in = 0;
        let filled = if let Some(round) = &mut self.round {
            self.filler.fill(table, round.splits.then_some(round.depth), machine, context, &mut |machine| {
                context.environment.check_interrupt()?;
                round.right.read(&mut round.right_position, &mut machine.registers, &self.right.varying)
            })?
        } else {
            let filled = read_all::<RightSide, _>(self.helped, &mut self.right, machine, context, |feed, machine| {
                self.filler.fill(table, Some(0), machine, context, &mut |machine| feed.next(machine, context))
            });
            filled?.0
        };
        let is_whole = self.round.is_none() && matches!(filled, Filled::Rest);
        if let Filled::Split(parts) = filled {
            return self.split_left(left, parts, machine, context);
        }
        let parallelism = context.host.parallelism();
        let is_shared = self.helped.is_some() && (table.rows.rows >= SHARED_INDEX || parallelism.fewest_pages == 0);
        let cores = if is_shared { Cores::claim(parallelism.most_helpers) } else { Cores::default() };
        table.index(&self.filler.layout, cores.count(), context.environment)?;
        self.extremes.iter().try_for_each(|&column| table.keep_extremes(column, context.environment))?;
        self.built_in = if self.invariant && is_whole { machine.execution } else { 0 };
        if machine.profile.is_some() {
            machine.note_space(self.node, table.memory_size(&self.filler.layout), 0);
            machine.note(self.node, |counts| counts.workers = counts.workers.max(cores.count() as u64));
        }
        match &mut self.round {
            None => {
                table.summarize(&self.filtered);
                table.restrict(left);
            }
            Some(round) if round.passes.is_some() || matches!(filled, Filled::Part) => {
                round.left_position = Cursor::default();
                round.passes.get_or_insert_default().start(matches!(filled, Filled::Rest));
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// Splits the left rows as the right ones were, and sets the pairs aside for further rounds.
    fn split_left(
        &mut self,
        left: &mut Input,
        right_parts: Vec<RowStore>,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let depth = self.round.as_ref().map_or(0, |round| round.depth);
        let mut parts = Partitions::new(&machine.registers, &left.varying, depth);
        left.shares = false;
        while let rows @ 1.. = self.read_left(left, machine, context, BATCH_ROWS)? {
            self.probe.hash(&machine.registers, rows, context)?;
            parts.add(&machine.registers, self.probe.keys.hashes(), |_| true, context)?;
        }
        let has_parted =
            depth + 1 < Partitions::DEEPEST && right_parts.iter().filter(|part| !part.is_empty()).count() > 1;
        let round = |(left, right): (RowStore, RowStore)| Round {
            // A pass over a small left side costs less than writing the right rows again.
            splits: has_parted && left.spilled_size() > context.work_mem as u64,
            left,
            left_position: Cursor::default(),
            right,
            right_position: Cursor::default(),
            depth: depth + 1,
            passes: None,
        };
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
        self.probe.look_up(&self.table, &machine.registers, rows, context)?;
        if let Some(Round { passes: Some(passes), .. }) = self.round.as_ref().filter(|_| self.first_match_settles) {
            passes.skip_matched(&mut self.probe.candidates);
        }
        Ok(rows)
    }

    fn propose(&mut self, request: Request<'_>, pairs: &mut Pairs, _: &mut Machine, _: &Context<'_>) -> Result<usize> {
        Ok(self.probe.propose(&self.table, request, pairs))
    }

    fn right_rows(&self) -> &Batch {
        &self.table.rows
    }

    fn passes(&mut self) -> Option<&mut Passes> {
        self.round.as_mut()?.passes.as_mut()
    }

    fn next_round(&mut self) -> bool {
        if self.passes().is_none_or(|passes| passes.is_last) {
            self.round = self.waiting.pop();
        }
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
