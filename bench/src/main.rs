//! Measures Cottle beside PostgreSQL 18, on Linux.
//!
//! Each group of workloads starts a fresh `server` of each kind and loads the same data. `measure` then alternates
//! their runs, since the machine's speed drifts, and the group checks that their answers agree. `stamina` holds what
//! must stay true rather than be fast, and `report` prints the table and draws the chart.

mod bank;
mod clients;
mod everyday;
mod install;
mod measure;
mod pgbench;
mod report;
mod server;
mod stamina;
mod sysbench;
mod tpcc;
mod tpch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use report::Report;

/// The clients share the cores with the server, so the less they take, the more of a ratio is the servers'.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
#[command(about)]
pub struct Options {
    /// The workloads to run, or beginnings of their names. With none, all that --list shows as timed
    workloads: Vec<String>,
    /// Show the workloads' names
    #[arg(long)]
    list: bool,
    /// How many times each server runs each workload
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long one run lasts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// TPC-H's scale factor
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// How long hold-endurance lasts
    #[arg(long, default_value_t = 10)]
    minutes: u32,
    /// The server to measure [default: the cottle beside this program]
    #[arg(long)]
    cottle: Option<PathBuf>,
    /// The folder with PostgreSQL 18's programs [default: found, or installed from conda-forge]
    #[arg(long, env = "PG_BIN")]
    postgresql: Option<PathBuf>,
    /// Where to draw the ratios, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
}

impl Options {
    fn wants(&self, name: &str) -> bool {
        self.workloads.iter().any(|wanted| name.starts_with(wanted))
            || self.workloads.is_empty() && !name.starts_with("hold")
    }
}

async fn run(options: &Options) -> Result {
    let timed = pgbench::WORKLOADS.iter().map(|it| it.name).chain([sysbench::NAME, tpcc::NAME]).chain(tpch::NAMES);
    let timed = timed.chain(everyday::SUITES.iter().flat_map(|suite| suite.families).map(|(name, _)| *name));
    let (timed, held) = (timed.collect::<Vec<_>>(), stamina::NAMES);
    let known = format!("timed: {}\nheld: {}", timed.join(" "), held.join(" "));
    if options.list {
        println!("{known}");
        return Ok(());
    }
    if let Some(name) = options.workloads.iter().find(|name| !timed.iter().chain(&held).any(|it| it.starts_with(*name)))
    {
        return Err(format!("there is no workload \"{name}\"\n{known}").into());
    }
    let programs = install::Programs::find(options)?;
    let mut report = Report::default();
    pgbench::run(options, &programs, &mut report).await?;
    sysbench::run(options, &programs, &mut report).await?;
    tpcc::run(options, &programs, &mut report).await?;
    tpch::run(options, &programs, &mut report).await?;
    for suite in &everyday::SUITES {
        everyday::run(suite, options, &programs, &mut report).await?;
    }
    stamina::run(options, &programs, &mut report).await?;
    print!("{report}");
    options.chart.as_ref().map_or(Ok(()), |path| Ok(std::fs::write(path, report.chart())?))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(&Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cottle-bench: {error}{}", error.source().map(|cause| format!(": {cause}")).unwrap_or_default());
            ExitCode::FAILURE
        }
    }
}
