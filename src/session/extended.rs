//! The extended protocol's Bind, Describe and Execute, which make and run portals.

use std::sync::Arc;

use cottle_executor::Spool;
use cottle_parser::command::Command;
use cottle_types::{Error, Result, Value, bail, error};
use cottle_wire::{Bind, Client};

use super::Session;
use crate::plan_cache::Compiled;
use crate::routine::admit_parameter;
use crate::statement::{Arguments, Body, Cursor, Execution, Portal, Prepared, Reply, Tag, Work, describe};

fn no_such_portal(name: &str) -> Error {
    error!(INVALID_CURSOR_NAME, "portal \"{name}\" does not exist")
}

/// Locking rows does not count.
fn changes_rows(compiled: &Compiled) -> bool {
    compiled.plan().locks.iter().any(|(_, mode)| *mode == cottle_catalog::TableLockMode::RowExclusive)
}

impl Session {
    /// Bind: makes a portal of a prepared statement and its parameters.
    pub(super) fn bind_portal(&mut self, message: &Bind<'_>) -> Result<()> {
        let prepared = self.prepared(message.statement)?;
        self.begin_statement(&prepared.text)?;
        self.check_not_failed(&prepared.body)?;
        if !message.portal.is_empty() && self.state.portals.contains(message.portal) {
            bail!(DUPLICATE_CURSOR, "cursor \"{}\" already exists", message.portal);
        }
        let state = &self.state;
        if !message.portal.is_empty() {
            state.check_room_for_cursor()?;
        }
        let given = message.parameters(prepared.parameter_types.len())?.zip(&prepared.parameter_types);
        let values = given.map(|(parameter, ty)| admit_parameter(state, *ty, parameter.value(*ty, state)?));
        let mut parameters = values.collect::<Result<Vec<_>>>()?;
        if matches!(prepared.body, Body::Query(_)) {
            state.reading();
        }
        let (work, columns) = match prepared.plan(state)? {
            Some(compiled) => {
                prepared.add_literals(state, &compiled, &mut parameters)?;
                let columns = compiled.result_types.len();
                if changes_rows(&compiled) {
                    (Work::Write(compiled, parameters), columns)
                } else {
                    (Work::Query(Box::new(Execution::start(state, compiled, parameters)?)), columns)
                }
            }
            None => {
                let columns = self.state.columns_of(&prepared)?.map_or(0, |columns| columns.len());
                (Work::Other(prepared, parameters), columns)
            }
        };
        let mut formats = Vec::new();
        message.result_formats(columns, &mut formats)?;
        state.portals.put(message.portal, Portal::new(work, formats, state.blocks.savepoint_depth()));
        Ok(())
    }

    /// Describe: tells of the rows that a portal gives.
    pub(super) fn describe_portal(&mut self, name: &str, client: &mut Client) -> Result<()> {
        let portal = self.state.portals.get(name).ok_or_else(|| no_such_portal(name))?;
        if portal.work.returns_rows() {
            self.check_usable()?;
        }
        let made;
        let columns = match &portal.work {
            Work::Query(execution) => execution.compiled.plan().result.as_ref(),
            Work::Write(compiled, _) | Work::Spent(Some(compiled)) => compiled.plan().result.as_ref(),
            Work::Rows(cursor) => Some(&cursor.columns),
            Work::Spent(None) | Work::Failed { .. } => None,
            Work::Other(prepared, _) => {
                made = self.state.columns_of(prepared)?;
                made.as_ref()
            }
        };
        match columns {
            Some(columns) => describe(client, columns, &portal.formats),
            None => client.no_data(),
        }
        Ok(())
    }

    /// Execute: runs a portal to its end, or for so many rows.
    pub(super) fn execute_portal(&mut self, name: &str, row_limit: Option<u32>) -> Result<()> {
        if let Work::Other(prepared, _) = &self.state.portals.get(name).ok_or_else(|| no_such_portal(name))?.work {
            self.check_not_failed(&prepared.body)?;
        } else {
            self.check_usable()?;
        }
        self.resume_statement()?;
        let portal = self.state.portals.take(name).ok_or_else(|| no_such_portal(name))?;
        let (transaction, returns_rows) = (self.state.blocks.ended(), portal.work.returns_rows());
        let is_empty = portal.work.is_empty();
        let mut reply =
            Reply { client: Some(&self.state.client), formats: &portal.formats, describes: false, spool: None };
        let (work, tag) = match self.advance(name, portal.work, row_limit, &mut reply) {
            Ok((work, tag)) => (work, Ok(tag)),
            Err(error) => (Work::Failed { returns_rows }, Err(error)),
        };
        if transaction == self.state.blocks.ended() {
            self.state.portals.put(name, Portal { work, ..portal });
        }
        let tag = tag?;
        if self.state.blocks.end_execute(is_empty) {
            self.state.commit_after_statement()?;
        }
        self.end_statement(tag);
        Ok(())
    }

