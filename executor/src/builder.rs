//! Turns a plan into operators, giving every column a register.

use cottle_plan::{self as plan, ColumnId, CommonId, Node, Plan};
use cottle_storage::RowLockMode;
use cottle_types::{Column, Error, Result, Type, Value, check_stack};

use crate::expression::needs_catalog;
use crate::machine::{Machine, Register};
use crate::operator::{self, Input, Operator};
use crate::pace::Pace;
use crate::profile::NodeId;
use crate::table;

/// What the names in a part of the plan refer to.
#[derive(Clone)]
pub(crate) struct Scope {
    /// By column id.
    bindings: Vec<Option<Register>>,
    pub common_tables: Vec<(CommonId, usize)>,
}

pub(crate) struct Builder<'a> {
    pub plan: &'a Plan,
    pub machine: &'a mut Machine,
    pub scope: Scope,
    /// The bindings that newer ones hide.
    hidden: Vec<(ColumnId, Option<Register>)>,
    constants: [Option<Register>; 4],
    /// The varying registers that expressions have named.
    pub reads: Vec<Register>,
    /// The oldest source of change that the nodes built have used: an outer reference or a common table. A part of
    /// the plan whose registers are all older than this gives the same rows throughout an execution.
    pub oldest_dependency: Option<Register>,
    /// Whether something built could not run in a helper thread.
    pub needs_session: bool,
    /// Whether the nodes being built are the right side of a nested loop, which each helper runs whole.
    pub in_loop: bool,
    /// How many calls of volatile functions have been compiled.
    pub volatile_calls: usize,
    /// Whether they belong to the step of a recursion.
    pub in_recursion: bool,
    /// While building a recheck: the `tid` columns of the scans that yield one pinned row.
    pub pinned: Vec<ColumnId>,
    /// The `tid` columns whose rows will be locked or changed, and in which mode.
    pub intents: Vec<(ColumnId, RowLockMode)>,
    /// Whether the nodes being built belong to a WITH definition.
    pub in_definition: bool,
    /// The slowest pace that what has been built asks for.
    pub pace: Pace,
    /// Whether the nodes being built only compute the rows of an insert, for which `nextval` may run a batch ahead.
    pub draws_in_bulk: bool,
    /// Whether the write being built is to yield its rows as it goes, to a reader that sees to its end.
    pub is_returning: bool,
}

/// An operator, and the registers of its node's output if they are not those that the output's ids are bound to.
pub(crate) type Built = (Box<dyn Operator>, Option<Vec<Register>>);

