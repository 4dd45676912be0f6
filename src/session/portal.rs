//! Portals: statements with their parameters, ready to run or part way through. Cursors are portals too.

use std::sync::Arc;

use cottle_executor::Spool;
use cottle_types::{Error, Oid, Result, Value, bail, error};
use cottle_wire::{Bind, Client, Format};

use super::execution::{Execution, Reply, Tag, describe};
use super::statement::{Body, Prepared};
use super::{Cursor, Session};
use crate::command;
use crate::plan_cache::Compiled;
use crate::routine::admit_parameter;

pub(crate) struct Portal {
    pub work: Work,
    pub formats: Vec<Format>,
    /// How many savepoints were open when it was made. `None` once it has outlived its transaction.
    pub depth: Option<usize>,
    pub hold: bool,
}

pub(crate) enum Work {
    /// A query, which reads as of Bind.
    Query(Box<Execution>),
    /// A statement that writes, and so takes its snapshot when it runs.
    Write(Arc<Compiled>, Vec<Value>),
    /// A command or an empty statement.
    Other(Arc<Prepared>, Vec<Value>),
    Rows(Box<Cursor>),
    /// It has run. One that returns rows may be run again, for none.
    Spent(Option<Arc<Compiled>>),
    /// It has failed, or its block has. Only its name is left, until the client rolls back.
    Failed {
        returns_rows: bool,
    },
}

impl Work {
    fn returns_rows(&self) -> bool {
        match self {
            Work::Query(_) | Work::Rows(_) | Work::Spent(Some(_)) => true,
            Work::Write(compiled, _) => compiled.plan().result.is_some(),
            Work::Other(prepared, _) => prepared.returns_rows(),
            Work::Spent(None) => false,
            Work::Failed { returns_rows } => *returns_rows,
        }
    }
}

impl Portal {
    /// Whether it has yet to read or write this table.
    pub fn uses(&self, table: Oid) -> bool {
        let compiled = match &self.work {
            Work::Query(execution) => Some(&execution.compiled),
            Work::Write(compiled, _) => Some(compiled),
            Work::Rows(cursor) => cursor.execution().map(|execution| &execution.compiled),
            _ => None,
        };
        compiled.is_some_and(|compiled| compiled.plan().locks.iter().any(|(locked, _)| *locked == table))
    }
}

/// The unnamed portal comes and goes with every statement, so it is kept apart.
#[derive(Default)]
pub(crate) struct Portals {
    unnamed: Option<Portal>,
    named: hashbrown::HashMap<String, Portal>,
}

impl Portals {
    pub fn get(&self, name: &str) -> Option<&Portal> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub fn take(&mut self, name: &str) -> Option<Portal> {
        if name.is_empty() { self.unnamed.take() } else { self.named.remove(name) }
    }

    pub fn put(&mut self, name: &str, portal: Portal) {
        if name.is_empty() {
            self.unnamed.replace(portal)
        } else {
            self.named.insert(name.into(), portal)
        };
    }

