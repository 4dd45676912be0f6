//! From a statement's text to a plan that is current and whose tables are locked.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use cottle_catalog::{Catalog, Relation, Resolver, Segments, Size, Statistics, TableLockMode};
use cottle_optimizer::Options;
use cottle_optimizer::plan::{CommandKind, Plan, ResultColumn};
use cottle_parser::command::Command;
use cottle_parser::{Fingerprint, Statement};
use cottle_storage::{Heap, SegmentId};
use cottle_types::{Result, Type, Value, bail, error};

use super::SessionState;
use super::latest::Latest;
use super::literals::KeptLiterals;
use crate::plan_cache::{Basis, Compiled, Held};

/// A statement's text, with its fingerprint and what the client said of its parameters.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub text: &'a str,
    pub fingerprint: &'a Fingerprint,
    /// `None` where parameters are not allowed.
    pub parameter_types: Option<&'a [Option<Type>]>,
}

pub(crate) enum Parsed {
    Empty,
    Query(Arc<Compiled>),
    Command(Box<Command>),
}

/// A statement made by Parse or PREPARE.
pub(crate) struct Prepared {
    pub text: String,
    fingerprint: Fingerprint,
    pub parameter_types: Vec<Type>,
    pub body: Body,
    /// The PREPARE command, unless it came in a message of the protocol.
    pub made_by: Option<Box<str>>,
    pub prepared_at: i64,
}

pub(crate) enum Body {
    Empty,
    Command(Box<Command>),
    Query(Arc<Held<Latest>>),
}

/// Notes the indexes and the statistics that a compilation considers.
struct Watcher<'a> {
    state: &'a SessionState,
    trees: RefCell<Vec<(SegmentId, bool)>>,
    expiries: RefCell<Vec<(Heap, u64)>>,
}

impl Segments for Watcher<'_> {
    fn size(&self, heap: SegmentId) -> Size {
        self.state.size(heap)
    }

    fn statistics(&self, relation: &Relation) -> Option<Arc<Statistics>> {
        let heap = self.state.cluster.storage.heap(relation.table.heap()?).ok()?;
        let (statistics, expiry) = self.state.scale.aside(|| self.state.fresh_statistics(relation, &heap));
        self.expiries.borrow_mut().push((heap, expiry));
        statistics
    }

    fn is_readable(&self, tree: SegmentId) -> bool {
        let readable = self.state.is_readable(tree);
        if !self.trees.borrow().contains(&(tree, readable)) {
            self.trees.borrow_mut().push((tree, readable));
        }
        readable
    }
}

impl SessionState {
    pub(super) fn cache_key(&self, source: Source<'_>, key: &mut Vec<u8>) {
        key.clear();
        key.extend_from_slice(&self.meaning().key);
        key.extend(source.parameter_types.map_or(u32::MAX, |types| types.len() as u32).to_le_bytes());
        for ty in source.parameter_types.unwrap_or_default() {
            key.extend(ty.map_or(0, |ty| ty.oid.0).to_le_bytes());
        }
        key.extend_from_slice(&source.fingerprint.key);
    }

    pub(super) fn can_use(&self, compiled: &Compiled) -> bool {
        compiled.is_current(&self.current_catalog()) && self.may_read(compiled)
    }

    /// Whether the indexes that it may read now are those that it could when it was compiled.
    fn may_read(&self, compiled: &Compiled) -> bool {
        compiled.trees.iter().all(|(tree, was_readable)| self.may_read_tree(tree) == *was_readable)
    }

