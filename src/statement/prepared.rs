//! Prepared statements, made by the protocol's Parse or by PREPARE.

use std::cell::{Ref, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use cottle_optimizer::compile_expressions;
use cottle_parser::Fingerprint;
use cottle_parser::command::{Command, Execute};
use cottle_plan::ResultColumn;
use cottle_types::{Result, Type, Value, bail, error};

use super::latest::Latest;
use super::literals::KeptLiterals;
use super::{Parsed, SessionState, Source, without_position};
use crate::plan_cache::{Compiled, Held};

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

/// What a prepared statement runs.
pub(crate) enum Body {
    Empty,
    Command { command: Box<Command>, may_return_rows: bool },
    Query(Arc<Held<Latest>>),
}

/// A session's prepared statements that have names. They do not roll back.
#[derive(Default)]
pub(crate) struct PreparedStatements(RefCell<BTreeMap<String, Arc<Prepared>>>);

impl PreparedStatements {
    /// The statement of this name, which must exist.
    pub fn get(&self, name: &str) -> Result<Arc<Prepared>> {
        self.0.borrow().get(name).cloned().ok_or_else(|| {
            error!(INVALID_SQL_STATEMENT_NAME, "prepared statement \"{name}\" does not exist")
                .with_routine("FetchPreparedStatement")
        })
    }

    /// All of them, by name.
    pub fn all(&self) -> Ref<'_, BTreeMap<String, Arc<Prepared>>> {
        self.0.borrow()
    }

    /// Forgets the statement of this name, if there is one.
    pub fn remove(&self, name: &str) {
        self.0.borrow_mut().remove(name);
    }

    /// Forgets them all.
    pub fn clear(&self) {
        self.0.take();
    }
}

impl SessionState {
    /// Parses one statement, and plans it if it is a query or a write. `declared` has the types that the client gave.
    pub fn prepare(&self, text: &str, declared: &[Option<Type>]) -> Result<Prepared> {
        let mut fingerprint = Fingerprint::default();
        cottle_parser::fingerprint(text, &mut fingerprint);
        if fingerprint.next.is_some() {
            bail!(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
        }
        let source = Source { text, fingerprint: &fingerprint, parameter_types: Some(declared) };
        let known = || declared.iter().map(|ty| ty.unwrap_or(Type::TEXT)).collect();
        let (parameter_types, body) =
            match self.look_up(source, &mut Vec::with_capacity(fingerprint.key.len() + 128))? {
                Parsed::Empty => (known(), Body::Empty),
                Parsed::Command(command) => {
                    let utility = self.utility(&command);
                    let types = utility.parameter_types(self, text, declared)?.unwrap_or_else(known);
                    (types, Body::Command { may_return_rows: utility.may_return_rows(), command })
                }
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
            prepared_at: self.statement_start(),
        })
    }

    /// Keeps a statement under a name that no other has.
    pub fn keep_prepared(&self, name: &str, prepared: Prepared) -> Result<()> {
        if self.prepared.0.borrow().contains_key(name) {
            let error = error!(DUPLICATE_PREPARED_STATEMENT, "prepared statement \"{name}\" already exists");
            return Err(error.with_routine("StorePreparedStatement"));
        }
        let most = self.cluster.settings.fixed().max_prepared_statements;
        if self.prepared.0.borrow().len() >= most {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session may have {most} prepared statements (max_prepared_statements)");
        }
        if let Body::Query(latest) = &prepared.body {
            self.cluster.plans.watch(latest);
            latest.lock().count(self);
        }
        self.prepared.0.borrow_mut().insert(name.into(), Arc::new(prepared));
        Ok(())
    }

    /// The columns of the rows that a statement would return now, if it returns any.
    pub fn columns_of(&self, prepared: &Prepared) -> Result<Option<Vec<ResultColumn>>> {
        if let Body::Command { command, .. } = &prepared.body {
            return self.utility(command).columns(self, &prepared.parameter_types);
        }
        Ok(prepared.plan(self)?.and_then(|compiled| compiled.plan().result.clone()))
    }

    /// The plan that an EXECUTE runs, with its tables locked, and the values of its parameters.
    pub fn plan_execute(&self, Execute { name, arguments }: &Execute) -> Result<(Arc<Compiled>, Vec<Value>)> {
        let prepared = self.prepared.get(name)?;
        let (mut parameters, expected) = (Vec::new(), prepared.parameter_types.len());
        if expected > 0 {
            if arguments.len() != expected {
                let error = error!(SYNTAX_ERROR, "wrong number of parameters for prepared statement \"{name}\"");
                return Err(error.with_detail(format!("Expected {expected} parameters but got {}.", arguments.len())));
            }
            let typed: Vec<_> = arguments
                .iter()
                .zip(&prepared.parameter_types)
                .map(|(argument, ty)| (argument, Some((*ty, -1))))
                .collect();
            let values = self.compile_once(|resolver, options| compile_expressions(&typed, None, resolver, options))?;
            parameters = self.collect(values)?.concat();
        }
        let Some(compiled) = prepared.plan(self).map_err(without_position)? else {
            bail!(FEATURE_NOT_SUPPORTED, "EXECUTE of a utility statement is not supported");
        };
        prepared.add_literals(self, &compiled, &mut parameters).map_err(without_position)?;
        Ok((compiled, parameters))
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
                    latest.lock().equivalent_plan(state).filter(|old| state.may_read_indexes(old)).ok_or(error)?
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
    pub fn returns_rows(&self) -> bool {
        match &self.body {
            Body::Empty => false,
            Body::Query(latest) => latest.lock().result().is_some(),
            Body::Command { may_return_rows, .. } => *may_return_rows,
        }
    }
}
