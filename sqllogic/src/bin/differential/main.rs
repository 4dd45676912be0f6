//! Runs seeded random SQL on Cottle and on PostgreSQL, and reports where they differ.
//!
//! [`queries`] compares single queries over fixed tables. [`scripts`] compares whole scripts, and then their dump.

mod queries;
mod scripts;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgGroup, Parser};
use cottle_sqllogic::{ScratchServer, block_on};

#[derive(Parser)]
#[command(about = "Compares Cottle with PostgreSQL on random queries and scripts, in databases that it makes on each")]
#[command(group(ArgGroup::new("work").args(["queries", "scripts"]).required(true).multiple(true)))]
struct Arguments {
    /// Cottle's port on 127.0.0.1. Without it, a Cottle is started for the run
    #[arg(long)]
    cottle: Option<u16>,
    /// PostgreSQL's port on 127.0.0.1
    #[arg(long)]
    postgres: u16,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The number of the first query or script
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// How many queries to compare
    #[arg(long)]
    queries: Option<u64>,
    /// How many scripts to compare. A single one is also printed
    #[arg(long, requires = "programs")]
    scripts: Option<u64>,
    /// The folder with PostgreSQL's pg_dump and psql, which scripts need
    #[arg(long)]
    programs: Option<PathBuf>,
    /// Files to draw scripts from, in place of the built-in grammar
    #[arg(long, num_args = 1..)]
    grammar: Vec<PathBuf>,
    /// The ICU locale of the databases, in the place of C
    #[arg(long)]
    locale: Option<String>,
    /// A setting for Cottle, as name=value
    #[arg(long = "set")]
    settings: Vec<String>,
    /// Also use each of the planner, memory and parallelism settings, in turn
    #[arg(long)]
    vary: bool,
    /// How many differences to print
    #[arg(long, default_value_t = 5)]
    show: usize,
}

impl Arguments {
    /// What follows the name in CREATE DATABASE.
    fn database_options(&self) -> String {
        let icu = |locale: &String| format!("LOCALE_PROVIDER icu ICU_LOCALE '{}'", locale.replace('\'', "''"));
        format!("TEMPLATE template0 ENCODING 'UTF8' LOCALE 'C' {}", self.locale.as_ref().map(icu).unwrap_or_default())
    }

    /// Random numbers that depend only on the seed and on `stream`.
    fn random(&self, stream: u64) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed << 40 ^ stream.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

fn main() -> Result<ExitCode, Failure> {
    let arguments = Arguments::parse();
    let server = arguments.cottle.is_none().then(|| ScratchServer::start(&[""; 0])).transpose()?;
    let port = arguments.cottle.or(server.as_ref().map(ScratchServer::port)).unwrap_or_default();
    let mut agreed = true;
    if let Some(count) = arguments.queries {
        agreed &= block_on(queries::compare(&arguments, port, count))?;
    }
    if let (Some(count), Some(programs)) = (arguments.scripts, &arguments.programs) {
        agreed &= scripts::compare(&arguments, port, count, programs)?;
    }
    server.map_or(Ok(()), ScratchServer::stop)?;
    Ok(if agreed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