    /// Finds the statement's plan in the cache, or else parses it and, if it is a query or a write, compiles it.
    /// `key` is scratch space.
    pub(crate) fn look_up(&self, source: Source<'_>, key: &mut Vec<u8>) -> Result<Parsed> {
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
        let (mut compiled, shareable) = self.compile_with(text, lifted, |resolver, options| {
            let (parameter_types, allow_parameters) =
                (source.parameter_types.unwrap_or_default(), source.parameter_types.is_some());
            cottle_optimizer::compile(
                &query,
                resolver,
                &Options { parameter_types, allow_parameters, literals: lifted, reads_inputs: true, ..*options },
            )
        })?;
        compiled.history = history;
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
        let (path, planner) = (self.meaning().path.clone(), self.effective().planner.clone());
        let watcher = Watcher { state: self, trees: RefCell::default(), expiries: RefCell::default() };
        let resolver = Resolver::new(catalog, &path, &watcher);
        // What a schema holds is no business of those who may not use it.
        let plan = compile(&resolver, &Options { settings: &planner, ..Options::new(self) });
        let mut plan = self.check_demands(&resolver.demands()).and(plan)?;
        plan.demands.extend(resolver.demands());
        let (consulted, storage) = (resolver.into_consulted(), &self.cluster.storage);
        let trees = watcher.trees.take();
        let shareable = trees.iter().all(|(_, readable)| *readable);
        let basis = Basis {
            database: self.backend.database.oid,
            role: path.role,
            dependencies: consulted.dependencies,
            expiries: watcher.expiries.take(),
            sizes: consulted
                .sizes
                .iter()
                .filter_map(|(heap, size)| Some((storage.heap(*heap).ok()?, size.rows)))
                .collect(),
            trees: trees.iter().filter_map(|(tree, readable)| Some((storage.tree(*tree).ok()?, *readable))).collect(),
        };
        Ok((Compiled::new(plan, text, literals, basis)?, shareable))
    }

    /// The plan of the same statement that suits these parameters best. The tables of `compiled` are locked.
    #[inline]
    pub fn plan_for_values(&self, compiled: Arc<Compiled>, parameters: &[Value]) -> Result<Arc<Compiled>> {
        let Some(class) = cottle_optimizer::other_class(compiled.plan(), parameters, self) else { return Ok(compiled) };
        let other = compiled.alternative(class, || self.compile_for(&compiled, parameters))?;
        Ok(other.filter(|other| other.fits(&self.current_catalog()) && self.may_read(other)).unwrap_or(compiled))
    }

    fn compile_for(&self, compiled: &Compiled, parameters: &[Value]) -> Result<Option<Compiled>> {
        let (text, plan, mut fingerprint) = (&*compiled.text, compiled.plan(), Fingerprint::default());
        cottle_parser::fingerprint(text, &mut fingerprint);
        let literals = if plan.literals.is_empty() { &[] } else { &fingerprint.literals[..] };
        let types: Vec<_> = plan.parameters[..plan.client_parameters].iter().copied().map(Some).collect();
        let other = self.compile_with(text, literals, |resolver, options| {
            let (parameter_types, guesses) = (&types[..], Some((plan, parameters)));
            let options =
                Options { parameter_types, allow_parameters: true, literals, guesses, reads_inputs: true, ..*options };
            cottle_optimizer::compile(&cottle_parser::parse_query(text)?, resolver, &options)
        });
        // The first execution's literals may not be readable under this session's settings.
        self.backend.signals.check()?;
        Ok(other
            .ok()
            .filter(|(other, shareable)| *shareable && other.plan().locks == plan.locks)
            .map(|(other, _)| other))
    }