    /// Sends as many rows as are asked for. There is no tag if more may follow.
    fn advance(
        &self,
        name: &str,
        work: Work,
        row_limit: Option<u32>,
        reply: &mut Reply<'_>,
    ) -> Result<(Work, Option<Tag>)> {
        let mut cursor = match self.start_work(name, work, row_limit, reply)? {
            (Work::Rows(cursor), _) => cursor,
            done => return Ok(done),
        };
        let limit = row_limit.map_or(u64::MAX, u64::from);
        let rows = cursor.forward(&self.state, limit, Some(reply))?;
        let tag = cursor.tag.clone().filter(|_| rows < limit).map(|tag| Tag { rows: tag.rows.map(|_| rows), ..tag });
        if tag.is_none() {
            self.state.client.borrow_mut().portal_suspended();
        }
        Ok((Work::Rows(cursor), tag))
    }

    /// Runs the work whole, unless its rows are to be read in steps.
    fn start_work(
        &self,
        name: &str,
        work: Work,
        row_limit: Option<u32>,
        reply: &mut Reply<'_>,
    ) -> Result<(Work, Option<Tag>)> {
        match work {
            Work::Rows(_) => Ok((work, None)),
            Work::Query(execution) if row_limit.is_some() => {
                Ok((Work::Rows(Box::new(Cursor::new(*execution, false))), None))
            }
            Work::Query(execution) => {
                Ok((Work::Spent(Some(execution.compiled.clone())), Some(execution.run(&self.state, reply)?)))
            }
            Work::Write(compiled, parameters) => {
                let returns_rows = compiled.plan().result.is_some();
                let execution = Execution::start(&self.state, compiled.clone(), parameters)?;
                if row_limit.is_none() || !returns_rows {
                    return Ok((
                        Work::Spent(returns_rows.then_some(compiled)),
                        Some(execution.run(&self.state, reply)?),
                    ));
                }
                // A write happens whole, however few of its rows are read.
                let mut cursor = Box::new(Cursor::new(execution, false));
                cursor.materialize(&self.state)?;
                Ok((Work::Rows(cursor), None))
            }
            Work::Other(prepared, parameters) => self.start_command(prepared, parameters, row_limit, reply),
            Work::Spent(Some(_)) => Ok((work, Some(Tag::counted("SELECT", 0)))),
            Work::Spent(None) | Work::Failed { .. } => {
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run")
            }
        }
    }

    /// Runs a utility statement whole. Its rows wait in a spool if the client takes a few at a time.
    fn start_command(
        &self,
        prepared: Arc<Prepared>,
        values: Vec<Value>,
        row_limit: Option<u32>,
        reply: &mut Reply<'_>,
    ) -> Result<(Work, Option<Tag>)> {
        let state = &self.state;
        let Body::Command { command, .. } = &prepared.body else {
            state.client.borrow_mut().empty_query();
            return Ok((Work::Other(prepared, values), None));
        };
        let arguments = Arguments::Parameters { types: prepared.parameter_types.clone(), values };
        // A procedure gives at most one row.
        let columns = if matches!(**command, Command::Call(_)) { None } else { state.columns_of(&prepared)? };
        let Some(columns) = columns.filter(|_| row_limit.is_some()) else {
            return Ok((Work::Spent(None), Some(state.run_command(command, arguments, reply)?)));
        };
        let mut spool = Spool::new(&columns.iter().map(|column| column.ty).collect::<Vec<_>>());
        let mut spooled = Reply { client: reply.client, formats: &[], describes: false, spool: Some(&mut spool) };
        let tag = state.run_command(command, arguments, &mut spooled)?;
        Ok((Work::Rows(Box::new(Cursor::finished(columns, spool, tag))), None))
    }
}
