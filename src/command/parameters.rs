//! The client's parameters in the query of DECLARE, EXPLAIN or CREATE TABLE AS.

use std::sync::Arc;

use cottle_optimizer::{Options, compile};
use cottle_parser::command::{Command, Origin};
use cottle_parser::syntax::Query;
use cottle_types::{Result, Type, Value};

use crate::plan_cache::Compiled;
use crate::session::SessionState;

/// What Bind gave for the command that is about to run.
#[derive(Default)]
pub(crate) struct Arguments {
    pub types: Vec<Type>,
    pub values: Vec<Value>,
}

fn compile_with(
    state: &SessionState,
    query: &Query,
    types: &[Option<Type>],
    allow_parameters: bool,
    addresses: bool,
) -> Result<Arc<Compiled>> {
    state.compile_once(|resolver, options| {
        compile(query, resolver, &Options { parameter_types: types, allow_parameters, addresses, ..*options })
    })
}

/// The types of a command's parameters, given those that the client declared.
pub(crate) fn parameter_types(
    state: &SessionState,
    command: &Command,
    text: &str,
    declared: &[Option<Type>],
) -> Result<Vec<Type>> {
    let query = match command {
        Command::Declare(declare) => Some(&declare.query.syntax),
        Command::Explain(explain) if let Origin::Query(query) = &explain.subject => Some(query),
        Command::CreateAs(create) if let (Origin::Query(query), None) = (&create.source, &create.materialized) => {
            Some(query)
        }
        _ => None,
    };
    match query.filter(|_| text.contains('$')) {
        Some(query) => Ok(compile_with(state, query, declared, true, false)?.plan().parameters.clone()),
        None => Ok(declared.iter().map(|ty| ty.unwrap_or(Type::TEXT)).collect()),
    }
}

/// The plan of a command's query, with its tables locked, and the values of its parameters.
pub(super) fn plan(state: &SessionState, query: &Query, addresses: bool) -> Result<(Arc<Compiled>, Vec<Value>)> {
    if let Some(planned) = crate::routine::plan_with_variables(state, query, addresses) {
        return planned;
    }
    let Arguments { types, values } = state.command_arguments.take();
    let types: Vec<Option<Type>> = types.into_iter().map(Some).collect();
    Ok((compile_with(state, query, &types, !types.is_empty(), addresses)?, values))
}
