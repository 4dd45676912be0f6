//! Everyday statements on a clinic's database, as ORMs, reports and routines write them.
//!
//! `schema.sql` builds its tables, `names.sql` those for `collation.sql`, and each other file is a family.
//! There, a line `-- NAME` starts a case, and
//! `-- NAME * 50` one that is sent fifty times, with `{n}` as 1 to 50. A case whose name ends in `!` changes something.
//! It runs in a transaction whose rollback is not timed.

use std::fmt::Write;
use std::time::Instant;

use tokio_postgres::{Client, SimpleQueryMessage};

use crate::install::Programs;
use crate::measure::{Run, Series, median};
use crate::report::{Comparison, Report, rounded};
use crate::server::{AMPLE, Server, start_both};
use crate::{Options, Result};

/// Families of cases that share a database, and are reported together.
pub struct Suite {
    title: &'static str,
    /// The geometric mean that it aims for.
    target: f64,
    schema: &'static str,
    /// Each family's name as a workload, and its cases.
    pub families: &'static [(&'static str, &'static str)],
}

pub const SUITES: [Suite; 2] = [
    Suite {
        title: "Everyday statements, geometric mean",
        target: 3.0,
        schema: include_str!("schema.sql"),
        families: &[
            ("everyday-orm", include_str!("orm.sql")),
            ("everyday-reports", include_str!("reports.sql")),
            ("everyday-json", include_str!("json.sql")),
            ("everyday-functions", include_str!("functions.sql")),
            ("everyday-routines", include_str!("routines.sql")),
            ("everyday-writes", include_str!("writes.sql")),
            ("everyday-planning", include_str!("planning.sql")),
            ("everyday-catalog", include_str!("catalog.sql")),
        ],
    },
    Suite {
        title: "A million names in en-US order, geometric mean",
        target: 2.0,
        schema: include_str!("names.sql"),
        families: &[("collation", include_str!("collation.sql"))],
    },
];

/// One statement, or a few that belong together, with what it has taken.
struct Case {
    family: &'static str,
    name: &'static str,
    sql: &'static str,
    repetitions: u32,
    writes: bool,
    /// For Cottle and for PostgreSQL, the seconds of each round.
    times: [Vec<f64>; 2],
}

impl Case {
    fn parse(family: &'static str, text: &'static str) -> Result<Case> {
        let (heading, sql) = text.trim_start_matches("-- ").split_once('\n').ok_or("a case has no statement")?;
        let (name, repetitions) = heading.split_once(" * ").unwrap_or((heading, "1"));
        Ok(Case {
            family: family.trim_start_matches("everyday-"),
            name: name.trim_end_matches('!'),
            sql,
            repetitions: repetitions.parse()?,
            writes: name.ends_with('!'),
            times: Default::default(),
        })
    }

    /// Runs it on one side, notes the time, and gives the rows and the counts of rows.
    async fn run(&mut self, side: usize, client: &Client) -> Result<Vec<String>> {
        let texts: Vec<String> = (1..=self.repetitions).map(|n| self.sql.replace("{n}", &n.to_string())).collect();
        if self.writes {
            client.batch_execute("begin").await?;
        }
        let (mut replies, started) = (Vec::new(), Instant::now());
        for text in &texts {
            replies.extend(client.simple_query(text).await?);
        }
        self.times[side].push(started.elapsed().as_secs_f64());
        if self.writes {
            client.batch_execute("rollback").await?;
            client.batch_execute("vacuum").await?;
        }
        Ok(replies.iter().filter_map(show).collect())
    }

    /// The median of the rounds' ratios.
    fn ratio(&self) -> f64 {
        median(&self.times[0].iter().zip(&self.times[1]).map(|(ours, theirs)| theirs / ours).collect::<Vec<_>>())
    }
}

fn show(message: &SimpleQueryMessage) -> Option<String> {
    match message {
        SimpleQueryMessage::Row(row) => Some(format!("{:?}", (0..row.len()).map(|at| row.get(at)).collect::<Vec<_>>())),
        SimpleQueryMessage::CommandComplete(rows) => Some(rows.to_string()),
        _ => None,
    }
}

fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

/// Runs every case on both servers in turn, and fails if their answers differ.
async fn run_round(round: usize, cases: &mut [Case], servers: &[Server; 2], clients: &[Client; 2]) -> Result {
    for case in cases {
        let mut answers = [Vec::new(), Vec::new()];
        for side in [round % 2, 1 - round % 2] {
            let outcome = case.run(side, &clients[side]).await;
            answers[side] = outcome.inspect_err(|_| eprintln!("{} failed on {}", case.name, servers[side].name))?;
        }
        if answers[0] != answers[1] {
            let first = answers[0].iter().zip(&answers[1]).find(|(ours, theirs)| ours != theirs);
            return Err(format!("the answers to {} {} differ: {first:?}", case.family, case.name).into());
        }
    }
    Ok(())
}

fn describe(cases: &[Case]) -> String {
    let mut text =
        String::from("| Family | Case | Cottle, ms | PostgreSQL, ms | Ratio |\n| --- | --- | --- | --- | --- |");
    for case in cases {
        let [ours, theirs] = case.times.each_ref().map(|rounds| rounded(median(rounds) * 1000.0));
        _ = write!(text, "\n| {} | {} | {ours} | {theirs} | {:.2} |", case.family, case.name, case.ratio());
    }
    text += "\n\n| Family | Cases | Geometric mean | Slower than PostgreSQL | Worst |\n| --- | --- | --- | --- | --- |";
    let families = cases.chunk_by(|a, b| a.family == b.family).map(|family| (family[0].family, family));
    for (name, cases) in families.chain([("all", cases)]) {
        let mean = geometric_mean(cases.iter().map(Case::ratio));
        let slower = cases.iter().filter(|case| case.ratio() < 1.0).count();
        if let Some(worst) = cases.iter().min_by(|a, b| a.ratio().total_cmp(&b.ratio())) {
            _ = write!(
                text,
                "\n| {name} | {} | {mean:.2} | {slower} | {:.2} ({}) |",
                cases.len(),
                worst.ratio(),
                worst.name
            );
        }
    }
    text
}

pub async fn run(suite: &Suite, options: &Options, programs: &Programs, report: &mut Report) -> Result {
    let wanted = suite.families.iter().filter(|(name, _)| options.wants(name));
    let cases = wanted.flat_map(|(name, text)| text.split("\n-- ").map(move |case| Case::parse(name, case)));
    let mut cases = cases.collect::<Result<Vec<_>>>()?;
    if cases.is_empty() {
        return Ok(());
    }
    let servers = start_both(programs, AMPLE).await?;
    for server in &servers {
        server.ask(suite.schema).await?;
        crate::tpch::settle(server).await?;
    }
    let clients = [servers[0].connect().await?, servers[1].connect().await?];
    let mut series = <[Series; 2]>::default();
    for round in 0..options.rounds as usize {
        eprintln!("everyday {}/{}", round + 1, options.rounds);
        let before = servers.each_ref().map(Server::processor_time);
        run_round(round, &mut cases, &servers, &clients).await?;
        for (side, server) in servers.iter().enumerate() {
            let mean = geometric_mean(cases.iter().map(|case| case.times[side][round]));
            let run =
                Run { transactions: cases.len() as f64, per_second: 1.0 / mean, p99: None, memory: server.memory() };
            series[side].add(run, server.processor_time().saturating_sub(before[side]));
        }
    }
    report.comparisons.push(Comparison { title: suite.title.into(), target: suite.target, is_timed: true, series });
    report.notes.push(describe(&cases));
    Ok(())
}
