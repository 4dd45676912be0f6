//! A nested loop that turns into a hash join.
//!
//! It counts its left rows. Once their look-ups have cost as much as hashing the whole right side would, it does that, and
//! so takes at most about twice the time of the better method. The left rows keep their order, so the table must fit in
//! memory. If it does not, or if reading the right side fails for a row that no look-up has met, the loop goes on.

use cottle_plan::{self as plan, HashFallback, Node};
use cottle_types::{Batch, Error, Result};

use super::hash_table::{JoinTable, KeyLayout, Probe};
use super::{Matcher, Pairs, Request};
use crate::Context;
use crate::builder::{Builder, Scope};
use crate::expression::Steps;
use crate::machine::{BATCH_ROWS, Machine};
use crate::memory::Reservation;
use crate::operator::Input;
use crate::pace::Pace;
use crate::profile::NodeId;
use crate::rows::{Keys, append_range};
use crate::table::{reads_by_locks, rows_may_move};

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// With the left rows so far.
    Looping(usize),
    Hashing,
    /// Hashing was tried and given up.
    LoopingOn,
}

struct Adaptive {
    node: NodeId,
    looping: Box<dyn Matcher>,
    after: usize,
    stage: Stage,
    /// The execution to which the stage belongs.
    execution: u64,
    /// Whether the current batch of left rows goes through the table.
    is_hashed: bool,
    scope: Scope,
    /// Built when it is first needed, which for most plans is never.
    hashing: Option<Box<Hashing>>,
}

struct Hashing {
    right: Input,
    /// Whether the right side gives the same rows throughout an execution.
    is_invariant: bool,
    layout: KeyLayout,
    table: JoinTable,
    memory: Reservation,
    left_keys: Steps,
    probe: Probe,
}

/// Lets a loop fall back on hashing.
pub(super) fn around(
    looping: Box<dyn Matcher>,
    builder: &Builder<'_>,
    node: &Node,
    fallback: &HashFallback,
) -> Box<dyn Matcher> {
    // Where the statement changes what it reads, each look-up has to see what there is by then.
    if builder.has_changing_state() {
        return looping;
    }
    Box::new(Adaptive {
        node: NodeId::of(node),
        looping,
        after: fallback.after as usize,
        stage: Stage::Looping(0),
        execution: 0,
        is_hashed: false,
        scope: builder.scope.clone(),
        hashing: None,
    })
}

impl Hashing {
    fn build(node: NodeId, scope: &Scope, left: &Input, machine: &mut Machine) -> Result<Hashing> {
        let whole_plan = machine.plan.clone();
        let node = node.find(&whole_plan)?;
        let (plan::Operator::Join(join), Some(HashFallback { right, keys, .. })) = (&node.operator, node.fallback())
        else {
            return Err(Error::internal("a loop has nothing to fall back on"));
        };
        let mut builder = Builder::new(&whole_plan, machine, Some(scope.clone()));
        builder.in_loop = true;
        let position = |key: &plan::JoinKey| right.output.iter().position(|it| Some(*it) == key.right.as_column());
        let layout = KeyLayout {
            positions: keys.iter().filter_map(position).collect(),
            types: keys.iter().map(|key| key.left.ty).collect(),
            nulls_match: keys.iter().any(|key| key.nulls_equal),
        };
        let (right, is_invariant) = builder.watching(|builder| builder.node(right))?;
        builder.bind_all(&join.left.output, &left.columns);
        let mut left_keys = Steps::default();
        let columns = builder.compile_all(keys.iter().map(|key| &key.left), &mut left_keys)?;
        let strict_columns = keys.iter().zip(&columns).filter(|(key, _)| !key.nulls_equal).map(|it| *it.1).collect();
        let probe = Probe { columns, strict_columns, keys: Keys::new(layout.types.clone()), candidates: Vec::new() };
        let table = JoinTable::new(machine.registers.like(&right.columns));
        Ok(Hashing { right, is_invariant, layout, table, memory: Reservation::default(), left_keys, probe })
    }

    /// Says whether all of the right side is in the table.
    fn fill(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<bool> {
        if self.right.pace != Pace::Batches || self.left_keys.pace != Pace::Batches {
            return Ok(false);
        }
        self.table.clear();
        self.right.open(machine, context)?;
        while let rows @ 1.. = self.right.next(machine, context, BATCH_ROWS)? {
            append_range(&mut self.table.rows, &machine.registers, &self.right.columns, 0..rows);
            if !self.memory.allows(self.table.memory_size(&self.layout), context.work_mem, context) {
                return Ok(false);
            }
        }
        self.table.index(&self.layout, 0, context.environment).map(|()| true)
    }

    fn free(&mut self, machine: &Machine) {
        self.table = JoinTable::new(machine.registers.like(&self.right.columns));
        self.memory = Reservation::default();
    }
}

/// The outcome of work that the loop would not have done, or `None` if it has failed for some row's values.
fn unless_failed<T>(outcome: Result<T>, machine: &Machine) -> Result<Option<T>> {
    match outcome {
        Err(error) if machine.may_outlive(&error) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Adaptive {
    #[cold]
    fn start_hashing(&mut self, left: &Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.stage = Stage::LoopingOn;
        // Reading all of a table would wait for more writers, and lock more.
        if reads_by_locks(context) || rows_may_move(context) {
            return Ok(());
        }
        let hashing = match &mut self.hashing {
            Some(hashing) => hashing,
            None => self.hashing.insert(Box::new(Hashing::build(self.node, &self.scope, left, machine)?)),
        };
        if unless_failed(hashing.fill(machine, context), machine)? == Some(true) {
            machine.note_space(self.node, hashing.table.memory_size(&hashing.layout), 0);
            self.stage = Stage::Hashing;
        } else {
            hashing.free(machine);
        }
        Ok(())
    }
}

impl Matcher for Adaptive {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let is_new = std::mem::replace(&mut self.execution, machine.execution) != machine.execution;
        if is_new || self.hashing.as_ref().is_some_and(|hashing| !hashing.is_invariant) {
            self.stage = Stage::Looping(0);
        }
        self.is_hashed = false;
        self.looping.open(left, machine, context)
    }

    fn next_left(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        let rows @ 1.. = self.looping.next_left(left, machine, context, wanted)? else { return Ok(0) };
        if let Stage::Looping(seen) = &mut self.stage {
            *seen += rows;
            if *seen > self.after {
                self.start_hashing(left, machine, context)?;
            }
        }
        self.is_hashed = false;
        if let (Stage::Hashing, Some(hashing)) = (self.stage, &mut self.hashing)
            && unless_failed(hashing.left_keys.run(machine, context, rows), machine)?.is_some()
        {
            hashing.probe.look_up(&hashing.table, &machine.registers, rows, context)?;
            machine.note(self.node, |counts| counts.hashed += rows as u64);
            self.is_hashed = true;
        }
        Ok(rows)
    }

    fn propose(
        &mut self,
        request: Request<'_>,
        pairs: &mut Pairs,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<usize> {
        match self.hashing.as_mut().filter(|_| self.is_hashed) {
            Some(hashing) => Ok(hashing.probe.propose(&hashing.table, request, pairs)),
            None => self.looping.propose(request, pairs, machine, context),
        }
    }

    fn right_rows(&self) -> &Batch {
        self.hashing.as_ref().filter(|_| self.is_hashed).map_or(self.looping.right_rows(), |it| &it.table.rows)
    }
}
