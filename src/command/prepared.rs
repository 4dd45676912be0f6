//! PREPARE, EXECUTE, DEALLOCATE and DISCARD.

use std::sync::Arc;

use cottle_optimizer::{compile_expressions, resolve_type};
use cottle_parser::command::{Discard, Execute, Origin, Prepare};
use cottle_types::{Result, Type, Value, bail, error};

use crate::ddl;
use crate::plan_cache::Compiled;
use crate::session::{Execution, Reply, SessionState, Tag, shifted, without_position};

pub(super) fn prepare(state: &SessionState, Prepare { name, types, statement, text }: &Prepare) -> Result<Tag> {
    let resolve = |name| state.resolve_names(|resolver, _| resolve_type(name, resolver));
    let types = types
        .iter()
        .map(|name| Ok(Some(resolve(name)?.0).filter(|ty| *ty != Type::UNKNOWN)))
        .collect::<Result<Vec<_>>>()?;
    let mut prepared = state.prepare(&statement.text, &types).map_err(|error| shifted(error, statement.span.start))?;
    prepared.made_by = Some(text.as_str().into());
    state.keep_prepared(name, prepared)?;
    Ok("PREPARE".into())
}

fn plan_execute(state: &SessionState, Execute { name, arguments }: &Execute) -> Result<(Arc<Compiled>, Vec<Value>)> {
    let prepared = state.prepared(name)?;
    let (mut parameters, expected) = (Vec::new(), prepared.parameter_types.len());
    if expected > 0 {
        if arguments.len() != expected {
            let error = error!(SYNTAX_ERROR, "wrong number of parameters for prepared statement \"{name}\"");
            return Err(error.with_detail(format!("Expected {expected} parameters but got {}.", arguments.len())));
        }
        let typed: Vec<_> =
            arguments.iter().zip(&prepared.parameter_types).map(|(argument, ty)| (argument, Some((*ty, -1)))).collect();
        let values = state.compile_once(|resolver, options| compile_expressions(&typed, None, resolver, options))?;
        parameters = state.collect(values)?.concat();
    }
    let Some(compiled) = prepared.plan(state).map_err(without_position)? else {
        bail!(FEATURE_NOT_SUPPORTED, "EXECUTE of a utility statement is not supported");
    };
    prepared.add_literals(state, &compiled, &mut parameters).map_err(without_position)?;
    Ok((compiled, parameters))
}

/// The plan, with its tables locked, and its parameters.
pub(crate) fn plan_origin(state: &SessionState, origin: &Origin) -> Result<(Arc<Compiled>, Vec<Value>)> {
    match origin {
        Origin::Query(query) => super::parameters::plan(state, query, false),
        Origin::Prepared(execute) => plan_execute(state, execute),
    }
}

pub(super) fn execute(state: &SessionState, execute: &Execute, reply: &mut Reply<'_>) -> Result<Tag> {
    let (compiled, parameters) = plan_execute(state, execute)?;
    Execution::start(state, compiled, parameters)?.run(state, reply)
}

pub(super) fn deallocate(state: &SessionState, name: Option<&str>) -> Result<Tag> {
    let Some(name) = name else {
        state.prepared.take();
        return Ok("DEALLOCATE ALL".into());
    };
    state.prepared(name)?;
    state.prepared.borrow_mut().remove(name);
    Ok("DEALLOCATE".into())
}

pub(super) fn discard(state: &SessionState, what: Discard) -> Result<Tag> {
    if what == Discard::All {
        state.require_no_block("DISCARD ALL")?;
        state.portals.borrow_mut().retain(|_| false);
        crate::notification::unlisten(state, None);
        state.prepared.take();
        state.set("session_authorization", None, false).and_then(|()| state.set("role", None, false))?;
        state.settings.borrow_mut().reset_all()?;
        state.transaction().unlock_all();
    }
    if matches!(what, Discard::All | Discard::Sequences) {
        state.sequence_values.take();
    }
    if matches!(what, Discard::All | Discard::Temporary) {
        ddl::drop_temporary_objects(state)?;
    }
    // No plan is ever stale, so there are none to discard.
    Ok(["DISCARD ALL", "DISCARD PLANS", "DISCARD SEQUENCES", "DISCARD TEMP"][what as usize].into())
}
