//! The errors for broken constraints, with the fields that clients read.

use cottle_catalog::{Index, KeySource, Table};
use cottle_types::{Datum, Environment, Error, Kind, Type, error, to_text};

use crate::Context;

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

/// A row that may not be stored.
pub(super) struct FailingRow<'a> {
    pub table: &'a Table,
    /// By column position.
    pub values: &'a [Datum<'a>],
    /// The positions of the columns that the statement gave values for.
    pub supplied: &'a [usize],
}

impl FailingRow<'_> {
    /// Adds the values that the user supplied or could select, and no others.
    fn shown_in(&self, error: Error, context: &Context<'_>) -> Error {
        let is_known = |position| self.supplied.contains(&position) || context.host.may_read(self.table, &[position]);
        let shortened = |text: String| match text.floor_char_boundary(SHOWN_BYTES) {
            end if end < text.len() => format!("{}...", &text[..end]),
            _ => text,
        };
        let (mut names, mut values) = (Vec::new(), Vec::new());
        for (position, column) in self.table.live_columns().filter(|(position, _)| is_known(*position)) {
            names.push(&*column.name);
            values.push(shortened(show(column.ty, &self.values[position], context.environment)));
        }
        if context.host.may_read(self.table, &[]) {
            error.with_detail(format!("Failing row contains ({}).", values.join(", ")))
        } else if names.is_empty() {
            error
        } else {
            error.with_detail(format!("Failing row contains ({}) = ({}).", names.join(", "), values.join(", ")))
        }
    }

    pub fn not_null(&self, position: usize, context: &Context<'_>) -> Error {
        let (column, name) = (&self.table.columns[position].name, &self.table.name);
        let error = error!(
            NOT_NULL_VIOLATION,
            "null value in column \"{column}\" of relation \"{name}\" violates not-null constraint"
        );
        self.shown_in(
            in_table(
                error.with_column(column).with_routine("ReportNotNullViolationError"),
                self.table,
                context.environment,
            ),
            context,
        )
    }

    pub fn check(&self, constraint: &str, context: &Context<'_>) -> Error {
        let name = &self.table.name;
        let error =
            error!(CHECK_VIOLATION, "new row for relation \"{name}\" violates check constraint \"{constraint}\"");
        self.shown_in(
            in_table(
                error.with_constraint(constraint).with_routine("ExecConstraints"),
                self.table,
                context.environment,
            ),
            context,
        )
    }

    pub fn check_option(&self, view: &str, context: &Context<'_>) -> Error {
        self.shown_in(error!(WITH_CHECK_OPTION_VIOLATION, "new row violates check option for view \"{view}\""), context)
    }
}

/// Whether the user could select an index's keys. One that is computed takes the privilege on the whole table.
pub(super) fn may_show_key(table: &Table, index: &Index, context: &Context<'_>) -> bool {
    let position = |source: &KeySource| match source {
        KeySource::Column(position) => Some(*position),
        KeySource::Expression(_) => None,
    };
    let positions: Option<Vec<usize>> = index.keys.iter().map(|key| position(&key.source)).collect();
    context.host.may_read(table, &positions.unwrap_or_default())
}

/// `key` has the index's key values first. `building` is for an index that is being made.
pub(super) fn unique<'a>(
    (table, index): (&Table, &Index),
    key: impl Iterator<Item = (Type, Datum<'a>)>,
    building: bool,
    environment: &dyn Environment,
) -> Error {
    let name = |source: &KeySource| match source {
        KeySource::Column(position) => cottle_types::quote_identifier(&table.columns[*position].name).into_owned(),
        KeySource::Expression(sql) => sql.text.clone(),
    };
    let (names, values): (Vec<String>, Vec<String>) =
        index.keys.iter().zip(key).map(|(key, (ty, value))| (name(&key.source), show(ty, &value, environment))).unzip();
    let (error, fate) = match building {
        true => (error!(UNIQUE_VIOLATION, "could not create unique index \"{}\"", index.name), "is duplicated"),
        false => (
            error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint \"{}\"", index.name)
                .with_routine("_bt_check_unique"),
            "already exists",
        ),
    };
    let detail = format!("Key ({})=({}) {fate}.", names.join(", "), values.join(", "));
    in_table(error, table, environment).with_constraint(&index.name).with_detail(detail)
}
