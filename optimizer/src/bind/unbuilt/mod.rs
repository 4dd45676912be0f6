//! The names of PostgreSQL's built-in objects that are not built here. Using one answers 0A000, where a name that
//! PostgreSQL lacks too is an ordinary mistake. The lists are read only once a look-up has failed.

use cottle_parser::syntax::Name;
use cottle_types::{Error, functions};

/// A name outside `pg_catalog` is listed with its schema.
fn refusal(kind: &str, names: &str, name: &Name) -> Option<Error> {
    let wanted = match name.schema.as_deref() {
        None | Some("pg_catalog") => name.name.clone(),
        Some(schema) => format!("{schema}.{}", name.name),
    };
    names
        .split_ascii_whitespace()
        .any(|listed| listed == wanted)
        .then(|| Error::unsupported(format!("{kind} {wanted}")))
}

pub fn function(name: &Name) -> Option<Error> {
    refusal("function", include_str!("functions.txt"), name).filter(|_| functions(&name.name).is_empty())
}

pub(super) fn ty(name: &Name) -> Option<Error> {
    let element = Name { name: name.name.trim_start_matches('_').into(), ..name.clone() };
    refusal("type", include_str!("types.txt"), &element)
}

pub(super) fn relation(name: &Name) -> Option<Error> {
    refusal("system view", include_str!("relations.txt"), name)
}
