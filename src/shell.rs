//! `cottle shell`. The client itself is the crate `cottle-shell`, and this module gives it a server to embed.

use std::process::ExitCode;

pub use cottle_shell::{Arguments, run_file};
use cottle_shell::{EmbeddedServer, ServerRequest};

use crate::server::{Config, Server};

/// Runs the shell until its input ends, and gives its exit status.
pub fn run(arguments: &Arguments) -> ExitCode {
    cottle_shell::run(arguments, start_server)
}

fn start_server(request: &ServerRequest<'_>) -> Result<EmbeddedServer, String> {
    let config = Config::new(request.data)
        .port(request.port)
        .set("listen_addresses", "")
        .set("unix_socket_directories", request.socket_folder)
        .set("authentication", "trust");
    let server = Server::start(config).map_err(|error| error.to_string())?;
    Ok(EmbeddedServer { superuser: server.superuser().into(), guard: Box::new(server) })
}
