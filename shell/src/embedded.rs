//! `--data`: a server within the shell. It listens only in a folder that no other user can enter, and so asks for no
//! password. The program that runs the shell supplies the server, so that this crate does not depend on it.

use std::any::Any;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::connection::Target;
use crate::failure::{Failure, Result};

/// The server that the shell asks for. It must trust every user, and listen on nothing but the Unix socket.
pub struct ServerRequest<'a> {
    /// The data directory, which may be new.
    pub data: &'a Path,
    pub socket_folder: &'a str,
    pub port: u16,
}

/// A server that runs in the shell's process.
pub struct EmbeddedServer {
    /// The role to connect as.
    pub superuser: String,
    /// Stops the server when it is dropped.
    pub guard: Box<dyn Any>,
}

/// Starts a server, or says why it cannot.
pub type StartServer = fn(&ServerRequest<'_>) -> std::result::Result<EmbeddedServer, String>;

/// A running server and the way to it. The server stops before its socket's folder is removed.
pub(crate) struct Embedded {
    pub target: Target,
    _server: Box<dyn Any>,
    _folder: tempfile::TempDir,
}

impl Embedded {
    /// Starts a server on the directory `data`.
    pub fn start(data: &Path, start_server: StartServer) -> Result<Self> {
        let folder = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o700)).tempdir()?;
        let target = Target { host: folder.path().display().to_string(), ..Target::local(5432) };
        let request = ServerRequest { data, socket_folder: &target.host, port: target.port };
        let server = start_server(&request).map_err(Failure::connection)?;
        let target = Target { user: server.superuser, database: Some("postgres".into()), ..target };
        Ok(Self { target, _server: server.guard, _folder: folder })
    }
}
