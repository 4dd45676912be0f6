//! A client that runs random transactions, and knows which states of its schema they may have left.

use std::cell::Cell;

use fastrand::Rng;
use tokio_postgres::{NoTls, SimpleQueryMessage};

use crate::model::{Question, SHARED, Schema};

/// An error's SQLSTATE, or [`CLOSED`].
pub type Failure = String;

pub const CLOSED: &str = "closed";

/// After one of these, a commit has certainly not happened.
const REFUSALS: [&str; 4] = ["53100", "53000", "57014", "40P01"];

pub struct Connection(tokio_postgres::Client);

impl Connection {
    pub async fn open(port: u16) -> Result<Self, Failure> {
        Self::to(port, "postgres").await
    }

    pub async fn to(port: u16, database: &str) -> Result<Self, Failure> {
        let mut config = tokio_postgres::Config::new();
        config.host("127.0.0.1").port(port).user("postgres").dbname(database);
        let (client, connection) = config.connect(NoTls).await.map_err(failure)?;
        tokio::spawn(connection);
        Ok(Self(client))
    }

    /// The rows of all the statements, each as `a|b`.
    pub async fn run(&self, sql: &str) -> Result<Vec<String>, Failure> {
        let line = |message: &SimpleQueryMessage| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
        };
        Ok(self.0.simple_query(sql).await.map_err(failure)?.iter().filter_map(line).collect())
    }

    async fn insist(&self, Question { sql, answer }: &Question) -> Result<(), Failure> {
        assert_eq!(self.run(sql).await?, *answer, "{sql}");
        Ok(())
    }
}

fn failure(error: tokio_postgres::Error) -> Failure {
    error.as_db_error().inspect(|error| LAST_MESSAGE.set(Some(error.message().into())));
    error.code().map_or(CLOSED, |code| code.code()).into()
}

thread_local! {
    pub static LAST_MESSAGE: Cell<Option<String>> = const { Cell::new(None) };
}

pub struct Client {
    number: usize,
    random: Rng,
    /// What was acknowledged, or has been seen since.
    committed: Schema,
    /// What a commit whose fate is unknown would have left.
    in_doubt: Option<Schema>,
    /// The sequence may never again give this value or a lower one.
    last_ticket: i64,
}

/// The part of a transaction that a savepoint brings back.
#[derive(Clone)]
struct Work {
    schema: Schema,
    /// What the open cursor has yet to give.
    cursor: Option<Vec<String>>,
}

impl Client {
    pub fn new(number: usize, seed: u64) -> Self {
        Self { number, random: Rng::with_seed(seed), committed: Schema::default(), in_doubt: None, last_ticket: 0 }
    }

    pub async fn install(&self, connection: &Connection) -> Result<(), Failure> {
        let own = format!(
            "create schema if not exists c{0}; create table if not exists c{0}.audit as select 0 as changes",
            self.number
        );
        connection.run(&format!("{SHARED}; {own}")).await.map(drop)
    }

    /// Connects, and checks that the schema is in a state that its transactions may have left.
    pub async fn connect(&mut self, port: u16) -> Result<Connection, Failure> {
        let connection = Connection::open(port).await?;
        connection.run(&format!("set search_path = c{}, public", self.number)).await?;
        self.begin(&connection, "read committed").await?;
        if let Some(schema) = &self.in_doubt {
            let mut has_committed = true;
            for Question { sql, answer } in schema.questions(self.number) {
                has_committed = has_committed && connection.run(&sql).await? == answer;
            }
            self.committed = self.in_doubt.take().filter(|_| has_committed).unwrap_or(self.committed.clone());
        }
        for question in self.committed.questions(self.number) {
            connection.insist(&question).await?;
        }
        connection.run("commit").await.map(|_| connection)
    }

    /// The lock waits for whatever an earlier connection of this client has left open.
    async fn begin(&self, connection: &Connection, level: &str) -> Result<(), Failure> {
        let sql = format!("begin isolation level {level}; select pg_advisory_xact_lock({})", self.number);
        connection.run(&sql).await.map(drop)
    }

