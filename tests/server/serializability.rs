//! Random concurrent transactions, against their serial replay in commit order.

use std::collections::BTreeMap;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio_postgres::Client;

use crate::harness::{TestServer, outcome, run};

const KEYS: i32 = 24;

/// `id` is the primary key, `indexed` has an index, and `plain` has none.
type Model = BTreeMap<i32, [i32; 2]>;

#[derive(Clone, Copy, Debug)]
enum Step {
    Read {
        column: usize,
        low: i32,
        high: i32,
    },
    Insert([i32; 3]),
    /// Sets a column, perhaps the key, of the row with this key.
    Set {
        id: i32,
        column: usize,
        value: i32,
    },
    /// Adds one to `plain` where a column has this value.
    Bump {
        column: usize,
        value: i32,
    },
    Delete {
        column: usize,
        value: i32,
    },
}

const COLUMNS: [&str; 3] = ["id", "indexed", "plain"];

impl Step {
    fn random(random: &mut Rng) -> Self {
        let (column, [a, b, c]) = (random.usize(..3), [(); 3].map(|()| random.i32(0..KEYS)));
        match random.u8(..10) {
            0..4 => Self::Read { column, low: a, high: a + random.i32(0..2) * random.i32(0..6) },
            4..6 => Self::Insert([a, b, c]),
            6..8 => Self::Set { id: a, column, value: b },
            8 => Self::Bump { column, value: a },
            _ => Self::Delete { column, value: a },
        }
    }

    /// Each gives the rows that it read or wrote.
    fn sql(self) -> String {
        match self {
            Self::Read { column, low, high } if low == high => {
                format!("select * from t where {} = {low}", COLUMNS[column])
            }
            Self::Read { column, low, high } => {
                format!("select * from t where {} between {low} and {high}", COLUMNS[column])
            }
            Self::Insert([id, indexed, plain]) => {
                format!("insert into t values ({id}, {indexed}, {plain}) returning *")
            }
            Self::Set { id, column, value } => {
                format!("update t set {} = {value} where id = {id} returning *", COLUMNS[column])
            }
            Self::Bump { column, value } => {
                format!("update t set plain = plain + 1 where {} = {value} returning *", COLUMNS[column])
            }
            Self::Delete { column, value } => format!("delete from t where {} = {value} returning *", COLUMNS[column]),
        }
    }

    fn replay(self, model: &mut Model) -> Vec<String> {
        let matching = |model: &Model, column: usize, low: i32, high: i32| -> Vec<[i32; 3]> {
            model
                .iter()
                .map(|(id, [indexed, plain])| [*id, *indexed, *plain])
                .filter(|row| (low..=high).contains(&row[column]))
                .collect()
        };
        let mut rows = match self {
            Self::Read { column, low, high } => matching(model, column, low, high),
            Self::Insert(row) => vec![row],
            Self::Set { id, .. } => matching(model, 0, id, id),
            Self::Bump { column, value } | Self::Delete { column, value } => matching(model, column, value, value),
        };
        for row in &mut rows {
            match self {
                Self::Set { column, value, .. } => (_, row[column]) = (model.remove(&row[0]), value),
                Self::Bump { .. } => row[2] += 1,
                _ => {}
            }
            if matches!(self, Self::Delete { .. }) {
                model.remove(&row[0])
            } else {
                model.insert(row[0], [row[1], row[2]])
            };
        }
        sorted(rows.iter().map(|[id, indexed, plain]| format!("{id}|{indexed}|{plain}")))
    }
}

fn sorted(rows: impl Iterator<Item = String>) -> Vec<String> {
    let mut rows: Vec<String> = rows.filter(|row| !row.is_empty()).collect();
    rows.sort();
    rows
}

/// Its place in commit order, and each step with its rows.
type Committed = (i64, Vec<(Step, Vec<String>)>);

async fn attempt(client: &Client, level: &str, random: &mut Rng) -> Option<Committed> {
    run(client, &format!("begin isolation level {level}")).await;
    let mut steps = Vec::new();
    for _ in 0..random.usize(2..6) {
        let step = Step::random(random);
        let found = outcome(client, &step.sql()).await;
        if ["40P01", "23505"].contains(&&*found) {
            run(client, "rollback").await;
            return None;
        }
        steps.push((step, sorted(found.split(", ").map(String::from))));
    }
    // The ticket's row lock is held until the commit, so tickets are in commit order.
    let ticket = outcome(client, "update ticket set n = n + 1 where id = 1 returning n; commit").await;
    Some((ticket.parse().unwrap(), steps))
}

/// How many steps saw something that the serial replay does not, counting the final state as one.
async fn anomalies(level: &str, seed: u64) -> usize {
    let server =
        TestServer::with(&[("synchronous_commit", "off"), ("enable_seqscan", ["on", "off"][seed as usize % 2])]);
    let first = server.connect().await;
    run(&first, "create table t (id int primary key, indexed int, plain int); create index on t (indexed)").await;
    run(&first, "create table ticket (id int primary key, n int8); insert into ticket values (1, 0)").await;
    let clients = (0..6).map(async |number| {
        let (client, mut random, mut committed) =
            (server.connect().await, Rng::with_seed(seed * 10 + number), Vec::new());
        for _ in 0..120 {
            committed.extend(attempt(&client, level, &mut random).await);
        }
        committed
    });
    let mut history = join_all(clients).await.concat();
    assert!(history.len() > 100, "only {} transactions committed", history.len());
    history.sort_by_key(|(ticket, _)| *ticket);
    let mut model = Model::new();
    let last = Step::Read { column: 0, low: 0, high: KEYS };
    let last = (last, sorted(outcome(&first, &last.sql()).await.split(", ").map(String::from)));
    history
        .into_iter()
        .flat_map(|(_, steps)| steps)
        .chain([last])
        .filter(|(step, seen)| step.replay(&mut model) != *seen)
        .count()
}

#[tokio::test]
async fn serializable_transactions_equal_their_serial_replay() {
    for seed in 0..4 {
        assert_eq!(anomalies("serializable", seed).await, 0, "seed {seed}");
    }
}

#[tokio::test]
async fn the_same_check_fails_at_read_committed() {
    assert!(anomalies("read committed", 0).await > 0);
}
