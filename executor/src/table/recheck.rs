//! READ COMMITTED's second look at a row that another transaction changed after the statement read it.
//!
//! A second copy of the writing or locking node's input is run, in which the scans of the tables concerned yield
//! just the newest versions of the rows in question. Other tables are read as the statement's snapshot has them.

use cottle_optimizer::plan::{ColumnId, Node};
use cottle_storage::Tid;
use cottle_types::Result;

use crate::Context;
use crate::builder::{Builder, Scope};
use crate::machine::Machine;
use crate::operator::Input;
use crate::profile::NodeId;

pub(crate) struct PinnedRow {
    /// The `tid` column of the scan that yields it.
    pub column: ColumnId,
    pub tid: Tid,
    pub record: Vec<u8>,
}

pub(super) struct Recheck {
    node: NodeId,
    scope: Scope,
    columns: Vec<ColumnId>,
    /// Built when it is first needed, which for most statements is never.
    input: Option<Input>,
}

impl Recheck {
    /// `columns` are the `tid` columns of the scans beneath `input` whose rows are pinned.
    pub fn new(builder: &Builder<'_>, input: &Node, columns: Vec<ColumnId>) -> Recheck {
        Recheck { node: NodeId::of(input), scope: builder.scope.clone(), columns, input: None }
    }

    /// Opens the copy over `rows`, and lends it to `read`.
    pub fn run<T>(
        &mut self,
        rows: Vec<PinnedRow>,
        machine: &mut Machine,
        context: &Context<'_>,
        read: impl FnOnce(&mut Input, &mut Machine) -> Result<T>,
    ) -> Result<T> {
        let input = match &mut self.input {
            Some(input) => input,
            None => {
                let plan = machine.plan.clone();
                let mut builder = Builder::new(&plan, machine, Some(self.scope.clone()));
                builder.pinned = self.columns.clone();
                self.input.insert(builder.node(self.node.find(&plan)?)?)
            }
        };
        let (outer_rows, profile) = (std::mem::replace(&mut machine.pinned, rows), machine.profile.take());
        let outcome = input.open(machine, context).and_then(|()| read(input, machine));
        (machine.pinned, machine.profile) = (outer_rows, profile);
        outcome
    }
}
