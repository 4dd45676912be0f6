//! The statements that are saved for the next start, which compiles them before it serves anyone.
//!
//! A string in a statement may be a key or a password that its sender never meant to store. So each is saved as a
//! neutral value, and a statement whose plan needs a string's very text is not saved.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cottle_catalog::stored;
use cottle_parser::{Fingerprint, LiteralClass, quote_identifier};
use cottle_plan::LiteralUse;
use cottle_types::{Layout, Oid, PlainEnvironment, Result, Type, input_text};

use crate::cluster::Cluster;
use crate::plan_cache::{Compiled, Recipe};
use crate::session::Session;
use crate::statement::Source;

const MOST_STATEMENTS: usize = 500;

/// One that has run less often than this is unlikely to come again.
const FEWEST_EXECUTIONS: u64 = 2;

/// A start spends no longer than this on compiling, and takes the busiest statements first.
const LONGEST_COMPILING: Duration = Duration::from_millis(250);

/// One of these is a value of nearly any type that is held as bytes.
const NEUTRAL_VALUES: [&str; 4] = ["", "{}", "00000000-0000-0000-0000-000000000000", "0"];

/// What gives a statement its meaning, as far as a client usually sets it.
#[derive(PartialEq)]
struct Scope {
    database: Oid,
    role: Oid,
    schemas: Vec<String>,
    extra_float_digits: i32,
}

pub(super) struct SavedStatement {
    scope: Scope,
    text: String,
    parameter_types: Option<Vec<Option<Type>>>,
}

stored! { Scope { database, role, schemas, extra_float_digits } }
stored! { SavedStatement { scope, text, parameter_types } }

pub(super) fn gather(cluster: &Cluster) -> Vec<SavedStatement> {
    let executions = |plan: &Arc<Compiled>| plan.variants().iter().chain([plan]).map(|it| it.totals().executions).sum();
    let mut plans: Vec<(u64, _)> = cluster.plans.plans().into_iter().map(|plan| (executions(&plan), plan)).collect();
    plans.sort_by_key(|(executions, _)| std::cmp::Reverse(*executions));
    let busy = plans.iter().take_while(|(executions, _)| *executions >= FEWEST_EXECUTIONS);
    busy.filter_map(|(_, plan)| to_save(plan)).take(MOST_STATEMENTS).collect()
}

fn to_save(compiled: &Compiled) -> Option<SavedStatement> {
    let Recipe::Client(sender) = &**compiled.recipe.as_ref()? else { return None };
    // Compiling may call a routine, which is not to run unless someone asks.
    if sender.path.temporary.is_some() || compiled.plan().routines.is_some() {
        return None;
    }
    let (schemas, extra_float_digits) = (sender.path.schemas.clone(), sender.extra_float_digits);
    let scope = Scope { database: compiled.database, role: compiled.role, schemas, extra_float_digits };
    Some(SavedStatement { scope, text: without_strings(compiled)?, parameter_types: sender.parameter_types.clone() })
}

/// The statement's text with neutral values for its strings. Numbers and times stay, since estimates go by them.
fn without_strings(compiled: &Compiled) -> Option<String> {
    let (mut text, mut fingerprint) = (compiled.text.to_string(), Fingerprint::default());
    cottle_parser::fingerprint(&text, &mut fingerprint);
    for (literal, usage) in fingerprint.literals.iter().zip(&compiled.plan().literals).rev() {
        match *usage {
            _ if literal.class != LiteralClass::String => {}
            LiteralUse::Pinned => return None,
            LiteralUse::Parameter { ty, .. } if ty.layout() != Layout::Bytes => {}
            LiteralUse::Parameter { ty, typmod, .. } => {
                let is_value = |neutral: &&&str| input_text(ty, typmod, neutral, &PlainEnvironment).is_ok();
                text.replace_range(literal.span.clone(), &format!("'{}'", NEUTRAL_VALUES.iter().find(is_value)?));
            }
        }
    }
    Some(text)
}

/// Puts the statements' plans in the cache. One that no longer compiles is passed over.
pub(super) fn compile(cluster: &Arc<Cluster>, statements: &[SavedStatement]) {
    let deadline = Instant::now() + LONGEST_COMPILING;
    let mut scopes: Vec<&Scope> = Vec::new();
    for scope in statements.iter().map(|statement| &statement.scope) {
        if scopes.contains(&scope) || Instant::now() > deadline {
            continue;
        }
        scopes.push(scope);
        let Some(Ok(session)) = session_in(cluster, scope) else { continue };
        let (mut fingerprint, mut key) = (Fingerprint::default(), Vec::new());
        for saved in statements.iter().filter(|it| it.scope == *scope).take_while(|_| Instant::now() <= deadline) {
            cottle_parser::fingerprint(&saved.text, &mut fingerprint);
            let parameter_types = saved.parameter_types.as_deref();
            let source = Source { text: &saved.text, fingerprint: &fingerprint, parameter_types };
            // The cache keeps a statement for good only once it has come twice.
            _ = session.state.look_up(source, &mut key).and_then(|_| session.state.look_up(source, &mut key));
        }
    }
}

/// `None` if the database or the role is gone.
fn session_in(cluster: &Arc<Cluster>, scope: &Scope) -> Option<Result<Session>> {
    let database = cluster.database(scope.database).filter(|it| it.catalog().0.role(scope.role).is_some())?;
    let path: Vec<String> = scope.schemas.iter().map(|schema| quote_identifier(schema)).collect();
    Some(Session::without_client(cluster.clone(), database, scope.role).and_then(|session| {
        session.state.set("transaction_read_only", Some("on"), true)?;
        session.state.set("search_path", Some(&path.join(", ")), false)?;
        session.state.set("extra_float_digits", Some(&scope.extra_float_digits.to_string()), false)?;
        Ok(session)
    }))
}
