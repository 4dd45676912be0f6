//! From a statement's text to a plan that is current and whose tables are locked.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use cottle_catalog::{Catalog, Resolver, TableLockMode};
use cottle_optimizer::Options;
use cottle_parser::command::Command;
use cottle_parser::{Fingerprint, Statement};
use cottle_plan::{CommandKind, Plan};
use cottle_types::{Error, Result, Type};

use super::SessionState;
use super::statistics::{Considered, Watcher};
use crate::plan_cache::{Basis, Compiled, Recipe, Sender};

/// A statement's text, with its fingerprint and what the client said of its parameters.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub text: &'a str,
    pub fingerprint: &'a Fingerprint,
    /// `None` where parameters are not allowed.
    pub parameter_types: Option<&'a [Option<Type>]>,
}

/// What a statement's text turns out to be.
pub(crate) enum Parsed {
    Empty,
    Query(Arc<Compiled>),
    Command(Box<Command>),
}

impl SessionState {
    /// Writes the key under which the plan cache has the statement for this session.
    pub fn cache_key(&self, source: Source<'_>, key: &mut Vec<u8>) {
        key.clear();
        key.extend_from_slice(self.planning_scope().key());
        key.extend(source.parameter_types.map_or(u32::MAX, |types| types.len() as u32).to_le_bytes());
        for ty in source.parameter_types.unwrap_or_default() {
            key.extend(ty.map_or(0, |ty| ty.oid.0).to_le_bytes());
        }
        key.extend_from_slice(&source.fingerprint.key);
    }

    /// Whether a plan still fits the catalog, the tables' sizes and the snapshot.
    pub(super) fn can_use(&self, compiled: &Compiled) -> bool {
        compiled.is_current(&self.current_catalog()) && self.may_read_indexes(compiled)
    }

    /// Whether the indexes that it may read now are those that it could when it was compiled.
    pub(super) fn may_read_indexes(&self, compiled: &Compiled) -> bool {
        compiled.trees.iter().all(|(tree, was_readable)| self.may_read_tree(tree) == *was_readable)
    }

    /// Finds the statement's plan in the cache, or else parses it and, if it is a query or a write, compiles it.
    /// `key` is scratch space.
    pub fn look_up(&self, source: Source<'_>, key: &mut Vec<u8>) -> Result<Parsed> {
        let Source { fingerprint, .. } = source;
        let (text, literals) = (&source.text[..fingerprint.statement.end], &fingerprint.literals[..]);
        if fingerprint.statement.is_empty() {
            return Ok(Parsed::Empty);
        }
        let cached = fingerprint.is_query && self.effective().plan_cache;
        let mut history = (0, None);
        if cached {
            self.cache_key(source, key);
            match self.cluster.plans.find(key, text, literals) {
                Some(found) if self.can_use(&found) => return Ok(Parsed::Query(found)),
                Some(stale) => history = (stale.history.0 + 1, Some(stale.staleness(&self.current_catalog()))),
                None => {}
            }
        }
        if text.len() > 16 << 10 {
            cottle_fiber::leave_worker();
        }
        let query = match cottle_parser::parse_in(text, Some(&self.backend.database_name))? {
            Statement::Command(command) => return Ok(Parsed::Command(command)),
            Statement::Query(query) => query,
        };
        let lifted = if cached { literals } else { &[] };
        let has_variants = Compiled::keeps_text(text);
        let (mut compiled, shareable) = self.compile_with(text, lifted, |resolver, options| {
            let (parameter_types, allow_parameters) =
                (source.parameter_types.unwrap_or_default(), source.parameter_types.is_some());
            cottle_optimizer::compile(
                &query,
                resolver,
                &Options {
                    parameter_types,
                    allow_parameters,
                    literals: lifted,
                    has_variants,
                    reads_inputs: true,
                    ..*options
                },
            )
        })?;
        compiled.history = history;
        compiled.recipe = has_variants.then(|| {
            Arc::new(Recipe::Client(Sender {
                path: self.planning_scope().path().clone(),
                extra_float_digits: self.effective().extra_float_digits,
                parameter_types: source.parameter_types.map(<[_]>::to_vec),
            }))
        });
        let compiled = Arc::new(compiled);
        if cached && shareable {
            self.cluster.plans.insert(key, text, literals, &compiled);
        }
        Ok(Parsed::Query(compiled))
    }

