//! A plan, ready to run, and one running copy of it.

use std::sync::Arc;

use cottle_plan::{Access, Action, Expr, ExprKind, Node, Operator, Plan};
use cottle_types::{Batch, Result, interruptible};

use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine};
use crate::operator::Input;
use crate::{Context, Profile};

/// What a row that has passed between two operators may have left in their buffers, on average.
pub(crate) const BYTES_PER_ROW: usize = 64;

pub struct Program {
    plan: Arc<Plan>,
    tag_tells_of_rows: bool,
}

impl Program {
    pub fn compile(plan: Arc<Plan>) -> Result<Program> {
        Ok(Program { tag_tells_of_rows: !counts_only_keys(&plan), plan })
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn shared_plan(&self) -> Arc<Plan> {
        self.plan.clone()
    }

    /// False only if all that the client learns is a count that no row's contents can affect.
    pub fn tag_tells_of_rows(&self) -> bool {
        self.tag_tells_of_rows
    }

    pub fn instantiate(&self) -> Result<Instance> {
        self.build(None)
    }

    /// An instance that keeps a [`Profile`].
    pub fn instantiate_profiled(&self) -> Result<Instance> {
        self.build(Some(Profile::default()))
    }

    fn build(&self, profile: Option<Profile>) -> Result<Instance> {
        let mut machine = Machine::new(self.plan.clone(), profile);
        let root = Builder::new(&self.plan, &mut machine, None).node(&self.plan.root)?;
        let batch = Batch { columns: machine.registers.like(&root.columns), rows: 0 };
        let may_take = root.varying.len() == root.columns.len();
        Ok(Instance { machine, root, batch, may_take, largest_batch: 0 })
    }
}

/// Whether the plan is a write of literal rows, or of whichever rows some index entries point to.
fn counts_only_keys(plan: &Plan) -> bool {
    fn is_blind(mut node: &Node) -> bool {
        while let Operator::Project { input, .. } = &node.operator {
            node = input;
        }
        match &node.operator {
            Operator::Values { .. } => true,
            Operator::Scan(scan) => {
                let is_true =
                    |predicate: &Expr| matches!(&predicate.kind, ExprKind::Constant(value) if value.datum().bool());
                matches!(scan.access, Access::Index { .. }) && scan.predicate.as_ref().is_none_or(is_true)
            }
            _ => false,
        }
    }
    let Operator::Write(write) = &plan.root.operator else { return false };
    plan.result.is_none()
        && plan.subplans.iter().all(Option::is_none)
        && !matches!(write.action, Action::Insert { on_conflict: Some(_), .. })
        && !matches!(write.action, Action::Merge(_))
        && is_blind(&write.input)
}

/// It holds no latch or snapshot, so it may rest between calls. After an error it must be dropped.
pub struct Instance {
    machine: Machine,
    root: Input,
    batch: Batch,
    /// Whether every result column has a varying register of its own.
    may_take: bool,
    largest_batch: usize,
}

impl Instance {
    /// Starts an execution, whether or not the last one was read to its end.
    pub fn open(&mut self, context: &Context<'_>) -> Result<()> {
        self.machine.start(context.parameters)?;
        interruptible(context.environment, || self.root.open(&mut self.machine, context))
    }

    /// The next rows, at least one. A statement's writes are complete once this has returned `None`.
    pub fn next(&mut self, context: &Context<'_>) -> Result<Option<&Batch>> {
        self.machine.check_soon();
        let rows = interruptible(context.environment, || self.root.next(&mut self.machine, context, BATCH_ROWS))?;
        self.deliver(rows, context)
    }

    /// As [`Instance::next`], but it neither yields nor locks nor computes the select list of more than `wanted`
    /// rows, which is at least one.
    pub fn next_at_most(&mut self, context: &Context<'_>, wanted: usize) -> Result<Option<&Batch>> {
        self.machine.check_soon();
        let rows = interruptible(context.environment, || {
            self.root.next_at_most(&mut self.machine, context, wanted.min(BATCH_ROWS))
        })?;
        self.deliver(rows, context)
    }

    fn deliver(&mut self, rows: usize, context: &Context<'_>) -> Result<Option<&Batch>> {
        if rows == 0 {
            return self.machine.finish_writes(context).map(|()| None);
        }
        for (column, &register) in self.batch.columns.iter_mut().zip(&self.root.columns) {
            let register = &mut self.machine.registers[register];
            if self.may_take { std::mem::swap(column, register) } else { column.copy_from(register) }
        }
        self.batch.rows = rows;
        self.largest_batch = self.largest_batch.max(self.batch.memory_size());
        Ok(Some(&self.batch))
    }

    /// Ends an execution.
    pub fn close(&mut self) {
        self.machine.forget_common_tables();
    }

    /// The rows that the statement's own write has changed, not counting those of its WITH clauses.
    pub fn rows_affected(&self) -> u64 {
        self.machine.rows_affected
    }

    /// The estimates that the last execution has found far off.
    pub fn surprises(&self) -> Vec<cottle_plan::Observation> {
        self.machine.surprises()
    }

    /// An estimate of the memory that the last execution has left in its buffers.
    pub fn memory_size(&self) -> usize {
        self.machine.registers.memory_size() + 2 * self.largest_batch + self.machine.traffic * BYTES_PER_ROW
    }

    pub fn profile(&self) -> Option<&Profile> {
        self.machine.profile.as_ref()
    }
}
