//! Runs seeded random queries on Cottle and on PostgreSQL, and reports where they differ.
//!
//! `schema` makes tables and rows, `query` and `expression` make queries over them. Every query has exactly one
//! right answer: it raises no error, and nothing in it depends on the order in which rows are met. Query number N
//! depends only on the seed and N, so `--first N --queries 1` repeats it.

mod expression;
mod query;
mod schema;

use std::fmt::Display;

use cottle_sqllogic::VARIATIONS;
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage};

use self::query::{Generator, Query};
use crate::{Arguments, Failure};

/// The tables are made anew, with other rows and indexes, after this many queries.
const QUERIES_PER_DATABASE: u64 = 1000;

const OUR_DATABASE: &str = "cottle_differential";
const THEIR_DATABASE: &str = "cottle_differential_reference";

#[derive(Debug, PartialEq)]
enum Answer {
    Rows { columns: Vec<(String, u32)>, rows: Vec<Vec<Option<String>>> },
    Error(String),
}

async fn connect(port: u16, database: &str, settings: &[impl Display]) -> Result<Client, Failure> {
    let options: Vec<String> = settings.iter().map(|setting| format!("-c {setting}")).collect();
    let mut config = Config::new();
    config.host("127.0.0.1").port(port).user("postgres").dbname(database).options(options.join(" "));
    let (client, connection) = config.connect(NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

async fn fresh_database(port: u16, (name, clauses): (&str, &str), settings: &[String]) -> Result<Client, Failure> {
    let administrator = connect(port, "postgres", &[""; 0]).await?;
    administrator.batch_execute(&format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")).await?;
    administrator.batch_execute(&format!("CREATE DATABASE {name} {clauses}")).await?;
    connect(port, name, settings).await
}

async fn ask(client: &Client, query: &Query) -> Answer {
    let answer = async {
        let statement = client.prepare(&query.text).await?;
        let columns =
            statement.columns().iter().map(|column| (column.name().to_owned(), column.type_().oid())).collect();
        let mut rows = Vec::new();
        for message in client.simple_query(&query.text).await? {
            if let SimpleQueryMessage::Row(row) = message {
                rows.push((0..row.len()).map(|index| row.get(index).map(str::to_owned)).collect::<Vec<_>>());
            }
        }
        if !query.ordered {
            rows.sort();
        }
        Ok(Answer::Rows { columns, rows })
    };
    answer.await.unwrap_or_else(|error: tokio_postgres::Error| match error.as_db_error() {
        Some(error) => Answer::Error(format!("{}: {}", error.code().code(), error.message())),
        None => Answer::Error(error.to_string()),
    })
}

fn describe_difference(ours: &Answer, theirs: &Answer) -> String {
    match (ours, theirs) {
        (Answer::Rows { columns, .. }, Answer::Rows { columns: expected, .. }) if columns != expected => {
            format!("columns {columns:?}, expected {expected:?}")
        }
        (Answer::Rows { rows, .. }, Answer::Rows { rows: expected, .. }) => {
            let at = rows.iter().zip(expected).take_while(|(row, expected)| row == expected).count();
            let (count, expected_count) = (rows.len(), expected.len());
            format!(
                "{count} rows, expected {expected_count}; row {at} is {:?}, expected {:?}",
                rows.get(at),
                expected.get(at)
            )
        }
        (Answer::Error(error), _) | (_, Answer::Error(error)) => error.clone(),
    }
}

/// Compares `count` queries, prints what differs, and tells whether all agree.
pub async fn compare(arguments: &Arguments, port: u16, count: u64) -> Result<bool, Failure> {
    let mut cottle = fresh_database(port, (OUR_DATABASE, &arguments.database_options()), &arguments.settings).await?;
    let postgres =
        fresh_database(arguments.postgres, (THEIR_DATABASE, &arguments.database_options()), &["jit=off".to_owned()])
            .await?;
    let mut varied = Vec::new();
    for settings in VARIATIONS.iter().filter(|_| arguments.vary) {
        varied.push((settings, connect(port, OUR_DATABASE, settings).await?));
    }
    let (mut differences, mut refused) = (Vec::new(), Vec::new());
    for number in arguments.first.. {
        // A query that PostgreSQL refuses is a slip of the generator's, and does not count.
        let compared = number - arguments.first - refused.len() as u64;
        if compared == count {
            break;
        }
        if refused.len() as u64 > 100 + compared {
            return Err(format!("PostgreSQL refuses most queries, such as {}", refused[refused.len() - 1]).into());
        }
        if number == arguments.first || number % QUERIES_PER_DATABASE == 0 {
            for statement in schema::statements(&mut arguments.random(!(number / QUERIES_PER_DATABASE))) {
                tokio::try_join!(cottle.batch_execute(&statement), postgres.batch_execute(&statement))?;
            }
        }
        let query = Generator::new(arguments.random(number)).statement();
        match tokio::join!(ask(&cottle, &query), ask(&postgres, &query)) {
            (_, Answer::Error(error)) => refused.push(format!("query {number}: {}\n  {error}", query.text)),
            (ours, theirs) if ours != theirs => {
                differences.push(format!("query {number}: {}\n  {}", query.text, describe_difference(&ours, &theirs)));
            }
            (_, theirs) if !varied.is_empty() => {
                let (settings, client) = &varied[number as usize % varied.len()];
                let ours = ask(client, &query).await;
                if ours != theirs {
                    let difference = describe_difference(&ours, &theirs);
                    differences.push(format!("query {number} with {settings:?}: {}\n  {difference}", query.text));
                }
            }
            _ => {}
        }
        if cottle.is_closed() {
            cottle = connect(port, OUR_DATABASE, &arguments.settings).await?;
        }
    }
    differences.sort_by_key(String::len);
    differences.iter().take(arguments.show).for_each(|report| println!("{report}\n"));
    let agreed = count as usize - differences.len();
    println!("{agreed} queries agree, {} differ, and PostgreSQL refused {}", differences.len(), refused.len());
    Ok(differences.is_empty())
}
