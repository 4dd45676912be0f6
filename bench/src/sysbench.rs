//! sysbench's oltp_read_write.

use std::process::Command;

use crate::install::{Programs, output};
use crate::measure::{Run, alternate, drive, number_after};
use crate::report::{Comparison, Report};
use crate::server::{AMPLE, Server, start_both};
use crate::{Options, Result};

pub const NAME: &str = "sysbench";

fn command(server: &Server) -> Command {
    let mut command = Command::new("sysbench");
    command.args(["oltp_read_write", "--db-driver=pgsql", "--pgsql-host=127.0.0.1", "--pgsql-user=postgres"]);
    command.args([
        "--pgsql-db=postgres",
        "--tables=4",
        "--table-size=100000",
        &format!("--pgsql-port={}", server.port),
    ]);
    command
}

pub async fn run(options: &Options, programs: &Programs, report: &mut Report) -> Result {
    if !options.wants(NAME) {
        return Ok(());
    }
    if output(Command::new("sysbench").arg("--version")).is_err() {
        report.note("sysbench is not installed, so its workload was left out.".into());
        return Ok(());
    }
    let servers = start_both(programs, AMPLE).await?;
    for server in &servers {
        eprintln!("loading sysbench into {}", server.name);
        output(command(server).arg("prepare"))?;
        server.ask("vacuum analyze").await.and(server.ask("checkpoint").await)?;
    }
    let series = alternate(NAME, options, &servers, async |server| {
        let arguments = ["--threads=8", "--percentile=99", &format!("--time={}", options.seconds), "run"];
        let (said, memory) = drive(server, command(server).args(arguments), options.seconds)?;
        let transactions = number_after(&said, "transactions:")?;
        let per_second = transactions / number_after(&said, "total time:")?;
        Ok(Run { transactions, per_second, p99: Some(number_after(&said, "99th percentile:")?), memory })
    });
    report.comparisons.push(Comparison {
        title: "sysbench oltp_read_write".into(),
        target: 2.0,
        is_timed: false,
        series: series.await?,
    });
    for (server, table) in servers.iter().flat_map(|server| (1..=4).map(move |table| (server, table))) {
        server.verify(&format!("select count(*) = 100000 and count(distinct id) = 100000 from sbtest{table}")).await?;
    }
    Ok(())
}