    /// Also says whether the plan may go in the cache. One that rests on uncommitted DDL may, since its
    /// dependencies hold for nobody else.
    pub(super) fn compile_with(
        &self,
        text: &str,
        literals: &[cottle_parser::Literal],
        compile: impl FnOnce(&Resolver<'_>, &Options<'_>) -> Result<Plan>,
    ) -> Result<(Compiled, bool)> {
        let catalog = self.catalog();
        let (outcome, bytes) = self.scale.weigh(|| self.compile_in(&catalog, text, literals, compile));
        outcome.map(|(compiled, shareable)| (compiled.weighing(bytes, text), shareable))
    }

    fn compile_in(
        &self,
        catalog: &Catalog,
        text: &str,
        literals: &[cottle_parser::Literal],
        compile: impl FnOnce(&Resolver<'_>, &Options<'_>) -> Result<Plan>,
    ) -> Result<(Compiled, bool)> {
        let (path, planner) = (self.planning_scope().path().clone(), self.effective().planner.clone());
        let watcher = Watcher::new(self);
        let resolver = Resolver::new(catalog, &path, &watcher);
        // What a schema holds is no business of those who may not use it.
        let plan = compile(&resolver, &Options { settings: &planner, ..Options::new(self) });
        let mut plan = self.check_demands(&resolver.demands()).and(plan)?;
        plan.demands.extend(resolver.demands());
        let (consulted, storage) = (resolver.into_consulted(), &self.cluster.storage);
        let Considered { trees, expiries } = watcher.into_considered();
        let shareable = trees.iter().all(|(_, readable)| *readable);
        let basis = Basis {
            database: self.backend.database.oid,
            role: path.role,
            dependencies: consulted.dependencies,
            expiries,
            sizes: consulted
                .sizes
                .iter()
                .filter_map(|(heap, size)| Some((storage.heap(*heap).ok()?, size.rows)))
                .collect(),
            trees: trees.iter().filter_map(|(tree, readable)| Some((storage.tree(*tree).ok()?, *readable))).collect(),
        };
        Ok((Compiled::new(plan, text, literals, basis)?, shareable))
    }

    /// Checks the plan's privileges and locks its tables. False if DDL that held one of them has made the plan stale
    /// meanwhile.
    pub fn lock_plan(&self, compiled: &Compiled) -> Result<bool> {
        let plan = compiled.plan();
        self.check_privileges(compiled)?;
        for &(table, mode) in &plan.locks {
            self.lock_table(table, mode)?;
        }
        Ok(compiled.fits(&self.current_catalog()))
    }

    /// The answer stands until the catalog changes, so a revocation stops a plan at once and costs it nothing before.
    #[inline]
    pub(super) fn check_privileges(&self, compiled: &Compiled) -> Result<()> {
        let version = self.current_catalog().version().0;
        let verdict = version << 32 | u64::from(self.current_role().0);
        if compiled.permitted.load(Ordering::Relaxed) != verdict || version > u32::MAX.into() {
            self.check_demands(&compiled.plan().demands)?;
            compiled.permitted.store(verdict, Ordering::Relaxed);
        }
        Ok(())
    }

    /// A plan for one execution, with its tables locked.
    pub fn compile_once(&self, compile: impl Fn(&Resolver<'_>, &Options<'_>) -> Result<Plan>) -> Result<Arc<Compiled>> {
        loop {
            let (compiled, _) = self.compile_with("", &[], &compile)?;
            if self.lock_plan(&compiled)? {
                return Ok(Arc::new(compiled));
            }
        }
    }

    /// Fails if the plan writes what a read-only transaction may not.
    pub fn check_access(&self, plan: &Plan) -> Result<()> {
        if plan.writes && self.characteristics().read_only {
            let catalog = self.catalog();
            let is_temporary = |table| catalog.relation(table).is_some_and(|relation| relation.table.is_temporary());
            if !plan.locks.iter().all(|&(table, mode)| mode == TableLockMode::AccessShare || is_temporary(table)) {
                self.check_writable(match plan.command {
                    CommandKind::Select => "SELECT that writes or locks rows",
                    CommandKind::Insert => "INSERT",
                    CommandKind::Update => "UPDATE",
                    CommandKind::Delete => "DELETE",
                    CommandKind::Merge => "MERGE",
                })?;
            }
        }
        Ok(())
    }
}

/// For an error about some other text than the client's statement.
pub(crate) fn without_position(mut error: Error) -> Error {
    error.position = None;
    error
}

/// Moves an error's position from a statement to the text that holds it.
pub(crate) fn shifted(mut error: Error, offset: usize) -> Error {
    error.position = error.position.map(|position| position + offset);
    error
}
