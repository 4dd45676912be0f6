//! Storage parameters. Those of tables and indexes are hints, which are kept only so that they can be dumped.

use cottle_catalog::Options;
use cottle_parser::command::{ObjectKind, Parameters};
use cottle_types::{IndexMethod, Result, bail, parse_bool};

fn is_valid(kind: ObjectKind, name: &str, value: &str) -> Option<bool> {
    const OF_TABLES: [&str; 7] = [
        "autovacuum_",
        "vacuum_",
        "toast.",
        "toast_tuple_target",
        "parallel_workers",
        "log_autovacuum_min_duration",
        "user_catalog_table",
    ];
    let is_flag = parse_bool(value).is_some();
    match (kind, name) {
        (ObjectKind::View, "check_option") => Some(matches!(value, "local" | "cascaded")),
        (ObjectKind::View, "security_barrier" | "security_invoker")
        | (ObjectKind::Index, "deduplicate_items" | "fastupdate") => Some(is_flag),
        (ObjectKind::View, _) => None,
        (_, "fillfactor") => Some(value.parse().is_ok_and(|percent: f64| (10.0..=100.0).contains(&percent))),
        (ObjectKind::Index, "gin_pending_list_limit") => Some(value.parse().is_ok_and(|size: i32| size >= 64)),
        (ObjectKind::Index, _) => None,
        _ => OF_TABLES.iter().any(|start| name.starts_with(start)).then_some(true),
    }
}

/// Fails for a parameter that an index of this method does not have.
pub(super) fn check_for_method(method: &IndexMethod, given: &Parameters) -> Result<()> {
    match given.iter().find(|(name, _)| !method.parameters.contains(&name.as_str())) {
        Some((name, _)) => bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{name}\""),
        None => Ok(()),
    }
}

pub(super) fn set(options: &mut Options, kind: ObjectKind, given: &Parameters) -> Result<()> {
    for (index, (name, value)) in given.iter().enumerate() {
        let value = value.as_deref().unwrap_or("true");
        match is_valid(kind, name, value) {
            None => bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{name}\""),
            Some(false) => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": {value}"),
            Some(true) if given[..index].iter().any(|(earlier, _)| earlier == name) => {
                bail!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" specified more than once")
            }
            Some(true) => {}
        }
        options.retain(|(known, _)| known != name);
        options.extend((!name.starts_with("toast.")).then(|| (name.clone(), value.into())));
    }
    Ok(())
}

pub(super) fn new(kind: ObjectKind, given: &Parameters) -> Result<Options> {
    let mut options = Options::new();
    set(&mut options, kind, given).map(|()| options)
}

pub(super) fn reset(options: &mut Options, given: &Parameters) -> Result<()> {
    if given.iter().any(|(_, value)| value.is_some()) {
        bail!(SYNTAX_ERROR, "RESET must not include values for parameters");
    }
    options.retain(|(known, _)| given.iter().all(|(name, _)| name != known));
    Ok(())
}
