//! A server of the test's own, and short ways to talk to it.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use cottle::{Config, Server};
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

pub struct TestServer {
    pub server: Server,
    pub data: TempDir,
}

impl TestServer {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(settings: &[(&str, &str)]) -> Self {
        Self::open(tempfile::tempdir().unwrap(), settings)
    }

    pub fn open(data: TempDir, settings: &[(&str, &str)]) -> Self {
        let config =
            settings.iter().fold(Config::new(data.path()).port(0), |config, (name, value)| config.set(*name, *value));
        Self { server: Server::start(config).unwrap(), data }
    }

    /// Stops it cleanly, and starts it again on the same data.
    pub fn restart(self) -> Self {
        self.server.stop().unwrap();
        Self::open(self.data, &[])
    }

    pub fn port(&self) -> u16 {
        self.server.port()
    }

    pub async fn connect(&self) -> Client {
        connect(self.port(), "postgres").await.unwrap()
    }
}

pub fn cottle() -> Command {
    Command::new(env!("CARGO_BIN_EXE_cottle"))
}

/// The real binary, killed when dropped.
pub struct Process {
    child: Child,
    pub port: u16,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn serve(data: &Path, arguments: &[&str]) -> Self {
        let mut command = cottle();
        command.stderr(Stdio::null());
        Self::start(command, data, arguments)
    }

    pub fn start(mut command: Command, data: &Path, arguments: &[&str]) -> Self {
        command
            .args(["serve", "--port", "0", "-c", "unix_socket_directories="])
            .args(arguments)
            .arg("--data")
            .arg(data);
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let port = line.rsplit_once(':').and_then(|(_, rest)| rest.split('/').next()?.parse().ok());
        Self { child, port: port.unwrap_or_else(|| panic!("no URL in {line:?}")) }
    }

    /// Sends the signal, after which it must end well.
    pub fn stop(&mut self, signal: i32) {
        // SAFETY: the process is our own child, and has not been waited for.
        unsafe { libc::kill(self.child.id() as i32, signal) };
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

/// How many cases a fuzz test tries.
pub fn fuzz_cases(quick: u64) -> u64 {
    std::env::var("COTTLE_FUZZ_CASES").map_or(quick, |text| text.parse().unwrap())
}

pub async fn connect(port: u16, database: &str) -> Result<Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::Config::new()
        .host("127.0.0.1")
        .port(port)
        .user("postgres")
        .dbname(database)
        .connect(NoTls)
        .await?;
    tokio::spawn(connection);
    Ok(client)
}

/// The rows as `a|b, c|d`, or the SQLSTATE of the error.
pub async fn outcome(client: &Client, sql: &str) -> String {
    let row = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
        }
        _ => None,
    };
    match client.simple_query(sql).await {
        Ok(messages) => messages.iter().filter_map(row).collect::<Vec<_>>().join(", "),
        Err(error) => error.code().map_or("closed", |code| code.code()).into(),
    }
}

pub async fn run(client: &Client, sql: &str) {
    client.batch_execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
}

/// Asks until the server gives this answer, for what another connection is about to make true.
pub async fn until(client: &Client, sql: &str, expected: &str) {
    let agreed = async { while outcome(client, sql).await != expected {} };
    tokio::time::timeout(std::time::Duration::from_secs(120), agreed)
        .await
        .unwrap_or_else(|_| panic!("{sql} never gave {expected}"));
}
