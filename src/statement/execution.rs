//! One run of a plan.

use std::sync::Arc;
use std::time::Instant;

use cottle_executor::{BATCH_ROWS, Context, Host, Instance, Room};
use cottle_plan::CommandKind;
use cottle_storage::Snapshot;
use cottle_types::{Batch, Result, Value};

use super::{Reply, SessionState, Tag};
use crate::events::Level;
use crate::plan_cache::{Compiled, LaneNumber};

impl SessionState {
    /// What the executor needs in order to work for this session.
    pub fn context<'a>(&'a self, snapshot: &'a Snapshot, parameters: &'a [Value], host: &'a dyn Host) -> Context<'a> {
        let (work_mem, spill) = (self.effective().work_mem, &*self.backend);
        Context { transaction: self.transaction(), snapshot, parameters, environment: self, host, work_mem, spill }
    }

    /// Where the session's events and transition tables may grow.
    pub fn room(&self) -> Room<'_> {
        Room { work_mem: self.effective().work_mem, pool: &self.cluster.query_memory, spill: &*self.backend }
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

/// A plan's operators, with the snapshot and the parameters of one run. It gives its rows a batch at a time.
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
    /// Checks that the plan may run, and takes its snapshot. The plan's tables are locked.
    pub fn start(state: &SessionState, compiled: Arc<Compiled>, parameters: Vec<Value>) -> Result<Self> {
        state.check_access(compiled.plan())?;
        state.check_privileges(&compiled)?;
        let compiled = state.plan_for_values(compiled, &parameters)?;
        let snapshot = state.snapshot(compiled.plan().writes);
        Self::under(snapshot, compiled, parameters)
    }

    /// Starts a plan under the caller's snapshot, with no checks.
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

    /// What each node has done, if it is [profiled](Self::profiled).
    pub fn profile(&self) -> Option<&cottle_executor::Profile> {
        self.instance.profile()
    }

    /// Leaves the events that it causes to the statement on whose behalf it runs.
    pub fn on_behalf_of_caller(self) -> Self {
        Self { level: None, ..self }
    }

    /// The next batch. The call that finds none also fires the statement's AFTER triggers.
    pub fn next(&mut self, state: &SessionState, host: &dyn Host) -> Result<Option<&Batch>> {
        self.next_at_most(state, host, usize::MAX)
    }

    /// The same, and it computes no more than this many rows.
    pub fn next_at_most(&mut self, state: &SessionState, host: &dyn Host, rows: usize) -> Result<Option<&Batch>> {
        let context = state.context(&self.snapshot, &self.parameters, host);
        if self.compiled.program.tag_tells_of_rows() {
            state.backend.replies.start_showing_rows();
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
                .map_or(Ok(()), |level| state.callbacks.triggers.end_statement(state, level))
                .map(|()| batch)
        };
        let spill_files = state.backend.spills.files_made();
        let batch = match (plan.routines, level) {
            (None, _) => step(),
            (_, None) => state.calls.within(&self.compiled, &self.snapshot, step),
            (_, Some(level)) => state.events.within(level, || state.calls.within(&self.compiled, &self.snapshot, step)),
        }?;
        self.has_spilled |= state.backend.spills.files_made() != spill_files;
        self.rows += batch.map_or(0, |batch| batch.rows as u64);
        Ok(batch)
    }

    /// Gives the operators back to the plan, for its next run.
    pub fn finish(self) -> Tag {
        let affected = self.instance.rows_affected();
        self.compiled.note_surprises(self.instance.surprises());
        self.compiled.give_back(self.lane, (!self.has_spilled).then_some(self.instance), self.started.elapsed());
        match self.compiled.plan().command {
            CommandKind::Select => Tag::counted("SELECT", self.rows),
            CommandKind::Insert => Tag::counted("INSERT 0", affected),
            CommandKind::Update => Tag::counted("UPDATE", affected),
            CommandKind::Delete => Tag::counted("DELETE", affected),
            CommandKind::Merge => Tag::counted("MERGE", affected),
        }
    }

    /// Runs it to its end.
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
