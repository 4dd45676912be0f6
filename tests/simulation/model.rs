//! What one client's schema holds, and the statements that change it.

use std::collections::BTreeMap;

use fastrand::Rng;

pub const ACCOUNTS: usize = 4;
const MOST_TABLES: u8 = 6;
const KEYS: i32 = 120;

/// What all clients share. Each changes a column of its own in `account`, so they wait for each other's rows.
pub const SHARED: &str = "
    create table if not exists junk (pad text);
    create sequence if not exists ticket;
    create table if not exists account as select id, 0 as c0, 0 as c1, 0 as c2 from generate_series(0, 3) id;
    create or replace function touch() returns trigger language plpgsql as
        'begin new.touched := old.touched + 1; return new; end';
    create or replace function audit() returns trigger language plpgsql as
        'begin update audit set changes = changes + 1; return null; end'";

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    number: i64,
    /// How often the trigger has seen it updated.
    touched: i32,
    letter: char,
    length: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table {
    pub rows: BTreeMap<i32, Row>,
    has_index: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schema {
    pub tables: BTreeMap<String, Table>,
    /// How many deleted rows the trigger has counted.
    audited: usize,
    balances: [i64; ACCOUNTS],
}

/// A query, and the rows that it must give.
pub struct Question {
    pub sql: String,
    pub answer: Vec<String>,
}

impl Table {
    pub fn question(&self, name: &str) -> Question {
        let body = "case when body = repeat(left(body, 1), length(body)) then left(body, 1) || length(body) end";
        let line =
            |(id, row): (&i32, &Row)| format!("{id}|{}|{}|{}{}", row.number, row.touched, row.letter, row.length);
        Question {
            sql: format!("select id, number, touched, {body} from {name} order by id"),
            answer: self.rows.iter().map(line).collect(),
        }
    }
}

impl Schema {
    /// Questions that together tell it from any other. The first ones name no table that may be missing.
    pub fn questions(&self, client: usize) -> Vec<Question> {
        let names = self.tables.iter().flat_map(|(name, table)| {
            [Some(name.clone()), table.has_index.then(|| format!("{name}_number"))].into_iter().flatten()
        });
        let listing = format!(
            "select relname from pg_class where relnamespace = 'c{client}'::regnamespace
             and relname ~ '^t[0-9]+(_number)?$' order by 1"
        );
        let mut questions = vec![
            Question { sql: listing, answer: names.collect() },
            Question { sql: "table audit".into(), answer: vec![self.audited.to_string()] },
            Question {
                sql: format!("select c{client} from account order by id"),
                answer: self.balances.iter().map(i64::to_string).collect(),
            },
        ];
        for (name, table) in &self.tables {
            questions.push(table.question(name));
            questions.push(Question {
                sql: format!(
                    "set local enable_seqscan = off; select count(*) from {name} where number >= 0;
                     select count(*) from {name} where id >= 0; set local enable_seqscan = on"
                ),
                answer: vec![table.rows.len().to_string(); 2],
            });
        }
        questions
    }

    /// Makes a random change, and gives the SQL that makes the same.
    pub fn change(&mut self, client: usize, random: &mut Rng) -> String {
        let (name, choice) = (format!("t{}", random.u8(..MOST_TABLES)), random.u8(..100));
        if choice < 12 {
            let (from, to, amount) = (random.usize(..ACCOUNTS), random.usize(..ACCOUNTS), random.i64(1..100));
            self.balances[from] -= amount;
            self.balances[to] += amount;
            return format!(
                "update account set c{client} = c{client} - {amount} where id = {from};
                 update account set c{client} = c{client} + {amount} where id = {to}"
            );
        }
        let Some(table) = self.tables.get_mut(&name) else {
            self.tables.insert(name.clone(), Table::default());
            return format!(
                "create table {name} (id int primary key, number bigint, touched int default 0, body text, serial serial);
                 create trigger touch before update on {name} for each row execute function touch();
                 create trigger audit after delete on {name} for each row execute function audit()"
            );
        };
        let first = random.i32(0..KEYS);
        let length = [20, 20, 300, 300, 2500, 20_000][random.usize(..6)];
        let (letter, length) = (random.lowercase(), random.usize(1..length));
        let last = first + random.i32(0..if length > 2500 { 4 } else { 40 });
        let chosen = format!("where id between {first} and {last}");
        match choice {
            12..52 => {
                for id in first..=last {
                    let touched = table.rows.get(&id).map_or(0, |row| row.touched + 1);
                    table.rows.insert(id, Row { number: id.into(), touched, letter, length });
                }
                format!(
                    "insert into {name} (id, number, body)
                     select id, id, repeat('{letter}', {length}) from generate_series({first}, {last}) id
                     on conflict (id) do update set number = excluded.number, body = excluded.body"
                )
            }
            52..62 => {
                for (_, row) in table.rows.range_mut(first..=last) {
                    *row = Row { number: row.number + 1, touched: row.touched + 1, ..*row };
                }
                format!("update {name} set number = number + 1 {chosen}")
            }
            62..70 => {
                for (_, row) in table.rows.range_mut(first..=last) {
                    *row = Row { letter, length, touched: row.touched + 1, ..*row };
                }
                format!("update {name} set body = repeat('{letter}', {length}) {chosen}")
            }
            70..82 => {
                let last = if random.bool() { last } else { i32::MAX };
                self.audited += table.rows.extract_if(first..=last, |_, _| true).count();
                format!("delete from {name} where id between {first} and {last}")
            }
            82..86 => {
                table.has_index = !table.has_index;
                match table.has_index {
                    true => format!("create index {name}_number on {name} (number)"),
                    false => format!("drop index {name}_number"),
                }
            }
            86..89 => format!("alter table {name} alter number type {}", ["numeric", "bigint"][random.usize(..2)]),
            89..91 => format!("cluster {name} using {name}_pkey"),
            91..93 => format!("reindex table {name}"),
            93..95 => format!("select from {name} for update"),
            95..98 => {
                table.rows.clear();
                format!("truncate {name} restart identity")
            }
            _ => {
                self.tables.remove(&name);
                format!("drop table {name}")
            }
        }
    }
}
