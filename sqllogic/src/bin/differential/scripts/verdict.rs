//! Decides whether two answers are the same. Every difference that is let pass is named here.

use super::client::Answer;
use super::script::Statement;

pub enum Verdict {
    Same,
    /// PostgreSQL's plan computed a guarded expression for a row that the result does not need, and failed.
    AccidentOfPlan,
    /// Cottle refused a snapshot that is older than a rewrite, to which PostgreSQL shows an empty table.
    SnapshotRefused,
    /// Cottle refused to revoke a table's grant option on which a column's grant hangs. PostgreSQL leaves that grant.
    GrantDepends,
    Different(String),
}

/// Whether an answer is one of the errors that the grammar's guards keep away: a division by zero, a string that is
/// no number, or the square root of a negative number.
pub fn is_accident(statement: &Statement, answer: &Answer) -> bool {
    statement.is_guarded && matches!(state(answer), Some("22012" | "22P02" | "2201F"))
}

fn state(answer: &Answer) -> Option<&str> {
    answer.error.as_ref().map(|error| error.state.as_str())
}

/// Compares an answer with PostgreSQL's.
pub fn judge(statement: &Statement, answer: &Answer, expected: &Answer) -> Verdict {
    if state(answer) != state(expected) {
        return if is_accident(statement, expected) && state(answer).is_none_or(is_violation) {
            Verdict::AccidentOfPlan
        } else if statement.follows_rewrite && state(answer) == Some("40001") {
            Verdict::SnapshotRefused
        } else if statement.follows_regrant && expected.tag == "REVOKE" && state(answer) == Some("2BP01") {
            Verdict::GrantDepends
        } else {
            Verdict::Different(format!("{}, expected {}", outcome(answer), outcome(expected)))
        };
    }
    if answer.status != expected.status {
        let (status, expected) = (char::from(answer.status), char::from(expected.status));
        return Verdict::Different(format!("transaction status {status}, expected {expected}"));
    }
    if answer.error.is_some() {
        return Verdict::Same;
    }
    if answer.columns != expected.columns {
        let at = answer.columns.iter().zip(&expected.columns).take_while(|(column, other)| column == other).count();
        let [column, expected_column] = [answer, expected].map(|answer| answer.columns.get(at));
        return Verdict::Different(format!("column {at} is {column:?}, expected {expected_column:?}"));
    }
    let [rows, expected_rows] = [answer, expected].map(|answer| {
        let mut rows: Vec<_> = answer.rows.iter().collect();
        if !statement.is_ordered {
            rows.sort();
        }
        rows
    });
    if rows != expected_rows {
        let at = rows.iter().zip(&expected_rows).take_while(|(row, expected)| row == expected).count();
        let [row, expected_row] = [&rows, &expected_rows].map(|rows| match rows.get(at) {
            Some(row) => row.iter().map(|value| value.as_deref().unwrap_or("NULL")).collect::<Vec<_>>().join("|"),
            None => "missing".to_owned(),
        });
        let (count, expected_count) = (rows.len(), expected_rows.len());
        return Verdict::Different(format!(
            "{count} rows, expected {expected_count}; row {at} is {row}, expected {expected_row}"
        ));
    }
    if answer.tag != expected.tag {
        return Verdict::Different(format!("{}, expected {}", answer.tag, expected.tag));
    }
    Verdict::Same
}

/// A write that gets past PostgreSQL's accident may still break a constraint or a view's check option.
fn is_violation(state: &str) -> bool {
    state.starts_with("23") || state == "44000"
}

/// An answer's error, or else its tag.
pub fn outcome(answer: &Answer) -> String {
    answer.error.as_ref().map_or(answer.tag.clone(), |error| format!("{} ({})", error.state, error.message))
}
