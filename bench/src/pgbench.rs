//! pgbench's built-in scripts.

use std::process::Command;

use crate::install::{Programs, output};
use crate::measure::{Run, alternate, drive, number_after, quantile};
use crate::report::{Comparison, Report};
use crate::server::{AMPLE, Server, start_both};
use crate::{Options, Result};

pub struct Workload {
    pub name: &'static str,
    title: &'static str,
    arguments: &'static str,
    target: f64,
}

const fn workload(name: &'static str, title: &'static str, arguments: &'static str, target: f64) -> Workload {
    Workload { name, title, arguments, target }
}

pub const SCALE: u32 = 20;

const SERIALIZABLE: &str = "debit-serializable";

pub const WORKLOADS: &[Workload] = &[
    workload("select-simple", "pgbench select-only, simple", "-S -c 8 -M simple", 2.0),
    workload("select-extended", "pgbench select-only, extended", "-S -c 8 -M extended", 1.0),
    workload("select-prepared", "pgbench select-only, prepared", "-S -c 8 -M prepared", 1.5),
    workload("debit-simple", "pgbench debit-credit, simple", "-c 8 -M simple", 2.5),
    workload("debit-extended", "pgbench debit-credit, extended", "-c 8 -M extended", 1.0),
    workload("debit-prepared", "pgbench debit-credit, prepared", "-c 8 -M prepared", 2.0),
    workload("debit-64", "pgbench debit-credit, prepared, 64 clients", "-c 64 -M prepared", 3.0),
    workload(SERIALIZABLE, "pgbench debit-credit, prepared, SERIALIZABLE", "-c 8 -M prepared --max-tries 1000", 2.5),
    workload("connect", "A new connection for each query", "-S -C -c 8", 10.0),
];

pub const BALANCED: &str = "select (select coalesce(sum(delta), 0) from pgbench_history) = all (values \
    ((select sum(abalance) from pgbench_accounts)), ((select sum(tbalance) from pgbench_tellers)), \
    ((select sum(bbalance) from pgbench_branches)))";

pub fn command(programs: &Programs, server: &Server, arguments: &str) -> Command {
    let mut command = programs.postgresql("pgbench");
    command.args(arguments.split(' ')).arg(server.connection());
    command
}

pub async fn load(programs: &Programs, server: &Server, scale: u32) -> Result {
    eprintln!("loading pgbench at scale {scale} into {}", server.name);
    output(&mut command(programs, server, &format!("-i -q -s {scale}")))?;
    server.ask("checkpoint").await.map(drop)
}

/// `arguments` name the script and the clients, who share two threads unless they say otherwise.
pub fn once(
    programs: &Programs,
    server: &Server,
    arguments: &str,
    seconds: u32,
    isolation: Option<&str>,
) -> Result<Run> {
    let logs = tempfile::tempdir()?;
    let mut command = command(programs, server, &format!("-n -j 2 {arguments} -T {seconds} -l --sampling-rate 0.1"));
    command.envs(isolation.map(|level| ("PGOPTIONS", format!("-c default_transaction_isolation={level}"))));
    let (said, memory) = drive(server, command.current_dir(logs.path()), seconds)?;
    let mut latencies = Vec::new();
    for log in std::fs::read_dir(logs.path())? {
        let text = std::fs::read_to_string(log?.path())?;
        latencies.extend(text.lines().filter_map(|line| Some(line.split(' ').nth(2)?.parse::<f64>().ok()? / 1000.0)));
    }
    let (transactions, per_second) = (number_after(&said, "actually processed:")?, number_after(&said, "tps =")?);
    Ok(Run { transactions, per_second, p99: quantile(&latencies, 0.99), memory })
}

pub async fn run(options: &Options, programs: &Programs, report: &mut Report) -> Result {
    let wanted: Vec<_> = WORKLOADS.iter().filter(|workload| options.wants(workload.name)).collect();
    if wanted.is_empty() {
        return Ok(());
    }
    let servers = start_both(programs, AMPLE).await?;
    for server in &servers {
        load(programs, server, SCALE).await?;
        once(programs, server, "-S -c 8 -M prepared", 2, None)?;
    }
    let [ours, theirs] = servers.each_ref().map(|server| server.data_size() >> 20);
    report.note(format!("pgbench at scale 20 takes {ours} MB on disk in Cottle, and {theirs} MB in PostgreSQL."));
    for Workload { name, title, arguments, target } in wanted {
        let isolation = (*name == SERIALIZABLE).then_some("serializable");
        let series = alternate(name, options, &servers, async |server| {
            once(programs, server, arguments, options.seconds, isolation)
        });
        report.comparisons.push(Comparison {
            title: (*title).into(),
            target: *target,
            is_timed: false,
            series: series.await?,
        });
    }
    for server in &servers {
        server.verify(BALANCED).await?;
    }
    Ok(())
}
