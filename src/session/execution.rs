//! One run of a plan, and where its rows go.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use cottle_executor::{BATCH_ROWS, Context, Host, Instance, Spool};
use cottle_optimizer::plan::{CommandKind, ResultColumn};
use cottle_storage::Snapshot;
use cottle_types::{Batch, Error, Oid, Result, Type, Value};
use cottle_wire::{Client, Field, Format};

use super::SessionState;
use crate::integrity::{self, Level};
use crate::plan_cache::{Compiled, LaneNumber};

/// A command tag, as in `UPDATE 3`.
#[derive(Clone, Debug)]
pub(crate) struct Tag(pub Cow<'static, str>, pub Option<u64>);

impl From<&'static str> for Tag {
    fn from(words: &'static str) -> Self {
        Self(words.into(), None)
    }
}

impl Tag {
    pub fn counted(words: &'static str, rows: u64) -> Self {
        Self(words.into(), Some(rows))
    }
}

impl SessionState {
    pub fn context<'a>(&'a self, snapshot: &'a Snapshot, parameters: &'a [Value], host: &'a dyn Host) -> Context<'a> {
        let (work_mem, spill) = (self.effective().work_mem, &*self.backend);
        Context { transaction: self.transaction(), snapshot, parameters, environment: self, host, work_mem, spill }
    }

    /// Every row of a plan that has few.
    pub fn collect(&self, compiled: Arc<Compiled>) -> Result<Vec<Vec<Value>>> {
        let (mut execution, mut rows) = (Execution::start(self, compiled, Vec::new())?, Vec::new());
        while let Some(batch) = execution.next(self, self)? {
            rows.extend((0..batch.rows).map(|row| batch.row(row)));
        }
        Ok(rows)
    }
}

pub(crate) struct Execution {
    pub compiled: Arc<Compiled>,
    instance: Instance,
    lane: LaneNumber,
    pub snapshot: Snapshot,
    parameters: Vec<Value>,
    is_open: bool,
    /// Its operators may still have the files, and so are not kept for another execution.
    has_spilled: bool,
    rows: u64,
    started: Instant,
    /// Where its events start, unless they are its caller's.
    level: Option<Level>,
}

impl Execution {
    /// The plan's tables are locked.
    pub fn start(state: &SessionState, compiled: Arc<Compiled>, parameters: Vec<Value>) -> Result<Self> {
        state.check_access(compiled.plan())?;
        state.check_privileges(&compiled)?;
        let compiled = state.plan_for_values(compiled, &parameters)?;
        let snapshot = state.snapshot(compiled.plan().writes);
        Self::under(snapshot, compiled, parameters)
    }

    pub fn under(snapshot: Snapshot, compiled: Arc<Compiled>, parameters: Vec<Value>) -> Result<Self> {
        let lane = LaneNumber::of_this_thread();
        Ok(Self {
            instance: compiled.take_instance(lane)?,
            lane,
            compiled,
            snapshot,
            parameters,
            is_open: false,
            has_spilled: false,
            rows: 0,
            started: Instant::now(),
            level: Some(Level::default()),
        })
    }

    /// Has it count what each node does. It has not begun, and is not to be finished.
    pub fn profiled(self) -> Result<Self> {
        Ok(Self { instance: self.compiled.program.instantiate_profiled()?, ..self })
    }

    pub fn profile(&self) -> Option<&cottle_executor::Profile> {
        self.instance.profile()
    }

    /// Leaves the events that it causes to the statement on whose behalf it runs.
    pub fn on_behalf_of_caller(self) -> Self {
        Self { level: None, ..self }
    }

    pub fn next(&mut self, state: &SessionState, host: &dyn Host) -> Result<Option<&Batch>> {
        self.next_at_most(state, host, usize::MAX)
    }

    pub fn next_at_most(&mut self, state: &SessionState, host: &dyn Host, rows: usize) -> Result<Option<&Batch>> {
        let context = state.context(&self.snapshot, &self.parameters, host);
        if self.compiled.program.tag_tells_of_rows() {
            state.backend.start_telling();
        }
        let (plan, opens) = (self.compiled.plan(), !std::mem::replace(&mut self.is_open, true));
        if let Some(level) = self.level.as_mut().filter(|_| opens && plan.writes) {
            *level = state.events.level();
        }
        let (instance, level) = (&mut self.instance, self.level.filter(|_| plan.writes));
        let step = move || {
            // Taking the reference makes this a closure that is called once, which may return what it borrows.
            let instance = { instance };
            if opens {
                instance.open(&context)?;
            }
            let batch =
                if rows < BATCH_ROWS { instance.next_at_most(&context, rows)? } else { instance.next(&context)? };
            level
                .filter(|_| batch.is_none())
                .map_or(Ok(()), |level| integrity::end_statement(state, level))
                .map(|()| batch)
        };
        let spill_files = state.backend.spills.files_made();
        let batch = match (plan.routines, level) {
            (None, _) => step(),
            (_, None) => state.routines.within(&self.compiled, &self.snapshot, step),
            (_, Some(level)) => {
                state.events.within(level, || state.routines.within(&self.compiled, &self.snapshot, step))
            }
        }?;
        self.has_spilled |= state.backend.spills.files_made() != spill_files;
        self.rows += batch.map_or(0, |batch| batch.rows as u64);
        Ok(batch)
    }