    pub fn named(&self) -> impl Iterator<Item = (&String, &Portal)> {
        self.named.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Portal> {
        self.unnamed.iter_mut().chain(self.named.values_mut())
    }

    /// Takes out those that were made under at least `depth` savepoints, and gives what is left of them in a failed
    /// block.
    pub(super) fn take_failed(&mut self, depth: usize) -> Vec<(String, Portal)> {
        let is_lost = |portal: &Portal| portal.depth.is_some_and(|own| own >= depth);
        let unnamed = self.unnamed.take_if(|portal| is_lost(portal)).map(|portal| (String::new(), portal));
        let mut lost: Vec<_> = self.named.extract_if(|_, portal| is_lost(portal)).chain(unnamed).collect();
        for (_, portal) in &mut lost {
            if !matches!(&portal.work, Work::Other(prepared, _) if matches!(prepared.body, Body::Empty)) {
                portal.work = Work::Failed { returns_rows: portal.work.returns_rows() };
            }
        }
        lost
    }

    pub fn retain(&mut self, keep: impl Fn(&Portal) -> bool) {
        self.unnamed.take_if(|portal| !keep(portal));
        if !self.named.is_empty() {
            self.named.retain(|_, portal| keep(portal));
        }
    }
}

fn no_such_portal(name: &str) -> Error {
    error!(INVALID_CURSOR_NAME, "portal \"{name}\" does not exist")
}

/// Locking rows does not count.
fn changes_rows(compiled: &Compiled) -> bool {
    compiled.plan().locks.iter().any(|(_, mode)| *mode == cottle_catalog::TableLockMode::RowExclusive)
}

impl Session {
    pub(super) fn bind_portal(&mut self, message: &Bind<'_>) -> Result<()> {
        let prepared = self.prepared(message.statement)?;
        self.begin_statement(&prepared.text)?;
        self.check_not_failed(&prepared.body)?;
        if !message.portal.is_empty() && self.state.portals.borrow().get(message.portal).is_some() {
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
        let depth = Some(self.state.savepoint_depth());
        self.state.portals.get_mut().put(message.portal, Portal { work, formats, depth, hold: false });
        Ok(())
    }

    pub(super) fn describe_portal(&mut self, name: &str, client: &mut Client) -> Result<()> {
        let portals = self.state.portals.borrow();
        let portal = portals.get(name).ok_or_else(|| no_such_portal(name))?;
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

    pub(super) fn execute_portal(&mut self, name: &str, row_limit: Option<u32>) -> Result<()> {
        match &self.state.portals.borrow().get(name).ok_or_else(|| no_such_portal(name))?.work {
            Work::Other(prepared, _) => self.check_not_failed(&prepared.body)?,
            _ => self.check_usable()?,
        }
        self.resume_statement()?;
        let portal = self.state.portals.get_mut().take(name).ok_or_else(|| no_such_portal(name))?;
        let (transaction, returns_rows) = (self.state.blocks.ended.get(), portal.work.returns_rows());
        let is_empty = matches!(&portal.work, Work::Other(prepared, _) if matches!(prepared.body, Body::Empty));
        let mut reply =
            Reply { client: Some(&self.state.client), formats: &portal.formats, describes: false, spool: None };
        let (work, tag) = match self.advance(name, portal.work, row_limit, &mut reply) {
            Ok((work, tag)) => (work, Ok(tag)),
            Err(error) => (Work::Failed { returns_rows }, Err(error)),
        };
        if transaction == self.state.blocks.ended.get() {
            self.state.portals.get_mut().put(name, Portal { work, ..portal });
        }
        let tag = tag?;
        self.state.end_execution(is_empty)?;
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
        let tag = cursor.tag.clone().filter(|_| rows < limit).map(|Tag(words, count)| Tag(words, count.map(|_| rows)));
        if tag.is_none() {
            self.state.client().portal_suspended();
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
            Work::Other(prepared, parameters) => {
                let Body::Command(command) = &prepared.body else {
                    self.state.client().empty_query();
                    return Ok((Work::Other(prepared, parameters), None));
                };
                if let cottle_parser::command::Command::Call(call) = &**command {
                    self.state.backend.start_telling();
                    let tag = crate::routine::call_procedure(
                        &self.state,
                        call,
                        (&prepared.parameter_types, parameters),
                        reply,
                    )?;
                    return Ok((Work::Spent(None), Some(tag)));
                }
                let run = |reply: &mut Reply<'_>| {
                    let state = &self.state;
                    state
                        .command_arguments
                        .set(command::Arguments { types: prepared.parameter_types.clone(), values: parameters });
                    let outcome = command::run(state, command, reply);
                    state.command_arguments.take();
                    outcome
                };
                let Some(columns) = self.state.columns_of(&prepared)?.filter(|_| row_limit.is_some()) else {
                    return Ok((Work::Spent(None), Some(run(reply)?)));
                };
                let mut spool = Spool::new(&columns.iter().map(|column| column.ty).collect::<Vec<_>>());
                let mut spooled =
                    Reply { client: reply.client, formats: &[], describes: false, spool: Some(&mut spool) };
                let tag = run(&mut spooled)?;
                Ok((Work::Rows(Box::new(Cursor::finished(columns, spool, tag))), None))
            }
            Work::Spent(Some(_)) => Ok((work, Some(Tag::counted("SELECT", 0)))),
            Work::Spent(None) | Work::Failed { .. } => {
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run")
            }
        }
    }
}