    /// Checks the plan's privileges and locks its tables. False if DDL that held one of them has made the plan stale meanwhile.
    pub(super) fn lock_plan(&self, compiled: &Compiled) -> Result<bool> {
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

    pub fn check_access(&self, plan: &Plan) -> Result<()> {
        if plan.writes && self.characteristics.get().read_only {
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

    /// The prepared statement of this name.
    pub fn prepared(&self, name: &str) -> Result<Arc<Prepared>> {
        let found = self.prepared.borrow().get(name).cloned();
        found.ok_or_else(|| {
            error!(INVALID_SQL_STATEMENT_NAME, "prepared statement \"{name}\" does not exist")
                .with_routine("FetchPreparedStatement")
        })
    }

    pub fn keep_prepared(&self, name: &str, prepared: Prepared) -> Result<()> {
        if self.prepared.borrow().contains_key(name) {
            let error = error!(DUPLICATE_PREPARED_STATEMENT, "prepared statement \"{name}\" already exists");
            return Err(error.with_routine("StorePreparedStatement"));
        }
        let most = self.cluster.settings.fixed().max_prepared_statements;
        if self.prepared.borrow().len() >= most {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session may have {most} prepared statements (max_prepared_statements)");
        }
        if let Body::Query(latest) = &prepared.body {
            self.cluster.plans.watch(latest);
            latest.lock().count(self);
        }
        self.prepared.borrow_mut().insert(name.into(), Arc::new(prepared));
        Ok(())
    }

    pub fn columns_of(&self, prepared: &Prepared) -> Result<Option<Vec<ResultColumn>>> {
        match &prepared.body {
            Body::Command(command) if let Command::Call(call) = &**command => Ok(crate::routine::call_columns(
                self,
                call,
                &prepared.parameter_types.iter().copied().map(Some).collect::<Vec<_>>(),
            )?
            .1),
            Body::Command(command) => crate::command::columns(self, command),
            _ => Ok(prepared.plan(self)?.and_then(|compiled| compiled.plan().result.clone())),
        }
    }

    pub fn prepare(&self, text: &str, declared: &[Option<Type>]) -> Result<Prepared> {
        let mut fingerprint = Fingerprint::default();
        cottle_parser::fingerprint(text, &mut fingerprint);
        if fingerprint.next.is_some() {
            bail!(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
        }
        let source = Source { text, fingerprint: &fingerprint, parameter_types: Some(declared) };
        let known = || declared.iter().map(|ty| ty.unwrap_or(Type::TEXT)).collect();
        let (parameter_types, body) = match self
            .look_up(source, &mut Vec::with_capacity(fingerprint.key.len() + 128))?
        {
            Parsed::Empty => (known(), Body::Empty),
            Parsed::Command(command) => match &*command {
                Command::Call(call) => (crate::routine::call_columns(self, call, declared)?.0, Body::Command(command)),
                _ => (crate::command::parameter_types(self, &command, text, declared)?, Body::Command(command)),
            },
            Parsed::Query(compiled) => {
                let types = compiled.plan().parameters[..compiled.plan().client_parameters].to_vec();
                let literals = KeptLiterals::of(self, compiled.plan(), source)?;
                (types, Body::Query(Held::new(Latest::new(self, compiled, literals))))
            }
        };
        Ok(Prepared {
            text: text.into(),
            fingerprint,
            parameter_types,
            body,
            made_by: None,
            prepared_at: self.statement_time,
        })
    }
}

impl Prepared {
    fn source(&self) -> Source<'_> {
        Source { text: &self.text, fingerprint: &self.fingerprint, parameter_types: None }
    }

    /// The plan of a query or a write, compiled again if it has to be, and with its tables locked.
    pub fn plan(&self, state: &SessionState) -> Result<Option<Arc<Compiled>>> {
        let Body::Query(latest) = &self.body else { return Ok(None) };
        let mut fresh = latest.lock().plan_for(state).filter(|compiled| state.can_use(compiled));
        loop {
            if let Some(compiled) = fresh
                && state.lock_plan(&compiled)?
            {
                return Ok(Some(compiled));
            }
            let types: Vec<_> = self.parameter_types.iter().copied().map(Some).collect();
            let new = match state.look_up(Source { parameter_types: Some(&types), ..self.source() }, &mut Vec::new()) {
                Ok(Parsed::Query(new)) => new,
                Ok(Parsed::Empty | Parsed::Command(_)) => return Ok(None),
                // Today's settings may not be able to read a literal whose value is kept.
                Err(error) if error.state.class() == "22" => {
                    latest.lock().equivalent_plan(state).filter(|old| state.may_read(old)).ok_or(error)?
                }
                Err(error) => return Err(error),
            };
            latest.lock().replace(state, new.clone())?;
            fresh = Some(new);
        }
    }

    /// Completes the client's `parameters` for `compiled`, which [`Prepared::plan`] gave.
    pub fn add_literals(&self, state: &SessionState, compiled: &Compiled, parameters: &mut Vec<Value>) -> Result<()> {
        let Body::Query(latest) = &self.body else { return Ok(()) };
        if compiled.plan().parameters.len() == parameters.len() {
            return Ok(());
        }
        // Reading a literal may run a domain's check, and so any statement.
        let mut kept = std::mem::take(&mut latest.lock().literals);
        let outcome = state.add_literals(compiled.plan(), self.source(), Some(&mut kept), parameters);
        latest.lock().literals = kept;
        outcome
    }

    /// Whether it may return rows, as far as can be told without the catalog.
    pub(super) fn returns_rows(&self) -> bool {
        match &self.body {
            Body::Empty => false,
            Body::Query(latest) => latest.lock().result().is_some(),
            Body::Command(command) => crate::command::may_return_rows(command),
        }
    }
}