    /// Runs one transaction, or a statement that stands alone, and counts its statements off `steps`. After a failure
    /// the connection is not to be used.
    pub async fn work(&mut self, connection: &Connection, steps: &mut usize) -> Result<(), Failure> {
        if self.random.u8(..5) == 0 {
            *steps = steps.saturating_sub(1);
            let table = self.random.choice(self.committed.tables.keys()).map_or("audit", |name| name);
            let chores = ["checkpoint".into(), format!("vacuum {table}"), format!("vacuum full {table}")];
            return connection.run(&chores[self.random.usize(..3)]).await.map(drop);
        }
        let level = ["read committed", "read committed", "serializable"][self.random.usize(..3)];
        self.begin(connection, level).await?;
        let (mut work, mut savepoint) = (Work { schema: self.committed.clone(), cursor: None }, None);
        let mut ticket = self.last_ticket;
        for _ in 0..self.random.usize(1..10) {
            *steps = steps.saturating_sub(1);
            match self.random.u8(..20) {
                0 | 1 if work.cursor.is_none() => {
                    savepoint = connection.run("savepoint s").await.map(|_| Some(work.clone()))?
                }
                2 if savepoint.is_some() => {
                    connection.run("rollback to s").await?;
                    work = savepoint.clone().unwrap();
                }
                3 => {
                    let drawn = connection.run("select nextval('ticket')").await?[0].parse().unwrap();
                    assert!(std::mem::replace(&mut ticket, drawn) < drawn, "the sequence gave {drawn} again");
                }
                4 => connection.insist(&self.scratch_work()).await?,
                5 | 6 => self.use_cursor(connection, &mut work).await?,
                _ => {
                    let sql = work.schema.change(self.number, &mut self.random);
                    // No table can be rebuilt while a cursor reads it.
                    if work.cursor.is_some() && !["insert", "update", "delete"].iter().any(|it| sql.starts_with(it)) {
                        self.use_cursor(connection, &mut work).await?;
                    }
                    connection.run(&sql).await?;
                }
            }
        }
        if self.random.u8(..6) == 0 {
            return connection.run("rollback").await.map(drop);
        }
        self.commit(connection, work.schema).await?;
        self.last_ticket = ticket;
        Ok(())
    }

    async fn commit(&mut self, connection: &Connection, schema: Schema) -> Result<(), Failure> {
        self.in_doubt = Some(schema);
        match connection.run("commit").await {
            Ok(_) => self.committed = self.in_doubt.take().unwrap(),
            Err(failure) => {
                self.in_doubt.take_if(|_| REFUSALS.contains(&&*failure));
                return Err(failure);
            }
        }
        Ok(())
    }

    /// Opens a cursor, or else reads what it saw when it was opened.
    async fn use_cursor(&mut self, connection: &Connection, work: &mut Work) -> Result<(), Failure> {
        if let Some(answer) = work.cursor.take() {
            return connection.insist(&Question { sql: "fetch all c; close c".into(), answer }).await;
        }
        let Some((name, table)) = self.random.choice(&work.schema.tables) else { return Ok(()) };
        let Question { sql, answer } = table.question(name);
        work.cursor = Some(answer);
        connection.run(&format!("declare c cursor for {sql}")).await.map(drop)
    }

    /// Takes a temporary table, spill files, a thread or a notification's turn.
    fn scratch_work(&mut self) -> Question {
        let rows = self.random.usize(1..3000);
        let sql = match self.random.u8(..3) {
            0 => format!(
                "create temp table scratch as select i, md5(i::text) from generate_series(1, {rows}) i;
                 select count(*) from scratch; drop table scratch"
            ),
            1 => format!(
                "set local work_mem = 64;
                 select count(*) from (select md5(i::text) from generate_series(1, {rows}) i order by 1 offset 0) s"
            ),
            _ => format!("notify news; select {rows}"),
        };
        Question { sql, answer: vec![rows.to_string()] }
    }

    /// Does what an operator would on a full disk. It must work.
    pub async fn give_room_back(&mut self, connection: &Connection) -> Result<(), Failure> {
        let mut schema = self.committed.clone();
        let Some(name) = self.random.choice(schema.tables.keys().cloned()) else { return Ok(()) };
        self.begin(connection, "read committed").await?;
        if self.random.bool() {
            schema.tables.remove(&name);
            connection.run(&format!("drop table {name}")).await?;
        } else {
            schema.tables.get_mut(&name).unwrap().rows.clear();
            connection.run(&format!("truncate {name} restart identity")).await?;
        }
        self.commit(connection, schema).await
    }
}
