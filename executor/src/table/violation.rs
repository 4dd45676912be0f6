//! The errors for broken constraints, with the fields that clients read.

use cottle_catalog::{Index, KeySource, Table};
use cottle_types::{Datum, Environment, Error, Kind, Type, error, to_text};

/// How much of each value a failing row shows.
const SHOWN_BYTES: usize = 64;

fn show(ty: Type, value: &Datum<'_>, environment: &dyn Environment) -> String {
    if value.is_null() { "null".to_owned() } else { to_text(ty, value, environment).unwrap_or_default() }
}

fn in_table(error: Error, table: &Table, environment: &dyn Environment) -> Error {
    let mut error = error.with_table(&table.name);
    error.schema = environment.object_name(Kind::RegNamespace, table.schema);
    error
}

/// `row` has a value for each column position.
fn with_row(error: Error, table: &Table, row: &[Datum<'_>], environment: &dyn Environment) -> Error {
    in_table(error, table, environment).with_detail(failing_row(table, row, environment))
}

fn failing_row(table: &Table, row: &[Datum<'_>], environment: &dyn Environment) -> String {
    let shortened = |text: String| match text.floor_char_boundary(SHOWN_BYTES) {
        end if end < text.len() => format!("{}...", &text[..end]),
        _ => text,
    };
    let values: Vec<String> = table
        .live_columns()
        .map(|(position, column)| shortened(show(column.ty, &row[position], environment)))
        .collect();
    format!("Failing row contains ({}).", values.join(", "))
}

pub(super) fn not_null(table: &Table, position: usize, row: &[Datum<'_>], environment: &dyn Environment) -> Error {
    let (column, name) = (&table.columns[position].name, &table.name);
    let error = error!(
        NOT_NULL_VIOLATION,
        "null value in column \"{column}\" of relation \"{name}\" violates not-null constraint"
    );
    with_row(error.with_column(column), table, row, environment)
}

pub(super) fn check(table: &Table, constraint: &str, row: &[Datum<'_>], environment: &dyn Environment) -> Error {
    let error =
        error!(CHECK_VIOLATION, "new row for relation \"{}\" violates check constraint \"{constraint}\"", table.name);
    with_row(error.with_constraint(constraint), table, row, environment)
}

pub(super) fn check_option(table: &Table, view: &str, row: &[Datum<'_>], environment: &dyn Environment) -> Error {
    error!(WITH_CHECK_OPTION_VIOLATION, "new row violates check option for view \"{view}\"").with_detail(failing_row(
        table,
        row,
        environment,
    ))
}

/// `key` has the index's key values first. `building` is for an index that is being made.
pub(super) fn unique<'a>(
    (table, index): (&Table, &Index),
    key: impl Iterator<Item = (Type, Datum<'a>)>,
    building: bool,
    environment: &dyn Environment,
) -> Error {
    let name = |source: &KeySource| match source {
        KeySource::Column(position) => cottle_parser::quote_identifier(&table.columns[*position].name),
        KeySource::Expression(sql) => sql.text.clone(),
    };
    let (names, values): (Vec<String>, Vec<String>) =
        index.keys.iter().zip(key).map(|(key, (ty, value))| (name(&key.source), show(ty, &value, environment))).unzip();
    let (error, fate) = match building {
        true => (error!(UNIQUE_VIOLATION, "could not create unique index \"{}\"", index.name), "is duplicated"),
        false => (
            error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint \"{}\"", index.name),
            "already exists",
        ),
    };
    let detail = format!("Key ({})=({}) {fate}.", names.join(", "), values.join(", "));
    in_table(error, table, environment).with_constraint(&index.name).with_detail(detail)
}
