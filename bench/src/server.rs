//! A server of either kind on fresh data, and what the kernel says of its processes.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::Result;
use crate::install::{Programs, output};

const NOBODY: u32 = 65534;

/// Both servers get these. Both sync every commit, as they do by default.
pub const AMPLE: &[&str] = &["shared_buffers=4GB", "work_mem=128MB", "maintenance_work_mem=512MB", "max_wal_size=8GB"];

/// Cottle's column cache lies beside its pool, so the two share what PostgreSQL's pool has alone.
const AMPLE_SPLIT: &[&str] = &["shared_buffers=3GB", "column_cache_size=1GB"];

const POSTGRESQL_ONLY: &[&str] =
    &["listen_addresses=127.0.0.1", "timezone=UTC", "max_connections=1100", "random_page_cost=1.1"];

pub struct Server {
    pub name: &'static str,
    pub port: u16,
    command: Command,
    child: Child,
    data: TempDir,
}

/// Cottle, then PostgreSQL.
pub async fn start_both(programs: &Programs, settings: &[&str]) -> Result<[Server; 2]> {
    Ok([Server::cottle(programs, settings).await?, Server::postgresql(programs, settings).await?])
}

impl Server {
    pub async fn cottle(programs: &Programs, settings: &[&str]) -> Result<Self> {
        let (data, mut command) = (tempfile::tempdir()?, Command::new(&programs.cottle));
        command.args(["serve", "--data"]).arg(data.path());
        let split = if settings == AMPLE { AMPLE_SPLIT } else { &[] };
        Self::start("Cottle", command, data, &[settings, split].concat()).await
    }

    async fn postgresql(programs: &Programs, settings: &[&str]) -> Result<Self> {
        let data = tempfile::tempdir()?;
        let [mut initdb, mut command] = ["initdb", "postgres"].map(|program| programs.postgresql(program));
        // SAFETY: geteuid takes nothing and cannot fail.
        if unsafe { libc::geteuid() } == 0 {
            std::os::unix::fs::chown(data.path(), Some(NOBODY), Some(NOBODY))?;
            [&mut initdb, &mut command].into_iter().for_each(|it| _ = it.uid(NOBODY).gid(NOBODY).current_dir("/"));
        }
        output(
            initdb.args(["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "-N"]).arg(data.path()),
        )?;
        command.arg("-D").arg(data.path());
        Self::start("PostgreSQL", command, data, &[POSTGRESQL_ONLY, settings].concat()).await
    }

    async fn start(name: &'static str, mut command: Command, data: TempDir, settings: &[&str]) -> Result<Self> {
        let port = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let own = [&*format!("port={port}"), "unix_socket_directories="];
        command.args(settings.iter().chain(&own).flat_map(|setting| ["-c", setting]));
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        let mut server = Self { name, port, command, child, data };
        server.until_it_answers().await.map(|()| server)
    }

    async fn until_it_answers(&mut self) -> Result {
        while self.ask("select 1").await.is_err() {
            if let Some(status) = self.child.try_wait()? {
                return Err(format!("{} stopped: {status}", self.name).into());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn stop(&mut self, signal: i32) {
        if matches!(self.child.try_wait(), Ok(None)) {
            // SAFETY: the process is our own child, and has not been waited for.
            unsafe { libc::kill(self.child.id() as i32, signal) };
            drop(self.child.wait());
        }
    }

    /// Stops it with this signal, and gives how long it then takes from its start to its first answer.
    pub async fn restart(&mut self, signal: i32) -> Result<Duration> {
        self.stop(signal);
        let started = Instant::now();
        self.child = self.command.spawn()?;
        self.until_it_answers().await.map(|()| started.elapsed())
    }

    pub async fn connect(&self) -> Result<Client> {
        let (client, connection) = tokio_postgres::connect(&self.connection(), NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub fn connection(&self) -> String {
        format!("host=127.0.0.1 port={} user=postgres dbname=postgres sslmode=disable", self.port)
    }

    pub async fn ask(&self, sql: &str) -> Result<Vec<String>> {
        rows(&self.connect().await?, sql).await
    }

    /// The first value of the answer.
    pub async fn number(&self, sql: &str) -> Result<f64> {
        Ok(self.ask(sql).await?.first().ok_or("no rows")?.parse()?)
    }

    /// Fails unless every row of the answer is true.
    pub async fn verify(&self, sql: &str) -> Result {
        let is_true = self.ask(sql).await?.iter().all(|row| row == "t");
        if is_true { Ok(()) } else { Err(format!("on {}, this does not hold: {sql}", self.name).into()) }
    }

    fn processes(&self) -> Vec<u32> {
        let own = self.child.id();
        let is_child = |id: &u32| status(*id).get(1) == Some(&u64::from(own));
        let all = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        all.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_child).chain([own]).collect()
    }

    /// Of all its processes, those that have ended too.
    pub fn processor_time(&self) -> Duration {
        let ticks: u64 = self.processes().into_iter().flat_map(|id| status(id).into_iter().skip(11).take(4)).sum();
        Duration::from_millis(ticks * 10)
    }

    /// The bytes that its processes take now, with shared pages counted once.
    pub fn memory(&self) -> u64 {
        self.processes().into_iter().map(|id| kilobytes(id, "smaps_rollup", "Pss:") << 10).sum()
    }

    /// The most that its first process has ever taken.
    pub fn peak_memory(&self) -> u64 {
        kilobytes(self.child.id(), "status", "VmHWM:") << 10
    }

    /// The bytes in its files, without the log.
    pub fn data_size(&self) -> u64 {
        fn size(path: &Path) -> u64 {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            match std::fs::read_dir(path) {
                _ if name == "pg_wal" || name.contains("log-") => 0,
                Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
                Err(_) => path.metadata().map_or(0, |file| file.len()),
            }
        }
        size(self.data.path())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop(libc::SIGQUIT);
    }
}

/// The numbers of `/proc/ID/stat` from its third field on.
fn status(id: u32) -> Vec<u64> {
    let text = std::fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
    text.rsplit(") ").next().unwrap_or_default().split(' ').map(|field| field.parse().unwrap_or(0)).collect()
}

fn kilobytes(id: u32, file: &str, label: &str) -> u64 {
    let text = std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap_or_default();
    crate::measure::number_after(&text, label).unwrap_or(0.0) as u64
}

/// Each row as `a|b`.
pub async fn rows(client: &Client, sql: &str) -> Result<Vec<String>> {
    let row = |message: &SimpleQueryMessage| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some((0..row.len()).map(|column| row.get(column).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
    };
    Ok(client.simple_query(sql).await?.iter().filter_map(row).collect())
}
