//! `pg_settings`.

use super::{Rows, View, row};
use crate::session::State;
use crate::settings::{DEFINITIONS, Definition, Scope};

pub(super) const VIEWS: &[View] = &[View {
    name: "pg_settings",
    oid: 9103,
    columns: "name text, setting text, unit text, category text = null, short_desc text = null, extra_desc text = null, \
        context text, vartype text, source text, min_val text = null, max_val text = null, enumvals _text = null, \
        boot_val text, reset_val text, sourcefile text = null, sourceline int4 = null, pending_restart bool = f",
    rows: settings,
}];

const UNITS: [&str; 10] = ["", "kB", "MB", "GB", "TB", "ms", "s", "min", "h", "d"];

/// The number and the unit, if the text is an amount.
fn amount(text: &str) -> Option<(&str, &str)> {
    let number = text.trim_end_matches(char::is_alphabetic);
    Some((number, &text[number.len()..])).filter(|(number, unit)| number.parse::<f64>().is_ok() && UNITS.contains(unit))
}

fn settings(state: &State) -> Rows {
    let describe = |definition: &Definition| {
        let (Definition { name, default, scope, .. }, (_, text)) = (definition, state.show(definition.name).ok()?);
        let reset = state.settings.borrow().reset_text(name).to_owned();
        let (setting, unit) = amount(default).and(amount(&text)).unwrap_or((&text, ""));
        let context = match scope {
            Scope::Internal => "internal",
            Scope::Server => "postmaster",
            Scope::Superuser => "superuser",
            Scope::Session => "user",
            Scope::Identity => return None,
        };
        let kind = match amount(default) {
            Some(_) if name.ends_with("_cost") || setting.contains('.') => "real",
            Some(_) if !name.ends_with("version") => "integer",
            _ if ["on", "off"].contains(default) => "bool",
            _ => "string",
        };
        let source = if text != reset {
            "session"
        } else if text != *default {
            "command line"
        } else {
            "default"
        };
        Some(row![*name, setting, Some(unit).filter(|unit| !unit.is_empty()), context, kind, source, *default, reset])
    };
    DEFINITIONS.iter().filter_map(describe).collect()
}
