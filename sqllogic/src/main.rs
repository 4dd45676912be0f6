//! The command line of the runner.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use cottle_sqllogic::{Database, Protocol, Result, ScratchServer, block_on, cases, corpus};

/// Runs `.slt` cases, and SQLite's `.test` and `.test.xz` files.
#[derive(Parser)]
struct Arguments {
    /// Files, and folders to search for them.
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// The port of a server on loopback. Without it, the runner starts a Cottle of its own.
    #[arg(long)]
    port: Option<u16>,
    #[arg(long, value_enum, default_value = "simple")]
    protocol: Protocol,
    /// Writes the server's answers into the `.slt` files instead of checking them.
    #[arg(long, requires = "port")]
    complete: bool,
    /// A setting for the runner's own Cottle, as name=value.
    #[arg(long = "set", conflicts_with = "port")]
    settings: Vec<String>,
    /// The most failures to show for each file.
    #[arg(long, default_value = "5")]
    show: usize,
}

fn is_case(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "slt")
}

fn collect(path: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    if path.metadata().map_err(|error| format!("{}: {error}", path.display()))?.is_dir() {
        let mut entries = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        entries.sort();
        entries.iter().try_for_each(|entry| collect(entry, files))?;
    } else if is_case(path) || path.to_string_lossy().trim_end_matches(".xz").ends_with(".test") {
        files.push(path.to_owned());
    }
    Ok(())
}

/// Says whether everything passed.
async fn run(arguments: &Arguments, port: u16) -> Result<bool> {
    let mut files = Vec::new();
    arguments.paths.iter().try_for_each(|path| collect(path, &mut files))?;
    files.retain(|file| is_case(file) || !arguments.complete);
    if files.is_empty() {
        return Err("found no files to run".into());
    }
    let (mut passed, mut total) = (0, 0);
    for file in &files {
        let database = Database::fresh(port).await?;
        let outcome = match is_case(file) {
            true if arguments.complete => cases::complete(file, &database).await.map(|()| None),
            true => cases::run(file, &database, arguments.protocol).await.map(Some),
            false => corpus::run(file, &database, arguments.protocol).await.map(Some),
        };
        database.remove().await?;
        let Some(outcome) = outcome? else { continue };
        let records = outcome.passed + outcome.failures.len();
        outcome.failures.iter().take(arguments.show).for_each(|failure| println!("{failure}\n"));
        println!("{:>6} of {records:<6} {}", outcome.passed, file.display());
        (passed, total) = (passed + outcome.passed, total + records);
    }
    if !arguments.complete {
        println!("{passed:>6} of {total:<6} in all");
    }
    Ok(passed == total)
}

fn serve_and_run(arguments: &Arguments) -> Result<bool> {
    if let Some(port) = arguments.port {
        return block_on(run(arguments, port));
    }
    let server = ScratchServer::start(&arguments.settings)?;
    let passed = block_on(run(arguments, server.port()))?;
    server.stop().map(|()| passed)
}

fn main() -> ExitCode {
    match serve_and_run(&Arguments::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}
