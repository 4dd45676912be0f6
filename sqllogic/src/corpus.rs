//! The `.test` files of SQLite's sqllogictest suite, run as the engine `postgresql`.
//!
//! A value is printed as its column's letter says, one to a line, and a long result is given by its hash. The line
//! numbers in `NAME.postgres-fails`, beside `NAME.test`, are those of records that PostgreSQL fails too; they run, but
//! are not scored.

use std::collections::HashSet;
use std::path::Path;

use md5::{Digest, Md5};
use sqllogictest::{Condition, DefaultColumnType, QueryExpect, Record, SortMode, StatementExpect};

use crate::connection::Connection;
use crate::{Database, Outcome, Protocol, Result};

const ENGINE: &str = "postgresql";

fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path)?;
    if path.extension().is_none_or(|extension| extension != "xz") {
        return Ok(String::from_utf8(bytes)?);
    }
    let mut text = Vec::new();
    lzma_rs::xz_decompress(&mut bytes.as_slice(), &mut text)?;
    Ok(String::from_utf8(text)?)
}

fn unscored_lines(path: &Path) -> Result<HashSet<u32>> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let list =
        path.with_file_name(format!("{}.postgres-fails", name.trim_end_matches(".xz").trim_end_matches(".test")));
    let text = if list.exists() { std::fs::read_to_string(list)? } else { String::new() };
    Ok(text.split_whitespace().map(str::parse).collect::<std::result::Result<_, _>>()?)
}

fn excludes(condition: &Condition) -> bool {
    match condition {
        Condition::OnlyIf { label } => label != ENGINE,
        Condition::SkipIf { label } => label == ENGINE,
    }
}

/// Rewrites, line for line, what the crate's parser lacks: comments after a directive, and a `halt` with a condition.
fn normalize(text: &str) -> String {
    let (mut lines, mut conditions): (Vec<&str>, Vec<Condition>) = Default::default();
    for line in text.lines() {
        let mut words = line.split_whitespace();
        let directive = line.split('#').next().unwrap_or(line);
        match (words.next(), words.next().map(str::to_owned)) {
            (Some("onlyif"), Some(label)) => conditions.push(Condition::OnlyIf { label }),
            (Some("skipif"), Some(label)) => conditions.push(Condition::SkipIf { label }),
            (Some("halt"), _) => {
                let first = lines.len() - conditions.len();
                lines[first..].fill("");
                lines.push(if conditions.drain(..).any(|condition| excludes(&condition)) { "" } else { "halt" });
                continue;
            }
            _ => conditions.clear(),
        }
        lines.push(if conditions.is_empty() { line.trim_end_matches('\r') } else { directive });
    }
    lines.join("\n")
}

fn render(value: Option<&str>, letter: &DefaultColumnType, is_boolean: bool) -> String {
    let text = match value {
        None => return "NULL".to_owned(),
        Some(text) if is_boolean => ["0", "1"][usize::from(text == "t")],
        Some(text) => text,
    };
    let number = || text.trim().parse::<f64>().unwrap_or(0.0);
    match letter {
        DefaultColumnType::FloatingPoint => format!("{:.3}", number()),
        DefaultColumnType::Integer => {
            // Cutting the digits keeps a large number exact, which a float would not.
            let whole = text.split('.').next().filter(|_| !text.contains('e')).and_then(|whole| whole.parse().ok());
            whole.unwrap_or_else(|| number() as i128).to_string()
        }
        _ if text.is_empty() => "(empty)".to_owned(),
        _ => text.chars().map(|c| if matches!(c, ' '..='~') { c } else { '@' }).collect(),
    }
}

async fn check_query(connection: &Connection, sql: &str, expected: &QueryExpect<DefaultColumnType>) -> Result<()> {
    let QueryExpect::Results { types, sort_mode, results, .. } = expected else {
        return check_statement(connection, sql, true).await;
    };
    let reply = connection.run(sql).await?;
    if reply.width != Some(types.len()) {
        return Err(format!("expected {} columns, got {}", types.len(), reply.width.unwrap_or(0)).into());
    }
    let may_hold_booleans = reply.rows.iter().flatten().flatten().any(|value| value == "t" || value == "f");
    let booleans = if may_hold_booleans { connection.boolean_columns(sql).await? } else { vec![false; types.len()] };
    let render_row =
        |row: &Vec<Option<String>>| (0..row.len()).map(|i| render(row[i].as_deref(), &types[i], booleans[i])).collect();
    let mut rows: Vec<Vec<String>> = reply.rows.iter().map(render_row).collect();
    if *sort_mode == Some(SortMode::RowSort) {
        rows.sort();
    }
    let mut values: Vec<String> = rows.into_iter().flatten().collect();
    if *sort_mode == Some(SortMode::ValueSort) {
        values.sort();
    }
    if matches!(results.as_slice(), [only] if only.contains(" values hashing to ")) {
        let digest =
            values.iter().fold(Md5::new(), |hash, value| hash.chain_update(value).chain_update("\n")).finalize();
        values = vec![format!("{} values hashing to {:032x}", values.len(), u128::from_be_bytes(digest.into()))];
    }
    if values != *results {
        return Err(format!(
            "expected {:?}, got {:?}",
            &results[..results.len().min(8)],
            &values[..values.len().min(8)]
        )
        .into());
    }
    Ok(())
}

async fn check_statement(connection: &Connection, sql: &str, should_fail: bool) -> Result<()> {
    match connection.run(sql).await {
        Ok(_) if should_fail => Err("expected an error".into()),
        Err(failure) if !should_fail || failure.state.is_none() => Err(failure.into()),
        _ => Ok(()),
    }
}

pub async fn run(path: &Path, database: &Database, protocol: Protocol) -> Result<Outcome> {
    let (unscored, connection) = (unscored_lines(path)?, database.clone().connect(protocol).await?);
    let mut outcome = Outcome::default();
    for record in sqllogictest::parse_with_name(&normalize(&read(path)?), path.to_string_lossy())? {
        let (location, sql, verdict) = match &record {
            Record::Halt { .. } => break,
            Record::Statement { conditions, .. } | Record::Query { conditions, .. }
                if conditions.iter().any(excludes) =>
            {
                continue;
            }
            Record::Statement { loc, sql, expected, .. } => {
                (loc, sql, check_statement(&connection, sql, matches!(expected, StatementExpect::Error(_))).await)
            }
            Record::Query { loc, sql, expected, .. } => (loc, sql, check_query(&connection, sql, expected).await),
            _ => continue,
        };
        match verdict {
            _ if unscored.contains(&location.line()) => {}
            Ok(()) => outcome.passed += 1,
            Err(fault) => outcome.failures.push(format!("{location}: {fault}\n{sql}")),
        }
    }
    Ok(outcome)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_print_as_their_letter_says() {
        use DefaultColumnType::*;
        assert_eq!(render(Some("-0.75"), &Integer, false), "0");
        assert_eq!(render(Some("9007199254740993.5"), &Integer, false), "9007199254740993");
        assert_eq!(render(Some("1.5e+03"), &Integer, false), "1500");
        assert_eq!(render(Some("t"), &FloatingPoint, true), "1.000");
        assert_eq!(render(Some("é\n"), &Text, false), "@@");
    }

    #[test]
    fn a_halt_for_another_engine_is_dropped_and_lines_keep_their_numbers() {
        let text = "onlyif mssql\nhalt\n\nskipif mysql # why\nquery I\n\nonlyif postgresql\nhalt";
        assert_eq!(normalize(text), "\n\n\nskipif mysql \nquery I\n\n\nhalt");
    }
}
