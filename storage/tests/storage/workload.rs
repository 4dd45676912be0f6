//! A random mix of transactions, with a model of what must survive a crash.

use std::collections::BTreeMap;
use std::sync::Arc;

use cottle_storage::*;
use fastrand::Rng;

use crate::table::{Rows, Table, connect};

const CLIENTS: usize = 3;
const KEYS_PER_CLIENT: u32 = 40;

pub type Database = BTreeMap<Table, Arc<Rows>>;

/// The states after each commit since the last that is known to be durable. A restart must find one of them.
pub struct History(pub Vec<Database>);

#[derive(Clone)]
enum Step {
    Create(Table),
    Drop(Table),
    Put(Table, u32, Option<Vec<u8>>),
}

/// Clients use keys of their own, so that one thread can run them all and none ever waits.
struct Client {
    transaction: Transaction,
    steps: Vec<Step>,
    savepoints: Vec<(Savepoint, usize)>,
}

fn apply(database: &Database, steps: &[Step]) -> Database {
    let mut database = database.clone();
    for step in steps {
        match step {
            Step::Create(table) => drop(database.insert(*table, Arc::default())),
            Step::Drop(table) => drop(database.remove(table)),
            Step::Put(table, key, value) => {
                let rows = Arc::make_mut(database.get_mut(table).unwrap());
                match value {
                    Some(value) => rows.insert(*key, value.clone()),
                    None => rows.remove(key),
                };
            }
        }
    }
    database
}

pub struct Workload<'a> {
    storage: &'a Storage,
    random: &'a mut Rng,
    history: &'a mut History,
    clients: Vec<Client>,
    /// Old snapshots, each with what it must go on seeing.
    held: Vec<(Snapshot, Database)>,
    reader: Transaction,
}

impl<'a> Workload<'a> {
    pub fn new(storage: &'a Storage, random: &'a mut Rng, history: &'a mut History) -> Self {
        let client =
            |id| Client { transaction: connect(storage, id as u32), steps: Vec::new(), savepoints: Vec::new() };
        Self {
            storage,
            random,
            history,
            clients: (0..CLIENTS).map(client).collect(),
            held: Vec::new(),
            reader: connect(storage, 99),
        }
    }

    fn committed(&self) -> &Database {
        self.history.0.last().unwrap()
    }

    fn value(&mut self) -> Vec<u8> {
        let longest = [20, 20, 300, 300, 3000, 6000, 30_000][self.random.usize(..7)];
        let length = self.random.usize(..longest);
        let mut value = vec![self.random.u8(..); length];
        (0..length.min(3)).for_each(|_| value[self.random.usize(..length)] = self.random.u8(..));
        value
    }

    /// An error that this gives ends the process. One that a transaction can survive by rolling back is not given.
    pub fn step(&mut self) -> Result<()> {
        let number = self.random.usize(..CLIENTS);
        match self.try_step(number) {
            Err(Error::DiskFull | Error::Io(_)) => self.roll_back(number),
            outcome => outcome,
        }
    }

    fn roll_back(&mut self, number: usize) -> Result<()> {
        let client = &mut self.clients[number];
        client.steps.clear();
        client.savepoints.clear();
        client.transaction.rollback()
    }

    fn try_step(&mut self, number: usize) -> Result<()> {
        let view = apply(self.committed(), &self.clients[number].steps);
        let doomed = |table: &Table| {
            self.clients.iter().flat_map(|client| &client.steps).any(|step| matches!(step, Step::Drop(t) if t == table))
        };
        let usable: Vec<Table> = view.keys().filter(|table| !doomed(table)).copied().collect();
        let (table, choice) = (self.random.choice(usable), self.random.u32(..100));
        let value = (choice < 50).then(|| self.value());
        let in_use =
            self.clients.iter().enumerate().filter(|(other, _)| *other != number).flat_map(|(_, client)| &client.steps);
        let is_shared = in_use.into_iter().any(|step| matches!(step, Step::Put(t, ..) if Some(*t) == table));
        let Client { transaction, steps, savepoints } = &mut self.clients[number];
        match (choice, table) {
            (67, _) => {
                let length = [0, 100, 70_000, 400_000][self.random.usize(..4)];
                transaction.log_skippable(SkippableKind::new(self.random.u8(128..240)).unwrap(), &vec![1; length])?;
            }
            (62..67, Some(table)) => {
                let own = (0..KEYS_PER_CLIENT).map(|key| number as u32 * KEYS_PER_CLIENT + key);
                let keys: Vec<u32> = own.filter(|_| self.random.u8(..3) == 0).collect();
                table.delete_all(transaction, &keys)?;
                steps.extend(keys.into_iter().map(|key| Step::Put(table, key, None)));
            }
            (0..62, Some(table)) => {
                let key = number as u32 * KEYS_PER_CLIENT + self.random.u32(..KEYS_PER_CLIENT);
                table.put(transaction, key, value.as_deref())?;
                steps.push(Step::Put(table, key, value));
            }
            (68, Some(table)) if !is_shared && view.len() > 1 => {
                table.drop(transaction)?;
                steps.push(Step::Drop(table));
            }
            (69, _) | (_, None) if view.len() < 3 => steps.push(Step::Create(Table::create(transaction)?)),
            (70..73, _) => savepoints.push((transaction.savepoint(), steps.len())),
            (73..76, _) if !savepoints.is_empty() => {
                savepoints.truncate(self.random.usize(1..=savepoints.len()));
                let (savepoint, kept) = savepoints[savepoints.len() - 1];
                transaction.rollback_to(&savepoint, false)?;
                steps.truncate(kept);
            }
            (76..78, _) => self.roll_back(number)?,
            (78..88, _) => {
                let (synchronous, has_written) = (choice < 86, transaction.id().is_some());
                transaction.commit(synchronous)?;
                steps.clear();
                savepoints.clear();
                self.history.0.push(view);
                if synchronous && has_written {
                    cottle_fiber::block_on(self.storage.until_durable(transaction.owed(true)))?;
                    self.history.0.drain(..self.history.0.len() - 1);
                }
            }
            (88..92, _) => self.storage.purge()?,
            (92..95, _) => self.storage.checkpoint()?,
            (95, _) => self.held.push((self.reader.snapshot(Reading::Transaction), self.committed().clone())),
            (96..99, _) if !self.held.is_empty() => {
                let (snapshot, expected) = self.held.remove(0);
                for (table, rows) in expected.into_iter().filter(|(table, _)| self.committed().contains_key(table)) {
                    assert!(table.read(self.storage, &snapshot)? == *rows, "an old snapshot sees the wrong rows");
                }
            }
            (99, Some(table)) => {
                let rows = table.read(self.storage, &transaction.snapshot(Reading::Statement))?;
                assert!(rows == *view[&table], "a transaction sees the wrong rows");
            }
            _ => {}
        }
        Ok(())
    }
}

/// Everything that is there after a restart, with the structures checked.
pub fn read_all(storage: &Storage) -> Result<Database> {
    let snapshot = connect(storage, 100).snapshot(Reading::Statement);
    let read = |heap: SegmentId| {
        let table = Table { heap, tree: SegmentId(heap.0 + 2) };
        let segments = [heap, Heap::overflow_of(heap), table.tree];
        segments.into_iter().try_for_each(|id| storage.check_segment(id, drop))?;
        let rows = table.read(storage, &snapshot)?;
        assert!(storage.is_undoing() || storage.heap(heap)?.row_count() == rows.len() as u64);
        Ok((table, Arc::new(rows)))
    };
    storage.heaps().into_iter().map(read).collect()
}
