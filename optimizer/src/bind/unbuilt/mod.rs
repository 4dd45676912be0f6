//! The names of PostgreSQL's built-in objects that are not built here. Using one answers 0A000, where a name that
//! PostgreSQL lacks too is an ordinary mistake. The lists are read only once a look-up has failed.

use cottle_parser::syntax::Name;
use cottle_types::{Error, functions};

fn refusal(kind: &str, names: &str, name: &Name) -> Option<Error> {
    let is_listed = name.schema.as_deref().is_none_or(|schema| schema == "pg_catalog")
        && names.split_ascii_whitespace().any(|listed| listed == name.name);
    is_listed.then(|| Error::unsupported(format!("{kind} {}", name.name)))
}

pub(super) fn function(name: &Name) -> Option<Error> {
    refusal("function", include_str!("functions.txt"), name).filter(|_| functions(&name.name).is_empty())
}

pub(super) fn ty(name: &Name) -> Option<Error> {
    let element = Name { name: name.name.trim_start_matches('_').into(), ..name.clone() };
    refusal("type", include_str!("types.txt"), &element)
}

pub(super) fn relation(name: &Name) -> Option<Error> {
    let qualified = Name { schema: None, name: name.to_string(), position: name.position };
    [name, &qualified].into_iter().find_map(|name| refusal("system view", include_str!("relations.txt"), name))
}
