//! Dumps a database with `pg_dump`, and loads the dump with `psql`.

use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::NamedTempFile;

use crate::Failure;

/// A dump in plain SQL.
pub struct Dump<'a> {
    programs: &'a Path,
    file: NamedTempFile,
}

/// A statement of a dump that did not load.
pub struct LoadError {
    /// The schema that `pg_dump` names in the statement's heading.
    pub schema: String,
    pub report: String,
}

fn command(programs: &Path, program: &str, port: u16, database: &str) -> Command {
    let mut command = Command::new(programs.join(program));
    command.arg(format!("--dbname=postgresql://postgres@127.0.0.1:{port}/{database}?sslmode=disable"));
    command.env("PGOPTIONS", "-c synchronous_commit=off").env("LC_ALL", "C").stdin(Stdio::null());
    command
}

impl<'a> Dump<'a> {
    /// Dumps a database, but for some of its schemas.
    pub fn take(programs: &'a Path, port: u16, database: &str, excluded: &[String]) -> Result<Dump<'a>, Failure> {
        let file = NamedTempFile::new()?;
        let mut pg_dump = command(programs, "pg_dump", port, database);
        pg_dump.args(excluded.iter().map(|schema| format!("--exclude-schema={schema}")));
        let output = pg_dump.args(["--no-sync", "--file"]).arg(file.path()).output()?;
        if !output.status.success() {
            return Err(format!("pg_dump failed: {}", String::from_utf8_lossy(&output.stderr)).into());
        }
        Ok(Dump { programs, file })
    }

    /// Loads the dump into an empty database, going on after errors.
    pub fn load(&self, port: u16, database: &str) -> Result<Vec<LoadError>, Failure> {
        let mut psql = command(self.programs, "psql", port, database);
        let output = psql.args(["--no-psqlrc", "--quiet", "--file"]).arg(self.file.path()).output()?;
        let messages = String::from_utf8_lossy(&output.stderr);
        if !output.status.success() {
            return Err(format!("psql failed: {messages}").into());
        }
        let text = std::fs::read_to_string(self.file.path())?;
        let lines: Vec<&str> = text.lines().collect();
        let errors = messages.lines().filter_map(|message| message.split_once(": ERROR:")).map(|(place, message)| {
            let end = place.rsplit(':').next().and_then(|line| line.parse().ok()).unwrap_or(0).min(lines.len());
            let start = lines[..end].iter().rposition(|line| line.contains("; Schema: ")).unwrap_or(0);
            let schema = lines[start].split("; ").find_map(|field| field.strip_prefix("Schema: ")).unwrap_or("");
            let statement = lines[start..end].iter().filter(|line| !line.starts_with("--")).map(|line| line.trim());
            let report = format!("{}\n  {}", statement.collect::<Vec<_>>().join(" ").trim(), message.trim());
            LoadError { schema: schema.to_owned(), report }
        });
        Ok(errors.collect())
    }
}
