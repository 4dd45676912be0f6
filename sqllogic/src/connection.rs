//! A client that gives each statement's rows as text, in either protocol.

use std::fmt;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Protocol {
    /// Query messages, with results in text.
    Simple,
    /// Parse, Bind and Execute, with results in binary.
    Extended,
}

/// A database on a server on loopback that lets `postgres` in without a password.
#[derive(Clone, Debug)]
pub struct Database {
    port: u16,
    name: String,
}

impl Database {
    /// Creates a database under a name that no other run uses.
    pub async fn fresh(port: u16) -> Result<Database> {
        static COUNT: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        let number = COUNT.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let database = Database { port, name: format!("sqllogic_{}_{number}", std::process::id()) };
        database.administer(&format!("CREATE DATABASE {}", database.name)).await?;
        Ok(database)
    }

    pub async fn remove(self) -> Result<()> {
        self.administer(&format!("DROP DATABASE {} WITH (FORCE)", self.name)).await
    }

    async fn administer(&self, sql: &str) -> Result<()> {
        let database = Database { port: self.port, name: "postgres".to_owned() };
        database.connect(Protocol::Simple).await?.run(sql).await?;
        Ok(())
    }

    pub(crate) async fn connect(self, protocol: Protocol) -> std::result::Result<Connection, Failure> {
        let mut config = tokio_postgres::Config::new();
        let (client, driver) =
            config.host("127.0.0.1").port(self.port).user("postgres").dbname(&self.name).connect(NoTls).await?;
        tokio::spawn(driver);
        Ok(Connection { client, protocol })
    }
}

/// An error from the server, or from the way to it.
#[derive(Debug)]
pub(crate) struct Failure {
    pub state: Option<String>,
    message: String,
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Failure {
        match error.as_db_error() {
            Some(report) => {
                Failure { state: Some(report.code().code().to_owned()), message: report.message().to_owned() }
            }
            None => Failure { state: None, message: format!("{error:?}") },
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.state.as_deref().unwrap_or("no reply"), self.message)
    }
}

impl std::error::Error for Failure {}

#[derive(Default)]
pub(crate) struct Reply {
    /// `None` for a statement that returns no rows.
    pub width: Option<usize>,
    pub rows: Vec<Vec<Option<String>>>,
    pub affected: u64,
}

pub(crate) struct Connection {
    client: Client,
    protocol: Protocol,
}

/// A value of any type, in its binary form.
#[derive(Debug)]
struct Binary<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Binary<'a> {
    fn from_sql(_: &Type, bytes: &'a [u8]) -> Result<Self> {
        Ok(Binary(bytes))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl ToSql for Binary<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull> {
        out.extend_from_slice(self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl Connection {
    pub async fn run(&self, sql: &str) -> std::result::Result<Reply, Failure> {
        match self.protocol {
            Protocol::Simple => self.run_simple(sql).await,
            Protocol::Extended => self.run_extended(sql).await,
        }
    }

    /// Which of a query's columns are booleans.
    pub async fn boolean_columns(&self, sql: &str) -> std::result::Result<Vec<bool>, Failure> {
        Ok(self.client.prepare(sql).await?.columns().iter().map(|column| *column.type_() == Type::BOOL).collect())
    }

    async fn run_simple(&self, sql: &str) -> std::result::Result<Reply, Failure> {
        let mut reply = Reply::default();
        for message in self.client.simple_query(sql).await? {
            match message {
                SimpleQueryMessage::RowDescription(columns) => {
                    reply = Reply { width: Some(columns.len()), ..Reply::default() }
                }
                SimpleQueryMessage::Row(row) => {
                    reply.rows.push((0..row.len()).map(|i| row.get(i).map(str::to_owned)).collect())
                }
                SimpleQueryMessage::CommandComplete(count) => reply.affected = count,
                _ => {}
            }
        }
        Ok(reply)
    }

    async fn run_extended(&self, sql: &str) -> std::result::Result<Reply, Failure> {
        let statement = self.client.prepare(sql).await?;
        let mut stream = std::pin::pin!(self.client.query_raw(&statement, std::iter::empty::<i32>()).await?);
        let rows: Vec<_> = stream.as_mut().try_collect().await?;
        let width = Some(statement.columns().len()).filter(|&width| width > 0 || !rows.is_empty());
        let mut reply = Reply { width, rows: Vec::new(), affected: stream.rows_affected().unwrap_or(0) };
        for row in &rows {
            let mut values = Vec::new();
            for (index, column) in row.columns().iter().enumerate() {
                values.push(match row.try_get(index)? {
                    Some(value) => Some(self.to_text(column.type_(), value).await?),
                    None => None,
                });
            }
            reply.rows.push(values);
        }
        Ok(reply)
    }

    /// Sends a binary value back for the server to print, which tests its binary input and honours the session's
    /// settings. The plainest types, and anonymous records, which PostgreSQL cannot receive, are printed here.
    async fn to_text(&self, ty: &Type, value: Binary<'_>) -> std::result::Result<String, Failure> {
        use cottle_types::{Kind, PlainEnvironment, input_binary, to_text};
        cottle::register_functions();
        let local = cottle_types::Type::from_oid(cottle_types::Oid(ty.oid())).filter(|ty| {
            let kind = ty.element().unwrap_or(*ty).kind;
            kind.is_integer() || kind.is_string() || matches!(kind, Kind::Bool | Kind::Record | Kind::Void)
        });
        let Some(local) = local else {
            return Ok(self.client.query_typed("SELECT concat($1)", &[(&value, ty.clone())]).await?[0].try_get(0)?);
        };
        input_binary(local, -1, value.0, &PlainEnvironment)
            .and_then(|value| to_text(local, &value.datum(), &PlainEnvironment))
            .map_err(|error| Failure { state: None, message: format!("unreadable binary {ty}: {error}") })
    }
}
