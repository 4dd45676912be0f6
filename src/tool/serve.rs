//! `cottle serve`.

use std::ffi::CStr;

use clap::Args;
use cottle::{Config, Server};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::configuration::Sources;
use super::{Data, Outcome, say};

/// Where PostgreSQL's clients look for a socket: as its makers build them, and as distributions do.
const SOCKET_DIRECTORIES: [&CStr; 2] = [c"/tmp", c"/var/run/postgresql"];

/// What PostgreSQL's operators and their hooks send to a server that goes on running.
const HARMLESS_SIGNALS: [libc::c_int; 4] = [libc::SIGHUP, libc::SIGUSR1, libc::SIGUSR2, libc::SIGXFSZ];

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    data: Data,
    #[command(flatten)]
    settings: Sources,
}

impl Serve {
    pub fn run(self) -> Outcome {
        serve(configure(Config::new(self.data.path), &self.settings)?)
    }
}

/// Adds the operator's settings, and starts the log that they ask for.
pub(super) fn configure(config: Config, sources: &Sources) -> Outcome<Config> {
    for signal in HARMLESS_SIGNALS {
        // SAFETY: no handler is installed.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    // SAFETY: the path is a valid C string.
    let is_writable = |path: &&CStr| unsafe { libc::access(path.as_ptr(), libc::W_OK) } == 0;
    let directories: Vec<_> = SOCKET_DIRECTORIES.into_iter().filter(is_writable).map(CStr::to_string_lossy).collect();
    let mut warnings = Vec::new();
    let config = config.set("unix_socket_directories", directories.join(","));
    let config = sources.apply(config, |warning| warnings.push(warning))?;
    start_log(&config)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(config)
}

pub(super) fn serve(config: Config) -> Outcome {
    let server = Server::start(config.stop_on_signals())?;
    say(format!("Cottle is ready: {}", server.url()));
    Ok(server.wait()?)
}

fn start_log(config: &Config) -> Outcome {
    let level = match &*config.show("log_min_messages")? {
        "error" => LevelFilter::ERROR,
        "warning" => LevelFilter::WARN,
        "debug" => LevelFilter::DEBUG,
        _ => LevelFilter::INFO,
    };
    let checkpoints = if config.show("log_checkpoints")? == "on" { level } else { LevelFilter::OFF };
    let log =
        tracing_subscriber::registry().with(Targets::new().with_default(level).with_target("checkpoint", checkpoints));
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    match &*config.show("log_format")? {
        "json" => log.with(lines.json().flatten_event(true)).init(),
        _ => log.with(lines).init(),
    }
    Ok(())
}
