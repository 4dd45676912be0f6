//! The `cottle` command. Each subcommand is one file in `tool`.

mod tool;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: cottle_types::Metered<mimalloc::MiMalloc> = cottle_types::Metered(mimalloc::MiMalloc);

unsafe extern "C" {
    /// Has mimalloc give its free memory back to the kernel.
    safe fn mi_collect(force: bool);
}

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server, creating the data directory if it is new
    Serve(tool::Serve),
    /// Run the server as a container's entry point, set up by POSTGRES_PASSWORD and the like
    Container(tool::Container),
    /// Run SQL at a prompt or from scripts
    Shell(cottle::shell::Arguments),
    /// Succeed if a server is accepting connections
    Ready(tool::Ready),
    /// Copy a data directory, while its server runs or not
    Backup(tool::Backup),
    /// Make a data directory from a backup and the log archive
    Restore(tool::Restore),
    /// Verify the data directory of a stopped server
    Check(tool::Check),
}

fn main() -> ExitCode {
    cottle_types::release_memory_with(|| mi_collect(true));
    let outcome = match Arguments::parse().command {
        Command::Serve(serve) => serve.run(),
        Command::Container(container) => container.run(),
        Command::Shell(shell) => return cottle::shell::run(&shell),
        Command::Ready(ready) => ready.run(),
        Command::Backup(backup) => backup.run(),
        Command::Restore(restore) => restore.run(),
        Command::Check(check) => check.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cottle: {error}");
            ExitCode::FAILURE
        }
    }
}
