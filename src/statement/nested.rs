//! Plans for the statements that run within others: those of routines, of triggers' conditions and of foreign keys.

use std::hash::Hash;
use std::sync::Arc;

use cottle_catalog::Stored;
use cottle_optimizer::{Options, RoutineStatement, compile_call, compile_in_routine};
use cottle_parser::Statement;
use cottle_parser::command::Command;
use cottle_plan::Plan;
use cottle_types::Result;

use super::{SessionState, without_position};
use crate::context::KeyWriter;
use crate::plan_cache::{Compiled, Recipe};

/// A statement within another, ready to run.
#[derive(Clone)]
pub(crate) enum Planned {
    Query(Arc<Compiled>),
    /// The plan for a procedure's arguments.
    Call(Arc<Compiled>),
    Command(Arc<Command>),
}

/// What a statement's rows are for, as far as that bears on its plan.
#[derive(Clone, Copy, Default, Hash)]
pub(crate) struct Purpose {
    /// Whether they need their TIDs.
    pub addresses: bool,
    /// How many will be read, if not all.
    pub wanted_rows: Option<u8>,
}

impl Purpose {
    /// That of a cursor, which WHERE CURRENT OF may name.
    pub const CURSOR: Purpose = Purpose { addresses: true, wanted_rows: None };
}

/// A plan, with the key of the planning scope when it was taken.
#[derive(Clone)]
pub(crate) struct Nested {
    pub planned: Planned,
    scope: Arc<[u8]>,
}

impl Nested {
    /// For a query that has just been planned in the session's present scope.
    pub(super) fn query(state: &SessionState, compiled: Arc<Compiled>) -> Self {
        Self { planned: Planned::Query(compiled), scope: state.planning_scope().key().clone() }
    }
}

impl SessionState {
    fn nested_key(&self, text: &str, statement: RoutineStatement<'_>, purpose: Purpose) -> Vec<u8> {
        let mut key = KeyWriter(self.planning_scope().key().to_vec());
        // In the place of the count of a client's parameters.
        (u32::MAX - 1, text, purpose, statement.variables.conflict, statement.variables.list.len()).hash(&mut key);
        for variable in statement.variables.list {
            (
                &variable.path,
                variable.ty,
                variable.typmod,
                variable.collation,
                &variable.fields,
                variable.is_table,
                variable.problem.is_some(),
            )
                .hash(&mut key);
        }
        (statement.only_describes, statement.long).hash(&mut key);
        (statement.pinned.map(Stored::to_stored), statement.part.map(|part| format!("{part:?}"))).hash(&mut key);
        key.0
    }

    /// Finds the statement in the plan cache or else compiles it, and locks its tables.
    pub fn plan_nested(&self, text: &str, statement: RoutineStatement<'_>, purpose: Purpose) -> Result<Nested> {
        self.plan_for(text, statement, purpose, false)
    }

    /// For a statement that needs no privileges: one that enforces a constraint, or one that is not going to run.
    pub fn plan_unchecked(&self, text: &str, statement: RoutineStatement<'_>) -> Result<Nested> {
        self.plan_for(text, statement, Purpose::default(), true)
    }

    fn plan_for(
        &self,
        text: &str,
        statement: RoutineStatement<'_>,
        purpose: Purpose,
        is_unchecked: bool,
    ) -> Result<Nested> {
        let (mut key, scope) = (self.nested_key(text, statement, purpose), self.planning_scope().key().clone());
        key.push(is_unchecked.into());
        let is_call = text.trim_start().get(..4).is_some_and(|word| word.eq_ignore_ascii_case("call"));
        loop {
            let cached = self.cluster.plans.find(&key, text, &[]).filter(|found| self.can_use(found));
            let compiled = match cached {
                Some(found) => found,
                None => {
                    let parsed = cottle_parser::parse(text).map_err(without_position)?;
                    let has_variants = !is_call && statement.part.is_none() && Compiled::keeps_text(text);
                    let compile = |resolver: &cottle_catalog::Resolver<'_>, options: &Options<'_>| -> Result<Plan> {
                        match &parsed {
                            Statement::Query(query) => {
                                let (addresses, wanted_rows) = (purpose.addresses, purpose.wanted_rows.map(f64::from));
                                let mut plan = compile_in_routine(
                                    query,
                                    statement,
                                    resolver,
                                    &Options { addresses, wanted_rows, has_variants, ..*options },
                                )?;
                                plan.demands.retain(|_| !is_unchecked);
                                Ok(plan)
                            }
                            Statement::Command(command) if let Command::Call(call) = &**command => {
                                compile_call(call, statement.variables, resolver, options)
                            }
                            Statement::Command(_) => Err(cottle_types::Error::internal("a command has no plan")),
                        }
                    };
                    if let (Statement::Command(command), false) = (&parsed, is_call) {
                        return Ok(Nested { planned: Planned::Command(Arc::new(Command::clone(command))), scope });
                    }
                    let (mut compiled, shareable) = self.compile_with(text, &[], compile).map_err(without_position)?;
                    if has_variants && compiled.plan().sole_row().is_none() {
                        compiled.recipe = Some(Arc::new(Recipe::nested(statement)));
                    }
                    let compiled = Arc::new(compiled);
                    if shareable {
                        self.cluster.plans.insert(&key, text, &[], &compiled);
                    }
                    self.cluster.plans.count(&compiled);
                    compiled
                }
            };
            if self.lock_plan(&compiled)? {
                return Ok(Nested {
                    planned: if is_call { Planned::Call(compiled) } else { Planned::Query(compiled) },
                    scope,
                });
            }
        }
    }

    /// Whether a plan that was taken earlier is still right. If it is, its tables are locked.
    #[inline]
    pub fn still_serves(&self, nested: &Nested) -> Result<bool> {
        let (Planned::Query(compiled) | Planned::Call(compiled)) = &nested.planned else { return Ok(true) };
        let has_same_scope = {
            let now = self.planning_scope();
            Arc::ptr_eq(now.key(), &nested.scope) || *now.key() == nested.scope
        };
        Ok(has_same_scope && self.can_use(compiled) && self.lock_plan(compiled)?)
    }
}
