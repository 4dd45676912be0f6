//! `pg_settings`, and the function that gives the same rows.

use cottle_types::{Builder, Result, Row, RowSource, StoredRows, Type};

use super::sink::{Sink, declared};
use super::{Readers, Rows, View, array, row};
use crate::settings::{Accepted, DEFINITIONS, Definition, Kind, Scope, real_text};
use crate::statement::{DeclareWithSession, SessionState};

pub(super) const VIEWS: &[View] = &[View {
    name: "pg_settings",
    oid: 9103,
    row_type: 14_377,
    readers: Readers::Everyone,
    columns: "name text, setting text, unit text, category text = null, short_desc text = null, extra_desc text = null, \
        context text, vartype text, source text, min_val text, max_val text, enumvals _text, \
        boot_val text, reset_val text, sourcefile text = null, sourceline int4 = null, pending_restart bool = f",
    rows: settings,
}];

/// An amount is a bare number here, in its setting's own unit.
fn bare(value: &Accepted) -> String {
    match value.kind {
        Kind::Integer { amount, .. } => amount.to_string(),
        Kind::Real { amount, .. } => real_text(amount),
        Kind::Bool | Kind::Choice(_) | Kind::Text => value.text.clone(),
    }
}

fn settings(state: &SessionState) -> Rows {
    let describe = |definition: &Definition| {
        let context = match definition.scope {
            Scope::Internal => "internal",
            Scope::Server => "postmaster",
            Scope::Superuser => "superuser",
            Scope::Session => "user",
            Scope::Identity => return None,
        };
        let now = definition.read(&state.show(definition.name).ok()?.1);
        let reset = definition.read(state.settings().reset_text(definition.name));
        let boot = definition.read(definition.default);
        let (kind, unit, range, choices) = match &boot.kind {
            Kind::Bool => ("bool", None, None, None),
            Kind::Integer { least, most, unit, .. } => {
                ("integer", *unit, Some((least.to_string(), most.to_string())), None)
            }
            Kind::Real { least, most, unit, .. } => ("real", *unit, Some((real_text(*least), real_text(*most))), None),
            Kind::Choice(names) => ("enum", None, None, Some(array(Type::TEXT, names.iter().copied()))),
            Kind::Text => ("string", None, None, None),
        };
        let (least, most) = range.unzip();
        let source = if now.text != reset.text {
            "session"
        } else if now.text != boot.text {
            "command line"
        } else {
            "default"
        };
        let (name, choices) = (definition.name, choices.unwrap_or_default());
        Some(row![name, bare(&now), unit, context, kind, source, least, most, choices, bare(&boot), bare(&reset)])
    };
    let mut sorted: Vec<_> = DEFINITIONS.iter().collect();
    sorted.sort_by_cached_key(|definition| definition.name.to_lowercase());
    sorted.into_iter().filter_map(describe).collect()
}

fn show_all(state: &SessionState, _: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let mut out = Sink::of_all(&declared(VIEWS[0].columns));
    settings(state).iter().try_for_each(|row| out.push(row))?;
    Ok(StoredRows::boxed(out.finish().columns))
}

pub(super) fn declare(builder: &mut Builder) {
    let outputs: Vec<_> = VIEWS[0].columns.split(',').filter_map(|column| column.split(" =").next()).collect();
    builder.session_set(format!("pg_show_all_settings() ({})", outputs.join(",")).leak(), show_all).stable();
}
