//! Finds the programs that the benchmark runs, and installs PostgreSQL if it has to.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Options, Result};

pub struct Programs {
    pub cottle: PathBuf,
    postgresql: PathBuf,
}

/// Runs a program to its end, and gives what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().to_string_lossy().into_owned();
    let done = command.output().map_err(|error| format!("cannot run {name}: {error}"))?;
    if !done.status.success() {
        return Err(format!("{name} failed: {}", String::from_utf8_lossy(&[done.stdout, done.stderr].concat())).into());
    }
    Ok(String::from_utf8(done.stdout)?)
}

fn is_postgresql_18(folder: &Path) -> bool {
    output(Command::new(folder.join("postgres")).arg("--version")).is_ok_and(|version| version.contains(") 18."))
}

fn find_postgresql() -> Result<PathBuf> {
    // PostgreSQL will not run as root, so its programs must lie where another user can read them.
    let home = std::env::temp_dir().join("cottle-postgresql-18");
    let installed = home.join("bin");
    let on_path: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
    let usual = ["/usr/lib/postgresql/18/bin", "/usr/pgsql-18/bin"].map(PathBuf::from);
    if let Some(found) = on_path.into_iter().chain(usual).chain([installed.clone()]).find(|it| is_postgresql_18(it)) {
        return Ok(found);
    }
    let is_there = |program: &&str| output(Command::new(program).arg("--version")).is_ok();
    let installer = ["micromamba", "mamba", "conda"].into_iter().find(is_there).ok_or(
        "PostgreSQL 18 was not found. Install it and set PG_BIN to the folder with its programs, \
         or install micromamba or conda, with which it will be fetched from conda-forge",
    )?;
    eprintln!("installing PostgreSQL 18 from conda-forge in {}", home.display());
    let create = ["create", "--quiet", "--yes", "--override-channels", "--channel", "conda-forge", "--prefix"];
    output(Command::new(installer).args(create).arg(&home).arg("postgresql=18"))?;
    Ok(installed)
}

impl Programs {
    pub fn find(options: &Options) -> Result<Self> {
        let cottle = options.cottle.clone().unwrap_or(std::env::current_exe()?.with_file_name("cottle"));
        Ok(Self { cottle, postgresql: options.postgresql.clone().map_or_else(find_postgresql, Ok)? })
    }

    pub fn postgresql(&self, program: &str) -> Command {
        Command::new(self.postgresql.join(program))
    }
}