impl<'a> Builder<'a> {
    pub fn new(plan: &'a Plan, machine: &'a mut Machine, scope: Option<Scope>) -> Builder<'a> {
        Builder {
            plan,
            machine,
            scope: scope
                .unwrap_or_else(|| Scope { bindings: vec![None; plan.columns.len()], common_tables: Vec::new() }),
            hidden: Vec::new(),
            constants: [None; 4],
            reads: Vec::new(),
            oldest_dependency: None,
            needs_session: false,
            in_loop: false,
            volatile_calls: 0,
            in_recursion: false,
            pinned: Vec::new(),
            intents: Vec::new(),
            in_definition: false,
            pace: Pace::Batches,
            draws_in_bulk: false,
            is_returning: false,
        }
    }

    pub fn varying(&mut self, ty: Type) -> Register {
        self.machine.registers.allocate(ty.layout(), false)
    }

    pub fn fixed(&mut self, ty: Type) -> Register {
        self.machine.registers.allocate(ty.layout(), true)
    }

    /// A constant that was met a moment ago has the same register, so that calls over it are seen to be the same.
    pub fn constant(&mut self, ty: Type, value: &Value) -> Register {
        let is_same = |column: &Column| {
            column.layout() == ty.layout() && !matches!(value, Value::Bytes(_)) && column.value(0) == *value
        };
        if let Some(known) = self.constants.iter().flatten().find(|&&known| is_same(&self.machine.registers[known])) {
            return *known;
        }
        let register = self.fixed(ty);
        self.constants.rotate_right(1);
        self.constants[0] = Some(register);
        self.machine.registers[register].set_constant_value(value);
        register
    }

    pub fn bind(&mut self, column: ColumnId, register: Register) {
        self.hidden.push((column, self.scope.bindings[column.index()].replace(register)));
    }

    pub fn bind_all(&mut self, columns: &[ColumnId], registers: &[Register]) {
        columns.iter().zip(registers).for_each(|(&column, &register)| self.bind(column, register));
    }

    /// Binds `column` to a new varying register.
    pub fn define(&mut self, column: ColumnId) -> Register {
        let register = self.varying(self.plan.column_type(column));
        self.bind(column, register);
        register
    }

    pub fn define_all(&mut self, columns: &[ColumnId]) -> Vec<Register> {
        columns.iter().map(|&column| self.define(column)).collect()
    }

    /// Binds `column` to a new fixed register, as an outer reference.
    pub fn define_outer(&mut self, column: ColumnId) -> Register {
        let register = self.fixed(self.plan.column_type(column));
        self.bind(column, register);
        register
    }

    pub fn look_up(&mut self, column: ColumnId) -> Result<Register> {
        let Some(register) = self.scope.bindings[column.index()] else {
            return Err(Error::internal(format!("the plan uses column {} where nothing yields it", column.0)));
        };
        if self.machine.registers.is_fixed(register) {
            self.depend_on(register);
        } else {
            self.reads.push(register);
        }
        Ok(register)
    }

    /// Whether a column keeps its value throughout a run of the node being built.
    pub fn is_outer_reference(&self, column: ColumnId) -> bool {
        self.scope.bindings[column.index()].is_some_and(|register| self.machine.registers.is_fixed(register))
    }

    pub fn look_up_all(&mut self, columns: &[ColumnId]) -> Result<Vec<Register>> {
        columns.iter().map(|&column| self.look_up(column)).collect()
    }

    pub fn types(&self, columns: &[ColumnId]) -> Vec<Type> {
        columns.iter().map(|&column| self.plan.column_type(column)).collect()
    }

    pub fn depend_on(&mut self, register: Register) {
        self.oldest_dependency = Some(self.oldest_dependency.map_or(register, |oldest| oldest.min(register)));
    }

    /// Runs `work`, and forgets the bindings that it made.
    pub fn scoped<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.hidden.len();
        let outcome = work(self);
        for (column, register) in self.hidden.drain(depth..).rev() {
            self.scope.bindings[column.index()] = register;
        }
        outcome
    }

    /// Runs `work`, and says whether what it built gives the same rows each time it runs in one execution.
    pub fn watching<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, bool)> {
        let (first, before) = (self.machine.registers.frontier(), self.oldest_dependency.take());
        let built = work(self)?;
        let invariant = self.oldest_dependency.is_none_or(|oldest| oldest >= first);
        before.inspect(|&register| self.depend_on(register));
        Ok((built, invariant))
    }

    /// Builds `node`, and binds its output.
    pub fn input(&mut self, node: &Node) -> Result<Input> {
        let input = self.node(node)?;
        self.bind_all(&node.output, &input.columns);
        Ok(input)
    }

    /// Builds `node`, leaving the bindings as they are.
    pub fn node(&mut self, node: &Node) -> Result<Input> {
        check_stack()?;
        if let Some((_, backlog)) = self.machine.shared.backlog.clone().filter(|shared| shared.0 == NodeId::of(node)) {
            let (operator, columns) = operator::backlog::build(self, node, backlog);
            return Ok(Input::new(operator, columns.unwrap_or_default(), None, &self.machine.registers));
        }
        let (reads, in_bulk) = (self.reads.len(), self.draws_in_bulk);
        self.draws_in_bulk &= matches!(node.operator, plan::Operator::Project { .. } | plan::Operator::Values { .. });
        let input = self.scoped(|builder| {
            let ((operator, columns), pace) = builder.pacing(|builder| builder.operator(node))?;
            let columns = columns.map_or_else(|| builder.look_up_all(&node.output), Ok)?;
            let input = Input::new(operator, columns, Some(NodeId::of(node)), &builder.machine.registers);
            Ok(input.at_pace(pace).tallied(builder.machine.add_tally(node)))
        });
        self.reads.truncate(reads);
        self.draws_in_bulk = in_bulk;
        input
    }

    fn operator(&mut self, node: &Node) -> Result<Built> {
        use operator::*;
        use plan::Operator as Plan;
        self.needs_session |= node.output.iter().any(|&column| needs_catalog(self.plan.column_type(column)))
            || !matches!(
                node.operator,
                Plan::Scan(_)
                    | Plan::Filter { .. }
                    | Plan::Project { .. }
                    | Plan::Join(_)
                    | Plan::Aggregate(_)
                    | Plan::Gate { .. }
                    | Plan::Values { .. }
            );
        match &node.operator {
            Plan::Scan(scan) => table::scan(self, node, scan),
            Plan::Values { columns, rows } => source::values(self, columns, rows),
            Plan::External => source::external(self, node),
            Plan::Filter { input, predicate } => simple::filter(self, node, input, predicate),
            Plan::Gate { input, condition } => simple::gate(self, input, condition),
            Plan::Project { input, columns } if !self.is_returning && returning::is_computed(node) => {
                returning::build(self, node, input, columns)
            }
            Plan::Project { input, columns } => simple::project(self, input, columns),
            Plan::Expand { input, calls, ordinality } => expand::build(self, node, input, calls, *ordinality),
            Plan::Join(join) => join::build(self, node, join),
            Plan::Aggregate(aggregate) => aggregate::build(self, node, aggregate),
            Plan::Window(window) => window::build(self, node, window),
            Plan::Sort { input, keys, limit, presorted } => {
                sort::build(self, node, input, (keys, *presorted), limit.as_ref())
            }
            Plan::Unique { input, keys } => simple::unique(self, input, keys),
            Plan::Limit { input, count, offset, ties } => limit::build(self, input, [count, offset], ties),
            Plan::Append(inputs) => simple::append(self, node, inputs),
            Plan::MergeAppend { inputs, keys } => merge_append::build(self, node, inputs, keys),
            Plan::SetOperation { except, all, left, right } => set::build(self, node, [left, right], *except, *all),
            Plan::With { table, definition, writes, input, .. } => with::with(self, *table, definition, *writes, input),
            Plan::CommonScan { table, columns, .. } => with::scan(self, *table, columns),
            Plan::Recursive { table, initial, step, distinct } => {
                with::recursive(self, node, *table, [initial, step], *distinct)
            }
            Plan::LockRows { input, locks, .. } => table::lock_rows(self, node, input, locks),
            Plan::Write(write) => table::write(self, node, write),
        }
    }
}
