//! The project's own `.slt` files.
//!
//! A row is one line, with its values in PostgreSQL's text form, `NULL` for NULL and `(empty)` for an empty string.
//! An error is expected by its code, as in `statement error (22012)`. `onlyif simple` and `onlyif extended` keep a
//! record to one protocol, and `skipif postgresql` marks an answer that is Cottle's own.

use std::path::Path;

use async_trait::async_trait;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, ExpectedError, MakeConnection, QueryExpect, Record};
use sqllogictest::{RecordOutput, Runner, StatementExpect, default_normalizer};

use crate::connection::{Connection, Failure};
use crate::{Database, Outcome, Protocol, Result};

pub(crate) struct Session(Connection);

#[async_trait]
impl AsyncDB for Session {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> std::result::Result<DBOutput<DefaultColumnType>, Failure> {
        let reply = self.0.run(sql).await?;
        let Some(width) = reply.width else { return Ok(DBOutput::StatementComplete(reply.affected)) };
        let shown = |value: Option<String>| match value {
            Some(text) if text.trim().is_empty() => "(empty)".to_owned(),
            Some(text) => text,
            None => "NULL".to_owned(),
        };
        let rows = reply.rows.into_iter().map(|row| row.into_iter().map(shown).collect()).collect();
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Text; width], rows })
    }

    async fn shutdown(&mut self) {}

    async fn sleep(duration: std::time::Duration) {
        tokio::time::sleep(duration).await;
    }

    fn error_sql_state(failure: &Failure) -> Option<String> {
        failure.state.clone()
    }
}

async fn runner(
    database: &Database,
    protocol: Protocol,
) -> Result<Runner<Session, impl MakeConnection<Conn = Session>>> {
    let version = database.clone().connect(Protocol::Simple).await?.run("SELECT version()").await?.rows.concat();
    let is_cottle = version.iter().flatten().any(|version| version.contains("Cottle"));
    let database = database.clone();
    let mut runner = Runner::new(move || {
        let connecting = database.clone().connect(protocol);
        async { connecting.await.map(Session) }
    });
    runner.add_label(if is_cottle { "cottle" } else { "postgresql" });
    runner.add_label(if protocol == Protocol::Simple { "simple" } else { "extended" });
    Ok(runner)
}

/// Runs every record of a file, whether or not those before it passed.
pub async fn run(path: &Path, database: &Database, protocol: Protocol) -> Result<Outcome> {
    let (mut runner, mut outcome) = (runner(database, protocol).await?, Outcome::default());
    for record in sqllogictest::parse_file(path)? {
        if matches!(record, Record::Halt { .. }) {
            break;
        }
        match runner.run_async(record).await {
            Ok(RecordOutput::Nothing) => {}
            Ok(_) => outcome.passed += 1,
            Err(error) => outcome.failures.push(error.to_string()),
        }
    }
    Ok(outcome)
}

/// Rewrites a file with the server's answers as the expected ones.
pub async fn complete(path: &Path, database: &Database) -> Result<()> {
    let (mut runner, mut text) = (runner(database, Protocol::Simple).await?, String::new());
    for record in sqllogictest::parse_with_name(&std::fs::read_to_string(path)?, path.to_string_lossy())? {
        let output = runner.apply_record(record.clone()).await;
        text += &format!("{}\n", answered(record, output)?);
    }
    Ok(std::fs::write(path, format!("{}\n", text.trim_end()))?)
}

fn answered(
    record: Record<DefaultColumnType>,
    output: RecordOutput<DefaultColumnType>,
) -> Result<Record<DefaultColumnType>> {
    let (Record::Statement { loc, conditions, connection, sql, retry, .. }
    | Record::Query { loc, conditions, connection, sql, retry, .. }) = record.clone()
    else {
        return Ok(record);
    };
    let expected = match (output, record) {
        (RecordOutput::Statement { error: Some(error), .. } | RecordOutput::Query { error: Some(error), .. }, _) => {
            let state = error.downcast_ref::<Failure>().and_then(|failure| failure.state.clone());
            StatementExpect::Error(ExpectedError::SqlState(state.ok_or(error)?))
        }
        (RecordOutput::Query { types: actual, rows, .. }, Record::Query { expected, .. }) => {
            let (types, sort_mode, label) = match expected {
                QueryExpect::Results { types, sort_mode, label, .. } => (types, sort_mode, label),
                QueryExpect::Error(_) => (Vec::new(), None, None),
            };
            let types = if types.len() == actual.len() { types } else { actual };
            let results = rows.iter().map(|row| default_normalizer(&row.join(" "))).collect();
            let expected = QueryExpect::Results { types, sort_mode, result_mode: None, label, results };
            return Ok(Record::Query { loc, conditions, connection, sql, expected, retry });
        }
        (RecordOutput::Statement { count, .. }, Record::Statement { expected: StatementExpect::Count(_), .. }) => {
            StatementExpect::Count(count)
        }
        (RecordOutput::Nothing, record) => return Ok(record),
        _ => StatementExpect::Ok,
    };
    Ok(Record::Statement { loc, conditions, connection, sql, expected, retry })
}