    pub fn finish(self) -> Tag {
        let affected = self.instance.rows_affected();
        self.compiled.give_back(self.lane, (!self.has_spilled).then_some(self.instance), self.started.elapsed());
        match self.compiled.plan().command {
            CommandKind::Select => Tag::counted("SELECT", self.rows),
            CommandKind::Insert => Tag::counted("INSERT 0", affected),
            CommandKind::Update => Tag::counted("UPDATE", affected),
            CommandKind::Delete => Tag::counted("DELETE", affected),
            CommandKind::Merge => Tag::counted("MERGE", affected),
        }
    }

    pub fn run(mut self, state: &SessionState, reply: &mut Reply<'_>) -> Result<Tag> {
        let compiled = self.compiled.clone();
        if let Some(columns) = &compiled.plan().result {
            reply.columns(columns);
        }
        while let Some(batch) = self.next(state, state)? {
            if compiled.plan().result.is_some() {
                reply.rows(state, batch, 0..batch.rows, &compiled.result_types)?;
            }
        }
        Ok(self.finish())
    }
}

/// Takes a statement's rows.
pub(crate) struct Reply<'a> {
    /// A statement within a routine has none.
    pub client: Option<&'a RefCell<Client>>,
    pub formats: &'a [Format],
    /// Whether a description goes before the rows, as in the simple protocol.
    pub describes: bool,
    /// Where the rows wait instead, for a client that takes a few at a time.
    pub spool: Option<&'a mut Spool>,
}

pub(crate) fn text_column(name: &str) -> ResultColumn {
    ResultColumn { name: name.into(), ty: Type::TEXT, typmod: -1, table: Oid(0), number: 0 }
}

pub(super) fn describe(client: &mut Client, columns: &[ResultColumn], formats: &[Format]) {
    let fields = columns.iter().map(|c| Field {
        name: &c.name,
        data_type: c.ty.base(),
        modifier: c.typmod,
        table: c.table,
        column: c.number,
    });
    client.row_description(fields, formats);
}

impl<'a> Reply<'a> {
    /// One that drops its rows.
    pub fn nowhere() -> Self {
        Reply { client: None, formats: &[], describes: false, spool: None }
    }

    pub fn client(&self) -> Result<&'a RefCell<Client>> {
        self.client.ok_or_else(|| Error::unsupported("exchanging data with the client in a routine"))
    }

    pub fn columns(&mut self, columns: &[ResultColumn]) {
        if let Some(client) = self.client.filter(|_| self.describes) {
            describe(&mut client.borrow_mut(), columns, self.formats);
        }
    }

    pub fn rows(&mut self, state: &SessionState, batch: &Batch, rows: Range<usize>, types: &[Type]) -> Result<()> {
        if let Some(mut client) = self.client.map(RefCell::borrow_mut) {
            state.pass_on_notices(&mut client);
            if self.spool.is_none() {
                return client.rows(batch, rows, types, self.formats, state);
            }
        }
        let Some(spool) = &mut self.spool else { return Ok(()) };
        let mut part = Batch::new(types);
        part.columns.iter_mut().zip(&batch.columns).for_each(|(to, from)| to.extend_from(from, rows.clone()));
        part.rows = rows.len();
        let snapshot = state.transaction().snapshot(cottle_storage::Reading::Statement);
        spool.append(&part, &state.context(&snapshot, &[], state))
    }

    /// Sends a whole result that the server has made.
    pub fn table(
        &mut self,
        state: &SessionState,
        columns: &[ResultColumn],
        rows: impl IntoIterator<Item = Vec<Value>>,
    ) -> Result<()> {
        let types: Vec<Type> = columns.iter().map(|column| column.ty).collect();
        let mut batch = Batch::new(&types);
        rows.into_iter().for_each(|row| batch.push_row(&row));
        self.columns(columns);
        self.rows(state, &batch, 0..batch.rows, &types)
    }
}
