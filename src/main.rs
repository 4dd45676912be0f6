//! The `cottle` command.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use cottle::{Config, Server};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server, creating the data directory if it is new
    Serve(Serve),
}

#[derive(Args)]
struct Serve {
    /// The data directory
    #[arg(long, value_name = "DIR", default_value = "./cottle-data")]
    data: PathBuf,
    /// The TCP port; 0 takes any free one [default: 5432]
    #[arg(long)]
    port: Option<u16>,
    /// A setting, such as shared_buffers=4GB; may be repeated
    #[arg(short = 'c', value_name = "NAME=VALUE", value_parser = setting)]
    settings: Vec<(String, String)>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.trim().into(), value.trim().into())).ok_or("expected NAME=VALUE")
}

fn serve(arguments: Serve) -> Result<(), cottle::StartError> {
    let mut config = Config::new(arguments.data).stop_on_signals();
    for (name, value) in arguments.settings {
        config = config.set(name, value);
    }
    if let Some(port) = arguments.port {
        config = config.port(port);
    }
    let server = Server::start(config)?;
    println!("Cottle is ready: {}", server.url());
    server.wait()
}

fn main() -> ExitCode {
    let Command::Serve(arguments) = Arguments::parse().command;
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    match serve(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("cottle: {error}");
            ExitCode::FAILURE
        }
    }
}
